//! Rewrites a correlated subquery to run once for all its bindings (Neumann and Kemper's
//! "Unnesting Arbitrary Queries").
//!
//! **Idea.** Join the subquery with the table of distinct outer values, and push that join down to
//! where nothing is correlated. On the way each operator learns to work binding by binding: an
//! aggregate groups by it, a window or a LIMIT partitions by it, a join matches on it.
//!
//! **Invariant.** A bound plan has its own columns, then the binding's number and values; its rows
//! for one binding are the original plan's rows for those values.
//!
//! **Cost.** That of the joins; equalities with outer values become hash joins.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Aggregate, Distinct, DistinctOn, Expr, ExprFunctionExt, ExprSchemable, Join, JoinType, Limit, LogicalPlan,
    LogicalPlanBuilder, SortExpr, Union, WindowFrame, cast, lit, when,
};
use datafusion_common::tree_node::Transformed;
use datafusion_common::{Column, DFSchema, Result, ScalarValue, TableReference, not_impl_err, plan_err};

use crate::faq::BindingsNode;
use crate::frontend::normalize::join_conditions;
use crate::logical::{Call, Kind, as_call};
use crate::logical::{
    columns_of, constant, filter, is_correlated, join, map_inputs, named, named_as, project, qualified,
    rewrite_expressions,
};

/// The subquery of `call`, whose arguments read `outer`, as a closed plan. Its columns are the
/// binding's number and, unless `only_existence` matters, the subquery's own.
pub fn bind(call: Call, outer: &DFSchema, name: &str, only_existence: bool) -> Result<LogicalPlan> {
    let mut arguments = Vec::new();
    for (number, argument) in call.arguments.iter().enumerate() {
        arguments.push((
            format!("{}#{number}", argument.try_as_col().map_or("", |column| &column.name)),
            argument.get_type(outer)?,
        ));
    }
    let bindings = LogicalPlan::from(BindingsNode::new(name, arguments.into_iter())?);
    let columns = columns_of(bindings.schema());
    let binder =
        Binder { call: Call { subquery: call.subquery, arguments: &columns[1..] }, bindings, columns: &columns, name };
    let plan = &call.subquery.plan;
    let own = if only_existence { Vec::new() } else { columns_of(plan.schema()) };
    let bound = project(binder.bind(plan)?, std::iter::once(binder.number()).chain(own))?;
    if only_existence { LogicalPlanBuilder::new(bound).distinct()?.build() } else { Ok(bound) }
}

struct Binder<'a> {
    /// With the bindings' columns as its arguments.
    call: Call<'a>,
    bindings: LogicalPlan,
    columns: &'a [Expr],
    name: &'a str,
}

impl Binder<'_> {
    fn number(&self) -> Expr {
        self.columns[0].clone()
    }

    /// `input` with `exprs` under the names of `like`, and then the binding.
    fn output(&self, input: LogicalPlan, exprs: Vec<Expr>, like: &LogicalPlan) -> Result<LogicalPlan> {
        project(input, named_as(exprs, like.schema()).into_iter().chain(self.columns.iter().cloned()))
    }

    /// `plan` with the binding's columns renamed, so that it can be joined with another bound plan.
    fn apart(&self, plan: LogicalPlan) -> Result<(LogicalPlan, Vec<Expr>)> {
        let other = |column: &Column| qualified(&format!("{}'", self.name), &column.name);
        let renamed = plan.schema().columns().into_iter().map(|column| {
            let expr = Expr::Column(column.clone());
            if self.columns.contains(&expr) { named(expr, other(&column)) } else { expr }
        });
        let others =
            self.columns.iter().filter_map(Expr::try_as_col).map(|column| Expr::Column(other(column))).collect();
        Ok((project(plan.clone(), renamed)?, others))
    }

    #[recursive::recursive]
    fn bind(&self, original: &LogicalPlan) -> Result<LogicalPlan> {
        let own = columns_of(original.schema());
        if !is_correlated(original) {
            return self.output(
                LogicalPlanBuilder::new(self.bindings.clone()).cross_join(original.clone())?.build()?,
                own,
                original,
            );
        }
        let node =
            rewrite_expressions(original.clone(), &mut |expr, _| self.call.instantiate(expr).map(Transformed::yes))?
                .data;
        match node {
            LogicalPlan::Projection(node) => {
                self.output(self.bind(&node.input)?, node.expr.into_iter().map(Expr::unalias).collect(), original)
            }
            LogicalPlan::Filter(node) => filter(self.bind(&node.input)?, [node.predicate]),
            LogicalPlan::SubqueryAlias(node) => {
                self.output(self.bind(&node.input)?, columns_of(node.input.schema()), original)
            }
            LogicalPlan::Subquery(node) => self.bind(&node.subquery),
            LogicalPlan::Distinct(Distinct::All(input)) => {
                LogicalPlanBuilder::new(self.bind(&input)?).distinct()?.build()
            }
            LogicalPlan::Distinct(Distinct::On(node)) => self.distinct_on(node, original),
            LogicalPlan::Sort(node) if node.fetch.is_none() => {
                LogicalPlanBuilder::new(self.bind(&node.input)?).sort(node.expr)?.build()
            }
            LogicalPlan::Limit(node) => self.limit(&node, &node.input),
            LogicalPlan::Aggregate(node) => self.aggregate(node, original),
            LogicalPlan::Join(node) => self.join(node, original),
            LogicalPlan::Window(node) => {
                let partitioned = |expr: Expr| {
                    let mut expr = expr.unalias();
                    if let Expr::WindowFunction(call) = &mut expr {
                        call.params.partition_by.insert(0, self.number());
                    }
                    expr
                };
                let inputs = columns_of(node.input.schema());
                let calls = node
                    .window_expr
                    .into_iter()
                    .map(partitioned)
                    .zip(&own[inputs.len()..])
                    .map(|(call, name)| call.alias(name.schema_name().to_string()));
                self.output(
                    LogicalPlanBuilder::new(self.bind(&node.input)?).window(calls)?.build()?,
                    own.clone(),
                    original,
                )
            }
            LogicalPlan::Union(node) => {
                let side = |side: &Arc<LogicalPlan>| self.numbered(self.bind(side)?);
                self.unnumbered(node.inputs.iter().map(side).collect::<Result<_>>()?, original)
            }
            LogicalPlan::Values(node) => {
                let row = |row: Vec<Expr>| {
                    let cast = row
                        .into_iter()
                        .zip(node.schema.fields())
                        .map(|(value, field)| value.cast_to(field.data_type(), self.bindings.schema()));
                    self.numbered(self.output(self.bindings.clone(), cast.collect::<Result<_>>()?, original)?)
                };
                self.unnumbered(node.values.into_iter().map(row).collect::<Result<_>>()?, original)
            }
            LogicalPlan::Unnest(_) => {
                self.output(map_inputs(node, &mut |input| self.bind(&input))?.recompute_schema()?, own, original)
            }
            LogicalPlan::RecursiveQuery(node) => {
                not_impl_err!("the recursive query {} reads an outer query's column", node.name)
            }
            _ => not_impl_err!("an outer query's column in this clause of a subquery"),
        }
    }

    /// Names the columns by position, as the sides of a union must agree.
    fn numbered(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let columns = columns_of(plan.schema()).into_iter().enumerate().map(|(i, column)| column.alias(i.to_string()));
        project(plan.clone(), columns)
    }

    /// The union of `numbered` plans, under the names of `like`.
    fn unnumbered(&self, mut sides: Vec<LogicalPlan>, like: &LogicalPlan) -> Result<LogicalPlan> {
        let union = if sides.len() == 1 {
            sides.remove(0)
        } else {
            LogicalPlan::Union(Union::try_new(sides.into_iter().map(Arc::new).collect())?)
        };
        let names = like.schema().columns().into_iter().chain(self.bindings.schema().columns());
        project(
            union.clone(),
            columns_of(union.schema()).into_iter().zip(names).map(|(column, name)| named(column, name)),
        )
    }

    /// The rows of `bound` whose place in `order`, among those that agree on `keys`, passes `test`.
    fn ranked(
        &self,
        bound: LogicalPlan,
        keys: Vec<Expr>,
        order: Vec<SortExpr>,
        test: impl Fn(Expr) -> Expr,
    ) -> Result<LogicalPlan> {
        let columns = columns_of(bound.schema());
        // Without an order the frame would be a RANGE, which a plan that is analyzed again cannot have.
        let rank = row_number().partition_by([vec![self.number()], keys].concat()).order_by(order);
        let rank = rank.window_frame(WindowFrame::new(Some(true))).build()?.alias("row rank");
        let ranked = LogicalPlanBuilder::new(bound).window([rank])?.build()?;
        project(filter(ranked, [test(Expr::Column(Column::new_unqualified("row rank")))])?, columns)
    }

    fn distinct_on(&self, node: DistinctOn, original: &LogicalPlan) -> Result<LogicalPlan> {
        let firsts =
            self.ranked(self.bind(&node.input)?, node.on_expr, node.sort_expr.unwrap_or_default(), |rank| {
                rank.eq(lit(1u64))
            })?;
        self.output(firsts, node.select_expr.into_iter().map(Expr::unalias).collect(), original)
    }

    /// `limit` of `input`, looking through projections for the order that it refers to.
    fn limit(&self, limit: &Limit, input: &LogicalPlan) -> Result<LogicalPlan> {
        let instantiate = |expr: &Expr| self.call.instantiate(expr.clone().unalias());
        let (source, order) = match input {
            LogicalPlan::Projection(node) => {
                return self.output(
                    self.limit(limit, &node.input)?,
                    node.expr.iter().map(instantiate).collect::<Result<_>>()?,
                    input,
                );
            }
            LogicalPlan::SubqueryAlias(node) => {
                return self.output(self.limit(limit, &node.input)?, columns_of(node.input.schema()), input);
            }
            LogicalPlan::Sort(node) if node.fetch.is_none() => (
                node.input.as_ref(),
                node.expr.iter().map(|key| Ok(key.with_expr(instantiate(&key.expr)?))).collect::<Result<_>>()?,
            ),
            other => (other, Vec::new()),
        };
        // Either may be NULL, which sets no bound.
        let bound = |given: &Option<Box<Expr>>, unbounded: i64| match given.as_deref() {
            Some(Expr::Literal(ScalarValue::Int64(Some(..0)), _)) => plan_err!("LIMIT and OFFSET must not be negative"),
            Some(given @ Expr::Literal(ScalarValue::Int64(Some(_)), _)) => Ok(given.clone()),
            Some(given) => Ok(coalesce(vec![instantiate(given)?, lit(unbounded)])),
            None => Ok(lit(unbounded)),
        };
        let (skip, fetch) = (bound(&limit.skip, 0)?, bound(&limit.fetch, i64::MAX)?);
        self.ranked(self.bind(source)?, Vec::new(), order, |rank| {
            let place = cast(rank.clone(), DataType::Int64) - skip.clone();
            // A plain bound on the rank lets a block pick the rows.
            let rows = |given: &Expr| i64::try_from(constant(given, &DataType::Int64)?).ok();
            let last =
                rows(&skip).zip(rows(&fetch)).and_then(|(skip, fetch)| u64::try_from(skip.checked_add(fetch)?).ok());
            place
                .clone()
                .gt(lit(0i64))
                .and(last.map_or_else(|| place.lt_eq(fetch.clone()), |last| rank.lt_eq(lit(last))))
        })
    }

    fn aggregate(&self, node: Aggregate, original: &LogicalPlan) -> Result<LogicalPlan> {
        if node.group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_))) {
            return not_impl_err!("grouping sets in a subquery that reads an outer column");
        }
        let (grouped, input) = (!node.group_expr.is_empty(), Arc::new(self.bind(&node.input)?));
        let binding = if grouped { self.columns } else { &self.columns[..1] };
        let keys = [binding, &node.group_expr].concat();
        let groups = LogicalPlan::Aggregate(Aggregate::try_new(input, keys, node.aggr_expr.clone())?);
        let own = columns_of(groups.schema()).split_off(binding.len());
        if grouped {
            return self.output(groups, own, original);
        }
        // Without GROUP BY there is a row even for a binding that has no input: COUNT is 0 there.
        let (groups, others) = self.apart(groups)?;
        let mut values = Vec::new();
        for ((call, value), field) in node.aggr_expr.into_iter().zip(own).zip(node.schema.fields()) {
            let Expr::AggregateFunction(call) = call.unalias() else { return not_impl_err!("{value} is no aggregate") };
            let if_empty = call.func.default_value(field.data_type())?;
            values.push(if if_empty.is_null() {
                value
            } else {
                when(others[0].clone().is_null(), lit(if_empty)).otherwise(value)?
            });
        }
        let all = LogicalPlanBuilder::new(self.bindings.clone()).join_on(
            groups,
            JoinType::Left,
            [self.number().eq(others[0].clone())],
        )?;
        self.output(all.build()?, values, original)
    }

    fn join(&self, node: Join, original: &LogicalPlan) -> Result<LogicalPlan> {
        let (own, mut on) = (columns_of(original.schema()), join_conditions(&node));
        let joined = |left, right, on: Vec<Expr>| join(left, right, node.join_type, on.into_iter().reduce(Expr::and));
        let (left, right) = (node.left.as_ref(), node.right.as_ref());
        let is_lateral = node.filter.as_ref().and_then(as_call).is_some_and(|call| call.subquery.kind == Kind::Rows);
        let plan = match node.join_type {
            JoinType::Inner | JoinType::Left if is_lateral || !is_correlated(right) => {
                joined(self.bind(left)?, right.clone(), on)?
            }
            JoinType::Inner | JoinType::Right if !is_correlated(left) => joined(left.clone(), self.bind(right)?, on)?,
            JoinType::Inner | JoinType::Left | JoinType::Right | JoinType::Full => {
                let (right, others) = self.apart(self.bind(right)?)?;
                on.push(self.number().eq(others[0].clone()));
                let both = joined(self.bind(left)?, right, on)?;
                // A row that only the right side has takes its binding from there.
                let from_right = matches!(node.join_type, JoinType::Right | JoinType::Full);
                let either =
                    self.columns.iter().zip(others).map(|(left, right)| {
                        if from_right { coalesce(vec![left.clone(), right]) } else { left.clone() }
                    });
                let staged = either
                    .enumerate()
                    .map(|(i, value)| value.alias_qualified(Some(TableReference::bare("binding")), i.to_string()));
                let staged = project(both, own.iter().cloned().chain(staged))?;
                let binding = columns_of(staged.schema()).split_off(own.len());
                return project(staged, own.into_iter().chain(named_as(binding, self.bindings.schema())));
            }
            other => return not_impl_err!("an outer query's column under a {other} join"),
        };
        self.output(plan, own, original)
    }
}
