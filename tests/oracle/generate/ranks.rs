//! The first few rows of each group or of all, pages, quantiles and the sizes of samples.
//!
//! Rows may tie, so a query shows only what it sorts by, or keeps all the rows that tie.

use super::{Block, Generator, named};

impl Generator<'_> {
    /// A join that is larger than its tables.
    pub(super) fn wide_join(&mut self) -> Block {
        let tables = self.pick(&[2, 2, 2, 3, 3]);
        let mut block = if self.chance(25) { self.compared_join() } else { self.join(tables, 20) };
        for _ in 0..self.pick(&[0, 1, 1, 1, 2]) {
            let tables = self.pick(&[1, 1, 2]);
            let negation =
                if self.chance(70) { self.plain_negation(&block.aliases) } else { self.exists(&block.aliases, tables) };
            block.conditions.push(negation);
        }
        block
    }

    /// A value to sort by: a column, or a sum or product over several tables.
    fn sort_value(&mut self, aliases: &[String]) -> String {
        let [x, y, z] = [(); 3].map(|()| self.column(aliases, &["w", "w", "w", "f"]));
        match self.random.u8(..12) {
            0 | 1 => format!("{x} + {y}"),
            2 => format!("{x} - {y} + 2 * {z}"),
            3 => format!("{x} * 0.1 - {y} * 0.7"),
            4 if self.chance(30) => format!("{x} * {y}"),
            _ => self.column(aliases, &["a", "a", "b", "w", "f", "s"]),
        }
    }

    /// The list of an ORDER BY of `values`, with random directions.
    fn order(&mut self, values: &[String]) -> String {
        let key = |value| format!("{value}{} NULLS {}", self.pick(&["", " DESC"]), self.pick(&["FIRST", "LAST"]));
        values.iter().map(key).collect::<Vec<_>>().join(", ")
    }

    pub(super) fn ranks(&mut self) -> String {
        let block = self.wide_join();
        let values = self.several(1, 3, |this| this.sort_value(&block.aliases));
        self.ranks_by(&block, &values)
    }

    /// Asks in one of many ways for a few rows of `block`, in the order of `values`.
    pub(super) fn ranks_by(&mut self, block: &Block, values: &[String]) -> String {
        let (aliases, from) = (&block.aliases, block.text());
        let (order, shown, count) = (self.order(values), named("v", values).join(", "), self.random.usize(1..=5));
        let group = self.column(&aliases[..1], &["a", "a", "b"]);
        // A derived table that numbers the rows of each group.
        let numbered_rows = |function: &str, order: &str, more: &str| {
            format!(
                "(SELECT {group} AS k, {shown}{more}, {function}() OVER (PARTITION BY {group} ORDER BY {order}) AS place {from}) r"
            )
        };
        let names: Vec<_> = (0..values.len()).map(|number| format!("v{number}")).collect();
        match self.random.u8(..19) {
            // A page of all rows.
            0..=4 => {
                let (order, skip) = (self.order(&names), self.pick(&[0, 0, 3, 32, 32, 41, 90]));
                let (distinct, limit) = (self.pick(&["", "", "", "DISTINCT "]), self.pick(&[count, 3 * count, 1000]));
                format!("SELECT {distinct}{shown} {from} ORDER BY {order} LIMIT {limit} OFFSET {skip}")
            }
            // The top k of each group, without ties and with them.
            5 | 6 => format!(
                "SELECT * FROM {} WHERE place {} {count}",
                numbered_rows("row_number", &order, ""),
                self.pick(&["<=", "<", "="])
            ),
            7 | 8 => {
                let (function, more) =
                    (self.pick(&["rank", "dense_rank"]), format!(", {} AS other", self.key(aliases)));
                format!("SELECT * FROM {} WHERE place <= {count}", numbered_rows(function, &order, &more))
            }
            // The first row of each group, in three other spellings.
            9 => {
                let first = format!(
                    "SELECT k, {} FROM {} WHERE place = 1",
                    names.join(", "),
                    numbered_rows("row_number", &order, "")
                );
                let firsts: Vec<_> =
                    values.iter().map(|value| format!("first_value({value} ORDER BY {order})")).collect();
                if self.chance(50) {
                    format!(
                        "«SELECT DISTINCT ON ({group}) {group} AS k, {shown} {from} ORDER BY {group}, {order}¦{first}»"
                    )
                } else {
                    format!("«SELECT {group} AS k, {} {from} GROUP BY 1¦{first}»", named("v", &firsts).join(", "))
                }
            }
            10 => {
                let (value, (ours, theirs)) =
                    (self.column(aliases, &["w", "s"]), self.pick(&[("arg_min", "min"), ("max_by", "max")]));
                let filter =
                    if self.chance(40) { format!(" FILTER (WHERE {})", self.filter(aliases)) } else { String::new() };
                let other = self.pick(&["0", "count(*)"]);
                format!(
                    "SELECT {group}, «{ours}({value}, {value})¦{theirs}({value})»{filter} AS m, {other} AS n {from} GROUP BY 1"
                )
            }
            11 | 12 => self.quantile(block, &group),
            // A sample, of which only the size is known.
            13 => format!(
                "SELECT k, count(*) FROM {} WHERE place <= {count} GROUP BY k",
                numbered_rows("row_number", "random()", "")
            ),
            // The first groups, with an aggregate that has to enumerate their rows.
            14 => {
                let (order, value) = (self.order(std::slice::from_ref(&group)), self.column(aliases, &["s"]));
                let listed = format!("length(«string_agg¦group_concat»({value}, ','))");
                format!(
                    "SELECT {group}, {listed} {from} GROUP BY {group} ORDER BY {order} LIMIT 2 OFFSET {}",
                    count / 3
                )
            }
            // Each row has its own bound on its rank. Under ROW_NUMBER that is sorted by too, so that ties do not show.
            15 | 16 => {
                let (size, function) =
                    (self.column(aliases, &["a", "b", "w", "f"]), self.pick(&["row_number", "rank", "dense_rank"]));
                let order = if function == "row_number" { format!("{order}, {size} NULLS LAST") } else { order };
                let bound = self.pick(&[
                    "place <= size",
                    "place < 2 * size",
                    "size + 1 = place",
                    "size * 1.5 >= place",
                    "place <= size + 2 AND place <= 3",
                ]);
                format!("SELECT * FROM {} WHERE {bound}", numbered_rows(function, &order, &format!(", {size} AS size")))
            }
            // A sample whose size depends on the group. Its weight may be NULL or negative.
            17 => {
                let (weight, least) = (self.column(aliases, &["w", "f"]), self.pick(&["0.37", "100.37", "100.37"]));
                let weight = format!("(coalesce({weight}, {}) + {least})", self.pick(&["1", "1", "NULL"]));
                let keys = [
                    "random()".into(),
                    format!("-ln(random()) / {weight}"),
                    format!("pow(random(), abs({weight})) DESC"),
                ];
                let key = format!("«{}¦random()»", keys[self.random.usize(..keys.len())]);
                format!(
                    "SELECT k, count(*) FROM {} WHERE place <= k + {count} GROUP BY k",
                    numbered_rows("row_number", &key, "")
                )
            }
            // A correlated subquery with LIMIT and OFFSET.
            _ => {
                let mut inner = self.correlated_table(&aliases[..1], 0);
                inner.conditions.push(self.plain_negation(&[aliases[0].clone(), inner.aliases[0].clone()]));
                let value = self.column(&inner.aliases, &["w", "s"]);
                let order = self.order(std::slice::from_ref(&value));
                format!(
                    "SELECT {group}, (SELECT {value} {} ORDER BY {order} LIMIT 1 OFFSET {}) {from}",
                    inner.text(),
                    count / 2
                )
            }
        }
    }

    /// A quantile of each group. SQLite numbers the rows, and interpolates between the two around it.
    fn quantile(&mut self, block: &Block, group: &str) -> String {
        let (value, from) = (self.column(&block.aliases[1..], &["w", "f", "a"]), block.text());
        let (call, fraction) = self.pick(&[
            ("median(#)", 0.5),
            ("percentile_cont(#, 0.25)", 0.25),
            ("percentile_cont(0.25) WITHIN GROUP (ORDER BY # DESC)", 0.75),
            ("percentile_cont(#, 1.0)", 1.0),
        ]);
        let numbered = format!(
            "SELECT {group} AS k, {value} AS v, row_number() OVER (PARTITION BY {group} ORDER BY {value} NULLS LAST) - 1 AS place,
               {fraction:?} * (count({value}) OVER (PARTITION BY {group}) - 1) AS aim {from}"
        );
        let other = self.pick(&["0", "0", "count(*)"]);
        let theirs = format!("SELECT k, sum(v * max(0, 1 - abs(place - aim))), {other} FROM ({numbered}) GROUP BY k");
        format!("«SELECT {group}, {} AS m, {other} AS n {from} GROUP BY 1¦{theirs}»", call.replace('#', &value))
    }

    /// A sorted result that shows only its keys and what follows from them.
    pub fn sorted_rows(&mut self) -> String {
        let (rows, order) = (self.wide_rows(), self.order(&["k0".into(), "k1".into()]));
        let copies = format!("(SELECT count(*) FROM ({rows}) r WHERE r.k0 = q.k0)");
        let computed = self.pick(&["0", "k0 IS NULL", "coalesce(k1, k1)", &copies]);
        let page = self.pick(&["", "", "", "", " LIMIT 20", " LIMIT 20", " OFFSET 1", " LIMIT 50 OFFSET 33"]);
        if self.chance(70) {
            format!("SELECT k0, k1, {computed} AS c FROM ({rows}) q ORDER BY {order}{page}")
        } else {
            format!("SELECT k0, k1, {computed} AS c FROM (SELECT * FROM ({rows}) s ORDER BY {order}{page}) q")
        }
    }

    /// The rows of a join that is larger than its tables, under distinct names.
    pub fn wide_rows(&mut self) -> String {
        let block = self.wide_join();
        let shown = self.several(2, 3, |this| this.column(&block.aliases, &["a", "b", "w", "s"]));
        format!("SELECT {}{} {}", self.pick(&["", "", "DISTINCT "]), named("k", &shown).join(", "), block.text())
    }
}
