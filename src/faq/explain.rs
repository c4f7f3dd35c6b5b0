//! A block in the user's own names, as text and as Graphviz.

use std::fmt::{self, Write};
use std::sync::Arc;

use itertools::Itertools;

use super::{Atom, AtomId, Class, Engine, Output, Plan, Query, Role, Schedule, Step, Var};

/// What the optimizer made of one block: a tree of joins, with its aggregate or DISTINCT.
///
/// It displays as it does in EXPLAIN.
#[derive(Debug, Clone)]
pub struct Report {
    pub(crate) query: Arc<Query>,
    pub(crate) plan: Arc<Plan>,
    pub(crate) engine: Engine,
    /// Why `auto` left the block to DataFusion.
    pub(crate) note: Option<&'static str>,
}

impl Report {
    /// What the block's shape guarantees.
    pub fn class(&self) -> Class {
        self.plan.class()
    }

    /// The cycle, path or condition that puts the block outside the linear classes.
    pub fn reason(&self) -> Option<&str> {
        self.plan.obstacle.as_ref().map(|obstacle| obstacle.reason.as_str())
    }

    /// What runs the block. A widened block is cyclic and yet runs on the linear engine.
    pub fn engine(&self) -> Engine {
        self.engine
    }

    fn order(&self, schedule: &Schedule) -> String {
        let names = |vars: &[Var]| self.query.names(vars);
        let in_reverse = |leaves: &[Vec<Var>]| names(&leaves.iter().rev().flatten().copied().collect_vec());
        let mut moves: Vec<String> = Vec::new();
        for step in &schedule.steps {
            moves.push(match step {
                Step::Eliminate(vars) => format!("sum out {}", names(vars)),
                Step::Loop { over, listing, .. } if listing.leaves.is_empty() => format!("loop over {}", names(over)),
                Step::Loop { listing, .. } => {
                    format!("list {}; test the other conditions", in_reverse(&listing.leaves))
                }
                Step::Recount(var) => format!("count each {} once", names(&[*var])),
            });
        }
        let (leaves, looped) = (&schedule.listing.leaves, &schedule.looped);
        let is_tested = looped.iter().any(|var| leaves.iter().any(|leaf| leaf.contains(var)));
        moves.extend((!looped.is_empty() && !is_tested).then(|| format!("loop over {}", names(looped))));
        moves.extend((!leaves.is_empty()).then(|| format!("list {}", in_reverse(leaves))));
        moves.extend(is_tested.then(|| "test the other conditions".into()));
        moves.extend((!schedule.ranked.is_empty()).then(|| format!("pick {}", in_reverse(&schedule.ranked))));
        if moves.is_empty() { "no variables".into() } else { moves.join("; ") }
    }

    fn write_branches(&self, line: &mut dyn FnMut(&str, String) -> fmt::Result) -> fmt::Result {
        let query = &self.query;
        for branch in &self.plan.branches {
            if self.plan.branches.len() > 1 {
                let asserted = branch.asserted.iter().map(|&id| query.atom_text(id));
                let denied = branch.denied.iter().map(|&id| format!("¬{}", query.atom_text(id)));
                line("branch", asserted.chain(denied).collect::<Vec<_>>().join(" ⊗ "))?;
            }
            for (number, widening) in branch.widenings.iter().enumerate() {
                let added =
                    |(id, vars): &(AtomId, Vec<Var>)| format!("{} by {}", query.atom_text(*id), query.names(vars));
                let additions = widening.additions.iter().map(added).collect::<Vec<_>>().join(" and ");
                line(if number == 0 { "widen" } else { "or widen" }, additions)?;
                line("order", self.order(&widening.schedule))?;
            }
            line(if branch.widenings.is_empty() { "order" } else { "or else" }, self.order(&branch.schedule))?;
        }
        Ok(())
    }

    /// A row for each atom and a column for each variable.
    fn write_incidence(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let query = &self.query;
        let labels: Vec<String> = query.atoms.iter().map(|atom| format!("{}{}", mark(atom), atom.name)).collect();
        let width = labels.iter().map(|label| label.chars().count()).max().unwrap_or(0);
        let mut row = |label: &str, cell: &dyn Fn(Var) -> String| {
            let mut text = format!("  {label:width$}");
            for (var, variable) in query.variables.iter().enumerate() {
                write!(text, "  {:^1$}", cell(var), variable.name.chars().count())?;
            }
            writeln!(f, "{}", text.trim_end())
        };
        row("", &|var| query.variables[var].name.clone())?;
        for (atom, label) in query.atoms.iter().zip(&labels) {
            let dot = if matches!(atom.role, Role::Bag | Role::Set) { "●" } else { "○" };
            row(label, &|var| if atom.vars().contains(&var) { dot } else { "·" }.into())?;
        }
        Ok(())
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let mut line = |label: &str, text: String| writeln!(f, "  {:10} {text}", format!("{label}:"));
        line("query", self.query.to_string())?;
        for measure in self.query.measures() {
            line("semiring", format!("{} for {}", measure.semiring(), measure.name))?;
        }
        match &self.query.ranking {
            Some(ranking) => line("pick", ranking.text.clone())?,
            None if self.query.measures().is_empty() => line("semiring", "Boolean".into())?,
            None => {}
        }
        line("class", self.class().to_string())?;
        if let Some(reason) = self.reason() {
            line("reason", reason.into())?;
        }
        if self.query.compares() && self.plan.avoids_loop() {
            let limits = self.query.atoms.iter().flat_map(|atom| &atom.ranged).flat_map(|ranged| &ranged.limits);
            let mut texts =
                self.query.comparisons.iter().map(|comparison| &comparison.text).chain(limits.map(|limit| &limit.text));
            line("compare", format!("{}; on sorted values, in n log n", texts.join(", ")))?;
        }
        if self.engine != Engine::DataFusion {
            self.write_branches(&mut line)?;
        }
        let widened = self.plan.branches.iter().any(|branch| !branch.widenings.is_empty());
        let note = self.note.or(widened.then_some(if self.query.ranking.is_some() {
            "widened, so the cost depends on the data; the rows are listed if it grows too large"
        } else {
            "widened, so the cost depends on the data; the nested loop takes over if it grows too large"
        }));
        line("engine", note.map_or(self.engine.to_string(), |note| format!("{} ({note})", self.engine)))?;
        if self.query.variables.is_empty() { Ok(()) } else { self.write_incidence(f) }
    }
}

fn mark(atom: &Atom) -> &'static str {
    match atom.role {
        Role::Bag => "",
        Role::Set => "∃",
        Role::Negated | Role::Unequal => "¬",
        Role::Optional { .. } => "⟕",
        Role::Subtracted => "−",
    }
}

impl Query {
    pub fn names(&self, vars: &[Var]) -> String {
        vars.iter().map(|&var| self.variables[var].name.as_str()).collect::<Vec<_>>().join(", ")
    }

    pub fn atom_text(&self, id: AtomId) -> String {
        let atom = &self.atoms[id];
        let mark = if atom.role == Role::Subtracted { "" } else { mark(atom) };
        let vars = atom.keys.iter().map(|key| key.var).chain(atom.row).sorted().dedup().collect_vec();
        let limits = atom.ranged.iter().flat_map(|ranged| &ranged.limits).map(|limit| limit.text.clone());
        format!("{mark}{}({})", atom.name, vars.iter().map(|&var| self.names(&[var])).chain(limits).join(", "))
    }
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let plain = (0..self.atoms.len()).filter(|&id| self.atoms[id].role != Role::Subtracted);
        let mut factors: Vec<String> = plain.map(|id| self.atom_text(id)).collect();
        for atoms in &self.differences {
            factors.push(format!("¬[{}]", atoms.iter().map(|&id| self.atom_text(id)).collect::<Vec<_>>().join(" ⊗ ")));
        }
        factors.extend(self.comparisons.iter().map(|comparison| format!("[{}]", comparison.text)));
        factors.extend(self.residuals.iter().map(|residual| format!("[{}]", residual.text)));
        let free = self.free();
        let is_side =
            |var: &Var| self.atoms.iter().flat_map(|atom| &atom.ranged).any(|ranged| ranged.sides().contains(var));
        let bound: Vec<Var> = (0..self.variables.len()).filter(|var| !free.contains(var) && !is_side(var)).collect();
        let head = match self.output {
            Output::Rows(_) => "*".into(),
            Output::Groups { .. } => self.names(&Vec::from_iter(free)),
        };
        let sum = if bound.is_empty() { String::new() } else { format!("⊕[{}] ", self.names(&bound)) };
        write!(f, "Q({head}) = {sum}{}", factors.join(" ⊗ "))
    }
}

/// The hypergraphs in the DOT language: atoms are boxes, dashed if negative; free variables have two rings.
pub fn graphviz(reports: &[Report]) -> String {
    let quoted = |text: &str| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"));
    let mut lines = vec!["graph nonesuch {".to_string()];
    for (block, report) in reports.iter().enumerate() {
        let free = report.query.free();
        lines.push(format!("  subgraph cluster_{block} {{"));
        lines.push(format!("    label={};", quoted(&format!("block {}: {}", block + 1, report.class()))));
        for (var, variable) in report.query.variables.iter().enumerate() {
            lines.push(format!(
                "    v{block}_{var} [label={}, peripheries={}];",
                quoted(&variable.name),
                1 + u8::from(free.contains(&var))
            ));
        }
        for (id, atom) in report.query.atoms.iter().enumerate() {
            let style = if matches!(atom.role, Role::Bag | Role::Set) { "solid" } else { "dashed" };
            lines.push(format!(
                "    a{block}_{id} [label={}, shape=box, style={style}];",
                quoted(&format!("{}{}", mark(atom), atom.name))
            ));
            lines.extend(atom.vars().iter().map(|var| format!("    a{block}_{id} -- v{block}_{var} [style={style}];")));
        }
        lines.push("  }".into());
    }
    lines.push("}".into());
    lines.join("\n")
}
