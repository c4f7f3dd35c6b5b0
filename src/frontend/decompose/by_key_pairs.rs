//! Groups by keys from both sides of a comparison, as by a day and a product family in
//! `days d JOIN movements m ON m.day <= d.day GROUP BY d.day, m.family`.
//!
//! **Idea.** Such a query is not free-connex, since no table has all its keys. So make one: list the pairs of a day and
//! a family, and join them to `days` and `movements` by equalities. The comparison is then between the pairs and
//! `movements`, and the keys are the pairs' own columns.
//!
//! **Invariant.** Each row of the join matches exactly one pair.
//!
//! **Cost.** Only pairs that have a match are listed, so there are no more than the join has rows. If the near side's keys
//! fix what it compares, there is one for each group of the result. Under NOT EXISTS, every combination is listed.

use std::sync::Arc;

use datafusion::logical_expr::{Expr, binary_expr};
use datafusion_common::Result;
use itertools::Itertools;

use super::flat_query::FlatQuery;
use super::sides::{Cut, DerivedTable, Link, is_determined, merge_tables, reads};
use crate::frontend::lowering::{Body, Scope, estimated_rows, open};
use crate::logical::{Kind, as_call, tables_of};

/// The engine finds the matches of a subquery by at most this many comparisons.
pub const MAX_COMPARISONS: usize = 2;

/// Returns `query` with a table of the pairs of its keys.
pub fn by_key_pairs(query: &FlatQuery) -> Result<Option<FlatQuery>> {
    if query.aggregates.is_none() || !query.is_repeatable()? {
        return Ok(None);
    }
    let costed = Cut::all(query).into_iter().filter_map(|cut| Some((cost(&cut, query)?, cut)));
    for (_, cut) in costed.sorted_by_key(|(cost, _)| *cost) {
        if let Some(paired) = with_pairs(query, &cut)? {
            return Ok(Some(paired));
        }
    }
    Ok(None)
}

/// Ranks a cut that has keys on both sides by how many pairs it is likely to have. It is best if the near keys fix all
/// that the near side compares, and then if that side's largest table is small.
fn cost(cut: &Cut, query: &FlatQuery) -> Option<(bool, Option<usize>)> {
    let (near_keys, far_keys) = cut.split_keys(&query.keys)?;
    if near_keys.is_empty() || far_keys.is_empty() || cut.comparisons().count() > MAX_COMPARISONS {
        return None;
    }
    let columns = cut.others.iter().flat_map(Expr::column_refs).cloned().map(Expr::Column);
    let columns = columns.filter(|column| reads(column, &cut.near));
    let mut values = cut.links.iter().map(|link| link.near.clone()).chain(columns);
    let is_open = !values.all(|value| is_determined(&value, &near_keys, &cut.near, &query.schema));
    Some((is_open, cut.near.tables.iter().map(|table| estimated_rows(table).unwrap_or(usize::MAX)).max()))
}

/// Adds the table of pairs for one `cut`. Returns `None` if the rule does not apply to that cut.
fn with_pairs(query: &FlatQuery, cut: &Cut) -> Result<Option<FlatQuery>> {
    let Some((near_keys, far_keys)) = cut.split_keys(&query.keys) else { return Ok(None) };

    // What a side shows to the pairs must come from one table, or the pairs would close a cycle.
    let linked = cut.links.iter().flat_map(|link| [&link.near, &link.far]);
    let shown = query.keys.iter().chain(linked).collect_vec();
    for side in [&cut.near, &cut.far] {
        let tables = shown.iter().copied().chain(&cut.others).flat_map(tables_of);
        if !tables.filter(|alias| side.position(alias).is_some()).all_equal() {
            return by_key_pairs(&merge_tables(query, &side.tables.iter().map(|own| own.alias.as_str()).collect())?);
        }
    }

    let mut scope = Scope::beside(&query.schema);
    let (mut subqueries, mut others) = (Vec::new(), Vec::new());
    for condition in &cut.others {
        match LinkedExists::of(condition, cut, &far_keys, &mut scope)? {
            Some(subquery) => subqueries.push(subquery),
            None => others.push(condition.clone()),
        }
    }
    let links = cut.links.iter().chain(subqueries.iter().flat_map(|subquery| &subquery.links)).collect_vec();
    let subquery_and_near_values =
        subqueries.iter().flat_map(|subquery| &subquery.rows.values).chain(links.iter().map(|link| &link.near));
    if links.iter().all(|link| link.is_equality())
        || !query.may_evaluate_early(shown.into_iter().chain(subquery_and_near_values))
    {
        return Ok(None);
    }

    // List the pairs.
    let near_values = near_keys.into_iter().chain(links.iter().map(|link| link.near.clone())).collect_vec();
    let near = DerivedTable::distinct(&cut.near, &near_values, &mut scope)?;
    let (far, mut conditions) = cut.far_keys(&far_keys, &near, &mut scope)?;
    if let Some(required) = subqueries.iter().find(|subquery| !subquery.is_negated) {
        conditions.push(required.matching(&near, required.rows.agrees_with(&far, &far_keys)?, &scope)?);
    }
    let listing = Body { tables: vec![near.table.clone(), far.table.clone()], conditions };
    let values = near.values.iter().chain(&far_keys).unique().cloned().collect_vec();
    let columns = far.rename_all(&near.rename_all(&values)?)?;
    let pairs = DerivedTable { values, ..DerivedTable::rows(&listing, &columns, &mut scope)? };

    // Join them to both sides, and let them stand for the near side in every link.
    let mut conditions = [&cut.near.conditions[..], &cut.far.conditions, &others].concat();
    conditions.extend(pairs.holds(&pairs.values)?);
    for link in &cut.links {
        conditions.push(binary_expr(pairs.rename(link.near.clone())?, link.op, link.far.clone()));
    }
    for subquery in &subqueries {
        let found = subquery.matching(&pairs, subquery.rows.holds(&subquery.far_values)?, &scope)?;
        conditions.push(if subquery.is_negated { !found } else { found });
    }
    let tables = query.body.tables.iter().cloned().chain([pairs.table.clone()]).collect();
    let (keys, schema) = (pairs.rename_all(&query.keys)?, Arc::new(scope.schema));
    Ok(Some(FlatQuery { body: Body { tables, conditions }, schema, keys, ..query.clone() }))
}

/// A `[NOT] EXISTS` between the sides, over one table that has been joined with the far side's keys.
struct LinkedExists {
    is_negated: bool,
    /// It holds the `far_values`, and the far ends of the `links`.
    rows: DerivedTable,
    /// The far side's keys, and its values that the subquery is correlated with.
    far_values: Vec<Expr>,
    /// The conditions between the near side and the subquery's tables.
    links: Vec<Link>,
}

impl LinkedExists {
    /// Returns `None` unless `condition` is a `[NOT] EXISTS` that is tied to the far side by equalities alone.
    fn of(condition: &Expr, cut: &Cut, far_keys: &[Expr], scope: &mut Scope) -> Result<Option<Self>> {
        let (is_negated, test) = if let Expr::Not(test) = condition { (true, &**test) } else { (false, condition) };
        let Some(call) = as_call(test).filter(|call| call.subquery.kind == Kind::Exists) else { return Ok(None) };
        let Some(mut body) = open(call, scope)? else { return Ok(None) };
        let near_ties = body.conditions.extract_if(.., |condition| reads(condition, &cut.near)).collect_vec();
        let far_ties = body.conditions.iter().filter(|condition| reads(condition, &cut.far));

        let near_link = |tie| Link::of(tie, &cut.near).filter(|link| reads(&link.far, &body) && !reads(tie, &cut.far));
        let far_value = |tie| Link::of(tie, &cut.far).filter(Link::is_equality).map(|link| link.near);
        let links: Option<Vec<_>> = near_ties.iter().map(near_link).collect();
        let far_values: Option<Vec<_>> = far_ties.map(far_value).collect();
        let (Some(links), Some(far_values @ [_, ..])) = (links, far_values.as_deref()) else { return Ok(None) };

        // Join the subquery's tables with the keys that the far side has for each of those values.
        let far = DerivedTable::distinct(&cut.far, &[far_values, far_keys].concat(), scope)?;
        body.conditions = far.rename_all(&body.conditions)?;
        body.tables.push(far.table.clone());
        let values = far.values.iter().chain(links.iter().map(|link| &link.far)).unique().cloned().collect_vec();
        let rows = DerivedTable::rows(&body, &far.rename_all(&values)?, scope)?;
        Ok(Some(Self { is_negated, rows: DerivedTable { values, ..rows }, far_values: far.values, links }))
    }

    /// Returns the EXISTS for a row that is linked to that of `near`, and passes `conditions`.
    fn matching(&self, near: &DerivedTable, mut conditions: Vec<Expr>, scope: &Scope) -> Result<Expr> {
        for link in &self.links {
            conditions.push(link.between(near, &self.rows)?);
        }
        self.rows.exists(conditions, scope)
    }
}
