//! Joins that read a sorted Parquet file one row group at a time.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::{Int64Array, RecordBatch, TimestampMillisecondArray};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::properties::WriterProperties;
use datafusion::prelude::SessionContext;
use rand::prelude::*;

use crate::harness::{
    Outcome, Setup, Table, assert_same_rows, check_examples, metric, nominal_limit, pick, run, seeds,
};
use crate::series::{Layout, Query, series, small_batches};
use crate::tables::{batch, integers};

/// Saves the rows as a table of so many `files`.
async fn save(
    ctx: &SessionContext,
    folder: &Path,
    name: &str,
    whole: &RecordBatch,
    (files, group_rows): (usize, usize),
    order: &str,
) {
    let folder = folder.join(name);
    std::fs::create_dir(&folder).unwrap();
    for file in 0..files {
        let [start, end] = [file, file + 1].map(|file| file * whole.num_rows() / files);
        let properties = WriterProperties::builder().set_max_row_group_row_count(Some(group_rows)).build();
        let file = File::create(folder.join(format!("{file}.parquet"))).unwrap();
        let mut writer = ArrowWriter::try_new(file, whole.schema(), Some(properties)).unwrap();
        writer.write(&whole.slice(start, end - start)).unwrap();
        writer.close().unwrap();
    }
    let sql = format!("CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION '{}/' {order}", folder.display());
    ctx.sql(&sql).await.unwrap();
}

fn scanned_rows(outcome: &Outcome) -> usize {
    metric(&outcome.plan, "DataSourceExec", "output_rows")
}

#[tokio::test(flavor = "multi_thread")]
async fn statistics_that_show_an_order_are_used_and_change_no_result() {
    let (layouts, mut used) = ([&Layout::SORTED[..], &Layout::SORTED, &Layout::OTHERS].concat(), 0);
    for (case, mut rng) in seeds(300) {
        let (layout, span, nulls_first) = (pick(&mut rng, &layouts), pick(&mut rng, &[150, 900, 9000]), rng.random());
        let mut setup = small_batches(&mut rng)
            .with("datafusion.optimizer.hash_join_single_partition_threshold", pick(&mut rng, &[0, 1 << 20]));
        setup.runtime = rng.random_bool(0.2).then(|| nominal_limit(pick(&mut rng, &[20_000, 200_000])));
        let (ctx, folder, mut tables) = (setup.context(&[]), tempfile::tempdir().unwrap(), Vec::new());
        let order = match Layout::SORTED.contains(&layout) && rng.random_bool(0.3) {
            true => format!(
                "WITH ORDER ({})",
                Vec::from_iter(layout.order(nulls_first).iter().map(ToString::to_string)).join(", ")
            ),
            false => String::new(),
        };
        for (name, rows) in [("r", pick(&mut rng, &[1, 5, 40, 300])), ("s", 400)] {
            let layout = if rows <= 40 && order.is_empty() { Layout::Shuffled } else { layout };
            let whole = series(&mut rng, rows, span, (layout, nulls_first));
            let cuts = (if order.is_empty() { pick(&mut rng, &[1, 3]) } else { 1 }, pick(&mut rng, &[9, 30]));
            save(&ctx, folder.path(), name, &whole, cuts, &order).await;
            tables.push(Table { name, partitions: vec![vec![whole]] });
        }
        let query = Query::random(&mut rng, layout == Layout::ByGroup);
        let context = format!("case {case}: {layout:?} {order} {setup:?}");
        let outcome = run(&ctx, &query.sql).await.unwrap_or_else(|error| panic!("{error}\n{context}\n{}", query.sql));
        query.check(&outcome, &tables, &context).await;
        used += usize::from(outcome.metric("morsels") > 0);
    }
    assert!(used > 120, "{used}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_few_probes_read_only_the_row_groups_that_they_need() {
    let timed = |seconds: Vec<i64>| {
        let groups = integers(seconds.iter().map(|second| second % 3));
        let times = TimestampMillisecondArray::from_iter_values(seconds.iter().map(|second| 1000 * second));
        batch(vec![("g", groups), ("t", Arc::new(times))])
    };
    // The row groups have 1,000 rows each. The last probe also needs the one before its own.
    let (probes, history) = (timed(vec![90_500, 2_500, 40_001]), timed((0..100_000).collect()));
    let tables =
        [("r", &probes), ("s", &history)].map(|(name, rows)| Table { name, partitions: vec![vec![rows.clone()]] });
    let recent = "s.t BETWEEN r.t - INTERVAL '5 minutes' AND r.t";
    let (ctx, folder) = (Setup::default().context(&tables[..1]), tempfile::tempdir().unwrap());
    save(&ctx, folder.path(), "s", &history, (2, 1000), "").await;
    for (sql, groups) in [
        (format!("SELECT r.id, s.id FROM r JOIN s ON {recent}"), 4),
        (format!("SELECT r.id, s.id FROM r LEFT JOIN s ON r.g = s.g AND {recent}"), 4),
        (format!("SELECT r.id, count(*) FROM r JOIN s ON {recent} GROUP BY r.id"), 4),
        (format!("SELECT r.id % 2, count(*) FROM r JOIN s ON {recent} GROUP BY 1"), 4),
        (format!("SELECT id, (SELECT median(s.id) FROM s WHERE {recent}) FROM r"), 4),
        (
            "SELECT r.id, s.id FROM r JOIN s ON r.t - s.t BETWEEN INTERVAL '0 minutes' AND INTERVAL '5 minutes'"
                .to_owned(),
            4,
        ),
        ("SELECT r.id, s.id FROM r ASOF JOIN s MATCH_CONDITION (r.t >= s.t)".to_owned(), 3),
        ("SELECT r.id, s.id FROM r ASOF JOIN s MATCH_CONDITION (r.t <= s.t)".to_owned(), 3),
        ("SELECT r.id, s.id FROM r ASOF JOIN s MATCH_CONDITION (r.t > s.t) ON r.g = s.g".to_owned(), 4),
    ] {
        let outcome = run(&ctx, &sql).await.unwrap();
        assert_same_rows(&outcome.batches, &Setup::default().run(&tables, &sql).await.batches, &sql);
        assert_eq!(scanned_rows(&outcome), 1000 * groups, "{sql}\n{}", outcome.explain());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn sorted_files_are_joined_without_a_spill() {
    let setup = Setup { runtime: Some(nominal_limit(16 << 20)), ..Setup::default() };
    let (ctx, folder, mut tables) = (setup.context(&[]), tempfile::tempdir().unwrap(), Vec::new());
    for (name, step) in [("r", 3), ("s", 1)] {
        let times = || (0..600_000).step_by(step);
        let whole = batch(vec![("g", integers(times().map(|time| time % 7))), ("t", integers(times()))]);
        save(&ctx, folder.path(), name, &whole, (1, 20_000), "").await;
        tables.push(Table { name, partitions: vec![vec![whole]] });
    }
    for sql in [
        "SELECT sum((SELECT max(s.id) FROM s WHERE s.g = r.g AND s.t BETWEEN r.t - 90 AND r.t + 90) - r.id) FROM r",
        "SELECT sum(s.id - r.id) FROM r ASOF JOIN s MATCH_CONDITION (r.t > s.t) ON r.g = s.g",
        "SELECT sum(s.id - r.id) FROM r ASOF JOIN s MATCH_CONDITION (r.t < s.t) ON r.g = s.g",
        "SELECT sum(s.id & r.id) FROM r JOIN s ON s.g = r.g AND s.t BETWEEN r.t - 9 AND r.t",
    ] {
        let outcome = run(&ctx, sql).await.unwrap();
        assert_eq!(outcome.rows(), Setup::default().run(&tables, sql).await.rows());
        assert_eq!((outcome.metric("spill_count"), scanned_rows(&outcome)), (0, 800_000), "{sql}");
    }
    let trailing = "SELECT sum((SELECT max(s.g) FROM s WHERE s.t BETWEEN a.t - 3 AND a.t) * a.id) FROM s a";
    let outcome = run(&ctx, trailing).await.unwrap();
    assert_eq!(outcome.rows(), Setup::default().run(&tables, trailing).await.rows());
    assert_eq!(outcome.metric("spill_count"), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_false_order_of_a_file_is_an_error() {
    for swapped in [[15, 16], [15, 350]] {
        let (ctx, folder, mut times) =
            (Setup::default().context(&[]), tempfile::tempdir().unwrap(), Vec::from_iter(0..400));
        save(&ctx, folder.path(), "r", &batch(vec![("t", integers(times.clone()))]), (1, 10), "WITH ORDER (t)").await;
        times.swap(swapped[0], swapped[1]);
        save(&ctx, folder.path(), "s", &batch(vec![("t", integers(times))]), (1, 10), "WITH ORDER (t)").await;
        let error = run(&ctx, "SELECT * FROM r ASOF JOIN s MATCH_CONDITION (r.t >= s.t)").await.err().unwrap();
        assert!(error.to_string().contains("declared to be in ascending order of t"), "{error}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_order_that_datafusion_derives_wrongly_is_not_relied_on() {
    // Each of the four files ends in a NULL.
    let hours = Int64Array::from_iter((0..400).map(|row| (row % 100 < 99).then_some(row)));
    let (ctx, folder) = (Setup { partitions: 2, ..Setup::default() }.context(&[]), tempfile::tempdir().unwrap());
    save(&ctx, folder.path(), "gaps", &batch(vec![("t", Arc::new(hours))]), (4, 50), "WITH ORDER (t)").await;
    let times = TimestampMillisecondArray::from_iter_values((0..48).map(|hour| hour * 3_600_000));
    save(&ctx, folder.path(), "days", &batch(vec![("t", Arc::new(times))]), (1, 50), "WITH ORDER (t)").await;
    for (table, condition, pairs) in [
        ("SELECT t FROM gaps", "s.t BETWEEN r.t - 1 AND r.t", "788"),
        ("SELECT t::time AS t FROM days", "s.t BETWEEN r.t - INTERVAL '1 minute' AND r.t", "92"),
    ] {
        let sql = format!("WITH x AS ({table}) SELECT count(*) FROM x r JOIN x s ON {condition}");
        assert_eq!(run(&ctx, &sql).await.unwrap().rows(), [pairs]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_as_of_join_of_very_many_groups_stops_carrying_them() {
    let (ctx, folder) = (Setup { batch_size: 256, ..Setup::default() }.context(&[]), tempfile::tempdir().unwrap());
    let whole =
        batch(vec![("g", integers((0..400_000).map(|time| time * 7919 % 300_000))), ("t", integers(0..400_000))]);
    for name in ["r", "s"] {
        save(&ctx, folder.path(), name, &whole, (1, 10_000), "").await;
    }
    let outcome =
        run(&ctx, "SELECT count(s.t) FROM r ASOF JOIN s MATCH_CONDITION (r.t > s.t) USING (g)").await.unwrap();
    assert_eq!(outcome.rows(), ["100000"]);
    // The usual join has read `s` again.
    assert!((800_001..1_000_000).contains(&scanned_rows(&outcome)), "{}", scanned_rows(&outcome));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_keeps_the_order_of_sorted_files() {
    let (ctx, folder) = (Setup::default().context(&[]), tempfile::tempdir().unwrap());
    let whole = batch(vec![("a", integers(0..400)), ("b", integers((0..400).map(|row| row % 2)))]);
    save(&ctx, folder.path(), "t", &whole, (2, 50), "WITH ORDER (a)").await;
    let sql = "SELECT a, b, id FROM (SELECT a, b + 1 AS b, id FROM t) WHERE b = 1 ORDER BY b, a LIMIT 3 OFFSET 2";
    for _ in 0..50 {
        assert_eq!(run(&ctx, sql).await.unwrap().rows(), ["4 1 4", "6 1 6", "8 1 8"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_manual_shows_what_its_queries_give() {
    let (ctx, folder) = (Setup::default().context(&[]), tempfile::tempdir().unwrap());
    let page = include_str!("../../docs/sorted.md");
    let page = ["trades", "quotes"].into_iter().fold(page.to_owned(), |page, name| {
        page.replace(&format!("'{name}.parquet'"), &format!("'{}/{name}.parquet'", folder.path().display()))
    });
    assert_eq!(check_examples(&ctx, &page).await, 2);
}
