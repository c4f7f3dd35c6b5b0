//! The layout of a chain `N_k ⊢ μ_k · (… N_1 ⊢ μ_1 · U)` along the variable being eliminated.
//!
//! **Idea.** Sort the pivot `U` by its other variables, its *key*, so that each key's values are a
//! slice of *positions*. Sort each `N_i` by its own key, then by position. A level also gets a row
//! wherever the level above has one (the paper's break points, section 5.2). Every row then has a
//! parent row one level down, and every key a parent key, whose line it cuts into *pieces*:
//!
//! ```text
//! level 2, key (x, y):   [ gap       ] 4 [ gap        ]
//! level 1, key (y):      [ gap ] 3 [ ] 4 [ ] 5 [ gap  ]
//! pivot:                 0  1  2  3     4     5  6  7  8
//! ```
//!
//! | Word | Numbers | In the paper |
//! |---|---|---|
//! | position | a tuple of the pivot | a node of the list that `BuildList` makes |
//! | key | the other variables' values, at the pivot or at one level | what that list, or a skip link, is stored under |
//! | row | a position that a level lists under one key | a tuple of `N_i`, as `ExtendList` visits it |
//! | piece | a row, or the *gap* before one or after the last; at the pivot, a position | a range between break points |
//!
//! **Invariant.** A gap at one level is a range of whole pieces one level down. Sums and skip
//! links both rest on that.
//!
//! **Cost.** One radix sort for each level, of its rows and those above it.

use std::ops::Range;
use std::sync::Arc;

use itertools::Itertools;

use crate::columns::group::{Members, group, sorted_rows};
use crate::columns::index::Index;
use crate::columns::runs::{run, run_of_each_row, runs_by_morsel};
use crate::compare::window::RangeRestriction;
use crate::parallel::split;
use crate::terms::evaluate::Evaluator;
use crate::{Buffer, Column, ExecContext, RankEncoding, Result, SelectionMask, Table, Term, Tuples, Var, Weights};

/// Stand-ins for a row's position in the pivot, and for that position's key.
pub const POSITION: Var = Var::MAX - 1;
const PIVOT_KEY: Var = Var::MAX - 2;

/// `N ⊢ μ · …` before it is laid out.
pub struct Layer {
    pub table: Table,
    pub factors: Vec<Term>,
}

pub struct Chain {
    /// The variables that it is laid out along.
    pub vars: Vec<Var>,
    /// Distinct, and sorted by key.
    pub pivot: Table,
    /// The pivot's other variables, each tuple once and in order.
    pub keys: Tuples,
    /// Each key's first position.
    pub starts: Buffer<u32>,
    /// Narrowest first.
    pub levels: Vec<Level>,
}

/// One `N_i`, laid out.
pub struct Level {
    /// Its other variables, each tuple once.
    pub keys: Tuples,
    /// Each key's first row.
    pub starts: Buffer<u32>,
    /// By key: the key one level down whose line it cuts.
    pub parent_key: Buffer<u32>,
    /// How many positions have support under each key.
    pub survivors: Buffer<u32>,
    /// The terms of μ, and their weight at each key.
    pub factors: Vec<Term>,
    pub factor: Weights,

    /// By row, and ascending within a key.
    pub position: Arc<Buffer<u32>>,
    /// By row: the row one level down, or the position, that it overrides.
    pub parent_row: Arc<Buffer<u32>>,
    /// The rows that have support.
    pub live: SelectionMask,
    /// The rows that are only break points, and weigh what the gap would.
    pub inherited: SelectionMask,
    /// Under a comparison, by key: the first and the last row whose gap is open. See [`RangeRestriction`].
    pub open: Option<Buffer<(u32, u32)>>,
    /// The weights of the other rows.
    pub listed: Weights,
}

/// Some consecutive pieces under one key. Depth 0 is the pivot, whose pieces are positions.
#[derive(Clone)]
pub struct Span {
    pub depth: usize,
    pub key: usize,
    pub pieces: Range<usize>,
}

/// What a piece stands for.
pub enum Piece {
    Position(usize),
    Gap(Span),
}

impl Level {
    #[inline]
    fn is_open(&self, key: usize, row: usize) -> bool {
        self.open.as_ref().is_none_or(|open| (open[key].0..=open[key].1).contains(&(row as u32)))
    }

    /// The pieces of `key`: before each row a gap, and one more gap at the end.
    #[inline]
    pub fn pieces(&self, key: usize) -> Range<usize> {
        let rows = run(&self.starts, key);
        2 * rows.start + key..2 * rows.end + key + 1
    }

    pub fn piece_count(&self) -> usize {
        2 * self.position.len() + self.keys.len
    }

    /// Ranges of keys for one thread each, and their part of `pieces`, which has a slot for every piece.
    pub fn tasks<'a, T>(&self, pieces: &'a mut [T]) -> std::vec::IntoIter<(Range<usize>, &'a mut [T])> {
        let tasks = runs_by_morsel(&self.starts);
        let slots =
            split(pieces, tasks.iter().map(|keys| self.pieces(keys.end - 1).end - self.pieces(keys.start).start));
        tasks.into_iter().zip(slots).collect::<Vec<_>>().into_iter()
    }
}

impl Chain {
    /// A chain of no levels, whose positions are in the order of the codes of `vars`.
    pub fn new(pivot: Table, vars: &[Var], exec: &ExecContext) -> Result<Self> {
        let key_vars = pivot.tuples.vars_except(vars);
        let pivot = pivot.project_live(&[&key_vars, vars].concat(), exec)?;
        let keyed = pivot.tuples.select(&key_vars)?;
        let starts = keyed.run_starts(exec)?;
        let keys = keyed.gather(&starts[..starts.len() - 1], exec)?;
        Ok(Self { vars: vars.to_vec(), pivot, keys, starts, levels: Vec::new() })
    }

    /// Sorts each key's positions by `scales`. There must be no level yet.
    pub fn sort_by(&mut self, scales: &[&RankEncoding], exec: &ExecContext) -> Result<()> {
        if !scales.is_empty() && self.keys.len < self.pivot.tuples.len {
            let mut columns = vec![Column::new(0, self.keys.len, run_of_each_row(&self.starts, exec)?)];
            for (scale, number) in scales.iter().zip(1..) {
                columns.push(Column::new(number, scale.size, scale.of(&self.pivot.tuples, exec)?));
            }
            self.pivot =
                self.pivot.gather(&sorted_rows(Tuples { columns, len: self.pivot.tuples.len }, exec)?, exec)?;
        }
        Ok(())
    }

    /// Adds a level for each of `layers`, which come widest first. One of them has the key of `window`.
    pub fn add_levels(
        &mut self,
        layers: Vec<Layer>,
        window: Option<&RangeRestriction>,
        ones: &Weights,
        exec: &ExecContext,
    ) -> Result<()> {
        for layer in self.sort_layers(layers, window, exec)?.into_iter().rev() {
            let window = window.filter(|_| layer.has_window);
            self.levels.push(self.next_level(layer, ones, exec)?);
            window.map_or(Ok(()), |window| window.close(self, exec))?;
        }
        Ok(())
    }

    pub fn has_window(&self) -> bool {
        self.levels.iter().any(|level| level.open.is_some())
    }

    /// All the pieces of `key`.
    #[inline]
    pub fn line(&self, depth: usize, key: usize) -> Span {
        let pieces = if depth == 0 { run(&self.starts, key) } else { self.levels[depth - 1].pieces(key) };
        Span { depth, key, pieces }
    }

    /// What `piece`, which is one of `span`, stands for.
    #[inline]
    pub fn piece(&self, span: &Span, piece: usize) -> Piece {
        let Some(number) = span.depth.checked_sub(1) else { return Piece::Position(piece) };
        let (level, row) = (&self.levels[number], (piece - span.key) / 2);
        match (piece - span.key) % 2 {
            1 => Piece::Position(level.position[row] as usize),
            _ => Piece::Gap(Span {
                depth: number,
                key: level.parent_key[span.key] as usize,
                pieces: self.gap(number, span.key, row),
            }),
        }
    }

    /// The range of pieces one level down that the gap before `row` covers. `row` belongs to `key`
    /// at `levels[level]`, or is one past its last.
    #[inline]
    pub fn gap(&self, level: usize, key: usize, row: usize) -> Range<usize> {
        let this = &self.levels[level];
        if !this.is_open(key, row) {
            return 0..0;
        }
        let (rows, (whole, piece)) = (run(&this.starts, key), self.parent_line(level, key));
        let start = if row == rows.start { whole.start } else { piece(this.parent_row[row - 1]) + 1 };
        start..if row == rows.end { whole.end } else { piece(this.parent_row[row]) }
    }

    /// Every [`gap`](Self::gap) of `key`, in order.
    #[inline]
    pub fn gaps(&self, level: usize, key: usize) -> impl Iterator<Item = Range<usize>> {
        let (this, (whole, piece)) = (&self.levels[level], self.parent_line(level, key));
        let ends = this.parent_row[run(&this.starts, key)].iter().map(move |&row| piece(row)).chain([whole.end]);
        let gaps = ends.scan(whole.start, |start, end| Some(std::mem::replace(start, end + 1)..end));
        gaps.zip(this.starts[key] as usize..).map(move |(gap, row)| if this.is_open(key, row) { gap } else { 0..0 })
    }

    /// The pieces of the parent of `key`, and which of them a parent row is.
    #[inline]
    fn parent_line(&self, level: usize, key: usize) -> (Range<usize>, impl Fn(u32) -> usize + use<>) {
        let parent = self.levels[level].parent_key[key] as usize;
        let (whole, stride, offset) = match level {
            0 => (run(&self.starts, parent), 1, 0),
            _ => (self.levels[level - 1].pieces(parent), 2, parent + 1),
        };
        (whole, move |row| stride * row as usize + offset)
    }

    /// Widest first, sorts each layer together with the rows of the one above.
    fn sort_layers(
        &self,
        layers: Vec<Layer>,
        mut window: Option<&RangeRestriction>,
        exec: &ExecContext,
    ) -> Result<Vec<SortedLayer>> {
        let mut sorted: Vec<SortedLayer> = Vec::new();
        let is_probed = layers.iter().any(|layer| layer.table.tuples.len > 0);
        let index = is_probed.then(|| Index::new(&self.pivot.tuples, exec)).transpose()?;
        // With the variables of narrower layers first, neighbouring keys have their parents close together.
        let pivot_vars = self.pivot.tuples.vars();
        let beyond = layers.iter().rev().flat_map(|layer| layer.table.tuples.vars_except(&pivot_vars));
        let order = beyond.unique().chain([POSITION]).collect_vec();
        for Layer { mut table, factors } in layers {
            let window = window.take_if(|window| window.belongs_to(&table.tuples.vars_except(&self.vars)));
            let positions =
                index.as_ref().map_or_else(|| exec.adopt(Vec::new()), |index| index.find(&table.tuples, exec))?;
            let in_pivot = SelectionMask::found(&positions, exec)?;
            table.tuples.columns.push(Column::new(POSITION, self.pivot.tuples.len, positions));
            let vars = order.iter().copied().filter(|&var| table.tuples.has(var)).collect_vec();
            table.tuples = table.tuples.select(&vars)?;
            let mut table = table.filter(&in_pivot, exec)?;
            if let Some(window) = window {
                table = table.with_dead(window.fences.clone(), exec)?;
            }
            let (table, inherited) = match sorted.last_mut() {
                None => (table.project(&vars, exec)?, SelectionMask::None),
                Some(above) => with_break_points(table, above, exec)?,
            };
            let parent_row = Arc::clone(&table.tuples.column(POSITION)?.codes);
            sorted.push(SortedLayer { table, factors, inherited, parent_row, has_window: window.is_some() });
        }
        Ok(sorted)
    }

    fn next_level(&self, layer: SortedLayer, ones: &Weights, exec: &ExecContext) -> Result<Level> {
        let SortedLayer { table, factors, inherited, parent_row, .. } = layer;
        let Table { mut tuples, live: listed_live, weights: listed, .. } = table;
        let position = Arc::clone(&tuples.column(POSITION)?.codes);
        tuples.columns.pop();

        let key_of_position = run_of_each_row(&self.starts, exec)?;
        let mut keyed = tuples.clone();
        if self.keys.len > 1 {
            keyed.columns.push(Column::new(PIVOT_KEY, self.keys.len, exec.gather(&key_of_position, &position)?));
        }
        let starts = keyed.run_starts(exec)?;
        drop(keyed);
        let firsts = &starts[..starts.len() - 1];
        let pivot_key = exec.gather(&key_of_position, &exec.gather(&position, firsts)?)?;
        let mut keys = tuples.gather(firsts, exec)?;
        drop(tuples);
        keys.columns.extend(self.keys.gather(&pivot_key, exec)?.columns);

        let below = self.levels.last();
        let parent_key = match below {
            None => pivot_key,
            Some(below) => exec.gather(&run_of_each_row(&below.starts, exec)?, &exec.gather(&parent_row, firsts)?)?,
        };
        let (open, factor) = Evaluator::new(factors.clone(), ones, exec)?.at(&keys, exec)?;
        let parent_live = below.map_or(Ok(SelectionMask::All), |below| below.live.gather(&parent_row, exec))?;
        let mut live = listed_live;
        if !matches!(inherited, SelectionMask::None) {
            let open = open.gather(&run_of_each_row(&starts, exec)?, exec)?;
            let is_live = |row| if inherited.get(row) { open.get(row) && parent_live.get(row) } else { live.get(row) };
            live = SelectionMask::tabulate(position.len(), exec, is_live)?;
        }
        if self.has_window() {
            live = live.and(parent_live.clone(), exec)?;
        }
        let count = |live: &SelectionMask, rows: Range<usize>| match live {
            SelectionMask::All => rows.len() as u32,
            SelectionMask::None => 0,
            SelectionMask::Some(flags) => flags[rows].iter().map(|&flag| u32::from(flag)).sum(),
        };
        let survivors = exec.tabulate_runs(&starts, |key| {
            let (rows, parent) = (run(&starts, key), parent_key[key] as usize);
            let before = below.map_or_else(|| run(&self.starts, parent).len() as u32, |below| below.survivors[parent]);
            if open.get(key) { before - count(&parent_live, rows.clone()) + count(&live, rows) } else { 0 }
        })?;
        Ok(Level {
            keys,
            starts,
            parent_key,
            survivors,
            factors,
            factor,
            position,
            parent_row,
            live,
            inherited,
            open: None,
            listed,
        })
    }
}

/// A layer whose tuples are its variables beyond the pivot's, then a position.
struct SortedLayer {
    table: Table,
    factors: Vec<Term>,
    inherited: SelectionMask,
    parent_row: Arc<Buffer<u32>>,
    has_window: bool,
}

/// Sorts `table` with a row added for each one of `above`, and points those at their parents.
fn with_break_points(table: Table, above: &mut SortedLayer, exec: &ExecContext) -> Result<(Table, SelectionMask)> {
    let own = table.tuples.len;
    let all = table.tuples.chain(vec![above.table.tuples.clone()], exec)?;
    let len = all.len;
    let (tuples, members) = group(all, exec)?;
    let labels = members.into_labels(len, exec)?;
    above.parent_row = Arc::new(exec.concat(&[&labels[own..]])?);

    let inherited = SelectionMask::All.in_any(&labels[..own], tuples.len, exec)?.not(exec)?;
    let (live, mut weights) = (table.live.in_any(&labels[..own], tuples.len, exec)?, table.weights.ones());
    if !matches!(table.live, SelectionMask::None) {
        weights =
            table.weights.masked(&table.live, own, exec)?.fold(&Members::Labels(labels), own, tuples.len, exec)?;
    }
    Ok((Table { tuples, live, weights, distinct: true }, inherited))
}
