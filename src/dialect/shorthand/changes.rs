//! Rewrites the forms of INSERT, UPDATE and DELETE that read other tables.
//!
//! The binder refuses `UPDATE t … FROM s`, but it binds `UPDATE t CROSS JOIN s …`. The session then takes the plan
//! as a query that lists the rows to change.

use datafusion::execution::SessionState;
use datafusion_common::{DataFusionError, Result, not_impl_err, plan_err};
use sqlparser::ast::{
    Assignment, AssignmentTarget, Delete, Expr, FromTable, Join, JoinConstraint, JoinOperator, Query, SetExpr,
    Statement, TableFactor, TableWithJoins, Update, UpdateTableFromKind, VisitorMut, With,
};

use crate::compat::syntax::build;
use crate::compat::syntax::ident::{matches_name, normalized};
use crate::compat::syntax::visit::{Flow, walk};
use crate::dialect::functions::is_volatile;

/// Joins the tables of FROM to the target, and splits `SET (a, b) = (1, 2)` into one assignment for each column.
pub fn rewrite_update(update: &mut Update) -> Result<()> {
    if let Some(UpdateTableFromKind::BeforeSet(others) | UpdateTableFromKind::AfterSet(others)) = update.from.take() {
        cross_join(&mut update.table, others);
    }
    for assignment in std::mem::take(&mut update.assignments) {
        match (assignment.target, assignment.value) {
            (AssignmentTarget::Tuple(columns), Expr::Tuple(values)) if columns.len() == values.len() => {
                for (column, value) in columns.into_iter().zip(values) {
                    update.assignments.push(Assignment { target: AssignmentTarget::ColumnName(column), value });
                }
            }
            (AssignmentTarget::Tuple(mut columns), value) if columns.len() == 1 => {
                update.assignments.push(Assignment { target: AssignmentTarget::ColumnName(columns.remove(0)), value });
            }
            (target @ AssignmentTarget::Tuple(_), _) => {
                return plan_err!("SET {target} takes a list with one value for each column; or use UPDATE … FROM");
            }
            (target, value) => update.assignments.push(Assignment { target, value }),
        }
    }
    Ok(())
}

/// Returns `delete` as an UPDATE that sets nothing, if it has USING or an alias. The binder knows neither in a DELETE.
pub fn delete_as_update(delete: &Delete) -> Option<Update> {
    let (FromTable::WithFromKeyword(from) | FromTable::WithoutKeyword(from)) = &delete.from;
    let mut table = from.first()?.clone();
    let has_alias = matches!(table.relation, TableFactor::Table { alias: Some(_), .. });
    if delete.limit.is_some() || !has_alias && delete.using.is_none() {
        return None;
    }
    cross_join(&mut table, delete.using.clone().unwrap_or_default());
    Some(Update {
        update_token: delete.delete_token.clone(),
        optimizer_hints: Vec::new(),
        table,
        assignments: Vec::new(),
        from: None,
        selection: delete.selection.clone(),
        returning: None,
        output: None,
        or: None,
        order_by: Vec::new(),
        limit: None,
    })
}

fn cross_join(target: &mut TableWithJoins, others: Vec<TableWithJoins>) {
    for other in others {
        let relation = if other.joins.is_empty() {
            other.relation
        } else {
            TableFactor::NestedJoin { table_with_joins: other.into(), alias: None }
        };
        let join_operator = JoinOperator::CrossJoin(JoinConstraint::None);
        target.joins.push(Join { relation, global: false, join_operator });
    }
}

/// Gives each outermost query in `change` a copy of `with`, since the binder takes WITH only in a query.
pub fn push_down_ctes(with: &mut With, change: &mut Statement, state: &SessionState) -> Result<()> {
    let other_tables = match change {
        Statement::Update(Update { from: Some(from), .. }) => {
            let (UpdateTableFromKind::BeforeSet(tables) | UpdateTableFromKind::AfterSet(tables)) = from;
            tables.as_mut_slice()
        }
        Statement::Delete(Delete { using: Some(tables), .. }) => tables,
        _ => &mut [],
    };
    // A CTE that is named directly in FROM or USING becomes a derived table, so that it has a query around it.
    for factor in other_tables.iter_mut().flat_map(build::factors) {
        if let TableFactor::Table { name, args: None, .. } = factor
            && let [name] = &name.0[..]
            && let Some(name) = name.as_ident()
            && with.cte_tables.iter().any(|cte| matches_name(name, &normalized(&cte.alias.name)))
        {
            build::wrap_in_query(factor, |_| Ok(()))?;
        }
    }

    let mut copier = CteCopier { with, depth: 0, copies: 0 };
    walk(change, &mut copier)?;
    if copier.copies > 1 && is_volatile(with, state)? {
        return not_impl_err!("a volatile CTE before an UPDATE or DELETE with several subqueries; make it a table");
    }
    Ok(())
}

struct CteCopier<'a> {
    with: &'a With,
    /// How many queries the visitor is inside.
    depth: usize,
    copies: usize,
}

impl CteCopier<'_> {
    fn copy_into(&mut self, query: &mut Query) {
        // The query's own CTEs may hide the copied ones, so they stay a level further in.
        if query.with.is_some() {
            *query = *build::query(SetExpr::Query(query.clone().into()));
        }
        query.with = Some(self.with.clone());
        self.copies += 1;
    }
}

impl VisitorMut for CteCopier<'_> {
    type Break = Box<DataFusionError>;

    fn pre_visit_query(&mut self, _: &mut Query) -> Flow {
        self.depth += 1;
        Flow::Continue(())
    }

    fn post_visit_query(&mut self, query: &mut Query) -> Flow {
        self.depth -= 1;
        if self.depth == 0 {
            self.copy_into(query);
        }
        Flow::Continue(())
    }
}
