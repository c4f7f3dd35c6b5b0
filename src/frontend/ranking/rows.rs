//! Takes a ranking down through projections to the rows that it is of.

use std::collections::BTreeSet;

use datafusion::logical_expr::{Distinct, Expr, LogicalPlan, LogicalPlanBuilder, Sort, lit};
use datafusion_common::{DFSchema, Result};
use itertools::Itertools;

use super::{Lower, Ranked};
use crate::faq::{BlockNode, is_node};
use crate::frontend::lowering::{MOST_INLINED_NODES, Take, Wanted, size};
use crate::logical::as_call;
use crate::logical::{columns_of, inline, named, node_contains, null_like, project};

/// Some columns, by number.
pub type Places = BTreeSet<usize>;

pub fn all(plan: &LogicalPlan) -> Places {
    (0..plan.schema().fields().len()).collect()
}

/// The columns of `schema` that `exprs` read.
pub fn read_by<'a>(exprs: impl IntoIterator<Item = &'a Expr>, schema: &DFSchema) -> Result<Places> {
    exprs.into_iter().flat_map(Expr::column_refs).map(|column| schema.index_of_column(column)).collect()
}

impl Ranked {
    /// The place and the fraction.
    pub fn marks(&self) -> Vec<Expr> {
        columns_of(self.plan.schema()).split_off(self.plan.schema().fields().len() - 2)
    }

    pub fn without_marks(self) -> Result<LogicalPlan> {
        let columns = columns_of(self.plan.schema()).into_iter().dropping_back(2);
        project(self.plan, columns)
    }

    /// The rows of a single group. A subquery in their columns may run in any order, so it is followed by a sort.
    pub fn in_order(self) -> Result<LogicalPlan> {
        let mut above_block = std::iter::successors(Some(&self.plan), |node| {
            if is_ranked(node) { None } else { node.inputs().first().copied() }
        });
        if !above_block.any(|node| node_contains(node, &|part| as_call(part).is_some())) {
            return self.without_marks();
        }
        let expr = vec![self.marks().swap_remove(0).sort(true, true)];
        Self { plan: LogicalPlan::Sort(Sort { expr, input: self.plan.into(), fetch: None }), ..self }.without_marks()
    }
}

/// `wanted` as a sample, if its order is at random.
fn as_sample(wanted: &Wanted, draws: bool) -> Option<Wanted> {
    let is_random = matches!(&wanted.order.first()?.expr, Expr::ScalarFunction(call) if call.name() == "random" && call.args.is_empty());
    let Take::Best { count, .. } = wanted.take else { return None };
    is_random.then(|| Wanted {
        partition: wanted.partition.clone(),
        order: Vec::new(),
        take: Take::Sample { count, draws },
    })
}

/// The `wanted` rows of `plan`. Its columns that are not `needed` may be NULL.
pub fn pick(plan: &LogicalPlan, needed: &Places, mut wanted: Wanted, lower: Lower) -> Result<Option<Ranked>> {
    wanted = wanted.with_exprs(wanted.exprs().map(|expr| expr.clone().unalias()).collect());
    wanted.order.retain(|key| !wanted.partition.contains(&key.expr));
    descend(plan, needed, as_sample(&wanted, false).unwrap_or(wanted), lower)
}

#[recursive::recursive]
fn descend(plan: &LogicalPlan, needed: &Places, wanted: Wanted, lower: Lower) -> Result<Option<Ranked>> {
    if wanted.exprs().any(|expr| expr.is_volatile() || size(expr) > MOST_INLINED_NODES) {
        return Ok(None);
    }
    let inlined = |columns: &[Expr]| {
        wanted
            .exprs()
            .map(|expr| inline(expr, plan.schema(), columns))
            .try_collect()
            .map(|exprs| wanted.with_exprs(exprs))
    };
    let (ranked, mut columns, drawn) = match plan {
        LogicalPlan::SubqueryAlias(node) => {
            let Some(ranked) = descend(&node.input, needed, inlined(&columns_of(node.input.schema()))?, lower)? else {
                return Ok(None);
            };
            return Ok(Some(Ranked {
                plan: LogicalPlanBuilder::new(ranked.plan).alias(node.alias.clone())?.build()?,
                ..ranked
            }));
        }
        LogicalPlan::Projection(node) => {
            let columns = node.expr.iter().map(|expr| expr.clone().unalias()).collect_vec();
            // A column of random numbers that is sorted by gets the numbers that the sample would have had.
            let first = wanted
                .order
                .first()
                .and_then(|key| Some((plan.schema().maybe_index_of_column(key.expr.try_as_col()?)?, key.asc)));
            let (below, read) =
                (inlined(&columns)?, read_by(needed.iter().map(|&place| &columns[place]), node.input.schema())?);
            let sample = first.and_then(|(place, _)| as_sample(&below, needed.contains(&place)));
            let drawn = first.filter(|_| sample.is_some());
            (descend(&node.input, &read, sample.unwrap_or(below), lower)?, columns, drawn)
        }
        LogicalPlan::Aggregate(_) | LogicalPlan::Distinct(Distinct::All(_)) => return lower(plan, &wanted),
        _ if is_ranked(plan) => return Ok(None),
        _ => {
            let columns = columns_of(plan.schema());
            (
                lower(&project(plan.clone(), needed.iter().map(|&place| columns[place].clone()))?, &wanted)?,
                columns,
                None,
            )
        }
    };
    let Some(ranked) = ranked else { return Ok(None) };
    let marks = ranked.marks();
    if let Some((place, ascends)) = drawn {
        columns[place] = if ascends { marks[1].clone() } else { lit(1f64.next_down()) * (lit(1.0) - marks[1].clone()) };
    }
    let column = |(place, (value, name)): (usize, (Expr, datafusion_common::Column))| {
        let value =
            if needed.contains(&place) { value } else { null_like(&Expr::Column(name.clone()), plan.schema())? };
        Ok(named(value, name))
    };
    let columns: Vec<_> =
        columns.into_iter().zip(plan.schema().columns()).enumerate().map(column).collect::<Result<_>>()?;
    Ok(Some(Ranked { plan: project(ranked.plan, columns.into_iter().chain(marks))?, ..ranked }))
}

fn is_ranked(plan: &LogicalPlan) -> bool {
    is_node::<BlockNode>(if let LogicalPlan::Sort(sort) = plan { &sort.input } else { plan })
}
