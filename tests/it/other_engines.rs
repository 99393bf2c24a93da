//! The SQL of other engines. The expected values are those of DuckDB 2.0.1, and for `OVERLAPS`, the standard's.

use arrow::datatypes::DataType;
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::prelude::SessionContext;
use datafusion::scalar::ScalarValue;
use datafusion_prefap::{PrefapSessionContextExt, PrefapSessionStateBuilderExt};

use crate::harness::{GROUP_JOIN, Setup, Table, assert_same_rows, check_examples, rows, sorted_rows, table_of};

async fn answer(sql: &str) -> String {
    let frame = Setup::default().context(&[]).prefap_sql(sql).await;
    let batches = match frame {
        Ok(frame) => frame.collect().await,
        Err(error) => Err(error),
    };
    batches.map_or_else(|error| error.to_string(), |batches| rows(&batches).join("; "))
}

async fn tables() -> [Table; 2] {
    [
        table_of("r", "SELECT * FROM (VALUES (1, 1, 10), (2, 1, 20), (3, 1, 2), (4, 2, NULL)) t(id, g, t)").await,
        table_of("s", "SELECT * FROM (VALUES (1, 1, 5, true), (2, 1, 9, false), (3, 1, 12, true)) t(id, g, t, ok)")
            .await,
    ]
}

#[tokio::test]
async fn as_of_joins_take_all_their_forms() {
    let tables = tables().await;
    let (inner, left, near) = ("1 2; 2 3", "1 2; 2 3; 3 NULL; 4 NULL", "1 2; 2 NULL; 3 NULL; 4 NULL");
    for (join, expected) in [
        ("ASOF JOIN s ON r.g = s.g AND r.t >= s.t", inner),
        ("ASOF INNER JOIN s ON s.t <= r.t", inner),
        ("ASOF JOIN s USING (g, t)", inner),
        ("ASOF JOIN (SELECT a.* FROM s a JOIN s b ON a.id = b.id) AS s ON (r.t > s.t)", inner),
        ("ASOF LEFT JOIN s ON r.t >= s.t AND s.g = r.g", left),
        ("LEFT ASOF JOIN s ON r.t >= s.t", left),
        ("ASOF LEFT OUTER JOIN s USING (t)", left),
        ("ASOF JOIN s MATCH_CONDITION (s.t <= r.t)", left),
        ("ASOF LEFT JOIN s MATCH_CONDITION (r.t >= s.t AND r.g = s.g)", left),
        ("ASOF LEFT JOIN s ON r.t - s.t < 3 AND r.t >= s.t", near),
        ("ASOF LEFT JOIN s ON r.t < s.t + 3 AND r.t >= s.t", near),
        ("ASOF LEFT JOIN s ON s.t BETWEEN r.t - 2 AND r.t", near),
        ("ASOF JOIN s MATCH_CONDITION (r.t >= s.t) ON r.g = s.g AND r.t - s.t < 3", near),
        ("ASOF JOIN s MATCH_CONDITION (r.t - s.t < 3 AND r.t >= s.t) USING (g)", near),
        ("ASOF JOIN s ON r.t >= s.t AND s.ok", "1 1; 2 3"),
        ("ASOF JOIN s ON r.t >= s.t AND s.id <> r.id + 1", "1 1; 2 2"),
        ("ASOF JOIN s ON s.t >= r.t", "1 3; 3 1"),
    ] {
        let outcome = Setup::default().run(&tables, &format!("SELECT r.id, s.id FROM r {join}")).await;
        assert_eq!(sorted_rows(&outcome.batches).join("; "), expected, "{join}");
        assert!(outcome.has(GROUP_JOIN), "{join}\n{}", outcome.explain());
    }
}

#[tokio::test]
async fn overlaps_is_the_standards() {
    let ends = "(VALUES (1), (2), (3), (4), (NULL))";
    let standard =
        "(r.lo > s.lo AND NOT (r.lo >= s.hi AND r.hi >= s.hi)) OR (s.lo > r.lo AND NOT (s.lo >= r.hi AND s.hi >= r.hi))
                    OR (r.lo = s.lo AND (r.hi < s.hi OR r.hi >= s.hi))";
    for typed in ["{}", "{} / 2.0 - 1", "{}::decimal(9, 2)", "to_timestamp_seconds({})"] {
        let periods = format!(
            "SELECT a, b, least(a, b) AS lo, CASE WHEN a <= b THEN b WHEN a > b THEN a END AS hi
             FROM (SELECT {} AS a, {} AS b FROM {ends} x, {ends} y)",
            typed.replace("{}", "x.column1"),
            typed.replace("{}", "y.column1")
        );
        let tables = [table_of("r", &periods).await, table_of("s", &periods).await];
        for query in ["SELECT r.a, r.b, s.a, s.b, {} FROM r, s", "SELECT r.a, r.b, s.a, s.b FROM r FULL JOIN s ON {}"] {
            let ours = Setup::default().run(&tables, &query.replace("{}", "(r.a, r.b) OVERLAPS (s.a, s.b)")).await;
            assert_same_rows(
                &ours.batches,
                &Setup::stock().run(&tables, &query.replace("{}", standard)).await.batches,
                typed,
            );
            assert!(
                query.ends_with("r, s") || (ours.has("PrefapJoinExec") && !ours.has("residual")),
                "{}",
                ours.explain()
            );
        }
    }
    let lengths = "SELECT (DATE '2001-02-16', INTERVAL '100 days') OVERLAPS (DATE '2001-05-26', '2002-10-30'),
                          (DATE '2001-02-16', INTERVAL '100 days') OVERLAPS (DATE '2001-05-27', INTERVAL '1 hour')";
    assert_eq!(answer(lengths).await, "true false");
    assert!(answer("SELECT (true, false) OVERLAPS (true, true)").await.contains("OVERLAPS takes two pairs"));
}

#[tokio::test]
async fn time_functions_give_duckdbs_values() {
    for (part, expected) in [
        ("microsecond", "600 432000200000 -1123200000000"),
        ("milliseconds", "1 432000200 -1123200000"),
        ("second", "1 432001 -1123200"),
        ("Minute", "1 7201 -18720"),
        ("hour", "1 121 -312"),
        ("day", "1 6 -13"),
        ("week", "0 0 -1"),
        ("month", "1 1 -1"),
        ("quarter", "1 1 -1"),
        ("year", "1 1 -1"),
        ("decade", "1 1 0"),
        ("century", "0 1 0"),
    ] {
        let sql = format!(
            "SELECT date_diff('{part}', TIMESTAMP '1969-12-31 23:59:59.9995', TIMESTAMP '1970-01-01 00:00:00.0001'),
                    datediff('{part}', '1999-12-31 23:59:59.9', TIMESTAMP '2000-01-06 00:00:00.1'),
                    date_diff('{part}', DATE '2001-01-09', DATE '2000-12-27')"
        );
        assert_eq!(answer(&sql).await, expected, "{part}");
    }
    for (expression, expected) in [
        ("date_diff('day', NULL, DATE '2001-01-09')", "NULL"),
        ("time_bucket(INTERVAL '1 week', TIMESTAMP '2024-05-02 10:00:00')", "2024-04-29T00:00:00"),
        ("time_bucket(INTERVAL '5 months', DATE '2024-05-02')", "2024-03-01"),
        ("time_bucket(INTERVAL '7 hours', TIMESTAMP '1960-05-02 10:10:00')", "1960-05-02T07:00:00"),
        (
            "time_bucket(INTERVAL '1 hour', TIMESTAMP '2024-05-02 10:10:00', INTERVAL '15 minutes')",
            "2024-05-02T09:15:00",
        ),
        (
            "time_bucket(INTERVAL '1 hour', TIMESTAMP '2024-05-02 10:10:00', TIMESTAMP '2001-01-01 00:05:00')",
            "2024-05-02T10:05:00",
        ),
        (
            "time_bucket(INTERVAL '1 year', DATE '9999-12-31'), time_bucket(INTERVAL '1 day', DATE '1500-03-01')",
            "9999-01-01 1500-03-01",
        ),
        ("time_bucket(INTERVAL '2 months', DATE '2024-05-02', DATE '2024-02-15')", "2024-04-01"),
        ("date_diff('hour', '2024-01-01 10:20:00' AT TIME ZONE 'Asia/Kolkata', TIMESTAMP '2024-01-01 10:40:00')", "0"),
        ("3 * INTERVAL '90 minutes'", "4 hours 30 mins"),
        ("INTERVAL '1 month 1 day' * 1.5", "1 mons 16 days 12 hours"),
        ("INTERVAL '3 days' / 3", "1 days"),
        ("DATE '2024-01-01' + INTERVAL (1 + 2) DAY", "2024-01-04"),
        ("NULL * INTERVAL '1 day'", "NULL"),
    ] {
        assert_eq!(answer(&format!("SELECT {expression}")).await, expected, "{expression}");
    }
    for (expression, cause) in [
        ("date_diff('fortnight', now(), now())", "no part 'fortnight'"),
        ("date_diff('day', 1, 2)", "expected a date or a timestamp"),
        ("time_bucket(INTERVAL '1 day')", "time_bucket takes"),
        ("time_bucket(INTERVAL '0 days', now())", "must be positive"),
        ("INTERVAL '1 day' * 1e300", "out of range"),
        ("INTERVAL '1 day' / 0", "out of range"),
    ] {
        let error = answer(&format!("SELECT {expression}")).await;
        assert!(error.contains(cause), "{error}");
    }
}

#[tokio::test]
async fn aggregates_give_duckdbs_values() {
    let from = "FROM (VALUES (1, NULL, 3), (2, 'a', 2), (3, 'b', NULL), (4, 'c', 1), (5, 'd', 4)) t(id, v, k)";
    for (columns, expected) in [
        (
            "arg_max(v, k), arg_min(v, k), arg_max(v, k) FILTER (WHERE id < 5), arg_max(v, k) FILTER (WHERE id = 3)",
            "d c a NULL",
        ),
        ("count_if(k > 1), count_if(k > 9), count_if(k > 1) FILTER (WHERE id = 3)", "3 0 NULL"),
        ("arg_max(v, k) OVER (ORDER BY id), count_if(k > 1) OVER (ORDER BY id)", "NULL 1; a 2; a 2; a 2; d 3"),
        (
            "arg_max(v, k) OVER (ORDER BY id ROWS 1 PRECEDING), count_if(k > 1) OVER (ORDER BY id ROWS 1 PRECEDING)",
            "NULL 1; a 2; a 1; c 0; d 1",
        ),
    ] {
        assert_eq!(answer(&format!("SELECT {columns} {from}")).await, expected, "{columns}");
    }
}

#[tokio::test]
async fn they_run_inside_joins() {
    let columns = "value AS id, nullif(value * 7 % 300, 9) AS k, nullif(value * 7 % 300, value % 5 * 7 + 100) AS v, to_timestamp_seconds(value * 70) AS t";
    let sql = format!("SELECT {columns} FROM range(300)");
    let tables = [table_of("r", &sql).await, table_of("s", &sql).await];
    let first = |order: &str| {
        format!("first_value(s.v ORDER BY {order}) FILTER (WHERE s.v IS NOT NULL AND s.k + r.k IS NOT NULL)")
    };
    for (ours, plain, on) in [
        ("arg_max(s.v, s.k)", first("s.k DESC"), "s.k <= r.k"),
        ("arg_min(s.v, abs(s.k - r.k - 0.3))", first("abs(s.k - r.k - 0.3)"), "s.id <> r.id"),
        ("count_if(s.k > r.k)", "sum((s.k > r.k)::int)".to_owned(), "s.id < r.id"),
    ] {
        let query = |aggregate: &str| format!("SELECT r.id, {aggregate} FROM r JOIN s ON {on} GROUP BY r.id");
        let outcome = Setup::default().run(&tables, &query(ours)).await;
        assert_same_rows(&outcome.batches, &Setup::stock().run(&tables, &query(&plain)).await.batches, ours);
        assert!(outcome.has(GROUP_JOIN) && !outcome.has("by slices"), "{}", outcome.explain());
    }
    let band = Setup::default()
        .run(&tables, "SELECT r.id, s.id FROM r JOIN s ON date_diff('minute', r.t, s.t) BETWEEN 0 AND 1")
        .await;
    let plain = "SELECT r.id, s.id FROM r JOIN s ON s.id * 70 / 60 - r.id * 70 / 60 IN (0, 1)";
    assert_same_rows(&band.batches, &Setup::stock().run(&tables, plain).await.batches, plain);
    assert!(band.has("PrefapJoinExec") && !band.has("residual"), "{}", band.explain());
}

#[tokio::test]
async fn parameters_get_their_types_first() {
    let ctx = Setup::default().context(&[table_of("r", "SELECT DATE '2020-01-05' AS d").await]);
    ctx.prefap_sql("PREPARE p AS SELECT date_diff('day', $1, d), date_diff('day', '2020-01-02', d), (d, d) OVERLAPS ($1, $2) FROM r").await.unwrap();
    let frame = ctx.prefap_sql("EXECUTE p(DATE '2020-01-01', DATE '2020-02-01')").await.unwrap();
    assert_eq!(rows(&frame.collect().await.unwrap()), ["4 3 true"]);
}

#[tokio::test]
async fn a_hosts_functions_stay() {
    let own = |name| {
        create_udf(
            name,
            vec![],
            DataType::Int64,
            Volatility::Immutable,
            std::sync::Arc::new(|_: &_| Ok(ColumnarValue::Scalar(ScalarValue::from(7i64)))),
        )
    };
    let functions = vec![own("time_bucket").into(), own("datediff").into()];
    let built = SessionStateBuilder::new().with_scalar_functions(functions).with_prefap().build();
    let enabled = SessionContext::new();
    ["time_bucket", "datediff"].into_iter().for_each(|name| enabled.register_udf(own(name)));
    enabled.enable_prefap();
    for ctx in [SessionContext::new_with_state(built), enabled] {
        let sql = "SELECT time_bucket(), datediff(), date_diff('day', DATE '2020-01-01', DATE '2020-01-03')";
        assert_eq!(rows(&ctx.sql(sql).await.unwrap().collect().await.unwrap()), ["7 7 2"]);
    }
}

#[tokio::test]
async fn the_manuals_examples_run() {
    assert_eq!(check_examples(&Setup::default().context(&[]), include_str!("../../docs/other-engines.md")).await, 2);
}
