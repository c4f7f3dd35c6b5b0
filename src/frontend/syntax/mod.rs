//! Parsing, and the faults that must be mended before there is a plan.

mod names;
mod operators;
mod parse;

use datafusion::common::Result;
use datafusion::sql::parser::{CopyToSource, Statement};
use sqlparser::ast::VisitMut;

pub use names::{Tables, referenced_tables};
pub use parse::{parse, split_script};

/// Makes `statement` one that DataFusion binds as SQL means it.
pub fn mend(statement: &mut Statement, tables: &Tables) -> Result<()> {
    operators::mend(statement)?;
    names::resolve(statement, tables)
}

/// Runs `visitor` over all of a statement that sqlparser parsed.
fn visit<V: sqlparser::ast::VisitorMut<Break = Box<datafusion::common::DataFusionError>>>(
    statement: &mut Statement,
    visitor: &mut V,
) -> Result<()> {
    let flow = match statement {
        Statement::Statement(inner) => inner.visit(visitor),
        Statement::Explain(explain) => return visit(&mut explain.statement, visitor),
        Statement::CopyTo(copy) => match &mut copy.source {
            CopyToSource::Query(query) => query.visit(visitor),
            CopyToSource::Relation(name) => visitor.pre_visit_relation(name),
        },
        Statement::CreateExternalTable(_) | Statement::Reset(_) => return Ok(()),
    };
    flow.break_value().map_or(Ok(()), |error| Err(*error))
}

type Flow = std::ops::ControlFlow<Box<datafusion::common::DataFusionError>>;

fn flow(result: Result<()>) -> Flow {
    result.map_or_else(|error| Flow::Break(Box::new(error)), Flow::Continue)
}
