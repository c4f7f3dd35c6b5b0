//! Aggregates as semiring terms over expressions that read one table each.
//!
//! `sum(CASE WHEN c.vip THEN p.price * c.rate - 1 END)` is a [`Measure`] with one [`Case`]. The case has the guard
//! `c.vip` and two [`Monomial`]s: `p.price * c.rate`, with a [`Factor`] for each table, and the negated constant `1`.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::logical_expr::{AggregateUDF, Expr};
use datafusion_common::ScalarValue;
use nonesuch_engine::semiring::Statistic;

use super::{AtomId, Var};

/// One aggregate of a block.
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub struct Measure {
    /// The aggregate as the user wrote it.
    pub name: String,
    #[cfg_attr(feature = "cluster", serde(with = "super::foreign"))]
    pub data_type: DataType,
    pub formula: Formula,
    /// The variable that is the argument of an aggregate with DISTINCT. Such a measure has no cases.
    pub distinct: Option<Var>,
    /// The cases are disjoint. A row of the join that is in none of them adds nothing.
    pub cases: Vec<Case>,
}

/// The aggregate function that a measure applies to the values of its cases.
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub enum Formula {
    Count,
    Sum,
    Average,
    /// A variance, covariance, correlation or regression.
    Statistic(Statistic),
    /// MAX if `greatest`, or else MIN.
    Extreme {
        greatest: bool,
        shape: Shape,
    },
    /// BOOL_AND if `all`, or else BOOL_OR. The argument is true in the first `true_cases` cases, and false in the others.
    Truth {
        all: bool,
        true_cases: usize,
    },
    /// A registered semiring. Each case has one term, with a factor for each of the semiring's arguments.
    Named(#[cfg_attr(feature = "cluster", serde(with = "super::foreign"))] Arc<AggregateUDF>),
}

/// How the argument of MIN or MAX combines the tables' values. The shape decides the semiring.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub enum Shape {
    /// `max(a.x + b.y)` adds terms of one table each, and takes the tropical semiring.
    Sum,
    /// `max(a.x * b.y)` has one term, and takes the semiring of intervals.
    Product,
    /// `max(least(a.x, b.y))` has one term, and takes the bottleneck semiring. As in LEAST, NULL factors after the first
    /// are ignored.
    Bottleneck,
}

/// The rows of the join that pass all `guards` and have no NULL factor. Their value is the sum of `terms`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub struct Case {
    /// Conditions, in the order in which SQL tests them.
    pub guards: Vec<Factor>,
    pub terms: Vec<Monomial>,
    /// The terms of the second argument, for a statistic that has two.
    pub paired: Vec<Monomial>,
}

/// A product of factors, with a sign.
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub struct Monomial {
    pub negated: bool,
    pub factors: Vec<Factor>,
}

/// An expression over the input of one atom.
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub struct Factor {
    pub atom: AtomId,
    #[cfg_attr(feature = "cluster", serde(with = "super::foreign"))]
    pub expr: Expr,
}

impl Case {
    /// Returns the factors of its terms, without the guards.
    pub fn factors(&self) -> impl Iterator<Item = &Factor> {
        self.terms.iter().chain(&self.paired).flat_map(|term| &term.factors)
    }
}

impl Measure {
    /// Returns the guards and the factors of all its cases.
    pub fn factors_mut(&mut self) -> impl Iterator<Item = &mut Factor> {
        self.cases.iter_mut().flat_map(|Case { guards, terms, paired }| {
            guards.iter_mut().chain(terms.iter_mut().chain(paired).flat_map(|term| &mut term.factors))
        })
    }

    /// Whether lowering may have multiplied out a sum of floats. That is wrong for infinities: `(2 - 1) * ∞` is ∞, but
    /// `2 * ∞ - 1 * ∞` is NaN.
    pub fn multiplies_float_sums(&self) -> bool {
        let may_be_infinite = |factor: &&Factor| match factor.expr.as_literal() {
            Some(ScalarValue::Float64(Some(constant))) => !constant.is_finite(),
            literal => literal.is_none(),
        };
        let is_product = |term: &Monomial| term.factors.iter().filter(may_be_infinite).count() > 1;
        let mut sums = self.cases.iter().flat_map(|case| [&case.terms, &case.paired]);
        self.data_type.is_floating() && sums.any(|terms| terms.len() > 1 && terms.iter().any(is_product))
    }

    /// Returns the name of its semiring, for EXPLAIN.
    pub fn semiring(&self) -> &str {
        if self.distinct.is_some() {
            return "Boolean, then sum-product";
        }
        match &self.formula {
            Formula::Count | Formula::Sum | Formula::Average | Formula::Statistic(_) => "sum-product",
            Formula::Extreme { shape: Shape::Sum, greatest: false } => "tropical (min, +)",
            Formula::Extreme { shape: Shape::Sum, greatest: true } => "tropical (max, +)",
            Formula::Extreme { shape: Shape::Product, .. } => "interval",
            Formula::Extreme { shape: Shape::Bottleneck, .. } => "bottleneck",
            Formula::Truth { .. } => "Boolean",
            Formula::Named(function) => function.name(),
        }
    }
}
