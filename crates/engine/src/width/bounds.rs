//! Upper bounds on the work of the nested loop over a set of variables.
//!
//! **Idea.** The [AGM bound](super::edge_cover) holds in whatever order the variables are bound. Degrees often give a
//! tighter bound for one order: if no person has more than 50 friends, then binding a friend multiplies the prefixes by
//! 50 at most. The size of a join of two tables is known exactly, as a sum of products of degrees. A dynamic program
//! over the subsets of the variables finds the least bound, and the order that has it.
//!
//! **Invariant.** Smaller or further constraints never raise a bound, for sets of up to [`MAX_SEARCHED`] variables.
//!
//! **Cost.** Exponential in the size of such a set, and linear in that of a larger one.

use std::cell::RefCell;

use hashbrown::HashMap;
use itertools::Itertools;

use super::edge_cover::agm_bound;
use crate::{Var, VarSet};

/// The greatest number of variables that one query may have.
pub const MAX_VARS: usize = u64::BITS as usize;
/// For more variables than this, only the step that multiplies least is tried.
const MAX_SEARCHED: u32 = 7;

/// Something that is known of the size of a table, or of a join of two.
#[derive(Clone)]
pub struct Constraint {
    pub kind: Kind,
    /// The variables of the table, or of both tables.
    pub vars: VarSet,
    pub rows: f64,
    /// The negative edges that it is about. It holds for the query only while those are made positive.
    pub negations: Vec<usize>,
}

/// Says what the `rows` of a constraint count.
#[derive(Clone, PartialEq)]
pub enum Kind {
    /// The table has that many rows.
    Size,
    /// No more than that many rows of the table agree on these variables.
    Degree(VarSet),
    /// The table over the variables `first` has that many rows when it is joined with the other on `shared`.
    Join { first: VarSet, shared: Var },
}

/// A set of variables, with a bit for each of [`Bounds::vars`].
type Mask = u64;

/// A bound on the work for a set of variables.
#[derive(Clone, Copy)]
struct Bound {
    rows: f64,
    /// The variables that must be bound first, or `None` if the order does not matter.
    prefix: Option<Mask>,
}

/// The bounds that follow from some constraints.
pub struct Bounds {
    vars: Vec<Var>,
    /// The variables of each table, and its rows.
    sizes: Vec<(Mask, f64)>,
    /// The given variables, those of the table, and the degree. A size is a degree with nothing given.
    degrees: Vec<(Mask, Mask, f64)>,
    /// The shared variable, the variables of the first table, those of both, and the size of the join.
    joins: Vec<(Mask, Mask, Mask, f64)>,
    known: RefCell<HashMap<Mask, Bound>>,
}

impl Bounds {
    /// Prepares bounds for subsets of `vars`, in a query that has the negative edges `asserted` as positive ones.
    pub fn new(vars: &VarSet, constraints: &[Constraint], asserted: &[usize]) -> Self {
        let vars = vars.iter().copied().collect();
        let mut bounds =
            Self { vars, sizes: Vec::new(), degrees: Vec::new(), joins: Vec::new(), known: RefCell::default() };
        for Constraint { kind, vars, rows, negations } in constraints {
            let (own, rows) = (bounds.mask(vars), rows.max(1.0));
            match kind {
                _ if !negations.iter().all(|edge| asserted.contains(edge)) => {}
                Kind::Size => {
                    bounds.sizes.push((own, rows));
                    bounds.degrees.push((0, own, rows));
                }
                Kind::Degree(given) if given.iter().all(|var| bounds.vars.contains(var)) => {
                    bounds.degrees.push((bounds.mask(given), own, rows))
                }
                Kind::Degree(_) => {}
                Kind::Join { first, shared } => {
                    bounds.joins.push((bounds.mask([shared]), bounds.mask(first), own, rows))
                }
            }
        }
        bounds
    }

    /// Returns a bound on the steps of the nested loop over `vars`, in its best order. It also bounds the join's rows.
    pub fn rows(&self, vars: &VarSet) -> f64 {
        self.best(self.mask(vars)).rows
    }

    /// Returns `proposed`, unless its own bound is more than `slack` times that of the best order of its variables.
    /// Then it returns that best order.
    pub fn checked_order(&self, proposed: Vec<Var>, slack: f64) -> Vec<Var> {
        let all = self.mask(&proposed);
        let mut prefixes = vec![(0, 1.0)];
        for len in 1..=proposed.len() {
            let vars = self.mask(&proposed[..len]);
            let rows_of = |prefix| prefixes.iter().find(|(known, _)| *known == prefix).map(|(_, rows)| *rows);
            prefixes.push((vars, self.least(vars, &rows_of).rows));
        }
        if prefixes.iter().all(|(_, rows)| *rows <= slack * self.best(all).rows) {
            return proposed;
        }

        // A variable goes earlier the more of the nested prefixes have it.
        let prefixes = std::iter::successors(Some(all), |&vars| self.best(vars).prefix.filter(|&prefix| prefix != 0));
        let prefixes = prefixes.collect_vec();
        let lacking = |var: &Var| prefixes.iter().filter(|&prefix| prefix & self.mask([var]) == 0).count();
        proposed.iter().copied().sorted_by_key(lacking).collect()
    }

    fn mask<'a>(&self, vars: impl IntoIterator<Item = &'a Var>) -> Mask {
        vars.into_iter().filter_map(|var| self.vars.binary_search(var).ok()).fold(0, |mask, bit| mask | 1 << bit)
    }

    fn best(&self, vars: Mask) -> Bound {
        if let Some(bound) = self.known.borrow().get(&vars) {
            return *bound;
        }
        let bound = self.least(vars, &|prefix| Some(self.best(prefix).rows));
        self.known.borrow_mut().insert(vars, bound);
        bound
    }

    /// Returns the least bound for `vars`. `rows_of` gives the bound for a subset, or `None` if that may not be bound
    /// first.
    fn least(&self, vars: Mask, rows_of: &dyn Fn(Mask) -> Option<f64>) -> Bound {
        let mut least = Bound { rows: agm_bound(vars, self.sizes.iter().copied()), prefix: None };
        let mut offer = |prefix: Mask, rows: &dyn Fn(f64) -> f64| {
            if let Some(rows) = rows_of(prefix).map(rows)
                && rows < least.rows
            {
                least = Bound { rows, prefix: Some(prefix) };
            }
        };

        for &(shared, first, both, rows) in &self.joins {
            if vars & shared != 0 && vars & !both == 0 && vars & !first != 0 {
                offer(vars & first, &|_| rows);
            }
        }

        // A table can add all its further variables at once, or any one of them.
        let mut steps = Vec::new();
        for &(given, table, degree) in self.degrees.iter().filter(|(given, ..)| given & !vars == 0) {
            let added = vars & table & !given;
            let each = (0..self.vars.len()).map(|bit| 1 << bit).filter(|bit| added & bit != 0 && added != *bit);
            steps.extend([added].into_iter().chain(each).filter(|&added| added != 0).map(|added| (added, degree)));
        }
        if vars.count_ones() > MAX_SEARCHED {
            steps = steps.into_iter().min_by(|a, b| a.1.total_cmp(&b.1)).into_iter().collect();
        }
        for (added, degree) in steps {
            offer(vars & !added, &|rows| rows * degree);
        }
        least
    }
}
