//! Enumerates the values of a leaf with constant delay (the paper's section 4).
//!
//! **Idea.** Variables are enumerated in the reverse order of their elimination. A *prefix* is a tuple of the variables
//! that have been enumerated so far. To extend a prefix, find the widest level of the [`Chain`] that has it as a key,
//! and walk that key's segments. A row is one position, and a gap is a range of segments one level down. A *skip link*
//! leads from every segment to the next one that has a surviving position. So one step jumps over a whole run of
//! excluded positions, whichever levels excluded them.
//!
//! ```text
//! level 2     [ gap                   ]  5  [ gap ]      Level 1 and the pivot are the paper's list, and a skip
//! level 1     [   ] 1 [] 2 [] 3 [ gap ]  5  [ gap ]      link is its `nextM`. From 0, one link jumps 1, 2 and 3.
//! output        0                  4           6
//! ```
//!
//! **Invariant.** Elimination left only prefixes that have an extension, and every segment that is visited holds a
//! survivor, so no step is wasted.
//!
//! **Cost.** Building the links is linear. Between two answers there is a constant number of steps for each level.

use std::ops::Range;
use std::sync::Arc;

use super::chain::{Chain, Segment, Span};
use crate::columns::index::Index;
use crate::columns::source::{Pending, Source};
use crate::{Buffer, ExecContext, NONE, Result, Tuples};

/// Extends each tuple of `input` by every value that `chain` allows for it.
pub fn extend(input: Box<dyn Source>, chain: Chain, exec: &ExecContext) -> Result<Box<dyn Source>> {
    let linked = Arc::new(LinkedChain::new(chain, exec)?);
    Ok(if linked.chain.keys.len == linked.values.len {
        Box::new(SingleExtension { input, linked })
    } else {
        Box::new(Expander {
            input,
            linked,
            prefixes: Arc::new(Tuples::UNIT),
            entries: Vec::new(),
            entered: 0,
            stack: Vec::new(),
        })
    })
}

/// A chain with the indexes and skip links that enumeration needs.
struct LinkedChain {
    chain: Chain,
    /// The codes of the leaf's variables at each position.
    values: Tuples,
    pivot_keys: Index,
    levels: Vec<Links>,
    exec: ExecContext,
}

/// The index and the skip links of one level.
struct Links {
    keys: Index,
    /// For each segment, the first segment at or after it that has a survivor. If its key has no such segment, the link
    /// points anywhere past that key.
    skip: Buffer<u32>,
}

impl LinkedChain {
    fn new(chain: Chain, exec: &ExecContext) -> Result<Self> {
        let mut levels: Vec<Links> = Vec::new();
        for (number, level) in chain.levels.iter().enumerate() {
            let mut skip = exec.filled(level.segment_count() + 1, NONE)?;
            let has_survivor = |gap: Range<usize>| match levels.last() {
                None => !gap.is_empty(),
                Some(below) => (below.skip[gap.start] as usize) < gap.end,
            };
            // Walking backwards, `next` is the nearest segment so far that has a survivor.
            exec.for_each(level.tasks(&mut skip), |(keys, skip)| {
                let (first, mut next) = (level.segments(keys.start).start, NONE);
                for key in keys.rev() {
                    for segment in level.segments(key).rev() {
                        let (row, is_row) = ((segment - key) / 2, (segment - key) % 2 == 1);
                        let survives =
                            if is_row { level.live.get(row) } else { has_survivor(chain.gap(number, key, row)) };
                        if survives {
                            next = segment as u32;
                        }
                        skip[segment - first] = next;
                    }
                }
            })?;
            levels.push(Links { keys: Index::new(&level.keys, exec)?, skip });
        }
        let (values, pivot_keys) = (chain.pivot.tuples.select(&chain.vars)?, Index::new(&chain.keys, exec)?);
        Ok(Self { chain, values, pivot_keys, levels, exec: exec.clone() })
    }

    /// Returns where the walk starts for each of `prefixes`: at the widest level that has the prefix as a key.
    fn entries(&self, prefixes: &Tuples) -> Result<Vec<Span>> {
        let at_pivot = |&key: &u32| self.chain.whole_span(0, key as usize);
        let mut entries: Vec<_> = self.pivot_keys.find(prefixes, &self.exec)?.iter().map(at_pivot).collect();
        for (number, links) in self.levels.iter().enumerate() {
            for (entry, &key) in entries.iter_mut().zip(links.keys.find(prefixes, &self.exec)?.iter()) {
                if key != NONE {
                    *entry = self.chain.whole_span(number + 1, key as usize);
                }
            }
        }
        Ok(entries)
    }

    /// Extends each of `prefixes` by the values at the corresponding one of `positions`.
    fn joined(&self, mut prefixes: Tuples, positions: &[u32]) -> Result<Tuples> {
        prefixes.columns.extend(self.values.gather(positions, &self.exec)?.columns);
        Ok(prefixes)
    }
}

/// Extends prefixes when every key has exactly one position, as when a row number follows a unique key. No walk is
/// needed then.
struct SingleExtension {
    input: Box<dyn Source>,
    linked: Arc<LinkedChain>,
}

impl Source for SingleExtension {
    fn next(&mut self) -> Result<Option<Pending<Tuples>>> {
        let Some(pending) = self.input.next()? else { return Ok(None) };
        let linked = Arc::clone(&self.linked);
        Ok(Some(Box::new(move || {
            let prefixes = pending()?;
            let positions = linked.pivot_keys.find(&prefixes, &linked.exec)?;
            linked.joined(prefixes, &positions)
        })))
    }
}

/// Extends prefixes by a depth-first walk of the chain, which pauses after each batch.
struct Expander {
    input: Box<dyn Source>,
    linked: Arc<LinkedChain>,
    /// The current batch of the input.
    prefixes: Arc<Tuples>,
    /// For each of `prefixes`, the span at which its walk starts.
    entries: Vec<Span>,
    /// The number of `prefixes` whose walk has begun. The stack belongs to the last of them.
    entered: usize,
    /// The segments that are still to be visited at each depth of the walk.
    stack: Vec<Span>,
}

impl Expander {
    /// Walks on until it has a batch of positions, or `prefixes` is used up. Returns the positions as ranges, each with
    /// the row number of its prefix.
    fn runs(&mut self) -> Result<Vec<(u32, Range<u32>)>> {
        let LinkedChain { chain, levels, exec, .. } = &*self.linked;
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

            // In the pivot every position survives, so a whole range is taken at once.
            if walk.depth == 0 {
                let (start, taken) = (walk.segments.start, room.min(walk.segments.len()));
                runs.push((prefix, start as u32..(start + taken) as u32));
                (walk.segments.start, room) = (start + taken, room - taken);
                if walk.segments.is_empty() {
                    self.stack.pop();
                }
                continue;
            }

            // In a level, skip to the next segment with a survivor, and descend into it.
            let segment = levels[walk.depth - 1].skip[walk.segments.start] as usize;
            if segment >= walk.segments.end {
                self.stack.pop();
                continue;
            }
            walk.segments.start = segment + 1;
            let inside = match chain.segment(walk, segment) {
                Segment::Position(position) => Span { depth: 0, key: 0, segments: position..position + 1 },
                Segment::Gap(span) => span,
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
            (self.entries, self.entered) = (self.linked.entries(&prefixes)?, 0);
            self.prefixes = Arc::new(prefixes);
            runs = self.runs()?;
        }

        // Only the walk is sequential. Any thread can copy the codes of the runs.
        let (linked, prefixes) = (Arc::clone(&self.linked), Arc::clone(&self.prefixes));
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
                Ok(column.with_codes(linked.exec.adopt(codes)?))
            };
            let repeated = prefixes.columns.iter().map(|column| fill(column, true));
            let sliced = linked.values.columns.iter().map(|column| fill(column, false));
            Ok(Tuples { columns: repeated.chain(sliced).collect::<Result<_>>()?, len })
        })))
    }
}
