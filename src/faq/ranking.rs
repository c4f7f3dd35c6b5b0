//! The few rows of each group that a block returns: its top k, a page, a quantile or a sample.

use arrow::compute::SortOptions;
use arrow::datatypes::DataType;
pub use nonesuch_engine::{RowSelection, Ties};

use super::{Factor, ReplanReason, Var};

/// Which rows a block returns of each group, and in what order.
///
/// A block with a ranking has two more columns, which are the fields of a [`Mark`](nonesuch_engine::Mark).
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub struct Ranking {
    /// The ranking in the user's names, such as "the first 5 by p.price DESC, for each c.id".
    pub text: String,
    /// The variables of PARTITION BY. With none, all rows are one group.
    pub partition: Vec<Var>,
    /// Only top-k can be ordered by sums. For a page or a quantile each key is one variable, and a sample has no keys.
    pub order: Vec<SortKey>,
    pub selection: RowSelection,
}

/// One key of an ORDER BY. It is one value, or a sum of values from several tables.
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub struct SortKey {
    /// Each term, and whether it is subtracted.
    pub terms: Vec<(bool, Operand)>,
    #[cfg_attr(feature = "cluster", serde(with = "super::foreign"))]
    pub options: SortOptions,
    #[cfg_attr(feature = "cluster", serde(with = "super::foreign"))]
    pub data_type: DataType,
}

/// One term of a sort key.
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub enum Operand {
    /// An expression of one table's row, in a block that enumerates rows.
    Row(Factor),
    /// A variable, such as a key of the GROUP BY.
    Key(Var),
}

impl SortKey {
    /// Whether it adds floats. Rounding can then put rows in another order than that of their exact sums.
    pub fn is_rounded(&self) -> bool {
        self.terms.len() > 1 && self.data_type.is_floating()
    }
}

impl Ranking {
    /// Returns the variables by which direct access numbers the rows. Only a page and a quantile have any.
    pub fn numbered_by(&self) -> Vec<(Var, SortOptions)> {
        let as_variable = |key: &SortKey| match key.terms[..] {
            [(_, Operand::Key(var))] => Some((var, key.options)),
            _ => None,
        };
        match self.selection {
            RowSelection::Page { .. } | RowSelection::Quantile { .. } => {
                self.order.iter().filter_map(as_variable).collect()
            }
            RowSelection::TopK { .. } | RowSelection::Sample { .. } => Vec::new(),
        }
    }

    /// Whether some key [is rounded](SortKey::is_rounded). The block then returns a few rows too many, and a sort above
    /// it settles their order.
    pub fn is_rounded(&self) -> bool {
        self.order.iter().any(SortKey::is_rounded)
    }

    /// Whether it has no LIMIT, and so only orders the rows.
    pub fn is_unlimited(&self) -> bool {
        match self.selection {
            RowSelection::TopK { count, .. }
            | RowSelection::Page { count, .. }
            | RowSelection::Sample { count, .. } => count == u64::MAX,
            RowSelection::Quantile { .. } => false,
        }
    }

    /// Returns the reason to replan if the data does not allow this ranking.
    pub fn replan_reason(&self) -> ReplanReason {
        match self.selection {
            RowSelection::Page { .. } => ReplanReason::NoDirectAccess,
            _ => ReplanReason::NoRanking,
        }
    }

    /// Returns the expressions of single tables that its order reads.
    pub fn factors(&self) -> impl Iterator<Item = &Factor> {
        let terms = self.order.iter().flat_map(|key| &key.terms);
        terms.filter_map(|(_, operand)| if let Operand::Row(factor) = operand { Some(factor) } else { None })
    }

    pub fn factors_mut(&mut self) -> impl Iterator<Item = &mut Factor> {
        let terms = self.order.iter_mut().flat_map(|key| &mut key.terms);
        terms.filter_map(|(_, operand)| if let Operand::Row(factor) = operand { Some(factor) } else { None })
    }
}
