//! Rewrites `x IN (S)` and `x op ANY (S)` in terms of EXISTS, under SQL's three-valued logic.
//!
//! `x IN (SELECT y FROM s)` is true if some row has `y = x`. Otherwise it is unknown if `s` has a row and either `x` or
//! that row's `y` is NULL, and else it is false. Each of those tests is an EXISTS whose conditions are plain equalities
//! and NULL tests, so the engine can evaluate it.

use datafusion::functions_aggregate::expr_fn::max;
use datafusion::logical_expr::binary::comparison_coercion;
use datafusion::logical_expr::{
    Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Operator, binary_expr, col, lit, when,
};
use datafusion_common::{Column, DFSchema, Result, ScalarValue, plan_datafusion_err, plan_err};
use itertools::Itertools;

use crate::compat::scalars::make_comparable;
use crate::logical::{
    Kind, any_node, call, columns_of, contains, filter, is_outer_reference, is_repeatable, node_contains,
    node_has_call, parameter, project,
};

/// A comparison of rows with `n` nullable columns has up to 3ⁿ ways not to be false. Up to this many columns, each way
/// gets its own copy of a simple subquery.
const MAX_COPIED_COLUMNS: usize = 3;
/// Up to this many nullable columns, the ways are written as one condition, which the lowering takes apart. With more,
/// the rows that have a NULL are compared one by one.
const MAX_EXPANDED_COLUMNS: usize = 5;

/// Says what the context of a condition needs to know about its value.
#[derive(Clone, Copy, PartialEq)]
pub enum Needs {
    /// Only whether it is true matters, as in WHERE. Unknown may be replaced by false.
    True,
    /// Only whether it is false matters, as under a NOT in WHERE. Unknown may be replaced by true.
    False,
    /// All three values matter, as in a select list.
    Value,
}

impl Needs {
    /// Returns what a NOT in this context needs to know about its operand.
    pub fn flipped(self) -> Self {
        match self {
            Self::True => Self::False,
            Self::False => Self::True,
            Self::Value => Self::Value,
        }
    }
}

/// The comparison of one value on the left with one column of the subquery.
struct ColumnComparison {
    /// The comparison itself.
    matches: Expr,
    /// An IS NULL test for each side that may be NULL.
    null_tests: Vec<Expr>,
}

impl ColumnComparison {
    /// Returns each way in which the comparison is not false. The first makes it true, and the others make it unknown.
    fn ways(&self) -> Vec<Expr> {
        [std::slice::from_ref(&self.matches), &self.null_tests].concat()
    }
}

/// Returns `left op ANY (plan)`, where the values of `left` are compared with the columns of `plan` one by one.
pub fn any(left: Vec<Expr>, op: Operator, plan: LogicalPlan, needs: Needs, scope: &DFSchema) -> Result<Expr> {
    let mut given = Vec::new();
    let columns = compare_columns(left, op, &plan, scope, &mut given)?;
    let exists = |conditions: Vec<Expr>| call(Kind::Exists, filter(plan.clone(), conditions)?, scope, &given);
    let matches = columns.iter().map(|column| column.matches.clone()).collect_vec();
    let nullable_columns = columns.iter().filter(|column| !column.null_tests.is_empty()).count();
    if needs == Needs::True || nullable_columns == 0 {
        return exists(matches);
    }

    // A subquery whose rows may differ from one run to the next must be read only once.
    let may_match = columns.iter().filter_map(|column| column.ways().into_iter().reduce(Expr::or)).collect_vec();
    let may_vary = !is_repeatable(&plan) || given.iter().any(|(_, value)| value.is_volatile());
    if needs == Needs::Value && may_vary {
        return call(Kind::Scalar, in_one_pass(plan.clone(), matches)?, scope, &given);
    }

    // Find the conditions under which the result is unknown if it is not true. Each becomes one EXISTS.
    let has_subqueries = any_node(&plan, &node_has_call);
    let unknown = if nullable_columns > MAX_EXPANDED_COLUMNS && !may_vary {
        let tests = columns.iter().flat_map(|column| &column.null_tests).cloned();
        let (own, outer): (Vec<_>, Vec<_>) = tests.partition(Expr::any_column_refs);
        let has_null = [own, outer].into_iter().filter_map(|tests| tests.into_iter().reduce(Expr::or));
        has_null.map(|has_null| [vec![has_null], may_match.clone()].concat()).collect()
    } else if !may_vary && !has_subqueries && nullable_columns <= MAX_COPIED_COLUMNS {
        columns.iter().map(ColumnComparison::ways).multi_cartesian_product().skip(1).collect()
    } else if needs == Needs::Value {
        vec![may_match]
    } else {
        return exists(may_match);
    };
    let unknown = unknown.into_iter().map(exists).process_results(|ways| ways.reduce(Expr::or))?;

    let (is_true, unknown) = (exists(matches)?, unknown.unwrap_or(lit(false)));
    match needs {
        Needs::Value => when(is_true, lit(true)).when(unknown, lit(ScalarValue::Boolean(None))).otherwise(lit(false)),
        _ => Ok(is_true.or(unknown)),
    }
}

/// Compares each of `left` with a column of `plan`. The values of `left` become parameters, which are added to `given`.
fn compare_columns(
    left: Vec<Expr>,
    op: Operator,
    plan: &LogicalPlan,
    scope: &DFSchema,
    given: &mut Vec<(Column, Expr)>,
) -> Result<Vec<ColumnComparison>> {
    let right = columns_of(plan.schema());
    if left.len() != right.len() {
        return plan_err!("IN compares {} values with a subquery of {} columns", left.len(), right.len());
    }
    let computes_from_outer =
        any_node(plan, &|node| !matches!(node, LogicalPlan::Filter(_)) && node_contains(node, &is_outer_reference));

    let mut columns = Vec::new();
    for (mut left, mut right) in left.into_iter().zip(right) {
        // The values of a row, as in `(x, y) IN (S)`, have not been coerced together with the subquery's columns.
        make_comparable(vec![(&mut left, scope), (&mut right, plan.schema())])?;
        let (left_type, right_type) = (left.get_type(scope)?, right.get_type(plan.schema())?);
        let common = comparison_coercion(&left_type, &right_type)
            .ok_or_else(|| plan_datafusion_err!("cannot compare {left_type} with {right_type}"))?;
        // An outer reference keeps the nullability that it was bound with, which may be out of date.
        let left_is_nullable = left.nullable(scope)? || contains(&left, &is_outer_reference);
        let right_is_nullable = right.nullable(plan.schema())? || computes_from_outer;

        let left = parameter(left.cast_to(&common, scope)?, scope, given)?;
        let matches = binary_expr(left.clone(), op, right.clone().cast_to(&common, plan.schema())?);
        let mut null_tests = Vec::new();
        if left_is_nullable {
            null_tests.push(left.is_null());
        }
        if right_is_nullable {
            null_tests.push(right.is_null());
        }
        columns.push(ColumnComparison { matches, null_tests });
    }
    Ok(columns)
}

/// Returns a scalar subquery that reads `plan` once. Its value is true if all of `matches` are true on some row.
/// Otherwise it is NULL if they are unknown on some row, and else false.
fn in_one_pass(plan: LogicalPlan, matches: Vec<Expr>) -> Result<LogicalPlan> {
    let all = matches.into_iter().reduce(Expr::and).unwrap_or(lit(true));
    // A row gives true for a match, false for unknown and NULL for a mismatch, so that the maximum is the best outcome.
    let best = max(when(all.clone(), lit(true)).when(all.is_null(), lit(false)).end()?).alias("best");
    let value = when(col("best"), lit(true)).when(col("best").is_null(), lit(false)).end()?;
    project(LogicalPlanBuilder::new(plan).aggregate(Vec::<Expr>::new(), [best])?.build()?, [value])
}
