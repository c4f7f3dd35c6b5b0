//! Keeps a VALUES inside the query of an INSERT from getting the types of the target table.
//!
//! The binder casts every VALUES in the statement to those types, by position. In
//! `INSERT INTO counts SELECT x * 10 FROM (VALUES (1.5)) v(x)`, it would cut 1.5 down to 1 before the product is taken.

use datafusion::sql::parser::Statement;
use datafusion_common::{DataFusionError, Result};
use sqlparser::ast::{self, Expr, Query, SetExpr, Value, VisitorMut};

use super::build;
use super::markers::OWN_TYPES;
use super::visit::{Flow, any_expr, flow, innermost, walk};

pub fn isolate_values(statement: &mut Statement) -> Result<()> {
    let mut source = match innermost(statement) {
        Some(ast::Statement::Insert(ast::Insert { source: Some(source), .. })) => source,
        Some(ast::Statement::CreateTable(ast::CreateTable { query: Some(source), columns, .. }))
            if !columns.is_empty() =>
        {
            source
        }
        _ => return Ok(()),
    };
    // The statement's own VALUES should get the target's types, even if it is in parentheses.
    loop {
        walk(&mut source.with, &mut Isolate)?;
        match source.body.as_mut() {
            SetExpr::Query(inner) => source = inner,
            body => return walk(body, &mut Isolate),
        }
    }
}

struct Isolate;

impl VisitorMut for Isolate {
    type Break = Box<DataFusionError>;

    fn post_visit_query(&mut self, query: &mut Query) -> Flow {
        flow(mark(&mut query.body))
    }
}

#[recursive::recursive]
fn mark(body: &mut SetExpr) -> Result<()> {
    let is_parameter = |expr: &Expr| matches!(expr, Expr::Value(value) if matches!(value.value, Value::Placeholder(_)));
    match body {
        SetExpr::SetOperation { left, right, .. } => mark(left).and_then(|()| mark(right)),
        SetExpr::Values(values) => {
            // A parameter has no type of its own, so it still takes the target's.
            if !any_expr(values, &is_parameter)? {
                let table = build::derived(build::take_body(body)?, Some(build::alias(OWN_TYPES, &[])), false);
                *body = SetExpr::Select(build::select("*", build::alone(table))?.into());
            }
            Ok(())
        }
        _ => Ok(()),
    }
}
