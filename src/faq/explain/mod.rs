//! What EXPLAIN says about one block, in the user's own names.
//!
//! | Module | Job |
//! |---|---|
//! | `steps` | what the block computes and how, in plain words |
//! | `notation` | the same as a formula and a grid, and their legend |
//! | `graphviz` | the hypergraph as a picture |

mod graphviz;
mod notation;
mod steps;

use std::fmt;
use std::sync::Arc;

pub use graphviz::graphviz;
pub use notation::legend;
pub use steps::in_words;

use super::{Class, Engine, Plan, Query};

/// What the optimizer made of one block: a tree of joins, with its aggregate or DISTINCT.
///
/// It displays as it does in EXPLAIN.
#[derive(Debug, Clone)]
pub struct Report {
    pub(crate) query: Arc<Query>,
    pub(crate) plan: Arc<Plan>,
    pub(crate) engine: Engine,
    /// A sentence that says why `auto` left the block to DataFusion.
    pub(crate) note: Option<&'static str>,
}

impl Report {
    /// What the block's shape guarantees.
    pub fn class(&self) -> Class {
        self.plan.class()
    }

    /// The cycle, path or condition that puts the block outside the linear classes.
    pub fn reason(&self) -> Option<&str> {
        self.plan.obstacle.as_ref().map(|obstacle| obstacle.reason.as_str())
    }

    /// What runs the block. A widened block is cyclic and yet runs on the linear engine.
    pub fn engine(&self) -> Engine {
        self.engine
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        writeln!(f, "  {}", steps::summary(&self.query))?;
        if self.engine == Engine::DataFusion {
            writeln!(f, "  {}", self.note.unwrap_or("DataFusion's operators run it."))?;
        } else {
            for (step, number) in steps::steps(&self.query, &self.plan).iter().zip(1..) {
                writeln!(f, "  {number}. {step}")?;
            }
        }
        writeln!(f)?;

        let mut details = vec![("engine", self.engine.to_string()), ("class", self.class().to_string())];
        if let Some(reason) = self.reason() {
            details.push(("reason", reason.into()));
        }
        details.push(("formula", self.query.to_string()));
        for measure in self.query.measures() {
            details.push(("semiring", format!("{} for {}", measure.semiring(), measure.name)));
        }
        if self.engine != Engine::DataFusion {
            details.extend(notation::alternatives(&self.query, &self.plan));
        }
        for (label, text) in details {
            writeln!(f, "  {:10} {text}", format!("{label}:"))?;
        }
        notation::write_grid(&self.query, f)
    }
}
