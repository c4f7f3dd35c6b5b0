//! Chooses the [`Form`] of a `[NOT] EXISTS` with range predicates, such as
//! `NOT EXISTS (SELECT 1 FROM bookings b WHERE b.room = r.id AND b.start <= d.day AND d.day < b.stop)`.
//!
//! If one outer table has all that the subquery reads, the subquery filters that table. Here it reads both `r` and `d`.
//! So each room's free days become disjoint intervals, or *boxes*, in a table that is joined between the two.

use arrow::datatypes::DataType;
use datafusion::logical_expr::Expr;
use datafusion_common::Result;
use itertools::Itertools;

use super::atoms::Lowering;
use crate::faq::{Atom, AtomId, Form, Key, RangePredicate, Ranged, Role, Var, VarSet, Variable};

impl Lowering<'_> {
    /// Lowers the range `predicates` of the atom that is added next, which reads the table `alias` and has these
    /// `keys`.
    pub fn ranged(
        &mut self,
        alias: &str,
        predicates: Vec<RangePredicate<Expr>>,
        keys: &[Key],
        negated: bool,
    ) -> Result<Ranged> {
        let mut ranged = Ranged { predicates: Vec::new(), form: Form::Widened };
        for RangePredicate { text, inner, outer, inner_is_low, strict } in predicates {
            let outer = self.variable(&outer, true)?;
            ranged.predicates.push(RangePredicate { text, inner, outer, inner_is_low, strict });
        }
        let keys: VarSet = keys.iter().map(|key| key.var).collect();
        let outer = ranged.outer_vars();

        if let Some(table) = self.table_with(&keys.iter().chain(&outer).copied().collect()) {
            ranged.form = Form::Probe(table);
        } else if negated
            && outer.len() == 1
            && let Some(first) = self.negation_with_boxes(&keys, &outer)
        {
            // A second table of boxes between the same two tables would close a cycle, so both negations share one.
            self.merge_into(first, &ranged);
            ranged.form = Form::Merged(first);
        } else if let Some(table) = self.table_with(&keys).or(if negated { None } else { Some(0) }) {
            // A box over one variable has a side for each end that is bounded. Over two variables it has three sides.
            let ends = ranged.predicates.iter().unique_by(|predicate| predicate.inner_is_low).count();
            let count = if outer.len() == 2 { 3 } else { ends };
            ranged.form =
                Form::Boxes { sides: (0..count).map(|number| self.add_side(alias, number)).collect(), keys: table };
        }
        Ok(ranged)
    }

    /// Finds a table in FROM that has all of `vars`.
    fn table_with(&self, vars: &VarSet) -> Option<AtomId> {
        self.query.atoms.iter().position(|atom| atom.role == Role::Bag && vars.is_subset(&atom.vars()))
    }

    /// Finds an earlier NOT EXISTS that has these `keys`, and boxes over the variables `outer`.
    fn negation_with_boxes(&self, keys: &VarSet, outer: &[Var]) -> Option<AtomId> {
        let is_alike = |atom: &Atom| {
            atom.role == Role::Negated
                && matches!(atom.form(), Some(Form::Boxes { .. }))
                && atom.compared_vars() == outer
                && atom.keys.iter().map(|key| key.var).collect::<VarSet>() == *keys
        };
        self.query.atoms.iter().position(is_alike)
    }

    /// Adds the variable for one side of the boxes of the table `alias`.
    fn add_side(&mut self, alias: &str, number: usize) -> Var {
        self.query
            .variables
            .push(Variable { name: format!("{alias}.side{}", number + 1), data_type: DataType::UInt32 });
        self.query.variables.len() - 1
    }

    /// Gives the boxes of the atom `first` a second side, if `other` bounds their variable at its other end.
    fn merge_into(&mut self, first: AtomId, other: &Ranged) {
        let Some(mut own) = self.query.atoms[first].ranged.take() else { return };
        let has_both_ends =
            !own.predicates.iter().chain(&other.predicates).map(|predicate| predicate.inner_is_low).all_equal();
        if let Form::Boxes { sides, .. } = &mut own.form
            && sides.len() == 1
            && has_both_ends
        {
            let name = self.query.atoms[first].name.clone();
            sides.push(self.add_side(&name, 1));
        }
        self.query.atoms[first].ranged = Some(own);
    }
}
