//! The names that one query can see.

use std::collections::BTreeSet;
use std::ops::Range;

use datafusion_common::Result;
use itertools::Itertools;
use sqlparser::ast::{Expr, Ident, TableAlias, TableAliasColumnDef};

use crate::compat::syntax::build;
use crate::compat::syntax::ident::{matches_name, normalized, quoted};

/// Stands in a list of columns for any number of columns that only the binder knows, such as those of `unnest`.
pub const UNKNOWN: &str = "";

/// A table in a FROM clause.
#[derive(Clone, Default)]
pub struct Relation {
    pub name: String,
    pub columns: Vec<String>,
    /// Whether the user gave it no name, and nothing has needed the one that was made up for it.
    pub is_unnamed: bool,
    /// Whether it has a further column, by which `count(t.*)` counts its rows.
    pub has_row_marker: bool,
    /// Other names for the one column of a table function. In `FROM range(9) i` they are `range` and `i`.
    pub column_synonyms: Vec<String>,
    /// Whether the query has used one of those synonyms, which has thereby become the column's name.
    pub is_column_renamed: bool,
}

impl Relation {
    pub fn new(name: String, columns: Vec<String>) -> Self {
        Self { name, columns, ..Self::default() }
    }

    /// A table of `columns` under `alias`. If the alias lists only the first few columns, the rest are added to it,
    /// since the binder demands them all.
    pub fn aliased(mut columns: Vec<String>, alias: &mut TableAlias) -> Self {
        if !alias.columns.is_empty() {
            let are_all_known = columns.iter().all(|column| column != UNKNOWN);
            let renamed = alias.columns.iter().map(|column| normalized(&column.name));
            let rest = columns.into_iter().skip(alias.columns.len());
            columns = number_repeats(&renamed.chain(rest).collect_vec());
            if are_all_known {
                let definition = |name: &String| TableAliasColumnDef { name: quoted(name), data_type: None };
                alias.columns = columns.iter().map(definition).collect();
            }
        }
        Self::new(normalized(&alias.name), columns)
    }

    pub fn has_unknown_columns(&self) -> bool {
        self.columns.iter().any(|column| column == UNKNOWN)
    }

    pub fn has_column(&self, name: &Ident) -> bool {
        self.columns.iter().any(|column| matches_name(name, column))
    }
}

/// A column of one relation.
#[derive(Clone, PartialEq)]
pub struct TableColumn {
    pub table: String,
    pub column: String,
}

/// The one column that USING or NATURAL has made of several.
#[derive(Clone)]
pub struct MergedColumn {
    /// The columns that were merged, from left to right.
    pub members: Vec<TableColumn>,
    /// Its value is that of the first of these that is not NULL. There are several only after a FULL JOIN.
    pub sources: Vec<TableColumn>,
}

impl MergedColumn {
    pub fn has_member_in(&self, table: &str) -> bool {
        self.members.iter().any(|member| member.table == table)
    }

    pub fn expr(&self) -> Result<Expr> {
        let column = |source: &TableColumn| build::column(&source.table, &source.column);
        match &self.sources[..] {
            [only] => Ok(column(only)),
            several => build::call("coalesce", several.iter().map(column)),
        }
    }
}

/// The tables and the outputs of one SELECT, as far as they have been resolved.
#[derive(Clone, Default)]
pub struct Scope {
    pub relations: Vec<Relation>,
    /// How many tables FROM has had so far. A table without a name is called by its number.
    pub table_count: usize,
    /// Whether some `t.x` names a table that is not in FROM. It may be inside a derived table without an alias.
    pub names_inner_tables: bool,
    /// While a derived table that is not LATERAL is resolved, this scope is empty, and here is the real one.
    pub hidden: Option<Box<Scope>>,
    /// The names of the select list, which later clauses may use.
    pub outputs: Vec<String>,
    /// The names that the select list had more than once, before the later ones were numbered.
    pub repeated_outputs: Vec<String>,
    /// Whether a name means an output rather than a table's column, as it does in ORDER BY.
    pub prefers_outputs: bool,
    /// Whether some join is by USING or NATURAL, so that every relation needs a name.
    pub merges_columns: bool,
    pub merged: Vec<MergedColumn>,
    /// Whether an aggregate of this query's own has been met.
    pub has_aggregate: bool,
    /// The aggregates of this query that are written inside its subqueries. It is `None` while FROM and WHERE are
    /// resolved, where there can be none.
    pub aggregates_in_subqueries: Option<Vec<Expr>>,
}

impl Scope {
    pub fn columns(&self) -> impl Iterator<Item = &String> {
        self.relations.iter().flat_map(|relation| &relation.columns)
    }

    pub fn tables(&self) -> impl Iterator<Item = &String> {
        self.relations.iter().map(|relation| &relation.name)
    }

    /// The merged column that `name` means, unless a table outside that merge has such a column too.
    pub fn merged_column(&self, name: &Ident) -> Option<&MergedColumn> {
        let is_called = |merged: &&MergedColumn| merged.members.iter().any(|member| matches_name(name, &member.column));
        let merged = self.merged.iter().find(is_called)?;
        let is_rival = |relation: &Relation| relation.has_column(name) && !merged.has_member_in(&relation.name);
        if self.relations.iter().any(is_rival) { None } else { Some(merged) }
    }

    /// Forgets the relations on the side of a semi or anti join that is not in its result.
    pub fn remove_relations(&mut self, side: Range<usize>) {
        for relation in self.relations.drain(side) {
            self.merged.retain(|merged| !merged.has_member_in(&relation.name));
        }
    }
}

/// The first of `name`, `name:1`, `name:2` and so on that is not taken.
pub fn free_name(name: &str, is_taken: impl Fn(&String) -> bool) -> String {
    let mut candidate = name.to_string();
    let mut number = 0;
    while is_taken(&candidate) {
        number += 1;
        candidate = format!("{name}:{number}");
    }
    candidate
}

/// The names that a derived table gives to its query's `outputs`: `a, b, a` become `a, b, a:1`.
pub fn number_repeats(outputs: &[String]) -> Vec<String> {
    let mut taken = BTreeSet::new();
    let mut names = Vec::new();
    for output in outputs {
        let name = free_name(output, |name| name != UNKNOWN && taken.contains(name));
        taken.insert(name.clone());
        names.push(name);
    }
    names
}
