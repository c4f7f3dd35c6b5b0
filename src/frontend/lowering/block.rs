//! Finds the block at the top of a plan, and what must stay above it.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::logical_expr::{Distinct, Expr, ExprSchemable, LogicalPlan};
use datafusion_common::{Column, DFSchema, DFSchemaRef, Result, resources_err};
use itertools::Itertools;

use super::aggregate::{Context, is_distinct, measure};
use super::atoms::Lowering;
use super::body::{Body, DataHazards, JoinId, Reader, Scope};
use super::equality::can_be_variable;
use super::order::{Take, Wanted};
use super::outer_join::settle;
use crate::faq::{Hints, Measure, Output, Query};
use crate::logical::has_call;
use crate::logical::{columns_of, contains, filter, inline, is_local, map_inputs, named, node_contains, project};

const MOST_ATOMS: usize = 256;
const INFINITIES: &str = "multiplies sums that may hold infinities";
const UNLOWERED: &str = "a subquery across tables is not a plain [NOT] EXISTS or IN";

pub struct Block {
    pub query: Query,
    /// They may hold blocks and subqueries of their own.
    pub inputs: Vec<LogicalPlan>,
    /// Of the rows that the query gives.
    pub schema: DFSchemaRef,
    pub hints: Hints,
    /// Why the whole is not linear, even if the query is in the class.
    pub caveat: Option<String>,
    /// Whether its rows are listed only because of the infinities in them.
    pub avoids_infinities: bool,
    pub above: Above,
}

/// What lies between a block's rows and the plan that it was found in.
#[derive(Default)]
pub struct Above {
    conditions: Vec<Expr>,
    columns: Option<Vec<Expr>>,
    root: Option<LogicalPlan>,
}

impl Above {
    /// The plan that the block was found in, with `rows` in the block's place.
    pub fn over(self, rows: LogicalPlan) -> Result<LogicalPlan> {
        let Some(columns) = self.columns else { return Ok(rows) };
        let listed = project(filter(rows, self.conditions)?, columns)?;
        let Some(root) = self.root else { return Ok(listed) };
        map_inputs(root, &mut |_| Ok(listed.clone()))?.recompute_schema()
    }
}

enum Outcome {
    Done(Box<Block>),
    NoBlock,
    /// This outer join must be left to DataFusion, as one input.
    Opaque(JoinId),
    /// The rows must be listed, and aggregated above the block.
    MustList(String),
    /// The rows that are wanted cannot be picked.
    Unranked(String),
}

#[derive(Default)]
pub struct Found {
    pub block: Option<Block>,
    /// The outer joins under an aggregate that could be no atoms.
    pub opaque: BTreeSet<JoinId>,
    /// Whether an aggregate reads every row of an outer join.
    pub lists_outer_join: bool,
    /// Why there is no block with the ranking that was asked for.
    pub unranked: Option<String>,
}

pub fn find_block(plan: &LogicalPlan, caution: DataHazards) -> Result<Found> {
    find(plan, None, caution)
}

/// The block that gives the `wanted` rows of `plan`, which is a projection of columns or has groups. Above it are the
/// columns of `plan` and then the [`marks`].
pub fn find_ranked(plan: &LogicalPlan, wanted: &Wanted, caution: DataHazards) -> Result<Found> {
    find(plan, Some(wanted), caution)
}

/// The columns that a ranking adds: a row's place in its group, and its fraction.
pub fn marks() -> [Field; 2] {
    [Field::new("# place", DataType::UInt64, false), Field::new("# fraction", DataType::Float64, false)]
}

fn find(plan: &LogicalPlan, wanted: Option<&Wanted>, caution: DataHazards) -> Result<Found> {
    let (input, keys, aggregates) = match plan {
        // A key that is written twice is one column.
        LogicalPlan::Aggregate(aggregate) => {
            let keys = aggregate.group_expr.iter().unique().cloned().collect();
            (aggregate.input.as_ref(), Some(keys), &aggregate.aggr_expr[..])
        }
        LogicalPlan::Distinct(Distinct::All(input)) => (input.as_ref(), Some(columns_of(input.schema())), &[][..]),
        LogicalPlan::Projection(projection) => (projection.input.as_ref(), None, &[][..]),
        LogicalPlan::Filter(_) | LogicalPlan::Join(_) => (plan, None, &[][..]),
        _ => return Ok(Found::default()),
    };
    if fewest_atoms(wanted) > 1 && !may_join(input, !aggregates.is_empty() || matches!(plan, LogicalPlan::Distinct(_)))
    {
        return Ok(Found::default());
    }
    let (mut found, mut opaque, mut why_listed) = (Found::default(), BTreeSet::new(), None);
    loop {
        let scope = &mut Scope::new(opaque.clone());
        scope.caution = caution;
        let outcome = match &keys {
            Some(keys) if why_listed.is_none() => group(plan, input, keys, aggregates, wanted, scope)?,
            _ => list(plan, input, why_listed.clone(), wanted, scope)?,
        };
        match outcome {
            Outcome::Done(block) => {
                let avoids_infinities = why_listed.is_some_and(|why: String| why.ends_with(INFINITIES));
                return Ok(Found { block: Some(Block { avoids_infinities, ..*block }), ..found });
            }
            Outcome::NoBlock => return Ok(found),
            Outcome::Opaque(join) => {
                opaque.insert(join);
                found.lists_outer_join = keys.is_some();
                found.opaque.extend((keys.is_some() && why_listed.is_none()).then_some(join));
            }
            Outcome::MustList(why) if wanted.is_none() => why_listed = Some(why),
            Outcome::MustList(why) | Outcome::Unranked(why) => return Ok(Found { unranked: Some(why), ..found }),
        }
    }
}

/// One table is a block only for a sample, which a seed must be able to repeat.
fn fewest_atoms(wanted: Option<&Wanted>) -> usize {
    if wanted.is_some_and(|wanted| matches!(wanted.take, Take::Sample { .. })) { 1 } else { 2 }
}

/// A quick look for a join or a subquery, which most plans lack.
#[recursive::recursive]
pub fn may_join(plan: &LogicalPlan, through_distinct: bool) -> bool {
    match plan {
        LogicalPlan::Join(_) => true,
        LogicalPlan::Filter(node) if has_call(&node.predicate) => true,
        LogicalPlan::Distinct(_) if !through_distinct => false,
        LogicalPlan::Filter(_)
        | LogicalPlan::Projection(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Distinct(_) => may_join(plan.inputs()[0], through_distinct),
        _ => false,
    }
}

/// The body of `input`, and `exprs`, which read `input`, in terms of it.
fn flatten<'a>(
    input: &LogicalPlan,
    exprs: impl Iterator<Item = &'a Expr>,
    reader: Reader,
    scope: &mut Scope,
) -> Result<(Body, Vec<Expr>)> {
    let (mut body, columns) = scope.flatten(input, reader)?;
    let mut exprs = exprs.map(|expr| inline(expr, input.schema(), &columns)).collect::<Result<Vec<_>>>()?;
    settle(&mut body, &mut exprs, scope)?;
    if body.tables.len() + body.conditions.iter().filter(|condition| has_call(condition)).count() > MOST_ATOMS {
        return resources_err!("a block is over the limit of {MOST_ATOMS} tables and subqueries");
    }
    Ok((body, exprs))
}

fn group(
    plan: &LogicalPlan,
    input: &LogicalPlan,
    keys: &[Expr],
    aggregates: &[Expr],
    wanted: Option<&Wanted>,
    scope: &mut Scope,
) -> Result<Outcome> {
    if keys.iter().any(|key| matches!(key, Expr::GroupingSet(_)))
        || node_contains(plan, &Expr::is_volatile_node)
        || plan.schema().fields().is_empty()
    {
        return Ok(Outcome::MustList("it has grouping sets or a volatile function".into()));
    }
    let reader = if aggregates.is_empty() { Reader::Set } else { Reader::Aggregate };
    let (body, exprs) = flatten(input, keys.iter().chain(aggregates), reader, scope)?;
    let has_infinities = scope.caution.has_infinities;
    let mut lowering = match Lowering::new(&body, scope)? {
        Ok(lowering) if lowering.query.atoms.len() < fewest_atoms(wanted) => return Ok(Outcome::NoBlock),
        Ok(lowering) => lowering,
        Err(join) => return Ok(Outcome::Opaque(join)),
    };
    if !lowering.unlowered.is_empty() {
        return Ok(Outcome::MustList(UNLOWERED.into()));
    }
    let (keys, aggregates) = exprs.split_at(keys.len());
    // A constant beside other keys parts no groups, and as a variable it would be one more to keep free.
    let is_constant = |key: &Expr| !key.any_column_refs() && !has_call(key) && keys.iter().any(Expr::any_column_refs);
    let mut vars = Vec::new();
    for key in keys.iter().filter(|key| !is_constant(key)) {
        if let Some(join) = lowering.optional_in(key, |_| false) {
            return Ok(Outcome::Opaque(join));
        }
        if !is_local(key) {
            return Ok(Outcome::MustList(format!("{} reads several tables", key.human_display())));
        }
        if !can_be_variable(&key.get_type(lowering.schema())?) {
            return Ok(Outcome::NoBlock);
        }
        vars.push(lowering.variable(key, true)?);
    }
    let mut measures = Vec::new();
    for (aggregate, field) in aggregates.iter().zip(&plan.schema().fields()[keys.len()..]) {
        let Expr::AggregateFunction(call) = aggregate else { return Ok(Outcome::NoBlock) };
        // The default row has no place among a variable's values, or in a subquery's.
        let needs_plain_tables = is_distinct(call) || has_call(aggregate);
        if let Some(join) = lowering.optional_in(aggregate, |_| !needs_plain_tables) {
            return Ok(Outcome::Opaque(join));
        }
        let name = field.name().replace("count(Int64(1))", "count(*)");
        let Some(measure) = measure(call, name.clone(), field.data_type().clone(), &mut lowering) else {
            return Ok(Outcome::MustList(format!("{name} is not a semiring term over one-table expressions")));
        };
        if has_infinities && measure.multiplies_float_sums() {
            return Ok(Outcome::MustList(format!("{name} {INFINITIES}")));
        }
        measures.push(measure);
    }
    if !measures.iter().filter_map(|measure: &Measure| measure.distinct).all_equal() {
        return Ok(Outcome::MustList("it takes the distinct values of several expressions".into()));
    }
    lowering.query.output = Output::Groups { determined: lowering.determined_by(&vars), keys: vars, measures };
    if body.tables.iter().any(|table| matches!(table.source, LogicalPlan::Join(_))) {
        lowering.caveat = Some("an outer join that is no negative factor must be listed first".into());
    }
    if let Some(wanted) = wanted {
        let ranked: Vec<_> = wanted.exprs().map(|expr| inline(expr, plan.schema(), &exprs)).try_collect()?;
        if ranked.iter().any(|expr| contains(expr, &|part| matches!(part, Expr::AggregateFunction(_)))) {
            return Ok(Outcome::Unranked("every group must be aggregated before it can be ranked by that".into()));
        }
        if let Err(why) = lowering.rank(&wanted.with_exprs(ranked), keys) {
            return Ok(Outcome::Unranked(why));
        }
    }
    if !keys.iter().any(is_constant) && wanted.is_none() {
        return finish(lowering, Arc::clone(plan.schema()), Above::default());
    }
    let constant = |place: usize| keys.get(place).filter(|key| is_constant(key));
    let fields = plan.schema().iter().enumerate().filter(|(place, _)| constant(*place).is_none());
    let fields = fields.map(|(_, (table, field))| (table.cloned(), Arc::clone(field))).collect();
    let column = |(place, column): (usize, Column)| {
        named(constant(place).cloned().unwrap_or(Expr::Column(column.clone())), column)
    };
    let above = Above {
        columns: Some(plan.schema().columns().into_iter().enumerate().map(column).collect()),
        ..Above::default()
    };
    finish(lowering, Arc::new(DFSchema::new_with_metadata(fields, Default::default())?), above)
}

fn list(
    plan: &LogicalPlan,
    input: &LogicalPlan,
    why: Option<String>,
    wanted: Option<&Wanted>,
    scope: &mut Scope,
) -> Result<Outcome> {
    let mut needed = input.schema().columns();
    if matches!(plan, LogicalPlan::Projection(_) | LogicalPlan::Aggregate(_)) {
        let exprs = plan.expressions();
        let read: BTreeSet<&Column> = exprs.iter().flat_map(Expr::column_refs).collect();
        let read =
            read.into_iter().map(|column| input.schema().index_of_column(column)).collect::<Result<BTreeSet<_>>>()?;
        needed = read.into_iter().map(|i| needed[i].clone()).collect();
    }
    let as_exprs: Vec<Expr> = needed.iter().cloned().map(Expr::Column).collect();
    let (body, mut exprs) =
        flatten(input, as_exprs.iter().chain(wanted.into_iter().flat_map(Wanted::exprs)), Reader::Rows, scope)?;
    let wanted = wanted.map(|wanted| wanted.with_exprs(exprs.split_off(needed.len())));
    let wanted = wanted.as_ref();
    if let Some(optional) = body.tables.iter().rev().find_map(|table| table.optional.as_ref()) {
        return Ok(Outcome::Opaque(optional.join));
    }
    let mut lowering = match Lowering::new(&body, scope)? {
        Ok(lowering) if lowering.query.atoms.len() >= fewest_atoms(wanted) => lowering,
        _ => return Ok(Outcome::NoBlock),
    };
    lowering.number_rows();
    let conditions = std::mem::take(&mut lowering.unlowered);
    let listed: BTreeSet<&Column> = exprs.iter().chain(&conditions).flat_map(Expr::column_refs).collect();
    let mut fields = Vec::new();
    for &column in &listed {
        let expr = Expr::Column(column.clone());
        fields.push((
            column.relation.clone(),
            Arc::new(Field::new(&column.name, expr.get_type(lowering.schema())?, expr.nullable(lowering.schema())?)),
        ));
    }
    lowering.query.output =
        Output::Rows(listed.into_iter().map(|column| lowering.factor(Expr::Column(column.clone()))).collect());
    if let Some(Err(why)) =
        wanted.map(|wanted| if conditions.is_empty() { lowering.rank(wanted, &[]) } else { Err(UNLOWERED.into()) })
    {
        return Ok(Outcome::Unranked(why));
    }
    // One table's rows are no more than the input, whatever is then done with them.
    if body.tables.len() > 1 {
        let why = why.or((!conditions.is_empty()).then(|| UNLOWERED.into()));
        lowering.caveat =
            why.map(|why| format!("{why}, so every row of the join must be listed")).or(lowering.caveat.take());
    }
    let columns = exprs.into_iter().zip(needed).map(|(expr, column)| named(expr, column)).collect();
    let above = Above {
        conditions,
        columns: Some(columns),
        root: (!std::ptr::eq(plan, input) && wanted.is_none()).then(|| plan.clone()),
    };
    finish(lowering, Arc::new(DFSchema::new_with_metadata(fields, Default::default())?), above)
}

fn finish(mut lowering: Lowering, mut schema: DFSchemaRef, mut above: Above) -> Result<Outcome> {
    if let (Some(_), Some(columns)) = (&lowering.query.ranking, &mut above.columns) {
        let marks = DFSchema::from_unqualified_fields(Vec::from(marks()).into(), Default::default())?;
        columns.extend(columns_of(&marks));
        schema = Arc::new(schema.join(&marks)?);
    }
    let (hints, caveat) = (lowering.hints(), lowering.caveat.take());
    let (query, inputs) = lowering.finish()?;
    Ok(Outcome::Done(Box::new(Block { query, inputs, schema, hints, caveat, avoids_infinities: false, above })))
}
