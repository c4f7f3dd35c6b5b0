//! Finds the table of each column, and spells the column so that the binder finds the same.
//!
//! - `student.id` means the outer table `student`, even if an inner table has a column of that name.
//! - In `r.s.v` the `s` is a column of `r`, or a field of a column `r`, even if a table has that name.
//! - A name that two inner tables share is not quietly taken from the outer query.
//! - An outer column is that of the nearest query, which the binder loses track of under LATERAL.
//! - A derived table that reads the tables before it is LATERAL, if nothing else has those names.

use datafusion_common::{Result, plan_err};
use itertools::Itertools;
use sqlparser::ast::{Expr, Ident, SelectItem, SelectItemQualifiedWildcardKind, Value, WildcardAdditionalOptions};

use super::build;
use super::names::Resolver;
use super::scope::{Relation, Scope, bound, canonicalize, last_part, means, quoted};
use super::using::wildcards;

impl Resolver<'_> {
    pub(super) fn column(&mut self, expr: &mut Expr) -> Result<()> {
        let level = match expr {
            Expr::Identifier(_) => self.unqualified(expr)?,
            Expr::CompoundIdentifier(_) => self.qualified(expr)?,
            _ => return Ok(()),
        };
        match level {
            Some(level) => self.levels_read.push(level),
            None if self.reveal_siblings(expr) => return self.column(expr),
            // A field of a struct, a column that only the binder knows, or one that it will report.
            None => {
                if let Expr::CompoundIdentifier(parts) = expr {
                    let names = self.scopes.iter().flat_map(|scope| scope.columns().chain(scope.tables()));
                    if !canonicalize(&mut parts[0], names).unwrap_or(true) {
                        self.scopes.iter_mut().for_each(|scope| scope.names_inner_tables = true);
                    }
                }
                self.levels_read.push(self.scopes.len().saturating_sub(1));
            }
        }
        Ok(())
    }

    /// Whether a table on a level inside `level` may have columns that we do not know.
    fn is_open_inside(&self, level: usize) -> bool {
        self.scopes[level + 1..].iter().flat_map(|scope| &scope.relations).any(Relation::is_open)
    }

    /// The level that a name without a table is found on.
    fn unqualified(&mut self, expr: &mut Expr) -> Result<Option<usize>> {
        let Expr::Identifier(name) = expr else { return Ok(None) };
        for (level, scope) in self.scopes.iter().enumerate().rev() {
            // Of several outputs with its name, it means the merged column.
            let is_contested = scope.merged(name).is_some() && scope.repeated_outputs.contains(&bound(name));
            if scope.outputs_first
                && !is_contested
                && (scope.outputs.contains(&bound(name)) || canonicalize(name, &scope.outputs)?)
            {
                return Ok(Some(level));
            }
            if let Some(merged) = scope.merged(name) {
                if self.is_open_inside(level) {
                    return plan_err!("{name} may be a column of the subquery or of the outer join; name its table");
                }
                *expr = merged.expr()?;
                self.walk(expr)?;
                return Ok(Some(level));
            }
            if canonicalize(name, scope.columns())? {
                return self.of_table(expr, level);
            }
            // A select list that repeats an outer merged column does not hide it.
            let is_merged = self.scopes[..level].iter().any(|outer| outer.merged(name).is_some());
            if !is_merged && canonicalize(name, &scope.outputs)? {
                return Ok(Some(level));
            }
        }
        Ok(None)
    }

    /// Notes which table on `level` has the column `expr`, and names that table if it is an outer one.
    fn of_table(&mut self, expr: &mut Expr, level: usize) -> Result<Option<usize>> {
        let Expr::Identifier(name) = expr else { return Ok(None) };
        let (column, is_outer) = (bound(name), level + 1 < self.scopes.len());
        let is_outer_too = self.scopes[..level].iter().flat_map(Scope::columns).contains(&column);
        if self.is_open_inside(level) {
            return Ok(None);
        }
        let relations = self.scopes[level].relations.iter_mut();
        match &mut relations.filter(|relation| relation.columns.contains(&column)).collect_vec()[..] {
            [a, b, ..] if is_outer || is_outer_too || a.is_unnamed || b.is_unnamed => {
                return plan_err!("{name} is ambiguous: both {} and {} have it", a.name, b.name);
            }
            [table] if is_outer && is_outer_too => {
                table.is_unnamed = false;
                *expr = Expr::CompoundIdentifier(vec![Ident { span: name.span, ..quoted(&table.name) }, name.clone()]);
                return self.qualified(expr);
            }
            [table] => self.namer.note(name.span, format!("{}.{column}", table.name)),
            _ => {}
        }
        Ok(Some(level))
    }

    /// The level that `table.column` is found on.
    fn qualified(&mut self, expr: &mut Expr) -> Result<Option<usize>> {
        let Expr::CompoundIdentifier(parts) = expr else { return Ok(None) };
        for (level, scope) in self.scopes.iter().enumerate().rev() {
            for at in 0..parts.len() - 1 {
                let has_column = |relation: &&Relation| {
                    means(&parts[at], &relation.name)
                        && relation.columns.iter().any(|column| means(&parts[at + 1], column))
                };
                let Some(relation) = scope.relations.iter().find(has_column) else { continue };
                if at > 0 && scope.columns().any(|column| means(&parts[0], column)) && !self.is_schema(&parts[0]) {
                    let fields = parts.split_off(1);
                    *expr = Expr::Identifier(parts.remove(0));
                    let level = self.unqualified(expr)?;
                    return take_fields(expr, fields).map(|()| level);
                }
                canonicalize(&mut parts[at], [&relation.name])?;
                canonicalize(&mut parts[at + 1], &relation.columns)?;
                // By a dot, the binder takes no field of an outer struct, and prefers a table to a field.
                let has_rival = parts[at + 1..].iter().any(|part| scope.tables().any(|table| means(part, table)));
                let fields =
                    if has_rival || level + 1 < self.scopes.len() { parts.split_off(at + 2) } else { Vec::new() };
                // With a schema in front, the table's name cannot be taken for a struct column.
                if at == 0 && self.scopes[level + 1..].iter().flat_map(Scope::columns).contains(&relation.name) {
                    parts.insert(0, Ident::new("public"));
                }
                return take_fields(expr, fields).map(|()| Some(level));
            }
            let may_have = |relation: &Relation| relation.is_open() && means(&parts[0], &relation.name);
            if let Some(relation) = scope.relations.iter().find(|relation| may_have(relation)) {
                canonicalize(&mut parts[0], [&relation.name])?;
                return Ok(Some(level));
            }
        }
        Ok(None)
    }

    /// Whether a schema, or a catalog of them, has this `name`.
    fn is_schema(&self, name: &Ident) -> bool {
        let catalogs = self.state.catalog_list();
        let schemas = |own: &String| catalogs.catalog(own).map(|own| own.schema_names()).unwrap_or_default();
        let names = catalogs.catalog_names();
        names.iter().flat_map(schemas).chain(names.iter().cloned()).any(|own| means(name, &own))
    }

    /// Brings into view the tables beside a derived table, if they have the column `expr` and nothing else may.
    fn reveal_siblings(&mut self, expr: &Expr) -> bool {
        let has_it = |relation: &Relation| match expr {
            Expr::Identifier(name) => relation.columns.iter().any(|column| means(name, column)),
            Expr::CompoundIdentifier(parts) => means(&parts[0], &relation.name),
            _ => false,
        };
        let may_have_it =
            |relation: &Relation| relation.is_open() || relation.is_unnamed && !matches!(expr, Expr::Identifier(_));
        if self.scopes.iter().flat_map(|scope| &scope.relations).any(may_have_it) {
            return false;
        }
        self.scopes.iter_mut().rev().any(|scope| {
            let siblings = scope.hidden.take_if(|siblings| siblings.relations.iter().any(has_it));
            siblings.map(|siblings| *scope = *siblings).is_some()
        })
    }

    /// What stands for `item`, if it is a wildcard that the binder cannot expand.
    pub(super) fn wildcard(&mut self, item: &mut SelectItem) -> Result<Option<Vec<SelectItem>>> {
        let is_table = |name: &Ident, relation: &Relation| means(name, &relation.name);
        match item {
            SelectItem::Wildcard(options) => {
                let scope = self.scope();
                if scope.merged.is_empty() && !scope.relations.iter().any(|relation| relation.counts_rows) {
                    return Ok(None);
                }
                scope.relations.iter_mut().for_each(|relation| relation.is_unnamed = false);
                self.walk(options)?;
                wildcards(self.scope(), options).map(Some)
            }
            SelectItem::QualifiedWildcard(SelectItemQualifiedWildcardKind::ObjectName(name), options) => {
                let Some(name) = last_part(name) else { return Ok(None) };
                let mut scopes = self.scopes.iter().rev().enumerate();
                let found = scopes.find_map(|(distance, scope)| {
                    Some((distance, scope.relations.iter().find(|relation| is_table(name, relation))?.clone()))
                });
                let Some((distance, table)) = found else {
                    self.scope().names_inner_tables = true;
                    return Ok(None);
                };
                if distance == 0 && !table.counts_rows
                    || table.is_open()
                    || *options != WildcardAdditionalOptions::default()
                {
                    return Ok(None);
                }
                let mut items = Vec::new();
                for column in &table.columns {
                    let mut expr = Expr::CompoundIdentifier(vec![quoted(&table.name), quoted(column)]);
                    self.column(&mut expr)?;
                    items.push(SelectItem::ExprWithAlias { expr, alias: quoted(column) });
                }
                Ok(Some(items))
            }
            _ => Ok(None),
        }
    }
}

fn take_fields(expr: &mut Expr, fields: Vec<Ident>) -> Result<()> {
    for field in fields {
        let field = Expr::value(Value::SingleQuotedString(bound(&field)));
        *expr = build::call("get_field", [build::take(expr), field])?;
    }
    Ok(())
}
