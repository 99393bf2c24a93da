//! The left side's min and max, as a filter on Parquet scans.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, RecordBatch};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::properties::WriterProperties;
use datafusion::physical_plan::metrics::MetricValue;
use tempfile::NamedTempFile;

use crate::harness::*;
use crate::tables::*;

/// Writes row groups of 100 rows.
pub fn parquet_file(batch: &RecordBatch) -> NamedTempFile {
    let file = NamedTempFile::with_suffix(".parquet").unwrap();
    let properties = WriterProperties::builder().set_max_row_group_row_count(Some(100)).build();
    let mut writer = ArrowWriter::try_new(file.as_file(), batch.schema(), Some(properties)).unwrap();
    writer.write(batch).unwrap();
    writer.close().unwrap();
    file
}

/// Joins `r` with a Parquet file `s`, checks the rows, and returns how many row groups were skipped.
async fn pruned_row_groups(setup: Setup, r: Vec<(&str, ArrayRef)>, s: Vec<(&str, ArrayRef)>, sql: &str) -> usize {
    let (tables, file) = ([table("r", r), table("s", s.clone())], parquet_file(&batch(s)));
    let ctx = setup.with("datafusion.optimizer.join_reordering", false).context(&tables[..1]);
    ctx.register_parquet("s", file.path().to_str().unwrap(), Default::default()).await.unwrap();
    let outcome = run(&ctx, sql).await.unwrap();
    assert!(outcome.has("PrefapJoinExec"));
    assert_same_rows(&outcome.batches, &Setup::stock().run(&tables, sql).await.batches, sql);
    pruned_in(&outcome.plan)
}

/// The row groups that the scans of `plan` have skipped.
pub fn pruned_in(plan: &Plan) -> usize {
    let mut pruned = 0;
    let count = |plan: &Plan| {
        let metric = plan.metrics().and_then(|metrics| metrics.sum_by_name("row_groups_pruned_statistics"));
        if let Some(MetricValue::PruningMetrics { pruning_metrics, .. }) = metric {
            pruned += pruning_metrics.pruned();
        }
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply(count).unwrap();
    pruned
}

fn sorted_file() -> Vec<(&'static str, ArrayRef)> {
    vec![("a", integers(0..1000)), ("g", integers((0..1000).map(|row| row / 100)))]
}

#[tokio::test]
async fn row_groups_that_cannot_match_are_skipped_where_the_join_type_allows() {
    for (kind, expected) in [8, 8, 0, 0, 8, 8, 8, 0, 8].into_iter().enumerate() {
        let sql = join_query(kind, "s.a BETWEEN r.a AND r.a + 10", &["id"]);
        let pruned = pruned_row_groups(Setup::default(), vec![("a", integers(400..590))], sorted_file(), &sql).await;
        assert_eq!(pruned, expected, "{sql}");
    }
}

#[tokio::test]
async fn equality_keys_prune_whichever_join_runs() {
    let sql = "SELECT r.id, s.id FROM r JOIN s ON r.g = s.g AND r.a < s.a";
    for (groups, expected) in [(vec![3; 100], 9), (vec![3, 6], 8)] {
        let r = vec![("a", integers(0..groups.len() as i64)), ("g", integers(groups))];
        assert_eq!(pruned_row_groups(Setup::default(), r, sorted_file(), sql).await, expected);
    }
}

#[tokio::test]
async fn nan_survives_although_statistics_leave_it_out() {
    let floats = |values: Vec<f64>| vec![("a", Arc::new(Float64Array::from(values)) as ArrayRef)];
    let s = floats((0..300).map(|row| if row == 5 { f64::NAN } else { f64::from(row) }).collect());
    let sql = "SELECT r.id, s.id FROM r JOIN s ON r.a < s.a";
    assert_eq!(pruned_row_groups(Setup::default(), floats(vec![250.0]), s, sql).await, 0);
}

#[tokio::test]
async fn a_bound_does_not_reach_another_column_of_the_same_name() {
    let sql = "SELECT * FROM r JOIN (SELECT x.a AS xa, y.a AS ya FROM s x JOIN s y ON x.a = 999 - y.a) ON r.a < ya";
    for partitions in [1, 3] {
        let setup = Setup { partitions, ..Setup::default() };
        assert_eq!(pruned_row_groups(setup, vec![("a", integers([950]))], sorted_file(), sql).await, 0);
    }
}
