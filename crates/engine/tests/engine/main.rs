//! Tests of the engine through its public API.
//!
//! The random tests are seeded, so a failure repeats. Its message has the seed and the query.

mod growth;
mod model;
mod planner;
mod queries;
mod rankings;
mod subqueries;
mod width;
