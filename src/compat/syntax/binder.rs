//! What DataFusion's binder is taught, for the mends that SQL cannot spell.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::execution::FunctionRegistry;
use datafusion::logical_expr::expr_rewriter::strip_outer_reference;
use datafusion::logical_expr::planner::{
    ExprPlanner, PlannedRelation, PlannerResult, RawBinaryExpr, RelationPlanner, RelationPlannerContext,
    RelationPlanning,
};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Subquery, cast};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;
use datafusion::prelude::SessionContext;
use datafusion_common::{Column, DFSchema, Result, ScalarValue, Spans};
use sqlparser::ast::{self, BinaryOperator, TableFactor, Value};

use super::build::nested;
use super::visit::each_expr;
use crate::compat::functions::row_in_function;

const LABELLED: &str = "nonesuch_labelled";
const OUTER: &str = "nonesuch_outer";
const SETTLED: &str = "nonesuch_settled";

pub fn extend_binder(context: &SessionContext) -> Result<()> {
    context.register_udf(row_in_function());
    context.register_relation_planner(Arc::new(Binder))?;
    let shared = context.state_ref();
    let mut state = shared.write();
    // `normalize` drops the ORDER BY of a derived table instead, and only where nothing can see it.
    state.config_mut().options_mut().sql_parser.enable_subquery_sort_elimination = false;
    state.register_expr_planner(Arc::new(Binder))
}

/// `expr`, which the binder is to call `label` wherever it stands.
pub fn labelled(expr: ast::Expr, label: String) -> ast::Expr {
    marked(expr, LABELLED, label)
}

/// The label of what [`labelled`] made, without its parentheses.
pub fn label_of(expr: &ast::Expr) -> Option<String> {
    match expr {
        ast::Expr::BinaryOp { op, right, .. } if is(op, LABELLED) => match right.as_ref() {
            ast::Expr::Value(label) => label.value.clone().into_string(),
            _ => None,
        },
        _ => None,
    }
}

/// The value that an outer query has computed for `aggregate`.
pub fn outer_value(aggregate: ast::Expr) -> ast::Expr {
    marked(aggregate, OUTER, String::new())
}

/// Has the binder know the final type of `cell`, where it would take that of the first branch of a CASE or a UNION.
pub fn settle_type(cell: &mut ast::Expr) -> Result<()> {
    let mut has_branches = false;
    each_expr(cell, &mut |part| {
        has_branches |= matches!(part, ast::Expr::Case { .. } | ast::Expr::Subquery(_));
        Ok(())
    })?;
    if has_branches {
        *cell = marked(cell.clone(), SETTLED, String::new());
    }
    Ok(())
}

fn final_type(cell: Expr) -> Result<DataType> {
    let row = LogicalPlanBuilder::empty(true).project([cell])?.build()?;
    Ok(TypeCoercion::new().analyze(row, &Default::default())?.schema().field(0).data_type().clone())
}

fn marked(expr: ast::Expr, mark: &str, text: String) -> ast::Expr {
    nested(ast::Expr::BinaryOp {
        left: nested(expr).into(),
        op: BinaryOperator::PGCustomBinaryOperator(vec![mark.into()]),
        right: ast::Expr::value(Value::SingleQuotedString(text)).into(),
    })
}

fn is(op: &BinaryOperator, mark: &str) -> bool {
    matches!(op, BinaryOperator::PGCustomBinaryOperator(name) if name == &[mark])
}

#[derive(Debug)]
struct Binder;

impl ExprPlanner for Binder {
    fn plan_binary_op(&self, raw: RawBinaryExpr, schema: &DFSchema) -> Result<PlannerResult<RawBinaryExpr>> {
        Ok(match &raw.right {
            Expr::Literal(ScalarValue::Utf8(Some(label)), _) if is(&raw.op, LABELLED) => {
                PlannerResult::Planned(raw.left.alias(label))
            }
            _ if is(&raw.op, OUTER) => {
                let data_type = raw.left.get_type(schema)?;
                let name = strip_outer_reference(raw.left.unalias()).schema_name().to_string();
                let field = Field::new(&name, data_type, true);
                PlannerResult::Planned(Expr::OuterReferenceColumn(field.into(), Column::new_unqualified(name)))
            }
            _ if is(&raw.op, SETTLED) => PlannerResult::Planned(match final_type(raw.left.clone()) {
                Ok(data_type) if data_type != raw.left.get_type(schema)? => cast(raw.left, data_type),
                _ => raw.left,
            }),
            _ => PlannerResult::Original(raw),
        })
    }
}

impl RelationPlanner for Binder {
    /// Marks every LATERAL as one. DataFusion overlooks an outer column that stands only in a subquery.
    fn plan_relation(&self, factor: TableFactor, context: &mut dyn RelationPlannerContext) -> Result<RelationPlanning> {
        let TableFactor::Derived { lateral: true, subquery, alias, sample } = factor else {
            return Ok(RelationPlanning::Original(factor.into()));
        };
        let subquery = Arc::new(context.plan(TableFactor::Derived { lateral: false, subquery, alias, sample })?);
        let plan = LogicalPlan::Subquery(Subquery { subquery, outer_ref_columns: Vec::new(), spans: Spans::new() });
        Ok(RelationPlanning::Planned(PlannedRelation::new(plan, None).into()))
    }
}
