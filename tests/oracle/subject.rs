//! The database under test, set up in one of many ways.

use fastrand::Rng;
use nonesuch::{Cost, Database, Engine, ErrorKind, Options, Semiring};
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
fn on_cluster_or_not(options: Options, _: u64) -> (Options, &'static str) {
    (options, "")
}

/// Puts some seeds on a cluster, which all tests share. Also returns the words for that in the report of a fault.
#[cfg(feature = "cluster")]
fn on_cluster_or_not(options: Options, seed: u64) -> (Options, &'static str) {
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
    /// Runs the script `tables`. If `in_files`, the tables are then read from Parquet, so that pruning comes into play.
    pub fn new(tables: &str, in_files: bool, seed: u64, random: &mut Rng) -> Self {
        let threads = random.usize(1..=3);
        let (options, place) = on_cluster_or_not(Options::default().threads(threads), seed);
        let mut database = Database::with_options(options.clone()).unwrap();
        database.execute(tables).unwrap_or_else(|error| panic!("{error}\n{tables}"));

        let folder = if in_files { Some(tempfile::tempdir().unwrap()) } else { None };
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

    /// Fills the legend from `sql`, which gives each key beside its integer.
    pub fn learn_keys(&mut self, sql: &str) {
        for row in self.rows(Engine::Auto, sql).unwrap().0 {
            if let Cell::Text(key) = &row[0] {
                self.legend.insert(key.clone(), row[1].clone());
            }
        }
    }

    pub fn rows(&self, engine: Engine, sql: &str) -> nonesuch::Result<Bag> {
        self.rows_in_order(engine, sql).map(Bag::new)
    }

    /// The rows of `sql` with only the rewrites that DataFusion cannot do without.
    pub fn rows_without_optional_rewrites(&self, engine: Engine, sql: &str) -> nonesuch::Result<Bag> {
        self.database.execute("SET nonesuch.optional_rewrites = false").unwrap();
        let rows = self.rows(engine, sql);
        self.database.execute("SET nonesuch.optional_rewrites = true").unwrap();
        rows
    }

    /// The rows of `sql` as they come. A query that `linear` has a reason to refuse is run by `auto`.
    pub fn rows_in_order(&self, engine: Engine, sql: &str) -> nonesuch::Result<Vec<Vec<Cell>>> {
        self.database.execute(&format!("SET nonesuch.engine = '{engine}'")).unwrap();
        let rows = self.database.query(sql, &[]).and_then(|rows| cells(rows, &self.legend));
        self.database.execute("RESET nonesuch.engine").unwrap();
        match rows {
            Err(error) if error.kind() == ErrorKind::OutsideClass && engine == Engine::Linear => {
                // `linear` must accept whatever `auto` promises to answer in linear time.
                if self.database.verdict(sql, &[])?.cost() == Cost::Linear {
                    return Err(error);
                }
                self.rows_in_order(Engine::Auto, sql)
            }
            rows => rows,
        }
    }
}
