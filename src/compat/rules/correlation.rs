//! `corr` that stays accurate under GROUP BY.
//!
//! For groups DataFusion subtracts sums of squares, which leaves nothing of large and nearly equal numbers such as
//! epoch times. This is the same function with only its other accumulator, which keeps a running mean.

use arrow::datatypes::{DataType, FieldRef};
use datafusion::functions_aggregate::correlation::Correlation;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Documentation, Signature};
use datafusion_common::Result;

use crate::functions::implementation;

/// Returns the replacement for `function`, if it is DataFusion's `corr`.
pub fn stable_correlation(function: &AggregateUDF) -> Option<AggregateUDF> {
    implementation::<Correlation>(function.inner().as_ref())?;
    Some(StableCorrelation(Correlation::new()).into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct StableCorrelation(Correlation);

impl AggregateUDFImpl for StableCorrelation {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn return_type(&self, argument_types: &[DataType]) -> Result<DataType> {
        self.0.return_type(argument_types)
    }

    fn accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        self.0.accumulator(arguments)
    }

    fn state_fields(&self, arguments: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        self.0.state_fields(arguments)
    }

    fn documentation(&self) -> Option<&Documentation> {
        self.0.documentation()
    }
}
