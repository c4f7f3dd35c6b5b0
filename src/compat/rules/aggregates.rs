//! Repairs the calls of aggregate functions that DataFusion's operators run, in GROUP BY and over windows.
//!
//! The functions that take the place of DataFusion's are in `compat::functions`.

use std::collections::HashSet;
use std::sync::{Arc, LazyLock};

use datafusion::functions_aggregate::all_default_aggregate_functions;
use datafusion::logical_expr::expr::{AggregateFunction, WindowFunction, WindowFunctionDefinition};
use datafusion::logical_expr::{AggregateUDF, Expr, ExprSchemable, LogicalPlan};
use datafusion::optimizer::OptimizerConfig;
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{DFSchema, Result, not_impl_err};

use super::fallible::guard_arguments;
use super::restrict::LogicalRule;
use super::walk::Rewritten;
use crate::compat::functions::{exact_extreme, exact_sum, over_window};
use crate::logical::{node_contains, rewrite_expressions};

/// The names of DataFusion's aggregates whose value does not depend on the order of their rows.
static IGNORING_ORDER: LazyLock<HashSet<String>> = LazyLock::new(|| {
    let ordered = ["any_value", "array_agg", "first_value", "last_value", "nth_value", "string_agg"];
    let functions = all_default_aggregate_functions().into_iter();
    functions
        .filter(|function| !ordered.contains(&function.name()) && !function.supports_within_group_clause())
        .map(|function| function.name().to_string())
        .collect()
});

/// Repairs the calls in one node.
pub fn repair_calls(node: LogicalPlan, _: &dyn OptimizerConfig) -> Rewritten {
    if !matches!(node, LogicalPlan::Aggregate(_) | LogicalPlan::Window(_)) {
        return Ok(Transformed::no(node));
    }
    rewrite_expressions(node, &mut |expr, schema| {
        expr.transform_up(|mut part| {
            let has_changed = match &mut part {
                Expr::AggregateFunction(call) => repair_grouped(call, schema)?,
                Expr::WindowFunction(call) => repair_windowed(call, schema)?,
                _ => false,
            };
            Ok(Transformed::new_transformed(part, has_changed))
        })
    })
}

/// Returns whether `call` has changed.
fn repair_grouped(call: &mut AggregateFunction, schema: &DFSchema) -> Result<bool> {
    let params = &mut call.params;
    check_distinct(&call.func, params.distinct)?;
    let mut has_changed = guard_arguments(&mut params.args, params.filter.as_deref(), schema);
    has_changed |= make_exact(&mut call.func, &mut params.args, schema)?;

    // The keys would be passed as further arguments, on which `count(x ORDER BY y)` panics.
    if !params.order_by.is_empty() && IGNORING_ORDER.contains(call.func.name()) {
        params.order_by.clear();
        has_changed = true;
    }
    Ok(has_changed)
}

/// Returns whether `call` has changed.
fn repair_windowed(call: &mut WindowFunction, schema: &DFSchema) -> Result<bool> {
    let WindowFunctionDefinition::AggregateUDF(function) = &mut call.fun else { return Ok(false) };
    let params = &mut call.params;
    check_distinct(function, params.distinct)?;
    let mut has_changed = guard_arguments(&mut params.args, params.filter.as_deref(), schema);
    has_changed |= make_exact(function, &mut params.args, schema)?;

    if let Some(windowed) = over_window(function) {
        *function = windowed;
        has_changed = true;
    }
    Ok(has_changed)
}

/// Replaces SUM, MIN or MAX by ours if DataFusion's is wrong for the argument's type, and returns whether it did.
fn make_exact(function: &mut Arc<AggregateUDF>, arguments: &mut [Expr], schema: &DFSchema) -> Result<bool> {
    let [argument] = arguments else { return Ok(false) };
    let data_type = argument.get_type(schema)?;
    let Some(exact) = exact_sum(function, &data_type).or_else(|| exact_extreme(function, argument, &data_type)) else {
        return Ok(false);
    };
    *function = exact;
    Ok(true)
}

/// Refuses DISTINCT where DataFusion would ignore it.
fn check_distinct(function: &AggregateUDF, is_distinct: bool) -> Result<()> {
    let name = function.name();
    if is_distinct && (name == "corr" || name.starts_with("covar_") || name.starts_with("regr_")) {
        return not_impl_err!("{name} with DISTINCT; take the distinct pairs in a subquery");
    }
    Ok(())
}

/// Skips an aggregation that has a DISTINCT call with several arguments, which the rule fails on if they are equal.
pub fn skip_distinct_pairs(node: LogicalPlan, rule: LogicalRule) -> Rewritten {
    let is_distinct_pair = |part: &Expr| matches!(part, Expr::AggregateFunction(call) if call.params.distinct && call.params.args.len() > 1);
    if matches!(node, LogicalPlan::Aggregate(_)) && node_contains(&node, &is_distinct_pair) {
        return Ok(Transformed::no(node));
    }
    rule.run(node)
}
