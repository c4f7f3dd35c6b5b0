//! Rewrites the other ways to write a `[NOT] EXISTS` to that one form, before anything is lowered.
//!
//! | Written | Becomes |
//! |---|---|
//! | `(SELECT count(x) …) = 0`, `< 1`, `> 0` and so on; `(SELECT max(x) …) IS NULL` | `[NOT] EXISTS (… AND x IS NOT NULL)` |
//! | `a LEFT JOIN b … GROUP BY … HAVING count(b.x) = 0` | the DISTINCT keys of an anti join |
//! | EXISTS or IN over a correlated UNION | an OR of one for each side |
//! | EXCEPT ALL after a join | see [`except_all`] |

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::logical_expr::expr::{AggregateFunction, Exists, InSubquery};
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, Distinct, Expr, Filter, Join, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, Subquery,
    lit,
};
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion_common::{Column, Result, ScalarValue};
use itertools::Itertools;

use super::except_all::except_all;
use crate::compat::functions::RowIn;
use crate::frontend::lowering::{can_fail, rejects_null};
use crate::frontend::normalize::join_conditions;
use crate::functions::implementation;
use crate::logical::{
    any_node_with_subqueries, columns_of, conjuncts, contains, filter, is_correlated, is_outer_reference, is_volatile,
    map_inputs, named_as, node_contains, project, rewrite_expressions,
};

/// Applies these rewrites throughout `plan` and its subqueries.
pub fn canonicalize(plan: LogicalPlan) -> Result<LogicalPlan> {
    let canonical = plan.transform_up_with_subqueries(|node| {
        let replacement = match &node {
            LogicalPlan::Join(join) => except_all(join)?,
            LogicalPlan::Filter(having) => groups_without_a_match(having)?,
            _ => None,
        };
        match replacement {
            Some(replacement) => Ok(Transformed::yes(replacement)),
            None if node_contains(&node, &is_subquery) => {
                rewrite_expressions(node, &mut |expr, _| canonicalize_tests(expr))
            }
            None => Ok(Transformed::no(node)),
        }
    });
    Ok(canonical?.data)
}

fn is_subquery(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarSubquery(_) | Expr::Exists(_) | Expr::InSubquery(_) | Expr::SetComparison(_))
}

/// Whether `expr` is `(x, y) IN (subquery)`. Its first argument is an EXISTS that only carries the subquery.
fn is_row_in(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(call) if implementation::<RowIn>(call.func.inner().as_ref()).is_some())
}

/// Rewrites the tests on subqueries in `expr`. The EXISTS inside a row IN is no test of its own, and is left alone.
fn canonicalize_tests(expr: Expr) -> Result<Transformed<Expr>> {
    expr.transform_down(|part| {
        let replacement = match aggregate_as_exists(&part)? {
            Some(exists) => Some(over_each_side(&exists)?.unwrap_or(exists)),
            None => over_each_side(&part)?,
        };
        Ok(match replacement {
            Some(replacement) => Transformed::new(replacement, true, TreeNodeRecursion::Jump),
            None if is_row_in(&part) => Transformed::new(part, false, TreeNodeRecursion::Jump),
            None => Transformed::no(part),
        })
    })
}

/// Returns `expr` without its aliases, or the literal that it casts to BIGINT.
fn unwrapped(expr: &Expr) -> &Expr {
    match expr {
        Expr::Alias(alias) => unwrapped(&alias.expr),
        Expr::Cast(cast) if *cast.field.data_type() == DataType::Int64 && cast.expr.as_literal().is_some() => {
            &cast.expr
        }
        other => other,
    }
}

/// If `test` only asks whether a count is zero, returns the count and the value that `test` has for zero. That value is
/// true for `count(*) < 1`, and false for `count(*) > 0`.
fn tests_for_zero(test: &Expr) -> Option<(&Expr, bool)> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = test else { return None };
    let (count, op, number) = match (unwrapped(left), unwrapped(right)) {
        (count, Expr::Literal(ScalarValue::Int64(Some(number)), _)) => (count, *op, number),
        (Expr::Literal(ScalarValue::Int64(Some(number)), _), count) => (count, op.swap()?, number),
        _ => return None,
    };
    match (op, number) {
        (Operator::Eq | Operator::LtEq, 0) | (Operator::Lt, 1) => Some((count, true)),
        (Operator::NotEq | Operator::Gt, 0) | (Operator::GtEq, 1) => Some((count, false)),
        _ => None,
    }
}

/// If the only aggregate of `node` is one of `functions`, returns the conditions under which a row counts in it.
fn counting_conditions(node: &Aggregate, functions: &[&str]) -> Option<Vec<Expr>> {
    let Expr::AggregateFunction(AggregateFunction { func, params }) =
        unwrapped(node.aggr_expr.iter().exactly_one().ok()?)
    else {
        return None;
    };
    let may_be_null = params.args.iter().filter(|argument| argument.as_literal().is_none_or(ScalarValue::is_null));
    let may_be_null = may_be_null.cloned().collect_vec();
    let filter = params.filter.as_deref();

    // In WHERE, an argument or a FILTER would also be evaluated on rows that the other conditions exclude.
    let is_safe = may_be_null.iter().all(|argument| argument.try_as_col().is_some())
        && !filter.is_some_and(|filter| can_fail(filter, node.input.schema()));
    if !functions.contains(&func.name()) || !is_safe {
        return None;
    }
    Some(may_be_null.into_iter().map(Expr::is_not_null).chain(filter.cloned()).collect())
}

/// Returns `test` as an EXISTS, if it asks whether a correlated aggregate had any row.
fn aggregate_as_exists(test: &Expr) -> Result<Option<Expr>> {
    let (value, negated, functions) = match test {
        Expr::IsNull(value) => (value.as_ref(), true, &["min", "max"][..]),
        Expr::IsNotNull(value) => (value.as_ref(), false, &["min", "max"][..]),
        _ if let Some((count, if_zero)) = tests_for_zero(test) => (count, if_zero, &["count"][..]),
        _ => return Ok(None),
    };
    if let Expr::ScalarSubquery(subquery) = value
        && let LogicalPlan::Projection(select) = subquery.subquery.as_ref()
        && select.expr.iter().all(|column| unwrapped(column).try_as_col().is_some())
        && let LogicalPlan::Aggregate(node) = select.input.as_ref()
        && node.group_expr.is_empty()
        && let Some(conditions) = counting_conditions(node, functions)
        && !conditions.iter().any(|condition| contains(condition, &is_outer_reference))
        && any_node_with_subqueries(&node.input, &|node| node_contains(node, &is_outer_reference))
    {
        let rows = Arc::new(filter(node.input.as_ref().clone(), conditions)?);
        return Ok(Some(Expr::Exists(Exists::new(Subquery { subquery: rows, ..subquery.clone() }, negated))));
    }
    Ok(None)
}

/// If `test` is an EXISTS or IN over a correlated union, returns the same test of each side, combined.
fn over_each_side(test: &Expr) -> Result<Option<Expr>> {
    let (subquery, negated) = match test {
        _ if test.is_volatile() => return Ok(None),
        Expr::Exists(Exists { subquery, negated }) | Expr::InSubquery(InSubquery { subquery, negated, .. }) => {
            (subquery, *negated)
        }
        Expr::ScalarFunction(call)
            if is_row_in(test)
                && let Some(Expr::Exists(exists)) = call.args.first() =>
        {
            (&exists.subquery, false)
        }
        _ => return Ok(None),
    };
    let sides = union_sides(&subquery.subquery)?;
    if sides.len() < 2 {
        return Ok(None);
    }

    let of_side = |side: LogicalPlan| {
        let subquery = Subquery { subquery: Arc::new(side), ..subquery.clone() };
        let mut test = test.clone();
        match &mut test {
            Expr::Exists(exists) => exists.subquery = subquery,
            Expr::InSubquery(member) => member.subquery = subquery,
            Expr::ScalarFunction(row_in) => row_in.args[0] = Expr::Exists(Exists::new(subquery, false)),
            _ => {}
        }
        test
    };
    Ok(sides.into_iter().map(of_side).reduce(if negated { Expr::and } else { Expr::or }))
}

/// Returns plans that together have the distinct rows of `plan`, one for each side of a correlated union in it.
#[recursive::recursive]
fn union_sides(plan: &LogicalPlan) -> Result<Vec<LogicalPlan>> {
    match plan {
        _ if node_contains(plan, &Expr::is_volatile_node) => Ok(vec![plan.clone()]),
        LogicalPlan::Union(union) if is_correlated(plan) && !is_volatile(plan) => {
            let renamed =
                |side: &LogicalPlan| project(side.clone(), named_as(columns_of(side.schema()), plan.schema()));
            union.inputs.iter().map(|side| union_sides(&renamed(side)?)).flatten_ok().collect()
        }
        LogicalPlan::Distinct(Distinct::All(input)) => union_sides(input),
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => {
            let over = |side: LogicalPlan| map_inputs(plan.clone(), &mut |_| Ok(side.clone()));
            union_sides(plan.inputs()[0])?.into_iter().map(over).collect()
        }
        _ => Ok(vec![plan.clone()]),
    }
}

/// Rewrites `a LEFT JOIN b … GROUP BY … HAVING count(b.x) = 0` as the DISTINCT keys of an anti join.
fn groups_without_a_match(having: &Filter) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Aggregate(node) = having.input.as_ref() else { return Ok(None) };
    let (join, filters) = match node.input.as_ref() {
        LogicalPlan::Join(join) => (join, Vec::new()),
        LogicalPlan::Filter(rows) if let LogicalPlan::Join(join) = rows.input.as_ref() => {
            (join, vec![rows.predicate.clone()])
        }
        _ => return Ok(None),
    };
    let Some(counted) = counting_conditions(node, &["count"]) else { return Ok(None) };

    // HAVING must ask for a count of zero, and the count must be of matching rows of the right side alone.
    let mut columns = columns_of(&node.schema);
    let is_zero =
        |test: &Expr| tests_for_zero(test).is_some_and(|(count, if_zero)| if_zero && Some(count) == columns.last());
    let counts_matches = counted.iter().any(|condition| rejects_null(condition, &|_| true))
        && !counted.iter().flat_map(Expr::column_refs).any(|column| join.left.schema().has_column(column));
    if !conjuncts(having.predicate.clone()).iter().any(is_zero)
        || !counts_matches
        || node.group_expr.len() + 1 != columns.len()
        || !keys_decide_matches(&node.group_expr, &filters, join)
    {
        return Ok(None);
    }

    // The groups are the distinct keys of the left rows that match no counted row.
    let left = LogicalPlanBuilder::new(filter(join.left.as_ref().clone(), filters)?);
    let right = filter(join.right.as_ref().clone(), counted)?;
    let unmatched =
        left.join_on(right, JoinType::LeftAnti, join_conditions(join).into_iter().chain([lit(true)]))?.build()?;
    let groups =
        LogicalPlanBuilder::new(project(unmatched, named_as(node.group_expr.clone(), &node.schema))?).distinct()?;

    // The count is now known, and the rest of HAVING is tested as before.
    columns.pop();
    columns.push(lit(0i64));
    filter(project(groups.build()?, named_as(columns, &node.schema))?, [having.predicate.clone()]).map(Some)
}

/// Whether `join` is a plain LEFT JOIN in which all left rows with the same `keys` match the same right rows. `filters`
/// are the conditions of WHERE.
fn keys_decide_matches(keys: &[Expr], filters: &[Expr], join: &Join) -> bool {
    let (left, on) = (join.left.schema(), join_conditions(join));
    let is_lateral = match join.right.as_ref() {
        LogicalPlan::SubqueryAlias(alias) => matches!(*alias.input, LogicalPlan::Subquery(_)),
        right => matches!(right, LogicalPlan::Subquery(_)),
    };
    let is_plain =
        |expr: &Expr| !expr.is_volatile() && !matches!(expr, Expr::GroupingSet(_)) && !contains(expr, &is_subquery);
    let reads_only_left = |expr: &Expr| expr.column_refs().iter().all(|column| left.has_column(column));
    // The floats 0.0 and -0.0 are one group key, but ON could tell them apart.
    let is_exact_key = |column: &Column| {
        keys.iter().any(|key| key.try_as_col() == Some(column))
            && !left.qualified_field_from_column(column).is_ok_and(|(_, field)| field.data_type().is_floating())
    };
    join.join_type == JoinType::Left
        && !is_lateral
        && !keys.is_empty()
        && keys.iter().chain(filters).chain(&on).all(is_plain)
        && keys.iter().chain(filters).all(reads_only_left)
        && on.iter().flat_map(Expr::column_refs).filter(|column| left.has_column(column)).all(is_exact_key)
}
