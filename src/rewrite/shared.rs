//! Computes an input once for all the parts of a decomposed query.
//!
//! An input that may give other rows in a second run, such as one with a LIMIT, must be shared, or the parts would not be
//! disjoint. An aggregate or a window that several blocks read is shared to save time. Either is planned once, and its
//! rows are held in memory until the statement ends.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion_common::{DFSchema, Result};
use itertools::Itertools;

use super::position::Position;
use super::walk::Planner;
use crate::faq::{BindingsNode, ReplanReason, is_node, is_read_once};
use crate::logical::{
    MaterializedCteNode, any_node, as_call, call, columns_of, has_call, is_correlated, is_volatile, is_work_table,
    map_inputs, node_contains, node_has_call, project, replace, rewrite_expressions, varies,
};

/// The inputs that the parts of one statement may share.
#[derive(Default)]
pub struct SharedInputs {
    /// The numbers below this belong to the statement's own CTEs.
    first_number: usize,
    inputs: Vec<Shared>,
}

struct Shared {
    node: MaterializedCteNode,
    /// The plan of the input, once the walk has met it.
    planned: Option<LogicalPlan>,
    /// How often the walk has met it.
    readers: usize,
    /// The indexes of the columns that are read.
    columns: BTreeSet<usize>,
    /// Whether it is shared only to save time.
    is_optional: bool,
}

impl SharedInputs {
    pub fn for_query(query: &LogicalPlan) -> Self {
        let mut first_number = 1;
        let _ = query.apply_with_subqueries(|node| {
            first_number = first_number.max(MaterializedCteNode::of(node).map_or(0, |cte| cte.number + 1));
            Ok(TreeNodeRecursion::Continue)
        });
        Self { first_number, inputs: Vec::new() }
    }

    /// Returns a reader of these `columns` of `input`.
    fn reader(&mut self, input: &LogicalPlan, columns: impl Iterator<Item = usize>, is_optional: bool) -> LogicalPlan {
        // Two volatile plans have different rows, even if they are written alike.
        let known = self.inputs.iter().position(|shared| shared.node.input == *input).filter(|_| !is_volatile(input));
        let index = known.unwrap_or_else(|| {
            let (number, origin) = (self.first_number + self.inputs.len(), vec![Arc::new(DFSchema::empty())]);
            let node = MaterializedCteNode { number, origin, input: input.clone() };
            self.inputs.push(Shared { node, planned: None, readers: 0, columns: BTreeSet::new(), is_optional });
            self.inputs.len() - 1
        });
        self.inputs[index].columns.extend(columns);
        self.inputs[index].node.clone().into_plan()
    }

    fn index_of(&self, node: &LogicalPlan) -> Option<usize> {
        MaterializedCteNode::of(node)?.number.checked_sub(self.first_number).filter(|index| *index < self.inputs.len())
    }

    /// Shares each input of `node` that could give other rows in a second run. Returns `None` if there is no such input.
    pub fn make_repeatable(&mut self, node: &LogicalPlan) -> Result<Option<LogicalPlan>> {
        let repeatable = self.share_below(node.clone())?;
        Ok(repeatable.transformed.then_some(repeatable.data))
    }

    #[recursive::recursive]
    fn share_below(&mut self, node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        let node = if node_has_call(&node) {
            rewrite_expressions(node, &mut |expr, _| self.share_in_subqueries(expr))?
        } else {
            Transformed::no(node)
        };
        node.transform_data(|node| node.map_children(|input| self.share_at_or_below(input)))
    }

    /// The filters and projections right above a varying node are shared with it, since they may bound a rank.
    fn share_at_or_below(&mut self, node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        let is_varying = |node: &LogicalPlan| varies(node) || is_read_once(node);
        if MaterializedCteNode::of(&node).is_some() {
            Ok(Transformed::no(node))
        } else if !matches!(node, LogicalPlan::SubqueryAlias(_))
            && down_filters_and_projections(&node).any(is_varying)
            && is_closed(&node)
        {
            Ok(Transformed::yes(self.reader(&node, 0..node.schema().fields().len(), false)))
        } else {
            self.share_below(node)
        }
    }

    fn share_in_subqueries(&mut self, expr: Expr) -> Result<Transformed<Expr>> {
        let mut is_changed = false;
        let expr = replace(expr, |part| {
            let Some(old) = as_call(part) else { return Ok(None) };
            let plan = self.share_at_or_below(old.subquery.plan.clone())?;
            is_changed |= plan.transformed;
            let given = old.subquery.parameters.iter().cloned().zip(old.arguments.iter().cloned()).collect_vec();
            plan.transformed.then(|| call(old.subquery.kind, plan.data, DFSchema::empty_ref(), &given)).transpose()
        })?;
        Ok(Transformed::new_transformed(expr, is_changed))
    }

    /// Returns the `input` of a block with its table shared, if that is costly to compute.
    pub fn share_if_costly(&mut self, input: LogicalPlan) -> Result<LogicalPlan> {
        let is_costly = |node: &LogicalPlan| {
            matches!(node, LogicalPlan::Aggregate(_) | LogicalPlan::Distinct(_) | LogicalPlan::Window(_))
        };
        let LogicalPlan::Projection(projection) = &input else { return Ok(input) };
        let table = projection.input.as_ref();
        if !down_filters_and_projections(table).any(is_costly) || !is_closed(table) || is_volatile(table) {
            return Ok(input);
        }
        let read = projection.expr.iter().flat_map(Expr::column_refs);
        let reader = self.reader(table, read.filter_map(|column| table.schema().maybe_index_of_column(column)), true);
        map_inputs(input, &mut |_| Ok(reader.clone()))
    }
}

/// Returns `node`, and the nodes below it for as long as those only filter rows and compute columns.
fn down_filters_and_projections(node: &LogicalPlan) -> impl Iterator<Item = &LogicalPlan> {
    std::iter::successors(Some(node), |node| match node {
        LogicalPlan::Filter(filter) if !has_call(&filter.predicate) => Some(&filter.input),
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => Some(node.inputs()[0]),
        _ => None,
    })
}

/// Whether `plan` reads nothing that changes in the course of the statement.
fn is_closed(plan: &LogicalPlan) -> bool {
    let is_open = |node: &LogicalPlan| {
        is_work_table(node)
            || is_node::<BindingsNode>(node)
            || node_contains(node, &|part| as_call(part).is_some_and(|call| !is_closed(&call.subquery.plan)))
    };
    !is_correlated(plan) && !any_node(plan, &is_open)
}

impl Planner {
    /// If `node` reads a shared input, returns it over the one plan of that input.
    pub fn visit_shared(&mut self, node: &LogicalPlan, position: Position) -> Result<Option<LogicalPlan>> {
        let Some(index) = self.shared.index_of(node) else { return Ok(None) };
        let Shared { node, planned, .. } = &self.shared.inputs[index];
        let (node, planned) = (node.clone(), planned.clone());
        let input = match planned {
            Some(planned) => planned,
            None => self.visit(node.input.clone(), position.block_input())?,
        };
        self.shared.inputs[index].planned = Some(input.clone());
        self.shared.inputs[index].readers += 1;
        Ok(Some(MaterializedCteNode { input, ..node }.into_plan()))
    }

    /// Keeps only the columns that are read of each shared input in `plan`. One that has a single reader is not held.
    pub fn settle_shared_inputs(&mut self, plan: LogicalPlan) -> Result<LogicalPlan> {
        if self.shared.inputs.is_empty() {
            return Ok(plan);
        }
        let settled = plan.transform_up_with_subqueries(|node| {
            let Some(index) = self.shared.index_of(&node) else { return Ok(Transformed::no(node)) };
            let Shared { readers, columns, is_optional, .. } = &self.shared.inputs[index];
            if *readers == 1 {
                return Ok(Transformed::yes(node.inputs()[0].clone()));
            }
            // If memory runs out, the next plan computes it for each reader.
            if *is_optional {
                self.checks.insert(ReplanReason::JoinGrew);
            }
            let all = columns_of(node.schema());
            let narrowed =
                map_inputs(node, &mut |input| project(input, columns.iter().map(|&index| all[index].clone())));
            narrowed.map(Transformed::yes)
        });
        Ok(settled?.data)
    }
}
