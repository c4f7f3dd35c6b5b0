//! The workarounds in a plain DataFusion session that Nonesuch was installed in, and the list of them in the manual.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use nonesuch::datafusion::common::Result;
use nonesuch::datafusion::common::config::ConfigOptions;
use nonesuch::datafusion::common::tree_node::Transformed;
use nonesuch::datafusion::execution::SessionStateBuilder;
use nonesuch::datafusion::logical_expr::LogicalPlan;
use nonesuch::datafusion::optimizer::{OptimizerConfig, OptimizerRule};
use nonesuch::datafusion::physical_optimizer::PhysicalOptimizerRule;
use nonesuch::datafusion::physical_plan::metrics::MetricValue;
use nonesuch::datafusion::physical_plan::{ExecutionPlan, collect, displayable};
use nonesuch::datafusion::prelude::SessionContext;

use crate::lines;

/// The rows of the last of `statements`, sorted unless it has an order.
async fn answer(session: &SessionContext, statements: &str) -> Vec<String> {
    let mut rows = Vec::new();
    for sql in statements.split(';') {
        rows = lines(&session.sql(sql).await.unwrap().collect().await.unwrap());
        if !sql.contains("ORDER BY") {
            rows.sort();
        }
    }
    rows
}

fn installed() -> SessionContext {
    let session = SessionContext::new();
    nonesuch::install(&session);
    session
}

#[tokio::test]
async fn no_column_is_taken_as_unique() {
    let session = installed();
    answer(&session, "CREATE TABLE k (id INT PRIMARY KEY, n INT); INSERT INTO k VALUES (1, 5), (1, 4), (2, 3)").await;
    assert_eq!(answer(&session, "SELECT DISTINCT id FROM k").await, ["1", "2"]);
    assert_eq!(answer(&session, "SELECT count(*) FROM k GROUP BY id").await, ["1", "2"]);
    assert_eq!(answer(&session, "SELECT count(*) FROM k GROUP BY id, n").await, ["1", "1", "1"]);
    assert_eq!(answer(&session, "SELECT n FROM k WHERE id = 2 GROUP BY id").await, ["3"]);
    assert_eq!(answer(&session, "SELECT n FROM k ORDER BY id, n").await, ["4", "5", "3"]);
}

#[tokio::test]
async fn a_volatile_cte_is_evaluated_once_for_each_execution() {
    let session = installed();
    let sql = "WITH s AS (SELECT random() AS r) SELECT a.r FROM s a JOIN s b ON a.r = b.r";
    let plan = session.sql(sql).await.unwrap();
    let (first, second) = (lines(&plan.clone().collect().await.unwrap()), lines(&plan.collect().await.unwrap()));
    assert!(first.len() == 1 && second.len() == 1 && first != second, "{first:?}, {second:?}");
}

#[tokio::test]
async fn scans_of_files_are_told_nothing_false() {
    let (session, folder) = (installed(), tempfile::tempdir().unwrap());
    let setup = "
        COPY (SELECT value AS x FROM range(1, 100)) TO '#/t.parquet' OPTIONS ('format.max_row_group_size' '1');
        COPY (SELECT 1 AS id, column1 AS n FROM (VALUES (2), (1))) TO '#/k.csv';
        CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '#/t.parquet';
        CREATE EXTERNAL TABLE k (id INT PRIMARY KEY, n INT) STORED AS CSV WITH ORDER (id) LOCATION '#/k.csv'";
    answer(&session, &setup.replace('#', &folder.path().display().to_string())).await;

    assert_eq!(answer(&session, "SELECT * FROM k ORDER BY id, n").await, ["1|1", "1|2"]);
    let rounds = "WITH RECURSIVE r(n, least) AS (
        SELECT 0, 2 UNION ALL SELECT n + 1, m FROM r, (SELECT min(x) AS m FROM t WHERE x % 7 > 1) WHERE n < 3
    ) SELECT least FROM r";
    assert_eq!(answer(&session, rounds).await, ["2"; 4]);
    let sample = "SET datafusion.execution.parquet.pushdown_filters = true;
        SELECT max(r) < 0.5 FROM (SELECT random() AS r FROM t) WHERE r < 0.5";
    assert_eq!(answer(&session, sample).await, ["true"]);
}

/// A session whose table `t` is a Parquet file of ten row groups. Row `i` of 100 is on day `i` of 2025.
async fn with_parquet_table(folder: &Path) -> SessionContext {
    let setup = "
        COPY (
            SELECT CAST(i AS INT) AS i, CAST(i AS TEXT) AS code, CAST(i AS DECIMAL(10, 2)) AS price, day,
                arrow_cast(day, 'Timestamp(ms)') AS millis, arrow_cast(day, 'Timestamp(ns)') AS nanos,
                CAST(i AS DECIMAL(10, 4)) + CAST('0.0012' AS DECIMAL(5, 4)) AS amount,
                arrow_cast(i * 25 * 3600000, 'Timestamp(ms)') AS drifting, CAST(-1 - i AS TEXT) AS negated
            FROM (SELECT i, CAST(CAST(20089 + i AS INT) AS DATE) AS day FROM range(100) r(i))
        ) TO '#/t.parquet' OPTIONS ('format.max_row_group_size' '10');
        CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '#/t.parquet'";
    let session = installed();
    answer(&session, &setup.replace('#', &folder.display().to_string())).await;
    session
}

/// How many rows the scans of `plan` have given.
fn rows_scanned(plan: &Arc<dyn ExecutionPlan>) -> usize {
    if !plan.children().is_empty() {
        return plan.children().into_iter().map(rows_scanned).sum();
    }
    let metrics = plan.metrics().unwrap_or_default();
    metrics.sum(|metric| matches!(metric.value(), MetricValue::OutputRows(_))).map_or(0, |rows| rows.as_usize())
}

#[tokio::test]
async fn comparisons_with_constants_prune_row_groups() {
    let folder = tempfile::tempdir().unwrap();
    let session = with_parquet_table(folder.path()).await;
    for (condition, expected_rows) in [
        ("i = 15", 1),
        ("i IN (11, 12, 13, 14)", 4),
        ("price < 5", 5),
        ("price = 15.00", 1),
        ("price BETWEEN 10.5 AND 12.125", 2),
        ("day = '2025-01-15'", 1),
        ("day < DATE '2025-01-04'", 3),
        ("day < TIMESTAMP '2025-01-03 12:00:00'", 3),
        ("millis < '2025-01-04'", 3),
        ("millis < TIMESTAMP '2025-01-01 00:00:00.0005'", 1),
        ("nanos >= DATE '2025-04-09'", 2),
        ("CAST(nanos AS DATE) = '2025-01-15'", 1),
        ("extract(year FROM day) < 2025", 0),
        ("extract(year FROM nanos) = 2026", 0),
    ] {
        let frame = session.sql(&format!("SELECT code FROM t WHERE {condition}")).await.unwrap();
        let plan = frame.create_physical_plan().await.unwrap();
        let rows = lines(&collect(Arc::clone(&plan), session.task_ctx()).await.unwrap());
        assert_eq!(rows.len(), expected_rows, "{condition}");
        assert!(rows_scanned(&plan) <= 10, "{condition} did not prune:\n{}", displayable(plan.as_ref()).indent(false));
    }
}

#[tokio::test]
async fn the_statistics_of_a_file_do_not_pass_through_a_lossy_cast() {
    let folder = tempfile::tempdir().unwrap();
    let session = with_parquet_table(folder.path()).await;
    let count = async |condition| answer(&session, &format!("SELECT count(*) FROM t WHERE {condition}")).await;
    assert_eq!(count("CAST(amount AS DECIMAL(10, 2)) = 20").await, ["1"]);
    assert_eq!(count("CAST(drifting AS TIME) = TIME '00:00:00'").await, ["5"]);

    let text = "SELECT min(CAST(negated AS INT)), max(CAST(negated AS INT)) FROM t";
    assert_eq!(answer(&session, text).await, ["-100|-1"]);
    let times = "SELECT min(CAST(drifting AS TIME)), max(CAST(drifting AS TIME)) FROM t";
    assert_eq!(answer(&session, times).await, ["00:00:00|23:00:00"]);
}

/// A user's rule, which counts how often it runs.
#[derive(Debug, Default)]
struct Counter(AtomicUsize);

impl OptimizerRule for Counter {
    fn name(&self) -> &str {
        "counter"
    }

    fn rewrite(&self, plan: LogicalPlan, _: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        self.0.fetch_add(1, Ordering::Relaxed);
        Ok(Transformed::no(plan))
    }
}

impl PhysicalOptimizerRule for Counter {
    fn name(&self) -> &str {
        "counter"
    }

    fn schema_check(&self) -> bool {
        true
    }

    fn optimize(&self, plan: Arc<dyn ExecutionPlan>, _: &ConfigOptions) -> Result<Arc<dyn ExecutionPlan>> {
        self.0.fetch_add(1, Ordering::Relaxed);
        Ok(plan)
    }
}

#[tokio::test]
async fn a_users_own_rules_run_even_without_the_optional_rewrites() {
    let (logical, physical) = (Arc::new(Counter::default()), Arc::new(Counter::default()));
    let state = SessionStateBuilder::new_with_default_features()
        .with_optimizer_rule(logical.clone())
        .with_physical_optimizer_rule(physical.clone());
    let session = SessionContext::new_with_state(state.build());
    nonesuch::install(&session);

    let optimized = async || {
        let plan = session.sql("SELECT * FROM range(3) WHERE 1 = 0").await.unwrap().into_optimized_plan().unwrap();
        plan.to_string()
    };
    assert!(!optimized().await.contains("Filter"));
    answer(&session, "SET nonesuch.optional_rewrites = false").await;
    assert!(optimized().await.contains("Filter"));

    let runs = || [&logical, &physical].map(|rule| rule.0.swap(0, Ordering::Relaxed));
    runs();
    assert_eq!(answer(&session, "SELECT 1").await, ["1"]);
    assert!(runs().iter().all(|&runs| runs > 0));
}

#[test]
fn the_manual_lists_every_workaround_and_names_only_files_that_exist() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let manual = std::fs::read_to_string(root.join("docs/workarounds.md")).unwrap();
    let is_path = |code: &&str| ["src/", "tests/", "sql_tests/"].iter().any(|folder| code.starts_with(folder));
    let paths: Vec<&str> = manual.split('`').filter(is_path).collect();
    let missing: Vec<_> = paths.iter().filter(|path| !root.join(path).exists()).collect();
    assert!(missing.is_empty(), "there is no {missing:?}");

    for folder in ["src/compat/rules", "src/compat/rules/simplify", "src/compat/functions"] {
        for entry in root.join(folder).read_dir().unwrap() {
            let path = format!("{folder}/{}", entry.unwrap().file_name().display());
            let is_module = path.ends_with(".rs") && !path.ends_with("mod.rs");
            assert!(!is_module || paths.contains(&path.as_str()), "{path} is not listed");
        }
    }
}
