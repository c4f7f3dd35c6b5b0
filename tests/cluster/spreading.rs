use crate::{Process, nonesuch, stdout, wait_until};

fn executor(scheduler: &Process, threads: &str) -> Process {
    Process::start(&mut nonesuch(&["--serve", "executor", "--threads", threads, "--cluster", &scheduler.address]))
}

#[test]
fn every_executor_gets_a_shard_though_one_has_slots_for_all() {
    let scheduler = Process::serve("scheduler", &[]);
    let executors = [(); 3].map(|()| executor(&scheduler, "16"));
    let _client = scheduler.endless_client();
    wait_until("each ran one shard", || executors.iter().all(|executor| executor.running_tasks() == 1));
}

#[test]
fn the_scans_and_shards_of_a_large_table_fill_the_slots_of_one_executor() {
    let (folder, scheduler) = (tempfile::tempdir().unwrap(), Process::serve("scheduler", &[]));
    let executor = executor(&scheduler, "2");
    let run = |sql: &str, more: &[&str]| {
        stdout(nonesuch(&[".", "--format", "csv", "-c", sql]).args(more).current_dir(folder.path()).output())
    };
    run("COPY (SELECT value % 1000 AS id, random() AS noise FROM range(2200000)) TO 'large.parquet'", &[]);

    let sql = "SELECT count(*) AS n FROM large, range(3) r WHERE large.id <> r.value";
    assert_eq!(run(sql, &["--cluster", &scheduler.address]), format!("n\n{}\n", 3 * (2_200_000 - 2200)));
    // Tasks are numbered from zero in each stage. The scan of the file has two, and so have the shards.
    let log = executor.log();
    assert_eq!(log.matches("/1 has finished").count(), 2, "{log}");
}
