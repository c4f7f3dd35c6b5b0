//! Turns a block's ranking into the engine's.
//!
//! **Idea.** For a top k, each sort key gets some bits of one integer, the first key the highest. A column contributes
//! its rank, and a sum its exact value. A row's cost is then a sum over its tables. A sum with a NULL in it is NULL
//! whatever its other terms are, so those rows are cases of their own.
//!
//! **Invariant.** Rows are in the order of their costs, and tied exactly when those are equal. Where floats are added,
//! that holds up to a bound on their rounding. The rows within that bound are returned too, and a sort above settles
//! their order.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::compute::SortOptions;
use arrow::datatypes::{DataType, Float64Type};
use datafusion_common::{Result, resources_err};
use itertools::Itertools;
use nonesuch_engine::semiring::Word;
use nonesuch_engine::{
    self as engine, Buffer, Column, CostWord, Costs, ExecContext, RankEncoding, SelectionMask, Tuples,
};
use num_bigint::BigInt;

use super::numbers::{Exact, NARROW_BITS, Unit, WIDE_BITS};
use super::ranks::rank_encoding;
use super::samples::{group_sizes, operand_values, sample_weights};
use super::weight_columns::{WeightColumns, live_rows};
use crate::faq::{Output, Query, Ranking, ReplanReason, RowSelection, SortKey, Ties, Var};
use crate::functions::cast;
use crate::physical::batch::hashes;
use crate::physical::encoding::dictionary::NULL_CODE;

/// Returns the engine's form of `ranking`. With a `seed`, a sample depends only on that and on the tables' values.
pub fn ranking(
    query: &Query,
    ranking: &Ranking,
    seed: Option<u64>,
    annotation: &mut WeightColumns,
) -> Result<Box<dyn engine::Ranking>> {
    let picker = match ranking.selection {
        RowSelection::TopK { count, ties } => top_k(query, &ranking.order, ties, count, annotation)?,
        selection => {
            let numbering = row_numbering(query, ranking, seed, annotation)?;
            match &ranking.weight {
                Some(weight) => {
                    let weights = sample_weights(query, weight, annotation)?;
                    numbering.weighted_sample(selection, weights, annotation.exec)?
                }
                None => numbering.ranking(selection)?,
            }
        }
    };
    Ok(match &ranking.size {
        Some(size) => group_sizes(query, size, annotation)?.limit(picker),
        None => picker,
    })
}

/// Returns how to number the rows: in the order that a page or a quantile asks for, or in one that a seed can repeat.
fn row_numbering(
    query: &Query,
    ranking: &Ranking,
    seed: Option<u64>,
    annotation: &mut WeightColumns,
) -> Result<engine::RowNumbering> {
    let (encoder, exec) = (&annotation.loaded.encoder, annotation.exec);
    let (mut orders, mut partition_hashes) = (Vec::new(), Vec::new());
    if seed.is_some() && query.is_sampled() {
        orders = order_by_values(query, ranking, annotation)?;
        for &var in &ranking.partition {
            partition_hashes.push((var, exec.adopt(hashes(&encoder.dictionary(var)?.values()?)?)?));
        }
    }
    for (var, options) in ranking.numbered_by() {
        orders.push(rank_encoding(var, encoder.dictionary(var)?.values()?, options, exec)?);
    }

    let is_wide = match annotation.bits_of_sum(0.0)? {
        ..NARROW_BITS => false,
        ..WIDE_BITS => true,
        _ => return resources_err!("the join may have over 10^38 rows, which is too many to number"),
    };
    let seed = seed.map_or_else(|| fastrand::u64(..), |seed| seed ^ ranking.salt);
    Ok(engine::RowNumbering { orders, is_wide, null: NULL_CODE, seed, hashes: partition_hashes })
}

/// Orders every variable by its values, and every table's rows by the values that are returned or ranked by. That order
/// does not depend on how the tables were read.
fn order_by_values(query: &Query, ranking: &Ranking, annotation: &mut WeightColumns) -> Result<Vec<RankEncoding>> {
    let (loaded, exec, mut orders) = (annotation.loaded, annotation.exec, Vec::new());
    for var in query.atoms.iter().flat_map(|atom| &atom.keys).map(|key| key.var).unique() {
        orders.push(rank_encoding(var, loaded.encoder.dictionary(var)?.values()?, SortOptions::default(), exec)?);
    }

    let returned = if let Output::Rows(columns) = &query.output { &columns[..] } else { &[] };
    for (atom, var) in query.atoms.iter().enumerate().filter_map(|(id, atom)| Some((id, atom.row?))) {
        let mut columns = Vec::new();
        for factor in returned.iter().chain(ranking.factors()).filter(|factor| factor.atom == atom) {
            let RankEncoding { var, ranks, size } =
                rank_encoding(columns.len(), annotation.values(factor)?, SortOptions::default(), exec)?;
            columns.push(Column { var, domain: size, codes: ranks });
        }
        let (ranks, size) = Tuples { columns, len: loaded.atoms[atom].tuples.len }.dense_ranks(exec)?;
        orders.push(RankEncoding { var, ranks: Arc::new(ranks), size });
    }
    Ok(orders)
}

/// One key of an order, and the bits that it takes.
struct Field {
    bits: u32,
    values: Values,
}

enum Values {
    /// The key is one value.
    Ranks(RankEncoding),
    /// The key is a sum. Each term has its variable, whether it lowers the cost, and its values, which are whole
    /// numbers of `unit`.
    Sum { terms: Vec<(Var, bool, ArrayRef)>, unit: Unit, nulls_first: bool },
}

/// Packs `keys` into one integer cost, in the narrowest word that holds them all.
fn top_k(
    query: &Query,
    keys: &[SortKey],
    mut ties: Ties,
    count: u64,
    annotation: &mut WeightColumns,
) -> Result<Box<dyn engine::Ranking>> {
    let (mut fields, mut slack_bits) = (Vec::new(), None);
    for key in keys {
        let field;
        (field, slack_bits) = Field::of(query, key, annotation)?;
        fields.push(field);

        // Rows within the slack count as tied and are all returned, so the later keys can be left to the sort above.
        if slack_bits.is_some() {
            ties = if ties == Ties::Broken { Ties::Shared } else { ties };
            break;
        }
    }

    let top_k = match fields.iter().map(|field| field.bits).sum() {
        ..60u32 => top_k_in::<i64>,
        60..124 => top_k_in::<i128>,
        _ => top_k_in::<BigInt>,
    };
    top_k(&fields, count, ties, slack_bits, annotation.exec)
}

/// Returns the bits in a bound on how far rounding can move two sums of `terms` apart, or `None` if they are exact.
/// Each sum has up to `bits`.
fn rounding(key: &SortKey, terms: &[(Var, bool, ArrayRef)], unit: Unit, bits: u32) -> Result<Option<u32>> {
    if !key.is_rounded() {
        return Ok(None);
    }
    // In `a.real + b.real + c.double`, the first addition is rounded to a REAL.
    let has = |float: DataType| key.data_type == float || terms.iter().any(|(.., values)| *values.data_type() == float);
    let (digits, largest) = if has(DataType::Float16) {
        (11, 65504.0)
    } else if has(DataType::Float32) {
        (f32::MANTISSA_DIGITS, f32::MAX.into())
    } else {
        (f64::MANTISSA_DIGITS, f64::MAX)
    };
    for (.., values) in terms {
        let fits = |value: f64| value.abs() < largest / terms.len() as f64;
        if !cast(values, &DataType::Float64)?.as_primitive::<Float64Type>().iter().flatten().all(fits) {
            return Err(ReplanReason::NoRanking.into());
        }
    }
    Ok((unit.tens > 0 || bits > digits).then(|| (bits + terms.len().ilog2() + 4).saturating_sub(digits)))
}

/// Returns the engine's top-k with costs of the type `W`. Each combination of the fields' cases is one case of it.
fn top_k_in<W: CostWord>(
    fields: &[Field],
    count: u64,
    ties: Ties,
    slack_bits: Option<u32>,
    exec: &ExecContext,
) -> Result<Box<dyn engine::Ranking>> {
    let (one, mut shift) = (W::wrapped(1), 0);
    let mut cases = vec![Costs { constant: W::wrapped(0), terms: Vec::new() }];
    for field in fields.iter().rev() {
        let both = |(lower, own): (Costs<W>, Costs<W>)| Costs {
            constant: lower.constant.plus(&own.constant),
            terms: [lower.terms, own.terms].concat(),
        };
        cases = cases.into_iter().cartesian_product(field.cases(shift, exec)?).map(both).collect();
        shift += field.bits;
    }
    let slack = slack_bits.map_or(W::wrapped(0), |bits| one.clone().shifted(bits));
    Ok(W::top_k(cases, one.shifted(shift + 1), count, ties, slack, exec)?)
}

impl Field {
    /// Evaluates `key`. Also returns the bits in a bound on its [`rounding`], if it is a sum that is rounded.
    fn of(query: &Query, key: &SortKey, annotation: &mut WeightColumns) -> Result<(Self, Option<u32>)> {
        let mut terms = Vec::new();
        for (negated, operand) in &key.terms {
            let (var, values) = operand_values(query, operand, annotation)?;
            terms.push((var, *negated != key.options.descending, values));
        }
        if let [(var, _, values)] = &terms[..] {
            let ranks = rank_encoding(*var, Arc::clone(values), key.options, annotation.exec)?;
            return Ok((Self { bits: ranks.size.next_power_of_two().ilog2(), values: Values::Ranks(ranks) }, None));
        }

        // A sum is counted in a unit of which every term is a whole number.
        let exact: Vec<Exact> = terms.iter().map(|(.., values)| Exact::new(values)).try_collect()?;
        let unit = Unit::common(exact.iter().map(|exact| exact.unit));
        let largest = exact.iter().map(|exact| exact.bits() + exact.unit.bits_of(unit)).fold(0.0, f64::max);
        let bits = (largest + (terms.len() as f64).log2()) as u32 + 1;
        let slack_bits = rounding(key, &terms, unit, bits)?;

        // Three more bits make room for the sign, and for NULL beyond either end.
        let values = Values::Sum { terms, unit, nulls_first: key.options.nulls_first };
        Ok((Self { bits: bits + 3, values }, slack_bits))
    }

    /// Returns disjoint cases that cover all rows, with the costs shifted up by `shift` bits.
    fn cases<W: Word>(&self, shift: u32, exec: &ExecContext) -> Result<Vec<Costs<W>>> {
        let (terms, unit, nulls_first) = match &self.values {
            Values::Sum { terms, unit, nulls_first } => (terms, *unit, *nulls_first),
            Values::Ranks(RankEncoding { var, ranks, .. }) => {
                let costs = exec.map(ranks, |&rank| W::wrapped(rank.into()).shifted(shift))?;
                return Ok(vec![Costs {
                    constant: W::wrapped(0),
                    terms: vec![(*var, SelectionMask::All, Arc::new(costs))],
                }]);
            }
        };

        // A sum has one case for each term that can be the first to be NULL, and a last case in which none is.
        let signed = |is_negative: bool, bits: u32| W::wrapped(if is_negative { -1 } else { 1 }).shifted(shift + bits);
        let (mut sums, mut present, mut cases) = (Vec::new(), Vec::new(), Vec::new());
        for (var, is_negative, values) in terms {
            let exact = Exact::new(values)?;
            let factor = exact.unit.count_of::<W>(unit).product(&signed(*is_negative, 0));
            let zeros: Arc<Buffer<W>> = Arc::new(exec.filled(values.len(), W::wrapped(0))?);
            let live = values.logical_nulls().map_or(Ok(SelectionMask::All), |nulls| live_rows(nulls.inner(), exec))?;
            // Where this term is the first to be NULL, the cost lies beyond all sums.
            if !matches!(live, SelectionMask::All) {
                let terms = present.iter().cloned().chain([(*var, live.not(exec)?, Arc::clone(&zeros))]).collect();
                cases.push(Costs { constant: signed(nulls_first, self.bits - 2), terms });
            }
            present.push((*var, live.clone(), zeros));
            sums.push((*var, live, Arc::new(exact.map(exec, |value: W| value.product(&factor))?)));
        }
        cases.push(Costs { constant: W::wrapped(0), terms: sums });
        Ok(cases)
    }
}
