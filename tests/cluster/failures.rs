use std::net::TcpListener;
use std::process::Command;

use crate::{CATALOG, Process, UNSEEN, assert_fails, files_in, nonesuch, shop, stdout, wait_until};

#[test]
fn an_executor_that_is_killed_costs_no_row() {
    let (shop, scheduler) = (shop(300_000), Process::serve("scheduler", &[]));
    let [victim, _other] = [(); 2].map(|()| Process::serve("executor", &["--cluster", &scheduler.address]));
    let sql = format!("SELECT c.id, count(*), sum(p.price) {UNSEEN} GROUP BY 1 ORDER BY 1");
    let query = || nonesuch(&[shop.path().to_str().unwrap(), "--format", "csv", "-c", &sql]);
    let wanted = stdout(query().output());
    // The executor is killed once it holds shuffled rows. It may take several jobs before it gets any.
    let client = loop {
        let mut client = query().args(["--cluster", &scheduler.address]).spawn().unwrap();
        let has_rows = || !files_in(victim.temporary.path()).is_empty();
        wait_until("the job was under way", || has_rows() || client.try_wait().unwrap().is_some());
        if client.try_wait().unwrap().is_none() {
            break client;
        }
        assert_eq!(stdout(client.wait_with_output()), wanted);
        wait_until("its files were removed", || !has_rows());
    };
    drop(victim);
    assert_eq!(stdout(client.wait_with_output()), wanted);
}

#[test]
fn ctrl_c_frees_the_executor() {
    let scheduler = Process::serve("scheduler", &[]);
    let executor = Process::serve("executor", &["--cluster", &scheduler.address]);
    let query = |sql: &str| nonesuch(&[CATALOG, "--cluster", &scheduler.address, "--format", "csv", "-c", sql]);
    let endless =
        "SELECT count(*) FROM range(100000) a, range(100000) b, range(100000) c WHERE a.value + b.value > c.value
        AND NOT EXISTS (SELECT 1 FROM range(9) n WHERE n.value = a.value AND n.value = b.value)";
    let client = query(endless).spawn().unwrap();
    wait_until("the shard was begun", || {
        files_in(executor.temporary.path()).iter().any(|file| file.metadata().is_ok())
    });
    std::thread::sleep(std::time::Duration::from_secs(1));
    Command::new("sh").args(["-c", &format!("kill -INT {}", client.id())]).status().unwrap();
    assert_eq!(client.wait_with_output().unwrap().status.code(), Some(130));
    // The executor has one thread, so this is answered only if the other job has stopped.
    assert_eq!(stdout(query("SELECT count(*) AS n FROM range(3) a, range(4) b").output()), "n\n12\n");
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
