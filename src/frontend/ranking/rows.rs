//! Takes a ranking request down through projections to the block whose rows it is about.

use std::collections::BTreeSet;

use datafusion::logical_expr::{Distinct, Expr, LogicalPlan, LogicalPlanBuilder, Projection, Sort};
use datafusion_common::{DFSchema, Result};
use itertools::Itertools;

use super::random_key::as_sample;
use super::{RankBlock, RankedRows};
use crate::faq::{BlockNode, is_node};
use crate::frontend::lowering::{MAX_INLINED_NODES, RankingRequest, size};
use crate::logical::{columns_of, inline, named, node_has_call, null_like, project};

/// The indexes of some columns of a plan.
pub type ColumnSet = BTreeSet<usize>;

pub fn all_columns(plan: &LogicalPlan) -> ColumnSet {
    (0..plan.schema().fields().len()).collect()
}

/// Returns the columns of `schema` that `exprs` read.
pub fn read_by<'a>(exprs: impl IntoIterator<Item = &'a Expr>, schema: &DFSchema) -> Result<ColumnSet> {
    exprs.into_iter().flat_map(Expr::column_refs).map(|column| schema.index_of_column(column)).collect()
}

impl RankedRows {
    /// Returns the last two columns, which are a row's place and its fraction.
    pub fn marks(&self) -> Vec<Expr> {
        columns_of(self.plan.schema()).split_off(self.plan.schema().fields().len() - 2)
    }

    pub fn without_marks(self) -> Result<LogicalPlan> {
        let columns = columns_of(self.plan.schema()).into_iter().dropping_back(2);
        project(self.plan, columns)
    }

    /// Returns the rows of a ranking without a partition, in order and without their marks.
    pub fn in_order(mut self) -> Result<LogicalPlan> {
        // A subquery between the block and here may return the rows in any order, so they are then sorted again.
        let mut above_block = std::iter::successors(Some(&self.plan), |node| {
            if is_ranked_block(node) { None } else { node.inputs().first().copied() }
        });
        if above_block.any(node_has_call) {
            let by_place = self.marks().swap_remove(0).sort(true, true);
            self.plan = LogicalPlan::Sort(Sort { expr: vec![by_place], input: self.plan.into(), fetch: None });
        }
        self.without_marks()
    }
}

/// Returns the requested rows of `plan`. Its columns that are not `needed` may be NULL.
pub fn select_rows(
    plan: &LogicalPlan,
    needed: &ColumnSet,
    request: RankingRequest,
    rank_block: RankBlock,
) -> Result<Option<RankedRows>> {
    let mut request = request.with_exprs(request.exprs().map(|expr| expr.clone().unalias()).collect());
    request.order.retain(|key| !request.partition.contains(&key.expr));
    if let Some((sample, _)) = as_sample(&request, false) {
        request = sample;
    }
    descend(plan, needed, request, rank_block)
}

#[recursive::recursive]
fn descend(
    plan: &LogicalPlan,
    needed: &ColumnSet,
    request: RankingRequest,
    rank_block: RankBlock,
) -> Result<Option<RankedRows>> {
    if request.exprs().any(|expr| expr.is_volatile() || size(expr) > MAX_INLINED_NODES) || is_ranked_block(plan) {
        return Ok(None);
    }
    match plan {
        LogicalPlan::SubqueryAlias(node) => {
            let below = inlined(&request, plan.schema(), &columns_of(node.input.schema()))?;
            let Some(ranked) = descend(&node.input, needed, below, rank_block)? else { return Ok(None) };
            let plan = LogicalPlanBuilder::new(ranked.plan).alias(node.alias.clone())?.build()?;
            Ok(Some(RankedRows { plan, ..ranked }))
        }
        LogicalPlan::Projection(node) => through_projection(node, needed, &request, rank_block),
        LogicalPlan::Aggregate(_) | LogicalPlan::Distinct(Distinct::All(_)) => rank_block(plan, &request),
        _ => {
            let columns = columns_of(plan.schema());
            let rows = project(plan.clone(), needed.iter().map(|&index| columns[index].clone()))?;
            let Some(ranked) = rank_block(&rows, &request)? else { return Ok(None) };
            with_columns(ranked, columns, needed, plan.schema()).map(Some)
        }
    }
}

fn through_projection(
    node: &Projection,
    needed: &ColumnSet,
    request: &RankingRequest,
    rank_block: RankBlock,
) -> Result<Option<RankedRows>> {
    let mut columns = node.expr.iter().map(|expr| expr.clone().unalias()).collect_vec();
    let mut below = inlined(request, &node.schema, &columns)?;
    let needed_below = read_by(needed.iter().map(|&index| &columns[index]), node.input.schema())?;

    // `SELECT random() AS r … ORDER BY r` is a sample too.
    let mut random_column = None;
    if let Some(key) = request.order.first()
        && let Some(index) = key.expr.try_as_col().and_then(|column| node.schema.maybe_index_of_column(column))
        && let Some((sample, form)) = as_sample(&below, needed.contains(&index))
    {
        below = sample;
        random_column = Some((index, form));
    }
    let Some(ranked) = descend(&node.input, &needed_below, below, rank_block)? else { return Ok(None) };

    // That column gets the numbers that the sampled rows would have been sorted by.
    if let Some((index, form)) = random_column {
        columns[index] = form.value(ranked.marks().swap_remove(1));
    }
    with_columns(ranked, columns, needed, &node.schema).map(Some)
}

/// Returns `request`, which reads `schema`, in terms of the expressions behind that schema's columns.
fn inlined(request: &RankingRequest, schema: &DFSchema, columns: &[Expr]) -> Result<RankingRequest> {
    Ok(request.with_exprs(request.exprs().map(|expr| inline(expr, schema, columns)).try_collect()?))
}

/// Projects `ranked` to the columns of `schema`, and keeps its marks. The `needed` columns get their `values`, and the others NULL.
fn with_columns(ranked: RankedRows, values: Vec<Expr>, needed: &ColumnSet, schema: &DFSchema) -> Result<RankedRows> {
    let mut columns = Vec::new();
    for (index, (value, name)) in values.into_iter().zip(schema.columns()).enumerate() {
        let value = if needed.contains(&index) { value } else { null_like(&Expr::Column(name.clone()), schema)? };
        columns.push(named(value, name));
    }
    columns.extend(ranked.marks());
    Ok(RankedRows { plan: project(ranked.plan, columns)?, ..ranked })
}

/// Whether `plan` is a block that has been planned already, with or without the sort that declares its order.
fn is_ranked_block(plan: &LogicalPlan) -> bool {
    is_node::<BlockNode>(if let LogicalPlan::Sort(sort) = plan { &sort.input } else { plan })
}
