//! Changes how one of DataFusion's operators uses memory, without changing its inputs' use.
//!
//! An operator is configured by the context that it is executed with, and passes that context on. So one node above it
//! substitutes another context, and a node on each of its inputs restores the original.

use std::fmt;
use std::sync::Arc;

use datafusion::execution::disk_manager::{DiskManager, DiskManagerMode};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use datafusion_common::{Result, internal_datafusion_err};

use super::Plan;
use super::window::WindowInput;
use crate::physical::runtime::{operator, with_environment};

/// A repartitioning gathers a batch, and an aggregation merges its spilled runs into one, without reserving it. If a row
/// holds all the values of a group, one batch of the usual length can hold the whole table.
const SHORT_BATCH_ROWS: usize = 32;

#[derive(Debug, Clone, Copy)]
pub enum Restraint {
    /// The operator fails when it runs out of memory.
    NoSpilling,
    /// The operator makes batches of [`SHORT_BATCH_ROWS`].
    ShortBatches,
    /// The operator is a window, and reads from a [`WindowInput`].
    ReserveHeldRows,
}

/// Returns `operator` under `restraint`.
pub fn restrained(operator: &Plan, restraint: Restraint) -> Result<Plan> {
    let over = |child: Plan, restraint| -> Plan {
        Arc::new(ScopeExec { restraint, properties: Arc::clone(child.properties()), children: vec![child] })
    };
    let inputs = operator.children().into_iter().map(|input| over(Arc::clone(input), None)).collect();
    Ok(over(replace_children_if_necessary(Arc::clone(operator), inputs)?, Some(restraint)))
}

#[derive(Debug, Clone)]
struct ScopeExec {
    /// This is `None` on the inputs, where the scope ends.
    restraint: Option<Restraint>,
    children: Vec<Plan>,
    properties: Arc<PlanProperties>,
}

/// The extension of the substituted context, by which the inputs find what they need.
struct Scope {
    original: Arc<TaskContext>,
    window: Option<WindowInput>,
}

impl DisplayAs for ScopeExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self.restraint {
            Some(Restraint::NoSpilling) => "ScopeExec: does not spill",
            Some(Restraint::ShortBatches) => "ScopeExec: makes short batches",
            Some(Restraint::ReserveHeldRows) => "ScopeExec: reserves the rows held",
            None => "ScopeExec: ends",
        })
    }
}

impl ExecutionPlan for ScopeExec {
    operator!("ScopeExec");

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let child = &self.children[0];
        let Some(restraint) = self.restraint else {
            let scope = context.session_config().get_extension::<Scope>();
            let scope = scope.ok_or_else(|| internal_datafusion_err!("a scope ends that has not begun"))?;
            let original = Arc::clone(&scope.original);
            return match scope.window.clone() {
                Some(window) => window.next_run(child, partition, original),
                None => child.execute(partition, original),
            };
        };

        let (mut config, mut environment, mut window) = (context.session_config().clone(), context.runtime_env(), None);
        match restraint {
            Restraint::NoSpilling => {
                let disk_manager = Arc::new(DiskManager::builder().with_mode(DiskManagerMode::Disabled).build()?);
                environment = Arc::new(RuntimeEnv { disk_manager, ..RuntimeEnv::clone(&environment) });
            }
            Restraint::ShortBatches => config = config.with_batch_size(SHORT_BATCH_ROWS),
            Restraint::ReserveHeldRows => window = Some(WindowInput::new(child, &context)?),
        }
        config.set_extension(Arc::new(Scope { original: Arc::clone(&context), window: window.clone() }));
        let context = with_environment(&context, config, environment);
        match window {
            Some(window) => Ok(window.results(Arc::clone(child), partition, context)),
            None => child.execute(partition, context),
        }
    }
}
