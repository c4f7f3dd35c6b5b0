//! Turns our logical nodes into operators.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::datasource::provider_as_source;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::logical_expr::{LogicalPlan, TableScan, TableScanBuilder, UserDefinedLogicalNode};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{EquivalenceProperties, PhysicalSortExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::{ExecutionPlan, Partitioning, PlanProperties};
use datafusion::physical_planner::{DefaultPhysicalPlanner, ExtensionPlanner, PhysicalPlanner};
use datafusion_common::Result;
use datafusion_common::tree_node::{Transformed, TreeNodeRecursion};

use super::adaptive::AdaptiveExec;
use super::apply::{ApplyExec, BindingsExec};
use super::block::BlockExec;
use super::materialized_cte::{MaterializedCteExec, MaterializedCteScopeExec};
use super::shared_scan::with_shared_scans;
use crate::async_method::async_method;
use crate::compat::rules::check_scalar_subqueries;
use crate::faq::{AdaptiveNode, ApplyNode, BindingsNode, BlockNode, as_node, is_node};
use crate::logical::MaterializedCteNode;
use crate::physical::compile::{Compiled, compile};
use crate::physical::runtime::state_of;

/// Plans our nodes, and leaves plans without any to the planner that the session had.
#[derive(Debug)]
pub struct Planner {
    pub previous: Arc<dyn QueryPlanner + Send + Sync>,
}

impl QueryPlanner for Planner {
    async_method! {
        fn create_physical_plan<'a, 'b>(
            plan: &'a LogicalPlan,
            session: &'b dyn Session,
        ) -> Result<Arc<dyn ExecutionPlan>> = Planner::plan
    }
}

impl Planner {
    async fn plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        let plan = &*self.with_adaptive_nodes_planned(plan, session).await?;
        check_scalar_subqueries(plan)?;
        let (mut has_our_nodes, mut has_ctes) = (false, false);
        plan.apply_with_subqueries(|node| {
            has_our_nodes |= is_node::<BlockNode>(node) || is_node::<ApplyNode>(node);
            has_ctes |= is_node::<MaterializedCteNode>(node);
            Ok(TreeNodeRecursion::Continue)
        })?;
        if !has_our_nodes && !has_ctes {
            return self.previous.create_physical_plan(plan, session).await;
        }
        let plan = &with_shared_scans(plan.clone(), session)?;
        let root = Operators::planner().create_physical_plan(plan, session).await?;
        if !has_ctes {
            return Ok(root);
        }
        Ok(Arc::new(MaterializedCteScopeExec { properties: properties(root.schema()), children: vec![root] }))
    }

    /// Replaces each adaptive node of `plan` by a scan of its operator. That operator must monitor a physical plan that
    /// is fully optimized, so its input is planned on its own first.
    async fn with_adaptive_nodes_planned<'a>(
        &self,
        plan: &'a LogicalPlan,
        session: &dyn Session,
    ) -> Result<Cow<'a, LogicalPlan>> {
        let mut plan = Cow::Borrowed(plan);
        while let Some(adaptive) = first_adaptive_node(&plan)? {
            let node = LogicalPlan::from(adaptive.clone());
            // EXPLAIN runs nothing, so it shows the first plan without any checks.
            let planned = if let LogicalPlan::Explain(_) = *plan {
                adaptive.input
            } else {
                let first = self.create_physical_plan(&adaptive.input, session).await?;
                let operator = AdaptiveExec::new(&adaptive, first, session)?;
                let scan = TableScanBuilder::new("adaptive", provider_as_source(Arc::new(operator)));
                LogicalPlan::TableScan(TableScan { projected_schema: Arc::clone(node.schema()), ..scan.build()? })
            };

            // Put that in the place of the first adaptive node.
            let mut planned = Some(planned);
            let replaced = plan.into_owned().transform_down_with_subqueries(|other| {
                Ok(match planned.take_if(|_| is_node::<AdaptiveNode>(&other)) {
                    Some(planned) => Transformed::new(planned, true, TreeNodeRecursion::Stop),
                    None => Transformed::no(other),
                })
            });
            plan = Cow::Owned(replaced?.data);
        }
        Ok(plan)
    }
}

fn first_adaptive_node(plan: &LogicalPlan) -> Result<Option<AdaptiveNode>> {
    let mut found = None;
    plan.apply_with_subqueries(|node| {
        found = as_node(node).cloned();
        Ok(if found.is_some() { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    })?;
    Ok(found)
}

/// Plans our nodes for DataFusion's default planner.
struct Operators;

impl Operators {
    fn planner() -> Arc<dyn PhysicalPlanner> {
        Arc::new(DefaultPhysicalPlanner::with_extension_planners(vec![Arc::new(Self)]))
    }
}

impl ExtensionPlanner for Operators {
    async_method! {
        fn plan_extension<'a, 'b, 'c, 'd, 'e, 'f, 'g>(
            planner: &'a dyn PhysicalPlanner,
            node: &'b dyn UserDefinedLogicalNode,
            inputs: &'c [&'d LogicalPlan],
            children: &'e [Arc<dyn ExecutionPlan>],
            session: &'f dyn Session,
            context: &'g PhysicalPlanningContext,
        ) -> Result<Option<Arc<dyn ExecutionPlan>>> = Operators::operator_for
    }
}

impl Operators {
    /// Returns the operator for `node`, or `None` if the node is not one of ours.
    async fn operator_for(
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
            let is_ordered = block.query.ranking.as_ref().is_some_and(|ranking| ranking.partition.is_empty());
            Some(Arc::new(BlockExec {
                block: Arc::new(block.clone()),
                compiled: Arc::new(Compiled::new(block, session)?),
                planner: Self::planner(),
                state: Arc::new(state_of(session)?),
                children,
                properties: if is_ordered { in_order_of_place(&properties) } else { properties },
                metrics: Default::default(),
            }))
        } else if let Some(apply) = node.as_any().downcast_ref::<ApplyNode>() {
            let arguments = apply.arguments.iter().map(|argument| compile(argument, inputs[0].schema(), session));
            Some(Arc::new(ApplyExec {
                kind: apply.kind,
                for_each_row: apply.for_each_row,
                arguments: arguments.collect::<Result<_>>()?,
                children,
                properties,
            }))
        } else if let Some(cte) = node.as_any().downcast_ref::<MaterializedCteNode>() {
            Some(Arc::new(MaterializedCteExec { number: cte.number, children, properties }))
        } else if node.as_any().is::<BindingsNode>() {
            Some(Arc::new(BindingsExec { children, properties }))
        } else {
            None
        })
    }
}

/// Returns the properties of an operator of ours, which has one partition and reads all its input first.
pub fn properties(schema: SchemaRef) -> Arc<PlanProperties> {
    let equivalences = EquivalenceProperties::new(schema);
    Arc::new(PlanProperties::new(
        equivalences,
        Partitioning::UnknownPartitioning(1),
        EmissionType::Final,
        Boundedness::Bounded,
    ))
}

/// Declares that the rows of a ranking without a partition come in order, so that nothing above sorts them.
fn in_order_of_place(properties: &PlanProperties) -> Arc<PlanProperties> {
    let mut equivalences = properties.eq_properties.clone();
    // A ranking adds two last columns, of which the first is the row's place in the order.
    let place = equivalences.schema().fields().len() - 2;
    let column = Arc::new(Column::new(equivalences.schema().field(place).name(), place));
    equivalences.add_ordering([PhysicalSortExpr::new_default(column)]);
    Arc::new(properties.clone().with_eq_properties(equivalences))
}
