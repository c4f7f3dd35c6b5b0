//! Recognizes an expression that only rises, or only falls, with one table's term while the other tables' values stay
//! fixed. `b.price / a.price - 1` does so with `b.price`.
//!
//! **Invariant.** Such an expression is NULL exactly where the term or another operand is. In floats it is monotone
//! between two values of the term at which it is finite. So only its ends need be checked for infinities and NaN.

use arrow::datatypes::DataType;
use datafusion::functions::math::expr_fn::abs;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator, cast, lit, when};
use datafusion_common::{Result, ScalarValue};

use crate::frontend::lowering::{Distance, Facts, as_date_diff, as_epoch, is_widening};
use crate::logical::{constant, has_call, is_local, null_like, replace, tables_of};

/// Functions that never fall as their first argument rises.
const RISING_FUNCTIONS: [&str; 6] = ["exp", "ln", "log2", "log10", "sqrt", "cbrt"];
const ROUNDING_FUNCTIONS: [&str; 4] = ["round", "floor", "ceil", "trunc"];

/// Whether different values of the term can give the same value of the expression.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum TieRisk {
    Never,
    /// Only values that are very near each other can, by the rounding of floats.
    Rare,
    Common,
}

/// How an expression depends on its term.
pub struct Monotone {
    expr: Expr,
    pub term: Expr,
    /// Whether the expression falls as the term rises, if all the `factors` are positive.
    pub falls: bool,
    /// The operands whose signs decide the direction.
    pub factors: Vec<Expr>,
    /// All the operands beside the term. They do not read its table.
    pub operands: Vec<Expr>,
    /// Whether the term is a divisor. The expression is then monotone on each side of zero.
    pub is_divisor: bool,
    pub ties: TieRisk,
    /// Whether some step is done in floats.
    pub has_floats: bool,
}

impl Monotone {
    /// Returns how `expr`, which reads several tables, depends on the table `alias`, if it reads that in one place.
    pub fn of(expr: &Expr, alias: &str, facts: &Facts) -> Option<Self> {
        let mut this = Self {
            expr: expr.clone(),
            term: expr.clone(),
            falls: false,
            factors: Vec::new(),
            operands: Vec::new(),
            is_divisor: false,
            ties: TieRisk::Never,
            has_floats: false,
        };
        if has_call(expr) || !tables_of(expr).contains(alias) {
            return None;
        }
        while !is_local(&this.term) {
            this.term = this.step(&this.term.clone(), alias, facts)?;
        }
        // Arithmetic on decimals is exact even if its type is DOUBLE, so the term must keep the type that it has.
        while let Expr::Cast(inner) = &this.term
            && inner.expr.get_type(facts.schema).is_ok_and(|from| is_widening(&from, inner.field.data_type()))
        {
            this.term = inner.expr.as_ref().clone();
        }
        Some(this)
    }

    /// Accounts for the top operation of `expr`, and returns its operand that reads the table `alias`.
    fn step(&mut self, expr: &Expr, alias: &str, facts: &Facts) -> Option<Expr> {
        let data_type = expr.get_type(facts.schema).ok()?;
        let varies = |operand: &Expr| tables_of(operand).contains(alias);
        let mut ties = if data_type.is_floating() { TieRisk::Rare } else { TieRisk::Never };
        self.has_floats |= data_type.is_floating();

        let operand = match expr {
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if varies(left) != varies(right) => {
                let (own, other) = if varies(left) { (left, right) } else { (right, left) };
                let is_time = |side: &Expr| matches!(side.get_type(facts.schema), Ok(DataType::Timestamp(..)));
                match op {
                    Operator::Minus if is_time(left) && is_time(right) => self.falls ^= varies(right),
                    _ if !data_type.is_numeric() => return None,
                    Operator::Plus => {}
                    Operator::Minus => self.falls ^= varies(right),
                    Operator::Multiply => self.scale_by(other),
                    Operator::Divide if varies(left) || is_local(right) => {
                        (self.is_divisor, self.falls) = (varies(right), self.falls ^ varies(right));
                        ties = if data_type.is_floating() { TieRisk::Rare } else { TieRisk::Common };
                        self.scale_by(other);
                    }
                    _ => return None,
                }
                self.operands.push(other.as_ref().clone());
                own.as_ref()
            }
            Expr::Negative(inner) => {
                self.falls ^= true;
                inner
            }
            Expr::Cast(cast) if data_type.is_numeric() => {
                let from = cast.expr.get_type(facts.schema).ok().filter(DataType::is_numeric)?;
                if !is_widening(&from, &data_type) {
                    ties = TieRisk::Common;
                }
                &cast.expr
            }
            _ if let Some(distance) = Distance::of(expr, facts.schema) => {
                self.falls ^= facts.is_negative(&distance)?;
                distance.difference
            }
            _ if let Some(span) = as_epoch(expr) => span,
            _ if let Some((unit, start, end)) = as_date_diff(expr, facts.schema) => {
                let (own, other) = if varies(end) { (end, start) } else { (start, end) };
                let is_date =
                    matches!(own, Expr::Cast(cast) if cast.expr.get_type(facts.schema).ok() == Some(DataType::Date32));
                ties = if is_date && unit == "day" { TieRisk::Never } else { TieRisk::Common };
                self.falls ^= varies(start);
                self.operands.push(other.clone());
                Some(own).filter(|_| !varies(other))?
            }
            Expr::ScalarFunction(call) if !call.args.iter().skip(1).any(Expr::any_column_refs) => {
                if ROUNDING_FUNCTIONS.contains(&call.name()) {
                    ties = TieRisk::Common;
                } else if !RISING_FUNCTIONS.contains(&call.name()) {
                    return None;
                }
                call.args.first()?
            }
            _ => return None,
        };
        if ties > self.ties {
            self.ties = ties;
        }
        Some(operand.clone())
    }

    fn scale_by(&mut self, factor: &Expr) {
        match constant(factor, &DataType::Float64) {
            Some(ScalarValue::Float64(Some(value))) if value.is_normal() => self.falls ^= value < 0.0,
            _ => self.factors.push(factor.clone()),
        }
    }

    /// Returns the expression with `value` in place of its term.
    pub fn at(&self, value: &Expr) -> Result<Expr> {
        replace(self.expr.clone(), |part| Ok((*part == self.term).then(|| value.clone())))
    }

    /// Returns the term once for each range on which the expression is monotone. It is NULL outside that range.
    pub fn ranges(&self, facts: &Facts) -> Result<Vec<Expr>> {
        if !self.is_divisor {
            return Ok(vec![self.term.clone()]);
        }
        let (is_positive, null) = (self.is_positive(facts)?, null_like(&self.term, facts.schema)?);
        let only = |condition| when(condition, self.term.clone()).otherwise(null.clone());
        Ok(vec![only(is_positive.clone())?, only(!is_positive)?])
    }

    pub fn is_positive(&self, facts: &Facts) -> Result<Expr> {
        Ok(self.term.clone().gt(zero_like(&self.term, facts)?))
    }
}

pub fn zero_like(value: &Expr, facts: &Facts) -> Result<Expr> {
    Ok(lit(ScalarValue::new_zero(&value.get_type(facts.schema)?)?))
}

pub fn is_finite(value: Expr) -> Expr {
    abs(cast(value, DataType::Float64)).lt(lit(f64::INFINITY))
}
