//! Rewrites a join by USING or NATURAL as a join with ON, and notes in the scope which columns it merges.
//!
//! DataFusion takes a merged column from either side, even from one that an outer join has filled with NULLs, and it
//! cannot merge one name across three tables.

use std::ops::Range;

use datafusion_common::{Result, plan_err};
use itertools::Itertools;
use sqlparser::ast::{BinaryOperator, Expr, Ident, JoinConstraint, JoinOperator, TableFactor, TableWithJoins, Value};

use super::scope::{MergedColumn, Relation, Scope, TableColumn};
use super::tables::Tables;
use crate::compat::syntax::build;
use crate::compat::syntax::ident::{canonicalize, last_part, matches_name, normalized};

/// The ON, USING or NATURAL of `join`, if it is of a kind that has one.
pub fn constraint(join: &mut JoinOperator) -> Option<&mut JoinConstraint> {
    use JoinOperator::{
        FullOuter, Inner, Join, Left, LeftAnti, LeftOuter, LeftSemi, Right, RightAnti, RightOuter, RightSemi,
    };
    match join {
        Join(c) | Inner(c) | Left(c) | LeftOuter(c) | Right(c) | RightOuter(c) | FullOuter(c) | LeftSemi(c)
        | RightSemi(c) | LeftAnti(c) | RightAnti(c) => Some(c),
        _ => None,
    }
}

/// Whether `join` is by USING or NATURAL.
pub fn is_merging(join: &mut JoinOperator) -> bool {
    matches!(constraint(join), Some(JoinConstraint::Using(_) | JoinConstraint::Natural))
}

/// Whether some join in `from` is by USING or NATURAL.
#[recursive::recursive]
pub fn has_merging_join(from: &mut TableWithJoins) -> bool {
    let has_one_inside = |factor: &mut TableFactor| match factor {
        TableFactor::NestedJoin { table_with_joins, .. } => has_merging_join(table_with_joins),
        _ => false,
    };
    has_one_inside(&mut from.relation)
        || from.joins.iter_mut().any(|join| is_merging(&mut join.join_operator) || has_one_inside(&mut join.relation))
}

/// Makes `factor` a table that `t.k` and `t.*` can name, as every table must be in a FROM that merges columns.
pub fn make_nameable(factor: &mut TableFactor, tables: &Tables) -> Result<()> {
    match factor {
        // In `(a JOIN b USING (k)) t`, the alias must see `k` only once.
        TableFactor::NestedJoin { table_with_joins, alias: alias @ Some(_) } => {
            if !has_merging_join(table_with_joins) {
                return Ok(());
            }
            let all = build::select("*", Some(table_with_joins.as_ref().clone()))?;
            *factor = build::derived_select(all, alias.take(), false);
        }
        // The binder does not find `t.*` in `schema.t`.
        TableFactor::Table { name, alias: alias @ None, .. } if name.0.len() > 1 => {
            *alias = Some(build::alias(&tables.find(name)?.name, &[]));
        }
        _ => {}
    }
    Ok(())
}

/// Gives `join`, which is by USING or NATURAL, its ON. `left` and `right` are the relations of its sides in `scope`.
pub fn using_as_on(join: &mut JoinOperator, scope: &mut Scope, left: Range<usize>, right: Range<usize>) -> Result<()> {
    let names = match constraint(join) {
        Some(JoinConstraint::Using(names)) if names.iter().any(|name| name.0.len() > 1) => {
            return plan_err!("USING takes the names of columns without their tables");
        }
        Some(JoinConstraint::Using(names)) => names.iter_mut().filter_map(last_part).map(|name| name.clone()).collect(),
        _ => shared_names(&scope.relations[left.clone()], &scope.relations[right.clone()])?,
    };

    let mut equalities = Vec::new();
    for name in names {
        let left = take_column(scope, left.clone(), &name)?;
        let right = take_column(scope, right.clone(), &name)?;
        equalities.push(Expr::BinaryOp {
            left: left.expr()?.into(),
            op: BinaryOperator::Eq,
            right: right.expr()?.into(),
        });
        scope.merged.push(merge(join, left, right));
    }

    let both = |a: Expr, b: Expr| Expr::BinaryOp { left: a.into(), op: BinaryOperator::And, right: b.into() };
    let on = equalities.into_iter().reduce(both).unwrap_or_else(|| Expr::value(Value::Boolean(true)));
    if let Some(constraint) = constraint(join) {
        *constraint = JoinConstraint::On(on);
    }
    Ok(())
}

/// The column that `join` makes of a column of each side. Its value comes from the side whose rows are all kept.
fn merge(join: &JoinOperator, left: MergedColumn, right: MergedColumn) -> MergedColumn {
    let members = [left.members.clone(), right.members.clone()].concat();
    match join {
        JoinOperator::LeftSemi(_) | JoinOperator::LeftAnti(_) => left,
        JoinOperator::RightSemi(_) | JoinOperator::RightAnti(_) => right,
        JoinOperator::Right(_) | JoinOperator::RightOuter(_) => MergedColumn { members, sources: right.sources },
        JoinOperator::FullOuter(_) => MergedColumn { members, sources: [left.sources, right.sources].concat() },
        _ => MergedColumn { members, sources: left.sources },
    }
}

/// The names that a NATURAL JOIN is by, in the order of its left side.
fn shared_names(left: &[Relation], right: &[Relation]) -> Result<Vec<Ident>> {
    if let Some(Relation { name, .. }) = left.iter().chain(right).find(|relation| relation.has_unknown_columns()) {
        return plan_err!("NATURAL JOIN needs the columns of {name}: list them in its alias, or join by USING");
    }
    let mut names: Vec<Ident> = Vec::new();
    for name in left.iter().flat_map(|relation| &relation.columns).map(Ident::new) {
        let is_shared = right.iter().any(|relation| relation.has_column(&name));
        if is_shared && !names.iter().any(|earlier| matches_name(&name, &earlier.value)) {
            names.push(name);
        }
    }
    Ok(names)
}

/// Finds the column `name` on one side of a join. If an earlier join merged it, it is taken out of `scope`.
fn take_column(scope: &mut Scope, side: Range<usize>, name: &Ident) -> Result<MergedColumn> {
    let relations = &scope.relations[side];
    let mut candidates = Vec::new();
    for relation in relations {
        let mut name = name.clone();
        if canonicalize(&mut name, &relation.columns)? {
            candidates.push(TableColumn { table: relation.name.clone(), column: normalized(&name) });
        }
    }
    if candidates.is_empty() {
        for relation in relations.iter().filter(|relation| relation.has_unknown_columns()) {
            candidates.push(TableColumn { table: relation.name.clone(), column: normalized(name) });
        }
    }
    if candidates.is_empty() {
        let tables = relations.iter().map(|relation| &relation.name).join(" or ");
        return plan_err!("cannot join by {name}: there is no such column in {tables}");
    }

    let has_all = |merged: &MergedColumn| candidates.iter().all(|candidate| merged.members.contains(candidate));
    if let Some(index) = scope.merged.iter().position(has_all) {
        return Ok(scope.merged.remove(index));
    }
    if let [a, b, ..] = &candidates[..] {
        return plan_err!("cannot join by {name}: it may be that of {} or that of {}", a.table, b.table);
    }
    Ok(MergedColumn { sources: candidates.clone(), members: candidates })
}
