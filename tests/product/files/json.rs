//! JSON files as programs write them.

use super::{assert_fails, catalog, read, warnings};
use crate::{assert_mentions, rows};

#[test]
fn fields_keep_their_order_and_their_values() {
    for (text, expected) in [
        (r#"{"name": "ann", "age": 30, "at": {"y": 1, "x": 2}}"#, "name|age|at; ann|30|{y: 1, x: 2}"),
        ("{\n  \"b\": 1,\n  \"a\": [\n {}\n]\n}\n{\"b\": 2}{\"b\": 3},\n", "b|a; 1|[{}]; 2|NULL; 3|NULL"),
        (r#"{"day": "2024-02-13", "n": "7", "s": "\u00e9\n\ud83d\ude00"}"#, "day|n|s; 2024-02-13|7|é\n😀"),
        (r#"[{"id": 9223372036854775809}, {"id": -1}, null]"#, "id; 9223372036854775809; -1; NULL"),
        (r#"{"x": 1.5} {"x": NaN} {"x": -Infinity} {"x": 2}"#, "x; 1.5; NaN; -inf; 2.0"),
        (r#"{"l": [[1], null, []]} {"l": [[2.5, null]]}"#, "l; [[1.0], NULL, []]; [[2.5, NULL]]"),
        ("[[1, 2], [3]]", "json; [1, 2]; [3]"),
    ] {
        assert_eq!(read("t.json", text), (expected.into(), String::new()));
    }
    let (database, _folder) = catalog(&[("t.json", br#"{"day": "2024-02-13"}"#)]);
    assert!(database.table_schema("t").unwrap().field(0).data_type().is_string());
}

#[test]
fn a_field_of_several_shapes_is_text() {
    let text = b"{\"kg\": 20, \"about\": \"glass\"}\n{\"kg\": 35, \"about\": {\"kind\": [1]}}\n{\"about\": 7}\n";
    let (database, _folder) = catalog(&[("t.jsonl", text)]);
    assert_eq!(rows(&database, "SELECT about FROM t"), ["glass", "{\"kind\": [1]}", "7"]);
    assert_mentions(&warnings(&database, "SELECT about FROM t")[0], &["line 2", "about", "several kinds"]);
    assert_eq!(warnings(&database, "SELECT sum(kg) FROM t"), []);
}

#[test]
fn what_could_be_lost_is_pointed_out() {
    for (bytes, expected, warning) in [
        (&br#"{"a": 1, "a": 2}"#[..], "a; 2", "twice"),
        (br#"{"id": 9007199254740993} {"id": 0.5}"#, "id; 9007199254740993; 0.5", "round"),
        (b"{\"name\": \"caf\xe9\"}", "name; café", "windows-1252"),
    ] {
        let (table, warnings) = read("t.json", bytes);
        assert_eq!(table, expected);
        assert_mentions(&warnings, &[warning]);
    }
}

#[test]
fn bad_json_is_refused_with_its_line() {
    let deep = format!("{{}}\n{{\"a\": {}", "[".repeat(100_000));
    for (text, cause) in [
        ("{\"a\": 1}\n{\"a\": 01}", "not JSON"),
        ("{\"a\": 1}\n{a: 1}", "double quotes"),
        ("{\"a\": 1}\n{\"a\": 1 \"b\": 2}", "comma"),
        ("{\"a\": 1}\n{\"a\": \"\\x\"}", "string"),
        ("{\"a\": 1}\n{\"a\": \"cut", "cut short"),
        ("[{\"a\": 1},\n{\"a\": [2]", "cut short"),
        ("[{\"a\": 1}\n] [{\"a\": 2}]", "after the array"),
        ("[{\"a\": 1},\n2]", "not an object"),
        (&deep, "nesting"),
    ] {
        let (database, _folder) = catalog(&[("t.json", text.as_bytes())]);
        assert_fails(&database, "SELECT * FROM t", &["t.json: line 2", cause]);
    }
}

#[test]
fn options_choose_columns_and_types() {
    let (database, _folder) =
        catalog(&[("t.json", b"[{\"n\": 1, \"day\": \"2024-02-13\", \"l\": [1]},\n{\"n\": 300}]")]);
    let call = |options: &str| format!("read_json('t.json', {options})");
    let first = |list: &str, options: &str| rows(&database, &format!("SELECT {list} FROM {}", call(options))).remove(0);
    assert_eq!(first("day + 1", "types => {'day': 'DATE'}, format => 'array'"), "2024-02-14");
    assert_eq!(first("*", "columns => {'day': 'DATE', 'none': 'INT', 'n': 'DOUBLE'}"), "2024-02-13|NULL|1.0");
    assert_eq!(first("length(l), id", "all_varchar => true, names => ['id']"), "3|1");
    assert_fails(&database, &format!("SELECT n FROM {}", call("types => ['TINYINT']")), &["line 2", "'300'"]);
}
