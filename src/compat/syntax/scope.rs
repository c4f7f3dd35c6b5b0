//! The names that a part of a statement can see, and how an identifier matches one.

use std::collections::BTreeSet;
use std::ops::Range;

use datafusion_common::{Result, plan_err};
use sqlparser::ast::{Expr, Ident, ObjectName, ObjectNamePart, TableAlias, TableAliasColumnDef};

use super::build;

/// Stands in a list of columns for those that only the binder knows.
pub const UNKNOWN: &str = "";

pub fn quoted(name: &str) -> Ident {
    Ident::with_quote('"', name)
}

pub fn last_part(name: &mut ObjectName) -> Option<&mut Ident> {
    match name.0.last_mut()? {
        ObjectNamePart::Identifier(ident) => Some(ident),
        ObjectNamePart::Function(_) => None,
    }
}

/// The name as DataFusion will read it.
pub fn bound(ident: &Ident) -> String {
    if ident.quote_style.is_some() { ident.value.clone() } else { ident.value.to_ascii_lowercase() }
}

pub fn means(ident: &Ident, name: &str) -> bool {
    if ident.quote_style.is_some() { ident.value == name } else { ident.value.to_lowercase() == name.to_lowercase() }
}

/// Respells `ident` as the one of `names` that it means, and says whether there is one.
pub fn canonicalize<'a>(ident: &mut Ident, names: impl IntoIterator<Item = &'a String>) -> Result<bool> {
    let found: BTreeSet<&String> = names.into_iter().filter(|name| means(ident, name)).collect();
    let name = match found.first() {
        None => return Ok(false),
        Some(_) if found.contains(&bound(ident)) && found.len() == 1 => return Ok(true),
        Some(&only) if found.len() == 1 => only,
        Some(_) => {
            return plan_err!(
                "{ident} is ambiguous: it may mean any of {found:?}; put the one you mean in double quotes"
            );
        }
    };
    *ident = Ident { value: name.clone(), quote_style: Some('"'), span: ident.span };
    Ok(true)
}

#[derive(Clone, Default)]
pub struct Relation {
    pub name: String,
    pub columns: Vec<String>,
    /// Whether its name is made up, and not used so far.
    pub is_unnamed: bool,
    /// Whether it has one more column, by which `count(t.*)` counts its rows.
    pub counts_rows: bool,
}

impl Relation {
    pub fn new(name: String, columns: Vec<String>) -> Self {
        Self { name, columns, ..Self::default() }
    }

    pub fn is_open(&self) -> bool {
        self.columns.iter().any(|column| column == UNKNOWN)
    }
}

/// A column of a relation.
#[derive(Clone, PartialEq)]
pub struct Place {
    pub relation: String,
    pub column: String,
}

/// Columns that USING or NATURAL has made one.
#[derive(Clone)]
pub struct Merged {
    /// From left to right.
    pub places: Vec<Place>,
    /// Its value is the first of these that is not NULL.
    pub value: Vec<Place>,
}

impl Merged {
    pub fn covers(&self, places: &[Place]) -> bool {
        places.iter().all(|place| self.places.contains(place))
    }

    pub fn expr(&self) -> Result<Expr> {
        let column = |place: &Place| Expr::CompoundIdentifier(vec![quoted(&place.relation), quoted(&place.column)]);
        if let [only] = &self.value[..] {
            return Ok(column(only));
        }
        build::call("coalesce", self.value.iter().map(column))
    }
}

#[derive(Clone, Default)]
pub struct Scope {
    pub relations: Vec<Relation>,
    /// Counts the tables of FROM, to name those that have no name.
    pub tables_met: usize,
    /// Whether a column is named by a table that is not in FROM, but may be inside one that has no name.
    pub names_inner_tables: bool,
    /// The real scope, while a derived table that is not LATERAL is resolved.
    pub hidden: Option<Box<Scope>>,
    /// The select list's own names, which later clauses may use.
    pub outputs: Vec<String>,
    /// Those that a later output had too, before it was renamed.
    pub repeated_outputs: Vec<String>,
    /// In ORDER BY outputs come before the tables' columns.
    pub outputs_first: bool,
    /// Whether some join is by USING or NATURAL, so that every relation needs a name.
    pub merges_columns: bool,
    pub merged: Vec<Merged>,
    pub has_aggregate: bool,
    /// Its aggregates that stand in subqueries; none while FROM and WHERE, which can have none, are resolved.
    pub aggregates: Option<Vec<Expr>>,
}

impl Scope {
    pub fn columns(&self) -> impl Iterator<Item = &String> {
        self.relations.iter().flat_map(|relation| &relation.columns)
    }

    pub fn tables(&self) -> impl Iterator<Item = &String> {
        self.relations.iter().map(|relation| &relation.name)
    }

    /// The merged column that `name` means, unless another column has that name too.
    pub fn merged(&self, name: &Ident) -> Option<&Merged> {
        let merged = self.merged.iter().find(|merged| merged.places.iter().any(|place| means(name, &place.column)))?;
        let is_rival = |relation: &Relation| {
            relation.columns.iter().any(|column| means(name, column))
                && merged.places.iter().all(|place| place.relation != relation.name)
        };
        (!self.relations.iter().any(is_rival)).then_some(merged)
    }

    /// Forgets the side of a semi or anti join that is not in its result.
    pub fn hide(&mut self, side: Range<usize>) {
        for relation in self.relations.drain(side) {
            self.merged.retain(|merged| merged.places.iter().all(|place| place.relation != relation.name));
        }
    }
}

/// A table of `columns` under `alias`. If that renames only the first few, it is given the rest, as the binder demands.
pub fn aliased(mut columns: Vec<String>, alias: &mut TableAlias) -> Relation {
    let (renamed, is_known) = (alias.columns.len(), columns.iter().all(|column| column != UNKNOWN));
    if renamed > 0 {
        let rest = columns.split_off(renamed.min(columns.len()));
        columns = numbered(&alias.columns.iter().map(|column| bound(&column.name)).chain(rest).collect::<Vec<_>>());
        if is_known {
            let column = |name: &String| TableAliasColumnDef { name: quoted(name), data_type: None };
            alias.columns = columns.iter().map(column).collect();
        }
    }
    Relation::new(bound(&alias.name), columns)
}

/// The first of `k`, `k:1`, `k:2` and so on that is not taken.
pub fn unique(name: &str, is_taken: impl Fn(&String) -> bool) -> String {
    let numbered = (1..).map(|number| format!("{name}:{number}"));
    std::iter::once(name.to_string()).chain(numbered).find(|name| !is_taken(name)).unwrap_or_default()
}

/// The names that a derived table gives to `outputs`.
pub fn numbered(outputs: &[String]) -> Vec<String> {
    let mut seen = BTreeSet::new();
    let number = |name: &String| {
        let name = unique(name, |name| name != UNKNOWN && seen.contains(name));
        seen.insert(name.clone());
        name
    };
    outputs.iter().map(number).collect()
}
