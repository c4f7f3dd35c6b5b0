//! Keeps `push_down_filter` from changing what a filter means.
//!
//! The rule moves whatever reads no forbidden column, and so any condition that reads no column at all. Below an
//! aggregate without groups, that leaves a row of totals. In an extension node it filters every input, negated ones
//! too. And a volatile condition that moves is evaluated for other rows.
//!
//! The rule also keeps only the strictest of the comparisons of a column with literals. It judges that correctly only
//! if each literal is on the right, and is neither NULL, −0.0 nor a nested value.
//!
//! Upstream: <https://github.com/apache/datafusion/pull/24763>, <https://github.com/apache/datafusion/pull/25207>

use std::sync::Arc;

use datafusion::logical_expr::utils::{split_conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, Filter, LogicalPlan, Operator, lit};
use datafusion_common::ScalarValue;
use datafusion_common::tree_node::Transformed;
use itertools::Itertools;

use super::restrict::LogicalRule;
use super::simplify::normalize_comparison;
use super::volatile::has_volatile_call;
use super::walk::{Rewritten, filtered, wrap};
use crate::compat::functions::opaque;

#[recursive::recursive]
pub fn restrict_pushdown(node: LogicalPlan, rule: LogicalRule) -> Rewritten {
    let LogicalPlan::Filter(mut filter) = node else { return rule.run(node) };

    // The rule would merge two filters itself, and then push them on without coming back here.
    if let LogicalPlan::Filter(lower) = filter.input.as_ref() {
        return Ok(Transformed::yes(restrict_pushdown(merge(lower, &filter.predicate)?, rule)?.data));
    }

    // Moving through a projection can put a literal in place of a column, so the simplifier's work is not enough.
    normalize_conjuncts(&mut filter.predicate);

    let must_stay = |condition: &Expr| match filter.input.as_ref() {
        _ if condition.is_volatile() => true,
        LogicalPlan::Aggregate(_) | LogicalPlan::Extension(_) => !condition.any_column_refs(),
        join @ LogicalPlan::Join(_) => has_volatile_call(join),
        _ => false,
    };
    if !split_conjunction(&filter.predicate).into_iter().any(must_stay) {
        return rule.run(LogicalPlan::Filter(filter));
    }
    let (staying, moving): (Vec<_>, Vec<_>) =
        split_conjunction_owned(filter.predicate.clone()).into_iter().partition(must_stay);
    if moving.is_empty() {
        return Ok(Transformed::no(LogicalPlan::Filter(filter)));
    }
    // The optimizer comes to the lower filter next.
    filtered(Arc::new(filtered(filter.input, moving)?), staying).map(Transformed::yes)
}

/// Adds `predicate` to the filter `lower`. Equal conditions become one, unless they are volatile.
fn merge(lower: &Filter, predicate: &Expr) -> datafusion_common::Result<LogicalPlan> {
    let conditions = split_conjunction(&lower.predicate).into_iter().chain(split_conjunction(predicate)).cloned();
    let (volatile, deterministic): (Vec<_>, Vec<_>) = conditions.partition(Expr::is_volatile);
    filtered(Arc::clone(&lower.input), deterministic.into_iter().unique().chain(volatile))
}

/// Puts the comparisons among the conjuncts of `predicate` in a form that the rule judges correctly, or leaves alone.
#[recursive::recursive]
fn normalize_conjuncts(predicate: &mut Expr) {
    let binary = match predicate {
        Expr::Alias(alias) => return normalize_conjuncts(&mut alias.expr),
        Expr::BinaryExpr(binary) => binary,
        _ => return,
    };
    match binary.op {
        Operator::And => {
            normalize_conjuncts(&mut binary.left);
            normalize_conjuncts(&mut binary.right);
        }
        Operator::Eq | Operator::Lt | Operator::LtEq | Operator::Gt | Operator::GtEq => {
            normalize_comparison(binary);
            let (Expr::Column(_), Expr::Literal(value, _)) = (binary.left.as_ref(), binary.right.as_ref()) else {
                return;
            };
            if value.is_null() {
                *predicate = lit(ScalarValue::Boolean(None));
            } else if value.data_type().is_nested() {
                wrap(&mut binary.left, opaque);
            }
        }
        _ => {}
    }
}
