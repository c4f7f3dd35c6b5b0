//! The node under which a plan is computed once, however many copies of it the statement has.

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};
use datafusion_common::{DFSchemaRef, Result};

/// One reader of a volatile CTE, or of an input that the parts of a decomposed query share. All the nodes with the same
/// `number` give the same rows of `input`.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct MaterializedCteNode {
    pub number: usize,
    /// The schemas whose addresses identify the CTE: its own, and then that of each use of a view that contains it.
    pub origin: Vec<DFSchemaRef>,
    pub input: LogicalPlan,
}

impl MaterializedCteNode {
    pub fn of(plan: &LogicalPlan) -> Option<&Self> {
        let LogicalPlan::Extension(extension) = plan else { return None };
        extension.node.as_any().downcast_ref()
    }

    pub fn addresses(&self) -> Vec<usize> {
        self.origin.iter().map(|schema| Arc::as_ptr(schema).addr()).collect()
    }

    pub fn into_plan(self) -> LogicalPlan {
        LogicalPlan::Extension(Extension { node: Arc::new(self) })
    }
}

impl PartialOrd for MaterializedCteNode {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (self == other).then_some(Ordering::Equal)
    }
}

/// By default no filter, limit or projection passes the node, so every copy gives the whole CTE.
impl UserDefinedLogicalNodeCore for MaterializedCteNode {
    fn name(&self) -> &str {
        "Once"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        self.input.schema()
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Once: input {}", self.number)
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> Result<Self> {
        Ok(Self { number: self.number, origin: self.origin.clone(), input: inputs.swap_remove(0) })
    }
}
