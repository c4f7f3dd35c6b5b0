//! Finds the conditions that bound a rank from above, such as `rank <= 3` or `rank <= 4 * u.positives`.

use arrow::datatypes::DataType;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use datafusion_common::{Column, DFSchema, Result, ScalarValue};

use crate::frontend::lowering::{MAX_INLINED_NODES, size};
use crate::logical::{constant, contains, has_call, inline, is_outer_reference};

/// Returns the column that `expr` is, perhaps under casts that keep the order and the size of a rank.
fn as_column(mut expr: &Expr) -> Option<&Column> {
    while let Expr::Cast(cast) = expr
        && cast.field.data_type().is_numeric()
        && *cast.field.data_type() != DataType::Float16
    {
        expr = &cast.expr;
    }
    expr.try_as_col()
}

/// If `condition` is false wherever some column is above a whole number, returns that column and the number. For
/// example, `rank < 4` and `rank IN (1, 3)` both give 3.
pub fn constant_bound(condition: &Expr) -> Option<(&Column, u64)> {
    let (value, limits, is_strict) = match condition {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
            Operator::Lt | Operator::LtEq | Operator::Eq if left.any_column_refs() => {
                (left, vec![&**right], *op == Operator::Lt)
            }
            Operator::Gt | Operator::GtEq | Operator::Eq => (right, vec![&**left], *op == Operator::Gt),
            _ => return None,
        },
        Expr::Between(range) if !range.negated => (&range.expr, vec![&*range.high], false),
        Expr::InList(test) if !test.negated => (&test.expr, test.list.iter().collect(), false),
        _ => return None,
    };

    let (column, mut max_rank) = (as_column(value)?, 0);
    for limit in limits {
        let ScalarValue::Float64(Some(limit @ ..1e15)) = constant(limit, &DataType::Float64)? else { return None };
        max_rank = max_rank.max(if is_strict { limit.ceil() - 1.0 } else { limit } as u64);
    }
    Some((column, max_rank))
}

/// Says that a row is dropped if its `column` is above `limit`, which is computed from the same row.
pub struct RowBound {
    pub column: Column,
    pub limit: Expr,
}

impl RowBound {
    /// Returns the bounds that `condition` implies.
    pub fn all_in(condition: &Expr) -> Vec<Self> {
        let sides = match condition {
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => match op {
                Operator::Lt | Operator::LtEq => vec![(left, right)],
                Operator::Gt | Operator::GtEq => vec![(right, left)],
                Operator::Eq => vec![(left, right), (right, left)],
                _ => Vec::new(),
            },
            Expr::Between(range) if !range.negated => vec![(&range.expr, &range.high)],
            _ => Vec::new(),
        };
        sides.into_iter().filter_map(|(value, limit)| Self::new(value, limit.as_ref().clone())).collect()
    }

    /// The limit is evaluated twice, in the block and in the filter. So it must have the same value in both.
    fn new(value: &Expr, limit: Expr) -> Option<Self> {
        let is_plain = !limit.is_volatile() && !has_call(&limit) && !contains(&limit, &is_outer_reference);
        if !is_plain || !limit.any_column_refs() || size(&limit) > MAX_INLINED_NODES {
            return None;
        }
        Some(Self { column: as_column(value)?.clone(), limit })
    }

    /// Returns this bound, which reads `schema`, in terms of the expressions behind that schema's `columns`. Returns
    /// `None` if it is then no bound on a column.
    pub fn inlined(&self, schema: &DFSchema, columns: &[Expr]) -> Result<Option<Self>> {
        let value = &columns[schema.index_of_column(&self.column)?];
        Ok(Self::new(value, inline(&self.limit, schema, columns)?))
    }
}
