//! The weight columns of a query.
//!
//! A *channel* is one sum of products in one semiring: a column of weights on every atom. An
//! aggregate is made of one or more, and aggregates that need the same channel share it.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DataFusionError, Result, internal_datafusion_err};

use super::compile::{Evaluated, Failure, cast};
use super::load::Loaded;
use crate::engine::{Lease, Live, Meter, Rows, WeightColumn, Weights};
use crate::faq::{AtomId, Case, Factor, Role};
use crate::semiring::Boolean;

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
}

/// The rows where `values` is true.
pub fn truth(values: &dyn Array) -> Result<BooleanBuffer> {
    let values = cast(values, &DataType::Boolean)?;
    let values: &BooleanArray = values.as_boolean();
    Ok(values.nulls().map_or_else(|| values.values().clone(), |nulls| values.values() & nulls.inner()))
}

/// Channels to be added up, and their semiring's one.
#[derive(Clone)]
pub struct Total {
    pub one: WeightColumn,
    pub channels: Vec<usize>,
}

impl Total {
    pub fn new(one: WeightColumn) -> Self {
        Self { one, channels: Vec::new() }
    }

    pub fn at(&self, rows: &Rows, meter: &Meter) -> Result<WeightColumn> {
        let len = rows.tuples.len;
        let mut parts = self.channels.iter().map(|&channel| Weights(vec![rows.weights.0[channel].clone()]));
        let first = parts.next().map_or_else(|| Weights(vec![self.one.clone()]).masked(&Live::None, len, meter), Ok)?;
        Ok(parts.try_fold(first, |sum, part| sum.add(&part, len, meter))?.0.remove(0))
    }
}

pub struct Channels<'a> {
    loaded: &'a Loaded,
    pub meter: &'a Meter,
    evaluated: HashMap<Factor, (Evaluated, Lease)>,
    /// What each shareable channel computes.
    known: Vec<(String, Mask, usize)>,
    /// The one of each channel.
    pub ones: Weights,
    /// By atom.
    pub weights: Vec<Weights>,
    /// The channels of COUNT(DISTINCT …).
    pub recounted: Vec<usize>,
    /// Boolean channels that are true where a row that failed reaches the answer.
    pub alarms: Vec<(usize, Arc<DataFusionError>)>,
}

impl<'a> Channels<'a> {
    pub fn new(loaded: &'a Loaded, meter: &'a Meter) -> Result<Self> {
        let weights = vec![Weights::default(); loaded.atoms.len()];
        let mut channels = Self {
            loaded,
            meter,
            evaluated: HashMap::new(),
            known: Vec::new(),
            ones: Weights::default(),
            weights,
            recounted: Vec::new(),
            alarms: Vec::new(),
        };
        for (atom, encoded) in loaded.atoms.iter().enumerate() {
            encoded.failures.iter().try_for_each(|failure| channels.alarm(Mask::default(), atom, failure))?;
        }
        Ok(channels)
    }

    /// The rows that `atom`'s weights have: one more than its tuples if it has a default.
    fn len(&self, atom: AtomId) -> usize {
        let encoded = &self.loaded.atoms[atom];
        encoded.payload.as_ref().map_or(encoded.tuples.len, |payload| payload.num_rows())
    }

    /// A bound on the rows of the join.
    pub fn most_rows(&self) -> f64 {
        let atoms = self.loaded.encoder.compiled.query.atoms.iter().enumerate();
        atoms
            .filter(|(_, atom)| matches!(atom.role, Role::Bag | Role::Optional { .. }))
            .map(|(id, _)| self.len(id).max(1) as f64)
            .product()
    }

    pub fn evaluate(&mut self, factor: &Factor) -> Result<Evaluated> {
        if !self.evaluated.contains_key(factor) {
            let compiled = &self.loaded.encoder.compiled;
            let payload = self.loaded.atoms[factor.atom]
                .payload
                .as_ref()
                .ok_or_else(|| internal_datafusion_err!("an atom lost its columns"))?;
            let evaluated =
                compiled.inputs[compiled.query.atoms[factor.atom].input].attempt(&factor.expr, payload, self.meter)?;
            let bytes = if factor.expr.try_as_col().is_some() { 0 } else { evaluated.values.get_array_memory_size() };
            self.evaluated.insert(factor.clone(), (evaluated, self.meter.reserve(bytes)?));
        }
        Ok(self.evaluated[factor].0.clone())
    }

    pub fn values(&mut self, factor: &Factor) -> Result<ArrayRef> {
        Ok(self.evaluate(factor)?.values)
    }

    /// The rows in `case`, where its first `required` factors must not be NULL.
    pub fn mask(&mut self, case: &Case, required: usize) -> Result<Mask> {
        let mut mask = Mask::default();
        for guard in &case.guards {
            let values = self.watched(guard, &mask)?;
            mask.restrict(guard.atom, &truth(&values)?);
        }
        let guarded = mask.clone();
        for (number, factor) in case.factors().enumerate() {
            if let Some(nulls) = self.watched(factor, &guarded)?.logical_nulls().filter(|_| number < required) {
                mask.restrict(factor.atom, nulls.inner());
            }
        }
        Ok(mask)
    }

    /// The values of `factor`, which SQL evaluates on the rows in `mask`.
    fn watched(&mut self, factor: &Factor, mask: &Mask) -> Result<ArrayRef> {
        let Evaluated { values, failure } = self.evaluate(factor)?;
        failure.map_or(Ok(()), |failure| self.alarm(mask.clone(), factor.atom, &failure))?;
        Ok(values)
    }

    /// Fails the query if a row of `failure` is in an answer within `mask`.
    pub fn alarm(&mut self, mut mask: Mask, atom: AtomId, failure: &Failure) -> Result<()> {
        mask.restrict(atom, failure.rows.values());
        let mut total = Total::new(WeightColumn::ones(&Boolean));
        self.add(&mut total, Some("Boolean".into()), &mask, |_| Ok(Vec::new()))?;
        self.alarms.extend(total.channels.into_iter().map(|channel| (channel, Arc::clone(&failure.error))));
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
        if let Some((_, _, channel)) =
            self.known.iter().find(|known| Some(&known.0) == identity.as_ref() && known.1 == *mask)
        {
            total.channels.push(*channel);
            return Ok(());
        }
        let mut columns = vec![Weights(vec![total.one.clone()]); self.weights.len()];
        for (atom, factor) in factors(self)? {
            columns[atom] = columns[atom].multiply(&Weights(vec![factor]), self.len(atom), self.meter)?;
        }
        for (atom, rows) in &mask.0 {
            let live = Live::tabulate(rows.len(), self.meter, |row| rows.value(row))?;
            columns[*atom] = columns[*atom].masked(&live, rows.len(), self.meter)?;
        }
        self.weights.iter_mut().zip(columns).for_each(|(weights, column)| weights.0.extend(column.0));
        self.known.extend(identity.map(|identity| (identity, mask.clone(), self.ones.0.len())));
        total.channels.push(self.ones.0.len());
        self.ones.0.push(total.one.clone());
        Ok(())
    }
}
