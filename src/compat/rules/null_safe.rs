//! Keeps DataFusion's optimizer from confusing `=` with IS NOT DISTINCT FROM.
//!
//! One join treats NULL alike in all its keys. Yet `extract_equijoin_predicate` adds `=` keys to a
//! join that matches NULL with NULL, and `eliminate_cross_join` rebuilds a tree of inner joins with
//! the treatment of the topmost. Each is kept away from such joins.

use datafusion::logical_expr::{JoinType, LogicalPlan};
use datafusion_common::NullEquality;
use datafusion_common::tree_node::{Transformed, TreeNode};

use super::wrap::{LogicalRule, Rewritten, anywhere};
use crate::logical::with_fresh_schema;

pub fn skip_join(node: LogicalPlan, rule: LogicalRule) -> Rewritten {
    if null_safe_join(&node).is_some() { Ok(Transformed::no(node)) } else { rule(node) }
}

#[recursive::recursive]
pub fn stay_below(plan: LogicalPlan, rule: LogicalRule) -> Rewritten {
    if !anywhere(&plan, &|node| null_safe_join(node) == Some(JoinType::Inner)) {
        return rule(plan);
    }
    let below = plan.map_children(|input| stay_below(input, rule))?;
    if below.transformed { below.map_data(with_fresh_schema) } else { Ok(below) }
}

/// The type of `node`, if it is a join that matches NULL with NULL.
fn null_safe_join(node: &LogicalPlan) -> Option<JoinType> {
    let LogicalPlan::Join(join) = node else { return None };
    (join.null_equality == NullEquality::NullEqualsNull).then_some(join.join_type)
}
