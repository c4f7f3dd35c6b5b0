//! Lowers one aggregate to a [`Measure`], if it is a semiring term.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::DFSchema;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Expr, ExprSchemable, when as case_when};

use super::expr::{is_local, tables_of};
use super::split::{Guards, Product, both, cases, is_number, polynomial, when};
use crate::faq::{Case, Factor, Formula, Measure, Monomial, Shape, Var};
use crate::functions::{Named, implementation};

/// A case whose expressions are not yet tied to atoms.
type Draft = (Guards, Vec<Product>);

/// What an aggregate needs of the query around it.
pub trait Context {
    fn schema(&self) -> &DFSchema;
    /// `expr` reads one table at most.
    fn factor(&self, expr: Expr) -> Factor;
    /// The variable for COUNT(DISTINCT `expr`), if it can have one.
    fn counted(&mut self, expr: &Expr) -> Option<Var>;
}

pub fn measure(
    call: &AggregateFunction,
    name: String,
    data_type: DataType,
    context: &mut impl Context,
) -> Option<Measure> {
    let (function, args) = (call.func.name(), &call.params.args[..]);
    if call.params.distinct && function == "count" {
        let [counted] = args else { return None };
        let counted = match &call.params.filter {
            Some(filter) => case_when(filter.as_ref().clone(), counted.clone()).end().ok()?,
            None => counted.clone(),
        };
        return Some(Measure {
            name,
            data_type,
            formula: Formula::CountDistinct(context.counted(&counted)?),
            cases: Vec::new(),
        });
    }
    if call.params.distinct && !matches!(function, "min" | "max" | "bool_or" | "bool_and") {
        return None;
    }

    let schema = context.schema();
    let filter = call.params.filter.as_ref().map_or(Some(vec![Guards::new()]), |filter| when(filter, true, schema))?;
    let counting = |condition: Expr| {
        Some(
            both(&filter, &when(&condition, true, schema)?)?
                .into_iter()
                .map(|guards| (guards, Vec::new()))
                .collect::<Vec<Draft>>(),
        )
    };
    let valued = || {
        let mut found = Vec::new();
        for (guards, values) in cases(args, schema)? {
            if !values.iter().any(is_null) {
                found.extend(both(&filter, &[guards])?.into_iter().map(|guards| (guards, values.clone())));
            }
        }
        Some(found)
    };
    let (formula, drafts) = match (function, args) {
        _ if implementation::<Named>(call.func.inner().as_ref()).is_some() => {
            let draft = |(guards, weights): (Guards, Vec<Expr>)| {
                weights.iter().all(is_local).then(|| (guards, vec![(false, weights)]))
            };
            (Formula::Named(Arc::clone(&call.func)), valued()?.into_iter().map(draft).collect::<Option<_>>()?)
        }
        ("count", _) => {
            let may_be_null = args.iter().filter(|arg| !matches!(arg, Expr::Literal(value, _) if !value.is_null()));
            match may_be_null.map(|arg| arg.clone().is_not_null()).reduce(Expr::and) {
                Some(all_present) => (Formula::Count, counting(all_present)?),
                None => (Formula::Count, filter.iter().map(|guards| (guards.clone(), Vec::new())).collect()),
            }
        }
        ("bool_or" | "bool_and", [condition]) => {
            let true_cases = counting(condition.clone())?;
            let formula = Formula::Truth { all: function == "bool_and", true_cases: true_cases.len() };
            (formula, [true_cases, counting(!condition.clone())?].concat())
        }
        ("sum" | "avg", [_]) if is_number(&data_type) => {
            let draft = |(guards, values): (Guards, Vec<Expr>)| {
                Some((guards, polynomial(exact_source(&values[0], schema), true, schema)?))
            };
            (
                if function == "sum" { Formula::Sum } else { Formula::Average },
                valued()?.into_iter().map(draft).collect::<Option<_>>()?,
            )
        }
        ("min" | "max", [_]) => extreme(valued()?, function == "max", &data_type, schema)?,
        _ => return None,
    };
    let factors = |exprs: Vec<Expr>| exprs.into_iter().map(|expr| context.factor(expr)).collect();
    let case = |(guards, terms): Draft| Case {
        guards: factors(guards),
        terms: terms.into_iter().map(|(negated, exprs)| Monomial { negated, factors: factors(exprs) }).collect(),
    };
    Some(Measure { name, data_type, formula, cases: drafts.into_iter().map(case).collect() })
}

fn is_null(expr: &Expr) -> bool {
    match expr {
        Expr::Cast(cast) => is_null(&cast.expr),
        other => other.as_literal().is_some_and(|value| value.is_null()),
    }
}

/// AVG casts integers to floats; summing them as integers is exact, and faster.
fn exact_source<'a>(expr: &'a Expr, schema: &DFSchema) -> &'a Expr {
    match expr {
        Expr::Cast(cast)
            if *cast.field.data_type() == DataType::Float64
                && cast.expr.get_type(schema).is_ok_and(|from| from.is_integer()) =>
        {
            &cast.expr
        }
        other => other,
    }
}

fn extreme(
    cases: Vec<(Guards, Vec<Expr>)>,
    greatest: bool,
    data_type: &DataType,
    schema: &DFSchema,
) -> Option<(Formula, Vec<Draft>)> {
    let all = |terms: &dyn Fn(&Expr) -> Option<Vec<Product>>| {
        cases.iter().map(|(guards, values)| Some((guards.clone(), terms(&values[0])?))).collect::<Option<Vec<_>>>()
    };
    let is_ordinal = matches!(data_type, DataType::Boolean | DataType::Date32 | DataType::Timestamp(..));
    let as_sum = |value: &Expr| match polynomial(value, false, schema) {
        Some(terms) => terms.into_iter().map(|term| one_factor(term, data_type, schema)).collect(),
        None => (is_ordinal && is_local(value)).then(|| vec![(false, vec![value.clone()])]),
    };
    let as_product = |value: &Expr| polynomial(value, false, schema).filter(|terms| terms.len() == 1);
    let (shape, drafts) = if let Some(drafts) = all(&as_sum).filter(|_| is_ordinal || is_number(data_type)) {
        (Shape::Sum, drafts)
    } else if let Some(drafts) = all(&as_product).filter(|_| is_number(data_type)) {
        (Shape::Product, drafts)
    } else {
        (
            Shape::Bottleneck,
            cases
                .iter()
                .map(|(guards, values)| bottleneck(guards, &values[0], greatest))
                .collect::<Option<Vec<_>>>()?
                .concat(),
        )
    };
    Some((Formula::Extreme { greatest, shape }, drafts))
}

/// A product that reads only one table, multiplied out there.
fn one_factor((negated, factors): Product, data_type: &DataType, schema: &DFSchema) -> Option<Product> {
    if factors.len() == 1 {
        return Some((negated, factors));
    }
    let tables: std::collections::BTreeSet<_> = factors.iter().flat_map(tables_of).collect();
    if tables.len() > 1 || data_type.is_decimal() {
        return None;
    }
    let cast =
        factors.iter().map(|factor| factor.clone().cast_to(data_type, schema).ok()).collect::<Option<Vec<_>>>()?;
    Some((negated, vec![cast.into_iter().reduce(|a, b| a * b)?]))
}

fn bottleneck(guards: &Guards, value: &Expr, greatest: bool) -> Option<Vec<Draft>> {
    let (inner, outer) = if greatest { ("least", "greatest") } else { ("greatest", "least") };
    let draft = |guards: Guards, factors: &[Expr]| (guards, vec![(false, factors.to_vec())]);
    match value {
        _ if is_local(value) => Some(vec![draft(guards.clone(), std::slice::from_ref(value))]),
        Expr::ScalarFunction(call) if !call.args.iter().all(is_local) => None,
        // One case for each argument that may be the first not to be NULL.
        Expr::ScalarFunction(call) if call.name() == inner => {
            let after_nulls = |first: usize| {
                guards.iter().cloned().chain(call.args[..first].iter().map(|arg| arg.clone().is_null())).collect()
            };
            Some((0..call.args.len()).map(|first| draft(after_nulls(first), &call.args[first..])).collect())
        }
        // These cases overlap, which MIN and MAX do not mind.
        Expr::ScalarFunction(call) if call.name() == outer => {
            Some(call.args.chunks(1).map(|arg| draft(guards.clone(), arg)).collect())
        }
        _ => None,
    }
}
