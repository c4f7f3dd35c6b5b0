//! Enumerates a join as runs, so that the caller can copy its columns a run at a time.
//!
//! **Idea.** The last leaf to be enumerated extends each prefix by ranges of positions. Within such a *run*, the
//! variables of the prefix are constant, and those of the leaf are a slice of one array. The same goes for every later
//! leaf that is only looked up, such as a row number: it is looked up once for each prefix or once for each position.
//!
//! ```text
//! customer   7 7 7 7 | 7 7 | 9 9 9        (7, 0..4)  (7, 5..7)  (9, 1..4)
//! position   0 1 2 3 | 5 6 | 1 2 3
//! ```
//!
//! A comparison that no leaf could use is tested on each row. But if it compares the prefix with the last leaf, the
//! positions are sorted by it, and a binary search shortens each run to the rows that pass.
//!
//! **Cost.** That of [enumeration](crate::enumeration), but no step is taken for a single row of a long run.

use std::sync::Arc;

use crate::columns::source::{Pending, Source};
use crate::enumeration::{LaidOut, passing};
use crate::linear::chain::Chain;
use crate::linear::enumerate::{Clip, Expander};
use crate::linear::lookup::Lookup;
use crate::{ExecContext, Predicate, RankComparison, Result, Rows, Tuples, Var};

/// A batch whose runs are shorter than this on average is cheaper to decode a row at a time.
const SHORTEST_RUN: usize = 4;

/// Returns the tuples of `laid_out`, as runs wherever those are long.
pub fn listing(mut laid_out: LaidOut, exec: &ExecContext) -> Result<Box<dyn Source<Rows>>> {
    let LaidOut { chains, comparisons, predicates, .. } = &mut laid_out;
    let Some(number) = chains.iter().rposition(|chain| !chain.is_determined()) else {
        return Ok(Box::new(Flat(laid_out.into_source(exec)?)));
    };

    // Only lookups come after the last chain that has several positions for a key. Each of them is applied to the
    // positions if it reads that chain's leaf, and otherwise to the prefixes.
    let later = chains.split_off(number + 1);
    let mut last = chains.remove(number);
    for chain in later {
        if last.vars.iter().any(|&var| chain.keys.has(var)) {
            last.pivot.tuples = Lookup::new(&chain, exec)?.extend(last.pivot.tuples, exec)?;
            last.vars.extend(chain.vars);
        } else {
            chains.push(chain);
        }
    }

    let clip = clip(&mut last, comparisons, exec)?;
    let reads_last = |vars: &[Var]| vars.iter().any(|var| last.vars.contains(var));
    let mut tested: Vec<_> = predicates.extract_if(.., |predicate| reads_last(&predicate.vars)).collect();
    tested.extend(comparisons.extract_if(.., |own| reads_last(&own.vars())).map(|own| own.into_predicate(exec)));
    let expander = Expander::new(laid_out.into_source(exec)?, last, clip, exec)?;
    Ok(Box::new(InRuns { expander, tested: tested.into(), exec: exec.clone() }))
}

/// The rows of a listing in which no leaf has several values for a prefix.
struct Flat(Box<dyn Source>);

impl Source<Rows> for Flat {
    fn next(&mut self) -> Result<Option<Pending<Rows>>> {
        Ok(self.0.next()?.map(|pending| Box::new(|| pending().map(Rows::of)) as Pending<_>))
    }
}

/// The rows of any other listing.
struct InRuns {
    expander: Expander,
    /// The conditions that are tested on each tuple.
    tested: Arc<[Predicate]>,
    exec: ExecContext,
}

impl Source<Rows> for InRuns {
    /// Unlike other sources, this one may give an empty batch, since the tests are left for any thread to make.
    fn next(&mut self) -> Result<Option<Pending<Rows>>> {
        let Some(runs) = self.expander.next_runs()? else { return Ok(None) };
        let (tested, exec) = (Arc::clone(&self.tested), self.exec.clone());
        Ok(Some(Box::new(move || {
            if !tested.is_empty() || runs.len < SHORTEST_RUN * runs.runs.len() {
                return passing(runs.into_tuples(&exec)?, &tested, &exec).map(Rows::of);
            }
            exec.work(runs.len)?;
            let tuples = Tuples { columns: Vec::new(), len: runs.len };
            Ok(Rows { runs: Some(runs), ..Rows::of(tuples) })
        })))
    }
}

/// Takes a comparison of the leaf of `chain` with the prefix out of `tested`, and sorts the positions by it. A chain
/// that has levels must keep its order.
fn clip(chain: &mut Chain, tested: &mut Vec<RankComparison>, exec: &ExecContext) -> Result<Option<Clip>> {
    let is_inner = |var: Var| chain.vars.contains(&var);
    let crossing = tested.iter().position(|comparison| is_inner(comparison.low.var) != is_inner(comparison.high.var));
    let Some(number) = crossing.filter(|_| chain.levels.is_empty()) else { return Ok(None) };
    let RankComparison { low, high, strict } = tested.remove(number);
    let inner_is_low = is_inner(low.var);
    let (inner, outer) = if inner_is_low { (low, high) } else { (high, low) };
    chain.sort_by(&[&inner], exec)?;
    Ok(Some(Clip { ranks: inner.of(&chain.pivot.tuples, exec)?, outer, inner_is_low, strict }))
}
