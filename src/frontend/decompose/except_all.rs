//! Rewrites `Q EXCEPT ALL R`, where `Q` is a join.
//!
//! **Idea.** The rows of `Q` that are not in `R` all stay, and that is a negation. `Q` has no more other distinct rows
//! than `R` has rows. So those can be counted on both sides, and each repeated by the difference of its counts: a row
//! that is 5 times in `Q` and twice in `R` stays 3 times. An aggregate above takes that 3 as a weight, and repeats no
//! row.
//!
//! **Cost.** `Q` becomes two blocks, and `R` is read three times.

use arrow::datatypes::DataType;
use datafusion::functions_aggregate::count::count;
use datafusion::functions_aggregate::sum::{sum, sum_udaf};
use datafusion::functions_nested::range::range_udf;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, Join, JoinType, LogicalPlan, LogicalPlanBuilder, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, Volatility, cast, ident, lit, when,
};
use datafusion_common::{Column, NullEquality, Result, TableReference};

use super::flat_query::{FlatQuery, numbered, union};
use crate::frontend::lowering::may_join;
use crate::functions::implementation;
use crate::logical::{any_node_with_subqueries, columns_of, filter, is_correlated, is_repeatable, named_as, project};

/// The column that says how many copies of a row are left.
const COPIES: &str = "copies left";
/// The column that numbers those copies.
const COPY: &str = "copy left";

/// Returns the rewritten plan, if `join` is DataFusion's plan for such an EXCEPT ALL.
pub fn except_all(join: &Join) -> Result<Option<LogicalPlan>> {
    if !is_except_all_after_join(join) {
        return Ok(None);
    }
    let width = join.on.len();
    let names = numbered("column", width + 1);
    let (columns, count_column) = (&names[..width], &names[width]);
    // The filter TRUE keeps these joins from being recognized as a set operation, and rewritten again.
    let against_right = |join_type| LogicalPlan::Join(Join { join_type, filter: Some(lit(true)), ..join.clone() });

    // Count each row that `R` has: positively in `Q`, and negatively in `R`.
    let counted = |plan: LogicalPlan, keys: Vec<Expr>, sign: i64| {
        let keys = keys.into_iter().zip(columns).map(|(key, name)| key.alias(name));
        let groups = LogicalPlanBuilder::new(plan).aggregate(keys, [count(lit(1i64)).alias(COPIES)])?;
        groups.project(columns.iter().map(ident).chain([ident(COPIES) * lit(sign)]))?.build()
    };
    let (left_keys, right_keys): (Vec<_>, Vec<_>) = join.on.iter().cloned().unzip();
    let in_left = counted(against_right(JoinType::LeftSemi), left_keys, 1)?;
    let in_right = counted(join.right.as_ref().clone(), right_keys, -1)?;
    let counts =
        LogicalPlanBuilder::new(union(vec![in_left, in_right], &names)?).alias(TableReference::bare("parts"))?;
    let counts = counts.aggregate(columns.iter().map(ident), [sum(ident(count_column)).alias(COPIES)])?.build()?;

    // Repeat each row as often as copies of it are left.
    let copy_numbers = ScalarUDF::new_from_impl(CopyNumbers(Signature::any(1, Volatility::Immutable)));
    let with_numbers =
        columns_of(counts.schema()).into_iter().chain([copy_numbers.call(vec![ident(COPIES)]).alias(COPY)]);
    let left_over = project(filter(counts, [ident(COPIES).gt(lit(0i64))])?, with_numbers)?;
    let repeated = LogicalPlanBuilder::new(left_over).unnest_column(Column::new_unqualified(COPY))?.build()?;

    // Add the rows that are not in `R` at all.
    let all = union(vec![against_right(JoinType::LeftAnti), repeated], columns)?;
    let columns = named_as(columns_of(all.schema()), &join.schema);
    project(all, columns).map(Some)
}

/// Whether `join` is a null-safe anti join on all the columns of a join, and both its sides can be read several times.
fn is_except_all_after_join(join: &Join) -> bool {
    // The optimizer also makes null-safe anti joins. A scan that has been pruned shows that it has run.
    let is_pruned = |node: &LogicalPlan| matches!(node, LogicalPlan::TableScan(scan) if scan.projection.is_some());
    let is_suitable = |side: &LogicalPlan| {
        !is_correlated(side) && !any_node_with_subqueries(side, &|node| is_pruned(node) || !is_repeatable(node))
    };
    join.join_type == JoinType::LeftAnti
        && join.null_equality == NullEquality::NullEqualsNull
        && join.filter.is_none()
        && join.on.iter().map(|(left, _)| left).eq(&columns_of(join.left.schema()))
        && may_join(&join.left, false)
        && is_suitable(&join.left)
        && is_suitable(&join.right)
}

/// The same function as `range(copies)`, but one that SQL cannot call. So [`as_copies`] can recognize the repeated rows
/// of an EXCEPT ALL by it.
#[derive(Debug, PartialEq, Eq, Hash)]
struct CopyNumbers(Signature);

impl ScalarUDFImpl for CopyNumbers {
    fn name(&self) -> &str {
        "copy_numbers"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        range_udf().return_type(arguments)
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> Result<ColumnarValue> {
        range_udf().inner().invoke_with_args(arguments)
    }
}

/// If `plan` repeats rows for an EXCEPT ALL, returns a plan with each of them once, and its column with the number of
/// copies.
pub fn as_copies(plan: &LogicalPlan) -> Option<(&LogicalPlan, &str)> {
    let LogicalPlan::Unnest(unnest) = plan else { return None };
    let LogicalPlan::Projection(rows) = unnest.input.as_ref() else { return None };
    let Expr::Alias(alias) = rows.expr.last()? else { return None };
    let Expr::ScalarFunction(call) = alias.expr.as_ref() else { return None };
    implementation::<CopyNumbers>(call.func.inner().as_ref())?;
    let copies = call.args[0].try_as_col().filter(|copies| rows.schema.has_column(copies))?;
    Some((&unnest.input, &copies.name))
}

/// Rewrites the aggregates of `query` so that each row counts `copies` times. For example, `sum(x)` becomes
/// `sum(x * copies)`. Returns `None` if some aggregate cannot take such a weight.
pub fn weighted(query: &FlatQuery, copies: &Expr) -> Result<Option<Vec<Expr>>> {
    let weighted = |aggregate: &Expr| {
        let Expr::AggregateFunction(call) = aggregate else { return Ok(None) };
        let value = match (call.func.name(), &call.params.args[..]) {
            ("min" | "max" | "bool_or" | "bool_and", _) => return Ok(Some(aggregate.clone())),
            ("count", [counted]) => when(counted.clone().is_not_null(), copies.clone()).end()?,
            // The sum of a part is taken in a wide decimal by now, so the product of a BIGINT cannot overflow.
            ("sum", [value]) => match value.get_type(query.schema.as_ref())? {
                DataType::Decimal128(..) => value.clone() * cast(copies.clone(), DataType::Decimal128(20, 0)),
                number if number.is_integer() || number.is_floating() => value.clone() * cast(copies.clone(), number),
                _ => return Ok(None),
            },
            _ => return Ok(None),
        };
        let call =
            AggregateFunction::new_udf(sum_udaf(), vec![value], false, call.params.filter.clone(), Vec::new(), None);
        Ok(Some(Expr::AggregateFunction(call)))
    };
    query.aggregates.iter().flatten().map(weighted).collect()
}
