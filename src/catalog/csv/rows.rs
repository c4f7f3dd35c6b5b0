//! The rows of a CSV file whose layout is known: in chunks for the threads, and in batches within a chunk.

use std::io::{self, Read};
use std::sync::Arc;

use memchr::memchr_iter;

use super::cell::{is_comment, unpadded};
use super::dialect::Position;
use super::footer::{Footer, MAX_NOTES_BYTES, find_notes, start_of_last};
use super::layout::Layout;
use super::records::{Records, Span, whole_records};
use crate::catalog::chunks::{Chunk, Chunker};
use crate::catalog::input::Input;
use crate::catalog::notes::{Fault, FaultKind};
use crate::catalog::text::check_text;

/// DOS programs end a file with this character.
const END_OF_FILE: u8 = 0x1a;

/// A chunk of a file's data.
pub struct DataChunk {
    pub chunk: Chunk,
    /// The notes that were cut off its end.
    pub notes: Option<Footer>,
}

/// Returns the text between a file's header and its footer, in chunks.
pub fn data_chunks(
    input: &Input,
    layout: Arc<Layout>,
) -> Result<impl Iterator<Item = Result<DataChunk, Fault>> + use<>, Fault> {
    let mut text = layout.charset.open(input)?;
    io::copy(&mut text.by_ref().take(layout.data_start.byte as u64), &mut io::sink())?;
    let mut chunker = Chunker::new(text, layout.data_start.line, layout.dialect.newline, input.max_record_bytes);
    Ok(std::iter::from_fn(move || next_chunk(&mut chunker, &layout).transpose()))
}

fn next_chunk(chunker: &mut Chunker, layout: &Layout) -> Result<Option<DataChunk>, Fault> {
    // Any chunk may turn out to be followed by nothing, so enough is left for the next one to hold the whole footer.
    let dialect = &layout.dialect;
    let before_possible_footer = |text: &[u8]| match layout.footer_rows {
        Some(rows) => {
            let whole = whole_records(text, dialect);
            // A misplaced quote is reported by the task that reads the chunk.
            start_of_last(rows, &text[..whole], dialect, 1).unwrap_or(whole)
        }
        None => whole_records(&text[..text.len().saturating_sub(MAX_NOTES_BYTES)], dialect),
    };
    let Some(mut chunk) = chunker.next(before_possible_footer)? else { return Ok(None) };
    if !chunk.is_last {
        return Ok(Some(DataChunk { chunk, notes: None }));
    }

    chunk.text.pop_if(|last| *last == END_OF_FILE);
    let mut notes = None;
    let data_len = match layout.footer_rows {
        Some(rows) => start_of_last(rows, &chunk.text, dialect, chunk.first_line)?,
        None => {
            let byte = before_possible_footer(&chunk.text);
            let line = chunk.first_line + memchr_iter(dialect.newline, &chunk.text[..byte]).count() as u64;
            notes = find_notes(&chunk.text, Position { byte, line }, layout);
            notes.map_or(chunk.text.len(), |notes| notes.start.byte)
        }
    };
    if notes.is_some() {
        check_text(&chunk.text[data_len..])?;
    }
    chunk.text.truncate(data_len);
    Ok(Some(DataChunk { chunk, notes }))
}

/// A batch of a chunk's rows, each as wide as the header.
pub struct Rows<'a> {
    pub records: Records<'a>,
    layout: &'a Layout,
    width: usize,
    /// The cells of the batch, row after row.
    cells: Vec<Span>,
    /// The line on which each row of the batch starts.
    pub lines: Vec<u64>,
    /// The first line of the chunk that was skipped as a comment.
    pub first_comment: Option<u64>,
}

impl<'a> Rows<'a> {
    pub fn new(chunk: &'a Chunk, layout: &'a Layout) -> Self {
        let records = Records::new(&chunk.text, &layout.dialect, chunk.first_line);
        Self { records, layout, width: layout.names.len(), cells: Vec::new(), lines: Vec::new(), first_comment: None }
    }

    /// Moves to the next batch of up to `max_rows` rows, and says whether there is one. Blank rows are skipped.
    pub fn advance(&mut self, max_rows: usize) -> Result<bool, Fault> {
        self.cells.clear();
        self.lines.clear();
        let mut first = 0;
        while self.lines.len() < max_rows
            && let Some(start) = self.records.read(&mut self.cells)?
        {
            let row = &self.cells[first..];
            // In a file of one column, "" is how NULL is written.
            let is_null = || self.width == 1 && matches!(row, &[only] if self.records.cell(only).is_empty());
            if (!self.records.are_blank(row) || is_null())
                && (row.len() == self.width || self.fit_to_width(first, start.line)?)
            {
                self.lines.push(start.line);
                first += self.width;
            }
            self.cells.truncate(first);
        }
        Ok(!self.lines.is_empty())
    }

    /// Handles a row of the wrong width, whose cells start at `first`. Returns false if it is a comment.
    #[inline(never)]
    fn fit_to_width(&mut self, first: usize, line: u64) -> Result<bool, Fault> {
        let (row, width) = (&self.cells[first..], self.width);
        let found = row.len();
        if found > width && self.records.are_blank(&row[width..]) {
            return Ok(true);
        }
        if self.layout.skips_comments
            && !(self.layout.used_width..width).contains(&found)
            && str::from_utf8(self.records.cell(row[0])).is_ok_and(|cell| is_comment(cell, found))
        {
            self.first_comment.get_or_insert(line);
            return Ok(false);
        }
        if (self.layout.min_width..width).contains(&found) {
            self.cells.resize(first + width, Span::EMPTY);
            return Ok(true);
        }

        let (expected, delimiter) = (self.layout.used_width, &self.layout.dialect.delimiter);
        let cause = format!("the row has {found} cells but the table has {expected}, with {delimiter} between them");
        let fault = Fault::at(line, cause).of_kind(FaultKind::Malformed);
        Err(if found < width {
            fault.advise(
                "If it is a note at the end, give footer_rows. To fill short rows with NULL",
                "null_padding => true",
            )
        } else {
            fault.advise("Quote the cell that has the delimiter or, if the delimiter is another", "delimiter => '…'")
        })
    }

    #[inline(always)]
    pub fn cell(&self, row: usize, column: usize) -> &[u8] {
        let cell = self.records.cell(self.cells[row * self.width + column]);
        if self.layout.is_padded { str::from_utf8(cell).map_or(cell, |cell| unpadded(cell).as_bytes()) } else { cell }
    }
}
