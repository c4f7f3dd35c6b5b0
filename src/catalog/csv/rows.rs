//! The rows of a CSV file whose layout is known: in pieces for threads, and in blocks within a piece.

use std::collections::VecDeque;
use std::io::{Cursor, Read};

use super::layout::Layout;
use super::records::{OpenQuote, Records, Span, Start, whole_records};
use super::text::{Fault, text, unpadded};
use crate::catalog::input::Input;
use crate::catalog::pieces::Cutter;

/// Whole records of a file.
pub struct Piece {
    pub text: Vec<u8>,
    /// Past any title and the header.
    data: Start,
}

/// A file's text without its footer, in pieces.
pub fn pieces(input: &Input, layout: &Layout) -> Result<impl Iterator<Item = Result<Piece, Fault>> + use<>, Fault> {
    // Some programs put a second byte-order mark in front of the first.
    let (mut text, mut start) = (text(input, layout.encoding)?, Vec::new());
    text.by_ref().take(3).read_to_end(&mut start)?;
    if start == "\u{feff}".as_bytes() {
        start.clear();
    }
    let mut cutter = Cutter::new(Cursor::new(start).chain(text));
    let (delimiter, footer_rows, mut leading) = (layout.delimiter, layout.footer_rows, layout.leading_records);
    let mut next = move || -> Result<Option<Piece>, Fault> {
        // Any rows may be the last, so as many as the footer has are left for the next piece.
        let before_footer = |text: &[u8], line| start_of_last(footer_rows, text, delimiter, line);
        let whole = |text: &[u8]| before_footer(&text[..whole_records(text, delimiter)], 1).unwrap_or(0);
        let Some(mut piece) = cutter.next(whole)? else { return Ok(None) };
        if piece.is_last {
            piece.text.truncate(before_footer(&piece.text, piece.first_line)?);
        }
        let mut records = Records::new(&piece.text, delimiter, piece.first_line);
        while leading > 0 && records.read(&mut Vec::new())?.is_some() {
            leading -= 1;
        }
        Ok(Some(Piece { data: records.next, text: piece.text }))
    };
    Ok(std::iter::from_fn(move || next().transpose()))
}

/// Where the last `rows` records that are not blank start.
fn start_of_last(rows: usize, text: &[u8], delimiter: u8, line: u64) -> Result<usize, OpenQuote> {
    let (mut records, mut cells, mut starts) = (Records::new(text, delimiter, line), Vec::new(), VecDeque::new());
    while rows > 0
        && let Some(start) = records.read(&mut cells)?
    {
        if !records.are_blank(&cells) {
            starts.push_back(start.byte);
        }
        if starts.len() > rows {
            starts.pop_front();
        }
        cells.clear();
    }
    Ok(starts.front().copied().unwrap_or(text.len()))
}

impl From<OpenQuote> for Fault {
    fn from(OpenQuote(line): OpenQuote) -> Self {
        Self::at(line, "a quote is opened and never closed; the file may be cut short")
    }
}

/// A block of a piece's rows, each as wide as the header.
pub struct Rows<'a> {
    records: Records<'a>,
    layout: &'a Layout,
    width: usize,
    /// Row after row.
    cells: Vec<Span>,
    /// The line on which each row starts.
    pub lines: Vec<u64>,
}

impl<'a> Rows<'a> {
    pub fn new(piece: &'a Piece, layout: &'a Layout) -> Self {
        let records = Records::new(&piece.text[piece.data.byte..], layout.delimiter, piece.data.line);
        Self { records, layout, width: layout.names.len(), cells: Vec::new(), lines: Vec::new() }
    }

    /// Moves to the next rows that are not empty, up to `most` of them, and says whether there are any.
    pub fn advance(&mut self, most: usize) -> Result<bool, Fault> {
        self.cells.clear();
        self.lines.clear();
        let mut first = 0;
        while self.lines.len() < most
            && let Some(start) = self.records.read(&mut self.cells)?
        {
            let row = &self.cells[first..];
            // In a file of one column, "" is how NULL is written.
            let is_null = || self.width == 1 && matches!(row, &[only] if self.records.cell(only).is_empty());
            if !self.records.are_blank(row) || is_null() {
                if row.len() != self.width && (row.len() < self.width || !self.records.are_blank(&row[self.width..])) {
                    return Err(self.misfit(start.line, row.len()));
                }
                self.lines.push(start.line);
                first += self.width;
            }
            self.cells.truncate(first);
        }
        Ok(!self.lines.is_empty())
    }

    #[cold]
    fn misfit(&self, line: u64, found: usize) -> Fault {
        let (width, delimiter) = (self.width, self.layout.delimiter.escape_ascii());
        let cause = format!(
            "the row has {found} cells but the header has {width}, with '{delimiter}' between them. Mend the row, or SET nonesuch.csv_delimiter or nonesuch.csv_header_line"
        );
        Fault::at(line, cause).settled_by("delimiter => …, header_line => …, footer_rows")
    }

    #[inline(always)]
    pub fn cell(&self, row: usize, column: usize) -> &[u8] {
        let cell = self.records.cell(self.cells[row * self.width + column]);
        if self.layout.padded { str::from_utf8(cell).map_or(cell, |cell| unpadded(cell).as_bytes()) } else { cell }
    }
}
