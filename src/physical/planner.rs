//! Turns our logical nodes into operators.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{LogicalPlan, UserDefinedLogicalNode};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::{ExecutionPlan, Partitioning, PlanProperties};
use datafusion::physical_planner::{DefaultPhysicalPlanner, ExtensionPlanner, PhysicalPlanner};

use super::apply::{ApplyExec, BindingsExec};
use super::block::BlockExec;
use super::compile::{Compiled, compile};
use super::once::{OnceExec, OnceScopeExec};
use crate::faq::{ApplyNode, BindingsNode, BlockNode, is_node};
use crate::guards::{OnceNode, check_scalar_subqueries};

/// Plans our nodes, and leaves plans without any to the planner that the session had.
#[derive(Debug)]
pub struct Planner {
    pub previous: Arc<dyn QueryPlanner + Send + Sync>,
}

#[async_trait]
impl QueryPlanner for Planner {
    async fn create_physical_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        check_scalar_subqueries(plan)?;
        let (mut ours, mut shares_rows) = (false, false);
        plan.apply_with_subqueries(|node| {
            ours |= is_node::<BlockNode>(node) || is_node::<ApplyNode>(node);
            shares_rows |= is_node::<OnceNode>(node);
            Ok(TreeNodeRecursion::Continue)
        })?;
        if !ours && !shares_rows {
            return self.previous.create_physical_plan(plan, session).await;
        }
        let planner = DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(Operators)]);
        let root = planner.create_physical_plan(plan, session).await?;
        if !shares_rows {
            return Ok(root);
        }
        Ok(Arc::new(OnceScopeExec { properties: properties(root.schema()), children: vec![root] }))
    }
}

struct Operators;

#[async_trait]
impl ExtensionPlanner for Operators {
    async fn plan_extension(
        &self,
        _: &dyn PhysicalPlanner,
        node: &dyn UserDefinedLogicalNode,
        inputs: &[&LogicalPlan],
        children: &[Arc<dyn ExecutionPlan>],
        session: &dyn Session,
        _: &PhysicalPlanningContext,
    ) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        let (properties, children) = (properties(Arc::clone(node.schema().inner())), children.to_vec());
        Ok(if let Some(block) = node.as_any().downcast_ref::<BlockNode>() {
            let compiled = Arc::new(Compiled::new(block, session)?);
            Some(Arc::new(BlockExec { compiled, children, properties, metrics: Default::default() }))
        } else if let Some(apply) = node.as_any().downcast_ref::<ApplyNode>() {
            let arguments = apply.arguments.iter().map(|argument| compile(argument, inputs[0].schema(), session));
            Some(Arc::new(ApplyExec {
                kind: apply.kind,
                arguments: arguments.collect::<Result<_>>()?,
                children,
                properties,
            }))
        } else if let Some(once) = node.as_any().downcast_ref::<OnceNode>() {
            Some(Arc::new(OnceExec { number: once.number, children, properties }))
        } else if node.as_any().is::<BindingsNode>() {
            Some(Arc::new(BindingsExec { children, properties }))
        } else {
            None
        })
    }
}

fn properties(schema: SchemaRef) -> Arc<PlanProperties> {
    let equivalences = EquivalenceProperties::new(schema);
    Arc::new(PlanProperties::new(
        equivalences,
        Partitioning::UnknownPartitioning(1),
        EmissionType::Final,
        Boundedness::Bounded,
    ))
}
