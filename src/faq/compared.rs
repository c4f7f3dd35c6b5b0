//! Comparisons between tables, outside a `[NOT] EXISTS` and inside one.

use datafusion::logical_expr::Expr;
use itertools::Itertools;

use super::{AtomId, Var};

/// `low < high` or `low <= high`. Neither is ever NULL.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Comparison {
    /// As the user wrote it.
    pub text: String,
    pub low: Var,
    pub high: Var,
    pub strict: bool,
}

/// A comparison of a subquery's rows with an outer variable.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RangePredicate {
    pub text: String,
    pub inner: Expr,
    pub outer: Var,
    pub inner_is_low: bool,
    pub strict: bool,
}

/// The comparisons of a `[NOT] EXISTS`, which bound at most two ends of outer variables.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Ranged {
    pub limits: Vec<RangePredicate>,
    pub form: Form,
}

/// How a `[NOT] EXISTS` with comparisons enters the query.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Form {
    /// As a filter of this table, which has all its variables.
    Probe(AtomId),
    /// As a positive table of disjoint boxes, with a variable for each side. A negation has boxes for all the keys
    /// in the table `keys`.
    Boxes { sides: Vec<Var>, keys: AtomId },
    /// As more rows of this negation, which has boxes.
    Merged(AtomId),
    /// As a plain negated atom, once it is widened by the outer variables; or else as a test in the nested loop.
    Widened,
}

impl Ranged {
    pub fn outer_vars(&self) -> Vec<Var> {
        self.limits.iter().map(|limit| limit.outer).unique().collect()
    }

    pub fn sides(&self) -> &[Var] {
        if let Form::Boxes { sides, .. } = &self.form { sides } else { &[] }
    }

    /// Each side of a box, with the variable that it is compared with.
    pub fn comparisons(&self) -> Vec<[Var; 2]> {
        let outer = self.outer_vars();
        self.sides()
            .iter()
            .enumerate()
            .map(|(number, &side)| [side, outer[(number / 2).min(outer.len() - 1)]])
            .collect()
    }
}
