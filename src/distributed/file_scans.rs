//! The options of a file scan that `datafusion-proto` leaves out, which Prefap's codec sends beside the scan.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{CsvSource, FileScanConfig, JsonSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::object_store::memory::InMemory;

use super::messages::ScanOptions;
use super::opaque::OpaqueExec;
use crate::plan::Plan;

pub fn file_scan(plan: &Plan) -> Option<&FileScanConfig> {
    plan.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref()
}

pub fn files_of(scan: &FileScanConfig) -> impl Iterator<Item = &PartitionedFile> {
    scan.file_groups.iter().flat_map(|group| group.files())
}

impl ScanOptions {
    pub fn of(scan: &FileScanConfig) -> Self {
        Self {
            compression: scan.file_compression_type.get_variant().to_string(),
            preserve_order: scan.preserve_order,
            terminator: scan.file_source.downcast_ref::<CsvSource>().and_then(CsvSource::terminator).map(u32::from),
            is_json_array: is_json_array(scan),
        }
    }

    pub fn applied_to(&self, scan: &FileScanConfig) -> Result<Plan> {
        let mut scan = scan.clone();
        scan.file_compression_type = self.compression.parse()?;
        scan.preserve_order = self.preserve_order;
        if let Some(csv) = scan.file_source.downcast_ref::<CsvSource>() {
            scan.file_source = Arc::new(csv.with_terminator(self.terminator.map(|byte| byte as u8)));
        } else if let Some(json) = scan.file_source.downcast_ref::<JsonSource>() {
            scan.file_source = Arc::new(json.clone().with_newline_delimited(!self.is_json_array));
        }
        Ok(DataSourceExec::from_data_source(scan))
    }
}

/// Whether DataFusion would decode the scan with other options than it has.
pub fn loses_options(scan: &FileScanConfig) -> bool {
    let decoded = ScanOptions { preserve_order: !scan.output_ordering.is_empty(), ..ScanOptions::default() };
    matches!(scan.file_source.file_type(), "csv" | "json" | "parquet") && ScanOptions::of(scan) != decoded
}

/// Hides a scan that would lose options. DataFusion asks a codec only about nodes that it cannot encode itself.
pub fn with_options_kept(node: Plan) -> Plan {
    if file_scan(&node).is_some_and(loses_options) { Arc::new(OpaqueExec(node)) } else { node }
}

/// The scan that `with_options_kept` has hidden.
pub fn hidden_scan(node: &Plan) -> Option<&Plan> {
    node.downcast_ref::<OpaqueExec>().map(|opaque| &opaque.0).filter(|plan| file_scan(plan).is_some())
}

/// `JsonSource` has no getter for this, but it refuses to open a byte range of an array. Nothing is read.
pub fn is_json_array(scan: &FileScanConfig) -> bool {
    let refuses_range = |file: &PartitionedFile| {
        let opener = scan.file_source.with_batch_size(1).create_file_opener(Arc::new(InMemory::new()), scan, 0);
        opener.is_ok_and(|opener| opener.open(file.clone().with_range(0, 1)).is_err())
    };
    scan.file_source.is::<JsonSource>() && files_of(scan).next().is_some_and(refuses_range)
}
