//! The program with flags, scripts and pipes.

#[cfg(unix)]
mod stopping;

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use crate::{BINARY, CATALOG, HUGE_LISTING, assert_mentions};

/// Runs the program with `input` as its standard input, and returns its exit code, stdout and stderr.
fn run(arguments: &[&str], input: &str) -> (i32, String, String) {
    let mut child = Command::new(BINARY)
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8(output.stdout).unwrap(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

#[test]
fn commands_and_files_run_in_order_and_stop_at_an_error() {
    let folder = tempfile::tempdir().unwrap();
    let (first, second) = (folder.path().join("first.sql"), folder.path().join("second.sql"));
    fs::write(&first, "INSERT INTO t VALUES (';');\n.format csv\nSELECT * FROM t").unwrap();
    fs::write(&second, "-- a comment\nSELECT 2 AS two; SELECT\n  x,  y FROM t;\nSELECT 3;").unwrap();
    let (code, out, err) = run(
        &[
            "-c",
            "CREATE TABLE t (x TEXT)",
            "-f",
            first.to_str().unwrap(),
            "-c",
            "SELECT 1 AS one",
            "-f",
            second.to_str().unwrap(),
        ],
        "",
    );
    assert_eq!((code, out.as_str()), (1, "x\n;\none\n1\ntwo\n2\n"));
    assert_mentions(&err, &["second.sql:3: there is no column y", " 3 |   x,  y FROM t;\n   |       ^\n"]);
}

#[test]
fn piped_sql_is_timed_and_can_print_nothing() {
    let (code, out, err) = run(
        &[CATALOG, "--format", "none", "--timing", "--threads", "1"],
        "SELECT * FROM customers;\nCREATE TABLE t (x INT);\n",
    );
    assert_eq!((code, out.as_str()), (0, ""));
    let times: Vec<f64> = err
        .lines()
        .map(|line| line.strip_prefix("time: ").unwrap().strip_suffix(" ms").unwrap().parse().unwrap())
        .collect();
    assert_eq!(times.len(), 2);
}

#[test]
fn bad_arguments_exit_with_one_and_a_cause() {
    for (arguments, cause) in [
        (&["no/such/folder"][..], "no/such/folder"),
        (&["--threads", "0"], "threads"),
        (&["--memory-limit", "lots"], "not a size"),
        (&["--format", "xml"], "xml"),
        (&["-f", "missing.sql"], "missing.sql"),
        (&["-c", ".tabels"], "did you mean .tables"),
    ] {
        let (code, _, err) = run(arguments, "");
        assert_eq!(code, 1);
        assert_mentions(&err, &[cause]);
    }
}

#[test]
fn a_closed_pipe_ends_quietly() {
    for format in ["csv", "table", "json"] {
        let mut child = Command::new(BINARY)
            .args(["--format", format, "-c", HUGE_LISTING])
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        assert_eq!(BufReader::new(child.stdout.take().unwrap()).lines().take(5).count(), 5);
        let output = child.wait_with_output().unwrap();
        assert_eq!((output.status.code(), &output.stderr[..]), (Some(0), &b""[..]));
    }
}

#[test]
fn scripts_are_recorded_and_compared() {
    let folder = tempfile::tempdir().unwrap();
    let (path, data) = (folder.path().to_str().unwrap(), folder.path().join("t.csv"));
    fs::write(folder.path().join("total.sql"), "SELECT sum(x) AS total FROM t;\n").unwrap();
    fs::write(&data, "x\n1\n2\n").unwrap();
    let expect = |arguments: &[&str], code, parts: &[&str]| {
        let (actual, out, _) = run(arguments, "");
        assert_eq!(actual, code, "{out}");
        assert_mentions(&out, parts);
    };
    expect(&["test", path], 1, &["nothing is recorded"]);
    expect(&["test", path, "--update"], 0, &["recorded"]);
    expect(&["test", path], 0, &["1 passed, 0 failed"]);
    fs::write(&data, "x\n1\n2\n4\n").unwrap();
    expect(&["test", path], 1, &["-│     3 │", "+│     7 │", "0 passed, 1 failed"]);
}

#[test]
fn a_warning_goes_to_stderr_once() {
    let (_, folder) = crate::files::catalog(&[("t.csv", b"shop,n\na,1\nb,2\nTotal,3\n")]);
    let sql = "SELECT sum(n) AS s FROM t; SELECT count(*) AS c FROM t";
    let (code, out, err) = run(&[folder.path().to_str().unwrap(), "--format", "csv"], sql);
    assert_eq!((code, out.as_str(), err.lines().count()), (0, "s\n6\nc\n3\n", 1));
    assert_mentions(&err, &["warning: ", "t.csv: line 4", "footer_rows"]);
}

#[test]
fn an_old_recording_may_word_errors_and_plans_differently() {
    const ROWS: &str = "┌─────┐\n│ one │\n├─────┤\n│   1 │\n└─────┘\n1 row\n";
    let folder = tempfile::tempdir().unwrap();
    let script = "SELECT nothing;\nEXPLAIN SELECT 1;\nSELECT 1 AS one;\n";
    fs::write(folder.path().join("old.sql"), script).unwrap();
    let passes = |header: &str, outputs: [&str; 3]| {
        let body: String = script.lines().zip(outputs).map(|(sql, output)| format!("{sql}\n{output}")).collect();
        fs::write(folder.path().join("old.snap"), format!("---\nsource: \"old.sql\"\n{header}---\n{body}")).unwrap();
        run(&["test", folder.path().to_str().unwrap()], "").0 == 0
    };

    let (error, plan) = ("error: in other words\n  on two lines\n", "graph {\n    a -- b;\n}\n");
    assert!(passes("", [error, plan, ROWS]));
    assert!(!passes("version: 2\n", [error, plan, ROWS]));
    assert!(!passes("", [ROWS, plan, ROWS]));
    assert!(!passes("", [error, error, ROWS]));
    assert!(!passes("", [error, plan, error]));
    assert!(!passes("", [error, plan, &ROWS.replace("1 │", "2 │")]));
    assert!(!passes("", [&format!("{error}SELECT 2;\n{ROWS}"), plan, ROWS]));
}

#[test]
fn psql_commands_work_between_statements() {
    let script = "CREATE TABLE t (exit INT);\n\\dt\n\\d t\nSELECT\nexit\nFROM t;\n";
    for quit in ["\\q", "exit", "QUIT;"] {
        let (code, out, _) = run(&["--format", "csv"], &format!("{script}{quit}\nSELECT 1;"));
        assert_eq!((code, out.as_str()), (0, "t\nt\n  exit  Int32\nexit\n"));
    }
    assert_mentions(&run(&[], "help\n").1, &[".schema [TABLE]"]);
}

#[test]
fn output_that_is_not_for_a_terminal_keeps_arrow_formats() {
    let sql = "SELECT 1 + 2, TIMESTAMP '2024-01-02' - TIMESTAMP '2024-01-01' AS gap";
    for format in ["csv", "json", "table"] {
        assert_mentions(&run(&["--format", format], sql).1, &["Int64(1) + Int64(2)", "PT86400S"]);
    }
}
