//! Pushes a LIMIT below an aggregate whose groups are sorted by their keys.
//!
//! **Idea.** Which groups come first does not depend on their aggregates. So find those keys, and aggregate only their rows.
//!
//! ```text
//! SELECT c.id, string_agg(p.name, ',') FROM … GROUP BY c.id ORDER BY c.id LIMIT 5
//!   becomes  … WHERE c.id IN (SELECT DISTINCT c.id FROM … ORDER BY c.id LIMIT 5) GROUP BY c.id ORDER BY c.id LIMIT 5
//! ```

use std::sync::Arc;

use datafusion::logical_expr::{
    Aggregate, Expr, Limit, LogicalPlan, LogicalPlanBuilder, Operator, Sort, SortExpr, binary_expr,
};
use datafusion_common::{Result, TableReference};
use itertools::Itertools;

use super::rows::read_by;
use super::sorted::{bounds, replace_under_projections, under_projections};
use crate::frontend::lowering::can_fail;
use crate::frontend::normalize::exists;
use crate::logical::{columns_of, filter, has_call, inline, is_repeatable, project};

/// A LIMIT over a sort over an aggregate, where the sort reads only the keys.
pub struct GroupLimit<'a> {
    limit: &'a Limit,
    sort: &'a Sort,
    /// The aggregate, as a plan.
    pub groups: &'a LogicalPlan,
    aggregate: &'a Aggregate,
    /// The group keys, each of them once.
    keys: Vec<Expr>,
    /// The keys of the sort, over the columns of the aggregate.
    order: Vec<SortExpr>,
}

impl<'a> GroupLimit<'a> {
    pub fn of(plan: &'a LogicalPlan) -> Result<Option<Self>> {
        let LogicalPlan::Limit(limit) = plan else { return Ok(None) };
        let LogicalPlan::Sort(sort) = under_projections(&limit.input) else { return Ok(None) };
        let groups = under_projections(&sort.input);
        let LogicalPlan::Aggregate(aggregate) = groups else { return Ok(None) };
        if bounds(limit).is_none_or(|(_, count)| count == u64::MAX) || sort.fetch.is_some() {
            return Ok(None);
        }

        let keys = aggregate.group_expr.iter().unique().cloned().collect_vec();
        let order = in_terms_of(groups, &sort.input, sort.expr.clone())?;
        let sorted_by = || order.iter().map(|key| &key.expr);
        let is_plain = |expr: &Expr| !expr.is_volatile() && !has_call(expr) && !matches!(expr, Expr::GroupingSet(_));
        if keys.is_empty()
            || aggregate.aggr_expr.is_empty()
            || !keys.iter().chain(sorted_by()).all(is_plain)
            || read_by(sorted_by(), groups.schema())?.iter().any(|&column| column >= keys.len())
            || !is_repeatable(&aggregate.input)
        {
            return Ok(None);
        }
        Ok(Some(Self { limit, sort, groups, aggregate, keys, order }))
    }

    /// Whether a key can raise an error. The rewritten plan joins on the keys, and so evaluates them on every row of their
    /// tables, and not only on the rows of the join.
    pub fn keys_can_fail(&self) -> bool {
        self.keys.iter().any(|key| can_fail(key, self.aggregate.input.schema()))
    }

    /// Returns the LIMIT over an aggregate of just the groups that it keeps.
    pub fn pushed_down(self) -> Result<LogicalPlan> {
        let Self { limit, sort, aggregate, keys, order, .. } = self;

        // The keys of the groups that the LIMIT keeps.
        let all_keys =
            LogicalPlan::Aggregate(Aggregate::try_new(Arc::clone(&aggregate.input), keys.clone(), Vec::new())?);
        let columns = columns_of(all_keys.schema())
            .into_iter()
            .enumerate()
            .map(|(number, key)| key.alias(format!("key {number}")));
        let sorted_keys = LogicalPlan::Sort(Sort { expr: order, input: Arc::new(all_keys), fetch: None });
        let first_keys = project(LogicalPlan::Limit(Limit { input: Arc::new(sorted_keys), ..limit.clone() }), columns)?;
        let first_keys = LogicalPlanBuilder::new(first_keys).alias(TableReference::bare("first groups"))?.build()?;

        // The rows of those groups.
        let same_key = |(own, kept): (Expr, Expr)| binary_expr(own.unalias(), Operator::IsNotDistinctFrom, kept);
        let conditions = keys.into_iter().zip(columns_of(first_keys.schema())).map(same_key).collect();
        let rows =
            filter(aggregate.input.as_ref().clone(), [exists(aggregate.input.schema(), first_keys, conditions)?])?;

        // The original plan over those rows. Its OFFSET has been applied to the keys already.
        let groups = Aggregate::try_new(Arc::new(rows), aggregate.group_expr.clone(), aggregate.aggr_expr.clone())?;
        let groups = replace_under_projections(&sort.input, &LogicalPlan::Aggregate(groups))?;
        let sorted = LogicalPlan::Sort(Sort { input: Arc::new(groups), ..sort.clone() });
        let input = Arc::new(replace_under_projections(&limit.input, &sorted)?);
        Ok(LogicalPlan::Limit(Limit { skip: None, fetch: limit.fetch.clone(), input }))
    }
}

/// Returns `order`, which reads `plan`, in terms of `groups`, which lies under the projections of `plan`.
fn in_terms_of(groups: &LogicalPlan, mut plan: &LogicalPlan, mut order: Vec<SortExpr>) -> Result<Vec<SortExpr>> {
    while !std::ptr::eq(plan, groups) {
        let columns = match plan {
            LogicalPlan::Projection(node) => node.expr.iter().map(|expr| expr.clone().unalias()).collect(),
            _ => columns_of(plan.inputs()[0].schema()),
        };
        for key in &mut order {
            key.expr = inline(&key.expr, plan.schema(), &columns)?;
        }
        plan = plan.inputs()[0];
    }
    Ok(order)
}
