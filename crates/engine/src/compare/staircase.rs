//! The Pareto frontier of the thresholds of each key in a [subquery with comparisons](super::subquery).

use crate::columns::group::distinct;
use crate::columns::runs::run;
use crate::semiring::Bottleneck;
use crate::{Buffer, ExecContext, NONE, RankEncoding, Result, Table, Tuples, Var, WeightColumn, Weights};

/// Temporary variables that hold an inner row's threshold on each axis.
pub const THRESHOLDS: [Var; 2] = [Var::MAX - 5, Var::MAX - 6];

/// For each key, the pairs of thresholds that no other row of that key makes redundant.
///
/// Of the rows (2, 9), (4, 3) and (5, 7), the last is redundant, since any point that reaches it also reaches (4, 3).
pub struct Staircase {
    pub keys: Tuples,
    /// The first step of each key, followed by the number of steps.
    starts: Buffer<u32>,
    /// Within a key, the first thresholds rise and the second fall. With one axis, each key has one step, whose second
    /// threshold is 0.
    pub steps: Buffer<(u32, u32)>,
}

impl Staircase {
    /// Builds the staircases of `rows`, which have a key and a column of [`THRESHOLDS`] for each of `axes`.
    pub fn new(rows: &Tuples, axes: &[RankEncoding], exec: &ExecContext) -> Result<Self> {
        let key = rows.vars_except(&THRESHOLDS);
        let Some(second) = axes.get(1) else {
            // One axis needs only the least threshold of each key, which is the maximum of the inverted bits.
            let inverted =
                WeightColumn::each(&Bottleneck, exec.map(&rows.column(THRESHOLDS[0])?.codes, |threshold| !threshold)?);
            let least = Table::bag(rows.clone(), Weights(vec![inverted])).project(&key, exec)?;
            let (len, inverted) = (least.tuples.len, least.weights.0[0].values::<Bottleneck>()?);
            let steps = exec.tabulate(len, |key| (!inverted.get(key), 0))?;
            return Ok(Self { starts: exec.tabulate(len + 1, |key| key as u32)?, keys: least.tuples, steps });
        };

        // Sort by the first threshold, and keep each row that lowers the second.
        let sorted = distinct(rows.select(&[&key[..], &THRESHOLDS].concat())?, exec)?;
        let mut starts = sorted.select(&key)?.run_starts(exec)?;
        let keys = sorted.select(&key)?.gather(&starts[..starts.len() - 1], exec)?;
        let (xs, ys) = (&sorted.column(THRESHOLDS[0])?.codes[..], &sorted.column(THRESHOLDS[1])?.codes[..]);
        let (mut steps, mut len) = (exec.filled(sorted.len, (0, 0))?, 0);
        for key in 0..keys.len {
            let (rows, mut least) = (run(&starts, key), second.size as u32);
            starts[key] = len as u32;
            for row in rows {
                steps[len] = (xs[row], ys[row]);
                len += usize::from(ys[row] < least);
                least = least.min(ys[row]);
            }
        }
        starts[keys.len] = len as u32;
        Ok(Self { keys, starts, steps })
    }

    /// Returns the steps of the key number `key`, or no steps for [`NONE`].
    #[inline]
    pub fn steps(&self, key: u32) -> &[(u32, u32)] {
        if key == NONE { &[] } else { &self.steps[run(&self.starts, key as usize)] }
    }
}
