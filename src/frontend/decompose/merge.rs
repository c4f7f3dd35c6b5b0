//! Computes a query from disjoint parts of its rows, or from finer groups.
//!
//! Rows that are not aggregated are concatenated, and aggregates are merged by [`AggregateMerge`]. An aggregate with
//! DISTINCT is the exception. For `count(DISTINCT x)` the parts are also grouped by `x`, and the count runs over that
//! key.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::functions_aggregate::{all_default_aggregate_functions, bool_and_or, count, sum};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{
    Aggregate, AggregateUDF, Expr, ExprSchemable, GroupingSet, LogicalPlan, LogicalPlanBuilder, cast, ident, lit,
};
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{DFSchema, Result, TableReference, internal_datafusion_err};
use itertools::Itertools;

use super::extremes::Extreme;
use super::flat_query::{FlatQuery, Parts, numbered, union};
use super::simplify::viable;
use crate::faq::{AggregateMerge, Mergeable};
use crate::frontend::lowering::{Facts, can_fail, distinct_argument, is_distinct, truth};
use crate::logical::{columns_of, index_or_push, is_local, null_like, project};

/// What the parts are grouped by.
#[derive(Clone, Copy, PartialEq)]
pub enum Grain {
    /// The keys of the whole query.
    Same,
    /// What those keys read of each table. For the key `a.x + b.y` that is `a.x` and `b.y`. A MIN or MAX that is
    /// an [`Extreme`] adds keys too.
    OneTable,
}

/// Says how the result of a query is computed from its parts.
#[derive(Clone, Default)]
pub struct Merge {
    part: PartColumns,
    /// The query's keys, over the columns of the parts. It is `None` if the query has no groups.
    keys: Option<Vec<Expr>>,
    sets: Option<Vec<Vec<usize>>>,
    totals: AggregateMerge,
    /// The query's aggregates, over the totals.
    results: Vec<Expr>,
}

/// What each part computes. In the union of the parts, these columns are named `key 0`, … and `part 0`, ….
#[derive(Clone, Default)]
struct PartColumns {
    keys: Vec<Expr>,
    aggregates: Vec<Expr>,
}

/// Makes one part with finer groups, which are regrouped above it. That serves for a key that reads several tables, for
/// grouping sets, for aggregates with DISTINCT, and for the MIN or MAX of a quotient.
pub fn by_finer_groups(query: &FlatQuery) -> Result<Option<Parts>> {
    let Some(aggregates) = &query.aggregates else { return Ok(None) };
    let facts = Facts::of(&query.body, &query.schema);
    let has_extreme = aggregates.iter().any(|aggregate| Extreme::of(aggregate, query, &facts).is_some());
    let grain = if query.keys.iter().all(is_local) && !has_extreme { Grain::Same } else { Grain::OneTable };
    let Some((finer, merge)) = partial(query, grain)? else { return Ok(None) };
    // The part must differ from the query, or decomposition would never end.
    if grain == Grain::Same && query.sets.is_none() && finer.keys.len() <= query.keys.len() {
        return Ok(None);
    }
    merge.of(vec![finer]).map(Some)
}

/// Returns the query that each part of `query` must answer on its rows, and their merge. Returns `None` if some
/// aggregate cannot be merged.
pub fn partial(query: &FlatQuery, grain: Grain) -> Result<Option<(FlatQuery, Merge)>> {
    let mut merge = Merge { sets: query.sets.clone(), ..Merge::default() };
    let Some(aggregates) = &query.aggregates else { return Ok(Some((query.clone(), merge))) };

    let part_key = |key: &Expr| match grain {
        Grain::Same => Ok(merge.part.key(key)),
        Grain::OneTable => merge.part.keys_by_table(key.clone(), false, &query.schema),
    };
    merge.keys = Some(query.keys.iter().map(part_key).try_collect()?);
    let facts = Facts::of(&query.body, &query.schema);
    for aggregate in aggregates {
        if grain == Grain::OneTable
            && let Some(extreme) = Extreme::of(aggregate, query, &facts)
        {
            let total = extreme.over_groups(&facts, &mut |expr| merge.part.column(&expr))?;
            merge.results.push(merge.totals.add(total));
            continue;
        }
        let Some(result) = merge.result(aggregate, &query.schema)? else { return Ok(None) };
        merge.results.push(result);
    }

    // A GROUP BY without aggregates is only a DISTINCT, which lowering would flatten into the query above. That would
    // undo the decomposition, so such a part gets an aggregate that nothing reads.
    let is_finer = grain == Grain::OneTable || merge.sets.is_some() || !aggregates.is_empty();
    if merge.part.aggregates.is_empty() && is_finer {
        merge.part.aggregates.push(bool_and_or::bool_or(lit(true)));
    }
    let (keys, aggregates) = (merge.part.keys.clone(), Some(merge.part.aggregates.clone()));
    Ok(Some((FlatQuery { keys, aggregates, sets: None, ..query.clone() }, merge)))
}

impl PartColumns {
    /// Groups the parts by `expr` too, and returns its column.
    fn key(&mut self, expr: &Expr) -> Expr {
        ident(format!("key {}", index_or_push(&mut self.keys, expr)))
    }

    /// Has the parts compute the aggregate `expr`, or group by it if it is no aggregate. Returns its column.
    fn column(&mut self, expr: &Expr) -> Expr {
        match expr {
            Expr::AggregateFunction(_) => ident(format!("part {}", index_or_push(&mut self.aggregates, expr))),
            key => self.key(key),
        }
    }

    /// Groups the parts by the largest subexpressions of `expr` that read one table, and returns `expr` over their
    /// columns.
    ///
    /// A part evaluates its keys on all its rows. So in `CASE WHEN a.d <> 0 THEN 10 / a.d ELSE b.j END`, where the
    /// division `is_guarded`, the key is `a.d` and the division stays behind its guard.
    #[recursive::recursive]
    fn keys_by_table(&mut self, expr: Expr, is_guarded: bool, schema: &DFSchema) -> Result<Expr> {
        if is_local(&expr) && expr.any_column_refs() && !(is_guarded && can_fail(&expr, schema)) {
            return Ok(self.key(&expr));
        }
        // CASE, COALESCE, AND and OR always evaluate their first operand.
        let guards_others = expr.short_circuits();
        let mut operand_is_guarded = is_guarded;
        let over_keys = expr.map_children(|operand| {
            let operand = self.keys_by_table(operand, operand_is_guarded, schema)?;
            operand_is_guarded |= guards_others;
            Ok(Transformed::yes(operand))
        });
        Ok(over_keys?.data)
    }

    /// Has the parts compute `function` over the arguments and the FILTER of `call`. Returns its column as a
    /// `data_type`.
    fn aggregate(
        &mut self,
        function: Mergeable,
        data_type: DataType,
        call: &AggregateFunction,
        schema: &DFSchema,
    ) -> Result<Expr> {
        let arguments = &call.params.args;
        let (function, arguments) = match function {
            Mergeable::Count => (count::count_udaf(), arguments.clone()),
            // The sum of a wider type is wider too, so a part cannot overflow where the whole does not.
            Mergeable::Sum => (sum::sum_udaf(), vec![arguments[0].clone().cast_to(&data_type, schema)?]),
            Mergeable::Statistic(moment) => {
                let pair = vec![arguments[0].clone(), arguments[arguments.len() - 1].clone()];
                (builtin_aggregate(moment.name())?, pair)
            }
            _ => (Arc::clone(&call.func), arguments.clone()),
        };
        let partial =
            AggregateFunction::new_udf(function, arguments, false, call.params.filter.clone(), Vec::new(), None);
        let partial = Expr::AggregateFunction(partial);
        let column = self.column(&partial);
        Ok(if partial.get_type(schema)? == data_type { column } else { cast(column, data_type) })
    }
}

fn builtin_aggregate(name: &str) -> Result<Arc<AggregateUDF>> {
    let found = all_default_aggregate_functions().into_iter().find(|function| function.name() == name);
    found.ok_or_else(|| internal_datafusion_err!("DataFusion has no aggregate {name}"))
}

/// The NULLs that stand in for some columns of a part, each with the index of its column.
type Padding = Vec<(usize, Expr)>;

/// Removes the aggregates of `part` that read no row, where the merge takes a NULL for that. One aggregate always stays,
/// since a GROUP BY without any is a DISTINCT.
fn without_idle_aggregates(mut part: FlatQuery) -> Result<(FlatQuery, Padding)> {
    let is_idle = |aggregate: &Expr| {
        matches!(aggregate, Expr::AggregateFunction(call) if matches!(call.func.name(), "count" | "sum" | "min" | "max")
            && call.params.filter.as_deref().and_then(truth) == Some(false))
    };
    let mut padding = Vec::new();
    if let Some(aggregates) = &mut part.aggregates {
        for index in (0..aggregates.len()).rev() {
            if aggregates.len() > 1 && is_idle(&aggregates[index]) {
                padding.insert(0, (part.keys.len() + index, null_like(&aggregates.remove(index), &part.schema)?));
            }
        }
    }
    Ok((part, padding))
}

impl Merge {
    /// Returns `aggregate` as an expression over the totals, if it can be merged.
    fn result(&mut self, aggregate: &Expr, schema: &DFSchema) -> Result<Option<Expr>> {
        let Expr::AggregateFunction(call) = aggregate else { return Ok(None) };
        let Some(first_argument) = call.params.args.first() else { return Ok(None) };

        if is_distinct(call) {
            let ("count" | "sum" | "avg", Some(argument)) = (call.func.name(), distinct_argument(call, schema)) else {
                return Ok(None);
            };
            let values = vec![cast(self.part.key(&argument), first_argument.get_type(schema)?)];
            let over_key = AggregateFunction::new_udf(Arc::clone(&call.func), values, true, None, Vec::new(), None);
            return Ok(Some(self.totals.add(Expr::AggregateFunction(over_key))));
        }

        let data_type = aggregate.get_type(schema)?;
        let Some(function) = Mergeable::named(call.func.name(), &data_type) else { return Ok(None) };
        let name = aggregate.human_display().to_string();
        let mut add_partial = |partial, partial_type| self.part.aggregate(partial, partial_type, call, schema);
        self.totals.merge(function, &name, &data_type, &mut add_partial).map(Some)
    }

    /// Returns the decomposition into `parts`, each of which is what [`partial`] returned, on some of the rows.
    pub fn of(self, parts: Vec<FlatQuery>) -> Result<Parts> {
        let (mut plans, mut paddings) = (Vec::new(), Vec::new());
        for part in viable(parts)? {
            let (part, padding) = without_idle_aggregates(part)?;
            plans.push(part.to_plan()?);
            paddings.push(padding);
        }
        let padded = |(plan, padding): (LogicalPlan, Padding)| {
            let mut columns = columns_of(plan.schema());
            for (index, null) in padding {
                columns.insert(index, null.alias(format!("idle {index}")));
            }
            project(plan, columns)
        };
        let combine = move |plans: Vec<_>| self.combine(plans.into_iter().zip(paddings).map(padded).try_collect()?);
        Ok(Parts { plans, combine: Box::new(combine) })
    }

    fn combine(self, plans: Vec<LogicalPlan>) -> Result<LogicalPlan> {
        let Some(keys) = self.keys else {
            let names = numbered("column", plans[0].schema().fields().len());
            return union(plans, &names);
        };

        // Take the union of the parts, and compute the query's own keys in front of its columns.
        let key_count = keys.len();
        let names = [numbered("key", self.part.keys.len()), numbered("part", self.part.aggregates.len())].concat();
        let keys = keys.into_iter().zip(numbered("group", key_count)).map(|(key, name)| key.alias(name));
        let parts = project(union(plans, &names)?, keys.chain(names.iter().map(ident)))?;
        let parts = LogicalPlanBuilder::new(parts).alias(TableReference::bare("parts"))?.build()?;

        // Add up the totals of each group.
        let mut groups = columns_of(parts.schema())[..key_count].to_vec();
        if let Some(sets) = self.sets {
            let sets = sets.iter().map(|set| set.iter().map(|&key| groups[key].clone()).collect()).collect();
            groups = vec![Expr::GroupingSet(GroupingSet::GroupingSets(sets))];
        }
        let totals = self.totals.into_aggregates();
        let total_count = totals.len();
        let merged = LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(parts), groups, totals)?);

        // Compute the results from the totals, as an average from a sum and a count.
        let keys = columns_of(merged.schema()).into_iter().dropping_back(total_count);
        let results =
            self.results.into_iter().enumerate().map(|(number, result)| result.alias(format!("result {number}")));
        project(merged, keys.chain(results))
    }
}
