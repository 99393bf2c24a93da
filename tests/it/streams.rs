//! Joins on endless streams, in windows or with a table.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use datafusion::arrow::array::TimestampSecondArray;
use datafusion::arrow::datatypes::DataType;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::execute_stream;
use datafusion_prefap::{ArrowJoin, Comparison, JoinCondition, JoinType};
use futures::{StreamExt, TryStreamExt, stream};
use rand::prelude::*;

use crate::endless::*;
use crate::harness::*;
use crate::properties::any_condition;
use crate::tables::*;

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
    cut_in_order(rng, name, &batch(vec![("a", a), ("b", b), ("g", groups), ("ts", Arc::new(times))]))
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
    let delayed = |name: &str| format!("watermark({name}, ts, INTERVAL '5 seconds')");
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
        ("r JOIN (VALUES (1, 1), (2, 5)) s(a, b) ON r.a = s.a AND r.a >= s.b".to_owned(), &[0, 1, 2], &["1 1"]),
        ("(VALUES (1, 1), (2, 5)) s(a, b) JOIN r ON r.a = s.a AND r.a >= s.b".to_owned(), &[0, 1, 2], &["1 1"]),
        ("r LEFT JOIN (VALUES (1), (5)) s(a) ON r.a = s.a".to_owned(), &[0, 1, 2], &["0 NULL", "1 1", "2 NULL"]),
        ("r JOIN (VALUES (1, 0), (2, 2)) s(a, b) ON r.a = s.a AND r.a <> s.b".to_owned(), &[0, 1, 2], &["1 1"]),
        // A row within the delay still joins its window, which closes once the delay has passed too.
        (format!("{} JOIN {} ON {MINUTE} AND r.a > s.a", delayed("r"), delayed("s")), &[0, 61, 59, 65], &["2 0"]),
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
async fn a_windows_totals_leave_when_it_closes() {
    let (counted, minute) = (
        "count_window(r, 3) JOIN count_window(s, 3) ON r.window_id = s.window_id AND r.a > s.a",
        "date_bin(INTERVAL '1 minute', r.ts)",
    );
    for (sql, expected) in [
        (format!("SELECT r.window_id, count(*), sum(s.a) FROM {counted} GROUP BY r.window_id"), &["0 3 1"][..]),
        (format!("SELECT s.window_id, r.a, count(*) FROM {counted} GROUP BY 1, 2 HAVING count(*) > 1"), &["0 2 2"]),
        (
            format!("SELECT {minute}, count(*) FROM r JOIN s ON {MINUTE} AND r.a > s.a GROUP BY 1"),
            &["1970-01-01T00:00:00 3"],
        ),
        (
            format!("SELECT r.a, count(s.a), {minute} FROM r LEFT JOIN s ON {MINUTE} AND r.a > s.a + 1 GROUP BY 3, 1"),
            &["0 0 1970-01-01T00:00:00", "1 0 1970-01-01T00:00:00", "2 1 1970-01-01T00:00:00"],
        ),
    ] {
        let ctx = Setup { partitions: 4, ..Setup::default() }.context(&[]);
        ["r", "s"].iter().for_each(|name| register_endless(&ctx, name, open(timed([0, 1, 59, 60]))));
        let outcome = Outcome { plan: plan(&ctx, &sql).await.unwrap(), batches: Vec::new() };
        assert!(outcome.skips_pairs() || outcome.has(&format!("each=[{GROUP_JOIN}")), "{}", outcome.explain());
        let results = execute_stream(outcome.plan, ctx.task_ctx()).unwrap();
        assert_eq!(first_rows(results, expected.len()).await, expected, "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn totals_of_windows_equal_brute_force() {
    for (_, mut rng) in seeds(80) {
        let setup = Setup { rule: Rule::Early, ..Setup::random(&mut rng) };
        let tables = ["r", "s"].map(|name| random_stream(&mut rng, name, &DataType::Int32, 120));
        let kind = pick(&mut rng, &["", "", "LEFT"]);
        let rest = format!("{}{}", pick(&mut rng, &["", "r.g = s.g AND "]), any_condition(&mut rng));
        let groups = pick(&mut rng, &["", "", ", r.g", ", s.g", ", r.id"]);
        let totals = pick(&mut rng, &["count(*)", "sum(s.id), min(r.a)", "count(DISTINCT s.g)", "sum(r.id & s.id)"]);
        let query = |input: &str, window: &str| {
            let [[r, s], [rw, sw]] = [input, window].map(|text| ["r", "s"].map(|name| text.replace('@', name)));
            format!(
                "SELECT {rw}{groups}, {totals} FROM {r} {kind} JOIN {s} ON {rw} = {sw} AND {rest} GROUP BY {rw}{groups}"
            )
        };
        let minutes = query("@", "date_bin(INTERVAL '1 minute', @.ts)");
        for (sql, brute_force) in
            [(query("count_window(@, 25)", "@.window_id"), query("@", "@.id / 25")), (minutes.clone(), minutes)]
        {
            let outcome = check_streaming(&setup, &tables, &["r", "s"], &sql, &brute_force).await;
            assert!(outcome.has("each="), "{sql}\n{}", outcome.explain());
        }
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
        ("r JOIN s ON s.ts <= r.ts", "An interval slides with each row"),
        ("r JOIN s ON s.ts <= r.ts", "A window finds no match across its boundaries"),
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
