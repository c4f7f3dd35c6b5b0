//! S3 that fails, throttles, stalls or holds odd keys.

use std::process::Command;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::mock::{Fate, Mock, Request};
use super::{ask, bucket, on_s3};
use crate::{assert_fails, stdout, wait_until};

/// Returns a rule that gives the first `count` requests for which `holds` the fate that `fate` returns.
fn at_first(count: usize, holds: fn(&Request) -> bool, fate: fn() -> Fate) -> impl Fn(&Request) -> Fate {
    let seen = AtomicUsize::new(0);
    move |request| if holds(request) && seen.fetch_add(1, SeqCst) < count { fate() } else { Fate::Answered }
}

#[test]
fn a_failed_listing_is_not_taken_for_an_empty_one() {
    let (mock, _) = bucket(
        "COPY (SELECT 'new' AS x) TO '@/orders/a.parquet'; COPY (SELECT 'stale' AS x) TO '@/orders.csv.gz';
         COPY (SELECT 1 AS x) TO '@/other.csv'",
    );
    assert_eq!(stdout(ask(&mock, "FROM orders").output()), "x\nnew\n");
    mock.set_rule(|request| if request.listed() == Some("orders/") { Fate::Refused(403) } else { Fate::Answered });
    for sql in ["FROM orders", "FROM 's3://b/orders'", "FROM 's3://b/*/*.parquet'", "SHOW TABLES", ".tables"] {
        assert_fails(&mut ask(&mock, sql), &["orders", "403"]);
    }
    assert_eq!(stdout(ask(&mock, "FROM other").output()), "x\n1\n");

    // The catalog is listed when it is opened, and again for the statement.
    let listings = AtomicUsize::new(0);
    mock.set_rule(move |_| if listings.fetch_add(1, SeqCst) > 0 { Fate::Refused(403) } else { Fate::Answered });
    assert_fails(&mut ask(&mock, "SHOW TABLES"), &["403"]);
}

#[test]
fn a_failed_read_is_not_called_corruption_and_is_not_kept() {
    for extension in ["parquet", "arrow", "csv.gz", "jsonl"] {
        let (mock, _) = bucket(&format!("COPY (SELECT md5(value::TEXT) AS x FROM range(9000)) TO '@/t.{extension}'"));
        // `.schema` shows its error and goes on, so the query runs in the same process. It lists the bucket anew.
        let (server, listings_at_failure) = (mock.clone(), OnceLock::new());
        mock.set_rule(move |request| {
            let listings = server.count(|other| other.listed().is_some());
            let fails = request.is_read() && *listings_at_failure.get_or_init(|| listings) == listings;
            if fails { Fate::Refused(403) } else { Fate::Answered }
        });
        let output = stdout(ask(&mock, ".schema\nSELECT count(*) AS n FROM t").output());
        assert!(output.contains("403") && !output.contains("corrupt") && output.ends_with("n\n9000\n"), "{output}");
    }
}

#[test]
fn a_failure_in_the_middle_of_a_file_is_not_called_corruption() {
    for extension in ["parquet", "csv.gz"] {
        // The file is too large to be fetched whole.
        let rows = "SELECT random() AS x, random() AS y FROM range(90000)";
        let (mock, _) = bucket(&format!("COPY ({rows}) TO '@/t.{extension}'"));
        let reads = AtomicUsize::new(0);
        mock.set_rule(move |request| {
            let is_first = request.headers.get("range").is_some_and(|range| range.starts_with("bytes=0-"));
            let fails = request.is_read() && !is_first && (extension != "parquet" || reads.fetch_add(1, SeqCst) > 0);
            if fails { Fate::Refused(403) } else { Fate::Answered }
        });
        let error = assert_fails(&mut ask(&mock, "SELECT sum(y) FROM t"), &[&format!("t.{extension}"), "403"]);
        assert!(!error.contains("corrupt"), "{error}");
    }
}

#[test]
fn throttling_and_stalls_are_retried() {
    let (mock, _) = bucket("COPY (SELECT 7 AS x) TO '@/t.parquet'");
    mock.set_rule(at_first(6, Request::is_read, || Fate::Refused(503)));
    assert_eq!(stdout(ask(&mock, "FROM t").output()), "x\n7\n");
    mock.set_rule(at_first(1, Request::is_read, || Fate::Stalled));
    assert_eq!(stdout(ask(&mock, "FROM t").env("AWS_TIMEOUT", "1s").output()), "x\n7\n");
}

#[test]
fn an_object_that_changes_is_not_read_in_two_versions() {
    let mock = Mock::start();
    mock.put("t.csv", "x\n1\n");
    let server = mock.clone();
    mock.set_rule(move |request| {
        if request.is_read() {
            server.put("t.csv", "x\n2\n");
        }
        Fate::Answered
    });
    assert_fails(&mut ask(&mock, "FROM t"), &["t.csv", "changed"]);
}

#[test]
fn keys_that_other_tools_leave_do_no_harm() {
    let (mock, folder) =
        bucket("COPY (SELECT 1 AS x) TO '@/t/k=1/a.parquet'; COPY (SELECT 2 AS x) TO '@/t/k=2/a.parquet'");
    for marker in ["t", "t/", "t_$folder$", "t/k=1", "t/k=2/", "t/k=2_$folder$", "t/old.parquet/", "t/_SUCCESS", "new/"]
    {
        mock.put(marker, "");
    }
    for stray in ["/top.csv", "t//stray.txt", "t/k=1/../up", "t/Icon\r", "./here.csv"] {
        mock.put(stray, "x\n9\n");
    }
    mock.put("bare/20240101_00001_abcde", std::fs::read(folder.path().join("t/k=2/a.parquet")).unwrap());

    for (from, sum) in [
        ("t", 3),
        ("'s3://b/t'", 3),
        ("'s3://b/t/**/*'", 3),
        ("bare", 2),
        ("'s3://b/bare/*'", 2),
        ("read_parquet('s3://b/bare/')", 2),
    ] {
        assert_eq!(
            stdout(ask(&mock, &format!("SELECT sum(x) AS s FROM {from}")).output()),
            format!("s\n{sum}\n"),
            "{from}"
        );
    }
    assert_eq!(stdout(ask(&mock, ".tables").output()), "bare\nt\n");
    assert_eq!(stdout(on_s3(&mock.address, &["s3://b/new", "-c", ".tables"]).output()), "");
}

#[test]
fn a_failed_or_stopped_upload_is_aborted() {
    const COPY: &str = "COPY (SELECT repeat('x', 999) FROM range(9000)) TO 's3://b/t.csv' (HEADER false)";
    let (mock, temporary) = (Mock::start(), tempfile::tempdir().unwrap());
    let copy = || {
        let mut command = ask(&mock, COPY);
        command.env("TMPDIR", temporary.path()).env("AWS_UNSIGNED_PAYLOAD", "true");
        command
    };
    let is_second_part = |request: &Request| request.query.get("partNumber").is_some_and(|number| number == "2");
    let assert_aborted = || {
        assert_eq!((mock.count(|request| request.method == "DELETE"), mock.get("t.csv")), (1, Some("old".into())));
        assert_eq!(temporary.path().read_dir().unwrap().count(), 0);
    };
    mock.put("t.csv", "old");

    mock.set_rule(at_first(1, is_second_part, || Fate::Refused(403)));
    assert_fails(&mut copy(), &["s3://b/t.csv", "403"]);
    assert_aborted();

    mock.set_rule(at_first(1, is_second_part, || Fate::Stalled));
    let mut child = copy().spawn().unwrap();
    wait_until("the upload began", || mock.count(is_second_part) > 0);
    assert!(Command::new("kill").arg(child.id().to_string()).status().unwrap().success());
    assert_eq!(child.wait().unwrap().code(), Some(143));
    assert_aborted();

    mock.set_rule(at_first(1, is_second_part, || Fate::Refused(503)));
    stdout(copy().output());
    assert!(mock.get("t.csv").unwrap() == format!("{}\n", "x".repeat(999)).repeat(9000).as_bytes());
    assert_eq!(mock.count(|request| request.method == "DELETE"), 0);
}
