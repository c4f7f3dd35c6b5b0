//! DISTINCT under an aggregate, and several COUNT(DISTINCT …) in one.

use std::sync::Arc;

use datafusion::common::{Result, TableReference};
use datafusion::logical_expr::{
    Aggregate, Expr, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, binary_expr, lit,
};

use super::body::{Body, Reader, Scope};
use super::equality::{Comparison, canonical, unite};
use super::expr::{
    columns_of, filter, is_local, is_repeatable, named_as, place_in, project, qualified, replace, table_of, tables_of,
};
use super::outer_join::settle;

/// Adds `SELECT DISTINCT * FROM input` to `body` as a join of one DISTINCT for each table, and
/// gives its columns. That is right if the tables meet only in values that the output shows, as in
/// `(SELECT p.id, i.id FROM p, i) EXCEPT …`; if not, `body` is left alone.
pub fn through_distinct(input: &LogicalPlan, scope: &mut Scope, body: &mut Body) -> Result<Option<Vec<Expr>>> {
    let mut inner_scope = Scope::new(Default::default());
    let (mut inner, mut columns) = inner_scope.flatten(input, Reader::Set)?;
    settle(&mut inner, &mut columns, &inner_scope)?;
    if inner.tables.len() < 2
        || inner.tables.iter().any(|table| table.optional.is_some())
        || !columns.iter().all(is_local)
    {
        return Ok(None);
    }
    let mut shown = columns.clone();
    let mut classes = Vec::new();
    for condition in &inner.conditions {
        if let Some(equality) = Comparison::of(condition, &inner_scope.schema)?.filter(|comparison| comparison.equal) {
            unite(&mut classes, equality);
        }
    }
    let plain = columns.iter().map(|column| canonical(column, &inner_scope.schema)).collect::<Result<Vec<_>>>()?;
    shown.extend(
        classes
            .into_iter()
            .filter(|class| class.members.iter().any(|member| plain.contains(member)))
            .flat_map(|class| class.members),
    );
    let is_hidden = |condition: &Expr| {
        replace(condition.clone(), |part| Ok(shown.contains(part).then(|| lit(true))))
            .map(|rest| rest.any_column_refs())
    };
    let (local, linking): (Vec<_>, Vec<_>) =
        inner.conditions.iter().cloned().partition(|condition| table_of(condition).is_some());
    if linking.iter().map(is_hidden).collect::<Result<Vec<_>>>()?.contains(&true) {
        return Ok(None);
    }

    let mut renamed: Vec<(Expr, Expr)> = Vec::new();
    for table in inner.tables {
        let mut own: Vec<Expr> = Vec::new();
        shown.iter().filter(|expr| table_of(expr) == Some(&table.alias)).for_each(|expr| _ = place_in(&mut own, expr));
        let filtered = filter(
            table.plan,
            local.iter().filter(|condition| tables_of(condition).contains(table.alias.as_str())).cloned(),
        )?;
        let table = scope.table(distinct_values(filtered, &own)?, &table.alias)?;
        renamed.extend(own.into_iter().zip(columns_of(table.plan.schema())));
        body.tables.push(table);
    }
    let rename =
        |expr| replace(expr, |part| Ok(renamed.iter().find(|(old, _)| old == part).map(|(_, new)| new.clone())));
    body.conditions.extend(linking.into_iter().map(rename).collect::<Result<Vec<_>>>()?);
    columns.into_iter().map(rename).collect::<Result<_>>().map(Some)
}

/// `SELECT DISTINCT values FROM input`, with a constant if there are no values.
pub fn distinct_values(input: LogicalPlan, values: &[Expr]) -> Result<LogicalPlan> {
    let mut names: Vec<String> = Vec::new();
    for value in values {
        let mut name = value.try_as_col().map_or_else(|| value.schema_name().to_string(), |column| column.name.clone());
        while names.contains(&name) {
            name.push('\'');
        }
        names.push(name);
    }
    let named = values.iter().cloned().zip(names).map(|(value, name)| value.alias(name));
    LogicalPlanBuilder::new(project(input, named.chain(values.is_empty().then(|| lit(true))))?).distinct()?.build()
}

/// If `plan` counts the distinct values of several expressions: one aggregate for each, and their
/// join on the grouping keys, which is equivalent to `plan`.
pub fn split_counts(plan: &LogicalPlan) -> Result<Option<(Vec<LogicalPlan>, LogicalPlan)>> {
    let LogicalPlan::Aggregate(aggregate) = plan else { return Ok(None) };
    let is_distinct = |expr: &&Expr| matches!((*expr).clone().unalias(), Expr::AggregateFunction(call) if call.params.distinct && call.func.name() == "count");
    let apart: Vec<&Expr> = aggregate.aggr_expr.iter().filter(is_distinct).skip(1).collect();
    if apart.is_empty()
        || !is_repeatable(&aggregate.input)
        || aggregate.group_expr.iter().any(|key| key.is_volatile() || matches!(key, Expr::GroupingSet(_)))
    {
        return Ok(None);
    }
    let first: Vec<Expr> = aggregate.aggr_expr.iter().filter(|expr| !apart.contains(expr)).cloned().collect();
    let keys = aggregate.group_expr.len();
    let column = |part: usize, i: usize| Expr::Column(qualified(&format!("count {part}"), &i.to_string()));
    let (mut parts, mut joined) = (Vec::new(), None::<LogicalPlanBuilder>);
    for (number, calls) in
        std::iter::once(first.clone()).chain(apart.iter().map(|&call| vec![call.clone()])).enumerate()
    {
        let part = LogicalPlan::Aggregate(Aggregate::try_new(
            Arc::clone(&aggregate.input),
            aggregate.group_expr.clone(),
            calls,
        )?);
        let numbered = columns_of(part.schema()).into_iter().enumerate().map(|(i, expr)| expr.alias(i.to_string()));
        let side = LogicalPlanBuilder::new(project(part.clone(), numbered)?)
            .alias(TableReference::bare(format!("count {number}")))?;
        let same_group =
            (0..keys).map(|key| binary_expr(column(0, key), Operator::IsNotDistinctFrom, column(number, key)));
        joined = Some(match joined {
            Some(joined) if keys > 0 => joined.join_on(side.build()?, JoinType::Inner, same_group)?,
            Some(joined) => joined.cross_join(side.build()?)?,
            None => side,
        });
        parts.push(part);
    }
    let place = |call: &Expr| match apart.iter().position(|other| *other == call) {
        Some(part) => column(part + 1, keys),
        None => column(0, keys + first.iter().position(|other| other == call).unwrap_or(0)),
    };
    let columns = (0..keys).map(|key| column(0, key)).chain(aggregate.aggr_expr.iter().map(place));
    joined.map(|joined| Ok((parts, project(joined.build()?, named_as(columns, plan.schema()))?))).transpose()
}
