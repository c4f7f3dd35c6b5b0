//! SUM of integers and decimals for DataFusion's operators: exact, or an error.
//!
//! Totals are kept in 128 bits, or 256 for decimals that wide, and narrowed only at the end.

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

/// Our SUM, if `function` is DataFusion's and could wrap round on `argument`.
pub fn exact_sum(function: &AggregateUDF, argument: &DataType) -> Option<Arc<AggregateUDF>> {
    implementation::<Sum>(function.inner().as_ref())?;
    (argument.is_integer() || argument.is_decimal())
        .then(|| Arc::new(AggregateUDF::new_from_impl(ExactSum(Sum::new()))))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct ExactSum(Sum);

/// The type of the running totals for a result of type `output`.
fn wide(output: &DataType) -> DataType {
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

    fn return_type(&self, given: &[DataType]) -> Result<DataType> {
        self.0.return_type(given)
    }

    fn state_fields(&self, args: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let total = wide(args.return_type());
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
        Ok(Box::new(Totals { codec: Codec::new(args.return_type()), sums: Vec::new(), seen: Vec::new() }))
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        ReversedUDAF::Identical
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }
}

/// Takes values into the wide type `T`, and totals back out.
#[derive(Debug)]
struct Codec<T> {
    output: DataType,
    wide: PhantomData<fn() -> T>,
}

impl<T: DecimalType> Codec<T> {
    fn new(output: &DataType) -> Self {
        Self { output: output.clone(), wide: PhantomData }
    }

    fn widen(&self, values: &ArrayRef) -> Result<PrimitiveArray<T>> {
        let wide = wide(&self.output);
        let widened = match values.as_primitive_opt::<Int64Type>() {
            Some(integers) => Arc::new(integers.unary::<_, Decimal128Type>(i128::from)),
            None if values.as_primitive_opt::<T>().is_some() => Arc::clone(values),
            None => cast(values, &wide)?,
        };
        Ok(widened.as_primitive::<T>().clone().with_data_type(wide))
    }

    fn array(&self, totals: Vec<T::Native>, nulls: Option<NullBuffer>) -> PrimitiveArray<T> {
        PrimitiveArray::<T>::new(totals.into(), nulls).with_data_type(wide(&self.output))
    }

    fn narrow(&self, totals: &PrimitiveArray<T>) -> Result<ArrayRef> {
        totals.validate_decimal_precision(T::MAX_PRECISION).map_err(|_| self.overflow())?;
        cast(totals, &self.output).map_err(|_| self.overflow())
    }

    fn overflow(&self) -> datafusion_common::DataFusionError {
        overflow("a SUM", &self.output)
    }
}

#[derive(Debug)]
struct Total<T: DecimalType> {
    codec: Codec<T>,
    sum: T::Native,
    count: usize,
    /// Under DISTINCT, how often each value is there.
    seen: Option<HashMap<T::Native, usize>>,
}

impl<T: DecimalType> Total<T> {
    fn new(output: &DataType, distinct: bool) -> Self {
        Self { codec: Codec::new(output), sum: T::Native::ZERO, count: 0, seen: distinct.then(HashMap::new) }
    }

    fn total(&self) -> PrimitiveArray<T> {
        self.codec.array(vec![self.sum], Some(vec![self.count > 0].into()))
    }
}

impl<T: DecimalType<Native: Eq + std::hash::Hash + ArrowNativeType> + std::fmt::Debug> Accumulator for Total<T> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for value in self.codec.widen(&values[0])?.iter().flatten() {
            if self
                .seen
                .as_mut()
                .is_none_or(|seen| *seen.entry(value).and_modify(|times| *times += 1).or_insert(1) == 1)
            {
                self.sum = self.sum.add_checked(value).map_err(|_| self.codec.overflow())?;
                self.count += 1;
            }
        }
        Ok(())
    }

    fn retract_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        for value in self.codec.widen(&values[0])?.iter().flatten() {
            if let Some(seen) = &mut self.seen {
                match seen.remove(&value) {
                    Some(times @ 2..) => _ = seen.insert(value, times - 1),
                    _ => (self.sum, self.count) = (self.sum.sub_wrapping(value), self.count - 1),
                }
            } else {
                (self.sum, self.count) =
                    (self.sum.sub_checked(value).map_err(|_| self.codec.overflow())?, self.count - 1);
            }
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
        Ok(vec![match &self.seen {
            Some(seen) => {
                SingleRowListArrayBuilder::new(Arc::new(self.codec.array(seen.keys().copied().collect(), None)))
                    .build_list_scalar()
            }
            None => ScalarValue::try_from_array(&self.total(), 0)?,
        }])
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        // A window asks at every row, so the usual totals make no array.
        match (&self.codec.output, self.sum.to_i64().filter(|_| self.count > 0)) {
            (DataType::Int64, Some(sum)) => Ok(sum.into()),
            (&DataType::Decimal128(digits, scale), Some(sum))
                if Decimal128Type::is_valid_decimal_precision(sum.into(), digits) =>
            {
                Ok(ScalarValue::Decimal128(Some(sum.into()), digits, scale))
            }
            _ => ScalarValue::try_from_array(&self.codec.narrow(&self.total())?, 0),
        }
    }

    fn size(&self) -> usize {
        size_of_val(self) + self.seen.as_ref().map_or(0, |seen| seen.capacity() * size_of::<(T::Native, usize)>())
    }
}

struct Totals {
    codec: Codec<Decimal128Type>,
    sums: Vec<i128>,
    seen: Vec<bool>,
}

impl Totals {
    fn take(&mut self, emit_to: EmitTo) -> PrimitiveArray<Decimal128Type> {
        let nulls = NullBuffer::from(emit_to.take_needed(&mut self.seen));
        self.codec.array(emit_to.take_needed(&mut self.sums), Some(nulls).filter(|nulls| nulls.null_count() > 0))
    }
}

impl GroupsAccumulator for Totals {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total_groups: usize,
    ) -> Result<()> {
        self.sums.resize(total_groups, 0);
        self.seen.resize(total_groups, false);
        let state = self.convert_to_state(values, filter)?;
        let values = state[0].as_primitive::<Decimal128Type>();
        let mut overflowed = false;
        let mut add = |group: usize, value: i128| {
            let (sum, wrapped) = self.sums[group].overflowing_add(value);
            (self.sums[group], self.seen[group]) = (sum, true);
            overflowed |= wrapped;
        };
        match values.nulls().filter(|nulls| nulls.null_count() > 0) {
            None => groups.iter().zip(values.values()).for_each(|(&group, &value)| add(group, value)),
            Some(nulls) => nulls.valid_indices().for_each(|row| add(groups[row], values.value(row))),
        }
        if overflowed { Err(self.codec.overflow()) } else { Ok(()) }
    }

    fn merge_batch(&mut self, values: &[ArrayRef], groups: &[usize], total_groups: usize) -> Result<()> {
        self.update_batch(values, groups, None, total_groups)
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> Result<ArrayRef> {
        let totals = self.take(emit_to);
        self.codec.narrow(&totals)
    }

    fn state(&mut self, emit_to: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(vec![Arc::new(self.take(emit_to))])
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let values = self.codec.widen(&values[0])?;
        Ok(vec![match filter {
            Some(filter) => nullif(&values, &filter.iter().map(|passes| Some(passes != Some(true))).collect())?,
            None => Arc::new(values),
        }])
    }

    fn size(&self) -> usize {
        self.sums.capacity() * size_of::<i128>() + self.seen.capacity()
    }
}
