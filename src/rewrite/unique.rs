//! Finds the columns whose uniqueness would keep a join as small as its tables.
//!
//! No statistic proves that a column is a key, so this changes no plan. It only lets the verdict say "linear if `c.id` is
//! unique" of a join that most likely is one on keys. Statistics can refute a key, and then it is not named.

use datafusion::logical_expr::{Expr, LogicalPlan};
use itertools::Itertools;

use crate::faq::{Atom, Role, VarSet, Widening};
use crate::frontend::{Block, fan_out_below, is_unique_on};
use crate::logical::display;

/// How sure it is that some columns are a key, the surest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Evidence {
    Proved,
    /// The columns have at least as many possible values as the table has rows.
    Likely,
    Unknown,
}

/// Some columns that are assumed to be a key.
pub struct Assumption {
    evidence: Evidence,
    /// The columns as the user would write them, such as `c.id` or `(s.day, s.shop)`.
    name: String,
}

impl Assumption {
    /// Assumes that `exprs` are a key of `plan`, unless that is refuted. With `needs_evidence`, statistics must show
    /// it. `qualifier` is written before a column that has none.
    pub fn of(plan: &LogicalPlan, exprs: &[&Expr], qualifier: &str, needs_evidence: bool) -> Option<Self> {
        let evidence = match fan_out_below(plan, exprs) {
            _ if is_unique_on(plan, exprs) => Evidence::Proved,
            _ if exprs.is_empty() => return None,
            Some(fan_out) if fan_out > 1.0 || needs_evidence && fan_out < 1.0 => return None,
            Some(_) => Evidence::Likely,
            None if needs_evidence => return None,
            None => Evidence::Unknown,
        };
        let name = |expr: &&Expr| match expr.try_as_col() {
            Some(column) if column.relation.is_none() && !qualifier.is_empty() => format!("{qualifier}.{column}"),
            _ => display(expr),
        };
        let names = exprs.iter().map(name).unique().collect_vec();
        Some(Self { evidence, name: if names.len() == 1 { names.concat() } else { format!("({})", names.join(", ")) } })
    }
}

/// Returns the first of the surest `candidates`, with whatever comes beside it.
pub fn surest<T>(candidates: impl Iterator<Item = (Assumption, T)>) -> Option<(Assumption, T)> {
    candidates.min_by_key(|(assumption, _)| assumption.evidence)
}

/// Returns the names of those of `assumptions` that are not proved.
pub fn names(assumptions: impl IntoIterator<Item = Assumption>) -> Vec<String> {
    let unproved = assumptions.into_iter().filter(|assumption| assumption.evidence != Evidence::Proved);
    unproved.map(|assumption| assumption.name).unique().collect()
}

/// Reads the table and the alias of `atom` from the name that EXPLAIN shows, which is like `customers c` or `customers`.
/// A join that the planner has made one table is named like `{a b}`, and its alias is returned as empty.
fn table_and_alias(atom: &Atom) -> (&str, &str) {
    match atom.name.rsplit_once(' ') {
        _ if atom.name.ends_with('}') => (&atom.name, ""),
        Some(both) => both,
        None => (&atom.name, &atom.name),
    }
}

/// Whether the name of `atom` is `table` followed by an alias.
fn is_alias_of(atom: &Atom, table: &str) -> bool {
    atom.name.rsplit_once(' ').is_some_and(|(own, _)| own == table)
}

/// Assumes that the variables `known` pick at most one row of `atom`.
fn keyed_by(block: &Block, atom: &Atom, known: &VarSet) -> Option<Assumption> {
    let exprs = atom.keys.iter().filter(|key| known.contains(&key.var)).map(|key| &key.expr).collect_vec();
    let (table, alias) = table_and_alias(atom);
    let is_twin =
        |other: &&Atom| other.is_in_from() && is_alias_of(other, table) && !other.vars().is_disjoint(&atom.vars());
    let is_self_join = block.query.atoms.iter().filter(is_twin).count() > 1;
    // A self-join suggests a graph, and a table that the planner has made is nothing that the user could know to have a key.
    Assumption::of(&block.inputs[atom.input], &exprs, alias, is_self_join || alias.is_empty())
}

/// Returns columns that, if unique, give the join of `block` no more rows than one of its tables has. With
/// `in_written_order`, that also holds for each join on the way there, in the order of FROM.
pub fn bounding_join(block: &Block, in_written_order: bool) -> Option<Vec<String>> {
    let tables = block.query.atoms.iter().filter(|atom| atom.is_in_from()).collect_vec();

    // From one table, join the others one at a time on the variables so far.
    let from_root = |root: usize| {
        let mut rest = tables.clone();
        let (mut known, mut assumptions) = (rest.remove(root).vars(), Vec::new());
        while !rest.is_empty() {
            let candidates = rest.iter().take(if in_written_order { 1 } else { usize::MAX }).enumerate();
            let (assumption, next) =
                surest(candidates.filter_map(|(i, atom)| Some((keyed_by(block, atom, &known)?, i))))?;
            known.extend(rest.remove(next).vars());
            assumptions.push(assumption);
        }
        // The fewest doubts are best, and then the largest table, which is most likely the one that has foreign keys.
        let doubts = |evidence| assumptions.iter().filter(|assumption| assumption.evidence >= evidence).count();
        let rank = (doubts(Evidence::Unknown), doubts(Evidence::Likely), std::cmp::Reverse(tables[root].rows));
        Some((rank, assumptions))
    };
    let roots = (0..if in_written_order { 2 } else { tables.len() })
        .filter(|&root| tables.get(root).is_some_and(|table| table.role == Role::Bag));
    Some(names(roots.filter_map(from_root).min_by_key(|(rank, _)| *rank)?.1))
}

/// Returns the likeliest columns that, if unique, let one of `widenings` add its variables by lookups.
pub fn bounding_widening(block: &Block, widenings: &[Widening]) -> Option<Vec<String>> {
    let weakest = |assumptions: &Vec<Assumption>| assumptions.iter().map(|assumption| assumption.evidence).max();
    widenings.iter().filter_map(|widening| lookups_of(block, widening)).min_by_key(weakest).map(names)
}

/// Returns the keys by which `widening` could look up each variable that it adds.
fn lookups_of(block: &Block, widening: &Widening) -> Option<Vec<Assumption>> {
    let mut assumptions = Vec::new();
    for (atom, added) in &widening.additions {
        let mut known = block.query.atoms[*atom].vars();
        for &var in added {
            let tables =
                block.query.atoms.iter().filter(|table| table.role == Role::Bag && table.vars().contains(&var));
            assumptions.push(surest(tables.filter_map(|table| Some((keyed_by(block, table, &known)?, ()))))?.0);
            known.insert(var);
        }
    }
    Some(assumptions)
}
