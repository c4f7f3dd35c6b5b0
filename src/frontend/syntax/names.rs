//! Resolves names against the scopes of a statement, to mend what DataFusion's binder gets wrong.
//!
//! - An unquoted name finds a table or column in any letter case.
//! - `student.id` means the outer table `student`, even if an inner table has a column of that name.
//! - A name that two inner tables share is not quietly taken from the outer query.
//! - A select list, or a side of a set operation, may repeat a name.
//! - A column that USING or NATURAL merges has the value of the side that is kept.

use std::collections::{BTreeSet, HashMap};

use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::sql::parser::Statement;
use sqlparser::ast::{
    self, AssignmentTarget, Expr, Ident, JoinOperator, ObjectName, PipeOperator, Query, Select, SelectFlavor,
    SelectItem, SetExpr, SetQuantifier, TableAlias, TableFactor, TableObject, TableWithJoins, VisitMut, VisitorMut,
};
use sqlparser::dialect::GenericDialect;
use sqlparser::parser::Parser;

use super::scope::{Relation, Scope, UNKNOWN, aliased, bound, last_part, means, numbered, quoted, respell};
use super::select_list::name_outputs;
use super::using::{has_merging, is_merging, spell_out, wildcards};
use super::{Flow, flow, visit};

/// The columns of the tables that a statement may mean.
#[derive(Default)]
pub struct Tables {
    /// The catalog's own, by their names as they are spelled there.
    pub own: HashMap<String, Vec<String>>,
    /// Those of other schemas, by their names as the statement has them.
    pub others: HashMap<ObjectName, Vec<String>>,
}

/// Every table name in `statement`.
pub fn referenced_tables(statement: &mut Statement) -> Result<BTreeSet<ObjectName>> {
    struct Collector(BTreeSet<ObjectName>);
    impl VisitorMut for Collector {
        type Break = Box<DataFusionError>;

        fn pre_visit_relation(&mut self, name: &mut ObjectName) -> Flow {
            self.0.insert(name.clone());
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
        let (may_be_cte, elsewhere) = (name.0.len() == 1, self.tables.others.get(name));
        let Some(name) = last_part(name) else { return Ok(Relation { name: String::new(), columns: Vec::new() }) };
        if let Some(cte) = self.ctes.iter().rev().find(|cte| may_be_cte && means(name, &cte.name)) {
            respell(name, [&cte.name])?;
            return Ok(cte.clone());
        }
        if elsewhere.is_none() && !self.tables.own.contains_key(&bound(name)) {
            respell(name, self.tables.own.keys())?;
        }
        let columns = elsewhere.or(self.tables.own.get(&bound(name))).filter(|columns| !columns.is_empty());
        Ok(Relation { name: bound(name), columns: columns.cloned().unwrap_or_else(|| vec![UNKNOWN.into()]) })
    }

    /// Resolves `query` and gives the names of its columns.
    #[recursive::recursive]
    fn query(&mut self, query: &mut Query) -> Result<Vec<String>> {
        for operator in &mut query.pipe_operators {
            if let PipeOperator::Join(join) = operator
                && is_merging(&mut join.join_operator)
            {
                return plan_err!("a join after |> cannot be by USING or NATURAL; write its ON");
            }
        }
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
        let outputs = numbered(&scope.outputs);
        self.scopes.push(Scope { outputs_first: true, ..scope });
        self.walk(&mut query.order_by)?;
        self.scopes.pop();
        self.ctes.truncate(ctes);
        Ok(if query.pipe_operators.is_empty() { outputs } else { vec![UNKNOWN.into()] })
    }

    #[recursive::recursive]
    fn body(&mut self, body: &mut SetExpr, is_operand: bool) -> Result<Scope> {
        let scope = match body {
            SetExpr::Select(select) => self.select(select, is_operand)?,
            SetExpr::Query(query) => Scope { outputs: self.query(query)?, ..Scope::default() },
            SetExpr::SetOperation { left, right, set_quantifier, .. } => {
                let mut outputs = numbered(&self.body(left, true)?.outputs);
                let others = numbered(&self.body(right, true)?.outputs);
                if matches!(
                    set_quantifier,
                    SetQuantifier::ByName | SetQuantifier::AllByName | SetQuantifier::DistinctByName
                ) {
                    outputs.extend(others.into_iter().filter(|name| !outputs.contains(name)).collect::<Vec<_>>());
                }
                return Ok(Scope { outputs, ..Scope::default() });
            }
            SetExpr::Values(values) => {
                self.walk(values)?;
                let width = values.rows.first().map_or(0, |row| row.len());
                Scope { outputs: (1..=width).map(|number| format!("column{number}")).collect(), ..Scope::default() }
            }
            _ => self.walk(body).map(|()| Scope { outputs: vec![UNKNOWN.into()], ..Scope::default() })?,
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
        let (mut from, mut items) = (std::mem::take(&mut select.from), std::mem::take(&mut select.projection));
        let merges_columns = from.iter_mut().any(has_merging);
        self.scopes.push(Scope { merges_columns, ..Scope::default() });
        from.iter_mut().try_for_each(|table| self.joins(table))?;
        if select.flavor == SelectFlavor::FromFirstNoSelect {
            (select.flavor, items) = (SelectFlavor::Standard, vec![SelectItem::Wildcard(Default::default())]);
        }
        for item in std::mem::take(&mut items) {
            items.extend(self.item(item)?);
        }
        self.scopes.last_mut().map_or(Ok(()), |scope| name_outputs(scope, &mut items, is_operand))?;
        self.walk(select)?;
        (select.from, select.projection) = (from, items);
        Ok(self.scopes.pop().unwrap_or_default())
    }

    fn item(&mut self, mut item: SelectItem) -> Result<Vec<SelectItem>> {
        let name = if let SelectItem::UnnamedExpr(Expr::Identifier(name)) = &item { Some(name.clone()) } else { None };
        self.walk(&mut item)?;
        Ok(match (item, name, self.scopes.last()) {
            (SelectItem::Wildcard(mut options), _, Some(scope)) if !scope.merged.is_empty() => {
                wildcards(scope, &mut options)?
            }
            // A merged column keeps its name when it becomes a call.
            (SelectItem::UnnamedExpr(expr @ Expr::Function(_)), Some(alias), _) => {
                vec![SelectItem::ExprWithAlias { expr, alias }]
            }
            (item, ..) => vec![item],
        })
    }

    fn relations(&self) -> usize {
        self.scopes.last().map_or(0, |scope| scope.relations.len())
    }

    #[recursive::recursive]
    fn joins(&mut self, from: &mut TableWithJoins) -> Result<()> {
        let first = self.relations();
        self.factor(&mut from.relation)?;
        for join in &mut from.joins {
            let (left, operator) = (first..self.relations(), &mut join.join_operator);
            self.factor(&mut join.relation)?;
            let right = left.end..self.relations();
            if !is_merging(operator) {
                self.walk(operator)?;
            }
            let Some(scope) = self.scopes.last_mut() else { continue };
            if is_merging(operator) {
                spell_out(operator, scope, left.clone(), right.clone())?;
            }
            match operator {
                JoinOperator::LeftSemi(_) | JoinOperator::LeftAnti(_) => scope.hide(right),
                JoinOperator::RightSemi(_) | JoinOperator::RightAnti(_) => scope.hide(left),
                _ => {}
            }
        }
        Ok(())
    }

    fn factor(&mut self, factor: &mut TableFactor) -> Result<()> {
        if let TableFactor::NestedJoin { table_with_joins, alias: alias @ Some(_) } = factor
            && has_merging(table_with_joins)
        {
            *factor = all_of(table_with_joins.as_ref().clone(), alias.take())?;
        }
        if self.scopes.last().is_some_and(|scope| scope.merges_columns)
            && let TableFactor::Table { alias, args: Some(_), .. }
            | TableFactor::Derived { alias, .. }
            | TableFactor::Function { alias, .. }
            | TableFactor::UNNEST { alias, .. } = factor
        {
            let name = quoted(&format!("table {}", self.relations() + 1));
            alias.get_or_insert(TableAlias { explicit: true, name, columns: Vec::new(), at: None });
        }
        // The binder does not find `t.*` in `schema.t`.
        if self.scopes.last().is_some_and(|scope| scope.merges_columns)
            && let TableFactor::Table { name, alias: alias @ None, .. } = factor
            && name.0.len() > 1
        {
            let name = quoted(&self.table(name)?.name);
            *alias = Some(TableAlias { explicit: true, name, columns: Vec::new(), at: None });
        }
        let (relation, alias) = match factor {
            TableFactor::Table { name, alias, args: None, .. } => (self.table(name)?, alias.clone()),
            TableFactor::Derived { lateral, subquery, alias, .. } => {
                let siblings = if *lateral { None } else { self.scopes.pop() };
                let columns = self.query(subquery)?;
                self.scopes.extend(siblings);
                (Relation { name: String::new(), columns }, alias.clone())
            }
            TableFactor::NestedJoin { table_with_joins, alias } => {
                let first = self.relations();
                self.joins(table_with_joins)?;
                let (Some(scope), Some(_)) = (self.scopes.last_mut(), &alias) else { return Ok(()) };
                (
                    Relation {
                        name: String::new(),
                        columns: numbered(
                            &scope.relations.drain(first..).flat_map(|relation| relation.columns).collect::<Vec<_>>(),
                        ),
                    },
                    alias.clone(),
                )
            }
            other => {
                self.walk(other)?;
                let counts = |name: &ObjectName| {
                    ["range", "generate_series"].contains(&name.to_string().to_lowercase().as_str())
                };
                let column =
                    if matches!(other, TableFactor::Table { name, .. } if counts(name)) { "value" } else { UNKNOWN };
                let (TableFactor::Table { alias, .. }
                | TableFactor::Function { alias, .. }
                | TableFactor::UNNEST { alias, .. }) = other
                else {
                    return Ok(());
                };
                (Relation { name: String::new(), columns: vec![column.into()] }, alias.clone())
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
                    // Of several outputs with its name, it means the merged column.
                    let is_contested =
                        scope.merged(name).is_some() && scope.outputs.contains(&format!("{}:1", bound(name)));
                    if scope.outputs_first
                        && !is_contested
                        && (scope.outputs.contains(&bound(name)) || respell(name, &scope.outputs)?)
                    {
                        return Ok(());
                    }
                    if let Some(merged) = scope.merged(name) {
                        if self.scopes[level + 1..].iter().flat_map(|scope| &scope.relations).any(Relation::is_open) {
                            return plan_err!(
                                "{name} may be a column of the subquery or of the outer join; name its table"
                            );
                        }
                        *expr = merged.expr()?;
                        return self.column(expr);
                    }
                    if respell(name, scope.columns())? {
                        let holders: Vec<_> =
                            scope.relations.iter().filter(|relation| relation.columns.contains(&bound(name))).collect();
                        let is_outer_too =
                            self.scopes[..level].iter().flat_map(Scope::columns).any(|column| *column == bound(name));
                        if holders.len() > 1 && (is_outer_too || level + 1 < self.scopes.len()) {
                            return plan_err!(
                                "{name} is ambiguous: both {} and {} have it",
                                holders[0].name,
                                holders[1].name
                            );
                        }
                        return Ok(());
                    }
                    // A select list that repeats an outer merged column does not hide it.
                    let is_merged = self.scopes[..level].iter().any(|outer| outer.merged(name).is_some());
                    if !is_merged && respell(name, &scope.outputs)? {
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

/// `SELECT * FROM from`, in parentheses.
fn all_of(from: TableWithJoins, alias: Option<TableAlias>) -> Result<TableFactor> {
    let mut derived = Parser::new(&GenericDialect).try_with_sql("(SELECT *)")?.parse_table_factor()?;
    if let TableFactor::Derived { subquery, alias: own, .. } = &mut derived
        && let SetExpr::Select(select) = subquery.body.as_mut()
    {
        (select.from, *own) = (vec![from], alias);
    }
    Ok(derived)
}
