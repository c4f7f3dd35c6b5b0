//! The hypergraphs of a statement's blocks, as a picture.

use super::Report;
use super::notation::{is_positive, symbol};

/// Returns a graph in the DOT language. Atoms are boxes, which are dashed if negative, and free variables have two rings.
pub fn graphviz(reports: &[Report]) -> String {
    let mut lines = vec!["graph nonesuch {".to_string()];
    for (block, report) in reports.iter().enumerate() {
        lines.push(format!("  subgraph cluster_{block} {{"));
        lines.push(format!("    label={};", quoted(&format!("block {}: {}", block + 1, report.class()))));

        let free = report.query.free();
        for (var, variable) in report.query.variables.iter().enumerate() {
            let rings = if free.contains(&var) { 2 } else { 1 };
            lines.push(format!("    v{block}_{var} [label={}, peripheries={rings}];", quoted(&variable.name)));
        }

        for (id, atom) in report.query.atoms.iter().enumerate() {
            let label = quoted(&format!("{}{}", symbol(atom), atom.name));
            let style = if is_positive(atom) { "solid" } else { "dashed" };
            lines.push(format!("    a{block}_{id} [label={label}, shape=box, style={style}];"));
            lines.extend(atom.vars().iter().map(|var| format!("    a{block}_{id} -- v{block}_{var} [style={style}];")));
        }
        lines.push("  }".into());
    }
    lines.push("}".into());
    lines.join("\n")
}

fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
}
