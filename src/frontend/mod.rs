//! From DataFusion's logical plan to FAQ¬ queries.
//!
//! | Module | Job |
//! |---|---|
//! | `normalize` | gives every negation one spelling: EXISTS over a closed subquery |
//! | `decompose` | rules that split a query outside the linear class into simpler ones |
//! | `ranking` | recognizes the ways to ask for a few rows of a join |
//! | `lowering` | turns a block into a FAQ¬ query |
//! | `ranges` | turns a condition such as `abs(a.x - b.y) < 5` into comparisons of one table with another |
//! | `subquery` | unnests the subqueries that stay outside every block |

mod decompose;
mod lowering;
mod normalize;
mod ranges;
mod ranking;
mod subquery;

pub use decompose::{FlatQuery, Parts, Step, WholePartitions, canonicalize, hides_parts, steps, with_matched_groups};
pub use lowering::{
    Above, Block, Caveat, DataHazards, OuterJoins, RankingRequest, WhyEnumerated, WhyUnranked, fan_out_below,
    find_block, find_ranked_block, is_unique_on, merges_groups,
};
pub use normalize::{join_conditions, normalize};
pub use ranking::{
    GroupLimit, RankedRows, SelectNode, note_slices, push_down_rank_bounds, rank, select_by_window, sorted_by_place,
    without_note,
};
pub use subquery::Unnesting;
