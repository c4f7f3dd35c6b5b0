//! A subquery as a call of a closed function.
//!
//! DataFusion's outer references have no depth, and a subquery does not list those made by its own
//! subqueries. Here every outer reference is a parameter of the nearest subquery, and the
//! arguments are ordinary expressions. So a subquery can be moved, and asked what it reads, like
//! any other function. No call is left in the plan that we hand back.

use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, LogicalPlan, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
    Signature, Volatility,
};
use datafusion_common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion_common::{Column, DFSchema, Result, internal_err};

use crate::functions::implementation;
use crate::logical::{contains, draws_for_each_row, replace};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    Exists,
    Scalar,
    /// The right side of a lateral join, which stands as that join's whole condition.
    Rows,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Subquery {
    pub kind: Kind,
    pub plan: LogicalPlan,
    /// The outer references in `plan`, one for each argument.
    pub parameters: Vec<Column>,
    signature: Signature,
}

impl std::hash::Hash for Subquery {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.parameters.hash(state);
    }
}

#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub subquery: &'a Subquery,
    pub arguments: &'a [Expr],
}

impl Call<'_> {
    /// An expression of the subquery, with the arguments in place of its parameters.
    pub fn instantiate(&self, expr: Expr) -> Result<Expr> {
        replace(expr, |part| {
            let Expr::OuterReferenceColumn(_, column) = part else { return Ok(None) };
            Ok(self
                .subquery
                .parameters
                .iter()
                .position(|parameter| parameter == column)
                .map(|i| self.arguments[i].clone()))
        })
    }
}

pub fn as_call(expr: &Expr) -> Option<Call<'_>> {
    let Expr::ScalarFunction(function) = expr else { return None };
    implementation::<Subquery>(function.func.inner().as_ref())
        .map(|subquery| Call { subquery, arguments: &function.args })
}

pub fn has_call(expr: &Expr) -> bool {
    contains(expr, &|part| as_call(part).is_some())
}

/// Makes `value`, an expression of `scope`, usable inside a subquery, by noting it in `given`.
pub fn parameter(value: Expr, scope: &DFSchema, given: &mut Vec<(Column, Expr)>) -> Result<Expr> {
    let field = Field::new("", value.get_type(scope)?, value.nullable(scope)?);
    let known = given.iter().position(|(_, other)| *other == value).unwrap_or_else(|| {
        given.push((Column::new_unqualified(format!("parameter {}", given.len())), value));
        given.len() - 1
    });
    Ok(Expr::OuterReferenceColumn(field.into(), given[known].0.clone()))
}

/// The parameters of `plan` and their arguments. An outer reference is one of `given`, or a
/// column of `scope`, or else stays one for the next subquery out to take.
fn close(plan: &LogicalPlan, scope: &DFSchema, given: &[(Column, Expr)]) -> Result<(Vec<Column>, Vec<Expr>)> {
    let (mut parameters, mut arguments) = (Vec::new(), Vec::new());
    let mut note = |part: &Expr| {
        if let Expr::OuterReferenceColumn(_, column) = part
            && !parameters.contains(column)
        {
            parameters.push(column.clone());
            arguments.push(match given.iter().find(|(name, _)| name == column) {
                Some((_, value)) => value.clone(),
                None if scope.columns().contains(column) => Expr::Column(column.clone()),
                None => part.clone(),
            });
        }
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply(|node| node.apply_expressions(|expr| expr.apply(&mut note)))?;
    Ok((parameters, arguments))
}

pub fn call(kind: Kind, plan: LogicalPlan, scope: &DFSchema, given: &[(Column, Expr)]) -> Result<Expr> {
    let (parameters, arguments) = close(&plan, scope, given)?;
    let signature =
        Signature::variadic_any(if draws_for_each_row(&plan) { Volatility::Volatile } else { Volatility::Stable });
    let signature = if arguments.is_empty() { Signature::nullary(Volatility::Stable) } else { signature };
    Ok(ScalarUDF::new_from_impl(Subquery { kind, plan, parameters, signature }).call(arguments))
}

impl ScalarUDFImpl for Subquery {
    fn name(&self) -> &str {
        match self.kind {
            Kind::Exists => "EXISTS",
            Kind::Scalar | Kind::Rows => "subquery",
        }
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(match self.kind {
            Kind::Exists | Kind::Rows => DataType::Boolean,
            Kind::Scalar => self.plan.schema().field(0).data_type().clone(),
        })
    }

    fn return_field_from_args(&self, _: ReturnFieldArgs) -> Result<FieldRef> {
        Ok(Field::new(self.name(), self.return_type(&[])?, self.kind == Kind::Scalar).into())
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        internal_err!("a subquery was left in the plan")
    }
}
