//! Views and prepared statements are kept as text, and bound again by each statement that uses them.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::ViewTable;
use datafusion::logical_expr::{CreateView, Expr, LogicalPlan, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_common::config::ConfigOptions;
use datafusion_common::{DFSchema, ResolvedTableReference, Result, ScalarValue};

use crate::async_method::async_method;
use crate::compat::rules::prepare_for_coercion;
use crate::compat::scalars::coerce;

/// The tables that only one `Database` and its later clones see, by name. They hide those of the catalog.
#[derive(Debug, Clone, Default)]
pub struct LocalTables(Arc<BTreeMap<String, Arc<dyn TableProvider>>>);

impl LocalTables {
    pub fn insert(&mut self, name: &str, table: Arc<dyn TableProvider>) {
        Arc::make_mut(&mut self.0).insert(name.into(), table);
    }

    pub fn get(&self, name: &str) -> Option<&Arc<dyn TableProvider>> {
        self.0.get(name)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The names of these tables, and those of the catalog's `names` that they do not hide in any letter case, in order.
    pub fn names_over(&self, mut names: Vec<String>) -> Vec<String> {
        names.retain(|name| self.0.keys().all(|local| local.to_lowercase() != name.to_lowercase()));
        names.extend(self.0.keys().cloned());
        names.sort();
        names
    }
}

/// A statement as it was given, with the tables and the settings that say what its text means.
#[derive(Debug, Clone)]
pub struct Source {
    pub sql: Arc<str>,
    pub parameters: Vec<ScalarValue>,
    pub local_tables: LocalTables,
    pub options: Arc<ConfigOptions>,
}

impl Source {
    /// The local table that `name` means, if there is one. Local tables are in the default schema.
    pub fn local_table(&self, name: &ResolvedTableReference) -> Option<&Arc<dyn TableProvider>> {
        if &*name.catalog == "datafusion" && &*name.schema == "public" {
            self.local_tables.get(&name.table)
        } else {
            None
        }
    }
}

/// A view, as it was last bound.
#[derive(Debug)]
pub struct View {
    /// The CREATE VIEW that made it.
    pub source: Source,
    bound: ViewTable,
}

impl View {
    pub fn new(source: Source, create: CreateView) -> Result<Self> {
        // The view's columns must have their final types before another query is bound against them.
        let plan = prepare_for_coercion(Arc::unwrap_or_clone(create.input))?;
        let plan = coerce(plan)?;
        DFSchema::try_from(Arc::clone(plan.schema().inner()))?.check_names()?;
        Ok(Self { source, bound: ViewTable::new(plan, create.definition) })
    }

    async fn plan_scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.bound.scan(state, projection, filters, limit).await
    }
}

impl TableProvider for View {
    fn schema(&self) -> SchemaRef {
        self.bound.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::View
    }

    fn get_table_definition(&self) -> Option<&str> {
        self.bound.get_table_definition()
    }

    fn get_logical_plan(&self) -> Option<Cow<'_, LogicalPlan>> {
        self.bound.get_logical_plan()
    }

    async_method! {
        fn scan<'a, 'b, 'c>(
            state: &'a dyn Session,
            projection: Option<&'b Vec<usize>>,
            filters: &'c [Expr],
            limit: Option<usize>,
        ) -> Result<Arc<dyn ExecutionPlan>> = View::plan_scan
    }
}
