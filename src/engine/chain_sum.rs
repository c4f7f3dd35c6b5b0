//! The sum of a chain at each of its keys, in one semiring (the paper's section 5.2).
//!
//! **Idea.** A key's total is its rows' weights plus μ times its gaps. Where subtraction is exact
//! the gaps are the parent's total less the parent rows, which takes one pass. Elsewhere each gap
//! is a range sum over the pieces one level down.
//!
//! **Invariant.** Without subtraction, a weight that a level overrides never enters its totals.
//!
//! **Cost.** A constant number of semiring operations for each row and key of each level.

use std::sync::Arc;

use super::chain::{Chain, Level};

use super::runs::{run, run_of_each_row};
use super::weights::Values;
use super::{Buffer, Error, Live, Meter, Result};

use crate::semiring::{Algebra, RangeSums};

pub struct LevelValues<'a, V> {
    pub listed: &'a Values<V>,
    pub factor: &'a Values<V>,
}

/// The totals of the pivot's keys, then of each level's.
pub fn sum_chain<A: Algebra>(
    algebra: &A,
    chain: &Chain,
    pivot: &Values<A::Value>,
    levels: &[LevelValues<A::Value>],
    meter: &Meter,
) -> Result<Vec<Buffer<A::Value>>> {
    let add = |sum: A::Value, value: &A::Value| algebra.add(&sum, value);
    meter.work(chain.pivot.tuples.len)?;
    let total = |key| run(&chain.starts, key).map(|position| pivot.get(position)).fold(algebra.zero(), add);
    let mut totals = vec![meter.tabulate_runs(&chain.starts, total)?];
    let mut below = pivot.clone();
    let mut pieces = match algebra.minus_one() {
        Some(_) => meter.adopt(Vec::new())?,
        None => meter.tabulate(chain.pivot.tuples.len, |position| pivot.get(position).clone())?,
    };

    for (number, (level, values)) in chain.levels.iter().zip(levels).enumerate() {
        meter.work(level.position.len())?;
        let rows = row_weights(algebra, level, values, &below, meter)?;
        let with_rows = |key: usize, gaps: A::Value| {
            let gaps = algebra.multiply(values.factor.get(key), &gaps);
            match level.live {
                Live::None => gaps,
                _ => run(&level.starts, key).map(|row| rows.get(row)).fold(gaps, add),
            }
        };
        if let Some(minus_one) = algebra.minus_one() {
            let parents = &totals[number];
            let total = |key| {
                let parent_rows = level.parent_row[run(&level.starts, key)].iter();
                let overridden = match &below {
                    Values::Same(value) => parent_rows.fold(algebra.zero(), |sum, _| add(sum, value)),
                    Values::Each(values) => {
                        let values = &values[..];
                        parent_rows.fold(algebra.zero(), |sum, &row| add(sum, &values[row as usize]))
                    }
                };
                with_rows(key, add(algebra.multiply(&minus_one, &overridden), &parents[level.parent_key[key] as usize]))
            };
            totals.push(meter.tabulate_runs(&level.starts, total)?);
        } else {
            let _lease = meter.reserve(RangeSums::<A>::bytes(pieces.len()))?;
            let sums = RangeSums::new(algebra, &pieces, &|| meter.is_running()).ok_or(Error::Cancelled)?;
            let total = |key| {
                let gaps =
                    chain.gaps(number, key).fold(algebra.zero(), |sum, gap| sums.add_range(sum, gap.start, gap.end));
                with_rows(key, gaps)
            };
            totals.push(meter.tabulate_runs(&level.starts, total)?);
            if number + 1 < levels.len() {
                let (sums, rows) = (&sums, &rows);
                let pieces_of = |key: usize| {
                    (level.starts[key] as usize..).zip(chain.gaps(number, key)).flat_map(move |(row, gap)| {
                        let gap = algebra
                            .multiply(values.factor.get(key), &sums.add_range(algebra.zero(), gap.start, gap.end));
                        std::iter::once(gap)
                            .chain((row < level.starts[key + 1] as usize).then(|| rows.get(row).clone()))
                    })
                };
                let mut above = meter.filled(level.piece_count(), algebra.zero())?;
                meter.for_each(level.tasks(&mut above), |(keys, slots)| {
                    keys.flat_map(pieces_of).zip(slots).for_each(|(piece, slot)| *slot = piece)
                })?;
                pieces = above;
            }
        }
        below = rows;
    }
    Ok(totals)
}

/// The weight of each of a level's rows, given those one level down. Dead rows weigh zero.
fn row_weights<A: Algebra>(
    algebra: &A,
    level: &Level,
    values: &LevelValues<A::Value>,
    below: &Values<A::Value>,
    meter: &Meter,
) -> Result<Values<A::Value>> {
    let keys = match (&level.live, &level.inherited, values.factor) {
        (Live::None, ..) => return Ok(Values::Same(algebra.zero())),
        (Live::All, Live::None, _) => return Ok(values.listed.clone()),
        (_, Live::None, _) | (_, _, Values::Same(_)) => None,
        _ => Some(run_of_each_row(&level.starts, meter)?),
    };
    let weight = |row: usize| {
        if !level.live.get(row) {
            algebra.zero()
        } else if level.inherited.get(row) {
            let factor = values.factor.get(keys.as_ref().map_or(0, |keys| keys[row] as usize));
            algebra.multiply(factor, below.get(level.parent_row[row] as usize))
        } else {
            values.listed.get(row).clone()
        }
    };
    Ok(Values::Each(Arc::new(meter.tabulate(level.position.len(), weight)?)))
}
