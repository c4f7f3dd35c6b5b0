//! The algorithms, over integer codes. No SQL and no Arrow.
//!
//! | Module | Job |
//! |---|---|
//! | `answer` | follows a schedule from atoms to a lazy answer |
//! | `listing` | the tuples of a product, by its leaves and a loop over the rest |
//! | `terms` | the expression being reduced, and its value at given tuples |
//! | `linear` | the paper's algorithms: sections 4, 5 and 7 |
//! | `compare` | `<` between tables, inside a negation and outside |
//! | `rank` | the best few rows, a page, a quantile or a sample |
//! | `loops` | queries outside the class |
//! | `columns` | columns of codes, and their kernels |

mod answer;
mod columns;
mod compare;
mod linear;
mod listing;
mod loops;
mod rank;
mod terms;
#[cfg(test)]
mod tests;

pub use answer::{Answer, Branch, Rows, Step, Uncounted};
pub use columns::live::Live;
pub use columns::meter::{Budget, Buffer, Error, Lease, MORSEL, Meter, Result};
use columns::runs::positions;
pub use columns::tuples::{Column, MAX_ROWS, NONE, Tuples, Var};
pub use compare::{Comparison, Limit, Ranges, Scale};
pub use listing::Listing;
pub use loops::lookup::{Lookup, Sieve};
pub use loops::nested_loop::Test;
pub use loops::widen::Widener;
pub use rank::{Best, Costs, Mark, Numbered, Pick, Ranking, Ties};
pub use terms::table::Table;
pub use terms::term::Term;
pub use terms::weights::{WeightColumn, Weights};
