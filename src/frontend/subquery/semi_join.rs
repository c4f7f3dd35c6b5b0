//! Turns a `[NOT] EXISTS` into a semi or anti join, if it is correlated only in its top WHERE.
//!
//! `EXISTS (SELECT 1 FROM s WHERE s.k = t.k AND s.x > t.x AND s.ok)` becomes a semi join of `t` with `SELECT k, x FROM
//! s WHERE ok`. The equality is the join's key, and the comparison is its filter.

use std::sync::Arc;

use datafusion::logical_expr::{BinaryExpr, Expr, Join, JoinType, LogicalPlan, LogicalPlanBuilder, Operator, lit};
use datafusion_common::{Column, DFSchema, JoinConstraint, NullEquality, Result, TableReference};
use itertools::Itertools;

use crate::frontend::lowering::{Body, Scope, distinct_values, open};
use crate::logical::{
    Call, Kind, as_call, columns_of, filter, has_call, index_or_push, project, qualified, replace, tables_of,
};

/// A `[NOT] EXISTS` that can be a join.
pub struct SimpleExists {
    join_type: JoinType,
    /// The subquery, without its correlated conditions.
    body: Body,
    /// The conditions that read the outer query.
    correlated: Vec<Expr>,
}

/// The correlated conditions of a subquery, in terms of the columns of a join's right side.
#[derive(Default)]
struct JoinConditions {
    /// The expressions of the subquery that the conditions read. Column `i` of the right side holds `values[i]`.
    values: Vec<Expr>,
    /// The keys that `=` compares, each as an outer expression and a column of the right side.
    strict_keys: Vec<(Expr, Expr)>,
    /// The keys that IS NOT DISTINCT FROM compares.
    null_safe_keys: Vec<(Expr, Expr)>,
    /// The other conditions.
    filters: Vec<Expr>,
}

impl SimpleExists {
    /// Returns `None` unless `condition`, which reads `outer`, is a `[NOT] EXISTS` that can be a join.
    pub fn of(condition: &Expr, outer: &DFSchema) -> Result<Option<Self>> {
        let (join_type, exists) = match condition {
            Expr::Not(exists) => (JoinType::LeftAnti, exists.as_ref()),
            _ => (JoinType::LeftSemi, condition),
        };
        let Some(call) = as_call(exists) else { return Ok(None) };
        let is_complex = |argument: &Expr| argument.is_volatile() || has_call(argument);
        if call.subquery.kind != Kind::Exists || call.arguments.iter().any(is_complex) {
            return Ok(None);
        }

        // If the subquery has a join, keep the DISTINCTs of its tables where possible, because a hash join needs them.
        let Some((mut body, mut correlated)) = split_correlated(call, outer, false)? else { return Ok(None) };
        if body.tables.len() > 1
            && let Some(kept) = split_correlated(call, outer, true)?
        {
            (body, correlated) = kept;
        }
        Ok(Some(Self { join_type, body, correlated }))
    }

    /// Joins `outer` with the subquery, which gets the given `alias`. If `deduplicates` is set, the subquery's
    /// duplicates are removed first.
    pub fn into_join(self, outer: LogicalPlan, alias: &str, deduplicates: bool) -> Result<LogicalPlan> {
        let JoinConditions { values, strict_keys, null_safe_keys, filters } =
            JoinConditions::new(self.correlated, outer.schema(), alias)?;

        // A join inside the subquery is a block, and a DISTINCT lets the engine answer it without enumerating it.
        let is_distinct = self.body.tables.len() > 1 || deduplicates && !values.is_empty();
        let right = if is_distinct { distinct_values(self.body.to_plan()?, &values)? } else { self.body.to_plan()? };
        let values = if is_distinct { columns_of(right.schema()) } else { values };
        let columns = values.into_iter().enumerate().map(|(i, value)| value.alias(i.to_string()));
        let mut right = project(right, columns.chain([lit(true).alias("found")]))?;

        // If no condition reads the subquery's rows, one row is as good as all of them.
        let key_columns = strict_keys.iter().chain(&null_safe_keys).map(|(_, column)| column);
        if !filters.iter().chain(key_columns).any(|expr| tables_of(expr).contains(alias)) {
            right = LogicalPlanBuilder::new(right).limit(0, Some(1))?.build()?;
        }
        let mut right = LogicalPlanBuilder::new(right).alias(TableReference::bare(alias))?.build()?;

        // A join treats NULL alike in all its keys. If any key is null-safe, all are made so, and the right rows with a
        // NULL in a strict key are dropped.
        let mut null_equality = NullEquality::NullEqualsNothing;
        if !null_safe_keys.is_empty() {
            null_equality = NullEquality::NullEqualsNull;
            right = filter(right, strict_keys.iter().map(|(_, column)| column.clone().is_not_null()))?;
        }

        // The join always has a filter, so that a second rewrite of the plan does not mistake it for INTERSECT ALL.
        let join_filter = Some(filters.into_iter().reduce(Expr::and).unwrap_or(lit(true)));
        let (left, right, keys) = (Arc::new(outer), Arc::new(right), [strict_keys, null_safe_keys].concat());
        let join =
            Join::try_new(left, right, keys, join_filter, self.join_type, JoinConstraint::On, null_equality, false)?;
        Ok(LogicalPlan::Join(join))
    }
}

impl JoinConditions {
    /// Sorts `conditions` into keys and filters. They read the columns `outer`, and those of a subquery that will be
    /// called `alias`.
    fn new(conditions: Vec<Expr>, outer: &DFSchema, alias: &str) -> Result<Self> {
        let is_outer = |column: &&Column| outer.has_column(column);
        let is_inner = |expr: &Expr| expr.any_column_refs() && !expr.column_refs().iter().any(is_outer);

        let mut this = Self::default();
        let mut column_for =
            |value: &Expr| Expr::Column(qualified(alias, &index_or_push(&mut this.values, value).to_string()));
        for condition in conditions {
            if let Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::Eq | Operator::IsNotDistinctFrom), right }) =
                &condition
                && let Some((outer_side, inner_side)) = [(left, right), (right, left)]
                    .into_iter()
                    .find(|(a, b)| is_inner(b) && a.column_refs().iter().all(is_outer))
            {
                let keys = if *op == Operator::Eq { &mut this.strict_keys } else { &mut this.null_safe_keys };
                keys.push((outer_side.as_ref().clone(), column_for(inner_side)));
            } else {
                let inner_column = |part: &Expr| {
                    Ok(if part.try_as_col().is_some() && is_inner(part) { Some(column_for(part)) } else { None })
                };
                this.filters.push(replace(condition, inner_column)?);
            }
        }
        Ok(this)
    }
}

/// Splits the subquery of `call` into its body and the conditions that read `outer`. Returns `None` if those conditions
/// do not suit a join. With `keeps_sets`, the DISTINCTs inside the subquery are kept.
fn split_correlated(call: Call, outer: &DFSchema, keeps_sets: bool) -> Result<Option<(Body, Vec<Expr>)>> {
    let mut scope = Scope::beside(outer);
    scope.keeps_sets = keeps_sets;
    let Some(mut body) = open(call, &mut scope)? else { return Ok(None) };
    let reads_outer = |condition: &mut Expr| condition.column_refs().iter().any(|column| outer.has_column(column));
    let correlated = body.conditions.extract_if(.., reads_outer).collect_vec();

    // If the conditions read several inner tables, the distinct combinations of their values may far outnumber the
    // outer rows.
    let tables = correlated.iter().flat_map(tables_of).filter(|alias| body.position(alias).is_some()).unique().count();
    if tables > 1 || correlated.iter().any(has_call) {
        return Ok(None);
    }
    Ok(Some((body, correlated)))
}
