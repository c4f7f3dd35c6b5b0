//! Counts operations, to check that preprocessing is linear and that the delay between answers is constant.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nonesuch_engine::semiring::Algebra;
use nonesuch_engine::*;

/// Returns a table over `vars`, all of which have the same `domain`.
fn tuples<const N: usize>(vars: [Var; N], domain: u32, rows: impl IntoIterator<Item = [u32; N]>) -> Tuples {
    let rows: Vec<_> = rows.into_iter().collect();
    let column = |i: usize| {
        Column::new(
            vars[i],
            domain as usize,
            ExecContext::unlimited(1).adopt(rows.iter().map(|row| row[i]).collect()).unwrap(),
        )
    };
    Tuples { columns: (0..N).map(column).collect(), len: rows.len() }
}

fn rows_of(tuples: &Tuples, vars: &[Var]) -> Vec<Vec<u32>> {
    let tuples = tuples.select(vars).unwrap();
    (0..tuples.len).map(|row| tuples.columns.iter().map(|column| column.codes[row]).collect()).collect()
}

/// The natural numbers, as a semiring that has no subtraction and counts every operation.
#[derive(Clone, Default)]
struct Tally(Arc<AtomicU64>);

impl Algebra for Tally {
    type Value = u64;

    fn zero(&self) -> u64 {
        0
    }
    fn one(&self) -> u64 {
        1
    }
    fn add(&self, a: &u64, b: &u64) -> u64 {
        self.0.fetch_add(1, Relaxed);
        a + b
    }
    fn multiply(&self, a: &u64, b: &u64) -> u64 {
        self.0.fetch_add(1, Relaxed);
        a * b
    }
}

const X: Var = 0;
const Y: Var = 1;
const Z: Var = 2;
const V: Var = 3;

/// Returns `A(x, y, z) · U(v) · ¬R(z, v) · ¬S(y, z, v) · ¬T(x, y, z, v)` on about `5n` rows.
///
/// `A` has `n` prefixes `(x, 0, 0)`. `R` and `S` take turns excluding all but the last two of the
/// `n` values, so neither alone has a run to skip, and `T` excludes one of those two for each `x`.
/// So `n` of the `n²` candidates survive.
fn three_level_chain(n: u32, ones: &Weights) -> Vec<Term> {
    let positive = |tuples| Term::Positive(Table::bag(tuples, ones.clone()));
    vec![
        positive(tuples([X, Y, Z], n, (0..n).map(|x| [x, 0, 0]))),
        positive(tuples([V], n, (0..n).map(|v| [v]))),
        Term::negated(tuples([Z, V], n, (0..n - 2).step_by(2).map(|v| [0, v])), ones.clone()),
        Term::negated(tuples([Y, Z, V], n, (1..n - 2).step_by(2).map(|v| [0, 0, v])), ones.clone()),
        Term::negated(
            tuples([X, Y, Z, V], n, (0..n).flat_map(|x| [[x, 0, 0, n - 1 - x % 2], [x, 0, 0, x % (n - 2)]])),
            ones.clone(),
        ),
    ]
}

/// Returns the rows of `answer`, and the greatest number of operations that one batch took.
fn drain(mut answer: Answer, vars: &[Var], exec: &ExecContext) -> (Vec<Vec<u32>>, u64) {
    let (mut rows, mut delay) = (Vec::new(), 0);
    loop {
        let before = exec.operations();
        let batch = answer.next_batch().unwrap().map(|pending| pending().unwrap());
        delay = delay.max(exec.operations() - before);
        let Some(batch) = batch else { return (rows, delay) };
        rows.extend(rows_of(&batch.tuples, vars));
    }
}

/// Returns a branch that enumerates `terms` by the given `leaves`.
fn enumerating(terms: Vec<Term>, leaves: &[&[Var]]) -> Branch {
    let enumeration = Enumeration { leaves: leaves.iter().map(|vars| vars.to_vec()).collect(), tested: Vec::new() };
    Branch { terms, enumeration, ..Branch::default() }
}

#[test]
fn enumerating_a_chain_takes_linear_preprocessing_and_constant_delay() {
    let measure = |n: u32| {
        let (exec, ones) = (ExecContext::unlimited(1), Weights::default());
        let answer =
            Answer::new(vec![enumerating(three_level_chain(n, &ones), &[&[V], &[X], &[Y], &[Z]])], &ones, None, &exec)
                .unwrap();
        let preprocessing = exec.operations();
        let (rows, delay) = drain(answer, &[X, V], &exec);
        assert_eq!(rows, (0..n).map(|x| vec![x, n - 2 + x % 2]).collect::<Vec<_>>());
        (preprocessing, delay)
    };
    let (small, large) = (measure(500), measure(8000));
    assert!(large.0 <= 17 * small.0, "preprocessing grew from {} to {}", small.0, large.0);
    assert_eq!(large.1, small.1, "the delay depends on the data");
}

#[test]
fn summing_a_chain_without_subtraction_is_linear() {
    let measure = |n: u32| {
        let (exec, tally) = (ExecContext::unlimited(1 << 20), Tally::default());
        let ones = Weights(vec![WeightColumn::ones(&tally)]);
        let branch = Branch {
            steps: vec![Step::Eliminate(vec![V])],
            ..enumerating(three_level_chain(n, &ones), &[&[X], &[Y], &[Z]])
        };
        let rows = Answer::new(vec![branch], &ones, None, &exec).unwrap().next_batch().unwrap().unwrap()().unwrap();
        let counts = rows.weights.0[0].values::<Tally>().unwrap();
        assert_eq!(rows.tuples.len, n as usize);
        assert!((0..rows.tuples.len).all(|row| *counts.get(row) == 1));
        exec.operations() + tally.0.load(Relaxed)
    };
    let (small, large) = (measure(500), measure(8000));
    assert!(large <= 17 * small, "the work grew from {small} to {large}");
}

#[test]
fn overlapping_branches_keep_the_delay_bounded() {
    // Each branch lacks one pair of the square, so nearly every pair is in all three.
    let measure = |n: u32| {
        let (exec, ones) = (ExecContext::unlimited(1), Weights::default());
        let all = |var| Term::Positive(Table::bag(tuples([var], n, (0..n).map(|code| [code])), Weights::default()));
        let branch = |i: u32| {
            enumerating(
                vec![all(X), all(Y), Term::negated(tuples([X, Y], n, [[0, 0], [i, n - 1]]), ones.clone())],
                &[&[Y], &[X]],
            )
        };
        let (rows, delay) =
            drain(Answer::new((0..3).map(branch).collect(), &ones, None, &exec).unwrap(), &[X, Y], &exec);
        assert_eq!(rows.len(), (n * n - 1) as usize);
        assert_eq!(rows.iter().collect::<BTreeSet<_>>().len(), rows.len());
        delay
    };
    let (small, large) = (measure(8), measure(100));
    assert!(large <= small, "the delay grew from {small} to {large}");
}

#[test]
fn a_cancelled_query_stops() {
    let (exec, ones) = (ExecContext::unlimited(1), Weights::default());
    let mut answer =
        Answer::new(vec![enumerating(three_level_chain(50, &ones), &[&[V], &[X], &[Y], &[Z]])], &ones, None, &exec)
            .unwrap();
    exec.cancel();
    assert!(matches!(answer.next_batch(), Err(Error::Cancelled)));
}

#[test]
fn the_loop_does_not_pair_up_the_members_of_a_large_group() {
    // Triangles of people in one country. Most countries have one town, but one has `n`.
    let measure = |n: u32| {
        let (exec, ones, domain) = (ExecContext::unlimited(8192), Weights::default(), 2 * n);
        let positive = |tuples| Term::Positive(Table::bag(tuples, ones.clone()));
        let mut terms = Vec::new();
        for i in 0..3 {
            let (person, town, country) = (i, 3 + i, 6);
            let friends = (0..domain).flat_map(|a| (1..9).map(move |step| [a, (a + domain + step - 5) % domain]));
            terms.push(positive(tuples([person, (i + 1) % 3], domain, friends)));
            terms.push(positive(tuples([person, town], domain, (0..domain).map(|a| [a, a]))));
            terms.push(positive(tuples([town, country], domain, (0..domain).map(|a| [a, a.min(n)]))));
        }
        assert!(
            !drain(Answer::new(vec![enumerating(terms, &[])], &ones, None, &exec).unwrap(), &[0], &exec).0.is_empty()
        );
        exec.operations()
    };
    let (small, large) = (measure(200), measure(1600));
    assert!(large <= 10 * small, "the work grew from {small} to {large}");
}

#[test]
fn widening_joins_a_repeated_row_once() {
    // There are `n` paths x → y → z from 0 to 1, and that pair is half of the negated rows.
    let (n, exec) = (300, ExecContext::unlimited(8192));
    let paths = [tuples([X, Y], n, (0..n).map(|y| [0, y])), tuples([Y, Z], n, (0..n).flat_map(|y| [[y, 1], [y, 2]]))];
    let mut negated = Term::negated(tuples([X, Z], n, (1..n).flat_map(|x| [[0, 1], [x, 1]])), Weights::default());
    let widener = Widener::new(negated.table_mut(), &[Y], &paths, &exec).unwrap();
    let wider = widener.run(2 * n as usize).unwrap().unwrap();
    assert_eq!(rows_of(&wider.tuples, &[X, Z, Y]), (0..n).map(|y| vec![0, 1, y]).collect::<Vec<_>>());
}

/// Returns the work of sampling by weight from `X × V` without `seen`, where each `x` asks for its entry of `sizes`.
/// Checks that the sample has `expected_rows`.
fn work_of_sample(seen: Vec<[u32; 2]>, weights: Vec<f64>, sizes: Vec<u32>, expected_rows: usize) -> u64 {
    let (exec, ones, n) = (ExecContext::unlimited(8192), Weights::default(), sizes.len() as u32);
    let all = |var| Term::Positive(Table::bag(tuples([var], n, (0..n).map(|code| [code])), ones.clone()));
    let terms = vec![all(X), all(V), Term::negated(tuples([X, V], n, seen), ones.clone())];
    let branch = Branch { ranked: vec![vec![V]], ..enumerating(terms, &[&[X]]) };

    let selection = RowSelection::Sample { count: u64::MAX, keeps_random: false };
    let sample = RowNumbering::default().weighted_sample(selection, (V, exec.adopt(weights).unwrap()), &exec).unwrap();
    let ranking = GroupSizes { var: X, sizes: Arc::new(exec.adopt(sizes).unwrap()) }.limit(sample);
    let (rows, _) = drain(Answer::new(vec![branch], &ones, Some(ranking), &exec).unwrap(), &[X, V], &exec);
    assert_eq!(rows.iter().collect::<BTreeSet<_>>().len(), expected_rows);
    exec.operations()
}

#[test]
fn a_sample_by_weight_is_linear_where_rejection_alone_is_not() {
    // Items 0 and 1 have nearly all the weight. User 0 has seen all but the last three items, and user 1 asks for every
    // item. The others have seen item 0, and ask for four.
    let measure = |n: u32| {
        let seen = (0..n - 3).map(|v| [0, v]).chain((2..n).map(|x| [x, 0])).collect();
        let weights = (0..n).map(|v| if v < 2 { 1e40 } else { f64::from(v) }).collect();
        let sizes = (0..n).map(|x| if x < 2 { n } else { 4 }).collect();
        work_of_sample(seen, weights, sizes, (3 + n + 4 * (n - 2)) as usize)
    };
    let (small, large) = (measure(500), measure(8000));
    assert!(large <= 17 * small, "the work grew from {small} to {large}");
}
