//! Computes a block's answer from shards whose answers overlap.
//!
//! | The block has | Each shard returns | Merged by |
//! |---|---|---|
//! | aggregates | partial aggregates | [`AggregateMerge`] |
//! | a top k | its own top k, and the values that they are sorted by | ranking those again |
//! | a sample | its own sample, and the random numbers behind it | taking the least of those numbers |
//!
//! The merge is a plan for DataFusion, whose aggregates and sorts spill. It starts once every shard is done.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::streaming::StreamingTable;
use datafusion::datasource::provider_as_source;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::functions_window::expr_fn::{dense_rank, rank, row_number};
use datafusion::logical_expr::{
    Expr, ExprFunctionExt, ExprSchemable, LogicalPlanBuilder, WindowFrame, cast, ident, lit,
};
use datafusion::physical_plan::execute_stream;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion_common::{DFSchema, DataFusionError, Result, internal_datafusion_err, internal_err};
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;

use super::spill::Slice;
use crate::faq::{
    AggregateMerge, BlockNode, Factor, Formula, Measure, Mergeable, Operand, Output, Query, Ranking, Role,
    RowSelection, SortKey, Ties, Var, WIDE_INTEGER,
};
use crate::physical::batch::cast_batch;
use crate::physical::run::{Batches, Run};

/// Builds the merge over a scan of the shards' rows.
type MergePlan = Box<dyn FnOnce(LogicalPlanBuilder) -> Result<LogicalPlanBuilder> + Send>;

pub struct Merge {
    /// The block that each shard answers. Its columns are named by their numbers.
    pub part: BlockNode,
    plan: MergePlan,
}

fn column(number: usize) -> Expr {
    ident(number.to_string())
}

impl Merge {
    pub fn of(whole: &BlockNode) -> Result<Self> {
        let types = whole.schema.fields().iter().map(|field| field.data_type().clone()).collect();
        let mut part = Part { whole, query: Query::clone(&whole.query), types };
        let plan = match &whole.query.ranking {
            Some(ranking) => part.merge_rankings(ranking)?,
            None => part.merge_groups()?,
        };
        let fields = part.types.into_iter().enumerate().map(|(number, own)| Field::new(number.to_string(), own, true));
        let schema = Arc::new(DFSchema::try_from(Schema::new(fields.collect_vec()))?);
        Ok(Self { part: BlockNode { query: Arc::new(part.query), schema, ..whole.clone() }, plan })
    }

    /// Returns the answer of the block of `run`, given the rows that all its shards returned.
    pub fn rows(self, parts: Slice, run: &Run) -> Batches {
        let run = run.clone();
        let merged = async move {
            let table = StreamingTable::try_new(Arc::clone(parts.schema()), vec![Arc::new(ShardRows(parts))])?;
            let scan = LogicalPlanBuilder::scan("shards", provider_as_source(Arc::new(table)), None)?;
            let plan = run.state.create_physical_plan(&(self.plan)(scan)?.build()?).await?;
            let rows = execute_stream(plan, Arc::clone(&run.context))?;
            Ok::<_, DataFusionError>(rows.map(move |batch| cast_batch(&batch?, &run.compiled.schema)))
        };
        stream::once(merged).try_flatten().boxed()
    }
}

/// The query of a shard while it is being derived from the `whole`, and the types of its columns.
struct Part<'a> {
    whole: &'a BlockNode,
    query: Query,
    types: Vec<DataType>,
}

impl Part<'_> {
    /// Replaces each aggregate of the query by its partial aggregates.
    fn merge_groups(&mut self) -> Result<MergePlan> {
        let Output::Groups { keys, measures: partials, .. } = &mut self.query.output else {
            return internal_err!("enumerated rows need no merging");
        };
        let key_count = keys.len();
        let (mut totals, mut results) = (AggregateMerge::default(), Vec::new());
        for measure in std::mem::take(partials) {
            let Some(function) = Mergeable::of(&measure) else {
                return internal_err!("{} cannot be merged", measure.name);
            };
            let mut add_partial = |partial, data_type| {
                let formula = match partial {
                    Mergeable::Count => Formula::Count,
                    Mergeable::Sum => Formula::Sum,
                    Mergeable::Statistic(moment) => Formula::Statistic(moment),
                    _ => measure.formula.clone(),
                };
                partials.push(Measure { formula, data_type, ..measure.clone() });
                Ok(column(key_count + partials.len() - 1))
            };
            let result = totals.merge(function, &measure.name, &measure.data_type, &mut add_partial)?;
            results.push(result.alias(format!("result {}", results.len())));
        }
        self.types.truncate(key_count);
        self.types.extend(partials.iter().map(|partial| partial.data_type.clone()));

        let keys = (0..key_count).map(column);
        Ok(Box::new(move |parts| parts.aggregate(keys.clone(), totals.into_aggregates())?.project(keys.chain(results))))
    }

    /// Makes the query return what its rows are partitioned and sorted by, so that they can be ranked again.
    fn merge_rankings(&mut self, ranking: &Ranking) -> Result<MergePlan> {
        let without_marks = self.types.len() - 2;
        let first_added = self.plain_columns();
        let partition: Vec<Expr> =
            ranking.partition.iter().map(|&var| self.comparable(&Operand::Key(var))).try_collect()?;
        let (order, ties, count) = match ranking.selection {
            RowSelection::TopK { count, ties } => {
                let mut order = Vec::new();
                for key in &ranking.order {
                    order.push(self.sort_value(key)?.sort(!key.options.descending, key.options.nulls_first));
                }
                (order, ties, count)
            }
            RowSelection::Sample { count, .. } => {
                let selection = RowSelection::Sample { count, keeps_random: true };
                self.query.ranking = Some(Ranking { selection, ..ranking.clone() });
                (vec![self.fraction().sort(true, false)], Ties::Broken, count)
            }
            RowSelection::Page { .. } | RowSelection::Quantile { .. } => {
                return internal_err!("numbered rows cannot be merged");
            }
        };

        let function = match ties {
            Ties::Broken => row_number(),
            Ties::Shared => rank(),
            Ties::Dense => dense_rank(),
        };
        let is_one_group = partition.is_empty();
        // The default frame for an empty order is one that DataFusion refuses.
        let window = function.partition_by(partition).order_by(order).window_frame(WindowFrame::new(Some(true)));
        let window = window.build()?.alias("place");

        // The result has the block's own columns, without those that were added, and the new places.
        let place = ident("place");
        let added = self.plain_columns() - first_added;
        let own = (0..first_added).chain(first_added + added..without_marks + added).map(column);
        let columns = own.chain([place.clone(), self.fraction()]);
        Ok(Box::new(move |parts| {
            let mut first = parts.window([window])?.filter(place.clone().lt_eq(lit(count)))?;
            if is_one_group {
                first = first.sort_by([place])?;
            }
            first.project(columns)
        }))
    }

    /// Returns the number of columns that come before the aggregates and the marks.
    fn plain_columns(&self) -> usize {
        match &self.query.output {
            Output::Rows(columns) => columns.len(),
            Output::Groups { keys, .. } => keys.len(),
        }
    }

    /// Returns the last mark, which for a sample is the row's random sort key.
    fn fraction(&self) -> Expr {
        column(self.types.len() - 1)
    }

    /// Makes the query return `operand` too, and returns that column.
    fn add_column(&mut self, operand: &Operand) -> Result<Expr> {
        let number = self.plain_columns();
        let data_type = match (&mut self.query.output, operand) {
            (Output::Groups { keys, .. }, &Operand::Key(var)) => {
                keys.push(var);
                self.query.variables[var].data_type.clone()
            }
            (Output::Groups { .. }, Operand::Row(_)) => return internal_err!("groups are sorted by a row"),
            (Output::Rows(columns), operand) => {
                let factor = match operand {
                    Operand::Row(factor) => factor.clone(),
                    Operand::Key(var) => source_of(*var, &self.whole.query)?,
                };
                let input = &self.whole.inputs[self.query.atoms[factor.atom].input];
                let data_type = factor.expr.get_type(input.schema())?;
                columns.push(factor);
                data_type
            }
        };
        self.types.insert(number, data_type);
        Ok(column(number))
    }

    /// Returns the value of `key` as the engine compares it. A sum of integers cannot overflow.
    fn sort_value(&mut self, key: &SortKey) -> Result<Expr> {
        if let [(_, only)] = &key.terms[..] {
            return self.comparable(only);
        }
        let sum_type = if key.data_type.is_integer() { WIDE_INTEGER } else { key.data_type.clone() };
        let mut total = cast(lit(0), sum_type.clone());
        for (negated, operand) in &key.terms {
            let term = cast(self.add_column(operand)?, sum_type.clone());
            total = if *negated { total - term } else { total + term };
        }
        Ok(total)
    }

    /// Returns the value of `operand` as the engine compares it. Adding 0.0 turns −0.0 into 0.0.
    fn comparable(&mut self, operand: &Operand) -> Result<Expr> {
        let values = self.add_column(operand)?;
        let is_float = self.types[self.plain_columns() - 1].is_floating();
        Ok(if is_float { cast(values, DataType::Float64) + lit(0.0) } else { values })
    }
}

/// Returns an expression of some table in FROM that has the values of `var`.
fn source_of(var: Var, query: &Query) -> Result<Factor> {
    for (id, atom) in query.atoms.iter().enumerate().filter(|(_, atom)| atom.role == Role::Bag) {
        if let Some(key) = atom.keys.iter().find(|key| key.var == var) {
            return Ok(Factor { atom: id, expr: key.expr.clone() });
        }
    }
    Err(internal_datafusion_err!("a variable is in no table of FROM"))
}

/// The rows that the shards returned, as a table for DataFusion to scan.
struct ShardRows(Slice);

impl std::fmt::Debug for ShardRows {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("shards")
    }
}

impl PartitionStream for ShardRows {
    fn schema(&self) -> &SchemaRef {
        self.0.schema()
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        self.0.read(1).remove(0)
    }
}
