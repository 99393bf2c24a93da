//! Memory limits, spilling, and what is left after a query ends early.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DataFusionError, exec_err};
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::physical_plan::execute_stream_partitioned;
use futures::{StreamExt, TryStreamExt, stream};
use rand::prelude::*;

use crate::aggregates::{fusable_query, measured_table};
use crate::endless::{read_once, stream_of};
use crate::harness::*;
use crate::properties::any_condition;
use crate::tables::*;

fn limited(bytes: usize, disk: DiskManagerBuilder) -> Setup {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(bytes, 1.0).with_disk_manager_builder(disk);
    Setup { runtime: Some(runtime.build_arc().unwrap()), ..Setup::default() }
        .with("datafusion.optimizer.join_reordering", false)
}

fn spilling(bytes: usize) -> Setup {
    limited(bytes, DiskManagerBuilder::default())
}

/// Waits for aborted tasks to be dropped.
async fn assert_nothing_left(runtime: &RuntimeEnv) {
    let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
    let files = || runtime.disk_manager.temp_dir_paths().iter().map(|path| path.read_dir().unwrap().count()).sum();
    for _ in 0..2000 {
        if [runtime.memory_pool.reserved(), files(), tasks()] == [0; 3] {
            return;
        }
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    panic!("{} bytes, {} files and {} tasks are left", runtime.memory_pool.reserved(), files(), tasks());
}

fn counting(rows: i64) -> [Table; 2] {
    ["r", "s"].map(|name| table(name, vec![("a", integers((0..rows).map(|row| row * 7919 % rows)))]))
}

#[tokio::test(flavor = "multi_thread")]
async fn spilled_joins_equal_stock() {
    let types = key_types();
    for (case, mut rng) in seeds(120) {
        let Setup { rule, partitions, .. } = Setup::random(&mut rng);
        let setup = Setup {
            rule,
            partitions,
            batch_size: pick(&mut rng, &[16, 64, 8192]),
            ..spilling(pick(&mut rng, &[1, 12_000]))
        }
        .with("datafusion.optimizer.hash_join_single_partition_threshold", pick(&mut rng, &[0, 1 << 20]));
        let (key_type, payload_kind) = (pick(&mut rng, &types), rng.random::<u8>().into());
        let tables = ["r", "s"].map(|name| random_table(&mut rng, name, &key_type, payload_kind, 200));
        let on = format!(
            "{}{}{}",
            pick(&mut rng, &["", "r.g = s.g AND "]),
            any_condition(&mut rng),
            pick(&mut rng, &["", " AND r.id <> s.id"])
        );
        let sql = join_query(case, &on, &["id", "p"]);
        let outcome = setup.check_prefap(&tables, &sql).await;

        assert!(outcome.metric("spill_count") > 0, "{sql}\n{setup:?}");
        // A `RepartitionExec` keeps its tasks as long as the plan lives.
        drop(outcome);
        assert_nothing_left(setup.runtime.as_ref().unwrap()).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn spilled_aggregates_equal_stock() {
    for (_, mut rng) in seeds(40) {
        // The final aggregate needs its half of the pool, so the join's input is large and its groups few.
        let setup = Setup { batch_size: 256, ..spilling(300_000) };
        let sql = std::iter::repeat_with(|| fusable_query(&mut rng))
            .find(|sql| ![".id", ".t", "r.id, s.g"].iter().any(|groups| sql.ends_with(groups)))
            .unwrap();
        let tables =
            [("r", 2000), ("s", 40)].map(|(name, rows)| measured_table(&mut rng, name, &DataType::Int64, rows));
        let outcome = setup.check_prefap(&tables, &sql).await;
        assert!(outcome.skips_pairs() && outcome.metric("spill_count") > 0, "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn aggregates_of_two_spilled_sides_equal_stock() {
    let (types, mut cases, mut by_grid) = (key_types(), 0, 0);
    for (_, mut rng) in seeds(50) {
        let setup = Setup {
            rule: Rule::Early,
            batch_size: pick(&mut rng, &[16, 32]),
            runtime: Some(nominal_limit(pick(&mut rng, &[1, 30_000]))),
            ..Setup::random(&mut rng)
        };
        let key_type = if rng.random() { DataType::Int64 } else { pick(&mut rng, &types) };
        let tables = ["r", "s"].map(|name| measured_table(&mut rng, name, &key_type, 400));
        let outcome = setup.check_prefap(&tables, &fusable_query(&mut rng)).await;
        cases += 1;
        // Only a grid writes a row twice.
        by_grid += usize::from(outcome.metric("spilled_rows") > 800);
    }
    assert!(by_grid > cases / 4, "{by_grid}");
}

/// Two unrelated keys `x` and `y` that come in no order, and some values.
fn scattered(rows: i64) -> [Table; 2] {
    let mut rng = StdRng::seed_from_u64(1);
    ["r", "s"].map(|name| {
        let mut column = |end: i64| integers((0..rows).map(|_| rng.random_range(0..end)));
        table(name, vec![("x", column(1_000_000)), ("y", column(1_000_000)), ("w", column(13))])
    })
}

#[tokio::test(flavor = "multi_thread")]
async fn an_aggregate_of_two_spilled_sides_joins_each_row_just_a_few_times() {
    const ROWS: usize = 30_000;
    let every_function = "count(*), count(nullif(s.w, 0)), sum(r.w), sum(s.w) FILTER (WHERE s.w > 3), round(avg(s.w), 6), \
        min(r.y), max(s.y::text), round(var(r.w), 6), round(stddev(s.w), 6), first_value(s.w ORDER BY s.y, r.id, s.id)";
    // Half of the rows are in one group, and the others in groups of four.
    let group = |table: &str| format!("{table}.id % 2 * ({table}.id / 8)");
    let grouped = |groups: &str, join: &str| {
        format!("SELECT {groups}, count(*), sum(r.y), max(s.y) FROM {join} GROUP BY {groups}")
    };
    let mut queries = Vec::from_iter(
        [
            "s.x < r.x".to_owned(),
            "s.w <= r.w".to_owned(),
            "s.x::text >= r.x::text".to_owned(),
            "s.x < r.x AND s.y >= r.y".to_owned(),
            "s.x BETWEEN r.x - 400000 AND r.x".to_owned(),
            "abs(s.x - r.x) < 300000".to_owned(),
            "s.x < r.x + r.y AND r.x < s.x + s.y".to_owned(),
            "s.x < r.x AND s.id <> r.id".to_owned(),
            "s.x < r.x AND s.id % 2 = r.id % 2".to_owned(),
            format!("s.x < r.x AND s.y < r.y AND {} = {}", group("s"), group("r")),
        ]
        .map(|on| format!("SELECT {every_function} FROM r JOIN s ON {on}")),
    );
    queries.extend([
        format!("SELECT {every_function} FROM r JOIN s ON s.x < r.x - 500000 OR s.y > r.y + 500000"),
        grouped("r.id", "r LEFT JOIN s ON s.x < r.x AND s.y < r.y"),
        grouped("s.id", "r RIGHT JOIN s ON s.x < r.x - 1000"),
        grouped("r.w, s.id % 2", "r JOIN s ON s.x < r.x"),
        grouped("r.w % 2, s.w", "r JOIN s ON s.x < r.x AND s.y < r.y"),
    ]);
    let tables = scattered(ROWS as i64);
    for sql in queries {
        let limited = Setup { batch_size: 256, runtime: Some(nominal_limit(400_000)), ..Setup::default() };
        let (limited, free) = (limited.run(&tables, &sql).await, Setup::default().run(&tables, &sql).await);
        assert_same_rows(&limited.batches, &free.batches, &sql);
        assert!(limited.skips_pairs() && limited.metric("spill_count") > 0, "{sql}");
        // File by file, each right row would be joined at least twenty times. In a grid the count varies with its
        // sample, up to six times for each of two inequalities and twice for the cells.
        let (joined, spilled) = (limited.metric("input_rows") / ROWS, limited.metric("spilled_rows") / (2 * ROWS));
        assert!(joined <= 14 && spilled <= 8, "joined {joined} and spilled {spilled} times: {sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_spilled_aggregate_raises_no_error_on_a_row_without_a_match() {
    let setup = Setup { batch_size: 16, runtime: Some(nominal_limit(1)), ..Setup::default() };
    for sql in [
        "SELECT sum(1000 / r.a), sum(1000 / (399 - s.a)) FROM r JOIN s ON s.a < r.a",
        "SELECT r.id, sum(1000 / (399 - s.a)) FROM r JOIN s ON s.a < r.a GROUP BY r.id",
        "SELECT count(*) FROM r JOIN s ON s.a * 46116860184273879 - r.a < 5",
    ] {
        assert!(setup.check_prefap(&counting(400), sql).await.metric("spill_count") > 0, "{sql}");
    }
}

/// The best one or two of four prices for each of `rows` trades, in each spelling whose keys may repeat.
fn best_matches(rows: usize, groups: &str) -> [String; 4] {
    let trades = format!("(SELECT value AS id, value * 7919 % {rows} AS t FROM range({rows})) r");
    let prices = format!("(SELECT value * {rows} / 4 AS t FROM range(4)) p");
    let (join, order) = (format!("{trades} JOIN {prices} ON p.t <= r.t"), "ORDER BY p.t DESC");
    [
        format!("SELECT DISTINCT ON ({groups}) p.t FROM {join} ORDER BY {groups}, p.t DESC"),
        format!("SELECT first_value(p.t {order}) AS t FROM {join} GROUP BY {groups}"),
        format!("SELECT p.t FROM {join} QUALIFY row_number() OVER (PARTITION BY {groups} {order}) <= 2"),
        format!("SELECT p.t FROM {join} QUALIFY rank() OVER (PARTITION BY {groups} {order}) = 1"),
    ]
    .map(|rows| format!("SELECT count(*), sum(t) FROM ({rows})"))
}

#[tokio::test(flavor = "multi_thread")]
async fn best_matches_are_ranked_in_any_memory() {
    // With two groups, `rank()` keeps thousands of tied rows that hashing cannot split.
    for (sql, spills) in best_matches(30_000, "r.id")
        .map(|sql| (sql, true))
        .into_iter()
        .chain(best_matches(30_000, "r.id % 2").into_iter().zip([false, false, false, true]))
    {
        let expected = Setup::stock().run(&[], &sql).await.rows();
        for (limit, partitions) in [(20_000, 1), (300_000, 3)] {
            let setup = Setup { partitions, batch_size: 256, ..spilling(limit) };
            let outcome = setup.run(&[], &sql).await;
            assert_eq!(outcome.rows(), expected, "{sql}");
            assert_eq!(outcome.metric("spill_count") > 0, spills, "{limit}: {sql}");
            drop(outcome);
            assert_nothing_left(setup.runtime.as_ref().unwrap()).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_best_matches_of_few_groups_need_no_disk() {
    let no_disk = DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled);
    let setup = Setup { partitions: 1, batch_size: 256, ..limited(200_000, no_disk) };
    for sql in &best_matches(30_000, "r.id % 100")[..3] {
        assert!(setup.check_prefap(&[], sql).await.has(GROUP_JOIN), "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn pieces_that_cannot_match_are_skipped_and_inputs_are_read_once() {
    const ROWS: i64 = 30_000;
    let orders: [fn(i64) -> i64; 2] = [|row| row, |row| row * 7919 % ROWS];
    for (left, right) in [(0, 0), (0, 1), (1, 0), (1, 1)] {
        let ctx = Setup { batch_size: 512, ..spilling(400_000) }.context(&[]);
        for (name, order) in [("r", orders[left]), ("s", orders[right])] {
            let batches: Vec<_> = (0..ROWS / 500)
                .map(|part| batch(vec![("a", integers((part * 500..part * 500 + 500).map(order)))]))
                .collect();
            let input = stream_of(batches[0].schema(), stream::iter(batches).map(Ok));
            ctx.register_table(name, Arc::new(read_once(vec![input]))).unwrap();
        }
        let outcome = run(&ctx, "SELECT r.a, s.a FROM r FULL JOIN s ON s.a BETWEEN r.a + 1 AND r.a + 2").await.unwrap();

        assert_eq!(outcome.metric("output_rows") as i64, 2 * ROWS - 3 + 2);
        // Without skipping, each of some twenty left files would pre-filter every right row.
        assert!(outcome.metric("skipped_piece_pairs") > 100);
        assert!(
            outcome.metric("prefiltered_rows") < 5 * ROWS as usize,
            "{left} {right} {}",
            outcome.metric("prefiltered_rows")
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn one_repeated_key_spills_too() {
    let tables = [("r", 30_000), ("s", 3)].map(|(name, rows)| table(name, vec![("a", integers(vec![7; rows]))]));
    for on in ["r.a <= s.a", "r.a = s.a AND r.id >= s.id"] {
        let outcome =
            Setup { batch_size: 512, ..spilling(100_000) }.check_prefap(&tables, &join_query(3, on, &["id"])).await;
        assert!(outcome.metric("spill_count") > 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_endless_side_joins_a_spilled_table() {
    let [r, s] = counting(300);
    let ctx = spilling(1).context(&[r]);
    let input = s.partitions[0][1].clone();
    let endless = stream_of(input.schema(), stream::iter([Ok(input)]).chain(stream::pending()));
    ctx.register_table("s", Arc::new(read_once(vec![endless]).with_infinite_table(true))).unwrap();
    let mut results =
        ctx.sql("SELECT r.a, s.a FROM r JOIN s ON s.a > r.a + 298").await.unwrap().execute_stream().await.unwrap();
    assert_eq!(rows(&[results.try_next().await.unwrap().unwrap()]), ["0 299"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn without_disk_space_it_runs_if_stock_would_and_else_says_why() {
    let sql = "SELECT r.a FROM r JOIN s ON r.a > s.a + 1990";
    let no_disk = || DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled);
    // The batches fit, as they must for DataFusion's join, but their index does not.
    let outcome = Setup { partitions: 1, ..limited(30_000, no_disk()) }.check_prefap(&counting(2000), sql).await;
    assert_eq!(outcome.metric("stock_joins"), 1);

    for setup in
        [limited(1000, no_disk()), limited(1000, DiskManagerBuilder::default().with_max_temp_directory_size(5000))]
    {
        let error = run(&setup.context(&counting(2000)), sql).await.err().unwrap();
        assert!(matches!(error.find_root(), DataFusionError::ResourcesExhausted(_)), "{error}");
        assert_nothing_left(setup.runtime.as_ref().unwrap()).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn unique_equality_keys_spill_only_where_the_hash_join_would_not_fit() {
    const ROWS: i64 = 60_000;
    let sql = "SELECT count(*), sum(r.id & s.id) FROM r JOIN s ON r.g = s.g AND r.a <= s.a";
    // The batches take 1.4 MB. Dense keys add an array of 0.5 MB, and others a hash table of 2.2 MB.
    for (stride, limit, fits) in
        [(1, 2_400_000, true), (100, 2_400_000, false), (100, 4_400_000, true), (1, 1 << 20, false)]
    {
        let tables = [("r", 7919), ("s", 31)].map(|(name, step)| {
            let part = |part: i64| {
                let rows = || part * 1000..(part + 1) * 1000;
                batch(vec![
                    ("g", integers(rows().map(|row| row * stride))),
                    ("a", integers(rows().map(|row| row * step % ROWS))),
                ])
            };
            Table { name, partitions: vec![(0..ROWS / 1000).map(part).collect()] }
        });
        let outcome = Setup { partitions: 1, ..spilling(limit) }.check_prefap(&tables, sql).await;
        assert_eq!(
            (outcome.metric("stock_joins") > 0, outcome.metric("spill_count") == 0),
            (fits, fits),
            "{stride} {limit}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_or_a_cancel_leaves_nothing_behind() {
    for setup in [spilling(1 << 30), spilling(1 << 20)] {
        let (ctx, runtime) = (setup.context(&counting(100_000)), setup.runtime.as_ref().unwrap());
        let sql = "SELECT * FROM r JOIN s ON r.a < s.a";
        // As in DataFusion's nodes, a plan holds its shared state until each partition has started, so it is dropped.
        assert_eq!(run(&ctx, &format!("{sql} LIMIT 5")).await.unwrap().rows().len(), 5);
        assert_nothing_left(runtime).await;

        for wait in [0, 5, 30, 300] {
            let plan = plan(&ctx, sql).await.unwrap();
            let results = futures::stream::select_all(execute_stream_partitioned(plan, ctx.task_ctx()).unwrap());
            let drained = tokio::time::timeout(Duration::from_millis(wait), results.try_for_each(|_| async { Ok(()) }));
            assert!(drained.await.is_err());
            assert_nothing_left(runtime).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_inputs_error_or_panic_reaches_the_caller_and_hangs_no_partition() {
    for (broken, panics, limit) in (0..8).map(|case| (["r", "s"][case % 2], case & 2 == 0, [1, 1 << 30][case / 4])) {
        let setup = Setup { partitions: 3, ..spilling(limit) };
        let ctx = setup.context(&counting(500));
        let good = batch(vec![("a", integers(0..500))]);
        let failure =
            stream::once(
                async move { if panics { panic!("the source broke") } else { exec_err!("the source broke") } },
            );
        let input = stream_of(good.schema(), stream::iter([Ok(good)]).chain(failure));
        ctx.deregister_table(broken).unwrap();
        ctx.register_table(broken, Arc::new(read_once(vec![input]))).unwrap();

        let plan = plan(&ctx, "SELECT * FROM r FULL JOIN s ON r.a < s.a").await.unwrap();
        let partitions = execute_stream_partitioned(plan, ctx.task_ctx()).unwrap().into_iter();
        let ends = futures::future::join_all(partitions.map(|batches| tokio::spawn(batches.try_collect::<Vec<_>>())));
        let ends = tokio::time::timeout(Duration::from_secs(60), ends).await.expect("a partition hangs");
        let failed = ends.iter().filter(|end| format!("{end:?}").contains("the source broke")).count();
        assert!(
            if broken == "r" { failed == ends.len() && failed > 1 } else { failed >= 1 },
            "{broken} {panics} {limit}: {failed}"
        );
        drop((ends, ctx));
        assert_nothing_left(setup.runtime.as_ref().unwrap()).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn more_than_four_billion_rows_come_out() {
    let ctx = Setup { batch_size: 1 << 16, ..Setup::default() }.context(&counting(100_000));
    let results = ctx.sql("SELECT FROM r JOIN s ON r.a <= s.a").await.unwrap().execute_stream().await.unwrap();
    let rows = results.try_fold(0, |rows, batch| async move { Ok(rows + batch.num_rows() as u64) }).await.unwrap();
    assert_eq!(rows, 100_000 * 100_001 / 2);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "writes 2.3 GB to disk"]
async fn a_string_column_past_two_gibibytes_is_joined_in_pieces() {
    let text: ArrayRef = Arc::new(StringArray::from_iter_values(std::iter::repeat_n("x".repeat(1 << 16), 1000)));
    let part = |part: i64| batch(vec![("a", integers(part * 1000..part * 1000 + 1000)), ("p", Arc::clone(&text))]);
    let batches: Vec<RecordBatch> = (0..35).map(part).collect();
    let tables = [Table { name: "r", partitions: vec![batches] }, table("s", vec![("a", integers(0..35_000))])];
    let sql = "SELECT sum(octet_length(r.p) + s.a - r.a) FROM r JOIN s ON s.a BETWEEN r.a AND r.a + 0 * r.id";
    let setup = Setup::default().with("datafusion.optimizer.join_reordering", false);
    assert_eq!(setup.run(&tables, sql).await.rows(), [(35_000i64 << 16).to_string()]);
}
