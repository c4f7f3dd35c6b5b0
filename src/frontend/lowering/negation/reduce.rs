//! Groups the tables of a subquery into components, and gives each its conditions.

use std::collections::BTreeSet;

use datafusion::logical_expr::{Expr, ExprSchemable, Operator, binary_expr};
use datafusion_common::{DFSchema, Result, internal_err};
use itertools::Itertools;

use super::copy::with_copies;
use super::open::alternatives;
use super::sort::{Binding, Sorted, is_outer, on_outer_values, range_predicates, sort};
use crate::faq::RangePredicate;
use crate::frontend::lowering::body::{Body, Scope, Table};
use crate::frontend::lowering::distinct::distinct_values;
use crate::frontend::lowering::equality::{JoinPredicate, Relation, family};
use crate::frontend::lowering::keys::fan_out;
use crate::logical::has_call;
use crate::logical::{columns_of, is_local, is_repeatable, place_in, replace, table_of, tables_of};

/// A hash join tests `<>` on every pair within a key, which is cheap up to this many rows for each key.
const SMALL_FAN_OUT: f64 = 16.0;

/// A part of a subquery that becomes one atom.
pub struct Component {
    pub table: Table,
    /// The conditions that read only `table`.
    pub filters: Vec<Expr>,
    /// More such conditions, which the other sides of the subquery's OR do not have. They are kept apart so that all
    /// sides share one scan.
    pub own_filters: Vec<Expr>,
    pub bindings: Vec<Binding>,
    /// It has these only if it is the subquery's only component.
    pub range_predicates: Vec<RangePredicate<Expr>>,
}

pub struct Reduced {
    pub components: Vec<Component>,
    /// Whether the subquery has no good form as one semi join or anti join.
    pub is_hard: bool,
    /// Whether a component enumerates the combinations of several outer tables' values.
    pub joins_outer_tables: bool,
}

/// Returns the components of `body`, which is a subquery of `outer`. Returns `None` if some condition fits in no
/// component.
pub fn reduce(body: Body, outer: &Body, scope: &mut Scope) -> Result<Option<Reduced>> {
    let mut body = on_outer_values(body, &scope.schema, is_local)?;
    let (mut sorted, own_tables) = (sort(&body, &scope.schema)?, body.tables.len());

    // The open conditions become range predicates if they can. Otherwise they need copies of outer tables.
    let is_whole = linked_tables(&body, &sorted).len() == 1;
    let range_predicates = range_predicates(&sorted.open, &body, scope)?.filter(|_| is_whole).unwrap_or_default();
    let is_hard = !range_predicates.is_empty() || suits_no_hash_join(&body, &sorted, &scope.schema);
    sorted.open.drain(..range_predicates.len());
    if !sorted.open.is_empty() {
        let Some(copied) = with_copies(body, &sorted.open, outer, scope)? else { return Ok(None) };
        (sorted, body) = (sort(&copied, &scope.schema)?, copied);
    }
    // A column that cannot be a variable does not tie a copy to its original.
    if !sorted.open.is_empty() {
        return Ok(None);
    }

    // The tables from `own_tables` on are the copies.
    let groups = linked_tables(&body, &sorted);
    let joins_outer_tables = groups.iter().any(|group| group.iter().filter(|&&table| table >= own_tables).count() > 1);
    let components = components(&body, &groups, sorted, range_predicates, scope)?;
    Ok(Some(Reduced { is_hard: is_hard || components.len() > 1, joins_outer_tables, components }))
}

/// Applies [`reduce`] to each side of a correlated OR, since a NOT EXISTS denies them all. The sides read the
/// subquery's table once.
pub fn reduce_negated(mut body: Body, outer: &Body, scope: &mut Scope) -> Result<Option<Vec<Reduced>>> {
    let mut sides = alternatives(body.clone());
    if sides.len() > 1
        && body.tables.len() > 1
        && let Some(joined) = as_one_table(&body, scope)?
    {
        (sides, body) = (alternatives(joined.clone()), joined);
    }
    let (several, mut all) = (sides.len() > 1, Vec::new());
    for side in sides {
        let Some(mut reduced) = reduce(side, outer, scope)? else { return Ok(None) };
        if several {
            let is_own = |filter: &mut Expr| !body.conditions.contains(filter) && !has_call(filter);
            for Component { filters, own_filters, .. } in &mut reduced.components {
                own_filters.extend(filters.extract_if(.., is_own));
            }
        }
        all.push(Reduced { is_hard: reduced.is_hard || several, ..reduced });
    }
    Ok(Some(all))
}

/// Returns `body` over the DISTINCT of its join, if that is no larger than one of its tables, or if the join can be
/// read only once.
fn as_one_table(body: &Body, scope: &mut Scope) -> Result<Option<Body>> {
    let is_own = |alias: &&str| body.position(alias).is_some();
    let (own, correlated): (Vec<_>, Vec<_>) =
        body.conditions.iter().cloned().partition(|condition| tables_of(condition).iter().all(is_own));
    let columns = correlated.iter().flat_map(Expr::column_refs).sorted().dedup().cloned().map(Expr::Column);
    let values = columns.filter(|column| !is_outer(column, body)).collect_vec();
    if !values.iter().map(table_of).all_equal() && body.tables.iter().all(|table| is_repeatable(&table.source)) {
        return Ok(None);
    }
    let table = distinct_table(&Body { tables: body.tables.clone(), conditions: own }, &values, scope)?;
    let columns = columns_of(table.plan.schema());
    let renamed = |condition| {
        replace(condition, |part| Ok(values.iter().position(|value| value == part).map(|i| columns[i].clone())))
    };
    Ok(Some(Body { conditions: correlated.into_iter().map(renamed).try_collect()?, tables: vec![table] }))
}

/// Whether a hash join could not test the open conditions, or would seem to test `<>` on too many pairs.
fn suits_no_hash_join(body: &Body, Sorted { classes, open, .. }: &Sorted, schema: &DFSchema) -> bool {
    let has_small_groups = |member: &Expr| {
        let table = table_of(member).and_then(|alias| body.position(alias));
        table.and_then(|table| fan_out(&body.tables[table], &[member])).is_some_and(|fan| fan <= SMALL_FAN_OUT)
    };
    let is_unequal = |condition: &Expr| {
        matches!(JoinPredicate::of(condition, schema), Ok(Some(JoinPredicate { relation: Relation::Unequal, .. })))
    };
    open.iter().any(has_call)
        || !open.is_empty()
            && open.iter().all(is_unequal)
            && !classes.iter().flat_map(|class| &class.members).any(has_small_groups)
}

/// Returns the indexes in `body` of the tables that `expr` reads.
fn places(expr: &Expr, body: &Body) -> Vec<usize> {
    tables_of(expr).into_iter().filter_map(|alias| body.position(alias)).collect()
}

/// Groups the tables of `body`. Two are in one group if a condition links them, unless that is an equality whose value
/// the outer row fixes.
fn linked_tables(body: &Body, sorted: &Sorted) -> Vec<BTreeSet<usize>> {
    let hidden = sorted.classes.iter().filter(|class| !class.members.iter().any(|member| is_outer(member, body)));
    let hidden = hidden.map(|class| class.members.iter().flat_map(|member| places(member, body)).collect());
    let mut groups: Vec<BTreeSet<usize>> = (0..body.tables.len()).map(|table| [table].into()).collect();
    for linked in hidden.chain(sorted.inner.iter().map(|condition| places(condition, body))) {
        let merged: BTreeSet<_> =
            groups.extract_if(.., |group| linked.iter().any(|table| group.contains(table))).flatten().collect();
        if !merged.is_empty() {
            groups.push(merged);
        }
    }
    groups.sort();
    groups
}

/// Builds a component for each of `groups`, with its share of the conditions. A condition that reads no inner table
/// goes to the first.
fn components(
    body: &Body,
    groups: &[BTreeSet<usize>],
    sorted: Sorted,
    mut range_predicates: Vec<RangePredicate<Expr>>,
    scope: &mut Scope,
) -> Result<Vec<Component>> {
    let Sorted { classes, mut flags, mut inner, open } = sorted;
    let mut components = Vec::new();
    for group in groups {
        let is_own = |expr: &Expr| places(expr, body).first().map(|table| group.contains(table));
        let mut conditions = inner.extract_if(.., |condition| is_own(condition) != Some(false)).collect_vec();
        let mut bindings = Vec::new();
        for class in &classes {
            let mut own = class.members.iter().filter(|member| is_own(member) == Some(true));
            let Some(first) = own.next() else { continue };
            for other in own {
                conditions.push(equate(first, other, class.keeps_null, &scope.schema)?);
            }
            let binding =
                |outer: &Expr| Binding { inner: first.clone(), outer: outer.clone(), keeps_null: class.keeps_null };
            bindings.extend(class.members.iter().filter(|member| is_own(member).is_none()).map(binding));
        }
        bindings.append(&mut flags);
        let tables = group.iter().map(|&table| body.tables[table].clone()).collect();
        components.push(component(
            Body { tables, conditions },
            bindings,
            std::mem::take(&mut range_predicates),
            scope,
        )?);
    }

    // A condition that is dropped would give wrong rows, so check that none is left.
    let unbound = classes.iter().filter(|class| class.members.iter().all(|member| is_outer(member, body)));
    let members = unbound.flat_map(|class| &class.members);
    match inner.iter().chain(&open).chain(flags.iter().map(|flag| &flag.outer)).chain(members).next() {
        Some(left) => internal_err!("the condition on {} of a subquery was not used", left.human_display()),
        None => Ok(components),
    }
}

/// Returns `left = right`, or `left IS NOT DISTINCT FROM right` if it `keeps_null`, in a type that both sides have.
fn equate(left: &Expr, right: &Expr, keeps_null: bool, schema: &DFSchema) -> Result<Expr> {
    let (left_type, right_type) = (left.get_type(schema)?, right.get_type(schema)?);
    let common = if left_type == right_type { left_type } else { family(&left_type) };
    let op = if keeps_null { Operator::IsNotDistinctFrom } else { Operator::Eq };
    Ok(binary_expr(left.clone().cast_to(&common, schema)?, op, right.clone().cast_to(&common, schema)?))
}

/// Returns the DISTINCT `values` of the join `part`, as a table that is named after the tables in it.
fn distinct_table(part: &Body, values: &[Expr], scope: &mut Scope) -> Result<Table> {
    let name = format!("{{{}}}", part.tables.iter().map(|table| &table.alias).join(" "));
    scope.table(distinct_values(part.to_plan()?, values)?, &name)
}

/// Makes `part` a component. A join of several tables becomes the DISTINCT of the values that the bindings and the
/// range predicates read.
fn component(
    mut part: Body,
    mut bindings: Vec<Binding>,
    mut range_predicates: Vec<RangePredicate<Expr>>,
    scope: &mut Scope,
) -> Result<Component> {
    if part.tables.len() == 1 {
        return Ok(Component {
            table: part.tables.remove(0),
            filters: part.conditions,
            own_filters: Vec::new(),
            bindings,
            range_predicates,
        });
    }
    let inner = bindings
        .iter_mut()
        .map(|binding| &mut binding.inner)
        .chain(range_predicates.iter_mut().map(|predicate| &mut predicate.inner));
    let (inner, mut values) = (inner.filter(|inner| inner.any_column_refs()).collect_vec(), Vec::new());
    let places = inner.iter().map(|inner| place_in(&mut values, &**inner)).collect_vec();
    let table = distinct_table(&part, &values, scope)?;
    let columns = columns_of(table.plan.schema());
    inner.into_iter().zip(places).for_each(|(inner, place)| *inner = columns[place].clone());
    Ok(Component { table, filters: Vec::new(), own_filters: Vec::new(), bindings, range_predicates })
}
