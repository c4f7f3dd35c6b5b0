//! Replaces an aggregate over whole partitions of a join by a GROUP BY that is joined back.
//!
//! ```text
//! SELECT …, count(*) OVER (PARTITION BY p.id) AS n FROM p JOIN t ON …
//!   becomes  SELECT …, g.n FROM p JOIN (SELECT p.id, count(*) AS n FROM p JOIN t ON … GROUP BY p.id) g USING (id) JOIN t ON …
//! ```
//!
//! A window needs every row of the join. The GROUP BY does not, and the operators above see a plain join again.

use std::sync::Arc;

use datafusion::logical_expr::expr::{AggregateFunction, WindowFunctionDefinition};
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, Window};
use datafusion_common::Result;
use itertools::Itertools;

use super::flat_query::FlatQuery;
use super::sides::{merge_tables, same};
use crate::compat::functions::over_window;
use crate::faq::Mergeable;
use crate::frontend::lowering::{Scope, can_fail, may_join};
use crate::logical::{columns_of, has_call, is_repeatable, named, project, tables_of};

/// Windows that stand right on one another and on a join, some of which aggregate whole partitions.
pub struct WholePartitions<'a> {
    plan: &'a LogicalPlan,
    rows: &'a LogicalPlan,
    /// The windows from the lowest up. Those that are to be replaced have their GROUP BY.
    windows: Vec<(&'a Window, Option<Groups>)>,
}

/// The GROUP BY that stands for one window.
struct Groups {
    keys: Vec<Expr>,
    aggregates: Vec<Expr>,
}

impl<'a> WholePartitions<'a> {
    pub fn of(plan: &'a LogicalPlan) -> Option<Self> {
        let (mut rows, mut stack) = (plan, Vec::new());
        while let LogicalPlan::Window(window) = rows {
            stack.push(window);
            rows = &window.input;
        }
        let windows = stack.into_iter().rev().map(|window| (window, as_groups(window, rows))).collect_vec();
        if windows.iter().any(|(_, groups)| groups.is_some()) && may_join(rows, false) && is_repeatable(rows) {
            Some(Self { plan, rows, windows })
        } else {
            None
        }
    }

    /// The join under the windows.
    pub fn rows(&self) -> &'a LogicalPlan {
        self.rows
    }

    /// Whether a key of a partition can raise an error. The join evaluates it on every row of its table.
    pub fn keys_can_fail(&self) -> bool {
        let mut keys = self.windows.iter().flat_map(|(_, groups)| groups).flat_map(|groups| &groups.keys);
        keys.any(|key| can_fail(key, self.rows.schema()))
    }

    /// Returns the same rows, with a join in place of each such window.
    pub fn joined_back(&self) -> Result<Option<LogicalPlan>> {
        let (mut joined, mut names) = (self.rows.clone(), self.rows.schema().columns());
        for (window, groups) in &self.windows {
            let Some(groups) = groups else { continue };
            let Some(mut query) = with_groups(&joined, self.rows, groups)? else { return Ok(None) };
            names.extend(window.schema.columns().split_off(window.input.schema().fields().len()));
            let columns = std::mem::take(&mut query.keys).into_iter().zip(&names);
            joined = project(query.body.to_plan()?, columns.map(|(value, name)| named(value, name.clone())))?;
        }
        for (window, _) in self.windows.iter().filter(|(_, groups)| groups.is_none()) {
            joined = LogicalPlan::Window(Window::try_new(window.window_expr.clone(), Arc::new(joined))?);
        }
        project(joined, columns_of(self.plan.schema())).map(Some)
    }
}

/// Returns the keys and aggregates of `window`, if it only aggregates whole partitions of `rows`, all alike.
fn as_groups(window: &Window, rows: &LogicalPlan) -> Option<Groups> {
    let (mut partitions, mut aggregates) = (Vec::new(), Vec::new());
    for (expr, field) in window.window_expr.iter().zip(&window.schema.fields()[window.input.schema().fields().len()..])
    {
        let reads_rows = expr.column_refs().iter().all(|column| rows.schema().has_column(column));
        let Expr::WindowFunction(call) = expr.clone().unalias() else { return None };
        let (WindowFunctionDefinition::AggregateUDF(function), params) = (call.fun, call.params) else { return None };
        let is_whole = params.window_frame.start_bound.is_unbounded() && params.window_frame.end_bound.is_unbounded();
        // In a plan that has been optimized, the function is wrapped for use in a window.
        let is_plain =
            Mergeable::named(function.name(), field.data_type()).is_some() && over_window(&function).is_some();
        if !is_whole || !is_plain || !reads_rows || expr.is_volatile() || has_call(expr) {
            return None;
        }
        partitions.push(params.partition_by.into_iter().unique().collect_vec());
        let call = AggregateFunction::new_udf(function, params.args, params.distinct, params.filter, Vec::new(), None);
        aggregates.push(Expr::AggregateFunction(call));
    }
    Some(Groups { keys: partitions.into_iter().all_equal_value().ok()?, aggregates })
}

/// Returns a query with the columns of `plan`, and then the `aggregates` of `rows` for each row's `keys`.
fn with_groups(
    plan: &LogicalPlan,
    rows: &LogicalPlan,
    Groups { keys, aggregates }: &Groups,
) -> Result<Option<FlatQuery>> {
    let numbered = |exprs: &[Expr], prefix: &str| {
        exprs.iter().enumerate().map(|(number, expr)| expr.clone().alias(format!("{prefix} {number}"))).collect_vec()
    };
    let groups = Aggregate::try_new(Arc::new(rows.clone()), numbered(keys, "key"), numbered(aggregates, "total"))?;

    // The keys are flattened together with the columns.
    let with_keys = project(plan.clone(), columns_of(plan.schema()).into_iter().chain(numbered(keys, "# key")))?;
    let Some(mut query) = FlatQuery::of(&with_keys)? else { return Ok(None) };
    let keys = query.keys.split_off(plan.schema().fields().len());
    let mut scope = Scope::beside(&query.schema);
    let table = scope.table(LogicalPlan::Aggregate(groups), "partitions")?;
    let mut columns = columns_of(table.plan.schema());
    query.keys.extend(columns.split_off(keys.len()));
    query.body.conditions.extend(keys.iter().cloned().zip(columns).map(|(key, column)| same(key, column)));
    query.schema = Arc::new(scope.schema);

    // If one table has the keys, the totals become its columns, so that `p.amount / n` reads a single table.
    let is_required =
        |alias: &str| query.body.position(alias).is_some_and(|own| query.body.tables[own].optional.is_none());
    let owner = match keys.iter().flat_map(tables_of).unique().at_most_one() {
        Ok(Some(only)) if is_required(only) => Some(only.to_string()),
        Ok(None) => Some(query.body.tables[0].alias.clone()),
        _ => None,
    };
    let alias = table.alias.clone();
    query.body.tables.push(table);
    match owner {
        Some(owner) => merge_tables(&query, &[owner.as_str(), &alias].into()).map(Some),
        None => Ok(Some(query)),
    }
}
