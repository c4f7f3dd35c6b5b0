//! Classification and the elimination order, by removing signed leaves.
//!
//! **Idea.** Remove leaves while there are any: bound variables first, then the one under
//! COUNT(DISTINCT …), then the free ones. What cannot be removed goes to the nested loop.
//!
//! **Invariant.** Removing a leaf keeps a query in the class or out of it, so the hypergraph
//! empties exactly when the query is free-connex signed-acyclic, whichever leaves are picked.
//!
//! **Cost.** Each of `n` removals looks at `n` variables and their edges: polynomial in the query.

use crate::faq::{Edge, Hypergraph, Query, Schedule, Sign, Step, Var, VarSet};

/// Which variables must be kept, and for how long.
pub struct Goal {
    pub free: VarSet,
    pub counted: Option<Var>,
    /// Each atom's estimated rows.
    pub rows: Vec<Option<usize>>,
}

impl Goal {
    /// Only asks whether the hypergraph is signed-acyclic.
    pub const ACYCLIC: Self = Self { free: VarSet::new(), counted: None, rows: Vec::new() };

    pub fn of(query: &Query) -> Self {
        Self { free: query.free(), counted: query.counted(), rows: query.atoms.iter().map(|atom| atom.rows).collect() }
    }

    /// The schedule, and what was left when the leaves first ran out, if they did.
    pub fn schedule(&self, mut graph: Hypergraph) -> (Schedule, Option<Hypergraph>) {
        let (mut schedule, mut core) = (Schedule::default(), None);
        let loop_only = graph.pinned == graph.vars();
        let mut stages = vec![(self.free.clone(), None)];
        if let Some(var) = self.counted {
            stages.insert(0, (self.free.iter().copied().chain([var]).collect(), Some(var)));
        }
        for (keep, recount) in stages {
            schedule.steps.extend(self.remove_leaves(&mut graph, &keep, false).into_iter().map(Step::Eliminate));
            if !graph.vars().is_subset(&keep) {
                schedule
                    .steps
                    .push(Step::Loop { over: Vec::from_iter(graph.vars()), keep: Vec::from_iter(keep.clone()) });
                let pinned = if loop_only && recount.is_some() { keep.clone() } else { VarSet::new() };
                let sums = Hypergraph { edges: vec![Edge { atom: 0, sign: Sign::Positive, vars: keep }], pinned };
                core.get_or_insert(std::mem::replace(&mut graph, sums));
            }
            schedule.steps.extend(recount.map(Step::Recount));
        }
        schedule.listed = self.remove_leaves(&mut graph, &VarSet::new(), true);
        schedule.looped = Vec::from_iter(graph.vars());
        if !schedule.looped.is_empty() {
            core.get_or_insert(graph);
        }
        (schedule, core)
    }

    fn remove_leaves(&self, graph: &mut Hypergraph, keep: &VarSet, listing: bool) -> Vec<Vec<Var>> {
        let (mut removed, mut last_pivot) = (Vec::new(), None);
        loop {
            let candidates: Vec<Var> = graph.vars().difference(keep).copied().collect();
            let cost = |&(var, pivot): &(Var, &Edge)| {
                let rows = self.rows.get(pivot.atom).copied().flatten().unwrap_or(0) as i64;
                if listing {
                    // Finish one table at a time, the largest first: it is listed last, in long runs.
                    (usize::from(last_pivot != Some(pivot.atom)), -rows, -(var as i64))
                } else {
                    (graph.beyond(var, pivot).len(), rows, -(var as i64))
                }
            };
            let leaves = candidates.iter().filter_map(|&var| Some((var, graph.leaf_pivot(var)?)));
            let Some((leaf, pivot)) = leaves.min_by_key(cost) else { return removed };
            let is_twin = |var: &Var| {
                !graph.pinned.contains(var)
                    && graph.edges.iter().all(|edge| edge.vars.contains(var) == edge.vars.contains(&leaf))
            };
            let (twins, pivot): (Vec<Var>, _) = (candidates.iter().copied().filter(is_twin).collect(), pivot.clone());
            graph.remove(&twins, &pivot);
            last_pivot = Some(pivot.atom);
            removed.push(twins);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Graham's reduction, which shares nothing with the classifier.
    fn alpha_acyclic(mut edges: Vec<u32>) -> bool {
        loop {
            let before = edges.clone();
            for bit in (0..8).map(|var| 1 << var) {
                if edges.iter().filter(|&&edge| edge & bit != 0).count() == 1 {
                    edges.iter_mut().for_each(|edge| *edge &= !bit);
                }
            }
            let covered = |i: usize| (0..edges.len()).any(|j| i != j && edges[i] & !edges[j] == 0);
            if let Some(i) = (0..edges.len()).find(|&i| covered(i)) {
                edges.remove(i);
            }
            if edges == before {
                return edges.iter().all(|&edge| edge == 0);
            }
        }
    }

    /// Definition 3.1, with the free variables as one more negative edge.
    fn in_class_by_definition(positive: &[u32], negative: &[u32], free: u32) -> bool {
        let optional = [negative, &[free]].concat();
        (0..1u32 << optional.len()).all(|subset| {
            let chosen = optional.iter().enumerate().filter(|(i, _)| subset >> i & 1 == 1).map(|(_, edge)| edge);
            alpha_acyclic(positive.iter().chain(chosen).copied().collect())
        })
    }

    #[test]
    fn agrees_with_the_definition() {
        let mut random = fastrand::Rng::with_seed(2);
        let mut inside = 0;
        for _ in 0..20_000 {
            let count = random.u32(2..7);
            let mut edges =
                |len| (0..len).map(|_| (0..3).fold(0, |edge, _| edge | 1 << random.u32(..count))).collect::<Vec<u32>>();
            let (mut positive, mut negative) = (edges(count % 4), edges(4));
            positive.extend((0..count).map(|var| 1 << var));
            negative.truncate(random.usize(..=4));
            let free = random.u32(..1 << count);

            let vars = |edge: u32| (0..8).filter(|var| edge >> var & 1 == 1).collect::<VarSet>();
            let signed = positive
                .iter()
                .map(|edge| (Sign::Positive, edge))
                .chain(negative.iter().map(|edge| (Sign::Negative, edge)));
            let edges = signed.enumerate().map(|(atom, (sign, &edge))| Edge { atom, sign, vars: vars(edge) }).collect();
            let rows = (0..16).map(|_| Some(random.usize(..9))).collect();
            let (schedule, _) =
                Goal { free: vars(free), counted: None, rows }.schedule(Hypergraph { edges, pinned: VarSet::new() });
            assert_eq!(
                schedule.is_linear(),
                in_class_by_definition(&positive, &negative, free),
                "{positive:?} {negative:?} {free}"
            );
            inside += usize::from(schedule.is_linear());
        }
        assert!((2_000..18_000).contains(&inside), "only one side was tested: {inside}");
    }
}
