//! Views and prepared statements are kept as text, and bound again by each statement that uses them.

use std::borrow::Cow;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::ViewTable;
use datafusion::logical_expr::{CreateView, Expr, LogicalPlan, TableType};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;
use datafusion::physical_plan::ExecutionPlan;
use datafusion_common::config::ConfigOptions;
use datafusion_common::{DFSchema, Result, ScalarValue};

use crate::compat::rules::refresh_outer_types;

/// A statement as it was given, with the settings that say what its text means.
#[derive(Debug, Clone)]
pub struct Source {
    pub sql: Arc<str>,
    pub parameters: Vec<ScalarValue>,
    pub options: Arc<ConfigOptions>,
}

#[derive(Debug)]
pub struct View {
    /// Its CREATE VIEW.
    pub source: Source,
    bound: ViewTable,
}

impl View {
    pub fn new(source: Source, create: CreateView) -> Result<Self> {
        let plan = refresh_outer_types(Arc::unwrap_or_clone(create.input))?;
        let plan = TypeCoercion::new().analyze(plan, &source.options)?;
        DFSchema::try_from(Arc::clone(plan.schema().inner()))?.check_names()?;
        Ok(Self { source, bound: ViewTable::new(plan, create.definition) })
    }
}

#[async_trait]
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

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.bound.scan(state, projection, filters, limit).await
    }
}
