//! Changes a table in memory, all at once or not at all.
//!
//! The session runs one edit at a time, so the rows keep their numbers from the start of its query to its commit.

use std::fmt;
use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray, RecordBatch, UInt64Array};
use arrow::compute::{filter_record_batch, interleave_record_batch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt64Type};
use datafusion::catalog::{SchemaProvider, Session, TableProvider};
use datafusion::datasource::MemTable;
use datafusion::datasource::sink::{DataSink, DataSinkExec};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use datafusion_common::{Result, TableReference, exec_err, internal_datafusion_err};
use itertools::Itertools;
use tokio::sync::RwLock;

use super::bind::Table;
use super::create::{SMALL_BATCH_ROWS, merge_small_batches};
use super::memory::collect_reserved;
use crate::async_method::async_method;
use crate::catalog::Catalog;
use crate::functions::cast;
use crate::physical::batch_of;

/// The name of the column that numbers a table's rows.
pub const ROW_NUMBER: &str = "number of the row";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Insert,
    Update,
    Delete,
}

impl Kind {
    /// The columns that an edit is given: new values, which are yet to be checked for NULLs, and numbers of old rows.
    pub fn input_schema(self, table: &Schema) -> SchemaRef {
        let number = Field::new(ROW_NUMBER, DataType::UInt64, true);
        Arc::new(Schema::new(match self {
            Self::Insert => nullable_fields(table),
            Self::Update => [nullable_fields(table), vec![number]].concat(),
            Self::Delete => vec![number],
        }))
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Insert => "new rows of",
            Self::Update => "updated rows of",
            Self::Delete => "deleted rows of",
        })
    }
}

/// The target of a statement's query, which applies that query's rows to a table. Planning it changes nothing.
#[derive(Debug, Clone)]
pub struct Edit {
    pub kind: Kind,
    pub name: TableReference,
    pub input_schema: SchemaRef,
    /// This is a [`MemTable`].
    pub table: Table,
    /// Where the table is registered, if it admits NULLs in columns that are NOT NULL so far. A table's schema cannot
    /// change, so the first such NULL replaces the table there.
    pub replace_in: Option<Arc<dyn SchemaProvider>>,
    /// The edit holds this lock exclusively while it takes effect.
    pub commit_lock: Arc<RwLock<()>>,
}

/// A row to update or delete.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct ChangedRow {
    /// Its number in the table.
    number: usize,
    /// The batch of the edit's input that has its new values, and their row in that batch.
    batch: usize,
    row: usize,
}

impl DataSink for Edit {
    fn schema(&self) -> &SchemaRef {
        &self.input_schema
    }

    async_method! {
        fn write_all<'a>(rows: SendableRecordBatchStream, context: &'a Arc<TaskContext>) -> Result<u64> = Edit::apply
    }
}

impl Edit {
    /// Applies `rows` to the table, and returns how many of the table's rows were added, changed or removed.
    async fn apply(&self, rows: SendableRecordBatchStream, context: &Arc<TaskContext>) -> Result<u64> {
        let table = self.table.downcast_ref::<MemTable>().ok_or_else(|| internal_datafusion_err!("not in memory"))?;
        let (input, _reservation) = collect_reserved(rows, format!("table {}", self.name), context).await?;
        let schema = self.schema_after(&input);
        let keeps_schema = schema == table.schema();
        let mut new_values = Vec::new();
        if self.kind != Kind::Delete {
            new_values = input.iter().map(|batch| conform(batch, &schema, &self.name)).try_collect()?;
        }

        if self.kind == Kind::Insert {
            let count = new_values.iter().map(|batch| batch.num_rows() as u64).sum();
            if keeps_schema && let Some(last) = table.batches.last() {
                let _committing = self.commit_lock.write().await;
                append(&mut *last.write().await, new_values);
            } else {
                let mut partitions = self.edited_partitions(table, &schema, &[], &[]).await?;
                partitions.push(merge_small_batches(new_values));
                self.commit_as_new_table(schema, partitions).await?;
            }
            return Ok(count);
        }

        let changes = changed_rows(&input);
        let partitions = self.edited_partitions(table, &schema, &changes, &new_values).await?;
        if keeps_schema {
            self.commit_in_place(table, partitions).await;
        } else {
            self.commit_as_new_table(schema, partitions).await?;
        }
        Ok(changes.len() as u64)
    }

    /// The table's schema, with every column nullable if `input` brings a NULL that the table admits but cannot hold.
    fn schema_after(&self, input: &[RecordBatch]) -> SchemaRef {
        let schema = self.table.schema();
        let brings_null = |batch: &RecordBatch| {
            let mut columns = schema.fields().iter().zip(batch.columns());
            columns.any(|(field, column)| !field.is_nullable() && column.logical_null_count() > 0)
        };
        if self.replace_in.is_some() && input.iter().any(brings_null) {
            return Arc::new(Schema::new_with_metadata(nullable_fields(&schema), schema.metadata().clone()));
        }
        schema
    }

    /// The batches of each partition of `table` after `changes`, which are in the table's order.
    async fn edited_partitions(
        &self,
        table: &MemTable,
        schema: &SchemaRef,
        mut changes: &[ChangedRow],
        new_values: &[RecordBatch],
    ) -> Result<Vec<Vec<RecordBatch>>> {
        let mut partitions = Vec::new();
        let mut first_number = 0;
        for partition in &table.batches {
            let mut batches = Vec::new();
            for old in partition.read().await.iter() {
                let end = first_number + old.num_rows();
                let (own, later) = changes.split_at(changes.partition_point(|change| change.number < end));
                let old = batch_of(Arc::clone(schema), old.columns().to_vec(), old.num_rows())?;
                let edited = match self.kind {
                    _ if own.is_empty() => old,
                    Kind::Delete => without_rows(&old, first_number, own)?,
                    Kind::Insert | Kind::Update => with_new_values(&old, first_number, own, new_values)?,
                };
                if edited.num_rows() > 0 {
                    batches.push(edited);
                }
                first_number = end;
                changes = later;
            }
            partitions.push(merge_small_batches(batches));
        }
        Ok(partitions)
    }

    async fn commit_in_place(&self, table: &MemTable, partitions: Vec<Vec<RecordBatch>>) {
        let _committing = self.commit_lock.write().await;
        // A statement can be dropped at any await, so there must be none between the first change and the last.
        let locked = futures::future::join_all(table.batches.iter().map(|partition| partition.write())).await;
        for (mut partition, batches) in locked.into_iter().zip(partitions) {
            *partition = batches;
        }
    }

    async fn commit_as_new_table(&self, schema: SchemaRef, partitions: Vec<Vec<RecordBatch>>) -> Result<()> {
        let _committing = self.commit_lock.write().await;
        // If the table has been dropped or replaced meanwhile, it must not come back.
        if let Some(tables) = &self.replace_in
            && is_registered(tables.as_ref(), self.name.table(), &self.table).await?
        {
            replace_table(tables.as_ref(), self.name.table(), Arc::new(MemTable::try_new(schema, partitions)?))?;
        }
        Ok(())
    }
}

/// `table` with a further column, which numbers its rows from zero.
pub async fn with_row_numbers(table: &MemTable) -> Result<Table> {
    let number = Arc::new(Field::new(ROW_NUMBER, DataType::UInt64, false));
    let schema = Arc::new(Schema::new(table.schema().fields().iter().cloned().chain([number]).collect_vec()));
    let mut partitions = Vec::new();
    let mut next_number = 0;
    for partition in &table.batches {
        let mut batches = Vec::new();
        for batch in partition.read().await.iter() {
            let numbers = UInt64Array::from_iter_values(next_number..next_number + batch.num_rows() as u64);
            next_number += batch.num_rows() as u64;
            batches.push(RecordBatch::try_new(Arc::clone(&schema), [batch.columns(), &[Arc::new(numbers)]].concat())?);
        }
        partitions.push(batches);
    }
    Ok(Arc::new(MemTable::try_new(schema, partitions)?))
}

/// Returns the first columns of `batch` as rows of `table`, whose schema is `schema`. Fails on a forbidden NULL.
pub fn conform(batch: &RecordBatch, schema: &SchemaRef, table: &TableReference) -> Result<RecordBatch> {
    let mut columns = Vec::new();
    for (field, column) in schema.fields().iter().zip(batch.columns()) {
        if !field.is_nullable() && column.logical_null_count() > 0 {
            return exec_err!("the column {} of {table} cannot be NULL", field.name());
        }
        columns.push(cast(column, field.data_type())?);
    }
    batch_of(Arc::clone(schema), columns, batch.num_rows())
}

/// Whether `name` still means `table`.
pub async fn is_registered(tables: &dyn SchemaProvider, name: &str, table: &Table) -> Result<bool> {
    Ok(tables.table(name).await?.is_some_and(|current| Arc::ptr_eq(&current, table)))
}

/// Registers `table` as `name`, in place of any table of that name.
pub fn replace_table(tables: &dyn SchemaProvider, name: &str, table: Table) -> Result<()> {
    // Our catalog replaces a table in one step. DataFusion's schemas refuse to.
    if !tables.is::<Catalog>() {
        tables.deregister_table(name)?;
    }
    tables.register_table(name.into(), table)?;
    Ok(())
}

fn nullable_fields(schema: &Schema) -> Vec<Field> {
    schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true)).collect()
}

/// The rows whose numbers are in the last column of `input`, in the table's order. A row that an `UPDATE … FROM` has
/// joined several times gets the values of one of its matches.
fn changed_rows(input: &[RecordBatch]) -> Vec<ChangedRow> {
    let mut changes = Vec::new();
    for (batch, columns) in input.iter().enumerate() {
        let numbers = columns.column(columns.num_columns() - 1).as_primitive::<UInt64Type>().values();
        for (row, &number) in numbers.iter().enumerate() {
            changes.push(ChangedRow { number: number as usize, batch, row });
        }
    }
    changes.sort_unstable();
    changes.dedup_by_key(|change| change.number);
    changes
}

/// `old`, whose first row has the number `first_number`, without the rows `changes`.
fn without_rows(old: &RecordBatch, first_number: usize, changes: &[ChangedRow]) -> Result<RecordBatch> {
    let mut is_kept = vec![true; old.num_rows()];
    for change in changes {
        is_kept[change.number - first_number] = false;
    }
    Ok(filter_record_batch(old, &BooleanArray::from(is_kept))?)
}

/// `old`, whose first row has the number `first_number`, with each of `changes` taken from `new_values`.
fn with_new_values(
    old: &RecordBatch,
    first_number: usize,
    changes: &[ChangedRow],
    new_values: &[RecordBatch],
) -> Result<RecordBatch> {
    // The sources are the batches of new values that are needed here, and then `old`.
    let needed = changes.iter().map(|change| change.batch).sorted_unstable().dedup().collect_vec();
    let sources = needed.iter().map(|&batch| &new_values[batch]).chain([old]).collect_vec();
    let mut origins = (0..old.num_rows()).map(|row| (needed.len(), row)).collect_vec();
    for change in changes {
        origins[change.number - first_number] = (needed.partition_point(|&batch| batch < change.batch), change.row);
    }
    Ok(interleave_record_batch(&sources, &origins)?)
}

impl DisplayAs for Edit {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} {}", self.kind, self.name)
    }
}

impl TableProvider for Edit {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.input_schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async_method! {
        fn scan<'a, 'b, 'c>(
            state: &'a dyn Session,
            projection: Option<&'b Vec<usize>>,
            filters: &'c [Expr],
            limit: Option<usize>,
        ) -> Result<Arc<dyn ExecutionPlan>> = Edit::refuse_scan
    }

    async_method! {
        fn insert_into<'a>(state: &'a dyn Session, rows: Arc<dyn ExecutionPlan>, operation: InsertOp)
            -> Result<Arc<dyn ExecutionPlan>> = Edit::plan_sink
    }
}

impl Edit {
    async fn refuse_scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Err(internal_datafusion_err!("an edit is only written to"))
    }

    async fn plan_sink(
        &self,
        _: &dyn Session,
        rows: Arc<dyn ExecutionPlan>,
        _: InsertOp,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(DataSinkExec::new(rows, Arc::new(self.clone()), None)))
    }
}

/// Appends `batches` to a partition. The small batches at its end are merged only once there are many, so that a series
/// of one-row inserts does not copy the last batch for each.
fn append(partition: &mut Vec<RecordBatch>, batches: Vec<RecordBatch>) {
    const MAX_SMALL_BATCHES: usize = 32;
    partition.extend(merge_small_batches(batches));
    let small = partition.iter().rev().take_while(|batch| batch.num_rows() < SMALL_BATCH_ROWS).count();
    if small > MAX_SMALL_BATCHES {
        let last = partition.split_off(partition.len() - small);
        partition.extend(merge_small_batches(last));
    }
}
