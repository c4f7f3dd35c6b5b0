//! Keeps DataFusion from moving a filter onto another column of the same name.
//!
//! Its physical `FilterPushdown` rules, which also plant the dynamic filters of joins and sorts, find
//! a column in an operator's input by its bare name. They are run only below any operator where that can go wrong.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinType, Result};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::{ExecutionPlan, PhysicalExpr};

type Rule = Arc<dyn PhysicalOptimizerRule + Send + Sync>;
type Plan = Arc<dyn ExecutionPlan>;

/// `rule`, with a guard if it pushes filters down.
pub fn guard_filter_pushdown(rule: &Rule) -> Rule {
    if rule.name().starts_with("FilterPushdown") { Arc::new(Guarded(Arc::clone(rule))) } else { Arc::clone(rule) }
}

#[derive(Debug)]
struct Guarded(Rule);

impl PhysicalOptimizerRule for Guarded {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn schema_check(&self) -> bool {
        self.0.schema_check()
    }

    #[recursive::recursive]
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        if !plan.exists(|node| Ok(node.children().into_iter().any(repeats_a_name) || crosses_names(node)))? {
            return self.0.optimize(plan, config);
        }
        Ok(plan.map_children(|input| self.optimize(input, config).map(Transformed::yes))?.data)
    }
}

fn repeats_a_name(plan: &Plan) -> bool {
    let (schema, mut names) = (plan.schema(), HashSet::new());
    !schema.fields().iter().all(|field| names.insert(field.name()))
}

/// A filter on a semi join's key is also given to the other side, whose column of that name may not be its partner.
fn crosses_names(plan: &Plan) -> bool {
    let Some(join) = plan.downcast_ref::<HashJoinExec>() else { return false };
    let name = |key: &Arc<dyn PhysicalExpr>| key.downcast_ref::<Column>().map(|column| column.name().to_string());
    join.on().iter().any(|(left, right)| {
        let (own, partner, other_side) = match join.join_type() {
            JoinType::LeftSemi => (name(left), name(right), join.right()),
            JoinType::RightSemi => (name(right), name(left), join.left()),
            _ => return false,
        };
        own != partner && own.is_some_and(|own| other_side.schema().column_with_name(&own).is_some())
    })
}
