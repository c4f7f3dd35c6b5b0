//! Foresees the names that DataFusion gives to expressions, and keeps different ones apart.
//!
//! DataFusion finds a value by its name, yet a name shows no cast, no parenthesis and next to nothing
//! of a subquery. `sum(x)` and `sum(CAST(x AS DOUBLE))` are namesakes, which it refuses or confuses.

use std::collections::HashMap;

use datafusion::execution::SessionState;
use datafusion_common::Result;
use sqlparser::ast::{
    DuplicateTreatment, Expr, FunctionArguments, GroupByExpr, Ident, ObjectName, OrderBy, Query, Select, SelectItem,
    SetExpr, UnaryOperator, Value, ValueWithSpan,
};
use sqlparser::tokenizer::Span;

use super::binder::{label_of, labelled};
use super::build::{bare, nested, simple_name, take};
use super::scope::{bound, quoted};
use super::visit::each_expr;

pub struct Namer<'a> {
    state: &'a SessionState,
    /// By their places in the text: `table.column` for a column, and the first output of a SELECT.
    known: HashMap<Span, String>,
}

impl<'a> Namer<'a> {
    pub fn new(state: &'a SessionState) -> Self {
        Self { state, known: HashMap::new() }
    }

    pub fn note(&mut self, place: Span, name: String) {
        if place != Span::empty() {
            self.known.insert(place, name);
        }
    }

    pub fn is_aggregate(&self, expr: &Expr) -> bool {
        matches!(expr, Expr::Function(call)
            if call.over.is_none() && self.state.aggregate_functions().contains_key(&simple_name(&call.name)))
    }

    /// A text that two expressions share if DataFusion gives them one name.
    pub fn name(&self, expr: &Expr) -> Result<String> {
        self.text(expr, |part| {
            *part = match take(part) {
                Expr::Cast { expr, .. } | Expr::AtTimeZone { timestamp: expr, .. } => *expr,
                Expr::TypedString(literal) => Expr::Value(literal.value),
                Expr::Subquery(query) => word(self.first_output(&query)),
                Expr::Exists { negated, .. } => word(format!("EXISTS {negated}")),
                Expr::InSubquery { negated, .. } => word(format!("IN {negated}")),
                Expr::AnyOp { left, compare_op, .. } => word(format!("{left} {compare_op} ANY")),
                Expr::AllOp { left, compare_op, .. } => word(format!("{left} {compare_op} ALL")),
                other @ Expr::UnaryOp { op: UnaryOperator::Minus, .. } => nested(other),
                other => other,
            }
        })
    }

    /// A text that two expressions share only if they are bound alike.
    fn meaning(&self, expr: &Expr) -> Result<String> {
        self.text(expr, |part| {
            if !matches!(part, Expr::Identifier(_) | Expr::Value(_) | Expr::Function(_) | Expr::Cast { .. }) {
                *part = nested(take(part));
            }
        })
    }

    /// `expr` in one spelling and without its parentheses, after `change` has had each part.
    fn text(&self, expr: &Expr, change: impl Fn(&mut Expr)) -> Result<String> {
        let mut expr = expr.clone();
        each_expr(&mut expr, &mut |part| {
            *part = match take(part) {
                Expr::Nested(inner) | Expr::UnaryOp { op: UnaryOperator::Plus, expr: inner } => {
                    *part = *inner;
                    return Ok(());
                }
                Expr::Identifier(name) => word(self.known.get(&name.span).cloned().unwrap_or_else(|| bound(&name))),
                Expr::CompoundIdentifier(ref parts) if let [.., table, name] = &parts[..] => {
                    word(format!("{}.{}", bound(table), bound(name)))
                }
                Expr::Value(ValueWithSpan { value: Value::Number(digits, _), .. }) => word(number(&digits)),
                Expr::Function(mut call) => {
                    call.name = ObjectName::from(vec![Ident::new(simple_name(&call.name))]);
                    if let FunctionArguments::List(list) = &mut call.args {
                        list.duplicate_treatment.take_if(|treatment| *treatment == DuplicateTreatment::All);
                    }
                    Expr::Function(call)
                }
                other => label_of(&other).map_or(other, word),
            };
            change(part);
            Ok(())
        })?;
        Ok(expr.to_string())
    }

    fn first_output(&self, query: &Query) -> String {
        let mut body = query.body.as_ref();
        loop {
            body = match body {
                SetExpr::Query(inner) => &inner.body,
                SetExpr::SetOperation { left, .. } => left,
                SetExpr::Select(select) => {
                    return self.known.get(&select.select_token.0.span).cloned().unwrap_or_default();
                }
                _ => return "column1".into(),
            }
        }
    }

    /// If `select` computes two namesakes, labels in it all that a name would hide.
    pub fn keep_apart(&self, select: &mut Select, order_by: &mut Option<OrderBy>) -> Result<()> {
        let mut computed = Vec::new();
        if let GroupByExpr::Expressions(keys, _) = &select.group_by {
            for key in keys {
                match key {
                    Expr::Rollup(sets) | Expr::Cube(sets) | Expr::GroupingSets(sets) => computed.extend(sets.concat()),
                    key => computed.push(grouped(key, &select.projection).clone()),
                }
            }
        }
        let mut collect = |part: &mut Expr| {
            if self.is_aggregate(part) || matches!(part, Expr::Function(call) if call.over.is_some()) {
                computed.push(part.clone());
            }
            Ok(())
        };
        each_expr(select, &mut collect)?;
        each_expr(order_by, &mut collect)?;
        if self.has_namesakes(&computed)? {
            let mut label = |part: &mut Expr| {
                if is_hidden(part) {
                    let label = self.meaning(part)?;
                    *part = labelled(take(part), label);
                }
                Ok(())
            };
            each_expr(select, &mut label)?;
            each_expr(order_by, &mut label)?;
        }
        self.keep_sort_keys(&mut select.projection, order_by)
    }

    fn has_namesakes(&self, exprs: &[Expr]) -> Result<bool> {
        let mut first_of = HashMap::new();
        for expr in exprs {
            if let Some(other) = first_of.insert(self.name(expr)?, expr)
                && self.meaning(other)? != self.meaning(expr)?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Renames the results that ORDER BY would take for its own namesakes, as it would `CAST(x AS TEXT)` for `x`.
    fn keep_sort_keys(&self, items: &mut [SelectItem], order_by: &mut Option<OrderBy>) -> Result<()> {
        let mut keys = Vec::new();
        each_expr(order_by, &mut |part| {
            if self.is_aggregate(part) || matches!(part, Expr::Identifier(_) | Expr::CompoundIdentifier(_)) {
                keys.push((self.name(part)?, self.meaning(part)?));
            }
            Ok(())
        })?;
        for item in items.iter_mut().filter(|_| !keys.is_empty()) {
            let SelectItem::UnnamedExpr(expr) = item else { continue };
            let (name, meaning) = (self.name(expr)?, self.meaning(expr)?);
            if is_hidden(bare(expr)) && keys.iter().any(|key| key.0 == name && key.1 != meaning) {
                *item = SelectItem::ExprWithAlias { alias: quoted(&expr.to_string()), expr: take(expr) };
            }
        }
        Ok(())
    }
}

fn word(text: String) -> Expr {
    Expr::Identifier(Ident::new(text))
}

fn number(digits: &str) -> String {
    match (digits.parse::<u64>(), digits.parse::<f64>()) {
        (Ok(whole), _) => whole.to_string(),
        (_, Ok(float)) => format!("{float:?}"),
        _ => digits.into(),
    }
}

/// Whether the name of `expr` leaves out something that it does itself.
fn is_hidden(expr: &Expr) -> bool {
    match expr {
        Expr::Nested(inner) => matches!(**inner, Expr::BinaryOp { .. }) && label_of(inner).is_none(),
        Expr::Cast { .. } | Expr::AtTimeZone { .. } | Expr::TypedString(_) => true,
        Expr::Subquery(_) | Expr::Exists { .. } | Expr::InSubquery { .. } | Expr::AnyOp { .. } | Expr::AllOp { .. } => {
            true
        }
        _ => false,
    }
}

/// What a key of GROUP BY stands for, if it is the position or the alias of one of `items`.
fn grouped<'a>(key: &'a Expr, items: &'a [SelectItem]) -> &'a Expr {
    let found = items.iter().zip(1usize..).find_map(|(item, position)| match (item, key) {
        (SelectItem::ExprWithAlias { expr, alias }, Expr::Identifier(name)) if bound(alias) == bound(name) => {
            Some(expr)
        }
        (SelectItem::ExprWithAlias { expr, .. } | SelectItem::UnnamedExpr(expr), Expr::Value(value)) => {
            (value.to_string() == position.to_string()).then_some(expr)
        }
        _ => None,
    });
    found.unwrap_or(key)
}
