//! Builds a [`Query`] from a body: its variables, its atoms and their inputs.
//!
//! Each table becomes an atom, and each set of equated expressions a variable. So
//! `FROM a, b WHERE a.x = b.x AND a.y > 0` becomes `a(x) ⊗ b(x)`, where the input of `a` is filtered by `y > 0`.

use arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan};
use datafusion_common::{Column, DFSchema, Result};

use super::aggregate::Context;
use super::block::may_join;
use super::body::{Body, DataHazards, JoinId, Scope, Table};
use super::equality::{Class, JoinPredicate, Relation, can_be_variable, canonical, family, unite};
use super::exists::Exists;
use super::fallible::has_correlated_scalar;
use super::inputs::Inputs;
use super::keys::{Joined, estimated_rows, growth};
use super::reasons::{Caveat, WhyEnumerated};
use crate::compat::scalars::kernels::display_bounds;
use crate::faq::{Atom, AtomId, Comparison, Factor, Hints, Key, Query, Residual, Role, Var, Variable};
use crate::logical::{display, has_call, index_or_push, is_local, replace, table_of, tables_of};

/// The conditions of a body, sorted by the form that each is lowered to.
#[derive(Default)]
struct Conditions<'a> {
    /// For each table, the conditions that read no other.
    filters: Vec<Vec<Expr>>,
    /// The sets of expressions that equalities tie together.
    classes: Vec<Class>,
    /// The `<>` conditions between two tables.
    unequal: Vec<JoinPredicate>,
    /// The `<` and `<=` conditions between two tables, each with the way it was written.
    comparisons: Vec<(JoinPredicate, &'a Expr)>,
    subqueries: Vec<Exists>,
    /// The other conditions across tables, which the nested loop tests on each row.
    residuals: Vec<&'a Expr>,
    /// The conditions that cannot be lowered, and are tested above the block.
    unlowered: Vec<Expr>,
}

/// A query under construction.
pub struct Lowering<'a> {
    pub(super) body: &'a Body,
    pub(super) scope: &'a mut Scope,
    /// Its first atoms are the body's tables, in order.
    pub query: Query,
    /// The variable of each expression that has one.
    members: Vec<(Expr, Var)>,
    pub(super) inputs: Inputs,
    /// The conditions across tables that could not be lowered.
    pub unlowered: Vec<Expr>,
    /// See [`Hints::hard_subquery`].
    pub(super) hard_subquery: bool,
    pub caveat: Option<Caveat>,
}

impl<'a> Lowering<'a> {
    /// Lowers the tables and conditions of `body`, or names an outer join that cannot be an atom.
    pub fn new(body: &'a Body, scope: &'a mut Scope) -> Result<Result<Self, JoinId>> {
        let atom = |table: &Table| Atom {
            name: table.label(),
            input: 0,
            role: Role::Bag,
            filter: None,
            keys: Vec::new(),
            ranged: None,
            row: None,
            rows: estimated_rows(table),
        };
        let mut this = Self {
            body,
            scope,
            query: Query { atoms: body.tables.iter().map(atom).collect(), ..Query::default() },
            members: Vec::new(),
            inputs: Inputs::default(),
            unlowered: Vec::new(),
            hard_subquery: false,
            caveat: None,
        };
        if let Some(join) = this.unsupported_outer_join() {
            return Ok(Err(join));
        }

        // There is no `..` in this pattern, so that a kind of condition that is not lowered below gives a warning.
        let Conditions { filters, classes, unequal, comparisons, subqueries, residuals, unlowered } =
            this.sort_conditions()?;
        this.unlowered = unlowered;
        for class in classes {
            this.add_class(&class)?;
        }
        for (id, (table, filters)) in body.tables.iter().zip(filters).enumerate() {
            match &table.optional {
                None => this.query.atoms[id].input = this.inputs.add(table, filters)?,
                Some(optional) => match this.left_joined_atom(table, &optional.on, filters)? {
                    Some(atom) => this.query.atoms[id] = atom,
                    None => return Ok(Err(optional.join)),
                },
            }
        }
        for predicate in unequal {
            this.add_unequal(predicate)?;
        }
        for (predicate, written) in comparisons {
            this.add_comparison(predicate, written)?;
        }
        for exists in subqueries {
            this.add_exists(exists)?;
        }
        for condition in residuals {
            this.add_residual(condition)?;
        }
        Ok(Ok(this))
    }

    /// Finds a LEFT JOIN that cannot be an atom, because of a condition that reads its right side. In `a LEFT JOIN b`,
    /// `b` may be read by that join's ON and by `WHERE b.y IS NULL OR b.y > 0`, but not by
    /// `WHERE b.y IS DISTINCT FROM a.y`.
    fn unsupported_outer_join(&self) -> Option<JoinId> {
        for condition in &self.body.conditions {
            if let Some(join) = self.optional_in(condition, |_| is_local(condition) && !has_call(condition)) {
                return Some(join);
            }
        }
        for joined in &self.body.tables {
            for condition in joined.optional.iter().flat_map(|optional| &optional.on) {
                if let Some(join) = self.optional_in(condition, |table| table.alias == joined.alias) {
                    return Some(join);
                }
            }
        }
        None
    }

    /// Decides for each condition of the body what it is lowered to.
    fn sort_conditions(&mut self) -> Result<Conditions<'a>> {
        let mut sorted = Conditions { filters: vec![Vec::new(); self.body.tables.len()], ..Conditions::default() };
        for condition in &self.body.conditions {
            match JoinPredicate::of(condition, &self.scope.schema)? {
                Some(predicate) if predicate.is_equality() => unite(&mut sorted.classes, predicate),
                Some(predicate) if predicate.relation == Relation::Unequal => sorted.unequal.push(predicate),
                Some(predicate) if predicate.can_be_sorted(self.hazards()) => {
                    sorted.comparisons.push((predicate, condition))
                }
                _ => match self.reduce_exists(condition, &sorted.subqueries)? {
                    Some(alternatives) => sorted.subqueries.extend(alternatives),
                    None if is_local(condition) => sorted.filters[self.owner(condition)].push(condition.clone()),
                    None if has_call(condition) || !self.can_encode(condition) => {
                        sorted.unlowered.push(condition.clone())
                    }
                    None => sorted.residuals.push(condition),
                },
            }
        }
        Ok(sorted)
    }

    pub fn hazards(&self) -> DataHazards {
        self.scope.hazards
    }

    /// Notes that `exprs` are evaluated on every row of their tables, and not only on the rows of the join.
    ///
    /// The engine ignores an error in a plain expression unless its row is in the join. It cannot do that for a
    /// subquery, which runs in the block's input. So if a subquery fails, the query is planned again without early
    /// evaluation.
    pub fn evaluate_early<'e>(&mut self, exprs: impl IntoIterator<Item = &'e Expr>) -> Result<(), WhyEnumerated> {
        if exprs.into_iter().any(has_correlated_scalar) {
            if self.hazards().early_evaluation_fails {
                return Err(WhyEnumerated::FailingSubquery);
            }
            self.query.evaluates_subquery_early = true;
        }
        Ok(())
    }

    /// Whether each column of `expr` can be a variable.
    fn can_encode(&self, expr: &Expr) -> bool {
        let mut fields =
            expr.column_refs().into_iter().map(|column| self.scope.schema.qualified_field_from_column(column));
        fields.all(|field| field.is_ok_and(|(_, field)| can_be_variable(field.data_type())))
    }

    /// Returns the last LEFT JOIN whose right side `expr` reads, among the tables that `may_read` does not allow.
    pub fn optional_in(&self, expr: &Expr, may_read: impl Fn(&Table) -> bool) -> Option<JoinId> {
        let read = tables_of(expr);
        let mut misread =
            self.body.tables.iter().rev().filter(|table| read.contains(table.alias.as_str()) && !may_read(table));
        misread.find_map(|table| Some(table.optional.as_ref()?.join))
    }

    /// Returns the atom of the one table that `expr` reads. A constant belongs to the first.
    pub fn owner(&self, expr: &Expr) -> AtomId {
        table_of(expr).and_then(|alias| self.body.position(alias)).unwrap_or(0)
    }

    /// Returns the variable of `expr`, which reads one table in FROM, and adds one if it has none. See
    /// [`Key::deferred`].
    pub fn variable(&mut self, expr: &Expr, deferred: bool) -> Result<Var> {
        let expr = canonical(expr, &self.scope.schema)?;
        if let Some((_, var)) = self.members.iter().find(|(member, _)| *member == expr) {
            return Ok(*var);
        }
        let var = self.query.variables.len();
        let data_type = family(&expr.get_type(&self.scope.schema)?);
        self.query.variables.push(Variable { name: display_bounds(&expr), data_type });
        self.add_key(&expr, var, deferred);
        Ok(var)
    }

    /// Makes `expr` a key for `var` of the table that it reads.
    fn add_key(&mut self, expr: &Expr, var: Var, deferred: bool) {
        let owner = self.owner(expr);
        let deferred = deferred && expr.try_as_col().is_none();
        self.query.atoms[owner].keys.push(Key { var, expr: expr.clone(), keeps_null: true, deferred });
        self.members.push((expr.clone(), var));
    }

    /// Drops the rows on which the key `expr` is NULL.
    fn drop_nulls(&mut self, expr: &Expr) {
        let owner = self.owner(expr);
        for key in self.query.atoms[owner].keys.iter_mut().filter(|key| key.expr == *expr) {
            key.keeps_null = false;
        }
    }

    /// Gives the expressions that equalities tie together one variable.
    fn add_class(&mut self, class: &Class) -> Result<()> {
        let var = self.variable(&class.members[0], false)?;
        for member in &class.members[1..] {
            self.add_key(member, var, false);
        }
        if !class.keeps_null {
            for member in &class.members {
                self.drop_nulls(member);
            }
        }
        Ok(())
    }

    /// Lowers `x <> y` to a negated atom that has `(v, v)` for each value `v` of the smaller table.
    fn add_unequal(&mut self, JoinPredicate { sides, keeps_null, .. }: JoinPredicate) -> Result<()> {
        let vars = [self.variable(&sides[0], false)?, self.variable(&sides[1], false)?];
        if !keeps_null {
            sides.iter().for_each(|side| self.drop_nulls(side));
        }

        // A value that the two sides share occurs in both tables, so either one can supply the pairs.
        let rows = |side: &&Expr| self.query.atoms[self.owner(side)].rows.unwrap_or(usize::MAX);
        let smaller = sides.iter().min_by_key(rows).unwrap_or(&sides[0]);
        let keys = vars.map(|var| Key { var, expr: smaller.clone(), keeps_null, deferred: false }).into();
        let table = self.query.atoms[self.owner(smaller)].clone();
        self.query.atoms.push(Atom { name: "equal".into(), role: Role::Unequal, keys, ..table });
        Ok(())
    }

    /// Lowers `x < y` or `x <= y`. Neither is true of NULL, so the rows with a NULL on either side are dropped.
    fn add_comparison(&mut self, JoinPredicate { sides, relation, .. }: JoinPredicate, written: &Expr) -> Result<()> {
        let (low, high) = (self.variable(&sides[0], true)?, self.variable(&sides[1], true)?);
        sides.iter().for_each(|side| self.drop_nulls(side));
        let strict = relation == Relation::Less { strict: true };
        self.query.comparisons.push(Comparison { text: display_bounds(written), low, high, strict });
        Ok(())
    }

    /// Makes each column of `condition` a variable, so that the nested loop can test it.
    fn add_residual(&mut self, condition: &Expr) -> Result<()> {
        let mut vars = Vec::new();
        let expr = replace(condition.clone(), |part| {
            if part.try_as_col().is_none() {
                return Ok(None);
            }
            let var = (self.variable(part, false)?, part.get_type(&self.scope.schema)?);
            Ok(Some(Expr::Column(Column::new_unqualified(Residual::column(index_or_push(&mut vars, &var))))))
        })?;
        self.query.residuals.push(Residual { text: display(condition), expr, vars });
        Ok(())
    }

    /// Returns the other variables that are computed from columns among `keys`, as a cast of one is. Grouping by them
    /// too changes no group, and keeps the query free-connex.
    pub fn determined_by(&self, keys: &[Var]) -> Vec<Var> {
        // The two zeros of a float are one key, but a function can tell them apart.
        let is_key = |column: &Column| {
            let mut members = self.members.iter().filter(|(member, _)| member.try_as_col() == Some(column));
            members.any(|(_, var)| keys.contains(var) && !self.query.variables[*var].data_type.is_floating())
        };
        let is_determined = |member: &Expr| {
            member.any_column_refs() && !has_call(member) && member.column_refs().into_iter().all(is_key)
        };
        self.members
            .iter()
            .filter(|(member, var)| !keys.contains(var) && is_determined(member))
            .map(|(_, var)| *var)
            .collect()
    }

    /// Gives each table in FROM a variable that numbers its rows, so that duplicates are enumerated too.
    pub fn number_rows(&mut self) {
        for (atom, table) in self.query.atoms.iter_mut().zip(&self.body.tables) {
            atom.row = Some(self.query.variables.len());
            self.query.variables.push(Variable { name: format!("{}.#", table.alias), data_type: DataType::UInt32 });
        }
    }

    /// Returns what the optimizer needs to know to choose between our engines and DataFusion.
    pub fn hints(&self) -> Hints {
        let mut joined = Vec::new();
        for (table, atom) in self.body.tables.iter().zip(&self.query.atoms) {
            joined.push(Joined { table, keys: atom.keys.iter().map(|key| (key.var, &key.expr)).collect() });
        }
        let is_filter = |condition: &Expr| table_of(condition).is_some() && !has_call(condition);
        Hints {
            growth: growth(&joined),
            filtered: self.body.conditions.iter().any(is_filter),
            hard_subquery: self.hard_subquery,
            hides_joins: self.body.tables.iter().any(|table| may_join(&table.source, false)),
        }
    }

    /// Returns the query with its expressions in terms of its inputs, and the inputs with just the columns that it
    /// reads.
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

    fn distinct_var(&mut self, expr: &Expr) -> Option<Var> {
        // Distinct values do not add up over the branches of a difference.
        if !is_local(expr) || !self.can_encode(expr) || !self.query.differences.is_empty() {
            return None;
        }
        self.variable(expr, true).ok()
    }
}
