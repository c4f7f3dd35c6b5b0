//! SUM of integers and decimals that is exact or fails, where DataFusion's would wrap round.
//!
//! Totals are kept in 128 bits, or in 256 for decimals that wide. They are narrowed only at the end, so a sum that fits
//! its type does not overflow on the way.

use std::collections::HashMap;
use std::marker::PhantomData;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, ArrowNativeTypeOp, AsArray, BooleanArray, PrimitiveArray};
use arrow::buffer::NullBuffer;
use arrow::compute::nullif;
use arrow::datatypes::{
    ArrowNativeType, DataType, Decimal128Type, Decimal256Type, DecimalType, Field, FieldRef, Int64Type,
};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::utils::{AggregateOrderSensitivity, format_state_name};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, EmitTo, GroupsAccumulator, ReversedUDAF, Signature,
};
use datafusion_common::utils::SingleRowListArrayBuilder;
use datafusion_common::{Result, ScalarValue};

use super::overflow;
use crate::functions::{cast, implementation};

/// Returns the replacement for `function`, if it is DataFusion's SUM and could wrap round on `argument`.
pub fn exact_sum(function: &AggregateUDF, argument: &DataType) -> Option<Arc<AggregateUDF>> {
    implementation::<Sum>(function.inner().as_ref())?;
    if !argument.is_integer() && !argument.is_decimal() {
        return None;
    }
    Some(Arc::new(ExactSum(Sum::new()).into()))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct ExactSum(Sum);

/// The type of the running totals for a result of type `output`.
fn wide_type(output: &DataType) -> DataType {
    match *output {
        DataType::Decimal256(_, scale) => DataType::Decimal256(76, scale),
        DataType::Decimal32(_, scale) | DataType::Decimal64(_, scale) | DataType::Decimal128(_, scale) => {
            DataType::Decimal128(38, scale)
        }
        _ => DataType::Decimal128(38, 0),
    }
}

impl AggregateUDFImpl for ExactSum {
    fn name(&self) -> &str {
        "sum"
    }

    fn signature(&self) -> &Signature {
        self.0.signature()
    }

    fn return_type(&self, argument_types: &[DataType]) -> Result<DataType> {
        self.0.return_type(argument_types)
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let total = wide_type(args.return_type());
        let state = if args.is_distinct { DataType::new_list(total, true) } else { total };
        Ok(vec![Field::new(format_state_name(args.name, "sum"), state, true).into()])
    }

    fn accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(match args.return_type() {
            output @ DataType::Decimal256(..) => Box::new(Total::<Decimal256Type>::new(output, args.is_distinct)),
            output => Box::new(Total::<Decimal128Type>::new(output, args.is_distinct)),
        })
    }

    fn groups_accumulator_supported(&self, args: AccumulatorArgs) -> bool {
        !args.is_distinct && !matches!(args.return_type(), DataType::Decimal256(..))
    }

    fn create_groups_accumulator(&self, args: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(GroupTotals { widener: Widener::new(args.return_type()), sums: Vec::new(), has_value: Vec::new() }))
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        ReversedUDAF::Identical
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }
}

/// Converts values to the wide type `T`, and totals back to the result's type.
#[derive(Debug)]
struct Widener<T> {
    output: DataType,
    wide: PhantomData<fn() -> T>,
}

impl<T: DecimalType> Widener<T> {
    fn new(output: &DataType) -> Self {
        Self { output: output.clone(), wide: PhantomData }
    }

    fn widen(&self, values: &ArrayRef) -> Result<PrimitiveArray<T>> {
        let wide = wide_type(&self.output);
        let widened = match values.as_primitive_opt::<Int64Type>() {
            Some(integers) => Arc::new(integers.unary::<_, Decimal128Type>(i128::from)),
            None if values.as_primitive_opt::<T>().is_some() => Arc::clone(values),
            None => cast(values, &wide)?,
        };
        Ok(widened.as_primitive::<T>().clone().with_data_type(wide))
    }

    fn array(&self, totals: Vec<T::Native>, nulls: Option<NullBuffer>) -> PrimitiveArray<T> {
        PrimitiveArray::<T>::new(totals.into(), nulls).with_data_type(wide_type(&self.output))
    }

    fn narrow(&self, totals: &PrimitiveArray<T>) -> Result<ArrayRef> {
        totals.validate_decimal_precision(T::MAX_PRECISION).map_err(|_| self.overflow())?;
        cast(totals, &self.output).map_err(|_| self.overflow())
    }

    fn overflow(&self) -> datafusion_common::DataFusionError {
        overflow("a SUM", &self.output)
    }
}

/// The sum of one group, or of a window frame.
#[derive(Debug)]
struct Total<T: DecimalType> {
    widener: Widener<T>,
    sum: T::Native,
    /// How many values are in `sum`. With none, the result is NULL.
    count: usize,
    /// Under DISTINCT, how many rows have each value.
    occurrences: Option<HashMap<T::Native, usize>>,
}

impl<T: DecimalType> Total<T> {
    fn new(output: &DataType, distinct: bool) -> Self {
        Self { widener: Widener::new(output), sum: T::Native::ZERO, count: 0, occurrences: distinct.then(HashMap::new) }
    }

    fn total(&self) -> PrimitiveArray<T> {
        self.widener.array(vec![self.sum], Some(vec![self.count > 0].into()))
    }
}

impl<T: DecimalType<Native: Eq + std::hash::Hash + ArrowNativeType> + std::fmt::Debug> Accumulator for Total<T> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for value in self.widener.widen(&values[0])?.iter().flatten() {
            if let Some(occurrences) = &mut self.occurrences {
                let times = occurrences.entry(value).or_insert(0);
                *times += 1;
                if *times > 1 {
                    continue;
                }
            }
            self.sum = self.sum.add_checked(value).map_err(|_| self.widener.overflow())?;
            self.count += 1;
        }
        Ok(())
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for value in self.widener.widen(&values[0])?.iter().flatten() {
            // Under DISTINCT, a value stays in the sum until its last row has left.
            if let Some(occurrences) = &mut self.occurrences
                && let Some(times @ 2..) = occurrences.remove(&value)
            {
                occurrences.insert(value, times - 1);
                continue;
            }
            self.sum = self.sum.sub_checked(value).map_err(|_| self.widener.overflow())?;
            self.count -= 1;
        }
        Ok(())
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        match states[0].as_list_opt::<i32>() {
            Some(lists) => lists.iter().flatten().try_for_each(|values| self.update_batch(&[values])),
            None => self.update_batch(states),
        }
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        Ok(vec![match &self.occurrences {
            Some(occurrences) => SingleRowListArrayBuilder::new(Arc::new(
                self.widener.array(occurrences.keys().copied().collect(), None),
            ))
            .build_list_scalar(),
            None => ScalarValue::try_from_array(&self.total(), 0)?,
        }])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        // A window calls this for every row, so a total that fits in 64 bits is returned without making an array.
        let small_sum = if self.count > 0 { self.sum.to_i64() } else { None };
        match (&self.widener.output, small_sum) {
            (DataType::Int64, Some(sum)) => Ok(sum.into()),
            (&DataType::Decimal128(digits, scale), Some(sum))
                if Decimal128Type::is_valid_decimal_precision(sum.into(), digits) =>
            {
                Ok(ScalarValue::Decimal128(Some(sum.into()), digits, scale))
            }
            _ => ScalarValue::try_from_array(&self.widener.narrow(&self.total())?, 0),
        }
    }

    fn size(&self) -> usize {
        size_of_val(self) + self.occurrences.as_ref().map_or(0, HashMap::capacity) * size_of::<(T::Native, usize)>()
    }
}

/// The sums of all the groups of a GROUP BY.
struct GroupTotals {
    widener: Widener<Decimal128Type>,
    sums: Vec<i128>,
    /// Whether each group has had a value that is not NULL.
    has_value: Vec<bool>,
}

impl GroupTotals {
    fn take(&mut self, emit_to: EmitTo) -> PrimitiveArray<Decimal128Type> {
        let nulls = NullBuffer::from(emit_to.take_needed(&mut self.has_value));
        self.widener.array(emit_to.take_needed(&mut self.sums), Some(nulls).filter(|nulls| nulls.null_count() > 0))
    }
}

impl GroupsAccumulator for GroupTotals {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total_groups: usize,
    ) -> Result<()> {
        self.sums.resize(total_groups, 0);
        self.has_value.resize(total_groups, false);
        let state = self.convert_to_state(values, filter)?;
        let values = state[0].as_primitive::<Decimal128Type>();

        let mut overflowed = false;
        let mut add = |group: usize, value: i128| {
            let (sum, wrapped) = self.sums[group].overflowing_add(value);
            self.sums[group] = sum;
            self.has_value[group] = true;
            overflowed |= wrapped;
        };
        match values.nulls().filter(|nulls| nulls.null_count() > 0) {
            None => groups.iter().zip(values.values()).for_each(|(&group, &value)| add(group, value)),
            Some(nulls) => nulls.valid_indices().for_each(|row| add(groups[row], values.value(row))),
        }
        if overflowed { Err(self.widener.overflow()) } else { Ok(()) }
    }

    fn merge_batch(&mut self, values: &[ArrayRef], groups: &[usize], total_groups: usize) -> Result<()> {
        self.update_batch(values, groups, None, total_groups)
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> Result<ArrayRef> {
        let totals = self.take(emit_to);
        self.widener.narrow(&totals)
    }

    fn state(&mut self, emit_to: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(vec![Arc::new(self.take(emit_to))])
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let values = self.widener.widen(&values[0])?;
        Ok(vec![match filter {
            Some(filter) => nullif(&values, &filter.iter().map(|passes| Some(passes != Some(true))).collect())?,
            None => Arc::new(values),
        }])
    }

    fn size(&self) -> usize {
        self.sums.capacity() * size_of::<i128>() + self.has_value.capacity()
    }
}
