//! Tests a cluster of real processes on loopback, and S3 against `moto_server`. Both `moto_server` and `openssl` must
//! be on the PATH.
#![cfg(unix)]

mod connections;
mod failures;
mod s3;
mod security;
mod spreading;

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::Duration;

use nonesuch::{Database, Options, Security, Semiring};
use tempfile::TempDir;

const BINARY: &str = env!("CARGO_BIN_EXE_nonesuch");
const CATALOG: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/catalog");
const UNSEEN: &str = "FROM customers c, products p
    WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.product = p.id)";
/// A statement each of whose shards runs for hours.
const ENDLESS: &str =
    "SELECT count(*) FROM range(100000) a, range(100000) b, range(100000) c WHERE a.value + b.value > c.value
    AND NOT EXISTS (SELECT 1 FROM range(9) n WHERE n.value = a.value AND n.value = b.value)";

fn nonesuch(arguments: &[&str]) -> Command {
    let mut command = Command::new(BINARY);
    command.args(arguments).stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

#[track_caller]
fn stdout(output: std::io::Result<Output>) -> String {
    let output = output.unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn assert_fails(command: &mut Command, parts: &[&str]) -> String {
    let output = command.output().unwrap();
    let error = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && parts.iter().all(|part| error.contains(part)), "wanted {parts:?} in: {error}");
    error
}

#[track_caller]
fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let pause = || std::thread::sleep(Duration::from_millis(2));
    assert!((0..60_000).any(|_| holds() || (pause(), false).1), "it never came about that {what}");
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    paths.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect()
}

/// A process, which is killed when this is dropped.
struct Process {
    child: Child,
    address: String,
    temporary: TempDir,
}

impl Process {
    /// Starts a server with one thread.
    fn serve(role: &str, more: &[&str]) -> Self {
        Self::start(nonesuch(&["--serve", role, "--threads", "1"]).args(more))
    }

    /// Starts the server of `command` on a free port, and waits until it is ready.
    fn start(command: &mut Command) -> Self {
        let temporary = tempfile::tempdir().unwrap();
        let (files, log) = (temporary.path().join("files"), File::create(temporary.path().join("log")).unwrap());
        std::fs::create_dir(&files).unwrap();
        command.args(["--listen", "127.0.0.1:0"]).env("TMPDIR", files).env_remove("RUST_LOG");
        let child = command.stdout(Stdio::piped()).stderr(log).spawn().unwrap();

        let (mut server, mut line) = (Self { child, address: String::new(), temporary }, String::new());
        BufReader::new(server.child.stdout.take().unwrap()).read_line(&mut line).unwrap();
        server.address = line.trim().strip_prefix("listening on ").unwrap_or_else(|| panic!("{}", server.log())).into();
        server
    }

    fn files(&self) -> Vec<PathBuf> {
        files_in(&self.temporary.path().join("files"))
    }

    fn log(&self) -> String {
        std::fs::read_to_string(self.temporary.path().join("log")).unwrap()
    }

    #[track_caller]
    fn wait_for_log(&self, text: &str) {
        wait_until(&format!("the log had '{text}'"), || self.log().contains(text));
    }

    /// Returns the number of tasks that this executor has begun and not ended.
    fn running_tasks(&self) -> usize {
        let log = self.log();
        let begun = log.matches("has begun").count();
        begun - (log.matches(" task ").count() - begun)
    }

    fn signal(&self, name: &str) {
        stdout(Command::new("sh").args(["-c", &format!("kill -{name} {}", self.child.id())]).output());
    }

    /// Starts a client of this scheduler that runs [`ENDLESS`].
    fn endless_client(&self) -> Self {
        let child = nonesuch(&["--cluster", &self.address, "-c", ENDLESS]).spawn().unwrap();
        Self { child, address: String::new(), temporary: tempfile::tempdir().unwrap() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// Writes a catalog with customers as CSV, products as JSON, and this many purchases in a partitioned folder of
/// Parquet.
fn shop(purchases: usize) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let script = format!(
        "COPY (SELECT value AS id, value % 7 AS region, 'customer number ' || value AS name FROM range(2000)) TO '{0}/customers.csv';
         COPY (SELECT value AS id, value * 37 % 1000 AS price FROM range(300)) TO '{0}/products.jsonl';
         COPY (SELECT value * 31 % 1999 AS customer, value * value % 293 AS product, value % 3 AS shop FROM range({purchases}))
           TO '{0}/purchases/' STORED AS PARQUET PARTITIONED BY (shop)",
        folder.path().display()
    );
    Database::new().unwrap().execute(&script).unwrap();
    folder
}

/// Returns a command that counts and prices what each customer of `shop` has not bought.
fn unseen_by_customer(shop: &TempDir) -> Command {
    let sql = format!("SELECT c.id, count(*), sum(p.price) {UNSEEN} GROUP BY 1 ORDER BY 1");
    nonesuch(&[shop.path().to_str().unwrap(), "--format", "csv", "-c", &sql])
}

#[test]
fn a_local_cluster_gives_the_rows_of_one_machine_and_leaves_nothing() {
    let (shop, temporary) = (shop(20_000), tempfile::tempdir().unwrap());
    let script = format!(
        "SELECT c.name, count(*), sum(p.price * 2) {UNSEEN} AND c.id + 1 < 50 GROUP BY c.id, c.name ORDER BY 1;
         SELECT c.region, avg(p.price), min(c.name), count(DISTINCT c.id) {UNSEEN} GROUP BY 1 ORDER BY 1;
         SELECT c.id, p.id {UNSEEN} ORDER BY p.price - c.region DESC, c.name, p.id LIMIT 5;
         SELECT median(p.price) {UNSEEN};
         SELECT count(*) FROM customers c WHERE NOT EXISTS (SELECT 1 FROM purchases b WHERE b.customer = c.id AND b.shop = '1' AND b.product < 9);
         CREATE TABLE wanted AS VALUES (4), (9);
         SELECT count(*) FROM customers c, wanted w WHERE NOT EXISTS (SELECT 1 FROM purchases WHERE customer = c.id AND product = w.column1);
         SET nonesuch.seed = 1;
         SELECT c.id, p.id {UNSEEN} ORDER BY random() LIMIT 3;
         SELECT c.id, p.id {UNSEEN} AND c.id < 9 QUALIFY row_number() OVER (PARTITION BY c.id ORDER BY random()) = 1 ORDER BY 1"
    );
    let run = |more: &[&str]| {
        stdout(
            nonesuch(&[shop.path().to_str().unwrap(), "-c", &script])
                .args(more)
                .env("TMPDIR", temporary.path())
                .output(),
        )
    };
    assert_eq!(run(&["--cluster", "local:3"]), run(&[]));
    assert_eq!(std::fs::read_dir(temporary.path()).unwrap().count(), 0);
}

#[test]
fn explain_says_where_a_block_runs() {
    for (sql, wanted) in [
        (
            format!("SELECT c.id, count(*) {UNSEEN} GROUP BY 1"),
            "one task for each shard of c.id; copied to all: products p",
        ),
        (format!("SELECT count(*) {UNSEEN}"), "merged on the client"),
        (format!("SELECT median(p.price) {UNSEEN}"), "one task for the whole block"),
        (format!("SELECT * {UNSEEN} LIMIT 3"), "it runs on the client, since a LIMIT"),
        ("SELECT count(*) FROM customers c, range(3) r WHERE c.id <> r.value".into(), "sent by the client:"),
        (format!("ANALYZE SELECT count(*) {UNSEEN}"), "tasks:             2 on "),
    ] {
        let plan = stdout(nonesuch(&[CATALOG, "--cluster", "local:2", "-c", &format!("EXPLAIN {sql}")]).output());
        assert!(plan.contains(wanted), "{plan}");
    }
}

struct Longest;

impl Semiring for Longest {
    type Weight = f64;
    type Value = f64;
    type Output = f64;

    fn zero(&self) -> f64 {
        f64::NEG_INFINITY
    }
    fn one(&self) -> f64 {
        0.0
    }
    fn add(&self, a: &f64, b: &f64) -> f64 {
        a.max(*b)
    }
    fn multiply(&self, a: &f64, b: &f64) -> f64 {
        a + b
    }
    fn lift(&self, weight: f64) -> Result<f64, String> {
        Ok(weight)
    }
    fn finish(&self, value: &f64) -> f64 {
        *value
    }
}

#[test]
fn a_programs_own_semiring_runs_on_the_client() {
    // Without an executor, only a query that runs on the client can be answered.
    let scheduler = Process::serve("scheduler", &[]);
    let database = Database::with_options(Options::default().cluster(&scheduler.address, Security::Loopback)).unwrap();
    database.register_semiring("own_longest", Longest).unwrap();
    let text = |sql: &str| {
        let batches = database.query(&format!("{sql} FROM range(5) a, range(9) b"), &[])?.into_batches()?;
        Ok::<_, nonesuch::Error>(nonesuch::arrow::util::pretty::pretty_format_batches(&batches)?.to_string())
    };
    assert!(text("SELECT own_longest(a.value, b.value)").unwrap().contains("| 12.0 "));
    assert!(text("EXPLAIN SELECT own_longest(a.value, b.value)").unwrap().contains("the program's own semiring"));
    assert!(text("SELECT count(*)").unwrap_err().to_string().contains("it has no executors"));
}
