//! Listing a variable's values with constant delay (the paper's section 4).
//!
//! **Idea.** Variables come back in the reverse order of their elimination. Given the earlier
//! ones, the widest level of the [`Chain`] that lists them has the last word, and its pieces are
//! walked: a row is one position, and a gap is a range of pieces one level down, or a whole slice
//! of the pivot. A *skip link* leads from every piece to the next one with a survivor, so one step
//! jumps a maximal run of excluded positions, whichever levels excluded them.
//!
//! ```text
//! level 2     [ gap                 ]  5  [ gap ]       Level 1 and the pivot are the paper's list, and a skip
//! level 1     [   ] 1 [] 2 [] 3 [ gap   5       ]       link is its `nextM`. From 0 one link jumps 1, 2 and 3.
//! listed        0               4           6
//! ```
//!
//! **Invariant.** Elimination left only prefixes that have an extension, and every piece visited
//! holds a survivor, so no step is wasted.
//!
//! **Cost.** Linear to link. Between two answers, a constant number of steps for each level.

use std::ops::Range;
use std::sync::Arc;

use super::chain::{Chain, Piece, Span};
use crate::columns::index::Index;
use crate::columns::source::{Pending, Source};
use crate::{Buffer, ExecContext, NONE, Result, Tuples};

/// Extends each tuple of `input` by the values that `chain` allows.
pub fn extend(input: Box<dyn Source>, chain: Chain, exec: &ExecContext) -> Result<Box<dyn Source>> {
    let lists = Arc::new(Lists::new(chain, exec)?);
    Ok(if lists.chain.keys.len == lists.values.len {
        Box::new(OneEach { input, lists })
    } else {
        Box::new(Expander {
            input,
            lists,
            prefixes: Arc::new(Tuples::UNIT),
            entries: Vec::new(),
            entered: 0,
            stack: Vec::new(),
        })
    })
}

struct Lists {
    chain: Chain,
    /// The listed variables at each position.
    values: Tuples,
    pivot_keys: Index,
    levels: Vec<Links>,
    exec: ExecContext,
}

struct Links {
    keys: Index,
    /// For each piece, the first at or after it that has a survivor; if its key has none, any beyond that key.
    skip: Buffer<u32>,
}

impl Lists {
    fn new(chain: Chain, exec: &ExecContext) -> Result<Self> {
        let mut levels: Vec<Links> = Vec::new();
        for (number, level) in chain.levels.iter().enumerate() {
            let mut skip = exec.filled(level.piece_count() + 1, NONE)?;
            let has_survivor = |gap: Range<usize>| match levels.last() {
                None => !gap.is_empty(),
                Some(below) => (below.skip[gap.start] as usize) < gap.end,
            };
            exec.for_each(level.tasks(&mut skip), |(keys, skip)| {
                let (first, mut next) = (level.pieces(keys.start).start, NONE);
                for key in keys.rev() {
                    for piece in level.pieces(key).rev() {
                        let (row, is_row) = ((piece - key) / 2, (piece - key) % 2 == 1);
                        if if is_row { level.live.get(row) } else { has_survivor(chain.gap(number, key, row)) } {
                            next = piece as u32;
                        }
                        skip[piece - first] = next;
                    }
                }
            })?;
            levels.push(Links { keys: Index::new(&level.keys, exec)?, skip });
        }
        let (values, pivot_keys) = (chain.pivot.tuples.select(&chain.vars)?, Index::new(&chain.keys, exec)?);
        Ok(Self { chain, values, pivot_keys, levels, exec: exec.clone() })
    }

    /// Where the walk starts for each of `prefixes`.
    fn entries(&self, prefixes: &Tuples) -> Result<Vec<Span>> {
        let at_pivot = |&key: &u32| self.chain.line(0, key as usize);
        let mut entries: Vec<_> = self.pivot_keys.find(prefixes, &self.exec)?.iter().map(at_pivot).collect();
        for (number, links) in self.levels.iter().enumerate() {
            for (entry, &key) in entries.iter_mut().zip(links.keys.find(prefixes, &self.exec)?.iter()) {
                if key != NONE {
                    *entry = self.chain.line(number + 1, key as usize);
                }
            }
        }
        Ok(entries)
    }

    fn joined(&self, mut prefixes: Tuples, positions: &[u32]) -> Result<Tuples> {
        prefixes.columns.extend(self.values.gather(positions, &self.exec)?.columns);
        Ok(prefixes)
    }
}

/// Every key has one position, as when a row number follows a unique key: no walk is needed.
struct OneEach {
    input: Box<dyn Source>,
    lists: Arc<Lists>,
}

impl Source for OneEach {
    fn next(&mut self) -> Result<Option<Pending<Tuples>>> {
        let Some(pending) = self.input.next()? else { return Ok(None) };
        let lists = Arc::clone(&self.lists);
        Ok(Some(Box::new(move || {
            let prefixes = pending()?;
            let positions = lists.pivot_keys.find(&prefixes, &lists.exec)?;
            lists.joined(prefixes, &positions)
        })))
    }
}

struct Expander {
    input: Box<dyn Source>,
    lists: Arc<Lists>,
    prefixes: Arc<Tuples>,
    entries: Vec<Span>,
    /// How many of `prefixes` have been started; the stack belongs to the last of them.
    entered: usize,
    stack: Vec<Span>,
}

impl Expander {
    /// Runs of positions, each with its prefix, adding up to a batch or to all that `prefixes` has.
    fn runs(&mut self) -> Result<Vec<(u32, Range<u32>)>> {
        let Lists { chain, levels, exec, .. } = &*self.lists;
        let (mut runs, mut room, mut steps) = (Vec::new(), exec.batch_size, 0);
        while room > 0 {
            steps += 1;
            let Some(walk) = self.stack.last_mut() else {
                let Some(entry) = self.entries.get(self.entered) else { break };
                self.stack.push(entry.clone());
                self.entered += 1;
                continue;
            };
            let prefix = self.entered as u32 - 1;
            if walk.depth == 0 {
                let (start, taken) = (walk.pieces.start, room.min(walk.pieces.len()));
                runs.push((prefix, start as u32..(start + taken) as u32));
                (walk.pieces.start, room) = (start + taken, room - taken);
                if walk.pieces.is_empty() {
                    self.stack.pop();
                }
                continue;
            }
            let piece = levels[walk.depth - 1].skip[walk.pieces.start] as usize;
            if piece >= walk.pieces.end {
                self.stack.pop();
                continue;
            }
            walk.pieces.start = piece + 1;
            let inside = match chain.piece(walk, piece) {
                Piece::Position(position) => Span { depth: 0, key: 0, pieces: position..position + 1 },
                Piece::Gap(span) => span,
            };
            self.stack.push(inside);
        }
        exec.work(steps)?;
        Ok(runs)
    }
}

impl Source for Expander {
    fn next(&mut self) -> Result<Option<Pending<Tuples>>> {
        let mut runs = self.runs()?;
        while runs.is_empty() {
            let Some(prefixes) = self.input.next_now()? else { return Ok(None) };
            (self.entries, self.entered) = (self.lists.entries(&prefixes)?, 0);
            self.prefixes = Arc::new(prefixes);
            runs = self.runs()?;
        }
        let (lists, prefixes) = (Arc::clone(&self.lists), Arc::clone(&self.prefixes));
        Ok(Some(Box::new(move || {
            let len = runs.iter().map(|(_, positions)| positions.len()).sum();
            let fill = |column: &crate::Column, is_prefix: bool| {
                let mut codes = Vec::with_capacity(len);
                for (prefix, positions) in &runs {
                    if is_prefix {
                        codes.resize(codes.len() + positions.len(), column.codes[*prefix as usize]);
                    } else {
                        codes.extend_from_slice(&column.codes[positions.start as usize..positions.end as usize]);
                    }
                }
                Ok(column.with_codes(lists.exec.adopt(codes)?))
            };
            let repeated = prefixes.columns.iter().map(|column| fill(column, true));
            let sliced = lists.values.columns.iter().map(|column| fill(column, false));
            Ok(Tuples { columns: repeated.chain(sliced).collect::<Result<_>>()?, len })
        })))
    }
}
