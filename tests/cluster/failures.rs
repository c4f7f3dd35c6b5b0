use std::net::TcpListener;
use std::process::Command;

use crate::{CATALOG, Process, UNSEEN, assert_fails, nonesuch, shop, stdout, unseen_by_customer, wait_until};

/// Starts an executor that can write no file of more than this many blocks, which stands for a disk that is full.
fn executor_with_small_disk(scheduler: &Process, blocks: usize) -> Process {
    let mut limited = Command::new("sh");
    limited.args(["-c", &format!("trap '' XFSZ; ulimit -f {blocks}; exec \"$@\""), "sh", crate::BINARY]);
    Process::start(limited.args(["--serve", "executor", "--threads", "1", "--cluster", &scheduler.address]))
}

#[test]
fn an_executor_that_is_killed_neither_loses_nor_repeats_a_row() {
    let (shop, scheduler) = (shop(4_300_000), Process::serve("scheduler", &[]));
    let [victim, other] = [(); 2].map(|()| Process::serve("executor", &["--cluster", &scheduler.address]));
    let wanted = stdout(unseen_by_customer(&shop).output());

    // The third stage has four shards. The one that the other executor has answered is run again after the loss.
    let client = unseen_by_customer(&shop).args(["--cluster", &scheduler.address]).spawn().unwrap();
    let has_answered = || other.log().lines().any(|line| line.contains("/3.0/") && line.contains("has finished"));
    wait_until("a shard was answered", has_answered);
    let address = victim.address.clone();
    drop(victim);
    assert_eq!(stdout(client.wait_with_output()), wanted);
    scheduler.wait_for_log(&format!("the executor at {address} cannot be reached"));
    scheduler.wait_for_log(&format!("the executor at {address} was lost"));
}

#[test]
fn a_job_fails_when_its_last_executor_falls_silent() {
    let scheduler = Process::serve("scheduler", &[]);
    let executor = Process::serve("executor", &["--cluster", &scheduler.address]);
    let mut client = scheduler.endless_client();
    executor.wait_for_log("has begun");
    executor.signal("STOP");
    let error = std::io::read_to_string(client.child.stderr.take().unwrap()).unwrap();
    assert!(error.contains(&format!("the executor at {} was lost", executor.address)), "{error}");

    // An executor that wakes up joins again, and drops the tasks that it had.
    executor.signal("CONT");
    wait_until("it joined again", || scheduler.log().matches("has joined").count() == 2);
    wait_until("its tasks stopped", || executor.running_tasks() == 0);
}

#[test]
fn the_job_of_a_client_ends_with_the_client() {
    let scheduler = Process::serve("scheduler", &[]);
    let executor = Process::serve("executor", &["--cluster", &scheduler.address]);
    for signal in ["INT", "KILL"] {
        let (before, mut client) = (executor.log().matches("/3.0/0 has begun").count(), scheduler.endless_client());
        wait_until("the shard was begun", || executor.log().matches("/3.0/0 has begun").count() > before);
        client.signal(signal);
        assert_eq!(client.child.wait().unwrap().code(), (signal == "INT").then_some(130));

        // The executor has one thread, so this is answered only if the other job has stopped.
        let next = [
            "--cluster",
            &scheduler.address,
            "--format",
            "csv",
            "-c",
            "SELECT count(*) AS n FROM range(3) a, range(4) b",
        ];
        assert_eq!(stdout(nonesuch(&next).output()), "n\n12\n");
        wait_until("its files were removed", || executor.files().is_empty());
    }
    scheduler.wait_for_log("is cancelled, since its client has been silent");
}

#[test]
fn an_executor_that_cannot_write_is_named_and_left_out() {
    let shop = shop(100_000);
    let wanted = stdout(unseen_by_customer(&shop).output());
    // The first executor fails its own check. The second passes that, and fails its tasks.
    for (blocks, fault) in [(16, "cannot write"), (200, "failed a task")] {
        let scheduler = Process::serve("scheduler", &[]);
        let full = executor_with_small_disk(&scheduler, blocks);
        let (mut query, fault) = (unseen_by_customer(&shop), format!("the executor at {} {fault}", full.address));
        assert_fails(query.args(["--cluster", &scheduler.address]), &[&fault, "File too large"]);
        scheduler.wait_for_log(&fault);

        let _sound = Process::serve("executor", &["--cluster", &scheduler.address]);
        assert_eq!(stdout(query.output()), wanted);
    }
}

#[test]
fn an_executor_takes_tasks_again_once_it_can_write() {
    let scheduler = Process::serve("scheduler", &[]);
    let executor = Process::serve("executor", &["--cluster", &scheduler.address]);
    let (files, aside) = (executor.temporary.path().join("files"), executor.temporary.path().join("aside"));
    let mut query = nonesuch(&["--cluster", &scheduler.address, "-c", "SELECT count(*) FROM range(3) a, range(4) b"]);

    // A file takes the place of its folder. The executor may make the folder anew in between.
    wait_until("its folder was replaced", || {
        let _ = std::fs::remove_dir_all(&aside);
        std::fs::rename(&files, &aside).and_then(|()| std::fs::write(&files, "")).is_ok()
    });
    scheduler.wait_for_log("is left out");
    assert_fails(&mut query, &[&executor.address, "cannot write"]);

    std::fs::remove_file(&files).unwrap();
    scheduler.wait_for_log("takes tasks again");
    stdout(query.output());
}

#[test]
fn the_log_has_joins_and_jobs_but_no_data() {
    let scheduler = Process::serve("scheduler", &[]);
    let mut executor = Process::serve("executor", &["--cluster", &scheduler.address]);
    let query = |sql: &str| nonesuch(&[CATALOG, "--cluster", &scheduler.address, "-c", &format!("{sql} {UNSEEN}")]);
    stdout(query("SELECT count(*)").output());
    assert_fails(&mut query("SELECT sum(('hush' || c.id)::INT)"), &["hush"]);
    for text in [
        &format!("the executor at {} has joined", executor.address),
        "came from 127.0.0.1",
        "has finished",
        "has failed",
    ] {
        scheduler.wait_for_log(text);
    }
    executor.wait_for_log("has failed");
    assert!(!(scheduler.log() + &executor.log()).contains("hush"));

    executor.signal("TERM");
    assert!(executor.child.wait().unwrap().success());
    assert_eq!(executor.temporary.path().join("files").read_dir().unwrap().count(), 0);
}

#[test]
fn no_filter_lets_the_frames_of_http_into_the_log() {
    let mut query = nonesuch(&["--cluster", "local:1", "-c", "SELECT count(*) FROM range(3) a, range(4) b"]);
    let log = String::from_utf8(query.env("RUST_LOG", "trace").output().unwrap().stderr).unwrap();
    assert!(log.contains("has begun") && log.contains("TRACE") && !log.contains("frame="), "{log}");
}

#[test]
fn a_statement_fails_when_its_scheduler_is_lost() {
    let scheduler = Process::serve("scheduler", &[]);
    let executor = Process::serve("executor", &["--cluster", &scheduler.address]);
    let (mut client, address) = (scheduler.endless_client(), scheduler.address.clone());
    executor.wait_for_log("has begun");
    drop((scheduler, executor));
    let error = std::io::read_to_string(client.child.stderr.take().unwrap()).unwrap();
    assert!(error.contains(&format!("the scheduler at {address}: it cannot be reached")), "{error}");
}

#[test]
fn a_scheduler_that_is_away_or_something_else_is_an_error() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, scheduler) = (silent.local_addr().unwrap().to_string(), Process::serve("scheduler", &[]));
    let executor = Process::serve("executor", &["--cluster", &scheduler.address]);
    let query = |address: &str| nonesuch(&["--cluster", address, "-c", "SELECT 1"]);
    assert_fails(&mut query(&address), &[&address, "no answer"]);
    assert_fails(&mut query(&executor.address), &[&executor.address, "scheduler"]);
    let away = scheduler.address.clone();
    drop(scheduler);
    assert_fails(&mut query(&away), &[&away, "cannot be reached"]);
    assert_fails(&mut query("nowhere"), &["HOST:PORT"]);
    assert_fails(&mut query("local:0"), &["from 1"]);
}

#[test]
fn an_error_on_an_executor_reads_as_on_one_machine() {
    for aggregate in ["sum(1 / (c.id - 2))", "sum(9000000000000000000 + c.id * 0)"] {
        let query = || nonesuch(&[CATALOG, "-c", &format!("SELECT {aggregate} AS n {UNSEEN} GROUP BY p.id")]);
        let alone = assert_fails(&mut query(), &["error"]);
        assert_eq!(assert_fails(query().args(["--cluster", "local:2"]), &[]), alone);
    }
}
