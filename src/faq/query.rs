//! A block as a FAQ¬ query: a sum, over its variables, of a product of positive and negated atoms.
//!
//! ```text
//! SELECT c.id, count(*) FROM customers c, products p
//! WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id) GROUP BY c.id
//!
//! Q(c.id) = ⊕[p.id] customers(c.id) ⊗ products(p.id) ⊗ ¬purchases(c.id, p.id)
//! ```
//!
//! The expressions of an atom name the columns of its input, without a qualifier.

use arrow::datatypes::DataType;
use datafusion::logical_expr::Expr;

use super::{
    Comparison, Edge, Factor, Form, Hypergraph, Measure, RangePredicate, Ranged, Ranking, ReplanReason, ReplanReasons,
    RowSelection, Sign, VarSet,
};

/// An index into [`Query::variables`].
pub type Var = usize;
/// An index into [`Query::atoms`].
pub type AtomId = usize;

#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub struct Query {
    pub variables: Vec<Variable>,
    pub atoms: Vec<Atom>,
    /// Each difference is `¬(R1 ∧ … ∧ Rm)`, over atoms whose role is [`Role::Subtracted`].
    pub differences: Vec<Vec<AtomId>>,
    pub comparisons: Vec<Comparison>,
    pub residuals: Vec<Residual>,
    pub output: Output,
    pub ranking: Option<Ranking>,
    /// Whether an input computes a scalar subquery for all its rows, which SQL computes only for rows of the join.
    pub evaluates_subquery_early: bool,
}

/// A class of expressions that equalities outside any negation tie together, or the row number of a table.
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub struct Variable {
    pub name: String,
    /// The type in which its values are compared.
    #[cfg_attr(feature = "cluster", serde(with = "super::foreign"))]
    pub data_type: DataType,
}

/// One use of a table, in FROM or in a subquery.
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub struct Atom {
    pub name: String,
    /// The input of the block that has its rows. Aliases of one table under the same filters share an input.
    pub input: usize,
    pub role: Role,
    /// Selects its rows from an input that it shares with the other sides of an OR.
    #[cfg_attr(feature = "cluster", serde(with = "super::foreign"))]
    pub filter: Option<Expr>,
    /// If two keys have the same variable, only rows on which both are equal count.
    pub keys: Vec<Key>,
    /// The comparisons of a `[NOT] EXISTS` with the outer query.
    pub ranged: Option<Ranged>,
    /// The variable that numbers its rows, in a block that enumerates rows.
    pub row: Option<Var>,
    /// The estimated number of its rows, if there are statistics.
    pub rows: Option<usize>,
}

/// The part that an atom plays in its query.
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub enum Role {
    /// A table in FROM, whose duplicates count. Every variable occurs in at least one such atom.
    Bag,
    /// An EXISTS, which is a positive atom of weight one.
    Set,
    /// A NOT EXISTS.
    Negated,
    /// `x <> y`, as a negated atom that has the tuple `(v, v)` for each value.
    Unequal,
    /// The right side of a LEFT JOIN, with the all-NULL row as its default. `keep` is what WHERE tests on this table.
    /// Rows that fail it still match, and so hide the default.
    Optional {
        #[cfg_attr(feature = "cluster", serde(with = "super::foreign"))]
        keep: Option<Expr>,
    },
    /// A part of a difference. It is positive in some branches, and negated in others.
    Subtracted,
}

/// The expression from which an atom takes the values of one variable.
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub struct Key {
    pub var: Var,
    #[cfg_attr(feature = "cluster", serde(with = "super::foreign"))]
    pub expr: Expr,
    /// Whether NULL is a value like any other. If not, rows with a NULL here are dropped.
    pub keeps_null: bool,
    /// Whether an error in `expr` counts only on rows that reach the answer. That holds for a key that is grouped by or
    /// compared, and not joined on.
    pub deferred: bool,
}

/// A condition across tables that no atom expresses, such as `a.x + b.y > 10`. It is tested on each joined row.
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub struct Residual {
    /// The condition as the user wrote it.
    pub text: String,
    /// The condition, over columns that are named by [`Residual::column`].
    #[cfg_attr(feature = "cluster", serde(with = "super::foreign"))]
    pub expr: Expr,
    /// Each variable that it reads, and the type that `expr` expects of it.
    #[cfg_attr(feature = "cluster", serde(with = "super::foreign"))]
    pub vars: Vec<(Var, DataType)>,
}

impl Residual {
    /// Returns the name of `vars[number]` in `expr`.
    pub fn column(number: usize) -> String {
        format!("v{number}")
    }
}

/// What a query returns.
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub enum Output {
    /// Every row of the join, with these columns.
    Rows(Vec<Factor>),
    /// The groups of a GROUP BY or DISTINCT. With measures and no keys there is always one row. The `determined`
    /// variables are functions of the keys, so they are free variables too, but they are not returned.
    Groups { keys: Vec<Var>, determined: Vec<Var>, measures: Vec<Measure> },
}

impl Default for Output {
    fn default() -> Self {
        Self::Rows(Vec::new())
    }
}

impl Atom {
    /// Returns the variables of its edge in the hypergraph.
    pub fn vars(&self) -> VarSet {
        let sides = self.ranged.iter().flat_map(Ranged::sides).copied();
        self.keys.iter().map(|key| key.var).chain(self.row).chain(sides).collect()
    }

    /// Whether it is a table in FROM, and not one of a subquery.
    pub fn is_in_from(&self) -> bool {
        matches!(self.role, Role::Bag | Role::Optional { .. })
    }

    pub fn form(&self) -> Option<&Form> {
        self.ranged.as_ref().map(|ranged| &ranged.form)
    }

    pub fn range_predicates(&self) -> &[RangePredicate] {
        self.ranged.as_ref().map_or(&[], |ranged| &ranged.predicates)
    }

    /// Returns the outer variables that its range predicates bound.
    pub fn compared_vars(&self) -> Vec<Var> {
        self.ranged.as_ref().map_or(Vec::new(), Ranged::outer_vars)
    }
}

impl Query {
    pub fn measures(&self) -> &[Measure] {
        match &self.output {
            Output::Rows(_) => &[],
            Output::Groups { measures, .. } => measures,
        }
    }

    /// Returns the free variables, which are those that are not summed out.
    pub fn free(&self) -> VarSet {
        match &self.output {
            Output::Rows(_) => (0..self.variables.len()).collect(),
            Output::Groups { keys, determined, .. } => keys.iter().chain(determined).copied().collect(),
        }
    }

    /// Returns the variable whose DISTINCT values are aggregated. A query has at most one.
    pub fn distinct_var(&self) -> Option<Var> {
        self.measures().iter().find_map(|measure| measure.distinct)
    }

    /// Whether one table has all of `vars`. They then have no more combinations than that table has rows.
    pub fn fits_one_table(&self, vars: &VarSet) -> bool {
        let is_plain = |atom: &&Atom| matches!(atom.role, Role::Bag | Role::Set) && atom.ranged.is_none();
        vars.is_empty() || self.atoms.iter().filter(is_plain).any(|atom| vars.is_subset(&atom.vars()))
    }

    /// Returns the variables for each combination of which the answer has a bounded number of rows.
    pub fn answer_key(&self) -> VarSet {
        match &self.ranking {
            Some(ranking) if !ranking.is_unlimited() => ranking.partition.iter().copied().collect(),
            _ => self.free(),
        }
    }

    /// Whether the answer is no larger than one table, times the rows that a ranking selects of each group.
    pub fn has_small_answer(&self) -> bool {
        self.fits_one_table(&self.answer_key())
    }

    pub fn is_sampled(&self) -> bool {
        self.ranking.as_ref().is_some_and(|ranking| matches!(ranking.selection, RowSelection::Sample { .. }))
    }

    /// Whether it has a comparison between tables, inside a subquery or outside.
    pub fn compares(&self) -> bool {
        !self.comparisons.is_empty() || self.atoms.iter().any(|atom| atom.ranged.is_some())
    }

    /// Whether it compares an expression that is not a plain column. Sorting evaluates that on every row of its table,
    /// so it could fail on a row that is not in the join.
    pub fn compares_computed_values(&self) -> bool {
        let predicates = || self.atoms.iter().flat_map(Atom::range_predicates);
        let sides = self.comparisons.iter().flat_map(|comparison| [comparison.low, comparison.high]);
        let sides: VarSet = sides.chain(predicates().map(|predicate| predicate.outer)).collect();
        predicates().any(|predicate| predicate.inner.try_as_col().is_none())
            || self.atoms.iter().flat_map(|atom| &atom.keys).any(|key| key.deferred && sides.contains(&key.var))
    }

    /// Whether some `[NOT] EXISTS` with range predicates filters the table `atom`.
    pub fn is_probed(&self, atom: AtomId) -> bool {
        self.atoms.iter().any(|other| other.form() == Some(&Form::Probe(atom)))
    }

    /// Returns the reasons for which our engine may abandon this query once it sees the data.
    pub fn replan_reasons(&self) -> ReplanReasons {
        let mut reasons: ReplanReasons = self.ranking.iter().map(Ranking::replan_reason).collect();
        if self.evaluates_subquery_early {
            reasons.insert(ReplanReason::EarlyEvaluationFailed);
        }
        if self.compares_computed_values() {
            reasons.insert(ReplanReason::ComparisonFailed);
        }
        if self.measures().iter().any(Measure::multiplies_float_sums) {
            reasons.insert(ReplanReason::Infinity);
        }
        reasons
    }

    /// Returns the hypergraph of the branch in which the subtracted atoms `asserted` have a match, and `denied` have none.
    pub fn hypergraph(&self, asserted: &[AtomId], denied: &[AtomId]) -> Hypergraph {
        let mut edges = Vec::new();
        for (id, atom) in self.atoms.iter().enumerate() {
            let sign = match (atom.form(), &atom.role) {
                (Some(Form::Probe(_) | Form::Merged(_)), _) => continue,
                (Some(Form::Boxes { .. }), _) | (_, Role::Bag | Role::Set) => Sign::Positive,
                (_, Role::Negated | Role::Unequal | Role::Optional { .. }) => Sign::Negative,
                (_, Role::Subtracted) if asserted.contains(&id) => Sign::Positive,
                (_, Role::Subtracted) if denied.contains(&id) => Sign::Negative,
                (_, Role::Subtracted) => continue,
            };
            edges.push(Edge { atom: id, sign, vars: atom.vars() });
        }

        let own = self.comparisons.iter().map(|comparison| [comparison.low, comparison.high]);
        let of_boxes = self.atoms.iter().flat_map(|atom| &atom.ranged).flat_map(Ranged::comparisons);
        let pinned = self.residuals.iter().flat_map(|residual| &residual.vars).map(|(var, _)| *var).collect();
        Hypergraph { edges, comparisons: own.chain(of_boxes).collect(), pinned }
    }

    /// Returns the atoms that are negations with comparisons, and that become plain negations only by widening.
    pub fn atoms_to_widen(&self) -> impl Iterator<Item = (AtomId, &Atom)> {
        self.atoms.iter().enumerate().filter(|(_, atom)| atom.form() == Some(&Form::Widened))
    }

    /// Returns the [`hypergraph`](Self::hypergraph) of a branch that is not widened. A negation with comparisons is then
    /// no edge. It is only a test, which pins the variables that it reads.
    pub fn unwidened_hypergraph(&self, asserted: &[AtomId], denied: &[AtomId]) -> Hypergraph {
        let mut graph = self.hypergraph(asserted, denied);
        for (id, atom) in self.atoms_to_widen() {
            graph.edges.retain(|edge| edge.atom != id);
            graph.pinned.extend(atom.vars().into_iter().chain(atom.compared_vars()));
        }
        graph
    }

    /// Returns the expressions that `atom` evaluates beside its keys: for aggregates, output columns, the order, WHERE
    /// on the right side of a LEFT JOIN, and range predicates.
    pub fn payload(&self, atom: AtomId) -> Vec<&Expr> {
        let cases = self.measures().iter().flat_map(|measure| &measure.cases);
        let mut factors: Vec<&Factor> = cases.flat_map(|case| case.guards.iter().chain(case.factors())).collect();
        if let Output::Rows(columns) = &self.output {
            factors.extend(columns);
        }
        factors.extend(self.ranking.iter().flat_map(Ranking::factors));

        let mut exprs: Vec<&Expr> =
            factors.iter().filter(|factor| factor.atom == atom).map(|factor| &factor.expr).collect();
        if let Role::Optional { keep: Some(keep) } = &self.atoms[atom].role {
            exprs.push(keep);
        }
        exprs.extend(self.atoms[atom].range_predicates().iter().map(|predicate| &predicate.inner));
        exprs
    }

    /// Returns every expression of the query, with the atom that evaluates it.
    pub fn expressions_mut(&mut self) -> Vec<(AtomId, &mut Expr)> {
        let mut found = Vec::new();
        for (id, atom) in self.atoms.iter_mut().enumerate() {
            found.extend(atom.keys.iter_mut().map(|key| &mut key.expr).chain(&mut atom.filter).map(|expr| (id, expr)));
            if let Some(ranged) = &mut atom.ranged {
                found.extend(ranged.predicates.iter_mut().map(|predicate| (id, &mut predicate.inner)));
            }
            if let Role::Optional { keep: Some(keep) } = &mut atom.role {
                found.push((id, keep));
            }
        }

        let factors: Vec<&mut Factor> = match &mut self.output {
            Output::Rows(columns) => columns.iter_mut().collect(),
            Output::Groups { measures, .. } => measures.iter_mut().flat_map(Measure::factors_mut).collect(),
        };
        let factors = factors.into_iter().chain(self.ranking.iter_mut().flat_map(Ranking::factors_mut));
        found.extend(factors.map(|factor| (factor.atom, &mut factor.expr)));
        found
    }
}

/// How the size of the join of the tables in FROM compares with the largest of them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Growth {
    /// It is provably no larger: every other table has one row, or is joined on the keys that it was grouped by.
    None,
    /// Every other table is joined on what looks like a key.
    Unlikely,
    Unknown,
    /// It has a self-join or a many-to-many join.
    Likely,
    /// It has a cross product.
    Certain,
}

/// What lowering has learned about a block beyond its shape. The choice of an engine rests on it.
pub struct Hints {
    pub growth: Growth,
    /// Whether some table in FROM has a filter of its own.
    pub filtered: bool,
    /// Whether some subquery has no good form as one semi join or anti join.
    pub hard_subquery: bool,
    /// Whether some table in FROM has joins of its own, which the block cannot see through.
    pub hides_joins: bool,
}

impl Hints {
    /// Whether the join is probably far larger than its tables.
    pub fn may_explode(&self) -> bool {
        self.growth >= Growth::Likely
    }
}
