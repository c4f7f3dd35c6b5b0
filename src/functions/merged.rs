//! Computes a statistic such as the variance over several sets of rows, from the [`Moments`] of each set.
//!
//! A query that is decomposed or sharded uses this to merge its partial results.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType, Float64Type};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{Accumulator, AggregateUDF, Volatility, create_udaf};
use datafusion_common::{Result, ScalarValue};
use nonesuch_engine::semiring::{Moments, Statistic};

/// Returns an aggregate that takes the six [`Moments::PARTS`] of each set as doubles, and gives `statistic`.
pub fn merged_statistic(statistic: Statistic) -> AggregateUDF {
    let doubles = vec![DataType::Float64; Moments::PARTS.len()];
    let accumulator = Arc::new(move |_: AccumulatorArgs| {
        Ok(Box::new(MomentsAccumulator { statistic, moments: Moments::default() }) as Box<dyn Accumulator>)
    });
    let name = format!("merged_{}", statistic.name());
    create_udaf(&name, doubles.clone(), DataType::Float64.into(), Volatility::Immutable, accumulator, doubles.into())
}

#[derive(Debug)]
struct MomentsAccumulator {
    statistic: Statistic,
    moments: Moments,
}

impl Accumulator for MomentsAccumulator {
    /// A set without rows is skipped. Its count is zero, and its other moments are NULL.
    fn update_batch(&mut self, columns: &[ArrayRef]) -> Result<()> {
        let moments_at =
            |row| Moments::from_parts(std::array::from_fn(|i| columns[i].as_primitive::<Float64Type>().value(row)));
        let sets = (0..columns[0].len()).filter(|&row| columns[0].is_valid(row)).map(moments_at);
        self.moments = sets.fold(self.moments, Moments::merged);
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.update_batch(states)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(self.moments.parts().map(ScalarValue::from).into())
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        Ok(self.statistic.of(self.moments).into())
    }

    fn size(&self) -> usize {
        size_of_val(self)
    }
}
