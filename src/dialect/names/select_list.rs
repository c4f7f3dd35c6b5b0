//! Finds the names of a select list, and renames the items that DataFusion would refuse as repeats.

use std::collections::VecDeque;

use datafusion_common::Result;
use itertools::Itertools;
use sqlparser::ast::{Expr, SelectItem};

use super::name_collisions::Namer;
use super::query::Role;
use super::scope::{Scope, UNKNOWN, free_name};
use super::wildcards::wildcard_columns;
use crate::compat::syntax::build::{bare, take};
use crate::compat::syntax::ident::{normalized, quoted};

/// A column of a query's result, as DataFusion names it.
#[derive(PartialEq, Eq, Hash)]
pub struct Output {
    /// A plain column keeps its table as a qualifier. An alias or an expression has none.
    pub table: Option<String>,
    pub name: String,
}

impl Output {
    pub fn unqualified(name: &str) -> Self {
        Self { table: None, name: name.into() }
    }

    /// Whether DataFusion refuses the two in one select list. `a.x` and `b.x` may stand together, but `a.x` and `x`
    /// may not, and nor may `a.x` and an alias `"a.x"`.
    fn clashes_with(&self, other: &Self) -> bool {
        let may_share_table = self.table.is_none() || other.table.is_none() || self.table == other.table;
        self.name == other.name && self.name != UNKNOWN && may_share_table
            || self.prints_as(&other.name)
            || other.prints_as(&self.name)
    }

    /// Whether `text` is `table.name`.
    fn prints_as(&self, text: &str) -> bool {
        let table = text.strip_suffix(&self.name).and_then(|rest| rest.strip_suffix('.'));
        table.is_some() && table == self.table.as_deref()
    }
}

/// Makes the names of `items` ones that DataFusion accepts together, and records them in `scope`.
pub fn name_outputs(scope: &mut Scope, items: &mut Vec<SelectItem>, role: Role, namer: &Namer) -> Result<()> {
    let mut waiting = VecDeque::from(std::mem::take(items));
    let mut outputs: Vec<Output> = Vec::new();
    // The expressions without a name give way to all others, so they are named last. These are their indices in
    // `items` and in `outputs`.
    let mut unnamed = Vec::new();

    while let Some(mut item) = waiting.pop_front() {
        if let Some(columns) = wildcard_columns(&mut item, scope)? {
            let has_clash = columns.iter().any(|(column, _)| outputs.iter().any(|other| column.clashes_with(other)));
            let can_be_listed = columns.iter().all(|(column, _)| column.name != UNKNOWN)
                && columns.iter().map(|(column, _)| column).all_unique();
            if has_clash && can_be_listed {
                for (_, column) in columns.into_iter().rev() {
                    waiting.push_front(column);
                }
                continue;
            }
            outputs.extend(columns.into_iter().map(|(column, _)| column));
        } else if let Some(output) = own_name(&item, scope) {
            // A set operation drops the qualifiers. A merged column now has one, but its name must stay its own.
            let must_be_unique = role != Role::Whole || scope.merged_column(&quoted(&output.name)).is_some();
            if outputs.iter().any(|other| output.clashes_with(other) || must_be_unique && other.name == output.name) {
                outputs.push(rename(&mut item, &output.name, &outputs));
                scope.repeated_outputs.push(output.name);
            } else {
                outputs.push(output);
            }
        } else {
            unnamed.push((items.len(), outputs.len()));
            outputs.push(Output::unqualified(UNKNOWN));
        }
        items.push(item);
    }

    for (item, index) in unnamed {
        let SelectItem::UnnamedExpr(expr) = &items[item] else { continue };
        let (output, text) = (Output::unqualified(&namer.name(expr)?), expr.to_string());
        // In a later operand, DataFusion would give it the first operand's name, which a column here may have too.
        let must_rename = role == Role::LaterOperand || outputs.iter().any(|other| output.clashes_with(other));
        outputs[index] = if must_rename { rename(&mut items[item], &text, &outputs) } else { output };
    }
    scope.outputs = outputs.into_iter().map(|output| output.name).collect();
    Ok(())
}

/// Gives `item` the alias `name`, with a number after it if `name` is among `taken`.
fn rename(item: &mut SelectItem, name: &str, taken: &[Output]) -> Output {
    let name = free_name(name, |name| {
        taken.iter().any(|other| other.name == *name || other.clashes_with(&Output::unqualified(name)))
    });
    if let SelectItem::UnnamedExpr(expr) | SelectItem::ExprWithAlias { expr, .. } = item {
        *item = SelectItem::ExprWithAlias { expr: take(expr), alias: quoted(&name) };
    }
    Output::unqualified(&name)
}

/// The name of `item`, if it is a column or has an alias.
fn own_name(item: &SelectItem, scope: &Scope) -> Option<Output> {
    match item {
        SelectItem::ExprWithAlias { alias, .. } => Some(Output::unqualified(&normalized(alias))),
        SelectItem::UnnamedExpr(expr) => match bare(expr) {
            Expr::Identifier(name) => {
                let name = normalized(name);
                let relation = scope.relations.iter().find(|relation| relation.columns.contains(&name));
                Some(Output { table: relation.map(|relation| relation.name.clone()), name })
            }
            Expr::CompoundIdentifier(parts) if let [.., table, name] = &parts[..] => {
                Some(Output { table: Some(normalized(table)), name: normalized(name) })
            }
            _ => None,
        },
        _ => None,
    }
}
