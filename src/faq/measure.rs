//! Aggregates as semiring terms over expressions of one table each.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::logical_expr::{AggregateUDF, Expr};
use datafusion_common::ScalarValue;
use nonesuch_engine::semiring::Statistic;

use super::{AtomId, Var};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Measure {
    /// As the user wrote it.
    pub name: String,
    pub data_type: DataType,
    pub formula: Formula,
    /// Under DISTINCT, the variable that is its argument. It then has no cases.
    pub distinct: Option<Var>,
    /// Disjoint. A row of the join in none of them adds nothing.
    pub cases: Vec<Case>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Formula {
    Count,
    Sum,
    Average,
    Statistic(Statistic),
    Extreme {
        greatest: bool,
        shape: Shape,
    },
    /// BOOL_AND if `all`, else BOOL_OR. The argument is true in the first `true_cases` cases, and
    /// false in the others.
    Truth {
        all: bool,
        true_cases: usize,
    },
    /// A registered semiring. Each case has one term, with a factor for each weight.
    Named(Arc<AggregateUDF>),
}

/// How MIN or MAX combines the tables' values, and so its semiring.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    /// Terms of one table each, added: tropical.
    Sum,
    /// One term: intervals.
    Product,
    /// One term, of which MAX takes the least factor and MIN the greatest: bottleneck. As in LEAST,
    /// NULL factors after the first are ignored.
    Bottleneck,
}

/// The rows that pass all `guards`, in order, and have no NULL factor; and their value, a sum.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Case {
    pub guards: Vec<Factor>,
    pub terms: Vec<Monomial>,
    /// The second argument of a statistic that has two.
    pub paired: Vec<Monomial>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Monomial {
    pub negated: bool,
    pub factors: Vec<Factor>,
}

/// An expression over one atom's input.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Factor {
    pub atom: AtomId,
    pub expr: Expr,
}

impl Case {
    pub fn factors(&self) -> impl Iterator<Item = &Factor> {
        self.terms.iter().chain(&self.paired).flat_map(|term| &term.factors)
    }
}

impl Measure {
    pub fn factors_mut(&mut self) -> impl Iterator<Item = &mut Factor> {
        self.cases.iter_mut().flat_map(|Case { guards, terms, paired }| {
            guards.iter_mut().chain(terms.iter_mut().chain(paired).flat_map(|term| &mut term.factors))
        })
    }

    /// Whether it may have multiplied a sum of floats out, which is wrong for infinities.
    pub fn multiplies_float_sums(&self) -> bool {
        let varies = |factor: &&Factor| match factor.expr.as_literal() {
            Some(ScalarValue::Float64(Some(constant))) => !constant.is_finite(),
            literal => literal.is_none(),
        };
        let is_product = |term: &Monomial| term.factors.iter().filter(varies).count() > 1;
        let mut sums = self.cases.iter().flat_map(|case| [&case.terms, &case.paired]);
        self.data_type.is_floating() && sums.any(|terms| terms.len() > 1 && terms.iter().any(is_product))
    }

    pub fn semiring(&self) -> &str {
        match &self.formula {
            _ if self.distinct.is_some() => "Boolean, then sum-product",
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
