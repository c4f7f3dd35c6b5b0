//! Builds a [`Query`] from a body: its variables, its atoms and their inputs.

use arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};
use datafusion_common::{Column, DFSchema, Result, internal_err};

use super::aggregate::Context;
use super::block::may_join;
use super::body::{Body, JoinId, Scope, Table};
use super::equality::{Class, Comparison, Relation, can_be_variable, canonical, family, unite};
use super::inputs::Inputs;
use super::keys::{Joined, growth, rows};
use super::negation::{Binding, Component, Reduced, open, reduce, reduce_negated};
use crate::faq::{self, Atom, AtomId, Factor, Hints, Key, Output, Query, Residual, Role, Var, Variable};
use crate::logical::{Kind, as_call, has_call};
use crate::logical::{is_local, place_in, replace, table_of, tables_of};

/// Each difference multiplies the branches by its parts.
const MOST_BRANCHES: usize = 256;
/// A difference that reads one table can be a filter of that table instead, which adds no branch.
const MOST_BRANCHES_OF_ONE_TABLE: usize = 8;

/// Each condition of a body, in the one form that it is lowered to.
struct Conditions<'a> {
    /// By table.
    filters: Vec<Vec<Expr>>,
    classes: Vec<Class>,
    unequal: Vec<Comparison>,
    /// Those with `<` or `<=`, and how they were written.
    ordered: Vec<(Comparison, &'a Expr)>,
    /// Whether each is negated, and its components.
    subqueries: Vec<(bool, Reduced)>,
    residuals: Vec<&'a Expr>,
    /// Handed back, to be tested above the block.
    unlowered: Vec<Expr>,
}

pub struct Lowering<'a> {
    body: &'a Body,
    scope: &'a mut Scope,
    /// Its first atoms are the body's tables, in order.
    pub query: Query,
    /// The variable of each expression that has one.
    members: Vec<(Expr, Var)>,
    inputs: Inputs,
    /// Conditions across tables that do not lower.
    pub unlowered: Vec<Expr>,
    hard_subquery: bool,
    /// Why an input may be larger than the tables that it reads.
    pub caveat: Option<String>,
}

impl<'a> Lowering<'a> {
    /// Lowers the tables and conditions, or names an outer join that cannot be an atom.
    pub fn new(body: &'a Body, scope: &'a mut Scope) -> Result<Result<Self, JoinId>> {
        let atom = |table: &Table| Atom {
            name: table.label(),
            input: 0,
            role: Role::Bag,
            filter: None,
            keys: Vec::new(),
            ranged: None,
            row: None,
            rows: rows(table),
        };
        let atoms = body.tables.iter().map(atom).collect();
        let query = Query {
            variables: Vec::new(),
            atoms,
            differences: Vec::new(),
            comparisons: Vec::new(),
            ranking: None,
            residuals: Vec::new(),
            output: Output::Rows(Vec::new()),
        };
        let mut this = Self {
            body,
            scope,
            query,
            members: Vec::new(),
            inputs: Inputs::default(),
            unlowered: Vec::new(),
            hard_subquery: false,
            caveat: None,
        };

        let all_on = body.tables.iter().flat_map(|table| {
            table.optional.iter().flat_map(move |optional| optional.on.iter().map(move |on| (Some(table), on)))
        });
        for (joined, condition) in body.conditions.iter().map(|condition| (None, condition)).chain(all_on) {
            let may_read = |table: &Table| {
                joined.map_or(is_local(condition) && !has_call(condition), |joined| joined.alias == table.alias)
            };
            if let Some(join) = this.optional_in(condition, may_read) {
                return Ok(Err(join));
            }
        }

        // No `..` here: a kind of condition that is not used below does not compile without a warning.
        let Conditions { filters, classes, unequal, ordered, subqueries, residuals, unlowered } = this.conditions()?;
        this.unlowered = unlowered;
        for class in classes {
            let var = this.variable(&class.members[0], false)?;
            class.members[1..].iter().for_each(|member| this.join(member, var, false));
            class.members.iter().filter(|_| !class.keeps_null).for_each(|member| this.drop_nulls(member));
        }
        for (id, (table, filters)) in body.tables.iter().zip(filters).enumerate() {
            match &table.optional {
                None => this.query.atoms[id].input = this.inputs.add(table, filters)?,
                Some(optional) if this.optional(id, table, &optional.on, filters)? => {}
                Some(optional) => return Ok(Err(optional.join)),
            }
        }
        unequal.into_iter().try_for_each(|comparison| this.unequal(comparison))?;
        ordered.into_iter().try_for_each(|(comparison, written)| this.ordered(comparison, written))?;
        subqueries.into_iter().try_for_each(|(negated, reduced)| this.exists(negated, reduced))?;
        residuals.into_iter().try_for_each(|condition| this.residual(condition))?;
        Ok(Ok(this))
    }

    fn conditions(&mut self) -> Result<Conditions<'a>> {
        let mut sorted = Conditions {
            filters: vec![Vec::new(); self.body.tables.len()],
            classes: Vec::new(),
            unequal: Vec::new(),
            ordered: Vec::new(),
            subqueries: Vec::new(),
            residuals: Vec::new(),
            unlowered: Vec::new(),
        };
        for condition in &self.body.conditions {
            match Comparison::of(condition, &self.scope.schema)? {
                Some(equality) if equality.is_equality() => unite(&mut sorted.classes, equality),
                Some(comparison) if comparison.relation == Relation::Unequal => sorted.unequal.push(comparison),
                Some(comparison) if comparison.can_be_sorted(self.scope.caution) => {
                    sorted.ordered.push((comparison, condition))
                }
                _ => match self.subquery(condition, &sorted.subqueries)? {
                    Some(lowered) => sorted.subqueries.extend(lowered),
                    None if is_local(condition) => sorted.filters[self.owner(condition)].push(condition.clone()),
                    None if has_call(condition) || !self.has_codes(condition) => {
                        sorted.unlowered.push(condition.clone())
                    }
                    None => sorted.residuals.push(condition),
                },
            }
        }
        Ok(sorted)
    }

    /// Whether each column of `expr` can be a variable.
    fn has_codes(&self, expr: &Expr) -> bool {
        let mut fields =
            expr.column_refs().into_iter().map(|column| self.scope.schema.qualified_field_from_column(column));
        fields.all(|field| field.is_ok_and(|(_, field)| can_be_variable(field.data_type())))
    }

    /// The join of an optional table that `expr` reads and may not.
    pub fn optional_in(&self, expr: &Expr, may_read: impl Fn(&Table) -> bool) -> Option<JoinId> {
        let read = tables_of(expr);
        let misread =
            self.body.tables.iter().rev().filter(|table| read.contains(table.alias.as_str()) && !may_read(table));
        misread.filter_map(|table| table.optional.as_ref()).map(|optional| optional.join).next()
    }

    /// The atom of the table that `expr` reads; a constant belongs to the first.
    pub fn owner(&self, expr: &Expr) -> AtomId {
        table_of(expr).and_then(|alias| self.body.position(alias)).unwrap_or(0)
    }

    /// The variable of `expr`, which reads one table in FROM.
    pub fn variable(&mut self, expr: &Expr, deferred: bool) -> Result<Var> {
        let expr = canonical(expr, &self.scope.schema)?;
        if let Some((_, var)) = self.members.iter().find(|(member, _)| *member == expr) {
            return Ok(*var);
        }
        let data_type = family(&expr.get_type(&self.scope.schema)?);
        self.query.variables.push(Variable { name: expr.human_display().to_string(), data_type });
        self.join(&expr, self.query.variables.len() - 1, deferred);
        Ok(self.query.variables.len() - 1)
    }

    fn join(&mut self, expr: &Expr, var: Var, deferred: bool) {
        let owner = self.owner(expr);
        let deferred = deferred && expr.try_as_col().is_none();
        self.query.atoms[owner].keys.push(Key { var, expr: expr.clone(), keeps_null: true, deferred });
        self.members.push((expr.clone(), var));
    }

    fn drop_nulls(&mut self, expr: &Expr) {
        let owner = self.owner(expr);
        self.query.atoms[owner].keys.iter_mut().filter(|key| key.expr == *expr).for_each(|key| key.keeps_null = false);
    }

    /// The other variables that are computed from columns among `keys`, as a cast of one is.
    /// Grouping by them too changes no group, and keeps the query free-connex.
    pub fn determined_by(&self, keys: &[Var]) -> Vec<Var> {
        // The two zeros of a float are one key, but a function can tell them apart.
        let is_key = |column: &Column| {
            let mut members = self.members.iter().filter(|(member, _)| member.try_as_col() == Some(column));
            members.any(|(_, var)| keys.contains(var) && !self.query.variables[*var].data_type.is_floating())
        };
        let determined = self.members.iter().filter(|(member, var)| {
            !keys.contains(var)
                && member.any_column_refs()
                && !has_call(member)
                && member.column_refs().into_iter().all(is_key)
        });
        determined.map(|(_, var)| *var).collect()
    }

    /// Gives each table in FROM a variable that numbers its rows.
    pub fn number_rows(&mut self) {
        for (atom, table) in self.query.atoms.iter_mut().zip(&self.body.tables) {
            atom.row = Some(self.query.variables.len());
            self.query.variables.push(Variable { name: format!("{}.#", table.alias), data_type: DataType::UInt32 });
        }
    }

    fn atom(&mut self, component: Component, role: Role) -> Result<Atom> {
        let mut keys = Vec::new();
        for Binding { inner, outer, keeps_null } in component.bindings.iter().cloned() {
            keys.push(Key { var: self.variable(&outer, false)?, expr: inner, keeps_null, deferred: false });
        }
        let Component { table, filters, tests, limits, .. } = component;
        let ranged = (!limits.is_empty())
            .then(|| self.ranged(&table.alias, limits, &keys, role == Role::Negated))
            .transpose()?;
        let (input, filter) = (self.inputs.add(&table, filters)?, tests.into_iter().reduce(Expr::and));
        Ok(Atom { name: table.label(), input, role, filter, keys, ranged, row: None, rows: rows(&table) })
    }

    /// Lowers a LEFT JOIN, if its ON is equalities and tests of one table each.
    fn optional(&mut self, id: AtomId, table: &Table, on: &[Expr], filters: Vec<Expr>) -> Result<bool> {
        let alone = Body { tables: vec![Table { optional: None, ..table.clone() }], conditions: on.to_vec() };
        let Some(mut reduced) = reduce(alone, self.body, self.scope)? else { return Ok(false) };
        let Some(component) = reduced.components.pop().filter(|component| {
            reduced.components.is_empty() && component.limits.is_empty() && component.table.alias == table.alias
        }) else {
            return Ok(false);
        };
        self.query.atoms[id] = self.atom(component, Role::Optional { keep: filters.into_iter().reduce(Expr::and) })?;
        Ok(true)
    }

    fn unequal(&mut self, Comparison { sides, keeps_null, .. }: Comparison) -> Result<()> {
        let vars = [self.variable(&sides[0], false)?, self.variable(&sides[1], false)?];
        sides.iter().filter(|_| !keeps_null).for_each(|side| self.drop_nulls(side));
        let size = |side: &&Expr| self.query.atoms[self.owner(side)].rows.unwrap_or(usize::MAX);
        let listed = sides.iter().min_by_key(size).unwrap_or(&sides[0]);
        let keys = vars.map(|var| Key { var, expr: listed.clone(), keeps_null, deferred: false }).into();
        self.query.atoms.push(Atom {
            name: "equal".into(),
            role: Role::Unequal,
            keys,
            ..self.query.atoms[self.owner(listed)].clone()
        });
        Ok(())
    }

    fn ordered(&mut self, Comparison { sides, relation, .. }: Comparison, written: &Expr) -> Result<()> {
        let (low, high) = (self.variable(&sides[0], true)?, self.variable(&sides[1], true)?);
        sides.iter().for_each(|side| self.drop_nulls(side));
        let (text, strict) = (written.human_display().to_string(), relation == Relation::Less { strict: true });
        self.query.comparisons.push(faq::Comparison { text, low, high, strict });
        Ok(())
    }

    /// If `condition` is an EXISTS that lowers: whether it is negated, and its components, for each alternative.
    fn subquery(&mut self, condition: &Expr, earlier: &[(bool, Reduced)]) -> Result<Option<Vec<(bool, Reduced)>>> {
        let (negated, inner) =
            if let Expr::Not(inner) = condition { (true, inner.as_ref()) } else { (false, condition) };
        let Some(call) = as_call(inner).filter(|call| call.subquery.kind == Kind::Exists) else { return Ok(None) };
        let Some(body) = open(call, self.scope)? else { return Ok(None) };
        let reduced = match negated {
            true => reduce_negated(body, self.body, self.scope)?,
            false => reduce(body, self.body, self.scope)?.map(|reduced| vec![reduced]),
        };
        let Some(reduced) = reduced else { return Ok(None) };
        let is_difference = negated && reduced.iter().any(|reduced| reduced.components.len() > 1);
        let differences = earlier.iter().filter(|(negated, _)| *negated).map(|(_, reduced)| reduced).chain(&reduced);
        let branches = differences.fold(1usize, |branches, reduced| branches.saturating_mul(reduced.components.len()));
        let most = if is_local(condition) { MOST_BRANCHES_OF_ONE_TABLE } else { MOST_BRANCHES };
        Ok((!is_difference || branches <= most)
            .then(|| reduced.into_iter().map(|reduced| (negated, reduced)).collect()))
    }

    fn exists(&mut self, negated: bool, reduced: Reduced) -> Result<()> {
        self.hard_subquery |= reduced.hard;
        if reduced.unbounded {
            self.caveat = Some(
                "a nested subquery ties several outer tables together, so their combinations must be listed".into(),
            );
        }
        let role = match reduced.components.len() {
            _ if !negated => Role::Set,
            1 => Role::Negated,
            _ => Role::Subtracted,
        };
        let mut atoms = reduced
            .components
            .into_iter()
            .map(|component| self.atom(component, role.clone()))
            .collect::<Result<Vec<_>>>()?;
        while negated
            && atoms.len() > 1
            && let Some(implied) = (0..atoms.len()).find(|&i| self.is_implied(i, &atoms))
        {
            atoms.remove(implied);
        }
        let ids = self.query.atoms.len()..self.query.atoms.len() + atoms.len();
        match &mut atoms[..] {
            [] => return internal_err!("a subquery was lowered to no atom"),
            _ if !negated => {}
            [only] => only.role = Role::Negated,
            _ => self.query.differences.push(ids.collect()),
        }
        self.query.atoms.append(&mut atoms);
        Ok(())
    }

    /// Whether a table in FROM and the rest of a difference already ensure `atoms[i]`, as when both sides of EXCEPT read it alike.
    fn is_implied(&self, i: usize, atoms: &[Atom]) -> bool {
        let same_column =
            |a: &Expr, b: &Expr| a.try_as_col().zip(b.try_as_col()).is_some_and(|(a, b)| a.name == b.name);
        let mut others = atoms
            .iter()
            .enumerate()
            .filter(|(other, _)| *other != i)
            .flat_map(|(_, atom)| &atom.keys)
            .collect::<Vec<_>>();
        let bags = || self.query.atoms.iter().filter(|atom| atom.role == Role::Bag);
        others.extend(bags().flat_map(|bag| &bag.keys));
        let not_null = atoms[i]
            .keys
            .iter()
            .all(|key| key.keeps_null || others.iter().any(|other| other.var == key.var && !other.keeps_null));
        let matches = |bag: &Atom| {
            atoms[i]
                .keys
                .iter()
                .all(|key| bag.keys.iter().any(|own| own.var == key.var && same_column(&own.expr, &key.expr)))
        };
        not_null && atoms[i].filter.is_none() && bags().any(|bag| bag.input == atoms[i].input && matches(bag))
    }

    fn residual(&mut self, condition: &Expr) -> Result<()> {
        let mut vars = Vec::new();
        let expr = replace(condition.clone(), |part| {
            if part.try_as_col().is_none() {
                return Ok(None);
            }
            let var = (self.variable(part, false)?, part.get_type(&self.scope.schema)?);
            Ok(Some(Expr::Column(Column::new_unqualified(Residual::column(place_in(&mut vars, &var))))))
        })?;
        self.query.residuals.push(Residual { text: condition.human_display().to_string(), expr, vars });
        Ok(())
    }

    pub fn hints(&self) -> Hints {
        let tables = self.body.tables.iter().zip(&self.query.atoms);
        let joined: Vec<_> = tables
            .map(|(table, atom)| Joined { table, keys: atom.keys.iter().map(|key| (key.var, &key.expr)).collect() })
            .collect();
        Hints {
            growth: growth(&joined),
            filtered: self
                .body
                .conditions
                .iter()
                .any(|condition| table_of(condition).is_some() && !has_call(condition)),
            hard_subquery: self.hard_subquery,
            hides_joins: self.body.tables.iter().any(|table| may_join(&table.source, false)),
        }
    }

    /// The query with its expressions in terms of its inputs, and the inputs with just the columns that it reads.
    pub fn finish(mut self) -> Result<(Query, Vec<LogicalPlan>)> {
        let inputs = self.inputs.finish(&mut self.query)?;
        Ok((self.query, inputs))
    }
}

impl Context for Lowering<'_> {
    fn schema(&self) -> &DFSchema {
        &self.scope.schema
    }

    fn factor(&self, expr: Expr) -> Factor {
        Factor { atom: self.owner(&expr), expr }
    }

    fn counted(&mut self, expr: &Expr) -> Option<Var> {
        // Distinct values do not add up over a difference's branches.
        (is_local(expr) && self.has_codes(expr) && self.query.differences.is_empty())
            .then(|| self.variable(expr, true).ok())?
    }
}
