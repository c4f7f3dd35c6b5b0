//! Comparisons between tables (`<`, `<=`, `>`, `>=` and BETWEEN), outside a `[NOT] EXISTS` and inside one.

use datafusion::logical_expr::Expr;
use itertools::Itertools;

use super::{AtomId, Var};

/// `low < high`, or `low <= high` if it is not `strict`. Rows in which either side is NULL are dropped before.
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub struct Comparison {
    /// The comparison as the user wrote it.
    pub text: String,
    pub low: Var,
    pub high: Var,
    pub strict: bool,
}

/// A comparison between a subquery's rows and a value of the outer query, such as `b.start < r.day` in
/// `NOT EXISTS (SELECT 1 FROM bookings b WHERE b.room = r.id AND b.start < r.day)`.
///
/// The outer value is an [`Expr`] while the subquery is being lowered, and a variable afterwards.
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub struct RangePredicate<Outer = Var> {
    /// The comparison as the user wrote it.
    pub text: String,
    #[cfg_attr(feature = "cluster", serde(with = "super::foreign"))]
    pub inner: Expr,
    pub outer: Outer,
    /// Whether the comparison is `inner < outer`, and not `outer < inner`.
    pub inner_is_low: bool,
    pub strict: bool,
}

/// The range predicates of one `[NOT] EXISTS`. Together they bound at most two ends of outer variables: both ends of one
/// variable, or one end of each of two.
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub struct Ranged {
    pub predicates: Vec<RangePredicate>,
    pub form: Form,
}

/// How a `[NOT] EXISTS` with range predicates enters the query.
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub enum Form {
    /// It filters this table, which has all the outer variables that it reads.
    Probe(AtomId),
    /// The outer values that pass it are split into disjoint boxes, which are joined like an ordinary table. Each side
    /// of a box is a variable. A negation needs boxes for every key that occurs in the table `keys`.
    Boxes { sides: Vec<Var>, keys: AtomId },
    /// Its rows are added to this other negation, which has boxes over the same variables.
    Merged(AtomId),
    /// It becomes a plain negated atom once it is widened by the outer variables. If that is too large, the nested loop
    /// tests it.
    Widened,
}

impl Ranged {
    pub fn outer_vars(&self) -> Vec<Var> {
        self.predicates.iter().map(|predicate| predicate.outer).unique().collect()
    }

    /// Returns the variables for the sides of its boxes, if it has boxes.
    pub fn sides(&self) -> &[Var] {
        if let Form::Boxes { sides, .. } = &self.form { sides } else { &[] }
    }

    /// Pairs each side of a box with the outer variable that it is compared with. The first two sides bound the first
    /// variable, and a third side bounds the second.
    pub fn comparisons(&self) -> Vec<[Var; 2]> {
        let outer = self.outer_vars();
        let with_outer = |(number, &side): (usize, &Var)| [side, outer[(number / 2).min(outer.len() - 1)]];
        self.sides().iter().enumerate().map(with_outer).collect()
    }
}
