//! Gives different tables different names in their scans.
//!
//! DataFusion treats two scans as equal if their names are, and `range(3)` has the same name as `range(5)`. We share
//! the work of equal plans, so those two would be mistaken for each other.

use std::sync::Arc;

use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion_common::tree_node::Transformed;
use datafusion_common::{Result, TableReference};

use crate::logical::index_or_push;

/// Renames the scans of each table whose name an earlier, different table has. An alias above each restores the name
/// that the query uses.
pub fn disambiguate_scans(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut seen = Vec::new();
    let renamed = plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::TableScan(scan) = &node else { return Ok(Transformed::no(node)) };
        let table = source_as_provider(&scan.source)
            .map_or(Arc::as_ptr(&scan.source).cast::<()>(), |table| Arc::as_ptr(&table).cast());
        let identity = (scan.table_name.clone(), table);
        let place = index_or_push(&mut seen, &identity);
        let number = seen[..place].iter().filter(|(name, _)| *name == scan.table_name).count();
        if number == 0 {
            return Ok(Transformed::no(node));
        }
        let name = TableReference::bare(format!("{} {}", scan.table_name.table(), number + 1));
        let filters = unnormalize_cols(scan.filters.iter().cloned());
        let renamed_scan = LogicalPlanBuilder::scan_with_filters_fetch(
            name,
            Arc::clone(&scan.source),
            scan.projection.clone(),
            filters,
            scan.fetch,
        )?;
        Ok(Transformed::yes(renamed_scan.alias(scan.table_name.clone())?.build()?))
    });
    Ok(renamed?.data)
}
