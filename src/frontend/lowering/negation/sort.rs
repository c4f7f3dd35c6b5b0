//! Sorts the conditions of a subquery by what they read.

use datafusion::logical_expr::{Expr, ExprSchemable, lit, try_cast};
use datafusion_common::{DFSchema, Result};
use itertools::Itertools;

use crate::faq::RangePredicate;
use crate::frontend::lowering::body::{Body, Scope};
use crate::frontend::lowering::equality::{Class, JoinPredicate, Relation, canonical, unite};
use crate::logical::{Kind, as_call};
use crate::logical::{is_local, null_like, replace_columns, table_of, tables_of};

/// An expression of a component that must equal one of the outer query.
#[derive(Clone)]
pub struct Binding {
    pub inner: Expr,
    pub outer: Expr,
    pub keeps_null: bool,
}

#[derive(Default)]
pub struct Sorted {
    /// The expressions that equalities tie together. Each class has at least one of an inner table.
    pub classes: Vec<Class>,
    /// The tests of one outer table alone. Each is a Boolean of the outer row that the subquery must match.
    pub flags: Vec<Binding>,
    /// The conditions that read only inner tables.
    pub inner: Vec<Expr>,
    /// The conditions that need outer values which no inner table supplies.
    pub open: Vec<Expr>,
}

fn is_inner(expr: &Expr, body: &Body) -> bool {
    tables_of(expr).iter().all(|alias| body.position(alias).is_some())
}

pub fn is_outer(expr: &Expr, body: &Body) -> bool {
    tables_of(expr).iter().all(|alias| body.position(alias).is_none())
}

/// Returns the classes that the equalities of `body` with an inner side make, and its other conditions.
fn classes<'a>(body: &'a Body, schema: &DFSchema) -> Result<(Vec<Class>, Vec<&'a Expr>)> {
    let (mut classes, mut others) = (Vec::new(), Vec::new());
    for condition in &body.conditions {
        match JoinPredicate::of(condition, schema)? {
            Some(equality) if equality.is_equality() && equality.sides.iter().any(|side| is_inner(side, body)) => {
                unite(&mut classes, equality)
            }
            _ => others.push(condition),
        }
    }
    Ok((classes, others))
}

pub fn sort(body: &Body, schema: &DFSchema) -> Result<Sorted> {
    let (classes, others) = classes(body, schema)?;
    let mut sorted = Sorted { classes, ..Sorted::default() };
    for condition in others {
        if is_inner(condition, body) {
            sorted.inner.push(condition.clone());
        } else if table_of(condition).is_some() {
            sorted.flags.push(flag(condition, schema)?);
        } else {
            let supplied = on_inner_values(condition, &sorted.classes, body, schema)?;
            if is_inner(&supplied, body) {
                sorted.inner.push(supplied);
            } else if range_predicate(condition, body, schema)?.is_some() {
                sorted.open.push(condition.clone());
            } else {
                sorted.open.push(supplied);
            }
        }
    }
    Ok(sorted)
}

/// Returns `condition` as a range predicate, if it compares an expression of `body` with one of the outer query.
fn range_predicate(condition: &Expr, body: &Body, schema: &DFSchema) -> Result<Option<RangePredicate<Expr>>> {
    let Some(JoinPredicate { sides: [low, high], relation: Relation::Less { strict }, .. }) =
        JoinPredicate::of(condition, schema)?
    else {
        return Ok(None);
    };
    let inner_is_low = is_inner(&low, body);
    let (inner, outer) = if inner_is_low { (low, high) } else { (high, low) };
    if !is_inner(&inner, body) || !is_outer(&outer, body) {
        return Ok(None);
    }
    Ok(Some(RangePredicate { text: condition.human_display().to_string(), inner, outer, inner_is_low, strict }))
}

/// Returns the `open` conditions of `body` as range predicates, if they all are, and bound at most two ends of outer values.
pub fn range_predicates(open: &[Expr], body: &Body, scope: &Scope) -> Result<Option<Vec<RangePredicate<Expr>>>> {
    let mut predicates = Vec::new();
    for condition in open {
        let can_be_sorted =
            JoinPredicate::of(condition, &scope.schema)?.is_some_and(|own| own.can_be_sorted(scope.hazards));
        match range_predicate(condition, body, &scope.schema)? {
            Some(predicate) if can_be_sorted => predicates.push(predicate),
            _ => return Ok(None),
        }
    }
    let ends = predicates.iter().unique_by(|predicate| (&predicate.outer, predicate.inner_is_low)).count();
    Ok(if ends <= 2 { Some(predicates) } else { None })
}

/// Returns `condition`, which reads one outer table, as a binding that matches where it is true.
fn flag(condition: &Expr, schema: &DFSchema) -> Result<Binding> {
    Ok(match condition {
        // Binding the value itself to NULL, and not a flag beside it, keeps the three atoms of a NOT IN a chain.
        Expr::IsNull(value) if !value.get_type(schema)?.is_nested() => {
            let outer = canonical(value, schema)?;
            Binding { inner: null_like(&outer, schema)?, outer, keeps_null: true }
        }
        _ => Binding { inner: lit(true), outer: condition.clone(), keeps_null: false },
    })
}

/// Returns `condition` with an inner expression in place of each outer column that equals one.
fn on_inner_values(condition: &Expr, classes: &[Class], body: &Body, schema: &DFSchema) -> Result<Expr> {
    let near = tables_of(condition);
    replace_columns(condition.clone(), |column| {
        let column = Expr::Column(column.clone());
        let class = classes.iter().find(|class| !is_inner(&column, body) && class.members.contains(&column));
        let same_type =
            |member: &&Expr| is_inner(member, body) && member.get_type(schema).ok() == column.get_type(schema).ok();
        let members = class.into_iter().flat_map(|class| &class.members).filter(same_type);
        Ok(members.max_by_key(|member| tables_of(member).is_subset(&near)).cloned())
    })
}

/// Whether `condition` only compares columns of two tables, or looks columns up by an EXISTS. No value can make such a
/// test fail.
pub fn is_plain_test(condition: &Expr, schema: &DFSchema) -> Result<bool> {
    let is_column = |expr: &Expr| canonical(expr, schema).is_ok_and(|expr| expr.try_as_col().is_some());
    Ok(match (condition, as_call(condition)) {
        (Expr::Not(inner), _) => is_plain_test(inner, schema)?,
        (_, Some(call)) => call.subquery.kind == Kind::Exists && call.arguments.iter().all(is_column),
        _ => JoinPredicate::of(condition, schema)?.is_some_and(|comparison| comparison.sides.iter().all(is_column)),
    })
}

/// Moves each test across the tables of `body` onto the outer values that equal its columns, if there are such values
/// and the moved test is `wanted`. The tables then need not be joined for that test.
pub fn on_outer_values(body: Body, schema: &DFSchema, wanted: fn(&Expr) -> bool) -> Result<Body> {
    let (classes, others) = classes(&body, schema)?;
    let mut conditions = body.conditions.clone();
    for condition in conditions.iter_mut().filter(|condition| others.contains(&&**condition)) {
        if !is_inner(condition, &body) || is_local(condition) || !is_plain_test(condition, schema)? {
            continue;
        }
        let moved = replace_columns(condition.clone(), |column| {
            let column = Expr::Column(column.clone());
            let data_type = column.get_type(schema)?;
            // The two zeros of a float are equal, but a subquery can tell them apart.
            let class = classes.iter().find(|class| class.members.contains(&column) && !data_type.is_floating());
            let outer = class.and_then(|class| class.members.iter().find(|member| is_outer(member, &body)));
            let same_type = |outer: &Expr| outer.get_type(schema).is_ok_and(|own| own == data_type);
            Ok(outer
                .map(|outer| if same_type(outer) { outer.clone() } else { try_cast(outer.clone(), data_type.clone()) }))
        })?;
        if is_outer(&moved, &body) && wanted(&moved) {
            *condition = moved;
        }
    }
    Ok(Body { conditions, ..body })
}
