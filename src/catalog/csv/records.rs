//! The rows of a CSV file whose layout is known.

use std::io::{self, Read};
use std::path::Path;

use csv::StringRecord;

use super::layout::Layout;
use super::text::{Fault, is_blank, line_of, reader, text, unpadded};

/// Put after the last line. If it is not read as a row of its own, a quote was left open.
const END_MARK: &str = "\u{0}\u{4}end";

/// The rows below the header.
pub struct Records {
    reader: csv::Reader<Box<dyn Read + Send>>,
    record: StringRecord,
    layout: Layout,
    ended: bool,
}

impl Records {
    pub fn open(path: &Path, layout: &Layout) -> Result<Self, Fault> {
        let marked: Box<dyn Read + Send> = Box::new(
            text(path, layout.encoding)?
                .chain(io::Cursor::new(format!("{0}{END_MARK}{0}", if layout.crlf { "\r\n" } else { "\n" }))),
        );
        let mut records = Self {
            reader: reader(marked, layout.delimiter),
            record: StringRecord::new(),
            layout: layout.clone(),
            ended: false,
        };
        (0..layout.leading_records).try_for_each(|_| records.read())?;
        Ok(records)
    }

    fn read(&mut self) -> Result<(), Fault> {
        self.ended = self.ended || !self.reader.read_record(&mut self.record)? || self.record.as_slice() == END_MARK;
        if !self.ended && self.record.as_slice().trim_end().ends_with(END_MARK) {
            return Err(Fault::at(
                self.line() + u64::from(!self.layout.crlf),
                "a quote is opened and never closed; the file may be cut short",
            ));
        }
        Ok(())
    }

    /// Moves to the next row that is not empty, if there is one.
    pub fn advance(&mut self) -> Result<bool, Fault> {
        let width = self.layout.names.len();
        loop {
            self.read()?;
            // In a file of one column, "" is how NULL is written.
            if self.ended
                || !is_blank(&self.record)
                || width == 1 && self.record.as_slice().is_empty() && self.record.len() == 1
            {
                break;
            }
        }
        if !self.ended
            && self.record.len() != width
            && (self.record.len() < width || self.record.iter().skip(width).any(|cell| !cell.trim().is_empty()))
        {
            let (found, delimiter) = (self.record.len(), self.layout.delimiter.escape_ascii());
            let cause = format!(
                "the row has {found} cells but the header has {width}, with '{delimiter}' between them. Mend the row, or SET nonesuch.csv_delimiter or nonesuch.csv_header_line"
            );
            return Err(Fault::at(self.line(), cause));
        }
        Ok(!self.ended)
    }

    pub fn line(&self) -> u64 {
        line_of(&self.record, &self.reader, self.layout.crlf)
    }

    #[inline]
    pub fn cell(&self, column: usize) -> &str {
        if self.layout.padded { unpadded(&self.record[column]) } else { &self.record[column] }
    }
}
