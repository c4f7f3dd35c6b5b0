//! Respells the clauses that DataFusion's binder refuses, and refuses those that it would ignore.

use datafusion::sql::parser::Statement;
use datafusion_common::{DataFusionError, Result, not_impl_err, plan_datafusion_err, plan_err};
use itertools::Itertools;
use sqlparser::ast::{
    Expr, GroupByExpr, GroupByWithModifier, Ident, JoinConstraint, JoinOperator, LimitClause, NamedWindowDefinition,
    NamedWindowExpr, Query, Select, SelectItem, SetExpr, TableFactor, TableWithJoins, Value, ValueWithSpan, VisitMut,
    VisitorMut, WindowSpec, WindowType,
};

use super::scope::bound;
use super::visit::{Flow, each_expr, flow, visit};

/// CUBE makes a grouping set of every subset of its parts.
const MOST_CUBED: usize = 12;

pub fn mend(statement: &mut Statement) -> Result<()> {
    visit(statement, &mut Clauses)
}

struct Clauses;

impl VisitorMut for Clauses {
    type Break = Box<DataFusionError>;

    fn pre_visit_query(&mut self, query: &mut Query) -> Flow {
        if let SetExpr::Select(select) = query.body.as_ref() {
            flow(inline_windows(&mut query.order_by, &select.named_window))?;
        }
        flow(fetch_as_limit(query))
    }

    fn pre_visit_select(&mut self, select: &mut Select) -> Flow {
        if select.prewhere.is_some() || !select.connect_by.is_empty() || select.exclude.is_some() {
            return flow(not_impl_err!("PREWHERE, CONNECT BY, and EXCLUDE anywhere but after *"));
        }
        select.from.iter_mut().for_each(name_joins);
        let windows = select.named_window.clone();
        flow(inline_windows(select, &windows).and_then(|()| grouping_sets(select)))
    }

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> Flow {
        match factor {
            TableFactor::Table { sample: Some(_), .. } | TableFactor::Derived { sample: Some(_), .. } => {
                return flow(not_impl_err!("TABLESAMPLE; filter on random() instead"));
            }
            TableFactor::NestedJoin { table_with_joins, .. } => name_joins(table_with_joins),
            TableFactor::Table { .. }
            | TableFactor::Derived { .. }
            | TableFactor::Function { .. }
            | TableFactor::UNNEST { .. } => {}
            other => return flow(not_impl_err!("{other}")),
        }
        Flow::Continue(())
    }
}

/// Gives each join the one of its names that DataFusion knows.
fn name_joins(from: &mut TableWithJoins) {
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

fn fetch_as_limit(query: &mut Query) -> Result<()> {
    let Some(fetch) = query.fetch.take() else { return Ok(()) };
    if fetch.with_ties || fetch.percent {
        return not_impl_err!("{fetch}; filter on rank() instead");
    }
    let unlimited = LimitClause::LimitOffset { limit: None, offset: None, limit_by: Vec::new() };
    let LimitClause::LimitOffset { limit: limit @ None, .. } = query.limit_clause.get_or_insert(unlimited) else {
        return plan_err!("a query cannot have both LIMIT and FETCH");
    };
    *limit = Some(fetch.quantity.unwrap_or(Expr::value(Value::Number("1".into(), false))));
    Ok(())
}

/// DataFusion finds a named window only in the select list, and ignores the `w` of `OVER (w ORDER BY x)`.
fn inline_windows(node: &mut impl VisitMut, windows: &[NamedWindowDefinition]) -> Result<()> {
    each_expr(node, &mut |expr| {
        if let Expr::Function(call) = expr
            && let Some(over) = &mut call.over
        {
            *over = WindowType::WindowSpec(match over {
                WindowType::NamedWindow(name) => named_window(name, windows)?,
                WindowType::WindowSpec(window) => whole_window(window, windows)?,
            });
        }
        Ok(())
    })
}

#[recursive::recursive]
fn named_window(name: &Ident, windows: &[NamedWindowDefinition]) -> Result<WindowSpec> {
    let at = windows.iter().position(|window| bound(&window.0) == bound(name));
    let at = at.ok_or_else(|| plan_datafusion_err!("there is no window {name}"))?;
    match &windows[at].1 {
        NamedWindowExpr::NamedWindow(earlier) => named_window(earlier, &windows[..at]),
        NamedWindowExpr::WindowSpec(window) => whole_window(window, &windows[..at]),
    }
}

/// `window` with what it takes from the window that it names.
fn whole_window(window: &WindowSpec, windows: &[NamedWindowDefinition]) -> Result<WindowSpec> {
    let Some(name) = &window.window_name else { return Ok(window.clone()) };
    let base = named_window(name, windows)?;
    if !window.partition_by.is_empty() || !window.order_by.is_empty() && !base.order_by.is_empty() {
        return plan_err!("a window that builds on {name} cannot replace its PARTITION BY or ORDER BY");
    }
    Ok(WindowSpec {
        order_by: [base.order_by, window.order_by.clone()].concat(),
        window_frame: window.window_frame.clone().or(base.window_frame),
        ..base
    })
}

/// Leaves only the grouping sets that DataFusion binds: no WITH ROLLUP, no positions, and no rows in ROLLUP or CUBE.
fn grouping_sets(select: &mut Select) -> Result<()> {
    let GroupByExpr::Expressions(keys, modifiers) = &mut select.group_by else { return Ok(()) };
    for modifier in std::mem::take(modifiers) {
        let singly = std::mem::take(keys).into_iter().map(|key| vec![key]).collect();
        keys.push(match modifier {
            GroupByWithModifier::Rollup => Expr::Rollup(singly),
            GroupByWithModifier::Cube => Expr::Cube(singly),
            GroupByWithModifier::GroupingSets(sets) => sets,
            GroupByWithModifier::Totals => return not_impl_err!("WITH TOTALS"),
        });
    }
    for key in keys {
        let (Expr::Rollup(parts) | Expr::Cube(parts) | Expr::GroupingSets(parts)) = key else { continue };
        parts.iter_mut().flatten().try_for_each(|part| replace_position(part, &select.projection))?;
        let has_rows = parts.iter().any(|part| part.len() != 1);
        *key = Expr::GroupingSets(match key {
            Expr::Rollup(parts) if has_rows => (0..=parts.len()).map(|len| parts[..len].concat()).collect(),
            Expr::Cube(parts) if has_rows && parts.len() <= MOST_CUBED => {
                parts.iter().cloned().powerset().map(|subset| subset.concat()).collect()
            }
            _ => continue,
        });
    }
    Ok(())
}

fn replace_position(key: &mut Expr, items: &[SelectItem]) -> Result<()> {
    let Expr::Value(ValueWithSpan { value: Value::Number(text, _), .. }) = key else { return Ok(()) };
    let Ok(position) = text.parse::<usize>() else { return Ok(()) };
    let mut exprs = items.iter().map_while(|item| match item {
        SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } => Some(expr),
        _ => None,
    });
    let Some(expr) = position.checked_sub(1).and_then(|at| exprs.nth(at)) else {
        return plan_err!("GROUP BY {position} is not the position of an expression in the select list");
    };
    *key = expr.clone();
    Ok(())
}
