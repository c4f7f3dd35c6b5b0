//! A catalog, its settings and the threads that query it.

use std::fmt;
use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::catalog::SchemaProvider;
use datafusion::common::runtime::SpawnedTask;
use datafusion::datasource::MemTable;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion::scalar::ScalarValue;
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::runtime::{Builder, Runtime};

use super::bind::Table;
use super::create::merge_small_batches;
use super::install::install_for_database;
use super::memory::{Pool, default_limit, environment};
use super::rows::wait;
use super::running::catch_panic;
use super::statement::{Request, Session};
use super::view::LocalTables;
use super::{Options, RowStream, Rows, Script, explain, semiring_function};
use crate::catalog::{Catalog, FileProgress, plain_batch, plain_schema};
use crate::dialect::{MAX_THREADS, extend_binder};
use crate::error::{Error, ErrorKind, Result};
use crate::faq::{Report, Verdict};
use crate::functions::{BUILTIN_SEMIRINGS, SemiringAggregate, SqlValue, implementation, is_taken, register_aggregate};
use crate::physical::{Enumerations, MemoryRule, Progress, thread_pool};
use crate::semiring::Semiring;
use crate::settings::Settings;

/// A thread's stack has room for the deepest statement that the parser lets through. Only the pages in use cost memory.
const STACK_BYTES: usize = 512 << 20;
/// How many batches a query may make before its reader has taken them.
const BATCHES_AHEAD: usize = 8;

/// A database's async runtime. Unlike a plain one, it can be dropped inside another runtime.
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
    local_tables: LocalTables,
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
        let cores = || std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let threads = options.threads.unwrap_or_else(cores);
        if !(1..=MAX_THREADS).contains(&threads) {
            return Err(Error::new(
                ErrorKind::Invalid,
                format!("the number of threads must be from 1 to {MAX_THREADS}"),
            ));
        }
        // The engine's threads are started now, so that a failure to start them is not some query's.
        thread_pool(threads)?;

        let session = Arc::new(new_session(&options, threads)?);
        let runtime = new_runtime(threads)?;
        let database = Self {
            session,
            local_tables: LocalTables::default(),
            handle: runtime.handle().clone(),
            threads: Arc::new(Threads(Some(runtime))),
        };
        #[cfg(feature = "cluster")]
        if let Some((scheduler, security)) = options.cluster {
            wait(database.run(|session| async move { session.join(&scheduler, &security).await }))?;
        }
        Ok(database)
    }

    /// Makes `batches` a table, in place of any table of that name.
    ///
    /// The batches are not copied, with three exceptions: a run-end encoded column is decoded, a dictionary's keys of
    /// 8 or 16 bits are widened to 32, and consecutive batches of under 1,024 rows are merged.
    pub fn register_batches(&self, name: &str, schema: SchemaRef, batches: Vec<RecordBatch>) -> Result<()> {
        self.session.catalog.register_table(name.into(), self.memory_table(name, &schema, &batches)?)?;
        Ok(())
    }

    /// Returns a clone that also has `batches` as the table `name`. This database and its other clones do not see it.
    ///
    /// The table hides any other of that name. Everything else is shared as with any clone, so this is the way to
    /// give a table to one query. The batches are taken as by [`register_batches`](Self::register_batches).
    ///
    /// ```
    /// let db = nonesuch::Database::new()?;
    /// let ids = db.query("SELECT value AS id FROM range(3)", &[])?;
    /// let with_ids = db.with_table("ids", ids.schema().clone(), ids.into_batches()?)?;
    /// assert!(with_ids.query("SELECT sum(id) FROM ids", &[]).is_ok());
    /// assert!(db.query("SELECT sum(id) FROM ids", &[]).is_err());
    /// # Ok::<(), nonesuch::Error>(())
    /// ```
    pub fn with_table(&self, name: &str, schema: SchemaRef, batches: Vec<RecordBatch>) -> Result<Self> {
        let mut clone = self.clone();
        clone.local_tables.insert(name, self.memory_table(name, &schema, &batches)?);
        Ok(clone)
    }

    /// A table of `batches`, with up to one partition for each thread.
    fn memory_table(&self, name: &str, schema: &SchemaRef, batches: &[RecordBatch]) -> Result<Table> {
        if let Some(misfit) = batches.iter().find(|batch| !schema.contains(batch.schema_ref())) {
            let message = format!("a batch of {name} has the columns {}, and not {schema}", misfit.schema());
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        let schema = plain_schema(schema);
        let batches = batches.iter().map(|batch| plain_batch(batch, &schema)).collect::<Result<Vec<_>>>()?;
        let batches = merge_small_batches(batches);

        let threads = self.session.context.copied_config().target_partitions();
        let mut partitions: Vec<_> =
            batches.chunks(batches.len().div_ceil(threads).max(1)).map(<[_]>::to_vec).collect();
        if partitions.is_empty() {
            partitions.push(Vec::new());
        }
        Ok(Arc::new(MemTable::try_new(schema, partitions)?))
    }

    /// Makes `semiring` callable from SQL as the aggregate `name`, which must not be taken.
    pub fn register_semiring<S: Semiring<Weight: SqlValue, Output: SqlValue>>(
        &self,
        name: &str,
        semiring: S,
    ) -> Result<()> {
        let function = semiring_function(name, semiring);
        let name = function.name();
        if is_taken(&self.session.context.state(), name) {
            return Err(Error::new(ErrorKind::Invalid, format!("there is already a function named {name}")));
        }
        register_aggregate(&self.session.context, function);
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
        self.boxed_stream(self.request(sql, parameters)).await
    }

    /// The future is boxed, since it would otherwise be compiled again, with the whole planner, in every crate that
    /// awaits it.
    #[inline(never)]
    fn boxed_stream(&self, request: Request) -> BoxFuture<'_, Result<RowStream>> {
        self.stream(request).boxed()
    }

    async fn stream(&self, request: Request) -> Result<RowStream> {
        let mut running = self.run(|session| async move { session.start(request).await }).await?;
        let schema = running.batches.schema();
        let warnings = std::mem::take(&mut running.warnings);
        let (sender, batches) = tokio::sync::mpsc::channel(BATCHES_AHEAD);
        let task = self.spawn(running.send_to(sender));
        Ok(RowStream { schema, warnings, batches, _task: task, _threads: Arc::clone(&self.threads) })
    }

    fn request(&self, sql: &str, parameters: &[ScalarValue]) -> Request {
        Request { sql: sql.into(), parameters: parameters.into(), local_tables: self.local_tables.clone() }
    }

    /// Runs each statement of `script` to its end, discarding any rows and warnings, and stops at the first error.
    pub fn execute(&self, script: &str) -> Result<()> {
        for (_, sql) in Script::new(script).statements() {
            for batch in self.query(sql, &[])? {
                batch?;
            }
        }
        Ok(())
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
        let request = self.request(sql, parameters);
        wait(self.run(|session| async move { session.describe(request, explain::reports).await }))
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
        let request = self.request(sql, parameters);
        wait(self.run(|session| async move { session.describe(request, explain::verdict).await }))
    }

    /// How far the running queries with long results have come, if [`Options::progress`] asked for that.
    pub fn progress(&self) -> Option<Progress> {
        self.session.context.state_ref().read().config().get_extension::<Enumerations>()?.progress()
    }

    /// How far a text file has been read for its types, while a statement waits for that.
    pub fn file_progress(&self) -> Option<FileProgress> {
        self.session.catalog.progress()
    }

    /// The names of all tables and views, in order. No table is opened.
    ///
    /// If the catalog cannot be listed, its files are missing here. `SHOW TABLES` then fails with the cause.
    pub fn tables(&self) -> Vec<String> {
        self.local_tables.names_over(self.session.catalog.table_names())
    }

    /// The columns of the table or view that [`tables`](Self::tables) calls `name`.
    pub fn table_schema(&self, name: &str) -> Result<SchemaRef> {
        if let Some(table) = self.local_tables.get(name) {
            return Ok(table.schema());
        }
        let name = name.to_string();
        wait(self.run(|session| async move {
            let schema = session.table_schema(&name).await?;
            schema.ok_or_else(|| session.catalog.why_missing(&name).unwrap_or_else(|| Error::no_table(&name)))
        }))
    }

    /// The name of each semiring, and what it computes if it is built in.
    pub fn semirings(&self) -> Vec<(String, String)> {
        let state = self.session.context.state();
        let mut registered = Vec::new();
        for (name, function) in state.aggregate_functions() {
            let is_semiring = implementation::<SemiringAggregate>(function.inner().as_ref()).is_some();
            if is_semiring && !BUILTIN_SEMIRINGS.iter().any(|(builtin, _)| builtin == name) {
                registered.push((name.clone(), String::new()));
            }
        }
        registered.sort();
        let builtin = BUILTIN_SEMIRINGS.iter().map(|&(name, meaning)| (name.into(), meaning.into()));
        builtin.chain(registered).collect()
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
        let task = self.spawn(catch_panic(work(Arc::clone(&self.session))));
        let result = task.join().await.map_err(|error| Error::new(ErrorKind::Internal, error.to_string()))?;
        result.map_err(|error| error.suggesting_table(|| self.tables()))
    }
}

fn new_session(options: &Options, threads: usize) -> Result<Session> {
    let catalog = Arc::new(Catalog::open(options.catalog.as_deref())?);
    let memory_limit = Some(options.memory_limit.unwrap_or_else(default_limit));
    let settings = Settings { memory_limit, ..Settings::default() };
    let mut config = SessionConfig::new()
        .with_target_partitions(threads)
        .with_information_schema(true)
        .with_option_extension(settings);
    config.options_mut().sql_parser.collect_spans = true;
    // A repartitioning that spills can wait for ever on a file that one thread keeps open, while its batch is in another
    // thread's file. So each file is finished after one batch.
    config = config.set_usize("datafusion.execution.max_spill_file_size_bytes", 1);
    if options.progress {
        config.set_extension(Arc::new(Enumerations::default()));
    }

    let pool = Arc::new(Pool::default());
    let state = SessionStateBuilder::new()
        .with_config(config)
        .with_runtime_env(environment(&pool)?)
        .with_default_features()
        .with_physical_optimizer_rule(Arc::new(MemoryRule::FAIL_AT_LIMIT));
    let context = SessionContext::new_with_state(state.build());
    install_for_database(&context);
    extend_binder(&context)?;
    if let Some(default) = context.catalog("datafusion") {
        default.register_schema("public", Arc::clone(&catalog) as _)?;
    }
    Ok(Session::new(context, catalog, pool))
}

fn new_runtime(threads: usize) -> Result<Runtime> {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(threads).thread_stack_size(STACK_BYTES).thread_name("nonesuch").enable_all();
    builder.build().map_err(|error| Error::new(ErrorKind::Limit, format!("cannot start {threads} threads: {error}")))
}
