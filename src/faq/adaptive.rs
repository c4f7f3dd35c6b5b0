//! A plan that checks itself as it runs, and gives way to another if a check fails.

use std::fmt;
use std::sync::Arc;

use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};
use datafusion_common::{DFSchemaRef, DataFusionError, Result, internal_err};
use itertools::Itertools;

use super::node::plan_node;

/// Why an attempt was given up. It is raised as an error, which the attempt catches.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, thiserror::Error)]
pub enum ReplanReason {
    #[error("one of DataFusion's joins met far more pairs than it had read rows, or ran out of memory")]
    JoinGrew,
    #[error("a product of sums met an infinity")]
    Infinity,
    #[error("a compared expression failed on a row that may be in no answer")]
    Failure,
    #[error("its rows cannot be numbered in that order without a large join")]
    NoJump,
    #[error("its order failed on some row, added up an infinity, or took a large join")]
    NoRanking,
}

impl From<ReplanReason> for DataFusionError {
    fn from(setback: ReplanReason) -> Self {
        Self::External(Box::new(setback))
    }
}

impl ReplanReason {
    pub fn behind(error: &DataFusionError) -> Option<Self> {
        std::iter::successors(Some(error as &dyn std::error::Error), |cause| cause.source())
            .find_map(|cause| cause.downcast_ref().copied())
    }
}

/// The rows of `input`, unless it meets a setback before it has given any. Then `original` is planned again.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AdaptiveNode {
    pub input: LogicalPlan,
    /// The query as it was before our rule.
    pub original: Arc<LogicalPlan>,
    /// What it may meet, of which there is at least one.
    pub setbacks: Vec<ReplanReason>,
    schema: DFSchemaRef,
}

plan_node!(AdaptiveNode);

impl AdaptiveNode {
    pub fn new(input: LogicalPlan, original: Arc<LogicalPlan>, setbacks: Vec<ReplanReason>) -> Self {
        Self { schema: Arc::clone(input.schema()), input, original, setbacks }
    }
}

impl UserDefinedLogicalNodeCore for AdaptiveNode {
    fn name(&self) -> &str {
        "Attempt"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let cause = |setback: &ReplanReason| match setback {
            ReplanReason::JoinGrew => "a join grows",
            ReplanReason::Infinity => "it meets an infinity",
            ReplanReason::Failure => "a compared expression fails",
            ReplanReason::NoJump | ReplanReason::NoRanking => "the rows cannot be ranked",
        };
        write!(f, "Attempt: planned again if {}", self.setbacks.iter().map(cause).unique().join(", or "))
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> Result<Self> {
        let Some(input) = inputs.pop() else { return internal_err!("an attempt takes one input") };
        Ok(Self::new(input, Arc::clone(&self.original), self.setbacks.clone()))
    }

    /// Every column, since the second plan gives them all. Without an answer, nothing below would be pruned.
    fn necessary_children_exprs(&self, _: &[usize]) -> Option<Vec<Vec<usize>>> {
        Some(vec![(0..self.schema.fields().len()).collect()])
    }
}
