//! The analyzer rule that takes the place of DataFusion's type coercion.
//!
//! It visits each expression after its operands, whose types are then final. Our rules see the expression first, and
//! cast its operands where DataFusion would choose badly. DataFusion's own coercion then does the rest. A second walk
//! replaces the casts and functions that would be evaluated wrongly.

use std::sync::Arc;

use arrow::datatypes::{DataType, Schema};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, Like, LogicalPlan, Operator, WriteOp, binary_expr, cast, lit};
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::{TypeCoercion, TypeCoercionRewriter};
use datafusion_common::config::ConfigOptions;
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRewriter};
use datafusion_common::{DFSchema, Result};

use super::arithmetic::coerce_arithmetic;
use super::branches::{coerce_branches, coerce_default};
use super::comparisons::{coerce_comparison, make_comparable};
use super::exact::{Source, restore_column};
use super::interval_keys::{coerce_aggregate_keys, coerce_window_keys, order_intervals};
use super::kernels::{CONVERT, LIKE_PATTERN, SIMILAR_PATTERN};
use super::replacements::Replacer;
use super::timestamps::{avoid_nanoseconds, widen_far_columns};
use super::types::{is_date, is_timestamp};
use super::zones::session_zone;
use crate::logical::{columns_of, constant, named_as, project, rewrite_expressions};

/// Which zone gives the hour and the date of a TIMESTAMPTZ.
#[derive(Debug, Clone, Copy)]
pub enum Zones {
    /// The session's, as in SQL.
    OfSession,
    /// The one in the value's Arrow type. DataFusion's own binder relies on that for AT TIME ZONE.
    OfType,
}

/// Coerces types, under the name of the rule that it replaces.
#[derive(Debug)]
pub struct Coercion(pub Zones);

impl AnalyzerRule for Coercion {
    fn name(&self) -> &str {
        "type_coercion"
    }

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        let mut plan = coerce(plan)?;
        if config.optimizer.expand_views_at_output {
            plan = TypeCoercion::new().analyze(plan, config)?;
        }
        let zone = match self.0 {
            Zones::OfSession => Some(session_zone(config)),
            Zones::OfType => None,
        };
        let mut replace = |expr: Expr, schema: &DFSchema| {
            let replacer = Replacer { schema, zone: zone.as_ref() };
            expr.transform_up(|part| replacer.replace(part))
        };
        let replaced = plan.transform_up_with_subqueries(|node| match node {
            // The filters of a scan read columns that no input has.
            LogicalPlan::TableScan(_) => Ok(Transformed::no(node)),
            _ => rewrite_expressions(node, &mut replace),
        });
        Ok(replaced?.data)
    }
}

/// Gives every expression of `plan` its final type.
pub fn coerce(plan: LogicalPlan) -> Result<LogicalPlan> {
    Ok(plan.transform_up_with_subqueries(|node| coerce_node(node).map(Transformed::yes))?.data)
}

fn coerce_node(node: LogicalPlan) -> Result<LogicalPlan> {
    let mut node = match node {
        LogicalPlan::TableScan(_) => return TypeCoercion::new().analyze(node, &ConfigOptions::default()),
        other => widen_far_columns(other)?,
    };
    let schema = merge_schema(&node.inputs());
    match &mut node {
        LogicalPlan::Filter(filter) => {
            filter.predicate = std::mem::take(&mut filter.predicate).cast_to(&DataType::Boolean, &schema)?;
        }
        LogicalPlan::Join(join) => {
            for (left, right) in &mut join.on {
                make_comparable(vec![(left, join.left.schema()), (right, join.right.schema())])?;
            }
        }
        LogicalPlan::Dml(insert) if matches!(insert.op, WriteOp::Insert(_)) => {
            insert.input = with_timestamps_of(&insert.target.schema(), &insert.input)?;
        }
        _ => {}
    }

    let input = match &node {
        LogicalPlan::Projection(projection) => Some(Arc::clone(&projection.input)),
        LogicalPlan::Filter(filter) => Some(Arc::clone(&filter.input)),
        _ => None,
    };
    let mut rewriter = TypeCoercionRewriter::new(&schema);
    let node = rewrite_expressions(node, &mut |expr, schema| {
        let coerced = expr.transform_up(|part| rewriter.f_up(coerce_expr(part, schema, input.as_deref())?))?;
        // `coerce_expr` does not say whether it changed anything, so the expression always counts as changed.
        Ok(Transformed::yes(coerced.data))
    })?;
    order_intervals(rewriter.coerce_plan(node.data)?.recompute_schema()?)
}

/// Applies our rules to `expr`, whose operands are coerced already. `input` is that of a projection or a filter.
fn coerce_expr(mut expr: Expr, schema: &DFSchema, input: Option<&LogicalPlan>) -> Result<Expr> {
    match &mut expr {
        Expr::Column(column) => {
            return Ok(input.and_then(|input| restore_column(column, &[input], Source::Sum)).unwrap_or(expr));
        }
        Expr::Literal(..) | Expr::Alias(_) => return Ok(expr),
        Expr::Like(_) | Expr::SimilarTo(_) => return translate_pattern(expr),
        Expr::Cast(cast) if is_date(cast.field.data_type()) => avoid_nanoseconds(&mut cast.expr, schema)?,
        Expr::AggregateFunction(call) => coerce_aggregate_keys(call, schema)?,
        Expr::WindowFunction(call) => {
            coerce_window_keys(call, schema)?;
            coerce_default(call, schema)?;
        }
        Expr::ScalarFunction(call) => match (call.func.name(), call.args.as_mut_slice()) {
            ("date_part", [_, value]) | ("to_char", [value, _]) => avoid_nanoseconds(value, schema)?,
            ("round", [value, ..]) => {
                let restored = value.try_as_col().and_then(|column| restore_column(column, &[input?], Source::Any));
                if let Some(restored) = restored {
                    *value = restored;
                }
                return with_stable_scale(expr, schema);
            }
            _ => {}
        },
        _ => {}
    }
    coerce_branches(coerce_comparison(coerce_arithmetic(expr, schema)?, schema)?, schema)
}

/// Fixes the type of `round(decimal, places)`. DataFusion gives it the scale `places` only once it has folded that to
/// a literal, when the expressions round the call were coerced for the old scale. A CASE then misreads its digits.
fn with_stable_scale(expr: Expr, schema: &DFSchema) -> Result<Expr> {
    if let Expr::ScalarFunction(call) = &expr
        && let [value, places] = &call.args[..]
        && value.get_type(schema)?.is_decimal()
        && let Some(folded) = constant(places, &DataType::Int32)
    {
        let final_type = call.func.call(vec![value.clone(), lit(folded)]).get_type(schema)?;
        let rounded = call.func.call(vec![value.clone(), places.clone().cast_to(&DataType::Int32, schema)?]);
        return Ok(cast(rounded, final_type));
    }
    Ok(expr)
}

/// DataFusion takes the pattern of SIMILAR TO for a regular expression
/// (<https://github.com/apache/datafusion/issues/23188>), and refuses any escape character but the backslash.
fn translate_pattern(expr: Expr) -> Result<Expr> {
    let arguments = |test: &mut Like| {
        [std::mem::take(test.pattern.as_mut()), lit(test.escape_char.take().unwrap_or('\\').to_string())]
    };
    Ok(match expr {
        Expr::SimilarTo(mut test) => {
            let regex = SIMILAR_PATTERN.call(arguments(&mut test), &DataType::Utf8)?;
            let op = match (test.negated, test.case_insensitive) {
                (false, false) => Operator::RegexMatch,
                (false, true) => Operator::RegexIMatch,
                (true, false) => Operator::RegexNotMatch,
                (true, true) => Operator::RegexNotIMatch,
            };
            binary_expr(*test.expr, op, regex)
        }
        Expr::Like(mut test) if test.escape_char.is_some_and(|escape| escape != '\\') => {
            *test.pattern = LIKE_PATTERN.call(arguments(&mut test), &DataType::Utf8)?;
            Expr::Like(test)
        }
        other => other,
    })
}

/// Casts the timestamps that an INSERT writes back to the table's units, if coercion has changed them.
fn with_timestamps_of(table: &Schema, rows: &Arc<LogicalPlan>) -> Result<Arc<LogicalPlan>> {
    let (mut columns, mut has_changed) = (columns_of(rows.schema()), false);
    for (column, field) in columns.iter_mut().zip(table.fields()) {
        if is_timestamp(field.data_type()) && column.get_type(rows.schema())? != *field.data_type() {
            *column = CONVERT.call([std::mem::take(column)], field.data_type())?;
            has_changed = true;
        }
    }
    if !has_changed {
        return Ok(Arc::clone(rows));
    }
    Ok(project(rows.as_ref().clone(), named_as(columns, rows.schema()))?.into())
}
