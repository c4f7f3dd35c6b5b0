//! An input's batches as its atoms' tuples.

use std::cell::LazyCell;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::logical_expr::{ColumnarValue, Expr};

use super::batch::{hold, with_columns};
use super::compile::{Compiled, Failure, Input};
use super::dictionary::{Dictionary, NULL_CODE};
use crate::engine::{Buffer, Column, Lease, Live, Meter, NONE, Tuples};
use crate::faq::{AtomId, Key, Role, Var};
use crate::parallel;

/// An atom's rows that can be in an answer.
pub struct Encoded {
    pub tuples: Tuples,
    /// The input's columns at the same rows, if weights or output are drawn from them.
    pub payload: Option<RecordBatch>,
    /// Where an expression that is grouped by failed.
    pub failures: Vec<Failure>,
    pub leases: Vec<Lease>,
}

pub struct Encoder {
    pub compiled: Arc<Compiled>,
    /// By variable; none for row numbers.
    dictionaries: Vec<Option<Arc<Dictionary>>>,
}

impl Encoder {
    /// `batches` has the whole of every input that is in FROM.
    pub fn new(compiled: Arc<Compiled>, batches: &[Option<RecordBatch>], meter: &Meter) -> Result<Self> {
        let query = &compiled.query;
        let mut sources: Vec<(usize, &RecordBatch, &Key)> = Vec::new();
        let mut source_of = Vec::new();
        for var in 0..query.variables.len() {
            let bags = query.atoms.iter().filter(|atom| atom.role == Role::Bag);
            let columns = bags.filter_map(|atom| {
                Some((atom.input, batches[atom.input].as_ref()?, atom.keys.iter().find(|key| key.var == var)?))
            });
            source_of.push(columns.min_by_key(|(_, batch, _)| batch.num_rows()).map(|source| {
                let shared = sources.iter().position(|other| other.0 == source.0 && other.2.expr == source.2.expr);
                shared.unwrap_or_else(|| {
                    sources.push(source);
                    sources.len() - 1
                })
            }));
        }
        let build = |&(input, batch, key): &(usize, &RecordBatch, &Key)| -> Result<_> {
            let values = key_values(&compiled.inputs[input], key, batch, meter)?.0.into_array(batch.num_rows())?;
            Ok(Arc::new(Dictionary::new(&values, &query.variables[key.var].data_type, meter)?))
        };
        let built = parallel::try_map(sources.iter(), build)?;
        let dictionaries =
            source_of.into_iter().map(|source| source.map(|source| Arc::clone(&built[source]))).collect();

        Ok(Self { compiled, dictionaries })
    }

    pub fn dictionary(&self, var: Var) -> Result<&Arc<Dictionary>> {
        self.dictionaries[var].as_ref().ok_or_else(|| internal_datafusion_err!("a variable is in no table of FROM"))
    }

    /// The rows of `batch` for each atom that reads `input`.
    pub fn encode(&self, input: usize, batch: &RecordBatch, meter: &Meter) -> Result<Vec<(AtomId, Encoded)>> {
        let mut shared = Vec::new();
        let atoms = (0..self.compiled.payloads.len()).filter(|&atom| self.compiled.query.atoms[atom].input == input);
        atoms.map(|atom| Ok((atom, self.encode_atom(atom, batch, &mut shared, meter)?))).collect()
    }

    fn encode_atom<'a>(
        &'a self,
        id: AtomId,
        batch: &RecordBatch,
        shared: &mut Vec<Shared<'a>>,
        meter: &Meter,
    ) -> Result<Encoded> {
        let atom = &self.compiled.query.atoms[id];
        let (input, len) = (&self.compiled.inputs[atom.input], batch.num_rows());
        let (mut tuples, mut keep, mut failures) = (Tuples { columns: Vec::new(), len }, Live::All, Vec::new());
        for key in &atom.keys {
            let dictionary = self.dictionary(key.var)?;
            let known = shared
                .iter()
                .find(|other| !key.deferred && *other.expr == key.expr && Arc::ptr_eq(other.dictionary, dictionary));
            let codes = match known {
                Some(known) => Arc::clone(&known.codes),
                None => {
                    let (values, failure) = key_values(input, key, batch, meter)?;
                    let codes = Arc::new(match values {
                        ColumnarValue::Array(values) => dictionary.encode(&values, meter)?,
                        ColumnarValue::Scalar(value) => {
                            meter.filled(len, dictionary.encode(&value.to_array()?, meter)?[0])?
                        }
                    });
                    match failure {
                        Some(failure) => failures.push(failure),
                        None => shared.push(Shared { expr: &key.expr, dictionary, codes: Arc::clone(&codes) }),
                    }
                    codes
                }
            };
            let dropped = if key.keeps_null { NONE } else { NULL_CODE };
            keep = keep.and(Live::passing(&codes, meter, move |code| (code != NONE) & (code != dropped))?, meter)?;
            match tuples.column(key.var) {
                Ok(first) => {
                    keep = keep.and(Live::tabulate(len, meter, |row| first.codes[row] == codes[row])?, meter)?
                }
                Err(_) => tuples.columns.push(Column { var: key.var, domain: dictionary.domain, codes }),
            }
        }

        let mut payload =
            self.compiled.payloads[id].as_ref().map(|payload| batch.project(&payload.columns)).transpose()?;
        let mut leases = Vec::new();
        if let Some(rows) = keep.rows(len, meter)? {
            tuples = tuples.gather(&rows, meter)?;
            let rows = LazyCell::new(|| UInt32Array::from(rows.to_vec()));
            if let Some(payload) = &mut payload {
                *payload = with_columns(payload, tuples.len, |column| Ok(take(column, &*rows, None)?))?;
                leases.push(hold(payload, meter)?);
            }
            for failure in &mut failures {
                failure.rows = take(&failure.rows, &*rows, None)?.as_boolean().clone();
            }
        }
        if let Some(var) = atom.row {
            tuples.columns.push(Column::new(var, tuples.len, meter.tabulate(tuples.len, |row| row as u32)?));
        }
        Ok(Encoded { tuples, payload, failures, leases })
    }
}

/// A column already encoded for another alias.
struct Shared<'a> {
    expr: &'a Expr,
    dictionary: &'a Arc<Dictionary>,
    codes: Arc<Buffer<u32>>,
}

fn key_values(
    input: &Input,
    key: &Key,
    batch: &RecordBatch,
    meter: &Meter,
) -> Result<(ColumnarValue, Option<Failure>)> {
    if key.deferred {
        let evaluated = input.attempt(&key.expr, batch, meter)?;
        return Ok((ColumnarValue::Array(evaluated.values), evaluated.failure));
    }
    Ok((input.evaluate(&key.expr, batch, meter)?, None))
}
