//! The analyzer rule: finds each block, plans it, and puts our node in its place.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::logical_expr::{JoinType, LogicalPlan};
use datafusion::optimizer::AnalyzerRule;

use crate::error::{Error, ErrorKind};
use crate::faq::{BlockNode, Class, Engine, Obstacle, Plan, Report, is_node};
use crate::frontend::{
    Block, find_block, map_inputs, normalize, rewrite_expressions, split_counts, unnest, with_fresh_schema,
};
use crate::functions::check_overflow;
use crate::optimizer;
use crate::settings::Settings;

/// Runs after type coercion, and before DataFusion would decorrelate anything.
#[derive(Debug)]
pub struct Rewrite;

impl Rewrite {
    pub const NAME: &str = "nonesuch";
}

impl AnalyzerRule for Rewrite {
    fn name(&self) -> &str {
        Self::NAME
    }

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        Ok(rewrite(plan, Settings::of(config).engine)?.0)
    }
}

/// The plan with our nodes in it, and a report on each block. Rewriting it again changes no answer.
pub fn rewrite(plan: LogicalPlan, engine: Engine) -> Result<(LogicalPlan, Vec<Report>)> {
    let mut rewriter = Rewriter { engine, reports: Vec::new(), names: 0 };
    let plan = rewriter.plan(normalize(plan)?, false)?;
    let plan = plan.transform_up_with_subqueries(|node| rewrite_expressions(node, &mut check_overflow))?.data;
    Ok((plan, rewriter.reports))
}

struct Rewriter {
    engine: Engine,
    reports: Vec<Report>,
    names: usize,
}

impl Rewriter {
    /// `declined` says that `plan` is part of a block which was left to DataFusion.
    #[recursive::recursive]
    fn plan(&mut self, mut plan: LogicalPlan, mut declined: bool) -> Result<LogicalPlan> {
        match &plan {
            _ if is_node::<BlockNode>(&plan) => return Ok(plan),
            LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => {}
            LogicalPlan::Join(join) if join.join_type != JoinType::Full => {}
            _ => declined = false,
        }
        if !declined {
            if let Some(joined) = self.counts_apart(&plan)? {
                return self.plan(joined, true);
            }
            if let Some(block) = find_block(&plan)? {
                plan = self.block(block)?.unwrap_or(plan);
                declined = true;
            }
        }
        if is_node::<BlockNode>(&plan) {
            return Ok(plan);
        }
        let mut names = self.names;
        let plan = unnest(plan, &mut names, &mut |subquery| self.plan(subquery, false))?;
        self.names = self.names.max(names);
        let mut changed = false;
        let plan = map_inputs(plan, &mut |child| {
            let before = Arc::clone(child.schema());
            let child = self.plan(child, declined)?;
            changed |= before != *child.schema();
            Ok(child)
        })?;
        if changed { with_fresh_schema(plan) } else { Ok(plan) }
    }

    /// Several COUNT(DISTINCT …) as a join of one block for each, if the linear engine would run them all.
    fn counts_apart(&self, plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
        let Some((parts, joined)) = split_counts(plan)? else { return Ok(None) };
        for part in &parts {
            let Some(block) = find_block(part)?.filter(|block| block.caveat.is_none()) else { return Ok(None) };
            if self.decide(&block, &optimizer::plan(&block.query, false)).0 != Engine::Linear {
                return Ok(None);
            }
        }
        Ok(Some(joined))
    }

    fn decide(&self, block: &Block, plan: &Plan) -> (Engine, Option<&'static str>) {
        match self.engine {
            Engine::Auto => optimizer::choose(&block.query, plan, &block.hints),
            forced => (forced, None),
        }
    }

    /// What replaces the plan that `block` was found in, unless DataFusion is to run it.
    fn block(&mut self, block: Block) -> Result<Option<LogicalPlan>> {
        let mut plan = optimizer::plan(&block.query, self.engine == Engine::NestedLoop);
        let (engine, note) = self.decide(&block, &plan);
        if let Some(reason) = block.caveat {
            plan.obstacle.get_or_insert(Obstacle { class: Class::NotFreeConnex, reason });
        }
        if let Some(obstacle) = plan.obstacle.as_ref().filter(|_| self.engine == Engine::Linear) {
            let message = format!(
                "the join is {}: {}. It has no linear guarantee, but runs under nonesuch.engine = 'auto'",
                obstacle.class, obstacle.reason
            );
            return Err(Error::new(ErrorKind::OutsideClass, message).into());
        }
        let (query, plan) = (Arc::new(block.query), Arc::new(plan));
        self.reports.push(Report { query: Arc::clone(&query), plan: Arc::clone(&plan), engine, note });
        if engine == Engine::DataFusion {
            return Ok(None);
        }
        let number = self.reports.len();
        let inputs = block.inputs.into_iter().map(|input| self.plan(input, false)).collect::<Result<_>>()?;
        block.above.over(BlockNode { number, query, plan, inputs, schema: block.schema }.into()).map(Some)
    }
}
