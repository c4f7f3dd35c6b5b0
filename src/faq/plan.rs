//! How a query is to be answered.

use std::fmt;
use std::str::FromStr;

pub use nonesuch_engine::Enumeration;

use super::{AtomId, Var};

/// What a block's shape guarantees.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Class {
    /// Free-connex signed-acyclic: linear preprocessing and constant delay.
    FreeConnex,
    /// A difference whose every branch is free-connex signed-acyclic, with the same guarantee.
    Difference,
    /// A cycle runs through its atoms, positive or negated.
    Cyclic,
    /// It is acyclic, but cannot be answered without the variables that it sums out.
    NotFreeConnex,
    /// In one of the linear classes, with comparisons between neighbouring tables: n log n.
    Compared,
}

impl Class {
    /// Whether the class has linear preprocessing and constant delay, but for the logarithm of a comparison.
    pub fn is_linear(self) -> bool {
        matches!(self, Self::FreeConnex | Self::Difference | Self::Compared)
    }
}

impl fmt::Display for Class {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::FreeConnex => "free-connex signed-acyclic",
            Self::Difference => "difference of free-connex signed-acyclic branches",
            Self::Compared => "free-connex signed-acyclic, with comparisons",
            Self::Cyclic => "cyclic",
            Self::NotFreeConnex => "not free-connex",
        })
    }
}

/// What runs a block: the values of the setting `nonesuch.engine`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Engine {
    /// Whichever suits each block. Never the engine that a block is reported to run on.
    #[default]
    Auto,
    /// The linear engine. As a setting, it refuses joins outside the class.
    Linear,
    /// The nested loop. As a setting, it eliminates no leaves first.
    NestedLoop,
    /// DataFusion's joins and aggregates.
    DataFusion,
}

impl fmt::Display for Engine {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Auto => "auto",
            Self::Linear => "linear",
            Self::NestedLoop => "nested_loop",
            Self::DataFusion => "datafusion",
        })
    }
}

impl FromStr for Engine {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let known = [Self::Auto, Self::Linear, Self::NestedLoop, Self::DataFusion];
        let found = known.into_iter().find(|engine| engine.to_string().eq_ignore_ascii_case(name));
        found.ok_or_else(|| format!("unknown engine '{name}'; choose 'auto', 'linear', 'nested_loop' or 'datafusion'"))
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Plan {
    pub branches: Vec<Branch>,
    pub compares: bool,
    /// Why the query is outside the class, if it is.
    pub obstacle: Option<Obstacle>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Obstacle {
    pub class: Class,
    /// The cycle, the path or the condition, in the user's names.
    pub reason: String,
}

/// The query with each difference replaced by plain atoms.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Branch {
    pub asserted: Vec<AtomId>,
    pub denied: Vec<AtomId>,
    /// Ways into the class. The smallest is taken when the query runs, if any is small enough.
    pub widenings: Vec<Widening>,
    pub schedule: Schedule,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Widening {
    /// Negated atoms, and the variables that each gains, in the order of their joins.
    pub additions: Vec<(AtomId, Vec<Var>)>,
    pub schedule: Schedule,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Schedule {
    /// These leave only the free variables.
    pub steps: Vec<Step>,
    /// Under a ranking, the leaves among which it picks, in order of removal.
    pub ranked: Vec<Vec<Var>>,
    /// Of the other free variables.
    pub listing: Enumeration,
    /// Those that the nested loop lists, or that are tested after they are listed.
    pub looped: Vec<Var>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Step {
    Eliminate(Vec<Var>),
    /// Lists all that is left, by the nested loop unless `listing` has leaves, and sums onto `keep`.
    Loop {
        over: Vec<Var>,
        listing: Enumeration,
        keep: Vec<Var>,
    },
    /// From here on, the aggregates of its DISTINCT values count each tuple once.
    Recount(Var),
}

impl Schedule {
    pub fn is_linear(&self) -> bool {
        self.looped.is_empty() && !self.steps.iter().any(|step| matches!(step, Step::Loop { .. }))
    }
}

impl Plan {
    pub fn class(&self) -> Class {
        match &self.obstacle {
            Some(obstacle) => obstacle.class,
            None if self.compares => Class::Compared,
            None if self.branches.len() > 1 => Class::Difference,
            None => Class::FreeConnex,
        }
    }

    /// Whether some comparisons narrow a listing, on whose tuples the other conditions are tested.
    pub fn sifts(&self) -> bool {
        self.branches.iter().any(|Branch { schedule, .. }| {
            schedule.listing.leaves.iter().flatten().any(|var| schedule.looped.contains(var))
                || schedule
                    .steps
                    .iter()
                    .any(|step| matches!(step, Step::Loop { listing, .. } if !listing.leaves.is_empty()))
        })
    }

    /// Whether the linear engine runs every branch, after widening if need be.
    pub fn avoids_loop(&self) -> bool {
        self.branches.iter().all(|branch| branch.schedule.is_linear() || !branch.widenings.is_empty())
    }
}
