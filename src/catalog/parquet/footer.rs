//! Corrects what a footer says of its file as a whole.

use std::sync::Arc;

use datafusion::parquet::arrow::ARROW_SCHEMA_META_KEY;
use datafusion::parquet::errors::Result as ParquetResult;
use datafusion::parquet::file::metadata::{FileMetaData, KeyValue, ParquetMetaData};
use datafusion::parquet::schema::types::{SchemaDescPtr, SchemaDescriptor, Type};
use itertools::Itertools;

/// Makes the footer's count of rows that of its row groups. Some old writers leave it at zero, and the reader then
/// returns no rows.
pub fn with_counted_rows(footer: ParquetMetaData) -> ParquetMetaData {
    let about = footer.file_metadata();
    if about.num_rows() == rows_in_groups(&footer) {
        return footer;
    }
    rebuilt(&footer, about.schema_descr_ptr(), about.key_value_metadata().cloned())
}

/// Gives the footer's columns new `names`, since DataFusion finds a file's columns by name. The Arrow schema that is
/// stored in the footer has the old names, so it is removed, and the scan must be told the Arrow types.
pub fn with_column_names(footer: &ParquetMetaData, names: &[String]) -> ParquetResult<ParquetMetaData> {
    let about = footer.file_metadata();
    let columns =
        about.schema().get_fields().iter().zip(names).map(|(column, name)| renamed(column, name).map(Arc::new));
    let root = Type::group_type_builder(about.schema().name()).with_fields(columns.try_collect()?).build()?;

    let mut pairs = about.key_value_metadata().cloned().unwrap_or_default();
    pairs.retain(|pair| pair.key != ARROW_SCHEMA_META_KEY);
    Ok(rebuilt(footer, Arc::new(SchemaDescriptor::new(Arc::new(root))), Some(pairs)))
}

fn rows_in_groups(footer: &ParquetMetaData) -> i64 {
    footer.row_groups().iter().map(|group| group.num_rows()).sum()
}

fn rebuilt(footer: &ParquetMetaData, schema: SchemaDescPtr, pairs: Option<Vec<KeyValue>>) -> ParquetMetaData {
    let old = footer.file_metadata();
    let (writer, orders) = (old.created_by().map(String::from), old.column_orders().cloned());
    let about = FileMetaData::new(old.version(), rows_in_groups(footer), writer, pairs, schema, orders);
    ParquetMetaData::new(about, footer.row_groups().to_vec())
}

fn renamed(column: &Type, name: &str) -> ParquetResult<Type> {
    let info = column.get_basic_info();
    match column {
        Type::PrimitiveType { physical_type, type_length, scale, precision, .. } => {
            Type::primitive_type_builder(name, *physical_type)
                .with_repetition(info.repetition())
                .with_converted_type(info.converted_type())
                .with_logical_type(info.logical_type_ref().cloned())
                .with_length(*type_length)
                .with_precision(*precision)
                .with_scale(*scale)
                .build()
        }
        Type::GroupType { fields, .. } => Type::group_type_builder(name)
            .with_repetition(info.repetition())
            .with_converted_type(info.converted_type())
            .with_logical_type(info.logical_type_ref().cloned())
            .with_fields(fields.clone())
            .build(),
    }
}
