//! Converts between Rust types and Arrow arrays, for the weights and results of custom semirings.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array, ListArray, StringViewArray};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{DataType, Field, Float64Type, Int64Type};

/// A type that a [`Semiring`](crate::Semiring) can take from SQL or give back: `bool`, `i64`,
/// `f64`, `String`, or a `Vec` of one of these. NULL elements of a list are skipped.
pub trait SqlValue: Convert {}

impl<T: Convert> SqlValue for T {}

/// The conversions behind [`SqlValue`]. This trait is not exported, so that more types can be added later.
pub trait Convert: Sized + Send + Sync + 'static {
    fn data_type() -> DataType;
    /// Reads an array whose type is [`data_type`](Self::data_type).
    fn read(array: &ArrayRef) -> Vec<Option<Self>>;
    fn write(values: Vec<Option<Self>>) -> ArrayRef;
}

/// Implements [`Convert`] for a Rust type, given its Arrow type, its array, and the function that downcasts to that.
macro_rules! scalar {
    ($rust:ty, $data_type:ident, $array:ty, $downcast:expr) => {
        impl Convert for $rust {
            fn data_type() -> DataType {
                DataType::$data_type
            }
            fn read(array: &ArrayRef) -> Vec<Option<Self>> {
                $downcast(array).iter().map(|value| value.map(Self::from)).collect()
            }
            fn write(values: Vec<Option<Self>>) -> ArrayRef {
                Arc::new(<$array>::from(values))
            }
        }
    };
}

scalar!(bool, Boolean, BooleanArray, ArrayRef::as_boolean);
scalar!(i64, Int64, Int64Array, ArrayRef::as_primitive::<Int64Type>);
scalar!(f64, Float64, Float64Array, ArrayRef::as_primitive::<Float64Type>);
scalar!(String, Utf8View, StringViewArray, ArrayRef::as_string_view);

impl<T: Convert> Convert for Vec<T> {
    fn data_type() -> DataType {
        DataType::new_list(T::data_type(), true)
    }

    fn read(array: &ArrayRef) -> Vec<Option<Self>> {
        let elements = |list: ArrayRef| T::read(&list).into_iter().flatten().collect();
        array.as_list::<i32>().iter().map(|list| list.map(elements)).collect()
    }

    fn write(values: Vec<Option<Self>>) -> ArrayRef {
        let offsets = OffsetBuffer::from_lengths(values.iter().map(|list| list.as_ref().map_or(0, Vec::len)));
        let nulls = NullBuffer::from_iter(values.iter().map(Option::is_some));
        let elements = T::write(values.into_iter().flatten().flatten().map(Some).collect());
        Arc::new(ListArray::new(Arc::new(Field::new_list_field(T::data_type(), true)), offsets, elements, Some(nulls)))
    }
}
