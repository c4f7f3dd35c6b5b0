//! Refuses, by name, whatever the parser accepts and the binder would drop.
//!
//! The checks take each node apart without `..`, and match without a catch-all where a new variant could be ignored.
//! So an upgrade of sqlparser that adds a clause fails to compile until someone has decided what it means.
//!
//! A hint that cannot change the rows, such as FOR UPDATE or `WITH (NOLOCK)`, is accepted.

mod expressions;
mod queries;
mod statements;

use datafusion::execution::SessionState;
use datafusion::sql::parser::Statement;
use datafusion_common::{DataFusionError, Result, not_impl_err};
use sqlparser::ast::{self, Expr, Query, Select, TableFactor, VisitorMut};

use crate::compat::syntax::visit::{Flow, flow, visit};

pub const TRANSACTIONS: &str =
    "transactions are left out; each statement takes effect on its own, wholly or not at all";
pub const INDEXES: &str = "indexes are left out; a query builds the ones that it needs";
pub const ALTER: &str = "ALTER is left out; use CREATE OR REPLACE TABLE … AS SELECT";
pub const PIVOT: &str = "PIVOT and UNPIVOT are left out; use aggregates with FILTER, or UNION ALL";

pub fn check(statement: &mut Statement, state: &SessionState) -> Result<()> {
    if let Statement::CreateExternalTable(create) = statement {
        return statements::check_columns(&create.columns, &create.constraints);
    }
    visit(statement, &mut Checker { state })
}

/// Refuses the first of `clauses` that is present. Each is whether it is present, and its name.
fn refuse_any<const N: usize>(clauses: [(bool, &str); N]) -> Result<()> {
    match clauses.into_iter().find(|(is_present, _)| *is_present) {
        Some((_, name)) => not_impl_err!("{name}"),
        None => Ok(()),
    }
}

struct Checker<'a> {
    state: &'a SessionState,
}

impl VisitorMut for Checker<'_> {
    type Break = Box<DataFusionError>;

    fn pre_visit_statement(&mut self, statement: &mut ast::Statement) -> Flow {
        flow(statements::check(statement))
    }

    fn pre_visit_query(&mut self, query: &mut Query) -> Flow {
        flow(queries::check_query(query))
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> Flow {
        flow(queries::check_select(select))
    }

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> Flow {
        flow(queries::check_table(factor))
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> Flow {
        flow(expressions::check(expr, self.state))
    }
}
