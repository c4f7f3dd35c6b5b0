//! The program under signals, and with a full disk.

use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use crate::{BINARY, HUGE_LISTING, assert_mentions};

const ENDLESS_SORT: &str = "SELECT repeat('x', 20) || value AS s FROM range(10000000000) ORDER BY s";

/// Returns a command that runs the program in `folder`, which is also its `TMPDIR`, after the shell commands `setup`.
fn program(folder: &Path, setup: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", &format!("{setup} exec \"$@\""), "sh", BINARY, "--threads", "2", "--memory-limit", "8MB"]);
    command.current_dir(folder).env("TMPDIR", folder).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

fn entries(folder: &Path) -> usize {
    folder.read_dir().unwrap().count()
}

fn send(signal: &str, child: &Child) {
    assert!(Command::new("kill").args(["-s", signal, &child.id().to_string()]).status().unwrap().success());
}

#[test]
fn a_signal_leaves_no_temporary_file() {
    let copy = format!("COPY ({HUGE_LISTING}) TO 'out.csv'");
    for (signal, code, sql) in
        [("INT", 130, ENDLESS_SORT), ("TERM", 143, ENDLESS_SORT), ("HUP", 129, &copy), ("TERM", 143, &copy)]
    {
        let folder = tempfile::tempdir().unwrap();
        let mut child = program(folder.path(), "").args(["-c", sql]).spawn().unwrap();
        while entries(folder.path()) == 0 && child.try_wait().unwrap().is_none() {
            std::thread::sleep(Duration::from_millis(2));
        }
        send(signal, &child);
        // If the tests themselves run under `nohup`, the program ignores SIGHUP too.
        if signal == "HUP" && is_hangup_ignored() {
            send("TERM", &child);
            assert_eq!(child.wait().unwrap().code(), Some(143));
        } else {
            assert_eq!(child.wait().unwrap().code(), Some(code), "{signal}");
        }
        assert_eq!(entries(folder.path()), 0, "{signal} during {sql}");
    }
}

fn is_hangup_ignored() -> bool {
    Command::new("sh").args(["-c", "kill -s HUP $$"]).status().unwrap().success()
}

#[test]
fn a_signal_ends_a_program_whose_output_is_not_read() {
    let folder = tempfile::tempdir().unwrap();
    let sql = ENDLESS_SORT.replace("10000000000", "300000");
    let mut child = program(folder.path(), "").args(["--format", "csv", "-c", &sql]).spawn().unwrap();
    let mut output = BufReader::new(child.stdout.take().unwrap()).lines();
    assert!(output.nth(1).unwrap().unwrap().ends_with("x0"));
    assert!(entries(folder.path()) > 0);
    send("TERM", &child);
    assert_eq!((child.wait().unwrap().code(), entries(folder.path())), (Some(143), 0));
}

#[test]
fn under_nohup_a_hangup_is_ignored() {
    let folder = tempfile::tempdir().unwrap();
    let mut child =
        program(folder.path(), "trap '' HUP;").args(["--format", "csv"]).stdin(Stdio::piped()).spawn().unwrap();
    let (mut input, mut output) = (child.stdin.take().unwrap(), BufReader::new(child.stdout.take().unwrap()).lines());
    for number in ["1", "2"] {
        writeln!(input, "SELECT {number};").unwrap();
        assert_eq!(output.nth(1).unwrap().unwrap(), number);
        send("HUP", &child);
    }
    drop(input);
    assert!(child.wait().unwrap().success());
}

#[test]
fn a_write_that_finds_no_room_gives_its_cause() {
    let numbers = |target: &str| format!("COPY (SELECT value, random() FROM range(20000)) TO '{target}'");
    for (sql, place) in [
        (numbers("out.csv"), "out.csv"),
        (numbers("out.json"), "out.json"),
        (numbers("out.parquet"), "out.parquet"),
        (numbers("out.arrow"), "out.arrow"),
        (ENDLESS_SORT.into(), "TMPDIR"),
    ] {
        // A limit on the size of files stands in for a full disk.
        let folder = tempfile::tempdir().unwrap();
        let output = program(folder.path(), "trap '' XFSZ; ulimit -f 20;").args(["-c", &sql]).output().unwrap();
        assert_mentions(&String::from_utf8_lossy(&output.stderr), &[place, "cannot be written", "too large"]);
        assert_eq!((output.status.code(), entries(folder.path())), (Some(1), 0));
    }
}
