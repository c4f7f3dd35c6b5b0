//! Reduces the body of an EXISTS to atoms over the outer query's expressions.
//!
//! **Idea.** Inner tables that meet in a value the outer query does not fix form a *component*.
//! Given the outer values, components are independent, so EXISTS is the product of one atom for
//! each, and NOT EXISTS is a difference. A component of one table is that table. A larger one is a
//! DISTINCT query, and a block of its own. A condition that needs an outer value which no inner
//! table supplies, such as the inner NOT EXISTS of a division, gets a copy of the outer table. One or two
//! comparisons need none: they stay with their atom.
//!
//! ```text
//! NOT EXISTS (SELECT 1 FROM a, b, c WHERE a.x = o.x AND b.y = o.y AND b.z = c.z)    is    ¬[a(o.x) ⊗ {b c}(o.y)]
//! ```
//!
//! **Invariant.** A component's plan reads nothing of the outer query, and every condition is in some component.
//!
//! **Cost.** A free-connex component with at most one such copy is no larger than its largest table.
//!
//! | Module | Job |
//! |---|---|
//! | `open` | a call as a body, and a body with an OR as several |
//! | `sort` | a body's conditions, by what they read |
//! | `copy` | copies of outer tables, for the conditions that need them |
//! | `reduce` | the components |

mod copy;
mod open;
mod reduce;
mod sort;

pub use open::{hoisted, open};
pub use reduce::{Component, Reduced, reduce, reduce_negated};
pub use sort::{Binding, is_plain_test};
