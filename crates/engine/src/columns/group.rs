//! Grouping equal tuples.
//!
//! **Idea.** Codes are dense, so one column groups by marking an array, and several pack into one
//! word that is radix sorted. Tuples too wide for a word are grouped by a prefix first.
//!
//! **Invariant.** The distinct tuples come out in lexicographic order of their columns.
//!
//! **Cost.** Linear in the rows.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use super::context::{MORSEL, morsels};
use super::runs::{run, runs_by_morsel, select};
use super::sort::{Field, Packing, Word};
use crate::parallel::{self, split};
use crate::{Buffer, Column, ExecContext, NONE, Result, SelectionMask, Tuples, Var};

/// Which rows make up each group.
pub enum Members {
    /// Every row is a group, in the order given.
    Alone,
    /// All rows are one group.
    Together,
    /// Every row is a group, in this order.
    Permuted(Buffer<u32>),
    /// The group of each row. A group may have none.
    Labels(Buffer<u32>),
    /// The code of each row, and of each group.
    Codes { rows: Column, groups: Arc<Buffer<u32>> },
    /// The rows in order of their groups, and where each group starts.
    Runs { rows: Buffer<u32>, starts: Buffer<u32> },
}

impl Members {
    /// The group of each of the `len` rows.
    pub fn into_labels(self, len: usize, exec: &ExecContext) -> Result<Buffer<u32>> {
        let (rows, starts) = match self {
            Self::Alone => return exec.tabulate(len, |row| row as u32),
            Self::Together => return exec.filled(len, 0),
            Self::Labels(labels) => return Ok(labels),
            Self::Codes { rows, groups } => return exec.gather(&inverse(&groups, rows.domain, exec)?, &rows.codes),
            Self::Permuted(rows) => return inverse(&rows, len, exec),
            Self::Runs { rows, starts } => (rows, starts),
        };
        let labels = exec.tabulate(len, |_| AtomicU32::new(0))?;
        exec.for_each(runs_by_morsel(&starts).into_iter(), |groups| {
            for group in groups {
                rows[run(&starts, group)].iter().for_each(|&row| labels[row as usize].store(group as u32, Relaxed));
            }
        })?;
        Ok(labels.map(AtomicU32::into_inner))
    }
}

/// For each number below `domain`, a place where `codes` has it, or [`NONE`].
pub fn inverse(codes: &[u32], domain: usize, exec: &ExecContext) -> Result<Buffer<u32>> {
    let places = exec.tabulate(domain, |_| AtomicU32::new(NONE))?;
    exec.work(codes.len())?;
    exec.for_each(morsels(codes.len()), |rows| {
        let places = &places[..];
        (rows.start as u32..).zip(&codes[rows]).for_each(|(row, &code)| places[code as usize].store(row, Relaxed));
    })?;
    Ok(places.map(AtomicU32::into_inner))
}

/// The distinct tuples.
pub fn distinct(tuples: Tuples, exec: &ExecContext) -> Result<Tuples> {
    Ok(group_with(tuples, false, exec)?.0)
}

/// The rows in the order of their tuples.
pub fn sorted_rows(mut tuples: Tuples, exec: &ExecContext) -> Result<Arc<Buffer<u32>>> {
    const ROW: Var = Var::MAX - 1;
    tuples.columns.extend(Tuples::every_code(ROW, tuples.len, exec)?.columns);
    Ok(Arc::clone(&distinct(tuples, exec)?.column(ROW)?.codes))
}

/// The distinct tuples, and the rows of each.
pub fn group(tuples: Tuples, exec: &ExecContext) -> Result<(Tuples, Members)> {
    group_with(tuples, true, exec)
}

/// Without `keep_rows` the members returned mean nothing.
fn group_with(tuples: Tuples, keep_rows: bool, exec: &ExecContext) -> Result<(Tuples, Members)> {
    if strictly_ascends(&tuples, exec)? {
        return Ok((tuples, Members::Alone));
    }
    let packing = Packing::new(&tuples, keep_rows);
    match tuples.columns.as_slice() {
        [] => Ok((Tuples::UNIT, Members::Together)),
        [column] if column.domain <= 8 * tuples.len => by_marking(column, keep_rows, exec),
        _ if packing.word_bits < u32::BITS => by_sorting::<u32>(tuples, &packing, exec),
        _ if packing.word_bits < u64::BITS => by_sorting::<u64>(tuples, &packing, exec),
        _ if packing.word_bits < u128::BITS => by_sorting::<u128>(tuples, &packing, exec),
        _ => by_prefix(tuples, exec),
    }
}

pub fn strictly_ascends(tuples: &Tuples, exec: &ExecContext) -> Result<bool> {
    let (columns, so_far) = (tuples.slices(), AtomicBool::new(true));
    exec.work(tuples.len)?;
    exec.for_each(morsels(tuples.len), |rows| {
        let rows = rows.start.saturating_sub(1)..rows.end;
        let ascends = |i: usize| columns.iter().find(|c| c[i - 1] != c[i]).is_some_and(|c| c[i - 1] < c[i]);
        let pair = |(&a, &b): (&u32, &u32)| u64::from(a) << 32 | u64::from(b);
        let all = || match columns[..] {
            [a] => a[rows].is_sorted_by(|x, y| x < y),
            [a, b] => a[rows.clone()].iter().zip(&b[rows]).map(pair).is_sorted_by(|x, y| x < y),
            _ => rows.skip(1).all(ascends),
        };
        if so_far.load(Relaxed) && !all() {
            so_far.store(false, Relaxed);
        }
    })?;
    Ok(so_far.into_inner())
}

fn by_marking(column: &Column, keep_rows: bool, exec: &ExecContext) -> Result<(Tuples, Members)> {
    let keys = column.distinct(&SelectionMask::All, exec)?;
    let mut members = Members::Codes { rows: column.clone(), groups: Arc::clone(&keys.codes) };
    // A sum for every code would be much larger than a label for every row.
    if keep_rows && !column.has_small_domain() {
        members = Members::Labels(members.into_labels(column.codes.len(), exec)?);
    }
    Ok((Tuples { len: keys.codes.len(), columns: vec![keys] }, members))
}

/// Some consecutive words of one bucket.
struct Piece<'a, W> {
    bucket: u32,
    /// Where it starts among all the words.
    start: usize,
    /// Whether its first word repeats the tuple before it.
    continues: bool,
    words: &'a mut [W],
}

fn by_sorting<W: Word>(tuples: Tuples, packing: &Packing, exec: &ExecContext) -> Result<(Tuples, Members)> {
    let (mut words, sizes) = packing.sorted::<W>(&tuples, exec)?;
    let (len, row_bits) = (tuples.len, packing.row_bits);
    let shapes: Vec<_> = tuples.columns.iter().map(|column| (column.var, column.domain)).collect();
    drop(tuples);
    let rows = (row_bits > 0).then(|| exec.map(&words, move |word| word.bits(0, row_bits))).transpose()?;

    let differ = move |a: W, b: W| (a ^ b) >> row_bits as usize != W::zero();
    let (mut pieces, mut start) = (Vec::new(), 0);
    for (bucket, words) in (0..).zip(split(&mut words, sizes)) {
        let mut last = None;
        for words in words.chunks_mut(MORSEL) {
            let continues = last.replace(words[words.len() - 1]).is_some_and(|last| !differ(last, words[0]));
            start += words.len();
            pieces.push(Piece { bucket, start: start - words.len(), continues, words });
        }
    }
    exec.work(len)?;
    let counts = parallel::map(pieces.iter(), |Piece { words, continues, .. }| {
        let changes: u32 = words.iter().zip(&words[1..]).map(|(&a, &b)| u32::from(differ(a, b))).sum();
        changes as usize + usize::from(!continues)
    });
    let groups = counts.iter().sum();

    let members = match rows {
        None => Members::Alone,
        Some(rows) if groups == len => Members::Permuted(rows),
        Some(rows) => {
            let mut starts = exec.filled(groups + 1, len as u32)?;
            exec.for_each(pieces.iter().zip(split(&mut starts, counts.iter().copied())), |(piece, starts)| {
                let words = &*piece.words;
                let is_first = |i: usize| if i == 0 { !piece.continues } else { differ(words[i - 1], words[i]) };
                select(0..words.len(), is_first, piece.start, starts);
            })?;
            Members::Runs { rows, starts }
        }
    };
    exec.for_each(pieces.iter_mut().zip(&counts), |(Piece { words, continues, .. }, &count)| {
        if count < words.len() {
            let (mut last, mut kept) = (words[0], usize::from(!*continues));
            for i in 1..words.len() {
                words[kept] = words[i];
                kept += usize::from(differ(std::mem::replace(&mut last, words[i]), last));
            }
        }
    })?;
    let unpack = |((var, domain), field): (_, &Field)| {
        let codes = exec.pieces(&counts, |number| {
            let (words, read) = (&*pieces[number].words, field.reader(pieces[number].bucket));
            words[..counts[number]].iter().map(move |&word| read(word))
        });
        Ok(Column::new(var, domain, codes?))
    };
    let columns = shapes.into_iter().zip(&packing.fields).map(unpack).collect::<Result<_>>()?;
    Ok((Tuples { columns, len: groups }, members))
}

fn by_prefix(mut tuples: Tuples, exec: &ExecContext) -> Result<(Tuples, Members)> {
    const PREFIX: Var = Var::MAX;
    let len = tuples.len;
    let mut prefixes = Vec::new();
    // Three codes and a row number always fit a word.
    while tuples.columns.len() > 3 {
        let (prefix, members) = group(Tuples { columns: tuples.columns.drain(..3).collect(), len }, exec)?;
        tuples.columns.insert(0, Column::new(PREFIX, prefix.len, members.into_labels(len, exec)?));
        prefixes.push(prefix);
    }
    let (mut keys, members) = group(tuples, exec)?;
    for prefix in prefixes.iter().rev() {
        let expanded = prefix.gather(&keys.columns[0].codes, exec)?;
        keys.columns.splice(..1, expanded.columns);
    }
    Ok((keys, members))
}
