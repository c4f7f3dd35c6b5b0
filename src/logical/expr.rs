//! Small tools for DataFusion's expressions and plans.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::datasource::cte_worktable::CteWorkTable;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::utils::{merge_schema, split_binary_owned};
use datafusion::logical_expr::{
    Between, BinaryExpr, Expr, ExprSchemable, Filter, Join, JoinType, LogicalPlan, Operator, Projection, Union,
    binary_expr,
};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion_common::{Column, DFSchema, JoinConstraint, NullEquality, Result, ScalarValue, TableReference};

/// DataFusion's tree walks are compiled afresh for each type of closure, so the tools here take `dyn` ones.
type ExprRewrite<'a> = dyn FnMut(Expr) -> Result<Transformed<Expr>> + 'a;

/// The conjuncts of a condition, with NOT pushed inwards and what all sides of an OR share pulled out.
pub fn conjuncts(condition: Expr) -> Vec<Expr> {
    let (mut found, mut waiting) = (Vec::new(), vec![condition]);
    while let Some(condition) = waiting.pop() {
        match push_not(condition) {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => waiting.extend([*right, *left]),
            Expr::IsTrue(inner) => waiting.push(*inner),
            ref between @ Expr::Between(ref range) if is_across_tables(between) => {
                waiting.push(as_comparisons(range.clone()))
            }
            either @ Expr::BinaryExpr(BinaryExpr { op: Operator::Or, .. }) => {
                let mut sides: Vec<_> =
                    disjuncts(either.clone()).into_iter().map(|side| split_binary_owned(side, Operator::And)).collect();
                let common: Vec<_> = sides[0]
                    .iter()
                    .filter(|part| !part.is_volatile() && sides.iter().all(|side| side.contains(part)))
                    .cloned()
                    .collect();
                if common.is_empty() {
                    found.push(either);
                    continue;
                }
                sides.iter_mut().for_each(|side| side.retain(|part| !common.contains(part)));
                let rest: Option<Vec<_>> = sides.into_iter().map(|side| side.into_iter().reduce(Expr::and)).collect();
                found.extend(rest.and_then(|rest| rest.into_iter().reduce(Expr::or)));
                waiting.extend(common);
            }
            other => found.push(other),
        }
    }
    found
}

/// Whether `condition` reads more than one table or query, and may be evaluated twice.
fn is_across_tables(condition: &Expr) -> bool {
    let is_costly = |part: &Expr| part.is_volatile_node() || super::as_call(part).is_some();
    (!is_local(condition) || contains(condition, &is_outer_reference)) && !contains(condition, &is_costly)
}

fn as_comparisons(Between { expr, negated, low, high }: Between) -> Expr {
    let value = *expr;
    if negated { value.clone().lt(*low).or(value.gt(*high)) } else { value.clone().gt_eq(*low).and(value.lt_eq(*high)) }
}

pub fn disjuncts(condition: Expr) -> Vec<Expr> {
    split_binary_owned(condition, Operator::Or)
}

/// Moves a leading NOT one level in, where three-valued logic allows.
pub fn push_not(condition: Expr) -> Expr {
    let Expr::Not(inner) = condition else { return condition };
    match *inner {
        Expr::Not(twice) => push_not(*twice),
        Expr::Between(range) => Expr::Between(Between { negated: !range.negated, ..range }),
        Expr::IsNull(inner) => Expr::IsNotNull(inner),
        Expr::IsNotNull(inner) => Expr::IsNull(inner),
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => Expr::Not(left).or(Expr::Not(right)),
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => Expr::Not(left).and(Expr::Not(right)),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if op.negate().is_some() => {
            binary_expr(*left, op.negate().unwrap_or(op), *right)
        }
        other => Expr::Not(Box::new(other)),
    }
}

/// The aliases of the tables that `expr` reads.
pub fn tables_of(expr: &Expr) -> BTreeSet<&str> {
    expr.column_refs().into_iter().filter_map(|column| column.relation.as_ref()).map(TableReference::table).collect()
}

/// The one table that `expr` reads, if there is exactly one.
pub fn table_of(expr: &Expr) -> Option<&str> {
    let tables = tables_of(expr);
    tables.first().copied().filter(|_| tables.len() == 1)
}

pub fn is_local(expr: &Expr) -> bool {
    tables_of(expr).len() <= 1
}

pub fn qualified(table: &str, name: &str) -> Column {
    Column::new(Some(TableReference::bare(table)), name)
}

/// Replaces the outermost parts of `expr` for which `replacement` has something.
pub fn replace(expr: Expr, mut replacement: impl FnMut(&Expr) -> Result<Option<Expr>>) -> Result<Expr> {
    let rewrite: &mut ExprRewrite = &mut |part| {
        Ok(match replacement(&part)? {
            Some(new) => Transformed::new(new, true, TreeNodeRecursion::Jump),
            None => Transformed::no(part),
        })
    };
    Ok(expr.transform_down(rewrite)?.data)
}

pub fn replace_columns(expr: Expr, mut replacement: impl FnMut(&Column) -> Result<Option<Expr>>) -> Result<Expr> {
    replace(expr, |part| part.try_as_col().map_or(Ok(None), &mut replacement))
}

/// `expr`, which reads `schema`, in terms of the expressions behind that schema's columns.
pub fn inline(expr: &Expr, schema: &DFSchema, columns: &[Expr]) -> Result<Expr> {
    replace_columns(expr.clone().unalias_nested().data, |column| {
        Ok(Some(columns[schema.index_of_column(column)?].clone()))
    })
}

pub fn contains(expr: &Expr, test: &dyn Fn(&Expr) -> bool) -> bool {
    expr.exists(|part| Ok(test(part))).unwrap_or(false)
}

/// Whether any expression of this one node has a part that passes `test`.
pub fn node_contains(node: &LogicalPlan, test: &dyn Fn(&Expr) -> bool) -> bool {
    let visit = node.apply_expressions(|expr| {
        Ok(if contains(expr, test) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    });
    visit.is_ok_and(|end| end == TreeNodeRecursion::Stop)
}

pub fn any_node(plan: &LogicalPlan, test: &dyn Fn(&LogicalPlan) -> bool) -> bool {
    plan.exists(|node| Ok(test(node))).unwrap_or(false)
}

/// [`any_node`], for a plan whose subqueries are still DataFusion's.
pub fn any_node_with_subqueries(plan: &LogicalPlan, test: &dyn Fn(&LogicalPlan) -> bool) -> bool {
    let visit = |node: &LogicalPlan| Ok(if test(node) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue });
    plan.apply_with_subqueries(visit).is_ok_and(|end| end == TreeNodeRecursion::Stop)
}

/// `node` over what `rewrite` makes of each of its inputs.
pub fn map_inputs(
    node: LogicalPlan,
    rewrite: &mut dyn FnMut(LogicalPlan) -> Result<LogicalPlan>,
) -> Result<LogicalPlan> {
    Ok(node.map_children(|input| rewrite(input).map(Transformed::yes))?.data)
}

pub fn is_outer_reference(expr: &Expr) -> bool {
    matches!(expr, Expr::OuterReferenceColumn(..))
}

pub fn is_correlated(plan: &LogicalPlan) -> bool {
    any_node(plan, &|node| node_contains(node, &is_outer_reference))
}

/// Whether `node` is a recursive CTE's reading of itself.
pub fn is_work_table(node: &LogicalPlan) -> bool {
    matches!(node, LogicalPlan::TableScan(scan) if source_as_provider(&scan.source).is_ok_and(|table| table.is::<CteWorkTable>()))
}

/// Whether two runs of `plan` are sure to give the same rows.
pub fn is_repeatable(plan: &LogicalPlan) -> bool {
    let varies = |node: &LogicalPlan| match node {
        LogicalPlan::Limit(_)
        | LogicalPlan::Window(_)
        | LogicalPlan::Distinct(datafusion::logical_expr::Distinct::On(_)) => true,
        LogicalPlan::TableScan(_) => is_work_table(node),
        // A float sum depends on the order in which threads finish.
        LogicalPlan::Aggregate(aggregate) if !aggregate.aggr_expr.is_empty() => {
            let is_steady = |expr: &Expr| match expr.clone().unalias() {
                Expr::AggregateFunction(call) => {
                    matches!(call.func.name(), "count" | "min" | "max" | "sum")
                        && !expr.get_type(aggregate.input.schema()).is_ok_and(|data_type| data_type.is_floating())
                }
                _ => false,
            };
            !aggregate.aggr_expr.iter().all(is_steady) || node_contains(node, &Expr::is_volatile_node)
        }
        _ => node_contains(node, &|part| {
            part.is_volatile_node() || super::as_call(part).is_some_and(|call| !is_repeatable(&call.subquery.plan))
        }),
    };
    !any_node(plan, &varies)
}

pub fn filter(input: LogicalPlan, conditions: impl IntoIterator<Item = Expr>) -> Result<LogicalPlan> {
    match conditions.into_iter().reduce(Expr::and) {
        Some(predicate) => Filter::try_new(predicate, Arc::new(input)).map(LogicalPlan::Filter),
        None => Ok(input),
    }
}

pub fn project(input: LogicalPlan, exprs: impl IntoIterator<Item = Expr>) -> Result<LogicalPlan> {
    Projection::try_new(exprs.into_iter().collect(), Arc::new(input)).map(LogicalPlan::Projection)
}

pub fn join(left: LogicalPlan, right: LogicalPlan, join_type: JoinType, on: Option<Expr>) -> Result<LogicalPlan> {
    let (constraint, nulls) = (JoinConstraint::On, NullEquality::NullEqualsNothing);
    Join::try_new(Arc::new(left), Arc::new(right), Vec::new(), on, join_type, constraint, nulls, false)
        .map(LogicalPlan::Join)
}

/// Where `item` is in `items`, to which it is added if it is new.
pub fn place_in<T: PartialEq + Clone>(items: &mut Vec<T>, item: &T) -> usize {
    items.iter().position(|other| other == item).unwrap_or_else(|| {
        items.push(item.clone());
        items.len() - 1
    })
}

pub fn columns_of(schema: &DFSchema) -> Vec<Expr> {
    schema.columns().into_iter().map(Expr::Column).collect()
}

/// `expr` under the name of `column`.
pub fn named(expr: Expr, column: Column) -> Expr {
    if expr.try_as_col() == Some(&column) { expr } else { expr.alias_qualified(column.relation, column.name) }
}

/// Each of `exprs` under the name of the column of `schema` in the same place.
pub fn named_as(exprs: impl IntoIterator<Item = Expr>, schema: &DFSchema) -> Vec<Expr> {
    exprs.into_iter().zip(schema.columns()).map(|(expr, column)| named(expr, column)).collect()
}

/// Rewrites one node's expressions, given the schema that they read. Its columns keep their names.
pub fn rewrite_expressions(
    node: LogicalPlan,
    rewrite: &mut dyn FnMut(Expr, &DFSchema) -> Result<Transformed<Expr>>,
) -> Result<Transformed<LogicalPlan>> {
    let (schema, names) = (merge_schema(&node.inputs()), NamePreserver::new(&node));
    let keeps_names = !matches!(node, LogicalPlan::Sort(_) | LogicalPlan::Values(_));
    node.map_expressions(|expr| match expr {
        // A grouping set cannot be aliased as a whole.
        Expr::GroupingSet(_) => expr.map_children(|part| {
            let name = names.save(&part);
            Ok(rewrite(part, &schema)?.update_data(|part| name.restore(part)))
        }),
        _ if keeps_names => {
            let name = names.save(&expr);
            Ok(rewrite(expr, &schema)?.update_data(|expr| name.restore(expr)))
        }
        _ => rewrite(expr, &schema),
    })
}

/// `node` with its schema worked out anew. DataFusion would keep the old one of a union.
pub fn with_fresh_schema(node: LogicalPlan) -> Result<LogicalPlan> {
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

/// A name for each of `exprs` as the user would write it, with primes to tell equal ones apart.
pub fn distinct_names<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> Vec<String> {
    let mut names: Vec<String> = Vec::new();
    for expr in exprs {
        let mut name = expr.try_as_col().map_or_else(|| expr.schema_name().to_string(), |column| column.name.clone());
        while names.contains(&name) {
            name.push('\'');
        }
        names.push(name);
    }
    names
}

/// Whether `plan` or one of its subqueries calls a function such as `random()`.
pub fn is_volatile(plan: &LogicalPlan) -> bool {
    let draws = |part: &Expr| {
        part.is_volatile_node() || super::as_call(part).is_some_and(|call| is_volatile(&call.subquery.plan))
    };
    any_node(plan, &|node| node_contains(node, &draws))
}

/// Whether the subquery `plan` draws random numbers for each outer row.
pub fn draws_for_each_row(plan: &LogicalPlan) -> bool {
    any_node(plan, &|node| node_contains(node, &Expr::is_volatile_node) && is_correlated(node))
}

/// The NULL of the type that `expr` has.
pub fn null_like(expr: &Expr, schema: &DFSchema) -> Result<Expr> {
    Ok(Expr::Literal(ScalarValue::try_from(&expr.get_type(schema)?)?, None))
}

/// The value of `expr` as a `data_type`, if it is a constant that has one.
pub fn constant(expr: &Expr, data_type: &DataType) -> Option<ScalarValue> {
    let value = match expr {
        Expr::Literal(..) => expr.clone(),
        _ if expr.any_column_refs() || super::has_call(expr) => return None,
        _ => ExprSimplifier::new(SimplifyContext::builder().build()).simplify(expr.clone()).ok()?,
    };
    value.unalias().as_literal()?.cast_to(data_type).ok()
}
