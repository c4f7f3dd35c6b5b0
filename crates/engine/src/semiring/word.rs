//! The integer types in which sums of products are taken.

use arrow_buffer::i256;
use num_bigint::BigInt;
use num_traits::ToPrimitive;

/// An integer whose arithmetic wraps around. A sum of products is therefore exact whenever the final answer fits, even
/// if an intermediate result overflows.
pub trait Word: Clone + Send + Sync + 'static {
    /// Converts `value`, keeping as many of its low bits as fit.
    fn wrapped(value: i128) -> Self;

    /// Adds two words.
    fn plus(&self, other: &Self) -> Self;

    /// Multiplies two words.
    fn product(&self, other: &Self) -> Self;

    /// Multiplies the word by two to the power of `bits`.
    fn shifted(self, bits: u32) -> Self;

    /// Converts the word to an `i128`, if it fits.
    fn narrow(&self) -> Option<i128>;

    /// Converts the word to an integer of unlimited size.
    fn big(&self) -> BigInt;
}

macro_rules! primitive {
    ($word:ty) => {
        impl Word for $word {
            #[inline]
            fn wrapped(value: i128) -> Self {
                value as Self
            }
            #[inline]
            fn plus(&self, other: &Self) -> Self {
                self.wrapping_add(*other)
            }
            #[inline]
            fn product(&self, other: &Self) -> Self {
                self.wrapping_mul(*other)
            }
            #[inline]
            fn shifted(self, bits: u32) -> Self {
                self.unbounded_shl(bits)
            }
            #[inline]
            fn narrow(&self) -> Option<i128> {
                self.to_i128()
            }
            fn big(&self) -> BigInt {
                (*self).into()
            }
        }
    };
}

primitive!(i64);
primitive!(i128);

impl Word for i256 {
    #[inline]
    fn wrapped(value: i128) -> Self {
        Self::from_i128(value)
    }
    #[inline]
    fn plus(&self, other: &Self) -> Self {
        self.wrapping_add(*other)
    }
    #[inline]
    fn product(&self, other: &Self) -> Self {
        self.wrapping_mul(*other)
    }
    #[inline]
    fn shifted(self, bits: u32) -> Self {
        u8::try_from(bits).map_or(Self::ZERO, |bits| self << bits)
    }
    #[inline]
    fn narrow(&self) -> Option<i128> {
        Self::to_i128(*self)
    }
    fn big(&self) -> BigInt {
        BigInt::from_signed_bytes_le(&self.to_le_bytes())
    }
}

impl Word for BigInt {
    fn wrapped(value: i128) -> Self {
        value.into()
    }
    fn plus(&self, other: &Self) -> Self {
        self + other
    }
    fn product(&self, other: &Self) -> Self {
        self * other
    }
    fn shifted(self, bits: u32) -> Self {
        self << bits
    }
    fn narrow(&self) -> Option<i128> {
        self.to_i128()
    }
    fn big(&self) -> BigInt {
        self.clone()
    }
}
