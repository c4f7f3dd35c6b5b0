//! Encodes a query's comparisons on ranks. All the values that comparisons tie together are ranked together.
//!
//! For `a.x < b.y`, where `x` has the values 10 and 30 and `y` has 20, the ranks follow the order 10, 20, 30. The
//! engine then compares those integers, whatever the type of the values.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::compute::SortOptions;
use datafusion_common::Result;
use itertools::Itertools;
use nonesuch_engine::{ExecContext, RangeCondition, RangeSubquery, RankComparison, RankEncoding};

use super::ranks::ranks;
use crate::faq::{AtomId, Factor, Form, Query, Role, Var, VarSet};
use crate::functions::cast;
use crate::physical::encoding::encode::Encoded;
use crate::physical::encoding::load::Loaded;

/// A query's comparisons and range predicates, in the form that the engine takes.
pub struct Compared {
    pub comparisons: Vec<RankComparison>,
    /// The rows and bounds of each atom whose range predicates refer to several tables, including those of the atoms
    /// that are merged into it.
    pub ranges: BTreeMap<AtomId, RangeSubquery>,
}

/// Ranks all the values that `query` compares. A subquery that refers to just one table is applied to it at once, so
/// that nothing is computed for the rows that it drops.
pub fn compared(query: &Query, loaded: &mut Loaded, exec: &ExecContext) -> Result<Compared> {
    let (comparisons, conditions) = ranked_sides(query, loaded, exec)?;

    // Collect the range predicates by the atom that owns them. Their ranks take the place of their values.
    let mut tables = BTreeMap::<AtomId, Vec<_>>::new();
    for (atom, conditions) in &conditions.into_iter().chunk_by(|((atom, _), _)| *atom) {
        let owner = if let Some(Form::Merged(owner)) = query.atoms[atom].form() { *owner } else { atom };
        let Encoded { tuples, payload, leases, .. } = &mut loaded.atoms[atom];
        (*payload, *leases) = Default::default();
        tables.entry(owner).or_default().push((tuples.clone(), conditions.map(|(_, condition)| condition).collect()));
    }

    let mut ranges = BTreeMap::new();
    for (atom, tables) in tables {
        let subquery = RangeSubquery::new(tables, exec)?;
        if let Some(&Form::Probe(table)) = query.atoms[atom].form() {
            let predicate = subquery.predicate(query.atoms[atom].role == Role::Negated, exec)?;
            drop(subquery);
            let passes = (predicate.passes)(&loaded.atoms[table].tuples)?;
            loaded.atoms[table].filter(&passes, exec)?;
        } else {
            ranges.insert(atom, subquery);
        }
    }
    Ok(Compared { comparisons, ranges })
}

/// Range predicates, each under its atom and its position among those of that atom.
type Conditions = BTreeMap<(AtomId, usize), RangeCondition>;

/// Returns the comparisons and the range predicates of `query`, with ranks for both their sides.
fn ranked_sides(query: &Query, loaded: &Loaded, exec: &ExecContext) -> Result<(Vec<RankComparison>, Conditions)> {
    let mut predicates = Vec::new();
    for (id, atom) in query.atoms.iter().enumerate() {
        for (number, predicate) in atom.ranged.iter().flat_map(|ranged| &ranged.predicates).enumerate() {
            predicates.push(((id, number), predicate));
        }
    }

    // Rank each set of compared variables, together with the subqueries' values that they are compared with.
    let mut encodings = BTreeMap::<Var, RankEncoding>::new();
    let mut encoded_predicates = BTreeMap::new();
    for vars in tied_together(query) {
        let own = predicates.iter().copied().filter(|(_, predicate)| vars.contains(&predicate.outer)).collect_vec();
        let mut parts: Vec<_> = vars.iter().map(|&var| loaded.encoder.dictionary(var)?.values()).try_collect()?;
        for ((atom, _), predicate) in &own {
            let values = loaded.evaluate(&Factor { atom: *atom, expr: predicate.inner.clone() }, exec)?;
            parts.push(cast(&loaded.without_failure(values)?, parts[0].data_type())?);
        }

        // The ranks come in the order of `parts`: first the variables', and then the subqueries'.
        let (mut ranks, size) = ranks(&parts, SortOptions::default(), exec)?;
        let inner = ranks.split_off(vars.len());
        for (&var, ranks) in vars.iter().zip(ranks) {
            encodings.insert(var, RankEncoding { var, ranks: Arc::new(ranks), size });
        }
        for ((place, predicate), inner) in own.into_iter().zip(inner) {
            let outer = encodings[&predicate.outer].clone();
            encoded_predicates.insert(
                place,
                RangeCondition { inner, outer, inner_is_low: predicate.inner_is_low, strict: predicate.strict },
            );
        }
    }

    let comparisons = query.comparisons.iter().map(|comparison| RankComparison {
        low: encodings[&comparison.low].clone(),
        high: encodings[&comparison.high].clone(),
        strict: comparison.strict,
    });
    Ok((comparisons.collect(), encoded_predicates))
}

/// Groups the compared variables into sets, so that no comparison links two sets.
fn tied_together(query: &Query) -> Vec<VarSet> {
    let pairs = query.comparisons.iter().map(|comparison| VarSet::from([comparison.low, comparison.high]));
    let lone = query.atoms.iter().flat_map(|atom| atom.compared_vars()).map(|var| VarSet::from([var]));
    let mut sets: Vec<VarSet> = Vec::new();
    for mut linked in pairs.chain(lone) {
        let overlapping = sets.extract_if(.., |set| !set.is_disjoint(&linked)).flatten().collect_vec();
        linked.extend(overlapping);
        sets.push(linked);
    }
    sets
}
