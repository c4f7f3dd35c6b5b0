//! Flattens a join under a DISTINCT under an aggregate, by moving the DISTINCT down to each table.

use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};
use datafusion_common::Result;

use super::body::{Body, Reader, Scope};
use super::equality::{JoinPredicate, canonical, unite};
use super::outer_join::simplify_outer_joins;
use crate::logical::{columns_of, distinct_names, filter, is_local, place_in, project, replace, table_of, tables_of};

/// Adds `SELECT DISTINCT * FROM input` to `body` as a join of one DISTINCT for each table, and returns its columns.
///
/// That is right if the tables are joined only on values that the output shows, as in `(SELECT p.id, i.id FROM p, i)
/// EXCEPT …`. If they are not, it returns `None` and leaves `body` alone.
pub fn through_distinct(input: &LogicalPlan, scope: &mut Scope, body: &mut Body) -> Result<Option<Vec<Expr>>> {
    let mut inner_scope = Scope::new(Default::default());
    let (mut inner, mut columns) = inner_scope.flatten(input, Reader::Set)?;
    simplify_outer_joins(&mut inner, &mut columns, &inner_scope)?;
    if inner.tables.len() < 2
        || inner.tables.iter().any(|table| table.optional.is_some())
        || !columns.iter().all(is_local)
    {
        return Ok(None);
    }

    // The output shows its own columns, and whatever is equated with one of them.
    let mut shown = columns.clone();
    let mut classes = Vec::new();
    for condition in &inner.conditions {
        if let Some(equality) = JoinPredicate::of(condition, &inner_scope.schema)?.filter(JoinPredicate::is_equality) {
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

    // No condition across tables may read anything else.
    let is_hidden = |condition: &Expr| {
        replace(condition.clone(), |part| Ok(shown.contains(part).then(|| lit(true))))
            .map(|rest| rest.any_column_refs())
    };
    let (local, linking): (Vec<_>, Vec<_>) =
        inner.conditions.iter().cloned().partition(|condition| table_of(condition).is_some());
    if linking.iter().map(is_hidden).collect::<Result<Vec<_>>>()?.contains(&true) {
        return Ok(None);
    }

    // Each table becomes the DISTINCT of its shown values, under its own filters.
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

/// Returns `SELECT DISTINCT values FROM input`. If there are no values, it selects a constant.
pub fn distinct_values(input: LogicalPlan, values: &[Expr]) -> Result<LogicalPlan> {
    let named = values.iter().cloned().zip(distinct_names(values)).map(|(value, name)| value.alias(name));
    LogicalPlanBuilder::new(project(input, named.chain(values.is_empty().then(|| lit(true))))?).distinct()?.build()
}
