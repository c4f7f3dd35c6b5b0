//! Comparisons between tables: in a join, in a negation, and in a scalar subquery.

use super::{Block, Generator};

/// Expressions that map the column `#` to the ends of a type's range. SQLite gets other values in the same order.
const ENDS: [&str; 4] = [
    "CASE # WHEN 1 THEN 9223372036854775807 WHEN 2 THEN -9223372036854775807 - 1 ELSE # END",
    "CASE # WHEN 1 THEN «CAST('NaN' AS DOUBLE)¦1e308» WHEN 2 THEN «CAST('-inf' AS DOUBLE)¦-1e300» WHEN 3 THEN -0.0 ELSE # END",
    "«CAST(CASE # WHEN 1 THEN 2147483647 WHEN 2 THEN -2147483648 ELSE # END AS DATE)¦CASE # WHEN 1 THEN 99 WHEN 2 THEN -99 ELSE # END»",
    "«CAST(CAST(# AS DECIMAL(38, 0)) * 9000000000000000000 AS DECIMAL(38, 0))¦#»",
];

impl Generator<'_> {
    /// Compares one of the tables `left` with one of `right`, by an operator such as `<`, by BETWEEN, or as rows.
    pub(super) fn comparison(&mut self, left: &[String], right: &[String]) -> String {
        let (a, b, op) = (self.pick(left), self.pick(right), self.pick(&["<", "<=", ">", ">="]));
        let [x, y] = [(); 2].map(|()| self.pick(&["w", "w", "w", "f"]));
        match self.random.u8(..16) {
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
