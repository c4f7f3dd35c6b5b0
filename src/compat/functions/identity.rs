//! Functions that return their argument, and exist only to change what DataFusion knows about it.

use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion_common::Result;

use crate::functions::implementation;

/// Declares that `value` may be NULL. DataFusion takes a scalar subquery of a NOT NULL column for never NULL, though
/// it may have no row.
pub fn nullable(value: Expr) -> Expr {
    function(Kind::Nullable).call(vec![value])
}

/// Keeps every rule and operator from reasoning about how `value` is computed.
pub fn opaque(value: Expr) -> Expr {
    function(Kind::Opaque).call(vec![value])
}

/// Hides `value` during one run of the simplifier. The call claims to be volatile, so it is not folded if `value` is
/// a constant, and it is not taken to equal another like it.
pub fn hidden(value: Expr) -> Expr {
    function(Kind::Hidden).call(vec![value])
}

pub fn is_opaque(call: &ScalarFunction) -> bool {
    kind_of(call) == Some(Kind::Opaque)
}

pub fn is_hidden(call: &ScalarFunction) -> bool {
    kind_of(call) == Some(Kind::Hidden)
}

fn kind_of(call: &ScalarFunction) -> Option<Kind> {
    implementation::<Identity>(call.func.inner().as_ref()).map(|identity| identity.kind)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    Nullable,
    Opaque,
    Hidden,
}

pub fn function(kind: Kind) -> ScalarUDF {
    let volatility = if kind == Kind::Hidden { Volatility::Volatile } else { Volatility::Immutable };
    ScalarUDF::new_from_impl(Identity { kind, signature: Signature::any(1, volatility) })
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Identity {
    kind: Kind,
    signature: Signature,
}

impl ScalarUDFImpl for Identity {
    fn name(&self) -> &str {
        match self.kind {
            Kind::Nullable => "nullable",
            Kind::Opaque => "opaque",
            Kind::Hidden => "hidden",
        }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, argument_types: &[DataType]) -> Result<DataType> {
        Ok(argument_types[0].clone())
    }

    fn return_field_from_args(&self, args: ReturnFieldArgs) -> Result<FieldRef> {
        let argument = &args.arg_fields[0];
        Ok(match self.kind {
            Kind::Nullable => Field::new(self.name(), argument.data_type().clone(), true).into(),
            Kind::Opaque | Kind::Hidden => argument.as_ref().clone().with_name(self.name()).into(),
        })
    }

    fn is_strict(&self) -> bool {
        self.kind != Kind::Nullable
    }

    fn invoke_with_args(&self, mut call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Ok(call.args.remove(0))
    }
}
