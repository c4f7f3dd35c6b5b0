//! Rewrites the many ways of writing a subquery into a few, so that the planner has fewer cases to handle.
//!
//! Afterwards every subquery is a [call](crate::logical::Call) of one of three kinds: EXISTS, a scalar subquery, or the
//! rows of a lateral join.
//!
//! | Written | Becomes |
//! |---|---|
//! | `x IN (S)`, `x op ANY (S)`, `(x, y) IN (S)` | EXISTS for a match, and where unknown matters, EXISTS for a NULL on either side |
//! | `x NOT IN (S)`, `x op ALL (S)` | the negation of that |
//! | semi and anti joins, INTERSECT, EXCEPT | a filter with `[NOT] EXISTS` |
//! | INTERSECT ALL, EXCEPT ALL | the same, after the copies of each row are numbered |
//! | LATERAL, and an outer join with a subquery in its ON | a join whose only condition is a call that gives rows |
//! | `a = b OR (a IS NULL AND b IS NULL)`, as a condition | `a IS NOT DISTINCT FROM b` |
//! | a semiring aggregate, such as `min_plus(a, b)` | the plain aggregate, such as `min(a + b)` |
//! | ORDER BY in a derived table | a sort at the place that depends on the order, or no sort if nothing does |
//!
//! | Module | Job |
//! |---|---|
//! | `conditions`, `quantified` | rewrite the subqueries in an expression, among them IN, ANY and ALL |
//! | `joins`, `full_join` | rewrite semi, anti and lateral joins, set operations, and a subquery in ON |
//! | `hoist` | computes a subquery below a node that cannot hold it |
//! | `outer_columns` | handles the outer columns that are not in the input of the node above a subquery |
//! | `order` | keeps the order of a derived table wherever it can be seen |
//! | `scans` | gives different tables different names |

mod conditions;
mod full_join;
mod hoist;
mod joins;
mod order;
mod outer_columns;
mod quantified;
mod scans;

use datafusion::logical_expr::{Expr, LogicalPlan, WriteOp};
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{Result, plan_err};
pub use joins::{exists, join_conditions, left_join};
pub(super) use order::{is_sorted, with_sort_keys};

use self::conditions::{may_need_normalizing, normalize_expr};
use self::hoist::hoist_from_window;
use self::joins::{normalize_join, without_lateral_marks};
use self::order::{in_order, settle_order, without_order};
use self::outer_columns::{check_no_outer_columns, expose_unselected_columns};
use self::quantified::Needs;
use self::scans::disambiguate_scans;
use crate::logical::{any_node, node_contains, node_has_call, rewrite_expressions, with_fresh_schema};

/// Normalizes a whole statement, whose names are bound and whose types are coerced.
pub fn normalize(plan: LogicalPlan) -> Result<LogicalPlan> {
    let plan = normalize_query(disambiguate_scans(plan)?)?;
    check_no_outer_columns(&plan)?;
    in_order(plan)
}

/// Normalizes a subquery inside an expression, where nothing can see the order of its rows.
fn normalize_subquery(plan: LogicalPlan) -> Result<LogicalPlan> {
    without_order(normalize_query(plan)?)
}

/// Normalizes one query from its leaves up. Its subqueries are normalized as their expressions are reached.
fn normalize_query(plan: LogicalPlan) -> Result<LogicalPlan> {
    // In an optimized plan, a null-safe semi join may come from the optimizer, and so does not mean INTERSECT ALL.
    let optimized = any_node(&plan, &|node| matches!(node, LogicalPlan::TableScan(scan) if scan.projection.is_some()));
    let mut schemas_are_stale = false;
    let normalized = plan.transform_up(|mut node| {
        // A scalar subquery can be NULL, whatever the binder assumed, so the schemas above one must be computed again.
        if schemas_are_stale {
            node = with_fresh_schema(node)?;
        }

        let has_scalar = node_contains(&node, &|part| matches!(part, Expr::ScalarSubquery(_)));
        schemas_are_stale |= has_scalar;
        let is_filter = matches!(node, LogicalPlan::Filter(_) | LogicalPlan::Join(_));
        let needs = if is_filter { Needs::True } else { Needs::Value };
        let node = if node_contains(&node, &may_need_normalizing) {
            rewrite_expressions(node, &mut |expr, scope| normalize_expr(expr, needs, scope))?
        } else {
            Transformed::no(node)
        };
        let node = if has_scalar { node.map_data(with_fresh_schema)? } else { node };

        node.map_data(settle_order)?.transform_data(|node| match node {
            LogicalPlan::Window(window) => hoist_from_window(window).map(Transformed::yes),
            LogicalPlan::Sort(sort) => expose_unselected_columns(sort).map(Transformed::yes),
            LogicalPlan::Join(join) => normalize_join(join, optimized),
            // DataFusion would drop the condition, and so change every row.
            LogicalPlan::Dml(change)
                if matches!(change.op, WriteOp::Delete | WriteOp::Update) && reads_other_tables(&change.input) =>
            {
                plan_err!("UPDATE and DELETE cannot have a subquery or a join; use CREATE OR REPLACE TABLE … AS SELECT")
            }
            other => Ok(Transformed::no(other)),
        })
    });
    without_lateral_marks(normalized?.data)
}

fn reads_other_tables(plan: &LogicalPlan) -> bool {
    any_node(plan, &|node| matches!(node, LogicalPlan::Join(_)) || node_has_call(node))
}
