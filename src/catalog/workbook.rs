//! A sheet of an Excel or OpenDocument workbook as a table.
//!
//! The sheet is written out once as CSV, and read as such. So its titles, header and notes are found as in a CSV file.
//! The copy has a line for each row of the sheet, so that messages and options count rows as a spreadsheet does: rows
//! end in CR, and a line break inside a cell is LF.

use std::io::{self, BufWriter, Cursor, Read, Write};

use bytes::Bytes;
use calamine::{Data, ExcelDateTime, Range, Reader, SheetType, SheetVisible, Sheets, open_workbook_auto_from_rs};
use chrono::NaiveTime;
use futures::FutureExt;
use itertools::Itertools;

use super::chunks::{blocking, each_file};
use super::csv::{Survey, survey_sheet, table_of};
use super::input::Input;
use super::notes::{Doubt, Fault, quoted};
use super::options::ReadOptions;
use super::store::Spool;
use super::streamed::Contents;
use crate::error::Result;

/// A first sheet with fewer cells than this may be a cover page.
const MAX_COVER_CELLS: usize = 500;

type Workbook = Sheets<Cursor<Bytes>>;

/// A sheet that has been written as CSV.
struct SheetText {
    text: Spool,
    /// For each column, the last row in which it has a number, a date or a Boolean. It is zero for a column that has
    /// none, or that must stay text.
    last_typed_rows: Vec<u64>,
    doubt: Option<Doubt>,
}

pub async fn open(inputs: Vec<Input>, options: &ReadOptions) -> Result<Contents> {
    let surveys = inputs.iter().map(|input| survey(input.clone(), options.clone()).boxed());
    table_of(&inputs, each_file(surveys.collect()).await?, options)
}

async fn survey(input: Input, options: ReadOptions) -> Result<Option<Survey>> {
    let (file, name) = (input.clone(), options.sheet.clone());
    let sheet = blocking(&input.path, move || read_sheet(&file, name).map_err(|fault| file.error(fault))).await?;
    let mut survey = survey_sheet(&input.with_bytes(sheet.text), &sheet.last_typed_rows, &options).await?;
    if let Some(survey) = &mut survey {
        survey.doubts.extend(sheet.doubt);
    }
    Ok(survey)
}

fn read_sheet(input: &Input, name: Option<String>) -> std::result::Result<SheetText, Fault> {
    let mut bytes = Vec::new();
    input.bytes()?.read_to_end(&mut bytes)?;
    let mut workbook = open_workbook_auto_from_rs(Cursor::new(Bytes::from(bytes)))
        .map_err(|_| Fault::new("it is cut short, corrupt, protected by a password or not a workbook"))?;
    let (cells, doubt) = match name {
        Some(name) => (named_sheet(&mut workbook, &name)?, None),
        None => first_sheet(&mut workbook)?,
    };

    let mut last_typed_rows = vec![0; cells.width()];
    let text = Spool::new(|out| write_csv(&cells, &mut last_typed_rows, BufWriter::new(out)))?;
    Ok(SheetText { text, last_typed_rows, doubt })
}

fn cells_of(workbook: &mut Workbook, name: &str) -> std::result::Result<Range<Data>, Fault> {
    workbook.worksheet_range(name).map_err(|error| Fault::new(format!("the sheet {name} cannot be read ({error})")))
}

fn named_sheet(workbook: &mut Workbook, name: &str) -> std::result::Result<Range<Data>, Fault> {
    // The names of a workbook's sheets differ in more than letter case.
    let names = workbook.sheet_names();
    match names.iter().find(|other| other.to_lowercase() == name.to_lowercase()) {
        Some(found) => cells_of(workbook, found),
        None => Err(Fault::new(format!("there is no sheet {name}; the sheets are {}", names.join(", ")))),
    }
}

/// Returns the first visible sheet that has cells. There is a doubt if it is small and a later one is larger.
fn first_sheet(workbook: &mut Workbook) -> std::result::Result<(Range<Data>, Option<Doubt>), Fault> {
    let sheets = workbook.sheets_metadata().iter();
    let visible = sheets.filter(|sheet| sheet.typ == SheetType::WorkSheet && sheet.visible == SheetVisible::Visible);
    let mut names = visible.map(|sheet| sheet.name.clone()).collect_vec().into_iter();
    while let Some(name) = names.next() {
        let cells = cells_of(workbook, &name)?;
        let size = cells.used_cells().take(MAX_COVER_CELLS).count();
        if size == 0 {
            continue;
        }
        let is_larger =
            |other: &String| cells_of(workbook, other).is_ok_and(|other| other.used_cells().nth(size).is_some());
        let larger = if size < MAX_COVER_CELLS { names.find(is_larger) } else { None };
        let doubt = larger.map(|other| {
            Doubt::new(1, format!("the first sheet, {name}, is read, but the sheet {other} is larger"))
                .advise("To read that", format!("sheet => {}", quoted(&other)))
        });
        return Ok((cells, doubt));
    }
    Err(Fault::new("all its visible sheets are empty"))
}

fn write_csv(cells: &Range<Data>, last_typed_rows: &mut [u64], mut out: impl Write) -> io::Result<()> {
    let rows_above = cells.start().map_or(0, |(row, _)| u64::from(row));
    let mut ambiguous_columns = vec![false; cells.width()];
    io::copy(&mut io::repeat(b'\r').take(rows_above), &mut out)?;
    for (row, number) in cells.rows().zip(rows_above + 1..) {
        for (column, cell) in row.iter().enumerate() {
            if column > 0 {
                out.write_all(b",")?;
            }
            write_cell(cell, &mut out)?;
            match cell {
                Data::String(text) if is_ambiguous_number(text) => {
                    ambiguous_columns[column] = true;
                    last_typed_rows[column] = 0;
                }
                Data::Empty | Data::String(_) | Data::Error(_) => {}
                _ if ambiguous_columns[column] => {}
                _ => last_typed_rows[column] = number,
            }
        }
        out.write_all(b"\r")?;
    }
    out.flush()
}

/// Whether `text` is like `1.200`, whose separator may mark decimals or thousands. The typed cells beside such a string
/// do not tell which.
fn is_ambiguous_number(text: &str) -> bool {
    let Some((whole, fraction)) = text.trim().trim_start_matches('-').split_once(['.', ',']) else { return false };
    (1..=3).contains(&whole.len())
        && fraction.len() == 3
        && whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit())
}

fn write_cell(cell: &Data, out: &mut impl Write) -> io::Result<()> {
    match cell {
        Data::String(text) => {
            write!(out, "\"{}\"", text.replace('"', "\"\"").replace("\r\n", "\n").replace('\r', "\n"))
        }
        // Written in full, such a number would look like an exact integer.
        Data::Float(number) if number.abs() > (1u64 << f64::MANTISSA_DIGITS) as f64 => write!(out, "{number:e}"),
        Data::DateTime(value) => out.write_all(date_time_text(value).as_bytes()),
        other => write!(out, "{other}"),
    }
}

/// Spells a cell that is formatted as a date or a time. A time of day or a duration becomes text such as `26:30:00`.
fn date_time_text(value: &ExcelDateTime) -> String {
    if value.is_datetime()
        && value.as_f64() >= 1.0
        && let Some(moment) = value.as_datetime()
    {
        return if moment.time() == NaiveTime::MIN { moment.date().to_string() } else { moment.to_string() };
    }
    let sign = if value.as_f64() < 0.0 { "-" } else { "" };
    let milliseconds = (value.as_f64().abs() * 86_400_000.0).round() as u64;
    let (seconds, fraction) = (milliseconds / 1000, milliseconds % 1000);
    let whole = format!("{sign}{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    if fraction == 0 { whole } else { format!("{whole}.{fraction:03}") }
}
