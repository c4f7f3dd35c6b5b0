//! Represents a subquery as a call of a function that has no free variables.
//!
//! DataFusion's outer references do not say which enclosing query they refer to, and a subquery does not list the
//! references that its own subqueries make. Here every outer reference is a parameter of the nearest subquery, and the
//! arguments are ordinary expressions:
//!
//! ```text
//! EXISTS (SELECT 1 FROM s WHERE s.k = t.k)    becomes    EXISTS(t.k)
//! ```
//!
//! So a subquery can be moved, and asked which columns it reads, like any other function call. No call is left in the
//! plan that DataFusion runs.

use arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ExprSchemable, LogicalPlan, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
    Signature, Volatility,
};
use datafusion_common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion_common::{Column, DFSchema, Result, internal_err};

use crate::functions::implementation;
use crate::logical::{contains, is_volatile_per_row, node_contains, replace};

/// Says what a subquery returns.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Kind {
    Exists,
    Scalar,
    /// The rows of the right side of a lateral join. The call is that join's only condition.
    Rows,
}

/// The function that a call invokes.
#[derive(Debug, PartialEq, Eq)]
pub struct Subquery {
    pub kind: Kind,
    pub plan: LogicalPlan,
    /// The outer references in `plan`, one for each argument of the call.
    pub parameters: Vec<Column>,
    signature: Signature,
}

/// The hash leaves out the plan, which may be large.
impl std::hash::Hash for Subquery {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.parameters.hash(state);
    }
}

/// A view of an expression that calls a subquery.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub subquery: &'a Subquery,
    pub arguments: &'a [Expr],
}

impl Call<'_> {
    /// Replaces the parameters in `expr`, which is an expression of the subquery, by the call's arguments.
    pub fn instantiate(&self, expr: Expr) -> Result<Expr> {
        replace(expr, |part| {
            let Expr::OuterReferenceColumn(_, column) = part else { return Ok(None) };
            let index = self.subquery.parameters.iter().position(|parameter| parameter == column);
            Ok(index.map(|index| self.arguments[index].clone()))
        })
    }
}

/// Returns `expr` as a call, if it is one.
pub fn as_call(expr: &Expr) -> Option<Call<'_>> {
    let Expr::ScalarFunction(function) = expr else { return None };
    implementation::<Subquery>(function.func.inner().as_ref())
        .map(|subquery| Call { subquery, arguments: &function.args })
}

/// Returns whether any part of `expr` is a call.
pub fn has_call(expr: &Expr) -> bool {
    contains(expr, &|part| as_call(part).is_some())
}

/// Returns whether any expression of `node` has a call. It does not look at the node's inputs.
pub fn node_has_call(node: &LogicalPlan) -> bool {
    node_contains(node, &|part| as_call(part).is_some())
}

/// Returns an outer reference by which a subquery can read `value`, which is an expression of `scope`. The reference
/// and its value are recorded in `given`, to be passed to [`call`].
pub fn parameter(value: Expr, scope: &DFSchema, given: &mut Vec<(Column, Expr)>) -> Result<Expr> {
    let field = Field::new("", value.get_type(scope)?, value.nullable(scope)?);
    let known = given.iter().position(|(_, other)| *other == value).unwrap_or_else(|| {
        given.push((Column::new_unqualified(format!("parameter {}", given.len())), value));
        given.len() - 1
    });
    Ok(Expr::OuterReferenceColumn(field.into(), given[known].0.clone()))
}

/// Returns the parameters of `plan` and the argument for each.
///
/// An outer reference is looked up in `given`, and then among the columns of `scope`. If it is in neither, its argument
/// is again an outer reference, which an enclosing subquery will take as a parameter.
fn find_parameters(plan: &LogicalPlan, scope: &DFSchema, given: &[(Column, Expr)]) -> Result<(Vec<Column>, Vec<Expr>)> {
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

/// Returns a call of the subquery `plan`, to be used in an expression that reads `scope`. `given` holds the parameters
/// that [`parameter`] has made for it.
pub fn call(kind: Kind, plan: LogicalPlan, scope: &DFSchema, given: &[(Column, Expr)]) -> Result<Expr> {
    let (parameters, arguments) = find_parameters(&plan, scope, given)?;
    let signature = if arguments.is_empty() {
        Signature::nullary(Volatility::Stable)
    } else if is_volatile_per_row(&plan) {
        Signature::variadic_any(Volatility::Volatile)
    } else {
        Signature::variadic_any(Volatility::Stable)
    };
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
