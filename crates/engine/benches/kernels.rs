//! Times the engine's kernels on one thread, each on a million random rows.
//!
//! `cargo bench -p nonesuch-engine -- group` runs the benchmarks whose names contain `group`. Those in the module
//! `vectors` run once for each level of vector instructions that the processor has.

use std::sync::Arc;

use divan::counter::ItemsCount;
use divan::{Bencher, black_box};
use fastrand::Rng;
use nonesuch_engine::kernels::{self, Index, RangeSums};
use nonesuch_engine::semiring::{FloatSum, IntegerSum, Tropical};
use nonesuch_engine::*;

const ROWS: usize = 1 << 20;
const CUSTOMER: Var = 0;
const PRODUCT: Var = 1;

fn main() {
    divan::Divan::default().sample_count(20).config_with_args().main();
}

fn context() -> ExecContext {
    ExecContext::unlimited(8192)
}

/// Returns `ROWS` random tuples, in which variable `i` has `domains[i]` codes.
fn random_tuples(domains: &[u32], exec: &ExecContext) -> Tuples {
    let mut random = Rng::with_seed(1);
    let column = |(var, &domain): (Var, &u32)| {
        Column::new(var, domain as usize, exec.adopt((0..ROWS).map(|_| random.u32(..domain)).collect()).unwrap())
    };
    Tuples { columns: domains.iter().enumerate().map(column).collect(), len: ROWS }
}

/// Radix sorts pairs that pack into `bits` bits, and removes the duplicates.
#[divan::bench(args = [30, 48])]
fn sort(bencher: Bencher, bits: u32) {
    let exec = context();
    let tuples = random_tuples(&[1 << (bits / 2); 2], &exec);
    bencher.counter(ItemsCount::new(ROWS)).bench_local(|| kernels::distinct(tuples.clone(), &exec).unwrap());
}

/// Finds the group of each row. One column is grouped by marking, and several by sorting.
#[divan::bench(args = [1, 2, 3])]
fn group(bencher: Bencher, columns: usize) {
    let exec = context();
    let tuples = random_tuples(&vec![1000; columns], &exec);
    bencher.counter(ItemsCount::new(ROWS)).bench_local(|| {
        let (_, grouping) = kernels::group(tuples.clone(), &exec).unwrap();
        grouping.into_labels(ROWS, &exec).unwrap()
    });
}

/// Looks up every row in each kind of index.
#[divan::bench(args = ["array", "sorted", "hashed"])]
fn index_probe(bencher: Bencher, kind: &str) {
    let exec = context();
    let probes = random_tuples(&[100_000, 100_000], &exec);
    let table = match kind {
        "array" => probes.select(&[CUSTOMER]).unwrap(),
        "sorted" => kernels::distinct(probes.clone(), &exec).unwrap(),
        _ => probes.clone(),
    };
    let index = Index::new(&table, &exec).unwrap();
    bencher.counter(ItemsCount::new(ROWS)).bench_local(|| index.find(&probes, &exec).unwrap());
}

/// Prepares an array of floats, and sums as many random ranges as it has elements.
#[divan::bench]
fn range_sums(bencher: Bencher) {
    let mut random = Rng::with_seed(1);
    let values: Vec<f64> = (0..ROWS).map(|_| random.f64()).collect();
    let ranges: Vec<_> = (0..ROWS).map(|_| (random.usize(..ROWS / 2), random.usize(ROWS / 2..ROWS))).collect();
    bencher.counter(ItemsCount::new(ROWS)).bench_local(|| {
        let sums = RangeSums::new(FloatSum, values.clone(), &|| true).unwrap();
        ranges.iter().fold(0.0, |total, &(start, end)| sums.add_range(total, start, end))
    });
}

/// Returns the terms of `customers(c) · products(p) · ¬bought(c, p)`, with `ROWS` purchases.
fn not_bought(customers: u32, products: u32, ones: &Weights, prices: Weights, exec: &ExecContext) -> Vec<Term> {
    vec![
        Term::Positive(Table::bag(Tuples::every_code(CUSTOMER, customers as usize, exec).unwrap(), ones.clone())),
        Term::Positive(Table::bag(Tuples::every_code(PRODUCT, products as usize, exec).unwrap(), prices)),
        Term::negated(random_tuples(&[customers, products], exec), ones.clone()),
    ]
}

/// Runs `branch` to its end, and returns the number of its rows.
fn run(branch: Branch, ones: &Weights, exec: &ExecContext) -> usize {
    drain(Answer::new(vec![branch], ones, None, exec).unwrap())
}

/// Returns the number of rows in `answer`.
fn drain(mut answer: Answer) -> usize {
    let batches = std::iter::from_fn(|| answer.next_batch().unwrap());
    batches.map(|finish| black_box(finish().unwrap()).tuples.len).sum()
}

/// Aggregates the prices of what each customer has not bought, over ten billion pairs.
#[divan::bench(args = ["integer sum", "float sum", "minimum"])]
fn elimination(bencher: Bencher, aggregate: &str) {
    const SIZE: u32 = 100_000;
    let (exec, mut random) = (context(), Rng::with_seed(2));
    let prices = exec.adopt((0..SIZE).map(|_| random.i64(1..1000)).collect()).unwrap();
    let (one, prices) = match aggregate {
        "integer sum" => (IntegerSum::<i64>::NEW.unit_column(), IntegerSum::<i64>::NEW.column(prices)),
        "float sum" => (FloatSum.unit_column(), FloatSum.column(prices.map(|price| price as f64))),
        _ => (Tropical::<i64>::default().unit_column(), Tropical::<i64>::default().column(prices)),
    };
    let ones = Weights(vec![one]);
    let terms = not_bought(SIZE, SIZE, &ones, Weights(vec![prices]), &exec);
    bencher.counter(ItemsCount::new(ROWS)).bench_local(|| {
        let enumeration = Enumeration { leaves: vec![vec![CUSTOMER]], tested: Vec::new() };
        let steps = vec![Step::Eliminate(vec![PRODUCT])];
        run(Branch { terms: terms.clone(), steps, enumeration, ..Branch::default() }, &ones, &exec)
    });
}

/// Enumerates the nine million pairs of a customer and a product that they have not bought.
#[divan::bench(args = ["chain", "nested loop"])]
fn enumeration(bencher: Bencher, method: &str) {
    let (exec, ones) = (context(), Weights::default());
    let terms = not_bought(10_000, 1000, &ones, ones.clone(), &exec);
    let leaves = if method == "chain" { vec![vec![PRODUCT], vec![CUSTOMER]] } else { Vec::new() };
    let enumerate = || {
        let enumeration = Enumeration { leaves: leaves.clone(), tested: Vec::new() };
        run(Branch { terms: terms.clone(), enumeration, ..Branch::default() }, &ones, &exec)
    };
    bencher.counter(ItemsCount::new(enumerate())).bench_local(enumerate);
}

/// Picks 20 of the products that each of 50,000 customers has not bought, which is as many rows as there are purchases.
#[divan::bench(args = ["top k", "sample", "sample by weight"])]
fn ranking(bencher: Bencher, selection: &str) {
    const PRODUCTS: usize = 20_000;
    let (exec, ones) = (context(), Weights::default());
    let terms = not_bought(50_000, PRODUCTS as u32, &ones, ones.clone(), &exec);
    let sample = RowSelection::Sample { count: 20, keeps_random: false };
    let ranking = || match selection {
        "top k" => {
            let costs = Arc::new(exec.tabulate(PRODUCTS, |code| (code * 7919 % PRODUCTS) as i64)?);
            let cases = vec![Costs { constant: 0, terms: vec![(PRODUCT, SelectionMask::All, costs)] }];
            i64::top_k(cases, 1 << 20, 20, Ties::Broken, 0, &exec)
        }
        "sample" => RowNumbering::default().ranking(sample),
        _ => {
            let weights = exec.tabulate(PRODUCTS, |code| 1.0 / (1 + code) as f64)?;
            RowNumbering::default().weighted_sample(sample, (PRODUCT, weights), &exec)
        }
    };
    bencher.counter(ItemsCount::new(ROWS)).bench_local(|| {
        let enumeration = Enumeration { leaves: vec![vec![CUSTOMER]], tested: Vec::new() };
        let branch = Branch { terms: terms.clone(), ranked: vec![vec![PRODUCT]], enumeration, ..Branch::default() };
        drain(Answer::new(vec![branch], &ones, Some(ranking().unwrap()), &exec).unwrap())
    });
}

const DAYS: u32 = 10_000;

/// Returns an order in which each code of `var` is a day. The first code stands for NULL.
fn days(var: Var, exec: &ExecContext) -> RankEncoding {
    RankEncoding { var, ranks: Arc::new(exec.tabulate(DAYS as usize, |day| day as u32).unwrap()), size: DAYS as usize }
}

/// Tests for each row whether another row of its customer comes within the next 30 days.
#[divan::bench]
fn range_probe(bencher: Bencher) {
    const DAY: Var = 1;
    let exec = context();
    let visits = random_tuples(&[50_000, DAYS], &exec);
    let condition = |inner_is_low: bool, shift: u32| {
        let inner = exec.map(&visits.columns[DAY].codes, |day| day.saturating_sub(shift)).unwrap();
        RangeCondition { inner, outer: days(DAY, &exec), inner_is_low, strict: !inner_is_low }
    };
    bencher.counter(ItemsCount::new(ROWS)).bench_local(|| {
        let table = (visits.select(&[CUSTOMER]).unwrap(), vec![condition(false, 0), condition(true, 30)]);
        let subquery = RangeSubquery::new(vec![table], &exec).unwrap();
        (subquery.predicate(true, &exec).unwrap().passes)(&visits).unwrap()
    });
}

/// Aggregates for each day the intervals that contain it. A sum takes prefix sums, and a minimum a segment tree.
#[divan::bench(args = ["sum", "minimum"])]
fn sweep(bencher: Bencher, aggregate: &str) {
    let ([start, end, day], exec) = ([0, 1, 2], context());
    let one = if aggregate == "sum" {
        IntegerSum::<i64>::NEW.unit_column()
    } else {
        Tropical::<i64>::default().unit_column()
    };
    let ones = Weights(vec![one]);
    let tables = [random_tuples(&[DAYS; 2], &exec), Tuples::every_code(day, DAYS as usize, &exec).unwrap()];
    let terms = Vec::from(tables.map(|tuples| Term::Positive(Table::bag(tuples, ones.clone()))));
    let point = days(day, &exec);
    let comparisons = vec![
        RankComparison { low: days(start, &exec), high: point.clone(), strict: false },
        RankComparison { low: point, high: days(end, &exec), strict: true },
    ];
    bencher.counter(ItemsCount::new(ROWS)).bench_local(|| {
        let (terms, comparisons, steps) = (terms.clone(), comparisons.clone(), vec![Step::Eliminate(vec![start, end])]);
        let enumeration = Enumeration { leaves: vec![vec![day]], tested: Vec::new() };
        run(Branch { terms, comparisons, steps, enumeration, ..Branch::default() }, &ones, &exec)
    });
}

/// Counts the triangles of a random graph by the nested loop.
#[divan::bench(sample_count = 5)]
fn triangles(bencher: Bencher) {
    let (exec, ones) = (context(), Weights::default());
    let edges = random_tuples(&[100_000, 100_000], &exec);
    let edges_between = |vars: [Var; 2]| {
        let columns = edges.columns.iter().zip(vars).map(|(column, var)| Column { var, ..column.clone() }).collect();
        Term::Positive(Table::bag(Tuples { columns, len: ROWS }, ones.clone()))
    };
    let terms = Vec::from([[0, 1], [1, 2], [2, 0]].map(edges_between));
    bencher
        .counter(ItemsCount::new(ROWS))
        .bench_local(|| run(Branch { terms: terms.clone(), ..Branch::default() }, &ones, &exec));
}

/// The kernels that have vector versions.
mod vectors {
    use nonesuch_engine::vector::Level;

    use super::*;

    /// Times `kernel`, which handles `ROWS` rows, with the instructions of `level`.
    fn at<T>(level: Level, bencher: Bencher, kernel: impl Fn() -> T) {
        bencher.counter(ItemsCount::new(ROWS)).bench_local(|| level.limiting(&kernel));
    }

    /// Turns 20 random numbers into the positions that 20 exclusions leave, for each of many groups.
    #[divan::bench(args = Level::supported())]
    fn survivors(bencher: Bencher, level: Level) {
        let (mut random, excluded) = (Rng::with_seed(1), Vec::from_iter((0..20).map(|i| 1000 * i)));
        let numbers: Vec<u32> = (0..ROWS).map(|_| random.u32(..19_000)).collect();
        let survivors = kernels::Survivors { positions: 0..20_000, excluded: &excluded };
        at(level, bencher, || {
            numbers.clone().chunks_mut(20).for_each(|numbers| survivors.to_positions(black_box(numbers)))
        });
    }

    /// Finds the rows that pass a test, which one in `ODDS` fails.
    #[divan::bench(consts = [2, 1 << 30], args = Level::supported())]
    fn filter<const ODDS: u32>(bencher: Bencher, level: Level) {
        let exec = context();
        let codes = &random_tuples(&[ODDS], &exec).columns[0].codes;
        at(level, bencher, || {
            SelectionMask::passing(codes, &exec, |code| code != 1).unwrap().rows(ROWS, &exec).unwrap()
        });
    }

    /// Writes a column of the prefix and one of the leaf, for runs that have 32 rows on average.
    #[divan::bench(args = Level::supported())]
    fn runs(bencher: Bencher, level: Level) {
        const BATCH: usize = 1 << 14;
        let (mut random, values) = (Rng::with_seed(1), Vec::from_iter(0..4096i64));
        let run = |_| Run { prefix: random.u32(..4000), start: random.u32(..4000), len: random.u32(1..64) };
        let runs: Vec<Run> = (0..ROWS / 32).map(run).collect();
        at(level, bencher, || {
            for runs in runs.chunks(BATCH / 32) {
                let len = runs.iter().map(|run| run.len as usize).sum();
                black_box([repeat_runs(runs, len, |prefix| values[prefix]), copy_runs(runs, len, &values)]);
            }
        });
    }
}
