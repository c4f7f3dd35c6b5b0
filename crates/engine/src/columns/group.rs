//! Groups equal tuples, as GROUP BY and DISTINCT do.
//!
//! **Idea.** Codes are dense, so one column is grouped by marking its codes in an array, and so are columns that have
//! few combinations. Otherwise the columns are packed into one word, and the words are radix sorted. Tuples that are
//! too wide for a word are first grouped by a prefix, which is then replaced by its group number.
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

/// Says which group each row is in. Each way of grouping returns the form that costs it least.
pub enum Grouping {
    /// Row `i` is alone in group `i`.
    Identity,
    /// All the rows are in one group.
    Single,
    /// Every row is alone in its group, and this is the row of each group.
    Permuted(Buffer<u32>),
    /// This is the group number of each row. A group may have no rows.
    Labels(Buffer<u32>),
    /// The rows were grouped by one column: `rows` is that column, and `groups` holds the code of each group.
    Codes { rows: Column, groups: Arc<Buffer<u32>> },
    /// `rows` holds the row numbers sorted by group, and `starts` the index at which each group begins.
    Runs { rows: Buffer<u32>, starts: Buffer<u32> },
}

impl Grouping {
    /// Returns the group number of each of the `len` rows.
    pub fn into_labels(self, len: usize, exec: &ExecContext) -> Result<Buffer<u32>> {
        let (rows, starts) = match self {
            Self::Identity => return exec.tabulate(len, |row| row as u32),
            Self::Single => return exec.filled(len, 0),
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

/// Returns, for each code below `domain`, an index at which `codes` has it, or [`NONE`]. For the codes `[2, 0]` and a
/// domain of 3, that is `[1, NONE, 0]`.
pub fn inverse(codes: &[u32], domain: usize, exec: &ExecContext) -> Result<Buffer<u32>> {
    let places = exec.tabulate(domain, |_| AtomicU32::new(NONE))?;
    exec.work(codes.len())?;
    exec.for_each(morsels(codes.len()), |rows| {
        let places = &places[..];
        (rows.start as u32..).zip(&codes[rows]).for_each(|(row, &code)| places[code as usize].store(row, Relaxed));
    })?;
    Ok(places.map(AtomicU32::into_inner))
}

/// Returns the distinct tuples, in order.
pub fn distinct(tuples: Tuples, exec: &ExecContext) -> Result<Tuples> {
    Ok(group_with(tuples, false, exec)?.0)
}

/// Returns the row numbers in the order of their tuples. Equal tuples keep their order.
pub fn sorted_rows(mut tuples: Tuples, exec: &ExecContext) -> Result<Arc<Buffer<u32>>> {
    let packing = Packing::new(&tuples, true);
    if packing.word_bits < u64::BITS {
        let ((words, _), row_bits) = (packing.sorted::<u64>(&tuples, exec)?, packing.row_bits);
        return exec.map(&words, move |word| word.bits(0, row_bits)).map(Arc::new);
    }
    // With its row number as one more column, every tuple is distinct.
    const ROW: Var = Var::MAX - 1;
    tuples.columns.extend(Tuples::every_code(ROW, tuples.len, exec)?.columns);
    Ok(Arc::clone(&distinct(tuples, exec)?.column(ROW)?.codes))
}

/// Sorts the rows by their first `keys` columns, into new buffers. Equal rows are all kept.
pub fn sorted(tuples: Tuples, keys: usize, exec: &ExecContext) -> Result<Tuples> {
    fn with<W: Word>(tuples: Tuples, packing: &Packing, exec: &ExecContext) -> Result<Tuples> {
        let (mut words, sizes) = packing.sorted::<W>(&tuples, exec)?;
        let shapes = shapes(tuples);
        let chunks = chunks(&mut words, sizes, |_, _| true);
        unpacked(&chunks, &chunks.iter().map(|chunk| chunk.words.len()).collect::<Vec<_>>(), shapes, packing, exec)
    }

    let packing = Packing::by_first(&tuples, keys, 0);
    match packing.word_bits {
        ..u32::BITS => with::<u32>(tuples, &packing, exec),
        u32::BITS..u64::BITS => with::<u64>(tuples, &packing, exec),
        _ => tuples.gather(&sorted_rows(tuples.select(&tuples.vars()[..keys])?, exec)?, exec),
    }
}

/// Returns the distinct tuples in order, and which of them each row has.
pub fn group(tuples: Tuples, exec: &ExecContext) -> Result<(Tuples, Grouping)> {
    group_with(tuples, true, exec)
}

/// Picks the cheapest way to group `tuples`. Unless `keep_rows` is set, the returned `Grouping` means nothing.
fn group_with(tuples: Tuples, keep_rows: bool, exec: &ExecContext) -> Result<(Tuples, Grouping)> {
    if strictly_ascends(&tuples, exec)? {
        return Ok((tuples, Grouping::Identity));
    }
    let packing = Packing::new(&tuples, keep_rows);
    match tuples.columns.as_slice() {
        [] => Ok((Tuples::UNIT, Grouping::Single)),
        [column] if column.domain <= 8 * tuples.len => by_marking(column, keep_rows, exec),
        [_, _, ..] if tuples.combinations() <= tuples.len.min(MORSEL) => by_numbering(&tuples, keep_rows, exec),
        _ if packing.word_bits < u32::BITS => by_sorting::<u32>(tuples, &packing, exec),
        _ if packing.word_bits < u64::BITS => by_sorting::<u64>(tuples, &packing, exec),
        _ if packing.word_bits < u128::BITS => by_sorting::<u128>(tuples, &packing, exec),
        _ => by_prefix(tuples, exec),
    }
}

/// Returns whether the tuples are sorted and distinct already.
pub fn strictly_ascends(tuples: &Tuples, exec: &ExecContext) -> Result<bool> {
    let (columns, so_far) = (tuples.slices(), AtomicBool::new(true));
    exec.work(tuples.len)?;
    exec.for_each(morsels(tuples.len), |rows| {
        // Starting one row early compares across the boundary between two morsels.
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

/// Groups by one column, by marking its codes in an array as long as its domain.
fn by_marking(column: &Column, keep_rows: bool, exec: &ExecContext) -> Result<(Tuples, Grouping)> {
    let keys = column.distinct(&SelectionMask::All, exec)?;
    let mut grouping = Grouping::Codes { rows: column.clone(), groups: Arc::clone(&keys.codes) };
    // With a sparse domain, a sum for every code would take much more memory than a label for every row.
    if keep_rows && !column.has_small_domain() {
        grouping = Grouping::Labels(grouping.into_labels(column.codes.len(), exec)?);
    }
    Ok((Tuples { len: keys.codes.len(), columns: vec![keys] }, grouping))
}

/// Groups by several columns that have few combinations, by marking the number of each row's combination.
fn by_numbering(tuples: &Tuples, keep_rows: bool, exec: &ExecContext) -> Result<(Tuples, Grouping)> {
    let append = |numbers: Column, next: &Column| -> Result<_> {
        let domain = next.domain as u32;
        let codes = exec.zip(&numbers.codes, &next.codes, move |number, code| number * domain + code)?;
        Ok(Column::new(numbers.var, numbers.domain * next.domain, codes))
    };
    let numbers = tuples.columns[1..].iter().try_fold(tuples.columns[0].clone(), append)?;
    let (keys, grouping) = by_marking(&numbers, keep_rows, exec)?;

    let mut place = numbers.domain as u32;
    let digits = |column: &Column| {
        let domain = column.domain as u32;
        place /= domain;
        Ok(column.with_codes(exec.map(&keys.columns[0].codes, move |number| number / place % domain)?))
    };
    Ok((Tuples { columns: tuples.columns.iter().map(digits).collect::<Result<_>>()?, len: keys.len }, grouping))
}

/// Some consecutive sorted words of one bucket, which one thread processes.
struct Chunk<'a, W> {
    bucket: u32,
    /// The index of its first word among all the words.
    start: usize,
    /// Whether its first word has the same tuple as the last word of the previous chunk.
    continues: bool,
    words: &'a mut [W],
}

/// Splits `words`, whose buckets have the given `sizes`, into chunks. `differ` tells words of different groups apart.
fn chunks<W: Word>(words: &mut [W], sizes: Vec<usize>, differ: impl Fn(W, W) -> bool) -> Vec<Chunk<'_, W>> {
    let (mut chunks, mut start) = (Vec::new(), 0);
    for (bucket, words) in (0..).zip(split(words, sizes)) {
        let mut last = None;
        for words in words.chunks_mut(MORSEL) {
            let continues = last.replace(words[words.len() - 1]).is_some_and(|last| !differ(last, words[0]));
            start += words.len();
            chunks.push(Chunk { bucket, start: start - words.len(), continues, words });
        }
    }
    chunks
}

/// Returns the variable and the domain of each column, and frees the codes.
fn shapes(tuples: Tuples) -> Vec<(Var, usize)> {
    tuples.columns.into_iter().map(|column| (column.var, column.domain)).collect()
}

/// Unpacks the first words of each of `chunks`, as many as `counts` says, into columns of the given `shapes`.
fn unpacked<W: Word>(
    chunks: &[Chunk<W>],
    counts: &[usize],
    shapes: Vec<(Var, usize)>,
    packing: &Packing,
    exec: &ExecContext,
) -> Result<Tuples> {
    let unpack = |((var, domain), field): (_, &Field)| {
        let codes = exec.tabulate_chunks(counts, |number| {
            let (words, read) = (&*chunks[number].words, field.reader(chunks[number].bucket));
            words[..counts[number]].iter().map(move |&word| read(word))
        });
        Ok(Column::new(var, domain, codes?))
    };
    let columns = shapes.into_iter().zip(&packing.fields).map(unpack).collect::<Result<_>>()?;
    Ok(Tuples { columns, len: counts.iter().sum() })
}

/// Groups by packing each tuple into a word of type `W`, and sorting the words.
fn by_sorting<W: Word>(tuples: Tuples, packing: &Packing, exec: &ExecContext) -> Result<(Tuples, Grouping)> {
    let (mut words, sizes) = packing.sorted::<W>(&tuples, exec)?;
    let (len, row_bits) = (tuples.len, packing.row_bits);
    let shapes = shapes(tuples);
    let rows = if row_bits > 0 { Some(exec.map(&words, move |word| word.bits(0, row_bits))?) } else { None };

    // Split the sorted words into chunks. Two words are in different groups if they differ above the row number.
    let differ = move |a: W, b: W| (a ^ b) >> row_bits as usize != W::zero();
    let mut chunks = chunks(&mut words, sizes, differ);

    // Count the groups that begin in each chunk.
    exec.work(len)?;
    let counts = parallel::map(chunks.iter(), |Chunk { words, continues, .. }| {
        let changes: u32 = words.iter().zip(&words[1..]).map(|(&a, &b)| u32::from(differ(a, b))).sum();
        changes as usize + usize::from(!continues)
    });
    let groups: usize = counts.iter().sum();

    // Record where each group begins among the sorted rows.
    let grouping = match rows {
        None => Grouping::Identity,
        Some(rows) if groups == len => Grouping::Permuted(rows),
        Some(rows) => {
            let mut starts = exec.filled(groups + 1, len as u32)?;
            exec.for_each(chunks.iter().zip(split(&mut starts, counts.iter().copied())), |(chunk, starts)| {
                let words = &*chunk.words;
                let is_first = |i: usize| if i == 0 { !chunk.continues } else { differ(words[i - 1], words[i]) };
                select(0..words.len(), is_first, chunk.start, starts);
            })?;
            Grouping::Runs { rows, starts }
        }
    };

    // Move the first word of each group to the front of its chunk.
    exec.for_each(chunks.iter_mut().zip(&counts), |(Chunk { words, continues, .. }, &count)| {
        if count < words.len() {
            let (mut last, mut kept) = (words[0], usize::from(!*continues));
            for i in 1..words.len() {
                words[kept] = words[i];
                kept += usize::from(differ(std::mem::replace(&mut last, words[i]), last));
            }
        }
    })?;
    Ok((unpacked(&chunks, &counts, shapes, packing, exec)?, grouping))
}

/// Groups tuples that are too wide for any word, by replacing their first three columns with a group number until they
/// fit.
fn by_prefix(mut tuples: Tuples, exec: &ExecContext) -> Result<(Tuples, Grouping)> {
    const PREFIX: Var = Var::MAX;
    let len = tuples.len;
    let mut prefixes = Vec::new();
    // Three codes and a row number always fit a word.
    while tuples.columns.len() > 3 {
        let (prefix, grouping) = group(Tuples { columns: tuples.columns.drain(..3).collect(), len }, exec)?;
        tuples.columns.insert(0, Column::new(PREFIX, prefix.len, grouping.into_labels(len, exec)?));
        prefixes.push(prefix);
    }

    // Group what is left, and expand the group numbers into their columns again.
    let (mut keys, grouping) = group(tuples, exec)?;
    for prefix in prefixes.iter().rev() {
        let expanded = prefix.gather(&keys.columns[0].codes, exec)?;
        keys.columns.splice(..1, expanded.columns);
    }
    Ok((keys, grouping))
}
