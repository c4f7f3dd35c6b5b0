//! Adds the atoms of a `[NOT] EXISTS`, or of a LEFT JOIN, to a query.

use datafusion::logical_expr::Expr;
use datafusion_common::{Result, internal_err};
use itertools::Itertools;

use super::atoms::Lowering;
use super::body::{Body, Table};
use super::fallible::can_fail;
use super::keys::estimated_rows;
use super::negation::{Binding, Component, Reduced, open, reduce, reduce_negated};
use super::reasons::Caveat;
use crate::faq::{Atom, Key, Role};
use crate::logical::{Kind, as_call, disjuncts, has_call, is_local, table_of};

/// Each difference multiplies the branches of a query by its number of components.
const MAX_BRANCHES: usize = 256;
/// A difference that reads one table can be a filter of that table instead, which adds no branch.
const MAX_BRANCHES_OF_ONE_TABLE: usize = 8;

/// An EXISTS or NOT EXISTS that has been reduced to its components.
pub struct Exists {
    negated: bool,
    reduced: Reduced,
}

impl Lowering<'_> {
    /// Reduces `condition`, if it is an EXISTS that can be lowered beside the `earlier` ones. A NOT EXISTS with a
    /// correlated OR becomes one for each side of the OR.
    pub fn reduce_exists(&mut self, condition: &Expr, earlier: &[Exists]) -> Result<Option<Vec<Exists>>> {
        let (test, exceptions) = self.exceptions(condition).unwrap_or_else(|| (condition.clone(), Vec::new()));
        let (negated, inner) = if let Expr::Not(inner) = &test { (true, inner.as_ref()) } else { (false, &test) };
        let Some(call) = as_call(inner).filter(|call| call.subquery.kind == Kind::Exists) else { return Ok(None) };
        let Some(mut body) = open(call, self.scope)? else { return Ok(None) };
        body.conditions.extend(exceptions.into_iter().map(Expr::is_not_true));
        let alternatives = if negated {
            reduce_negated(body, self.body, self.scope)?
        } else {
            reduce(body, self.body, self.scope)?.map(|reduced| vec![reduced])
        };
        let Some(alternatives) = alternatives else { return Ok(None) };

        // A negation of several components is a difference. Refuse it if the query would then have too many branches.
        if negated && alternatives.iter().any(|reduced| reduced.components.len() > 1) {
            let negations =
                earlier.iter().filter(|exists| exists.negated).map(|exists| &exists.reduced).chain(&alternatives);
            let branches = negations.map(|reduced| reduced.components.len()).fold(1, usize::saturating_mul);
            let max_branches = if is_local(condition) { MAX_BRANCHES_OF_ONE_TABLE } else { MAX_BRANCHES };
            if branches > max_branches {
                return Ok(None);
            }
        }
        Ok(Some(alternatives.into_iter().map(|reduced| Exists { negated, reduced }).collect()))
    }

    /// Splits `p OR NOT EXISTS (…)`, where each such `p` reads one table, into the negation and those tests. It is the
    /// same as `NOT EXISTS (… AND p IS NOT TRUE)`. That keeps a ranking in one block, where a quantile or a page can be
    /// found by direct access.
    fn exceptions(&self, condition: &Expr) -> Option<(Expr, Vec<Expr>)> {
        if !self.scope.is_ranked || is_local(condition) {
            return None;
        }
        let (subqueries, tests): (Vec<_>, Vec<_>) = disjuncts(condition.clone()).into_iter().partition(has_call);
        let negation = subqueries.into_iter().exactly_one().ok().filter(|test| matches!(test, Expr::Not(_)))?;
        let is_flag = |test: &Expr| table_of(test).is_some() && !can_fail(test, &self.scope.schema);
        tests.iter().all(is_flag).then_some((negation, tests))
    }

    /// Adds an atom for each component. The negation of several components is a difference.
    pub fn add_exists(&mut self, Exists { negated, reduced }: Exists) -> Result<()> {
        self.hard_subquery |= reduced.is_hard;
        if reduced.joins_outer_tables {
            self.caveat = Some(Caveat::NestedSubquery);
        }
        let role = match (negated, reduced.components.len()) {
            (_, 0) => return internal_err!("a subquery was lowered to no atom"),
            (false, _) => Role::Set,
            (true, 1) => Role::Negated,
            (true, _) => Role::Subtracted,
        };
        let mut atoms: Vec<_> =
            reduced.components.into_iter().map(|component| self.atom(component, role.clone())).try_collect()?;

        if role == Role::Subtracted {
            // In `NOT (A AND B)`, an atom that always has a match can be dropped. If one is left, it is a plain
            // negation.
            while atoms.len() > 1
                && let Some(implied) = (0..atoms.len()).find(|&index| self.is_implied(index, &atoms))
            {
                atoms.remove(implied);
            }
            let first = self.query.atoms.len();
            match &mut atoms[..] {
                [only] => only.role = Role::Negated,
                several => self.query.differences.push((first..first + several.len()).collect()),
            }
        }
        self.query.atoms.append(&mut atoms);
        Ok(())
    }

    /// Returns the atom for the right side of a LEFT JOIN, if its ON has only equalities and tests of one table each.
    /// `filters` are what WHERE tests on that side.
    pub fn left_joined_atom(&mut self, table: &Table, on: &[Expr], filters: Vec<Expr>) -> Result<Option<Atom>> {
        let alone = Body { tables: vec![Table { optional: None, ..table.clone() }], conditions: on.to_vec() };
        let Some(reduced) = reduce(alone, self.body, self.scope)? else { return Ok(None) };
        let Ok(component) = reduced.components.into_iter().exactly_one() else { return Ok(None) };
        if !component.range_predicates.is_empty() || component.table.alias != table.alias {
            return Ok(None);
        }
        self.atom(component, Role::Optional { keep: filters.into_iter().reduce(Expr::and) }).map(Some)
    }

    /// Builds the atom of `component`. Each binding becomes a key, whose variable is that of its outer expression.
    fn atom(&mut self, component: Component, role: Role) -> Result<Atom> {
        let Component { table, filters, own_filters, bindings, range_predicates } = component;
        let mut keys = Vec::new();
        for Binding { inner, outer, keeps_null } in bindings {
            keys.push(Key { var: self.variable(&outer, false)?, expr: inner, keeps_null, deferred: false });
        }
        let ranged = if range_predicates.is_empty() {
            None
        } else {
            Some(self.ranged(&table.alias, range_predicates, &keys, role == Role::Negated)?)
        };
        let input = self.inputs.add(&table, filters)?;
        let filter = own_filters.into_iter().reduce(Expr::and);
        Ok(Atom { name: table.label(), input, role, filter, keys, ranged, row: None, rows: estimated_rows(&table) })
    }

    /// Whether `difference[index]` has a match on every row on which the other atoms of the difference have one. That
    /// is so if a table in FROM has the same rows under the same variables, as when both sides of EXCEPT read one table
    /// alike.
    fn is_implied(&self, index: usize, difference: &[Atom]) -> bool {
        let atom = &difference[index];
        let tables = || self.query.atoms.iter().filter(|table| table.role == Role::Bag);

        let same_column =
            |a: &Expr, b: &Expr| a.try_as_col().zip(b.try_as_col()).is_some_and(|(a, b)| a.name == b.name);
        let has_key = |table: &Atom, key: &Key| {
            table.keys.iter().any(|own| own.var == key.var && same_column(&own.expr, &key.expr))
        };
        let has_same_rows = |table: &Atom| table.input == atom.input && atom.keys.iter().all(|key| has_key(table, key));

        // Where the atom does not match NULL, some other atom must rule NULL out too.
        let others =
            || difference[..index].iter().chain(&difference[index + 1..]).chain(tables()).flat_map(|other| &other.keys);
        let is_null_covered =
            |key: &Key| key.keeps_null || others().any(|other| other.var == key.var && !other.keeps_null);

        atom.filter.is_none() && atom.keys.iter().all(is_null_covered) && tables().any(has_same_rows)
    }
}
