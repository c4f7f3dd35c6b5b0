//! The names that a part of a statement can see, and how an identifier matches one.

use std::collections::BTreeSet;

use datafusion::common::{Result, plan_err};
use sqlparser::ast::{Ident, ObjectName, ObjectNamePart, TableAlias};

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

#[derive(Clone, Default)]
pub struct Scope {
    pub relations: Vec<Relation>,
    /// The select list's own names, which later clauses may use.
    pub outputs: Vec<String>,
    /// In ORDER BY those come before the tables' columns.
    pub outputs_first: bool,
    /// Whether USING or NATURAL makes columns of one name one column.
    pub merges_columns: bool,
}

impl Scope {
    pub fn columns(&self) -> impl Iterator<Item = &String> {
        self.relations.iter().flat_map(|relation| &relation.columns)
    }
}

pub fn aliased(mut columns: Vec<String>, alias: &TableAlias) -> Relation {
    columns.splice(..alias.columns.len().min(columns.len()), alias.columns.iter().map(|column| bound(&column.name)));
    Relation { name: bound(&alias.name), columns }
}
