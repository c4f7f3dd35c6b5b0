//! Checks expressions, and the modifiers of function calls.

use datafusion::execution::SessionState;
use datafusion_common::{Result, not_impl_err, plan_err};
use sqlparser::ast::{
    DuplicateTreatment, Expr, Function, FunctionArg, FunctionArgExpr, FunctionArgumentClause, FunctionArgumentList,
    FunctionArguments, NullTreatment, ObjectName,
};

use super::refuse_any;
use crate::compat::syntax::build::simple_name;

/// The names of the only collation that there is, which compares text by its code points.
const BYTEWISE_COLLATIONS: [&str; 4] = ["c", "posix", "binary", "ucs_basic"];
/// The window functions that apply IGNORE NULLS.
const VALUE_WINDOWS: [&str; 5] = ["lag", "lead", "first_value", "last_value", "nth_value"];
/// The names, or their first parts, of the aggregates that would ignore DISTINCT.
const WITHOUT_DISTINCT: [&str; 5] = ["corr", "covar", "regr_", "approx_percentile_cont", "nth_value"];

pub fn check(expr: &Expr, state: &SessionState) -> Result<()> {
    match expr {
        Expr::Function(call) => check_call(call, state),
        Expr::Collate { expr: _, collation } => check_collation(collation),
        Expr::Trim { trim_characters, expr: _, trim_where: _, trim_what: _ } => {
            let has_surplus = trim_characters.as_ref().is_some_and(|characters| characters.len() > 1);
            refuse_any([(has_surplus, "trim with more than two arguments")])
        }
        Expr::IsNormalized { .. } => not_impl_err!("IS NORMALIZED"),
        Expr::InUnnest { .. } => not_impl_err!("IN UNNEST(…); use = ANY(…)"),
        Expr::RLike { .. } => not_impl_err!("REGEXP and RLIKE; use the operator ~"),
        Expr::Convert { .. } => not_impl_err!("CONVERT; use CAST"),
        Expr::Prefixed { prefix, .. } => not_impl_err!("the character set {prefix} before a string"),
        Expr::MatchAgainst { .. } => not_impl_err!("MATCH … AGAINST"),
        Expr::OuterJoin(_) => not_impl_err!("(+); use LEFT JOIN"),
        Expr::Prior(_) => not_impl_err!("PRIOR; use WITH RECURSIVE"),
        Expr::MemberOf(_) => not_impl_err!("MEMBER OF; use = ANY(…)"),
        // The binder applies or refuses each part of the other expressions, and refuses a kind that it does not know.
        _ => Ok(()),
    }
}

pub fn check_collation(name: &ObjectName) -> Result<()> {
    if BYTEWISE_COLLATIONS.contains(&simple_name(name).to_lowercase().as_str()) {
        return Ok(());
    }
    not_impl_err!("COLLATE {name}; text is compared by code point, so use lower(…) or ILIKE to ignore case")
}

/// The modifiers that a call has, wherever in it they were written.
struct Modifiers<'a> {
    is_distinct: bool,
    has_filter: bool,
    has_within_group: bool,
    /// The first key of an ORDER BY among the arguments.
    order_key: Option<&'a Expr>,
    nulls: Option<NullTreatment>,
    arguments: &'a [FunctionArg],
}

impl<'a> Modifiers<'a> {
    fn of(call: &'a Function) -> Result<Self> {
        let Function { name, uses_odbc_syntax: _, over: _, parameters, args, filter, null_treatment, within_group } =
            call;
        refuse_any([(*parameters != FunctionArguments::None, &format!("two lists of arguments for {name}"))])?;
        let mut modifiers = Self {
            is_distinct: false,
            has_filter: filter.is_some(),
            has_within_group: !within_group.is_empty(),
            order_key: None,
            nulls: *null_treatment,
            arguments: &[],
        };
        let FunctionArguments::List(FunctionArgumentList { duplicate_treatment, args, clauses }) = args else {
            return Ok(modifiers);
        };
        modifiers.is_distinct = *duplicate_treatment == Some(DuplicateTreatment::Distinct);
        modifiers.arguments = args;
        for clause in clauses {
            match clause {
                FunctionArgumentClause::OrderBy(keys) => modifiers.order_key = keys.first().map(|key| &key.expr),
                FunctionArgumentClause::IgnoreOrRespectNulls(nulls) => modifiers.nulls = Some(*nulls),
                // The binder refuses the other clauses by name.
                _ => {}
            }
        }
        Ok(modifiers)
    }
}

/// The binder looks a name up as a scalar function first, and then drops all that only aggregates and windows take.
fn check_call(call: &Function, state: &SessionState) -> Result<()> {
    let name = simple_name(&call.name);
    let modifiers = Modifiers::of(call)?;
    let is_scalar = state.scalar_functions().contains_key(&name)
        || state.higher_order_functions().contains_key(&name)
        || ["unnest", "unnest_outer", "make_map"].contains(&name.as_str());
    if is_scalar {
        let clauses = [
            (call.over.is_some(), "OVER"),
            (modifiers.is_distinct, "DISTINCT"),
            (modifiers.has_filter, "FILTER"),
            (modifiers.order_key.is_some(), "ORDER BY"),
            (modifiers.has_within_group, "WITHIN GROUP"),
            (modifiers.nulls.is_some(), "IGNORE NULLS or RESPECT NULLS"),
        ];
        return match clauses.into_iter().find(|(is_present, _)| *is_present) {
            Some((_, clause)) => plan_err!("{name} is not an aggregate or a window function, so it takes no {clause}"),
            None => Ok(()),
        };
    }

    if call.over.is_some() && state.window_functions().contains_key(&name) {
        if modifiers.is_distinct {
            return plan_err!("the window function {name} takes no DISTINCT");
        }
        if modifiers.nulls == Some(NullTreatment::IgnoreNulls) && !VALUE_WINDOWS.contains(&name.as_str()) {
            return plan_err!("the window function {name} takes no IGNORE NULLS");
        }
        return Ok(());
    }

    // The binder reports a function that does not exist.
    let Some(aggregate) = state.aggregate_functions().get(&name) else { return Ok(()) };
    if modifiers.nulls == Some(NullTreatment::RespectNulls) && !aggregate.supports_null_handling_clause() {
        return plan_err!("{name} always skips NULLs, so it takes no RESPECT NULLS");
    }
    if modifiers.is_distinct && WITHOUT_DISTINCT.iter().any(|start| aggregate.name().starts_with(start)) {
        return not_impl_err!("DISTINCT in {name}; take the distinct rows in a subquery");
    }
    // The binder reads `percentile_cont(x, 0.5 ORDER BY y)` as a percentile of `y`.
    if aggregate.supports_within_group_clause()
        && let (Some(key), [FunctionArg::Unnamed(FunctionArgExpr::Expr(value)), _, ..]) =
            (modifiers.order_key, modifiers.arguments)
        && !key.to_string().eq_ignore_ascii_case(&value.to_string())
    {
        return plan_err!("{name} of {value} cannot be ordered by {key}");
    }
    Ok(())
}
