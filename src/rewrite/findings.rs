//! What keeps one step of a plan from being linear, in the user's terms.

use datafusion::logical_expr::{BinaryExpr, Expr, Join, JoinType, LogicalPlan, Operator};
use datafusion_common::DFSchema;
use itertools::Itertools;

use crate::faq::{Class, Cost, Engine, Finding, Growth, Output, Pick, Plan, Role};
use crate::frontend::{Block, is_unique_on, join_conditions};
use crate::logical::conjuncts;

/// A walk through fewer rows than this is not worth a word.
const LONG_WALK: u64 = 1 << 16;

const FEWER_ROWS: &str = "Filter the tables, or group by the columns of one table first, to give that step fewer rows.";
const SIMPLER_AGGREGATE: &str = "COUNT, SUM, AVG, MIN, MAX and the variances of sums and products need no listing.";
const BREAK_CYCLE: &str = "Without one of the joins or negations on the cycle, it may be linear.";
const GROUP_BY_PATH: &str = "It is linear if the output has the columns on that path too, or only one of its ends.";
const USE_EQUALITY: &str = "An equality between the tables would let only matching rows meet.";
const FEWER_COMPARISONS: &str = "Up to two comparisons between tables that are neighbours in the join take n log n.";
const USE_AUTO: &str = "SET nonesuch.engine = 'auto' makes it linear.";

/// `reader` is the step above that reads every row of the block, and `unranked` why that cannot be spared.
pub fn of_block(
    block: &Block,
    plan: &Plan,
    setting: Engine,
    reader: Option<&str>,
    unranked: Option<String>,
) -> Option<Finding> {
    let query = &block.query;
    let tables = query.atoms.iter().filter(|atom| matches!(atom.role, Role::Bag | Role::Optional { .. }));
    let join = tables.map(|atom| &atom.name).join(", ");
    let unranked = unranked.filter(|why| !block.caveat.as_ref().is_some_and(|caveat| caveat.starts_with(why)));
    let since = unranked.map_or(String::new(), |why| format!(", since {why}"));
    let finding = |cost, step, advice| Some(Finding { cost, step, advice: Some(advice) });
    let is_small = block.hints.growth == Growth::None;
    match &plan.obstacle {
        None if matches!(setting, Engine::NestedLoop | Engine::DataFusion) => {
            finding(Cost::Quadratic, format!("The engine '{setting}' is set, and joins {join} row by row."), USE_AUTO)
        }
        Some(obstacle) if !plan.avoids_loop() || setting == Engine::DataFusion => {
            let advice = match obstacle.class {
                Class::Cyclic => BREAK_CYCLE,
                _ if query.compares() && query.residuals.is_empty() => FEWER_COMPARISONS,
                _ if query.residuals.is_empty() => GROUP_BY_PATH,
                _ => USE_EQUALITY,
            };
            finding(Cost::Quadratic, format!("In the join of {join}, {}.", obstacle.reason), advice)
        }
        _ if let Some(caveat) = block.caveat.as_ref().filter(|_| !is_small || query.atoms.len() > 2) => {
            let step = format!("In the join of {join}, {caveat}{since}.");
            finding(
                Cost::ListsJoin,
                step,
                if matches!(query.output, Output::Rows(_)) { SIMPLER_AGGREGATE } else { FEWER_ROWS },
            )
        }
        _ if let Some(reader) = reader.filter(|_| !is_small && !query.has_small_answer()) => {
            let what = if matches!(query.output, Output::Rows(_)) { "row" } else { "group" };
            finding(Cost::ListsJoin, format!("{reader} reads every {what} of the join of {join}{since}."), FEWER_ROWS)
        }
        Some(obstacle) => {
            let step = format!(
                "In the join of {join}, {}; so a negated table is first joined with the others. If that grows too large, {}.",
                obstacle.reason,
                if query.ranking.is_some() { "every row is listed" } else { "a nested loop takes over" }
            );
            Some(Finding { cost: Cost::Widened, step, advice: None })
        }
        None => None,
    }
}

/// For a ranking that cannot jump over an OFFSET, and `why`.
pub fn of_walk(block: &Block, why: &str) -> Option<Finding> {
    let Pick::Best { count: count @ LONG_WALK.., .. } = block.query.ranking.as_ref()?.pick else { return None };
    let rows = if count == u64::MAX { "all".into() } else { count.to_string() };
    let step = format!("OFFSET walks through {rows} rows, since {why}.");
    Some(Finding {
        cost: Cost::ListsJoin,
        step,
        advice: Some("It jumps in an order by columns, one table after another."),
    })
}

/// For a join that is in no block, and so is DataFusion's.
pub fn of_join(join: &Join, reader: Option<&str>) -> Option<Finding> {
    let reads = |expr: &Expr, side: &DFSchema| expr.column_refs().iter().any(|column| side.has_column(column));
    let (left, right) = (join.left.schema(), join.right.schema());
    let (mut keys, mut tests) = ((Vec::new(), Vec::new()), Vec::new());
    let conditions = join_conditions(join).into_iter().flat_map(conjuncts).collect_vec();
    for condition in conditions.iter().filter(|condition| reads(condition, left) && reads(condition, right)) {
        match condition {
            Expr::BinaryExpr(BinaryExpr { left: a, op: Operator::Eq | Operator::IsNotDistinctFrom, right: b })
                if let Some(pair) =
                    [(&**a, &**b), (&**b, &**a)].into_iter().find(|(a, b)| !reads(a, right) && !reads(b, left)) =>
            {
                keys.extend([pair])
            }
            test => tests.push(test),
        }
    }
    if is_unique_on(&join.left, &keys.0) || is_unique_on(&join.right, &keys.1) {
        return None;
    }
    let what =
        format!("{} join of {} and {}", join.join_type.to_string().to_lowercase(), name(&join.left), name(&join.right));
    match (tests.first(), reader) {
        (Some(test), _) => {
            let step = format!("The {what} tests {} on each pair of rows.", test.human_display());
            Some(Finding { cost: Cost::Quadratic, step, advice: keys.0.is_empty().then_some(USE_EQUALITY) })
        }
        (None, Some(reader))
            if matches!(join.join_type, JoinType::Inner | JoinType::Left | JoinType::Right | JoinType::Full) =>
        {
            Some(Finding {
                cost: Cost::ListsJoin,
                step: format!("{reader} reads every row of the {what}."),
                advice: Some(FEWER_ROWS),
            })
        }
        _ => None,
    }
}

fn name(side: &LogicalPlan) -> String {
    let tables = side.schema().iter().filter_map(|(table, _)| Some(table?.table())).unique().join(", ");
    if tables.is_empty() { "a subquery".into() } else { tables }
}
