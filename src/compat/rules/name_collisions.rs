//! Keeps DataFusion from moving a filter onto another column of the same name.
//!
//! Its physical `FilterPushdown` rules, which also plant the dynamic filters of joins and sorts, find
//! a column in an operator's input by its bare name. They are run only below any operator where that can go wrong.
//!
//! Upstream: <https://github.com/apache/datafusion/issues/25244>, <https://github.com/apache/datafusion/issues/25296>

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::PhysicalExpr;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion_common::{JoinType, Result};

use super::restrict::PhysicalRule;
use super::walk::Operator;

pub fn stay_below(plan: Operator, rule: PhysicalRule) -> Result<Operator> {
    rule.run_below(plan, |node| node.children().into_iter().any(repeats_a_name) || crosses_names(node))
}

fn repeats_a_name(plan: &Operator) -> bool {
    let (schema, mut names) = (plan.schema(), HashSet::new());
    !schema.fields().iter().all(|field| names.insert(field.name()))
}

/// Whether `plan` is a semi join on `a.x = b.y`, where `b` also has a column `x`. A filter on `a.x` would go to `b.x`.
fn crosses_names(plan: &Operator) -> bool {
    let Some(join) = plan.downcast_ref::<HashJoinExec>() else { return false };
    let name = |key: &Arc<dyn PhysicalExpr>| key.downcast_ref::<Column>().map(|column| column.name().to_string());
    join.on().iter().any(|(left, right)| {
        let (kept, partner, other_side) = match join.join_type() {
            JoinType::LeftSemi => (name(left), name(right), join.right()),
            JoinType::RightSemi => (name(right), name(left), join.left()),
            _ => return false,
        };
        kept != partner && kept.is_some_and(|kept| other_side.schema().column_with_name(&kept).is_some())
    })
}
