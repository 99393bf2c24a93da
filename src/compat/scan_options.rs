//! The options of a file scan that `datafusion-proto` leaves out, which Prefap's codec sends beside the scan.
//!
//! Without them, a worker would read a compressed file as plain text, or a JSON array as one object per line.
//!
//! Upstream: <https://github.com/apache/datafusion/issues/24180>, which lists all but `preserve_order`.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::datasource::physical_plan::{CsvSource, FileScanConfig, JsonSource};
use datafusion::datasource::source::DataSourceExec;
use prost::Message;

use super::file_sources::is_json_array;
use crate::plan::Plan;

/// The protobuf message for the options that would be lost.
#[derive(Clone, PartialEq, Message)]
pub struct ScanOptions {
    /// The name of the compression codec, or empty for an uncompressed file.
    #[prost(string, tag = "1")]
    pub compression: String,
    #[prost(bool, tag = "2")]
    pub preserve_order: bool,
    /// The byte that ends a row of CSV.
    #[prost(uint32, optional, tag = "3")]
    pub terminator: Option<u32>,
    #[prost(bool, tag = "4")]
    pub is_json_array: bool,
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

    /// A `DataSourceExec` of the decoded `scan`, with these options put back.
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
