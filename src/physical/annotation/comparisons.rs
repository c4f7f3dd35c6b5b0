//! Encodes a query's comparisons on ranks. All the values that comparisons tie together are ranked together.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::compute::SortOptions;
use datafusion_common::Result;
use itertools::Itertools;
use nonesuch_engine::{Comparison, RangePredicate, Ranges, RankEncoding};

use super::ranks::ranks;
use super::weight_columns::WeightColumns;
use crate::faq::{AtomId, Factor, Form, Query, Var, VarSet};
use crate::functions::cast;

pub struct Compared {
    pub comparisons: Vec<Comparison>,
    /// The rows and bounds of each atom that has range predicates, including those of the atoms that are merged into
    /// it.
    pub ranges: BTreeMap<AtomId, Ranges>,
}

pub fn compared(query: &Query, annotation: &mut WeightColumns) -> Result<Compared> {
    let (loaded, exec) = (annotation.loaded, annotation.exec);
    let predicates = query.atoms.iter().enumerate().flat_map(|(id, atom)| {
        atom.ranged
            .iter()
            .flat_map(|ranged| &ranged.predicates)
            .enumerate()
            .map(move |(number, predicate)| ((id, number), predicate))
    });

    // Rank each set of compared variables, together with the subqueries' values that they are compared with.
    let (mut orders, mut found) = (BTreeMap::<Var, RankEncoding>::new(), BTreeMap::new());
    for vars in tied_together(query) {
        let own = predicates.clone().filter(|(_, predicate)| vars.contains(&predicate.outer)).collect_vec();
        let mut parts: Vec<_> = vars.iter().map(|&var| loaded.encoder.dictionary(var)?.values()).try_collect()?;
        for ((atom, _), predicate) in &own {
            let values = annotation.all_values(&Factor { atom: *atom, expr: predicate.inner.clone() })?;
            parts.push(cast(&values, parts[0].data_type())?);
        }
        let (mut ranks, size) = ranks(&parts, SortOptions::default(), exec)?;
        let inner = ranks.split_off(vars.len());
        orders.extend(
            vars.iter().zip(ranks).map(|(&var, ranks)| (var, RankEncoding { var, ranks: Arc::new(ranks), size })),
        );
        for ((place, predicate), inner) in own.into_iter().zip(inner) {
            let outer = orders[&predicate.outer].clone();
            found.insert(
                place,
                RangePredicate { inner, outer, inner_is_low: predicate.inner_is_low, strict: predicate.strict },
            );
        }
    }

    // Collect the range predicates by the atom that owns them.
    let mut tables = BTreeMap::<AtomId, Vec<_>>::new();
    for (atom, predicates) in &found.into_iter().chunk_by(|((atom, _), _)| *atom) {
        let owner = if let Some(Form::Merged(owner)) = query.atoms[atom].form() { *owner } else { atom };
        tables
            .entry(owner)
            .or_default()
            .push((loaded.atoms[atom].tuples.clone(), predicates.map(|(_, predicate)| predicate).collect()));
    }
    let ranges = tables.into_iter().map(|(atom, tables)| Ranges::new(tables, exec).map(|ranges| (atom, ranges)));
    let comparisons = query.comparisons.iter().map(|comparison| Comparison {
        low: orders[&comparison.low].clone(),
        high: orders[&comparison.high].clone(),
        strict: comparison.strict,
    });
    Ok(Compared { comparisons: comparisons.collect(), ranges: ranges.try_collect()? })
}

/// Groups the compared variables into sets, so that no comparison links two sets.
fn tied_together(query: &Query) -> Vec<VarSet> {
    let pairs = query.comparisons.iter().map(|comparison| VarSet::from([comparison.low, comparison.high]));
    let lone = query.atoms.iter().flat_map(|atom| atom.compared_vars()).map(|var| VarSet::from([var]));
    pairs.chain(lone).fold(Vec::new(), |mut sets: Vec<VarSet>, mut linked| {
        let met = sets.extract_if(.., |set| !set.is_disjoint(&linked)).flatten().collect_vec();
        linked.extend(met);
        sets.push(linked);
        sets
    })
}
