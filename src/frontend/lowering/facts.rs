//! Simplifies expressions by what the conditions of a body say about its rows.
//!
//! A decomposition only adds conditions to each part. Given `a.x < b.y`, this module then turns `least(a.x, b.y)` into
//! `a.x`, drops `a.x <> b.y`, and finds that `a.x IS NULL` leaves no row.
//!
//! **Invariant.** A simplified expression has the type of the original, and its value on every row that passes the
//! conditions.

use arrow::datatypes::DataType;
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{Between, BinaryExpr, Case, Expr, ExprSchemable, Operator, binary_expr, lit};
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{DFSchema, Result, ScalarValue};
use itertools::Itertools;

use super::body::Body;
use super::cases::strict_operands;
use super::distance::Distance;
use super::equality::canonical;
use crate::logical::{constant, is_local, null_like, push_not, replace, tables_of};

/// A set of the ways in which two values that are not NULL may compare. Each way is one bit.
pub type Orders = u8;
pub const LESS: Orders = 1;
pub const EQUAL: Orders = 2;
pub const GREATER: Orders = 4;
const ANY_ORDER: Orders = LESS | EQUAL | GREATER;

/// Each comparison, and the orders in which it is true.
const OPERATORS: [(Operator, Orders); 6] = [
    (Operator::Lt, LESS),
    (Operator::LtEq, LESS | EQUAL),
    (Operator::Eq, EQUAL),
    (Operator::NotEq, LESS | GREATER),
    (Operator::GtEq, GREATER | EQUAL),
    (Operator::Gt, GREATER),
];

/// Returns the sides of `expr`, and the orders in which it is true, if it is a comparison.
pub fn as_comparison(expr: &Expr) -> Option<(&Expr, &Expr, Orders)> {
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = expr else { return None };
    OPERATORS.iter().find(|(known, _)| known == op).map(|(_, orders)| (&**left, &**right, *orders))
}

/// Returns a condition that is true where `left` and `right` are in one of these `orders`.
pub fn comparison(left: &Expr, orders: Orders, right: &Expr) -> Expr {
    match OPERATORS.iter().find(|(_, known)| *known == orders) {
        Some((op, _)) => binary_expr(left.clone(), *op, right.clone()),
        None if orders == ANY_ORDER => left.clone().is_not_null().and(right.clone().is_not_null()),
        None => lit(false),
    }
}

/// What one condition says.
struct Fact {
    condition: Expr,
    /// The test that is false where the condition is true.
    opposite: Expr,
    /// If it is a comparison, its sides without their casts, and the orders that it allows.
    compared: Option<(Expr, Expr, Orders)>,
    /// The expressions that it cannot be true without.
    not_null: Vec<Expr>,
}

/// What is known of every row of a body.
pub struct Facts<'a> {
    pub schema: &'a DFSchema,
    /// The right sides of LEFT JOINs. Nothing is known of their columns, so that the facts hold in each ON too.
    optional: Vec<&'a str>,
    /// The fact of each condition, in their order.
    facts: Vec<Option<Fact>>,
}

impl<'a> Facts<'a> {
    pub fn of(body: &'a Body, schema: &'a DFSchema) -> Self {
        let optional = body.tables.iter().filter(|table| table.optional.is_some()).map(|table| table.alias.as_str());
        let mut this = Self { schema, optional: optional.collect(), facts: Vec::new() };
        this.facts = body.conditions.iter().map(|condition| this.fact(condition)).collect();
        this
    }

    fn fact(&self, condition: &Expr) -> Option<Fact> {
        if self.reads_optional(condition) {
            return None;
        }
        let compared = as_comparison(condition)
            .map(|(left, right, orders)| (self.without_casts(left), self.without_casts(right), orders));
        let mut not_null = Vec::new();
        let mut waiting = vec![if let Expr::IsNotNull(value) = condition { &**value } else { condition }];
        while let Some(value) = waiting.pop() {
            not_null.push(value.clone());
            waiting.extend(strict_operands(value));
        }
        Some(Fact { condition: condition.clone(), opposite: push_not(!condition.clone()), compared, not_null })
    }

    fn reads_optional(&self, expr: &Expr) -> bool {
        !self.optional.is_empty() && tables_of(expr).iter().any(|alias| self.optional.contains(alias))
    }

    fn without_casts(&self, expr: &Expr) -> Expr {
        canonical(expr, self.schema).unwrap_or_else(|_| expr.clone())
    }

    fn any(&self, test: impl Fn(&Fact) -> bool) -> bool {
        self.facts.iter().flatten().any(test)
    }

    /// Simplifies each of `conditions`, which are those of the body, by the others. One that they imply becomes TRUE,
    /// and one that they contradict becomes FALSE or NULL.
    pub fn simplify_conditions(&mut self, conditions: &[Expr]) -> Result<Vec<Expr>> {
        let mut simplified = Vec::new();
        for (index, condition) in conditions.iter().enumerate() {
            self.facts[index] = None;
            let condition = self.simplify(condition)?;
            self.facts[index] = self.fact(&condition);
            simplified.push(condition);
        }
        Ok(simplified)
    }

    #[recursive::recursive]
    pub fn is_never_null(&self, expr: &Expr) -> bool {
        match expr {
            Expr::Literal(value, _) => !value.is_null(),
            _ if self.any(|fact| fact.not_null.contains(expr)) => true,
            Expr::Column(_) => !self.reads_optional(expr) && expr.nullable(self.schema).is_ok_and(|nullable| !nullable),
            Expr::IsNull(_) | Expr::IsNotNull(_) => true,
            Expr::ScalarFunction(call) if call.name() == "coalesce" => {
                call.args.iter().any(|argument| self.is_never_null(argument))
            }
            _ => {
                let operands = strict_operands(expr);
                !operands.is_empty() && operands.into_iter().all(|operand| self.is_never_null(operand))
            }
        }
    }

    /// Returns the orders that `left` and `right` can be in, where neither is NULL.
    pub fn orders(&self, left: &Expr, right: &Expr) -> Orders {
        let (left, right) = (self.without_casts(left), self.without_casts(right));
        let allowed = |(first, second, orders): &(Expr, Expr, Orders)| {
            if (first, second) == (&left, &right) {
                *orders
            } else if (first, second) == (&right, &left) {
                // With the sides swapped, LESS and GREATER change places.
                orders & EQUAL | (orders & LESS) << 2 | (orders & GREATER) >> 2
            } else {
                ANY_ORDER
            }
        };
        self.facts.iter().flatten().flat_map(|fact| &fact.compared).map(allowed).fold(ANY_ORDER, |all, one| all & one)
    }

    pub fn simplify(&self, expr: &Expr) -> Result<Expr> {
        let simplified = expr.clone().transform_up(|part| {
            let has_same_type = |folded: &Expr| folded.get_type(self.schema).ok() == part.get_type(self.schema).ok();
            Ok(self.fold(&part).filter(has_same_type).map_or(Transformed::no(part), Transformed::yes))
        });
        Ok(simplified?.data)
    }

    /// Simplifies the top operation of `expr`, whose operands are simplified already.
    fn fold(&self, expr: &Expr) -> Option<Expr> {
        let says_null = |fact: &Fact| matches!(&fact.condition, Expr::IsNull(value) if **value == *expr);
        if expr.as_literal().is_some() {
            return None;
        } else if self.any(says_null) || strict_operands(expr).into_iter().any(is_null) {
            return null_like(expr, self.schema).ok();
        } else if self.any(|fact| fact.condition == *expr) {
            return Some(lit(true));
        } else if self.any(|fact| fact.opposite == *expr) {
            return Some(lit(false));
        }

        match expr {
            Expr::IsNull(value) | Expr::IsNotNull(value) if is_null(value) || self.is_never_null(value) => {
                Some(lit(is_null(value) == matches!(expr, Expr::IsNull(_))))
            }
            Expr::Not(inner) => truth(inner).map(|value| lit(!value)),
            Expr::IsTrue(inner) | Expr::IsNotTrue(inner) if inner.as_literal().is_some() => {
                Some(lit((truth(inner) == Some(true)) == matches!(expr, Expr::IsTrue(_))))
            }
            Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::And | Operator::Or), right }) => {
                let (value, other) = truth(left).zip(Some(right)).or(truth(right).zip(Some(left)))?;
                Some(if value == (*op == Operator::Or) { lit(value) } else { other.as_ref().clone() })
            }
            Expr::Between(Between { expr: value, negated, low, high }) if !is_local(expr) => {
                let within = comparison(value, GREATER | EQUAL, low).and(comparison(value, LESS | EQUAL, high));
                self.simplify(&if *negated { push_not(!within) } else { within }).ok()
            }
            Expr::Case(case) => self.fold_case(expr, case),
            Expr::ScalarFunction(call) => self.fold_choice(call),
            _ => {
                let (left, right, orders) = as_comparison(expr)?;
                if is_number_literal(left) && is_number_literal(right) {
                    return constant(expr, &DataType::Boolean).map(lit);
                }
                let possible = self.orders(left, right);
                (possible & orders == possible || possible & orders == 0).then(|| lit(possible & orders != 0))
            }
        }
    }

    /// Drops the branches of a CASE that no row takes.
    fn fold_case(&self, expr: &Expr, case: &Case) -> Option<Expr> {
        let (mut branches, mut otherwise) = (Vec::new(), case.else_expr.clone());
        for (test, value) in &case.when_then_expr {
            let test = match &case.expr {
                Some(_) if is_local(expr) => return None,
                Some(subject) => self.simplify(&comparison(subject, EQUAL, test)).ok()?,
                None => test.as_ref().clone(),
            };
            let is_denied = |fact: &Fact| matches!(&fact.condition, Expr::IsNotTrue(inner) if **inner == test);
            if truth(&test) == Some(true) {
                otherwise = Some(value.clone());
                break;
            } else if test.as_literal().is_none() && !self.any(is_denied) {
                branches.push((Box::new(test), value.clone()));
            }
        }
        if branches.is_empty() {
            return otherwise.map(|value| *value).or_else(|| null_like(expr, self.schema).ok());
        }
        Some(Expr::Case(Case::new(None, branches, otherwise)))
    }

    /// Drops the arguments of a COALESCE, LEAST or GREATEST that it need never return. All three skip NULL.
    fn fold_choice(&self, call: &ScalarFunction) -> Option<Expr> {
        let beats = |first: &Expr, second: &Expr| match call.name() {
            "least" => self.orders(first, second) & GREATER == 0,
            _ => self.orders(first, second) & LESS == 0,
        };
        let mut kept = call.args.iter().filter(|argument| !is_null(argument)).collect_vec();
        match call.name() {
            "coalesce" | "nvl" => {
                kept = kept.into_iter().take_while_inclusive(|own| !self.is_never_null(own)).collect()
            }
            "least" | "greatest" => {
                for index in (0..kept.len()).rev() {
                    if kept.iter().any(|other| *other != kept[index] && beats(other, kept[index])) {
                        kept.remove(index);
                    }
                }
            }
            _ => return None,
        }
        Some(match kept[..] {
            [] => call.args.first()?.clone(),
            [only] => only.clone(),
            _ => call.func.call(kept.into_iter().cloned().collect()),
        })
    }

    /// Whether the difference in `distance` is negative, if its sign is known.
    pub fn is_negative(&self, distance: &Distance) -> Option<bool> {
        let orders = self.orders(&distance.sides.0, &distance.sides.1);
        (orders & LESS == 0 || orders & GREATER == 0).then_some(orders & LESS != 0)
    }

    /// Replaces `abs(a.x - b.y)` by `a.x - b.y` or its negative, if the sign is known. That may change the sign of a NaN
    /// or a zero. So it is not part of [`Self::simplify`], and serves only the engine's aggregates and sort keys.
    pub fn without_abs(&self, expr: &Expr) -> Result<Expr> {
        let signed = |part: &Expr| {
            let distance = Distance::of(part, self.schema).filter(|distance| !distance.is_squared)?;
            Some(if self.is_negative(&distance)? { -distance.difference.clone() } else { distance.difference.clone() })
        };
        replace(expr.clone(), |part| Ok(signed(part)))
    }
}

fn is_number_literal(expr: &Expr) -> bool {
    match expr {
        Expr::Cast(cast) => cast.field.data_type().is_numeric() && is_number_literal(&cast.expr),
        _ => expr.as_literal().is_some_and(|value| value.data_type().is_numeric()),
    }
}

fn is_null(expr: &Expr) -> bool {
    expr.as_literal().is_some_and(ScalarValue::is_null)
}

/// Returns the value of `expr`, if it is the literal TRUE or FALSE.
pub fn truth(expr: &Expr) -> Option<bool> {
    if let Expr::Literal(ScalarValue::Boolean(value), _) = expr { *value } else { None }
}
