//! Tests of blocks that exceed the memory limit. The random tests force small tables into shards, whereas these queries
//! really run out of memory.

use std::process::Command;

use nonesuch::{Database, ErrorKind, Options};

use crate::{BINARY, assert_mentions, attempt, rows};

/// The tables are views, which take no memory. One purchase in four is by customer 7.
const SHOP: &str = "
    CREATE VIEW customers AS SELECT value AS id, value % 7 AS region, 'customer number ' || value AS name FROM range(3000);
    CREATE VIEW products AS SELECT value AS id, value * 37 % 1000 AS price FROM range(400);
    CREATE VIEW purchases AS SELECT CASE WHEN value % 4 = 0 THEN 7 ELSE value * 31 % 2999 END AS customer,
        value * value % 397 AS product, value % 1009 AS day FROM range(400000)";
const UNSEEN: &str = "FROM customers c, products p
    WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id)";

fn shop(memory_limit: usize) -> Database {
    let database = Database::with_options(Options::default().memory_limit(memory_limit).threads(2)).unwrap();
    database.execute(SHOP).unwrap();
    database
}

fn sorted(mut rows: Vec<String>) -> Vec<String> {
    rows.sort();
    rows
}

#[test]
fn shards_give_the_rows_of_the_whole() {
    let (small, large) = (shop(3 << 20), shop(1 << 30));
    for database in [&small, &large] {
        database.execute("SET nonesuch.seed = 5").unwrap();
    }
    let first = |order: &str| {
        format!("SELECT c.name, p.id {UNSEEN} QUALIFY row_number() OVER (PARTITION BY c.id ORDER BY {order}) <= 2")
    };
    for sql in [
        format!("SELECT c.id, count(*), sum(p.price) {UNSEEN} GROUP BY c.id"),
        format!("SELECT count(*), max(c.name), avg(p.price::DECIMAL(9, 2)), round(stddev(p.price), 6) {UNSEEN}"),
        format!("SELECT c.id, p.id {UNSEEN} ORDER BY c.region - p.price, c.name, p.id LIMIT 9"),
        first("p.price DESC, p.id"),
        // The rows of customer 7 must be split among shards, which changes what the seed gives.
format!("SELECT * FROM ({}) WHERE name <> 'customer number 7'", first("random()")),
        "SELECT day, count(*) FROM purchases a WHERE NOT EXISTS (
            SELECT 1 FROM purchases b WHERE b.product = a.product AND b.day > a.day AND b.day < a.day + 3) GROUP BY day".into(),
    ] {
        assert_eq!(sorted(rows(&small, &sql)), sorted(rows(&large, &sql)), "{sql}");
        assert_mentions(&rows(&small, &format!("EXPLAIN ANALYZE {sql}")).join("\n"), &["shards:", "on disk"]);
        assert!(!rows(&large, &format!("EXPLAIN ANALYZE {sql}")).join("\n").contains("shards:"), "{sql}");
    }
}

#[test]
fn a_sample_of_all_shards_is_uniform() {
    let database = Database::new().unwrap();
    database.execute("SET nonesuch.shard_rows = 12").unwrap();
    // Each value `v` of `a` joins `v + 1` rows of `b`, so the shards differ in size.
    let sample = "SELECT a.value FROM range(8) a, range(8) b WHERE b.value <= a.value ORDER BY random() LIMIT 6";
    let mut counts = [0.0; 8];
    for seed in 0..60 {
        database.execute(&format!("SET nonesuch.seed = {seed}")).unwrap();
        rows(&database, sample).iter().for_each(|row| counts[row.parse::<usize>().unwrap()] += 1.0);
    }
    let term = |(count, rows): (f64, u8)| (count - 10.0 * f64::from(rows)).powi(2) / (10.0 * f64::from(rows));
    let chi_squared: f64 = counts.into_iter().zip(1..).map(term).sum();
    assert!(chi_squared < 24.3, "{counts:?}");
}

#[test]
fn a_total_of_shards_is_exact_or_an_error() {
    let database = Database::new().unwrap();
    database.execute("SET nonesuch.shard_rows = 4; SET nonesuch.engine = 'linear'").unwrap();
    let sum = |sign: &str| format!("SELECT sum(9000000000000000000 * {sign}) FROM range(8) a, range(3) b");
    assert_eq!(rows(&database, &sum("(a.value % 2 * 2 - 1)")), ["0"]);
    assert_eq!(attempt(&database, &sum("(a.value % 2)")).unwrap_err().kind(), ErrorKind::Overflow);
}

#[test]
fn a_block_that_cannot_be_sharded_says_why() {
    let database = shop(3 << 20);
    let one_key =
        "SELECT a.value, median(b.value) FROM range(2) a, range(400000) b WHERE a.value = b.value / 400000 GROUP BY 1";
    database.execute("SET nonesuch.engine = 'linear'").unwrap();
    for (sql, why) in
        [(one_key, "one value of a.value"), (&format!("SELECT median(p.price) {UNSEEN}"), "cannot be merged")]
    {
        let error = attempt(&database, sql).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Limit);
        assert_mentions(&error, &["memory limit", "cannot be split into shards", why]);
    }
}

#[test]
fn shards_are_removed_and_a_bad_folder_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let run = |temporary: &std::path::Path, aggregate: &str| {
        let sql = format!("SELECT {aggregate} {UNSEEN} GROUP BY c.id");
        let mut command = Command::new(BINARY);
        let output = command.args(["--memory-limit", "3MiB", "-c", SHOP, "-c", &sql]).env("TMPDIR", temporary).output();
        String::from_utf8(output.unwrap().stderr).unwrap()
    };
    assert_eq!(run(folder.path(), "count(*)"), "");
    assert_mentions(&run(folder.path(), "sum(1 / (c.id - 2500))"), &["zero"]);
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
    let missing = folder.path().join("missing");
    assert_mentions(&run(&missing, "count(*)"), &[missing.to_str().unwrap(), "cannot be written here"]);
}
