//! Replaces the subqueries in one plan node by joins, and by [`ApplyNode`] where no join will do.
//!
//! DataFusion's own decorrelation never sees them. It gets semi and anti joins that we have
//! made, and scalar subqueries with no outer reference.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::{
    BinaryExpr, Expr, Join, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, lit, scalar_subquery,
};
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{DFSchema, JoinConstraint, NullEquality, Result, TableReference, not_impl_err};
use itertools::Itertools;

use super::bind::bind;
use crate::compat::functions::nullable;
use crate::faq::{ApplyKind, ApplyNode};
use crate::frontend::lowering::{Body, Scope, distinct_values, lateral_call, open};
use crate::logical::{Call, Kind, as_call, has_call};
use crate::logical::{
    any_node, columns_of, conjuncts, draws_for_each_row, filter, is_work_table, map_inputs, node_contains, place_in,
    project, qualified, replace, rewrite_expressions, tables_of,
};

/// Rewrites the plans of uncorrelated scalar subqueries, which stay expressions.
pub type Rewrite<'a> = &'a mut dyn FnMut(LogicalPlan) -> Result<LogicalPlan>;

pub struct Unnesting<'a> {
    /// How many names have been made up so far.
    pub names: usize,
    /// Whether a semi or anti join is given each row of its subquery once, which bounds the pairs that it meets.
    pub deduplicates: bool,
    pub rewrite: Rewrite<'a>,
}

impl Unnesting<'_> {
    /// An equivalent plan whose top node has no call.
    pub fn node(&mut self, plan: LogicalPlan) -> Result<LogicalPlan> {
        if !node_contains(&plan, &|part| as_call(part).is_some()) {
            return Ok(plan);
        }
        let schema = Arc::clone(plan.schema());
        let unnested = match plan {
            LogicalPlan::Filter(node) => self.filter(Arc::unwrap_or_clone(node.input), conjuncts(node.predicate))?,
            LogicalPlan::Join(ref join) if let Some(call) = lateral_call(join) => {
                let kind = if join.join_type == JoinType::Left { ApplyKind::LeftLateral } else { ApplyKind::Lateral };
                self.apply(kind, join.left.as_ref().clone(), call, Arc::clone(join.right.schema()))?
            }
            node => {
                let mut input = if let [only] = node.inputs()[..] { Some(only.clone()) } else { None };
                let node =
                    rewrite_expressions(node, &mut |expr, _| self.expression(expr, &mut input).map(Transformed::yes))?;
                map_inputs(node.data, &mut |old| Ok(input.take().unwrap_or(old)))?.recompute_schema()?
            }
        };
        if unnested.schema().fields().len() == schema.fields().len() {
            Ok(unnested)
        } else {
            project(unnested, columns_of(&schema))
        }
    }

    fn name(&mut self) -> String {
        self.names += 1;
        format!("subquery{}", self.names)
    }

    /// Cheap conditions first, so that the subqueries see fewer rows.
    fn filter(&mut self, input: LogicalPlan, conditions: Vec<Expr>) -> Result<LogicalPlan> {
        let (mut plain, mut correlated) = (Vec::new(), Vec::new());
        for condition in conditions {
            let condition = self.constants(condition)?;
            if has_call(&condition) { &mut correlated } else { &mut plain }.push(condition);
        }
        let (mut plan, mut rest) = (filter(input, plain)?, Vec::new());
        for condition in correlated {
            match self.semi_join(&plan, &condition)? {
                Some(joined) => plan = joined,
                None => rest.push(condition),
            }
        }
        for condition in rest {
            let mut input = Some(plan.clone());
            let condition = self.expression(condition, &mut input)?;
            plan = filter(input.unwrap_or(plan), [condition])?;
        }
        Ok(plan)
    }

    /// Replaces the calls without arguments by DataFusion's scalar subqueries.
    fn constants(&mut self, expr: Expr) -> Result<Expr> {
        let replaced = expr.transform_up(|part| {
            let Some(call) =
                as_call(&part).filter(|call| call.arguments.is_empty() && !reads_recursion(&call.subquery.plan))
            else {
                return Ok(Transformed::no(part));
            };
            let plan = call.subquery.plan.clone();
            Ok(Transformed::yes(match call.subquery.kind {
                Kind::Scalar => nullable(scalar_subquery(Arc::new((self.rewrite)(plan)?))),
                _ => {
                    let first = LogicalPlanBuilder::new(project(plan, [lit(true)])?).limit(0, Some(1))?;
                    let count = first.aggregate(Vec::<Expr>::new(), [count(lit(1i64))])?.build()?;
                    nullable(scalar_subquery(Arc::new((self.rewrite)(count)?))).gt(lit(0i64)).is_true()
                }
            }))
        });
        Ok(replaced?.data)
    }

    /// `expr` with each call replaced by a column, which an [`ApplyNode`] adds to `input`.
    fn expression(&mut self, expr: Expr, input: &mut Option<LogicalPlan>) -> Result<Expr> {
        let replaced = self.constants(expr)?.transform_up(|part| {
            let Some(call) = as_call(&part) else { return Ok(Transformed::no(part)) };
            let Some(outer) = input.take() else {
                return not_impl_err!("a correlated subquery in VALUES or in the ON of a FULL JOIN is not supported");
            };
            let (kind, data_type) = match call.subquery.kind {
                Kind::Scalar => (ApplyKind::Scalar, call.subquery.plan.schema().field(0).data_type().clone()),
                _ => (ApplyKind::Exists, DataType::Boolean),
            };
            let name = self.name();
            let field = (Some(TableReference::bare(name.as_str())), Arc::new(Field::new("value", data_type, true)));
            *input = Some(self.apply(
                kind,
                outer,
                call,
                Arc::new(DFSchema::new_with_metadata(vec![field], Default::default())?),
            )?);
            let value = Expr::Column(qualified(&name, "value"));
            // EXISTS is never NULL, and the nodes above have been told so.
            Ok(Transformed::yes(if kind == ApplyKind::Exists { value.is_true() } else { value }))
        });
        Ok(replaced?.data)
    }

    fn apply(
        &mut self,
        kind: ApplyKind,
        mut outer: LogicalPlan,
        call: Call,
        results: Arc<DFSchema>,
    ) -> Result<LogicalPlan> {
        let name = self.name();
        let subquery = bind(call, outer.schema(), &name, kind == ApplyKind::Exists)?;
        // DataFusion finds scalar subqueries only in its own nodes, so it computes the arguments.
        let mut arguments = Vec::new();
        let mut columns = columns_of(outer.schema());
        for argument in call.arguments {
            arguments.push(argument.try_as_col().cloned().unwrap_or_else(|| {
                columns.push(argument.clone().alias_qualified(
                    Some(TableReference::bare(name.as_str())),
                    format!("argument {}", arguments.len()),
                ));
                qualified(&name, &format!("argument {}", arguments.len()))
            }));
        }
        if columns.len() > outer.schema().fields().len() {
            outer = project(outer, columns)?;
        }
        let (arguments, for_each_row) =
            (arguments.into_iter().map(Expr::Column).collect(), draws_for_each_row(&call.subquery.plan));
        Ok(ApplyNode::new(kind, for_each_row, outer, arguments, subquery, results)?.into())
    }

    /// `[NOT] EXISTS` as a join, if it is correlated only in its top WHERE and not through another subquery.
    fn semi_join(&mut self, outer: &LogicalPlan, condition: &Expr) -> Result<Option<LogicalPlan>> {
        let (join_type, inner) = if let Expr::Not(inner) = condition {
            (JoinType::LeftAnti, inner.as_ref())
        } else {
            (JoinType::LeftSemi, condition)
        };
        let Some(call) = as_call(inner).filter(|call| {
            call.subquery.kind == Kind::Exists
                && !call.arguments.iter().any(|argument| argument.is_volatile() || has_call(argument))
        }) else {
            return Ok(None);
        };
        let Some((mut body, mut linking)) = linked(call, outer.schema(), false)? else { return Ok(None) };
        if body.tables.len() > 1
            && let Some(kept) = linked(call, outer.schema(), true)?
        {
            (body, linking) = kept;
        }
        let is_outer = |column: &&datafusion_common::Column| outer.schema().has_column(column);
        let is_inner = |expr: &Expr| expr.any_column_refs() && !expr.column_refs().iter().any(is_outer);

        let name = self.name();
        let mut values: Vec<Expr> = Vec::new();
        let mut column_for = |value: &Expr| Expr::Column(qualified(&name, &place_in(&mut values, value).to_string()));
        let (mut keys, mut tests) = ([Vec::new(), Vec::new()], Vec::new());
        for condition in linking {
            if let Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::Eq | Operator::IsNotDistinctFrom), right }) =
                &condition
                && let Some((outer_side, inner_side)) = [(left, right), (right, left)]
                    .into_iter()
                    .find(|(a, b)| is_inner(b) && a.column_refs().iter().all(is_outer))
            {
                keys[usize::from(*op != Operator::Eq)].push((outer_side.as_ref().clone(), column_for(inner_side)));
            } else {
                tests.push(replace(condition, |part| {
                    Ok((part.try_as_col().is_some() && is_inner(part)).then(|| column_for(part)))
                })?);
            }
        }
        // One join compares all its keys alike, so with both kinds it treats NULL as a value and drops it on the right.
        let [strict, null_safe] = keys;
        let null_equality =
            if null_safe.is_empty() { NullEquality::NullEqualsNothing } else { NullEquality::NullEqualsNull };
        let not_null: Vec<Expr> =
            strict.iter().filter(|_| !null_safe.is_empty()).map(|(_, column)| column.clone().is_not_null()).collect();

        // A join inside is a block that DISTINCT lets us answer without listing it.
        let is_distinct = body.tables.len() > 1 || self.deduplicates && !values.is_empty();
        let right = if is_distinct { distinct_values(body.to_plan()?, &values)? } else { body.to_plan()? };
        let values = if is_distinct { columns_of(right.schema()) } else { values };
        let mut right = project(
            right,
            values
                .iter()
                .enumerate()
                .map(|(i, value)| value.clone().alias(i.to_string()))
                .chain([lit(true).alias("found")]),
        )?;
        if !tests
            .iter()
            .chain(strict.iter().chain(&null_safe).map(|(_, column)| column))
            .any(|expr| tables_of(expr).contains(name.as_str()))
        {
            right = LogicalPlanBuilder::new(right).limit(0, Some(1))?.build()?;
        }
        let right =
            filter(LogicalPlanBuilder::new(right).alias(TableReference::bare(name.as_str()))?.build()?, not_null)?;
        // The constant test marks the join as ours: a second rewrite must not take it for INTERSECT ALL.
        let test = tests.into_iter().reduce(Expr::and).unwrap_or(lit(true));
        let join = Join::try_new(
            Arc::new(outer.clone()),
            Arc::new(right),
            [strict, null_safe].concat(),
            Some(test),
            join_type,
            JoinConstraint::On,
            null_equality,
            false,
        )?;
        Ok(Some(LogicalPlan::Join(join)))
    }
}

/// Whether `plan` reads the recursive CTE that it stands in. DataFusion would run it once, before the recursion.
fn reads_recursion(plan: &LogicalPlan) -> bool {
    any_node(plan, &is_work_table) && !any_node(plan, &|node| matches!(node, LogicalPlan::RecursiveQuery(_)))
}

/// The body of the EXISTS `call`, and apart from it the conditions that read `outer`, if those suit a join.
fn linked(call: Call, outer: &DFSchema, keeps_sets: bool) -> Result<Option<(Body, Vec<Expr>)>> {
    let mut scope = Scope::beside(outer);
    scope.keeps_sets = keeps_sets;
    let Some(mut body) = open(call, &mut scope)? else { return Ok(None) };
    let reads_outer = |condition: &mut Expr| condition.column_refs().iter().any(|column| outer.has_column(column));
    let linking = body.conditions.extract_if(.., reads_outer).collect_vec();
    // The distinct pairs of several tables' values may be far more than the outer rows.
    let tables = linking.iter().flat_map(tables_of).filter(|alias| body.position(alias).is_some()).unique().count();
    Ok((tables <= 1 && !linking.iter().any(has_call)).then_some((body, linking)))
}
