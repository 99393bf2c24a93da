//! Queries on worker processes, over loopback.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{ArrayRef, Int64Array};
use datafusion::arrow::datatypes::DataType;
use datafusion::prelude::SessionContext;
use futures::TryStreamExt;
use rand::prelude::*;
use tempfile::TempDir;

use crate::cli;
use crate::harness::*;
use crate::pushdown::parquet_file;
use crate::tables::*;
use crate::workers::{Report, Workers};

const BAND: &str = "s.a BETWEEN r.a AND r.a + 2";
pub const OVERLAP: &str = "r.a <= s.b AND s.a <= r.b";
pub const JOIN: &str = "PrefapJoinExec";
const RANGES: &str = "PrefapRouteExec: mode=Range";

pub struct Cluster {
    pub workers: Workers,
    tables: [Table; 2],
    pub folder: TempDir,
}

impl Cluster {
    pub fn start(workers: usize, tables: [Table; 2]) -> Self {
        Self { workers: Workers::start(workers), folder: files_of(&tables), tables }
    }

    fn replace(&mut self, tables: [Table; 2]) {
        (self.folder, self.tables) = (files_of(&tables), tables);
    }

    fn declarations(&self) -> [String; 2] {
        let folder = self.folder.path().display();
        ["r", "s"].map(|name| format!("CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION '{folder}/{name}/'"))
    }

    pub async fn coordinator(&self) -> SessionContext {
        self.session(self.workers.urls.clone()).await
    }

    /// A session on the files. Without `workers` it is a single process.
    pub async fn session(&self, workers: Vec<String>) -> SessionContext {
        let ctx = Setup { workers, ..Setup::default() }.context(&[]);
        for statement in self.declarations() {
            ctx.sql(&statement).await.unwrap();
        }
        ctx
    }

    /// Asserts that the workers give the rows of one process.
    async fn check(&self, ctx: &SessionContext, sql: &str) -> Report {
        let outcome = run(ctx, sql).await.unwrap_or_else(|error| panic!("{error}\n{sql}"));
        let (report, alone) = (Report::of(&outcome).await, Setup::default().run(&self.tables, sql).await);
        assert_same_rows(&outcome.batches, &alone.batches, &format!("{sql}\n{}", report.0));
        report
    }

    /// As `check`, and asserts that a node with `text` has given rows on several workers.
    async fn check_shared(&self, ctx: &SessionContext, sql: &str, text: &str) -> Report {
        let report = self.check(ctx, sql).await;
        assert!(report.busy_tasks(text) > 1, "{text} is not shared in {sql}\n{}", report.0);
        report
    }

    pub fn command_line(&self, sql: &str) -> [String; 6] {
        let script = format!("SET {SPLIT_FILES} = 1; {}; {sql}", self.declarations().join("; "));
        ["--workers", &self.workers.urls.join(","), "--format", "csv", "-c", &script].map(str::to_owned)
    }
}

/// A folder of Parquet files for each table.
fn files_of(tables: &[Table]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for table in tables {
        std::fs::create_dir(folder.path().join(table.name)).unwrap();
        for (number, batch) in table.partitions.concat().iter().enumerate() {
            std::fs::copy(parquet_file(batch), folder.path().join(format!("{}/{number}.parquet", table.name))).unwrap();
        }
    }
    folder
}

fn in_files(name: &'static str, columns: Vec<(&str, ArrayRef)>) -> Table {
    let whole = batch(columns);
    let rows = whole.num_rows() / 6;
    Table { name, partitions: vec![(0..6).map(|file| whole.slice(file * rows, rows)).collect()] }
}

/// Intervals from `a` to `b` with some NULLs, in 8 groups `g`.
fn intervals(rows: [usize; 2], interval: impl Fn(&mut StdRng) -> (i64, i64)) -> [Table; 2] {
    let mut rng = StdRng::seed_from_u64(7);
    [("r", rows[0]), ("s", rows[1])].map(|(name, rows)| {
        let (a, b): (Vec<_>, Vec<_>) = (0..rows).map(|_| interval(&mut rng)).unzip();
        let g = (0..rows).map(|_| rng.random_range(0..8)).collect();
        let [a, b, g] = [a, b, g].map(|values: Vec<i64>| -> ArrayRef {
            Arc::new(Int64Array::from_iter(values.into_iter().map(|value| rng.random_ratio(49, 50).then_some(value))))
        });
        in_files(name, vec![("a", a), ("b", b), ("g", g), ("p", key_column(&mut rng, &DataType::Utf8View, rows))])
    })
}

fn short(rng: &mut StdRng) -> (i64, i64) {
    let start = rng.random_range(0..4000);
    (start, start + rng.random_range(-1..5))
}

pub fn tables() -> [Table; 2] {
    intervals([600, 600], |rng| {
        let (start, end) = short(rng);
        (start, if rng.random_ratio(1, 100) { end + 1500 } else { end })
    })
}

#[tokio::test(flavor = "multi_thread")]
async fn every_join_type_is_shuffled_by_ranges() {
    let cluster = Cluster::start(3, tables());
    let ctx = cluster.coordinator().await;
    let with_residual = format!("{OVERLAP} AND (r.id + s.id) % 3 > 0");
    for on in [BAND, "r.a >= s.a AND r.a < s.b", OVERLAP, &with_residual, "abs(r.a - s.a) <= r.g"] {
        for kind in 0..JOIN_KINDS {
            let report = cluster.check_shared(&ctx, &join_query(kind, on, &["id", "p"]), JOIN).await;
            assert_eq!(report.rows(RANGES).len(), 2, "{}", report.0);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_join_type_is_shared_without_ranges_too() {
    let cluster = Cluster::start(2, tables());
    let ctx = cluster.coordinator().await;
    let keyed = format!("r.g = s.g AND {BAND}");
    let either = "(s.a BETWEEN r.a AND r.a + 1 OR s.b BETWEEN r.id AND r.id + 1)";
    for (on, threshold) in [("r.a > s.a + 3000", 1 << 20), (either, 1 << 20), (&keyed, 1 << 20), (&keyed, 0)] {
        ctx.sql(&format!("SET datafusion.optimizer.hash_join_single_partition_threshold = {threshold}")).await.unwrap();
        for kind in 0..JOIN_KINDS {
            cluster.check_shared(&ctx, &join_query(kind, on, &["id", "p"]), JOIN).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_small_side_is_broadcast() {
    let cluster = Cluster::start(3, intervals([60, 1200], short));
    let ctx = cluster.coordinator().await;
    let report = cluster.check_shared(&ctx, &join_query(0, OVERLAP, &["id"]), JOIN).await;
    assert!(report.0.contains("NetworkBroadcastExec") && !report.0.contains("PrefapRouteExec"), "{}", report.0);
    for kind in 1..JOIN_KINDS {
        cluster.check(&ctx, &join_query(kind, OVERLAP, &["id"])).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn skew_and_giants_leave_the_tasks_even() {
    type Interval = fn(&mut StdRng) -> (i64, i64);
    let giants: Interval = |rng| if rng.random_ratio(1, 400) { (0, 5000) } else { short(rng) };
    let crowded: Interval = |rng| [(rng.random::<f64>().powi(2) * 1e5).powi(2) as i64; 2].into();
    let one_value: Interval = |rng| if rng.random() { (2000, 2000) } else { short(rng) };
    let mut cluster = Cluster::start(4, tables());
    for interval in [giants, crowded, one_value] {
        cluster.replace(intervals([1800, 1800], interval));
        let ctx = cluster.coordinator().await;
        let sql = format!("SELECT count(*), count(r.id), sum(r.id * s.id) FROM r FULL JOIN s ON {OVERLAP}");
        let report = cluster.check(&ctx, &sql).await;
        let pairs = &report.rows(JOIN)[0];
        let (busiest, total) = (pairs.iter().copied().fold(0.0, f64::max), pairs.iter().sum::<f64>());
        assert!(busiest <= 1.5 * total / 4.0, "{}", report.0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_of_every_type_are_cut() {
    let mut cluster = Cluster::start(3, tables());
    let (mut rng, mut shuffled) = (StdRng::seed_from_u64(3), 0);
    // Parquet has no such intervals.
    for (kind, key) in key_types().iter().filter(|key| !matches!(key, DataType::Interval(_))).enumerate() {
        let mut side = |name| in_files(name, ["a", "b"].map(|end| (end, key_column(&mut rng, key, 120))).to_vec());
        cluster.replace(["r", "s"].map(&mut side));
        let sql = join_query(kind, "r.a >= s.a AND r.a <= s.b AND s.b <= s.a", &["id"]);
        shuffled += usize::from(cluster.check(&cluster.coordinator().await, &sql).await.busy_tasks(RANGES) > 1);
    }
    assert!(shuffled > 10, "{shuffled}");
}

#[tokio::test(flavor = "multi_thread")]
async fn workers_skip_the_pairs_that_one_process_skips() {
    let cluster = Cluster::start(3, tables());
    let ctx = cluster.coordinator().await;
    for on in ["r.a < s.a", OVERLAP, "r.g = s.g AND r.a < s.a", &format!("{OVERLAP} AND r.id <> s.id")] {
        for sql in [
            format!("SELECT count(*), sum(s.b) FROM r JOIN s ON {on}"),
            format!("SELECT r.id, count(*), count(s.id), max(s.b) FROM r LEFT JOIN s ON {on} GROUP BY r.id"),
            format!("SELECT s.g, count(*), sum(s.id), sum(r.b) FROM r RIGHT JOIN s ON {on} GROUP BY s.g"),
            format!("SELECT r.g, s.g, count(*) FROM r JOIN s ON {on} GROUP BY r.g, s.g"),
        ] {
            cluster.check_shared(&ctx, &sql, "PrefapAggregateExec").await;
        }
        let ranked = format!(
            "SELECT r.id, s.id AS other, row_number() OVER (PARTITION BY r.id ORDER BY s.a, s.id) AS n FROM r JOIN s ON {on}"
        );
        cluster.check_shared(&ctx, &format!("SELECT * FROM ({ranked}) WHERE n <= 2"), "best=").await;
    }
    let distinct = "SELECT r.id, count(DISTINCT s.g) FROM r JOIN s ON s.a BETWEEN r.a AND r.a + 500 GROUP BY r.id";
    cluster.check_shared(&ctx, distinct, "by first_occurrences").await;
    for (keys, on) in [("r.id", "r.a < s.a"), ("r.g", OVERLAP), ("r.id", "r.g = s.g AND r.a < s.a")] {
        let calls = "median(s.b), sum((s.b - r.b) * s.g), count(*) FILTER (WHERE s.b > r.b)";
        let sql = format!("SELECT {keys}, {calls} FROM r LEFT JOIN s ON {on} GROUP BY {keys}");
        cluster.check_shared(&ctx, &sql, "by wavelet_matrix").await;
    }
    let all_pairs = format!("SELECT sum((s.b - r.b) * s.g) FROM r JOIN s ON {BAND}");
    cluster.check_shared(&ctx, &all_pairs, "by polynomial").await;
    for by in ["", "ON r.g = s.g"] {
        let sql = format!("SELECT r.id, s.a FROM r ASOF JOIN s MATCH_CONDITION (r.a >= s.a) {by}");
        cluster.check_shared(&ctx, &sql, "best=").await;
    }
    let distance = "abs(r.a - s.a) + abs(r.b - s.b)";
    for on in ["true", "r.g = s.g", "r.id <> s.id AND s.a < r.b"] {
        let ranks = format!("row_number() OVER (PARTITION BY r.id ORDER BY {distance}, s.id)");
        for sql in [
            format!("SELECT r.id, s.id FROM r JOIN s ON {on} QUALIFY {ranks} <= 2"),
            format!("SELECT r.id, min({distance}) FROM r LEFT JOIN s ON {on} GROUP BY r.id"),
            format!("SELECT r.id, s.id FROM r JOIN s ON {on} ORDER BY {distance}, r.id, s.id LIMIT 5"),
        ] {
            cluster.check_shared(&ctx, &sql, "search=best_first").await;
        }
    }
    let on_globe = "SELECT r.id, min(haversine(r.a / 99, r.b / 50, s.a / 99, s.b / 50)) FROM r, s GROUP BY r.id";
    cluster.check_shared(&ctx, on_globe, "search=best_first").await;
    let unmatched = format!("SELECT r.id FROM r LEFT JOIN s ON {OVERLAP} WHERE s.id IS NULL");
    cluster.check_shared(&ctx, &unmatched, "anti_on").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn settings_reach_the_workers() {
    let cluster = Cluster::start(2, tables());
    let ctx = cluster.coordinator().await;
    let sql = "SELECT r.id, s.id FROM r JOIN s ON r.a > s.a + 3000";
    ctx.sql("SET prefap.strategy = 'ftj'").await.unwrap();
    cluster.check_shared(&ctx, "SELECT r.id, s.id FROM r JOIN s ON r.a > s.id", "ftj").await;
    ctx.sql("SET datafusion.execution.time_zone = '+05:00'").await.unwrap();
    let midnight = run(&ctx, "SELECT DISTINCT to_unixtime('1970-01-02T00:00:0' || (id % 1)) FROM r").await.unwrap();
    assert!(midnight.has("NetworkShuffleExec") && midnight.rows() == [(19 * 3600).to_string()]);
    ctx.sql("SET prefap.enabled = false").await.unwrap();
    assert!(!cluster.check(&ctx, sql).await.0.contains("candidate_pairs"));
}

#[test]
fn the_command_line_uses_workers_and_explains_it() {
    let cluster = Cluster::start(2, tables());
    let query = format!("SELECT count(*) AS n, sum(r.id & s.id) AS total FROM r JOIN s ON {BAND}");
    let on_workers = |sql: &str| cli::stdout(&cluster.command_line(sql).each_ref().map(String::as_str));

    assert_eq!(on_workers(&query), cli::csv(&format!("{}; {query}", cluster.declarations().join("; "))));
    let plan = on_workers(&format!("EXPLAIN {query}"));
    assert!([JOIN, RANGES, "NetworkShuffleExec"].iter().all(|node| plan.contains(node)), "{plan}");
    assert!(on_workers(&format!("EXPLAIN ANALYZE {query}")).contains("compared_pairs"));
    // Some tasks never start.
    assert!(
        on_workers(&format!("EXPLAIN ANALYZE SELECT * FROM r JOIN s ON {BAND} AND r.a < -r.id LIMIT 1")).contains(JOIN)
    );
    assert!(cli::failure(&["--workers", "localhost", "-c", "SELECT 1"]).contains("http://127.0.0.1:7001"));
}

#[test]
fn text_files_that_only_the_coordinator_can_read_stay_there() {
    let cluster = Cluster::start(2, tables());
    let path = cluster.folder.path().join("prices.csv");
    std::fs::write(&path, format!("day;price\n{}", "24.12.2026;1,5\n".repeat(500))).unwrap();
    let query = format!("SELECT count(*) FROM '{}' p JOIN s ON s.a < p.price * 100", path.display());
    let on_workers = cli::stdout(&cluster.command_line(&query).each_ref().map(String::as_str));
    assert_eq!(on_workers, cli::csv(&format!("{}; {query}", cluster.declarations().join("; "))));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_error_names_the_worker_that_has_failed() {
    let cluster = Cluster::start(2, tables());
    let ctx = cluster.coordinator().await;
    let sql = format!("SELECT sum(r.id / (s.id % 50)) FROM r JOIN s ON {OVERLAP}");
    let error = run(&ctx, &sql).await.err().unwrap().to_string();
    let named = cluster.workers.urls.iter().filter(|url| error.contains(url.as_str())).count();
    assert!(named == 1 && error.contains("Divide by zero"), "{error}");
}

async fn assert_is_named_after(mishap: fn(&mut Workers)) {
    let mut cluster = Cluster::start(2, ["r", "s"].map(|name| table(name, vec![("a", integers(0..40_000))])));
    let ctx = cluster.coordinator().await;
    // So many rows that the workers can be only a few batches ahead.
    let sql = "SELECT * FROM r JOIN s ON r.a < s.a AND s.a < r.a + 500";
    let mut results = ctx.sql(sql).await.unwrap().execute_stream().await.unwrap();
    results.try_next().await.unwrap().unwrap();
    mishap(&mut cluster.workers);

    let rest = tokio::time::timeout(Duration::from_secs(240), results.try_for_each(|_| async { Ok(()) }));
    let error = rest.await.expect("the query hangs").unwrap_err().to_string();
    assert!(error.contains(&cluster.workers.urls[0]), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_worker_that_is_killed_after_the_first_rows_gives_an_error_with_its_name() {
    assert_is_named_after(|workers| workers.kill(0)).await;
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
async fn a_frozen_worker_does_too() {
    assert_is_named_after(|workers| workers.freeze(0)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn orders_and_windows_survive_a_shuffle() {
    let cluster = Cluster::start(3, tables());
    let ctx = cluster.coordinator().await;
    let file = parquet_file(&batch(vec![("k", integers((0..900).map(|row| row / 3)))]));
    let sorted =
        format!("CREATE EXTERNAL TABLE t STORED AS PARQUET WITH ORDER (k) LOCATION '{}'", file.path().display());
    for statement in [&sorted, "SET datafusion.execution.batch_size = 16"] {
        ctx.sql(statement).await.unwrap();
    }
    let running = run(&ctx, "SELECT k, sum(count(*)) OVER (ORDER BY k) FROM t GROUP BY k ORDER BY k").await.unwrap();
    assert_eq!(running.rows(), Vec::from_iter((0..300).map(|k| format!("{k} {}", 3 * k + 3))));
    assert!(running.has("NetworkShuffleExec"));
    let counts = run(&ctx, "SELECT count(*) OVER (PARTITION BY k) FROM t").await.unwrap();
    assert_eq!(counts.rows(), ["3"; 900]);
    // Without broadcasts the join runs in one task, so the coordinator itself reads the shuffle.
    ctx.sql("SET distributed.broadcast_joins = false").await.unwrap();
    let groups = "SELECT k, count(*) AS n FROM t GROUP BY k";
    let joined = format!("SELECT k FROM (VALUES (3), (4)) v(m) JOIN ({groups}) ON m = n ORDER BY k");
    assert_eq!(run(&ctx, &joined).await.unwrap().rows(), Vec::from_iter((0..300).map(|k| k.to_string())));
    ctx.sql("SET distributed.broadcast_joins = true").await.unwrap();

    for sql in [
        "SELECT id, row_number() OVER (PARTITION BY g ORDER BY id) FROM r WHERE g = 1".to_owned(),
        format!("SELECT r.id, count(*) OVER (PARTITION BY r.g) FROM r JOIN s ON {OVERLAP} WHERE r.g = 1"),
        format!("SELECT r.id, count(*) OVER (PARTITION BY r.g, s.g) FROM r JOIN s ON r.g = s.g AND {OVERLAP}"),
    ] {
        cluster.check(&ctx, &sql).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn groups_of_a_padded_side_are_merged_on_the_workers() {
    let cluster = Cluster::start(3, tables());
    let sql = "SELECT s.g, count(*) FROM r LEFT JOIN s ON r.a < s.a GROUP BY s.g";
    let report = cluster.check_shared(&cluster.coordinator().await, sql, "PrefapAggregateExec").await;
    assert!(report.rows("PartialReduce").concat().iter().sum::<f64>() < 100.0, "{}", report.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn totals_over_long_overlaps_are_swept_on_workers() {
    let cluster = Cluster::start(
        2,
        intervals([30_000, 30_000], |rng| (rng.random_range(0..9000), rng.random_range(1000..10_000))),
    );
    let ctx = cluster.coordinator().await;
    let sql = "SELECT count(*), sum(s.g) FROM r JOIN s ON r.a <= s.a + s.b / 9 AND s.a <= r.a + r.b / 9";
    let report = cluster.check_shared(&ctx, sql, "PrefapAggregateExec").await;
    let compared = report.metric("PrefapAggregateExec", "compared_pairs").concat().into_iter().sum::<f64>();
    assert!(report.busy_tasks(RANGES) == 2 && compared < 20.0 * 60_000.0, "{}", report.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn rewritten_spellings_run_on_workers() {
    let cluster = Cluster::start(2, tables());
    let ctx = cluster.coordinator().await;
    let (first, second) = ("to_timestamp_seconds(r.a)", "to_timestamp_seconds(s.a)");
    for sql in [
        "SELECT count(*) FROM r JOIN s ON s.a BETWEEN r.a AND r.a + (SELECT max(g) FROM s)".to_owned(),
        "SELECT count(*) FROM r, s, range(3) h WHERE s.a BETWEEN r.a + h.value AND r.a + h.value + 2".to_owned(),
        "SELECT count(*) FROM r JOIN s ON r.g <> s.g".to_owned(),
        "SELECT r.id, s.id FROM r JOIN s ON s.a <= r.a WHERE NOT EXISTS (SELECT 1 FROM s c WHERE c.a <= r.a AND c.a > s.a)".to_owned(),
        format!("SELECT r.id, arg_max(s.a, s.id), count_if(s.g > 1) FROM r JOIN s ON date_diff('minute', {first}, {second}) = 1 GROUP BY r.id"),
        format!("SELECT time_bucket(INTERVAL '1 hour', {first} + s.g * INTERVAL '1 hour') FROM r JOIN s ON s.a BETWEEN r.a AND r.a + 1"),
    ] {
        cluster.check(&ctx, &sql).await;
    }
}
