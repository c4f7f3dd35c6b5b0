//! Fetches the j-th row of a group directly, which gives a page, a quantile or a sample.
//!
//! **Idea.** This is direct access, as in Capelli, Carmeli, Irwin and Salvati. The rows are numbered in the order of
//! the positions. With counts as weights, prefix sums over the segments tell which segment holds the j-th row, and
//! which of that segment's rows it is. A sample is a set of distinct random numbers below the count, so no draw is ever
//! rejected.
//!
//! ```text
//! segments        [ gap ]  ✗  [ gap ]  ✗  [ gap ]
//! rows before     0        4  4        9  9          row 6 is row 2 of the second gap
//! ```
//!
//! **Invariant.** Every row of a group has exactly one number. That includes duplicate rows, which are numbered one by
//! one.
//!
//! **Cost.** Each row takes a binary search for each level.

use std::ops::Range;

use num_traits::PrimInt;

use super::shuffle::Shuffle;
use super::stage::Stage;
use super::{Group, List, Part, Picks, Placement, Row, Search};
use crate::linear::chain::{Segment, Span};
use crate::linear::eliminate::PositionOrder;
use crate::semiring::{IntegerSum, Word};
use crate::{ExecContext, RowNumbering, RowSelection, Term, Var};

/// The ranking that picks rows by their numbers. The type `W` must hold the count of any group.
pub struct DirectAccess<W> {
    algebra: IntegerSum<W>,
    selection: RowSelection,
    numbering: RowNumbering,
}

/// The progress of the search in one group.
#[derive(Default)]
pub struct State {
    /// Each part that has rows in this group, and how many it has.
    counts: Vec<(usize, u128)>,
    /// The number of rows in this group.
    len: u128,
    /// The numbers of the rows that are still to come. For a sample, they are steps of the shuffle.
    numbers: Range<u128>,
    /// The number of rows returned so far.
    place: u64,
    /// For a quantile, the [`Placement::fraction`] of its rows. For a sample, the logarithm of one minus the last value
    /// of `random()`.
    fraction: f64,
    shuffle: Shuffle,
    /// Draws the values of `random()`. The shuffle has its own generator, so a seed gives the same rows without them.
    sort_keys: fastrand::Rng,
}

impl<W: Word + PrimInt> DirectAccess<W> {
    pub fn new(selection: RowSelection, numbering: RowNumbering) -> Self {
        Self { algebra: IntegerSum::NEW, selection, numbering }
    }

    /// Writes the row `number` of the current group into `row`. `counts` holds the group's rows in each part.
    fn find(parts: &[Part<Self>], counts: &[(usize, u128)], number: u128, row: &mut Row) {
        let Some((part, number, count)) = find_part(counts, number) else { return };

        // From here on, the row is the one with `number` among the `count` rows of the current span.
        let (mut number, mut count) = (W::wrapped(number as i128), W::wrapped(count as i128));
        for stage in &parts[part].stages {
            let span = stage.enter(&row.codes);
            let position = match stage.survivors(&span) {
                // Every survivor has a row. If each has just one, as is usual, no weights are needed.
                Some(survivors) if count.to_usize() == Some(survivors.len()) => {
                    count = W::one();
                    survivors.position(std::mem::replace(&mut number, W::zero()).to_usize().unwrap_or_default())
                }
                _ => Self::descend(stage, span, &mut number, &mut count),
            };
            stage.write(position, &mut row.codes);
        }
    }

    /// Returns the position that has the row `number` among the `count` rows of `span`, and narrows those two down to
    /// the rows of that position.
    fn descend(stage: &Stage<Self>, mut span: Span, number: &mut W, count: &mut W) -> usize {
        loop {
            let mut segment = span.segments.start;
            if span.segments.len() > 1 {
                let (running, first) = stage.weights(&span);
                let running = &running[span.segments.start - first..=span.segments.end - first];
                let before = |sum: &W| sum.plus(&running[0].product(&W::wrapped(-1)));
                // The chain leaves out some terms, so each row that it counts stands for `each` rows of the result.
                let total = before(&running[span.segments.len()]);
                let (each, own) =
                    if *count == total { (W::one(), *number) } else { (*count / total, *number / (*count / total)) };
                let passed = match own.to_usize() {
                    Some(own) if span.depth == 0 && total.to_usize() == Some(span.segments.len()) => own,
                    _ => running.partition_point(|sum| before(sum) <= own) - 1,
                };
                let (start, end) = (before(&running[passed]), before(&running[passed + 1]));
                (segment, *number, *count) = (segment + passed, *number - start * each, (end - start) * each);
            }
            match stage.chain.segment(&span, segment) {
                Segment::Position(position) => return position,
                Segment::Gap(gap) => span = gap,
            }
        }
    }

    /// Returns the placement of the group's next row, whose step has this `number`.
    #[inline]
    fn place(&self, state: &mut State, number: u128) -> Placement {
        state.place += 1;
        let mut fraction = state.fraction;
        if let RowSelection::Sample { keeps_random: true, .. } = self.selection {
            // This generates sorted uniform numbers one at a time. The distance from the least of n uniform numbers to
            // 1 is distributed as the n-th root of one uniform number.
            state.fraction += (1.0 - state.sort_keys.f64()).ln() / (state.len - number) as f64;
            fraction = (-state.fraction.exp_m1()).clamp(f64::MIN_POSITIVE, 1f64.next_down());
        }
        Placement { place: state.place, fraction }
    }

    /// Returns the numbers of the one or two rows around the percentile `fraction` in a group of `len` rows, and
    /// records in `state` how far the percentile lies past the first.
    fn quantile_rows(
        &self,
        parts: &[Part<Self>],
        len: u128,
        fraction: f64,
        state: &mut State,
        row: &mut Row,
    ) -> Range<u128> {
        let (var, null) = (self.numbering.orders[0].var, self.numbering.null);
        let is_null = |number| {
            Self::find(parts, &state.counts, number, row);
            row.codes[super::stage::slot(&row.vars, var)] == null
        };
        let last = first_passing(len, is_null).saturating_sub(1);
        let at = fraction * last as f64;
        // A median is exact even among more rows than a double can count.
        let (first, past) =
            if fraction == 0.5 { (last / 2, (last % 2) as f64 / 2.0) } else { (last.min(at as u128), at.fract()) };
        state.fraction = past;
        first..first + 1 + u128::from(past > 0.0)
    }
}

/// Returns the part that has the row `number`, the row's number within that part, and the count of that part.
#[inline]
fn find_part(counts: &[(usize, u128)], mut number: u128) -> Option<(usize, u128, u128)> {
    for &(part, count) in counts {
        if number < count {
            return Some((part, number, count));
        }
        number -= count;
    }
    None
}

/// Returns the first number below `len` that passes `test`, or `len` if none does. Every number after one that passes
/// must pass too.
fn first_passing(len: u128, mut test: impl FnMut(u128) -> bool) -> u128 {
    let (mut start, mut end) = if test(len - 1) { (0, len - 1) } else { (len, len) };
    while start < end {
        let middle = start.midpoint(end);
        (start, end) = if test(middle) { (start, middle) } else { (middle + 1, end) };
    }
    start
}

impl<W: Word + PrimInt> Search for DirectAccess<W> {
    type Algebra = IntegerSum<W>;
    /// The number of rows before each segment, and after the last. The sum may wrap around, but its differences within
    /// one key are exact.
    type Searchable = Vec<W>;
    type State = State;

    const BYTES_PER_SEGMENT: usize = size_of::<W>();

    fn algebra(&self) -> &IntegerSum<W> {
        &self.algebra
    }

    fn cases(&self) -> Vec<Vec<Term>> {
        vec![Vec::new()]
    }

    fn with_order<T>(&self, _: &ExecContext, work: impl FnOnce(PositionOrder) -> T) -> T {
        match self.selection {
            RowSelection::Sample { .. } => work(PositionOrder::TieBreakers(&self.numbering.orders)),
            _ => work(PositionOrder::Fixed(&self.numbering.orders)),
        }
    }

    fn read_var(&self) -> Option<Var> {
        matches!(self.selection, RowSelection::Quantile { .. }).then(|| self.numbering.orders[0].var)
    }

    fn searchable(segments: &[W], _: Option<&[u32]>) -> Vec<W> {
        let (mut sum, zero) = (W::zero(), W::zero());
        let before = |own: &W| {
            let after = sum.plus(own);
            std::mem::replace(&mut sum, after)
        };
        segments.iter().chain([&zero]).map(before).collect()
    }

    fn start(&self, parts: &[Part<Self>], group: Group<W>, state: &mut State, row: &mut Row) {
        state.counts.clear();
        state.counts.extend(group.totals.iter().map(|&(part, count)| (part, count.to_u128().unwrap_or_default())));
        let len: u128 = state.counts.iter().map(|(_, count)| count).sum();
        (state.len, state.place, state.fraction) = (len, 0, 0.0);
        state.numbers = match self.selection {
            RowSelection::TopK { count, .. } => 0..len.min(count.min(group.last_place).into()),
            RowSelection::Page { skip, count } => skip.into()..len.min(u128::from(skip) + u128::from(count)),
            RowSelection::Quantile { fraction } => self.quantile_rows(parts, len, fraction, state, row),
            RowSelection::Sample { count, .. } => {
                let count = len.min(count.min(group.last_place).into());
                state.sort_keys = fastrand::Rng::with_seed(self.numbering.group_seed(row));
                state.shuffle.reset(count, state.sort_keys.fork());
                0..count
            }
        };
    }

    fn next_of_list(&self, List { survivors, .. }: &List<Self>, state: &mut State, picks: &mut Picks) {
        // A survivor may stand for several rows, and is then found by its weight.
        if state.len != survivors.len() as u128 {
            return;
        }
        let first = state.numbers.start.min(state.numbers.end) as u32;
        let steps = first..first + state.numbers.end.saturating_sub(first.into()).min(picks.room as u128) as u32;
        state.numbers.start = steps.end.into();

        picks.positions.extend(steps.clone());
        if let RowSelection::Sample { .. } = self.selection {
            state.shuffle.take_steps(&mut picks.positions, survivors.len() as u32);
        }
        survivors.to_positions(&mut picks.positions);
        if let RowSelection::Sample { keeps_random: true, .. } = self.selection {
            steps.for_each(|number| picks.placements.push(self.place(state, number.into())));
        } else {
            picks.placements.extend(state.place, steps.len(), state.fraction);
            state.place += steps.len() as u64;
        }
    }

    fn next(&self, parts: &[Part<Self>], state: &mut State, row: &mut Row) -> Option<Placement> {
        let step = state.numbers.next()?;
        let is_sample = matches!(self.selection, RowSelection::Sample { .. });
        let number = if is_sample { state.shuffle.take_step(step, state.len) } else { step };
        Self::find(parts, &state.counts, number, row);
        Some(self.place(state, step))
    }

    fn bytes(state: &State) -> usize {
        state.shuffle.bytes()
    }
}
