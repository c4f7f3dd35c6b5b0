//! Groups the tables of a subquery into components, and gives each its conditions.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, LogicalPlan, Operator, binary_expr};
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
use crate::logical::{
    columns_of, distinct_names, extreme, has_call, index_or_push, is_local, is_repeatable, project, replace, table_of,
    tables_of,
};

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

/// A subquery as a product of components. It has a row exactly when each of them has a match.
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
    let mut sorted = sort(&body, &scope.schema)?;
    let own_tables = body.tables.len();

    // The open conditions become range predicates if they can, which takes a subquery of one component. Otherwise they
    // need copies of outer tables.
    let is_one_component = linked_tables(&body, &sorted).len() == 1;
    let range_predicates = match range_predicates(&sorted.open, &body, scope)? {
        Some(predicates) if is_one_component => predicates,
        _ => Vec::new(),
    };
    let is_hard = !range_predicates.is_empty() || suits_no_hash_join(&body, &sorted, &scope.schema);
    sorted.open.drain(..range_predicates.len());
    if !sorted.open.is_empty() {
        let Some(copied) = with_copies(body, &sorted.open, outer, scope)? else { return Ok(None) };
        (sorted, body) = (sort(&copied, &scope.schema)?, copied);
    }
    // A condition is still open if it reads a column that cannot be a variable, since no equality then ties the copy to
    // its original.
    if !sorted.open.is_empty() {
        return Ok(None);
    }

    // The tables from `own_tables` on are the copies.
    let groups = linked_tables(&body, &sorted);
    let joins_outer_tables = groups.iter().any(|group| group.iter().filter(|&&table| table >= own_tables).count() > 1);
    let components = components(&body, &groups, sorted, range_predicates, scope)?;
    Ok(Some(Reduced { is_hard: is_hard || components.len() > 1, joins_outer_tables, components }))
}

/// Reduces the body of a NOT EXISTS. `NOT EXISTS (… WHERE p OR q)` is
/// `NOT EXISTS (… WHERE p) AND NOT EXISTS (… WHERE q)`, so each side of a correlated OR is reduced on its own. The
/// sides share one scan of the subquery's table.
pub fn reduce_negated(mut body: Body, outer: &Body, scope: &mut Scope) -> Result<Option<Vec<Reduced>>> {
    let mut sides = alternatives(body.clone());
    if sides.len() > 1
        && body.tables.len() > 1
        && let Some(joined) = as_one_table(&body, scope)?
    {
        (sides, body) = (alternatives(joined.clone()), joined);
    }

    let is_split = sides.len() > 1;
    let mut all = Vec::new();
    for side in sides {
        let Some(mut reduced) = reduce(side, outer, scope)? else { return Ok(None) };
        if is_split {
            // A filter that came from this side of the OR must stay out of the shared scan.
            let is_own = |filter: &mut Expr| !body.conditions.contains(filter) && !has_call(filter);
            for Component { filters, own_filters, .. } in &mut reduced.components {
                own_filters.extend(filters.extract_if(.., is_own));
            }
        }
        all.push(Reduced { is_hard: reduced.is_hard || is_split, ..reduced });
    }
    Ok(Some(all))
}

/// Replaces the tables of `body` by one table, which has the DISTINCT values that the correlated conditions read.
///
/// It does so if those values come from a single table, so that the result is no larger than that table. It also does
/// so if some table cannot be read twice. Otherwise it returns `None`.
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

/// Whether the open conditions make a poor filter for a hash join. They do if one has a subquery. They also do if they
/// are all `<>` and the join key may have many rows, since the join would test every pair within a key.
fn suits_no_hash_join(body: &Body, Sorted { classes, open, .. }: &Sorted, schema: &DFSchema) -> bool {
    let has_small_groups = |member: &Expr| {
        let table = table_of(member).and_then(|alias| body.position(alias));
        table.and_then(|table| fan_out(&body.tables[table], &[member])).is_some_and(|fan| fan <= SMALL_FAN_OUT)
    };
    let is_unequal = |condition: &Expr| {
        matches!(JoinPredicate::of(condition, schema), Ok(Some(JoinPredicate { relation: Relation::Unequal, .. })))
    };
    if open.iter().any(has_call) {
        return true;
    }
    let are_all_unequal = !open.is_empty() && open.iter().all(is_unequal);
    are_all_unequal && !classes.iter().flat_map(|class| &class.members).any(has_small_groups)
}

/// Returns the indexes in `body` of the tables that `expr` reads.
fn table_indexes(expr: &Expr, body: &Body) -> Vec<usize> {
    tables_of(expr).into_iter().filter_map(|alias| body.position(alias)).collect()
}

/// Groups the tables of `body`. Two are in one group if a condition links them, unless that is an equality whose value
/// the outer row fixes.
fn linked_tables(body: &Body, sorted: &Sorted) -> Vec<BTreeSet<usize>> {
    let inner_classes =
        sorted.classes.iter().filter(|class| !class.members.iter().any(|member| is_outer(member, body)));
    let by_equality =
        inner_classes.map(|class| class.members.iter().flat_map(|member| table_indexes(member, body)).collect());
    let by_condition = sorted.inner.iter().map(|condition| table_indexes(condition, body));

    // Start with a group for each table, and merge the groups that each link touches.
    let mut groups: Vec<BTreeSet<usize>> = (0..body.tables.len()).map(|table| [table].into()).collect();
    for linked in by_equality.chain(by_condition) {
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
        // This says whether `expr` reads this group or another. It is `None` if `expr` reads no inner table.
        let is_own = |expr: &Expr| table_indexes(expr, body).first().map(|table| group.contains(table));
        let mut conditions = inner.extract_if(.., |condition| is_own(condition) != Some(false)).collect_vec();

        // Within a class, the group's own members are equated, and the first of them is bound to each outer member.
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

        // The first component takes all the flags and range predicates.
        bindings.append(&mut flags);
        let predicates = std::mem::take(&mut range_predicates);
        let tables = group.iter().map(|&table| body.tables[table].clone()).collect();
        components.push(component(Body { tables, conditions }, bindings, predicates, scope)?);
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
    scope.table(distinct_values(part.to_plan()?, values)?, &part.joined_name())
}

/// Whether the [`extreme`] of `data_type` can be found without enumerating a join.
fn has_extremes(data_type: &DataType) -> bool {
    let is_time = data_type.is_temporal() && !matches!(data_type, DataType::Interval(_));
    data_type.is_numeric() || data_type.is_string() || is_time
}

/// Returns `SELECT keys, extreme FROM input GROUP BY keys`.
fn extreme_by(input: LogicalPlan, keys: &[Expr], extreme: &Expr) -> Result<LogicalPlan> {
    let groups = LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(input), keys.to_vec(), vec![extreme.clone()])?);
    let names = distinct_names(keys.iter().chain([extreme]));
    let columns = columns_of(groups.schema()).into_iter().zip(names).map(|(column, name)| column.alias(name));
    project(groups, columns)
}

/// Makes `part` a component. A join of several tables becomes the DISTINCT of the values that the bindings and the
/// range predicates read. Under a single comparison only the least or greatest value of each key matters, and that is
/// linear even where the pairs of a key and a value are not.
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

    let extreme = match &range_predicates[..] {
        [only] if only.inner.any_column_refs() && has_extremes(&only.inner.get_type(&scope.schema)?) => {
            Some(extreme(&only.inner, !only.inner_is_low, &scope.schema)?)
        }
        _ => None,
    };

    // Collect the inner expressions that read the join. A constant needs no column.
    let of_bindings = bindings.iter_mut().map(|binding| &mut binding.inner);
    let of_predicates = range_predicates.iter_mut().filter(|_| extreme.is_none()).map(|own| &mut own.inner);
    let inner_exprs = of_bindings.chain(of_predicates).filter(|expr| expr.any_column_refs()).collect_vec();
    let mut values = Vec::new();
    let positions = inner_exprs.iter().map(|expr| index_or_push(&mut values, &**expr)).collect_vec();

    // Replace each by its column of the DISTINCT.
    let table = match &extreme {
        Some(extreme) => scope.table(extreme_by(part.to_plan()?, &values, extreme)?, &part.joined_name())?,
        None => distinct_table(&part, &values, scope)?,
    };
    let columns = columns_of(table.plan.schema());
    for (expr, position) in inner_exprs.into_iter().zip(positions) {
        *expr = columns[position].clone();
    }
    if extreme.is_some() {
        range_predicates[0].inner = columns[values.len()].clone();
    }
    Ok(Component { table, filters: Vec::new(), own_filters: Vec::new(), bindings, range_predicates })
}
