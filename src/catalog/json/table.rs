//! Reads a table's JSON files once for their types, and again for each scan.
//!
//! Types come from every record, so one that changes late is still seen. Arrow infers them for each piece. To join
//! the pieces by the same rules, it is then shown a few made-up records that have each piece's types.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::{DataType, Fields, Schema, SchemaRef};
use arrow::error::ArrowError;
use arrow::json::ReaderBuilder;
use arrow::json::reader::{ValueIter, infer_json_schema_from_iterator};
use futures::{FutureExt, TryStreamExt};
use itertools::Itertools;
use serde_json::Value;

use super::lines::pieces;
use crate::catalog::input::Input;
use crate::catalog::notes::Notes;
use crate::catalog::pieces::{Task, Tasks, blocking, each_file, in_order};
use crate::catalog::streamed::{Contents, Read};
use crate::error::{Error, Result};

type Inferred = std::result::Result<Schema, ArrowError>;

pub async fn open(inputs: Vec<Input>) -> Result<Contents> {
    let paths = inputs.iter().map(|input| input.path.clone()).collect_vec();
    let schemas = each_file(inputs.into_iter().map(|input| survey(input).boxed()).collect()).await?;
    let mut schema = Schema::empty();
    for (path, later) in paths.iter().zip(schemas) {
        let misfit = |error| Error::file(path, format!("its types are not those of the parts before it ({error})"));
        schema = joined(&schema, &later).map_err(misfit)?;
    }
    let readers = paths.into_iter().map(reader).collect();
    Ok(Contents { schema: Arc::new(schema), statistics: None, notes: Notes::default(), readers })
}

async fn survey(input: Input) -> Result<Schema> {
    let path = input.path.clone();
    let tasks =
        blocking(&path, move || for_each_piece(&input, |text| Ok((infer(&Schema::empty(), &text), text)))).await?;
    let (mut each, mut schema, mut records) = (in_order(&path, tasks), Schema::empty(), 0);
    while let Some(((inferred, count), text)) = each.try_next().await? {
        // A piece that does not fit is read again after what came before it, to find the record.
        let (inferred, count) = match inferred.and_then(|later| joined(&schema, &later)) {
            Ok(both) => (Ok(both), count),
            Err(_) => infer(&schema, &text),
        };
        records += count;
        schema = inferred.map_err(|error| {
            let rule = "the file must have one object on each line, or be one array of objects";
            Error::file(&path, format!("record {records}: {error}; {rule}"))
        })?;
    }
    Ok(schema)
}

/// The types of `known` and of the records in `text`, and how many of those were read.
fn infer(known: &Schema, text: &[u8]) -> (Inferred, usize) {
    let mut count = 0;
    let records = ValueIter::new(text, None).inspect(|_| count += 1);
    let schema = infer_json_schema_from_iterator(objects(known.fields()).into_iter().map(Ok).chain(records));
    (schema, count)
}

fn joined(first: &Schema, later: &Schema) -> Inferred {
    infer_json_schema_from_iterator([first, later].into_iter().flat_map(|schema| objects(schema.fields())).map(Ok))
}

/// Objects from which `fields` are inferred. Each has one key, since an object does not keep the order of more.
fn objects(fields: &Fields) -> Vec<Value> {
    let each = fields.iter().flat_map(|field| {
        examples(field.data_type()).into_iter().map(|value| Value::from_iter([(field.name().clone(), value)]))
    });
    each.collect()
}

fn examples(data_type: &DataType) -> Vec<Value> {
    match data_type {
        DataType::Struct(fields) if fields.is_empty() => vec![Value::Object(serde_json::Map::new())],
        DataType::Struct(fields) => objects(fields),
        DataType::List(item) if item.data_type().is_null() => vec![Value::Array(Vec::new())],
        DataType::List(item) => examples(item.data_type()).into_iter().map(|item| Value::Array(vec![item])).collect(),
        DataType::Null => vec![Value::Null],
        DataType::Boolean => vec![true.into()],
        DataType::Int64 => vec![1.into()],
        DataType::Float64 => vec![0.5.into()],
        _ => vec!["".into()],
    }
}

fn for_each_piece<T: 'static>(
    input: &Input,
    work: impl Fn(Vec<u8>) -> std::result::Result<T, ArrowError> + Clone + Send + 'static,
) -> Result<Tasks<T>> {
    let path: Arc<Path> = input.path.as_path().into();
    let pieces = pieces(input).map_err(|error| Error::file(&path, error))?;
    Ok(Box::new(pieces.map(move |text| -> Task<T> {
        let (path, work) = (Arc::clone(&path), work.clone());
        Box::new(move || {
            work(text.map_err(|error| Error::file(&path, error))?).map_err(|error| Error::file(&path, error))
        })
    })))
}

fn reader(path: PathBuf) -> Read {
    Arc::new(move |_: &[usize], schema: &SchemaRef, batch_size: usize| {
        let schema = Arc::clone(schema);
        for_each_piece(&Input::new(&path), move |text| {
            if schema.fields().is_empty() {
                let records = String::from_utf8_lossy(&text).lines().filter(|line| !line.trim().is_empty()).count();
                let options = RecordBatchOptions::new().with_row_count(Some(records));
                return Ok(vec![RecordBatch::try_new_with_options(Arc::clone(&schema), Vec::new(), &options)?]);
            }
            let builder =
                ReaderBuilder::new(Arc::clone(&schema)).with_batch_size(batch_size).with_coerce_primitive(true);
            builder.build(&text[..])?.collect()
        })
    })
}
