//! EXPLAIN and EXPLAIN ANALYZE: the verdict, each block, and then the plan around them.

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::Arc;

use arrow::array::{RecordBatch, StringArray};
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::display::DisplayableExecutionPlan;
use datafusion::physical_plan::execute_stream;
use datafusion::physical_plan::metrics::MetricType;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion_common::Result;
use datafusion_common::format::ExplainFormat;
use datafusion_common::tree_node::TreeNodeRecursion;

use super::statement::drain;
use crate::faq::{BlockNode, ReplanReasons, Report, Verdict, as_node, graphviz, legend};
use crate::physical::{RemoteExecutors, block_metrics, replan_reasons, within_memory_limit};
use crate::rewrite::{self, Rewrite, Rewritten, rewrite};

/// An EXPLAIN that we answer ourselves.
pub struct Request {
    query: LogicalPlan,
    mode: Mode,
}

enum Mode {
    Text,
    Graphviz,
    Analyze,
}

/// Runs every analyzer rule but ours on `plan`.
fn analyzed(state: &SessionState, plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut others = state.analyzer().rules.iter().filter(|rule| rule.name() != Rewrite::NAME);
    others.try_fold(plan, |plan, rule| rule.analyze(plan, state.config_options()))
}

/// Returns a report on each block of `plan`. An analyzer rule can return only a plan, so this runs ours directly.
pub fn reports(state: &SessionState, plan: LogicalPlan) -> Result<Vec<Report>> {
    Ok(rewrite(analyzed(state, plan)?, state.config_options(), &ReplanReasons::new())?.reports)
}

pub fn verdict(state: &SessionState, plan: LogicalPlan) -> Result<Verdict> {
    rewrite::verdict(analyzed(state, plan)?, state.config_options())
}

/// Says for each block of `plan`, by its number, how the session's cluster would run it.
fn cluster_layouts(plan: &LogicalPlan, state: &SessionState) -> Result<HashMap<usize, String>> {
    let mut layouts = HashMap::new();
    let Some(cluster) = state.config().get_extension::<RemoteExecutors>() else { return Ok(layouts) };
    plan.apply_with_subqueries(|node| {
        if let Some(block) = as_node::<BlockNode>(node) {
            layouts.insert(block.number, cluster.0.describe(block, state));
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(layouts)
}

/// Lays out the text of EXPLAIN. `extras` has further lines for each block, by its number.
fn layout(verdict: &Verdict, reports: &[Report], extras: &HashMap<usize, String>, plan: impl Display) -> String {
    let mut text = format!("{verdict}\n\n");
    for (report, number) in reports.iter().zip(1..) {
        text += &format!("Block {number}\n{report}{}\n", extras.get(&number).map_or("", String::as_str));
    }
    format!("{text}{}{plan}", legend(reports))
}

impl Request {
    /// Returns `None` for VERBOSE and the other formats, which are DataFusion's.
    pub fn of(plan: &LogicalPlan) -> Option<Self> {
        let (query, mode) = match plan {
            LogicalPlan::Explain(explain) if explain.explain_format == ExplainFormat::Graphviz => {
                (&explain.plan, Mode::Graphviz)
            }
            LogicalPlan::Explain(explain) if explain.explain_format == ExplainFormat::Indent && !explain.verbose => {
                (&explain.plan, Mode::Text)
            }
            LogicalPlan::Analyze(analyze) if analyze.format == ExplainFormat::Indent && !analyze.verbose => {
                (&analyze.input, Mode::Analyze)
            }
            _ => return None,
        };
        Some(Self { query: query.as_ref().clone(), mode })
    }

    pub async fn run(self, state: &SessionState) -> Result<SendableRecordBatchStream> {
        let (query, config) = (analyzed(state, self.query)?, state.config_options());
        let Rewritten { plan, mut reports } = rewrite(query.clone(), config, &ReplanReasons::new())?;
        let plan = state.optimizer().optimize(plan, state, |_, _| {})?;
        let verdict = rewrite::verdict(query.clone(), config)?;
        let text = match self.mode {
            Mode::Graphviz => graphviz(&reports),
            Mode::Text => layout(&verdict, &reports, &cluster_layouts(&plan, state)?, plan.display_indent()),
            Mode::Analyze => {
                let physical = state.query_planner().create_physical_plan(&plan, state).await?;
                let physical = within_memory_limit(&query, physical, state)?;
                drain(execute_stream(Arc::clone(&physical), state.task_ctx())?).await?;
                // Show the blocks of the plan that returned the rows.
                let ruled_out = replan_reasons(&physical);
                if !ruled_out.is_empty() {
                    reports = rewrite(query, config, &ruled_out)?.reports;
                }
                let operators = DisplayableExecutionPlan::with_metrics(physical.as_ref())
                    .set_metric_types(vec![MetricType::Summary]);
                layout(&verdict, &reports, &block_metrics(&physical)?, operators.indent(false))
            }
        };

        // The metadata tells a client that these are lines of text, and not cells of a table.
        let schema = Arc::new(
            Schema::new(vec![Field::new("plan", DataType::Utf8, false)])
                .with_metadata([("nonesuch.text".into(), "lines".into())].into()),
        );
        let batch = RecordBatch::try_new(
            Arc::clone(&schema),
            vec![Arc::new(StringArray::from(text.lines().collect::<Vec<_>>()))],
        )?;
        Ok(Box::pin(RecordBatchStreamAdapter::new(schema, futures::stream::iter([Ok(batch)]))))
    }
}
