//! Variance and its kin over a union of parts, from the [`Moments`] of each.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::{DataType, Float64Type};
use datafusion::logical_expr::{Accumulator, AggregateUDF, Volatility, create_udaf};
use datafusion_common::{Result, ScalarValue};
use nonesuch_engine::semiring::{Moments, Statistic};

/// An aggregate of the six [`Moments::PARTS`], as doubles.
pub fn merged_statistic(statistic: Statistic) -> AggregateUDF {
    let doubles = vec![DataType::Float64; Moments::PARTS.len()];
    let start = std::sync::Arc::new(move |_: datafusion::logical_expr::function::AccumulatorArgs| {
        Ok(Box::new(Merged { statistic, moments: Moments::default() }) as Box<dyn Accumulator>)
    });
    let name = format!("merged_{}", statistic.name());
    create_udaf(&name, doubles.clone(), DataType::Float64.into(), Volatility::Immutable, start, doubles.into())
}

#[derive(Debug)]
struct Merged {
    statistic: Statistic,
    moments: Moments,
}

impl Accumulator for Merged {
    /// A part without rows has a count of zero, and NULL for the rest.
    fn update_batch(&mut self, columns: &[ArrayRef]) -> Result<()> {
        let at =
            |row| Moments::from_parts(std::array::from_fn(|i| columns[i].as_primitive::<Float64Type>().value(row)));
        let parts = (0..columns[0].len()).filter(|&row| columns[0].is_valid(row)).map(at);
        self.moments = parts.fold(self.moments, Moments::merged);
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
