//! A catalog, its settings and the threads that query it.

use std::fmt;
use std::num::NonZeroUsize;
use std::panic::AssertUnwindSafe;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::catalog::SchemaProvider;
use datafusion::common::runtime::SpawnedTask;
use datafusion::datasource::MemTable;
use datafusion::logical_expr::AggregateUDF;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion::scalar::ScalarValue;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt};
use tokio::runtime::{Builder, Runtime};

use super::memory::{Pool, default_limit, environment};
use super::rows::wait;
use super::statement::Session;
use super::{RowStream, Rows, Script, explain, semiring_function};
use crate::catalog::{Catalog, FileProgress, plain_batch, plain_schema};
#[cfg(feature = "cluster")]
use crate::cluster::Security;
use crate::compat::syntax::extend_binder;
use crate::error::{Error, ErrorKind, Result};
use crate::faq::{Report, Verdict};
use crate::functions::{ArgExtreme, BUILTIN_SEMIRINGS, Named, SqlValue, implementation};
use crate::physical::{Listings, Progress, panic_message, thread_pool};
use crate::semiring::Semiring;
use crate::settings::{Settings, parse_bytes};

/// Room for the deepest statement that the parser lets through. Pages are touched only as needed.
const STACK_BYTES: usize = 512 << 20;
const MOST_THREADS: usize = 1024;
const BATCHES_AHEAD: usize = 8;

/// How to set up a [`Database`].
///
/// ```
/// use nonesuch::{Database, Options};
///
/// let db = Database::with_options(Options::default().threads(2).memory_limit(1 << 30))?;
/// # Ok::<(), nonesuch::Error>(())
/// ```
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Options {
    catalog: Option<PathBuf>,
    threads: Option<usize>,
    memory_limit: Option<usize>,
    progress: bool,
    #[cfg(feature = "cluster")]
    cluster: Option<(String, Security)>,
}

impl Options {
    /// A folder whose files are tables, or one such file.
    #[must_use]
    pub fn catalog(self, path: impl Into<PathBuf>) -> Self {
        Self { catalog: Some(path.into()), ..self }
    }

    /// The threads that queries run on; by default one for each core.
    #[must_use]
    pub fn threads(self, threads: usize) -> Self {
        Self { threads: Some(threads), ..self }
    }

    /// The bytes that running queries may reserve together; by default two thirds of the machine's.
    #[must_use]
    pub fn memory_limit(self, bytes: usize) -> Self {
        Self { memory_limit: Some(bytes), ..self }
    }

    /// The same as text: `600MB` in powers of 1000, `2GiB` or `2G` in powers of 1024.
    pub fn memory_limit_text(self, size: &str) -> Result<Self> {
        let bytes =
            parse_bytes(size).map_err(|why| Error::new(ErrorKind::Invalid, format!("nonesuch.memory_limit: {why}")))?;
        Ok(self.memory_limit(bytes))
    }

    /// Whether a long listing is counted, for [`Database::progress`]. It then keeps its tables' codes until it is.
    #[must_use]
    pub fn progress(self, progress: bool) -> Self {
        Self { progress, ..self }
    }

    /// The scheduler, as `HOST:PORT`, whose executors are to run the blocks. See `docs/cluster.md`.
    #[cfg(feature = "cluster")]
    #[must_use]
    pub fn cluster(self, scheduler: impl Into<String>, security: Security) -> Self {
        Self { cluster: Some((scheduler.into(), security)), ..self }
    }
}

/// A runtime that can be dropped anywhere, even inside another.
pub struct Threads(Option<Runtime>);

impl Drop for Threads {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

/// Tables, settings and semirings, and the way to query them.
///
/// Clones share everything, and any number of threads may query at once. Tables made by SQL live
/// in memory; only `COPY … TO` writes a file.
#[derive(Clone)]
pub struct Database {
    session: Arc<Session>,
    handle: tokio::runtime::Handle,
    threads: Arc<Threads>,
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.debug_struct("Database").field("catalog", &self.session.catalog).finish_non_exhaustive()
    }
}

impl Database {
    /// A database with no tables.
    pub fn new() -> Result<Self> {
        Self::with_options(Options::default())
    }

    /// A database whose tables are the files in a folder. Each is read when a statement names it.
    pub fn open(catalog: impl AsRef<Path>) -> Result<Self> {
        Self::with_options(Options::default().catalog(catalog.as_ref()))
    }

    /// A database set up as `options` says.
    pub fn with_options(options: Options) -> Result<Self> {
        let threads =
            options.threads.unwrap_or_else(|| std::thread::available_parallelism().map_or(1, NonZeroUsize::get));
        if !(1..=MOST_THREADS).contains(&threads) {
            return Err(Error::new(
                ErrorKind::Invalid,
                format!("the number of threads must be from 1 to {MOST_THREADS}"),
            ));
        }
        thread_pool(threads)?;
        let catalog = Arc::new(Catalog::open(options.catalog.as_deref())?);
        let settings =
            Settings { memory_limit: Some(options.memory_limit.unwrap_or_else(default_limit)), ..Settings::default() };
        let mut config = SessionConfig::new()
            .with_target_partitions(threads)
            .with_information_schema(true)
            .with_option_extension(settings);
        config.options_mut().sql_parser.collect_spans = true;
        if options.progress {
            config.set_extension(Arc::new(Listings::default()));
        }
        let pool = Arc::new(Pool::default());
        let context = SessionContext::new_with_config_rt(config, environment(&pool)?);
        super::install::install_for_database(&context);
        extend_binder(&context)?;
        if let Some(default) = context.catalog("datafusion") {
            default.register_schema("public", Arc::clone(&catalog) as _)?;
        }
        let runtime = Builder::new_multi_thread()
            .worker_threads(threads)
            .thread_stack_size(STACK_BYTES)
            .thread_name("nonesuch")
            .enable_all()
            .build();
        let runtime = runtime
            .map_err(|error| Error::new(ErrorKind::Limit, format!("cannot start {threads} threads: {error}")))?;
        let session = Arc::new(Session::new(context, catalog, pool));
        let database = Self { session, handle: runtime.handle().clone(), threads: Arc::new(Threads(Some(runtime))) };
        #[cfg(feature = "cluster")]
        if let Some((scheduler, security)) = options.cluster {
            wait(database.run(|session| async move { session.join(&scheduler, &security).await }))?;
        }
        Ok(database)
    }

    /// Makes `batches` a table, in place of any of that name. They are not copied, but for the columns that are
    /// run-end encoded, which are decoded, and a dictionary's keys of 8 or 16 bits, which get 32.
    pub fn register_batches(&self, name: &str, schema: SchemaRef, batches: Vec<RecordBatch>) -> Result<()> {
        let partitions = self.session.context.copied_config().target_partitions();
        if let Some(misfit) = batches.iter().find(|batch| !schema.contains(batch.schema_ref())) {
            let message = format!("a batch of {name} has the columns {}, and not {schema}", misfit.schema());
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        let schema = plain_schema(&schema);
        let batches = batches.iter().map(|batch| plain_batch(batch, &schema)).collect::<Result<Vec<_>>>()?;
        let parts = batches.chunks(batches.len().div_ceil(partitions).max(1)).map(<[_]>::to_vec);
        let table = MemTable::try_new(schema, parts.chain(batches.is_empty().then(Vec::new)).collect())?;
        self.session.catalog.register_table(name.into(), Arc::new(table))?;
        Ok(())
    }

    /// Makes `semiring` callable from SQL as the aggregate `name`, which must not be taken.
    pub fn register_semiring<S: Semiring<Weight: SqlValue, Output: SqlValue>>(
        &self,
        name: &str,
        semiring: S,
    ) -> Result<()> {
        let (function, state) = (semiring_function(name, semiring), self.session.context.state());
        let name = function.name();
        // `arg_min` and its kin give way, since a program may have had a semiring of that name before they came.
        let stays = |other: &Arc<AggregateUDF>| implementation::<ArgExtreme>(other.inner().as_ref()).is_none();
        if state.aggregate_functions().get(name).is_some_and(stays)
            || state.scalar_functions().contains_key(name)
            || state.window_functions().contains_key(name)
        {
            return Err(Error::new(ErrorKind::Invalid, format!("there is already a function named {name}")));
        }
        self.session.context.register_udaf(function);
        Ok(())
    }

    /// Runs one statement, with `parameters` for `$1`, `$2`, … or for each `?` in turn.
    ///
    /// A query is only planned here, and runs as its rows are read. Any other statement has taken
    /// effect when this returns.
    pub fn query(&self, sql: &str, parameters: &[ScalarValue]) -> Result<Rows> {
        wait(self.query_async(sql, parameters)).map(Rows)
    }

    /// [`query`](Self::query) without blocking. Dropping the future stops the statement.
    ///
    /// ```
    /// use futures::TryStreamExt;
    ///
    /// # futures::executor::block_on(async {
    /// let db = nonesuch::Database::new()?;
    /// let mut rows = db.query_async("SELECT * FROM range(9) WHERE value < $1", &[3.into()]).await?;
    /// assert_eq!(rows.try_next().await?.map(|batch| batch.num_rows()), Some(3));
    /// # Ok::<(), nonesuch::Error>(())
    /// # }).unwrap();
    /// ```
    pub async fn query_async(&self, sql: &str, parameters: &[ScalarValue]) -> Result<RowStream> {
        self.boxed_stream(sql.into(), parameters.into()).await
    }

    /// An unboxed future is compiled again, with the whole planner, in every crate that awaits it.
    #[inline(never)]
    fn boxed_stream(&self, sql: String, parameters: Vec<ScalarValue>) -> BoxFuture<'_, Result<RowStream>> {
        self.stream(sql, parameters).boxed()
    }

    async fn stream(&self, sql: String, parameters: Vec<ScalarValue>) -> Result<RowStream> {
        let mut running = self.run(|session| async move { session.start(&sql, parameters).await }).await?;
        let (schema, (sender, batches)) = (running.batches.schema(), tokio::sync::mpsc::channel(BATCHES_AHEAD));
        let warnings = std::mem::take(&mut running.warnings);
        let task = self.spawn(async move {
            while let Some(batch) = caught(async { Ok(running.batches.next().await.transpose()?) }).await.transpose() {
                if let Err(error) = batch {
                    // The query's memory must be free by the time its reader hears of the error.
                    let error = running.fail(error).await;
                    let _ = sender.send(Err(error)).await;
                    return;
                }
                if sender.send(batch).await.is_err() {
                    return;
                }
            }
            drop(running);
        });
        Ok(RowStream { schema, warnings, batches, _task: task, _threads: Arc::clone(&self.threads) })
    }

    /// Runs each statement of `script` to its end, discarding any rows and warnings, and stops at the first error.
    pub fn execute(&self, script: &str) -> Result<()> {
        Script::new(script)
            .statements()
            .try_for_each(|(_, sql)| self.query(sql, &[])?.try_for_each(|batch| batch.map(drop)))
    }

    /// What the optimizer makes of each block of a query, outermost first. Nothing is run.
    ///
    /// ```
    /// use nonesuch::{Class, Database};
    ///
    /// let db = Database::new()?;
    /// db.execute("CREATE TABLE e (src INT, dst INT)")?;
    /// let paths = "SELECT a.src, b.dst, count(*) FROM e a JOIN e b ON a.dst = b.src GROUP BY 1, 2";
    /// let report = &db.explain(paths, &[])?[0];
    /// assert_eq!(report.class(), Class::NotFreeConnex);
    /// assert!(report.reason().is_some_and(|reason| reason.contains("but not a.dst")));
    /// # Ok::<(), nonesuch::Error>(())
    /// ```
    pub fn explain(&self, sql: &str, parameters: &[ScalarValue]) -> Result<Vec<Report>> {
        let (sql, parameters) = (sql.to_string(), parameters.to_vec());
        wait(self.run(|session| async move { session.describe(&sql, parameters, explain::reports).await }))
    }

    /// How the time of a whole statement grows at worst, as EXPLAIN opens by saying. Nothing is run.
    ///
    /// ```
    /// use nonesuch::{Cost, Database};
    ///
    /// let db = Database::new()?;
    /// db.execute("CREATE TABLE e (src INT, dst INT)")?;
    /// let paths = "FROM e a JOIN e b ON a.dst = b.src";
    /// assert_eq!(db.verdict(&format!("SELECT count(*) {paths}"), &[])?.cost(), Cost::Linear);
    /// assert_eq!(db.verdict(&format!("SELECT sum(a.src % b.dst) {paths}"), &[])?.cost(), Cost::ListsJoin);
    /// # Ok::<(), nonesuch::Error>(())
    /// ```
    pub fn verdict(&self, sql: &str, parameters: &[ScalarValue]) -> Result<Verdict> {
        let (sql, parameters) = (sql.to_string(), parameters.to_vec());
        wait(self.run(|session| async move { session.describe(&sql, parameters, explain::verdict).await }))
    }

    /// How far the long listings that are running have come, if [`Options::progress`] asked for that.
    pub fn progress(&self) -> Option<Progress> {
        self.session.context.state_ref().read().config().get_extension::<Listings>()?.progress()
    }

    /// How far a text file has been read for its types, while a statement waits for that.
    pub fn file_progress(&self) -> Option<FileProgress> {
        self.session.catalog.progress()
    }

    /// The names of all tables and views, in order. No file is read.
    pub fn tables(&self) -> Vec<String> {
        self.session.catalog.table_names()
    }

    /// The columns of the table or view that [`tables`](Self::tables) calls `name`.
    pub fn table_schema(&self, name: &str) -> Result<SchemaRef> {
        let name = name.to_string();
        wait(self.run(|session| async move {
            let schema = session.table_schema(&name).await?;
            let not_found = || Error::new(ErrorKind::Invalid, format!("table '{name}' not found"));
            schema.ok_or_else(|| session.catalog.why_missing(&name).unwrap_or_else(not_found))
        }))
    }

    /// The name of each semiring, and what it computes if it is built in.
    pub fn semirings(&self) -> Vec<(String, String)> {
        let state = self.session.context.state();
        let mut registered: Vec<_> = state
            .aggregate_functions()
            .iter()
            .filter(|(_, function)| implementation::<Named>(function.inner().as_ref()).is_some())
            .map(|(name, _)| name)
            .collect();
        registered.retain(|name| !BUILTIN_SEMIRINGS.iter().any(|(builtin, _)| builtin == name));
        registered.sort();
        let builtin = BUILTIN_SEMIRINGS.iter().map(|&(name, meaning)| (name.into(), meaning.into()));
        builtin.chain(registered.into_iter().map(|name| (name.clone(), String::new()))).collect()
    }

    fn spawn<T: Send + 'static>(&self, work: impl Future<Output = T> + Send + 'static) -> SpawnedTask<T> {
        let _inside = self.handle.enter();
        SpawnedTask::spawn(work)
    }

    /// Runs `work` on our threads, whose stacks are large enough.
    pub(super) async fn run<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        work: impl FnOnce(Arc<Session>) -> F,
    ) -> Result<T> {
        let task = self.spawn(caught(work(Arc::clone(&self.session))));
        let result = task.join().await.map_err(|error| Error::new(ErrorKind::Internal, error.to_string()))?;
        result.map_err(|error| error.suggesting_table(|| self.tables()))
    }
}

/// A panic, ours or a dependency's, fails the statement and not the program.
pub(super) async fn caught<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let outcome = AssertUnwindSafe(work).catch_unwind().await;
    outcome.unwrap_or_else(|panic| {
        Err(Error::new(ErrorKind::Internal, format!("internal error: {}", panic_message(&*panic))))
    })
}
