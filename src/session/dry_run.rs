//! Keeps DataFusion's own UPDATE and DELETE from losing rows, in a program's own DataFusion session.
//!
//! DataFusion reads their conditions off the optimized plan, from which the optimizer may have removed them. It also
//! changes a table in memory while it plans, even for EXPLAIN, and one partition at a time. So each change is first
//! made to a copy of the table, and only one that succeeds there is made to the table itself.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::datasource::{MemTable, provider_as_source, source_as_provider};
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::{DmlStatement, Expr, LogicalPlan, LogicalPlanBuilder, WriteOp, lit};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_common::{Result, plan_err};

use crate::async_method::async_method;

/// Wraps the session's planner, and has it try each change on a copy first.
#[derive(Debug)]
pub struct DryRunPlanner(pub Arc<dyn QueryPlanner + Send + Sync>);

impl QueryPlanner for DryRunPlanner {
    async_method! {
        fn create_physical_plan<'a, 'b>(plan: &'a LogicalPlan, session: &'b dyn Session) -> Result<Arc<dyn ExecutionPlan>>
            = DryRunPlanner::plan
    }
}

impl DryRunPlanner {
    async fn plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        let plan = match plan {
            LogicalPlan::Explain(explain) if let Some(change) = as_change(&explain.plan) => {
                let mut explain = explain.clone();
                if let Some(harmless) = on_copy(with_plain_conditions(change)?).await? {
                    explain.plan = Arc::new(harmless);
                }
                &LogicalPlan::Explain(explain)
            }
            LogicalPlan::Analyze(analyze) if let Some(change) = as_change(&analyze.input) => {
                let mut analyze = analyze.clone();
                analyze.input = Arc::new(self.after_dry_run(change, session).await?);
                &LogicalPlan::Analyze(analyze)
            }
            _ if let Some(change) = as_change(plan) => &self.after_dry_run(change, session).await?,
            _ => plan,
        };
        self.0.create_physical_plan(plan, session).await
    }

    /// Returns the plan of `change`, once that has succeeded on a copy.
    async fn after_dry_run(&self, change: &DmlStatement, session: &dyn Session) -> Result<LogicalPlan> {
        let change = with_plain_conditions(change)?;
        if let Some(trial) = on_copy(change.clone()).await? {
            self.0.create_physical_plan(&trial, session).await?;
        }
        Ok(LogicalPlan::Dml(change))
    }
}

fn as_change(plan: &LogicalPlan) -> Option<&DmlStatement> {
    match plan {
        LogicalPlan::Dml(change) if matches!(change.op, WriteOp::Update | WriteOp::Delete) => Some(change),
        _ => None,
    }
}

/// Returns `change` in a form in which DataFusion finds all of its conditions, or fails if there is no such form.
fn with_plain_conditions(change: &DmlStatement) -> Result<DmlStatement> {
    let is_column = |expr: &Expr| matches!(expr, Expr::Column(_));
    let mut rows = match change.input.as_ref() {
        LogicalPlan::Projection(assignments) if change.op == WriteOp::Update => assignments.input.as_ref(),
        rows => rows,
    };
    loop {
        rows = match rows {
            LogicalPlan::TableScan(scan) if scan.fetch.is_none() => return Ok(change.clone()),
            // The optimizer found that no row passes. DataFusion would see no condition, and change every row.
            LogicalPlan::EmptyRelation(empty) if !empty.produce_one_row => {
                let table = LogicalPlanBuilder::scan(change.table_name.clone(), Arc::clone(&change.target), None)?;
                return Ok(DmlStatement { input: Arc::new(table.filter(lit(false))?.build()?), ..change.clone() });
            }
            LogicalPlan::Filter(filter) => &filter.input,
            LogicalPlan::SubqueryAlias(alias) => &alias.input,
            LogicalPlan::Projection(projection) if projection.expr.iter().all(is_column) => &projection.input,
            _ => {
                return plan_err!(
                    "in a DataFusion session, UPDATE and DELETE cannot have a LIMIT or compute one value twice; use a nonesuch::Database, or CREATE OR REPLACE TABLE … AS SELECT"
                );
            }
        };
    }
}

/// Returns `change` with a copy of its table as the target, if the table is in memory. The copy shares the table's batches.
async fn on_copy(change: DmlStatement) -> Result<Option<LogicalPlan>> {
    let table = source_as_provider(&change.target)?;
    let Some(stored) = table.downcast_ref::<MemTable>() else { return Ok(None) };
    let mut partitions = Vec::new();
    for partition in &stored.batches {
        partitions.push(partition.read().await.clone());
    }
    let target = provider_as_source(Arc::new(MemTable::try_new(table.schema(), partitions)?));
    Ok(Some(LogicalPlan::Dml(DmlStatement { target, ..change })))
}
