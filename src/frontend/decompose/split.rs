//! Disjoint parts of a question's rows, each of which is a step nearer to the class.
//!
//! | Obstacle | Parts |
//! |---|---|
//! | a table that is a UNION ALL of joins | one for each side |
//! | an OR across tables | where its first side holds; where it does not and another does |
//! | a LEFT JOIN that is no negative factor | the rows that match; those that do not |
//! | an EXISTS or a comparison across tables, inside an expression | where it is true; false; unknown |

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, SubqueryAlias, lit};
use datafusion_common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion_common::{Result, ScalarValue, TableReference};
use itertools::Itertools;

use super::except_all::{as_copies, weighted};
use super::question::Question;
use crate::frontend::lowering::{Comparison, JoinId, Table, cannot_fail, hoisted, may_join, unmatched};
use crate::logical::{Kind, as_call};
use crate::logical::{
    any_node, columns_of, conjuncts, disjuncts, is_local, named_as, project, push_not, qualified, replace, tables_of,
};

pub fn split(question: &Question, opaque: &BTreeSet<JoinId>) -> Result<Option<Vec<Question>>> {
    if let Some(parts) = by_table(question)? {
        return Ok(Some(parts));
    }
    if !question.is_repeatable()? {
        return Ok(None);
    }
    match by_condition(question)? {
        None => by_outer_join(question, opaque)?.map_or_else(|| by_test(question), |parts| Ok(Some(parts))),
        parts => Ok(parts),
    }
}

/// The sides of `plan`, if it is a union with a join in some side.
fn joined_sides(plan: &LogicalPlan) -> Option<&[Arc<LogicalPlan>]> {
    let LogicalPlan::Union(union) = plan else { return None };
    union
        .inputs
        .iter()
        .any(|side| may_join(side, false) || any_node(side, &|node| as_copies(node).is_some()))
        .then_some(&union.inputs)
}

/// Whether `plan` aggregates a table that would be listed, and need not be.
pub fn hides_parts(plan: &LogicalPlan) -> Result<bool> {
    let has_parts = |source: &LogicalPlan| joined_sides(source).is_some() || as_copies(source).is_some();
    if !matches!(plan, LogicalPlan::Aggregate(_) | LogicalPlan::Distinct(_)) || !any_node(plan, &has_parts) {
        return Ok(false);
    }
    let Some(question) = Question::of(plan)? else { return Ok(false) };
    let mut required = question.body.tables.iter().filter(|table| table.optional.is_none());
    let can_weigh = || weighted(&question, &lit(1i64)).is_ok_and(|aggregates| aggregates.is_some());
    Ok(required.any(|table| joined_sides(&table.source).is_some() || as_copies(&table.source).is_some() && can_weigh()))
}

fn by_table(question: &Question) -> Result<Option<Vec<Question>>> {
    let with_source = |position: usize, source: LogicalPlan| {
        let mut part = question.clone();
        let Table { alias, source: own, plan, .. } = &mut part.body.tables[position];
        *plan = LogicalPlan::SubqueryAlias(SubqueryAlias::try_new(
            Arc::new(source.clone()),
            TableReference::bare(alias.as_str()),
        )?);
        *own = source;
        Ok(part)
    };
    let required = question.body.tables.iter().enumerate().filter(|(_, table)| table.optional.is_none());
    for (position, table) in required.filter(|_| question.aggregates.is_some()) {
        if let Some((rows, copies)) = as_copies(&table.source)
            && let Some(aggregates) = weighted(question, &Expr::Column(qualified(&table.alias, copies)))?
        {
            return Ok(Some(vec![Question { aggregates: Some(aggregates), ..with_source(position, rows.clone())? }]));
        }
        if let Some(sides) = joined_sides(&table.source)
            && (question.body.tables.len() == 1 && question.body.conditions.is_empty() || question.is_repeatable()?)
        {
            let renamed =
                |side: &LogicalPlan| project(side.clone(), named_as(columns_of(side.schema()), table.source.schema()));
            return sides.iter().map(|side| with_source(position, renamed(side)?)).collect::<Result<_>>().map(Some);
        }
    }
    Ok(None)
}

/// `question` on the rows that also pass `conditions`.
fn only_where(mut question: Question, conditions: impl IntoIterator<Item = Expr>) -> Question {
    question.body.conditions.extend(conditions.into_iter().flat_map(conjuncts));
    question
}

/// Whether `condition` is an EXISTS or its negation; if so, the EXISTS.
fn as_exists(condition: &Expr) -> Option<&Expr> {
    let inner = if let Expr::Not(inner) = condition { inner } else { condition };
    as_call(inner).filter(|call| call.subquery.kind == Kind::Exists).map(|_| inner)
}

fn by_condition(question: &Question) -> Result<Option<Vec<Question>>> {
    for (position, condition) in
        question.body.conditions.iter().enumerate().filter(|(_, condition)| !is_local(condition))
    {
        let instead = |conditions: Vec<Expr>| {
            let mut part = question.clone();
            part.body.conditions.remove(position);
            only_where(part, conditions)
        };
        if let Expr::BinaryExpr(BinaryExpr { op: Operator::Or, .. }) = condition {
            let mut sides = disjuncts(condition.clone());
            sides.sort_by_key(|side| !is_local(side));
            // The sides that read the same one table are tested together.
            let first = sides.remove(0);
            let (table, is_filter) = (tables_of(&first).into_iter().map(String::from).collect_vec(), is_local(&first));
            let first =
                sides.extract_if(.., |side| is_filter && tables_of(side).iter().eq(&table)).fold(first, Expr::or);
            let rest = sides.into_iter().reduce(Expr::or).unwrap_or(lit(false));
            return Ok(Some(vec![instead(vec![first.clone()]), instead(vec![not_true(first, question)?, rest])]));
        }
        if let Some(exists) = as_exists(condition)
            && let Some(smaller) = as_call(exists).map(|call| hoisted(call, &question.schema)).transpose()?.flatten()
        {
            return Ok(Some(vec![instead(vec![if exists == condition {
                smaller
            } else {
                not_true(smaller, question)?
            }])]));
        }
    }
    Ok(None)
}

/// The tests that each side of a comparison is NULL, for those that can be.
fn null_tests(comparison: &Comparison, question: &Question) -> Result<Vec<Expr>> {
    let is_optional =
        |alias: &str| question.body.tables.iter().any(|table| table.alias == alias && table.optional.is_some());
    let mut tests = Vec::new();
    for side in comparison.sides.iter().filter(|_| !comparison.keeps_null) {
        if side.nullable(question.schema.as_ref())? || tables_of(side).into_iter().any(is_optional) {
            tests.push(side.clone().is_null());
        }
    }
    Ok(tests)
}

/// A condition that holds where `condition` is false or unknown, in forms that lower.
#[recursive::recursive]
fn not_true(condition: Expr, question: &Question) -> Result<Expr> {
    Ok(match push_not(condition) {
        exists if as_exists(&exists).is_some() => push_not(!exists),
        local if is_local(&local) => local.is_not_true(),
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => {
            not_true(*left, question)?.or(not_true(*right, question)?)
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
            not_true(*left, question)?.and(not_true(*right, question)?)
        }
        Expr::IsTrue(inner) => not_true(*inner, question)?,
        other => match Comparison::of(&other, &question.schema)? {
            Some(comparison) => null_tests(&comparison, question)?.into_iter().fold(push_not(!other), Expr::or),
            None => other.is_not_true(),
        },
    })
}

fn by_outer_join(question: &Question, opaque: &BTreeSet<JoinId>) -> Result<Option<Vec<Question>>> {
    let is_opaque = |table: &Table| table.optional.as_ref().is_some_and(|optional| opaque.contains(&optional.join));
    let Some(position) = question.body.tables.iter().position(is_opaque) else { return Ok(None) };
    let (mut matched, mut rest) = (question.clone(), question.clone());
    let on = matched.body.tables[position].optional.take().into_iter().flat_map(|optional| optional.on);
    let mut outputs = question.outputs().cloned().collect_vec();
    unmatched(&mut rest.body, position, &mut outputs, &question.schema)?;
    Ok(Some(vec![only_where(matched, on), rest.with_outputs(outputs)]))
}

fn by_test(question: &Question) -> Result<Option<Vec<Question>>> {
    let is_test = |part: &Expr| !is_local(part) && cannot_fail(part, &question.schema).unwrap_or(false);
    let conditions =
        question.body.conditions.iter().filter(|condition| !is_test(condition) && as_exists(condition).is_none());
    let mut found = None;
    for expr in conditions.chain(question.outputs().filter(|_| question.aggregates.is_some())) {
        expr.apply(|part| {
            found = found.or((is_test(part) && !matches!(part, Expr::Not(_))).then_some(part));
            Ok(if found.is_some() { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
        })?;
    }
    let Some(test) = found else { return Ok(None) };
    let mut outcomes = vec![(test.clone(), Some(true)), (push_not(!test.clone()), Some(false))];
    if let Some(comparison) = Comparison::of(test, &question.schema)? {
        outcomes.extend(null_tests(&comparison, question)?.into_iter().reduce(Expr::or).map(|unknown| (unknown, None)));
    }
    let part = |(condition, value): (Expr, Option<bool>)| {
        let known =
            |expr: &Expr| replace(expr.clone(), |part| Ok((part == test).then(|| lit(ScalarValue::Boolean(value)))));
        let mut part = question.clone().with_outputs(question.outputs().map(known).try_collect()?);
        part.body.conditions = question.body.conditions.iter().map(known).try_collect()?;
        Ok(only_where(part, [condition]))
    };
    outcomes.into_iter().map(part).collect::<Result<_>>().map(Some)
}
