//! The scalar functions of DuckDB and PostgreSQL that DataFusion lacks.
//!
//! Each is one or more rows of [`definitions::OVERLOADS`]. Most are macros, which [`InlineMacros`] replaces with their
//! bodies before any other rule runs. The planner then sees `if(c, a, b)` as the CASE that it is. The rest are
//! kernels, which compute an array from arrays.
//!
//! | Module | Job |
//! |---|---|
//! | `definitions` | the table of functions |
//! | `parameter` | which argument types a parameter takes |
//! | `inline` | the analyzer rule that replaces a macro with its body |
//! | `calendar`, `time_formats`, `strings`, `printf`, `numbers` | the kernels |

mod calendar;
mod definitions;
mod inline;
mod numbers;
mod parameter;
mod printf;
mod strings;
mod time_formats;

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::DataType;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_expr::create_physical_expr;
use datafusion_common::{DFSchema, Result, ScalarValue, plan_err};
use itertools::Itertools;

pub use self::calendar::additive_unit;
use self::definitions::OVERLOADS;
pub use self::inline::InlineMacros;
use self::parameter::{Parameter, coerce_arguments};
use super::cast;
use super::macros::{MacroBinder, parameter_schema};

/// One form of a function: its names, its parameters, and what it computes.
struct Overload(&'static [&'static str], &'static [Parameter], Body);

enum Body {
    /// A SQL expression, as [`super::macros`] describes.
    Macro(&'static str),
    /// The type of the result, given those of the arguments, and a function that computes it.
    Kernel(ResultType, fn(&[ArrayRef]) -> Result<ArrayRef>),
}

type ResultType = fn(&[DataType]) -> DataType;

/// Returns every function in the table.
pub fn functions(binder: &MacroBinder) -> impl Iterator<Item = Arc<ScalarUDF>> {
    let by_name = OVERLOADS.iter().flat_map(|overload| overload.0.iter().map(move |name| (*name, overload)));
    by_name.into_group_map().into_iter().map(|(name, overloads)| Function::udf(name, overloads, binder))
}

/// Returns the function in the table that is called `name`.
pub fn function(name: &str, binder: &MacroBinder) -> Option<Arc<ScalarUDF>> {
    let overloads = OVERLOADS.iter().filter(|overload| overload.0.contains(&name)).collect_vec();
    let name = overloads.first()?.0.iter().find(|known| **known == name)?;
    Some(Function::udf(name, overloads, binder))
}

/// All the overloads of one name.
pub struct Function {
    name: &'static str,
    overloads: Vec<&'static Overload>,
    signature: Signature,
    binder: MacroBinder,
}

impl Function {
    fn udf(name: &'static str, overloads: Vec<&'static Overload>, binder: &MacroBinder) -> Arc<ScalarUDF> {
        // A function without parameters, such as `gen_random_uuid`, gives another value each time.
        let is_nullary = overloads.iter().any(|overload| overload.1.is_empty());
        let signature = Signature::user_defined(if is_nullary { Volatility::Volatile } else { Volatility::Immutable });
        Arc::new(Self { name, overloads, signature, binder: binder.clone() }.into())
    }

    /// Returns the body of the first overload that takes arguments of `types`, and the types to cast them to.
    fn resolve(&self, types: &[DataType]) -> Result<(&'static Body, Vec<DataType>)> {
        for Overload(_, parameters, body) in &self.overloads {
            if let Some(coerced) = coerce_arguments(parameters, types) {
                return Ok((body, coerced));
            }
        }
        let mut forms = self.overloads.iter().map(|overload| format!("({})", overload.1.iter().format(", ")));
        plan_err!("{} takes {}", self.name, forms.join(" or "))
    }

    /// Binds a macro's `body` over `parameters`, and adds the casts that it needs.
    fn coerced_body(&self, body: &str, parameters: &DFSchema) -> Result<Expr> {
        let simplifier = ExprSimplifier::new(SimplifyContext::builder().build());
        simplifier.coerce(self.binder.bind(body, parameters)?, parameters)
    }

    /// Evaluates a macro that was not inlined, such as one in the arguments of a table function.
    fn evaluate_macro(&self, body: &str, arguments: Vec<ArrayRef>, rows: usize) -> Result<ArrayRef> {
        let parameters = Arc::new(parameter_schema(&types_of(&arguments))?);
        let context = SimplifyContext::builder().with_schema(Arc::clone(&parameters)).with_current_time().build();
        let body = ExprSimplifier::new(context).simplify(self.coerced_body(body, &parameters)?)?;
        let physical = create_physical_expr(&body, &parameters, &Default::default(), &Default::default())?;

        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch = RecordBatch::try_new_with_options(Arc::clone(parameters.inner()), arguments, &options)?;
        physical.evaluate(&batch)?.into_array(rows)
    }
}

fn types_of(arrays: &[ArrayRef]) -> Vec<DataType> {
    arrays.iter().map(|array| array.data_type().clone()).collect()
}

impl ScalarUDFImpl for Function {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        Ok(self.resolve(types)?.1)
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        match self.resolve(types)? {
            (Body::Kernel(result_type, _), types) => Ok(result_type(&types)),
            (Body::Macro(body), types) => {
                let parameters = parameter_schema(&types)?;
                self.coerced_body(body, &parameters)?.get_type(&parameters)
            }
        }
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let is_scalar = |argument: &ColumnarValue| matches!(argument, ColumnarValue::Scalar(_));
        let is_constant = !call.args.is_empty() && call.args.iter().all(is_scalar);
        let rows = if is_constant { 1 } else { call.number_rows };

        let session_zone = call.config_options.execution.time_zone.as_deref().unwrap_or("+00:00");
        let types = call.args.iter().map(|argument| match argument.data_type() {
            DataType::Timestamp(unit, Some(_)) => DataType::Timestamp(unit, Some(session_zone.into())),
            other => other,
        });
        let (body, types) = self.resolve(&types.collect_vec())?;
        let arguments = call.args.iter().zip(&types).map(|(value, data_type)| cast(&value.to_array(rows)?, data_type));
        let arguments: Vec<ArrayRef> = arguments.try_collect()?;
        let result = match body {
            Body::Kernel(_, kernel) => kernel(&arguments)?,
            Body::Macro(body) => self.evaluate_macro(body, arguments, rows)?,
        };

        let result = cast(&result, call.return_type())?;
        Ok(if is_constant { ScalarValue::try_from_array(&result, 0)?.into() } else { result.into() })
    }
}

impl fmt::Debug for Function {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name)
    }
}

impl PartialEq for Function {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Function {}

impl Hash for Function {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}
