//! Makes a [`Semiring`] a SQL aggregate.
//!
//! The aggregate runs in two ways. Our engines turn each argument into a weight column with [`DynSemiring::lift`], and
//! never enumerate the rows of the join. DataFusion's operators use an ordinary accumulator.

use std::collections::HashMap;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray};
use arrow::compute::can_cast_types;
use arrow::datatypes::{DataType, Field, FieldRef, UInt64Type};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::{AggregateOrderSensitivity, format_state_name};
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Signature, Volatility};
use datafusion_common::{
    DataFusionError, Result, ScalarValue, exec_datafusion_err, internal_err, not_impl_err, plan_err,
};
use nonesuch_engine::parallel;
use nonesuch_engine::{self as engine, ExecContext, MORSEL, SelectionMask, WeightColumn};
use parking_lot::Mutex;

use super::value::Convert;
use super::{SqlValue, cast};
use crate::semiring::{Custom, Semiring};

/// Returns `semiring` as the aggregate `name`.
pub fn named_semiring<S: Semiring<Weight: SqlValue, Output: SqlValue>>(name: &str, semiring: S) -> AggregateUDF {
    let semiring =
        Arc::new(TypedSemiring { name: name.into(), semiring: Arc::new(semiring), partial_sums: Arc::default() });
    AggregateUDF::new_from_impl(SemiringAggregate {
        name: name.into(),
        signature: Signature::user_defined(Volatility::Immutable),
        semiring,
    })
}

/// The aggregate function of a semiring.
pub struct SemiringAggregate {
    name: String,
    signature: Signature,
    pub semiring: Arc<dyn DynSemiring>,
}

/// A column of SQL weights as elements of a semiring. A weight that is NULL or outside the domain becomes zero.
pub struct Lifted {
    pub weights: WeightColumn,
    /// If some weights are outside the domain, this marks their rows and has the error for the first.
    pub refused: Option<(BooleanArray, DataFusionError)>,
}

/// A [`Semiring`] without its type parameters, so that a plan can hold it.
pub trait DynSemiring: Send + Sync {
    fn weight_type(&self) -> DataType;
    fn output_type(&self) -> DataType;
    /// Returns a weight column in which every row has the semiring's one.
    fn ones(&self) -> WeightColumn;
    /// Turns a column of SQL weights into elements.
    fn lift(&self, weights: &ArrayRef, exec: &ExecContext) -> Result<Lifted>;
    /// Turns the totals of `len` groups into SQL results. A group that is not `present` gives NULL.
    fn finish(&self, totals: &WeightColumn, present: &SelectionMask, len: usize) -> engine::Result<ArrayRef>;
    fn accumulator(&self) -> Box<dyn Accumulator>;
    /// Returns a copy with its own store of partial sums.
    fn fresh(&self) -> Arc<dyn DynSemiring>;
}

impl SemiringAggregate {
    /// Returns a copy for one query. If the query stops early, its partial sums are freed with its plan.
    pub fn for_one_query(&self) -> AggregateUDF {
        AggregateUDF::new_from_impl(Self {
            name: self.name.clone(),
            signature: self.signature.clone(),
            semiring: self.semiring.fresh(),
        })
    }
}

impl fmt::Debug for SemiringAggregate {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl PartialEq for SemiringAggregate {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for SemiringAggregate {}

impl Hash for SemiringAggregate {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

impl AggregateUDFImpl for SemiringAggregate {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, arg_types: &[DataType]) -> Result<Vec<DataType>> {
        let weight = self.semiring.weight_type();
        if arg_types.is_empty() || !arg_types.iter().all(|given| can_cast_types(given, &weight)) {
            return plan_err!("{} takes one or more weights of type {weight}", self.name);
        }
        Ok(vec![weight; arg_types.len()])
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.semiring.output_type())
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        if args.is_distinct {
            return not_impl_err!("{} does not take DISTINCT", self.name);
        }
        Ok(self.semiring.accumulator())
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        Ok(vec![Field::new(format_state_name(args.name, "id"), DataType::UInt64, true).into()])
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }
}

/// Holds partial sums between DataFusion's operators. Those can pass only Arrow values, and an element of a semiring
/// may have no Arrow form. So the element is stored here, and the operators pass its id.
struct PartialSums<V> {
    values: HashMap<u64, V>,
    last_id: u64,
}

impl<V> Default for PartialSums<V> {
    fn default() -> Self {
        Self { values: HashMap::new(), last_id: 0 }
    }
}

struct TypedSemiring<S: Semiring> {
    name: Arc<str>,
    semiring: Arc<S>,
    partial_sums: Arc<Mutex<PartialSums<S::Value>>>,
}

impl<S: Semiring<Weight: SqlValue>> TypedSemiring<S> {
    fn with_store(&self, partial_sums: Arc<Mutex<PartialSums<S::Value>>>) -> Self {
        Self { name: Arc::clone(&self.name), semiring: Arc::clone(&self.semiring), partial_sums }
    }

    fn read(weights: &ArrayRef) -> Result<Vec<Option<S::Weight>>> {
        Ok(S::Weight::read(&cast(weights, &S::Weight::data_type())?))
    }

    /// Lifts one weight, or fails if it is outside the domain.
    fn element(&self, weight: S::Weight) -> Result<S::Value> {
        self.semiring
            .lift(weight)
            .map_err(|why| exec_datafusion_err!("a weight is outside the domain of {}: {why}", self.name))
    }
}

impl<S: Semiring<Weight: SqlValue, Output: SqlValue>> DynSemiring for TypedSemiring<S> {
    fn weight_type(&self) -> DataType {
        S::Weight::data_type()
    }

    fn output_type(&self) -> DataType {
        S::Output::data_type()
    }

    fn ones(&self) -> WeightColumn {
        WeightColumn::ones(&Custom(Arc::clone(&self.semiring)))
    }

    fn lift(&self, weights: &ArrayRef, exec: &ExecContext) -> Result<Lifted> {
        let _reservation = exec.reserve(weights.len() * size_of::<S::Value>())?;

        // Each morsel gives its elements, the rows that were refused, and the first error.
        let lift_morsel = |rows: Range<usize>| -> Result<_> {
            exec.work(rows.len())?;
            let (mut values, mut refused, mut first_error) = (Vec::with_capacity(rows.len()), Vec::new(), None);
            for (row, weight) in rows.clone().zip(Self::read(&weights.slice(rows.start, rows.len()))?) {
                let element = weight.map(|weight| self.element(weight)).transpose().unwrap_or_else(|error| {
                    refused.push(row);
                    first_error.get_or_insert(error);
                    None
                });
                values.push(element.unwrap_or_else(|| self.semiring.zero()));
            }
            Ok((values, refused, first_error))
        };
        let morsels = parallel::try_map(parallel::ranges(weights.len(), MORSEL), lift_morsel)?;

        let values = exec.tabulate(weights.len(), |row| morsels[row / MORSEL].0[row % MORSEL].clone())?;
        let mut refused = vec![false; weights.len()];
        for &row in morsels.iter().flat_map(|(_, rows, _)| rows) {
            refused[row] = true;
        }
        let refused = morsels.into_iter().find_map(|(_, _, error)| error).map(|error| (refused.into(), error));
        Ok(Lifted { weights: WeightColumn::each(&Custom(Arc::clone(&self.semiring)), values), refused })
    }

    fn finish(&self, totals: &WeightColumn, present: &SelectionMask, len: usize) -> engine::Result<ArrayRef> {
        let totals = totals.values::<Custom<S>>()?;
        Ok(S::Output::write(
            (0..len).map(|row| present.get(row).then(|| self.semiring.finish(totals.get(row)))).collect(),
        ))
    }

    fn accumulator(&self) -> Box<dyn Accumulator> {
        Box::new(SemiringAccumulator { function: self.with_store(Arc::clone(&self.partial_sums)), sum: None })
    }

    fn fresh(&self) -> Arc<dyn DynSemiring> {
        Arc::new(self.with_store(Arc::default()))
    }
}

/// The accumulator. `sum` is `None` until a row without a NULL weight comes.
struct SemiringAccumulator<S: Semiring> {
    function: TypedSemiring<S>,
    sum: Option<S::Value>,
}

impl<S: Semiring> SemiringAccumulator<S> {
    fn add(&mut self, value: S::Value) {
        self.sum = Some(match &self.sum {
            Some(sum) => self.function.semiring.add(sum, &value),
            None => value,
        });
    }
}

impl<S: Semiring> fmt::Debug for SemiringAccumulator<S> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.function.name)
    }
}

impl<S: Semiring<Weight: SqlValue, Output: SqlValue>> Accumulator for SemiringAccumulator<S> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let mut columns = values.iter().map(TypedSemiring::<S>::read).collect::<Result<Vec<_>>>()?;
        for row in 0..values[0].len() {
            if columns.iter().all(|column| column[row].is_some()) {
                let mut product = self.function.semiring.one();
                for weight in columns.iter_mut().filter_map(|column| column[row].take()) {
                    product = self.function.semiring.multiply(&product, &self.function.element(weight)?);
                }
                self.add(product);
            }
        }
        Ok(())
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        ScalarValue::try_from_array(
            &S::Output::write(vec![self.sum.as_ref().map(|sum| self.function.semiring.finish(sum))]),
            0,
        )
    }

    fn size(&self) -> usize {
        size_of_val(self)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let mut partial_sums = self.function.partial_sums.lock();
        let id = self.sum.take().map(|sum| {
            partial_sums.last_id += 1;
            let id = partial_sums.last_id;
            partial_sums.values.insert(id, sum);
            id
        });
        Ok(vec![ScalarValue::UInt64(id)])
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        for id in states[0].as_primitive::<UInt64Type>().iter().flatten() {
            let value = self.function.partial_sums.lock().values.remove(&id);
            let Some(value) = value else { return internal_err!("a partial sum of {} is missing", self.function.name) };
            self.add(value);
        }
        Ok(())
    }
}
