//! The semirings behind SQL's own aggregates.

use std::cmp::Ordering;
use std::marker::PhantomData;
use std::ops::Add;

use num_traits::{One, PrimInt, Zero};

use super::{Algebra, Word};

/// The Boolean semiring: addition is OR, and multiplication is AND.
#[derive(Clone)]
pub struct Boolean;

impl Algebra for Boolean {
    type Value = bool;

    #[inline]
    fn zero(&self) -> bool {
        false
    }
    #[inline]
    fn one(&self) -> bool {
        true
    }
    #[inline]
    fn add(&self, a: &bool, b: &bool) -> bool {
        a | b
    }
    #[inline]
    fn multiply(&self, a: &bool, b: &bool) -> bool {
        a & b
    }
}

/// The ring of integers, for COUNT and exact SUM. The caller picks a word `W` that the answer is sure to fit.
#[derive(Clone)]
pub struct IntegerSum<W>(PhantomData<W>);

impl<W> IntegerSum<W> {
    /// The semiring's one instance.
    pub const NEW: Self = Self(PhantomData);
}

impl<W: Word> Algebra for IntegerSum<W> {
    type Value = W;

    fn zero(&self) -> W {
        W::wrapped(0)
    }
    fn one(&self) -> W {
        W::wrapped(1)
    }
    fn add(&self, a: &W, b: &W) -> W {
        a.plus(b)
    }
    fn multiply(&self, a: &W, b: &W) -> W {
        a.product(b)
    }
    fn minus_one(&self) -> Option<W> {
        Some(W::wrapped(-1))
    }
}

/// Floating-point sums of products. The engine never subtracts in this semiring, since that would lose precision.
///
/// The semiring's zero, which means "no rows", is -0.0. Unlike a real zero, it gives zero when it is multiplied by
/// infinity. No real weight may be -0.0, so weights must go through [`FloatSum::lift`].
#[derive(Clone)]
pub struct FloatSum;

impl FloatSum {
    /// Turns a number into a weight, by replacing -0.0 with 0.0.
    #[inline]
    pub fn lift(weight: f64) -> f64 {
        weight + 0.0
    }
}

impl Algebra for FloatSum {
    type Value = f64;

    #[inline]
    fn zero(&self) -> f64 {
        -0.0
    }
    #[inline]
    fn one(&self) -> f64 {
        1.0
    }
    #[inline]
    fn add(&self, a: &f64, b: &f64) -> f64 {
        a + b
    }
    #[inline]
    fn multiply(&self, a: &f64, b: &f64) -> f64 {
        let absent = |x: &f64| x.to_bits() == self.zero().to_bits();
        if absent(a) || absent(b) { self.zero() } else { Self::lift(a * b) }
    }
}

/// The min-plus semiring over integers, for `min(a.x + b.y)`. `T::MAX` stands for infinity, which means "no rows", so
/// the caller picks a `T` that no sum reaches.
#[derive(Clone, Default)]
pub struct Tropical<T>(PhantomData<T>);

impl<T: PrimInt + Send + Sync + 'static> Algebra for Tropical<T> {
    type Value = T;

    fn zero(&self) -> T {
        T::max_value()
    }
    fn one(&self) -> T {
        T::zero()
    }
    fn add(&self, a: &T, b: &T) -> T {
        *a.min(b)
    }
    fn multiply(&self, a: &T, b: &T) -> T {
        if *a.max(b) == T::max_value() { T::max_value() } else { a.saturating_add(*b) }
    }
    fn survives_removal(&self, whole: &T, part: impl FnOnce() -> T) -> bool {
        *whole < part()
    }
}

/// The min-plus semiring over numbers that have no value to spare for "no rows", which is therefore `None`.
#[derive(Clone, Default)]
pub struct Least<T>(PhantomData<T>);

impl<T: Zero + PartialOrd + Clone + Send + Sync + 'static> Algebra for Least<T>
where
    for<'a> &'a T: Add<Output = T>,
{
    type Value = Option<T>;

    fn zero(&self) -> Option<T> {
        None
    }
    fn one(&self) -> Option<T> {
        Some(T::zero())
    }
    fn add(&self, a: &Option<T>, b: &Option<T>) -> Option<T> {
        if a.is_none() || b.is_some() && b < a { b.clone() } else { a.clone() }
    }
    fn multiply(&self, a: &Option<T>, b: &Option<T>) -> Option<T> {
        Some(a.as_ref()? + b.as_ref()?)
    }
    fn survives_removal(&self, whole: &Option<T>, part: impl FnOnce() -> Option<T>) -> bool {
        whole.as_ref().is_some_and(|whole| part().is_none_or(|part| *whole < part))
    }
}

/// The max-min semiring, for `max(least(a.x, b.y))`. Its values are ranks, which can stand for values of any ordered
/// type. Ranks start at 1, because 0 means "no rows".
#[derive(Clone)]
pub struct Bottleneck;

impl Algebra for Bottleneck {
    type Value = u32;

    #[inline]
    fn zero(&self) -> u32 {
        0
    }
    #[inline]
    fn one(&self) -> u32 {
        u32::MAX
    }
    #[inline]
    fn add(&self, a: &u32, b: &u32) -> u32 {
        *a.max(b)
    }
    #[inline]
    fn multiply(&self, a: &u32, b: &u32) -> u32 {
        *a.min(b)
    }
    #[inline]
    fn survives_removal(&self, whole: &u32, part: impl FnOnce() -> u32) -> bool {
        *whole > part()
    }
}

/// A number that [`Interval`] can order and multiply.
pub trait Signed: One + Copy + Send + Sync + 'static {
    /// Compares two numbers in SQL's order.
    fn order(self, other: Self) -> Ordering;

    /// Multiplies two numbers.
    fn times(self, other: Self) -> Self;

    /// Returns the lesser of two numbers if `best` is `Less`, and the greater if it is `Greater`.
    fn best_of(self, other: Self, best: Ordering) -> Self {
        if other.order(self) == best { other } else { self }
    }
}

impl Signed for i128 {
    #[inline]
    fn order(self, other: Self) -> Ordering {
        self.cmp(&other)
    }
    /// A saturated product fits no SQL type, so the query fails if that product is its answer.
    #[inline]
    fn times(self, other: Self) -> Self {
        self.saturating_mul(other)
    }
}

impl Signed for f64 {
    /// NaN is above every number, as in SQL.
    #[inline]
    fn order(self, other: Self) -> Ordering {
        self.partial_cmp(&other).unwrap_or_else(|| self.is_nan().cmp(&other.is_nan()))
    }
    #[inline]
    fn times(self, other: Self) -> Self {
        self * other
    }
}

/// The semiring of the least and the greatest of a set of products, for `min(a.x * b.y)`. It must keep both, because a
/// negative factor swaps them.
#[derive(Clone, Default)]
pub struct Interval<T>(PhantomData<T>);

impl<T: Signed> Algebra for Interval<T> {
    type Value = Option<(T, T)>;

    fn zero(&self) -> Self::Value {
        None
    }
    fn one(&self) -> Self::Value {
        Some((T::one(), T::one()))
    }
    fn add(&self, a: &Self::Value, b: &Self::Value) -> Self::Value {
        match (a, b) {
            (Some(x), Some(y)) => Some((x.0.best_of(y.0, Ordering::Less), x.1.best_of(y.1, Ordering::Greater))),
            _ => a.or(*b),
        }
    }
    fn multiply(&self, a: &Self::Value, b: &Self::Value) -> Self::Value {
        let (a, b) = ((*a)?, (*b)?);
        let corners = [a.0.times(b.0), a.0.times(b.1), a.1.times(b.0), a.1.times(b.1)];
        corners.iter().fold(None, |hull, &x| self.add(&hull, &Some((x, x))))
    }
}
