//! The plan by which a query is answered, the class that it is in, and the engines that can run it.

use std::fmt;
use std::str::FromStr;

use nonesuch_engine::Enumeration;

use super::{AtomId, Var, VarSet};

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

/// The order in which a query's variables are eliminated and enumerated.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Plan {
    /// A query without a difference has one branch.
    pub branches: Vec<Branch>,
    /// Whether the query has comparisons between tables.
    pub compares: bool,
    /// Why the query is outside the linear class, if it is.
    pub obstacle: Option<Obstacle>,
    /// Whether the plain nested loop does all the work, with no leaves and no bags.
    pub is_loop_only: bool,
}

/// What keeps a query out of the linear class.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Obstacle {
    pub class: Class,
    /// The cycle, the path or the condition, in the user's names.
    pub reason: String,
}

/// The query with each difference replaced by plain atoms. `¬(R ∧ S)` has the branches `¬R` and `R ∧ ¬S`.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Branch {
    /// The subtracted atoms that are positive in this branch.
    pub asserted: Vec<AtomId>,
    /// The subtracted atoms that are negated in this branch.
    pub denied: Vec<AtomId>,
    /// The ways to bring the branch into the linear class. The smallest is taken at run time, if any is small enough.
    pub widenings: Vec<Widening>,
    /// The schedule to follow without a widening.
    pub schedule: Schedule,
}

/// Joins some negated atoms with positive ones, so that they gain variables and the branch enters the linear class.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Widening {
    /// Each negated atom, and the variables that it gains, in the order of their joins.
    pub additions: Vec<(AtomId, Vec<Var>)>,
    pub schedule: Schedule,
}

/// The order of one branch's variables.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Schedule {
    /// The steps that sum out the bound variables, and leave only the free ones.
    pub steps: Vec<Step>,
    /// The leaves among which a ranking selects, in the order of their removal.
    pub ranked: Vec<Vec<Var>>,
    /// How the other free variables are enumerated.
    pub enumeration: Enumeration,
    /// The free variables that are no leaves. The nested loop enumerates them, unless `enumeration` does and they are
    /// tested afterwards.
    pub looped: Vec<Var>,
    /// The variables of the partition, if a top-k selects among `looped` by storing the join of each bag.
    pub ranked_by_bags: Option<VarSet>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Step {
    /// Sums out variables that are a signed leaf together, in linear time.
    Eliminate(Vec<Var>),
    /// Sums the variables `over`, of which none is a leaf, onto `keep`. It does so bag by bag, unless the plan
    /// [`is_loop_only`](Plan::is_loop_only). If the join `is_narrowed`, some comparisons can be answered by ranges.
    Join { over: Vec<Var>, keep: Vec<Var>, is_narrowed: bool },
    /// From here on, the aggregates of this variable's DISTINCT values count each tuple once.
    Recount(Var),
}

impl Schedule {
    pub fn is_linear(&self) -> bool {
        self.looped.is_empty() && self.summed_onto().is_none()
    }

    /// Returns the variables that its [`Step::Join`] keeps, if it has one.
    pub fn summed_onto(&self) -> Option<&[Var]> {
        self.steps.iter().find_map(|step| if let Step::Join { keep, .. } = step { Some(&keep[..]) } else { None })
    }

    /// Whether the free variables are enumerated by some of the comparisons, and the other conditions tested on each row.
    pub fn tests_enumerated_rows(&self) -> bool {
        self.enumeration.leaves.iter().flatten().any(|var| self.looped.contains(var))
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

    /// Whether some comparisons narrow an enumeration, on whose rows the other conditions are then tested.
    pub fn uses_some_comparisons(&self) -> bool {
        let is_narrowed = |step: &Step| matches!(step, Step::Join { is_narrowed: true, .. });
        let mut schedules = self.branches.iter().map(|branch| &branch.schedule);
        schedules.any(|schedule| schedule.tests_enumerated_rows() || schedule.steps.iter().any(is_narrowed))
    }

    /// Whether some branch sums out variables that are no leaves.
    pub fn sums_by_bags(&self) -> bool {
        self.branches.iter().any(|branch| branch.schedule.summed_onto().is_some())
    }

    /// Whether some branch stores bags for its ranking.
    pub fn ranks_by_bags(&self) -> bool {
        self.branches.iter().any(|branch| branch.schedule.ranked_by_bags.is_some())
    }

    /// Whether every branch can select the rows of its ranking without enumerating the others.
    pub fn can_rank(&self) -> bool {
        self.branches.iter().all(|branch| branch.avoids_loop() || branch.schedule.ranked_by_bags.is_some())
    }

    /// Whether the linear engine runs every branch, after widening if need be.
    pub fn avoids_loop(&self) -> bool {
        self.branches.iter().all(Branch::avoids_loop)
    }
}

impl Branch {
    fn avoids_loop(&self) -> bool {
        self.schedule.is_linear() || !self.widenings.is_empty()
    }
}
