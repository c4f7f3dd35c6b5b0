//! Aggregates that the binder computes in the wrong query, or over the wrong rows.

use datafusion_common::{Result, plan_err};
use sqlparser::ast::{
    BinaryOperator, DuplicateTreatment, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, GroupByExpr,
    JoinOperator, OrderBy, Select, TableFactor, TableWithJoins,
};

use super::binder::{labelled, outer_value};
use super::build::{self, alias_of, arguments, factors, nested, simple_name};
use super::names::Resolver;
use super::scope::{Scope, bound, last_part, means, quoted};
use super::visit::each_expr;

/// A column added to a table, which is NULL only where an outer join found no row of it.
pub const PRESENT: &str = "row present";

impl Resolver<'_> {
    /// An aggregate belongs to the nearest query whose columns it reads: those from `first` on in `levels_read`.
    pub(super) fn aggregate(&mut self, call: &mut Expr, first: usize) -> Result<()> {
        let own = self.scopes.len().saturating_sub(1);
        let levels = self.levels_read[first..].iter().copied();
        let Some(level) = levels.filter(|&level| level <= own).max().filter(|&level| level < own) else {
            self.levels_read.push(own);
            self.scopes.last_mut().into_iter().for_each(|scope| scope.has_aggregate = true);
            return Ok(());
        };
        let Some(aggregates) = &mut self.scopes[level].aggregates else {
            return plan_err!(
                "{call} reads only an outer query's columns, so it cannot be in that query's FROM or WHERE"
            );
        };
        // The two queries find the value by its name, so that must not depend on which of them binds it.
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

/// Makes `select` compute `aggregates` for its subqueries, by naming them in a HAVING that every group passes.
/// With HAVING or `GROUP BY ()` it is one group even if it has no aggregate, which the binder would refuse.
pub fn compute_in(select: &mut Select, scope: &Scope) -> Result<()> {
    let mut aggregates = scope.aggregates.clone().unwrap_or_default();
    let GroupByExpr::Expressions(keys, _) = &mut select.group_by else { return compute(select, aggregates) };
    let is_grouped = !keys.is_empty() || select.having.is_some();
    keys.retain(|key| !matches!(key, Expr::Tuple(parts) if parts.is_empty()));
    if is_grouped && keys.is_empty() && !scope.has_aggregate {
        aggregates.push(build::expr("count(*)")?);
    }
    compute(select, aggregates)
}

fn compute(select: &mut Select, aggregates: Vec<Expr>) -> Result<()> {
    for aggregate in aggregates {
        let (left, right) = (Expr::IsNull(aggregate.into()).into(), build::expr("true")?.into());
        let passes = nested(Expr::BinaryOp { left, op: BinaryOperator::Or, right });
        select.having = Some(match select.having.take() {
            Some(own) => Expr::BinaryOp { left: nested(own).into(), op: BinaryOperator::And, right: passes.into() },
            None => passes,
        });
    }
    Ok(())
}

/// The binder takes `count(v.*)` for `count(*)`, though it must not count the rows that have no `v`.
pub fn count_rows(select: &mut Select, order_by: &mut Option<OrderBy>) -> Result<()> {
    let mut from = std::mem::take(&mut select.from);
    let (is_padded, mut counted) = (from.iter().any(has_outer_join), Vec::new());
    let mut mend = |expr: &mut Expr| {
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
            if is_padded {
                let present = Expr::CompoundIdentifier(vec![table.clone(), quoted(PRESENT)]);
                *argument = FunctionArgExpr::Expr(labelled(present, format!("{}.*", bound(&table))));
                counted.push(table);
            }
        }
        Ok(())
    };
    each_expr(select, &mut mend)?;
    each_expr(order_by, &mut mend)?;
    for factor in from.iter_mut().flat_map(factors) {
        let name = match (alias_of(factor).and_then(|alias| alias.clone()), &*factor) {
            (Some(alias), _) => bound(&alias.name),
            (None, TableFactor::Table { name, .. }) => simple_name(name),
            _ => continue,
        };
        if counted.iter().any(|table| means(table, &name)) {
            let lateral = matches!(factor, TableFactor::Derived { lateral: true, .. } | TableFactor::UNNEST { .. });
            let marked = build::select(&format!("*, true AS {}", quoted(PRESENT)), build::alone(factor.clone()))?;
            *factor = build::derived_select(marked, Some(build::alias(&name, &[])), lateral);
        }
    }
    select.from = from;
    Ok(())
}

#[recursive::recursive]
fn has_outer_join(from: &TableWithJoins) -> bool {
    use JoinOperator::{FullOuter, Left, LeftOuter, Right, RightOuter};
    let is_inside = |factor: &TableFactor| matches!(factor, TableFactor::NestedJoin { table_with_joins, .. } if has_outer_join(table_with_joins));
    is_inside(&from.relation)
        || from.joins.iter().any(|join| {
            matches!(join.join_operator, Left(_) | LeftOuter(_) | Right(_) | RightOuter(_) | FullOuter(_))
                || is_inside(&join.relation)
        })
}
