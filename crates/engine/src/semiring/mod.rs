//! Commutative semirings: the arithmetic in which the engines aggregate.

mod builtin;
mod kinds;
mod moments;
mod range_sums;
mod word;

pub use builtin::{Boolean, Bottleneck, FloatSum, IntegerSum, Interval, Least, Signed, Tropical};
pub use kinds::Kinds;
pub use moments::{Moments, Statistic};
pub use range_sums::RangeSums;
pub use word::Word;

/// What the engines need of a semiring.
pub trait Algebra: Clone + Send + Sync + 'static {
    type Value: Clone + Send + Sync + 'static;

    fn zero(&self) -> Self::Value;
    fn one(&self) -> Self::Value;
    fn add(&self, a: &Self::Value, b: &Self::Value) -> Self::Value;
    fn multiply(&self, a: &Self::Value, b: &Self::Value) -> Self::Value;

    /// Given only where subtraction is exact. It lets the engine skip the range sums.
    fn minus_one(&self) -> Option<Self::Value> {
        None
    }

    /// True only if `whole` stays the same without its terms that add up to `part`, as a maximum does without lesser ones.
    fn outweighs(&self, _whole: &Self::Value, _part: impl FnOnce() -> Self::Value) -> bool {
        false
    }

    /// True only if the sum of any run of `values` is its first, as the least of ascending ones is.
    fn first_prevails(&self, _values: &[Self::Value]) -> bool {
        false
    }
}
