//! What all topics are made of: tables, joins, tests, numbers and aggregates.

use super::{Block, Generator, KEYS, TABLES};

impl Generator<'_> {
    /// Returns an item for FROM and its alias. It is mostly a table, and sometimes a subquery with the same columns.
    pub(super) fn table(&mut self) -> (String, String) {
        let (table, alias) = (self.random.usize(..TABLES), self.alias());
        let source = match self.random.u8(..24) {
            0 => format!("(SELECT DISTINCT * FROM t{table})"),
            1 => format!(
                "(SELECT b AS a, c AS b, a AS c, w + 1 AS w, f, s FROM t{table} WHERE w IS NOT DISTINCT FROM w AND f <> 1)"
            ),
            2 => format!("(SELECT a, b, c, sum(w) AS w, max(f) AS f, min(s) AS s FROM t{table} GROUP BY a, b, c)"),
            _ => format!("t{table}"),
        };
        (format!("{source} {alias}"), alias)
    }

    /// One of the columns `names` of one of the tables `aliases`.
    pub(super) fn column(&mut self, aliases: &[String], names: &[&str]) -> String {
        format!("{}.{}", self.pick(aliases), self.pick(names))
    }

    pub(super) fn key(&mut self, aliases: &[String]) -> String {
        self.column(aliases, &KEYS)
    }

    /// An equality between a column of one of the tables `left` and one of the tables `right`.
    pub(super) fn equality(&mut self, left: &[String], right: &[String]) -> String {
        let names: &[&str] = match self.random.u8(..20) {
            0 => &["s"],
            1 => &["f"],
            _ => &KEYS,
        };
        let op = if self.chance(12) { "IS NOT DISTINCT FROM" } else { "=" };
        format!("{} {op} {}", self.column(left, names), self.column(right, names))
    }

    /// A test of one table.
    pub(super) fn filter(&mut self, aliases: &[String]) -> String {
        let alias = self.pick(aliases);
        if self.chance(8) {
            return self.constant();
        }
        let tests = [
            "#.w > 0",
            &format!("#.a <> {}", self.shape.key_type.literal(1)),
            "#.b IS NOT NULL",
            "#.c IS NULL",
            "#.s <> 'x'",
            "(#.w < 2 OR #.f > 1)",
            "#.a = #.b",
            "#.w IN (1, 2, -1)",
        ];
        self.pick(&tests).replace('#', &alias)
    }

    /// A test that reads no column of the query, or whose value the optimizer can work out.
    pub(super) fn constant(&mut self) -> String {
        let table = self.random.usize(..TABLES);
        let tests = [
            "1 = 0",
            "1 = 1",
            "NULL = 1",
            "EXISTS (SELECT 1 FROM t#)",
            "NOT EXISTS (SELECT 1 FROM t# z WHERE z.w > 2)",
            "(SELECT count(*) FROM t#) > 5",
            "2 NOT IN (SELECT z.w FROM t# z)",
        ];
        self.pick(&tests).replace('#', &table.to_string())
    }

    /// A join of `tables` tables. Each has an equality with an earlier one with a chance of `linked` percent.
    pub(super) fn join(&mut self, tables: usize, linked: u8) -> Block {
        let mut block = Block::default();
        for number in 0..tables {
            let (table, alias) = self.table();
            block.from += &if number == 0 { table } else { format!(" CROSS JOIN {table}") };
            // A second equality is rare, since it leaves few rows.
            while number > 0
                && block.conditions.len() < number + 1
                && self.chance(if block.conditions.len() < number { linked } else { 12 })
            {
                block.conditions.push(self.equality(&block.aliases, std::slice::from_ref(&alias)));
            }
            if number > 0 && self.chance(8) {
                block.conditions.push(self.comparison(&block.aliases, std::slice::from_ref(&alias)));
            }
            block.aliases.push(alias);
        }
        if self.chance(25) {
            block.conditions.push(self.filter(&block.aliases));
        }
        block
    }

    /// `[NOT] EXISTS` over `tables` tables, tied to `outer` by equalities.
    pub(super) fn exists(&mut self, outer: &[String], tables: usize) -> String {
        let mut inner = self.join(tables, 80);
        for _ in 0..self.pick(&[0, 1, 1, 2, 2, 2, 2, 3, 3]) {
            inner.conditions.push(self.equality(&inner.aliases, outer));
        }
        if self.chance(10) {
            inner.conditions.push(self.comparison(&inner.aliases, outer));
        }
        if self.chance(10) {
            inner.conditions.push(self.filter(outer));
        }
        format!("{}EXISTS (SELECT 1 {})", if self.chance(85) { "NOT " } else { "" }, inner.text())
    }

    /// An arithmetic expression with `depth` levels of operators.
    pub(super) fn number(&mut self, aliases: &[String], depth: usize) -> String {
        if depth == 0 {
            return self.column(aliases, &["w", "w", "w", "f"]);
        }
        let (left, right) = (self.number(aliases, depth - 1), self.number(aliases, 0));
        match self.random.u8(..9) {
            0 | 1 => format!("({left} + {right})"),
            2 => format!("({left} - 2 * {right})"),
            3 | 4 => format!("({left} * {right})"),
            5 | 6 => format!("coalesce({right}, {left})"),
            7 => format!("CASE WHEN {} THEN {left} ELSE {right} END", self.condition_across(aliases)),
            _ => left,
        }
    }

    /// One or two filters, which may be on different tables.
    pub(super) fn condition_across(&mut self, aliases: &[String]) -> String {
        let (first, second) = (self.filter(aliases), self.filter(aliases));
        self.pick(&[
            first.clone(),
            format!("{first} AND {second}"),
            format!("{first} OR {second}"),
            format!("NOT ({first} AND {second})"),
        ])
    }

    pub(super) fn aggregate(&mut self, aliases: &[String]) -> String {
        let depth = self.pick(&[0, 0, 1, 1, 2]);
        let (number, x, y) = (self.number(aliases, depth), self.column(aliases, &["w"]), self.column(aliases, &["w"]));
        let call = match self.random.u8(..18) {
            0..=2 => "count(*)".into(),
            3 => format!("count({number})"),
            4..=6 => format!("sum({number})"),
            7 => format!("avg({number})"),
            8..=10 => format!("{}({number})", self.pick(&["min", "max"])),
            11 => format!("{}({})", self.pick(&["min", "max"]), self.column(aliases, &["s"])),
            12 => format!("{}({})", self.pick(&["«bool_or¦max»", "«bool_and¦min»"]), self.condition_across(aliases)),
            13 => format!("max(«least({x}, {y})¦coalesce(min({x}, {y}), {x}, {y})»)"),
            14 | 15 => format!("count(DISTINCT {})", self.key(aliases)),
            _ => {
                // Each semiring, and the plain SQL that means the same.
                let forms = [
                    "«sum_product(X, Y)¦sum(X * Y)»",
                    "«min_plus(X, Y)¦min(X + Y)»",
                    "«max_plus(X, Y)¦max(X + Y)»",
                    "«max_min(X, Y)¦max(min(X, Y))»",
                    "«min_max(X, Y)¦min(max(X, Y))»",
                    "«max_times(abs(X), abs(Y))¦max(abs(X * Y))»",
                    "«or_and(X > 0, Y < 3)¦max((X > 0) * (Y < 3))»",
                    "«cheapest(X, Y)¦min(X + Y)»",
                ];
                self.pick(&forms).replace('X', &x).replace('Y', &y)
            }
        };
        if self.chance(2) {
            return format!("«count_if¦sum»({x} > {y})");
        }
        if self.chance(12) { format!("{call} FILTER (WHERE {})", self.condition_across(aliases)) } else { call }
    }

    /// Selects the rows, the distinct rows or the groups of `block`, by `keys`.
    pub(super) fn select(&mut self, block: &Block, keys: &[String]) -> String {
        let shown = if keys.is_empty() { self.key(&block.aliases) } else { keys.join(", ") };
        match self.random.u8(..10) {
            0 | 1 => format!("SELECT {shown}, {} {}", self.column(&block.aliases, &["w", "s", "f"]), block.text()),
            2 => format!("SELECT DISTINCT {shown} {}", block.text()),
            _ => {
                let aggregates: Vec<_> = (0..self.random.usize(1..=3))
                    .map(|number| format!("{} AS m{number}", self.aggregate(&block.aliases)))
                    .collect();
                let group_by = if keys.is_empty() { String::new() } else { format!(" GROUP BY {shown}") };
                format!("SELECT {} {}{group_by}", [keys, &aggregates].concat().join(", "), block.text())
            }
        }
    }

    /// Selects from `block` by up to two random keys.
    pub(super) fn select_any(&mut self, block: &Block) -> String {
        let keys: Vec<_> =
            (0..self.pick(&[0, 1, 1, 1, 2])).map(|_| self.column(&block.aliases, &["a", "b", "c", "a", "s"])).collect();
        self.select(block, &keys)
    }
}
