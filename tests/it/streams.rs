//! Joins on endless streams.

use std::num::NonZeroU64;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use datafusion::arrow::array::{RecordBatch, TimestampSecondArray};
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::catalog::streaming::StreamingTable;
use datafusion::error::Result;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execute_stream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::prelude::{SessionContext, col};
use datafusion_prefap::{ArrowJoin, Comparison, JoinCondition, JoinType};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use rand::prelude::*;

use crate::harness::*;
use crate::properties::any_condition;
use crate::tables::*;

/// A source that can be read once.
struct Source(SchemaRef, Mutex<Option<SendableRecordBatchStream>>);

impl std::fmt::Debug for Source {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("Source")
    }
}

impl PartitionStream for Source {
    fn schema(&self) -> &SchemaRef {
        &self.0
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        self.1.lock().unwrap().take().expect("the input is read once")
    }
}

pub fn stream_of(
    schema: SchemaRef,
    batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
) -> SendableRecordBatchStream {
    Box::pin(RecordBatchStreamAdapter::new(schema, batches))
}

/// A table with a partition for each stream.
pub fn read_once(partitions: Vec<SendableRecordBatchStream>) -> StreamingTable {
    let schema = partitions[0].schema();
    let source = |batches| Arc::new(Source(Arc::clone(&schema), Mutex::new(Some(batches)))) as _;
    StreamingTable::try_new(Arc::clone(&schema), partitions.into_iter().map(source).collect()).unwrap()
}

/// Declared as ordered by `ts`, if it has that column.
fn register_endless(ctx: &SessionContext, name: &str, batches: SendableRecordBatchStream) {
    let order = batches.schema().index_of("ts").map(|_| col("ts").sort(true, false));
    let table = read_once(vec![batches]).with_infinite_table(true).with_sort_order(order.into_iter().collect());
    ctx.register_table(name, Arc::new(table)).unwrap();
}

/// Gives `batch`, and then stays open.
fn open(batch: RecordBatch) -> SendableRecordBatchStream {
    stream_of(batch.schema(), stream::iter([Ok(batch)]).chain(stream::pending()))
}

/// Reads until `count` rows have come, which must not need the sources to end.
async fn first_rows(mut results: SendableRecordBatchStream, count: usize) -> Vec<String> {
    let mut batches = Vec::new();
    while rows(&batches).len() < count {
        let next = tokio::time::timeout(Duration::from_secs(20), results.try_next());
        batches.push(next.await.expect("results were held back").unwrap().unwrap());
    }
    sorted_rows(&batches)
}

fn timed(seconds: impl IntoIterator<Item = i64>) -> RecordBatch {
    let seconds = TimestampSecondArray::from_iter_values(seconds);
    batch(vec![("a", integers(0..seconds.len() as i64)), ("ts", Arc::new(seconds))])
}

const MINUTE: &str = "date_bin(INTERVAL '1 minute', r.ts) = date_bin(INTERVAL '1 minute', s.ts)";

/// Rows with keys, a group and a time that now and then skips minutes, in ragged batches that keep their order.
fn random_stream(rng: &mut StdRng, name: &'static str, key_type: &DataType, rows: usize) -> Table {
    let mut now = 0;
    let mut tick = || {
        now += if rng.random_ratio(1, 30) { 200 } else { rng.random_range(0..3) };
        now
    };
    let times = TimestampSecondArray::from_iter_values((0..rows).map(|_| tick()));
    let groups = integers((0..rows).map(|_| rng.random_range(0..2)));
    let (a, b) = (key_column(rng, key_type, rows), key_column(rng, key_type, rows));
    let whole = batch(vec![("a", a), ("b", b), ("g", groups), ("ts", Arc::new(times))]);
    let mut cuts: Vec<usize> =
        (0..rng.random_range(0..30)).map(|_| rng.random_range(0..=rows)).chain([0, rows]).collect();
    cuts.sort_unstable();
    Table { name, partitions: vec![cuts.windows(2).map(|ends| whole.slice(ends[0], ends[1] - ends[0])).collect()] }
}

/// Runs `sql` with the `endless` tables as unbounded sources, and compares it with `brute_force` on bounded ones.
async fn check_streaming(setup: &Setup, tables: &[Table], endless: &[&str], sql: &str, brute_force: &str) -> Outcome {
    let (streams, bounded): (Vec<_>, Vec<_>) = tables.iter().cloned().partition(|table| endless.contains(&table.name));
    let ctx = setup.context(&bounded);
    for Table { name, partitions } in streams {
        let batches = partitions.concat();
        // A source that is sometimes pending lets a window close before the next row.
        let schema = batches[0].schema();
        let batches = stream::iter(batches).then(|batch| async {
            tokio::task::yield_now().await;
            Ok(batch)
        });
        register_endless(&ctx, name, stream_of(schema, batches));
    }
    let outcome = run(&ctx, sql).await.unwrap_or_else(|error| panic!("{error}\n{sql}"));
    let expected = Setup::stock().run(tables, brute_force).await;
    assert_same_rows(&outcome.batches, &expected.batches, &format!("{sql}\n{setup:?}\n{}", outcome.explain()));
    outcome
}

#[tokio::test(flavor = "multi_thread")]
async fn windows_equal_brute_force() {
    let types = key_types();
    for (case, mut rng) in seeds(240) {
        let setup = Setup { rule: Rule::Early, ..Setup::random(&mut rng) };
        let key_type = pick(&mut rng, &types);
        let tables = ["r", "s"].map(|name| {
            let rows = pick(&mut rng, &[0, 90, 130, 130]);
            random_stream(&mut rng, name, &key_type, rows)
        });
        let (size, filter) = (pick(&mut rng, &[1, 7, 45, 500]), pick(&mut rng, &["", " WHERE id % 50 > 20"]));
        let rest = format!("{}{}", pick(&mut rng, &["", "", "r.g = s.g AND "]), any_condition(&mut rng));
        let query = |input: &dyn Fn(&str) -> String, window: &str| {
            let join = join_query(case, &format!("{window} AND {rest}"), &["id"]);
            format!(
                "WITH r AS (SELECT * FROM {}{filter}), s AS (SELECT * FROM {}{filter}) {join}",
                input("r"),
                input("s")
            )
        };
        let plain = |name: &str| format!("public.{name}");
        let (sql, brute_force) = match rng.random() {
            true => (query(&plain, MINUTE), query(&plain, MINUTE)),
            false => (
                query(&|name| format!("count_window(public.{name}, {size})"), "r.window_id = s.window_id"),
                query(&plain, &format!("r.id / {size} = s.id / {size}")),
            ),
        };
        assert!(
            check_streaming(&setup, &tables, &["r", "s"], &sql, &brute_force).await.has("PrefapWindowJoinExec"),
            "{sql}"
        );
        if case % 4 == 0 {
            assert!(check_streaming(&setup, &tables, &[], &sql, &brute_force).await.has("PrefapJoinExec"));
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn three_streams_equal_brute_force() {
    for (_, mut rng) in seeds(40) {
        let setup = Setup { rule: Rule::Early, batch_size: 64, ..Setup::random(&mut rng) };
        let tables = ["r", "s", "t"].map(|name| random_stream(&mut rng, name, &DataType::Int64, 80));
        let (first, second) = (pick(&mut rng, &["", "LEFT"]), pick(&mut rng, &["", "LEFT", "FULL"]));
        let query = |input: &str, window: &str| {
            let ([r, s, t], [rw, sw, tw]) = (
                ["r", "s", "t"].map(|name| input.replace('@', name)),
                ["r", "s", "t"].map(|name| window.replace('@', name)),
            );
            format!(
                "SELECT r.id, s.id, t.id FROM {r} {first} JOIN {s} ON {rw} = {sw} AND r.a < s.a {second} JOIN {t} ON {rw} = {tw} AND r.b <= t.b"
            )
        };
        let minutes = query("@", "date_bin(INTERVAL '1 minute', @.ts)");
        for (sql, brute_force) in
            [(query("count_window(@, 9)", "@.window_id"), query("@", "@.id / 9")), (minutes.clone(), minutes)]
        {
            let outcome = check_streaming(&setup, &tables, &["r", "s", "t"], &sql, &brute_force).await;
            assert_eq!(outcome.explain().matches("PrefapWindowJoinExec").count(), 2, "{}", outcome.explain());
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_against_a_table_needs_no_window() {
    for (case, mut rng) in seeds(60) {
        let setup = Setup { rule: Rule::Early, ..Setup::random(&mut rng) };
        let tables = ["r", "s"].map(|name| random_stream(&mut rng, name, &DataType::Int64, 70));
        let sql = join_query(
            case,
            &format!("{}{}", pick(&mut rng, &["", "r.g = s.g AND "]), any_condition(&mut rng)),
            &["id"],
        );
        assert!(
            check_streaming(&setup, &tables, &[pick(&mut rng, &["r", "s"])], &sql, &sql).await.has("PrefapJoinExec")
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_window_is_shared_out() {
    let tables = ["r", "s"].map(|name| Table { name, partitions: vec![vec![batch(vec![("a", integers(0..4200))])]] });
    let on = "r.a > s.a + 4100";
    let sql = format!(
        "SELECT r.id, s.id FROM count_window(r, 5000) FULL JOIN count_window(s, 5000) ON r.window_id = s.window_id AND {on}"
    );
    check_streaming(
        &Setup { partitions: 3, ..Setup::default() },
        &tables,
        &["r", "s"],
        &sql,
        &join_query(3, on, &["id"]),
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn dense_windows_carry_their_own_id() {
    let tables = ["r", "s"].map(|name| Table { name, partitions: vec![vec![batch(vec![("a", integers(0..400))])]] });
    let sql = "SELECT r.window_id, s.window_id, r.a, s.a FROM count_window(r, 150) JOIN count_window(s, 150) ON r.window_id = s.window_id AND r.a <= s.a";
    let brute_force = "SELECT r.id / 150, s.id / 150, r.a, s.a FROM r JOIN s ON r.id / 150 = s.id / 150 AND r.a <= s.a";
    check_streaming(&Setup { batch_size: 400, ..Setup::default() }, &tables, &["r", "s"], sql, brute_force).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn results_leave_while_the_sources_are_open() {
    let counted = "count_window(r, 3) JOIN count_window(s, 3) ON r.window_id = s.window_id AND r.a > s.a";
    let three = "JOIN count_window(t, 3) ON s.window_id = t.window_id AND t.a < s.a";
    for (from, seconds, expected) in [
        // Exactly one window's rows: no row of the next one is needed to close it.
        (counted.to_owned(), &[0, 1, 2][..], &["1 0", "2 0", "2 1"][..]),
        (format!("{counted} WHERE s.a < 1"), &[0, 1, 2], &["1 0", "2 0"]),
        (format!("{counted} {three}"), &[0, 1, 2], &["2 1"]),
        (format!("r JOIN s ON {MINUTE} AND r.a > s.a"), &[0, 59, 60], &["1 0"]),
        (format!("r LEFT JOIN s ON {MINUTE} AND r.a > s.a WHERE r.a <> 7 AND s.a IS NULL"), &[0, 59, 60], &["0 NULL"]),
        ("r JOIN (VALUES (1), (5)) s(a) ON r.a > s.a WHERE r.a <> 7".to_owned(), &[0, 1, 2], &["2 1"]),
        ("(VALUES (1), (5)) s(a) RIGHT JOIN r ON r.a > s.a".to_owned(), &[0, 1, 2], &["0 NULL", "1 NULL", "2 1"]),
        (
            "r ASOF JOIN (VALUES (0), (1)) s(a) MATCH_CONDITION (r.a > s.a)".to_owned(),
            &[0, 1, 2],
            &["0 NULL", "1 0", "2 1"],
        ),
    ] {
        let ctx = Setup { partitions: 4, ..Setup::default() }.context(&[]);
        ["r", "s", "t"].iter().for_each(|name| register_endless(&ctx, name, open(timed(seconds.iter().copied()))));
        let plan = plan(&ctx, &format!("SELECT r.a, s.a FROM {from}")).await.unwrap();
        let results = execute_stream(plan, ctx.task_ctx()).unwrap();
        assert_eq!(first_rows(results, expected.len()).await, expected, "{from}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fast_side_is_held_back_and_memory_stays_flat() {
    const WINDOWS: i64 = 100_000;
    // Far less than the streams, which a leak of a few bytes for each window would exceed.
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(200_000, 1.0).build_arc().unwrap();
    let ctx = Setup { runtime: Some(Arc::clone(&runtime)), ..Setup::default() }.context(&[]);
    let (hundred, sent) = (batch(vec![("a", integers(0..100))]), Arc::new(AtomicUsize::new(0)));
    let counter = Arc::clone(&sent);
    let fast = stream::repeat(hundred.clone()).inspect(move |_| _ = counter.fetch_add(1, Ordering::Relaxed));
    let slow = stream::repeat(hundred.clone()).take(WINDOWS as usize / 50).chain(stream::pending());
    register_endless(&ctx, "r", stream_of(hundred.schema(), fast.map(Ok)));
    register_endless(&ctx, "s", stream_of(hundred.schema(), slow.map(Ok)));

    let sql =
        "SELECT r.window_id FROM count_window(r, 2) JOIN count_window(s, 2) ON r.window_id = s.window_id AND r.a < s.a";
    let plan = plan(&ctx, sql).await.unwrap();
    let mut results = execute_stream(plan, ctx.task_ctx()).unwrap();
    for window in 0..WINDOWS {
        assert_eq!(results.try_next().await.unwrap().unwrap().column(0), &integers([window]));
    }
    assert!(sent.load(Ordering::Relaxed) <= WINDOWS as usize / 50 + 1);
    drop(results);
    assert_eq!(runtime.memory_pool.reserved(), 0);
}

#[tokio::test]
async fn errors_name_their_cause() {
    let minutes = format!("r JOIN s ON {MINUTE} AND r.a > s.a");
    for (from, cause) in [
        (minutes.as_str(), "ascending order of ts, but 1970-01-01T00:00:03 came after 1970-01-01T00:00:05"),
        ("r JOIN s ON r.a > s.a", "needs a window. Count rows: FROM count_window(r, 1000)"),
        ("count_window(r, 0)", "at least 1, not 0"),
        ("count_window(r, -3)", "at least 1, not -3"),
        ("count_window(r)", "count_window(trades, 1000)"),
        ("count_window(absent, 5)", "table 'datafusion.public.absent' not found"),
        ("count_window((SELECT * FROM count_window(r, 2)), 5)", "already has one"),
    ] {
        let ctx = Setup::default().context(&[]);
        let (first, second) = (timed([1, 5]), timed([3]));
        register_endless(&ctx, "r", stream_of(first.schema(), stream::iter([Ok(first), Ok(second)])));
        register_endless(&ctx, "s", open(timed([1])));
        let sql = format!("SELECT * FROM {from}");
        let error = tokio::time::timeout(Duration::from_secs(20), run(&ctx, &sql)).await.unwrap().err().unwrap();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn count_window_keeps_a_files_order_with_any_partitioning() {
    let sql =
        "SELECT window_id, min(ts), max(ts), count(*) FROM count_window(wind, 5000) WHERE station <> 'JFK' GROUP BY 1";
    let mut answers = Vec::new();
    for (partitions, batch_size) in [(1, 8192), (4, 300)] {
        let setup = Setup { partitions, batch_size, ..Setup::default() }
            .with("datafusion.optimizer.repartition_file_min_size", 1);
        let ctx = setup.context(&[]);
        ctx.register_csv("wind", "data/wind.csv", Default::default()).await.unwrap();
        answers.push(sorted_rows(&run(&ctx, sql).await.unwrap().batches));
    }
    assert!(answers[0].len() == 6 && answers[0] == answers[1], "{answers:?}");
}

#[tokio::test]
async fn the_arrow_api_joins_streams() {
    let join = ArrowJoin::new(JoinCondition::new("a", Comparison::Gt, "a"), JoinType::Inner);
    let input = || batch(vec![("a", integers([5, 6, 7])), ("w", integers([0, 0, 1]))]);

    let counted = join.count_windows(open(input()), open(input()), NonZeroU64::new(2).unwrap()).unwrap();
    assert_eq!(first_rows(counted, 1).await, ["1 6 0 0 0 5 0 0"]);
    let ordered = join.ordered_windows(open(input()), "w", open(input()), "w").unwrap();
    assert_eq!(first_rows(ordered, 1).await, ["1 6 0 0 5 0"]);
    let looked_up = join.stream_with_table(open(input()), &[input().slice(1, 1)]).unwrap();
    assert_eq!(first_rows(looked_up, 1).await, ["2 7 1 1 6 0"]);
}

#[cfg(all(unix, feature = "cli"))]
#[test]
fn the_command_line_prints_windows_from_named_pipes_as_they_close() {
    use std::io::{BufRead, BufReader, Write};

    let folder = tempfile::tempdir().unwrap();
    let pipes = ["r", "s"].map(|name| (name, folder.path().join(name)));
    let mut sql = String::new();
    for (name, path) in &pipes {
        assert!(std::process::Command::new("mkfifo").arg(path).status().unwrap().success());
        sql += &format!(
            "CREATE UNBOUNDED EXTERNAL TABLE {name} (a INT) STORED AS CSV LOCATION '{}' OPTIONS ('format.has_header' 'false');",
            path.display()
        );
    }
    sql += "SELECT r.a AS x, s.a AS y FROM count_window(r, 2) JOIN count_window(s, 2) ON r.window_id = s.window_id AND r.a > s.a";
    let mut child = crate::cli::command(&["--format", "csv", "-c", &sql]).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);

    let mut writers = pipes.map(|(_, path)| std::fs::File::create(path).unwrap());
    writers.iter_mut().for_each(|pipe| pipe.write_all(b"1\n2\n").unwrap());
    assert_eq!(lines.by_ref().take(2).collect::<Vec<_>>(), ["x,y", "2,1"]);
    // The last window is not full, and is joined when the pipes close.
    writers.into_iter().zip([b"9\n", b"4\n"]).for_each(|(mut pipe, row)| pipe.write_all(row).unwrap());
    assert_eq!(lines.collect::<Vec<_>>(), ["9,4"]);
    assert!(child.wait().unwrap().success());
}
