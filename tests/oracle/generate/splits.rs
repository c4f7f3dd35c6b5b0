//! Outer joins and piecewise expressions under every reader, and similar queries that no rule may split.

use super::{Block, Generator, grouped};

const LEAST: &str = "«least(X, Y)¦coalesce(min(X, Y), X, Y)»";
const GREATEST: &str = "«greatest(X, Y)¦coalesce(max(X, Y), X, Y)»";

impl Generator<'_> {
    pub(super) fn splits(&mut self) -> String {
        let mut block = self.split_join();
        let aliases = block.aliases.clone();
        match self.random.u8(..20) {
            0..=2 => {
                let shown: Vec<_> = aliases.iter().map(|alias| format!("{alias}.w")).collect();
                format!("SELECT {} {}", shown.join(", "), block.text())
            }
            3..=9 => {
                let keys = self
                    .several(0, 2, |this| if this.chance(15) { this.piecewise(&aliases) } else { this.key(&aliases) });
                let measures = self.several(1, 3, |this| this.piecewise_aggregate(&aliases));
                grouped(&keys, &measures, &block.text())
            }
            10 | 11 => self.groups_with_a_match(),
            _ => {
                if self.chance(10) {
                    block.conditions.push(format!("{} > 0", self.piecewise(&aliases)));
                }
                let mut values =
                    vec![if self.chance(75) { self.piecewise(&aliases) } else { self.number(&aliases, 0) }];
                values.extend(self.several(0, 1, |this| this.column(&aliases, &["a", "w", "s"])));
                self.ranks_by(&block, &values)
            }
        }
    }

    /// A join with up to two things that must be split or moved.
    fn split_join(&mut self) -> Block {
        if self.chance(8) {
            let ((left, first), (right, second)) = (self.table(), self.table());
            let on = self.join_condition(std::slice::from_ref(&first), &second);
            return Block {
                from: format!("{left} FULL JOIN {right} ON {on}"),
                aliases: vec![first, second],
                ..Block::default()
            };
        }
        let mut block = self.join(2, 25);
        if self.chance(40) {
            block.conditions.push(self.plain_negation(&block.aliases));
        }
        for _ in 0..self.pick(&[0, 1, 1, 1, 2]) {
            let aliases = block.aliases.clone();
            match self.random.u8(..8) {
                0 => block.conditions.push(format!("({} OR {})", self.filter(&aliases), self.match_test(&aliases))),
                1 => {
                    let ((table, n), [x, y]) = (self.table(), self.pair(&aliases, &["a", "b"]));
                    let on = format!("{n}.a = {LEAST} AND {n}.b = {GREATEST}").replace('X', &x).replace('Y', &y);
                    block
                        .conditions
                        .push(format!("{} (SELECT 1 FROM {table} WHERE {on})", self.pick(&["EXISTS", "NOT EXISTS"])));
                }
                _ => self.add_left_join(&mut block),
            }
        }
        block
    }

    /// A few of these joins are inner ones. The right side is mostly any table, and sometimes has a key, or may give other rows in a second run.
    fn add_left_join(&mut self, block: &mut Block) {
        let (mut table, alias) = self.table();
        let mut on = self.join_condition(&block.aliases, &alias);
        let source = self.pick(&["t0", "t1", "t2"]);
        match self.random.u8(..8) {
            0 | 1 => {
                let columns = "a, min(b) AS b, max(c) AS c, sum(w) AS w, sum(f) AS f, min(s) AS s";
                table = format!("(SELECT {columns} FROM {source} GROUP BY a) {alias}");
                on = format!("{alias}.a = {}", self.key(&block.aliases));
            }
            2 => table = format!("(SELECT * FROM {source} LIMIT 100) {alias}"),
            _ => {}
        }
        block.from += &format!(" {} {table} ON {on}", if self.chance(15) { "JOIN" } else { "LEFT JOIN" });
        block.aliases.push(alias);
    }

    fn join_condition(&mut self, outer: &[String], alias: &str) -> String {
        let own = [alias.to_string()];
        let conditions = self.several(1, 2, |this| match this.random.u8(..10) {
            0..=3 => this.equality(&own, outer),
            4..=6 => this.comparison(&own, outer),
            7 => this.filter(&[outer, &own].concat()),
            _ => {
                // The last two are no null-safe equalities.
                let forms = [
                    "(X = Y OR X IS NULL AND Y IS NULL)",
                    "(Y IS NULL AND X IS NULL OR X = Y)",
                    "(X = Y OR X IS NULL AND X IS NULL)",
                    "NOT (X = Y OR X IS NULL AND Y IS NULL)",
                ];
                let (x, y) = (this.key(&own), this.key(outer));
                this.pick(&forms).replace('X', &x).replace('Y', &y)
            }
        });
        conditions.join(" AND ")
    }

    /// Columns of two different tables.
    fn pair(&mut self, aliases: &[String], names: &[&str]) -> [String; 2] {
        let mut aliases = aliases.to_vec();
        self.random.shuffle(&mut aliases);
        [0, 1].map(|index| format!("{}.{}", aliases[index], self.pick(names)))
    }

    /// A number that reads two tables, and is no sum of their terms.
    fn piecewise(&mut self, aliases: &[String]) -> String {
        let [x, y] = self.pair(aliases, &["w", "w", "f"]);
        let forms = [
            "abs(X - Y)",
            "abs(X - Y) * 2 - Y",
            "abs(X + Y)",
            "(X - Y) * (X - Y)",
            "«greatest(X - Y, 0)¦max(coalesce(X - Y, 0), 0)»",
            LEAST,
            GREATEST,
            "coalesce(X, Y)",
            "CASE WHEN X > 0 THEN Y ELSE X END",
            "CASE WHEN X = Y THEN 1 WHEN X > Y THEN Y END",
            "X * Y",
            "3 - X * Y * -2",
            "X * Y * Y",
            "X / nullif(Y, 0)",
            "CAST(X AS DOUBLE) / nullif(Y, 0) - 1",
            "(X - Y) / CAST(nullif(Y, 0) AS DOUBLE)",
            // Rounding ties rows whose terms differ.
            "CAST(X AS DOUBLE) * Y + 9007199254740992",
            "(X + Y) / 3",
        ];
        self.pick(&forms).replace('X', &x).replace('Y', &y)
    }

    fn piecewise_aggregate(&mut self, aliases: &[String]) -> String {
        let ([x, y], value) = (self.pair(aliases, &["a", "w"]), self.pick(&["1", "#", "#"]));
        let value = value.replace('#', &self.number(aliases, 0));
        let tests = [
            "X >= Y - 1",
            "X = Y",
            "X % 2 <> Y % 2",
            "X BETWEEN Y AND Y + 2",
            "X < Y OR Y IS NULL",
            "X IS DISTINCT FROM Y",
        ];
        let test = self.pick(&tests).replace('X', &x).replace('Y', &y);
        let function = self.pick(&["sum", "sum", "count", "avg", "min", "max"]);
        match self.random.u8(..10) {
            0 | 1 => self.aggregate(aliases),
            2 | 3 => format!("{function}({value}) FILTER (WHERE {test})"),
            4 | 5 => format!(
                "{function}(CASE WHEN {test} THEN {value} {}END)",
                self.pick(&["", "ELSE 0 ", "ELSE 0 ", "ELSE 2 "])
            ),
            6 => format!("{function}({})", self.piecewise(aliases)),
            _ => format!("{}({})", self.pick(&["min", "max"]), self.piecewise(aliases)),
        }
    }

    /// A HAVING over a LEFT JOIN. About half of these conditions need a match, and the others only look alike.
    fn groups_with_a_match(&mut self) -> String {
        let mut block = self.join(2, 0);
        let keys = self.pair(&block.aliases, &["a", "b", "s"]);
        self.add_left_join(&mut block);
        let tests = [
            "count(#) >= 0.3 * count(*)",
            "count(#) = count(*)",
            "100.0 * count(#) / count(*) > 20",
            "sum(CASE WHEN # IS NULL THEN 0 ELSE 1 END) > 0",
            "max(#) > 0",
            "count(#) >= count(*) / 3",
            "count(#) < count(*)",
            "count(#) > 1 OR count(*) > 2",
            "coalesce(sum(#), 0) >= 0",
        ];
        let test = self.pick(&tests).replace('#', &self.column(&block.aliases[2..], &["a", "w"]));
        format!("{} HAVING {test}", grouped(&keys, &["count(*)".into()], &block.text()))
    }
}
