//! Compares top-k, direct access and samples with the naive evaluator's answer.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use itertools::Itertools;
use nonesuch_engine::*;

use crate::model::{Query, batches, row_of};
use crate::planner::Hypergraph;
use crate::queries::context;

/// Some rows for each tuple of the grouping variables.
type Groups<T> = BTreeMap<Vec<u32>, Vec<T>>;

/// A random query whose free variables are split into grouping and ranked variables, all of which are leaves.
struct Ranked {
    seed: u64,
    query: Query,
    branch: Branch,
    grouping: Vec<Var>,
    /// The ranked variables, in the order in which direct access can sort by them.
    ranked: Vec<Var>,
    /// All the rows of each group, as the codes of `ranked`.
    rows: Groups<Vec<u32>>,
    exec: ExecContext,
}

impl Ranked {
    fn random(seed: u64, random: &mut Rng) -> Option<Self> {
        let (mut query, exec) = (Query::random(random), context(random));
        query.residual = None;
        query.free.retain(|_| random.bool());
        let grouping = query.free.clone();
        let others = (0..query.domains.len()).filter(|var| !grouping.contains(var) && random.u8(..5) > 0).collect_vec();
        query.free.extend(&others);

        let mut branch = query.branch(false, &exec);
        let mut graph = Hypergraph::of(&branch);
        graph.plan_steps(&mut branch, &query.free, random);
        branch.ranked = graph.remove_leaves(&others, random);
        branch.enumeration.leaves = graph.remove_leaves(&grouping, random);
        if others.is_empty() || !graph.vars().is_empty() {
            return None;
        }

        let ranked = branch.ranked.iter().rev().flatten().copied().collect_vec();
        query.free = [&grouping[..], &ranked].concat();
        let mut rows = Groups::new();
        for mut tuple in query.evaluate_naively().into_keys() {
            let row = tuple.split_off(grouping.len());
            rows.entry(tuple).or_default().push(row);
        }
        Some(Self { seed, query, branch, grouping, ranked, rows, exec })
    }

    /// Returns the rows that `ranking` picks, after checking that they are distinct rows of their groups.
    fn run(&mut self, ranking: Box<dyn Ranking>) -> Groups<(Vec<u32>, Placement)> {
        let branch = std::mem::take(&mut self.branch);
        let mut picked = Groups::new();
        for batch in batches(Answer::new(vec![branch], &Weights::default(), Some(ranking), &self.exec).unwrap()) {
            for (row, &place) in batch.placements.places.iter().enumerate() {
                let placement = Placement { place, fraction: batch.placements.fractions[row] };
                let group = picked.entry(row_of(&batch.tuples, &self.grouping, row)).or_default();
                group.push((row_of(&batch.tuples, &self.ranked, row), placement));
            }
        }
        for (group, rows) in &picked {
            let all: BTreeSet<_> = self.rows.get(group).into_iter().flatten().collect();
            let rows = rows.iter().map(|(row, _)| row);
            assert!(rows.clone().all_unique() && rows.into_iter().all(|row| all.contains(row)), "{}", self.describe());
        }
        picked
    }

    /// Returns the key by which direct access is asked to sort `code`. It runs against the comparisons' order and
    /// against the order in which rows are stored.
    fn sort_key(&self, var: Var, code: u32) -> Reverse<(u32, u32)> {
        Reverse((self.query.ranks[var][code as usize], code))
    }

    /// Returns `rows` in the order of [`Self::numbering`].
    fn sorted(&self, rows: &[Vec<u32>]) -> Vec<Vec<u32>> {
        let key =
            |row: &Vec<u32>| self.ranked.iter().zip(row).map(|(&var, &code)| self.sort_key(var, code)).collect_vec();
        rows.iter().cloned().sorted_by_cached_key(key).collect()
    }

    /// Returns a numbering of the rows by the sort key of each ranked variable in turn.
    fn numbering(&self) -> RowNumbering {
        let order = |&var: &Var| {
            let keys = (0..self.query.domains[var]).map(|code| self.sort_key(var, code)).collect_vec();
            let ranks = self.exec.map(&keys, |key| keys.iter().filter(|other| *other < key).count() as u32).unwrap();
            RankEncoding { var, ranks: Arc::new(ranks), size: keys.len() }
        };
        let orders = self.ranked.iter().map(order).collect();
        RowNumbering { orders, is_wide: self.seed.is_multiple_of(2), null: NONE, ..RowNumbering::default() }
    }

    /// Returns a random variable of the answer, and its index in a group's codes followed by a row's.
    fn any_var(&self, random: &mut Rng) -> (Var, usize) {
        let index = random.usize(..self.query.free.len());
        (self.query.free[index], index)
    }

    /// Returns a sample of `count` rows, where each code of `var` has its entry of `weights`.
    fn weighted_sample(&self, count: u64, var: Var, weights: &[f64], seed: u64) -> Box<dyn Ranking> {
        let (selection, weights) =
            (RowSelection::Sample { count, keeps_random: true }, self.exec.adopt(weights.to_vec()).unwrap());
        RowNumbering { seed, ..RowNumbering::default() }.weighted_sample(selection, (var, weights), &self.exec).unwrap()
    }

    fn describe(&self) -> String {
        format!("seed {}, ranking {:?} in {:?}", self.seed, self.ranked, self.query)
    }
}

/// Runs `check` on the query of each seed that can be ranked and has at most `max_comparisons`. A second comparison may
/// need tree nodes, which do not keep the rows in order.
fn for_each_query(seeds: Range<u64>, max_comparisons: usize, check: impl Fn(&mut Ranked, &mut Rng)) {
    let mut checked = 0;
    for seed in seeds {
        let random = &mut Rng::with_seed(seed);
        if let Some(mut case) = Ranked::random(seed, random)
            && case.query.comparisons.len() <= max_comparisons
        {
            check(&mut case, random);
            checked += usize::from(!case.rows.is_empty());
        }
    }
    assert!(checked > 80, "only {checked} queries had rows to rank");
}

/// Returns the code at `index` among those of `group`, followed by those of `row`.
fn code_at(group: &[u32], row: &[u32], index: usize) -> usize {
    *group.iter().chain(row).nth(index).unwrap() as usize
}

/// Applies `convert` to the rows of each group, and drops the groups that are then empty.
fn map_groups<T, U>(groups: &Groups<T>, convert: impl Fn(&[T]) -> Vec<U>) -> Groups<U> {
    groups.iter().map(|(group, rows)| (group.clone(), convert(rows))).filter(|(_, rows)| !rows.is_empty()).collect()
}

#[test]
fn top_k_has_the_cheapest_rows_in_order() {
    for_each_query(50_000..51_000, usize::MAX, |case, random| {
        let (count, ties) = (random.u64(1..12), [Ties::Broken, Ties::Shared, Ties::Dense][random.usize(..3)]);
        let random_costs = |&var: &Var| (0..case.query.domains[var]).map(|_| random.i64(-9..9)).collect_vec();
        let costs = case.ranked.iter().map(random_costs).collect_vec();
        let cost = |row: &[u32]| row.iter().zip(&costs).map(|(&code, costs)| costs[code as usize]).sum::<i64>();

        let term = |(&var, costs): (&Var, &Vec<i64>)| {
            (var, SelectionMask::All, Arc::new(case.exec.adopt(costs.clone()).unwrap()))
        };
        let cases = vec![Costs { constant: 0, terms: case.ranked.iter().zip(&costs).map(term).collect() }];
        let picked = case.run(i64::top_k(cases, 1000, count, ties, 0, &case.exec).unwrap());

        let expected = map_groups(&case.rows, |rows| {
            let sorted = rows.iter().map(|row| cost(row)).sorted().collect_vec();
            let place = |index: usize| match ties {
                Ties::Broken => index + 1,
                Ties::Shared => sorted.partition_point(|&other| other < sorted[index]) + 1,
                Ties::Dense => sorted[..=index].iter().dedup().count(),
            };
            (0..sorted.len())
                .map(|index| (sorted[index], place(index) as u64))
                .take_while(|row| row.1 <= count)
                .collect()
        });
        let actual =
            map_groups(&picked, |rows| rows.iter().map(|(row, placement)| (cost(row), placement.place)).collect());
        assert_eq!(actual, expected, "{}", case.describe());
    });
}

#[test]
fn a_page_has_the_rows_at_its_offset() {
    for_each_query(60_000..61_000, 1, |case, random| {
        let (skip, count) = (random.usize(..8), random.usize(1..20));
        let picked =
            case.run(case.numbering().ranking(RowSelection::Page { skip: skip as u64, count: count as u64 }).unwrap());
        let expected = map_groups(&case.rows, |rows| case.sorted(rows).into_iter().skip(skip).take(count).collect());
        let actual = map_groups(&picked, |rows| rows.iter().map(|(row, _)| row.clone()).collect());
        assert_eq!(actual, expected, "{}", case.describe());
    });
}

#[test]
fn a_quantile_has_the_rows_around_its_fraction() {
    for_each_query(70_000..70_600, 1, |case, random| {
        let fraction = f64::from(random.u8(..=4)) / 4.0;
        let picked = case.run(case.numbering().ranking(RowSelection::Quantile { fraction }).unwrap());
        let expected = map_groups(&case.rows, |rows| {
            let rows = case.sorted(rows);
            let at = fraction * (rows.len() - 1) as f64;
            (at.floor() as usize..=at.ceil() as usize).map(|index| (rows[index].clone(), at.fract())).collect()
        });
        let actual =
            map_groups(&picked, |rows| rows.iter().map(|(row, placement)| (row.clone(), placement.fraction)).collect());
        assert_eq!(actual, expected, "{}", case.describe());
    });
}

#[test]
fn a_sample_has_as_many_distinct_rows_as_it_can() {
    for_each_query(80_000..80_500, usize::MAX, |case, random| {
        let count = [3, 10_000][random.usize(..2)];
        let numbering = RowNumbering { seed: random.u64(..), ..RowNumbering::default() };
        let picked =
            case.run(numbering.ranking(RowSelection::Sample { count: count as u64, keeps_random: true }).unwrap());
        let expected = map_groups(&case.rows, |rows| vec![rows.len().min(count)]);
        assert_eq!(map_groups(&picked, |rows| vec![rows.len()]), expected, "{}", case.describe());
        assert!(picked.values().all(|rows| rows.is_sorted_by_key(|(_, placement)| placement.fraction)));
    });
}

#[test]
fn each_group_ends_at_the_greatest_size_among_its_rows() {
    for_each_query(90_000..91_000, usize::MAX, |case, random| {
        let ((var, index), count) = (case.any_var(random), [4, u64::MAX][random.usize(..2)]);
        let sizes = (0..case.query.domains[var]).map(|_| [0, 0, 1, 2, 3, 7, u32::MAX][random.usize(..7)]).collect_vec();
        let (kind, ties) = (random.u8(..4), [Ties::Broken, Ties::Shared, Ties::Dense][random.usize(..3)]);

        // Top-k orders the rows by the code of the first ranked variable.
        let ranking = match kind {
            0 => RowNumbering::default().ranking(RowSelection::Sample { count, keeps_random: false }).unwrap(),
            1 => case.weighted_sample(count, var, &vec![2.0; sizes.len()], case.seed),
            _ => {
                let costs = case.exec.adopt((0..i64::from(case.query.domains[case.ranked[0]])).collect()).unwrap();
                let terms = vec![(case.ranked[0], SelectionMask::All, Arc::new(costs))];
                i64::top_k(vec![Costs { constant: 0, terms }], 1000, count, ties, 0, &case.exec).unwrap()
            }
        };
        let picked =
            case.run(GroupSizes { var, sizes: Arc::new(case.exec.adopt(sizes.clone()).unwrap()) }.limit(ranking));

        for (group, rows) in &case.rows {
            let greatest = rows.iter().map(|row| sizes[code_at(group, row, index)]).max().unwrap();
            let costs = rows.iter().map(|row| row[0]).sorted().collect_vec();
            let place = |number: usize| match ties {
                Ties::Shared if kind > 1 => costs.partition_point(|&other| other < costs[number]) as u64 + 1,
                Ties::Dense if kind > 1 => costs[..=number].iter().dedup().count() as u64,
                _ => number as u64 + 1,
            };
            let expected = (0..rows.len()).map(place).filter(|&place| place <= count.min(greatest.into()));
            let actual = picked.get(group).into_iter().flatten().map(|(_, placement)| placement.place);
            assert_eq!(actual.collect_vec(), expected.collect_vec(), "{}", case.describe());
        }
    });
}

/// In a whole sample by weight, each row's time times its weight is an independent exponential number with mean 1.
/// Weights that are far apart put most rows into the splitting phase, and equal ones leave most to rejection.
#[test]
fn a_sample_by_weight_gives_every_row_an_exponential_time() {
    let counts = std::cell::RefCell::new([0.0f64; 10]);
    for_each_query(100_000..102_000, usize::MAX, |case, random| {
        let ((var, index), spread) = (case.any_var(random), [1.0f64, 3.0, 1e30][random.usize(..3)]);
        let weights = (0..case.query.domains[var]).map(|_| spread.powi(random.i32(-2..=2))).collect_vec();
        let picked = case.run(case.weighted_sample(u64::MAX, var, &weights, random.u64(..)));
        let lengths = map_groups(&picked, |rows| vec![rows.len()]);
        assert_eq!(lengths, map_groups(&case.rows, |rows| vec![rows.len()]), "{}", case.describe());

        for (group, rows) in &picked {
            assert!(rows.is_sorted_by_key(|(_, placement)| placement.fraction), "{}", case.describe());
            for (row, placement) in rows {
                let uniform = (-placement.fraction * weights[code_at(group, row, index)]).exp();
                assert!(uniform > 1e-12 && uniform < 1.0 - 1e-12, "{}", case.describe());
                counts.borrow_mut()[(uniform * 10.0) as usize] += 1.0;
            }
        }
    });

    // With nine degrees of freedom, χ² is above 34 once in 10,000 times.
    let counts = counts.into_inner();
    let mean = counts.iter().sum::<f64>() / 10.0;
    let statistic: f64 = counts.iter().map(|count| (count - mean).powi(2) / mean).sum();
    assert!(mean > 1000.0 && statistic < 34.0, "χ² is {statistic} for {counts:?}");
}
