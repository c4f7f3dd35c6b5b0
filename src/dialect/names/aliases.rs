//! Resolves the aliases of a select list where other parts of the same SELECT use them.
//!
//! A table's column comes before an alias of the same name, except where that name is a whole key of ORDER BY. So in
//! `SELECT sum(n) AS n … ORDER BY sum(n)` the last `n` is the column. Here the alias is said to shadow the column.

use datafusion_common::{Result, plan_err, resources_err};
use itertools::Itertools;
use sqlparser::ast::{Distinct, Expr, GroupByExpr, Ident, OrderBy, Select, SelectItem, VisitMut};

use super::Resolver;
use super::ordering::sort_keys;
use super::scope::{Relation, Scope};
use crate::compat::syntax::build::{self, column_name, nested};
use crate::compat::syntax::ident::{matches_name, normalized, quoted};
use crate::compat::syntax::visit::each_expr;
use crate::dialect::functions::{is_aggregate, is_volatile, is_window};

/// The longest text of an alias that is copied. `a + a AS b, b + b AS c` doubles with each item.
const MAX_ALIAS_BYTES: usize = 64 << 10;

impl Resolver<'_> {
    /// Replaces each alias that a later item or WHERE uses by its expression. The binder knows no such use.
    pub(super) fn expand_aliases(&mut self, select: &mut Select) -> Result<()> {
        for index in 1..select.projection.len() {
            let (earlier, rest) = select.projection.split_at_mut(index);
            let item = &mut rest[0];
            // An item that is only an alias keeps that as its name.
            if let SelectItem::UnnamedExpr(Expr::Identifier(name)) = item
                && let Some((alias, _)) = self.find_alias(name, earlier)
            {
                *item = SelectItem::ExprWithAlias { expr: Expr::Identifier(name.clone()), alias: alias.clone() };
            }
            self.substitute_aliases(item, earlier)?;
        }
        self.substitute_aliases(&mut select.selection, &select.projection)
    }

    fn substitute_aliases(&self, node: &mut impl VisitMut, items: &[SelectItem]) -> Result<()> {
        each_expr(node, &mut |expr| {
            let Expr::Identifier(name) = expr else { return Ok(()) };
            let Some((_, value)) = self.find_alias(name, items) else { return Ok(()) };
            let mut value = value.clone();
            if is_volatile(&mut value, self.state)? {
                return plan_err!("{name} is volatile, so its own SELECT cannot use it; compute it in a derived table");
            }
            if value.to_string().len() > MAX_ALIAS_BYTES {
                return resources_err!("{name} is too long for its own SELECT to use; compute it in a derived table");
            }
            *expr = if matches!(value, Expr::Nested(_)) { value } else { nested(value) };
            Ok(())
        })
    }

    /// The last alias among `items` that `name` means, with its expression. It means none if it may be a column.
    fn find_alias<'a>(&self, name: &Ident, items: &'a [SelectItem]) -> Option<(&'a Ident, &'a Expr)> {
        let found = items.iter().rev().find_map(|item| match item {
            SelectItem::ExprWithAlias { expr, alias } if matches_name(name, &normalized(alias)) => Some((alias, expr)),
            _ => None,
        })?;
        let may_have_it = |relation: &Relation| {
            relation.has_column(name)
                || relation.has_unknown_columns()
                || relation.column_synonyms.iter().any(|synonym| matches_name(name, synonym))
        };
        let mut scopes = self.scopes.iter().flat_map(|scope| std::iter::once(scope).chain(scope.hidden.as_deref()));
        if scopes.any(|scope| scope.relations.iter().any(may_have_it)) { None } else { Some(found) }
    }

    /// Adds its table to each shadowed column in HAVING, QUALIFY and ORDER BY, where the binder would take the alias.
    ///
    /// After grouping, a column that is not a key exists only inside an aggregate. Elsewhere the alias is still taken.
    pub(super) fn qualify_shadowed_columns(
        &mut self,
        select: &mut Select,
        order_by: &mut Option<OrderBy>,
        items: &[SelectItem],
    ) -> Result<()> {
        let shadowed = shadowing_aliases(items);
        if shadowed.is_empty() {
            return Ok(());
        }
        let state = self.state;
        let scope = self.scope();
        let after_grouping = columns_after_grouping(&shadowed, select, scope);

        let mut qualify_in_calls = |expr: &mut Expr| match expr {
            call if is_aggregate(call, state) => qualify(call, &shadowed, scope),
            call if is_window(call) => qualify(call, &after_grouping, scope),
            _ => Ok(()),
        };
        each_expr(&mut select.having, &mut qualify_in_calls)?;
        each_expr(&mut select.qualify, &mut qualify_in_calls)?;
        each_expr(order_by, &mut qualify_in_calls)?;

        qualify(&mut select.having, &after_grouping, scope)?;
        // After DISTINCT, only the outputs are left to sort by.
        if matches!(select.distinct, None | Some(Distinct::All)) {
            for key in sort_keys(order_by) {
                if !matches!(build::bare(&key.expr), Expr::Identifier(_)) {
                    qualify(&mut key.expr, &after_grouping, scope)?;
                }
            }
        }
        Ok(())
    }
}

/// The aliases among `items` that would shadow a column of the same name. `t.x AS x` shadows nothing.
pub fn shadowing_aliases(items: &[SelectItem]) -> Vec<String> {
    let mut aliases = Vec::new();
    for item in items {
        if let SelectItem::ExprWithAlias { expr, alias } = item
            && column_name(expr).is_none_or(|column| normalized(column) != normalized(alias))
        {
            aliases.push(normalized(alias));
        }
    }
    aliases
}

/// Those of the columns `names` that `select` still has once it has grouped its rows.
fn columns_after_grouping(names: &[String], select: &Select, scope: &Scope) -> Vec<String> {
    let GroupByExpr::Expressions(keys, _) = &select.group_by else { return Vec::new() };
    let is_grouped = !keys.is_empty() || scope.has_aggregate || select.having.is_some();
    let is_key = |name: &str| keys.iter().filter_map(column_name).any(|key| matches_name(key, name));
    names.iter().filter(|name| !is_grouped || is_key(name)).cloned().collect()
}

/// Adds the table to each column in `node` that is one of `names`, and that exactly one table of `scope` has.
fn qualify(node: &mut impl VisitMut, names: &[String], scope: &mut Scope) -> Result<()> {
    each_expr(node, &mut |expr| {
        if let Expr::Identifier(name) = expr
            && names.iter().any(|shadowed| matches_name(name, shadowed))
            && let Ok(relation) = scope.relations.iter_mut().filter(|relation| relation.has_column(name)).exactly_one()
        {
            relation.is_unnamed = false;
            *expr = Expr::CompoundIdentifier(vec![Ident { span: name.span, ..quoted(&relation.name) }, name.clone()]);
        }
        Ok(())
    })
}
