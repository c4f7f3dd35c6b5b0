//! An aggregate over all rows, from aggregates over disjoint parts of them or over finer groups.
//!
//! | Aggregate | Each part gives | Merged by |
//! |---|---|---|
//! | COUNT, SUM | the same | SUM |
//! | MIN, MAX, BOOL_OR, BOOL_AND | the same | the same |
//! | AVG | SUM and COUNT | the quotient of their sums |
//! | variance and its kin | the count, means and co-moments | [`Moments::merged`] |
//! | one with DISTINCT | its argument, as one more key | the same |

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions_aggregate::{all_default_aggregate_functions, bool_and_or, count, sum};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{
    Aggregate, AggregateUDF, Expr, ExprSchemable, GroupingSet, LogicalPlan, LogicalPlanBuilder, cast, ident, lit,
};
use datafusion_common::{Result, TableReference};
use itertools::Itertools;
use nonesuch_engine::semiring::{Moments, Statistic};

use super::question::{Parts, Question, numbered, union};
use crate::frontend::lowering::{distinct_argument, is_distinct};
use crate::functions::merged_statistic;
use crate::logical::{columns_of, is_local, place_in, project, replace};

/// The name of parts that have no more groups than their merge.
pub const PARTS: &str = "parts";

/// What the parts are grouped by.
#[derive(Clone, Copy, PartialEq)]
pub enum Grain {
    /// The keys of the whole.
    Same,
    /// What each key reads of each table.
    OneTable,
}

/// Whether `plan` merges parts, and so gives about as many rows as it reads.
pub fn is_merge(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Aggregate(node)
        if matches!(node.input.as_ref(), LogicalPlan::SubqueryAlias(input) if input.alias.table() == PARTS))
}

/// The way from the parts to the whole. A part's columns are `key 0`, … and `part 0`, …; the merged ones are `total 0`, ….
#[derive(Default)]
pub struct Merge {
    part_keys: Vec<Expr>,
    part_aggregates: Vec<Expr>,
    /// None if rows are listed, and need no merging.
    keys: Option<Vec<Expr>>,
    sets: Option<Vec<Vec<usize>>>,
    is_finer: bool,
    totals: Vec<Expr>,
    /// Each aggregate of the whole, and its type.
    results: Vec<(Expr, DataType)>,
}

/// What a part of `question` must answer, and their merge; none if some aggregate cannot be merged.
pub fn partial(question: &Question, grain: Grain) -> Result<Option<(Question, Merge)>> {
    let mut merge = Merge { sets: question.sets.clone(), ..Merge::default() };
    let Some(aggregates) = &question.aggregates else { return Ok(Some((question.clone(), merge))) };
    let mut keys = Vec::new();
    for key in &question.keys {
        let is_whole = |part: &Expr| grain == Grain::Same || is_local(part) && part.any_column_refs();
        keys.push(replace(key.clone(), |part| Ok(is_whole(part).then(|| merge.key(part))))?);
    }
    let own_keys = merge.part_keys.len();
    for aggregate in aggregates {
        let Expr::AggregateFunction(call) = aggregate else { return Ok(None) };
        let Some(result) = merge.result(call, question)? else { return Ok(None) };
        merge.results.push((result, aggregate.get_type(question.schema.as_ref())?));
    }
    merge.is_finer = grain == Grain::OneTable || merge.part_keys.len() > own_keys;
    // The lowering would see through groups that have no aggregate, and undo this.
    if merge.part_aggregates.is_empty() && (merge.is_finer || merge.sets.is_some()) {
        merge.part_aggregates.push(bool_and_or::bool_or(lit(true)));
    }
    merge.keys = Some(keys);
    let (keys, aggregates) = (merge.part_keys.clone(), Some(merge.part_aggregates.clone()));
    Ok(Some((Question { keys, aggregates, sets: None, ..question.clone() }, merge)))
}

impl Merge {
    fn key(&mut self, expr: &Expr) -> Expr {
        ident(format!("key {}", place_in(&mut self.part_keys, expr)))
    }

    /// `function` of `arguments` in each part, under the FILTER of `call`.
    fn part(&mut self, function: Arc<AggregateUDF>, arguments: &[Expr], call: &AggregateFunction) -> Expr {
        let call = AggregateFunction::new_udf(
            function,
            arguments.to_vec(),
            false,
            call.params.filter.clone(),
            Vec::new(),
            None,
        );
        ident(format!("part {}", place_in(&mut self.part_aggregates, &Expr::AggregateFunction(call))))
    }

    fn total(&mut self, aggregate: &Expr) -> Expr {
        ident(format!("total {}", place_in(&mut self.totals, aggregate)))
    }

    fn summed(&mut self, function: Arc<AggregateUDF>, call: &AggregateFunction) -> Expr {
        let part = self.part(function, &call.params.args, call);
        self.total(&sum::sum(part))
    }

    fn result(&mut self, call: &AggregateFunction, question: &Question) -> Result<Option<Expr>> {
        let (function, arguments, schema) = (Arc::clone(&call.func), &call.params.args, question.schema.as_ref());
        let Some(argument_type) = arguments.first().map(|first| first.get_type(schema)).transpose()? else {
            return Ok(None);
        };
        Ok(Some(match call.func.name() {
            "count" | "sum" | "avg" if is_distinct(call) => {
                let Some(argument) = distinct_argument(call, schema) else { return Ok(None) };
                let values = vec![cast(self.key(&argument), argument_type)];
                self.total(&Expr::AggregateFunction(AggregateFunction::new_udf(
                    function,
                    values,
                    true,
                    None,
                    Vec::new(),
                    None,
                )))
            }
            _ if is_distinct(call) => return Ok(None),
            "count" => coalesce(vec![self.summed(function, call), lit(0i64)]),
            "sum" => self.summed(function, call),
            "min" | "max" | "bool_or" | "bool_and" => {
                let part = self.part(Arc::clone(&function), arguments, call);
                self.total(&function.call(vec![part]))
            }
            "avg" => {
                // A decimal quotient has four more digits than its dividend, as AVG has.
                let divisor = match argument_type {
                    DataType::Float64 => DataType::Float64,
                    DataType::Decimal128(..) => DataType::Decimal128(20, 0),
                    _ => return Ok(None),
                };
                self.summed(sum::sum_udaf(), call) / cast(self.summed(count::count_udaf(), call), divisor)
            }
            name if let Some(statistic) = Statistic::named(name) => {
                let (pair, all) = (
                    [&arguments[0], &arguments[arguments.len() - 1]].map(Expr::clone),
                    all_default_aggregate_functions(),
                );
                let functions =
                    Moments::PARTS.iter().filter_map(|part| all.iter().find(|function| function.name() == *part));
                let parts = functions
                    .map(|function| cast(self.part(Arc::clone(function), &pair, call), DataType::Float64))
                    .collect();
                self.total(&merged_statistic(statistic).call(parts))
            }
            _ => return Ok(None),
        }))
    }

    /// `parts` are what [`partial`] asked for, each of some of the rows.
    pub fn of(self, parts: Vec<Question>) -> Result<Parts> {
        let plans = parts.iter().map(Question::to_plan).try_collect()?;
        Ok(Parts { plans, combine: Box::new(|plans| self.combine(plans)) })
    }

    fn combine(self, plans: Vec<LogicalPlan>) -> Result<LogicalPlan> {
        let Some(keys) = self.keys else {
            let names = numbered("column", plans[0].schema().fields().len());
            return union(plans, &names);
        };
        let names = [numbered("key", self.part_keys.len()), numbered("part", self.part_aggregates.len())].concat();
        let (parts, groups) = (union(plans, &names)?, numbered("group", keys.len()));
        let keys = keys.into_iter().zip(&groups).map(|(key, name)| key.alias(name));
        let input = LogicalPlanBuilder::new(project(parts, keys.chain(names.iter().map(ident)))?);
        let input = input.alias(TableReference::bare(if self.is_finer { "finer groups" } else { PARTS }))?.build()?;

        let mut groups = columns_of(input.schema())[..groups.len()].to_vec();
        if let Some(sets) = self.sets {
            let sets = sets.iter().map(|set| set.iter().map(|&key| groups[key].clone()).collect()).collect();
            groups = vec![Expr::GroupingSet(GroupingSet::GroupingSets(sets))];
        }
        let totals =
            self.totals.iter().zip(numbered("total", self.totals.len())).map(|(total, name)| total.clone().alias(name));
        let merged = LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(input), groups, totals.collect())?);
        let mut columns = columns_of(merged.schema());
        columns.truncate(columns.len() - self.totals.len());
        for ((result, data_type), number) in self.results.into_iter().zip(0..) {
            columns.push(result.cast_to(&data_type, merged.schema())?.alias(format!("result {number}")));
        }
        project(merged, columns)
    }
}
