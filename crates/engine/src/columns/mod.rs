//! Columns of dense codes, and the parallel kernels that sort, group and index them.

pub mod context;
pub mod group;
mod hash_table;
pub mod index;
pub mod mask;
pub mod memory;
pub mod runs;
pub mod search;
mod sort;
pub mod source;
#[cfg(test)]
mod tests;
pub mod tuples;
