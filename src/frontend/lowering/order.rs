//! Lowers the partition and the order of a ranking to variables and sums.

use arrow::compute::SortOptions;
use arrow::datatypes::DataType;
use datafusion::logical_expr::{Expr, ExprSchemable, SortExpr};
use datafusion_common::tree_node::{Transformed, TreeNode};
use itertools::Itertools;

use super::aggregate::Context;
use super::atoms::Lowering;
use super::cases::{Product, polynomial};
use super::equality::{can_be_variable, canonical};
use super::facts::Facts;
use super::reasons::WhyUnranked;
use crate::faq::{Operand, Output, Ranking, Role, RowSelection, SampleWeight, SortKey, Ties, Var};
use crate::logical::{display, is_local};

/// Each term of a sum can be the first to be NULL, and the engine lays out each combination of those cases anew.
const MAX_CASES: usize = 64;

/// A [`Ranking`] before it is lowered: the rows that SQL asks for of each partition, in terms of a plan's columns.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct RankingRequest {
    pub partition: Vec<Expr>,
    pub order: Vec<SortExpr>,
    pub selection: RowSelection,
    /// See [`Ranking::weight`].
    pub weight: Option<SampleWeight<Expr>>,
    /// See [`Ranking::size`].
    pub size: Option<Expr>,
}

impl RankingRequest {
    /// Returns a request that has no weight and no size.
    pub fn new(partition: Vec<Expr>, order: Vec<SortExpr>, selection: RowSelection) -> Self {
        Self { partition, order, selection, weight: None, size: None }
    }

    pub fn is_sample(&self) -> bool {
        matches!(self.selection, RowSelection::Sample { .. })
    }

    /// Whether it asks for every row, and so only orders them.
    pub fn is_unlimited(&self) -> bool {
        let (RowSelection::TopK { count, .. } | RowSelection::Sample { count, .. }) = self.selection else {
            return false;
        };
        count == u64::MAX && self.size.is_none()
    }

    /// Returns the expressions of the partition, the order, the weight and the size, in that order.
    pub fn exprs(&self) -> impl Iterator<Item = &Expr> {
        let keys = self.partition.iter().chain(self.order.iter().map(|key| &key.expr));
        keys.chain(self.weight.iter().map(|weight| &weight.value)).chain(&self.size)
    }

    /// Returns the same request with `exprs` in place of [its own](Self::exprs).
    pub fn with_exprs(&self, exprs: Vec<Expr>) -> Self {
        let mut request = self.clone();
        let keys = request.partition.iter_mut().chain(request.order.iter_mut().map(|key| &mut key.expr));
        let slots = keys.chain(request.weight.iter_mut().map(|weight| &mut weight.value)).chain(&mut request.size);
        for (slot, expr) in slots.zip(exprs) {
            *slot = expr;
        }
        request
    }

    /// Describes the requested rows for EXPLAIN.
    fn text(&self) -> String {
        let amount = |count: u64| match &self.size {
            None => count.to_string(),
            Some(size) if count == u64::MAX => display_without_casts(size),
            Some(size) => format!("least({}, {count})", display_without_casts(size)),
        };
        let has_size = self.size.is_some();
        let mut text = match self.selection {
            RowSelection::TopK { count: u64::MAX, .. } if !has_size => "every row, one after another".into(),
            RowSelection::TopK { count, ties: Ties::Broken } => format!("the first {}", amount(count)),
            RowSelection::TopK { count, .. } => format!("the first {} ranks", amount(count)),
            RowSelection::Page { skip, .. } => format!("by direct access the rows after the first {skip}"),
            RowSelection::Quantile { fraction } => format!("the rows at the quantile {fraction}"),
            RowSelection::Sample { count: u64::MAX, .. } if !has_size => "every row, shuffled".into(),
            RowSelection::Sample { count, .. } if self.weight.is_some() => format!("a sample of {}", amount(count)),
            RowSelection::Sample { count, .. } => format!("a uniform sample of {}", amount(count)),
        };
        if let Some(SampleWeight { value, is_reciprocal }) = &self.weight {
            let reciprocal = if *is_reciprocal { "the reciprocal of " } else { "" };
            text += &format!(", weighted by {reciprocal}{}", display_without_casts(value));
        }
        if !self.order.is_empty() {
            let key = |key: &SortExpr| format!("{}{}", display(&key.expr), if key.asc { "" } else { " DESC" });
            text += &format!(" by {}", self.order.iter().map(key).join(", "));
        }
        if !self.partition.is_empty() {
            text += &format!(", for each {}", self.partition.iter().map(display).join(", "));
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
        let size = request.size.as_ref().map(|size| self.number_operand(size, group_keys)).transpose()?;
        let mut weight = None;
        if let Some(SampleWeight { value, is_reciprocal }) = &request.weight {
            weight =
                Some(SampleWeight { value: self.number_operand(value, group_keys)?, is_reciprocal: *is_reciprocal });
        }
        let partition = partition.into_iter().unique().collect();
        let ranking = Ranking { text: request.text(), partition, order, selection, weight, size, salt: 0 };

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
        let text = || display(expr);
        let plain = |expr: &Expr| canonical(expr, self.schema()).ok();
        if !matches!(self.query.output, Output::Rows(_)) && !group_keys.iter().any(|key| plain(key) == plain(expr)) {
            return Err(WhyUnranked::NoGroupKey(text()));
        }
        if !is_local(expr) || !expr.get_type(self.schema()).is_ok_and(|data_type| can_be_variable(&data_type)) {
            return Err(WhyUnranked::AcrossTables(text()));
        }
        self.variable(expr, true).map_err(|_| WhyUnranked::AcrossTables(text()))
    }

    /// Lowers a weight or a size. The engine reads those as doubles, so a cast that keeps their value is left out.
    fn number_operand(&mut self, mut expr: &Expr, group_keys: &[Expr]) -> Result<Operand, WhyUnranked> {
        if let Expr::Cast(cast) = expr
            && let Ok(from) = cast.expr.get_type(self.schema())
            && let to = cast.field.data_type()
            && (from.is_numeric() && *to == DataType::Float64
                || from.is_integer() && (to.is_integer() || to.is_decimal()))
        {
            expr = &cast.expr;
        }
        match self.query.output {
            Output::Groups { .. } => Ok(Operand::Key(self.ranked_var(expr, group_keys)?)),
            Output::Rows(_) if is_local(expr) => Ok(Operand::Row(self.factor(expr.clone()))),
            Output::Rows(_) => Err(WhyUnranked::AcrossTables(display_without_casts(expr))),
        }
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
            let no_sum = || WhyUnranked::NoSum(display(&key.expr));
            let data_type = key.expr.get_type(self.schema()).map_err(|_| no_sum())?;
            let products = if is_local(&key.expr) {
                vec![(false, vec![key.expr.clone()])]
            } else if data_type == DataType::Float16 {
                return Err(no_sum());
            } else {
                sum_of_terms(&key.expr, &Facts::of(self.body, self.schema())).ok_or_else(no_sum)?
            };
            if products.len() > 1 {
                cases *= products.len() + 1;
            }
            if cases > MAX_CASES {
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

/// Returns the sort key `expr` as a sum whose terms each have one factor, if it is one.
pub fn sum_of_terms(expr: &Expr, facts: &Facts) -> Option<Vec<Product>> {
    let terms = polynomial(&facts.without_abs(expr).ok()?, false, facts.schema)?;
    terms.iter().all(|(_, factors)| factors.len() == 1).then_some(terms)
}

fn options_of(key: &SortExpr) -> SortOptions {
    SortOptions::new(!key.asc, key.nulls_first)
}

/// Shows `expr` much as the user wrote it, before type coercion added casts.
fn display_without_casts(expr: &Expr) -> String {
    let uncast = |part: Expr| {
        Ok(match part {
            Expr::Cast(cast) => Transformed::yes(*cast.expr),
            other => Transformed::no(other),
        })
    };
    expr.clone().transform_up(uncast).map_or_else(|_| expr.to_string(), |plain| display(&plain.data))
}
