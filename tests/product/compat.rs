//! The guards, in a plain DataFusion session that Nonesuch was added to; and the list of all mends.

use std::path::Path;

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
async fn a_volatile_cte_is_drawn_once_for_each_execution() {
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

#[test]
fn the_list_of_mends_names_files_that_exist_and_every_guard() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let list = std::fs::read_to_string(root.join("docs/workarounds.md")).unwrap();
    let is_path = |code: &&str| ["src/", "tests/", "sql_tests/"].iter().any(|folder| code.starts_with(folder));
    let paths: Vec<&str> = list.split('`').filter(is_path).collect();
    let missing: Vec<_> = paths.iter().filter(|path| !root.join(path).exists()).collect();
    assert!(missing.is_empty(), "there is no {missing:?}");
    for guard in root.join("src/guards").read_dir().unwrap() {
        let path = format!("src/guards/{}", guard.unwrap().file_name().display());
        assert!(paths.contains(&path.as_str()), "{path} is not listed");
    }
}
