//! The algorithms of the paper, which run in linear time.
//!
//! | The paper | Here |
//! |---|---|
//! | 4.1, `BuildList` | the pivot of a [`chain`], sorted so that each list is a slice |
//! | 4.1, `ExtendList` and `nextM` | `Chain::add_levels`, and the skip links in [`enumerate`]; sorting replaces `prevM` |
//! | 4.2, enumeration | [`enumerate`] |
//! | 5.1, refactoring | [`refactor`] |
//! | 5.2, the oracles | the levels of the [`chain`], and [`sum`] over them |
//! | 5.3, aggregation | [`eliminate`] |
//! | 5.4, from FAQ¬ to a full CQ¬ | [`support`](super::terms::term::support) |
//! | 7, differences | the [`union`] of the branches into which the planner splits a difference |

pub mod chain;
pub mod eliminate;
pub mod enumerate;
pub mod lookup;
pub mod refactor;
pub mod sum;
pub mod union;
