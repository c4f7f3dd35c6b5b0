//! Cuts CSV text into records and cells, exactly where the `csv` crate would, but without copying it.
//!
//! Only four bytes matter: the delimiter, the quote, CR and LF. They are found 64 bytes at a time, as the bits of a
//! word, so the work for each cell is a few instructions and does not grow with its length.
//!
//! A quote opens a cell only as its first byte, and `""` inside is one quote. The text must start at a record.

use std::ops::Range;

use memchr::{memchr, memrchr2};

const QUOTE: u8 = b'"';
const BLOCK: usize = 64;

/// The places of some bytes in a text, in order.
struct Marks<'a, const N: usize> {
    text: &'a [u8],
    wanted: [u8; N],
    /// Where the block after that of `bits` starts.
    next_block: usize,
    bits: u64,
}

impl<'a, const N: usize> Marks<'a, N> {
    fn new(text: &'a [u8], wanted: [u8; N]) -> Self {
        Self { text, wanted, next_block: 0, bits: 0 }
    }

    /// The next place and its byte. Past the last, the text's length and none.
    #[inline(always)]
    fn next(&mut self) -> (usize, Option<u8>) {
        while self.bits == 0 {
            if self.next_block >= self.text.len() {
                return (self.text.len(), None);
            }
            self.bits = bits_of(&self.text[self.next_block..], self.wanted);
            self.next_block += BLOCK;
        }
        let place = self.next_block - BLOCK + self.bits.trailing_zeros() as usize;
        self.bits &= self.bits - 1;
        (place, self.text.get(place).copied())
    }
}

/// A bit for each of the first 64 bytes of `text` that is wanted. The compiler vectorises the comparisons.
#[inline(never)]
fn bits_of<const N: usize>(text: &[u8], wanted: [u8; N]) -> u64 {
    let is_wanted = |byte: u8| wanted.iter().fold(false, |found, &other| found | (byte == other));
    let Some(block) = text.first_chunk::<BLOCK>() else {
        return text.iter().rfold(0, |bits, &byte| bits << 1 | u64::from(is_wanted(byte)));
    };
    let mut flags = [0; BLOCK];
    flags.iter_mut().zip(block).for_each(|(flag, &byte)| *flag = u8::from(is_wanted(byte)));
    // The product gathers the low bit of each of eight bytes in its top byte.
    let gathered = |flags: &[u8; 8]| u64::from_le_bytes(*flags).wrapping_mul(0x0102_0408_1020_4080) >> 56;
    flags.as_chunks().0.iter().rfold(0, |bits, flags| bits << 8 | gathered(flags))
}

/// How much of `text` is whole records: up to its last line break that is not in quotes.
pub fn whole_records(text: &[u8], delimiter: u8) -> usize {
    if memchr(QUOTE, text).is_none() {
        return memrchr2(b'\n', b'\r', text).map_or(0, |place| place + 1);
    }
    let (mut marks, mut whole) = (Marks::new(text, [QUOTE, b'\n', b'\r']), 0);
    // A doubled quote closes its cell and opens it again.
    let (mut is_inside, mut after_closing) = (false, 0);
    while let (place, Some(byte)) = marks.next() {
        match (byte, is_inside) {
            (QUOTE, true) => (is_inside, after_closing) = (false, place + 1),
            (QUOTE, false) => {
                is_inside = place == after_closing || [delimiter, b'\n', b'\r'].contains(&text[place - 1])
            }
            (_, false) => whole = place + 1,
            (_, true) => {}
        }
    }
    whole
}

/// A cell's place in the text or, from the text's length on, among the unescaped cells.
#[derive(Clone, Copy)]
pub struct Span(u32, u32);

impl Span {
    fn of(range: Range<usize>) -> Self {
        Self(range.start as u32, range.end as u32)
    }
}

/// Where a record starts.
#[derive(Clone, Copy)]
pub struct Start {
    pub byte: usize,
    pub line: u64,
}

/// A quote is never closed, in the record that starts on this line.
#[derive(Debug)]
pub struct OpenQuote(pub u64);

/// The records of a text of less than 2 GiB. An empty line is none.
pub struct Records<'a> {
    text: &'a [u8],
    delimiter: u8,
    marks: Marks<'a, 4>,
    /// Just past the last record.
    pub next: Start,
    /// The cells that are not a slice of the text.
    unescaped: Vec<u8>,
}

impl<'a> Records<'a> {
    pub fn new(text: &'a [u8], delimiter: u8, line: u64) -> Self {
        let marks = Marks::new(text, [delimiter, QUOTE, b'\n', b'\r']);
        Self { text, delimiter, marks, next: Start { byte: 0, line }, unescaped: Vec::new() }
    }

    /// Adds the next record's cells to `cells`, if there is one.
    #[inline(always)]
    pub fn read(&mut self, cells: &mut Vec<Span>) -> Result<Option<Start>, OpenQuote> {
        while let Some(&byte @ (b'\n' | b'\r')) = self.text.get(self.next.byte) {
            self.marks.next();
            self.next = Start { byte: self.next.byte + 1, line: self.next.line + u64::from(byte == b'\n') };
        }
        let (start, mut from) = (self.next, self.next.byte);
        if from == self.text.len() {
            return Ok(None);
        }
        loop {
            let (mut end, mut byte) = self.marks.next();
            let mut cell = Span::of(from..end);
            if byte == Some(QUOTE) {
                (cell, end) = self.cell_with_quote(from, end).ok_or(OpenQuote(start.line))?;
                byte = self.text.get(end).copied();
            }
            cells.push(cell);
            from = end + 1;
            if byte != Some(self.delimiter) {
                self.next.byte = from.min(self.text.len());
                self.next.line += u64::from(byte == Some(b'\n'));
                return Ok(Some(start));
            }
        }
    }

    /// The cell at `from`, whose first quote is at `quote`, and its end. None if it has no end.
    fn cell_with_quote(&mut self, from: usize, quote: usize) -> Option<(Span, usize)> {
        if quote > from {
            let end = self.end_of_cell(quote);
            return Some((Span::of(from..end), end));
        }
        let mut has_doubled = false;
        let closing = loop {
            let (place, byte) = self.marks.next();
            match byte? {
                QUOTE if self.text.get(place + 1) == Some(&QUOTE) => (has_doubled, _) = (true, self.marks.next()),
                QUOTE => break place,
                other => self.next.line += u64::from(other == b'\n'),
            }
        };
        let end = self.end_of_cell(closing);
        if !has_doubled && end == closing + 1 {
            return Some((Span::of(from + 1..closing), end));
        }
        let first = self.text.len() + self.unescaped.len();
        let parts = self.text[from + 1..closing].split_inclusive(|&byte| byte == QUOTE);
        // Every second quote is dropped, and stands alone in its part.
        let mut is_second = false;
        for part in parts {
            self.unescaped.extend_from_slice(if is_second { &[] } else { part });
            is_second = !is_second;
        }
        self.unescaped.extend_from_slice(&self.text[closing + 1..end]);
        Some((Span::of(first..self.text.len() + self.unescaped.len()), end))
    }

    /// The first mark after the one at `end` that is not a quote.
    fn end_of_cell(&mut self, mut end: usize) -> usize {
        while self.text.get(end) == Some(&QUOTE) {
            end = self.marks.next().0;
        }
        end
    }

    #[inline(always)]
    pub fn cell(&self, Span(start, end): Span) -> &[u8] {
        let (start, end, len) = (start as usize, end as usize, self.text.len());
        if end <= len { &self.text[start..end] } else { &self.unescaped[start - len..end - len] }
    }

    /// Whether `cells` hold nothing but spaces.
    #[inline(always)]
    pub fn are_blank(&self, cells: &[Span]) -> bool {
        cells.iter().map(|&cell| self.cell(cell)).all(|cell| {
            !cell.first().is_some_and(u8::is_ascii_graphic)
                && str::from_utf8(cell).is_ok_and(|cell| cell.trim().is_empty())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ours(text: &[u8]) -> Result<Vec<Vec<Vec<u8>>>, OpenQuote> {
        let (mut records, mut cells, mut all) = (Records::new(text, b',', 1), Vec::new(), Vec::new());
        while let Some(start) = records.read(&mut cells)? {
            assert_eq!(start.line, 1 + memchr::memchr_iter(b'\n', &text[..start.byte]).count() as u64);
            all.push(cells.drain(..).map(|cell| records.cell(cell).to_vec()).collect());
        }
        Ok(all)
    }

    #[test]
    fn any_text_is_cut_as_the_csv_crate_cuts_it() {
        let (mut random, mut closed) = (fastrand::Rng::with_seed(0), 0);
        for _ in 0..20_000 {
            let text: Vec<u8> = (0..random.usize(..200)).map(|_| b"\"\",,\n\r abc"[random.usize(..10)]).collect();
            let marked = [&text[..], b"\nend"].concat();
            let reader = csv::ReaderBuilder::new().has_headers(false).flexible(true).from_reader(&marked[..]);
            let mut theirs: Vec<Vec<_>> =
                reader.into_byte_records().map(|record| record.unwrap().iter().map(Vec::from).collect()).collect();
            let wanted = (theirs.pop().unwrap() == [b"end"]).then_some(theirs);
            assert_eq!(ours(&text).ok(), wanted, "{}", text.escape_ascii());

            let (head, tail) = text.split_at(whole_records(&text[..random.usize(..=text.len())], b','));
            let in_two = ours(tail).ok().map(|tail| [ours(head).unwrap(), tail].concat());
            assert_eq!(in_two, wanted, "{}", text.escape_ascii());
            closed += usize::from(wanted.is_some());
        }
        assert!(closed > 5_000);
    }
}
