//! Reads Arrow's two IPC formats, the file and the stream.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchReader};
use arrow::datatypes::SchemaRef;
use arrow::ipc::reader::{FileReader as IpcFileReader, StreamReader};

use super::arrow_encodings::{plain_batch, plain_schema};
use super::chunks::{Task, Tasks};
use super::file::open_file;
use super::names::{column_names, with_names};
use super::notes::Notes;
use super::streamed::{Contents, FileReader};
use crate::error::{Error, Result};

/// Opens `files` as one table. There must be at least one, and all must have the same columns.
pub fn open(files: Vec<PathBuf>) -> Result<Contents> {
    let schema = plain_schema(&batches(&files[0])?.schema());
    for file in &files[1..] {
        if plain_schema(&batches(file)?.schema()).fields() != schema.fields() {
            return Err(Error::file(file, format!("its columns are not those of {}", files[0].display())));
        }
    }
    let schema = with_names(&schema, &column_names(&schema));
    Ok(Contents { schema, statistics: None, notes: Notes::default(), readers: files.into_iter().map(reader).collect() })
}

fn batches(path: &Path) -> Result<Box<dyn RecordBatchReader + Send>> {
    let mut file = BufReader::new(open_file(path)?.0);
    let is_file = file.fill_buf().map_err(|error| Error::file(path, error))?.starts_with(b"ARROW1");
    let reader: std::result::Result<Box<dyn RecordBatchReader + Send>, _> = if is_file {
        IpcFileReader::try_new(file, None).map(|reader| Box::new(reader) as _)
    } else {
        StreamReader::try_new(file, None).map(|reader| Box::new(reader) as _)
    };
    reader.map_err(|error| Error::file(path, format!("it is truncated, corrupt or not Arrow ({error})")))
}

fn reader(path: PathBuf) -> FileReader {
    Arc::new(move |columns: &[usize], schema: &SchemaRef, _| {
        let (path, columns, schema) = (path.clone(), columns.to_vec(), Arc::clone(schema));
        let tasks = batches(&path)?.map(move |batch| -> Task<Vec<RecordBatch>> {
            let batch = batch.and_then(|batch| batch.project(&columns)).map_err(|error| Error::file(&path, error));
            let schema = Arc::clone(&schema);
            Box::new(move || Ok(vec![plain_batch(&batch?, &schema)?]))
        });
        Ok(Box::new(tasks) as Tasks<_>)
    })
}
