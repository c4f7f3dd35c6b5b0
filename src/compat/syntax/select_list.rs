//! The names of a select list.

use std::collections::{BTreeSet, VecDeque};

use datafusion_common::{Result, plan_err};
use sqlparser::ast::{self, Expr, Ident, SelectItem, SelectItemQualifiedWildcardKind};
use sqlparser::tokenizer::Span;

use super::build::{bare, take};
use super::name_collisions::Namer;
use super::names::Role;
use super::scope::{Relation, Scope, UNKNOWN, bound, canonicalize, last_part, quoted, unique};

/// A column of the result: the table that it keeps as its qualifier, if any, and its name.
type Output = (Option<String>, String);

/// Whether DataFusion refuses the two in one select list.
fn clash(a: &Output, b: &Output) -> bool {
    let spells = |(table, name): &Output, other: &Output| {
        table
            .as_ref()
            .is_some_and(|table| other.1.strip_suffix(name).and_then(|rest| rest.strip_suffix('.')) == Some(table))
    };
    a.1 == b.1 && a.1 != UNKNOWN && (a.0.is_none() || b.0.is_none() || a.0 == b.0) || spells(a, b) || spells(b, a)
}

/// Notes the names of the select list at `place`, and changes those that DataFusion would refuse as repeats.
pub fn name_outputs(
    scope: &mut Scope,
    items: &mut Vec<SelectItem>,
    role: Role,
    namer: &mut Namer,
    place: Span,
) -> Result<()> {
    let (mut waiting, mut seen) = (VecDeque::from(std::mem::take(items)), Vec::<Output>::new());
    // Expressions without a name give way to the rest, so they wait. Here are their places in `items` and `seen`.
    let mut unnamed = Vec::new();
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
        } else if let Some(output) = own_name(&item, scope) {
            // A merged column has become one side's, but its name must stay its own.
            let must_differ = role != Role::Whole || scope.merged(&quoted(&output.1)).is_some();
            if seen.iter().any(|other| clash(&output, other) || must_differ && other.1 == output.1) {
                seen.push(rename(&mut item, &output.1, &seen));
                scope.repeated_outputs.push(output.1);
            } else {
                seen.push(output);
            }
        } else {
            unnamed.push((items.len(), seen.len()));
            seen.push((None, UNKNOWN.into()));
        }
        items.push(item);
    }
    for (item, at) in unnamed {
        let SelectItem::UnnamedExpr(expr) = &items[item] else { continue };
        let (output, text) = ((None, namer.name(expr)?), expr.to_string());
        // In a later operand DataFusion would give it the first operand's name, which a column here may have.
        let must_rename = role == Role::LaterOperand || seen.iter().any(|other| clash(&output, other));
        seen[at] = if must_rename { rename(&mut items[item], &text, &seen) } else { output };
    }
    scope.outputs = seen.into_iter().map(|(_, name)| name).collect();
    namer.note(place, scope.outputs.first().cloned().unwrap_or_default());
    Ok(())
}

/// Calls `item` by `name`, or if that is among `taken` by `name` with a number.
fn rename(item: &mut SelectItem, name: &str, taken: &[Output]) -> Output {
    let name = unique(name, |name| taken.iter().any(|other| other.1 == *name || clash(other, &(None, name.clone()))));
    if let SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } = item {
        *item = SelectItem::ExprWithAlias { expr: take(expr), alias: quoted(&name) };
    }
    (None, name)
}

/// The name of a column, or of an item with an alias.
fn own_name(item: &SelectItem, scope: &Scope) -> Option<Output> {
    match item {
        SelectItem::UnnamedExpr(expr) => match bare(expr) {
            Expr::Identifier(name) => {
                let table = scope.relations.iter().find(|relation| relation.columns.contains(&bound(name)));
                Some((table.map(|table| table.name.clone()), bound(name)))
            }
            Expr::CompoundIdentifier(parts) if let [.., table, name] = &parts[..] => {
                Some((Some(bound(table)), bound(name)))
            }
            _ => None,
        },
        SelectItem::ExprWithAlias { alias, .. } => Some((None, bound(alias))),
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
                canonicalize(table, relations.iter().map(|relation| &relation.name))?;
                relations.retain(|relation| relation.name == bound(table));
            }
            options
        }
        _ => return Ok(None),
    };
    if options.opt_ilike.is_some() || options.opt_rename.is_some() {
        return plan_err!("* does not take ILIKE or RENAME");
    }
    let respelled = |name: &mut Ident| {
        canonicalize(name, relations.iter().flat_map(|relation| &relation.columns)).map(|_| bound(name))
    };
    let dropped = excluded(options)?.into_iter().map(respelled).collect::<Result<Vec<_>>>()?;
    let mut replaced = Vec::new();
    for item in options.opt_replace.iter_mut().flat_map(|replace| &mut replace.items) {
        replaced.push((respelled(&mut item.column_name)?, &item.expr));
    }
    let mut columns = Vec::new();
    for Relation { name: table, columns: names, is_unnamed, .. } in &relations {
        for name in names.iter().filter(|name| !dropped.contains(name)) {
            columns.push(match replaced.iter().find(|(column, _)| column == name) {
                Some(&(_, expr)) => {
                    ((None, name.clone()), SelectItem::ExprWithAlias { expr: expr.clone(), alias: quoted(name) })
                }
                None if *is_unnamed && scope.columns().filter(|other| *other == name).count() == 1 => {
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
