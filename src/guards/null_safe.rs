//! Keeps DataFusion's optimizer from confusing `=` with IS NOT DISTINCT FROM.
//!
//! One join treats NULL alike in all its keys. Yet `extract_equijoin_predicate` adds `=` keys to a
//! join that matches NULL with NULL, and `eliminate_cross_join` rebuilds a tree of inner joins with
//! the treatment of the topmost. Each is kept away from such joins.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{NullEquality, Result};
use datafusion::logical_expr::{JoinType, LogicalPlan};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use crate::frontend::with_fresh_schema;

type Rule = Arc<dyn OptimizerRule + Send + Sync>;

/// `rule`, with a guard if it is one of the two.
pub fn guard_null_safe_joins(rule: &Rule) -> Rule {
    match rule.name() {
        "extract_equijoin_predicate" | "eliminate_cross_join" => Arc::new(Guarded(Arc::clone(rule))),
        _ => Arc::clone(rule),
    }
}

#[derive(Debug)]
struct Guarded(Rule);

/// The type of `node`, if it is a join that matches NULL with NULL.
fn null_safe_join(node: &LogicalPlan) -> Option<JoinType> {
    let LogicalPlan::Join(join) = node else { return None };
    (join.null_equality == NullEquality::NullEqualsNull).then_some(join.join_type)
}

impl OptimizerRule for Guarded {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    #[recursive::recursive]
    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        // A rule with an order is given one node at a time; the other walks the plan itself.
        if self.apply_order().is_some() {
            return if null_safe_join(&plan).is_some() {
                Ok(Transformed::no(plan))
            } else {
                self.0.rewrite(plan, config)
            };
        }
        let search = plan.apply_with_subqueries(|node| {
            let found = null_safe_join(node) == Some(JoinType::Inner);
            Ok(if found { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
        });
        if search? != TreeNodeRecursion::Stop {
            return self.0.rewrite(plan, config);
        }
        let below = plan.map_children(|input| self.rewrite(input, config))?;
        if below.transformed { below.map_data(with_fresh_schema) } else { Ok(below) }
    }
}
