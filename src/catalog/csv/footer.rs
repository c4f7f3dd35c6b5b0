//! Finds the rows at the end of a file that are not data.
//!
//! Notes such as `Source: Met Office` are left out, with a warning. A row of totals has the shape of data, so it is
//! read, and only pointed out.

use std::collections::VecDeque;

use itertools::Itertools;

use super::cell::{CellKind, float};
use super::dialect::{Dialect, Position};
use super::evidence::Evidence;
use super::layout::Layout;
use super::records::{QuoteError, Records};
use super::sample::Row;
use crate::catalog::options::DecimalMark;

/// Notes are looked for in this many bytes at the end of a file.
pub const MAX_NOTES_BYTES: usize = 1 << 13;
/// A note may start with one of these words and a colon.
const NOTE_LABELS: [&str; 8] = ["source", "sources", "data source", "note", "notes", "footnotes", "quelle", "fuente"];
const TOTAL_LABELS: [&str; 12] =
    ["total", "totals", "subtotal", "sum", "totale", "totaal", "totalt", "summe", "gesamt", "summa", "suma", "somme"];
/// A label such as "Grand total 2024" has at most this many words. More would be a title or a sentence.
const MAX_LABEL_WORDS: usize = 3;

/// The notes that were found below a table.
#[derive(Clone, Copy)]
pub struct Footer {
    pub start: Position,
    pub rows: usize,
}

/// Looks for notes at the end of `text`, from the record at `from` on.
pub fn find_notes(text: &[u8], from: Position, layout: &Layout) -> Option<Footer> {
    let width = layout.used_width;
    let rows = Row::read_all(text, from, &layout.dialect).collect_vec();
    let could_be_note = |row: &Row| {
        let (first, filled) = (row.filled().next().unwrap_or_default(), row.filled().count());
        let is_sparse = filled == 1 || row.width() < width || filled == 2 && first.ends_with(':');
        is_sparse && row.bad_quote.is_none() && !CellKind::of(first).is_typed()
    };
    let data_rows = rows.iter().rposition(|row| !could_be_note(row))? + 1;
    if width < 2 {
        return None;
    }

    // A gap means nothing in a file that has one after every row.
    let gaps_are_rare = data_rows == 1 || !rows[data_rows - 1].follows_gap || !rows[data_rows - 2].follows_gap;
    let starts_notes = |row: &Row| {
        let first = row.filled().next().unwrap_or_default();
        let (words, is_short) = (first.split_whitespace().count(), row.width() < width);
        // A file that is cut short ends in the middle of a line.
        let is_sentence =
            row.width() == 1 && words >= 3 && text[..row.end.byte].last().is_some_and(u8::is_ascii_control);
        is_labelled_note(first) || is_sentence || row.follows_gap && gaps_are_rare && (is_short || words > 1)
    };
    // Lone cells are notes too if they are scattered over the columns, or are words below a number or a date.
    let (last_data, tail) = (&rows[data_rows - 1], &rows[data_rows..]);
    let column_of = |row: &Row| row.used_width() - 1;
    let is_out_of_place =
        |row: &Row| last_data.kind(column_of(row)).is_typed() && row.cell(column_of(row)).contains(' ');
    let are_lone_notes = tail.iter().all(|row| row.filled().count() == 1 && row.width() >= width)
        && last_data.filled().count() > 1
        && (width > 2 && !tail.iter().map(column_of).all_equal() || tail.first().is_some_and(is_out_of_place));

    let first = data_rows + if are_lone_notes { 0 } else { tail.iter().position(starts_notes)? };
    Some(Footer { start: rows[first].start, rows: rows.len() - first })
}

/// Whether `cell` starts as a note does, or is a count such as `(3 rows)` from a database's client.
fn is_labelled_note(cell: &str) -> bool {
    let has_label = cell.split_once(':').is_some_and(|(label, _)| NOTE_LABELS.contains(&label.to_lowercase().trim()));
    has_label || cell.starts_with('©') || cell.starts_with('(') && cell.ends_with(')') && cell.contains(" row")
}

/// Returns the index at which the last `rows` records of `text` start. Blank records do not count.
pub fn start_of_last(rows: usize, text: &[u8], dialect: &Dialect, line: u64) -> Result<usize, QuoteError> {
    if rows == 0 {
        return Ok(text.len());
    }
    let (mut records, mut cells, mut starts) = (Records::new(text, dialect, line), Vec::new(), VecDeque::new());
    while let Some(start) = records.read(&mut cells)? {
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

/// Says what the last of a table's `rows` looks like, if it does not look like data. It looks like totals if it has a
/// number and such a label, or has no label and a column's sum.
pub fn describe_last_row(cells: &[String], columns: &[Evidence], rows: usize) -> Option<&'static str> {
    let filled = cells.iter().filter(|cell| !cell.trim().is_empty()).collect_vec();
    let label = filled.first()?.to_lowercase();
    let words = label.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).collect_vec();

    let (mut has_number, mut has_sum) = (false, false);
    for (cell, column) in cells.iter().zip(columns) {
        for (mark, sum) in DecimalMark::ALL.into_iter().zip(column.sums) {
            if let Some(last) = float(cell.trim(), mark) {
                has_number = true;
                // The column's sum includes the last row.
                has_sum |= (sum - 2.0 * last).abs() < 1e-9 * last.abs();
            }
        }
    }

    let is_labelled = words.len() <= MAX_LABEL_WORDS && words.iter().any(|word| TOTAL_LABELS.contains(word));
    if rows > 1 && is_labelled && has_number || rows > 2 && cells[0].trim().is_empty() && has_sum {
        Some("totals")
    } else if rows > 1 && cells.len() > 1 && filled.len() == 1 && words.len() > MAX_LABEL_WORDS {
        Some("a note")
    } else {
        None
    }
}
