//! What the cells of one column say of its type.
//!
//! Each cell rules out the types that it does not fit, and none is ever ruled in again. So pieces of a file can be
//! looked at apart, and their evidence joined in order. After a column's first cells, most others rule out nothing
//! more, and a quick look proves it.

use super::cell::{DateOrder, Decimal, NULL_WORDS, boolean, float, integer, moment};
use super::plain;

/// A line of one of a table's files.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub part: usize,
    pub line: u64,
}

/// The first cell that showed something.
pub type Witness = Option<Box<(String, Place)>>;

/// Pairs are by [`Decimal::ALL`] or [`DateOrder::ALL`].
#[derive(Clone, Default)]
pub struct Evidence {
    /// The cells that are not NULL in any spelling.
    pub values: usize,
    /// Those of them that do not even start and end as a number or a date does.
    words: usize,
    pub has_empty: bool,
    pub null_words: [Witness; NULL_WORDS.len()],
    pub not_boolean: bool,
    pub not_integer: [bool; 2],
    not_float: [Witness; 2],
    not_moment: [Witness; 2],
    pub range: Option<(i128, i128)>,
    /// Of the numbers, by which a row of totals is known.
    pub sums: [f64; 2],
    /// Whether some time has a zone, and whether some has none.
    pub zones: [bool; 2],
    /// A cell that both conventions read, but differently.
    pub two_ways: Witness,
}

impl Evidence {
    /// Looks at `len` cells. `null` is the one spelling of NULL, if the user gave one.
    pub fn see_all<'a>(
        &mut self,
        len: usize,
        cell: impl Fn(usize) -> &'a [u8],
        place: impl Fn(usize) -> Place,
        null: Option<&str>,
    ) {
        let mut row = 0;
        while row < len {
            let cells = (row..len).map(&cell);
            row += self.see_plain(cells.take_while(|cell| null.is_none_or(|null| null.as_bytes() != *cell)));
            if row < len {
                self.see(&String::from_utf8_lossy(cell(row)), place(row), null);
                row += 1;
            }
        }
    }

    /// Looks at cells for as long as they plainly rule out nothing more, and says how many there were.
    fn see_plain<'a>(&mut self, cells: impl Iterator<Item = &'a [u8]>) -> usize {
        let (mut words, mut sum, mut least, mut most) = (0, 0.0, i64::MAX, i64::MIN);
        let (zones, is_two_ways) = (self.zones, self.two_ways.is_some());
        let (values, empty) = match (self.not_boolean, self.not_float(), self.not_moment()) {
            (false, [true, true], [true, true]) => {
                count_while(cells, |cell| cell.eq_ignore_ascii_case(b"true") || cell.eq_ignore_ascii_case(b"false"))
            }
            (false, ..) => (0, 0),
            (_, [true, true], [true, true]) => count_while(cells, |cell| {
                let is_trimmed = [cell.first(), cell.last()].iter().all(|end| end.is_some_and(u8::is_ascii_graphic));
                let is_text = is_trimmed && (cell.len() > 4 || NULL_WORDS.iter().all(|word| word.as_bytes() != cell));
                words += usize::from(is_text && is_word(cell));
                is_text
            }),
            (_, [true, true], [not_day_first, not_month_first]) => count_while(cells, |cell| {
                let Some(first) = plain::moment(cell, DateOrder::ALL[usize::from(not_day_first)]) else { return false };
                let is_one_way = not_day_first || not_month_first || cell[4] == b'-';
                (!first.has_time || zones[usize::from(!first.zoned)])
                    && (is_one_way
                        || plain::moment(cell, DateOrder::MonthFirst)
                            .is_some_and(|other| is_two_ways || other == first))
            }),
            (_, [not_point, not_comma], [true, true]) if not_point != not_comma && self.not_integer == [true; 2] => {
                let decimal = Decimal::ALL[usize::from(not_point)];
                count_while(cells, |cell| plain::float(cell, decimal).map(|value| sum += value).is_some())
            }
            (_, _, [true, true]) => count_while(cells, |cell| {
                let Some(value) = plain::integer(cell) else { return false };
                (least, most, sum) = (least.min(value), most.max(value), sum + value as f64);
                true
            }),
            _ => (0, 0),
        };
        self.values += values;
        self.words += words;
        self.has_empty |= empty > 0;
        self.sums = self.sums.map(|other| other + sum);
        self.widen((least <= most).then_some((least.into(), most.into())));
        values + empty
    }

    fn see(&mut self, cell: &str, place: Place, null: Option<&str>) {
        let cell = cell.trim();
        let witness = || Box::new((cell.to_string(), place));
        if cell.is_empty() || null == Some(cell) {
            self.has_empty = true;
            return;
        }
        if let Some(word) = NULL_WORDS.iter().position(|word| null.is_none() && *word == cell) {
            self.null_words[word].get_or_insert_with(witness);
            return;
        }
        self.values += 1;
        self.words += usize::from(is_word(cell.as_bytes()));
        self.not_boolean = self.not_boolean || boolean(cell).is_none();
        let (mut numbers, mut moments) = ([None; 2], [None; 2]);
        for (i, (decimal, order)) in Decimal::ALL.into_iter().zip(DateOrder::ALL).enumerate() {
            if self.not_float[i].is_none() {
                let whole = if self.not_integer[i] { None } else { integer(cell, decimal) };
                self.not_integer[i] = whole.is_none();
                self.widen(whole.map(|value| (value, value)));
                numbers[i] = whole.map(|value| value as f64).or_else(|| float(cell, decimal));
                self.not_float[i] = numbers[i].is_none().then(witness);
                self.sums[i] += numbers[i].unwrap_or(0.0);
            }
            if self.not_moment[i].is_none() {
                moments[i] = moment(cell, order);
                self.not_moment[i] = moments[i].is_none().then(witness);
            }
        }
        for moment in moments.into_iter().flatten().filter(|moment| moment.has_time) {
            self.zones[usize::from(!moment.zoned)] = true;
        }
        if matches!(numbers, [Some(a), Some(b)] if a.to_bits() != b.to_bits())
            || matches!(moments, [Some(a), Some(b)] if a != b)
        {
            self.two_ways.get_or_insert_with(witness);
        }
    }

    fn widen(&mut self, other: Option<(i128, i128)>) {
        self.range = self.range.into_iter().chain(other).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
    }

    /// Adds what later cells say.
    pub fn join(&mut self, later: Self) {
        fn keep_first<const N: usize>(witnesses: &mut [Witness; N], later: [Witness; N]) {
            witnesses.iter_mut().zip(later).for_each(|(witness, later)| *witness = witness.take().or(later));
        }
        self.values += later.values;
        self.words += later.words;
        self.has_empty |= later.has_empty;
        self.not_boolean |= later.not_boolean;
        for i in 0..2 {
            self.not_integer[i] |= later.not_integer[i];
            self.zones[i] |= later.zones[i];
            self.sums[i] += later.sums[i];
        }
        self.widen(later.range);
        keep_first(&mut self.null_words, later.null_words);
        keep_first(&mut self.not_float, later.not_float);
        keep_first(&mut self.not_moment, later.not_moment);
        self.two_ways = self.two_ways.take().or(later.two_ways);
    }

    pub fn not_float(&self) -> [bool; 2] {
        self.not_float.each_ref().map(Option::is_some)
    }

    pub fn not_moment(&self) -> [bool; 2] {
        self.not_moment.each_ref().map(Option::is_some)
    }

    pub fn is_text(&self) -> bool {
        self.values == 0
            || self.not_boolean
                && self.not_float() == [true; 2]
                && (self.not_moment() == [true; 2] || self.zones == [true; 2])
    }

    /// The cell that ruled out the last type but text, if at least half of the cells look like numbers or dates.
    pub fn culprit(&self) -> Option<&(String, Place)> {
        let witnesses: Option<Vec<_>> = self.not_float.iter().chain(&self.not_moment).map(Option::as_deref).collect();
        witnesses?
            .into_iter()
            .max_by_key(|(_, place)| *place)
            .filter(|_| self.is_text() && self.words * 2 <= self.values)
    }
}

/// How many of the first cells pass, and how many among them are empty.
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

fn is_word(cell: &[u8]) -> bool {
    !matches!(cell, [b'0'..=b'9'] | [b'0'..=b'9' | b'-' | b'+' | b'.', .., b'0'..=b'9'])
}

#[cfg(test)]
mod tests {
    use super::super::plain::tests::{SAMPLES, near};
    use super::*;

    /// All that a column's reading depends on.
    fn summary(column: &Evidence) -> String {
        let (floats, moments) = (column.not_float(), column.not_moment());
        format!(
            "{:?}",
            (
                (column.values, column.has_empty, &column.null_words, column.not_boolean, column.not_integer),
                (&column.not_float, &column.not_moment),
                column.range.filter(|_| column.not_integer != [true; 2]),
                (moments != [true; 2]).then_some(column.zones),
                (floats == [false; 2] || moments == [false; 2]).then_some(&column.two_ways),
            )
        )
    }

    #[test]
    fn pieces_and_quick_looks_find_what_one_slow_pass_does() {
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
            cells.iter().enumerate().for_each(|(row, cell)| slow.see(cell, place(row), null));
            head.see_all(cut, |row| cells[row].as_bytes(), place, null);
            tail.see_all(cells.len() - cut, |row| cells[cut + row].as_bytes(), |row| place(cut + row), null);
            head.join(tail);
            assert_eq!(summary(&head), summary(&slow), "{cells:?}");
        }
    }
}
