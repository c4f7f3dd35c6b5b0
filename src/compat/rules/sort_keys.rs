//! Gives every sort, window and ordered or DISTINCT aggregate keys that DataFusion compares correctly.
//!
//! Its operators compare in several ways, which disagree. A sort tells 0.0 from −0.0, and a top-k sort, `first_value`
//! and a window's frame each have their own idea of a NULL inside a list or a struct. Such a key is replaced by its
//! [`sort_key`]. DataFusion also computes bounds on a key to see whether the input is sorted by it. That fails for
//! a key such as `abs(a - b)`, and it then refuses its own plan. So every computed key becomes a column:
//!
//! ```text
//! Sort: abs(a - b), tags          Projection: a, b, tags
//!   TableScan: t            =>      Sort: __sort_key_1, __sort_key_2
//!                                     Projection: …, abs(a - b) AS __sort_key_1, sort_key(tags) AS __sort_key_2
//!                                       TableScan: t
//! ```

use arrow::datatypes::DataType;
use datafusion::logical_expr::expr::AggregateFunctionParams;
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, Sort, SortExpr, ident};
use datafusion::optimizer::OptimizerConfig;
use datafusion_common::alias::AliasGenerator;
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{DFSchema, Result};
use itertools::Itertools;

use super::walk::{Rewritten, unaliased};
use crate::compat::functions::{has_float_key, has_nested_key, sort_key};
use crate::logical::{columns_of, map_inputs, node_contains, project, rewrite_expressions};

/// The start of the name of a key's column, by which a later round knows that the key is done.
const PREFIX: &str = "__sort_key";

/// Computes the keys of one node in a projection below it.
pub fn project_keys(node: LogicalPlan, config: &dyn OptimizerConfig) -> Rewritten {
    let has_keys = match &node {
        LogicalPlan::Sort(_) | LogicalPlan::Window(_) => true,
        LogicalPlan::Aggregate(_) => node_contains(
            &node,
            &|part| matches!(part, Expr::AggregateFunction(call) if call.params.distinct || !call.params.order_by.is_empty()),
        ),
        _ => false,
    };
    if !has_keys {
        return Ok(Transformed::no(node));
    }

    let output = node.schema().clone();
    let mut keys = Keys { names: config.alias_generator(), columns: Vec::new() };
    let Transformed { data: node, transformed, .. } = match node {
        LogicalPlan::Sort(mut sort) => {
            keys.replace_in_sort(&mut sort)?;
            Transformed::no(LogicalPlan::Sort(sort))
        }
        other => rewrite_expressions(other, &mut |expr, schema| keys.replace_in_calls(expr, schema))?,
    };
    if keys.columns.is_empty() {
        // Below an extension node, DataFusion drops a change that is not reported, such as the removal of a repeated key.
        return Ok(Transformed::new_transformed(node, transformed));
    }

    let node = map_inputs(node, &mut |input| {
        let added = keys.columns.iter().map(|(key, name)| key.clone().alias(name));
        let columns = columns_of(input.schema()).into_iter().chain(added);
        project(input, columns)
    })?;
    project(node.recompute_schema()?, columns_of(&output)).map(Transformed::yes)
}

/// The keys of one node that need a column.
struct Keys<'a> {
    names: &'a AliasGenerator,
    /// Each key, and the name of its column.
    columns: Vec<(Expr, String)>,
}

impl Keys<'_> {
    fn replace_in_sort(&mut self, sort: &mut Sort) -> Result<()> {
        let Some((last, earlier)) = sort.expr.split_last_mut() else { return Ok(()) };
        for key in earlier {
            self.replace(&mut key.expr, is_miscompared, sort.input.schema())?;
        }
        // Rows that tie in the last key may come in any order. A plain float column there lets a top-k prune files.
        self.replace(&mut last.expr, has_nested_key, sort.input.schema())
    }

    fn replace_in_calls(&mut self, expr: Expr, schema: &DFSchema) -> Result<Transformed<Expr>> {
        expr.transform_up(|mut part| {
            match &mut part {
                Expr::AggregateFunction(call) => self.replace_in_aggregate(&mut call.params, schema)?,
                Expr::WindowFunction(call) => {
                    let params = &mut call.params;
                    for key in params.partition_by.iter_mut().chain(keys_of(&mut params.order_by)) {
                        self.replace(key, is_miscompared, schema)?;
                    }
                    if params.distinct {
                        self.replace_distinct_floats(&mut params.args, schema)?;
                    }
                }
                _ => return Ok(Transformed::no(part)),
            }
            Ok(Transformed::yes(part))
        })
    }

    fn replace_in_aggregate(&mut self, params: &mut AggregateFunctionParams, schema: &DFSchema) -> Result<()> {
        // `first_value` panics on a key that comes twice, as one of DISTINCT ON can.
        params.order_by = params.order_by.drain(..).unique_by(|key| key.expr.clone()).collect();

        if !params.distinct {
            return keys_of(&mut params.order_by).try_for_each(|key| self.replace(key, is_miscompared, schema));
        }
        if params.order_by.is_empty() {
            return self.replace_distinct_floats(&mut params.args, schema);
        }
        // Under DISTINCT the key must be the argument itself, so both become the same column, of the same type.
        for value in params.args.iter_mut().take(1).chain(keys_of(&mut params.order_by)) {
            self.replace(value, has_float_key, schema)?;
        }
        Ok(())
    }

    fn replace_distinct_floats(&mut self, arguments: &mut [Expr], schema: &DFSchema) -> Result<()> {
        for argument in arguments {
            if has_float_key(&argument.get_type(schema)?) {
                self.replace(argument, has_float_key, schema)?;
            }
        }
        Ok(())
    }

    /// Replaces `key` by a new column if it is computed, or if its type needs a [`sort_key`].
    fn replace(&mut self, key: &mut Expr, needs_sort_key: fn(&DataType) -> bool, schema: &DFSchema) -> Result<()> {
        let value = match unaliased(key) {
            Expr::Literal(..) => return Ok(()),
            Expr::Column(column) if column.name.starts_with(PREFIX) => return Ok(()),
            value if value.is_volatile() => return Ok(()),
            value if needs_sort_key(&value.get_type(schema)?) => sort_key(value.clone()),
            Expr::Column(_) => return Ok(()),
            computed => computed.clone(),
        };
        let position = self.columns.iter().position(|(known, _)| *known == value).unwrap_or_else(|| {
            self.columns.push((value, self.names.next(PREFIX)));
            self.columns.len() - 1
        });
        *key = ident(&self.columns[position].1);
        Ok(())
    }
}

fn is_miscompared(data_type: &DataType) -> bool {
    has_float_key(data_type) || has_nested_key(data_type)
}

fn keys_of(order: &mut [SortExpr]) -> impl Iterator<Item = &mut Expr> {
    order.iter_mut().map(|key| &mut key.expr)
}
