//! Turns the batches of an input into tuples of codes, for each atom that reads the input.

use std::cell::LazyCell;
use std::collections::btree_map::{BTreeMap, Entry};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use arrow::compute::take;
use datafusion::logical_expr::Expr;
use datafusion_common::{Result, internal_datafusion_err};
use nonesuch_engine::parallel;
use nonesuch_engine::{Buffer, Column, ExecContext, Lease, MORSEL, NONE, SelectionMask, Tuples};

use super::dictionary::{Dictionary, NULL_CODE};
use crate::faq::{AtomId, Key, Query, Role, Var};
use crate::physical::annotation::weight_columns::{live_rows, truth};
use crate::physical::batch::{
    batch_of, column_bytes, concatenated, is_pinned_by_take, joined_column, row_count, with_columns,
};
use crate::physical::compile::{Compiled, Evaluated, Failure, Input};
use crate::physical::footprint::Footprint;

/// The rows of an atom that can be in an answer.
pub struct Encoded {
    pub tuples: Tuples,
    /// The input's columns for the same rows, if the query computes weights or output from them. They are one batch,
    /// except in a table that a subquery has yet to filter. Most of its rows may then never be copied.
    pub payload: Vec<RecordBatch>,
    /// The rows in which a GROUP BY expression failed. The query fails only if such a row is in an answer.
    pub failures: Vec<Failure>,
    /// The reservations of the memory of these rows.
    pub leases: Vec<Arc<Lease>>,
}

impl Encoded {
    /// Keeps only the rows that `keep` selects, and makes their payload one batch.
    pub fn filter(&mut self, keep: &SelectionMask, exec: &ExecContext) -> Result<()> {
        let Some(rows) = keep.rows(self.tuples.len, exec)? else { return self.concatenate_payload(exec) };
        self.tuples = self.tuples.gather(&rows, exec)?;

        let mut start = 0;
        let ranges = self.payload.iter().map(|batch| {
            start += batch.num_rows() as u32;
            start - batch.num_rows() as u32..start
        });
        let kept = |(batch, Range { start, end }): (&RecordBatch, Range<u32>)| {
            let own = &rows[rows.partition_point(|&row| row < start)..rows.partition_point(|&row| row < end)];
            let own = UInt32Array::from_iter_values(own.iter().map(|row| row - start));
            with_columns(batch, own.len(), |column| Ok(take(column, &own, None)?))
        };
        self.payload = parallel::try_map(self.payload.iter().zip(ranges.collect::<Vec<_>>()), kept)?;
        if let Some(first) = self.payload.first() {
            // The old columns stay reserved if the new ones still point into them.
            if !first.columns().iter().any(is_pinned_by_take) {
                self.leases.clear();
            }
            let (payload, lease) = concatenated(&first.schema(), self.payload.iter(), exec)?;
            self.payload = vec![payload];
            self.leases.push(Arc::new(lease));
        }

        let rows = LazyCell::new(|| UInt32Array::from(rows.to_vec()));
        for failure in &mut self.failures {
            failure.rows = take(&failure.rows, &*rows, None)?.as_boolean().clone();
        }
        Ok(())
    }

    /// Makes the payload one batch, if it is several.
    pub fn concatenate_payload(&mut self, exec: &ExecContext) -> Result<()> {
        if let [first, _, ..] = &self.payload[..] {
            let (payload, lease) = concatenated(&first.schema(), self.payload.iter(), exec)?;
            (self.payload, self.leases) = (vec![payload], vec![Arc::new(lease)]);
        }
        Ok(())
    }
}

/// The dictionaries of a block's variables.
pub struct Encoder {
    pub compiled: Arc<Compiled>,
    /// The dictionary of each variable. A variable that numbers the rows of a table has none.
    dictionaries: Vec<Option<Arc<Dictionary>>>,
}

/// The column that defines the codes of one or more variables.
struct DefiningColumn<'a> {
    input: usize,
    key: &'a Key,
    /// The other columns of the same input that a self-join equates with it.
    related: Vec<&'a Key>,
}

/// Chooses a defining column for each variable, from the smallest table in FROM that has the variable. `rows` holds the
/// size of each input that has been read.
///
/// Returns the distinct columns, and for each variable the index of its column.
fn defining_columns<'a>(query: &'a Query, rows: &[Option<usize>]) -> (Vec<DefiningColumn<'a>>, Vec<Option<usize>>) {
    let (mut sources, mut source_of) = (Vec::<DefiningColumn>::new(), Vec::new());
    for var in 0..query.variables.len() {
        let bags = query.atoms.iter().filter(|atom| atom.role == Role::Bag && rows[atom.input].is_some());
        let columns = bags.filter_map(|atom| Some((atom.input, atom.keys.iter().find(|key| key.var == var)?)));
        let Some((input, key)) = columns.clone().min_by_key(|&(input, _)| rows[input]) else {
            source_of.push(None);
            continue;
        };

        // Two aliases of one table share the dictionary of a column.
        let shared = sources.iter().position(|other| other.input == input && other.key.expr == key.expr);
        let number = shared.unwrap_or_else(|| {
            sources.push(DefiningColumn { input, key, related: Vec::new() });
            sources.len() - 1
        });
        source_of.push(Some(number));

        let related = &mut sources[number].related;
        for (_, other) in columns.filter(|&(other, _)| other == input) {
            if related.iter().chain([&key]).all(|known| known.expr != other.expr) {
                related.push(other);
            }
        }
    }
    (sources, source_of)
}

impl Encoder {
    /// Builds the dictionaries. `batches` has at least one batch for each input, and all the rows of each input that
    /// `is_collected`.
    pub fn new(
        compiled: Arc<Compiled>,
        batches: &[Vec<RecordBatch>],
        is_collected: &[bool],
        exec: &ExecContext,
    ) -> Result<Self> {
        let query = &compiled.query;
        let rows =
            batches.iter().zip(is_collected).map(|(batches, known)| known.then(|| row_count(batches)).transpose());
        let rows = rows.collect::<Result<Vec<_>>>()?;
        let (sources, source_of) = defining_columns(query, &rows);
        let build = |DefiningColumn { input, key, related }: &DefiningColumn| -> Result<_> {
            let values = |key: &Key| Ok(key_values(&compiled.inputs[*input], key, &batches[*input], exec)?.0);
            let related = related.iter().filter(|key| key.expr.try_as_col().is_some()).map(|key| values(key));
            let related = related.collect::<Result<Vec<_>>>()?.concat();
            Ok(Arc::new(Dictionary::new(&values(key)?, &related, &query.variables[key.var].data_type, exec)?))
        };
        let built = parallel::try_map(sources.iter(), build)?;
        let dictionaries =
            source_of.into_iter().map(|source| source.map(|source| Arc::clone(&built[source]))).collect();

        Ok(Self { compiled, dictionaries })
    }

    /// Returns the dictionary of `var`.
    pub fn dictionary(&self, var: Var) -> Result<&Arc<Dictionary>> {
        self.dictionaries[var].as_ref().ok_or_else(|| internal_datafusion_err!("a variable is in no table of FROM"))
    }

    /// Encodes `batches` for each atom that reads `input`. There must be at least one batch.
    pub fn encode(&self, input: usize, batches: &[RecordBatch], exec: &ExecContext) -> Result<Vec<(AtomId, Encoded)>> {
        let mut shared = SharedWork::default();
        let atoms = (0..self.compiled.payloads.len()).filter(|&atom| self.compiled.query.atoms[atom].input == input);
        atoms.map(|atom| Ok((atom, self.encode_atom(atom, batches, &mut shared, exec)?))).collect()
    }

    /// Encodes `batches` for one atom, and drops the rows that cannot be in an answer.
    fn encode_atom<'a>(
        &'a self,
        id: AtomId,
        batches: &[RecordBatch],
        shared: &mut SharedWork<'a>,
        exec: &ExecContext,
    ) -> Result<Encoded> {
        let atom = &self.compiled.query.atoms[id];
        let (input, len) = (&self.compiled.inputs[atom.input], row_count(batches)?);
        let (mut tuples, mut keep, mut failures) =
            (Tuples { columns: Vec::new(), len }, SelectionMask::All, Vec::new());
        if let Some(filter) = &atom.filter {
            keep = live_rows(&truth(&joined_column(&input.evaluate(filter, batches, exec)?, exec)?)?, exec)?;
        }

        // A row is dropped if the value of a key has no code, or is a NULL that equals nothing.
        for key in &atom.keys {
            let dictionary = self.dictionary(key.var)?;
            let (codes, failure) = shared.codes(input, key, dictionary, batches, exec)?;
            failures.extend(failure);
            let dropped = if key.keeps_null { NONE } else { NULL_CODE };
            if !matches!(keep, SelectionMask::None) {
                keep = keep
                    .and(SelectionMask::passing(&codes, exec, move |code| (code != NONE) & (code != dropped))?, exec)?;
            }
            match tuples.column(key.var) {
                // Two columns of one atom with the same variable must be equal.
                Ok(first) => {
                    keep = keep.and(SelectionMask::tabulate(len, exec, |row| first.codes[row] == codes[row])?, exec)?
                }
                Err(_) => tuples.columns.push(Column { var: key.var, domain: dictionary.domain, codes }),
            }
        }

        let mut encoded = Encoded { tuples, payload: Vec::new(), failures, leases: Vec::new() };
        let keeps_all = matches!(keep, SelectionMask::All);
        if let Some(needed) = &self.compiled.payloads[id] {
            (encoded.payload, encoded.leases) = match keeps_all && !self.compiled.query.is_probed(id) {
                true => shared.payload(needed, batches, exec)?,
                false => payload_in_batches(needed, batches, exec)?,
            };
        }
        if !keeps_all {
            encoded.filter(&keep, exec)?;
        }
        Ok(encoded)
    }
}

/// The results that the atoms of one input, which are aliases of one table, share for the same batches.
#[derive(Default)]
struct SharedWork<'a> {
    keys: Vec<EncodedKey<'a>>,
    /// The concatenated payload columns, by their index in the input.
    columns: BTreeMap<usize, (ArrayRef, Arc<Lease>)>,
}

struct EncodedKey<'a> {
    expr: &'a Expr,
    dictionary: &'a Arc<Dictionary>,
    codes: Arc<Buffer<u32>>,
}

impl<'a> SharedWork<'a> {
    /// Returns the codes of `key` in `batches`, and the rows in which its expression failed, if any did.
    fn codes(
        &mut self,
        input: &Input,
        key: &'a Key,
        dictionary: &'a Arc<Dictionary>,
        batches: &[RecordBatch],
        exec: &ExecContext,
    ) -> Result<(Arc<Buffer<u32>>, Option<Failure>)> {
        let is_same = |other: &&EncodedKey| *other.expr == key.expr && Arc::ptr_eq(other.dictionary, dictionary);
        if !key.deferred
            && let Some(known) = self.keys.iter().find(is_same)
        {
            return Ok((Arc::clone(&known.codes), None));
        }
        let (values, failure) = key_values(input, key, batches, exec)?;
        let codes = Arc::new(dictionary.encode(&values, exec)?);
        if failure.is_none() {
            self.keys.push(EncodedKey { expr: &key.expr, dictionary, codes: Arc::clone(&codes) });
        }
        Ok((codes, failure))
    }

    /// Returns the `needed` columns of `batches` as one batch, with the reservations of their memory.
    fn payload(
        &mut self,
        needed: &Input,
        batches: &[RecordBatch],
        exec: &ExecContext,
    ) -> Result<(Vec<RecordBatch>, Vec<Arc<Lease>>)> {
        for &number in &needed.columns {
            if let Entry::Vacant(slot) = self.columns.entry(number) {
                let parts: Vec<_> = batches.iter().map(|batch| Arc::clone(batch.column(number))).collect();
                let column = joined_column(&parts, exec)?;
                let lease = exec.hold(column_bytes(&column)?)?;
                slot.insert((column, Arc::new(lease)));
            }
        }
        let (columns, leases) = needed.columns.iter().map(|number| self.columns[number].clone()).unzip();
        Ok((vec![batch_of(Arc::clone(&needed.schema), columns, row_count(batches)?)?], leases))
    }
}

/// Returns the `needed` columns of each of `batches`, with the reservation of their memory.
fn payload_in_batches(
    needed: &Input,
    batches: &[RecordBatch],
    exec: &ExecContext,
) -> Result<(Vec<RecordBatch>, Vec<Arc<Lease>>)> {
    let project = |batch: &RecordBatch| needed.conformed(&batch.project(&needed.columns)?);
    let payload = batches.iter().map(project).collect::<Result<Vec<_>>>()?;
    let mut footprint = Footprint::default();
    let bytes = payload.iter().map(|batch| footprint.add(batch)).sum::<Result<usize>>()?;
    Ok((payload, vec![Arc::new(exec.hold(bytes)?)]))
}

/// Evaluates the expression of `key`. If the key's errors are deferred, a failure is returned with its rows instead of
/// failing the query.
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
