//! Which requests a query makes, and with whose keys.

use super::mock::{Fate, Request};
use super::{SECRET, ask, bucket};
use crate::{assert_fails, nonesuch, stdout, wait_until};

const PARTS: usize = 40;

fn partitioned(format: &str) -> String {
    format!(
        "COPY (SELECT value % {PARTS} AS k, value AS a, -value AS b, 1 AS c FROM range(400))
         TO '@/t' (FORMAT {format}, PARTITION_BY (k))"
    )
}

#[test]
fn many_parts_take_few_requests_which_overlap() {
    for format in ["parquet", "csv"] {
        let (mock, _) = bucket(&partitioned(format));
        // The first part is not served until another has been asked for.
        let server = mock.clone();
        mock.set_rule(move |request| {
            if request.key.starts_with("t/k=0/") {
                wait_until("a second part was asked for", || server.count(|other| other.key.starts_with("t/k=1/")) > 0);
            }
            Fate::Answered
        });
        let sum = stdout(ask(&mock, "SELECT sum(a + b + c) AS s FROM t").args(["--threads", "1"]).output());
        assert_eq!(sum, "s\n400\n");
        let (reads, others) = (mock.count(Request::is_read), mock.count(|request| !request.is_read()));
        assert!(reads <= 2 * PARTS && others <= 5, "{reads} reads and {others} others for {format}");
    }
}

#[test]
fn a_filter_on_a_partition_key_scans_no_other_part() {
    for format in ["parquet", "csv", "json", "arrow"] {
        let (mock, _) = bucket(&partitioned(format));
        let reads = |sql: &str| {
            mock.set_rule(|_| Fate::Answered);
            (stdout(ask(&mock, sql).output()), mock.count(Request::is_read))
        };
        // DESCRIBE opens the table, which reads each part for its columns.
        let (_, to_open) = reads("DESCRIBE t");
        let (output, in_all) = reads("DESCRIBE t; SELECT sum(a) AS s FROM t WHERE k IN ('3', '20')");
        assert!(output.ends_with("s\n3830\n"), "{output}");
        assert_eq!(in_all - to_open, 2, "{format}");
    }
}

#[test]
fn the_columns_of_a_row_group_are_fetched_together() {
    let columns: Vec<_> = (0..8).map(|column| format!("random() AS c{column}")).collect();
    let (mock, _) = bucket(&format!("COPY (SELECT {} FROM range(20000)) TO '@/t.parquet'", columns.join(", ")));
    assert!(mock.get("t.parquet").unwrap().len() > 1 << 20);
    let sql = "SELECT count(*) AS n FROM t WHERE c0 + c2 + c3 + c5 + c7 >= 0";
    assert_eq!(stdout(ask(&mock, sql).output()), "n\n20000\n");
    assert_eq!(mock.count(Request::is_read), 2);
}

#[test]
fn patterns_match_as_on_disk() {
    let files =
        ["a.csv", "b.csv", ".c.csv", "d/a.csv", "d/e/a.csv", "d/e/b.tsv", ".h/a.csv", "k=1/a.csv", "x.csv/a.csv"];
    let copies = files.iter().enumerate().map(|(bit, file)| format!("COPY (SELECT {} AS x) TO '@/{file}';", 1 << bit));
    let (mock, folder) = bucket(&copies.collect::<String>());
    let (mut script, mut wanted) = (String::new(), String::new());
    for (pattern, sum) in [
        ("*.csv", 3),
        ("[b-z].csv", 2),
        (".?.csv", 4),
        ("*/a.csv", 392),
        ("**/a.csv", 409),
        ("d/**/*sv", 56),
        ("?/e/*", 48),
    ] {
        script += &format!("SELECT sum(x) AS s FROM '@/{pattern}';");
        wanted += &format!("s\n{sum}\n");
    }
    assert_eq!(stdout(ask(&mock, &script.replace('@', "s3://b")).output()), wanted);
    let local = script.replace('@', folder.path().to_str().unwrap());
    assert_eq!(stdout(nonesuch(&["--format", "csv", "-c", &local]).output()), wanted);
    assert_fails(&mut ask(&mock, "FROM 's3://b/d/*.json'"), &["no file matches"]);
}

#[test]
fn a_profile_gives_keys_or_the_error_says_why_not() {
    let ((mock, _), home) = (bucket("COPY (SELECT 1 AS x) TO '@/t.csv'"), tempfile::tempdir().unwrap());
    let keys = |id: &str| format!("aws_access_key_id = {id}\naws_secret_access_key={SECRET}\n");
    let credentials =
        format!("[default]\n{}\n# work\n[work]\n{}[role]\n{}", keys("dummy-1"), keys("dummy-2"), keys("dummy-3"));
    let config = "[profile work]\nregion = eu-west-1\ns3 =\n  region = nested\n[profile role]\nrole_arn = arn:dummy\n";
    std::fs::create_dir(home.path().join(".aws")).unwrap();
    std::fs::write(home.path().join(".aws/credentials"), credentials).unwrap();
    std::fs::write(home.path().join(".aws/config"), config).unwrap();
    let as_profile = |profile: &str| {
        let mut command = ask(&mock, "FROM t");
        for variable in ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_REGION"] {
            command.env_remove(variable);
        }
        command.env("HOME", home.path()).env("AWS_PROFILE", profile);
        command
    };

    for (profile, id, region) in [("", "=dummy-1/", "/us-east-1/"), ("work", "=dummy-2/", "/eu-west-1/")] {
        mock.set_rule(move |request| match request.headers.get("authorization") {
            Some(signature) if signature.contains(id) && signature.contains(region) => Fate::Answered,
            _ => Fate::Refused(403),
        });
        assert_eq!(stdout(as_profile(profile).output()), "x\n1\n");
    }
    assert_fails(&mut as_profile("role"), &["403", "not signed", "profile role", "role_arn"]);
}
