//! Joins of inputs that are in order, whether or not that is declared.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::datasource::MemTable;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::logical_expr::{SortExpr, col};
use datafusion::physical_plan::execute_stream;
use datafusion::prelude::SessionContext;
use futures::{StreamExt, stream};
use rand::prelude::*;

use crate::endless::{first_rows, open, read_once, register_endless, stream_of};
use crate::harness::{Setup, Table, assert_same_rows, nominal_limit, pick, plan, rows, run, seeds};
use crate::series::{Layout, Query, dealt, series, small_batches};
use crate::tables::{batch, integers, table};

const MERGE: &str = "merge_along=";

fn declare(ctx: &SessionContext, table: &Table, order: Vec<SortExpr>) {
    let provider = MemTable::try_new(table.partitions[0][0].schema(), table.partitions.clone()).unwrap();
    ctx.register_table(table.name, Arc::new(provider.with_sort_order(vec![order]))).unwrap();
}

/// A session of tables that are declared to ascend in `t`.
fn ascending(setup: &Setup, tables: &[Table]) -> SessionContext {
    let ctx = setup.context(&[]);
    tables.iter().for_each(|table| declare(&ctx, table, vec![col("t").sort(true, false)]));
    ctx
}

fn ticks(name: &'static str, times: impl IntoIterator<Item = i64>) -> Table {
    let times = integers(times);
    table(name, vec![("g", integers((0..times.len() as i64).map(|row| row % 5))), ("t", times)])
}

#[tokio::test(flavor = "multi_thread")]
async fn an_order_that_is_not_declared_is_used_and_changes_no_result() {
    let (layouts, mut used) = ([&Layout::SORTED[..], &Layout::OTHERS].concat(), Vec::new());
    for (case, mut rng) in seeds(400) {
        let (layout, span) = (layouts[case % layouts.len()], pick(&mut rng, &[150, 900, 9000]));
        let tables = ["r", "s"].map(|name| {
            let layout = if rng.random_bool(0.15) { pick(&mut rng, &layouts) } else { layout };
            let (rows, nulls_first) = (pick(&mut rng, &[5, 300, 300, 500]), rng.random());
            let whole = series(&mut rng, rows, span, (layout, nulls_first));
            dealt(&mut rng, name, &whole)
        });
        let (query, setup) = (Query::random(&mut rng, layout == Layout::ByGroup), small_batches(&mut rng));
        let outcome = setup.run(&tables, &query.sql).await;
        query.check(&outcome, &tables, &format!("case {case}: {layout:?} {setup:?}")).await;
        used.extend((outcome.metric("morsels") > 0).then_some(layout));
    }
    for layout in layouts.into_iter().filter(|&layout| layout != Layout::Shuffled) {
        assert!(used.iter().filter(|&&other| other == layout).count() >= 5, "{layout:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn declared_orders_are_merged_and_the_outer_one_is_kept() {
    let (mut merged, mut unsorted) = (0, 0);
    for (case, mut rng) in seeds(400) {
        let (layout, span, nulls_first) =
            (pick(&mut rng, &Layout::SORTED), pick(&mut rng, &[40, 900, 9000]), rng.random());
        let mut setup = small_batches(&mut rng);
        setup.runtime = rng.random_bool(0.2).then(|| nominal_limit(pick(&mut rng, &[2_000, 50_000])));
        let ctx = setup.context(&[]);
        let tables = ["r", "s"].map(|name| {
            let rows = pick(&mut rng, &[0, 5, 300, 300, 300, 500]);
            let whole = series(&mut rng, rows, span, (layout, nulls_first));
            let table = dealt(&mut rng, name, &whole);
            declare(&ctx, &table, layout.order(nulls_first));
            table
        });
        let query = Query::random(&mut rng, layout == Layout::ByGroup);
        let sort = layout.order(nulls_first).pop().filter(|_| query.is_per_row && layout != Layout::ByGroup);
        let sql = format!("{}{}", query.sql, sort.as_ref().map_or(String::new(), |sort| format!(" ORDER BY r.{sort}")));
        let context = format!("case {case}: {layout:?} {setup:?}\n{sql}");
        let outcome = run(&ctx, &sql).await.unwrap_or_else(|error| panic!("{error}\n{context}"));
        query.check(&outcome, &tables, &context).await;
        merged += usize::from(outcome.has(MERGE));

        if let Some(sort) = sort {
            let expected =
                Setup::stock().run(&tables, &format!("SELECT t FROM ({}) ORDER BY {sort}", query.plain)).await;
            let times = Vec::from_iter(outcome.batches.iter().map(|batch| batch.project(&[0]).unwrap()));
            assert_eq!(rows(&times), expected.rows(), "{context}\n{}", outcome.explain());
            unsorted += usize::from(!outcome.has("SortExec"));
        }
    }
    assert!(merged > 300 && unsorted > 60, "{merged} {unsorted}");
}

#[tokio::test(flavor = "multi_thread")]
async fn streams_give_each_row_the_same_as_tables() {
    for (case, mut rng) in seeds(300) {
        let (layout, span) = (pick(&mut rng, &Layout::SORTED), pick(&mut rng, &[40, 900]));
        let query = Query::random(&mut rng, layout == Layout::ByGroup);
        let ctx = Setup { partitions: pick(&mut rng, &[1, 3]), ..Setup::default() }.context(&[]);
        let tables = ["r", "s"].map(|name| {
            let (whole, rows) = (series(&mut rng, 200, span, (layout, false)), pick(&mut rng, &[1, 9, 90]));
            let batches = Vec::from_iter((0..200).step_by(rows).map(|start| whole.slice(start, rows.min(200 - start))));
            let arriving = stream::iter(batches.clone().into_iter().zip(0..)).then(async |(batch, number)| {
                if number % 3 == 0 {
                    tokio::task::yield_now().await;
                }
                Ok(batch)
            });
            let table = read_once(vec![stream_of(whole.schema(), arriving)]).with_infinite_table(true);
            ctx.register_table(name, Arc::new(table.with_sort_order(layout.order(false)))).unwrap();
            Table { name, partitions: vec![batches] }
        });
        // Intervals that descend by their start may end anywhere, so a stream of them never passes a row.
        if query.is_per_row && !(layout == Layout::Descending && query.sql.contains("r.hi")) {
            let outcome = run(&ctx, &query.sql)
                .await
                .unwrap_or_else(|error| panic!("{error}\ncase {case} {layout:?}: {}", query.sql));
            query.check(&outcome, &tables, &format!("case {case}: {layout:?}")).await;
        }
    }
}

#[tokio::test]
async fn results_of_two_streams_leave_while_both_are_open() {
    let stream = |times: &[i64]| open(batch(vec![("ts", integers(times.to_vec()))]));
    let at = |side: &str| format!("to_timestamp_millis({side}.ts)");
    let recent = format!("{} BETWEEN {} - INTERVAL '5 milliseconds' AND {}", at("s"), at("r"), at("r"));
    for (sql, expected) in [
        (
            "SELECT r.ts, s.ts FROM r ASOF JOIN s MATCH_CONDITION (r.ts >= s.ts)".to_owned(),
            &["1 NULL", "10 8", "20 15"][..],
        ),
        ("SELECT r.ts, s.ts FROM r ASOF JOIN s MATCH_CONDITION (r.ts <= s.ts)".to_owned(), &["1 5", "10 15", "20 21"]),
        (format!("SELECT ts, (SELECT count(*) FROM s WHERE {recent}) FROM r"), &["1 0", "10 2", "20 1"]),
        // The row that shows how far `s` has come does not pass the filter.
        (
            "SELECT r.ts, x.ts FROM r ASOF JOIN (SELECT * FROM s WHERE ts < 9) x MATCH_CONDITION (r.ts >= x.ts)"
                .to_owned(),
            &["1 NULL", "10 8", "20 8"],
        ),
        (
            "SELECT r.ts / 10, count(*), max(s.ts) FROM r ASOF JOIN s MATCH_CONDITION (r.ts > s.ts) GROUP BY r.ts"
                .to_owned(),
            &["0 1 NULL"],
        ),
    ] {
        let ctx = Setup::default().context(&[]);
        register_endless(&ctx, "r", stream(&[1, 10, 20, 30]));
        register_endless(&ctx, "s", stream(&[5, 8, 15, 21]));
        let plan = plan(&ctx, &sql).await.unwrap_or_else(|error| panic!("{error}\n{sql}"));
        assert_eq!(first_rows(execute_stream(plan, ctx.task_ctx()).unwrap(), expected.len()).await, expected, "{sql}");
    }
}

#[tokio::test]
async fn streams_without_a_band_are_refused() {
    let ctx = Setup::default().context(&[]);
    ["r", "s"].into_iter().for_each(|name| register_endless(&ctx, name, open(batch(vec![("ts", integers([1]))]))));
    for condition in ["s.ts >= r.ts", "s.ts + r.ts BETWEEN 0 AND 3"] {
        let error = plan(&ctx, &format!("SELECT (SELECT count(*) FROM s WHERE {condition}) FROM r")).await.unwrap_err();
        assert!(error.to_string().contains("limit the matches from both ends"), "{error}");
    }
}

const AS_OF: &str = "SELECT r.t, s.t AS u FROM r ASOF JOIN s MATCH_CONDITION (r.t >= s.t) ON r.g = s.g";
const AROUND: &str = "SELECT t, (SELECT sum(s.id) FROM s WHERE s.g = r.g AND s.t BETWEEN r.t - 50 AND r.t + 50) FROM r";
const PAIRS: &str = "SELECT r.t, s.id FROM r JOIN s ON s.t BETWEEN r.t - 1 AND r.t AND s.id % 2 = 0";

#[tokio::test(flavor = "multi_thread")]
async fn a_merge_needs_no_disk_and_no_sort() {
    let tables = [ticks("r", (0..100_000).map(|row| 9 * row)), ticks("s", 0..900_000)];
    let no_disk = DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled);
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(16 << 20, 1.0).with_disk_manager_builder(no_disk);
    let ctx = ascending(&Setup { runtime: Some(runtime.build_arc().unwrap()), ..Setup::default() }, &tables);
    for sql in [AS_OF, AROUND, PAIRS] {
        let sql = format!("{sql} ORDER BY r.t");
        let (outcome, expected) = (run(&ctx, &sql).await.unwrap(), Setup::default().run(&tables, &sql).await);
        assert!(outcome.has(MERGE) && !outcome.has("SortExec"), "{}", outcome.explain());
        assert!(outcome.rows() == expected.rows(), "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_band_that_does_not_fit_spills_and_keeps_the_order() {
    let tables = [ticks("r", (0..300).map(|row| 500 * row)), ticks("s", 0..150_000)];
    let ctx = ascending(&Setup { runtime: Some(nominal_limit(1 << 20)), ..Setup::default() }, &tables);
    let sql = format!("{} ORDER BY t", AROUND.replace("r.t - 50", "r.t - 100000").replace("sum(", "median("));
    let (outcome, expected) = (run(&ctx, &sql).await.unwrap(), Setup::default().run(&tables, &sql).await);
    assert!(!outcome.has("SortExec") && outcome.metric("spill_count") > 0, "{}", outcome.explain());
    assert!(outcome.rows() == expected.rows());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_false_order_is_an_error_wherever_it_shows() {
    for sql in [AS_OF, AROUND, PAIRS] {
        // The last of these rows lies far beyond those that `r` needs.
        for (name, row) in [("r", 70), ("s", 2), ("s", 16_384), ("s", 39_998)] {
            let times =
                |table, rows| (0..rows).map(move |other| if (table, other) == (name, row) { -7 } else { other });
            let ctx = ascending(&Setup::default(), &[ticks("r", times("r", 100)), ticks("s", times("s", 40_000))]);
            let error = run(&ctx, sql).await.err().unwrap_or_else(|| panic!("{name} {row}: {sql}")).to_string();
            assert!(
                error.contains("declared to be in ascending order of t") && error.contains("-7 came after"),
                "{error}"
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_does_not_hide_a_false_order() {
    let setup = Setup { batch_size: 16, ..Setup::default() };
    let sql = format!("{AS_OF} ORDER BY r.t LIMIT 3");
    let ctx = ascending(&setup, &[ticks("r", 0..5000), ticks("s", (5000..10_000).chain(0..5000))]);
    let error = run(&ctx, &sql).await.err().unwrap().to_string();
    assert!(error.contains("0 came after 9999"), "{error}");
    let ctx = ascending(&setup, &[ticks("r", 0..5000), ticks("s", 0..5000)]);
    assert_eq!(rows(&run(&ctx, &sql).await.unwrap().batches), ["0 0", "1 1", "2 2"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_band_that_overflows_at_either_end_gives_what_datafusion_does() {
    let times = |name| {
        let whole: RecordBatch = batch(vec![(
            "t",
            integers([i64::MIN, i64::MIN + 3].into_iter().chain(0..200).chain([i64::MAX - 2, i64::MAX])),
        )]);
        Table { name, partitions: vec![(0..whole.num_rows()).map(|row| whole.slice(row, 1)).collect()] }
    };
    let tables = [times("r"), times("s")];
    for band in
        ["s.t BETWEEN r.t - 5 AND r.t + 5", "s.t BETWEEN r.t + 1 AND r.t + 5", "s.t BETWEEN r.t + 3 AND r.t + 300"]
    {
        let sql = format!("SELECT r.id, s.id FROM r LEFT JOIN s ON {band}");
        let outcome = run(&ascending(&Setup { batch_size: 1, ..Setup::default() }, &tables), &sql).await.unwrap();
        assert!(outcome.has(MERGE));
        assert_same_rows(&outcome.batches, &Setup::stock().run(&tables, &sql).await.batches, &sql);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_chain_of_as_of_joins_is_a_chain_of_merges() {
    let tables = [ticks("r", 0..50), ticks("s", (0..20).map(|row| 3 * row)), ticks("u", (0..9).map(|row| 7 * row))];
    let sql = "SELECT r.t, s.id, u.id FROM r ASOF JOIN s MATCH_CONDITION (r.t >= s.t) ASOF JOIN u MATCH_CONDITION (r.t <= u.t) ORDER BY r.t";
    let outcome = run(&ascending(&Setup::default(), &tables), sql).await.unwrap();
    assert!(outcome.explain().matches(MERGE).count() == 2 && !outcome.has("SortExec"), "{}", outcome.explain());
    assert_eq!(outcome.rows(), Vec::from_iter((0..50).map(|t| format!("{t} {} {}", t / 3, (t + 6) / 7))));
}
