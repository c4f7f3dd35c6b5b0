//! Simplifies the LEFT JOINs that are really anti joins or inner joins.

use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use datafusion_common::{DFSchema, Result};

use super::body::{Body, Scope, Table};
use crate::frontend::normalize::exists;
use crate::logical::{null_like, replace_columns, table_of};

/// Simplifies the LEFT JOINs of `body` by what WHERE tests. `outputs` are the other expressions that read `body`.
///
/// In `a LEFT JOIN b ON a.k = b.k`, `WHERE b.k IS NULL` discards every match, so the join becomes a NOT EXISTS.
/// `WHERE b.x > 0` discards every row without a match, so the join becomes an inner join.
pub fn simplify_outer_joins(body: &mut Body, outputs: &mut [Expr], scope: &Scope) -> Result<()> {
    for position in (0..body.tables.len()).rev() {
        let table = &body.tables[position];
        let Some(optional) = &table.optional else { continue };
        let alias = table.alias.clone();
        let of_table = |column: &Expr| table_of(column) == Some(&alias);

        if let Some(test) = body.conditions.iter().position(|condition| means_unmatched(condition, table, &optional.on))
        {
            body.conditions.remove(test);
            keep_unmatched(body, position, outputs, &scope.schema)?;
        } else if body.conditions.iter().any(|condition| rejects_null(condition, &of_table)) {
            body.conditions.extend(body.tables[position].optional.take().into_iter().flat_map(|optional| optional.on));
        }
    }
    Ok(())
}

/// Keeps the rows of `body` that have no match in the LEFT JOIN of the table at `position`, whose columns become NULL.
pub fn keep_unmatched(body: &mut Body, position: usize, outputs: &mut [Expr], schema: &DFSchema) -> Result<()> {
    let Table { plan, optional, .. } = body.tables.remove(position);
    for expr in body.expressions_mut().chain(outputs) {
        *expr = replace_columns(std::mem::take(expr), |column| {
            if !plan.schema().has_column(column) {
                return Ok(None);
            }
            null_like(&Expr::Column(column.clone()), schema).map(Some)
        })?;
    }
    let on = optional.map_or(Vec::new(), |optional| optional.on);
    body.conditions.push(!exists(&columns_beside(schema, plan.schema())?, plan, on)?);
    Ok(())
}

/// Returns the columns of `all` that are not in `own`.
fn columns_beside(all: &DFSchema, own: &DFSchema) -> Result<DFSchema> {
    let others = all.iter().filter(|(table, field)| own.index_of_column_by_name(*table, field.name()).is_none());
    DFSchema::new_with_metadata(
        others.map(|(table, field)| (table.cloned(), field.clone())).collect(),
        Default::default(),
    )
}

/// Whether `condition` is `column IS NULL`, for a column of `table` that is not NULL in any matching row.
fn means_unmatched(condition: &Expr, table: &Table, on: &[Expr]) -> bool {
    let Expr::IsNull(tested) = condition else { return false };
    let Some(Ok((_, field))) =
        tested.try_as_col().map(|column| table.plan.schema().qualified_field_from_column(column))
    else {
        return false;
    };
    !field.is_nullable() || on.iter().any(|condition| rejects_null(condition, &|column| column == tested.as_ref()))
}

/// Whether `condition` cannot be true while the columns that pass `is_null` are NULL.
#[recursive::recursive]
pub fn rejects_null(condition: &Expr, is_null: &dyn Fn(&Expr) -> bool) -> bool {
    match condition {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => {
            rejects_null(left, is_null) || rejects_null(right, is_null)
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
            rejects_null(left, is_null) && rejects_null(right, is_null)
        }
        Expr::IsNotNull(value) => gives_null(value, is_null),
        other => gives_null(other, is_null),
    }
}

/// Whether `value` is sure to be NULL while the columns that pass `is_null` are.
#[recursive::recursive]
fn gives_null(value: &Expr, is_null: &dyn Fn(&Expr) -> bool) -> bool {
    match value {
        Expr::Column(_) => is_null(value),
        other => super::cases::strict_operands(other).into_iter().any(|operand| gives_null(operand, is_null)),
    }
}
