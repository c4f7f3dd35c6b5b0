//! From a tree of joins to FAQ¬.
//!
//! | Module | Job |
//! |---|---|
//! | `block` | finds a block, and what stays above it |
//! | `body`, `outer_join`, `distinct` | flattens it to tables and conditions |
//! | `atoms`, `equality`, `inputs` | makes those variables and atoms |
//! | `negation` | makes atoms of a `[NOT] EXISTS` |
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
mod outer_join;

pub use aggregate::{distinct_argument, is_distinct};
pub use block::{Block, Found, find_block, may_join};
pub use body::{Body, JoinId, Reader, Scope, Table, lateral_call};
pub use distinct::distinct_values;
pub use equality::Comparison;
pub use keys::is_unique_on;
pub use negation::{cannot_fail, hoisted, open};
pub use outer_join::{rejects_null, settle, unmatched};
