//! Sums a query outside the linear class, in a time that depends on its width (the paper's appendix F).
//!
//! **Idea.** When no leaf is left, join just the tables of some variables, sum those variables out, and put the result
//! back as a positive table. The variables of that join are a *bag*. Leaves may then appear again. This is InsideOut,
//! by Abo Khamis, Ngo and Rudra. Two triangles joined by an edge cost two triangles, and not their product.
//!
//! | Module | Job |
//! |---|---|
//! | `pieces` | divides a query whose bags do not fit in memory |
//! | `sum` | runs the steps below until only the kept variables are left |
//! | `lookups` | takes one pass instead, if the largest table determines all the other variables |
//! | `statistics`, `bounds`, `edge_cover` | measure the degrees of the tables, and bound the size of any join of them |
//! | `search` | finds the order of bags with the least bound |
//! | `bag`, `sparse_product` | join one bag and sum its variables out |
//! | `split` | divides a variable's values into heavy and light ones, where no one order is good |
//! | `subtract` | removes a negation from a cycle by inclusion and exclusion |
//! | `carry` | moves a compared value along a path, in a query without weights |
//! | `ranked` | stores the bags instead, so that top-k can search them |
//! | `worst_case` | runs the same search without data, which gives the bound that EXPLAIN shows |
//!
//! **Invariant.** Every choice is made by an upper bound, and none by an estimate. No data has larger bounds than the
//! worst case, so the time is within a constant factor of what [`worst_case`] returns.
//!
//! **Cost.** `O(N^w)` up to a logarithm, for tables of `N` rows and the exponent `w` of [`WorstCase`]. A bag that does
//! not fit in memory is taken in pieces, and last by the plain nested loop, for which that bound does not hold.

mod bag;
mod bounds;
mod carry;
mod edge_cover;
mod lookups;
mod pieces;
mod ranked;
mod search;
mod sparse_product;
mod split;
mod statistics;
mod subtract;
mod sum;
mod worst_case;

pub(crate) use pieces::{Groups, sum_by_bags};
pub(crate) use ranked::with_stored_bags;
pub use search::Goal;
pub(crate) use sparse_product::SparseProduct;
pub use subtract::can_subtract;
pub use worst_case::{WorstCase, worst_case};
