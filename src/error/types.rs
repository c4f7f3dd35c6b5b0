//! The SQL names of Arrow's types.

use arrow::datatypes::DataType;
use itertools::Itertools;

/// Returns the name that SQL has for `data_type`.
///
/// Types that differ only in how Arrow stores them share a name. For example, every kind of string is `VARCHAR`.
///
/// ```
/// use nonesuch::arrow::datatypes::DataType;
///
/// assert_eq!(nonesuch::sql_type(&DataType::Utf8View), "VARCHAR");
/// assert_eq!(nonesuch::sql_type(&DataType::new_list(DataType::Int64, true)), "BIGINT[]");
/// ```
pub fn sql_type(data_type: &DataType) -> String {
    use DataType::*;
    let name = match data_type {
        Null => "NULL",
        Boolean => "BOOLEAN",
        Int8 => "TINYINT",
        Int16 => "SMALLINT",
        Int32 => "INTEGER",
        Int64 => "BIGINT",
        UInt8 => "TINYINT UNSIGNED",
        UInt16 => "SMALLINT UNSIGNED",
        UInt32 => "INTEGER UNSIGNED",
        UInt64 => "BIGINT UNSIGNED",
        Float16 | Float32 => "REAL",
        Float64 => "DOUBLE",
        Utf8 | LargeUtf8 | Utf8View => "VARCHAR",
        Binary | LargeBinary | BinaryView | FixedSizeBinary(_) => "BYTEA",
        Date32 | Date64 => "DATE",
        Time32(_) | Time64(_) => "TIME",
        Timestamp(_, None) => "TIMESTAMP",
        Timestamp(_, Some(_)) => "TIMESTAMP WITH TIME ZONE",
        Interval(_) | Duration(_) => "INTERVAL",
        Decimal32(precision, scale)
        | Decimal64(precision, scale)
        | Decimal128(precision, scale)
        | Decimal256(precision, scale) => return format!("DECIMAL({precision},{scale})"),
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) | FixedSizeList(item, _) => {
            return format!("{}[]", sql_type(item.data_type()));
        }
        Struct(fields) => {
            let mut members = fields.iter().map(|field| format!("{} {}", field.name(), sql_type(field.data_type())));
            return format!("STRUCT({})", members.join(", "));
        }
        Map(entry, _) => match entry.data_type() {
            Struct(parts) => return format!("MAP({})", parts.iter().map(|part| sql_type(part.data_type())).join(", ")),
            _ => "MAP",
        },
        Union(..) => "UNION",
        Dictionary(_, values) => return sql_type(values),
        RunEndEncoded(_, values) => return sql_type(values.data_type()),
    };
    name.into()
}
