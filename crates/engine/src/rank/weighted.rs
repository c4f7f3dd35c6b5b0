//! Draws a sample by weight and without replacement, as `ORDER BY -ln(random()) / weight LIMIT n` does.
//!
//! **Idea.** That key is the time at which a clock first rings, if it rings at random with the row's weight as its rate
//! (Efraimidis and Spirakis). A set of rows behaves like one clock whose rate is their total weight. A group is sampled
//! in two phases:
//!
//! 1. *Rejection.* Each ring of the group's clock draws a row by weight, with replacement. A row that has been drawn
//!    before is rejected. That is fast until the drawn rows have most of the weight.
//! 2. *Splitting.* Once there have been more repeats than rows, the group goes on a heap with a new clock. The set that
//!    rings first yields a row. As in [any-k](super::any_k), the segments to the left and to the right of that row go
//!    back on the heap, each range with a clock of its own. This phase meets no row twice.
//!
//! **Invariant.** A clock has no memory. So whatever has happened, the next row is distributed by weight among those
//! that have not been returned.
//!
//! **Cost.** `n` rows take `O(n)` draws. A draw takes a logarithm for each level at worst, however much is excluded.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use smallvec::{SmallVec, smallvec};

use super::distribution::{GuideTable, SumTree};
use super::stage::Stage;
use super::survivors::Survivors;
use super::{Group, List, Part, Picks, Placement, Row, RowNumbering, Search, weight_term};
use crate::columns::runs::run;
use crate::linear::chain::{Segment, Span};
use crate::linear::eliminate::PositionOrder;
use crate::semiring::FloatSum;
use crate::{Buffer, ExecContext, Result, Term, Var};

/// Splitting begins when the repeats outnumber the returned rows by more than this.
const SPARE_REPEATS: u64 = 8;
/// After drawing this many excluded positions in a row, a draw searches the gaps between the exclusions.
const PIVOT_TRIES: usize = 4;
/// A list's exclusions are marked in an array, and not searched, if it has no more positions than this, and no more
/// exclusions than that for each row that is wanted.
const MAX_MARKS: usize = 1 << 20;
const MARKS_PER_ROW: u64 = 16;
/// In such a list, up to this many positions are drawn at a time.
const DRAWS_AHEAD: usize = 32;

/// The ranking that draws rows by weight.
pub struct WeightedSample {
    /// Gives each row its weight.
    weights: Term,
    count: u64,
    /// Whether each row gets the time at which its clock rang.
    keeps_time: bool,
    numbering: RowNumbering,
}

/// The weights of the segments at one depth of a chain.
pub struct Depth {
    sums: SumTree,
    /// Only the pivot has a guide table, with a run for each key.
    guide: Option<GuideTable>,
}

/// Identifies a row by its part, and then by its position in each stage.
type Path = SmallVec<[u32; 4]>;

/// A set of rows on the heap: those that begin with `path`, and take a segment of `span` in the next stage.
struct Entry {
    /// When the first of these rows rings, counted from the start of the splitting phase.
    time: f64,
    /// The total weight of these rows.
    weight: f64,
    path: Path,
    /// This is `None` for the entry that holds all the rows of a part.
    span: Option<Span>,
}

/// The order is reversed, so that the max-heap yields the earliest entry.
impl Ord for Entry {
    fn cmp(&self, other: &Self) -> Ordering {
        other.time.total_cmp(&self.time)
    }
}

impl PartialOrd for Entry {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Entry {}

/// What the rejection phase knows of a position of a [`List`]. A draw raises its mark to at least `Drawn`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Mark {
    Free,
    Drawn,
    Excluded,
}

/// The progress of the search in one group.
#[derive(Default)]
pub struct State {
    /// Each part that has rows in this group, and their total weight.
    totals: Vec<(usize, f64)>,
    /// The number of rows that are wanted, and the number returned so far.
    count: u64,
    place: u64,
    random: Rng,
    /// Draws the times of the rejection phase. It is apart from `random`, so a seed gives the same rows without them.
    clock: Rng,
    /// The rows that the rejection phase has returned, and how often it has drawn one of them again.
    drawn: hashbrown::HashSet<Path>,
    repeats: u64,
    /// In a [`List`], these take the place of `drawn` until the splitting phase. Between groups, all the marks are free.
    drawn_positions: Vec<u32>,
    marks: Vec<Mark>,
    /// The time that has passed in the rejection phase.
    time: f64,
    is_splitting: bool,
    heap: BinaryHeap<Entry>,
}

/// Returns whether the rejection phase ends, once it has returned `rows` and has drawn `repeats` of them again.
#[inline]
fn must_split(repeats: u64, rows: u64) -> bool {
    repeats > rows + SPARE_REPEATS
}

/// Returns how long a clock of this `rate` takes to ring, given a `uniform` number below 1.
fn waiting_time(uniform: f64, rate: f64) -> f64 {
    -(-uniform).ln_1p() / rate
}

impl WeightedSample {
    /// See [`RowNumbering::weighted_sample`].
    pub fn new(
        (var, weights): (Var, Buffer<f64>),
        count: u64,
        keeps_time: bool,
        numbering: RowNumbering,
        exec: &ExecContext,
    ) -> Result<Self> {
        Ok(Self { weights: weight_term(&FloatSum, var, Arc::new(weights), exec)?, count, keeps_time, numbering })
    }

    /// Lets the group's clock ring, and draws the part whose row it rang for.
    fn draw_part(&self, state: &mut State) -> usize {
        let total: f64 = state.totals.iter().map(|(_, weight)| weight).sum();
        if self.keeps_time {
            state.time += waiting_time(state.clock.f64(), total);
        }
        if let [(only, _)] = state.totals[..] {
            return only;
        }

        let (mut rest, mut passed) = (state.random.f64() * total, 0);
        while passed + 1 < state.totals.len() && rest >= state.totals[passed].1 {
            rest -= state.totals[passed].1;
            passed += 1;
        }
        state.totals[passed].0
    }

    /// Draws any row of the group by weight, and writes it into `row`.
    fn draw_with_replacement(&self, parts: &[Part<Self>], state: &mut State, row: &mut Row) -> Path {
        let part = self.draw_part(state);
        let mut path: Path = smallvec![part as u32];
        for stage in &parts[part].stages {
            let position = draw_position(stage, &stage.enter(&row.codes), &mut state.random);
            stage.write(position, &mut row.codes);
            path.push(position as u32);
        }
        path
    }

    /// Runs the rejection phase on `list` until it ends or `picks` is full. It uses the same random numbers as
    /// [`Search::next`] would, and so draws the same rows.
    fn reject_by_marks(
        &self,
        list: &List<Self>,
        guide: &GuideTable,
        marks: &mut [Mark],
        state: &mut State,
        picks: &mut Picks,
    ) {
        let (List { stage, span, survivors }, place) = (list, state.place);
        let wanted = picks.room.min((state.count - place) as usize);
        picks.positions.resize(wanted, 0);

        let (mut found, mut misses, mut repeats, mut random) = (0, 0, state.repeats, state.random.clone());
        let mut ahead = [(0, 0); DRAWS_AHEAD];
        while found < wanted && !must_split(repeats, place + found as u64) {
            // Several positions are drawn before any is tested, so that their cache misses overlap. Each comes with the
            // state that it left the generator in.
            let ahead = &mut ahead[..if misses < PIVOT_TRIES { DRAWS_AHEAD.min(wanted - found) } else { 1 }];
            for draw in ahead.iter_mut() {
                let position = match misses {
                    ..PIVOT_TRIES => guide.find(survivors.positions.clone(), random.f64()),
                    _ => draw_from_segments(stage, span.clone(), &mut random, |_, _, _| {}),
                };
                *draw = (position, random.get_seed());
            }

            // Each position is written first and kept afterwards, so that no branch depends on whether it is rejected.
            for &mut (position, seed) in ahead {
                let slot = &mut marks[position - survivors.positions.start];
                let mark = std::mem::replace(slot, Mark::Drawn.max(*slot));
                picks.positions[found] = position as u32;
                found += usize::from(mark == Mark::Free);
                repeats += u64::from(mark == Mark::Drawn);
                misses = (misses + 1) * usize::from(mark == Mark::Excluded);
                if self.keeps_time && mark != Mark::Excluded {
                    state.time += waiting_time(state.clock.f64(), state.totals[0].1);
                    if mark == Mark::Free {
                        picks.placements.push(Placement { place: place + found as u64, fraction: state.time });
                    }
                }
                if misses == PIVOT_TRIES || must_split(repeats, place + found as u64) {
                    random.seed(seed);
                    break;
                }
            }
        }

        picks.positions.truncate(found);
        if !self.keeps_time {
            picks.placements.extend(place, found, 0.0);
        }
        picks.draws += found + (repeats - state.repeats) as usize;
        (state.place, state.repeats, state.random) = (place + found as u64, repeats, random);
    }

    /// Begins the splitting phase, if too many rows have been drawn again.
    fn split_if_repeating(state: &mut State) {
        if must_split(state.repeats, state.place) {
            state.is_splitting = true;
            for &(part, weight) in &state.totals {
                let time = waiting_time(state.random.f64(), weight);
                state.heap.push(Entry { time, weight, path: smallvec![part as u32], span: None });
            }
        }
    }

    /// Draws a row from the entry that rings first, writes it into `row`, and puts the entry's other rows back on the
    /// heap. Returns the row and its time.
    fn draw_and_split(parts: &[Part<Self>], state: &mut State, row: &mut Row) -> Option<(Path, f64)> {
        let Entry { time, mut weight, mut path, mut span } = state.heap.pop()?;
        let (passed, rest) = parts[path[0] as usize].stages.split_at(path.len() - 1);
        passed.iter().zip(&path[1..]).for_each(|(stage, &position)| stage.write(position as usize, &mut row.codes));

        for stage in rest {
            // A chain leaves out some terms, so its sums only tell in what proportions `weight` is divided.
            let split = |span: &Span, segment: usize, random: &mut Rng| {
                let (depth, first) = stage.weights(span);
                let sum = |segments: &Range<usize>| depth.sums.sum(segments.start - first..segments.end - first);
                let scale = weight / sum(&span.segments);
                for segments in [span.segments.start..segment, segment + 1..span.segments.end] {
                    let weight = scale * sum(&segments);
                    if weight > 0.0 {
                        let time = time + waiting_time(random.f64(), weight);
                        let span = Some(Span { segments, ..*span });
                        state.heap.push(Entry { time, weight, path: path.clone(), span });
                    }
                }
                weight = scale * sum(&(segment..segment + 1));
            };
            let span = span.take().unwrap_or_else(|| stage.enter(&row.codes));
            let position = draw_from_segments(stage, span, &mut state.random, split);
            stage.write(position, &mut row.codes);
            path.push(position as u32);
        }
        Some((path, time))
    }
}

/// Draws a position of the whole key `span`. If the levels only exclude positions, it first draws from the pivot a few
/// times, and rejects what they exclude.
fn draw_position(stage: &Stage<WeightedSample>, span: &Span, random: &mut Rng) -> usize {
    let (key, only_excludes) = stage.pivot_key(span);
    let positions = run(&stage.chain.starts, key);
    let guide = stage.pivot().guide.as_ref().filter(|_| only_excludes && positions.len() > 1);
    let from_pivot = guide.and_then(|guide| {
        let mut tries = (0..PIVOT_TRIES).map(|_| guide.find(positions.clone(), random.f64()));
        tries.find(|&position| !is_excluded(stage, span, position))
    });
    from_pivot.unwrap_or_else(|| draw_from_segments(stage, span.clone(), random, |_, _, _| {}))
}

/// Returns whether some level under the whole key `span` excludes `position`.
#[inline]
fn is_excluded(stage: &Stage<WeightedSample>, span: &Span, position: usize) -> bool {
    let mut key = span.key;
    stage.chain.levels[..span.depth].iter().rev().any(|level| {
        let rows = run(&level.starts, key);
        key = level.parent_key[key] as usize;
        let found = level.position[rows.clone()].binary_search(&(position as u32));
        found.is_ok_and(|offset| !level.inherited.get(rows.start + offset))
    })
}

/// Draws a position of `span` by drawing one segment at each depth. `on_choice` is told of each segment that was drawn
/// from among several.
fn draw_from_segments(
    stage: &Stage<WeightedSample>,
    mut span: Span,
    random: &mut Rng,
    mut on_choice: impl FnMut(&Span, usize, &mut Rng),
) -> usize {
    // A key with one position takes no random number, so a seed gives the same rows if its stage is not searched.
    let positions = run(&stage.chain.starts, stage.pivot_key(&span).0);
    if positions.len() == 1 {
        return positions.start;
    }
    loop {
        let mut segment = span.segments.start;
        if span.segments.len() > 1 {
            let (depth, first) = stage.weights(&span);
            segment = first + depth.sums.find(span.segments.start - first..span.segments.end - first, random.f64());
            on_choice(&span, segment, random);
        }
        match stage.chain.segment(&span, segment) {
            Segment::Position(position) => return position,
            Segment::Gap(gap) => span = gap,
        }
    }
}

impl Search for WeightedSample {
    type Algebra = FloatSum;
    type Searchable = Depth;
    type State = State;

    const BYTES_PER_SEGMENT: usize = 2 * size_of::<f64>();

    fn algebra(&self) -> &FloatSum {
        &FloatSum
    }

    fn cases(&self) -> Vec<Vec<Term>> {
        vec![vec![self.weights.clone()]]
    }

    fn with_order<T>(&self, _: &ExecContext, work: impl FnOnce(PositionOrder) -> T) -> T {
        work(PositionOrder::TieBreakers(&self.numbering.orders))
    }

    fn searchable(segments: &[f64], starts: Option<&[u32]>) -> Depth {
        Depth { sums: SumTree::new(segments), guide: starts.map(|starts| GuideTable::new(segments, starts)) }
    }

    fn start(&self, _: &[Part<Self>], group: Group<f64>, state: &mut State, row: &mut Row) {
        state.count = if group.totals.is_empty() { 0 } else { self.count.min(group.last_place) };
        group.totals.clone_into(&mut state.totals);
        state.random = Rng::with_seed(self.numbering.group_seed(row));
        state.clock = state.random.fork();
        (state.place, state.repeats, state.time, state.is_splitting) = (0, 0, 0.0, false);
        state.drawn.clear();
        state.heap.clear();
    }

    fn next_of_list(&self, list: &List<Self>, state: &mut State, picks: &mut Picks) {
        let Survivors { positions, excluded } = &list.survivors;
        let Some(guide) = &list.stage.pivot().guide else { return };
        // The test below reads the count, and must have the same outcome in every call for this group.
        state.count = state.count.min(list.survivors.len() as u64);
        if !(2..=MAX_MARKS).contains(&positions.len()) || excluded.len() as u64 / MARKS_PER_ROW > state.count {
            return;
        }
        let mut marks = std::mem::take(&mut state.marks);
        marks.resize(marks.len().max(positions.len()), Mark::Free);
        let at = |position: u32| position as usize - positions.start;
        if state.place == 0 {
            excluded.iter().for_each(|&position| marks[at(position)] = Mark::Excluded);
        }

        self.reject_by_marks(list, guide, &mut marks, state, picks);
        state.drawn_positions.extend(&picks.positions);
        Self::split_if_repeating(state);

        // Unless the batch is full, this is the last call for the group.
        if picks.has_room() {
            excluded.iter().chain(&state.drawn_positions).for_each(|&position| marks[at(position)] = Mark::Free);
            let (part, drawn) = (state.totals[0].0 as u32, state.drawn_positions.drain(..));
            if state.is_splitting {
                state.drawn.extend(drawn.map(|position| smallvec![part, position]));
            }
        }
        state.marks = marks;
    }

    fn next(&self, parts: &[Part<Self>], state: &mut State, row: &mut Row) -> Option<Placement> {
        if state.place == state.count {
            return None;
        }
        let time = loop {
            row.draws += 1;
            if state.is_splitting {
                let (path, time) = Self::draw_and_split(parts, state, row)?;
                if !state.drawn.contains(&path) {
                    break state.time + time;
                }
                continue;
            }

            let path = self.draw_with_replacement(parts, state, row);
            if state.drawn.insert(path) {
                break state.time;
            }
            state.repeats += 1;
            Self::split_if_repeating(state);
        };
        state.place += 1;
        Some(Placement { place: state.place, fraction: if self.keeps_time { time } else { 0.0 } })
    }

    fn bytes(state: &State) -> usize {
        let drawn = state.drawn.allocation_size() + size_of_val(&state.drawn_positions[..]) + state.marks.len();
        drawn + state.heap.capacity() * size_of::<Entry>()
    }
}
