//! Finds the conditions that bound a rank from above, such as `rank - 1 < 3` or `rank <= 4 * u.positives`.

use arrow::datatypes::DataType;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator, cast, lit};
use datafusion_common::{Column, DFSchema, Result, ScalarValue};

use crate::frontend::lowering::{MAX_INLINED_NODES, size};
use crate::logical::{constant, contains, has_call, inline, is_outer_reference};

/// Given that `value`, rounded down, is at most `limit`, returns the column that `value` is computed from and such a limit
/// for that column. So `rank - 1` and 2 give `rank` and `2 + 1`.
fn solve_for_column(mut value: &Expr, mut limit: Expr) -> Option<(&Column, Expr)> {
    let whole = |expr: &Expr| {
        let number = f64::try_from(constant(expr, &DataType::Float64)?).ok()?;
        if number.fract() == 0.0 && number.abs() < 1e9 { Some(number) } else { None }
    };
    loop {
        let (operand, op, number) = match value {
            Expr::Column(column) => return Some((column, limit)),
            Expr::Cast(cast) if keeps_rank(cast.field.data_type()) => {
                value = &cast.expr;
                continue;
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if !right.any_column_refs() => (left, op, whole(right)?),
            Expr::BinaryExpr(BinaryExpr { left, op: op @ (Operator::Plus | Operator::Multiply), right }) => {
                (right, op, whole(left)?)
            }
            _ => return None,
        };
        let old = cast(limit, DataType::Float64);
        value = operand;
        limit = match op {
            Operator::Plus => old - lit(number),
            Operator::Minus => old + lit(number),
            Operator::Multiply if number > 0.0 => old / lit(number),
            Operator::Divide if number > 0.0 => old * lit(number) + lit(number - 1.0),
            _ => return None,
        };
    }
}

/// Whether a cast to `data_type` keeps the order and the size of a rank.
fn keeps_rank(data_type: &DataType) -> bool {
    data_type.is_numeric() && !matches!(data_type, DataType::Float16 | DataType::Float32)
}

/// Does what [`solve_for_column`] does, for a constant limit.
pub fn solve_for_constant(value: &Expr, limit: f64) -> Option<(&Column, f64)> {
    let (column, limit) = solve_for_column(value, lit(limit))?;
    let ScalarValue::Float64(Some(limit @ ..1e15)) = constant(&limit, &DataType::Float64)? else { return None };
    Some((column, limit.floor()))
}

/// If `condition` is false wherever some column is above a whole number, returns that column and the number. For
/// example, `rank < 4`, `rank - 1 < 3` and `rank IN (1, 3)` all give 3.
pub fn constant_bound(condition: &Expr) -> Option<(&Column, f64)> {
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

    let mut greatest = f64::NEG_INFINITY;
    for limit in limits {
        let ScalarValue::Float64(Some(limit @ ..1e15)) = constant(limit, &DataType::Float64)? else { return None };
        greatest = greatest.max(if is_strict { limit.ceil() - 1.0 } else { limit.floor() });
    }
    solve_for_constant(value, greatest)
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
        solve_for_column(value, limit).map(|(column, limit)| Self { column: column.clone(), limit })
    }

    /// Returns this bound, which reads `schema`, in terms of the expressions behind that schema's `columns`. Returns
    /// `None` if it is then no bound on a column.
    pub fn inlined(&self, schema: &DFSchema, columns: &[Expr]) -> Result<Option<Self>> {
        let value = &columns[schema.index_of_column(&self.column)?];
        Ok(Self::new(value, inline(&self.limit, schema, columns)?))
    }
}
