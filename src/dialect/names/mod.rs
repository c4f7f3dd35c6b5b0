//! Name resolution: finds the table or column that each name means, and spells it so that the binder finds the same.
//!
//! The [`Resolver`] walks each query in the order that the binder will, with a stack of scopes. It knows the names of
//! columns, but not their types. Where it cannot know a table's columns, it leaves the names to the binder.
//!
//! | Module | Job |
//! |---|---|
//! | `scope`, `tables` | hold the names that a query can see, and those of the catalog |
//! | `query`, `ctes`, `changes` | walk queries, WITH clauses, and INSERT, UPDATE and DELETE |
//! | `from`, `using`, `asof` | bring the tables of FROM into scope, and rewrite their joins |
//! | `columns`, `wildcards` | resolve a column, and `*` |
//! | `aliases`, `ordering` | resolve the select list's aliases and positions in the other clauses |
//! | `aggregates` | give each aggregate to the query that it belongs to |
//! | `select_list`, `name_collisions` | keep apart the expressions that the binder would give one name |

mod aggregates;
mod aliases;
mod asof;
mod changes;
mod columns;
mod ctes;
mod from;
mod name_collisions;
mod ordering;
mod query;
mod scope;
mod select_list;
mod tables;
mod using;
mod wildcards;

use ctes::Cte;
use datafusion::execution::SessionState;
use datafusion::sql::parser::Statement;
use datafusion_common::{DataFusionError, Result};
use name_collisions::Namer;
use query::Role;
use scope::Scope;
use sqlparser::ast::{self, Expr, ObjectName, Query, VisitMut, VisitorMut};
pub use tables::{Tables, referenced_tables};

use super::functions::is_aggregate;
use crate::compat::syntax::isolate_values;
use crate::compat::syntax::visit::{Flow, flow, innermost, visit, walk};

pub fn resolve(statement: &mut Statement, tables: &Tables, state: &SessionState) -> Result<()> {
    let mut resolver = Resolver {
        tables,
        state,
        namer: Namer::new(state),
        ctes: Vec::new(),
        scopes: Vec::new(),
        levels_read: Vec::new(),
        open_aggregates: Vec::new(),
        resolved_depth: 0,
    };
    match innermost(statement) {
        Some(ast::Statement::Insert(insert)) => resolver.insert(insert)?,
        Some(ast::Statement::Update(update)) => resolver.update(update)?,
        Some(ast::Statement::Delete(delete)) => resolver.delete(delete)?,
        Some(ast::Statement::Drop { names, .. }) => {
            for name in names {
                resolver.table(name)?;
            }
        }
        _ => visit(statement, &mut resolver)?,
    }
    isolate_values(statement)
}

struct Resolver<'a> {
    tables: &'a Tables,
    state: &'a SessionState,
    namer: Namer<'a>,
    /// The CTEs that are in scope, the innermost last.
    ctes: Vec<Cte>,
    /// One scope for each query that is being resolved, the innermost last. A scope's index is called its level.
    scopes: Vec<Scope>,
    /// For each column that has been resolved so far, the level that it was found on.
    levels_read: Vec<usize>,
    /// For each aggregate that the visitor is inside, the index in `levels_read` where its columns start.
    open_aggregates: Vec<usize>,
    /// The visitor resolves a whole query as it enters it, and must then do nothing until it has left it again. This
    /// counts the queries that it is inside meanwhile.
    resolved_depth: usize,
}

impl Resolver<'_> {
    /// Resolves the names in `node` against the current scopes.
    fn walk(&mut self, node: &mut impl VisitMut) -> Result<()> {
        walk(node, self)
    }

    /// The innermost scope.
    fn scope(&mut self) -> &mut Scope {
        let level = self.scopes.len() - 1;
        &mut self.scopes[level]
    }
}

impl VisitorMut for Resolver<'_> {
    type Break = Box<DataFusionError>;

    fn pre_visit_query(&mut self, query: &mut Query) -> Flow {
        if self.resolved_depth == 0 {
            flow(self.query(query, Role::Whole).map(drop))?;
        }
        self.resolved_depth += 1;
        Flow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> Flow {
        self.resolved_depth -= 1;
        Flow::Continue(())
    }

    fn pre_visit_relation(&mut self, name: &mut ObjectName) -> Flow {
        if self.resolved_depth == 0 { flow(self.table(name).map(drop)) } else { Flow::Continue(()) }
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> Flow {
        if self.resolved_depth == 0 && is_aggregate(expr, self.state) {
            self.open_aggregates.push(self.levels_read.len());
        }
        Flow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> Flow {
        if self.resolved_depth > 0 {
            Flow::Continue(())
        } else if is_aggregate(expr, self.state) {
            let first_column = self.open_aggregates.pop().unwrap_or_default();
            flow(self.aggregate(expr, first_column))
        } else {
            flow(self.column(expr))
        }
    }
}
