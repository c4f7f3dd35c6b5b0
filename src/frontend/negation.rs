//! Reduces the body of an EXISTS to atoms over the outer query's expressions.
//!
//! **Idea.** Inner tables that meet in a value the outer query does not fix form a *component*.
//! Given the outer values, components are independent, so EXISTS is the product of one atom for
//! each, and NOT EXISTS is a difference. A component of one table is that table. A larger one is a
//! DISTINCT query, and a block of its own. A condition that needs an outer value which no inner
//! table supplies, such as the inner NOT EXISTS of a division, gets a copy of the outer table.
//!
//! **Invariant.** A component's plan reads nothing of the outer query.
//!
//! **Cost.** A free-connex component with at most one such copy is no larger than its largest table.

use std::collections::BTreeSet;

use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, FetchType, LogicalPlan, Operator, SkipType, binary_expr, lit,
};

use super::body::{Body, Reader, Scope, Table};
use super::distinct::distinct_values;
use super::equality::{Class, Comparison, canonical, family, unite};
use super::expr::{
    columns_of, conjuncts, disjuncts, filter, is_correlated, is_repeatable, place_in, qualified, replace_columns,
    table_of, tables_of,
};
use super::keys::fan_out;
use super::outer_join::settle;
use super::subquery::{Call, has_call};

const MOST_ALTERNATIVES: usize = 16;
/// A hash join tests `<>` on every pair within a key, which is cheap up to this many rows a key.
const SMALL_FAN_OUT: f64 = 16.0;

pub struct Component {
    pub table: Table,
    pub filters: Vec<Expr>,
    pub bindings: Vec<Binding>,
}

/// An expression of a component that must equal one of the outer query.
#[derive(Clone)]
pub struct Binding {
    pub inner: Expr,
    pub outer: Expr,
    pub keeps_null: bool,
}

pub struct Reduced {
    pub components: Vec<Component>,
    /// It has no good form as one semi or anti join.
    pub hard: bool,
    /// A component lists combinations of several outer tables' values.
    pub unbounded: bool,
}

/// The body of an EXISTS, with the arguments in place, unless some part of it that is opaque is correlated.
pub fn open(call: Call, scope: &mut Scope) -> Result<Option<Body>> {
    let mut plan = &call.subquery.plan;
    loop {
        plan = match plan {
            LogicalPlan::Projection(projection) => &projection.input,
            LogicalPlan::Limit(limit)
                if matches!(
                    (limit.get_skip_type()?, limit.get_fetch_type()?),
                    (SkipType::Literal(0), FetchType::Literal(None | Some(1..)))
                ) =>
            {
                &limit.input
            }
            _ => break,
        };
    }
    loop {
        let (mut body, _) = scope.flatten(plan, Reader::Set)?;
        if body.tables.iter().any(|table| is_correlated(&table.source)) {
            return Ok(None);
        }
        let on =
            body.tables.iter_mut().filter_map(|table| table.optional.as_mut()).flat_map(|optional| &mut optional.on);
        for condition in body.conditions.iter_mut().chain(on) {
            *condition = call.instantiate(std::mem::take(condition))?;
        }
        body.conditions = body.conditions.into_iter().flat_map(conjuncts).collect();
        settle(&mut body, &mut [], scope)?;
        // A LEFT JOIN that nothing reads cannot change whether there is a row.
        let unread = |body: &Body, table: &Table| {
            !body.conditions.iter().any(|condition| tables_of(condition).contains(table.alias.as_str()))
        };
        loop {
            let Some(last) = body.tables.iter().rposition(|table| table.optional.is_some()) else {
                return Ok(Some(body));
            };
            if !unread(&body, &body.tables[last]) {
                scope.opaque.extend(body.tables[last].optional.as_ref().map(|optional| optional.join));
                break;
            }
            body.tables.remove(last);
        }
    }
}

/// Bodies of which one has a row exactly when `body` does, with no correlated OR left if that takes few enough.
pub fn alternatives(body: Body) -> Vec<Body> {
    let (mut done, mut waiting) = (Vec::new(), vec![body.clone()]);
    while let Some(mut next) = waiting.pop() {
        let is_correlated_or = |condition: &Expr| {
            let tables = tables_of(condition);
            matches!(condition, Expr::BinaryExpr(BinaryExpr { op: Operator::Or, .. }))
                && tables.len() > 1
                && tables.iter().any(|alias| body.position(alias).is_none())
        };
        let Some(position) = next.conditions.iter().position(is_correlated_or) else {
            done.push(next);
            continue;
        };
        for side in disjuncts(next.conditions.remove(position)).into_iter().rev() {
            waiting.push(Body {
                tables: next.tables.clone(),
                conditions: [next.conditions.clone(), conjuncts(side)].concat(),
            });
        }
        if done.len() + waiting.len() > MOST_ALTERNATIVES {
            return vec![body];
        }
    }
    done
}

/// A body's conditions, by what they read.
struct Sorted {
    classes: Vec<Class>,
    /// Tests of one outer table alone, as columns that the subquery must match.
    flags: Vec<Binding>,
    inner: Vec<Expr>,
    /// Those that need outer values which no inner table supplies.
    open: Vec<Expr>,
}

fn sort(body: &Body, scope: &Scope) -> Result<Sorted> {
    let schema = &scope.schema;
    let is_inner = |expr: &Expr| tables_of(expr).iter().all(|alias| body.position(alias).is_some());
    let (mut sorted, mut rest) =
        (Sorted { classes: Vec::new(), flags: Vec::new(), inner: Vec::new(), open: Vec::new() }, Vec::new());
    for condition in &body.conditions {
        match Comparison::of(condition, schema)? {
            Some(equality) if equality.equal && equality.sides.iter().any(is_inner) => {
                unite(&mut sorted.classes, equality)
            }
            _ if is_inner(condition) => sorted.inner.push(condition.clone()),
            _ if table_of(condition).is_none() => rest.push(condition),
            _ => sorted.flags.push(match condition {
                // Binding the value itself, not a flag beside it, keeps NOT IN's three atoms a chain.
                Expr::IsNull(value) if !value.get_type(schema)?.is_nested() => {
                    let outer = canonical(value, schema)?;
                    Binding { inner: lit(ScalarValue::try_from(&outer.get_type(schema)?)?), outer, keeps_null: true }
                }
                _ => Binding { inner: lit(true), outer: condition.clone(), keeps_null: false },
            }),
        }
    }
    for condition in rest {
        let near = tables_of(condition);
        let supplied = replace_columns(condition.clone(), |column| {
            let column = Expr::Column(column.clone());
            let class = sorted.classes.iter().find(|class| !is_inner(&column) && class.members.contains(&column));
            let same_type =
                |member: &&Expr| is_inner(member) && member.get_type(schema).ok() == column.get_type(schema).ok();
            Ok(class
                .and_then(|class| {
                    class.members.iter().filter(same_type).max_by_key(|member| tables_of(member).is_subset(&near))
                })
                .cloned())
        })?;
        if is_inner(&supplied) { &mut sorted.inner } else { &mut sorted.open }.push(supplied);
    }
    Ok(sorted)
}

/// The components of `body`, a subquery of `outer`; none if an outer table would have to be copied and cannot be.
pub fn reduce(mut body: Body, outer: &Body, scope: &mut Scope) -> Result<Option<Reduced>> {
    let mut sorted = sort(&body, scope)?;
    let inner_tables = body.tables.len();
    let mut hard = false;
    if !sorted.open.is_empty() {
        let has_small_groups = sorted.classes.iter().flat_map(|class| &class.members).any(|member| {
            let table = table_of(member).and_then(|alias| body.position(alias));
            table.and_then(|table| fan_out(&body.tables[table], &[member])).is_some_and(|fan| fan <= SMALL_FAN_OUT)
        });
        let is_unequal = |condition: &Expr| {
            matches!(Comparison::of(condition, &scope.schema), Ok(Some(Comparison { equal: false, .. })))
        };
        hard = sorted.open.iter().any(has_call) || !has_small_groups && sorted.open.iter().all(is_unequal);
        let needed: BTreeSet<&str> = sorted.open.iter().flat_map(tables_of).collect();
        for table in outer.tables.iter().filter(|table| needed.contains(table.alias.as_str())) {
            if !is_repeatable(&table.source) {
                return Ok(None);
            }
            add_copy(&mut body, table, outer, scope)?;
        }
        sorted = sort(&body, scope)?;
    }

    let inner_of =
        |expr: &Expr| tables_of(expr).into_iter().filter_map(|alias| body.position(alias)).collect::<Vec<_>>();
    let is_shared = |class: &&Class| class.members.iter().any(|member| inner_of(member).is_empty());
    let mut component_of: Vec<usize> = (0..body.tables.len()).collect();
    let hidden = sorted
        .classes
        .iter()
        .filter(|class| !is_shared(class))
        .map(|class| class.members.iter().flat_map(inner_of).collect());
    for linked in hidden.chain(sorted.inner.iter().map(inner_of)) {
        let merged: BTreeSet<usize> = linked.iter().map(|&table| component_of[table]).collect();
        component_of
            .iter_mut()
            .filter(|component| merged.contains(component))
            .for_each(|component| *component = merged.first().copied().unwrap_or(0));
    }

    let mut reduced = Reduced { components: Vec::new(), hard, unbounded: false };
    for id in component_of.iter().copied().collect::<BTreeSet<_>>() {
        let owner = |expr: &Expr| inner_of(expr).first().map(|&table| component_of[table]);
        let members: Vec<usize> = (0..body.tables.len()).filter(|&table| component_of[table] == id).collect();
        let mut part =
            Body { tables: members.iter().map(|&table| body.tables[table].clone()).collect(), conditions: Vec::new() };
        part.conditions.extend(sorted.inner.iter().filter(|condition| owner(condition).unwrap_or(0) == id).cloned());
        let mut bindings = Vec::new();
        for class in &sorted.classes {
            let mut own = class.members.iter().filter(|member| owner(member) == Some(id));
            let Some(first) = own.next() else { continue };
            for other in own {
                part.conditions.push(equate(first, other, class.keeps_null, scope)?);
            }
            let outer = class.members.iter().filter(|member| owner(member).is_none());
            bindings.extend(outer.map(|outer| Binding {
                inner: first.clone(),
                outer: outer.clone(),
                keeps_null: class.keeps_null,
            }));
        }
        if id == 0 {
            bindings.append(&mut sorted.flags);
        }
        reduced.unbounded |= members.iter().filter(|&&table| table >= inner_tables).count() > 1;
        reduced.components.push(component(part, bindings, scope)?);
    }
    reduced.hard |= reduced.components.len() > 1;
    Ok(Some(reduced))
}

fn equate(left: &Expr, right: &Expr, keeps_null: bool, scope: &Scope) -> Result<Expr> {
    let (left_type, right_type) = (left.get_type(&scope.schema)?, right.get_type(&scope.schema)?);
    let common = if left_type == right_type { left_type } else { family(&left_type) };
    let op = if keeps_null { Operator::IsNotDistinctFrom } else { Operator::Eq };
    Ok(binary_expr(left.clone().cast_to(&common, &scope.schema)?, op, right.clone().cast_to(&common, &scope.schema)?))
}

/// Makes `body` read a copy of the outer `table`, tied to the original on every column that it uses.
fn add_copy(body: &mut Body, table: &Table, outer: &Body, scope: &mut Scope) -> Result<()> {
    let own_filters =
        outer.conditions.iter().filter(|condition| table_of(condition) == Some(&table.alias) && !has_call(condition));
    let copy = scope.table(filter(table.plan.clone(), own_filters.cloned())?, &format!("{}'", table.alias))?;
    let mut used = BTreeSet::new();
    for condition in &mut body.conditions {
        *condition = replace_columns(std::mem::take(condition), |column| {
            let is_outer = table.plan.schema().has_column(column);
            used.extend(is_outer.then(|| column.clone()));
            Ok(is_outer.then(|| Expr::Column(qualified(&copy.alias, &column.name))))
        })?;
    }
    for column in used {
        body.conditions.push(binary_expr(
            Expr::Column(qualified(&copy.alias, &column.name)),
            Operator::IsNotDistinctFrom,
            Expr::Column(column),
        ));
    }
    body.tables.push(copy);
    Ok(())
}

fn component(mut part: Body, mut bindings: Vec<Binding>, scope: &mut Scope) -> Result<Component> {
    if part.tables.len() == 1 {
        return Ok(Component { table: part.tables.remove(0), filters: part.conditions, bindings });
    }
    let mut values: Vec<Expr> = Vec::new();
    for binding in bindings.iter().filter(|binding| binding.inner.any_column_refs()) {
        place_in(&mut values, &binding.inner);
    }
    let name = format!("{{{}}}", part.tables.iter().map(|table| table.alias.as_str()).collect::<Vec<_>>().join(" "));
    let table = scope.table(distinct_values(part.to_plan()?, &values)?, &name)?;
    let columns = columns_of(table.plan.schema());
    for binding in &mut bindings {
        if let Some(position) = values.iter().position(|value| *value == binding.inner) {
            binding.inner = columns[position].clone();
        }
    }
    Ok(Component { table, filters: Vec::new(), bindings })
}
