//! EXPLAIN and EXPLAIN ANALYZE: the verdict, each block, and then the plan around them.

use std::collections::HashMap;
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
use crate::faq::{BlockNode, Report, Verdict, as_node, graphviz};
use crate::physical::{RemoteExecutors, block_metrics, setbacks};
use crate::rewrite::{self, Rewrite, rewrite};

pub struct Request {
    query: LogicalPlan,
    mode: Mode,
}

enum Mode {
    Text,
    Graphviz,
    Analyze,
}

/// `plan` as our rule is given it.
fn analyzed(state: &SessionState, plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut others = state.analyzer().rules.iter().filter(|rule| rule.name() != Rewrite::NAME);
    others.try_fold(plan, |plan, rule| rule.analyze(plan, state.config_options()))
}

/// The reports that our rule itself has nowhere to put.
pub fn reports(state: &SessionState, plan: LogicalPlan) -> Result<Vec<Report>> {
    Ok(rewrite(analyzed(state, plan)?, state.config_options(), &[])?.1)
}

pub fn verdict(state: &SessionState, plan: LogicalPlan) -> Result<Verdict> {
    rewrite::verdict(analyzed(state, plan)?, state.config_options())
}

/// Where each block of `plan` would run, by its number, if the session has a cluster.
fn places(plan: &LogicalPlan, state: &SessionState) -> Result<HashMap<usize, String>> {
    let (elsewhere, mut places) = (state.config().get_extension::<RemoteExecutors>(), HashMap::new());
    plan.apply_with_subqueries(|node| {
        let both = as_node::<BlockNode>(node).zip(elsewhere.as_ref());
        places.extend(both.map(|(block, elsewhere)| (block.number, elsewhere.0.describe(block, state))));
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(places)
}

impl Request {
    /// None for VERBOSE and the other formats, which are DataFusion's.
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
        let (plan, reports) = rewrite(query.clone(), config, &[])?;
        let plan = state.optimizer().optimize(plan, state, |_, _| {})?;
        let verdict = rewrite::verdict(query.clone(), config)?;
        let opening = |reports: &[Report], measured: HashMap<usize, String>| {
            let block = |(report, number): (&Report, usize)| {
                format!("Block {number}\n{report}{}\n", measured.get(&number).map_or("", String::as_str))
            };
            format!("{verdict}\n\n{}", reports.iter().zip(1..).map(block).collect::<String>())
        };
        let text = match self.mode {
            Mode::Graphviz => graphviz(&reports),
            Mode::Text => format!("{}{}", opening(&reports, places(&plan, state)?), plan.display_indent()),
            Mode::Analyze => {
                let physical = state.query_planner().create_physical_plan(&plan, state).await?;
                drain(execute_stream(Arc::clone(&physical), state.task_ctx())?).await?;
                // The blocks are those of the plan that gave the rows.
                let (_, reports) = rewrite(query, config, &setbacks(&physical))?;
                let operators = DisplayableExecutionPlan::with_metrics(physical.as_ref())
                    .set_metric_types(vec![MetricType::Summary]);
                format!("{}{}", opening(&reports, block_metrics(&physical)?), operators.indent(false))
            }
        };
        // The mark tells a client that these are lines of text, not cells of a table.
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
