//! A file's first rows, and the delimiter that they suggest.
//!
//! The rows are split by each candidate delimiter. The best candidate is the one that gives the most rows the width of
//! one header. Whitespace is a candidate only for a table of numbers, since it would also split a column of names.

use std::cell::OnceCell;
use std::cmp::Reverse;
use std::io::{self, Read};

use itertools::Itertools;
use memchr::memchr_iter;

use super::cell::{CellKind, is_comment};
use super::dialect::{BadQuote, Delimiter, Dialect, Position, Record};
use crate::catalog::notes::Doubt;

const DELIMITERS: [&str; 5] = [",", ";", "\t", "|", "::"];
/// The number of rows in a sample, not counting comments.
const SAMPLE_ROWS: usize = 200;
const MAX_SAMPLE_ROWS: usize = 5_000;
const FIRST_READ_BYTES: usize = 1 << 16;
/// Past this size, the start of a file is extended only if it has hardly any rows.
const USUAL_MAX_BYTES: usize = 1 << 20;

/// The first bytes of a file, as UTF-8.
pub struct FileStart {
    pub text: Vec<u8>,
    /// Whether the file goes on after `text`.
    is_cut: bool,
    /// The position after any byte-order mark and skipped lines.
    pub first: Position,
}

impl FileStart {
    /// Reads enough of `source` to sample the rows below its first `skip` lines. Also returns the byte that ends its
    /// lines, which is `newline` if that is given. It stops once it has `max_bytes`.
    pub fn read(mut source: impl Read, skip: u64, newline: Option<u8>, max_bytes: usize) -> io::Result<(Self, u8)> {
        let mut text = Vec::new();
        loop {
            let more = text.len().max(FIRST_READ_BYTES);
            let is_cut = source.by_ref().take(more as u64).read_to_end(&mut text)? == more;
            let newline = newline.unwrap_or_else(|| usual_newline(&text));

            // The decoder has removed one byte-order mark, but some programs write two.
            let mark_len = if text.starts_with("\u{feff}".as_bytes()) { 3 } else { 0 };
            let mut lines = text[mark_len..].split_inclusive(|&byte| byte == newline);
            let skipped_len: usize = lines.by_ref().take(skip as usize).map(<[u8]>::len).sum();
            let rows = lines.filter(|line| !line.starts_with(b"#")).take(2 * SAMPLE_ROWS).count();

            let is_enough = rows == 2 * SAMPLE_ROWS || rows > 3 && text.len() >= USUAL_MAX_BYTES;
            if is_enough || !is_cut || text.len() >= max_bytes {
                let first = Position { byte: mark_len + skipped_len, line: skip.saturating_add(1) };
                return Ok((Self { text, is_cut, first }, newline));
            }
        }
    }
}

/// Returns CR if most lines end in that alone, as old Mac programs write them, and otherwise LF.
fn usual_newline(text: &[u8]) -> u8 {
    if memchr_iter(b'\r', text).count() > 2 * memchr_iter(b'\n', text).count() { b'\r' } else { b'\n' }
}

/// A record that is not blank, near the start or the end of a file.
pub struct Row {
    pub cells: Vec<String>,
    pub start: Position,
    pub end: Position,
    /// Whether a blank line or row comes just before it.
    pub follows_gap: bool,
    /// Whether a space follows every delimiter.
    pub is_padded: bool,
    pub starts_quoted: bool,
    pub has_space_before_quote: bool,
    pub bad_quote: Option<BadQuote>,
    kinds: OnceCell<Vec<CellKind>>,
}

impl Row {
    /// Reads the rows of `text` from the position `at` on.
    pub fn read_all<'a>(text: &'a [u8], mut at: Position, dialect: &'a Dialect) -> impl Iterator<Item = Self> + 'a {
        let (mut record, mut next_line) = (Record::default(), at.line);
        std::iter::from_fn(move || {
            while dialect.read_record(text, &mut at, &mut record) {
                let cells = record.cells().map(|cell| String::from_utf8_lossy(cell).into_owned()).collect_vec();
                if cells.iter().all(|cell| cell.trim().is_empty()) {
                    continue;
                }
                let follows_gap = record.start.line > next_line;
                next_line = record.last_line + 1;
                return Some(Self {
                    cells,
                    start: record.start,
                    end: at,
                    follows_gap,
                    is_padded: record.is_padded,
                    starts_quoted: record.starts_quoted,
                    has_space_before_quote: record.has_space_before_quote,
                    bad_quote: record.bad_quote,
                    kinds: OnceCell::new(),
                });
            }
            None
        })
    }

    pub fn line(&self) -> u64 {
        self.start.line
    }

    pub fn width(&self) -> usize {
        self.cells.len()
    }

    /// Returns the row's width without the empty cells at its end.
    pub fn used_width(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.trim().is_empty()).map_or(0, |last| last + 1)
    }

    /// Returns the cells that are not empty, without the spaces around them.
    pub fn filled(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(|cell| cell.trim()).filter(|cell| !cell.is_empty())
    }

    /// Returns a cell without the spaces around it. A cell past the end of the row is empty.
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", |cell| cell.trim())
    }

    pub fn kinds(&self) -> &[CellKind] {
        self.kinds.get_or_init(|| self.cells.iter().map(|cell| CellKind::of(cell.trim())).collect())
    }

    pub fn kind(&self, column: usize) -> CellKind {
        self.kinds().get(column).copied().unwrap_or(CellKind::Null)
    }

    /// Whether the row has a number, a date or a Boolean.
    pub fn has_typed_cell(&self) -> bool {
        self.kinds().iter().any(|kind| kind.is_typed())
    }

    pub fn is_comment(&self) -> bool {
        !self.starts_quoted && is_comment(&self.cells[0], self.width())
    }
}

/// The first rows of a file, as one dialect splits them.
pub struct Sample {
    pub dialect: Dialect,
    pub rows: Vec<Row>,
    /// The number of columns that the data uses.
    pub data_width: usize,
    /// The index of the first row that is as wide as the data. The rows above it may be titles.
    pub first_wide: usize,
    /// The number of rows from there on that have its width. It is zero for a table of one column.
    fitting: usize,
}

impl Sample {
    /// `starts_at_table` says that the first row belongs to the table, whatever its width.
    pub fn new(start: &FileStart, dialect: Dialect, starts_at_table: bool) -> Self {
        let rows = read_rows(start, &dialect);

        // The data has the width that covers the most cells, so that many short titles and notes do not outvote it.
        let has_other_rows = rows.iter().any(|row| !row.is_comment());
        let uncommented = rows.iter().filter(|row| !has_other_rows || !row.is_comment());
        let widths = uncommented.clone().map(Row::width).counts();
        let covered = |&(width, count): &(usize, usize)| (if count > 1 { count * width } else { 1 }, width);
        let usual_width = widths.into_iter().max_by_key(covered).map_or(0, |(width, _)| width);
        let data_width = uncommented.filter(|row| row.width() == usual_width).map(Row::used_width).max().unwrap_or(0);

        let is_wide = |row: &Row| {
            // A spreadsheet pads a title with delimiters, so a row with only its first cell is a title too.
            let is_padded_title = row.used_width() == 1 && data_width > 1;
            let is_long_comment = row.is_comment() && row.used_width() > usual_width;
            row.width() >= data_width && !is_padded_title && !is_long_comment
        };
        let first_wide = if starts_at_table { 0 } else { rows.iter().position(is_wide).unwrap_or(0) };
        let width = rows.get(first_wide).map_or(0, Row::width);
        let fits = |row: &&Row| width > 1 && row.width() >= width.min(data_width.max(2)) && row.used_width() <= width;
        let fitting = rows[first_wide..].iter().filter(fits).count();
        Self { dialect, rows, data_width, first_wide, fitting }
    }

    /// Samples `start` with the delimiter that fits it best. `dialect` has the one that the file's extension suggests.
    pub fn with_best_delimiter(start: &FileStart, dialect: &Dialect, starts_at_table: bool) -> (Self, Option<Doubt>) {
        let with = |delimiter| Self::new(start, Dialect { delimiter, ..dialect.clone() }, starts_at_table);
        let mut samples = vec![with(dialect.delimiter.clone())];
        for text in DELIMITERS {
            let delimiter = Delimiter::new(text);
            if delimiter != dialect.delimiter && memchr::memmem::find(&start.text, text.as_bytes()).is_some() {
                samples.extend(Some(with(delimiter)).filter(Self::is_plausible));
            }
        }
        // The sort is stable, so the suggested delimiter wins a tie.
        samples.sort_by_key(|sample| Reverse(sample.score()));
        let tied = samples.iter().take_while(|sample| sample.score() == samples[0].score()).count();

        let mut doubt = None;
        if tied > 1 && samples[0].fitting > 0 {
            samples[..tied].sort_by_cached_key(|sample| Reverse(sample.preference()));
            let (best, other) = (&samples[0].dialect.delimiter, &samples[1].dialect.delimiter);
            if *best != Delimiter::TAB {
                let line = samples[0].rows[samples[0].first_wide].line();
                let message =
                    format!("both {best} and {other} could be the delimiter, and the file is split at {best}");
                doubt = Some(Doubt::new(line, message).advise("If that is wrong", format!("delimiter => {other}")));
            }
        }

        let best = samples.swap_remove(0);
        if best.fitting == 0 || best.unexplained_rows() > 0 {
            let comment = dialect.comment.clone().or_else(|| best.leading_comment_mark());
            let spaced = Dialect { delimiter: Delimiter::Whitespace, comment, ..dialect.clone() };
            let spaced = Self::new(start, spaced, starts_at_table);
            if spaced.fitting > best.fitting && spaced.is_whitespace_table(&best) {
                return (spaced, None);
            }
        }
        (best, doubt)
    }

    fn score(&self) -> (usize, Reverse<usize>) {
        (self.fitting, Reverse(self.rows.iter().filter(|row| row.bad_quote.is_some()).count()))
    }

    /// Ranks delimiters that fit equally well. A tab is hardly ever data; after that, the larger share of typed cells
    /// wins, so that `1,5;2,5` is split at the semicolon.
    fn preference(&self) -> (bool, usize) {
        let kinds = self.rows.iter().flat_map(Row::kinds);
        let percent = 100 * kinds.clone().filter(|kind| kind.is_typed()).count() / kinds.count().max(1);
        (self.dialect.delimiter == Delimiter::TAB, percent)
    }

    /// Counts the rows from the first wide one on that neither fit it nor are comments.
    fn unexplained_rows(&self) -> usize {
        self.rows[self.first_wide..].iter().filter(|row| !row.is_comment()).count().saturating_sub(self.fitting)
    }

    /// Whether a delimiter that the extension does not suggest deserves a place among the candidates.
    fn is_plausible(&self) -> bool {
        if matches!(self.dialect.delimiter, Delimiter::Text(_)) {
            return self.data_width > 2 && self.unexplained_rows() == 0;
        }
        // If it makes a title of the first row, it must explain the rest, but for one row and any notes at the end.
        let has_title = self.rows[..self.first_wide].iter().any(|row| !row.is_comment());
        let notes = self.rows.iter().rev().take_while(|row| row.width() == 1).count();
        !has_title || self.unexplained_rows() <= 1 + if self.fitting > 2 && self.data_width > 2 { notes } else { 0 }
    }

    /// Returns `#` or `%` if the file starts with a comment of that kind.
    fn leading_comment_mark(&self) -> Option<String> {
        let first = self.rows.first()?.cell(0).chars().next()?;
        ['#', '%'].contains(&first).then(|| first.into())
    }

    /// Whether this sample, which is split at whitespace, is a table. `other` is the best sample otherwise.
    fn is_whitespace_table(&self, other: &Self) -> bool {
        let [first, data @ ..] = &self.rows[..] else { return false };
        let width = self.data_width;
        // R leaves out the name of its column of row names.
        let is_regular = data.iter().all(|row| row.width() == width) && [width, width - 1].contains(&first.width());
        // A cell such as `13 Feb 2024` or `1 234` is one value.
        let is_one_value = |row: &Row| row.width() == 1 && row.has_typed_cell();
        if !is_regular || data.is_empty() || other.rows.iter().skip(1).all(is_one_value) {
            return false;
        }
        let is_typed = |column: &usize| {
            let mut kinds = data.iter().map(|row| row.kind(*column)).filter(|&kind| kind != CellKind::Null).peekable();
            kinds.peek().is_some() && kinds.all(CellKind::is_typed)
        };
        let typed_columns = (0..width).filter(is_typed).count();
        typed_columns >= 2 || first.starts_quoted && first.width() > 1
    }
}

/// Reads the rows of a sample. A row that the end of `start` may have cut short is left out.
fn read_rows(start: &FileStart, dialect: &Dialect) -> Vec<Row> {
    let (mut rows, mut uncommented) = (Vec::new(), 0);
    for row in Row::read_all(&start.text, start.first, dialect) {
        let is_open = row.bad_quote == Some(BadQuote::Unclosed) && dialect.is_strict();
        let may_be_cut = start.is_cut && !rows.is_empty() && (is_open || row.end.byte == start.text.len());
        if may_be_cut || uncommented == SAMPLE_ROWS || rows.len() == MAX_SAMPLE_ROWS {
            break;
        }
        uncommented += usize::from(!row.is_comment());
        rows.push(row);
    }
    rows
}
