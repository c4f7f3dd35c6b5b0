//! Functions that are defined by a SQL expression.
//!
//! The body of a macro is text such as `CAST(date_part('year', $1) AS BIGINT)`, where `$1` is the first argument and
//! `$*` is all of them. A body is parsed only when a statement calls its macro, so macros cost nothing at start-up.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner};
use datafusion::logical_expr::{AggregateUDF, Expr, HigherOrderUDF, ScalarUDF, TableSource, WindowUDF};
use datafusion::sql::planner::{PlannerContext, SqlToRel};
use datafusion_common::config::ConfigOptions;
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{DFSchema, Result, TableReference, internal_err};
use itertools::Itertools;
use sqlparser::dialect::GenericDialect;
use sqlparser::parser::Parser;

use super::scalar;

/// In a bound body, argument number 1 is the column `argument1`.
const PARAMETER_PREFIX: &str = "argument";

/// Binds the bodies of macros. They can call our scalar functions, and the functions that the session had when
/// Nonesuch was installed. So a function that a program registers later does not change what a macro means.
#[derive(Clone)]
pub struct MacroBinder(Arc<Snapshot>);

struct Snapshot {
    scalars: HashMap<String, Arc<ScalarUDF>>,
    aggregates: HashMap<String, Arc<AggregateUDF>>,
    windows: HashMap<String, Arc<WindowUDF>>,
    planners: Vec<Arc<dyn ExprPlanner>>,
    options: Arc<ConfigOptions>,
}

impl MacroBinder {
    pub fn new(state: &SessionState) -> Self {
        Self(Arc::new(Snapshot {
            scalars: state.scalar_functions().clone(),
            aggregates: state.aggregate_functions().clone(),
            windows: state.window_functions().clone(),
            planners: state.expr_planners().to_vec(),
            options: Arc::clone(state.config_options()),
        }))
    }

    /// Binds `body` as an expression over `parameters`, which [`parameter_schema`] made.
    pub fn bind(&self, body: &str, parameters: &DFSchema) -> Result<Expr> {
        let all = parameters.fields().iter().map(|field| field.name()).join(", ");
        let sql = body.replace("$*", &all).replace('$', PARAMETER_PREFIX);
        let parsed = Parser::new(&GenericDialect).try_with_sql(&sql)?.parse_expr()?;
        SqlToRel::new(self).sql_to_expr(parsed, parameters, &mut PlannerContext::new())
    }
}

/// Returns a schema with a column for each argument of a call.
pub fn parameter_schema(types: &[DataType]) -> Result<DFSchema> {
    let field = |(data_type, number): (&DataType, usize)| {
        Field::new(format!("{PARAMETER_PREFIX}{number}"), data_type.clone(), true)
    };
    Schema::new(types.iter().zip(1..).map(field).collect_vec()).try_into()
}

/// Replaces the columns of `parameters` in a bound `body` with `arguments`.
pub fn substitute(body: Expr, parameters: &DFSchema, arguments: &[Expr]) -> Result<Expr> {
    let substituted = body.transform_up(|part| match &part {
        Expr::Column(column) => Ok(Transformed::yes(arguments[parameters.index_of_column(column)?].clone())),
        _ => Ok(Transformed::no(part)),
    });
    Ok(substituted?.data)
}

impl ContextProvider for MacroBinder {
    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        scalar::function(name, self).or_else(|| self.0.scalars.get(name).cloned())
    }

    fn get_aggregate_meta(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        self.0.aggregates.get(name).cloned()
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        self.0.windows.get(name).cloned()
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        &self.0.planners
    }

    fn options(&self) -> &ConfigOptions {
        &self.0.options
    }

    fn udf_names(&self) -> Vec<String> {
        self.0.scalars.keys().cloned().collect()
    }

    fn udaf_names(&self) -> Vec<String> {
        self.0.aggregates.keys().cloned().collect()
    }

    fn udwf_names(&self) -> Vec<String> {
        self.0.windows.keys().cloned().collect()
    }

    fn get_table_source(&self, name: TableReference) -> Result<Arc<dyn TableSource>> {
        internal_err!("a macro cannot read the table {name}")
    }

    fn get_higher_order_meta(&self, _: &str) -> Option<Arc<HigherOrderUDF>> {
        None
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        Vec::new()
    }

    fn get_variable_type(&self, _: &[String]) -> Option<DataType> {
        None
    }
}
