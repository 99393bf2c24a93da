//! Queries on worker processes, over loopback.

use std::io::{BufRead, BufReader};
use std::process::Child;
use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::datatypes::DataType;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_distributed::{DistributedMetricsFormat, explain_analyze};
use datafusion_prefap::PrefapSessionStateBuilderExt;
use futures::TryStreamExt;
use rand::prelude::*;
use tempfile::TempDir;

use crate::cli;
use crate::harness::*;
use crate::pushdown::parquet_file;
use crate::tables::*;

/// Small files would otherwise be read by one task.
const SPLIT_FILES: &str = "SET distributed.file_scan_config_bytes_per_partition = 1";

struct Cluster {
    workers: Vec<(Child, String)>,
    folder: TempDir,
}

impl Cluster {
    /// Two workers, and each table as a folder of Parquet files.
    fn start(tables: &[Table]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        for table in tables {
            std::fs::create_dir(folder.path().join(table.name)).unwrap();
            for (number, batch) in table.partitions.concat().iter().enumerate() {
                std::fs::copy(parquet_file(batch), folder.path().join(format!("{}/{number}.parquet", table.name)))
                    .unwrap();
            }
        }
        let start = |_| {
            let mut worker = cli::command(&["worker", "--listen", "127.0.0.1:0"]).spawn().unwrap();
            let line = BufReader::new(worker.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
            (worker, line.trim_start_matches("Listening on ").to_owned())
        };
        Self { workers: (0..2).map(start).collect(), folder }
    }

    fn preamble(&self) -> [String; 3] {
        let create = |name| {
            format!(
                "CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION '{}/{name}/'",
                self.folder.path().display()
            )
        };
        [SPLIT_FILES.to_owned(), create("r"), create("s")]
    }

    async fn coordinator(&self) -> SessionContext {
        let builder = SessionStateBuilder::new()
            .with_default_features()
            .with_config(SessionConfig::new().with_target_partitions(2));
        let urls = self.workers.iter().map(|(_, url)| url.parse().unwrap());
        let ctx = SessionContext::new_with_state(builder.with_prefap_coordinator(urls).build());
        for statement in self.preamble() {
            ctx.sql(&statement).await.unwrap();
        }
        ctx
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for (worker, _) in &mut self.workers {
            let _ = worker.kill();
            let _ = worker.wait();
        }
    }
}

fn tables() -> [Table; 2] {
    let mut rng = StdRng::seed_from_u64(7);
    ["r", "s"].map(|name| {
        let mut numbers =
            |limit: i64| (0..600).map(|_| rng.random_ratio(19, 20).then(|| rng.random_range(0..limit))).collect();
        let [a, g]: [datafusion::arrow::array::Int64Array; 2] = [numbers(900), numbers(8)];
        let whole =
            batch(vec![("a", Arc::new(a)), ("g", Arc::new(g)), ("p", key_column(&mut rng, &DataType::Utf8View, 600))]);
        Table { name, partitions: vec![(0..4).map(|file| whole.slice(file * 150, 150)).collect()] }
    })
}

/// The number of tasks in which Prefap found any pairs.
async fn busy_tasks(outcome: &Outcome) -> usize {
    let text = explain_analyze(Arc::clone(&outcome.plan), DistributedMetricsFormat::PerTask).await.unwrap();
    // As in `candidate_pairs={0:12, 1:7}`.
    let tasks = text.split_once(" candidate_pairs={").and_then(|(_, rest)| rest.split_once('}'));
    tasks.map_or(0, |(tasks, _)| tasks.split(", ").filter(|task| !task.ends_with(":0")).count())
}

#[tokio::test(flavor = "multi_thread")]
async fn every_join_type_equals_one_process_and_runs_on_several_workers() {
    let tables = tables();
    let cluster = Cluster::start(&tables);
    let ctx = cluster.coordinator().await;
    let band = "s.a BETWEEN r.a AND r.a + 2";
    for (on, threshold) in
        [(band.to_owned(), 1 << 20), (format!("r.g = s.g AND {band}"), 1 << 20), (format!("r.g = s.g AND {band}"), 0)]
    {
        ctx.sql(&format!("SET datafusion.optimizer.hash_join_single_partition_threshold = {threshold}")).await.unwrap();
        for kind in 0..JOIN_KINDS {
            let sql = join_query(kind, &on, &["id", "p"]);
            let outcome = run(&ctx, &sql).await.unwrap();
            assert_same_rows(&outcome.batches, &Setup::stock().run(&tables, &sql).await.batches, &sql);

            // A full join without equality keys has no side that could be broadcast.
            if kind == 3 && on == band {
                assert!(outcome.has("PrefapJoinExec") || busy_tasks(&outcome).await == 1, "{sql}");
            } else {
                assert_eq!(busy_tasks(&outcome).await, 2, "{sql}");
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn settings_reach_the_workers() {
    let cluster = Cluster::start(&tables());
    let ctx = cluster.coordinator().await;
    let sql = "SELECT r.id, s.id FROM r JOIN s ON r.a < s.a";
    assert_eq!(busy_tasks(&run(&ctx, sql).await.unwrap()).await, 2);
    ctx.sql("SET prefap.enabled = false").await.unwrap();
    assert_eq!(busy_tasks(&run(&ctx, sql).await.unwrap()).await, 0);
}

#[test]
fn the_command_line_uses_workers() {
    let cluster = Cluster::start(&tables());
    let urls = cluster.workers.iter().map(|(_, url)| url.as_str()).collect::<Vec<_>>().join(",");
    let [split, r, s] = cluster.preamble();
    let query = "SELECT count(*) AS n, sum(r.id * s.id) AS total FROM r JOIN s ON r.a < s.a";
    let on_workers =
        |sql: &str| cli::stdout(&["--workers", &urls, "--format", "csv", "-c", &format!("{split}; {r}; {s}; {sql}")]);

    assert_eq!(on_workers(query), cli::csv(&format!("{r}; {s}; {query}")));
    assert!(on_workers(&format!("EXPLAIN ANALYZE {query}")).contains("compared_pairs"));
    assert!(cli::failure(&["--workers", "localhost", "-c", "SELECT 1"]).contains("http://127.0.0.1:7001"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_killed_worker_gives_an_error() {
    let tables = ["r", "s"].map(|name| table(name, vec![("a", integers(0..40_000))]));
    let mut cluster = Cluster::start(&tables);
    let ctx = cluster.coordinator().await;
    // 800 million rows, of which the workers can be only a few batches ahead.
    let mut results = ctx.sql("SELECT * FROM r JOIN s ON r.a < s.a").await.unwrap().execute_stream().await.unwrap();
    results.try_next().await.unwrap().unwrap();
    cluster.workers[0].0.kill().unwrap();

    let rest = tokio::time::timeout(Duration::from_secs(120), results.try_for_each(|_| async { Ok(()) }));
    assert!(rest.await.expect("the query hangs").is_err());
}
