//! Constructors that keep the machine code of the built-in semirings in this crate.
//!
//! Rust compiles a generic function in the crate that calls it. A call of [`WeightColumn::each`] from another crate
//! would compile every kernel for that semiring there, and again after each edit of that crate. The functions here are
//! not generic and are never inlined, so their kernels are compiled once, with the engine.

use arrow_buffer::i256;
use num_bigint::BigInt;

use crate::rank::AnyK;
use crate::semiring::{Algebra, Boolean, Bottleneck, FloatSum, IntegerSum, Interval, Kinds, Least, Tropical, Word};
use crate::{Buffer, Costs, ExecContext, Ranking, Result, Ties, WeightColumn};

/// A semiring whose kernels are compiled with the engine. Other semirings use the constructors of [`WeightColumn`].
pub trait BuiltinSemiring: Algebra {
    /// Returns a weight column in which every row has the semiring's one.
    fn unit_column(&self) -> WeightColumn;

    /// Returns a weight column in which every row has the weight `value`.
    fn constant_column(&self, value: Self::Value) -> WeightColumn;

    /// Returns a weight column in which row `i` has the weight `values[i]`.
    fn column(&self, values: Buffer<Self::Value>) -> WeightColumn;
}

macro_rules! builtin_semirings {
    ($($semiring:ty),* $(,)?) => {$(
        impl BuiltinSemiring for $semiring {
            #[inline(never)]
            fn unit_column(&self) -> WeightColumn {
                WeightColumn::ones(self)
            }

            #[inline(never)]
            fn constant_column(&self, value: Self::Value) -> WeightColumn {
                WeightColumn::same(self, value)
            }

            #[inline(never)]
            fn column(&self, values: Buffer<Self::Value>) -> WeightColumn {
                WeightColumn::each(self, values)
            }
        }
    )*};
}

builtin_semirings!(
    Boolean,
    Bottleneck,
    FloatSum,
    IntegerSum<i64>,
    IntegerSum<i128>,
    IntegerSum<i256>,
    IntegerSum<BigInt>,
    Interval<f64>,
    Interval<i128>,
    Kinds,
    Least<f64>,
    Least<BigInt>,
    Tropical<i64>,
    Tropical<i128>,
);

/// An integer type in which the costs of a top-k query can be added up.
pub trait CostWord: Word + Ord {
    /// Returns a ranking that keeps the cheapest rows of each group, in order, up to the place `count`.
    ///
    /// The `cases` must be disjoint, and every sum of their costs must be nearer to zero than `infinite`. Costs that
    /// differ by no more than `slack` count as tied.
    fn top_k(
        cases: Vec<Costs<Self>>,
        infinite: Self,
        count: u64,
        ties: Ties,
        slack: Self,
        exec: &ExecContext,
    ) -> Result<Box<dyn Ranking>>;
}

macro_rules! cost_words {
    ($($word:ty),*) => {$(
        impl CostWord for $word {
            #[inline(never)]
            fn top_k(
                cases: Vec<Costs<Self>>,
                infinite: Self,
                count: u64,
                ties: Ties,
                slack: Self,
                exec: &ExecContext,
            ) -> Result<Box<dyn Ranking>> {
                Ok(Box::new(AnyK::new(cases, infinite, count, ties, slack, exec)?))
            }
        }
    )*};
}

cost_words!(i64, i128, BigInt);
