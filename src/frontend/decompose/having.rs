//! Leaves out the groups that have no match in a LEFT JOIN, where HAVING would drop them.
//!
//! **Idea.** `FROM customers c, products p LEFT JOIN purchases b … GROUP BY c.id, p.brand` has a group for every customer
//! and brand. But `HAVING count(b.id) >= 0.3 * count(*)` is false unless some row of the group has a match, since it
//! then compares zero with a positive number. So only the groups of the inner join are aggregated.
//!
//! **Cost.** There are no more of those groups than matches.

use arrow::datatypes::DataType;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator};
use datafusion_common::{DFSchema, Result, ScalarValue};
use itertools::Itertools;

use super::flat_query::FlatQuery;
use super::sides::same;
use super::simplify::simplified;
use super::split::{matched_and_unmatched, only_where};
use crate::faq::Growth;
use crate::frontend::lowering::{
    EQUAL, GREATER, LESS, Scope, as_comparison, can_fail, distinct_values, growth_of, is_widening, truth,
};
use crate::frontend::normalize::exists;
use crate::frontend::ranking::{replace_under_projections, under_projections};
use crate::logical::{columns_of, constant, filter, has_call, inline, named_as, project, tables_of};

/// If `plan` filters groups whose keys come from several tables, and drops all that have no match in some LEFT JOIN,
/// returns it over an aggregate of just the other groups.
pub fn with_matched_groups(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Filter(having) = plan else { return Ok(None) };
    let groups = under_projections(&having.input);
    if !matches!(groups, LogicalPlan::Aggregate(node) if node.group_expr.len() > 1) {
        return Ok(None);
    }
    let Some(query) = FlatQuery::of(groups)?.filter(|query| query.sets.is_none()) else { return Ok(None) };
    if query.keys.iter().flat_map(tables_of).all_equal()
        || query.body.tables.iter().all(|table| table.optional.is_none())
        || query.keys.iter().any(|key| has_call(key) || can_fail(key, &query.schema))
        || growth_of(&query.body, &query.schema)? < Growth::Likely
        || !query.is_repeatable()?
    {
        return Ok(None);
    }

    // Put the condition in terms of the groups.
    let (mut condition, mut node) = (having.predicate.clone(), having.input.as_ref());
    while !std::ptr::eq(node, groups) {
        let columns = match node {
            LogicalPlan::Projection(projection) => projection.expr.iter().map(|expr| expr.clone().unalias()).collect(),
            _ => columns_of(node.inputs()[0].schema()),
        };
        (condition, node) = (inline(&condition, node.schema(), &columns)?, node.inputs()[0]);
    }

    for position in query.body.tables.iter().positions(|table| table.optional.is_some()) {
        let [matched, unmatched] = matched_and_unmatched(&query, position)?;
        let outputs = simplified(unmatched)?.outputs().cloned().collect_vec();
        if may_be_true(&inline(&condition, groups.schema(), &outputs)?, &query.schema) {
            continue;
        }
        let keys =
            Scope::beside(&query.schema).table(distinct_values(matched.body.to_plan()?, &query.keys)?, "matched")?;
        let conditions = query
            .keys
            .iter()
            .zip(columns_of(keys.plan.schema()))
            .map(|(own, other)| same(own.clone(), other))
            .collect();
        let fewer = only_where(query.clone(), [exists(&query.schema, keys.plan, conditions)?]).to_plan()?;
        let columns = named_as(columns_of(fewer.schema()), groups.schema());
        let input = replace_under_projections(&having.input, &project(fewer, columns)?)?;
        return filter(input, [having.predicate.clone()]).map(Some);
    }
    Ok(None)
}

/// What is known of a number, over any group that has a row.
#[derive(Clone, Copy, PartialEq)]
enum Sign {
    Null,
    Zero,
    Positive,
    Unknown,
}

#[recursive::recursive]
fn may_be_true(condition: &Expr, schema: &DFSchema) -> bool {
    match (condition, as_comparison(condition)) {
        (_, Some((left, right, orders))) => match (sign(left, schema), sign(right, schema)) {
            (Sign::Null, _) | (_, Sign::Null) => false,
            (Sign::Zero, Sign::Zero) => orders & EQUAL != 0,
            (Sign::Zero, Sign::Positive) => orders & LESS != 0,
            (Sign::Positive, Sign::Zero) => orders & GREATER != 0,
            _ => true,
        },
        (Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right }), _) => {
            may_be_true(left, schema) && may_be_true(right, schema)
        }
        (Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }), _) => {
            may_be_true(left, schema) || may_be_true(right, schema)
        }
        (Expr::IsNotNull(value), _) => sign(value, schema) != Sign::Null,
        _ => true,
    }
}

#[recursive::recursive]
fn sign(value: &Expr, schema: &DFSchema) -> Sign {
    use Sign::{Null, Positive, Unknown, Zero};
    match value {
        Expr::Literal(literal, _) if literal.is_null() => Null,
        Expr::Literal(literal, _) if literal.data_type().is_numeric() => match constant(value, &DataType::Float64) {
            Some(ScalarValue::Float64(Some(0.0))) => Zero,
            // A product of a few such numbers neither vanishes nor overflows.
            Some(ScalarValue::Float64(Some(1e-9..1e18))) => Positive,
            _ => Unknown,
        },
        Expr::Cast(cast) => match (sign(&cast.expr, schema), cast.expr.get_type(schema)) {
            (Null, _) => Null,
            (known, Ok(from)) if is_widening(&from, cast.field.data_type()) => known,
            _ => Unknown,
        },
        Expr::AggregateFunction(call) => {
            let filter = call.params.filter.as_deref();
            let argument = match (&call.params.args[..], filter) {
                (_, Some(filter)) if filter.as_literal().is_some() && truth(filter) != Some(true) => Null,
                ([argument], _) if sign(argument, schema) == Null => Null,
                ([argument], _) if filter.is_none_or(|filter| truth(filter) == Some(true)) => sign(argument, schema),
                _ => Unknown,
            };
            match (call.func.name(), argument) {
                ("count", Null) => Zero,
                ("count", Zero | Positive) => Positive,
                ("sum" | "min" | "max" | "avg", known) => known,
                _ => Unknown,
            }
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match (sign(left, schema), op, sign(right, schema)) {
            (Null, op, _) | (_, op, Null) if op.is_numerical_operators() => Null,
            (known, Operator::Plus | Operator::Minus, Zero) | (Zero, Operator::Plus, known) => known,
            (Positive, Operator::Plus | Operator::Multiply, Positive) => Positive,
            (Zero, Operator::Multiply | Operator::Divide, Positive) | (Positive, Operator::Multiply, Zero) => Zero,
            _ => Unknown,
        },
        Expr::ScalarFunction(call) => {
            let signs = call.args.iter().map(|argument| sign(argument, schema)).collect_vec();
            match (call.name(), &signs[..]) {
                ("coalesce", _) => signs.into_iter().find(|sign| *sign != Null).unwrap_or(Null),
                ("nullif", [Positive, Zero]) => Positive,
                ("round", [Zero] | [Zero, Zero | Positive]) => Zero,
                _ => Unknown,
            }
        }
        _ => Unknown,
    }
}
