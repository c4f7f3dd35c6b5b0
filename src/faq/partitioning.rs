//! The ways to partition a block into shards.
//!
//! **Idea.** A block is the ⊕ over the values of any one variable, and over the rows of any table in FROM. So the atoms
//! that hold the variable are hashed into shards, and every shard gets a full copy of the other atoms.
//!
//! ```text
//! customers(c) ⊗ products(p) ⊗ ¬purchases(c, p)  =  ⊕[i] customersᵢ(c) ⊗ products(p) ⊗ ¬purchasesᵢ(c, p)
//! ```
//!
//! **Invariant.** Each row of the join is in exactly one shard.
//!
//! **Cost.** The copied atoms are read once for each shard, and so are the groups that must be merged.

use arrow::datatypes::DataType;
use datafusion::logical_expr::Expr;

use super::{Atom, AtomId, Measure, Mergeable, Output, Query, Role, RowSelection, Var};

/// A table without statistics is taken to be this large.
const UNKNOWN_ROWS: usize = 1 << 24;

/// What the shards of a block are partitioned by.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ShardScheme {
    /// The values of a variable, in every atom that has it.
    Values(Var),
    /// The rows of one table in FROM.
    Rows(AtomId),
}

/// What is hashed to send a row of one atom to its shard.
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub enum PartitionKey {
    /// A key of the atom, cast to its variable's type so that all atoms hash a value alike.
    Value {
        #[cfg_attr(feature = "cluster", serde(with = "super::foreign"))]
        expr: Expr,
        #[cfg_attr(feature = "cluster", serde(with = "super::foreign"))]
        data_type: DataType,
    },
    /// The number of the row.
    Number,
}

impl Query {
    /// Returns what `atom` is partitioned by under `scheme`, or `None` if every shard gets all of it.
    pub fn partition_key(&self, scheme: ShardScheme, atom: AtomId) -> Option<PartitionKey> {
        match scheme {
            ShardScheme::Rows(table) if table == atom => Some(PartitionKey::Number),
            ShardScheme::Rows(_) => None,
            ShardScheme::Values(var) => {
                let key = self.atoms[atom].keys.iter().find(|key| key.var == var)?;
                Some(PartitionKey::Value { expr: key.expr.clone(), data_type: self.variables[var].data_type.clone() })
            }
        }
    }

    /// Whether the block's answer is just the shards' answers, one after another. If not, they must be merged.
    pub fn is_disjoint(&self, scheme: ShardScheme) -> bool {
        match &self.ranking {
            Some(ranking) if ranking.partition.iter().any(|&var| scheme == ShardScheme::Values(var)) => true,
            Some(ranking) if !ranking.is_rounded() || ranking.size.is_some() => false,
            // Rounded keys are sorted again above the block, so the extra rows of other shards do no harm.
            _ => self.keeps_groups_whole(scheme),
        }
    }

    /// Whether all the rows of each group are in one shard.
    fn keeps_groups_whole(&self, scheme: ShardScheme) -> bool {
        matches!(self.output, Output::Rows(_))
            || matches!(scheme, ShardScheme::Values(var) if self.free().contains(&var))
    }

    fn can_merge(&self, scheme: ShardScheme) -> bool {
        // An aggregate of DISTINCT values adds up only if no value is in two shards.
        let is_mergeable = |measure: &Measure| {
            Mergeable::of(measure).is_some() && measure.distinct.is_none_or(|var| scheme == ShardScheme::Values(var))
        };
        // A shard that has only a part of a group does not know the greatest size in it, and could return too few rows.
        if self.ranking.as_ref().is_some_and(|ranking| ranking.size.is_some()) {
            return false;
        }
        match self.ranking.as_ref().map(|ranking| ranking.selection) {
            None => self.measures().iter().all(is_mergeable),
            Some(RowSelection::TopK { .. } | RowSelection::Sample { .. }) => self.keeps_groups_whole(scheme),
            Some(RowSelection::Page { .. } | RowSelection::Quantile { .. }) => false,
        }
    }

    /// Returns the number of rows of each atom, as far as statistics tell.
    pub fn estimated_rows(&self) -> Vec<usize> {
        self.atoms.iter().map(|atom| atom.rows.unwrap_or(UNKNOWN_ROWS).max(1)).collect()
    }

    /// Adds up the `rows` of the atoms that `scheme` partitions, and does not copy.
    fn partitioned_rows(&self, scheme: ShardScheme, rows: &[usize]) -> usize {
        (0..rows.len()).filter(|&atom| self.partition_key(scheme, atom).is_some()).map(|atom| rows[atom]).sum()
    }

    /// Whether `scheme` gives the right answer, and partitions at least half as many rows as the average atom has.
    pub fn is_worth_sharding(&self, scheme: ShardScheme, rows: &[usize]) -> bool {
        (self.is_disjoint(scheme) || self.can_merge(scheme))
            && 2 * rows.len() * self.partitioned_rows(scheme, rows) > rows.iter().sum()
    }

    /// Returns the scheme that leaves the fewest rows to copy and to merge, for atoms with these `rows`. The schemes in
    /// `exhausted` are not considered.
    pub fn best_scheme(&self, rows: &[usize], exhausted: &[ShardScheme]) -> Option<ShardScheme> {
        let all_rows: usize = rows.iter().sum();

        // The smallest table that has all the group keys bounds the number of groups.
        let keys = self.answer_key();
        let has_keys = |(atom, _): &(&Atom, &usize)| atom.role == Role::Bag && keys.is_subset(&atom.vars());
        let bound = self.atoms.iter().zip(rows).filter(has_keys).map(|(_, rows)| *rows).min();
        let groups = if keys.is_empty() { 1 } else { bound.unwrap_or(all_rows) };

        let cost = |&scheme: &ShardScheme| {
            let needs_merge = !self.is_disjoint(scheme);
            let copied = all_rows - self.partitioned_rows(scheme, rows);
            // A merged sample differs from the one that the same seed gives the whole block, so it comes last.
            (needs_merge && self.is_sampled(), copied + if needs_merge { groups } else { 0 })
        };
        let tables = (0..rows.len()).filter(|&atom| self.atoms[atom].role == Role::Bag);
        let schemes = (0..self.variables.len()).map(ShardScheme::Values).chain(tables.map(ShardScheme::Rows));
        schemes.filter(|&scheme| !exhausted.contains(&scheme) && self.is_worth_sharding(scheme, rows)).min_by_key(cost)
    }

    /// Describes `scheme` in the user's names.
    pub fn scheme_name(&self, scheme: ShardScheme) -> String {
        match scheme {
            ShardScheme::Values(var) => self.variables[var].name.clone(),
            ShardScheme::Rows(atom) => format!("the rows of {}", self.atoms[atom].name),
        }
    }
}
