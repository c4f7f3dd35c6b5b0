//! The functions that stand in for DataFusion's operators and casts, and the code that evaluates them.
//!
//! Each is a [`Kernel`]. A kernel has no state, so that an executor of a cluster can find it by its name alone. Its
//! last argument is a constant that is never read, and only gives the type of the result.

mod arithmetic;
mod bounds;
mod calendar;
mod convert;
mod decimals;
mod intervals;
mod mixed_signs;
mod parts;
mod patterns;
mod templates;

use std::hash::{Hash, Hasher};
use std::sync::LazyLock;

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility, lit,
};
use datafusion_common::{Result, ScalarValue, internal_datafusion_err};
use itertools::Itertools;

pub use arithmetic::{AT_TIME_ZONE, DIVIDE_INTERVAL, MULTIPLY_INTERVAL, SHIFT_BACK, SHIFT_FORWARD};
pub use bounds::{
    EXACT_BOUND, FLOAT_BOUND, FLOAT_PLACES, INTEGER_BOUND, display_bounds, float_at, float_place, is_upper_bound,
    of_ticks, search_bound, tick_range, to_ticks,
};
pub use calendar::{Moment, NANOS_PER_SECOND, is_utc, moment_of, ticks_per_second};
pub use convert::{CONVERT, LONG_LITERAL, SATURATE, TRY_CONVERT};
pub use decimals::Decimal;
pub use intervals::{
    INTERVAL_KEY, KEY_TYPE, PACK_INTERVAL, PACKED_TYPE, UNPACK_INTERVAL, interval_key, parse_interval,
};
pub use mixed_signs::order_of_mixed_signs;
pub use parts::{DATE_PART, DATE_TRUNC};
pub use patterns::{LIKE_PATTERN, LITERAL_PREFIX, PREFIX_END, SIMILAR_PATTERN};
pub use templates::{TO_CHAR, TO_DATE, TO_TIMESTAMP};

use super::types::value_type;
use crate::functions::{cast, implementation};

/// Returns every kernel as a function, for the executors of a cluster.
#[cfg(feature = "cluster")]
pub fn functions() -> Vec<ScalarUDF> {
    let arithmetic = [&AT_TIME_ZONE, &DIVIDE_INTERVAL, &MULTIPLY_INTERVAL, &SHIFT_BACK, &SHIFT_FORWARD];
    let casts = [&CONVERT, &LONG_LITERAL, &SATURATE, &TRY_CONVERT, &INTERVAL_KEY, &PACK_INTERVAL, &UNPACK_INTERVAL];
    let functions = [&DATE_PART, &DATE_TRUNC, &LIKE_PATTERN, &SIMILAR_PATTERN, &TO_CHAR, &TO_DATE, &TO_TIMESTAMP];
    let bounds = [&EXACT_BOUND, &FLOAT_BOUND, &INTEGER_BOUND, &LITERAL_PREFIX, &PREFIX_END, &mixed_signs::COMPARE];
    arithmetic.into_iter().chain(casts).chain(functions).chain(bounds).map(|kernel| kernel.function(false)).collect()
}

/// A scalar function that is NULL wherever one of its arguments is.
#[derive(Debug)]
pub struct Kernel {
    name: &'static str,
    replaces: Replaces,
    evaluate: fn(&Call) -> Result<ArrayRef>,
}

/// What the user wrote in a kernel's place. The result keeps the column name that DataFusion gives to that.
#[derive(Debug)]
enum Replaces {
    /// A cast, which has the name of its operand.
    Cast,
    /// A TRY_CAST, which may also give NULL for a value.
    TryCast,
    Operator(&'static str),
    Function(&'static str),
    /// Nothing, since only the planner calls the kernel. It may give NULL for a value.
    Nothing,
}

impl Kernel {
    fn function(&'static self, keeps_written_name: bool) -> ScalarUDF {
        ScalarUDF::new_from_impl(Function { kernel: self, keeps_written_name })
    }

    /// Returns a call of this kernel whose result has the type `result`.
    pub fn call(&'static self, arguments: impl IntoIterator<Item = Expr>, result: &DataType) -> Result<Expr> {
        let type_witness = lit(ScalarValue::new_default(result)?);
        Ok(self.function(true).call(arguments.into_iter().chain([type_witness]).collect()))
    }

    /// Returns the arguments of `expr`, without the one that gives its type, if it is a call of this kernel.
    pub fn arguments<'a>(&'static self, expr: &'a Expr) -> Option<&'a [Expr]> {
        let Expr::ScalarFunction(call) = expr else { return None };
        let called = implementation::<Function>(call.func.inner().as_ref())?;
        if called.kernel == self { Some(call.args.split_last()?.1) } else { None }
    }
}

impl PartialEq for Kernel {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Kernel {}

impl Hash for Kernel {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.name.hash(state);
    }
}

/// Has `call` name its result after itself, if it is a kernel's. Returns whether that is a change.
///
/// This must be done once planning is over. DataFusion projects a join's key beside its input, and would refuse
/// `convert(t)` beside `t` if both were called `t`.
pub fn use_own_name(call: &mut ScalarFunction) -> bool {
    match implementation::<Function>(call.func.inner().as_ref()) {
        Some(&Function { kernel, keeps_written_name: true }) => {
            call.func = kernel.function(false).into();
            true
        }
        _ => false,
    }
}

/// A kernel as DataFusion sees it.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Function {
    kernel: &'static Kernel,
    keeps_written_name: bool,
}

impl ScalarUDFImpl for Function {
    fn name(&self) -> &str {
        self.kernel.name
    }

    fn schema_name(&self, args: &[Expr]) -> Result<String> {
        let mut names = args[..args.len() - 1].iter().map(Expr::schema_name);
        Ok(match self.kernel.replaces {
            _ if !self.keeps_written_name => format!("{}({})", self.name(), args.iter().join(",")),
            Replaces::Nothing => format!("{}({})", self.name(), names.join(",")),
            Replaces::Cast | Replaces::TryCast => args[0].schema_name().to_string(),
            Replaces::Operator(symbol) => names.join(&format!(" {symbol} ")),
            Replaces::Function(name) => format!("{name}({})", names.join(",")),
        })
    }

    fn signature(&self) -> &Signature {
        static ANY: LazyLock<Signature> = LazyLock::new(|| Signature::variadic_any(Volatility::Immutable));
        &ANY
    }

    fn return_type(&self, given: &[DataType]) -> Result<DataType> {
        given.last().cloned().ok_or_else(|| internal_datafusion_err!("{} has no arguments", self.name()))
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let fields = args.arg_fields;
        let nullable = matches!(self.kernel.replaces, Replaces::TryCast | Replaces::Nothing)
            || fields.iter().any(|field| field.is_nullable());
        Ok(Field::new(self.name(), fields[fields.len() - 1].data_type().clone(), nullable).into())
    }

    fn is_strict(&self) -> bool {
        true
    }

    fn invoke_with_args(&self, args: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let is_constant = args.args.iter().all(|argument| matches!(argument, ColumnarValue::Scalar(_)));
        let rows = if is_constant { 1 } else { args.number_rows };
        let result = (self.kernel.evaluate)(&Call { arguments: &args.args, rows, result: args.return_type() })?;
        if is_constant {
            return ScalarValue::try_from_array(&result, 0).map(ColumnarValue::Scalar);
        }
        Ok(ColumnarValue::Array(result))
    }
}

/// One evaluation of a kernel, over a batch of rows.
struct Call<'a> {
    arguments: &'a [ColumnarValue],
    rows: usize,
    result: &'a DataType,
}

impl Call<'_> {
    /// Returns an argument with one plain value for each row.
    fn array(&self, index: usize) -> Result<ArrayRef> {
        let values = self.arguments[index].to_array(self.rows)?;
        cast(&values, value_type(values.data_type()))
    }

    /// Returns an argument as an array of the given type.
    fn array_as(&self, index: usize, data_type: &DataType) -> Result<ArrayRef> {
        cast(&self.array(index)?, data_type)
    }

    /// Returns an argument if it is the same for every row.
    fn constant(&self, index: usize) -> Option<&ScalarValue> {
        match &self.arguments[index] {
            ColumnarValue::Scalar(value) => Some(value),
            ColumnarValue::Array(_) => None,
        }
    }
}
