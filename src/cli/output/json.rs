//! Prints a JSON array, with one object on each line.

use std::collections::HashSet;
use std::io::Write;
use std::ops::ControlFlow;

use super::Printer;
use crate::arrow::array::RecordBatch;
use crate::arrow::json::WriterBuilder;
use crate::arrow::json::writer::LineDelimited;
use crate::cli::failure::Failure;

#[derive(Default)]
pub struct Json {
    has_rows: bool,
}

impl Printer for Json {
    fn print_batch(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> Result<ControlFlow<()>, Failure> {
        let mut writer = WriterBuilder::new().with_explicit_nulls(true).build::<_, LineDelimited>(Vec::new());
        writer.write(&with_unique_names(batch)?)?;
        for object in writer.into_inner().split(|&byte| byte == b'\n').filter(|object| !object.is_empty()) {
            out.write_all(if self.has_rows { b",\n " } else { b"[" })?;
            out.write_all(object)?;
            self.has_rows = true;
        }
        Ok(ControlFlow::Continue(()))
    }

    fn finish(&mut self, out: &mut dyn Write) -> Result<(), Failure> {
        Ok(writeln!(out, "{}", if self.has_rows { "]" } else { "[]" })?)
    }
}

/// Renames the second column called `x` to `x:1`, and so on. Most readers keep only one of two equal keys.
fn with_unique_names(batch: &RecordBatch) -> Result<RecordBatch, Failure> {
    let mut taken = HashSet::new();
    let mut columns = Vec::new();
    for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        let (mut name, mut repeats) = (field.name().clone(), 0);
        while !taken.insert(name.clone()) {
            repeats += 1;
            name = format!("{}:{repeats}", field.name());
        }
        columns.push((name, column.clone(), true));
    }
    Ok(RecordBatch::try_from_iter_with_nullable(columns)?)
}
