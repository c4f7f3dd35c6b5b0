//! The names of a select list.

use std::collections::{BTreeSet, VecDeque};

use datafusion::common::{Result, plan_err};
use sqlparser::ast::{self, Expr, Ident, SelectItem, SelectItemQualifiedWildcardKind};

use super::scope::{Relation, Scope, UNKNOWN, bound, last_part, quoted, respell};

/// A column of the result: the table that it keeps as its qualifier, if any, and its name.
type Output = (Option<String>, String);

/// Whether DataFusion refuses the two in one select list.
fn clash(a: &Output, b: &Output) -> bool {
    a.1 == b.1 && a.1 != UNKNOWN && (a.0.is_none() || b.0.is_none() || a.0 == b.0)
}

/// Notes the names of a select list, and numbers those that DataFusion would refuse as repeats.
pub fn name_outputs(scope: &mut Scope, items: &mut Vec<SelectItem>, is_operand: bool) -> Result<()> {
    let (mut waiting, mut seen) = (VecDeque::from(std::mem::take(items)), Vec::<Output>::new());
    while let Some(mut item) = waiting.pop_front() {
        if let Some(columns) = wildcard_columns(&mut item, scope)? {
            let repeats = columns.iter().any(|(output, _)| seen.iter().any(|other| clash(output, other)));
            // A column can be spelled out only if it is known, and by a name that no other has.
            let names: BTreeSet<_> =
                columns.iter().map(|(output, _)| output).filter(|output| output.1 != UNKNOWN).collect();
            if repeats && names.len() == columns.len() {
                columns.into_iter().rev().for_each(|(_, column)| waiting.push_front(column));
                continue;
            }
            seen.extend(columns.into_iter().map(|(output, _)| output));
        } else if let Some((output, expr)) = output_of(&item) {
            // A merged column has become one side's, but its name must stay its own.
            let must_differ = is_operand || scope.merged(&quoted(&output.1)).is_some();
            if seen.iter().any(|other| clash(&output, other) || must_differ && other.1 == output.1) {
                let unique = (1..)
                    .map(|number| format!("{}:{number}", output.1))
                    .find(|name| !seen.iter().any(|(_, other)| other == name))
                    .unwrap_or_default();
                item = SelectItem::ExprWithAlias { expr: expr.clone(), alias: quoted(&unique) };
                seen.push((None, unique));
            } else {
                seen.push(output);
            }
        }
        items.push(item);
    }
    scope.outputs = seen.into_iter().map(|(_, name)| name).collect();
    Ok(())
}

fn output_of(item: &SelectItem) -> Option<(Output, &Expr)> {
    match item {
        SelectItem::UnnamedExpr(expr) => {
            let mut bare = expr;
            while let Expr::Nested(inner) = bare {
                bare = inner;
            }
            let output = match bare {
                Expr::Identifier(name) => (None, bound(name)),
                Expr::CompoundIdentifier(parts) if let [.., table, name] = &parts[..] => {
                    (Some(bound(table)), bound(name))
                }
                other => (None, other.to_string()),
            };
            Some((output, expr))
        }
        SelectItem::ExprWithAlias { expr, alias } => Some(((None, bound(alias)), expr)),
        _ => None,
    }
}

/// If `item` is a wildcard, respells its names and gives its columns, each also as an item of its own.
fn wildcard_columns(item: &mut SelectItem, scope: &Scope) -> Result<Option<Vec<(Output, SelectItem)>>> {
    let mut relations: Vec<&Relation> = scope.relations.iter().collect();
    let options = match item {
        SelectItem::Wildcard(options) => options,
        SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(table), options) => {
            if let Some(table) = last_part(table) {
                respell(table, relations.iter().map(|relation| &relation.name))?;
                relations.retain(|relation| relation.name == bound(table));
            }
            options
        }
        _ => return Ok(None),
    };
    if options.opt_ilike.is_some() || options.opt_rename.is_some() {
        return plan_err!("* does not take ILIKE or RENAME");
    }
    let respelled =
        |name: &mut Ident| respell(name, relations.iter().flat_map(|relation| &relation.columns)).map(|_| bound(name));
    let dropped = excluded(options)?.into_iter().map(respelled).collect::<Result<Vec<_>>>()?;
    let mut replaced = Vec::new();
    for item in options.opt_replace.iter_mut().flat_map(|replace| &mut replace.items) {
        replaced.push((respelled(&mut item.column_name)?, &item.expr));
    }
    let mut columns = Vec::new();
    for Relation { name: table, columns: names } in &relations {
        for name in names.iter().filter(|name| !dropped.contains(name)) {
            columns.push(match replaced.iter().find(|(column, _)| column == name) {
                Some(&(_, expr)) => {
                    ((None, name.clone()), SelectItem::ExprWithAlias { expr: expr.clone(), alias: quoted(name) })
                }
                None if table.is_empty() => {
                    ((Some(table.clone()), name.clone()), SelectItem::UnnamedExpr(Expr::Identifier(quoted(name))))
                }
                None => {
                    let column = Expr::CompoundIdentifier(vec![quoted(table), quoted(name)]);
                    ((Some(table.clone()), name.clone()), SelectItem::UnnamedExpr(column))
                }
            });
        }
    }
    Ok(Some(columns))
}

pub fn excluded(options: &mut ast::WildcardAdditionalOptions) -> Result<Vec<&mut Ident>> {
    let listed = match &mut options.opt_exclude {
        Some(ast::ExcludeSelectItem::Single(name)) => std::slice::from_mut(name),
        Some(ast::ExcludeSelectItem::Multiple(names)) => names,
        None => &mut [][..],
    };
    if listed.iter().any(|name| name.0.len() > 1) {
        return plan_err!("EXCLUDE takes the names of columns without their tables");
    }
    let mut names: Vec<_> = listed.iter_mut().filter_map(last_part).collect();
    if let Some(except) = &mut options.opt_except {
        names.extend(std::iter::once(&mut except.first_element).chain(&mut except.additional_elements));
    }
    Ok(names)
}
