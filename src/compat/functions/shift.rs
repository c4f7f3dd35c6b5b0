//! `lag` and `lead` whose offset and default may differ from row to row, as in `lag(v, 1, v)`.
//!
//! DataFusion's take only literals, read a NULL offset as 1, and under IGNORE NULLS lose their way in a run of NULLs.
//! These hold a whole partition in memory, so they are used only for such calls.
//!
//! Upstream: <https://github.com/apache/datafusion/issues/25471>

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, new_null_array};
use arrow::compute::interleave;
use arrow::datatypes::{DataType, Field, FieldRef, Int64Type};
use datafusion::functions_window::lead_lag::WindowShift;
use datafusion::logical_expr::function::{PartitionEvaluatorArgs, WindowUDFFieldArgs};
use datafusion::logical_expr::{PartitionEvaluator, Signature, WindowUDF, WindowUDFImpl};
use datafusion_common::{Result, plan_err};

use crate::functions::{cast, implementation};

/// Returns the replacement for `function`, if it is DataFusion's `lag` or `lead`.
pub fn shift_by_column(function: &Arc<WindowUDF>) -> Option<Arc<WindowUDF>> {
    implementation::<WindowShift>(function.inner().as_ref())?;
    Some(Arc::new(Shift(Arc::clone(function)).into()))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Shift(Arc<WindowUDF>);

impl WindowUDFImpl for Shift {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn field(&self, args: WindowUDFFieldArgs) -> Result<FieldRef> {
        Ok(Field::new(args.name(), result_type(args.input_fields()), true).into())
    }

    fn partition_evaluator(&self, args: PartitionEvaluatorArgs) -> Result<Box<dyn PartitionEvaluator>> {
        let offset_type = args.input_fields().get(1).map_or(&DataType::Int64, |offset| offset.data_type());
        if !offset_type.is_integer() && !offset_type.is_null() {
            return plan_err!("the offset of {} must be an integer, not {offset_type}", self.name());
        }
        Ok(Box::new(ShiftEvaluator {
            direction: if self.name() == "lag" { -1 } else { 1 },
            ignores_nulls: args.ignore_nulls(),
            result_type: result_type(args.input_fields()),
        }))
    }
}

/// As in DataFusion, the result has the type of the value, or that of the default if the value is a bare NULL.
fn result_type(arguments: &[FieldRef]) -> DataType {
    match arguments {
        [value, _, default] if value.data_type().is_null() => default.data_type().clone(),
        _ => arguments[0].data_type().clone(),
    }
}

#[derive(Debug)]
struct ShiftEvaluator {
    /// −1 to look back, and 1 to look ahead.
    direction: i128,
    ignores_nulls: bool,
    result_type: DataType,
}

impl PartitionEvaluator for ShiftEvaluator {
    fn evaluate_all(&mut self, arguments: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let values = cast(&arguments[0], &self.result_type)?;
        let offsets = match arguments.get(1) {
            Some(offsets) => cast(offsets, &DataType::Int64)?,
            None => Arc::new(Int64Array::from_value(1, rows)),
        };
        let defaults = match arguments.get(2) {
            Some(defaults) => cast(defaults, &self.result_type)?,
            None => new_null_array(&self.result_type, rows),
        };

        // These are the rows that an offset counts.
        let counted: Vec<usize> = match values.logical_nulls() {
            Some(nulls) if self.ignores_nulls => nulls.valid_indices().collect(),
            _ => (0..rows).collect(),
        };

        // Each result is a row of one of these three arrays.
        let sources = [values.as_ref(), defaults.as_ref(), &new_null_array(&self.result_type, 1)];
        let (value, default, null) = (0, 1, 2);
        let mut picks = Vec::with_capacity(rows);
        for (row, offset) in offsets.as_primitive::<Int64Type>().iter().enumerate() {
            picks.push(match offset.map(|offset| shifted(row, self.direction * i128::from(offset), &counted)) {
                Some(Some(other_row)) => (value, other_row),
                Some(None) => (default, row),
                None => (null, 0),
            });
        }
        Ok(interleave(&sources, &picks)?)
    }
}

/// The row that is `steps` of the `counted` rows after `row`, or before it if `steps` is negative.
fn shifted(row: usize, steps: i128, counted: &[usize]) -> Option<usize> {
    let position = match steps {
        0 => return Some(row),
        1.. => counted.partition_point(|&other| other <= row) as i128 + steps - 1,
        _ => counted.partition_point(|&other| other < row) as i128 + steps,
    };
    counted.get(usize::try_from(position).ok()?).copied()
}
