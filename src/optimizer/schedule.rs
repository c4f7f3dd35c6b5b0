//! Classifies a query and orders its variables, by removing signed leaves.
//!
//! **Idea.** Remove leaves while there are any: first the variables that are summed out, then the one under
//! COUNT(DISTINCT …), and then the free ones. What cannot be removed is the *core*, which is summed bag by bag or
//! enumerated by the nested loop. [`Hypergraph`] says what a signed leaf is.
//!
//! **Invariant.** Removing a leaf keeps a query in the linear class or out of it. So the hypergraph empties exactly
//! when the query is free-connex signed-acyclic, whichever leaves are picked.
//!
//! **Cost.** Each of `n` removals looks at `n` variables and their edges, which is polynomial in the size of the query.

use itertools::Itertools;
use nonesuch_engine::Enumeration;
use nonesuch_engine::Purpose;

use crate::faq::{Edge, Hypergraph, Query, Schedule, Sign, Step, Var, VarSet};

/// Says which variables must be kept, and for how long.
#[derive(Default)]
pub struct Goal {
    /// The variables that the query returns.
    free: VarSet,
    /// The variable under COUNT(DISTINCT …), which is kept until all other bound variables are gone.
    distinct_var: Option<Var>,
    /// The variables of a ranking's partition, and those by which it numbers its rows.
    ranked: Option<(VarSet, Vec<Var>)>,
    /// For each table of boxes, its sides and the variables that pick a box. The sides are kept as long as all those
    /// are.
    boxes: Vec<(Vec<Var>, VarSet)>,
    /// The estimated number of rows of each atom, or zero if that is unknown.
    rows: Vec<usize>,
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
        let rows = query.atoms.iter().map(|atom| atom.rows.unwrap_or(0)).collect();
        Self { free: query.free(), distinct_var: query.distinct_var(), ranked, boxes: boxes.collect(), rows }
    }

    /// Returns `vars` and the sides of the boxes that they pick.
    fn with_boxes(&self, vars: VarSet) -> VarSet {
        let sides = self.boxes.iter().filter(|(_, picking)| picking.is_subset(&vars)).flat_map(|(sides, _)| sides);
        sides.chain(&vars).copied().collect()
    }

    /// Returns the schedule of `graph`. If the leaves ran out, it also returns the core that was left when they first
    /// did.
    pub fn schedule(&self, mut graph: Hypergraph) -> (Schedule, Option<Hypergraph>) {
        let mut schedule = Schedule::default();
        let mut core = None;
        let loop_only = graph.pinned == graph.vars();
        let with_some_comparisons =
            |graph: &Hypergraph| if loop_only { None } else { graph.with_some_comparisons(&self.rows) };

        // Sum out the bound variables. Each stage says which variables it keeps, and which one it then recounts.
        // COUNT(DISTINCT x) takes two stages: the first keeps `x`, and the second counts the values that are left of
        // it.
        let mut stages = vec![(self.with_boxes(self.free.clone()), None)];
        if let Some(var) = self.distinct_var {
            stages.insert(0, (self.with_boxes(self.free.iter().copied().chain([var]).collect()), Some(var)));
        }
        for (keep, recount) in stages {
            let leaves = graph.remove_leaves(&keep, Purpose::SumOut, &self.rows);
            schedule.steps.extend(leaves.into_iter().map(Step::Eliminate));
            if !graph.vars().is_subset(&keep) {
                // The leaves ran out, so the rest must be joined.
                let over = Vec::from_iter(graph.vars());
                let is_narrowed = with_some_comparisons(&graph).is_some();
                schedule.steps.push(Step::Join { over, keep: Vec::from_iter(keep.clone()), is_narrowed });

                // Its result is one table over the kept variables, which takes the place of the whole graph.
                let pinned = if loop_only && recount.is_some() { keep.clone() } else { VarSet::new() };
                let edges = vec![Edge { atom: 0, sign: Sign::Positive, vars: keep }];
                let looped = std::mem::replace(&mut graph, Hypergraph { edges, comparisons: Vec::new(), pinned });
                core.get_or_insert(looped);
            }
            if let Some(var) = recount {
                schedule.steps.push(Step::Recount(var));
            }
        }

        // Remove the variables among which a ranking selects, down to those of its partition.
        if let Some((groups, order)) = &self.ranked {
            let groups = self.with_boxes(groups.clone());
            schedule.ranked = self.remove_in_order(&mut graph, &groups, order);
            if !graph.vars().is_subset(&groups) {
                schedule.looped = Vec::from_iter(graph.vars());
                return (schedule, core.or(Some(graph)));
            }
        }

        // Enumerate the free variables that are left.
        let whole = graph.clone();
        schedule.enumeration.leaves = graph.remove_leaves(&VarSet::new(), Purpose::Enumerate, &self.rows);
        schedule.looped = Vec::from_iter(graph.vars());
        if !schedule.looped.is_empty() {
            let narrowed = with_some_comparisons(&whole).or_else(|| self.with_comparison_tested(whole));
            schedule.enumeration = narrowed.unwrap_or(schedule.enumeration);
            core.get_or_insert(graph);
        }
        (schedule, core)
    }

    /// Finds a way to enumerate all of `graph` as leaves, if only its one comparison keeps it from that. The engine can
    /// often apply that comparison to whole runs of rows.
    fn with_comparison_tested(&self, mut graph: Hypergraph) -> Option<Enumeration> {
        if graph.comparisons.len() != 1 || self.ranked.is_some() {
            return None;
        }
        let tested = std::mem::take(&mut graph.comparisons);
        let leaves = graph.remove_leaves(&VarSet::new(), Purpose::Enumerate, &self.rows);
        graph.vars().is_empty().then_some(Enumeration { leaves, tested })
    }

    /// Returns the variables `ordered` and then `others`, with their pivot, if they can all be removed as one leaf.
    fn as_ordered_leaf(&self, graph: &Hypergraph, ordered: &[Var], others: &[Var]) -> Option<(Vec<Var>, Edge)> {
        let twins = [ordered, others].concat();
        let pivot = graph.leaf_pivot(ordered[0])?;

        // The rows of the pivot are sorted by the first variable, so no other variable can have a comparison.
        let is_box_side = |var: &Var| self.boxes.iter().any(|(sides, _)| sides.contains(var));
        let compares_only_first =
            graph.compared(&twins, pivot).iter().all(|[inner, outer]| *inner == twins[0] && !is_box_side(outer));
        if compares_only_first && graph.twins(twins[0], pivot, &twins) == twins && graph.can_compare(&twins, pivot) {
            Some((twins, pivot.clone()))
        } else {
            None
        }
    }

    /// Removes as many variables outside `groups` as it can, so that those of `order` are enumerated first, in that
    /// order. Enumeration runs in the reverse order of removal, so `order` is removed from its end.
    fn remove_in_order(&self, graph: &mut Hypergraph, groups: &VarSet, mut order: &[Var]) -> Vec<Vec<Var>> {
        let mut removed = Vec::new();
        loop {
            let keep: VarSet = groups.iter().chain(order).copied().collect();
            let others = graph.vars().difference(&keep).copied().collect_vec();

            // Prefer the longest tail of `order` that can be removed together with all the other variables.
            let tail = (0..order.len()).find_map(|start| self.as_ordered_leaf(graph, &order[start..], &others));
            let Some((twins, pivot)) = tail.or_else(|| graph.next_leaf(&keep, Purpose::SumOut, None, &self.rows))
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

    /// Tests for α-acyclicity by Graham's reduction, which shares no code with the classifier. Each edge is a set of
    /// bits.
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

    /// Applies Definition 3.1, with the free variables as one more negative edge.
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
            let rows = (0..16).map(|_| random.usize(..9)).collect();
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
