//! Groups the comparisons of a signed leaf into dimensions.
//!
//! A *dimension* is a set of comparisons that share one side, and so test one point against one interval. For example,
//! `start <= day AND day < end` is one dimension, and `price <= budget` would be a second.
//!
//! The planner uses the grouping to decide whether a leaf can be eliminated, and the engine to eliminate it.

/// Some comparisons that share one side, as `x > a AND x <= b` share `x`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ComparisonGroup<S> {
    /// The shared side.
    pub point: S,
    /// The indexes of the comparisons, in ascending order.
    pub comparisons: Vec<usize>,
}

/// Groups `comparisons`, each given by its two sides, into few dimensions.
///
/// The method is greedy: it repeatedly takes the side that most of the remaining comparisons share. On a tie it prefers
/// a side for which `is_inner` holds, which means that the side belongs to the leaf that is being eliminated.
///
/// ```
/// let comparisons = [["start", "day"], ["day", "end"], ["price", "budget"]];
/// let groups = nonesuch_engine::group_comparisons(&comparisons, |side| ["day", "price"].contains(side));
/// assert_eq!((groups[0].point, &groups[0].comparisons[..]), ("day", &[0, 1][..]));
/// assert_eq!((groups[1].point, &groups[1].comparisons[..]), ("price", &[2][..]));
/// ```
pub fn group_comparisons<S: PartialEq + Clone>(
    comparisons: &[[S; 2]],
    is_inner: impl Fn(&S) -> bool,
) -> Vec<ComparisonGroup<S>> {
    let mut remaining: Vec<usize> = (0..comparisons.len()).collect();
    let mut groups = Vec::new();
    loop {
        let uses = |side: &S| remaining.iter().filter(|&&index| comparisons[index].contains(side)).count();
        let sides = remaining.iter().flat_map(|&index| &comparisons[index]);
        let Some(point) = sides.max_by_key(|side| (uses(side), is_inner(side))) else { return groups };
        let members = remaining.extract_if(.., |index| comparisons[*index].contains(point)).collect();
        groups.push(ComparisonGroup { point: point.clone(), comparisons: members });
    }
}
