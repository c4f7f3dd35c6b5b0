//! The few rows of each group that a block returns: its top k, a page, a quantile or a sample.

use arrow::compute::SortOptions;
use arrow::datatypes::DataType;
pub use nonesuch_engine::{RowSelection, Ties};

use super::{Factor, ReplanReason, Var};

/// Which rows a block returns of each group, and in what order.
///
/// A block with a ranking has two more columns, which are the fields of a [`Placement`](nonesuch_engine::Placement).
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
    /// The weight of each row in a sample. Without one, the sample is uniform.
    pub weight: Option<SampleWeight<Operand>>,
    /// A bound on the rank that each row gives itself, such as `4 * u.positives`. The block returns each group up to the
    /// greatest size among its rows, and a filter above the block compares each row's rank with its own size.
    pub size: Option<Operand>,
    /// A number that is mixed into the seed of a sample, so that the parts of a decomposed query draw independently.
    pub salt: u64,
}

/// The weight by which a row is drawn.
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub struct SampleWeight<T> {
    pub value: T,
    /// Whether the weight is `1 / value`, as it is for the exponent in `pow(random(), value)`.
    pub is_reciprocal: bool,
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

/// One term of a sort key, or a weight or a size.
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
            | RowSelection::Sample { count, .. } => count == u64::MAX && self.size.is_none(),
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

    /// Returns the expressions of single tables that its order, its weight and its size read.
    pub fn factors(&self) -> impl Iterator<Item = &Factor> {
        let terms = self.order.iter().flat_map(|key| &key.terms).map(|(_, operand)| operand);
        let operands = terms.chain(self.weight.iter().map(|weight| &weight.value)).chain(&self.size);
        operands.filter_map(|operand| if let Operand::Row(factor) = operand { Some(factor) } else { None })
    }

    pub fn factors_mut(&mut self) -> impl Iterator<Item = &mut Factor> {
        let terms = self.order.iter_mut().flat_map(|key| &mut key.terms).map(|(_, operand)| operand);
        let operands = terms.chain(self.weight.iter_mut().map(|weight| &mut weight.value)).chain(&mut self.size);
        operands.filter_map(|operand| if let Operand::Row(factor) = operand { Some(factor) } else { None })
    }
}
