//! Lowers what a block is ranked by.

use arrow::compute::SortOptions;
use arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, ExprSchemable, SortExpr};
use itertools::Itertools;

use super::aggregate::Context;
use super::atoms::Lowering;
use super::cases::polynomial;
use super::equality::{can_be_variable, canonical};
use crate::faq::{Operand, Output, Pick, Ranking, Role, SortKey, Ties, Var};
use crate::logical::is_local;

/// Each term of a sum can be the first to be NULL, and each such case is laid out anew.
const MOST_CASES: usize = 64;

/// The rows that are wanted of each group.
#[derive(Clone)]
pub struct Wanted {
    pub partition: Vec<Expr>,
    pub order: Vec<SortExpr>,
    pub take: Take,
}

/// As [`Pick`]. A count of `u64::MAX` takes all.
#[derive(Clone, Copy, PartialEq)]
pub enum Take {
    Best { count: u64, ties: Ties },
    Page { skip: u64, count: u64 },
    Quantile(f64),
    Sample { count: u64, draws: bool },
}

impl Wanted {
    pub fn exprs(&self) -> impl Iterator<Item = &Expr> {
        self.partition.iter().chain(self.order.iter().map(|key| &key.expr))
    }

    /// With `exprs` in place of its own.
    pub fn with_exprs(&self, mut exprs: Vec<Expr>) -> Self {
        let order = self.order.iter().zip(exprs.split_off(self.partition.len())).map(|(key, expr)| key.with_expr(expr));
        Self { order: order.collect(), partition: exprs, take: self.take }
    }

    fn text(&self) -> String {
        let key = |key: &SortExpr| format!("{}{}", key.expr.human_display(), if key.asc { "" } else { " DESC" });
        let by = if self.order.is_empty() {
            String::new()
        } else {
            format!(" by {}", self.order.iter().map(key).join(", "))
        };
        let what = match self.take {
            Take::Best { count: u64::MAX, .. } => format!("every row, as a stream{by}"),
            Take::Best { count, ties: Ties::Broken } => format!("the first {count}{by}"),
            Take::Best { count, .. } => format!("the first {count} places{by}"),
            Take::Page { skip, .. } => format!("a jump over {skip} rows{by}"),
            Take::Quantile(fraction) => format!("the rows {fraction} of the way{by}"),
            Take::Sample { count: u64::MAX, .. } => "every row, shuffled".into(),
            Take::Sample { count, .. } => format!("a uniform sample of {count}"),
        };
        let groups = self.partition.iter().map(|key| key.human_display()).join(", ");
        format!("{what}{}{groups}; in n log n", if groups.is_empty() { "" } else { ", for each " })
    }
}

/// Why there can be no ranking.
type Refusal = String;

impl Lowering<'_> {
    /// Gives the query, whose output is settled, its ranking. Where it has groups, `keys` are theirs.
    pub fn rank(&mut self, wanted: &Wanted, keys: &[Expr]) -> Result<(), Refusal> {
        let partition = wanted.partition.iter().filter(|key| key.any_column_refs());
        let order =
            wanted.order.iter().filter(|key| key.expr.any_column_refs() && !wanted.partition.contains(&key.expr));
        let order = order
            .map(|key| (&key.expr, SortOptions::new(!key.asc, key.nulls_first)))
            .unique_by(|(expr, _)| *expr)
            .collect_vec();
        let partition: Vec<Var> = partition.map(|key| self.ranked_var(key, keys)).try_collect()?;
        let pick = match wanted.take {
            Take::Best { count, ties } => Pick::Best { keys: self.sort_keys(&order, keys)?, ties, count },
            Take::Page { skip, count } => {
                let vars: Vec<_> = order
                    .iter()
                    .map(|(key, options)| self.ranked_var(key, keys).map(|var| (var, *options)))
                    .try_collect()?;
                Pick::Page { keys: vars.into_iter().unique_by(|(var, _)| *var).collect(), skip, count }
            }
            Take::Quantile(fraction) => match order.first().map(|(key, _)| self.ranked_var(key, keys)).transpose()? {
                Some(var) if !partition.contains(&var) => Pick::Quantile { var, fraction },
                _ => Pick::Best { keys: Vec::new(), ties: Ties::Broken, count: 1 },
            },
            Take::Sample { count, draws } => Pick::Sample { count, draws },
        };
        let ranking = Ranking { text: wanted.text(), partition: partition.into_iter().unique().collect(), pick };
        let mut subtracted = self.query.atoms.iter().filter(|atom| atom.role == Role::Subtracted);
        if subtracted.any(|atom| !atom.vars().is_subset(&self.query.free())) {
            return Err("a group can be in several branches of the difference".into());
        }
        if ranking.is_endless() && ranking.keys().iter().any(SortKey::is_rounded) {
            return Err("a sum of floats is rounded, and so needs a LIMIT".into());
        }
        self.query.ranking = Some(ranking);
        Ok(())
    }

    fn ranked_var(&mut self, expr: &Expr, keys: &[Expr]) -> Result<Var, Refusal> {
        let plain = |expr: &Expr| canonical(expr, self.schema()).ok();
        if !matches!(self.query.output, Output::Rows(_)) && !keys.iter().any(|key| plain(key) == plain(expr)) {
            return Err(format!("{} is not one of the group's keys", expr.human_display()));
        }
        let has_codes =
            is_local(expr) && expr.get_type(self.schema()).is_ok_and(|data_type| can_be_variable(&data_type));
        has_codes
            .then(|| self.variable(expr, true).ok())
            .flatten()
            .ok_or_else(|| format!("{} reads several tables", expr.human_display()))
    }

    fn sort_keys(&mut self, order: &[(&Expr, SortOptions)], keys: &[Expr]) -> Result<Vec<SortKey>, Refusal> {
        let (mut found, mut cases) = (Vec::new(), 1);
        for &(expr, options) in order {
            let refusal = || format!("{} is not one table's value, or a sum of a few", expr.human_display());
            let data_type = expr.get_type(self.schema()).map_err(|_| refusal())?;
            let terms = match is_local(expr) {
                true => Some(vec![(false, vec![expr.clone()])]),
                false => polynomial(expr, false, self.schema()).filter(|_| data_type != DataType::Float16),
            };
            let terms =
                terms.filter(|terms| terms.iter().all(|(_, factors)| factors.len() == 1)).ok_or_else(refusal)?;
            cases *= if terms.len() == 1 { 1 } else { terms.len() + 1 };
            if cases > MOST_CASES {
                return Err(refusal());
            }
            let operand = |(negated, mut factors): (bool, Vec<Expr>)| match self.query.output {
                Output::Rows(_) => Ok((negated, Operand::Row(self.factor(factors.remove(0))))),
                Output::Groups { .. } => self.ranked_var(&factors[0], keys).map(|var| (negated, Operand::Key(var))),
            };
            found.push(SortKey { terms: terms.into_iter().map(operand).try_collect()?, options, data_type });
        }
        Ok(found)
    }
}
