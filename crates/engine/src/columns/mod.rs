//! Columns of dense codes, and the kernels that sort, group and search them on all cores.

pub mod context;
pub mod group;
mod hashed;
pub mod index;
pub mod mask;
pub mod runs;
mod sort;
pub mod source;
pub mod tuples;
