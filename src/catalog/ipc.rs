//! Reads Arrow's two IPC formats, the file and the stream.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchReader};
use arrow::datatypes::SchemaRef;
use arrow::ipc::reader::{FileReader as IpcFileReader, StreamReader};

use super::arrow_encodings::{plain_batch, plain_schema};
use super::chunks::{Task, Tasks, each_blocking};
use super::file::{open_file, undecodable};
use super::names::{column_names, with_names};
use super::notes::Notes;
use super::store::Stamp;
use super::streamed::{Contents, FileReader};
use crate::error::{Error, Result};

/// Opens `files` as one table. There must be at least one, and all must have the same columns.
pub async fn open(files: &[(PathBuf, Stamp)]) -> Result<Contents> {
    let schemas = each_blocking(files, |file, stamp| Ok(plain_schema(&batches(file, stamp)?.schema()))).await?;
    if let Some(other) = schemas.iter().position(|schema| schema.fields() != schemas[0].fields()) {
        return Err(Error::file(&files[other].0, format!("its columns are not those of {}", files[0].0.display())));
    }
    let schema = with_names(&schemas[0], &column_names(&schemas[0]));
    let readers = files.iter().map(|(file, stamp)| reader(file.clone(), *stamp)).collect();
    Ok(Contents { schema, statistics: None, notes: Notes::default(), readers })
}

fn batches(path: &Path, stamp: Stamp) -> Result<Box<dyn RecordBatchReader + Send>> {
    let mut file = BufReader::new(open_file(path, stamp)?);
    let is_file = file.fill_buf().map_err(|error| Error::file(path, error))?.starts_with(b"ARROW1");
    let reader: std::result::Result<Box<dyn RecordBatchReader + Send>, _> = if is_file {
        IpcFileReader::try_new(file, None).map(|reader| Box::new(reader) as _)
    } else {
        StreamReader::try_new(file, None).map(|reader| Box::new(reader) as _)
    };
    reader.map_err(|error| undecodable(path, "it is truncated, corrupt or not Arrow", error))
}

fn reader(path: PathBuf, stamp: Stamp) -> FileReader {
    Arc::new(move |columns: &[usize], schema: &SchemaRef, _| {
        let (path, columns, schema) = (path.clone(), columns.to_vec(), Arc::clone(schema));
        let tasks = batches(&path, stamp)?.map(move |batch| -> Task<Vec<RecordBatch>> {
            let batch = batch.and_then(|batch| batch.project(&columns)).map_err(|error| Error::file(&path, error));
            let schema = Arc::clone(&schema);
            Box::new(move || Ok(vec![plain_batch(&batch?, &schema)?]))
        });
        Ok(Box::new(tasks) as Tasks<_>)
    })
}
