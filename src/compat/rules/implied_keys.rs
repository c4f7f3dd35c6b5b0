//! Removes the group keys that DataFusion's binder adds.
//!
//! If `id` is declared a PRIMARY KEY, the binder turns `GROUP BY id` into `GROUP BY id, name, …`, so that the query may
//! select `name`. Nothing enforces the constraint, so that can split a group. An added key stays only if the query
//! reads it. An added key is recognized because it has no span in the text of the statement.
//!
//! Upstream: <https://github.com/apache/datafusion/issues/23820>

use std::collections::HashSet;

use datafusion::logical_expr::{Aggregate, Distinct, Expr, GroupingSet, LogicalPlan};
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion_common::{Column, DFSchema, Result, get_target_functional_dependencies};
use itertools::Itertools;

use super::walk::{Rewritten, each_node};
use crate::logical::{any_node_with_subqueries, with_fresh_schema};

pub fn drop_unread(plan: LogicalPlan) -> Result<LogicalPlan> {
    let may_have_added_keys = |node: &LogicalPlan| match node {
        LogicalPlan::Aggregate(aggregate) => !aggregate.input.schema().functional_dependencies().is_empty(),
        _ => false,
    };
    if any_node_with_subqueries(&plan, &may_have_added_keys) { Ok(prune(plan, None)?.data) } else { Ok(plan) }
}

/// Removes the unread added keys in `plan`. `read` has the columns that are read above it, or is None if any may be.
#[recursive::recursive]
fn prune(plan: LogicalPlan, read: Option<&HashSet<Column>>) -> Rewritten {
    let read_below = match &plan {
        LogicalPlan::Projection(_) | LogicalPlan::Distinct(Distinct::On(_)) => Some(columns_read(&plan)?),
        // These pass their input's columns on.
        LogicalPlan::Filter(_) | LogicalPlan::Window(_) | LogicalPlan::Sort(_) if let Some(read) = read => {
            Some(&columns_read(&plan)? | read)
        }
        _ => None,
    };

    let plan = match (plan, read) {
        (LogicalPlan::Aggregate(aggregate), Some(read)) => prune_aggregate(aggregate, read)?,
        (other, _) => Transformed::no(other),
    };
    let plan = plan
        .transform_data(|plan| plan.map_subqueries(|subquery| prune(subquery, None)))?
        .transform_data(|plan| plan.map_children(|input| prune(input, read_below.as_ref())))?;
    if plan.transformed { plan.map_data(with_fresh_schema) } else { Ok(plan) }
}

/// The columns that one node reads, itself or in its subqueries.
fn columns_read(node: &LogicalPlan) -> Result<HashSet<Column>> {
    let mut exprs = node.expressions();
    node.apply_subqueries(|subquery| {
        each_node(subquery, &mut |inner| exprs.extend(inner.expressions()));
        Ok(TreeNodeRecursion::Continue)
    })?;

    let mut read = HashSet::new();
    for expr in &exprs {
        expr.apply(|part| {
            if let Expr::Column(column) | Expr::OuterReferenceColumn(_, column) = part {
                read.insert(column.clone());
            }
            Ok(TreeNodeRecursion::Continue)
        })?;
    }
    Ok(read)
}

fn prune_aggregate(aggregate: Aggregate, read: &HashSet<Column>) -> Rewritten {
    let (schema, mut keys) = (aggregate.input.schema(), aggregate.group_expr.clone());
    match &mut keys[..] {
        [Expr::GroupingSet(GroupingSet::GroupingSets(sets))] => {
            // A key that is written in one set is NULL in the others, whatever it depends on.
            let written =
                sets.iter().flatten().filter_map(Expr::try_as_col).filter(|key| is_written(key)).collect_vec();
            let read = read.iter().filter(|other| !written.iter().any(|key| refers_to(other, key))).cloned().collect();
            sets.iter_mut().for_each(|set| prune_keys(set, schema, &read));
        }
        _ => prune_keys(&mut keys, schema, read),
    }
    if keys == aggregate.group_expr {
        return Ok(Transformed::no(LogicalPlan::Aggregate(aggregate)));
    }
    Aggregate::try_new(aggregate.input, keys, aggregate.aggr_expr).map(LogicalPlan::Aggregate).map(Transformed::yes)
}

/// Removes the added keys that are not in `read`. They come last, and depend on the keys before them.
fn prune_keys(keys: &mut Vec<Expr>, schema: &DFSchema, read: &HashSet<Column>) {
    let names: Vec<String> = keys.iter().map(|key| key.schema_name().to_string()).collect();
    for (position, key) in keys.clone().iter().enumerate().rev() {
        let Some(column) = key.try_as_col().filter(|column| !is_written(column)) else { break };
        let dependent = get_target_functional_dependencies(schema, &names[..position]).unwrap_or_default();
        if !schema.maybe_index_of_column(column).is_some_and(|index| dependent.contains(&index)) {
            break;
        }
        if !read.iter().any(|other| refers_to(other, column)) {
            keys.remove(position);
        }
    }
}

fn is_written(key: &Column) -> bool {
    key.spans().first().is_some()
}

fn refers_to(read: &Column, key: &Column) -> bool {
    read == key || (read.relation.is_none() && read.name == key.name)
}
