//! Reads a CSV file once for its types, and again for each scan.

use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::catalog::TableProvider;
use datafusion::common::Statistics;
use datafusion::common::stats::Precision;

use super::columns::{Builder, Evidence, settle};
use super::layout::Layout;
use super::options::CsvOptions;
use super::records::Records;
use super::text::{Fault, detect_encoding};
use crate::catalog::file::{Stamp, Wanted};
use crate::catalog::streamed::{Batches, Streamed};
use crate::error::{Error, Result};

pub fn open(path: &Path, delimiter: u8, options: &CsvOptions, wanted: &Wanted) -> Result<Arc<dyn TableProvider>> {
    sniff(path, Stamp::of(path)?, delimiter, options, wanted).map_err(|fault| fault.in_file(path))
}

fn sniff(
    path: &Path,
    stamp: Stamp,
    delimiter: u8,
    options: &CsvOptions,
    wanted: &Wanted,
) -> std::result::Result<Arc<dyn TableProvider>, Fault> {
    let layout = Layout::detect(path, detect_encoding(path, options, wanted)?, delimiter, options)?;
    let mut evidence = vec![Evidence::default(); layout.names.len()];
    let (mut records, mut rows) = (Records::open(path, &layout)?, 0);
    while wanted.still() && records.advance()? {
        evidence
            .iter_mut()
            .enumerate()
            .for_each(|(column, evidence)| evidence.see(records.cell(column), || records.line(), options));
        rows += 1;
    }
    let readings = settle(&evidence, &layout, options)?;

    let fields = layout.names.iter().zip(&readings).map(|(name, reading)| Field::new(name, reading.data_type(), true));
    let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
    let column_statistics =
        evidence.iter().zip(&readings).map(|(evidence, reading)| evidence.statistics(reading)).collect();
    let statistics =
        Statistics { num_rows: Precision::Inexact(rows), total_byte_size: Precision::Absent, column_statistics };
    let whole_schema = Arc::clone(&schema);
    let read = move |path: &Path, columns: Vec<usize>, size: usize| {
        let (path, schema, readings) =
            (path.to_path_buf(), Arc::new(whole_schema.project(&columns)?), readings.clone());
        let mut records = Records::open(&path, &layout).map_err(|fault| fault.in_file(&path))?;
        let mut next_batch = move || {
            let mut builders: Vec<_> = columns.iter().map(|&column| Builder::new(&readings[column])).collect();
            let mut rows = 0;
            while rows < size && records.advance().map_err(|fault| fault.in_file(&path))? {
                if !builders.iter_mut().zip(&columns).all(|(builder, &column)| builder.push(records.cell(column))) {
                    return Err(Error::file(
                        &path,
                        format!("line {}: the file changed while it was being read", records.line()),
                    ));
                }
                rows += 1;
            }
            let arrays = builders.into_iter().map(Builder::finish).collect();
            Ok((rows > 0)
                .then(|| {
                    RecordBatch::try_new_with_options(
                        Arc::clone(&schema),
                        arrays,
                        &RecordBatchOptions::new().with_row_count(Some(rows)),
                    )
                })
                .transpose()?)
        };
        Ok(Box::new(std::iter::from_fn(move || next_batch().transpose())) as Batches)
    };
    Ok(Arc::new(Streamed { path: path.into(), stamp, schema, statistics: Some(statistics), read: Arc::new(read) }))
}
