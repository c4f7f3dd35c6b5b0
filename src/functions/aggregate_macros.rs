//! Aggregates that are other aggregates under a new name, or expressions over them.
//!
//! The binder replaces each call with its body, so the planner sees only aggregates that it knows, and a query with
//! `count_if` or `variance` keeps its linear guarantee. The call's DISTINCT, FILTER, ORDER BY and OVER go to each
//! aggregate in the body, and the result keeps the call's name.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::functions_aggregate::percentile_cont::PercentileCont;
use datafusion::functions_aggregate::string_agg::StringAgg;
use datafusion::functions_nested::expr_fn::make_array;
use datafusion::logical_expr::expr::{AggregateFunction, WindowFunction, WindowFunctionParams};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner, PlannerResult, RawAggregateExpr, RawWindowExpr};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Expr, Signature, Volatility, WindowFunctionDefinition, lit, when,
};
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{Result, plan_err};
use itertools::Itertools;

use super::holistic::Holistic;
use super::implementation;
use super::macros::{MacroBinder, parameter_schema, substitute};

/// Each macro's names, its number of arguments, and its body.
const DEFINITIONS: [(&[&str], usize, &str); 13] = [
    (&["count_if", "countif"], 1, "sum(CASE WHEN $1 THEN 1 WHEN NOT $1 THEN 0 END)"),
    (&["every"], 1, "bool_and($1)"),
    (&["variance"], 1, "var_samp($1)"),
    (&["geomean", "geometric_mean"], 1, "exp(avg(ln(CAST($1 AS DOUBLE))))"),
    (&["weighted_avg", "wavg"], 2, WEIGHTED_AVERAGE),
    (&["list"], 1, "array_agg($1)"),
    (&["group_concat", "listagg"], 1, "string_agg($1, ',')"),
    (&["group_concat", "listagg"], 2, "string_agg($1, $2)"),
    (&["first", "arbitrary"], 1, "first_value($1)"),
    (&["last"], 1, "last_value($1)"),
    (&["approx_count_distinct"], 1, "CAST(approx_distinct($1) AS BIGINT)"),
    (&["approx_quantile"], 2, "approx_percentile_cont($1, $2)"),
    (&["count_star"], 0, "count(1)"),
];

const WEIGHTED_AVERAGE: &str =
    "CAST(sum($1 * $2) AS DOUBLE) / CAST(sum(CASE WHEN $1 IS NOT NULL THEN $2 END) AS DOUBLE)";

/// Returns a placeholder for each macro. It lets the binder find the name, and [`ExpandAggregates`] replaces it.
pub fn aggregate_macros(binder: &MacroBinder) -> impl Iterator<Item = AggregateUDF> {
    let names = DEFINITIONS.iter().flat_map(|(names, ..)| names.iter()).unique();
    names.map(|name| {
        AggregateMacro { name, signature: Signature::variadic_any(Volatility::Immutable), binder: binder.clone() }
            .into()
    })
}

/// Builds a call of an aggregate on some arguments, with the clauses of the call that the user wrote.
type MakeCall<'a> = &'a dyn Fn(Arc<AggregateUDF>, Vec<Expr>) -> Expr;

/// Expands aggregate macros while a statement is bound. It also gives two of DataFusion's aggregates the further
/// forms that DuckDB has: `string_agg(x)` and `quantile_cont(x, [0.25, 0.75])`.
#[derive(Debug)]
pub struct ExpandAggregates;

impl ExprPlanner for ExpandAggregates {
    fn plan_aggregate(&self, raw: RawAggregateExpr) -> Result<PlannerResult<RawAggregateExpr>> {
        let with_order = |function, arguments, order_by| {
            let (filter, nulls) = (raw.filter.clone(), raw.null_treatment);
            let call = AggregateFunction::new_udf(function, arguments, raw.distinct, filter, order_by, nulls);
            Expr::AggregateFunction(call)
        };
        let make_call = |function: Arc<AggregateUDF>, arguments| match (as_holistic(&function), raw.order_by.first()) {
            // These sort their own values, so of WITHIN GROUP (ORDER BY …) they need only the direction.
            (Some(holistic), Some(key)) => with_order(holistic.in_direction(key.asc), arguments, Vec::new()),
            _ => with_order(function, arguments, raw.order_by.clone()),
        };

        let expanded = match expand(&raw.func, &raw.args, raw.distinct, &make_call)? {
            Some(expanded) => expanded,
            None if as_holistic(&raw.func).is_some() && !raw.order_by.is_empty() => {
                make_call(Arc::clone(&raw.func), raw.args.clone())
            }
            None => return Ok(PlannerResult::Original(raw)),
        };
        let written = with_order(Arc::clone(&raw.func), raw.args.clone(), raw.order_by.clone());
        Ok(PlannerResult::Planned(expanded.alias(written.schema_name().to_string())))
    }

    fn plan_window(&self, raw: RawWindowExpr) -> Result<PlannerResult<RawWindowExpr>> {
        let WindowFunctionDefinition::AggregateUDF(written) = &raw.func_def else {
            return Ok(PlannerResult::Original(raw));
        };
        let make_call = |function: Arc<AggregateUDF>, args| {
            // `first_value` and `last_value` are window functions too, and only those work on a sliding frame.
            let window_function = as_macro(written).and_then(|it| it.binder.get_window_meta(function.name()));
            let fun = match window_function {
                Some(window_function) if raw.filter.is_none() => WindowFunctionDefinition::WindowUDF(window_function),
                _ => WindowFunctionDefinition::AggregateUDF(function),
            };
            let params = WindowFunctionParams {
                args,
                partition_by: raw.partition_by.clone(),
                order_by: raw.order_by.clone(),
                window_frame: raw.window_frame.clone(),
                filter: raw.filter.clone(),
                null_treatment: raw.null_treatment,
                distinct: raw.distinct,
            };
            Expr::from(WindowFunction { fun, params })
        };

        let Some(expanded) = expand(written, &raw.args, raw.distinct, &make_call)? else {
            return Ok(PlannerResult::Original(raw));
        };
        let name = make_call(Arc::clone(written), raw.args.clone()).schema_name().to_string();
        Ok(PlannerResult::Planned(expanded.alias(name)))
    }
}

fn as_macro(function: &AggregateUDF) -> Option<&AggregateMacro> {
    implementation(function.inner().as_ref())
}

fn as_holistic(function: &AggregateUDF) -> Option<&Holistic> {
    implementation(function.inner().as_ref())
}

/// Returns the expression that replaces a call of `function`, or `None` if the call stays as it is.
fn expand(
    function: &Arc<AggregateUDF>,
    arguments: &[Expr],
    distinct: bool,
    make_call: MakeCall,
) -> Result<Option<Expr>> {
    if let Some(definition) = as_macro(function) {
        return definition.expand(arguments, distinct, make_call).map(Some);
    }
    let inner = function.inner().as_ref();
    let is_quantile = implementation::<PercentileCont>(inner).is_some() || as_holistic(function).is_some();
    match arguments {
        [value] if implementation::<StringAgg>(inner).is_some() => {
            Ok(Some(make_call(Arc::clone(function), vec![value.clone(), lit(",")])))
        }
        [value, Expr::ScalarFunction(list)] if is_quantile && list.name() == "make_array" && !list.args.is_empty() => {
            let quantile = |fraction: &Expr| make_call(Arc::clone(function), vec![value.clone(), fraction.clone()]);
            let quantiles = list.args.iter().map(quantile).collect_vec();
            Ok(Some(when(quantiles[0].clone().is_not_null(), make_array(quantiles)).end()?))
        }
        _ => Ok(None),
    }
}

pub struct AggregateMacro {
    name: &'static str,
    signature: Signature,
    binder: MacroBinder,
}

impl AggregateMacro {
    fn expand(&self, arguments: &[Expr], distinct: bool, make_call: MakeCall) -> Result<Expr> {
        let overloads = DEFINITIONS.iter().filter(|(names, ..)| names.contains(&self.name));
        let Some((.., body)) = overloads.clone().find(|(_, count, _)| *count == arguments.len()) else {
            let counts = overloads.map(|(_, count, _)| count).join(" or ");
            let plural = if counts == "1" { "" } else { "s" };
            return plan_err!("{} takes {counts} argument{plural}, but was given {}", self.name, arguments.len());
        };

        // The types of the arguments are not known yet. They are checked when the body is in the plan.
        let parameters = parameter_schema(&vec![DataType::Null; arguments.len()])?;
        let mut aggregate_count = 0;
        let expanded = self.binder.bind(body, &parameters)?.transform_up(|part| {
            let Expr::AggregateFunction(call) = part else { return Ok(Transformed::no(part)) };
            aggregate_count += 1;
            let own_arguments = call.params.args.into_iter().map(|own| substitute(own, &parameters, arguments));
            Ok(Transformed::yes(make_call(call.func, own_arguments.try_collect()?)))
        })?;
        if distinct && aggregate_count > 1 {
            return plan_err!("{} does not take DISTINCT", self.name);
        }
        Ok(expanded.data)
    }
}

impl AggregateUDFImpl for AggregateMacro {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    /// The type is that of the body, which this placeholder does not have.
    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Null)
    }

    fn accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        plan_err!("{} can be called only from SQL", self.name)
    }

    fn supports_null_handling_clause(&self) -> bool {
        matches!(self.name, "first" | "last" | "list")
    }
}

impl fmt::Debug for AggregateMacro {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name)
    }
}

impl PartialEq for AggregateMacro {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for AggregateMacro {}

impl Hash for AggregateMacro {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}
