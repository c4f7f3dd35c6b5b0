//! Materializes a CTE that has a volatile call, so that all its readers see the same rows.
//!
//! DataFusion copies a CTE's plan to each reader, where it looks like any derived table. So each copy is marked
//! as it is bound. The copies of one CTE share one schema in memory, whose address identifies the CTE. When the
//! statement runs, the first copy that is read keeps its rows for the others; see `physical::operators`.

use std::sync::Arc;

use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion_common::{DFSchemaRef, Result};
use itertools::Itertools;
use sqlparser::ast::{Ident, TableFactor};

use super::recursion::open_work_tables;
use super::volatile::has_volatile_call;
use super::walk::{each_node, rewrite_up};
use crate::logical::{MaterializedCteNode, any_node_with_subqueries};

/// Puts a [`MaterializedCteNode`] on each reference to a volatile CTE, while the statement is bound.
#[derive(Debug)]
pub struct MarkReaders;

impl RelationPlanner for MarkReaders {
    fn plan_relation(
        &self,
        mut table: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        // We ask the binder to plan the table, and it then calls us again. A marker in the list of partitions, which
        // the binder ignores, tells that second call to step aside.
        let marker = Ident::new("asked by nonesuch");
        let (name, alias) = match &mut table {
            TableFactor::Table { name, alias, args: None, partitions, .. } if !partitions.contains(&marker) => {
                partitions.push(marker);
                (context.object_name_to_table_reference(name.clone())?, alias.take())
            }
            _ => return Ok(RelationPlanning::Original(Box::new(table))),
        };

        let mut plan = context.plan(table)?;
        if let LogicalPlan::SubqueryAlias(named) = &mut plan
            && any_node_with_subqueries(&named.input, &has_volatile_call)
        {
            let (origin, input) = (Arc::clone(&named.schema), named.input.as_ref().clone());
            let is_view = context.context_provider().get_table_source(name).is_ok_and(|source| {
                source.get_logical_plan().is_some_and(|view| Arc::ptr_eq(view.schema(), input.schema()))
            });
            if is_view {
                named.input = Arc::new(in_view(input, &origin)?);
            } else if is_closed(&input) {
                named.input = Arc::new(MaterializedCteNode { number: 0, origin: vec![origin], input }.into_plan());
            }
        }
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, alias))))
    }
}

/// Sets the CTEs in one `usage` of a view apart from those in other uses, since each use is evaluated anew.
fn in_view(view: LogicalPlan, usage: &DFSchemaRef) -> Result<LogicalPlan> {
    let marked = rewrite_up(view, &mut |node| {
        let Some(mut reader) = MaterializedCteNode::of(&node).cloned() else { return Ok(Transformed::no(node)) };
        reader.origin.push(Arc::clone(usage));
        Ok(Transformed::yes(reader.into_plan()))
    });
    Ok(marked?.data)
}

/// Whether `plan` reads nothing that changes in the course of the statement: no outer row and no work table.
fn is_closed(plan: &LogicalPlan) -> bool {
    let is_open = |part: &Expr| {
        let Expr::OuterReferenceColumn(_, column) = part else { return Ok(false) };
        Ok(!any_node_with_subqueries(plan, &|node| node.schema().has_column(column)))
    };
    open_work_tables(plan).is_empty()
        && !any_node_with_subqueries(plan, &|node| {
            node.expressions().iter().any(|expr| expr.exists(is_open).unwrap_or(true))
        })
}

/// Numbers the CTEs. One that is read just once loses its mark, so that its rows need not be kept.
pub fn number(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut readers = Vec::new();
    each_node(&plan, &mut |node| readers.extend(MaterializedCteNode::of(node).map(MaterializedCteNode::addresses)));
    if readers.is_empty() {
        return Ok(plan);
    }

    // A single reader in a subquery or a recursion does not count, because it may run many times.
    let mut read_once = Vec::new();
    plan.apply(|node| {
        let reader = MaterializedCteNode::of(node).map(MaterializedCteNode::addresses);
        read_once.extend(reader.filter(|reader| readers.iter().filter(|&other| other == reader).count() == 1));
        let repeats = matches!(node, LogicalPlan::Subquery(_) | LogicalPlan::RecursiveQuery(_));
        Ok(if repeats { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue })
    })?;

    let ctes: Vec<_> = readers.into_iter().unique().collect();
    let numbered = rewrite_up(plan, &mut |node| {
        let Some(reader) = MaterializedCteNode::of(&node).cloned() else { return Ok(Transformed::no(node)) };
        let cte = reader.addresses();
        let number = 1 + ctes.iter().take_while(|&other| *other != cte).count();
        Ok(Transformed::yes(if read_once.contains(&cte) {
            reader.input
        } else {
            MaterializedCteNode { number, ..reader }.into_plan()
        }))
    });
    Ok(numbered?.data)
}
