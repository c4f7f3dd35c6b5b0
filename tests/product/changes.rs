//! Tests of the statements that write. None may lose a row, and one that fails or is only explained changes nothing.

use std::fs;

use nonesuch::datafusion::prelude::SessionContext;
use nonesuch::{Database, ErrorKind, Options};

use crate::files::catalog;
use crate::{assert_mentions, attempt, lines, rows};

const EXPLAINS: [&str; 5] =
    ["EXPLAIN", "EXPLAIN VERBOSE", "EXPLAIN FORMAT tree", "EXPLAIN FORMAT pgjson", "EXPLAIN FORMAT graphviz"];

#[test]
fn only_explain_analyze_makes_the_change() {
    let database = Database::new().unwrap();
    for (change, sum) in
        [("DELETE FROM t WHERE x = 1", "2"), ("UPDATE t SET x = 5", "10"), ("INSERT INTO t VALUES (4)", "7")]
    {
        for analyze in ["EXPLAIN ANALYZE", "EXPLAIN ANALYZE VERBOSE"] {
            database.execute("CREATE OR REPLACE TABLE t (x INT) AS VALUES (1), (2)").unwrap();
            EXPLAINS.iter().for_each(|explain| database.execute(&format!("{explain} {change}")).unwrap());
            database.explain(change, &[]).unwrap();
            assert_eq!(rows(&database, "SELECT sum(x) FROM t"), ["3"]);
            database.execute(&format!("{analyze} {change}")).unwrap();
            assert_eq!(rows(&database, "SELECT sum(x) FROM t"), [sum]);
        }
    }
}

#[test]
fn concurrent_changes_are_serialized_and_atomic() {
    let database = Database::with_options(Options::default().threads(3)).unwrap();
    database.execute("SET datafusion.execution.batch_size = 10").unwrap();
    let start = database.query("SELECT value AS id, 0 AS n FROM range(60)", &[]).unwrap();
    database.register_batches("t", start.schema().clone(), start.into_batches().unwrap()).unwrap();
    std::thread::scope(|scope| {
        for change in
            ["UPDATE t SET n = n + 1", "UPDATE t SET n = n + 1", "INSERT INTO t SELECT max(id) + 1, max(n) FROM t"]
        {
            scope.spawn(|| (0..20).for_each(|_| database.execute(change).unwrap()));
        }
        for _ in 0..20 {
            assert_eq!(rows(&database, "SELECT (SELECT max(n) FROM t) - min(n) FROM t"), ["0"]);
        }
    });
    assert_eq!(rows(&database, "SELECT count(DISTINCT id), min(n), max(n) FROM t"), ["80|40|40"]);
}

#[test]
fn no_insert_is_lost_while_a_table_gets_its_first_null() {
    let database = Database::with_options(Options::default().threads(3)).unwrap();
    for _ in 0..20 {
        database.execute("CREATE OR REPLACE TABLE t AS SELECT 1 AS x").unwrap();
        std::thread::scope(|scope| {
            for insert in ["INSERT INTO t VALUES (2)", "INSERT INTO t VALUES (NULL)", "INSERT INTO t VALUES (4)"] {
                scope.spawn(|| database.execute(insert).unwrap());
            }
        });
        assert_eq!(rows(&database, "SELECT count(*), sum(x) FROM t"), ["4|7"]);
    }
}

#[test]
fn a_failed_copy_under_explain_analyze_leaves_its_target() {
    let (database, folder) = catalog(&[("t.csv", b"x\n1\n")]);
    let target = folder.path().join("t.csv");
    let copy = |explain: &str, rows: usize| {
        database.execute(&format!(
            "{explain} COPY (SELECT 1 / (20000 - value) AS x FROM range({rows})) TO '{}'",
            target.display()
        ))
    };
    EXPLAINS.iter().for_each(|explain| copy(explain, 5).unwrap());
    for explain in ["EXPLAIN ANALYZE", "EXPLAIN ANALYZE VERBOSE"] {
        assert_mentions(&copy(explain, 30_000).unwrap_err(), &["zero"]);
    }
    assert_eq!(fs::read_to_string(&target).unwrap(), "x\n1\n");
    copy("EXPLAIN ANALYZE", 5).unwrap();
    assert_eq!(rows(&database, "SELECT count(*) FROM t"), ["5"]);
}

#[test]
fn a_view_follows_a_file_that_cannot_be_changed_in_place() {
    let (database, folder) = catalog(&[("t.csv", b"a,b\n1,100\n")]);
    database.execute("CREATE VIEW v AS SELECT a FROM t; PREPARE p AS SELECT a FROM t").unwrap();
    fs::write(folder.path().join("t.csv"), "b;a\n200;two\n").unwrap();
    assert_eq!([rows(&database, "SELECT * FROM v"), rows(&database, "EXECUTE p")], [["two"], ["two"]]);
    assert_eq!(database.table_schema("v").unwrap().field(0), database.table_schema("t").unwrap().field(1));
    assert_eq!(attempt(&database, "DELETE FROM t").unwrap_err().kind(), ErrorKind::File);
}

#[tokio::test]
async fn an_installed_session_loses_no_rows() {
    let session = SessionContext::new();
    nonesuch::install(&session);
    let run = async |sql: &str| session.sql(sql).await?.collect().await;
    run("CREATE TABLE t (x INT) AS VALUES (1), (2), (3)").await.unwrap();
    for harmless in [
        "DELETE FROM t WHERE 1 = 0",
        "DELETE FROM t WHERE x = 1 AND x = 2",
        "UPDATE t SET x = 9 WHERE false",
        "EXPLAIN DELETE FROM t",
        "EXPLAIN VERBOSE UPDATE t SET x = 9",
    ] {
        run(harmless).await.unwrap();
    }
    for (refused, cause) in [("DELETE FROM t LIMIT 1", "LIMIT"), ("DELETE FROM t WHERE x IN (SELECT 1)", "subquery")] {
        assert_mentions(&run(refused).await.unwrap_err(), &[cause]);
    }
    run("DELETE FROM t WHERE x = 2").await.unwrap();
    run("UPDATE t SET x = x + 1 WHERE x > 1").await.unwrap();
    assert_eq!(lines(&run("SELECT x FROM t ORDER BY x").await.unwrap()), ["1", "4"]);
}
