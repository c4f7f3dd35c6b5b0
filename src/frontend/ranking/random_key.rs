//! Recognizes the sort keys that ask for a sample.
//!
//! | ORDER BY | Sample |
//! |---|---|
//! | `random()`, ascending or descending | uniform |
//! | `-ln(random()) / w`, or `ln(random()) / w DESC` | by the weight `w` |
//! | `pow(random(), e) DESC` | by the weight `1 / e` |
//!
//! The last two are Efraimidis and Spirakis's keys. They may have `1 - random()` in place of `random()`.

use arrow::datatypes::DataType;
use datafusion::functions::math::expr_fn::exp;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator, SortExpr, lit};
use datafusion_common::ScalarValue;

use crate::faq::{RowSelection, SampleWeight, Ties};
use crate::frontend::lowering::RankingRequest;
use crate::logical::constant;

/// The form of a random sort key.
#[derive(Clone, Copy, PartialEq)]
pub enum RandomKey {
    Uniform { ascends: bool },
    Logarithm { ascends: bool },
    Power,
}

impl RandomKey {
    /// Returns the value that this key would have had on a sampled row, given the row's
    /// [fraction](nonesuch_engine::Placement::fraction).
    pub fn value(self, fraction: Expr) -> Expr {
        match self {
            Self::Uniform { ascends: true } | Self::Logarithm { ascends: true } => fraction,
            // The value stays below 1, as that of `random()` does.
            Self::Uniform { ascends: false } => lit(1f64.next_down()) * (lit(1.0) - fraction),
            Self::Logarithm { ascends: false } => -fraction,
            Self::Power => exp(-fraction),
        }
    }
}

/// If `request` asks for the first rows by a random key, returns it as a request for a sample, with the form of that
/// key. `keeps_random` says whether the key's values are needed too.
pub fn as_sample(request: &RankingRequest, keeps_random: bool) -> Option<(RankingRequest, RandomKey)> {
    let RowSelection::TopK { count, ties } = request.selection else { return None };
    let (key, weight) = recognize(request.order.first()?)?;
    // A high power underflows to zero. Those rows are tied, which RANK and a second key would notice.
    if key == RandomKey::Power && (ties != Ties::Broken || request.order.len() > 1) {
        return None;
    }
    let selection = RowSelection::Sample { count, keeps_random };
    Some((RankingRequest { order: Vec::new(), selection, weight, ..request.clone() }, key))
}

fn recognize(key: &SortExpr) -> Option<(RandomKey, Option<SampleWeight<Expr>>)> {
    let expr = key.expr.clone().unalias_nested().data;
    if let Some([]) = arguments_of(&expr, &["random"]) {
        return Some((RandomKey::Uniform { ascends: key.asc }, None));
    }
    if let Some([base, exponent]) = arguments_of(&expr, &["power", "pow"])
        && is_uniform(base)
        && !key.asc
    {
        return Some((RandomKey::Power, Some(SampleWeight { value: exponent.clone(), is_reciprocal: true })));
    }

    // The minus sign may stand before the quotient or before the logarithm.
    let (negates_quotient, quotient) = without_sign(&expr);
    let Expr::BinaryExpr(BinaryExpr { left, op: Operator::Divide, right }) = quotient else { return None };
    let (negates_logarithm, logarithm) = without_sign(left);
    let [argument] = arguments_of(logarithm, &["ln"])? else { return None };
    if !is_uniform(argument) || key.asc != (negates_quotient != negates_logarithm) {
        return None;
    }
    let weight = SampleWeight { value: right.as_ref().clone(), is_reciprocal: false };
    Some((RandomKey::Logarithm { ascends: key.asc }, Some(weight)))
}

/// Returns the arguments of `expr`, if it calls a function with one of these `names`.
fn arguments_of<'a>(expr: &'a Expr, names: &[&str]) -> Option<&'a [Expr]> {
    match expr {
        Expr::ScalarFunction(call) if names.contains(&call.name()) => Some(&call.args),
        _ => None,
    }
}

/// Whether `expr` is `random()` or `1 - random()`.
fn is_uniform(expr: &Expr) -> bool {
    let is_one = |expr: &Expr| constant(expr, &DataType::Float64) == Some(ScalarValue::Float64(Some(1.0)));
    let call = match expr {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Minus, right }) if is_one(left) => right.as_ref(),
        _ => expr,
    };
    matches!(arguments_of(call, &["random"]), Some([]))
}

/// Returns whether `expr` begins with a minus sign, and what follows that.
fn without_sign(expr: &Expr) -> (bool, &Expr) {
    if let Expr::Negative(operand) = expr { (true, operand) } else { (false, expr) }
}
