//! Corrects the aggregates that the binder would compute in the wrong query, or over the wrong rows.

use datafusion_common::{Result, plan_err};
use sqlparser::ast::{
    BinaryOperator, DuplicateTreatment, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, GroupByExpr, Ident,
    JoinOperator, OrderBy, Select, SelectItem, SetExpr, TableFactor, TableWithJoins, Value,
};

use super::Resolver;
use super::scope::Scope;
use crate::compat::syntax::build::{self, arguments, factors, simple_name};
use crate::compat::syntax::ident::{last_part, matches_name, normalized, quoted};
use crate::compat::syntax::markers::{labelled, outer_value};
use crate::compat::syntax::visit::each_expr;

/// The name of a column that is added to a table. It is NULL only where an outer join found no row of that table.
pub const ROW_MARKER: &str = "row present";

impl Resolver<'_> {
    /// Gives `call` to the innermost query whose columns it reads. Those are in `levels_read` from `first_column` on.
    ///
    /// In `SELECT (SELECT max(t.x)) FROM t`, the outer query computes the maximum, and the subquery refers to it.
    pub(super) fn aggregate(&mut self, call: &mut Expr, first_column: usize) -> Result<()> {
        let own_level = self.scopes.len().saturating_sub(1);
        let levels = self.levels_read[first_column..].iter().copied();
        let level = levels.filter(|&level| level <= own_level).max().unwrap_or(own_level);
        if level == own_level {
            self.levels_read.push(own_level);
            if let Some(scope) = self.scopes.last_mut() {
                scope.has_aggregate = true;
            }
            return Ok(());
        }

        let Some(aggregates) = &mut self.scopes[level].aggregates_in_subqueries else {
            return plan_err!(
                "{call} reads only an outer query's columns, so it cannot be in that query's FROM or WHERE"
            );
        };
        // The two queries find the value by its name, so that name must not depend on which of them binds it.
        if let Expr::Function(function) = call {
            for argument in arguments(function) {
                if let FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) = argument {
                    let label = value.to_string();
                    *value = labelled(build::take(value), label);
                }
            }
        }
        aggregates.push(call.clone());
        *call = outer_value(build::take(call));
        Ok(())
    }
}

/// Makes `select` compute the aggregates that its subqueries refer to, by naming each in a HAVING that always holds.
///
/// A query with HAVING or `GROUP BY ()` is one group even without an aggregate. The binder refuses that, so such a
/// query is given `count(*)`.
pub fn add_required_aggregates(select: &mut Select, scope: &Scope) -> Result<()> {
    let mut aggregates = scope.aggregates_in_subqueries.clone().unwrap_or_default();
    if let GroupByExpr::Expressions(keys, _) = &mut select.group_by {
        let is_grouped = !keys.is_empty() || select.having.is_some();
        keys.retain(|key| !matches!(key, Expr::Tuple(parts) if parts.is_empty()));
        if is_grouped && keys.is_empty() && !scope.has_aggregate {
            aggregates.push(build::expr("count(*)")?);
        }
    }
    for aggregate in aggregates {
        let always = build::binary(Expr::IsNull(aggregate.into()), BinaryOperator::Or, build::expr("true")?);
        build::add_condition(&mut select.having, always);
    }
    Ok(())
}

/// Rewrites `count(v.*)` under an outer join to count a marker column of `v`. The binder takes it for `count(*)`, which
/// also counts the rows that have no `v`.
pub fn rewrite_table_counts(select: &mut Select, order_by: &mut Option<OrderBy>) -> Result<()> {
    let mut from = std::mem::take(&mut select.from);
    let is_outer_join = from.iter().any(has_outer_join);
    let mut counted_tables = Vec::new();
    let mut rewrite = |expr: &mut Expr| {
        if let Some((table, argument)) = table_count(expr)?
            && is_outer_join
        {
            let marker = Expr::CompoundIdentifier(vec![table.clone(), quoted(ROW_MARKER)]);
            *argument = FunctionArgExpr::Expr(labelled(marker, format!("{}.*", normalized(&table))));
            counted_tables.push(table);
        }
        Ok(())
    };
    each_expr(select, &mut rewrite)?;
    each_expr(order_by, &mut rewrite)?;

    for factor in from.iter_mut().flat_map(factors) {
        let Some(name) = build::table_name(factor) else { continue };
        if counted_tables.iter().any(|table| matches_name(table, &normalized(&name))) {
            build::wrap_in_query(factor, |query| {
                if let SetExpr::Select(all) = query.body.as_mut() {
                    let expr = Expr::value(Value::Boolean(true));
                    all.projection.push(SelectItem::ExprWithAlias { expr, alias: quoted(ROW_MARKER) });
                }
                Ok(())
            })?;
        }
    }
    select.from = from;
    Ok(())
}

/// If `expr` is `count(v.*)`, returns `v` and the argument.
fn table_count(expr: &mut Expr) -> Result<Option<(Ident, &mut FunctionArgExpr)>> {
    if let Expr::Function(call) = expr
        && simple_name(&call.name) == "count"
        && let FunctionArguments::List(list) = &mut call.args
        && let [FunctionArg::Unnamed(argument)] = &mut list.args[..]
        && let FunctionArgExpr::QualifiedWildcard(table) = argument
        && let Some(table) = last_part(table).cloned()
    {
        if list.duplicate_treatment == Some(DuplicateTreatment::Distinct) {
            return plan_err!("count(DISTINCT {table}.*) is not supported; count the rows of a SELECT DISTINCT");
        }
        return Ok(Some((table, argument)));
    }
    Ok(None)
}

#[recursive::recursive]
fn has_outer_join(from: &TableWithJoins) -> bool {
    use JoinOperator::{FullOuter, Left, LeftOuter, Right, RightOuter};
    let has_one_inside = |factor: &TableFactor| match factor {
        TableFactor::NestedJoin { table_with_joins, .. } => has_outer_join(table_with_joins),
        _ => false,
    };
    has_one_inside(&from.relation)
        || from.joins.iter().any(|join| {
            matches!(join.join_operator, Left(_) | LeftOuter(_) | Right(_) | RightOuter(_) | FullOuter(_))
                || has_one_inside(&join.relation)
        })
}
