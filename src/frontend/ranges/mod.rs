//! Turns a condition that mixes two tables in one expression into comparisons of one table with the other.
//!
//! **Idea.** The engine can sort and search only what one table computes alone. So solve the condition for a term of one
//! table, and let the other table compute the bound.
//!
//! ```text
//! abs(b.t - a.t) <= 5     becomes    b.t <= bound(a.t + 5) AND b.t >= bound(a.t - 5)
//! starts_with(b.s, a.p)   becomes    b.s >= a.p AND b.s < prefix_end(a.p)
//! ```
//!
//! **Invariant.** The new condition is true on exactly the rows where the old one is, but may be NULL where that was
//! false. No bound overflows or is rounded the wrong way. Where the old arithmetic would overflow, the new condition has
//! the value that it would have in wider numbers.
//!
//! | Module | Solves |
//! |---|---|
//! | `exact` | sums of integers, decimals, dates and timestamps |
//! | `floats` | one sum or difference of floats |
//! | `monotone` | an increasing function of those, compared with a constant, as in `extract(epoch FROM b.t - a.t) / 60 < 5` |
//! | `open_ends` | a range whose end may be NULL, as in `s.stop IS NULL OR s.stop > d.day` |
//! | `prefixes` | tests for a prefix or a suffix |

mod exact;
mod floats;
mod monotone;
mod open_ends;
mod prefixes;

use arrow::datatypes::DataType;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator, binary_expr, lit};
use datafusion_common::{DFSchema, Result, ScalarValue};
pub use open_ends::close_open_end;
pub use prefixes::Pattern;

use crate::compat::scalars::kernels::is_upper_bound;
use crate::compat::scalars::with_exact_decimals;
use crate::functions::additive_unit;
use crate::logical::{
    as_call, conjuncts, constant, contains, is_local, is_repeatable, push_not, replace, table_of, tables_of,
};

/// Solves the conditions of one join.
pub struct Solver<'a> {
    schema: &'a DFSchema,
    /// The sides of the join's plain comparisons. Comparisons that share a side cost no more than one.
    compared: Vec<Expr>,
    /// Whether a table's term is best left alone on its side, other things being equal.
    prefers: &'a dyn Fn(&str) -> bool,
}

impl<'a> Solver<'a> {
    pub fn new<'e>(
        schema: &'a DFSchema,
        conditions: impl IntoIterator<Item = &'e Expr>,
        prefers: &'a dyn Fn(&str) -> bool,
    ) -> Self {
        let mut compared = Vec::new();
        for (left, op, right) in conditions.into_iter().filter_map(as_comparison) {
            if !matches!(op, Operator::Eq | Operator::NotEq) && is_separate(left, right) {
                compared.extend([left, right].map(|side| exact::without_casts(side, schema).clone()));
            }
        }
        Self { schema, compared, prefers }
    }

    /// Returns `conditions` with those solved that can be.
    pub fn solve_all(&self, conditions: &[Expr]) -> Result<Vec<Expr>> {
        let mut solved = Vec::new();
        for condition in conditions {
            match self.solve(condition)? {
                Some(comparisons) => solved.extend(conjuncts(comparisons)),
                None => solved.push(condition.clone()),
            }
        }
        Ok(solved)
    }

    /// Returns a condition that is true where `condition` is, if some part of it can be solved.
    #[recursive::recursive]
    pub fn solve(&self, condition: &Expr) -> Result<Option<Expr>> {
        if is_local(condition) {
            return Ok(None);
        }
        let both = |left: &Expr, op, right: &Expr| -> Result<Option<Expr>> {
            Ok(match (self.solve(left)?, self.solve(right)?) {
                (None, None) => None,
                (first, second) => Some(binary_expr(
                    first.unwrap_or_else(|| left.clone()),
                    op,
                    second.unwrap_or_else(|| right.clone()),
                )),
            })
        };
        match push_not(condition.clone()) {
            Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::And | Operator::Or), right }) => {
                both(&left, op, &right)
            }
            Expr::IsTrue(inner) => self.solve(&inner),
            test if contains(&test, &may_vary) => Ok(None),
            Expr::Between(range) => {
                let (value, low, high) = (*range.expr, *range.low, *range.high);
                let within = value.clone().gt_eq(low).and(value.lt_eq(high));
                self.solve(&if range.negated { !within } else { within })
            }
            test if tables_of(&test).len() != 2 => Ok(None),
            test if let Some(range) = prefixes::as_range(&test, self.schema)? => Ok(Some(range)),
            test if as_comparison(&test).is_some_and(|(left, _, right)| !is_separate(left, right)) => {
                // Arithmetic that looks like floats may be done in decimals, and must be solved as it is done.
                let test = with_exact_decimals(self.expand_date_diffs(test)?, self.schema)?.data;
                as_comparison(&test).map_or(Ok(None), |(left, op, right)| self.comparison(left, op, right))
            }
            _ => Ok(None),
        }
    }

    /// Solves `left op right`, which reads two tables.
    #[recursive::recursive]
    fn comparison(&self, left: &Expr, op: Operator, right: &Expr) -> Result<Option<Expr>> {
        if is_local(left) && !is_local(right) {
            return self.comparison(right, op.swap().unwrap_or(op), left);
        }
        if op != Operator::NotEq
            && let Some(solved) = self.exact(left, op, right)?
        {
            return Ok(Some(solved));
        }

        let pair = |first, connective, second| -> Result<Option<Expr>> {
            let solved = self.comparison(left, first, right)?.zip(self.comparison(left, second, right)?);
            Ok(solved.map(|(first, second)| binary_expr(first, connective, second)))
        };
        match op {
            Operator::Eq => pair(Operator::GtEq, Operator::And, Operator::LtEq),
            Operator::NotEq => pair(Operator::Lt, Operator::Or, Operator::Gt),
            _ if !is_local(right) => Ok(None),
            _ if let Some(operand) = as_abs(left) => {
                let Some(negated) = self.negated(right)? else { return Ok(None) };
                let negative = self.comparison(operand, op.swap().unwrap_or(op), &negated)?;
                let solved = self.comparison(operand, op, right)?.zip(negative);
                Ok(solved.map(|(positive, negative)| for_both_signs(positive, op, negative)))
            }
            _ if let Some(solved) = self.floats(left, op, right)? => Ok(Some(solved)),
            _ => self.monotone(left, op, right),
        }
    }

    /// Returns `-limit`, unless that might overflow.
    fn negated(&self, limit: &Expr) -> Result<Option<Expr>> {
        let data_type = limit.get_type(self.schema)?;
        if data_type.is_floating() {
            return Ok(Some(-limit.clone()));
        }
        Ok(constant(limit, &data_type).and_then(|value| value.arithmetic_negate().ok()).map(lit))
    }

    /// Ranks a term by how well it serves as the side that is left alone. The last field makes the conditions of one join
    /// choose alike.
    fn merit<'e>(&self, term: &'e Expr) -> (bool, bool, Option<&'e str>) {
        (self.compared.contains(term), table_of(term).is_some_and(self.prefers), table_of(term))
    }

    /// Writes each `date_diff` across tables in `test` as a subtraction.
    fn expand_date_diffs(&self, test: Expr) -> Result<Expr> {
        replace(test, |part| {
            let Expr::ScalarFunction(call) = part else { return Ok(None) };
            let ("date_diff" | "datediff", [unit, start, end]) = (call.name(), &call.args[..]) else { return Ok(None) };
            let has_zone = |time: &Expr| matches!(time.get_type(self.schema), Ok(DataType::Timestamp(_, Some(_))));
            if !is_local(part)
                && has_zone(start) == has_zone(end)
                && let Some(ScalarValue::Utf8(Some(name))) = constant(unit, &DataType::Utf8)
                && let Some((unit, divisor)) = additive_unit(&name, has_zone(start))
            {
                let unit = lit(ScalarValue::Utf8View(Some(unit.into())));
                let origin = lit(ScalarValue::new_zero(&start.get_type(self.schema)?)?);
                let number = |time: &Expr| call.func.call(vec![unit.clone(), origin.clone(), time.clone()]);
                let difference = number(end) - number(start);
                return Ok(Some(if divisor == 1 { difference } else { difference / lit(divisor) }));
            }
            Ok(None)
        })
    }
}

fn as_comparison(condition: &Expr) -> Option<(&Expr, Operator, &Expr)> {
    use Operator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
    match condition {
        Expr::BinaryExpr(BinaryExpr { left, op: op @ (Eq | NotEq | Lt | LtEq | Gt | GtEq), right }) => {
            Some((left, *op, right))
        }
        _ => None,
    }
}

/// Whether each side reads one table at most.
fn is_separate(left: &Expr, right: &Expr) -> bool {
    is_local(left) && is_local(right)
}

/// Whether `part` might not have the same value in both ends of a range.
fn may_vary(part: &Expr) -> bool {
    part.is_volatile_node()
        || as_call(part).is_some_and(|call| !call.arguments.is_empty() || !is_repeatable(&call.subquery.plan))
}

/// Returns the operand of `expr`, if it is a call of `abs`.
fn as_abs(expr: &Expr) -> Option<&Expr> {
    match expr {
        Expr::ScalarFunction(call) if call.name() == "abs" => call.args.first(),
        _ => None,
    }
}

/// Compares `term` with the `bound` that a kernel has computed for the operator `op`. A bound itself passes.
fn within(term: Expr, op: Operator, bound: Expr) -> Expr {
    match op {
        Operator::Eq => term.eq(bound),
        _ if is_upper_bound(op) => term.lt_eq(bound),
        _ => term.gt_eq(bound),
    }
}

/// Given `x op c` and `-x op c`, returns `abs(x) op c`.
fn for_both_signs(positive: Expr, op: Operator, negative: Expr) -> Expr {
    if is_upper_bound(op) { positive.and(negative) } else { positive.or(negative) }
}
