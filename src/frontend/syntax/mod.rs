//! Parsing, and the faults that must be mended before there is a plan.

mod frames;
mod names;
mod operators;
mod parse;
mod scope;
mod select_list;
mod using;

use datafusion::common::{DataFusionError, Result};
use datafusion::sql::parser::{CopyToSource, Statement};
use sqlparser::ast::{self, VisitMut, VisitorMut};

pub use names::{Tables, referenced_tables};
pub use parse::{parse, split_script};

/// Makes `statement` one that DataFusion binds as SQL means it.
pub fn mend(statement: &mut Statement, tables: &Tables) -> Result<()> {
    frames::mend(statement)?;
    operators::mend(statement)?;
    names::resolve(statement, tables)
}

type Visitor<'a> = dyn VisitorMut<Break = Box<DataFusionError>> + 'a;

/// Runs `visitor` over all of a statement that sqlparser parsed.
fn visit(statement: &mut Statement, visitor: &mut Visitor) -> Result<()> {
    match statement {
        Statement::Statement(inner) => walk(inner, visitor),
        Statement::Explain(explain) => visit(&mut explain.statement, visitor),
        Statement::CopyTo(copy) => match &mut copy.source {
            CopyToSource::Query(query) => walk(query, visitor),
            CopyToSource::Relation(name) => outcome(visitor.pre_visit_relation(name)),
        },
        Statement::CreateExternalTable(_) | Statement::Reset(_) => Ok(()),
    }
}

fn walk(node: &mut impl VisitMut, visitor: &mut Visitor) -> Result<()> {
    outcome(node.visit(&mut AnyVisitor(visitor)))
}

/// The walk over sqlparser's tree is megabytes of code for each type of visitor, so there is only this one.
struct AnyVisitor<'a, 'b>(&'a mut Visitor<'b>);

macro_rules! forward {
    ($($method:ident: $node:ty),*) => {$(
        fn $method(&mut self, node: &mut $node) -> Flow {
            self.0.$method(node)
        }
    )*};
}

impl VisitorMut for AnyVisitor<'_, '_> {
    type Break = Box<DataFusionError>;

    forward!(pre_visit_statement: ast::Statement, pre_visit_relation: ast::ObjectName);
    forward!(pre_visit_query: ast::Query, post_visit_query: ast::Query);
    forward!(pre_visit_expr: ast::Expr, post_visit_expr: ast::Expr);
}

fn outcome(flow: Flow) -> Result<()> {
    flow.break_value().map_or(Ok(()), |error| Err(*error))
}

type Flow = std::ops::ControlFlow<Box<DataFusionError>>;

fn flow(result: Result<()>) -> Flow {
    result.map_or_else(|error| Flow::Break(Box::new(error)), Flow::Continue)
}
