//! Files as tables, and COPY. The helpers here serve all the tests of files.

mod csv;
mod json;
#[cfg(unix)]
mod pipes;
mod workbooks;

use std::fs;

use nonesuch::{Database, ErrorKind, Options, Warning};
use tempfile::TempDir;

use crate::{assert_mentions, attempt, rows};

pub const CLEAN: &str =
    "id,name,price,day,zip\n1,Zoë,1234.5,2024-02-13,00501\n2,\"a,\nb\",,2024-03-01,10001\n3,,0.25,,99950\n";
const ROWS: [&str; 3] = ["1|Zoë|1234.5|2024-02-13|00501", "2|a,\nb|NULL|2024-03-01|10001", "3|NULL|0.25|NULL|99950"];
const QUERY: &str = "SELECT id + 0, name, price + 0, day + INTERVAL '0 days', zip FROM t ORDER BY id";

/// Writes `files` into a new folder, and opens it as a catalog. The folder is deleted when it is dropped.
pub fn catalog(files: &[(&str, &[u8])]) -> (Database, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    for (name, bytes) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    (Database::open(folder.path()).unwrap(), folder)
}

pub fn warnings(database: &Database, sql: &str) -> Vec<Warning> {
    database.query(sql, &[]).unwrap().warnings().to_vec()
}

#[track_caller]
pub fn assert_fails(database: &Database, sql: &str, parts: &[&str]) {
    assert_mentions(&attempt(database, sql).unwrap_err(), parts);
}

/// Reads one file. Returns its names and rows as `a|b; 1|2; 3|4`, and its warnings with a line for each.
#[track_caller]
fn read(name: &str, bytes: impl AsRef<[u8]>) -> (String, String) {
    let (database, _folder) = catalog(&[(name, bytes.as_ref())]);
    let sql = format!("SELECT * FROM '{name}'");
    let result = database.query(&sql, &[]).unwrap();
    let names: Vec<_> = result.schema().fields().iter().map(|field| field.name().as_str()).collect();
    let warnings = result.warnings().iter().map(|warning| format!("{warning}\n")).collect();
    ([vec![names.join("|")], rows(&database, &sql)].concat().join("; "), warnings)
}

/// Checks that a CSV file gives the table `expected`, with no warning.
#[track_caller]
fn assert_read(text: &str, expected: &str) {
    assert_eq!(read("t.csv", text), (expected.into(), String::new()));
}

/// Checks that a CSV file gives the table `expected`, with warnings that mention all of `parts`.
#[track_caller]
fn assert_warns(bytes: impl AsRef<[u8]>, expected: &str, parts: &[&str]) {
    let (table, warnings) = read("t.csv", bytes);
    assert_eq!(table, expected);
    assert_mentions(&warnings, parts);
}

/// Checks that a CSV file is refused, with a message that mentions all of `parts`.
#[track_caller]
fn assert_error(text: &str, parts: &[&str]) {
    let (database, _folder) = catalog(&[("t.csv", text.as_bytes())]);
    assert_fails(&database, "SELECT * FROM t", parts);
}

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

#[test]
fn every_way_to_save_a_table_gives_its_rows() {
    let with = |delimiter: &str| CLEAN.replace(',', delimiter).replace(&format!("a{delimiter}"), "a,");
    let texts = [
        ("t.csv", format!("\u{feff}{CLEAN}")),
        ("T.CSV", CLEAN.replace("id,name,price", " ID ,Name, PRICE")),
        ("t.csv", CLEAN.replace('\n', "\r\n").replace("a,\r", "a,")),
        ("t.tsv", with("\t")),
        ("t.csv", with("\t")),
        ("t.csv", with("|")),
        ("t.csv", with(";").replace("1234.5", "1.234,5").replace("0.25", "0,25")),
        ("t.csv", format!("sep=;\n{}", with(";"))),
        ("t.csv", CLEAN.replace("1234.5", "\"1,234.50\"")),
        ("t.csv", format!("\n{}\n,,,,\n\n", CLEAN.replace("\n3", "\n\n3"))),
        ("t.csv", format!("Prices in March\n\n{CLEAN}")),
        ("t.csv", format!("Prices,,,,\n{CLEAN}")),
        ("t.csv", CLEAN.replace(",,", ",NA,")),
        ("t.csv", CLEAN.replace("2024-02-13", "13/02/2024").replace("2024-03-01", "01/03/2024")),
        ("t.csv", CLEAN.replace("2024-02-13", "2/13/2024").replace("2024-03-01", "3/1/2024")),
        ("t.csv", CLEAN.replace("2024-02-13", "13.02.2024").replace("2024-03-01", "\"Mar 1, 2024\"")),
        ("t.csv", CLEAN.trim_end().into()),
        ("t.csv", format!("{CLEAN}\u{1a}")),
        ("t.csv", CLEAN.replace('\n', "\r").replace("a,\r", "a,\n")),
        ("t.csv", with(", ").replace(", \"", ",\"")),
    ];
    let encoded = [
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
    ];
    for (name, bytes) in
        texts.map(|(name, text)| (name, text.into_bytes())).into_iter().chain(encoded.map(|bytes| ("t.csv", bytes)))
    {
        let (database, _folder) = catalog(&[(name, &bytes)]);
        assert_eq!(
            attempt(&database, QUERY).map_err(|error| error.to_string()),
            Ok(ROWS.map(String::from).into()),
            "{}",
            String::from_utf8_lossy(&bytes)
        );
    }
}

#[test]
fn a_setting_applies_to_every_csv_file() {
    let cases: [(&[u8], &str, &str); 4] = [
        (b"x\nZo\xeb\n", "csv_encoding = 'koi8-r'", "ZoК"),
        (b"1,2\n3,4\n", "csv_header_line = 1", "3|4"),
        (b"name\nSmith,John\nDoe,Jane\n", "csv_header_line = 2", "Doe|Jane"),
        (b"x,y;z\n1,a;b\n", "csv_delimiter = ';'", "1,a|b"),
    ];
    for (bytes, setting, row) in cases {
        let (database, _folder) = catalog(&[("t.csv", bytes)]);
        database.execute(&format!("SET nonesuch.{setting}")).unwrap();
        assert_eq!(rows(&database, "SELECT * FROM t"), [row]);
        assert_eq!(warnings(&database, "SELECT * FROM t"), []);
    }
}

#[test]
fn a_type_that_changes_late_is_seen() {
    let many = |last: &str| format!("x\n{}{last}\n", "1\n".repeat(20_000));
    let lines = format!("{}{{\"x\": 2.5}}\n", "{\"x\": 1}\n".repeat(20_000));
    let (database, _folder) = catalog(&[
        ("a.csv", many("2.5").as_bytes()),
        ("b.csv", many("x1").as_bytes()),
        ("c.csv", many("9223372036854775808").as_bytes()),
        ("d.jsonl", lines.as_bytes()),
    ]);
    let greatest =
        ["a", "b", "c", "d"].map(|table| rows(&database, &format!("SELECT max(x), count(x) FROM {table}")).remove(0));
    assert_eq!(greatest, ["2.5|20001", "x1|20001", "9223372036854775808|20001", "2.5|20001"]);
}

#[test]
fn what_copy_writes_is_a_table() {
    let (database, folder) = catalog(&[("source.csv", CLEAN.as_bytes())]);
    let base = folder.path().display();
    for (target, options) in [
        ("t.csv", ""),
        ("t.tsv", ""),
        ("t.parquet", ""),
        ("t.arrow", ""),
        ("t.arrow", "(COMPRESSION lz4)"),
        ("t.arrow", "(COMPRESSION zstd)"),
        ("t", "(FORMAT arrow, PARTITION_BY (zip))"),
        ("t.jsonl", ""),
        ("t/", "STORED AS PARQUET"),
        ("t", "STORED AS PARQUET PARTITIONED BY (zip)"),
    ] {
        let parent = tempfile::tempdir().unwrap();
        let place = format!("{}/odd [*]", parent.path().display());
        database.execute(&format!("COPY source TO '{place}/{target}' {options}")).unwrap();
        assert_eq!(
            rows(&Database::open(place).unwrap(), "SELECT id, name, price, day, zip FROM t ORDER BY id"),
            ROWS,
            "{target} {options}"
        );
    }
    for empty in ["none.csv", "none.parquet", "none.arrow"] {
        database.execute(&format!("COPY (SELECT * FROM source WHERE id > 9) TO '{base}/{empty}'")).unwrap();
        assert_eq!(rows(&Database::open(folder.path().join(empty)).unwrap(), "SELECT count(zip) FROM none"), ["0"]);
    }
}

#[test]
fn an_arrow_file_is_compressed_only_on_request() {
    let (database, folder) = catalog(&[]);
    let target = folder.path().join("out.arrow");
    let has_frame = |options: &str, magic: [u8; 4]| {
        database.execute(&format!("COPY (SELECT 7 FROM range(9000)) TO '{}' {options}", target.display())).unwrap();
        fs::read(&target).unwrap().windows(4).any(|bytes| bytes == magic)
    };
    let (lz4, zstd) = ([0x04, 0x22, 0x4d, 0x18], [0x28, 0xb5, 0x2f, 0xfd]);
    assert!(has_frame("(COMPRESSION lz4)", lz4) && has_frame("(COMPRESSION 'zstd(3)')", zstd));
    assert!(!has_frame("", lz4) && !has_frame("", zstd));
}

#[test]
fn copy_takes_the_options_of_postgresql_and_duckdb() {
    let (database, folder) = catalog(&[]);
    let target = folder.path().join("out");
    let copy = |options: &str| format!("COPY (SELECT 1 AS a, NULL::TEXT AS b) TO '{}' {options}", target.display());
    for (options, expected) in [
        ("(FORMAT csv, HEADER, DELIMITER '|')", "a|b\n1|\n"),
        ("WITH (FORMAT 'CSV', HEADER false, NULL 'NA', DELIMITER '\\t');", "1\tNA\n"),
        ("DELIMITER AS ';' CSV HEADER", "a;b\n1;\n"),
        ("(FORMAT json)", "{\"a\":1}\n"),
    ] {
        database.execute(&copy(options)).unwrap();
        assert_eq!(fs::read_to_string(&target).unwrap(), expected);
    }
    for (options, cause) in
        [("(FORMAT xml)", "no format xml"), ("(FREEZE)", "no option freeze"), ("(SEP '||')", "one ASCII")]
    {
        assert_fails(&database, &copy(options), &[cause]);
    }

    let base = folder.path().display();
    let parts =
        format!("COPY (SELECT 1 AS a, 'x' AS b) TO '{base}/p' (FORMAT parquet, PARTITION_BY (b), COMPRESSION snappy)");
    database.execute(&format!("{parts}; COPY p TO '{base}/z.csv.gz' (FORMAT csv)")).unwrap();
    assert_eq!(rows(&database, "SELECT * FROM z"), ["1|x"]);
    assert_fails(&database, &format!("COPY p TO '{base}/w.xlsx'"), &["workbook"]);
}

#[test]
fn a_copy_that_fails_leaves_the_file_whole() {
    let (database, folder) = catalog(&[("t.csv", CLEAN.as_bytes())]);
    let copy =
        |query: &str| attempt(&database, &format!("COPY ({query}) TO '{}'", folder.path().join("t.csv").display()));
    assert_mentions(&copy("SELECT 1 / (200000 - value) FROM range(300000)").unwrap_err(), &["Divide by zero"]);
    assert_eq!(fs::read_to_string(folder.path().join("t.csv")).unwrap(), CLEAN);
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
    // A file can replace itself, and the next statement sees the new one.
    copy("SELECT id * 2 AS twice FROM t").unwrap();
    assert_eq!(rows(&database, "SELECT sum(twice) FROM t"), ["12"]);
}

#[test]
fn a_bad_file_is_named_and_harms_no_other() {
    let (database, folder) = catalog(&[
        ("good.csv", CLEAN.as_bytes()),
        ("cut.csv", b"a,b\n1,2\n3"),
        ("open.csv", b"a,b\n1,\"x\n2,y\n"),
        ("empty.csv", b""),
        ("lines.jsonl", b"{\"a\": 1}\n{\"a\":"),
        ("noise.arrow", b"ARROW1 noise"),
        ("twice.csv", b"a\n1"),
        ("twice.tsv", b"a\n1"),
    ]);
    let whole = folder.path().join("whole.parquet");
    database
        .execute(&format!("COPY (SELECT value * 7919 % 100003 AS a FROM range(50000)) TO '{}'", whole.display()))
        .unwrap();
    let mut bytes = fs::read(whole).unwrap();
    fs::write(folder.path().join("short.parquet"), &bytes[..bytes.len() / 2]).unwrap();
    bytes[4..400].fill(0xff);
    fs::write(folder.path().join("holed.parquet"), bytes).unwrap();
    for (file, cause) in [
        ("cut.csv", "line 3"),
        ("open.csv", "line 2: a quote"),
        ("empty.csv", "empty"),
        ("lines.jsonl", "line 2"),
        ("noise.arrow", "corrupt"),
        ("twice.csv", "twice.tsv"),
        ("short.parquet", "truncated"),
        ("holed.parquet", "corrupt"),
    ] {
        let error =
            attempt(&database, &format!("SELECT sum(t.a + w.a) FROM {} t, whole w", file.split('.').next().unwrap()))
                .unwrap_err();
        assert_eq!(error.kind(), ErrorKind::File, "{error}");
        assert_mentions(&error, &[file, cause]);
    }
    assert_eq!(rows(&database, "SELECT count(*) FROM good"), ["3"]);
    assert_eq!(rows(&database, "SELECT count(*) FROM information_schema.tables WHERE table_schema = 'public'"), ["10"]);
}

#[test]
fn a_path_may_go_up_a_folder() {
    let (database, folder) = catalog(&[]);
    fs::create_dir(folder.path().join("inner")).unwrap();
    let roundabout = folder.path().join("inner/..");
    database.execute(&format!("COPY (SELECT 7 AS x) TO '{}'", roundabout.join("t.parquet").display())).unwrap();
    assert_eq!(rows(&Database::open(roundabout).unwrap(), "SELECT x FROM t"), ["7"]);
}

#[test]
fn threads_share_a_parquet_file_and_a_view_follows_its_changes() {
    let folder = tempfile::tempdir().unwrap();
    let database = Database::with_options(Options::default().catalog(folder.path()).threads(3)).unwrap();
    let write = |len: u64| {
        let file = folder.path().join("t.parquet");
        let options = "OPTIONS ('format.max_row_group_size' '1000')";
        database.execute(&format!("COPY (SELECT * FROM range({len})) TO '{}' {options}", file.display())).unwrap();
    };
    write(1);
    database
        .execute("SET datafusion.optimizer.repartition_file_min_size = 1; CREATE VIEW v AS SELECT * FROM t")
        .unwrap();
    for len in [1, 1500, 4100, 20_000] {
        write(len);
        for table in ["t", "v"] {
            let sql = format!("SELECT count(*), sum(value), max(value) FROM {table}");
            assert_eq!(rows(&database, &sql), [format!("{len}|{}|{}", len * (len - 1) / 2, len - 1)]);
        }
    }
    assert_mentions(&rows(&database, "EXPLAIN ANALYZE SELECT sum(value) FROM t").join("\n"), &["3 groups"]);
}

#[test]
fn a_join_prunes_row_groups_by_the_right_one_of_two_columns_of_one_name() {
    let (database, folder) = catalog(&[]);
    for (table, query) in [
        ("few", "SELECT 5000 + value AS wanted FROM range(3)"),
        ("first", "SELECT value AS id, value AS link FROM range(100)"),
        ("second", "SELECT 5000 + value AS id, value AS link FROM range(1000)"),
    ] {
        database.execute(&format!("COPY ({query}) TO '{}/{table}.parquet'", folder.path().display())).unwrap();
    }
    database.execute("SET nonesuch.engine = 'datafusion'").unwrap();
    let joined = "SELECT a.id, b.id FROM first a JOIN second b ON a.link = b.link JOIN few ON wanted = b.id ORDER BY 1";
    assert_eq!(rows(&database, joined), ["0|5000", "1|5001", "2|5002"]);
}
