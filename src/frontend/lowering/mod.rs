//! From a tree of joins to FAQ¬.
//!
//! | Module | Job |
//! |---|---|
//! | `block` | finds a block, and what stays above it |
//! | `body`, `outer_join`, `distinct` | flattens it to tables and conditions |
//! | `atoms`, `equality`, `inputs` | makes those variables and atoms |
//! | `negation`, `ranged` | makes atoms of a `[NOT] EXISTS` |
//! | `order` | makes a ranking of an order and a count |
//! | `aggregate`, `cases` | makes each aggregate a semiring term |
//! | `keys` | what is known, and what is guessed, of its joins' sizes |

mod aggregate;
mod atoms;
mod block;
mod body;
mod cases;
mod distinct;
mod equality;
mod inputs;
mod keys;
mod negation;
mod order;
mod outer_join;
mod ranged;

pub use aggregate::{distinct_argument, is_distinct};
pub use block::{Above, Block, Found, find_block, find_ranked, marks, may_join};
pub use body::{Body, DataHazards, JoinId, MOST_INLINED_NODES, Reader, Scope, Table, lateral_call, size};
pub use distinct::distinct_values;
pub use equality::Comparison;
pub use keys::is_unique_on;
pub use negation::{cannot_fail, hoisted, open};
pub use order::{Take, Wanted};
pub use outer_join::{rejects_null, settle, unmatched};
