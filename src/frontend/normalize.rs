//! Gives every subquery one of two forms, EXISTS or scalar, as a closed call.
//!
//! | Written | Becomes |
//! |---|---|
//! | `x IN (S)`, `x op ANY (S)`, `(x, y) IN (S)` | EXISTS a match; where unknown matters, also EXISTS a NULL on either side |
//! | `x NOT IN (S)`, `x op ALL (S)` | the negation of that |
//! | semi and anti joins, INTERSECT, EXCEPT | a filter with `[NOT] EXISTS` |
//! | INTERSECT ALL, EXCEPT ALL | the same, after numbering each row's copies |
//! | `min_plus(a, b)` and its kin | `min(a + b)` and its kin |

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{
    Column, DFSchema, NullEquality, Result, ScalarValue, TableReference, plan_datafusion_err, plan_err,
};
use datafusion::datasource::source_as_provider;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::binary::comparison_coercion;
use datafusion::logical_expr::expr::{SetQuantifier, WindowFunctionDefinition};
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::{
    BinaryExpr, ColumnarValue, Distinct, EmptyRelation, Expr, ExprFunctionExt, ExprSchemable, Join, JoinType,
    LogicalPlan, LogicalPlanBuilder, Operator, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Union,
    Volatility, WriteOp, binary_expr, lit, when,
};

use super::expr::{
    any_node, columns_of, contains, filter, inline, is_outer_reference, named_as, node_contains, project,
    replace_columns, rewrite_expressions,
};
use super::subquery::{Kind, as_call, call, has_call, parameter};
use crate::functions::{Named, expand_semiring, implementation};

/// Beyond this many nullable columns, a row's NULL tests stay one condition and not 3^n negations.
const MOST_EXPANDED_COLUMNS: usize = 3;

pub fn normalize(plan: LogicalPlan) -> Result<LogicalPlan> {
    normalize_scope(name_scans_apart(plan)?)
}

/// DataFusion calls two scans equal if their names are, and `range(3)` has the same name as
/// `range(5)`. We share the work of equal plans, so different tables must have different names.
fn name_scans_apart(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut seen = Vec::new();
    let renamed = plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::TableScan(scan) = &node else { return Ok(Transformed::no(node)) };
        let table = source_as_provider(&scan.source)
            .map_or(Arc::as_ptr(&scan.source).cast::<()>(), |table| Arc::as_ptr(&table).cast());
        let identity = (scan.table_name.clone(), table);
        seen.extend((!seen.contains(&identity)).then(|| identity.clone()));
        let number =
            seen.iter().filter(|(name, _)| *name == scan.table_name).take_while(|other| **other != identity).count();
        if number == 0 {
            return Ok(Transformed::no(node));
        }
        let name = TableReference::bare(format!("{} {}", scan.table_name.table(), number + 1));
        let filters = unnormalize_cols(scan.filters.iter().cloned());
        let apart = LogicalPlanBuilder::scan_with_filters_fetch(
            name,
            Arc::clone(&scan.source),
            scan.projection.clone(),
            filters,
            scan.fetch,
        )?;
        Ok(Transformed::yes(apart.alias(scan.table_name.clone())?.build()?))
    });
    Ok(renamed?.data)
}

/// One query or subquery; those inside it are normalized as they are met.
fn normalize_scope(plan: LogicalPlan) -> Result<LogicalPlan> {
    // The optimizer also makes null-safe semi joins, which are not INTERSECT ALL.
    let optimized = any_node(&plan, &|node| matches!(node, LogicalPlan::TableScan(scan) if scan.projection.is_some()));
    let mut stale = false;
    let normalized = plan.transform_up(|mut node| {
        // A scalar subquery can be NULL, whatever the binder took it for, and so can what is made of it.
        if stale {
            node = with_fresh_schema(node)?;
        }
        let has_scalar = node_contains(&node, &|part| matches!(part, Expr::ScalarSubquery(_)));
        stale |= has_scalar;
        let is_filter = matches!(node, LogicalPlan::Filter(_) | LogicalPlan::Join(_));
        let needs = if is_filter { Needs::True } else { Needs::Value };
        let node = if node_contains(&node, &is_special) {
            rewrite_expressions(node, &mut |expr, scope| lift(expr, needs, scope))?
        } else {
            Transformed::no(node)
        };
        let node = if has_scalar { node.map_data(with_fresh_schema)? } else { node };
        node.transform_data(|node| match node {
            LogicalPlan::Join(join) => normalize_join(join, optimized),
            // DataFusion would lose the condition, and change every row.
            LogicalPlan::Dml(change)
                if matches!(change.op, WriteOp::Delete | WriteOp::Update) && reads_other_tables(&change.input) =>
            {
                plan_err!("UPDATE and DELETE cannot have a subquery or a join; use CREATE OR REPLACE TABLE … AS SELECT")
            }
            other => Ok(Transformed::no(other)),
        })
    });
    Ok(normalized?.data)
}

fn with_fresh_schema(node: LogicalPlan) -> Result<LogicalPlan> {
    match node {
        LogicalPlan::Union(union) => {
            let may_be_null = |i: usize| union.inputs.iter().any(|input| input.schema().field(i).is_nullable());
            let field = |(i, (table, field)): (usize, (Option<&TableReference>, &FieldRef))| {
                (table.cloned(), Arc::new(field.as_ref().clone().with_nullable(field.is_nullable() || may_be_null(i))))
            };
            let schema = DFSchema::new_with_metadata(
                union.schema.iter().enumerate().map(field).collect(),
                union.schema.metadata().clone(),
            )?;
            Ok(LogicalPlan::Union(Union { schema: Arc::new(schema), ..union }))
        }
        other => other.recompute_schema(),
    }
}

fn reads_other_tables(plan: &LogicalPlan) -> bool {
    any_node(plan, &|node| matches!(node, LogicalPlan::Join(_)) || node_contains(node, &|part| as_call(part).is_some()))
}

fn is_special(expr: &Expr) -> bool {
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
enum Needs {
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
fn lift(expr: Expr, needs: Needs, scope: &DFSchema) -> Result<Transformed<Expr>> {
    let inner = |subquery: &datafusion::logical_expr::Subquery| normalize_scope(subquery.subquery.as_ref().clone());
    let value = |expr: Expr| Ok::<_, datafusion::common::DataFusionError>(lift(expr, Needs::Value, scope)?.data);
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
    let is_true = exists(ways.iter().map(|column| column[0].clone()).collect())?;
    let nullable_columns = ways.iter().filter(|column| column.len() > 1).count();
    if needs == Needs::True || nullable_columns == 0 {
        return Ok(is_true);
    }
    let combinations = if nullable_columns > MOST_EXPANDED_COLUMNS {
        vec![ways.into_iter().filter_map(|column| column.into_iter().reduce(Expr::or)).collect()]
    } else {
        let extend = |so_far: Vec<Vec<Expr>>, column: Vec<Expr>| {
            so_far
                .iter()
                .flat_map(|start| column.iter().map(move |way| [&start[..], std::slice::from_ref(way)].concat()))
                .collect()
        };
        ways.into_iter().fold(vec![Vec::new()], extend).split_off(1)
    };
    let maybe = combinations
        .into_iter()
        .map(exists)
        .collect::<Result<Vec<_>>>()?
        .into_iter()
        .reduce(Expr::or)
        .unwrap_or(lit(false));
    match needs {
        Needs::Value => when(is_true, lit(true)).when(maybe, lit(ScalarValue::Boolean(None))).otherwise(lit(false)),
        _ => Ok(is_true.or(maybe)),
    }
}

/// All of a join's conditions.
pub fn join_conditions(join: &Join) -> Vec<Expr> {
    let op =
        if join.null_equality == NullEquality::NullEqualsNull { Operator::IsNotDistinctFrom } else { Operator::Eq };
    join.on
        .iter()
        .map(|(left, right)| binary_expr(left.clone(), op, right.clone()))
        .chain(join.filter.clone())
        .collect()
}

fn normalize_join(join: Join, optimized: bool) -> Result<Transformed<LogicalPlan>> {
    let (left, right) = (join.left.as_ref().clone(), join.right.as_ref().clone());
    let conditions = join_conditions(&join);
    let is_lateral = |plan: &LogicalPlan| match plan {
        LogicalPlan::SubqueryAlias(alias) => matches!(*alias.input, LogicalPlan::Subquery(_)),
        other => matches!(other, LogicalPlan::Subquery(_)),
    };
    let correlated_call = conditions.iter().any(has_call);
    let plan = match join.join_type {
        _ if join.null_aware => return Ok(Transformed::no(LogicalPlan::Join(join))),
        JoinType::LeftSemi | JoinType::LeftAnti => {
            let is_set_operation = !optimized
                && join.null_equality == NullEquality::NullEqualsNull
                && join.filter.is_none()
                && join.on.len() == left.schema().fields().len();
            let anti = join.join_type == JoinType::LeftAnti;
            match left {
                // DISTINCT goes on top, where it and the filter are one block.
                LogicalPlan::Distinct(Distinct::All(input)) => {
                    LogicalPlanBuilder::new(semi_join(input.as_ref().clone(), right, conditions, anti)?)
                        .distinct()?
                        .build()?
                }
                _ if is_set_operation => bag_operation(left, right, conditions, anti)?,
                _ => semi_join(left, right, conditions, anti)?,
            }
        }
        JoinType::RightSemi | JoinType::RightAnti => {
            semi_join(right, left, conditions, join.join_type == JoinType::RightAnti)?
        }
        JoinType::Inner | JoinType::Left if is_lateral(&right) => {
            lateral(left, right, conditions, join.join_type, true)?
        }
        _ if is_lateral(&right) => return plan_err!("LATERAL can only be joined by an inner, cross or left join"),
        JoinType::Inner if correlated_call => {
            filter(LogicalPlanBuilder::new(left).cross_join(right)?.build()?, conditions)?
        }
        JoinType::Left if correlated_call => lateral(left, right, conditions, JoinType::Left, false)?,
        JoinType::Right if correlated_call => {
            project(lateral(right, left, conditions, JoinType::Left, false)?, columns_of(&join.schema))?
        }
        _ => return Ok(Transformed::no(LogicalPlan::Join(join))),
    };
    Ok(Transformed::yes(plan))
}

/// A call of `right` under `conditions`, whose columns of `left` become parameters. With
/// `sees_left`, outer references in `right` itself may name them too.
fn correlated(kind: Kind, left: &DFSchema, right: LogicalPlan, conditions: Vec<Expr>, sees_left: bool) -> Result<Expr> {
    let mut given = Vec::new();
    let mut outer = |column: &Column| {
        left.has_column(column).then(|| parameter(Expr::Column(column.clone()), left, &mut given)).transpose()
    };
    let conditions =
        conditions.into_iter().map(|condition| replace_columns(condition, &mut outer)).collect::<Result<Vec<_>>>()?;
    call(kind, filter(right, conditions)?, if sees_left { left } else { DFSchema::empty_ref() }, &given)
}

/// `left` where a row of `right` passes `conditions`, or if `anti` where none does.
pub fn semi_join(left: LogicalPlan, right: LogicalPlan, conditions: Vec<Expr>, anti: bool) -> Result<LogicalPlan> {
    let exists = exists(left.schema(), right, conditions)?;
    filter(left, [if anti { !exists } else { exists }])
}

/// Whether a row of `right` passes `conditions`, which also read `left`.
pub fn exists(left: &DFSchema, right: LogicalPlan, conditions: Vec<Expr>) -> Result<Expr> {
    correlated(Kind::Exists, left, right, conditions, false)
}

/// A join with an empty stand-in for `right`, whose only condition is a call that gives its rows.
fn lateral(
    left: LogicalPlan,
    right: LogicalPlan,
    conditions: Vec<Expr>,
    join_type: JoinType,
    sees_left: bool,
) -> Result<LogicalPlan> {
    let stand_in =
        LogicalPlan::EmptyRelation(EmptyRelation { produce_one_row: false, schema: Arc::clone(right.schema()) });
    let rows = correlated(Kind::Rows, left.schema(), right, conditions, sees_left)?;
    let (constraint, nulls) = (datafusion::common::JoinConstraint::On, NullEquality::NullEqualsNothing);
    Join::try_new(Arc::new(left), Arc::new(stand_in), Vec::new(), Some(rows), join_type, constraint, nulls, false)
        .map(LogicalPlan::Join)
}

/// EXCEPT ALL or INTERSECT ALL: the `n`th copy of a row on the left meets the `n`th on the right.
fn bag_operation(left: LogicalPlan, right: LogicalPlan, conditions: Vec<Expr>, anti: bool) -> Result<LogicalPlan> {
    let numbered = |plan: LogicalPlan, side: &str| {
        let columns = columns_of(plan.schema());
        let plan = LogicalPlanBuilder::new(plan).window([row_number().partition_by(columns).build()?])?.build()?;
        let names: Vec<_> =
            (0..plan.schema().fields().len()).map(|i| super::expr::qualified(side, &i.to_string())).collect();
        let renamed = columns_of(plan.schema())
            .into_iter()
            .zip(&names)
            .map(|(column, name)| super::expr::named(column, name.clone()))
            .collect::<Vec<_>>();
        Ok::<_, datafusion::common::DataFusionError>((
            project(plan, renamed)?,
            names.into_iter().map(Expr::Column).collect::<Vec<_>>(),
        ))
    };
    let (schema, both) = (Arc::clone(left.schema()), left.schema().join(right.schema())?);
    let ((left, mut lefts), (right, mut rights)) = (numbered(left, "left copies")?, numbered(right, "right copies")?);
    let same_copy =
        lefts.pop().zip(rights.pop()).map(|(left, right)| binary_expr(left, Operator::IsNotDistinctFrom, right));
    let columns = [&lefts[..], &rights].concat();
    let conditions = conditions
        .iter()
        .map(|condition| inline(condition, &both, &columns))
        .chain(same_copy.map(Ok))
        .collect::<Result<_>>()?;
    project(semi_join(left, right, conditions, anti)?, named_as(lefts, &schema))
}

pub const ROW_IN: &str = "nonesuch_row_in";

/// Carries `(x, y) IN (S)` through DataFusion's binder, as `nonesuch_row_in(EXISTS (S), x, y)`.
pub fn row_in_function() -> ScalarUDF {
    ScalarUDF::new_from_impl(RowIn(Signature::variadic_any(Volatility::Stable)))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct RowIn(Signature);

impl ScalarUDFImpl for RowIn {
    fn name(&self) -> &str {
        ROW_IN
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        plan_err!("{ROW_IN} is not for use in SQL")
    }
}
