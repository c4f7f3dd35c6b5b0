//! What the operators above a plan node do with its rows.

use datafusion::logical_expr::{JoinType, LogicalPlan};

use crate::faq::{ApplyNode, is_node};
use crate::frontend::merges_groups;
use crate::optimizer::Choice;

/// The context in which a node is planned. The default is the top of a statement.
#[derive(Clone, Copy, Default)]
pub struct Position {
    /// The nearest operator that reads every row and may return far fewer, as the subject of a sentence in the verdict.
    pub reader: Option<&'static str>,
    /// Whether a blocking operator, such as a sort, reads every row before the statement returns its first.
    pub is_blocked: bool,
    /// Whether a LIMIT can be reached before all the rows are read.
    pub is_limited: bool,
    /// Whether a filter stands above the node, with no aggregate, sort or block of ours between them.
    pub may_be_filtered: bool,
    /// Whether the node runs once for each round of a recursion.
    pub in_recursion: bool,
    /// Whether the node belongs to a query that has been decomposed.
    pub is_in_parts: bool,
    /// If the node above is part of a block that was left to DataFusion, the choice that left it there.
    pub enclosing_block: Option<Choice>,
}

impl Position {
    /// Returns the position of the inputs of a block that our engines run here.
    pub fn block_input(self) -> Self {
        Self {
            reader: Some("An outer block"),
            is_blocked: true,
            is_limited: false,
            may_be_filtered: false,
            enclosing_block: None,
            ..self
        }
    }

    /// Returns the position of an uncorrelated scalar subquery of the node that stands here.
    pub fn scalar_subquery(self) -> Self {
        Self { is_blocked: true, in_recursion: self.in_recursion, ..Self::default() }
    }

    pub fn in_parts(self) -> Self {
        Self { is_in_parts: true, ..self }
    }

    pub fn outside_block(self) -> Self {
        Self { enclosing_block: None, ..self }
    }

    /// Whether the statement returns about as many rows as the node here does.
    fn returns_every_row(&self) -> bool {
        self.reader.is_none() && !self.is_limited
    }

    /// Whether `node`, which stands here, belongs to the enclosing block and so has been planned with it.
    pub fn continues_block(&self, node: &LogicalPlan) -> bool {
        let can_be_inside = match node {
            LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) => true,
            LogicalPlan::Join(join) => join.join_type != JoinType::Full,
            _ => false,
        };
        self.enclosing_block.is_some() && can_be_inside
    }

    /// Returns the position of the input number `input` of `node`, which stands here.
    pub fn below(self, node: &LogicalPlan, input: usize) -> Self {
        let streamed_to = |reader| Self { reader: Some(reader), ..self };
        let blocked = Self { is_blocked: true, is_limited: false, may_be_filtered: false, ..self };
        let blocked_by = |reader| Self { reader: Some(reader), ..blocked };
        match node {
            _ if is_node::<ApplyNode>(node) => blocked_by("A correlated subquery").outside_block(),
            // These return about as many rows as they read, so they hide no cost unless a LIMIT drops most of those.
            LogicalPlan::Aggregate(aggregate) if merges_groups(aggregate) && !self.is_limited => blocked,
            LogicalPlan::Sort(sort) if sort.fetch.is_none() && self.returns_every_row() => blocked,
            LogicalPlan::Window(_) if self.returns_every_row() => self,
            LogicalPlan::Aggregate(_) => blocked_by("An aggregate"),
            LogicalPlan::Distinct(_) => blocked_by("DISTINCT"),
            LogicalPlan::Sort(_) => blocked_by("ORDER BY"),
            LogicalPlan::Window(_) => streamed_to("A window function"),
            LogicalPlan::Filter(_) => Self { may_be_filtered: true, ..streamed_to("A filter") },
            LogicalPlan::Join(join) => match (join.join_type, input) {
                // Every row of the side that an outer join preserves is in its result.
                (JoinType::Left, 0) | (JoinType::Right, 1) => self,
                _ => streamed_to("A join"),
            },
            LogicalPlan::Limit(limit) if limit.skip.is_some() => {
                Self { is_limited: self.is_limited || limit.fetch.is_some(), ..streamed_to("OFFSET") }
            }
            LogicalPlan::Limit(limit) if limit.fetch.is_some() => Self { reader: None, is_limited: true, ..self },
            LogicalPlan::RecursiveQuery(_) => Self { in_recursion: true, ..streamed_to("A recursion") },
            _ => self,
        }
    }
}
