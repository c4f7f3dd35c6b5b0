//! Merges partial aggregates. The parts of a decomposed query and the shards of a block both use it.
//!
//! **Idea.** If the rows of a group are split into disjoint parts, its aggregate follows from a few aggregates of each part.
//!
//! | Aggregate | Each part computes | Merged by |
//! |---|---|---|
//! | COUNT, SUM | the same, in 38 digits unless it adds floats | SUM |
//! | AVG | SUM and COUNT | the quotient of their sums |
//! | MIN, MAX, BOOL_OR, BOOL_AND | the same | the same |
//! | variance and related statistics | the count, means and co-moments | [`Moments::merged`] |
//!
//! **Invariant.** Only the merged value must fit the result's type. So a SUM of BIGINT whose parts are 10^19 and −10^19
//! is 0, and not an overflow.

use arrow::datatypes::DataType::{self, Decimal32, Decimal64, Decimal128, Decimal256, Float64};
use arrow::datatypes::{Field, FieldRef};
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions_aggregate::expr_fn::{bool_and, bool_or, max, min, sum};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, ident,
    lit,
};
use datafusion_common::{Result, ScalarValue};
use nonesuch_engine::semiring::{Moments, Statistic};

use super::{Formula, Measure};
use crate::compat::functions::overflow;
use crate::functions::{cast, merged_statistic};
use crate::logical::index_or_push;

/// The type in which integers are added up.
pub const WIDE_INTEGER: DataType = Decimal128(38, 0);
/// A decimal AVG has this many more digits after the point than its argument. So has a quotient of decimals.
const QUOTIENT_DIGITS: i8 = 4;

/// An aggregate function that can be computed from its parts.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Mergeable {
    Count,
    Sum,
    Average,
    Min,
    Max,
    BoolAnd,
    BoolOr,
    Statistic(Statistic),
}

impl Mergeable {
    /// Looks up the SQL function `name`, whose result has the type `result`.
    pub fn named(name: &str, result: &DataType) -> Option<Self> {
        match name {
            "count" => Some(Self::Count),
            "sum" => Some(Self::Sum),
            "avg" => Self::average(result),
            "min" => Some(Self::Min),
            "max" => Some(Self::Max),
            "bool_and" => Some(Self::BoolAnd),
            "bool_or" => Some(Self::BoolOr),
            _ => Statistic::named(name).map(Self::Statistic),
        }
    }

    /// Returns the function of `measure`, whether or not that has DISTINCT.
    pub fn of(measure: &Measure) -> Option<Self> {
        match measure.formula {
            Formula::Count => Some(Self::Count),
            Formula::Sum => Some(Self::Sum),
            Formula::Average => Self::average(&measure.data_type),
            // REGR_COUNT reads no moment, and a count is exact.
            Formula::Statistic(statistic) if statistic.degree() == 0 => Some(Self::Count),
            Formula::Statistic(statistic) => Some(Self::Statistic(statistic)),
            Formula::Extreme { greatest, .. } => Some(if greatest { Self::Max } else { Self::Min }),
            Formula::Truth { all, .. } => Some(if all { Self::BoolAnd } else { Self::BoolOr }),
            Formula::Named(_) => None,
        }
    }

    fn average(result: &DataType) -> Option<Self> {
        match result {
            // At the greatest scale of its type, an average does not tell the scale of its sum.
            Decimal32(_, 9) | Decimal64(_, 18) | Decimal128(_, 38) => None,
            Decimal32(..) | Decimal64(..) | Decimal128(..) => Some(Self::Average),
            _ if result.is_floating() => Some(Self::Average),
            _ => None,
        }
    }
}

/// Collects the aggregates that are to run over the union of the parts' rows.
#[derive(Clone, Default)]
pub struct AggregateMerge(Vec<Expr>);

/// Asks every part for one more aggregate over the same arguments. Returns an expression of the given type that reads it.
pub type AddPartial<'a> = &'a mut dyn FnMut(Mergeable, DataType) -> Result<Expr>;

impl AggregateMerge {
    /// Adds `aggregate`, unless it is there already, and returns its column.
    pub fn add(&mut self, aggregate: Expr) -> Expr {
        ident(total_name(index_or_push(&mut self.0, &aggregate)))
    }

    /// Adds what it takes to merge `function`, and returns its value as an expression over the totals. The value has the
    /// type `result`, and an overflow is reported under `name`.
    pub fn merge(&mut self, function: Mergeable, name: &str, result: &DataType, partial: AddPartial) -> Result<Expr> {
        let merged = match function {
            Mergeable::Min => return Ok(self.add(min(partial(function, result.clone())?))),
            Mergeable::Max => return Ok(self.add(max(partial(function, result.clone())?))),
            Mergeable::BoolAnd => return Ok(self.add(bool_and(partial(function, result.clone())?))),
            Mergeable::BoolOr => return Ok(self.add(bool_or(partial(function, result.clone())?))),
            Mergeable::Count => {
                let zero = lit(ScalarValue::new_zero(&WIDE_INTEGER)?);
                coalesce(vec![self.add(sum(partial(function, WIDE_INTEGER)?)), zero])
            }
            Mergeable::Sum => self.add(sum(partial(function, sum_type(result, 0))?)),
            Mergeable::Average => {
                let count_type = if result.is_floating() { Float64 } else { WIDE_INTEGER };
                let total = self.add(sum(partial(Mergeable::Sum, sum_type(result, QUOTIENT_DIGITS))?));
                total / self.add(sum(partial(Mergeable::Count, count_type)?))
            }
            Mergeable::Statistic(statistic) => {
                let moments = Moments::PARTS.into_iter().filter_map(Statistic::named);
                let moments = moments.map(|moment| partial(Mergeable::Statistic(moment), Float64));
                let moments = moments.collect::<Result<_>>()?;
                self.add(merged_statistic(statistic).call(moments))
            }
        };
        let signature = Signature::any(1, Volatility::Immutable);
        Ok(ScalarUDF::new_from_impl(Narrow { aggregate: name.into(), to: result.clone(), signature })
            .call(vec![merged]))
    }

    /// Returns the aggregates, under the names by which the merged values read them.
    pub fn into_aggregates(self) -> Vec<Expr> {
        self.0.into_iter().enumerate().map(|(number, total)| total.alias(total_name(number))).collect()
    }
}

fn total_name(number: usize) -> String {
    format!("total {number}")
}

/// Returns the type of a partial sum, for a `result` that has `extra_digits` more after the point than the summed values.
fn sum_type(result: &DataType, extra_digits: i8) -> DataType {
    match result {
        Decimal32(_, scale) | Decimal64(_, scale) | Decimal128(_, scale) => Decimal128(38, scale - extra_digits),
        Decimal256(_, scale) => Decimal256(76, scale - extra_digits),
        _ if result.is_floating() => Float64,
        _ if result.is_integer() => WIDE_INTEGER,
        _ => result.clone(),
    }
}

/// Casts a merged value to the type of its aggregate. Unlike CAST, it reports a value that does not fit as an overflow.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Narrow {
    aggregate: String,
    to: DataType,
    signature: Signature,
}

impl ScalarUDFImpl for Narrow {
    fn name(&self) -> &str {
        "narrow"
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(self.to.clone())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        Ok(Field::new(self.name(), self.to.clone(), args.arg_fields[0].is_nullable()).into())
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let values = args.args[0].to_array(args.number_rows)?;
        let narrowed = cast(&values, &self.to).map_err(|_| overflow(&self.aggregate, &self.to))?;
        Ok(ColumnarValue::Array(narrowed))
    }
}
