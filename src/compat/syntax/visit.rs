//! Walks over sqlparser's syntax tree.

use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion_common::{DataFusionError, Result};
use sqlparser::ast::{self, Expr, VisitMut, VisitorMut};

/// What a visitor's method returns: whether to go on, or to stop with an error.
pub type Flow = std::ops::ControlFlow<Box<DataFusionError>>;

type Visitor<'a> = dyn VisitorMut<Break = Box<DataFusionError>> + 'a;

pub fn flow(result: Result<()>) -> Flow {
    match result {
        Ok(()) => Flow::Continue(()),
        Err(error) => Flow::Break(Box::new(error)),
    }
}

fn into_result(flow: Flow) -> Result<()> {
    match flow {
        Flow::Continue(()) => Ok(()),
        Flow::Break(error) => Err(*error),
    }
}

/// Runs `visitor` over the parts of one of DataFusion's statements that sqlparser parsed.
pub fn visit(statement: &mut Statement, visitor: &mut Visitor) -> Result<()> {
    match statement {
        Statement::Statement(inner) => walk(inner, visitor),
        Statement::Explain(explain) => visit(&mut explain.statement, visitor),
        Statement::CopyTo(copy) => match &mut copy.source {
            CopyToSource::Query(query) => walk(query, visitor),
            CopyToSource::Relation(name) => into_result(visitor.pre_visit_relation(name)),
        },
        Statement::CreateExternalTable(_) | Statement::Reset(_) => Ok(()),
    }
}

/// Runs `visitor` over any node of the tree.
pub fn walk(node: &mut impl VisitMut, visitor: &mut Visitor) -> Result<()> {
    into_result(node.visit(&mut AnyVisitor(visitor)))
}

/// The statement under any EXPLAIN and PREPARE, unless it is one that only DataFusion parses, such as COPY.
pub fn innermost(statement: &mut Statement) -> Option<&mut ast::Statement> {
    let mut inner = match statement {
        Statement::Statement(inner) => inner.as_mut(),
        Statement::Explain(explain) => return innermost(&mut explain.statement),
        Statement::CopyTo(_) | Statement::CreateExternalTable(_) | Statement::Reset(_) => return None,
    };
    while let ast::Statement::Prepare { statement, .. } | ast::Statement::Explain { statement, .. } = inner {
        inner = statement;
    }
    Some(inner)
}

/// Calls `change` on each expression of `node` that is not inside a subquery. Operands come before their operator.
pub fn each_expr(node: &mut impl VisitMut, change: &mut dyn FnMut(&mut Expr) -> Result<()>) -> Result<()> {
    walk(node, &mut EachExpr { change, depth: 0, enters_queries: false })
}

/// Whether `test` holds for any expression of `node`, including those in its subqueries.
pub fn any_expr(node: &mut impl VisitMut, test: &dyn Fn(&Expr) -> bool) -> Result<bool> {
    let mut is_found = false;
    let mut change = |expr: &mut Expr| {
        is_found |= test(expr);
        Ok(())
    };
    walk(node, &mut EachExpr { change: &mut change, depth: 0, enters_queries: true })?;
    Ok(is_found)
}

struct EachExpr<'a> {
    change: &'a mut dyn FnMut(&mut Expr) -> Result<()>,
    /// How many queries the visitor is inside.
    depth: usize,
    enters_queries: bool,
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
        if self.depth == 0 || self.enters_queries { flow((self.change)(expr)) } else { Flow::Continue(()) }
    }
}

/// Forwards to any visitor. The walk is megabytes of code for each type of visitor, so it is compiled only for this.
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
