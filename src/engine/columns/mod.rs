//! Columns of dense codes, and the kernels that sort, group and search them on all cores.

pub mod group;
mod hashed;
pub mod index;
pub mod live;
pub mod meter;
pub mod runs;
mod sort;
pub mod source;
pub mod tuples;
