//! Turns a test for a prefix into a range: the texts that start with `ab` are those from `ab` up to `ac`. A suffix is a
//! prefix of the reversed text.

use arrow::datatypes::DataType;
use datafusion::functions::unicode::expr_fn::reverse;
use datafusion::logical_expr::utils::split_binary;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Like, Operator, binary_expr, cast, lit};
use datafusion_common::{DFSchema, Result, ScalarValue};

use super::may_vary;
use crate::compat::scalars::kernels::{LITERAL_PREFIX, PREFIX_END};
use crate::logical::{constant, contains, table_of};

/// Returns `test` as a range, if it asks whether one table's text starts or ends with another's.
pub fn as_range(test: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
    let found = match test {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) => {
            as_equality(left, right, schema).or_else(|| as_equality(right, left, schema))
        }
        _ => match as_function(test, schema) {
            Some(("starts_with", [text, affix])) => Some((text, affix, false)),
            Some(("ends_with", [text, affix])) => Some((text, affix, true)),
            _ => None,
        },
    };
    match found {
        Some((text, affix, is_suffix)) if are_two_tables(text, affix) => {
            let [from, to] = range(oriented(text, is_suffix), oriented(affix, is_suffix))?;
            Ok(Some(from.and(to)))
        }
        _ => Ok(None),
    }
}

/// Recognizes `left(text, length(p)) = p` and the like. Returns the text, `p`, and whether `p` is a suffix.
fn as_equality<'e>(call: &'e Expr, value: &'e Expr, schema: &DFSchema) -> Option<(&'e Expr, &'e Expr, bool)> {
    let is_one = |expr: &Expr| constant(expr, &DataType::Float64) == Some(1.0.into());
    let is_length = |expr: &Expr| match as_function(expr, schema) {
        Some(("character_length", [affix])) => uncast(affix, schema) == uncast(value, schema),
        _ => false,
    };
    match as_function(call, schema)? {
        (name @ ("left" | "right"), [text, count]) if is_length(count) => Some((text, value, name == "right")),
        ("substr", [text, start, count]) if is_one(start) && is_length(count) => Some((text, value, false)),
        ("strpos", [text, affix]) if is_one(value) => Some((text, affix, false)),
        _ => None,
    }
}

/// A LIKE whose text and pattern come from two tables.
pub struct Pattern {
    /// The comparisons that every match passes.
    pub range: [Expr; 2],
    /// Whether the pattern's only wildcard is a `%` at its open end. The range then has nothing but matches.
    pub is_plain: Expr,
}

impl Pattern {
    /// Returns `None` for any other condition, and for a pattern that is seen to have a wildcard at both ends.
    pub fn of(condition: &Expr, schema: &DFSchema) -> Result<Option<Self>> {
        let Expr::Like(Like { negated: false, case_insensitive: false, expr: text, pattern, .. }) = condition else {
            return Ok(None);
        };
        let is_wildcard = |piece: &Expr| matches!(constant(piece, &DataType::Utf8), Some(ScalarValue::Utf8(Some(piece))) if piece.starts_with('%'));
        let pieces = pieces(pattern, schema);
        let is_suffix = pieces.first().is_some_and(|piece| is_wildcard(piece));
        let is_infix = is_suffix && pieces.last().is_some_and(|piece| is_wildcard(piece));
        if is_infix || !are_two_tables(text, pattern) || contains(condition, &may_vary) {
            return Ok(None);
        }

        let pattern = oriented(pattern, is_suffix);
        let prefix = LITERAL_PREFIX.call([pattern.clone()], &DataType::Utf8View)?;
        let percent = lit(ScalarValue::Utf8View(Some("%".into())));
        let is_plain =
            cast(pattern, DataType::Utf8View).eq(binary_expr(prefix.clone(), Operator::StringConcat, percent));
        Ok(Some(Self { range: range(oriented(text, is_suffix), prefix)?, is_plain }))
    }
}

/// Returns the pieces that `text` is concatenated from.
fn pieces<'e>(text: &'e Expr, schema: &DFSchema) -> Vec<&'e Expr> {
    match as_function(text, schema) {
        Some(("concat", pieces)) => pieces.iter().collect(),
        _ => split_binary(uncast(text, schema), Operator::StringConcat),
    }
}

/// Returns the comparisons that hold if `text` starts with `prefix`. They compare bytes, since no text comes after all
/// those that start with the empty one.
fn range(text: Expr, prefix: Expr) -> Result<[Expr; 2]> {
    let bytes = |text: Expr| cast(cast(text, DataType::Utf8View), DataType::BinaryView);
    let end = PREFIX_END.call([prefix.clone()], &DataType::BinaryView)?;
    Ok([bytes(text.clone()).gt_eq(bytes(prefix)), bytes(text).lt(end)])
}

fn oriented(text: &Expr, is_reversed: bool) -> Expr {
    if is_reversed { reverse(cast(text.clone(), DataType::Utf8View)) } else { text.clone() }
}

fn are_two_tables(first: &Expr, second: &Expr) -> bool {
    table_of(first).zip(table_of(second)).is_some_and(|(first, second)| first != second)
}

fn as_function<'e>(expr: &'e Expr, schema: &DFSchema) -> Option<(&'e str, &'e [Expr])> {
    if let Expr::ScalarFunction(call) = uncast(expr, schema) { Some((call.name(), &call.args)) } else { None }
}

/// Returns `expr` without the casts that coercion puts round texts and their lengths.
fn uncast<'e>(mut expr: &'e Expr, schema: &DFSchema) -> &'e Expr {
    while let Expr::Cast(cast) = expr
        && let (Ok(from), to) = (cast.expr.get_type(schema), cast.field.data_type())
        && (from.is_string() && to.is_string() || from.is_signed_integer() && *to == DataType::Int64)
    {
        expr = &cast.expr;
    }
    expr
}
