//! Brings the tables of a FROM clause into scope.

use datafusion_common::{Result, not_impl_err};
use itertools::Itertools;
use sqlparser::ast::{
    Expr, FunctionArg, FunctionArgExpr, JoinOperator, SelectItem, TableFactor, TableFunctionArgs, TableWithJoins,
};

use super::aggregates::PRESENT;
use super::build::{self, alias_of, factors, simple_name};
use super::names::{Resolver, Role};
use super::scope::{Relation, Scope, UNKNOWN, aliased, numbered, quoted};
use super::using::{is_merging, make_nameable, spell_out};
use super::visit::each_expr;

/// The table functions that have a scalar twin, which gives their one column as a list.
const SERIES: [&str; 2] = ["range", "generate_series"];

impl Resolver<'_> {
    #[recursive::recursive]
    pub(super) fn joins(&mut self, from: &mut TableWithJoins) -> Result<()> {
        let first = self.scope().relations.len();
        self.factor(&mut from.relation)?;
        for join in &mut from.joins {
            let (left, operator) = (first..self.scope().relations.len(), &mut join.join_operator);
            self.factor(&mut join.relation)?;
            let right = left.end..self.scope().relations.len();
            if is_merging(operator) {
                spell_out(operator, self.scope(), left.clone(), right.clone())?;
            } else {
                self.walk(operator)?;
            }
            match operator {
                JoinOperator::LeftSemi(_) | JoinOperator::LeftAnti(_) => self.scope().hide(right),
                JoinOperator::RightSemi(_) | JoinOperator::RightAnti(_) => self.scope().hide(left),
                _ => {}
            }
        }
        Ok(())
    }

    fn factor(&mut self, factor: &mut TableFactor) -> Result<()> {
        self.scope().tables_met += 1;
        function_as_query(factor)?;
        if self.scope().merges_columns {
            make_nameable(factor, self.tables)?;
        }
        let columns = match &mut *factor {
            TableFactor::Table { name, alias, args: None, .. } => {
                let table = self.table(name)?;
                if alias.is_none() && simple_name(name) == table.name {
                    self.scope().relations.push(table);
                    return Ok(());
                }
                alias.get_or_insert_with(|| build::alias(&table.name, &[]));
                table.columns
            }
            TableFactor::Derived { lateral: true, subquery, .. } => self.query(subquery, Role::Whole)?,
            TableFactor::Derived { lateral, subquery, .. } => {
                let siblings = std::mem::take(self.scope());
                self.scope().hidden = Some(siblings.into());
                let columns = self.query(subquery, Role::Whole)?;
                match self.scope().hidden.take() {
                    Some(siblings) => *self.scope() = *siblings,
                    None => *lateral = true,
                }
                columns
            }
            TableFactor::NestedJoin { table_with_joins, alias } => {
                let first = self.scope().relations.len();
                self.joins(table_with_joins)?;
                if alias.is_none() {
                    return Ok(());
                }
                numbered(&self.scope().relations.drain(first..).flat_map(|relation| relation.columns).collect_vec())
            }
            other => {
                self.walk(other)?;
                let is_series = matches!(other, TableFactor::Table { name, .. } | TableFactor::Function { name, .. }
                    if SERIES.contains(&simple_name(name).as_str()));
                vec![if is_series { "value" } else { UNKNOWN }.into()]
            }
        };
        let Some(alias) = alias_of(factor) else { return Ok(()) };
        let scope = self.scope();
        let is_unnamed = alias.is_none() && !scope.merges_columns;
        let alias = alias.get_or_insert_with(|| build::alias(&format!("table {}", scope.tables_met), &[]));
        let mut relation = Relation { is_unnamed, ..aliased(columns, alias) };
        relation.counts_rows = relation.columns.pop_if(|column| column == PRESENT).is_some();
        scope.relations.push(relation);
        Ok(())
    }
}

/// Takes back the made-up names that nothing needs. They would show in the names of results, and hide
/// the tables inside, which DataFusion lets a query name.
pub fn name_tables(from: &mut [TableWithJoins], scope: &Scope) {
    for relation in scope.relations.iter().filter(|relation| relation.is_unnamed) {
        let others = || scope.relations.iter().filter(|other| other.name != relation.name);
        let shares_a_column = others().flat_map(|other| &other.columns).any(|name| relation.columns.contains(name));
        if scope.names_inner_tables || !shares_a_column {
            for alias in from.iter_mut().flat_map(factors).filter_map(alias_of) {
                alias.take_if(|alias| alias.name.value == relation.name);
            }
        }
    }
}

/// DataFusion's table functions take only constants, and have no WITH ORDINALITY. Lists can do both.
fn function_as_query(factor: &mut TableFactor) -> Result<()> {
    let (mut lists, is_counted, alias) = match factor {
        TableFactor::UNNEST { array_exprs, with_ordinality: true, with_offset: false, alias, .. } => {
            (std::mem::take(array_exprs), true, alias)
        }
        TableFactor::Table { name, args: Some(TableFunctionArgs { args, .. }), with_ordinality, alias, .. }
        | TableFactor::Function { name, args, with_ordinality, alias, .. } => {
            let name = simple_name(name);
            let values = args.iter().filter_map(|argument| match argument {
                FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => Some(value.clone()),
                _ => None,
            });
            let mut values = values.collect_vec();
            match name.as_str() {
                "unnest" if !values.is_empty() => (values, *with_ordinality, alias),
                name if SERIES.contains(&name) && (*with_ordinality || varies(&mut values)?) => {
                    (vec![build::call(name, values)?], *with_ordinality, alias)
                }
                _ if *with_ordinality => return not_impl_err!("WITH ORDINALITY for {name}"),
                _ => return Ok(()),
            }
        }
        _ => return Ok(()),
    };
    let mut names = numbered(&vec!["value".into(); lists.len()]);
    if is_counted {
        let lengths: Vec<_> = lists.iter().map(|list| build::call("array_length", [list.clone()])).try_collect()?;
        lists.push(build::call("generate_series", [build::expr("1")?, build::call("greatest", lengths)?])?);
        names.push("ordinality".into());
    }
    let mut select = build::select("1", None)?;
    select.projection.clear();
    for (list, name) in lists.into_iter().zip(names) {
        select
            .projection
            .push(SelectItem::ExprWithAlias { expr: build::call("unnest", [list])?, alias: quoted(&name) });
    }
    *factor = build::derived_select(select, alias.take(), true);
    Ok(())
}

/// Whether `values` read a column or a subquery.
fn varies(values: &mut [Expr]) -> Result<bool> {
    let mut found = false;
    for value in values {
        each_expr(value, &mut |part| {
            found |= matches!(part, Expr::Identifier(_) | Expr::CompoundIdentifier(_) | Expr::Subquery(_));
            Ok(())
        })?;
    }
    Ok(found)
}
