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

use super::{Group, Part, Placement, Row, Search};
use crate::linear::chain::{Chain, Segment};
use crate::linear::eliminate::PositionOrder;
use crate::semiring::{IntegerSum, Word};
use crate::{Buffer, ExecContext, Result, RowNumbering, RowSelection, Term};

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
    /// The numbers of the rows that are still to come. For a sample, they are steps of the shuffle.
    numbers: Range<u128>,
    /// The number of rows returned so far.
    place: u64,
    /// For a quantile, the [`Placement::fraction`] of its rows. For a sample, the logarithm of one minus the last value
    /// of `random()`.
    fraction: f64,
    shuffle: Shuffle,
}

/// A lazy Fisher–Yates shuffle of the numbers below `len`, which stores only the numbers that it has moved.
#[derive(Default)]
struct Shuffle {
    len: u128,
    moved: hashbrown::HashMap<u128, u128>,
    random: fastrand::Rng,
}

impl Shuffle {
    /// Returns the shuffled number at the index `number`. The indexes must be asked for in order.
    fn step(&mut self, number: u128) -> u128 {
        let other = match u64::try_from(self.len) {
            Ok(len) => self.random.u64(number as u64..len).into(),
            Err(_) => self.random.u128(number..self.len),
        };
        let own = self.moved.get(&number).copied().unwrap_or(number);
        self.moved.insert(other, own).unwrap_or(other)
    }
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
            let mut span = stage.enter(&row.codes);
            let position = loop {
                let mut segment = span.segments.start;
                if span.segments.len() > 1 {
                    let running = &stage.depths[span.depth][span.segments.start..=span.segments.end];
                    let before = |sum: &W| sum.plus(&running[0].product(&W::wrapped(-1)));
                    // The chain leaves out some terms, so each row that it counts stands for `each` rows of the result.
                    let total = before(&running[span.segments.len()]);
                    let (each, own) =
                        if count == total { (W::one(), number) } else { (count / total, number / (count / total)) };
                    // Every position of the pivot has a row. If each has just one, as is usual, no search is needed.
                    let passed = match own.to_usize() {
                        Some(own) if span.depth == 0 && total.to_usize() == Some(span.segments.len()) => own,
                        _ => running.partition_point(|sum| before(sum) <= own) - 1,
                    };
                    let (start, end) = (before(&running[passed]), before(&running[passed + 1]));
                    (segment, number, count) = (segment + passed, number - start * each, (end - start) * each);
                }
                match stage.chain.segment(&span, segment) {
                    Segment::Position(position) => break position,
                    Segment::Gap(gap) => span = gap,
                }
            };
            stage.write(position, &mut row.codes);
        }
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
    type Searchable = Buffer<W>;
    type State = State;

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

    fn searchable(&self, _: &Chain, _: usize, segments: Buffer<W>, exec: &ExecContext) -> Result<Buffer<W>> {
        let (mut running, mut sum) = (segments.into_vec(), W::zero());
        running.reserve_exact(1);
        running.push(W::zero());
        running.iter_mut().for_each(|own| (*own, sum) = (sum, sum.plus(own)));
        exec.adopt(running)
    }

    fn start(&self, parts: &[Part<Self>], group: Group<W>, state: &mut State, row: &mut Row) {
        state.counts.clear();
        state.counts.extend(group.totals.into_iter().map(|(part, count)| (part, count.to_u128().unwrap_or_default())));
        let len: u128 = state.counts.iter().map(|(_, count)| count).sum();
        (state.place, state.fraction) = (0, 0.0);
        state.numbers = match self.selection {
            RowSelection::TopK { count, .. } => 0..len.min(count.min(group.last_place).into()),
            RowSelection::Page { skip, count } => skip.into()..len.min(u128::from(skip) + u128::from(count)),
            RowSelection::Quantile { fraction } => self.quantile_rows(parts, len, fraction, state, row),
            RowSelection::Sample { count, .. } => {
                state.shuffle.moved.clear();
                (state.shuffle.len, state.shuffle.random) =
                    (len, fastrand::Rng::with_seed(self.numbering.group_seed(row)));
                0..len.min(count.min(group.last_place).into())
            }
        };
    }

    fn next(&self, parts: &[Part<Self>], state: &mut State, row: &mut Row) -> Option<Placement> {
        let (mut number, mut fraction) = (state.numbers.next()?, state.fraction);
        if let RowSelection::Sample { keeps_random, .. } = self.selection {
            // This generates sorted uniform numbers one at a time. The distance from the least of n uniform numbers to
            // 1 is distributed as the n-th root of one uniform number.
            let uniform = 1.0 - state.shuffle.random.f64();
            if keeps_random {
                state.fraction += uniform.ln() / (state.shuffle.len - number) as f64;
                fraction = (-state.fraction.exp_m1()).clamp(f64::MIN_POSITIVE, 1f64.next_down());
            }
            number = state.shuffle.step(number);
        }
        Self::find(parts, &state.counts, number, row);
        state.place += 1;
        Some(Placement { place: state.place, fraction })
    }

    fn bytes(state: &State) -> usize {
        state.shuffle.moved.allocation_size()
    }
}
