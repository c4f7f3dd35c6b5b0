//! Predicts the names that DataFusion gives to expressions, and keeps different expressions from getting the same.
//!
//! DataFusion finds a computed value by its name, but a name shows no cast, no parentheses and next to nothing of a
//! subquery. So `sum(x)` and `sum(CAST(x AS DOUBLE))` collide, and DataFusion refuses them or confuses them.

use std::collections::HashMap;

use datafusion::execution::SessionState;
use datafusion_common::Result;
use sqlparser::ast::{
    DuplicateTreatment, Expr, FunctionArguments, GroupByExpr, Ident, ObjectName, OrderBy, Query, Select, SelectItem,
    SetExpr, UnaryOperator, Value, ValueWithSpan,
};
use sqlparser::tokenizer::Span;

use crate::compat::syntax::build::{self, bare, nested, simple_name, take};
use crate::compat::syntax::ident::{normalized, quoted};
use crate::compat::syntax::markers::{label_of, labelled};
use crate::compat::syntax::visit::each_expr;
use crate::dialect::functions::{is_aggregate, is_window};

pub struct Namer<'a> {
    state: &'a SessionState,
    /// What name resolution has found out, by location in the text. A column has its `table.column`, and the keyword
    /// SELECT has the name of its first output.
    resolved: HashMap<Span, String>,
}

impl<'a> Namer<'a> {
    pub fn new(state: &'a SessionState) -> Self {
        Self { state, resolved: HashMap::new() }
    }

    pub fn record(&mut self, location: Span, name: String) {
        if location != Span::empty() {
            self.resolved.insert(location, name);
        }
    }

    /// A text that two expressions share if DataFusion gives them the same name.
    pub fn name(&self, expr: &Expr) -> Result<String> {
        self.canonical_text(expr, |part| {
            *part = match take(part) {
                Expr::Cast { expr, .. } | Expr::AtTimeZone { timestamp: expr, .. } => *expr,
                Expr::TypedString(literal) => Expr::Value(literal.value),
                Expr::Subquery(query) => verbatim(self.first_output(&query)),
                Expr::Exists { negated, .. } => verbatim(format!("EXISTS {negated}")),
                Expr::InSubquery { negated, .. } => verbatim(format!("IN {negated}")),
                Expr::AnyOp { left, compare_op, .. } => verbatim(format!("{left} {compare_op} ANY")),
                Expr::AllOp { left, compare_op, .. } => verbatim(format!("{left} {compare_op} ALL")),
                other @ Expr::UnaryOp { op: UnaryOperator::Minus, .. } => nested(other),
                other => other,
            }
        })
    }

    /// A text that two expressions share only if they are bound to the same thing.
    pub fn meaning(&self, expr: &Expr) -> Result<String> {
        self.canonical_text(expr, |part| {
            if !matches!(part, Expr::Identifier(_) | Expr::Value(_) | Expr::Function(_) | Expr::Cast { .. }) {
                *part = nested(take(part));
            }
        })
    }

    /// Prints `expr` without its parentheses, and with one spelling for each column, number and function. `change`
    /// is applied to each part before that is printed.
    fn canonical_text(&self, expr: &Expr, change: impl Fn(&mut Expr)) -> Result<String> {
        let mut expr = expr.clone();
        each_expr(&mut expr, &mut |part| {
            match take(part) {
                // `change` has had the inner expression already.
                Expr::Nested(inner) | Expr::UnaryOp { op: UnaryOperator::Plus, expr: inner } => *part = *inner,
                other => {
                    *part = self.canonical_spelling(other);
                    change(part);
                }
            }
            Ok(())
        })?;
        Ok(expr.to_string())
    }

    fn canonical_spelling(&self, part: Expr) -> Expr {
        match part {
            Expr::Identifier(name) => {
                verbatim(self.resolved.get(&name.span).cloned().unwrap_or_else(|| normalized(&name)))
            }
            Expr::CompoundIdentifier(ref parts) if let [.., table, name] = &parts[..] => {
                verbatim(format!("{}.{}", normalized(table), normalized(name)))
            }
            Expr::Value(ValueWithSpan { value: Value::Number(digits, _), .. }) => verbatim(canonical_number(&digits)),
            Expr::Function(mut call) => {
                call.name = ObjectName::from(vec![Ident::new(simple_name(&call.name))]);
                if let FunctionArguments::List(list) = &mut call.args {
                    list.duplicate_treatment.take_if(|treatment| *treatment == DuplicateTreatment::All);
                }
                Expr::Function(call)
            }
            other => label_of(&other).map_or(other, verbatim),
        }
    }

    /// The name of the first column of `query`, which is also the name of `query` as a scalar subquery.
    fn first_output(&self, query: &Query) -> String {
        let mut body = query.body.as_ref();
        loop {
            body = match body {
                SetExpr::Query(inner) => &inner.body,
                SetExpr::SetOperation { left, .. } => left,
                SetExpr::Select(select) => {
                    return self.resolved.get(&select.select_token.0.span).cloned().unwrap_or_default();
                }
                _ => return "column1".into(),
            }
        }
    }

    /// If two values that `select` computes would collide, labels every part of it that a name would leave out.
    pub fn keep_apart(&self, select: &mut Select, order_by: &mut Option<OrderBy>) -> Result<()> {
        if self.has_collision(&self.computed_values(select, order_by)?)? {
            let mut label = |part: &mut Expr| {
                if is_lost_in_name(part) {
                    let label = self.meaning(part)?;
                    *part = labelled(take(part), label);
                }
                Ok(())
            };
            each_expr(select, &mut label)?;
            each_expr(order_by, &mut label)?;
        }
        self.keep_apart_from_sort_keys(&mut select.projection, order_by)
    }

    /// The group keys, aggregates and window functions of `select`, which later steps of its plan find by name.
    fn computed_values(&self, select: &mut Select, order_by: &mut Option<OrderBy>) -> Result<Vec<Expr>> {
        let mut values = Vec::new();
        if let GroupByExpr::Expressions(keys, _) = &select.group_by {
            for key in keys {
                match key {
                    Expr::Rollup(sets) | Expr::Cube(sets) | Expr::GroupingSets(sets) => values.extend(sets.concat()),
                    key => values.push(group_key_expr(key, &select.projection).clone()),
                }
            }
        }
        let mut collect = |part: &mut Expr| {
            if is_aggregate(part, self.state) || is_window(part) {
                values.push(part.clone());
            }
            Ok(())
        };
        each_expr(select, &mut collect)?;
        each_expr(order_by, &mut collect)?;
        Ok(values)
    }

    fn has_collision(&self, exprs: &[Expr]) -> Result<bool> {
        let mut by_name = HashMap::new();
        for expr in exprs {
            if let Some(other) = by_name.insert(self.name(expr)?, expr)
                && self.meaning(other)? != self.meaning(expr)?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Renames each output that ORDER BY would take for one of its keys, as it takes `CAST(x AS TEXT)` for `x`.
    fn keep_apart_from_sort_keys(&self, items: &mut [SelectItem], order_by: &mut Option<OrderBy>) -> Result<()> {
        let mut keys = Vec::new();
        each_expr(order_by, &mut |part| {
            if is_aggregate(part, self.state) || matches!(part, Expr::Identifier(_) | Expr::CompoundIdentifier(_)) {
                keys.push((self.name(part)?, self.meaning(part)?));
            }
            Ok(())
        })?;
        if keys.is_empty() {
            return Ok(());
        }

        for item in items {
            let SelectItem::UnnamedExpr(expr) = item else { continue };
            let (name, meaning) = (self.name(expr)?, self.meaning(expr)?);
            let collides = keys.iter().any(|(key_name, key_meaning)| *key_name == name && *key_meaning != meaning);
            if collides && is_lost_in_name(bare(expr)) {
                *item = SelectItem::ExprWithAlias { alias: quoted(&expr.to_string()), expr: take(expr) };
            }
        }
        Ok(())
    }
}

/// An expression that prints as `text`.
fn verbatim(text: String) -> Expr {
    Expr::Identifier(Ident::new(text))
}

/// One spelling for `1.50` and `1.5`, and another for `01` and `1`.
fn canonical_number(digits: &str) -> String {
    match (digits.parse::<u64>(), digits.parse::<f64>()) {
        (Ok(whole), _) => whole.to_string(),
        (_, Ok(float)) => format!("{float:?}"),
        _ => digits.into(),
    }
}

/// Whether the name of `expr` leaves out something that its own operator does.
fn is_lost_in_name(expr: &Expr) -> bool {
    match expr {
        Expr::Nested(inner) => matches!(**inner, Expr::BinaryOp { .. }) && label_of(inner).is_none(),
        Expr::Cast { .. } | Expr::AtTimeZone { .. } | Expr::TypedString(_) => true,
        Expr::Subquery(_) | Expr::Exists { .. } | Expr::InSubquery { .. } => true,
        Expr::AnyOp { .. } | Expr::AllOp { .. } => true,
        _ => false,
    }
}

/// The expression that a key of GROUP BY stands for. The key may be the position or the alias of one of `items`.
fn group_key_expr<'a>(key: &'a Expr, items: &'a [SelectItem]) -> &'a Expr {
    for (item, position) in items.iter().zip(1..) {
        let is_meant = match (item, key) {
            (SelectItem::ExprWithAlias { alias, .. }, Expr::Identifier(name)) => normalized(alias) == normalized(name),
            _ => build::position(key) == Some(position),
        };
        if is_meant && let Some(expr) = build::item_expr(item) {
            return expr;
        }
    }
    key
}
