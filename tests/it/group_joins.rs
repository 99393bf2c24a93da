//! Aggregates of each row's matches: their results, and the way in which each is computed.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, Float64Array, Int32Array, Int64Array};
use datafusion::arrow::datatypes::{DataType, Float64Type, Int64Type};
use datafusion::common::{Result, ScalarValue};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::logical_expr::{Accumulator, AccumulatorFactoryFunction, AggregateUDF, Volatility, create_udaf};
use datafusion_prefap::PrefapSessionContextExt;
use rand::prelude::*;

use crate::endless::{first_rows, open, register_endless};
use crate::harness::*;
use crate::properties::any_condition;
use crate::tables::*;

/// A user's own aggregate: the sum of the squares of the remainders by 5, plus one for each NULL.
pub fn own_function() -> AggregateUDF {
    #[derive(Debug)]
    struct Total(i64);

    impl Accumulator for Total {
        fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
            let term = |value: Option<i64>| value.map_or(1, |value| (value % 5).pow(2));
            self.0 += values[0].as_primitive::<Int64Type>().iter().map(term).sum::<i64>();
            Ok(())
        }

        fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
            self.0 += states[0].as_primitive::<Int64Type>().iter().flatten().sum::<i64>();
            Ok(())
        }

        fn state(&mut self) -> Result<Vec<ScalarValue>> {
            Ok(vec![self.0.into()])
        }

        fn evaluate(&mut self) -> Result<ScalarValue> {
            Ok(self.0.into())
        }

        fn size(&self) -> usize {
            size_of::<Self>()
        }
    }
    let start: AccumulatorFactoryFunction = Arc::new(|_| Ok(Box::new(Total(0))));
    let integer = DataType::Int64;
    create_udaf(
        "own",
        vec![integer.clone()],
        integer.clone().into(),
        Volatility::Immutable,
        start,
        vec![integer].into(),
    )
}

/// Keys `a` and `b`, a group `g`, small integers `i` and `j`, floats `f` and `h`, decimals `d` and text `t`.
fn valued_table(rng: &mut StdRng, name: &'static str, rows: usize) -> Table {
    let nulls = pick(rng, &[0.0, 0.1, 0.1, 0.6]);
    let mut small = |most: i64| -> Int64Array {
        (0..rows).map(|_| Some(rng.random_range(-most..=most)).filter(|_| !rng.random_bool(nulls))).collect()
    };
    let quarters =
        |values: Int64Array| -> ArrayRef { Arc::new(values.unary::<_, Float64Type>(|value| value as f64 / 4.0)) };
    let columns = vec![
        ("a", Arc::new(small(30)) as ArrayRef),
        ("b", Arc::new(small(30))),
        ("g", Arc::new(small(1))),
        ("i", Arc::new(small(9))),
        ("j", Arc::new(small(1000))),
        ("f", quarters(small(500))),
        ("h", quarters(small(500))),
        ("d", key_column(rng, &DataType::Decimal128(12, 2), rows)),
        ("t", key_column(rng, &DataType::Utf8View, rows)),
    ];
    ragged(rng, name, &batch(columns))
}

fn valued_tables(rng: &mut StdRng, sizes: &[usize]) -> [Table; 2] {
    ["r", "s"].map(|name| {
        let rows = pick(rng, sizes);
        valued_table(rng, name, rows)
    })
}

/// Asserts that `sql` gives stock DataFusion's rows, up to the rounding of floats.
async fn check(setup: &Setup, tables: &[Table], sql: &str) -> Outcome {
    let outcome_with = async |setup: &Setup| {
        let ctx = setup.context(tables);
        ctx.register_udaf(own_function());
        run(&ctx, sql).await.unwrap_or_else(|error| panic!("{error}\n{sql}\n{setup:?}"))
    };
    let (stock, ours) = (outcome_with(&Setup::stock()).await, outcome_with(setup).await);
    assert_eq!(ours.plan.schema(), stock.plan.schema(), "{sql}");
    assert_close_rows(&ours.batches, &stock.batches, &format!("{sql}\n{setup:?}\n{}", ours.explain()));
    ours
}

/// As `check`, and asserts that the query's only aggregate was computed in this `way`.
async fn check_way(setup: &Setup, tables: &[Table], sql: &str, way: &str) -> Outcome {
    let outcome = check(setup, tables, sql).await;
    // A `first_value` or `last_value` by itself may be found as the top match instead.
    let is_top_match = outcome.has("best=1") && !outcome.has("aggr=") && sql.contains("st_value(");
    assert!(
        outcome.has(GROUP_JOIN) && (outcome.has(&format!(" by {way}]")) || is_top_match),
        "{sql}\n{}",
        outcome.explain()
    );
    outcome
}

fn early(rng: &mut StdRng) -> Setup {
    Setup { rule: Rule::Early, batch_size: pick(rng, &[5, 64, 8192]), ..Setup::random(rng) }
}

/// A call of each function that DataFusion registers, and its way.
fn call_of(function: &str) -> Option<(String, &'static str)> {
    let (arguments, way) = match function {
        "count" | "min" | "max" | "sum" | "avg" | "bit_and" | "bit_or" | "bit_xor" => ("s.j", "segment_tree"),
        "var" | "var_pop" | "stddev" | "stddev_pop" => ("s.f", "segment_tree"),
        "bool_and" | "bool_or" => ("s.i > -8", "segment_tree"),
        "first_value" | "last_value" => ("s.t ORDER BY s.id", "segment_tree"),
        "corr" | "covar_pop" | "covar_samp" => ("s.f, s.h", "segment_tree"),
        _ if function.starts_with("regr_") => ("s.f, s.h", "segment_tree"),
        "median" => ("s.f", "wavelet_matrix"),
        "percentile_cont" => ("s.f, 0.3", "wavelet_matrix"),
        "approx_distinct" | "own" => ("s.j", "slices"),
        "approx_median" => ("s.f", "slices"),
        "approx_percentile_cont" => ("s.f, 0.7", "slices"),
        "approx_percentile_cont_with_weight" => ("s.f, 1, 0.7", "slices"),
        "array_agg" => ("s.t ORDER BY s.id DESC", "slices"),
        "string_agg" => ("s.t, '+' ORDER BY s.id", "slices"),
        "nth_value" => ("s.j, 2 ORDER BY s.id", "slices"),
        "any_value" => ("r.j", "slices"),
        // The planner replaces it with a constant or a column.
        "grouping" => return None,
        _ => panic!("{function} is not tested"),
    };
    Some((format!("{function}({arguments})"), way))
}

const RANGES: [&str; 4] =
    ["s.a < r.a", "s.a BETWEEN r.a - 9 AND r.a", "r.g = s.g AND s.a BETWEEN r.a AND r.b", "s.a <= r.b AND r.a <= s.b"];

#[tokio::test(flavor = "multi_thread")]
async fn every_registered_aggregate_equals_stock() {
    let ctx = Setup::stock().context(&[]);
    ctx.register_udaf(own_function());
    let names = ctx.state().aggregate_functions().values().map(|function| function.name().to_owned()).collect();
    let names: std::collections::BTreeSet<String> = names;
    assert!(names.len() > 35);
    for (call, way) in names.iter().filter_map(|name| call_of(name)) {
        let mut by_shortcut = 0;
        for (_, mut rng) in seeds(6) {
            // With so few values, a t-digest is the same in whichever order it gets them.
            let tables = valued_tables(&mut rng, if call.starts_with("approx") { &[40] } else { &[40, 150] });
            let filter = pick(&mut rng, &["", "", "FILTER (WHERE s.i <> 3 AND r.id > 2)"]);
            let from = pick(&mut rng, &["r JOIN s", "s JOIN r", "r LEFT JOIN s", "s RIGHT JOIN r"]);
            let sql = format!("SELECT r.id, {call} {filter} FROM {from} ON {} GROUP BY r.id", pick(&mut rng, &RANGES));
            let outcome = check_way(&early(&mut rng), &tables, &sql, way).await;
            by_shortcut += usize::from(outcome.metric("sliced_pairs") == 0);
        }
        assert!(way == "slices" || by_shortcut >= 3, "{call}");
    }
}

/// Calls with modifiers or with arguments of both sides, and their ways.
const CALLS: [(&str, &str); 57] = [
    ("count(DISTINCT s.i)", "first_occurrences"),
    ("count(DISTINCT s.t) FILTER (WHERE s.a > r.a - 4)", "first_occurrences"),
    ("count(DISTINCT s.i + r.i)", "slices"),
    ("sum(DISTINCT s.i)", "slices"),
    ("avg(DISTINCT s.f)", "slices"),
    ("median(DISTINCT s.i)", "slices"),
    ("array_agg(DISTINCT s.i ORDER BY s.i)", "slices"),
    ("array_agg(s.i ORDER BY s.id) IGNORE NULLS", "slices"),
    ("last_value(s.i ORDER BY s.id) IGNORE NULLS", "segment_tree"),
    ("first_value(s.i + r.i ORDER BY s.j, s.id) IGNORE NULLS", "slices"),
    ("own(s.j - r.j)", "slices"),
    ("median(s.j)", "wavelet_matrix"),
    ("median(s.d)", "wavelet_matrix"),
    ("median(s.f) FILTER (WHERE s.j > r.j)", "wavelet_matrix"),
    ("percentile_cont(0.9) WITHIN GROUP (ORDER BY s.f DESC)", "wavelet_matrix"),
    ("median(s.f * r.f)", "slices"),
    ("sum(r.j)", "segment_tree"),
    ("sum((s.j - r.j) * s.i)", "polynomial"),
    ("sum((s.f - r.f) * (s.f - r.f) * s.h)", "polynomial"),
    ("sum(s.j * 4000000000000000 * r.j + 7)", "polynomial"),
    ("sum(s.d * r.i - r.d)", "polynomial"),
    ("avg(s.j - r.j)", "polynomial"),
    ("avg(power(s.f - r.f, 2))", "polynomial"),
    ("avg((s.f - r.f) / (r.h + 0.125))", "polynomial"),
    ("count(s.i * r.i)", "polynomial"),
    ("stddev(s.f * r.h - s.h)", "polynomial"),
    ("covar_pop(s.f - r.f, s.h)", "polynomial"),
    ("regr_avgx(s.f, s.a - r.a)", "polynomial"),
    ("max(s.j - r.j)", "extremes"),
    ("min(r.i * s.j)", "extremes"),
    ("max(round(s.f * r.f / 3))", "extremes"),
    ("max(abs(s.j - r.j))", "extremes"),
    ("max(s.j * r.j % 11)", "slices"),
    ("count(*) FILTER (WHERE s.j > r.j)", "segment_tree"),
    ("count(*) FILTER (WHERE s.j > r.j AND s.f <= r.f)", "segment_tree"),
    ("min(s.t) FILTER (WHERE s.j > r.j OR s.i < r.i)", "segment_tree"),
    ("bit_xor(s.j) FILTER (WHERE s.a >= r.a - 3)", "segment_tree"),
    ("sum(s.j) FILTER (WHERE (s.j + r.j) % 2 = 0)", "slices"),
    ("sum(CASE WHEN s.a >= r.a - 3 THEN s.j ELSE 0 END)", "segment_tree"),
    ("avg(CASE WHEN s.j < r.j THEN s.f WHEN s.i > 0 THEN r.f END)", "segment_tree"),
    ("sum(CASE WHEN s.j < r.j THEN r.i - s.i ELSE s.i * r.i END)", "polynomial"),
    ("max(greatest(s.j, r.j))", "segment_tree"),
    ("sum(least(r.b, s.b) - greatest(r.a, s.a))", "polynomial"),
    ("sum(greatest(least(r.b, s.b) - greatest(r.a, s.a), 0))", "polynomial"),
    ("sum(greatest(s.f - r.f, 0))", "polynomial"),
    ("avg(abs(s.j - r.j))", "polynomial"),
    ("count(*) FILTER (WHERE s.f - r.f > 2.25)", "segment_tree"),
    ("sum(s.j) FILTER (WHERE s.f / (r.f + 0.125) >= 1.01)", "segment_tree"),
    ("max(s.t) FILTER (WHERE abs(s.f - r.f) < 30)", "segment_tree"),
    ("min(CASE WHEN s.j * r.i < r.j THEN s.i ELSE s.j END)", "segment_tree"),
    ("median(s.j) FILTER (WHERE s.f - r.f > 2.25)", "wavelet_matrix"),
    ("median(s.j) FILTER (WHERE s.f / (r.f + 0.125) >= 1.01)", "slices"),
    ("max(r.f / (s.f + 200))", "extremes"),
    ("count(*) FILTER (WHERE r.f / (s.f + 200) > 0.25)", "segment_tree"),
    ("count(*) FILTER (WHERE s.g <> r.g)", "segment_tree"),
    ("bool_or(s.j > r.j)", "segment_tree"),
    ("sum(coalesce(s.i, r.i))", "segment_tree"),
];

#[tokio::test(flavor = "multi_thread")]
async fn modifiers_and_arguments_of_both_sides_take_their_ways() {
    for (position, (call, way)) in CALLS.into_iter().enumerate() {
        let mut rng = StdRng::seed_from_u64(position as u64);
        let tables = valued_tables(&mut rng, &[120]);
        for on in &RANGES[..3] {
            let sql = format!("SELECT r.id, {call} FROM r LEFT JOIN s ON {on} GROUP BY r.id");
            let outcome = check_way(&early(&mut rng), &tables, &sql, way).await;
            assert!(way == "slices" || outcome.metric("sliced_pairs") == 0, "{sql}");
        }
    }
}

/// Up to three of the calls, under any condition, and by keys that may repeat or be NULL.
fn any_query(rng: &mut StdRng) -> String {
    let calls = (0..rng.random_range(1..=3)).map(|number| format!("{} AS x{number}", pick(rng, &CALLS).0));
    let calls = calls.collect::<Vec<_>>().join(", ");
    let (on, equality) = match rng.random_range(0..3) {
        0 => (any_condition(rng), pick(rng, &["", "r.g = s.g AND "])),
        1 => (format!("{} AND {}", pick(rng, &RANGES), pick(rng, &["r.i <> s.i", "(r.j + s.j) % 3 = 0"])), ""),
        _ => (pick(rng, &RANGES).to_owned(), ""),
    };
    // Rows of one group tie in an `ORDER BY s.id`, so the argument must not tell them apart.
    let keys = ["r.id", "r.id", "r.id, r.t", "r.j", "r.id / 3", "r.t, r.g", "nullif(r.id, 4)", "r.f"];
    let keys = pick(rng, if calls.contains("first_value") { &keys[..3] } else { &keys });
    let from = pick(rng, &["r JOIN s", "s JOIN r", "r LEFT JOIN s", "s RIGHT JOIN r"]);
    format!("SELECT {keys}, {calls} FROM {from} ON {equality}{on} GROUP BY {keys}")
}

#[tokio::test(flavor = "multi_thread")]
async fn any_aggregates_under_any_condition_and_keys_equal_stock() {
    let mut two_phases = 0;
    for (_, mut rng) in seeds(300) {
        let (tables, sql) = (valued_tables(&mut rng, &[0, 3, 40, 40, 150, 150]), any_query(&mut rng));
        let setup = Setup { rule: pick(&mut rng, &[Rule::Early, Rule::Early, Rule::Appended]), ..early(&mut rng) };
        two_phases += check(&setup, &tables, &sql).await.metric("two_phase_plans");
    }
    assert!(two_phases > 10, "{two_phases}");
}

#[tokio::test(flavor = "multi_thread")]
async fn they_do_so_when_the_inputs_spill() {
    let mut spilled = 0;
    for (_, mut rng) in seeds(100) {
        let (tables, sql) = (valued_tables(&mut rng, &[40, 150, 300]), any_query(&mut rng));
        let setup = Setup { runtime: Some(nominal_limit(pick(&mut rng, &[3_000, 20_000]))), ..early(&mut rng) };
        let outcome = check(&setup, &tables, &sql).await;
        spilled += usize::from(outcome.has(GROUP_JOIN) && outcome.metric("spill_count") > 0);
    }
    assert!(spilled > 30, "{spilled}");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_aggregate_of_all_pairs_takes_the_shortcuts_too() {
    let tables = valued_tables(&mut StdRng::seed_from_u64(1), &[150]);
    for call in ["sum((s.j - r.j) * s.i)", "count(*) FILTER (WHERE s.j > r.j)", "median(s.f)", "max(s.j - r.j)"] {
        let sql = format!("SELECT {call} FROM r JOIN s ON s.a < r.a");
        let outcome = check(&Setup::default(), &tables, &sql).await;
        assert!(outcome.has(GROUP_JOIN) && outcome.metric("sliced_pairs") == 0, "{sql}\n{}", outcome.explain());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_spelling_is_one_node() {
    let tables = valued_tables(&mut StdRng::seed_from_u64(2), &[100]);
    let (on, latest) = ("s.g = r.g AND s.a <= r.a", "ORDER BY s.a DESC");
    for sql in [
        format!("SELECT id, (SELECT median(s.f) FROM s WHERE {on}) FROM r"),
        format!("SELECT id, q.* FROM r, LATERAL (SELECT sum(s.j * r.j), count(*) FROM s WHERE {on}) q"),
        format!("SELECT r.id, r.t, corr(s.f, s.h) FROM r LEFT JOIN s ON {on} GROUP BY r.id, r.t"),
        format!("SELECT r.id, q.j FROM r, LATERAL (SELECT s.j FROM s WHERE {on} {latest} LIMIT 2) q"),
        format!("SELECT r.id, s.j FROM r JOIN s ON {on} QUALIFY row_number() OVER (PARTITION BY r.id {latest}) <= 2"),
        format!("SELECT DISTINCT ON (r.id) r.id, s.j FROM r JOIN s ON {on} ORDER BY r.id, s.a DESC"),
        "SELECT r.id, s.j FROM r ASOF JOIN s MATCH_CONDITION (r.a >= s.a) ON r.g = s.g".to_owned(),
    ] {
        let plan = Setup::default().run(&tables, &sql).await.explain();
        assert!(
            plan.contains(GROUP_JOIN) && !plan.contains("AggregateExec") && !plan.contains("Window"),
            "{sql}\n{plan}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_last_few_matches_are_aggregated_without_their_pairs() {
    for (_, mut rng) in seeds(60) {
        let (tables, count) = (valued_tables(&mut rng, &[40, 150]), pick(&mut rng, &[1, 4, 30]));
        let runtime = rng.random_bool(0.2).then(|| nominal_limit(9_000));
        let setup = Setup { runtime, ..early(&mut rng) };
        let call = pick(&mut rng, &["median(f)", "sum(j)", "array_agg(j ORDER BY id)", "regr_sxy(f, j)", "count(f)"]);
        let on = pick(&mut rng, &["s.id < r.id", "s.g = r.g AND s.id <= r.j", "s.id < r.id AND s.a > r.a"]);
        let ranked = format!(
            "SELECT r.id AS own, s.id, s.f, s.j, row_number() OVER (PARTITION BY r.id ORDER BY s.id DESC) AS n \
             FROM r LEFT JOIN s ON {on}"
        );
        let plain = format!("SELECT own, {call} AS x FROM ({ranked}) WHERE n <= {count} GROUP BY own");
        let by_rank = check(&setup, &tables, &plain).await;

        let latest = format!("SELECT s.id, s.f, s.j FROM s WHERE {on} ORDER BY s.id DESC LIMIT {count}");
        let nested = format!("SELECT r.id, (SELECT {call} FROM ({latest})) FROM r");
        let by_subquery = setup.run(&tables, &nested).await;
        if !call.starts_with("array_agg") {
            assert_close_rows(&by_subquery.batches, &by_rank.batches, &nested);
        }
        for (outcome, sql) in [(by_rank, plain), (by_subquery, nested)] {
            let is_one_node = outcome.explain().lines().any(|line| line.contains("best=") && line.contains("aggr="));
            assert!(is_one_node, "{sql}\n{}", outcome.explain());
        }
    }
}

fn series(values: ArrayRef) -> [Table; 2] {
    ["r", "s"].map(|name| table(name, vec![("v", Arc::clone(&values))]))
}

const LAST_100: &str = "FROM r JOIN s ON s.id BETWEEN r.id - 99 AND r.id GROUP BY r.id ORDER BY r.id";

#[tokio::test(flavor = "multi_thread")]
async fn prices_near_a_billion_that_differ_by_cents_keep_nine_digits() {
    let mut rng = StdRng::seed_from_u64(3);
    // The level jumps, so that no one mean is near all prices.
    let price = |row: i32| 1e9 + f64::from(row / 700) * 1e8 + f64::from(rng.random_range(0..50)) / 100.0;
    let prices = Vec::from_iter((0..2000).map(price));
    type Term = fn(f64, f64) -> f64;
    let terms: [(&str, Term); 3] = [
        ("s.v - r.v", |s, r| s - r),
        ("(s.v - r.v) * (s.v - r.v)", |s, r| (s - r) * (s - r)),
        ("abs(s.v - r.v) * s.v", |s, r| (s - r).abs() * s),
    ];
    let tables = series(Arc::new(Float64Array::from(prices.clone())));
    let results = async |call: String| {
        let outcome = Setup::default().run(&tables, &format!("SELECT {call} {LAST_100}")).await;
        assert!(outcome.metric("sliced_pairs") < 2000, "{call}");
        Vec::from_iter(outcome.rows().iter().map(|row| row.parse::<f64>().unwrap()))
    };
    let matches = |row: usize| prices[row.saturating_sub(99)..=row].iter();
    for (text, term) in terms {
        for (row, sum) in results(format!("sum({text})")).await.into_iter().enumerate() {
            let terms = || matches(row).map(|&price| term(price, prices[row]));
            assert!((sum - terms().sum::<f64>()).abs() <= 1e-9 * terms().map(f64::abs).sum::<f64>(), "{text} at {row}");
        }
    }
    for call in ["regr_sxx(s.id, s.v)", "covar_pop(s.v, s.v) * count(*)", "var_pop(s.v - r.v) * count(*)"] {
        for (row, squares) in results(call.to_owned()).await.into_iter().enumerate() {
            // These differences are exact.
            let offsets = || matches(row).map(|price| price - prices[row]);
            let mean = offsets().sum::<f64>() / offsets().count() as f64;
            let exact: f64 = offsets().map(|offset| (offset - mean).powi(2)).sum();
            assert!((squares - exact).abs() <= 1e-9 * exact, "{call} at {row}: {squares} for {exact}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_infinity_or_a_nan_reaches_only_the_rows_that_match_it() {
    let value = |row: i32| match row {
        200 => f64::NAN,
        400 => f64::INFINITY,
        450 => f64::NEG_INFINITY,
        700 => 1e300,
        _ => f64::from(row % 7),
    };
    let tables = series(Arc::new((0..1000).map(value).collect::<Float64Array>()));
    for call in [
        "sum((s.v - r.v) * s.v)",
        "avg(s.v * r.v)",
        "count(*) FILTER (WHERE abs(r.v - s.v) < 2.5)",
        "count(*) FILTER (WHERE r.v - s.id / 100.0 < 2.5)",
        "sum(greatest(s.v - r.v, 0))",
        "median(s.v)",
        "sum(least(s.v, r.v))",
    ] {
        let outcome = check(&Setup::default(), &tables, &format!("SELECT r.id, {call} {LAST_100}")).await;
        assert!(outcome.has(GROUP_JOIN) && outcome.metric("sliced_pairs") < 40_000, "{call}");
    }
    // DataFusion's own grouped `max` forgets a NaN at the next row, so it is no oracle here.
    let greatest = Setup::default().run(&tables, &format!("SELECT max(s.v - r.v) {LAST_100}")).await.rows();
    assert_eq!([199, 201, 299, 300, 499, 500].map(|row| &greatest[row]), ["3.0", "NaN", "NaN", "0.0", "inf", "3.0"]);
    let outcome = Setup::default().run(&tables, &format!("SELECT isnan(regr_sxy(s.v, s.id)) {LAST_100}")).await;
    assert_eq!(
        [199, 200, 299, 300, 549, 550].map(|row| outcome.rows()[row] == "true"),
        [false, true, true, false, true, false]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn errors_and_wrapping_are_those_of_each_pair() {
    let tables = series(integers((0..300).map(|row| if row == 150 { i64::MAX } else { row % 9 })));
    for call in [
        "sum(s.v * r.v + s.v)",
        "max(s.v + r.v)",
        "avg(s.v + r.v)",
        "sum(CAST(s.v % 100 * 15 AS TINYINT) * CAST(r.v % 100 AS TINYINT))",
        "sum(CASE WHEN s.v > 0 THEN r.id * (100 / s.v) END)",
        "sum(r.id * (100 / (s.id - r.id - 1)))",
    ] {
        check(&Setup::default(), &tables, &format!("SELECT r.id, {call} {LAST_100}")).await;
    }
    for call in
        ["sum(r.id * (100 / s.v))", "sum(r.v * CAST(s.v AS INT))", "max(CAST(s.v - r.v AS INT))", "median(9 % s.v)"]
    {
        let error = async |setup: Setup| {
            let outcome = run(&setup.context(&tables), &format!("SELECT r.id, {call} {LAST_100}")).await;
            outcome.err().unwrap().find_root().to_string().replace(|c: char| c.is_ascii_digit() || c == '-', "")
        };
        assert_eq!(error(Setup::default()).await, error(Setup::stock()).await);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn slices_need_no_memory_for_their_pairs() {
    let tables = series(integers(0..3000));
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(8 << 20, 1.0).build_arc().unwrap();
    let each = "SELECT r.id, cardinality(array_agg(s.v + r.v)) AS n FROM r JOIN s ON s.id <= r.id GROUP BY r.id";
    let each = if cfg!(feature = "cli") {
        each
    } else {
        &each.replace("cardinality(array_agg(s.v + r.v))", "count(DISTINCT s.v + r.v)")
    };
    let outcome = Setup { runtime: Some(runtime), ..Setup::default() }
        .run(&tables, &format!("SELECT sum(n) FROM ({each})"))
        .await;
    assert_eq!((outcome.rows(), outcome.metric("spill_count")), (vec![(3000 * 3001 / 2).to_string()], 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_gets_the_aggregates_of_a_table_while_it_is_open() {
    for runtime in [None, Some(nominal_limit(3_000))] {
        let ctx = Setup { runtime, ..Setup::default() }.context(&[table("s", vec![("v", integers(0..1000))])]);
        register_endless(&ctx, "r", open(batch(vec![("v", integers([4, 4, -1, 100]))])));
        let sql = "SELECT r.id, q.* FROM r, LATERAL (SELECT median(s.v * 1.0), sum(r.v - s.v), count(*) FROM s WHERE s.v <= r.v) q";
        let results = ctx.sql(sql).await.unwrap().execute_stream().await.unwrap();
        assert_eq!(first_rows(results, 4).await, ["0 2.0 10 5", "1 2.0 10 5", "2 NULL NULL 0", "3 50.0 5050 101"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_gets_the_nearest_rows_of_a_table_while_it_is_open() {
    let ctx = Setup::default().context(&[table("s", vec![("v", integers((0..1000).map(|row| 10 * row)))])]);
    register_endless(&ctx, "r", open(batch(vec![("v", integers([4, 26, -1, 99_999]))])));
    let sql = "SELECT r.id, s.v FROM r JOIN s NEAREST BY DISTANCE abs(r.v - s.v)";
    let results = ctx.prefap_sql(sql).await.unwrap().execute_stream().await.unwrap();
    assert_eq!(first_rows(results, 4).await, ["0 0", "1 30", "2 0", "3 9990"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_manual_shows_what_its_queries_give() {
    for (page, outputs) in [(include_str!("../../docs/aggregates.md"), 3), (include_str!("../../docs/nearest.md"), 2)] {
        assert_eq!(check_examples(&Setup::default().context(&[]), page).await, outputs);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn look_alikes_of_the_shortcuts_equal_stock() {
    let tables = series(Arc::new(Float64Array::from_iter_values((0..200).map(|row| [0.0, -0.0, 1.5, -2.0][row % 4]))));
    let ranked = "SELECT r.id, row_number() OVER (ORDER BY s.id DESC, r.id) AS n FROM r JOIN s ON s.id <= r.id";
    for sql in [
        format!("SELECT id, count(*) FROM ({ranked}) WHERE n <= 3 GROUP BY id"),
        format!("SELECT r.id, sum(CASE s.v WHEN r.v THEN 1 ELSE 0 END) {LAST_100}"),
        format!("SELECT r.id, max((r.id + 1) / (s.v + 0.5)), count(*) FILTER (WHERE r.v / s.v > 1) {LAST_100}"),
    ] {
        check(&Setup::default(), &tables, &sql).await;
    }
}

#[cfg(feature = "cli")]
#[tokio::test(flavor = "multi_thread")]
async fn a_primary_key_makes_no_other_column_unique() {
    let file = crate::pushdown::parquet_file(&batch(vec![("g", integers((0..90).map(|row| row % 2)))]));
    let ctx = Setup::default().context(&[table("s", vec![("v", integers([-1; 40]))])]);
    let columns = "(id BIGINT, g BIGINT, PRIMARY KEY (id))";
    run(&ctx, &format!("CREATE EXTERNAL TABLE r {columns} STORED AS PARQUET LOCATION '{}'", file.path().display()))
        .await
        .unwrap();
    let outcome = run(&ctx, "SELECT g, count(*) FROM r JOIN s ON v < g GROUP BY g ORDER BY g").await.unwrap();
    assert_eq!(outcome.rows(), ["0 1800", "1 1800"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn groups_with_large_states_are_finished_a_few_at_a_time_if_the_outer_side_spills() {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(400_000, 1.0).build_arc().unwrap();
    let each = "SELECT approx_median(s.value) AS m FROM range(60000) r JOIN range(50) s \
                ON s.value BETWEEN r.value % 50 AND r.value % 50 + 1 GROUP BY r.value / 30";
    let sql = format!("SELECT count(*), min(m) > 0 FROM ({each})");
    let outcome = Setup { runtime: Some(runtime), batch_size: 1024, ..Setup::default() }.run(&[], &sql).await;
    assert_eq!((outcome.rows(), outcome.metric("two_phase_plans")), (vec!["2000 true".to_owned()], 0));
    assert!(outcome.metric("spill_count") > 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_last_matches_of_a_few_rows_need_not_fit_in_memory_together() {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(2_000_000, 1.0).build_arc().unwrap();
    let last =
        "SELECT s.value FROM range(200000) s WHERE s.value <= (r.value + 1) * 10000 ORDER BY s.value DESC LIMIT 9000";
    let sql =
        format!("SELECT count(*), sum(total) FROM (SELECT (SELECT sum(value) FROM ({last})) total FROM range(19) r)");
    let outcome = Setup { runtime: Some(runtime), ..Setup::default() }.run(&[], &sql).await;
    let total: i64 = (1..=19).flat_map(|row| row * 10_000 - 8_999..=row * 10_000).sum();
    assert_eq!(outcome.rows(), [format!("19 {total}")]);
    assert!(outcome.has(GROUP_JOIN) && outcome.metric("spill_count") > 0, "{}", outcome.explain());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_filter_on_a_difference_that_wraps_counts_as_datafusion_does() {
    let value = |row: i32| if row % 300 == 7 { 2_000_000_000 * (1 - row / 300 % 2 * 2) } else { row % 7 };
    let tables = series(Arc::new((0..1000).map(value).collect::<Int32Array>()));
    for test in ["abs(s.v - r.v) < 6", "abs(s.v - r.v) > 6", "s.v - r.v < 3"] {
        let sql = format!("SELECT r.id, count(*) FILTER (WHERE {test}) FROM r JOIN s ON s.id < r.id GROUP BY r.id");
        let outcome = check(&Setup::default(), &tables, &sql).await;
        assert!(test.starts_with("abs") || outcome.metric("sliced_pairs") == 0, "{}", outcome.explain());
    }
}
