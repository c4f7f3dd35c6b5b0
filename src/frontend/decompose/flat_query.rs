//! A plan node and the joins under it, taken apart so that a rule can change them and put them together again.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::rc::Rc;
use std::sync::Arc;

use datafusion::logical_expr::{
    Aggregate, Distinct, Expr, GroupingSet, LogicalPlan, Union, WindowFunctionDefinition, lit,
};
use datafusion_common::{DFSchema, Result};
use itertools::Itertools;

use super::simplify::simplified;
use super::split::has_parts;
use crate::faq::Growth;
use crate::frontend::lowering::{
    Body, DataHazards, JoinId, OuterJoins, RankingRequest, Reader, Scope, Table, can_fail, estimated_rows, growth_of,
    is_plain_test, may_join, move_down_lookups, simplify_outer_joins,
};
use crate::frontend::ranking::SelectNode;
use crate::logical::{
    Over, columns_of, distinct_names, has_call, index_or_push, inline, is_repeatable, node_contains, project,
    qualified, replace, tables_of,
};

/// DataFusion's joins are not abandoned for a table of this many rows, whatever it is joined on.
const FEW_ROWS: usize = 8;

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
    /// The rows that are asked of a query without groups, if those are not all.
    pub ranking: Option<RankingRequest>,
    /// Whether that ranking is of its distinct rows.
    pub is_distinct: bool,
    /// The LEFT JOINs that lowering could not take into its block.
    pub opaque: BTreeSet<JoinId>,
    pub hazards: DataHazards,
    /// Whether it is simpler than the plan that it was made from.
    pub(super) is_simplified: bool,
    /// Whether the rule that is being applied [assumes](Self::may_assume) something. All copies of a query share it.
    pub(super) evaluates_early: Rc<Cell<bool>>,
}

/// One step of a decomposition.
pub struct Parts {
    pub plans: Vec<LogicalPlan>,
    /// Builds the query's rows, with its columns in their order, from `plans` or from plans that are equivalent to
    /// them.
    pub combine: Box<dyn FnOnce(Vec<LogicalPlan>) -> Result<LogicalPlan>>,
}

impl Parts {
    /// Returns the step to one plan, which has the query's rows.
    pub fn one(plan: LogicalPlan) -> Self {
        Self { plans: vec![plan], combine: Box::new(|mut plans| Ok(plans.remove(0))) }
    }

    /// Returns the step to a plan that is better than the query, even if its blocks are not linear. It has no parts, so
    /// the search takes it as it is.
    pub fn finished(plan: LogicalPlan) -> Self {
        Self { plans: Vec::new(), combine: Box::new(|_| Ok(plan)) }
    }
}

impl FlatQuery {
    /// Flattens `plan`. Returns `None` if it has a volatile function or too many grouping sets.
    pub fn of(plan: &LogicalPlan) -> Result<Option<Self>> {
        Self::new(plan, None, DataHazards::default(), &OuterJoins::default())
    }

    /// Flattens `plan` as lowering did when it found these `outer_joins`. With a `request`, `plan` must be a projection
    /// or a DISTINCT, whose input that request reads.
    pub fn new(
        plan: &LogicalPlan,
        request: Option<&RankingRequest>,
        hazards: DataHazards,
        outer_joins: &OuterJoins,
    ) -> Result<Option<Self>> {
        let (mut keys, mut sets) = (Vec::new(), None);
        let (input, aggregates) = match plan {
            _ if node_contains(plan, &Expr::is_volatile_node) => return Ok(None),
            _ if request.is_some() && !matches!(plan, LogicalPlan::Projection(_) | LogicalPlan::Distinct(_)) => {
                return Ok(None);
            }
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
        scope.hazards = hazards;
        let (mut body, columns) = scope.flatten(input, reader)?;
        let ranked_by = request.into_iter().flat_map(RankingRequest::exprs);
        let exprs = keys.iter().chain(aggregates.into_iter().flatten()).chain(ranked_by);
        let mut exprs: Vec<Expr> = exprs.map(|expr| inline(expr, input.schema(), &columns)).try_collect()?;
        simplify_outer_joins(&mut body, &mut exprs, &scope)?;
        if outer_joins.moves_lookups {
            move_down_lookups(&mut body, &mut exprs, &mut scope)?;
        }
        let query = Self {
            body,
            schema: Arc::new(scope.schema),
            keys,
            aggregates: aggregates.filter(|_| request.is_none()).map(<[Expr]>::to_vec),
            sets,
            ranking: request.cloned(),
            is_distinct: request.is_some() && aggregates.is_some(),
            opaque: outer_joins.opaque.clone(),
            hazards,
            is_simplified: false,
            evaluates_early: Rc::default(),
        };
        let written = query.with_outputs(exprs);
        let query = simplified(written.clone())?;
        let is_simplified = query.body.conditions != written.body.conditions
            || query.body.tables.len() < written.body.tables.len()
            || !query.outputs().eq(written.outputs());
        Ok(Some(Self { is_simplified, ..query }))
    }

    /// Returns its keys, and then its aggregates or the expressions of its ranking.
    pub fn outputs(&self) -> impl Iterator<Item = &Expr> {
        let ranked_by = self.ranking.iter().flat_map(RankingRequest::exprs);
        self.keys.iter().chain(self.aggregates.iter().flatten()).chain(ranked_by)
    }

    /// Returns the same query with `outputs` in place of [its own](Self::outputs).
    pub fn with_outputs(mut self, mut outputs: Vec<Expr>) -> Self {
        let rest = outputs.split_off(self.keys.len());
        self.keys = outputs;
        if let Some(ranking) = &mut self.ranking {
            *ranking = ranking.with_exprs(rest);
        } else if self.aggregates.is_some() {
            self.aggregates = Some(rest);
        }
        self
    }

    /// Whether a rule may make a plan that fails where the query would not. The query is then planned again without it.
    /// Asking marks the step that the rule returns as one that [evaluates early](super::Step::evaluates_early).
    pub fn may_assume(&self) -> bool {
        self.evaluates_early.set(!self.hazards.early_evaluation_fails);
        !self.hazards.early_evaluation_fails
    }

    /// Whether a rule may evaluate `exprs` on rows on which the query does not. A listing may have returned rows when one
    /// of them fails, so it cannot be planned again.
    pub fn may_evaluate_early<'e>(&self, exprs: impl IntoIterator<Item = &'e Expr>) -> bool {
        let may_fail = |expr: &Expr| {
            let lookup = |part: &Expr| Ok((has_call(part) && is_plain_test(part, &self.schema)?).then(|| lit(true)));
            replace(expr.clone(), lookup).map_or(true, |rest| can_fail(&rest, &self.schema))
        };
        !exprs.into_iter().any(may_fail) || (self.aggregates.is_some() || self.ranking.is_some()) && self.may_assume()
    }

    /// Estimates how large its join is.
    pub fn growth(&self) -> Result<Growth> {
        if self.body.tables.iter().any(|table| has_parts(&table.source)) {
            return Ok(Growth::Unknown);
        }
        let is_tiny =
            |table: &Table| table.optional.is_some() && estimated_rows(table).is_some_and(|rows| rows <= FEW_ROWS);
        let growth = growth_of(&self.body, &self.schema)?;
        if growth < Growth::Likely || !self.body.tables.iter().any(is_tiny) {
            return Ok(growth);
        }
        let tables = self.body.tables.iter().filter(|table| !is_tiny(table)).cloned().collect();
        Ok(growth_of(&Body { tables, conditions: self.body.conditions.clone() }, &self.schema)?.max(Growth::Unknown))
    }

    /// Whether some table has joins of its own, of which [`Self::growth`] knows nothing.
    pub fn hides_joins(&self) -> bool {
        self.body.tables.iter().any(|table| may_join(&table.source, false) || has_parts(&table.source))
    }

    /// Whether anything but its own ON reads the LEFT JOINed table at `position`.
    pub fn reads_left_joined(&self, position: usize) -> bool {
        let later = self.body.tables[position + 1..].iter().flat_map(|table| &table.optional);
        let readers = self.outputs().chain(&self.body.conditions).chain(later.flat_map(|optional| &optional.on));
        readers.flat_map(tables_of).contains(self.body.tables[position].alias.as_str())
    }

    /// Gives the table at `position` the column `function(argument) OVER (…)`, and returns that column. The window reads the
    /// rows that pass the conditions on that table alone.
    pub fn add_window(
        &mut self,
        position: usize,
        over: &Over,
        function: impl Into<WindowFunctionDefinition>,
        argument: Expr,
        name: &str,
    ) -> Result<Expr> {
        let table = &self.body.tables[position];
        let name = format!("{name} {}", table.plan.schema().fields().len());
        let (rows, _) = over.add_to(self.body.filtered(table)?, function, vec![argument], &name)?;
        let table = Table::new(rows, table.alias.clone())?;
        Arc::make_mut(&mut self.schema).merge(table.plan.schema());
        let column = Expr::Column(qualified(&table.alias, &name));
        self.body.tables[position] = table;
        Ok(column)
    }

    /// Whether several parts can each read its tables, and are sure to see the same rows.
    pub fn is_repeatable(&self) -> Result<bool> {
        Ok(is_repeatable(&self.body.to_plan()?))
    }

    /// Builds the plan of the query, whose columns are its outputs and then the marks of its ranking. It groups by all the
    /// keys, and ignores any grouping sets.
    pub fn to_plan(&self) -> Result<LogicalPlan> {
        let named = self.outputs().zip(distinct_names(self.outputs())).map(|(expr, name)| expr.clone().alias(name));
        let (mut keys, input) = (named.collect_vec(), self.body.to_plan()?);
        if let Some(ranking) = &self.ranking {
            let rows = project(input, keys)?;
            let request = ranking.with_exprs(columns_of(rows.schema()).split_off(self.keys.len()));
            let rows = if self.is_distinct { LogicalPlan::Distinct(Distinct::All(rows.into())) } else { rows };
            return SelectNode::plan(rows, request);
        }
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
