//! The REPL in a real pseudo-terminal.

use std::process::Command;

use rexpect::session::{PtySession, spawn_command};
use tempfile::TempDir;

use crate::{BINARY, CATALOG, ENDLESS, HUGE_LISTING, assert_mentions};

/// This only makes a failing test end. Nothing here is timed.
const TIMEOUT_MS: u64 = 120_000;
/// The editor turns bracketed paste on when it starts to read a line.
const READING: &str = "\x1b[?2004h";

struct Terminal(PtySession);

impl Terminal {
    fn start(home: &TempDir) -> Self {
        let mut command = Command::new("sh");
        command.args(["-c", "stty cols 60 rows 24 && exec \"$0\" \"$1\"", BINARY, CATALOG]);
        command.env("TERM", "xterm").env_remove("NO_COLOR").env("NONESUCH_HISTORY", home.path().join("history"));
        let mut terminal = Self(spawn_command(command, Some(TIMEOUT_MS)).unwrap());
        terminal.expect("9 tables");
        terminal.expect(READING);
        terminal
    }

    fn press(&mut self, keys: &str) {
        self.0.send(keys).unwrap();
        self.0.flush().unwrap();
    }

    /// Waits for `text`, and returns the output before it.
    #[track_caller]
    fn expect(&mut self, text: &str) -> String {
        self.0.exp_string(text).unwrap()
    }

    /// Types `keys`, waits for `text`, and returns all the output up to the next prompt.
    #[track_caller]
    fn ask(&mut self, keys: &str, text: &str) -> String {
        self.press(keys);
        // rexpect decodes output as Latin-1, so a table's vertical border arrives as three characters.
        (self.expect(text) + text + &self.expect(READING)).replace("\u{e2}\u{94}\u{82}", "|")
    }

    fn quit(mut self) {
        self.press("\x04");
        self.0.exp_eof().unwrap();
    }
}

#[test]
fn editing_completion_and_history() {
    let home = tempfile::tempdir().unwrap();
    let mut terminal = Terminal::start(&home);
    assert!(terminal.ask("SELECT 6 *\r7 AS answer;\r", " 42 ").contains("\x1b[1;34mSELECT"));
    terminal.ask("sele\t max(ship\t) FROM regi\t;\r", " 6.5 ");
    terminal.ask("SELECT 1 FROM products p WHERE p.ess\t;\r", "2 rows");
    terminal.ask(".sem\t\r", "log_sum_exp");
    terminal.ask("SELECT nme FROM customers;\r", "did you mean name?");
    terminal.quit();

    let mut terminal = Terminal::start(&home);
    terminal.ask("\x12answer\r", " 42 ");
    terminal.quit();
}

#[test]
fn tables_fit_and_huge_answers_start_at_once() {
    let home = tempfile::tempdir().unwrap();
    let mut terminal = Terminal::start(&home);
    let shown = terminal.ask("SELECT repeat('x', 500) AS wide, 12345 * 10 AS number;\r", "1 row");
    let row = shown.lines().find(|line| line.contains("123450")).unwrap();
    assert!((30..60).contains(&row.matches('x').count()), "{row}");
    terminal.ask(&format!("{};\r", HUGE_LISTING.replace('\n', " ")), "the first 40 rows; there are more");
    terminal.quit();
}

#[test]
fn ctrl_c_stops_the_statement_and_keeps_the_repl_and_the_file() {
    let home = tempfile::tempdir().unwrap();
    let file = home.path().join("kept.csv");
    std::fs::write(&file, "x\n1\n").unwrap();
    let mut terminal = Terminal::start(&home);
    for endless in [ENDLESS.into(), format!("COPY ({HUGE_LISTING}) TO '{}'", file.display())] {
        terminal.press(&format!("{};\r", endless.replace('\n', " ")));
        terminal.expect("(Ctrl-C stops)");
        terminal.ask("\x03", "interrupted");
        terminal.ask("SELECT 6 * 7;\r", " 42 ");
    }
    terminal.quit();
    assert_eq!(std::fs::read_to_string(file).unwrap(), "x\n1\n");
}

#[test]
fn tables_show_typed_headers_sql_types_and_readable_durations() {
    let home = tempfile::tempdir().unwrap();
    let mut terminal = Terminal::start(&home);

    let shown = terminal.ask("SELECT DISTINCT x+1, t.*, x AS y, 'a,b' || x FROM range(1) t(x);\r", "1 row");
    assert_mentions(&shown, &["| x+1 | x | y | 'a,b' || x |"]);
    let shown = terminal.ask("WITH t AS (SELECT 2 AS x) SELECT sum(x * 2) FROM t;\r", "1 row");
    assert_mentions(&shown, &["| sum(x * 2) |"]);

    terminal.ask("SELECT TIMESTAMP '2024-01-04 04:05:06.5' - TIMESTAMP '2024-01-01';\r", " 3 days 04:05:06.5");
    terminal.ask("SELECT INTERVAL '-14 months -1 hour' AS i;\r", " -1 year -2 months -01:00:00");
    terminal.ask("DESCRIBE regions;\r", "VARCHAR");
    terminal.ask("\\d regions\r", "shipping  DOUBLE");

    // `\q` leaves even when a statement is unfinished.
    terminal.press("SELECT (\r\\q\r");
    terminal.0.exp_eof().unwrap();
}
