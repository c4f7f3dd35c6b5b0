//! Flattens a join under a DISTINCT under an aggregate, by moving the DISTINCT down to each table.

use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, lit};
use datafusion_common::{DFSchema, Result};

use super::body::{Body, Reader, Scope};
use super::equality::{canonical, classes_of};
use super::outer_join::simplify_outer_joins;
use crate::logical::{
    columns_of, distinct_names, filter, index_or_push, is_local, project, replace, table_of, tables_of,
};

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

    // No condition across tables may read anything that the output does not show.
    let shown = shown_values(&inner, &columns, &inner_scope.schema)?;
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
        for expr in shown.iter().filter(|expr| table_of(expr) == Some(&table.alias)) {
            index_or_push(&mut own, expr);
        }
        let own_filters = local.iter().filter(|condition| tables_of(condition).contains(table.alias.as_str()));
        let filtered = filter(table.plan, own_filters.cloned())?;
        let table = scope.table(distinct_values(filtered, &own)?, &table.alias)?;
        renamed.extend(own.into_iter().zip(columns_of(table.plan.schema())));
        body.tables.push(table);
    }

    // The conditions across tables and the output now read the columns of those tables.
    let rename =
        |expr| replace(expr, |part| Ok(renamed.iter().find(|(old, _)| old == part).map(|(_, new)| new.clone())));
    body.conditions.extend(linking.into_iter().map(rename).collect::<Result<Vec<_>>>()?);
    columns.into_iter().map(rename).collect::<Result<_>>().map(Some)
}

/// Returns the values that the output `columns` of `body` show: those columns, and whatever is equated with one of
/// them.
fn shown_values(body: &Body, columns: &[Expr], schema: &DFSchema) -> Result<Vec<Expr>> {
    let classes = classes_of(&body.conditions, schema)?;
    let without_casts = columns.iter().map(|column| canonical(column, schema)).collect::<Result<Vec<_>>>()?;
    let mut shown = columns.to_vec();
    for class in classes {
        if class.members.iter().any(|member| without_casts.contains(member)) {
            shown.extend(class.members);
        }
    }
    Ok(shown)
}

/// Returns `SELECT DISTINCT values FROM input`. If there are no values, it selects a constant.
pub fn distinct_values(input: LogicalPlan, values: &[Expr]) -> Result<LogicalPlan> {
    let mut columns: Vec<Expr> =
        values.iter().cloned().zip(distinct_names(values)).map(|(value, name)| value.alias(name)).collect();
    if values.is_empty() {
        columns.push(lit(true));
    }
    LogicalPlanBuilder::new(project(input, columns)?).distinct()?.build()
}
