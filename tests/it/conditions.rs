//! Conditions as people write them: which are pruned, which need no residual, and which stay quadratic.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, IntervalMonthDayNanoArray, StringArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, IntervalMonthDayNano, TimeUnit};
use rand::prelude::*;

use crate::harness::*;
use crate::tables::*;

/// A row has a few matches in each of these, however many rows there are.
const EXACT: [&str; 17] = [
    "r.k >= s.k AND (s.open IS NULL OR r.k < s.open)",
    "r.k >= s.k AND r.k < coalesce(s.open, r.k + 1)",
    "greatest(r.k, s.k) <= least(r.hi, s.hi)",
    "NOT (r.hi < s.k OR s.hi < r.k OR r.id > s.hi)",
    "r.k = s.k OR r.open IS NULL",
    "abs(r.k - s.k) <= r.w",
    "abs(r.i - s.i) < 200",
    "r.u - s.u < 200",
    "r.k + s.k BETWEEN 1000000 AND 1000200",
    "abs(r.d - s.d) <= 150.5",
    "abs(r.k - s.k) / 10 <= 20.5",
    "r.day - s.day BETWEEN 0 AND 200",
    "r.t - s.t BETWEEN INTERVAL '0 seconds' AND INTERVAL '200 seconds'",
    "extract(epoch FROM r.t - s.t) BETWEEN 0 AND 200",
    "CASE WHEN r.w < 100 THEN r.k - s.k ELSE s.k - r.hi END BETWEEN 0 AND 200",
    "starts_with(r.code, s.prefix)",
    "r.code LIKE s.prefix || '%'",
];
const CHECKED: [&str; 19] = [
    "abs(log(r.x / s.x)) < 0.00005",
    "log(2, r.x / s.x) BETWEEN 0 AND 0.0002",
    "r.day BETWEEN s.day - r.w::int AND s.day + r.w::int",
    "r.t >= s.t AND r.t < s.t + r.gap",
    "r.k BETWEEN s.k AND s.hi OR s.k BETWEEN r.k AND r.hi",
    "s.k BETWEEN r.k AND r.hi OR s.other BETWEEN r.other AND r.other + 200",
    "r.k IN (s.k, s.hi, s.other)",
    "least(r.hi, s.hi) - greatest(r.k, s.k) >= 10",
    "abs(r.x - s.x) <= 150",
    "abs(r.x - s.x) / r.x * 1e6 <= 50",
    "r.x / s.x BETWEEN 0.9999 AND 1.0001",
    "abs(ln(r.x / s.x)) < 0.0001",
    "sqrt(power(r.x - s.x, 2) + power(r.y - s.y, 2)) < 15000",
    "(r.k - s.k) * (r.k - s.k) + (r.other - s.other) * (r.other - s.other) < 200000000",
    "greatest(abs(r.x - s.x), abs(r.y - s.y)) < 15000",
    "abs(r.k - s.k) <= r.w + s.w",
    "abs(r.x - s.x) / greatest(r.x, s.x) < 0.0001",
    "abs(r.x - s.x) / ((r.x + s.x) / 2) < 0.0001",
    "sqrt(power(r.x - s.x, 2) + power(r.y - s.y, 2)) < 50 * (r.w + s.w)",
];

/// Keys from 0 to 100 times the rows. With `has_extremes`, a few rows are at the ends of their types.
fn events(rows: i64, has_extremes: bool) -> [Table; 2] {
    let mut rng = StdRng::seed_from_u64(7);
    ["r", "s"].map(|name| {
        let mut draw = |limit: i64| -> Vec<i64> { (0..rows).map(|_| rng.random_range(0..limit)).collect() };
        let (plain, other, w, y) = (draw(100 * rows), draw(100 * rows), draw(200), draw(100 * rows));
        let (mut k, mut x) = (plain.clone(), Vec::from_iter(plain.iter().map(|&k| (k + 100 * rows) as f64)));
        if has_extremes {
            k[..3].copy_from_slice(&[i64::MAX - 300, i64::MIN + 7, i64::MIN / 2]);
            x[..6].copy_from_slice(&[f64::NAN, -f64::NAN, f64::INFINITY, -1.0, 0.0, 1e300]);
        }
        let gap = |&seconds: &i64| IntervalMonthDayNano::new(0, 0, seconds * 1_000_000_000);
        let hi = Vec::from_iter(k.iter().zip(&w).map(|(k, w)| k + w));
        let open: Int64Array = hi.iter().enumerate().map(|(row, &hi)| (row != 9).then_some(hi)).collect();
        let typed = |factor: i64, data_type| cast(&integers(plain.iter().map(|k| k * factor)), &data_type).unwrap();
        let codes = |digits: usize| {
            Arc::new(StringArray::from_iter_values(plain.iter().map(|k| format!("{k:09}")[..digits].to_owned())))
        };
        let columns: Vec<(&str, ArrayRef)> = vec![
            ("i", cast(&integers(plain.iter().map(|k| k + 1_700_000_000)), &DataType::Int32).unwrap()),
            ("u", typed(1, DataType::UInt64)),
            ("d", typed(1, DataType::Decimal128(12, 2))),
            ("day", typed(1, DataType::Date32)),
            ("t", typed(1_000, DataType::Timestamp(TimeUnit::Millisecond, None))),
            ("gap", Arc::new(IntervalMonthDayNanoArray::from_iter_values(w.iter().map(gap)))),
            ("code", codes(9)),
            ("prefix", codes(7)),
            ("k", integers(k)),
            ("hi", integers(hi)),
            ("open", Arc::new(open)),
            ("other", integers(other)),
            ("w", integers(w)),
            ("x", Arc::new(Float64Array::from(x))),
            ("y", cast(&integers(y), &DataType::Float64).unwrap()),
        ];
        table(name, columns)
    })
}

fn pairs(condition: &str) -> String {
    format!("SELECT count(*), sum(r.id ^ s.id) FROM r JOIN s ON {condition}")
}

#[tokio::test(flavor = "multi_thread")]
async fn pruned_conditions_give_stocks_answer() {
    let tables = events(500, true);
    for (condition, rule) in
        EXACT.iter().chain(&CHECKED).flat_map(|condition| [(condition, Rule::Early), (condition, Rule::Appended)])
    {
        Setup { rule, ..Setup::default() }.check_prefap(&tables, &pairs(condition)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn candidates_follow_the_matches_also_beside_extreme_rows() {
    const ROWS: usize = 20_000;
    for tables in [false, true].map(|has_extremes| events(ROWS as i64, has_extremes)) {
        for (condition, partitions) in EXACT.iter().chain(&CHECKED).flat_map(|own| [(own, 1), (own, 4)]) {
            let outcome = Setup { partitions, ..Setup::default() }.run(&tables, &pairs(condition)).await;
            let (candidates, results) = (outcome.metric("candidate_pairs"), outcome.metric("output_rows"));
            assert!(results > 100 && candidates < 150 * ROWS + 2 * results, "{condition}: {candidates} for {results}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn extreme_rows_in_the_sample_do_not_spoil_the_layout() {
    const ROWS: usize = 20_000;
    let tables = events(ROWS as i64, true);
    // The sample comes from the first batch, so a small one is sure to show its extreme rows.
    for batch_size in [128, 256, 512, 1024] {
        for condition in CHECKED.iter().filter(|condition| condition.contains("r.y") || condition.contains("r.other")) {
            let outcome = Setup { batch_size, partitions: 1, ..Setup::default() }.run(&tables, &pairs(condition)).await;
            let (candidates, results) = (outcome.metric("candidate_pairs"), outcome.metric("output_rows"));
            assert!(candidates < 150 * ROWS + 2 * results, "{condition}: {candidates} in batches of {batch_size}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn exact_keys_leave_no_residual() {
    let tables = events(300, true);
    let dense = [
        "(r.w, r.id) < (s.w, s.id)",
        "s.w > r.w OR (s.w = r.w AND s.id < r.id)",
        "r.k < s.k OR r.w < s.w",
        "r.k - s.k <= 5",
    ];
    for condition in EXACT.iter().chain(&dense) {
        let sql = format!("SELECT r.id, count(s.id) FROM r LEFT JOIN s ON {condition} GROUP BY r.id");
        let outcome = Setup::default().check(&tables, &sql).await;
        assert!(outcome.skips_pairs() && !outcome.has("residual"), "{}", outcome.explain());
    }
    // A semi join may find a pair twice, so it needs no residual to keep its searches apart.
    let either = "s.k BETWEEN r.k AND r.hi OR s.other BETWEEN r.other AND r.other + 200";
    let outcome = Setup::default().check_prefap(&tables, &join_query(4, either, &["id"])).await;
    assert!(outcome.has("on_2=") && !outcome.has("residual"), "{}", outcome.explain());
}

#[tokio::test(flavor = "multi_thread")]
async fn guards_keep_their_errors_away() {
    let tables = events(300, false);
    for condition in [
        "CASE WHEN s.w = 0 THEN 9 ELSE r.k / s.w END < 3",
        "CASE WHEN r.w = s.w THEN r.k - s.k ELSE 1000 / (r.w - s.w) END > 400",
        "CASE WHEN nullif(s.w % 4 > 0, false) THEN r.id / (s.w % 4) ELSE 100 END > 10",
        "CASE WHEN nullif(s.w % 4 > 0, false) AND r.w < s.w THEN r.id / (s.w % 4) ELSE r.id - s.id END BETWEEN 10 AND 20",
        // DataFusion skips the second operand only because nearly all pairs of a batch satisfy the first.
        "(r.id <> s.id OR 10 / (s.id - r.id - 1) < 0) AND s.id BETWEEN r.id AND r.id + 1",
    ] {
        Setup::default().check_prefap(&tables, &pairs(condition)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn casts_of_decimals_and_calendar_arithmetic_lose_no_match() {
    let tables = events(60, false);
    let month = "CASE WHEN r.w % 3 = 0 THEN INTERVAL '1 month' WHEN r.w % 3 = 1 THEN INTERVAL '-13 months 40 days' ELSE INTERVAL '2 days -1 hour' END";
    let zoned =
        |table| format!("arrow_cast(to_timestamp_seconds({table}.k * 20000), 'Timestamp(s, \"Europe/Berlin\")')");
    for condition in [
        "round(r.d - s.d, 1) > 0.55",
        "(r.d - s.d) / 2 > 0.5555555",
        "CAST(r.d - s.d AS DECIMAL(20, 5)) * 2 > 1",
        "arrow_cast(r.d - s.d, 'Decimal64(18, 3)') * arrow_cast(2, 'Decimal64(5, 0)') > 1",
        "arrow_cast(r.id - s.id, 'Decimal32(9, 0)') * arrow_cast(2, 'Decimal32(1, 0)') > arrow_cast(4, 'Decimal32(9, 0)')",
        &format!("r.day < s.day + {month}"),
        &format!("{} >= {} - {month}", zoned("r"), zoned("s")),
    ] {
        Setup::default().check(&tables, &pairs(condition)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_list_stays_a_list() {
    let list = Vec::from_iter((0..20_000).map(|value| value.to_string())).join(", ");
    let outcome = Setup::default().check(&events(40, false), &pairs(&format!("r.id - s.id IN ({list})"))).await;
    assert!(outcome.has("quadratic="));
}

#[tokio::test(flavor = "multi_thread")]
async fn explain_says_why_a_join_stays_quadratic() {
    let tables = events(40, false);
    for (condition, reason) in [
        ("(r.k + s.k) % 7 = 0", "min and max say nothing about (k@0 + k@1) % 7"),
        ("r.k * s.k <> r.id", "min and max say nothing about"),
        ("r.k < s.k OR levenshtein(r.code, s.code) < 2", "min and max say nothing about levenshtein("),
        ("r.x * random() < s.x * 0 - 1", "is volatile"),
    ] {
        let outcome = Setup::default().check(&tables, &pairs(condition)).await;
        assert!(outcome.has("NestedLoopJoinExec") && outcome.has(reason), "{}", outcome.explain());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_difference_of_timestamps_is_less_than_any_interval_with_days() {
    let tables = events(2_000, false)
        .map(|Table { name, partitions }| Table { name, partitions: vec![vec![partitions[0][1].slice(0, 50)]] });
    let count = async |limit| {
        Setup::default().check_prefap(&tables, &pairs(&format!("r.t - s.t < INTERVAL '{limit}'"))).await.rows()
    };
    assert!(count("1 day").await[0].starts_with("2500 ") && !count("24 hours").await[0].starts_with("2500 "));
}

#[tokio::test(flavor = "multi_thread")]
async fn least_and_greatest_order_every_type_as_datafusion_does() {
    let types = key_types();
    for (case, mut rng) in seeds(2 * types.len()) {
        let key_type = &types[case / 2 % types.len()];
        let tables = ["r", "s"].map(|name| random_table(&mut rng, name, key_type, 0, 50));
        for value in ["_.a", pick(&mut rng, &["(_.g, _.a)", "[_.g, nullif(_.id % 3, 0)]"])] {
            let (function, operator) = (["least", "greatest"][case % 2], pick(&mut rng, &OPERATORS));
            let (r, s, limit) = (value.replace("_.", "r."), value.replace("_.", "s."), value.replace("_.a", "_.b"));
            let on = format!("{function}({r}, {s}) {operator} {}", limit.replace("_.", pick(&mut rng, &["r.", "s."])));
            Setup::default().check(&tables, &format!("SELECT r.id, s.id FROM r JOIN s ON {on}")).await;
        }
    }
}

#[tokio::test]
async fn least_puts_a_null_field_last_although_a_comparison_puts_it_first() {
    let tables = ["r", "s"].map(|name| table(name, vec![("a", integers([1; 40]))]));
    let sql = "SELECT count(*) FROM r JOIN s ON least((r.a, nullif(r.a, 1)), (s.a, s.a + 8)) < (r.a, r.a + 4)";
    assert_eq!(Setup::default().check(&tables, sql).await.rows(), ["0"]);
}
