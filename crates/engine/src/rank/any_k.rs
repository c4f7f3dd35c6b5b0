//! The cheapest rows of each group, in order (any-k, after Lawler, and Tziavelis and others).
//!
//! **Idea.** An order is a cost that adds up over the tables, with each tie-breaker in lower bits. In min-plus a piece
//! weighs what its cheapest row costs, so taking the cheapest piece at every level finds the cheapest row. What that
//! passed over, to the left and to the right at each level, goes on a heap.
//!
//! ```text
//! products by price    2   3   5   8   9         take 3 from the first gap; the heap then has
//! one customer         ✗  [     ]  ✗  [ ]        the rest of that gap at 5, and the pieces after it at 9
//! ```
//!
//! **Invariant.** Every row that has not been given is in exactly one entry of the heap.
//!
//! **Cost.** A logarithm for each row and level. The heap grows with the rows given, unless the order is by columns.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::sync::Arc;

use smallvec::SmallVec;

use super::minima::Minima;
use super::{Mark, Method, Part, Picked, Ranking, Row, Unranked};
use crate::columns::runs::{run, runs_by_morsel};
use crate::columns::source::Source;
use crate::linear::chain::{Chain, Piece, Span};
use crate::linear::eliminate::Order;
use crate::parallel::split;
use crate::semiring::{Algebra, Word};
use crate::{Buffer, ExecContext, Result, SelectionMask, Table, Term, Ties, Tuples, Var, WeightColumn, Weights};

/// Some of the rows, and what they cost.
#[derive(Clone)]
pub struct Costs<W> {
    pub constant: W,
    /// Variables, each with the codes that it may have and their costs.
    pub terms: Vec<(Var, SelectionMask, Arc<Buffer<W>>)>,
}

/// Min and plus, where `W` is a cost that no row has.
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

    fn first_prevails(&self, costs: &[W]) -> bool {
        costs.is_sorted()
    }
}

pub struct AnyK<W> {
    algebra: Cheapest<W>,
    cases: Vec<Vec<Term>>,
    /// The last place that is wanted.
    count: u64,
    ties: Ties,
    /// Costs that differ by no more than this may be tied.
    slack: W,
}

impl<W: Word + Ord> AnyK<W> {
    /// The `cases` are disjoint, and every sum of their costs is nearer to zero than `infinite`.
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

    /// The place of the next row, which costs `cost`.
    fn place(&self, cost: &W, state: &mut State<W>) -> u64 {
        state.given += 1;
        let is_tied =
            self.ties != Ties::Broken && state.last.as_ref().is_some_and(|last| *cost <= last.plus(&self.slack));
        if !is_tied {
            state.place = if self.ties == Ties::Dense { state.place + 1 } else { state.given };
        }
        if !is_tied || self.ties == Ties::Shared && state.given <= self.count {
            state.last = Some(cost.clone());
        }
        state.place
    }
}

/// The rows that go through `path` in the earlier stages of `part`, and then through `span`.
struct Entry<W> {
    /// Of the cheapest, which goes through `piece`.
    cost: W,
    part: usize,
    path: SmallVec<[u32; 4]>,
    /// None before the first stage is entered.
    span: Option<Span>,
    piece: usize,
}

/// The cheapest is the greatest, for the heap.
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

pub struct State<W> {
    heap: BinaryHeap<Entry<W>>,
    given: u64,
    place: u64,
    /// The cost that a row must be near to share that place.
    last: Option<W>,
}

impl<W: Ord> Default for State<W> {
    fn default() -> Self {
        Self { heap: BinaryHeap::new(), given: 0, place: 0, last: None }
    }
}

impl<W: Word + Ord> Method for AnyK<W> {
    type Algebra = Cheapest<W>;
    type Line = Minima<W>;
    type State = State<W>;

    fn algebra(&self) -> &Cheapest<W> {
        &self.algebra
    }

    fn cases(&self) -> Vec<Vec<Term>> {
        self.cases.clone()
    }

    /// With the cheapest position first, nothing is left to its left, which keeps the heap small.
    fn with_order<T>(&self, exec: &ExecContext, work: impl FnOnce(Order) -> T) -> T {
        work(Order::Preferably(&|chain: &mut Chain| {
            if chain.keys.len == chain.pivot.tuples.len {
                return Ok(());
            }
            let (starts, costs) = (&chain.starts, chain.pivot.weights.0[0].values::<Cheapest<W>>()?);
            let (mut rows, tasks) = (exec.tabulate(chain.pivot.tuples.len, |row| row as u32)?, runs_by_morsel(starts));
            let shares = split(&mut rows, tasks.iter().map(|keys| (starts[keys.end] - starts[keys.start]) as usize));
            exec.for_each(tasks.into_iter().zip(shares), |(keys, rows)| {
                for rows in split(rows, keys.map(|key| run(starts, key).len())) {
                    rows.sort_unstable_by_key(|&row| costs.get(row as usize));
                }
            })?;
            chain.pivot = chain.pivot.gather(&rows, exec)?;
            Ok(())
        }))
    }

    fn line(&self, pieces: Buffer<W>, exec: &ExecContext) -> Result<Minima<W>> {
        Minima::new(pieces, exec)
    }

    fn start(&self, _: &[Part<Self>], totals: Vec<(usize, W)>, state: &mut State<W>, _: &mut Row) {
        (state.given, state.place, state.last) = (0, 0, None);
        state.heap.extend(totals.into_iter().map(|(part, cost)| Entry {
            cost,
            part,
            path: SmallVec::new(),
            span: None,
            piece: 0,
        }));
    }

    fn next(&self, parts: &[Part<Self>], state: &mut State<W>, row: &mut Row) -> Option<Mark> {
        let Entry { cost, part, mut path, span, piece } = state.heap.pop()?;
        let place = self.place(&cost, state);
        let is_last = place == self.count && self.ties == Ties::Broken;
        if place > self.count || is_last {
            state.heap.clear();
        }
        if place > self.count {
            return None;
        }
        let (passed, rest) = parts[part].stages.split_at(path.len());
        passed.iter().zip(&path).for_each(|(stage, &position)| stage.write(position as usize, &mut row.codes));
        let mut resumed = span.map(|span| (span, piece));
        for stage in rest {
            let cheapest = |span: Span| (stage.lines[span.depth].least(span.pieces.clone()), span);
            let (mut piece, mut span) =
                resumed.take().map_or_else(|| cheapest(stage.enter(&row.codes)), |(span, piece)| (piece, span));
            let position = loop {
                let line = &stage.lines[span.depth];
                for pieces in [span.pieces.start..piece, piece + 1..span.pieces.end] {
                    if !is_last
                        && !pieces.is_empty()
                        && let (other, span) = cheapest(Span { pieces, ..span })
                        && *line.value(other) != self.algebra.0
                    {
                        let cost = cost.plus(line.value(other)).plus(&line.value(piece).product(&W::wrapped(-1)));
                        state.heap.push(Entry {
                            cost,
                            part,
                            path: SmallVec::from_slice(&path),
                            span: Some(span),
                            piece: other,
                        });
                    }
                }
                match stage.chain.piece(&span, piece) {
                    Piece::Position(position) => break position,
                    Piece::Gap(gap) => (piece, span) = cheapest(gap),
                }
            };
            stage.write(position, &mut row.codes);
            path.push(position as u32);
        }
        Some(Mark { place, fraction: 0.0 })
    }

    fn bytes(state: &State<W>) -> usize {
        state.heap.capacity() * size_of::<Entry<W>>()
    }
}

impl<W: Word + Ord> Ranking for AnyK<W> {
    fn pick(self: Box<Self>, branches: Vec<Unranked>, exec: &ExecContext) -> Result<Box<dyn Source<Picked>>> {
        super::pick(*self, branches, exec)
    }
}
