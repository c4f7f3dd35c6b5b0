//! Runs DataFusion's expression simplifier where it is sound.
//!
//! The simplifier is one large `match`, whose arms cannot be turned off. So an expression goes through three steps:
//!
//! 1. From the leaves up, constants are folded, and functions such as `coalesce` are replaced by what they stand for.
//!    Wherever an unsound arm could then match, an operand is wrapped in [`hidden`], an identity function.
//! 2. The simplifier runs, unless optional rewrites are off. It sees a call that it knows nothing about.
//! 3. The wrappers are taken off.
//!
//! | Rewrite | Verdict |
//! |---|---|
//! | Constant folding | Sound. A constant that fails is left for run time, unless it is a cast of a literal. |
//! | AND, OR, NOT, BETWEEN, `x = x`, IS NULL, comparison with TRUE or NULL | Sound in three-valued logic. |
//! | Dropping a cast from a comparison | Restricted in `casts`. |
//! | Joining and intersecting IN lists | Restricted in `in_lists`. |
//! | Preimages of `date_part` and `floor` | Restricted in `preimages`. |
//! | Boolean CASE to AND and OR; regular expression to LIKE; `x ^ x`; `x * 0`; `x % 1` | Restricted in `hazards`. |
//! | `log` and `power`; `x = 0.0 AND x <> -0.0` | Restricted in `hazards`. |
//! | `array_has` to IN | Sound only for `= ANY`. A call by name gets `functions::membership_test`. |
//! | Identities that take `-x` for the complement of `x` | Never apply, since a negated integer is a checked call. |
//! | `x * 1`, `x / 1`, other bitwise identities, LIKE without wildcards | Sound. |
//! | `concat`, `concat_ws`, `starts_with`, `get_field`, `regexp_like` | Sound. |
//! | `percentile_cont` of 0 or 1 to MIN or MAX | Sound, since `aggregates` then replaces those. |
//! | `sum(x + 1)` to `sum(x) + count(x)` | Dropped: it cancels in floats. |
//! | Guarantees | Never apply, since none are given. |
//! | The stricter of two comparisons | Part of `push_down_filter`, and restricted in `filters`. |

mod casts;
mod hazards;
mod in_lists;
mod preimages;

use std::sync::Arc;

use datafusion::logical_expr::expr::ScalarFunction;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Expr, LogicalPlan, WriteOp};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion_common::{DFSchema, Result};
pub use hazards::normalize_comparison;

use super::restrict::{LogicalRule, runs_optional_rewrites};
use super::walk::{Rewritten, unaliased};
use crate::compat::functions::{hidden, is_hidden, is_opaque};
use crate::logical::node_contains;

/// The functions of DataFusion that run without being simplified, and whose simplification is only an optimization.
const OPTIONALLY_SIMPLIFIED: [&str; 7] =
    ["concat", "concat_ws", "get_field", "log", "power", "regexp_like", "starts_with"];

/// Simplifies one expression, whose types have been coerced.
pub fn simplify(expr: Expr, context: SimplifyContext) -> Result<Expr> {
    Simplifier::new(context, true).simplify(expr)
}

/// Simplifies the expressions of one node, in place of the rule `simplify_expressions`.
pub fn simplify_node(node: LogicalPlan, rule: LogicalRule) -> Rewritten {
    if !node_contains(&node, &|part| !matches!(part, Expr::Column(_) | Expr::Literal(..) | Expr::Alias(_))) {
        return Ok(Transformed::no(node));
    }
    let schema = match &node {
        // A MERGE also reads its target, which is not an input. We never run one, but a user's table might.
        LogicalPlan::Dml(change) if matches!(change.op, WriteOp::MergeInto(_)) => return rule.run(node),
        LogicalPlan::TableScan(scan) => {
            Arc::new(DFSchema::try_from_qualified_schema(scan.table_name.clone(), &scan.source.schema())?)
        }
        _ => match node.inputs()[..] {
            [input] => Arc::clone(input.schema()),
            ref inputs => Arc::new(merge_schema(inputs)),
        },
    };
    let context = SimplifyContext::builder()
        .with_schema(schema)
        .with_config_options(rule.config.options())
        .with_query_execution_start_time(rule.config.query_execution_start_time())
        .build();

    // As in DataFusion, the two sides of a join's comparison stay where they are.
    let simplifier = Simplifier::new(context, !matches!(node, LogicalPlan::Join(_)));
    let names = NamePreserver::new(&node);
    let simplify_keeping_name = |expr: Expr| {
        if matches!(unaliased(&expr), Expr::Column(_) | Expr::Literal(..)) {
            return Ok(Transformed::no(expr));
        }
        let simplified = simplifier.simplify(expr.clone())?;
        if simplified == expr {
            return Ok(Transformed::no(expr));
        }
        Ok(Transformed::yes(names.save(&expr).restore(simplified)))
    };
    let simplified = node.map_expressions(|expr| match expr {
        Expr::GroupingSet(_) => expr.map_children(simplify_keeping_name),
        _ => simplify_keeping_name(expr),
    })?;

    // A user's aggregate may simplify to an expression over other aggregates. The rule moves that to a projection.
    if let LogicalPlan::Aggregate(aggregate) = &simplified.data
        && !aggregate.aggr_expr.iter().all(|call| matches!(unaliased(call), Expr::AggregateFunction(_)))
    {
        return simplified.transform_data(|node| rule.run(node));
    }
    Ok(simplified)
}

struct Simplifier {
    context: SimplifyContext,
    datafusion: ExprSimplifier,
}

impl Simplifier {
    fn new(context: SimplifyContext, may_swap_columns: bool) -> Self {
        Self { datafusion: ExprSimplifier::new(context.clone()).with_canonicalize(may_swap_columns), context }
    }

    fn simplify(&self, expr: Expr) -> Result<Expr> {
        let mut expr = expr.transform_up(|part| self.prepare(part).map(Transformed::yes))?.data;
        if runs_optional_rewrites(self.context.config_options()) {
            expr = self.datafusion.simplify(expr)?;
        }
        Ok(expr.transform_up(|part| Ok(Transformed::yes(restore(part))))?.data)
    }

    /// The first step, for a node whose operands have been through it.
    fn prepare(&self, expr: Expr) -> Result<Expr> {
        if is_foldable(&expr)? {
            return self.datafusion.simplify(expr);
        }
        let mut expr = match expr {
            // An earlier round put this wrapper on. The operand has just been given a new one if it still needs it.
            Expr::ScalarFunction(mut call) if is_opaque(&call) => return Ok(call.args.remove(0)),
            Expr::ScalarFunction(call) => self.lower(call)?,
            other => other,
        };
        expr = in_lists::split_off_computed_items(expr);
        in_lists::keep_apart(&mut expr);
        hazards::hide_operands(&mut expr, &self.context)?;
        casts::protect(&mut expr, &self.context)?;
        preimages::restrict(&mut expr, &self.context)?;
        Ok(expr)
    }

    /// Replaces a call by what it stands for, such as `coalesce` by a CASE.
    fn lower(&self, call: ScalarFunction) -> Result<Expr> {
        if OPTIONALLY_SIMPLIFIED.contains(&call.name()) {
            return Ok(Expr::ScalarFunction(call));
        }
        Ok(match call.func.simplify(call.args, &self.context)? {
            ExprSimplifyResult::Simplified(expr) => expr,
            ExprSimplifyResult::Original(args) => Expr::ScalarFunction(ScalarFunction { func: call.func, args }),
        })
    }
}

/// Whether `expr` is an operator or a call whose operands are all literals.
fn is_foldable(expr: &Expr) -> Result<bool> {
    let mut is_foldable = match expr {
        Expr::ScalarFunction(_) => !expr.is_volatile_node(),
        Expr::Cast(_) | Expr::TryCast(_) | Expr::BinaryExpr(_) | Expr::Negative(_) | Expr::Not(_) => true,
        _ => return Ok(false),
    };
    expr.apply_children(|operand| {
        is_foldable &= matches!(unaliased(operand), Expr::Literal(..));
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(is_foldable)
}

/// Hides `operand` from the simplifier until [`restore`] sees it.
fn hide(operand: &mut Expr) {
    super::walk::wrap(operand, hidden);
}

/// The last step, for one node.
fn restore(mut expr: Expr) -> Expr {
    match &mut expr {
        Expr::ScalarFunction(call) if is_hidden(call) => return call.args.remove(0),
        Expr::Case(case) => hazards::restore_case(case),
        Expr::InList(test) => in_lists::add_other_zero(test),
        _ => {}
    }
    expr
}
