//! Works round three faults of IN lists.
//!
//! - The simplifier intersects and subtracts two lists as sets. That is wrong where the value or an item is NULL:
//!   `x IN (1, 5) AND x IN (2, 6)` is unknown for a NULL `x`, and not false.
//! - A list is taken for constant if its items can be evaluated on no rows, as a CASE can. And a list of one scalar
//!   subquery becomes an IN subquery, which differs if there is no row.
//! - A list of constants is searched by its bits, so 0.0 does not find −0.0.
//!
//! Upstream: <https://github.com/apache/datafusion/issues/24246>

use std::collections::BTreeSet;

use datafusion::logical_expr::expr::InList;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator, lit};
use datafusion_common::utils::normalize_float_zero_scalar;
use datafusion_common::{Column, ScalarValue};
use itertools::Itertools;

use super::hide;
use crate::compat::rules::walk::reads_data;

/// Leaves only constants in a list: `x IN (y, 1, 2)` becomes `x IN (1, 2) OR x = y`.
pub fn split_off_computed_items(expr: Expr) -> Expr {
    match expr {
        // A volatile value must not be copied for each item.
        Expr::InList(InList { expr: value, list, negated }) if list.iter().any(reads_data) && !value.is_volatile() => {
            let (computed, constants): (Vec<_>, Vec<_>) = list.into_iter().partition(reads_data);
            let mut tests = computed.into_iter().map(|item| Expr::clone(&value).eq(item)).collect_vec();
            if !constants.is_empty() {
                tests.insert(0, value.in_list(constants, false));
            }
            let any = balanced_or(tests);
            if negated { !any } else { any }
        }
        other => other,
    }
}

/// Joins one or more tests by OR, in a tree that is shallow however many they are.
fn balanced_or(mut tests: Vec<Expr>) -> Expr {
    if tests.len() == 1 {
        return tests.remove(0);
    }
    let second_half = tests.split_off(tests.len().div_ceil(2));
    balanced_or(tests).or(balanced_or(second_half))
}

/// Hides the right side of an AND or OR whose two sides may become lists on one value.
pub fn keep_apart(expr: &mut Expr) {
    let Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::And | Operator::Or), right }) = expr else { return };
    if item_count(right) < 2 || item_count(left) < 2 {
        return;
    }
    let is_concatenation = *op == Operator::Or && is_positive(left) && is_positive(right);
    if !is_concatenation && tested_values(left).union(&tested_values(right)).count() <= 1 {
        hide(right);
    }
}

/// The values that `test` looks for in lists, or compares with constants. Each is known by the columns that it reads.
#[recursive::recursive]
fn tested_values(test: &Expr) -> BTreeSet<BTreeSet<&Column>> {
    match test {
        Expr::InList(list) => [list.expr.column_refs().into_iter().collect()].into(),
        Expr::Not(inner) => tested_values(inner),
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::And | Operator::Or, right }) => {
            &tested_values(left) | &tested_values(right)
        }
        other if other.any_column_refs() => [other.column_refs().into_iter().collect()].into(),
        _ => BTreeSet::new(),
    }
}

/// Counts the items of the list that `test` may become. Only whether there are two or more matters.
#[recursive::recursive]
fn item_count(test: &Expr) -> usize {
    match test {
        Expr::InList(_) => 2,
        Expr::Not(inner) => item_count(inner),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            Operator::And | Operator::Or => item_count(left) + item_count(right),
            Operator::Eq | Operator::NotEq => 1,
            // The pattern `^(a|b)$` becomes a list.
            Operator::RegexMatch | Operator::RegexNotMatch => 2,
            _ => 0,
        },
        Expr::ScalarFunction(call) if call.name() == "regexp_like" => 2,
        _ => 0,
    }
}

/// Whether `test` is an OR of equalities and of lists without NOT. It is correct to concatenate those.
#[recursive::recursive]
fn is_positive(test: &Expr) -> bool {
    match test {
        Expr::InList(list) => !list.negated,
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => is_positive(left) && is_positive(right),
        Expr::BinaryExpr(BinaryExpr { op: Operator::Eq, .. }) => true,
        _ => false,
    }
}

/// Gives a list of floats that has one of 0.0 and −0.0 the other too.
pub fn add_other_zero(test: &mut InList) {
    let is_zero = |value: &&ScalarValue| {
        value.data_type().is_floating()
            && ScalarValue::new_zero(&value.data_type()).ok() == Some(normalize_float_zero_scalar((*value).clone()))
    };
    if let Some(zero) = test.list.iter().filter_map(Expr::as_literal).find(is_zero)
        && let Ok(other_zero) = zero.arithmetic_negate().map(lit)
        && !test.list.contains(&other_zero)
    {
        test.list.push(other_zero);
    }
}
