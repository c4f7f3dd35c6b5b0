//! Fast parsers for the cells that programs write, such as `-12.5` and `2024-02-13`.
//!
//! Each parser returns the same value as the general one in `cell`, or `None`. After `None` the caller must ask the
//! general parser, which knows more forms.

use chrono::{Datelike, NaiveDate};

use super::cell::{DateTime, MICROSECONDS_A_DAY};
use crate::catalog::options::{DateOrder, DecimalMark};

/// With up to this many digits, a number's digits and its power of ten are both exact as floats, so their quotient is
/// correctly rounded.
const EXACT_DIGITS: usize = 15;
const POWERS_OF_TEN: [f64; EXACT_DIGITS] =
    [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14];
const ZEROS: u64 = u64::from_le_bytes([b'0'; 8]);
const DAYS_BEFORE_1970: i32 = 719_163;

/// Returns the number that is `start` followed by the digits of `text`. It wraps past 19 digits.
#[inline(always)]
fn digits(start: u64, text: &[u8]) -> Option<u64> {
    text.iter().try_fold(start, |value, byte| {
        let digit = byte.wrapping_sub(b'0');
        (digit < 10).then(|| value.wrapping_mul(10).wrapping_add(digit.into()))
    })
}

/// Parses the eight digits in `word`, whose lowest byte is the first.
#[inline(always)]
fn eight_digits(word: u64) -> Option<u64> {
    let word = word ^ ZEROS;
    // Adding 0x76 sets the top bit of a byte that is over 9.
    if (word | word.wrapping_add(0x7676_7676_7676_7676)) & 0x8080_8080_8080_8080 != 0 {
        return None;
    }
    let pairs = (word * 10 + (word >> 8)) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs * 100 + (pairs >> 16)) & 0x0000_ffff_0000_ffff;
    Some((fours & 0xffff) * 10_000 + (fours >> 32))
}

/// Parses one to eight digits without a loop, because the loop's end would be mispredicted. The loads may overlap.
#[inline(always)]
fn few_digits(text: &[u8]) -> Option<u64> {
    let len = text.len();
    let word = match text.first_chunk().zip(text.last_chunk()) {
        Some((&first, &last)) => {
            u64::from(u32::from_le_bytes(first)) | u64::from(u32::from_le_bytes(last)) << (8 * (len - 4))
        }
        None => [0, len / 2, len - 1].into_iter().fold(0, |word, index| word | u64::from(text[index]) << (8 * index)),
    };
    eight_digits((word ^ ZEROS) << (8 * (8 - len)) ^ ZEROS)
}

/// Splits off a minus sign, and says whether there was one. Returns `None` for a code with a leading zero.
#[inline(always)]
fn signed(cell: &[u8]) -> Option<(bool, &[u8])> {
    let (is_negative, rest) = cell.strip_prefix(b"-").map_or((false, cell), |rest| (true, rest));
    if matches!(rest, [] | [b'0', b'0'..=b'9', ..]) { None } else { Some((is_negative, rest)) }
}

/// Parses an integer such as `-12`.
#[inline(always)]
pub fn integer(cell: &[u8]) -> Option<i64> {
    let (is_negative, rest) = signed(cell)?;
    let value = match rest.len() {
        ..=8 => few_digits(rest)?,
        9..=18 => digits(0, rest)?,
        _ => return None,
    } as i64;
    Some(if is_negative { -value } else { value })
}

/// Parses a number such as `-12` or `-12.5`. It leaves an integer that a float may round to the general parser.
#[inline]
pub fn float(cell: &[u8], decimal: DecimalMark) -> Option<f64> {
    let (is_negative, rest) = signed(cell)?;
    let mark = if decimal == DecimalMark::Point { b'.' } else { b',' };
    let (whole, fraction) = match rest.iter().position(|&byte| byte == mark) {
        Some(index) if index == 0 || index + 1 == rest.len() => return None,
        Some(index) => (&rest[..index], &rest[index + 1..]),
        None => (rest, &[][..]),
    };
    let all_digits = digits(digits(0, whole)?, fraction)?;
    if whole.len() + fraction.len() > EXACT_DIGITS {
        return if whole.len() > EXACT_DIGITS { None } else { str::from_utf8(cell).ok()?.parse().ok() };
    }
    let value = all_digits as i64 as f64 / POWERS_OF_TEN[fraction.len()];
    Some(if is_negative { -value } else { value })
}

/// Parses `2024-02-13`, `13.02.2024` or `13/02/2024` as days since 1970.
#[inline(always)]
pub fn date(cell: &[u8], order: DateOrder) -> Option<i32> {
    let (year, month, day) = match *cell {
        [a, b, c, d, b'-', e, f, b'-', g, h] => ([a, b, c, d], [e, f], [g, h]),
        [a, b, b'/', c, d, b'/', e, f, g, h] if order == DateOrder::MonthFirst => ([e, f, g, h], [a, b], [c, d]),
        [a, b, b'/', c, d, b'/', e, f, g, h] | [a, b, b'.', c, d, b'.', e, f, g, h] => ([e, f, g, h], [c, d], [a, b]),
        _ => return None,
    };
    let date = NaiveDate::from_ymd_opt(digits(0, &year)? as i32, digits(0, &month)? as u32, digits(0, &day)? as u32)?;
    Some(date.num_days_from_ce() - DAYS_BEFORE_1970)
}

/// Parses a [`date`], alone or with a time such as `10:30:05`, `10:30:05.25Z` or `10:30:05+01:00`.
#[inline(always)]
pub fn date_time(cell: &[u8], order: DateOrder) -> Option<DateTime> {
    let (day, time) = cell.split_at_checked(10)?;
    let midnight = i64::from(date(day, order)?) * MICROSECONDS_A_DAY;
    let (microseconds, has_zone) = if time.is_empty() { (0, false) } else { time_of_day(time)? };
    Some(DateTime { microseconds: midnight + microseconds, has_time: !time.is_empty(), has_zone })
}

/// Returns the microseconds since midnight, and whether the time has a zone. If it has, they are in UTC.
fn time_of_day(text: &[u8]) -> Option<(i64, bool)> {
    let below = |limit: u64, text: [u8; 2]| digits(0, &text).filter(|&value| value < limit).map(|value| value as i64);
    let [b' ' | b'T', a, b, b':', c, d, b':', e, f, ref rest @ ..] = *text else { return None };
    let seconds = below(24, [a, b])? * 3600 + below(60, [c, d])? * 60 + below(60, [e, f])?;
    let (fraction, zone) = match rest {
        [b'.', rest @ ..] => {
            let len = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
            if !(1..=6).contains(&len) {
                return None;
            }
            rest.split_at(len)
        }
        _ => (&[][..], rest),
    };
    let east = match *zone {
        [] | [b'Z'] => 0,
        [b'+' | b'-', a, b] => below(24, [a, b])? * 3600,
        [b'+' | b'-', a, b, b':', c, d] => below(24, [a, b])? * 3600 + below(60, [c, d])? * 60,
        _ => return None,
    };
    let seconds = if zone.starts_with(b"-") { seconds + east } else { seconds - east };
    let fraction = digits(0, fraction)? as i64 * 10i64.pow(6 - fraction.len() as u32);
    Some((seconds * 1_000_000 + fraction, !zone.is_empty()))
}

#[cfg(test)]
pub mod tests {
    use super::super::cell;
    use super::*;

    /// Returns `sample` with up to two bytes changed, added or dropped.
    pub fn near(sample: &str, random: &mut fastrand::Rng) -> String {
        let mut bytes = sample.as_bytes().to_vec();
        for _ in 0..random.usize(..3) {
            let (index, byte) = (random.usize(..=bytes.len()), b"00123456789-+.,/: TZe"[random.usize(..21)]);
            let end = bytes.len().min(index + random.usize(..2));
            bytes.splice(index..end, (random.u8(..4) > 0).then_some(byte));
        }
        String::from_utf8(bytes).unwrap()
    }

    pub const SAMPLES: [&str; 14] = [
        "0",
        "-12",
        "922337203685477580",
        "1.234",
        "-0,5",
        "12345678.9012345",
        "0.30000000000000004",
        "2024-02-29",
        "01/02/2024",
        "13.02.1969",
        "2024-02-13 23:59:59",
        "2024-02-13T10:30:05.25Z",
        "1969-12-31 10:30:05.123456-01:30",
        "12/11/2024 00:00:00+02",
    ];

    #[test]
    fn the_fast_parsers_agree_with_the_general_ones() {
        let (mut random, mut parsed) = (fastrand::Rng::with_seed(0), 0);
        for sample in SAMPLES.iter().cycle().take(100_000) {
            let text = near(sample, &mut random);
            for (decimal, order) in DecimalMark::ALL.into_iter().zip(DateOrder::ALL) {
                let bytes = text.as_bytes();
                let agreed = [
                    integer(bytes).map(|value| cell::integer(&text, decimal) == Some(value.into())),
                    float(bytes, decimal)
                        .map(|value| cell::float(&text, decimal).map(f64::to_bits) == Some(value.to_bits())),
                    date_time(bytes, order).map(|value| cell::date_time(&text, order) == Some(value)),
                ];
                assert!(!agreed.contains(&Some(false)), "{text}");
                parsed += agreed.iter().flatten().count();
            }
        }
        assert!(parsed > 50_000);
    }
}
