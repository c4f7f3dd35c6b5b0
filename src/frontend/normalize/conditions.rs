//! The subqueries and semirings in an expression, in their normal forms.

use std::sync::Arc;

use datafusion::functions_aggregate::expr_fn::max;
use datafusion::logical_expr::binary::comparison_coercion;
use datafusion::logical_expr::expr::{SetQuantifier, WindowFunctionDefinition};
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Operator, binary_expr, col, lit, when,
};
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{DFSchema, Result, ScalarValue, plan_datafusion_err, plan_err};
use itertools::Itertools;

use super::normalize_scope;
use crate::compat::functions::{ROW_IN, RowIn};
use crate::functions::{Named, as_first_value, expand_semiring, implementation};
use crate::logical::{Kind, as_call, call, parameter};
use crate::logical::{
    any_node, columns_of, contains, filter, is_outer_reference, is_repeatable, node_contains, project,
};

/// A row of nullable columns can fail to differ in 3^n ways. Up to this many, each way has a copy of a small subquery.
const MOST_COPIED_COLUMNS: usize = 3;
/// Up to this many, the ways are one condition, which the lowering takes apart. Beyond, rows with a NULL are compared one by one.
const MOST_EXPANDED_COLUMNS: usize = 5;

/// Whether [`lift`] may have work to do on `expr`.
pub fn is_special(expr: &Expr) -> bool {
    matches!(
        expr,
        Expr::Exists(_)
            | Expr::InSubquery(_)
            | Expr::SetComparison(_)
            | Expr::ScalarSubquery(_)
            | Expr::AggregateFunction(_)
            | Expr::WindowFunction(_)
    )
}

/// What the context wants to know of a condition.
#[derive(Clone, Copy, PartialEq)]
pub enum Needs {
    /// Only whether it is true: unknown may pass for false.
    True,
    /// Only whether it is false: unknown may pass for true.
    False,
    Value,
}

impl Needs {
    fn flipped(self) -> Self {
        match self {
            Self::True => Self::False,
            Self::False => Self::True,
            Self::Value => Self::Value,
        }
    }
}

#[recursive::recursive]
pub fn lift(expr: Expr, needs: Needs, scope: &DFSchema) -> Result<Transformed<Expr>> {
    let inner = |subquery: &datafusion::logical_expr::Subquery| normalize_scope(subquery.subquery.as_ref().clone());
    let value = |expr: Expr| Ok::<_, datafusion_common::DataFusionError>(lift(expr, Needs::Value, scope)?.data);
    let operands = |expr: Expr, needs| expr.map_children(|operand| lift(operand, needs, scope));
    let quantified = |left: Vec<Expr>, op, plan, negated: bool| {
        let any = any(left, op, plan, if negated { needs.flipped() } else { needs }, scope)?;
        Ok(Transformed::yes(if negated { !any } else { any }))
    };
    match expr {
        Expr::BinaryExpr(BinaryExpr { op: Operator::And | Operator::Or, .. }) => operands(expr, needs),
        Expr::Not(_) => operands(expr, needs.flipped()),
        Expr::Exists(exists) => {
            let found = call(Kind::Exists, inner(&exists.subquery)?, scope, &[])?;
            Ok(Transformed::yes(if exists.negated { !found } else { found }))
        }
        Expr::ScalarSubquery(subquery) => Ok(Transformed::yes(call(Kind::Scalar, inner(&subquery)?, scope, &[])?)),
        Expr::InSubquery(test) => {
            quantified(vec![value(*test.expr)?], Operator::Eq, inner(&test.subquery)?, test.negated)
        }
        Expr::SetComparison(test) => {
            let all = test.quantifier == SetQuantifier::All;
            let op = if all {
                test.op.negate().ok_or_else(|| plan_datafusion_err!("{} ALL is not supported", test.op))?
            } else {
                test.op
            };
            quantified(vec![value(*test.expr)?], op, inner(&test.subquery)?, all)
        }
        Expr::ScalarFunction(mut function) if implementation::<RowIn>(function.func.inner().as_ref()).is_some() => {
            let Expr::Exists(exists) = function.args.remove(0) else {
                return plan_err!("{ROW_IN} is not for use in SQL");
            };
            quantified(
                function.args.into_iter().map(value).collect::<Result<_>>()?,
                Operator::Eq,
                inner(&exists.subquery)?,
                false,
            )
        }
        other => operands(other, Needs::Value)?.transform_data(|expr| semiring(expr, scope)),
    }
}

fn semiring(mut expr: Expr, scope: &DFSchema) -> Result<Transformed<Expr>> {
    if let Expr::AggregateFunction(call) = &expr
        && let Some(first) = as_first_value(call, scope)?
    {
        return Ok(Transformed::yes(Expr::AggregateFunction(first)));
    }
    let (function, weights) = match &mut expr {
        Expr::AggregateFunction(call) => (&mut call.func, &mut call.params.args),
        Expr::WindowFunction(call) => match (&mut call.fun, &mut call.params.args) {
            (WindowFunctionDefinition::AggregateUDF(function), weights) => (function, weights),
            _ => return Ok(Transformed::no(expr)),
        },
        _ => return Ok(Transformed::no(expr)),
    };
    if let Some(named) = implementation::<Named>(function.inner().as_ref()) {
        *function = Arc::new(named.for_one_query());
        return Ok(Transformed::yes(expr));
    }
    let changed = expand_semiring(function, weights, scope)?;
    Ok(Transformed::new_transformed(expr, changed))
}

/// `left op ANY (plan)`, column by column.
fn any(left: Vec<Expr>, op: Operator, plan: LogicalPlan, needs: Needs, scope: &DFSchema) -> Result<Expr> {
    let right = columns_of(plan.schema());
    if left.len() != right.len() {
        return plan_err!("IN compares {} values with a subquery of {} columns", left.len(), right.len());
    }
    let computes_from_outer =
        any_node(&plan, &|node| !matches!(node, LogicalPlan::Filter(_)) && node_contains(node, &is_outer_reference));
    // For each column, the ways in which its comparison is not false; the first makes it true.
    let (mut given, mut ways) = (Vec::new(), Vec::new());
    for (left, right) in left.into_iter().zip(right) {
        let (left_type, right_type) = (left.get_type(scope)?, right.get_type(plan.schema())?);
        let common = comparison_coercion(&left_type, &right_type)
            .ok_or_else(|| plan_datafusion_err!("cannot compare {left_type} with {right_type}"))?;
        // An outer reference keeps the nullability that it was bound with, which may be out of date.
        let nullable = [
            left.nullable(scope)? || contains(&left, &is_outer_reference),
            right.nullable(plan.schema())? || computes_from_outer,
        ];
        let left = parameter(left.cast_to(&common, scope)?, scope, &mut given)?;
        let mut column = vec![binary_expr(left.clone(), op, right.clone().cast_to(&common, plan.schema())?)];
        column.extend(
            [left, right].into_iter().zip(nullable).filter(|(_, nullable)| *nullable).map(|(side, _)| side.is_null()),
        );
        ways.push(column);
    }
    let exists = |conditions: Vec<Expr>| call(Kind::Exists, filter(plan.clone(), conditions)?, scope, &given);
    let matches = ways.iter().map(|column| column[0].clone()).collect_vec();
    let nullable_columns = ways.iter().filter(|column| column.len() > 1).count();
    if needs == Needs::True || nullable_columns == 0 {
        return exists(matches);
    }
    let may_match = ways.iter().filter_map(|column| column.iter().cloned().reduce(Expr::or)).collect_vec();
    let is_drawn = !is_repeatable(&plan) || given.iter().any(|(_, value)| value.is_volatile());
    if needs == Needs::Value && is_drawn {
        return call(Kind::Scalar, in_one_pass(plan.clone(), matches)?, scope, &given);
    }
    let has_subqueries = any_node(&plan, &|node| node_contains(node, &|part| as_call(part).is_some()));
    let is_wide = nullable_columns > MOST_EXPANDED_COLUMNS && !is_drawn;
    let unknown = if is_wide {
        let tests = ways.iter().flat_map(|column| &column[1..]).cloned();
        let (own, outer): (Vec<_>, Vec<_>) = tests.partition(Expr::any_column_refs);
        let has_null = [own, outer].into_iter().filter_map(|tests| tests.into_iter().reduce(Expr::or));
        has_null.map(|has_null| [vec![has_null], may_match.clone()].concat()).collect()
    } else if !is_drawn && !has_subqueries && nullable_columns <= MOST_COPIED_COLUMNS {
        ways.into_iter().multi_cartesian_product().skip(1).collect()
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

/// Whether all of `matches` hold on some row of `plan`, which is read once: true, else unknown, else false.
fn in_one_pass(plan: LogicalPlan, matches: Vec<Expr>) -> Result<LogicalPlan> {
    let all = matches.into_iter().reduce(Expr::and).unwrap_or(lit(true));
    let best = max(when(all.clone(), lit(true)).when(all.is_null(), lit(false)).end()?).alias("best");
    let value = when(col("best"), lit(true)).when(col("best").is_null(), lit(false)).end()?;
    project(LogicalPlanBuilder::new(plan).aggregate(Vec::<Expr>::new(), [best])?.build()?, [value])
}
