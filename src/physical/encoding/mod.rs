//! Dictionary encoding, which turns the Arrow batches of a block's inputs into the engine's tuples of dense codes.
//!
//! | Module | Job |
//! |---|---|
//! | `load` | Reads the inputs in parallel. |
//! | `input` | Encodes the tables in FROM, and then the other inputs as they are scanned. |
//! | `encode` | Chooses the column that defines each variable's codes, and encodes the rows of each atom. |
//! | `dictionary` | Maps the values of one variable to codes, by one of the next three modules. |
//! | `offsets` | Codes integers that lie close together. |
//! | `sparse` | Codes integers that lie far apart. |
//! | `interner` | Codes any other values, as byte strings. |
//! | `probing` | Has the linear probing that `sparse` and `interner` share. |
//! | `copy` | Goes the other way, from the row numbers of a listing to the values of a column. |

pub mod copy;
pub mod dictionary;
pub mod encode;
mod input;
mod interner;
pub mod load;
pub mod offsets;
mod probing;
mod sparse;
