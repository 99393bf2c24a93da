//! Reads the min and max of each row group from the footer of a Parquet file.

use arrow::array::ArrayRef;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::execution::TaskContext;

/// One entry for each row group.
pub struct Footer {
    /// Where each starts in the file. These ascend.
    pub offsets: Vec<i64>,
    pub rows: Vec<usize>,
    /// For each column, the mins and the maxes, which are NULL where they are not known.
    pub ends: Vec<[ArrayRef; 2]>,
}

#[cfg(not(feature = "parquet"))]
pub async fn read_footer(_: &FileScanConfig, _: &PartitionedFile, _: &[usize], _: &TaskContext) -> Option<Footer> {
    None
}

/// The row groups of `file` that `scan` reads, with the min and max of the table's `columns`.
///
/// `None` if it is not a Parquet file, or if its footer is not cached and so would be read again for each row group.
/// An error in reading it is left for the scan to raise.
#[cfg(feature = "parquet")]
pub async fn read_footer(
    scan: &FileScanConfig,
    file: &PartitionedFile,
    columns: &[usize],
    task: &TaskContext,
) -> Option<Footer> {
    use arrow::array::new_null_array;
    use arrow::compute::cast;
    use arrow::datatypes::FieldRef;
    use datafusion::datasource::physical_plan::ParquetSource;
    use datafusion::parquet::arrow::arrow_reader::statistics::StatisticsConverter;
    use datafusion::parquet::arrow::parquet_to_arrow_schema;
    use datafusion::parquet::file::metadata::RowGroupMetaData;
    use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
    use std::sync::Arc;

    let factory = scan.file_source.downcast_ref::<ParquetSource>()?.parquet_file_reader_factory()?;
    let reader = factory.create_reader(0, file.clone(), file.metadata_size_hint, &ExecutionPlanMetricsSet::new());
    let metadata = reader.ok()?.get_metadata(None).await.ok()?;
    task.runtime_env().cache_manager.get_file_metadata_cache().get(&file.object_meta.location)?;

    // A scan of a byte range takes the row groups whose first page starts in it.
    let offset_of = |group: &RowGroupMetaData| {
        let first = group.columns().first()?;
        Some(first.dictionary_page_offset().unwrap_or(first.data_page_offset()))
    };
    let is_read = |group: &&RowGroupMetaData| {
        group.num_rows() > 0
            && file.range.as_ref().is_none_or(|range| offset_of(group).is_none_or(|at| range.contains(at)))
    };
    let groups = Vec::from_iter(metadata.row_groups().iter().filter(is_read));
    let offsets = groups.iter().map(|group| offset_of(group)).collect::<Option<Vec<_>>>()?;

    let (stored, table) = (metadata.file_metadata(), scan.file_source.table_schema());
    let schema = parquet_to_arrow_schema(stored.schema_descr(), stored.key_value_metadata()).ok()?;
    let ends_of = |column: usize, field: &FieldRef| {
        if let Some(position) = column.checked_sub(table.file_schema().fields().len()) {
            let value = file.partition_values.get(position)?.to_array_of_size(groups.len()).ok()?;
            return Some([Arc::clone(&value), value]);
        }
        let converter = StatisticsConverter::try_new(field.name(), &schema, stored.schema_descr()).ok()?;
        let (given, wanted) = (converter.arrow_field().data_type(), field.data_type());
        // The statistics of floats leave out NaN. A cast to the table's type might not keep the order.
        let is_usable = !wanted.is_floating() && (given == wanted || (given.is_string() && wanted.is_string()));
        let ends =
            [converter.row_group_mins(groups.iter().copied()), converter.row_group_maxes(groups.iter().copied())];
        let [min, max] = ends.map(|end| cast(&end.ok().filter(|_| is_usable)?, wanted).ok());
        Some([min?, max?])
    };
    let ends_or_nulls = |&column: &usize| -> [ArrayRef; 2] {
        let field = &table.table_schema().fields()[column];
        ends_of(column, field).unwrap_or_else(|| [(); 2].map(|()| new_null_array(field.data_type(), groups.len())))
    };
    let rows = groups.iter().map(|group| group.num_rows() as usize).collect();
    let footer = Footer { ends: columns.iter().map(ends_or_nulls).collect(), offsets, rows };
    footer.offsets.is_sorted_by(|offset, next| offset < next).then_some(footer)
}
