//! Keeps the simplifier from taking two IN lists for sets.
//!
//! It intersects and subtracts them item by item, as they are written. That is wrong where the value or an item is NULL,
//! and where two items that look different are equal, as columns can be. So where two such tests may meet, the second
//! is hidden in a call that the simplifier does not look into.
//!
//! A list is also taken for constant if its items are so on no rows, as a CASE is. So such an item leaves the list.

use std::collections::BTreeSet;

use datafusion::logical_expr::expr::InList;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator};
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion_common::{Column, Result};
use itertools::Itertools;

use super::wrap::{LogicalRule, Rewritten};
use crate::compat::functions::nullable;
use crate::logical::rewrite_expressions;

pub fn keep_apart(node: LogicalPlan, rule: LogicalRule) -> Rewritten {
    let is_found = |expr: &Expr| {
        Ok(if expr.exists(|part| Ok(may_meet(part) || has_computed_item(part)))? {
            TreeNodeRecursion::Stop
        } else {
            TreeNodeRecursion::Continue
        })
    };
    if node.apply_expressions(is_found)? != TreeNodeRecursion::Stop {
        return rule(node);
    }
    rewrite_expressions(node, &mut |expr, _| with_lists_apart(expr))?.transform_data(rule)
}

pub fn with_lists_apart(expr: Expr) -> Result<Transformed<Expr>> {
    expr.transform_up(|mut part| {
        if has_computed_item(&part)
            && let Expr::InList(InList { expr, mut list, negated }) = part
        {
            let equal =
                list.extract_if(.., |item| is_computed(item)).map(|item| Expr::clone(&expr).eq(item)).collect_vec();
            let rest = (!list.is_empty()).then(|| expr.in_list(list, false));
            let any = rest.into_iter().chain(equal).reduce(Expr::or).unwrap_or_default();
            return Ok(Transformed::yes(if negated { !any } else { any }));
        }
        let hides = may_meet(&part);
        if let (true, Expr::BinaryExpr(BinaryExpr { right, .. })) = (hides, &mut part) {
            **right = nullable(std::mem::take(right));
        }
        Ok(Transformed::new_transformed(part, hides))
    })
}

fn is_computed(item: &Expr) -> bool {
    item.any_column_refs() && item.try_as_col().is_none()
}

/// A volatile value must not be copied for each item.
fn has_computed_item(expr: &Expr) -> bool {
    matches!(expr, Expr::InList(own) if own.list.iter().any(is_computed) && !own.expr.is_volatile())
}

fn may_meet(expr: &Expr) -> bool {
    let Expr::BinaryExpr(BinaryExpr { left, op: Operator::And | Operator::Or, right }) = expr else { return false };
    items(right) > 1 && items(left) > 1 && !is_union(expr) && tested(left).union(&tested(right)).count() <= 1
}

/// The values that `test` looks for in lists, or compares with constants; each by the columns that it reads.
#[recursive::recursive]
fn tested(test: &Expr) -> BTreeSet<BTreeSet<&Column>> {
    match test {
        Expr::InList(list) => [list.expr.column_refs().into_iter().collect()].into(),
        Expr::Not(inner) => tested(inner),
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::And | Operator::Or, right }) => {
            &tested(left) | &tested(right)
        }
        other => other.any_column_refs().then(|| other.column_refs().into_iter().collect()).into_iter().collect(),
    }
}

/// More than one if `test` is a list, or may become one.
#[recursive::recursive]
fn items(test: &Expr) -> usize {
    match test {
        Expr::InList(_) => 2,
        Expr::Not(inner) => items(inner),
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::And | Operator::Or, right }) => items(left) + items(right),
        Expr::BinaryExpr(BinaryExpr { op: Operator::Eq | Operator::NotEq, .. }) => 1,
        _ => 0,
    }
}

/// Whether `test` only joins lists end to end, which is right.
#[recursive::recursive]
fn is_union(test: &Expr) -> bool {
    match test {
        Expr::InList(list) => !list.negated,
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => is_union(left) && is_union(right),
        Expr::BinaryExpr(BinaryExpr { op: Operator::Eq, .. }) => true,
        _ => false,
    }
}
