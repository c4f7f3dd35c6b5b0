//! A semiring that tracks whether a sum or a product meets an infinity or NaN.
//!
//! **Idea.** IEEE arithmetic is not distributive: `∞ · (1 − 0.5)` is ∞, but `∞ − 0.5 · ∞` is NaN. However, whether a
//! row's value is finite depends only on the *kind* of each operand: −∞, negative, zero, positive, +∞ or NaN. Sets of
//! kinds form a semiring, in which addition is union, and multiplication applies the operator to every pair of kinds.
//!
//! **Invariant.** A group's set holds a kind that is not finite exactly if one of the group's rows has that kind.
//!
//! **Cost.** An operation takes at most 36 steps. The semiring is used only for columns that hold an infinity or NaN.

use super::Algebra;

/// One value of each kind, in SQL's order.
const EXAMPLES: [f64; 6] = [f64::NEG_INFINITY, -1.0, 0.0, 1.0, f64::INFINITY, f64::NAN];

/// The semiring of sets of kinds. Bit `i` of a value says whether the set has the `i`-th kind in SQL's order.
#[derive(Clone, Copy)]
pub enum Kinds {
    /// A row's value is the sum of its operands, as in `a.x + b.y`.
    OfSums,
    /// A row's value is the product of its operands, as in `a.x * b.y`.
    OfProducts,
}

impl Kinds {
    /// Returns the set that holds only the kind of `value`.
    #[inline]
    pub fn of(value: f64) -> u8 {
        let example = if value.is_finite() && value != 0.0 { value.signum() } else { value };
        1 << EXAMPLES.iter().position(|&other| other == example).unwrap_or(EXAMPLES.len() - 1)
    }

    /// Returns one number of each kind in `set`, in SQL's order.
    pub fn examples(set: u8) -> impl DoubleEndedIterator<Item = f64> {
        EXAMPLES.into_iter().enumerate().filter(move |(bit, _)| set >> bit & 1 == 1).map(|(_, example)| example)
    }
}

impl Algebra for Kinds {
    type Value = u8;

    #[inline]
    fn zero(&self) -> u8 {
        0
    }
    #[inline]
    fn one(&self) -> u8 {
        Self::of(if matches!(self, Self::OfSums) { 0.0 } else { 1.0 })
    }
    #[inline]
    fn add(&self, a: &u8, b: &u8) -> u8 {
        a | b
    }
    fn multiply(&self, a: &u8, b: &u8) -> u8 {
        let combined = |x: f64, y: f64| Self::of(if matches!(self, Self::OfSums) { x + y } else { x * y });
        Self::examples(*a).flat_map(|x| Self::examples(*b).map(move |y| combined(x, y))).fold(0, |set, kind| set | kind)
    }
}
