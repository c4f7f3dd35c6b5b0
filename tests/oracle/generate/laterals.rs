//! LATERAL, nested and in subqueries. SQLite has none, so the engines check each other, and DuckDB checks them all.

use super::{Block, Generator};

impl Generator<'_> {
    pub(super) fn lateral(&mut self) -> String {
        let tables = self.pick(&[1, 1, 2]);
        let mut block = self.join(tables, 60);
        if self.chance(20) {
            let mut inner = self.correlated_table(&block.aliases, 0);
            self.join_laterally(&mut inner, &block.aliases, 0);
            block.conditions.push(if self.chance(50) {
                format!("NOT EXISTS (SELECT 1 {})", inner.text())
            } else {
                format!("(SELECT {} {}) > 1", self.scalar(&inner), inner.text())
            });
        } else {
            for _ in 0..self.pick(&[1, 1, 2]) {
                self.join_laterally(&mut block, &[], 1);
            }
        }
        self.select_any(&block)
    }

    /// Adds a subquery that has the columns of a table, and that reads `block` and the scopes in `outer`.
    pub(super) fn join_laterally(&mut self, block: &mut Block, outer: &[String], depth: usize) {
        let outer = [outer, &block.aliases].concat();
        let mut inner = self.subquery(&outer, depth);
        if depth > 0 && self.chance(25) {
            self.join_laterally(&mut inner, &outer, depth - 1);
        }

        // `x` is a table of the subquery, and `o` an outer one.
        let (x, o, from) = (self.pick(&inner.aliases), self.pick(&outer), inner.text());
        let columns = format!("{x}.a, {x}.b, {x}.c, {x}.w, {x}.f, {x}.s");
        let measures = format!("max({x}.b) AS b, count(*) AS c, sum({x}.w) AS w, min({x}.f) AS f, max({x}.s) AS s");
        let order = (1..=6).map(|place| format!("{place} NULLS LAST")).collect::<Vec<_>>().join(", ");
        let rows = match self.random.u8(..9) {
            0 => format!("SELECT {columns} {from}"),
            1 => format!("SELECT {o}.a, {x}.b, {x}.c, {x}.w + {o}.w AS w, {x}.f, {o}.s {from}"),
            2 => format!("SELECT DISTINCT {columns} {from}"),
            3 => format!("SELECT min({x}.a) AS a, {measures} {from}"),
            4 => format!("SELECT {x}.a, {measures} {from} GROUP BY {x}.a"),
            5 => format!("SELECT {columns} {from} ORDER BY {order} LIMIT 2"),
            6 => {
                format!("SELECT {x}.a, {x}.b, rank() OVER (ORDER BY {x}.w NULLS LAST) AS c, {x}.w, {x}.f, {x}.s {from}")
            }
            7 => format!("SELECT {o}.b AS a, {o}.a AS b, {o}.c, {o}.w + 1 AS w, {o}.f, 'x' AS s"),
            _ => {
                let (op, other) = (self.pick(&["UNION ALL", "UNION", "EXCEPT"]), self.correlated_table(&outer, 0));
                format!("SELECT {columns} {from} {op} SELECT * {}", other.text())
            }
        };

        let alias = self.alias();
        let lateral = format!("«LATERAL¦∅» ({rows}) {alias}");
        block.from += &match self.random.u8(..5) {
            0 | 1 => format!(" CROSS JOIN {lateral}"),
            2 => format!(" JOIN {lateral} ON {}", self.equality(&block.aliases, std::slice::from_ref(&alias))),
            _ => format!(" LEFT JOIN {lateral} ON true"),
        };
        block.aliases.push(alias);
    }
}
