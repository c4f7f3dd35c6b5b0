//! Notes where only the first few items of an `array_agg` are read, as in `(array_agg(x ORDER BY y))[1:3]`. Such an
//! aggregate needs just the first few rows of each group.
//!
//! The note is a wrapper round the function, so that it stays with the aggregate wherever the planner moves that. It is
//! taken off again before the plan runs.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::logical_expr::expr::AggregateFunctionParams;
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{Accumulator, AggregateUDF, AggregateUDFImpl, Expr, LogicalPlan, Signature};
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion_common::{Column, Result, internal_err};
use itertools::Itertools;

use crate::functions::implementation;
use crate::logical::{constant, map_inputs, node_contains};

/// An `array_agg`, of which only the first `count` items are read.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Sliced {
    function: Arc<AggregateUDF>,
    count: u64,
}

/// Returns how many of the first rows an aggregate reads, if it is a noted `array_agg`. It may also be an `nth_value`, as
/// which DataFusion plans `(array_agg(x))[2]`.
pub fn items_read(function: &AggregateUDF, params: &AggregateFunctionParams) -> Option<u64> {
    match (function.name(), &params.args[..]) {
        ("nth_value", [_, position]) if !params.distinct && params.null_treatment.is_none() => as_index(position),
        _ => implementation::<Sliced>(function.inner().as_ref()).map(|sliced| sliced.count),
    }
}

/// Returns how many items reach up to `index`, if that is a constant. A negative one counts from the end.
fn as_index(index: &Expr) -> Option<u64> {
    u64::try_from(constant(index, &DataType::UInt64)?).ok().filter(|&own| own < 1 << 62).map(|own| own.max(1))
}

/// Notes each `array_agg` in `plan` that is only sliced.
pub fn note_slices(plan: LogicalPlan) -> Result<LogicalPlan> {
    let noted = plan.transform_down_with_subqueries(|mut node| {
        if !matches!(node, LogicalPlan::Projection(_)) || !node_contains(&node, &|part| as_slice(part).is_some()) {
            return Ok(Transformed::no(node));
        }

        // Find how many items each use of a column reads.
        let mut uses = Vec::new();
        node.apply_expressions(|expr| {
            expr.apply(|part| {
                let found = as_slice(part).or_else(|| Some((part.try_as_col()?, u64::MAX)));
                uses.extend(found.map(|(column, count)| (column.clone(), count)));
                Ok(if found.is_some() { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue })
            })
        })?;
        for (column, count) in uses.into_iter().into_grouping_map().max() {
            if count < u64::MAX && !node_contains(&node, &has_subquery) {
                node = map_inputs(node, &mut |input| note(input, &column, count))?;
            }
        }
        Ok(Transformed::yes(node))
    });
    Ok(noted?.data)
}

/// A subquery may read a column that the expression round it does not name.
fn has_subquery(part: &Expr) -> bool {
    matches!(part, Expr::ScalarSubquery(_) | Expr::Exists(_) | Expr::InSubquery(_) | Expr::SetComparison(_))
}

/// If `expr` reads only the start of an array, returns that column and how many items it may read.
fn as_slice(expr: &Expr) -> Option<(&Column, u64)> {
    let Expr::ScalarFunction(call) = expr else { return None };
    let is_one = |step: &Expr| constant(step, &DataType::Int64) == Some(1i64.into());
    match (call.name(), &call.args[..]) {
        ("array_element", [Expr::Column(array), last]) => Some((array, as_index(last)?)),
        ("array_slice", [Expr::Column(array), first, last, step @ ..]) if step.iter().all(is_one) => {
            Some((array, as_index(first)?.max(as_index(last)?)))
        }
        _ => None,
    }
}

/// Returns `plan`, of whose `column` only `count` items are read above it, with a note on the aggregate behind that.
#[recursive::recursive]
fn note(mut plan: LogicalPlan, column: &Column, count: u64) -> Result<LogicalPlan> {
    let Some(index) = plan.schema().maybe_index_of_column(column) else { return Ok(plan) };
    let (below, max_readers) = match &mut plan {
        LogicalPlan::Aggregate(node) => {
            let first = node.schema.fields().len() - node.aggr_expr.len();
            let mut aggregate = index.checked_sub(first).map(|own| &mut node.aggr_expr[own]);
            while let Some(Expr::Alias(alias)) = aggregate {
                aggregate = Some(&mut alias.expr);
            }
            if let Some(Expr::AggregateFunction(call)) = aggregate
                && call.func.name() == "array_agg"
                && !call.params.distinct
            {
                call.func = Arc::new(Sliced { function: Arc::clone(&call.func), count }.into());
            }
            return Ok(plan);
        }
        LogicalPlan::Projection(node) => (node.expr[index].clone().unalias_nested().data.try_as_col().cloned(), 1),
        LogicalPlan::SubqueryAlias(node) => (Some(node.input.schema().qualified_field(index).into()), 0),
        LogicalPlan::Filter(_) | LogicalPlan::Sort(_) | LogicalPlan::Limit(_) => (Some(column.clone()), 0),
        _ => (None, 0),
    };

    // The node itself must only pass the array on.
    let Some(below) = below else { return Ok(plan) };
    let readers = plan.expressions().iter().filter(|expr| expr.column_refs().contains(&below)).count();
    if readers > max_readers || node_contains(&plan, &has_subquery) {
        return Ok(plan);
    }
    map_inputs(plan, &mut |input| note(input, &below, count))
}

/// Takes the note off `aggregate`, if it has one.
pub fn without_note(aggregate: Expr) -> Result<Transformed<Expr>> {
    aggregate.transform_up(|mut part| {
        if let Expr::AggregateFunction(call) = &mut part
            && let Some(sliced) = implementation::<Sliced>(call.func.inner().as_ref())
        {
            call.func = Arc::clone(&sliced.function);
            return Ok(Transformed::yes(part));
        }
        Ok(Transformed::no(part))
    })
}

impl AggregateUDFImpl for Sliced {
    fn name(&self) -> &str {
        self.function.name()
    }

    fn signature(&self) -> &Signature {
        self.function.signature()
    }

    fn return_type(&self, argument_types: &[DataType]) -> Result<DataType> {
        self.function.return_type(argument_types)
    }

    fn return_field(&self, arguments: &[FieldRef]) -> Result<FieldRef> {
        self.function.return_field(arguments)
    }

    fn accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        internal_err!("the note on a sliced array was left in the plan")
    }
}
