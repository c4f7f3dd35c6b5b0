//! The nested loop: any query, one variable at a time (Generic Join, by Ngo, Ré and Rudra).
//!
//! **Idea.** Each positive table is a [`Trie`] in the order of the variables. For each prefix, the
//! table with the fewest candidates for the next variable proposes them and the others confirm.
//! Negated tables and residual tests filter a batch as soon as their variables are bound.
//!
//! **Invariant.** Every prefix in flight is in the projection of every positive table. It carries
//! its node in each unfinished trie as one more column.
//!
//! **Cost.** Worst-case optimal for the positive tables, up to a logarithm. Memory is the tries
//! and one batch for each variable and core.

use std::ops::{BitXor, Range};
use std::sync::Arc;

use super::order::variable_order;
use super::trie::{Trie, seek};
use crate::columns::source::{Pending, Source, ready};
use crate::parallel;
use crate::terms::evaluate::Evaluator;
use crate::{Column, Error, ExecContext, NONE, Result, SelectionMask, Term, Tuples, Var, Weights};

/// Steps between two looks at the stop flag.
const STEPS_PER_CHECK: usize = 1 << 18;
/// Prefixes whose siblings are fetched together.
const FETCHED: usize = 64;

/// A condition that no table lists.
#[derive(Clone)]
pub struct Test {
    pub vars: Vec<Var>,
    pub passes: Arc<Predicate>,
}

type Predicate = dyn Fn(&Tuples) -> Result<SelectionMask> + Send + Sync;

pub struct NestedLoop {
    tries: Vec<Trie>,
    stages: Vec<Stage>,
    exec: ExecContext,
}

struct Stage {
    /// The tries that hold this stage's variable, each with the depth at which it does.
    members: Vec<(usize, usize)>,
    /// The seed already binds the variable, so it is only looked up.
    seeded: bool,
    tests: Vec<Test>,
}

fn node_of(trie: usize) -> Var {
    Var::MAX / 2 + trie
}

impl NestedLoop {
    /// A loop that extends tuples over `seeded` to tuples over `seeded` and `rest`.
    pub fn new(
        tables: &[Tuples],
        mut tests: Vec<Test>,
        seeded: &[Var],
        rest: &[Var],
        exec: &ExecContext,
    ) -> Result<Arc<Self>> {
        let order = [seeded, rest].concat();
        let tries = parallel::try_map(tables.iter(), |table| Trie::new(table, &order, exec))?;
        let mut stages = Vec::new();
        for (number, var) in order.iter().enumerate() {
            let depth_in =
                |(i, trie): (usize, &Trie)| Some((i, trie.levels.iter().position(|level| level.var == *var)?));
            let members: Vec<_> = tries.iter().enumerate().filter_map(depth_in).collect();
            if !members.is_empty() {
                let bound = &order[..seeded.len().max(number + 1)];
                let tests = tests.extract_if(.., |test| test.vars.iter().all(|var| bound.contains(var))).collect();
                stages.push(Stage { members, seeded: number < seeded.len(), tests });
            } else if number >= seeded.len() {
                return Err(Error::Internal("a variable is in no positive table"));
            }
        }
        Ok(Arc::new(Self { tries, stages, exec: exec.clone() }))
    }

    /// The extensions of `seed`, lazily.
    pub fn extend(self: &Arc<Self>, seed: Tuples) -> Box<dyn Source> {
        (0..self.stages.len()).fold(Box::new(Some(seed)), |input, stage| {
            let prefixes = Tuples { columns: Vec::new(), len: 0 };
            Box::new(Cursor { plan: Arc::clone(self), stage, input, prefixes, prefix: 0, tried: 0 })
        })
    }
}

/// The support of the flat, weightless `terms` under `tests`, as independent morsels.
pub fn morsels(terms: Vec<Term>, mut tests: Vec<Test>, exec: &ExecContext) -> Result<Vec<Box<dyn Source>>> {
    let mut tables = Vec::new();
    for term in terms {
        let vars = term.table().tuples.vars();
        match term {
            Term::Positive(table) if table.tuples.len == 0 => return Ok(Vec::new()),
            Term::Positive(_) if vars.is_empty() => {}
            Term::Positive(table) => tables.push(table.tuples),
            Term::Override(..) if vars.is_empty() => return Ok(Vec::new()),
            negated => {
                let (evaluator, exec) = (Evaluator::new(vec![negated], &Weights::default(), exec)?, exec.clone());
                tests.insert(0, Test { vars, passes: Arc::new(move |tuples| Ok(evaluator.at(tuples, &exec)?.0)) });
            }
        }
    }
    let order = variable_order(&tables, exec)?;
    if order.is_empty() {
        return Ok(vec![Box::new(Some(Tuples::UNIT))]);
    }
    let plan = NestedLoop::new(&tables, tests, &order[..1], &order[1..], exec)?;
    let first = plan.stages[0].members.iter().map(|&(trie, _)| &plan.tries[trie].levels[0]);
    let first = first.min_by_key(|column| column.codes.len()).ok_or(Error::Internal("a stage has no table"))?;
    let seeds = Tuples { len: first.codes.len(), columns: vec![first.clone()] };
    let size = seeds.len.div_ceil(32 * parallel::threads()).max(8);
    let morsel = |start: usize| Ok(plan.extend(seeds.slice(start..seeds.len.min(start + size), exec)?));
    (0..seeds.len).step_by(size).map(morsel).collect()
}

/// One stage's place in its input.
struct Cursor {
    plan: Arc<NestedLoop>,
    stage: usize,
    input: Box<dyn Source>,
    prefixes: Tuples,
    prefix: usize,
    /// How many of this prefix's candidates have been tried.
    tried: usize,
}

/// One trie's part in a stage.
struct Member<'a> {
    number: usize,
    trie: &'a Trie,
    depth: usize,
    codes: &'a [u32],
    parents: &'a [u32],
    /// The siblings not yet passed.
    range: Range<usize>,
    /// The node reached by each extension, unless the trie ends here.
    nodes: Option<Vec<u32>>,
}

impl Member<'_> {
    #[inline]
    fn enter(&mut self, prefix: usize) {
        self.range = self.trie.siblings(self.depth, self.parents.get(prefix).copied().unwrap_or(NONE));
    }

    #[inline(always)]
    fn find(&mut self, code: u32) -> bool {
        if self.depth > 0 {
            return seek(self.codes, &mut self.range, code);
        }
        self.range.start = self.trie.roots[code as usize] as usize;
        self.range.start != NONE as usize
    }

    /// Brings the siblings of some prefixes into the cache, so that their misses overlap.
    fn fetch(&self, prefixes: Range<usize>) {
        let first = |&parent: &u32| self.codes[self.trie.siblings(self.depth, parent).start];
        std::hint::black_box(
            self.parents.iter().take(prefixes.end).skip(prefixes.start).map(first).fold(0, BitXor::bitxor),
        );
    }

    /// Moves those of the ascending `candidates` that are among the siblings to the front, and counts them.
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

    #[inline]
    fn accept(&mut self) {
        if let Some(nodes) = &mut self.nodes {
            nodes.push(self.range.start as u32);
        }
    }
}

impl Cursor {
    /// Extends prefixes until a batch is full, they run out, or it is time to look at the stop flag.
    fn advance(&mut self) -> Result<Tuples> {
        let NestedLoop { tries, stages, exec } = &*self.plan;
        let stage = &stages[self.stage];
        let mut members = Vec::new();
        for &(number, depth) in &stage.members {
            let trie = &tries[number];
            let parents = if depth == 0 { &[][..] } else { &self.prefixes.column(node_of(number))?.codes };
            let nodes = (depth + 1 < trie.levels.len()).then(Vec::new);
            members.push(Member { number, trie, depth, codes: &trie.levels[depth].codes, parents, range: 0..0, nodes });
        }
        let column = &members[0].trie.levels[members[0].depth];
        let (mut kept, mut codes, mut steps) = (Vec::new(), Vec::new(), 0);

        if stage.seeded {
            for (prefix, &code) in self.prefixes.column(column.var)?.codes.iter().enumerate() {
                members.iter_mut().for_each(|member| member.enter(prefix));
                if members.iter_mut().all(|member| member.find(code)) {
                    members.iter_mut().for_each(Member::accept);
                    kept.push(prefix as u32);
                }
            }
            (self.prefix, steps) = (self.prefixes.len, self.prefixes.len);
        }
        while self.prefix < self.prefixes.len && kept.len() < exec.batch_size && steps < STEPS_PER_CHECK {
            if self.prefix.is_multiple_of(FETCHED) {
                members.iter().for_each(|member| member.fetch(self.prefix..self.prefix + FETCHED));
            }
            members.iter_mut().for_each(|member| member.enter(self.prefix));
            let shortest = (1..members.len())
                .fold(0, |best, i| if members[i].range.len() < members[best].range.len() { i } else { best });
            let driver = &members[shortest];
            let (start, end, before) = (driver.range.start + self.tried, driver.range.end, codes.len());
            let stop = end.min(start + exec.batch_size - before);
            codes.extend_from_slice(&driver.codes[start..stop]);
            for (_, member) in members.iter().enumerate().filter(|(number, _)| *number != shortest) {
                let confirmed = member.confirm(&mut codes[before..]);
                codes.truncate(before + confirmed);
            }
            kept.resize(codes.len(), self.prefix as u32);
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
            steps += 1 + stop - start;
            (self.prefix, self.tried) =
                if stop == end { (self.prefix + 1, 0) } else { (self.prefix, self.tried + stop - start) };
        }
        exec.work(steps)?;

        let passed: Vec<Var> = members.iter().map(|member| node_of(member.number)).collect();
        let mut tuples = self.prefixes.select(&self.prefixes.vars_except(&passed))?.gather(&kept, exec)?;
        if !stage.seeded {
            tuples.columns.push(column.with_codes(exec.adopt(codes)?));
        }
        for member in members {
            if let Some(nodes) = member.nodes {
                tuples.columns.push(Column::new(node_of(member.number), member.codes.len(), exec.adopt(nodes)?));
            }
        }
        for test in &stage.tests {
            let live = (test.passes)(&tuples)?;
            tuples = tuples.filter(&live, exec)?;
        }
        Ok(tuples)
    }
}

impl Source for Cursor {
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
