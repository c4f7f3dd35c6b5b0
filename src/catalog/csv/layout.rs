//! Finds a CSV file's delimiter and header from its first lines.

use std::io::Read;

use csv::StringRecord;
use encoding_rs::Encoding;

use super::cell::{NULL_WORDS, is_typed};
use super::options::CsvOptions;
use super::text::{Fault, is_blank, line_of, reader, text, unpadded};
use crate::catalog::file::usual_delimiter;
use crate::catalog::input::Input;

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
const SAMPLE_BYTES: u64 = 1 << 20;
const SAMPLE_ROWS: usize = 200;

pub struct Layout {
    pub encoding: &'static Encoding,
    pub delimiter: u8,
    /// Zero if there is no header.
    pub header_line: u64,
    /// The records before the data: titles, the header and units.
    pub leading_records: usize,
    pub names: Vec<String>,
    /// Whether spaces follow the delimiters, as in `a, b, c`.
    pub padded: bool,
    pub footer_rows: usize,
    /// A line that may be a comment or the header, and the line that is the header if it is a comment.
    pub comment: Option<(u64, u64)>,
    /// A line that is read as data, but may be units.
    pub units: Option<u64>,
}

struct Row {
    /// Among the file's records, blank ones too.
    number: usize,
    line: u64,
    cells: StringRecord,
}

impl Row {
    /// Up to its last cell that is not empty.
    fn used(&self) -> usize {
        self.cells.len() - self.cells.iter().rev().take_while(|cell| cell.trim().is_empty()).count()
    }

    fn is_names(&self) -> bool {
        self.cells.iter().all(|cell| !is_null(cell) && !is_typed(cell))
    }

    /// Whether it starts with `#` and goes on in words, as `#id` and `#ff0000` do not.
    fn is_remark(&self) -> bool {
        self.cells[0].starts_with('#') && self.cells[0].trim_end().contains(' ')
    }
}

fn is_null(cell: &str) -> bool {
    cell.trim().is_empty() || NULL_WORDS.contains(&cell.trim())
}

/// Whether `column` has numbers, dates or Booleans, and no text.
fn has_only_values(rows: &[Row], column: usize) -> bool {
    let mut cells = rows.iter().filter_map(|row| row.cells.get(column)).filter(|cell| !is_null(cell)).peekable();
    cells.peek().is_some() && cells.all(is_typed)
}

/// The first rows that are not blank, as one delimiter would cut them.
struct Sample {
    delimiter: u8,
    rows: Vec<Row>,
    /// The first row as wide as the data.
    header: usize,
    /// How many rows from there on fit it, if it has more than one cell.
    fitting: usize,
}

impl Sample {
    fn new(start: &str, delimiter: u8, crlf: bool, options: &CsvOptions) -> Self {
        let (mut reader, mut rows, mut cells) = (reader(start.as_bytes(), delimiter), Vec::new(), StringRecord::new());
        for number in 0.. {
            if rows.len() == SAMPLE_ROWS || !reader.read_record(&mut cells).unwrap_or(false) {
                break;
            }
            let line = line_of(&cells, &reader, crlf);
            let is_hint = number == 0 && start.starts_with("sep=");
            if !is_blank(&cells) && !is_hint && options.header_line.is_none_or(|header| line >= header) {
                rows.push(Row { number, line, cells: cells.clone() });
            }
        }
        let alike = |width: usize| rows.iter().filter(move |row| row.cells.len() == width);
        let usual =
            rows.iter().map(|row| row.cells.len()).max_by_key(|&width| (alike(width).count(), width)).unwrap_or(0);
        let needed = alike(usual).map(Row::used).max().unwrap_or(0);
        // A spreadsheet pads its title with delimiters, so a row with only its first cell is one too.
        let is_header =
            |row: &Row| options.header_line.is_some() || row.cells.len() >= needed && (row.used() > 1 || needed <= 1);
        let header = rows.iter().position(is_header).unwrap_or(0);
        let width = rows.get(header).map_or(0, |row| row.cells.len());
        let fitting =
            rows.iter().skip(header).filter(|row| width > 1 && row.cells.len() >= width && row.used() <= width).count();
        Self { delimiter, rows, header, fitting }
    }

    /// The row below a header with gaps, if it is all text and the rows below it are not.
    fn second_header(&self) -> Option<&Row> {
        let [first, second, data @ ..] = &self.rows[self.header..] else { return None };
        let has_gap = first.cells.iter().take(second.used()).skip(1).any(|cell| cell.trim().is_empty());
        let is_names = second.cells.iter().all(|cell| !cell.trim().is_empty() && !is_typed(cell));
        (has_gap && is_names && data.iter().any(|row| row.cells.iter().any(is_typed))).then_some(second)
    }

    /// If the header starts with `#`, the row that would be the header in its stead, and whether that is likelier:
    /// it is a name above a column of values.
    fn below_comment(&self) -> Option<(usize, bool)> {
        let header =
            self.rows.get(self.header).filter(|row| row.cells[0].starts_with('#') && row.cells[0].trim() != "#")?;
        let below = (self.header + 1..self.rows.len()).find(|&row| !self.rows[row].is_remark())?;
        let (names, data) = (&self.rows[below], &self.rows[below + 1..]);
        let is_above_values = (0..names.cells.len()).any(|column| has_only_values(data, column));
        names.is_names().then(|| (below, header.is_remark() && is_above_values))
    }

    /// The line below the header, if it has no values, and has text above a column of them.
    fn units(&self) -> Option<u64> {
        let [_, units, data @ ..] = &self.rows[self.header..] else { return None };
        let is_unit = |(column, cell)| !is_null(cell) && has_only_values(data, column);
        (!units.cells.iter().any(is_typed) && units.cells.iter().enumerate().any(is_unit)).then_some(units.line)
    }

    /// Whether the rows above the header are surely a title: a gap or a change of type sets the header off.
    fn has_clear_title(&self) -> bool {
        let (title, header, data) =
            (&self.rows[self.header - 1], &self.rows[self.header], &self.rows[self.header + 1..]);
        let is_text = header.cells.iter().all(|cell| !is_typed(cell));
        is_text
            && (header.line > title.line + 1
                || title.cells.len() == header.cells.len() && header.cells.len() > 2
                || data.iter().any(|row| row.cells.iter().any(is_typed)))
    }
}

impl Layout {
    pub fn detect(input: &Input, encoding: &'static Encoding, options: &CsvOptions) -> Result<Self, Fault> {
        let mut start = Vec::new();
        text(input, encoding)?.take(SAMPLE_BYTES).read_to_end(&mut start)?;
        let start = String::from_utf8_lossy(&start);
        let crlf = start.find('\n').is_some_and(|at| start[..at].ends_with('\r'));
        let start = format!("{start}{}", if crlf { "\r\n" } else { "\n" });
        let hint = start.strip_prefix("sep=").and_then(|rest| rest.bytes().next());
        let declared = options.delimiter.or(hint.filter(|byte| byte.is_ascii() && !b"\"\r\n".contains(byte)));
        let mut sample = match declared {
            Some(delimiter) => Sample::new(&start, delimiter, crlf, options),
            None => best_sample(&start, usual_delimiter(&input.path), crlf, options)?,
        };
        let below_comment = sample.below_comment().filter(|_| options.header_line.is_none());
        let comment = below_comment.map(|(below, _)| (sample.rows[sample.header].line, sample.rows[below].line));
        if let Some((below, true)) = below_comment {
            sample.rows.drain(..below);
            sample.header = 0;
        }

        let header = sample.rows.get(sample.header).ok_or_else(|| {
            Fault::at(options.header_line.unwrap_or(1).max(1), "there is no header: the file is empty from here on")
        })?;
        if sample.header > 0 && !sample.has_clear_title() {
            let (first, line) = (sample.rows[0].line, header.line);
            return Err(Fault::at(
                line,
                format!(
                    "this row is wider than line {first}, which may be a title or the header. SET nonesuch.csv_header_line = {line} or {first}, or nonesuch.csv_delimiter"
                ),
            ).settled_by("header_line"));
        }
        if options.header_line.is_none() && header.cells.iter().all(|cell| is_typed(cell) || cell.trim().is_empty()) {
            return Err(Fault::at(
                header.line,
                format!(
                    "the first row has values and no names. SET nonesuch.csv_header_line = 0 if it is data, or {} if it is the header",
                    header.line
                ),
            ).settled_by("header_line"));
        }
        if let Some(names) =
            sample.second_header().filter(|_| options.header_line.is_none() && options.unit_rows.is_none())
        {
            let (first, line) = (header.line, names.line);
            return Err(Fault::at(
                line,
                format!(
                    "this row looks like a second header. SET nonesuch.csv_header_line = {line} if it has the names, or {first} if it is data"
                ),
            ).settled_by("header_line"));
        }
        let has_header = options.header_line != Some(0);
        let width = if has_header {
            sample.rows[sample.header..].iter().map(Row::used).max().unwrap_or(0).min(header.cells.len())
        } else {
            header.cells.len()
        };

        let unit_rows = options.unit_rows.filter(|_| has_header).unwrap_or(0);
        let last_of_header = sample.rows[sample.header..].get(unit_rows).ok_or_else(|| {
            Fault::at(header.line, format!("unit_rows is {unit_rows}, but there are fewer rows near this header"))
        })?;

        Ok(Self {
            encoding,
            delimiter: sample.delimiter,
            header_line: if has_header { header.line } else { 0 },
            footer_rows: options.footer_rows.unwrap_or(0),
            comment,
            units: sample.units().filter(|_| has_header && options.unit_rows.is_none() && comment.is_none()),
            leading_records: last_of_header.number + usize::from(has_header),
            names: names(header.cells.iter().take(width).map(|cell| if has_header { unpadded(cell) } else { "" })),
            padded: width > 1 && header.cells.iter().take(width).skip(1).all(|cell| cell.starts_with(' ')),
        })
    }
}

/// The delimiter that makes the most rows fit one header.
fn best_sample(start: &str, usual: u8, crlf: bool, options: &CsvOptions) -> Result<Sample, Fault> {
    let mut samples: Vec<_> =
        DELIMITERS.iter().map(|&delimiter| Sample::new(start, delimiter, crlf, options)).collect();
    // An unusual delimiter that skips the first line must explain all the rest, and look like a header doing so.
    samples.retain(|sample| {
        sample.delimiter == usual || sample.header == 0 || sample.fitting + sample.header + 1 >= sample.rows.len()
    });
    samples.sort_by_key(|sample| std::cmp::Reverse((sample.fitting, sample.delimiter == usual)));
    if let [best, second, ..] = &samples[..]
        && best.fitting > 0
        && best.fitting == second.fitting
        && best.delimiter != b'\t'
    {
        let (first, other) = (best.delimiter.escape_ascii(), second.delimiter.escape_ascii());
        return Err(Fault::at(
            best.rows[best.header].line,
            format!("both '{first}' and '{other}' could be the delimiter. SET nonesuch.csv_delimiter to one of them"),
        )
        .settled_by("delimiter"));
    }
    Ok(samples.swap_remove(0))
}

/// Names for all columns, none twice.
fn names<'a>(cells: impl Iterator<Item = &'a str>) -> Vec<String> {
    let (mut names, mut taken) = (Vec::new(), std::collections::HashSet::new());
    for (cell, place) in cells.zip(1..) {
        let name = if cell.is_empty() { format!("column{place}") } else { cell.to_string() };
        let mut candidates = std::iter::once(name.clone()).chain((place..).map(|number| format!("{name}_{number}")));
        names.extend(candidates.find(|name| taken.insert(name.clone())));
    }
    names
}
