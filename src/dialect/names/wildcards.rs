//! Expands `*` and `t.*` where the binder cannot, and lists the columns that they stand for.

use datafusion_common::{Result, plan_err};
use itertools::Itertools;
use sqlparser::ast::{
    ExcludeSelectItem, Expr, Ident, ObjectName, ReplaceSelectElement, ReplaceSelectItem, SelectItem,
    SelectItemQualifiedWildcardKind, WildcardAdditionalOptions,
};

use super::Resolver;
use super::aggregates::ROW_MARKER;
use super::scope::{Relation, Scope};
use super::select_list::Output;
use crate::compat::syntax::build;
use crate::compat::syntax::ident::{canonicalize, last_part, matches_name, normalized, quoted};

impl Resolver<'_> {
    /// Returns the items that stand for `item`, if it is a wildcard that the binder would expand wrongly.
    pub(super) fn expand_wildcard(&mut self, item: &mut SelectItem) -> Result<Option<Vec<SelectItem>>> {
        match item {
            SelectItem::Wildcard(options) => {
                let scope = self.scope();
                if scope.merged.is_empty() && !scope.relations.iter().any(|relation| relation.has_row_marker) {
                    return Ok(None);
                }
                scope.relations.iter_mut().for_each(|relation| relation.is_unnamed = false);
                self.walk(options)?;
                wildcard_for_each_table(self.scope(), options).map(Some)
            }
            SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(name), options) => {
                match last_part(name) {
                    Some(table) => self.expand_table_wildcard(table, options),
                    None => Ok(None),
                }
            }
            _ => Ok(None),
        }
    }

    /// Lists the columns of `table.*`, if that is a table of an outer query or has a row marker.
    fn expand_table_wildcard(
        &mut self,
        table: &Ident,
        options: &WildcardAdditionalOptions,
    ) -> Result<Option<Vec<SelectItem>>> {
        let found = self.scopes.iter().enumerate().rev().find_map(|(level, scope)| {
            let relation = scope.relations.iter().find(|relation| matches_name(table, &relation.name))?;
            Some((level, relation.clone()))
        });
        let Some((level, relation)) = found else {
            self.scope().names_inner_tables = true;
            return Ok(None);
        };
        let is_needed = level + 1 < self.scopes.len() || relation.has_row_marker;
        let is_possible = !relation.has_unknown_columns() && *options == WildcardAdditionalOptions::default();
        if !is_needed || !is_possible {
            return Ok(None);
        }

        let mut items = Vec::new();
        for column in &relation.columns {
            let mut expr = build::column(&relation.name, column);
            self.column(&mut expr)?;
            items.push(SelectItem::ExprWithAlias { expr, alias: quoted(column) });
        }
        Ok(Some(items))
    }
}

/// Rewrites `*` as one `t.*` for each relation. A merged column stands once, in the place of its leftmost member.
fn wildcard_for_each_table(scope: &Scope, options: &mut WildcardAdditionalOptions) -> Result<Vec<SelectItem>> {
    let all_excluded = excluded_columns(options)?.into_iter().map(|name| name.clone()).collect_vec();
    let all_replaced = options.opt_replace.take().map_or(Vec::new(), |replace| replace.items);
    // A name that no relation is known to have must still reach the binder, which finds it or reports it.
    let fallback = scope.relations.iter().position(Relation::has_unknown_columns).unwrap_or(0);

    let mut items = Vec::new();
    for (index, relation) in scope.relations.iter().enumerate() {
        let is_own = |name: &Ident| {
            let is_known = scope.relations.iter().any(|any| any.has_column(name));
            if is_known { relation.has_column(name) } else { index == fallback }
        };
        let mut excluded = all_excluded.iter().filter(|name| is_own(name)).cloned().collect_vec();
        let mut replaced = all_replaced.iter().filter(|item| is_own(&item.column_name)).cloned().collect_vec();
        if relation.has_row_marker {
            excluded.push(quoted(ROW_MARKER));
        }

        for merged in &scope.merged {
            let Some(at) = merged.members.iter().position(|member| member.table == relation.name) else { continue };
            let column = &merged.members[at].column;
            let is_replaced = replaced.iter().any(|item| matches_name(&item.column_name, column));
            if excluded.iter().any(|name| matches_name(name, column)) {
                continue;
            } else if at > 0 {
                excluded.push(quoted(column));
                replaced.retain(|item| !matches_name(&item.column_name, column));
            } else if !is_replaced && merged.sources != merged.members[..1] {
                let (expr, column_name) = (merged.expr()?, quoted(column));
                replaced.push(ReplaceSelectElement { expr, column_name, as_keyword: true }.into());
            }
        }

        let mut own_options = WildcardAdditionalOptions::default();
        if !excluded.is_empty() {
            let names = excluded.into_iter().map(|name| ObjectName::from(vec![name])).collect();
            own_options.opt_exclude = Some(ExcludeSelectItem::Multiple(names));
        }
        if !replaced.is_empty() {
            own_options.opt_replace = Some(ReplaceSelectItem { items: replaced });
        }
        let table = SelectItemQualifiedWildcardKind::ObjectName(ObjectName::from(vec![quoted(&relation.name)]));
        items.push(SelectItem::QualifiedWildcard(table, own_options));
    }
    Ok(items)
}

/// If `item` is a wildcard, returns each column that it stands for, with an item that selects that column alone. The
/// names in the wildcard are spelled for the binder along the way.
pub fn wildcard_columns(item: &mut SelectItem, scope: &Scope) -> Result<Option<Vec<(Output, SelectItem)>>> {
    let mut relations = scope.relations.iter().collect_vec();
    let options = match item {
        SelectItem::Wildcard(options) => options,
        SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(table), options) => {
            if let Some(table) = last_part(table) {
                canonicalize(table, scope.tables())?;
                relations.retain(|relation| relation.name == normalized(table));
            }
            options
        }
        _ => return Ok(None),
    };

    let spell = |name: &mut Ident| -> Result<String> {
        canonicalize(name, relations.iter().flat_map(|relation| &relation.columns))?;
        Ok(normalized(name))
    };
    let excluded: Vec<_> = excluded_columns(options)?.into_iter().map(spell).try_collect()?;
    let mut replaced = Vec::new();
    for item in options.opt_replace.iter_mut().flat_map(|replace| &mut replace.items) {
        replaced.push((spell(&mut item.column_name)?, &item.expr));
    }

    let mut columns = Vec::new();
    for relation in &relations {
        for name in relation.columns.iter().filter(|name| !excluded.contains(name)) {
            if let Some(&(_, expr)) = replaced.iter().find(|(column, _)| column == name) {
                let item = SelectItem::ExprWithAlias { expr: expr.clone(), alias: quoted(name) };
                columns.push((Output::unqualified(name), item));
                continue;
            }
            // A made-up alias may yet be removed, so it is used only if another table has this name too.
            let is_plain = relation.is_unnamed && scope.columns().filter(|other| *other == name).count() == 1;
            let expr = if is_plain { Expr::Identifier(quoted(name)) } else { build::column(&relation.name, name) };
            let output = Output { table: Some(relation.name.clone()), name: name.clone() };
            columns.push((output, SelectItem::UnnamedExpr(expr)));
        }
    }
    Ok(Some(columns))
}

/// The names after EXCLUDE and EXCEPT.
fn excluded_columns(options: &mut WildcardAdditionalOptions) -> Result<Vec<&mut Ident>> {
    let listed = match &mut options.opt_exclude {
        Some(ExcludeSelectItem::Single(name)) => std::slice::from_mut(name),
        Some(ExcludeSelectItem::Multiple(names)) => names,
        None => &mut [][..],
    };
    if listed.iter().any(|name| name.0.len() > 1) {
        return plan_err!("EXCLUDE takes the names of columns without their tables");
    }
    let mut names = listed.iter_mut().filter_map(last_part).collect_vec();
    if let Some(except) = &mut options.opt_except {
        names.push(&mut except.first_element);
        names.extend(&mut except.additional_elements);
    }
    Ok(names)
}
