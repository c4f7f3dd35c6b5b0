//! Sums a product within the memory limit, in pieces if it must.
//!
//! **Idea.** If the result of a bag does not fit, divide the values of one of its variables and sum each piece on its
//! own. Pieces of a grouping variable have different groups, so they can be returned one after another. Other pieces are
//! added up. What no division helps goes to the plain nested loop, which stores nothing but its inputs and its result.
//!
//! **Invariant.** The piece of a code is chosen by its low bits, and each further division takes the next bits.
//!
//! **Cost.** Each piece takes a pass over the inputs, and repeats the bags that lack the divided variable.

use std::sync::Arc;

use super::split::restricted;
use super::sum::{Attempt, attempt, total};
use crate::columns::source::{Pending, Source, ready};
use crate::linear::eliminate::Product;
use crate::loops::partial_sums::PartialSums;
use crate::{ExecContext, Hypergraph, MAX_ROWS, Predicate, Result, Rows, Table, Var};

/// A division makes `2^PIECE_BITS` pieces.
const PIECE_BITS: u32 = 3;
/// Pieces that are added up are divided this many times at most, since each may repeat much of the work.
const MAX_DIVISIONS: u32 = 3;

/// A part of a product, which is not cut out until it is summed.
struct Piece {
    whole: Product,
    /// The variable that was divided, and which of its pieces this is.
    part: Option<(Var, u32)>,
    /// The number of divisions that have led to it.
    divisions: u32,
}

impl Piece {
    fn product(self, exec: &ExecContext) -> Result<Product> {
        let Some((var, number)) = self.part else { return Ok(self.whole) };
        let shift = PIECE_BITS * (self.divisions - 1);
        restricted(self.whole, var, &|code| (code >> shift) % (1 << PIECE_BITS) == number, exec)
    }
}

fn divided(product: Product, var: Var, divisions: u32) -> impl Iterator<Item = Piece> {
    let piece = move |number| Piece { whole: product.clone(), part: Some((var, number)), divisions: divisions + 1 };
    (0..1 << PIECE_BITS).map(piece)
}

/// Returns the sum of the tuples of `product` that pass `predicates`, grouped by `kept`. The result is distinct, and has
/// those variables in any order.
pub fn sum_by_bags(product: Product, predicates: &[Predicate], kept: &[Var], exec: &ExecContext) -> Result<Table> {
    let first = attempt(&product, predicates, kept, exec)?;
    finish(product, first, 0, predicates, kept, exec)
}

/// Returns the sum of `product`, given the outcome of its first attempt.
fn finish(
    product: Product,
    first: Attempt,
    divisions: u32,
    predicates: &[Predicate],
    kept: &[Var],
    exec: &ExecContext,
) -> Result<Table> {
    match first {
        Attempt::Summed(sums) => Ok(sums),
        Attempt::TooLarge(Some(var)) if divisions < MAX_DIVISIONS => {
            let mut sums = product.empty_table(kept, exec)?;
            for piece in divided(product, var, divisions) {
                let piece = piece.product(exec)?;
                let first = attempt(&piece, predicates, kept, exec)?;
                sums = total(vec![sums, finish(piece, first, divisions + 1, predicates, kept, exec)?], exec)?;
            }
            Ok(sums)
        }
        Attempt::TooLarge(_) => {
            let enumeration = Hypergraph::of(&product, &[]).with_some_comparisons(&product.rows()).unwrap_or_default();
            let sums = PartialSums::new(product.empty_table(kept, exec)?, MAX_ROWS);
            sums.of_enumeration(product, predicates.to_vec(), &enumeration, exec)
        }
    }
}

/// The rows that [`sum_by_bags`] would return. They are held one piece at a time if they do not all fit.
pub struct Groups {
    waiting: Vec<Piece>,
    predicates: Vec<Predicate>,
    kept: Vec<Var>,
    /// The sums of the current piece, and the first of their rows that has not been returned.
    current: Option<(Arc<Table>, usize)>,
    exec: ExecContext,
}

impl Groups {
    /// Sums `product`, or its first piece.
    pub fn new(product: Product, predicates: Vec<Predicate>, kept: Vec<Var>, exec: &ExecContext) -> Result<Self> {
        let waiting = vec![Piece { whole: product, part: None, divisions: 0 }];
        let mut groups = Self { waiting, predicates, kept, current: None, exec: exec.clone() };
        groups.advance()?;
        Ok(groups)
    }

    /// Moves on to the next piece that has rows, if there is one.
    fn advance(&mut self) -> Result<()> {
        let Self { waiting, predicates, kept, current, exec } = self;
        *current = None;
        while let Some(piece) = waiting.pop() {
            let (divisions, product) = (piece.divisions, piece.product(exec)?);
            match attempt(&product, predicates, kept, exec)? {
                Attempt::TooLarge(Some(var))
                    if kept.contains(&var) && product.column(var)?.bits() > PIECE_BITS * divisions =>
                {
                    waiting.extend(divided(product, var, divisions))
                }
                first => {
                    let sums = finish(product, first, 0, predicates, kept, exec)?;
                    if sums.tuples.len > 0 {
                        *current = Some((Arc::new(sums), 0));
                        break;
                    }
                }
            }
        }
        Ok(())
    }
}

impl Source<Rows> for Groups {
    fn next(&mut self) -> Result<Option<Pending<Rows>>> {
        if self.current.as_ref().is_some_and(|(sums, next)| *next == sums.tuples.len) {
            self.advance()?;
        }
        let Some((sums, next)) = &mut self.current else { return Ok(None) };
        let rows = *next as u32..sums.tuples.len.min(*next + self.exec.batch_size) as u32;
        *next = rows.end as usize;

        let (sums, exec) = (Arc::clone(sums), self.exec.clone());
        let batch = move || {
            let Table { tuples, weights, .. } = sums.gather(&Vec::from_iter(rows), &exec)?;
            Ok(Rows { weights, ..Rows::of(tuples) })
        };
        // A pending batch would hold on to its piece while the next one is summed.
        if self.waiting.is_empty() { Ok(Some(Box::new(batch))) } else { ready(batch()?) }
    }
}
