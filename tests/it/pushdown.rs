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

/// Each level triples an expression that is inlined through it, so without a limit on that, planning never ends.
#[tokio::test(flavor = "multi_thread")]
async fn no_rewrite_inlines_a_deep_stack_of_projections() {
    let tables = [("r", 100), ("s", 50)].map(|(name, rows)| table(name, vec![("a", integers(0..rows))]));
    let (projected, grouped) = ("SELECT id, x + x - x AS x FROM _", "SELECT id, x + x - x AS x FROM _ GROUP BY 1, 2");
    let bounded = "SELECT x FROM _ JOIN (SELECT * FROM r WHERE a < 9) t ON x < t.a";
    for (level, query, rewrite) in [
        (projected, bounded, "PrefapJoinExec"),
        (grouped, bounded, "PrefapJoinExec"),
        (projected, "SELECT id, sum(x) FILTER (WHERE x > 3) FROM _ GROUP BY id", GROUP_JOIN),
        (projected, "SELECT id, count(DISTINCT x), count(*) FROM _ GROUP BY id", GROUP_JOIN),
        (projected, "SELECT DISTINCT ON (id) id, x FROM _ ORDER BY id, x", "best=1"),
        (projected, "SELECT id, x FROM _ QUALIFY row_number() OVER (PARTITION BY id ORDER BY x) = 1", "best=1"),
    ] {
        for depth in [3, 24] {
            let next = |below: usize| format!(", c{} AS ({})", below + 1, level.replace(" _", &format!(" c{below}")));
            let levels = String::from_iter((0..depth).map(next));
            let query = query.replace(" _", &format!(" c{depth}"));
            let sql = format!("WITH c0 AS (SELECT r.id, s.a AS x FROM r LEFT JOIN s ON r.a < s.a){levels} {query}");
            let outcome = Setup::default().check_prefap(&tables, &sql).await;
            assert!(depth > 3 || outcome.has(rewrite), "{sql}\n{}", outcome.explain());
        }
    }
}
