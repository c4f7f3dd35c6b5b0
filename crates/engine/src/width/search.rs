//! Finds the order of bags whose bounds have the least sum.
//!
//! **Idea.** Leaves cost no more than their tables, so they are always removed first. Then each variable offers a bag,
//! which is that variable and its neighbours. One more bag has all the variables, and is the plain nested loop. A
//! dynamic program over the remaining variables picks among them. Inclusion and exclusion is weighed against that, by
//! planning the query with a negation dropped and with it made positive.
//!
//! **Invariant.** Which orders are tried depends only on the query's shape, unless more than [`MAX_SEARCHED`] variables
//! are to be summed out. Then the cheapest bag is taken until that many are left.
//!
//! **Cost.** At most `2^MAX_SEARCHED` states, for each of at most `2^(MAX_NEGATIONS + 1)` forms of the query.

use hashbrown::HashMap;
use itertools::Itertools;

use super::bounds::{Bounds, Constraint};
use super::carry::Carry;
use crate::{Edge, Hypergraph, Purpose, Sign, VarSet};

/// All orders are tried for up to this many variables.
pub const MAX_SEARCHED: usize = 7;
/// Inclusion and exclusion is tried for up to this many negations, since each doubles the terms.
const MAX_NEGATIONS: usize = 6;
/// Probing a negated table for each row of a bag takes about as long as this many steps of its join.
const STEPS_PER_PROBE: f64 = 8.0;

/// What a query must keep, and which methods its semirings allow.
#[derive(Debug, Clone, Default)]
pub struct Goal {
    /// The variables that are not summed out.
    pub kept: VarSet,
    /// Whether the query has no weights, as under DISTINCT. A comparison then needs only the best value of each side.
    pub carries: bool,
    /// Whether the query's weights [can be subtracted](super::can_subtract).
    pub subtracts: bool,
}

/// One join of a plan.
#[derive(Clone)]
pub struct Bag {
    /// The variables that are joined.
    pub vars: VarSet,
    /// Those of them that are then summed out.
    pub summed: VarSet,
    /// A bound on the steps of the join.
    pub rows: f64,
    /// The same, with the probes of its negated tables.
    cost: f64,
}

/// A way to sum out a query.
#[derive(Clone, Default)]
pub struct Plan {
    /// A bound on its steps.
    pub cost: f64,
    /// The bags in order. Under inclusion and exclusion, they are those of the costliest term.
    pub bags: Vec<Bag>,
    /// The negative edges that inclusion and exclusion removes, in order.
    pub subtracted: Vec<usize>,
}

impl Plan {
    /// Returns the best plan for `graph`. `input_rows` is the cost of one pass over its tables.
    pub fn best(graph: &Hypergraph, goal: &Goal, constraints: &[Constraint], input_rows: f64) -> Self {
        Self::with_asserted(graph.clone(), goal, constraints, input_rows, &[])
    }

    /// Plans `graph`, in which the edges `asserted` have been made positive.
    fn with_asserted(
        mut graph: Hypergraph,
        goal: &Goal,
        constraints: &[Constraint],
        input_rows: f64,
        asserted: &[usize],
    ) -> Self {
        reduce(&mut graph, goal);
        let bounds = Bounds::new(&graph.vars(), constraints, asserted);
        let mut plan = Search { whole: &graph, goal, bounds, known: HashMap::new() }.order(graph.clone());
        plan.cost += input_rows;

        // The two terms each take a pass over the input, so they cannot beat a plan that costs less than that.
        let Some(negation) = negation_to_subtract(&graph, goal).filter(|_| plan.cost > 2.0 * input_rows) else {
            return plan;
        };
        let counting = Goal { carries: false, ..goal.clone() };
        let (mut dropped, mut joined) = (graph.clone(), graph.clone());
        dropped.edges.retain(|edge| edge.atom != negation);
        joined.edges.iter_mut().filter(|edge| edge.atom == negation).for_each(|edge| edge.sign = Sign::Positive);
        let dropped = Self::with_asserted(dropped, &counting, constraints, input_rows, asserted);
        if dropped.cost >= plan.cost {
            return plan;
        }
        let joined = Self::with_asserted(joined, &counting, constraints, input_rows, &[asserted, &[negation]].concat());

        let cost = dropped.cost + joined.cost;
        if cost >= plan.cost {
            return plan;
        }
        let subtracted = [&[negation][..], &dropped.subtracted, &joined.subtracted].concat();
        let bags = if dropped.widest() > joined.widest() { dropped.bags } else { joined.bags };
        Self { cost, bags, subtracted: subtracted.into_iter().unique().collect() }
    }

    /// Returns the greatest bound of any bag.
    pub fn widest(&self) -> f64 {
        self.bags.iter().map(|bag| bag.rows).fold(0.0, f64::max)
    }
}

/// Takes every step on `graph` that needs only linear time.
pub fn reduce(graph: &mut Hypergraph, goal: &Goal) {
    loop {
        graph.remove_leaves(&goal.kept, Purpose::SumOut, &[]);
        match Carry::find(graph, goal) {
            Some(carry) => carry.apply_to_graph(graph),
            None => return,
        }
    }
}

/// Returns the negative edges that some bag would have to span, because no positive edge does.
pub fn spanning_negations<'a>(graph: &'a Hypergraph, goal: &'a Goal) -> impl Iterator<Item = &'a Edge> {
    let spans = |edge: &&Edge| !graph.covers(&edge.vars) && !edge.vars.is_subset(&goal.kept);
    graph.edges.iter().filter(|edge| edge.sign == Sign::Negative).filter(spans)
}

/// Returns the negation that inclusion and exclusion would remove first, if that method applies. It is a widest one,
/// since the narrower ones may be nested in it.
fn negation_to_subtract(graph: &Hypergraph, goal: &Goal) -> Option<usize> {
    // A residual condition may fail on the very rows that a negation excludes, so it must never see them.
    if !goal.subtracts || !graph.pinned.is_empty() || (&graph.vars() - &goal.kept).len() > MAX_SEARCHED {
        return None;
    }
    let negations = spanning_negations(graph, goal).collect_vec();
    let first = negations.iter().min_by_key(|edge| std::cmp::Reverse(edge.vars.len()))?;
    if negations.len() <= MAX_NEGATIONS { Some(first.atom) } else { None }
}

/// The search for an order of the bags of one hypergraph.
struct Search<'a> {
    whole: &'a Hypergraph,
    goal: &'a Goal,
    bounds: Bounds,
    /// The best plan for each set of remaining variables.
    known: HashMap<VarSet, Plan>,
}

impl Search<'_> {
    fn order(&mut self, mut graph: Hypergraph) -> Plan {
        let before = graph.vars();
        if let Some(plan) = self.known.get(&before) {
            return plan.clone();
        }
        reduce(&mut graph, self.goal);
        let vars = graph.vars();
        if vars.is_subset(&self.goal.kept) && (vars.is_empty() || graph.covers(&vars)) {
            return Plan::default();
        }

        let last = self.bag(&graph, vars.clone(), &vars - &self.goal.kept);
        let mut best = Plan { cost: last.cost, bags: vec![last], subtracted: Vec::new() };
        for bag in self.candidates(&graph) {
            if bag.cost >= best.cost {
                break;
            }
            let mut rest = graph.clone();
            bag.eliminate_from(&mut rest);
            let mut plan = self.order(rest);
            plan.cost += bag.cost;
            plan.bags.insert(0, bag);
            if plan.cost < best.cost {
                best = plan;
            }
        }
        self.known.insert(before, best.clone());
        best
    }

    /// Returns the bags that have only some of the variables of `graph`, the cheapest first.
    fn candidates(&self, graph: &Hypergraph) -> Vec<Bag> {
        let vars = graph.vars();
        let summable = &(&vars - &self.goal.kept) - &graph.pinned;
        let neighbourhoods = summable.iter().map(|&var| (var, graph.neighbourhood(var))).collect_vec();

        // A bag also sums out every other variable whose neighbours are all in it.
        let mut bags = Vec::new();
        for own in neighbourhoods.iter().map(|(_, own)| own).filter(|&own| *own != vars).unique() {
            let summed = neighbourhoods.iter().filter(|(_, other)| other.is_subset(own)).map(|(var, _)| *var).collect();
            bags.push(self.bag(graph, own.clone(), summed));
        }
        bags.sort_by(|a, b| a.cost.total_cmp(&b.cost));
        if summable.len() > MAX_SEARCHED {
            bags.truncate(1);
        }
        bags
    }

    fn bag(&self, graph: &Hypergraph, vars: VarSet, summed: VarSet) -> Bag {
        // The result of an earlier bag has no constraints yet. It is no larger than the join that it came from, so this
        // bag can also be bounded together with the variables that were summed into it.
        let (remaining, mut inner) = (graph.vars(), summed.iter().copied().collect_vec());
        let mut origin = vars.clone();
        while let Some(var) = inner.pop() {
            let gone = &self.whole.neighbourhood(var) - &remaining;
            inner.extend(gone.into_iter().filter(|&var| origin.insert(var)));
        }
        let rows = self.bounds.rows(&vars).min(self.bounds.rows(&origin));
        let probed = spanning_negations(graph, self.goal).filter(|edge| !edge.vars.is_disjoint(&summed)).count();
        Bag { rows, cost: rows * (1.0 + STEPS_PER_PROBE * probed as f64), vars, summed }
    }
}

impl Bag {
    /// Replaces the edges of the summed variables by one positive edge over the bag's other variables.
    pub fn eliminate_from(&self, graph: &mut Hypergraph) {
        let atom = graph.edges.iter().map(|edge| edge.atom + 1).max().unwrap_or(0);
        graph.edges.retain(|edge| edge.vars.is_disjoint(&self.summed));
        graph.edges.push(Edge { atom, sign: Sign::Positive, vars: &self.vars - &self.summed });
        graph.comparisons.retain(|sides| !sides.iter().any(|side| self.summed.contains(side)));
    }
}
