//! A ranking as a plan node, and its meaning in window functions.
//!
//! Each part of a decomposed ranking is a [`SelectNode`]. The planner gives it to a block where it can. The parts that
//! it cannot give to one, and the union of all the parts, are ranked by [`select_by_window`].

use std::fmt;
use std::sync::Arc;

use arrow::datatypes::DataType::{Float64, UInt64};
use datafusion::functions::math::expr_fn::{floor, ln, random};
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::functions_window::rank::{dense_rank_udwf, rank_udwf};
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::{
    Expr, Extension, LogicalPlan, Sort, UserDefinedLogicalNodeCore, WindowFrame, cast, ident, lit, when,
};
use datafusion_common::{DFSchema, DFSchemaRef, Result};

use super::RankBlock;
use super::rows::{all_columns, select_rows};
use crate::faq::{RowSelection, SampleWeight, Ties, assume, plan_node};
use crate::frontend::lowering::{RankingRequest, mark_fields};
use crate::logical::{Over, columns_of, filter, project};

/// Returns the rows of `input` that `request` asks for, with their [marks](mark_fields). No such node is left in the plan
/// that DataFusion runs.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SelectNode {
    pub input: LogicalPlan,
    pub request: RankingRequest,
    schema: DFSchemaRef,
}

plan_node!(SelectNode);

impl SelectNode {
    pub fn plan(input: LogicalPlan, request: RankingRequest) -> Result<LogicalPlan> {
        let marks = DFSchema::from_unqualified_fields(Vec::from(mark_fields()).into(), Default::default())?;
        let schema = Arc::new(input.schema().join(&marks)?);
        Ok(Self { input, request, schema }.into())
    }

    /// Returns its rows from a ranked block, if there is one.
    pub(super) fn ranked(&self, rank_block: RankBlock) -> Result<Option<LogicalPlan>> {
        match select_rows(&self.input, &all_columns(&self.input), self.request.clone(), rank_block)? {
            Some(ranked) if !ranked.is_exact => select_by_window(ranked.without_marks()?, &self.request).map(Some),
            ranked => Ok(ranked.map(|ranked| ranked.plan)),
        }
    }
}

impl UserDefinedLogicalNodeCore for SelectNode {
    fn name(&self) -> &str {
        "Select"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        &self.schema
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> Result<Self> {
        Ok(Self { input: inputs.swap_remove(0), ..self.clone() })
    }
}

/// Returns the requested rows of `rows` and their marks, by sorting them all. It ignores a size, which the filter above
/// a ranking tests anyway.
pub fn select_by_window(rows: LogicalPlan, request: &RankingRequest) -> Result<LogicalPlan> {
    let (skip, count, ties) = match request.selection {
        RowSelection::TopK { count, ties } => (0, count, ties),
        RowSelection::Page { skip, count } => (skip, count, Ties::Broken),
        RowSelection::Quantile { fraction } => return select_quantile(rows, request, fraction, lit(1i64)),
        RowSelection::Sample { .. } => {
            let (columns, key) = (columns_of(rows.schema()), random_key(request.weight.as_ref()).alias("# key"));
            let rows = project(rows, columns.iter().cloned().chain([key]))?;
            return select_sample(rows, columns, request, ident("# key"));
        }
    };
    let columns = columns_of(rows.schema());
    let (rows, place) = first_rows(rows, request, skip, count, ties)?;
    with_marks(rows, columns, [place, lit(0.0)], request)
}

/// Returns the `columns` of the sample that `request` asks for, where `key` is the random number of each row.
pub fn select_sample(
    rows: LogicalPlan,
    columns: Vec<Expr>,
    request: &RankingRequest,
    key: Expr,
) -> Result<LogicalPlan> {
    let count = if let RowSelection::Sample { count, .. } = request.selection { count } else { u64::MAX };
    let by_key = RankingRequest { order: vec![key.clone().sort(true, false)], ..request.clone() };
    let (rows, place) = first_rows(rows, &by_key, 0, count, Ties::Broken)?;
    with_marks(rows, columns, [place, key], request)
}

/// Returns the sort key that draws a sample, as the engine would report it.
fn random_key(weight: Option<&SampleWeight<Expr>>) -> Expr {
    let Some(SampleWeight { value, is_reciprocal }) = weight else { return random() };
    let value = cast(value.clone(), Float64);
    let weight = assume(value.clone(), value.between(lit(1e-200), lit(1e200)).is_true());
    let exponential = -ln(lit(1.0) - random());
    if *is_reciprocal { exponential * weight } else { exponential / weight }
}

/// Keeps `count` ranks after the first `skip` of each partition. Also returns the place of a row among those.
fn first_rows(
    rows: LogicalPlan,
    request: &RankingRequest,
    skip: u64,
    count: u64,
    ties: Ties,
) -> Result<(LogicalPlan, Expr)> {
    let function = match ties {
        Ties::Broken => row_number_udwf(),
        Ties::Shared => rank_udwf(),
        Ties::Dense => dense_rank_udwf(),
    };
    let over = Over { partition: &request.partition, order: &request.order, frame: WindowFrame::new(Some(true)) };
    let (rows, rank) = over.add_to(rows, function, Vec::new(), "# rank")?;
    let last = rank.clone().lt_eq(lit(skip.saturating_add(count)));
    if skip == 0 {
        return Ok((filter(rows, [last])?, rank));
    }
    Ok((filter(rows, [rank.clone().gt(lit(skip)), last])?, rank - lit(skip)))
}

/// Returns the one or two rows of each partition that lie around the quantile `fraction`, where each of `rows` stands for
/// as many as `copies` says. A partition that has only NULLs keeps all its rows.
pub fn select_quantile(
    rows: LogicalPlan,
    request: &RankingRequest,
    fraction: f64,
    copies: Expr,
) -> Result<LogicalPlan> {
    let columns = columns_of(rows.schema());
    let copies = match request.order.first() {
        Some(key) => when(key.expr.clone().is_null(), lit(0i64)).otherwise(copies)?,
        None => copies,
    };
    let running = Over { partition: &request.partition, order: &request.order, frame: WindowFrame::new(Some(true)) };
    let (rows, so_far) = running.add_to(rows, sum_udaf(), vec![copies.clone()], "# so far")?;
    let whole = Over { partition: &request.partition, order: &[], frame: WindowFrame::new(None) };
    let (rows, total) = whole.add_to(rows, sum_udaf(), vec![copies.clone()], "# total")?;

    // The values are numbered from zero. A row has those from `first` to `last`, and the quantile is at `aim`.
    let number = |count: Expr| cast(count, Float64);
    let (first, last) = (number(so_far.clone() - copies.clone()), number(so_far.clone() - lit(1i64)));
    let aim = lit(fraction) * number(total.clone() - lit(1i64));
    let is_around = (first - lit(1.0)).lt(aim.clone()).and((last + lit(1.0)).gt(aim.clone())).and(copies.gt(lit(0i64)));
    let rows = filter(rows, [is_around.or(total.eq(lit(0i64)))])?;
    with_marks(rows, columns, [cast(so_far, UInt64), aim.clone() - floor(aim)], request)
}

/// Projects `rows` to `columns` and `marks`. Without a partition, the rows come in the order of their places.
fn with_marks(
    rows: LogicalPlan,
    columns: Vec<Expr>,
    marks: [Expr; 2],
    request: &RankingRequest,
) -> Result<LogicalPlan> {
    let marks = marks.into_iter().zip(mark_fields()).map(|(mark, field)| mark.alias(field.name()));
    let rows = project(rows, columns.into_iter().chain(marks))?;
    Ok(if request.partition.is_empty() { sorted_by_place(rows) } else { rows })
}

/// Sorts ranked `rows` by their place, which is the first of their [marks](mark_fields).
pub fn sorted_by_place(rows: LogicalPlan) -> LogicalPlan {
    let by_place = ident(mark_fields()[0].name()).sort(true, true);
    LogicalPlan::Sort(Sort { expr: vec![by_place], input: Arc::new(rows), fetch: None })
}
