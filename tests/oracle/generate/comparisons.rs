//! Comparisons between tables: in a join, in a negation, in a scalar subquery, and between the keys of a GROUP BY.

use super::tables::Floats;
use super::{Block, Generator, grouped};

/// Expressions that map the column `#` to the ends of a type's range. SQLite gets other values in the same order.
const ENDS: [&str; 4] = [
    "CASE # WHEN 1 THEN 9223372036854775807 WHEN 2 THEN -9223372036854775807 - 1 ELSE # END",
    "CASE # WHEN 1 THEN «CAST('NaN' AS DOUBLE)¦1e308» WHEN 2 THEN «CAST('-inf' AS DOUBLE)¦-1e300» WHEN 3 THEN -0.0 ELSE # END",
    "«CAST(CASE # WHEN 1 THEN 2147483647 WHEN 2 THEN -2147483648 ELSE # END AS DATE)¦CASE # WHEN 1 THEN 99 WHEN 2 THEN -99 ELSE # END»",
    "«CAST(CAST(# AS DECIMAL(38, 0)) * 9000000000000000000 AS DECIMAL(38, 0))¦#»",
];

/// Conditions that mix the tables `A` and `B` in one expression. `?` is a comparison operator, and `#` a small number.
const BANDS: [&str; 34] = [
    "A.w - B.w ? #",
    "abs(A.w - B.w) ? #",
    "NOT abs(B.w - A.w) ? A.w",
    "A.w - B.w BETWEEN -1 AND #",
    "# ? 3 * (A.w + B.w) - A.w",
    "-(A.w - 2 * B.w) ? B.w + #",
    "(A.w - B.w) / 2 ? #",
    "abs((A.w - B.w) / 2) ? #",
    "abs(A.w - B.w) ? A.f",
    "abs(A.w - B.w) * 0.5 ? #",
    "abs(A.w - B.w) + abs(A.w * A.w - B.w) ? 3 + #",
    // A bound would overflow here, though the difference does not.
    "(A.w + 9223372036854775800) - (B.w + 9223372036854775800) ? 5 * #",
    "(A.w - 9223372036854775800) - (B.w - 9223372036854775800) ? 5 * #",
    "«CAST(A.f AS DECIMAL(15, 2))¦A.f» - «CAST(B.w AS DECIMAL(5, 1))¦B.w» ? #",
    "«abs(CAST(A.w AS DECIMAL(9, 0)) * 0.1 - B.w * 0.3) ? # * 0.1¦abs(A.w - B.w * 3) ? #»",
    // These differences are rounded.
    "A.f / 10 - B.f / 10 ? # / 10.0",
    "abs(A.f / 10 - B.f / 10) ? B.f / 10",
    "A.f / 10 + B.f / 10 ? A.f / 5",
    "(A.f / 10 - B.f / 10) * 10 ? #",
    "«CAST(A.w AS REAL) - CAST(B.w AS REAL)¦A.w - B.w» ? #",
    "«(DATE '2024-01-30' + A.w) - (DATE '2024-01-30' + B.w)¦A.w - B.w» ? #",
    "«date_diff('week', DATE '2024-01-30' + 3 * B.w, DATE '2024-01-30' + 3 * A.w)¦3 * (A.w - B.w) / 7» ? #",
    "«date_diff('hour', TIME_B, TIME_A)¦(A.w + 6) / 2 - (B.w + 6) / 2» ? #",
    "«TIME_A - TIME_B ? # * INTERVAL '20 minutes'¦3 * (A.w - B.w) ? 2 * #»",
    "«extract(epoch FROM TIME_A - TIME_B) / 3600¦(A.w - B.w) / 2.0» ? #",
    "«starts_with(A.s, PREFIX)¦instr(A.s, PREFIX) = 1»",
    "substr(A.s, 1, length(PREFIX)) = PREFIX",
    "A.s LIKE PREFIX || '%'",
    "A.s LIKE '%' || PREFIX",
    // These must not be solved.
    "A.w * B.w ? #",
    "(A.w - B.w) % 3 ? #",
    "(A.w - B.w) / -2 ? #",
    "A.f - B.f - A.f / 10 ? #",
    "A.s NOT LIKE PREFIX || '%'",
];

/// Texts of the table `B`, some of which have wildcards.
const PREFIX: &str =
    "CASE B.w WHEN 0 THEN '' WHEN 1 THEN '_' WHEN 2 THEN 'a%t' WHEN 3 THEN 't' ELSE substr(B.s, 1, 3) END";

impl Generator<'_> {
    /// A condition that must be solved for one of the tables `a` and `b` before it is a comparison, or a near miss.
    fn band(&mut self, a: &str, b: &str) -> String {
        let time = |table: &str| format!("(TIMESTAMP '2024-01-30 12:00:00' + {table}.w * INTERVAL '30 minutes')");
        let (op, number) =
            (self.pick(&["<", "<", "<=", "<=", ">", ">=", "=", "<>"]), self.pick(&["-1", "0", "1", "2"]));
        let band =
            self.pick(&BANDS).replace("PREFIX", PREFIX).replace("TIME_A", &time("A")).replace("TIME_B", &time("B"));
        band.replace("A.", &format!("{a}.")).replace("B.", &format!("{b}.")).replace('?', op).replace('#', number)
    }

    /// Aggregates by keys of one side of a comparison or of both, often with DISTINCT.
    fn groups_across(&mut self) -> String {
        let ((near_table, near), (far_table, far)) = (self.table(), self.table());
        let (near, far) = ([near], [far]);
        let mut on = self.several(1, 2, |this| this.comparison(&near, &far));
        // A range may be open at one end, or be bounded twice at the same end.
        if self.chance(25) && self.shape.key_type.is_plain() {
            let forms = ["(B.w IS NULL OR B.w ? A.w)", "(A.w ? B.b OR A.w IS NULL)", "B.w ? A.w AND B.w ? A.c"];
            let form = self.pick(&forms).replace('?', self.pick(&["<", "<=", ">", ">="]));
            on[0] = form.replace("A.", &format!("{}.", near[0])).replace("B.", &format!("{}.", far[0]));
        }
        if self.chance(30) {
            on.push(self.equality(&near, &far));
        }
        let mut block =
            Block { from: near_table, aliases: [near.clone(), far.clone()].concat(), conditions: Vec::new() };
        match self.random.u8(..8) {
            0 | 1 => block.from += &format!(" LEFT JOIN {far_table} ON {}", on.join(" AND ")),
            // The comparison is in a subquery.
            2 | 3 => {
                let mut inner = self.correlated_table(&far, 1);
                let comparisons = self.several(1, 2, |this| this.comparison(&inner.aliases, &near));
                inner.conditions.extend(comparisons);
                block.from += &format!(", {far_table}");
                block.conditions.push(format!(
                    "{}EXISTS (SELECT 1 {})",
                    self.pick(&["NOT ", "NOT ", ""]),
                    inner.text()
                ));
            }
            _ => block.from += &format!(" JOIN {far_table} ON {}", on.join(" AND ")),
        }
        if self.chance(15) {
            block.conditions.push(self.plain_negation(&block.aliases));
        }
        let mut beyond = far.to_vec();
        if self.chance(25) {
            let (table, alias) = self.table();
            block.from += &format!(" JOIN {table} ON {}", self.equality(&far, std::slice::from_ref(&alias)));
            beyond.push(alias.clone());
            block.aliases.push(alias);
        }

        let mut keys = self.several(1, 2, |this| this.column(&near, &["w", "w", "f", "a"]));
        let is_distinct = self.chance(55);
        if !is_distinct || self.chance(30) {
            keys.push(self.column(&beyond, &["a", "b", "s"]));
        }
        let measures = self.several(1, 3, |this| {
            if !is_distinct || this.chance(25) {
                return this.aggregate(&block.aliases);
            }
            let (function, value) = match this.random.u8(..4) {
                0 => (this.pick(&["sum", "avg"]), this.column(&beyond, &["w"])),
                _ => ("count", this.column(&beyond, &["b", "w", "s"])),
            };
            let test = if this.chance(50) { this.comparison(&near, &far) } else { format!("{}.w > 0", far[0]) };
            match this.random.u8(..8) {
                0 => format!("{function}(DISTINCT {value}) FILTER (WHERE {test})"),
                1 => format!("{function}(DISTINCT CASE WHEN {test} THEN {value} END)"),
                2 => format!("count(DISTINCT coalesce({}.w, 0))", far[0]),
                _ => format!("{function}(DISTINCT {value})"),
            }
        });
        grouped(&keys, &measures, &block.text())
    }

    /// Compares one of the tables `left` with one of `right`, by an operator such as `<`, by BETWEEN, or as rows.
    pub(super) fn comparison(&mut self, left: &[String], right: &[String]) -> String {
        let (a, b, op) = (self.pick(left), self.pick(right), self.pick(&["<", "<=", ">", ">="]));
        let [x, y] = [(); 2].map(|()| self.pick(&["w", "w", "w", "f"]));
        match self.random.u8(..22) {
            16.. if self.shape.floats == Floats::Near(0.0) => self.band(&a, &b),
            0 => format!("{a}.s {op} {b}.s"),
            1 | 2 if self.shape.key_type.is_plain() => format!("{} {op} {}", self.key(&[a]), self.key(&[b])),
            3 => format!("{a}.{x} {}BETWEEN {b}.{y} - 1 AND {b}.{y} + 2", self.pick(&["", "", "", "NOT "])),
            4 => format!("{b}.{x} BETWEEN {a}.w AND {a}.f"),
            5 => format!("({a}.w, {a}.s) {op} ({b}.w, {b}.s)"),
            6 => {
                let end = self.pick(&ENDS);
                format!("{} {op} {}", end.replace('#', &format!("{a}.w")), end.replace('#', &format!("{b}.w")))
            }
            _ => format!("{a}.{x} {op} {b}.{y}"),
        }
    }

    /// A join in which neighbours are compared, mostly under a negation.
    pub(super) fn compared_join(&mut self) -> Block {
        let tables = self.pick(&[2, 2, 2, 3]);
        let mut block = self.join(tables, 25);
        for pair in block.aliases.clone().windows(2) {
            let count = self.pick(&[1, 1, 1, 2, 2, 3]);
            block.conditions.extend(self.several(count, count, |this| this.comparison(&pair[..1], &pair[1..])));
        }
        for _ in 0..self.pick(&[0, 1, 1, 2]) {
            let negation = self.plain_negation(&block.aliases);
            block.conditions.push(negation);
        }
        block
    }

    /// A NOT EXISTS with a key of each of the last few of `aliases`.
    pub(super) fn plain_negation(&mut self, aliases: &[String]) -> String {
        let ((table, own), tied) = (self.table(), self.random.usize(aliases.len().min(2)..=aliases.len()));
        let tie = |(alias, key): (&String, &str)| format!("{own}.{key} = {alias}.a");
        let ties: Vec<_> = aliases.iter().rev().take(tied).zip(["a", "b", "c"]).map(tie).collect();
        format!("NOT EXISTS (SELECT 1 FROM {table} WHERE {})", ties.join(" AND "))
    }

    /// A join by comparisons, or a subquery that is correlated by them.
    pub(super) fn comparisons(&mut self) -> String {
        if self.chance(30) {
            return self.groups_across();
        }
        if self.chance(40) {
            let block = self.compared_join();
            return self.select_any(&block);
        }
        let tables = self.pick(&[1, 2, 2, 2]);
        let mut block = self.join(tables, 15);
        let (outer, last) = (block.aliases.clone(), block.aliases[tables - 1..].to_vec());
        let subquery = |this: &mut Self| {
            let keyed = if this.chance(70) { &outer[..1] } else { &outer[..] };
            let least = this.pick(&[0, 0, 1]);
            let mut inner = this.correlated_table(keyed, least);
            let compared = if this.chance(80) { &last } else { &outer };
            let comparisons = this.several(1, 2, |this| this.comparison(&inner.aliases, compared));
            inner.conditions.extend(comparisons);
            inner
        };

        let (inner, shown) = (subquery(self), self.key(&outer));
        let (own, body) = (&inner.aliases[0], inner.text());
        match self.random.u8(..12) {
            // The subquery gives a value.
            0 => return format!("SELECT {shown}, (SELECT {} {body}) {}", self.aggregate(&inner.aliases), block.text()),
            1 => {
                return format!(
                    "SELECT {shown}, (SELECT {own}.w {body} ORDER BY {own}.w DESC NULLS LAST LIMIT 1) {}",
                    block.text()
                );
            }
            // The subquery is the right side of a LEFT JOIN.
            2 => {
                block.from += &format!(" LEFT JOIN {} ON {}", inner.from, inner.conditions.join(" AND "));
                if self.chance(60) {
                    block.conditions.push(format!("{own}.w IS NULL"));
                }
            }
            // The subquery is a condition.
            3 => {
                let value = format!("{}.w", last[0]);
                let fails = format!("NOT EXISTS (SELECT 1 {body} AND ({value} >= {own}.f) IS NOT TRUE)");
                block.conditions.push(format!("«{value} >= ALL (SELECT {own}.f {body})¦{fails}»"));
            }
            4 | 5 => block.conditions.push(format!("EXISTS (SELECT 1 {body})")),
            6 | 7 => block
                .conditions
                .extend([&body, &subquery(self).text()].map(|body| format!("NOT EXISTS (SELECT 1 {body})"))),
            _ => block.conditions.push(format!("NOT EXISTS (SELECT 1 {body})")),
        }
        self.select_any(&block)
    }
}
