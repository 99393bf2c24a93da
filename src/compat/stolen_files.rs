//! Keeps the partitions of an ordered file scan from taking each other's files.
//!
//! A partition that has read its own files may steal those of another, unless the scan has `preserve_order` set. When
//! DataFusion pushes a limit down, it clears that flag also where a merge above still relies on each partition's order.
//! The rows then come in the wrong order, and a `LIMIT` returns the wrong ones.
//!
//! Upstream: none found.

use datafusion::physical_plan::ExecutionPlanProperties;

use super::file_sources::file_scan;
use crate::plan::Plan;

/// `plan` with the flag set, if it is a scan that declares an order and does not have it.
pub fn with_files_in_order(plan: &Plan) -> Option<Plan> {
    let scan = file_scan(plan)?;
    (!scan.preserve_order && plan.output_ordering().is_some()).then(|| plan.with_preserve_order(true))?
}
