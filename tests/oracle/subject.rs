//! The database under test, set up in one of many ways.

use fastrand::Rng;
use nonesuch::{Database, Engine, ErrorKind, Options, Semiring};
use tempfile::TempDir;

use crate::bag::{Bag, Cell, Legend, cells};

/// Min-plus through the public trait, so that it takes the path of a program's own semiring.
struct Cheapest;

impl Semiring for Cheapest {
    type Weight = f64;
    type Value = f64;
    type Output = f64;

    fn zero(&self) -> f64 {
        f64::INFINITY
    }
    fn one(&self) -> f64 {
        0.0
    }
    fn add(&self, a: &f64, b: &f64) -> f64 {
        a.min(*b)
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

#[cfg(not(feature = "cluster"))]
fn placed(options: Options, _: u64) -> (Options, &'static str) {
    (options, "")
}

/// Some seeds run on a cluster, which all tests share.
#[cfg(feature = "cluster")]
fn placed(options: Options, seed: u64) -> (Options, &'static str) {
    use nonesuch::{Security, Server};

    static SERVERS: std::sync::LazyLock<[Server; 3]> = std::sync::LazyLock::new(|| {
        let scheduler = Server::scheduler("127.0.0.1:0", Security::Loopback).unwrap();
        let (address, options) = (scheduler.address().to_string(), Options::default().threads(4));
        let executor = || Server::executor("127.0.0.1:0", &address, Security::Loopback, options.clone()).unwrap();
        [scheduler, executor(), executor()]
    });
    let every = crate::common::setting("NONESUCH_CLUSTER", 5);
    if every == 0 || !seed.is_multiple_of(every) {
        return (options, "");
    }
    (options.cluster(SERVERS[0].address().to_string(), Security::Loopback), " and --cluster local:2")
}

pub struct Subject {
    pub database: Database,
    /// All that was run to set it up, for the report of a fault.
    pub script: String,
    pub legend: Legend,
    _folder: Option<TempDir>,
}

impl Subject {
    /// `tables` in memory; or as Parquet files, where statistics and pruning come into play.
    pub fn new(tables: &str, in_files: bool, seed: u64, random: &mut Rng) -> Self {
        let threads = random.usize(1..=3);
        let (options, place) = placed(Options::default().threads(threads), seed);
        let mut database = Database::with_options(options.clone()).unwrap();
        database.execute(tables).unwrap_or_else(|error| panic!("{error}\n{tables}"));
        let folder = in_files.then(|| tempfile::tempdir().unwrap());
        if let Some(folder) = &folder {
            for table in database.tables() {
                let file = folder.path().join(format!("{table}.parquet"));
                let copy = format!("COPY {table} TO '{}' OPTIONS ('format.max_row_group_size' '3')", file.display());
                database.execute(&copy).unwrap();
            }
            database = Database::with_options(options.catalog(folder.path())).unwrap();
            database.execute("SET datafusion.optimizer.repartition_file_min_size = 1").unwrap();
        }
        database.register_semiring("cheapest", Cheapest).unwrap();
        let script =
            format!("-- {threads} threads{place}, {}\n{tables}", if in_files { "Parquet" } else { "in memory" });
        let mut subject = Self { database, script, legend: Legend::new(), _folder: folder };
        // Tiny batches make every cursor stop and resume.
        if let Some(size) = [Some(2), Some(5), None, None][random.usize(..4)] {
            subject.execute(&format!("SET datafusion.execution.batch_size = {size}")).unwrap();
        }
        if seed % 4 == 1 {
            subject.execute(&format!("SET nonesuch.shard_rows = {}", 8 + seed % 9)).unwrap();
        }
        subject
    }

    pub fn execute(&mut self, sql: &str) -> nonesuch::Result<()> {
        self.script += &format!("{sql};\n");
        self.database.execute(sql)
    }

    /// From now on, reads each text in the first column of `sql` as what stands beside it.
    pub fn learn_keys(&mut self, sql: &str) {
        for row in self.rows(Engine::Auto, sql).unwrap().0 {
            if let Cell::Text(key) = &row[0] {
                self.legend.insert(key.clone(), row[1].clone());
            }
        }
    }

    pub fn rows(&self, engine: Engine, sql: &str) -> nonesuch::Result<Bag> {
        self.list(engine, sql).map(Bag::new)
    }

    /// The rows as they come. What `linear` refuses is left to `auto`.
    pub fn list(&self, engine: Engine, sql: &str) -> nonesuch::Result<Vec<Vec<Cell>>> {
        self.database.execute(&format!("SET nonesuch.engine = '{engine}'")).unwrap();
        let rows = self.database.query(sql, &[]).and_then(|rows| cells(rows, &self.legend));
        self.database.execute("RESET nonesuch.engine").unwrap();
        match rows {
            Err(error) if error.kind() == ErrorKind::OutsideClass && engine == Engine::Linear => {
                self.list(Engine::Auto, sql)
            }
            rows => rows,
        }
    }
}
