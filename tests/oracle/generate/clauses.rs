//! Subqueries in every clause, keys and names that repeat, and conditions that read no column.

use super::{Block, Generator, TABLES, grouped, named};

impl Generator<'_> {
    pub(super) fn clause(&mut self) -> String {
        let mut block = self.block_with_negation();
        let aliases = block.aliases.clone();
        let (key, other, value) = (self.key(&aliases), self.key(&aliases), self.subquery_value(&aliases));
        let (measure, from) = (self.aggregate(&aliases), block.text());
        match self.random.u8(..18) {
            // A subquery in the select list, GROUP BY, an aggregate, ORDER BY, HAVING and ON.
            0 => format!("SELECT {key}, {value}, {} {from}", self.subquery_value(&aliases)),
            1 => format!("SELECT {value} AS k, {measure} {from} GROUP BY 1"),
            2 => grouped(&[key], &[format!("{}({value})", self.pick(&["sum", "max", "count"])), measure], &from),
            3 => {
                format!("SELECT {key}, {other} {from} ORDER BY {value} NULLS LAST, 1 NULLS LAST, 2 NULLS LAST LIMIT 3")
            }
            4 => self.having(&block),
            5 => {
                let ((table, alias), kind) = (self.table(), self.pick(&["", "LEFT", "RIGHT", "FULL"]));
                let own = [alias];
                let test =
                    if kind == "FULL" { self.constant() } else { self.match_test(&[&aliases[..], &own].concat()) };
                block.from += &format!(" {kind} JOIN {table} ON {key} = {} AND {test}", self.key(&own));
                format!("SELECT {other}, {} {}", self.key(&own), block.text())
            }
            // Keys, aggregates and column names that repeat.
            6 => {
                let keys = self.several(2, 4, |this| this.pick(&[&key, &key, &other]).clone()).join(", ");
                format!("SELECT {key}, {measure}, {key}, {measure} {from} GROUP BY {key}, {keys}")
            }
            7 => {
                let forms = ["#", "#", "CAST(# AS BIGINT)", "# AS a", "# + 0", "1", "NULL"];
                let mut side =
                    || self.several(3, 3, |this| this.pick(&forms).replace('#', &this.key(&aliases))).join(", ");
                let (left, right) = (side(), side());
                format!("SELECT {left} {from} {} SELECT {right} {from}", self.pick(&["UNION", "UNION ALL", "EXCEPT"]))
            }
            // A condition that reads no column, above an aggregation.
            8 | 9 => {
                let keys = self.several(0, 1, |_| key.clone());
                let query = grouped(&keys, &[measure, "count(*)".into()], &from);
                if self.chance(50) {
                    format!("{query} HAVING {}", self.constant())
                } else {
                    format!("SELECT * FROM ({query}) g WHERE m1 >= 0 AND {}", self.constant())
                }
            }
            10 => {
                let second = self.some_join().text();
                let totals =
                    format!("SELECT 'p' AS label, count(*) AS n {from} UNION ALL SELECT 'q', count(*) {second}");
                format!("SELECT * FROM ({totals}) u WHERE label {}", self.pick(&["= 'p'", "<> 'p'", "= 'r'"]))
            }
            11..=13 => self.regrouped(&block),
            // A CTE that is read twice, hidden by another, or sorted.
            14 => {
                let rows = format!("SELECT {} {from}", named("k", &[key, other]).join(", "));
                let reader = self.pick(&[
                    "SELECT p.k0, count(*) FROM r p, r q WHERE p.k1 = q.k0 GROUP BY p.k0",
                    "SELECT k0 FROM r WHERE k1 NOT IN (SELECT k0 FROM r)",
                    "SELECT * FROM (WITH r AS (SELECT 1 AS k0) SELECT k0 FROM r) i JOIN r USING (k0)",
                    ", o AS (SELECT * FROM r ORDER BY k1 DESC NULLS LAST, k0 NULLS LAST) SELECT * FROM o LIMIT 2",
                ]);
                format!("WITH r AS ({rows}) {reader}")
            }
            15 => self.recursion(),
            // `count(t.*)` counts only the rows that have a match.
            16 => {
                let (table, alias) = self.table();
                block.from += &format!(" LEFT JOIN {table} ON {alias}.a = {other}");
                grouped(&[key], &[format!("count({alias}.«*¦a»)")], &block.text())
            }
            // An aggregate of outer columns belongs to the outer query.
            _ => format!("SELECT (SELECT max({key}) FROM (SELECT 1 AS one) o) {from}"),
        }
    }

    /// A number that a subquery gives for each row of `outer`.
    pub(super) fn subquery_value(&mut self, outer: &[String]) -> String {
        let inner = self.subquery(outer, 1);
        match self.random.u8(..5) {
            0 | 1 => format!("(SELECT {} {})", self.scalar(&inner), inner.text()),
            2 => format!("(SELECT {0} {1} ORDER BY {0} NULLS LAST LIMIT 1)", self.key(&inner.aliases), inner.text()),
            _ => format!("CASE WHEN {} THEN 1 ELSE 0 END", self.predicate(outer, 0)),
        }
    }

    /// Groups `block`, with a subquery in HAVING.
    fn having(&mut self, block: &Block) -> String {
        let (key, weight) = (self.key(&block.aliases), self.column(&block.aliases, &["w"]));
        let (table, x) = self.table();
        let test = self.pick(&[
            format!("NOT EXISTS (SELECT 1 FROM {table} WHERE {x}.a = {key})"),
            format!("count(*) > (SELECT count(*) FROM {table} WHERE {x}.b = {key})"),
            format!("max({weight}) IN (SELECT {x}.w FROM {table})"),
            format!("«EXISTS (SELECT 1 FROM {table} WHERE {x}.w > sum({weight}))¦(SELECT max({x}.w) FROM {table}) > sum({weight})»"),
        ]);
        format!("{} HAVING {test}", grouped(&[key], &["count(*)".into()], &block.text()))
    }

    /// Reads groups, or a table's declared key, in a way that tempts an optimizer to take a column for unique.
    fn regrouped(&mut self, block: &Block) -> String {
        let keys = [self.column(&block.aliases, &["a", "b"]), self.key(&block.aliases)];
        let rows = match self.random.u8(..4) {
            0 => format!("SELECT {} {}", named("k", &keys).join(", "), block.text()),
            1 => {
                let groups = grouped(&keys[..1], &[], &block.text());
                format!("SELECT k0, «unnest([1, 2])¦k1» AS k1 FROM ({groups}) g«¦, (SELECT 1 AS k1 UNION SELECT 2)»")
            }
            _ => grouped(&keys, &["count(*)".into()], &block.text()),
        };
        let reader = self.pick(&[
            "SELECT DISTINCT k0 FROM #",
            "SELECT k0, count(*) FROM # GROUP BY k0",
            "SELECT k0, count(*) FROM # GROUP BY k0, k1",
            "SELECT k0, k1 FROM # ORDER BY k0 NULLS LAST, k1 DESC NULLS LAST LIMIT 1",
            "SELECT t0.w FROM t0 LEFT JOIN # ON t0.a = k0",
            "SELECT k0, count(*) OVER (ORDER BY k0 NULLS LAST) FROM #",
        ]);
        reader.replace('#', &format!("({rows}) r"))
    }

    /// A recursive query for the nodes that can be reached, where each row of a table is an edge from `a` to `b`.
    fn recursion(&mut self) -> String {
        let (edges, other) = (self.random.usize(..TABLES), self.random.usize(..TABLES));
        let step = self.pick(&[
            format!("SELECT e.b FROM r JOIN t{edges} e ON e.a = r.n"),
            format!("SELECT e.b FROM «t{edges} e WHERE e.a IN (SELECT n FROM r)¦r JOIN t{edges} e ON e.a = r.n»"),
            format!("SELECT e.b FROM r, t{edges} e WHERE NOT EXISTS (SELECT 1 FROM t{other} o WHERE o.a = r.n AND o.b = e.b)"),
            format!("SELECT (SELECT min(e.b) FROM t{edges} e WHERE e.a > r.n) FROM r"),
        ]);
        format!("WITH RECURSIVE r(n) AS (SELECT CAST(1 AS BIGINT) UNION {step}) SELECT n FROM r")
    }
}
