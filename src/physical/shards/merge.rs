//! A block's answer, from shards whose answers overlap.
//!
//! | The block has | Each shard gives | Merged by |
//! |---|---|---|
//! | COUNT, SUM | the same, in 38 digits | SUM |
//! | AVG | SUM and COUNT | the quotient of their sums |
//! | MIN, MAX, BOOL_OR, BOOL_AND | the same | the same |
//! | variance and its kin | the count, means and co-moments | [`Moments::merged`] |
//! | the best N | its own best N, and what they are sorted by | ranking those again |
//! | a sample | its own, and the random numbers behind it | the least of those numbers |
//!
//! The merge is a plan for DataFusion, whose aggregates and sorts spill. It starts once every shard is done.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::streaming::StreamingTable;
use datafusion::datasource::provider_as_source;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions_aggregate::expr_fn::{bool_and, bool_or, max, min, sum};
use datafusion::functions_window::expr_fn::{dense_rank, rank, row_number};
use datafusion::logical_expr::{
    Expr, ExprFunctionExt, ExprSchemable, LogicalPlanBuilder, WindowFrame, cast, ident, lit,
};
use datafusion::physical_plan::execute_stream;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion_common::{DFSchema, Result, internal_datafusion_err, internal_err};
use futures::{StreamExt, TryStreamExt, stream};
use itertools::Itertools;
use nonesuch_engine::semiring::{Moments, Statistic};

use super::spill::Slice;
use crate::compat::functions::overflow;
use crate::faq::{BlockNode, Factor, Formula, Measure, Operand, Output, Pick, Query, Ranking, Role, SortKey, Ties};
use crate::functions::{self, merged_statistic};
use crate::physical::batch::batch_of;
use crate::physical::run::{Batches, Run};

const WIDE_INTEGER: DataType = DataType::Decimal128(38, 0);
/// A decimal quotient has this many more digits than its dividend, as AVG has.
const QUOTIENT_DIGITS: i8 = 4;

type Steps = Box<dyn FnOnce(LogicalPlanBuilder) -> Result<LogicalPlanBuilder> + Send>;

pub struct Merge {
    /// What each shard answers.
    pub part: BlockNode,
    steps: Steps,
}

fn column(number: usize) -> Expr {
    ident(number.to_string())
}

/// The query of a shard, and the types of its columns.
struct Part<'a> {
    whole: &'a BlockNode,
    query: Query,
    types: Vec<DataType>,
}

impl Merge {
    pub fn of(whole: &BlockNode) -> Result<Self> {
        let types = whole.schema.fields().iter().map(|field| field.data_type().clone()).collect();
        let mut part = Part { whole, query: Query::clone(&whole.query), types };
        let steps = match &whole.query.ranking {
            Some(ranking) => part.ranked(ranking)?,
            None => part.grouped()?,
        };
        let fields = part.types.into_iter().enumerate().map(|(number, own)| Field::new(number.to_string(), own, true));
        let schema = Arc::new(DFSchema::try_from(Schema::new(fields.collect_vec()))?);
        Ok(Self { part: BlockNode { query: Arc::new(part.query), schema, ..whole.clone() }, steps })
    }

    /// The answer of the block that `run` has, from the `parts` of all its shards.
    pub fn rows(self, parts: Slice, run: &Run) -> Batches {
        let run = run.clone();
        let merged = async move {
            let table = StreamingTable::try_new(Arc::clone(parts.schema()), vec![Arc::new(Parts(parts))])?;
            let scan = LogicalPlanBuilder::scan("shards", provider_as_source(Arc::new(table)), None)?;
            let plan = run.state.create_physical_plan(&(self.steps)(scan)?.build()?).await?;
            let rows = execute_stream(plan, Arc::clone(&run.context))?;
            Ok::<_, datafusion_common::DataFusionError>(rows.map(move |batch| narrowed(&batch?, &run.compiled.schema)))
        };
        stream::once(merged).try_flatten().boxed()
    }
}

fn narrowed(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let columns = batch.columns().iter().zip(schema.fields()).map(|(column, field)| {
        functions::cast(column, field.data_type()).map_err(|_| overflow(field.name(), field.data_type()))
    });
    batch_of(Arc::clone(schema), columns.try_collect()?, batch.num_rows())
}

impl Part<'_> {
    fn grouped(&mut self) -> Result<Steps> {
        let Output::Groups { keys, measures: parts, .. } = &mut self.query.output else {
            return internal_err!("listed rows need no merging");
        };
        let (keys, mut totals, mut results) = (keys.len(), Vec::new(), Vec::new());
        let mut total = |aggregate: Expr| {
            let name = format!("total {}", totals.len());
            totals.push(aggregate.alias(&name));
            ident(name)
        };
        for measure in std::mem::take(parts) {
            let mut part = |formula, data_type| {
                parts.push(Measure { formula, data_type, ..measure.clone() });
                column(keys + parts.len() - 1)
            };
            let (formula, data_type) = (measure.formula.clone(), measure.data_type.clone());
            let wide = |fewer_digits: i8| match data_type {
                DataType::Decimal32(_, scale) | DataType::Decimal64(_, scale) | DataType::Decimal128(_, scale) => {
                    DataType::Decimal128(38, scale - fewer_digits)
                }
                DataType::Decimal256(..) => data_type.clone(),
                _ if data_type.is_floating() => DataType::Float64,
                _ => WIDE_INTEGER,
            };
            results.push(match formula {
                Formula::Statistic(statistic) if statistic.degree() > 0 => {
                    let moments = Moments::PARTS.into_iter().filter_map(Statistic::named);
                    let moments = moments.map(|moment| part(Formula::Statistic(moment), DataType::Float64));
                    total(merged_statistic(statistic).call(moments.collect()))
                }
                Formula::Count | Formula::Statistic(_) => {
                    coalesce(vec![total(sum(part(Formula::Count, WIDE_INTEGER))), cast(lit(0), WIDE_INTEGER)])
                }
                Formula::Sum => total(sum(part(formula, wide(0)))),
                Formula::Average => {
                    let divisor = if data_type.is_floating() { DataType::Float64 } else { WIDE_INTEGER };
                    total(sum(part(Formula::Sum, wide(QUOTIENT_DIGITS)))) / total(sum(part(Formula::Count, divisor)))
                }
                Formula::Extreme { greatest, .. } => total(if greatest { max } else { min }(part(formula, data_type))),
                Formula::Truth { all, .. } => total(if all { bool_and } else { bool_or }(part(formula, data_type))),
                Formula::Named(function) => return internal_err!("{} has no parts to merge", function.name()),
            });
        }
        self.types.splice(keys.., parts.iter().map(|part| part.data_type.clone()));
        let keys = (0..keys).map(column);
        let results = results.into_iter().enumerate().map(|(number, result)| result.alias(format!("result {number}")));
        Ok(Box::new(move |parts| parts.aggregate(keys.clone(), totals)?.project(keys.chain(results))))
    }

    fn ranked(&mut self, ranking: &Ranking) -> Result<Steps> {
        let (own, first_added) = (self.types.len() - 2, self.shown());
        let partition: Vec<Expr> =
            ranking.partition.iter().map(|&var| self.compared(&Operand::Key(var))).try_collect()?;
        let (order, ties, count) = match &ranking.pick {
            Pick::Best { keys, ties, count } => {
                let sorted = |key: &SortKey| -> Result<_> {
                    Ok(self.value(key)?.sort(!key.options.descending, key.options.nulls_first))
                };
                (keys.iter().map(sorted).try_collect()?, *ties, *count)
            }
            &Pick::Sample { count, .. } => {
                self.query.ranking = Some(Ranking { pick: Pick::Sample { count, draws: true }, ..ranking.clone() });
                (vec![column(self.types.len() - 1).sort(true, false)], Ties::Broken, count)
            }
            Pick::Page { .. } | Pick::Quantile { .. } => return internal_err!("numbered rows cannot be merged"),
        };
        let places = match ties {
            Ties::Broken => row_number(),
            Ties::Shared => rank(),
            Ties::Dense => dense_rank(),
        };
        let (is_one_group, place) = (partition.is_empty(), ident("place"));
        // The default frame for an empty order is one that DataFusion refuses.
        let places = places.partition_by(partition).order_by(order).window_frame(WindowFrame::new(Some(true)));
        let places = places.build()?.alias("place");
        let added = self.shown() - first_added;
        let columns = (0..first_added).chain(first_added + added..own + added).map(column);
        let columns = columns.chain([place.clone(), column(self.types.len() - 1)]);
        Ok(Box::new(move |parts| {
            let best = parts.window([places])?.filter(place.clone().lt_eq(lit(count)))?;
            if is_one_group { best.sort_by([place])? } else { best }.project(columns)
        }))
    }

    /// How many columns come before the aggregates and the marks.
    fn shown(&self) -> usize {
        match &self.query.output {
            Output::Rows(listed) => listed.len(),
            Output::Groups { keys, .. } => keys.len(),
        }
    }

    /// Adds a column for `operand`.
    fn show(&mut self, operand: &Operand) -> Result<Expr> {
        let (number, Query { atoms, variables, output, .. }) = (self.shown(), &mut self.query);
        let data_type = match (output, operand) {
            (Output::Groups { keys, .. }, &Operand::Key(var)) => {
                keys.push(var);
                variables[var].data_type.clone()
            }
            (Output::Groups { .. }, Operand::Row(_)) => return internal_err!("groups are sorted by a row"),
            (Output::Rows(listed), operand) => {
                let factor = match operand {
                    Operand::Row(factor) => Some(factor.clone()),
                    Operand::Key(var) => {
                        atoms.iter().enumerate().filter(|(_, atom)| atom.role == Role::Bag).find_map(|(atom, own)| {
                            Some(Factor { atom, expr: own.keys.iter().find(|key| key.var == *var)?.expr.clone() })
                        })
                    }
                };
                let factor = factor.ok_or_else(|| internal_datafusion_err!("a variable is in no table of FROM"))?;
                let data_type = factor.expr.get_type(self.whole.inputs[atoms[factor.atom].input].schema())?;
                listed.push(factor);
                data_type
            }
        };
        self.types.insert(number, data_type);
        Ok(column(number))
    }

    /// As the engine compares it: a sum is exact, and 0.0 is −0.0.
    fn value(&mut self, key: &SortKey) -> Result<Expr> {
        if let [(_, only)] = &key.terms[..] {
            return self.compared(only);
        }
        let wide = if key.data_type.is_integer() { WIDE_INTEGER } else { key.data_type.clone() };
        let mut total = cast(lit(0), wide.clone());
        for (negated, operand) in &key.terms {
            let term = cast(self.show(operand)?, wide.clone());
            total = if *negated { total - term } else { total + term };
        }
        Ok(total)
    }

    fn compared(&mut self, operand: &Operand) -> Result<Expr> {
        let (values, data_type) = (self.show(operand)?, &self.types[self.shown() - 1]);
        Ok(if data_type.is_floating() { cast(values, DataType::Float64) + lit(0.0) } else { values })
    }
}

struct Parts(Slice);

impl std::fmt::Debug for Parts {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("shards")
    }
}

impl PartitionStream for Parts {
    fn schema(&self) -> &SchemaRef {
        self.0.schema()
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        self.0.read(1).remove(0)
    }
}
