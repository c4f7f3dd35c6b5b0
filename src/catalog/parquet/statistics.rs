//! Keeps only those statistics of a Parquet file that are certainly true.
//!
//! DataFusion uses statistics to skip rows, to answer MIN and MAX, and even to fill in constant columns. So a false one
//! gives a wrong answer.

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use datafusion::parquet::arrow::parquet_column;
use datafusion::parquet::basic::{LogicalType, SortOrder, Type};
use datafusion::parquet::errors::Result as ParquetResult;
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData, RowGroupMetaData};
use datafusion::parquet::file::statistics::Statistics as ChunkStatistics;
use datafusion_common::stats::Precision;
use datafusion_common::{ColumnStatistics, ScalarValue, Statistics};

use crate::error::Result;

/// Returns `footer` without the statistics by which a row group or a page could be skipped wrongly.
pub fn with_trusted_statistics(footer: ParquetMetaData) -> ParquetResult<ParquetMetaData> {
    let mut footer = footer.into_builder();
    let mut groups = footer.take_row_groups();
    for chunk in groups.iter_mut().flat_map(RowGroupMetaData::columns_mut) {
        let nulls = chunk.statistics().and_then(ChunkStatistics::null_count_opt);
        // A missing count of NULLs would be taken for zero.
        let hides_nulls = chunk.statistics().is_some() && nulls.is_none() && chunk.column_descr().max_def_level() > 0;
        if !hides_nulls && !has_false_bounds(chunk) {
            continue;
        }
        let bare = chunk.clone().into_builder().set_column_index_offset(None).set_column_index_length(None);
        let bare = bare.set_bloom_filter_offset(None).clear_statistics();
        *chunk = match nulls {
            Some(_) => bare.set_statistics(only_nulls(chunk.column_type(), nulls)).build()?,
            None => bare.build()?,
        };
    }
    Ok(footer.set_row_groups(groups).build())
}

/// Whether a value of `chunk` may lie outside its bounds. The bounds of floats leave out NaN, and old writers compared
/// unsigned numbers and bytes as signed ones.
fn has_false_bounds(chunk: &ColumnChunkMetaData) -> bool {
    let column = chunk.column_descr();
    let is_old = chunk.statistics().is_some_and(ChunkStatistics::is_min_max_deprecated);
    match chunk.column_type() {
        Type::FLOAT | Type::DOUBLE | Type::INT96 => true,
        Type::BYTE_ARRAY | Type::FIXED_LEN_BYTE_ARRAY => {
            is_old || column.logical_type_ref() == Some(&LogicalType::Float16)
        }
        Type::INT32 | Type::INT64 => is_old && column.sort_order() != SortOrder::SIGNED,
        Type::BOOLEAN => false,
    }
}

/// Returns statistics that have a count of NULLs, and no bounds.
fn only_nulls(physical: Type, nulls: Option<u64>) -> ChunkStatistics {
    match physical {
        Type::BOOLEAN => ChunkStatistics::boolean(None, None, None, nulls, false),
        Type::INT32 => ChunkStatistics::int32(None, None, None, nulls, false),
        Type::INT64 => ChunkStatistics::int64(None, None, None, nulls, false),
        Type::INT96 => ChunkStatistics::int96(None, None, None, nulls, false),
        Type::FLOAT => ChunkStatistics::float(None, None, None, nulls, false),
        Type::DOUBLE => ChunkStatistics::double(None, None, None, nulls, false),
        Type::BYTE_ARRAY => ChunkStatistics::byte_array(None, None, None, nulls, false),
        Type::FIXED_LEN_BYTE_ARRAY => ChunkStatistics::fixed_len_byte_array(None, None, None, nulls, false),
    }
}

/// Returns what `footer` proves about the columns of `table`. The file has the columns `own`. Any other column has one
/// value in all the file's rows, which `constant` gives.
pub fn file_statistics(
    footer: &ParquetMetaData,
    own: &SchemaRef,
    table: &Schema,
    constant: impl Fn(&Field) -> Result<ScalarValue>,
) -> Result<Statistics> {
    let rows = footer.row_groups().iter().map(|group| group.num_rows() as usize).sum();
    let claimed = DFParquetMetadata::statistics_from_parquet_metadata(footer, own);
    let claimed = claimed.unwrap_or_else(|_| Statistics::new_unknown(own)).column_statistics;
    let column = |field: &Field| {
        let Ok(index) = own.index_of(field.name()) else {
            return constant(field).map(|value| of_constant(value, rows));
        };
        let leaf = parquet_column(footer.file_metadata().schema_descr(), own, field.name());
        Ok(leaf.map_or_else(ColumnStatistics::new_unknown, |(leaf, _)| {
            proved(&claimed[index], footer, leaf, field.data_type())
        }))
    };
    let column_statistics = table.fields().iter().map(|field| column(field)).collect::<Result<_>>()?;
    Ok(Statistics { num_rows: Precision::Exact(rows), total_byte_size: Precision::Absent, column_statistics })
}

fn of_constant(value: ScalarValue, rows: usize) -> ColumnStatistics {
    let unknown = ColumnStatistics::new_unknown();
    if value.is_null() {
        return unknown.with_null_count(Precision::Exact(rows));
    }
    let bound = Precision::Exact(value);
    unknown.with_null_count(Precision::Exact(0)).with_min_value(bound.clone()).with_max_value(bound)
}

/// Weakens the statistics that DataFusion has `claimed` for a column. Its bounds ignore the row groups that have no
/// bounds, and it takes truncated bounds for values.
fn proved(claimed: &ColumnStatistics, footer: &ParquetMetaData, leaf: usize, data_type: &DataType) -> ColumnStatistics {
    let with_values =
        footer.row_groups().iter().map(|group| (group.column(leaf).statistics(), group.num_rows() as u64));
    let with_values = with_values.filter(|(own, rows)| own.and_then(|own| own.null_count_opt()).unwrap_or(0) < *rows);
    let all = |holds: fn(&ChunkStatistics) -> bool| with_values.clone().all(|(own, _)| own.is_some_and(holds));
    let is_bounded = all(|own| own.min_bytes_opt().is_some() && own.max_bytes_opt().is_some());
    let is_exact = all(|own| own.min_is_exact() && own.max_is_exact());
    let data_type = if let DataType::Dictionary(_, values) = data_type { values } else { data_type };

    let bound = |bound: &Precision<ScalarValue>| match bound.get_value() {
        Some(value) if is_bounded && !value.is_null() => match value.cast_to(data_type) {
            Ok(value) if is_exact => Precision::Exact(value),
            Ok(value) => Precision::Inexact(value),
            Err(_) => Precision::Absent,
        },
        _ => Precision::Absent,
    };
    ColumnStatistics {
        min_value: bound(&claimed.min_value),
        max_value: bound(&claimed.max_value),
        distinct_count: claimed.distinct_count.to_inexact(),
        ..claimed.clone()
    }
}
