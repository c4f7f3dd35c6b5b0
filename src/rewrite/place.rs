//! What the nodes above a plan do with its rows.

use datafusion::logical_expr::{JoinType, LogicalPlan};

use crate::faq::{ApplyNode, is_node};
use crate::frontend::is_merge;
use crate::optimizer::Choice;

#[derive(Clone, Copy, Default)]
pub struct Place {
    /// The nearest step that reads every row, whether or not it gives as many.
    pub reader: Option<&'static str>,
    /// Whether every row is read before the statement gives its first.
    pub absorbed: bool,
    /// Whether a LIMIT can be met before all its rows are read.
    pub limited: bool,
    /// Whether it runs again and again, in a recursion.
    pub repeated: bool,
    /// If it is part of a block that was left to DataFusion, on what terms.
    pub inside: Option<Choice>,
}

impl Place {
    /// For the inputs of a block that we run.
    pub fn in_block(self) -> Self {
        Self { reader: Some("An outer block"), absorbed: true, limited: false, inside: None, ..self }
    }

    /// Whether `node`, which stands here, is still part of the block above.
    pub fn continues(&self, node: &LogicalPlan) -> bool {
        self.inside.is_some()
            && match node {
                LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => true,
                LogicalPlan::Join(join) => join.join_type != JoinType::Full,
                _ => false,
            }
    }

    /// For the input number `input` of `node`, which stands here.
    pub fn below(self, node: &LogicalPlan, input: usize) -> Self {
        let read_by = |reader, absorbs: bool| Self {
            reader: Some(reader),
            absorbed: self.absorbed || absorbs,
            limited: self.limited && !absorbs,
            ..self
        };
        match node {
            _ if is_merge(node) => Self { absorbed: true, limited: false, ..self },
            _ if is_node::<ApplyNode>(node) => Self { inside: None, ..read_by("A correlated subquery", true) },
            LogicalPlan::Aggregate(_) => read_by("An aggregate", true),
            LogicalPlan::Distinct(_) => read_by("DISTINCT", true),
            LogicalPlan::Sort(_) => read_by("ORDER BY", true),
            LogicalPlan::Window(_) => read_by("A window function", false),
            LogicalPlan::Filter(_) => read_by("A filter", false),
            // Every row of the side that an outer join keeps is in its result.
            LogicalPlan::Join(join)
                if matches!((join.join_type, input), (JoinType::Left, 0) | (JoinType::Right, 1)) =>
            {
                self
            }
            LogicalPlan::Join(_) => read_by("A join", false),
            LogicalPlan::Limit(limit) if limit.skip.is_some() => {
                Self { limited: self.limited || limit.fetch.is_some(), ..read_by("OFFSET", false) }
            }
            LogicalPlan::Limit(limit) if limit.fetch.is_some() => Self { reader: None, limited: true, ..self },
            LogicalPlan::RecursiveQuery(_) => Self { repeated: true, ..read_by("A recursion", false) },
            _ => self,
        }
    }
}
