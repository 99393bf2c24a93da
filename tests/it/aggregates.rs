//! Aggregates that are fused into the join.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Decimal128Array, Float64Array};
use datafusion::arrow::datatypes::DataType;
use rand::prelude::*;

use crate::harness::*;
use crate::properties::any_condition;
use crate::tables::*;

const FUSED: &str = "PrefapAggregateExec";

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
    ];
    let aggregates =
        (0..4).map(|n| format!("{} AS x{n}", pick(rng, &functions).replace("_.", pick(rng, &["r.", "s."]))));
    let aggregates = aggregates.collect::<Vec<_>>().join(", ");
    let (side, outer) = pick(rng, &[("r", "LEFT"), ("s", "RIGHT")]);
    let equality = pick(rng, &["", "", "r.g = s.g AND ", "r.id = s.id AND "]);
    let from = format!("r {} JOIN s ON {equality}{}", pick(rng, &["", outer]), any_condition(rng));
    match pick(rng, &["", "_.id", "_.g, _.t", "_.id % 3"]).replace('_', side) {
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

        assert!(outcome.has(FUSED) || setup.rule == Rule::Appended, "{sql}\n{}", outcome.explain());
        cases += 1;
        fused += usize::from(outcome.has(FUSED) && setup.rule == Rule::Appended);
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
        assert!(Setup::default().check_prefap(&tables, &sql).await.has(FUSED), "{sql}");
    }
}

#[tokio::test]
async fn other_aggregates_take_the_ordinary_path() {
    let mut rng = StdRng::seed_from_u64(1);
    let tables = ["r", "s"].map(|name| measured_table(&mut rng, name, &DataType::Int8, 60));
    for sql in [
        "SELECT count(DISTINCT s.i), sum(DISTINCT r.i) FROM r JOIN s ON r.id < s.id",
        "SELECT count(*) FILTER (WHERE s.g = 1) FROM r JOIN s ON r.id < s.id",
        "SELECT sum(r.i + s.i) FROM r JOIN s ON r.id < s.id",
        "SELECT bit_xor(s.i) FROM r JOIN s ON r.id < s.id",
        "SELECT count(*) FROM r JOIN s ON r.id < s.id AND r.g <> s.g",
        "SELECT count(*) FROM r FULL JOIN s ON r.id < s.id",
        "SELECT r.g, s.g, count(*) FROM r JOIN s ON r.id < s.id GROUP BY 1, 2",
        "SELECT s.g, count(*) FROM r LEFT JOIN s ON r.id < s.id GROUP BY 1",
        "SELECT r.g, count(*) FROM r JOIN s ON r.id < s.id GROUP BY ROLLUP(r.g)",
    ] {
        assert!(!Setup::default().check_prefap(&tables, sql).await.has(FUSED), "{sql}");
    }
    let unfused = Setup::default().with("prefap.fuse_aggregates", false);
    assert!(!unfused.check_prefap(&tables, "SELECT count(*) FROM r JOIN s ON r.id < s.id").await.has(FUSED));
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
    assert!(outcome.has(FUSED));
    assert_eq!([1, 300, 301, 600, 601].map(|row| &rows[row]), ["1 25.0", "300 NaN", "301 25.0", "600 inf", "601 25.0"]);
}

#[tokio::test]
async fn decimal_overflow_is_as_in_stock() {
    let values = Decimal128Array::from_value(10i128.pow(38) - 1, 100).with_precision_and_scale(38, 0).unwrap();
    let tables = with_values(Arc::new(values));
    let query = |function| format!("SELECT r.id, {function}(s.v) FROM r JOIN s ON r.id < s.id GROUP BY r.id");
    assert!(Setup::default().check_prefap(&tables, &query("sum")).await.has(FUSED));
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
    assert!(Setup::default().check_prefap(&tables, &query(50)).await.has(FUSED));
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
        let outcome = Setup::default().run(&tables, &sql).await;
        assert_eq!(outcome.rows(), [expected.to_string()]);
        assert!(outcome.metric("compared_pairs") < 32 * ROWS as usize, "{}", outcome.metric("compared_pairs"));
    }
}
