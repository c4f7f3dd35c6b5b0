//! Splits Boolean conditions into their parts.

use datafusion::logical_expr::utils::split_binary_owned;
use datafusion::logical_expr::{Between, BinaryExpr, Expr, Operator, binary_expr};

use super::{as_call, contains, is_local, is_outer_reference};

/// Splits a filter's `condition` into conditions that must all be true.
///
/// It pushes NOT inwards, splits a BETWEEN across tables into two comparisons, and pulls out what all the sides of an
/// OR share: `(a AND b) OR (a AND c)` gives `b OR c` and `a`.
pub fn conjuncts(condition: Expr) -> Vec<Expr> {
    let (mut found, mut waiting) = (Vec::new(), vec![condition]);
    while let Some(condition) = waiting.pop() {
        match push_not(condition) {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => waiting.extend([*right, *left]),
            Expr::IsTrue(inner) => waiting.push(*inner),
            ref between @ Expr::Between(ref range) if is_across_tables(between) => {
                waiting.push(as_comparisons(range.clone()))
            }
            either @ Expr::BinaryExpr(BinaryExpr { op: Operator::Or, .. }) => {
                let mut sides: Vec<_> =
                    disjuncts(either.clone()).into_iter().map(|side| split_binary_owned(side, Operator::And)).collect();
                let common: Vec<_> = sides[0]
                    .iter()
                    .filter(|part| !part.is_volatile() && sides.iter().all(|side| side.contains(part)))
                    .cloned()
                    .collect();
                if common.is_empty() {
                    found.push(either);
                    continue;
                }
                // A side that has nothing left makes the rest of the OR true, so the rest is then dropped.
                sides.iter_mut().for_each(|side| side.retain(|part| !common.contains(part)));
                let rest: Option<Vec<_>> = sides.into_iter().map(|side| side.into_iter().reduce(Expr::and)).collect();
                found.extend(rest.and_then(|rest| rest.into_iter().reduce(Expr::or)));
                waiting.extend(common);
            }
            other => found.push(other),
        }
    }
    found
}

/// Returns whether `condition` reads several tables or an outer query, and has no part that must be evaluated only
/// once.
fn is_across_tables(condition: &Expr) -> bool {
    let must_run_once = |part: &Expr| part.is_volatile_node() || as_call(part).is_some();
    (!is_local(condition) || contains(condition, &is_outer_reference)) && !contains(condition, &must_run_once)
}

fn as_comparisons(Between { expr, negated, low, high }: Between) -> Expr {
    let value = *expr;
    if negated { value.clone().lt(*low).or(value.gt(*high)) } else { value.clone().gt_eq(*low).and(value.lt_eq(*high)) }
}

/// Splits `condition` at its top ORs.
pub fn disjuncts(condition: Expr) -> Vec<Expr> {
    split_binary_owned(condition, Operator::Or)
}

/// Moves a leading NOT one level inwards, where three-valued logic allows. `NOT (a < b)` becomes `a >= b`, and
/// `NOT (a AND b)` becomes `NOT a OR NOT b`.
pub fn push_not(condition: Expr) -> Expr {
    let Expr::Not(inner) = condition else { return condition };
    match *inner {
        Expr::Not(twice) => push_not(*twice),
        Expr::Between(range) => Expr::Between(Between { negated: !range.negated, ..range }),
        Expr::IsNull(inner) => Expr::IsNotNull(inner),
        Expr::IsNotNull(inner) => Expr::IsNull(inner),
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => Expr::Not(left).or(Expr::Not(right)),
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => Expr::Not(left).and(Expr::Not(right)),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if op.negate().is_some() => {
            binary_expr(*left, op.negate().unwrap_or(op), *right)
        }
        other => Expr::Not(Box::new(other)),
    }
}
