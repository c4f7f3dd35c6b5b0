//! The data structure from which a signed leaf is summed out or enumerated.
//!
//! A *signed leaf*, or leaf for short, is a variable whose atoms nest inside one another. [`Term::Override`] explains
//! the notation `N ⊢ E`: a tuple takes its weight from the table `N` if it is there, and otherwise from `E`.
//!
//! [Refactoring](super::refactor) brings the terms of a leaf into the form `N_k ⊢ μ_k · (… N_1 ⊢ μ_1 · U)`. The pivot
//! `U` is a positive table. Each `N_i` overrides the terms inside it, usually by excluding tuples, and has all their
//! variables. The factors `μ_i` do not mention the leaf.
//!
//! **Idea.** Sort the pivot by its other variables, which are its *key*. Each key then has a range of *positions*. Sort
//! each `N_i` by its own key and then by position, which makes it a *level*. The rows of one key divide the positions
//! into *segments*: the rows themselves, and the *gaps* around them.
//!
//! Take `products(p) · ¬banned(region, p) · ¬bought(customer, region, p)`, with the leaf `p` and nine products. A
//! region bans the products 3 and 5, and one of its customers bought product 4:
//!
//! ```text
//! level 2, key (customer, region):   [ gap           ] 4 [ gap           ]
//! level 1, key (region):             [ gap     ] 3 [ ] 4 [ ] 5 [ gap     ]
//! pivot, empty key:                   0   1   2  3     4     5  6   7   8
//! ```
//!
//! Level 1 has a row at position 4 although the region does not ban that product. That row is a *break point* (the
//! paper's section 5.2): a level gets a row wherever the level above it has one. So every row has a parent row one
//! level down, and every key has a parent key.
//!
//! | Term | Meaning | In the paper |
//! |---|---|---|
//! | position | the number of a tuple in the sorted pivot | a node of the list that `BuildList` makes |
//! | key | the values of the other variables, in the pivot or in one level | what that list, or a skip link, is stored under |
//! | row | a position that a level stores under one key | a tuple of `N_i`, as `ExtendList` visits it |
//! | segment | a row, or the gap before a row or after the last; in the pivot, a position | a range between break points |
//! | depth | 0 for the pivot, and `i + 1` for `levels[i]` | the index of `N_i` |
//!
//! **Invariant.** A gap in one level is a range of whole segments one level down. Sums and skip links both rely on
//! this.
//!
//! **Cost.** Each level takes one radix sort, of its own rows and those of the levels above it.

mod build;

use std::ops::Range;
use std::sync::Arc;

use crate::columns::runs::{run, runs_by_morsel};
use crate::parallel::split;
use crate::{Buffer, SelectionMask, Table, Term, Tuples, Var, Weights};

/// A temporary variable that holds a row's position in the pivot.
pub const POSITION: Var = Var::MAX - 1;

/// One `N_i ⊢ μ_i · …` of a chain, before it is sorted into a [`Level`].
pub struct Layer {
    /// The table `N_i`.
    pub table: Table,
    /// The terms of `μ_i`.
    pub factors: Vec<Term>,
}

/// The tables of one leaf, sorted as the module's documentation describes.
pub struct Chain {
    /// The variables of the leaf.
    pub vars: Vec<Var>,
    /// The pivot, which is distinct and sorted by key. Its row numbers are the positions.
    pub pivot: Table,
    /// The distinct keys of the pivot, in order.
    pub keys: Tuples,
    /// The first position of each key, followed by the number of positions.
    pub starts: Buffer<u32>,
    /// The levels, starting with the one that has the fewest variables.
    pub levels: Vec<Level>,
}

/// One table `N_i` of a chain, sorted by key and position.
pub struct Level {
    /// The distinct keys.
    pub keys: Tuples,
    /// The first row of each key, followed by the number of rows.
    pub starts: Buffer<u32>,
    /// For each key, the key one level down whose segments it overrides.
    pub parent_key: Buffer<u32>,
    /// For each key, the number of positions that have support under it.
    pub survivors: Buffer<u32>,
    /// The terms of `μ_i`.
    pub factors: Vec<Term>,
    /// For each key, the weight of `μ_i`.
    pub factor: Weights,

    /// For each row, its position. The positions of one key ascend.
    pub position: Arc<Buffer<u32>>,
    /// For each row, the row one level down that it overrides. In the first level, that is a position.
    pub parent_row: Arc<Buffer<u32>>,
    /// The rows that have support.
    pub live: SelectionMask,
    /// The rows that are only break points. They override nothing, and inherit their weight from the level below.
    pub inherited: SelectionMask,
    /// For each row that is not inherited, its weights.
    pub own_weights: Weights,
    /// If a comparison [restricts](crate::compare::restriction) this level: for each key, the first and the last row
    /// whose preceding gap passes the comparison. The other gaps count as empty.
    pub open: Option<Buffer<(u32, u32)>>,
}

/// Some consecutive segments of one key.
#[derive(Clone)]
pub struct Span {
    /// 0 for the pivot, whose segments are positions, and `i + 1` for `levels[i]`.
    pub depth: usize,
    pub key: usize,
    pub segments: Range<usize>,
}

/// The contents of one segment.
pub enum Segment {
    /// The segment is a single position of the pivot.
    Position(usize),
    /// The segment is a gap, which covers these segments one level down.
    Gap(Span),
}

impl Level {
    /// Returns whether the gap before `row` passes the level's comparison, if it has one.
    #[inline]
    fn is_open(&self, key: usize, row: usize) -> bool {
        self.open.as_ref().is_none_or(|open| (open[key].0..=open[key].1).contains(&(row as u32)))
    }

    /// Returns the segment numbers of `key`. Each row has a gap before it, and each key has one more gap at its end. So
    /// the gap before `row` has the number `2 * row + key`, and the row itself has the next number.
    #[inline]
    pub fn segments(&self, key: usize) -> Range<usize> {
        let rows = run(&self.starts, key);
        2 * rows.start + key..2 * rows.end + key + 1
    }

    pub fn segment_count(&self) -> usize {
        2 * self.position.len() + self.keys.len
    }

    /// Splits the keys into ranges for one thread each. Each range comes with its part of `segments`, which has one
    /// slot for every segment of the level.
    pub fn tasks<'a, T>(&self, segments: &'a mut [T]) -> std::vec::IntoIter<(Range<usize>, &'a mut [T])> {
        let tasks = runs_by_morsel(&self.starts);
        let slots =
            split(segments, tasks.iter().map(|keys| self.segments(keys.end - 1).end - self.segments(keys.start).start));
        tasks.into_iter().zip(slots).collect::<Vec<_>>().into_iter()
    }
}

impl Chain {
    /// Returns whether a comparison restricts one of the levels.
    pub fn is_restricted(&self) -> bool {
        self.levels.iter().any(|level| level.open.is_some())
    }

    /// Returns whether each key has exactly one position, as when a row number follows a unique key. The leaf is then a
    /// function of the key.
    pub fn is_determined(&self) -> bool {
        self.keys.len == self.pivot.tuples.len
    }

    /// Returns all the segments of `key` at `depth`.
    #[inline(always)]
    pub fn whole_span(&self, depth: usize, key: usize) -> Span {
        let segments = if depth == 0 { run(&self.starts, key) } else { self.levels[depth - 1].segments(key) };
        Span { depth, key, segments }
    }

    /// Returns the contents of `segment`, which must be in `span`.
    #[inline(always)]
    pub fn segment(&self, span: &Span, segment: usize) -> Segment {
        let Some(number) = span.depth.checked_sub(1) else { return Segment::Position(segment) };
        let (level, row) = (&self.levels[number], (segment - span.key) / 2);
        match (segment - span.key) % 2 {
            1 => Segment::Position(level.position[row] as usize),
            _ => Segment::Gap(Span {
                depth: number,
                key: level.parent_key[span.key] as usize,
                segments: self.gap(number, span.key, row),
            }),
        }
    }

    /// Returns the segments one level down that the gap before `row` covers. `row` must be a row of `key` in
    /// `levels[level]`, or be one past the key's last row, which selects the final gap.
    #[inline]
    pub fn gap(&self, level: usize, key: usize, row: usize) -> Range<usize> {
        let this = &self.levels[level];
        if !this.is_open(key, row) {
            return 0..0;
        }
        let (rows, (whole, segment)) = (run(&this.starts, key), self.parent_segments(level, key));
        let start = if row == rows.start { whole.start } else { segment(this.parent_row[row - 1]) + 1 };
        start..if row == rows.end { whole.end } else { segment(this.parent_row[row]) }
    }

    /// Returns the [gaps](Self::gap) of `key` that no comparison has closed, in order.
    #[inline]
    pub fn open_gaps(&self, level: usize, key: usize) -> impl Iterator<Item = Range<usize>> {
        let (this, (whole, segment)) = (&self.levels[level], self.parent_segments(level, key));
        let rows = run(&this.starts, key);
        let (first, last) = match &this.open {
            Some(open) => (open[key].0 as usize - rows.start, open[key].1 as usize - rows.start),
            None => (0, rows.len()),
        };
        let parent_rows = &this.parent_row[rows];
        let mut start = first.checked_sub(1).map_or(whole.start, |row| segment(parent_rows[row]) + 1);
        (first..last + 1).map(move |row| {
            let end = parent_rows.get(row).map_or(whole.end, |&row| segment(row));
            std::mem::replace(&mut start, end + 1)..end
        })
    }

    /// Returns the segments of the parent of `key`, and a function from a parent row to its segment number.
    #[inline]
    fn parent_segments(&self, level: usize, key: usize) -> (Range<usize>, impl Fn(u32) -> usize + use<>) {
        let parent = self.levels[level].parent_key[key] as usize;
        let (whole, stride, offset) = match level {
            0 => (run(&self.starts, parent), 1, 0),
            _ => (self.levels[level - 1].segments(parent), 2, parent + 1),
        };
        (whole, move |row| stride * row as usize + offset)
    }
}
