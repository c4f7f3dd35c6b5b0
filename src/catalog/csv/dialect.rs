//! The ways to write a table as text, and a tokenizer that reads all of them.
//!
//! This tokenizer looks at one byte at a time and copies each cell. It reads a file's first and last rows, and all the
//! rows of an unusual dialect. The rows of standard CSV are read by `records`, which is several times faster.

use std::fmt;

use memchr::{memchr, memchr2, memrchr2};

#[derive(Debug, Clone, PartialEq)]
pub enum Delimiter {
    Byte(u8),
    /// Several bytes, such as `::`.
    Text(String),
    /// Any run of spaces and tabs. Those at the ends of a line are ignored.
    Whitespace,
}

impl Delimiter {
    pub const TAB: Self = Self::Byte(b'\t');

    pub fn new(text: &str) -> Self {
        if let &[byte] = text.as_bytes() { Self::Byte(byte) } else { Self::Text(text.into()) }
    }

    /// Returns the length of the delimiter with which `text` starts, or zero if it starts with none.
    fn len_at(&self, text: &[u8]) -> usize {
        match self {
            Self::Byte(byte) => usize::from(text.first() == Some(byte)),
            Self::Text(own) if text.starts_with(own.as_bytes()) => own.len(),
            Self::Text(_) => 0,
            Self::Whitespace => text.iter().take_while(|byte| matches!(byte, b' ' | b'\t')).count(),
        }
    }
}

impl fmt::Display for Delimiter {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Byte(byte) => write!(f, "'{}'", byte.escape_ascii()),
            Self::Text(text) => write!(f, "'{text}'"),
            Self::Whitespace => f.write_str("' '"),
        }
    }
}

/// What a quote at the start of a cell means. Anywhere else outside a quoted cell, it is an ordinary character.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Quoting {
    /// It opens a quoted cell, in which `""` is one quote, as in RFC 4180.
    Standard,
    /// It opens a quoted cell, in which `\"` is one quote and `\\` is one backslash.
    Backslash,
    /// It opens a quoted cell if that is properly closed on the same line. Otherwise it is an ordinary character.
    Lenient,
    /// It is an ordinary character.
    None,
}

#[derive(Debug, Clone)]
pub struct Dialect {
    pub delimiter: Delimiter,
    pub quote: u8,
    pub quoting: Quoting,
    /// Whether spaces may come before an opening quote, as in `1, "a, b"`.
    pub spaces_before_quotes: bool,
    /// The text with which a comment line starts.
    pub comment: Option<String>,
    /// The byte by which lines are counted. Both CR and LF end a record.
    pub newline: u8,
}

/// A place in a text.
#[derive(Debug, Clone, Copy, Default)]
pub struct Position {
    pub byte: usize,
    pub line: u64,
}

/// Why a cell that starts with a quote is not a quoted cell.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum BadQuote {
    Unclosed,
    /// Text follows the closing quote, as in `"Heroes" and other songs`.
    TextAfter,
}

/// The cells of one record, and how they were written.
#[derive(Default)]
pub struct Record {
    /// All the cells, one after another, and the index at which each ends.
    bytes: Vec<u8>,
    ends: Vec<usize>,
    pub start: Position,
    /// The line on which the record ends.
    pub last_line: u64,
    /// This is set if a cell starts with a quote and is not a quoted cell. Such a cell is kept as it stands.
    pub bad_quote: Option<BadQuote>,
    /// Whether the first cell is quoted.
    pub starts_quoted: bool,
    pub has_space_before_quote: bool,
    /// Whether a space follows every delimiter.
    pub is_padded: bool,
}

impl Record {
    pub fn cells(&self) -> impl Iterator<Item = &[u8]> {
        let starts = std::iter::once(&0).chain(&self.ends);
        starts.zip(&self.ends).map(|(&start, &end)| &self.bytes[start..end])
    }
}

impl Dialect {
    /// Returns the delimiter if this is standard CSV, which the fast tokenizer can read.
    pub fn standard_delimiter(&self) -> Option<u8> {
        let is_standard = self.quoting == Quoting::Standard
            && self.quote == b'"'
            && !self.spaces_before_quotes
            && self.comment.is_none();
        match self.delimiter {
            Delimiter::Byte(byte) if is_standard => Some(byte),
            _ => None,
        }
    }

    /// Whether a cell with a [`BadQuote`] is an error in this dialect.
    pub fn is_strict(&self) -> bool {
        matches!(self.quoting, Quoting::Standard | Quoting::Backslash)
    }

    /// Reads the record at `at` into `record`, and moves `at` past it. Returns false at the end of `text`.
    pub fn read_record(&self, text: &[u8], at: &mut Position, record: &mut Record) -> bool {
        self.skip_empty_lines_and_comments(text, at);
        if at.byte == text.len() {
            return false;
        }
        let (mut bytes, mut ends) = (std::mem::take(&mut record.bytes), std::mem::take(&mut record.ends));
        bytes.clear();
        ends.clear();
        *record = Record { bytes, ends, start: *at, is_padded: true, ..Record::default() };

        let is_whitespace = self.delimiter == Delimiter::Whitespace;
        if is_whitespace {
            at.byte += self.delimiter.len_at(&text[at.byte..]);
        }
        loop {
            self.read_cell(text, at, record);
            record.ends.push(record.bytes.len());
            let delimiter_len = self.delimiter.len_at(&text[at.byte..]);
            at.byte += delimiter_len;
            if delimiter_len == 0 || is_whitespace && is_line_end(text.get(at.byte)) {
                break;
            }
            record.is_padded &= text.get(at.byte) == Some(&b' ');
        }

        record.last_line = at.line;
        if let Some(&line_break) = text.get(at.byte) {
            *at = Position { byte: at.byte + 1, line: at.line + u64::from(line_break == self.newline) };
        }
        true
    }

    fn skip_empty_lines_and_comments(&self, text: &[u8], at: &mut Position) {
        loop {
            let rest = &text[at.byte..];
            if let Some(&byte @ (b'\n' | b'\r')) = rest.first() {
                *at = Position { byte: at.byte + 1, line: at.line + u64::from(byte == self.newline) };
            } else if self.comment.as_ref().is_some_and(|start| rest.starts_with(start.as_bytes())) {
                at.byte += memchr2(b'\n', b'\r', rest).unwrap_or(rest.len());
            } else {
                return;
            }
        }
    }

    /// Appends the cell at `at` to `record`, and moves `at` to the delimiter or line break after it.
    fn read_cell(&self, text: &[u8], at: &mut Position, record: &mut Record) {
        let rest = &text[at.byte..];
        let spaces = if self.spaces_before_quotes { self.spaces_at(rest) } else { 0 };
        if self.quoting != Quoting::None && rest.get(spaces) == Some(&self.quote) {
            let cell_start = record.bytes.len();
            match self.read_quoted(&rest[spaces..], &mut record.bytes) {
                Ok(len) => {
                    at.byte += spaces + len;
                    at.line += record.bytes[cell_start..].iter().filter(|&&byte| byte == self.newline).count() as u64;
                    record.starts_quoted |= record.ends.is_empty();
                    record.has_space_before_quote |= spaces > 0;
                    return;
                }
                Err(problem) => {
                    record.bytes.truncate(cell_start);
                    record.bad_quote.get_or_insert(problem);
                }
            }
        }
        let len = (0..rest.len()).find(|&index| self.is_cell_end(&rest[index..])).unwrap_or(rest.len());
        record.bytes.extend_from_slice(&rest[..len]);
        at.byte += len;
    }

    /// Appends to `cell` the contents of the quoted cell with which `text` starts, and returns its length in `text`.
    fn read_quoted(&self, text: &[u8], cell: &mut Vec<u8>) -> Result<usize, BadQuote> {
        let mut index = 1;
        loop {
            let byte = *text.get(index).ok_or(BadQuote::Unclosed)?;
            let next = text.get(index + 1).copied();
            let is_escape = match byte {
                b'\\' => self.quoting == Quoting::Backslash && (next == Some(self.quote) || next == Some(b'\\')),
                b'\n' | b'\r' if self.quoting == Quoting::Lenient => return Err(BadQuote::Unclosed),
                _ => byte == self.quote && next == Some(self.quote),
            };
            if byte == self.quote && !is_escape {
                break;
            }
            index += usize::from(is_escape);
            cell.push(text[index]);
            index += 1;
        }

        // Spaces after the closing quote belong to the cell.
        let after = &text[index + 1..];
        let spaces = self.spaces_at(after);
        if !self.is_cell_end(&after[spaces..]) {
            return Err(BadQuote::TextAfter);
        }
        cell.extend_from_slice(&after[..spaces]);
        Ok(index + 1 + spaces)
    }

    /// Counts the spaces and tabs with which `text` starts, up to the first delimiter.
    fn spaces_at(&self, text: &[u8]) -> usize {
        let is_space = |index: &usize| matches!(text[*index], b' ' | b'\t') && !self.is_cell_end(&text[*index..]);
        (0..text.len()).take_while(is_space).count()
    }

    #[inline]
    fn is_cell_end(&self, rest: &[u8]) -> bool {
        is_line_end(rest.first()) || self.delimiter.len_at(rest) > 0
    }

    /// Returns how many bytes of `text` are whole records. The text must start at a record.
    pub fn whole_records(&self, text: &[u8]) -> usize {
        let whole_lines = memrchr2(b'\n', b'\r', text).map_or(0, |index| index + 1);
        if !self.is_strict() || memchr(self.quote, text).is_none() {
            return whole_lines;
        }
        let (mut at, mut record) = (Position::default(), Record::default());
        while self.read_record(&text[..whole_lines], &mut at, &mut record) {
            if record.bad_quote == Some(BadQuote::Unclosed) {
                return record.start.byte;
            }
        }
        whole_lines
    }
}

fn is_line_end(byte: Option<&u8>) -> bool {
    matches!(byte, None | Some(b'\n' | b'\r'))
}
