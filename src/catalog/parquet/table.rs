//! A Parquet file, or a folder of them, as a table that DataFusion scans.
//!
//! The table declares no sort order, because the order in a footer holds only within each row group.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::datasource::listing::helpers::{expr_applicable_for_cols, filter_partitioned_file};
use datafusion::datasource::listing::{ListingTableUrl, PartitionedFile};
use datafusion::datasource::physical_plan::{FileScanConfigBuilder, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::source_as_provider;
use datafusion::datasource::table_schema::TableSchema;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::{Expr, LogicalPlan, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion_common::tree_node::TreeNodeRecursion;
use datafusion_common::{DFSchema, Result as DataFusionResult, ScalarValue, Statistics, project_schema};
use itertools::Itertools;

use super::columns::{align_names, key_columns, stored_columns};
use super::part::Part;
use super::scan::{ReaderFactory, partitions};
use super::statistics::file_statistics;
use crate::async_method::async_method;
use crate::catalog::chunks::{each_blocking, or_corrupt};
use crate::catalog::file::{Share, file_url};
use crate::catalog::store::Stamp;
use crate::error::{Error, Result, sql_type};

#[derive(Debug, Clone)]
pub struct ParquetTable {
    pub path: PathBuf,
    schema: TableSchema,
    /// Each file carries its [`Part`], its partition keys and its statistics.
    files: Vec<PartitionedFile>,
    /// The statistics of all the files together, which our planner needs before there is a physical plan.
    statistics: Statistics,
    pub share: Share,
}

/// Opens `files` as one table. They are `path` itself, or the parts in that folder.
///
/// Every footer is read, whatever the statement's filters, since any part may add a column or widen its type.
pub async fn open(path: &Path, files: &[(PathBuf, Stamp)]) -> Result<Arc<dyn TableProvider>> {
    let folder: Arc<Path> = path.into();
    let open_part = move |file: &Path, stamp| {
        let part = Part::open(&folder, file, stamp)?;
        part.has_distant_times().map(|has_distant_times| (part, has_distant_times))
    };
    let opened = match files {
        // One footer is read sooner than a thread is started.
        [(only, stamp)] => vec![or_corrupt(only, || open_part(only, *stamp))?],
        _ => each_blocking(files, open_part).await?,
    };
    or_corrupt(path, || table_of(path, opened))
}

/// Makes a table of the parts, each of which comes with whether it has distant times.
fn table_of(path: &Path, opened: Vec<(Part, bool)>) -> Result<Arc<dyn TableProvider>> {
    let (mut parts, have_distant_times): (Vec<_>, Vec<_>) = opened.into_iter().unzip();
    align_names(&mut parts)?;
    if have_distant_times.contains(&true) {
        parts.iter_mut().for_each(Part::read_times_as_microseconds);
    }

    let stored = Arc::new(stored_columns(&parts)?);
    let keys = key_columns(&parts, &stored);
    let schema = TableSchema::builder(stored).with_table_partition_cols(keys).build();
    let files: Vec<_> = parts.into_iter().map(|part| partitioned_file(part, &schema)).try_collect()?;
    let statistics = merged_statistics(&files, schema.table_schema());
    Ok(Arc::new(ParquetTable { path: path.into(), schema, files, statistics, share: Share::WHOLE }))
}

/// Describes `part` as DataFusion's scan needs it.
fn partitioned_file(part: Part, schema: &TableSchema) -> Result<PartitionedFile> {
    // A partition key may be a stored column in other parts. DataFusion fills in a missing column whose statistics show
    // one value, so the key's value is given to it as statistics.
    let from_folder = |field: &Field| {
        let text = part.key(field.name());
        ScalarValue::from(text).cast_to(field.data_type()).map_err(|_| {
            let (name, data_type) = (field.name(), sql_type(field.data_type()));
            Error::file(&part.path, format!("the {name} in its folder's name is not {data_type}, as in other parts"))
        })
    };
    let statistics = file_statistics(&part.footer, &part.schema, schema.file_schema(), from_folder)?;

    let keys = schema.table_partition_cols().iter().map(|key| ScalarValue::from(part.key(key.name())));
    let mut file = PartitionedFile::new("", part.stamp.bytes).with_partition_values(keys.collect());
    file.object_meta.location = ListingTableUrl::try_new(file_url(&part.path)?, None)?.prefix().clone();
    if !part.is_read_as_written {
        file.arrow_schema = Some(Arc::clone(&part.schema));
    }
    Ok(file.with_statistics(Arc::new(statistics)).with_extension(part))
}

fn merged_statistics(files: &[PartitionedFile], schema: &Schema) -> Statistics {
    let each = files.iter().filter_map(|file| file.statistics.as_deref());
    Statistics::try_merge_iter(each, schema).unwrap_or_else(|_| Statistics::new_unknown(schema))
}

impl ParquetTable {
    /// Whether `filter` reads only partition keys, so that it keeps or drops whole files.
    fn is_about_keys(&self, filter: &Expr) -> bool {
        let keys = self.schema.table_partition_cols().iter().map(|key| key.name().as_str()).collect_vec();
        !keys.is_empty() && expr_applicable_for_cols(&keys, filter)
    }

    /// Only the filters on partition keys are applied here. DataFusion later pushes the others into the scan, where
    /// they skip row groups.
    async fn plan_scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
        let filters = filters.iter().filter(|filter| self.is_about_keys(filter)).cloned().collect_vec();
        let keys = DFSchema::try_from(Schema::new(self.schema.table_partition_cols().clone()))?;
        let files = self.files.iter().map(|file| filter_partitioned_file(file.clone(), &filters, &keys));
        let files: Vec<_> = files.flatten_ok().try_collect()?;
        let groups = partitions(&files, self.share, state)?;
        if files.is_empty() || groups.is_empty() {
            return Ok(Arc::new(EmptyExec::new(project_schema(&self.schema(), projection)?)));
        }

        let statistics = if files.len() == self.files.len() {
            self.statistics.clone()
        } else {
            merged_statistics(&files, &self.schema())
        };
        let source = ParquetSource::new(self.schema.clone())
            .with_parquet_file_reader_factory(Arc::new(ReaderFactory::new(&groups)?));
        let scan = FileScanConfigBuilder::new(ObjectStoreUrl::local_filesystem(), Arc::new(source))
            .with_file_groups(groups)
            .with_statistics(if self.share.of == 1 { statistics } else { statistics.to_inexact() })
            .with_projection_indices(projection.cloned())?
            .with_limit(limit);
        Ok(DataSourceExec::from_data_source(scan.build()))
    }
}

impl TableProvider for ParquetTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(self.schema.table_schema())
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn statistics(&self) -> Option<Statistics> {
        Some(self.statistics.clone())
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> DataFusionResult<Vec<TableProviderFilterPushDown>> {
        use TableProviderFilterPushDown::{Exact, Inexact};
        Ok(filters.iter().map(|filter| if self.is_about_keys(filter) { Exact } else { Inexact }).collect())
    }

    async_method! {
        fn scan<'a, 'b, 'c>(
            state: &'a dyn Session,
            projection: Option<&'b Vec<usize>>,
            filters: &'c [Expr],
            limit: Option<usize>,
        ) -> DataFusionResult<Arc<dyn ExecutionPlan>> = ParquetTable::plan_scan
    }
}

/// Returns the catalog's Parquet files that `plan` reads.
pub fn parquet_files(plan: &LogicalPlan) -> DataFusionResult<Vec<PathBuf>> {
    let mut files = Vec::new();
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(scan) = node
            && let Some(table) = source_as_provider(&scan.source)?.downcast_ref::<ParquetTable>()
        {
            files.extend(table.files.iter().filter_map(|file| Some(file.extension::<Part>()?.path.clone())));
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    files.sort();
    files.dedup();
    Ok(files)
}
