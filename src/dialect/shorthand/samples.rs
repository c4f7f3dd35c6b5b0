//! Rewrites TABLESAMPLE and USING SAMPLE as queries that call `random()`.
//!
//! A sample of n rows is `ORDER BY random() LIMIT n`, which the planner draws from a join without enumerating it.
//! A sample of p percent keeps each row with that probability.

use datafusion_common::{Result, plan_err};
use sqlparser::ast::{
    BinaryOperator, Expr, LimitClause, OrderBy, OrderByExpr, OrderByKind, Query, Select, SetExpr, TableFactor,
    TableSampleKind, TableSampleQuantity, TableSampleUnit, TableWithJoins,
};

use crate::compat::syntax::build;
use crate::dialect::parse::SAMPLE_MARKER;

/// Rewrites `t TABLESAMPLE (…)` as a derived table of the same name.
pub fn rewrite_tablesample(factor: &mut TableFactor) -> Result<()> {
    match take_size(factor) {
        Some(size) => build::wrap_in_query(factor, |query| keep_sample(query, size)),
        None => Ok(()),
    }
}

/// Applies USING SAMPLE to all that FROM gives. As in DuckDB, that is after the joins and before WHERE.
pub fn rewrite_using_sample(select: &mut Select) -> Result<()> {
    while let Some(TableWithJoins { relation: TableFactor::Table { name, .. }, .. }) = select.from.first()
        && build::simple_name(name) == SAMPLE_MARKER
        && let Some(size) = take_size(&mut select.from.remove(0).relation)
    {
        if let [TableWithJoins { relation, joins }] = &mut select.from[..]
            && joins.is_empty()
        {
            build::wrap_in_query(relation, |query| keep_sample(query, size))?;
        } else if size.unit == Some(TableSampleUnit::Percent) {
            build::add_condition(&mut select.selection, is_chosen(size.value)?);
        } else {
            // The derived table has no alias, so the query can still name the tables inside it.
            let all = Select { from: std::mem::take(&mut select.from), ..build::select("*", None)? };
            let mut query = build::query(SetExpr::Select(all.into()));
            keep_sample(&mut query, size)?;
            select.from.push(TableWithJoins { relation: build::derived(query, None, false), joins: Vec::new() });
        }
    }
    Ok(())
}

fn take_size(factor: &mut TableFactor) -> Option<TableSampleQuantity> {
    let (TableFactor::Table { sample, .. } | TableFactor::Derived { sample, .. }) = factor else { return None };
    let (TableSampleKind::BeforeTableAlias(sample) | TableSampleKind::AfterTableAlias(sample)) = sample.take()?;
    sample.quantity
}

/// Makes `query`, which is a plain SELECT, give only a sample of its rows.
fn keep_sample(query: &mut Query, size: TableSampleQuantity) -> Result<()> {
    if size.unit == Some(TableSampleUnit::Rows) {
        let key = OrderByExpr { expr: build::expr("random()")?, options: Default::default(), with_fill: None };
        query.order_by = Some(OrderBy { kind: OrderByKind::Expressions(vec![key]), interpolate: None });
        query.limit_clause = Some(LimitClause::LimitOffset { limit: Some(size.value), offset: None, limit_by: vec![] });
    } else if let SetExpr::Select(select) = query.body.as_mut() {
        select.selection = Some(is_chosen(size.value)?);
    }
    Ok(())
}

/// A condition that holds for `percent` percent of the rows.
fn is_chosen(percent: Expr) -> Result<Expr> {
    if percent.to_string().parse::<f64>().is_ok_and(|percent| !(0.0..=100.0).contains(&percent)) {
        return plan_err!("a sample cannot have {percent} percent of the rows");
    }
    Ok(build::binary(build::expr("random() * 100")?, BinaryOperator::Lt, percent))
}
