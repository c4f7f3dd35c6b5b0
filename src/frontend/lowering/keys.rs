//! Estimates how large a block's join is, from what its plans prove and from what row counts and integer ranges
//! suggest.
//!
//! A column with more rows than its range has values is sure to repeat. One whose range is about its row count looks
//! like a key. Such a guess only decides which engine is tried first. Declared keys are not enforced, and so prove
//! nothing.

use std::collections::BTreeSet;

use arrow::array::AsArray;
use arrow::compute::{cast, max, min};
use arrow::datatypes::{DataType, Int64Type};
use datafusion::datasource::{MemTable, source_as_provider};
use datafusion::logical_expr::{Aggregate, Distinct, Expr, GroupingSet, LogicalPlan};
use datafusion_common::{DFSchema, Result, ScalarValue};

use super::body::{Body, Table};
use super::equality::classes_of;
use crate::faq::{BindingsNode, Growth, Var, is_node};
use crate::logical::{MaterializedCteNode, table_of};

/// A column still looks like a key if its range is at most this many times its row count.
const KEY_SPARSITY: f64 = 4.0;

/// Returns the row count of a stored table before any filter, or an upper bound for another plan, if either is known.
pub fn estimated_rows(table: &Table) -> Option<usize> {
    rows_of(&table.source)
}

fn rows_of(source: &LogicalPlan) -> Option<usize> {
    let LogicalPlan::TableScan(scan) = source else { return source.max_rows() };
    let provider = source_as_provider(&scan.source).ok()?;
    match provider.downcast_ref::<MemTable>() {
        Some(memory) => memory
            .batches
            .iter()
            .map(|part| Some(part.try_read().ok()?.iter().map(|batch| batch.num_rows()).sum::<usize>()))
            .sum(),
        None => provider.statistics()?.num_rows.get_value().copied(),
    }
}

/// If `expr` is an integer column of a stored table, returns how many values lie from its least to its greatest.
fn range(source: &LogicalPlan, expr: &Expr) -> Option<f64> {
    let LogicalPlan::TableScan(scan) = source else { return None };
    let provider = source_as_provider(&scan.source).ok()?;
    let schema = provider.schema();
    let (column, _) =
        schema.column_with_name(&expr.try_as_col()?.name).filter(|(_, field)| field.data_type().is_integer())?;

    // Collect the least and greatest value of each batch in memory, or else those in the table's statistics.
    let mut ends = Vec::new();
    if let Some(memory) = provider.downcast_ref::<MemTable>() {
        for part in &memory.batches {
            for batch in part.try_read().ok()?.iter() {
                let values = cast(batch.column(column), &DataType::Int64).ok()?;
                let values = values.as_primitive::<Int64Type>();
                ends.extend(min(values));
                ends.extend(max(values));
            }
        }
    } else {
        let statistics = provider.statistics()?.column_statistics.into_iter().nth(column)?;
        for end in [statistics.min_value, statistics.max_value] {
            let ScalarValue::Int64(Some(end)) = end.get_value()?.cast_to(&DataType::Int64).ok()? else { return None };
            ends.push(end);
        }
    }
    Some(ends.iter().max()?.abs_diff(*ends.iter().min()?) as f64 + 1.0)
}

/// Returns a lower bound on the average number of rows that share a value of `exprs`. It is 10 for a table of 1,000
/// rows whose column runs from 1 to 100.
pub fn fan_out(table: &Table, exprs: &[&Expr]) -> Option<f64> {
    fan_out_of(&table.source, exprs)
}

fn fan_out_of(source: &LogicalPlan, exprs: &[&Expr]) -> Option<f64> {
    Some(rows_of(source)? as f64 / exprs.iter().map(|expr| range(source, expr)).product::<Option<f64>>()?)
}

/// Returns the [`fan_out`] of `exprs` in the stored table from which `plan` takes them unchanged.
#[recursive::recursive]
pub fn fan_out_below(plan: &LogicalPlan, exprs: &[&Expr]) -> Option<f64> {
    let below = |expr: &&Expr| {
        let column = plan.schema().maybe_index_of_column(expr.try_as_col()?)?;
        match plan {
            LogicalPlan::Projection(node) => Some(node.expr[column].clone().unalias()),
            _ => Some(Expr::from(plan.inputs()[0].schema().qualified_field(column))),
        }
    };
    match plan {
        LogicalPlan::TableScan(_) => fan_out_of(plan, exprs),
        LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => {
            let exprs: Vec<Expr> = exprs.iter().map(below).collect::<Option<_>>()?;
            fan_out_below(plan.inputs()[0], &Vec::from_iter(&exprs))
        }
        _ => None,
    }
}

/// Whether no two rows of `plan` can agree on all of `exprs`.
pub fn is_unique_on(plan: &LogicalPlan, exprs: &[&Expr]) -> bool {
    has_key_among(plan, &column_indexes(plan, exprs), false)
}

/// Whether `aggregate` only merges groups that have its own keys already, in a union or not. It then reads at most one
/// row from each side of the union for each row that it returns.
pub fn merges_groups(aggregate: &Aggregate) -> bool {
    let sets = match &aggregate.group_expr[..] {
        [Expr::GroupingSet(GroupingSet::GroupingSets(sets))] => &sets[..],
        _ => std::slice::from_ref(&aggregate.group_expr),
    };
    let input = &aggregate.input;
    sets.iter().any(|keys| has_key_among(input, &column_indexes(input, &Vec::from_iter(keys)), true))
}

/// Returns the indexes in `plan` of those of `exprs` that are plain columns.
fn column_indexes(plan: &LogicalPlan, exprs: &[&Expr]) -> BTreeSet<usize> {
    exprs.iter().filter_map(|expr| plan.schema().maybe_index_of_column(expr.try_as_col()?)).collect()
}

/// Whether `columns` provably pick at most one row of `plan`, or with `per_union_side` one from each side of its
/// unions.
#[recursive::recursive]
fn has_key_among(plan: &LogicalPlan, columns: &BTreeSet<usize>, per_union_side: bool) -> bool {
    let width = plan.schema().fields().len();
    let has_first = |count: usize| (0..count).all(|column| columns.contains(&column));
    match plan {
        LogicalPlan::EmptyRelation(_) => true,
        LogicalPlan::Limit(_) | LogicalPlan::Values(_) if plan.max_rows().is_some_and(|rows| rows <= 1) => true,
        LogicalPlan::SubqueryAlias(_) | LogicalPlan::Filter(_) | LogicalPlan::Sort(_) | LogicalPlan::Limit(_) => {
            has_key_among(plan.inputs()[0], columns, per_union_side)
        }
        _ if let Some(shared) = MaterializedCteNode::of(plan) => has_key_among(&shared.input, columns, per_union_side),
        LogicalPlan::Projection(node) => {
            let below = |&column: &usize| {
                node.input.schema().maybe_index_of_column(node.expr[column].clone().unalias().try_as_col()?)
            };
            has_key_among(&node.input, &columns.iter().filter_map(below).collect(), per_union_side)
        }
        LogicalPlan::Union(union) => {
            per_union_side && union.inputs.iter().all(|side| has_key_among(side, columns, true))
        }
        LogicalPlan::Distinct(Distinct::All(_)) => has_first(width),
        LogicalPlan::Aggregate(node) => has_first(width - node.aggr_expr.len()),
        // The bindings of a correlated subquery are distinct, and their first column numbers them.
        _ if is_node::<BindingsNode>(plan) => has_first(1) || (1..width).all(|column| columns.contains(&column)),
        _ => false,
    }
}

/// A table in FROM, with the expression behind each of its variables.
#[derive(Clone)]
pub struct Joined<'a> {
    pub table: &'a Table,
    pub keys: Vec<(Var, &'a Expr)>,
}

impl Joined<'_> {
    fn has(&self, var: Var) -> bool {
        self.keys.iter().any(|(other, _)| *other == var)
    }

    fn exprs(&self, vars: &BTreeSet<Var>) -> Vec<&Expr> {
        self.keys.iter().filter(|(var, _)| vars.contains(var)).map(|(_, expr)| *expr).collect()
    }

    /// Whether `vars` are sure to pick at most one row.
    fn is_unique_on(&self, vars: &BTreeSet<Var>) -> bool {
        is_unique_on(&self.table.plan, &self.exprs(vars))
    }

    /// Whether `vars` seem to pick at most one row. A self-join suggests a graph, so it needs stronger evidence.
    fn is_keyed_by(&self, vars: &BTreeSet<Var>, self_join: bool) -> bool {
        let exprs = self.exprs(vars);

        // One column looks like a key if its values could fill much of its range without repeating.
        let sparsest = if self_join { 1.0 } else { 1.0 / KEY_SPARSITY };
        let dense =
            exprs.iter().any(|expr| fan_out(self.table, &[expr]).is_some_and(|fan| (sparsest..=1.0).contains(&fan)));
        // Several columns look like a key if they have at least as many combinations as the table has rows.
        let composite = !self_join && exprs.len() > 1 && fan_out(self.table, &exprs).is_some_and(|fan| fan <= 1.0);
        dense || composite || self.is_unique_on(vars)
    }
}

/// Whether all of `tables` can be joined one by one from `start`. `reaches` says whether a table can be joined on the
/// variables so far.
fn spans(tables: &[Joined], start: usize, reaches: impl Fn(&Joined, &BTreeSet<Var>) -> bool) -> bool {
    let (mut rest, mut vars): (Vec<&Joined>, _) = (tables.iter().collect(), BTreeSet::new());
    let mut next = Some(start);
    while let Some(position) = next {
        vars.extend(rest.swap_remove(position).keys.iter().map(|(var, _)| *var));
        next = rest.iter().position(|table| reaches(table, &vars));
    }
    rest.is_empty()
}

/// Classifies the join of the tables of `body` by its equalities, those of its LEFT JOINs included.
pub fn growth_of(body: &Body, schema: &DFSchema) -> Result<Growth> {
    let classes = classes_of(body.expressions(), schema)?;
    let members =
        || classes.iter().enumerate().flat_map(|(var, class)| class.members.iter().map(move |own| (var, own)));
    let joined = body.tables.iter().map(|table| Joined {
        table,
        keys: members().filter(|(_, member)| table_of(member) == Some(&table.alias)).collect(),
    });
    Ok(growth(&Vec::from_iter(joined)))
}

/// Classifies the join of `tables`, trying the strongest claim first.
pub fn growth(tables: &[Joined]) -> Growth {
    let is_self_join = |table: &Joined| {
        let twin = |other: &&Joined| {
            other.table.source == table.table.source && table.keys.iter().any(|(var, _)| other.has(*var))
        };
        tables.iter().filter(twin).count() > 1
    };

    // A LEFT JOIN drops no rows. So if the join of the other tables grows, the whole join does.
    let required: Vec<_> = tables.iter().filter(|joined| joined.table.optional.is_none()).cloned().collect();
    if required.len() < tables.len()
        && let among_them @ (Growth::Likely | Growth::Certain) = growth(&required)
    {
        return among_them;
    }

    // It cannot grow if, from some table, every other is joined on a proven key.
    let mut starts = (0..tables.len()).filter(|&start| tables[start].table.optional.is_none());
    if starts.any(|start| spans(tables, start, |table, vars| table.is_unique_on(vars))) {
        return Growth::None;
    }

    // It is unlikely to grow if they only look like keys. Such a join starts from one of its largest tables.
    let mut starts: Vec<usize> = (0..tables.len()).collect();
    starts.sort_by_cached_key(|&start| std::cmp::Reverse(estimated_rows(tables[start].table).unwrap_or(usize::MAX)));
    let seems_keyed = |table: &Joined, vars: &BTreeSet<Var>| table.is_keyed_by(vars, is_self_join(table));
    if starts.iter().take(3).any(|&start| spans(tables, start, seems_keyed)) {
        return Growth::Unlikely;
    }

    // It is not a join on keys. Tell a cross product from a many-to-many join.
    let repeats = |table: &&Joined, var: Var| {
        table.has(var) && fan_out(table.table, &table.exprs(&[var].into())).is_some_and(|fan| fan > 1.0)
    };
    let many_to_many = tables
        .iter()
        .flat_map(|table| &table.keys)
        .any(|&(var, _)| tables.iter().filter(|table| repeats(table, var)).count() > 1);
    // A cross product with a table of one row does not count.
    let several_rows: Vec<_> = tables.iter().filter(|table| !table.is_unique_on(&BTreeSet::new())).cloned().collect();
    if !spans(&several_rows, 0, |table, vars| !table.exprs(vars).is_empty()) {
        return Growth::Certain;
    }
    if many_to_many || tables.iter().any(is_self_join) { Growth::Likely } else { Growth::Unknown }
}
