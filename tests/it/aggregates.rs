//! Aggregates that are fused into the join.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Decimal128Array, Float64Array};
use datafusion::arrow::datatypes::DataType;
use rand::prelude::*;

use crate::harness::*;
use crate::properties::any_condition;
use crate::tables::*;

/// Keys `a` and `b`, a group `g`, and values: `i` that wrap, `f` whose sums are exact, decimals `d` and text `t`.
pub fn measured_table(rng: &mut StdRng, name: &'static str, key_type: &DataType, rows: usize) -> Table {
    let floats: Float64Array =
        (0..rows).map(|_| rng.random_bool(0.9).then(|| f64::from(rng.random::<i8>()) / 4.0)).collect();
    let columns = vec![
        ("a", key_column(rng, key_type, rows)),
        ("b", key_column(rng, key_type, rows)),
        ("g", integers((0..rows).map(|_| rng.random_range(0..2)))),
        ("i", key_column(rng, &DataType::Int64, rows)),
        ("f", Arc::new(floats) as ArrayRef),
        ("d", key_column(rng, &DataType::Decimal128(12, 2), rows)),
        ("t", key_column(rng, &DataType::Utf8View, rows)),
    ];
    ragged(rng, name, &batch(columns))
}

/// One inequality, a band, an overlap, or that and a third inequality or two flags.
fn plain_condition(rng: &mut StdRng) -> String {
    let [first, second] = [(); 2].map(|()| pick(rng, &OPERATORS));
    let two = format!("s.a {first} r.b AND s.b {second} r.a");
    let three = format!("{two} AND s.id < r.id + 90");
    let flagged = format!("{two} AND (r.id % 2 = 0 OR s.id % 3 = 0)");
    pick(rng, &[format!("s.a {first} r.a"), "s.a BETWEEN r.a AND r.b".to_owned(), two.clone(), two, three, flagged])
}

/// An aggregate query that can be fused.
pub fn fusable_query(rng: &mut StdRng) -> String {
    let functions = [
        "count(*)",
        "count(_.i)",
        "count(_.t)",
        "sum(_.i)",
        "sum(_.f)",
        "sum(_.d)",
        "avg(_.f)",
        "avg(_.d)",
        "avg(_.id)",
        "min(_.i)",
        "max(_.f)",
        "min(_.t)",
        "max(_.d)",
        "sum(coalesce(_.g, 7) * 2)",
        "sum(2)",
        "max(_.g = 1)",
        "last_value(_.t ORDER BY _.id)",
    ];
    let filters = ["_.g = 1", "_.id % 3 > 0", "_.t IS NULL", "r.g = 0 AND s.f > 0 AND r.id > 5"];
    let aggregates = (0..4).map(|n| {
        let function = pick(rng, &functions).replace("_.", pick(rng, &["r.", "s."]));
        let filter = format!("FILTER (WHERE {})", pick(rng, &filters).replace("_.", pick(rng, &["r.", "s."])));
        format!("{function} {} AS x{n}", if rng.random_bool(0.3) { &filter } else { "" })
    });
    let aggregates = aggregates.collect::<Vec<_>>().join(", ");
    let (side, outer) = pick(rng, &[("r", "LEFT"), ("s", "RIGHT")]);
    let equality = pick(rng, &["", "", "r.g = s.g AND ", "r.id = s.id AND "]);
    let on = match pick(rng, &["", "", "", "_.id", "_.g", "_.id % 7", "_.t", "_.f", "_.a"]) {
        "" => any_condition(rng),
        tag => format!("{} AND {} <> {}", plain_condition(rng), tag.replace('_', "r"), tag.replace('_', "s")),
    };
    let from = format!("r {} JOIN s ON {equality}{on}", pick(rng, &["", outer]));
    match pick(rng, &["", "", "_.id", "_.g, _.t", "_.id % 3", "r.id, s.g", "r.id % 3, s.g, s.id", "s.t IS NULL"])
        .replace('_', side)
    {
        groups if groups.is_empty() => format!("SELECT {aggregates}, count(r.id), count(s.id) FROM {from}"),
        groups => format!("SELECT {groups}, {aggregates} FROM {from} GROUP BY {groups}"),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn fused_aggregates_equal_stock() {
    let types = key_types();
    let (mut cases, mut fused) = (0, 0);
    for (_, mut rng) in seeds(300) {
        let setup = Setup { batch_size: pick(&mut rng, &[3, 64, 8192]), ..Setup::random(&mut rng) };
        let setup = Setup { rule: pick(&mut rng, &[Rule::Early, Rule::Early, Rule::Appended]), ..setup };
        let key_type = if rng.random() { DataType::Int64 } else { pick(&mut rng, &types) };
        let sizes = [pick(&mut rng, &[40, 150, 500]), pick(&mut rng, &[40, 150])];
        let first = rng.random_range(0..2);
        let tables =
            [("r", first), ("s", 1 - first)].map(|(name, size)| measured_table(&mut rng, name, &key_type, sizes[size]));
        let sql = fusable_query(&mut rng);
        let outcome = setup.check_prefap(&tables, &sql).await;

        assert!(outcome.skips_pairs() || setup.rule == Rule::Appended, "{sql}\n{}", outcome.explain());
        cases += 1;
        fused += usize::from(outcome.skips_pairs() && setup.rule == Rule::Appended);
    }
    assert!(fused > cases / 30, "{fused}");
}

#[tokio::test]
async fn sides_that_turn_out_tiny_or_empty() {
    for (_, mut rng) in seeds(40) {
        let tables = ["r", "s"].map(|name| measured_table(&mut rng, name, &DataType::Int64, 400));
        // The planner expects a fifth of the rows to pass.
        let mut shrunk = |name| {
            format!("{name} AS (SELECT * FROM public.{name} WHERE id * id < {})", pick(&mut rng, &[0, 30, 9000]))
        };
        let sql = format!("WITH {}, {} {}", shrunk("r"), shrunk("s"), fusable_query(&mut rng));
        assert!(Setup::default().check_prefap(&tables, &sql).await.skips_pairs(), "{sql}");
    }
}

#[tokio::test]
async fn other_aggregates_take_the_ordinary_path() {
    let mut rng = StdRng::seed_from_u64(1);
    let tables = ["r", "s"].map(|name| measured_table(&mut rng, name, &DataType::Int8, 60));
    for sql in [
        "SELECT count(DISTINCT s.i), sum(DISTINCT r.i) FROM r JOIN s ON r.id < s.id",
        "SELECT count(DISTINCT s.i), count(DISTINCT r.i) FROM r JOIN s ON r.id < s.id",
        "SELECT sum(r.i % (s.id + 1)) FROM r JOIN s ON r.id < s.id",
        "SELECT count(*) FROM r JOIN s ON r.id < s.id AND r.g <> s.g AND r.a <> s.a",
        "SELECT count(*) FROM r JOIN s ON r.id < s.id AND (r.g + s.id) % 2 = 0",
        "SELECT count(*) FROM r FULL JOIN s ON r.id < s.id",
        "SELECT r.g + s.g, count(*) FROM r JOIN s ON r.id < s.id GROUP BY 1",
        "SELECT r.g, count(*) FROM r JOIN s ON r.id < s.id GROUP BY ROLLUP(r.g)",
    ] {
        assert!(!Setup::default().check_prefap(&tables, sql).await.skips_pairs(), "{sql}");
    }
    let unfused = Setup::default().with("prefap.fuse_aggregates", false);
    assert!(!unfused.check_prefap(&tables, "SELECT count(*) FROM r JOIN s ON r.id < s.id").await.skips_pairs());
}

fn with_values(values: ArrayRef) -> [Table; 2] {
    [table("r", vec![("v", integers(0..values.len() as i64))]), table("s", vec![("v", values)])]
}

#[tokio::test]
async fn huge_and_special_floats_reach_only_the_rows_that_match_them() {
    let special = |row| match row {
        0 => 1e300,
        300 => f64::NAN,
        600 => f64::INFINITY,
        _ => 0.25,
    };
    let tables = with_values(Arc::new((0..1000).map(special).collect::<Float64Array>()));
    let sql = "SELECT r.id, sum(s.v) FROM r JOIN s ON s.id BETWEEN r.id AND r.id + 99 GROUP BY r.id ORDER BY r.id";
    let outcome = Setup::default().check_prefap(&tables, sql).await;
    let rows = outcome.rows();
    assert!(outcome.skips_pairs());
    assert_eq!([1, 300, 301, 600, 601].map(|row| &rows[row]), ["1 25.0", "300 NaN", "301 25.0", "600 inf", "601 25.0"]);
}

#[tokio::test]
async fn decimal_overflow_is_as_in_stock() {
    let values = Decimal128Array::from_value(10i128.pow(38) - 1, 100).with_precision_and_scale(38, 0).unwrap();
    let tables = with_values(Arc::new(values));
    let query = |function| format!("SELECT r.id, {function}(s.v) FROM r JOIN s ON r.id < s.id GROUP BY r.id");
    assert!(Setup::default().check_prefap(&tables, &query("sum")).await.skips_pairs());
    let error =
        async |setup: Setup| run(&setup.context(&tables), &query("avg")).await.err().unwrap().find_root().to_string();
    assert_eq!(error(Setup::default()).await, error(Setup::stock()).await);
}

#[tokio::test]
async fn an_argument_raises_only_if_its_row_matches() {
    let tables = with_values(integers((0..100).map(|row| row % 50)));
    let query = |offset| {
        format!(
            "SELECT r.id, sum(100 / s.v) FROM r JOIN s ON s.id > r.id % 9 * 100 AND s.id < r.id % 9 + {offset} GROUP BY r.id"
        )
    };
    assert!(Setup::default().check_prefap(&tables, &query(50)).await.skips_pairs());
    let error = run(&Setup::default().context(&tables), &query(51)).await.err().unwrap();
    assert!(error.to_string().contains("Divide by zero"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn long_overlaps_and_counts_past_32_bits_take_linear_effort() {
    const ROWS: i64 = 100_000;
    let starts = || (0..ROWS).map(|row| row * 7919 % ROWS);
    // Every second interval is a point, and the others reach past the last start.
    let columns = vec![("lo", integers(starts())), ("hi", integers(starts().map(|lo| lo + lo % 2 * ROWS)))];
    let tables = ["r", "s"].map(|name| table(name, columns.clone()));
    let overlaps = |lo: i64| lo / 2 + if lo % 2 == 1 { ROWS - lo } else { 1 };
    let per_row = "SELECT r.lo, count(s.id) AS n FROM r LEFT JOIN s ON r.lo <= s.hi AND s.lo <= r.hi GROUP BY r.lo";
    for (sql, expected) in [
        ("SELECT count(*) FROM r JOIN s ON r.lo <= s.lo".to_owned(), ROWS * (ROWS + 1) / 2),
        (format!("SELECT sum(n * lo) FROM ({per_row})"), (0..ROWS).map(|lo| lo * overlaps(lo)).sum()),
    ] {
        // The order in which batches arrive varies, and with it the sample by which a search or a sweep is chosen.
        for partitions in [1, 2] {
            let outcome = Setup { partitions, ..Setup::default() }.run(&tables, &sql).await;
            assert_eq!(outcome.rows(), [expected.to_string()]);
            let compared = outcome.metric("compared_pairs");
            assert!(compared < 200 * ROWS as usize, "{compared} in {partitions} partitions");
        }
    }
}

#[tokio::test]
async fn a_filter_keeps_rows_from_an_argument_that_would_raise() {
    let tables = with_values(integers((0..100).map(|row| row % 50)));
    for function in [
        "sum(100 / s.v) FILTER (WHERE s.v > 0)",
        "sum(100 / s.v) FILTER (WHERE r.v > 60)",
        "sum(9 / r.v) FILTER (WHERE s.id > 100)",
    ] {
        let sql = format!("SELECT {function} FROM r JOIN s ON s.id > r.id - 3");
        assert!(Setup::default().check_prefap(&tables, &sql).await.skips_pairs(), "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn variances_are_as_accurate_as_stock() {
    for (_, mut rng) in seeds(40) {
        let setup = Setup { rule: Rule::Early, batch_size: 64, ..Setup::random(&mut rng) };
        let (mean, odd) =
            (pick(&mut rng, &[0.0, 1e9]), pick(&mut rng, &[None, None, Some(f64::INFINITY), Some(f64::NAN)]));
        let tables = ["r", "s"].map(|name| {
            let mut value = || if rng.random_ratio(1, 50) { odd } else { Some(mean + rng.random::<f64>() * 10.0) };
            let values: Float64Array = (0..200).map(|_| value()).collect();
            let [a, b] = [(); 2].map(|()| integers((0..200).map(|_| rng.random_range(0..100))));
            table(name, vec![("a", a), ("b", b), ("v", Arc::new(values))])
        });
        let sql = format!(
            "SELECT var(s.v), var_pop(s.v) FILTER (WHERE r.a < 80), stddev(s.a), stddev_pop(r.v) FILTER (WHERE s.a < 50) \
             FROM r LEFT JOIN s ON {} {} GROUP BY {group} ORDER BY {group}",
            plain_condition(&mut rng),
            pick(&mut rng, &["", "AND r.id <> s.id"]),
            group = pick(&mut rng, &["r.id", "r.id % 5"])
        );
        let (ours, stock) = (setup.run(&tables, &sql).await, Setup::stock().run(&tables, &sql).await);
        assert!(ours.skips_pairs() && ours.rows().len() == stock.rows().len(), "{sql}");
        for (own, expected) in ours.rows().join(" ").split(' ').zip(stock.rows().join(" ").split(' ')) {
            let is_close = |(a, b): (f64, f64)| (a - b).abs() <= if mean > 0.0 { 1e-5 } else { 1e-11 };
            assert!(
                own == expected || own.parse().ok().zip(expected.parse().ok()).is_some_and(is_close),
                "{own} for {expected}: {sql}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn distinct_counts_equal_stock() {
    let types = key_types();
    let (mut cases, mut without_pairs) = (0, 0);
    for (_, mut rng) in seeds(150) {
        let runtime = rng.random_bool(0.1).then(|| nominal_limit(9_000));
        let setup =
            Setup { rule: Rule::Early, batch_size: pick(&mut rng, &[7, 8192]), runtime, ..Setup::random(&mut rng) };
        let key_type = if rng.random() { DataType::Int64 } else { pick(&mut rng, &types) };
        let tables = ["r", "s"].map(|name| {
            let rows = pick(&mut rng, &[40, 200]);
            measured_table(&mut rng, name, &key_type, rows)
        });
        let single = format!("s.a {} r.a", pick(&mut rng, &OPERATORS));
        let bands = ["s.a BETWEEN r.a AND r.b", "r.id BETWEEN s.id AND s.id + 9", "r.id - s.id BETWEEN 0 AND 20"];
        let on = format!(
            "{}{}",
            pick(&mut rng, &["", "", "r.g = s.g AND "]),
            pick(&mut rng, &[&[single.as_str()], &bands[..]].concat())
        );
        let from = pick(&mut rng, &["r JOIN s", "s JOIN r", "r LEFT JOIN s", "s RIGHT JOIN r"]);
        let counted = pick(&mut rng, &["s.b", "s.i", "s.t", "s.f", "s.id % 11"]);
        let others =
            ["", "", ", sum(s.d), max(r.t)", ", count(*), avg(s.f)", ", count(DISTINCT s.d) FILTER (WHERE s.g = 1)"];
        let group = pick(&mut rng, &["r.id", "r.id", "r.id / 4", "r.id % 4", "r.t, r.g"]);
        let sql = format!(
            "SELECT {group}, count(DISTINCT {counted}){} FROM {from} ON {on} GROUP BY {group}",
            pick(&mut rng, &others)
        );
        let outcome = setup.check(&tables, &sql).await;
        assert!(outcome.has("by first_occurrences"), "{sql}\n{}", outcome.explain());
        cases += 1;
        without_pairs += usize::from(outcome.metric("sliced_pairs") + outcome.metric("two_phase_plans") == 0);
    }
    assert!(without_pairs > cases * 2 / 3 && without_pairs < cases, "{without_pairs}");
}

#[tokio::test(flavor = "multi_thread")]
async fn trimmings_take_linear_effort() {
    const ROWS: i64 = 40_000;
    let starts = || (0..ROWS).map(|row| row * 7919 % ROWS);
    let columns = vec![("lo", integers(starts())), ("hi", integers(starts().map(|lo| lo + lo % 2 * ROWS)))];
    let tables = ["r", "s"].map(|name| table(name, columns.clone()));
    let overlap = "r.lo <= s.hi AND s.lo <= r.hi";
    for sql in [
        format!(
            "SELECT count(s.id), sum(s.lo / 4.0), max(s.id) FROM r LEFT JOIN s ON {overlap} AND r.id <> s.id GROUP BY r.id"
        ),
        format!("SELECT count(*) FROM r JOIN s ON {overlap} AND r.id % 50 <> s.id % 50"),
        "SELECT count(*) FROM r JOIN s ON r.lo < s.lo AND r.id % 2 <> s.id % 2".to_owned(),
        format!("SELECT count(*) FROM r JOIN s ON {overlap} GROUP BY r.id, s.id % 3"),
        format!("SELECT count(*) FROM r JOIN s ON {overlap} AND r.id <> s.id GROUP BY r.id % 3, s.id"),
        "SELECT count(DISTINCT s.id % 999) FROM r LEFT JOIN s ON s.lo BETWEEN r.lo - 9999 AND r.lo GROUP BY r.id"
            .to_owned(),
        format!("SELECT * FROM r WHERE EXISTS (SELECT 1 FROM s WHERE {overlap} AND (r.id + s.id) % 3 = 0)"),
        format!("SELECT * FROM r LEFT JOIN s ON {overlap} WHERE s.id IS NULL"),
        format!("SELECT * FROM r RIGHT JOIN s ON {overlap} AND r.id <> s.id WHERE r.id IS NULL"),
        format!(
            "SELECT *, (SELECT count(*) FILTER (WHERE r.id % 7 = 2) FROM s WHERE {overlap} AND r.id <> s.id) FROM r"
        ),
    ] {
        let outcome = Setup::default().run(&tables, &sql).await;
        let effort: usize =
            ["compared_pairs", "candidate_pairs", "sliced_pairs"].map(|name| outcome.metric(name)).iter().sum();
        assert!(outcome.has("Prefap") && outcome.metric("stock_joins") == 0, "{sql}");
        assert!(effort < 200 * ROWS as usize, "{effort} for {sql}");
    }
    // This may be folded in long runs, whose rows count as candidates though none is looked at.
    let flagged = format!("SELECT count(*) FROM r JOIN s ON {overlap} AND (r.id % 3 = 0 OR s.id % 3 = 0)");
    let outcome = Setup::default().run(&tables, &flagged).await;
    assert!(outcome.has("on_2=") && outcome.metric("compared_pairs") < 200 * ROWS as usize, "{}", outcome.explain());
}
