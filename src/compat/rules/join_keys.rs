//! Keeps DataFusion's optimizer from changing or losing the keys of a join.
//!
//! One join treats NULL alike in all its keys. Yet `extract_equijoin_predicate` adds `=` keys to a *null-safe* join,
//! which matches NULL with NULL, and `eliminate_cross_join` rebuilds a tree of inner joins with the treatment of the
//! topmost. Each is kept away from null-safe joins.
//!
//! `eliminate_cross_join` also drops a key that fits none of its new joins. It joins `a` to `c` first in
//! `a CROSS JOIN b JOIN c ON a.k = c.k AND a.x + b.x = c.x`, and then the second key has no place.

use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, Join, JoinType, LogicalPlan};
use datafusion_common::NullEquality;
use datafusion_common::tree_node::{Transformed, TreeNode};

use super::restrict::LogicalRule;
use super::walk::{Rewritten, rewrite_up};
use crate::logical::{any_node_with_subqueries, with_fresh_schema};

pub fn skip_null_safe_join(node: LogicalPlan, rule: LogicalRule) -> Rewritten {
    match &node {
        LogicalPlan::Join(join) if is_null_safe(join) => Ok(Transformed::no(node)),
        _ => rule.run(node),
    }
}

/// Runs `rule` on the largest subtrees of `plan` that have no null-safe inner join.
#[recursive::recursive]
pub fn stay_below_null_safe_joins(plan: LogicalPlan, rule: LogicalRule) -> Rewritten {
    if !any_node_with_subqueries(&plan, &|node| as_inner_join(node).is_some_and(is_null_safe)) {
        return rule.run(plan);
    }
    let below = plan.map_children(|input| stay_below_null_safe_joins(input, rule))?;
    if below.transformed { below.map_data(with_fresh_schema) } else { Ok(below) }
}

/// Repeats each key that may span several tables in the filter of its join, which `rule` never loses.
pub fn repeat_wide_keys(plan: LogicalPlan, rule: LogicalRule) -> Rewritten {
    if !any_node_with_subqueries(&plan, &|node| !wide_keys(node).is_empty()) {
        return rule.run(plan);
    }
    let repeated = rewrite_up(plan, &mut |mut node| {
        let keys = wide_keys(&node);
        let has_changed = !keys.is_empty();
        if has_changed && let LogicalPlan::Join(join) = &mut node {
            join.filter = conjunction(join.filter.take().into_iter().chain(keys));
        }
        Ok(Transformed::new_transformed(node, has_changed))
    })?;
    repeated.transform_data(|plan| rule.run(plan))
}

/// The keys of an inner join, as equalities, of which one side reads several columns of another inner join.
fn wide_keys(node: &LogicalPlan) -> Vec<Expr> {
    let Some(join) = as_inner_join(node) else { return Vec::new() };
    if is_null_safe(join) {
        return Vec::new();
    }
    let is_wide = |key: &Expr, input: &LogicalPlan| as_inner_join(input).is_some() && key.column_refs().len() > 1;
    let wide = join.on.iter().filter(|(left, right)| is_wide(left, &join.left) || is_wide(right, &join.right));
    wide.map(|(left, right)| left.clone().eq(right.clone())).collect()
}

fn as_inner_join(node: &LogicalPlan) -> Option<&Join> {
    match node {
        LogicalPlan::Join(join) if join.join_type == JoinType::Inner => Some(join),
        _ => None,
    }
}

fn is_null_safe(join: &Join) -> bool {
    join.null_equality == NullEquality::NullEqualsNull
}
