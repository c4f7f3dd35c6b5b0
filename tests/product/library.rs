//! The library's API: threads, parameters, errors, semirings, and installing into a DataFusion session.

use std::sync::Arc;

use futures::TryStreamExt;
use nonesuch::arrow::array::{ArrayRef, Int32Array, RecordBatch, StringArray};
use nonesuch::datafusion::prelude::{CsvReadOptions, SessionContext};
use nonesuch::{Class, Database, Engine, Error, ErrorKind, RowStream, Rows, Semiring};

use crate::{CATALOG, HUGE_LISTING, assert_mentions, attempt, lines, rows};

const UNBOUGHT: &str = "FROM customers c, products p WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id)";

/// A semiring with no subtraction and no numbers. A value is a set of sorted lists of words. Adding takes the union,
/// and multiplying merges each list of one set with each list of the other.
struct Words;

impl Semiring for Words {
    type Weight = String;
    type Value = std::collections::BTreeSet<Vec<String>>;
    type Output = Vec<String>;

    fn zero(&self) -> Self::Value {
        [].into()
    }
    fn one(&self) -> Self::Value {
        [Vec::new()].into()
    }
    fn add(&self, a: &Self::Value, b: &Self::Value) -> Self::Value {
        a | b
    }
    fn multiply(&self, a: &Self::Value, b: &Self::Value) -> Self::Value {
        let sorted = |mut words: Vec<String>| {
            words.sort();
            words
        };
        a.iter().flat_map(|x| b.iter().map(|y| sorted([&x[..], y].concat()))).collect()
    }
    fn lift(&self, word: String) -> Result<Self::Value, String> {
        if word == "desk" { Err("too big".into()) } else { Ok([vec![word]].into()) }
    }
    fn finish(&self, value: &Self::Value) -> Vec<String> {
        value.iter().map(|words| words.join(" ")).collect()
    }
}

#[test]
fn a_database_is_queried_from_many_threads() {
    fn shared<T: Send + Sync>() {}
    shared::<(Database, Error, Rows, RowStream)>();
    let database = Database::open(CATALOG).unwrap();
    std::thread::scope(|scope| {
        for (customer, unbought) in (1..).zip(["5", "5", "5", "4", "8", "7"]) {
            let database = &database;
            scope.spawn(move || {
                for _ in 0..5 {
                    let batches = database
                        .query(&format!("SELECT count(*) {UNBOUGHT} AND c.id = ?"), &[customer.into()])
                        .unwrap()
                        .into_batches();
                    assert_eq!(lines(&batches.unwrap()), [unbought]);
                }
            });
        }
    });
}

#[test]
fn parameters_are_values_and_never_sql() {
    let database = Database::new().unwrap();
    let hostile = "x'); DROP TABLE \"Odd \"\"name\"; --";
    let batch = RecordBatch::try_from_iter([
        ("Id", Arc::new(Int32Array::from(vec![1, 2])) as ArrayRef),
        ("text", Arc::new(StringArray::from(vec![hostile, "y"]))),
    ])
    .unwrap();
    database.register_batches("Odd \"name", batch.schema(), vec![batch]).unwrap();
    let sql = "SELECT id FROM \"Odd \"\"name\" a WHERE EXISTS (SELECT 1 WHERE a.text = $1)";
    assert_eq!(lines(&database.query(sql, &[hostile.into()]).unwrap().into_batches().unwrap()), ["1"]);
    assert_mentions(&database.query(sql, &[]).unwrap_err(), &["takes 1 parameters", "given 0"]);
    assert_eq!(database.tables(), ["Odd \"name"]);
}

#[test]
fn a_semiring_of_ones_own_is_the_same_on_every_engine() {
    let database = Database::open(CATALOG).unwrap();
    database.register_semiring("Words", Words).unwrap();
    assert_mentions(&database.register_semiring("sum", Words).unwrap_err(), &["already a function named sum"]);
    assert_eq!(database.semirings().last().unwrap().0, "words");
    for engine in ["linear", "nested_loop", "datafusion"] {
        database.execute(&format!("SET nonesuch.engine = '{engine}'")).unwrap();
        // Customer 3 has bought the desk, so its weight is not in any row that counts.
        let found =
            rows(&database, &format!("SELECT words(c.region, p.name) {UNBOUGHT} AND c.id = 3 AND p.price > 20"));
        assert_eq!(found, ["[blanket north, kettle north]"], "{engine}");
        assert_mentions(
            &attempt(&database, &format!("SELECT words(p.name) {UNBOUGHT}")).unwrap_err(),
            &["domain of words", "too big"],
        );
    }
}

#[test]
fn a_local_table_is_seen_only_through_its_own_handle() {
    let database = Database::open(CATALOG).unwrap();
    database.execute("CREATE VIEW everyone AS SELECT count(*) FROM customers").unwrap();
    let with = |database: &Database, name: &str, ids: Vec<i32>| {
        let batch = RecordBatch::try_from_iter([("id", Arc::new(Int32Array::from(ids)) as ArrayRef)]).unwrap();
        database.with_table(name, batch.schema(), vec![batch]).unwrap()
    };
    let first = with(&database, "Customers", vec![1, 2]);
    let second = with(&with(&database, "customers", vec![5]), "extra", vec![7]);

    // Each hides the catalog's table in any letter case, but not from a view that was there before.
    let count = format!("SELECT count(*) {UNBOUGHT}");
    assert_eq!([&database, &first, &second].map(|handle| rows(handle, &count)), [["34"], ["10"], ["8"]]);
    assert_eq!(rows(&first, "SELECT * FROM everyone, (SELECT count(*) AS n FROM customers)"), ["6|2"]);
    assert_eq!(first.table_schema("Customers").unwrap().fields().len(), 1);
    assert!(second.tables().contains(&"extra".into()) && !database.tables().contains(&"extra".into()));
    assert_mentions(&attempt(&first, "SELECT * FROM extra").unwrap_err(), &["no table extra"]);

    // What SQL creates is shared, and the hidden table cannot be dropped by mistake.
    second.execute("CREATE TABLE kept AS SELECT id FROM extra").unwrap();
    assert_eq!(rows(&database, "SELECT id FROM kept"), ["7"]);
    assert_mentions(&second.execute("DROP TABLE customers").unwrap_err(), &["with_table"]);
}

#[test]
fn a_syntax_error_points_at_the_wrong_token() {
    let database = Database::new().unwrap();
    // The wrong token is the one after the caret.
    for marked in [
        "SELECT 1 WHERE NOT EXISTS (SELECT 1 FROM t WHERE x = 1 AND^)",
        "SELECT 1 WHERE NOT EXISTS (SELECT 1 WHERE NOT EXISTS (FROM t WHERE x = ^= 2))",
        "SELECT 1 FROM (SELECT x FROM (SELECT x FROM t WHERE x IN (SELECT 1 +^)) a) b",
        "SELECT 1 FROM t JOIN (SELECT x, ^, y FROM u) u ON true",
        "SELECT 1 WHERE NOT (x = 1 AND y IN (2 ^3))",
        "SELECT CASE WHEN x THEN ^END FROM t",
        "SELECT CAST(x AS^) FROM t",
        "SELECT 1 FROM t WHERE x = ^AND y = 1",
        "SELECT 1 FROM t ^42 WHERE x IN (SELECT +)",
    ] {
        let error = attempt(&database, &marked.replace('^', "")).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Syntax, "{marked}");
        assert_eq!(error.location().map(|location| location.column - 1), marked.find('^'), "{error} for {marked}");
    }
}

#[test]
fn errors_have_kinds() {
    let database = Database::open(CATALOG).unwrap();
    database.execute("SET nonesuch.engine = 'linear'").unwrap();
    for (sql, kind) in [
        ("SELECT (1", ErrorKind::Syntax),
        ("SELECT 1; SELECT 2", ErrorKind::Invalid),
        ("SELECT * FROM nowhere", ErrorKind::Invalid),
        ("SELECT count(*) FROM customers c, products p WHERE c.id * p.id < 9", ErrorKind::OutsideClass),
        ("SELECT sum(id + 9223372036854775000) FROM customers", ErrorKind::Overflow),
        ("SELECT 1 / (id - 1) FROM customers", ErrorKind::Execution),
        ("INSERT INTO regions VALUES ('moon', 1)", ErrorKind::File),
    ] {
        assert_eq!(attempt(&database, sql).unwrap_err().kind(), kind, "{sql}");
    }
}

#[test]
fn enumeration_is_lazy() {
    let database = Database::new().unwrap();
    let reports = database.explain(HUGE_LISTING, &[]).unwrap();
    assert_eq!(
        (reports[0].class(), reports[0].engine(), reports[0].reason()),
        (Class::FreeConnex, Engine::Linear, None)
    );
    // Either would take hours, and far more memory than this, if it made every row.
    database.execute("SET nonesuch.memory_limit = '50MB'").unwrap();
    assert_eq!(rows(&database, &format!("{HUGE_LISTING} LIMIT 10")).len(), 10);
    assert!(
        database.query(HUGE_LISTING, &[]).unwrap().take(300).map(|batch| batch.unwrap().num_rows()).sum::<usize>()
            > 2_000_000
    );
}

#[test]
fn widening_keeps_more_than_256_categories_apart() {
    let database = Database::new().unwrap();
    // Each customer has bought one of their 100 favourites, and products that are 256 and 512 categories on.
    let tables = "CREATE TABLE c AS SELECT value AS id, value % 600 AS favourite FROM range(60000);
        CREATE TABLE p AS SELECT value AS id, value % 600 AS category FROM range(60000);
        CREATE TABLE b AS SELECT id AS customer, id + 256 * value AS product FROM c, range(3)";
    database.execute(tables).unwrap();
    let sql = "SELECT count(*) FROM c JOIN p ON p.category = c.favourite WHERE NOT EXISTS (SELECT 1 FROM b WHERE customer = c.id AND product = p.id)";
    assert_eq!(rows(&database, sql), ["5940000"]);
    assert_mentions(&rows(&database, &format!("EXPLAIN ANALYZE {sql}")).join("\n"), &["widening:          60000 rows"]);
}

#[test]
fn a_widening_that_grows_too_large_gives_way_to_the_nested_loop() {
    let database = Database::new().unwrap();
    // Every pair is an edge, so widening the 3,540 negated edges would give 212,400 triangles.
    database.execute("CREATE TABLE e AS SELECT a.value AS src, b.value AS dst FROM range(60) a, range(60) b").unwrap();
    let sql = "SELECT count(*) FROM e a JOIN e b ON a.dst = b.src WHERE NOT EXISTS (SELECT 1 FROM e c WHERE c.src = a.src AND c.dst = b.dst AND c.src <> c.dst)";
    assert_eq!(rows(&database, sql), ["3600"]);
    let analyzed = rows(&database, &format!("EXPLAIN ANALYZE {sql}")).join("\n");
    assert_mentions(&analyzed, &["preprocessing:", "the nested loop took over", "enumeration:       1 rows in"]);
}

#[tokio::test]
async fn it_works_inside_another_runtime() {
    let database = Database::open(CATALOG).unwrap();
    let stream = database.query_async(&format!("SELECT count(*) {UNBOUGHT}"), &[]).await.unwrap();
    drop(database);
    assert_eq!(lines(&stream.try_collect::<Vec<_>>().await.unwrap()), ["34"]);
}

#[tokio::test]
async fn it_installs_into_a_session_and_rewrites_only_once() {
    let session = SessionContext::new();
    for table in ["customers", "products", "purchases"] {
        session.register_csv(table, format!("{CATALOG}/{table}.csv"), CsvReadOptions::new()).await.unwrap();
    }
    nonesuch::install(&session);
    nonesuch::install(&session);
    session.register_udaf(nonesuch::semiring_function("words", Words));
    for (sql, node, wanted) in [
        (format!("SELECT count(*), min_plus(c.id, p.id), words(c.region) {UNBOUGHT}"), "Nonesuch", "34|4|[city, coast, north]"),
        ("SELECT sum((SELECT count(*) FROM purchases WHERE customer < c.id)) FROM customers c".into(), "Apply", "49"),
        ("SELECT count(product) FROM customers c, LATERAL (SELECT product FROM purchases WHERE customer % (c.id + 100) > 0 LIMIT 2)".into(), "row_number", "12"),
        ("SELECT count(*) FROM (SELECT customer FROM purchases EXCEPT ALL SELECT id FROM customers)".into(), "Anti", "10"),
        ("SELECT count(*) FROM (SELECT customer FROM purchases b WHERE EXISTS (SELECT 1 FROM customers WHERE id IS NOT DISTINCT FROM b.customer))".into(), "Semi", "15"),
    ] {
        let plan = session.sql(&sql).await.unwrap().into_optimized_plan().unwrap();
        assert_mentions(&plan, &[node]);
        // Running an optimized plan analyzes it a second time.
        assert_eq!(lines(&session.execute_logical_plan(plan).await.unwrap().collect().await.unwrap()), [wanted], "{sql}");
    }
}
