//! Enumerates the cheapest rows of each group in order, by the any-k algorithm (after Lawler, and Tziavelis and
//! others).
//!
//! **Idea.** An ORDER BY is a cost that adds up over the tables, with each tie-breaker in lower bits than the key
//! before it. In the min-plus semiring, the weight of a segment is the cost of its cheapest row. So taking the cheapest
//! segment at every level leads to the cheapest row. The segments that were passed over, to the left and to the right
//! at each level, go on a heap.
//!
//! ```text
//! products by price    2   3   5   8   9         take 3 from the first gap; the heap then has
//! one customer         ✗  [     ]  ✗  [ ]        the rest of that gap at 5, and the segments after it at 9
//! ```
//!
//! **Invariant.** Every row that has not yet been returned belongs to exactly one entry of the heap.
//!
//! **Cost.** Each row takes a logarithm for each level. The heap grows with the number of rows returned, unless the
//! order is by plain columns.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::sync::Arc;

use smallvec::SmallVec;

use super::range_min::RangeMin;
use super::{Group, List, Part, Picks, Placement, Row, Search, Ties};
use crate::columns::runs::{run, runs_by_morsel};
use crate::linear::chain::{Chain, Segment, Span};
use crate::linear::eliminate::PositionOrder;
use crate::parallel::split;
use crate::semiring::{Algebra, Word};
use crate::{Buffer, ExecContext, Result, SelectionMask, Table, Term, Tuples, Var, WeightColumn, Weights};

/// The cost of a row under an ORDER BY, for one case of the rows.
///
/// An order may need several disjoint cases. For `a.x + b.y`, the rows where both are numbers are one case, and those
/// where the sum is NULL are others.
#[derive(Clone)]
pub struct Costs<W> {
    /// The part of the cost that all the rows of this case share.
    pub constant: W,
    /// The other parts. Each is a variable, the codes that it may have in this case, and the cost of each code.
    pub terms: Vec<(Var, SelectionMask, Arc<Buffer<W>>)>,
}

/// The min-plus semiring. The field is a cost that no row has, which stands for infinity.
#[derive(Clone)]
pub struct Cheapest<W>(W);

impl<W: Word + Ord> Algebra for Cheapest<W> {
    type Value = W;

    fn zero(&self) -> W {
        self.0.clone()
    }

    fn one(&self) -> W {
        W::wrapped(0)
    }

    fn add(&self, a: &W, b: &W) -> W {
        a.min(b).clone()
    }

    fn multiply(&self, a: &W, b: &W) -> W {
        if *a.max(b) == self.0 { self.zero() } else { a.plus(b) }
    }

    fn ranges_sum_to_first(&self, costs: &[W]) -> bool {
        costs.is_sorted()
    }
}

/// The ranking that keeps the first rows of each group.
pub struct AnyK<W> {
    algebra: Cheapest<W>,
    /// For each case, the terms that select its rows and give them their costs.
    cases: Vec<Vec<Term>>,
    /// The last place that is kept.
    count: u64,
    ties: Ties,
    /// Costs that differ by no more than this count as tied, which allows for the rounding of floats.
    slack: W,
}

impl<W: Word + Ord> AnyK<W> {
    /// See [`CostWord::top_k`](crate::CostWord::top_k).
    pub fn new(
        cases: Vec<Costs<W>>,
        infinite: W,
        count: u64,
        ties: Ties,
        slack: W,
        exec: &ExecContext,
    ) -> Result<Self> {
        let algebra = Cheapest(infinite);
        let table = |tuples, live, costs| {
            Table { tuples, live, weights: Weights(vec![costs]), distinct: true }.without_dead(exec).map(Term::Positive)
        };
        let terms = |Costs { constant, terms }: Costs<W>| {
            let terms = terms.into_iter().map(|(var, live, costs)| {
                table(Tuples::every_code(var, costs.len(), exec)?, live, WeightColumn::shared(&algebra, costs))
            });
            terms.chain([table(Tuples::UNIT, SelectionMask::All, WeightColumn::same(&algebra, constant))]).collect()
        };
        Ok(Self { cases: cases.into_iter().map(terms).collect::<Result<_>>()?, algebra, count, ties, slack })
    }

    /// Returns the place in its group of the next row, which costs `cost`.
    #[inline]
    fn place(&self, cost: &W, state: &mut State<W>) -> u64 {
        state.returned += 1;
        let is_tied =
            self.ties != Ties::Broken && state.last.as_ref().is_some_and(|last| *cost <= last.plus(&self.slack));
        if !is_tied {
            state.place = if self.ties == Ties::Dense { state.place + 1 } else { state.returned };
        }
        if !is_tied || self.ties == Ties::Shared && state.returned <= state.count {
            state.last = Some(cost.clone());
        }
        state.place
    }
}

/// A set of rows on the heap: those that take the positions `path` in the first stages of `part`, and a segment of
/// `span` in the next stage.
struct Entry<W> {
    /// The cost of the cheapest of these rows.
    cost: W,
    part: usize,
    path: SmallVec<[u32; 4]>,
    /// This is `None` for the entry that holds all the rows of a part.
    span: Option<Span>,
    /// The segment of `span` that has the cheapest row.
    segment: usize,
}

/// The order is reversed, so that the max-heap yields the cheapest entry.
impl<W: Ord> Ord for Entry<W> {
    fn cmp(&self, other: &Self) -> Ordering {
        other.cost.cmp(&self.cost)
    }
}

impl<W: Ord> PartialOrd for Entry<W> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<W: Ord> PartialEq for Entry<W> {
    fn eq(&self, other: &Self) -> bool {
        self.cost == other.cost
    }
}

impl<W: Ord> Eq for Entry<W> {}

/// The progress of the search in one group.
pub struct State<W> {
    heap: BinaryHeap<Entry<W>>,
    /// The last place that is kept in this group.
    count: u64,
    /// The number of rows returned so far.
    returned: u64,
    /// The place of the last of them.
    place: u64,
    /// The cost that a row must be close to in order to share that place.
    last: Option<W>,
}

impl<W: Ord> Default for State<W> {
    fn default() -> Self {
        Self { heap: BinaryHeap::new(), count: 0, returned: 0, place: 0, last: None }
    }
}

impl<W: Word + Ord> Search for AnyK<W> {
    type Algebra = Cheapest<W>;
    type Searchable = RangeMin<W>;
    type State = State<W>;

    const BYTES_PER_SEGMENT: usize = size_of::<W>() + size_of::<W>().div_ceil(7);

    fn algebra(&self) -> &Cheapest<W> {
        &self.algebra
    }

    fn cases(&self) -> Vec<Vec<Term>> {
        self.cases.clone()
    }

    /// Sorts each key's positions by cost. Nothing is then passed over to the left, which keeps the heap small.
    fn with_order<T>(&self, exec: &ExecContext, work: impl FnOnce(PositionOrder) -> T) -> T {
        work(PositionOrder::Preferred(&|chain: &mut Chain| {
            if chain.is_determined() {
                return Ok(());
            }
            let (starts, costs) = (&chain.starts, chain.pivot.weights.0[0].values::<Cheapest<W>>()?);
            let mut rows = exec.tabulate(chain.pivot.tuples.len, |row| (costs.get(row).clone(), row as u32))?;
            let tasks = runs_by_morsel(starts);
            let shares = split(&mut rows, tasks.iter().map(|keys| (starts[keys.end] - starts[keys.start]) as usize));
            exec.for_each(tasks.into_iter().zip(shares), |(keys, rows)| {
                for rows in split(rows, keys.map(|key| run(starts, key).len())) {
                    rows.sort_unstable_by(|a, b| a.0.cmp(&b.0));
                }
            })?;
            chain.pivot = chain.pivot.gather(&exec.map(&rows, |(_, row)| *row)?, exec)?;
            Ok(())
        }))
    }

    fn searchable(segments: &[W], _: Option<&[u32]>) -> RangeMin<W> {
        RangeMin::new(segments.to_vec())
    }

    fn start(&self, _: &[Part<Self>], group: Group<W>, state: &mut State<W>, _: &mut Row) {
        state.count = self.count.min(group.last_place);
        (state.returned, state.place, state.last) = (0, 0, None);
        let whole_part = |(part, cost)| Entry { cost, part, path: SmallVec::new(), span: None, segment: 0 };
        state.heap.extend(group.totals.iter().cloned().map(whole_part));
    }

    /// The positions are sorted by cost unless a comparison has sorted them, so the survivors need no heap.
    fn next_of_list(&self, List { stage, survivors, .. }: &List<Self>, state: &mut State<W>, picks: &mut Picks) {
        if stage.chain.is_restricted() {
            return;
        }
        state.heap.clear();
        while picks.has_room() && state.returned < survivors.len() as u64 {
            // One row more than the count tells whether the next is tied.
            let wanted = state.count.saturating_sub(state.returned).saturating_add(1);
            let (first, most) = (picks.positions.len(), wanted.min((picks.room - picks.positions.len()) as u64));
            picks.positions.extend(state.returned as u32..(state.returned + most).min(survivors.len() as u64) as u32);
            survivors.to_positions(&mut picks.positions[first..]);
            for index in first..picks.positions.len() {
                let place = self.place(stage.pivot().value(picks.positions[index] as usize), state);
                if place > state.count {
                    return picks.positions.truncate(index);
                }
                picks.placements.push(Placement { place, fraction: 0.0 });
            }
        }
    }

    fn next(&self, parts: &[Part<Self>], state: &mut State<W>, row: &mut Row) -> Option<Placement> {
        let Entry { cost, part, mut path, span, segment } = state.heap.pop()?;
        let place = self.place(&cost, state);
        let is_last = place == state.count && self.ties == Ties::Broken;
        if place > state.count || is_last {
            state.heap.clear();
        }
        if place > state.count {
            return None;
        }

        // The entry fixes the positions of the first stages. In each later stage, descend by the cheapest segments.
        let (passed, rest) = parts[part].stages.split_at(path.len());
        passed.iter().zip(&path).for_each(|(stage, &position)| stage.write(position as usize, &mut row.codes));
        let mut resumed = span.map(|span| (span, segment));
        for stage in rest {
            let cheapest = |span: Span| {
                let (costs, first) = stage.weights(&span);
                (first + costs.least(span.segments.start - first..span.segments.end - first), span)
            };
            let (mut segment, mut span) =
                resumed.take().map_or_else(|| cheapest(stage.enter(&row.codes)), |(span, segment)| (segment, span));
            let position = loop {
                // The segments on either side of the chosen one become new entries.
                let (costs, first) = stage.weights(&span);
                let cost_of = |segment: usize| costs.value(segment - first);
                for segments in [span.segments.start..segment, segment + 1..span.segments.end] {
                    if !is_last
                        && !segments.is_empty()
                        && let (other, span) = cheapest(Span { segments, ..span })
                        && *cost_of(other) != self.algebra.0
                    {
                        let cost = cost.plus(cost_of(other)).plus(&cost_of(segment).product(&W::wrapped(-1)));
                        state.heap.push(Entry {
                            cost,
                            part,
                            path: SmallVec::from_slice(&path),
                            span: Some(span),
                            segment: other,
                        });
                    }
                }
                match stage.chain.segment(&span, segment) {
                    Segment::Position(position) => break position,
                    Segment::Gap(gap) => (segment, span) = cheapest(gap),
                }
            };
            stage.write(position, &mut row.codes);
            path.push(position as u32);
        }
        Some(Placement { place, fraction: 0.0 })
    }

    fn bytes(state: &State<W>) -> usize {
        state.heap.capacity() * size_of::<Entry<W>>()
    }
}
