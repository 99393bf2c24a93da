//! Plans DataFusion's own scan for a given list of files.
//!
//! `ListingTable::scan` cannot serve, as it lists the files itself: it leaves out subfolders, reads hidden files, and
//! silently skips any file whose partition folders are not as it expects.

use std::sync::Arc;

use arrow::datatypes::Fields;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::datasource::listing::{ListingTable, PartitionedFile};
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig, FileScanConfigBuilder};
use datafusion::datasource::table_schema::TableSchemaBuilder;
use datafusion::execution::cache::cache_manager::{CachedFileMetadata, SchemaFingerprint, TableScopedPath};
use datafusion_datasource::compute_all_files_statistics;
use datafusion_datasource::file_scan_config::output_partitioning_from_partition_fields;
use futures::{StreamExt, TryStreamExt, stream};

use super::places::partition_keys::KeyedFile;
use crate::plan::Plan;

/// Scans `files` with the format, the schema and the declared order of `table`, whose last columns are `keys`.
pub async fn stock_scan(
    state: &dyn Session,
    table: &ListingTable,
    keys: &Fields,
    files: Vec<KeyedFile>,
    projection: Vec<usize>,
    limit: Option<usize>,
) -> Result<Plan> {
    let (schema, options, format) = (table.schema(), state.config_options(), &table.options().format);
    let columns = Arc::new(schema.project(&Vec::from_iter(0..schema.fields().len() - keys.len()))?);
    let (url, has_statistics) = (table.table_paths()[0].object_store(), state.config().collect_statistics());
    let (store, cache) =
        (state.runtime_env().object_store(&url)?, state.runtime_env().cache_manager.get_file_statistic_cache());
    let fingerprint = Arc::new(SchemaFingerprint::from_schema(&columns));
    let (store, cache, columns, fingerprint) = (&store, &cache, &columns, &fingerprint);
    let described = |(file, values): KeyedFile| async move {
        let file = PartitionedFile::new_from_meta(file.meta).with_partition_values(values);
        if !has_statistics {
            return Ok(file.with_statistics(Arc::new(datafusion::common::Statistics::new_unknown(columns))));
        }
        let (meta, key) = (&file.object_meta, TableScopedPath { table: None, path: file.object_meta.location.clone() });
        let known = match cache.as_ref().and_then(|cache| cache.get(&key)) {
            Some(known) if known.is_valid_for(meta, fingerprint) => known,
            _ => {
                let found = format.infer_stats_and_ordering(state, store, Arc::clone(columns), meta).await?;
                let found = CachedFileMetadata::new(
                    meta.clone(),
                    Arc::clone(fingerprint),
                    found.statistics.into(),
                    found.ordering,
                );
                cache.iter().for_each(|cache| drop(cache.put(&key, found.clone())));
                found
            }
        };
        Result::<_>::Ok(file.with_statistics(known.statistics).with_ordering(known.ordering))
    };
    let files = stream::iter(files).map(described).buffered(options.execution.meta_fetch_concurrency.get());
    let files = FileGroup::new(files.try_collect().await?);

    let (count, threshold) = (state.config().target_partitions(), options.optimizer.preserve_file_partitions);
    let by_key = (threshold > 0 && !keys.is_empty()).then(|| files.clone().group_by_partition_values(count));
    let by_key = by_key.filter(|groups| groups.len() >= threshold);
    let partitioning =
        by_key.as_ref().and_then(|groups| output_partitioning_from_partition_fields(&schema, keys, groups.len()));
    let groups = by_key.unwrap_or_else(|| files.split_files(count));
    let (groups, statistics) = compute_all_files_statistics(groups, Arc::clone(&schema), has_statistics, false)?;
    let orders = table.try_create_output_ordering(state.execution_props(), &groups)?;
    let may_regroup = options.execution.split_file_groups_by_statistics && partitioning.is_none();
    let sorted = orders.first().filter(|_| may_regroup).and_then(|order| {
        FileScanConfig::split_groups_by_statistics_with_target_partitions(&schema, &groups, order, count).ok()
    });

    let source = format.file_source(TableSchemaBuilder::from(columns).with_table_partition_cols(keys.to_vec()).build());
    let scan = FileScanConfigBuilder::new(url, source)
        .with_file_groups(sorted.filter(|sorted| sorted.len() <= count).unwrap_or(groups))
        .with_statistics(statistics)
        .with_output_ordering(orders)
        .with_output_partitioning(partitioning)
        .with_constraints(table.constraints().cloned().unwrap_or_default())
        .with_projection_indices(Some(projection))?
        .with_limit(limit);
    format.create_physical_plan(state, scan.build()).await
}
