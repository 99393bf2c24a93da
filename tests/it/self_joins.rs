//! A file that is joined to itself is read once.

use datafusion::prelude::SessionContext;

use crate::harness::{Outcome, Setup, assert_same_rows, metric, nominal_limit, run};

const ROWS: usize = 3000;
const BAND: &str = "b.t BETWEEN a.t - 20 AND a.t";

/// Saves the table `s`, whose `t` is in no order.
async fn save(ctx: &SessionContext, path: &str, format: &str) {
    let rows = format!("SELECT value AS id, value * 7919 % 5000 AS t, 'n' || (value % 7) AS note FROM range({ROWS})");
    run(ctx, &format!("COPY ({rows}) TO '{path}' STORED AS {format}")).await.unwrap();
}

async fn run_on(setup: &Setup, (path, format): (&str, &str), sql: &str) -> Outcome {
    let ctx = setup.context(&[]);
    run(&ctx, &format!("CREATE EXTERNAL TABLE s STORED AS {format} LOCATION '{path}'")).await.unwrap();
    run(&ctx, sql).await.unwrap_or_else(|error| panic!("{error}\n{sql}"))
}

#[tokio::test(flavor = "multi_thread")]
async fn both_sides_share_a_scan_unless_one_is_filtered_or_memory_is_short() {
    let folder = tempfile::tempdir().unwrap();
    let split = Setup { batch_size: 100, partitions: 3, ..Setup::default() }
        .with("datafusion.optimizer.repartition_file_min_size", 1);
    let tight = Setup { runtime: Some(nominal_limit(100_000)), ..split.clone() };
    for format in ["csv", "json", "parquet"] {
        let path = format!("{}/s.{format}", folder.path().display());
        save(&Setup::default().context(&[]), &path, format).await;
        for (sql, is_shared) in [
            (format!("SELECT a.id, b.note FROM s a JOIN s b ON {BAND}"), true),
            (format!("SELECT a.id, b.id FROM s a FULL JOIN s b ON {BAND} AND a.note = b.note AND a.id > b.id"), true),
            (format!("SELECT a.id, max(b.note) FROM s a JOIN s b ON {BAND} GROUP BY a.id"), true),
            ("SELECT a.id, b.id FROM s a ASOF JOIN s b MATCH_CONDITION (a.t > b.t)".to_owned(), true),
            (format!("SELECT a.id, b.note FROM s a JOIN s b ON {BAND} WHERE a.note = 'n1'"), false),
        ] {
            let off = Setup::default().with("prefap.enabled", false);
            let expected = run_on(&off, (&path, format), &sql).await;
            for setup in [&Setup::default(), &split, &tight] {
                let outcome = run_on(setup, (&path, format), &sql).await;
                assert_same_rows(&outcome.batches, &expected.batches, &sql);
                let scans = if is_shared && setup.runtime.is_none() { 1 } else { 2 };
                assert_eq!(
                    metric(&outcome.plan, "DataSourceExec", "output_rows"),
                    scans * ROWS,
                    "{}",
                    outcome.explain()
                );
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn one_file_under_other_options_is_another_table() {
    let (ctx, folder) = (Setup::default().context(&[]), tempfile::tempdir().unwrap());
    let path = folder.path().join("s.csv");
    std::fs::write(&path, "1\n2\n3\n").unwrap();
    for (name, has_header) in [("a", true), ("b", false)] {
        let options = format!("LOCATION '{}' OPTIONS ('format.has_header' '{has_header}')", path.display());
        run(&ctx, &format!("CREATE EXTERNAL TABLE {name} (t BIGINT) STORED AS CSV {options}")).await.unwrap();
    }
    assert_eq!(run(&ctx, "SELECT sum(a.t * b.t) FROM a JOIN b ON a.t > b.t").await.unwrap().rows(), ["11"]);
}
