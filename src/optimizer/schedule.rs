//! Classification and the elimination order, by removing signed leaves.
//!
//! **Idea.** Remove leaves while there are any: bound variables first, then the one under
//! COUNT(DISTINCT …), then the free ones. What cannot be removed goes to the nested loop.
//!
//! **Invariant.** Removing a leaf keeps a query in the class or out of it, so the hypergraph
//! empties exactly when the query is free-connex signed-acyclic, whichever leaves are picked.
//!
//! **Cost.** Each of `n` removals looks at `n` variables and their edges: polynomial in the query.

use itertools::Itertools;

use crate::faq::{Edge, Enumeration, Hypergraph, Query, Schedule, Sign, Step, Var, VarSet};

/// How many ways to leave out comparisons are tried, where not all can be used.
const MAX_SUBSETS: usize = 128;

/// Which variables must be kept, and for how long.
#[derive(Default)]
pub struct Goal {
    free: VarSet,
    counted: Option<Var>,
    /// Under a ranking: the variables of its groups, and those that number its rows.
    ranked: Option<(VarSet, Vec<Var>)>,
    /// The sides of each table of boxes, which are kept as long as all the variables that pick a box are.
    boxes: Vec<(Vec<Var>, VarSet)>,
    /// Each atom's estimated rows.
    rows: Vec<Option<usize>>,
}

impl Goal {
    pub fn of(query: &Query) -> Self {
        let boxes = query.atoms.iter().filter_map(|atom| {
            let sides = atom.ranged.as_ref()?.sides().to_vec();
            Some((sides, atom.keys.iter().map(|key| key.var).chain(atom.compared_vars()).collect()))
        });
        let ranked = query.ranking.as_ref().map(|ranking| {
            (
                ranking.partition.iter().copied().collect(),
                ranking.numbered_by().into_iter().map(|(var, _)| var).collect(),
            )
        });
        let rows = query.atoms.iter().map(|atom| atom.rows).collect();
        Self { free: query.free(), counted: query.distinct_var(), ranked, boxes: boxes.collect(), rows }
    }

    fn with_boxes(&self, vars: VarSet) -> VarSet {
        let sides = self.boxes.iter().filter(|(_, picking)| picking.is_subset(&vars)).flat_map(|(sides, _)| sides);
        sides.chain(&vars).copied().collect()
    }

    /// The schedule, and what was left when the leaves first ran out, if they did.
    pub fn schedule(&self, mut graph: Hypergraph) -> (Schedule, Option<Hypergraph>) {
        let (mut schedule, mut core) = (Schedule::default(), None);
        let loop_only = graph.pinned == graph.vars();
        let sifted = |graph: &Hypergraph| if loop_only { None } else { self.sifted(graph) };
        let mut stages = vec![(self.with_boxes(self.free.clone()), None)];
        if let Some(var) = self.counted {
            stages.insert(0, (self.with_boxes(self.free.iter().copied().chain([var]).collect()), Some(var)));
        }
        for (keep, recount) in stages {
            schedule.steps.extend(self.remove_leaves(&mut graph, &keep, false).into_iter().map(Step::Eliminate));
            if !graph.vars().is_subset(&keep) {
                let (over, enumeration) = (Vec::from_iter(graph.vars()), sifted(&graph).unwrap_or_default());
                schedule.steps.push(Step::Loop { over, enumeration, keep: Vec::from_iter(keep.clone()) });
                let pinned = if loop_only && recount.is_some() { keep.clone() } else { VarSet::new() };
                let edges = vec![Edge { atom: 0, sign: Sign::Positive, vars: keep }];
                core.get_or_insert(std::mem::replace(
                    &mut graph,
                    Hypergraph { edges, comparisons: Vec::new(), pinned },
                ));
            }
            schedule.steps.extend(recount.map(Step::Recount));
        }
        if let Some((groups, order)) = &self.ranked {
            let groups = self.with_boxes(groups.clone());
            schedule.ranked = self.remove_in_order(&mut graph, &groups, order);
            if !graph.vars().is_subset(&groups) {
                schedule.looped = Vec::from_iter(graph.vars());
                return (schedule, core.or(Some(graph)));
            }
        }
        let whole = graph.clone();
        schedule.enumeration.leaves = self.remove_leaves(&mut graph, &VarSet::new(), true);
        schedule.looped = Vec::from_iter(graph.vars());
        if !schedule.looped.is_empty() {
            schedule.enumeration = sifted(&whole).unwrap_or(schedule.enumeration);
            core.get_or_insert(graph);
        }
        (schedule, core)
    }

    /// A way to list all of `graph` that uses as many comparisons as it can, and leaves the rest to be tested.
    fn sifted(&self, graph: &Hypergraph) -> Option<Enumeration> {
        let is_needed = |sides: &[Var; 2]| {
            !graph
                .edges
                .iter()
                .any(|edge| edge.sign == Sign::Positive && sides.iter().all(|side| edge.vars.contains(side)))
        };
        let needed = graph.comparisons.iter().copied().filter(is_needed).unique().collect_vec();
        needed.iter().copied().powerset().take(MAX_SUBSETS).filter(|tested| tested.len() < needed.len()).find_map(
            |tested| {
                let is_used = |&&[a, b]: &&[Var; 2]| !tested.contains(&[a, b]) && !tested.contains(&[b, a]);
                let comparisons = graph.comparisons.iter().filter(is_used).copied().collect();
                let mut rest = Hypergraph { edges: graph.edges.clone(), comparisons, pinned: VarSet::new() };
                let leaves = self.remove_leaves(&mut rest, &VarSet::new(), true);
                rest.vars().is_empty().then_some(Enumeration { leaves, tested })
            },
        )
    }

    fn remove_leaves(&self, graph: &mut Hypergraph, keep: &VarSet, enumeration: bool) -> Vec<Vec<Var>> {
        let (mut removed, mut last_pivot) = (Vec::new(), None);
        while let Some((twins, pivot)) = self.next_leaf(graph, keep, enumeration.then_some(last_pivot)) {
            graph.remove(&twins, &pivot);
            last_pivot = Some(pivot.atom);
            removed.push(twins);
        }
        removed
    }

    /// The best twins to remove, and their pivot. For a enumeration, `after` has the pivot of those before.
    fn next_leaf(&self, graph: &Hypergraph, keep: &VarSet, after: Option<Option<usize>>) -> Option<(Vec<Var>, Edge)> {
        let candidates = graph.vars().difference(keep).copied().collect_vec();
        let cost = |&(var, pivot): &(Var, &Edge)| {
            let rows = self.rows.get(pivot.atom).copied().flatten().unwrap_or(0) as i64;
            match after {
                // Finish one table at a time, the largest first: it is listed last, in long runs.
                Some(last_pivot) => (usize::from(last_pivot != Some(pivot.atom)), -rows, -(var as i64)),
                None => (graph.beyond(var, pivot).len(), rows, -(var as i64)),
            }
        };
        let leaves = candidates.iter().filter_map(|&var| Some((var, graph.leaf_pivot(var)?)));
        leaves.sorted_by_key(cost).find_map(|(var, pivot)| {
            let mut twins = graph.twins(var, pivot, &candidates);
            if !graph.can_compare(&twins, pivot) {
                twins.retain(|&twin| graph.compared(&[twin], pivot).is_empty());
            }
            twins.contains(&var).then(|| (twins, pivot.clone()))
        })
    }

    /// Removes all that it can but `groups`, so that `order` is listed first and in that order.
    fn remove_in_order(&self, graph: &mut Hypergraph, groups: &VarSet, mut order: &[Var]) -> Vec<Vec<Var>> {
        let mut removed = Vec::new();
        loop {
            let keep: VarSet = groups.iter().chain(order).copied().collect();
            let others = graph.vars().difference(&keep).copied().collect_vec();
            // The positions of a leaf are sorted by its first variables, so no other can have a comparison.
            let with_others = |start: usize| {
                let (twins, pivot) = ([&order[start..], &others].concat(), graph.leaf_pivot(order[start])?);
                let is_side = |var: &Var| self.boxes.iter().any(|(sides, _)| sides.contains(var));
                let agrees =
                    graph.compared(&twins, pivot).iter().all(|[inner, outer]| *inner == twins[0] && !is_side(outer));
                (agrees && graph.twins(twins[0], pivot, &twins) == twins && graph.can_compare(&twins, pivot))
                    .then(|| (twins, pivot.clone()))
            };
            let Some((twins, pivot)) =
                (0..order.len()).find_map(with_others).or_else(|| self.next_leaf(graph, &keep, None))
            else {
                return removed;
            };
            graph.remove(&twins, &pivot);
            order = &order[..order.iter().take_while(|var| !twins.contains(var)).count()];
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
            let (schedule, _) = Goal { free: vars(free), rows, ..Goal::default() }.schedule(Hypergraph {
                edges,
                comparisons: Vec::new(),
                pinned: VarSet::new(),
            });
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
