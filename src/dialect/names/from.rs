//! Brings the tables of a FROM clause into scope.

use datafusion_common::{Result, not_impl_err};
use itertools::Itertools;
use sqlparser::ast::{
    Expr, FunctionArg, FunctionArgExpr, JoinOperator, Query, SelectItem, TableFactor, TableFunctionArgs, TableWithJoins,
};

use super::Resolver;
use super::aggregates::ROW_MARKER;
use super::query::Role;
use super::scope::{Relation, Scope, UNKNOWN, number_repeats};
use super::using::{is_merging, make_nameable, using_as_on};
use crate::compat::syntax::build::{self, alias_of, factors, simple_name};
use crate::compat::syntax::ident::{normalized, quoted};
use crate::compat::syntax::visit::any_expr;
use crate::dialect::describe;

/// The table functions that give a series of values. Each is also a scalar function that gives them as a list.
const SERIES: [&str; 2] = ["range", "generate_series"];
/// What DataFusion calls the column of a series.
const SERIES_COLUMN: &str = "value";

impl Resolver<'_> {
    /// Resolves a table and all that is joined to it, from left to right.
    #[recursive::recursive]
    pub(super) fn joins(&mut self, from: &mut TableWithJoins) -> Result<()> {
        let first = self.scope().relations.len();
        self.factor(&mut from.relation)?;
        for join in &mut from.joins {
            let left = first..self.scope().relations.len();
            self.factor(&mut join.relation)?;
            let right = left.end..self.scope().relations.len();

            // The parser has put ASOF in the flag `global`.
            if std::mem::take(&mut join.global) {
                self.asof_join(join, left.clone(), right.clone())?;
            } else if is_merging(&mut join.join_operator) {
                using_as_on(&mut join.join_operator, self.scope(), left.clone(), right.clone())?;
            } else {
                self.walk(&mut join.join_operator)?;
            }

            match join.join_operator {
                JoinOperator::LeftSemi(_) | JoinOperator::LeftAnti(_) => self.scope().remove_relations(right),
                JoinOperator::RightSemi(_) | JoinOperator::RightAnti(_) => self.scope().remove_relations(left),
                _ => {}
            }
        }
        Ok(())
    }

    /// Resolves one table of FROM, and adds it to the scope.
    fn factor(&mut self, factor: &mut TableFactor) -> Result<()> {
        self.scope().table_count += 1;
        let column_synonyms = column_synonyms(factor);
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
                // A CTE that was given a unique name gets its own back as an alias.
                alias.get_or_insert_with(|| build::alias(&table.name, &[]));
                table.columns
            }
            TableFactor::Derived { lateral, subquery, alias, .. } => {
                let columns = self.derived_table(subquery, lateral)?;
                match alias.as_ref().and_then(describe::columns_for) {
                    Some(columns) => columns.iter().map(ToString::to_string).collect(),
                    None => columns,
                }
            }
            TableFactor::NestedJoin { table_with_joins, alias } => {
                let first = self.scope().relations.len();
                self.joins(table_with_joins)?;
                if alias.is_none() {
                    return Ok(());
                }
                let relations = self.scope().relations.drain(first..);
                number_repeats(&relations.flat_map(|relation| relation.columns).collect_vec())
            }
            function => {
                self.walk(function)?;
                let is_series = function_name(function).is_some_and(|name| SERIES.contains(&name.as_str()));
                vec![if is_series { SERIES_COLUMN } else { UNKNOWN }.into()]
            }
        };

        let Some(alias) = alias_of(factor) else { return Ok(()) };
        let scope = self.scope();
        let is_unnamed = alias.is_none() && !scope.merges_columns;
        let alias = alias.get_or_insert_with(|| build::alias(&format!("table {}", scope.table_count), &[]));
        let mut relation = Relation { is_unnamed, column_synonyms, ..Relation::aliased(columns, alias) };
        relation.has_row_marker = relation.columns.pop_if(|column| column == ROW_MARKER).is_some();
        scope.relations.push(relation);
        Ok(())
    }

    /// Resolves the query of a derived table, and makes it LATERAL if it turns out to read the tables before it.
    fn derived_table(&mut self, subquery: &mut Query, lateral: &mut bool) -> Result<Vec<String>> {
        if *lateral {
            return self.query(subquery, Role::Whole);
        }
        let siblings = std::mem::take(self.scope());
        self.scope().hidden = Some(siblings.into());
        let columns = self.query(subquery, Role::Whole)?;
        match self.scope().hidden.take() {
            Some(siblings) => *self.scope() = *siblings,
            None => *lateral = true,
        }
        Ok(columns)
    }
}

/// Gives the aliases in `from` their final form, once all of its query has been resolved.
///
/// A made-up alias is removed if nothing needs it. It would show in the names of results, and would hide the tables
/// inside its derived table, which DataFusion lets a query name.
pub fn settle_aliases(from: &mut [TableWithJoins], scope: &Scope) {
    for relation in scope.relations.iter().filter(|relation| relation.is_unnamed || relation.is_column_renamed) {
        let mut aliases = from.iter_mut().flat_map(factors).filter_map(alias_of);
        let Some(alias) =
            aliases.find(|alias| alias.as_ref().is_some_and(|own| normalized(&own.name) == relation.name))
        else {
            continue;
        };
        let others = scope.relations.iter().filter(|other| other.name != relation.name);
        let shares_a_column = others.flat_map(|other| &other.columns).any(|name| relation.columns.contains(name));
        if relation.is_column_renamed {
            *alias = Some(build::alias(&relation.name, &[&relation.columns[0]]));
        } else if scope.names_inner_tables || !shares_a_column {
            *alias = None;
        }
    }
}

fn function_name(factor: &TableFactor) -> Option<String> {
    match factor {
        TableFactor::Table { name, args: Some(_), .. } | TableFactor::Function { name, .. } => Some(simple_name(name)),
        TableFactor::UNNEST { .. } => Some("unnest".into()),
        _ => None,
    }
}

/// The names that a query may use for the one column of a table function: DuckDB calls it after the function, and
/// PostgreSQL after the alias.
fn column_synonyms(factor: &mut TableFactor) -> Vec<String> {
    let Some(function) = function_name(factor) else { return Vec::new() };
    let has_one_column = match &*factor {
        TableFactor::UNNEST { array_exprs, with_ordinality, .. } => array_exprs.len() == 1 && !with_ordinality,
        TableFactor::Table { args: Some(TableFunctionArgs { args, .. }), with_ordinality, .. }
        | TableFactor::Function { args, with_ordinality, .. } => {
            !with_ordinality && (SERIES.contains(&function.as_str()) || function == "unnest" && args.len() == 1)
        }
        _ => false,
    };
    match alias_of(factor) {
        Some(None) if has_one_column => vec![function],
        Some(Some(alias)) if has_one_column && alias.columns.is_empty() => vec![function, normalized(&alias.name)],
        _ => Vec::new(),
    }
}

/// DataFusion's table functions take only constants, and have no WITH ORDINALITY. So `range(t.n) WITH ORDINALITY`
/// becomes a LATERAL query that unnests two lists side by side: the values, and the numbers from 1 on.
fn function_as_query(factor: &mut TableFactor) -> Result<()> {
    let Some((mut lists, with_ordinality)) = lists_of_function(factor)? else { return Ok(()) };
    let mut names = number_repeats(&vec![SERIES_COLUMN.into(); lists.len()]);
    if with_ordinality {
        let lengths: Vec<_> = lists.iter().map(|list| build::call("array_length", [list.clone()])).try_collect()?;
        lists.push(build::call("generate_series", [build::expr("1")?, build::call("greatest", lengths)?])?);
        names.push("ordinality".into());
    }

    let mut select = build::select("1", None)?;
    select.projection.clear();
    for (list, name) in lists.into_iter().zip(names) {
        let expr = build::call("unnest", [list])?;
        select.projection.push(SelectItem::ExprWithAlias { expr, alias: quoted(&name) });
    }
    let alias = alias_of(factor).and_then(Option::take);
    *factor = build::derived_select(select, alias, true);
    Ok(())
}

/// If `factor` is a call that DataFusion cannot bind, returns its columns as lists, and whether it has WITH ORDINALITY.
fn lists_of_function(factor: &TableFactor) -> Result<Option<(Vec<Expr>, bool)>> {
    let (name, arguments, with_ordinality) = match factor {
        TableFactor::UNNEST { array_exprs, with_ordinality: true, .. } => return Ok(Some((array_exprs.clone(), true))),
        TableFactor::Table { name, args: Some(TableFunctionArgs { args, .. }), with_ordinality, .. }
        | TableFactor::Function { name, args, with_ordinality, .. } => (simple_name(name), args, *with_ordinality),
        _ => return Ok(None),
    };
    let mut values = Vec::new();
    for argument in arguments {
        if let FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) = argument {
            values.push(value.clone());
        }
    }

    let varies = |part: &Expr| matches!(part, Expr::Identifier(_) | Expr::CompoundIdentifier(_) | Expr::Subquery(_));
    if name == "unnest" && !values.is_empty() {
        Ok(Some((values, with_ordinality)))
    } else if SERIES.contains(&name.as_str()) && (with_ordinality || any_expr(&mut values, &varies)?) {
        Ok(Some((vec![build::call(&name, values)?], with_ordinality)))
    } else if with_ordinality {
        not_impl_err!("WITH ORDINALITY for {name}")
    } else {
        Ok(None)
    }
}
