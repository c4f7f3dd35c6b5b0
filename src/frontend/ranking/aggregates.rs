//! Ranks for the aggregates that look at only one or two rows of each group: FIRST_VALUE, LAST_VALUE, MEDIAN and
//! PERCENTILE_CONT.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::functions_aggregate::first_last::{first_value_udaf, last_value_udaf};
use datafusion::functions_aggregate::min_max::max;
use datafusion::logical_expr::expr::{AggregateFunction, AggregateFunctionParams, NullTreatment};
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, LogicalPlan, SortExpr, cast, ident, lit, when};
use datafusion_common::{DFSchema, Result, ScalarValue};
use itertools::Itertools;

use super::RankBlock;
use super::rows::{read_by, select_rows};
use super::slices::items_read;
use crate::faq::{RowSelection, Ties};
use crate::frontend::lowering::RankingRequest;
use crate::logical::{columns_of, conjuncts, constant, named_as, project};

/// If `aggregate` needs only a few rows of each group, returns their order and which of them it needs.
pub fn rows_needed_by(aggregate: &Expr, schema: &DFSchema) -> Option<(Vec<SortExpr>, RowSelection)> {
    let Expr::AggregateFunction(AggregateFunction { func, params }) = aggregate.clone().unalias() else { return None };
    if params.args.iter().chain(params.filter.as_deref()).any(Expr::is_volatile) {
        return None;
    }
    let first_row = RowSelection::TopK { count: 1, ties: Ties::Broken };
    let fraction = match (func.name(), &params.args[..]) {
        ("first_value", [_]) => return Some((first_value_order(&params, SortExpr::clone), first_row)),
        ("last_value", [_]) => return Some((first_value_order(&params, SortExpr::reverse), first_row)),
        _ if let Some(count) = items_read(&func, &params) => {
            return Some((
                first_value_order(&params, SortExpr::clone),
                RowSelection::TopK { count, ties: Ties::Broken },
            ));
        }
        _ if params.distinct => return None,
        ("median", [_]) => 0.5,
        ("percentile_cont", [_, fraction]) => {
            let ScalarValue::Float64(Some(fraction @ 0.0..=1.0)) = constant(fraction, &DataType::Float64)? else {
                return None;
            };
            if params.order_by.first().is_none_or(|key| key.asc) { fraction } else { 1.0 - fraction }
        }
        _ => return None,
    };

    // A number has the same place in the order as the double that it is cast to.
    let mut value = params.args[0].clone();
    if let Expr::Cast(cast) = &value
        && *cast.field.data_type() == DataType::Float64
        && cast.expr.get_type(schema).ok()?.is_numeric()
    {
        value = cast.expr.as_ref().clone();
    }
    // A quantile ignores NULL, so a row that fails the FILTER is given that.
    if let Some(filter) = params.filter {
        value = when(*filter, value).end().ok()?;
    }
    Some((vec![value.sort(true, false)], RowSelection::Quantile { fraction }))
}

/// Returns the order whose first row has the value of a FIRST_VALUE or LAST_VALUE. The rows that pass its FILTER and its
/// IGNORE NULLS come first, so that one of them is selected if the group has any.
fn first_value_order(params: &AggregateFunctionParams, directed: fn(&SortExpr) -> SortExpr) -> Vec<SortExpr> {
    let mut tests = params.filter.as_deref().cloned().map_or(Vec::new(), conjuncts);
    if params.null_treatment == Some(NullTreatment::IgnoreNulls) {
        tests.push(params.args[0].clone().is_not_null());
    }
    tests
        .into_iter()
        .map(|test| test.is_not_true().sort(true, false))
        .chain(params.order_by.iter().map(directed))
        .collect()
}

/// Returns `node` over just the rows that its aggregates need, if they all need the same few.
pub fn rank_aggregate(node: &Aggregate, rank_block: RankBlock) -> Result<Option<LogicalPlan>> {
    let schema = node.input.schema();
    let needs = node.aggr_expr.iter().map(|aggregate| rows_needed_by(aggregate, schema)).all_equal_value();
    let Ok(Some((order, selection))) = needs else { return Ok(None) };
    // Two aggregates that are each ordered by `random()` look alike, but must not share their row.
    let has_several_orders = node.aggr_expr.len() > 1 && order.iter().any(|key| key.expr.is_volatile());
    if has_several_orders || node.group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_))) {
        return Ok(None);
    }

    let needed = read_by(node.group_expr.iter().chain(&node.aggr_expr), schema)?;
    let request = RankingRequest::new(node.group_expr.clone(), order, selection);
    let Some(ranked) = select_rows(&node.input, &needed, request, rank_block)? else { return Ok(None) };

    // Most aggregates have the same value on the selected rows as on all. A percentile must be interpolated.
    let mut aggregates = Vec::new();
    let mut add = |aggregate: Expr| {
        let name = format!("# total {}", aggregates.len());
        aggregates.push(aggregate.alias(&name));
        ident(name)
    };
    let mut results = Vec::new();
    for aggregate in &node.aggr_expr {
        results.push(match aggregate.clone().unalias() {
            Expr::AggregateFunction(call) if call.func.name() == "percentile_cont" => {
                cast(interpolated(&call, &ranked.marks(), &mut add)?, aggregate.get_type(schema)?)
            }
            other => add(other),
        });
    }

    let aggregate_count = aggregates.len();
    let groups =
        LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(ranked.plan), node.group_expr.clone(), aggregates)?);
    let keys = columns_of(groups.schema()).into_iter().dropping_back(aggregate_count);
    project(groups, named_as(keys.chain(results), &node.schema)).map(Some)
}

/// Returns the value of the PERCENTILE_CONT `call`, from the one or two rows around it. `add` adds an aggregate over those
/// rows and returns its column.
fn interpolated(call: &AggregateFunction, marks: &[Expr], add: &mut dyn FnMut(Expr) -> Expr) -> Result<Expr> {
    let mut end = |function| {
        let value = vec![cast(call.params.args[0].clone(), DataType::Float64)];
        let by_place = vec![marks[0].clone().sort(true, false)];
        add(Expr::AggregateFunction(AggregateFunction::new_udf(
            function,
            value,
            false,
            call.params.filter.clone(),
            by_place,
            Some(NullTreatment::IgnoreNulls),
        )))
    };
    let (low, high) = (end(first_value_udaf()), end(last_value_udaf()));
    let fraction = add(max(marks[1].clone()));
    when(fraction.clone().eq(lit(0.0)), low.clone()).otherwise(low.clone() + (high - low) * fraction)
}
