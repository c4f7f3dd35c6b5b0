//! A JSON array, with one object on each line.

use std::collections::HashSet;
use std::io::Write;

use nonesuch::arrow::array::RecordBatch;
use nonesuch::arrow::json::WriterBuilder;
use nonesuch::arrow::json::writer::LineDelimited;

use super::Printer;
use crate::cli::failure::Failure;

#[derive(Default)]
pub struct Json {
    begun: bool,
}

impl Printer for Json {
    fn batch(&mut self, batch: &RecordBatch, out: &mut dyn Write) -> Result<bool, Failure> {
        // Most readers would keep only one of two keys with the same name.
        let mut taken = HashSet::new();
        let mut unique = |name: &str| {
            std::iter::once(name.to_string())
                .chain((1..).map(|number| format!("{name}:{number}")))
                .find(|name| taken.insert(name.clone()))
        };
        let named = batch
            .schema_ref()
            .fields()
            .iter()
            .zip(batch.columns())
            .map(|(field, column)| (unique(field.name()).unwrap_or_default(), column.clone(), true));
        let mut writer = WriterBuilder::new().with_explicit_nulls(true).build::<_, LineDelimited>(Vec::new());
        writer.write(&RecordBatch::try_from_iter_with_nullable(named)?)?;
        for object in writer.into_inner().split(|&byte| byte == b'\n').filter(|object| !object.is_empty()) {
            out.write_all(if std::mem::replace(&mut self.begun, true) { b",\n " } else { b"[" })?;
            out.write_all(object)?;
        }
        Ok(true)
    }

    fn finish(&mut self, out: &mut dyn Write) -> Result<(), Failure> {
        Ok(writeln!(out, "{}", if self.begun { "]" } else { "[]" })?)
    }
}
