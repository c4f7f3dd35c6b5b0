//! Rewrites a correlated subquery so that it runs once for all its bindings, as in Neumann and Kemper's "Unnesting
//! Arbitrary Queries".
//!
//! A *binding* is one distinct tuple of the outer values that the subquery reads.
//!
//! **Idea.** Join the subquery with the table of bindings, and push that join down until nothing below it is
//! correlated. Each operator that the join passes is changed to work on one binding at a time: an aggregate groups by
//! the binding, a window or a LIMIT partitions by it, and a join matches on it.
//!
//! **Invariant.** A *bound* plan has the columns of the original plan, followed by the binding's number and its values.
//! Its rows for one binding are the rows that the original plan gives for those values.
//!
//! **Cost.** The cost is that of the joins. An equality with an outer value becomes a hash join.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::functions::core::expr_fn::coalesce;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Aggregate, Distinct, DistinctOn, Expr, ExprFunctionExt, ExprSchemable, Join, JoinType, Limit, LogicalPlan,
    LogicalPlanBuilder, SortExpr, Union, Values, Window, WindowFrame, cast, lit, when,
};
use datafusion_common::tree_node::Transformed;
use datafusion_common::{Column, DFSchema, Result, ScalarValue, TableReference, not_impl_err, plan_err};

use crate::faq::BindingsNode;
use crate::frontend::normalize::{is_sorted, join_conditions, with_sort_keys};
use crate::logical::{
    Call, Kind, as_call, columns_of, constant, filter, is_correlated, join, map_inputs, named, named_as, project,
    qualified, rewrite_expressions,
};

/// Returns the subquery of `call` as a plan with no outer references, which reads its bindings from a table called
/// `name`. The arguments of `call` read the schema `outer`.
///
/// The plan's first column is the binding's number. The subquery's own columns follow, unless `only_existence` is set;
/// the plan then has one row for each binding that has any.
pub fn bind(call: Call, outer: &DFSchema, name: &str, only_existence: bool) -> Result<LogicalPlan> {
    let mut arguments = Vec::new();
    for (number, argument) in call.arguments.iter().enumerate() {
        let column_name = argument.try_as_col().map_or("", |column| &column.name);
        arguments.push((format!("{column_name}#{number}"), argument.get_type(outer)?));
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

/// Pushes the join with the bindings down through the plan of one subquery.
struct Binder<'a> {
    /// The call, with the columns of the bindings as its arguments.
    call: Call<'a>,
    /// The table of bindings.
    bindings: LogicalPlan,
    /// The columns of that table: the binding's number, and then its values.
    columns: &'a [Expr],
    name: &'a str,
}

impl Binder<'_> {
    /// Returns the bound form of `original`.
    #[recursive::recursive]
    fn bind(&self, original: &LogicalPlan) -> Result<LogicalPlan> {
        let own = columns_of(original.schema());
        if !is_correlated(original) {
            let joined = LogicalPlanBuilder::new(self.bindings.clone()).cross_join(original.clone())?.build()?;
            return self.output(joined, own, original);
        }

        let instantiate = &mut |expr, _: &DFSchema| self.call.instantiate(expr).map(Transformed::yes);
        let node = rewrite_expressions(original.clone(), instantiate)?.data;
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
            LogicalPlan::Window(node) => self.window(node, original),
            LogicalPlan::Union(node) => {
                let side = |side: &Arc<LogicalPlan>| self.name_by_position(self.bind(side)?);
                self.union(node.inputs.iter().map(side).collect::<Result<_>>()?, original)
            }
            LogicalPlan::Values(node) => self.values(node, original),
            LogicalPlan::Unnest(_) => {
                self.output(map_inputs(node, &mut |input| self.bind(&input))?.recompute_schema()?, own, original)
            }
            LogicalPlan::RecursiveQuery(node) => {
                not_impl_err!("the recursive query {} reads an outer query's column", node.name)
            }
            _ => not_impl_err!("an outer query's column in this clause of a subquery"),
        }
    }

    /// Returns the column that holds the binding's number.
    fn number(&self) -> Expr {
        self.columns[0].clone()
    }

    /// Projects `input` into the shape of a bound plan: `exprs` under the column names of `like`, and then the binding.
    fn output(&self, input: LogicalPlan, exprs: Vec<Expr>, like: &LogicalPlan) -> Result<LogicalPlan> {
        project(input, named_as(exprs, like.schema()).into_iter().chain(self.columns.iter().cloned()))
    }

    /// Renames the binding's columns in the bound `plan`, so that it can be joined with another bound plan. Also
    /// returns the renamed columns.
    fn rename_binding(&self, plan: LogicalPlan) -> Result<(LogicalPlan, Vec<Expr>)> {
        let other = |column: &Column| qualified(&format!("{}'", self.name), &column.name);
        let renamed = plan.schema().columns().into_iter().map(|column| {
            let expr = Expr::Column(column.clone());
            if self.columns.contains(&expr) { named(expr, other(&column)) } else { expr }
        });
        let others =
            self.columns.iter().filter_map(Expr::try_as_col).map(|column| Expr::Column(other(column))).collect();
        Ok((project(plan.clone(), renamed)?, others))
    }

    /// Binds a window, by partitioning each of its calls by the binding first.
    fn window(&self, node: Window, original: &LogicalPlan) -> Result<LogicalPlan> {
        let own = columns_of(original.schema());
        let mut calls = Vec::new();
        for (expr, column) in node.window_expr.into_iter().zip(&own[node.input.schema().fields().len()..]) {
            let mut expr = expr.unalias();
            if let Expr::WindowFunction(call) = &mut expr {
                call.params.partition_by.insert(0, self.number());
            }
            calls.push(expr.alias(column.schema_name().to_string()));
        }
        self.output(LogicalPlanBuilder::new(self.bind(&node.input)?).window(calls)?.build()?, own, original)
    }

    /// Binds VALUES, as a union with one projection of the bindings for each row.
    fn values(&self, node: Values, original: &LogicalPlan) -> Result<LogicalPlan> {
        let row = |row: Vec<Expr>| {
            let cast = row
                .into_iter()
                .zip(node.schema.fields())
                .map(|(value, field)| value.cast_to(field.data_type(), self.bindings.schema()));
            self.name_by_position(self.output(self.bindings.clone(), cast.collect::<Result<_>>()?, original)?)
        };
        self.union(node.values.into_iter().map(row).collect::<Result<_>>()?, original)
    }

    /// Names the columns of `plan` by their positions, because the sides of a union must agree on their names.
    fn name_by_position(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let columns = columns_of(plan.schema()).into_iter().enumerate().map(|(i, column)| column.alias(i.to_string()));
        project(plan.clone(), columns)
    }

    /// Returns the union of bound `sides` whose columns are named by position, under the column names of `like`.
    fn union(&self, mut sides: Vec<LogicalPlan>, like: &LogicalPlan) -> Result<LogicalPlan> {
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

    /// Numbers the rows of `bound` in `order`, separately for each binding and each value of `keys`. Keeps the rows
    /// whose number passes `test`.
    fn filter_by_row_number(
        &self,
        bound: LogicalPlan,
        keys: Vec<Expr>,
        order: Vec<SortExpr>,
        test: impl Fn(Expr) -> Expr,
    ) -> Result<LogicalPlan> {
        let columns = columns_of(bound.schema());
        // With no order, the default frame would be a RANGE, which fails if the plan is analyzed again.
        let rank = row_number().partition_by([vec![self.number()], keys].concat()).order_by(order);
        let rank = rank.window_frame(WindowFrame::new(Some(true))).build()?.alias("row rank");
        let ranked = LogicalPlanBuilder::new(bound).window([rank])?.build()?;
        project(filter(ranked, [test(Expr::Column(Column::new_unqualified("row rank")))])?, columns)
    }

    /// Binds a DISTINCT ON, by keeping the first row of each binding and key.
    fn distinct_on(&self, node: DistinctOn, original: &LogicalPlan) -> Result<LogicalPlan> {
        let order = node.sort_expr.unwrap_or_default();
        let firsts =
            self.filter_by_row_number(self.bind(&node.input)?, node.on_expr, order, |number| number.eq(lit(1u64)))?;
        self.output(firsts, node.select_expr.into_iter().map(Expr::unalias).collect(), original)
    }

    /// Binds `limit` over `input`, by numbering the rows of each binding in the order that `input` has.
    fn limit(&self, limit: &Limit, input: &LogicalPlan) -> Result<LogicalPlan> {
        let instantiate = |expr: &Expr| self.call.instantiate(expr.clone().unalias());
        let instantiate_keys = |keys: &[SortExpr]| -> Result<Vec<SortExpr>> {
            keys.iter().map(|key| Ok(key.with_expr(instantiate(&key.expr)?))).collect()
        };
        match input {
            // The limit goes below a projection, which is then computed only for the rows that are kept.
            LogicalPlan::Projection(node) => {
                let exprs = node.expr.iter().map(instantiate).collect::<Result<_>>()?;
                self.output(self.limit(limit, &node.input)?, exprs, input)
            }
            LogicalPlan::SubqueryAlias(node) => {
                self.output(self.limit(limit, &node.input)?, columns_of(node.input.schema()), input)
            }
            LogicalPlan::Sort(node) if node.fetch.is_none() => {
                self.limit_in_order(limit, &node.input, instantiate_keys(&node.expr)?)
            }
            // The order comes from a DISTINCT ON, or from under another LIMIT.
            _ if is_sorted(input) => {
                let (rows, keys) = with_sort_keys(input)?;
                self.output(self.limit_in_order(limit, &rows, keys)?, columns_of(input.schema()), input)
            }
            _ => self.limit_in_order(limit, input, Vec::new()),
        }
    }

    /// Binds `rows`, and keeps those of each binding that `limit` selects in `order`.
    fn limit_in_order(&self, limit: &Limit, rows: &LogicalPlan, order: Vec<SortExpr>) -> Result<LogicalPlan> {
        // A LIMIT or an OFFSET that is NULL sets no bound.
        let bound = |given: &Option<Box<Expr>>, unbounded: i64| match given.as_deref() {
            Some(Expr::Literal(ScalarValue::Int64(Some(..0)), _)) => plan_err!("LIMIT and OFFSET must not be negative"),
            Some(given @ Expr::Literal(ScalarValue::Int64(Some(_)), _)) => Ok(given.clone()),
            Some(given) => Ok(coalesce(vec![self.call.instantiate(given.clone().unalias())?, lit(unbounded)])),
            None => Ok(lit(unbounded)),
        };
        let (skip, fetch) = (bound(&limit.skip, 0)?, bound(&limit.fetch, i64::MAX)?);

        // A constant bound on the row number itself lets the planner use top-k.
        let as_constant = |given: &Expr| i64::try_from(constant(given, &DataType::Int64)?).ok();
        let last = as_constant(&skip)
            .zip(as_constant(&fetch))
            .and_then(|(skip, fetch)| u64::try_from(skip.checked_add(fetch)?).ok());
        self.filter_by_row_number(self.bind(rows)?, Vec::new(), order, |number| {
            let after_offset = cast(number.clone(), DataType::Int64) - skip.clone();
            let is_within_limit = match last {
                Some(last) => number.lt_eq(lit(last)),
                None => after_offset.clone().lt_eq(fetch.clone()),
            };
            after_offset.gt(lit(0i64)).and(is_within_limit)
        })
    }

    /// Binds an aggregate, by also grouping it by the binding.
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

        // Without GROUP BY, even a binding that has no input gets a row, in which COUNT is 0. A left join restores
        // those rows.
        let (groups, others) = self.rename_binding(groups)?;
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

    /// Binds a join. One bound side is enough if the other is not correlated and the join drops that other side's
    /// unmatched rows. Otherwise both sides are bound, and are also joined on the binding.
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
                let (right, others) = self.rename_binding(self.bind(right)?)?;
                on.push(self.number().eq(others[0].clone()));
                let both = joined(self.bind(left)?, right, on)?;
                // A row that only the right side has takes its binding from there.
                let from_right = matches!(node.join_type, JoinType::Right | JoinType::Full);
                let either = |(left, right): (&Expr, Expr)| {
                    if from_right { coalesce(vec![left.clone(), right]) } else { left.clone() }
                };
                let binding = self.columns.iter().zip(others).map(either).collect();
                return self.with_binding(both, own, binding);
            }
            other => return not_impl_err!("an outer query's column under a {other} join"),
        };
        self.output(plan, own, original)
    }

    /// Projects `input` onto the columns `own`, followed by the expressions `binding` under the names of the binding's
    /// columns. It takes two projections, because those expressions read columns with the same names.
    fn with_binding(&self, input: LogicalPlan, own: Vec<Expr>, binding: Vec<Expr>) -> Result<LogicalPlan> {
        let staged_name =
            |(i, value): (usize, Expr)| value.alias_qualified(Some(TableReference::bare("binding")), i.to_string());
        let staged = project(input, own.iter().cloned().chain(binding.into_iter().enumerate().map(staged_name)))?;
        let binding = columns_of(staged.schema()).split_off(own.len());
        project(staged, own.into_iter().chain(named_as(binding, self.bindings.schema())))
    }
}
