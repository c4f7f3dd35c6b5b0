//! Spellings of `[NOT] EXISTS`, which become that before anything is lowered.
//!
//! | Written | Becomes |
//! |---|---|
//! | `(SELECT count(x) …) = 0`, `< 1`, `> 0` and so on; `(SELECT max(x) …) IS NULL` | `[NOT] EXISTS (… AND x IS NOT NULL)` |
//! | `a LEFT JOIN b … GROUP BY … HAVING count(b.x) = 0` | the DISTINCT keys of an anti join |
//! | EXISTS or IN over a correlated UNION | an OR of one for each side |
//! | EXCEPT ALL after a join | see [`except_all`] |

use std::sync::Arc;

use datafusion::logical_expr::expr::{AggregateFunction, Exists, InSubquery};
use datafusion::logical_expr::{
    Aggregate, BinaryExpr, Distinct, Expr, Filter, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, Subquery, lit,
};
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion_common::{Result, ScalarValue};
use itertools::Itertools;

use super::except_all::except_all;
use crate::compat::functions::RowIn;
use crate::frontend::lowering::rejects_null;
use crate::frontend::normalize::join_conditions;
use crate::functions::implementation;
use crate::logical::{
    any_node_with_subqueries, columns_of, conjuncts, contains, filter, is_correlated, is_outer_reference, is_volatile,
    map_inputs, named_as, node_contains, project, rewrite_expressions,
};

pub fn canonicalize(plan: LogicalPlan) -> Result<LogicalPlan> {
    let has_subquery = |part: &Expr| matches!(part, Expr::ScalarSubquery(_) | Expr::Exists(_) | Expr::InSubquery(_));
    let respelled = plan.transform_up_with_subqueries(|node| {
        let other = match &node {
            LogicalPlan::Join(join) => except_all(join)?,
            LogicalPlan::Filter(having) => groups_without_a_match(having)?,
            _ => None,
        };
        match other {
            Some(other) => Ok(Transformed::yes(other)),
            None if node_contains(&node, &has_subquery) => rewrite_expressions(node, &mut |expr, _| expression(expr)),
            None => Ok(Transformed::no(node)),
        }
    });
    Ok(respelled?.data)
}

fn expression(expr: Expr) -> Result<Transformed<Expr>> {
    expr.transform_down(|part| {
        let is_row_in = matches!(&part, Expr::ScalarFunction(call) if implementation::<RowIn>(call.func.inner().as_ref()).is_some());
        let other = if let Some(exists) = as_exists(&part)? { Some(over_each_side(&exists)?.unwrap_or(exists)) } else { over_each_side(&part)? };
        // The EXISTS of a row's IN only carries its subquery.
        let next = if is_row_in || other.is_some() { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue };
        Ok(Transformed::new(other.clone().unwrap_or(part), other.is_some(), next))
    })
}

fn without_casts(expr: &Expr) -> &Expr {
    match expr {
        Expr::Alias(alias) => without_casts(&alias.expr),
        Expr::Cast(cast)
            if *cast.field.data_type() == arrow::datatypes::DataType::Int64 && cast.expr.as_literal().is_some() =>
        {
            &cast.expr
        }
        other => other,
    }
}

/// If `test` compares a count with a number, and only asks whether it is zero: the count, and the answer if it is.
fn tests_for_zero(test: &Expr) -> Option<(&Expr, bool)> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = test else { return None };
    let (count, op, number) = match (without_casts(left), without_casts(right)) {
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

/// The one aggregate of `node`, if it is one of `functions`, and the conditions for a row to count in it.
fn counted_rows(node: &Aggregate, functions: &[&str]) -> Option<Vec<Expr>> {
    let Expr::AggregateFunction(AggregateFunction { func, params }) =
        without_casts(node.aggr_expr.iter().exactly_one().ok()?)
    else {
        return None;
    };
    let may_be_null = params.args.iter().filter(|argument| argument.as_literal().is_none_or(ScalarValue::is_null));
    // An argument that is computed could fail on rows that the other conditions exclude.
    (functions.contains(&func.name()) && may_be_null.clone().all(|argument| argument.try_as_col().is_some()))
        .then(|| may_be_null.cloned().map(Expr::is_not_null).chain(params.filter.as_deref().cloned()).collect())
}

/// `test` as an EXISTS, if it asks whether a correlated aggregate had any row.
fn as_exists(test: &Expr) -> Result<Option<Expr>> {
    let (value, negated, functions) = match test {
        Expr::IsNull(value) | Expr::IsNotNull(value) => {
            (value.as_ref(), matches!(test, Expr::IsNull(_)), &["min", "max"][..])
        }
        _ if let Some((count, if_zero)) = tests_for_zero(test) => (count, if_zero, &["count"][..]),
        _ => return Ok(None),
    };
    if let Expr::ScalarSubquery(subquery) = value
        && let LogicalPlan::Projection(shown) = subquery.subquery.as_ref()
        && shown.expr.iter().all(|column| without_casts(column).try_as_col().is_some())
        && let LogicalPlan::Aggregate(node) = shown.input.as_ref()
        && node.group_expr.is_empty()
        && let Some(conditions) = counted_rows(node, functions)
        && !conditions.iter().any(|condition| contains(condition, &is_outer_reference))
        && any_node_with_subqueries(&node.input, &|node| node_contains(node, &is_outer_reference))
    {
        let rows = Arc::new(filter(node.input.as_ref().clone(), conditions)?);
        return Ok(Some(Expr::Exists(Exists::new(Subquery { subquery: rows, ..subquery.clone() }, negated))));
    }
    Ok(None)
}

/// `test` of a correlated union, as one of each side.
fn over_each_side(test: &Expr) -> Result<Option<Expr>> {
    let (subquery, negated) = match test {
        _ if test.is_volatile() => return Ok(None),
        Expr::Exists(Exists { subquery, negated }) | Expr::InSubquery(InSubquery { subquery, negated, .. }) => {
            (subquery, *negated)
        }
        Expr::ScalarFunction(call)
            if implementation::<RowIn>(call.func.inner().as_ref()).is_some()
                && let Some(Expr::Exists(exists)) = call.args.first() =>
        {
            (&exists.subquery, false)
        }
        _ => return Ok(None),
    };
    let sides = sides(&subquery.subquery)?;
    let several = sides.len() > 1;
    let of_side = |side: LogicalPlan| {
        let (mut test, subquery) = (test.clone(), Subquery { subquery: Arc::new(side), ..subquery.clone() });
        match &mut test {
            Expr::Exists(exists) => exists.subquery = subquery,
            Expr::InSubquery(member) => member.subquery = subquery,
            Expr::ScalarFunction(call) => call.args[0] = Expr::Exists(Exists::new(subquery, false)),
            _ => {}
        }
        test
    };
    Ok(sides.into_iter().filter(|_| several).map(of_side).reduce(if negated { Expr::and } else { Expr::or }))
}

/// Plans that together have the distinct rows of `plan`: one for each side of a correlated union.
#[recursive::recursive]
fn sides(plan: &LogicalPlan) -> Result<Vec<LogicalPlan>> {
    match plan {
        _ if node_contains(plan, &Expr::is_volatile_node) => Ok(vec![plan.clone()]),
        LogicalPlan::Union(union) if is_correlated(plan) && !is_volatile(plan) => {
            let renamed =
                |side: &LogicalPlan| project(side.clone(), named_as(columns_of(side.schema()), plan.schema()));
            union.inputs.iter().map(|side| sides(&renamed(side)?)).flatten_ok().collect()
        }
        LogicalPlan::Distinct(Distinct::All(input)) => sides(input),
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => {
            let over = |side: LogicalPlan| map_inputs(plan.clone(), &mut |_| Ok(side.clone()));
            sides(plan.inputs()[0])?.into_iter().map(over).collect()
        }
        _ => Ok(vec![plan.clone()]),
    }
}

/// `HAVING count(b.x) = 0` over a LEFT JOIN of `b`, if the keys settle which rows of `b` match.
fn groups_without_a_match(having: &Filter) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Aggregate(node) = having.input.as_ref() else { return Ok(None) };
    let (join, filters) = match node.input.as_ref() {
        LogicalPlan::Join(join) => (join, Vec::new()),
        LogicalPlan::Filter(rows) if let LogicalPlan::Join(join) = rows.input.as_ref() => {
            (join, vec![rows.predicate.clone()])
        }
        _ => return Ok(None),
    };
    let (left, on, mut columns) = (join.left.schema(), join_conditions(join), columns_of(&node.schema));
    let reads_left = |expr: &Expr| expr.column_refs().iter().all(|column| left.has_column(column));
    let is_key =
        |column: &&datafusion_common::Column| node.group_expr.iter().any(|key| key.try_as_col() == Some(column));
    let is_float = |column: &&datafusion_common::Column| {
        left.qualified_field_from_column(column).is_ok_and(|(_, field)| field.data_type().is_floating())
    };
    let mut matched_by = on.iter().flat_map(Expr::column_refs).filter(|column| left.has_column(column));
    let is_zero =
        |test: &Expr| tests_for_zero(test).is_some_and(|(count, if_zero)| if_zero && Some(count) == columns.last());
    let is_subquery = |part: &Expr| {
        matches!(part, Expr::ScalarSubquery(_) | Expr::Exists(_) | Expr::InSubquery(_) | Expr::SetComparison(_))
    };
    let mut exprs = node.group_expr.iter().chain(&filters).chain(&on);
    let Some(counted) = counted_rows(node, &["count"]) else { return Ok(None) };
    if join.join_type != JoinType::Left
        || node.group_expr.is_empty()
        || node.group_expr.len() + 1 != columns.len()
        || matches!(join.right.as_ref(), LogicalPlan::Subquery(_))
        || matches!(join.right.as_ref(), LogicalPlan::SubqueryAlias(alias) if matches!(*alias.input, LogicalPlan::Subquery(_)))
        || !conjuncts(having.predicate.clone()).iter().any(is_zero)
        || exprs.any(|expr| expr.is_volatile() || matches!(expr, Expr::GroupingSet(_)) || contains(expr, &is_subquery))
        || !node.group_expr.iter().chain(&filters).all(reads_left)
        || !matched_by.all(|column| is_key(&column) && !is_float(&column))
        || counted.iter().flat_map(Expr::column_refs).any(|column| left.has_column(column))
        || !counted.iter().any(|condition| rejects_null(condition, &|_| true))
    {
        return Ok(None);
    }
    let right = filter(join.right.as_ref().clone(), counted)?;
    let unmatched = LogicalPlanBuilder::new(filter(join.left.as_ref().clone(), filters)?);
    let unmatched = unmatched.join_on(right, JoinType::LeftAnti, on.into_iter().chain([lit(true)]))?.build()?;
    let groups =
        LogicalPlanBuilder::new(project(unmatched, named_as(node.group_expr.clone(), &node.schema))?).distinct()?;
    columns.splice(columns.len() - 1.., [lit(0i64)]);
    filter(project(groups.build()?, named_as(columns, &node.schema))?, [having.predicate.clone()]).map(Some)
}
