//! The comparisons of one leaf, and the outer tuples for which they must be answered.

use itertools::Itertools;

use super::{ComparisonGroup, group_comparisons};
use crate::columns::group::distinct;
use crate::{Buffer, Error, ExecContext, RankComparison, RankEncoding, Result, Tuples, Var};

/// Comparisons that share a side, as `x > a AND x <= b` do. The shared side is the point, and the others are its
/// bounds.
pub struct Dimension {
    pub point: RankEncoding,
    /// Whether the point is being summed out. If it is not, its bounds are.
    pub point_is_inner: bool,
    pub(super) bounds: Vec<RankComparison>,
}

impl Dimension {
    /// Groups `comparisons` into dimensions. Each comparison must have one side among the variables `inner`.
    pub fn all(comparisons: Vec<RankComparison>, inner: &[Var]) -> Vec<Self> {
        let sides = comparisons.iter().map(|comparison| [&comparison.low, &comparison.high]).collect_vec();
        let dimension = |group: ComparisonGroup<&RankEncoding>| Self {
            point: group.point.clone(),
            point_is_inner: inner.contains(&group.point.var),
            bounds: group.comparisons.iter().map(|&index| comparisons[index].clone()).collect(),
        };
        group_comparisons(&sides, |side| inner.contains(&side.var)).into_iter().map(dimension).collect()
    }

    /// Returns the variables of the inner side if `inner` is set, and otherwise those of the outer side.
    pub(super) fn vars(&self, inner: bool) -> Vec<Var> {
        let others = self.bounds.iter().flat_map(RankComparison::vars).filter(|&var| var != self.point.var);
        if inner == self.point_is_inner { vec![self.point.var] } else { others.unique().collect() }
    }

    /// Returns, for each row of `tuples`, the half-open range of ranks that the point may have. `tuples` must have the
    /// variables of the bounds.
    pub(super) fn intervals(&self, tuples: &Tuples, exec: &ExecContext) -> Result<Buffer<(u32, u32)>> {
        let size = self.point.size as u32;
        let mut intervals = exec.filled(tuples.len, (0, size))?;
        for RankComparison { low, high, strict } in &self.bounds {
            let (is_lower, gap) = (*high == self.point, u32::from(*strict));
            let narrowed = move |&(start, end): &(u32, u32), &rank: &u32| match is_lower {
                true => (start.max(rank + gap).min(end), end),
                false => (start, end.min(rank + 1 - gap).max(start)),
            };
            let bound = if is_lower { low } else { high };
            intervals = exec.zip(&intervals, &bound.of(tuples, exec)?, narrowed)?;
        }
        Ok(intervals)
    }
}

/// The tuples for which the comparisons of a leaf must be answered.
///
/// To sum out `price` under `price <= budget`, the engine needs one total for each budget that occurs. It takes those
/// budgets from a positive table that has all the outer variables.
pub struct OuterTuples {
    /// The distinct tuples. They have the outer variables, and also the key of each table of the leaf that lacks one of
    /// those.
    pub tuples: Tuples,
    /// Variables that identify a tuple. If possible they are the key of a layer, so that the comparison can share that
    /// layer's level.
    pub(super) key: Vec<Var>,
}

impl OuterTuples {
    /// Projects the smallest suitable table among `positives`. `keys` holds the key of the pivot and then of each
    /// layer, narrowest first.
    pub fn new(dimensions: &[Dimension], keys: &[Vec<Var>], positives: &[&Tuples], exec: &ExecContext) -> Result<Self> {
        let outer = dimensions.iter().flat_map(|dimension| dimension.vars(false)).collect_vec();
        // The keys `below` lack some outer variable, and the keys `above` have them all.
        let (below, above) = keys.split_at(keys.partition_point(|key| !outer.iter().all(|var| key.contains(var))));
        let needed = below.iter().flatten().chain(&outer).copied().unique().collect_vec();

        let covered = |key: &Vec<Var>| {
            let smallest = positives.iter().filter(|tuples| tuples.has_all(key)).min_by_key(|tuples| tuples.len)?;
            Some((key.clone(), *smallest))
        };
        let found = above.first().and_then(covered).or_else(|| covered(&needed));
        let (key, table) = found.ok_or(Error::Internal("no table has the outer side of a comparison"))?;
        let tuples = distinct(table.select(&key)?, exec)?;

        // The key of the widest layer below will do, if the data shows that it determines the other variables.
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
