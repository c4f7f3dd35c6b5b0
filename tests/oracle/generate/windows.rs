//! Windows above blocks, groups and subqueries. No result depends on the order of tied rows.

use super::{Block, Generator, grouped, named};

impl Generator<'_> {
    pub(super) fn windows(&mut self) -> String {
        let block = self.block_with_negation();
        match self.random.u8(..10) {
            0 | 1 => return self.whole_partitions(),
            2 => return self.computed_rank(&block),
            3 => return self.sliced_array(&block),
            _ => {}
        }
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

    /// Aggregates over whole partitions of a join, under a filter or a GROUP BY.
    fn whole_partitions(&mut self) -> String {
        let block = if self.chance(50) { self.compared_join() } else { self.block_with_negation() };
        let (key, value) = (self.key(&block.aliases), self.column(&block.aliases, &["w"]));
        let totals = self.several(2, 2, |this| {
            let keys = this.several(0, 2, |this| this.column(&block.aliases, &["a", "a", "b", "s"]));
            let partition = if keys.is_empty() { String::new() } else { format!("PARTITION BY {}", keys.join(", ")) };
            let call = this.pick(&["count(*)", "sum(#)", "max(#)", "avg(#)", "count(#) FILTER (WHERE # > 0)"]);
            let frame = this.pick(&[
                "",
                "",
                "",
                " ORDER BY # ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING",
                " ORDER BY # NULLS LAST",
            ]);
            format!("{call} OVER ({partition}{frame})").replace('#', &this.column(&block.aliases, &["w"]))
        });
        let rank = format!("rank() OVER (PARTITION BY {key} ORDER BY {value} NULLS LAST) AS place");
        let rows =
            format!("(SELECT {key} AS k, {value} AS v, {}, {rank} {}) r", named("n", &totals).join(", "), block.text());
        match self.random.u8(..4) {
            0 => format!("SELECT k, count(*), sum(v * n0), max(n1) FROM {rows} GROUP BY k"),
            1 => format!("SELECT k, v, n1 FROM {rows} WHERE v >= n0"),
            2 => format!("SELECT k, v, n0, n1 FROM {rows} WHERE place <= 2"),
            _ => format!("SELECT k, v, n1 FROM {rows} WHERE place <= n0 / 2.0"),
        }
    }

    /// A bound on arithmetic over a rank. The last forms of that arithmetic do not bound the rank.
    fn computed_rank(&mut self, block: &Block) -> String {
        let forms = ["# - 1", "# - 1", "2 + #", "# * 2", "(# - 1) * 3", "# / 2", "# - 1.5", "4 - #", "# * -1", "# % 3"];
        let key = self.key(&block.aliases);
        let [value, size] = [(); 2].map(|()| self.column(&block.aliases, &["w"]));
        let function = self.pick(&["rank", "dense_rank"]);
        let rank = format!("CAST({function}() OVER (PARTITION BY {key} ORDER BY {value} NULLS LAST) AS BIGINT)");
        let (inner, outer) =
            (self.pick(&forms).replace('#', &rank), self.pick(&["#", "#", "# + 1", "# / 2"]).replace('#', "n"));
        let bound = self.pick(&["< 3", "<= 0", "= 1", "< 1.5", "< size", "<= size - 1", "IN (0, 2)"]);
        format!(
            "SELECT * FROM (SELECT {key} AS k, {value} AS v, {size} AS size, {inner} AS n {}) r WHERE {outer} {bound}",
            block.text()
        )
    }

    /// Some items of an ordered `array_agg`. SQLite has no arrays.
    fn sliced_array(&mut self, block: &Block) -> String {
        let [value, order] = [(); 2].map(|()| self.column(&block.aliases, &["w", "b"]));
        let filter = self.pick(&["", "", " FILTER (WHERE # > 0)"]).replace('#', &order);
        let array = format!("array_agg({value} ORDER BY {order} DESC NULLS LAST, {value} NULLS LAST){filter}");
        let mut measures = vec![array];
        measures.extend(self.several(0, 1, |this| this.aggregate(&block.aliases)));
        let groups = grouped(&self.several(0, 1, |this| this.key(&block.aliases)), &measures, &block.text());
        let reads = self.several(1, 2, |this| {
            let read = this.pick(&["m0[1:2]", "m0[2:3]", "[m0[2]]", "m0[1:2]", "m0[2:-1]", "[m0[-1]]", "m0"]);
            format!("array_to_string({read}, ',', 'null')")
        });
        format!(
            "SELECT«¦∅» {}{} FROM ({groups}) g",
            named("r", &reads).join(", "),
            if measures.len() > 1 { ", m1" } else { "" }
        )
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
