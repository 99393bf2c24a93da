//! One join among other operators, over files: each way in which that has a trap.

use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::ScalarValue;
use datafusion::prelude::SessionContext;
use tempfile::TempDir;

use crate::harness::*;
use crate::pushdown::pruned_in;

/// `numbers` has the ids 0 to 999 in row groups of 50. `others` has other ids, and names them as `parent`.
const FILES: &str = "
    COPY (SELECT value AS id, value * 3 AS b, value % 7 AS len, CASE WHEN value % 2 = 0 THEN value::varchar ELSE '-' END AS v
          FROM range(1000) ORDER BY id) TO '@/numbers.parquet' OPTIONS ('format.max_row_group_size' '50');
    COPY (SELECT value + 7000 AS id, value AS parent FROM range(300)) TO '@/others.parquet';
    CREATE EXTERNAL TABLE numbers STORED AS PARQUET LOCATION '@/numbers.parquet';
    CREATE EXTERNAL TABLE others STORED AS PARQUET LOCATION '@/others.parquet';
    CREATE TABLE one(a BIGINT) AS VALUES (420)";

async fn run_script(ctx: &SessionContext, folder: &TempDir, script: &str) -> Outcome {
    let script = script.replace('@', folder.path().to_str().unwrap());
    let mut last = None;
    for sql in script.split(';') {
        let outcome = tokio::time::timeout(Duration::from_secs(120), run(ctx, sql)).await;
        last =
            Some(outcome.unwrap_or_else(|_| panic!("hangs: {sql}")).unwrap_or_else(|error| panic!("{error}\n{sql}")));
    }
    last.unwrap()
}

async fn answer(setup: Setup, script: &str) -> Outcome {
    run_script(&setup.context(&[]), &TempDir::new().unwrap(), &format!("{FILES}; {script}")).await
}

/// With the rule in each place, and with scans that filter rows or only skip row groups.
async fn assert_answer(script: &str, expected: &[&str]) {
    for rule in [Rule::Early, Rule::Midway, Rule::Appended] {
        for filters_rows in [false, true] {
            let setup = Setup { rule, ..Setup::default() };
            let outcome =
                answer(setup.with("datafusion.execution.parquet.pushdown_filters", filters_rows), script).await;
            assert_eq!(outcome.rows(), expected, "{rule:?}\n{}", outcome.explain());
            assert!(outcome.has("Prefap"), "{rule:?}\n{}", outcome.explain());
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn filters_from_above_stop_where_a_nested_loop_stops_them() {
    let namesakes =
        "SELECT count(*), max(o.id) FROM others o JOIN numbers n ON o.parent > n.b - 1000 JOIN one ON n.id = one.a";
    assert_answer(namesakes, &["39 7299"]).await;
    assert_answer("SELECT min(b), max(b - a) FROM one JOIN numbers ON a < b", &["423 2577"]).await;
    let recursion = "WITH RECURSIVE w(n) AS (SELECT 0 UNION ALL
        SELECT min(b) FROM w JOIN numbers ON b > n + 700 AND b <> n HAVING min(b) IS NOT NULL) SELECT count(*), max(n) FROM w";
    assert_answer(recursion, &["5 2808"]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn bounds_pass_no_limit_window_or_computed_column() {
    for (input, expected) in [
        ("SELECT id AS x FROM numbers ORDER BY id LIMIT 430", "9"),
        ("SELECT id AS x FROM numbers ORDER BY id OFFSET 990", "10"),
        ("SELECT id + row_number() OVER (ORDER BY id) AS x FROM numbers", "790"),
        ("SELECT v::bigint AS x FROM numbers WHERE id IN (SELECT value * 2 FROM range(500))", "289"),
        (
            "SELECT id + 300 AS x FROM numbers n WHERE EXISTS (SELECT 1 FROM others o WHERE o.parent = n.id AND o.id <> n.id)",
            "179",
        ),
    ] {
        assert_answer(&format!("SELECT count(*) FROM one JOIN ({input}) ON a < x"), &[expected]).await;
    }
    assert_answer("SELECT b, len FROM one JOIN numbers ON a BETWEEN b AND b + len ORDER BY b", &["417 6", "420 0"])
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn bounds_reach_scans_along_safe_paths() {
    for (input, pruned) in [
        ("SELECT id AS x FROM numbers", 8),
        ("SELECT id AS x FROM numbers WHERE len <> 3", 8),
        ("SELECT id AS x FROM numbers UNION ALL SELECT b FROM numbers", 8 + 2),
        ("SELECT id AS x, sum(len) FROM numbers GROUP BY id", 8),
        ("SELECT b AS x FROM numbers LEFT JOIN others ON len = parent", 2),
    ] {
        for rule in [Rule::Early, Rule::Appended] {
            let sql = format!("SELECT a, x FROM one JOIN ({input}) ON a < x");
            let outcome = answer(Setup { rule, ..Setup::default() }, &sql).await;
            assert_eq!(pruned_in(&outcome.plan), pruned, "{}", outcome.explain());
            let stock = answer(Setup::stock(), &sql).await;
            assert_same_rows(&outcome.batches, &stock.batches, &sql);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn lambdas_work_in_keys_residuals_and_aggregates() {
    let sql = |select: &str, on: &str| {
        format!(
            "SET datafusion.sql_parser.dialect = 'databricks';
             SELECT {select} FROM (SELECT n.*, o.parent, [n.id + b + len] AS list FROM numbers n JOIN others o ON {on})"
        )
    };
    let (first, sums) = ("array_transform([len], e -> e + 290)[1]", "count(*), sum(id + b + len), max(v)");
    // Stock DataFusion fails on some lambdas in a join's condition, so each query has a twin without one.
    for (with_lambda, without) in [
        (
            sql("sum(array_transform(list, e -> e * 2)[1]), max(list[1])", "n.id < parent"),
            sql("sum(list[1] * 2), max(list[1])", "n.id < parent"),
        ),
        (sql(sums, &format!("{first} < parent")), sql(sums, "len + 290 < parent")),
        (
            sql(sums, &format!("n.id < parent AND {first} <> parent")),
            sql(sums, "n.id < parent AND len + 290 <> parent"),
        ),
    ] {
        let (ours, stock) = (answer(Setup::default(), &with_lambda).await, answer(Setup::stock(), &without).await);
        assert!(ours.has("Prefap"));
        assert_eq!(ours.rows(), stock.rows());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_partition_that_needs_no_more_rows_holds_up_no_other() {
    // The semi join's partitions wait for each other, and only one key of `l` can match anything.
    let from = "FROM (SELECT id % 8 AS k, CASE WHEN id % 8 = 0 THEN -id END AS a FROM numbers) l
        JOIN (SELECT g.* FROM (VALUES (0), (1), (2)) x(k)
              RIGHT SEMI JOIN (SELECT id AS k, max(b) AS m FROM numbers GROUP BY id) g ON x.k = g.k) r ON l.k = r.k AND l.a < r.m";
    for partitions in [2, 5] {
        for (select, limit, rows) in [("count(a), count(m)", "", 1), ("a, m", "LIMIT 3", 3)] {
            let setup = Setup { partitions, batch_size: 16, ..Setup::default() }
                .with("datafusion.optimizer.join_reordering", false)
                .with("datafusion.optimizer.hash_join_single_partition_threshold", 2000);
            let outcome = answer(setup, &format!("SELECT {select} {from} {limit}")).await;
            assert!(outcome.has("strategy=tuned, mode=Partitioned"), "{}", outcome.explain());
            assert!(outcome.has("HashJoinExec: mode=CollectLeft"), "{}", outcome.explain());
            assert_eq!(outcome.rows().len(), rows);
            assert!(rows > 1 || outcome.rows() == ["124 124"]);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dropped_partition_holds_up_no_other() {
    let (ctx, folder) =
        (Setup::default().with("datafusion.optimizer.join_reordering", false).context(&[]), TempDir::new().unwrap());
    run_script(&ctx, &folder, FILES).await;
    let sql = "SELECT a, id FROM one JOIN (SELECT id FROM (VALUES (500), (501)) x(k) JOIN
               (SELECT id FROM numbers UNION ALL SELECT b FROM numbers) ON k = id) ON a < id";
    let plan = plan(&ctx, sql).await.unwrap();
    drop(plan.execute(1, ctx.task_ctx()).unwrap());
    let first = datafusion::physical_plan::common::collect(plan.execute(0, ctx.task_ctx()).unwrap());
    let batches: Vec<RecordBatch> = tokio::time::timeout(Duration::from_secs(60), first).await.unwrap().unwrap();
    assert_eq!(sorted_rows(&batches), ["420 500", "420 501"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_joined_to_a_table_can_be_grouped_by_time() {
    let stream = "COPY (SELECT value AS ts, value % 2 AS k, value % 5 AS x FROM range(40)) TO '@/u.csv';
        CREATE UNBOUNDED EXTERNAL TABLE u (ts BIGINT, k BIGINT, x BIGINT) STORED AS CSV LOCATION '@/u.csv'
        WITH ORDER (ts) OPTIONS ('format.has_header' 'true');
        CREATE TABLE t AS SELECT value % 2 AS k, value % 3 + 3 AS lo FROM range(120)";
    let expected: Vec<_> = (4..40).step_by(5).map(|ts| format!("{ts} 20")).collect();
    for rule in [Rule::Early, Rule::Midway, Rule::Appended] {
        let sql =
            format!("{stream}; SELECT ts, count(*) FROM t JOIN u ON u.k = t.k AND x > lo GROUP BY ts ORDER BY ts");
        let outcome = answer(Setup { rule, ..Setup::default() }, &sql).await;
        assert_eq!(outcome.rows(), expected);
        assert!(rule == Rule::Midway || outcome.metric("candidate_pairs") > 0, "{}", outcome.explain());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn count_window_reads_partitions_that_wait_for_each_other() {
    let sql = "SELECT id, window_id FROM count_window((SELECT id FROM (VALUES (3), (6)) t(k) JOIN
               (SELECT id FROM numbers UNION ALL SELECT b FROM numbers) ON k = id), 3)";
    assert_eq!(answer(Setup::default(), sql).await.rows(), ["3 0", "6 0", "3 0", "6 1"]);
}

#[tokio::test]
async fn count_window_keeps_its_subquerys_order() {
    for subquery in ["SELECT id FROM numbers ORDER BY b DESC", "SELECT id FROM numbers ORDER BY b DESC LIMIT ALL"] {
        let sql = format!("SELECT id FROM count_window(({subquery}), 2) WHERE window_id = 1");
        assert_eq!(answer(Setup::default(), &sql).await.rows(), ["997", "996"]);
    }
}

#[tokio::test]
async fn count_window_tells_its_inputs_apart() {
    let greatest = |table| format!("(SELECT max(id) FROM count_window((SELECT id FROM {table}), 2))");
    let sql = format!("SELECT {} AS x, {} AS y", greatest("numbers"), greatest("others"));
    assert_eq!(answer(Setup::default(), &sql).await.rows(), ["999 7299"]);

    let sql = "WITH RECURSIVE w AS (SELECT 1 AS n UNION ALL SELECT n + 1 FROM count_window(w, 2) WHERE n < 3) SELECT * FROM w";
    let error = run(&Setup::default().context(&[]), sql).await.err().unwrap();
    assert!(error.to_string().contains("table of the recursive query"), "{error}");
}

#[tokio::test]
async fn booleans_that_are_stored_as_numbers_all_join() {
    let sql = "COPY (SELECT * FROM (VALUES (-4), (0), (4)) v(b)) TO '@/flags.parquet';
               CREATE EXTERNAL TABLE flags (b BOOLEAN) STORED AS PARQUET LOCATION '@/flags.parquet';
               CREATE TABLE yes AS SELECT true AS a; SELECT * FROM yes JOIN flags ON b < a";
    assert_answer(sql, &["true false"]).await;
}

#[tokio::test]
async fn count_window_takes_parameters() {
    let sql = "SELECT max(window_id), min(value) FROM count_window((SELECT * FROM range(100) WHERE value >= $2), $1)";
    let prepared = format!("PREPARE p(INT, BIGINT) AS {sql}; EXECUTE p(50, 0); EXECUTE p(10, 70)");
    assert_eq!(answer(Setup::default(), &prepared).await.rows(), ["2 70"]);

    let ctx = Setup::default().context(&[]);
    let with = async |size: i64| {
        let values = vec![ScalarValue::from(size), ScalarValue::from(90i64)];
        ctx.sql(sql).await?.with_param_values(values)?.collect().await
    };
    assert_eq!(rows(&with(3).await.unwrap()), ["3 90"]);
    assert!(with(0).await.unwrap_err().to_string().contains("at least 1, not 0"));
    assert!(run(&ctx, sql).await.err().unwrap().to_string().contains("needs a value for $1"));
}

#[tokio::test(flavor = "multi_thread")]
async fn any_and_all_compare_few_pairs() {
    let tables = "CREATE TABLE r AS SELECT nullif(id, 5) AS a, id % 3 AS g FROM numbers;
                  CREATE TABLE s AS SELECT nullif(parent + 300, 303) AS a, parent % 3 AS g FROM others";
    for (case, operator) in (0..8).flat_map(|case| OPERATORS.map(|operator| (case, operator))) {
        let (not, quantifier) = (["", "NOT"][case & 1], ["ANY", "ALL"][case >> 1 & 1]);
        let filter = ["", "WHERE s.g = r.g"][case >> 2];
        let sql =
            format!("{tables}; SELECT a FROM r WHERE {not} (a {operator} {quantifier} (SELECT s.a FROM s {filter}))");
        let (ours, stock) = (answer(Setup::default(), &sql).await, answer(Setup::stock(), &sql).await);
        assert_same_rows(&ours.batches, &stock.batches, &sql);
        assert!(!ours.has("NestedLoopJoinExec") && !ours.has("HashJoinExec"), "{}", ours.explain());
        assert!(ours.metric("compared_pairs") < 20_000 && ours.metric("stock_joins") == 0, "{sql}");
    }
}

#[tokio::test]
async fn some_settings_plan_other_joins_that_stay() {
    for (setting, value, on, node) in [
        ("datafusion.optimizer.prefer_hash_join", false, "len = parent AND b < others.id", "SortMergeJoin"),
        ("datafusion.optimizer.enable_piecewise_merge_join", true, "b < parent", "PiecewiseMergeJoin"),
    ] {
        let outcome =
            answer(Setup::default().with(setting, value), &format!("SELECT b FROM numbers JOIN others ON {on}")).await;
        assert!(outcome.has(node) && !outcome.has("Prefap"), "{}", outcome.explain());
    }
}
