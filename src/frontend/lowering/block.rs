//! Finds the block at the top of a plan, and what must stay above it.
//!
//! Lowering first tries to take the plan's GROUP BY or DISTINCT into the block. If it cannot, the block enumerates the
//! rows of the join, and the aggregate stays above it. An outer join that cannot be an atom is moved down to
//! the one table that it extends, or else becomes an input of the block.

use std::collections::BTreeSet;

use arrow::datatypes::{DataType, Field};
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan};
use datafusion_common::{DFSchemaRef, Result};
use itertools::Itertools;

use super::body::{DataHazards, JoinId, Scope};
use super::order::RankingRequest;
use super::output::{Outcome, Target};
use super::reasons::{Caveat, WhyEnumerated, WhyUnranked};
use crate::faq::{Hints, Query};
use crate::logical::{columns_of, filter, has_call, map_inputs, project};

/// A tree of joins, filters and projections, grouped or not, as a FAQ¬ query over some input plans.
pub struct Block {
    pub query: Query,
    /// The inputs may hold blocks and subqueries of their own.
    pub inputs: Vec<LogicalPlan>,
    /// The columns that the query returns.
    pub schema: DFSchemaRef,
    pub hints: Hints,
    pub caveat: Option<Caveat>,
    /// Whether its rows are enumerated only because of what the data holds.
    pub is_enumerated_for_data: bool,
    pub above: Above,
}

/// The operators that turn a block's rows into those of the plan that it was found in.
#[derive(Default)]
pub struct Above {
    /// The conditions that could not be lowered.
    pub(super) conditions: Vec<Expr>,
    /// A projection of the block's columns. Without one, the block stands for the whole plan.
    pub(super) columns: Option<Vec<Expr>>,
    /// The top node of the plan, if that is a projection or an aggregate that the block does not compute.
    pub(super) root: Option<LogicalPlan>,
}

impl Above {
    /// Returns the plan that the block was found in, with `rows` in the block's place.
    pub fn over(self, rows: LogicalPlan) -> Result<LogicalPlan> {
        let Some(columns) = self.columns else { return Ok(rows) };
        let projected = project(filter(rows, self.conditions)?, columns)?;
        let Some(root) = self.root else { return Ok(projected) };
        map_inputs(root, &mut |_| Ok(projected.clone()))?.recompute_schema()
    }
}

/// What became of the outer joins that lowering could not turn into atoms.
#[derive(Default)]
pub struct OuterJoins {
    /// Those that became inputs of the block, and that decomposition may split.
    pub opaque: BTreeSet<JoinId>,
    /// Whether some outer join may cost far more than the rows that the block returns.
    pub any_is_enumerated: bool,
    /// Whether those that only look values up were to be moved down to their tables.
    pub moves_lookups: bool,
    /// Whether one that was moved is only assumed to be on a key.
    pub assumes_keys: bool,
}

/// Returns the block whose top node is `plan`, if there is one.
pub fn find_block(plan: &LogicalPlan, hazards: DataHazards) -> Result<(Option<Block>, OuterJoins)> {
    let mut outer_joins = OuterJoins::default();
    // Only a ranking can be refused.
    let block = lower(plan, None, hazards, &mut outer_joins)?.unwrap_or_default();
    Ok((block, outer_joins))
}

/// A block, no block, or the reason why a block cannot be ranked.
pub type RankedBlock = Result<Option<Block>, WhyUnranked>;

/// Returns the block that selects the requested rows of `plan`, which is a projection of columns or has groups. Its
/// [`Above`] gives the columns of `plan`, and then the [`mark_fields`].
pub fn find_ranked_block(
    plan: &LogicalPlan,
    request: &RankingRequest,
    hazards: DataHazards,
) -> Result<(RankedBlock, OuterJoins)> {
    let mut outer_joins = OuterJoins::default();
    Ok((lower(plan, Some(request), hazards, &mut outer_joins)?, outer_joins))
}

/// Returns the columns that a ranking adds, which are the fields of a [`Placement`](nonesuch_engine::Placement).
pub fn mark_fields() -> [Field; 2] {
    [Field::new("# place", DataType::UInt64, false), Field::new("# fraction", DataType::Float64, false)]
}

fn lower(
    plan: &LogicalPlan,
    request: Option<&RankingRequest>,
    hazards: DataHazards,
    outer_joins: &mut OuterJoins,
) -> Result<RankedBlock> {
    let (input, keys, aggregates) = match plan {
        LogicalPlan::Aggregate(aggregate) => {
            // A key that is written twice is one column.
            let keys = aggregate.group_expr.iter().unique().cloned().collect();
            (aggregate.input.as_ref(), Some(keys), &aggregate.aggr_expr[..])
        }
        LogicalPlan::Distinct(Distinct::All(input)) => (input.as_ref(), Some(columns_of(input.schema())), &[][..]),
        LogicalPlan::Projection(projection) => (projection.input.as_ref(), None, &[][..]),
        LogicalPlan::Filter(_) | LogicalPlan::Join(_) => (plan, None, &[][..]),
        _ => return Ok(Ok(None)),
    };
    let target = Target { plan, input, request };
    let through_distinct = !aggregates.is_empty() || matches!(plan, LogicalPlan::Distinct(_));
    if target.min_atoms() > 1 && !may_join(input, through_distinct) {
        return Ok(Ok(None));
    }

    // One round may start to move lookups down. Each other round that does not end the loop leaves one more outer
    // join, or the aggregate, out of the block.
    let mut opaque = BTreeSet::new();
    let mut why_enumerated: Option<WhyEnumerated> = None;
    loop {
        let mut scope = Scope::new(opaque.clone());
        (scope.hazards, scope.is_ranked, scope.moves_lookups) = (hazards, request.is_some(), outer_joins.moves_lookups);
        let outcome = match &keys {
            Some(keys) if why_enumerated.is_none() => target.lower_groups(keys, aggregates, &mut scope)?,
            _ => target.lower_rows(why_enumerated.clone(), &mut scope)?,
        };
        outer_joins.assumes_keys |= scope.assumes_keys;
        match outcome {
            Outcome::Lowered(mut block) => {
                block.is_enumerated_for_data = why_enumerated.is_some_and(|why| why.is_about_data());
                return Ok(Ok(Some(*block)));
            }
            Outcome::NoBlock => return Ok(Ok(None)),
            Outcome::CheapOpaque(join) => _ = opaque.insert(join),
            Outcome::Opaque(_) if !outer_joins.moves_lookups => outer_joins.moves_lookups = true,
            Outcome::Opaque(join) => {
                opaque.insert(join);
                outer_joins.any_is_enumerated = true;
                if why_enumerated.is_none() {
                    outer_joins.opaque.insert(join);
                }
            }
            Outcome::MustEnumerate(why) if request.is_none() => why_enumerated = Some(why),
            Outcome::MustEnumerate(why) => return Ok(Err(WhyUnranked::Enumerated(why))),
            Outcome::Unranked(why) => return Ok(Err(why)),
        }
    }
}

/// Takes a quick look for a join or a subquery at the top of `plan`. Most plans have none, and need no lowering.
#[recursive::recursive]
pub fn may_join(plan: &LogicalPlan, through_distinct: bool) -> bool {
    match plan {
        LogicalPlan::Join(_) => true,
        LogicalPlan::Filter(node) if has_call(&node.predicate) => true,
        LogicalPlan::Distinct(_) if !through_distinct => false,
        LogicalPlan::Filter(_)
        | LogicalPlan::Projection(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Distinct(_) => may_join(plan.inputs()[0], through_distinct),
        _ => false,
    }
}
