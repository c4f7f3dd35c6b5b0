//! The shapes that our engines are for: joins with negation, chains, differences and cycles.

use super::{Block, Generator};

impl Generator<'_> {
    /// A join with up to two EXISTS or NOT EXISTS.
    pub(super) fn core(&mut self) -> String {
        let tables = self.pick(&[1, 2, 2, 2, 3, 3, 4]);
        let mut block = self.join(tables, 55);
        for _ in 0..self.pick(&[0, 1, 1, 1, 2]) {
            block.conditions.push(self.exists(&block.aliases, 1));
        }
        self.select_any(&block)
    }

    /// A cross product with NOT EXISTS and LEFT JOINs, each on a prefix of its tables, so that their keys nest.
    pub(super) fn chain(&mut self) -> String {
        let tables = self.random.usize(2..=4);
        let mut block = self.join(tables, 0);
        let mut variables: Vec<String> = block.aliases.iter().map(|alias| format!("{alias}.a")).collect();
        for _ in 0..self.random.usize(1..=4) {
            let (table, alias) = self.table();
            let on: Vec<_> = variables
                .iter()
                .zip(["a", "b", "c", "a"])
                .take(self.random.usize(1..=tables))
                .map(|(variable, name)| format!("{alias}.{name} = {variable}"))
                .collect();
            if self.chance(45) {
                block.from += &format!(" LEFT JOIN {table} ON {}", on.join(" AND "));
                if self.chance(25) {
                    block.conditions.push(
                        self.pick(&["#.a IS NULL", "#.w IS NULL", "coalesce(#.w, 1) > 0", "coalesce(#.w, 0) > 0"])
                            .replace('#', &alias),
                    );
                }
                block.aliases.push(alias);
            } else {
                block.conditions.push(format!("NOT EXISTS (SELECT 1 FROM {table} WHERE {})", on.join(" AND ")));
            }
        }
        variables.retain(|_| self.chance(40));
        self.select(&block, &variables)
    }

    /// One join less another, as NOT EXISTS over a join or as a set operation.
    pub(super) fn difference(&mut self) -> String {
        let tables = self.random.usize(1..=3);
        let mut left = self.join(tables, 50);
        if self.chance(45) {
            for _ in 0..self.pick(&[1, 1, 2]) {
                let tables = self.random.usize(2..=3);
                left.conditions.push(self.exists(&left.aliases, tables));
            }
            return self.select_any(&left);
        }

        let (width, tables) = (self.random.usize(1..=3), self.random.usize(1..=3));
        let right = self.join(tables, 70);
        let names: Vec<String> = (0..width).map(|column| format!("c{column}")).collect();
        let mut side = |block: &Block| {
            let columns: Vec<_> = names.iter().map(|name| format!("{} AS {name}", self.key(&block.aliases))).collect();
            format!("SELECT {} {}", columns.join(", "), block.text())
        };
        let (left, right, names) = (side(&left), side(&right), names.join(", "));
        let op = self.pick(&["EXCEPT", "EXCEPT", "EXCEPT", "INTERSECT"]);
        // SQLite has no EXCEPT ALL or INTERSECT ALL, so it numbers the copies of each row.
        let numbered = |side: &str| format!("SELECT *, row_number() OVER (PARTITION BY {names}) FROM ({side})");
        match self.random.u8(..6) {
            0 => {
                format!("«{left} {op} ALL {right}¦SELECT {names} FROM ({} {op} {})»", numbered(&left), numbered(&right))
            }
            1 | 2 => {
                let total = if self.shape.key_type.is_plain() { "sum" } else { "count" };
                format!(
                    "SELECT c0, count(*), {total}(c{0}), max(c{0}) FROM ({left} {op} {right}) d GROUP BY c0",
                    width - 1
                )
            }
            _ => format!("{left} {op} {right}"),
        }
    }

    /// A join whose first and last tables are also tied by a negation, an inequality or a LEFT JOIN.
    pub(super) fn widening(&mut self) -> String {
        let tables = self.random.usize(2..=3);
        let mut block = self.join(tables, 75);
        let (first, last) = ([block.aliases[0].clone()], [block.aliases[tables - 1].clone()]);
        for _ in 0..self.random.usize(1..=2) {
            let ((table, alias), x, y) = (self.table(), self.key(&first), self.key(&last));
            match self.random.u8(..4) {
                0 => block.conditions.push(format!("{x} <> {y}")),
                1 => {
                    block.from += &format!(" LEFT JOIN {table} ON {alias}.a = {x} AND {alias}.b = {y}");
                    block.aliases.push(alias);
                }
                _ => block
                    .conditions
                    .push(format!("NOT EXISTS (SELECT 1 FROM {table} WHERE {alias}.a = {x} AND {alias}.b = {y})")),
            }
        }
        let keys = if self.chance(70) { vec![self.key(&first)] } else { Vec::new() };
        self.select(&block, &keys)
    }
}
