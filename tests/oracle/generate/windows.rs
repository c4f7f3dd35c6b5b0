//! Windows above blocks, groups and subqueries. No result depends on the order of tied rows.

use super::{Generator, grouped, named};

impl Generator<'_> {
    pub(super) fn windows(&mut self) -> String {
        let block = self.block_with_negation();
        let mut values = self.several(2, 2, |this| this.column(&block.aliases, &["a", "a", "b", "c"]));
        let mut from = block.text();
        // The third value is an aggregate of a derived table or of this block, a subquery, or a column.
        match self.random.u8(..5) {
            0 => {
                let measure = format!("sum({})", self.column(&block.aliases, &["w"]));
                from = format!("FROM ({}) g", grouped(&values, &[measure], &from));
                values = ["k0", "k1", "m0"].map(String::from).into();
            }
            1 => {
                from += &format!(" GROUP BY {}", values.join(", "));
                values.push("count(*)".into());
            }
            2 => values.push(self.subquery_value(&block.aliases)),
            _ => values.push(self.column(&block.aliases, &["w"])),
        }
        let windows = self.several(1, 2, |this| this.window(&values));
        let rows = format!("SELECT {}, {} {from}", named("v", &values).join(", "), named("n", &windows).join(", "));
        // Some queries go on to filter or group the result.
        match self.random.u8(..6) {
            0 => format!("SELECT * FROM ({rows}) r WHERE n0 <= 2"),
            1 => format!("SELECT * FROM ({rows}) r WHERE {}", self.pick(&["v0 = 1", "v1 IS NULL", "v2 > 0"])),
            2 => format!(
                "SELECT v0, sum(n0) FROM ({rows}) r WHERE NOT EXISTS (SELECT 1 FROM t0 WHERE t0.w = r.v2) GROUP BY v0"
            ),
            _ => rows,
        }
    }

    /// A window function that is partitioned and ordered by some of `values`.
    fn window(&mut self, values: &[String]) -> String {
        let partition = if self.chance(60) { format!("PARTITION BY {} ", self.pick(values)) } else { String::new() };
        let mut order =
            |value: &String| format!("{value} {}", self.pick(&["NULLS FIRST", "NULLS LAST", "DESC NULLS LAST"]));
        let orders: Vec<_> = values.iter().map(&mut order).collect();
        let (value, one, all) = (self.pick(values), self.pick(&orders), orders.join(", "));
        let aggregate = format!("{}({value})", self.pick(&["sum", "count", "min", "max", "avg"]));
        let (call, order) = match self.random.u8(..9) {
            0 => return format!("{aggregate} OVER ({partition})"),
            1 | 2 => (aggregate, one),
            3 => (self.pick(&["rank()", "dense_rank()"]).into(), one),
            4 => (aggregate, format!("{one} RANGE BETWEEN 1 PRECEDING AND CURRENT ROW")),
            5 => (aggregate, format!("{one} GROUPS BETWEEN CURRENT ROW AND 1 FOLLOWING")),
            6 => (format!("first_value({value})"), all),
            7 => ("rank()".into(), all),
            _ => (format!("count(*) FILTER (WHERE {value} > 1)"), one),
        };
        format!("{call} OVER ({partition}ORDER BY {order})")
    }
}
