//! Takes back the group keys that DataFusion's binder adds.
//!
//! So that a query may select the columns that depend on a grouped key, the binder groups by all of them too.
//! Where the key is not in fact unique, that splits its groups. An added key stays only if the query reads it.
//! It is known by having no place in the text of the statement.

use std::collections::HashSet;

use datafusion::logical_expr::{Aggregate, Distinct, Expr, GroupingSet, LogicalPlan};
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion_common::{Column, DFSchema, Result, get_target_functional_dependencies};
use itertools::Itertools;

use super::wrap::{Rewritten, anywhere, each_node};
use crate::logical::with_fresh_schema;

pub fn drop_unread(plan: LogicalPlan) -> Result<LogicalPlan> {
    let may_have_some = |node: &LogicalPlan| matches!(node, LogicalPlan::Aggregate(node) if !node.input.schema().functional_dependencies().is_empty());
    if anywhere(&plan, &may_have_some) { Ok(prune(plan, None)?.data) } else { Ok(plan) }
}

/// `read` has the columns of `plan` that are read above it, unless all may be.
#[recursive::recursive]
fn prune(plan: LogicalPlan, read: Option<&HashSet<Column>>) -> Rewritten {
    let read_below = match &plan {
        LogicalPlan::Projection(_) | LogicalPlan::Distinct(Distinct::On(_)) => Some(columns_read(&plan)?),
        LogicalPlan::Filter(_) | LogicalPlan::Window(_) | LogicalPlan::Sort(_) => {
            read.map(|read| columns_read(&plan).map(|own| &own | read)).transpose()?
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

/// The added keys come last, and depend on those before them.
fn prune_keys(keys: &mut Vec<Expr>, schema: &DFSchema, read: &HashSet<Column>) {
    let names: Vec<String> = keys.iter().map(|key| key.schema_name().to_string()).collect();
    for (place, key) in keys.clone().iter().enumerate().rev() {
        let Some(column) = key.try_as_col().filter(|column| !is_written(column)) else { break };
        let dependent = get_target_functional_dependencies(schema, &names[..place]).unwrap_or_default();
        if !schema.maybe_index_of_column(column).is_some_and(|index| dependent.contains(&index)) {
            break;
        }
        if !read.iter().any(|other| refers_to(other, column)) {
            keys.remove(place);
        }
    }
}

fn is_written(key: &Column) -> bool {
    key.spans().first().is_some()
}

fn refers_to(read: &Column, key: &Column) -> bool {
    read == key || (read.relation.is_none() && read.name == key.name)
}
