//! Under `auto`: our engines, or DataFusion's operators?
//!
//! **Idea.** On keys a hash join is hard to beat: it streams the largest table, and prunes its scan. But no statistic
//! proves that a column is a key. So DataFusion only *tries* a block that is in the class, and is watched as it runs.
//!
//! **Invariant.** A block in the class is linear on all data. An estimate only decides which engine goes first.

use crate::faq::{Class, Engine, Growth, Hints, Output, Plan, Query, Role};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Choice {
    Ours(Engine),
    /// DataFusion's, as long as its joins do not grow; then ours.
    Tried,
    /// DataFusion's, and why.
    Theirs(Option<&'static str>),
}

impl Choice {
    pub fn note(self) -> Option<&'static str> {
        match self {
            Self::Ours(_) => None,
            Self::Tried => Some("tried first; the linear engine takes over if a join grows"),
            Self::Theirs(why) => why,
        }
    }
}

pub fn choose(query: &Query, plan: &Plan, hints: &Hints, may_try: bool) -> Choice {
    let ours = Choice::Ours(if plan.avoids_loop() { Engine::Linear } else { Engine::NestedLoop });
    let theirs = |why| Choice::Theirs(Some(why));
    let negates = query.atoms.iter().any(|atom| matches!(atom.role, Role::Negated | Role::Subtracted));
    let folds = matches!(query.output, Output::Groups { .. }) || query.ranking.is_some();
    let is_one_join = !hints.hides_joins
        && query.residuals.is_empty()
        && !plan.compares
        && matches!(&query.atoms[..], [_, second] if matches!(second.role, Role::Bag | Role::Optional { .. }));
    // A filter may leave so few rows that DataFusion's pruned scans win even on a many-to-many join.
    let would_grow = match hints.growth {
        Growth::Certain => negates || folds || plan.compares,
        Growth::Likely => negates || folds && !hints.filtered,
        _ => false,
    };
    match plan.avoids_loop() {
        _ if hints.hard_subquery => ours,
        _ if is_one_join && hints.growth == Growth::None => theirs("one side cannot repeat its keys"),
        _ if is_one_join && !folds => theirs("one join builds just the rows that it gives"),
        true if may_try && !would_grow => Choice::Tried,
        true => ours,
        false if hints.may_explode() && (negates || plan.class() == Class::Cyclic || plan.sifts()) => ours,
        false => theirs("no engine is linear on it, and hash joins are the quickest way to build its rows"),
    }
}
