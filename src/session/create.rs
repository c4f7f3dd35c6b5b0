//! CREATE TABLE and CREATE VIEW.
//!
//! The new table is complete before it takes its name. DataFusion would drop the table that it replaces before it
//! knows whether the query succeeds.

use std::sync::Arc;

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

        let table = MemTable::try_new(schema, vec![batches])?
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
