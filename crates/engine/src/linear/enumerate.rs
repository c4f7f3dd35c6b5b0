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
use super::lookup::Lookup;
use crate::columns::index::Index;
use crate::columns::runs::{Run, copy_runs, repeat_runs};
use crate::columns::source::{Pending, Source};
use crate::{Buffer, Column, ExecContext, NONE, RankEncoding, Result, Tuples, Var};

/// Extends each tuple of `input` by every value that `chain` allows for it.
pub fn extend(input: Box<dyn Source>, chain: Chain, exec: &ExecContext) -> Result<Box<dyn Source>> {
    Ok(if chain.is_determined() {
        Box::new(SingleExtension { input, lookup: Arc::new(Lookup::new(&chain, exec)?), exec: exec.clone() })
    } else {
        Box::new(Expander::new(input, chain, None, exec)?)
    })
}

/// One batch of tuples, in factorized form.
pub struct Runs {
    /// The prefixes that the runs refer to.
    pub prefixes: Arc<Tuples>,
    /// The other variables at each position. They are the same for all the batches of an answer.
    pub values: Arc<Tuples>,
    /// The runs, none of which is empty.
    pub runs: Vec<Run>,
    /// The number of tuples.
    pub len: usize,
}

impl Runs {
    /// Returns the codes of `var` in each tuple.
    pub fn codes(&self, var: Var) -> Result<Vec<u32>> {
        Ok(match self.prefixes.column(var) {
            Ok(column) => repeat_runs(&self.runs, self.len, |prefix| column.codes[prefix]),
            Err(_) => copy_runs(&self.runs, self.len, &self.values.column(var)?.codes),
        })
    }

    pub(crate) fn into_tuples(self, exec: &ExecContext) -> Result<Tuples> {
        let flat = |column: &Column| Ok(column.with_codes(exec.adopt(self.codes(column.var)?)?));
        let columns = self.prefixes.columns.iter().chain(&self.values.columns).map(flat);
        Ok(Tuples { columns: columns.collect::<Result<_>>()?, len: self.len })
    }
}

/// A comparison of the prefix with the leaf of a chain that has no levels, and whose positions are sorted by it.
pub struct Clip {
    /// The leaf's rank at each position.
    pub ranks: Buffer<u32>,
    pub outer: RankEncoding,
    pub inner_is_low: bool,
    pub strict: bool,
}

impl Clip {
    /// Shortens the `entries` of `prefixes` to the positions that pass.
    fn apply(&self, prefixes: &Tuples, entries: &mut [Span], exec: &ExecContext) -> Result<()> {
        let counts_ties = u32::from(self.inner_is_low != self.strict);
        for (Span { segments, .. }, &bound) in entries.iter_mut().zip(self.outer.of(prefixes, exec)?.iter()) {
            let lower = self.ranks[segments.clone()].partition_point(|&rank| rank < bound + counts_ties);
            let border = segments.start + lower;
            *segments = if self.inner_is_low { segments.start..border } else { border..segments.end };
        }
        Ok(())
    }
}

/// A chain with the indexes and skip links that enumeration needs.
struct LinkedChain {
    chain: Chain,
    /// The codes of the leaf's variables at each position.
    values: Arc<Tuples>,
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
        Ok(Self { chain, values: Arc::new(values), pivot_keys, levels, exec: exec.clone() })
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
}

/// Extends prefixes when every key has exactly one position. No walk is needed then.
struct SingleExtension {
    input: Box<dyn Source>,
    lookup: Arc<Lookup>,
    exec: ExecContext,
}

impl Source for SingleExtension {
    fn next(&mut self) -> Result<Option<Pending<Tuples>>> {
        let Some(pending) = self.input.next()? else { return Ok(None) };
        let (lookup, exec) = (Arc::clone(&self.lookup), self.exec.clone());
        Ok(Some(Box::new(move || lookup.extend(pending()?, &exec))))
    }
}

/// Extends prefixes by a depth-first walk of the chain, which pauses after each batch.
pub struct Expander {
    input: Box<dyn Source>,
    linked: Box<LinkedChain>,
    clip: Option<Clip>,
    /// The current batch of the input.
    prefixes: Arc<Tuples>,
    /// For each of `prefixes`, the segments at the top of its walk that are still to be visited.
    entries: Vec<Span>,
    /// The number of `prefixes` whose walk is over. The stack belongs to the next one.
    entered: usize,
    /// The segments that are still to be visited at each lower depth of the walk.
    stack: Vec<Span>,
}

impl Expander {
    pub fn new(input: Box<dyn Source>, chain: Chain, clip: Option<Clip>, exec: &ExecContext) -> Result<Self> {
        let (linked, prefixes) = (Box::new(LinkedChain::new(chain, exec)?), Arc::new(Tuples::UNIT));
        Ok(Self { input, linked, clip, prefixes, entries: Vec::new(), entered: 0, stack: Vec::new() })
    }

    /// Returns the next batch, or `None` after the last.
    pub fn next_runs(&mut self) -> Result<Option<Runs>> {
        let mut runs = self.walk()?;
        while runs.is_empty() {
            let Some(prefixes) = self.input.next_now()? else { return Ok(None) };
            (self.entries, self.entered) = (self.linked.entries(&prefixes)?, 0);
            if let Some(clip) = &self.clip {
                clip.apply(&prefixes, &mut self.entries, &self.linked.exec)?;
            }
            self.prefixes = Arc::new(prefixes);
            runs = self.walk()?;
        }
        let len = runs.iter().map(|run| run.len as usize).sum();
        Ok(Some(Runs { prefixes: Arc::clone(&self.prefixes), values: Arc::clone(&self.linked.values), runs, len }))
    }

    /// Walks on until it has a batch of positions, or `prefixes` is used up.
    fn walk(&mut self) -> Result<Vec<Run>> {
        let LinkedChain { chain, levels, exec, .. } = &*self.linked;
        let (mut runs, mut room, mut steps) = (Vec::new(), exec.batch_size, 0);
        while room > 0 {
            steps += 1;
            let is_entry = self.stack.is_empty();
            let Some(walk) = self.stack.last_mut().or(self.entries.get_mut(self.entered)) else { break };
            let prefix = self.entered as u32;

            // In the pivot every position survives, so a whole range is taken at once.
            if walk.depth == 0 && !walk.segments.is_empty() {
                let (start, len) = (walk.segments.start, room.min(walk.segments.len()));
                runs.push(Run { prefix, start: start as u32, len: len as u32 });
                (walk.segments.start, room) = (start + len, room - len);
            }

            // In a level, skip to the next segment with a survivor, and descend into it.
            let segment = match walk.depth {
                0 => walk.segments.start,
                depth => levels[depth - 1].skip[walk.segments.start] as usize,
            };
            if segment >= walk.segments.end {
                self.entered += usize::from(is_entry);
                self.stack.pop();
            } else if walk.depth > 0 {
                walk.segments.start = segment + 1;
                let inside = match chain.segment(walk, segment) {
                    Segment::Position(position) => Span { depth: 0, key: 0, segments: position..position + 1 },
                    Segment::Gap(span) => span,
                };
                self.stack.push(inside);
            }
        }
        exec.work(steps)?;
        Ok(runs)
    }
}

impl Source for Expander {
    /// Only the walk is sequential. Any thread can copy the codes of the runs.
    fn next(&mut self) -> Result<Option<Pending<Tuples>>> {
        let Some(runs) = self.next_runs()? else { return Ok(None) };
        let exec = self.linked.exec.clone();
        Ok(Some(Box::new(move || runs.into_tuples(&exec))))
    }
}
