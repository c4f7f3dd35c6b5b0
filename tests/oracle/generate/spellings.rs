//! Every way to write a subquery in WHERE.

use super::{Block, Generator};

impl Generator<'_> {
    /// A subquery's FROM and WHERE, correlated in any way with the scopes in `outer`.
    pub(super) fn subquery(&mut self, outer: &[String], depth: usize) -> Block {
        let tables = self.pick(&[1, 1, 1, 2]);
        let mut inner = self.join(tables, 70);
        if self.chance(10) {
            let ((table, alias), kind) = (self.table(), self.pick(&["LEFT", "LEFT", "RIGHT", "FULL"]));
            let own = [alias];
            let correlation = if kind == "LEFT" && self.chance(50) {
                format!(" AND {}", self.equality(&own, outer))
            } else {
                String::new()
            };
            inner.from +=
                &format!(" {kind} JOIN {table} ON {} = {}{correlation}", self.key(&inner.aliases), self.key(&own));
            if self.chance(60) {
                inner.conditions.push(format!("{} IS NULL", self.key(&own)));
            }
            inner.aliases.extend(own);
        }
        for _ in 0..self.pick(&[0, 1, 1, 1, 2]) {
            inner.conditions.push(match self.random.u8(..12) {
                0 => format!(
                    "{} {} {}",
                    self.column(&inner.aliases, &["w"]),
                    self.pick(&["<", ">="]),
                    self.column(outer, &["w"])
                ),
                1 => format!("{} <> {}", self.key(&inner.aliases), self.key(outer)),
                2 => format!("({} OR {})", self.equality(&inner.aliases, outer), self.equality(&inner.aliases, outer)),
                3 => self.filter(outer),
                _ => self.equality(&inner.aliases, outer),
            });
        }
        if depth > 0 && self.chance(35) {
            inner.conditions.push(self.predicate(&[outer, &inner.aliases].concat(), depth - 1));
        }
        inner
    }

    /// A condition with a subquery that is correlated with `outer`, and that has others up to `depth` levels below.
    pub(super) fn predicate(&mut self, outer: &[String], depth: usize) -> String {
        let (inner, not) = (self.subquery(outer, depth), if self.chance(70) { "NOT " } else { "" });
        let (x, y, body) = (self.key(outer), self.key(&inner.aliases), inner.text());
        match self.random.u8(..24) {
            // EXISTS, IN and ALL.
            0..=5 => format!("{not}EXISTS (SELECT 1 {body})"),
            6..=10 => format!("{x} {not}IN (SELECT {y} {body})"),
            11 => format!("({x}, {}) {not}IN (SELECT {y}, {} {body})", self.key(outer), self.key(&inner.aliases)),
            12 => format!("{x} «<> ALL¦NOT IN» (SELECT {y} {body})"),
            13 => format!("«{x} >= ALL (SELECT {y} {body})¦0 NOT IN (SELECT {x} >= v FROM (SELECT {y} AS v {body}))»"),
            // A subquery with a set operation, HAVING or LIMIT.
            14 => format!(
                "{not}EXISTS (SELECT {y} {body} {} SELECT {})",
                self.pick(&["EXCEPT", "EXCEPT", "INTERSECT", "UNION"]),
                self.side(outer)
            ),
            15 => format!(
                "{not}EXISTS (SELECT count(*) {body}{} HAVING count(*) {})",
                if self.chance(50) { format!(" GROUP BY {y}") } else { String::new() },
                self.pick(&["< 2", "> 1"])
            ),
            16 => format!(
                "{not}EXISTS (SELECT 1 {body} LIMIT {} OFFSET {})",
                self.pick(&[0, 1, 1, 2]),
                self.pick(&[0, 1, 2])
            ),
            17 => format!(
                "{x} {not}IN (SELECT {y} {body} ORDER BY {y} {} LIMIT 2)",
                self.pick(&["NULLS FIRST", "DESC NULLS LAST"])
            ),
            // A subquery whose value is compared or tested for NULL.
            18 => format!(
                "(SELECT {} {body}) {} {}",
                self.scalar(&inner),
                self.pick(&["<", "=", "IS DISTINCT FROM"]),
                self.column(outer, &["w"])
            ),
            19 => format!("({x} {not}IN (SELECT {y} {body})) {}", self.pick(&["IS NULL", "IS NOT TRUE", "IS FALSE"])),
            // Conditions under NOT and OR.
            20 => format!("NOT ({} OR {})", self.predicate(outer, 0), self.filter(outer)),
            21 => format!("{x} {} {}", self.pick(&["<>", "IS DISTINCT FROM", "<"]), self.key(outer)),
            _ => format!(
                "({} OR {})",
                self.predicate(outer, 0),
                if self.chance(50) { self.filter(outer) } else { self.predicate(outer, 0) }
            ),
        }
    }

    /// The right side of a set operation in a subquery, without its SELECT.
    fn side(&mut self, outer: &[String]) -> String {
        let inner = self.subquery(outer, 0);
        format!("{} {}", self.key(&inner.aliases), inner.text())
    }

    /// The select list of a scalar subquery over `inner`.
    pub(super) fn scalar(&mut self, inner: &Block) -> String {
        let weight = self.column(&inner.aliases, &["w"]);
        self.pick(&["count(*)", "sum(#)", "max(#)", "coalesce(min(#), 7)", "count(DISTINCT #) + 1"])
            .replace('#', &weight)
    }

    /// A join, perhaps an outer one, with subqueries in its WHERE or its select list.
    pub(super) fn spelling(&mut self) -> String {
        let tables = self.pick(&[1, 1, 2, 2, 2, 3]);
        let mut block = self.join(tables, 40);
        if self.chance(20) {
            let ((table, alias), kind) = (self.table(), self.pick(&["LEFT", "LEFT", "LEFT", "RIGHT", "FULL"]));
            let all = [&block.aliases[..], std::slice::from_ref(&alias)].concat();
            let more = match self.random.u8(..6) {
                0 if kind != "FULL" => format!(" AND {}", self.predicate(&all, 0)),
                1 | 2 => format!(" AND {}", self.filter(&all)),
                _ => String::new(),
            };
            block.from += &format!(
                " {kind} JOIN {table} ON {} = {}{more}",
                self.key(&block.aliases),
                self.key(std::slice::from_ref(&alias))
            );
            block.aliases = all;
        }
        if self.chance(15) {
            let inner = self.subquery(&block.aliases, 1);
            return format!(
                "SELECT {}, {} AS p, (SELECT {} {}) AS q {}",
                self.key(&block.aliases),
                self.predicate(&block.aliases, 1),
                self.scalar(&inner),
                inner.text(),
                block.text()
            );
        }
        for _ in 0..self.pick(&[1, 1, 1, 2]) {
            block.conditions.push(self.predicate(&block.aliases, 2));
        }
        self.select_any(&block)
    }
}
