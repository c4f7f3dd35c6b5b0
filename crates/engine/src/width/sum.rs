//! Sums a product onto some of its variables, by whichever step has the least bound on the data at hand.
//!
//! **Idea.** Remove the leaves, measure what is left, plan it, and take only the plan's first step. The next plan then
//! knows the real size of that step's result.
//!
//! **Invariant.** The product keeps its sum at every step.
//!
//! **Cost.** See the [parent module](super).

use itertools::Itertools;
use parking_lot::Mutex;

use super::bag::{BagJoin, take_bag};
use super::bounds::{Bounds, MAX_VARS};
use super::carry::Carry;
use super::lookups::sum_by_lookups;
use super::search::{Bag, Goal, Plan};
use super::split::heavy_and_light;
use super::statistics::Statistics;
use super::subtract::{can_subtract, in_rings, unite_negations, without_negation};
use crate::linear::eliminate::Product;
use crate::{Error, ExecContext, Hypergraph, MAX_ROWS, Predicate, Purpose, Result, Table, Term, Var, parallel};

/// Returns the most rows that the result of a bag may have, if `product` has more to do after it. Pieces are faster
/// than a larger table, even where memory would allow one.
pub fn max_bag_rows(product: &Product) -> usize {
    (4 * product.rows().iter().sum::<usize>()).clamp(1 << 25, MAX_ROWS)
}

/// The outcome of summing a product all at once.
pub enum Attempt {
    Summed(Table),
    /// Something did not fit. If that was the result of a bag, this is a variable whose division makes it smaller.
    TooLarge(Option<Var>),
}

/// Sums the tuples of `product` that pass `predicates`, grouped by `kept`, if that fits in memory.
pub fn attempt(product: &Product, predicates: &[Predicate], kept: &[Var], exec: &ExecContext) -> Result<Attempt> {
    let to_divide = Mutex::new(None);
    let sum = Sum { kept, predicates, to_divide: &to_divide, may_split: true, is_in_rings: false, exec };
    let sums = match sum_by_lookups(product, predicates, kept, exec) {
        Ok(Some(sums)) => Ok(sums),
        Ok(None) | Err(Error::TooManyRows | Error::Caller(_)) => match Hypergraph::of(product, &[]).vars().len() {
            ..=MAX_VARS => sum.run(product.clone()),
            _ => Err(Error::TooManyRows),
        },
        Err(error) => Err(error),
    };
    match sums {
        // An error of a predicate looks like one of the budget. The plain loop raises it again, if it matters.
        Err(Error::TooManyRows | Error::Caller(_)) => Ok(Attempt::TooLarge(to_divide.into_inner())),
        sums => sums.map(Attempt::Summed),
    }
}

/// Adds up `sums`, of which there must be at least one.
pub fn total(mut sums: Vec<Table>, exec: &ExecContext) -> Result<Table> {
    sums.sort_by_key(|table| std::cmp::Reverse(table.tuples.len));
    match &sums[..] {
        [_, second, ..] if second.tuples.len > 0 => Table::concat(&sums, exec)?.deduplicated(exec),
        _ => Ok(sums.swap_remove(0)),
    }
}

/// The state of one sum, which its parts and terms inherit.
#[derive(Clone, Copy)]
struct Sum<'a> {
    kept: &'a [Var],
    predicates: &'a [Predicate],
    /// A variable in the result of the latest bag. Dividing its values makes that result smaller.
    to_divide: &'a Mutex<Option<Var>>,
    /// Whether heavy values may still be split from light ones.
    may_split: bool,
    /// Whether this is a term of an inclusion and exclusion, whose Booleans have been replaced by counts.
    is_in_rings: bool,
    exec: &'a ExecContext,
}

impl Sum<'_> {
    fn run(mut self, mut product: Product) -> Result<Table> {
        let (exec, mut statistics) = (self.exec, Statistics::default());
        let goal = Goal {
            kept: self.kept.iter().copied().collect(),
            carries: product.ones.0.is_empty(),
            subtracts: can_subtract(&product.ones),
        };
        let shape = |product: &Product| Hypergraph::of(product, self.predicates);
        let max_rows = max_bag_rows(&product);
        loop {
            product = self.reduced(product, &goal)?;
            let vars = shape(&product).vars();
            if vars.is_subset(&goal.kept) && shape(&product).covers(&vars) {
                return self.join_all(product, &Bounds::new(&vars, &[], &[]));
            }

            product = statistics.semi_join(product, exec)?;
            if product.terms.iter().flat_map(Term::positives).any(|tuples| tuples.len == 0) {
                return product.empty_table(self.kept, exec);
            }
            if goal.subtracts {
                product = unite_negations(product, exec)?;
            }
            statistics.measure(&product, &vars, goal.subtracts, exec)?;
            let graph = shape(&product);
            let plan = Plan::best(&graph, &goal, &statistics.constraints, product.rows().iter().sum::<usize>() as f64);

            if std::mem::take(&mut self.may_split)
                && let Some(parts) = heavy_and_light(&product, &plan, &goal, &shape, &mut statistics, exec)?
            {
                drop(product);
                return total(parts.into_iter().map(|part| self.run(part)).try_collect()?, exec);
            }
            let bounds = Bounds::new(&vars, &statistics.constraints, &[]);
            if let Some(&negation) = plan.subtracted.first() {
                let subtract = |product| {
                    let terms = without_negation(product, &graph.edges[negation].vars, self.kept, exec)?;
                    let term = Self { is_in_rings: true, ..self };
                    total(parallel::try_map(terms.into_iter(), |product| term.run(product))?, exec)
                };
                if self.is_in_rings {
                    return subtract(product);
                }
                return in_rings(product, bounds.rows(&vars), &subtract, exec);
            }

            match plan.bags.first() {
                Some(bag) if !bag.summed.is_empty() && (bag.vars != vars || self.predicates.is_empty()) => {
                    self.eliminate(&mut product, bag, &bounds, max_rows)?
                }
                _ => return self.join_all(product, &bounds),
            }
        }
    }

    /// Takes every step on `product` that needs only linear time.
    fn reduced(self, mut product: Product, goal: &Goal) -> Result<Product> {
        loop {
            product = product.simplified(self.exec)?;
            let graph = Hypergraph::of(&product, self.predicates);
            if let Some((leaf, _)) = graph.next_leaf(&goal.kept, Purpose::SumOut, None, &product.rows()) {
                product.sum_out(&leaf, self.exec)?;
            } else if let Some(carry) = Carry::find(&graph, goal) {
                carry.apply(&mut product, self.exec)?;
            } else {
                return Ok(product);
            }
        }
    }

    /// Replaces the terms of `bag` by their sum.
    fn eliminate(self, product: &mut Product, bag: &Bag, bounds: &Bounds, mut max_rows: usize) -> Result<()> {
        let kept = bag.vars.difference(&bag.summed).copied().collect_vec();
        let own = take_bag(product, &bag.vars, &bag.summed, self.exec)?;
        if product.terms.is_empty() && product.comparisons.is_empty() {
            max_rows = MAX_ROWS;
        }
        self.note_result(&own, &kept);
        let sums = BagJoin { kept: &kept, predicates: &[], max_rows, bounds }.run(own, self.exec)?;
        product.terms.push(Term::Positive(sums));
        Ok(())
    }

    fn join_all(self, product: Product, bounds: &Bounds) -> Result<Table> {
        self.note_result(&product, self.kept);
        BagJoin { kept: self.kept, predicates: self.predicates, max_rows: MAX_ROWS, bounds }.run(product, self.exec)
    }

    /// Notes that a table over the variables `vars` of `product` is about to be built. With only one of those, it is no
    /// larger than the input.
    fn note_result(self, product: &Product, vars: &[Var]) {
        if vars.len() > 1 {
            // A variable of the answer is best, since it stays in the later bags too.
            let domain = |var| product.column(var).map_or(0, |column| column.domain);
            *self.to_divide.lock() = vars.iter().copied().max_by_key(|&var| (self.kept.contains(&var), domain(var)));
        }
    }
}
