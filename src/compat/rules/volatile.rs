//! Has each volatile call, such as `random()`, drawn once for each row that SQL gives it.
//!
//! DataFusion copies the operand of BETWEEN, IN and `coalesce`, merges equal conditions and equal subqueries,
//! and evaluates a key of a sort, a window or a join in several places. It does none of that to a column.
//! So each call becomes a column of its own, in a projection below the node that makes it:
//!
//! ```text
//! Sort: random()          Projection: t.x
//!   TableScan: t    =>      Sort: __draw_1
//!                             Projection: t.x, random() AS __draw_1
//!                               TableScan: t
//! ```
//!
//! The ON of an outer or semi join has no such place. There the call stays, and the rules are kept off it.

use std::sync::Arc;

use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, Projection, SubqueryAlias, WriteOp};
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion_common::alias::AliasGenerator;
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion_common::{Column, Result, internal_err};

use super::filters::filtered;
use super::wrap::{LogicalRule, Operator, PhysicalRule, Rewritten, anywhere, below, rewrite_up};
use crate::logical::{map_inputs, rewrite_expressions};

/// Whether this one node makes a volatile call.
pub fn draws_in(node: &LogicalPlan) -> bool {
    node.apply_expressions(|expr| Ok(stop_if(expr.is_volatile()))).is_ok_and(|end| end == TreeNodeRecursion::Stop)
}

fn stop_if(found: bool) -> TreeNodeRecursion {
    if found { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue }
}

/// The first rule of each pass, since the last one merges a column that is read once into its reader.
#[derive(Debug)]
pub struct DrawFirst;

impl OptimizerRule for DrawFirst {
    fn name(&self) -> &str {
        "draw_first"
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Rewritten {
        // DataFusion reads the conditions of these off the plan, as expressions of the table's own columns.
        let changes_rows = |node: &LogicalPlan| matches!(node, LogicalPlan::Dml(change) if matches!(change.op, WriteOp::Delete | WriteOp::Update));
        if !anywhere(&plan, &draws_in) || anywhere(&plan, &changes_rows) {
            return Ok(Transformed::no(plan));
        }
        rewrite_up(plan, &mut |node| draw_below(node, config.alias_generator()))
    }
}

fn draw_below(node: LogicalPlan, names: &AliasGenerator) -> Rewritten {
    if !draws_in(&node) {
        return Ok(Transformed::no(node));
    }
    match node {
        LogicalPlan::Join(mut join) if join.join_type == JoinType::Inner => {
            let (volatile, steady) = take_apart(join.filter.take());
            join.filter = conjunction(steady);
            let mut plan = LogicalPlan::Join(join);
            if !volatile.is_empty() {
                plan = draw_below(filtered(Arc::new(plan), volatile)?, names)?.data;
            }
            Ok(Transformed::yes(plan))
        }
        LogicalPlan::Filter(filter) => {
            let (volatile, steady) = take_apart(Some(filter.predicate));
            let mut plan = filtered(filter.input, steady)?;
            for condition in volatile {
                plan = with_columns(filtered(Arc::new(plan), [condition])?, names)?.data;
            }
            Ok(Transformed::yes(plan))
        }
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

/// The volatile conjuncts, and the others.
fn take_apart(condition: Option<Expr>) -> (Vec<Expr>, Vec<Expr>) {
    condition.into_iter().flat_map(split_conjunction_owned).partition(Expr::is_volatile)
}

/// `node`, which has one input, reading its volatile calls from columns.
fn with_columns(node: LogicalPlan, names: &AliasGenerator) -> Rewritten {
    let columns = |plan: &LogicalPlan| plan.schema().columns().into_iter().map(Expr::Column);
    let (shown, mut calls) = (columns(&node).collect::<Vec<_>>(), Vec::new());
    let node = rewrite_expressions(node, &mut |expr, _| take_calls(expr, false, names, &mut calls))?.data;
    if calls.is_empty() {
        return Ok(Transformed::no(node));
    }
    let project = |exprs, input| Projection::try_new(exprs, Arc::new(input)).map(LogicalPlan::Projection);
    let node = map_inputs(node, &mut |input| project(columns(&input).chain(calls.drain(..)).collect(), input))?;
    let node = node.recompute_schema()?;
    Ok(Transformed::yes(if node.schema().fields().len() == shown.len() { node } else { project(shown, node)? }))
}

/// Replaces calls by columns. A call with arguments stays where it is `conditional`, since they might fail.
#[recursive::recursive]
fn take_calls(
    expr: Expr,
    conditional: bool,
    names: &AliasGenerator,
    calls: &mut Vec<Expr>,
) -> Result<Transformed<Expr>> {
    match &expr {
        // Its body is drawn for each element.
        Expr::Lambda(_) => Ok(Transformed::no(expr)),
        Expr::ScalarFunction(call) if expr.is_volatile_node() && (call.args.is_empty() || !conditional) => {
            let name = names.next("__draw");
            calls.push(expr.alias(&name));
            Ok(Transformed::yes(Expr::Column(Column::new_unqualified(name))))
        }
        _ => {
            let conditional = conditional || expr.short_circuits();
            expr.map_children(|part| take_calls(part, conditional, names, calls))
        }
    }
}

/// Gives each volatile scalar subquery a name of its own, since equal ones would run once.
pub fn name_subqueries_apart(plan: LogicalPlan) -> Result<LogicalPlan> {
    if !anywhere(&plan, &draws_in) {
        return Ok(plan);
    }
    let names = AliasGenerator::new();
    let name_apart = |part| match part {
        Expr::ScalarSubquery(mut inner) if anywhere(&inner.subquery, &draws_in) => {
            let named = SubqueryAlias::try_new(inner.subquery, names.next("__draw"))?;
            inner.subquery = Arc::new(LogicalPlan::SubqueryAlias(named));
            Ok(Transformed::yes(Expr::ScalarSubquery(inner)))
        }
        other => Ok(Transformed::no(other)),
    };
    let renamed = rewrite_up(plan, &mut |node| rewrite_expressions(node, &mut |expr, _| expr.transform_up(name_apart)));
    Ok(renamed?.data)
}

/// `eliminate_join` drops repeated rows below a DISTINCT, though each would have had its own draw.
pub fn skip_plan(plan: LogicalPlan, rule: LogicalRule) -> Rewritten {
    if anywhere(&plan, &draws_in) { Ok(Transformed::no(plan)) } else { rule(plan) }
}

/// Hides a join's volatile conditions from a rule that would make them keys, or filters of one side.
pub fn keep_in_join(node: LogicalPlan, rule: LogicalRule) -> Rewritten {
    let draws = draws_in(&node);
    match node {
        LogicalPlan::Join(mut join) if draws => {
            let (volatile, steady) = take_apart(join.filter.take());
            join.filter = conjunction(steady);
            rule(LogicalPlan::Join(join))?.map_data(|plan| match plan {
                LogicalPlan::Join(mut join) => {
                    join.filter = conjunction(join.filter.into_iter().chain(volatile));
                    Ok(LogicalPlan::Join(join))
                }
                _ => internal_err!("a join's volatile condition has lost its join"),
            })
        }
        other => rule(other),
    }
}

/// A filter on a drawn column, static or dynamic, would be given to the scan as one on the call.
pub fn stay_below(plan: Operator, rule: PhysicalRule) -> Result<Operator> {
    let draws = |node: &Operator| {
        node.apply_expressions(&mut |expr| Ok(stop_if(is_volatile(expr))))
            .is_ok_and(|end| end == TreeNodeRecursion::Stop)
    };
    below(draws, plan, rule)
}
