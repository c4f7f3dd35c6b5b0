//! The analyzer rule that replaces each call of a scalar macro with the macro's body.
//!
//! It runs before every other rule, so the bodies are checked, corrected and optimized like SQL that the user wrote.
//! Every column keeps its name.

use arrow::datatypes::DataType;
use datafusion::functions::unicode::character_length::CharacterLengthFunc;
use datafusion::functions_nested::expr_fn::array_length;
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, cast};
use datafusion::optimizer::AnalyzerRule;
use datafusion_common::config::ConfigOptions;
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion_common::{DFSchema, Result};
use itertools::Itertools;

use super::{Body, Function};
use crate::functions::implementation;
use crate::functions::macros::{parameter_schema, substitute};

#[derive(Debug)]
pub struct InlineMacros;

impl AnalyzerRule for InlineMacros {
    fn name(&self) -> &str {
        "nonesuch_inline_macros"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        Ok(plan.transform_up_with_subqueries(inline_in_node)?.data)
    }
}

fn inline_in_node(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let is_candidate = |expr: &Expr| {
        Ok(matches!(expr, Expr::ScalarFunction(call) if as_ours(call).is_some() || is_character_length(call)))
    };
    let search = node.apply_expressions(|expr| {
        Ok(if expr.exists(is_candidate)? { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    });
    if search? != TreeNodeRecursion::Stop || matches!(node, LogicalPlan::TableScan(_)) {
        return Ok(Transformed::no(node));
    }

    let schema = merge_schema(&node.inputs());
    let names = NamePreserver::new(&node);
    let has_names = !matches!(node, LogicalPlan::Sort(_) | LogicalPlan::Values(_));
    let keeping_name = |expr: Expr| {
        let name = names.save(&expr);
        Ok(inline(expr, &schema)?.update_data(|expr| name.restore(expr)))
    };
    node.map_expressions(|expr| match &expr {
        // The keys of a grouping set are named one by one, and the arguments of GROUPING must stay equal to them.
        Expr::GroupingSet(_) => expr.map_children(keeping_name),
        Expr::AggregateFunction(call) if call.func.name() == "grouping" => expr.map_children(keeping_name),
        _ if has_names => keeping_name(expr),
        _ => inline(expr, &schema),
    })
}

fn as_ours(call: &ScalarFunction) -> Option<&Function> {
    implementation(call.func.inner().as_ref())
}

fn is_character_length(call: &ScalarFunction) -> bool {
    implementation::<CharacterLengthFunc>(call.func.inner().as_ref()).is_some()
}

/// Inlines the macros in `expr`, whose columns are those of `schema`.
fn inline(expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
    expr.transform_up(|part| {
        let replacement = match &part {
            Expr::ScalarFunction(call) if let Some(function) = as_ours(call) => expand(function, &call.args, schema)?,
            // DataFusion would cast the list to text, so that `length([10, 20])` would be 8.
            Expr::ScalarFunction(call)
                if is_character_length(call)
                    && let [list] = &call.args[..]
                    && list.get_type(schema)?.is_list() =>
            {
                Some(cast(array_length(list.clone()), DataType::Int32))
            }
            _ => None,
        };
        Ok(replacement.map_or(Transformed::no(part), Transformed::yes))
    })
}

/// Returns the body of `function` for `arguments`, or `None` if the call must stay.
fn expand(function: &Function, arguments: &[Expr], schema: &DFSchema) -> Result<Option<Expr>> {
    let types: Vec<_> = arguments.iter().map(|argument| argument.get_type(schema)).try_collect()?;
    let (Body::Macro(body), types) = function.resolve(&types)? else { return Ok(None) };
    let parameters = parameter_schema(&types)?;
    let body = inline(function.binder.bind(body, &parameters)?, &parameters)?.data;

    // To copy a computed argument would repeat its work, and would give a volatile one several values.
    for (column, uses) in body.column_refs_counts() {
        if uses > 1 && !matches!(arguments[parameters.index_of_column(column)?], Expr::Column(_) | Expr::Literal(..)) {
            return Ok(None);
        }
    }
    let arguments = arguments.iter().zip(&types).map(|(argument, data_type)| {
        Ok(if argument.get_type(schema)? == *data_type {
            argument.clone()
        } else {
            cast(argument.clone(), data_type.clone())
        })
    });
    substitute(body, &parameters, &arguments.collect::<Result<Vec<_>>>()?).map(Some)
}
