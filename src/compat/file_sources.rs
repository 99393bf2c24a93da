//! Recovers the format options of a file scan, which DataFusion's sources do not give away whole.
//!
//! A `FileSource` can only be narrowed: each projection applies to the result of the last. To read more columns, a new
//! source has to be built from the options of the old one.
//!
//! Upstream: none found.

use std::sync::Arc;

use datafusion::config::CsvOptions;
use datafusion::datasource::listing::PartitionedFile;
#[cfg(feature = "parquet")]
use datafusion::datasource::physical_plan::ParquetSource;
use datafusion::datasource::physical_plan::{CsvSource, FileScanConfig, FileSource, JsonSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::object_store::memory::InMemory;

use crate::plan::Plan;

pub fn file_scan(plan: &Plan) -> Option<&FileScanConfig> {
    plan.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref()
}

pub fn files_of(scan: &FileScanConfig) -> impl Iterator<Item = &PartitionedFile> {
    scan.file_groups.iter().flat_map(|group| group.files())
}

/// A source without a projection or a filter that decodes files as both `scan` and `other` do. `None` if they differ
/// in that, or if the format is not one of DataFusion's own.
pub fn common_source(scan: &FileScanConfig, other: &FileScanConfig) -> Option<Arc<dyn FileSource>> {
    let (sources, table) = ([&scan.file_source, &other.file_source], scan.file_source.table_schema().clone());
    if let [Some(options), Some(others)] = sources.map(|source| source.downcast_ref().map(csv_options)) {
        return (options == others).then(|| Arc::new(CsvSource::new(table).with_csv_options(options)) as _);
    }
    #[cfg(feature = "parquet")]
    if let [Some(source), Some(other)] = sources.map(|source| source.downcast_ref::<ParquetSource>()) {
        let options = source.table_parquet_options();
        let mut new = ParquetSource::new(table).with_table_parquet_options(options.clone());
        if let Some(factory) = source.parquet_file_reader_factory() {
            new = new.with_parquet_file_reader_factory(Arc::clone(factory));
        }
        // The factory for the keys of encrypted files has no getter.
        return (options == other.table_parquet_options() && options.crypto.factory_id.is_none())
            .then(|| Arc::new(new) as _);
    }
    let is_array = is_json_array(scan);
    (sources.iter().all(|source| source.is::<JsonSource>()) && is_array == is_json_array(other))
        .then(|| Arc::new(JsonSource::new(table).with_newline_delimited(!is_array)) as _)
}

fn csv_options(source: &CsvSource) -> CsvOptions {
    CsvOptions {
        has_header: Some(source.has_header()),
        delimiter: source.delimiter(),
        quote: source.quote(),
        terminator: source.terminator(),
        escape: source.escape(),
        comment: source.comment(),
        newlines_in_values: Some(source.newlines_in_values()),
        truncated_rows: Some(source.truncate_rows()),
        ..CsvOptions::default()
    }
}

/// Whether `scan` reads JSON arrays rather than one object per line. `JsonSource` has no getter for this, but it
/// refuses to open a byte range of an array. Nothing is read.
pub fn is_json_array(scan: &FileScanConfig) -> bool {
    let refuses_range = |file: &PartitionedFile| {
        let opener = scan.file_source.with_batch_size(1).create_file_opener(Arc::new(InMemory::new()), scan, 0);
        opener.is_ok_and(|opener| opener.open(file.clone().with_range(0, 1)).is_err())
    };
    scan.file_source.is::<JsonSource>() && files_of(scan).next().is_some_and(refuses_range)
}
