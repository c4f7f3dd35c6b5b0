//! MIN and MAX where DataFusion's own are wrong, or fail.
//!
//! It puts a NaN with a sign below every number. For groups it starts from the largest finite float, so it loses an
//! infinity, and starts afresh after each NaN. And it cannot compare lists of lists, which it can sort.

use std::sync::Arc;

use arrow::datatypes::{ArrowPrimitiveType, DataType, Float16Type, Float32Type, Float64Type};
use datafusion::functions::math::expr_fn::nanvl;
use datafusion::functions_aggregate::first_last::{first_value_udaf, last_value_udaf};
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::logical_expr::expr::{AggregateFunction, NullTreatment};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::utils::AggregateOrderSensitivity;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Expr, ExprSchemable, GroupsAccumulator, ReversedUDAF, Signature, lit,
};
use datafusion_common::{DFSchema, Result, ScalarValue};
use datafusion_functions_aggregate_common::aggregate::groups_accumulator::prim_op::PrimitiveGroupsAccumulator;
use num_traits::Float;

use crate::functions::implementation;

fn is_extreme(function: &AggregateUDF) -> bool {
    let inner = function.inner().as_ref();
    implementation::<Min>(inner).is_some() || implementation::<Max>(inner).is_some()
}

/// Makes `call` the first or last value in their order, if it is a MIN or MAX of values that nest twice.
pub fn sort_nested_extreme(call: &mut AggregateFunction, schema: &DFSchema) -> bool {
    let nests_twice = |own: DataType| match own {
        DataType::Struct(fields) => fields.iter().any(|field| field.data_type().is_nested()),
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            item.data_type().is_nested()
        }
        _ => false,
    };
    let [value] = &call.params.args[..] else { return false };
    if !is_extreme(&call.func) || !value.get_type(schema).is_ok_and(nests_twice) || value.is_volatile() {
        return false;
    }
    call.params.order_by = vec![value.clone().sort(true, false)];
    (call.params.null_treatment, call.params.distinct) = (Some(NullTreatment::IgnoreNulls), false);
    call.func = if call.func.is_descending() == Some(true) { last_value_udaf() } else { first_value_udaf() };
    true
}

/// What is to replace `function`, if it is DataFusion's MIN or MAX of floats. Every NaN of `argument` then loses its sign.
pub fn float_extreme(function: &Arc<AggregateUDF>, argument: &mut Expr, own: &DataType) -> Option<Arc<AggregateUDF>> {
    if !own.is_floating() || !is_extreme(function) {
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
