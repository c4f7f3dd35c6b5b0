//! What an executor is asked to do.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use chrono::DateTime;
use datafusion::datasource::source_as_provider;
use datafusion::execution::{SessionState, TaskContext};
use datafusion::logical_expr::{Expr, LogicalPlan, ident};
use datafusion_common::config::ConfigOptions;
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{DFSchema, Result};
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::wire::Rows;
use crate::catalog::{Catalog, Version};
use crate::compat::functions::scalar_functions;
use crate::faq::{PartitionKey, Query, foreign};

/// The settings in which an executor does not follow its client.
const OWN_SETTINGS: [&str; 4] =
    ["target_partitions", "memory_limit", "sort_spill_reservation_bytes", "nonesuch.cluster"];

#[derive(Serialize, Deserialize)]
pub struct Task {
    pub setup: Setup,
    pub work: Work,
}

/// The state of the client's session that expressions may depend on.
#[derive(Clone, Serialize, Deserialize)]
pub struct Setup {
    /// The settings that differ from their defaults.
    settings: Vec<(String, String)>,
    /// The value of `now()`, in nanoseconds.
    start: Option<u64>,
}

#[derive(Serialize, Deserialize)]
pub enum Work {
    /// Scans one of the `shares` of a source, and adds a last column by which Ballista shuffles the rows.
    Scan {
        source: Source,
        #[serde(with = "foreign")]
        schema: SchemaRef,
        shares: usize,
        key: PartitionKey,
    },
    Shard(ShardWork),
}

/// Answers a block on one shard.
#[derive(Serialize, Deserialize)]
pub struct ShardWork {
    /// The number of the block in EXPLAIN.
    pub number: usize,
    pub query: Query,
    /// Whether the client merges the shards' answers, so that they may overlap.
    pub is_part: bool,
    pub inputs: Vec<ShardInput>,
    #[serde(with = "foreign")]
    pub schema: SchemaRef,
}

#[derive(Serialize, Deserialize)]
pub struct ShardInput {
    #[serde(with = "foreign")]
    pub schema: SchemaRef,
    /// The rows of an input that every shard reads whole. An input without a source is the next that was shuffled.
    pub source: Option<Source>,
}

/// Rows that an executor can produce by itself.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[expect(clippy::large_enum_variant, reason = "a job has only one for each input")]
pub enum Source {
    Files { table: Version, steps: Vec<Step> },
    Rows(#[serde(with = "foreign")] Rows),
}

/// An operator above the scan of some files. Its expressions name columns by their numbers.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Step {
    Filter(#[serde(with = "foreign")] Expr),
    Project(#[serde(with = "foreign")] Vec<Expr>),
}

fn column(number: usize) -> Expr {
    ident(number.to_string())
}

impl Setup {
    pub fn of(state: &SessionState) -> Self {
        let defaults = ConfigOptions::default().entries();
        let changed = state.config_options().entries().into_iter().filter(|entry| !defaults.contains(entry));
        let settings = changed.filter(|entry| !OWN_SETTINGS.iter().any(|own| entry.key.ends_with(own)));
        let start = state.execution_props().query_execution_start_time.and_then(|start| start.timestamp_nanos_opt());
        Self {
            settings: settings.filter_map(|entry| Some((entry.key, entry.value?))).collect(),
            start: start.map(|start| start as u64),
        }
    }

    /// Returns an executor's `state` with the client's settings and clock.
    pub fn apply(&self, mut state: SessionState) -> Result<SessionState> {
        for (key, value) in &self.settings {
            state.config_mut().options_mut().set(key, value)?;
        }
        state.mark_start_execution();
        state.execution_props_mut().query_execution_start_time =
            self.start.map(|start| DateTime::from_timestamp_nanos(start as i64));
        Ok(state)
    }
}

/// Returns the functions that a task's expressions may call: those of `state`, and those that our workarounds insert.
pub fn functions(state: &SessionState) -> TaskContext {
    let context = state.task_ctx();
    let mut scalars = context.scalar_functions().clone();
    scalars.extend(scalar_functions().into_iter().map(|function| (function.name().into(), Arc::new(function))));
    let (config, higher) = (context.session_config().clone(), context.higher_order_functions().clone());
    TaskContext::new(
        None,
        context.session_id(),
        config,
        scalars,
        higher,
        Default::default(),
        Default::default(),
        context.runtime_env(),
    )
}

impl Source {
    /// Returns `plan` as a source, if it only filters and projects a table of files, and does so in the same way each
    /// time.
    pub fn of(mut plan: &LogicalPlan, catalog: &Catalog) -> Option<Self> {
        // This names the columns of `expr` by their numbers, and gives `None` if `expr` is volatile.
        let numbered = |expr: &Expr, schema: &DFSchema| {
            let number = |part: Expr| match &part {
                Expr::Column(own) => Ok(Transformed::yes(column(schema.index_of_column(own)?))),
                _ => Ok(Transformed::no(part)),
            };
            let numbered = expr.clone().unalias_nested().data.transform_up(number).ok()?.data;
            if numbered.is_volatile() { None } else { Some(numbered) }
        };

        // Collect the steps from the top down, and reverse them at the end.
        let mut steps = Vec::new();
        let scan = loop {
            match plan {
                LogicalPlan::TableScan(scan) if scan.fetch.is_none() => break scan,
                LogicalPlan::SubqueryAlias(_) => {}
                LogicalPlan::Filter(node) => steps.push(Step::Filter(numbered(&node.predicate, node.input.schema())?)),
                LogicalPlan::Projection(node) => {
                    let columns = node.expr.iter().map(|expr| numbered(expr, node.input.schema()));
                    steps.push(Step::Project(columns.collect::<Option<_>>()?));
                }
                _ => return None,
            }
            plan = plan.inputs()[0];
        };

        // The scan itself first applies its filters, and then its projection.
        steps.extend(scan.projection.iter().map(|kept| Step::Project(kept.iter().copied().map(column).collect())));
        let stored = DFSchema::try_from_qualified_schema(scan.table_name.clone(), &scan.source.schema()).ok()?;
        for filter in scan.filters.iter().rev() {
            steps.push(Step::Filter(numbered(filter, &stored)?));
        }
        steps.reverse();
        Some(Self::Files { table: catalog.version_of(&source_as_provider(&scan.source).ok()?)?, steps })
    }
}

impl Work {
    /// Returns the schema of the task's rows. A scan adds a last column of buckets. A shard adds a column of NULLs, so
    /// that its rows have a column even if the block returns none.
    pub fn output(&self) -> SchemaRef {
        let (schema, last) = match self {
            Self::Scan { schema, .. } => (schema, DataType::UInt16),
            Self::Shard(shard) => (&shard.schema, DataType::Boolean),
        };
        let types = schema.fields().iter().map(|field| field.data_type().clone()).chain([last]);
        Arc::new(Schema::new(
            types.enumerate().map(|(number, own)| Field::new(number.to_string(), own, true)).collect_vec(),
        ))
    }
}
