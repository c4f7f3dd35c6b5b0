//! Says what keeps one step of a plan from being linear, in the user's terms.

use datafusion::logical_expr::{BinaryExpr, Expr, Join, JoinType, LogicalPlan, Operator};
use datafusion_common::DFSchema;
use itertools::Itertools;

use super::blocks::PlannedBlock;
use crate::faq::{Class, Cost, Engine, Finding, Growth, Obstacle, Output, Query, RowSelection, Width};
use crate::frontend::{Block, Caveat, WhyUnranked, is_unique_on, join_conditions};
use crate::logical::conjuncts;
use crate::optimizer::Choice;

/// An OFFSET that enumerates fewer rows than this is not worth a warning.
const LONG_OFFSET: u64 = 1 << 16;

const FEWER_ROWS: &str = "Filter the tables, or group by the columns of one table first, to give that step fewer rows.";
const SIMPLER_AGGREGATE: &str =
    "COUNT, SUM, AVG, MIN, MAX and the variances of sums and products do not need the rows of the join.";
const BREAK_CYCLE: &str = "Without one of the joins or negations on the cycle, it may be linear.";
const GROUP_BY_PATH: &str = "It is linear if the output has the columns on that path too, or only one of its ends.";
const USE_EQUALITY: &str = "An equality between the tables would let only matching rows meet.";
const FEWER_COMPARISONS: &str = "Up to two comparisons between tables that are neighbours in the join take n log n.";
const USE_AUTO: &str = "SET nonesuch.engine = 'auto' makes it linear.";
const ORDER_BY_COLUMNS: &str = "OFFSET skips rows at no cost if the order is by columns, one table after another.";

fn finding(cost: Cost, step: String, advice: &'static str) -> Option<Finding> {
    Some(Finding { cost, step, advice: Some(advice) })
}

/// Returns the worst that can be said of a block, under the engine `setting`.
///
/// `reader` is the operator above that reads every row of the block. If it needs only a few of them, `why_unranked` says
/// why the block cannot select those.
pub fn of_block(
    PlannedBlock { block, plan, choice }: &PlannedBlock,
    setting: Engine,
    reader: Option<&str>,
    why_unranked: Option<&WhyUnranked>,
) -> Option<Finding> {
    let query = &block.query;
    let join = query.atoms.iter().filter(|atom| atom.is_in_from()).map(|atom| &atom.name).join(", ");

    // The join itself is quadratic.
    match &plan.obstacle {
        None if matches!(setting, Engine::NestedLoop | Engine::DataFusion) => {
            let step = format!("The engine '{setting}' is set, and joins {join} row by row.");
            return finding(Cost::Quadratic, step, USE_AUTO);
        }
        Some(obstacle) if !plan.avoids_loop() || setting == Engine::DataFusion => {
            let mut step = format!("In the join of {join}, {}.", obstacle.reason);
            if let Some(width) = Width::of(query, plan).filter(|_| matches!(choice, Choice::Nonesuch(_))) {
                step += &format!(" Its time grows as {width} at worst.");
            }
            return finding(Cost::Quadratic, step, advice_on(obstacle, query));
        }
        _ => {}
    }

    // The join is enumerated in linear time for each row, but something then reads all its rows.
    let since = match (why_unranked, &block.caveat) {
        (Some(WhyUnranked::Enumerated(why)), Some(Caveat::Enumerated(same))) if why == same => String::new(),
        (Some(why), _) => format!(", since {why}"),
        (None, _) => String::new(),
    };
    let may_grow = block.hints.growth != Growth::None;
    let returns_rows = matches!(query.output, Output::Rows(_));
    if let Some(caveat) = &block.caveat
        && (may_grow || query.atoms.len() > 2)
    {
        let advice = if returns_rows { SIMPLER_AGGREGATE } else { FEWER_ROWS };
        return finding(Cost::ListsJoin, format!("In the join of {join}, {caveat}{since}."), advice);
    }
    if let Some(reader) = reader
        && may_grow
        && !query.has_small_answer()
    {
        let unit = if returns_rows { "row" } else { "group" };
        return finding(
            Cost::ListsJoin,
            format!("{reader} reads every {unit} of the join of {join}{since}."),
            FEWER_ROWS,
        );
    }

    // An obstacle that is left here is one that widening gets around.
    let reason = &plan.obstacle.as_ref()?.reason;
    let fallback = if query.ranking.is_some() { "every row is enumerated" } else { "a nested loop takes over" };
    let step = format!(
        "In the join of {join}, {reason}; so a negated table is first joined with the others. If that grows too large, {fallback}."
    );
    Some(Finding { cost: Cost::Widened, step, advice: None })
}

fn advice_on(obstacle: &Obstacle, query: &Query) -> &'static str {
    if obstacle.class == Class::Cyclic {
        BREAK_CYCLE
    } else if !query.residuals.is_empty() {
        USE_EQUALITY
    } else if query.compares() {
        FEWER_COMPARISONS
    } else {
        GROUP_BY_PATH
    }
}

/// Returns a finding for a top-k block that enumerates the rows of a long OFFSET. `why` says why it cannot skip them.
pub fn of_offset(block: &Block, why: &WhyUnranked) -> Option<Finding> {
    let ranking = block.query.ranking.as_ref().filter(|ranking| ranking.size.is_none())?;
    let RowSelection::TopK { count: count @ LONG_OFFSET.., .. } = ranking.selection else {
        return None;
    };
    let rows = if count == u64::MAX { "all".into() } else { count.to_string() };
    finding(Cost::ListsJoin, format!("OFFSET enumerates {rows} rows, since {why}."), ORDER_BY_COLUMNS)
}

/// Returns a finding for a join that is in no block, and so is DataFusion's.
pub fn of_join(join: &Join, reader: Option<&str>) -> Option<Finding> {
    let reads = |expr: &Expr, side: &DFSchema| expr.column_refs().iter().any(|column| side.has_column(column));
    let (left, right) = (join.left.schema(), join.right.schema());

    // Sort the conditions across the two sides into the keys of a hash join, and tests of each pair.
    let conditions = join_conditions(join).into_iter().flat_map(conjuncts).collect_vec();
    let (mut left_keys, mut right_keys, mut tests) = (Vec::new(), Vec::new(), Vec::new());
    for condition in conditions.iter().filter(|condition| reads(condition, left) && reads(condition, right)) {
        if let Expr::BinaryExpr(BinaryExpr { left: a, op: Operator::Eq | Operator::IsNotDistinctFrom, right: b }) =
            condition
            && let Some((a, b)) = [(a, b), (b, a)].into_iter().find(|(a, b)| !reads(a, right) && !reads(b, left))
        {
            left_keys.push(a.as_ref());
            right_keys.push(b.as_ref());
        } else {
            tests.push(condition);
        }
    }
    if is_unique_on(&join.left, &left_keys) || is_unique_on(&join.right, &right_keys) {
        return None;
    }

    let kind = join.join_type.to_string().to_lowercase();
    let description = format!("{kind} join of {} and {}", table_names(&join.left), table_names(&join.right));
    if let Some(test) = tests.first() {
        let step = format!("The {description} tests {} on each pair of rows.", test.human_display());
        let advice = if left_keys.is_empty() { Some(USE_EQUALITY) } else { None };
        return Some(Finding { cost: Cost::Quadratic, step, advice });
    }
    match (join.join_type, reader) {
        (JoinType::Inner | JoinType::Left | JoinType::Right | JoinType::Full, Some(reader)) => {
            finding(Cost::ListsJoin, format!("{reader} reads every row of the {description}."), FEWER_ROWS)
        }
        _ => None,
    }
}

fn table_names(side: &LogicalPlan) -> String {
    let tables = side.schema().iter().filter_map(|(table, _)| Some(table?.table())).unique().join(", ");
    if tables.is_empty() { "a subquery".into() } else { tables }
}
