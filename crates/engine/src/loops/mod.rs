//! Evaluates queries outside the linear class. Widening brings some of them into the class, and the nested loop can run
//! any query.

pub mod functional_dependency;
pub mod nested_loop;
pub mod order;
pub mod partial_sums;
mod stage;
mod trie;
pub mod widen;
