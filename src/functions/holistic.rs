//! `mode`, `percentile_disc` and `product`.
//!
//! **Idea.** The first two are holistic: they need all of a group's values. The accumulator keeps those as Arrow
//! arrays, and sorts them when it is asked for the result, so one implementation serves every type. `product` uses it
//! only with DISTINCT or on a sliding window frame, and otherwise keeps a running product.
//!
//! **Invariant.** The values are kept in the order in which they came, so a sliding frame drops them from the front.
//!
//! **Cost.** A group of n rows takes O(n) memory and O(n log n) time. A window pays that time for each distinct frame.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt64Array, new_empty_array};
use arrow::compute::{concat, filter, is_not_null, partition, sort_to_indices, take};
use arrow::datatypes::{DataType, Field, FieldRef, Float64Type, Schema};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::format_state_name;
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, ColumnarValue, Signature, Volatility};
use datafusion_common::utils::{SingleRowListArrayBuilder, normalize_float_zero};
use datafusion_common::{Result, ScalarValue, plan_err};
use itertools::Itertools;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum Kind {
    /// The most frequent value. Of several, it is the first in sorted order.
    Mode,
    /// The first value in sorted order at or before which the given fraction of the values lies.
    Quantile,
    Product,
}

pub fn holistic_aggregates() -> [AggregateUDF; 5] {
    let functions = [
        ("mode", Kind::Mode),
        ("percentile_disc", Kind::Quantile),
        ("quantile_disc", Kind::Quantile),
        ("quantile", Kind::Quantile),
        ("product", Kind::Product),
    ];
    let signature = || Signature::user_defined(Volatility::Immutable);
    functions.map(|(name, kind)| Holistic { name: name.into(), kind, ascending: true, signature: signature() }.into())
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Holistic {
    name: String,
    kind: Kind,
    ascending: bool,
    signature: Signature,
}

impl Holistic {
    /// Returns this function for values that are sorted in the given direction.
    pub fn in_direction(&self, ascending: bool) -> Arc<AggregateUDF> {
        let name = if ascending { self.name.clone() } else { format!("{}_descending", self.name) };
        Arc::new(Self { name, ascending, ..self.clone() }.into())
    }

    /// Returns the second argument of a quantile.
    fn fraction(&self, call: &AccumulatorArgs) -> Result<f64> {
        let no_rows = RecordBatch::new_empty(Arc::new(Schema::empty()));
        match call.exprs[1].evaluate(&no_rows) {
            Ok(ColumnarValue::Scalar(ScalarValue::Float64(Some(fraction @ 0.0..=1.0)))) => Ok(fraction),
            _ => plan_err!("the fraction of {} must be a constant from 0 to 1", self.name),
        }
    }
}

impl AggregateUDFImpl for Holistic {
    fn name(&self) -> &str {
        &self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        let is_number = |data_type: &DataType| data_type.is_numeric() || data_type.is_null();
        let plain = |data_type: &DataType| match data_type {
            DataType::Dictionary(_, values) => values.as_ref().clone(),
            other => other.clone(),
        };
        match (self.kind, types) {
            (Kind::Mode, [value]) => Ok(vec![plain(value)]),
            (Kind::Mode, _) => plan_err!("{} takes one value", self.name),
            (Kind::Quantile, [value, fraction]) if is_number(fraction) => Ok(vec![plain(value), DataType::Float64]),
            (Kind::Quantile, _) => plan_err!("{} takes a value and a fraction", self.name),
            (Kind::Product, [value]) if is_number(value) => Ok(vec![DataType::Float64]),
            (Kind::Product, _) => plan_err!("{} takes one number", self.name),
        }
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[0].clone())
    }

    fn state_fields(&self, call: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let state_type = match self.kind {
            Kind::Product if !call.is_distinct => DataType::Float64,
            _ => DataType::new_list(call.return_type().clone(), true),
        };
        Ok(vec![Field::new(format_state_name(call.name, "values"), state_type, true).into()])
    }

    fn accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        match self.kind {
            Kind::Product if !call.is_distinct => Ok(Box::new(RunningProduct(None))),
            _ => self.create_sliding_accumulator(call),
        }
    }

    fn create_sliding_accumulator(&self, call: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(AllValues {
            kind: self.kind,
            ascending: self.ascending,
            distinct: call.is_distinct,
            fraction: if self.kind == Kind::Quantile { self.fraction(&call)? } else { 0.0 },
            data_type: call.return_type().clone(),
            chunks: VecDeque::new(),
            bytes: 0,
            result: None,
        }))
    }

    fn supports_within_group_clause(&self) -> bool {
        self.kind != Kind::Product
    }
}

/// Keeps every value of a group that is not NULL.
#[derive(Debug)]
struct AllValues {
    kind: Kind,
    ascending: bool,
    distinct: bool,
    fraction: f64,
    data_type: DataType,
    chunks: VecDeque<ArrayRef>,
    /// The memory that `chunks` take.
    bytes: usize,
    /// The result for the current values. A window asks for it once for each row that shares the frame.
    result: Option<ScalarValue>,
}

/// Returns the memory of `chunk`, which is usually a slice of a batch that other groups share.
fn chunk_bytes(chunk: &ArrayRef) -> usize {
    const ARRAY_OVERHEAD: usize = 128;
    ARRAY_OVERHEAD + chunk.to_data().get_slice_memory_size().unwrap_or_else(|_| chunk.get_buffer_memory_size())
}

impl AllValues {
    fn push(&mut self, values: &ArrayRef) -> Result<()> {
        let chunk = filter(values, &is_not_null(values)?)?;
        if !chunk.is_empty() {
            self.bytes += chunk_bytes(&chunk);
            self.chunks.push_back(chunk);
            self.result = None;
        }
        Ok(())
    }

    fn concatenated(&self) -> Result<ArrayRef> {
        if self.chunks.is_empty() {
            return Ok(new_empty_array(&self.data_type));
        }
        Ok(concat(&self.chunks.iter().map(AsRef::as_ref).collect_vec())?)
    }

    /// Returns the values in order, and each only once under DISTINCT.
    fn sorted(&self) -> Result<ArrayRef> {
        let values = normalize_float_zero(&self.concatenated()?);
        let options = arrow::compute::SortOptions { descending: !self.ascending, nulls_first: false };
        let sorted = take(&values, &sort_to_indices(&values, Some(options), None)?, None)?;
        if !self.distinct {
            return Ok(sorted);
        }
        let runs = partition(std::slice::from_ref(&sorted))?.ranges();
        Ok(take(&sorted, &UInt64Array::from_iter_values(runs.iter().map(|run| run.start as u64)), None)?)
    }

    fn compute(&self) -> Result<ScalarValue> {
        if self.chunks.is_empty() {
            return ScalarValue::try_from(&self.data_type);
        }
        let sorted = self.sorted()?;
        let position = match self.kind {
            Kind::Product => return Ok(sorted.as_primitive::<Float64Type>().values().iter().product::<f64>().into()),
            Kind::Mode => {
                let runs = partition(std::slice::from_ref(&sorted))?.ranges();
                runs.iter().min_by_key(|run| std::cmp::Reverse(run.len())).map_or(0, |run| run.start)
            }
            // The factor undoes rounding errors: as doubles, 0.07 times 100 is just above 7.
            Kind::Quantile => {
                let rank = self.fraction * sorted.len() as f64 * (1.0 - 4.0 * f64::EPSILON);
                (rank.ceil() as usize).saturating_sub(1)
            }
        };
        Ok(ScalarValue::try_from_array(&sorted, position)?.compacted())
    }
}

impl Accumulator for AllValues {
    fn update_batch(&mut self, columns: &[ArrayRef]) -> Result<()> {
        self.push(&columns[0])
    }

    fn retract_batch(&mut self, columns: &[ArrayRef]) -> Result<()> {
        let mut count = columns[0].len() - columns[0].logical_null_count();
        while count > 0
            && let Some(oldest) = self.chunks.pop_front()
        {
            self.result = None;
            self.bytes -= chunk_bytes(&oldest);
            if oldest.len() > count {
                let rest = oldest.slice(count, oldest.len() - count);
                self.bytes += chunk_bytes(&rest);
                self.chunks.push_front(rest);
            }
            count = count.saturating_sub(oldest.len());
        }
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![SingleRowListArrayBuilder::new(self.concatenated()?).build_list_scalar()])
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        states[0].as_list::<i32>().iter().flatten().try_for_each(|values| self.push(&values))
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let result = match self.result.take() {
            Some(result) => result,
            None => self.compute()?,
        };
        Ok(self.result.insert(result).clone())
    }

    fn size(&self) -> usize {
        size_of_val(self) + self.bytes
    }
}

/// The product so far, or `None` before the first value.
#[derive(Debug)]
struct RunningProduct(Option<f64>);

impl Accumulator for RunningProduct {
    fn update_batch(&mut self, columns: &[ArrayRef]) -> Result<()> {
        for value in columns[0].as_primitive::<Float64Type>().iter().flatten() {
            self.0 = Some(self.0.unwrap_or(1.0) * value);
        }
        Ok(())
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![self.0.into()])
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.update_batch(states)
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        Ok(self.0.into())
    }

    fn size(&self) -> usize {
        size_of_val(self)
    }
}
