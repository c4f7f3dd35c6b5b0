//! Queries outside the class: widening brings some into it, and the nested loop takes any.

pub mod lookup;
pub mod nested_loop;
mod order;
pub mod pile;
mod trie;
pub mod widen;
