//! Reduces the body of an EXISTS to atoms over the outer query's expressions.
//!
//! **Idea.** Inner tables that are joined on a value which the outer query does not fix form a *component*. Given the
//! outer values, components are independent. So EXISTS is the product of one atom for each component, and NOT EXISTS is
//! a difference. A component of one table is that table. A larger one is a DISTINCT query, which is a block of its own.
//!
//! ```text
//! NOT EXISTS (SELECT 1 FROM a, b, c WHERE a.x = o.x AND b.y = o.y AND b.z = c.z)    is    ¬[a(o.x) ⊗ {b c}(o.y)]
//! ```
//!
//! A condition may need an outer value that no inner table supplies, as the inner NOT EXISTS of a relational division
//! does. The body then gets a copy of that outer table. One or two comparisons need no copy, and stay with their atom
//! as range predicates.
//!
//! **Invariant.** A component's plan reads nothing of the outer query, and every condition is in some component.
//!
//! **Cost.** A free-connex component with at most one such copy is no larger than its largest table.
//!
//! | Module | Job |
//! |---|---|
//! | `open` | flattens a subquery to a body, and splits a body with an OR into several |
//! | `sort` | sorts a body's conditions by what they read |
//! | `copy` | copies outer tables, for the conditions that need them |
//! | `reduce` | groups the tables into components, and gives each its conditions |

mod copy;
mod open;
mod reduce;
mod sort;

pub use open::{hoisted, open};
pub use reduce::{Component, Reduced, reduce, reduce_negated};
pub use sort::{Binding, is_plain_test};
