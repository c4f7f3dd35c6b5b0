//! CREATE TABLE and CREATE VIEW.
//!
//! The new table is complete before it takes its name. DataFusion would drop the table that it replaces before it
//! knows whether the query succeeds.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::BatchCoalescer;
use arrow::datatypes::Schema;
use datafusion::datasource::MemTable;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{CreateMemoryTable, CreateView};
use datafusion_common::{DFSchema, Result, TableReference, exec_err};
use itertools::Itertools;

use super::bind::{Binder, Table, resolve};
use super::edit::{conform, replace_table};
use super::memory::collect_reserved;
use super::statement::Session;
use super::view::Source;
use crate::dialect::Extras;

/// A batch with fewer rows than this costs each operator more than its rows do.
pub(super) const SMALL_BATCH_ROWS: usize = 1 << 10;
/// Small batches are merged until they have this many rows.
const MERGED_ROWS: usize = 1 << 13;

/// The name in a CREATE, and what is to happen if that name is taken.
struct NewName {
    name: TableReference,
    or_replace: bool,
    if_not_exists: bool,
}

impl Session {
    pub(super) async fn create_table(
        &self,
        state: &SessionState,
        create: CreateMemoryTable,
        extras: &Extras,
    ) -> Result<()> {
        let CreateMemoryTable { name, or_replace, if_not_exists, input, constraints, column_defaults, temporary: _ } =
            create;
        let new = NewName { name, or_replace, if_not_exists };
        if !self.should_create(&new)? {
            return Ok(());
        }

        let rows = self.stream(state, &input).await?;
        let mut schema = rows.schema();
        DFSchema::try_from(Arc::clone(&schema))?.check_names()?;
        let (mut batches, _reservation) =
            collect_reserved(rows, format!("table {}", new.name), &state.task_ctx()).await?;

        // The binder has given the listed columns their types, but not their NOT NULL.
        let lists_columns = !extras.not_null.is_empty();
        if lists_columns {
            let fields = schema.fields().iter().zip(&extras.not_null);
            let fields = fields.map(|(field, not_null)| field.as_ref().clone().with_nullable(!not_null));
            schema = Arc::new(Schema::new_with_metadata(fields.collect_vec(), schema.metadata().clone()));
            batches = batches.iter().map(|batch| conform(batch, &schema, &new.name)).try_collect()?;
        }

        let table = MemTable::try_new(schema, vec![merge_small_batches(batches)])?
            .with_constraints(constraints)
            .with_column_defaults(column_defaults.into_iter().collect());
        let table: Table = Arc::new(table);
        if !lists_columns {
            let mut inferred = self.inferred_tables.lock();
            inferred.retain(|other| other.strong_count() > 0);
            inferred.push(Arc::downgrade(&table));
        }
        self.register(state, &new, table)
    }

    pub(super) async fn create_view(
        &self,
        state: &SessionState,
        create: CreateView,
        extras: &Extras,
        source: &Source,
    ) -> Result<()> {
        let new = NewName { name: create.name, or_replace: create.or_replace, if_not_exists: extras.if_not_exists };
        if !self.should_create(&new)? {
            return Ok(());
        }
        // The view is bound again as every later statement will bind it, so that a cycle is found now.
        let view = Binder::new(state, &self.catalog).view(&resolve(new.name.clone(), state), source).await?;
        self.register(state, &new, view)
    }

    fn should_create(&self, NewName { name, or_replace, if_not_exists }: &NewName) -> Result<bool> {
        if !self.context.table_exist(name.clone())? {
            return Ok(true);
        }
        match (or_replace, if_not_exists) {
            (true, false) => Ok(true),
            (false, true) => Ok(false),
            (true, true) => exec_err!("'IF NOT EXISTS' cannot coexist with 'REPLACE'"),
            (false, false) => exec_err!("Table '{name}' already exists"),
        }
    }

    /// Gives `table` its name. That is checked once more, since another statement may have taken it meanwhile.
    fn register(&self, state: &SessionState, new: &NewName, table: Table) -> Result<()> {
        let _naming = self.naming_lock.lock();
        if self.should_create(new)? {
            replace_table(state.schema_for_ref(new.name.clone())?.as_ref(), new.name.table(), table)?;
        }
        Ok(())
    }
}

/// Merges each sequence of small batches of a table into a few large ones. The rows keep their order.
pub(super) fn merge_small_batches(batches: Vec<RecordBatch>) -> Vec<RecordBatch> {
    let is_small = |batch: &RecordBatch| batch.num_rows() < SMALL_BATCH_ROWS;
    let (mut batches, mut merged) = (batches.into_iter().peekable(), Vec::new());
    while let Some(first) = batches.next() {
        let (mut rows, mut parts) = (first.num_rows(), vec![first]);
        while let Some(next) = batches.next_if(|next| is_small(&parts[0]) && is_small(next) && rows < MERGED_ROWS) {
            rows += next.num_rows();
            parts.push(next);
        }
        merged.extend(concatenated(&parts, rows).map_or(parts, |whole| vec![whole]));
    }
    merged
}

/// Returns several `parts` as one batch of `rows`, unless they do not fit in one, as gigabytes of text may not.
fn concatenated(parts: &[RecordBatch], rows: usize) -> Option<RecordBatch> {
    let [first, _, ..] = parts else { return None };
    let is_alike = |part: &RecordBatch| part.schema_ref() == first.schema_ref();
    if rows == 0 || first.num_columns() == 0 || !parts.iter().all(is_alike) {
        return None;
    }
    let mut coalescer = BatchCoalescer::new(first.schema(), rows);
    parts.iter().try_for_each(|part| coalescer.push_batch(part.clone())).ok()?;
    coalescer.next_completed_batch()
}

#[cfg(test)]
mod tests {
    use arrow::array::{ArrayRef, Int32Array};
    use arrow::compute::concat_batches;

    use super::*;

    #[test]
    fn small_batches_are_merged_in_order_and_large_ones_are_kept() {
        let mut numbers = 0..;
        let batch = |len| {
            let column: ArrayRef = Arc::new(Int32Array::from_iter_values(numbers.by_ref().take(len).collect_vec()));
            RecordBatch::try_from_iter([("n", column)]).unwrap()
        };
        let batches = [vec![2; 5000], vec![2000, 7, 3000, 0, 1]].concat().into_iter().map(batch).collect_vec();
        let merged = merge_small_batches(batches.clone());
        assert_eq!(merged.iter().map(RecordBatch::num_rows).collect_vec(), [8192, 1808, 2000, 7, 3000, 1]);
        let whole = |parts: &[RecordBatch]| concat_batches(batches[0].schema_ref(), parts).unwrap();
        assert_eq!(whole(&merged), whole(&batches));
    }
}
