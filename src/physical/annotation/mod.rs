//! From aggregates to columns of weights, and from their totals back to Arrow.
//!
//! | Module | Job |
//! |---|---|
//! | `channels` | a query's weight columns |
//! | `measures` | the channels of each aggregate: `sums`, `extremes` and `statistics` |
//! | `comparisons`, `order` | what is compared as ranks, and what is sorted by as costs |
//! | `non_finite` | infinities and NaN, which are weighed apart |
//! | `numbers`, `ranks` | any number as an integer, and any ordered value as one |

pub mod comparisons;
mod extremes;
pub mod measures;
mod non_finite;
pub mod numbers;
pub mod order;
pub mod ranks;
mod statistics;
mod sums;
pub mod weight_columns;
