//! Interval joins of two streams, and streams that are ordered up to a delay.

use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::{Float64Array, RecordBatch, TimestampSecondArray};
use datafusion::arrow::datatypes::DataType;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::execute_stream;
use datafusion::prelude::col;
use datafusion_prefap::{ArrowJoin, JoinCondition, JoinType, OrderedStream};
use futures::{StreamExt, TryStreamExt, stream};
use rand::prelude::*;

use crate::endless::*;
use crate::harness::*;
use crate::properties::any_condition;
use crate::tables::*;

const BAND: &str = "s.ts BETWEEN r.ts - INTERVAL '5 seconds' AND r.ts";

/// `ts` has bursts and gaps. `at` is the same time, late by up to `delay` seconds.
fn random_stream(rng: &mut StdRng, name: &'static str, delay: i64) -> Table {
    let (rows, step, mut now) = (pick(rng, &[0, 1, 60, 140, 140, 140]), pick(rng, &[1, 2, 6]), 0);
    let mut tick = || {
        now += if rng.random_ratio(1, 30) { rng.random_range(0..90) } else { rng.random_range(0..=step) };
        now
    };
    let times: Vec<i64> = (0..rows).map(|_| tick()).collect();
    let late = TimestampSecondArray::from_iter_values(times.iter().map(|time| time - rng.random_range(0..=delay)));
    let whole = batch(vec![
        ("a", key_column(rng, &DataType::Int32, rows)),
        ("b", key_column(rng, &DataType::Int32, rows)),
        ("g", integers((0..rows).map(|_| rng.random_range(0..3)))),
        ("ts", Arc::new(TimestampSecondArray::from(times))),
        ("at", Arc::new(late)),
    ]);
    cut_in_order(rng, name, &whole)
}

/// A band on the column `@` of two tables.
fn any_band(rng: &mut StdRng, r: &str, s: &str) -> String {
    let (low, high) = pick(rng, &[(5, 0), (0, 7), (3, 3), (0, 0), (-2, 9), (40, -10), (-4, 1), (500, 500)]);
    let (low, high) = (format!("INTERVAL '{low} seconds'"), format!("INTERVAL '{high} seconds'"));
    match rng.random_range(0..4) {
        0 => format!("{s}.@ BETWEEN {r}.@ - {low} AND {r}.@ + {high}"),
        1 => format!("{s}.@ > {r}.@ - {low} AND {s}.@ < {r}.@ + {high}"),
        2 => format!("{r}.@ <= {s}.@ + {low} AND {r}.@ > {s}.@ - {high}"),
        _ => format!("{s}.@ + {low} >= {r}.@ AND {r}.@ + {high} >= {s}.@"),
    }
}

/// `sql` on streams that are in order of `ts`, or else up to a delay in `at`; and the same for bounded tables.
fn spell(rng: &mut StdRng, names: &[&str], delay: i64, sql: &str) -> [String; 2] {
    let (column, filter) = (if delay == 0 { "ts" } else { "at" }, pick(rng, &["", "", " WHERE id % 40 > 9"]));
    let delayed = if delay == 0 { "@".to_owned() } else { format!("watermark(@, at, INTERVAL '{delay} seconds')") };
    [&delayed, "@"].map(|input| {
        let table =
            |name| format!("{name} AS (SELECT * FROM {}{filter})", input.replace('@', &format!("public.{name}")));
        format!("WITH {} {}", names.iter().map(table).collect::<Vec<_>>().join(", "), sql.replace('@', column))
    })
}

#[tokio::test(flavor = "multi_thread")]
async fn intervals_equal_the_join_of_bounded_tables() {
    for (case, mut rng) in seeds(500) {
        let (setup, delay) = (Setup { rule: Rule::Early, ..Setup::random(&mut rng) }, pick(&mut rng, &[0, 0, 1, 12]));
        let tables = ["r", "s"].map(|name| random_stream(&mut rng, name, delay));
        let mut on = format!("{}{}", pick(&mut rng, &["", "r.g = s.g AND "]), any_band(&mut rng, "r", "s"));
        if rng.random_ratio(1, 3) {
            on += &format!(" AND {}", any_condition(&mut rng));
        }
        let [sql, bounded] = spell(&mut rng, &["r", "s"], delay, &join_query(case, &on, &["id"]));
        let outcome = check_streaming(&setup, &tables, &["r", "s"], &sql, &bounded).await;
        assert!(outcome.has("PrefapIntervalJoinExec"), "{sql}\n{}", outcome.explain());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn three_streams_equal_the_join_of_bounded_tables() {
    for (_, mut rng) in seeds(80) {
        let (setup, delay) = (Setup { rule: Rule::Early, ..Setup::random(&mut rng) }, pick(&mut rng, &[0, 4]));
        let setup = Setup { batch_size: setup.batch_size.max(17), ..setup };
        let tables = ["r", "s", "t"].map(|name| random_stream(&mut rng, name, delay));
        let (first, second) = (pick(&mut rng, &["", "LEFT"]), pick(&mut rng, &["", "LEFT", "FULL"]));
        let linked = pick(&mut rng, &["r", "s"]);
        let (one, other) = (any_band(&mut rng, "r", "s"), any_band(&mut rng, linked, "t"));
        let sql = format!(
            "SELECT r.id, s.id, t.id FROM r {first} JOIN s ON {one} AND r.a < s.a {second} JOIN t ON {other} AND t.g = {linked}.g"
        );
        let [sql, bounded] = spell(&mut rng, &["r", "s", "t"], delay, &sql);
        let outcome = check_streaming(&setup, &tables, &["r", "s", "t"], &sql, &bounded).await;
        assert_eq!(outcome.explain().matches("PrefapIntervalJoinExec").count(), 2, "{}", outcome.explain());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn windows_of_late_rows_equal_the_join_of_bounded_tables() {
    for (case, mut rng) in seeds(100) {
        let (setup, delay) = (Setup { rule: Rule::Early, ..Setup::random(&mut rng) }, pick(&mut rng, &[1, 12, 70]));
        let tables = ["r", "s"].map(|name| random_stream(&mut rng, name, delay));
        let on = "date_bin(INTERVAL '20 seconds', r.@) = date_bin(INTERVAL '20 seconds', s.@) AND r.a < s.a";
        let [sql, bounded] = spell(&mut rng, &["r", "s"], delay, &join_query(case, on, &["id"]));
        let outcome = check_streaming(&setup, &tables, &["r", "s"], &sql, &bounded).await;
        assert!(outcome.has("PrefapWindowJoinExec"), "{sql}\n{}", outcome.explain());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn bands_of_numbers_slide_in_either_direction() {
    let bands = [
        "s.k BETWEEN r.k - 5 AND r.k + 2",
        "abs(r.k - s.k) <= 3",
        "r.k - s.k BETWEEN 0 AND 4",
        "s.k * 2 > r.k AND s.k * 2 < r.k + 9",
    ];
    for (case, mut rng) in seeds(64) {
        let (on, ascends, is_float) = (bands[case % 4], case / 4 % 2 == 0, case / 8 % 2 == 0);
        let setup = Setup { rule: Rule::Early, ..Setup::random(&mut rng) };
        let ctx = setup.context(&[]);
        let tables = ["r", "s"].map(|name| {
            let mut keys: Vec<i64> = (0..100).map(|_| rng.random_range(-90..90)).collect();
            keys.sort_by_key(|&key| if ascends { key } else { -key });
            let floats = Arc::new(Float64Array::from_iter_values(keys.iter().map(|&key| key as f64 / 2.0)));
            let table =
                cut_in_order(&mut rng, name, &batch(vec![("k", if is_float { floats } else { integers(keys) })]));
            let batches = table.partitions.concat();
            let source = read_once(vec![stream_of(batches[0].schema(), stream::iter(batches).map(Ok))]);
            let source = source.with_infinite_table(true).with_sort_order(vec![col("k").sort(ascends, false)]);
            ctx.register_table(name, Arc::new(source)).unwrap();
            table
        });
        let sql = join_query(rng.random_range(0..JOIN_KINDS), on, &["id"]);
        let outcome = run(&ctx, &sql).await.unwrap_or_else(|error| panic!("{error}\n{sql}\n{ascends} {is_float}"));
        assert_same_rows(&outcome.batches, &Setup::stock().run(&tables, &sql).await.batches, &sql);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_leave_as_soon_as_they_are_certain() {
    let table = "(VALUES (1), (2)) b(a)";
    let delayed = "watermark(r, ts, INTERVAL '3 seconds') LEFT JOIN watermark(s, ts, INTERVAL '3 seconds')";
    for (sql, r, s, expected) in [
        // No later row is needed for a match.
        (format!("SELECT r.a, s.a FROM r JOIN s ON {BAND}"), &[10][..], &[4, 5, 10][..], &["0 1", "0 2"][..]),
        (format!("SELECT r.a, s.a FROM r JOIN s ON r.a = s.a AND {BAND} WHERE r.a + s.a <> 9"), &[10], &[7], &["0 0"]),
        (format!("SELECT r.a, s.a FROM r LEFT JOIN s ON {BAND}"), &[10, 11], &[11], &["0 NULL", "1 0"]),
        (format!("SELECT r.a, s.a FROM r FULL JOIN s ON {BAND}"), &[10], &[4, 5], &["0 1", "NULL 0"]),
        (format!("SELECT r.a FROM r WHERE EXISTS (SELECT 1 FROM s WHERE {BAND})"), &[10], &[6], &["0"]),
        (format!("SELECT r.a FROM r WHERE NOT EXISTS (SELECT 1 FROM s WHERE {BAND})"), &[10, 11], &[11], &["0"]),
        // Rows that a filter drops still show how far their stream has come.
        (format!("SELECT r.a, s.a FROM r LEFT JOIN s ON {BAND} AND s.a = 99"), &[10, 11], &[11], &["0 NULL"]),
        (
            "SELECT r.a, s.a FROM r LEFT JOIN s ON r.ts = s.ts AND r.a > s.a AND s.a = 99".to_owned(),
            &[10, 11],
            &[11],
            &["0 NULL"],
        ),
        (
            "SELECT r.a FROM count_window(r, 1) r LEFT JOIN count_window(s, 1) s \
             ON s.window_id BETWEEN r.window_id - 1 AND r.window_id AND s.a = 99"
                .to_owned(),
            &[1, 2],
            &[1, 2],
            &["0"],
        ),
        // A table that is joined first leaves the stream in order.
        (format!("SELECT r.a, s.a FROM r JOIN s ON {BAND} JOIN {table} ON b.a = r.a"), &[9, 10], &[10], &["1 0"]),
        (format!("SELECT r.a, s.a FROM r LEFT JOIN {table} ON b.a = r.a JOIN s ON {BAND}"), &[10], &[10], &["0 0"]),
        (
            format!(
                "SELECT count(*) FROM r JOIN {table} ON b.a = r.a JOIN s ON r.ts = s.ts AND r.a > s.a GROUP BY r.ts"
            ),
            &[1, 2, 3],
            &[2, 3],
            &["1"],
        ),
        (
            "SELECT count(*) FROM r JOIN s ON r.ts = s.ts AND r.a <> s.a GROUP BY r.ts".to_owned(),
            &[1, 1, 2],
            &[1, 2],
            &["1"],
        ),
        ("SELECT count(*) FROM r LEFT JOIN s ON r.ts = s.ts GROUP BY r.ts".to_owned(), &[1, 1, 2], &[1, 2], &["2"]),
        // A match does not wait out the delay, and an unmatched row does.
        (format!("SELECT r.a, s.a FROM {delayed} ON {BAND}"), &[11, 9, 14], &[13], &["1 NULL", "2 0"]),
    ] {
        let ctx = Setup { partitions: 4, ..Setup::default() }.context(&[]);
        register_endless(&ctx, "r", open(timed(r.iter().copied())));
        register_endless(&ctx, "s", open(timed(s.iter().copied())));
        let results = execute_stream(plan(&ctx, &sql).await.unwrap(), ctx.task_ctx()).unwrap();
        assert_eq!(first_rows(results, expected.len()).await, expected, "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn memory_follows_the_band() {
    let seconds = |step: i64| {
        let batches = (0..300).map(move |part| Ok(timed((part * 1000..(part + 1) * 1000).map(|row| row * step))));
        stream_of(timed([]).schema(), stream::iter(batches))
    };
    for (width, fits) in [("5 seconds", true), ("5 days", false)] {
        // A tenth of one stream.
        let runtime = RuntimeEnvBuilder::new().with_memory_limit(720_000, 1.0).build_arc().unwrap();
        let ctx = Setup { runtime: Some(Arc::clone(&runtime)), ..Setup::default() }.context(&[]);
        register_endless(&ctx, "r", seconds(1));
        register_endless(&ctx, "s", seconds(10));
        let on = format!("s.ts BETWEEN r.ts - INTERVAL '{width}' AND r.ts + INTERVAL '{width}'");
        let sql = format!("SELECT r.id FROM r JOIN s ON {on}{}", if fits { "" } else { " AND r.a = s.a + 999" });
        match run(&ctx, &sql).await {
            Ok(outcome) => assert!(fits && outcome.rows().len() == 330_000 && outcome.metric("probe_mem_used") > 0),
            Err(error) => assert!(!fits && error.to_string().contains("within the band"), "{error}"),
        }
        assert_eq!(runtime.memory_pool.reserved(), 0);
    }
}

#[tokio::test]
async fn late_rows_are_an_error_or_counted() {
    let join = |r: &str| format!("SELECT r.a, s.a FROM {r} JOIN s ON {BAND}");
    let outcome = async |sql: &str| {
        let ctx = Setup::default().context(&[]);
        for (name, rows) in [("r", timed([10, 8, 7, 12])), ("s", timed([7]))] {
            register_endless(&ctx, name, stream_of(rows.schema(), stream::iter([Ok(rows)])));
        }
        run(&ctx, sql).await
    };
    let dropped = outcome(&join("watermark(r, ts, INTERVAL '2 seconds', 'drop')")).await.unwrap();
    assert_eq!(sorted_rows(&dropped.batches), ["0 0", "1 0", "3 0"]);
    assert_eq!(metric(&dropped.plan, "WatermarkExec", "late_rows"), 1);

    for (input, cause) in [
        ("r", "but 1970-01-01T00:00:08 came after 1970-01-01T00:00:10. To allow for late rows"),
        ("watermark(r, ts, INTERVAL '2 seconds')", "but 1970-01-01T00:00:07 came after 1970-01-01T00:00:10"),
        ("watermark(r, ts, INTERVAL '2 seconds', 'ignore')", "'error' or 'drop'"),
        ("watermark(r, ts)", "watermark takes"),
        ("watermark(r, absent, 1)", "no column 'absent'"),
        ("watermark(r, ts, 5)", "an interval without months"),
        ("watermark(r, ts, INTERVAL '1 month')", "an interval without months"),
        ("watermark(r, ts, INTERVAL '-1 second')", "from 0 to"),
        ("watermark(r, a, INTERVAL '1 second')", "a number of that type"),
    ] {
        let error = outcome(&join(input)).await.err().unwrap();
        assert!(error.to_string().contains(cause), "{input}: {error}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_interval_may_go_by_a_falling_function_of_a_delayed_column() {
    for (_, mut rng) in seeds(6) {
        let tables = ["r", "s"].map(|name| random_stream(&mut rng, name, 0));
        let [sql, bounded] = ["watermark(@, id, 5)", "@"].map(|input| {
            let [r, s] = ["r", "s"].map(|name| format!("(SELECT -id AS n FROM {})", input.replace('@', name)));
            format!("SELECT * FROM {r} a JOIN {s} b ON b.n BETWEEN a.n - 3 AND a.n")
        });
        let outcome = check_streaming(&Setup::default(), &tables, &["r", "s"], &sql, &bounded).await;
        assert!(outcome.has("PrefapIntervalJoinExec"), "{}", outcome.explain());
    }
}

#[tokio::test]
async fn a_delay_holds_at_the_edges_of_a_type() {
    let ctx = Setup { batch_size: 1, ..Setup::default() }.context(&[]);
    for (values, data_type, delay, kept) in [
        // 1.1 - 1 is a little more than either.
        ("('0.10000000000000003'), ('1.1'), ('0.1'), ('0.2')", "DOUBLE", 1, "0.10000000000000003 0.2 1.1"),
        ("('1'), ('NaN'), ('2')", "DOUBLE", 1, "1.0 2.0"),
        ("(-100), (-128), (127), (26), (27)", "TINYINT", 100, "-128 -100 27 127"),
        ("(1), (0), (9), (3)", "INT UNSIGNED", 5, "0 1 9"),
    ] {
        let input = format!("watermark((SELECT v::{data_type} AS v FROM (VALUES {values}) t(v)), v, {delay}, 'drop')");
        let outcome = run(&ctx, &format!("SELECT v FROM count_window((SELECT * FROM {input}), 2)")).await.unwrap();
        assert_eq!((outcome.rows().join(" ").as_str(), metric(&outcome.plan, "", "late_rows")), (kept, 1));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_joins_a_table_of_unknown_size_on_equalities() {
    for (case, mut rng) in seeds(40) {
        let (setup, tables) = (
            Setup { rule: Rule::Early, ..Setup::random(&mut rng) },
            ["r", "s"].map(|name| random_stream(&mut rng, name, 0)),
        );
        let join = join_query(case, pick(&mut rng, &["r.a = s.a", "r.g = s.g AND r.b <> s.b"]), &["id"]);
        let sql = format!("WITH s AS (SELECT * FROM count_window(public.s, 5)) {join}");
        check_streaming(&setup, &tables, &["r"], &sql, &join).await;
    }
}

#[tokio::test]
async fn the_arrow_api_joins_within_a_band() {
    let five = Duration::from_secs(5);
    let join = ArrowJoin::new(JoinCondition::within("ts", "ts", five, Duration::ZERO), JoinType::LeftAnti);
    let ordered = |seconds: &[i64]| OrderedStream::new(open(timed(seconds.iter().copied())), "ts");
    let left = ordered(&[20, 18, 1, 30]).with_delay(five).dropping_late_rows();
    let late = left.late_rows();
    let results = join.intervals(left, ordered(&[20, 21])).unwrap();
    assert_eq!(first_rows(results, 1).await, ["1 1 1970-01-01T00:00:18"]);
    assert_eq!(late.value(), 1);

    let sorted = ordered(&[20, 18, 30]).with_delay(five).sorted().unwrap();
    let ids = sorted.map_ok(|rows: RecordBatch| rows.project(&[0]).unwrap());
    let ids = stream_of(timed([]).project(&[0]).unwrap().schema(), ids);
    assert_eq!(first_rows(ids, 2).await, ["0", "1"]);

    let one_sided = JoinCondition::new("ts", datafusion_prefap::Comparison::Lt, "ts");
    let error = ArrowJoin::new(one_sided, JoinType::Inner).intervals(ordered(&[]), ordered(&[])).err().unwrap();
    assert!(error.to_string().contains("a lower and an upper limit"), "{error}");
}

#[tokio::test]
async fn months_back_are_no_band_on_numbers_that_are_cast_to_times() {
    let ctx = Setup::default().context(&[]);
    ["r", "s"].into_iter().for_each(|name| register_endless(&ctx, name, open(timed([1, 2]))));
    let [r, s] = ["r", "s"].map(|name| format!("CAST({name}.window_id AS TIMESTAMP)"));
    let on = format!("{s} BETWEEN {r} - INTERVAL '1 month' AND {r}");
    assert!(
        plan(&ctx, &format!("SELECT * FROM count_window(r, 1) r JOIN count_window(s, 1) s ON {on}")).await.is_err()
    );
}
