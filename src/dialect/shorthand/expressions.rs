//! Rewrites the operators and the names of types that the binder does not know.

use datafusion_common::Result;
use sqlparser::ast::{
    ArrayElemTypeDef, BinaryOperator, CastKind, DataType, ExactNumberInfo, Expr, Interval, TimezoneInfo, TypedString,
    UnaryOperator, Value,
};

use crate::compat::syntax::build::{self, balanced, bare, binary, nested, simple_name, take};
use crate::dialect::parse::POWER;

/// FLOAT(p) asks for p binary digits, and a REAL has this many.
const REAL_DIGITS: u64 = 24;

/// Rewrites `expr` itself. Its operands have been rewritten already.
pub fn rewrite(expr: &mut Expr) -> Result<()> {
    match expr {
        // `/` already truncates integers, and DuckDB's `//` does not truncate other numbers.
        Expr::BinaryOp { op: op @ BinaryOperator::DuckIntegerDivide, .. } => *op = BinaryOperator::Divide,
        Expr::BinaryOp { left, op, right } if is_power(op) => {
            *expr = build::call("power", [as_double(take(left)), as_double(take(right))])?;
        }
        Expr::BinaryOp { left, op: BinaryOperator::PGStartsWith, right } => {
            *expr = build::call("starts_with", [take(left), take(right)])?;
        }
        // Every other collation has been refused.
        Expr::Collate { expr: text, .. } => *expr = take(text),
        Expr::Like { any: true, .. } | Expr::ILike { any: true, .. } => expand_like_any(expr),
        // `INTERVAL (n) DAY` is n times `INTERVAL '1' DAY`.
        Expr::Interval(Interval { value, leading_field: Some(_), last_field: None, .. }) if !is_literal(value) => {
            let count = std::mem::replace(value.as_mut(), Expr::value(Value::SingleQuotedString("1".into())));
            *expr = nested(binary(count, BinaryOperator::Multiply, take(expr)));
        }
        Expr::Cast { data_type, .. } | Expr::TypedString(TypedString { data_type, .. }) => standardize_type(data_type),
        _ => {}
    }
    Ok(())
}

/// Reads `-2 ** 2` as `(-2) ** 2`, as DuckDB does. The parser gives the whole power to the sign.
pub fn negate_before_power(expr: &mut Expr) {
    if let Expr::UnaryOp { op: UnaryOperator::Minus, expr: operand } = expr
        && let Expr::BinaryOp { left, op, .. } = operand.as_mut()
        && is_power(op)
    {
        **left = Expr::UnaryOp { op: UnaryOperator::Minus, expr: take(left).into() };
        *expr = take(operand);
    }
}

fn is_power(op: &BinaryOperator) -> bool {
    matches!(op, BinaryOperator::Custom(name) if name == POWER)
}

fn as_double(expr: Expr) -> Expr {
    let data_type = DataType::DoublePrecision;
    Expr::Cast { kind: CastKind::Cast, expr: expr.into(), data_type, array: false, format: None }
}

/// Whether the binder takes `value` as the text of an interval. It also takes `'1' + x`, for `INTERVAL '1' + x`.
fn is_literal(value: &Expr) -> bool {
    match value {
        Expr::Value(value) => !matches!(value.value, Value::Placeholder(_)),
        Expr::UnaryOp { expr: first, .. } | Expr::BinaryOp { left: first, .. } => is_literal(first),
        _ => false,
    }
}

/// Rewrites `x LIKE ANY (ARRAY['a%', 'b%'])` as `x LIKE 'a%' OR x LIKE 'b%'`. The binder refuses other uses of ANY.
fn expand_like_any(expr: &mut Expr) {
    let (Expr::Like { any, pattern, .. } | Expr::ILike { any, pattern, .. }) = expr else { return };
    let patterns = match bare(pattern) {
        Expr::Array(array) => array.elem.clone(),
        Expr::Tuple(patterns) => patterns.clone(),
        _ => return,
    };
    *any = false;
    take(pattern);

    let mut tests = Vec::new();
    for one_pattern in patterns {
        let mut test = expr.clone();
        if let Expr::Like { pattern, .. } | Expr::ILike { pattern, .. } = &mut test {
            **pattern = one_pattern;
        }
        tests.push(test);
    }
    *expr = nested(balanced(tests, &BinaryOperator::Or));
}

/// Replaces a synonym such as DATETIME by the name that the binder knows.
#[recursive::recursive]
pub fn standardize_type(data_type: &mut DataType) {
    use DataType as T;
    *data_type = match data_type {
        T::Character(length) | T::CharacterVarying(length) | T::CharVarying(length) | T::Nvarchar(length) => {
            T::Varchar(*length)
        }
        T::Blob(_) | T::Binary(_) | T::Varbinary(_) | T::Bytes(_) => T::Bytea,
        T::Datetime(digits) | T::TimestampNtz(digits) => T::Timestamp(*digits, TimezoneInfo::None),
        T::Dec(digits) => T::Decimal(*digits),
        T::Float(ExactNumberInfo::Precision(digits)) if *digits > REAL_DIGITS => T::DoublePrecision,
        T::Float32 => T::Real,
        T::Float64 => T::DoublePrecision,
        T::Int16 => T::SmallInt(None),
        T::Int32 => T::Int(None),
        T::Int64 => T::BigInt(None),
        T::UTinyInt => T::TinyIntUnsigned(None),
        T::USmallInt => T::SmallIntUnsigned(None),
        T::UBigInt => T::BigIntUnsigned(None),
        T::Custom(name, _) if simple_name(name) == "uinteger" => T::IntUnsigned(None),
        T::Custom(name, _) if simple_name(name) == "long" => T::BigInt(None),
        T::Array(ArrayElemTypeDef::AngleBracket(element) | ArrayElemTypeDef::SquareBracket(element, _)) => {
            return standardize_type(element);
        }
        T::Struct(fields, _) => return fields.iter_mut().for_each(|field| standardize_type(&mut field.field_type)),
        _ => return,
    };
}
