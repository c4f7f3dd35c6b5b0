//! The weight columns of a query.
//!
//! A *channel* is one sum of products in one semiring: a column of weights on every atom. An
//! aggregate is made of one or more, and aggregates that need the same channel share it.

use std::collections::hash_map::{Entry, HashMap};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, new_empty_array};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::DataType;
use datafusion_common::{DataFusionError, Result, internal_datafusion_err};
use itertools::Itertools;
use nonesuch_engine::semiring::Boolean;
use nonesuch_engine::{BuiltinSemiring, ExecContext, Lease, Rows, SelectionMask, Tuples, WeightColumn, Weights};

use super::numbers::NARROW_BITS;
use crate::faq::{AtomId, Case, Factor, ReplanReason, Role};
use crate::functions::cast;
use crate::physical::compile::{Evaluated, Failure};
use crate::physical::encoding::load::Loaded;

/// For each atom that a case restricts, the rows that it keeps.
#[derive(Clone, Default, PartialEq)]
pub struct Mask(Vec<(AtomId, BooleanBuffer)>);

impl Mask {
    pub fn restrict(&mut self, atom: AtomId, rows: &BooleanBuffer) {
        match self.0.iter_mut().find(|(other, _)| *other == atom) {
            Some((_, kept)) => *kept = &*kept & rows,
            None if rows.count_set_bits() < rows.len() => self.0.push((atom, rows.clone())),
            None => {}
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().any(|(_, rows)| rows.count_set_bits() == 0)
    }

    pub fn is_everything(&self) -> bool {
        self.0.is_empty()
    }

    /// As few masks as cover the same rows as the disjoint `masks`. Two that differ in one atom are one.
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

/// The rows where `values` is true.
pub fn truth(values: &dyn Array) -> Result<BooleanBuffer> {
    let values = cast(values, &DataType::Boolean)?;
    let values: &BooleanArray = values.as_boolean();
    Ok(values.nulls().map_or_else(|| values.values().clone(), |nulls| values.values() & nulls.inner()))
}

pub fn live_rows(rows: &BooleanBuffer, exec: &ExecContext) -> Result<SelectionMask> {
    Ok(match rows.count_set_bits() {
        all if all == rows.len() => SelectionMask::All,
        0 => SelectionMask::None,
        _ => SelectionMask::tabulate(rows.len(), exec, |row| rows.value(row))?,
    })
}

/// Makes something of a batch of totals.
pub type Finish<T> = Box<dyn Fn(&Rows, &ExecContext) -> Result<T> + Send + Sync>;

/// Channels to be added up, and their semiring's one.
#[derive(Clone)]
pub struct Total {
    pub one: WeightColumn,
    pub indexes: Vec<usize>,
}

impl Total {
    pub fn new(one: WeightColumn) -> Self {
        Self { one, indexes: Vec::new() }
    }

    pub fn at(&self, rows: &Rows, exec: &ExecContext) -> Result<WeightColumn> {
        let len = rows.tuples.len;
        let mut parts = self.indexes.iter().map(|&index| Weights(vec![rows.weights.0[index].clone()]));
        let first =
            parts.next().map_or_else(|| Weights(vec![self.one.clone()]).masked(&SelectionMask::None, len, exec), Ok)?;
        Ok(parts.try_fold(first, |sum, part| sum.add(&part, len, exec))?.0.remove(0))
    }
}

pub struct WeightColumns<'a> {
    pub loaded: &'a Loaded,
    pub exec: &'a ExecContext,
    evaluated: Vec<(Factor, Evaluated, Lease)>,
    /// What each shareable channel computes.
    known: Vec<(String, Mask, usize)>,
    /// The one of each channel.
    pub ones: Weights,
    /// By atom: the weights of its rows, and of its default if it has one. The last are those of the codes of the
    /// variable under DISTINCT, which stands as one more atom.
    pub weights: Vec<(Weights, Weights)>,
    tight_bound: Option<f64>,
    /// The channels of the aggregates with DISTINCT, and whether such a one is being built.
    pub recounted: Vec<usize>,
    pub recounting: bool,
    /// The value of each code of the variable under DISTINCT.
    distinct_values: ArrayRef,
    /// Boolean channels that are true where a row that failed reaches the answer.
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
            known: Vec::new(),
            ones: Weights::default(),
            weights,
            tight_bound: None,
            recounted: Vec::new(),
            recounting: false,
            distinct_values,
            deferred_errors: Vec::new(),
        };
        if loaded.atoms.iter().any(|encoded| !encoded.failures.is_empty()) {
            annotation.replan_on_failure()?;
        }
        for (atom, encoded) in loaded.atoms.iter().enumerate() {
            encoded.failures.iter().try_for_each(|failure| annotation.defer_error(Mask::default(), atom, failure))?;
        }
        Ok(annotation)
    }

    /// The rows that `atom`'s weights have: one more than its tuples if it has a default.
    fn len(&self, atom: AtomId) -> usize {
        let Some(encoded) = self.loaded.atoms.get(atom) else { return self.distinct_values.len() };
        encoded.payload.as_ref().map_or(encoded.tuples.len, |payload| payload.num_rows())
    }

    /// The variable under DISTINCT.
    pub fn distinct_factor(&self) -> Factor {
        Factor { atom: self.loaded.atoms.len(), expr: Default::default() }
    }

    /// The bits in a bound on the sum over the join of values of up to `bits`.
    pub fn bits_of_sum(&mut self, bits: f64) -> Result<f64> {
        let joined = |wanted: fn(&Role) -> bool| -> Vec<_> {
            let atoms = self.loaded.encoder.compiled.query.atoms.iter().zip(&self.loaded.atoms);
            atoms.filter(|(atom, _)| wanted(&atom.role)).map(|(_, encoded)| &encoded.tuples).collect()
        };
        let (bags, optional) =
            (joined(|role| *role == Role::Bag), joined(|role| matches!(role, Role::Optional { .. })));
        let loose: f64 = bags.iter().chain(&optional).map(|tuples| (tuples.len.max(1) as f64).log2()).sum();
        if bits + loose >= NARROW_BITS && self.tight_bound.is_none() {
            self.tight_bound = Some(join_bound(bags, optional, self.exec)?);
        }
        Ok(bits + self.tight_bound.unwrap_or(loose))
    }

    pub fn evaluate(&mut self, factor: &Factor) -> Result<Evaluated> {
        if let Some((_, evaluated, _)) = self.evaluated.iter().find(|(known, ..)| known == factor) {
            return Ok(evaluated.clone());
        }
        if factor.atom == self.loaded.atoms.len() {
            return Ok(Evaluated { values: Arc::clone(&self.distinct_values), failure: None });
        }
        let payload = self.loaded.encoder.compiled.payloads[factor.atom]
            .as_ref()
            .zip(self.loaded.atoms[factor.atom].payload.as_ref());
        let (compiled, rows) = payload.ok_or_else(|| internal_datafusion_err!("an atom lost its columns"))?;
        let evaluated = compiled.attempt(&factor.expr, std::slice::from_ref(rows), self.exec)?;
        let bytes = if factor.expr.try_as_col().is_some() { 0 } else { evaluated.values.get_array_memory_size() };
        self.evaluated.push((factor.clone(), evaluated.clone(), self.exec.reserve(bytes)?));
        Ok(evaluated)
    }

    pub fn values(&mut self, factor: &Factor) -> Result<ArrayRef> {
        Ok(self.evaluate(factor)?.values)
    }

    /// Asks for a replan if the query ranks, or compares computed values. The engine cannot follow a row on which an
    /// expression failed through either, so it cannot tell whether that row reaches the answer.
    fn replan_on_failure(&self) -> Result<()> {
        let query = &self.loaded.encoder.compiled.query;
        match &query.ranking {
            Some(ranking) => Err(ranking.replan_reason().into()),
            None if query.compares_computed_values() => Err(ReplanReason::ComparisonFailed.into()),
            None => Ok(()),
        }
    }

    /// Returns the values of a `factor` that is ranked or compared, and so must not fail on any row.
    pub fn all_values(&mut self, factor: &Factor) -> Result<ArrayRef> {
        let Evaluated { values, failure } = self.evaluate(factor)?;
        let Some(failure) = failure else { return Ok(values) };
        self.replan_on_failure()?;
        Err(DataFusionError::Shared(failure.error))
    }

    /// Returns the rows that pass the guards of `case`, and on which its first `required` factors are not NULL.
    pub fn mask(&mut self, case: &Case, required: usize) -> Result<Mask> {
        let mut mask = Mask::default();
        for guard in &case.guards {
            let values = self.guarded_values(guard, &mask)?;
            mask.restrict(guard.atom, &truth(&values)?);
        }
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

    /// The values of `factor`, which SQL evaluates on the rows in `mask`.
    fn guarded_values(&mut self, factor: &Factor, mask: &Mask) -> Result<ArrayRef> {
        let Evaluated { values, failure } = self.evaluate(factor)?;
        if let Some(failure) = failure {
            self.defer_error(mask.clone(), factor.atom, &failure)?;
        }
        Ok(values)
    }

    /// Fails the query if a row of `failure` is in an answer within `mask`.
    pub fn defer_error(&mut self, mut mask: Mask, atom: AtomId, failure: &Failure) -> Result<()> {
        mask.restrict(atom, failure.rows.values());
        let mut total = Total::new(Boolean.unit_column());
        self.add(&mut total, Some("Boolean".into()), &mask, |_| Ok(Vec::new()))?;
        self.deferred_errors.extend(total.indexes.into_iter().map(|index| (index, Arc::clone(&failure.error))));
        Ok(())
    }

    /// Adds to `total` the channel that multiplies `factors` on the rows in `mask`. Channels with
    /// the same mask and `identity` are the same.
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
        let identity = identity.map(|identity| if self.recounting { format!("distinct {identity}") } else { identity });
        if let Some((_, _, index)) =
            self.known.iter().find(|known| Some(&known.0) == identity.as_ref() && known.1 == *mask)
        {
            total.indexes.push(*index);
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
            self.known.push((identity, mask.clone(), index));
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
        if self.len(atom) > tuples {
            let default = column.gather(&[tuples as u32], exec)?.masked(&live(tuples, 1)?, 1, exec)?;
            self.weights[atom].1.0.extend(default.0);
        }
        self.weights[atom].0.0.extend(column.masked(&live(0, tuples)?, tuples, exec)?.0);
        Ok(())
    }
}

/// The bits in a bound on the rows in the join of `bags`, LEFT JOINed with each of `optional`. A table multiplies
/// the rows so far by no more than its commonest value of a variable that they fix.
fn join_bound(mut bags: Vec<&Tuples>, optional: Vec<&Tuples>, exec: &ExecContext) -> Result<f64> {
    let (mut fixed, mut bound, mut optional) = (Vec::new(), 0.0, optional.into_iter());
    // The aliases of a table share their columns.
    let mut commonest = HashMap::new();
    loop {
        let linked = bags.iter().position(|tuples| fixed.iter().any(|&var| tuples.has(var)));
        let next = if bags.is_empty() { optional.next() } else { Some(bags.remove(linked.unwrap_or(0))) };
        let Some(tuples) = next else { return Ok(bound) };
        let columns = tuples.columns.iter().filter(|column| fixed.contains(&column.var));
        let repeats = match columns.max_by_key(|column| column.domain) {
            Some(column) => match commonest.entry(Arc::as_ptr(&column.codes)) {
                Entry::Occupied(known) => *known.get(),
                Entry::Vacant(new) => *new.insert(column.counts(exec)?.iter().copied().max().unwrap_or(0) as usize),
            },
            None => tuples.len,
        };
        bound += (repeats.max(1) as f64).log2();
        fixed.extend(tuples.vars());
    }
}
