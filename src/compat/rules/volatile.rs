//! Evaluates each volatile call, such as `random()`, exactly once for each row that SQL gives it.
//!
//! DataFusion copies the operand of BETWEEN, IN and `coalesce`, merges equal conditions and equal subqueries,
//! and evaluates a key of a sort, a window or a join in several places. It does none of that to a column.
//! So each call becomes a column of its own, in a projection below the node that makes it:
//!
//! ```text
//! Sort: random()          Projection: t.x
//!   TableScan: t    =>      Sort: __volatile_1
//!                             Projection: t.x, random() AS __volatile_1
//!                               TableScan: t
//! ```
//!
//! The ON of an outer or semi join has no such place. There the call stays, and the rules are kept off it.
//!
//! Upstream: <https://github.com/apache/datafusion/issues/25457>, <https://github.com/apache/datafusion/issues/25477>,
//! <https://github.com/apache/datafusion/issues/25415>

use std::sync::Arc;

use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, Projection, SubqueryAlias, WriteOp};
use datafusion::optimizer::OptimizerConfig;
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion_common::alias::AliasGenerator;
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion_common::{Column, Result, internal_err};

use super::restrict::{LogicalRule, PhysicalRule};
use super::walk::{Operator, Rewritten, filtered, rewrite_up};
use crate::logical::{any_node_with_subqueries, map_inputs, rewrite_expressions};

/// Whether this one node makes a volatile call.
pub fn has_volatile_call(node: &LogicalPlan) -> bool {
    node.apply_expressions(|expr| Ok(stop_if(expr.is_volatile()))).is_ok_and(|end| end == TreeNodeRecursion::Stop)
}

fn stop_if(found: bool) -> TreeNodeRecursion {
    if found { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue }
}

/// Makes a column of each volatile call in `plan`.
pub fn project_calls(plan: LogicalPlan, config: &dyn OptimizerConfig) -> Rewritten {
    // DataFusion reads the conditions of these off the plan, and needs them as expressions of the table's own columns.
    let changes_rows = |node: &LogicalPlan| match node {
        LogicalPlan::Dml(change) => matches!(change.op, WriteOp::Delete | WriteOp::Update),
        _ => false,
    };
    if !any_node_with_subqueries(&plan, &has_volatile_call) || any_node_with_subqueries(&plan, &changes_rows) {
        return Ok(Transformed::no(plan));
    }
    rewrite_up(plan, &mut |node| project_in_node(node, config.alias_generator()))
}

fn project_in_node(node: LogicalPlan, names: &AliasGenerator) -> Rewritten {
    if !has_volatile_call(&node) {
        return Ok(Transformed::no(node));
    }
    match node {
        // The volatile conditions of an inner join can be a filter above it.
        LogicalPlan::Join(mut join) if join.join_type == JoinType::Inner => {
            let (volatile, deterministic) = split_by_volatility(join.filter.take());
            join.filter = conjunction(deterministic);
            let mut plan = LogicalPlan::Join(join);
            if !volatile.is_empty() {
                plan = project_in_node(filtered(Arc::new(plan), volatile)?, names)?.data;
            }
            Ok(Transformed::yes(plan))
        }
        // Each volatile condition is evaluated only for the rows that the conditions before it have kept.
        LogicalPlan::Filter(filter) => {
            let (volatile, deterministic) = split_by_volatility(Some(filter.predicate));
            let mut plan = filtered(filter.input, deterministic)?;
            for condition in volatile {
                plan = with_columns(filtered(Arc::new(plan), [condition])?, names)?.data;
            }
            Ok(Transformed::yes(plan))
        }
        // Each call is a column of its own already.
        LogicalPlan::Projection(ref projection)
            if projection.expr.iter().all(|expr| !expr.is_volatile() || expr.clone().unalias().is_volatile_node()) =>
        {
            Ok(Transformed::no(node))
        }
        LogicalPlan::Projection(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Aggregate(_)
        | LogicalPlan::Window(_)
        | LogicalPlan::Distinct(_) => with_columns(node, names),
        _ => Ok(Transformed::no(node)),
    }
}

/// Splits `condition` into its volatile conjuncts and the others.
fn split_by_volatility(condition: Option<Expr>) -> (Vec<Expr>, Vec<Expr>) {
    condition.into_iter().flat_map(split_conjunction_owned).partition(Expr::is_volatile)
}

/// Moves the volatile calls of `node`, which has one input, into a projection below it.
fn with_columns(node: LogicalPlan, names: &AliasGenerator) -> Rewritten {
    let columns = |plan: &LogicalPlan| plan.schema().columns().into_iter().map(Expr::Column);
    let (output, mut calls) = (columns(&node).collect::<Vec<_>>(), Vec::new());
    let node = rewrite_expressions(node, &mut |expr, _| extract_calls(expr, false, names, &mut calls))?.data;
    if calls.is_empty() {
        return Ok(Transformed::no(node));
    }

    let project = |exprs, input| Projection::try_new(exprs, Arc::new(input)).map(LogicalPlan::Projection);
    let node = map_inputs(node, &mut |input| project(columns(&input).chain(calls.drain(..)).collect(), input))?;
    let node = node.recompute_schema()?;
    Ok(Transformed::yes(if node.schema().fields().len() == output.len() { node } else { project(output, node)? }))
}

/// Replaces the volatile calls in `expr` by columns, and adds them to `calls`.
///
/// A call with arguments stays if it is `conditional`, as in a branch of a CASE, because the arguments might fail.
#[recursive::recursive]
fn extract_calls(
    expr: Expr,
    conditional: bool,
    names: &AliasGenerator,
    calls: &mut Vec<Expr>,
) -> Result<Transformed<Expr>> {
    match &expr {
        // A lambda's body is evaluated for each element of a list.
        Expr::Lambda(_) => Ok(Transformed::no(expr)),
        Expr::ScalarFunction(call) if expr.is_volatile_node() && (call.args.is_empty() || !conditional) => {
            let name = names.next("__volatile");
            calls.push(expr.alias(&name));
            Ok(Transformed::yes(Expr::Column(Column::new_unqualified(name))))
        }
        _ => {
            let conditional = conditional || expr.short_circuits();
            expr.map_children(|part| extract_calls(part, conditional, names, calls))
        }
    }
}

/// Gives each volatile scalar subquery a name of its own, since equal ones would run once.
pub fn name_subqueries_apart(plan: LogicalPlan) -> Result<LogicalPlan> {
    if !any_node_with_subqueries(&plan, &has_volatile_call) {
        return Ok(plan);
    }
    let names = AliasGenerator::new();
    let name_apart = |part| match part {
        Expr::ScalarSubquery(mut inner) if any_node_with_subqueries(&inner.subquery, &has_volatile_call) => {
            let named = SubqueryAlias::try_new(inner.subquery, names.next("__volatile"))?;
            inner.subquery = Arc::new(LogicalPlan::SubqueryAlias(named));
            Ok(Transformed::yes(Expr::ScalarSubquery(inner)))
        }
        other => Ok(Transformed::no(other)),
    };
    let renamed = rewrite_up(plan, &mut |node| rewrite_expressions(node, &mut |expr, _| expr.transform_up(name_apart)));
    Ok(renamed?.data)
}

/// Skips a plan that has a volatile call. `eliminate_join` would drop repeated rows below a DISTINCT, though each of
/// them has its own value of the call.
pub fn skip_plan(plan: LogicalPlan, rule: LogicalRule) -> Rewritten {
    if any_node_with_subqueries(&plan, &has_volatile_call) { Ok(Transformed::no(plan)) } else { rule.run(plan) }
}

/// Hides a join's volatile conditions from a rule that would make them keys, or filters of one side.
pub fn keep_in_join(node: LogicalPlan, rule: LogicalRule) -> Rewritten {
    let is_volatile = has_volatile_call(&node);
    match node {
        LogicalPlan::Join(mut join) if is_volatile => {
            let (volatile, deterministic) = split_by_volatility(join.filter.take());
            join.filter = conjunction(deterministic);
            rule.run(LogicalPlan::Join(join))?.map_data(|plan| match plan {
                LogicalPlan::Join(mut join) => {
                    join.filter = conjunction(join.filter.into_iter().chain(volatile));
                    Ok(LogicalPlan::Join(join))
                }
                _ => internal_err!("a join's volatile condition has lost its join"),
            })
        }
        other => rule.run(other),
    }
}

/// Keeps filters from moving through a volatile call. A filter on its column would reach the scan as a second call.
pub fn stay_below(plan: Operator, rule: PhysicalRule) -> Result<Operator> {
    rule.run_below(plan, |node| {
        node.apply_expressions(&mut |expr| Ok(stop_if(is_volatile(expr))))
            .is_ok_and(|end| end == TreeNodeRecursion::Stop)
    })
}
