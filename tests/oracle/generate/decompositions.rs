//! Queries that decompose into blocks of the linear class, and queries that nearly do.

use super::{Block, Generator, grouped, named};

impl Generator<'_> {
    pub(super) fn decomposable(&mut self) -> String {
        let tables = self.pick(&[1, 2, 2, 2, 3]);
        let mut block = self.join(tables, 25);
        let aliases = block.aliases.clone();
        let mut keys = self.several(0, 1, |this| this.key(&aliases));
        let mut measures = self.several(1, 2, |this| this.aggregate(&aliases));
        let (absence, number) = (self.match_test(&aliases), self.number(&aliases, 0));
        match self.random.u8(..17) {
            // A negation in WHERE, alone or under OR.
            0 | 1 => block.conditions.push(absence),
            2 | 3 => {
                let other = if self.chance(60) { self.filter(&aliases) } else { self.match_test(&aliases) };
                block.conditions.push(format!("({other} OR {absence})"));
            }
            // A negation inside an aggregate, or as a key.
            4 => {
                let (function, otherwise) =
                    (self.pick(&["sum", "max", "count", "avg"]), self.pick(&["0", "NULL", "1"]));
                measures.push(format!("{function}(CASE WHEN {absence} THEN {number} ELSE {otherwise} END)"));
            }
            5 => measures.push(format!("{}({number}) FILTER (WHERE {absence})", self.pick(&["sum", "min", "count"]))),
            6 => return format!("SELECT {absence} AS absent, {} {} GROUP BY 1", measures[0], block.text()),
            // A negation in the ON of a LEFT JOIN.
            7 => {
                let (table, alias) = self.table();
                let all = [aliases, vec![alias.clone()]].concat();
                let link = if self.chance(40) { format!("{} AND ", self.filter(&all)) } else { String::new() };
                block.from += &format!(" LEFT JOIN {table} ON {link}{}", self.match_test(&all));
                measures.extend([format!("count({alias}.a)"), self.aggregate(&all)]);
            }
            8 => return self.having_no_match(block),
            9 => return self.aggregate_for_each_row(&block),
            10 | 11 => return self.aggregate_of_set_operation(),
            // A group key that reads two tables.
            12 => {
                block.conditions.push(absence);
                let (x, y) = (self.column(&aliases, &["a", "w"]), self.column(&aliases, &["b", "w"]));
                let forms = ["X = Y", "X + Y", "X < Y", "coalesce(X, Y)", "CASE WHEN X > 1 THEN Y ELSE 0 END"];
                keys.push(self.pick(&forms).replace('X', &x).replace('Y', &y));
            }
            // NOT IN over a row, each of whose columns may be NULL.
            13 => {
                let (inner, width) = (self.correlated_table(&aliases, 0), self.random.usize(2..=5));
                let mut row = |of| self.several(width, width, |this| this.column(of, &["a", "b", "c", "w"])).join(", ");
                block.conditions.push(format!(
                    "({}) NOT IN (SELECT {} {})",
                    row(&aliases),
                    row(&inner.aliases),
                    inner.text()
                ));
            }
            // Many negations on the same keys.
            14 => {
                let (x, y) = (self.key(&aliases), self.key(&aliases));
                block.conditions.extend(self.several(3, 9, |this| {
                    let ((table, n), weight) = (this.table(), this.random.i32(-3..6));
                    format!("NOT EXISTS (SELECT 1 FROM {table} WHERE {n}.w = {weight} AND {n}.a = {x} AND {n}.b = {y})")
                }));
            }
            // A negation inside a derived table.
            _ => {
                let (view, alias) = self.view();
                let ties =
                    self.several(1, 2, |this| this.equality(&aliases, std::slice::from_ref(&alias))).join(" AND ");
                match self.pick(&["JOIN", "JOIN", "LEFT JOIN", "EXISTS", "NOT EXISTS"]) {
                    join if join.ends_with("JOIN") => {
                        block.from += &format!(" {join} {view} ON {ties}");
                        measures.push(self.aggregate(&[aliases, vec![alias]].concat()));
                    }
                    test => block.conditions.push(format!("{test} (SELECT 1 FROM {view} WHERE {ties})")),
                }
            }
        }
        grouped(&keys, &measures, &block.text())
    }

    /// One table, tied to `outer` by `least` or more equalities.
    pub(super) fn correlated_table(&mut self, outer: &[String], least: usize) -> Block {
        let mut inner = self.join(1, 0);
        let own = inner.aliases.clone();
        inner.conditions.extend(self.several(least, least + 1, |this| this.equality(&own, outer)));
        inner
    }

    /// Tests in one of many spellings whether a row of `outer` has a match. Most of them ask that it has none.
    pub(super) fn match_test(&mut self, outer: &[String]) -> String {
        let (inner, other) = (self.correlated_table(outer, 1), self.correlated_table(outer, 1));
        let (y, body) = (self.key(&inner.aliases), inner.text());
        let union = format!(
            "SELECT {y} {body} {} SELECT {} {}",
            self.pick(&["UNION", "UNION ALL"]),
            self.key(&other.aliases),
            other.text()
        );
        match self.random.u8(..12) {
            0..=3 => format!("NOT EXISTS (SELECT 1 {body})"),
            4 => format!("EXISTS (SELECT 1 {body})"),
            5..=7 => {
                let count = format!("(SELECT count({}) {body})", self.pick(&["*", "*", "1", &y]));
                let tests = ["# = 0", "0 = #", "# < 1", "# <= 0", "# > 0", "# <> 0", "1 <= #", "# = 1", "# >= 0"];
                self.pick(&tests).replace('#', &count)
            }
            8 => format!("{} NOT IN ({union})", self.key(outer)),
            9 => format!("NOT EXISTS ({union})"),
            10 => format!("{} NOT IN (SELECT {y} {body})", self.key(outer)),
            _ => format!("(SELECT max({}.w) {body}) IS NULL", inner.aliases[0]),
        }
    }

    /// Returns a derived table over a join with a negation, and its alias. It has the columns of a table.
    fn view(&mut self) -> (String, String) {
        let mut block = self.join(2, 25);
        block.conditions.push(self.exists(&block.aliases, 1));
        let (x, y, alias) = (&block.aliases[0], &block.aliases[1], self.alias());
        (format!("(SELECT {x}.a, {y}.b, {y}.c, {x}.w, {y}.f, {x}.s {}) {alias}", block.text()), alias)
    }

    /// A negation that is spelled as a LEFT JOIN with `HAVING count(…) = 0`.
    fn having_no_match(&mut self, mut block: Block) -> String {
        let keys = self.several(1, 2, |this| this.key(&block.aliases));
        let (table, alias) = self.table();
        let on: Vec<_> = keys.iter().zip(["a", "b"]).map(|(key, name)| format!("{alias}.{name} = {key}")).collect();
        let on = if self.chance(75) {
            on.join(" AND ")
        } else {
            self.equality(&block.aliases, std::slice::from_ref(&alias))
        };
        block.from += &format!(" LEFT JOIN {table} ON {on}");
        let measures = self.several(0, 1, |_| "count(*)".into());
        let (counted, test) = (self.pick(&["a", "a", "w"]), self.pick(&["= 0", "= 0", "< 1", "> 0"]));
        let groups = format!("{} HAVING count({alias}.{counted}) {test}", grouped(&keys, &measures, &block.text()));
        if self.chance(30) { groups } else { format!("SELECT k0, count(*) FROM ({groups}) g GROUP BY k0") }
    }

    /// A LATERAL or scalar aggregate over a negation.
    fn aggregate_for_each_row(&mut self, outer: &Block) -> String {
        let mut inner = self.correlated_table(&outer.aliases, 0);
        inner.conditions.push(self.match_test(&[&outer.aliases[..], &inner.aliases].concat()));
        let (key, value) = (self.key(&outer.aliases), format!("SELECT {} AS n {}", self.scalar(&inner), inner.text()));
        let scalar = format!("SELECT {key}, ({value}) {}", outer.text());
        if self.chance(40) {
            return scalar;
        }
        let from = format!("{} CROSS JOIN LATERAL ({value}) l", outer.from);
        let lateral = Block { from, conditions: outer.conditions.clone(), aliases: Vec::new() };
        format!("«SELECT {key}, l.n {}¦{scalar}»", lateral.text())
    }

    /// Aggregates over UNION ALL, EXCEPT ALL or INTERSECT ALL.
    fn aggregate_of_set_operation(&mut self) -> String {
        let [left, right] = [(); 2].map(|()| {
            let mut block = self.some_join();
            if self.chance(50) {
                block.conditions.push(self.match_test(&block.aliases));
            }
            let shown = [self.key(&block.aliases), self.column(&block.aliases, &["a", "w"])];
            format!("SELECT {} {}", named("c", &shown).join(", "), block.text())
        });
        // SQLite has only UNION ALL. For the others it numbers the copies of each row.
        let numbered = |side: &str| format!("SELECT *, row_number() OVER (PARTITION BY c0, c1) FROM ({side})");
        let rows = match self.pick(&["UNION", "UNION", "EXCEPT", "EXCEPT", "INTERSECT"]) {
            "UNION" => format!("{left} UNION ALL {right}"),
            op => format!("«{left} {op} ALL {right}¦{} {op} {}»", numbered(&left), numbered(&right)),
        };
        let measures = ["count(*)", "count(*)", "sum(c1)", "avg(c1)", "min(c1)", "count(c1)", "count(DISTINCT c1)"];
        let measures = self.several(1, 3, |this| this.pick(&measures).into());
        grouped(&self.several(0, 1, |_| "c0".into()), &measures, &format!("FROM ({rows}) u"))
    }
}
