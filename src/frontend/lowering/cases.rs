//! Splits expressions across tables into cases, in each of which they are simpler.
//!
//! `coalesce(d.price, p.price)` is `d.price` where that is not NULL, and `p.price` elsewhere. Each
//! case is guarded by conditions on one table each, which a semiring can multiply.

use arrow::datatypes::DataType;
use datafusion::logical_expr::{BinaryExpr, Case, Expr, ExprSchemable, Operator, lit};
use datafusion_common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion_common::{DFSchema, ScalarValue};
use itertools::iproduct;

use super::distance::{as_square, date_diff_as_difference};
use crate::logical::{is_local, push_not, replace};

const MAX_CASES: usize = 64;

/// Functions that are NULL exactly when an argument is. The last two add an interval to a time, and subtract one.
const STRICT_FUNCTIONS: [&str; 6] = ["abs", "date_diff", "date_trunc", "calendar_trunc", "shift_forward", "shift_back"];

/// Conditions on one table each, in the order in which SQL tests them.
pub type Guards = Vec<Expr>;

/// Returns the cases in which one of `first` and one of `second` both hold, unless there are too many.
pub fn both(first: &[Guards], second: &[Guards]) -> Option<Vec<Guards>> {
    if first.len() * second.len() > MAX_CASES {
        return None;
    }
    Some(iproduct!(first, second).map(|(earlier, later)| [&earlier[..], later].concat()).collect())
}

/// Returns the operands of `expr`, if it is NULL exactly when one of them is. Otherwise it returns none.
pub fn strict_operands(expr: &Expr) -> Vec<&Expr> {
    use Operator::{Divide, Eq, Gt, GtEq, Lt, LtEq, Minus, Modulo, Multiply, NotEq, Plus};
    match expr {
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Eq | NotEq | Lt | LtEq | Gt | GtEq | Plus | Minus | Multiply | Divide | Modulo,
            right,
        }) => vec![left, right],
        Expr::Cast(cast) => vec![&cast.expr],
        Expr::Negative(inner) | Expr::Not(inner) => vec![inner],
        Expr::Like(like) => vec![&like.expr, &like.pattern],
        Expr::ScalarFunction(call) if STRICT_FUNCTIONS.contains(&call.name()) => call.args.iter().collect(),
        _ => Vec::new(),
    }
}

/// Returns disjoint cases that cover the rows on which `condition` is true, or if `holds` is false all the other rows.
/// For `a.p OR b.q` the cases are `[a.p]` and `[a.p IS NOT TRUE, b.q]`.
#[recursive::recursive]
pub fn when(condition: &Expr, holds: bool, schema: &DFSchema) -> Option<Vec<Guards>> {
    if is_local(condition) {
        let guard = match condition.clone() {
            itself if holds => itself,
            never_null @ (Expr::IsNull(_) | Expr::IsNotNull(_)) => push_not(!never_null),
            other => other.is_not_true(),
        };
        return Some(vec![vec![guard]]);
    }
    let cases = match push_not(condition.clone()) {
        Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::And | Operator::Or), right }) => {
            // The left side decides the result alone if it is true under OR, or not true under AND. On the other rows
            // the right side decides.
            let deciding = op == Operator::Or;
            let mut cases = if holds == deciding { when(&left, holds, schema)? } else { Vec::new() };
            cases.extend(both(&when(&left, !deciding, schema)?, &when(&right, holds, schema)?)?);
            cases
        }
        Expr::IsTrue(inner) => when(&inner, holds, schema)?,
        Expr::IsNotTrue(inner) => when(&inner, !holds, schema)?,
        Expr::IsFalse(inner) => when(&Expr::Not(inner), holds, schema)?,
        Expr::IsNotFalse(inner) => when(&Expr::Not(inner), !holds, schema)?,
        Expr::IsNull(inner) => when(&Expr::IsNotNull(inner), !holds, schema)?,
        // `a.x + b.y IS NOT NULL` is `a.x IS NOT NULL AND b.y IS NOT NULL`.
        Expr::IsNotNull(inner) if !strict_operands(&inner).is_empty() => {
            let each_not_null = strict_operands(&inner).into_iter().map(|operand| operand.clone().is_not_null());
            when(&each_not_null.reduce(Expr::and)?, holds, schema)?
        }
        other => {
            // Any other condition across tables can be split only at a CASE or COALESCE in it.
            first_choice(&other)?;
            let mut found = Vec::new();
            for (guards, simpler) in cases(std::slice::from_ref(&other), schema)? {
                found.extend(both(&[guards], &when(&simpler[0], holds, schema)?)?);
            }
            found
        }
    };
    if cases.len() <= MAX_CASES { Some(cases) } else { None }
}

/// Returns disjoint cases that cover all rows, each with `exprs` as they are in it. Those have no CASE or COALESCE
/// across tables.
pub fn cases(exprs: &[Expr], schema: &DFSchema) -> Option<Vec<(Guards, Vec<Expr>)>> {
    let (mut found, mut waiting) = (Vec::new(), vec![(Guards::new(), exprs.to_vec())]);
    while let Some((guards, exprs)) = waiting.pop() {
        let Some(choice) = exprs.iter().find_map(first_choice) else {
            found.push((guards, exprs));
            continue;
        };

        // Split this case by the first condition of that CASE or COALESCE, and put each branch in its place.
        let (condition, then, otherwise) = first_branch(&choice, schema)?;
        for (holds, value) in [(false, otherwise), (true, then)] {
            let chosen = |expr: &Expr| replace(expr.clone(), |part| Ok((*part == choice).then(|| value.clone()))).ok();
            let simpler = exprs.iter().map(chosen).collect::<Option<Vec<_>>>()?;
            for refined in both(std::slice::from_ref(&guards), &when(&condition, holds, schema)?)? {
                waiting.push((refined, simpler.clone()));
            }
        }
        if found.len() + waiting.len() > MAX_CASES {
            return None;
        }
    }
    Some(found)
}

/// Returns the first condition of the outermost CASE or COALESCE across tables in `expr`.
pub fn first_condition(expr: &Expr, schema: &DFSchema) -> Option<Expr> {
    Some(first_branch(&first_choice(expr)?, schema)?.0)
}

fn is_coalesce(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(call) if matches!(call.name(), "coalesce" | "nvl"))
}

/// Finds the outermost CASE or COALESCE across tables in `expr`.
fn first_choice(expr: &Expr) -> Option<Expr> {
    let mut found = None;
    let visit = expr.apply(|part| {
        Ok(if is_local(part) {
            TreeNodeRecursion::Jump
        } else if matches!(part, Expr::Case(_)) || is_coalesce(part) {
            found = Some(part.clone());
            TreeNodeRecursion::Stop
        } else {
            TreeNodeRecursion::Continue
        })
    });
    visit.ok().and(found)
}

/// Splits a CASE or COALESCE into its first condition, its value if that is true, and its value if not.
fn first_branch(choice: &Expr, schema: &DFSchema) -> Option<(Expr, Expr, Expr)> {
    match choice.clone() {
        Expr::Case(mut case) => {
            let (test, then) = case.when_then_expr.remove(0);
            let condition = match &case.expr {
                Some(subject) => subject.as_ref().clone().eq(*test),
                None => *test,
            };
            let otherwise = match case {
                Case { ref when_then_expr, .. } if !when_then_expr.is_empty() => Expr::Case(case),
                Case { else_expr: Some(otherwise), .. } => *otherwise,
                _ => lit(ScalarValue::try_from(&choice.get_type(schema).ok()?).ok()?),
            };
            Some((condition, *then, otherwise))
        }
        Expr::ScalarFunction(mut call) => {
            let first = call.args.remove(0);
            let otherwise = match call.args.len() {
                0 => first.clone(),
                1 => call.args.remove(0),
                _ => Expr::ScalarFunction(call),
            };
            Some((first.clone().is_not_null(), first, otherwise))
        }
        _ => None,
    }
}

/// Whether the engines can take sums and products of this type.
pub fn is_number(data_type: &DataType) -> bool {
    match *data_type {
        DataType::Decimal32(_, scale) | DataType::Decimal64(_, scale) | DataType::Decimal128(_, scale) => scale >= 0,
        ref other => other.is_integer() || other.is_floating(),
    }
}

/// Whether a product is negated, and its factors, which read one table each.
pub type Product = (bool, Vec<Expr>);

/// Multiplies `expr` out into a sum of products, so that `(a.x + b.y) * c.z` becomes `a.x * c.z + b.y * c.z`. With
/// `reciprocals`, a division of floats is a product too.
#[recursive::recursive]
pub fn polynomial(expr: &Expr, reciprocals: bool, schema: &DFSchema) -> Option<Vec<Product>> {
    let data_type = expr.get_type(schema).ok().filter(is_number)?;
    if is_local(expr) {
        return Some(vec![(false, vec![expr.clone()])]);
    }
    let expand = |expr: &Expr| polynomial(expr, reciprocals, schema);
    match expr {
        Expr::Negative(inner) => expand(inner).map(negated),
        Expr::ScalarFunction(_) if let Some(base) = as_square(expr) => times(expand(base)?, expand(base)?),
        Expr::ScalarFunction(_) => expand(&date_diff_as_difference(expr, schema)?),
        Expr::Cast(cast) if is_widening(&cast.expr.get_type(schema).ok()?, &data_type) => expand(&cast.expr),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            Operator::Plus => Some([expand(left)?, expand(right)?].concat()),
            Operator::Minus => Some([expand(left)?, negated(expand(right)?)].concat()),
            Operator::Multiply => times(expand(left)?, expand(right)?),
            Operator::Divide if reciprocals && data_type == DataType::Float64 && is_local(right) => {
                times(expand(left)?, vec![(false, vec![lit(1.0) / *right.clone()])])
            }
            _ => None,
        },
        _ => None,
    }
}

fn negated(terms: Vec<Product>) -> Vec<Product> {
    terms.into_iter().map(|(negated, factors)| (!negated, factors)).collect()
}

/// Multiplies two sums of products out, unless that gives too many terms.
fn times(left: Vec<Product>, right: Vec<Product>) -> Option<Vec<Product>> {
    if left.len() * right.len() > MAX_CASES {
        return None;
    }
    let mut terms = Vec::new();
    for ((left_negated, left_factors), (right_negated, right_factors)) in iproduct!(&left, &right) {
        terms.push((left_negated != right_negated, [&left_factors[..], right_factors].concat()));
    }
    Some(terms)
}

/// Whether a cast between these types changes no value, but for rounding to a double.
pub fn is_widening(from: &DataType, to: &DataType) -> bool {
    match (from, to) {
        (_, DataType::Float64) => is_number(from),
        (DataType::Decimal128(from_precision, from_scale), DataType::Decimal128(precision, scale)) => {
            scale >= from_scale && (*precision == 38 || *precision as i8 - scale >= *from_precision as i8 - from_scale)
        }
        (_, DataType::Decimal128(precision, scale)) => {
            // A BIGINT has up to 19 digits, and an INTEGER up to 10.
            let digits = if from.primitive_width() > Some(4) { 19 } else { 10 };
            from.is_integer() && *precision as i8 - scale >= digits
        }
        _ => from.is_integer() && to.is_signed_integer() && from.primitive_width() < to.primitive_width(),
    }
}
