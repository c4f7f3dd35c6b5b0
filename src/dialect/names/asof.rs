//! Rewrites an ASOF JOIN, which joins each left row to the nearest right row that passes a comparison.
//!
//! ```sql
//! trades t ASOF LEFT JOIN quotes q ON t.symbol = q.symbol AND t.at >= q.at
//! ```
//!
//! becomes the first row by an order, which the planner knows as a top-k query:
//!
//! ```sql
//! trades t LEFT JOIN LATERAL (
//!     SELECT * FROM quotes q WHERE t.symbol = q.symbol AND t.at >= q.at ORDER BY q.at DESC LIMIT 1
//! ) q ON true
//! ```

use std::ops::Range;

use datafusion_common::{Result, not_impl_err, plan_err};
use sqlparser::ast::BinaryOperator::{And, Gt, GtEq, Lt, LtEq};
use sqlparser::ast::{
    Expr, Join, JoinConstraint, JoinOperator, LimitClause, OrderBy, OrderByExpr, OrderByKind, OrderByOptions, Select,
    SetExpr, Value,
};

use super::Resolver;
use super::scope::{Relation, Scope};
use super::using::{constraint, using_as_on};
use crate::compat::syntax::build;
use crate::compat::syntax::visit::each_expr;

/// Which sides of the join an expression reads.
#[derive(Clone, Copy, PartialEq)]
enum Reads {
    Nothing,
    Left,
    Right,
    Both,
}

impl Resolver<'_> {
    /// Rewrites `join`, whose table has been resolved. `left` and `right` are the relations of its sides in the scope.
    pub(super) fn asof_join(&mut self, join: &mut Join, left: Range<usize>, right: Range<usize>) -> Result<()> {
        use JoinOperator::{Inner, Join, Left, LeftOuter};
        if !matches!(join.join_operator, Join(_) | Inner(_) | Left(_) | LeftOuter(_)) {
            return not_impl_err!("an ASOF join other than ASOF JOIN and ASOF LEFT JOIN");
        }
        if right.len() != 1 {
            return not_impl_err!("a join as the right side of an ASOF JOIN; give it an alias");
        }
        let mut condition = self.take_condition(&mut join.join_operator, left.clone(), right.clone())?;
        let (left_side, right_side) = self.scope().relations[left.start..].split_at(left.len());
        refuse_ambiguous_columns(&mut condition, left_side, &right_side[0])?;

        // The condition is resolved where it will stand: in a subquery that has the right table to itself.
        let table = Relation { is_unnamed: false, ..self.scope().relations.remove(right.start) };
        let alias = build::alias(&table.name, &[]);
        self.scopes.push(Scope { relations: vec![table], ..Scope::default() });
        let mut keys = Vec::new();
        self.resolve_condition(&mut condition, &mut keys)?;
        let subquery_scope = self.scopes.pop().unwrap_or_default();
        self.scope().relations.extend(subquery_scope.relations);
        if keys.len() != 1 {
            return plan_err!(
                "an ASOF JOIN needs exactly one of <, <=, > and >= between its two sides, but has {}",
                keys.len()
            );
        }

        let rows = build::select("*", build::alone(join.relation.clone()))?;
        let mut nearest = build::query(SetExpr::Select(Select { selection: Some(condition), ..rows }.into()));
        nearest.order_by = Some(OrderBy { kind: OrderByKind::Expressions(keys), interpolate: None });
        let limit = Some(build::expr("1")?);
        nearest.limit_clause = Some(LimitClause::LimitOffset { limit, offset: None, limit_by: Vec::new() });
        join.relation = build::derived(nearest, Some(alias), true);
        Ok(())
    }

    /// Returns the condition of `join`, and leaves `ON true`. With USING, the last column is compared by `>=`.
    fn take_condition(&mut self, join: &mut JoinOperator, left: Range<usize>, right: Range<usize>) -> Result<Expr> {
        let has_using = matches!(constraint(join), Some(JoinConstraint::Using(_)));
        if has_using {
            using_as_on(join, self.scope(), left, right)?;
        }
        let Some(JoinConstraint::On(on)) = constraint(join) else { return plan_err!("an ASOF JOIN needs ON or USING") };
        let mut condition = std::mem::replace(on, Expr::value(Value::Boolean(true)));
        if has_using {
            let last_equality = match &mut condition {
                Expr::BinaryOp { op: And, right, .. } => right.as_mut(),
                only => only,
            };
            if let Expr::BinaryOp { op, .. } = last_equality {
                *op = GtEq;
            }
        }
        Ok(condition)
    }

    /// Resolves `condition`. For each comparison between the two sides, adds the key that sorts the nearest row first.
    #[recursive::recursive]
    fn resolve_condition(&mut self, condition: &mut Expr, keys: &mut Vec<OrderByExpr>) -> Result<()> {
        match condition {
            Expr::Nested(inner) => self.resolve_condition(inner, keys),
            Expr::BinaryOp { left, op: And, right } => {
                self.resolve_condition(left, keys)?;
                self.resolve_condition(right, keys)
            }
            Expr::BinaryOp { left, op: op @ (Lt | LtEq | Gt | GtEq), right } => {
                // If the right table's value must be the lesser one, then the nearest is the greatest.
                let is_less = matches!(op, Lt | LtEq);
                let (key, is_ascending) = match (self.resolve_operand(left)?, self.resolve_operand(right)?) {
                    (Reads::Left, Reads::Right) => (right, is_less),
                    (Reads::Right, Reads::Left) => (left, !is_less),
                    _ => return Ok(()),
                };
                let options = OrderByOptions { asc: Some(is_ascending), nulls_first: Some(false) };
                keys.push(OrderByExpr { expr: key.as_ref().clone(), options, with_fill: None });
                Ok(())
            }
            other => self.walk(other),
        }
    }

    fn resolve_operand(&mut self, operand: &mut Expr) -> Result<Reads> {
        let first = self.levels_read.len();
        self.walk(operand)?;
        let (levels, right_level) = (&self.levels_read[first..], self.scopes.len() - 1);
        Ok(match (levels.iter().any(|&level| level < right_level), levels.contains(&right_level)) {
            (false, false) => Reads::Nothing,
            (true, false) => Reads::Left,
            (false, true) => Reads::Right,
            (true, true) => Reads::Both,
        })
    }
}

/// In the subquery, a name that both sides have would quietly mean the right side's column.
fn refuse_ambiguous_columns(condition: &mut Expr, left: &[Relation], right: &Relation) -> Result<()> {
    each_expr(condition, &mut |expr| {
        if let Expr::Identifier(name) = expr
            && right.has_column(name)
            && let Some(other) = left.iter().find(|relation| relation.has_column(name))
        {
            return plan_err!("{name} is ambiguous: both {} and {} have it", other.name, right.name);
        }
        Ok(())
    })
}
