//! `prefap.sql_times`: comparisons of intervals, of gaps, and of times that differ in unit.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Decimal128Array, Int64Array, IntervalMonthDayNanoArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, IntervalMonthDayNano, TimeUnit};
use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use datafusion_prefap::PrefapSessionContextExt;
use rand::prelude::*;

use crate::endless::check_streaming;
use crate::harness::*;
use crate::tables::*;

const SECOND: i128 = 1_000_000_000;
const HOUR: i128 = 3600 * SECOND;
const DAY: i128 = 24 * HOUR;
const YEAR_2024: i128 = 19_723 * DAY;
const LAST_DAY: i128 = 2_932_896 * DAY;
const FIRST_DAY: i128 = -719_162 * DAY;

fn sql_times() -> Setup {
    Setup::default().with("prefap.sql_times", true)
}

async fn try_run(ctx: &SessionContext, sql: &str) -> Result<Outcome> {
    let frame = ctx.prefap_sql(sql).await?;
    let plan = frame.create_physical_plan().await?;
    Ok(Outcome { batches: datafusion::physical_plan::collect(Arc::clone(&plan), ctx.task_ctx()).await?, plan })
}

async fn outcome_of(ctx: &SessionContext, sql: &str) -> Outcome {
    try_run(ctx, sql).await.unwrap_or_else(|error| panic!("{error}\n{sql}"))
}

/// The rows of the last statement, separated by commas.
async fn answer(ctx: &SessionContext, script: &str) -> String {
    let mut rows = Vec::new();
    for sql in script.split(';') {
        rows = outcome_of(ctx, sql).await.rows();
    }
    rows.join(", ")
}

/// A table of times, and the same table with each time as a number of nanoseconds.
///
/// With `has_extremes`, `ns` has the first and the last value of its type.
fn twin_tables(rng: &mut StdRng, name: &'static str, has_extremes: bool) -> [Table; 2] {
    let timestamps = |unit, zone: Option<&str>| DataType::Timestamp(unit, zone.map(Into::into));
    let extremes = if has_extremes { [i64::MIN.into(), i64::MAX.into()] } else { [YEAR_2024; 2] };
    let far = [FIRST_DAY, LAST_DAY, 400_000 * DAY];
    let kinds: [(_, _, _, &[i128]); 6] = [
        ("day", DataType::Date32, DAY, &far),
        ("sec", timestamps(TimeUnit::Second, None), SECOND, &far),
        ("ms", timestamps(TimeUnit::Millisecond, None), 1_000_000, &far),
        ("us", timestamps(TimeUnit::Microsecond, None), 1_000, &far),
        ("ns", timestamps(TimeUnit::Nanosecond, None), 1, &extremes),
        ("utc", timestamps(TimeUnit::Nanosecond, Some("+00:00")), 1, &[YEAR_2024]),
    ];
    let rows = 60;
    let numbers = |values: Decimal128Array| Arc::new(values.with_precision_and_scale(30, 0).unwrap()) as ArrayRef;
    let (mut times, mut twins) = (Vec::new(), Vec::new());
    for (column, data_type, step, rare) in kinds {
        let mut instant = || match rng.random_range(0..10) {
            0 => None,
            1 => Some(pick(rng, rare)),
            _ => {
                let fraction = pick(rng, &[0, 0, 0, 1, -1, 1_000, 500_000_000, HOUR]);
                Some((YEAR_2024 + pick(rng, &[0, 1, 2, 3, 4, 30, 31, 335]) * DAY + fraction) / step * step)
            }
        };
        let instants: Decimal128Array = (0..rows).map(|_| instant()).collect();
        let steps: Int64Array = instants.unary(|instant| (instant / step) as i64);
        times.push((column, cast(&steps, &data_type).unwrap()));
        twins.push((column, numbers(instants)));
    }
    let mut interval = || {
        let (months, days) = (pick(rng, &[0, 0, 0, 1, 11, -1]), pick(rng, &[0, 1, 3, 30, -29]));
        let nanoseconds = pick(rng, &[0, 0, 1, 72 * HOUR, -24 * HOUR]) as i64;
        rng.random_bool(0.9).then_some(IntervalMonthDayNano::new(months, days, nanoseconds))
    };
    let intervals: IntervalMonthDayNanoArray = (0..rows).map(|_| interval()).collect();
    let lengths = intervals.unary(|own| i128::from(own.months * 30 + own.days) * DAY + i128::from(own.nanoseconds));
    times.push(("tol", Arc::new(intervals)));
    twins.push(("tol", numbers(lengths)));
    [times, twins].map(|columns| table(name, columns))
}

/// The constants that conditions may have, with their nanoseconds.
const CONSTANTS: [(&str, i128); 11] = [
    ("INTERVAL '3 days'", 3 * DAY),
    ("INTERVAL '-1 day'", -DAY),
    ("INTERVAL '1 month'", 30 * DAY),
    ("INTERVAL '1 day 0.5 seconds'", DAY + SECOND / 2),
    ("INTERVAL '0 seconds'", 0),
    ("INTERVAL '1000 years'", 360_000 * DAY),
    ("DATE '9999-12-31'", LAST_DAY),
    ("DATE '0001-01-01'", FIRST_DAY),
    ("TIMESTAMP '9999-12-31 00:00:00'", LAST_DAY),
    ("TIMESTAMP '2024-01-03 00:00:00.5'", YEAR_2024 + 2 * DAY + SECOND / 2),
    ("DATE '2024-01-03'", YEAR_2024 + 2 * DAY),
];

fn any_instant(rng: &mut StdRng, table: &str) -> String {
    let [own, other] =
        [(); 2].map(|()| format!("{table}.{}", pick(rng, &["day", "sec", "ms", "us", "ns", "ns", "utc"])));
    let constant = pick(rng, &CONSTANTS[6..]).0;
    match rng.random_range(0..12) {
        0 => format!("coalesce({own}, {constant})"),
        1 => format!("greatest({own}, {other})"),
        2 => format!("least({own}, {constant})"),
        3 => format!("CASE WHEN {table}.id % 3 = 0 THEN {constant} ELSE {own} END"),
        4 => format!("nullif({own}, {other})"),
        5 => constant.to_owned(),
        _ => own,
    }
}

fn any_gap(rng: &mut StdRng) -> String {
    let (own, other) = (pick(rng, &["day", "sec", "us", "ns", "utc"]), pick(rng, &["ms", "us", "ns", "utc"]));
    let gap = if rng.random() { format!("(r.{own} - s.{other})") } else { format!("(s.{own} - r.{other})") };
    match rng.random_range(0..10) {
        0 | 1 => format!("abs({gap})"),
        2 => format!("-{gap}"),
        3 => format!("greatest({gap}, {})", any_length(rng)),
        4 => format!("{gap} + {}", any_length(rng)),
        5 => format!("CASE WHEN r.id < s.id THEN {gap} ELSE {} END", any_length(rng)),
        6 => "r.tol".to_owned(),
        _ => gap,
    }
}

fn any_length(rng: &mut StdRng) -> String {
    let constant = pick(rng, &CONSTANTS[..6]).0;
    let column = pick(rng, &["r.tol", "s.tol", "(-s.tol)", "abs(r.tol)", "least(r.tol, s.tol)", "(r.tol + s.tol)"]);
    if rng.random_bool(0.6) { constant } else { column }.to_owned()
}

fn any_comparison(rng: &mut StdRng, [own, first, second]: [String; 3]) -> String {
    let operator = pick(rng, &["<", "<=", ">", ">=", "<", ">=", "=", "<>", "IS DISTINCT FROM", "IS NOT DISTINCT FROM"]);
    let not = pick(rng, &["", "", "NOT "]);
    match rng.random_range(0..8) {
        0 => format!("{own} {not}BETWEEN {first} AND {second}"),
        1 => format!("{own} {not}IN ({first}, {second})"),
        2 => format!("CASE {own} WHEN {first} THEN true WHEN {second} THEN false END"),
        3 => format!("({own}) >= ({first}) {} ({own}) < ({second})", pick(rng, &["AND", "OR"])),
        4 => format!("{not}(({first}) {operator} ({own}))"),
        _ => format!("({own}) {operator} ({first})"),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn comparisons_equal_those_of_whole_nanoseconds() {
    for (case, mut rng) in seeds(400) {
        let (rng, of_instants) = (&mut rng, case % 2 == 0);
        let [[r, r_twin], [s, s_twin]] = ["r", "s"].map(|name| twin_tables(rng, name, of_instants));
        let operands = match of_instants {
            true => ["r", "s", "s"].map(|table| any_instant(rng, table)),
            false => [any_gap(rng), any_length(rng), any_length(rng)],
        };
        let test = any_comparison(rng, operands);
        let sql = match rng.random_range(0..4) {
            0 => format!("SELECT r.id, s.id, {test} FROM r, s"),
            1 => format!("SELECT count(*), sum(r.id), sum(s.id) FROM r, s WHERE {test}"),
            _ => join_query(rng.random_range(0..8), &test, &["id"]),
        };
        let twin_sql = CONSTANTS.iter().fold(sql.clone(), |sql, (constant, nanoseconds)| {
            sql.replace(constant, &format!("CAST('{nanoseconds}' AS DECIMAL(30, 0))"))
        });
        let setup = sql_times().with("prefap.enabled", rng.random_bool(0.8));
        let ours = outcome_of(&setup.context(&[r, s]), &sql).await;
        let expected = Setup::stock().run(&[r_twin, s_twin], &twin_sql).await;
        assert_same_rows(&ours.batches, &expected.batches, &format!("case {case}: {sql}\n{}", ours.explain()));
    }
}

const EVENTS: &str = "
    CREATE TABLE e(id INT, t TIMESTAMP) AS VALUES (1, '2024-01-01'), (2, '2024-01-03 00:05:00.9'), (3, '2024-12-01'), (4, NULL);
    CREATE TABLE v(id INT, since DATE, until DATE, text TEXT) AS VALUES
        (1, '0001-01-01', '2024-01-02', '2024-01-02'), (2, '2024-01-02', '9999-12-31', '9999-12-31');
    CREATE TABLE i(id INT, len INTERVAL) AS VALUES
        (1, INTERVAL '1 month'), (2, INTERVAL '40 days'), (3, INTERVAL '1000 hours'), (4, INTERVAL '1 day -30 hours'), (5, NULL)";

async fn assert_answers(cases: &[(&str, &str)]) {
    for is_enabled in [true, false] {
        let ctx = sql_times().with("prefap.enabled", is_enabled).context(&[]);
        answer(&ctx, EVENTS).await;
        for (script, expected) in cases {
            assert_eq!(answer(&ctx, script).await, *expected, "{script}");
        }
    }
}

#[tokio::test]
async fn intervals_compare_by_length_everywhere() {
    assert_answers(&[
        ("SELECT count(*) FROM e a JOIN e b ON a.t > b.t AND a.t - b.t <= INTERVAL '3 days'", "1"),
        ("SELECT count(*) FROM e a JOIN e b ON a.t - b.t BETWEEN '1 day' AND '3 days'", "1"),
        ("SELECT count(*) FROM e a JOIN e b ON a.t::DATE - b.t::DATE IN (INTERVAL '48 hours')", "1"),
        ("SELECT until - since > INTERVAL '3000 years' FROM v ORDER BY id", "false, true"),
        ("SELECT INTERVAL '1 year' = INTERVAL '360 days', INTERVAL '1 day' < INTERVAL '25 hours'", "true true"),
        ("SELECT id FROM i ORDER BY len", "4, 1, 2, 3, 5"),
        ("SELECT row_number() OVER (ORDER BY len ROWS UNBOUNDED PRECEDING) FROM i ORDER BY id", "2, 3, 4, 1, 5"),
        ("SELECT DISTINCT ON (id < 4) id FROM i ORDER BY id < 4, len", "4, 1"),
        ("SELECT min(len), max(len), first_value(id ORDER BY len) FROM i", "1 days -30 hours 1000 hours 4"),
        (
            "SELECT greatest(len, INTERVAL '35 days') FROM i ORDER BY id",
            "35 days, 40 days, 1000 hours, 35 days, 35 days",
        ),
        (
            "SELECT nullif(len, INTERVAL '30 days'), abs(len) FROM i WHERE id % 3 = 1 ORDER BY id",
            "NULL 1 mons, 1 days -30 hours -1 days 30 hours",
        ),
        ("SELECT b.id FROM e a, e b WHERE a.id = 2 ORDER BY abs(a.t - b.t)", "2, 1, 3, 4"),
        ("SELECT id FROM i JOIN (SELECT INTERVAL '960 hours' AS len) j USING (len)", "2"),
        ("SELECT id FROM i WHERE len IN (SELECT INTERVAL '720 hours')", "1"),
        ("SELECT id FROM i WHERE len > ALL (SELECT j.len FROM i j WHERE j.id < 3)", "3"),
        ("SELECT id FROM i WHERE len = (SELECT max(len) FROM i)", "3"),
        ("SELECT id FROM e a WHERE EXISTS (SELECT 1 FROM e b WHERE a.t - b.t > INTERVAL '3 days')", "3"),
        ("SELECT j.id FROM i ASOF JOIN i j MATCH_CONDITION (i.len > j.len) ORDER BY i.id", "4, 1, 2, NULL, NULL"),
        ("SELECT count(*) FROM i GROUP BY ROLLUP (len > INTERVAL '35 days') ORDER BY 1", "1, 2, 2, 5"),
    ])
    .await;
}

#[tokio::test]
async fn the_epoch_of_a_gap_keeps_its_fraction() {
    assert_answers(&[
        ("SELECT extract(epoch FROM a.t - b.t), date_part('EPOCH', b.t - a.t) FROM e a, e b WHERE a.id = 2 AND b.id = 1", "173100.9 -173100.9"),
        ("SELECT count(*) FROM e a JOIN e b ON extract(epoch FROM a.t - b.t) BETWEEN 1 AND 173100", "0"),
        ("SELECT count(*) FROM e a JOIN e b ON extract(epoch FROM abs(a.t - b.t)) BETWEEN 1 AND 173100.9", "2"),
        ("SELECT extract(epoch FROM t::TIMESTAMP(3) - since) FROM e, v WHERE e.id = 2 AND v.id = 2", "86700.9"),
        ("SELECT extract(epoch FROM until - t) FROM e, v WHERE e.id = 1 AND v.id = 2", "251698147200.0"),
        ("SELECT extract(epoch FROM INTERVAL '13 months 0.5 seconds')", "34149600.5"),
    ])
    .await;
}

const VERSIONS: &str =
    "SELECT id, t AS since, coalesce(lead(t) OVER (ORDER BY id), TIMESTAMP '9999-12-31') AS until FROM e WHERE id < 4";

#[tokio::test]
async fn far_dates_compare_with_nanoseconds() {
    assert_answers(&[
        ("SELECT v.id FROM e JOIN v ON t >= since AND t < until ORDER BY e.id", "1, 2, 2"),
        ("SELECT count(*) FROM e JOIN v ON t < text", "4"),
        ("SELECT count(*) FROM e WHERE t BETWEEN '0001-01-01' AND '9999-12-31 23:59:59.9999999'", "3"),
        ("SELECT count(*) FROM e JOIN v ON t < until::TIMESTAMP + INTERVAL '1 day 1 hour'", "5"),
        ("SELECT count(*) FROM e JOIN v ON t < until::TIMESTAMP + INTERVAL '1 month'", "5"),
        ("SELECT count(*) FROM e a JOIN e b ON a.t < coalesce(b.t, '9999-12-31')", "6"),
        ("SELECT ifnull(CAST(t AS DATE), 'open') FROM e WHERE id = 4", "open"),
        ("SELECT coalesce(CAST(t AS DATE), '2024-01-01 10:00:00', t) FROM e WHERE id = 4", "2024-01-01T10:00:00"),
        ("SELECT count(*) FROM e WHERE t < (SELECT max(until) FROM v)", "3"),
        ("SELECT count(*) FROM e WHERE t < ANY (SELECT until FROM v)", "3"),
        ("SELECT count(*) FROM e WHERE t - INTERVAL '-1 day' IN (SELECT until FROM v)", "1"),
        ("SELECT (SELECT count(*) FROM v WHERE until = t + INTERVAL '1 day') FROM e ORDER BY id", "1, 0, 0, 0"),
        ("SELECT v.id FROM e ASOF JOIN v MATCH_CONDITION (t <= until) ORDER BY e.id", "1, 2, 2, NULL"),
        ("SELECT v.id FROM e ASOF JOIN v MATCH_CONDITION (t <= text) ORDER BY e.id", "1, 2, 2, NULL"),
        ("SELECT least(t, until), greatest(t, DATE '0001-01-01') FROM e, v WHERE e.id = 3 AND v.id = 2", "2024-12-01T00:00:00 2024-12-01T00:00:00"),
        ("SELECT id FROM e ORDER BY coalesce(t, DATE '0001-01-01')", "4, 1, 2, 3"),
        ("SELECT lead(t, 1, DATE '9999-12-31') OVER (ORDER BY id) FROM e WHERE id = 3", "9999-12-31T00:00:00"),
        ("SELECT count(*) FROM e JOIN (VALUES (TIMESTAMP '2024-01-02'), (TIMESTAMP '9999-12-31')) w(until) ON t < until", "4"),
        (&format!("SELECT w.id, until FROM e JOIN ({VERSIONS}) w ON t >= since AND t < until WHERE e.id = 3"), "3 9999-12-31T00:00:00"),
    ])
    .await;
}

#[tokio::test]
async fn subqueries_that_are_correlated_by_a_time_follow_it() {
    let ctx = sql_times().context(&[]);
    answer(&ctx, EVENTS).await;
    let near = "SELECT (SELECT count(*) FROM e b WHERE abs(a.t - b.t) < INTERVAL '3 days') FROM e a ORDER BY id";
    assert_eq!(answer(&ctx, near).await, "2, 2, 1, 0");
    let earlier = format!("SELECT (SELECT count(*) FROM e WHERE t < until) FROM ({VERSIONS}) w ORDER BY id");
    assert_eq!(answer(&ctx, &earlier).await, "1, 2, 3");
}

#[tokio::test]
async fn a_time_without_a_zone_is_read_in_the_zone_of_the_other() {
    let paris = "SELECT arrow_cast('2024-01-01 00:30:00', 'Timestamp(ns, \"+01:00\")') AS at";
    assert_answers(&[
        (&format!("SELECT at - t::TIMESTAMP(0) = INTERVAL '30 minutes' FROM ({paris}), e WHERE id = 1"), "true"),
        (
            &format!("SELECT at > t::TIMESTAMP(0), at < TIMESTAMP '9999-12-31' FROM ({paris}), e WHERE id = 1"),
            "true true",
        ),
        (&format!("SELECT id FROM ({paris}), e WHERE at > coalesce(t, DATE '9999-12-31')"), "1"),
    ])
    .await;
}

#[tokio::test]
async fn a_value_that_no_type_holds_is_an_error() {
    let ctx = sql_times().context(&[]);
    answer(&ctx, EVENTS).await;
    for value in ["greatest(t, until)", "coalesce(t + INTERVAL '1 nanosecond', DATE '9999-12-31')"] {
        let error = try_run(&ctx, &format!("SELECT {value} FROM e, v")).await.err().unwrap().to_string();
        assert!(error.contains("1677 to 2262; cast the"), "{error}");
    }
}

#[tokio::test]
async fn wrong_arguments_are_refused_in_datafusions_words() {
    let (stock, ctx) = (SessionContext::new(), sql_times().context(&[]));
    for (call, cause) in [("abs('x')", "expects Numeric"), ("abs()", "abs"), ("coalesce(1, now())", "coalesce")] {
        for ctx in [&stock, &ctx] {
            let error = try_run(ctx, &format!("SELECT {call}")).await.err().unwrap().to_string();
            assert!(error.contains(cause) && !error.contains("Internal"), "{error}");
        }
    }
}

#[tokio::test]
async fn views_tables_and_prepared_statements_follow_it() {
    let pairs = "SELECT count(*) FROM e a JOIN e b ON a.t > b.t AND";
    assert_answers(&[
        (&format!("CREATE VIEW near AS {pairs} abs(a.t - b.t) <= INTERVAL '3 days'; SELECT * FROM near"), "1"),
        ("CREATE VIEW valid AS SELECT 1 FROM e, v WHERE t < coalesce(until, t); SELECT count(*) FROM valid", "4"),
        (&format!("CREATE TABLE kept AS {pairs} a.t - b.t <= INTERVAL '3 days'; SELECT * FROM kept"), "1"),
        (&format!("PREPARE typed(INTERVAL) AS {pairs} a.t - b.t <= $1; EXECUTE typed(INTERVAL '3 days')"), "1"),
        (&format!("PREPARE untyped AS {pairs} abs(a.t - b.t) <= $1; EXECUTE untyped(INTERVAL '3 days')"), "1"),
        ("PREPARE until(DATE) AS SELECT count(*) FROM e WHERE t < $1; EXECUTE until('9999-12-31')", "3"),
        ("PREPARE folded AS SELECT INTERVAL '1 day' = INTERVAL '24 hours'; EXECUTE folded", "true"),
        ("PREPARE far AS SELECT count(*) FROM e WHERE t < TIMESTAMP '9999-12-31' AND id > $1; EXECUTE far(1)", "2"),
    ])
    .await;
}

#[tokio::test]
async fn the_library_keeps_datafusions_answers_and_either_way_its_columns() {
    let (stock, ctx) = (SessionContext::new(), SessionContext::new());
    ctx.enable_prefap();
    let sql = "SELECT a.t - b.t <= INTERVAL '3 days', extract(epoch FROM a.t - b.t), least(a.t, b.t::DATE), abs(-a.id), \
               greatest(a.t - b.t, INTERVAL '1 day'), max(a.t - b.t + INTERVAL '1 day') \
               FROM e a, e b GROUP BY a.id, a.t, b.t ORDER BY a.t, b.t";
    answer(&stock, EVENTS).await;
    answer(&ctx, EVENTS).await;
    let expected = outcome_of(&stock, sql).await;
    assert_eq!(outcome_of(&ctx, sql).await.rows(), expected.rows());

    answer(&ctx, "SET prefap.sql_times = true").await;
    let changed = outcome_of(&ctx, sql).await;
    assert_ne!(changed.rows(), expected.rows());
    assert_eq!(changed.plan.schema(), expected.plan.schema());
}

#[tokio::test]
async fn joins_have_exact_keys() {
    let rng = &mut StdRng::seed_from_u64(0);
    let ctx = sql_times().context(&["r", "s"].map(|name| twin_tables(rng, name, false)[0].clone()));
    for condition in [
        "r.ns - s.ns BETWEEN INTERVAL '0 seconds' AND INTERVAL '3 days'",
        "r.us > s.us AND INTERVAL '1 month' > r.us - s.us",
        "abs(r.ns - s.ns) <= INTERVAL '1 day'",
        "abs(r.ns - s.utc) <= r.tol",
        "-(r.ms - s.ms) < s.tol",
        "r.day - s.ns BETWEEN -r.tol AND r.tol",
        "abs(r.day - s.day) < INTERVAL '1 month'",
        "r.tol < s.tol",
        "extract(epoch FROM r.ns - s.ns) BETWEEN 0 AND 300",
        "extract(epoch FROM r.us - s.us) / 60 BETWEEN 0.04 AND 5",
        "extract(epoch FROM r.day - s.ns) BETWEEN 0 AND 2.5",
        "r.ns >= s.day AND r.ns < coalesce(s.us, DATE '9999-12-31')",
        "greatest(r.day, s.ns) <= least(r.us, s.utc)",
    ] {
        let join = outcome_of(&ctx, &format!("SELECT r.id, s.id FROM r JOIN s ON {condition}")).await;
        assert!(join.has("PrefapJoinExec") && !join.has("residual"), "{condition}\n{}", join.explain());
        let total = outcome_of(&ctx, &format!("SELECT sum(r.id) FROM r, s WHERE {condition}")).await;
        assert!(total.skips_pairs(), "{condition}\n{}", total.explain());
    }
    for condition in ["r.ns >= s.day", "r.day < s.ns", "r.tol <= s.tol"] {
        let best =
            outcome_of(&ctx, &format!("SELECT r.id, s.id FROM r ASOF JOIN s MATCH_CONDITION ({condition})")).await;
        assert!(best.has("best=1") && !best.has("Rank") && !best.has("Window"), "{condition}\n{}", best.explain());
    }
}

/// A row every twelve hours, in seconds, in nanoseconds and as a number.
fn half_days(name: &'static str) -> Table {
    let in_unit =
        |unit, step: i64| cast(&integers((0..1000).map(|row| row * step)), &DataType::Timestamp(unit, None)).unwrap();
    table(
        name,
        vec![("ts", in_unit(TimeUnit::Second, 43_200)), ("ns", in_unit(TimeUnit::Nanosecond, 12 * HOUR as i64))],
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn streams_are_joined_within_a_gap() {
    let tables = ["r", "s"].map(half_days);
    for condition in [
        "r.ts - s.ts BETWEEN INTERVAL '0 days' AND INTERVAL '1 day'",
        "r.ts - s.ts::TIMESTAMP BETWEEN INTERVAL '0 days' AND INTERVAL '1 day'",
        "extract(epoch FROM r.ts - s.ts) BETWEEN 0 AND 86400",
        "s.ts::TIMESTAMP BETWEEN r.ts - INTERVAL '1 day' AND r.ts",
    ] {
        let sql = format!("SELECT r.id, s.id FROM r JOIN s ON {condition}");
        let by_ids = "SELECT r.id, s.id FROM r JOIN s ON r.id - s.id BETWEEN 0 AND 2";
        let outcome = check_streaming(&sql_times(), &tables, &["r", "s"], &sql, by_ids).await;
        assert!(outcome.has("PrefapIntervalJoinExec") && !outcome.has("residual"), "{}", outcome.explain());
    }
}

#[cfg(feature = "cli")]
#[tokio::test]
async fn scans_still_skip_row_groups() {
    let file = crate::pushdown::parquet_file(&half_days("s").partitions[0][1]);
    let ctx = sql_times().with("datafusion.optimizer.join_reordering", false).context(&[]);
    ctx.register_parquet("s", file.path().to_str().unwrap(), Default::default()).await.unwrap();
    answer(&ctx, "CREATE TABLE r(since DATE, until DATE) AS VALUES ('0001-01-01', '1970-01-03')").await;
    for (sql, rows) in [
        ("SELECT id FROM s WHERE ts < '1970-01-02 00:00:00.5'", 3),
        ("SELECT id FROM s WHERE ts IN ('1970-01-02', '9999-12-31')", 1),
        ("SELECT id FROM r JOIN s ON ns >= since AND ns < until", 4),
    ] {
        let outcome = outcome_of(&ctx, sql).await;
        assert_eq!(
            (outcome.rows().len(), crate::pushdown::pruned_in(&outcome.plan)),
            (rows, 9),
            "{}",
            outcome.explain()
        );
    }
}

#[cfg(feature = "cli")]
#[test]
fn the_command_line_has_it_on() {
    let same = "SELECT INTERVAL '1 day' = INTERVAL '24 hours' AS same";
    assert_eq!(crate::cli::csv(same), "same\ntrue\n");
    assert_eq!(crate::cli::csv(&format!("SET prefap.sql_times = false; {same}")), "same\nfalse\n");
}

#[cfg(all(feature = "cli", feature = "distributed"))]
#[tokio::test(flavor = "multi_thread")]
async fn workers_give_the_same_answers() {
    let (rng, workers) = (&mut StdRng::seed_from_u64(0), crate::workers::Workers::start(2));
    let whole = twin_tables(rng, "r", false)[0].partitions[0][1].clone();
    // Parquet has no type for these intervals.
    let stored: Vec<_> = (0..whole.num_columns()).filter(|&own| whole.schema().field(own).name() != "tol").collect();
    let file = crate::pushdown::parquet_file(&whole.project(&stored).unwrap());
    let contexts = [sql_times(), Setup { workers: workers.urls.clone(), ..sql_times() }].map(|own| own.context(&[]));
    for ctx in &contexts {
        ctx.register_parquet("r", file.path().to_str().unwrap(), Default::default()).await.unwrap();
    }
    for condition in ["r.ns >= s.us AND r.ns < s.day", "abs(r.ns - s.day) < INTERVAL '3 days'"] {
        let sql =
            format!("SELECT r.id, least(r.ns, s.day), extract(epoch FROM r.ns - s.ns) FROM r JOIN r s ON {condition}");
        let (local, remote) = (outcome_of(&contexts[0], &sql).await, outcome_of(&contexts[1], &sql).await);
        assert!(remote.has("DistributedExec") && !local.rows().is_empty(), "{}", remote.explain());
        assert_same_rows(&remote.batches, &local.batches, &sql);
    }
}
