//! Lowers a tree of joins to a FAQ¬ query.
//!
//! | Module | Job |
//! |---|---|
//! | `block`, `output` | find a block, what it returns, and what stays above it |
//! | `body`, `outer_join`, `lookups`, `distinct` | flatten it to tables and conditions |
//! | `atoms`, `equality`, `inputs` | turn those into variables, atoms and input plans |
//! | `negation`, `exists`, `ranged` | turn a `[NOT] EXISTS` into atoms |
//! | `aggregate`, `cases` | turn each aggregate into a semiring term |
//! | `order` | turns a partition, an order and a count into a ranking |
//! | `keys` | says what is known, and what is guessed, about the size of the join |
//! | `facts` | simplifies expressions by what the conditions say |
//! | `distance` | recognizes a distance between two tables' values, such as `abs(a.x - b.y)` |
//! | `fallible` | says which expressions can raise an error |
//! | `reasons` | says why a block cannot do all that was asked of it |

mod aggregate;
mod atoms;
mod block;
mod body;
mod cases;
mod distance;
mod distinct;
mod equality;
mod exists;
mod facts;
mod fallible;
mod inputs;
mod keys;
mod lookups;
mod negation;
mod order;
mod outer_join;
mod output;
mod ranged;
mod reasons;

pub use aggregate::{distinct_argument, is_distinct, is_measurable};
pub use block::{Above, Block, OuterJoins, find_block, find_ranked_block, mark_fields, may_join};
pub use body::{Body, DataHazards, JoinId, MAX_INLINED_NODES, Reader, Scope, Table, lateral_call, size};
pub use cases::{first_condition, is_widening, strict_operands};
pub use distance::{Distance, as_date_diff, as_epoch};
pub use distinct::distinct_values;
pub use equality::{JoinPredicate, Relation};
pub use facts::{EQUAL, Facts, GREATER, LESS, as_comparison, comparison, truth};
pub use fallible::can_fail;
pub use keys::{estimated_rows, fan_out_below, growth_of, is_unique_on, merges_groups};
pub use lookups::{JoinKeys, move_down_lookups};
pub use negation::{hoisted, is_plain_test, open};
pub use order::{RankingRequest, sum_of_terms};
pub use outer_join::{keep_unmatched, rejects_null, simplify_outer_joins};
pub use reasons::{Caveat, WhyEnumerated, WhyUnranked};
