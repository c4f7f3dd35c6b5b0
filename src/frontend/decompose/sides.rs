//! Cuts a join in two at a comparison, and builds the tables that the rules on such a join need.
//!
//! The two sides are called *near* and *far*. In `days d JOIN movements m ON m.day <= d.day GROUP BY d.day`, each row of
//! the near side `days` selects a range of the far side `movements`.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, binary_expr, lit, when};
use datafusion_common::{DFSchema, Result, TableReference};
use itertools::Itertools;

use super::flat_query::FlatQuery;
use crate::frontend::lowering::{Body, Scope, Table, distinct_values, is_unique_on};
use crate::frontend::normalize::exists;
use crate::frontend::ranges::close_open_end;
use crate::logical::{columns_of, distinct_names, fence, has_call, project, replace, tables_of};

/// A condition between the two sides, as `near op far`.
#[derive(Clone)]
pub struct Link {
    pub near: Expr,
    pub op: Operator,
    pub far: Expr,
}

impl Link {
    pub fn is_equality(&self) -> bool {
        matches!(self.op, Operator::Eq | Operator::IsNotDistinctFrom)
    }

    /// Returns `condition` as a link, if one of its operands reads only the side `near` and the other does not read that.
    pub fn of(condition: &Expr, near: &Body) -> Option<Self> {
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else { return None };
        let (own, op, far) = if reads(left, near) { (left, *op, right) } else { (right, op.swap()?, left) };
        let link = Self { near: own.as_ref().clone(), op, far: far.as_ref().clone() };
        let is_separate = tables_of(own).into_iter().all(|alias| near.position(alias).is_some()) && !reads(far, near);
        if is_separate && !has_call(condition) && (link.is_equality() || can_cut(condition)) {
            Some(link)
        } else {
            None
        }
    }

    /// Makes this link as strict as `other` too, if both bound the same far value in the same way.
    fn absorb(&mut self, other: &Self) -> Result<bool> {
        if self.is_equality() || self.op != other.op || self.far != other.far {
            return Ok(false);
        }
        // If `own op theirs`, then whatever passes theirs passes our own. A NULL in either lets nothing pass.
        let (own, theirs) = (self.near.clone(), other.near.clone());
        let is_looser = binary_expr(own.clone(), self.op, theirs.clone());
        self.near = when(is_looser.clone(), theirs).when(!is_looser, own).end()?;
        Ok(true)
    }

    /// Returns the condition between two tables that hold its ends.
    pub fn between(&self, near: &DerivedTable, far: &DerivedTable) -> Result<Expr> {
        Ok(binary_expr(near.rename(self.near.clone())?, self.op, far.rename(self.far.clone())?))
    }
}

/// A join as two sides, between which there is a comparison or a subquery.
pub struct Cut {
    pub near: Body,
    pub far: Body,
    /// The equalities and comparisons between the sides.
    pub links: Vec<Link>,
    /// The other conditions that read both sides.
    pub others: Vec<Expr>,
}

/// Whether `condition` is a comparison or a subquery, at which a join may be cut.
fn can_cut(condition: &Expr) -> bool {
    use Operator::{Gt, GtEq, Lt, LtEq};
    has_call(condition) || matches!(condition, Expr::BinaryExpr(BinaryExpr { op: Lt | LtEq | Gt | GtEq, .. }))
}

/// Whether `expr` reads a table of `side`.
pub fn reads(expr: &Expr, side: &Body) -> bool {
    tables_of(expr).into_iter().any(|alias| side.position(alias).is_some())
}

impl Cut {
    /// Returns each way to cut the join of a query, with either side as the near one.
    pub fn all(FlatQuery { body, schema, .. }: &FlatQuery) -> Vec<Self> {
        if body.tables.iter().any(|table| table.optional.is_some()) {
            return Vec::new();
        }
        let closed = |condition: &Expr| close_open_end(condition, schema).unwrap_or_else(|| condition.clone());
        let body = &Body { tables: body.tables.clone(), conditions: body.conditions.iter().map(closed).collect() };
        let pairs = body.conditions.iter().filter(|condition| can_cut(condition)).map(tables_of).unique();
        let pairs = pairs.filter_map(|tables| tables.into_iter().collect_tuple());
        pairs.flat_map(|(a, b)| [(a, b), (b, a)]).filter_map(|(near, far)| Self::between(body, near, far)).collect()
    }

    /// Cuts `body` between the tables `near` and `far`. Every other table must be joined to just one of them, though it may
    /// be compared with the other.
    fn between(body: &Body, near: &str, far: &str) -> Option<Self> {
        let ends = BTreeSet::from([near, far]);
        let mut groups: Vec<BTreeSet<&str>> = body.tables.iter().map(|table| [table.alias.as_str()].into()).collect();
        for condition in body.conditions.iter().sorted_by_key(|condition| can_cut(condition)) {
            let tables = tables_of(condition);
            let (linked, rest): (Vec<_>, Vec<_>) =
                groups.iter().cloned().partition(|group| !group.is_disjoint(&tables));
            let merged: BTreeSet<&str> = linked.into_iter().flatten().collect();
            if !merged.is_empty() && !ends.is_subset(&merged) {
                groups = [rest, vec![merged]].concat();
            } else if !merged.is_empty() && tables != ends && !can_cut(condition) {
                return None;
            }
        }
        let [_, _] = &groups[..] else { return None };

        let near_tables = groups.iter().find(|group| group.contains(near))?;
        let (near, far) = body.tables.iter().cloned().partition(|table| near_tables.contains(table.alias.as_str()));
        let [near, far] = [near, far].map(|tables| Body { tables, conditions: Vec::new() });
        let mut cut = Self { near, far, links: Vec::new(), others: Vec::new() };
        for condition in body.conditions.iter().cloned() {
            if !reads(&condition, &cut.far) {
                cut.near.conditions.push(condition);
            } else if !reads(&condition, &cut.near) {
                cut.far.conditions.push(condition);
            } else if let Some(link) = Link::of(&condition, &cut.near) {
                if !cut.links.iter_mut().any(|known| known.absorb(&link).unwrap_or(false)) {
                    cut.links.push(link);
                }
            } else {
                cut.others.push(condition);
            }
        }
        Some(cut)
    }

    pub fn comparisons(&self) -> impl Iterator<Item = &Link> {
        self.links.iter().filter(|link| !link.is_equality())
    }

    pub fn equalities(&self) -> impl Iterator<Item = &Link> {
        self.links.iter().filter(|link| link.is_equality())
    }

    /// Returns those of `keys` that read the near side, and those that read the far side. Returns `None` if a key reads
    /// both or has a subquery.
    pub fn split_keys(&self, keys: &[Expr]) -> Option<(Vec<Expr>, Vec<Expr>)> {
        if keys.iter().any(|key| has_call(key) || reads(key, &self.near) && reads(key, &self.far)) {
            return None;
        }
        let of_side = |side| keys.iter().filter(|key| reads(key, side)).cloned().collect();
        Some((of_side(&self.near), of_side(&self.far)))
    }

    /// Returns a table of the far side's DISTINCT `keys`, with its ends of the equalities. Also returns the conditions
    /// under which one of its rows has a match for a row of `near`, which must hold the near ends of all the links.
    pub fn far_keys(&self, keys: &[Expr], near: &DerivedTable, scope: &mut Scope) -> Result<(DerivedTable, Vec<Expr>)> {
        let keys = keys.iter().chain(self.equalities().map(|link| &link.far)).cloned().collect_vec();
        let table = DerivedTable::distinct(&self.far, &keys, scope)?;
        let mut conditions: Vec<_> = self.equalities().map(|link| link.between(near, &table)).try_collect()?;
        if self.comparisons().next().is_some() {
            let values = keys.iter().chain(self.comparisons().map(|link| &link.far)).cloned().collect_vec();
            let rows = DerivedTable::rows_or_set(&self.far, &values, scope)?;
            let compared: Vec<_> = self.comparisons().map(|link| link.between(near, &rows)).try_collect()?;
            conditions.push(rows.exists([rows.agrees_with(&table, &table.values)?, compared].concat(), scope)?);
        }
        Ok((table, conditions))
    }
}

/// Whether the rows of `side` that agree on `keys` are sure to agree on `value`.
pub fn is_determined(value: &Expr, keys: &[Expr], side: &Body, schema: &DFSchema) -> bool {
    let is_fixed = |column: Expr| {
        // The two zeros of a float are one key, but a function can tell them apart.
        let is_key = keys.contains(&column) && !column.get_type(schema).is_ok_and(|own| own.is_floating());
        let mut tables = side.tables.iter().filter(|table| tables_of(&column).contains(table.alias.as_str()));
        is_key || tables.any(|table| is_unique_on(&table.plan, &keys.iter().collect_vec()))
    };
    let mut has_other_columns = false;
    let walk = replace(value.clone(), |part| {
        let is_key = keys.contains(part) && (part == value || !part.get_type(schema)?.is_floating());
        has_other_columns |= !is_key && part.try_as_col().is_some() && !is_fixed(part.clone());
        Ok(is_key.then(|| part.clone()))
    });
    walk.is_ok() && !has_other_columns
}

/// Returns `left IS NOT DISTINCT FROM right`, which is how two group keys are equal.
pub fn same(left: Expr, right: Expr) -> Expr {
    binary_expr(left, Operator::IsNotDistinctFrom, right)
}

/// A new table, whose columns hold some expressions of the old ones.
#[derive(Clone)]
pub struct DerivedTable {
    pub table: Table,
    /// The expression behind each column.
    pub values: Vec<Expr>,
}

impl DerivedTable {
    /// Makes a table of `plan`, whose columns hold `values`. It is named after the tables of `body`.
    pub fn new(plan: LogicalPlan, values: Vec<Expr>, body: &Body, scope: &mut Scope) -> Result<Self> {
        Ok(Self { table: scope.table(fence(plan), &body.joined_name())?, values })
    }

    /// Makes a table of the `values` on each row of `body`.
    pub fn rows(body: &Body, values: &[Expr], scope: &mut Scope) -> Result<Self> {
        let values = values.iter().unique().cloned().collect_vec();
        let columns = values.iter().zip(distinct_names(&values)).map(|(value, name)| value.clone().alias(name));
        let columns = columns.pad_using(1, |_| lit(true));
        Self::new(project(body.to_plan()?, columns)?, values, body, scope)
    }

    /// Makes a table of the DISTINCT `values` of `body`.
    pub fn distinct(body: &Body, values: &[Expr], scope: &mut Scope) -> Result<Self> {
        let values = values.iter().unique().cloned().collect_vec();
        Self::new(distinct_values(body.to_plan()?, &values)?, values, body, scope)
    }

    /// Makes a table in which duplicates do not matter. They are removed only from a join, which then need not be enumerated.
    pub fn rows_or_set(body: &Body, values: &[Expr], scope: &mut Scope) -> Result<Self> {
        if body.tables.len() == 1 { Self::rows(body, values, scope) } else { Self::distinct(body, values, scope) }
    }

    /// Returns `expr` with this table's columns in place of their values.
    pub fn rename(&self, expr: Expr) -> Result<Expr> {
        let columns = columns_of(self.table.plan.schema());
        replace(expr, |part| Ok(self.values.iter().position(|value| value == part).map(|index| columns[index].clone())))
    }

    pub fn rename_all<'e>(&self, exprs: impl IntoIterator<Item = &'e Expr>) -> Result<Vec<Expr>> {
        exprs.into_iter().map(|expr| self.rename(expr.clone())).collect()
    }

    /// Returns the conditions that this table's row has the `values` of the old tables' row.
    pub fn holds(&self, values: &[Expr]) -> Result<Vec<Expr>> {
        Ok(values.iter().cloned().zip(self.rename_all(values)?).map(|(value, column)| same(value, column)).collect())
    }

    /// Returns the conditions that this table and `other` have the same `values`.
    pub fn agrees_with(&self, other: &Self, values: &[Expr]) -> Result<Vec<Expr>> {
        Ok(self.rename_all(values)?.into_iter().zip(other.rename_all(values)?).map(|(a, b)| same(a, b)).collect())
    }

    /// Returns `EXISTS (SELECT * FROM this table WHERE conditions)`, where `conditions` may read any table of `scope`.
    pub fn exists(&self, conditions: Vec<Expr>, scope: &Scope) -> Result<Expr> {
        let is_other = |table: Option<&TableReference>| table.is_none_or(|table| table.table() != self.table.alias);
        let others = scope.schema.iter().filter(|(table, _)| is_other(*table));
        let others = others.map(|(table, field)| (table.cloned(), Arc::clone(field))).collect();
        exists(&DFSchema::new_with_metadata(others, Default::default())?, self.table.plan.clone(), conditions)
    }
}

/// Returns `query` with one table in place of the tables `aliases`, which holds the rows of their join. None of them may be
/// the right side of a LEFT JOIN.
pub fn merge_tables(query: &FlatQuery, aliases: &BTreeSet<&str>) -> Result<FlatQuery> {
    let mut merged = query.clone();
    let is_merged = |table: &Table| aliases.contains(table.alias.as_str());
    let is_own = |condition: &mut Expr| condition.any_column_refs() && tables_of(condition).is_subset(aliases);
    let first = query.body.tables.iter().position(is_merged).unwrap_or(0);
    let own = Body {
        tables: merged.body.tables.extract_if(.., |table| is_merged(table)).collect(),
        conditions: merged.body.conditions.extract_if(.., is_own).collect(),
    };

    // The table has just the columns that the rest of the query reads.
    let read: BTreeSet<_> = merged.body.expressions().chain(query.outputs()).flat_map(Expr::column_refs).collect();
    let all = own.tables.iter().flat_map(|table| table.plan.schema().columns()).collect_vec();
    let columns = all.iter().filter(|column| read.contains(column)).cloned().map(Expr::Column).collect_vec();
    let mut scope = Scope::beside(&query.schema);
    let is_set = query.aggregates.as_ref().is_some_and(Vec::is_empty);
    let table = if is_set {
        DerivedTable::distinct(&own, &columns, &mut scope)?
    } else {
        DerivedTable::rows(&own, &columns, &mut scope)?
    };

    for optional in merged.body.tables.iter_mut().filter_map(|table| table.optional.as_mut()) {
        optional.on = table.rename_all(&optional.on)?;
    }
    merged.body.conditions = table.rename_all(&merged.body.conditions)?;
    merged.body.tables.insert(first, table.table.clone());
    merged.schema = Arc::new(scope.schema);
    Ok(merged.with_outputs(table.rename_all(query.outputs())?))
}
