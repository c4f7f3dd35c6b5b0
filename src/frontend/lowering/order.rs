//! Lowers the partition and the order of a ranking to variables and sums.

use arrow::compute::SortOptions;
use arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, ExprSchemable, SortExpr};
use itertools::Itertools;

use super::aggregate::Context;
use super::atoms::Lowering;
use super::cases::polynomial;
use super::equality::{can_be_variable, canonical};
use super::reasons::WhyUnranked;
use crate::faq::{Operand, Output, Ranking, Role, RowSelection, SortKey, Ties, Var};
use crate::logical::is_local;

/// Each term of a sum can be the first to be NULL, and the engine lays out each combination of those cases anew.
const MAX_CASES: usize = 64;

/// A [`Ranking`] before it is lowered: the rows that SQL asks for of each partition, in terms of a plan's columns.
#[derive(Clone)]
pub struct RankingRequest {
    pub partition: Vec<Expr>,
    pub order: Vec<SortExpr>,
    pub selection: RowSelection,
}

impl RankingRequest {
    /// Returns the expressions of the partition, and then those of the order.
    pub fn exprs(&self) -> impl Iterator<Item = &Expr> {
        self.partition.iter().chain(self.order.iter().map(|key| &key.expr))
    }

    /// Returns the same request with `exprs` in place of [its own](Self::exprs).
    pub fn with_exprs(&self, mut exprs: Vec<Expr>) -> Self {
        let order = self.order.iter().zip(exprs.split_off(self.partition.len())).map(|(key, expr)| key.with_expr(expr));
        Self { order: order.collect(), partition: exprs, selection: self.selection }
    }

    /// Describes the requested rows for EXPLAIN.
    fn text(&self) -> String {
        let mut text = match self.selection {
            RowSelection::TopK { count: u64::MAX, .. } => "every row, one after another".into(),
            RowSelection::TopK { count, ties: Ties::Broken } => format!("the first {count}"),
            RowSelection::TopK { count, .. } => format!("the first {count} ranks"),
            RowSelection::Page { skip, .. } => format!("by direct access the rows after the first {skip}"),
            RowSelection::Quantile { fraction } => format!("the rows at the quantile {fraction}"),
            RowSelection::Sample { count: u64::MAX, .. } => "every row, shuffled".into(),
            RowSelection::Sample { count, .. } => format!("a uniform sample of {count}"),
        };
        if !self.order.is_empty() {
            let key = |key: &SortExpr| format!("{}{}", key.expr.human_display(), if key.asc { "" } else { " DESC" });
            text += &format!(" by {}", self.order.iter().map(key).join(", "));
        }
        if !self.partition.is_empty() {
            text += &format!(", for each {}", self.partition.iter().map(Expr::human_display).join(", "));
        }
        text
    }
}

impl Lowering<'_> {
    /// Gives the query its ranking. Its output must be set. If that has groups, `group_keys` are their keys.
    pub fn rank(&mut self, request: &RankingRequest, group_keys: &[Expr]) -> Result<(), WhyUnranked> {
        self.evaluate_early(request.exprs()).map_err(WhyUnranked::Enumerated)?;

        // Constants and repeated keys change neither the partitions nor the order.
        let partition = request.partition.iter().filter(|key| key.any_column_refs());
        let partition: Vec<Var> = partition.map(|key| self.ranked_var(key, group_keys)).try_collect()?;
        let order =
            request.order.iter().filter(|key| key.expr.any_column_refs() && !request.partition.contains(&key.expr));
        let order = order.unique_by(|key| &key.expr).collect_vec();

        let mut selection = request.selection;
        let order = match selection {
            RowSelection::TopK { .. } => self.sum_keys(&order, group_keys)?,
            RowSelection::Page { .. } => self.variable_keys(&order, group_keys)?,
            RowSelection::Quantile { .. } => {
                let mut keys = self.variable_keys(&order, group_keys)?;
                keys.retain(|key| !partition.iter().any(|&var| key.terms == [(false, Operand::Key(var))]));
                // A value that is the same throughout a partition is its own quantile, so any row will do.
                if keys.is_empty() {
                    selection = RowSelection::TopK { count: 1, ties: Ties::Broken };
                }
                keys
            }
            RowSelection::Sample { .. } => Vec::new(),
        };
        let ranking =
            Ranking { text: request.text(), partition: partition.into_iter().unique().collect(), order, selection };

        let mut subtracted = self.query.atoms.iter().filter(|atom| atom.role == Role::Subtracted);
        if subtracted.any(|atom| !atom.vars().is_subset(&self.query.free())) {
            return Err(WhyUnranked::OverlappingBranches);
        }
        if ranking.is_unlimited() && ranking.is_rounded() {
            return Err(WhyUnranked::UnlimitedFloatSum);
        }
        self.query.ranking = Some(ranking);
        Ok(())
    }

    /// Returns the variable for `expr`, which must read one table. In a block with groups it must be one of their keys.
    fn ranked_var(&mut self, expr: &Expr, group_keys: &[Expr]) -> Result<Var, WhyUnranked> {
        let text = || expr.human_display().to_string();
        let plain = |expr: &Expr| canonical(expr, self.schema()).ok();
        if !matches!(self.query.output, Output::Rows(_)) && !group_keys.iter().any(|key| plain(key) == plain(expr)) {
            return Err(WhyUnranked::NoGroupKey(text()));
        }
        if !is_local(expr) || !expr.get_type(self.schema()).is_ok_and(|data_type| can_be_variable(&data_type)) {
            return Err(WhyUnranked::AcrossTables(text()));
        }
        self.variable(expr, true).map_err(|_| WhyUnranked::AcrossTables(text()))
    }

    /// Lowers each key of `order` to one variable, as direct access needs.
    fn variable_keys(&mut self, order: &[&SortExpr], group_keys: &[Expr]) -> Result<Vec<SortKey>, WhyUnranked> {
        let mut keys: Vec<SortKey> = Vec::new();
        for key in order {
            let var = self.ranked_var(&key.expr, group_keys)?;
            let terms = vec![(false, Operand::Key(var))];
            if keys.iter().all(|earlier| earlier.terms != terms) {
                keys.push(SortKey {
                    terms,
                    options: options_of(key),
                    data_type: self.query.variables[var].data_type.clone(),
                });
            }
        }
        Ok(keys)
    }

    /// Lowers each key of `order` to a sum of values that read one table each.
    fn sum_keys(&mut self, order: &[&SortExpr], group_keys: &[Expr]) -> Result<Vec<SortKey>, WhyUnranked> {
        let mut keys = Vec::new();
        let mut cases = 1;
        for key in order {
            let no_sum = || WhyUnranked::NoSum(key.expr.human_display().to_string());
            let data_type = key.expr.get_type(self.schema()).map_err(|_| no_sum())?;
            let products = if is_local(&key.expr) {
                vec![(false, vec![key.expr.clone()])]
            } else if data_type == DataType::Float16 {
                return Err(no_sum());
            } else {
                polynomial(&key.expr, false, self.schema()).ok_or_else(no_sum)?
            };
            if products.len() > 1 {
                cases *= products.len() + 1;
            }
            if cases > MAX_CASES || products.iter().any(|(_, factors)| factors.len() != 1) {
                return Err(no_sum());
            }

            let mut terms = Vec::new();
            for (negated, mut factors) in products {
                let operand = match self.query.output {
                    Output::Rows(_) => Operand::Row(self.factor(factors.remove(0))),
                    Output::Groups { .. } => Operand::Key(self.ranked_var(&factors[0], group_keys)?),
                };
                terms.push((negated, operand));
            }
            keys.push(SortKey { terms, options: options_of(key), data_type });
        }
        Ok(keys)
    }
}

fn options_of(key: &SortExpr) -> SortOptions {
    SortOptions::new(!key.asc, key.nulls_first)
}
