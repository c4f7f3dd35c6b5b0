//! Changes a table in memory, all at once or not at all.
//!
//! The caller lets one edit run at a time, so the rows keep their numbers from the query's start to the swap.

use std::fmt;
use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray, RecordBatch, UInt64Array};
use arrow::compute::{filter_record_batch, interleave_record_batch};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt64Type};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::MemTable;
use datafusion::datasource::sink::{DataSink, DataSinkExec};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan};
use datafusion_common::{Result, TableReference, exec_err, internal_datafusion_err};
use itertools::Itertools;
use tokio::sync::RwLock;

use super::memory::collect_reserved;
use crate::functions::cast;
use crate::physical::batch_of;

pub const ROW_NUMBER: &str = "number of the row";

#[derive(Debug, Clone, Copy)]
pub enum Kind {
    Insert,
    Update,
    Delete,
}

impl Kind {
    /// What the edit is given: new values, which are yet to be checked for NULLs, and the numbers of old rows.
    pub fn schema(self, table: &Schema) -> SchemaRef {
        let values = table.fields().iter().map(|field| field.as_ref().clone().with_nullable(true));
        let number = Field::new(ROW_NUMBER, DataType::UInt64, true);
        Arc::new(Schema::new(match self {
            Self::Insert => values.collect(),
            Self::Update => values.chain([number]).collect(),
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

/// `table` with one more column, which counts its rows from zero.
pub async fn numbered(table: &MemTable) -> Result<MemTable> {
    let number = Arc::new(Field::new(ROW_NUMBER, DataType::UInt64, false));
    let schema = Arc::new(Schema::new(table.schema().fields().iter().cloned().chain([number]).collect_vec()));
    let (mut partitions, mut rows) = (Vec::new(), 0);
    for partition in &table.batches {
        let with_numbers = |batch: &RecordBatch| {
            let numbers = UInt64Array::from_iter_values(rows..rows + batch.num_rows() as u64);
            rows += batch.num_rows() as u64;
            RecordBatch::try_new(Arc::clone(&schema), [batch.columns(), &[Arc::new(numbers)]].concat())
        };
        partitions.push(partition.read().await.iter().map(with_numbers).try_collect()?);
    }
    MemTable::try_new(schema, partitions)
}

/// Takes the rows of a statement's query. Planning it changes nothing.
#[derive(Debug, Clone)]
pub struct Edit {
    pub kind: Kind,
    pub name: TableReference,
    pub schema: SchemaRef,
    /// A [`MemTable`].
    pub table: Arc<dyn TableProvider>,
    pub swapping: Arc<RwLock<()>>,
}

/// A row to change: its number in the table, and its batch and place in the query's result.
type Hit = (usize, usize, usize);

impl Edit {
    /// The new values in `batch` as rows of the table.
    fn checked(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let schema = self.table.schema();
        let columns = schema.fields().iter().zip(batch.columns()).map(|(field, column)| {
            if !field.is_nullable() && column.logical_null_count() > 0 {
                return exec_err!("the column {} of {} cannot be NULL", field.name(), self.name);
            }
            cast(column, field.data_type())
        });
        batch_of(Arc::clone(&schema), columns.try_collect()?, batch.num_rows())
    }

    /// `old`, whose first row has the number `first`, after `hits`.
    fn edited(&self, old: &RecordBatch, first: usize, hits: &[Hit], new: &[RecordBatch]) -> Result<RecordBatch> {
        if hits.is_empty() {
            return Ok(old.clone());
        }
        if let Kind::Delete = self.kind {
            let mut kept = vec![true; old.num_rows()];
            hits.iter().for_each(|(number, ..)| kept[number - first] = false);
            return Ok(filter_record_batch(old, &BooleanArray::from(kept))?);
        }
        let used = hits.iter().map(|&(_, batch, _)| batch).sorted_unstable().dedup().collect_vec();
        let mut places = (0..old.num_rows()).map(|row| (used.len(), row)).collect_vec();
        for &(number, batch, row) in hits {
            places[number - first] = (used.partition_point(|&other| other < batch), row);
        }
        let sources = used.iter().map(|&batch| &new[batch]).chain([old]).collect_vec();
        Ok(interleave_record_batch(&sources, &places)?)
    }
}

/// The rows that the last column of `batches` names, in the table's order.
fn hits(batches: &[RecordBatch]) -> Vec<Hit> {
    let each = batches.iter().enumerate().flat_map(|(index, batch)| {
        let numbers = batch.column(batch.num_columns() - 1).as_primitive::<UInt64Type>().values();
        numbers.iter().enumerate().map(move |(row, &number)| (number as usize, index, row))
    });
    each.sorted().collect()
}

#[async_trait]
impl DataSink for Edit {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    async fn write_all(&self, rows: SendableRecordBatchStream, context: &Arc<TaskContext>) -> Result<u64> {
        let table = self.table.downcast_ref::<MemTable>().ok_or_else(|| internal_datafusion_err!("not in memory"))?;
        let (given, _reservation) = collect_reserved(rows, format!("table {}", self.name), context).await?;
        let count = given.iter().map(|batch| batch.num_rows() as u64).sum();
        let new: Vec<_> = match self.kind {
            Kind::Delete => Vec::new(),
            _ => given.iter().map(|batch| self.checked(batch)).try_collect()?,
        };
        if let (Kind::Insert, Some(last)) = (self.kind, table.batches.last()) {
            let _alone = self.swapping.write().await;
            last.write().await.extend(new);
            return Ok(count);
        }

        let hits = hits(&given);
        let (mut partitions, mut first, mut rest) = (Vec::new(), 0, &hits[..]);
        for partition in &table.batches {
            let mut batches = Vec::new();
            for old in partition.read().await.iter() {
                let (own, later) = rest.split_at(rest.partition_point(|hit| hit.0 < first + old.num_rows()));
                batches.extend(Some(self.edited(old, first, own, &new)?).filter(|batch| batch.num_rows() > 0));
                (first, rest) = (first + old.num_rows(), later);
            }
            partitions.push(batches);
        }
        // A statement can be dropped at any await, so there is none between the first change and the last.
        let _alone = self.swapping.write().await;
        let locked = futures::future::join_all(table.batches.iter().map(|partition| partition.write())).await;
        locked.into_iter().zip(partitions).for_each(|(mut partition, batches)| *partition = batches);
        Ok(count)
    }
}

impl DisplayAs for Edit {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{} {}", self.kind, self.name)
    }
}

#[async_trait]
impl TableProvider for Edit {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Err(internal_datafusion_err!("an edit is only written to"))
    }

    async fn insert_into(
        &self,
        _: &dyn Session,
        rows: Arc<dyn ExecutionPlan>,
        _: InsertOp,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(DataSinkExec::new(rows, Arc::new(self.clone()), None)))
    }
}
