//! Resolves names against the scopes of a statement, to mend what DataFusion's binder gets wrong.
//!
//! - An unquoted name finds a table or column in any letter case.
//! - `student.id` means the outer table `student`, even if an inner table has a column of that name.
//! - A name that two inner tables share is not quietly taken from the outer query.
//! - A select list, or a side of a set operation, may repeat a name.

use std::collections::{BTreeSet, HashMap};

use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::sql::parser::Statement;
use sqlparser::ast::{
    self, AssignmentTarget, Expr, Ident, JoinConstraint, JoinOperator, ObjectName, Query, Select, SetExpr, TableFactor,
    TableObject, TableWithJoins, VisitMut, VisitorMut,
};
use sqlparser::dialect::GenericDialect;
use sqlparser::parser::Parser;

use super::scope::{Relation, Scope, aliased, bound, last_part, means, respell};
use super::select_list::name_outputs;
use super::{Flow, flow, visit};

/// The columns of each table that a statement may mean.
pub type Tables = HashMap<String, Vec<String>>;

/// The last part of every table name in `statement`, in lower case.
pub fn referenced_tables(statement: &mut Statement) -> Result<BTreeSet<String>> {
    struct Collector(BTreeSet<String>);
    impl VisitorMut for Collector {
        type Break = Box<DataFusionError>;

        fn pre_visit_relation(&mut self, name: &mut ObjectName) -> Flow {
            self.0.extend(last_part(name).map(|name| name.value.to_lowercase()));
            Flow::Continue(())
        }

        fn pre_visit_statement(&mut self, statement: &mut ast::Statement) -> Flow {
            if let ast::Statement::Drop { names, .. } = statement {
                names.iter_mut().try_for_each(|name| self.pre_visit_relation(name))?;
            }
            Flow::Continue(())
        }
    }
    let mut collector = Collector(BTreeSet::new());
    visit(statement, &mut collector)?;
    Ok(collector.0)
}

pub fn resolve(statement: &mut Statement, tables: &Tables) -> Result<()> {
    visit(statement, &mut Resolver { tables, ctes: Vec::new(), scopes: Vec::new(), depth: 0 })
}

struct Resolver<'a> {
    tables: &'a Tables,
    ctes: Vec<Relation>,
    scopes: Vec<Scope>,
    /// How many queries deep the visitor is in what has been resolved already.
    depth: usize,
}

impl VisitorMut for Resolver<'_> {
    type Break = Box<DataFusionError>;

    fn pre_visit_query(&mut self, query: &mut Query) -> Flow {
        if self.depth == 0 {
            flow(self.query(query).map(drop))?;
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
        if self.depth == 0 { flow(self.column(expr)) } else { Flow::Continue(()) }
    }

    fn pre_visit_statement(&mut self, statement: &mut ast::Statement) -> Flow {
        if self.depth == 0 { flow(self.statement(statement)) } else { Flow::Continue(()) }
    }
}

impl Resolver<'_> {
    fn walk(&mut self, node: &mut impl VisitMut) -> Result<()> {
        super::walk(node, self)
    }

    /// The names that a statement has outside any query.
    fn statement(&mut self, statement: &mut ast::Statement) -> Result<()> {
        let columns_of = |names: Vec<&mut ObjectName>, table: &[String]| {
            names.into_iter().filter_map(last_part).try_for_each(|name| respell(name, table).map(drop))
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

    fn table(&mut self, name: &mut ObjectName) -> Result<Relation> {
        let may_be_cte = name.0.len() == 1;
        let Some(name) = last_part(name) else { return Ok(Relation { name: String::new(), columns: Vec::new() }) };
        if let Some(cte) = self.ctes.iter().rev().find(|cte| may_be_cte && means(name, &cte.name)) {
            respell(name, [&cte.name])?;
            return Ok(cte.clone());
        }
        if !self.tables.contains_key(&bound(name)) {
            respell(name, self.tables.keys())?;
        }
        Ok(Relation { name: bound(name), columns: self.tables.get(&bound(name)).cloned().unwrap_or_default() })
    }

    /// Resolves `query` and gives the names of its columns.
    #[recursive::recursive]
    fn query(&mut self, query: &mut Query) -> Result<Vec<String>> {
        let ctes = self.ctes.len();
        if let Some(with) = &mut query.with {
            for cte in &mut with.cte_tables {
                if with.recursive {
                    let start = if let SetExpr::SetOperation { left, .. } = cte.query.body.as_mut() {
                        self.body(left, false)?.outputs
                    } else {
                        Vec::new()
                    };
                    self.ctes.push(aliased(start, &cte.alias));
                }
                let columns = self.query(&mut cte.query)?;
                self.ctes.push(aliased(columns, &cte.alias));
            }
        }
        let scope = self.body(&mut query.body, false)?;
        let outputs = scope.outputs.clone();
        self.scopes.push(Scope { outputs_first: true, ..scope });
        self.walk(&mut query.order_by)?;
        self.scopes.pop();
        self.ctes.truncate(ctes);
        Ok(outputs)
    }

    #[recursive::recursive]
    fn body(&mut self, body: &mut SetExpr, is_operand: bool) -> Result<Scope> {
        let scope = match body {
            SetExpr::Select(select) => self.select(select, is_operand)?,
            SetExpr::Query(query) => Scope { outputs: self.query(query)?, ..Scope::default() },
            SetExpr::SetOperation { left, right, .. } => {
                let outputs = self.body(left, true)?.outputs;
                self.body(right, true)?;
                return Ok(Scope { outputs, ..Scope::default() });
            }
            _ => self.walk(body).map(|()| Scope::default())?,
        };
        // A derived table numbers the repeats among its columns.
        if is_operand && scope.outputs.iter().collect::<BTreeSet<_>>().len() < scope.outputs.len() {
            let mut wrapper =
                Parser::new(&GenericDialect).try_with_sql("SELECT * FROM (SELECT 1) AS operand")?.parse_select()?;
            if let TableFactor::Derived { subquery, .. } = &mut wrapper.from[0].relation {
                std::mem::swap(subquery.body.as_mut(), body);
            }
            *body = SetExpr::Select(Box::new(wrapper));
        }
        Ok(scope)
    }

    fn select(&mut self, select: &mut Select, is_operand: bool) -> Result<Scope> {
        self.scopes.push(Scope::default());
        let (mut from, mut items) = (std::mem::take(&mut select.from), std::mem::take(&mut select.projection));
        from.iter_mut().try_for_each(|table| self.joins(table))?;
        self.walk(&mut items)?;
        self.scopes.last_mut().map_or(Ok(()), |scope| name_outputs(scope, &mut items, is_operand))?;
        self.walk(select)?;
        (select.from, select.projection) = (from, items);
        Ok(self.scopes.pop().unwrap_or_default())
    }

    #[recursive::recursive]
    fn joins(&mut self, from: &mut TableWithJoins) -> Result<()> {
        self.factor(&mut from.relation)?;
        for join in &mut from.joins {
            self.factor(&mut join.relation)?;
            if let Some(scope) = self.scopes.last_mut()
                && let Some(constraint @ (JoinConstraint::Using(_) | JoinConstraint::Natural)) =
                    constraint(&mut join.join_operator)
            {
                scope.merges_columns = true;
                if let JoinConstraint::Using(names) = constraint {
                    names
                        .iter_mut()
                        .filter_map(last_part)
                        .try_for_each(|name| respell(name, scope.columns()).map(drop))?;
                }
            }
            self.walk(&mut join.join_operator)?;
        }
        Ok(())
    }

    fn factor(&mut self, factor: &mut TableFactor) -> Result<()> {
        let (relation, alias) = match factor {
            TableFactor::Table { name, alias, args: None, .. } => (self.table(name)?, alias.clone()),
            TableFactor::Derived { lateral, subquery, alias, .. } => {
                let siblings = if *lateral { None } else { self.scopes.pop() };
                let columns = self.query(subquery)?;
                self.scopes.extend(siblings);
                (Relation { name: String::new(), columns }, alias.clone())
            }
            TableFactor::NestedJoin { table_with_joins, alias } => {
                let first = self.scopes.last().map_or(0, |scope| scope.relations.len());
                self.joins(table_with_joins)?;
                let (Some(scope), Some(_)) = (self.scopes.last_mut(), &alias) else { return Ok(()) };
                (
                    Relation {
                        name: String::new(),
                        columns: scope.relations.drain(first..).flat_map(|relation| relation.columns).collect(),
                    },
                    alias.clone(),
                )
            }
            other => {
                self.walk(other)?;
                let (TableFactor::Table { alias, .. }
                | TableFactor::Function { alias, .. }
                | TableFactor::UNNEST { alias, .. }) = other
                else {
                    return Ok(());
                };
                (Relation { name: String::new(), columns: Vec::new() }, alias.clone())
            }
        };
        let relation = alias.map_or(relation.clone(), |alias| aliased(relation.columns, &alias));
        self.scopes.last_mut().into_iter().for_each(|scope| scope.relations.push(relation.clone()));
        Ok(())
    }

    fn column(&mut self, expr: &mut Expr) -> Result<()> {
        match expr {
            Expr::Identifier(name) => {
                for (level, scope) in self.scopes.iter().enumerate().rev() {
                    if scope.outputs_first && (scope.outputs.contains(&bound(name)) || respell(name, &scope.outputs)?) {
                        return Ok(());
                    }
                    if respell(name, scope.columns())? {
                        let holders: Vec<_> =
                            scope.relations.iter().filter(|relation| relation.columns.contains(&bound(name))).collect();
                        let is_outer_too =
                            self.scopes[..level].iter().flat_map(Scope::columns).any(|column| *column == bound(name));
                        if holders.len() > 1 && (is_outer_too || level + 1 < self.scopes.len()) {
                            if !scope.merges_columns {
                                return plan_err!(
                                    "{name} is ambiguous: both {} and {} have it",
                                    holders[0].name,
                                    holders[1].name
                                );
                            }
                            let either = holders.iter().map(|holder| {
                                format!(
                                    "{}.{}",
                                    Ident::with_quote('"', &holder.name),
                                    Ident::with_quote('"', bound(name))
                                )
                            });
                            *expr = Parser::new(&GenericDialect)
                                .try_with_sql(&format!("coalesce({})", either.collect::<Vec<_>>().join(", ")))?
                                .parse_expr()?;
                        }
                        return Ok(());
                    }
                    if respell(name, &scope.outputs)? {
                        return Ok(());
                    }
                }
                Ok(())
            }
            Expr::CompoundIdentifier(parts) => self.qualified(parts),
            _ => Ok(()),
        }
    }

    fn qualified(&self, parts: &mut Vec<Ident>) -> Result<()> {
        for (level, scope) in self.scopes.iter().enumerate().rev() {
            for at in 0..parts.len() - 1 {
                let has_column = |relation: &&Relation| {
                    means(&parts[at], &relation.name)
                        && relation.columns.iter().any(|column| means(&parts[at + 1], column))
                };
                let Some(relation) = scope.relations.iter().find(has_column) else { continue };
                respell(&mut parts[at], [&relation.name])?;
                respell(&mut parts[at + 1], &relation.columns)?;
                // With a schema in front, the table's name cannot be taken for a struct column.
                if at == 0
                    && self.scopes[level + 1..].iter().flat_map(Scope::columns).any(|column| *column == relation.name)
                {
                    parts.insert(0, Ident::new("public"));
                }
                return Ok(());
            }
        }
        // A field of a struct column, or a column that is not there, which the binder will report.
        let names = self
            .scopes
            .iter()
            .flat_map(|scope| scope.columns().chain(scope.relations.iter().map(|relation| &relation.name)));
        respell(&mut parts[0], names).map(drop).or(Ok(()))
    }
}

fn constraint(join: &mut JoinOperator) -> Option<&mut JoinConstraint> {
    use JoinOperator::{
        Anti, FullOuter, Inner, Join, Left, LeftAnti, LeftOuter, LeftSemi, Right, RightAnti, RightOuter, RightSemi,
        Semi,
    };
    // DataFusion knows these two only by their full names.
    match join {
        Semi(constraint) => *join = LeftSemi(constraint.clone()),
        Anti(constraint) => *join = LeftAnti(constraint.clone()),
        _ => {}
    }
    match join {
        Join(c) | Inner(c) | Left(c) | LeftOuter(c) | Right(c) | RightOuter(c) | FullOuter(c) | LeftSemi(c)
        | RightSemi(c) | LeftAnti(c) | RightAnti(c) => Some(c),
        _ => None,
    }
}
