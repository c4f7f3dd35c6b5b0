//! One stage of the [nested loop](super::nested_loop), which extends each prefix by one more variable.

use std::ops::{BitXor, Range};
use std::sync::Arc;

use super::nested_loop::NestedLoop;
use super::trie::{Trie, seek};
use crate::columns::source::{Pending, Source, ready};
use crate::{Column, NONE, Predicate, Result, Tuples, Var};

/// The number of steps between two checks for cancellation.
const STEPS_PER_CHECK: usize = 1 << 18;
/// The number of prefixes whose trie nodes are prefetched together.
const PREFETCHED: usize = 64;

/// The plan of one stage.
pub struct Stage {
    /// The number of each trie that has the stage's variable, and the depth at which it has it.
    pub members: Vec<(usize, usize)>,
    /// Whether the input binds the variable already, so that it is only looked up.
    pub seeded: bool,
    /// The conditions whose last variable this stage binds.
    pub predicates: Vec<Predicate>,
}

/// Returns the temporary variable that holds a prefix's node in the trie number `trie`.
fn node_of(trie: usize) -> Var {
    Var::MAX / 2 + trie
}

/// Runs one stage over a stream of prefixes, and pauses after each batch of output.
pub struct StageCursor {
    plan: Arc<NestedLoop>,
    stage: usize,
    input: Box<dyn Source>,
    /// The current batch of the input.
    prefixes: Tuples,
    /// The row of `prefixes` that is being extended.
    prefix: usize,
    /// The number of that prefix's candidates that have been tried.
    tried: usize,
}

/// The extensions that a stage has found for one batch.
#[derive(Default)]
struct Extensions {
    /// The prefix that each extends.
    prefixes: Vec<u32>,
    /// The code of the stage's variable in each. It is empty in a seeded stage.
    codes: Vec<u32>,
}

/// A place among the children of one node in one trie.
struct TrieCursor<'a> {
    /// The number of the trie.
    number: usize,
    trie: &'a Trie,
    depth: usize,
    /// The code of each node at `depth`.
    codes: &'a [u32],
    /// The node of each prefix, one depth up. It is empty at depth 0.
    parents: &'a [u32],
    /// The children that the cursor has not yet passed.
    range: Range<usize>,
    /// The node that each extension has reached, or `None` if the trie ends at this depth.
    nodes: Option<Vec<u32>>,
}

impl TrieCursor<'_> {
    /// Moves to the first child of the node of `prefix`.
    #[inline]
    fn enter(&mut self, prefix: usize) {
        self.range = self.trie.siblings(self.depth, self.parents.get(prefix).copied().unwrap_or(NONE));
    }

    /// Moves forward to the child that has `code`, and returns whether there is one.
    #[inline(always)]
    fn find(&mut self, code: u32) -> bool {
        if self.depth > 0 {
            return seek(self.codes, &mut self.range, code);
        }
        self.range.start = self.trie.roots[code as usize] as usize;
        self.range.start != NONE as usize
    }

    /// Brings the children of some prefixes into the cache, so that their cache misses overlap.
    fn prefetch(&self, prefixes: Range<usize>) {
        let first = |&parent: &u32| self.codes[self.trie.siblings(self.depth, parent).start];
        std::hint::black_box(
            self.parents.iter().take(prefixes.end).skip(prefixes.start).map(first).fold(0, BitXor::bitxor),
        );
    }

    /// Moves those of the ascending `candidates` that are among the children to the front, and returns their number.
    #[inline]
    fn confirm(&self, candidates: &mut [u32]) -> usize {
        let (mut range, mut kept) = (self.range.clone(), 0);
        for i in 0..candidates.len() {
            let code = candidates[i];
            candidates[kept] = code;
            kept += usize::from(match self.depth {
                0 => self.trie.roots[code as usize] != NONE,
                _ => seek(self.codes, &mut range, code),
            });
        }
        kept
    }

    /// Records the current child as the node of a new extension.
    #[inline]
    fn accept(&mut self) {
        if let Some(nodes) = &mut self.nodes {
            nodes.push(self.range.start as u32);
        }
    }
}

impl StageCursor {
    pub fn new(plan: Arc<NestedLoop>, stage: usize, input: Box<dyn Source>) -> Self {
        Self { plan, stage, input, prefixes: Tuples { columns: Vec::new(), len: 0 }, prefix: 0, tried: 0 }
    }

    /// Extends prefixes until a batch is full, the prefixes run out, or it is time to check for cancellation.
    fn advance(&mut self) -> Result<Tuples> {
        let NestedLoop { tries, stages, exec } = &*self.plan;
        let stage = &stages[self.stage];
        let mut members = Vec::new();
        for &(number, depth) in &stage.members {
            let trie = &tries[number];
            let parents = if depth == 0 { &[][..] } else { &self.prefixes.column(node_of(number))?.codes };
            let nodes = (depth + 1 < trie.levels.len()).then(Vec::new);
            members.push(TrieCursor {
                number,
                trie,
                depth,
                codes: &trie.levels[depth].codes,
                parents,
                range: 0..0,
                nodes,
            });
        }
        let column = &members[0].trie.levels[members[0].depth];

        let mut found = Extensions::default();
        let mut steps = 0;
        if stage.seeded {
            found.prefixes = look_up(&mut members, &self.prefixes.column(column.var)?.codes);
            (self.prefix, steps) = (self.prefixes.len, self.prefixes.len);
        }
        while self.prefix < self.prefixes.len && found.prefixes.len() < exec.batch_size && steps < STEPS_PER_CHECK {
            if self.prefix.is_multiple_of(PREFETCHED) {
                members.iter().for_each(|member| member.prefetch(self.prefix..self.prefix + PREFETCHED));
            }
            let (tried, is_done) = intersect(&mut members, self.prefix, self.tried, exec.batch_size, &mut found);
            steps += 1 + tried;
            (self.prefix, self.tried) = if is_done { (self.prefix + 1, 0) } else { (self.prefix, self.tried + tried) };
        }
        exec.work(steps)?;

        // An extension has its prefix's columns, the new variable, and its new node in each trie that goes on.
        let old_nodes: Vec<Var> = members.iter().map(|member| node_of(member.number)).collect();
        let mut tuples = self.prefixes.select(&self.prefixes.vars_except(&old_nodes))?.gather(&found.prefixes, exec)?;
        if !stage.seeded {
            tuples.columns.push(column.with_codes(exec.adopt(found.codes)?));
        }
        for member in members {
            if let Some(nodes) = member.nodes {
                tuples.columns.push(Column::new(node_of(member.number), member.codes.len(), exec.adopt(nodes)?));
            }
        }

        for predicate in &stage.predicates {
            let live = (predicate.passes)(&tuples)?;
            tuples = tuples.filter(&live, exec)?;
        }
        Ok(tuples)
    }
}

/// Returns the prefixes whose code in `codes` is in all the tries of `members`.
#[inline]
fn look_up(members: &mut [TrieCursor], codes: &[u32]) -> Vec<u32> {
    let mut kept = Vec::new();
    for (prefix, &code) in codes.iter().enumerate() {
        members.iter_mut().for_each(|member| member.enter(prefix));
        if members.iter_mut().all(|member| member.find(code)) {
            members.iter_mut().for_each(TrieCursor::accept);
            kept.push(prefix as u32);
        }
    }
    kept
}

/// Intersects the children of `prefix` in all `members`, and appends the result to `found`.
///
/// The first `skipped` candidates were tried by an earlier call, and this one stops before `found` could grow past
/// `batch_size`. Returns the number of candidates tried, and whether those were the last.
#[inline(always)]
fn intersect(
    members: &mut [TrieCursor],
    prefix: usize,
    skipped: usize,
    batch_size: usize,
    found: &mut Extensions,
) -> (usize, bool) {
    let codes = &mut found.codes;
    members.iter_mut().for_each(|member| member.enter(prefix));

    // The trie with the fewest children proposes the candidates, and each other trie removes those that it lacks.
    let shortest =
        (1..members.len()).fold(0, |best, i| if members[i].range.len() < members[best].range.len() { i } else { best });
    let driver = &members[shortest];
    let (start, end, before) = (driver.range.start + skipped, driver.range.end, codes.len());
    let stop = end.min(start + batch_size - before);
    codes.extend_from_slice(&driver.codes[start..stop]);
    for (_, member) in members.iter().enumerate().filter(|(number, _)| *number != shortest) {
        let confirmed = member.confirm(&mut codes[before..]);
        codes.truncate(before + confirmed);
    }
    found.prefixes.resize(codes.len(), prefix as u32);

    // Record the node of each extension. If every candidate survived, the proposer's nodes need no search.
    for (number, member) in members.iter_mut().enumerate() {
        match &mut member.nodes {
            None => {}
            Some(nodes) if number == shortest && codes.len() - before == stop - start => {
                nodes.extend(start as u32..stop as u32)
            }
            Some(_) => codes[before..].iter().for_each(|&code| {
                member.find(code);
                member.accept();
            }),
        }
    }
    (stop - start, stop == end)
}

impl Source for StageCursor {
    fn next(&mut self) -> Result<Option<Pending<Tuples>>> {
        loop {
            if self.prefix == self.prefixes.len {
                let Some(prefixes) = self.input.next_now()? else { return Ok(None) };
                (self.prefixes, self.prefix) = (prefixes, 0);
            }
            let tuples = self.advance()?;
            if tuples.len > 0 {
                return ready(tuples);
            }
        }
    }
}
