//! Seeded comparisons with stock DataFusion.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, TimeUnit};
use rand::prelude::*;

use crate::harness::*;
use crate::tables::*;

/// `r.left <operator> s.right`, written either way round.
fn inequality(rng: &mut StdRng, left: &str, right: &str) -> String {
    let operator = pick(rng, &OPERATORS);
    if rng.random() { format!("r.{left} {operator} s.{right}") } else { format!("s.{right} {operator} r.{left}") }
}

/// A condition of two or more inequalities between the keys `a` and `b`.
pub fn range_condition(rng: &mut StdRng) -> String {
    match rng.random_range(0..6) {
        0 => "r.a BETWEEN s.a AND s.b".into(),
        1 => "s.a > r.a AND s.a <= r.b".into(),
        2 => pick(rng, &["r.a < s.b AND s.a < r.b", "r.a <= s.b AND s.a <= r.b"]).into(),
        3 => format!("{} AND {}", inequality(rng, "a", "a"), inequality(rng, "b", "b")),
        4 => format!("{} AND {} AND r.id < s.id", inequality(rng, "a", "b"), inequality(rng, "b", "a")),
        _ => format!(
            "r.a BETWEEN s.a AND s.b AND s.id BETWEEN r.id - 20 AND r.id + 20 AND {}",
            inequality(rng, "b", "b")
        ),
    }
}

pub fn any_condition(rng: &mut StdRng) -> String {
    if rng.random_bool(0.3) { inequality(rng, "a", "a") } else { range_condition(rng) }
}

#[tokio::test(flavor = "multi_thread")]
async fn one_inequality_on_every_key_type_and_join_type() {
    let types = key_types();
    let mut join_types = HashSet::new();
    for (case, mut rng) in seeds(types.len() * JOIN_KINDS) {
        let setup = Setup::random(&mut rng);
        let tables = random_pair(&mut rng, &types[case / JOIN_KINDS % types.len()], setup.batch_size);
        let sql = join_query(case, &inequality(&mut rng, "a", "a"), &["id", "p"]);
        let outcome = setup.check_prefap(&tables, &sql).await;

        assert!(outcome.batches.iter().all(|batch| batch.num_rows() <= setup.batch_size), "{sql}");
        let plan = outcome.explain();
        join_types.extend(plan.split([' ', ',']).filter(|word| word.starts_with("join_type=")).map(String::from));
    }
    assert_eq!(join_types.len(), 10, "{join_types:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn several_inequalities_on_every_key_type_and_join_type() {
    let types = key_types();
    for (case, mut rng) in seeds(types.len() * JOIN_KINDS) {
        let setup = Setup::random(&mut rng);
        let tables = random_pair(&mut rng, &types[case / JOIN_KINDS % types.len()], setup.batch_size);
        setup.check_prefap(&tables, &join_query(case, &range_condition(&mut rng), &["id", "p"])).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn residuals_and_expression_keys() {
    for (case, mut rng) in seeds(120) {
        let setup = Setup::random(&mut rng);
        let tables = random_pair(&mut rng, &DataType::Int64, setup.batch_size);
        let keys = pick(&mut rng, &["r.a + r.b < s.a * 2", "-r.a >= coalesce(s.a, 0)", "r.a <= s.a AND r.b > s.b - 3"]);
        let residual =
            pick(&mut rng, &["r.b <> s.b", "(r.id + s.id) % 3 = 0", "(r.g = 1 OR s.g = 0) AND r.id <> s.id"]);
        let condition = if rng.random() { format!("{keys} AND {residual}") } else { format!("{residual} AND {keys}") };
        setup.check_prefap(&tables, &join_query(case, &condition, &["id", "a"])).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn equality_keys_in_both_partition_modes() {
    let types: Vec<_> =
        key_types().into_iter().filter(|data_type| !data_type.to_string().contains(", Float64")).collect();
    let (mut indexed, mut ceded) = (0, 0);
    for (case, mut rng) in seeds(300) {
        let threshold = if rng.random() { 0 } else { 1 << 20 };
        let setup = Setup { batch_size: pick(&mut rng, &[17, 8192]), ..Setup::random(&mut rng) }
            .with("datafusion.optimizer.hash_join_single_partition_threshold", threshold);
        let key_type = pick(&mut rng, &types);
        let tables = ["r", "s"].map(|name| {
            let rows = pick(&mut rng, &[0, 20, 200, 200, 200]);
            random_table(&mut rng, name, &key_type, 5, rows)
        });
        let equalities =
            ["r.g = s.g", "r.g = s.g", "r.b = s.b", "r.b = s.b AND r.g = s.g", "(r.g IS NOT DISTINCT FROM s.g)"];
        let condition = format!("{} AND {}", pick(&mut rng, &equalities), any_condition(&mut rng));
        let outcome = setup.check_prefap(&tables, &join_query(case, &condition, &["id"])).await;
        indexed += usize::from(outcome.metric("partitions") > 0);
        ceded += usize::from(outcome.metric("stock_joins") > 0);
    }
    assert!(indexed > 30 && ceded > 30, "{indexed} indexed and {ceded} ceded");
}

#[tokio::test(flavor = "multi_thread")]
async fn differences_lose_no_match_to_overflow_rounding_or_nan() {
    use DataType::*;
    let numeric = [Int8, Int16, Int32, Int64, Float32, Float64, Decimal128(12, 2)];
    let mut compared = 0;
    for (case, mut rng) in seeds(210) {
        let setup = Setup { batch_size: 8192, ..Setup::random(&mut rng) };
        let key_type = &numeric[case % numeric.len()];
        let tables = ["r", "s"].map(|name| random_table(&mut rng, name, key_type, 5, 60));
        let limit =
            pick(&mut rng, if key_type.is_decimal() { &["3", "0", "-2"][..] } else { &["3", "0", "-2", "0.3", "2.5"] });
        let operator = pick(&mut rng, &OPERATORS);
        let condition = match rng.random_range(0..3) {
            0 => format!("abs(r.a - s.a) {} {limit}", pick(&mut rng, &["<", "<="])),
            1 => format!("r.a - s.a {operator} {limit}"),
            _ => format!("{limit} {operator} s.a - r.a"),
        };
        let sql = join_query(case / numeric.len(), &condition, &["id"]);
        // The absolute value of the lowest integer is an error.
        if run(&Setup::stock().context(&tables), &sql).await.is_ok() {
            setup.check_prefap(&tables, &sql).await;
            compared += 1;
        }
    }
    assert!(compared > 150);
}

#[tokio::test(flavor = "multi_thread")]
async fn bands_and_differences_in_time() {
    let conditions = [
        (DataType::Timestamp(TimeUnit::Second, None), "s.a >= r.a - INTERVAL '5 minutes' AND s.a <= r.a"),
        (DataType::Timestamp(TimeUnit::Second, None), "r.a - s.a < INTERVAL '90.5 seconds'"),
        (DataType::Timestamp(TimeUnit::Second, None), "r.a - s.a >= INTERVAL '90.5 seconds'"),
        (DataType::Date32, "abs(r.a - s.a) <= 30"),
    ];
    for (case, mut rng) in seeds(40) {
        let (data_type, condition) = &conditions[case % conditions.len()];
        let tables = ["r", "s"].map(|name| {
            let ticks = integers((0..80).map(|_| rng.random_range(-500..500)));
            table(name, vec![("a", cast(&ticks, data_type).unwrap())])
        });
        let setup = Setup { batch_size: 64, ..Setup::random(&mut rng) };
        setup.check_prefap(&tables, &join_query(case / conditions.len(), condition, &["id"])).await;
    }
}

/// Large enough for several levels of the tree, for tiles, and for a spread right side.
#[tokio::test(flavor = "multi_thread")]
async fn intervals_and_boxes_by_the_thousand() {
    let conditions = [
        "r.a <= s.b AND s.a <= r.b",
        "r.a >= s.a AND r.a < s.b",
        "r.a < s.a AND r.b > s.b",
        "r.a >= s.a AND r.a < s.b AND r.c >= s.c AND r.c < s.d",
        "r.c < s.c AND r.id > s.id - 900 AND s.a BETWEEN r.a AND r.b",
    ];
    for (case, mut rng) in seeds(50) {
        let (scale, sizes) = (if case % 5 == 3 { 900 } else { 40 }, [pick(&mut rng, &[400, 4500]), 400]);
        let first = rng.random_range(0..2);
        let tables = [("r", sizes[first]), ("s", sizes[1 - first])].map(|(name, rows)| {
            let mut intervals = || -> [ArrayRef; 2] {
                let mut starts: Vec<i64> = (0..rows).map(|_| rng.random_range(0..10_000)).collect();
                if rng.random() {
                    starts.sort_unstable();
                }
                let mut length = || if rng.random_ratio(1, 300) { 1 << 40 } else { rng.random_range(-5..scale) };
                let ends: Vec<i64> = starts.iter().map(|start| start + length()).collect();
                [integers(starts), integers(ends)]
            };
            let ([a, b], [c, d]) = (intervals(), intervals());
            table(name, vec![("a", a), ("b", b), ("c", c), ("d", Arc::clone(&d))])
        });
        let setup = Setup { batch_size: pick(&mut rng, &[50, 8192]), ..Setup::random(&mut rng) };
        setup.check_prefap(&tables, &join_query(case / 5, conditions[case % 5], &["id"])).await;
    }
}
