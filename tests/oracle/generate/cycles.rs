//! Patterns in a graph: cycles, paths that are grouped by both ends, and cycles of negations.

use super::{Block, Generator, TABLES, grouped};

impl Generator<'_> {
    pub(super) fn cycle(&mut self) -> String {
        let (mut block, vertices) = self.pattern();
        let (first, last) = (vertices[0].clone(), vertices[vertices.len() - 1].clone());
        let keys = self.pick(&[vec![], vec![], vec![first.clone()], vec![first, last], vec![vertices[1].clone()]]);
        let [x, y] = [&block.aliases[0], &block.aliases[block.aliases.len() - 1]].map(|alias| format!("{alias}.w"));
        let long_comparison = format!("{x} {} {y}", self.pick(&["<", "<=", ">"]));
        match self.random.u8(..10) {
            // The aggregates that inclusion and exclusion can compute.
            0..=3 => {
                let forms =
                    ["count(*)", "count(*)", "count(X)", "sum(X)", "sum(X * Y - 1)", "avg(X)", "«bool_or¦max»(X > 0)"];
                let measures = self.several(1, 2, |this| this.pick(&forms).replace('X', &x).replace('Y', &y));
                grouped(&keys, &measures, &block.text())
            }
            4 => {
                block.conditions.push(long_comparison);
                format!("SELECT DISTINCT {} {}", self.pick(&vertices), block.text())
            }
            5 => {
                let ((table, outer), op) = (self.table(), self.pick(&["<", ">="]));
                block.conditions.push(format!("{} = {outer}.a AND {x} {op} {outer}.w", vertices[vertices.len() - 1]));
                let negation = self.pick(&["", "NOT "]);
                format!("SELECT {outer}.a, {outer}.w FROM {table} WHERE {negation}EXISTS (SELECT 1 {})", block.text())
            }
            6 | 7 => {
                let (direction, count) = (self.pick(&["", " DESC"]), self.random.usize(1..=9));
                format!("SELECT {x} + {y} AS v {} ORDER BY v{direction} NULLS LAST LIMIT {count}", block.text())
            }
            _ => {
                if self.chance(25) {
                    block.conditions.push(long_comparison);
                }
                self.select(&block, &keys)
            }
        }
    }

    /// Returns a path of three to five vertices, with further edges, negated edges and `<>` between them, and the
    /// expression of each vertex. Most edges come from one table, as they do in a graph.
    fn pattern(&mut self) -> (Block, Vec<String>) {
        let graph = self.random.usize(..TABLES);
        let edges = |this: &mut Self| {
            if this.chance(75) {
                let alias = this.alias();
                (format!("t{graph} {alias}"), alias)
            } else {
                this.table()
            }
        };

        let (table, alias) = edges(self);
        let mut vertices = vec![format!("{alias}.a")];
        let mut block = Block { from: table, aliases: vec![alias], conditions: Vec::new() };
        let is_connected = self.chance(75);
        if is_connected {
            vertices.push(format!("{}.b", block.aliases[0]));
        }
        for _ in 0..if is_connected { self.random.usize(1..=3) } else { 2 } {
            let (table, alias) = edges(self);
            block.from += &format!(" CROSS JOIN {table}");
            if is_connected {
                block.conditions.push(format!("{alias}.a = {}", vertices[vertices.len() - 1]));
            }
            vertices.push(format!("{alias}.b"));
            block.aliases.push(alias);
        }

        // The first of these pairs closes the path.
        for number in 0..self.pick(&[0, 1, 1, 1, 2, 2, 3]) + 2 * usize::from(!is_connected) {
            let (from, to) = match number {
                0 => (vertices[vertices.len() - 1].clone(), vertices[0].clone()),
                _ if !is_connected => (vertices[(number - 1) % 3].clone(), vertices[number % 3].clone()),
                _ => (self.pick(&vertices), self.pick(&vertices)),
            };
            let (table, alias) = edges(self);
            let on = format!("{alias}.a = {from} AND {alias}.b = {to}");
            match self.random.u8(..8) {
                0..=2 if is_connected && block.aliases.len() < 5 => {
                    block.from += &format!(" CROSS JOIN {table}");
                    block.conditions.push(on);
                    block.aliases.push(alias);
                }
                3 => block.conditions.push(format!("{from} <> {to}")),
                4 => {
                    block.from += &format!(" LEFT JOIN {table} ON {on}");
                    block.aliases.push(alias);
                }
                _ => block.conditions.push(format!("NOT EXISTS (SELECT 1 FROM {table} WHERE {on})")),
            }
        }
        (block, vertices)
    }
}
