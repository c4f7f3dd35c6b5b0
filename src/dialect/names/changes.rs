//! Resolves the names in INSERT, UPDATE and DELETE, and rewrites BY NAME and DEFAULT.

use datafusion_common::{Result, plan_err};
use itertools::Itertools;
use sqlparser::ast::{
    AssignmentTarget, Delete, Expr, FromTable, Ident, Insert, ObjectName, SetExpr, TableObject, Update, Values,
};

use super::Resolver;
use super::from::settle_aliases;
use super::query::Role;
use super::scope::{Relation, Scope, UNKNOWN};
use crate::compat::syntax::build::{self, simple_name};
use crate::compat::syntax::ident::{canonicalize, last_part, matches_name, normalized, quoted};
use crate::compat::syntax::markers::default_of;
use crate::dialect::parse::BY_NAME_MARKER;

impl Resolver<'_> {
    pub(super) fn insert(&mut self, insert: &mut Insert) -> Result<()> {
        let TableObject::TableName(name) = &mut insert.table else { return Ok(()) };
        let target = self.table(name)?;
        let is_by_name = insert.columns.pop_if(|column| simple_name(column) == BY_NAME_MARKER).is_some();
        for column in insert.columns.iter_mut().filter_map(last_part) {
            canonicalize(column, &target.columns)?;
        }

        // DEFAULT VALUES is one row of defaults.
        let mut columns = insert.columns.iter().map(simple_name).collect_vec();
        if columns.is_empty() {
            columns.clone_from(&target.columns);
        }
        let source = insert.source.get_or_insert_with(|| {
            let row = columns.iter().map(|column| default_of(column)).collect();
            let rows = vec![sqlparser::ast::Parens::with_empty_span(row)];
            build::query(SetExpr::Values(Values { explicit_row: false, value_keyword: false, rows }))
        });
        if let SetExpr::Values(values) = source.body.as_mut() {
            for (cell, column) in values.rows.iter_mut().flat_map(|row| row.iter_mut().zip(&columns)) {
                if is_default(cell) {
                    *cell = default_of(column);
                }
            }
        }

        let outputs = self.query(source, Role::Whole)?;
        if is_by_name {
            insert.columns = outputs.iter().map(|output| column_by_name(output, &target)).try_collect()?;
        }
        Ok(())
    }

    pub(super) fn update(&mut self, update: &mut Update) -> Result<()> {
        self.scopes.push(Scope::default());
        self.joins(&mut update.table)?;
        let target = self.scope().relations.first().cloned().unwrap_or_default();

        for assignment in &mut update.assignments {
            let AssignmentTarget::ColumnName(name) = &mut assignment.target else { continue };
            let column = assigned_column(name, &target)?;
            if is_default(&assignment.value) && !target.has_column(&Ident::new("default")) {
                assignment.value = default_of(&column);
            }
            self.walk(&mut assignment.value)?;
        }
        self.walk(&mut update.selection)?;
        settle_aliases(std::slice::from_mut(&mut update.table), self.scope());
        Ok(())
    }

    pub(super) fn delete(&mut self, delete: &mut Delete) -> Result<()> {
        let (FromTable::WithFromKeyword(from) | FromTable::WithoutKeyword(from)) = &mut delete.from;
        self.scopes.push(Scope::default());
        for table in from {
            self.joins(table)?;
        }
        self.walk(&mut delete.selection)?;
        self.walk(&mut delete.limit)
    }
}

/// The parser takes the keyword DEFAULT for a column.
fn is_default(value: &Expr) -> bool {
    matches!(value, Expr::Identifier(word) if word.quote_style.is_none() && matches_name(word, "default"))
}

/// The column of `target` that an `INSERT … BY NAME` fills from its query's column `output`.
fn column_by_name(output: &str, target: &Relation) -> Result<ObjectName> {
    if output == UNKNOWN {
        return plan_err!("INSERT … BY NAME needs the names of its query's columns; list them in the select list");
    }
    let mut column = quoted(output);
    if !target.has_column(&column) {
        column = Ident::new(output);
        canonicalize(&mut column, &target.columns)?;
    }
    Ok(vec![column].into())
}

/// Returns the column that `SET name = …` assigns to, and spells `name` exactly so, since the binder compares it as is.
fn assigned_column(name: &mut ObjectName, target: &Relation) -> Result<String> {
    if let [.., table, _] = &name.0[..]
        && !table.as_ident().is_some_and(|table| matches_name(table, &target.name))
    {
        return plan_err!("UPDATE can set only a column of {}, and not {name}", target.name);
    }
    let Some(column) = last_part(name) else { return plan_err!("UPDATE can set only a column") };
    canonicalize(column, &target.columns)?;
    *column = quoted(&normalized(column));
    Ok(column.value.clone())
}
