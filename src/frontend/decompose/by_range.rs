//! Rules that put comparisons in place of a condition which mixes two tables, by the [`Solver`].

use arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, ExprSchemable, lit, when};
use datafusion_common::Result;
use datafusion_common::tree_node::{Transformed, TreeNode};
use itertools::Itertools;

use super::flat_query::{FlatQuery, Parts};
use super::sides::merge_tables;
use crate::frontend::ranges::{Pattern, Solver};
use crate::logical::{is_local, tables_of};

/// Solves the conditions of WHERE and ON, and the tests inside keys and aggregates.
pub fn by_solving(query: &FlatQuery) -> Result<Option<FlatQuery>> {
    // The engine can search two ranges at once only in the table that it aggregates over.
    let groups = query.ranking.as_ref().map_or(&query.keys, |ranking| &ranking.partition);
    let is_aggregated = |alias: &str| !groups.iter().any(|key| tables_of(key).contains(alias));
    let solver = Solver::new(&query.schema, query.body.expressions(), &is_aggregated);

    let mut solved = query.clone();
    let mut has_changed = false;
    let on = solved.body.tables.iter_mut().filter_map(|table| table.optional.as_mut()).map(|optional| &mut optional.on);
    for conditions in on.chain([&mut solved.body.conditions]) {
        let comparisons = solver.solve_all(conditions)?;
        has_changed |= comparisons != *conditions;
        *conditions = comparisons;
    }
    if query.aggregates.is_some() {
        let outputs: Vec<Expr> = query.outputs().map(|output| solve_tests(output, &solver, query)).try_collect()?;
        has_changed |= !outputs.iter().eq(query.outputs());
        solved = solved.with_outputs(outputs);
    }
    Ok(if has_changed { Some(solved) } else { None })
}

/// Solves the conditions of a query that stays outside the linear class. Its nested loop then meets only the rows in range.
pub fn by_solving_alone(query: &FlatQuery) -> Result<Option<Parts>> {
    let solved = by_solving(query)?.filter(|solved| solved.body.conditions != query.body.conditions);
    solved.map_or(Ok(None), |solved| finished(&solved))
}

/// Returns `query` as a [finished](Parts::finished) step, unless it has grouping sets or a ranking.
fn finished(query: &FlatQuery) -> Result<Option<Parts>> {
    if query.sets.is_some() || query.ranking.is_some() { Ok(None) } else { Ok(Some(Parts::finished(query.to_plan()?))) }
}

/// Solves each test inside `output`.
fn solve_tests(output: &Expr, solver: &Solver, query: &FlatQuery) -> Result<Expr> {
    let solved = output.clone().transform_down(|mut part| {
        // FILTER and WHEN ask only whether a test is true.
        let tests = match &mut part {
            Expr::AggregateFunction(call) => call.params.filter.iter_mut().collect(),
            Expr::Case(case) if case.expr.is_none() => case.when_then_expr.iter_mut().map(|(test, _)| test).collect(),
            _ => Vec::new(),
        };
        for test in tests {
            if let Some(comparisons) = solver.solve(test)? {
                **test = comparisons;
            }
        }

        // Anywhere else, false must be told from NULL.
        if !is_local(&part)
            && part.get_type(query.schema.as_ref()).is_ok_and(|data_type| data_type == DataType::Boolean)
            && let Some((holds, fails)) = solver.solve(&part)?.zip(solver.solve(&!part.clone())?)
        {
            part = when(holds, lit(true)).when(fails, lit(false)).end()?;
        }
        Ok(Transformed::yes(part))
    });
    Ok(solved?.data)
}

/// Splits `a.s LIKE b.p || '%'` by whether `b.p` has a wildcard of its own. Without one, the matches are a range. With
/// one, the text before it still gives a range, and LIKE is tested on the pairs in that. So the second part is not
/// linear, and becomes one table that is planned on its own.
pub fn by_pattern(query: &FlatQuery) -> Result<Option<Vec<FlatQuery>>> {
    let Some((mut plain, position, is_plain)) = with_range_of_pattern(query)? else { return Ok(None) };
    let mut tested = plain.clone();
    plain.body.conditions[position] = is_plain.clone();
    tested.body.conditions.push(!is_plain);
    Ok(Some(vec![plain, merge_tables(&tested, &tables_of(&query.body.conditions[position]))?]))
}

/// Adds the range of a LIKE to a query that stays outside the linear class.
pub fn by_pattern_alone(query: &FlatQuery) -> Result<Option<Parts>> {
    with_range_of_pattern(query)?.map_or(Ok(None), |(ranged, ..)| finished(&ranged))
}

/// Finds a LIKE that lacks its range. Returns `query` with that range, the LIKE's position, and [`Pattern::is_plain`].
fn with_range_of_pattern(query: &FlatQuery) -> Result<Option<(FlatQuery, usize, Expr)>> {
    if query.body.tables.iter().any(|table| table.optional.is_some()) {
        return Ok(None);
    }
    for (position, like) in query.body.conditions.iter().enumerate() {
        if let Some(Pattern { range, is_plain }) = Pattern::of(like, &query.schema)?
            && !query.body.conditions.contains(&range[0])
        {
            let mut ranged = query.clone();
            ranged.body.conditions.extend(range);
            return Ok(Some((ranged, position, is_plain)));
        }
    }
    Ok(None)
}
