//! Builds the engine's branches from a block's atoms, and widens them where the data allows.

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion_common::{DataFusionError, Result};
use itertools::Itertools;
use nonesuch_engine::{self as engine, Comparison, ExecContext, Ranges, Table, Term, Test, Tuples, Weights, Widener};

use super::annotation::comparisons::Compared;
use super::annotation::weight_columns::{live_rows, truth};
use super::batch::batch_of;
use super::encoding::encode::Encoder;
use crate::faq::{self, AtomId, Form, Role, Schedule};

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
    pub can_shrink: bool,
    pub widened_rows: usize,
    /// The number of branches whose widening was too large.
    pub abandoned: usize,
    pub exec: &'a ExecContext,
}

/// The terms and comparisons that all branches are made of.
struct Atoms {
    /// The term of each atom. An atom that filters another, or is merged into another, has none.
    terms: Vec<Option<Term>>,
    comparisons: Vec<Comparison>,
    /// The ranges of the negations that are still to be widened by the variables that they are compared with.
    unwidened: BTreeMap<AtomId, Ranges>,
}

impl Assembler<'_> {
    pub fn branches(&mut self, terms: Vec<Term>, compared: Compared) -> Result<Vec<engine::Branch>> {
        let atoms = self.with_ranges(terms, compared)?;
        self.encoder.compiled.plan.branches.iter().map(|branch| self.branch(branch, &atoms)).collect()
    }

    /// Turns each `[NOT] EXISTS` with range predicates into the [`Form`] that was chosen for it.
    fn with_ranges(&self, terms: Vec<Term>, Compared { comparisons, ranges }: Compared) -> Result<Atoms> {
        let (query, exec) = (&self.encoder.compiled.query, self.exec);
        let terms = terms.into_iter().zip(&query.atoms).map(|(term, atom)| atom.ranged.is_none().then_some(term));
        let mut atoms = Atoms { terms: terms.collect(), comparisons, unwidened: BTreeMap::new() };
        for (id, ranges) in ranges {
            let negated = query.atoms[id].role == Role::Negated;
            match query.atoms[id].form() {
                Some(Form::Probe(table)) if let Some(Term::Positive(rows)) = atoms.terms[*table].take() => {
                    let passes = (ranges.test(negated, exec)?.passes)(&rows.tuples)?;
                    atoms.terms[*table] = Some(Term::Positive(rows.filter(&passes, exec)?));
                }
                Some(Form::Boxes { sides, keys }) => {
                    let keys = atoms.terms[*keys].as_ref().filter(|_| negated).map(|term| &term.table().tuples);
                    let (boxes, comparisons) = ranges.boxes(sides, keys, exec)?;
                    atoms.terms[id] =
                        Some(Term::Positive(Table { distinct: true, ..Table::bag(boxes, self.ones.clone()) }));
                    atoms.comparisons.extend(comparisons);
                }
                _ => {
                    atoms.terms[id] = Some(Term::negated(ranges.rows.clone(), self.ones.clone()));
                    atoms.unwidened.insert(id, ranges);
                }
            }
        }
        Ok(atoms)
    }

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
        let widened = match self.widen(&branch.widenings, &mut terms) {
            Err(DataFusionError::ResourcesExhausted(_)) if !self.can_shrink => None,
            widened => widened?,
        };
        if widened.is_none() && !branch.widenings.is_empty() {
            self.abandoned += 1;
            // The nested loop cannot rank.
            if let Some(ranking) = &query.ranking {
                return Err(ranking.replan_reason().into());
            }
        }

        // A negation with ranges is a plain negated atom if it was widened, and is otherwise tested like a residual
        // condition.
        let mut tests = (0..query.residuals.len()).map(|number| self.test(number)).collect_vec();
        for (&id, ranges) in &atoms.unwidened {
            match terms[id].take() {
                Some(wider) if widened.is_some() => {
                    terms[id] =
                        Some(Term::negated(ranges.covered(wider.table().tuples.clone(), self.exec)?, self.ones.clone()))
                }
                _ => tests.push(ranges.test(true, self.exec)?),
            }
        }
        let Schedule { steps, ranked, enumeration: listing, .. } = widened.unwrap_or(&branch.schedule);
        Ok(engine::Branch {
            terms: terms.into_iter().flatten().collect(),
            comparisons: atoms.comparisons.clone(),
            predicates: tests,
            steps: steps.iter().map(|step| self.step(step)).try_collect()?,
            ranked: ranked.clone(),
            enumeration: listing.clone(),
        })
    }

    /// Applies the first of `widenings` that stays within the limit, and returns its schedule. Their sizes are
    /// estimated from a sample, which only decides the order in which they are tried.
    fn widen<'w>(
        &mut self,
        widenings: &'w [faq::Widening],
        terms: &mut [Option<Term>],
    ) -> Result<Option<&'w Schedule>> {
        let positive = |term: &Term| matches!(term, Term::Positive(_)).then(|| term.table().tuples.clone());
        let positives: Vec<Tuples> = terms.iter().flatten().filter_map(positive).collect();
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

    fn step(&self, step: &faq::Step) -> Result<engine::Step> {
        Ok(match step {
            faq::Step::Eliminate(vars) => engine::Step::Eliminate(vars.clone()),
            faq::Step::Loop { enumeration, keep, .. } => engine::Step::Loop(enumeration.clone(), keep.clone()),
            faq::Step::Recount(var) => {
                let tuples = Tuples::every_code(*var, self.encoder.dictionary(*var)?.domain, self.exec)?;
                let weights = self.distinct_weights.clone();
                engine::Step::Recount(self.recounted.clone(), Table { distinct: true, ..Table::bag(tuples, weights) })
            }
        })
    }

    /// Returns the residual condition with this `number` as a test on tuples of codes, which decodes them and evaluates
    /// it.
    fn test(&self, number: usize) -> Test {
        let (encoder, exec) = (Arc::clone(self.encoder), self.exec.clone());
        let vars = encoder.compiled.query.residuals[number].vars.iter().map(|(var, _)| *var).collect();
        let passes = move |tuples: &Tuples| {
            let ((schema, expr), residual) =
                (&encoder.compiled.residuals[number], &encoder.compiled.query.residuals[number]);
            let decode =
                |(var, data_type): &(_, _)| encoder.dictionary(*var)?.decode(&tuples.column(*var)?.codes, data_type);
            let batch =
                batch_of(Arc::clone(schema), residual.vars.iter().map(decode).collect::<Result<_>>()?, tuples.len)?;
            let passes = truth(&expr.evaluate(&batch)?.into_array(tuples.len)?)?;
            Ok(live_rows(&passes, &exec)?)
        };
        Test { vars, passes: Arc::new(passes) }
    }
}
