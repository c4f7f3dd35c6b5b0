//! Lowers what a block returns: groups with their aggregates, or the rows of the join.

use std::collections::BTreeSet;
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;

use arrow::datatypes::{Field, FieldRef};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};
use datafusion_common::{Column, DFSchema, DFSchemaRef, Result, resources_err};
use itertools::Itertools;

use super::aggregate::{Context, is_distinct, measure};
use super::atoms::Lowering;
use super::block::{Above, Block, mark_fields};
use super::body::{Body, JoinId, Reader, Scope};
use super::equality::can_be_variable;
use super::facts::Facts;
use super::lookups::{move_down_lookups, suits_hash_joins};
use super::order::RankingRequest;
use super::outer_join::simplify_outer_joins;
use super::reasons::{Caveat, WhyEnumerated, WhyUnranked};
use crate::faq::{Measure, Output, Var};
use crate::logical::{columns_of, contains, display, has_call, inline, is_local, named, node_contains};

const MAX_ATOMS: usize = 256;

/// How one try at lowering a plan ended.
pub enum Outcome {
    Lowered(Box<Block>),
    NoBlock,
    /// This outer join must be left to DataFusion, as one input of the block.
    Opaque(JoinId),
    /// This outer join is left to DataFusion too, but costs no more than the rows that the block returns.
    CheapOpaque(JoinId),
    /// The rows must be enumerated, and aggregated above the block.
    MustEnumerate(WhyEnumerated),
    /// The requested rows cannot be selected.
    Unranked(WhyUnranked),
}

/// A plan that is to be lowered.
pub struct Target<'a> {
    pub plan: &'a LogicalPlan,
    /// The joins under `plan`. It is `plan` itself if that is a filter or a join.
    pub input: &'a LogicalPlan,
    pub request: Option<&'a RankingRequest>,
}

impl Target<'_> {
    /// A single table is a block only for a sample, which a seed must be able to repeat.
    pub fn min_atoms(&self) -> usize {
        if self.request.is_some_and(RankingRequest::is_sample) { 1 } else { 2 }
    }

    /// Flattens the joins. Returns their body, and `exprs`, which read their columns, in terms of that body.
    fn flatten<'e>(
        &self,
        exprs: impl Iterator<Item = &'e Expr>,
        reader: Reader,
        scope: &mut Scope,
    ) -> Result<(Body, Vec<Expr>)> {
        let (mut body, columns) = scope.flatten(self.input, reader)?;
        let mut exprs: Vec<_> = exprs.map(|expr| inline(expr, self.input.schema(), &columns)).try_collect()?;
        simplify_outer_joins(&mut body, &mut exprs, scope)?;
        if scope.moves_lookups {
            move_down_lookups(&mut body, &mut exprs, scope)?;
        }
        if body.tables.len() + body.conditions.iter().filter(|condition| has_call(condition)).count() > MAX_ATOMS {
            return resources_err!("a block is over the limit of {MAX_ATOMS} tables and subqueries");
        }
        Ok((body, exprs))
    }

    /// Lowers the joins together with the GROUP BY or DISTINCT above them.
    pub fn lower_groups(&self, keys: &[Expr], aggregates: &[Expr], scope: &mut Scope) -> Result<Outcome> {
        let schema = self.plan.schema();
        if keys.iter().any(|key| matches!(key, Expr::GroupingSet(_)))
            || node_contains(self.plan, &Expr::is_volatile_node)
            || schema.fields().is_empty()
        {
            return Ok(Outcome::MustEnumerate(WhyEnumerated::GroupingSetsOrVolatile));
        }
        // Without keys there is one row, even if the join is empty. So there is nothing to select among.
        if keys.is_empty() && self.request.is_some() {
            return Ok(Outcome::NoBlock);
        }

        // The tables and conditions.
        let reader = if aggregates.is_empty() { Reader::Set } else { Reader::Aggregate };
        let (body, exprs) = self.flatten(keys.iter().chain(aggregates), reader, scope)?;
        let (keys, aggregates) = exprs.split_at(keys.len());
        let mut lowering = match Lowering::new(&body, scope)? {
            Ok(lowering) if lowering.query.atoms.len() < self.min_atoms() => return Ok(Outcome::NoBlock),
            Ok(lowering) => lowering,
            Err(join) => return Ok(Outcome::Opaque(join)),
        };
        if !lowering.unlowered.is_empty() {
            return Ok(Outcome::MustEnumerate(WhyEnumerated::UnloweredSubquery));
        }

        // The keys and aggregates.
        let vars = match lower_keys(keys, &mut lowering)? {
            Continue(vars) => vars,
            Break(outcome) => return Ok(outcome),
        };
        let facts = Facts::of(&body, lowering.schema());
        let aggregates: Vec<_> = aggregates.iter().map(|aggregate| facts.without_abs(aggregate)).try_collect()?;
        let measures = match lower_aggregates(&aggregates, &schema.fields()[keys.len()..], &mut lowering) {
            Continue(measures) => measures,
            Break(outcome) => return Ok(outcome),
        };
        if let Err(why) = lowering.evaluate_early(&exprs) {
            return Ok(Outcome::MustEnumerate(why));
        }
        lowering.query.output = Output::Groups { determined: lowering.determined_by(&vars), keys: vars, measures };
        if body.tables.iter().any(|table| matches!(table.source, LogicalPlan::Join(_))) {
            lowering.caveat = Some(Caveat::OuterJoinInput);
        }

        // The ranking of the groups.
        if let Some(request) = self.request {
            let ranked_by: Vec<_> = request.exprs().map(|expr| inline(expr, schema, &exprs)).try_collect()?;
            if ranked_by.iter().any(|expr| contains(expr, &|part| matches!(part, Expr::AggregateFunction(_)))) {
                return Ok(Outcome::Unranked(WhyUnranked::OrderedByAggregate));
            }
            if let Err(why) = lowering.rank(&request.with_exprs(ranked_by), keys) {
                return Ok(Outcome::Unranked(why));
            }
        }

        if self.request.is_none() && !keys.iter().any(|key| is_constant_key(key, keys)) {
            return finish(lowering, Arc::clone(schema), Above::default());
        }
        let (schema, columns) = restore_constant_keys(keys, schema)?;
        finish(lowering, schema, Above { columns: Some(columns), ..Above::default() })
    }

    /// Lowers the joins alone, as a block that enumerates their rows. `why` says why an aggregate stays above it.
    pub fn lower_rows(&self, why: Option<WhyEnumerated>, scope: &mut Scope) -> Result<Outcome> {
        // The tables and conditions.
        let needed = self.needed_columns()?;
        let as_exprs = needed.iter().cloned().map(Expr::Column).collect_vec();
        let ranked_by = self.request.into_iter().flat_map(RankingRequest::exprs);
        let (body, mut exprs) = self.flatten(as_exprs.iter().chain(ranked_by), Reader::Rows, scope)?;
        let request = self.request.map(|request| request.with_exprs(exprs.split_off(needed.len())));
        if let Some(optional) = body.tables.iter().rev().find_map(|table| table.optional.as_ref()) {
            let is_cheap = why.is_none() && request.is_none() && suits_hash_joins(&body);
            return Ok(if is_cheap { Outcome::CheapOpaque(optional.join) } else { Outcome::Opaque(optional.join) });
        }
        let mut lowering = match Lowering::new(&body, scope)? {
            Ok(lowering) if lowering.query.atoms.len() >= self.min_atoms() => lowering,
            _ => return Ok(Outcome::NoBlock),
        };
        lowering.number_rows();

        // The block returns plain columns. Expressions, and the conditions that did not lower, are evaluated above it.
        let conditions = std::mem::take(&mut lowering.unlowered);
        let returned: BTreeSet<&Column> = exprs.iter().chain(&conditions).flat_map(Expr::column_refs).collect();
        let (mut fields, mut factors) = (Vec::new(), Vec::new());
        for column in returned {
            let expr = Expr::Column(column.clone());
            let field = Field::new(&column.name, expr.get_type(lowering.schema())?, expr.nullable(lowering.schema())?);
            fields.push((column.relation.clone(), Arc::new(field)));
            factors.push(lowering.factor(expr));
        }
        lowering.query.output = Output::Rows(factors);

        let why = why.or(if conditions.is_empty() { None } else { Some(WhyEnumerated::UnloweredSubquery) });
        if let Some(request) = &request {
            if let Some(why) = why {
                return Ok(Outcome::MustEnumerate(why));
            }
            if let Err(why) = lowering.rank(request, &[]) {
                return Ok(Outcome::Unranked(why));
            }
        } else if let Some(why) = why
            // One table's rows are no more than the input, whatever is then done with them.
            && body.tables.len() > 1
        {
            lowering.caveat = Some(Caveat::Enumerated(why));
        }

        let columns = exprs.into_iter().zip(needed).map(|(expr, column)| named(expr, column)).collect();
        let keeps_root = !std::ptr::eq(self.plan, self.input) && request.is_none();
        let above = Above { conditions, columns: Some(columns), root: keeps_root.then(|| self.plan.clone()) };
        finish(lowering, Arc::new(DFSchema::new_with_metadata(fields, Default::default())?), above)
    }

    /// Returns the columns of the joins that the top node reads.
    fn needed_columns(&self) -> Result<Vec<Column>> {
        let all = self.input.schema().columns();
        if !matches!(self.plan, LogicalPlan::Projection(_) | LogicalPlan::Aggregate(_)) {
            return Ok(all);
        }
        let exprs = self.plan.expressions();
        let read = exprs.iter().flat_map(Expr::column_refs).map(|column| self.input.schema().index_of_column(column));
        Ok(read.collect::<Result<BTreeSet<_>>>()?.into_iter().map(|index| all[index].clone()).collect())
    }
}

/// Whether `key` is a constant beside other `keys`. It splits no group, and as a variable it would be one more to keep free.
fn is_constant_key(key: &Expr, keys: &[Expr]) -> bool {
    !key.any_column_refs() && !has_call(key) && keys.iter().any(Expr::any_column_refs)
}

/// Returns a variable for each of `keys` that is not constant.
fn lower_keys(keys: &[Expr], lowering: &mut Lowering) -> Result<ControlFlow<Outcome, Vec<Var>>> {
    let mut vars = Vec::new();
    for key in keys.iter().filter(|key| !is_constant_key(key, keys)) {
        if let Some(join) = lowering.optional_in(key, |_| false) {
            return Ok(Break(Outcome::Opaque(join)));
        }
        if !is_local(key) {
            return Ok(Break(Outcome::MustEnumerate(WhyEnumerated::KeyAcrossTables(display(key)))));
        }
        if !can_be_variable(&key.get_type(lowering.schema())?) {
            return Ok(Break(Outcome::NoBlock));
        }
        vars.push(lowering.variable(key, true)?);
    }
    Ok(Continue(vars))
}

/// Returns a measure for each of `aggregates`, whose results are the columns `fields`.
fn lower_aggregates(
    aggregates: &[Expr],
    fields: &[FieldRef],
    lowering: &mut Lowering,
) -> ControlFlow<Outcome, Vec<Measure>> {
    let mut measures = Vec::new();
    for (aggregate, field) in aggregates.iter().zip(fields) {
        let Expr::AggregateFunction(call) = aggregate else { return Break(Outcome::NoBlock) };
        // The NULL row of a LEFT JOIN is not among the values of a variable, or the arguments of a subquery.
        let may_read_optional = !is_distinct(call) && !has_call(aggregate);
        if let Some(join) = lowering.optional_in(aggregate, |_| may_read_optional) {
            return Break(Outcome::Opaque(join));
        }

        let name = field.name().replace("count(Int64(1))", "count(*)");
        let Some(measure) = measure(call, name.clone(), field.data_type().clone(), lowering) else {
            return Break(Outcome::MustEnumerate(WhyEnumerated::NoSemiring(name)));
        };
        if lowering.hazards().has_infinities && measure.multiplies_float_sums() {
            return Break(Outcome::MustEnumerate(WhyEnumerated::Infinities(name)));
        }
        measures.push(measure);
    }
    if !measures.iter().filter_map(|measure| measure.distinct).all_equal() {
        return Break(Outcome::MustEnumerate(WhyEnumerated::SeveralDistinct));
    }
    Continue(measures)
}

/// Returns `schema` without its constant `keys`, which is what the block returns, and a projection that puts them back.
fn restore_constant_keys(keys: &[Expr], schema: &DFSchema) -> Result<(DFSchemaRef, Vec<Expr>)> {
    let (mut fields, mut columns) = (Vec::new(), Vec::new());
    for (index, (table, field)) in schema.iter().enumerate() {
        let column = Column::from((table, field));
        match keys.get(index) {
            Some(key) if is_constant_key(key, keys) => columns.push(named(key.clone(), column)),
            _ => {
                fields.push((table.cloned(), Arc::clone(field)));
                columns.push(Expr::Column(column));
            }
        }
    }
    Ok((Arc::new(DFSchema::new_with_metadata(fields, Default::default())?), columns))
}

fn finish(mut lowering: Lowering, mut schema: DFSchemaRef, mut above: Above) -> Result<Outcome> {
    if let (Some(_), Some(columns)) = (&lowering.query.ranking, &mut above.columns) {
        let marks = DFSchema::from_unqualified_fields(Vec::from(mark_fields()).into(), Default::default())?;
        columns.extend(columns_of(&marks));
        schema = Arc::new(schema.join(&marks)?);
    }
    let (hints, caveat) = (lowering.hints(), lowering.caveat.take());
    let (query, inputs) = lowering.finish()?;
    Ok(Outcome::Lowered(Box::new(Block { query, inputs, schema, hints, caveat, is_enumerated_for_data: false, above })))
}
