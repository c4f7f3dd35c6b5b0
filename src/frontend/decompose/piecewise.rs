//! Splits a query on the tests inside its expressions.
//!
//! **Idea.** `least(a.x, b.y)` reads two tables, but it is `a.x` on the rows where `a.x <= b.y`, and `b.y` on the others.
//! So make a part for each outcome of that test. The outcome is a condition of its part, by which the expression is then
//! simplified. The same serves GREATEST, `abs(a.x - b.y)`, and a comparison or an EXISTS inside CASE or FILTER.
//!
//! **Cost.** A test has two outcomes, and one more for each column that can make it unknown. Tests in the same expression
//! multiply, and those in different aggregates add up.

use arrow::datatypes::DataType;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Case, Expr, lit};
use datafusion_common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion_common::{Result, ScalarValue};
use itertools::Itertools;

use super::flat_query::FlatQuery;
use super::simplify::map_outer_choices;
use super::split::{as_exists, only_where};
use crate::frontend::lowering::{
    Distance, EQUAL, Facts, GREATER, JoinPredicate, LESS, Relation, as_comparison, comparison, first_condition,
    is_measurable, strict_operands,
};
use crate::logical::{constant, index_or_push, is_local, null_like, push_not, replace, tables_of};

/// A block with more comparisons than this is seldom linear, and takes long to plan.
const MAX_COMPARISONS: usize = 5;

/// Splits on the first test inside a condition, a group key, an aggregate or a sort key.
pub fn by_test(query: &FlatQuery) -> Result<Option<Vec<FlatQuery>>> {
    let tests = Tests::of(query);
    if tests.count_comparisons() >= MAX_COMPARISONS {
        return Ok(None);
    }
    let Some(test) = tests.first()?.filter(|test| query.may_evaluate_early([test])) else { return Ok(None) };
    Ok(Some(tests.outcomes(&test)?.into_iter().map(|outcome| only_where(query.clone(), outcome)).collect()))
}

/// Gives the aggregates with different tests different parts, so that their outcomes need not be combined.
///
/// These parts overlap, but each aggregate counts a row in only one of them. A FILTER across tables becomes the
/// condition of its part. Some part has no new condition, and so has every group.
pub fn by_filter(query: &FlatQuery) -> Result<Option<Vec<FlatQuery>>> {
    #[derive(Clone, PartialEq)]
    enum Class {
        Plain,
        Filtered(Expr),
        Tested(Expr),
    }
    let (Some(aggregates), tests) = (&query.aggregates, Tests::of(query)) else { return Ok(None) };

    // Each entry has a class, the index of an aggregate, and what the part of that class computes for it.
    let (mut classes, mut entries) = (Vec::new(), Vec::new());
    for (index, aggregate) in aggregates.iter().enumerate() {
        let mut add =
            |class: Class, aggregate: Expr| entries.push((index_or_push(&mut classes, &class), index, aggregate));
        if is_measurable(aggregate, &tests.facts) {
            add(Class::Plain, aggregate.clone());
        } else if let Some((filter, filtered, rest)) = as_filtered(aggregate, &tests.facts)?
            && query.may_evaluate_early([&filter])
        {
            add(Class::Filtered(filter), filtered);
            rest.into_iter().for_each(|rest| add(Class::Plain, rest));
        } else {
            add(tests.inside(aggregate, true).map_or(Class::Plain, Class::Tested), aggregate.clone());
        }
    }
    let is_filtered = |class: &Class| matches!(class, Class::Filtered(_));
    if !classes.iter().any(is_filtered) && classes.iter().filter(|class| **class != Class::Plain).count() < 2 {
        return Ok(None);
    }
    if classes.iter().all(is_filtered) && !query.keys.is_empty() {
        classes.push(Class::Plain);
    }

    let mut parts = Vec::new();
    for (number, class) in classes.into_iter().enumerate() {
        let mut own: Vec<_> = aggregates.iter().map(|aggregate| over_no_rows(aggregate, query)).try_collect()?;
        for (_, index, aggregate) in entries.iter().filter(|(class, ..)| *class == number) {
            own[*index] = aggregate.clone();
        }
        let part = FlatQuery { aggregates: Some(own), ..query.clone() };
        parts.push(if let Class::Filtered(filter) = class { only_where(part, [filter]) } else { part });
    }
    Ok(Some(parts))
}

/// If `aggregate` reads only the rows that pass a test across tables, returns that test and the aggregate without it.
///
/// `sum(CASE WHEN t THEN 1 ELSE 0 END)` counts as such, but is 0 and not NULL if no row passes. So a third result is
/// `sum(0)`, which is to be added over all rows.
fn as_filtered(aggregate: &Expr, facts: &Facts) -> Result<Option<(Expr, Expr, Option<Expr>)>> {
    let Expr::AggregateFunction(call) = aggregate else { return Ok(None) };
    if let Some(filter) = call.params.filter.as_deref().filter(|filter| !is_local(filter)) {
        let mut unfiltered = call.clone();
        unfiltered.params.filter = None;
        return Ok(Some((filter.clone(), Expr::AggregateFunction(unfiltered), None)));
    }

    let [argument] = &call.params.args[..] else { return Ok(None) };
    let uncast = std::iter::successors(Some(argument), |outer| match outer {
        Expr::Cast(cast) => Some(&*cast.expr),
        _ => None,
    });
    let Some(choice @ Expr::Case(Case { expr: None, when_then_expr, else_expr })) = uncast.last() else {
        return Ok(None);
    };
    let [(test, value)] = &when_then_expr[..] else { return Ok(None) };
    let with = |value: &Expr| replace(aggregate.clone(), |part| Ok((part == choice).then(|| value.clone())));
    let rest = match else_expr.as_deref().map(|otherwise| (otherwise, constant(otherwise, &DataType::Float64))) {
        _ if is_local(test) => return Ok(None),
        None | Some((_, Some(ScalarValue::Float64(None)))) => None,
        Some((zero, Some(ScalarValue::Float64(Some(0.0)))))
            if call.func.name() == "sum" && facts.is_never_null(value) =>
        {
            Some(with(zero)?)
        }
        _ => return Ok(None),
    };
    Ok(Some((test.as_ref().clone(), with(value)?, rest)))
}

/// Returns `aggregate` with `FILTER (WHERE false)`, and with arguments that read nothing.
fn over_no_rows(aggregate: &Expr, query: &FlatQuery) -> Result<Expr> {
    let Expr::AggregateFunction(AggregateFunction { func, params }) = aggregate else { return Ok(aggregate.clone()) };
    let nulls = params.args.iter().map(|argument| null_like(argument, &query.schema)).try_collect()?;
    let filter = Some(Box::new(lit(false)));
    Ok(Expr::AggregateFunction(AggregateFunction::new_udf(func.clone(), nulls, false, filter, Vec::new(), None)))
}

/// Finds the tests in a query whose outcomes its conditions leave open.
struct Tests<'a> {
    query: &'a FlatQuery,
    facts: Facts<'a>,
}

impl<'a> Tests<'a> {
    fn of(query: &'a FlatQuery) -> Self {
        Self { query, facts: Facts::of(&query.body, &query.schema) }
    }

    /// Counts the conditions that put two tables in an order.
    fn count_comparisons(&self) -> usize {
        let is_ordered = |condition: &&Expr| {
            matches!(
                JoinPredicate::of(condition, self.facts.schema),
                Ok(Some(JoinPredicate { relation: Relation::Less { .. }, .. }))
            )
        };
        self.query.body.conditions.iter().filter(is_ordered).count()
    }

    /// Returns the test to split on. It looks in the conditions, then in their subqueries, and last in the outputs.
    fn first(&self) -> Result<Option<Expr>> {
        let query = self.query;
        for condition in query.body.conditions.iter().filter(|condition| !self.is_test(condition)) {
            if let Some(test) = self.choice_or_inside(condition, false).filter(|_| as_exists(condition).is_none()) {
                return Ok(Some(test));
            }
        }
        for condition in &query.body.conditions {
            let mut found = None;
            map_outer_choices(condition, &query.schema, &mut |choice| {
                found = found.take().or_else(|| self.choice_or_inside(choice, false));
                Ok(choice.clone())
            })?;
            if found.is_some() {
                return Ok(found);
            }
        }

        Ok(match (&query.aggregates, &query.ranking) {
            (Some(aggregates), _) => query.keys.iter().find_map(|key| self.inside(key, false)).or_else(|| {
                let mut hard = aggregates.iter().filter(|aggregate| !is_measurable(aggregate, &self.facts));
                hard.find_map(|aggregate| self.inside(aggregate, true))
            }),
            (None, Some(ranking)) => ranking.exprs().find_map(|expr| self.choice_or_inside(expr, true)),
            (None, None) => None,
        })
    }

    /// Whether `expr` is a test across tables that lowering can take as a condition.
    fn is_test(&self, expr: &Expr) -> bool {
        !is_local(expr) && as_exists(expr).is_some()
            || matches!(JoinPredicate::of(expr, self.facts.schema), Ok(Some(_)))
    }

    /// A part could not use an outcome that reads the right side of a LEFT JOIN, so that join must be split first.
    fn can_decide(&self, test: &Expr) -> bool {
        let read = tables_of(test);
        !self.query.body.tables.iter().any(|table| table.optional.is_some() && read.contains(table.alias.as_str()))
    }

    /// Like [`Self::inside`], but prefers a test of one table on which a CASE or COALESCE across tables depends. An
    /// aggregate needs no split for that.
    fn choice_or_inside(&self, expr: &Expr, splits_distances: bool) -> Option<Expr> {
        let choice = first_condition(expr, self.facts.schema).filter(|test| is_local(test) && self.can_decide(test));
        choice.or_else(|| self.inside(expr, splits_distances))
    }

    /// Returns the first test across tables that the value of `expr` depends on. The sign in a [`Distance`] counts only
    /// if it `splits_distances`, since that helps only an aggregate or an order.
    fn inside(&self, expr: &Expr, splits_distances: bool) -> Option<Expr> {
        let test_of = |part: &Expr| match part {
            Expr::Not(_) => None,
            _ if self.is_test(part) => Some(part.clone()),
            Expr::ScalarFunction(call) if matches!(call.name(), "least" | "greatest") => {
                // In `greatest(a.x - b.y, 0)` the test is a band, which another rule turns into a comparison.
                let pairs = call.args.iter().array_combinations().map(|[left, right]| comparison(left, LESS, right));
                pairs.filter(|test| tables_of(test).len() == 2).min_by_key(|test| !self.is_test(test))
            }
            _ if splits_distances && let Some(distance) = Distance::of(part, self.facts.schema) => {
                let test = comparison(&distance.sides.0, LESS, &distance.sides.1);
                self.facts.is_negative(&distance).is_none().then_some(test)
            }
            _ => None,
        };
        let mut found = None;
        let visit = expr.apply(|part| {
            if is_local(part) {
                return Ok(TreeNodeRecursion::Jump);
            }
            found = test_of(part).filter(|test| self.can_decide(test));
            Ok(if found.is_some() { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
        });
        visit.ok().and(found)
    }

    /// Returns the conditions for each way that `test` can turn out. Every row passes those of exactly one.
    fn outcomes(&self, test: &Expr) -> Result<Vec<Vec<Expr>>> {
        let Some((left, right, orders)) = as_comparison(test).filter(|_| !is_local(test)) else {
            let is_never_unknown = !is_local(test) || matches!(test, Expr::IsNull(_) | Expr::IsNotNull(_));
            let otherwise = if is_never_unknown { push_not(!test.clone()) } else { test.clone().is_not_true() };
            return Ok(vec![vec![test.clone()], vec![otherwise]]);
        };

        // A `<>` is a negated atom, which would have to be widened by any compared column. `<` and `>` need no widening.
        let compares = self.count_comparisons() > 0;
        let possible = self.facts.orders(left, right);
        let cases = match [possible & orders, possible & !orders] {
            cases if compares && cases.contains(&(LESS | GREATER)) => vec![LESS, EQUAL, GREATER],
            cases => cases.into(),
        };
        let known = cases.into_iter().map(|orders| vec![comparison(left, orders, right)]);

        // Where it is unknown, one of the values that it reads is the first to be NULL.
        let values = null_sources([left, right], &self.facts);
        let unknown = (0..values.len()).map(|first| {
            let present = values[..first].iter().map(|value| value.clone().is_not_null());
            present.chain([values[first].clone().is_null()]).collect()
        });
        Ok(known.chain(unknown).collect())
    }
}

/// Returns values such that one of `exprs` is NULL exactly where one of them is. They are columns wherever possible.
pub fn null_sources<'e>(exprs: impl IntoIterator<Item = &'e Expr>, facts: &Facts) -> Vec<Expr> {
    let (mut sources, mut waiting) = (Vec::new(), exprs.into_iter().collect_vec());
    while let Some(expr) = waiting.pop() {
        match strict_operands(expr) {
            _ if facts.is_never_null(expr) => {}
            operands if operands.is_empty() => _ = index_or_push(&mut sources, expr),
            operands => waiting.extend(operands),
        }
    }
    sources
}
