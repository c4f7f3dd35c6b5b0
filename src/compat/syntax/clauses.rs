//! Rewrites the clauses that DataFusion's binder refuses into others that mean the same.

use datafusion::sql::parser::Statement;
use datafusion_common::{DataFusionError, Result, not_impl_err, plan_err};
use itertools::Itertools;
use sqlparser::ast::{
    Expr, GroupByExpr, GroupByWithModifier, Ident, JoinConstraint, JoinOperator, LimitClause, Query, Select,
    SelectItem, TableFactor, TableWithJoins, Value, VisitorMut,
};

use super::build;
use super::visit::{Flow, flow, visit};

/// The most parts of a CUBE that are written out. It has a grouping set for every subset of its parts.
const MAX_CUBE_PARTS: usize = 12;

pub fn rewrite(statement: &mut Statement) -> Result<()> {
    visit(statement, &mut Clauses)
}

struct Clauses;

impl VisitorMut for Clauses {
    type Break = Box<DataFusionError>;

    fn pre_visit_query(&mut self, query: &mut Query) -> Flow {
        flow(fetch_as_limit(query))
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> Flow {
        select.from.iter_mut().for_each(standardize_joins);
        flow(standardize_grouping_sets(select))
    }

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> Flow {
        match factor {
            TableFactor::NestedJoin { table_with_joins, .. } => standardize_joins(table_with_joins),
            // The binder looks a table function up as it was written, and so does not find `RANGE(3)`.
            TableFactor::Table { name, args: Some(_), .. } => *name = vec![Ident::new(build::simple_name(name))].into(),
            _ => {}
        }
        Flow::Continue(())
    }
}

/// Replaces SEMI JOIN, ANTI JOIN, CROSS APPLY and OUTER APPLY by the joins that DataFusion knows.
fn standardize_joins(from: &mut TableWithJoins) {
    for join in &mut from.joins {
        if let (JoinOperator::CrossApply | JoinOperator::OuterApply, TableFactor::Derived { lateral, .. }) =
            (&join.join_operator, &mut join.relation)
        {
            *lateral = true;
        }
        join.join_operator = match std::mem::replace(&mut join.join_operator, JoinOperator::CrossApply) {
            JoinOperator::Semi(constraint) => JoinOperator::LeftSemi(constraint),
            JoinOperator::Anti(constraint) => JoinOperator::LeftAnti(constraint),
            JoinOperator::CrossApply => JoinOperator::CrossJoin(JoinConstraint::None),
            JoinOperator::OuterApply => JoinOperator::Left(JoinConstraint::On(Expr::value(Value::Boolean(true)))),
            other => other,
        };
    }
}

/// Replaces `FETCH FIRST n ROWS ONLY` by `LIMIT n`. WITH TIES and PERCENT have been refused.
fn fetch_as_limit(query: &mut Query) -> Result<()> {
    let Some(fetch) = query.fetch.take() else { return Ok(()) };
    let unlimited = LimitClause::LimitOffset { limit: None, offset: None, limit_by: Vec::new() };
    let LimitClause::LimitOffset { limit: limit @ None, .. } = query.limit_clause.get_or_insert(unlimited) else {
        return plan_err!("a query cannot have both LIMIT and FETCH");
    };
    *limit = Some(fetch.quantity.unwrap_or(Expr::value(Value::Number("1".into(), false))));
    Ok(())
}

/// Leaves only the grouping sets that DataFusion binds. It knows no `WITH ROLLUP`, no position as in `ROLLUP (1)`, and
/// no part of several keys as in `ROLLUP ((a, b), c)`.
fn standardize_grouping_sets(select: &mut Select) -> Result<()> {
    let GroupByExpr::Expressions(keys, modifiers) = &mut select.group_by else { return Ok(()) };
    for modifier in std::mem::take(modifiers) {
        let parts = std::mem::take(keys).into_iter().map(|key| vec![key]).collect();
        keys.push(match modifier {
            GroupByWithModifier::Rollup => Expr::Rollup(parts),
            GroupByWithModifier::Cube => Expr::Cube(parts),
            GroupByWithModifier::GroupingSets(sets) => sets,
            GroupByWithModifier::Totals => return not_impl_err!("WITH TOTALS"),
        });
    }

    for key in keys {
        let (Expr::Rollup(parts) | Expr::Cube(parts) | Expr::GroupingSets(parts)) = key else { continue };
        for part in parts.iter_mut().flatten() {
            replace_position(part, &select.projection)?;
        }
        if parts.iter().all(|part| part.len() == 1) {
            continue;
        }
        *key = Expr::GroupingSets(match key {
            Expr::Rollup(parts) => (0..=parts.len()).map(|length| parts[..length].concat()).collect(),
            Expr::Cube(parts) if parts.len() <= MAX_CUBE_PARTS => {
                parts.iter().cloned().powerset().map(|subset| subset.concat()).collect()
            }
            _ => continue,
        });
    }
    Ok(())
}

/// If `key` is a position in the select list `items`, replaces it by the expression there.
fn replace_position(key: &mut Expr, items: &[SelectItem]) -> Result<()> {
    let Some(position) = build::position(key) else { return Ok(()) };
    let mut exprs = items.iter().map_while(build::item_expr);
    let Some(expr) = position.checked_sub(1).and_then(|index| exprs.nth(index)) else {
        return plan_err!("GROUP BY {position} is not the position of an expression in the select list");
    };
    *key = expr.clone();
    Ok(())
}
