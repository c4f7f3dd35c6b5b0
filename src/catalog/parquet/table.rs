//! A Parquet file, or a folder of them, as a table that DataFusion scans.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{ColumnStatistics, Result as DataFusionResult, Statistics};
use datafusion::datasource::file_format::parquet::{ParquetFormat, transform_schema_to_view};
use datafusion::datasource::listing::{ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl};
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use datafusion::datasource::physical_plan::{FileScanConfigBuilder, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::source_as_provider;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, LogicalPlan, TableProviderFilterPushDown, TableType};
use datafusion::parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::physical_plan::ExecutionPlan;

use super::single::SingleFile;
use crate::catalog::file::{Stamp, file_url, read_only};
use crate::error::{Error, Result};

#[derive(Debug)]
struct ParquetTable {
    path: PathBuf,
    files: Vec<PathBuf>,
    listing: ListingTable,
    single: Option<Arc<SingleFile>>,
    /// Read from the footers, so that they are at hand before there is a physical plan.
    statistics: Statistics,
}

fn reader(file: &Path) -> Result<ParquetRecordBatchReaderBuilder<File>> {
    let opened = File::open(file).map_err(|error| Error::file(file, error))?;
    ParquetRecordBatchReaderBuilder::try_new(opened)
        .map_err(|error| Error::file(file, format!("it is truncated, corrupt or not Parquet ({error})")))
}

/// `files` are `path` itself, or the parts in it.
pub fn open(path: &Path, files: Vec<PathBuf>) -> Result<Arc<dyn TableProvider>> {
    let stamp = Stamp::of(path).map_err(|error| Error::file(path, error))?;
    let (mut fields, mut footers): (Vec<Field>, _) = (Vec::new(), Vec::new());
    for file in &files {
        let part = reader(file)?;
        let own = transform_schema_to_view(part.schema());
        for field in own.fields() {
            match fields.iter_mut().find(|known| known.name() == field.name()) {
                Some(known) => known
                    .try_merge(field)
                    .map_err(|error| Error::file(file, format!("it does not fit the other parts: {error}")))?,
                None => fields.push(field.as_ref().clone().with_nullable(field.is_nullable() || !footers.is_empty())),
            }
        }
        fields
            .iter_mut()
            .filter(|known| own.field_with_name(known.name()).is_err())
            .for_each(|missing| missing.set_nullable(true));
        footers.push(Arc::clone(part.metadata()));
    }
    let schema = Arc::new(Schema::new(fields));
    let each = footers
        .iter()
        .map(|footer| DFParquetMetadata::statistics_from_parquet_metadata(footer, &schema))
        .collect::<DataFusionResult<Vec<_>>>();
    let mut statistics = each
        .and_then(|each| Statistics::try_merge_iter(&each, &schema))
        .unwrap_or_else(|_| Statistics::new_unknown(&schema));

    let folders = files.first().and_then(|file| file.parent()?.strip_prefix(path).ok()).into_iter().flatten();
    let keys = folders
        .filter_map(|folder| Some(folder.to_str()?.split_once('=')?.0))
        .filter(|key| schema.field_with_name(key).is_err());
    let keys: Vec<_> = keys.map(|key| (key.to_string(), DataType::Utf8)).collect();
    statistics.column_statistics.extend(keys.iter().map(|_| ColumnStatistics::new_unknown()));
    let (urls, extension) = if keys.is_empty() {
        (files.iter().map(|file| file_url(file, false)).collect(), "")
    } else {
        (vec![file_url(path, true)], ".parquet")
    };
    let urls: Vec<_> =
        urls.into_iter().map(|url: Result<_>| Ok(ListingTableUrl::try_new(url?, None)?)).collect::<Result<_>>()?;
    // Only the listing table makes use of a declared order.
    let is_unordered =
        |footer: &Arc<ParquetMetaData>| footer.row_groups().iter().all(|group| group.sorting_columns().is_none());
    let footer = footers.pop().filter(|footer| files == [path] && is_unordered(footer));
    let single = footer.map(|footer| Arc::new(SingleFile { path: path.into(), url: urls[0].clone(), stamp, footer }));
    let options = ListingOptions::new(Arc::new(ParquetFormat::default()))
        .with_file_extension(extension)
        .with_table_partition_cols(keys);
    let listing = ListingTable::try_new(
        ListingTableConfig::new_with_multi_paths(urls).with_listing_options(options).with_schema(schema),
    )?;
    Ok(Arc::new(ParquetTable { path: path.into(), files, listing, single, statistics }))
}

#[async_trait]
impl TableProvider for ParquetTable {
    fn schema(&self) -> SchemaRef {
        self.listing.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn statistics(&self) -> Option<Statistics> {
        Some(self.statistics.clone())
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> DataFusionResult<Vec<TableProviderFilterPushDown>> {
        self.listing.supports_filters_pushdown(filters)
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
        let Some(file) = self.single.as_ref().filter(|file| file.is_current()) else {
            return self.listing.scan(state, projection, filters, limit).await;
        };
        let source = ParquetSource::new(self.schema()).with_parquet_file_reader_factory(Arc::clone(file) as _);
        let scan = FileScanConfigBuilder::new(ObjectStoreUrl::local_filesystem(), Arc::new(source))
            .with_file_groups(file.partitions(state))
            .with_statistics(self.statistics.clone())
            .with_projection_indices(projection.cloned())?
            .with_limit(limit);
        Ok(DataSourceExec::from_data_source(scan.build()))
    }

    async fn insert_into(
        &self,
        _: &dyn Session,
        _: Arc<dyn ExecutionPlan>,
        _: InsertOp,
    ) -> DataFusionResult<Arc<dyn ExecutionPlan>> {
        read_only(&self.path)
    }
}

/// The catalog's Parquet files that `plan` reads.
pub fn parquet_files(plan: &LogicalPlan) -> DataFusionResult<Vec<PathBuf>> {
    let mut files = Vec::new();
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(scan) = node
            && let Some(table) = source_as_provider(&scan.source)?.downcast_ref::<ParquetTable>()
        {
            files.extend_from_slice(&table.files);
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    files.sort();
    files.dedup();
    Ok(files)
}

/// The fault of the first of `files` that cannot be read to its end.
pub fn find_corrupt(files: &[PathBuf]) -> Option<Error> {
    files.iter().find_map(|file| {
        let corrupt = |cause: &dyn std::fmt::Display| Error::file(file, format!("it is corrupt ({cause})"));
        let read = || {
            reader(file)?
                .build()
                .map_err(|error| corrupt(&error))?
                .try_for_each(|batch| batch.map(drop).map_err(|error| corrupt(&error)))
        };
        std::panic::catch_unwind(read).unwrap_or_else(|_| Err(corrupt(&"its pages cannot be decoded"))).err()
    })
}
