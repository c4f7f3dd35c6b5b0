//! `Q EXCEPT ALL R`, where `Q` is a join.
//!
//! **Idea.** The rows of `Q` that `R` lacks stay, all of them: that is a negation. The others are no more than `R` has,
//! so they can be counted on both sides, and each repeated by the difference. An aggregate takes that as a weight.
//!
//! **Cost.** `Q` is two blocks, and `R` is read three times.

use arrow::datatypes::DataType;
use datafusion::functions_aggregate::{
    count::count,
    sum::{sum, sum_udaf},
};
use datafusion::functions_nested::expr_fn::range;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{
    Expr, ExprSchemable, Join, JoinType, LogicalPlan, LogicalPlanBuilder, cast, ident, lit, when,
};
use datafusion_common::{Column, NullEquality, Result, TableReference};

use super::merge::PARTS;
use super::question::{Question, numbered, union};
use crate::frontend::lowering::may_join;
use crate::logical::{any_node_with_subqueries, columns_of, filter, is_correlated, is_repeatable, named_as, project};

const COPIES: &str = "copies left";
const COPY: &str = "copy left";

/// `join` in that form, if it is DataFusion's plan for such an EXCEPT ALL.
pub fn except_all(join: &Join) -> Result<Option<LogicalPlan>> {
    let (left, right) = (join.left.as_ref(), join.right.as_ref());
    let width = left.schema().fields().len();
    // The optimizer, which prunes scans, also makes null-safe anti joins.
    let is_unsure = |node: &LogicalPlan| {
        matches!(node, LogicalPlan::TableScan(scan) if scan.projection.is_some()) || !is_repeatable(node)
    };
    if (join.join_type, join.null_equality, join.on.len()) != (JoinType::LeftAnti, NullEquality::NullEqualsNull, width)
        || join.filter.is_some()
        || !may_join(left, false)
        || [left, right].iter().any(|side| is_correlated(side) || any_node_with_subqueries(side, &is_unsure))
        || !join.on.iter().map(|(own, _)| own).eq(&columns_of(left.schema()))
    {
        return Ok(None);
    }
    // With a filter, a semi or anti join is not taken for a set operation again.
    let against_right = |join_type| LogicalPlan::Join(Join { join_type, filter: Some(lit(true)), ..join.clone() });
    let names = numbered("column", width + 1);
    let counted = |plan: LogicalPlan, keys: Vec<Expr>, sign: i64| {
        let keys = keys.into_iter().zip(&names).map(|(key, name)| key.alias(name));
        let groups = LogicalPlanBuilder::new(plan).aggregate(keys, [count(lit(1i64)).alias(COPIES)])?;
        groups.project(names[..width].iter().map(ident).chain([ident(COPIES) * lit(sign)]))?.build()
    };
    let (own, theirs): (Vec<_>, Vec<_>) = join.on.iter().cloned().unzip();
    let both =
        union(vec![counted(against_right(JoinType::LeftSemi), own, 1)?, counted(right.clone(), theirs, -1)?], &names)?;
    let both = LogicalPlanBuilder::new(both).alias(TableReference::bare(PARTS))?;
    let rows = both.aggregate(names[..width].iter().map(ident), [sum(ident(&names[width])).alias(COPIES)])?.build()?;
    let each = range(lit(0i64), ident(COPIES), lit(1i64)).alias(COPY);
    let columns = columns_of(rows.schema());
    let rows = project(filter(rows, [ident(COPIES).gt(lit(0i64))])?, columns.iter().cloned().chain([each]))?;
    let repeated = LogicalPlanBuilder::new(rows).unnest_column(Column::new_unqualified(COPY))?.build()?;
    let all = union(vec![against_right(JoinType::LeftAnti), repeated], &names[..width])?;
    let columns = named_as(columns_of(all.schema()), &join.schema);
    project(all, columns).map(Some)
}

/// If `plan` repeats rows for an EXCEPT ALL: each of them once, and its column with the number of copies.
pub fn as_copies(plan: &LogicalPlan) -> Option<(&LogicalPlan, &'static str)> {
    let LogicalPlan::Unnest(unnest) = plan else { return None };
    (unnest.exec_columns == [Column::new_unqualified(COPY)]).then(|| (unnest.input.as_ref(), COPIES))
}

/// The aggregates of `question` if each row stood for `copies` of itself; none if one cannot be weighted.
pub fn weighted(question: &Question, copies: &Expr) -> Result<Option<Vec<Expr>>> {
    let weighted = |aggregate: &Expr| {
        let Expr::AggregateFunction(call) = aggregate else { return Ok(None) };
        let value = match (call.func.name(), &call.params.args[..]) {
            ("min" | "max" | "bool_or" | "bool_and", _) => return Ok(Some(aggregate.clone())),
            ("count", [counted]) => when(counted.clone().is_not_null(), copies.clone()).end()?,
            ("sum", [value]) => match value.get_type(question.schema.as_ref())? {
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
    question.aggregates.iter().flatten().map(weighted).collect()
}
