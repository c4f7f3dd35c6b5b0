//! Folders of Parquet files, and footers that claim more than is true.

use std::fs::{self, File};
use std::path::Path;
use std::sync::Arc;

use nonesuch::Database;
use nonesuch::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use nonesuch::datafusion::parquet::arrow::ArrowWriter;
use nonesuch::datafusion::parquet::data_type::{Int96, Int96Type};
use nonesuch::datafusion::parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaDataWriter, SortingColumn};
use nonesuch::datafusion::parquet::file::properties::{WriterProperties, WriterPropertiesBuilder};
use nonesuch::datafusion::parquet::file::statistics::Statistics;
use nonesuch::datafusion::parquet::file::writer::SerializedFileWriter;
use nonesuch::datafusion::parquet::schema::parser::parse_message_type;

use crate::files::catalog;
use crate::{assert_mentions, attempt, rows};

/// Returns properties that put two rows in each row group.
fn in_pairs() -> WriterPropertiesBuilder {
    WriterProperties::builder().set_max_row_group_row_count(Some(2))
}

/// Writes the rows of `query`, and lets `alter` change what the footer says of the last column chunk.
fn write_with(path: &Path, query: &str, properties: WriterPropertiesBuilder, alter: impl Fn(&mut ColumnChunkMetaData)) {
    let (result, mut bytes) = (Database::new().unwrap().query(query, &[]).unwrap(), Vec::new());
    let mut writer = ArrowWriter::try_new(&mut bytes, Arc::clone(result.schema()), Some(properties.build())).unwrap();
    result.for_each(|batch| writer.write(&batch.unwrap()).unwrap());
    let mut footer = writer.close().unwrap().into_builder();
    let mut groups = footer.take_row_groups();
    alter(groups.last_mut().unwrap().columns_mut().last_mut().unwrap());
    // A reader finds only the last footer.
    let footer = footer.set_row_groups(groups).set_column_index(None).set_offset_index(None).build();
    ParquetMetaDataWriter::new(&mut bytes, &footer).finish().unwrap();
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, bytes).unwrap();
}

fn write(path: &Path, query: &str) {
    write_with(path, query, in_pairs(), |_| {});
}

#[test]
fn a_folder_is_all_of_its_visible_parts_as_they_are_now() {
    let (database, folder) = catalog(&[]);
    let part = |name: &str, query: &str| write(&folder.path().join("t").join(name), query);
    part("k=1/a.parquet", "SELECT 1::INT AS x");
    assert_eq!(rows(&database, "SELECT * FROM t"), ["1|1"]);
    part("k=a%2Fb/a.PQ", "SELECT 5000000000 AS x");
    part("k=1/m=2/a.parquet", "SELECT 3::SMALLINT AS x");
    part("top.parquet", "SELECT 4 AS x");
    part("k=1/.hidden.parquet", "SELECT 9 AS x");
    let all = ["1|1|NULL", "3|1|2", "4|NULL|NULL", "5000000000|a/b|NULL"];
    assert_eq!(rows(&database, "SELECT x, k, m FROM t ORDER BY x"), all);
    assert_eq!(rows(&database, "SELECT count(*), max(x) FROM t WHERE k = '1'"), ["2|3"]);
    assert_eq!(rows(&database, "SELECT x FROM t WHERE k IS NULL OR x > 4 ORDER BY x"), ["4", "5000000000"]);
    assert_eq!(rows(&database, "SELECT count(*) FROM t WHERE k = 'none'"), ["0"]);
    part("wrong.parquet", "SELECT 'text' AS x");
    assert_mentions(&attempt(&database, "SELECT * FROM t").unwrap_err(), &["wrong.parquet", "column x"]);
}

#[test]
fn a_key_may_be_a_column_of_some_parts_too() {
    let (database, folder) = catalog(&[]);
    write(&folder.path().join("t/y=1/m=1/a.parquet"), "SELECT 10 AS x, 1 AS y");
    write(&folder.path().join("t/y=2/m=1/a.parquet"), "SELECT 20 AS x");
    assert_eq!(rows(&database, "SELECT x, y + 1, m FROM t ORDER BY x"), ["10|2|1", "20|3|1"]);
    assert_eq!(rows(&database, "SELECT x FROM t WHERE y = 2"), ["20"]);
}

#[test]
fn columns_are_matched_in_any_letter_case_and_none_is_dropped() {
    let (database, folder) = catalog(&[]);
    write(&folder.path().join("t/a.parquet"), "SELECT 1 AS \"ID\", [1.5] AS \"List\"");
    write(&folder.path().join("t/b.parquet"), "SELECT [2.5] AS list, 2 AS id");
    assert_eq!(rows(&database, "SELECT * FROM t ORDER BY id"), ["1|[1.5]", "2|[2.5]"]);
    assert_eq!(rows(&database, "SELECT list FROM t WHERE id > 1"), ["[2.5]"]);

    let column = |value| ("v", Arc::new(Int64Array::from(vec![value])) as ArrayRef);
    let batch = RecordBatch::try_from_iter([column(10), column(200)]).unwrap();
    let file = File::create(folder.path().join("twice.parquet")).unwrap();
    let mut writer = ArrowWriter::try_new(file, batch.schema(), None).unwrap();
    writer.write(&batch).unwrap();
    writer.close().unwrap();
    assert_eq!(rows(&database, "SELECT v, v_2 FROM twice WHERE v_2 > 100"), ["10|200"]);
}

#[test]
fn a_footer_that_counts_no_rows_hides_none() {
    let (database, folder) = catalog(&[]);
    let path = folder.path().join("t.parquet");
    write_with(&path, "VALUES (1), (2), (3)", WriterProperties::builder(), |_| {});
    // In Thrift, these bytes are the count of 3 rows and the start of a list of one row group.
    let mut bytes = fs::read(&path).unwrap();
    let count = bytes.windows(4).rposition(|four| four == b"\x16\x06\x19\x1c").unwrap();
    bytes[count + 1] = 0;
    fs::write(&path, bytes).unwrap();
    assert_eq!(rows(&database, "SELECT * FROM t"), ["1", "2", "3"]);
}

#[test]
fn copy_keeps_null_keys() {
    let (database, folder) = catalog(&[]);
    let source = "SELECT * FROM (VALUES (1, 0, ''), (2, NULL, ''), (3, 0, NULL), (4, NULL, NULL), (5, 7, 'a/b=%41 é')) v(x, n, s)";
    for (table, options) in [("t", ""), ("kept", "OPTIONS ('execution.keep_partition_by_columns' 'true')")] {
        let target = folder.path().join(table);
        let copy =
            format!("COPY ({source}) TO '{}' STORED AS PARQUET PARTITIONED BY (n, s) {options}", target.display());
        database.execute(&copy).unwrap();
        assert_eq!(rows(&database, &format!("SELECT * FROM {table} ORDER BY x")), rows(&database, source));
        assert!(target.join("n=0/s=__HIVE_DEFAULT_PARTITION__").is_dir());
    }
}

#[test]
fn the_order_of_a_row_group_is_not_the_files() {
    let (database, folder) = catalog(&[]);
    let sorted = Some(vec![SortingColumn { column_idx: 0, descending: false, nulls_first: false }]);
    write_with(
        &folder.path().join("t.parquet"),
        "VALUES (1), (3), (2), (4)",
        in_pairs().set_sorting_columns(sorted),
        |_| {},
    );
    assert_eq!(rows(&database, "SELECT * FROM t ORDER BY 1"), ["1", "2", "3", "4"]);
}

#[test]
fn missing_statistics_prove_nothing() {
    let (database, folder) = catalog(&[]);
    let values = "SELECT column1 AS x FROM (VALUES (5), (5), (9), (NULL))";
    let cases = [("bare", None), ("uncounted", Some(Statistics::int64(Some(9), Some(9), None, None, false)))];
    for (table, statistics) in cases {
        write_with(&folder.path().join(table).join("a.parquet"), values, in_pairs(), |chunk| {
            let bare = chunk.clone().into_builder().clear_statistics();
            *chunk = statistics.iter().cloned().fold(bare, |bare, own| bare.set_statistics(own)).build().unwrap();
        });
        assert_eq!(rows(&database, &format!("SELECT max(x), count(x) FROM {table}")), ["9|3"]);
        assert_eq!(rows(&database, &format!("SELECT x FROM {table} WHERE x IS NULL")), ["NULL"]);
        assert_eq!(rows(&database, &format!("SELECT x FROM {table} WHERE x > 5")), ["9"]);
    }
}

#[test]
fn cut_bounds_are_not_values() {
    let (database, folder) = catalog(&[]);
    write(&folder.path().join("t.parquet"), "VALUES ('m'), ('m'), (repeat('a', 500)), (repeat('z', 500))");
    assert_eq!(
        rows(&database, "SELECT length(a), length(z) FROM (SELECT min(column1) a, max(column1) z FROM t)"),
        ["500|500"]
    );
}

#[test]
fn bounds_do_not_hide_nan() {
    let (database, folder) = catalog(&[]);
    write(&folder.path().join("t.parquet"), "SELECT column1 AS x FROM (VALUES (1.0), (1.0), (1.0), ('NaN'::DOUBLE))");
    for query in ["max(x) FROM t", "x FROM t WHERE x > 5", "x FROM t WHERE x <> 1", "x FROM t ORDER BY x DESC LIMIT 1"]
    {
        assert_eq!(rows(&database, &format!("SELECT {query}")), ["NaN"], "{query}");
    }
}

#[test]
fn row_groups_are_still_skipped() {
    let (database, folder) = catalog(&[]);
    write(&folder.path().join("t/k=1/a.parquet"), "SELECT value AS id, value / 2.0 AS half FROM range(20)");
    write(&folder.path().join("few.parquet"), "SELECT 7 AS wanted");
    database.execute("SET nonesuch.engine = 'datafusion'").unwrap();
    for query in ["SELECT half FROM t WHERE id = 7", "SELECT half FROM few JOIN t ON id = wanted"] {
        assert_eq!(rows(&database, query), ["3.5"]);
        let measured = rows(&database, &format!("EXPLAIN ANALYZE VERBOSE {query}")).join("\n");
        assert_mentions(&measured, &["row_groups_pruned_statistics=10 total → 1 matched"]);
    }
}

#[test]
fn int96_keeps_nanoseconds_unless_they_would_wrap() {
    let (database, folder) = catalog(&[]);
    for (table, julian_day, wanted) in
        [("near", 2_440_588, "1970-01-01T00:00:00.000001001"), ("far", 5_373_484, "9999-12-31T00:00:00.000001")]
    {
        let schema = Arc::new(parse_message_type("message m { required int96 time; }").unwrap());
        let file = File::create(folder.path().join(format!("{table}.parquet"))).unwrap();
        let mut writer = SerializedFileWriter::new(file, schema, Arc::default()).unwrap();
        let mut group = writer.next_row_group().unwrap();
        let mut column = group.next_column().unwrap().unwrap();
        column.typed::<Int96Type>().write_batch(&[Int96::from(vec![1001, 0, julian_day])], None, None).unwrap();
        column.close().unwrap();
        group.close().unwrap();
        writer.close().unwrap();
        assert_eq!(rows(&database, &format!("SELECT time FROM {table}")), [wanted]);
    }
}
