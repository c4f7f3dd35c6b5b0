//! Copies outer tables into a subquery, to supply the values that its own tables do not.
//!
//! For an outer table `p`, `EXISTS (SELECT 1 FROM s WHERE s.v * p.x = 76)` becomes
//! `EXISTS (SELECT 1 FROM s, p p' WHERE s.v * p'.x = 76 AND p'.x IS NOT DISTINCT FROM p.x)`. The subquery is then
//! correlated only by an equality.

use std::collections::BTreeSet;

use datafusion::logical_expr::{Expr, ExprSchemable, Operator, binary_expr};
use datafusion_common::{Column, DFSchema, Result};

use super::sort::{is_outer, sort};
use crate::frontend::lowering::body::{Body, Scope, Table};
use crate::frontend::lowering::equality::{JoinPredicate, classes_of};
use crate::frontend::normalize::exists;
use crate::logical::has_call;
use crate::logical::{filter, is_local, is_repeatable, qualified, replace_columns, table_of, tables_of};

/// Returns `body` with a copy of each table of `outer` that its `open` conditions need. Returns `None` if one of those
/// cannot be read twice.
pub fn with_copies(body: Body, open: &[Expr], outer: &Body, scope: &mut Scope) -> Result<Option<Body>> {
    let mut body = on_fewest_tables(body, open, outer, &scope.schema)?;
    let open = sort(&body, &scope.schema)?.open;
    let needed: BTreeSet<&str> = open.iter().flat_map(tables_of).collect();

    // A comparison or a subquery can be answered without pairing the rows. Any other test meets every pair.
    let meets_every_pair =
        |test: &Expr| !has_call(test) && !matches!(JoinPredicate::of(test, &scope.schema), Ok(Some(_)));
    if open.iter().any(meets_every_pair) {
        restrict_to_outer_keys(&mut body, &needed, outer, &scope.schema)?;
    }

    // The copies are joined with each other as their originals are.
    let among_copies =
        |condition: &&Expr| !is_local(condition) && !has_call(condition) && tables_of(condition).is_subset(&needed);
    body.conditions.extend(outer.conditions.iter().filter(among_copies).cloned());
    for table in outer.tables.iter().filter(|table| needed.contains(table.alias.as_str())) {
        if !is_repeatable(&table.source) {
            return Ok(None);
        }
        add_copy(&mut body, table, outer, scope)?;
    }
    Ok(Some(body))
}

/// Filters each inner table among `paired` to the rows whose join key occurs in the outer query.
///
/// In `FROM p, q WHERE NOT EXISTS (SELECT 1 FROM s WHERE s.k = q.k AND s.v * p.x = 76)`, each row of `s` is paired with
/// each row of a copy of `p`. A semi join with `q` first drops the rows of `s` that a hash join would never have
/// tested.
fn restrict_to_outer_keys(body: &mut Body, paired: &BTreeSet<&str>, outer: &Body, schema: &DFSchema) -> Result<()> {
    let is_paired = |table: &Table| paired.contains(table.alias.as_str());
    let can_restrict = |table: &&Table| !is_paired(table) && table.optional.is_none() && is_repeatable(&table.source);
    for inner in body.tables.iter_mut().filter(|table| is_paired(table)) {
        for keys in outer.tables.iter().filter(can_restrict) {
            let ties_them = |condition: &&Expr| {
                tables_of(condition) == [inner.alias.as_str(), keys.alias.as_str()].into()
                    && !has_call(condition)
                    && matches!(JoinPredicate::of(condition, schema), Ok(Some(predicate)) if predicate.is_equality())
            };
            let equalities: Vec<Expr> = body.conditions.iter().filter(ties_them).cloned().collect();
            if !equalities.is_empty() {
                let has_key = exists(inner.plan.schema(), outer.filtered(keys)?, equalities)?;
                inner.plan = filter(inner.plan.clone(), [has_key])?;
                inner.source = inner.plan.clone();
            }
        }
    }
    Ok(())
}

/// Makes `body` read as few outer tables as it can, by replacing columns with those of one table that the outer query
/// equates them with.
fn on_fewest_tables(mut body: Body, open: &[Expr], outer: &Body, schema: &DFSchema) -> Result<Body> {
    let classes = classes_of(&outer.conditions, schema)?;

    // This returns a column of `table` that has the same value as `column`. Equal floats may differ in the sign of
    // zero.
    let equivalent_in = |column: &Column, table: &Table| {
        let column = Expr::Column(column.clone());
        let is_of_table = |expr: &Expr| table_of(expr) == Some(&table.alias);
        if is_of_table(&column) {
            return Some(column);
        }
        let data_type = column.get_type(schema).ok().filter(|data_type| !data_type.is_floating());
        let is_alike = |member: &Expr| member.try_as_col().is_some() && member.get_type(schema).ok() == data_type;
        let mut equals =
            classes.iter().filter(|class| class.members.contains(&column)).flat_map(|class| &class.members);
        equals.find(|member| is_alike(member) && is_of_table(member)).cloned()
    };

    // Choose the table that can supply most of the outer columns. A tie goes to the one that has most of them itself.
    let is_outer_column = |column: &&Column| is_outer(&Expr::Column((*column).clone()), &body);
    let needed: BTreeSet<&Column> = open.iter().flat_map(Expr::column_refs).filter(is_outer_column).collect();
    let score = |table: &&Table| {
        let supplied = needed.iter().filter_map(|column| equivalent_in(column, table)).count();
        let owned = needed.iter().filter(|column| table.plan.schema().has_column(column)).count();
        (supplied, owned)
    };
    if let Some(table) = outer.tables.iter().filter(|table| table.optional.is_none()).max_by_key(score) {
        for condition in &mut body.conditions {
            *condition = replace_columns(std::mem::take(condition), |column| Ok(equivalent_in(column, table)))?;
        }
    }
    Ok(body)
}

/// Makes `body` read a copy of the outer `table`, tied to the original on every column that it uses.
fn add_copy(body: &mut Body, table: &Table, outer: &Body, scope: &mut Scope) -> Result<()> {
    let copy = scope.table(outer.filtered(table)?, &format!("{}'", table.alias))?;
    let mut used = BTreeSet::new();
    for condition in &mut body.conditions {
        *condition = replace_columns(std::mem::take(condition), |column| {
            if !table.plan.schema().has_column(column) {
                return Ok(None);
            }
            used.insert(column.clone());
            Ok(Some(Expr::Column(qualified(&copy.alias, &column.name))))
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
