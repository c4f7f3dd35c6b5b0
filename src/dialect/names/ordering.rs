//! Rewrites the forms of ORDER BY and DISTINCT ON that the binder refuses or misreads.

use datafusion_common::{Result, not_impl_err, plan_err};
use itertools::Itertools;
use sqlparser::ast::{
    BinaryOperator, Distinct, Expr, Ident, OrderBy, OrderByExpr, OrderByKind, Query, Select, SelectItem, SetExpr,
    Value, WindowSpec, WindowType,
};

use super::Resolver;
use super::aliases::shadowing_aliases;
use super::scope::{Scope, UNKNOWN};
use super::wildcards::wildcard_columns;
use crate::compat::syntax::build::{self, bare, column_name};
use crate::compat::syntax::ident::{matches_name, normalized, quoted};
use crate::compat::syntax::visit::{any_expr, each_expr};
use crate::dialect::functions::{is_aggregate, is_volatile, is_window};

pub fn sort_keys(order_by: &mut Option<OrderBy>) -> &mut [OrderByExpr] {
    match order_by {
        Some(OrderBy { kind: OrderByKind::Expressions(keys), .. }) => keys,
        _ => &mut [],
    }
}

/// The parser takes the ALL of `ORDER BY ALL` for a column. This corrects that, unless `scope` has such a column.
pub fn recognize_order_by_all(order_by: &mut Option<OrderBy>, scope: &Scope) {
    if let [OrderByExpr { expr: Expr::Identifier(word), options, .. }] = sort_keys(order_by)
        && word.quote_style.is_none()
        && matches_name(word, "all")
        && !scope.columns().chain(&scope.outputs).any(|name| matches_name(word, name))
    {
        *order_by = Some(OrderBy { kind: OrderByKind::All(*options), interpolate: None });
    }
}

/// Replaces ALL by the positions of `outputs`. DataFusion ignores it after a set operation, and refuses it for an
/// expression.
pub fn expand_order_by_all(order_by: &mut Option<OrderBy>, outputs: &[String]) -> Result<()> {
    let Some(OrderBy { kind, .. }) = order_by else { return Ok(()) };
    let OrderByKind::All(options) = *kind else { return Ok(()) };
    if outputs.iter().any(|name| name == UNKNOWN) {
        return not_impl_err!("ORDER BY ALL for this query; list the columns");
    }
    let keys =
        (1..=outputs.len()).map(|position| OrderByExpr { expr: position_key(position), options, with_fill: None });
    *kind = OrderByKind::Expressions(keys.collect());
    Ok(())
}

fn position_key(position: usize) -> Expr {
    Expr::value(Value::Number(position.to_string(), false))
}

impl Resolver<'_> {
    /// Lets ORDER BY read a column that an alias shadows, as in `SELECT -x AS x FROM t ORDER BY t.x`.
    ///
    /// The binder would need both `x` and `t.x` in one row, which it refuses. So the key is selected under a name of
    /// its own, and a query around this one drops it again.
    pub(super) fn sort_by_hidden_columns(&self, query: &mut Query) -> Result<()> {
        let SetExpr::Select(select) = query.body.as_mut() else { return Ok(()) };
        let shadowed = shadowing_aliases(&select.projection);
        if shadowed.is_empty() || !matches!(select.distinct, None | Some(Distinct::All)) {
            return Ok(());
        }

        let mut hidden_columns = Vec::new();
        for key in sort_keys(&mut query.order_by) {
            if self.reads_qualified(key.expr.clone(), &shadowed)? {
                let alias = quoted(&format!("sort key {}", hidden_columns.len() + 1));
                let expr = std::mem::replace(&mut key.expr, Expr::Identifier(alias.clone()));
                select.projection.push(SelectItem::ExprWithAlias { expr, alias: alias.clone() });
                hidden_columns.push(alias);
            }
        }
        if hidden_columns.is_empty() {
            return Ok(());
        }

        let select_token = select.select_token.clone();
        let mut sorted = build::take_body(&mut query.body)?;
        sorted.order_by = query.order_by.take();
        sorted.limit_clause = query.limit_clause.take();
        let items = format!("* EXCLUDE ({})", hidden_columns.iter().join(", "));
        let outer = build::select(&items, build::alone(build::derived(sorted, None, false)))?;
        *query.body = SetExpr::Select(Select { select_token, ..outer }.into());
        Ok(())
    }

    /// Whether `key` reads one of the columns `names` by its table, outside any aggregate or window function.
    fn reads_qualified(&self, mut key: Expr, names: &[String]) -> Result<bool> {
        each_expr(&mut key, &mut |part| {
            if is_aggregate(part, self.state) || is_window(part) {
                build::take(part);
            }
            Ok(())
        })?;
        let mut is_read = false;
        each_expr(&mut key, &mut |part| {
            if let Expr::CompoundIdentifier(parts) = part {
                is_read |= parts.last().is_some_and(|column| names.contains(&normalized(column)));
            }
            Ok(())
        })?;
        Ok(is_read)
    }

    /// Replaces each key that a SELECT DISTINCT also selects by its position. The binder refuses the key of
    /// `SELECT DISTINCT abs(x) … ORDER BY abs(x)`, because `x` is not selected.
    pub(super) fn sort_distinct_by_position(
        &self,
        select: &Select,
        order_by: &mut Option<OrderBy>,
        scope: &Scope,
    ) -> Result<()> {
        if select.distinct != Some(Distinct::Distinct) || order_by.is_none() {
            return Ok(());
        }
        let items = select.projection.iter().map_while(build::item_expr);
        let selected: Vec<_> = items.map(|expr| self.namer.meaning(expr)).try_collect()?;
        for key in sort_keys(order_by) {
            let is_output =
                matches!(bare(&key.expr), Expr::Identifier(name) if scope.outputs.contains(&normalized(name)));
            if is_output || build::position(&key.expr).is_some() {
                continue;
            }
            let meaning = self.namer.meaning(&key.expr)?;
            if let Some(index) = selected.iter().position(|item| *item == meaning) {
                key.expr = position_key(index + 1);
            }
        }
        Ok(())
    }

    /// Gives DISTINCT ON its positions, which the binder takes for constants, and lets any ORDER BY follow it.
    ///
    /// The binder demands that ORDER BY start with the keys of DISTINCT ON. Otherwise
    /// `DISTINCT ON (g) … ORDER BY x` becomes `QUALIFY row_number() OVER (PARTITION BY g ORDER BY x) = 1`.
    pub(super) fn rewrite_distinct_on(&mut self, select: &mut Select, order_by: &mut Option<OrderBy>) -> Result<()> {
        let Some(Distinct::On(keys)) = &mut select.distinct else { return Ok(()) };
        let items = listed_items(&select.projection, self.scope())?;
        for key in keys.iter_mut() {
            if !replace_position(key, &items) {
                return plan_err!("DISTINCT ON ({key}) is not the position of a known column in the select list");
            }
        }
        let order = sort_keys(order_by);
        let mut are_all_known = true;
        for key in order.iter_mut() {
            are_all_known &= replace_position(&mut key.expr, &items);
        }

        let partition_by = keys.iter().map(|key| without_alias(key, &items)).collect_vec();
        let with_expr = |key: &OrderByExpr| OrderByExpr { expr: without_alias(&key.expr, &items), ..key.clone() };
        let order_by = order.iter().map(with_expr).collect_vec();
        let leading_keys = order_by.iter().take(partition_by.len()).map(|key| loose_text(&key.expr));
        let is_accepted = order_by.is_empty() || leading_keys.eq(partition_by.iter().map(loose_text));
        let is_by_all = matches!(&order_by[..], [only] if loose_text(&only.expr) == "all");
        if is_accepted || is_by_all || !are_all_known || select.qualify.is_some() {
            return Ok(());
        }

        let mut window = WindowSpec { window_name: None, partition_by, order_by, window_frame: None };
        if any_expr(&mut window, &is_window)? || is_volatile(&mut window, self.state)? && names_an_alias(order, &items)
        {
            return Ok(());
        }
        let mut row_number = build::call("row_number", [])?;
        if let Expr::Function(call) = &mut row_number {
            call.over = Some(WindowType::WindowSpec(window));
        }
        select.qualify = Some(build::binary(row_number, BinaryOperator::Eq, build::expr("1")?));
        select.distinct = None;
        Ok(())
    }
}

/// The select list with its wildcards expanded, up to the first one whose columns are not known.
fn listed_items(items: &[SelectItem], scope: &Scope) -> Result<Vec<SelectItem>> {
    let mut listed = Vec::new();
    for mut item in items.iter().cloned() {
        match wildcard_columns(&mut item, scope)? {
            None => listed.push(item),
            Some(columns) if scope.merged.is_empty() && columns.iter().all(|(column, _)| column.name != UNKNOWN) => {
                listed.extend(columns.into_iter().map(|(_, column)| column));
            }
            Some(_) => break,
        }
    }
    Ok(listed)
}

/// If `key` is a position, replaces it by the alias or else the expression there. Returns false if there is neither.
fn replace_position(key: &mut Expr, items: &[SelectItem]) -> bool {
    let Some(position) = build::position(key) else { return true };
    *key = match position.checked_sub(1).and_then(|index| items.get(index)) {
        Some(SelectItem::ExprWithAlias { alias, .. }) => Expr::Identifier(alias.clone()),
        // A number would be read as a position again.
        Some(SelectItem::UnnamedExpr(expr)) if build::position(expr).is_some() => build::nested(expr.clone()),
        Some(SelectItem::UnnamedExpr(expr)) => expr.clone(),
        _ => return false,
    };
    true
}

/// The expression among `items` whose alias is `name`.
fn aliased_expr<'a>(name: &Ident, items: &'a [SelectItem]) -> Option<&'a Expr> {
    items.iter().find_map(|item| match item {
        SelectItem::ExprWithAlias { expr, alias } if matches_name(name, &normalized(alias)) => Some(expr),
        _ => None,
    })
}

/// `key`, or the expression that it stands for if it is an alias.
fn without_alias(key: &Expr, items: &[SelectItem]) -> Expr {
    match bare(key) {
        Expr::Identifier(name) => aliased_expr(name, items).unwrap_or(key).clone(),
        _ => key.clone(),
    }
}

/// Whether one of `keys` is an alias. A copy of a volatile alias would sort by other values than the result shows.
fn names_an_alias(keys: &[OrderByExpr], items: &[SelectItem]) -> bool {
    keys.iter().any(|key| matches!(bare(&key.expr), Expr::Identifier(name) if aliased_expr(name, items).is_some()))
}

/// A text that is equal for `t.x`, `X` and `(x)`.
fn loose_text(key: &Expr) -> String {
    column_name(key).map_or_else(|| bare(key).to_string(), |name| name.value.clone()).to_lowercase()
}
