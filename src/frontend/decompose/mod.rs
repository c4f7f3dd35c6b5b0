//! Rules that split a query outside the linear class into simpler queries.
//!
//! **Idea.** Most such queries are a *sum of blocks*. The rows of the join fall into disjoint parts, and each part is a
//! block in the class.
//!
//! ```text
//! count(*) … WHERE p.price < 200 OR NOT EXISTS (…)
//!   = count(*) … WHERE p.price < 200
//!   + count(*) … WHERE (p.price < 200) IS NOT TRUE AND NOT EXISTS (…)
//! ```
//!
//! A rule that splits the rows need not know what reads them:
//!
//! | Reader | Over disjoint parts |
//! |---|---|
//! | a listing | The parts are concatenated. |
//! | an aggregate | Each part is aggregated, and their groups are merged. |
//! | a top-k or a sample | Each part selects its k rows, and the best k of those are kept. |
//! | a quantile | The rows are counted by their value, which is an aggregate. |
//!
//! **Invariant.** Each of the [`RULES`] keeps the query's rows, and makes parts that are a step nearer to the class.
//! The planner applies them until every part is inside.
//!
//! **Cost.** Each part reads the tables again.
//!
//! | Module | Job |
//! |---|---|
//! | `canonicalize`, `except_all` | turn other spellings of a negation into NOT EXISTS, before anything is lowered |
//! | `flat_query` | a plan node as tables, conditions, keys and aggregates |
//! | `simplify` | simplifies a part by its conditions, or finds that it has no row |
//! | `merge`, `rankings` | what each part must compute, and how the whole follows from that |
//! | `split` | splits unions, ORs and outer joins |
//! | `key_tables` | joins a table with its lookup table first, where both have group keys |
//! | `piecewise` | splits on the tests inside expressions |
//! | `monotone`, `extremes` | an order, a MIN or a MAX by a product or a quotient |
//! | `by_aggregate` | a block for each grouping set, each argument of DISTINCT, or each order that rows are selected in |
//! | `by_range` | solves a condition such as `abs(a.t - b.t) <= 5` for one table, and splits a LIKE by its wildcards |
//! | `by_distinct`, `by_key_pairs`, `sides` | DISTINCT aggregates, and group keys, on both sides of a comparison |
//! | `windows` | an aggregate over whole partitions, as a GROUP BY that is joined back |
//! | `having` | leaves out the groups that HAVING would drop for having no match |

mod by_aggregate;
mod by_distinct;
mod by_key_pairs;
mod by_range;
mod canonicalize;
mod except_all;
mod extremes;
mod flat_query;
mod having;
mod key_tables;
mod merge;
mod monotone;
mod piecewise;
mod rankings;
mod sides;
mod simplify;
mod split;
mod windows;

pub use canonicalize::canonicalize;
use datafusion_common::Result;
pub use flat_query::{FlatQuery, Parts};
pub use having::with_matched_groups;
pub use split::hides_parts;
pub use windows::WholePartitions;

use self::merge::{Grain, partial};

/// The rules, in the order in which they are tried. Each returns `None` if its side condition does not hold.
const RULES: &[Rule] = &[
    Rule::same(by_range::by_solving),
    Rule::plans(by_range::by_solving_alone).needed(),
    Rule::plans(by_distinct::by_distinct_range),
    Rule::plans(by_distinct::by_distinct_values),
    Rule::plans(by_aggregate::by_aggregate).needed(),
    Rule::plans(by_aggregate::by_grouping_set).needed(),
    Rule::rows(split::by_table).needed(),
    Rule::rows(split::by_full_join).needed(),
    Rule::same(key_tables::by_key_tables),
    Rule::rows(split::by_condition).needed(),
    Rule::rows(split::by_outer_join).needed(),
    Rule::rows(piecewise::by_filter),
    Rule::rows(piecewise::by_test),
    Rule::rows(by_range::by_pattern),
    Rule::same(by_key_pairs::by_key_pairs),
    Rule::plans(extremes::by_monotone_key),
    Rule::plans(merge::by_finer_groups),
    Rule::plans(rankings::by_histogram),
    Rule::rows(rankings::by_greatest_size),
    Rule::rows(simplify::by_simplifying),
    Rule::rows(split::by_any_outer_join),
    Rule::plans(by_range::by_pattern_alone),
];

struct Rule {
    kind: RuleKind,
    /// Whether no plan is linear without it, so that the later rules need not be tried in its place.
    is_needed: bool,
}

enum RuleKind {
    /// Returns queries that together have each row once. It serves every reader.
    Rows(fn(&FlatQuery) -> Result<Option<Vec<FlatQuery>>>),
    /// Returns one equivalent query, which needs no merge. It too serves every reader.
    Same(fn(&FlatQuery) -> Result<Option<FlatQuery>>),
    /// Returns any plans, and how to combine them.
    Plans(fn(&FlatQuery) -> Result<Option<Parts>>),
}

impl Rule {
    const fn rows(rule: fn(&FlatQuery) -> Result<Option<Vec<FlatQuery>>>) -> Self {
        Self { kind: RuleKind::Rows(rule), is_needed: false }
    }

    const fn same(rule: fn(&FlatQuery) -> Result<Option<FlatQuery>>) -> Self {
        Self { kind: RuleKind::Same(rule), is_needed: false }
    }

    const fn plans(rule: fn(&FlatQuery) -> Result<Option<Parts>>) -> Self {
        Self { kind: RuleKind::Plans(rule), is_needed: false }
    }

    const fn needed(self) -> Self {
        Self { is_needed: true, ..self }
    }
}

/// One way to decompose a query.
pub struct Step {
    pub parts: Parts,
    /// Whether it evaluates something that may fail on rows that SQL would not, or assumes something about them.
    pub evaluates_early: bool,
}

/// Returns the ways to decompose `query` by one rule, the most promising first.
pub fn steps(query: &FlatQuery) -> Result<impl Iterator<Item = Result<Step>>> {
    // The parts of an aggregate compute what their merge needs.
    let partial = if query.is_repeatable()? { partial(query, Grain::Same)? } else { None };
    let apply = move |rule: &Rule| match (&rule.kind, &partial) {
        (RuleKind::Plans(apply), _) => apply(query),
        // The plan of a query has no grouping sets, so a later rule must remove those first.
        (RuleKind::Same(_), _) if query.sets.is_some() => Ok(None),
        (RuleKind::Same(rewrite), _) => match rewrite(query)? {
            Some(same) if query.ranking.is_some() => rankings::merge(query, vec![same]),
            same => same.map(|same| Ok(Parts::one(same.to_plan()?))).transpose(),
        },
        (RuleKind::Rows(_), None) => Ok(None),
        (RuleKind::Rows(split), Some((partial, merge))) => match split(partial)?.map(simplify::viable).transpose()? {
            Some(parts) if simplify::adds_failing_constant(partial, &parts) => Ok(None),
            Some(parts) if query.ranking.is_some() => rankings::merge(query, parts),
            parts => parts.map(|parts| merge.clone().of(parts)).transpose(),
        },
    };
    let applicable = RULES.iter().filter_map(move |rule| {
        query.evaluates_early.set(false);
        let step = |parts| Step { parts, evaluates_early: query.evaluates_early.get() };
        Some((rule, apply(rule).transpose()?.map(step)))
    });
    Ok(itertools::Itertools::take_while_inclusive(applicable, |(rule, _)| !rule.is_needed).map(|(_, step)| step))
}
