//! Lowers one aggregate to a [`Measure`], if it is a semiring term.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{Expr, ExprSchemable, when as case_when};
use datafusion_common::DFSchema;
use itertools::Itertools;
use nonesuch_engine::semiring::Statistic;

use super::cases::{Guards, Product, both, cases, is_number, polynomial, when};
use super::equality::canonical;
use super::facts::Facts;
use crate::faq::{Case, Factor, Formula, Measure, Monomial, Shape, Var};
use crate::functions::{SemiringAggregate, implementation};
use crate::logical::{is_local, tables_of};

/// A statistic multiplies its arguments out, so it needs the square of this many weight columns.
const MAX_STATISTIC_TERMS: usize = 8;

/// A [`Case`] whose expressions are not yet tied to atoms.
struct Draft {
    guards: Guards,
    terms: Vec<Product>,
    paired: Vec<Product>,
}

impl Draft {
    fn new(guards: Guards, terms: Vec<Product>) -> Self {
        Self { guards, terms, paired: Vec::new() }
    }
}

/// What an aggregate needs of the query around it.
pub trait Context {
    fn schema(&self) -> &DFSchema;
    /// Ties `expr`, which reads at most one table, to the atom of that table.
    fn factor(&self, expr: Expr) -> Factor;
    /// Returns the variable for the DISTINCT values of `expr`, if it can have one.
    fn distinct_var(&mut self, expr: &Expr) -> Option<Var>;
}

/// Whether `call` has a DISTINCT that changes its value. That of MIN or MAX does not.
pub fn is_distinct(call: &AggregateFunction) -> bool {
    call.params.distinct && !matches!(call.func.name(), "min" | "max" | "bool_or" | "bool_and")
}

/// Returns the expression whose DISTINCT values `call` aggregates. It is NULL on the rows that fail the call's FILTER.
pub fn distinct_argument(call: &AggregateFunction, schema: &DFSchema) -> Option<Expr> {
    let [argument] = &call.params.args[..] else { return None };
    let argument = if call.func.name() == "count" { argument } else { exact_source(argument, schema) };
    let argument = canonical(argument, schema).ok()?;
    match &call.params.filter {
        Some(filter) => case_when(filter.as_ref().clone(), argument).end().ok(),
        None => Some(argument),
    }
}

/// Lowers `call`, whose result has this `name` and `data_type`. Returns `None` if it cannot be computed one table at a
/// time.
pub fn measure(
    call: &AggregateFunction,
    name: String,
    data_type: DataType,
    context: &mut impl Context,
) -> Option<Measure> {
    if is_distinct(call) {
        let formula = match call.func.name() {
            "count" => Formula::Count,
            "sum" if is_number(&data_type) => Formula::Sum,
            "avg" if is_number(&data_type) => Formula::Average,
            _ => return None,
        };
        let distinct = Some(context.distinct_var(&distinct_argument(call, context.schema())?)?);
        return Some(Measure { name, data_type, formula, distinct, cases: Vec::new() });
    }

    // Split the aggregate into cases, and tie each of their expressions to its atom.
    let (formula, drafts) = drafts(call, &data_type, context.schema())?;
    let factors = |exprs: Vec<Expr>| exprs.into_iter().map(|expr| context.factor(expr)).collect_vec();
    let monomial = |(negated, exprs): Product| {
        let mut factors = factors(exprs);
        // A constant factor is given to the atom of the first factor that reads a table.
        if let Some(atom) = factors.iter().find(|factor| factor.expr.any_column_refs()).map(|factor| factor.atom) {
            for constant in factors.iter_mut().filter(|factor| !factor.expr.any_column_refs()) {
                constant.atom = atom;
            }
        }
        Monomial { negated, factors }
    };
    let sum = |terms: Vec<Product>| terms.into_iter().map(monomial).collect();
    let case =
        |Draft { guards, terms, paired }| Case { guards: factors(guards), terms: sum(terms), paired: sum(paired) };
    Some(Measure { name, data_type, formula, distinct: None, cases: drafts.into_iter().map(case).collect() })
}

/// Whether `aggregate` can be computed one table at a time, on rows of which these `facts` are known.
pub fn is_measurable(aggregate: &Expr, facts: &Facts) -> bool {
    let (Ok(Expr::AggregateFunction(call)), Ok(data_type)) =
        (facts.without_abs(aggregate), aggregate.get_type(facts.schema))
    else {
        return false;
    };
    is_distinct(&call) || drafts(&call, &data_type, facts.schema).is_some()
}

/// Returns the formula of `call` and its cases, with its FILTER among their guards.
fn drafts(call: &AggregateFunction, data_type: &DataType, schema: &DFSchema) -> Option<(Formula, Vec<Draft>)> {
    let (function, args) = (call.func.name(), &call.params.args[..]);
    let filter = match &call.params.filter {
        Some(filter) => when(filter, true, schema)?,
        None => vec![Guards::new()],
    };

    // These give the cases of an aggregate that only counts the rows on which a condition is true.
    let counted = |cases: Vec<Guards>| cases.into_iter().map(|guards| Draft::new(guards, Vec::new())).collect_vec();
    let counting = |condition: Expr| Some(counted(both(&filter, &when(&condition, true, schema)?)?));

    let non_null_cases = || argument_cases(args, &filter, schema);

    // This multiplies the arguments of each case out into sums of products.
    let polynomials = |max_terms: usize| {
        let terms = |value: &Expr| {
            polynomial(exact_source(value, schema), true, schema).filter(|terms| terms.len() <= max_terms)
        };
        let draft = |(guards, values): (Guards, Vec<Expr>)| {
            Some(Draft { guards, terms: terms(&values[0])?, paired: values.get(1).map_or(Some(Vec::new()), terms)? })
        };
        non_null_cases()?.into_iter().map(draft).collect::<Option<Vec<_>>>()
    };
    Some(match (function, args) {
        _ if implementation::<SemiringAggregate>(call.func.inner().as_ref()).is_some() => {
            let draft = |(guards, weights): (Guards, Vec<Expr>)| {
                if weights.iter().all(is_local) { Some(Draft::new(guards, vec![(false, weights)])) } else { None }
            };
            (Formula::Named(Arc::clone(&call.func)), non_null_cases()?.into_iter().map(draft).collect::<Option<_>>()?)
        }
        ("count", _) => {
            let may_be_null = args.iter().filter(|arg| !matches!(arg, Expr::Literal(value, _) if !value.is_null()));
            match may_be_null.map(|arg| arg.clone().is_not_null()).reduce(Expr::and) {
                Some(all_present) => (Formula::Count, counting(all_present)?),
                None => (Formula::Count, counted(filter.clone())),
            }
        }
        ("bool_or" | "bool_and", [condition]) => {
            let mut cases = counting(condition.clone())?;
            let formula = Formula::Truth { all: function == "bool_and", true_cases: cases.len() };
            cases.extend(counting(!condition.clone())?);
            (formula, cases)
        }
        ("sum", [_]) if is_number(data_type) => (Formula::Sum, polynomials(usize::MAX)?),
        ("avg", [_]) if is_number(data_type) => (Formula::Average, polynomials(usize::MAX)?),
        ("min" | "max", [_]) => extreme(non_null_cases()?, function == "max", data_type, schema)?,
        (_, [_] | [_, _]) => (Formula::Statistic(Statistic::named(function)?), polynomials(MAX_STATISTIC_TERMS)?),
        _ => return None,
    })
}

/// Splits `args` into cases within those of `filter`, and returns each case with the arguments as they are in it. A
/// case in which an argument is the literal NULL is dropped, since the aggregate ignores its rows.
fn argument_cases(args: &[Expr], filter: &[Guards], schema: &DFSchema) -> Option<Vec<(Guards, Vec<Expr>)>> {
    let mut found = Vec::new();
    for (guards, values) in cases(args, schema)? {
        if !values.iter().any(is_null) {
            found.extend(both(filter, &[guards])?.into_iter().map(|guards| (guards, values.clone())));
        }
    }
    Some(found)
}

fn is_null(expr: &Expr) -> bool {
    match expr {
        Expr::Cast(cast) => is_null(&cast.expr),
        other => other.as_literal().is_some_and(|value| value.is_null()),
    }
}

/// Returns `expr` without a cast that only widens it for a sum. AVG and the variances cast integers to floats, and a partial
/// SUM casts to 38 digits. The engine sums the values exactly as they are, which is also faster.
fn exact_source<'a>(expr: &'a Expr, schema: &DFSchema) -> &'a Expr {
    let Expr::Cast(cast) = expr else { return expr };
    let Ok(from) = cast.expr.get_type(schema) else { return expr };
    let only_widens = match (&from, cast.field.data_type()) {
        (
            DataType::Decimal32(_, from_scale)
            | DataType::Decimal64(_, from_scale)
            | DataType::Decimal128(_, from_scale),
            DataType::Decimal128(38, scale),
        ) => from_scale == scale,
        (_, DataType::Float64 | DataType::Decimal128(38, 0)) => from.is_integer(),
        _ => false,
    };
    if only_widens { &cast.expr } else { expr }
}

/// Finds the first [`Shape`] that fits every case of a MIN, or of a MAX if `greatest`.
fn extreme(
    cases: Vec<(Guards, Vec<Expr>)>,
    greatest: bool,
    data_type: &DataType,
    schema: &DFSchema,
) -> Option<(Formula, Vec<Draft>)> {
    // This gives a draft for each case, if `terms_of` accepts the values of all.
    let drafts_by = |terms_of: &dyn Fn(&Expr) -> Option<Vec<Product>>| {
        let drafts = cases.iter().map(|(guards, values)| Some(Draft::new(guards.clone(), terms_of(&values[0])?)));
        drafts.collect::<Option<Vec<_>>>()
    };

    // A sum has terms that each read one table, as `a.x * a.y - b.z` does. A Boolean, date or timestamp of one table
    // counts as a sum of one term.
    let is_ordinal = matches!(data_type, DataType::Boolean | DataType::Date32 | DataType::Timestamp(..));
    let reads_one_table = |(_, factors): &Product| factors.iter().flat_map(tables_of).all_equal();
    let as_sum = |value: &Expr| match polynomial(value, false, schema) {
        Some(terms) if terms.iter().all(reads_one_table) => Some(terms),
        None if is_ordinal && is_local(value) => Some(vec![(false, vec![value.clone()])]),
        _ => None,
    };
    // A product is a single term, as `a.x * b.y` is.
    let as_product = |value: &Expr| polynomial(value, false, schema).filter(|terms| terms.len() == 1);

    let (shape, drafts) = if (is_ordinal || is_number(data_type))
        && let Some(drafts) = drafts_by(&as_sum)
    {
        (Shape::Sum, drafts)
    } else if is_number(data_type)
        && let Some(drafts) = drafts_by(&as_product)
    {
        (Shape::Product, drafts)
    } else {
        let drafts = cases.iter().map(|(guards, values)| bottleneck(guards, &values[0], greatest));
        (Shape::Bottleneck, drafts.collect::<Option<Vec<_>>>()?.into_iter().flatten().collect())
    };
    Some((Formula::Extreme { greatest, shape }, drafts))
}

/// Returns the cases of a MIN or MAX whose `value` reads one table, or is a LEAST or GREATEST of such values.
fn bottleneck(guards: &Guards, value: &Expr, greatest: bool) -> Option<Vec<Draft>> {
    let (opposite, alike) = if greatest { ("least", "greatest") } else { ("greatest", "least") };
    let draft = |guards: Guards, factors: &[Expr]| Draft::new(guards, vec![(false, factors.to_vec())]);
    match value {
        _ if is_local(value) => Some(vec![draft(guards.clone(), std::slice::from_ref(value))]),
        Expr::ScalarFunction(call) if !call.args.iter().all(is_local) => None,
        // In `max(least(a, b))` the factors are multiplied. There is one case for each argument that may be the first
        // not to be NULL.
        Expr::ScalarFunction(call) if call.name() == opposite => {
            let after_nulls = |first: usize| {
                guards.iter().cloned().chain(call.args[..first].iter().map(|arg| arg.clone().is_null())).collect()
            };
            Some((0..call.args.len()).map(|first| draft(after_nulls(first), &call.args[first..])).collect())
        }

        // In `max(greatest(a, b))` each argument is a case. These cases overlap, which does not change a MIN or MAX.
        Expr::ScalarFunction(call) if call.name() == alike => {
            Some(call.args.chunks(1).map(|arg| draft(guards.clone(), arg)).collect())
        }
        _ => None,
    }
}
