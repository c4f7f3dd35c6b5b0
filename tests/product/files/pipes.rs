//! Tables that come through a pipe.

use std::io::Write;
use std::process::{Command, Stdio};

use super::catalog;
use crate::BINARY;
use crate::intake::compressed;

fn run_with_input(sql: &str, input: &[u8]) -> String {
    let mut command = Command::new(BINARY);
    command.args(["--format", "csv", "-c", sql]).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child.stdin.take().unwrap().write_all(input).unwrap();
    String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap()
}

#[test]
fn a_pipe_in_any_format_can_be_read_twice() {
    let (database, folder) = catalog(&[]);
    let parquet = folder.path().join("t.parquet");
    database.execute(&format!("COPY (SELECT unnest([20, 35]) AS kg) TO '{}'", parquet.display())).unwrap();
    let csv = b"kg\n20\n35\n";
    let sql = "SELECT sum(a.kg * b.kg) AS n FROM '/dev/stdin' a, (SELECT * FROM '/dev/stdin') b";
    for input in
        [csv.into(), compressed("gz", csv), b"{\"kg\": 20}\n{\"kg\": 35}".into(), std::fs::read(parquet).unwrap()]
    {
        assert_eq!(run_with_input(sql, &input), "n\n3025\n");
    }
    let with_other_options =
        "SELECT count(*) AS n FROM read_csv('/dev/stdin') a, read_csv('/dev/stdin', header => false) b";
    assert_eq!(run_with_input(with_other_options, csv), "n\n6\n");
}
