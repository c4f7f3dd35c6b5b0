//! The few rows of each group that a query keeps.

use arrow::compute::SortOptions;
use arrow::datatypes::DataType;
pub use nonesuch_engine::Ties;

use super::{Factor, Var};

/// A block with a ranking gives two more columns, those of a [`Mark`](nonesuch_engine::Mark).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Ranking {
    /// What is picked, in the user's names.
    pub text: String,
    pub partition: Vec<Var>,
    pub pick: Pick,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Pick {
    /// The rows up to the place `count`, in order.
    Best { keys: Vec<SortKey>, ties: Ties, count: u64 },
    /// The same after `skip` rows, which are jumped over.
    Page { keys: Vec<(Var, SortOptions)>, skip: u64, count: u64 },
    /// The one or two rows from which a percentile of `var` follows.
    Quantile { var: Var, fraction: f64 },
    /// With `draws`, the rows keep the random numbers that they are sorted by.
    Sample { count: u64, draws: bool },
}

/// No fraction is NaN.
impl Eq for Pick {}

/// One value, or a sum of values that are each negated or not.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SortKey {
    pub terms: Vec<(bool, Operand)>,
    pub options: SortOptions,
    pub data_type: DataType,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Operand {
    /// Of a table's row, where rows are listed.
    Row(Factor),
    /// A key, where groups are.
    Key(Var),
}

impl SortKey {
    /// Whether its values are rounded, so that rows can be in another order than the exact sums are.
    pub fn is_rounded(&self) -> bool {
        self.terms.len() > 1 && self.data_type.is_floating()
    }
}

impl Ranking {
    /// The variables by whose values the rows are numbered.
    pub fn ordered(&self) -> Vec<(Var, SortOptions)> {
        match &self.pick {
            Pick::Page { keys, .. } => keys.clone(),
            Pick::Quantile { var, .. } => vec![(*var, SortOptions::new(false, false))],
            Pick::Best { .. } | Pick::Sample { .. } => Vec::new(),
        }
    }

    pub fn keys(&self) -> &[SortKey] {
        if let Pick::Best { keys, .. } = &self.pick { keys } else { &[] }
    }

    /// Whether it gives every row.
    pub fn is_endless(&self) -> bool {
        matches!(
            self.pick,
            Pick::Best { count: u64::MAX, .. }
                | Pick::Page { count: u64::MAX, .. }
                | Pick::Sample { count: u64::MAX, .. }
        )
    }

    pub fn factors(&self) -> impl Iterator<Item = &Factor> {
        let terms = self.keys().iter().flat_map(|key| &key.terms);
        terms.filter_map(|(_, operand)| if let Operand::Row(factor) = operand { Some(factor) } else { None })
    }

    pub fn factors_mut(&mut self) -> impl Iterator<Item = &mut Factor> {
        let keys = if let Pick::Best { keys, .. } = &mut self.pick { &mut keys[..] } else { &mut [] };
        let terms = keys.iter_mut().flat_map(|key| &mut key.terms);
        terms.filter_map(|(_, operand)| if let Operand::Row(factor) = operand { Some(factor) } else { None })
    }
}
