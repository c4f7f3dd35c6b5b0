//! Collects the evidence from which the type of one CSV column is inferred.
//!
//! Each cell rules out the types that it does not fit, and no type is ever ruled in again. So the chunks of a file can
//! be examined separately, and their evidence merged in order. After a column's first cells, most others rule out
//! nothing more, and a fast parser proves it. Only the remaining cells are tried against every type.

use std::net::Ipv4Addr;

use super::cell::{NULL_WORDS, boolean, date_time, float, integer};
use super::fast_parse;
use crate::catalog::notes::Place;
use crate::catalog::options::{DateOrder, DecimalMark};

/// An integer with more digits than this may be rounded by a float.
const FLOAT_DIGITS: usize = 15;
/// The start of 2040, in microseconds. A two-digit year that is read as later than this may well mean the last century.
const DOUBTFUL_YEAR: i64 = 2_208_988_800_000_000;

/// The first cell that showed something about a column.
#[derive(Debug, Clone)]
pub struct Witness {
    pub cell: String,
    pub place: Place,
}

/// A fact about a column, which is true if it has a witness.
pub type Fact = Option<Box<Witness>>;

/// What the cells of one column have shown so far.
///
/// `not_integer`, `not_float` and `sums` have an entry for each of [`DecimalMark::ALL`], and `not_date` has one for
/// each of [`DateOrder::ALL`].
#[derive(Clone, Default)]
pub struct Evidence {
    /// The number of cells that are not NULL in any spelling.
    pub values: usize,
    /// The number of values that do not even start and end as a number or a date does.
    words: usize,
    pub has_empty: bool,
    /// Whether each of [`NULL_WORDS`] occurs.
    pub null_words: [Fact; NULL_WORDS.len()],

    pub not_boolean: bool,
    pub not_integer: [Fact; 2],
    pub not_float: [Fact; 2],
    not_date: [Fact; 2],
    /// Whether some cell has different values under the two decimal marks, or the two date orders.
    pub is_ambiguous: Fact,
    /// Whether a workbook stores every cell of the column as a string.
    stored_as_text: bool,

    /// The least and the greatest integer. In a column of floats, only long integers are sure to be counted.
    pub range: Option<(i128, i128)>,
    /// The sum of the numbers, which is used to recognize a row of totals.
    pub sums: [f64; 2],
    /// The number of values that start with `+`, and the first of them.
    pub plus_signs: (usize, Fact),
    /// The number of values, such as `10.100.200.250`, that can be read both as an IP address and as a number with
    /// points between its thousands.
    pub addresses: usize,

    /// Whether some time has no zone, and whether some time has one.
    pub zones: [bool; 2],
    /// Whether some year has two digits, and is read as 2040 or later.
    pub has_doubtful_century: Fact,
}

impl Evidence {
    /// Looks at `len` cells. `null` is the one spelling of NULL, if the user gave one.
    pub fn observe_all<'a>(
        &mut self,
        len: usize,
        cell: impl Fn(usize) -> &'a [u8],
        place: impl Fn(usize) -> Place,
        null: Option<&str>,
    ) {
        let mut row = 0;
        while row < len {
            let cells = (row..len).map(&cell);
            row += self.observe_usual(cells.take_while(|cell| null.is_none_or(|null| null.as_bytes() != *cell)));
            if row < len {
                self.observe(&String::from_utf8_lossy(cell(row)), place(row), null);
                row += 1;
            }
        }
    }

    /// Looks at cells for as long as a fast parser shows that they rule out nothing more, and returns their number.
    fn observe_usual<'a>(&mut self, cells: impl Iterator<Item = &'a [u8]>) -> usize {
        let (mut words, mut sum, mut least, mut most) = (0, 0.0, i64::MAX, i64::MIN);
        let (zones, is_ambiguous) = (self.zones, self.is_ambiguous.is_some());
        let (values, empty) = match (self.not_boolean, self.ruled_out_marks(), self.ruled_out_orders()) {
            // The column is Boolean so far.
            (false, [true, true], [true, true]) => {
                count_while(cells, |cell| cell.eq_ignore_ascii_case(b"true") || cell.eq_ignore_ascii_case(b"false"))
            }
            // No value has been seen.
            (false, ..) => (0, 0),
            // The column is text.
            (_, [true, true], [true, true]) => count_while(cells, |cell| {
                let is_trimmed = [cell.first(), cell.last()].iter().all(|end| end.is_some_and(u8::is_ascii_graphic));
                let is_text = is_trimmed && (cell.len() > 4 || NULL_WORDS.iter().all(|word| word.as_bytes() != cell));
                words += usize::from(is_text && is_word(cell));
                is_text
            }),
            // The column is dates or timestamps.
            (_, [true, true], [not_day_first, not_month_first]) => count_while(cells, |cell| {
                let order = DateOrder::ALL[usize::from(not_day_first)];
                let Some(first) = fast_parse::date_time(cell, order) else { return false };
                let has_one_order = not_day_first || not_month_first || cell[4] == b'-';
                (!first.has_time || zones[usize::from(first.has_zone)])
                    && (has_one_order
                        || fast_parse::date_time(cell, DateOrder::MonthFirst)
                            .is_some_and(|other| is_ambiguous || other == first))
            }),
            // The column is floats with a known decimal mark.
            (_, [not_point, not_comma], [true, true])
                if not_point != not_comma && self.not_integer.iter().all(Option::is_some) =>
            {
                let mark = DecimalMark::ALL[usize::from(not_point)];
                count_while(cells, |cell| fast_parse::float(cell, mark).map(|value| sum += value).is_some())
            }
            // The column is integers, or numbers whose decimal mark is still open.
            (_, _, [true, true]) => count_while(cells, |cell| {
                let Some(value) = fast_parse::integer(cell) else { return false };
                (least, most, sum) = (least.min(value), most.max(value), sum + value as f64);
                true
            }),
            _ => (0, 0),
        };
        self.values += values;
        self.words += words;
        self.has_empty |= empty > 0;
        self.sums = self.sums.map(|other| other + sum);
        if least <= most {
            self.widen_range(least.into(), most.into());
        }
        values + empty
    }

    /// Tries one cell against every type that has not been ruled out.
    fn observe(&mut self, cell: &str, place: Place, null: Option<&str>) {
        let cell = cell.trim();
        if cell.is_empty() || null == Some(cell) {
            self.has_empty = true;
            return;
        }
        let note = |fact: &mut Fact| _ = fact.get_or_insert_with(|| Box::new(Witness { cell: cell.into(), place }));
        if let Some(word) = NULL_WORDS.iter().position(|word| null.is_none() && *word == cell) {
            return note(&mut self.null_words[word]);
        }
        self.values += 1;
        self.words += usize::from(is_word(cell.as_bytes()));
        self.not_boolean = self.not_boolean || boolean(cell).is_none();
        self.observe_as_number(cell, note);
        self.observe_as_date(cell, note);
    }

    /// `note` makes `cell` the witness of a fact that has none yet.
    fn observe_as_number(&mut self, cell: &str, note: impl Fn(&mut Fact)) {
        let mut numbers = [None; 2];
        for (index, mark) in DecimalMark::ALL.into_iter().enumerate() {
            if self.not_float[index].is_some() {
                continue;
            }
            let may_matter = self.not_integer[index].is_none() || cell.len() > FLOAT_DIGITS;
            let whole = if may_matter { integer(cell, mark) } else { None };
            match whole {
                Some(value) => self.widen_range(value, value),
                None => note(&mut self.not_integer[index]),
            }
            numbers[index] = whole.map(|value| value as f64).or_else(|| float(cell, mark));
            match numbers[index] {
                Some(value) => self.sums[index] += value,
                None => note(&mut self.not_float[index]),
            }
        }
        match numbers {
            [None, None] => return,
            [Some(a), Some(b)] if a.to_bits() != b.to_bits() => note(&mut self.is_ambiguous),
            [None, Some(_)] => self.addresses += usize::from(cell.parse::<Ipv4Addr>().is_ok()),
            _ => {}
        }
        if cell.starts_with('+') {
            self.plus_signs.0 += 1;
            note(&mut self.plus_signs.1);
        }
    }

    fn observe_as_date(&mut self, cell: &str, note: impl Fn(&mut Fact)) {
        let mut dates = [None; 2];
        for (index, order) in DateOrder::ALL.into_iter().enumerate() {
            if self.not_date[index].is_some() {
                continue;
            }
            dates[index] = date_time(cell, order);
            let Some(date) = dates[index] else {
                note(&mut self.not_date[index]);
                continue;
            };
            self.zones[usize::from(date.has_zone)] |= date.has_time;
            let has_full_year = || cell.as_bytes().windows(4).any(|four| four.iter().all(u8::is_ascii_digit));
            if date.microseconds >= DOUBTFUL_YEAR && !has_full_year() {
                note(&mut self.has_doubtful_century);
            }
        }
        if matches!(dates, [Some(a), Some(b)] if a != b) {
            note(&mut self.is_ambiguous);
        }
    }

    fn widen_range(&mut self, least: i128, most: i128) {
        self.range = Some(self.range.map_or((least, most), |(low, high)| (low.min(least), high.max(most))));
    }

    /// Adds the evidence of later cells.
    pub fn merge(&mut self, later: Self) {
        fn keep_first<const N: usize>(facts: [&mut Fact; N], later: [Fact; N]) {
            for (fact, later) in facts.into_iter().zip(later) {
                *fact = fact.take().or(later);
            }
        }
        self.values += later.values;
        self.words += later.words;
        self.plus_signs.0 += later.plus_signs.0;
        self.addresses += later.addresses;
        self.has_empty |= later.has_empty;
        self.not_boolean |= later.not_boolean;
        self.stored_as_text |= later.stored_as_text;
        for index in 0..2 {
            self.zones[index] |= later.zones[index];
            self.sums[index] += later.sums[index];
        }
        if let Some((least, most)) = later.range {
            self.widen_range(least, most);
        }
        keep_first(self.null_words.each_mut(), later.null_words);
        keep_first(self.not_integer.each_mut(), later.not_integer);
        keep_first(self.not_float.each_mut(), later.not_float);
        keep_first(self.not_date.each_mut(), later.not_date);
        keep_first(
            [&mut self.is_ambiguous, &mut self.plus_signs.1, &mut self.has_doubtful_century],
            [later.is_ambiguous, later.plus_signs.1, later.has_doubtful_century],
        );
    }

    /// Records how a workbook stores the column: only as strings, or with some typed cells.
    pub fn set_stored_as_text(&mut self, is_all_strings: bool) {
        self.stored_as_text = is_all_strings && self.values > 0;
        // Typed numbers are written with a point, so a string such as `1,5` among them must not change their meaning.
        let [not_point, not_comma] = &mut self.not_float;
        if !is_all_strings && not_comma.is_none() {
            *not_comma = not_point.clone();
        }
    }

    pub fn ruled_out_marks(&self) -> [bool; 2] {
        self.not_float.each_ref().map(Option::is_some)
    }

    pub fn ruled_out_orders(&self) -> [bool; 2] {
        self.not_date.each_ref().map(Option::is_some)
    }

    /// Whether every cell is empty.
    pub fn is_empty(&self) -> bool {
        self.values == 0 && self.null_words.iter().all(Option::is_none)
    }

    pub fn is_number(&self) -> bool {
        self.values > 0 && self.ruled_out_marks() != [true; 2]
    }

    /// Whether the values are dates or timestamps. Times with a zone and times without one do not mix.
    pub fn is_date(&self) -> bool {
        self.values > 0 && self.ruled_out_orders() != [true; 2] && self.zones != [true; 2]
    }

    pub fn is_text(&self) -> bool {
        self.values == 0 || self.stored_as_text || self.not_boolean && !self.is_number() && !self.is_date()
    }

    /// Returns the cell that left text as the only possible type, if at least half of the cells look like numbers or
    /// dates.
    pub fn cell_that_made_text(&self) -> Option<&Witness> {
        if self.words * 2 > self.values {
            return None;
        }
        let witnesses: Option<Vec<_>> = self.not_float.iter().chain(&self.not_date).map(Option::as_deref).collect();
        witnesses?.into_iter().max_by_key(|witness| witness.place)
    }
}

/// Takes cells until one that is not empty fails `passes`. Returns how many passed, and how many were empty.
#[inline(always)]
fn count_while<'a>(cells: impl Iterator<Item = &'a [u8]>, mut passes: impl FnMut(&[u8]) -> bool) -> (usize, usize) {
    let (mut values, mut empty) = (0, 0);
    for cell in cells {
        match cell {
            [] => empty += 1,
            _ if passes(cell) => values += 1,
            _ => break,
        }
    }
    (values, empty)
}

/// Whether `cell` does not even start and end as a number or a date does.
fn is_word(cell: &[u8]) -> bool {
    !matches!(cell, [b'0'..=b'9'] | [b'0'..=b'9' | b'-' | b'+' | b'.', .., b'0'..=b'9'])
}

#[cfg(test)]
mod tests {
    use super::super::fast_parse::tests::{SAMPLES, near};
    use super::*;

    /// Returns all that the column's type depends on.
    fn summary(column: &Evidence) -> String {
        let mut text = format!("{} {} {}", column.values, column.has_empty, column.not_boolean);
        text += &format!("{:?}", (&column.null_words, &column.not_integer, &column.not_float, &column.not_date));
        if column.is_number() {
            text += &format!("{:?} {}", column.plus_signs, column.addresses);
        }
        if column.not_integer.iter().any(Option::is_none) {
            text += &format!("{:?}", column.range);
        }
        if column.ruled_out_orders() != [true; 2] {
            text += &format!("{:?} {:?}", column.zones, column.has_doubtful_century);
        }
        if column.ruled_out_marks() == [false; 2] || column.ruled_out_orders() == [false; 2] {
            text += &format!("{:?}", column.is_ambiguous);
        }
        text
    }

    #[test]
    fn chunks_and_fast_parsers_find_what_one_slow_pass_does() {
        let mut random = fastrand::Rng::with_seed(0);
        for sample in SAMPLES.iter().chain(&["true", "word"]).cycle().take(20_000) {
            let cell = |_| match random.u8(..10) {
                0 => ["", "NA", " ", "-12"][random.usize(..4)].to_string(),
                1..3 => near(sample, &mut random),
                _ => sample.to_string(),
            };
            let cells: Vec<String> = (0..8).map(cell).collect();
            let (null, cut) = (random.bool().then_some("-12"), random.usize(..cells.len()));
            let place = |row: usize| Place { part: 0, line: row as u64 };

            let [mut slow, mut head, mut tail] = std::array::from_fn(|_| Evidence::default());
            for (row, cell) in cells.iter().enumerate() {
                slow.observe(cell, place(row), null);
            }
            head.observe_all(cut, |row| cells[row].as_bytes(), place, null);
            tail.observe_all(cells.len() - cut, |row| cells[cut + row].as_bytes(), |row| place(cut + row), null);
            head.merge(tail);
            assert_eq!(summary(&head), summary(&slow), "{cells:?}");
        }
    }
}
