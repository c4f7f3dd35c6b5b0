//! Converts JSON values to Arrow arrays, a column at a time.
//!
//! A column is first a list of its values' texts. Those of an object or an array are split into the texts of their
//! members or elements, which are converted in the same way.

use std::borrow::Cow;
use std::str::FromStr;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, ListArray, NullArray, PrimitiveArray, StringArray, StructArray};
use arrow::buffer::{NullBuffer, OffsetBuffer};
use arrow::datatypes::{ArrowPrimitiveType, DataType, Decimal128Type, FieldRef, Fields, Float64Type, Int64Type};
use foldhash::HashMap;
use itertools::Itertools;

use super::scanner::{Scalar, Scanner};
use crate::catalog::notes::Fault;

/// The text of each value in a column. It is `None` where the value is null or missing.
pub type Values<'a> = Vec<Option<&'a str>>;

/// Reads the next value of `scanner` as an entry of [`Values`].
pub fn next_value<'a>(scanner: &mut Scanner<'a>) -> Result<Option<&'a str>, Fault> {
    Ok(Some(scanner.raw_value()?).filter(|text| *text != "null"))
}

/// Gathers the values of some members from a sequence of objects.
pub struct MemberValues<'a, 'n> {
    indices: HashMap<&'n str, usize>,
    pub columns: Vec<Values<'a>>,
}

impl<'a, 'n> MemberValues<'a, 'n> {
    pub fn new(names: impl Iterator<Item = &'n str>) -> Self {
        let indices: HashMap<_, _> = names.zip(0..).collect();
        Self { columns: vec![Vec::new(); indices.len()], indices }
    }

    /// Reads an object or a null, and adds one value to each column.
    pub fn read(&mut self, scanner: &mut Scanner<'a>) -> Result<(), Fault> {
        for column in &mut self.columns {
            column.push(None);
        }
        if scanner.peek() == Some(b'n') {
            return scanner.scalar().map(drop);
        }
        scanner.object(|scanner, name| {
            let value = next_value(scanner)?;
            if let Some(last) = self.indices.get(name).and_then(|&index| self.columns[index].last_mut()) {
                *last = value;
            }
            Ok(())
        })
    }
}

/// Converts `values` to `data_type`, which must be the type of their shape, or text.
pub fn array(values: &[Option<&str>], data_type: &DataType) -> Result<ArrayRef, Fault> {
    Ok(match data_type {
        DataType::Null => Arc::new(NullArray::new(values.len())),
        DataType::Boolean => Arc::new(parse_all(values).collect::<Result<BooleanArray, _>>()?),
        DataType::Int64 => primitives::<Int64Type>(values, data_type)?,
        DataType::Float64 => primitives::<Float64Type>(values, data_type)?,
        DataType::Decimal128(..) => primitives::<Decimal128Type>(values, data_type)?,
        DataType::List(item) => lists(values, item)?,
        DataType::Struct(fields) => structs(values, fields)?,
        _ => Arc::new(values.iter().map(|value| value.map(text).transpose()).collect::<Result<StringArray, _>>()?),
    })
}

fn parse_all<T: FromStr>(values: &[Option<&str>]) -> impl Iterator<Item = Result<Option<T>, Fault>> {
    let changed = |_| Fault::new("the file changed while it was being read");
    values.iter().map(move |value| value.map(str::parse).transpose().map_err(changed))
}

fn primitives<T: ArrowPrimitiveType<Native: FromStr>>(
    values: &[Option<&str>],
    data_type: &DataType,
) -> Result<ArrayRef, Fault> {
    let parsed: Vec<Option<T::Native>> = parse_all(values).try_collect()?;
    let array = PrimitiveArray::<T>::new(parsed.into_iter().map(Option::unwrap_or_default).collect(), nulls(values));
    Ok(Arc::new(array.with_data_type(data_type.clone())))
}

/// Returns the contents of a string, and the JSON text of any other value.
fn text(value: &str) -> Result<Cow<'_, str>, Fault> {
    if value.starts_with('"')
        && let Scalar::String(contents) = Scanner::new(value, 1).scalar()?
    {
        return Ok(contents);
    }
    Ok(value.into())
}

fn nulls(values: &[Option<&str>]) -> Option<NullBuffer> {
    Some(values.iter().map(Option::is_some).collect::<NullBuffer>()).filter(|nulls| nulls.null_count() > 0)
}

fn lists(values: &[Option<&str>], item: &FieldRef) -> Result<ArrayRef, Fault> {
    let (mut elements, mut lengths) = (Values::new(), Vec::new());
    for value in values {
        let before = elements.len();
        Scanner::new(value.unwrap_or("[]"), 1).array(|scanner| next_value(scanner).map(|next| elements.push(next)))?;
        lengths.push(elements.len() - before);
    }
    let elements = array(&elements, item.data_type())?;
    let lists = ListArray::try_new(Arc::clone(item), OffsetBuffer::from_lengths(lengths), elements, nulls(values));
    Ok(Arc::new(lists.map_err(Fault::new)?))
}

fn structs(values: &[Option<&str>], fields: &Fields) -> Result<ArrayRef, Fault> {
    let mut members = MemberValues::new(fields.iter().map(|field| field.name().as_str()));
    for value in values {
        members.read(&mut Scanner::new(value.unwrap_or("null"), 1))?;
    }
    let arrays = members.columns.iter().zip(fields).map(|(values, field)| array(values, field.data_type()));
    let structs = StructArray::try_new_with_length(fields.clone(), arrays.try_collect()?, nulls(values), values.len());
    Ok(Arc::new(structs.map_err(Fault::new)?))
}
