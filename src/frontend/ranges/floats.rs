//! Solves a comparison with a float: one sum or difference of floats, or an exact integer that is cast to DOUBLE.
//!
//! A longer sum of floats is not solved, since its value depends on the order of its terms.

use arrow::datatypes::DataType;
use datafusion::functions::math::expr_fn::isnan;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator, cast, lit, when};
use datafusion_common::Result;

use super::{Solver, is_separate, within};
use crate::compat::scalars::kernels::{FLOAT_BOUND, INTEGER_BOUND};
use crate::logical::{constant, table_of};

/// A type that holds every integer type.
const ANY_INTEGER: DataType = DataType::Decimal128(20, 0);

impl Solver<'_> {
    /// Solves `value op limit`, where `limit` reads at most one table.
    pub(super) fn floats(&self, value: &Expr, op: Operator, limit: &Expr) -> Result<Option<Expr>> {
        let data_type = value.get_type(self.schema)?;
        if !matches!(data_type, DataType::Float32 | DataType::Float64) {
            return Ok(None);
        }
        match value {
            Expr::Cast(widened) if data_type == DataType::Float64 => match widened.expr.get_type(self.schema)? {
                DataType::Float32 | DataType::Float64 => self.comparison(&widened.expr, op, limit),
                // A constant limit gives a constant threshold, which is better.
                own if own.is_integer() && constant(limit, &data_type).is_none() => {
                    let bound = INTEGER_BOUND.call([lit(op.to_string()), limit.clone()], &ANY_INTEGER)?;
                    self.solve(&within(cast(widened.expr.as_ref().clone(), ANY_INTEGER), op, bound))
                }
                _ => Ok(None),
            },
            Expr::BinaryExpr(BinaryExpr { left, op: sign @ (Operator::Plus | Operator::Minus), right })
                if is_separate(left, right) && left.any_column_refs() && right.any_column_refs() =>
            {
                let terms = [(left.as_ref(), false), (right.as_ref(), *sign == Operator::Minus)];
                self.float_sum(terms, op, limit).map(Some)
            }
            _ => Ok(None),
        }
    }

    /// Solves `x + y op limit`, for two terms of different tables. Each comes with whether it is subtracted.
    fn float_sum(&self, mut terms: [(&Expr, bool); 2], op: Operator, limit: &Expr) -> Result<Expr> {
        // The bound reads the limit, so it must be computed by that table.
        terms.sort_by_key(|(term, _)| (table_of(term) != table_of(limit), self.merit(term)));
        let [moved, kept] = terms.map(|(term, is_subtracted)| {
            // Subtracting NaN gives that NaN, and not its negation, which would sort below every number.
            if is_subtracted {
                when(isnan(term.clone()), term.clone()).otherwise(-term.clone())
            } else {
                Ok(term.clone())
            }
        });
        let bound = FLOAT_BOUND.call([lit(op.to_string()), moved?, limit.clone()], &DataType::Float64)?;
        Ok(within(kept?.cast_to(&DataType::Float64, self.schema)?, op, bound))
    }
}
