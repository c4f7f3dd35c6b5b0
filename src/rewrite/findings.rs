//! Says what keeps one step of a plan from being linear, in the user's terms.

use datafusion::logical_expr::{BinaryExpr, Expr, Join, JoinType, LogicalPlan, Operator};
use datafusion_common::DFSchema;
use itertools::Itertools;

use super::blocks::PlannedBlock;
use super::unique::{self, Assumption};
use crate::faq::{Class, Cost, Engine, Finding, Growth, Obstacle, Output, Query, RowSelection, Width};
use crate::frontend::{Block, Caveat, WhyEnumerated, WhyUnranked, join_conditions};
use crate::logical::{conjuncts, display};
use crate::optimizer::Choice;

/// An OFFSET that enumerates fewer rows than this is not worth a warning.
const LONG_OFFSET: u64 = 1 << 16;

const SIMPLER_AGGREGATE: &str =
    "COUNT, SUM, AVG, MIN, MAX and the variances of sums and products do not need the rows of the join.";
const ONE_TABLE_EACH_SIDE: &str = "A comparison takes n log n if each side reads one table, as in a.x < b.y - 10.";
const USE_AUTO: &str = "SET nonesuch.engine = 'auto' makes it linear.";
const ORDER_BY_COLUMNS: &str = "OFFSET skips rows at no cost if the order is by columns, one table after another.";
const HARD_CYCLE: &str = "No near-linear algorithm is known for such a cycle.";
const HARD_PATH: &str = "That is a product of sparse matrices, for which no near-linear algorithm is known. It is fast where one end has few values.";

/// Returns the steps of a block that are not linear, under the engine `setting`.
///
/// `reader` is the operator above that reads every row of the block. If it needs only a few of them, `why_unranked` says
/// why the block cannot select those.
pub fn of_block(
    planned: &PlannedBlock,
    setting: Engine,
    reader: Option<&str>,
    why_unranked: Option<&WhyUnranked>,
) -> Vec<Finding> {
    let tables = planned.block.query.atoms.iter().filter(|atom| atom.is_in_from()).map(|atom| &atom.name).join(", ");
    let findings = [of_joining(planned, setting, &tables), of_enumerating(planned, reader, why_unranked, &tables)];
    findings.into_iter().flatten().collect()
}

/// Returns the columns that, if unique, keep the join of a block as small as its tables.
fn keys_of(planned: &PlannedBlock) -> Option<Vec<String>> {
    // DataFusion joins the tables in the order of FROM.
    unique::bounding_join(&planned.block, matches!(planned.choice, Choice::DataFusion(_)))
}

/// Returns a finding if the join of `tables` may be slow, however few rows it gives.
fn of_joining(planned: &PlannedBlock, setting: Engine, tables: &str) -> Option<Finding> {
    let PlannedBlock { block, plan, choice } = planned;
    let Some(obstacle) = &plan.obstacle else {
        let step = format!("The engine '{setting}' is set, and joins {tables} row by row.");
        let finding = Finding::new(Cost::Quadratic, step).with_advice(USE_AUTO);
        return if matches!(setting, Engine::NestedLoop | Engine::DataFusion) { Some(finding) } else { None };
    };
    let width = if matches!(choice, Choice::Nonesuch(_)) { Width::of(&block.query, plan) } else { None };
    let step = format!("In the join of {tables}, {}", obstacle.reason);

    if !plan.avoids_loop() || setting == Engine::DataFusion {
        let mut finding = Finding::new(Cost::Quadratic, format!("{step}."));
        finding.advice = advice_on(obstacle, &block.query);
        if let Some(width) = width {
            finding = finding.bounded_by(width.exponent);
        }
        return Some(finding.linear_if_unique(keys_of(planned)));
    }

    // The obstacle is one that widening gets around.
    let fallback = match &width {
        _ if block.query.ranking.is_some() => "every row is enumerated".into(),
        Some(width) => format!("the time is {width} at worst"),
        None => "a nested loop takes over".into(),
    };
    let step =
        format!("{step}; so a negated table is first joined with the others. If that grows too large, {fallback}.");
    let finding = Finding::new(Cost::Widened, step);
    if block.query.ranking.is_none() && width.is_some_and(|width| width.exponent == 1.0) {
        return Some(finding.bounded_by(1.0));
    }
    let widened = plan.branches.iter().filter(|branch| !branch.widenings.is_empty());
    let keys = widened.map(|branch| unique::bounding_widening(block, &branch.widenings));
    Some(finding.linear_if_unique(keys.collect::<Option<Vec<_>>>().map(|keys| keys.concat())))
}

/// Returns what would help with `obstacle`, or why nothing would.
fn advice_on(obstacle: &Obstacle, query: &Query) -> Option<&'static str> {
    let is_comparison = |expr: &Expr| {
        use Operator::{Gt, GtEq, Lt, LtEq};
        matches!(expr, Expr::BinaryExpr(BinaryExpr { op: Lt | LtEq | Gt | GtEq, .. }))
    };
    match &query.residuals[..] {
        _ if obstacle.class == Class::Cyclic => Some(HARD_CYCLE),
        [only] if is_comparison(&only.expr) && !query.compares() => Some(ONE_TABLE_EACH_SIDE),
        [] if !query.compares() && query.ranking.is_none() => Some(HARD_PATH),
        _ => None,
    }
}

/// Returns a finding if something reads every row of the join of `tables`, and may return far fewer.
fn of_enumerating(
    planned: &PlannedBlock,
    reader: Option<&str>,
    why_unranked: Option<&WhyUnranked>,
    tables: &str,
) -> Option<Finding> {
    let Block { query, caveat, hints, .. } = &planned.block;
    let since = match (why_unranked, caveat) {
        (Some(WhyUnranked::Enumerated(why)), Some(Caveat::Enumerated(same))) if why == same => String::new(),
        (Some(why), _) => format!(", since {why}"),
        (None, _) => String::new(),
    };
    let may_grow = hints.growth != Growth::None;
    if let Some(caveat) = caveat
        && (may_grow || query.atoms.len() > 2)
    {
        let finding = Finding::new(Cost::ListsJoin, format!("In the join of {tables}, {caveat}{since}."));
        return Some(match caveat {
            Caveat::NestedSubquery => finding,
            Caveat::Enumerated(WhyEnumerated::NoSemiring(_)) => {
                finding.with_advice(SIMPLER_AGGREGATE).linear_if_unique(keys_of(planned))
            }
            _ => finding.linear_if_unique(keys_of(planned)),
        });
    }

    // Groups that are summed bag by bag are stored, so their number is in the bound of the join.
    let reader = reader.filter(|_| may_grow && !query.has_small_answer())?;
    if planned.plan.sums_by_bags() && !planned.plan.avoids_loop() {
        return None;
    }
    let unit = if matches!(query.output, Output::Rows(_)) { "row" } else { "group" };
    let step = format!("{reader} reads every {unit} of the join of {tables}{since}.");
    Some(Finding::new(Cost::ListsJoin, step).linear_if_unique(keys_of(planned)))
}

/// Returns a finding for a top-k block that enumerates the rows of a long OFFSET. `why` says why it cannot skip them.
pub fn of_offset(block: &Block, why: &WhyUnranked) -> Option<Finding> {
    let ranking = block.query.ranking.as_ref().filter(|ranking| ranking.size.is_none())?;
    let RowSelection::TopK { count: count @ LONG_OFFSET.., .. } = ranking.selection else {
        return None;
    };
    let rows = if count == u64::MAX { "all".into() } else { count.to_string() };
    let step = format!("OFFSET enumerates {rows} rows, since {why}.");
    Some(Finding::new(Cost::ListsJoin, step).with_advice(ORDER_BY_COLUMNS))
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
    let sides = [(&join.right, &right_keys), (&join.left, &left_keys)];
    let keys =
        unique::surest(sides.iter().filter_map(|(side, keys)| Some((Assumption::of(side, keys, "", false)?, ()))));
    let keys = keys.map(|(assumption, ())| unique::names([assumption]));
    if keys.as_ref().is_some_and(Vec::is_empty) {
        return None;
    }

    let kind = join.join_type.to_string().to_lowercase();
    let description = format!("{kind} join of {} and {}", table_names(&join.left), table_names(&join.right));
    let finding = match (tests.first(), join.join_type, reader) {
        (Some(test), ..) => {
            let step = format!("The {description} tests {} on each pair of rows.", display(test));
            Finding::new(Cost::Quadratic, step)
        }
        (None, JoinType::Inner | JoinType::Left | JoinType::Right | JoinType::Full, Some(reader)) => {
            Finding::new(Cost::ListsJoin, format!("{reader} reads every row of the {description}."))
        }
        _ => return None,
    };
    Some(finding.linear_if_unique(keys))
}

fn table_names(side: &LogicalPlan) -> String {
    let tables = side.schema().iter().filter_map(|(table, _)| Some(table?.table())).unique().join(", ");
    if tables.is_empty() { "a subquery".into() } else { tables }
}
