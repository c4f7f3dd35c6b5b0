//! Chooses between our engines and DataFusion's operators, under `nonesuch.engine = 'auto'`.
//!
//! **Idea.** Our engine indexes arrays where a hash join probes a table, and builds no joined row for an aggregate, so
//! it is usually the faster. But a hash join holds no part of its largest table, and a filter on one side prunes the scan
//! of the other. That wins on keys, if the tables are large. No statistic proves that a column is a key. So DataFusion
//! only *tries* a block of the linear class, and is monitored as it runs.
//!
//! **Invariant.** A block in the class is linear on all data. An estimate only decides which engine goes first.

use crate::faq::{Class, Engine, Growth, Hints, Output, Plan, Query, Role};

/// If the largest table has fewer rows than this, the engines take equally long.
const SMALL_ROWS: usize = 1 << 12;
/// From this many rows on, hash joins on keys gain more from a filter than we do, since they drop each row at its first
/// probe.
const PROBED_ROWS: usize = 1 << 18;
/// A table with this many rows has enough row groups for a pruned scan to skip most of them.
const PRUNED_ROWS: usize = 1 << 20;
/// A table with this many rows is better streamed than encoded in memory.
const STREAMED_ROWS: usize = 1 << 25;

/// What runs a block.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Choice {
    /// One of our engines.
    Nonesuch(Engine),
    /// DataFusion, as long as its joins do not grow. If one does, the query is planned again for our engines.
    DataFusionFirst,
    /// DataFusion, with a sentence that says why unless the user asked for it.
    DataFusion(Option<&'static str>),
}

impl Choice {
    /// Returns what runs a block with these `hints` if a filter stands above it.
    ///
    /// DataFusion can push a filter on group keys into its own joins, but not into our node. In a join on keys, that
    /// gains more than our engine would.
    pub fn below_filter(self, hints: &Hints, may_try_joins: bool) -> Self {
        let suits_hash_joins = hints.growth == Growth::Unlikely && !hints.hard_subquery;
        match self {
            Self::Nonesuch(_) if suits_hash_joins && may_try_joins => Self::DataFusionFirst,
            other => other,
        }
    }

    /// Returns a sentence for EXPLAIN on why DataFusion runs the block.
    pub fn note(self) -> Option<&'static str> {
        match self {
            Self::Nonesuch(_) => None,
            Self::DataFusionFirst => {
                Some("DataFusion's joins run first. If one of them grows, our own engine takes over.")
            }
            Self::DataFusion(why) => why,
        }
    }
}

/// Chooses what runs `query`. [`Choice::DataFusionFirst`] is an option only if `may_try_joins`.
pub fn choose(query: &Query, plan: &Plan, hints: &Hints, may_try_joins: bool) -> Choice {
    let ours = Choice::Nonesuch(if plan.avoids_loop() { Engine::Linear } else { Engine::NestedLoop });
    if hints.hard_subquery {
        return ours;
    }
    let negates = query.atoms.iter().any(|atom| matches!(atom.role, Role::Negated | Role::Subtracted));
    let reduces_rows = matches!(query.output, Output::Groups { .. }) || query.ranking.is_some();

    // A single equi-join is linear in the rows that it builds, which is enough if it returns them or they are few.
    let is_one_join = matches!(&query.atoms[..], [_, second] if second.is_in_from())
        && !hints.hides_joins
        && query.residuals.is_empty()
        && !plan.compares;
    if is_one_join && hints.growth == Growth::None {
        return Choice::DataFusion(Some("DataFusion runs it, since one side of the join cannot repeat its keys."));
    }
    if plan.avoids_loop() && suits_our_engine(query, hints) && (reduces_rows || hints.may_explode()) {
        return ours;
    }
    if is_one_join && !reduces_rows {
        return Choice::DataFusion(Some("DataFusion runs it, since one join builds just the rows that it returns."));
    }

    if plan.avoids_loop() {
        let would_grow = match hints.growth {
            Growth::Certain => negates || reduces_rows || plan.compares,
            // A filter may leave so few rows that DataFusion's pruned scans win even on a many-to-many join.
            Growth::Likely => negates || reduces_rows && !hints.filtered,
            _ => false,
        };
        return if may_try_joins && !would_grow { Choice::DataFusionFirst } else { ours };
    }

    // An aggregate over joins on keys takes one pass over its largest table, whatever its shape.
    if reduces_rows && hints.growth == Growth::Unlikely && suits_our_engine(query, hints) {
        return ours;
    }

    // Outside the class, bags and the nested loop win where they can skip most of a large join. On a cycle, and on
    // a sum by bags, their worst case is smaller than that of hash joins.
    let our_bound_is_smaller = plan.class() == Class::Cyclic || plan.sums_by_bags() && query.residuals.is_empty();
    if hints.may_explode() && (negates || our_bound_is_smaller || plan.uses_some_comparisons()) {
        return ours;
    }
    if our_bound_is_smaller && hints.growth != Growth::None {
        return if may_try_joins { Choice::DataFusionFirst } else { ours };
    }
    Choice::DataFusion(Some(
        "DataFusion runs it, since no engine is linear on it and hash joins build its rows fastest.",
    ))
}

/// Returns whether the tables of `query` are known to have sizes at which hash joins have no advantage.
fn suits_our_engine(query: &Query, hints: &Hints) -> bool {
    let sizes = query.atoms.iter().map(|atom| atom.rows).collect::<Option<Vec<_>>>();
    let largest = sizes.and_then(|sizes| sizes.into_iter().max());
    let too_many = match hints.growth {
        _ if !hints.filtered => STREAMED_ROWS,
        Growth::None | Growth::Unlikely => PROBED_ROWS,
        _ => PRUNED_ROWS,
    };
    largest.is_some_and(|rows| (SMALL_ROWS..too_many).contains(&rows))
}
