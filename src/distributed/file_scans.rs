//! Finds the file scans of a plan, and hides from `datafusion-proto` those that it would send incompletely.

use std::sync::Arc;

use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;

use super::opaque::OpaqueExec;
use crate::compat::scan_options::loses_options;
use crate::plan::Plan;

pub fn file_scan(plan: &Plan) -> Option<&FileScanConfig> {
    plan.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref()
}

pub fn files_of(scan: &FileScanConfig) -> impl Iterator<Item = &PartitionedFile> {
    scan.file_groups.iter().flat_map(|group| group.files())
}

/// Hides `node` in an `OpaqueExec` if it is a scan whose options `datafusion-proto` would drop.
///
/// DataFusion asks a codec only about nodes that it cannot encode itself, so this hands the scan to `PrefapCodec`.
pub fn with_options_kept(node: Plan) -> Plan {
    if file_scan(&node).is_some_and(loses_options) { Arc::new(OpaqueExec(node)) } else { node }
}

/// The scan that `with_options_kept` has hidden.
pub fn hidden_scan(node: &Plan) -> Option<&Plan> {
    node.downcast_ref::<OpaqueExec>().map(|opaque| &opaque.0).filter(|plan| file_scan(plan).is_some())
}
