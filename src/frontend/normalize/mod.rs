//! Gives every subquery one of two forms, EXISTS or scalar, as a closed call.
//!
//! | Written | Becomes |
//! |---|---|
//! | `x IN (S)`, `x op ANY (S)`, `(x, y) IN (S)` | EXISTS a match; where unknown matters, also EXISTS a NULL on either side |
//! | `x NOT IN (S)`, `x op ALL (S)` | the negation of that |
//! | semi and anti joins, INTERSECT, EXCEPT | a filter with `[NOT] EXISTS` |
//! | INTERSECT ALL, EXCEPT ALL | the same, after numbering each row's copies |
//! | LATERAL, and an outer join with a subquery in its ON | a join whose one condition is a call that gives rows |
//! | `min_plus(a, b)` and its kin | `min(a + b)` and its kin |

mod conditions;
mod full_join;
mod hoist;
mod joins;
mod order;
mod outer_columns;
mod scans;

use datafusion::logical_expr::{Expr, LogicalPlan, WriteOp};
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{Result, plan_err};
pub use joins::{exists, join_conditions, left_join};

use self::conditions::{Needs, is_special, lift};
use self::hoist::hoist_from_window;
use self::joins::{normalize_join, unmarked};
use self::order::{in_order, settle_order, without_order};
use self::outer_columns::{check_closed, reach_unselected};
use self::scans::name_scans_apart;
use crate::compat::scalars::{compare_times, is_cast_to_nanoseconds};
use crate::logical::as_call;
use crate::logical::{any_node, node_contains, rewrite_expressions, with_fresh_schema};

pub fn normalize(plan: LogicalPlan) -> Result<LogicalPlan> {
    let plan = normalize_query(name_scans_apart(plan)?)?;
    check_closed(&plan)?;
    in_order(plan)
}

/// A subquery in an expression.
fn normalize_scope(plan: LogicalPlan) -> Result<LogicalPlan> {
    without_order(normalize_query(plan)?)
}

/// One query or subquery; those inside it are normalized as they are met.
fn normalize_query(plan: LogicalPlan) -> Result<LogicalPlan> {
    // The optimizer also makes null-safe semi joins, which are not INTERSECT ALL.
    let optimized = any_node(&plan, &|node| matches!(node, LogicalPlan::TableScan(scan) if scan.projection.is_some()));
    let mut stale = false;
    let normalized = plan.transform_up(|mut node| {
        // A scalar subquery can be NULL, whatever the binder took it for, and so can what is made of it.
        if stale {
            node = with_fresh_schema(node)?;
        }
        if node_contains(&node, &is_cast_to_nanoseconds) {
            node = rewrite_expressions(node, &mut compare_times)?.data;
        }
        let has_scalar = node_contains(&node, &|part| matches!(part, Expr::ScalarSubquery(_)));
        stale |= has_scalar;
        let is_filter = matches!(node, LogicalPlan::Filter(_) | LogicalPlan::Join(_));
        let needs = if is_filter { Needs::True } else { Needs::Value };
        let node = if node_contains(&node, &is_special) {
            rewrite_expressions(node, &mut |expr, scope| lift(expr, needs, scope))?
        } else {
            Transformed::no(node)
        };
        let node = if has_scalar { node.map_data(with_fresh_schema)? } else { node };
        node.map_data(settle_order)?.transform_data(|node| match node {
            LogicalPlan::Window(window) => hoist_from_window(window).map(Transformed::yes),
            LogicalPlan::Sort(sort) => reach_unselected(sort).map(Transformed::yes),
            LogicalPlan::Join(join) => normalize_join(join, optimized),
            // DataFusion would lose the condition, and change every row.
            LogicalPlan::Dml(change)
                if matches!(change.op, WriteOp::Delete | WriteOp::Update) && reads_other_tables(&change.input) =>
            {
                plan_err!("UPDATE and DELETE cannot have a subquery or a join; use CREATE OR REPLACE TABLE … AS SELECT")
            }
            other => Ok(Transformed::no(other)),
        })
    });
    unmarked(normalized?.data)
}

fn reads_other_tables(plan: &LogicalPlan) -> bool {
    any_node(plan, &|node| matches!(node, LogicalPlan::Join(_)) || node_contains(node, &|part| as_call(part).is_some()))
}
