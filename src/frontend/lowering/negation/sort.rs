//! Classifies the conditions of a subquery by the tables that they read.

use datafusion::logical_expr::{Expr, ExprSchemable, lit, try_cast};
use datafusion_common::{DFSchema, Result};
use itertools::Itertools;

use crate::compat::scalars::kernels::display_bounds;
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
    /// Whether NULL matches NULL, as under IS NOT DISTINCT FROM.
    pub keeps_null: bool,
}

/// The conditions of a subquery, by what they read. In the examples, `n` is an inner table and `o` an outer one.
#[derive(Default)]
pub struct Sorted {
    /// The expressions that equalities such as `n.k = o.k` tie together. Each class has at least one of an inner table.
    pub classes: Vec<Class>,
    /// The tests of one outer table alone, such as `o.x > 0`. Each becomes a binding of the constant TRUE to that test.
    pub flags: Vec<Binding>,
    /// The conditions that read only inner tables.
    pub inner: Vec<Expr>,
    /// The *open* conditions, such as `n.x < o.x`. They need outer values which no inner table supplies.
    pub open: Vec<Expr>,
}

/// Whether `expr` reads only tables of `body`. A constant is both inner and outer.
fn is_inner(expr: &Expr, body: &Body) -> bool {
    tables_of(expr).iter().all(|alias| body.position(alias).is_some())
}

/// Whether `expr` reads no table of `body`.
pub fn is_outer(expr: &Expr, body: &Body) -> bool {
    tables_of(expr).iter().all(|alias| body.position(alias).is_none())
}

/// Groups into classes the equalities of `body` that have an inner side. Returns those, and the other conditions.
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

/// Sorts the conditions of the subquery `body`.
pub fn sort(body: &Body, schema: &DFSchema) -> Result<Sorted> {
    let (classes, others) = classes(body, schema)?;
    let mut sorted = Sorted { classes, ..Sorted::default() };
    for condition in others {
        if is_inner(condition, body) {
            sorted.inner.push(condition.clone());
        } else if table_of(condition).is_some() {
            sorted.flags.push(flag(condition, schema)?);
        } else {
            // Given `n.k = o.k`, the condition `n.x < o.k` is the same as `n.x < n.k`, which needs no outer value.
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
    Ok(Some(RangePredicate { text: display_bounds(condition), inner, outer, inner_is_low, strict }))
}

/// Returns the `open` conditions of `body` as range predicates, if they all are such. Together they may bound at most
/// two ends of outer values, as `n.start <= o.day AND o.day < n.stop` does.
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
        // For `o.x IS NULL`, bind `o.x` itself to NULL. A separate flag would be one more variable, and the three
        // negated atoms of a NOT IN would no longer be nested.
        Expr::IsNull(value) if !value.get_type(schema)?.is_nested() => {
            let outer = canonical(value, schema)?;
            Binding { inner: null_like(&outer, schema)?, outer, keeps_null: true }
        }
        _ => Binding { inner: lit(true), outer: condition.clone(), keeps_null: false },
    })
}

/// Returns `condition` with an inner expression in place of each outer column that equals one.
fn on_inner_values(condition: &Expr, classes: &[Class], body: &Body, schema: &DFSchema) -> Result<Expr> {
    let already_read = tables_of(condition);
    replace_columns(condition.clone(), |column| {
        let column = Expr::Column(column.clone());
        if is_inner(&column, body) {
            return Ok(None);
        }
        let Some(class) = classes.iter().find(|class| class.members.contains(&column)) else { return Ok(None) };
        let can_replace =
            |member: &&Expr| is_inner(member, body) && member.get_type(schema).ok() == column.get_type(schema).ok();

        // Prefer a table that the condition reads already, so that it links no more tables than before.
        let candidates = class.members.iter().filter(can_replace);
        Ok(candidates.max_by_key(|member| tables_of(member).is_subset(&already_read)).cloned())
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
/// and `accepts` is true of the moved test. The tables then need not be joined for that test.
///
/// For example, given `m.x = o.x AND n.y = o.y`, the test `m.x < n.y` becomes `o.x < o.y`.
pub fn on_outer_values(body: Body, schema: &DFSchema, accepts: fn(&Expr) -> bool) -> Result<Body> {
    let (classes, others) = classes(&body, schema)?;
    let mut conditions = body.conditions.clone();
    for condition in conditions.iter_mut().filter(|condition| others.contains(&&**condition)) {
        if !is_inner(condition, &body) || is_local(condition) || !is_plain_test(condition, schema)? {
            continue;
        }
        let moved = replace_columns(condition.clone(), |column| {
            let column = Expr::Column(column.clone());
            let data_type = column.get_type(schema)?;
            // The floats 0.0 and -0.0 are equal, but a subquery can tell them apart.
            if data_type.is_floating() {
                return Ok(None);
            }
            let Some(class) = classes.iter().find(|class| class.members.contains(&column)) else { return Ok(None) };
            let Some(outer) = class.members.iter().find(|member| is_outer(member, &body)) else { return Ok(None) };
            let has_same_type = outer.get_type(schema).is_ok_and(|outer_type| outer_type == data_type);
            Ok(Some(if has_same_type { outer.clone() } else { try_cast(outer.clone(), data_type) }))
        })?;
        if is_outer(&moved, &body) && accepts(&moved) {
            *condition = moved;
        }
    }
    Ok(Body { conditions, ..body })
}
