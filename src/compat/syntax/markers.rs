//! Tells DataFusion's binder what SQL cannot spell.
//!
//! A marker is a custom operator, as in `(x) OPERATOR(nonesuch_labelled) 'name'`, or a special alias. The rewrites of
//! the syntax tree leave markers, and [`MarkerPlanner`] turns each into the plan or expression that it stands for.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::execution::FunctionRegistry;
use datafusion::logical_expr::expr_rewriter::strip_outer_reference;
use datafusion::logical_expr::planner::{
    ExprPlanner, PlannedRelation, PlannerResult, RawBinaryExpr, RelationPlanner, RelationPlannerContext,
    RelationPlanning,
};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Subquery, cast};
use datafusion::prelude::SessionContext;
use datafusion_common::{Column, DFSchema, Result, ScalarValue, Spans};
use itertools::Itertools;
use sqlparser::ast::{self, BinaryOperator, SetExpr, TableFactor, Value};

use super::build::{nested, take};
use super::visit::any_expr;
use crate::compat::functions::row_in_function;
use crate::compat::scalars::coerce;

const LABELLED: &str = "nonesuch_labelled";
const OUTER_VALUE: &str = "nonesuch_outer";
const COERCED: &str = "nonesuch_coerced";
/// The start of the label that stands for a column's default.
const DEFAULT_OF: &str = "nonesuch default of ";
/// The alias of a VALUES whose types must come from its own rows.
pub const OWN_TYPES: &str = "nonesuch values";

pub fn register(context: &SessionContext) -> Result<()> {
    context.register_udf(row_in_function());
    context.register_relation_planner(Arc::new(MarkerPlanner))?;
    let shared = context.state_ref();
    let mut state = shared.write();
    // The binder would drop the ORDER BY of every derived table. `normalize` drops it only where no result shows it.
    state.config_mut().options_mut().sql_parser.enable_subquery_sort_elimination = false;
    state.register_expr_planner(Arc::new(MarkerPlanner))
}

/// Marks `expr` to have the name `label`, even inside another expression, where SQL allows no alias.
pub fn labelled(expr: ast::Expr, label: String) -> ast::Expr {
    marked(expr, LABELLED, label)
}

/// The label, if `expr` is what [`labelled`] returned without its outer parentheses.
pub fn label_of(expr: &ast::Expr) -> Option<String> {
    if let ast::Expr::BinaryOp { op, right, .. } = expr
        && is_marker(op, LABELLED)
        && let ast::Expr::Value(label) = right.as_ref()
    {
        return label.value.clone().into_string();
    }
    None
}

/// Stands for DEFAULT in an INSERT or an UPDATE, until the plan shows which table it changes.
pub fn default_of(column: &str) -> ast::Expr {
    labelled(ast::Expr::value(Value::Null), format!("{DEFAULT_OF}{column}"))
}

/// The column, if `expr` is a bound [`default_of`].
pub fn defaulted_column(expr: &Expr) -> Option<&str> {
    let Expr::Alias(alias) = expr else { return None };
    alias.name.strip_prefix(DEFAULT_OF)
}

/// Marks `aggregate` as a reference to the value that an outer query computes for it.
pub fn outer_value(aggregate: ast::Expr) -> ast::Expr {
    marked(aggregate, OUTER_VALUE, String::new())
}

/// Marks a cell of VALUES to have its type after coercion. The binder would give a CASE, or a subquery with a UNION,
/// the type of its first branch.
pub fn coerce_early(cell: &mut ast::Expr) -> Result<()> {
    if any_expr(cell, &|part| matches!(part, ast::Expr::Case { .. } | ast::Expr::Subquery(_)))? {
        *cell = marked(take(cell), COERCED, String::new());
    }
    Ok(())
}

fn marked(expr: ast::Expr, marker: &str, text: String) -> ast::Expr {
    // An operator in parentheses could get a label of its own later, and that would change the name of `expr`.
    let operand = if matches!(expr, ast::Expr::BinaryOp { .. }) { expr } else { nested(expr) };
    nested(ast::Expr::BinaryOp {
        left: operand.into(),
        op: BinaryOperator::PGCustomBinaryOperator(vec![marker.into()]),
        right: ast::Expr::value(Value::SingleQuotedString(text)).into(),
    })
}

fn is_marker(op: &BinaryOperator, marker: &str) -> bool {
    matches!(op, BinaryOperator::PGCustomBinaryOperator(name) if name == &[marker])
}

#[derive(Debug)]
struct MarkerPlanner;

impl ExprPlanner for MarkerPlanner {
    fn plan_binary_op(&self, raw: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        let planned = match &raw.right {
            Expr::Literal(ScalarValue::Utf8(Some(label)), _) if is_marker(&raw.op, LABELLED) => {
                // A needless alias would make two equal aggregates differ, while they still had one name.
                if name_in_own_query(&raw.left) == *label { raw.left } else { raw.left.alias(label) }
            }
            _ if is_marker(&raw.op, OUTER_VALUE) => {
                let data_type = raw.left.get_type(schema)?;
                let name = name_in_own_query(&raw.left.unalias());
                Expr::OuterReferenceColumn(Field::new(&name, data_type, true).into(), Column::new_unqualified(name))
            }
            _ if is_marker(&raw.op, COERCED) => match coerced_type(raw.left.clone()) {
                Ok(data_type) if data_type != raw.left.get_type(schema)? => cast(raw.left, data_type),
                _ => raw.left,
            },
            _ => return Ok(PlannerResult::Original(raw)),
        };
        Ok(PlannerResult::Planned(planned))
    }
}

/// The name that `expr` has in the query whose columns it reads.
fn name_in_own_query(expr: &Expr) -> String {
    strip_outer_reference(expr.clone()).schema_name().to_string()
}

fn coerced_type(cell: Expr) -> Result<DataType> {
    let row = LogicalPlanBuilder::empty(true).project([cell])?.build()?;
    Ok(coerce(row)?.schema().field(0).data_type().clone())
}

impl RelationPlanner for MarkerPlanner {
    fn plan_relation(&self, factor: TableFactor, context: &mut dyn RelationPlannerContext) -> Result<RelationPlanning> {
        let plan = match factor {
            // Every LATERAL becomes a subquery, since DataFusion overlooks an outer column that only a subquery reads.
            TableFactor::Derived { lateral: true, subquery, alias, sample } => {
                let subquery = context.plan(TableFactor::Derived { lateral: false, subquery, alias, sample })?.into();
                LogicalPlan::Subquery(Subquery { subquery, outer_ref_columns: Vec::new(), spans: Spans::new() })
            }
            TableFactor::Derived { ref subquery, alias: Some(ref alias), .. }
                if alias.name.value == OWN_TYPES
                    && let SetExpr::Values(values) = subquery.body.as_ref() =>
            {
                let mut rows = Vec::new();
                for row in &values.rows {
                    let cells = row.iter().map(|cell| context.sql_to_expr(cell.clone(), &DFSchema::empty()));
                    rows.push(cells.try_collect()?);
                }
                LogicalPlanBuilder::values(rows)?.build()?
            }
            other => return Ok(RelationPlanning::Original(other.into())),
        };
        Ok(RelationPlanning::Planned(PlannedRelation::new(plan, None).into()))
    }
}
