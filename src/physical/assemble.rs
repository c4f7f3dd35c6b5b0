//! From a block's encoded atoms and its plan to the engine's answer, and from there to Arrow.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use arrow::compute::take;
use datafusion_common::{DataFusionError, Result};
use itertools::Itertools;

use super::batch::batch_of;
use super::encoding::encode::{Encoded, Encoder};
use super::encoding::load::Loaded;
use super::weighing::channels::{Channels, Finish, live_rows, truth};
use super::weighing::measures::measure;
use crate::engine::{self, Answer, Live, Meter, Rows, Table, Term, Test, Tuples, Uncounted, Weights, Widener};
use crate::faq::{self, AtomId, Factor, Output, Role, Schedule};
use crate::semiring::Boolean;

/// A widened atom may have this many times the block's input rows, and `WIDENING_SLACK` more.
const WIDENING_FACTOR: usize = 16;
const WIDENING_SLACK: usize = 1 << 16;

pub struct Prepared {
    pub answer: Answer,
    pub uncounted: Option<Uncounted>,
    pub finish: Finish<RecordBatch>,
    /// The row of an ungrouped aggregate whose join is empty.
    pub if_empty: Option<Rows>,
    pub widened_rows: usize,
    /// Branches whose widening was too large.
    pub abandoned_widenings: usize,
}

/// With `counts`, a listing keeps what it takes to count its rows.
pub fn prepare(loaded: Loaded, counts: bool, meter: &Meter) -> Result<Prepared> {
    let encoder = Arc::clone(&loaded.encoder);
    let query = &encoder.compiled.query;
    let mut channels = Channels::new(&loaded, meter)?;
    let columns = output_columns(&encoder, &mut channels)?;
    let kept = (0..query.atoms.len()).map(|atom| kept_rows(query, atom, &mut channels)).collect::<Result<Vec<_>>>()?;
    let Channels { ones, mut weights, recounted, alarms, .. } = channels;
    let (distinct_weights, _) = weights.pop().unwrap_or_default();

    // Listed columns keep the payloads alive, and their memory reserved.
    let listed = loaded.atoms.iter().filter(|_| matches!(query.output, Output::Rows(_)));
    let inputs: Vec<_> = listed.flat_map(|atom| atom.leases.clone()).collect();
    let mut atoms = Vec::new();
    for ((atom, encoded), (weights, kept)) in query.atoms.iter().zip(loaded.atoms).zip(weights.into_iter().zip(kept)) {
        atoms.push(term(&atom.role, encoded, weights, kept, meter)?);
    }
    let limit = WIDENING_FACTOR * loaded.input_rows + WIDENING_SLACK;

    let mut assembler = Assembler {
        encoder: &encoder,
        ones: &ones,
        recounted,
        distinct_weights,
        limit: limit.min(engine::MAX_ROWS),
        widened_rows: 0,
        abandoned: 0,
        meter,
    };
    let branches: Vec<_> =
        encoder.compiled.plan.branches.iter().map(|branch| assembler.branch(branch, &atoms)).collect::<Result<_>>()?;
    drop(atoms);
    let is_listing = matches!(query.output, Output::Rows(_)) && !query.has_small_answer();
    let uncounted = branches.iter().exactly_one().ok().filter(|_| counts && is_listing).and_then(Uncounted::of);
    let answer = Answer::new(branches, &ones, meter)?;

    let schema = Arc::clone(&encoder.compiled.schema);
    let finish: Finish<RecordBatch> = Box::new(move |rows, meter| {
        let _keep = &inputs;
        for (channel, error) in &alarms {
            let failed = rows.weights.0[*channel].values::<Boolean>()?;
            if (0..rows.tuples.len).any(|row| *failed.get(row)) {
                return Err(DataFusionError::Shared(Arc::clone(error)));
            }
        }
        batch_of(
            Arc::clone(&schema),
            columns.iter().map(|column| column(rows, meter)).collect::<Result<_>>()?,
            rows.tuples.len,
        )
    });
    let ungrouped = query.free().is_empty() && !query.measures().is_empty();
    let if_empty = ungrouped.then(|| Rows::empty_sum(&ones, meter)).transpose()?;
    Ok(Prepared {
        answer,
        uncounted,
        finish,
        if_empty,
        widened_rows: assembler.widened_rows,
        abandoned_widenings: assembler.abandoned,
    })
}

fn output_columns(encoder: &Encoder, channels: &mut Channels) -> Result<Vec<Finish<ArrayRef>>> {
    let query = &encoder.compiled.query;
    let mut columns: Vec<Finish<ArrayRef>> = Vec::new();
    match &query.output {
        Output::Rows(listed) => {
            for factor in listed {
                let (values, row) = (channels.values(factor)?, query.atoms[factor.atom].row.unwrap_or_default());
                columns.push(Box::new(move |rows, _| {
                    Ok(take(&values, &UInt32Array::from(rows.tuples.column(row)?.codes.to_vec()), None)?)
                }));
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
                columns.push(measure(aggregate, channels)?);
            }
        }
    }
    Ok(columns)
}

/// Which rows of a LEFT JOIN's table pass WHERE; the last is the row of NULLs.
fn kept_rows(query: &faq::Query, atom: AtomId, channels: &mut Channels) -> Result<Live> {
    let Role::Optional { keep: Some(keep) } = &query.atoms[atom].role else { return Ok(Live::All) };
    let evaluated = channels.evaluate(&Factor { atom, expr: keep.clone() })?;
    let mut passes = truth(&evaluated.values)?;
    // A row on which the test fails is kept, so that it raises the error if it is ever joined.
    if let Some(failure) = evaluated.failure {
        channels.alarm(Default::default(), atom, &failure)?;
        passes = &passes | failure.rows.values();
    }
    live_rows(&passes, channels.meter)
}

fn term(
    role: &Role,
    encoded: Encoded,
    (weights, default): (Weights, Weights),
    kept: Live,
    meter: &Meter,
) -> Result<Term> {
    let tuples = encoded.tuples;
    Ok(match role {
        Role::Bag => Term::Positive(Table::bag(tuples, weights)),
        Role::Set | Role::Subtracted => Term::Positive(Table::set(tuples, weights, meter)?),
        Role::Negated => Term::negated(tuples, weights),
        Role::Unequal => Term::negated(Table::set(tuples, weights.clone(), meter)?.tuples, weights),
        Role::Optional { .. } => {
            let null_row = tuples.len;
            let default = Table::bag(Tuples::UNIT, default);
            let live = if let Live::Some(flags) = &kept {
                Live::tabulate(null_row, meter, |row| flags[row])?
            } else {
                kept.clone()
            };
            let listed = Table { live, ..Table::bag(tuples, weights) };
            if kept.get(null_row) {
                Term::Override(listed, vec![Term::Positive(default)])
            } else {
                Term::Positive(listed.without_dead(meter)?)
            }
        }
    })
}

struct Assembler<'a> {
    encoder: &'a Arc<Encoder>,
    ones: &'a Weights,
    recounted: Vec<usize>,
    /// Of each code of the variable under DISTINCT.
    distinct_weights: Weights,
    limit: usize,
    widened_rows: usize,
    abandoned: usize,
    meter: &'a Meter,
}

impl Assembler<'_> {
    fn branch(&mut self, branch: &faq::Branch, atoms: &[Term]) -> Result<engine::Branch> {
        let query = &self.encoder.compiled.query;
        let in_branch = |(id, term): (AtomId, &Term)| match query.atoms[id].role {
            Role::Subtracted if branch.denied.contains(&id) => {
                Some(Term::negated(term.table().tuples.clone(), self.ones.clone()))
            }
            Role::Subtracted if !branch.asserted.contains(&id) => None,
            _ => Some(term.clone()),
        };
        let mut terms: Vec<Option<Term>> = atoms.iter().enumerate().map(in_branch).collect();
        let schedule = match self.widen(&branch.widenings, &mut terms) {
            Ok(Some(schedule)) => schedule,
            Ok(None) | Err(DataFusionError::ResourcesExhausted(_)) => {
                self.abandoned += usize::from(!branch.widenings.is_empty());
                &branch.schedule
            }
            Err(error) => return Err(error),
        };
        let steps = schedule.steps.iter().map(|step| self.step(step)).collect::<Result<_>>()?;
        let tests = (0..query.residuals.len()).map(|number| self.test(number)).collect();
        Ok(engine::Branch {
            terms: terms.into_iter().flatten().collect(),
            tests,
            steps,
            listed: schedule.listed.clone(),
        })
    }

    /// Applies the first of `widenings` to end within the limit, and gives its schedule. A sample only sets their order.
    fn widen<'w>(
        &mut self,
        widenings: &'w [faq::Widening],
        terms: &mut [Option<Term>],
    ) -> Result<Option<&'w Schedule>> {
        let positive = |term: &Term| matches!(term, Term::Positive(_)).then(|| term.table().tuples.clone());
        let positives: Vec<Tuples> = terms.iter().flatten().filter_map(positive).collect();
        let mut candidates = Vec::new();
        for widening in widenings {
            let (mut wideners, mut cost) = (Vec::new(), 0);
            for (atom, added) in &widening.additions {
                if let Some(term) = &mut terms[*atom] {
                    let widener = Widener::new(term.table_mut(), added, &positives, self.meter)?;
                    cost += widener.estimate(self.limit)?;
                    wideners.push((*atom, widener));
                }
            }
            candidates.push((cost, wideners, &widening.schedule));
            if cost == 0 {
                break;
            }
        }
        for (_, wideners, schedule) in candidates.into_iter().sorted_by_key(|(cost, ..)| *cost) {
            let run = |(atom, widener): (AtomId, Widener)| Ok(widener.run(self.limit)?.map(|table| (atom, table)));
            let Some(tables) = wideners.into_iter().map(run).collect::<Result<Option<Vec<_>>>>()? else { continue };
            for (atom, wider) in tables {
                self.widened_rows += wider.tuples.len;
                if let Some(term) = &mut terms[atom] {
                    *term.table_mut() = wider;
                }
            }
            return Ok(Some(schedule));
        }
        Ok(None)
    }

    fn step(&self, step: &faq::Step) -> Result<engine::Step> {
        Ok(match step {
            faq::Step::Eliminate(vars) => engine::Step::Eliminate(vars.clone()),
            faq::Step::Loop { keep, .. } => engine::Step::Loop(
                keep.iter().map(|&var| Ok((var, self.encoder.dictionary(var)?.domain))).collect::<Result<_>>()?,
            ),
            faq::Step::Recount(var) => {
                let tuples = Tuples::every_code(*var, self.encoder.dictionary(*var)?.domain, self.meter)?;
                let weights = self.distinct_weights.clone();
                engine::Step::Recount(self.recounted.clone(), Table { distinct: true, ..Table::bag(tuples, weights) })
            }
        })
    }

    fn test(&self, number: usize) -> Test {
        let (encoder, meter) = (Arc::clone(self.encoder), self.meter.clone());
        let vars = encoder.compiled.query.residuals[number].vars.iter().map(|(var, _)| *var).collect();
        let passes = move |tuples: &Tuples| {
            let ((schema, expr), residual) =
                (&encoder.compiled.residuals[number], &encoder.compiled.query.residuals[number]);
            let decode =
                |(var, data_type): &(_, _)| encoder.dictionary(*var)?.decode(&tuples.column(*var)?.codes, data_type);
            let batch =
                batch_of(Arc::clone(schema), residual.vars.iter().map(decode).collect::<Result<_>>()?, tuples.len)?;
            let passes = truth(&expr.evaluate(&batch)?.into_array(tuples.len)?)?;
            Ok(live_rows(&passes, &meter)?)
        };
        Test { vars, passes: Arc::new(passes) }
    }
}
