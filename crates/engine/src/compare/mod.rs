//! Comparisons between tables, in n log n.
//!
//! **Idea.** Values that are compared are ranked together once, so a comparison is one of small integers. When a
//! variable is summed out, its comparisons fall into *dimensions*: a point on one side that must lie in an interval
//! on the other. The other side's tuples come from a *guard*, a positive table that has them all.
//!
//! | Module | Takes |
//! |---|---|
//! | `window` | one dimension, as a level of a chain: under negations, and for listing |
//! | `nodes` | any other dimension of a chain, as an equality |
//! | `sweep` | up to two dimensions, where nothing is negated and the variables are only summed |
//! | `ranges` | a `[NOT] EXISTS` with comparisons |

mod grouping;
pub mod nodes;
mod ranges;
pub mod sweep;
pub mod window;

use std::sync::Arc;

pub use grouping::{ComparisonGroup, group_comparisons};
use itertools::Itertools;
pub use ranges::{RangePredicate, Ranges};

use super::columns::group::distinct;
use super::{Buffer, Error, ExecContext, Result, SelectionMask, Test, Tuples, Var};

/// An order on a variable's codes.
#[derive(Clone)]
pub struct RankEncoding {
    pub var: Var,
    /// By code. Equal values have equal ranks.
    pub ranks: Arc<Buffer<u32>>,
    /// Every rank is below this.
    pub size: usize,
}

impl RankEncoding {
    /// The rank of each row.
    pub fn of(&self, tuples: &Tuples, exec: &ExecContext) -> Result<Buffer<u32>> {
        exec.gather(&self.ranks, &tuples.column(self.var)?.codes)
    }
}

impl PartialEq for RankEncoding {
    fn eq(&self, other: &Self) -> bool {
        self.var == other.var && Arc::ptr_eq(&self.ranks, &other.ranks)
    }
}

/// `low < high`, or `low <= high`, on scales that were ranked together.
#[derive(Clone)]
pub struct Comparison {
    pub low: RankEncoding,
    pub high: RankEncoding,
    pub strict: bool,
}

impl Comparison {
    pub fn vars(&self) -> [Var; 2] {
        [self.low.var, self.high.var]
    }

    pub fn mentions(&self, vars: &[Var]) -> bool {
        self.vars().iter().any(|var| vars.contains(var))
    }

    pub fn holds(&self, tuples: &Tuples, exec: &ExecContext) -> Result<SelectionMask> {
        let (lows, highs, gap) = (&self.low.ranks[..], &self.high.ranks[..], u32::from(self.strict));
        let holds = move |&low: &u32, &high: &u32| lows[low as usize] + gap <= highs[high as usize];
        exec.zip(&tuples.column(self.low.var)?.codes, &tuples.column(self.high.var)?.codes, holds)
            .map(SelectionMask::of)
    }

    /// As a condition for the nested loop.
    pub fn into_test(self, exec: &ExecContext) -> Test {
        let exec = exec.clone();
        Test { vars: self.vars().into(), passes: Arc::new(move |tuples| self.holds(tuples, &exec)) }
    }
}

/// Comparisons that share a side, as `x > a AND x <= b` do.
pub struct Dimension {
    pub point: RankEncoding,
    /// Whether the point is being summed out. If not, its bounds are.
    pub point_is_inner: bool,
    bounds: Vec<Comparison>,
}

impl Dimension {
    /// As few as cover `comparisons`, each of which has one side among `inner`.
    pub fn all(comparisons: Vec<Comparison>, inner: &[Var]) -> Vec<Self> {
        let sides = comparisons.iter().map(|comparison| [&comparison.low, &comparison.high]).collect_vec();
        let dimension = |group: ComparisonGroup<&RankEncoding>| Self {
            point: group.point.clone(),
            point_is_inner: inner.contains(&group.point.var),
            bounds: group.comparisons.iter().map(|&index| comparisons[index].clone()).collect(),
        };
        group_comparisons(&sides, |side| inner.contains(&side.var)).into_iter().map(dimension).collect()
    }

    /// Its variables on the side that is being summed out, or on the other.
    fn vars(&self, inner: bool) -> Vec<Var> {
        let others = self.bounds.iter().flat_map(Comparison::vars).filter(|&var| var != self.point.var);
        if inner == self.point_is_inner { vec![self.point.var] } else { others.unique().collect() }
    }

    /// For each row of `tuples`, which has the bounds: the first rank of the point that passes them, and the next
    /// after that which does not.
    fn intervals(&self, tuples: &Tuples, exec: &ExecContext) -> Result<Buffer<(u32, u32)>> {
        let size = self.point.size as u32;
        let mut intervals = exec.filled(tuples.len, (0, size))?;
        for Comparison { low, high, strict } in &self.bounds {
            let (is_lower, gap) = (*high == self.point, u32::from(*strict));
            let narrowed = move |&(start, end): &(u32, u32), &rank: &u32| match is_lower {
                true => (start.max(rank + gap).min(end), end),
                false => (start, end.min(rank + 1 - gap).max(start)),
            };
            intervals = exec.zip(&intervals, &if is_lower { low } else { high }.of(tuples, exec)?, narrowed)?;
        }
        Ok(intervals)
    }
}

/// The tuples for which a leaf's comparisons must be answered.
pub struct Guard {
    /// Distinct. They have the comparisons' other sides, and the keys of all the tables of the leaf that lack those.
    pub tuples: Tuples,
    /// Variables that tell the tuples apart: if possible the key of a layer, which then needs no level of its own.
    key: Vec<Var>,
}

impl Guard {
    /// `keys` are those of the pivot and then of the layers, narrowest first.
    pub fn new(dimensions: &[Dimension], keys: &[Vec<Var>], positives: &[&Tuples], exec: &ExecContext) -> Result<Self> {
        let outer = dimensions.iter().flat_map(|dimension| dimension.vars(false)).collect_vec();
        let (below, above) = keys.split_at(keys.partition_point(|key| !outer.iter().all(|var| key.contains(var))));
        let needed = below.iter().flatten().chain(&outer).copied().unique().collect_vec();
        let covered = |key: &Vec<Var>| {
            let smallest = positives.iter().filter(|tuples| tuples.has_all(key)).min_by_key(|tuples| tuples.len)?;
            Some((key.clone(), *smallest))
        };
        let found = above.first().and_then(covered).or_else(|| covered(&needed));
        let (key, table) = found.ok_or(Error::Internal("a comparison has no guard"))?;
        let tuples = distinct(table.select(&key)?, exec)?;
        match below {
            [_, .., widest]
                if above.first() != Some(&key) && distinct(tuples.select(widest)?, exec)?.len == tuples.len =>
            {
                Ok(Self { tuples, key: widest.clone() })
            }
            _ => Ok(Self { tuples, key }),
        }
    }
}
