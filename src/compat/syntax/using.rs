//! Spells USING and NATURAL out as ON, and `*` over such joins as each table's own columns.
//!
//! DataFusion takes a merged column from either side, even one that an outer join has filled with
//! NULLs, and cannot merge one name across three tables.

use std::ops::Range;

use datafusion_common::{Result, plan_datafusion_err, plan_err};
use sqlparser::ast::{
    BinaryOperator, ExcludeSelectItem, Expr, Ident, JoinConstraint, JoinOperator, ObjectName, ReplaceSelectElement,
    ReplaceSelectItem, SelectItem, SelectItemQualifiedWildcardKind, TableFactor, TableWithJoins, Value,
    WildcardAdditionalOptions,
};

use super::aggregates::PRESENT;
use super::build;
use super::scope::{Merged, Place, Relation, Scope, bound, canonicalize, last_part, means, quoted};
use super::select_list::excluded;
use super::tables::Tables;

fn constraint(join: &mut JoinOperator) -> Option<&mut JoinConstraint> {
    use JoinOperator::{
        FullOuter, Inner, Join, Left, LeftAnti, LeftOuter, LeftSemi, Right, RightAnti, RightOuter, RightSemi,
    };
    match join {
        Join(c) | Inner(c) | Left(c) | LeftOuter(c) | Right(c) | RightOuter(c) | FullOuter(c) | LeftSemi(c)
        | RightSemi(c) | LeftAnti(c) | RightAnti(c) => Some(c),
        _ => None,
    }
}

pub fn is_merging(join: &mut JoinOperator) -> bool {
    matches!(constraint(join), Some(JoinConstraint::Using(_) | JoinConstraint::Natural))
}

/// Whether some join in `from` is by USING or NATURAL.
#[recursive::recursive]
pub fn has_merging(from: &mut TableWithJoins) -> bool {
    let is_inside = |factor: &mut TableFactor| match factor {
        TableFactor::NestedJoin { table_with_joins, .. } => has_merging(table_with_joins),
        _ => false,
    };
    is_inside(&mut from.relation)
        || from.joins.iter_mut().any(|join| is_merging(&mut join.join_operator) || is_inside(&mut join.relation))
}

/// Makes `factor`, in a FROM that merges columns, a table that `t.k` and `t.*` can name.
pub fn make_nameable(factor: &mut TableFactor, tables: &Tables) -> Result<()> {
    match factor {
        TableFactor::NestedJoin { table_with_joins, alias: alias @ Some(_) } => {
            let merges = has_merging(table_with_joins);
            if merges {
                let all = build::select("*", Some(table_with_joins.as_ref().clone()))?;
                *factor = build::derived_select(all, alias.take(), false);
            }
        }
        // The binder does not find `t.*` in `schema.t`.
        TableFactor::Table { name, alias: alias @ None, .. } if name.0.len() > 1 => {
            *alias = Some(build::alias(&tables.find(name)?.name, &[]));
        }
        _ => {}
    }
    Ok(())
}

/// Gives `join`, which is by USING or NATURAL, its ON. `left` and `right` are its sides' relations in `scope`.
pub fn spell_out(join: &mut JoinOperator, scope: &mut Scope, left: Range<usize>, right: Range<usize>) -> Result<()> {
    let names = match constraint(join) {
        Some(JoinConstraint::Using(names)) if names.iter().any(|name| name.0.len() > 1) => {
            return plan_err!("USING takes the names of columns without their tables");
        }
        Some(JoinConstraint::Using(names)) => names.iter_mut().filter_map(last_part).map(|name| name.clone()).collect(),
        _ => shared_names(&scope.relations[left.clone()], &scope.relations[right.clone()])?,
    };
    let mut equalities = Vec::new();
    for name in names {
        let (a, b) = (take_column(scope, left.clone(), &name)?, take_column(scope, right.clone(), &name)?);
        equalities.push(Expr::BinaryOp { left: a.expr()?.into(), op: BinaryOperator::Eq, right: b.expr()?.into() });
        let places = [a.places.clone(), b.places.clone()].concat();
        scope.merged.push(match join {
            JoinOperator::LeftSemi(_) | JoinOperator::LeftAnti(_) => a,
            JoinOperator::RightSemi(_) | JoinOperator::RightAnti(_) => b,
            JoinOperator::Right(_) | JoinOperator::RightOuter(_) => Merged { places, value: b.value },
            JoinOperator::FullOuter(_) => Merged { places, value: [a.value, b.value].concat() },
            _ => Merged { places, value: a.value },
        });
    }
    let both = |a: Expr, b: Expr| Expr::BinaryOp { left: a.into(), op: BinaryOperator::And, right: b.into() };
    let on = equalities.into_iter().reduce(both).unwrap_or_else(|| Expr::value(Value::Boolean(true)));
    constraint(join).into_iter().for_each(|constraint| *constraint = JoinConstraint::On(on.clone()));
    Ok(())
}

fn shared_names(left: &[Relation], right: &[Relation]) -> Result<Vec<Ident>> {
    if let Some(open) = left.iter().chain(right).find(|relation| relation.is_open()) {
        return plan_err!("NATURAL JOIN needs the columns of {}: list them in its alias, or join by USING", open.name);
    }
    let mut names: Vec<Ident> = Vec::new();
    for name in left.iter().flat_map(|relation| &relation.columns).map(Ident::new) {
        let is_shared = right.iter().flat_map(|relation| &relation.columns).any(|column| means(&name, column));
        if is_shared && !names.iter().any(|known| means(&name, &known.value)) {
            names.push(name);
        }
    }
    Ok(names)
}

/// The column `name` of one side of a join. If it was merged before, it is taken out of `scope`.
fn take_column(scope: &mut Scope, side: Range<usize>, name: &Ident) -> Result<Merged> {
    let (relations, mut places) = (&scope.relations[side], Vec::new());
    for relation in relations {
        let mut name = name.clone();
        if canonicalize(&mut name, &relation.columns)? {
            places.push(Place { relation: relation.name.clone(), column: bound(&name) });
        }
    }
    if places.is_empty() {
        let open = relations.iter().filter(|relation| relation.is_open());
        places.extend(open.map(|relation| Place { relation: relation.name.clone(), column: bound(name) }));
    }
    if let Some(known) = scope.merged.iter().position(|merged| !places.is_empty() && merged.covers(&places)) {
        return Ok(scope.merged.remove(known));
    }
    match &places[..] {
        [_] => Ok(Merged { value: places.clone(), places }),
        [] => {
            let names: Vec<_> = relations.iter().map(|relation| relation.name.as_str()).collect();
            Err(plan_datafusion_err!("cannot join by {name}: there is no such column in {}", names.join(" or ")))
        }
        [a, b, ..] => plan_err!("cannot join by {name}: it may be that of {} or that of {}", a.relation, b.relation),
    }
}

/// `*` as one item for each relation. A merged column stands once, in the place of the leftmost.
pub fn wildcards(scope: &Scope, options: &mut WildcardAdditionalOptions) -> Result<Vec<SelectItem>> {
    let unwanted: Vec<Ident> = excluded(options)?.into_iter().map(|name| name.clone()).collect();
    let replaced = options.opt_replace.take().map_or(Vec::new(), |replace| replace.items);
    let fallback = scope.relations.iter().position(Relation::is_open).unwrap_or(0);
    let mut items = Vec::new();
    for (number, relation) in scope.relations.iter().enumerate() {
        // A name that no relation is known to have must still reach the binder, which finds it or reports it.
        let is_own = |name: &Ident| match scope.columns().any(|column| means(name, column)) {
            true => relation.columns.iter().any(|column| means(name, column)),
            false => number == fallback,
        };
        let mut dropped: Vec<Ident> = unwanted.iter().filter(|name| is_own(name)).cloned().collect();
        dropped.extend(relation.counts_rows.then(|| quoted(PRESENT)));
        let mut replacements: Vec<_> = replaced.iter().filter(|item| is_own(&item.column_name)).cloned().collect();
        for merged in &scope.merged {
            let Some(at) = merged.places.iter().position(|place| place.relation == relation.name) else { continue };
            let column = &merged.places[at].column;
            let is_replaced = replacements.iter().any(|item| means(&item.column_name, column));
            if dropped.iter().any(|name| means(name, column)) {
                continue;
            } else if at > 0 {
                dropped.push(quoted(column));
                replacements.retain(|item| !means(&item.column_name, column));
            } else if !is_replaced && merged.value != merged.places[..1] {
                let (expr, column_name) = (merged.expr()?, quoted(column));
                replacements.push(ReplaceSelectElement { expr, column_name, as_keyword: true }.into());
            }
        }
        let dropped: Vec<_> = dropped.into_iter().map(|name| ObjectName::from(vec![name])).collect();
        let own = WildcardAdditionalOptions {
            opt_exclude: (!dropped.is_empty()).then_some(ExcludeSelectItem::Multiple(dropped)),
            opt_replace: (!replacements.is_empty()).then_some(ReplaceSelectItem { items: replacements }),
            opt_except: None,
            ..options.clone()
        };
        let table = SelectItemQualifiedWildcardKind::ObjectName(ObjectName::from(vec![quoted(&relation.name)]));
        items.push(SelectItem::QualifiedWildcard(table, own));
    }
    Ok(items)
}
