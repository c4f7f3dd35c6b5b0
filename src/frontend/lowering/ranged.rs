//! Chooses the form of a `[NOT] EXISTS` with comparisons.

use datafusion_common::Result;
use itertools::Itertools;

use super::atoms::Lowering;
use super::negation::RangePredicate;
use crate::faq::{self, Atom, Form, Key, Ranged, Role, Var, VarSet, Variable};

impl Lowering<'_> {
    /// For the next atom, which reads the table `alias` and has these `keys`.
    pub fn ranged(&mut self, alias: &str, limits: Vec<RangePredicate>, keys: &[Key], negated: bool) -> Result<Ranged> {
        let lowered = |RangePredicate { text, inner, outer, inner_is_low, strict }| {
            self.variable(&outer, true).map(|outer| faq::RangePredicate { text, inner, outer, inner_is_low, strict })
        };
        let mut ranged = Ranged { limits: limits.into_iter().map(lowered).try_collect()?, form: Form::Widened };
        let (keys, outer): (VarSet, _) = (keys.iter().map(|key| key.var).collect(), ranged.outer_vars());
        let table_with = |vars: &VarSet| {
            self.query.atoms.iter().position(|atom| atom.role == Role::Bag && vars.is_subset(&atom.vars()))
        };
        // Two tables of boxes between the same tables would close a cycle.
        let is_alike = |atom: &Atom| {
            atom.role == Role::Negated
                && matches!(atom.form(), Some(Form::Boxes { .. }))
                && atom.compared_vars() == outer
                && atom.keys.iter().map(|key| key.var).collect::<VarSet>() == keys
        };
        ranged.form = if let Some(table) = table_with(&keys.iter().chain(&outer).copied().collect()) {
            Form::Probe(table)
        } else if let Some(first) = self.query.atoms.iter().position(is_alike).filter(|_| negated && outer.len() == 1) {
            self.merge_into(first, &ranged);
            Form::Merged(first)
        } else if let Some(keys) = table_with(&keys).or((!negated).then_some(0)) {
            let count =
                if outer.len() == 2 { 3 } else { ranged.limits.iter().unique_by(|limit| limit.inner_is_low).count() };
            Form::Boxes { sides: (0..count).map(|number| self.side(alias, number)).collect(), keys }
        } else {
            Form::Widened
        };
        Ok(ranged)
    }

    fn side(&mut self, alias: &str, number: usize) -> Var {
        self.query.variables.push(Variable {
            name: format!("{alias}.side{}", number + 1),
            data_type: arrow::datatypes::DataType::UInt32,
        });
        self.query.variables.len() - 1
    }

    /// Gives the boxes of the atom `first` a second side, if `other` bounds their variable at its other end.
    fn merge_into(&mut self, first: usize, other: &Ranged) {
        let Some(mut own) = self.query.atoms[first].ranged.take() else { return };
        let has_both_ends = !own.limits.iter().chain(&other.limits).map(|limit| limit.inner_is_low).all_equal();
        if let Form::Boxes { sides, .. } = &mut own.form
            && sides.len() == 1
            && has_both_ends
        {
            let name = self.query.atoms[first].name.clone();
            sides.push(self.side(&name, 1));
        }
        self.query.atoms[first].ranged = Some(own);
    }
}
