//! Flattens a tree of joins, filters and projections to a list of tables and a list of conditions.
//!
//! Every table gets an alias of its own, so a column names its table whatever views, derived tables and subqueries it
//! came through. For example, `SELECT * FROM (SELECT x + 1 AS y FROM a) v JOIN b ON v.y = b.y` has the tables `v` and
//! `b`, and the one condition `v.x + 1 = b.y`.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use datafusion::logical_expr::{Distinct, Expr, Join, JoinType, LogicalPlan, LogicalPlanBuilder, SubqueryAlias, lit};
use datafusion_common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion_common::{DFSchema, Result, TableReference, internal_datafusion_err};
use itertools::Itertools;

use super::distinct::through_distinct;
use crate::frontend::normalize::{join_conditions, left_join};
use crate::logical::{Call, Kind, as_call, has_call, node_has_call};
use crate::logical::{columns_of, conjuncts, filter, inline, is_correlated, is_repeatable, node_contains, table_of};

/// Stacked projections can double an expression at each level. A projection with a larger expression than this becomes
/// a table of its own.
pub const MAX_INLINED_NODES: usize = 2_000;

/// One table of a body.
#[derive(Clone)]
pub struct Table {
    pub alias: String,
    /// The rows of the table. This is a scan, or any plan that cannot be flattened and may hold blocks of its own.
    pub source: LogicalPlan,
    /// The same rows under `alias`.
    pub plan: LogicalPlan,
    /// It is set if the table is the right side of a LEFT JOIN.
    pub optional: Option<Optional>,
}

/// How a table is LEFT JOINed to those before it.
#[derive(Clone)]
pub struct Optional {
    pub on: Vec<Expr>,
    pub join: JoinId,
}

/// The address of a join, which identifies it between two flattenings of one plan.
pub type JoinId = *const LogicalPlan;

impl Table {
    /// Returns the rows of `source` as a table that is not LEFT JOINed.
    pub fn new(source: LogicalPlan, alias: String) -> Result<Self> {
        let plan = SubqueryAlias::try_new(Arc::new(source.clone()), TableReference::bare(alias.as_str()))?;
        Ok(Self { alias, source, plan: LogicalPlan::SubqueryAlias(plan), optional: None })
    }

    /// Returns the name that EXPLAIN shows, such as `customers c`.
    pub fn label(&self) -> String {
        match &self.source {
            LogicalPlan::TableScan(scan) if scan.table_name.table() != self.alias => {
                format!("{} {}", scan.table_name.table(), self.alias)
            }
            _ => self.alias.clone(),
        }
    }
}

/// `FROM tables WHERE conditions`.
#[derive(Clone, Default)]
pub struct Body {
    pub tables: Vec<Table>,
    pub conditions: Vec<Expr>,
}

impl Body {
    /// Returns the index of the table with this `alias`.
    pub fn position(&self, alias: &str) -> Option<usize> {
        self.tables.iter().position(|table| table.alias == alias)
    }

    /// Returns the name of one table that stands for the join of its tables, such as `{a b}`.
    pub fn joined_name(&self) -> String {
        format!("{{{}}}", self.tables.iter().map(|table| &table.alias).join(" "))
    }

    /// Returns its conditions, and those in the ON of each LEFT JOIN.
    pub fn expressions(&self) -> impl Iterator<Item = &Expr> {
        let joins = self.tables.iter().filter_map(|table| table.optional.as_ref());
        self.conditions.iter().chain(joins.flat_map(|optional| &optional.on))
    }

    pub fn expressions_mut(&mut self) -> impl Iterator<Item = &mut Expr> {
        let joins = self.tables.iter_mut().filter_map(|table| table.optional.as_mut());
        self.conditions.iter_mut().chain(joins.flat_map(|optional| &mut optional.on))
    }

    /// Returns the rows of its `table` that pass the plain conditions on that table alone.
    pub fn filtered(&self, table: &Table) -> Result<LogicalPlan> {
        let is_own = |condition: &&Expr| table_of(condition) == Some(&table.alias) && !has_call(condition);
        filter(table.plan.clone(), self.conditions.iter().filter(is_own).cloned())
    }

    /// Builds a plan that joins the tables in their order, under one filter.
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
    /// A join that seems to be on a key is not, so only a proven key counts.
    pub joins_grow: bool,
    /// The query is to be taken as it is written, so no LEFT JOIN is moved down to its table.
    pub keeps_outer_joins: bool,
}

impl DataHazards {
    /// Returns the hazards of data about which nothing may be assumed.
    pub fn worst(self) -> Self {
        Self { has_infinities: true, comparisons_fail: true, early_evaluation_fails: true, joins_grow: true, ..self }
    }
}

/// The tables of one block and of its subqueries.
pub struct Scope {
    aliases: HashSet<String>,
    /// The columns of all those tables.
    pub schema: DFSchema,
    /// The outer joins that cannot be atoms. Each is kept whole, as one table.
    pub opaque: BTreeSet<JoinId>,
    pub hazards: DataHazards,
    /// Whether a DISTINCT under a join is kept as one table, even where duplicates could not change the result. Without
    /// it, a hash join above could grow large.
    pub keeps_sets: bool,
    /// Whether LEFT JOINs are to be [moved down](super::lookups) to their tables.
    pub moves_lookups: bool,
    /// Whether one of those is only assumed to be on a key.
    pub assumes_keys: bool,
    /// Whether the block is to select a few of its rows.
    pub is_ranked: bool,
}

/// What is done with the rows of a plan. That decides which of its operators flattening may see through.
#[derive(Clone, Copy, PartialEq)]
pub enum Reader {
    /// Every row is returned.
    Rows,
    /// The rows are aggregated, so it pays to flatten the joins under a DISTINCT.
    Aggregate,
    /// Duplicates and order are ignored, as by EXISTS or DISTINCT.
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
            moves_lookups: false,
            assumes_keys: false,
            is_ranked: false,
        }
    }

    /// Returns a scope for a subquery of a plan with the columns `outer`. Its aliases avoid those of that plan.
    pub fn beside(outer: &DFSchema) -> Self {
        let aliases = outer.iter().filter_map(|(qualifier, _)| Some(qualifier?.table().to_string())).collect();
        Self { aliases, schema: outer.clone(), ..Self::new(BTreeSet::new()) }
    }

    /// Makes `source` a table of this scope, under `name` or a numbered variant of it.
    pub fn table(&mut self, source: LogicalPlan, name: &str) -> Result<Table> {
        let numbered = (2..).map(|number| format!("{name}_{number}"));
        let alias = std::iter::once(name.to_string())
            .chain(numbered)
            .find(|alias| !self.aliases.contains(alias))
            .unwrap_or_default();
        self.aliases.insert(alias.clone());
        let table = Table::new(source, alias)?;
        self.schema.merge(table.plan.schema());
        Ok(table)
    }

    /// Returns the body of `plan`, and the columns of `plan` in terms of the body's tables.
    pub fn flatten(&mut self, plan: &LogicalPlan, reader: Reader) -> Result<(Body, Vec<Expr>)> {
        let mut body = Body::default();
        let columns = self.walk(plan, None, reader, &mut body)?;
        Ok((body, columns))
    }

    /// Adds the tables and conditions of `plan` to `body`, and returns the columns of `plan`. `name` is the outermost
    /// alias that covers no join, which is the name that the user knows the table by.
    #[recursive::recursive]
    fn walk(&mut self, plan: &LogicalPlan, name: Option<&str>, reader: Reader, body: &mut Body) -> Result<Vec<Expr>> {
        let (tables_before, conditions_before) = (body.tables.len(), body.conditions.len());
        // This flattens `input`, and returns `exprs` in terms of its tables.
        let mut computed = |scope: &mut Self, input: &LogicalPlan, exprs: &[Expr]| {
            let columns = scope.walk(input, name, reader, body)?;
            exprs.iter().map(|expr| inline(expr, input.schema(), &columns)).collect::<Result<Vec<_>>>()
        };
        let columns = match plan {
            _ if node_contains(plan, &Expr::is_volatile_node) => None,
            LogicalPlan::SubqueryAlias(alias) => {
                // DataFusion calls the sides of a set operation `left` and `right` when their columns clash. The user
                // does not know them by those names.
                let own = Some(alias.alias.table()).filter(|own| !matches!(*own, "left" | "right"));
                Some(self.walk(&alias.input, name.or(own), reader, body)?)
            }
            LogicalPlan::Subquery(subquery) => Some(self.walk(&subquery.subquery, name, reader, body)?),
            LogicalPlan::Projection(projection) if !projection.expr.iter().any(has_call) => {
                let columns = computed(self, &projection.input, &projection.expr)?;
                if columns.iter().all(|expr| size(expr) <= MAX_INLINED_NODES) { Some(columns) } else { None }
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
            LogicalPlan::Join(join) if !node_has_call(plan) => self.join(plan, join, reader, body)?,
            _ => None,
        };

        // If the node cannot be flattened, undo what was added for it, and make it one table.
        if let Some(columns) = columns {
            return Ok(columns);
        }
        body.tables.truncate(tables_before);
        body.conditions.truncate(conditions_before);
        self.leaf(plan, name, body)
    }

    /// Flattens an inner, left or right join. Returns `None` for a join that must stay whole.
    fn join(&mut self, plan: &LogicalPlan, join: &Join, reader: Reader, body: &mut Body) -> Result<Option<Vec<Expr>>> {
        let reader = if self.keeps_sets && !is_correlated(plan) { Reader::Rows } else { reader };

        // The side that may be NULL is not flattened. It becomes one table, which is added last.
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

        // The ON of an outer join stays with that table. That of an inner join is the same as WHERE.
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

    /// Flattens a LATERAL join as a plain one, which is right if its outer values occur only in its conditions and its
    /// columns.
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
        let inner_reader = if reader == Reader::Set { Reader::Set } else { Reader::Rows };
        let (mut inner, right) = self.flatten(&call.subquery.plan, inner_reader)?;
        if inner.tables.iter().any(|table| table.optional.is_some() || is_correlated(&table.source)) {
            return Ok(None);
        }

        // Under a LEFT JOIN the subquery must return plain columns of one table, which are NULL where it has no row.
        let is_inner_join = join.join_type == JoinType::Inner;
        let can_be_null_row = inner.tables.len() == 1 && right.iter().all(|column| column.try_as_col().is_some());
        if !is_inner_join && !can_be_null_row {
            return Ok(None);
        }

        // With the outer values in place of its parameters, the subquery's conditions are those of the join.
        let arguments: Vec<_> =
            call.arguments.iter().map(|argument| inline(argument, join.left.schema(), &left)).try_collect()?;
        let call = Call { arguments: &arguments, ..call };
        let mut on = Vec::new();
        for condition in inner.conditions {
            on.extend(conjuncts(call.instantiate(condition)?));
        }
        if is_inner_join {
            body.conditions.extend(on);
        } else {
            inner.tables[0].optional = Some(Optional { on, join: plan });
        }
        body.tables.extend(inner.tables);

        let mut columns = left;
        for column in right {
            columns.push(call.instantiate(column)?);
        }
        Ok(Some(columns))
    }

    /// Adds `plan` to `body` as one table, and returns its columns.
    fn leaf(&mut self, mut plan: &LogicalPlan, name: Option<&str>, body: &mut Body) -> Result<Vec<Expr>> {
        let mut name = name.map(str::to_string);
        while let LogicalPlan::SubqueryAlias(alias) = plan {
            name.get_or_insert_with(|| alias.alias.table().into());
            plan = &alias.input;
        }
        let name = name.unwrap_or_else(|| match plan {
            LogicalPlan::TableScan(scan) => scan.table_name.table().into(),
            _ => "input".into(),
        });
        let table = self.table(plan.clone(), &name)?;
        let columns = columns_of(table.plan.schema());
        body.tables.push(table);
        Ok(columns)
    }
}

/// Returns the call that gives the right side of `join`, if that is a lateral join.
pub fn lateral_call(join: &Join) -> Option<Call<'_>> {
    join.filter.as_ref().and_then(as_call).filter(|call| call.subquery.kind == Kind::Rows)
}

/// Whether `aggregate` is a GROUP BY that is only another way to write DISTINCT.
fn is_plain_grouping(aggregate: &datafusion::logical_expr::Aggregate) -> bool {
    aggregate.aggr_expr.is_empty()
        && !aggregate.group_expr.is_empty()
        && !aggregate.group_expr.iter().any(|key| has_call(key) || matches!(key, Expr::GroupingSet(_)))
}

/// Counts the nodes of `expr`.
pub fn size(expr: &Expr) -> usize {
    let mut nodes = 0;
    let count = expr.apply(|_| {
        nodes += 1;
        Ok(TreeNodeRecursion::Continue)
    });
    count.map_or(usize::MAX, |_| nodes)
}
