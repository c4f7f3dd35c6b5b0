//! Keeps DataFusion from cutting a sort short at an external table's PRIMARY KEY or UNIQUE column.
//!
//! Where files are ordered by such a column, it takes them as ordered by any further columns too. But nothing has
//! checked that the column is unique.

use datafusion::datasource::physical_plan::{FileScanConfig, FileScanConfigBuilder};
use datafusion::datasource::source::DataSourceExec;
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{Constraints, Result};

use super::walk::Operator;

/// Removes the constraints from every scan of files.
pub fn forget(plan: Operator) -> Result<Operator> {
    let forgotten = plan.transform_up(|node| {
        let source = node.downcast_ref::<DataSourceExec>().map(DataSourceExec::data_source);
        Ok(match source.and_then(|source| source.downcast_ref::<FileScanConfig>()) {
            Some(files) if !files.constraints.is_empty() => {
                let files = FileScanConfigBuilder::from(files.clone()).with_constraints(Constraints::default());
                Transformed::yes(DataSourceExec::from_data_source(files.build()) as Operator)
            }
            _ => Transformed::no(node),
        })
    });
    Ok(forgotten?.data)
}
