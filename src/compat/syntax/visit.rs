//! Walks over sqlparser's tree.

use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion_common::{DataFusionError, Result};
use sqlparser::ast::{self, Expr, VisitMut, VisitorMut};

pub type Flow = std::ops::ControlFlow<Box<DataFusionError>>;

type Visitor<'a> = dyn VisitorMut<Break = Box<DataFusionError>> + 'a;

/// Runs `visitor` over all of a statement that sqlparser parsed.
pub fn visit(statement: &mut Statement, visitor: &mut Visitor) -> Result<()> {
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

pub fn walk(node: &mut impl VisitMut, visitor: &mut Visitor) -> Result<()> {
    outcome(node.visit(&mut AnyVisitor(visitor)))
}

/// Calls `change` on each expression of `node` that is in no query of its own, operands first.
pub fn each_expr(node: &mut impl VisitMut, change: &mut dyn FnMut(&mut Expr) -> Result<()>) -> Result<()> {
    walk(node, &mut EachExpr { change, depth: 0 })
}

struct EachExpr<'a> {
    change: &'a mut dyn FnMut(&mut Expr) -> Result<()>,
    depth: usize,
}

impl VisitorMut for EachExpr<'_> {
    type Break = Box<DataFusionError>;

    fn pre_visit_query(&mut self, _: &mut ast::Query) -> Flow {
        self.depth += 1;
        Flow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut ast::Query) -> Flow {
        self.depth -= 1;
        Flow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> Flow {
        if self.depth == 0 { flow((self.change)(expr)) } else { Flow::Continue(()) }
    }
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
    forward!(pre_visit_select: ast::Select, pre_visit_table_factor: ast::TableFactor);
    forward!(pre_visit_expr: ast::Expr, post_visit_expr: ast::Expr);
}

fn outcome(flow: Flow) -> Result<()> {
    flow.break_value().map_or(Ok(()), |error| Err(*error))
}

pub fn flow(result: Result<()>) -> Flow {
    result.map_or_else(|error| Flow::Break(Box::new(error)), Flow::Continue)
}
