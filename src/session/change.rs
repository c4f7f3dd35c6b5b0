//! INSERT, UPDATE and DELETE, each as an ordinary query whose rows go to an [`Edit`].
//!
//! UPDATE and DELETE read their table with its rows numbered, and their query lists the rows to change. So its WHERE
//! is planned like any other, and is evaluated once for each row, and SET only for the rows that pass.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::{MemTable, provider_as_source, source_as_provider};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{
    DmlStatement, Filter, Limit, LogicalPlan, LogicalPlanBuilder, Projection, TableType, WriteOp, ident,
};
use datafusion::sql::parser::Statement;
use datafusion_common::{Result, TableReference, not_impl_err, plan_err};
use sqlparser::ast::{self, FromTable, TableFactor};
use tokio::sync::RwLock;

use super::edit::{Edit, Kind, ROW_NUMBER, numbered};
use crate::catalog::refuse_if_file;

/// `statement` as the insertion of a query's rows into an edit, which holds `swapping` while it takes effect.
pub async fn as_edit(statement: DmlStatement, swapping: &Arc<RwLock<()>>) -> Result<LogicalPlan> {
    let (name, table) = (&statement.table_name, source_as_provider(&statement.target)?);
    refuse_if_file(table.as_ref())?;
    let Some(stored) = table.downcast_ref::<MemTable>() else {
        return match statement.op {
            WriteOp::Insert(_) if table.is::<ListingTable>() => Ok(LogicalPlan::Dml(statement)),
            _ if table.table_type() == TableType::View => plan_err!("{name} is a view, so it cannot be changed"),
            _ => plan_err!("{name} is not a table in memory, so {} cannot change it", statement.op),
        };
    };
    let numbered = async || Ok(Arc::new(numbered(stored).await?) as Arc<dyn TableProvider>) as Result<_>;
    let (kind, query) = match (&statement.op, statement.input.as_ref()) {
        (WriteOp::Insert(InsertOp::Append), query) => (Kind::Insert, query.clone()),
        (WriteOp::Update, LogicalPlan::Projection(Projection { expr, input, .. })) => {
            let columns = expr.iter().cloned().chain([ident(ROW_NUMBER)]);
            (Kind::Update, rows_of(input, numbered().await?)?.project(columns)?.build()?)
        }
        (WriteOp::Delete, rows) => (Kind::Delete, numbers(rows_of(rows, numbered().await?)?)?),
        (WriteOp::Truncate, _) => (Kind::Delete, numbers(scan(name, numbered().await?)?)?),
        (op, _) => return not_impl_err!("{}", op.name().to_uppercase()),
    };
    let shown = TableReference::bare(format!("{kind} {name}"));
    let edit =
        Edit { kind, name: name.clone(), schema: kind.schema(&table.schema()), table, swapping: Arc::clone(swapping) };
    LogicalPlanBuilder::insert_into(query, shown, provider_as_source(Arc::new(edit)), InsertOp::Append)?.build()
}

fn scan(name: &TableReference, table: Arc<dyn TableProvider>) -> Result<LogicalPlanBuilder> {
    LogicalPlanBuilder::scan(name.clone(), provider_as_source(table), None)
}

fn numbers(rows: LogicalPlanBuilder) -> Result<LogicalPlan> {
    rows.project([ident(ROW_NUMBER)])?.build()
}

/// `rows`, which picks some of a table's, reading `numbered` in its place.
fn rows_of(rows: &LogicalPlan, numbered: Arc<dyn TableProvider>) -> Result<LogicalPlanBuilder> {
    match rows {
        LogicalPlan::TableScan(table) => scan(&table.table_name, numbered),
        LogicalPlan::SubqueryAlias(alias) => rows_of(&alias.input, numbered)?.alias(alias.alias.clone()),
        LogicalPlan::Filter(Filter { predicate, input, .. }) => {
            let input = Arc::new(rows_of(input, numbered)?.build()?);
            Ok(LogicalPlan::Filter(Filter::try_new(predicate.clone(), input)?).into())
        }
        LogicalPlan::Limit(Limit { skip: None, fetch, input }) => {
            rows_of(input, numbered)?.limit_by_expr(None, fetch.as_deref().cloned())
        }
        _ => plan_err!("UPDATE and DELETE take one table, with its own column names; read others in a subquery"),
    }
}

/// DataFusion forgets the alias of a DELETE's table, but not of an UPDATE's. So such a DELETE is bound as an UPDATE that
/// sets nothing, and if this says so, its plan must go through [`restore_delete`].
pub fn disguise_delete(statement: &mut Statement) -> bool {
    fn disguise(statement: &mut ast::Statement) -> bool {
        match statement {
            ast::Statement::Prepare { statement, .. } | ast::Statement::Explain { statement, .. } => {
                disguise(statement)
            }
            ast::Statement::Delete(delete)
                if let FromTable::WithFromKeyword(from) | FromTable::WithoutKeyword(from) = &delete.from
                    && let [table] = &from[..]
                    && matches!(table.relation, TableFactor::Table { alias: Some(_), .. })
                    && delete.tables.is_empty()
                    && delete.using.is_none()
                    && delete.limit.is_none() =>
            {
                *statement = ast::Statement::Update(ast::Update {
                    update_token: delete.delete_token.clone(),
                    optimizer_hints: delete.optimizer_hints.clone(),
                    table: table.clone(),
                    assignments: Vec::new(),
                    from: None,
                    selection: delete.selection.clone(),
                    returning: delete.returning.clone(),
                    output: delete.output.clone(),
                    or: None,
                    order_by: delete.order_by.clone(),
                    limit: None,
                });
                true
            }
            _ => false,
        }
    }
    match statement {
        Statement::Statement(statement) => disguise(statement),
        Statement::Explain(explain) => disguise_delete(&mut explain.statement),
        _ => false,
    }
}

pub fn restore_delete(plan: &mut LogicalPlan) {
    match plan {
        LogicalPlan::Dml(statement) if let LogicalPlan::Projection(unchanged) = statement.input.as_ref() => {
            (statement.op, statement.input) = (WriteOp::Delete, Arc::clone(&unchanged.input));
        }
        LogicalPlan::Statement(datafusion::logical_expr::Statement::Prepare(prepare)) => {
            restore_delete(Arc::make_mut(&mut prepare.input));
        }
        LogicalPlan::Explain(explain) => restore_delete(Arc::make_mut(&mut explain.plan)),
        LogicalPlan::Analyze(analyze) => restore_delete(Arc::make_mut(&mut analyze.input)),
        _ => {}
    }
}
