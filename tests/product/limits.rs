//! Tests of the limits on memory, threads and the size of a statement, and of the work that planning may take.

mod spilling;

use std::time::Duration;

use nonesuch::arrow::array::AsArray;
use nonesuch::{Database, ErrorKind, Options};

use crate::{ENDLESS, assert_mentions, attempt, rows};

fn unseen(rows: usize) -> String {
    format!(
        "SELECT count(*) FROM range(1000) a, range({rows}) b
         WHERE NOT EXISTS (SELECT 1 FROM range({rows}) n WHERE n.value % 1000 = a.value AND n.value = b.value)"
    )
}

#[test]
fn past_the_memory_limit_a_query_fails_and_the_next_runs() {
    let database = Database::with_options(Options::default().memory_limit(4 << 20)).unwrap();
    let large_subquery =
        "SELECT max((SELECT count(*) FROM range(3) b WHERE b.value * a.value < 5)) FROM range(1000000) a";
    for too_large in [large_subquery, "CREATE TABLE t AS SELECT * FROM range(1000000)"] {
        let error = attempt(&database, too_large).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Limit, "{error}");
        assert_mentions(&error, &["memory limit", "4 MiB", "nonesuch.memory_limit"]);
        assert_eq!(rows(&database, &unseen(1000)), ["999000"]);
    }
    database.execute("SET nonesuch.memory_limit = '1GB'").unwrap();
    assert_eq!(rows(&database, &unseen(100_000)), ["99900000"]);
}

#[test]
fn negated_rows_that_no_pair_can_match_take_no_memory() {
    let database = Database::with_options(Options::default().memory_limit(4 << 20).threads(2)).unwrap();
    database.execute("CREATE TABLE t AS SELECT value AS id, value % 100 AS town FROM range(1000)").unwrap();
    // Encoding all of `n` would take 16 MB, which is over the limit. `n` excludes every `b` with an id below 500, which
    // leaves five in each town.
    let sql = "SELECT count(*) FROM t a JOIN t b USING (town) WHERE NOT EXISTS (
        SELECT 1 FROM range(2000000) n WHERE n.value % 1000 = a.id AND n.value / 1000 % 500 = b.id)";
    assert_eq!(rows(&database, sql), ["5000"]);
}

#[test]
fn only_one_enumerated_table_is_reserved_twice_at_a_time() {
    let database = Database::with_options(Options::default().threads(1)).unwrap();
    for name in ["a", "b", "c", "d"] {
        let columns: String = (1..10).map(|i| format!(", value + {i} AS {name}{i}")).collect();
        database.execute(&format!("CREATE TABLE {name} AS SELECT value AS id{columns} FROM range(50000)")).unwrap();
    }
    // Each table is 4 MB.
    database.execute("SET nonesuch.memory_limit = '28MB'; SET nonesuch.engine = 'linear'").unwrap();
    let sql = "SELECT * FROM a, b, c, d WHERE a.id = b.id AND b.id = c.id AND c.id = d.id LIMIT 3";
    assert_eq!(rows(&database, sql).len(), 3);
}

#[test]
fn the_limit_sees_every_kind_of_column_and_an_insert() {
    let database = Database::with_options(Options::default().memory_limit(4 << 20)).unwrap();
    let text = "arrow_cast(repeat('x', 1000) || value, 'Utf8View')";
    let bytes = format!("arrow_cast({text}, 'BinaryView')");
    for column in [text, &bytes, &format!("[{text}]"), &format!("struct({bytes})")] {
        let query = format!("SELECT {column} AS c FROM range(10000)");
        database.execute(&format!("CREATE OR REPLACE TABLE t AS {query} LIMIT 0")).unwrap();
        for too_large in [format!("CREATE OR REPLACE TABLE t AS {query}"), format!("INSERT INTO t {query}")] {
            assert_eq!(attempt(&database, &too_large).unwrap_err().kind(), ErrorKind::Limit, "{too_large}");
        }
        assert_eq!(rows(&database, "SELECT count(*) FROM t"), ["0"]);
    }
}

#[test]
fn a_large_sort_spills() {
    for threads in [1, 3] {
        let database = Database::with_options(Options::default().memory_limit(8 << 20).threads(threads)).unwrap();
        let sorted = "SELECT value % 1000 AS a, -value AS b, value * 2 FROM range(400000) ORDER BY a, b";
        let all = rows(&database, sorted);
        assert_eq!((all.len(), &*all[0], &*all[399_999]), (400_000, "0|-399000|798000", "999|-999|1998"));
    }
}

#[test]
fn text_scans_may_outnumber_the_threads() {
    let (database, _folder) = crate::files::catalog(&[("t.csv", format!("x\n{}", "1\n".repeat(40)).as_bytes())]);
    database
        .execute("SET datafusion.execution.batch_size = 1; SET datafusion.execution.target_partitions = 1")
        .unwrap();
    // Each scan is stalled by a reader that has taken only one row.
    let start = |_| {
        let mut rows = database.query("SELECT x FROM t", &[]).unwrap();
        assert_eq!(rows.next().unwrap().unwrap().num_rows(), 1);
        rows
    };
    let _stalled: Vec<_> = (0..520).map(start).collect();
    assert_eq!(rows(&database, "SELECT sum(x) FROM t"), ["40"]);
}

#[test]
fn dropping_a_stream_frees_its_thread() {
    // With one thread, the second query can only finish if the first has stopped.
    let database = Database::with_options(Options::default().threads(1)).unwrap();
    let endless = database.query(ENDLESS, &[]).unwrap();
    std::thread::sleep(Duration::from_secs(2));
    drop(endless);
    assert_eq!(rows(&database, &unseen(1000)), ["999000"]);
}

#[test]
fn statements_past_a_limit_are_refused_by_name() {
    let database = Database::new().unwrap();
    database.execute("CREATE TABLE t AS SELECT 1 AS x").unwrap();
    let tables = |count: usize| (0..count).map(|i| format!("t t{i}")).collect::<Vec<_>>().join(", ");
    for (sql, limit) in [
        (format!("SELECT {}1{}", "(".repeat(100_000), ")".repeat(100_000)), "nesting"),
        (format!("SELECT {} true", "CASE WHEN ".repeat(100_000)), "nesting"),
        (format!("SELECT {}x FROM t", "x + ".repeat(100_000)), "operators"),
        (format!("SELECT {}true", "NOT ".repeat(100_000)), "operators"),
        (format!("SELECT x{} FROM t", "[1]".repeat(100_000)), "operators"),
        (format!("SELECT 1, 2{}", " UNION ALL SELECT 1, 2".repeat(50_000)), "set operations"),
        (format!("SELECT count(*) FROM {}", tables(50_000)), "joins"),
        (format!("SELECT count(*) FROM {}", tables(257)), "256 tables"),
        (format!("SELECT '{}'", "x".repeat(65 << 20)), "64 MiB"),
    ] {
        let error = attempt(&database, &sql).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Limit, "{error:.200} for {sql:.60}");
        assert_mentions(&error, &[limit]);
    }
}

#[test]
fn statements_within_the_limits_run() {
    let database = Database::new().unwrap();
    database.execute("CREATE TABLE t AS VALUES (1), (2)").unwrap();
    assert_eq!(rows(&database, &format!("SELECT {}7{}", "(".repeat(60), ")".repeat(60))), ["7"]);
    assert_eq!(
        rows(&database, &format!("SELECT count(*) FROM t WHERE {}column1 = 2", "column1 = 0 OR ".repeat(900))),
        ["1"]
    );

    // This query has a chain of 30 negated atoms, each of which excludes the tuples that begin 1, …, 1, 2.
    let list = |count: usize, separator: &str, item: &dyn Fn(usize) -> String| {
        (0..count).map(item).collect::<Vec<_>>().join(separator)
    };
    let negated = |level: usize| {
        format!(
            "NOT EXISTS (SELECT 1 FROM t n WHERE {})",
            list(level + 1, " AND ", &|i| format!(
                "t{i}.column1 = n.column1 + {} AND n.column1 = 1",
                usize::from(i == level)
            ))
        )
    };
    database.execute("SET nonesuch.engine = 'linear'").unwrap();
    assert_eq!(
        rows(
            &database,
            &format!(
                "SELECT count(*) FROM {} WHERE {}",
                list(30, ", ", &|i| format!("t t{i}")),
                list(30, " AND ", &negated)
            )
        ),
        ["1"]
    );
}

#[test]
fn stacked_subqueries_do_not_multiply_the_buffers_of_text() {
    let database = Database::new().unwrap();
    database.execute("SET datafusion.execution.batch_size = 2").unwrap();
    let sql = "SELECT text, (SELECT count(*) FROM range(3) b WHERE b.value < a.value), (SELECT max(value) FROM range(4) b WHERE b.value < a.value)
        FROM (SELECT value, arrow_cast('a long piece of text, number ' || value, 'Utf8View') AS text FROM range(400)) a";
    let batches = database.query(sql, &[]).unwrap().into_batches().unwrap();
    assert_eq!(batches.iter().map(|batch| batch.num_rows()).sum::<usize>(), 400);
    assert!(batches.iter().all(|batch| batch.column(0).as_string_view().data_buffers().len() <= 128));
}

#[test]
fn nested_decompositions_do_not_multiply_without_bound() {
    let database = Database::new().unwrap();
    database.execute("CREATE TABLE t AS SELECT i AS x, i % 3 AS y FROM range(9) r(i)").unwrap();
    let over = |source: &str| {
        format!(
            "SELECT a.x, b.y FROM {source} a, t b
             WHERE a.x > 1 OR NOT EXISTS (SELECT 1 FROM t n WHERE n.x = a.y AND n.y = b.y)"
        )
    };
    // Each level splits in two at its OR, so ten levels would make over a thousand blocks.
    let mut source = "t".to_string();
    for _ in 0..10 {
        source = format!("(SELECT x, max(y) AS y FROM ({}) GROUP BY x)", over(&source));
    }
    let blocks = database.explain(&format!("SELECT count(*) FROM {source}"), &[]).unwrap().len();
    assert!((10..1000).contains(&blocks), "{blocks} blocks");
}

#[test]
fn a_negation_with_a_test_across_tables_pairs_only_the_rows_that_its_keys_match() {
    let database = Database::new().unwrap();
    database.execute("CREATE TABLE p AS SELECT i AS x FROM range(1000) r(i)").unwrap();
    database.execute("CREATE TABLE q AS SELECT i AS k FROM range(3) r(i)").unwrap();
    database.execute("CREATE TABLE s AS SELECT i AS k, i AS v FROM range(1000) r(i)").unwrap();
    let sql = "SELECT count(*) FROM p, q WHERE NOT EXISTS (SELECT 1 FROM s WHERE s.k = q.k AND s.v * p.x = 76)";
    assert_eq!(rows(&database, sql), ["2998"]);

    // The loop join tests 3 rows of `s` against 1,000 of `p`, and finds 2 pairs. All of `s` would make a million.
    let plan = rows(&database, &format!("EXPLAIN ANALYZE {sql}"));
    let join = plan.iter().find(|line| line.contains("NestedLoopJoinExec")).unwrap();
    assert_mentions(join, &["output_rows=2,"]);
}
