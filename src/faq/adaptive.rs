//! The logical side of adaptive execution.
//!
//! Some plans assume something about the data, such as "this join is on a key". The assumption is checked at run time,
//! before any row is returned. If it is false, the query is planned again with that [`ReplanReason`] ruled out.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};
use datafusion_common::{DFSchemaRef, DataFusionError, Result, internal_err};
use itertools::Itertools;

use super::node::plan_node;

/// Why a plan is abandoned and its query planned again. At run time it is raised as an error, which the adaptive
/// operator catches.
///
/// The variants are ordered by how much speed the next plan may lose, the least first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, thiserror::Error)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub enum ReplanReason {
    /// The next plan runs every block of the linear class on our engine.
    #[error("one of DataFusion's joins met far more pairs than it had read rows, or ran out of memory")]
    JoinGrew,
    /// The next plan does so too, and has operators that spill in place of the rest of DataFusion's.
    #[error("an operator that cannot spill ran out of memory")]
    OutOfMemory,
    /// The next plan enumerates the rows that an OFFSET skips.
    #[error("its rows cannot be numbered in that order without a large join")]
    NoDirectAccess,
    /// The next plan evaluates such an expression after the join, where SQL does.
    #[error("an expression that was evaluated before the join failed on a row that may not be in the join")]
    EarlyEvaluationFailed,
    /// The next plan tests the comparison on each joined row, and does not sort its sides.
    #[error("a compared expression failed on a row that may not be in the join")]
    ComparisonFailed,
    /// The next plan does not multiply `(a + b) * c` out, since that can turn an infinity into NaN.
    #[error("a product of sums met an infinity")]
    Infinity,
    /// The next plan enumerates every row, and leaves top-k, quantiles and samples to DataFusion.
    #[error(
        "its order or its bound failed on some row, a weight was not a positive number, a sum met an infinity, or ranking took a large join"
    )]
    NoRanking,
    /// The next plan takes the query as it is written. This reason is found by the planner, or when the parts run out of
    /// memory, and is never raised as an error.
    #[error("the linear engine refused a part of the decomposed query")]
    PartRefused,
}

/// A set of reasons to replan.
pub type ReplanReasons = BTreeSet<ReplanReason>;

impl From<ReplanReason> for DataFusionError {
    fn from(reason: ReplanReason) -> Self {
        Self::External(Box::new(reason))
    }
}

impl ReplanReason {
    /// Returns the reason that `error` wraps, if it wraps one.
    pub fn within(error: &DataFusionError) -> Option<Self> {
        std::iter::successors(Some(error as &dyn std::error::Error), |cause| cause.source())
            .find_map(|cause| cause.downcast_ref().copied())
    }

    /// Completes the sentence "The query is planned again if …".
    fn condition(self) -> &'static str {
        match self {
            Self::JoinGrew => "a join grows",
            Self::OutOfMemory => "memory runs out",
            Self::NoDirectAccess | Self::NoRanking => "the rows cannot be ranked",
            Self::EarlyEvaluationFailed => "an expression fails before the join",
            Self::ComparisonFailed => "a compared expression fails",
            Self::Infinity => "it meets an infinity",
            Self::PartRefused => "a part is refused",
        }
    }
}

/// Returns the rows of `input`, unless one of its `checks` fails before the first row. Then `original` is planned again.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct AdaptiveNode {
    pub input: LogicalPlan,
    /// The query as it was before our analyzer rule.
    pub original: Arc<LogicalPlan>,
    /// The reasons for which `input` may be abandoned.
    pub checks: ReplanReasons,
    /// The reasons for which earlier plans of this query were abandoned.
    pub ruled_out: ReplanReasons,
    schema: DFSchemaRef,
}

plan_node!(AdaptiveNode);

impl AdaptiveNode {
    pub fn new(
        input: LogicalPlan,
        original: Arc<LogicalPlan>,
        checks: ReplanReasons,
        ruled_out: ReplanReasons,
    ) -> Self {
        Self { schema: Arc::clone(input.schema()), input, original, checks, ruled_out }
    }
}

impl UserDefinedLogicalNodeCore for AdaptiveNode {
    fn name(&self) -> &str {
        "Adaptive"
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
        let mut conditions = self.checks.iter().map(|reason| reason.condition()).unique();
        write!(f, "Adaptive: planned again if {}", conditions.join(", or "))
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> Result<Self> {
        let Some(input) = inputs.pop() else { return internal_err!("an adaptive node takes one input") };
        Ok(Self::new(input, Arc::clone(&self.original), self.checks.clone(), self.ruled_out.clone()))
    }

    /// Asks for every column, since a second plan would return them all. Returning `None` would stop DataFusion from
    /// pruning columns below this node.
    fn necessary_children_exprs(&self, _: &[usize]) -> Option<Vec<Vec<usize>>> {
        Some(vec![(0..self.schema.fields().len()).collect()])
    }
}
