//! Semirings that a program defines and SQL calls by name.

use std::sync::Arc;

use nonesuch_engine::semiring::Algebra;

/// A commutative semiring, to be called from SQL as an aggregate of any number of weights.
///
/// Registered as `name`, `name(a.x, b.y)` multiplies the weights of each row and adds up the
/// rows. A row with a NULL weight adds nothing, and a group with no other row gives NULL.
///
/// The engines regroup the operations freely, so the laws must hold: [`add`](Self::add) and
/// [`multiply`](Self::multiply) are associative and commutative with identities
/// [`zero`](Self::zero) and [`one`](Self::one), `multiply` distributes over `add`, and zero times
/// anything is zero. No subtraction is needed.
///
/// ```
/// use nonesuch::{Database, Semiring};
///
/// /// Computes the greatest common divisor of the products of each row's weights.
/// struct Divisors;
///
/// fn gcd(a: i64, b: i64) -> i64 {
///     if b == 0 { a } else { gcd(b, a % b) }
/// }
///
/// impl Semiring for Divisors {
///     type Weight = i64;
///     type Value = i64;
///     type Output = i64;
///
///     fn zero(&self) -> i64 { 0 }
///     fn one(&self) -> i64 { 1 }
///     fn add(&self, a: &i64, b: &i64) -> i64 { gcd(*a, *b) }
///     fn multiply(&self, a: &i64, b: &i64) -> i64 { a * b }
///     fn lift(&self, weight: i64) -> Result<i64, String> {
///         if weight > 0 { Ok(weight) } else { Err(format!("{weight} is not positive")) }
///     }
///     fn finish(&self, value: &i64) -> i64 { *value }
/// }
///
/// # use nonesuch::arrow::{array::AsArray, datatypes::Int64Type};
/// let db = Database::new()?;
/// db.register_semiring("divisor", Divisors)?;
/// let sql = "SELECT divisor(a.x, b.y) FROM (VALUES (4), (6)) a(x), (VALUES (9), (15)) b(y)";
/// let batches = db.query(sql, &[])?.into_batches()?;
/// assert_eq!(batches[0].column(0).as_primitive::<Int64Type>().value(0), 6);
/// # Ok::<(), nonesuch::Error>(())
/// ```
pub trait Semiring: Send + Sync + 'static {
    /// The type to which each SQL argument is cast. It must be a [`SqlValue`](crate::SqlValue).
    type Weight;
    /// An element of the semiring.
    type Value: Clone + Send + Sync + 'static;
    /// The type of the SQL result. It must be a [`SqlValue`](crate::SqlValue).
    type Output;

    /// Returns the sum of no rows.
    fn zero(&self) -> Self::Value;
    /// Returns the product of no weights.
    fn one(&self) -> Self::Value;
    /// Combines two rows of a group.
    fn add(&self, a: &Self::Value, b: &Self::Value) -> Self::Value;
    /// Combines two weights of one row.
    fn multiply(&self, a: &Self::Value, b: &Self::Value) -> Self::Value;
    /// Turns a weight into an element, or returns a message that says why the weight is not allowed. The query then
    /// fails, but only if that weight belongs to a row that is aggregated.
    fn lift(&self, weight: Self::Weight) -> Result<Self::Value, String>;
    /// Turns a group's total into its SQL result.
    fn finish(&self, value: &Self::Value) -> Self::Output;
}

/// Adapts a user's [`Semiring`] to the engine's trait.
pub(crate) struct Custom<S>(pub Arc<S>);

impl<S> Clone for Custom<S> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<S: Semiring> Algebra for Custom<S> {
    type Value = S::Value;

    fn zero(&self) -> S::Value {
        self.0.zero()
    }
    fn one(&self) -> S::Value {
        self.0.one()
    }
    fn add(&self, a: &S::Value, b: &S::Value) -> S::Value {
        self.0.add(a, b)
    }
    fn multiply(&self, a: &S::Value, b: &S::Value) -> S::Value {
        self.0.multiply(a, b)
    }
}

/// The semiring of sums of products of probabilities. It holds each as its natural logarithm, so that none underflows.
pub struct LogSumExp;

impl Semiring for LogSumExp {
    type Weight = f64;
    type Value = f64;
    type Output = f64;

    fn zero(&self) -> f64 {
        f64::NEG_INFINITY
    }
    fn one(&self) -> f64 {
        0.0
    }
    fn add(&self, a: &f64, b: &f64) -> f64 {
        let (low, high) = (a.min(*b), a.max(*b));
        if low == f64::NEG_INFINITY { high } else { high + (low - high).exp().ln_1p() }
    }
    fn multiply(&self, a: &f64, b: &f64) -> f64 {
        a + b
    }
    fn lift(&self, weight: f64) -> Result<f64, String> {
        if weight < f64::INFINITY {
            Ok(weight)
        } else {
            Err(format!("{weight} is not the logarithm of a finite number"))
        }
    }
    fn finish(&self, value: &f64) -> f64 {
        *value
    }
}
