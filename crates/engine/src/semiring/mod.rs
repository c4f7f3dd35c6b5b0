//! Commutative semirings, in which the engine computes aggregates.
//!
//! Every row has a weight in a semiring. A join multiplies the weights of its rows, and a GROUP BY adds up the weights
//! of each group. With weights of 1 and the usual arithmetic, that gives `count(*)`. With `min` as addition and `+` as
//! multiplication, it gives `min(a.x + b.y)`.

mod builtin;
mod kinds;
mod moments;
pub(crate) mod range_sums;
mod word;

pub use builtin::{Boolean, Bottleneck, FloatSum, IntegerSum, Interval, Least, Signed, Tropical};
pub use kinds::Kinds;
pub use moments::{Moments, Statistic};
pub use word::Word;

/// A commutative semiring. Both operations must be associative and commutative, and multiplication must distribute over
/// addition.
pub trait Algebra: Clone + Send + Sync + 'static {
    /// The type of a weight.
    type Value: Clone + Send + Sync + 'static;

    /// Returns the weight of no rows. Adding it changes nothing, and multiplying by it gives zero.
    fn zero(&self) -> Self::Value;

    /// Returns the weight by which multiplying changes nothing.
    fn one(&self) -> Self::Value;

    /// Combines the weights of two rows of one group.
    fn add(&self, a: &Self::Value, b: &Self::Value) -> Self::Value;

    /// Combines the weights of two rows that are joined.
    fn multiply(&self, a: &Self::Value, b: &Self::Value) -> Self::Value;

    /// Returns the weight that gives zero when it is added to one, if subtraction is exact in this semiring. The engine
    /// then subtracts the excluded rows from a total, which is faster than adding up the others.
    fn minus_one(&self) -> Option<Self::Value> {
        None
    }

    /// Returns whether the total `whole` is unchanged when terms that sum to `part` are removed from it.
    ///
    /// For MAX, that is `part < whole`: removing 3 from a maximum of 9 leaves 9. Returning false is always safe.
    fn survives_removal(&self, _whole: &Self::Value, _part: impl FnOnce() -> Self::Value) -> bool {
        false
    }

    /// Returns whether the sum of every range of `values` equals the first value of that range.
    ///
    /// For MIN, that is so if the values ascend. Returning false is always safe.
    fn ranges_sum_to_first(&self, _values: &[Self::Value]) -> bool {
        false
    }
}
