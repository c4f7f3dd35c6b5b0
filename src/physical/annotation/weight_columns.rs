//! The weight columns of a query.
//!
//! A *weight column* gives each row of each atom a weight in one semiring. The engine multiplies the weights along each
//! row of the join, and adds those products up for each group. An aggregate is made of one or more weight columns, as
//! AVG is of a sum and a count. Aggregates that need the same column share it.
//!
//! For `sum(a.x * b.y)` over a join of `a`, `b` and `c`, the rows of `a` have the weight `x`, those of `b` have `y`,
//! and those of `c` have 1. A row that an aggregate ignores, such as one whose `x` is NULL, has the weight 0.

use std::collections::hash_map::{Entry, HashMap};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, new_empty_array};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::DataType;
use datafusion_common::{DataFusionError, Result};
use itertools::Itertools;
use nonesuch_engine::semiring::Boolean;
use nonesuch_engine::{BuiltinSemiring, ExecContext, Lease, Rows, SelectionMask, Tuples, WeightColumn, Weights};

use super::numbers::NARROW_BITS;
use crate::faq::{AtomId, Case, Factor, Role};
use crate::functions::cast;
use crate::physical::compile::{Evaluated, Failure};
use crate::physical::encoding::load::Loaded;

/// A set of rows of the join. It lists each atom that it restricts, with the rows of that atom that it keeps.
#[derive(Clone, Default, PartialEq)]
pub struct Mask(Vec<(AtomId, BooleanBuffer)>);

impl Mask {
    /// Keeps only the given `rows` of `atom`.
    pub fn restrict(&mut self, atom: AtomId, rows: &BooleanBuffer) {
        match self.0.iter_mut().find(|(other, _)| *other == atom) {
            Some((_, kept)) => *kept = &*kept & rows,
            None if rows.count_set_bits() < rows.len() => self.0.push((atom, rows.clone())),
            // An atom whose rows are all kept is not listed.
            None => {}
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().any(|(_, rows)| rows.count_set_bits() == 0)
    }

    pub fn is_everything(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns fewer masks that cover the same rows as the disjoint `masks`. Neighbours that differ in one atom become
    /// one.
    pub fn merged(masks: &[Self]) -> Vec<Self> {
        let mut merged: Vec<Self> = Vec::new();
        for mask in masks.iter().rev().filter(|mask| !mask.is_empty()) {
            if let Some(last) = merged.last_mut()
                && let Some(union) = last.union(mask)
            {
                *last = union;
            } else {
                merged.push(mask.clone());
            }
        }
        merged
    }

    /// Returns one mask for the rows of both, if they differ in just one atom.
    fn union(&self, other: &Self) -> Option<Self> {
        if self.0.len() != other.0.len() {
            return None;
        }
        let (atom, rows) = self.0.iter().filter(|part| !other.0.contains(part)).exactly_one().ok()?;
        let (_, other_rows) = other.0.iter().find(|(other, _)| other == atom)?;
        let mut union = Self(self.0.iter().filter(|(other, _)| other != atom).cloned().collect());
        union.restrict(*atom, &(rows | other_rows));
        Some(union)
    }
}

/// Returns the rows on which `values` is true, and not false or NULL.
pub fn truth(values: &dyn Array) -> Result<BooleanBuffer> {
    let values = cast(values, &DataType::Boolean)?;
    let values: &BooleanArray = values.as_boolean();
    Ok(values.nulls().map_or_else(|| values.values().clone(), |nulls| values.values() & nulls.inner()))
}

/// Converts Arrow's bitmap of `rows` to the engine's selection mask.
pub fn live_rows(rows: &BooleanBuffer, exec: &ExecContext) -> Result<SelectionMask> {
    Ok(match rows.count_set_bits() {
        all if all == rows.len() => SelectionMask::All,
        0 => SelectionMask::None,
        _ => SelectionMask::tabulate(rows.len(), exec, |row| rows.value(row))?,
    })
}

/// Computes a result from a batch of groups and their totals.
pub type Finish<T> = Box<dyn Fn(&Rows, &ExecContext) -> Result<T> + Send + Sync>;

/// Some weight columns of one semiring, whose totals are to be added up.
#[derive(Clone)]
pub struct Total {
    /// A column that holds the identity of that semiring's multiplication.
    pub one: WeightColumn,
    /// The positions of the columns among all the query's weight columns.
    pub indexes: Vec<usize>,
}

impl Total {
    pub fn new(one: WeightColumn) -> Self {
        Self { one, indexes: Vec::new() }
    }

    /// Returns the sum of its columns for each group of `rows`.
    pub fn at(&self, rows: &Rows, exec: &ExecContext) -> Result<WeightColumn> {
        let len = rows.tuples.len;
        let mut parts = self.indexes.iter().map(|&index| Weights(vec![rows.weights.0[index].clone()]));
        let mut sum = match parts.next() {
            Some(first) => first,
            // The sum of no columns is zero, which is what masking out every row gives.
            None => Weights(vec![self.one.clone()]).masked(&SelectionMask::None, len, exec)?,
        };
        for part in parts {
            sum = sum.add(&part, len, exec)?;
        }
        Ok(sum.0.remove(0))
    }
}

/// A weight column that later aggregates may use too.
struct SharedColumn {
    /// Text that describes the column's semiring and factors. Equal text and an equal mask mean equal weights.
    identity: String,
    mask: Mask,
    index: usize,
}

/// Builds the weight columns of a query from its loaded atoms.
pub struct WeightColumns<'a> {
    pub loaded: &'a Loaded,
    pub exec: &'a ExecContext,
    /// The expressions that have been evaluated so far, with the memory of their values.
    evaluated: Vec<(Factor, Evaluated, Lease)>,
    shared: Vec<SharedColumn>,
    /// The semiring's one for each column.
    pub ones: Weights,
    /// For each atom, the weights of its rows, and those of its NULL row if it is left-joined. The variable under
    /// DISTINCT counts as one more atom, with a row for each of its codes.
    pub weights: Vec<(Weights, Weights)>,
    /// The result of [`join_bound`], which is computed only if a looser bound is not enough.
    tight_bound: Option<f64>,
    /// The columns of the aggregates with DISTINCT.
    pub recounted: Vec<usize>,
    /// Whether the columns that are being added are for such an aggregate.
    pub recounting: bool,
    /// The value of each code of the variable under DISTINCT.
    distinct_values: ArrayRef,
    /// Boolean columns, each with an error. A column is true for a group that has a row on which that error occurred.
    pub deferred_errors: Vec<(usize, Arc<DataFusionError>)>,
}

impl<'a> WeightColumns<'a> {
    pub fn new(loaded: &'a Loaded, exec: &'a ExecContext) -> Result<Self> {
        let weights = vec![Default::default(); loaded.atoms.len() + 1];
        let distinct_values = match loaded.encoder.compiled.query.distinct_var() {
            Some(var) => loaded.encoder.dictionary(var)?.values()?,
            None => new_empty_array(&DataType::Null),
        };
        let mut annotation = Self {
            loaded,
            exec,
            evaluated: Vec::new(),
            shared: Vec::new(),
            ones: Weights::default(),
            weights,
            tight_bound: None,
            recounted: Vec::new(),
            recounting: false,
            distinct_values,
            deferred_errors: Vec::new(),
        };

        // An expression may have failed while the atoms were loaded. That is an error only if its row is in the join.
        if loaded.atoms.iter().any(|encoded| !encoded.failures.is_empty()) {
            loaded.replan_on_failure()?;
        }
        for (atom, encoded) in loaded.atoms.iter().enumerate() {
            for failure in &encoded.failures {
                annotation.defer_error(Mask::default(), atom, failure)?;
            }
        }
        Ok(annotation)
    }

    /// Returns the number of weights that `atom` needs, which is one more than its tuples if it has a NULL row.
    fn len(&self, atom: AtomId) -> usize {
        let Some(encoded) = self.loaded.atoms.get(atom) else { return self.distinct_values.len() };
        encoded.payload.first().map_or(encoded.tuples.len, |payload| payload.num_rows())
    }

    /// Returns a factor whose values are those of the variable under DISTINCT.
    pub fn distinct_factor(&self) -> Factor {
        Factor { atom: self.loaded.atoms.len(), expr: Default::default() }
    }

    /// Returns how many bits a sum over the join may need, if each row's value needs up to `bits`.
    pub fn bits_of_sum(&mut self, bits: f64) -> Result<f64> {
        let (mut bags, mut optional) = (Vec::new(), Vec::new());
        for (atom, encoded) in self.loaded.encoder.compiled.query.atoms.iter().zip(&self.loaded.atoms) {
            match atom.role {
                Role::Bag => bags.push(&encoded.tuples),
                Role::Optional { .. } => optional.push(&encoded.tuples),
                _ => {}
            }
        }

        // The size of the cross product is a bound that costs nothing. A tighter one takes a pass over the keys.
        let loose: f64 = bags.iter().chain(&optional).map(|tuples| (tuples.len.max(1) as f64).log2()).sum();
        if bits + loose >= NARROW_BITS && self.tight_bound.is_none() {
            self.tight_bound = Some(join_bound(bags, optional, self.exec)?);
        }
        Ok(bits + self.tight_bound.unwrap_or(loose))
    }

    /// Evaluates `factor` on every row of its atom, once however often it is asked for.
    pub fn evaluate(&mut self, factor: &Factor) -> Result<Evaluated> {
        if let Some((_, evaluated, _)) = self.evaluated.iter().find(|(known, ..)| known == factor) {
            return Ok(evaluated.clone());
        }
        if factor.atom == self.loaded.atoms.len() {
            return Ok(Evaluated { values: Arc::clone(&self.distinct_values), failure: None });
        }

        let evaluated = self.loaded.evaluate(factor, self.exec)?;
        // A plain column shares its memory with the atom.
        let bytes = if factor.expr.try_as_col().is_some() { 0 } else { evaluated.values.get_array_memory_size() };
        self.evaluated.push((factor.clone(), evaluated.clone(), self.exec.reserve(bytes)?));
        Ok(evaluated)
    }

    /// Returns the values of `factor`, and ignores any error. [`mask`](Self::mask) is what accounts for errors.
    pub fn values(&mut self, factor: &Factor) -> Result<ArrayRef> {
        Ok(self.evaluate(factor)?.values)
    }

    /// Returns the values of a `factor` that is ranked, and so must not fail on any row.
    pub fn all_values(&mut self, factor: &Factor) -> Result<ArrayRef> {
        let evaluated = self.evaluate(factor)?;
        self.loaded.without_failure(evaluated)
    }

    /// Returns the rows that pass the guards of `case`, and on which its first `required` factors are not NULL.
    pub fn mask(&mut self, case: &Case, required: usize) -> Result<Mask> {
        let mut mask = Mask::default();
        for guard in &case.guards {
            let values = self.guarded_values(guard, &mask)?;
            mask.restrict(guard.atom, &truth(&values)?);
        }

        // The factors are evaluated on all rows that pass the guards, even where another factor is NULL.
        let guarded = mask.clone();
        for (number, factor) in case.factors().enumerate() {
            if let Some(nulls) = self.guarded_values(factor, &guarded)?.logical_nulls()
                && number < required
            {
                mask.restrict(factor.atom, nulls.inner());
            }
        }
        Ok(mask)
    }

    /// Returns the values of `factor`, which SQL evaluates only on the rows in `mask`. An error counts only on those.
    fn guarded_values(&mut self, factor: &Factor, mask: &Mask) -> Result<ArrayRef> {
        let Evaluated { values, failure } = self.evaluate(factor)?;
        if let Some(failure) = failure {
            self.defer_error(mask.clone(), factor.atom, &failure)?;
        }
        Ok(values)
    }

    /// Makes the query fail if a row of `failure` is part of a row of the join within `mask`.
    pub fn defer_error(&mut self, mut mask: Mask, atom: AtomId, failure: &Failure) -> Result<()> {
        mask.restrict(atom, failure.rows.values());
        let mut total = Total::new(Boolean.unit_column());
        self.add(&mut total, Some("Boolean".into()), &mask, |_| Ok(Vec::new()))?;
        self.deferred_errors.extend(total.indexes.into_iter().map(|index| (index, Arc::clone(&failure.error))));
        Ok(())
    }

    /// Adds to `total` a weight column that multiplies `factors` on the rows in `mask`, and is zero on the others.
    /// Columns with the same mask and `identity` are shared.
    pub fn add(
        &mut self,
        total: &mut Total,
        identity: Option<String>,
        mask: &Mask,
        factors: impl FnOnce(&mut Self) -> Result<Vec<(AtomId, WeightColumn)>>,
    ) -> Result<()> {
        if mask.is_empty() {
            return Ok(());
        }

        // The columns of an aggregate with DISTINCT are summed in another way, so they are shared only among
        // themselves.
        let identity = identity.map(|identity| if self.recounting { format!("distinct {identity}") } else { identity });
        if let Some(identity) = &identity
            && let Some(column) = self.shared.iter().find(|column| column.identity == *identity && column.mask == *mask)
        {
            total.indexes.push(column.index);
            return Ok(());
        }

        // Each atom's weights are the product of its own factors.
        let mut by_atom = vec![Weights(vec![total.one.clone()]); self.weights.len()];
        for (atom, factor) in factors(self)? {
            by_atom[atom] = by_atom[atom].multiply(&Weights(vec![factor]), self.len(atom), self.exec)?;
        }
        for (atom, column) in by_atom.into_iter().enumerate() {
            self.push_masked(atom, column, mask)?;
        }

        let index = self.ones.0.len();
        self.ones.0.push(total.one.clone());
        total.indexes.push(index);
        if let Some(identity) = identity {
            self.shared.push(SharedColumn { identity, mask: mask.clone(), index });
        }
        if self.recounting {
            self.recounted.push(index);
        }
        Ok(())
    }

    /// Appends `column` to the weights of `atom`, with zero on the rows outside `mask`.
    fn push_masked(&mut self, atom: AtomId, column: Weights, mask: &Mask) -> Result<()> {
        let exec = self.exec;
        let tuples = self.loaded.atoms.get(atom).map_or(self.len(atom), |encoded| encoded.tuples.len);
        let kept = mask.0.iter().find(|(other, _)| *other == atom).map(|(_, rows)| rows);
        let live = |start, len| kept.map_or(Ok(SelectionMask::All), |rows| live_rows(&rows.slice(start, len), exec));

        // The row after the tuples, if there is one, is the NULL row of a LEFT JOIN.
        let has_null_row = self.len(atom) > tuples;
        let (of_tuples, of_null_row) = &mut self.weights[atom];
        if has_null_row {
            let weight = column.gather(&[tuples as u32], exec)?.masked(&live(tuples, 1)?, 1, exec)?;
            of_null_row.0.extend(weight.0);
        }
        of_tuples.0.extend(column.masked(&live(0, tuples)?, tuples, exec)?.0);
        Ok(())
    }
}

/// Returns the base-2 logarithm of a bound on the rows in the join of `bags`, left-joined with each of `optional`.
///
/// The tables are joined one at a time. If no customer has more than 8 orders, then joining `orders` on its customer
/// multiplies the rows by at most 8, which adds 3 bits.
fn join_bound(mut bags: Vec<&Tuples>, optional: Vec<&Tuples>, exec: &ExecContext) -> Result<f64> {
    let mut optional = optional.into_iter();
    let mut joined_vars = Vec::new();
    let mut bound = 0.0;
    // This caches the count of each column's commonest value. The aliases of a table share their columns.
    let mut commonest = HashMap::new();
    loop {
        // Prefer a table that shares a variable with those before. The left-joined tables come last.
        let linked = bags.iter().position(|tuples| joined_vars.iter().any(|&var| tuples.has(var)));
        let next = if bags.is_empty() { optional.next() } else { Some(bags.remove(linked.unwrap_or(0))) };
        let Some(tuples) = next else { return Ok(bound) };

        // Of its join columns, the one with the most values is likely to repeat least.
        let columns = tuples.columns.iter().filter(|column| joined_vars.contains(&column.var));
        let repeats = match columns.max_by_key(|column| column.domain) {
            Some(column) => match commonest.entry(Arc::as_ptr(&column.codes)) {
                Entry::Occupied(known) => *known.get(),
                Entry::Vacant(new) => *new.insert(column.counts(exec)?.iter().copied().max().unwrap_or(0) as usize),
            },
            None => tuples.len,
        };
        bound += (repeats.max(1) as f64).log2();
        joined_vars.extend(tuples.vars());
    }
}
