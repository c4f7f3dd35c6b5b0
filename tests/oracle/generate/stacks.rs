//! Operators stacked in any order, for the rules that move one past another. Each gives columns `a`, `b` and `w`.

use super::{Generator, TABLES};

/// `#` is the input, and `@` a second one. `{p}` is a condition, and `{n}` a number.
const OPERATORS: &[&str] = &[
    "SELECT * FROM # x WHERE {p}",
    "SELECT * FROM # x WHERE {p}",
    "SELECT * FROM # x WHERE {p}",
    "SELECT * FROM # x WHERE {constant}",
    "SELECT x.b AS a, x.a AS b, {n} AS w FROM # x",
    "SELECT x.a, 1 AS b, x.a AS w FROM # x",
    "SELECT DISTINCT * FROM # x",
    "SELECT x.a, x.b, sum(x.w) AS w FROM # x GROUP BY x.a, x.b",
    "SELECT x.a, count(DISTINCT x.b) AS b, max(x.w) AS w FROM # x GROUP BY x.a",
    "SELECT min(x.a) AS a, count(*) AS b, sum(x.w + 1) AS w FROM # x",
    "SELECT {n} AS a, count(x.b) AS b, sum(DISTINCT x.w) AS w FROM # x GROUP BY 1",
    "«SELECT x.a, x.b, count(*) AS w FROM # x GROUP BY GROUPING SETS ((x.a, x.b), ())\
     ¦SELECT a, b, count(*) AS w FROM # GROUP BY a, b UNION ALL SELECT NULL, NULL, count(*) FROM #»",
    "SELECT * FROM # x ORDER BY a NULLS LAST, b DESC NULLS LAST, w NULLS FIRST LIMIT 3",
    "SELECT * FROM # x ORDER BY w DESC NULLS FIRST, a NULLS LAST, b NULLS LAST LIMIT 4 OFFSET 1",
    "SELECT x.a, x.b, sum(x.w) OVER (PARTITION BY x.a ORDER BY x.b NULLS LAST) AS w FROM # x",
    "SELECT x.a, row_number() OVER (PARTITION BY x.a ORDER BY x.w NULLS LAST) AS b, x.w FROM # x",
    "«SELECT DISTINCT ON (x.a) x.a, x.b, x.w FROM # x ORDER BY x.a, x.b NULLS LAST, x.w NULLS LAST\
     ¦SELECT a, b, w FROM (SELECT *, row_number() OVER (PARTITION BY a ORDER BY b NULLS LAST, w NULLS LAST) n FROM #) WHERE n = 1»",
    "SELECT * FROM # x ORDER BY CASE WHEN {p} THEN {n} END NULLS LAST, a NULLS LAST, b NULLS LAST, w NULLS LAST LIMIT 3",
    "SELECT x.a, x.b, sum(x.w) OVER (PARTITION BY {p} ORDER BY abs(x.b) > x.a NULLS LAST) AS w FROM # x",
    "SELECT * FROM # x UNION ALL SELECT * FROM @ y",
    "SELECT * FROM # x {set} SELECT * FROM @ y",
    "SELECT x.* FROM # x, (SELECT a FROM t0 UNION ALL SELECT b + 0.5 FROM t1) u \
     WHERE u.a < x.a AND NOT EXISTS (SELECT 1 FROM @ y WHERE y.b = u.a)",
    "SELECT x.a, y.b, y.w FROM # x {side} JOIN @ y ON x.a = y.a",
    "SELECT y.a, x.b, x.w FROM # x {side} JOIN @ y ON x.b = y.a AND {p}",
    "SELECT x.* FROM # x {side} JOIN @ y ON x.w < y.b",
    "SELECT * FROM # x WHERE NOT EXISTS (SELECT 1 FROM @ y WHERE y.a = x.b)",
    "SELECT * FROM # x WHERE x.a IN (SELECT y.b FROM @ y)",
    // A key that reads two tables.
    "SELECT x.a, y.b, z.w FROM # x CROSS JOIN @ y JOIN t0 z ON x.a = z.a AND x.w + y.w = z.w",
    // A division behind a guard.
    "SELECT * FROM # x WHERE x.w <> 0 AND 6 / x.w > 1",
    "SELECT x.a, count(x.b« ORDER BY x.w¦») AS b, sum(6 / x.w) FILTER (WHERE x.w <> 0) AS w FROM # x GROUP BY x.a",
    // An OFFSET whose key is not selected.
    "SELECT * FROM # x ORDER BY abs(w) NULLS LAST, a NULLS LAST, b NULLS LAST, w NULLS LAST «¦LIMIT -1 »OFFSET 2",
    // An aggregate that sorts its input, which may have an OFFSET.
    "SELECT «array_element(array_agg(x.a ORDER BY x.a DESC NULLS LAST), 1)¦max(x.a)» AS a, count(*) AS b, sum(x.w) AS w FROM # x",
    // A LIMIT above DISTINCT or a window.
    "SELECT DISTINCT x.a, 1 AS b, count(*) OVER (PARTITION BY x.a) AS w FROM # x LIMIT 1000",
    "SELECT -x.a AS a, 1 AS b, 2 AS w FROM (SELECT DISTINCT a FROM # d) x ORDER BY 1 NULLS LAST LIMIT 2",
    "SELECT x.a, 1 AS b, count(*) OVER () AS w FROM (SELECT DISTINCT a FROM # d) x ORDER BY 1 NULLS LAST LIMIT 1",
    "SELECT 1 AS a, 2 AS b, max(x.w) OVER (ORDER BY {all}) AS w FROM # x ORDER BY 3 NULLS LAST LIMIT 2",
    // Windows that look at their neighbours, or that could share a sort with one in the opposite order.
    "SELECT x.a, x.b, sum(x.w) OVER (ORDER BY {all} ROWS BETWEEN CURRENT ROW AND 1 FOLLOWING) AS w FROM # x",
    "SELECT x.a, x.b, lag(x.w, 1, x.w) OVER (ORDER BY {all}) AS w FROM # x",
    "SELECT x.a, «array_element(array_agg(x.w) OVER (ORDER BY x.w), 1)¦first_value(x.w) OVER (ORDER BY x.w NULLS LAST)» AS b, \
     CAST(rank() OVER (ORDER BY x.w DESC NULLS FIRST) AS BIGINT) AS w FROM # x",
    // A field of a struct beside a column that is computed under its old name.
    "«SELECT a, s['b'] AS b, w FROM (SELECT -x.a AS a, x.s, x.w FROM (SELECT a, {'b': b} AS s, w FROM # d LIMIT 1000) x \
     WHERE x.a > 0) y¦SELECT -a AS a, b, w FROM # WHERE a > 0»",
    // Keys that are computed, nested, or 0.0 and −0.0.
    "SELECT x.a, x.b, CAST(rank() OVER (ORDER BY abs(x.a - x.w) NULLS LAST) AS BIGINT) AS w FROM # x",
    "SELECT x.a, x.b, count(*) OVER (ORDER BY «(x.a, x.b)¦x.a NULLS LAST, x.b NULLS LAST») AS w FROM # x",
    "SELECT * FROM # x ORDER BY «(x.a, x.b, x.w) DESC¦a DESC NULLS FIRST, b DESC NULLS FIRST, w DESC NULLS FIRST» LIMIT 3",
    "SELECT x.a, x.b, count(*) OVER (PARTITION BY x.w * {zero}) AS w FROM # x",
    "SELECT x.a, count(*) AS b, count(DISTINCT x.w * {zero}) AS w FROM # x GROUP BY x.a",
];

impl Generator<'_> {
    /// Stacks `height` random operators on a table.
    pub(super) fn stack(&mut self, height: usize) -> String {
        if height == 0 {
            return format!("SELECT a, b, w FROM t{}", self.random.usize(..TABLES));
        }
        let (columns, other_height) = (["x.a", "x.b", "x.w"].map(String::from), self.random.usize(..height.min(2)));
        let depth = self.pick(&[0, 0, 1]);
        self.pick(OPERATORS)
            .replace("{p}", &self.condition(&columns, depth))
            .replace("{n}", &self.integer(&columns, 1))
            .replace("{constant}", &self.constant())
            .replace("{all}", "x.a NULLS LAST, x.b NULLS LAST, x.w NULLS LAST")
            .replace("{zero}", "«CAST(0 AS DOUBLE)¦0.0»")
            .replace("{set}", self.pick(&["UNION", "EXCEPT", "INTERSECT"]))
            .replace("{side}", self.pick(&["", "LEFT", "RIGHT", "FULL"]))
            .replace('#', &format!("({})", self.stack(height - 1)))
            .replace('@', &format!("({})", self.stack(other_height)))
    }
}
