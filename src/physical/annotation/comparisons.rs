//! Encodes a query's comparisons on ranks. All the values that comparisons tie together are ranked together.
//!
//! For `a.x < b.y`, where `x` has the values 10 and 30 and `y` has 20, the ranks follow the order 10, 20, 30. The
//! engine then compares those integers, whatever the type of the values.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::compute::SortOptions;
use datafusion_common::Result;
use itertools::Itertools;
use nonesuch_engine::{RangeCondition, RangeSubquery, RankComparison, RankEncoding};

use super::ranks::ranks;
use super::weight_columns::WeightColumns;
use crate::faq::{AtomId, Factor, Form, Query, Var, VarSet};
use crate::functions::cast;

/// A query's comparisons and range predicates, in the form that the engine takes.
pub struct Compared {
    pub comparisons: Vec<RankComparison>,
    /// The rows and bounds of each atom that has range predicates, including those of the atoms that are merged into
    /// it.
    pub ranges: BTreeMap<AtomId, RangeSubquery>,
}

/// Ranks all the values that `query` compares.
pub fn compared(query: &Query, annotation: &mut WeightColumns) -> Result<Compared> {
    let (loaded, exec) = (annotation.loaded, annotation.exec);

    // A range predicate is identified by its atom, and by its position among those of that atom.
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
            let values = annotation.all_values(&Factor { atom: *atom, expr: predicate.inner.clone() })?;
            parts.push(cast(&values, parts[0].data_type())?);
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

    // Collect the range predicates by the atom that owns them.
    let mut tables = BTreeMap::<AtomId, Vec<_>>::new();
    for (atom, predicates) in &encoded_predicates.into_iter().chunk_by(|((atom, _), _)| *atom) {
        let owner = if let Some(Form::Merged(owner)) = query.atoms[atom].form() { *owner } else { atom };
        tables
            .entry(owner)
            .or_default()
            .push((loaded.atoms[atom].tuples.clone(), predicates.map(|(_, predicate)| predicate).collect()));
    }
    let ranges = tables.into_iter().map(|(atom, tables)| RangeSubquery::new(tables, exec).map(|ranges| (atom, ranges)));
    let comparisons = query.comparisons.iter().map(|comparison| RankComparison {
        low: encodings[&comparison.low].clone(),
        high: encodings[&comparison.high].clone(),
        strict: comparison.strict,
    });
    Ok(Compared { comparisons: comparisons.collect(), ranges: ranges.try_collect()? })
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
