//! Tells a header from a first row of data.
//!
//! Each cell of the row is compared with the column below it. A word above numbers or dates is a name, and a number
//! above numbers is data, unless the row counts up as labels do:
//!
//! ```text
//! id,kg         4.2,oak         country,2019,2020
//! 1,20          3.9,elm         Chad,5.1,5.3
//! a header      data            a header
//! ```
//!
//! A row of words above words is taken for a header, unless its words come again in their columns.

use std::ops::RangeInclusive;

use itertools::Itertools;

use super::cell::CellKind;
use super::sample::Row;

const YEARS: RangeInclusive<f64> = 1700.0..=2150.0;

/// What a row is, judged by the rows below it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Verdict {
    /// The columns show that it is a header.
    Header,
    /// Nothing shows what it is. Most files have a header, so it is taken for one.
    AssumedHeader,
    /// It is more like a header, but some of its cells look like data.
    DoubtfulHeader,
    Data,
}

/// What one cell of the row says.
#[derive(Clone, Copy, PartialEq)]
enum Vote {
    /// It is a name above a column that has only values, all of another kind.
    Name,
    /// It differs from most cells of its column.
    Unlike,
    /// It is a year above numbers that are not years.
    Year,
    /// It is a value like those below it.
    Alike,
    /// It is text that comes again in its column.
    Repeated,
    /// It is empty above a column of values, and so may be a missing value.
    Gap,
    None,
}

/// Judges `row`. `below` are the rows under it.
pub fn judge(row: &Row, below: &[Row]) -> Verdict {
    // Notes, comments and repeats of the header say nothing about the columns.
    let is_data = |other: &&Row| {
        let is_note = other.used_width() == 1 && row.used_width() > 1 && !other.has_typed_cell();
        let is_repeat = other.cells == row.cells && !row.has_typed_cell();
        !is_note && !is_repeat && !other.is_comment()
    };
    let below = below.iter().filter(is_data).collect_vec();
    let votes = (0..row.width()).map(|column| vote(row, &below, column)).collect_vec();
    let count = |vote| votes.iter().filter(|&&other| other == vote).count();
    let (alike, years) = (count(Vote::Alike), count(Vote::Year));

    if count(Vote::Name) > 0 {
        return if alike == 0 || counts_up(row, &below) { Verdict::Header } else { Verdict::DoubtfulHeader };
    }
    if years >= 2 && alike == 0 {
        return Verdict::Header;
    }
    if years > alike || counts_up(row, &below) {
        return Verdict::DoubtfulHeader;
    }
    let unlike = count(Vote::Unlike);
    if alike > unlike || unlike == 0 && 2 * count(Vote::Repeated) >= row.used_width() {
        return Verdict::Data;
    }
    if row.has_typed_cell() || count(Vote::Gap) > 0 { Verdict::DoubtfulHeader } else { Verdict::AssumedHeader }
}

fn vote(row: &Row, below: &[&Row], column: usize) -> Vote {
    let (cell, kind) = (row.cell(column), row.kind(column));
    let cells = below.iter().map(|other| (other.cell(column), other.kind(column)));
    let cells = cells.filter(|(_, kind)| *kind != CellKind::Null).collect_vec();
    let count = |holds: &dyn Fn(&str, CellKind) -> bool| cells.iter().filter(|(cell, kind)| holds(cell, *kind)).count();
    let typed = count(&|_, other| other.is_typed());
    let is_all_typed = typed > 0 && typed == cells.len();

    match kind {
        CellKind::Null if is_all_typed && !cell.is_empty() => Vote::Alike,
        // pandas and R leave the first column unnamed.
        CellKind::Null if is_all_typed && column > 0 => Vote::Gap,
        CellKind::Null => Vote::None,
        CellKind::Text | CellKind::Code if is_all_typed => {
            // A sign such as `?` may mark a missing value.
            if cell.contains(char::is_alphanumeric) || cell == "#" { Vote::Name } else { Vote::Unlike }
        }
        CellKind::Text if count(&|other, _| other == cell) > 0 => Vote::Repeated,
        CellKind::Text if 2 * count(&|_, other| other != CellKind::Text) > cells.len() => Vote::Unlike,
        CellKind::Text => Vote::None,
        CellKind::Code if count(&|other, _| pattern(other).eq(pattern(cell))) > 0 => Vote::Alike,
        CellKind::Code => Vote::None,
        _ if cells.is_empty() && is_year(cell) && !below.is_empty() => Vote::None,
        _ if cells.is_empty() => Vote::Alike,
        _ if is_year_among_others(cell, cells.iter().map(|(cell, _)| *cell).collect()) => Vote::Year,
        _ if count(&|_, other| other == kind) > 0 => Vote::Alike,
        _ if is_all_typed => Vote::Name,
        _ => Vote::Unlike,
    }
}

/// Returns the characters of `cell`, with a run of digits as `9` and a run of letters as `a`. So `10:30 pm` is `9:9 a`.
fn pattern(cell: &str) -> impl Iterator<Item = char> {
    let class = |c: char| match c {
        _ if c.is_numeric() => '9',
        _ if c.is_alphabetic() => 'a',
        _ => c,
    };
    cell.chars().map(class).dedup()
}

fn is_year(cell: &str) -> bool {
    cell.len() == 4 && cell.parse().is_ok_and(|number| YEARS.contains(&number))
}

/// Whether `cell` is a year, and hardly any cell of `column` is.
fn is_year_among_others(cell: &str, column: Vec<&str>) -> bool {
    is_year(cell) && 5 * column.iter().filter(|other| is_year(other)).count() < column.len()
}

/// Whether the numbers of `row` count up as labels do, as in `dose,0,0.5,1,2,4`, and those of the rows below do not.
fn counts_up(row: &Row, below: &[&Row]) -> bool {
    let columns = (0..row.width()).filter(|&column| row.kind(column) == CellKind::Number).collect_vec();
    let steps = |row: &Row| -> Option<Vec<f64>> {
        let numbers: Vec<f64> = columns.iter().map(|&column| row.cell(column).parse().ok()).collect::<Option<_>>()?;
        let steps = numbers.iter().tuple_windows().map(|(first, next)| next - first).collect_vec();
        steps.iter().all(|&step| step > 0.0).then_some(steps)
    };
    let Some(own) = steps(row) else { return false };
    let is_regular = own.len() >= 2 && own.iter().all_equal();
    let has_label_first = columns.first().is_some_and(|&first| first > 0);
    let looks_like_labels =
        if has_label_first { is_regular || own.len() >= 4 } else { is_regular && row.cell(0) == "0" };
    looks_like_labels && 10 * below.iter().filter(|other| steps(other).is_some()).count() < below.len()
}

/// Whether `row` has no values, and has text above a column of values, as a row of units does.
pub fn looks_like_units(row: &Row, below: &[Row]) -> bool {
    let is_above_values = |column: usize| {
        let mut kinds = below.iter().map(|other| other.kind(column)).filter(|&kind| kind != CellKind::Null).peekable();
        kinds.peek().is_some() && kinds.all(CellKind::is_typed)
    };
    !row.has_typed_cell()
        && (0..row.width()).any(|column| row.kind(column) != CellKind::Null && is_above_values(column))
}
