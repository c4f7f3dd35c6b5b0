//! Finds the first rows by a [monotone](super::monotone) sort key, and the MIN or MAX of a monotone argument.
//!
//! **Idea.** For one customer, the order by `c.affinity * p.popularity` is the order by `p.popularity`, or its reverse if
//! the affinity is negative. So add `c.affinity` to the partition, make a part for each of its signs, and rank each by
//! `p.popularity`. Likewise `min(b.price / a.price)` is reached, for each `a.price`, at the least or the greatest `b.price`.
//!
//! **Invariant.** The expression itself is evaluated on the rows that are found, so its value is exact. Floats could still
//! hide a better row, behind an infinity or a tie that rounding made. The plan checks for both, and is abandoned if it
//! meets one.
//!
//! **Cost.** There is a group for each combination of the other tables' values, and a ranking selects k rows of each.

use datafusion::functions::core::expr_fn::{greatest, least};
use datafusion::functions::math::expr_fn::isnan;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::functions_window::nth_value::first_value_udwf;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Expr, SortExpr, WindowFrame, WindowFrameBound, WindowFrameUnits, cast, lit};
use datafusion_common::{Result, ScalarValue};
use itertools::Itertools;

use super::flat_query::{FlatQuery, Parts};
use super::monotone::{Monotone, TieRisk, is_finite, zero_like};
use super::piecewise::null_sources;
use super::rankings::rank_again;
use super::simplify::viable;
use super::split::only_where;
use crate::faq::{RowSelection, Ties, assume};
use crate::frontend::lowering::{Facts, RankingRequest, is_measurable, sum_of_terms};
use crate::logical::{Over, is_local, replace_columns, table_of, tables_of};

/// Returns the ways in which `expr` is monotone, and the position of the table for each. The best is a table that
/// `groups` do not read, and the last in FROM.
fn monotone_in<'a>(
    expr: &'a Expr,
    groups: &[Expr],
    query: &'a FlatQuery,
    facts: &'a Facts,
) -> impl Iterator<Item = (usize, Monotone)> {
    let tables = query.body.tables.iter().enumerate().rev().filter(|(_, table)| table.optional.is_none());
    tables
        .sorted_by_key(|(_, table)| groups.iter().any(|key| tables_of(key).contains(table.alias.as_str())))
        .filter_map(move |(position, table)| Some((position, Monotone::of(expr, &table.alias, facts)?)))
}

/// Returns the columns that stay fixed while the term of `monotone` varies.
fn fixed_columns(monotone: &Monotone) -> impl Iterator<Item = Expr> {
    monotone.operands.iter().flat_map(Expr::column_refs).sorted().dedup().cloned().map(Expr::Column)
}

/// Ranks by the term of the first sort key that is no sum, if the key is monotone in it.
pub fn by_monotone_key(query: &FlatQuery) -> Result<Option<Parts>> {
    let Some(request @ &RankingRequest { selection: RowSelection::TopK { ties, .. }, .. }) = query.ranking.as_ref()
    else {
        return Ok(None);
    };
    let facts = Facts::of(&query.body, &query.schema);
    let is_hard = |key: &&SortExpr| !is_local(&key.expr) && sum_of_terms(&key.expr, &facts).is_none();
    let Some((index, key)) = request.order.iter().find_position(is_hard) else { return Ok(None) };

    // Rows that are tied by the key but not by the term could be the wrong ones, unless any of them will do.
    let minds_ties = ties != Ties::Broken || index + 1 < request.order.len();
    let suits = |(_, monotone): &(usize, Monotone)| {
        !(minds_ties && monotone.ties == TieRisk::Common)
            && monotone.factors.len() <= 1
            && monotone.operands.iter().flat_map(tables_of).all_equal()
    };
    let Some((position, monotone)) = monotone_in(&key.expr, &request.partition, query, &facts).find(suits) else {
        return Ok(None);
    };
    if !query.may_assume() {
        return Ok(None);
    }

    // Each part returns the original sort keys, by which the parts are merged.
    let mut whole = query.clone();
    whole.keys = query.outputs().cloned().collect();
    if monotone.has_floats {
        let is_safe = float_safety_test(&mut whole, position, &monotone, minds_ties, &facts)?;
        whole.keys[query.keys.len() + request.partition.len() + index] = assume(key.expr.clone(), is_safe);
    }
    let partition = request.partition.iter().cloned().chain(fixed_columns(&monotone)).unique().collect_vec();
    let part = |(conditions, keys): (Vec<Expr>, Vec<SortExpr>)| {
        let order = [&request.order[..index], &keys, &request.order[index + 1..]].concat();
        let ranking = Some(RankingRequest { partition: partition.clone(), order, ..request.clone() });
        only_where(FlatQuery { ranking, ..whole.clone() }, conditions)
    };
    rank_again(query, viable(orders_by_sign(key, &monotone, &facts)?.into_iter().map(part).collect())?)
}

/// Returns disjoint cases that cover all rows. Each has its conditions, and the sort keys that can stand for `key` in it.
fn orders_by_sign(key: &SortExpr, monotone: &Monotone, facts: &Facts) -> Result<Vec<(Vec<Expr>, Vec<SortExpr>)>> {
    let by_term = |ascends: bool| -> Result<Vec<SortExpr>> {
        // A quotient jumps at zero, against the direction that it has on either side.
        let side = monotone.is_divisor.then(|| monotone.is_positive(facts)).transpose()?;
        let side = side.map(|is_positive| is_positive.sort(!ascends, key.nulls_first));
        Ok(side.into_iter().chain([monotone.term.clone().sort(ascends, key.nulls_first)]).collect())
    };
    let ascends = key.asc != monotone.falls;
    let mut cases = match &monotone.factors[..] {
        [factor] => {
            let zero = zero_like(factor, facts)?;
            let by_presence = monotone.term.clone().is_null().sort(!key.nulls_first, false);
            vec![
                (vec![factor.clone().gt(zero.clone())], by_term(ascends)?),
                (vec![factor.clone().lt(zero.clone())], by_term(!ascends)?),
                (vec![factor.clone().eq(zero)], vec![by_presence]),
            ]
        }
        _ => vec![(Vec::new(), by_term(ascends)?)],
    };

    // Where another operand is NULL, so is the key on every row.
    let sources = null_sources(&monotone.operands, facts);
    for (conditions, _) in &mut cases {
        conditions.extend(sources.iter().cloned().map(Expr::is_not_null));
    }
    cases.extend(sources.into_iter().map(Expr::is_null).reduce(Expr::or).map(|is_null| (vec![is_null], Vec::new())));
    Ok(cases)
}

/// Returns a test on a selected row that no better row is hidden. The key must be finite at the ends of the term's
/// values. If the ranking `minds_ties`, it must also differ from the key at the next lower and higher values. Those values
/// become columns of the table at `position`.
fn float_safety_test(
    query: &mut FlatQuery,
    position: usize,
    monotone: &Monotone,
    minds_ties: bool,
    facts: &Facts,
) -> Result<Expr> {
    let mut tests = Vec::new();
    let whole_table = Over { partition: &[], order: &[], frame: WindowFrame::new(None) };
    for (range, function) in monotone.ranges(facts)?.into_iter().cartesian_product([min_udaf(), max_udaf()]) {
        tests.push(is_finite(monotone.at(&query.add_window(position, &whole_table, function, range, "end")?)?));
    }
    if minds_ties {
        let one = || ScalarValue::UInt64(Some(1));
        let order = [monotone.term.clone().sort(true, false)];
        for bound in [WindowFrameBound::Preceding(one()), WindowFrameBound::Following(one())] {
            let frame = WindowFrame::new_bounds(WindowFrameUnits::Groups, bound.clone(), bound);
            let over = Over { partition: &[], order: &order, frame };
            let neighbour =
                query.add_window(position, &over, first_value_udwf(), monotone.term.clone(), "neighbour")?;
            let mut differs = monotone.at(&neighbour)?.not_eq(monotone.at(&monotone.term)?);
            for factor in &monotone.factors {
                differs = differs.or(factor.clone().eq(zero_like(factor, facts)?));
            }
            tests.push(differs);
        }
    }
    Ok(tests.into_iter().fold(lit(true), Expr::and))
}

/// A MIN or MAX that lowering cannot take, but whose argument is monotone.
pub struct Extreme<'a> {
    call: &'a AggregateFunction,
    monotone: Monotone,
}

impl<'a> Extreme<'a> {
    pub fn of(aggregate: &'a Expr, query: &FlatQuery, facts: &Facts) -> Option<Self> {
        let Expr::AggregateFunction(call) = aggregate else { return None };
        let ("min" | "max", [argument]) = (call.func.name(), &call.params.args[..]) else { return None };
        if is_local(argument) || is_measurable(aggregate, facts) {
            return None;
        }
        let (_, monotone) = monotone_in(argument, &query.keys, query, facts).next()?;
        query.may_assume().then_some(Self { call, monotone })
    }

    /// Returns the same aggregate over finer groups. `column` adds a key or an aggregate to those, and returns its column.
    pub fn over_groups(&self, facts: &Facts, column: &mut dyn FnMut(Expr) -> Expr) -> Result<Expr> {
        let Self { call, monotone } = self;
        let alias = table_of(&monotone.term);
        let mut candidates = Vec::new();
        for (range, function) in monotone.ranges(facts)?.into_iter().cartesian_product([min_udaf(), max_udaf()]) {
            let end =
                AggregateFunction::new_udf(function, vec![range], false, call.params.filter.clone(), Vec::new(), None);
            let value = monotone.at(&column(Expr::AggregateFunction(end)))?;
            candidates.push(replace_columns(value, |fixed| {
                let is_fixed = fixed.relation.as_ref().is_some_and(|table| Some(table.table()) != alias);
                Ok(is_fixed.then(|| column(Expr::Column(fixed.clone()))))
            })?);
        }

        // An infinity does no harm, unless there may be a NaN between the ends. Their sum is then NaN too.
        let float = |end: &Expr| cast(end.clone(), arrow::datatypes::DataType::Float64);
        let is_safe = match &candidates[..] {
            _ if !monotone.has_floats => lit(true),
            [low, high] => !isnan(float(low) + float(high)),
            ends => ends.iter().cloned().map(is_finite).fold(lit(true), Expr::and),
        };
        let best = if call.func.name() == "min" { least(candidates) } else { greatest(candidates) };
        Ok(call.func.call(vec![assume(best, is_safe)]))
    }
}
