//! An input's batches as its atoms' tuples.

use std::cell::LazyCell;
use std::collections::btree_map::{BTreeMap, Entry};
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use arrow::compute::take;
use datafusion::logical_expr::Expr;
use datafusion_common::{Result, internal_datafusion_err};
use nonesuch_engine::parallel;
use nonesuch_engine::{Buffer, Column, ExecContext, Lease, MORSEL, NONE, SelectionMask, Tuples};

use super::dictionary::{Dictionary, NULL_CODE};
use crate::faq::{AtomId, Key, Role, Var};
use crate::physical::annotation::weight_columns::{live_rows, truth};
use crate::physical::batch::{batch_of, column_bytes, hold, is_pinned_by_take, joined_column, row_count, with_columns};
use crate::physical::compile::{Compiled, Evaluated, Failure, Input};

/// An atom's rows that can be in an answer.
pub struct Encoded {
    pub tuples: Tuples,
    /// The input's columns at the same rows, if weights or output are drawn from them.
    pub payload: Option<RecordBatch>,
    /// Where an expression that is grouped by failed.
    pub failures: Vec<Failure>,
    pub leases: Vec<Arc<Lease>>,
}

pub struct Encoder {
    pub compiled: Arc<Compiled>,
    /// By variable; none for row numbers.
    dictionaries: Vec<Option<Arc<Dictionary>>>,
}

/// The column that defines the codes of one or more variables.
struct Source<'a> {
    input: usize,
    key: &'a Key,
    /// Other columns of the same input that a self-join equates with it.
    kin: Vec<&'a Key>,
}

impl Encoder {
    /// By input, `batches` has the whole of every one that is in FROM, in at least one batch.
    pub fn new(compiled: Arc<Compiled>, batches: &[Vec<RecordBatch>], exec: &ExecContext) -> Result<Self> {
        let query = &compiled.query;
        let rows = batches.iter().map(row_count).collect::<Result<Vec<_>>>()?;
        let (mut sources, mut source_of) = (Vec::<Source>::new(), Vec::new());
        for var in 0..query.variables.len() {
            let bags = query.atoms.iter().filter(|atom| atom.role == Role::Bag);
            let columns = bags.filter_map(|atom| Some((atom.input, atom.keys.iter().find(|key| key.var == var)?)));
            source_of.push(columns.clone().min_by_key(|&(input, _)| rows[input]).map(|(input, key)| {
                let shared = sources.iter().position(|other| other.input == input && other.key.expr == key.expr);
                let number = shared.unwrap_or_else(|| {
                    sources.push(Source { input, key, kin: Vec::new() });
                    sources.len() - 1
                });
                let kin = &mut sources[number].kin;
                for (_, other) in columns.filter(|&(other, _)| other == input) {
                    if kin.iter().chain([&key]).all(|known| known.expr != other.expr) {
                        kin.push(other);
                    }
                }
                number
            }));
        }
        let build = |Source { input, key, kin }: &Source| -> Result<_> {
            let values = |key: &Key| Ok(key_values(&compiled.inputs[*input], key, &batches[*input], exec)?.0);
            let kin = kin.iter().filter(|key| key.expr.try_as_col().is_some()).map(|key| values(key));
            let kin = kin.collect::<Result<Vec<_>>>()?.concat();
            Ok(Arc::new(Dictionary::new(&values(key)?, &kin, &query.variables[key.var].data_type, exec)?))
        };
        let built = parallel::try_map(sources.iter(), build)?;
        let dictionaries =
            source_of.into_iter().map(|source| source.map(|source| Arc::clone(&built[source]))).collect();

        Ok(Self { compiled, dictionaries })
    }

    pub fn dictionary(&self, var: Var) -> Result<&Arc<Dictionary>> {
        self.dictionaries[var].as_ref().ok_or_else(|| internal_datafusion_err!("a variable is in no table of FROM"))
    }

    /// The rows of `batches`, of which there is at least one, for each atom that reads `input`.
    pub fn encode(&self, input: usize, batches: &[RecordBatch], exec: &ExecContext) -> Result<Vec<(AtomId, Encoded)>> {
        let mut shared = Shared::default();
        let atoms = (0..self.compiled.payloads.len()).filter(|&atom| self.compiled.query.atoms[atom].input == input);
        atoms.map(|atom| Ok((atom, self.encode_atom(atom, batches, &mut shared, exec)?))).collect()
    }

    fn encode_atom<'a>(
        &'a self,
        id: AtomId,
        batches: &[RecordBatch],
        shared: &mut Shared<'a>,
        exec: &ExecContext,
    ) -> Result<Encoded> {
        let atom = &self.compiled.query.atoms[id];
        let (input, len) = (&self.compiled.inputs[atom.input], row_count(batches)?);
        let (mut tuples, mut keep, mut failures) =
            (Tuples { columns: Vec::new(), len }, SelectionMask::All, Vec::new());
        if let Some(filter) = &atom.filter {
            keep = live_rows(&truth(&joined_column(&input.evaluate(filter, batches, exec)?, exec)?)?, exec)?;
        }
        for key in &atom.keys {
            let dictionary = self.dictionary(key.var)?;
            let known = shared
                .keys
                .iter()
                .find(|other| !key.deferred && *other.expr == key.expr && Arc::ptr_eq(other.dictionary, dictionary));
            let codes = match known {
                Some(known) => Arc::clone(&known.codes),
                None => {
                    let (values, failure) = key_values(input, key, batches, exec)?;
                    let codes = Arc::new(dictionary.encode(&values, exec)?);
                    match failure {
                        Some(failure) => failures.push(failure),
                        None => shared.keys.push(EncodedKey { expr: &key.expr, dictionary, codes: Arc::clone(&codes) }),
                    }
                    codes
                }
            };
            let dropped = if key.keeps_null { NONE } else { NULL_CODE };
            if !matches!(keep, SelectionMask::None) {
                keep = keep
                    .and(SelectionMask::passing(&codes, exec, move |code| (code != NONE) & (code != dropped))?, exec)?;
            }
            match tuples.column(key.var) {
                Ok(first) => {
                    keep = keep.and(SelectionMask::tabulate(len, exec, |row| first.codes[row] == codes[row])?, exec)?
                }
                Err(_) => tuples.columns.push(Column { var: key.var, domain: dictionary.domain, codes }),
            }
        }

        let payload = self.compiled.payloads[id].as_ref().map(|payload| shared.payload(payload, batches, exec));
        let (mut payload, mut leases) =
            payload.transpose()?.map_or((None, Vec::new()), |(rows, leases)| (Some(rows), leases));
        if let Some(rows) = keep.rows(len, exec)? {
            tuples = tuples.gather(&rows, exec)?;
            let rows = LazyCell::new(|| UInt32Array::from(rows.to_vec()));
            if let Some(payload) = &mut payload {
                *payload = with_columns(payload, tuples.len, |column| Ok(take(column, &*rows, None)?))?;
                if !payload.columns().iter().any(is_pinned_by_take) {
                    leases.clear();
                }
                leases.push(Arc::new(hold(payload, exec)?));
            }
            for failure in &mut failures {
                failure.rows = take(&failure.rows, &*rows, None)?.as_boolean().clone();
            }
        }
        if let Some(var) = atom.row {
            tuples.columns.push(Column::new(var, tuples.len, exec.tabulate(tuples.len, |row| row as u32)?));
        }
        Ok(Encoded { tuples, payload, failures, leases })
    }
}

/// What other aliases have made of the same batches.
#[derive(Default)]
struct Shared<'a> {
    keys: Vec<EncodedKey<'a>>,
    /// By their place in the input.
    columns: BTreeMap<usize, (ArrayRef, Arc<Lease>)>,
}

struct EncodedKey<'a> {
    expr: &'a Expr,
    dictionary: &'a Arc<Dictionary>,
    codes: Arc<Buffer<u32>>,
}

impl Shared<'_> {
    fn payload(
        &mut self,
        wanted: &Input,
        batches: &[RecordBatch],
        exec: &ExecContext,
    ) -> Result<(RecordBatch, Vec<Arc<Lease>>)> {
        for &number in &wanted.columns {
            if let Entry::Vacant(slot) = self.columns.entry(number) {
                let parts: Vec<_> = batches.iter().map(|batch| Arc::clone(batch.column(number))).collect();
                let column = joined_column(&parts, exec)?;
                let lease = exec.hold(column_bytes(&column)?)?;
                slot.insert((column, Arc::new(lease)));
            }
        }
        let (columns, leases) = wanted.columns.iter().map(|number| self.columns[number].clone()).unzip();
        Ok((batch_of(Arc::clone(&wanted.schema), columns, row_count(batches)?)?, leases))
    }
}

fn key_values(
    input: &Input,
    key: &Key,
    batches: &[RecordBatch],
    exec: &ExecContext,
) -> Result<(Vec<ArrayRef>, Option<Failure>)> {
    if !key.deferred {
        return Ok((input.evaluate(&key.expr, batches, exec)?, None));
    }
    let Evaluated { values, failure } = input.attempt(&key.expr, batches, exec)?;
    let starts = (0..values.len().max(1)).step_by(MORSEL);
    Ok((starts.map(|start| values.slice(start, MORSEL.min(values.len() - start))).collect(), failure))
}
