//! Plans that `datafusion-proto` would change or refuse give the rows of one process, with the rest on the workers.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::arrow::ipc::writer::StreamWriter;
use datafusion::execution::FunctionRegistry;
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::functions_window::rank::dense_rank_udwf;
use datafusion::logical_expr::{ColumnarValue, ScalarUDF, Volatility, create_udf};
use datafusion::physical_plan::collect;
use datafusion::prelude::SessionContext;
use datafusion_distributed::{Worker, WorkerQueryContext};
use datafusion_prefap::PrefapSessionStateBuilderExt;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;

use crate::cli;
use crate::cluster::{Cluster, JOIN, OVERLAP, tables};
use crate::harness::*;
use crate::workers::Report;

const WINDOW: &str = "WindowAggExec";
const SCAN: &str = "DataSourceExec";
/// The rows of `r`, from a node that cannot be sent.
const UNSENDABLE: &str = "(SELECT id, a, g, p, lag(b) IGNORE NULLS OVER (PARTITION BY g ORDER BY id) AS b FROM r)";

/// A coordinator and a single process, on the same files.
struct Sessions {
    cluster: Cluster,
    coordinator: SessionContext,
    alone: SessionContext,
}

impl Sessions {
    async fn start() -> Self {
        let cluster = Cluster::start(3, tables());
        let (coordinator, alone) = (cluster.coordinator().await, cluster.session(Vec::new()).await);
        Self { cluster, coordinator, alone }
    }

    async fn execute(&self, statement: &str) {
        for ctx in [&self.coordinator, &self.alone] {
            ctx.sql(statement).await.unwrap();
        }
    }

    fn path(&self, name: &str) -> String {
        self.cluster.folder.path().join(name).display().to_string()
    }

    /// Asserts that both give the same rows, and that a node with `shared` has given rows on several workers.
    async fn check(&self, sql: &str, shared: &str) -> Report {
        let outcome = async |ctx| run(ctx, sql).await.unwrap_or_else(|error| panic!("{error}\n{sql}"));
        let (on_cluster, alone) = (outcome(&self.coordinator).await, outcome(&self.alone).await);
        let report = Report::of(&on_cluster).await;
        assert_same_rows(&on_cluster.batches, &alone.batches, &format!("{sql}\n{}", report.0));
        assert!(!alone.rows().is_empty(), "{sql}");
        let busy = if shared == SCAN { report.busy_scans() } else { report.busy_tasks(shared) };
        assert!(busy > 1, "{shared} is not shared in {sql}\n{}", report.0);
        report
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn subqueries_run_on_the_workers() {
    let sessions = Sessions::start().await;
    for (subquery, shared) in [
        ("SELECT sum(s.b) FROM s WHERE s.a < r.a", GROUP_JOIN),
        ("SELECT s.b FROM s WHERE s.id >= r.id AND s.id < r.id + 1", GROUP_JOIN),
        ("SELECT s.id FROM s WHERE s.a < r.a ORDER BY s.a DESC, s.id LIMIT 1", "best="),
        ("SELECT s.id FROM s WHERE s.a < r.a ORDER BY s.a DESC, s.id LIMIT 1 OFFSET 1", SCAN),
    ] {
        sessions.check(&format!("SELECT id, p, ({subquery}) AS answer FROM r"), shared).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_windows_that_would_change_stay_on_the_coordinator() {
    let sessions = Sessions::start().await;
    let (by_id, reversed) = ("OVER (PARTITION BY g ORDER BY id)", "OVER (PARTITION BY g ORDER BY id DESC)");
    for columns in [
        format!("last_value(a) IGNORE NULLS {by_id}"),
        format!("lag(a) IGNORE NULLS {by_id}"),
        format!("lead(a, 2) IGNORE NULLS {by_id}"),
        "count(*) FILTER (WHERE a > 2000) OVER (PARTITION BY g)".to_owned(),
        "sum(a) FILTER (WHERE a > 2000) OVER (PARTITION BY g ORDER BY id ROWS 2 PRECEDING)".to_owned(),
        format!("lag(a) {by_id}, lag(a) {reversed}"),
        format!("first_value(a) {by_id}, nth_value(a, 2) {reversed}"),
        format!("array_agg(a) {by_id}, array_agg(b) {reversed}"),
    ] {
        sessions.check(&format!("SELECT id, {columns} FROM r"), "SortExec").await;
    }
    for columns in [
        format!("lag(a, 2, 7) {by_id}, rank() {by_id}, ntile(3) {by_id}"),
        "sum(a) OVER (PARTITION BY g ORDER BY id RANGE BETWEEN 20 PRECEDING AND 9 FOLLOWING)".to_owned(),
        "count(DISTINCT a) OVER (PARTITION BY g)".to_owned(),
    ] {
        sessions.check(&format!("SELECT id, {columns} FROM r"), WINDOW).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_rest_of_a_plan_stays_on_the_workers() {
    let sessions = Sessions::start().await;
    let pairs = format!("SELECT r.id, r.g, s.id AS other, s.b FROM r JOIN s ON {OVERLAP}");
    let above = format!("SELECT id, lag(b) IGNORE NULLS OVER (PARTITION BY g ORDER BY id, other) FROM ({pairs})");
    sessions.check(&above, JOIN).await;
    sessions.check(&format!("SELECT id, b FROM {UNSENDABLE} UNION ALL SELECT id, other FROM ({pairs})"), JOIN).await;
    let steps = "WITH RECURSIVE steps(n) AS (SELECT 0 UNION ALL SELECT min(a) FROM steps JOIN s ON a > n + 500 \
                 HAVING min(a) IS NOT NULL)";
    sessions.check(&format!("{steps} SELECT n, id, other FROM steps JOIN ({pairs}) ON n % 8 = g"), JOIN).await;

    let plan = run(&sessions.coordinator, &format!("EXPLAIN ANALYZE {above}")).await.unwrap().rows().concat();
    let (on_coordinator, on_workers) = plan.split_once('└').unwrap();
    assert!(on_coordinator.contains(WINDOW) && on_workers.contains("compared_pairs"), "{plan}");
}

#[tokio::test(flavor = "multi_thread")]
async fn joins_on_the_coordinator_take_rows_from_the_workers() {
    let sessions = Sessions::start().await;
    let tables = format!("WITH r AS {UNSENDABLE}, s AS (SELECT min(id) AS id, a, max(b) AS b FROM s GROUP BY a)");
    for (setting, conditions) in [
        ("prefer_hash_join = true", &[OVERLAP, "r.a = s.a"][..]),
        ("hash_join_single_partition_threshold = 0", &["r.a = s.a", "r.a = s.a AND r.b <= s.b"]),
        ("prefer_hash_join = false", &["r.a = s.a"]),
    ] {
        sessions.execute(&format!("SET datafusion.optimizer.{setting}")).await;
        for (on, kind) in conditions.iter().flat_map(|on| (0..JOIN_KINDS).map(move |kind| (on, kind))) {
            sessions.check(&format!("{tables} {}", join_query(kind, on, &["id", "b"])), "AggregateExec").await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn aggregates_and_expressions_that_survive_run_on_the_workers() {
    let sessions = Sessions::start().await;
    for columns in [
        "count(DISTINCT a), sum(a) FILTER (WHERE b > 9), median(a), round(stddev(a)), bool_or(a > b)",
        "first_value(a ORDER BY id) IGNORE NULLS, last_value(a ORDER BY id DESC) IGNORE NULLS",
        "array_agg(a ORDER BY id), string_agg(a::text, ',' ORDER BY id DESC), nth_value(a, 2 ORDER BY id)",
        "sum(a::decimal(12, 2) / 3), max(try_cast(p AS int)), min(to_timestamp(a) + INTERVAL '1 month')",
        "sum(CASE g WHEN 1 THEN a WHEN 2 THEN -b END), count(*) FILTER (WHERE p ILIKE 'A%' OR a IN (1, 2, 3, 4, NULL))",
        "max(named_struct('x', a, 'y', [b, 1])['y'][1]), max(coalesce(p, 'a \"('))",
    ] {
        sessions.check(&format!("SELECT g, {columns} FROM r GROUP BY g"), "mode=FinalPartitioned").await;
    }
    sessions.check("SELECT g, a % 2, count(*) FROM r GROUP BY CUBE (g, a % 2)", "mode=FinalPartitioned").await;
    let union = "SELECT g, min(a) AS n FROM r GROUP BY g UNION ALL SELECT g, max(a) FROM s GROUP BY g";
    sessions.check(&format!("SELECT n, count(*) FROM ({union}) GROUP BY n"), "gby=[n@").await;
    sessions.check("SELECT id, unnest([a, b]) FROM r", "UnnestExec").await;
    sessions.check("SELECT id FROM r ORDER BY a DESC, id LIMIT 20 OFFSET 3", SCAN).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn limits_and_metadata_that_protobuf_cuts_off_are_kept() {
    let sessions = Sessions::start().await;
    // Several nodes send their limit in 32 bits.
    let limit = (1u64 << 32) + 2;
    for rows in ["r", "r WHERE a % 2 = 0", "(SELECT a, count(*) AS id FROM r GROUP BY a)"] {
        let sql = format!("SELECT a, id FROM (SELECT a, id FROM {rows} LIMIT {limit}) UNION ALL SELECT a, id FROM s");
        sessions.check(&sql, SCAN).await;
    }
    // A function's result loses its metadata.
    let unit = "arrow_metadata(with_metadata(count(*) + random(), 'unit', 'ms'), 'unit')";
    sessions.check(&format!("SELECT g, {unit} FROM r GROUP BY g"), "mode=FinalPartitioned").await;
    // A union casts a NOT NULL branch to nullable. Without that, its batches would have two schemas.
    let union = "SELECT g, count(*) AS n FROM r GROUP BY g UNION ALL SELECT a, b FROM s";
    let sql = format!("SELECT n, rank() OVER (PARTITION BY g ORDER BY n) FROM ({union})");
    assert_eq!(sessions.check(&sql, "mode=FinalPartitioned").await.busy_tasks(WINDOW), 1);
    // The messages of one stage may nest only so deeply.
    let nested = format!("a{}", " + g - a".repeat(30));
    sessions
        .check(
            &format!("SELECT g, sum(x) FROM (SELECT g, {nested} x FROM (SELECT DISTINCT g, a FROM r)) GROUP BY g"),
            SCAN,
        )
        .await;
}

/// A function that gives its argument.
fn identity(name: &str) -> ScalarUDF {
    let first = Arc::new(|arguments: &[ColumnarValue]| Ok(arguments[0].clone()));
    create_udf(name, vec![DataType::Int64], DataType::Int64, Volatility::Immutable, first)
}

#[tokio::test(flavor = "multi_thread")]
async fn functions_that_workers_lack_run_on_the_coordinator() {
    let sessions = Sessions::start().await;
    for ctx in [&sessions.coordinator, &sessions.alone] {
        ["same", "abs"].into_iter().for_each(|name| ctx.register_udf(identity(name)));
        // These replace `sum` and `dense_rank`, as the second above does `abs`.
        ctx.register_udaf(sum_udaf().as_ref().clone().with_aliases(["total"]));
        ctx.register_udwf(dense_rank_udwf().as_ref().clone().with_aliases(["place"]));
    }
    let pairs = format!("(SELECT r.g, r.a - s.a AS gap FROM r JOIN s ON {OVERLAP})");
    for columns in ["same(gap)", "abs(gap)", "total(gap) OVER ()", "place() OVER (PARTITION BY g ORDER BY gap)"] {
        sessions.check(&format!("SELECT g, {columns} FROM {pairs}"), JOIN).await;
    }
    sessions.check("SELECT r.id, s.id FROM r JOIN s ON abs(r.a - s.b) > 3900 AND r.a > s.a", SCAN).await;

    // A planner may put a function into a plan that no session has.
    let sql = format!("SELECT g, same(gap) FROM {pairs}");
    let (mut state, query) = sessions.coordinator.sql(&sql).await.unwrap().into_parts();
    state.deregister_udf("same").unwrap();
    let plan = state.create_physical_plan(&query).await.unwrap();
    let outcome = Outcome { batches: collect(Arc::clone(&plan), state.task_ctx()).await.unwrap(), plan };
    assert_same_rows(&outcome.batches, &run(&sessions.alone, &sql).await.unwrap().batches, &sql);
    assert!(Report::of(&outcome).await.busy_tasks(JOIN) > 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_function_that_all_workers_have_runs_there() {
    let start = |_| {
        let worker = Worker::from_session_builder(|query: WorkerQueryContext| async move {
            let mut state = query.builder.with_prefap_worker(&query.headers)?.build();
            state.register_udf(Arc::new(identity("same")))?;
            Ok(state)
        });
        let incoming = TcpIncoming::bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let url = format!("http://{}", incoming.local_addr().unwrap());
        tokio::spawn(Server::builder().add_service(worker.into_worker_server()).serve_with_incoming(incoming));
        url
    };
    let (mut sessions, mut urls) = (Sessions::start().await, Vec::from_iter((0..2).map(start)));
    sessions.alone.register_udf(identity("same"));
    let sql = "SELECT same(g), count(*) FROM r GROUP BY 1";
    for runs_on_workers in [true, false] {
        sessions.coordinator = sessions.cluster.session(urls.clone()).await;
        sessions.coordinator.register_udf(identity("same"));
        assert_eq!(sessions.check(sql, SCAN).await.busy_tasks("AggregateExec") > 1, runs_on_workers);
        // This one lacks the function.
        urls.push(sessions.cluster.workers.urls[0].clone());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn workers_read_text_files_with_all_their_options() {
    let sessions = Sessions::start().await;
    type Text = fn(usize) -> String;
    let formats: [(&str, &str, Text); 5] = [
        ("csv", "'format.newlines_in_values' 'true'", |id| format!("{id},\"one\n2,two\nthree\"\n")),
        ("csv", "'format.terminator' ';'", |id| format!("{id},x;")),
        ("csv", "'format.quote' '|', 'format.escape' '!', 'format.comment' '#'", |id| format!("#\n{id},|a,!|b|\n")),
        ("csv", "'format.truncated_rows' 'true'", |id| format!("{id}\n")),
        ("json", "'format.newline_delimited' 'false'", |id| format!("{{\"id\": {id},\n\"note\": \"x\"}},")),
    ];
    for (number, (kind, options, row)) in formats.into_iter().enumerate() {
        let folder = sessions.path(&number.to_string());
        std::fs::create_dir(&folder).unwrap();
        for file in 0..3 {
            let rows: String = (file * 200..file * 200 + 200).map(row).collect();
            let text = if kind == "json" { format!("[{}]", rows.trim_end_matches(',')) } else { rows };
            std::fs::write(format!("{folder}/{file}.{kind}"), text).unwrap();
        }
        let header = if kind == "csv" { ", 'format.has_header' 'false'" } else { "" };
        let source = format!("STORED AS {kind} LOCATION '{folder}/' OPTIONS ({options}{header})");
        sessions.execute(&format!("CREATE OR REPLACE EXTERNAL TABLE t (id BIGINT, note TEXT) {source}")).await;
        sessions.check("SELECT * FROM t", SCAN).await;
        assert_eq!(run(&sessions.coordinator, "SELECT count(DISTINCT id) FROM t").await.unwrap().rows(), ["600"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn workers_read_compressed_files_whole() {
    let sessions = Sessions::start().await;
    for (kind, compression, ending) in
        [("csv", "gzip", "gz"), ("csv", "bzip2", "bz2"), ("json", "zstd", "zst"), ("json", "xz", "xz")]
    {
        let (folder, options) = (sessions.path(compression), format!("OPTIONS ('format.compression' '{compression}')"));
        for file in 0..4 {
            let rows = format!("SELECT id, a, b FROM r WHERE id % 4 = {file} ORDER BY id");
            let copy = format!("COPY ({rows}) TO '{folder}/{file}.{kind}.{ending}' STORED AS {kind} {options}");
            run(&sessions.coordinator, &copy).await.unwrap();
        }
        let source = format!("STORED AS {kind} LOCATION '{folder}/' {options}");
        sessions.execute(&format!("CREATE OR REPLACE EXTERNAL TABLE t (id BIGINT, a BIGINT, b BIGINT) {source}")).await;
        sessions.check("SELECT * FROM t", SCAN).await;
        sessions.check(&format!("SELECT r.id, s.id FROM t r JOIN s ON {OVERLAP}"), JOIN).await;
    }
    let sql = format!("SELECT count(*), sum(id) FROM '{}'", sessions.path("gzip/0.csv.gz"));
    assert_eq!(cli::stdout(&sessions.cluster.command_line(&sql).each_ref().map(String::as_str)), cli::csv(&sql));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_arrow_stream_is_read_on_the_coordinator() {
    let sessions = Sessions::start().await;
    let (path, batches) =
        (sessions.path("t.arrow"), run(&sessions.alone, "SELECT id, a FROM r").await.unwrap().batches);
    let mut writer = StreamWriter::try_new(std::fs::File::create(&path).unwrap(), &batches[0].schema()).unwrap();
    batches.iter().for_each(|batch| writer.write(batch).unwrap());
    writer.finish().unwrap();
    sessions.execute(&format!("CREATE EXTERNAL TABLE t STORED AS ARROW LOCATION '{path}'")).await;
    sessions.check("SELECT t.id, s.id FROM t JOIN s ON t.a = s.a", SCAN).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn files_that_are_grouped_by_a_key_stay_together() {
    let sessions = Sessions::start().await;
    let folder = sessions.path("parts");
    for table in ["r", "s"] {
        let rows = format!("SELECT a, g FROM {table} WHERE g IS NOT NULL");
        run(&sessions.alone, &format!("COPY ({rows}) TO '{folder}/' STORED AS PARQUET PARTITIONED BY (g)"))
            .await
            .unwrap();
    }
    sessions.execute("SET datafusion.optimizer.preserve_file_partitions = 1").await;
    sessions
        .execute(&format!("CREATE EXTERNAL TABLE t STORED AS PARQUET PARTITIONED BY (g) LOCATION '{folder}/'"))
        .await;
    sessions.check("SELECT g, count(*), sum(a) FROM t GROUP BY g", "mode=SinglePartitioned").await;
}
