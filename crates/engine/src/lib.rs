//! The algorithms of Nonesuch: conjunctive queries with negation and aggregation, in linear time.
//!
//! **This crate is internal to Nonesuch and has no stable API.** Any release may change any item. Programs should
//! depend on the `nonesuch` crate, which parses SQL, plans each query and calls this one.
//!
//! The crate implements Zhao, Fan, Ouyang and Koutris, *Conjunctive Queries with Negation and Aggregation: A Linear
//! Time Characterization*, and extends it with comparisons, top-k and a worst-case optimal join. It knows nothing of
//! SQL or of data types: the caller replaces each value by a small integer, and says in which order to eliminate the
//! variables.
//!
//! # An example
//!
//! For each customer, how many products have they not bought, and what does the cheapest of those cost? In the paper's
//! notation, that is the FAQ¬ query
//!
//! ```text
//! Q(c) = ⊕[p] customers(c) ⊗ products(p) ⊗ ¬bought(c, p)
//! ```
//!
//! in two semirings, counting and min-plus. The variable `p` is a signed leaf (Definition 3.2), because its one
//! positive atom lies inside its one negated atom. Summing it out (section 5) takes one sort of `bought`, and never
//! visits the pairs of a customer and a product. Then only the free variable `c` is left, and is enumerated with
//! constant delay (section 4).
//!
//! ```
//! use nonesuch_engine::semiring::{IntegerSum, Tropical};
//! use nonesuch_engine::*;
//!
//! const CUSTOMER: Var = 0;
//! const PRODUCT: Var = 1;
//! let exec = ExecContext::unlimited(8192);
//!
//! // There are three customers and three products, so both variables have the codes 0, 1 and 2.
//! let customers = Tuples::every_code(CUSTOMER, 3, &exec)?;
//! let products = Tuples::every_code(PRODUCT, 3, &exec)?;
//! // Customer 0 bought product 1, customer 1 bought everything, and customer 2 bought nothing.
//! let buyers = Column::new(CUSTOMER, 3, exec.adopt(vec![0, 1, 1, 1])?);
//! let goods = Column::new(PRODUCT, 3, exec.adopt(vec![1, 0, 1, 2])?);
//! let bought = Tuples { columns: vec![buyers, goods], len: 4 };
//!
//! // Every table has one weight column for each semiring. Only the prices differ from the semiring's one.
//! let (count, min) = (IntegerSum::<i64>::NEW, Tropical::<i64>::default());
//! let ones = Weights(vec![count.unit_column(), min.unit_column()]);
//! let prices = Weights(vec![count.unit_column(), min.column(exec.adopt(vec![30, 10, 20])?)]);
//!
//! let branch = Branch {
//!     terms: vec![
//!         Term::Positive(Table::bag(customers, ones.clone())),
//!         Term::Positive(Table::bag(products, prices)),
//!         Term::negated(bought, ones.clone()),
//!     ],
//!     steps: vec![Step::Eliminate(vec![PRODUCT])],
//!     enumeration: Enumeration { leaves: vec![vec![CUSTOMER]], tested: Vec::new() },
//!     ..Branch::default()
//! };
//!
//! // This call does all the preprocessing. The rows are then produced lazily, one batch at a time.
//! let mut answer = Answer::new(vec![branch], &ones, None, &exec)?;
//! let mut result = Vec::new();
//! while let Some(finish_batch) = answer.next_batch()? {
//!     let rows = finish_batch()?;
//!     let counts = rows.weights.0[0].values::<IntegerSum<i64>>()?;
//!     let cheapest = rows.weights.0[1].values::<Tropical<i64>>()?;
//!     for (row, &customer) in rows.tuples.column(CUSTOMER)?.codes.iter().enumerate() {
//!         result.push((customer, *counts.get(row), *cheapest.get(row)));
//!     }
//! }
//!
//! // Customer 1 has no product left, and so has no group, as in SQL.
//! assert_eq!(result, [(0, 2, 20), (2, 3, 10)]);
//! # Ok::<(), Error>(())
//! ```
//!
//! # Terms used in this crate
//!
//! | Term | Meaning |
//! |---|---|
//! | variable | A join attribute, such as `customers.id = bought.customer`. See [`Var`]. |
//! | code | The `u32` that stands for one value of a variable, as in dictionary encoding. |
//! | domain | The number of codes that a variable has. |
//! | weight | A row's annotation in a semiring, such as its count or its price. See [`Weights`]. |
//! | support | The tuples that exist in a result. The paper drops a tuple whose weight is zero, but SQL keeps a group whose sum is 0, so support is tracked apart from weight. |
//! | live, dead | A live row says that its tuple has support. A dead row, such as a row of a negated table, says that it has none. |
//! | term | One factor of a query: a positive table, or a table that overrides other terms. See [`Term`]. |
//! | leaf | The paper's signed leaf: a variable that can be eliminated in linear time, because one positive table contains its other positive tables, and the negated tables that reach outside that one are nested in each other. Variables that always occur together are one leaf. |
//! | pivot | That widest positive table of a leaf. |
//! | chain | The pivot of a leaf and the nested tables above it, sorted so that they can be summed or enumerated. |
//! | bag | A set of variables whose tables are joined at once, as in a tree decomposition. [`Table::bag`] alone uses the word in its other sense, of a multiset. |
//! | morsel | A range of rows that one thread takes at a time. |
//!
//! # Where things are
//!
//! | Module | Job |
//! |---|---|
//! | `answer` | Runs a plan's steps on its terms, and returns a lazy answer. Start reading here. |
//! | `enumeration` | Enumerates the tuples of a product of terms. |
//! | `listing` | Enumerates them as runs, which are quicker to copy. |
//! | `terms` | Represents tables, weights and terms, and evaluates terms at given tuples. |
//! | `hypergraph` | Represents the shape of a query, and finds its leaves. |
//! | `linear` | Holds the paper's algorithms, from its sections 4, 5 and 7. |
//! | `compare` | Handles `<` and `<=` between tables, also inside a negation. |
//! | `rank` | Picks the top k rows, a page, a quantile or a sample of each group. |
//! | [`width`] | Sums a query outside the linear class bag by bag, after the paper's appendix F. |
//! | `loops` | Holds the nested loop, and the widening of negated tables. |
//! | `columns` | Sorts, groups and indexes columns of codes, and accounts for their memory. |
//! | [`semiring`] | Defines the semirings behind SQL's aggregates. |
//! | [`parallel`] | Spreads work over the threads of a pool. |
//! | [`vector`] | Picks the vector instructions of a loop at run time. |

#![deny(unsafe_code)]
#![warn(missing_docs)]

mod answer;
mod columns;
mod compare;
#[cfg(feature = "datafusion-errors")]
mod datafusion_errors;
mod enumeration;
mod error;
mod hypergraph;
mod linear;
mod listing;
mod loops;
pub mod parallel;
mod precompiled;
mod rank;
pub mod semiring;
mod terms;
pub mod vector;
pub mod width;

pub use answer::{Answer, Branch, RowCounter, Rows, Step};
pub use columns::context::{ExecContext, MORSEL};
pub use columns::mask::SelectionMask;
pub use columns::memory::{Budget, Buffer, Lease};
pub use columns::runs::{Run, copy_runs, repeat_runs};
pub use columns::tuples::{Column, MAX_ROWS, NONE, Tuples, Var};
pub use compare::{ComparisonGroup, RangeCondition, RangeSubquery, RankComparison, RankEncoding, group_comparisons};
pub use enumeration::Enumeration;
pub use error::{Error, Result};
pub use hypergraph::{Edge, Hypergraph, Purpose, Sign, VarSet};
pub use linear::enumerate::Runs;
pub use loops::functional_dependency::SemiJoinFilter;
pub use loops::widen::Widener;
pub use precompiled::{BuiltinSemiring, CostWord};
pub use rank::{Costs, GroupSizes, Placement, Placements, Ranking, RowNumbering, RowSelection, Ties};
pub use terms::predicate::Predicate;
pub use terms::table::Table;
pub use terms::term::Term;
pub use terms::weight_column::WeightColumn;
pub use terms::weights::Weights;

/// The kernels, exported so that the benchmarks can time each on its own.
#[doc(hidden)]
pub mod kernels {
    pub use crate::columns::group::{distinct, group};
    pub use crate::columns::index::Index;
    pub use crate::rank::Survivors;
    pub use crate::semiring::range_sums::RangeSums;
}
