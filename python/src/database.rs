//! A database, and the stream of one statement's batches.

use std::path::PathBuf;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::StreamExt;
use nonesuch::arrow::array::RecordBatch;
use nonesuch::arrow::datatypes::SchemaRef;
use nonesuch::{Options, RowStream};
use parking_lot::Mutex;
use pyo3::prelude::*;

use crate::errors;
use crate::export::result_schema;
use crate::parameters::{self, Parameter};
use crate::process::ProcessLocal;
use crate::table::Table;
use crate::wait::{wait, yield_now};

/// The engine's database. It is closed when the last reference to it, or to one of its streams, is dropped.
#[pyclass(frozen, module = "nonesuch._native")]
pub struct Database(ProcessLocal<nonesuch::Database>);

#[pymethods]
impl Database {
    #[new]
    fn new(
        py: Python<'_>,
        catalog: Option<PathBuf>,
        threads: Option<usize>,
        memory_limit: Option<&str>,
    ) -> PyResult<Self> {
        let mut options = Options::default();
        if let Some(catalog) = catalog {
            options = options.catalog(catalog);
        }
        if let Some(threads) = threads {
            options = options.threads(threads);
        }
        if let Some(limit) = memory_limit {
            options = options.memory_limit_text(limit).map_err(errors::from_engine)?;
        }
        let database = py.detach(|| nonesuch::Database::with_options(options)).map_err(errors::from_engine)?;
        Ok(Self(ProcessLocal::new(database)))
    }

    fn register(&self, py: Python<'_>, name: &str, table: &Table) -> PyResult<()> {
        let database = self.0.get()?;
        py.detach(|| database.register_batches(name, Arc::clone(&table.schema), table.batches.clone()))
            .map_err(errors::from_engine)
    }

    /// Returns a handle to the same database in which `tables` are visible too.
    fn with_tables(&self, py: Python<'_>, tables: Vec<(String, Py<Table>)>) -> PyResult<Self> {
        let database = self.0.get()?;
        let extended = py.detach(|| {
            tables.iter().try_fold(database.clone(), |extended, (name, table)| {
                let Table { schema, batches } = table.get();
                extended.with_table(name, Arc::clone(schema), batches.clone())
            })
        });
        extended.map(|extended| Self(ProcessLocal::new(extended))).map_err(errors::from_engine)
    }

    fn tables(&self, py: Python<'_>) -> PyResult<Vec<String>> {
        let database = self.0.get()?;
        Ok(py.detach(|| database.tables()))
    }

    /// Plans a query, or runs any other statement to its end.
    fn start(&self, py: Python<'_>, sql: &str, parameters: Vec<Parameter>) -> PyResult<Stream> {
        let parameters = parameters::to_values(parameters)?;
        let rows = wait(py, self.0.get()?.query_async(sql, &parameters))?.map_err(errors::from_engine)?;
        Ok(Stream {
            schema: result_schema(rows.schema()),
            warnings: rows.warnings().iter().map(ToString::to_string).collect(),
            rows: ProcessLocal::new(Mutex::new(Some(rows))),
        })
    }
}

/// The batches of a running query. One thread at a time may read them, and any thread may close the stream.
#[pyclass(frozen, module = "nonesuch._native")]
pub struct Stream {
    schema: SchemaRef,
    #[pyo3(get)]
    warnings: Vec<String>,
    /// This is `None` once the stream is closed. The lock is held only to poll, and never while waiting.
    rows: ProcessLocal<Mutex<Option<RowStream>>>,
}

/// What a reader gets when it asks for the next batch.
enum Next {
    Batch(RecordBatch),
    End,
    Failed(nonesuch::Error),
    Closed,
}

fn poll_next(rows: &Mutex<Option<RowStream>>, context: &mut Context<'_>) -> Poll<Next> {
    let mut rows = rows.lock();
    let Some(rows) = rows.as_mut() else { return Poll::Ready(Next::Closed) };
    rows.poll_next_unpin(context).map(|item| match item {
        Some(Ok(batch)) => Next::Batch(batch),
        Some(Err(error)) => Next::Failed(error),
        None => Next::End,
    })
}

#[pymethods]
impl Stream {
    /// Returns a table with the result's columns and no rows.
    fn empty(&self) -> Table {
        Table { schema: Arc::clone(&self.schema), batches: Vec::new() }
    }

    /// Raises an exception in a forked child.
    fn check_process(&self) -> PyResult<()> {
        self.rows.get().map(drop)
    }

    /// Reads whole batches until they hold `at_least` rows, or all if that is `None`. Fewer rows mean that the result
    /// has ended. After an exception some rows may be lost, so the caller must not read on.
    fn read(&self, py: Python<'_>, at_least: Option<usize>) -> PyResult<Table> {
        let rows = self.rows.get()?;
        let mut table = self.empty();
        let stop = wait(py, async {
            let mut count = 0;
            while count < at_least.unwrap_or(usize::MAX) {
                match std::future::poll_fn(|context| poll_next(rows, context)).await {
                    Next::Batch(batch) => {
                        count += batch.num_rows();
                        table.batches.push(batch);
                    }
                    other => return other,
                }
                yield_now().await;
            }
            Next::End
        })?;
        match stop {
            Next::Batch(_) | Next::End => Ok(table),
            Next::Failed(error) => Err(errors::from_engine(error)),
            Next::Closed => Err(errors::unusable("the result was closed while it was being read")),
        }
    }

    /// Stops the query. In a forked child this does nothing.
    fn close(&self, py: Python<'_>) {
        if let Some(rows) = self.rows.try_get() {
            py.detach(|| drop(rows.lock().take()));
        }
    }
}
