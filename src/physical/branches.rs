//! Builds the engine's branches from a block's atoms, and widens them where the data allows.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion_common::{DataFusionError, Result};
use itertools::Itertools;
use nonesuch_engine::width::can_subtract;
use nonesuch_engine::{
    self as engine, ExecContext, Predicate, RangeSubquery, RankComparison, Table, Term, Tuples, Weights, Widener,
};

use super::annotation::comparisons::Compared;
use super::annotation::weight_columns::{live_rows, truth};
use super::batch::batch_of;
use super::encoding::encode::Encoder;
use crate::faq::{self, AtomId, Form, Role, Schedule, Widening};

/// The state of building the branches of one block.
pub struct Assembler<'a> {
    pub encoder: &'a Arc<Encoder>,
    pub ones: &'a Weights,
    /// The weight columns of the aggregates with DISTINCT.
    pub recounted: Vec<usize>,
    /// The weights of each code of the variable under DISTINCT.
    pub distinct_weights: Weights,
    /// A widening is abandoned if it would give an atom more rows than this.
    pub max_widened_rows: usize,
    /// Whether samples must be repeatable. The choice of a widening must then not depend on the order of the rows.
    pub is_seeded: bool,
    /// See [`RunOptions::can_shrink`](super::assemble::RunOptions::can_shrink).
    pub can_shrink: bool,
    /// The rows of all the atoms that have been widened.
    pub widened_rows: usize,
    /// The number of branches whose widening was too large.
    pub abandoned: usize,
    pub exec: &'a ExecContext,
}

/// The terms and comparisons that all branches are made of.
struct Atoms {
    /// The term of each atom. An atom that filters another, or is merged into another, has none.
    terms: Vec<Option<Term>>,
    comparisons: Vec<RankComparison>,
    /// The ranges of the negations that are still to be widened by the variables that they are compared with.
    unwidened: BTreeMap<AtomId, RangeSubquery>,
}

impl Assembler<'_> {
    /// Returns the branches of the block's plan, given the term of each atom and what is compared.
    pub fn branches(&mut self, terms: Vec<Term>, compared: Compared) -> Result<Vec<engine::Branch>> {
        let atoms = self.with_ranges(terms, compared)?;
        self.encoder.compiled.plan.branches.iter().map(|branch| self.branch(branch, &atoms)).collect()
    }

    /// Turns each `[NOT] EXISTS` with range predicates into the [`Form`] that was chosen for it.
    fn with_ranges(&self, terms: Vec<Term>, Compared { comparisons, ranges }: Compared) -> Result<Atoms> {
        let (query, exec) = (&self.encoder.compiled.query, self.exec);
        let terms = terms
            .into_iter()
            .zip(&query.atoms)
            .map(|(term, atom)| if atom.ranged.is_some() { None } else { Some(term) });
        let mut atoms = Atoms { terms: terms.collect(), comparisons, unwidened: BTreeMap::new() };
        for (id, ranges) in ranges {
            let negated = query.atoms[id].role == Role::Negated;
            match query.atoms[id].form() {
                // The subquery becomes a table of disjoint boxes, which is joined by comparisons.
                Some(Form::Boxes { sides, keys }) => {
                    let keys =
                        if negated { atoms.terms[*keys].as_ref().map(|term| &term.table().tuples) } else { None };
                    let (boxes, comparisons) = ranges.boxes(sides, keys, exec)?;
                    atoms.terms[id] =
                        Some(Term::Positive(Table { distinct: true, ..Table::bag(boxes, self.ones.clone()) }));
                    atoms.comparisons.extend(comparisons);
                }
                // The subquery is left for each branch to widen or to test.
                _ => {
                    atoms.terms[id] = Some(Term::negated(ranges.rows.clone(), self.ones.clone()));
                    atoms.unwidened.insert(id, ranges);
                }
            }
        }
        Ok(atoms)
    }

    /// Builds one branch. A subtracted atom is negated in it, joined in it or left out, as the plan says.
    fn branch(&mut self, branch: &faq::Branch, atoms: &Atoms) -> Result<engine::Branch> {
        let query = &self.encoder.compiled.query;
        let in_branch = |(id, term): (AtomId, &Option<Term>)| match query.atoms[id].role {
            Role::Subtracted if branch.denied.contains(&id) => {
                Some(Term::negated(term.as_ref()?.table().tuples.clone(), self.ones.clone()))
            }
            Role::Subtracted if !branch.asserted.contains(&id) => None,
            _ => term.clone(),
        };
        let mut terms: Vec<Option<Term>> = atoms.terms.iter().enumerate().map(in_branch).collect();

        // Widen the branch if its plan offers a way, and that is small enough on this data.
        let widenings = branch.useful_widenings(query, &self.encoder.compiled.plan);
        let widened = match self.widen(branch, widenings, &mut terms) {
            Err(DataFusionError::ResourcesExhausted(_)) if !self.can_shrink => None,
            widened => widened?,
        };
        if widened.is_none() && !widenings.is_empty() {
            self.abandoned += 1;
            // The nested loop cannot rank.
            if let Some(ranking) = &query.ranking {
                return Err(ranking.replan_reason().into());
            }
        }

        // A negation with ranges is a plain negated atom if it was widened, and is otherwise tested like a residual
        // condition.
        let mut predicates = (0..query.residuals.len()).map(|number| self.residual(number)).collect_vec();
        for (&id, ranges) in &atoms.unwidened {
            match terms[id].take() {
                Some(wider) if widened.is_some() => {
                    let covered = ranges.covered(wider.table().tuples.clone(), self.exec)?;
                    terms[id] = Some(Term::negated(covered, self.ones.clone()));
                }
                _ => predicates.push(ranges.predicate(true, self.exec)?),
            }
        }

        let Schedule { steps, ranked, enumeration, ranked_by_bags, .. } = widened.unwrap_or(&branch.schedule);
        Ok(engine::Branch {
            terms: terms.into_iter().flatten().collect(),
            comparisons: atoms.comparisons.clone(),
            predicates,
            steps: steps.iter().map(|step| self.step(step)).try_collect()?,
            ranked: ranked.clone(),
            enumeration: enumeration.clone(),
            ranked_by_bags: ranked_by_bags.clone(),
        })
    }

    /// Applies the first of the `widenings` of `branch` that stays within the limit, and returns its schedule. Their
    /// sizes are estimated from a sample, which decides the order in which they are tried.
    fn widen<'w>(
        &mut self,
        branch: &faq::Branch,
        widenings: &'w [Widening],
        terms: &mut [Option<Term>],
    ) -> Result<Option<&'w Schedule>> {
        let positive = |term: &Term| matches!(term, Term::Positive(_)).then(|| term.table().tuples.clone());
        let positives: Vec<Tuples> = terms.iter().flatten().filter_map(positive).collect();

        // Estimate the size of each widening. None can be better than an empty one.
        let mut candidates = Vec::new();
        for widening in widenings {
            let (mut wideners, mut cost) = (Vec::new(), 0);
            for (atom, added) in &widening.additions {
                if let Some(term) = &mut terms[*atom] {
                    let widener = Widener::new(term.table_mut(), added, &positives, self.exec)?;
                    cost += if self.is_seeded { 1 } else { widener.estimate(self.max_widened_rows)? };
                    wideners.push((*atom, widener));
                }
            }
            candidates.push((cost, wideners, &widening.schedule));
            if cost == 0 {
                break;
            }
        }

        // Inclusion and exclusion takes the same joins without storing them, so a large widening is not worth trying.
        if branch.schedule.summed_onto().is_some() && can_subtract(self.ones) {
            candidates.retain(|(cost, ..)| *cost <= self.max_widened_rows);
        }

        // Try them from the smallest up. The terms change only if every atom of a widening stays within the limit.
        for (_, wideners, schedule) in candidates.into_iter().sorted_by_key(|(cost, ..)| *cost) {
            let run =
                |(atom, widener): (AtomId, Widener)| Ok(widener.run(self.max_widened_rows)?.map(|table| (atom, table)));
            let Some(tables) = wideners.into_iter().map(run).collect::<Result<Option<Vec<_>>>>()? else { continue };
            for (atom, wider) in tables {
                self.widened_rows += wider.tuples.len;
                if let Some(term) = &mut terms[atom] {
                    *term.table_mut() = wider;
                }
            }
            return Ok(Some(schedule));
        }
        Ok(None)
    }

    /// Returns the engine's form of `step`.
    fn step(&self, step: &faq::Step) -> Result<engine::Step> {
        Ok(match step {
            faq::Step::Eliminate(vars) => engine::Step::Eliminate(vars.clone()),
            faq::Step::Join { keep, .. } if self.encoder.compiled.plan.is_loop_only => engine::Step::Loop(keep.clone()),
            faq::Step::Join { keep, .. } => engine::Step::Bags(keep.clone()),
            faq::Step::Recount(var) => {
                let tuples = Tuples::every_code(*var, self.encoder.dictionary(*var)?.domain, self.exec)?;
                let weights = self.distinct_weights.clone();
                engine::Step::Recount(self.recounted.clone(), Table { distinct: true, ..Table::bag(tuples, weights) })
            }
        })
    }

    /// Returns the residual condition with this `number` as a predicate, which decodes tuples of codes and evaluates the
    /// condition on their values.
    fn residual(&self, number: usize) -> Predicate {
        let (encoder, exec) = (Arc::clone(self.encoder), self.exec.clone());
        let vars = encoder.compiled.query.residuals[number].vars.iter().map(|(var, _)| *var).collect();
        let passes = move |tuples: &Tuples| {
            let mut columns = Vec::new();
            for (var, data_type) in &encoder.compiled.query.residuals[number].vars {
                columns.push(encoder.dictionary(*var)?.decode(&tuples.column(*var)?.codes, data_type)?);
            }
            let (schema, condition) = &encoder.compiled.residuals[number];
            let batch = batch_of(Arc::clone(schema), columns, tuples.len)?;
            let passes = truth(&condition.evaluate(&batch)?.into_array(tuples.len)?)?;
            Ok(live_rows(&passes, &exec)?)
        };
        Predicate { vars, passes: Arc::new(passes) }
    }
}
