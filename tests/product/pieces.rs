//! Text files of several megabytes, which threads read in chunks.

use std::pin::pin;

use futures::FutureExt;
use nonesuch::{Database, Options};

use crate::files::{catalog, warnings};
use crate::intake::compressed;
use crate::{assert_mentions, attempt, rows};

const LEN: usize = 30_000;

/// Returns a CSV file whose chunks are hard to cut. Each row is four lines and about 100 bytes. Nearly all are in a quoted cell that looks like rows itself.
fn tangled(newline: &str) -> String {
    let row = |id| format!("{id},5\",\"{}\"\"\n7,8,9\n\n{id},\"\"\"\n", "x".repeat(60 + id % 17));
    format!("id,inches,note\n{}", (0..LEN).map(row).collect::<String>()).replace('\n', newline)
}

#[test]
fn quoted_line_breaks_survive_every_cut_and_rows_keep_their_order() {
    let (_, folder) = catalog(&[
        ("lf.csv", tangled("\n").as_bytes()),
        ("crlf.csv.zst", &compressed("zst", tangled("\r\n").as_bytes())),
    ]);
    let database = Database::with_options(Options::default().catalog(folder.path()).threads(3)).unwrap();
    for (table, newline) in [("lf", "\n"), ("crlf", "\r\n")] {
        let row = |id| format!("{id}|5\"|{}\"\n7,8,9\n\n{id},\"", "x".repeat(60 + id % 17)).replace('\n', newline);
        assert!(rows(&database, &format!("SELECT * FROM {table}")).into_iter().eq((0..LEN).map(row)), "{table}");
    }
    assert_eq!(rows(&database, "SELECT id FROM lf LIMIT 3"), ["0", "1", "2"]);
    let trimmed = "SELECT count(*), max(id) FROM read_csv('lf.csv', footer_rows => 15000)";
    assert_eq!(rows(&database, trimmed), ["15000|14999"]);
}

#[test]
fn a_late_fault_has_its_line() {
    let (text, line) = (tangled("\r\n"), format!("line {}", 4 * LEN + 2));
    for (last, cause) in [
        (&b"1,2\r\n3,4,5\r\n"[..], "2 cells"),
        (b"1,2,\"open\r\n", "never closed"),
        (b"1,2,\0\r\n", "NUL"),
        (b"n.a.,2,3\r\n", "'n.a.'"),
    ] {
        let (database, _folder) = catalog(&[("t.csv", &[text.as_bytes(), last].concat())]);
        assert_mentions(&attempt(&database, "SELECT sum(id) FROM t").unwrap_err(), &[&line, cause]);
    }
}

#[test]
fn a_late_line_can_change_the_dialect_or_the_encoding() {
    let early = format!("1,\"{}\"\n", "x".repeat(100)).repeat(12_000);
    for (last, expected) in
        [(&b"2,\"a \\\"b\\\"\"\n"[..], "a \"b\""), (b"2,\"a\" b\n", "\"a\" b"), (b"2,caf\xe9\n", "café")]
    {
        let (database, _folder) = catalog(&[("t.csv", &[b"id,s\n", early.as_bytes(), last].concat())]);
        assert_eq!(
            rows(&database, "SELECT min(s), max(length(s)), count(*) FROM t"),
            [format!("{expected}|100|12001")]
        );
        assert_eq!(warnings(&database, "SELECT * FROM t")[0].line, 12_002);
    }
}

#[test]
fn a_late_cell_settles_the_early_ones() {
    let early = format!("01/02/2024;1.234;{}\n", "x".repeat(100)).repeat(12_000);
    let (database, _folder) = catalog(&[("t.csv", format!("day;n;pad\n{early}02/13/2024;0,5;x\n").as_bytes())]);
    assert_eq!(rows(&database, "SELECT day, n FROM t LIMIT 1"), ["2024-01-02|1234.0"]);
}

#[test]
fn json_types_are_joined_across_chunks() {
    let early = format!("{{\"z\": 1, \"s\": {{\"y\": []}}, \"pad\": \"{}\"}}\n", "x".repeat(100)).repeat(12_000);
    let late = "{\"a\": true, \"z\": 2.5, \"s\": {\"b\": \"w\", \"y\": [3]}}\n";
    let (database, _folder) = catalog(&[
        ("t.jsonl", format!("{early}{late}").as_bytes()),
        ("array.json", format!("[{}{late}]", early.replace('\n', ",")).as_bytes()),
        ("spread.json", format!("{early}{late}").replace(", ", ",\n").replace("}\n", "} ").as_bytes()),
        ("clash.jsonl", format!("{early}{{\"s\": 1}}\n{late}").as_bytes()),
    ]);
    for table in ["t", "array", "spread"] {
        let last = rows(&database, &format!("SELECT * FROM \"{table}\" OFFSET 12000"));
        assert_eq!(last, ["2.5|{y: [3], b: w}|NULL|true"]);
    }
    assert_eq!(warnings(&database, "SELECT s FROM clash")[0].line, 12_001);
}

#[test]
fn a_file_that_expands_enormously_shows_progress_and_can_be_stopped() {
    // 50 GB of text, which could not be read if it were uncompressed first.
    let member = compressed("zst", &b"1234567\n".repeat(1 << 21));
    let bytes = [compressed("zst", b"x\n"), member.repeat(3000)].concat();
    let (database, _folder) = catalog(&[("t.csv.zst", &bytes)]);
    {
        let mut query = pin!(database.query_async("SELECT count(*) FROM t", &[]));
        let progress = loop {
            assert!(query.as_mut().now_or_never().is_none());
            match database.file_progress() {
                Some(progress) if progress.done > 0 => break progress,
                _ => std::thread::yield_now(),
            }
        };
        assert!(progress.path.ends_with("t.csv.zst") && progress.done < progress.total);
        assert_eq!(progress.total, bytes.len() as u64);
    }
    while database.file_progress().is_some() {
        std::thread::yield_now();
    }
}
