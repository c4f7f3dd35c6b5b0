//! Run-end arrays and dictionaries, from a program's batches and from files.

use std::fs::File;
use std::sync::Arc;

use nonesuch::arrow::array::{
    ArrayRef, DictionaryArray, Int8Array, Int32Array, RecordBatch, RunArray, StringArray, StructArray,
};
use nonesuch::arrow::ipc::writer::StreamWriter;
use nonesuch::datafusion::parquet::arrow::ArrowWriter;
use nonesuch::{Database, Options};

use crate::files::catalog;
use crate::rows;

/// Returns a batch with the row numbers as `id`, and `column` as `v`.
fn batch(column: ArrayRef) -> RecordBatch {
    let ids = Arc::new(Int32Array::from_iter_values(0..column.len() as i32));
    RecordBatch::try_from_iter([("id", ids as ArrayRef), ("v", column)]).unwrap()
}

/// Checks the one row of `query` over `batches`, both as an Arrow file and as a program's table.
#[track_caller]
fn assert_gives(batches: &[RecordBatch], query: &str, expected: &str) {
    let (database, folder) = catalog(&[]);
    let file = File::create(folder.path().join("t.arrows")).unwrap();
    let mut writer = StreamWriter::try_new(file, &batches[0].schema()).unwrap();
    batches.iter().for_each(|batch| writer.write(batch).unwrap());
    writer.finish().unwrap();
    assert_eq!(rows(&database, query), [expected]);
    database.register_batches("t", batches[0].schema(), batches.to_vec()).unwrap();
    assert_eq!(rows(&database, query), [expected]);
}

#[test]
fn runs_keep_their_nulls() {
    let values = Int32Array::from(vec![Some(7), None, Some(8)]);
    let runs: ArrayRef = Arc::new(RunArray::try_new(&Int32Array::from(vec![2, 4, 5]), &values).unwrap());
    let looked_up = "SELECT count(v), sum(v) FROM (SELECT (SELECT v FROM t WHERE id = value) AS v FROM range(9))";
    assert_gives(&[batch(runs.slice(1, 4))], looked_up, "2|15");
    let nested = StructArray::try_from(vec![("run", runs)]).unwrap();
    assert_gives(&[batch(Arc::new(nested))], "SELECT count(v['run']), sum(v['run']) FROM t, range(2)", "6|44");
}

#[test]
fn a_null_among_a_dictionarys_values_is_null() {
    let values = Arc::new(StringArray::from(vec![Some("a"), None]));
    let column = Arc::new(DictionaryArray::new(Int32Array::from(vec![0, 1, 1]), values));
    assert_gives(&[batch(column)], "SELECT count(DISTINCT v), count(v) FROM t, range(3)", "1|3");
}

#[test]
fn small_keys_do_not_overflow_when_batches_are_joined() {
    let part = |part| {
        let names = StringArray::from_iter_values((0..100).map(|name| format!("{part} {name}")));
        batch(Arc::new(DictionaryArray::new(Int8Array::from_iter_values(0..100), Arc::new(names))))
    };
    let (batches, groups) =
        ([0, 1, 2].map(part), "SELECT count(*) FROM (SELECT v, count(*) FROM t, range(3) GROUP BY v)");
    assert_gives(&batches, groups, "300");

    let (database, folder) = catalog(&[]);
    let file = File::create(folder.path().join("t.parquet")).unwrap();
    let mut writer = ArrowWriter::try_new(file, batches[0].schema(), None).unwrap();
    batches.iter().for_each(|batch| writer.write(batch).unwrap());
    writer.close().unwrap();
    assert_eq!(rows(&database, groups), ["300"]);
}

#[test]
fn a_shared_dictionary_counts_once() {
    let database = Database::with_options(Options::default().memory_limit(16 << 20).threads(2)).unwrap();
    let names: ArrayRef = Arc::new(StringArray::from_iter_values((0..1000).map(|name| format!("{name:1000}"))));
    let part = |_| batch(Arc::new(DictionaryArray::new(Int32Array::from_iter_values(0..1000), Arc::clone(&names))));
    let batches: Vec<_> = (0..100).map(part).collect();
    database.register_batches("t", batches[0].schema(), batches).unwrap();
    database.execute("CREATE TABLE copy AS SELECT * FROM t").unwrap();
    assert_eq!(rows(&database, "SELECT count(v) FROM copy, range(3) WHERE value <> id"), ["299700"]);
}
