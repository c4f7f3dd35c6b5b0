//! Preprocesses a block: hands its encoded atoms and its plan to the engine, and prepares to decode the answer into
//! Arrow.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, RecordBatch, UInt64Array};
use arrow::datatypes::SchemaRef;
use datafusion_common::{DataFusionError, Result};
use nonesuch_engine::semiring::Boolean;
use nonesuch_engine::{
    self as engine, Answer, ExecContext, RowCounter, Rows, SelectionMask, Table, Term, Tuples, Weights,
};

use super::annotation::comparisons::compared;
use super::annotation::measures::measure;
use super::annotation::order::ranking;
use super::annotation::weight_columns::{Finish, WeightColumns, live_rows, truth};
use super::batch::batch_of;
use super::branches::Assembler;
use super::encoding::copy::{ListedColumn, shared};
use super::encoding::encode::{Encoded, Encoder};
use super::encoding::load::Loaded;
use crate::faq::{self, Atom, AtomId, Factor, Output, Role};

/// A widened atom may have this many times the block's input rows, and `WIDENING_SLACK` more.
const WIDENING_FACTOR: usize = 16;
const WIDENING_SLACK: usize = 1 << 16;

/// A block that has been preprocessed, and is ready to enumerate its rows.
pub struct Prepared {
    pub answer: Answer,
    /// What it takes to count the rows for a progress bar, if that was asked for and is possible.
    pub uncounted: Option<RowCounter>,
    /// Decodes a batch of the answer.
    pub finish: Finish<RecordBatch>,
    /// The one row that an aggregate without keys returns if its join is empty.
    pub if_empty: Option<Rows>,
    /// The rows of all the atoms that were widened.
    pub widened_rows: usize,
    /// The number of branches whose widening was too large.
    pub abandoned_widenings: usize,
}

/// The settings that may differ between two runs of one block.
#[derive(Clone, Copy)]
pub struct RunOptions {
    /// Whether an enumeration keeps what it takes to count its rows.
    pub reports_progress: bool,
    /// The seed that makes a sample repeatable.
    pub seed: Option<u64>,
    /// Whether a smaller shard can be tried if there is no memory for a widening. If not, the nested loop takes over.
    pub can_shrink: bool,
}

/// Does all the work on the `loaded` atoms of a block that comes before its first row.
pub fn prepare(loaded: Loaded, options: RunOptions, exec: &ExecContext) -> Result<Prepared> {
    exec.reusing_buffers(|exec| preprocess(loaded, options, exec))
}

fn preprocess(
    mut loaded: Loaded,
    RunOptions { reports_progress, seed, can_shrink }: RunOptions,
    exec: &ExecContext,
) -> Result<Prepared> {
    let encoder = Arc::clone(&loaded.encoder);
    let query = &encoder.compiled.query;

    // Encode what is compared and ranked, and annotate the atoms with weights for the aggregates.
    let compared = compared(query, &mut loaded, exec)?;
    loaded.number_rows(exec)?;
    let mut annotation = WeightColumns::new(&loaded, exec)?;
    let columns = output_columns(&encoder, &mut annotation)?;
    let kept =
        (0..query.atoms.len()).map(|atom| kept_rows(query, atom, &mut annotation)).collect::<Result<Vec<_>>>()?;
    let ranking = query.ranking.as_ref().map(|own| ranking(query, own, seed, &mut annotation)).transpose()?;
    let WeightColumns { ones, mut weights, recounted, deferred_errors, .. } = annotation;
    let (distinct_weights, _) = weights.pop().unwrap_or_default();

    // A block that returns rows takes their columns from the payloads, whose memory must therefore stay reserved.
    let mut payload_leases = Vec::new();
    if let Output::Rows(_) = query.output {
        payload_leases.extend(loaded.atoms.iter().flat_map(|atom| atom.leases.clone()));
    }

    let mut atoms = Vec::new();
    for ((atom, encoded), (weights, kept)) in query.atoms.iter().zip(loaded.atoms).zip(weights.into_iter().zip(kept)) {
        atoms.push(term(atom, encoded, weights, kept, exec)?);
    }
    let max_widened_rows = WIDENING_FACTOR * loaded.input_rows + WIDENING_SLACK;

    // Build the branches, and let the engine sum out their bound variables.
    let mut assembler = Assembler {
        encoder: &encoder,
        ones: &ones,
        recounted,
        distinct_weights,
        max_widened_rows: max_widened_rows.min(engine::MAX_ROWS),
        is_seeded: seed.is_some(),
        can_shrink,
        widened_rows: 0,
        abandoned: 0,
        exec,
    };
    let branches = assembler.branches(atoms, compared)?;
    let may_be_long = matches!(query.output, Output::Rows(_)) && !query.has_small_answer() && ranking.is_none();
    let uncounted = match &branches[..] {
        [only] if reports_progress && may_be_long => RowCounter::of(only),
        _ => None,
    };
    let answer = match (&query.output, ranking) {
        (Output::Rows(_), None) if ones.0.is_empty() => Answer::in_runs(branches, exec)?,
        (_, ranking) => Answer::new(branches, &ones, ranking, exec)?,
    };

    let decode = decoder(Arc::clone(&encoder.compiled.schema), columns, deferred_errors);
    let finish: Finish<RecordBatch> = Box::new(move |rows, exec| {
        let _reserved = &payload_leases;
        decode(rows, exec)
    });
    let is_total = query.free().is_empty() && !query.measures().is_empty();
    let if_empty = if is_total { Some(Rows::empty_sum(&ones, exec)?) } else { None };
    Ok(Prepared {
        answer,
        uncounted,
        finish,
        if_empty,
        widened_rows: assembler.widened_rows,
        abandoned_widenings: assembler.abandoned,
    })
}

/// Returns the function that turns a batch of the answer into Arrow. Each of `deferred_errors` has a Boolean weight column,
/// and is raised if a row of the batch is true in it.
fn decoder(
    schema: SchemaRef,
    columns: Vec<Finish<ArrayRef>>,
    deferred_errors: Vec<(usize, Arc<DataFusionError>)>,
) -> Finish<RecordBatch> {
    Box::new(move |rows, exec| {
        for (index, error) in &deferred_errors {
            let failed = rows.weights.0[*index].values::<Boolean>()?;
            if (0..rows.tuples.len).any(|row| *failed.get(row)) {
                return Err(DataFusionError::Shared(Arc::clone(error)));
            }
        }
        let arrays = columns.iter().map(|column| column(rows, exec)).collect::<Result<_>>()?;
        batch_of(Arc::clone(&schema), arrays, rows.tuples.len)
    })
}

/// Returns for each column of the block the function that computes it from a batch of the answer.
fn output_columns(encoder: &Encoder, annotation: &mut WeightColumns) -> Result<Vec<Finish<ArrayRef>>> {
    let query = &encoder.compiled.query;
    let mut columns: Vec<Finish<ArrayRef>> = Vec::new();
    match &query.output {
        Output::Rows(returned) => {
            for factor in returned {
                let (values, row) = (annotation.values(factor)?, query.atoms[factor.atom].row.unwrap_or_default());
                let column = ListedColumn::new(values, row);
                columns.push(Box::new(move |rows, exec| column.at(rows, exec)));
            }
        }
        Output::Groups { keys, measures, .. } => {
            for (&var, field) in keys.iter().zip(encoder.compiled.schema.fields()) {
                let (dictionary, field) = (Arc::clone(encoder.dictionary(var)?), Arc::clone(field));
                columns.push(Box::new(move |rows, _| {
                    dictionary.decode(&rows.tuples.column(var)?.codes, field.data_type())
                }));
            }
            for aggregate in measures {
                columns.push(measure(aggregate, annotation)?);
            }
        }
    }

    // A ranking adds each row's place and its fraction.
    if query.ranking.is_some() {
        columns.push(Box::new(|rows, _| {
            Ok(Arc::new(UInt64Array::new(shared(&rows.placements, |all| &all.places), None)))
        }));
        columns.push(Box::new(|rows, _| {
            Ok(Arc::new(Float64Array::new(shared(&rows.placements, |all| &all.fractions), None)))
        }));
    }
    Ok(columns)
}

/// Returns which rows of the right side of a LEFT JOIN pass WHERE. The last of them is the row of NULLs.
fn kept_rows(query: &faq::Query, atom: AtomId, annotation: &mut WeightColumns) -> Result<SelectionMask> {
    let Role::Optional { keep: Some(keep) } = &query.atoms[atom].role else { return Ok(SelectionMask::All) };
    let evaluated = annotation.evaluate(&Factor { atom, expr: keep.clone() })?;
    let mut passes = truth(&evaluated.values)?;
    // A row on which the test fails is kept, so that it raises the error if it is ever joined.
    if let Some(failure) = evaluated.failure {
        annotation.defer_error(Default::default(), atom, &failure)?;
        passes = &passes | failure.rows.values();
    }
    live_rows(&passes, annotation.exec)
}

/// Returns `atom` as a term of the engine, given the weights of its rows and of its NULL row.
fn term(
    atom: &Atom,
    encoded: Encoded,
    (weights, default): (Weights, Weights),
    kept: SelectionMask,
    exec: &ExecContext,
) -> Result<Term> {
    let tuples = encoded.tuples;
    Ok(match atom.role {
        // This only holds the atom's place. Its rows are read with its range predicates.
        _ if atom.ranged.is_some() => Term::negated(tuples, weights),
        Role::Bag if atom.row.is_some() => Term::Positive(Table { distinct: true, ..Table::bag(tuples, weights) }),
        Role::Bag => Term::Positive(Table::bag(tuples, weights)),
        Role::Set | Role::Subtracted => Term::Positive(Table::set(tuples, weights, exec)?),
        Role::Negated => Term::negated(tuples, weights),
        Role::Unequal => Term::negated(Table::set(tuples, weights.clone(), exec)?.tuples, weights),
        // The right side of a LEFT JOIN overrides its row of NULLs. If WHERE drops that row, the join is an inner one.
        Role::Optional { .. } => {
            let null_row = tuples.len;
            let default = Table::bag(Tuples::UNIT, default);
            let live = if let SelectionMask::Some(flags) = &kept {
                SelectionMask::tabulate(null_row, exec, |row| flags[row])?
            } else {
                kept.clone()
            };
            let matched = Table { live, ..Table::bag(tuples, weights) };
            if kept.get(null_row) {
                Term::Override(matched, vec![Term::Positive(default)])
            } else {
                Term::Positive(matched.without_dead(exec)?)
            }
        }
    })
}
