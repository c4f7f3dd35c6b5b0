//! Checks grouping and indexing against a B-tree, on enough rows to reach every path of the sort.

use std::collections::{BTreeMap, BTreeSet};

use super::group::{distinct, group};
use super::index::Index;
use crate::{Column, ExecContext, NONE, Tuples, Var};

fn rows_of(tuples: &Tuples, vars: &[Var]) -> Vec<Vec<u32>> {
    let tuples = tuples.select(vars).unwrap();
    (0..tuples.len).map(|row| tuples.slices().iter().map(|codes| codes[row]).collect()).collect()
}

#[test]
fn grouping_and_lookup_agree_with_a_map() {
    let mut random = fastrand::Rng::with_seed(3);
    let pool = rayon::ThreadPoolBuilder::new().num_threads(3).build().unwrap();
    // Each case is a number of rows, the domain of each column, and whether one code is in half of the rows. They cover
    // words of 32, 64 and 128 bits, wider tuples, a first column with fewer bits than the bucket number, a bucket that
    // is partitioned again, and a run that is too long to search.
    let shapes: [(usize, &[u32], bool); 9] = [
        (300, &[40], true),
        (300, &[1 << 20], false),
        (70_000, &[300, 300], true),
        (70_000, &[2, 1, 50_000], false),
        (70_000, &[1 << 16, 1 << 18], false),
        (600_000, &[5_000, 5_000], true),
        (600_000, &[3, 1], true),
        (70_000, &[1 << 20; 3], true),
        (3_000, &[1 << 20; 7], false),
    ];
    for (len, domains, skewed) in shapes {
        let exec = ExecContext::unlimited(8192);
        let column = |(var, &domain): (Var, &u32)| {
            let step = 1 + domain / 3000;
            let mut code = || if skewed && var == 0 && random.bool() { 1 } else { random.u32(..domain) / step * step };
            Column::new(var, domain as usize, exec.adopt((0..len).map(|_| code()).collect()).unwrap())
        };
        let table = Tuples { columns: domains.iter().enumerate().map(column).collect(), len };
        pool.install(|| check_grouping_and_lookup(&table, &exec));
    }
}

fn check_grouping_and_lookup(table: &Tuples, exec: &ExecContext) {
    let vars = table.vars();
    let rows = rows_of(table, &vars);
    let ranks: BTreeMap<_, _> = rows.iter().collect::<BTreeSet<_>>().into_iter().zip(0u32..).collect();

    let (keys, grouping) = group(table.clone(), exec).unwrap();
    assert!(rows_of(&keys, &vars).iter().eq(ranks.keys().copied()));
    assert_eq!(rows_of(&distinct(table.clone(), exec).unwrap(), &vars), rows_of(&keys, &vars));
    let labels = grouping.into_labels(table.len, exec).unwrap();
    assert!(rows.iter().zip(labels.iter()).all(|(row, label)| ranks[row] == *label));

    // Index the middle third of the keys, first in order and then reversed.
    let mut picked: Vec<u32> = (keys.len as u32 / 3..2 * keys.len as u32 / 3).collect();
    for _ in 0..2 {
        let found = Index::new(&keys.gather(&picked, exec).unwrap(), exec).unwrap().find(table, exec).unwrap();
        let places: BTreeMap<_, _> = picked.iter().zip(0u32..).collect();
        assert!(found.iter().zip(labels.iter()).all(|(row, label)| row == places.get(label).unwrap_or(&NONE)));
        picked.reverse();
    }
}
