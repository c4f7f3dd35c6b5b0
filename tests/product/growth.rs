//! Checks that the work of a query grows linearly with its tables, under the default settings.
//!
//! Work is counted and not timed: it is the rows and the steps of every operator, DataFusion's too.

use std::sync::Arc;

use fastrand::Rng;
use nonesuch::datafusion::physical_plan::metrics::MetricValue;
use nonesuch::datafusion::physical_plan::{ExecutionPlan, collect};
use nonesuch::datafusion::prelude::{SessionConfig, SessionContext};

use crate::common::setting;

/// Each query runs on tables of `SMALL` rows, and on tables `GROWTH` times as large.
const SMALL: usize = 225;
const GROWTH: usize = 25;

/// What a column may hold in row `i` of a table of `#` rows. The first two are keys, and the third has few values. The
/// fourth has one value in half of its rows. The last looks like a key, but repeats one value and matches few others.
const COLUMNS: [&str; 5] =
    ["i", "i * 7 % #", "i % 3", "CASE WHEN i % 2 = 0 THEN 1 ELSE i END", "CASE WHEN i % 4 = 0 THEN 0 ELSE # + i END"];

/// The queries below have the word UNSEEN in place of this condition.
const UNSEEN: &str = "NOT EXISTS (SELECT 1 FROM n WHERE n.x = r.x AND n.y = s.x)";

/// The rows that the operators of `plan` gave, the pairs that its hash joins met, and the steps of our engines.
fn work(plan: &Arc<dyn ExecutionPlan>) -> usize {
    let own = |metric: &MetricValue| match metric {
        MetricValue::Ratio { name, ratio_metrics } if name == "avg_fanout" => ratio_metrics.part(),
        MetricValue::Ratio { name, ratio_metrics } if name == "selectivity" => ratio_metrics.total(),
        _ if metric.name() == "output_rows" || metric.name().ends_with("_steps") => metric.as_usize(),
        _ => 0,
    };
    let metrics = plan.metrics().unwrap_or_default();
    metrics.iter().map(|metric| own(metric.value())).chain(plan.children().into_iter().map(work)).sum()
}

/// The work of `sql` on four tables of `rows` rows, whose columns `x` and `y` hold the eight `columns`.
async fn measure(sql: &str, columns: &[&str], rows: usize, engine: &str) -> usize {
    // With small batches, the work that is lost when a query is planned again is small too.
    let session = SessionContext::new_with_config(SessionConfig::new().with_batch_size(128).with_target_partitions(2));
    nonesuch::install(&session);
    for (table, columns) in ["r", "s", "t", "n"].iter().zip(columns.chunks(2)) {
        let values =
            format!("{} AS x, {} AS y, i * 37 % 101 AS w", columns[0], columns[1]).replace('#', &rows.to_string());
        session.sql(&format!("CREATE TABLE {table} AS SELECT {values} FROM range({rows}) q(i)")).await.unwrap();
    }
    session.sql(&format!("SET nonesuch.engine = '{engine}'")).await.unwrap();
    let plan = session.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
    collect(Arc::clone(&plan), session.task_ctx()).await.unwrap();
    work(&plan)
}

/// Linear work grows 25-fold, and work of n^1.5 grows 125-fold. The factor of three leaves room for a logarithm, and
/// for a query that is planned again only on the large tables. Less work than reading the tables counts as that much.
fn is_linear(small: usize, large: usize) -> bool {
    large <= 3 * GROWTH * small.max(8 * SMALL)
}

#[tokio::main(flavor = "current_thread")]
pub async fn check(queries: &[&str]) {
    let mut random = Rng::with_seed(setting("NONESUCH_SEED", 0));
    for sql in queries.iter().cycle().take(setting("NONESUCH_QUERIES", 2 * queries.len() as u64) as usize) {
        let (sql, columns) = (sql.replace("UNSEEN", UNSEEN), [(); 8].map(|()| COLUMNS[random.usize(..COLUMNS.len())]));
        let (mut small, large) =
            (measure(&sql, &columns, SMALL, "auto").await, measure(&sql, &columns, GROWTH * SMALL, "auto").await);
        // `auto` may give only the large tables to our engine, whose steps are finer than DataFusion's rows.
        if !is_linear(small, large) {
            small = measure(&sql, &columns, SMALL, "linear").await;
        }
        assert!(is_linear(small, large), "the work grew from {small} to {large} for {sql} on {columns:?}");
    }
}

#[tokio::test]
async fn the_check_sees_work_of_n_to_the_power_one_and_a_half() {
    for sql in [
        "SELECT count(*) FROM r JOIN s ON r.x = s.x",
        "SELECT count(*) FROM r WHERE EXISTS (SELECT 1 FROM s WHERE s.x = r.x AND s.y > r.y)",
    ] {
        // Each row matches √n others.
        let columns = ["i % CAST(sqrt(#) AS BIGINT)", "i"].repeat(4);
        let (small, large) = (
            measure(sql, &columns, SMALL, "datafusion").await,
            measure(sql, &columns, GROWTH * SMALL, "datafusion").await,
        );
        assert!(!is_linear(small, large), "{small} and {large} for {sql}");
    }
}

#[test]
fn joins_and_negations_whatever_their_keys_look_like() {
    check(&[
        "SELECT count(*) FROM r WHERE NOT EXISTS (SELECT 1 FROM n WHERE n.x = r.x)",
        "SELECT r.w FROM r WHERE r.x IN (SELECT y FROM n) AND r.y NOT IN (SELECT x FROM s)",
        "SELECT r.y, sum(s.w) FROM r JOIN s ON r.x = s.x GROUP BY r.y",
        "SELECT max(r.w + t.w) FROM r JOIN s ON r.y = s.x JOIN t ON s.y = t.x",
        "SELECT r.x, count(s.w) FROM r LEFT JOIN s ON r.y = s.y GROUP BY r.x",
        "SELECT DISTINCT r.x FROM r JOIN s ON r.y = s.y JOIN t ON s.x = t.x WHERE t.w < 50",
        // Summed by subtraction, and without.
        "SELECT r.x, count(*), sum(s.w * r.w) FROM r, s WHERE UNSEEN GROUP BY r.x",
        "SELECT r.x, min(s.w), sum(s.w * 0.5) FROM r, s WHERE UNSEEN GROUP BY r.x",
        "SELECT count(*) FROM r, s WHERE UNSEEN AND NOT EXISTS (SELECT 1 FROM t WHERE t.x = s.x)",
    ]);
}

#[test]
fn decompositions() {
    check(&[
        "SELECT count(*) FROM r, s WHERE (SELECT count(*) FROM n WHERE n.x = r.x AND n.y = s.x) = 0",
        "SELECT r.x, count(*) FROM r, s WHERE s.w < 9 OR UNSEEN GROUP BY r.x",
        "SELECT r.x, sum(CASE WHEN UNSEEN THEN s.w END), stddev(s.w) FROM r, s GROUP BY ROLLUP (r.x)",
        "SELECT r.w, l.c FROM r, LATERAL (SELECT count(*) AS c FROM s WHERE UNSEEN AND r.w >= 0) l",
        "SELECT count(DISTINCT r.x), count(DISTINCT s.x) FROM r, s WHERE UNSEEN",
    ]);
}

#[test]
fn the_first_few_pages_samples_and_quantiles() {
    check(&[
        "SELECT r.x, s.y FROM r, s WHERE UNSEEN QUALIFY row_number() OVER (PARTITION BY r.x ORDER BY s.w DESC, s.y) <= 3",
        "SELECT r.y, s.y FROM r, s WHERE UNSEEN ORDER BY r.w - s.w, s.y LIMIT 40",
        "SELECT r.w, t.w FROM r JOIN s ON r.y = s.x JOIN t ON s.y = t.x ORDER BY r.w + s.w + t.w DESC LIMIT 40",
        "SELECT r.y, s.y FROM r, s WHERE UNSEEN ORDER BY r.x DESC, s.x LIMIT 9 OFFSET 100000",
        "SELECT r.y, s.y FROM r, s WHERE UNSEEN ORDER BY random() LIMIT 99",
        "SELECT r.x, median(s.x), count(*), arg_max(s.y, s.w) FROM r, s WHERE UNSEEN GROUP BY r.x",
    ]);
}

#[test]
fn comparisons() {
    check(&[
        "SELECT r.x, count(*), max(s.w) FROM r, s WHERE s.x <= r.x AND UNSEEN GROUP BY r.x",
        "SELECT r.x, sum(s.w) FROM r JOIN s ON r.y BETWEEN s.x AND s.y GROUP BY r.x",
        "SELECT count(*) FROM r JOIN s ON r.x = s.x AND r.y < s.y AND r.w > s.w JOIN t ON s.w <= t.w",
        "SELECT r.w FROM r WHERE NOT EXISTS (SELECT 1 FROM n WHERE n.x = r.x AND (n.y, n.w) > (r.y, r.w))",
        "SELECT s.x, min(r.w) FROM r, s WHERE NOT EXISTS (SELECT 1 FROM n WHERE n.x = r.x AND n.y < s.y AND n.w > s.w) GROUP BY s.x",
        "SELECT r.x, (SELECT count(*) FROM s WHERE s.x = r.x AND s.y > r.y) FROM r",
    ]);
}

#[test]
fn bands_and_prefixes() {
    check(&[
        "SELECT r.x, count(s.w) FROM r LEFT JOIN s ON abs(r.y - s.y) <= 500 GROUP BY r.x",
        "SELECT count(*) FROM r WHERE NOT EXISTS (SELECT 1 FROM n WHERE n.x = r.x AND n.y > r.y AND n.y - r.y <= 2)",
        "SELECT count(*) FROM (SELECT sqrt(r.x) - sqrt(s.x) AS gap FROM r, s) WHERE abs(gap) / 60 < 1",
        "SELECT count(*) FROM r WHERE NOT EXISTS (SELECT 1 FROM n WHERE CAST(r.x AS TEXT) LIKE CAST(n.x AS TEXT) || '%')",
    ]);
}

#[test]
fn groups_across_a_comparison() {
    check(&[
        "SELECT r.x, count(DISTINCT s.y), sum(s.w) FROM r LEFT JOIN s ON s.x BETWEEN r.x - 999 AND r.x GROUP BY r.x",
        "SELECT r.w, count(DISTINCT r.y), count(DISTINCT s.y) FROM r JOIN s ON s.x <= r.x GROUP BY r.w",
        "SELECT r.x, s.w % 3, sum(s.w) FROM r JOIN s ON s.x <= r.x GROUP BY 1, 2",
        "SELECT r.x, s.w % 3, count(*) FROM r, s WHERE NOT EXISTS (SELECT 1 FROM n WHERE n.x = s.x AND n.y > r.x) GROUP BY 1, 2",
    ]);
}

#[test]
fn windows_and_slices() {
    check(&[
        "SELECT * FROM (SELECT row_number() OVER (PARTITION BY r.x ORDER BY s.w) - 1 AS n FROM r, s WHERE UNSEEN) WHERE n < 3",
        "SELECT r.x, (array_agg(s.y ORDER BY s.w))[1:3], count(*) FROM r, s WHERE UNSEEN GROUP BY r.x",
        "SELECT sum(w / n) FROM (SELECT r.w, count(*) OVER (PARTITION BY r.x) AS n FROM r JOIN s ON s.y <= r.y)",
        // An ASOF JOIN is planned as this.
        "SELECT count(l.w) FROM r LEFT JOIN LATERAL (SELECT w FROM s WHERE s.x = r.x AND s.y <= r.y ORDER BY s.y DESC LIMIT 1) l ON true",
    ]);
}

#[test]
fn a_distinct_that_keeps_a_join_small_is_not_lost_inside_a_subquery() {
    let database = nonesuch::Database::new().unwrap();
    database.execute("CREATE TABLE t AS SELECT value AS i, value % 7 AS k FROM range(20000)").unwrap();
    let kinds = "(SELECT DISTINCT k FROM t WHERE i > 5) kinds";
    let sql = format!("EXPLAIN ANALYZE SELECT count(*) FROM t WHERE i IN (SELECT a.i FROM t a JOIN {kinds} USING (k))");
    let plan = crate::rows(&database, &sql).join("\n");
    assert!(plan.contains("AdaptiveExec") && !plan.contains("planned again"), "{plan}");
}
