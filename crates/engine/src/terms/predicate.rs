//! Conditions that are tested on tuples, because no table stores their result.

use std::sync::Arc;

use crate::{Result, SelectionMask, Tuples, Var};

/// A residual condition, such as `a.x + b.y > 10`.
#[derive(Clone)]
pub struct Predicate {
    /// The variables that the condition reads.
    pub vars: Vec<Var>,
    /// Selects the tuples of a batch that pass. The batch has at least the variables `vars`.
    pub passes: Arc<BatchFilter>,
}

type BatchFilter = dyn Fn(&Tuples) -> Result<SelectionMask> + Send + Sync;
