//! Grouping equal tuples.
//!
//! **Idea.** Codes are dense, so one column groups by marking an array, and several pack into one
//! word that is radix sorted. Tuples too wide for a word are grouped by a prefix first.
//!
//! **Invariant.** The distinct tuples come out in lexicographic order of their columns.
//!
//! **Cost.** Linear in the rows.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use super::meter::{MORSEL, morsels, split};
use super::sort::{Word, sorted};
use super::tuples::run;
use super::{Buffer, Column, Meter, NONE, Result, Tuples, Var, positions};
use crate::parallel;

/// Which rows make up each group.
pub enum Members {
    /// Every row is a group, in the order given.
    Alone,
    /// Every row is a group, in this order.
    Permuted(Buffer<u32>),
    /// The group of each row.
    Labels(Buffer<u32>),
    /// The rows in order of their groups, and where each group starts.
    Runs { rows: Buffer<u32>, starts: Buffer<u32> },
}

impl Members {
    /// The group of each of the `len` rows.
    pub fn into_labels(self, len: usize, meter: &Meter) -> Result<Buffer<u32>> {
        let (rows, starts) = match self {
            Self::Alone => return meter.tabulate(len, |row| row as u32),
            Self::Labels(labels) => return Ok(labels),
            Self::Permuted(rows) => (rows, None),
            Self::Runs { rows, starts } => (rows, Some(starts)),
        };
        let labels = meter.tabulate(len, |_| AtomicU32::new(0))?;
        parallel::for_each(morsels(starts.as_ref().map_or(len, |starts| starts.len() - 1)), |groups| {
            for group in groups {
                let members = starts.as_ref().map_or(group..group + 1, |starts| run(starts, group));
                rows[members].iter().for_each(|&row| labels[row as usize].store(group as u32, Relaxed));
            }
        });
        Ok(labels.map(AtomicU32::into_inner))
    }
}

/// The distinct tuples.
pub fn distinct(tuples: Tuples, meter: &Meter) -> Result<Tuples> {
    Ok(group_with(tuples, false, meter)?.0)
}

/// The distinct tuples, and the rows of each.
pub fn group(tuples: Tuples, meter: &Meter) -> Result<(Tuples, Members)> {
    group_with(tuples, true, meter)
}

/// Without `keep_rows` the members returned mean nothing.
fn group_with(tuples: Tuples, keep_rows: bool, meter: &Meter) -> Result<(Tuples, Members)> {
    if strictly_ascends(&tuples, meter)? {
        return Ok((tuples, Members::Alone));
    }
    let row_bits = if keep_rows { tuples.len.next_power_of_two().ilog2() } else { 0 };
    match tuples.columns.as_slice() {
        [] => Ok((Tuples::UNIT, Members::Labels(meter.filled(tuples.len, 0)?))),
        [column] if column.domain <= 8 * tuples.len => by_marking(column, keep_rows, meter),
        // Strictly below the word's width, so that no shift spans a whole word.
        columns => match row_bits + columns.iter().map(Column::bits).sum::<u32>() {
            ..32 => by_sorting::<u32>(tuples, row_bits, meter),
            32..64 => by_sorting::<u64>(tuples, row_bits, meter),
            64..128 => by_sorting::<u128>(tuples, row_bits, meter),
            _ => by_prefix(tuples, meter),
        },
    }
}

fn strictly_ascends(tuples: &Tuples, meter: &Meter) -> Result<bool> {
    meter.work(tuples.len)?;
    let columns = tuples.slices();
    let ascends = |i: usize| columns.iter().find(|c| c[i - 1] != c[i]).is_some_and(|c| c[i - 1] < c[i]);
    Ok(match columns[..] {
        [a] => a.is_sorted_by(|x, y| x < y),
        [a, b] => a.iter().zip(b).map(|(&a, &b)| u64::from(a) << 32 | u64::from(b)).is_sorted_by(|x, y| x < y),
        _ => (1..tuples.len).all(ascends),
    })
}

fn by_marking(column: &Column, keep_rows: bool, meter: &Meter) -> Result<(Tuples, Members)> {
    let seen = meter.tabulate(column.domain, |_| AtomicBool::new(false))?;
    parallel::for_each(column.codes.chunks(MORSEL), |codes| {
        for mark in codes.iter().map(|&code| &seen[code as usize]) {
            // Reading first keeps cores from fighting over a line that both have marked.
            if !mark.load(Relaxed) {
                mark.store(true, Relaxed);
            }
        }
    });
    let codes = positions(column.domain, meter, |code| seen[code].load(Relaxed))?;
    let mut members = Members::Alone;
    if keep_rows {
        let mut ranks = meter.filled(column.domain, NONE)?;
        codes.iter().enumerate().for_each(|(rank, &code)| ranks[code as usize] = rank as u32);
        members = Members::Labels(meter.gather(&ranks, &column.codes)?);
    }
    Ok((Tuples { len: codes.len(), columns: vec![column.with_codes(codes)] }, members))
}

fn by_sorting<W: Word>(tuples: Tuples, row_bits: u32, meter: &Meter) -> Result<(Tuples, Members)> {
    let len = tuples.len;
    let mut shift = row_bits + tuples.columns.iter().map(Column::bits).sum::<u32>();
    let bits = row_bits..shift;
    let field_of = |column: &Column| {
        shift -= column.bits();
        (column.var, column.domain, shift, column.bits())
    };
    let fields: Vec<_> = tuples.columns.iter().map(field_of).collect();
    let pack = |start: usize, words: &mut [W]| {
        if row_bits == 0 {
            words.fill(W::zero());
        } else {
            words.iter_mut().zip(start as u32..).for_each(|(word, row)| *word = row.into());
        }
        for (column, &(_, _, shift, _)) in tuples.columns.iter().zip(&fields) {
            for (word, &code) in words.iter_mut().zip(&column.codes[start..]) {
                *word = *word | <W as From<u32>>::from(code) << shift as usize;
            }
        }
    };
    let sorted = sorted(len, bits, &pack, meter)?;
    drop(tuples);
    let words = &sorted[..];

    let is_first = move |i: usize| i == 0 || (words[i - 1] ^ words[i]) >> row_bits as usize != W::zero();
    let counts: Vec<usize> = parallel::map(morsels(len), |rows| rows.filter(|&i| is_first(i)).count());
    let groups = counts.iter().sum();
    let mut columns = Vec::new();
    for (var, domain, shift, bits) in fields {
        if groups == len {
            columns.push(Column::new(var, domain, meter.tabulate(len, move |i| words[i].field(shift, bits))?));
            continue;
        }
        let mut codes = meter.filled(groups, 0)?;
        parallel::for_each(morsels(len).zip(split(&mut codes, counts.iter().copied())), |(rows, slots)| {
            let mut next = 0;
            for i in rows {
                let Some(slot) = slots.get_mut(next) else { break };
                *slot = words[i].field(shift, bits);
                next += usize::from(is_first(i));
            }
        });
        columns.push(Column::new(var, domain, codes));
    }
    let mut members = Members::Alone;
    if row_bits > 0 {
        let rows = meter.tabulate(len, move |i| words[i].field(0, row_bits))?;
        members = if groups == len {
            Members::Permuted(rows)
        } else {
            Members::Runs { rows, starts: positions(len + 1, meter, move |i| i == len || is_first(i))? }
        };
    }
    Ok((Tuples { columns, len: groups }, members))
}

fn by_prefix(mut tuples: Tuples, meter: &Meter) -> Result<(Tuples, Members)> {
    const PREFIX: Var = Var::MAX;
    let len = tuples.len;
    let mut prefixes = Vec::new();
    // Three codes and a row number always fit a word.
    while tuples.columns.len() > 3 {
        let (prefix, members) = group(Tuples { columns: tuples.columns.drain(..3).collect(), len }, meter)?;
        tuples.columns.insert(0, Column::new(PREFIX, prefix.len, members.into_labels(len, meter)?));
        prefixes.push(prefix);
    }
    let (mut keys, members) = group(tuples, meter)?;
    for prefix in prefixes.iter().rev() {
        let expanded = prefix.gather(&keys.columns[0].codes, meter)?;
        keys.columns.splice(..1, expanded.columns);
    }
    Ok((keys, members))
}
