//! Times the engine's kernels on one thread, each on a million random rows.
//!
//! `cargo bench -p nonesuch-engine -- group` runs the benchmarks whose names contain `group`.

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
        let sums = RangeSums::new(&FloatSum, &values, &|| true).unwrap();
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
    let mut answer = Answer::new(vec![branch], ones, None, exec).unwrap();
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
