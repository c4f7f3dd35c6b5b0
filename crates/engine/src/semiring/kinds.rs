//! What infinities and NaN make of a sum or a product.
//!
//! **Idea.** IEEE arithmetic does not distribute: `∞ · (1 − 0.5)` is ∞, but `∞ − 0.5 · ∞` is NaN. Yet whether a
//! row's value is finite depends only on the *kind* of each operand: negative, zero, positive, ±∞ or NaN. Sets of
//! kinds are a semiring, under union and the operation on every pair.
//!
//! **Invariant.** A group's set holds a kind that is not finite exactly if one of its rows has it.
//!
//! **Cost.** At most 36 steps for an operation, and only for columns that hold such a value.

use super::Algebra;

/// One value of each kind, in SQL's order.
const EXAMPLES: [f64; 6] = [f64::NEG_INFINITY, -1.0, 0.0, 1.0, f64::INFINITY, f64::NAN];

#[derive(Clone, Copy)]
pub enum Kinds {
    OfSums,
    OfProducts,
}

impl Kinds {
    /// The set with the kind of `value` alone.
    pub fn of(value: f64) -> u8 {
        let example = if value.is_finite() && value != 0.0 { value.signum() } else { value };
        1 << EXAMPLES.iter().position(|&other| other == example).unwrap_or(EXAMPLES.len() - 1)
    }

    /// A value of each kind in `set`, in SQL's order.
    pub fn examples(set: u8) -> impl DoubleEndedIterator<Item = f64> {
        EXAMPLES.into_iter().enumerate().filter(move |(bit, _)| set >> bit & 1 == 1).map(|(_, example)| example)
    }
}

impl Algebra for Kinds {
    type Value = u8;

    fn zero(&self) -> u8 {
        0
    }
    fn one(&self) -> u8 {
        Self::of(if matches!(self, Self::OfSums) { 0.0 } else { 1.0 })
    }
    fn add(&self, a: &u8, b: &u8) -> u8 {
        a | b
    }
    fn multiply(&self, a: &u8, b: &u8) -> u8 {
        let combined = |x: f64, y: f64| Self::of(if matches!(self, Self::OfSums) { x + y } else { x * y });
        Self::examples(*a).flat_map(|x| Self::examples(*b).map(move |y| combined(x, y))).fold(0, |set, kind| set | kind)
    }
}
