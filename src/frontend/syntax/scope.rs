//! The names that a part of a statement can see, and how an identifier matches one.

use std::collections::BTreeSet;
use std::ops::Range;

use datafusion::common::{Result, plan_err};
use sqlparser::ast::{Expr, Ident, ObjectName, ObjectNamePart, TableAlias};
use sqlparser::dialect::GenericDialect;
use sqlparser::parser::Parser;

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
pub fn respell<'a>(ident: &mut Ident, names: impl IntoIterator<Item = &'a String>) -> Result<bool> {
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

#[derive(Clone)]
pub struct Relation {
    pub name: String,
    pub columns: Vec<String>,
}

impl Relation {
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
        let columns: Vec<_> = self.value.iter().map(|place| column(place).to_string()).collect();
        Ok(Parser::new(&GenericDialect).try_with_sql(&format!("coalesce({})", columns.join(", ")))?.parse_expr()?)
    }
}

#[derive(Clone, Default)]
pub struct Scope {
    pub relations: Vec<Relation>,
    /// The select list's own names, which later clauses may use.
    pub outputs: Vec<String>,
    /// In ORDER BY those come before the tables' columns.
    pub outputs_first: bool,
    /// Whether some join is by USING or NATURAL, so that every relation needs a name.
    pub merges_columns: bool,
    pub merged: Vec<Merged>,
}

impl Scope {
    pub fn columns(&self) -> impl Iterator<Item = &String> {
        self.relations.iter().flat_map(|relation| &relation.columns)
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

pub fn aliased(mut columns: Vec<String>, alias: &TableAlias) -> Relation {
    columns.splice(..alias.columns.len().min(columns.len()), alias.columns.iter().map(|column| bound(&column.name)));
    Relation { name: bound(&alias.name), columns }
}

/// The names that a derived table gives to `outputs`: a repeat of `k` is `k:1`.
pub fn numbered(outputs: &[String]) -> Vec<String> {
    let mut seen = BTreeSet::new();
    let unique = |name: &String| {
        let numbered = (1..).map(|number| format!("{name}:{number}"));
        let mut names = std::iter::once(name.clone()).chain(numbered);
        names.find(|name| name == UNKNOWN || seen.insert(name.clone())).unwrap_or_default()
    };
    outputs.iter().map(unique).collect()
}
