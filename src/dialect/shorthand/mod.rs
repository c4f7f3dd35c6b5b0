//! Rewrites the forms that users of DuckDB and PostgreSQL type into those that the binder knows.
//!
//! These rewrites need no table's columns. Those that do are in `names`.
//!
//! | Module | Rewrites |
//! |---|---|
//! | `changes` | the forms of INSERT, UPDATE and DELETE that read other tables |
//! | `expressions` | operators and the names of types |
//! | `samples` | TABLESAMPLE and USING SAMPLE |
//! | `settings` | SET, RESET and SHOW |

mod changes;
mod expressions;
mod samples;
mod settings;

use datafusion::execution::SessionState;
use datafusion::sql::parser::Statement;
use datafusion_common::{DataFusionError, Result};
pub use settings::MAX_THREADS;
use sqlparser::ast::helpers::stmt_create_table::CreateTableBuilder;
use sqlparser::ast::{self, ColumnOption, Expr, ObjectName, Select, SetExpr, TableFactor, VisitorMut};

use crate::compat::syntax::visit::{Flow, flow, innermost, visit};

/// What a statement says that its logical plan has no place for.
#[derive(Debug, Clone, Default)]
pub struct Extras {
    /// Whether the statement is a DELETE that has been rewritten as an UPDATE of no columns.
    pub is_delete: bool,
    /// Whether a CREATE VIEW says IF NOT EXISTS.
    pub if_not_exists: bool,
    /// Whether each column that a CREATE TABLE lists is NOT NULL. It is empty if no columns are listed.
    pub not_null: Vec<bool>,
}

/// Uncovers the statements that the parser takes for queries: a change with a leading WITH, such as `WITH … INSERT`,
/// and `SELECT … INTO t`.
pub fn uncover_statement(statement: &mut Statement, state: &SessionState) -> Result<()> {
    let Some(statement) = innermost(statement) else { return Ok(()) };
    let ast::Statement::Query(query) = statement else { return Ok(()) };
    if let SetExpr::Insert(change) | SetExpr::Update(change) | SetExpr::Delete(change) = query.body.as_mut() {
        if let Some(with) = &mut query.with {
            changes::push_down_ctes(with, change, state)?;
        }
        *statement = change.clone();
    } else if let Some(name) = take_into(&mut query.body) {
        *statement = ast::Statement::CreateTable(CreateTableBuilder::new(name).query(Some(query.clone())).build());
    }
    Ok(())
}

/// Takes the table of INTO out of the first SELECT in `body`.
fn take_into(mut body: &mut SetExpr) -> Option<ObjectName> {
    while let SetExpr::SetOperation { left, .. } = body {
        body = left;
    }
    let SetExpr::Select(select) = body else { return None };
    select.into.take().map(|into| into.name)
}

pub fn rewrite(statement: &mut Statement) -> Result<Extras> {
    settings::rewrite(statement)?;
    let mut extras = Extras::default();
    if let Statement::CreateExternalTable(create) = statement {
        create.columns.iter_mut().for_each(|column| expressions::standardize_type(&mut column.data_type));
    }
    if let Some(statement) = innermost(statement) {
        rewrite_statement(statement, &mut extras)?;
    }
    visit(statement, &mut Shorthands)?;
    Ok(extras)
}

fn rewrite_statement(statement: &mut ast::Statement, extras: &mut Extras) -> Result<()> {
    match statement {
        // Every table and view that SQL makes is temporary, since it lives in memory.
        ast::Statement::CreateTable(create) => {
            create.temporary = false;
            create.global = None;
            for column in &mut create.columns {
                expressions::standardize_type(&mut column.data_type);
                extras.not_null.push(column.options.iter().any(|option| option.option == ColumnOption::NotNull));
            }
        }
        ast::Statement::CreateView(create) => {
            create.temporary = false;
            create.or_replace |= std::mem::take(&mut create.or_alter);
            extras.if_not_exists = std::mem::take(&mut create.if_not_exists);
        }
        ast::Statement::Update(update) => changes::rewrite_update(update)?,
        ast::Statement::Delete(delete) => {
            if let Some(update) = changes::delete_as_update(delete) {
                *statement = ast::Statement::Update(update);
                extras.is_delete = true;
            }
        }
        _ => {}
    }
    Ok(())
}

struct Shorthands;

impl VisitorMut for Shorthands {
    type Break = Box<DataFusionError>;

    fn pre_visit_statement(&mut self, statement: &mut ast::Statement) -> Flow {
        if let ast::Statement::Prepare { data_types, .. } = statement {
            data_types.iter_mut().for_each(expressions::standardize_type);
        }
        Flow::Continue(())
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> Flow {
        flow(samples::rewrite_using_sample(select))
    }

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> Flow {
        flow(samples::rewrite_tablesample(factor))
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> Flow {
        expressions::negate_before_power(expr);
        Flow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> Flow {
        flow(expressions::rewrite(expr))
    }
}
