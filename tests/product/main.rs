//! The product as its users meet it: the library, files, the command line and the REPL.

mod changes;
mod command_line;
#[path = "../common/mod.rs"]
mod common;
mod compat;
mod encodings;
mod explain;
mod files;
mod functions;
mod fuzz;
mod growth;
mod intake;
mod large;
mod library;
mod limits;
mod manual;
mod parquet;
mod pieces;
mod ranking;
mod scans;
mod shards;
mod splits;
#[cfg(unix)]
mod terminal;

use nonesuch::Database;
use nonesuch::arrow::array::RecordBatch;
use nonesuch::arrow::util::display::{ArrayFormatter, FormatOptions};

const BINARY: &str = env!("CARGO_BIN_EXE_nonesuch");
const CATALOG: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/catalog");

/// All but 100 of 10^10 pairs.
const HUGE_LISTING: &str = "SELECT a.value, b.value AS other FROM range(100000) a, range(100000) b
    WHERE NOT EXISTS (SELECT 1 FROM range(100) gaps WHERE gaps.value * 1000 = a.value AND gaps.value = b.value)";
/// A nested loop over 10^15 combinations, with no answer before its end.
const ENDLESS: &str = "SELECT count(*) FROM range(100000) a, range(100000) b, range(100000) c
    WHERE a.value + b.value > c.value AND NOT EXISTS (SELECT 1 FROM range(9) n WHERE n.value = a.value AND n.value = b.value)";

/// Each row as its cells with `|` between them.
fn lines(batches: &[RecordBatch]) -> Vec<String> {
    let options = FormatOptions::new().with_null("NULL");
    let mut lines = Vec::new();
    for batch in batches {
        let columns: Vec<_> =
            batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &options).unwrap()).collect();
        lines.extend(
            (0..batch.num_rows())
                .map(|row| columns.iter().map(|cells| cells.value(row).to_string()).collect::<Vec<_>>().join("|")),
        );
    }
    lines
}

fn attempt(database: &Database, sql: &str) -> nonesuch::Result<Vec<String>> {
    Ok(lines(&database.query(sql, &[])?.into_batches()?))
}

#[track_caller]
fn rows(database: &Database, sql: &str) -> Vec<String> {
    attempt(database, sql).unwrap()
}

#[track_caller]
fn assert_mentions(text: &impl ToString, parts: &[&str]) {
    let text = text.to_string();
    assert!(parts.iter().all(|part| text.contains(part)), "wanted all of {parts:?} in: {text}");
}
