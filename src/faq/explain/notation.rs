//! A block in the paper's notation: its formula, the grid of its hypergraph, and a legend for both.

use std::fmt::{self, Write};

use itertools::Itertools;

use super::Report;
use crate::faq::{Atom, AtomId, Output, Plan, Query, Role, Schedule, Step, Var, VarSet, Width};

/// Returns the symbol that stands before the name of `atom`.
pub fn symbol(atom: &Atom) -> &'static str {
    match atom.role {
        Role::Bag => "",
        Role::Set => "∃",
        Role::Negated | Role::Unequal => "¬",
        Role::Optional { .. } => "⟕",
        Role::Subtracted => "−",
    }
}

pub fn is_positive(atom: &Atom) -> bool {
    matches!(atom.role, Role::Bag | Role::Set)
}

impl Query {
    /// Returns the names of `vars`, with commas between them.
    pub fn names(&self, vars: &[Var]) -> String {
        vars.iter().map(|&var| &self.variables[var].name).join(", ")
    }

    /// Returns an atom as it stands in the formula, such as `¬purchases b(c.id, p.id)`.
    pub fn atom_text(&self, id: AtomId) -> String {
        let atom = &self.atoms[id];
        let symbol = if atom.role == Role::Subtracted { "" } else { symbol(atom) };
        let vars = atom.keys.iter().map(|key| key.var).chain(atom.row).sorted().dedup();
        let names = vars.map(|var| &self.variables[var].name);
        let predicates = atom.range_predicates().iter().map(|predicate| &predicate.text);
        format!("{symbol}{}({})", atom.name, names.chain(predicates).join(", "))
    }

    /// Returns the variables that the formula sums over. The sides of boxes are internal, and so are left out.
    fn summed_vars(&self) -> Vec<Var> {
        let free = self.free();
        let is_side =
            |var: &Var| self.atoms.iter().flat_map(|atom| &atom.ranged).any(|ranged| ranged.sides().contains(var));
        (0..self.variables.len()).filter(|var| !free.contains(var) && !is_side(var)).collect()
    }
}

/// A query displays as its formula.
impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.output {
            Output::Rows(_) => f.write_str("Q(*) = ")?,
            Output::Groups { .. } => write!(f, "Q({}) = ", self.names(&Vec::from_iter(self.free())))?,
        }
        let summed = self.summed_vars();
        if !summed.is_empty() {
            write!(f, "⊕[{}] ", self.names(&summed))?;
        }

        let plain = self.atoms.iter().positions(|atom| atom.role != Role::Subtracted);
        let mut factors = plain.map(|id| self.atom_text(id)).collect_vec();
        for atoms in &self.differences {
            factors.push(format!("¬[{}]", atoms.iter().map(|&id| self.atom_text(id)).join(" ⊗ ")));
        }
        factors.extend(self.comparisons.iter().map(|comparison| format!("[{}]", comparison.text)));
        factors.extend(self.residuals.iter().map(|residual| format!("[{}]", residual.text)));
        f.write_str(&factors.join(" ⊗ "))
    }
}

/// Returns labelled lines for each branch, widening and bag of `plan`. A plan without those needs none, since its
/// numbered steps say all.
pub fn alternatives(query: &Query, plan: &Plan) -> Vec<(&'static str, String)> {
    let has_branches = plan.branches.len() > 1;
    let mut lines = Vec::new();
    for branch in &plan.branches {
        if has_branches {
            let asserted = branch.asserted.iter().map(|&id| query.atom_text(id));
            let denied = branch.denied.iter().map(|&id| format!("¬{}", query.atom_text(id)));
            lines.push(("branch", asserted.chain(denied).join(" ⊗ ")));
        }
        let widenings = branch.useful_widenings(query, plan);
        for (number, widening) in widenings.iter().enumerate() {
            let addition =
                |(id, vars): &(AtomId, Vec<Var>)| format!("{} by {}", query.atom_text(*id), query.names(vars));
            let label = if number == 0 { "widen" } else { "or widen" };
            lines.push((label, widening.additions.iter().map(addition).join(" and ")));
            lines.push(("order", order(query, &widening.schedule)));
        }
        if !widenings.is_empty() {
            lines.push(("or else", order(query, &branch.schedule)));
        } else if has_branches {
            lines.push(("order", order(query, &branch.schedule)));
        }
        if let Some(width) = Width::of_branch(query, plan, branch) {
            lines.extend(width_lines(query, &width));
        }
    }
    lines
}

fn width_lines(query: &Query, width: &Width) -> Vec<(&'static str, String)> {
    let mut lines = Vec::new();
    if !width.subtracted.is_empty() {
        lines.push(("subtract", width.subtracted.iter().sorted().map(|&id| query.atom_text(id)).join(", ")));
    }
    if !width.bags.is_empty() {
        let bag = |vars: &VarSet| format!("{{{}}}", query.names(&vars.iter().copied().collect_vec()));
        lines.push(("bags", width.bags.iter().map(bag).join(" ")));
    }
    let method = if width.splits { ", by splitting heavy values from light ones" } else { "" };
    lines.push(("bound", format!("{width}{method}")));
    lines
}

/// Returns `schedule` on one line.
fn order(query: &Query, schedule: &Schedule) -> String {
    // Leaves are enumerated in the reverse of the order in which they were removed.
    let in_reverse = |leaves: &[Vec<Var>]| query.names(&leaves.iter().rev().flatten().copied().collect_vec());
    let mut steps = Vec::new();
    for step in &schedule.steps {
        steps.push(match step {
            Step::Eliminate(vars) => format!("aggregate over {}", query.names(vars)),
            Step::Join { over, .. } => format!("join {}", query.names(over)),
            Step::Recount(var) => format!("count each {} once", query.names(&[*var])),
        });
    }
    if !schedule.looped.is_empty() && !schedule.tests_enumerated_rows() {
        steps.push(format!("loop over {}", query.names(&schedule.looped)));
    }
    if !schedule.enumeration.leaves.is_empty() {
        steps.push(format!("enumerate {}", in_reverse(&schedule.enumeration.leaves)));
    }
    if schedule.tests_enumerated_rows() {
        steps.push("test the other conditions".into());
    }
    if !schedule.ranked.is_empty() {
        steps.push(format!("select among {}", in_reverse(&schedule.ranked)));
    }
    if steps.is_empty() { "no variables".into() } else { steps.join("; ") }
}

/// Writes the incidence matrix of the hypergraph, with a row for each atom and a column for each variable.
pub fn write_grid(query: &Query, f: &mut fmt::Formatter) -> fmt::Result {
    if query.variables.is_empty() {
        return Ok(());
    }
    let labels = query.atoms.iter().map(|atom| format!("{}{}", symbol(atom), atom.name)).collect_vec();
    let width = labels.iter().map(|label| label.chars().count()).max().unwrap_or(0);
    let mut write_row = |label: &str, cell: &dyn Fn(Var) -> String| {
        let mut text = format!("  {label:width$}");
        for (var, variable) in query.variables.iter().enumerate() {
            write!(text, "  {:^1$}", cell(var), variable.name.chars().count())?;
        }
        writeln!(f, "{}", text.trim_end())
    };

    write_row("", &|var| query.variables[var].name.clone())?;
    for (atom, label) in query.atoms.iter().zip(&labels) {
        let dot = if is_positive(atom) { "●" } else { "○" };
        write_row(label, &|var| if atom.vars().contains(&var) { dot } else { "·" }.into())?;
    }
    Ok(())
}

/// Returns a legend of the symbols that `reports` use, which ends in an empty line. It is empty if there is no report.
pub fn legend(reports: &[Report]) -> String {
    type IsUsed = fn(&Query) -> bool;
    fn has(query: &Query, mark: &str) -> bool {
        query.atoms.iter().any(|atom| symbol(atom) == mark)
    }
    let entries: [(&str, &str, IsUsed); 10] = [
        ("Q(x)", "the result has one row for each x", |query| matches!(query.output, Output::Groups { .. })),
        ("Q(*)", "the result has every row of the join; t.# is the row number of t", |query| {
            matches!(query.output, Output::Rows(_))
        }),
        ("⊕[x]", "aggregate over x", |query| !query.summed_vars().is_empty()),
        ("⊗", "join; columns that must be equal go by one name", |query| query.atoms.len() > 1),
        ("[…]", "a condition across tables", |query| !query.comparisons.is_empty() || !query.residuals.is_empty()),
        ("∃t", "a row needs a match in t", |query| has(query, "∃")),
        ("¬t", "a row must have no match in t", |query| has(query, "¬")),
        ("¬[…]", "a row must lack a match in one of these tables, which the grid marks with −", |query| {
            has(query, "−")
        }),
        ("⟕t", "t is left-joined", |query| has(query, "⟕")),
        (
            "● ○ ·",
            "in the grid: a joined table has the column; a negated or left-joined one has it; not used",
            |query| !query.variables.is_empty(),
        ),
    ];

    let mut lines = String::new();
    for (symbol, meaning, is_used) in entries {
        if reports.iter().any(|report| is_used(&report.query)) {
            lines += &format!("  {symbol:6} {meaning}\n");
        }
    }
    if lines.is_empty() { lines } else { format!("Legend\n{lines}\n") }
}
