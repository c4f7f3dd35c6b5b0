//! Tables whose files are read from start to end on each scan: CSV, JSON, workbooks and Arrow.
//!
//! A scan is one partition, so that its rows come in the files' order, but all threads parse for it.

use std::collections::HashSet;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::listing::helpers::{expr_applicable_for_cols, filter_partitioned_file};
use datafusion::datasource::source_as_provider;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr, LogicalPlan, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion_common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion_common::{ColumnStatistics, DFSchema, Result as DataFusionResult, ScalarValue, Statistics};
use futures::TryStreamExt;
use itertools::Itertools;

use super::chunks::{Task, Tasks, in_order};
use super::file::{PartitionKeys, Share, partition_keys};
use super::notes::{Notes, TypeConflict, Warning};
use super::store::{REQUESTS_AT_ONCE, Stamp, read_ahead};
use crate::async_method::async_method;
use crate::error::Result;

/// Reads the given columns of one file, as batches of the given schema and size.
pub type FileReader = Arc<dyn Fn(&[usize], &SchemaRef, usize) -> Result<Tasks<Vec<RecordBatch>>> + Send + Sync>;

/// What a format finds in a table's files.
pub struct Contents {
    pub schema: SchemaRef,
    pub statistics: Option<Statistics>,
    pub notes: Notes,
    /// There is one reader for each file.
    pub readers: Vec<FileReader>,
}

/// One file of a table.
struct Part {
    path: PathBuf,
    /// The file's stamp from before its columns were found.
    stamp: Stamp,
    keys: PartitionKeys,
    read: FileReader,
}

impl Part {
    fn key(&self, name: &str) -> ScalarValue {
        ScalarValue::Utf8(self.keys.iter().rfind(|(key, _)| key == name).and_then(|(_, value)| value.clone()))
    }
}

#[derive(Clone)]
pub struct StreamedTable {
    /// The file, or the folder that all the files are in.
    pub path: PathBuf,
    /// The files' columns, and then the keys in the names of their folders.
    schema: SchemaRef,
    /// The number of columns that come from the files.
    stored_columns: usize,
    statistics: Option<Statistics>,
    notes: Arc<Notes>,
    parts: Arc<[Part]>,
    pub share: Share,
}

impl StreamedTable {
    /// `files` are `path` itself, or the parts in it.
    pub fn new(path: &Path, files: &[(PathBuf, Stamp)], contents: Contents) -> Self {
        let Contents { schema: stored, mut statistics, notes, readers } = contents;
        let part = |((file, stamp), read): (&(PathBuf, Stamp), FileReader)| Part {
            path: file.clone(),
            stamp: *stamp,
            keys: partition_keys(path, file),
            read,
        };
        let parts: Arc<[Part]> = files.iter().zip(readers).map(part).collect();

        // A partition key becomes a text column, unless the files have a column of that name.
        let names = parts.iter().flat_map(|part| &part.keys).map(|(key, _)| key).unique();
        let names = names.filter(|key| stored.index_of(key).is_err());
        let fields =
            stored.fields().iter().cloned().chain(names.map(|key| Field::new(key, DataType::Utf8, true).into()));
        let schema = Arc::new(Schema::new_with_metadata(fields.collect_vec(), stored.metadata().clone()));
        if let Some(statistics) = &mut statistics {
            statistics.column_statistics.resize(schema.fields().len(), ColumnStatistics::new_unknown());
        }
        Self {
            path: path.into(),
            schema,
            stored_columns: stored.fields().len(),
            statistics,
            notes: notes.into(),
            parts,
            share: Share::WHOLE,
        }
    }

    /// Whether `filter` reads only partition keys, so that it keeps or drops whole files.
    fn is_about_keys(&self, filter: &Expr) -> bool {
        let keys = self.schema.fields()[self.stored_columns..].iter().map(|key| key.name().as_str()).collect_vec();
        !keys.is_empty() && expr_applicable_for_cols(&keys, filter)
    }

    /// Returns the indices of the files that `filters` on their keys do not rule out. A filter that fails rules out
    /// nothing, since it is tested again on the rows.
    fn parts_passing(&self, filters: &[Expr]) -> DataFusionResult<Vec<usize>> {
        let keys = DFSchema::try_from(Schema::new(&self.schema.fields()[self.stored_columns..]))?;
        let passes = |part: &Part| {
            let values = keys.fields().iter().map(|key| part.key(key.name())).collect();
            let file = PartitionedFile::new("", 0).with_partition_values(values);
            !matches!(filter_partitioned_file(file, filters, &keys), Ok(None))
        };
        Ok(self.parts.iter().positions(|part| filters.is_empty() || passes(part)).collect())
    }

    async fn plan_scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
        let columns = projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        let schema = Arc::new(self.schema.project(&columns)?);
        let scan =
            Scan { table: self.clone(), parts: self.parts_passing(filters)?, columns, schema: Arc::clone(&schema) };
        Ok(Arc::new(StreamingTableExec::try_new(schema, vec![Arc::new(scan)], None, [], false, limit)?))
    }
}

impl fmt::Debug for StreamedTable {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.path.fmt(f)
    }
}

impl TableProvider for StreamedTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn statistics(&self) -> Option<Statistics> {
        self.statistics.clone()
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> DataFusionResult<Vec<TableProviderFilterPushDown>> {
        use TableProviderFilterPushDown::{Inexact, Unsupported};
        Ok(filters.iter().map(|filter| if self.is_about_keys(filter) { Inexact } else { Unsupported }).collect())
    }

    async_method! {
        fn scan<'a, 'b, 'c>(
            state: &'a dyn Session,
            projection: Option<&'b Vec<usize>>,
            filters: &'c [Expr],
            limit: Option<usize>,
        ) -> DataFusionResult<Arc<dyn ExecutionPlan>> = StreamedTable::plan_scan
    }
}

/// The scan of some columns of a table.
#[derive(Debug, Clone)]
struct Scan {
    table: StreamedTable,
    /// The indices of the files to read.
    parts: Vec<usize>,
    columns: Vec<usize>,
    schema: SchemaRef,
}

impl Scan {
    /// Returns the tasks that read the file with the index `number`.
    fn tasks(self: Arc<Self>, number: usize, batch_size: usize) -> Result<Tasks<Vec<RecordBatch>>> {
        let part = &self.table.parts[number];
        let stored = self.columns.iter().copied().filter(|&column| column < self.table.stored_columns).collect_vec();
        let tasks = (part.read)(&stored, &Arc::new(self.table.schema.project(&stored)?), batch_size)?;
        if stored.len() == self.columns.len() {
            return Ok(tasks);
        }
        Ok(Box::new(tasks.map(move |task| -> Task<Vec<RecordBatch>> {
            let scan = Arc::clone(&self);
            Box::new(move || task()?.iter().map(|batch| scan.with_keys(batch, &scan.table.parts[number])).collect())
        })))
    }

    /// Adds to `batch` the columns that come from the names of the folders of `part`.
    fn with_keys(&self, batch: &RecordBatch, part: &Part) -> Result<RecordBatch> {
        let column = |name: &String| match batch.column_by_name(name) {
            Some(stored) => Ok(Arc::clone(stored)),
            None => part.key(name).to_array_of_size(batch.num_rows()),
        };
        let columns = self.schema.fields().iter().map(|field| column(field.name())).try_collect()?;
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        Ok(RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &options)?)
    }
}

impl PartitionStream for Scan {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, context: Arc<TaskContext>) -> SendableRecordBatchStream {
        let mut stream = RecordBatchReceiverStreamBuilder::new(Arc::clone(&self.schema), 2);
        let (sender, scan, batch_size) = (stream.tx(), Arc::new(self.clone()), context.session_config().batch_size());

        // Whole files are shared out if there are enough, since every reader of a file must split all of it into
        // chunks.
        let (files, share) = (self.parts.len(), self.table.share);
        let (of_files, of_chunks) = if files >= share.of { (share, Share::WHOLE) } else { (Share::WHOLE, share) };
        let own = of_files.pick(self.parts.iter().copied()).collect_vec();
        let tasks = (0..own.len()).flat_map(move |index| {
            let coming = own[index..].iter().map(|&part| &scan.table.parts[part]);
            read_ahead(coming.map(|part| (&*part.path, part.stamp)), REQUESTS_AT_ONCE);
            let failed = |error| Box::new(std::iter::once(Box::new(move || Err(error)) as Task<_>)) as Tasks<_>;
            Arc::clone(&scan).tasks(own[index], batch_size).map_or_else(failed, |tasks| Box::new(of_chunks.pick(tasks)))
        });
        let (path, tasks): (_, Tasks<Vec<RecordBatch>>) = (self.table.path.clone(), Box::new(tasks));

        stream.spawn(async move {
            let mut chunks = in_order(&path, tasks);
            while let Some(batches) = chunks.try_next().await? {
                for batch in batches {
                    if sender.send(Ok(batch)).await.is_err() {
                        return Ok(());
                    }
                }
            }
            Ok(())
        });
        stream.build()
    }
}

/// Returns the reasons why some of the columns of `table` are text.
pub fn type_conflicts(table: &dyn TableProvider) -> &[TypeConflict] {
    table.downcast_ref::<StreamedTable>().map_or(&[], |table| &table.notes.type_conflicts)
}

/// Returns the warnings about the files that `plan` reads, without those about columns that it does not read.
pub fn warnings(plan: &LogicalPlan) -> DataFusionResult<Vec<Warning>> {
    let mut warnings = Vec::new();
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(scan) = node
            && let Some(table) = source_as_provider(&scan.source)?.downcast_ref::<StreamedTable>()
        {
            warnings.extend(table.notes.warnings.iter().cloned());
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    if warnings.iter().any(|(column, _)| column.is_some()) {
        let read = names_read(plan)?;
        warnings.retain(|(column, _)| column.as_ref().is_none_or(|column| read.contains(column)));
    }
    Ok(warnings.into_iter().map(|(_, warning)| warning).unique().collect())
}

/// Returns the names of the columns, of any table, that `plan` may read. Its scans are not yet narrowed to them.
fn names_read(plan: &LogicalPlan) -> DataFusionResult<HashSet<String>> {
    let mut names = HashSet::new();
    plan.apply_with_subqueries(|node| {
        // `COPY t TO …` reads every column and names none.
        if let LogicalPlan::Copy(copy) = node {
            names.extend(copy.input.schema().fields().iter().map(|field| field.name().clone()));
        }
        node.apply_expressions(|expr| {
            expr.apply(|inner| {
                if let Expr::Column(column) | Expr::OuterReferenceColumn(_, column) = inner {
                    names.insert(column.name.clone());
                }
                Ok(TreeNodeRecursion::Continue)
            })
        })
    })?;
    names.extend(plan.schema().fields().iter().map(|field| field.name().clone()));
    Ok(names)
}
