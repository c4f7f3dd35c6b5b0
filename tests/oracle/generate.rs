//! Random tables and queries. `«ours¦theirs»` marks where SQLite spells something otherwise.

use fastrand::Rng;

const TABLES: usize = 4;
const KEYS: [&str; 3] = ["a", "b", "c"];

/// Small tables over few values, with NULLs and repeated rows, so that every case meets every other.
pub fn tables(random: &mut Rng) -> String {
    let mut script = String::new();
    // Keys far apart are hashed, and near ones are coded by an offset.
    let (values, spread) = (random.i64(2..=4), if random.u8(..4) == 0 { 100_003 } else { 1 });
    for table in 0..TABLES {
        script += &format!("CREATE TABLE t{table} (a INT, b BIGINT, c INT, w INT, f DOUBLE, s TEXT);\n");
        let (nulls, mut rows) = ([0, 8, 25][random.usize(..3)], Vec::<String>::new());
        for _ in 0..[0, 2, 4, 5, 6, 7, 8, 10][random.usize(..8)] {
            let mut key = || (1 + spread * random.i64(0..values)).to_string();
            let cells = [
                key(),
                key(),
                key(),
                random.i32(-3..6).to_string(),
                format!("{:?}", f64::from(random.i32(-6..9)) / 4.0),
                format!("'{}'", ["x", "y", "a longer piece of text"][random.usize(..3)]),
            ];
            let row = cells.map(|cell| if random.u8(..100) < nulls { "NULL".into() } else { cell }).join(", ");
            rows.push(rows.last().filter(|_| random.u8(..8) == 0).cloned().unwrap_or(format!("({row})")));
        }
        if !rows.is_empty() {
            script += &format!("INSERT INTO t{table} VALUES {};\n", rows.join(", "));
        }
    }
    script
}

/// The text for us, or for SQLite.
pub fn dialect(sql: &str, ours: bool) -> String {
    let (mut text, mut shown) = (String::new(), Vec::new());
    for character in sql.chars() {
        match character {
            '«' => shown.push(ours),
            '¦' => *shown.last_mut().unwrap() = !ours,
            '»' => _ = shown.pop(),
            _ if shown.iter().all(|&shown| shown) => text.push(character),
            _ => {}
        }
    }
    text
}

#[derive(Clone, Copy, Debug)]
pub enum Topic {
    /// Joins, NOT EXISTS and aggregates.
    Core,
    /// Negated atoms and LEFT JOINs over ever more tables.
    Chains,
    /// Every way to write a subquery, nested and under OR.
    Spellings,
    Differences,
    /// Negations that close a cycle.
    Widening,
}

pub struct Generator<'a> {
    random: &'a mut Rng,
    aliases: usize,
}

pub fn query(topic: Topic, random: &mut Rng) -> String {
    let mut generator = Generator { random, aliases: 0 };
    match topic {
        Topic::Core => generator.core(),
        Topic::Chains => generator.chain(),
        Topic::Spellings => generator.spelling(),
        Topic::Differences => generator.difference(),
        Topic::Widening => generator.widening(),
    }
}

/// FROM's text, its aliases, and conditions for WHERE.
#[derive(Default)]
struct Block {
    from: String,
    aliases: Vec<String>,
    conditions: Vec<String>,
}

impl Block {
    fn text(&self) -> String {
        let conditions = if self.conditions.is_empty() {
            String::new()
        } else {
            format!(" WHERE {}", self.conditions.join(" AND "))
        };
        format!("FROM {}{conditions}", self.from)
    }
}

impl Generator<'_> {
    fn chance(&mut self, percent: u8) -> bool {
        self.random.u8(..100) < percent
    }

    fn pick<T: Clone>(&mut self, options: &[T]) -> T {
        options[self.random.usize(..options.len())].clone()
    }

    /// A table with its alias, and the alias.
    fn table(&mut self) -> (String, String) {
        self.aliases += 1;
        let (table, alias) = (self.random.usize(..TABLES), format!("x{}", self.aliases));
        let source = match self.random.u8(..24) {
            0 => format!("(SELECT DISTINCT * FROM t{table})"),
            1 => format!(
                "(SELECT b AS a, c AS b, a AS c, w + 1 AS w, f, s FROM t{table} WHERE w IS NOT DISTINCT FROM w AND f <> 1)"
            ),
            _ => format!("t{table}"),
        };
        (format!("{source} {alias}"), alias)
    }

    fn column(&mut self, aliases: &[String], names: &[&str]) -> String {
        format!("{}.{}", self.pick(aliases), self.pick(names))
    }

    fn key(&mut self, aliases: &[String]) -> String {
        self.column(aliases, &KEYS)
    }

    fn equality(&mut self, left: &[String], right: &[String]) -> String {
        let names: &[&str] = match self.random.u8(..20) {
            0 => &["s"],
            1 => &["f"],
            _ => &KEYS,
        };
        let op = if self.chance(12) { "IS NOT DISTINCT FROM" } else { "=" };
        format!("{} {op} {}", self.column(left, names), self.column(right, names))
    }

    /// A test of one table.
    fn filter(&mut self, aliases: &[String]) -> String {
        let alias = self.pick(aliases);
        let tests = [
            "#.w > 0",
            "#.a <> 1",
            "#.b IS NOT NULL",
            "#.c IS NULL",
            "#.s <> 'x'",
            "(#.w < 2 OR #.f > 1)",
            "#.a = #.b",
            "#.w IN (1, 2, -1)",
        ];
        self.pick(&tests).replace('#', &alias)
    }

    /// Tables that are joined to earlier ones by equalities, `linked` percent of the time.
    fn join(&mut self, tables: usize, linked: u8) -> Block {
        let mut block = Block::default();
        for number in 0..tables {
            let (table, alias) = self.table();
            block.from += &if number == 0 { table } else { format!(" CROSS JOIN {table}") };
            while number > 0
                && block.conditions.len() < number + 1
                && self.chance(if block.conditions.len() < number { linked } else { 12 })
            {
                block.conditions.push(self.equality(&block.aliases, std::slice::from_ref(&alias)));
            }
            block.aliases.push(alias);
        }
        if self.chance(25) {
            block.conditions.push(self.filter(&block.aliases));
        }
        block
    }

    /// `[NOT] EXISTS` over `tables` tables, tied to `outer` by equalities.
    fn exists(&mut self, outer: &[String], tables: usize) -> String {
        let mut inner = self.join(tables, 80);
        for _ in 0..self.pick(&[0, 1, 1, 2, 2, 2, 2, 3, 3]) {
            inner.conditions.push(self.equality(&inner.aliases, outer));
        }
        if self.chance(10) {
            inner.conditions.push(self.filter(outer));
        }
        format!("{}EXISTS (SELECT 1 {})", if self.chance(85) { "NOT " } else { "" }, inner.text())
    }

    fn number(&mut self, aliases: &[String], depth: usize) -> String {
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

    fn condition_across(&mut self, aliases: &[String]) -> String {
        let (first, second) = (self.filter(aliases), self.filter(aliases));
        self.pick(&[
            first.clone(),
            format!("{first} AND {second}"),
            format!("{first} OR {second}"),
            format!("NOT ({first} AND {second})"),
        ])
    }

    fn aggregate(&mut self, aliases: &[String]) -> String {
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
        if self.chance(12) { format!("{call} FILTER (WHERE {})", self.condition_across(aliases)) } else { call }
    }

    /// Rows, distinct rows or groups of `block`, showing some of `keys`.
    fn select(&mut self, block: &Block, keys: &[String]) -> String {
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

    fn select_any(&mut self, block: &Block) -> String {
        let mut keys: Vec<_> =
            (0..self.pick(&[0, 1, 1, 1, 2])).map(|_| self.column(&block.aliases, &["a", "b", "c", "a", "s"])).collect();
        keys.dedup();
        self.select(block, &keys)
    }

    fn core(&mut self) -> String {
        let tables = self.pick(&[1, 2, 2, 2, 3, 3, 4]);
        let mut block = self.join(tables, 55);
        for _ in 0..self.pick(&[0, 1, 1, 1, 2]) {
            block.conditions.push(self.exists(&block.aliases, 1));
        }
        self.select_any(&block)
    }

    fn chain(&mut self) -> String {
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

    /// A subquery's FROM and WHERE, correlated in any way with the scopes in `outer`.
    fn subquery(&mut self, outer: &[String], depth: usize) -> Block {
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

    fn predicate(&mut self, outer: &[String], depth: usize) -> String {
        let (inner, not) = (self.subquery(outer, depth), if self.chance(70) { "NOT " } else { "" });
        let (x, y, body) = (self.key(outer), self.key(&inner.aliases), inner.text());
        match self.random.u8(..24) {
            0..=5 => format!("{not}EXISTS (SELECT 1 {body})"),
            6..=10 => format!("{x} {not}IN (SELECT {y} {body})"),
            11 => format!("({x}, {}) {not}IN (SELECT {y}, {} {body})", self.key(outer), self.key(&inner.aliases)),
            12 => format!("{x} «<> ALL¦NOT IN» (SELECT {y} {body})"),
            13 => format!("«{x} >= ALL (SELECT {y} {body})¦0 NOT IN (SELECT {x} >= v FROM (SELECT {y} AS v {body}))»"),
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
            18 => format!(
                "(SELECT {} {body}) {} {}",
                self.scalar(&inner),
                self.pick(&["<", "=", "IS DISTINCT FROM"]),
                self.column(outer, &["w"])
            ),
            19 => format!("({x} {not}IN (SELECT {y} {body})) {}", self.pick(&["IS NULL", "IS NOT TRUE", "IS FALSE"])),
            20 => format!("NOT ({} OR {})", self.predicate(outer, 0), self.filter(outer)),
            21 => format!("{x} {} {}", self.pick(&["<>", "IS DISTINCT FROM", "<"]), self.key(outer)),
            _ => format!(
                "({} OR {})",
                self.predicate(outer, 0),
                if self.chance(50) { self.filter(outer) } else { self.predicate(outer, 0) }
            ),
        }
    }

    fn side(&mut self, outer: &[String]) -> String {
        let inner = self.subquery(outer, 0);
        format!("{} {}", self.key(&inner.aliases), inner.text())
    }

    fn scalar(&mut self, inner: &Block) -> String {
        let weight = self.column(&inner.aliases, &["w"]);
        self.pick(&["count(*)", "sum(#)", "max(#)", "coalesce(min(#), 7)", "count(DISTINCT #) + 1"])
            .replace('#', &weight)
    }

    fn spelling(&mut self) -> String {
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

    fn difference(&mut self) -> String {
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
            format!(
                "SELECT {} {}",
                names
                    .iter()
                    .map(|name| format!("{} AS {name}", self.key(&block.aliases)))
                    .collect::<Vec<_>>()
                    .join(", "),
                block.text()
            )
        };
        let (left, right, names) = (side(&left), side(&right), names.join(", "));
        let op = self.pick(&["EXCEPT", "EXCEPT", "EXCEPT", "INTERSECT"]);
        let numbered = |side: &str| format!("SELECT *, row_number() OVER (PARTITION BY {names}) FROM ({side})");
        match self.random.u8(..6) {
            0 => {
                format!("«{left} {op} ALL {right}¦SELECT {names} FROM ({} {op} {})»", numbered(&left), numbered(&right))
            }
            1 | 2 => {
                format!("SELECT c0, count(*), sum(c{0}), max(c{0}) FROM ({left} {op} {right}) d GROUP BY c0", width - 1)
            }
            _ => format!("{left} {op} {right}"),
        }
    }

    fn widening(&mut self) -> String {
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
