//! Has a CTE that holds a volatile expression evaluated once, however often it is read.
//!
//! DataFusion copies a CTE's plan to each reader, where it looks like any derived table. So each copy is marked
//! as it is bound. The copies share one schema in memory, which says which CTE they are of. When the
//! statement runs, the first copy that is read keeps its rows for the others (`physical/once.rs`).

use std::cmp::Ordering;
use std::fmt;
use std::sync::Arc;

use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{Expr, Extension, LogicalPlan, UserDefinedLogicalNodeCore};
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion_common::{DFSchemaRef, Result};
use itertools::Itertools;
use sqlparser::ast::{Ident, TableFactor};

use super::recursion::open_work_tables;
use super::volatile::draws_in;
use super::wrap::{anywhere, each_node, rewrite_up};

/// The rows of `input`, which all nodes of one `number` share.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct MaterializedCteNode {
    pub number: usize,
    /// By address: the CTE, and then each use of a view that it stands in.
    origin: Vec<DFSchemaRef>,
    input: LogicalPlan,
}

impl MaterializedCteNode {
    fn of(plan: &LogicalPlan) -> Option<&Self> {
        let LogicalPlan::Extension(extension) = plan else { return None };
        extension.node.as_any().downcast_ref()
    }

    fn addresses(&self) -> Vec<usize> {
        self.origin.iter().map(|schema| Arc::as_ptr(schema).addr()).collect()
    }

    fn into_plan(self) -> LogicalPlan {
        LogicalPlan::Extension(Extension { node: Arc::new(self) })
    }
}

#[derive(Debug)]
pub struct MarkReaders;

impl RelationPlanner for MarkReaders {
    fn plan_relation(
        &self,
        mut table: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        // Asking the binder for the table brings it here again. The binder ignores partitions, so one can be the sign.
        let asked = Ident::new("asked by nonesuch");
        let (name, alias) = match &mut table {
            TableFactor::Table { name, alias, args: None, partitions, .. } if !partitions.contains(&asked) => {
                partitions.push(asked);
                (context.object_name_to_table_reference(name.clone())?, alias.take())
            }
            _ => return Ok(RelationPlanning::Original(Box::new(table))),
        };
        let mut plan = context.plan(table)?;
        if let LogicalPlan::SubqueryAlias(named) = &mut plan
            && anywhere(&named.input, &draws_in)
        {
            let (origin, input) = (Arc::clone(&named.schema), named.input.as_ref().clone());
            let is_view = context.context_provider().get_table_source(name).is_ok_and(|source| {
                source.get_logical_plan().is_some_and(|view| Arc::ptr_eq(view.schema(), input.schema()))
            });
            if is_view {
                named.input = Arc::new(in_view(input, &origin)?);
            } else if is_closed(&input) {
                named.input = Arc::new(MaterializedCteNode { number: 0, origin: vec![origin], input }.into_plan());
            }
        }
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, alias))))
    }
}

/// Each use of a view draws anew, also for the CTEs in it.
fn in_view(view: LogicalPlan, usage: &DFSchemaRef) -> Result<LogicalPlan> {
    let marked = rewrite_up(view, &mut |node| {
        let Some(mut once) = MaterializedCteNode::of(&node).cloned() else { return Ok(Transformed::no(node)) };
        once.origin.push(Arc::clone(usage));
        Ok(Transformed::yes(once.into_plan()))
    });
    Ok(marked?.data)
}

/// Whether `plan` reads nothing that changes in the course of the statement: no outer row, and no recursion's.
fn is_closed(plan: &LogicalPlan) -> bool {
    let is_open = |part: &Expr| {
        let Expr::OuterReferenceColumn(_, column) = part else { return Ok(false) };
        Ok(!anywhere(plan, &|node| node.schema().has_column(column)))
    };
    open_work_tables(plan).is_empty()
        && !anywhere(plan, &|node| node.expressions().iter().any(|expr| expr.exists(is_open).unwrap_or(true)))
}

/// Numbers the CTEs. One that is read just once loses its mark, so that its rows need not be kept.
pub fn number(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut readers = Vec::new();
    each_node(&plan, &mut |node| readers.extend(MaterializedCteNode::of(node).map(MaterializedCteNode::addresses)));
    if readers.is_empty() {
        return Ok(plan);
    }
    // A subquery and a recursion may read it again and again.
    let mut lone = Vec::new();
    plan.apply(|node| {
        let reader = MaterializedCteNode::of(node).map(MaterializedCteNode::addresses);
        lone.extend(reader.filter(|reader| readers.iter().filter(|&other| other == reader).count() == 1));
        let repeats = matches!(node, LogicalPlan::Subquery(_) | LogicalPlan::RecursiveQuery(_));
        Ok(if repeats { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue })
    })?;
    let ctes: Vec<_> = readers.into_iter().unique().collect();
    let numbered = rewrite_up(plan, &mut |node| {
        let Some(once) = MaterializedCteNode::of(&node).cloned() else { return Ok(Transformed::no(node)) };
        let cte = once.addresses();
        let number = 1 + ctes.iter().take_while(|&other| *other != cte).count();
        Ok(Transformed::yes(if lone.contains(&cte) {
            once.input
        } else {
            MaterializedCteNode { number, ..once }.into_plan()
        }))
    });
    Ok(numbered?.data)
}

impl PartialOrd for MaterializedCteNode {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        (self == other).then_some(Ordering::Equal)
    }
}

/// By default no filter, limit or projection passes the node, so every copy gives the whole CTE.
impl UserDefinedLogicalNodeCore for MaterializedCteNode {
    fn name(&self) -> &str {
        "Once"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        self.input.schema()
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Once: volatile CTE {}", self.number)
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, mut inputs: Vec<LogicalPlan>) -> Result<Self> {
        Ok(Self { number: self.number, origin: self.origin.clone(), input: inputs.swap_remove(0) })
    }
}
