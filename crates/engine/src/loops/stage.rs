//! One stage of the [nested loop](super::nested_loop), which extends each prefix by one more variable.
//!
//! Consecutive prefixes often share their node in some trie, as the edges `(a, b)` of a triangle share the neighbours
//! of `a`. Once searching that node's children has cost as much as reading them, they are scattered into an array that
//! is indexed by code. Each further search is then one read.

use std::ops::{BitXor, Range};
use std::sync::Arc;

use parking_lot::Mutex;

use super::nested_loop::NestedLoop;
use super::trie::{Trie, seek};
use crate::columns::source::{Pending, Source, ready};
use crate::{Buffer, Column, ExecContext, NONE, Predicate, Result, Tuples, Var};

/// The number of steps between two checks for cancellation.
const STEPS_PER_CHECK: usize = 1 << 18;
/// The number of prefixes whose trie nodes are prefetched together.
const PREFETCHED: usize = 64;
/// One search of a sorted list takes about as long as this many reads or writes of scattered children.
const READS_PER_SEARCH: usize = 4;

/// The plan of one stage.
pub struct Stage {
    /// The number of each trie that has the stage's variable, and the depth at which it has it.
    pub members: Vec<(usize, usize)>,
    /// Whether the input binds the variable already, so that it is only looked up.
    pub seeded: bool,
    /// The conditions whose last variable this stage binds.
    pub predicates: Vec<Predicate>,
    /// The variables that nothing reads from this stage on.
    pub unneeded: Vec<Var>,
    /// The arrays that no thread is using. Each is as long as the variable's domain, so they are reused.
    spare: Mutex<Vec<Scattered>>,
}

impl Stage {
    pub fn new(members: Vec<(usize, usize)>, seeded: bool, predicates: Vec<Predicate>) -> Self {
        Self { members, seeded, predicates, unneeded: Vec::new(), spare: Mutex::default() }
    }

    /// Returns an array for the children in the first of `members` whose node stays the same longest. There is none if
    /// the stage intersects no two lists of children.
    fn scattered(&self, members: &[TrieCursor], prefixes: usize, exec: &ExecContext) -> Result<Option<Scattered>> {
        if let Some(spare) = self.spare.lock().pop() {
            return Ok(Some(spare));
        }
        let changes = |member: &TrieCursor| member.parents.windows(2).filter(|pair| pair[0] != pair[1]).count();
        let lists = members.iter().enumerate().filter(|(_, member)| member.depth > 0);
        let is_intersected = !self.seeded && lists.clone().count() > 1;
        match lists.filter(|_| is_intersected).map(|(number, member)| (changes(member), number)).min() {
            Some((changes, member)) if 2 * changes + 1 < prefixes => {
                let nodes = exec.filled(members[member].trie.levels[members[member].depth].domain, NONE)?;
                Ok(Some(Scattered { member, nodes, parent: NONE, searches: 0, is_complete: false }))
            }
            _ => Ok(None),
        }
    }
}

/// The children of one node, by code.
struct Scattered {
    /// The member of the stage whose children these are.
    member: usize,
    /// The node of each code. An entry is stale unless it lies among the children of `parent`, so none is ever cleared.
    nodes: Buffer<u32>,
    parent: u32,
    /// The number of searches that the children of `parent` have cost.
    searches: usize,
    /// Whether all those children are in `nodes`.
    is_complete: bool,
}

impl Scattered {
    /// Notes that the children of `cursor` for `prefix` are to be intersected with a list of `other` codes. Scatters
    /// them if that now pays, and returns whether they are scattered.
    #[inline]
    fn prepare(&mut self, cursor: &TrieCursor, prefix: usize, other: usize) -> bool {
        if self.parent != cursor.parents[prefix] {
            (self.parent, self.searches, self.is_complete) = (cursor.parents[prefix], 0, false);
        }
        self.searches += other.min(cursor.range.len());
        if !self.is_complete && READS_PER_SEARCH * self.searches >= cursor.range.len() {
            let nodes = &mut self.nodes[..];
            cursor.range.clone().for_each(|node| nodes[cursor.codes[node] as usize] = node as u32);
            self.is_complete = true;
        }
        self.is_complete
    }
}

/// Returns the temporary variable that holds a prefix's node in the trie number `trie`.
pub fn node_of(trie: usize) -> Var {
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
    /// If that prefix is partly extended, the member that proposes its candidates and the number that have been tried.
    progress: Option<(usize, usize)>,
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
    /// The node that each extension has reached, or `None` if nothing needs it.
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
        Self { plan, stage, input, prefixes: Tuples { columns: Vec::new(), len: 0 }, prefix: 0, progress: None }
    }

    /// Extends prefixes until a batch is full, the prefixes run out, or it is time to check for cancellation.
    fn advance(&mut self) -> Result<Tuples> {
        let NestedLoop { tries, stages, exec } = &*self.plan;
        let stage = &stages[self.stage];
        let mut members = Vec::new();
        for &(number, depth) in &stage.members {
            let trie = &tries[number];
            let parents = if depth == 0 { &[][..] } else { &self.prefixes.column(node_of(number))?.codes };
            let nodes = (depth + 1 < trie.levels.len() || trie.returns_rows).then(Vec::new);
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
        let mut scattered = stage.scattered(&members, self.prefixes.len, exec)?;
        if stage.seeded {
            found.prefixes = look_up(&mut members, &self.prefixes.column(column.var)?.codes);
            (self.prefix, steps) = (self.prefixes.len, self.prefixes.len);
        }
        while self.prefix < self.prefixes.len && found.prefixes.len() < exec.batch_size && steps < STEPS_PER_CHECK {
            if self.prefix.is_multiple_of(PREFETCHED) {
                members.iter().for_each(|member| member.prefetch(self.prefix..self.prefix + PREFETCHED));
            }
            let tried =
                intersect(&mut members, &mut scattered, self.prefix, &mut self.progress, exec.batch_size, &mut found);
            steps += 1 + tried;
            self.prefix += usize::from(self.progress.is_none());
        }
        stage.spare.lock().extend(scattered);
        exec.work(steps)?;

        // An extension has its prefix's columns, the new variable, and its new node in each trie that goes on.
        let mut dropped: Vec<Var> = members.iter().map(|member| node_of(member.number)).collect();
        dropped.extend(&stage.unneeded);
        let mut tuples = self.prefixes.select(&self.prefixes.vars_except(&dropped))?.gather(&found.prefixes, exec)?;
        if !stage.seeded && !dropped.contains(&column.var) {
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

/// Intersects the children of `prefix` in all `members`, appends the result to `found`, and returns the number of
/// candidates that it tried.
///
/// It goes on from `progress`, and stops before `found` could grow past `batch_size`. It leaves `progress` empty once
/// the last candidate has been tried.
#[inline(always)]
fn intersect(
    members: &mut [TrieCursor],
    scattered: &mut Option<Scattered>,
    prefix: usize,
    progress: &mut Option<(usize, usize)>,
    batch_size: usize,
    found: &mut Extensions,
) -> usize {
    members.iter_mut().for_each(|member| member.enter(prefix));
    let shortest_but = |skipped: usize| {
        (0..members.len()).filter(|&i| i != skipped).min_by_key(|&i| members[i].range.len()).unwrap_or_default()
    };

    // The trie with the fewest children proposes the candidates. A somewhat longer list is better if it can be probed
    // in scattered children.
    let (mut driver, mut probed) = (shortest_but(usize::MAX), None);
    if let Some(scattered) = scattered {
        let (own, other) = (&members[scattered.member], shortest_but(scattered.member));
        let other_len = members[other].range.len();
        if other_len <= READS_PER_SEARCH * own.range.len() && scattered.prepare(own, prefix, other_len) {
            (driver, probed) = (other, Some(&*scattered));
        }
    }
    let (driver, skipped) = progress.unwrap_or((driver, 0));
    let probed = probed.filter(|scattered| scattered.member != driver);
    let (start, end, before) = (members[driver].range.start + skipped, members[driver].range.end, found.codes.len());
    let stop = end.min(start + batch_size - before);
    *progress = if stop < end { Some((driver, skipped + stop - start)) } else { None };

    // Each other trie removes the candidates that it lacks.
    let (candidates, codes) = (&members[driver].codes[start..stop], &mut found.codes);
    let mut is_located = [usize::MAX; 2];
    match probed {
        Some(scattered) if members.len() == 2 => {
            let Ok([driving, own]) = members.get_disjoint_mut([driver, scattered.member]) else { return 0 };
            probe_and_locate(driving, start..stop, own, &scattered.nodes, codes);
            is_located = [driver, scattered.member];
        }
        Some(scattered) => probe(candidates, &scattered.nodes, members[scattered.member].range.clone(), codes),
        None => codes.extend_from_slice(candidates),
    }
    for (number, member) in members.iter().enumerate() {
        if number != driver && probed.is_none_or(|scattered| scattered.member != number) {
            let confirmed = member.confirm(&mut codes[before..]);
            codes.truncate(before + confirmed);
        }
    }
    found.prefixes.resize(codes.len(), prefix as u32);

    // Record the node of each extension. If every candidate survived, the proposer's nodes need no search.
    for (number, member) in members.iter_mut().enumerate() {
        match &mut member.nodes {
            Some(_) if is_located.contains(&number) => {}
            None => {}
            Some(nodes) if number == driver && codes.len() - before == stop - start => {
                nodes.extend(start as u32..stop as u32)
            }
            Some(_) => codes[before..].iter().for_each(|&code| {
                member.find(code);
                member.accept();
            }),
        }
    }
    stop - start
}

/// Appends to `kept` the `items` of those `candidates` whose entry in `nodes` is among `children`.
#[inline(always)]
fn keep_children(
    candidates: &[u32],
    nodes: &[u32],
    children: Range<usize>,
    items: impl Iterator<Item = u32>,
    kept: &mut Vec<u32>,
) {
    let (before, first, len) = (kept.len(), children.start as u32, children.len() as u32);
    kept.resize(before + candidates.len(), 0);
    // Writing first and advancing after keeps the unpredictable test out of a branch.
    let (slots, mut next) = (&mut kept[before..], 0);
    for (&code, item) in candidates.iter().zip(items) {
        slots[next] = item;
        next += usize::from(nodes[code as usize].wrapping_sub(first) < len);
    }
    kept.truncate(before + next);
}

/// Appends to `codes` those of `candidates` that are among the scattered `children`.
#[inline]
fn probe(candidates: &[u32], nodes: &[u32], children: Range<usize>, codes: &mut Vec<u32>) {
    keep_children(candidates, nodes, children, candidates.iter().copied(), codes);
}

/// Works like [`probe`] on the nodes `tried` of `driver`, and records each extension's node in both tries.
#[inline]
fn probe_and_locate(
    driver: &mut TrieCursor,
    tried: Range<usize>,
    own: &mut TrieCursor,
    nodes: &[u32],
    codes: &mut Vec<u32>,
) {
    let (before, candidates) = (codes.len(), &driver.codes[tried.clone()]);
    match &mut driver.nodes {
        None => probe(candidates, nodes, own.range.clone(), codes),
        Some(located) => {
            keep_children(candidates, nodes, own.range.clone(), tried.start as u32.., located);
            codes.extend(located[before..].iter().map(|&node| driver.codes[node as usize]));
        }
    }
    if let Some(located) = &mut own.nodes {
        located.extend(codes[before..].iter().map(|&code| nodes[code as usize]));
    }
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
