//! Compares elimination by bags with the plain nested loop on random graph queries, and counts its operations.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use fastrand::Rng;
use itertools::Itertools;
use nonesuch_engine::semiring::{Boolean, IntegerSum, Tropical};
use nonesuch_engine::width::{Goal, worst_case};
use nonesuch_engine::*;

use crate::model::{Atom, Query, Role, batches, project, row_of};

/// The weight columns of a query. They decide which methods the engine may use.
#[derive(Clone, Copy, Debug)]
enum Semirings {
    None,
    /// A sum of products, and whether some row has only positive weights.
    Rings,
    /// A sum of products, and the least sum.
    Any,
}

/// Replaces the weights of the model by those of `semirings`.
fn reweigh(weights: &mut Weights, len: usize, semirings: Semirings, exec: &ExecContext) {
    let sums = weights.0[0].values::<IntegerSum<i64>>().unwrap();
    let is_positive = exec.tabulate(len, |row| *sums.get(row) > 0).unwrap();
    let is_positive = if is_positive.contains(&false) { Boolean.column(is_positive) } else { Boolean.unit_column() };
    weights.0 = match semirings {
        Semirings::None => Vec::new(),
        Semirings::Rings => vec![weights.0[0].clone(), is_positive],
        Semirings::Any => vec![weights.0[0].clone(), weights.0[2].clone()],
    };
}

/// Runs `query` with `step`, and returns the sum and the other aggregate of each group.
fn run(query: &Query, step: fn(Vec<Var>) -> Step, semirings: Semirings, exec: &ExecContext) -> Groups {
    let unlimited = ExecContext::unlimited(exec.batch_size);
    let mut branch = query.branch(true, &unlimited);
    for term in &mut branch.terms {
        let table = term.table_mut();
        reweigh(&mut table.weights, table.tuples.len, semirings, &unlimited);
        if let Term::Override(_, default) = term {
            default.iter_mut().for_each(|term| reweigh(&mut term.table_mut().weights, 1, semirings, &unlimited));
        }
    }
    let ones = branch.terms[0].table().weights.ones();
    branch.steps = vec![step(query.free.clone())];
    branch.enumeration.leaves = query.free.iter().map(|&var| vec![var]).collect();

    let mut groups = Groups::new();
    for Rows { tuples, weights, .. } in batches(Answer::new(vec![branch], &ones, None, exec).unwrap()) {
        for row in 0..tuples.len {
            let sum = || *weights.0[0].values::<IntegerSum<i64>>().unwrap().get(row);
            let totals = match semirings {
                Semirings::None => (0, 0),
                Semirings::Rings => (sum(), (*weights.0[1].values::<Boolean>().unwrap().get(row)).into()),
                Semirings::Any => (sum(), *weights.0[1].values::<Tropical<i64>>().unwrap().get(row)),
            };
            assert!(groups.insert(row_of(&tuples, &query.free, row), totals).is_none(), "a group is repeated");
        }
    }
    groups
}

type Groups = BTreeMap<Vec<u32>, (i64, i64)>;

fn atom(role: Role, vars: &[Var], rows: impl IntoIterator<Item = Vec<u32>>) -> Atom {
    Atom { role, vars: vars.to_vec(), rows: rows.into_iter().map(|row| (row, 1)).collect() }
}

/// Returns a query whose `vars` variables each have `domain` codes, which are compared in their own order.
fn query_over(vars: usize, domain: u32, atoms: Vec<Atom>, free: &[Var]) -> Query {
    let ranks = vec![(0..domain).map(|code| code % 6).collect(); vars];
    Query { domains: vec![domain; vars], ranks, atoms, comparisons: Vec::new(), residual: None, free: free.to_vec() }
}

/// Returns a random pattern in a random graph, with negated, optional and unequal pairs. The first few codes are
/// `hubs`, which have a large share of the edges.
fn random_pattern(random: &mut Rng, vars: usize, domain: u32, edges: u32, hubs: u32) -> Query {
    let mut query = query_over(vars, domain, Vec::new(), &[]);
    let mut add = |role, vars: Vec<Var>, random: &mut Rng| {
        let len = if vars.len() == 1 { 2 * domain } else { random.u32(edges / 2..=edges) };
        let mut code = || if hubs > 0 && random.u8(..3) == 0 { random.u32(..hubs) } else { random.u32(..domain) };
        let rows = (0..len).map(|_| vars.iter().map(|_| code()).collect_vec()).collect_vec();
        let is_weighted = random.bool();
        let rows = rows.into_iter().map(|row| (row, if is_weighted { random.i64(-2..=3) } else { 1 })).collect();
        query.atoms.push(Atom { role, vars, rows });
    };
    let some = |random: &mut Rng, count| {
        let mut all = (0..vars).collect_vec();
        random.shuffle(&mut all);
        all[..count].to_vec()
    };

    // A path or a cycle, which a large graph must not interrupt by a cross product.
    add(Role::Joined, vec![0], random);
    for var in 1..vars {
        let is_linked = hubs > 0 || random.u8(..5) > 0;
        add(Role::Joined, if is_linked { vec![var - 1, var] } else { vec![var] }, random);
    }
    if random.bool() {
        add(Role::Joined, vec![vars - 1, 0], random);
    }
    for _ in 0..random.usize(..=3) {
        let role = [Role::Joined, Role::Negated, Role::Negated, Role::Optional(random.i64(-1..3))][random.usize(..4)];
        let width = if random.u8(..6) == 0 { 3 } else { 2 };
        add(role, some(random, width), random);
    }
    for _ in 0..[0, 0, 1, 2][random.usize(..4)] {
        query.atoms.push(atom(Role::Negated, &some(random, 2), (0..domain).map(|code| vec![code, code])));
    }
    for _ in 0..[0, 0, 1, 2][random.usize(..4)] {
        let sides = if random.bool() { vec![0, vars - 1] } else { some(random, 2) };
        query.comparisons.push((sides[0], sides[1], random.bool()));
    }
    if random.u8(..10) == 0 {
        query.residual = some(random, 2).try_into().ok();
    }
    let free = random.usize(..=2);
    query.free = some(random, free);
    query
}

fn assert_agree(query: &Query, seed: u64, exec: &ExecContext) -> bool {
    let mut has_rows = false;
    for semirings in [Semirings::None, Semirings::Rings, Semirings::Any] {
        let expected = run(query, Step::Loop, semirings, &ExecContext::unlimited(8192));
        assert_eq!(run(query, Step::Bags, semirings, exec), expected, "seed {seed}, {semirings:?}");
        has_rows = !expected.is_empty();
    }
    has_rows
}

#[test]
fn bags_agree_with_the_nested_loop() {
    let has_rows = |&seed: &u64| {
        let random = &mut Rng::with_seed(seed);
        let (vars, domain) = (random.usize(3..=6), random.u32(2..=7));
        let query = random_pattern(random, vars, domain, domain * domain * 2 / 3, 0);
        assert_agree(&query, seed, &ExecContext::unlimited([3, 1000][random.usize(..2)]))
    };
    let answered = (0..1000).filter(has_rows).count();
    assert!(answered > 500, "only {answered} queries had rows");
}

#[test]
fn bags_agree_with_the_nested_loop_on_skewed_graphs() {
    let has_rows = |&seed: &u64| {
        let random = &mut Rng::with_seed(seed);
        let vars = random.usize(3..=4);
        assert_agree(&random_pattern(random, vars, 300, 600, 1), seed, &ExecContext::unlimited(1000))
    };
    let answered = (0..30).filter(has_rows).count();
    assert!(answered > 20, "only {answered} queries had rows");
}

#[test]
fn top_k_over_stored_bags_agrees_with_the_nested_loop() {
    for seed in 0..300 {
        let random = &mut Rng::with_seed(seed);
        let (vars, (domain, edges, hubs)) = if seed < 10 { (4, (150, 300, 1)) } else { (5, (5, 16, 0)) };
        let mut query = random_pattern(random, vars, domain, edges, hubs);
        let groups = std::mem::replace(&mut query.free, (0..vars).collect());
        query.residual = None;
        let exec = ExecContext::unlimited(7);

        // A row costs the sum of its codes.
        let cheapest = |rows: &mut dyn Iterator<Item = Vec<u32>>| -> BTreeMap<_, Vec<u32>> {
            let by_group = rows.map(|row| (project(&row, &groups), row.iter().sum::<u32>()));
            let first_few = |(group, costs): (_, Vec<_>)| (group, costs.into_iter().sorted().take(4).collect());
            by_group.into_group_map().into_iter().map(first_few).collect()
        };
        let expected = cheapest(&mut run(&query, Step::Loop, Semirings::None, &exec).into_keys());

        let codes = Arc::new(exec.tabulate(domain as usize, |code| code as i64).unwrap());
        let terms = (0..vars).map(|var| (var, SelectionMask::All, Arc::clone(&codes))).collect();
        let ranking = i64::top_k(vec![Costs { constant: 0, terms }], 1 << 40, 4, Ties::Broken, 0, &exec).unwrap();
        let branch = Branch { ranked_by_bags: Some(groups.iter().copied().collect()), ..query.branch(false, &exec) };
        let batches = batches(Answer::new(vec![branch], &Weights::default(), Some(ranking), &exec).unwrap());
        let mut rows =
            batches.iter().flat_map(|rows| (0..rows.tuples.len).map(|row| row_of(&rows.tuples, &query.free, row)));
        assert_eq!(cheapest(&mut rows), expected, "seed {seed}");
    }
}

/// A budget of a fixed size, which counts its refusals.
struct Limited {
    left: AtomicUsize,
    refusals: AtomicUsize,
}

impl Budget for Limited {
    fn grow(&self, bytes: usize) -> Result<()> {
        if self.left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(bytes)).is_ok() {
            return Ok(());
        }
        self.refusals.fetch_add(1, Relaxed);
        Err(Error::Caller("out of memory".into()))
    }

    fn shrink(&self, bytes: usize) {
        self.left.fetch_add(bytes, Relaxed);
    }
}

fn cycle(vars: &[Var], edges: &[Vec<u32>]) -> Vec<Atom> {
    (0..vars.len()).map(|i| atom(Role::Joined, &[vars[i], vars[(i + 1) % vars.len()]], edges.to_vec())).collect()
}

#[test]
fn a_bag_that_does_not_fit_is_taken_in_pieces() {
    // About 60,000 pairs are two steps apart, and they need 1.4 MB.
    let random = &mut Rng::with_seed(1);
    let edges = (0..6000).map(|_| vec![random.u32(..500), random.u32(..500)]).collect_vec();
    let query = query_over(4, 500, cycle(&[0, 1, 2, 3], &edges), &[0]);
    let budget = Arc::new(Limited { left: AtomicUsize::new(600_000), refusals: AtomicUsize::new(0) });
    let (limited, looped) = (ExecContext::new(budget.clone(), 8192), ExecContext::unlimited(8192));
    assert_eq!(run(&query, Step::Bags, Semirings::Any, &limited), run(&query, Step::Loop, Semirings::Any, &looped));
    assert!(budget.refusals.load(Relaxed) > 0);
}

#[test]
fn groups_that_do_not_fit_are_returned_piece_by_piece() {
    // All 90,000 pairs of the star's points are two steps apart, and they need 2 MB.
    let query = query_over(3, 301, cycle(&[0, 1, 2], &star(301))[..2].to_vec(), &[0, 2]);
    let budget = Arc::new(Limited { left: AtomicUsize::new(200_000), refusals: AtomicUsize::new(0) });
    let (limited, looped) = (ExecContext::new(budget, 1000), ExecContext::unlimited(8192));
    assert_eq!(run(&query, Step::Bags, Semirings::Any, &limited), run(&query, Step::Loop, Semirings::Any, &looped));
}

/// Returns the exponent by which the operations of `query(size)` grow with its rows, between two sizes.
fn exponent(query: impl Fn(u32) -> Query, semirings: Semirings, sizes: [u32; 2]) -> f64 {
    let [(small_rows, small), (large_rows, large)] = sizes.map(|size| {
        let (query, exec) = (query(size), ExecContext::unlimited(8192));
        assert!(!run(&query, Step::Bags, semirings, &exec).is_empty());
        (query.atoms.iter().map(|atom| atom.rows.len()).sum::<usize>() as f64, exec.operations() as f64)
    });
    (large / small).log(large_rows / small_rows)
}

/// Returns all the edges among `√n` vertices, on which cycles are as costly as they can be.
fn clique(n: u32) -> Vec<Vec<u32>> {
    (0..n.isqrt()).cartesian_product(0..n.isqrt()).map(|(a, b)| vec![a, b]).collect()
}

/// Returns the edges between the vertex 0 and `n` others, in both directions.
fn star(n: u32) -> Vec<Vec<u32>> {
    (1..n).flat_map(|other| [vec![0, other], vec![other, 0]]).collect()
}

#[test]
fn a_triangle_of_negations_takes_no_more_than_its_triangles() {
    let strangers = |n: u32| {
        let people = (0..3).map(|var| atom(Role::Joined, &[var], (0..n).map(|code| vec![code])));
        let negated = cycle(&[0, 1, 2], &clique(n)).into_iter().map(|atom| Atom { role: Role::Negated, ..atom });
        query_over(3, n, people.chain(negated).collect(), &[])
    };
    let exponent = exponent(strangers, Semirings::Rings, [400, 6400]);
    assert!((1.0..1.55).contains(&exponent), "{exponent}");
}

#[test]
fn a_four_cycle_is_split_where_no_one_order_is_good() {
    let four_cycle = |n: u32| query_over(4, n, cycle(&[0, 1, 2, 3], &[star(n), clique(n)].concat()), &[]);
    let exponent = exponent(four_cycle, Semirings::Any, [1000, 8000]);
    assert!((1.0..1.55).contains(&exponent), "{exponent}");
}

#[test]
fn two_joined_triangles_cost_their_sum() {
    let dumbbell = |n: u32| {
        let bar = atom(Role::Joined, &[0, 3], clique(n));
        query_over(6, n, [cycle(&[0, 1, 2], &clique(n)), cycle(&[3, 4, 5], &clique(n)), vec![bar]].concat(), &[])
    };
    let exponent = exponent(dumbbell, Semirings::Any, [400, 6400]);
    assert!((1.0..1.55).contains(&exponent), "{exponent}");
}

#[test]
fn a_comparison_along_a_path_is_linear_without_weights() {
    let path = |n: u32| {
        let scores = |vars: &[Var]| atom(Role::Joined, vars, (0..n).map(|code| vec![code, code]));
        let atoms = [vec![scores(&[0, 1]), scores(&[3, 4])], cycle(&[1, 2, 3], &star(n))[..2].to_vec()].concat();
        Query { comparisons: vec![(0, 4, true)], ..query_over(5, n, atoms, &[3]) }
    };
    let exponent = exponent(path, Semirings::None, [500, 8000]);
    assert!(exponent < 1.1, "{exponent}");
}

#[test]
fn the_worst_case_has_the_known_widths() {
    let width = |positive: &[&[Var]], negative: &[&[Var]], kept: &[Var], subtracts| {
        let signed = positive.iter().map(|vars| (Sign::Positive, vars));
        let signed = signed.chain(negative.iter().map(|vars| (Sign::Negative, vars))).enumerate();
        let edges = signed.map(|(atom, (sign, vars))| Edge { atom, sign, vars: vars.iter().copied().collect() });
        let graph = Hypergraph { edges: edges.collect(), comparisons: Vec::new(), pinned: VarSet::new() };
        let goal = Goal { kept: kept.iter().copied().collect(), carries: false, subtracts };
        worst_case(&graph, &goal, &[]).unwrap().exponent
    };
    let triangle: [&[Var]; 3] = [&[0, 1], &[1, 2], &[2, 0]];
    assert_eq!(width(&triangle, &[], &[], true), 1.5);
    assert_eq!(width(&[&triangle[..], &[&[0, 3], &[3, 4], &[4, 5], &[5, 3]]].concat(), &[], &[], false), 1.5);
    assert_eq!(width(&[&[0, 1], &[1, 2], &[2, 3], &[3, 0]], &[], &[], false), 1.5);
    assert_eq!(width(&[&[0, 1], &[1, 2], &[2, 3], &[3, 4], &[4, 0]], &[], &[], false), 2.0);
    assert_eq!(width(&[&[0, 1], &[1, 2], &[2, 3]], &[], &[0, 3], false), 2.0);
    assert_eq!(width(&[&[0], &[1], &[2]], &triangle, &[], true), 1.5);
    assert_eq!(width(&[&[0], &[1], &[2]], &triangle, &[], false), 3.0);
    assert_eq!(width(&[&[0, 1], &[1, 2], &[2, 3]], &[&[0, 3]], &[], true), 1.5);
}
