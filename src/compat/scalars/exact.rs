//! Exact arithmetic on decimals and literals, with a DOUBLE as its result.
//!
//! A literal such as `1.19` has the type DOUBLE here, and so has `price * 1.19`. In PostgreSQL and DuckDB both are
//! decimals, so `round(price * 1.19, 2)` never suffers from binary rounding. We get the same value by computing such an
//! expression in decimals and converting the result.
//!
//! An expression is *exact* if it is made of literals, integers and decimals by `+`, `-`, `*`, `%`, rounding and
//! branches. A DOUBLE column, a division or `CAST(… AS DOUBLE)` is not.
//!
//! There are two steps. Coercion marks the casts that it puts round integers and decimals, which tells them from the
//! user's own. The arithmetic is replaced only after planning, since the planner must see sums and products as such.

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DECIMAL256_MAX_PRECISION, DataType, Field};
use datafusion::logical_expr::expr::WindowFunctionDefinition;
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, ExprSchemable, LogicalPlan, Operator, cast};
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{Column, DFSchema, Result, ScalarValue};

use super::branches::{branches, branches_mut};
use super::kernels::{CONVERT, Decimal, LONG_LITERAL, TRY_CONVERT};
use super::types::{precision_and_scale, type_of};
use crate::logical::constant;

/// The name of the target field of a cast that coercion has added.
const IMPLICIT: &str = "implicit";

/// A bound on the values of an exact expression.
#[derive(Clone, Copy)]
pub struct Digits {
    whole: i32,
    scale: i32,
    /// Whether floats would round some value. They hold integers, halves and quarters as they are.
    needs_decimals: bool,
}

impl Digits {
    fn of_number(number: Decimal, needs_decimals: bool) -> Self {
        Self { whole: number.whole_digits(), scale: number.scale.max(0), needs_decimals }
    }

    fn union(self, other: Self) -> Self {
        let needs_decimals = self.needs_decimals || other.needs_decimals;
        Self { whole: self.whole.max(other.whole), scale: self.scale.max(other.scale), needs_decimals }
    }

    fn plus_whole(self, more: i32) -> Self {
        Self { whole: self.whole + more, ..self }
    }

    fn precision(self) -> i32 {
        (self.whole + self.scale).max(1)
    }

    /// Returns the narrowest decimal type that holds these values.
    pub fn data_type(self) -> DataType {
        self.data_type_as_wide_as(self)
    }

    /// Returns a decimal type for these values that has as many bits as the one for `other`.
    fn data_type_as_wide_as(self, other: Self) -> DataType {
        let (precision, scale) = (self.precision() as u8, self.scale as i8);
        if self.precision().max(other.precision()) <= DECIMAL128_MAX_PRECISION.into() {
            DataType::Decimal128(precision, scale)
        } else {
            DataType::Decimal256(precision, scale)
        }
    }
}

/// Returns the bound on a DOUBLE expression if it is exact, and a decimal type can hold it.
#[recursive::recursive]
pub fn digits(expr: &Expr, schema: &DFSchema) -> Option<Digits> {
    let found = match expr {
        Expr::Literal(ScalarValue::Float64(Some(value)), _) => {
            Digits::of_number(Decimal::from_float(*value)?, (value * 1024.0).fract() != 0.0)
        }
        Expr::Cast(Cast { expr, field }) if field.name() == IMPLICIT => digits_of_operand(expr, schema)?,
        Expr::Alias(alias) => digits(&alias.expr, schema)?,
        Expr::Negative(operand) => digits(operand, schema)?,
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_exact_operator(*op) => {
            let (right, left) = (digits(right, schema)?, digits(left, schema)?);
            match op {
                Operator::Multiply => {
                    Digits { whole: left.whole + right.whole, scale: left.scale + right.scale, ..left.union(right) }
                }
                _ => left.union(right).plus_whole(1),
            }
        }
        _ if let Some([_, decimal]) = LONG_LITERAL.arguments(expr) => {
            Digits { needs_decimals: true, ..digits_of_operand(decimal, schema)? }
        }
        Expr::ScalarFunction(call) if is_rounding(call.name(), &call.args) => {
            digits(&call.args[0], schema)?.plus_whole(1)
        }
        _ => {
            let mut values = branches(expr).into_iter().map(|value| digits(value, schema));
            let first = values.next()??;
            values.try_fold(first, |all, next| Some(all.union(next?)))?
        }
    };
    Some(found).filter(|found| found.precision() <= DECIMAL256_MAX_PRECISION.into())
}

/// Returns the bound on an integer or a decimal.
fn digits_of_operand(expr: &Expr, schema: &DFSchema) -> Option<Digits> {
    if let Expr::Literal(ScalarValue::Int64(Some(value)), _) = expr {
        return Some(Digits::of_number(Decimal { digits: (*value).into(), scale: 0 }, false));
    }
    let (precision, scale) = match type_of(expr, schema).ok()? {
        DataType::Null => (1, 0),
        DataType::Int64 | DataType::UInt64 => (20, 0),
        other if other.is_integer() => (10, 0),
        other => precision_and_scale(&other)?,
    };
    let (precision, scale) = (i32::from(precision), i32::from(scale));
    Some(Digits { whole: precision - scale, scale: scale.max(0), needs_decimals: scale > 0 })
}

fn is_exact_operator(op: Operator) -> bool {
    matches!(op, Operator::Plus | Operator::Minus | Operator::Multiply | Operator::Modulo)
}

fn is_rounding(function: &str, arguments: &[Expr]) -> bool {
    match function {
        "abs" | "floor" | "ceil" | "trunc" => arguments.len() == 1,
        "round" => decimal_places(arguments).is_some(),
        _ => false,
    }
}

/// Returns the places that `round` keeps, if that is a constant and not negative.
fn decimal_places(arguments: &[Expr]) -> Option<i32> {
    let Some(places) = arguments.get(1) else { return Some(0) };
    match constant(places, &DataType::Int32)? {
        ScalarValue::Int32(Some(places @ 0..)) => Some(places),
        _ => None,
    }
}

/// Casts the integers and decimals among `operands` to DOUBLE as coercion would, but marks the casts.
pub fn mark_casts(operands: Vec<&mut Expr>, schema: &DFSchema) -> Result<()> {
    for operand in operands {
        let data_type = type_of(operand, schema)?;
        if data_type.is_integer() || data_type.is_decimal() || data_type.is_null() {
            *operand = implicit_cast(std::mem::take(operand));
        }
    }
    Ok(())
}

fn implicit_cast(operand: Expr) -> Expr {
    Expr::Cast(Cast::new_from_field(operand.into(), Field::new(IMPLICIT, DataType::Float64, true).into()))
}

/// Returns an exact expression as one over decimals. `bound` is what [`digits`] gave for it, or for one that holds it.
#[recursive::recursive]
pub fn in_decimals(mut expr: Expr, bound: Digits, schema: &DFSchema) -> Result<Expr> {
    let own = digits(&expr, schema).unwrap_or(bound);
    let data_type = own.data_type_as_wide_as(bound);
    if let Some(forms) = LONG_LITERAL.arguments(&expr) {
        return LONG_LITERAL.call(forms.to_vec(), &data_type);
    }
    let convert = |operand: &mut Expr| -> Result<()> {
        *operand = in_decimals(std::mem::take(operand), bound, schema)?;
        Ok(())
    };
    match &mut expr {
        Expr::Literal(..) => return Ok(cast(expr, data_type)),
        Expr::Cast(implicit) => return std::mem::take(implicit.expr.as_mut()).cast_to(&data_type, schema),
        Expr::Alias(alias) => convert(&mut alias.expr)?,
        Expr::Negative(operand) => convert(operand)?,
        Expr::BinaryExpr(BinaryExpr { left, right, .. }) => {
            convert(left)?;
            convert(right)?;
        }
        Expr::ScalarFunction(call) if call.name() == "round" => {
            // A cast to fewer places rounds half away from zero.
            let scale = own.scale.min(decimal_places(&call.args).unwrap_or(own.scale));
            let operand = in_decimals(call.args.swap_remove(0), bound, schema)?;
            return Ok(cast(operand, Digits { scale, ..own }.data_type_as_wide_as(bound)));
        }
        Expr::ScalarFunction(call) if is_rounding(call.name(), &call.args) => {
            let operand = in_decimals(std::mem::take(&mut call.args[0]), bound, schema)?;
            call.args[0] = operand.cast_to(&data_type, schema)?;
        }
        other => {
            for value in branches_mut(other) {
                convert(value)?;
                *value = std::mem::take(value).cast_to(&data_type, schema)?;
            }
        }
    }
    Ok(expr)
}

/// Computes the exact parts of `expr` in decimals, and replaces Arrow's casts between floats and decimals.
pub fn with_exact_decimals(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    expr.transform_down(|part| {
        let (operand, target, kernel) = match &part {
            Expr::Cast(cast) => (&cast.expr, cast.field.data_type(), &CONVERT),
            Expr::TryCast(cast) => (&cast.expr, cast.field.data_type(), &TRY_CONVERT),
            Expr::BinaryExpr(_) | Expr::ScalarFunction(_) if LONG_LITERAL.arguments(&part).is_none() => {
                return Ok(match digits(&part, schema) {
                    Some(bound) if bound.needs_decimals => {
                        Transformed::yes(CONVERT.call([in_decimals(part, bound, schema)?], &DataType::Float64)?)
                    }
                    _ => Transformed::no(part),
                });
            }
            _ => return Ok(Transformed::no(part)),
        };
        if !target.is_decimal() && *target != DataType::Float64 {
            return Ok(Transformed::no(part));
        }

        let Ok(source) = type_of(operand, schema) else { return Ok(Transformed::no(part)) };
        if target.is_decimal() && matches!(source, DataType::Float32 | DataType::Float64) {
            return Ok(Transformed::yes(match digits(operand, schema) {
                Some(bound) if !matches!(**operand, Expr::Literal(..)) => {
                    part.map_children(|operand| in_decimals(operand, bound, schema).map(Transformed::yes))?.data
                }
                _ => kernel.call([operand.as_ref().clone()], target)?,
            }));
        }
        // Arrow's conversion is correctly rounded up to 15 digits, and DataFusion can prune through it.
        if target.is_floating() && precision_and_scale(&source).is_some_and(|(precision, _)| precision > 15) {
            return Ok(Transformed::yes(CONVERT.call([operand.as_ref().clone()], target)?));
        }
        Ok(Transformed::no(part))
    })
}

/// Which DOUBLE columns [`restore_column`] looks for.
#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    /// A SUM of an exact expression, which the node's input has just computed in floats.
    Sum,
    /// Also an exact expression in a derived table.
    Any,
}

/// Returns `column` of `inputs` as an exact expression, if its values are known to have few decimal places. Rounding
/// to those places removes what floats have added: ten rows of `price * 0.1` sum to 1 and not to 0.9999999999999999.
pub fn restore_column(column: &Column, inputs: &[&LogicalPlan], source: Source) -> Option<Expr> {
    let bound = digits_of_column(column, inputs, source).filter(|bound| bound.needs_decimals)?;
    Some(implicit_cast(cast(Expr::Column(column.clone()), bound.data_type())))
}

fn digits_of_column(column: &Column, inputs: &[&LogicalPlan], source: Source) -> Option<Digits> {
    let (input, index) =
        inputs.iter().find_map(|input| Some((*input, input.schema().maybe_index_of_column(column)?)))?;
    if *input.schema().field(index).data_type() != DataType::Float64 {
        return None;
    }
    match input {
        LogicalPlan::Filter(filter) => digits_of_column(column, &[&filter.input], source),
        LogicalPlan::Aggregate(aggregate) => {
            let first_aggregate = input.schema().fields().len() - aggregate.aggr_expr.len();
            digits_of_sum(&aggregate.aggr_expr[index.checked_sub(first_aggregate)?], &aggregate.input)
        }
        LogicalPlan::Window(window) => match index.checked_sub(window.input.schema().fields().len()) {
            Some(function) => digits_of_sum(&window.window_expr[function], &window.input),
            None => digits_of_column(column, &[&window.input], source),
        },
        _ if source == Source::Sum => None,
        LogicalPlan::Sort(_) | LogicalPlan::Limit(_) | LogicalPlan::Join(_) => {
            digits_of_column(column, &input.inputs(), source)
        }
        LogicalPlan::SubqueryAlias(alias) => {
            digits_of_column(&alias.input.schema().qualified_field(index).into(), &[&alias.input], source)
        }
        LogicalPlan::Projection(projection) => match projection.expr[index].clone().unalias() {
            Expr::Column(column) => digits_of_column(&column, &[&projection.input], source),
            computed => digits(&computed, projection.input.schema()),
        },
        _ => None,
    }
}

fn digits_of_sum(function: &Expr, input: &LogicalPlan) -> Option<Digits> {
    /// A table has fewer rows than 10 to this power.
    const ROW_DIGITS: i32 = 12;
    let argument = match function {
        Expr::Alias(alias) => return digits_of_sum(&alias.expr, input),
        Expr::AggregateFunction(call) if call.func.name() == "sum" => call.params.args.first()?,
        Expr::WindowFunction(call) => match &call.fun {
            WindowFunctionDefinition::AggregateUDF(sum) if sum.name() == "sum" => call.params.args.first()?,
            _ => return None,
        },
        _ => return None,
    };
    let terms = match argument {
        Expr::Column(column) => digits_of_column(column, &[input], Source::Any)?,
        computed => digits(computed, input.schema())?,
    };
    // A join may have far more rows than a table, so the type is as wide as its bits allow.
    let widths = [DECIMAL128_MAX_PRECISION, DECIMAL256_MAX_PRECISION].map(i32::from);
    let width = widths.into_iter().find(|&width| width >= terms.precision() + ROW_DIGITS)?;
    Some(Digits { whole: (width - terms.scale).min(terms.whole + 2 * ROW_DIGITS), ..terms })
}
