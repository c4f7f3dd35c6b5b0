//! Replaces the subqueries of one plan node by joins, or by an [`ApplyNode`] where no join will do.
//!
//! DataFusion's own decorrelation never sees a subquery. It gets only semi and anti joins that we have made, and scalar
//! subqueries that have no outer reference.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::logical_expr::{Expr, JoinType, LogicalPlan, LogicalPlanBuilder, lit, scalar_subquery};
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{DFSchema, Result, TableReference, not_impl_err};

use super::bind::bind;
use super::semi_join::SimpleExists;
use crate::compat::functions::nullable;
use crate::faq::{ApplyKind, ApplyNode};
use crate::frontend::lowering::lateral_call;
use crate::logical::{
    Call, Kind, any_node, as_call, columns_of, conjuncts, filter, has_call, is_volatile_per_row, is_work_table,
    map_inputs, node_has_call, project, qualified, rewrite_expressions,
};

/// A function that plans an uncorrelated scalar subquery. Such a subquery stays inside its expression, where a walk of
/// the plan's inputs would not reach it.
pub type Rewrite<'a> = &'a mut dyn FnMut(LogicalPlan) -> Result<LogicalPlan>;

/// Removes the subquery calls from plan nodes.
pub struct Unnesting<'a> {
    /// The number of aliases that have been generated for subqueries so far.
    pub names: usize,
    /// Whether to remove the duplicates from the right side of a semi or anti join, which bounds the pairs that the
    /// join meets.
    pub deduplicates: bool,
    pub rewrite: Rewrite<'a>,
}

impl Unnesting<'_> {
    /// Returns an equivalent plan whose top node has no subquery call.
    pub fn node(&mut self, plan: LogicalPlan) -> Result<LogicalPlan> {
        if !node_has_call(&plan) {
            return Ok(plan);
        }
        let schema = Arc::clone(plan.schema());
        let unnested = match plan {
            LogicalPlan::Filter(node) => self.filter(Arc::unwrap_or_clone(node.input), conjuncts(node.predicate))?,
            LogicalPlan::Join(ref join) if let Some(call) = lateral_call(join) => {
                let kind = if join.join_type == JoinType::Left { ApplyKind::LeftLateral } else { ApplyKind::Lateral };
                self.apply(kind, join.left.as_ref().clone(), call, Arc::clone(join.right.schema()))?
            }
            node => {
                let mut input = if let [only] = node.inputs()[..] { Some(only.clone()) } else { None };
                let node = rewrite_expressions(node, &mut |expr, _| {
                    self.replace_calls(expr, &mut input).map(Transformed::yes)
                })?;
                map_inputs(node.data, &mut |old| Ok(input.take().unwrap_or(old)))?.recompute_schema()?
            }
        };

        // Drop the columns that were added for the values of subqueries.
        if unnested.schema().fields().len() == schema.fields().len() {
            Ok(unnested)
        } else {
            project(unnested, columns_of(&schema))
        }
    }

    /// Returns a new alias for a subquery.
    fn new_alias(&mut self) -> String {
        self.names += 1;
        format!("subquery{}", self.names)
    }

    /// Filters `input` by `conditions`. The cheap ones are applied first, so that the subqueries see fewer rows: plain
    /// conditions, then semi and anti joins, and then the rest.
    fn filter(&mut self, input: LogicalPlan, conditions: Vec<Expr>) -> Result<LogicalPlan> {
        let (mut plain, mut correlated) = (Vec::new(), Vec::new());
        for condition in conditions {
            let condition = self.replace_uncorrelated(condition)?;
            if has_call(&condition) {
                correlated.push(condition);
            } else {
                plain.push(condition);
            }
        }

        let (mut plan, mut rest) = (filter(input, plain)?, Vec::new());
        for condition in correlated {
            match SimpleExists::of(&condition, plan.schema())? {
                Some(exists) => plan = exists.into_join(plan, &self.new_alias(), self.deduplicates)?,
                None => rest.push(condition),
            }
        }
        for condition in rest {
            let mut input = Some(plan.clone());
            let condition = self.replace_calls(condition, &mut input)?;
            plan = filter(input.unwrap_or(plan), [condition])?;
        }
        Ok(plan)
    }

    /// Replaces the uncorrelated calls in `expr` by DataFusion's scalar subqueries, which run once.
    fn replace_uncorrelated(&mut self, expr: Expr) -> Result<Expr> {
        let replaced = expr.transform_up(|part| {
            let Some(call) =
                as_call(&part).filter(|call| call.arguments.is_empty() && !reads_recursion(&call.subquery.plan))
            else {
                return Ok(Transformed::no(part));
            };
            let plan = call.subquery.plan.clone();
            Ok(Transformed::yes(match call.subquery.kind {
                Kind::Scalar => nullable(scalar_subquery(Arc::new((self.rewrite)(plan)?))),
                // EXISTS counts the first row of its subquery.
                _ => {
                    let first = LogicalPlanBuilder::new(project(plan, [lit(true)])?).limit(0, Some(1))?;
                    let count = first.aggregate(Vec::<Expr>::new(), [count(lit(1i64))])?.build()?;
                    nullable(scalar_subquery(Arc::new((self.rewrite)(count)?))).gt(lit(0i64)).is_true()
                }
            }))
        });
        Ok(replaced?.data)
    }

    /// Replaces each call in `expr`. A correlated call becomes a column, which an [`ApplyNode`] adds to `input`.
    /// `input` is `None` if the node has no single input.
    fn replace_calls(&mut self, expr: Expr, input: &mut Option<LogicalPlan>) -> Result<Expr> {
        let replaced = self.replace_uncorrelated(expr)?.transform_up(|part| {
            let Some(call) = as_call(&part) else { return Ok(Transformed::no(part)) };
            let Some(outer) = input.take() else {
                return not_impl_err!("a correlated subquery in VALUES or in the ON of a FULL JOIN is not supported");
            };
            let (kind, data_type) = match call.subquery.kind {
                Kind::Scalar => (ApplyKind::Scalar, call.subquery.plan.schema().field(0).data_type().clone()),
                _ => (ApplyKind::Exists, DataType::Boolean),
            };
            let name = self.new_alias();
            let field = (Some(TableReference::bare(name.as_str())), Arc::new(Field::new("value", data_type, true)));
            let results = Arc::new(DFSchema::new_with_metadata(vec![field], Default::default())?);
            *input = Some(self.apply(kind, outer, call, results)?);
            let value = Expr::Column(qualified(&name, "value"));
            // The nodes above rely on EXISTS never being NULL.
            Ok(Transformed::yes(if kind == ApplyKind::Exists { value.is_true() } else { value }))
        });
        Ok(replaced?.data)
    }

    /// Returns a node that runs `call` for the rows of `outer`, and adds the columns `results` to them.
    fn apply(
        &mut self,
        kind: ApplyKind,
        mut outer: LogicalPlan,
        call: Call,
        results: Arc<DFSchema>,
    ) -> Result<LogicalPlan> {
        let name = self.new_alias();
        let subquery = bind(call, outer.schema(), &name, kind == ApplyKind::Exists)?;

        // An argument that is not a column is computed by a projection, because DataFusion finds scalar subqueries only
        // in its own nodes.
        let mut arguments = Vec::new();
        let mut columns = columns_of(outer.schema());
        for argument in call.arguments {
            let column = match argument.try_as_col() {
                Some(column) => column.clone(),
                None => {
                    let column = qualified(&name, &format!("argument {}", arguments.len()));
                    columns.push(argument.clone().alias_qualified(column.relation.clone(), &column.name));
                    column
                }
            };
            arguments.push(Expr::Column(column));
        }
        if columns.len() > outer.schema().fields().len() {
            outer = project(outer, columns)?;
        }
        let for_each_row = is_volatile_per_row(&call.subquery.plan);
        Ok(ApplyNode::new(kind, for_each_row, outer, arguments, subquery, results)?.into())
    }
}

/// Returns whether `plan` reads the recursive CTE that it is inside. DataFusion would run such a scalar subquery only
/// once, before the recursion starts.
fn reads_recursion(plan: &LogicalPlan) -> bool {
    any_node(plan, &is_work_table) && !any_node(plan, &|node| matches!(node, LogicalPlan::RecursiveQuery(_)))
}
