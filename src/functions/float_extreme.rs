//! MIN and MAX of floats that put every NaN above every number.
//!
//! DataFusion puts a NaN with a sign below. For groups it starts from the largest finite number, so it loses an
//! infinity, and starts afresh after each NaN. These are the same functions with another accumulator for groups.

use std::sync::Arc;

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

use super::implementation;

/// What is to replace `function`, if it is DataFusion's MIN or MAX of floats. Every NaN of `argument` then loses its sign.
pub fn float_extreme(function: &Arc<AggregateUDF>, argument: &mut Expr, own: &DataType) -> Option<Arc<AggregateUDF>> {
    let inner = function.inner().as_ref();
    if !own.is_floating() || implementation::<Min>(inner).is_none() && implementation::<Max>(inner).is_none() {
        return None;
    }
    let nan = ScalarValue::from(f64::NAN).cast_to(own).ok()?;
    *argument = nanvl(std::mem::take(argument), lit(nan));
    Some(Arc::new(FloatExtreme(Arc::clone(function)).into()))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct FloatExtreme(Arc<AggregateUDF>);

fn for_groups<T: ArrowPrimitiveType<Native: Float> + Send>(is_max: bool) -> Box<dyn GroupsAccumulator> {
    let keep = move |best: &mut T::Native, new: T::Native| {
        let is_better = if is_max { new > *best || new.is_nan() } else { new < *best || best.is_nan() };
        if is_better {
            *best = new;
        }
    };
    let start = if is_max { T::Native::neg_infinity() } else { T::Native::nan() };
    Box::new(PrimitiveGroupsAccumulator::<T, _>::new(&T::DATA_TYPE, keep).with_starting_value(start))
}

impl AggregateUDFImpl for FloatExtreme {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn coerce_types(&self, given: &[DataType]) -> Result<Vec<DataType>> {
        self.0.coerce_types(given)
    }

    fn return_type(&self, given: &[DataType]) -> Result<DataType> {
        self.0.return_type(given)
    }

    fn accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.0.accumulator(arguments)
    }

    fn create_sliding_accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.0.create_sliding_accumulator(arguments)
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        let make = match arguments.return_type() {
            DataType::Float16 => for_groups::<Float16Type>,
            DataType::Float32 => for_groups::<Float32Type>,
            _ => for_groups::<Float64Type>,
        };
        Ok(make(self.0.is_descending() == Some(true)))
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        self.0.order_sensitivity()
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        ReversedUDAF::Identical
    }
}
