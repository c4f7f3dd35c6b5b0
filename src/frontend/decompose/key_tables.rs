//! Joins a table with its lookup table first, where the groups have keys from both.
//!
//! `GROUP BY s.id, w.name` is not free-connex, since it lacks the `ward_id` on the path between those columns. But if `w`
//! is joined on its key, `s` and `w` together are no larger than `s`, and as one table they have both keys.

use std::collections::BTreeSet;

use datafusion::logical_expr::Expr;
use datafusion_common::Result;
use itertools::Itertools;

use super::flat_query::FlatQuery;
use super::sides::merge_tables;
use crate::faq::Growth;
use crate::frontend::lowering::{Body, growth_of};
use crate::logical::{table_of, tables_of};

/// Makes one table of two that have group keys and seem to be joined on a key, if the rest of the join is large.
pub fn by_key_tables(query: &FlatQuery) -> Result<Option<FlatQuery>> {
    let keys = match &query.ranking {
        Some(ranking) => &ranking.partition,
        None if query.aggregates.is_some() => &query.keys,
        None => return Ok(None),
    };
    let aliases: BTreeSet<&str> = keys.iter().filter_map(table_of).collect();
    if aliases.len() < 2 || query.growth()? < Growth::Likely {
        return Ok(None);
    }
    let required = query.body.tables.iter().filter(|table| table.optional.is_none());
    for pair in required.filter(|table| aliases.contains(table.alias.as_str())).array_combinations::<2>() {
        let own = BTreeSet::from(pair.map(|table| table.alias.as_str()));
        let ties_them = |condition: &&Expr| tables_of(condition) == own;
        let conditions = query.body.conditions.iter().filter(ties_them).cloned().collect_vec();
        let joined = Body { tables: pair.into_iter().cloned().collect(), conditions };
        if !joined.conditions.is_empty() && growth_of(&joined, &query.schema)? <= Growth::Unlikely {
            return merge_tables(query, &own).map(Some);
        }
    }
    Ok(None)
}
