//! Chooses between our engines and DataFusion's operators, under `nonesuch.engine = 'auto'`.
//!
//! **Idea.** On keys a hash join is hard to beat: it streams the largest table, and prunes its scan. But no statistic
//! proves that a column is a key. So DataFusion only *tries* a block of the linear class, and is monitored as it runs.
//!
//! **Invariant.** A block in the class is linear on all data. An estimate only decides which engine goes first.

use crate::faq::{Class, Engine, Growth, Hints, Output, Plan, Query, Role};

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

    // Outside the class, bags and the nested loop win where they can skip most of a large join.
    let has_lower_bound = plan.class() == Class::Cyclic || plan.sums_by_bags() && query.residuals.is_empty();
    if hints.may_explode() && (negates || has_lower_bound || plan.uses_some_comparisons()) {
        return ours;
    }
    if has_lower_bound && hints.growth != Growth::None {
        return if may_try_joins { Choice::DataFusionFirst } else { ours };
    }
    Choice::DataFusion(Some(
        "DataFusion runs it, since no engine is linear on it and hash joins build its rows fastest.",
    ))
}
