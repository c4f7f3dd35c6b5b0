//! An aggregate function as a window calls it, without three shortcuts that DataFusion gets wrong.
//!
//! - To save a sort, it runs a window backwards, which reverses the list of `array_agg`.
//! - It takes a running MIN, MAX or COUNT to be sorted, though NULLs come first and frames may shrink.
//! - It subtracts the rows that leave a frame. In floats that keeps a NaN for ever, and leaves a residue of a large
//!   value. `sliding` never subtracts, and so also serves the aggregates that cannot.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Signature};
use datafusion_common::{Result, ScalarValue};

use super::sliding::{sliding_by_merging, sliding_float_sum};
use crate::functions::implementation;

/// The starts of the names of DataFusion's aggregates that subtract floats.
const SUBTRACTING: [&str; 7] = ["sum", "avg", "var", "stddev", "covar_", "corr", "regr_"];

/// Returns `function` as a window is to call it, or None if it is that already.
pub fn over_window(function: &Arc<AggregateUDF>) -> Option<Arc<AggregateUDF>> {
    if implementation::<Windowed>(function.inner().as_ref()).is_some() {
        return None;
    }
    Some(Arc::new(Windowed(Arc::clone(function)).into()))
}

/// The trait's defaults say that the function cannot be reversed, and is not monotonic.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Windowed(Arc<AggregateUDF>);

impl AggregateUDFImpl for Windowed {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn coerce_types(&self, argument_types: &[DataType]) -> Result<Vec<DataType>> {
        self.0.coerce_types(argument_types)
    }

    fn return_type(&self, argument_types: &[DataType]) -> Result<DataType> {
        self.0.return_type(argument_types)
    }

    fn return_field(&self, arguments: &[FieldRef]) -> Result<FieldRef> {
        self.0.return_field(arguments)
    }

    fn is_nullable(&self) -> bool {
        self.0.is_nullable()
    }

    fn default_value(&self, data_type: &DataType) -> Result<ScalarValue> {
        self.0.default_value(data_type)
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.0.accumulator(args)
    }

    fn create_sliding_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        let name = self.name();
        let is_on_doubles = matches!(args.expr_fields, [argument] if *argument.data_type() == DataType::Float64);
        if matches!(name, "sum" | "avg") && is_on_doubles && !args.is_distinct {
            return Ok(sliding_float_sum(name == "avg"));
        }

        let subtracts_floats =
            args.return_type().is_floating() && SUBTRACTING.iter().any(|start| name.starts_with(start));
        if !subtracts_floats
            && let Ok(accumulator) = self.0.create_sliding_accumulator(args.clone())
            && accumulator.supports_retract_batch()
        {
            return Ok(accumulator);
        }
        Ok(sliding_by_merging(Arc::clone(&self.0), &args))
    }
}
