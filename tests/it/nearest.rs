//! The top k by a score, and radii: their rows, and that the search skips most pairs.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Float64Array, Int64Array, RecordBatch, record_batch};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes as arrow_schema;
use datafusion::arrow::datatypes::{DataType, Float64Type, Int64Type, TimeUnit};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::prelude::{SessionContext, abs, col, lit};
use datafusion_prefap::{NearestJoin, PrefapSessionContextExt, haversine};
use rand::prelude::*;

use crate::harness::*;
use crate::tables::*;

const PLANE: &str = "power(r.x - s.x, 2) + power(r.y - s.y, 2)";
const GAP: &str = "greatest(s.a - r.b, r.a - s.b, 0)";
const HAVERSINE: &str = "2 * 6371 * asin(sqrt(power(sin(radians(s.lat - r.lat) / 2), 2) \
    + cos(radians(r.lat)) * cos(radians(s.lat)) * power(sin(radians(s.lon - r.lon) / 2), 2)))";
const COSINES: &str = "6371 * acos(sin(radians(r.lat)) * sin(radians(s.lat)) \
    + cos(radians(r.lat)) * cos(radians(s.lat)) * cos(radians(s.lon) - radians(r.lon)))";

/// Distances in kilometres, as people type them.
fn great_circles() -> Vec<String> {
    let sine = |column: &str| format!("sin((s.{column} - r.{column}) * pi() / 180 / 2)");
    let (up, across) = (sine("lat"), sine("lon"));
    let half = format!("({up} * {up} + cos(r.lat * pi() / 180) * cos(s.lat * pi() / 180) * {across} * {across})");
    let clamped = COSINES.replace("acos(", "acos(least(1, ") + ")";
    let with_tangent = format!("12742 * atan2(sqrt({half} * 0.999), sqrt(1 - {half} * 0.999))");
    vec![HAVERSINE.to_owned(), COSINES.to_owned(), clamped, with_tangent]
}

/// What the values of a table are like.
#[derive(Debug, Clone, Copy)]
struct Values {
    /// The number of different values of a column. Few make ties and duplicates.
    distinct: i64,
    /// The share of NULLs, and that of NaNs, infinities and extreme integers.
    nulls: f64,
    extremes: f64,
}

const SPREAD: Values = Values { distinct: 1 << 20, nulls: 0.0, extremes: 0.0 };

/// Floats `x`, `y` and `z`, integers `a <= b`, a `Float32` `f`, a decimal `d`, a timestamp `t`, a place, and a group.
fn places(rng: &mut StdRng, rows: usize, Values { distinct, nulls, extremes }: Values) -> RecordBatch {
    let mut floats = |low: f64, high: f64, odd: &[f64]| -> ArrayRef {
        let mut value = || match rng.random::<f64>() {
            draw if draw < nulls => None,
            draw if draw < nulls + extremes => Some(pick(rng, odd)),
            _ => Some(low + (high - low) * rng.random_range(0..=distinct) as f64 / distinct as f64),
        };
        Arc::new(Float64Array::from_iter((0..rows).map(|_| value())))
    };
    let odd = [f64::NAN, -f64::NAN, f64::INFINITY, f64::NEG_INFINITY, -0.0, 1e300, -1e200, 1e-200];
    let as_type = |values: ArrayRef, data_type| cast(&values, &data_type).unwrap();
    let a = as_type(floats(-1e6, 1e6, &[9.2e18, -9.2e18, 4e18]), DataType::Int64);
    let lengths = as_type(floats(0.0, 500.0, &[3e6]), DataType::Int64);
    let times = as_type(floats(0.0, 1e7, &[-1e18]), DataType::Int64);
    let times: Int64Array = times.as_primitive::<Int64Type>().unary(|time| time + 1_700_000_000_000_000_000);
    batch(vec![
        ("x", floats(-100.0, 100.0, &odd)),
        ("y", floats(-100.0, 100.0, &odd)),
        ("z", floats(1.0, 3.0, &odd)),
        ("b", datafusion::arrow::compute::kernels::numeric::add_wrapping(&a, &lengths).unwrap()),
        ("a", a),
        ("f", as_type(floats(-100.0, 100.0, &odd), DataType::Float32)),
        ("d", as_type(floats(-100.0, 100.0, &[9e9]), DataType::Decimal128(12, 2))),
        ("t", as_type(Arc::new(times), DataType::Timestamp(TimeUnit::Nanosecond, None))),
        ("lat", floats(-90.0, 90.0, &[90.0, -90.0, 89.999, f64::NAN])),
        ("lon", floats(-180.0, 180.0, &[180.0, -180.0, 179.999, 720.0])),
        ("g", as_type(floats(0.0, 2.9, &[7.0]), DataType::Int64)),
    ])
}

fn two_tables(rng: &mut StdRng, rows: [usize; 2], values: Values) -> [Table; 2] {
    [("r", rows[0]), ("s", rows[1])].map(|(name, rows)| {
        let rows = places(rng, rows, values);
        ragged(rng, name, &rows)
    })
}

fn any_tables(rng: &mut StdRng) -> [Table; 2] {
    let values = Values {
        distinct: pick(rng, &[1, 2, 4, 20, 1 << 20, 1 << 20]),
        nulls: pick(rng, &[0.0, 0.0, 0.03, 0.4]),
        extremes: pick(rng, &[0.0, 0.0, 0.03]),
    };
    let rows = [pick(rng, &[0, 1, 20, 40, 40]), pick(rng, &[0, 5, 70, 600, 600])];
    two_tables(rng, rows, values)
}

/// A float expression of both sides.
fn any_formula(rng: &mut StdRng, depth: usize) -> String {
    if depth == 0 {
        let column = pick(rng, &["x", "x", "y", "y", "z", "f"]);
        return pick(
            rng,
            &[
                format!("(r.{column} - s.{column})"),
                format!("(s.{column} - r.{column})"),
                format!("(s.{column} * s.z - r.x)"),
                format!("(r.{column} * s.y)"),
            ],
        );
    }
    let (a, b) = (any_formula(rng, depth - 1), any_formula(rng, depth.saturating_sub(2)));
    let choices = [
        format!("abs({a})"),
        format!("power({a}, 2)"),
        format!("(abs({a}) + abs({b}))"),
        format!("({a} * {a} + 50 * {b} * {b})"),
        format!("({a} - {b})"),
        format!("({a} * {b})"),
        format!("({a} / s.z)"),
        format!("(r.z / {a})"),
        format!("(-{a} / 3)"),
        format!("sqrt(abs({a}))"),
        format!("power(abs({a}), 1.5)"),
        format!("exp({a} / 100)"),
        format!("{}({a} / {})", pick(rng, &["round", "floor", "ceil", "trunc"]), pick(rng, &[1, 40])),
        format!("round({a}, 1)"),
        format!("(CAST(greatest(least({a}, 1e9), -1e9) AS BIGINT) / {} * 1.0)", pick(rng, &[1, -7, 40])),
        format!("CASE WHEN r.g {} s.g THEN {a} END", pick(rng, &["=", "<>"])),
        format!("greatest({a}, {b}, 0)"),
        format!("least(abs({a}), 5)"),
        format!("coalesce({a}, 7)"),
        format!("{}({a} / 30)", pick(rng, &["sin", "cos", "asin", "acos", "radians", "degrees", "tan"])),
        format!("CASE WHEN s.g = 1 THEN {a} ELSE 2 * {b} END"),
        format!("CASE WHEN r.g = s.g THEN abs({a}) ELSE abs({a}) + 20 END"),
        format!("CASE WHEN {b} > 0 THEN {a} END"),
    ];
    pick(rng, &choices)
}

fn any_score(rng: &mut StdRng) -> String {
    let usual = [
        PLANE,
        GAP,
        "abs(r.a - s.a)",
        "(r.a - s.a) * (r.a - s.a) + s.b",
        "(r.a - s.a) / 1000",
        "s.a * r.b",
        "CAST(r.a - s.b AS DOUBLE) + r.x",
        "abs(r.d - s.d) * 3",
        "r.t - s.t",
        "greatest(r.t - s.t, s.t - r.t)",
        "abs(date_part('epoch', r.t - s.t))",
        "abs(r.f - s.f) + r.f * s.f",
        "(r.a ^ s.a) % 1000",
        "concat(s.g, r.g, s.a)",
        "r.g = s.g",
    ];
    match rng.random_range(0..5) {
        0 => pick(rng, &great_circles()),
        1 | 2 => pick(rng, &usual).to_owned(),
        _ => {
            let depth = rng.random_range(1..=3);
            any_formula(rng, depth)
        }
    }
}

fn any_condition(rng: &mut StdRng) -> String {
    let tests = [
        "r.g = s.g".to_owned(),
        "r.id <> s.id".to_owned(),
        "s.a <= r.a".to_owned(),
        "s.a BETWEEN r.a - 300000 AND r.b".to_owned(),
        "(r.id + s.id) % 23 = 0".to_owned(),
        "(s.x < r.x OR s.y > r.y + 50)".to_owned(),
        format!("{PLANE} < 900"),
        format!("{} <= 3000", pick(rng, &great_circles())),
        format!("{} < r.z", any_formula(rng, 1)),
    ];
    let count = pick(rng, &[0, 0, 1, 1, 2]);
    Vec::from_iter(tests.choose_multiple(rng, count).map(String::as_str).chain(["true"])).join(" AND ")
}

/// The first `count` matches of each row of `r`.
fn ranked(columns: &str, from: &str, (function, order): (&str, &str), count: usize) -> String {
    let numbered =
        format!("SELECT {columns}, {function}() OVER (PARTITION BY r.id ORDER BY {order}) AS place FROM {from}");
    format!("SELECT * EXCLUDE (place) FROM ({numbered}) WHERE place <= {count}")
}

const IDS: &str = "r.id AS outer_id, s.id AS inner_id";

/// Compares a query with stock, unless that raises an error.
async fn agrees(setup: &Setup, tables: &[Table], sql: &str) -> Option<Outcome> {
    run(&Setup::stock().context(tables), sql).await.ok()?;
    Some(setup.check(tables, sql).await)
}

#[tokio::test(flavor = "multi_thread")]
async fn any_score_gives_the_rows_that_sorting_all_pairs_gives() {
    let (mut searched, mut cases) = (0, 0);
    for (_, mut rng) in seeds(400) {
        let (tables, score, count) = (any_tables(&mut rng), any_score(&mut rng), pick(&mut rng, &[1, 1, 2, 5, 20]));
        let from = format!("r {} JOIN s ON {}", pick(&mut rng, &["", "", "", "LEFT", "FULL"]), any_condition(&mut rng));
        let order = format!("{score} {}", pick(&mut rng, &["", "", "", "DESC", "DESC NULLS LAST", "NULLS FIRST"]));
        let with_ties =
            format!("{order}, {}", pick(&mut rng, &["s.id", "s.g DESC, r.x, s.id", "abs(r.y - s.y), s.id"]));
        let sql = match rng.random_range(0..7) {
            0 | 1 => ranked(IDS, &from, ("row_number", &with_ties), count),
            2 => ranked(&format!("r.id, {score} AS score"), &from, ("row_number", &order), count),
            3 => ranked(IDS, &from, ("rank", &format!("{order}{}", pick(&mut rng, &["", ", s.g"]))), count),
            4 => ranked(IDS, &from, ("row_number", &(with_ties + ", r.id")), count)
                .replace("BY r.id", "BY r.g")
                .replace("EXCLUDE (place)", ""),
            5 => format!("SELECT {IDS} FROM {from} ORDER BY {order}, r.id, s.id LIMIT {count} OFFSET 1"),
            _ => format!("SELECT {score} FROM {from} ORDER BY {order} LIMIT {count}"),
        };
        let runtime = rng.random_bool(0.15).then(|| nominal_limit(30_000));
        let setup = Setup { rule: Rule::Early, runtime, ..Setup::random(&mut rng) };
        let outcome = agrees(&setup, &tables, &sql).await;
        searched += usize::from(outcome.is_some_and(|outcome| outcome.has("search=best_first")));
        cases += 1;
    }
    assert!(3 * searched > 2 * cases, "{searched} of {cases}");
}

#[tokio::test(flavor = "multi_thread")]
async fn any_radius_gives_the_pairs_that_stock_gives() {
    for (case, mut rng) in seeds(150) {
        let tables = any_tables(&mut rng);
        let radius = match rng.random_bool(0.5) {
            true => format!(
                "{} <= {}",
                pick(&mut rng, &great_circles()),
                pick(&mut rng, &["0", "900", "500 * r.z", "500 * s.z"])
            ),
            false => format!("{} < {}", any_formula(&mut rng, 2), pick(&mut rng, &["0.5", "r.z", "-s.z"])),
        };
        let condition = format!("{radius} AND {}", any_condition(&mut rng));
        let sql = match case % 4 {
            0 => format!(
                "SELECT r.id, count(s.id), sum(s.id * r.id), median(s.id) FROM r LEFT JOIN s ON {condition} GROUP BY r.id"
            ),
            _ => join_query(rng.random_range(0..8), &condition, &["id"]),
        };
        agrees(&Setup::random(&mut rng), &tables, &sql).await;
    }
}

const ROWS: [usize; 2] = [64, 4000];

/// Tables of [`ROWS`], each in one batch, which stock joins fastest.
fn large_tables(rng: &mut StdRng, values: Values) -> [Table; 2] {
    [("r", ROWS[0]), ("s", ROWS[1])]
        .map(|(name, rows)| Table { name, partitions: vec![vec![places(rng, rows, values)]] })
}

/// Asserts that the search has bounded a small share of the pairs, and that few had to be looked at in vain.
fn assert_pruned(outcome: &Outcome, sql: &str) {
    let (compared, candidates) = (outcome.metric("compared_pairs"), outcome.metric("candidate_pairs"));
    let found: usize = outcome.batches.iter().map(RecordBatch::num_rows).sum();
    let is_pruned = compared > 0 && compared < ROWS[0] * ROWS[1] / 3 && candidates < found + ROWS[1];
    assert!(is_pruned, "{compared} compared, {candidates} candidates\n{sql}\n{}", outcome.explain());
}

#[tokio::test(flavor = "multi_thread")]
async fn the_search_skips_most_pairs_whatever_the_distance() {
    let mut rng = StdRng::seed_from_u64(1);
    let tables = large_tables(&mut rng, Values { nulls: 0.02, ..SPREAD });
    let others = [
        PLANE,
        GAP,
        "abs(r.x - s.x) + 1000 * abs(r.y - s.y)",
        "sqrt(power(r.x - s.x, 2) + power(r.y - s.y, 2) + power((r.a - s.a) / 1e4, 2))",
        "abs(r.d - s.d)",
        "r.x - s.x * s.z",
        "abs(r.x - s.x) * CASE WHEN s.g = 1 THEN 3 ELSE 1 END",
        "CASE WHEN s.g = 1 THEN abs(r.x - s.x) WHEN s.g = 2 THEN abs(r.y - s.y) END",
        "CASE WHEN r.g = s.g THEN abs(r.x - s.x) END",
        "abs(r.x - s.x) + CASE WHEN r.id <> s.id THEN 0 ELSE 1e9 END",
    ];
    let random = Vec::from_iter((0..8).map(|_| {
        let mut term = |column| {
            let (weight, gap) = (pick(&mut rng, &[1, 3, 200]), format!("(r.{column} - s.{column})"));
            pick(
                &mut rng,
                &[format!("{weight} * abs{gap}"), format!("{weight} * {gap} * {gap}"), format!("exp(abs{gap} / 50)")],
            )
        };
        format!("{} + {}", term("x"), term("y"))
    }));
    for score in great_circles().into_iter().chain(others.map(String::from)).chain(random) {
        let on = pick(&mut rng, &["true", "true", "r.g = s.g", "r.id <> s.id", "s.z <= r.z"]);
        let sql = ranked(IDS, &format!("r JOIN s ON {on}"), ("row_number", &format!("{score}, s.id")), 3);
        assert_pruned(&Setup::default().check(&tables, &sql).await, &sql);
    }
    for distance in great_circles() {
        let sql = format!("SELECT {IDS} FROM r JOIN s ON {distance} <= 400");
        assert_pruned(&Setup::default().check(&tables, &sql).await, &sql);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn ties_and_far_probes_do_not_make_it_look_at_more() {
    let mut rng = StdRng::seed_from_u64(2);
    let tables = large_tables(&mut rng, SPREAD);
    let cases = [
        ("r", "(SELECT id, 1.5 + 0 * abs(x) AS x, 2.5 + 0 * abs(y) AS y FROM s) s", PLANE),
        ("r", "(SELECT id, round(x / 70) AS x, round(y / 70) AS y FROM s) s", PLANE),
        ("r", "(SELECT id, x, 2 * x AS y FROM s) s", PLANE),
        ("r", "(SELECT id, CASE WHEN id = 5 THEN -1e12 ELSE 2 * x END AS x, y FROM s) s", PLANE),
        ("(SELECT id, x + 1e5 AS x, y FROM r) r", "s", PLANE),
        ("(SELECT id, nullif(x, x) AS x, y FROM r) r", "s", PLANE),
        ("(SELECT id, x + CAST('NaN' AS DOUBLE) AS x, y FROM r) r", "s", PLANE),
        ("r", "s", "round(abs(r.x - s.x) / 70)"),
        ("r", "s", "CAST(abs(r.x - s.x) / 70 AS INT)"),
        ("r", "s", "abs(r.a - s.a) / 700000"),
        ("r", "(SELECT id, a - 400000 AS a, b + 400000 AS b FROM s) s", GAP),
    ];
    for (r, s, score) in cases {
        let from = format!("{r} CROSS JOIN {s}");
        for (columns, order) in
            [(IDS.to_owned(), format!("{score}, s.id DESC")), (format!("r.id, {score}"), score.to_owned())]
        {
            let sql = ranked(&columns, &from, ("row_number", &order), 2);
            assert_pruned(&Setup::default().check(&tables, &sql).await, &sql);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_along_a_line_need_few_comparisons() {
    let tables = large_tables(&mut StdRng::seed_from_u64(9), SPREAD);
    let diagonal = "(SELECT id, x, 300 + 2 * x AS y, x / 9 AS lat, 100 + x / 7 AS lon FROM s) s";
    let cases = [
        ("s", "abs(r.a - s.a)", 40),
        ("s", "abs(r.x - s.x) DESC", 200),
        ("s", "abs(CAST(r.t AS BIGINT) - CAST(s.t AS BIGINT))", 40),
        ("s", GAP, 100),
        (diagonal, PLANE, 400),
        (diagonal, &format!("-({PLANE}) DESC"), 400),
        (diagonal, HAVERSINE, 600),
    ];
    for (s, order, most) in cases {
        for (function, order) in [("rank", order.to_owned()), ("row_number", format!("{order}, s.id"))] {
            let sql = ranked(IDS, &format!("r, {s}"), (function, &order), 2);
            let compared = Setup::default().check(&tables, &sql).await.metric("compared_pairs");
            assert!(compared < most * ROWS[0], "{compared}\n{sql}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_spelling_arrives_at_the_search() {
    let tables = large_tables(&mut StdRng::seed_from_u64(3), Values { nulls: 0.02, ..SPREAD });
    let d = "abs(r.x - s.x) + abs(r.y - s.y)";
    let first = |count| {
        let rows =
            ranked(&format!("r.id, {d} AS d, s.a"), "r CROSS JOIN s", ("row_number", &format!("{d}, s.id")), count);
        format!("({rows})")
    };
    let (least, known) = (format!("SELECT id, d FROM {}", first(1)), "WHERE d IS NOT NULL");
    let cases = [
        (format!("SELECT r.id, min({d}) FROM r, s GROUP BY r.id"), least.clone()),
        (format!("SELECT r.id, -max(-({d})) FROM r LEFT JOIN s ON true GROUP BY r.id"), least.clone()),
        (format!("SELECT r.id, (SELECT min({d}) FROM s) FROM r"), least.clone()),
        (format!("SELECT r.id, (SELECT {d} FROM s ORDER BY {d} LIMIT 1) FROM r"), least.clone()),
        (
            format!("SELECT r.id, n.d FROM r LEFT JOIN LATERAL (SELECT {d} AS d FROM s ORDER BY d LIMIT 1) n ON true"),
            least.clone(),
        ),
        (format!("SELECT DISTINCT ON (r.id) r.id, {d} FROM r, s ORDER BY r.id, {d}"), least.clone()),
        (
            format!("SELECT r.id, {d} FROM r, s QUALIFY row_number() OVER (PARTITION BY r.id ORDER BY {d}) = 1"),
            least.clone(),
        ),
        (format!("SELECT r.id, {d} FROM r LEFT JOIN s NEAREST BY DISTANCE {d}"), least.clone()),
        (format!("SELECT r.id, {d} FROM r JOIN s EXACT NEAREST 1 BY SIMILARITY -({d})"), format!("{least} {known}")),
        (
            format!("SELECT r.id, min({d}), first_value(s.a ORDER BY {d}, s.id) FROM r, s GROUP BY r.id"),
            format!("SELECT * FROM {}", first(1)),
        ),
        (
            format!("SELECT r.id, {d}, s.a FROM r JOIN s APPROX NEAREST 4 BY DISTANCE {d} WHERE s.a > 0"),
            format!("SELECT * FROM {} {known} AND a > 0", first(4)),
        ),
        (
            format!("SELECT r.id, (SELECT sum(a) FROM (SELECT s.a FROM s ORDER BY {d}, s.id LIMIT 5)) FROM r"),
            format!("SELECT id, sum(a) FROM {} GROUP BY id", first(5)),
        ),
        (format!("SELECT min({d}) FROM r, s"), format!("SELECT min(d) FROM {}", first(1))),
        (
            format!("SELECT {d} AS d FROM r, s ORDER BY d LIMIT 7"),
            format!("SELECT d FROM {} ORDER BY d LIMIT 7", first(7)),
        ),
        (
            format!("SELECT r.id, (SELECT min({d}) FROM s WHERE s.g = r.g) FROM r"),
            format!("SELECT r.id, min({d}) FROM r LEFT JOIN s ON s.g = r.g GROUP BY r.id"),
        ),
    ];
    for (sql, plain) in cases {
        let (outcome, expected) =
            (Setup::default().run(&tables, &sql).await, Setup::stock().run(&tables, &plain).await);
        assert_same_rows(&outcome.batches, &expected.batches, &sql);
        assert!(outcome.has("search=best_first"), "{sql}\n{}", outcome.explain());
        if !outcome.has("search=best_first_overall") {
            assert_pruned(&outcome, &sql);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_over_the_whole_join_shares_one_bound() {
    let tables = two_tables(&mut StdRng::seed_from_u64(11), [20_000, 20_000], SPREAD);
    for (order, most) in [(PLANE, 60_000), ("s.x * s.z - r.x DESC", 2000)] {
        let sql = format!("SELECT {IDS} FROM r, s ORDER BY {order} LIMIT 10");
        let candidates = Setup::default().run(&tables, &sql).await.metric("candidate_pairs");
        assert!((10..most).contains(&candidates), "{candidates}\n{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_closest_in_time_is_found_by_a_duration() {
    let tables = large_tables(&mut StdRng::seed_from_u64(10), Values { nulls: 0.02, ..SPREAD });
    let nearest = |gap: &str| ranked(IDS, "r, s", ("rank", gap), 1);
    let expected = Setup::stock().run(&tables, &nearest("abs(CAST(r.t - s.t AS BIGINT))")).await;
    let setup = Setup::default().with("prefap.sql_times", true);
    for sql in [nearest("greatest(r.t - s.t, s.t - r.t)"), nearest("abs(r.t - s.t)")] {
        let frame = setup.context(&tables).prefap_sql(&sql).await.unwrap();
        assert_same_rows(&frame.collect().await.unwrap(), &expected.batches, &sql);
    }
    let sql = ranked(IDS, "r, s", ("row_number", "greatest(r.t - s.t, s.t - r.t), s.id"), 1);
    assert_pruned(&Setup::default().run(&tables, &sql).await, &sql);

    let running = |key: &str| format!("SELECT id, count(*) OVER (ORDER BY {key}) FROM s");
    let ours = Setup::default().run(&tables, &running("t - TIMESTAMP '2000-01-01'")).await;
    assert_same_rows(&ours.batches, &Setup::stock().run(&tables, &running("t")).await.batches, "a running count");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_narrowest_range_is_found_without_the_others_that_hold_the_value() {
    let tables = large_tables(&mut StdRng::seed_from_u64(4), SPREAD);
    let ranges = "(SELECT id, a - (b - a) * 2000 AS lo, a + id * 100 AS hi FROM s) s";
    for order in ["s.hi - s.lo, s.id", "s.id DESC", "CAST(s.lo AS INT) DESC, s.id"] {
        let sql = ranked(IDS, &format!("r JOIN {ranges} ON r.a BETWEEN s.lo AND s.hi"), ("row_number", order), 1);
        assert_pruned(&Setup::default().check(&tables, &sql).await, &sql);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_score_that_bounds_nothing_needs_little_memory() {
    let disk = datafusion::execution::disk_manager::DiskManagerBuilder::default()
        .with_mode(datafusion::execution::disk_manager::DiskManagerMode::Disabled);
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(4_000_000, 1.0).with_disk_manager_builder(disk);
    let tables = two_tables(&mut StdRng::seed_from_u64(5), [200, 5000], SPREAD);
    let sql = ranked(IDS, "r, s", ("row_number", "r.a ^ s.a, s.id"), 3);
    let outcome = Setup { runtime: Some(runtime.build_arc().unwrap()), ..Setup::default() }.check(&tables, &sql).await;
    assert!(outcome.has("search=all_matches"), "{}", outcome.explain());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_term_that_fails_only_on_rows_without_a_match_fails_no_query() {
    let tables = two_tables(&mut StdRng::seed_from_u64(6), [50, 300], SPREAD);
    for order in
        ["abs(r.a - 1000000 / s.g), s.id", "abs(1000000 / r.g - s.a), s.id", "abs(r.a - s.a) / 99999, 7 / s.g, s.id"]
    {
        let sql = ranked(IDS, "r JOIN s ON r.g * s.g > 0", ("row_number", order), 2);
        Setup::default().check_prefap(&tables, &sql).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn anything_can_be_sorted_by_a_great_circle_distance() {
    let tables = two_tables(&mut StdRng::seed_from_u64(8), [20, 30], SPREAD);
    let order = format!("ORDER BY {HAVERSINE}, r.id");
    let queries = [
        format!("SELECT {IDS} FROM r, s {order}"),
        format!("SELECT {IDS} FROM r, s {order} LIMIT 5"),
        format!("SELECT {IDS} FROM r, s ORDER BY ln(r.z * s.z + (SELECT max(z) FROM s)), r.id, s.id LIMIT 5"),
        format!("SELECT {IDS}, lag(s.id) OVER (PARTITION BY sqrt(r.g) {order}), rank() OVER ({order}) FROM r, s"),
        format!("SELECT r.g, array_agg(s.id {order}), nth_value(s.id, 2 {order}) FROM r, s GROUP BY ROLLUP (r.g)"),
        format!("SELECT r.id, array_agg(s.id {order}) FROM r JOIN s ON s.a < r.a GROUP BY r.id"),
    ];
    for (position, sql) in queries.iter().enumerate() {
        let (ours, stock) = (
            Setup::default().run(&tables, sql).await,
            Setup::stock().run(&tables, &sql.replace("sqrt(r.g)", "r.g")).await,
        );
        assert_same_rows(&ours.batches, &stock.batches, sql);
        assert!(position > 2 || ours.rows() == stock.rows(), "{sql}");
    }
    let listed = |key: &str| format!("SELECT g, array_agg(id ORDER BY {key}) FROM r GROUP BY g");
    let (ours, stock) = (listed("ln(z + 1)"), listed("z"));
    let (outcome, expected) = (Setup::default().run(&tables, &ours).await, Setup::stock().run(&tables, &stock).await);
    assert_same_rows(&outcome.batches, &expected.batches, &ours);
}

#[tokio::test]
async fn haversine_gives_metres_and_yields_to_a_function_of_the_host() {
    let cases = "(0, 0, 0, 90), (90, 10, -90, 20), (10.0, 179.5, 10.0, -179.5), (NULL, 0, 0, 0)";
    let sql = format!("SELECT round(haversine(a, b, c, d)) FROM (VALUES {cases}) t(a, b, c, d)");
    assert_eq!(Setup::default().run(&[], &sql).await.rows(), ["10007557.0", "20015114.0", "109506.0", "NULL"]);

    let tables = large_tables(&mut StdRng::seed_from_u64(7), Values { nulls: 0.02, extremes: 0.02, ..SPREAD });
    let metres = "haversine(r.lat, r.lon, s.lat, s.lon)";
    let nearest = ranked(IDS, "r, s", ("row_number", &format!("{metres}, s.id")), 2);
    for sql in [nearest, format!("SELECT {IDS} FROM r JOIN s ON {metres} < 300000")] {
        let outcome = Setup::default().run(&tables, &sql).await;
        let expected = Setup::default().with("prefap.enabled", false).run(&tables, &sql).await;
        assert_same_rows(&outcome.batches, &expected.batches, &sql);
        assert_pruned(&outcome, &sql);
    }

    let (ctx, one) = (SessionContext::new(), |_: &[_]| Ok(ColumnarValue::Scalar(1.0.into())));
    ctx.register_udf(create_udf(
        "haversine",
        vec![DataType::Float64],
        DataType::Float64,
        Volatility::Immutable,
        Arc::new(one),
    ));
    ctx.enable_prefap();
    let own = run(&ctx, "SELECT haversine(5)").await.unwrap();
    assert_eq!(own.batches[0].column(0).as_primitive::<Float64Type>().value(0), 1.0);
}

#[tokio::test]
async fn nearest_joins_chain_and_say_what_is_wrong_with_them() {
    let ctx = Setup::default().context(&[]);
    let with = "WITH r(id, x) AS (VALUES (1, 1), (2, NULL), (3, 10)), s(id, x) AS (VALUES (1, 2), (2, NULL), (3, 7))";
    let of = async |from: &str| {
        run(&ctx, &format!("{with} -- é NEAREST 1 BY\nSELECT 'é', r.id, s.id FROM {from} ORDER BY 2, 3")).await
    };
    let cases: [(_, &[_]); 5] = [
        ("r JOIN s NEAREST 3 BY DISTANCE abs(r.x - s.x)", &["é 1 1", "é 1 3", "é 3 1", "é 3 3"]),
        ("r LEFT OUTER JOIN s nearest by similarity abs(r.x - s.x)", &["é 1 3", "é 2 NULL", "é 3 1"]),
        ("r JOIN s NEAREST BY DISTANCE s.x JOIN s u ON u.id = r.id", &["é 1 1", "é 2 1", "é 3 1"]),
        (
            "r JOIN s AS t NEAREST BY DISTANCE abs(r.x - t.x) JOIN s NEAREST BY SIMILARITY abs(s.x - t.x)",
            &["é 1 3", "é 3 1"],
        ),
        ("r JOIN (SELECT * FROM s) nearest ON nearest.id = 3 JOIN s ON s.id = r.id AND s.id > 2", &["é 3 3"]),
    ];
    for (from, expected) in cases {
        assert_eq!(of(from).await.expect(from).rows(), expected, "{from}");
    }
    let counted = "SELECT count(*) FROM range(2) r JOIN range(3) s NEAREST 17 BY DISTANCE abs(r.value - s.value)";
    assert_eq!(run(&ctx, counted).await.unwrap().rows(), ["6"]);
    let faults = [
        ("r RIGHT JOIN s NEAREST BY DISTANCE r.x - s.x", "only an inner or a left join"),
        ("r JOIN s NEAREST 0 BY DISTANCE r.x - s.x", "a whole number from 1"),
        ("r JOIN s NEAREST 2 BY r.x - s.x", "DISTANCE or SIMILARITY"),
        ("r JOIN s ON r.id = s.id NEAREST BY DISTANCE r.x - s.x", "without ON"),
        ("r JOIN s NEAREST BY DISTANCE sum(r.x - s.x)", "cannot have an aggregate"),
        ("r JOIN s NEAREST BY DISTANCE r.x - s.y", "No field named s.y"),
    ];
    for (from, expected) in faults {
        let error = of(from).await.err().expect(from).to_string();
        assert!(error.contains(expected), "{error}");
    }
    let plain = SessionContext::new().prefap_sql("SELECT 1 FROM r JOIN s NEAREST BY DISTANCE 1").await.unwrap_err();
    assert!(plain.to_string().contains("enable_prefap"), "{plain}");
}

#[test]
fn the_arrow_api_gives_the_nearest_rows_in_order() {
    let left = [record_batch!(("g", Utf8, ["a", "b", "a"]), ("x", Int32, [Some(5), Some(5), None])).unwrap()];
    let right = [[7, 3], [4, 100]].map(|x| record_batch!(("g", Utf8, ["a", "a"]), ("at", Int64, x.to_vec())).unwrap());
    let join = NearestJoin::new(abs(col("x") - col("at"))).with_count(2.try_into().unwrap());
    let rows_of =
        |join: &NearestJoin| rows(&join.batches(&left, &right).unwrap().collect::<Result<Vec<_>, _>>().unwrap());
    assert_eq!(rows_of(&join), ["a 5 a 4", "a 5 a 7", "b 5 a 4", "b 5 a 7", "a NULL NULL NULL"]);
    let close = col("left.g").eq(col("right.g")).and(abs(col("x") - col("at")).lt(lit(2)));
    assert_eq!(rows_of(&join.clone().with_condition(close).with_unmatched_rows(false)), ["a 5 a 4"]);

    let along_equator = NearestJoin::new(haversine(lit(0), col("x") * lit(-36), lit(0), col("at")));
    let pairs = along_equator.indices(&left, &right).unwrap().next().unwrap().unwrap();
    assert_eq!(Vec::from_iter(pairs.right()), [Some(3), Some(3), None]);
    for (distance, expected) in [(col("y"), "No field named y"), (col("g"), "mbiguous")] {
        let error = NearestJoin::new(distance).batches(&left, &right).unwrap_err().to_string();
        assert!(error.contains(expected) && !error.contains("prefap"), "{error}");
    }
}
