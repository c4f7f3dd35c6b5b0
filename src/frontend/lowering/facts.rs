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
use super::cases::{is_widening, strict_operands};
use super::equality::{JoinPredicate, canonical};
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
        let compared =
            as_comparison(condition).map(|(left, right, orders)| (self.plain(left), self.plain(right), orders));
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

    fn plain(&self, expr: &Expr) -> Expr {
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
        let (left, right) = (self.plain(left), self.plain(right));
        let allowed = |(first, second, orders): &(Expr, Expr, Orders)| {
            if (first, second) == (&left, &right) {
                *orders
            } else if (first, second) == (&right, &left) {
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
        let is_tested = |fact: &Fact| matches!(&fact.condition, Expr::IsNull(value) if **value == *expr);
        if expr.as_literal().is_some() {
            return None;
        } else if self.any(is_tested) || strict_operands(expr).into_iter().any(is_null) {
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

    /// If `expr` is `abs(x)` for a difference `x` whose sign is known, returns `x` and whether it is negative.
    pub fn resolve_abs<'e>(&self, expr: &'e Expr) -> Option<(&'e Expr, bool)> {
        let (difference, left, right) = abs_of_difference(expr, self.schema)?;
        let orders = self.orders(&left, &right);
        (orders & LESS == 0 || orders & GREATER == 0).then_some((difference, orders & LESS != 0))
    }

    /// Replaces `abs(a.x - b.y)` by `a.x - b.y` or its negative, if the sign is known. That may change the sign of a NaN
    /// or a zero. So it is not part of [`Self::simplify`], and serves only the engine's aggregates and sort keys.
    pub fn without_abs(&self, expr: &Expr) -> Result<Expr> {
        let signed = |(difference, is_negative): (&Expr, bool)| {
            if is_negative { -difference.clone() } else { difference.clone() }
        };
        replace(expr.clone(), |part| Ok(self.resolve_abs(part).map(signed)))
    }
}

/// If `expr` is `abs(x)`, and the sign of `x` is that of comparing a value of one table with a value of another, returns
/// `x` and those two values.
pub fn abs_of_difference<'e>(expr: &'e Expr, schema: &DFSchema) -> Option<(&'e Expr, Expr, Expr)> {
    let Expr::ScalarFunction(call) = expr else { return None };
    let ("abs", [difference]) = (call.name(), &call.args[..]) else { return None };
    let (left, right) = compared_by(difference, schema)?;
    JoinPredicate::of(&comparison(&left, LESS, &right), schema).ok()??;
    Some((difference, left, right))
}

/// Returns two values such that `expr` is not negative where the first is greater, not positive where it is less, and
/// zero where they are equal.
#[recursive::recursive]
fn compared_by(expr: &Expr, schema: &DFSchema) -> Option<(Expr, Expr)> {
    let data_type = expr.get_type(schema).ok()?;
    let is_positive = |value: &Expr| constant(value, &DataType::Float64).is_some_and(|value| value > 0f64.into());
    match expr {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Minus, right }) if data_type.is_decimal() => {
            let common = |side: &Expr| side.clone().cast_to(&data_type, schema).ok();
            let has_one_type = left.get_type(schema).ok() == right.get_type(schema).ok();
            if has_one_type { Some((*left.clone(), *right.clone())) } else { common(left).zip(common(right)) }
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Minus, right }) if !data_type.is_unsigned_integer() => {
            Some((*left.clone(), *right.clone()))
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Multiply | Operator::Divide, right })
            if is_positive(right) =>
        {
            compared_by(left, schema)
        }
        Expr::Cast(cast) if is_widening(&cast.expr.get_type(schema).ok()?, &data_type) => {
            compared_by(&cast.expr, schema)
        }
        _ => match (as_epoch(expr), as_date_diff(expr, schema)) {
            (Some(span), _) => compared_by(span, schema),
            (_, Some((_, start, end))) => Some((end.clone(), start.clone())),
            _ => None,
        },
    }
}

/// Returns `x`, if `expr` is `date_part('epoch', x)`.
pub fn as_epoch(expr: &Expr) -> Option<&Expr> {
    let Expr::ScalarFunction(call) = expr else { return None };
    let ("date_part" | "calendar_part", [part, value, ..]) = (call.name(), &call.args[..]) else { return None };
    constant(part, &DataType::Utf8)?.try_as_str()??.eq_ignore_ascii_case("epoch").then_some(value)
}

/// Returns the unit, the start and the end, if `expr` is a `date_diff` of times that have no zone. A zone's clock can
/// run backwards.
pub fn as_date_diff<'e>(expr: &'e Expr, schema: &DFSchema) -> Option<(String, &'e Expr, &'e Expr)> {
    let Expr::ScalarFunction(call) = expr else { return None };
    let ("date_diff" | "datediff", [unit, start, end]) = (call.name(), &call.args[..]) else { return None };
    let has_no_zone = |time: &Expr| matches!(time.get_type(schema), Ok(DataType::Timestamp(_, None)));
    let unit = constant(unit, &DataType::Utf8)?.try_as_str()??.to_lowercase();
    (has_no_zone(start) && has_no_zone(end)).then_some((unit, start, end))
}

fn is_null(expr: &Expr) -> bool {
    expr.as_literal().is_some_and(ScalarValue::is_null)
}

/// Returns the value of `expr`, if it is the literal TRUE or FALSE.
pub fn truth(expr: &Expr) -> Option<bool> {
    if let Expr::Literal(ScalarValue::Boolean(value), _) = expr { *value } else { None }
}
