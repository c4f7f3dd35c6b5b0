//! DataFusion's operators at the memory limit: they spill, or fail before they have taken much more.

use nonesuch::{Database, ErrorKind, Options};

use crate::{assert_mentions, attempt, rows};

/// Each table has 3 MB of text, and takes no memory. A key is NULL, or `frequent` in half the rows, or else nearly unique.
const TABLES: &str = "
    SET datafusion.execution.batch_size = 16;
    CREATE VIEW a AS SELECT value AS id, nullif(value % 290, 7) AS k, value % 2 * value AS frequent,
        arrow_cast(repeat('a', 10000) || value, 'Utf8View') AS text FROM range(300);
    CREATE VIEW b AS SELECT value AS id, nullif(value % 280 + 50, 77) AS k, value % 2 * (value + 100) AS frequent,
        arrow_cast(repeat('b', 10000) || value, 'Utf8View') AS text FROM range(300)";

fn limited(bytes: usize, threads: usize) -> Database {
    let database = Database::with_options(Options::default().memory_limit(bytes).threads(threads)).unwrap();
    database.execute(TABLES).unwrap();
    database
}

fn sorted_rows(database: &Database, sql: &str) -> Vec<String> {
    let mut all = attempt(database, sql).unwrap_or_else(|error| panic!("{error} for {sql}"));
    all.sort();
    all
}

fn plan_that_ran(database: &Database, sql: &str) -> String {
    rows(database, &format!("EXPLAIN ANALYZE {sql}")).join("\n")
}

#[test]
fn every_kind_of_join_spills() {
    // The last term makes the join carry the text of both sides.
    let conditions = [
        "a.k = b.k",
        "a.k IS NOT DISTINCT FROM b.k",
        "a.frequent = b.frequent AND a.id BETWEEN b.id + 100 AND b.id + 102",
        "a.id + b.id = 400",
    ]
    .map(|condition| format!("{condition} AND a.text < b.text"));
    let (large, small) = (limited(1 << 30, 2), limited(1 << 20, 2));
    for database in [&small, &large] {
        database.execute("SET nonesuch.engine = 'datafusion'").unwrap();
    }
    for on in conditions {
        let joins =
            ["INNER", "LEFT", "RIGHT", "FULL"].map(|kind| format!("SELECT a.id, b.id FROM a {kind} JOIN b ON {on}"));
        let semi = ["LEFT SEMI", "LEFT ANTI"].map(|kind| format!("SELECT a.id FROM a {kind} JOIN b ON {on}"));
        for sql in joins.iter().chain(&semi) {
            assert!(sorted_rows(&small, sql) == sorted_rows(&large, sql), "{sql}");
        }
        assert_mentions(&plan_that_ran(&small, &joins[3]), &["SpillingJoinExec", "ran out of memory"]);
        assert!(!plan_that_ran(&large, &joins[3]).contains("Spilling"));
    }
}

#[test]
fn a_statement_that_starts_again_has_no_row_or_effect_twice() {
    let (database, folder) = (limited(1 << 20, 2), tempfile::tempdir().unwrap());
    database.execute("SET nonesuch.engine = 'datafusion'").unwrap();
    // The first branch has its rows long before the join runs out of memory.
    let query = "SELECT 1000 AS id UNION ALL SELECT a.id FROM a LEFT JOIN b ON a.id = b.id AND a.text < b.text";
    assert_mentions(&plan_that_ran(&database, query), &["SpillingJoinExec"]);
    assert_eq!(rows(&database, query).len(), 301);

    let copy = folder.path().join("copy/").display().to_string();
    database
        .execute(&format!("CREATE TABLE t AS {query}; INSERT INTO t {query}; COPY ({query}) TO '{copy}' (FORMAT csv)"))
        .unwrap();
    assert_eq!(rows(&database, "SELECT count(*), sum(id) FROM t"), ["602|91700"]);
    assert_eq!(rows(&database, &format!("SELECT count(*), sum(id) FROM '{copy}'")), ["301|45850"]);
}

#[test]
fn a_join_on_keys_spills_under_the_default_engine() {
    let sql = "SELECT a.id, length(a.text || b.text) FROM a JOIN b USING (id)";
    assert_eq!(sorted_rows(&limited(1 << 20, 2), sql), sorted_rows(&limited(1 << 30, 2), sql));
}

#[test]
fn a_join_spills_on_several_threads() {
    let side = "(SELECT value AS id, repeat('x', 10000) || value AS text FROM range(3000))";
    let sql = format!(
        "SELECT count(*), sum(a.id), sum(b.id) FROM {side} a FULL JOIN {side} b ON a.id = b.id + 1000 AND a.text <> b.text"
    );
    let database = limited(16 << 20, 2);
    assert_eq!(rows(&database, &sql), ["4000|4498500|4498500"]);
    // The default engine may split the join into blocks of its own.
    database.execute("SET nonesuch.engine = 'datafusion'").unwrap();
    assert_mentions(&plan_that_ran(&database, &sql), &["SpillingJoinExec"]);
}

#[test]
fn a_sort_with_a_large_limit_spills() {
    for threads in [1, 2] {
        let database = Database::with_options(Options::default().memory_limit(4 << 20).threads(threads)).unwrap();
        database.execute("SET datafusion.execution.batch_size = 256").unwrap();
        let sql = "SELECT value, repeat('x', 500) || value AS text FROM range(20000) ORDER BY value % 100, text LIMIT 15000 OFFSET 200";
        let all = rows(&database, &format!("SELECT value FROM ({sql})"));
        assert_eq!((all.len(), &*all[0], &*all[14_999]), (15_000, "1", "9975"));
        assert_mentions(&plan_that_ran(&database, sql), &["ran out of memory"]);
    }
}

#[test]
fn an_aggregation_that_collects_values_spills() {
    let sql = "SELECT value % 500, md5(string_agg(repeat('x', 200) || value, ',' ORDER BY -value)) FROM range(20000) GROUP BY 1";
    let [small, large] = [4 << 20, 1 << 30].map(|bytes| limited(bytes, 1));
    small.execute("SET datafusion.execution.batch_size = 512").unwrap();
    assert_eq!(sorted_rows(&small, sql), sorted_rows(&large, sql));
    assert_mentions(&plan_that_ran(&small, sql), &["ran out of memory"]);
}

#[test]
fn a_window_reserves_the_rows_that_it_holds() {
    let database = Database::with_options(Options::default().memory_limit(2 << 20).threads(1)).unwrap();
    let last = |window: &str| format!("SELECT max(s) FROM (SELECT {window} AS s FROM range(200000))");
    for holds_all in ["sum(value) OVER ()", "lead(value, 190000) OVER ()"] {
        let error = attempt(&database, &last(holds_all)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Limit);
        assert_mentions(&error, &["window", "memory limit"]);
    }
    // The partitions fit one by one. Those of the second window end exactly where the batches do.
    let wrong = |key: &str, size: usize| {
        format!(
            "SELECT count(*), count(*) FILTER (s <> {size}) FROM (SELECT count(*) OVER (PARTITION BY {key}) AS s FROM range(204800))"
        )
    };
    assert_eq!(rows(&database, &wrong("value / 100", 100)), ["204800|0"]);
    assert_eq!(rows(&database, &wrong("value / 8192", 8192)), ["204800|0"]);
    assert_eq!(rows(&database, &last("lag(value) OVER ()")), ["199998"]);
}

#[test]
fn a_row_of_a_file_may_take_a_quarter_of_the_limit() {
    let text = format!("id,t\n1,{}\n", "x".repeat(9 << 20));
    let (database, _folder) = crate::files::catalog(&[("t.csv", text.as_bytes())]);
    database.execute("SET nonesuch.memory_limit = '16MiB'").unwrap();
    assert_mentions(&attempt(&database, "FROM t").unwrap_err(), &["line 2", "4 MiB", "memory limit"]);
    database.execute("SET nonesuch.memory_limit = '64MiB'").unwrap();
    assert_eq!(rows(&database, "SELECT length(t) FROM t"), [(9 << 20).to_string()]);
}

#[test]
fn a_partitioned_copy_of_more_keys_than_can_be_open_writes_one_file_for_each() {
    let (database, folder) = (limited(40 << 20, 2), tempfile::tempdir().unwrap());
    let path = folder.path().display();
    let query = "SELECT nullif(value % 70, 5) AS k, value FROM range(700) ORDER BY value DESC";
    database.execute(&format!("COPY ({query}) TO '{path}' (FORMAT csv, PARTITION_BY (k))")).unwrap();

    let files_per_key = folder.path().read_dir().unwrap().map(|key| key.unwrap().path().read_dir().unwrap().count());
    assert_eq!(files_per_key.collect::<Vec<_>>(), [1; 70]);
    assert_eq!(sorted_rows(&database, &format!("SELECT k, value FROM '{path}'")), sorted_rows(&database, query));
    let in_order: Vec<_> = (0..10).rev().map(|step| (3 + 70 * step).to_string()).collect();
    assert_eq!(rows(&database, &format!("FROM '{path}/k=3'")), in_order);
}
