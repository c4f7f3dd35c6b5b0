//! Plans INSERT, UPDATE and DELETE, each as an ordinary query whose rows go to an [`Edit`].
//!
//! UPDATE and DELETE read their table with its rows numbered, and their query gives the numbers of the rows to change.
//! So their WHERE and their joins are planned like any others, and SET is evaluated only for the rows that pass.

use std::sync::Arc;

use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::{MemTable, provider_as_source, source_as_provider};
use datafusion::execution::SessionState;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{
    DmlStatement, LogicalPlan, LogicalPlanBuilder, Projection, Statement, TableType, WriteOp, ident,
};
use datafusion_common::{Result, TableReference, not_impl_err, plan_err};
use itertools::Itertools;
use tokio::sync::RwLock;

use super::bind::Table;
use super::edit::{Edit, Kind, ROW_NUMBER, with_row_numbers};
use crate::catalog::refuse_if_file;

/// Rewrites `statement` as the insertion of a query's rows into an [`Edit`].
///
/// `admits_nulls` says that the table's columns take a NULL even if they are NOT NULL so far.
pub async fn as_edit(
    statement: DmlStatement,
    admits_nulls: bool,
    state: &SessionState,
    commit_lock: &Arc<RwLock<()>>,
) -> Result<LogicalPlan> {
    let name = &statement.table_name;
    let table = source_as_provider(&statement.target)?;
    refuse_if_file(table.as_ref())?;
    let Some(stored) = table.downcast_ref::<MemTable>() else {
        return match statement.op {
            WriteOp::Insert(_) if table.is::<ListingTable>() => Ok(LogicalPlan::Dml(statement)),
            _ if table.table_type() == TableType::View => plan_err!("{name} is a view, so it cannot be changed"),
            _ => plan_err!("{name} is not a table in memory, so {} cannot change it", statement.op),
        };
    };

    let (kind, query) = query_of_changes(&statement, stored).await?;
    let edit = Edit {
        kind,
        name: name.clone(),
        input_schema: kind.input_schema(&table.schema()),
        replace_in: if admits_nulls { Some(state.schema_for_ref(name.clone())?) } else { None },
        table,
        commit_lock: Arc::clone(commit_lock),
    };
    let name_in_explain = TableReference::bare(format!("{kind} {name}"));
    let target = provider_as_source(Arc::new(edit));
    LogicalPlanBuilder::insert_into(query, name_in_explain, target, InsertOp::Append)?.build()
}

/// The query that gives an [`Edit`] its input: the new values, the numbers of the old rows, or both.
async fn query_of_changes(statement: &DmlStatement, table: &MemTable) -> Result<(Kind, LogicalPlan)> {
    Ok(match (&statement.op, statement.input.as_ref()) {
        (WriteOp::Insert(InsertOp::Append), query) => (Kind::Insert, query.clone()),
        (WriteOp::Update, LogicalPlan::Projection(Projection { expr, input, .. })) => {
            let rows = replace_target(input, with_row_numbers(table).await?)?;
            let columns = expr.iter().cloned().chain([ident(ROW_NUMBER)]);
            (Kind::Update, LogicalPlanBuilder::from(rows).project(columns)?.build()?)
        }
        (WriteOp::Delete, rows) => (Kind::Delete, row_numbers(replace_target(rows, with_row_numbers(table).await?)?)?),
        (WriteOp::Truncate, _) => {
            (Kind::Delete, row_numbers(scan(&statement.table_name, with_row_numbers(table).await?)?)?)
        }
        (op, _) => return not_impl_err!("{}", op.name().to_uppercase()),
    })
}

fn scan(name: &TableReference, table: Table) -> Result<LogicalPlan> {
    LogicalPlanBuilder::scan(name.clone(), provider_as_source(table), None)?.build()
}

/// The numbers of `rows`. After a join they are made distinct, which the planner can do without enumerating the join.
fn row_numbers(rows: LogicalPlan) -> Result<LogicalPlan> {
    let source = if let LogicalPlan::Filter(filter) = &rows { filter.input.as_ref() } else { &rows };
    let is_join = matches!(source, LogicalPlan::Join(_));
    let numbers = LogicalPlanBuilder::from(rows).project([ident(ROW_NUMBER)])?;
    if is_join { numbers.distinct()?.build() } else { numbers.build() }
}

/// Makes `rows` read `numbered` in place of the table that is being changed, which is its leftmost one.
#[recursive::recursive]
fn replace_target(rows: &LogicalPlan, numbered: Table) -> Result<LogicalPlan> {
    match rows {
        LogicalPlan::TableScan(table) => scan(&table.table_name, numbered),
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Filter(_) | LogicalPlan::Limit(_) | LogicalPlan::Join(_) => {
            let mut inputs = rows.inputs().into_iter().cloned().collect_vec();
            inputs[0] = replace_target(&inputs[0], numbered)?;
            rows.with_new_exprs(rows.expressions(), inputs)
        }
        _ => plan_err!("UPDATE and DELETE change one table, under its own column names"),
    }
}

/// Turns `plan` back into a DELETE, if that was bound as an UPDATE of no columns for the sake of its alias or USING.
pub fn restore_delete(plan: &mut LogicalPlan) {
    match plan {
        LogicalPlan::Dml(statement) if let LogicalPlan::Projection(unchanged) = statement.input.as_ref() => {
            statement.input = Arc::clone(&unchanged.input);
            statement.op = WriteOp::Delete;
        }
        LogicalPlan::Statement(Statement::Prepare(prepare)) => restore_delete(Arc::make_mut(&mut prepare.input)),
        LogicalPlan::Explain(explain) => restore_delete(Arc::make_mut(&mut explain.plan)),
        LogicalPlan::Analyze(analyze) => restore_delete(Arc::make_mut(&mut analyze.input)),
        _ => {}
    }
}
