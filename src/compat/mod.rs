//! Workarounds for DataFusion, where it gives wrong rows or refuses standard SQL.
//!
//! `docs/workarounds.md` lists each fault with its test and its upstream issue.
//!
//! | Module | Works on |
//! |---|---|
//! | `syntax` | the syntax tree, before DataFusion binds it |
//! | `scalars` | bound expressions over dates, intervals, decimals and text |
//! | `rules` | DataFusion's optimizer rules, which it lists and restricts |
//! | `functions` | operators and aggregates, which it replaces with exact ones |

pub mod functions;
pub mod rules;
pub mod scalars;
pub mod syntax;
