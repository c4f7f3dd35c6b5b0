//! From a block's inputs to tuples of dense codes.
//!
//! | Module | Job |
//! |---|---|
//! | `load` | reads the inputs on all cores |
//! | `define`, `encode` | the tables in FROM define the codes, and every input is given them |
//! | `dictionary` | one variable's codes: by `offsets`, or by a `sparse` table of integers, or an `interner` of bytes |

mod define;
pub mod dictionary;
pub mod encode;
mod interner;
pub mod load;
mod offsets;
mod probing;
mod sparse;
