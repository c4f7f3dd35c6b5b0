//! The linear algorithms and the nested loop, over integer codes. No SQL and no Arrow.
//!
//! | Module | Job |
//! |---|---|
//! | `run` | follows a schedule from atoms to a lazy answer |
//! | `term`, `table`, `evaluate` | the expression being reduced, and its value at given tuples |
//! | `eliminate`, `chain`, `chain_sum` | sums a variable out (the paper's section 5) |
//! | `enumerate` | lists tuples with constant delay (section 4) |
//! | `union` | lists the branches of a difference without repeats (section 7) |
//! | `nested_loop`, `order`, `trie`, `widen`, `lookup` | queries outside the class |
//! | `tuples`, `live`, `weights`, `runs`, `group`, `sort`, `index`, `hashed`, `meter` | columns and their kernels |

mod chain;
mod chain_sum;
mod eliminate;
mod enumerate;
mod evaluate;
mod group;
mod hashed;
mod index;
mod live;
mod lookup;
mod meter;
mod nested_loop;
mod order;
mod run;
mod runs;
mod sort;
mod source;
mod table;
mod term;
#[cfg(test)]
mod tests;
mod trie;
mod tuples;
mod union;
mod weights;
mod widen;

pub use live::Live;
pub use lookup::Lookup;
pub use meter::{Budget, Buffer, Error, Lease, MORSEL, Meter, Result};
pub use nested_loop::Test;
pub use run::{Answer, Branch, Rows, Step, Uncounted};
use runs::positions;
pub use table::Table;
pub use term::Term;
pub use tuples::{Column, MAX_ROWS, NONE, Tuples, Var};
pub use weights::{WeightColumn, Weights};
pub use widen::Widener;
