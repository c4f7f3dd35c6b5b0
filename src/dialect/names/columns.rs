//! Finds the table of each column, and spells the column so that the binder finds the same.
//!
//! Left to itself, the binder would get these wrong:
//!
//! - `student.id` means the outer table `student`, even if an inner table has a column called `student`.
//! - In `r.s.v`, the `s` is a column of `r` or a field of a column `r`, even if a table is called `s`.
//! - A name that two inner tables share is ambiguous, and is not taken from the outer query.
//! - An outer column is that of the nearest query, also under LATERAL.
//! - A derived table that reads the tables before it is LATERAL, if nothing else has those names.

use datafusion_common::{Result, plan_err};
use itertools::Itertools;
use sqlparser::ast::{Expr, Ident, Value};

use super::Resolver;
use super::scope::{Relation, Scope};
use crate::compat::syntax::build;
use crate::compat::syntax::ident::{canonicalize, matches_name, normalized, quoted};

impl Resolver<'_> {
    /// Resolves `expr` if it is a column, and records the level that it is found on.
    pub(super) fn column(&mut self, expr: &mut Expr) -> Result<()> {
        let level = match expr {
            Expr::Identifier(_) => self.unqualified(expr)?,
            Expr::CompoundIdentifier(_) => self.qualified(expr)?,
            _ => return Ok(()),
        };
        if let Some(level) = level {
            self.levels_read.push(level);
            return Ok(());
        }
        if self.reveal_siblings(expr) || self.adopt_synonym(expr) {
            return self.column(expr);
        }

        // The name is a field of a struct, a column that only the binder knows, or a mistake that the binder will
        // report.
        if let Expr::CompoundIdentifier(parts) = expr {
            let names = self.scopes.iter().flat_map(|scope| scope.columns().chain(scope.tables()));
            if !canonicalize(&mut parts[0], names).unwrap_or(true) {
                self.scopes.iter_mut().for_each(|scope| scope.names_inner_tables = true);
            }
        }
        self.levels_read.push(self.scopes.len().saturating_sub(1));
        Ok(())
    }

    /// Whether a query further in than `level` has a table whose columns are not all known.
    fn has_unknown_columns_inside(&self, level: usize) -> bool {
        self.scopes[level + 1..].iter().flat_map(|scope| &scope.relations).any(Relation::has_unknown_columns)
    }

    /// Resolves a name without a table, and returns the level that it is found on.
    fn unqualified(&mut self, expr: &mut Expr) -> Result<Option<usize>> {
        let Expr::Identifier(name) = expr else { return Ok(None) };
        for (level, scope) in self.scopes.iter().enumerate().rev() {
            // If several outputs had the name of a merged column, it means that column.
            let means_merged =
                scope.merged_column(name).is_some() && scope.repeated_outputs.contains(&normalized(name));
            if scope.prefers_outputs
                && !means_merged
                && (scope.outputs.contains(&normalized(name)) || canonicalize(name, &scope.outputs)?)
            {
                return Ok(Some(level));
            }

            if let Some(merged) = scope.merged_column(name) {
                if self.has_unknown_columns_inside(level) {
                    return plan_err!("{name} may be a column of the subquery or of the outer join; name its table");
                }
                *expr = merged.expr()?;
                self.walk(expr)?;
                return Ok(Some(level));
            }
            if canonicalize(name, scope.columns())? {
                return self.find_table(expr, level);
            }

            // A select list that repeats an outer merged column does not hide it.
            let is_merged_outside = self.scopes[..level].iter().any(|outer| outer.merged_column(name).is_some());
            if !is_merged_outside && canonicalize(name, &scope.outputs)? {
                return Ok(Some(level));
            }
        }
        Ok(None)
    }

    /// Finds which table on `level` has the column `expr`, and adds that table's name where the binder needs it.
    fn find_table(&mut self, expr: &mut Expr, level: usize) -> Result<Option<usize>> {
        let Expr::Identifier(name) = expr else { return Ok(None) };
        if self.has_unknown_columns_inside(level) {
            return Ok(None);
        }
        let column = normalized(name);
        let is_outer = level + 1 < self.scopes.len();
        let is_also_further_out = self.scopes[..level].iter().flat_map(Scope::columns).contains(&column);

        let relations = self.scopes[level].relations.iter_mut();
        match &mut relations.filter(|relation| relation.columns.contains(&column)).collect_vec()[..] {
            // In the remaining cases, the binder reports the ambiguity itself.
            [a, b, ..] if is_outer || is_also_further_out || a.is_unnamed || b.is_unnamed => {
                return plan_err!("{name} is ambiguous: both {} and {} have it", a.name, b.name);
            }
            [table] if is_outer && is_also_further_out => {
                table.is_unnamed = false;
                *expr = Expr::CompoundIdentifier(vec![Ident { span: name.span, ..quoted(&table.name) }, name.clone()]);
                return self.qualified(expr);
            }
            [table] => self.namer.record(name.span, format!("{}.{column}", table.name)),
            _ => {}
        }
        Ok(Some(level))
    }

    /// Resolves a dotted name, and returns the level that it is found on. The `table.column` in it may have a schema
    /// before it, and fields of a struct after it.
    fn qualified(&mut self, expr: &mut Expr) -> Result<Option<usize>> {
        let Expr::CompoundIdentifier(parts) = expr else { return Ok(None) };
        for (level, scope) in self.scopes.iter().enumerate().rev() {
            for (table_at, (table, column)) in parts.iter().tuple_windows().enumerate() {
                let has_it = |relation: &Relation| matches_name(table, &relation.name) && relation.has_column(column);
                if let Some(index) = scope.relations.iter().position(has_it) {
                    return self.spell_qualified(expr, table_at, level, index);
                }
            }
            let may_have_it =
                |relation: &&Relation| relation.has_unknown_columns() && matches_name(&parts[0], &relation.name);
            if let Some(relation) = scope.relations.iter().find(may_have_it) {
                canonicalize(&mut parts[0], [&relation.name])?;
                return Ok(Some(level));
            }
        }
        Ok(None)
    }

    /// Spells the dotted name `expr`, whose part `table_at` matches the relation `index` on `level`.
    fn spell_qualified(
        &mut self,
        expr: &mut Expr,
        table_at: usize,
        level: usize,
        index: usize,
    ) -> Result<Option<usize>> {
        let Expr::CompoundIdentifier(parts) = expr else { return Ok(None) };
        let scope = &self.scopes[level];
        let relation = &scope.relations[index];

        // If the name starts with a column and not with a schema, then the match was a coincidence.
        let starts_with_column = scope.columns().any(|column| matches_name(&parts[0], column));
        if table_at > 0 && starts_with_column && !self.is_schema(&parts[0]) {
            let fields = parts.split_off(1);
            *expr = Expr::Identifier(parts.remove(0));
            let level = self.unqualified(expr)?;
            access_fields(expr, fields)?;
            return Ok(level);
        }
        canonicalize(&mut parts[table_at], [&relation.name])?;
        canonicalize(&mut parts[table_at + 1], &relation.columns)?;

        // After a dot, the binder takes no field of an outer struct, and prefers a table to a field of the same name.
        let is_table = |part: &Ident| scope.tables().any(|table| matches_name(part, table));
        let is_outer = level + 1 < self.scopes.len();
        let mut fields = Vec::new();
        if is_outer || parts[table_at + 1..].iter().any(is_table) {
            fields = parts.split_off(table_at + 2);
        }
        // With a schema in front, the table's name cannot be taken for a struct column of an inner table.
        if table_at == 0 && self.scopes[level + 1..].iter().flat_map(Scope::columns).contains(&relation.name) {
            parts.insert(0, Ident::new("public"));
        }
        access_fields(expr, fields)?;
        Ok(Some(level))
    }

    /// Whether a schema or a catalog is called `name`.
    fn is_schema(&self, name: &Ident) -> bool {
        let catalogs = self.state.catalog_list();
        let mut names = catalogs.catalog_names();
        for catalog in catalogs.catalog_names().iter().filter_map(|catalog| catalogs.catalog(catalog)) {
            names.extend(catalog.schema_names());
        }
        names.iter().any(|known| matches_name(name, known))
    }

    /// Brings the tables beside a derived table into scope, if they have the column `expr` and no other table may.
    /// Returns whether it did.
    fn reveal_siblings(&mut self, expr: &Expr) -> bool {
        let is_qualified = !matches!(expr, Expr::Identifier(_));
        let may_have_it = |relation: &Relation| relation.has_unknown_columns() || relation.is_unnamed && is_qualified;
        if self.scopes.iter().flat_map(|scope| &scope.relations).any(may_have_it) {
            return false;
        }

        let has_it = |relation: &Relation| match expr {
            Expr::Identifier(name) => relation.has_column(name),
            Expr::CompoundIdentifier(parts) => matches_name(&parts[0], &relation.name),
            _ => false,
        };
        for scope in self.scopes.iter_mut().rev() {
            if let Some(siblings) = scope.hidden.take_if(|siblings| siblings.relations.iter().any(has_it)) {
                *scope = *siblings;
                return true;
            }
        }
        false
    }

    /// Renames the column of a table function to `expr`, if that is one of its synonyms. Returns whether it did.
    fn adopt_synonym(&mut self, expr: &Expr) -> bool {
        let Expr::Identifier(name) = expr else { return false };
        for relation in self.scopes.iter_mut().rev().flat_map(|scope| &mut scope.relations) {
            if let Some(synonym) = relation.column_synonyms.iter().find(|synonym| matches_name(name, synonym)) {
                relation.columns = vec![synonym.clone()];
                relation.column_synonyms.clear();
                relation.is_column_renamed = true;
                relation.is_unnamed = false;
                return true;
            }
        }
        false
    }
}

/// Turns the struct `expr` into its nested `fields`, by calls of `get_field`.
fn access_fields(expr: &mut Expr, fields: Vec<Ident>) -> Result<()> {
    for field in fields {
        let field = Expr::value(Value::SingleQuotedString(normalized(&field)));
        *expr = build::call("get_field", [build::take(expr), field])?;
    }
    Ok(())
}
