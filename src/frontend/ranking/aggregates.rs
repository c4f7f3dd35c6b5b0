//! Aggregates that look at one or two rows of each group.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::functions_aggregate::first_last::{first_value_udaf, last_value_udaf};
use datafusion::functions_aggregate::min_max::max;
use datafusion::logical_expr::expr::{AggregateFunction, NullTreatment};
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, LogicalPlan, SortExpr, cast, ident, lit, when};
use datafusion_common::{DFSchema, Result, ScalarValue};
use itertools::Itertools;

use super::Lower;
use super::rows::{pick, read_by};
use crate::faq::Ties;
use crate::frontend::lowering::{Take, Wanted};
use crate::logical::{columns_of, conjuncts, constant, named_as, project};

/// The order of the rows that `aggregate` needs of a group, and which of them, if it needs few.
pub fn picking(aggregate: &Expr, schema: &DFSchema) -> Option<(Vec<SortExpr>, Take)> {
    let Expr::AggregateFunction(AggregateFunction { func, params }) = aggregate.clone().unalias() else { return None };
    let (value, condition) = (params.args.first()?, params.filter.map(|filter| *filter));
    let fraction = match (func.name(), &params.args[1..]) {
        _ if params.args.iter().chain(&condition).any(Expr::is_volatile) => return None,
        (name @ ("first_value" | "last_value"), []) => {
            // The rows that count come first, so one is picked if the group has any.
            let skips_nulls = params.null_treatment == Some(NullTreatment::IgnoreNulls);
            let tests =
                condition.into_iter().flat_map(conjuncts).chain(skips_nulls.then(|| value.clone().is_not_null()));
            let order =
                params.order_by.iter().map(|key| if name == "first_value" { key.clone() } else { key.reverse() });
            let order = tests.map(|test| test.is_not_true().sort(true, false)).chain(order);
            return Some((order.collect(), Take::Best { count: 1, ties: Ties::Broken }));
        }
        _ if params.distinct => return None,
        ("median", []) => 0.5,
        ("percentile_cont", [fraction]) => match constant(fraction, &DataType::Float64)? {
            ScalarValue::Float64(Some(fraction @ 0.0..=1.0)) if params.order_by.first().is_none_or(|key| key.asc) => {
                fraction
            }
            ScalarValue::Float64(Some(fraction @ 0.0..=1.0)) => 1.0 - fraction,
            _ => return None,
        },
        _ => return None,
    };
    // A number has the same place as the double that it is cast to.
    let value = match value {
        Expr::Cast(cast)
            if *cast.field.data_type() == DataType::Float64 && cast.expr.get_type(schema).ok()?.is_numeric() =>
        {
            &cast.expr
        }
        value => value,
    };
    let value = condition.map_or(Some(value.clone()), |condition| when(condition, value.clone()).end().ok())?;
    Some((vec![value.sort(true, false)], Take::Quantile(fraction)))
}

/// `plan` over the rows that its aggregates need, if they all need the same few.
pub fn picked(plan: &LogicalPlan, node: &Aggregate, lower: Lower) -> Result<Option<LogicalPlan>> {
    let schema = node.input.schema();
    let Ok(Some((order, take))) = node.aggr_expr.iter().map(|aggregate| picking(aggregate, schema)).all_equal_value()
    else {
        return Ok(None);
    };
    if node.group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_))) {
        return Ok(None);
    }
    let needed = read_by(node.group_expr.iter().chain(&node.aggr_expr), schema)?;
    let Some(ranked) = pick(&node.input, &needed, Wanted { partition: node.group_expr.clone(), order, take }, lower)?
    else {
        return Ok(None);
    };
    let (marks, mut aggregates) = (ranked.marks(), Vec::new());
    let mut column = |aggregate: Expr| {
        aggregates.push(aggregate.alias(format!("# total {}", aggregates.len())));
        ident(format!("# total {}", aggregates.len() - 1))
    };
    let result = |aggregate: &Expr| -> Result<_> {
        Ok(match aggregate.clone().unalias() {
            Expr::AggregateFunction(call) if call.func.name() == "percentile_cont" => {
                let (value, order) =
                    (cast(call.params.args[0].clone(), DataType::Float64), marks[0].clone().sort(true, false));
                let end = |function| {
                    AggregateFunction::new_udf(
                        function,
                        vec![value.clone()],
                        false,
                        call.params.filter.clone(),
                        vec![order.clone()],
                        None,
                    )
                };
                let [low, high] =
                    [first_value_udaf(), last_value_udaf()].map(end).map(Expr::AggregateFunction).map(&mut column);
                let fraction = column(max(marks[1].clone()));
                let between = when(fraction.clone().eq(lit(0.0)), low.clone())
                    .otherwise(low.clone() + (high - low) * fraction)?;
                cast(between, aggregate.get_type(schema)?)
            }
            other => column(other),
        })
    };
    let results: Vec<_> = node.aggr_expr.iter().map(result).try_collect()?;
    let (count, input) = (aggregates.len(), Arc::new(ranked.plan));
    let groups = LogicalPlan::Aggregate(Aggregate::try_new(input, node.group_expr.clone(), aggregates)?);
    let columns = named_as(columns_of(groups.schema()).into_iter().dropping_back(count).chain(results), plan.schema());
    project(groups, columns).map(Some)
}
