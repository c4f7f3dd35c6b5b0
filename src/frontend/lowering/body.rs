//! A tree of joins, filters and projections, flattened to tables and conditions.
//!
//! Every table gets an alias of its own, so a column names its table whatever views, derived
//! tables and subqueries it came through.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use datafusion::logical_expr::{Distinct, Expr, Join, JoinType, LogicalPlan, LogicalPlanBuilder, SubqueryAlias, lit};
use datafusion_common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion_common::{DFSchema, Result, TableReference, internal_datafusion_err};
use itertools::Itertools;

use super::distinct::through_distinct;
use crate::frontend::normalize::{join_conditions, left_join};
use crate::logical::{Call, Kind, as_call, has_call};
use crate::logical::{columns_of, conjuncts, filter, inline, is_correlated, is_repeatable, node_contains};

/// Stacked projections can double an expression at each level; past this size one is left opaque.
pub const MAX_INLINED_NODES: usize = 2_000;

#[derive(Clone)]
pub struct Table {
    pub alias: String,
    /// Any plan: a scan, or something opaque that may hold blocks of its own.
    pub source: LogicalPlan,
    /// `source` under `alias`.
    pub plan: LogicalPlan,
    pub optional: Option<Optional>,
}

/// How a table is LEFT JOINed to those before it.
#[derive(Clone)]
pub struct Optional {
    pub on: Vec<Expr>,
    pub join: JoinId,
}

/// Tells joins apart between two flattenings of one plan.
pub type JoinId = *const LogicalPlan;

impl Table {
    /// The name that EXPLAIN shows.
    pub fn label(&self) -> String {
        match &self.source {
            LogicalPlan::TableScan(scan) if scan.table_name.table() != self.alias => {
                format!("{} {}", scan.table_name.table(), self.alias)
            }
            _ => self.alias.clone(),
        }
    }
}

#[derive(Clone, Default)]
pub struct Body {
    pub tables: Vec<Table>,
    pub conditions: Vec<Expr>,
}

impl Body {
    pub fn position(&self, alias: &str) -> Option<usize> {
        self.tables.iter().position(|table| table.alias == alias)
    }

    pub fn to_plan(&self) -> Result<LogicalPlan> {
        let (first, rest) =
            self.tables.split_first().ok_or_else(|| internal_datafusion_err!("a block has no table"))?;
        let mut plan = LogicalPlanBuilder::new(first.plan.clone());
        for table in rest {
            plan = match &table.optional {
                Some(optional) if optional.on.iter().any(has_call) => {
                    left_join(plan.build()?, table.plan.clone(), optional.on.clone())?.into()
                }
                Some(optional) => {
                    plan.join_on(table.plan.clone(), JoinType::Left, optional.on.iter().cloned().chain([lit(true)]))?
                }
                None => plan.cross_join(table.plan.clone())?,
            };
        }
        filter(plan.build()?, self.conditions.iter().cloned())
    }
}

/// What the data has been found to hold, or may hold if the query cannot be planned again.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct DataHazards {
    /// There are infinities, so a product of sums must not be multiplied out.
    pub has_infinities: bool,
    /// A compared expression fails on some row, so it must not be evaluated before the join.
    pub comparisons_fail: bool,
    /// A subquery or a group key fails on some row, so it must not be evaluated before the join.
    pub early_evaluation_fails: bool,
}

impl DataHazards {
    pub const ALL: Self = Self { has_infinities: true, comparisons_fail: true, early_evaluation_fails: true };
}

/// The tables of one block and of its subqueries.
pub struct Scope {
    aliases: HashSet<String>,
    /// All their columns.
    pub schema: DFSchema,
    /// Outer joins that cannot be atoms, and so are tables as a whole.
    pub opaque: BTreeSet<JoinId>,
    pub hazards: DataHazards,
    /// Whether a DISTINCT that is joined stays a table. A hash join needs it, even where no repeat could show.
    pub keeps_sets: bool,
}

/// How much may be seen through.
#[derive(Clone, Copy, PartialEq)]
pub enum Reader {
    /// Takes every row.
    Rows,
    /// Counts rows, and gains from the joins under a DISTINCT.
    Aggregate,
    /// Ignores repeats.
    Set,
}

impl Scope {
    pub fn new(opaque: BTreeSet<JoinId>) -> Self {
        Self {
            aliases: HashSet::new(),
            schema: DFSchema::empty(),
            opaque,
            hazards: DataHazards::default(),
            keeps_sets: false,
        }
    }

    /// For a subquery of a plan with the columns `outer`.
    pub fn beside(outer: &DFSchema) -> Self {
        let aliases = outer.iter().filter_map(|(qualifier, _)| Some(qualifier?.table().to_string())).collect();
        Self { aliases, schema: outer.clone(), ..Self::new(BTreeSet::new()) }
    }

    pub fn table(&mut self, source: LogicalPlan, name: &str) -> Result<Table> {
        let numbered = (2..).map(|number| format!("{name}_{number}"));
        let alias = std::iter::once(name.to_string())
            .chain(numbered)
            .find(|alias| !self.aliases.contains(alias))
            .unwrap_or_default();
        self.aliases.insert(alias.clone());
        let plan = LogicalPlan::SubqueryAlias(SubqueryAlias::try_new(
            Arc::new(source.clone()),
            TableReference::bare(alias.as_str()),
        )?);
        self.schema.merge(plan.schema());
        Ok(Table { alias, source, plan, optional: None })
    }

    /// The body of `plan`, and its columns in terms of the body's.
    pub fn flatten(&mut self, plan: &LogicalPlan, reader: Reader) -> Result<(Body, Vec<Expr>)> {
        let mut body = Body::default();
        let columns = self.walk(plan, None, reader, &mut body)?;
        Ok((body, columns))
    }

    /// `name` is the outermost alias that covers no join.
    #[recursive::recursive]
    fn walk(&mut self, plan: &LogicalPlan, name: Option<&str>, reader: Reader, body: &mut Body) -> Result<Vec<Expr>> {
        let before = (body.tables.len(), body.conditions.len());
        let mut computed = |scope: &mut Self, input: &LogicalPlan, exprs: &[Expr]| {
            let columns = scope.walk(input, name, reader, body)?;
            exprs.iter().map(|expr| inline(expr, input.schema(), &columns)).collect::<Result<Vec<_>>>()
        };
        let columns = match plan {
            _ if node_contains(plan, &Expr::is_volatile_node) => None,
            LogicalPlan::SubqueryAlias(alias) => {
                // A set operation names its sides when their columns clash.
                let own = Some(alias.alias.table()).filter(|own| !matches!(*own, "left" | "right"));
                Some(self.walk(&alias.input, name.or(own), reader, body)?)
            }
            LogicalPlan::Subquery(subquery) => Some(self.walk(&subquery.subquery, name, reader, body)?),
            LogicalPlan::Projection(projection) if !projection.expr.iter().any(has_call) => {
                Some(computed(self, &projection.input, &projection.expr)?)
                    .filter(|columns| columns.iter().all(|expr| size(expr) <= MAX_INLINED_NODES))
            }
            LogicalPlan::Aggregate(aggregate) if reader == Reader::Set && is_plain_grouping(aggregate) => {
                Some(computed(self, &aggregate.input, &aggregate.group_expr)?)
            }
            LogicalPlan::Filter(node) => {
                let columns = self.walk(&node.input, name, reader, body)?;
                body.conditions.extend(conjuncts(inline(&node.predicate, node.input.schema(), &columns)?));
                Some(columns)
            }
            LogicalPlan::Distinct(Distinct::All(input)) if reader == Reader::Set => {
                Some(self.walk(input, name, reader, body)?)
            }
            LogicalPlan::Distinct(Distinct::All(input)) if reader == Reader::Aggregate => {
                through_distinct(input, self, body)?
            }
            LogicalPlan::Sort(sort) if reader == Reader::Set && sort.fetch.is_none() => {
                Some(self.walk(&sort.input, name, reader, body)?)
            }
            LogicalPlan::Join(join) if let Some(call) = lateral_call(join) => {
                self.lateral(plan, join, call, reader, body)?
            }
            LogicalPlan::Join(join) if !node_contains(plan, &|part| as_call(part).is_some()) => {
                self.join(plan, join, reader, body)?
            }
            _ => None,
        };
        columns.map_or_else(
            || {
                body.tables.truncate(before.0);
                body.conditions.truncate(before.1);
                self.leaf(plan, name, body)
            },
            Ok,
        )
    }

    fn join(&mut self, plan: &LogicalPlan, join: &Join, reader: Reader, body: &mut Body) -> Result<Option<Vec<Expr>>> {
        let reader = if self.keeps_sets && !is_correlated(plan) { Reader::Rows } else { reader };
        let (left, right) = match join.join_type {
            JoinType::Inner => {
                (self.walk(&join.left, None, reader, body)?, self.walk(&join.right, None, reader, body)?)
            }
            _ if self.opaque.contains(&std::ptr::from_ref(plan)) => return Ok(None),
            JoinType::Left => (self.walk(&join.left, None, reader, body)?, self.leaf(&join.right, None, body)?),
            JoinType::Right => {
                let right = self.walk(&join.right, None, reader, body)?;
                (self.leaf(&join.left, None, body)?, right)
            }
            _ => return Ok(None),
        };
        let columns = [left, right].concat();
        let mut on = Vec::new();
        for condition in join_conditions(join) {
            on.extend(conjuncts(inline(&condition, &join.schema, &columns)?));
        }
        match body.tables.last_mut() {
            Some(table) if join.join_type != JoinType::Inner => table.optional = Some(Optional { on, join: plan }),
            _ => body.conditions.extend(on),
        }
        Ok(Some(columns))
    }

    /// A LATERAL whose outer values stand only in its conditions and columns is a plain join.
    fn lateral(
        &mut self,
        plan: &LogicalPlan,
        join: &Join,
        call: Call,
        reader: Reader,
        body: &mut Body,
    ) -> Result<Option<Vec<Expr>>> {
        if self.opaque.contains(&std::ptr::from_ref(plan)) || !is_repeatable(&call.subquery.plan) {
            return Ok(None);
        }
        let left = self.walk(&join.left, None, reader, body)?;
        let (mut inner, right) =
            self.flatten(&call.subquery.plan, if reader == Reader::Set { reader } else { Reader::Rows })?;
        let is_inner_join = join.join_type == JoinType::Inner;
        let can_be_null_row = inner.tables.len() == 1 && right.iter().all(|column| column.try_as_col().is_some());
        if inner.tables.iter().any(|table| table.optional.is_some() || is_correlated(&table.source))
            || !is_inner_join && !can_be_null_row
        {
            return Ok(None);
        }
        let arguments: Vec<_> =
            call.arguments.iter().map(|argument| inline(argument, join.left.schema(), &left)).try_collect()?;
        let call = Call { arguments: &arguments, ..call };
        let on = inner.conditions.into_iter().map(|condition| call.instantiate(condition).map(conjuncts));
        let on = on.flatten_ok().collect::<Result<Vec<_>>>()?;
        if is_inner_join {
            body.conditions.extend(on);
        } else {
            inner.tables[0].optional = Some(Optional { on, join: plan });
        }
        body.tables.extend(inner.tables);
        left.into_iter().map(Ok).chain(right.into_iter().map(|column| call.instantiate(column))).try_collect().map(Some)
    }

    fn leaf(&mut self, mut plan: &LogicalPlan, name: Option<&str>, body: &mut Body) -> Result<Vec<Expr>> {
        let mut name = name.map(str::to_string);
        while let LogicalPlan::SubqueryAlias(alias) = plan {
            name.get_or_insert_with(|| alias.alias.table().into());
            plan = &alias.input;
        }
        let name = name.unwrap_or_else(|| {
            if let LogicalPlan::TableScan(scan) = plan { scan.table_name.table() } else { "input" }.into()
        });
        let table = self.table(plan.clone(), &name)?;
        let columns = columns_of(table.plan.schema());
        body.tables.push(table);
        Ok(columns)
    }
}

/// The call that gives the right side of `join`, if that is lateral.
pub fn lateral_call(join: &Join) -> Option<Call<'_>> {
    join.filter.as_ref().and_then(as_call).filter(|call| call.subquery.kind == Kind::Rows)
}

/// GROUP BY as another way to write DISTINCT.
fn is_plain_grouping(aggregate: &datafusion::logical_expr::Aggregate) -> bool {
    aggregate.aggr_expr.is_empty()
        && !aggregate.group_expr.is_empty()
        && !aggregate.group_expr.iter().any(|key| has_call(key) || matches!(key, Expr::GroupingSet(_)))
}

pub fn size(expr: &Expr) -> usize {
    let mut nodes = 0;
    let count = expr.apply(|_| {
        nodes += 1;
        Ok(TreeNodeRecursion::Continue)
    });
    count.map_or(usize::MAX, |_| nodes)
}
