//! The plans that a block reads. Aliases of one table under the same filters are scanned once.

use std::collections::BTreeSet;

use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion_common::{Column, Result};

use super::body::Table;
use crate::faq::Query;
use crate::logical::as_call;
use crate::logical::{filter, is_volatile, project, qualified, replace, replace_columns};

#[derive(Default)]
pub struct Inputs(Vec<Input>);

struct Input {
    table: Table,
    filters: Vec<Expr>,
    /// The columns that the block reads.
    columns: BTreeSet<String>,
    /// The subqueries that the block reads, which are computed for each row.
    computed: Vec<Expr>,
}

impl Input {
    /// Returns `expr`, which may read another alias of the table, in terms of this one.
    fn own(&self, expr: &Expr) -> Result<Expr> {
        replace_columns(expr.clone(), |column| Ok(Some(Expr::Column(qualified(&self.table.alias, &column.name)))))
    }

    /// If `part` is a column or a subquery, makes the input return it, and returns its name there.
    fn supply(&mut self, part: &Expr) -> Result<Option<String>> {
        if as_call(part).is_some() {
            let name = format!("subquery {}", self.computed.len());
            self.computed.push(self.own(part)?.alias(&name));
            return Ok(Some(name));
        }
        let name = part.try_as_col().map(|column| column.name.clone());
        self.columns.extend(name.clone());
        Ok(name)
    }
}

impl Inputs {
    /// Returns the number of the input that is `table` under `filters`, and adds one if there is none.
    pub fn add(&mut self, table: &Table, filters: Vec<Expr>) -> Result<usize> {
        for (number, input) in self.0.iter().enumerate() {
            // Two volatile tables have different rows, even if they are written alike.
            let is_same =
                input.table.alias == table.alias || input.table.source == table.source && !is_volatile(&table.source);
            if is_same && filters.iter().map(|filter| input.own(filter)).collect::<Result<Vec<_>>>()? == input.filters {
                return Ok(number);
            }
        }
        self.0.push(Input { table: table.clone(), filters, columns: BTreeSet::new(), computed: Vec::new() });
        Ok(self.0.len() - 1)
    }

    /// Puts the expressions of `query` in terms of its inputs, and returns those with just the columns that it reads.
    pub fn finish(mut self, query: &mut Query) -> Result<Vec<LogicalPlan>> {
        let input_of: Vec<usize> = query.atoms.iter().map(|atom| atom.input).collect();
        for (atom, expr) in query.expressions_mut() {
            let input = &mut self.0[input_of[atom]];
            *expr = replace(std::mem::take(expr), |part| {
                Ok(input.supply(part)?.map(|name| Expr::Column(Column::new_unqualified(name))))
            })?;
        }
        let plan = |Input { table, filters, columns, computed }| {
            let columns = columns.iter().map(|name| Expr::Column(qualified(&table.alias, name)));
            project(filter(table.plan.clone(), filters)?, columns.chain(computed))
        };
        self.0.into_iter().map(plan).collect()
    }
}
