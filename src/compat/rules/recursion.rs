//! Workarounds for recursive CTEs. Each round of one reads the *work table*, which has the rows of the round before.

use std::sync::Arc;

use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Distinct, LogicalPlan, LogicalPlanBuilder, SubqueryAlias};
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{Result, not_impl_err};

use super::restrict::PhysicalRule;
use super::walk::{Operator, each_node, rewrite_up};
use crate::logical::{any_node_with_subqueries, with_fresh_schema};

/// The names of the work tables that `plan` reads, and whose recursive CTE is outside it.
pub fn open_work_tables(plan: &LogicalPlan) -> Vec<String> {
    let (mut read, mut defined) = (Vec::new(), Vec::new());
    each_node(plan, &mut |node| match node {
        LogicalPlan::TableScan(scan) if let Ok(table) = source_as_provider(&scan.source) => {
            read.extend(table.downcast_ref::<CteWorkTable>().map(|table| table.name().to_string()));
        }
        LogicalPlan::RecursiveQuery(recursion) => defined.push(recursion.name.clone()),
        _ => {}
    });
    read.retain(|name| !defined.contains(name));
    read
}

/// Finds the recursions that the binder missed.
///
/// It does not look into subqueries, and takes a CTE that reads itself only there for a plain UNION.
pub fn find_behind_subqueries(plan: LogicalPlan) -> Result<LogicalPlan> {
    if !any_node_with_subqueries(&plan, &|node| missed_recursion(node).is_some()) {
        return Ok(plan);
    }
    let found = rewrite_up(plan, &mut |node| {
        let Some((cte, [first, next], distinct)) = missed_recursion(&node) else { return Ok(Transformed::no(node)) };
        let recursion = LogicalPlanBuilder::from(Arc::clone(first))
            .to_recursive_query(cte.alias.table().into(), next.as_ref().clone(), distinct)?
            .alias(cte.alias.clone())?;
        recursion.build().map(Transformed::yes)
    })?;
    // A recursion's columns may be NULL, whatever those of the union were.
    Ok(rewrite_up(found.data, &mut |node| with_fresh_schema(node).map(Transformed::yes))?.data)
}

/// If `node` is a recursive CTE that was bound as a union, returns it, its two terms, and whether it is DISTINCT.
fn missed_recursion(node: &LogicalPlan) -> Option<(&SubqueryAlias, &[Arc<LogicalPlan>; 2], bool)> {
    let LogicalPlan::SubqueryAlias(cte) = node else { return None };
    let (body, distinct) = match cte.input.as_ref() {
        LogicalPlan::Distinct(Distinct::All(body)) => (body, true),
        _ => (&cte.input, false),
    };
    let LogicalPlan::Union(union) = body.as_ref() else { return None };
    let terms: &[_; 2] = union.inputs.as_slice().try_into().ok()?;
    let reads_itself = open_work_tables(&terms[1]).iter().any(|name| name == cte.alias.table());
    if reads_itself { Some((cte, terms, distinct)) } else { None }
}

/// Refuses a scalar subquery that reads a work table.
///
/// DataFusion runs a scalar subquery once, before the first round has a work table to read.
pub fn check_scalar_subqueries(plan: &LogicalPlan) -> Result<()> {
    let mut names = Vec::new();
    each_node(plan, &mut |node| {
        if matches!(node, LogicalPlan::Subquery(_)) {
            names.extend(open_work_tables(node));
        }
    });
    let Some(name) = names.first() else { return Ok(()) };
    not_impl_err!("the recursive CTE {name} can read itself only in FROM, or once in an IN or a correlated EXISTS")
}

/// Keeps dynamic filters out of recursions. One would outlive the round that set it, and drop rows of the next.
#[recursive::recursive]
pub fn stay_outside(plan: Operator, rule: PhysicalRule) -> Result<Operator> {
    if plan.is::<RecursiveQueryExec>() {
        return Ok(plan);
    }
    if !plan.exists(|node| Ok(node.is::<RecursiveQueryExec>()))? {
        return rule.run(plan);
    }
    Ok(plan.map_children(|input| stay_outside(input, rule).map(Transformed::yes))?.data)
}
