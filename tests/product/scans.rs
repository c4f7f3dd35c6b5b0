//! How often a table is scanned, and in what batches.

use std::sync::Arc;

use nonesuch::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use nonesuch::{Database, Options};

use crate::rows;

/// Five blocks that read `seen`: two for different columns, two under the same filter, and one under another.
const PARTS: &str = "
    SELECT 1, count(*) FROM ids a, ids b WHERE NOT EXISTS (SELECT 1 FROM seen s WHERE s.a = a.id AND s.b = b.id)
    UNION ALL SELECT 2, count(*) FROM ids a, ids b WHERE NOT EXISTS (SELECT 1 FROM seen s WHERE s.b = a.id AND s.c = b.id)
    UNION ALL SELECT 3, count(*) FROM ids a, ids b WHERE NOT EXISTS (SELECT 1 FROM seen s WHERE s.a = a.id AND s.b = b.id AND s.c < 9)
    UNION ALL SELECT 4, max(a.id) FROM ids a, ids b WHERE NOT EXISTS (SELECT 1 FROM seen s WHERE s.a = a.id AND s.b = b.id AND s.c < 9)
    UNION ALL SELECT 5, count(*) FROM ids a, ids b WHERE NOT EXISTS (SELECT 1 FROM seen s WHERE s.a = a.id AND s.b = b.id AND s.c < 5)
    ORDER BY 1";

#[test]
fn blocks_that_share_a_scan_each_get_all_its_rows() {
    let in_memory = Database::new().unwrap();
    in_memory
        .execute(
            "CREATE TABLE ids AS SELECT value AS id FROM range(400);
             CREATE TABLE seen AS SELECT value % 401 AS a, value * 7 % 397 AS b, value % 89 AS c FROM range(100000)",
        )
        .unwrap();
    let wanted = rows(&in_memory, PARTS);

    for format in ["parquet", "csv"] {
        let folder = tempfile::tempdir().unwrap();
        for table in ["ids", "seen"] {
            in_memory.execute(&format!("COPY {table} TO '{}/{table}.{format}'", folder.path().display())).unwrap();
        }
        // A block that is divided into shards reads its inputs a second time.
        for setting in ["", "SET nonesuch.shard_rows = 30000"] {
            let database = Database::with_options(Options::default().catalog(folder.path()).threads(3)).unwrap();
            database.execute(setting).unwrap();
            assert_eq!(rows(&database, PARTS), wanted, "{format} {setting}");
            let plan = rows(&database, &format!("EXPLAIN ANALYZE VERBOSE {PARTS}")).join("\n");
            assert!(plan.contains("SharedScanExec: reader 2"), "{plan}");
        }
    }
}

#[test]
fn a_table_in_memory_has_few_batches_however_it_was_made() {
    let database = Database::with_options(Options::default().threads(1)).unwrap();
    let one_row = |n| RecordBatch::try_from_iter([("n", Arc::new(Int64Array::from(vec![n])) as ArrayRef)]).unwrap();
    database.register_batches("registered", one_row(0).schema(), (0..300).map(one_row).collect()).unwrap();
    database
        .execute("SET datafusion.execution.batch_size = 2; CREATE TABLE created AS SELECT value AS n FROM range(300)")
        .unwrap();
    database.execute("SET datafusion.execution.batch_size = 8192; CREATE TABLE inserted (n BIGINT)").unwrap();
    (0..300).for_each(|n| database.execute(&format!("INSERT INTO inserted VALUES ({n})")).unwrap());

    for (table, most) in [("registered", 1), ("created", 1), ("inserted", 33)] {
        let batches = database.query(&format!("FROM {table}"), &[]).unwrap().into_batches().unwrap();
        assert!(batches.len() <= most, "{table} has {} batches", batches.len());
        assert_eq!(crate::lines(&batches), Vec::from_iter((0..300).map(|n| n.to_string())));
    }
}
