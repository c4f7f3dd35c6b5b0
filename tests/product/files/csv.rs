//! CSV files as they are published: without a header, with notes and odd quotes, and with cells that have two readings.

use super::{assert_error, assert_read, assert_warns, catalog, read, warnings};
use crate::rows;

#[test]
fn a_first_row_that_looks_like_the_others_is_data() {
    for (text, expected) in [
        ("4.2,1.5,oak\n3.9,1.1,elm\n", "column1|column2|column3; 4.2|1.5|oak; 3.9|1.1|elm"),
        ("1,2,3\n4,5,6\n", "column1|column2|column3; 1|2|3; 4|5|6"),
        ("ann,2024-01-31\nbob,2024-02-01\n", "column1|column2; ann|2024-01-31; bob|2024-02-01"),
        ("x,red\ny,red\nx,blue\n", "column1|column2; x|red; y|red; x|blue"),
        ("ann,ann@a.org\nbob,bob@b.org\n", "column1|column2; ann|ann@a.org; bob|bob@b.org"),
        ("?,7,1\n3,8,0\n", "column1|column2|column3; ?|7|1; 3|8|0"),
        ("ann,NA\nbob,1\n", "column1|column2; ann|NULL; bob|1"),
        ("7,,\n8,1,2\n9,3,4\n", "column1|column2|column3; 7|NULL|NULL; 8|1|2; 9|3|4"),
    ] {
        let (table, warnings) = read("t.csv", text);
        assert_eq!(table, expected);
        assert!(warnings.contains("header => true"), "{text}: {warnings}");
    }
}

#[test]
fn a_header_may_have_numbers_and_dates() {
    assert_read("country,2019,2020\nChad,5,6\nPeru,7,8\n", "country|2019|2020; Chad|5|6; Peru|7|8");
    assert_read("place,2020-01-22\nOslo,5\n", "place|2020-01-22; Oslo|5");
    assert_read("id,1,2,3\n7,5,5,1\n", "id|1|2|3; 7|5|5|1");
    assert_read("col1,col2\nval1,val2\n", "col1|col2; val1|val2");
    assert_read(",kg\n0,20\n", "column1|kg; 0|20");
    assert_warns("age,10,20,30\nann,5,1,2\n", "age|10|20|30; ann|5|1|2", &["line 1", "header => false"]);
    assert_warns("ann,,\nbob,1,2\n", "ann|column2|column3; bob|1|2", &["line 1", "header => false"]);
    let from_r = "\"kg\",\"n\"\n\"1\",20,3\n\"2\",35,4\n";
    assert_warns(from_r, "column1|kg|n; 1|20|3; 2|35|4", &["line 1", "row names"]);
}

#[test]
fn lines_above_and_below_the_table_are_left_out() {
    let (text, table) = ("month,days,mm\nMay,9,41\nJune,7,38\n", "month|days|mm; May|9|41; June|7|38");
    assert_read(&format!("Rainfall\nby month\n\n{text}"), table);
    assert_read(&format!("{}{text}", "# a remark\n".repeat(500)), table);
    assert_warns(format!("Source:,Met Office,\nYear:,2024,\n{text}"), table, &["line 1", "from line 3", "skip => 0"]);
    assert_warns(format!("When,,Rain\n{text}"), table, &["from line 2"]);
    for notes in [
        "Source: Met Office,,\n",
        "\nProvisional figures,,\n1) in mm,,\n",
        "(2 rows)\n",
        "Some,,\n,more,\n",
        ",not final,\n",
        "All rights reserved\n",
    ] {
        assert_warns(format!("{text}{notes}"), table, &["skipped as notes", "footer_rows => 0"]);
    }
    assert_read(&format!("{text}July,,\n"), &format!("{table}; July|NULL|NULL"));
    assert_error(&format!("{text}July"), &["line 4", "1 cells", "null_padding => true"]);
    assert_error("name\nSmith,John\nDoe,Jane\n", &["line 2", "skip => 1"]);
}

#[test]
fn comments_among_the_rows_are_skipped() {
    let text = "# made by the logger\nbin;kg\n# first run\n1;20\n2;35\n# stopped\n";
    assert_warns(text, "bin|kg; 1|20; 2|35", &["line 3", "comment => ''"]);
    assert_warns("# log\nbin,kg\n1,20\n# stopped, restarted\n2,35\n", "bin|kg; 1|20; 2|35", &["line 4"]);
    assert_read("shade,name\n#102030,slate\n#1 red,rose\n", "shade|name; #102030|slate; #1 red|rose");
}

#[test]
fn other_delimiters_are_found() {
    let edges = "# Directed graph: wiki.txt\n# Nodes: 3 Edges: 2\n# From\tTo\n30\t1412\n30\t3352\n";
    assert_eq!(read("t.txt", edges), ("# From|To; 30|1412; 30|3352".into(), String::new()));
    assert_eq!(read("t.txt", "% sym\n 1   2\n10 20 \n").0, "column1|column2; 1|2; 10|20");
    let movies = "1::Heat, The (1995)::Crime|Drama\n2::Up (2009)::Family\n";
    assert_eq!(read("t.dat", movies).0, "column1|column2|column3; 1|Heat, The (1995)|Crime|Drama; 2|Up (2009)|Family");
    assert_read("Chins Jumps\n5 60\n2 62\n", "Chins|Jumps; 5|60; 2|62");
    assert_read("full name\nAnn Lee\nBob Day\n", "full name; Ann Lee; Bob Day");
    assert_read("the due date\n13 Feb 2024\n", "the due date; 2024-02-13");
    assert_warns("x,y;z\n1,a;b\n", "x|y;z; 1|a;b", &["delimiter => ';'"]);
}

#[test]
fn every_quote_is_accounted_for() {
    for (text, expected, line) in [
        ("id\tsaid\n1\t\"open\n2\tsee you\n3\tsay \"bye\n", "id|said; 1|\"open; 2|see you; 3|say \"bye", "line 2"),
        ("id\ttitle\n1\t\"Up\"\n2\t\"Heroes\" live\n", "id|title; 1|\"Up\"; 2|\"Heroes\" live", "line 3"),
        ("id,title\n1,\"a, b\"\n2,\"Heroes\" live\n", "id|title; 1|a, b; 2|\"Heroes\" live", "line 3"),
        ("id,size\n1,\"big\n2,small\n3,5\"\n", "id|size; 1|\"big; 2|small; 3|5\"", "line 2"),
        ("id,said\n1,\"a \\\"big\\\", red \\\\ bin\"\n2,\"x\"\n", "id|said; 1|a \"big\", red \\ bin; 2|x", "line 2"),
        ("id,note\n1,\"a\nb,c\"\n", "id|note; 1|a\nb,c", "line 2"),
    ] {
        assert_warns(text, expected, &[line, "quote => "]);
    }
    assert_read("id,path\n1,\"C:\\\"\n2,5\" disk\n", "id|path; 1|C:\\; 2|5\" disk");
    assert_read("id, s, n\n1, \"a, b\", 3\n2, \"c\", 4\n", "id|s|n; 1|a, b|3; 2|c|4");
    assert_error("a,b\n1,\"x\n2,y\n", &["line 2", "never closed", "quote => ''"]);
}

#[test]
fn a_value_is_not_changed_in_silence() {
    assert_warns("phone\n+4722334455\n22334455\n", "phone; +4722334455; 22334455", &["line 2", "'phone': 'BIGINT'"]);
    assert_read("change\n+5\n-3\n", "change; 5; -3");
    assert_read("ip\n10.100.100.101\n192.168.100.200\n", "ip; 10.100.100.101; 192.168.100.200");
    assert_read("x;n\na;1.234.567\nb;10.100.100.101\n", "x|n; a|1234567; b|10100100101");
    assert_warns("m2,floors\n20.5,1\n8.25,\"1,2\"\n", "m2|floors; 20.5|1; 8.25|1,2", &["line 3", "decimal => ','"]);
    assert_warns("kg\tn\n1,5\t1.200\n", "kg|n; 1.5|1.200", &["two readings"]);
    assert_warns("id\n1.5\n9007199254740993\n", "id; 1.5; 9007199254740993", &["round"]);
    assert_warns("born\n1/31/62\n", "born; 2062-01-31", &["two-digit year"]);
    assert_warns("region,n\nNA,1\nEU,NA\n", "region|n; NULL|1; EU|NULL", &["line 2", "'region': 'TEXT'"]);
}

#[test]
fn a_doubt_about_a_column_concerns_only_the_queries_that_read_it() {
    for (text, cell, setting, settled) in [
        ("x,n\nEU,1\nNA,2\n", "NA", "null = 'NA'", "NULL"),
        ("x,n\n01/01/2024,1\n01/02/2024,2\n", "01/02/2024", "date_order = 'dmy'", "2024-02-01"),
        ("x;n\n7;1\n1.234;2\n", "1.234", "decimal = ','", "1234"),
    ] {
        let (database, _folder) = catalog(&[("t.csv", text.as_bytes())]);
        let last = "SELECT x FROM t WHERE n = 2";
        assert_eq!(rows(&database, last), [cell]);
        assert_eq!(warnings(&database, "SELECT sum(n), count(*) FROM t"), []);
        for sql in [last, "SELECT n FROM t WHERE x > ''", "SELECT 1 FROM t WHERE EXISTS (SELECT 1 WHERE t.x = '')"] {
            assert_eq!(warnings(&database, sql).iter().map(|warning| warning.line).collect::<Vec<_>>(), [3], "{sql}");
        }
        database.execute(&format!("SET nonesuch.csv_{setting}")).unwrap();
        assert_eq!(rows(&database, last), [settled]);
        assert_eq!(warnings(&database, last), []);
    }
    let (database, _folder) = catalog(&[("t.csv", b"x\n01/02/2024\n")]);
    super::assert_fails(&database, "SELECT x::DATE FROM t", &["line 2", "date_order => 'dmy'"]);
}

#[test]
fn a_file_that_is_not_utf8_is_read_in_its_code_page() {
    let russian = encoding_rs::WINDOWS_1251.encode("name\nПривет мир\n").0;
    for (bytes, expected, encoding) in [
        (&b"name\nplain\ncaf\xe9\n"[..], "name; plain; café", "windows-1252"),
        (&russian, "name; Привет мир", "windows-1251"),
        (b"name\rcaf\x8e\rit\xd5s\r", "name; café; it’s", "macintosh"),
        (b"name\nZo\xc3\xab\ncaf\xe9\n", "name; Zoë; café", "windows-1252"),
    ] {
        assert_warns(bytes, expected, &["not UTF-8", encoding, "encoding =>"]);
    }
}

#[test]
fn a_column_without_a_name_is_kept_if_it_has_a_value() {
    assert_read("a,b,,\n1,2,,\n3,4\n", "a|b; 1|2; 3|4");
    let (table, _) = read("t.csv", format!("a,,\n{}2,late,\n", "1,,\n".repeat(300)));
    assert!(table.starts_with("a|column2; 1|NULL") && table.ends_with("2|late"), "{table}");
}

#[test]
fn duckdbs_options_are_understood() {
    let (database, _folder) = catalog(&[
        ("t.csv", b"zip,price,day\n00501,\"1,234.50\",13/02/2024\n10001,NA,14/02/2024\n"),
        ("odd.txt", b"say \"hello\n;; a remark\nn~'s'\n1~'a~b'\n2\n"),
    ]);
    let first = |options: &str| rows(&database, &format!("SELECT * FROM read_csv('t.csv', {options})")).remove(0);
    assert_eq!(first("header => false"), "zip|price|day");
    assert_eq!(first("header = true, skip = 1"), "10001|NA|2024-02-14");
    assert_eq!(first("all_varchar => true"), "00501|1,234.50|13/02/2024");
    assert_eq!(first("types => {'ZIP': 'INT', 'price': 'DECIMAL(8, 3)'}"), "501|1234.500|2024-02-13");
    assert_eq!(first("columns => {'a': 'TEXT', 'b': 'REAL', 'c': 'TIMESTAMP'}"), "00501|1234.5|2024-02-13T00:00:00");
    let renamed = "SELECT b, day FROM read_csv_auto('t.csv', names => ['a', 'b'], types => ['TEXT', 'DOUBLE'])";
    assert_eq!(rows(&database, renamed), ["1234.5|2024-02-13", "NULL|2024-02-14"]);
    let odd =
        "SELECT n, s FROM read_csv('odd.txt', skip = 1, delim = '~', quote = '''', comment = ';', null_padding = true)";
    assert_eq!(rows(&database, odd), ["1|a~b", "2|NULL"]);

    let misdeclared = "read_csv('t.csv', types => {'price': 'BIGINT'})";
    assert_eq!(rows(&database, &format!("SELECT count(zip) FROM {misdeclared}")), ["2"]);
    super::assert_fails(&database, &format!("SELECT price FROM {misdeclared}"), &["line 2", "1234.50", "price"]);
    for (options, cause) in [
        ("types => {'none': 'INT'}", "the columns are zip, price, day"),
        ("types => ['COLOUR']", "not a type"),
        ("names => ['a', 'b', 'c', 'd']", "it has 3"),
        ("names => ['day']", "two columns"),
        ("sep => ',', delim => ','", "twice"),
        ("ignore_errors => true", "no option ignore_errors"),
    ] {
        super::assert_fails(&database, &format!("SELECT * FROM read_csv('t.csv', {options})"), &[cause]);
    }
}
