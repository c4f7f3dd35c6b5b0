//! Why a block cannot do all that was asked of it. Each reason displays as a clause for EXPLAIN and for errors.

use std::fmt;

use crate::faq::Obstacle;

/// Why a block must enumerate every row of its join, for an aggregate or a filter above it.
#[derive(Debug, Clone, PartialEq)]
pub enum WhyEnumerated {
    GroupingSetsOrVolatile,
    /// A subquery that reads several tables could not become an atom.
    UnloweredSubquery,
    /// This group key reads several tables.
    KeyAcrossTables(String),
    /// This aggregate cannot be computed table by table.
    NoSemiring(String),
    SeveralDistinct,
    /// This aggregate would be wrong on the infinities that the data may hold.
    Infinities(String),
    /// A scalar subquery may fail on a row that is not in the join.
    FailingSubquery,
}

impl WhyEnumerated {
    /// Whether the cause is in the data, and not in the shape of the query.
    pub fn is_about_data(&self) -> bool {
        matches!(self, Self::Infinities(_) | Self::FailingSubquery)
    }
}

impl fmt::Display for WhyEnumerated {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::GroupingSetsOrVolatile => f.write_str("it has grouping sets or a volatile function"),
            Self::UnloweredSubquery => f.write_str("a subquery across tables is not a plain [NOT] EXISTS or IN"),
            Self::KeyAcrossTables(key) => write!(f, "{key} reads several tables"),
            Self::NoSemiring(aggregate) => write!(f, "{aggregate} cannot be computed one table at a time"),
            Self::SeveralDistinct => f.write_str("it takes the distinct values of several expressions"),
            Self::Infinities(aggregate) => write!(f, "{aggregate} multiplies sums that may hold infinities"),
            Self::FailingSubquery => f.write_str("a subquery may fail on a row that is not in the join"),
        }
    }
}

/// Why the plan around a block is not linear, even if the block's query is in the linear class.
#[derive(Debug, Clone, PartialEq)]
pub enum Caveat {
    Enumerated(WhyEnumerated),
    /// An input of the block is an outer join.
    OuterJoinInput,
    /// An input of the block is a join of copies of several outer tables.
    NestedSubquery,
}

impl fmt::Display for Caveat {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Enumerated(why) => write!(f, "{why}, so every row of the join must be enumerated"),
            Self::OuterJoinInput => f.write_str(
                "an outer join cannot be aggregated one table at a time, so its rows must be enumerated first",
            ),
            Self::NestedSubquery => f.write_str(
                "a nested subquery ties several outer tables together, so their combinations must be enumerated",
            ),
        }
    }
}

/// Why a block cannot select the few rows that are asked of it.
#[derive(Debug, Clone, PartialEq)]
pub enum WhyUnranked {
    Enumerated(WhyEnumerated),
    OrderedByAggregate,
    OverlappingBranches,
    UnlimitedFloatSum,
    /// An outer join must be split, and direct access cannot number the rows of several parts.
    OuterJoin,
    /// Groups are ordered by this expression, which is none of their keys.
    NoGroupKey(String),
    /// This expression must be one table's value, and is not.
    AcrossTables(String),
    /// This sort key is not a sum of a few tables' values.
    NoSum(String),
    /// With the ranking, the block is outside the linear class.
    Obstacle(Obstacle),
}

impl fmt::Display for WhyUnranked {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Enumerated(why) => why.fmt(f),
            Self::OrderedByAggregate => {
                f.write_str("the order is by an aggregate, which must first be computed for every group")
            }
            Self::OverlappingBranches => f.write_str("a group can be in several branches of the difference"),
            Self::UnlimitedFloatSum => f.write_str("an order by a sum of floats can be selected only with a LIMIT"),
            Self::OuterJoin => f.write_str("the rows of an outer join are found in several parts"),
            Self::NoGroupKey(expr) => write!(f, "{expr} is not one of the group's keys"),
            Self::AcrossTables(expr) => write!(f, "{expr} reads several tables"),
            Self::NoSum(expr) => {
                write!(f, "{expr} is neither an expression of one table nor a sum of a few such expressions")
            }
            Self::Obstacle(obstacle) => f.write_str(&obstacle.reason),
        }
    }
}
