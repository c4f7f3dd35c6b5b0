//! Compares aggregates, enumerations and unions with the naive evaluator.

use std::collections::BTreeMap;

use fastrand::Rng;
use itertools::Itertools;
use nonesuch_engine::*;

use crate::model::{Query, Totals, batches, ones, row_of};
use crate::planner::plan;

/// Returns a context with small batches, so that every source has to pause and resume.
pub fn context(random: &mut Rng) -> ExecContext {
    ExecContext::unlimited([2, 7, 1000][random.usize(..3)])
}

/// Runs weighted `branches`, and returns their rows in order, with any duplicates.
fn aggregate(branches: Vec<Branch>, free: &[Var], exec: &ExecContext) -> Vec<(Vec<u32>, Totals)> {
    let mut rows = Vec::new();
    for batch in batches(Answer::new(branches, &ones(), None, exec).unwrap()) {
        rows.extend(
            (0..batch.tuples.len).map(|row| (row_of(&batch.tuples, free, row), Totals::read(&batch.weights, row))),
        );
    }
    rows.sort_by(|a, b| a.0.cmp(&b.0));
    rows
}

/// Runs `branches` without weights, and returns their tuples in order, with any duplicates.
pub fn enumerate(branches: Vec<Branch>, free: &[Var], exec: &ExecContext) -> Vec<Vec<u32>> {
    let batches = batches(Answer::new(branches, &Weights::default(), None, exec).unwrap());
    batches
        .iter()
        .flat_map(|batch| (0..batch.tuples.len).map(|row| row_of(&batch.tuples, free, row)))
        .sorted()
        .collect()
}

#[test]
fn aggregates_agree_with_the_naive_evaluator() {
    let (mut linear, mut compared, mut looped) = (0, 0, 0);
    for seed in 0..2000 {
        let random = &mut Rng::with_seed(seed);
        let (query, exec) = (Query::random(random), context(random));
        let mut branch = query.branch(true, &exec);
        let is_linear = plan(&mut branch, &query.free, random);
        let expected = query.evaluate_naively().into_iter().collect_vec();
        assert_eq!(aggregate(vec![branch], &query.free, &exec), expected, "seed {seed}: {query:?}");
        match (expected.is_empty(), is_linear, query.comparisons.is_empty()) {
            (true, ..) => {}
            (false, true, true) => linear += 1,
            (false, true, false) => compared += 1,
            (false, false, _) => looped += 1,
        }
    }
    assert!(linear.min(compared).min(looped) > 150, "too few answers of one kind: {linear}, {compared}, {looped}");
}

/// Half of the queries leave all their comparisons to be tested, which shortens the runs or filters them.
#[test]
fn listings_in_runs_agree_with_the_naive_evaluator() {
    let (mut in_runs, mut tested_in_runs) = (0, 0);
    for seed in 200_000..203_000 {
        let random = &mut Rng::with_seed(seed);
        let (mut query, exec) = (Query::random(random), context(random));
        query.free = (0..query.domains.len()).collect();
        let mut branch = query.branch(false, &exec);
        let tested = if random.bool() { std::mem::take(&mut branch.comparisons) } else { Vec::new() };
        plan(&mut branch, &query.free, random);
        branch.enumeration.tested = tested.iter().map(|own| [own.low.var, own.high.var]).collect();
        branch.comparisons.extend(tested.iter().cloned());

        let mut rows = Vec::new();
        for Rows { tuples, runs, .. } in batches(Answer::in_runs(vec![branch], &exec).unwrap()) {
            let codes = |&var: &Var| match &runs {
                Some(runs) => runs.codes(var).unwrap(),
                None => tuples.column(var).unwrap().codes.to_vec(),
            };
            let columns = query.free.iter().map(codes).collect_vec();
            rows.extend((0..tuples.len).map(|row| columns.iter().map(|codes| codes[row]).collect_vec()));
            *if tested.is_empty() { &mut in_runs } else { &mut tested_in_runs } += usize::from(runs.is_some());
        }
        rows.sort();
        assert_eq!(rows, query.evaluate_naively().into_keys().collect_vec(), "seed {seed}: {query:?}");
    }
    assert!(in_runs.min(tested_in_runs) > 20, "too few batches of runs: {in_runs}, {tested_in_runs}");
}

#[test]
fn enumerations_and_their_counts_agree_with_the_naive_evaluator() {
    let mut counted = 0;
    for seed in 10_000..11_000 {
        let random = &mut Rng::with_seed(seed);
        let (mut query, exec) = (Query::random(random), context(random));
        if random.bool() {
            query.free = (0..query.domains.len()).collect();
        }
        let mut branch = query.branch(false, &exec);
        plan(&mut branch, &query.free, random);
        let expected = query.evaluate_naively().into_keys().collect_vec();
        if let Some(counter) = RowCounter::of(&branch) {
            assert_eq!(counter.count(&exec).unwrap(), expected.len() as u128, "seed {seed}: {query:?}");
            counted += 1;
        }
        assert_eq!(enumerate(vec![branch], &query.free, &exec), expected, "seed {seed}: {query:?}");
    }
    assert!(counted > 200, "only {counted} answers were counted");
}

#[test]
fn the_nested_loop_alone_agrees_with_the_naive_evaluator() {
    for seed in 20_000..20_400 {
        let random = &mut Rng::with_seed(seed);
        let (query, exec) = (Query::random(random), context(random));
        let steps = vec![Step::Loop(query.free.clone())];
        let branch = Branch { steps, ..query.branch(true, &exec) };
        let expected = query.evaluate_naively().into_iter().collect_vec();
        assert_eq!(aggregate(vec![branch], &query.free, &exec), expected, "seed {seed}: {query:?}");
    }
}

#[test]
fn a_union_has_each_tuple_once_with_the_sum_of_its_branches() {
    for seed in 30_000..30_300 {
        let random = &mut Rng::with_seed(seed);
        let (common, exec) = (Query::random(random), context(random));
        let (mut weighted, mut plain, mut expected) = (Vec::new(), Vec::new(), BTreeMap::<_, Totals>::new());
        for _ in 0..random.usize(2..=3) {
            let mut query = common.clone();
            query.add_negations(random);
            for (branches, is_weighted) in [(&mut weighted, true), (&mut plain, false)] {
                let mut branch = query.branch(is_weighted, &exec);
                plan(&mut branch, &query.free, random);
                branches.push(branch);
            }
            for (tuple, totals) in query.evaluate_naively() {
                expected.entry(tuple).and_modify(|sum| *sum = sum.plus(totals)).or_insert(totals);
            }
        }
        assert_eq!(enumerate(plain, &common.free, &exec), expected.keys().cloned().collect_vec(), "seed {seed}");
        assert_eq!(aggregate(weighted, &common.free, &exec), expected.into_iter().collect_vec(), "seed {seed}");
    }
}

#[test]
fn widening_a_negated_table_changes_no_answer() {
    let mut widened = 0;
    for seed in 40_000..40_400 {
        let random = &mut Rng::with_seed(seed);
        let (query, exec) = (Query::random(random), context(random));
        let mut branch = query.branch(true, &exec);
        let (positive, mut negative): (Vec<_>, Vec<_>) =
            branch.terms.iter_mut().partition(|term| matches!(term, Term::Positive(_)));
        let positives = positive.iter().map(|term| term.table().tuples.clone()).collect_vec();
        let Some(table) = negative.pop().map(Term::table_mut) else { continue };
        let Some(added) = (0..query.domains.len()).find(|&var| !table.tuples.has(var)) else { continue };
        *table = Widener::new(table, &[added], &positives, &exec).unwrap().run(1 << 20).unwrap().unwrap();
        widened += 1;

        plan(&mut branch, &query.free, random);
        let expected = query.evaluate_naively().into_iter().collect_vec();
        assert_eq!(aggregate(vec![branch], &query.free, &exec), expected, "seed {seed}: {query:?}");
    }
    assert!(widened > 100, "only {widened} tables were widened");
}
