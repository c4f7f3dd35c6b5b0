//! How an identifier matches the name of a table or a column.
//!
//! An unquoted identifier matches a name in any letter case. DataFusion only lowers it, so an identifier that matches
//! a name with capitals must be given that spelling, in quotes, before the binder sees it.

use std::collections::BTreeSet;

use datafusion_common::{Result, plan_err};
use sqlparser::ast::{Ident, ObjectName, ObjectNamePart};

pub fn quoted(name: &str) -> Ident {
    Ident::with_quote('"', name)
}

/// The `t` of `schema.t`.
pub fn last_part(name: &mut ObjectName) -> Option<&mut Ident> {
    match name.0.last_mut()? {
        ObjectNamePart::Identifier(ident) => Some(ident),
        ObjectNamePart::Function(_) => None,
    }
}

/// The name that DataFusion reads `ident` as.
pub fn normalized(ident: &Ident) -> String {
    if ident.quote_style.is_some() { ident.value.clone() } else { ident.value.to_ascii_lowercase() }
}

/// Whether a user who writes `ident` may mean `name`.
pub fn matches_name(ident: &Ident, name: &str) -> bool {
    if ident.quote_style.is_some() { ident.value == name } else { ident.value.to_lowercase() == name.to_lowercase() }
}

/// Spells `ident` as the one of `names` that it matches. Returns whether there is one, and fails if there are several.
pub fn canonicalize<'a>(ident: &mut Ident, names: impl IntoIterator<Item = &'a String>) -> Result<bool> {
    let found: BTreeSet<&String> = names.into_iter().filter(|name| matches_name(ident, name)).collect();
    if found.len() > 1 {
        return plan_err!("{ident} is ambiguous: it may mean any of {found:?}; put the one you mean in double quotes");
    }
    let Some(&name) = found.first() else { return Ok(false) };
    if *name != normalized(ident) {
        *ident = Ident { span: ident.span, ..quoted(name) };
    }
    Ok(true)
}
