//! Hides from `datafusion-proto` the file scans that it would send incompletely.

use std::sync::Arc;

use super::opaque::OpaqueExec;
use crate::compat::file_sources::file_scan;
use crate::compat::scan_options::loses_options;
use crate::plan::Plan;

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
