//! Conditions and rows that need more than a pair of keys: `<>`, masks, wildcards, long `OR`s, floats and overflows.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use arrow::datatypes::DataType;
use rand::Rng;
use rand::rngs::StdRng;

use crate::harness::{JOIN_KINDS, OPERATORS, Setup, Table, join_query, pick, seeds, table_of};
use crate::tables::key_column;

/// Tables `r` and `s` with an `id`, and the columns `a`, `b` and `c`.
fn random_tables(rng: &mut StdRng, mut column: impl FnMut(&mut StdRng, usize) -> ArrayRef) -> [Table; 2] {
    ["r", "s"].map(|name| {
        let rows = pick(rng, &[5, 40, 90]);
        let ids = Arc::new(Int64Array::from_iter_values(0..rows as i64)) as ArrayRef;
        let columns =
            [("id", ids, true)].into_iter().chain(["a", "b", "c"].map(|name| (name, column(rng, rows), true)));
        Table { name, partitions: vec![vec![RecordBatch::try_from_iter_with_nullable(columns).unwrap()]] }
    })
}

/// Checks `condition` in a random kind of join, under aggregates, and for the best matches.
async fn check(rng: &mut StdRng, tables: &[Table], condition: &str) {
    let setup = Setup::random(rng);
    for sql in [
        join_query(rng.random_range(0..JOIN_KINDS), condition, &["id"]),
        format!("SELECT r.id, count(s.id), sum(s.id), median(s.id) FROM r LEFT JOIN s ON {condition} GROUP BY r.id"),
        format!("SELECT count(*), sum(s.id) FROM r JOIN s ON {condition}"),
        format!(
            "SELECT r.id, s.id FROM r JOIN s ON {condition} QUALIFY row_number() OVER (PARTITION BY r.id ORDER BY s.id) <= 2"
        ),
    ] {
        setup.check(tables, &sql).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn differences_and_dominance_give_datafusions_rows() {
    let conditions = [
        "r.a <> s.a",
        "r.a IS DISTINCT FROM s.a",
        "(r.a = s.a) IS NOT TRUE",
        "r.a <> s.a OR r.b <> s.b",
        "r.a <> s.a AND r.b <> s.b",
        "r.c = s.c AND r.a <> s.a",
        "r.id < s.id AND r.a <> s.a",
        "r.id < s.id AND r.a IS DISTINCT FROM s.a",
        "r.a <= s.a AND r.b >= s.b AND (r.a < s.a OR r.b > s.b)",
        "r.a <= s.a AND r.b >= s.b AND NOT (r.a = s.a AND r.b = s.b)",
        "r.a <= s.a AND r.b <= s.b AND r.c <= s.c AND (r.a < s.a OR r.b < s.b OR r.c < s.c)",
    ];
    for (case, mut rng) in seeds(66) {
        let data_type = pick(&mut rng, &[DataType::Int8, DataType::Float64, DataType::Utf8View, DataType::Boolean]);
        let tables = random_tables(&mut rng, |rng, rows| key_column(rng, &data_type, rows));
        check(&mut rng, &tables, conditions[case % conditions.len()]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn masks_and_shifts_give_datafusions_rows() {
    let conditions = [
        "(r.a & s.b) = s.c",
        "(s.b & r.a) = (s.c & s.b)",
        "((r.a ^ s.c) & s.b) = 0",
        "(r.a >> s.b) = (s.c >> s.b)",
        "s.c = (r.a >> s.b)",
        "(r.a & (s.b << s.c)) = (s.a & (s.b << s.c))",
    ];
    for (case, mut rng) in seeds(60) {
        let data_type = pick(&mut rng, &[DataType::Int8, DataType::UInt8, DataType::Int64, DataType::UInt32]);
        let tables = random_tables(&mut rng, |rng, rows| key_column(rng, &data_type, rows));
        check(&mut rng, &tables, conditions[case % conditions.len()]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn patterns_give_datafusions_rows() {
    let conditions = [
        "r.a LIKE s.a",
        "s.a LIKE r.a || '%'",
        "r.a LIKE s.a || '%' AND r.id < s.id",
        "r.a LIKE s.a AND r.id % 2 = s.id % 2",
        "r.a LIKE s.a OR r.b LIKE s.b",
    ];
    for (case, mut rng) in seeds(40) {
        let tables = random_tables(&mut rng, |rng, rows| {
            let mut text = || {
                (0..rng.random_range(0..5))
                    .map(|_| pick(rng, &["a", "a", "b", "_", "_", "%", "\\", "é", "ť", "\n"]))
                    .collect::<String>()
            };
            Arc::new(StringArray::from_iter((0..rows).map(|row| (row % 19 != 3).then(&mut text))))
        });
        check(&mut rng, &tables, conditions[case % conditions.len()]).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn long_lists_of_bands_give_datafusions_rows() {
    for (_, mut rng) in seeds(12) {
        let (data_type, name) =
            pick(&mut rng, &[(DataType::Int8, "tinyint"), (DataType::Int64, "bigint"), (DataType::Float64, "double")]);
        let tables = random_tables(&mut rng, |rng, rows| key_column(rng, &data_type, rows));
        let bands = (0..rng.random_range(9..20)).map(|_| {
            let low = rng.random_range(-120..120);
            format!("s.a BETWEEN r.a + ({low})::{name} AND r.a + ({})::{name}", low + rng.random_range(-1..7))
        });
        let condition = Vec::from_iter(bands).join(" OR ");
        check(&mut rng, &tables, &condition).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn differences_with_extreme_values_give_datafusions_rows() {
    let differences = ["r.a - s.a", "s.a - r.a", "abs(r.a - s.a)"];
    let ratios = ["abs(r.a - s.a) / r.a", "(s.a - r.a) / r.a * 100", "abs(s.a / r.a - 1)"];
    for (case, mut rng) in seeds(150) {
        let data_type = pick(&mut rng, &[DataType::Float64, DataType::Float32, DataType::Int64]);
        let tables = random_tables(&mut rng, |rng, rows| key_column(rng, &data_type, rows));
        let value = match data_type {
            DataType::Int64 => pick(&mut rng, &differences[..2]),
            _ => pick(&mut rng, if case % 3 == 0 { &ratios } else { &differences }),
        };
        let limit = pick(&mut rng, &["0", "1", "0.3", "-0.2", "r.b", "s.b"]);
        let mut condition = format!("{value} {} {limit}", pick(&mut rng, &OPERATORS));
        condition += pick(&mut rng, &["", "", " AND r.b - s.b < 2", " AND r.a - s.a > -3"]);
        check(&mut rng, &tables, &condition).await;
    }
}

const ROWS: usize = 5000;

async fn large_tables() -> [Table; 2] {
    let columns = |parity: usize| {
        format!(
            "SELECT value AS id, value * 7 % {ROWS} AS k, value * 11 % {ROWS} / 8.0 AS x, value * 7 % {ROWS} / 1000 AS state,
                    CASE WHEN value % 10 = {parity} THEN 9223372036854775807 ELSE value END AS capped,
                    CASE WHEN value % 10 = {parity} THEN 'NaN'::double ELSE value / 8.0 END AS reading,
                    CASE WHEN value % 10 < {parity} THEN 0.0 ELSE value + 1.0 END AS mass,
                    CASE WHEN value % {} = 0 THEN -1 ELSE value END AS person,
                    value * 256 + {parity} AS ip, 4294967040 AS mask, '/data/dir_' || value || '_x/' AS path FROM range({ROWS})",
            2 + 14 * parity
        )
    };
    [table_of("r", &columns(1)).await, table_of("s", &columns(0)).await]
}

#[tokio::test(flavor = "multi_thread")]
async fn few_pairs_are_checked_one_by_one() {
    let tables = large_tables().await;
    let bands =
        Vec::from_iter((0..20).map(|band| format!("s.k BETWEEN r.k + {band}00 AND r.k + {band}50"))).join(" OR ");
    let joins = [
        "r.x <> s.x",
        "r.state = s.state AND r.x <> s.x",
        "s.k >= r.k AND s.x <= r.x AND (s.k > r.k OR s.x < r.x)",
        "r.x - s.x < 0.1",
        "r.reading - s.reading > 0.1",
        "r.capped - s.capped > 5",
        "abs(r.capped - s.k) < 5",
        "abs(r.mass - s.mass) / r.mass < 0.0001",
        "(r.ip & s.mask) = s.ip",
        "r.path LIKE s.path || '%'",
        "s.path LIKE replace(r.path, 'x', '_') || '%'",
        "r.state <> 0 AND s.k BETWEEN r.k / r.state AND r.k / r.state + 5",
        &bands,
    ];
    let changes = "FROM s WHERE s.k > r.k AND s.state <> r.state";
    let others = [
        format!("SELECT id FROM r WHERE NOT EXISTS (SELECT 1 {changes})"),
        format!("SELECT (SELECT k {changes} ORDER BY k LIMIT 1) FROM r"),
    ];
    for sql in joins.iter().map(|on| format!("SELECT count(s.id) FROM r LEFT JOIN s ON {on}")).chain(others) {
        let outcome = Setup::default().run(&tables, &sql).await;
        let checked = outcome.metric("checked_pairs");
        assert!(
            outcome.has("Prefap") && !outcome.has("NestedLoop") && checked < 20 * ROWS,
            "{checked}: {sql}\n{}",
            outcome.explain()
        );
    }
}

#[tokio::test]
async fn a_median_of_the_other_rows_reads_no_pairs() {
    let rows =
        "SELECT value AS id, value * 7 % 900 AS k, nullif(value * 11 % 101, 3) AS v, value / 3 AS trio FROM range(900)";
    let tables = [table_of("r", rows).await, table_of("s", rows).await];
    for key in ["id", "trio", "v"] {
        let sql = format!(
            "SELECT r.id, median(s.v) FROM r JOIN s ON abs(r.k - s.k) < 200 AND r.{key} <> s.{key} GROUP BY r.id"
        );
        let outcome = Setup::default().check(&tables, &sql).await;
        assert!(outcome.has("wavelet_matrix") && outcome.metric("sliced_pairs") == 0);
    }
}

#[tokio::test]
async fn one_hot_key_keeps_the_join_from_the_hash_join() {
    let (tables, setup) = (large_tables().await, Setup { partitions: 1, ..Setup::default() });
    for (key, stock_joins) in [("id", 1), ("person", 0)] {
        let sql = format!("SELECT r.id, s.id FROM r JOIN s ON r.{key} = s.{key} AND s.k BETWEEN r.k AND r.k + 9");
        assert_eq!(setup.check(&tables, &sql).await.metric("stock_joins"), stock_joins);
    }
}

#[tokio::test]
async fn tiny_batches_give_the_same_rows() {
    let mut tables = large_tables().await;
    for table in &mut tables {
        let whole = table.partitions[0].remove(0);
        table.partitions[0] =
            (0..300).map(|part| whole.slice(3 * part, if part == 100 { 400 } else { part % 4 })).collect();
    }
    Setup::default()
        .check_prefap(&tables, "SELECT r.path, s.id FROM r FULL JOIN s ON s.k BETWEEN r.k AND r.k + 9")
        .await;
}
