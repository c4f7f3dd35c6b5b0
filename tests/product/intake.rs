//! Files as people bring them: compressed, in parts, named by path, or with a line that is not data.

use std::fs;
use std::io::Write;

use nonesuch::{Database, ErrorKind};

use crate::files::{assert_fails, catalog, warnings};
use crate::{assert_mentions, attempt, rows};

const BINS: &[u8] = b"bin,kg\n1,20\n2,35\n";

/// Compresses `bytes` in the format that `extension` names.
pub fn compressed(extension: &str, bytes: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    let mut encoder: Box<dyn Write> = match extension {
        "gz" => Box::new(flate2::write::GzEncoder::new(&mut out, flate2::Compression::fast())),
        "zst" => Box::new(zstd::Encoder::new(&mut out, 1).unwrap().auto_finish()),
        "bz2" => Box::new(bzip2::write::BzEncoder::new(&mut out, bzip2::Compression::fast())),
        _ => Box::new(liblzma::write::XzEncoder::new(&mut out, 0).auto_finish()),
    };
    encoder.write_all(bytes).unwrap();
    drop(encoder);
    out
}

#[test]
fn a_compressed_file_is_read_whole_or_not_at_all() {
    for extension in ["gz", "zst", "bz2", "xz"] {
        let whole = compressed(extension, BINS);
        let (database, folder) = catalog(&[
            (&format!("two.csv.{extension}"), &[whole.clone(), compressed(extension, b"3,5\n")].concat()),
            (&format!("lines.jsonl.{extension}"), &compressed(extension, b"{\"kg\": 7}\n")),
            ("misnamed.csv", &whole),
        ]);
        let sums = ["two", "lines", "misnamed"].map(|table| rows(&database, &format!("SELECT sum(kg) FROM {table}")));
        assert_eq!(sums.concat(), ["60", "7", "55"], "{extension}");

        database.execute(&format!("COPY two TO '{}/copy.tsv.{extension}'", folder.path().display())).unwrap();
        assert_eq!(rows(&database, "SELECT sum(kg) FROM copy"), ["60"]);
        for len in 1..whole.len() {
            fs::write(folder.path().join(format!("cut.csv.{extension}")), &whole[..len]).unwrap();
            assert_fails(&database, "SELECT * FROM cut", &["cut.csv", "cut short"]);
        }
    }
}

#[test]
fn padding_long_windows_and_empty_parts_are_not_corruption() {
    let (database, _folder) = catalog(&[
        ("padded.csv.gz", &[compressed("gz", BINS), vec![0; 512]].concat()),
        ("long.csv.zst", b"\x28\xb5\x2f\xfd\x00\xa8\x29\x00\x00kg\n1\n"),
        ("parts/a.csv.gz", &compressed("gz", b"")),
        ("parts/b.csv.gz", &compressed("gz", BINS)),
    ]);
    let sums = ["padded", "long", "parts"].map(|table| rows(&database, &format!("SELECT sum(kg) FROM {table}")));
    assert_eq!(sums.concat(), ["55", "1", "55"]);
}

#[test]
fn a_json_array_is_a_table() {
    let (database, _folder) = catalog(&[
        ("t.json", "\u{feff} [\r\n {\"a\": 1,\n \"b\": [\"],\\\"\\\\\"]},{\"a\": 2.5, \"b\": []}\n]\n".as_bytes()),
        ("cut.json", b"[{\"a\": 1},"),
        ("more.json", b"[{\"a\": 1}] [{\"a\": 2}]"),
        ("numbers.json", b"[{\"a\": 1}, 2]"),
    ]);
    assert_eq!(rows(&database, "SELECT a, b[1] FROM t"), ["1.0|],\"\\", "2.5|NULL"]);
    assert_eq!(rows(&database, "SELECT count(*) FROM t"), ["2"]);
    assert_fails(&database, "SELECT * FROM cut", &["cut.json", "cut short"]);
    assert_fails(&database, "SELECT * FROM more", &["more.json", "after the array"]);
    assert_fails(&database, "SELECT * FROM numbers", &["numbers.json", "not an object"]);
}

#[test]
fn parts_are_matched_by_name_and_typed_together() {
    let (database, _folder) = catalog(&[
        ("t/year=2023/a.csv", b"bin,day\n1,01/02/2023\n"),
        ("t/year=2024/b.csv.gz", &compressed("gz", b"Day;bin;note\n13/02/2024;2.5;new\n")),
        ("t/empty.csv", b""),
        ("t/_SUCCESS", b""),
        ("j/a.jsonl", b"{\"x\": 1}\n"),
        ("j/b.json", b"[{\"x\": 2.5, \"y\": true}]"),
    ]);
    assert_eq!(rows(&database, "SELECT * FROM t"), ["1.0|2023-02-01|NULL|2023", "2.5|2024-02-13|new|2024"]);
    assert_eq!(rows(&database, "SELECT year FROM t"), ["2023", "2024"]);
    assert_mentions(&warnings(&database, "SELECT * FROM t")[0], &["a.csv", "note"]);
    assert_eq!(rows(&database, "SELECT * FROM j"), ["1.0|NULL", "2.5|true"]);
}

#[test]
fn files_that_are_not_parts_of_one_table_are_refused() {
    let (database, _folder) = catalog(&[
        ("unrelated/a.csv", BINS),
        ("unrelated/b.csv", b"x\n1\n"),
        ("mixed/a.csv", BINS),
        ("mixed/b.json", b"{}"),
        ("twins/a.csv", BINS),
        ("twins/a.csv.gz", &compressed("gz", BINS)),
        ("ragged/a.csv", BINS),
        ("ragged/b.csv", b"bin,kg\n1,2\n3\n"),
    ]);
    for (table, part, cause) in [
        ("unrelated", "b.csv", "shares no column"),
        ("mixed", "b.json", "format"),
        ("twins", "a.csv.gz", "repeat"),
        ("ragged", "b.csv", "line 3"),
    ] {
        assert_fails(&database, &format!("SELECT * FROM {table}"), &[part, cause]);
    }
    assert_eq!(rows(&database, "SELECT sum(kg) FROM read_csv('mixed')"), ["55"]);
}

#[test]
fn a_plain_file_or_a_new_table_takes_a_name_first() {
    let other = b"kg\n1\n";
    let (database, folder) = catalog(&[
        ("Bins.csv", BINS),
        ("bins.csv.gz", &compressed("gz", other)),
        ("bins/a.csv", other),
        ("out/a.csv", other),
        ("typed/notes.csv", other),
    ]);
    database.execute(&format!("COPY bins TO '{}/typed/a.parquet'", folder.path().display())).unwrap();
    database.execute("CREATE TABLE out AS SELECT * FROM bins").unwrap();
    for table in ["bins", "typed", "out"] {
        assert_eq!(rows(&database, &format!("SELECT sum(kg) FROM {table}")), ["55"]);
    }
    let listed = ["Bins", "out", "typed"].map(|name| format!("datafusion|public|{name}|BASE TABLE"));
    assert_eq!(rows(&database, "show tables"), listed);
}

#[test]
fn a_path_or_a_pattern_is_a_table() {
    let (database, folder) = catalog(&[("it's [1]/My bins.csv", BINS), ("m/k=a/1.csv", BINS), ("m/k=b/2.csv", BINS)]);
    let base = folder.path().display();
    assert_eq!(rows(&database, "SELECT sum(\"My bins\".KG) FROM 'it''s [1]/My bins.csv'"), ["55"]);
    assert_eq!(
        rows(&Database::new().unwrap(), &format!("SELECT k, sum(kg) FROM '{base}/m/**/*.csv' GROUP BY k ORDER BY k")),
        ["a|55", "b|55"]
    );
    assert_eq!(
        rows(&database, "SELECT count(*) FROM read_csv(['m/k=a/1.csv', 'm/*/*.csv']) a JOIN 'm' b USING (bin)"),
        ["8"]
    );
    assert_eq!(rows(&database, "DESCRIBE 'm/k=a/1.csv'"), ["bin|Int64|YES", "kg|Int64|YES"]);
    assert_eq!(rows(&database, "WITH 'a.b' AS (SELECT 1) SELECT * FROM 'a.b'"), ["1"]);

    database.execute(&format!("COPY 'm/k=a/1.csv' TO '{base}/p/1.parquet'")).unwrap();
    database.execute("CREATE VIEW v AS SELECT count(*) FROM read_parquet('p/*')").unwrap();
    fs::copy(folder.path().join("p/1.parquet"), folder.path().join("p/2.bin")).unwrap();
    assert_eq!(rows(&database, "SELECT * FROM v"), ["4"]);
    assert_eq!(database.tables(), ["it's [1]", "m", "p", "v"]);

    assert_fails(&database, "SELECT * FROM 'p/*'", &["2.bin", "read_parquet"]);
    assert_fails(&database, "SELECT * FROM 'none.csv'", &["none.csv", "no such file"]);
    assert_fails(&database, "SELECT * FROM 'm/*.json'", &["no file matches"]);
    assert_fails(&database, "DELETE FROM 'm/k=a/1.csv'", &["read-only"]);
}

#[test]
fn options_apply_to_one_file() {
    let (database, _folder) = catalog(&[
        ("old.csv", b"name\ncaf\xe9\n"),
        ("new.csv", "name\ncafé\n".as_bytes()),
        ("odd.txt", b"01/02/2024~1,234~-999\n03/04/2024~2~5\n\nPrinted on Monday\n\n"),
        ("log.txt", b"{\"a\": 1}"),
    ]);
    let joined = "SELECT name FROM read_csv('old.csv', encoding => 'windows-1252') JOIN new USING (name)";
    assert_eq!(rows(&database, joined), ["café"]);
    assert_mentions(&warnings(&database, "SELECT * FROM old")[0], &["line 2", "old.csv', encoding =>"]);
    let options =
        "delimiter = '~', header_line => 0, date_order => 'mdy', DECIMAL => ',', null => -999, footer_rows => 1";
    let odd = format!("SELECT * FROM read_csv('odd.txt', {options})");
    assert_eq!(rows(&database, &odd), ["2024-01-02|1.234|NULL", "2024-03-04|2.0|5"]);
    assert_eq!(rows(&database, "SELECT log.a FROM read_json('log.txt')"), ["1"]);
    for (call, cause) in [
        ("read_csv('new.csv', colour => ';')", "the options are encoding, delimiter"),
        ("read_csv('new.csv', header_line => 'top')", "not a line number"),
        ("read_csv('new.csv', null => '', null => 'x')", "twice"),
        ("read_csv('new.csv', ';')", "name => constant"),
        ("read_csv()", "a path"),
        ("read_json('log.txt', null => '')", "no option null"),
    ] {
        assert_fails(&database, &format!("SELECT * FROM {call}"), &[cause]);
    }
}

#[test]
fn an_error_names_the_cell_that_made_a_column_text() {
    let (database, _folder) =
        catalog(&[("t.csv", b"name,amount,day\nann,12.5,2024-01-01\nbob,#DIV/0!,2024-01-02\ncy,95,soon\n")]);
    database.execute("CREATE VIEW v AS SELECT amount AS x FROM t").unwrap();
    for sql in ["sum(amount) FROM t GROUP BY name", "Amount * 2 FROM t", "amount::DOUBLE FROM t", "avg(x) FROM v"] {
        let error = attempt(&database, &format!("SELECT {sql}")).unwrap_err().to_string();
        assert_mentions(&error, &["column amount", "'#DIV/0!' on line 3", "t.csv"]);
        assert!(!error.contains("soon") && !error.contains("'ann'") && !error.contains("bug"), "{error}");
    }
    assert_fails(&database, "SELECT day::DATE FROM t", &["'soon' on line 4"]);
    assert!(!attempt(&database, "SELECT amount, 1 / 0 FROM t").unwrap_err().to_string().contains("#DIV"));
    assert_eq!(rows(&database, "SELECT sum(amount) FROM read_csv('t.csv', null => '#DIV/0!')"), ["107.5"]);
}

#[test]
fn totals_are_read_and_pointed_out() {
    let with = |last: &str| format!("shop,amount\nnorth,10\nsouth,25\neast,7\n{last}\n\n");
    for (last, is_totals) in
        [("Total,42", true), ("Grand total:,40", true), (",42", true), (",41", false), ("west,42", false)]
    {
        let (database, _folder) = catalog(&[("t.csv", with(last).as_bytes())]);
        let found = warnings(&database, "SELECT (SELECT sum(amount) FROM t) FROM t");
        assert_eq!(
            found.iter().map(|warning| warning.line).collect::<Vec<_>>(),
            Vec::from_iter(is_totals.then_some(5))
        );
        found.iter().for_each(|warning| assert_mentions(warning, &["t.csv: line 5", "footer_rows => 1"]));
        assert_eq!(rows(&database, "SELECT count(*) FROM t"), ["4"]);
        assert_eq!(warnings(&database, "SELECT * FROM read_csv('t.csv', footer_rows => 0)"), []);
        assert_eq!(warnings(&database, "CREATE OR REPLACE VIEW t AS FROM read_csv('t.csv', footer_rows => 1)"), []);
        assert_eq!(rows(&database, "SELECT sum(amount) FROM t"), ["42"]);
    }
}

#[test]
fn units_are_read_and_pointed_out() {
    let (database, _folder) =
        catalog(&[("t.csv", b"bin,mass\n\n,kg\n1,20\n2,35\n"), ("gaps.csv", b"bin,kg\na,NA\nb,3\n")]);
    assert_mentions(&warnings(&database, "SELECT * FROM t")[0], &["line 3", "unit_rows => 1"]);
    assert_eq!(rows(&database, "SELECT mass FROM t"), ["kg", "20", "35"]);
    assert_eq!(rows(&database, "SELECT sum(mass) FROM read_csv('t.csv', unit_rows => 1)"), ["55"]);
    assert_eq!(warnings(&database, "SELECT * FROM gaps, read_csv('t.csv', unit_rows => 0)"), []);
    assert_fails(&database, "SELECT * FROM read_csv('t.csv', unit_rows => 4)", &["fewer rows"]);
}

#[test]
fn a_comment_that_may_be_the_header_is_pointed_out() {
    for (text, first_column, len, is_doubtful) in [
        ("# types s,s,i\n# by ann,,\nshade,name,ml\n#102030,slate,20\n#ffeecc,cream,35\n", "shade", 2, true),
        ("# name,city\nann,Oslo\nbob,Rome\n", "# name", 2, true),
        ("# name,score\nann,NA\nbob,3\n", "# name", 2, false),
        ("#id,name\n1,ann\n", "#id", 1, false),
    ] {
        let (database, _folder) = catalog(&[("t.csv", text.as_bytes())]);
        assert_eq!(database.table_schema("t").unwrap().field(0).name(), first_column);
        assert_eq!(rows(&database, "SELECT * FROM t").len(), len);
        let found = warnings(&database, "SELECT * FROM t");
        assert_eq!(found.len(), usize::from(is_doubtful), "{text}");
        found.iter().for_each(|warning| assert_mentions(warning, &["line 1", "header_line"]));
        assert_eq!(warnings(&database, "SELECT * FROM read_csv('t.csv', header_line => 1)"), []);
    }
}

#[test]
fn a_file_that_is_no_table_is_named_with_the_reason() {
    let (database, _folder) = catalog(&[
        ("Budget.numbers", b"PK"),
        ("dump.csv.zip", b"PK"),
        ("big.parquet.gz", b""),
        ("notes.txt", BINS),
        ("deep/er/bins.csv", BINS),
        ("bins.csv", BINS),
    ]);
    for (table, file, cause) in [
        ("budget", "Budget.numbers", "workbook"),
        ("dump", "dump.csv.zip", "unpack"),
        ("big", "big.parquet.gz", "unpack"),
        ("notes", "notes.txt", "read_csv"),
        ("deep", "deep", "pattern"),
        ("\"bins.csv\"", "bins.csv", "single quotes"),
    ] {
        let error = attempt(&database, &format!("SELECT * FROM {table}")).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::File, "{error}");
        assert_mentions(&error, &[file, cause]);
    }
    assert_mentions(&database.table_schema("budget").unwrap_err(), &["workbook"]);
    database.execute("DROP TABLE IF EXISTS notes; CREATE TABLE budget AS SELECT 1").unwrap();
    assert_eq!(database.tables(), ["bins", "budget"]);
}
