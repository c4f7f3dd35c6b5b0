//! Keeps an expression that may fail behind the condition that guards it.
//!
//! DataFusion evaluates both sides of AND on all rows, and the argument of an aggregate on the rows that its FILTER
//! rejects. Its rules also merge the filters of nested queries, and reorder their conditions. So
//! `WHERE d <> 0 AND 10 / d > 2` divides by zero. Only CASE is lazy, so the guard is repeated in one:
//!
//! ```text
//! d <> 0 AND 10 / d > 2    =>    d <> 0 AND CASE WHEN d <> 0 THEN 10 / d > 2 END
//! ```
//!
//! As in PostgreSQL, a join is no guard: a condition on one table may be evaluated on rows that have no partner.

use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{BinaryExpr, Case, Expr, ExprSchemable, LogicalPlan, Operator as Op};
use datafusion::optimizer::OptimizerConfig;
use datafusion::physical_expr::expressions::CaseExpr;
use datafusion::physical_plan::joins::NestedLoopJoinExec;
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion_common::{DFSchema, Result};

use super::restrict::PhysicalRule;
use super::walk::{Operator, Rewritten, reads_data};
use crate::logical::{contains, node_contains, rewrite_expressions};

/// The functions that are undefined for some ordinary arguments, so that queries guard them.
const PARTIAL_FUNCTIONS: [&str; 12] = [
    "sqrt",
    "ln",
    "log",
    "log2",
    "log10",
    "power",
    "to_date",
    "to_timestamp",
    "make_date",
    "make_time",
    "date_by_template",
    "timestamp_by_template",
];

/// Whether `expr` might fail on some row. This errs on the side of yes.
pub fn may_fail(expr: &Expr) -> bool {
    contains(expr, &|part| match part {
        Expr::BinaryExpr(binary) => {
            use Op::{RegexIMatch, RegexMatch, RegexNotIMatch, RegexNotMatch};
            binary.op.is_numerical_operators()
                || matches!(binary.op, RegexMatch | RegexIMatch | RegexNotMatch | RegexNotIMatch)
        }
        Expr::Cast(_) | Expr::Negative(_) | Expr::ScalarFunction(_) | Expr::HigherOrderFunction(_) => true,
        _ => false,
    })
}

/// Whether `expr` divides by data, parses text or calls a partial function, outside any CASE.
///
/// A guard costs time, so an operation that fails only by overflow does not get one.
fn needs_guard(expr: &Expr, schema: &DFSchema) -> bool {
    let is_text_from_data =
        |value: &Expr| value.get_type(schema).is_ok_and(|from| from.is_string()) && reads_data(value);
    let mut found = false;
    // The walk fails only if the closure does.
    _ = expr.apply(|part| {
        found |= match part {
            Expr::Case(_) => return Ok(TreeNodeRecursion::Jump),
            Expr::BinaryExpr(BinaryExpr { op: Op::Divide | Op::Modulo, right, .. }) => reads_data(right),
            Expr::Cast(cast) => !cast.field.data_type().is_string() && is_text_from_data(&cast.expr),
            // `compat::scalars` makes this call of some casts.
            Expr::ScalarFunction(call) if call.name() == "convert" => call.args.first().is_some_and(is_text_from_data),
            Expr::ScalarFunction(call) => PARTIAL_FUNCTIONS.contains(&call.name()) && reads_data(part),
            _ => false,
        };
        Ok(TreeNodeRecursion::Continue)
    });
    found
}

fn only_if(condition: Expr, value: Expr) -> Expr {
    Expr::Case(Case::new(None, vec![(Box::new(condition), Box::new(value))], None))
}

/// Guards the fallible conditions of a filter or a join by its other conditions.
pub fn guard_conditions(node: LogicalPlan, _: &dyn OptimizerConfig) -> Rewritten {
    let has_conjunction = |part: &Expr| matches!(part, Expr::BinaryExpr(BinaryExpr { op: Op::And, .. }));
    if !matches!(node, LogicalPlan::Filter(_) | LogicalPlan::Join(_)) || !node_contains(&node, &has_conjunction) {
        return Ok(Transformed::no(node));
    }
    let is_filter = matches!(node, LogicalPlan::Filter(_));
    let join_filter = if let LogicalPlan::Join(join) = &node { join.filter.clone() } else { None };
    rewrite_expressions(node, &mut |predicate, schema| {
        // In a join's key, false and unknown differ. And a volatile condition must not be evaluated twice.
        if !(is_filter || join_filter.as_ref() == Some(&predicate)) || predicate.is_volatile() {
            return Ok(Transformed::no(predicate));
        }
        let (fallible, safe): (Vec<_>, Vec<_>) =
            split_conjunction(&predicate).into_iter().partition(|condition| needs_guard(condition, schema));
        if fallible.is_empty() {
            return Ok(Transformed::no(predicate));
        }
        Ok(match (conjunction(safe.into_iter().cloned()), conjunction(fallible.into_iter().cloned())) {
            (Some(safe), Some(fallible)) => Transformed::yes(safe.clone().and(only_if(safe, fallible))),
            _ => Transformed::no(predicate),
        })
    })
}

/// Guards the fallible arguments of an aggregate by its FILTER. Returns whether there were any.
pub fn guard_arguments(arguments: &mut [Expr], filter: Option<&Expr>, schema: &DFSchema) -> bool {
    let Some(filter) = filter else { return false };
    let mut has_changed = false;
    for argument in arguments {
        if needs_guard(argument, schema) && !filter.is_volatile() {
            *argument = only_if(filter.clone(), std::mem::take(argument));
            has_changed = true;
        }
    }
    has_changed
}

/// Keeps `ProjectionPushdown` from computing the branches of a CASE in a nested loop's condition for all rows.
pub fn stay_below_guarded_joins(plan: Operator, rule: PhysicalRule) -> Result<Operator> {
    rule.run_below(plan, |node| {
        let condition = node.downcast_ref::<NestedLoopJoinExec>().and_then(NestedLoopJoinExec::filter);
        condition.is_some_and(|filter| filter.expression().exists(|part| Ok(part.is::<CaseExpr>())).unwrap_or(true))
    })
}
