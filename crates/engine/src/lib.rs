//! The algorithms, over integer codes. No SQL and no Arrow.
//!
//! | Module | Job |
//! |---|---|
//! | `answer` | follows a schedule from atoms to a lazy answer |
//! | `enumeration` | the tuples of a product, by its leaves and a loop over the rest |
//! | `terms` | the expression being reduced, and its value at given tuples |
//! | `linear` | the paper's algorithms: sections 4, 5 and 7 |
//! | `compare` | `<` between tables, inside a negation and outside |
//! | `rank` | the best few rows, a page, a quantile or a sample |
//! | `loops` | queries outside the class |
//! | `columns` | columns of codes, and their kernels |

#![deny(unsafe_code)]

mod answer;
mod columns;
mod compare;
#[cfg(feature = "datafusion-errors")]
mod datafusion_errors;
mod enumeration;
mod linear;
mod loops;
pub mod parallel;
mod precompiled;
mod rank;
pub mod semiring;
mod terms;
#[cfg(test)]
mod tests;

pub use answer::{Answer, Branch, Rows, Step, Uncounted};
pub use columns::context::{Budget, Buffer, Error, ExecContext, Lease, MORSEL, Result};
pub use columns::mask::SelectionMask;
use columns::runs::positions;
pub use columns::tuples::{Column, MAX_ROWS, NONE, Tuples, Var};
pub use compare::{Comparison, ComparisonGroup, RangePredicate, Ranges, RankEncoding, group_comparisons};
pub use enumeration::Enumeration;
pub use loops::lookup::{FunctionalDependency, SemiJoinFilter};
pub use loops::nested_loop::Test;
pub use loops::widen::Widener;
pub use precompiled::{BuiltinSemiring, CostWord};
pub use rank::{AnyK, Costs, Mark, Ranking, RowNumbering, RowSelection, Ties};
pub use terms::table::Table;
pub use terms::term::Term;
pub use terms::weights::{WeightColumn, Weights};
