//! Random queries as plain data, and a naive evaluator that tries every assignment of their variables.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use fastrand::Rng;
use itertools::Itertools;
use nonesuch_engine::semiring::{Bottleneck, FloatSum, IntegerSum, Tropical};
use nonesuch_engine::*;

/// Every rank in a comparison is below this.
const RANKS: u32 = 6;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Role {
    Joined,
    Negated,
    /// A LEFT JOIN, in which a tuple that the table lacks has this weight.
    Optional(i64),
}

/// A table whose rows, which may repeat, each have a small weight.
#[derive(Debug, Clone)]
pub struct Atom {
    pub role: Role,
    pub vars: Vec<Var>,
    pub rows: Vec<(Vec<u32>, i64)>,
}

#[derive(Debug, Clone)]
pub struct Query {
    /// The number of codes of each variable.
    pub domains: Vec<u32>,
    /// For each variable, the rank by which each of its codes is compared.
    pub ranks: Vec<Vec<u32>>,
    pub atoms: Vec<Atom>,
    /// The low side and the high side of each comparison, and whether it is strict.
    pub comparisons: Vec<(Var, Var, bool)>,
    /// Two variables whose codes must not add up to a multiple of three.
    pub residual: Option<[Var; 2]>,
    pub free: Vec<Var>,
}

/// Three aggregates over the weights of the joined rows.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Totals {
    sum_of_products: i64,
    min_of_sums: i64,
    max_of_mins: u32,
}

impl Totals {
    const ONE: Self = Self { sum_of_products: 1, min_of_sums: 0, max_of_mins: u32::MAX };

    fn of_row(weight: i64) -> Self {
        Self { sum_of_products: weight, min_of_sums: weight, max_of_mins: (weight + 10) as u32 }
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            sum_of_products: self.sum_of_products + other.sum_of_products,
            min_of_sums: self.min_of_sums.min(other.min_of_sums),
            max_of_mins: self.max_of_mins.max(other.max_of_mins),
        }
    }

    fn times(self, other: Self) -> Self {
        Self {
            sum_of_products: self.sum_of_products * other.sum_of_products,
            min_of_sums: self.min_of_sums + other.min_of_sums,
            max_of_mins: self.max_of_mins.min(other.max_of_mins),
        }
    }

    /// Reads one row of the engine's weights. The engine computes the sum twice: in integers, where it subtracts, and
    /// in floats, where it uses range sums.
    pub fn read(weights: &Weights, row: usize) -> Self {
        let sum_of_products = *weights.0[0].values::<IntegerSum<i64>>().unwrap().get(row);
        assert_eq!(*weights.0[1].values::<FloatSum>().unwrap().get(row), sum_of_products as f64);
        Self {
            sum_of_products,
            min_of_sums: *weights.0[2].values::<Tropical<i64>>().unwrap().get(row),
            max_of_mins: *weights.0[3].values::<Bottleneck>().unwrap().get(row),
        }
    }
}

/// Returns the one of each semiring behind [`Totals`].
pub fn ones() -> Weights {
    Weights(vec![
        IntegerSum::<i64>::NEW.unit_column(),
        FloatSum.unit_column(),
        Tropical::<i64>::default().unit_column(),
        Bottleneck.unit_column(),
    ])
}

fn weight_columns(weights: &[i64], exec: &ExecContext) -> Weights {
    Weights(vec![
        IntegerSum::<i64>::NEW.column(exec.adopt(weights.to_vec()).unwrap()),
        FloatSum.column(exec.map(weights, |&weight| FloatSum::lift(weight as f64)).unwrap()),
        Tropical::<i64>::default().column(exec.adopt(weights.to_vec()).unwrap()),
        Bottleneck.column(exec.map(weights, |&weight| Totals::of_row(weight).max_of_mins).unwrap()),
    ])
}

/// Returns `count` of the variables below `vars`, in random order.
fn some_vars(random: &mut Rng, vars: usize, count: usize) -> Vec<Var> {
    let mut all = (0..vars).collect_vec();
    random.shuffle(&mut all);
    all.truncate(count);
    all
}

/// Returns the codes of `vars` in `assignment`, which has a code for every variable.
pub fn project(assignment: &[u32], vars: &[Var]) -> Vec<u32> {
    vars.iter().map(|&var| assignment[var]).collect()
}

/// Returns the codes of `vars` in one row of `tuples`.
pub fn row_of(tuples: &Tuples, vars: &[Var], row: usize) -> Vec<u32> {
    vars.iter().map(|&var| tuples.column(var).unwrap().codes[row]).collect()
}

/// Returns all the batches of `answer`.
pub fn batches(mut answer: Answer) -> Vec<Rows> {
    std::iter::from_fn(|| answer.next_batch().unwrap()).map(|finish| finish().unwrap()).collect()
}

impl Query {
    pub fn random(random: &mut Rng) -> Self {
        let vars = random.usize(2..=4);
        let mut domains = (0..vars).map(|_| random.u32(1..=4)).collect_vec();
        // One long domain gives gaps that span several blocks of the range sums.
        if vars < 4 && random.u8(..4) == 0 {
            domains[random.usize(..vars)] = random.u32(40..100);
        }
        let ranks = domains.iter().map(|&domain| (0..domain).map(|_| random.u32(..RANKS)).collect()).collect();
        let free_count = random.usize(..=vars);
        let free = some_vars(random, vars, free_count);
        let mut query = Self { domains, ranks, atoms: Vec::new(), comparisons: Vec::new(), residual: None, free };

        // Chance alone rarely gives a chain of three levels, which is where break points matter.
        if vars == 4 && random.bool() {
            query.add_atom(Role::Joined, vec![0, 1, 2], random);
            query.add_atom(Role::Joined, vec![3], random);
            for first in 0..3 {
                query.add_atom(Role::Negated, (first..4).collect(), random);
            }
        }

        // Join tables until every variable is in one, and then perhaps some more, which may close a cycle.
        while (0..vars).any(|var| !query.atoms.iter().any(|atom| atom.vars.contains(&var))) || random.u8(..4) == 0 {
            let width = [1, 1, 2, 2, 3][random.usize(..5)];
            let atom_vars = some_vars(random, vars, width);
            query.add_atom(Role::Joined, atom_vars, random);
        }
        query.add_negations(random);
        for _ in 0..[0, 0, 0, 1, 1, 2, 3][random.usize(..7)] {
            let sides = some_vars(random, vars, 2);
            query.comparisons.push((sides[0], sides[1], random.bool()));
        }
        if random.u8(..8) == 0 {
            query.residual = some_vars(random, vars, 2).try_into().ok();
        }
        query
    }

    /// Adds up to three negated or optional tables. Most are nested in each other, so that they form chains.
    pub fn add_negations(&mut self, random: &mut Rng) {
        let vars = self.domains.len();
        let nesting = some_vars(random, vars, vars);
        for _ in 0..random.usize(..=3) {
            let width = random.usize(1..=vars);
            let atom_vars =
                if random.u8(..4) == 0 { some_vars(random, vars, width) } else { nesting[..width].to_vec() };
            let role = if random.u8(..5) == 0 { Role::Optional(random.i64(-2..=3)) } else { Role::Negated };
            self.add_atom(role, atom_vars, random);
        }
    }

    fn add_atom(&mut self, role: Role, vars: Vec<Var>, random: &mut Rng) {
        let tuples: u32 = vars.iter().map(|&var| self.domains[var]).product();
        let len = match role {
            Role::Joined if random.u8(..50) == 0 => 0,
            Role::Joined => random.u32(tuples.div_ceil(2)..=2 * tuples),
            _ if random.bool() => random.u32(..=tuples / 8 + 1),
            _ => random.u32(..=tuples),
        };
        let row = |_| (vars.iter().map(|&var| random.u32(..self.domains[var])).collect(), random.i64(-2..=3));
        let rows = (0..len).map(row).collect();
        self.atoms.push(Atom { role, vars, rows });
    }

    /// Returns the expected answer: the totals of each tuple of the free variables that has any row.
    pub fn evaluate_naively(&self) -> BTreeMap<Vec<u32>, Totals> {
        let by_tuple = |atom: &Atom| -> HashMap<_, _> {
            let rows = atom.rows.iter().map(|(tuple, weight)| (tuple.clone(), Totals::of_row(*weight)));
            rows.into_grouping_map().reduce(|sum, _, row| sum.plus(row))
        };
        let tables = self.atoms.iter().map(by_tuple).collect_vec();

        let mut answer = BTreeMap::new();
        'assignments: for codes in self.domains.iter().map(|&domain| 0..domain).multi_cartesian_product() {
            let rank = |var: Var| self.ranks[var][codes[var] as usize];
            let holds =
                |&(low, high, strict): &_| if strict { rank(low) < rank(high) } else { rank(low) <= rank(high) };
            if !self.comparisons.iter().all(holds) || self.residual.is_some_and(|[a, b]| (codes[a] + codes[b]) % 3 == 0)
            {
                continue;
            }
            let mut product = Totals::ONE;
            for (atom, table) in self.atoms.iter().zip(&tables) {
                product = match (atom.role, table.get(&project(&codes, &atom.vars))) {
                    (Role::Joined, None) | (Role::Negated, Some(_)) => continue 'assignments,
                    (Role::Negated, None) => product,
                    (Role::Optional(weight), None) => product.times(Totals::of_row(weight)),
                    (_, Some(totals)) => product.times(*totals),
                };
            }
            let key = project(&codes, &self.free);
            answer.entry(key).and_modify(|sum: &mut Totals| *sum = sum.plus(product)).or_insert(product);
        }
        answer
    }

    /// Returns the query as a branch that has no plan yet. Unless it `is_weighted`, it has no weight columns.
    pub fn branch(&self, is_weighted: bool, exec: &ExecContext) -> Branch {
        let terms = self.atoms.iter().map(|atom| self.term(atom, is_weighted, exec)).collect();

        let encoding = |(var, ranks): (Var, &Vec<u32>)| RankEncoding {
            var,
            ranks: Arc::new(exec.adopt(ranks.clone()).unwrap()),
            size: RANKS as usize,
        };
        let encodings = self.ranks.iter().enumerate().map(encoding).collect_vec();
        let comparison = |&(low, high, strict): &(Var, Var, bool)| RankComparison {
            low: encodings[low].clone(),
            high: encodings[high].clone(),
            strict,
        };
        let comparisons = self.comparisons.iter().map(comparison).collect();

        let mut predicates = Vec::new();
        if let Some([a, b]) = self.residual {
            let exec = exec.clone();
            let passes = move |tuples: &Tuples| {
                let flags = exec.zip(&tuples.column(a)?.codes, &tuples.column(b)?.codes, |a, b| (a + b) % 3 != 0)?;
                Ok(SelectionMask::of(flags))
            };
            predicates.push(Predicate { vars: vec![a, b], passes: Arc::new(passes) });
        }
        Branch { terms, comparisons, predicates, ..Branch::default() }
    }

    fn term(&self, atom: &Atom, is_weighted: bool, exec: &ExecContext) -> Term {
        let column = |(index, &var): (usize, &Var)| {
            Column::new(var, self.domains[var] as usize, exec.map(&atom.rows, |(tuple, _)| tuple[index]).unwrap())
        };
        let tuples = Tuples { columns: atom.vars.iter().enumerate().map(column).collect(), len: atom.rows.len() };
        let table = |tuples, weights: &[i64]| {
            Table::bag(tuples, if is_weighted { weight_columns(weights, exec) } else { Weights::default() })
        };
        let weights = atom.rows.iter().map(|(_, weight)| *weight).collect_vec();
        match atom.role {
            Role::Joined => Term::Positive(table(tuples, &weights)),
            Role::Negated => Term::negated(tuples, if is_weighted { ones() } else { Weights::default() }),
            Role::Optional(default) => {
                Term::Override(table(tuples, &weights), vec![Term::Positive(table(Tuples::UNIT, &[default]))])
            }
        }
    }
}
