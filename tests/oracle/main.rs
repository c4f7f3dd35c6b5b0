//! Seeded random queries, under every engine, against SQLite.
//!
//! `NONESUCH_QUERIES` sets how many each topic gets, and `NONESUCH_SEED` where they start.
//! With `NONESUCH_ENGINES` below four, each query runs on only that many engines, which take turns.

#[path = "../common/mod.rs"]
mod common;
mod generate;
mod merging;

use std::path::Path;

use fastrand::Rng;
use nonesuch::arrow::array::AsArray;
use nonesuch::arrow::compute::cast;
use nonesuch::arrow::datatypes::{DataType, Float64Type};
use nonesuch::{Class, Database, Engine, ErrorKind, Options, Report, Rows, Semiring};
use rusqlite::Connection;
use rusqlite::types::Value;

use common::setting;
use generate::{Topic, dialect};

/// Planning is mostly allocation, and a long run is mostly planning.
#[cfg(feature = "cli")]
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const QUERIES_PER_DATABASE: u64 = 10;
const QUERIES_LOOKED_AT: usize = 200;
const ENGINES: [Engine; 4] = [Engine::Linear, Engine::NestedLoop, Engine::Auto, Engine::DataFusion];

/// Min-plus through the public trait, so that it takes the path of a program's own semiring.
struct Cheapest;

impl Semiring for Cheapest {
    type Weight = f64;
    type Value = f64;
    type Output = f64;

    fn zero(&self) -> f64 {
        f64::INFINITY
    }
    fn one(&self) -> f64 {
        0.0
    }
    fn add(&self, a: &f64, b: &f64) -> f64 {
        a.min(*b)
    }
    fn multiply(&self, a: &f64, b: &f64) -> f64 {
        a + b
    }
    fn lift(&self, weight: f64) -> Result<f64, String> {
        Ok(weight)
    }
    fn finish(&self, value: &f64) -> f64 {
        *value
    }
}

type Bag = Vec<Vec<Option<String>>>;

fn number(value: f64) -> String {
    format!("{:.9e}", value + 0.0)
}

fn expected(sqlite: &Connection, sql: &str) -> Bag {
    let mut statement = sqlite.prepare(sql).unwrap_or_else(|error| panic!("{error}\n{sql}"));
    let width = statement.column_count();
    let cell = |value| match value {
        Value::Integer(value) => Some(number(value as f64)),
        Value::Real(value) => Some(number(value)),
        Value::Text(text) => Some(text),
        Value::Null | Value::Blob(_) => None,
    };
    let rows = statement.query_map([], |row| (0..width).map(|column| row.get(column).map(cell)).collect());
    let mut rows: Bag = rows.unwrap().map(Result::unwrap).collect();
    rows.sort();
    rows
}

/// No batch is kept: out of DataFusion's joins, a tiny one can hold a very long list of text buffers.
fn bag(batches: Rows) -> nonesuch::Result<Bag> {
    let mut rows = Bag::new();
    for batch in batches {
        let batch = batch?;
        let cells = |column: &nonesuch::arrow::array::ArrayRef| -> Vec<Option<String>> {
            if column.data_type().is_string() {
                cast(column, &DataType::Utf8)
                    .unwrap()
                    .as_string::<i32>()
                    .iter()
                    .map(|text| text.map(String::from))
                    .collect()
            } else {
                cast(column, &DataType::Float64)
                    .unwrap()
                    .as_primitive::<Float64Type>()
                    .iter()
                    .map(|value| value.map(number))
                    .collect()
            }
        };
        let columns: Vec<_> = batch.columns().iter().map(cells).collect();
        rows.extend((0..batch.num_rows()).map(|row| columns.iter().map(|column| column[row].clone()).collect()));
    }
    rows.sort();
    Ok(rows)
}

/// `tables` in memory; or as Parquet files in `folder`, where statistics and pruning come into play.
fn database(tables: &str, folder: Option<&Path>, random: &mut Rng) -> Database {
    let options = Options::default().threads(random.usize(1..=3));
    let mut database = Database::with_options(options.clone()).unwrap();
    database.execute(tables).unwrap();
    if let Some(folder) = folder {
        for table in database.tables() {
            let file = folder.join(format!("{table}.parquet"));
            let copy = format!("COPY {table} TO '{}' OPTIONS ('format.max_row_group_size' '3')", file.display());
            database.execute(&copy).unwrap();
        }
        database = Database::with_options(options.catalog(folder)).unwrap();
        database.execute("SET datafusion.optimizer.repartition_file_min_size = 1").unwrap();
    }
    database.register_semiring("cheapest", Cheapest).unwrap();
    // Tiny batches make every cursor stop and resume.
    database.execute(&format!("SET datafusion.execution.batch_size = {}", [2, 5, 8192][random.usize(..3)])).unwrap();
    database
}

/// What is wrong with the answer to `sql`, if anything. What `linear` refuses is left to `auto`.
fn fault(database: &Database, engine: Engine, sql: &str, wanted: &Bag) -> Option<String> {
    database.execute(&format!("SET nonesuch.engine = '{engine}'")).unwrap();
    match database.query(sql, &[]).and_then(bag) {
        Ok(got) if got == *wanted => None,
        Ok(got) => Some(format!("engine {engine}: got {got:?}\nwanted {wanted:?}")),
        Err(error) if error.kind() == ErrorKind::OutsideClass && engine == Engine::Linear => {
            fault(database, Engine::Auto, sql, wanted)
        }
        Err(error) => Some(format!("engine {engine}: {error}")),
    }
}

/// Fails unless the engines agree with SQLite, and `aimed_at` holds of a block in a tenth of the queries looked at.
fn check(topic: Topic, aimed_at: impl Fn(&Report) -> bool) {
    let (first, queries) = (setting("NONESUCH_SEED", 0), setting("NONESUCH_QUERIES", 100));
    let engines = setting("NONESUCH_ENGINES", ENGINES.len() as u64) as usize;
    let (mut faults, mut on_target, mut with_rows, mut turn) = (0, Vec::new(), 0, 0);
    for seed in first..first + queries.div_ceil(QUERIES_PER_DATABASE) {
        let mut random = Rng::with_seed(seed * 8 + topic as u64);
        let tables = generate::tables(&mut random);
        let sqlite = Connection::open_in_memory().unwrap();
        sqlite.execute_batch(&tables).unwrap();
        let folder = (seed % 3 == 2).then(|| tempfile::tempdir().unwrap());
        let database = database(&tables, folder.as_ref().map(|folder| folder.path()), &mut random);

        for _ in 0..QUERIES_PER_DATABASE {
            let query = generate::query(topic, &mut random);
            let (sql, wanted) = (dialect(&query, true), expected(&sqlite, &dialect(&query, false)));
            with_rows += u64::from(!wanted.is_empty());
            if on_target.len() < QUERIES_LOOKED_AT {
                database.execute("RESET nonesuch.engine").unwrap();
                on_target.push(database.explain(&sql, &[]).is_ok_and(|reports| reports.iter().any(&aimed_at)));
            }
            for &engine in ENGINES.iter().cycle().skip(turn % ENGINES.len()).take(engines) {
                if let Some(fault) = fault(&database, engine, &sql, &wanted) {
                    println!("{topic:?}, seed {seed}, {fault:.400}\n{tables}{sql};\n");
                    faults += 1;
                }
            }
            turn += 1;
        }
    }
    assert_eq!(faults, 0, "answers that are not SQLite's");
    println!("{topic:?}: {queries} queries agree, and {with_rows} of them have rows");
    let hits = on_target.iter().filter(|&&hit| hit).count();
    assert!(hits * 10 >= on_target.len() && with_rows * 3 >= queries, "the generator misses: {hits} on target");
}

fn is_linear(report: &Report) -> bool {
    report.class() == Class::FreeConnex && report.engine() == Engine::Linear
}

#[test]
fn joins_negation_and_aggregates() {
    check(Topic::Core, is_linear);
}

#[test]
fn chains_of_negations_and_defaults() {
    check(Topic::Chains, is_linear);
}

#[test]
fn every_spelling() {
    check(Topic::Spellings, is_linear);
}

#[test]
fn differences() {
    check(Topic::Differences, |report| report.class() == Class::Difference);
}

#[test]
fn widening() {
    check(Topic::Widening, |report| report.class() == Class::Cyclic && report.engine() == Engine::Linear);
}
