//! MIN and MAX of floats, lists and structs, where DataFusion's own are wrong or fail.
//!
//! It puts a NaN with a sign below every number. For groups it starts from the largest finite float, so it loses an
//! infinity, and it starts afresh after each NaN. It skips a NULL inside a struct, and cannot compare lists of lists.
//!
//! Upstream: <https://github.com/apache/datafusion/issues/24432>

use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{ArrowPrimitiveType, DataType, Float16Type, Float32Type, Float64Type};
use datafusion::functions::math::expr_fn::nanvl;
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Expr, GroupsAccumulator, ReversedUDAF, Signature, lit,
};
use datafusion_common::{Result, ScalarValue};
use datafusion_functions_aggregate_common::aggregate::groups_accumulator::prim_op::PrimitiveGroupsAccumulator;
use num_traits::Float;

use super::sort_key::{has_nested_key, nested_keys};
use crate::functions::implementation;

/// Returns the replacement for `function`, if it is DataFusion's MIN or MAX and is wrong for `data_type`, which is
/// the type of `argument`. A float argument is then changed so that its NaNs have no sign.
pub fn exact_extreme(
    function: &Arc<AggregateUDF>,
    argument: &mut Expr,
    data_type: &DataType,
) -> Option<Arc<AggregateUDF>> {
    let inner = function.inner().as_ref();
    let is_max = implementation::<Max>(inner).is_some();
    if !is_max && implementation::<Min>(inner).is_none() {
        return None;
    }
    if data_type.is_floating() {
        let nan = ScalarValue::from(f64::NAN).cast_to(data_type).ok()?;
        *argument = nanvl(std::mem::take(argument), lit(nan));
    } else if !has_nested_key(data_type) {
        return None;
    }
    Some(Arc::new(Extreme { original: Arc::clone(function), is_max }.into()))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Extreme {
    original: Arc<AggregateUDF>,
    is_max: bool,
}

impl AggregateUDFImpl for Extreme {
    fn name(&self) -> &str {
        self.original.name()
    }

    fn signature(&self) -> &Signature {
        self.original.signature()
    }

    fn coerce_types(&self, argument_types: &[DataType]) -> Result<Vec<DataType>> {
        self.original.coerce_types(argument_types)
    }

    fn return_type(&self, argument_types: &[DataType]) -> Result<DataType> {
        self.original.return_type(argument_types)
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        if args.return_type().is_floating() {
            return self.original.accumulator(args);
        }
        Ok(Box::new(NestedExtreme { is_max: self.is_max, best: args.return_type().try_into()?, best_key: None }))
    }

    fn create_sliding_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        if args.return_type().is_floating() {
            self.original.create_sliding_accumulator(args)
        } else {
            self.accumulator(args)
        }
    }

    fn groups_accumulator_supported(&self, args: AccumulatorArgs) -> bool {
        args.return_type().is_floating()
    }

    fn create_groups_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(match args.return_type() {
            DataType::Float16 => float_extremes::<Float16Type>(self.is_max),
            DataType::Float32 => float_extremes::<Float32Type>(self.is_max),
            _ => float_extremes::<Float64Type>(self.is_max),
        })
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        self.original.order_sensitivity()
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        ReversedUDAF::Identical
    }
}

/// The extreme of each group, where NaN is above every number.
fn float_extremes<T: ArrowPrimitiveType<Native: Float> + Send>(is_max: bool) -> Box<dyn GroupsAccumulator> {
    let keep_better = move |best: &mut T::Native, new: T::Native| {
        let is_better = if is_max { new > *best || new.is_nan() } else { new < *best || best.is_nan() };
        if is_better {
            *best = new;
        }
    };
    let worst = if is_max { T::Native::neg_infinity() } else { T::Native::nan() };
    Box::new(PrimitiveGroupsAccumulator::<T, _>::new(&T::DATA_TYPE, keep_better).with_starting_value(worst))
}

/// The extreme of lists or structs, in the order that ORDER BY gives them.
#[derive(Debug)]
struct NestedExtreme {
    is_max: bool,
    best: ScalarValue,
    /// The sort key of `best`, or None while that is NULL.
    best_key: Option<Vec<u8>>,
}

impl Accumulator for NestedExtreme {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        let keys = nested_keys(&values[0])?;
        let candidates = keys.iter().enumerate().filter_map(|(row, key)| Some((key?, row)));
        let Some((key, row)) = (if self.is_max { candidates.max() } else { candidates.min() }) else { return Ok(()) };
        if self.best_key.as_deref().is_none_or(|best| if self.is_max { key > best } else { key < best }) {
            // A copy, so that the value does not keep its whole batch in memory.
            self.best = ScalarValue::try_from_array(&values[0], row)?.compacted();
            self.best_key = Some(key.to_vec());
        }
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.update_batch(states)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![self.best.clone()])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        Ok(self.best.clone())
    }

    fn size(&self) -> usize {
        size_of_val(self) + self.best.size() + self.best_key.as_ref().map_or(0, Vec::capacity)
    }
}
