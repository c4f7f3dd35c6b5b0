//! Rules that split a query outside the linear class into simpler queries.
//!
//! **Idea.** Most such queries are a *sum of blocks*. The rows of the join fall into disjoint parts, each part is a
//! block in the class, and their groups are merged.
//!
//! ```text
//! count(*) … WHERE p.price < 200 OR NOT EXISTS (…)
//!   = count(*) … WHERE p.price < 200
//!   + count(*) … WHERE (p.price < 200) IS NOT TRUE AND NOT EXISTS (…)
//! ```
//!
//! **Invariant.** Each of the [`RULES`] keeps the query's rows, and makes parts that are a step nearer to the class.
//! The planner applies them until every part is inside.
//!
//! **Cost.** Each part reads the tables again.
//!
//! | Module | Job |
//! |---|---|
//! | `canonicalize`, `except_all` | turn other spellings of a negation into NOT EXISTS, before anything is lowered |
//! | `flat_query` | a plan node as tables, conditions, keys and aggregates |
//! | `split` | the ways to split the rows of a join into disjoint parts |
//! | `merge` | what each part must compute, and how the whole follows from that |
//! | `by_aggregate` | a block for each grouping set, each argument of DISTINCT, or each order that rows are selected in |

mod by_aggregate;
mod canonicalize;
mod except_all;
mod flat_query;
mod merge;
mod split;

pub use canonicalize::canonicalize;
use datafusion::logical_expr::LogicalPlan;
use datafusion_common::Result;
pub use flat_query::Parts;
pub use split::hides_parts;

use self::by_aggregate::{by_aggregate, by_grouping_set};
use self::flat_query::FlatQuery;
use self::merge::{Grain, partial};
use super::lowering::OuterJoins;
use crate::logical::is_local;

/// Returns the parts of a query, or `None` if the rule does not apply to it.
type Rule = fn(&FlatQuery, &OuterJoins) -> Result<Option<Parts>>;

/// The first rule that applies is taken. A new way to split the rows of a join belongs in [`split`].
const RULES: [Rule; 4] = [by_aggregate, by_grouping_set, by_rows, by_finer_groups];

/// Applies one rule to `plan`. `outer_joins` are those that lowering could not take into its block.
pub fn decompose_once(plan: &LogicalPlan, outer_joins: &OuterJoins) -> Result<Option<Parts>> {
    let Some(query) = FlatQuery::of(plan)? else { return Ok(None) };
    for rule in RULES {
        if let Some(parts) = rule(&query, outer_joins)? {
            return Ok(Some(parts));
        }
    }
    Ok(None)
}

/// Splits the rows of the join into disjoint parts.
fn by_rows(query: &FlatQuery, outer_joins: &OuterJoins) -> Result<Option<Parts>> {
    let Some((partial, merge)) = partial(query, Grain::Same)? else { return Ok(None) };
    let Some(parts) = split::split(&partial, outer_joins)? else { return Ok(None) };
    merge.of(parts).map(Some)
}

/// Makes one part with finer groups, which are regrouped above it. That serves for a key that reads several tables, for
/// grouping sets, and for aggregates with DISTINCT.
fn by_finer_groups(query: &FlatQuery, _: &OuterJoins) -> Result<Option<Parts>> {
    if query.aggregates.is_none() {
        return Ok(None);
    }
    let grain = if query.keys.iter().all(is_local) { Grain::Same } else { Grain::OneTable };
    let Some((finer, merge)) = partial(query, grain)? else { return Ok(None) };
    // The part must differ from the query, or decomposition would never end.
    if grain == Grain::Same && query.sets.is_none() && finer.keys.len() <= query.keys.len() {
        return Ok(None);
    }
    merge.of(vec![finer]).map(Some)
}
