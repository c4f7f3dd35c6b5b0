//! Resolves names against the scopes of a statement, to mend what DataFusion's binder gets wrong.
//!
//! The resolver walks each query as the binder will, with a stack of scopes, and knows the names of
//! columns but not their types. An unquoted name finds a table or column in any letter case.

use std::collections::BTreeSet;

use datafusion::execution::SessionState;
use datafusion::sql::parser::Statement;
use datafusion_common::{DataFusionError, Result, not_impl_err, plan_err};
use itertools::Itertools;
use sqlparser::ast::{
    self, AssignmentTarget, Expr, ObjectName, OrderBy, OrderByExpr, OrderByKind, PipeOperator, Query, Select,
    SelectFlavor, SelectItem, SetExpr, SetQuantifier, TableObject, Value, VisitMut, VisitorMut,
};

use super::aggregates::{compute_in, count_rows};
use super::binder::settle_type;
use super::build;
use super::ctes::Cte;
use super::from::name_tables;
use super::name_collisions::Namer;
use super::scope::{Scope, UNKNOWN, canonicalize, last_part, numbered};
use super::select_list::name_outputs;
use super::tables::Tables;
use super::using::{has_merging, is_merging};
use super::visit::{Flow, flow, visit, walk};

pub fn resolve(statement: &mut Statement, tables: &Tables, state: &SessionState) -> Result<()> {
    let mut resolver = Resolver {
        tables,
        state,
        namer: Namer::new(state),
        ctes: Vec::new(),
        scopes: Vec::new(),
        levels_read: Vec::new(),
        open_aggregates: Vec::new(),
        depth: 0,
    };
    visit(statement, &mut resolver)
}

pub struct Resolver<'a> {
    pub tables: &'a Tables,
    pub state: &'a SessionState,
    pub namer: Namer<'a>,
    pub ctes: Vec<Cte>,
    /// From the outermost in. A scope's place here is its level.
    pub scopes: Vec<Scope>,
    /// For each column met so far, the level that it was found on.
    pub levels_read: Vec<usize>,
    /// For each aggregate that the visitor is in, where its columns start in `levels_read`.
    open_aggregates: Vec<usize>,
    /// How many queries deep the visitor is in what has been resolved already.
    depth: usize,
}

/// What a query is to the set operation around it.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Whole,
    /// Its names are those of the result.
    FirstOperand,
    LaterOperand,
}

impl VisitorMut for Resolver<'_> {
    type Break = Box<DataFusionError>;

    fn pre_visit_query(&mut self, query: &mut Query) -> Flow {
        if self.depth == 0 {
            flow(self.query(query, Role::Whole).map(drop))?;
        }
        self.depth += 1;
        Flow::Continue(())
    }

    fn post_visit_query(&mut self, _: &mut Query) -> Flow {
        self.depth -= 1;
        Flow::Continue(())
    }

    fn pre_visit_relation(&mut self, name: &mut ObjectName) -> Flow {
        if self.depth == 0 { flow(self.table(name).map(drop)) } else { Flow::Continue(()) }
    }

    fn pre_visit_expr(&mut self, expr: &mut Expr) -> Flow {
        if self.depth == 0 && self.namer.is_aggregate(expr) {
            self.open_aggregates.push(self.levels_read.len());
        }
        Flow::Continue(())
    }

    fn post_visit_expr(&mut self, expr: &mut Expr) -> Flow {
        match self.depth {
            0 if self.namer.is_aggregate(expr) => {
                let first = self.open_aggregates.pop().unwrap_or_default();
                flow(self.aggregate(expr, first))
            }
            0 => flow(self.column(expr)),
            _ => Flow::Continue(()),
        }
    }

    fn pre_visit_statement(&mut self, statement: &mut ast::Statement) -> Flow {
        if self.depth == 0 { flow(self.statement(statement)) } else { Flow::Continue(()) }
    }
}

impl Resolver<'_> {
    pub(super) fn walk(&mut self, node: &mut impl VisitMut) -> Result<()> {
        walk(node, self)
    }

    /// The innermost scope.
    pub(super) fn scope(&mut self) -> &mut Scope {
        let level = self.scopes.len() - 1;
        &mut self.scopes[level]
    }

    /// The names that a statement has outside any query.
    fn statement(&mut self, statement: &mut ast::Statement) -> Result<()> {
        let columns_of = |names: Vec<&mut ObjectName>, table: &[String]| {
            names.into_iter().filter_map(last_part).try_for_each(|name| canonicalize(name, table).map(drop))
        };
        match statement {
            ast::Statement::Drop { names, .. } => names.iter_mut().try_for_each(|name| self.table(name).map(drop)),
            ast::Statement::Insert(ast::Insert { table: TableObject::TableName(name), columns, .. }) => {
                columns_of(columns.iter_mut().collect(), &self.table(name)?.columns)
            }
            ast::Statement::Update(update) => {
                self.scopes.push(Scope::default());
                self.joins(&mut update.table)?;
                let targets = update.assignments.iter_mut().filter_map(|assignment| {
                    if let AssignmentTarget::ColumnName(name) = &mut assignment.target { Some(name) } else { None }
                });
                columns_of(targets.collect(), &self.scopes.iter().flat_map(Scope::columns).cloned().collect::<Vec<_>>())
            }
            ast::Statement::Delete(ast::Delete {
                from: ast::FromTable::WithFromKeyword(from) | ast::FromTable::WithoutKeyword(from),
                ..
            }) => {
                self.scopes.push(Scope::default());
                from.iter_mut().try_for_each(|table| self.joins(table))
            }
            _ => Ok(()),
        }
    }

    /// Resolves `query` and gives the names of its columns.
    #[recursive::recursive]
    pub(super) fn query(&mut self, query: &mut Query, role: Role) -> Result<Vec<String>> {
        for operator in &mut query.pipe_operators {
            if let PipeOperator::Join(join) = operator
                && is_merging(&mut join.join_operator)
            {
                return plan_err!("a join after |> cannot be by USING or NATURAL; write its ON");
            }
        }
        let ctes = self.ctes.len();
        query.with.iter_mut().try_for_each(|with| self.define(with))?;
        let outputs = numbered(&self.body(&mut query.body, &mut query.order_by, role)?);
        order_by_positions(&mut query.order_by, &outputs)?;
        self.walk(&mut query.limit_clause)?;
        self.ctes.truncate(ctes);
        Ok(if query.pipe_operators.is_empty() { outputs } else { vec![UNKNOWN.into()] })
    }

    #[recursive::recursive]
    fn body(&mut self, body: &mut SetExpr, order_by: &mut Option<OrderBy>, role: Role) -> Result<Vec<String>> {
        let outputs = match body {
            SetExpr::Select(select) => return self.select(select, order_by, role),
            SetExpr::Query(query) => self.query(query, role)?,
            SetExpr::SetOperation { left, right, set_quantifier, .. } => {
                use SetQuantifier::{AllByName, ByName, DistinctByName};
                let by_name = matches!(set_quantifier, ByName | AllByName | DistinctByName);
                let mut outputs = self.operand(left, if role == Role::Whole { Role::FirstOperand } else { role })?;
                let others = self.operand(right, if by_name { Role::FirstOperand } else { Role::LaterOperand })?;
                if by_name {
                    outputs.extend(others.into_iter().filter(|name| !outputs.contains(name)).collect_vec());
                }
                outputs
            }
            SetExpr::Values(values) => {
                self.walk(values)?;
                values.rows.iter_mut().flat_map(|row| row.iter_mut()).try_for_each(settle_type)?;
                let width = values.rows.first().map_or(0, |row| row.len());
                (1..=width).map(|number| format!("column{number}")).collect()
            }
            _ => self.walk(body).map(|()| vec![UNKNOWN.into()])?,
        };
        self.scopes.push(Scope { outputs, outputs_first: true, ..Scope::default() });
        self.walk(order_by)?;
        Ok(self.scopes.pop().unwrap_or_default().outputs)
    }

    /// A side of a set operation, which must not repeat a name.
    pub(super) fn operand(&mut self, side: &mut SetExpr, role: Role) -> Result<Vec<String>> {
        let outputs = self.body(side, &mut None, role)?;
        if outputs.iter().collect::<BTreeSet<_>>().len() < outputs.len() {
            // A derived table numbers the repeats among its columns.
            let table = build::derived(build::take_body(side)?, Some(build::alias("operand", &[])), false);
            *side = SetExpr::Select(build::select("*", build::alone(table))?.into());
        }
        Ok(numbered(&outputs))
    }

    fn select(&mut self, select: &mut Select, order_by: &mut Option<OrderBy>, role: Role) -> Result<Vec<String>> {
        if select.flavor == SelectFlavor::FromFirstNoSelect {
            (select.flavor, select.projection) = (SelectFlavor::Standard, build::select("*", None)?.projection);
        }
        count_rows(select, order_by)?;
        // Each of these is resolved in its turn, and the rest of `select` between them.
        let (mut from, mut items) = (std::mem::take(&mut select.from), std::mem::take(&mut select.projection));
        let (mut selection, mut having) = (select.selection.take(), select.having.take());
        self.scopes.push(Scope { merges_columns: from.iter_mut().any(has_merging), ..Scope::default() });
        from.iter_mut().try_for_each(|table| self.joins(table))?;
        self.walk(&mut selection)?;

        self.scope().aggregates = Some(Vec::new());
        for item in std::mem::take(&mut items) {
            items.extend(self.item(item)?);
        }
        let level = self.scopes.len() - 1;
        name_outputs(&mut self.scopes[level], &mut items, role, &mut self.namer, select.select_token.0.span)?;
        self.walk(select)?;
        self.walk(&mut having)?;
        self.scope().outputs_first = true;
        self.walk(order_by)?;

        let scope = self.scopes.pop().unwrap_or_default();
        name_tables(&mut from, &scope);
        (select.projection, select.having) = (items, having);
        compute_in(select, &scope)?;
        self.namer.keep_apart(select, order_by)?;
        (select.from, select.selection) = (from, selection);
        Ok(scope.outputs)
    }

    /// Resolves one item of a select list, which may become several.
    fn item(&mut self, mut item: SelectItem) -> Result<Vec<SelectItem>> {
        if let Some(columns) = self.wildcard(&mut item)? {
            return Ok(columns);
        }
        let name = match &item {
            SelectItem::UnnamedExpr(expr) => match build::bare(expr) {
                Expr::Identifier(name) => Some(name.clone()),
                Expr::CompoundIdentifier(parts) => parts.last().cloned(),
                _ => None,
            },
            _ => None,
        };
        self.walk(&mut item)?;
        let is_outer = self.levels_read.last().is_some_and(|level| level + 1 < self.scopes.len());
        Ok(vec![match (item, name) {
            // An outer column keeps its name, and so does a merged one that has become a call.
            (SelectItem::UnnamedExpr(expr), Some(name)) => match build::bare(&expr) {
                Expr::CompoundIdentifier(parts) if is_outer => {
                    SelectItem::ExprWithAlias { alias: parts.last().cloned().unwrap_or(name), expr }
                }
                column if is_outer || matches!(column, Expr::Function(_)) => {
                    SelectItem::ExprWithAlias { expr, alias: name }
                }
                _ => SelectItem::UnnamedExpr(expr),
            },
            (item, _) => item,
        }])
    }
}

/// DataFusion ignores ORDER BY ALL after a set operation, and refuses it for an expression.
fn order_by_positions(order_by: &mut Option<OrderBy>, outputs: &[String]) -> Result<()> {
    let Some(OrderBy { kind, .. }) = order_by else { return Ok(()) };
    let OrderByKind::All(options) = *kind else { return Ok(()) };
    if outputs.iter().any(|name| name == UNKNOWN) {
        return not_impl_err!("ORDER BY ALL for this query; list the columns");
    }
    let key = |position: usize| Expr::value(Value::Number(position.to_string(), false));
    let keys = (1..=outputs.len()).map(|position| OrderByExpr { expr: key(position), options, with_fill: None });
    *kind = OrderByKind::Expressions(keys.collect());
    Ok(())
}
