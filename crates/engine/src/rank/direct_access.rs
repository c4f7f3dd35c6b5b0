//! The j-th row of a group, and what follows from it: a page, a quantile, a sample.
//!
//! **Idea** (direct access, as in Capelli, Carmeli, Irwin and Salvati). With counts for weights, running sums tell
//! which piece holds the j-th row, and which of that piece's rows it is. The rows are numbered in the order of the
//! positions. A sample is distinct numbers below the count, so nothing is ever rejected.
//!
//! ```text
//! pieces          [ gap ]  ✗  [ gap ]  ✗  [ gap ]
//! rows before     0        4  4        9  9          row 6 is row 2 of the second gap
//! ```
//!
//! **Invariant.** A bag's repeated rows are counted, and so numbered, one by one.
//!
//! **Cost.** A binary search for each row and level.

use num_traits::PrimInt;

use super::{Mark, Method, Part, Picked, Ranking, Row, Unranked};
use crate::columns::source::Source;
use crate::linear::chain::Piece;
use crate::linear::eliminate::Order;
use crate::semiring::{IntegerSum, Word};
use crate::{Buffer, ExecContext, Result, RowNumbering, RowSelection, Term, Var};

/// `W` holds the count of any group.
pub struct DirectAccess<W> {
    algebra: IntegerSum<W>,
    selection: RowSelection,
    numbering: RowNumbering,
}

#[derive(Default)]
pub struct State {
    /// Each part that has rows, and how many.
    counts: Vec<(usize, u128)>,
    /// The rows that are still to come, or for a sample the draws.
    numbers: std::ops::Range<u128>,
    place: u64,
    fraction: f64,
    shuffle: Shuffle,
}

/// The first steps of a Fisher–Yates shuffle of the numbers below `len`, which stores only what it has moved.
#[derive(Default)]
struct Shuffle {
    len: u128,
    moved: hashbrown::HashMap<u128, u128>,
    random: fastrand::Rng,
}

impl Shuffle {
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

    /// Puts the row `number` of a group into `row`, given the `counts` of its parts.
    fn find(parts: &[Part<Self>], counts: &[(usize, u128)], mut number: u128, row: &mut Row) {
        let mut counts = counts.iter();
        let Some(&(part, count)) =
            counts.find(|(_, count)| number.checked_sub(*count).map(|rest| number = rest).is_none())
        else {
            return;
        };
        let (mut number, mut count) = (W::wrapped(number as i128), W::wrapped(count as i128));
        for stage in &parts[part].stages {
            let mut span = stage.enter(&row.codes);
            let position = loop {
                let mut piece = span.pieces.start;
                if span.pieces.len() > 1 {
                    let running = &stage.lines[span.depth][span.pieces.start..=span.pieces.end];
                    let before = |sum: &W| sum.plus(&running[0].product(&W::wrapped(-1)));
                    // Each row of the chain stands for this many, with the terms that it leaves out.
                    let total = before(&running[span.pieces.len()]);
                    let (each, own) =
                        if count == total { (W::one(), number) } else { (count / total, number / (count / total)) };
                    let passed = running.partition_point(|sum| before(sum) <= own) - 1;
                    let (start, end) = (before(&running[passed]), before(&running[passed + 1]));
                    (piece, number, count) = (piece + passed, number - start * each, (end - start) * each);
                }
                match stage.chain.piece(&span, piece) {
                    Piece::Position(position) => break position,
                    Piece::Gap(gap) => span = gap,
                }
            };
            stage.write(position, &mut row.codes);
        }
    }
}

/// The first number below `len` that passes `test`, as all after it do; or else `len`.
fn first_passing(len: u128, mut test: impl FnMut(u128) -> bool) -> u128 {
    let (mut start, mut end) = if test(len - 1) { (0, len - 1) } else { (len, len) };
    while start < end {
        let middle = start.midpoint(end);
        (start, end) = if test(middle) { (start, middle) } else { (middle + 1, end) };
    }
    start
}

impl<W: Word + PrimInt> Method for DirectAccess<W> {
    type Algebra = IntegerSum<W>;
    /// The rows before each piece, and after the last. The sum may wrap round from one key to the next.
    type Line = Buffer<W>;
    type State = State;

    fn algebra(&self) -> &IntegerSum<W> {
        &self.algebra
    }

    fn cases(&self) -> Vec<Vec<Term>> {
        vec![Vec::new()]
    }

    fn with_order<T>(&self, _: &ExecContext, work: impl FnOnce(Order) -> T) -> T {
        work(if let RowSelection::Sample { .. } = self.selection {
            Order::Ties(&self.numbering.orders)
        } else {
            Order::Fixed(&self.numbering.orders)
        })
    }

    fn line(&self, pieces: Buffer<W>, exec: &ExecContext) -> Result<Buffer<W>> {
        let (mut running, mut sum) = (pieces.into_vec(), W::zero());
        running.reserve_exact(1);
        running.push(W::zero());
        running.iter_mut().for_each(|own| (*own, sum) = (sum, sum.plus(own)));
        exec.adopt(running)
    }

    fn start(&self, parts: &[Part<Self>], totals: Vec<(usize, W)>, state: &mut State, row: &mut Row) {
        state.counts.clear();
        state.counts.extend(totals.into_iter().map(|(part, count)| (part, count.to_u128().unwrap_or_default())));
        let len: u128 = state.counts.iter().map(|(_, count)| count).sum();
        (state.place, state.fraction) = (0, 0.0);
        state.numbers = match self.selection {
            RowSelection::TopK { count, .. } => 0..len.min(count.into()),
            RowSelection::Page { skip, count } => skip.into()..len.min(u128::from(skip) + u128::from(count)),
            RowSelection::Quantile { fraction } => {
                let (var, null) = (self.numbering.orders[0].var, self.numbering.null);
                let is_null = |number| {
                    Self::find(parts, &state.counts, number, row);
                    row.codes[super::stage::slot(&row.vars, var)] == null
                };
                let last = first_passing(len, is_null).saturating_sub(1);
                let at = fraction * last as f64;
                // A median is exact even among more rows than a double can number.
                let (first, past) = if fraction == 0.5 {
                    (last / 2, (last % 2) as f64 / 2.0)
                } else {
                    (last.min(at as u128), at.fract())
                };
                state.fraction = past;
                first..first + 1 + u128::from(past > 0.0)
            }
            RowSelection::Sample { count, .. } => {
                let name = |(var, &code): (&Var, &u32)| {
                    let hashes = self.numbering.hashes.iter().find(|(own, _)| own == var);
                    hashes.map_or(code.into(), |(_, hashes)| hashes[code as usize])
                };
                let mixed = |seed: u64, name: u64| fastrand::Rng::with_seed(seed).u64(..) ^ name;
                let seed = row
                    .vars
                    .iter()
                    .zip(&row.codes[..row.grouped])
                    .map(name)
                    .chain([0])
                    .fold(self.numbering.seed, mixed);
                state.shuffle.moved.clear();
                (state.shuffle.len, state.shuffle.random) = (len, fastrand::Rng::with_seed(seed));
                0..len.min(count.into())
            }
        };
    }

    fn next(&self, parts: &[Part<Self>], state: &mut State, row: &mut Row) -> Option<Mark> {
        let (mut number, mut fraction) = (state.numbers.next()?, state.fraction);
        if let RowSelection::Sample { keeps_random, .. } = self.selection {
            // The least of n uniform numbers leaves above it the n-th root of one. The state is the logarithm of what is left.
            let uniform = 1.0 - state.shuffle.random.f64();
            if keeps_random {
                state.fraction += uniform.ln() / (state.shuffle.len - number) as f64;
                fraction = (-state.fraction.exp_m1()).clamp(f64::MIN_POSITIVE, 1f64.next_down());
            }
            number = state.shuffle.step(number);
        }
        Self::find(parts, &state.counts, number, row);
        state.place += 1;
        Some(Mark { place: state.place, fraction })
    }

    fn bytes(state: &State) -> usize {
        state.shuffle.moved.allocation_size()
    }
}

impl<W: Word + PrimInt> Ranking for DirectAccess<W> {
    fn pick(self: Box<Self>, branches: Vec<Unranked>, exec: &ExecContext) -> Result<Box<dyn Source<Picked>>> {
        super::pick(*self, branches, exec)
    }
}
