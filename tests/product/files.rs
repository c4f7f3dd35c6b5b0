use std::fs;

use nonesuch::{Database, ErrorKind, Options};
use tempfile::TempDir;

use crate::{assert_mentions, attempt, rows};

pub const CLEAN: &str =
    "id,name,price,day,zip\n1,Zoë,1234.5,2024-02-13,00501\n2,\"a,\nb\",,2024-03-01,10001\n3,,0.25,,99950\n";
const ROWS: [&str; 3] = ["1|Zoë|1234.5|2024-02-13|00501", "2|a,\nb|NULL|2024-03-01|10001", "3|NULL|0.25|NULL|99950"];
const QUERY: &str = "SELECT id + 0, name, price + 0, day + INTERVAL '0 days', zip FROM t ORDER BY id";

pub fn catalog(files: &[(&str, &[u8])]) -> (Database, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    for (name, bytes) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    (Database::open(folder.path()).unwrap(), folder)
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
fn what_is_ambiguous_names_its_line_and_its_setting() {
    let cases: [(&[u8], &str, &str, &str); 8] = [
        (b"Item,,Sale\nx,y,z\n1,2,3\n", "line 2", "csv_header_line = 2", "1"),
        (b"x\nplain\nZo\xeb\n", "line 3", "csv_encoding = 'windows-1252'", "Zoë"),
        (b"x\r\n\r\n01/01/2024\r\n01/02/2024\r\n", "line 4", "csv_date_order = 'dmy'", "2024-02-01"),
        (b"x;y\n7;a\n1.234;b\n", "line 3", "csv_decimal = '.'", "1.234"),
        (b"x,y\nNO,1\nNA,2\n", "line 3", "csv_null = 'NA'", "NULL"),
        (b"1,2\n3,4\n", "line 1", "csv_header_line = 0", "3"),
        (b"name\nSmith,John\nDoe,Jane\n", "line 2", "csv_header_line = 2", "Doe"),
        (b"x,y;z\n1,a;b\n", "line 1", "csv_delimiter", "1"),
    ];
    for (bytes, line, setting, last_cell) in cases {
        let (database, _folder) = catalog(&[("t.csv", bytes)]);
        let error = attempt(&database, "SELECT * FROM t").unwrap_err();
        assert_eq!(error.kind(), ErrorKind::File);
        assert_mentions(&error, &["t.csv", line, setting]);
        database
            .execute(&format!("SET nonesuch.{setting}{}", if setting.contains('=') { "" } else { " = ','" }))
            .unwrap();
        assert_eq!(rows(&database, "SELECT * FROM t").last().unwrap().split('|').next(), Some(last_cell));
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
    for empty in ["none.csv", "none.parquet"] {
        database.execute(&format!("COPY (SELECT * FROM source WHERE id > 9) TO '{base}/{empty}'")).unwrap();
        assert_eq!(rows(&Database::open(folder.path().join(empty)).unwrap(), "SELECT count(zip) FROM none"), ["0"]);
    }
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
        ("lines.jsonl", "record 2"),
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
fn a_join_prunes_row_groups_by_the_right_one_of_two_namesakes() {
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
