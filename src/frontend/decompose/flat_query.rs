//! A plan node and the joins under it, taken apart so that a rule can change them and put them together again.

use std::sync::Arc;

use datafusion::logical_expr::{Aggregate, Distinct, Expr, GroupingSet, LogicalPlan, Union};
use datafusion_common::{DFSchema, Result};
use itertools::Itertools;

use crate::frontend::lowering::{Body, Reader, Scope, simplify_outer_joins};
use crate::logical::{columns_of, distinct_names, index_or_push, inline, is_repeatable, node_contains, project};

/// A CUBE of more keys than this has too many sets to list.
const MAX_CUBE_KEYS: usize = 10;

/// `SELECT keys, aggregates FROM tables WHERE conditions GROUP BY keys`, with every expression in terms of the tables.
#[derive(Clone)]
pub struct FlatQuery {
    pub body: Body,
    /// The columns of all its tables.
    pub schema: Arc<DFSchema>,
    /// The group keys, or the returned columns of a query without groups.
    pub keys: Vec<Expr>,
    /// The aggregates. It is `None` for a query without groups, and empty for a DISTINCT.
    pub aggregates: Option<Vec<Expr>>,
    /// The grouping sets, if there are any, as indexes into `keys`.
    pub sets: Option<Vec<Vec<usize>>>,
}

/// One step of a decomposition.
pub struct Parts {
    pub plans: Vec<LogicalPlan>,
    /// Builds the query's rows, with its columns in their order, from `plans` or from plans that are equivalent to
    /// them.
    pub combine: Box<dyn FnOnce(Vec<LogicalPlan>) -> Result<LogicalPlan>>,
}

impl FlatQuery {
    /// Flattens `plan`. Returns `None` if it has a volatile function or too many grouping sets.
    pub fn of(plan: &LogicalPlan) -> Result<Option<Self>> {
        let (mut keys, mut sets) = (Vec::new(), None);
        let (input, aggregates) = match plan {
            _ if node_contains(plan, &Expr::is_volatile_node) => return Ok(None),
            LogicalPlan::Aggregate(node) => {
                if let [Expr::GroupingSet(written)] = &node.group_expr[..] {
                    let Some(listed) = grouping_sets(written) else { return Ok(None) };
                    let places = |set: Vec<&Expr>| set.into_iter().map(|key| index_or_push(&mut keys, key)).collect();
                    sets = Some(listed.into_iter().map(places).collect());
                } else {
                    keys.extend(node.group_expr.iter().unique().cloned());
                }
                (node.input.as_ref(), Some(&node.aggr_expr[..]))
            }
            LogicalPlan::Distinct(Distinct::All(input)) => {
                keys = columns_of(input.schema());
                (input.as_ref(), Some(&[][..]))
            }
            LogicalPlan::Projection(node) => {
                keys.clone_from(&node.expr);
                (node.input.as_ref(), None)
            }
            _ => {
                keys = columns_of(plan.schema());
                (plan, None)
            }
        };

        // Flatten the joins, and put the keys and aggregates in terms of their tables.
        let reader = match aggregates {
            None => Reader::Rows,
            Some([]) => Reader::Set,
            Some(_) => Reader::Aggregate,
        };
        let mut scope = Scope::new(Default::default());
        let (mut body, columns) = scope.flatten(input, reader)?;
        let exprs = keys.iter().chain(aggregates.into_iter().flatten());
        let mut exprs: Vec<Expr> = exprs.map(|expr| inline(expr, input.schema(), &columns)).try_collect()?;
        simplify_outer_joins(&mut body, &mut exprs, &scope)?;
        let aggregates = aggregates.map(|_| exprs.split_off(keys.len()));
        Ok(Some(Self { body, schema: Arc::new(scope.schema), keys: exprs, aggregates, sets }))
    }

    /// Returns its keys, and then its aggregates.
    pub fn outputs(&self) -> impl Iterator<Item = &Expr> {
        self.keys.iter().chain(self.aggregates.iter().flatten())
    }

    /// Returns the same query with `outputs` in place of [its own](Self::outputs).
    pub fn with_outputs(mut self, mut outputs: Vec<Expr>) -> Self {
        let aggregates = outputs.split_off(self.keys.len());
        self.keys = outputs;
        if self.aggregates.is_some() {
            self.aggregates = Some(aggregates);
        }
        self
    }

    /// Whether several parts can each read its tables, and are sure to see the same rows.
    pub fn is_repeatable(&self) -> Result<bool> {
        Ok(is_repeatable(&self.body.to_plan()?))
    }

    /// Builds the plan of the query. It groups by all the keys, and ignores any grouping sets.
    pub fn to_plan(&self) -> Result<LogicalPlan> {
        let named = self.outputs().zip(distinct_names(self.outputs())).map(|(expr, name)| expr.clone().alias(name));
        let (mut keys, input) = (named.collect_vec(), self.body.to_plan()?);
        if self.aggregates.is_none() {
            return project(input, keys);
        }
        let aggregates = keys.split_off(self.keys.len());
        Aggregate::try_new(Arc::new(input), keys, aggregates).map(LogicalPlan::Aggregate)
    }
}

/// Lists the sets of a ROLLUP, a CUBE or GROUPING SETS. The largest comes first, since it decides the order of the
/// columns.
fn grouping_sets(written: &GroupingSet) -> Option<Vec<Vec<&Expr>>> {
    Some(match written {
        GroupingSet::Rollup(keys) => (0..=keys.len()).rev().map(|len| keys[..len].iter().collect()).collect(),
        GroupingSet::Cube(keys) if keys.len() > MAX_CUBE_KEYS => return None,
        GroupingSet::Cube(keys) => (0..=keys.len()).rev().flat_map(|len| keys.iter().combinations(len)).collect(),
        GroupingSet::GroupingSets(sets) => sets.iter().map(|set| set.iter().collect()).collect(),
    })
}

/// Returns the UNION ALL of `plans`, whose columns are given `names`.
pub fn union(plans: Vec<LogicalPlan>, names: &[String]) -> Result<LogicalPlan> {
    let renamed = |plan: LogicalPlan| {
        let columns = columns_of(plan.schema()).into_iter().zip(names).map(|(column, name)| column.alias(name));
        project(plan, columns).map(Arc::new)
    };
    let mut sides: Vec<_> = plans.into_iter().map(renamed).try_collect()?;
    match sides.len() {
        1 => Ok(Arc::unwrap_or_clone(sides.remove(0))),
        _ => Union::try_new_with_loose_types(sides).map(LogicalPlan::Union),
    }
}

/// Returns the column names `prefix 0`, `prefix 1` and so on.
pub fn numbered(prefix: &str, count: usize) -> Vec<String> {
    (0..count).map(|number| format!("{prefix} {number}")).collect()
}
