//! The FAQ¬ form of a block.
//!
//! An atom's expressions name the columns of its input, unqualified.

use arrow::datatypes::DataType;
use datafusion::logical_expr::Expr;

use super::{Comparison, Edge, Factor, Form, Hypergraph, Measure, Pick, Ranged, Ranking, ReplanReason, Sign, VarSet};

pub type Var = usize;
pub type AtomId = usize;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Query {
    pub variables: Vec<Variable>,
    pub atoms: Vec<Atom>,
    /// Each is `¬(R1 ∧ … ∧ Rm)`, over atoms whose role is [`Role::Subtracted`].
    pub differences: Vec<Vec<AtomId>>,
    pub comparisons: Vec<Comparison>,
    pub residuals: Vec<Residual>,
    pub output: Output,
    pub ranking: Option<Ranking>,
}

/// A class of expressions equated outside any negation, or a table's row number.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Variable {
    pub name: String,
    /// The type in which its values are compared.
    pub data_type: DataType,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Atom {
    pub name: String,
    /// Aliases of one table under the same filters share an input.
    pub input: usize,
    pub role: Role,
    /// Which rows of the input it has, where it shares the input with the other sides of an OR.
    pub filter: Option<Expr>,
    /// A variable given twice asks that both expressions be equal.
    pub keys: Vec<Key>,
    /// The comparisons of an EXISTS or a negation.
    pub ranged: Option<Ranged>,
    /// The variable that numbers its rows, when rows are listed.
    pub row: Option<Var>,
    /// An estimate, where statistics give one.
    pub rows: Option<usize>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Role {
    /// A table in FROM: each row counts. Every variable is in at least one.
    Bag,
    /// EXISTS: a positive atom of weight one.
    Set,
    Negated,
    /// `x <> y`: a negated atom that lists `(v, v)`.
    Unequal,
    /// The right side of a LEFT JOIN, with the all-NULL row as its default. Rows that fail
    /// `keep`, which is WHERE's test on this table, still match and so hide the default.
    Optional {
        keep: Option<Expr>,
    },
    /// Part of a difference: positive in some branches, negated in others.
    Subtracted,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Key {
    pub var: Var,
    pub expr: Expr,
    /// Whether NULL is a value like any other; if not, its rows are dropped.
    pub keeps_null: bool,
    /// Only grouped by or compared, so an error in it counts only for rows that reach the answer.
    pub deferred: bool,
}

/// A condition across tables that no atom expresses. Its columns are named by [`Residual::column`].
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Residual {
    pub text: String,
    pub expr: Expr,
    /// Each variable, and the type that `expr` expects of it.
    pub vars: Vec<(Var, DataType)>,
}

impl Residual {
    /// The name of `vars[number]` in `expr`.
    pub fn column(number: usize) -> String {
        format!("v{number}")
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Output {
    /// Every row of the join, as these columns.
    Rows(Vec<Factor>),
    /// GROUP BY or DISTINCT. With measures and no keys there is always one row. The `determined`
    /// variables are functions of the keys: free, but not shown.
    Groups { keys: Vec<Var>, determined: Vec<Var>, measures: Vec<Measure> },
}

impl Atom {
    pub fn vars(&self) -> VarSet {
        let sides = self.ranged.iter().flat_map(Ranged::sides).copied();
        self.keys.iter().map(|key| key.var).chain(self.row).chain(sides).collect()
    }

    pub fn form(&self) -> Option<&Form> {
        self.ranged.as_ref().map(|ranged| &ranged.form)
    }

    /// The outer variables that it is compared with.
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

    pub fn free(&self) -> VarSet {
        match &self.output {
            Output::Rows(_) => (0..self.variables.len()).collect(),
            Output::Groups { keys, determined, .. } => keys.iter().chain(determined).copied().collect(),
        }
    }

    /// The variable that aggregates take DISTINCT values of. A query has at most one.
    pub fn counted(&self) -> Option<Var> {
        self.measures().iter().find_map(|measure| measure.distinct)
    }

    /// Whether one table has all of `vars`, so that their tuples are no more than its rows.
    pub fn fits_one_table(&self, vars: &VarSet) -> bool {
        let is_plain = |atom: &&Atom| matches!(atom.role, Role::Bag | Role::Set) && atom.ranged.is_none();
        vars.is_empty() || self.atoms.iter().filter(is_plain).any(|atom| vars.is_subset(&atom.vars()))
    }

    /// Whether the answer is no larger than one table, times what a ranking takes of each group.
    pub fn has_small_answer(&self) -> bool {
        let groups = self.ranking.as_ref().filter(|ranking| !ranking.is_endless());
        self.fits_one_table(&groups.map_or_else(|| self.free(), |ranking| ranking.partition.iter().copied().collect()))
    }

    pub fn is_sampled(&self) -> bool {
        self.ranking.as_ref().is_some_and(|ranking| matches!(ranking.pick, Pick::Sample { .. }))
    }

    pub fn compares(&self) -> bool {
        !self.comparisons.is_empty() || self.atoms.iter().any(|atom| atom.ranged.is_some())
    }

    /// Whether an expression that is compared could fail on a row that is in no join.
    pub fn compares_computed_values(&self) -> bool {
        let limits = || self.atoms.iter().flat_map(|atom| &atom.ranged).flat_map(|ranged| &ranged.limits);
        let sides = self.comparisons.iter().flat_map(|comparison| [comparison.low, comparison.high]);
        let sides: VarSet = sides.chain(limits().map(|limit| limit.outer)).collect();
        limits().any(|limit| limit.inner.try_as_col().is_none())
            || self.atoms.iter().flat_map(|atom| &atom.keys).any(|key| key.deferred && sides.contains(&key.var))
    }

    /// What it may be given up for as it runs.
    pub fn setbacks(&self) -> Vec<ReplanReason> {
        let ranked = self.ranking.iter().map(|ranking| match ranking.pick {
            Pick::Page { .. } => ReplanReason::NoJump,
            _ => ReplanReason::NoRanking,
        });
        let infinity = self.measures().iter().any(Measure::multiplies_float_sums).then_some(ReplanReason::Infinity);
        ranked.chain(self.compares_computed_values().then_some(ReplanReason::Failure)).chain(infinity).collect()
    }

    /// The hypergraph of one branch, given which subtracted atoms hold in it and which do not.
    pub fn hypergraph(&self, asserted: &[AtomId], denied: &[AtomId]) -> Hypergraph {
        let edge = |(id, atom): (AtomId, &Atom)| {
            let sign = match atom.role {
                _ if matches!(atom.form(), Some(Form::Probe(_) | Form::Merged(_))) => return None,
                _ if matches!(atom.form(), Some(Form::Boxes { .. })) => Sign::Positive,
                Role::Bag | Role::Set => Sign::Positive,
                Role::Negated | Role::Unequal | Role::Optional { .. } => Sign::Negative,
                Role::Subtracted if asserted.contains(&id) => Sign::Positive,
                Role::Subtracted if denied.contains(&id) => Sign::Negative,
                Role::Subtracted => return None,
            };
            Some(Edge { atom: id, sign, vars: atom.vars() })
        };
        let pinned = self.residuals.iter().flat_map(|residual| &residual.vars).map(|(var, _)| *var).collect();
        let comparisons = self.comparisons.iter().map(|comparison| [comparison.low, comparison.high]);
        let comparisons =
            comparisons.chain(self.atoms.iter().flat_map(|atom| &atom.ranged).flat_map(Ranged::comparisons)).collect();
        Hypergraph { edges: self.atoms.iter().enumerate().filter_map(edge).collect(), comparisons, pinned }
    }

    /// The expressions that an atom evaluates beside its keys.
    pub fn payload(&self, atom: AtomId) -> Vec<&Expr> {
        let cases = self.measures().iter().flat_map(|measure| &measure.cases);
        let listed = if let Output::Rows(columns) = &self.output { &columns[..] } else { &[] };
        let keep = if let Role::Optional { keep } = &self.atoms[atom].role { keep.as_ref() } else { None };
        let factors = cases.flat_map(|case| case.guards.iter().chain(case.factors())).chain(listed);
        let factors = factors.chain(self.ranking.iter().flat_map(Ranking::factors));
        let limits = self.atoms[atom].ranged.iter().flat_map(|ranged| &ranged.limits).map(|limit| &limit.inner);
        factors.filter(|factor| factor.atom == atom).map(|factor| &factor.expr).chain(keep).chain(limits).collect()
    }

    /// Every expression that an atom evaluates.
    pub fn expressions_mut(&mut self) -> Vec<(AtomId, &mut Expr)> {
        let mut found = Vec::new();
        for (id, atom) in self.atoms.iter_mut().enumerate() {
            found.extend(atom.keys.iter_mut().map(|key| &mut key.expr).chain(&mut atom.filter).map(|expr| (id, expr)));
            found.extend(
                atom.ranged.iter_mut().flat_map(|ranged| &mut ranged.limits).map(|limit| (id, &mut limit.inner)),
            );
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

/// How the join of the tables in FROM compares with the largest of them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Growth {
    /// By proof it is no larger: every other table has one row, or is joined on the keys that it was grouped by.
    None,
    /// Every other table is joined on what looks like a key.
    Unlikely,
    Unknown,
    /// A self-join or a many-to-many join.
    Likely,
    /// A cross product.
    Certain,
}

/// What the front end knows beyond the query's shape.
pub struct Hints {
    pub growth: Growth,
    /// Some table in FROM has a filter of its own.
    pub filtered: bool,
    /// Some subquery has no good form as one semi or anti join.
    pub hard_subquery: bool,
    /// Some table in FROM has joins of its own, which the block cannot see through.
    pub hides_joins: bool,
}

impl Hints {
    pub fn may_explode(&self) -> bool {
        self.growth >= Growth::Likely
    }
}
