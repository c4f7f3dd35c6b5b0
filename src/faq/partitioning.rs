//! The ways to cut a block into shards.
//!
//! **Idea.** A block is the ⊕ over the values of any one variable, and over the rows of any table in FROM. So the atoms
//! that hold the variable are hashed into shards, and every shard gets the other atoms whole.
//!
//! ```text
//! customers(c) ⊗ products(p) ⊗ ¬purchases(c, p)  =  ⊕[i] customersᵢ(c) ⊗ products(p) ⊗ ¬purchasesᵢ(c, p)
//! ```
//!
//! **Invariant.** Each row of the join is in exactly one shard.
//!
//! **Cost.** What is whole is read once for each shard, and so are the groups that must be merged.

use arrow::datatypes::DataType::{self, Decimal32, Decimal64, Decimal128, Decimal256};
use datafusion::logical_expr::Expr;

use super::{Atom, AtomId, Formula, Measure, Output, Pick, Query, Role, SortKey, Var, VarSet};

/// A table without statistics is taken to be large.
const UNKNOWN_ROWS: usize = 1 << 24;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ShardScheme {
    Values(Var),
    Rows(AtomId),
}

/// What sends a row of an atom to its shard.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum PartitionKey {
    /// The hash of a key, in its variable's type.
    Value { expr: Expr, data_type: DataType },
    /// The hash of its number.
    Number,
}

impl Query {
    /// None if every shard has all of `atom`.
    pub fn route(&self, cut: ShardScheme, atom: AtomId) -> Option<PartitionKey> {
        match cut {
            ShardScheme::Rows(table) => (table == atom).then_some(PartitionKey::Number),
            ShardScheme::Values(var) => {
                let key = self.atoms[atom].keys.iter().find(|key| key.var == var)?;
                Some(PartitionKey::Value { expr: key.expr.clone(), data_type: self.variables[var].data_type.clone() })
            }
        }
    }

    /// Whether the shards' answers, end to end, are the block's.
    pub fn is_disjoint(&self, cut: ShardScheme) -> bool {
        match &self.ranking {
            Some(ranking) if ranking.partition.iter().any(|&var| cut == ShardScheme::Values(var)) => true,
            // Rounded keys are sorted again above, so extra rows do no harm.
            Some(ranking) if !ranking.keys().iter().any(SortKey::is_rounded) => false,
            _ => self.keeps_groups_whole(cut),
        }
    }

    fn keeps_groups_whole(&self, cut: ShardScheme) -> bool {
        matches!(self.output, Output::Rows(_)) || matches!(cut, ShardScheme::Values(var) if self.free().contains(&var))
    }

    fn can_merge(&self, cut: ShardScheme) -> bool {
        let has_parts = |measure: &Measure| match (&measure.formula, &measure.data_type) {
            (Formula::Named(_), _) => false,
            // At the greatest scale of its type, that of its sum is not known.
            (Formula::Average, Decimal32(_, 9) | Decimal64(_, 18) | Decimal128(_, 38) | Decimal256(..)) => false,
            _ => measure.distinct.is_none_or(|var| cut == ShardScheme::Values(var)),
        };
        match self.ranking.as_ref().map(|ranking| &ranking.pick) {
            None => self.measures().iter().all(has_parts),
            Some(Pick::Best { .. } | Pick::Sample { .. }) => self.keeps_groups_whole(cut),
            Some(Pick::Page { .. } | Pick::Quantile { .. }) => false,
        }
    }

    /// By atom, as far as statistics tell.
    pub fn estimated_rows(&self) -> Vec<usize> {
        self.atoms.iter().map(|atom| atom.rows.unwrap_or(UNKNOWN_ROWS).max(1)).collect()
    }

    /// Of the atoms' `rows`, those that are shared out.
    fn shared_out(&self, cut: ShardScheme, rows: &[usize]) -> usize {
        rows.iter().enumerate().filter(|(atom, _)| self.route(cut, *atom).is_some()).map(|(_, rows)| rows).sum()
    }

    /// Whether `cut` gives the right answer, and makes atoms with these `rows` much smaller.
    pub fn is_worth_cutting(&self, cut: ShardScheme, rows: &[usize]) -> bool {
        (self.is_disjoint(cut) || self.can_merge(cut))
            && 2 * rows.len() * self.shared_out(cut, rows) > rows.iter().sum()
    }

    /// The cut that leaves the least to copy and to merge, but for those that are `spent`.
    pub fn best_cut(&self, rows: &[usize], spent: &[ShardScheme]) -> Option<ShardScheme> {
        let all = rows.iter().sum();
        let groups: VarSet = match &self.ranking {
            Some(ranking) if !ranking.is_endless() => ranking.partition.iter().copied().collect(),
            _ => self.free(),
        };
        let has_groups = |(atom, _): &(&Atom, &usize)| atom.role == Role::Bag && groups.is_subset(&atom.vars());
        let most_groups = self.atoms.iter().zip(rows).filter(has_groups).map(|(_, rows)| *rows).min();
        let merged = if groups.is_empty() { 1 } else { most_groups.unwrap_or(all) };

        let tables = (0..rows.len()).filter(|&atom| self.atoms[atom].role == Role::Bag);
        let cuts = (0..self.variables.len()).map(ShardScheme::Values).chain(tables.map(ShardScheme::Rows));
        cuts.filter(|&cut| !spent.contains(&cut) && self.is_worth_cutting(cut, rows)).min_by_key(|&cut| {
            let overlaps = !self.is_disjoint(cut);
            // A sample that is merged is not the one that its seed gives the whole.
            (overlaps && self.is_sampled(), all - self.shared_out(cut, rows) + if overlaps { merged } else { 0 })
        })
    }

    pub fn name_of(&self, cut: ShardScheme) -> String {
        match cut {
            ShardScheme::Values(var) => self.variables[var].name.clone(),
            ShardScheme::Rows(atom) => format!("the rows of {}", self.atoms[atom].name),
        }
    }
}
