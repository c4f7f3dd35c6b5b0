//! `arg_min(x, y)` and `arg_max(x, y)` return `x` from the row with the least or greatest `y`. They skip a row in
//! which either is NULL.

use std::cmp::Ordering;

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::functions_aggregate::first_last::first_value_udaf;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Expr, ExprSchemable, Signature, Volatility,
};
use datafusion_common::{DFSchema, Result, ScalarValue};

use super::implementation;

pub fn arg_extremes() -> impl Iterator<Item = AggregateUDF> {
    let least = ["arg_min", "argmin", "min_by"].map(|name| (name, false));
    let greatest = ["arg_max", "argmax", "max_by"].map(|name| (name, true));
    least.into_iter().chain(greatest).map(|(name, greatest)| {
        ArgExtreme { name, greatest, signature: Signature::any(2, Volatility::Immutable) }.into()
    })
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct ArgExtreme {
    name: &'static str,
    greatest: bool,
    signature: Signature,
}

/// Rewrites `arg_min(x, y)` as `first_value(x ORDER BY y) FILTER (WHERE x IS NOT NULL AND y IS NOT NULL)`, for which
/// the planner can find the row by top-k. Returns `None` for a call of any other function.
pub fn as_first_value(call: &AggregateFunction, schema: &DFSchema) -> Result<Option<AggregateFunction>> {
    let (Some(function), [value, key]) =
        (implementation::<ArgExtreme>(call.func.inner().as_ref()), &call.params.args[..])
    else {
        return Ok(None);
    };

    let mut conditions = Vec::from_iter(call.params.filter.as_deref().cloned());
    for argument in [value, key] {
        if argument.nullable(schema)? {
            // The test for NULL would evaluate a volatile argument a second time.
            if argument.is_volatile() {
                return Ok(None);
            }
            conditions.push(argument.clone().is_not_null());
        }
    }
    let filter = conditions.into_iter().reduce(Expr::and).map(Box::new);
    let order = key.clone().sort(!function.greatest, false);
    Ok(Some(AggregateFunction::new_udf(first_value_udaf(), vec![value.clone()], false, filter, vec![order], None)))
}

impl AggregateUDFImpl for ArgExtreme {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, given: &[DataType]) -> Result<DataType> {
        Ok(given[0].clone())
    }

    fn state_fields(&self, given: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let field = |(number, field): (usize, &FieldRef)| {
            Field::new(format!("{}[{number}]", given.name), field.data_type().clone(), true).into()
        };
        Ok(given.input_fields.iter().enumerate().map(field).collect())
    }

    fn accumulator(&self, given: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        let [value, key] = [0, 1].map(|number| ScalarValue::try_from(given.expr_fields[number].data_type()));
        Ok(Box::new(BestSoFar {
            better: if self.greatest { Ordering::Greater } else { Ordering::Less },
            value: value?,
            key: key?,
        }))
    }
}

/// The accumulator for the calls that [`as_first_value`] does not rewrite, such as those with OVER.
#[derive(Debug)]
struct BestSoFar {
    /// How a key compares with the current one if it is to replace it.
    better: Ordering,
    value: ScalarValue,
    key: ScalarValue,
}

impl Accumulator for BestSoFar {
    fn update_batch(&mut self, columns: &[ArrayRef]) -> Result<()> {
        for row in 0..columns[0].len() {
            let value = ScalarValue::try_from_array(&columns[0], row)?;
            let key = ScalarValue::try_from_array(&columns[1], row)?;
            if !value.is_null() && !key.is_null() && (self.key.is_null() || key.try_cmp(&self.key)? == self.better) {
                (self.value, self.key) = (value, key);
            }
        }
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.update_batch(states)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![self.value.clone(), self.key.clone()])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        Ok(self.value.clone())
    }

    fn size(&self) -> usize {
        self.value.size() + self.key.size()
    }
}
