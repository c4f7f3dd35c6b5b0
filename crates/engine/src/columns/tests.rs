//! Checks grouping and indexing against a B-tree, on enough rows to reach every path of the sort.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::group::{distinct, group, sorted, sorted_rows};
use super::index::Index;
use crate::vector::Level;
use crate::{
    Budget, Column, Error, ExecContext, NONE, Result, Run, SelectionMask, Tuples, Var, copy_runs, repeat_runs,
};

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
    // is partitioned again, a run that is too long to search, and few combinations.
    let shapes: [(usize, &[u32], bool); 10] = [
        (300, &[40], true),
        (300, &[1 << 20], false),
        (70_000, &[300, 300], true),
        (70_000, &[2, 1, 50_000], false),
        (70_000, &[1 << 16, 1 << 18], false),
        (600_000, &[5_000, 5_000], true),
        (600_000, &[3, 1 << 16], true),
        (70_000, &[7, 1, 90], true),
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

    // Sort by all the columns, and by all but the last.
    let order = sorted_rows(table.clone(), exec).unwrap();
    assert!(order.len() == table.len && order.is_sorted_by(|&a, &b| (&rows[a as usize], a) < (&rows[b as usize], b)));
    let mut by_first = rows_of(&sorted(table.clone(), vars.len() - 1, exec).unwrap(), &vars);
    assert!(by_first.is_sorted_by_key(|row| &row[..vars.len() - 1]));
    by_first.sort_unstable();
    assert!(by_first.iter().eq(order.iter().map(|&row| &rows[row as usize])));

    // Index the middle third of the keys, first in order and then reversed.
    let mut picked: Vec<u32> = (keys.len as u32 / 3..2 * keys.len as u32 / 3).collect();
    for _ in 0..2 {
        let found = Index::new(&keys.gather(&picked, exec).unwrap(), exec).unwrap().find(table, exec).unwrap();
        let places: BTreeMap<_, _> = picked.iter().zip(0u32..).collect();
        assert!(found.iter().zip(labels.iter()).all(|(row, label)| row == places.get(label).unwrap_or(&NONE)));
        picked.reverse();
    }
}

#[test]
fn every_level_of_vector_instructions_agrees_with_scalar_code() {
    let (mut random, exec) = (fastrand::Rng::with_seed(8), ExecContext::unlimited(1));
    // The tuples pack into words of 32 and of 64 bits, and their number is no multiple of a vector's length.
    for (level, domain) in itertools::iproduct!(Level::supported(), [300, 1 << 24]) {
        let rows: Vec<Vec<u32>> = (0..70_001).map(|_| vec![random.u32(..300), random.u32(..domain)]).collect();
        let column = |var: Var| Column::new(var, domain as usize, exec.map(&rows, |row| row[var]).unwrap());
        let table = Tuples { columns: vec![column(0), column(1)], len: rows.len() };
        level.limiting(|| {
            let keys = distinct(table.clone(), &exec).unwrap();
            let expected = Vec::from_iter(rows.iter().cloned().collect::<BTreeSet<_>>());
            assert!(rows_of(&keys, &[0, 1]) == expected, "{level:?}");

            let starts = keys.select(&[0]).unwrap().run_starts(&exec).unwrap();
            let is_start = |&i: &usize| i == 0 || i == keys.len || expected[i - 1][0] != expected[i][0];
            assert!(starts.iter().map(|&row| row as usize).eq((0..=keys.len).filter(is_start)), "{level:?}");

            let odd = SelectionMask::passing(&table.columns[1].codes, &exec, |code| code % 2 == 1).unwrap();
            let odd = odd.rows(table.len, &exec).unwrap().unwrap();
            assert!(odd.iter().map(|&row| row as usize).eq((0..table.len).filter(|&row| rows[row][1] % 2 == 1)));

            // Some runs are longer than a stride, and some end with the values.
            let values = &table.columns[1].codes[..100];
            let run = |start| Run { prefix: 99 - start, start, len: random.u32(1..=100 - start) };
            let runs: Vec<Run> = (0..100).map(run).collect();
            let cells = || runs.iter().flat_map(|run| (0..run.len).map(|i| (run.prefix, run.start + i)));
            let (repeated, copied): (Vec<_>, Vec<_>) =
                cells().map(|(prefix, position)| (values[prefix as usize], values[position as usize])).unzip();
            assert_eq!(repeat_runs(&runs, cells().count(), |prefix| values[prefix]), repeated, "{level:?}");
            assert_eq!(copy_runs(&runs, cells().count(), values), copied, "{level:?}");
        });
    }
}

#[test]
fn a_dropped_buffer_is_reused_and_gives_way_to_the_budget() {
    const LEN: usize = 1 << 20;
    /// Has room for six bytes for each of `LEN` items, and counts the bytes in use.
    struct Limited(AtomicUsize);
    impl Budget for Limited {
        fn grow(&self, bytes: usize) -> Result<()> {
            let grown = |used| Some(used + bytes).filter(|&used| used <= 6 * LEN);
            self.0.fetch_update(Relaxed, Relaxed, grown).map(drop).map_err(|_| Error::TooManyRows)
        }
        fn shrink(&self, bytes: usize) {
            self.0.fetch_sub(bytes, Relaxed);
        }
    }

    let budget = Arc::new(Limited(0.into()));
    let kept = ExecContext::new(Arc::clone(&budget) as _, 1).reusing_buffers(|exec| {
        drop(exec.filled(LEN + 9, 7u32).unwrap());
        let second = exec.filled(LEN, 8u32).unwrap();
        assert!(second.len() == LEN && second.iter().all(|&item| item == 8));
        assert_eq!(budget.0.load(Relaxed), 4 * (LEN + 9));
        drop(second);
        drop(exec.hold(5 * LEN).unwrap());
        exec.filled(LEN, 9u32).unwrap()
    });
    drop(kept);
    assert_eq!(budget.0.load(Relaxed), 0);
}
