//! Splits CSV text into records and cells, without copying it.
//!
//! In standard CSV only four bytes matter: the delimiter, the quote, CR and LF. They are found 64 bytes at a time, as
//! the bits of a word, so the work for each cell is a few instructions and does not grow with its length.
//!
//! A quote opens a cell only as its first byte, `""` inside is one quote, and only spaces may follow the closing quote.
//! Text in any other dialect is handed to that dialect's own tokenizer. The text must start at a record.

use std::ops::Range;

use memchr::{memchr, memchr_iter, memrchr2};

use super::dialect::{BadQuote, Dialect, Position, Record};
use crate::catalog::notes::{Fault, FaultKind};

const QUOTE: u8 = b'"';
const BLOCK: usize = 64;

/// Finds, in order, every occurrence of `N` bytes in a text.
struct ByteFinder<'a, const N: usize> {
    text: &'a [u8],
    needles: [u8; N],
    /// The index at which the block after the current one starts.
    next_block: usize,
    /// A bit for each occurrence in the current block that has not been returned.
    bits: u64,
}

impl<'a, const N: usize> ByteFinder<'a, N> {
    fn new(text: &'a [u8], needles: [u8; N]) -> Self {
        Self { text, needles, next_block: 0, bits: 0 }
    }

    /// Returns the next occurrence's index and byte. After the last one, it returns the text's length and `None`.
    #[inline(always)]
    fn next(&mut self) -> (usize, Option<u8>) {
        while self.bits == 0 {
            if self.next_block >= self.text.len() {
                return (self.text.len(), None);
            }
            self.bits = occurrences(&self.text[self.next_block..], self.needles);
            self.next_block += BLOCK;
        }
        let index = self.next_block - BLOCK + self.bits.trailing_zeros() as usize;
        self.bits &= self.bits - 1;
        (index, self.text.get(index).copied())
    }
}

/// Returns a bit for each of the first 64 bytes of `text` that is a needle. The compiler vectorises the comparisons.
#[inline(never)]
fn occurrences<const N: usize>(text: &[u8], needles: [u8; N]) -> u64 {
    let is_needle = |byte: u8| needles.iter().fold(false, |found, &other| found | (byte == other));
    let Some(block) = text.first_chunk::<BLOCK>() else {
        return text.iter().rfold(0, |bits, &byte| bits << 1 | u64::from(is_needle(byte)));
    };
    let mut flags = [0; BLOCK];
    flags.iter_mut().zip(block).for_each(|(flag, &byte)| *flag = u8::from(is_needle(byte)));
    // The product gathers the low bit of each of eight bytes in its top byte.
    let gathered = |flags: &[u8; 8]| u64::from_le_bytes(*flags).wrapping_mul(0x0102_0408_1020_4080) >> 56;
    flags.as_chunks().0.iter().rfold(0, |bits, flags| bits << 8 | gathered(flags))
}

/// Returns how many bytes of `text` are whole records: those up to its last line break that is not in quotes.
pub fn whole_records(text: &[u8], dialect: &Dialect) -> usize {
    let Some(delimiter) = dialect.standard_delimiter() else { return dialect.whole_records(text) };
    if memchr(QUOTE, text).is_none() {
        return memrchr2(b'\n', b'\r', text).map_or(0, |index| index + 1);
    }
    let (mut finder, mut whole) = (ByteFinder::new(text, [QUOTE, b'\n', b'\r']), 0);
    // A doubled quote closes its cell and opens it again.
    let (mut is_inside, mut after_closing) = (false, 0);
    while let (index, Some(byte)) = finder.next() {
        match (byte, is_inside) {
            (QUOTE, true) => (is_inside, after_closing) = (false, index + 1),
            (QUOTE, false) => {
                is_inside = index == after_closing || [delimiter, b'\n', b'\r'].contains(&text[index - 1])
            }
            (_, false) => whole = index + 1,
            (_, true) => {}
        }
    }
    whole
}

/// The bytes of a cell. Indices below the text's length are in the text, and the others are in [`Records::copies`].
#[derive(Clone, Copy)]
pub struct Span(u32, u32);

impl Span {
    pub const EMPTY: Self = Self(0, 0);

    fn of(range: Range<usize>) -> Self {
        Self(range.start as u32, range.end as u32)
    }
}

/// A misplaced quote in the record that starts on `line`.
#[derive(Debug)]
pub struct QuoteError {
    problem: BadQuote,
    line: u64,
}

impl From<QuoteError> for Fault {
    fn from(QuoteError { problem, line }: QuoteError) -> Self {
        let (kind, cause) = match problem {
            BadQuote::Unclosed => {
                (FaultKind::UnclosedQuote, "a quote is opened and never closed; the file may be cut short")
            }
            BadQuote::TextAfter => (FaultKind::Malformed, "there is text after the quote that closes a cell"),
        };
        Self::at(line, cause).of_kind(kind).advise("If quotes are ordinary characters", "quote => ''")
    }
}

/// Reads the records of a text of less than 2 GiB. An empty line is not a record.
pub struct Records<'a> {
    text: &'a [u8],
    dialect: &'a Dialect,
    /// Whether the dialect is standard CSV. Only then are `delimiter` and `finder` used.
    is_standard: bool,
    delimiter: u8,
    newline: u8,
    finder: ByteFinder<'a, 4>,
    /// The position just past the last record.
    next: Position,
    /// The cells that are not a slice of the text, such as those with a doubled quote.
    copies: Vec<u8>,
    /// The buffer for the dialect's own tokenizer.
    record: Record,
    /// The quoted cells so far that have line breaks, each with the line on which it starts.
    multiline_cells: Vec<(Span, u64)>,
}

impl<'a> Records<'a> {
    pub fn new(text: &'a [u8], dialect: &'a Dialect, line: u64) -> Self {
        let standard = dialect.standard_delimiter();
        let delimiter = standard.unwrap_or_default();
        Self {
            text,
            dialect,
            is_standard: standard.is_some(),
            delimiter,
            newline: dialect.newline,
            finder: ByteFinder::new(text, [delimiter, QUOTE, b'\n', b'\r']),
            next: Position { byte: 0, line },
            copies: Vec::new(),
            record: Record::default(),
            multiline_cells: Vec::new(),
        }
    }

    /// Adds the next record's cells to `cells` and returns where it starts, or returns `None` at the end.
    #[inline(always)]
    pub fn read(&mut self, cells: &mut Vec<Span>) -> Result<Option<Position>, QuoteError> {
        if !self.is_standard {
            return self.read_in_dialect(cells);
        }
        while let Some(&byte @ (b'\n' | b'\r')) = self.text.get(self.next.byte) {
            self.finder.next();
            self.next = Position { byte: self.next.byte + 1, line: self.next.line + u64::from(byte == self.newline) };
        }
        let (start, mut from) = (self.next, self.next.byte);
        if from == self.text.len() {
            return Ok(None);
        }
        loop {
            let (mut end, mut byte) = self.finder.next();
            let mut cell = Span::of(from..end);
            if byte == Some(QUOTE) {
                (cell, end) =
                    self.cell_with_quote(from, end).map_err(|problem| QuoteError { problem, line: start.line })?;
                byte = self.text.get(end).copied();
            }
            cells.push(cell);
            from = end + 1;
            if byte != Some(self.delimiter) {
                self.next.byte = from.min(self.text.len());
                self.next.line += u64::from(byte == Some(self.newline));
                return Ok(Some(start));
            }
        }
    }

    #[inline(never)]
    fn read_in_dialect(&mut self, cells: &mut Vec<Span>) -> Result<Option<Position>, QuoteError> {
        if !self.dialect.read_record(self.text, &mut self.next, &mut self.record) {
            return Ok(None);
        }
        if let Some(problem) = self.record.bad_quote
            && self.dialect.is_strict()
        {
            return Err(QuoteError { problem, line: self.record.start.line });
        }
        for cell in self.record.cells() {
            let first = self.text.len() + self.copies.len();
            self.copies.extend_from_slice(cell);
            cells.push(Span::of(first..first + cell.len()));
        }
        Ok(Some(self.record.start))
    }

    /// Reads the cell that starts at `from` and has its first quote at `quote`. Returns the cell and where it ends.
    fn cell_with_quote(&mut self, from: usize, quote: usize) -> Result<(Span, usize), BadQuote> {
        if quote > from {
            let end = self.end_of_cell(quote);
            return Ok((Span::of(from..end), end));
        }

        let (first_line, mut has_doubled) = (self.next.line, false);
        let closing = loop {
            let (index, byte) = self.finder.next();
            match byte.ok_or(BadQuote::Unclosed)? {
                QUOTE if self.text.get(index + 1) == Some(&QUOTE) => {
                    has_doubled = true;
                    self.finder.next();
                }
                QUOTE => break index,
                other => self.next.line += u64::from(other == self.newline),
            }
        };
        let (inside, end) = (from + 1..closing, self.end_of_cell(closing));
        if self.next.line != first_line {
            self.multiline_cells.push((Span::of(inside.clone()), first_line));
        }
        if !has_doubled && end == closing + 1 {
            return Ok((Span::of(inside), end));
        }

        let after = &self.text[closing + 1..end];
        if !after.iter().all(|byte| matches!(byte, b' ' | b'\t')) {
            return Err(BadQuote::TextAfter);
        }
        let first = self.text.len() + self.copies.len();
        // The second quote of each pair is a part of its own, so it is dropped by skipping every second part.
        for part in self.text[inside].split_inclusive(|&byte| byte == QUOTE).step_by(2) {
            self.copies.extend_from_slice(part);
        }
        self.copies.extend_from_slice(after);
        Ok((Span::of(first..self.text.len() + self.copies.len()), end))
    }

    /// Returns the index of the first delimiter or line break after the quote at `end`.
    fn end_of_cell(&mut self, mut end: usize) -> usize {
        while self.text.get(end) == Some(&QUOTE) {
            end = self.finder.next().0;
        }
        end
    }

    #[inline(always)]
    pub fn cell(&self, Span(start, end): Span) -> &[u8] {
        let (start, end, len) = (start as usize, end as usize, self.text.len());
        if end <= len { &self.text[start..end] } else { &self.copies[start - len..end - len] }
    }

    /// Whether `cells` hold nothing but spaces.
    #[inline(always)]
    pub fn are_blank(&self, cells: &[Span]) -> bool {
        cells.iter().map(|&cell| self.cell(cell)).all(|cell| {
            !cell.first().is_some_and(u8::is_ascii_graphic)
                && str::from_utf8(cell).is_ok_and(|cell| cell.trim().is_empty())
        })
    }

    /// Returns the line of the first quoted cell so far whose lines have as many delimiters as rows of `width` cells.
    /// Two stray quotes may have swallowed the rows between them.
    pub fn cell_that_looks_like_rows(&self, width: usize) -> Option<u64> {
        let looks_like_rows = |cell: &[u8]| {
            let count = |byte| memchr_iter(byte, cell).count();
            width > 1 && count(self.delimiter) == count(self.newline) * (width - 1)
        };
        self.multiline_cells.iter().find(|(cell, _)| looks_like_rows(self.cell(*cell))).map(|(_, line)| *line)
    }
}

#[cfg(test)]
mod tests {
    use super::super::dialect::{Delimiter, Quoting};
    use super::*;

    type Table = Vec<Vec<Vec<u8>>>;

    fn split(text: &[u8], dialect: &Dialect) -> Option<Table> {
        let (mut records, mut cells, mut table) = (Records::new(text, dialect, 1), Vec::new(), Vec::new());
        while let Some(start) = records.read(&mut cells).ok()? {
            assert_eq!(start.line, 1 + memchr_iter(b'\n', &text[..start.byte]).count() as u64);
            table.push(cells.drain(..).map(|cell| records.cell(cell).to_vec()).collect());
        }
        Some(table)
    }

    fn dialect(quoting: Quoting, comment: Option<&str>) -> Dialect {
        let (delimiter, comment) = (Delimiter::Byte(b','), comment.map(String::from));
        Dialect { delimiter, quote: QUOTE, quoting, spaces_before_quotes: false, comment, newline: b'\n' }
    }

    fn random_text(random: &mut fastrand::Rng) -> Vec<u8> {
        let fragments = [",", ",", "\n", "\r\n", "a", " ", "\\", "\"", ",\"b,\n\"\"c\",", "\n\"\",", ",\"d\" \n"];
        (0..random.usize(..40)).flat_map(|_| random.choice(fragments).unwrap().bytes()).collect()
    }

    #[test]
    fn both_tokenizers_agree_with_the_csv_crate_on_what_they_accept() {
        // A comment prefix that never occurs sends the same text to the other tokenizer.
        let (fast, general) = (dialect(Quoting::Standard, None), dialect(Quoting::Standard, Some("#")));
        let (mut random, mut accepted) = (fastrand::Rng::with_seed(0), 0);
        for _ in 0..20_000 {
            let text = random_text(&mut random);
            let ours = split(&text, &fast);
            assert_eq!(ours, split(&text, &general), "{}", text.escape_ascii());
            let Some(ours) = ours else { continue };
            let reader = csv::ReaderBuilder::new().has_headers(false).flexible(true).from_reader(&text[..]);
            let theirs: Table =
                reader.into_byte_records().map(|record| record.unwrap().iter().map(Vec::from).collect()).collect();
            assert_eq!(ours, theirs, "{}", text.escape_ascii());
            accepted += 1;
        }
        assert!((5_000..19_000).contains(&accepted), "{accepted}");
    }

    #[test]
    fn cutting_a_text_into_chunks_changes_no_record() {
        let mut random = fastrand::Rng::with_seed(0);
        for quoting in [Quoting::Standard, Quoting::Backslash, Quoting::Lenient, Quoting::None] {
            for _ in 0..5_000 {
                let dialect = Dialect { spaces_before_quotes: random.bool(), ..dialect(quoting, None) };
                let text = random_text(&mut random);
                let (head, tail) = text.split_at(whole_records(&text[..random.usize(..=text.len())], &dialect));
                let in_two = split(head, &dialect).zip(split(tail, &dialect)).map(|(head, tail)| [head, tail].concat());
                assert_eq!(in_two, split(&text, &dialect), "{quoting:?}: {}", text.escape_ascii());
            }
        }
    }
}
