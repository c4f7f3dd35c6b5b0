//! Seeded random statements, against SQLite, against each other's engines, and against laws that need no oracle.
//!
//! | Variable | Sets |
//! |---|---|
//! | `NONESUCH_QUERIES` | how many queries each test runs |
//! | `NONESUCH_SEED` | the first seed |
//! | `NONESUCH_ENGINES` | how many engines run each query: `auto`, and the others in turn. By default 2. |
//! | `NONESUCH_CLUSTER` | with the feature `cluster`, one in how many databases runs on one. By default 5; 0 for none. |
//! | `NONESUCH_EXPORT` | a folder for the cases and our answers, which `against_duckdb.py` reads |

mod bag;
#[path = "../common/mod.rs"]
mod common;
mod compare;
mod generate;
mod laws;
mod merging;
mod run;
mod subject;

use compare::check;
use generate::Topic;
use nonesuch::{Class, Engine, Report};

/// Planning is mostly allocation, and a long run is mostly planning.
#[cfg(feature = "cli")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn is_linear(report: &Report) -> bool {
    report.class() == Class::FreeConnex && report.engine() == Engine::Linear
}

#[test]
fn joins_negation_and_aggregates() {
    check(Topic::Core, Some(is_linear));
}

#[test]
fn chains_of_negations_and_defaults() {
    check(Topic::Chains, Some(is_linear));
}

#[test]
fn every_spelling() {
    check(Topic::Spellings, Some(is_linear));
}

#[test]
fn differences() {
    check(Topic::Differences, Some(|report| report.class() == Class::Difference));
}

#[test]
fn widening() {
    check(Topic::Widening, Some(|report| report.class() == Class::Cyclic && report.engine() == Engine::Linear));
}

#[test]
fn cycles() {
    check(Topic::Cycles, Some(|report| report.to_string().contains("bag by bag")));
}

#[test]
fn comparisons() {
    check(Topic::Comparisons, Some(|report| report.class() == Class::Compared && report.engine() == Engine::Linear));
}

#[test]
fn the_first_few_pages_and_quantiles() {
    check(Topic::Ranks, Some(|report| report.to_string().contains(". Select ")));
}

#[test]
fn decompositions() {
    check(Topic::Decompositions, Some(is_linear));
}

#[test]
fn outer_joins_and_piecewise_expressions() {
    check(Topic::Splits, Some(|report| report.engine() == Engine::Linear));
}

#[test]
fn statistics_and_grouping_sets() {
    check(Topic::Statistics, Some(is_linear));
}

#[test]
fn subqueries_in_every_clause() {
    check(Topic::Clauses, Some(is_linear));
}

#[test]
fn laterals() {
    check(Topic::Laterals, None);
}

#[test]
fn windows() {
    check(Topic::Windows, None);
}

#[test]
fn changes() {
    check(Topic::Changes, None);
}

#[test]
fn floats_of_every_size() {
    check(Topic::Floats, Some(is_linear));
}

#[test]
fn keys_of_every_type() {
    check(Topic::Types, None);
}

#[test]
fn expressions() {
    check(Topic::Expressions, None);
}

#[test]
fn stacks_of_operators() {
    check(Topic::Stacks, None);
}
