//! Resolves a query, one clause after another. Each function returns the names of the columns that its part gives.

use datafusion_common::{Result, plan_err};
use itertools::Itertools;
use sqlparser::ast::{
    Expr, OrderBy, PipeOperator, Query, Select, SelectFlavor, SelectItem, SetExpr, SetQuantifier, Values,
};

use super::Resolver;
use super::aggregates::{add_required_aggregates, rewrite_table_counts};
use super::from::settle_aliases;
use super::ordering::{expand_order_by_all, recognize_order_by_all};
use super::scope::{Scope, UNKNOWN, number_repeats};
use super::select_list::name_outputs;
use super::using::{has_merging_join, is_merging};
use crate::compat::syntax::build;
use crate::compat::syntax::markers::coerce_early;

/// What a query is to the set operation around it.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// It is in no set operation.
    Whole,
    /// Its columns give the result their names.
    FirstOperand,
    LaterOperand,
}

impl Resolver<'_> {
    #[recursive::recursive]
    pub(super) fn query(&mut self, query: &mut Query, role: Role) -> Result<Vec<String>> {
        for operator in &mut query.pipe_operators {
            if let PipeOperator::Join(join) = operator
                && is_merging(&mut join.join_operator)
            {
                return plan_err!("a join after |> cannot be by USING or NATURAL; write its ON");
            }
        }

        let outer_ctes = self.ctes.len();
        if let Some(with) = &mut query.with {
            self.define_ctes(with)?;
        }
        let outputs = number_repeats(&self.body(&mut query.body, &mut query.order_by, role)?);
        expand_order_by_all(&mut query.order_by, &outputs)?;
        self.walk(&mut query.limit_clause)?;
        self.ctes.truncate(outer_ctes);
        self.sort_by_hidden_columns(query)?;

        Ok(if query.pipe_operators.is_empty() { outputs } else { vec![UNKNOWN.into()] })
    }

    #[recursive::recursive]
    fn body(&mut self, body: &mut SetExpr, order_by: &mut Option<OrderBy>, role: Role) -> Result<Vec<String>> {
        let outputs = match body {
            SetExpr::Select(select) => return self.select(select, order_by, role),
            SetExpr::Query(query) => self.query(query, role)?,
            SetExpr::SetOperation { left, right, set_quantifier, .. } => {
                self.set_operation(left, *set_quantifier, right, role)?
            }
            SetExpr::Values(values) => self.values(values)?,
            other => {
                self.walk(other)?;
                vec![UNKNOWN.into()]
            }
        };

        // After anything but a SELECT, ORDER BY sees only the outputs.
        self.scopes.push(Scope { outputs, prefers_outputs: true, ..Scope::default() });
        recognize_order_by_all(order_by, self.scope());
        self.walk(order_by)?;
        Ok(self.scopes.pop().unwrap_or_default().outputs)
    }

    fn set_operation(
        &mut self,
        left: &mut SetExpr,
        quantifier: SetQuantifier,
        right: &mut SetExpr,
        role: Role,
    ) -> Result<Vec<String>> {
        let left_role = if role == Role::Whole { Role::FirstOperand } else { role };
        let mut outputs = self.operand(left, left_role)?;
        if matches!(quantifier, SetQuantifier::ByName | SetQuantifier::AllByName | SetQuantifier::DistinctByName) {
            for name in self.operand(right, Role::FirstOperand)? {
                if !outputs.contains(&name) {
                    outputs.push(name);
                }
            }
        } else {
            self.operand(right, Role::LaterOperand)?;
        }
        Ok(outputs)
    }

    /// Resolves one side of a set operation.
    pub(super) fn operand(&mut self, side: &mut SetExpr, role: Role) -> Result<Vec<String>> {
        let outputs = self.body(side, &mut None, role)?;
        // The binder refuses a side that repeats a name, but a derived table numbers the repeats.
        if !outputs.iter().all_unique() {
            let table = build::derived(build::take_body(side)?, Some(build::alias("operand", &[])), false);
            *side = SetExpr::Select(build::select("*", build::alone(table))?.into());
        }
        Ok(number_repeats(&outputs))
    }

    fn values(&mut self, values: &mut Values) -> Result<Vec<String>> {
        self.walk(values)?;
        for cell in values.rows.iter_mut().flat_map(|row| row.iter_mut()) {
            coerce_early(cell)?;
        }
        let width = values.rows.first().map_or(0, |row| row.len());
        Ok((1..=width).map(|number| format!("column{number}")).collect())
    }

    /// The clauses are taken out of `select` while they are resolved, so that a walk over the rest skips them.
    fn select(&mut self, select: &mut Select, order_by: &mut Option<OrderBy>, role: Role) -> Result<Vec<String>> {
        if select.flavor == SelectFlavor::FromFirstNoSelect {
            select.flavor = SelectFlavor::Standard;
            select.projection = build::select("*", None)?.projection;
        }
        rewrite_table_counts(select, order_by)?;

        // FROM and WHERE.
        let mut from = std::mem::take(&mut select.from);
        self.scopes.push(Scope { merges_columns: from.iter_mut().any(has_merging_join), ..Scope::default() });
        for table in &mut from {
            self.joins(table)?;
        }
        self.expand_aliases(select)?;
        self.rewrite_distinct_on(select, order_by)?;
        let mut selection = select.selection.take();
        self.walk(&mut selection)?;

        // The select list.
        self.scope().aggregates_in_subqueries = Some(Vec::new());
        let mut items = Vec::new();
        for item in std::mem::take(&mut select.projection) {
            items.extend(self.item(item)?);
        }
        let level = self.scopes.len() - 1;
        name_outputs(&mut self.scopes[level], &mut items, role, &self.namer)?;
        let first_output = self.scopes[level].outputs.first().cloned().unwrap_or_default();
        self.namer.record(select.select_token.0.span, first_output);

        // GROUP BY and the other clauses, then HAVING and ORDER BY. They see the outputs too.
        self.qualify_shadowed_columns(select, order_by, &items)?;
        let mut having = select.having.take();
        self.walk(select)?;
        self.walk(&mut having)?;
        self.scope().prefers_outputs = true;
        recognize_order_by_all(order_by, self.scope());
        self.walk(order_by)?;

        let scope = self.scopes.pop().unwrap_or_default();
        settle_aliases(&mut from, &scope);
        select.projection = items;
        select.having = having;
        add_required_aggregates(select, &scope)?;
        self.sort_distinct_by_position(select, order_by, &scope)?;
        self.namer.keep_apart(select, order_by)?;
        select.from = from;
        select.selection = selection;
        Ok(scope.outputs)
    }

    /// Resolves one item of a select list. A wildcard may become several items.
    fn item(&mut self, mut item: SelectItem) -> Result<Vec<SelectItem>> {
        if let Some(items) = self.expand_wildcard(&mut item)? {
            return Ok(items);
        }
        let written_name = match &item {
            SelectItem::UnnamedExpr(expr) => build::column_name(expr).cloned(),
            _ => None,
        };
        self.walk(&mut item)?;

        // The binder would not give its plain name to an outer column, or to a merged one that is now a `coalesce`.
        let is_outer = self.levels_read.last().is_some_and(|level| level + 1 < self.scopes.len());
        if let (SelectItem::UnnamedExpr(expr), Some(written_name)) = (&mut item, written_name) {
            let alias = match build::bare(expr) {
                Expr::CompoundIdentifier(parts) if is_outer => parts.last().cloned(),
                Expr::Function(_) => Some(written_name),
                _ if is_outer => Some(written_name),
                _ => None,
            };
            if let Some(alias) = alias {
                item = SelectItem::ExprWithAlias { expr: build::take(expr), alias };
            }
        }
        Ok(vec![item])
    }
}
