//! Keeps `push_down_filter` from moving a condition to where it means something else.
//!
//! The rule moves whatever reads no forbidden column, and so anything that reads no column at all. Below an
//! aggregate without groups that leaves a row of totals, and in an extension node it filters every input,
//! negated ones too. A volatile condition that moves is drawn for other rows.

use std::sync::Arc;

use datafusion::logical_expr::utils::{conjunction, split_conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, Filter, LogicalPlan};
use datafusion_common::Result;
use datafusion_common::tree_node::Transformed;
use itertools::Itertools;

use super::volatile::draws_in;
use super::wrap::{LogicalRule, Rewritten};

#[recursive::recursive]
pub fn hold_back(node: LogicalPlan, rule: LogicalRule) -> Rewritten {
    let LogicalPlan::Filter(filter) = &node else { return rule(node) };
    let conditions = split_conjunction(&filter.predicate);
    // The rule would merge the two filters, and push them on unguarded.
    if let LogicalPlan::Filter(lower) = filter.input.as_ref() {
        let both = split_conjunction(&lower.predicate).into_iter().chain(conditions).cloned();
        let (volatile, steady): (Vec<_>, Vec<_>) = both.partition(Expr::is_volatile);
        let merged = filtered(Arc::clone(&lower.input), steady.into_iter().unique().chain(volatile))?;
        return Ok(Transformed::yes(hold_back(merged, rule)?.data));
    }
    let stays = |condition: &Expr| match filter.input.as_ref() {
        _ if condition.is_volatile() => true,
        LogicalPlan::Aggregate(_) | LogicalPlan::Extension(_) => !condition.any_column_refs(),
        join @ LogicalPlan::Join(_) => draws_in(join),
        _ => false,
    };
    if !conditions.into_iter().any(stays) {
        return rule(node);
    }
    let (held, free): (Vec<_>, Vec<_>) = split_conjunction_owned(filter.predicate.clone()).into_iter().partition(stays);
    if free.is_empty() {
        return Ok(Transformed::no(node));
    }
    // The optimizer comes to the lower filter next.
    filtered(Arc::new(filtered(Arc::clone(&filter.input), free)?), held).map(Transformed::yes)
}

pub fn filtered(input: Arc<LogicalPlan>, conditions: impl IntoIterator<Item = Expr>) -> Result<LogicalPlan> {
    match conjunction(conditions) {
        Some(predicate) => Filter::try_new(predicate, input).map(LogicalPlan::Filter),
        None => Ok(Arc::unwrap_or_clone(input)),
    }
}
