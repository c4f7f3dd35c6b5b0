//! Queries that are split into parts: how their work grows, and how their samples are distributed.

use nonesuch::Database;

use crate::growth::check;
use crate::ranking::{assert_distributed_as, tally};
use crate::{assert_mentions, rows};

#[test]
fn outer_joins_grow_linearly() {
    check(&[
        "SELECT r.x, s.y FROM r LEFT JOIN (SELECT DISTINCT x, x AS y FROM s) s ON r.y BETWEEN s.x AND s.y + 2 AND r.w = 3",
        "SELECT r.y, count(s.x), median(s.y) FROM r LEFT JOIN s ON s.y < r.y GROUP BY r.y",
        "SELECT r.x, d.name, count(s.x) FROM r JOIN (SELECT x, max(w) AS name FROM t GROUP BY x) d ON d.x = r.y
         LEFT JOIN s ON s.y < r.x OR s.y IS NULL GROUP BY 1, 2",
        "SELECT count(*), count(r.x) FROM r FULL JOIN s ON r.y < s.y",
        "SELECT r.x, s.w FROM r LEFT JOIN s ON s.x = r.y AND s.y < r.x QUALIFY row_number() OVER (PARTITION BY r.x ORDER BY s.y) = 1",
        "SELECT r.x, s.x FROM r CROSS JOIN s LEFT JOIN t ON t.x = s.y WHERE UNSEEN
         QUALIFY row_number() OVER (PARTITION BY r.x ORDER BY coalesce(t.w, 0) DESC, s.x) <= 2",
        "SELECT count(*) FROM r FULL JOIN s ON r.x = s.x OR r.x IS NULL AND s.x IS NULL",
        "SELECT coalesce(n.w, 0), count(*) FROM r CROSS JOIN s LEFT JOIN (SELECT * FROM n LIMIT 100000) n ON n.x = r.x AND n.y = s.x GROUP BY 1",
        "SELECT r.x, s.x FROM r CROSS JOIN s LEFT JOIN n ON n.x = r.x AND n.y = s.x GROUP BY 1, 2 HAVING count(n.w) = count(*)",
    ]);
}

#[test]
fn piecewise_expressions_grow_linearly() {
    check(&[
        "SELECT r.x, s.x FROM r, s QUALIFY row_number() OVER (PARTITION BY r.x ORDER BY abs(r.y - s.y), s.x) <= 2",
        "SELECT r.x, s.x FROM r, s WHERE UNSEEN QUALIFY row_number() OVER (PARTITION BY r.x ORDER BY (r.w - 50) * sqrt(s.y), s.x) = 1",
        "SELECT r.x, sum(least(r.y, s.y)), min((r.y - s.y) * (r.y - s.y)) FROM r, s GROUP BY r.x",
        "SELECT min(CAST(s.w AS DOUBLE) / (r.w + 1) - 1) FROM r JOIN s ON s.y > r.y",
        "SELECT count(*) FROM r, s WHERE NOT EXISTS (SELECT 1 FROM n WHERE n.x = least(r.x, s.x) AND n.y = greatest(r.x, s.x))",
        "SELECT r.y, count(*) FILTER (WHERE s.y / 30 = r.y / 30), sum(CASE WHEN s.y > r.y - 7 THEN s.w ELSE 0 END)
         FROM r JOIN s ON s.y <= r.y GROUP BY r.y",
    ]);
}

#[test]
fn every_reader_of_parts_grows_linearly() {
    check(&[
        "SELECT r.x, s.x FROM r, s WHERE r.w < 9 OR s.y < r.y ORDER BY s.w, r.w LIMIT 9 OFFSET 40",
        "SELECT r.x, s.x FROM r, s WHERE r.w < 9 OR s.y < r.y ORDER BY random() LIMIT 9",
        "SELECT DISTINCT r.x, s.x FROM r, s WHERE r.w < 9 OR s.x < r.x ORDER BY 2, 1 LIMIT 9",
        "SELECT r.x, s.x FROM r, s WHERE r.w < 9 OR s.y < r.y QUALIFY row_number() OVER (PARTITION BY r.x ORDER BY s.y) <= r.w % 3",
        "SELECT median(s.x) FROM r, s WHERE r.w < 9 OR s.y < r.y",
        "SELECT r.x, median(s.x) FROM r, s WHERE s.w < 9 OR UNSEEN GROUP BY r.x",
    ]);
}

/// Two parts that drew the same random numbers would always let the larger one win.
#[test]
fn a_seeded_sample_is_uniform_across_parts() {
    let database = Database::new().unwrap();
    database.execute("CREATE TABLE t AS SELECT value AS x FROM range(4); SET nonesuch.seed = 1").unwrap();
    let pairs = "t a, t b WHERE a.x = b.x OR a.x < b.x";
    for (key, copies) in [("random()", "1"), ("-ln(random()) / (b.x + 1)", "b.x + 1")] {
        let whole = format!("SELECT x, y FROM (SELECT a.x, b.x AS y, unnest(range({copies})) FROM {pairs})");
        let sample = format!(
            "SELECT a.x, b.x FROM range(5000) trial, {pairs} QUALIFY row_number() OVER (PARTITION BY trial.value ORDER BY {key}) = 1"
        );
        assert_eq!(database.explain(&sample, &[]).unwrap().len(), 2);
        assert_distributed_as(&tally(rows(&database, &sample)), &tally(rows(&database, &whole)));
    }
}

#[test]
fn a_join_on_keys_is_not_split() {
    let database = Database::new().unwrap();
    let tables = "CREATE TABLE facts AS SELECT value AS id, value % 50 AS k FROM range(500); CREATE TABLE d AS SELECT value AS k FROM range(50)";
    database.execute(tables).unwrap();
    for sql in [
        "SELECT a.k, count(*) FROM facts f LEFT JOIN d a ON a.k = f.k LEFT JOIN d b ON b.k = f.id GROUP BY a.k",
        "SELECT f.id FROM facts f LEFT JOIN d ON d.k = f.k ORDER BY abs(f.id - d.k) LIMIT 3",
        "SELECT sum(CASE WHEN f.id < d.k THEN 1 END), max(f.id / (d.k + 1)) FROM facts f JOIN d ON d.k = f.k",
    ] {
        let plan = rows(&database, &format!("EXPLAIN ANALYZE {sql}")).join("\n");
        assert!(!plan.contains("UnionExec") && !plan.contains("planned again"), "{plan}");
    }
}

#[test]
fn a_far_offset_over_parts_is_not_called_linear() {
    let database = Database::new().unwrap();
    database.execute("CREATE TABLE t AS SELECT value AS x FROM range(99)").unwrap();
    for from in ["t a, t b WHERE a.x = 1 OR a.x < b.x", "t a LEFT JOIN t b ON a.x < b.x"] {
        let plan = rows(&database, &format!("EXPLAIN SELECT a.x, b.x FROM {from} ORDER BY 1, 2 LIMIT 1 OFFSET 999999"));
        assert_mentions(&plan.join("\n"), &["OFFSET enumerates"]);
    }
}
