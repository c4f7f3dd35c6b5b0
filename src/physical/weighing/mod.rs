//! From aggregates to columns of weights, and from their totals back to Arrow.
//!
//! | Module | Job |
//! |---|---|
//! | `channels` | a query's weight columns |
//! | `measures` | the channels of each aggregate: `sums`, `extremes` and `statistics` |
//! | `non_finite` | infinities and NaN, which are weighed apart |
//! | `numbers`, `ranks` | any number as an integer, and any ordered value as one |

pub mod channels;
mod extremes;
pub mod measures;
mod non_finite;
pub mod numbers;
pub mod ranks;
mod statistics;
mod sums;
