//! Annotates the rows of each atom with semiring weights for the aggregates, and turns the totals back into Arrow
//! columns.
//!
//! | Module | Job |
//! |---|---|
//! | `weight_columns` | collects a query's weight columns, and shares the equal ones |
//! | `measures` | builds the weight columns of each aggregate, through `sums`, `extremes` and `statistics` |
//! | `comparisons`, `order` | encode what is compared as ranks, and what is sorted by as costs |
//! | `non_finite` | tracks infinities and NaN in weight columns of their own |
//! | `numbers`, `ranks` | represent any number, and any ordered value, as an integer |

pub mod comparisons;
mod extremes;
pub mod measures;
mod non_finite;
pub mod numbers;
pub mod order;
pub mod ranks;
mod samples;
mod statistics;
mod sums;
pub mod weight_columns;
