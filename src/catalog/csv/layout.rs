//! Finds from a file's first rows how it is written, and where its table starts.
//!
//! Above the data there may be, in this order:
//!
//! ```text
//! # exported on Monday      comments
//! Rainfall by month,,       titles, which are narrower than the data or have only their first cell
//! Source:,Met Office,       details of the export or names of column groups, which have gaps
//! month,days,depth          the header
//! ,,mm                      units
//! ```
//!
//! Comments and plain titles are skipped silently. Any other row that is left out or may be misread causes a doubt.

use itertools::Itertools;

use super::cell::{CellKind, unpadded};
use super::dialect::{Delimiter, Dialect, Position, Quoting};
use super::header::{Verdict, judge, looks_like_units};
use super::sample::{FileStart, Row, Sample};
use crate::catalog::file::usual_delimiter;
use crate::catalog::input::Input;
use crate::catalog::names::unique_names;
use crate::catalog::notes::{Doubt, Fault, FaultKind};
use crate::catalog::options::ReadOptions;
use crate::catalog::text::{Charset, check_text};

/// The header is looked for among this many rows that are as wide as the data.
const MAX_DETAIL_ROWS: usize = 30;

/// What a survey assumes about a file before it has read any of it. If the survey fails, it may try other assumptions.
#[derive(Clone, Copy)]
pub struct Assumptions {
    pub charset: Charset,
    pub quoting: Quoting,
    /// If this is false, the first rows can still show that there are spaces before quotes.
    pub spaces_before_quotes: bool,
    /// Whether the text is a workbook's sheet, which has commas between its cells and CR between its rows.
    pub is_sheet: bool,
}

/// All that is needed to read a file's rows.
pub struct Layout {
    pub charset: Charset,
    pub dialect: Dialect,
    /// The position in the decoded text at which the data starts.
    pub data_start: Position,
    pub names: Vec<String>,
    /// The columns that have no name in the header.
    pub unnamed: Vec<usize>,
    /// The number of columns that have a name, or a value in the first rows. The others may turn out to be empty.
    pub used_width: usize,
    /// A row must have this many cells. If it lacks later ones, they are NULL.
    pub min_width: usize,
    /// Whether spaces follow the delimiters, as in `a, b, c`.
    pub is_padded: bool,
    /// Whether a row of the wrong width is skipped if it looks like a comment.
    pub skips_comments: bool,
    /// The number of rows at the end that are not data. If it is `None`, notes there are detected.
    pub footer_rows: Option<usize>,
    pub doubts: Vec<Doubt>,
}

impl Layout {
    /// Returns `None` if the file has no rows at all.
    pub fn detect(input: &Input, assumed: Assumptions, options: &ReadOptions) -> Result<Option<Self>, Fault> {
        let newline = assumed.is_sheet.then_some(b'\r');
        let (mut start, newline) =
            FileStart::read(assumed.charset.open(input)?, options.skip.unwrap_or(0), newline, input.max_record_bytes)?;
        let (sample, doubt) = sample(&mut start, newline, input, assumed, options);
        if sample.rows.is_empty() {
            return Ok(None);
        }
        let mut finder = TableFinder { sample: &sample, options, doubts: Vec::from_iter(doubt) };
        let table = finder.find()?;
        let (rows, mut doubts) = (&sample.rows[table.first..], finder.doubts);

        let mut dialect = sample.dialect.clone();
        dialect.spaces_before_quotes =
            assumed.spaces_before_quotes || rows.iter().any(|row| row.has_space_before_quote);
        // A comment among the data is known by its width, unless it happens to fit. Then all comments must be told by
        // their start, which is safe if the file starts with one too.
        let is_remark = |row: &&Row| row.is_comment() && row.cells[0].starts_with("# ");
        if options.comment.is_none()
            && sample.rows[..table.first].iter().any(|row| is_remark(&row))
            && let Some(row) = rows[1..].iter().filter(is_remark).find(|row| row.width() == rows[0].width())
        {
            dialect.comment = Some("# ".into());
            doubts.push(skipped_comments(row.line()));
        }

        let mut header = Vec::new();
        let mut data_start = rows[0].start;
        if table.has_header {
            header.extend(table.has_row_names.then_some(""));
            header.extend(rows[0].cells.iter().map(|cell| unpadded(cell)));
            data_start = end_of_header(rows, options, &mut doubts)?;
        }
        check_text(&start.text[..data_start.byte])?;

        let (width, used_width) = widths(rows, header.len(), options);
        header.resize(width, "");
        Ok(Some(Self {
            charset: assumed.charset,
            dialect,
            data_start,
            unnamed: header.iter().positions(|name| name.is_empty()).collect(),
            names: unique_names(header),
            used_width,
            min_width: if options.null_padding { 1 } else { used_width },
            is_padded: width > 1 && rows[0].width() > 1 && rows[0].is_padded,
            skips_comments: options.comment.is_none(),
            // With padding, a short last row is data.
            footer_rows: options.footer_rows.or(options.null_padding.then_some(0)),
            doubts,
        }))
    }
}

pub fn skipped_comments(line: u64) -> Doubt {
    Doubt::new(line, "this line and others like it are skipped as comments").advise("If they are data", "comment => ''")
}

/// Samples the rows of `start` with the delimiter that is given, declared by the file, or detected.
fn sample(
    start: &mut FileStart,
    newline: u8,
    input: &Input,
    assumed: Assumptions,
    options: &ReadOptions,
) -> (Sample, Option<Doubt>) {
    let mut known = options.delimiter.as_deref().map(Delimiter::new);
    if assumed.is_sheet {
        known = Some(Delimiter::Byte(b','));
    } else if let [b's', b'e', b'p', b'=', byte, rest @ ..] = &start.text[start.first.byte..]
        && byte.is_ascii()
        && !b"\"\r\n".contains(byte)
    {
        // Excel takes the delimiter from a first line such as `sep=;`.
        known.get_or_insert(Delimiter::Byte(*byte));
        start.first.byte += 5 + rest.iter().take_while(|byte| !b"\r\n".contains(byte)).count();
    }

    let dialect = Dialect {
        delimiter: known.clone().unwrap_or(Delimiter::Byte(usual_delimiter(&input.path))),
        quote: options.quote.as_ref().and_then(|quote| quote.bytes().next()).unwrap_or(b'"'),
        quoting: assumed.quoting,
        spaces_before_quotes: true,
        comment: options.comment.clone().filter(|start| !start.is_empty()),
        newline,
    };
    match known {
        Some(_) => (Sample::new(start, dialect, options.skip.is_some()), None),
        None => Sample::with_best_delimiter(start, &dialect, options.skip.is_some()),
    }
}

/// Returns the position after the header, which is the first of `rows`, and after any rows of units.
fn end_of_header(rows: &[Row], options: &ReadOptions, doubts: &mut Vec<Doubt>) -> Result<Position, Fault> {
    if options.unit_rows.is_none()
        && let [header, second, data @ ..] = rows
        && !header.is_comment()
        && !second.is_comment()
        && looks_like_units(second, data)
    {
        let doubt = Doubt::new(second.line(), "the first row looks like units, but is read as data");
        doubts.push(doubt.advise("To leave it out", "unit_rows => 1"));
    }
    let unit_rows = options.unit_rows.unwrap_or(0);
    let too_few = || format!("unit_rows is {unit_rows}, but there are fewer rows near this header");
    rows.get(unit_rows).map(|row| row.end).ok_or_else(|| Fault::at(rows[0].line(), too_few()))
}

/// Returns the number of columns of a table that starts with `rows`, and how many of them those rows use. Spreadsheets
/// add empty columns at the end. `header_width` is zero if there is no header.
fn widths(rows: &[Row], header_width: usize, options: &ReadOptions) -> (usize, usize) {
    let uncommented = || rows.iter().take(1).chain(rows[1..].iter().filter(|row| !row.is_comment()));
    let used = uncommented().map(Row::used_width).max().unwrap_or(0);
    let width = match header_width {
        0 if options.null_padding => rows[0].width().max(used).max(options.names.len()),
        0 => rows[0].width(),
        _ => header_width,
    };
    (width, if options.header == Some(false) { width } else { used.max(options.names.len()).min(width) })
}

/// Where a table starts in a sample.
struct TableStart {
    /// The index of the header, or else of the first row of data.
    first: usize,
    has_header: bool,
    /// Whether the header lacks a name for the first column, as R writes it.
    has_row_names: bool,
}

struct TableFinder<'a> {
    sample: &'a Sample,
    options: &'a ReadOptions,
    doubts: Vec<Doubt>,
}

impl TableFinder<'_> {
    fn find(&mut self) -> Result<TableStart, Fault> {
        let (rows, options) = (&self.sample.rows, self.options);
        let start = |first, has_header| TableStart { first, has_header, has_row_names: false };
        if options.header == Some(false) {
            return Ok(start(self.first_uncommented(), false));
        }
        if options.skip.is_some() {
            return Ok(start(0, self.is_header(0)));
        }

        let mut first = self.skip_wide_comments(self.sample.first_wide);
        first = self.complete_header(first).unwrap_or(first);
        if first > 0 && self.verdict(first) == Verdict::Data && !rows[first].is_comment() {
            if self.is_below_names_without_row_names(first) {
                let message = "the header has one name too few, so the first column is read as row names without one";
                self.doubts.push(Doubt::new(rows[first - 1].line(), message).advise("To name it", "names => ['…']"));
                return Ok(TableStart { first: first - 1, has_header: true, has_row_names: true });
            }
            // With no header to set them apart, rows just above the data that could be data belong to the table.
            let could_be_data =
                |row: &Row| !row.is_comment() && (options.null_padding || row.width() >= self.sample.data_width);
            while first > 0 && !rows[first].follows_gap && could_be_data(&rows[first - 1]) {
                first -= 1;
            }
        }
        self.check_titles(first)?;
        Ok(start(first, self.is_header(first)))
    }

    fn verdict(&self, row: usize) -> Verdict {
        judge(&self.sample.rows[row], &self.sample.rows[row + 1..])
    }

    /// Returns the index of the first row that is not plainly a comment.
    fn first_uncommented(&self) -> usize {
        let is_skipped = |row: &Row| {
            row.is_comment() && (row.cells[0].starts_with("# ") || row.used_width() != self.sample.data_width)
        };
        let rows = &self.sample.rows;
        if self.options.comment.is_some() { 0 } else { rows.iter().position(|row| !is_skipped(row)).unwrap_or(0) }
    }

    /// Decides whether the table's first row is its header.
    fn is_header(&mut self, first: usize) -> bool {
        let (row, names) = (&self.sample.rows[first], &self.options.names);
        if let Some(has_header) = self.options.header {
            return has_header;
        }
        if !names.is_empty() && row.filled().zip(names).all(|(cell, name)| cell.eq_ignore_ascii_case(name)) {
            return true;
        }
        let as_header = "this row is read as the header, but may be data";
        let as_data = "this row looks like those below it, so it is read as data and the columns get default names";
        match self.verdict(first) {
            Verdict::Header => true,
            // Someone who gives names may well have a file without any.
            Verdict::AssumedHeader if names.is_empty() => true,
            Verdict::AssumedHeader | Verdict::DoubtfulHeader => {
                self.doubts.push(Doubt::new(row.line(), as_header).advise("If it is data", "header => false"));
                true
            }
            Verdict::Data => {
                if names.is_empty() {
                    self.doubts.push(Doubt::new(row.line(), as_data).advise("If it is the header", "header => true"));
                }
                false
            }
        }
    }

    /// If the row at `first` is a comment as wide as the data, such as `# from,to`, it may be the header. Returns the
    /// index of the likelier header.
    fn skip_wide_comments(&mut self, first: usize) -> usize {
        let rows = &self.sample.rows;
        let has_hash = rows[first].cells[0].starts_with('#') && rows[first].cell(0) != "#";
        let below = (first + 1..rows.len()).find(|&row| !rows[row].is_comment());
        let Some(below) = below.filter(|_| has_hash && self.options.comment.is_none()) else { return first };
        let wide = (first..below).filter(|&row| rows[row].width() == rows[first].width()).collect_vec();
        let last = wide[wide.len() - 1];
        let is_names = rows[below].kinds().iter().all(|&kind| kind != CellKind::Null && !kind.is_typed());
        let is_header_below = rows[first].is_comment() && self.verdict(below) == Verdict::Header;
        if !is_names {
            return if is_header_below { below } else { last };
        }

        let (comment_line, names_line) = (rows[last].line(), rows[below].line());
        if is_header_below || wide.len() > 1 {
            let doubt = Doubt::new(rows[first].line(), "this line is skipped as a comment, but may be the header");
            self.doubts.push(doubt.advise("If it is the header", format!("header_line => {}", rows[first].line())));
            below
        } else {
            let doubt = Doubt::new(comment_line, "this line is read as the header, but may be a comment");
            self.doubts.push(doubt.advise("If it is a comment", format!("header_line => {names_line}")));
            last
        }
    }

    /// If the rows from `first` on have gaps, and the first row without gaps is plainly a header, returns its index.
    fn complete_header(&self, first: usize) -> Option<usize> {
        let rows = &self.sample.rows[first..];
        // The first column is left out, since pandas and R give their row names no header.
        let is_usually_filled = |column: &usize| {
            let later = &rows[rows.len().min(2 * MAX_DETAIL_ROWS) / 2..];
            2 * later.iter().filter(|row| !row.cell(*column).is_empty()).count() >= later.len()
        };
        let columns = (1..self.sample.data_width).filter(is_usually_filled).collect_vec();
        let is_complete = |row: &Row| columns.iter().all(|&column| !row.cell(column).is_empty());
        let complete = first + rows.iter().take(MAX_DETAIL_ROWS).position(is_complete)?;
        let is_header =
            complete > first && self.options.unit_rows.is_none() && self.verdict(complete) == Verdict::Header;
        is_header.then_some(complete)
    }

    /// Whether the data at `first` is below a header as R's `write.table` writes it, which is one cell short.
    fn is_below_names_without_row_names(&self, first: usize) -> bool {
        let (above, data) = (&self.sample.rows[first - 1], &self.sample.rows[first..]);
        let is_names = !above.is_comment() && above.kinds().iter().all(|&kind| kind == CellKind::Text);
        let is_like_r =
            data[0].starts_quoted || above.width() > 1 && self.sample.dialect.delimiter != Delimiter::Byte(b',');
        is_names
            && is_like_r
            && !data[0].follows_gap
            && data.len() > 1
            && data.iter().all(|row| row.width() == above.width() + 1)
            && data.iter().map(|row| row.cell(0)).all_unique()
    }

    /// Checks that the rows above the table, which starts at `first`, can be left out.
    fn check_titles(&mut self, first: usize) -> Result<(), Fault> {
        let rows = &self.sample.rows;
        let titles = rows[..first].iter().filter(|row| !row.is_comment()).collect_vec();
        let (Some(top), Some(last)) = (titles.first(), titles.last()) else { return Ok(()) };
        let (row, verdict) = (&rows[first], self.verdict(first));
        let has_typed_data = rows[first + 1..].iter().any(Row::has_typed_cell);
        let is_set_apart = verdict != Verdict::Data
            && (row.follows_gap || has_typed_data || last.width() == row.width() && row.width() > 2);

        // A short header above rows with too many cells looks just like a title above a table.
        let (top_line, line) = (top.line(), row.line());
        if !is_set_apart && !row.follows_gap && last.width() < row.width() && 2 * last.width() >= row.width() {
            let cause = format!("this row is wider than line {}, which may be a title or the header", last.line());
            let fault = Fault::at(line, cause).of_kind(FaultKind::Malformed);
            return Err(fault.advise("If the table starts here", format!("skip => {}", line - 1)));
        }
        if !is_set_apart || titles.iter().any(|title| title.filled().count() > 1) {
            let doubt =
                Doubt::new(top_line, format!("the table is read from line {line}, and the lines above are skipped"));
            self.doubts.push(doubt.advise("If it starts here", format!("skip => {}", top_line - 1)));
        }
        Ok(())
    }
}
