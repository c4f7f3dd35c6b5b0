//! The names of a select list.

use datafusion::common::Result;
use sqlparser::ast::{self, Expr, Ident, SelectItem, SelectItemQualifiedWildcardKind};

use super::scope::{Scope, bound, last_part, respell};

/// Notes the names of a select list, and numbers those that DataFusion would refuse as repeats.
pub fn name_outputs(scope: &mut Scope, items: &mut [SelectItem], is_operand: bool) -> Result<()> {
    let mut seen: Vec<(Option<String>, String)> = Vec::new();
    for item in items {
        let (table, name, expr) = match item {
            SelectItem::UnnamedExpr(expr) => match &*expr {
                Expr::Identifier(name) => (None, bound(name), expr),
                Expr::CompoundIdentifier(parts) if let [.., table, name] = &parts[..] => {
                    (Some(bound(table)), bound(name), expr)
                }
                other => (None, other.to_string(), expr),
            },
            SelectItem::ExprWithAlias { expr, alias } => (None, bound(alias), expr),
            SelectItem::Wildcard(options)
            | SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::Expr(_), options) => {
                respell_excluded(options, scope)?;
                seen.extend(scope.relations.iter().flat_map(|relation| {
                    relation.columns.iter().map(|column| (Some(relation.name.clone()), column.clone()))
                }));
                continue;
            }
            SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(table), options) => {
                respell_excluded(options, scope)?;
                if let Some(table) = last_part(table) {
                    respell(table, scope.relations.iter().map(|relation| &relation.name))?;
                    let columns = scope
                        .relations
                        .iter()
                        .filter(|relation| relation.name == bound(table))
                        .flat_map(|relation| &relation.columns);
                    seen.extend(columns.map(|column| (Some(bound(table)), column.clone())));
                }
                continue;
            }
            SelectItem::ExprWithAliases { .. } => continue,
        };
        let clashes = |(other_table, other): &(Option<String>, String)| {
            *other == name && (is_operand || table.is_none() || other_table.is_none() || table == *other_table)
        };
        if seen.iter().any(clashes) {
            let unique = (1..)
                .map(|number| format!("{name}:{number}"))
                .find(|name| !seen.iter().any(|(_, other)| other == name))
                .unwrap_or_default();
            *item = SelectItem::ExprWithAlias { expr: expr.clone(), alias: Ident::with_quote('"', &unique) };
            seen.push((None, unique));
        } else {
            seen.push((table, name));
        }
    }
    scope.outputs = seen.into_iter().map(|(_, name)| name).collect();
    Ok(())
}

fn respell_excluded(options: &mut ast::WildcardAdditionalOptions, scope: &Scope) -> Result<()> {
    let mut names: Vec<&mut Ident> = match &mut options.opt_exclude {
        Some(ast::ExcludeSelectItem::Single(name)) => last_part(name).into_iter().collect(),
        Some(ast::ExcludeSelectItem::Multiple(names)) => names.iter_mut().filter_map(last_part).collect(),
        None => Vec::new(),
    };
    if let Some(except) = &mut options.opt_except {
        names.extend(std::iter::once(&mut except.first_element).chain(&mut except.additional_elements));
    }
    names.into_iter().try_for_each(|name| respell(name, scope.columns()).map(drop))
}
