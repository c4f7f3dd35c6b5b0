//! Moves a LEFT JOIN that only looks values up for one table down to that table.
//!
//! ```text
//! (customers c, products p) LEFT JOIN sales s ON s.product = p.id    is    customers c, (products p LEFT JOIN sales s …)
//! ```
//!
//! The block then reads `p` and `s` as one table, which DataFusion joins. That takes linear time if the join is on a key.

use datafusion::logical_expr::{Expr, JoinType, Operator, lit};
use datafusion_common::{DFSchema, Result};
use itertools::Itertools;

use super::body::{Body, Scope, Table};
use super::keys::{growth_of, is_unique_on};
use crate::faq::Growth;
use crate::logical::{columns_of, fence, has_call, join, project, qualified, replace_columns, table_of, tables_of};

/// The conditions of a join between one side and the rest.
#[derive(Default)]
pub struct JoinKeys<'a> {
    /// The expressions of that side which a hash join can match, and those of the rest.
    pub own: Vec<&'a Expr>,
    pub others: Vec<&'a Expr>,
    /// Whether some other condition must be tested on each pair of rows.
    pub tests_pairs: bool,
}

impl<'a> JoinKeys<'a> {
    /// Sorts the conditions `on` of a join, one of whose sides has the columns `side`.
    pub fn of(on: &'a [Expr], side: &DFSchema) -> Self {
        let reads = |expr: &Expr, own: bool| expr.column_refs().iter().any(|column| side.has_column(column) == own);
        let has_operator = |condition: &Expr, op| matches!(condition, Expr::BinaryExpr(binary) if binary.op == op);
        let across = on.iter().filter(|condition| reads(condition, true) && reads(condition, false)).collect_vec();
        // A hash join matches NULL in all its keys or in none.
        let has_plain_equality = across.iter().any(|condition| has_operator(condition, Operator::Eq));
        let matching = if has_plain_equality { Operator::Eq } else { Operator::IsNotDistinctFrom };

        let mut keys = Self::default();
        for condition in across {
            if let Expr::BinaryExpr(binary) = condition
                && binary.op == matching
                && let Some((own, other)) = [(&binary.left, &binary.right), (&binary.right, &binary.left)]
                    .into_iter()
                    .find(|(own, other)| !reads(own, false) && !reads(other, true))
            {
                keys.own.push(own);
                keys.others.push(other);
            } else {
                keys.tests_pairs = true;
            }
        }
        keys
    }
}

/// Whether hash joins list the rows of `body` in time proportional to their number, as far as its LEFT JOINs go. That
/// is so if they come last, and every condition across tables is an equality.
pub fn suits_hash_joins(body: &Body) -> bool {
    let is_hashed = |table: &Table| {
        let on = table.optional.as_ref().map_or(&body.conditions, |optional| &optional.on);
        let keys = JoinKeys::of(on, table.plan.schema());
        !keys.tests_pairs || table.optional.is_some() && is_unique_on(&table.plan, &keys.own)
    };
    body.tables.is_sorted_by_key(|table| table.optional.is_some()) && body.tables.iter().all(is_hashed)
}

/// Moves down each LEFT JOIN of `body` that can be. `outputs` are the other expressions that read `body`.
///
/// While DataFusion's joins are being tried, a body that seems to be joined on keys is left to them. In any other body,
/// a LEFT JOIN is then also moved if it only seems to be on a key, which [`Scope::assumes_keys`] records.
pub fn move_down_lookups(body: &mut Body, outputs: &mut [Expr], scope: &mut Scope) -> Result<()> {
    if scope.hazards.keeps_outer_joins || !scope.hazards.joins_grow && growth_of(body, &scope.schema)? < Growth::Likely
    {
        return Ok(());
    }
    let mut position = 0;
    while position < body.tables.len() {
        match host_of(body, position, scope)? {
            Some(host) => move_down(body, position, host, outputs, scope)?,
            None => position += 1,
        }
    }
    Ok(())
}

/// If the table at `position` is LEFT JOINed to just one table, on a key of either, returns the position of that one.
fn host_of(body: &Body, position: usize, scope: &mut Scope) -> Result<Option<usize>> {
    let table = &body.tables[position];
    let Some(optional) = &table.optional else { return Ok(None) };
    let mut others = optional.on.iter().flat_map(tables_of).filter(|alias| *alias != table.alias);
    let Some(host) = others.all_equal_value().ok().and_then(|alias| body.position(alias)) else { return Ok(None) };
    if body.tables[host].optional.is_some() || optional.on.iter().any(has_call) {
        return Ok(None);
    }

    let keys = JoinKeys::of(&optional.on, table.plan.schema());
    if is_unique_on(&table.plan, &keys.own) || is_unique_on(&body.tables[host].plan, &keys.others) {
        return Ok(Some(host));
    }
    let pair = Body { tables: vec![body.tables[host].clone(), table.clone()], conditions: Vec::new() };
    let seems_keyed =
        !scope.hazards.joins_grow && !keys.tests_pairs && growth_of(&pair, &scope.schema)? < Growth::Likely;
    scope.assumes_keys |= seems_keyed;
    Ok(seems_keyed.then_some(host))
}

/// Makes the table at `host` its LEFT JOIN with the one at `position`, whose columns it gets under names such as `s.x`.
fn move_down(body: &mut Body, position: usize, host: usize, outputs: &mut [Expr], scope: &mut Scope) -> Result<()> {
    let Table { alias, plan: right, optional, .. } = body.tables.remove(position);
    let host_alias = body.tables[host].alias.clone();
    let new_name = |name: &str| format!("{alias}.{name}");

    let moved = columns_of(right.schema()).into_iter().zip(right.schema().fields());
    let moved = moved.map(|(column, field)| column.alias(new_name(field.name())));
    let columns = columns_of(body.tables[host].plan.schema()).into_iter().chain(moved).collect_vec();
    let on = optional.into_iter().flat_map(|optional| optional.on).fold(lit(true), Expr::and);
    let joined = project(join(body.filtered(&body.tables[host])?, right, JoinType::Left, Some(on))?, columns)?;
    let table = Table::new(fence(joined), host_alias.clone())?;
    scope.schema.merge(table.plan.schema());
    body.tables[host] = table;

    for expr in body.expressions_mut().chain(outputs) {
        *expr = replace_columns(std::mem::take(expr), |column| {
            let is_moved = table_of(&Expr::Column(column.clone())) == Some(&alias);
            Ok(is_moved.then(|| Expr::Column(qualified(&host_alias, &new_name(&column.name)))))
        })?;
    }
    Ok(())
}
