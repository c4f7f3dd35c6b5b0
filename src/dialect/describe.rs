//! Plans DESCRIBE and SUMMARIZE, which give one row for each column of a query.
//!
//! The parser has written both as a derived table with a marker for its alias. So either can stand wherever a query
//! can, as in `SELECT column_name FROM (SUMMARIZE t) WHERE null_percentage > 50`.

use arrow::compute::can_cast_types;
use arrow::datatypes::{DataType, Field};
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, ident, lit};
use datafusion_common::{Column, Result, UnnestOptions, plan_err};
use itertools::Itertools;
use sqlparser::ast::{TableAlias, TableFactor};

use crate::compat::rules::prepare_for_coercion;
use crate::compat::scalars::coerce;
use crate::compat::syntax::build;
use crate::error::sql_type;

pub const DESCRIBE_MARKER: &str = "nonesuch describe";
pub const SUMMARIZE_MARKER: &str = "nonesuch summarize";

/// These are DataFusion's columns.
const DESCRIBE_COLUMNS: [&str; 3] = ["column_name", "data_type", "is_nullable"];
/// These are DuckDB's columns.
const SUMMARIZE_COLUMNS: [&str; 12] = [
    "column_name",
    "column_type",
    "min",
    "max",
    "approx_unique",
    "avg",
    "std",
    "q25",
    "q50",
    "q75",
    "count",
    "null_percentage",
];

/// The columns of a derived table under `alias`, if that is one of the markers.
pub fn columns_for(alias: &TableAlias) -> Option<&'static [&'static str]> {
    match alias.name.value.as_str() {
        DESCRIBE_MARKER => Some(&DESCRIBE_COLUMNS),
        SUMMARIZE_MARKER => Some(&SUMMARIZE_COLUMNS),
        _ => None,
    }
}

#[derive(Debug)]
pub struct DescribePlanner;

impl RelationPlanner for DescribePlanner {
    fn plan_relation(&self, factor: TableFactor, context: &mut dyn RelationPlannerContext) -> Result<RelationPlanning> {
        match factor {
            TableFactor::Derived { subquery, alias: Some(alias), .. } if columns_for(&alias).is_some() => {
                let query = context.plan(build::derived(subquery, None, false))?;
                let fields = final_fields(&query);
                if fields.is_empty() {
                    return plan_err!("the query has no columns to describe");
                }
                let is_summary = alias.name.value == SUMMARIZE_MARKER;
                let plan = if is_summary { summarize(query, &fields, context)? } else { describe(&fields)? };
                Ok(RelationPlanning::Planned(PlannedRelation::new(plan, Some(alias)).into()))
            }
            other => Ok(RelationPlanning::Original(other.into())),
        }
    }
}

/// The columns of `query` after type coercion, before which a UNION still has the types of its first branch.
fn final_fields(query: &LogicalPlan) -> Vec<Field> {
    let coerced = prepare_for_coercion(query.clone()).and_then(coerce);
    coerced.as_ref().unwrap_or(query).schema().fields().iter().map(|field| field.as_ref().clone()).collect()
}

fn describe(fields: &[Field]) -> Result<LogicalPlan> {
    let row = |field: &Field| {
        let is_nullable = if field.is_nullable() { "YES" } else { "NO" };
        vec![lit(field.name()), lit(field.data_type().to_string()), lit(is_nullable)]
    };
    let rows = LogicalPlanBuilder::values(fields.iter().map(row).collect())?;
    let columns = rows.schema().columns().into_iter().zip(DESCRIBE_COLUMNS);
    rows.project(columns.map(|(column, name)| Expr::Column(column).alias(name)))?.build()
}

/// Computes all statistics of all columns in one pass, as one row. That row is then turned on its side: each
/// statistic becomes a list with one entry for each column, and the lists are unnested together.
fn summarize(query: LogicalPlan, fields: &[Field], context: &mut dyn RelationPlannerContext) -> Result<LogicalPlan> {
    let columns = query.schema().columns().into_iter().enumerate();
    let renamed = columns.map(|(index, column)| Expr::Column(column).alias(format!("c{index}")));
    let input = LogicalPlanBuilder::from(query).project(renamed)?;

    let mut aggregates = vec!["count(1)".to_string()];
    let mut lists = vec![Vec::new(); SUMMARIZE_COLUMNS.len()];
    for (index, field) in fields.iter().enumerate() {
        // The closure adds an aggregate to those that are computed, and returns the name of its result.
        let cells = statistics(&format!("c{index}"), field, &mut |call| {
            aggregates.push(call);
            format!("a{}", aggregates.len() - 1)
        });
        for (list, cell) in lists.iter_mut().zip(cells) {
            list.push(cell);
        }
    }

    let mut bind = |sql: &str, plan: &LogicalPlanBuilder| context.sql_to_expr(build::expr(sql)?, plan.schema());
    let mut calls = Vec::new();
    for (index, call) in aggregates.iter().enumerate() {
        calls.push(bind(call, &input)?.unalias().alias(format!("a{index}")));
    }
    let totals = input.aggregate(Vec::<Expr>::new(), calls)?;
    let mut columns = Vec::new();
    for (list, name) in lists.iter().zip(SUMMARIZE_COLUMNS) {
        columns.push(bind(&format!("make_array({})", list.iter().join(", ")), &totals)?.alias(name));
    }
    totals
        .project(columns)?
        .unnest_columns_with_options(SUMMARIZE_COLUMNS.map(Column::from_name).into(), UnnestOptions::new())?
        .project(SUMMARIZE_COLUMNS.map(ident))?
        .build()
}

/// The SQL for each cell in the row of `column`, in the order of [`SUMMARIZE_COLUMNS`]. `a0` counts all rows.
fn statistics(column: &str, field: &Field, compute: &mut dyn FnMut(String) -> String) -> [String; 12] {
    let data_type = field.data_type();
    let has_text = can_cast_types(data_type, &DataType::Utf8) && !data_type.is_null();
    let is_ordered = has_text && !data_type.is_nested();
    let is_number = data_type.is_numeric();
    let number = format!("CAST({column} AS DOUBLE)");

    let values = compute(format!("count({column})"));
    let mut cell = |applies: bool, call: String, cell_type: &str| {
        format!("TRY_CAST({} AS {cell_type})", if applies { compute(call) } else { "NULL".into() })
    };
    let string = |text: &str| format!("'{}'", text.replace('\'', "''"));
    let quantile = |fraction| format!("approx_percentile_cont({number}, {fraction})");
    [
        string(field.name()),
        string(&sql_type(data_type)),
        cell(is_ordered, format!("min({column})"), "VARCHAR"),
        cell(is_ordered, format!("max({column})"), "VARCHAR"),
        cell(has_text, format!("approx_distinct(TRY_CAST({column} AS VARCHAR))"), "BIGINT"),
        cell(is_number, format!("avg({number})"), "VARCHAR"),
        cell(is_number, format!("stddev({number})"), "VARCHAR"),
        cell(is_number, quantile(0.25), "VARCHAR"),
        cell(is_number, quantile(0.5), "VARCHAR"),
        cell(is_number, quantile(0.75), "VARCHAR"),
        "a0".into(),
        format!("CAST(CAST(a0 - {values} AS DOUBLE) * 100 / nullif(a0, 0) AS DECIMAL(9, 2))"),
    ]
}
