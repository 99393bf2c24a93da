//! A cluster's token and TLS, and what happens when it loses workers.

use std::sync::Arc;
use std::time::Duration;

use datafusion::physical_plan::collect;
use datafusion_distributed::{DistributedExec, DistributedMetricsFormat, explain_analyze};

use crate::cli;
use crate::cluster::Cluster;
use crate::harness::*;
use crate::tables::*;
use crate::workers::Workers;

const PAIRS: &str = "SELECT count(*) AS n FROM r JOIN s ON s.a BETWEEN r.a AND r.a + 2";
const ANSWER: &str = "119997";

fn cluster(workers: usize) -> Cluster {
    Cluster::start(workers, ["r", "s"].map(|name| table(name, vec![("a", integers(0..40_000))])))
}

/// The last line of the output if `sql` succeeds, and the messages.
fn run(cluster: &Cluster, sql: &str, flags: &[&str], token: Option<&str>) -> (Option<String>, String) {
    let mut command = cli::command(flags);
    command.args(cluster.command_line(sql)).envs(token.map(|token| ("PREFAP_TOKEN", token)));
    let output = command.output().unwrap();
    let last = String::from_utf8(output.stdout).unwrap().lines().last().map(str::to_owned);
    (last.filter(|_| output.status.success()), String::from_utf8(output.stderr).unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_without_the_right_token_runs_nothing() {
    let mut cluster = cluster(2);
    let (file, copy) = (cluster.folder.path().join("token"), cluster.folder.path().join("copy.csv"));
    std::fs::write(&file, "open-sesame\n").unwrap();
    // This plan is made for workers without a token, and so gets past the coordinator's own check.
    let plan = cluster.coordinator().await.sql(PAIRS).await.unwrap().create_physical_plan().await.unwrap();
    let flags = ["--token-file", file.to_str().unwrap()];
    cluster.workers = Workers::start_with(2, &flags);
    let staged = Arc::new(DistributedExec::new(Arc::clone(plan.children()[0])));
    let error = collect(staged, cluster.coordinator().await.task_ctx()).await.unwrap_err().to_string();
    assert!(error.contains("needs a token"), "{error}");

    for (token, cause) in [(None, "needs a token"), (Some("open-sesam"), "is wrong"), (Some(" "), "one word")] {
        let (answer, messages) = run(&cluster, &format!("COPY ({PAIRS}) TO '{}'", copy.display()), &[], token);
        assert!(answer.is_none() && !copy.exists());
        assert!(messages.contains(cause) && !messages.contains("sesam"), "{messages}");
    }
    assert_eq!(run(&cluster, PAIRS, &[], Some("open-sesame")), (Some(ANSWER.into()), String::new()));
    assert_eq!(run(&cluster, PAIRS, &flags, Some("outranked")), (Some(ANSWER.into()), String::new()));
}

#[test]
fn workers_are_called_over_tls_if_their_certificate_is_trusted() {
    let mut cluster = cluster(0);
    let [own, other] = [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap());
    let files = [("own", own.cert.pem()), ("key", own.signing_key.serialize_pem()), ("other", other.cert.pem())];
    let [own, key, other] = &files.map(|(name, text)| {
        let path = cluster.folder.path().join(name);
        std::fs::write(&path, text).map(|()| path.display().to_string()).unwrap()
    });
    cluster.workers = Workers::start_with(2, &["--tls-cert", own, "--tls-key", key, "--tls-ca", own]);
    assert!(cluster.workers.urls[0].starts_with("https://"));
    assert_eq!(run(&cluster, PAIRS, &["--tls-ca", own], None), (Some(ANSWER.into()), String::new()));
    let (answer, messages) = run(&cluster, "SELECT 1", &["--tls-ca", other], None);
    assert!(answer.is_none() && messages.contains("certificate"), "{messages}");
    cluster.workers.urls.iter_mut().for_each(|url| *url = url.replace("https", "http"));
    assert_eq!(run(&cluster, PAIRS, &[], None).0, None);
    assert!(cli::failure(&["worker", "--tls-cert", other, "--tls-key", key]).contains("cannot use"));
}

#[test]
fn a_query_fails_only_if_it_needs_workers_and_all_are_down() {
    let mut cluster = cluster(2);
    cluster.workers.kill(1);
    let (answer, messages) = run(&cluster, PAIRS, &[], None);
    assert_eq!(answer.as_deref(), Some(ANSWER), "{messages}");
    assert_eq!([0, 1].map(|worker| messages.contains(&cluster.workers.urls[worker])), [false, true]);
    cluster.workers.kill(0);
    assert_eq!(run(&cluster, "SELECT 1", &[], None).0.as_deref(), Some("1"));
    let (answer, messages) = run(&cluster, PAIRS, &[], None);
    assert!(answer.is_none() && cluster.workers.urls.iter().all(|url| messages.contains(url)), "{messages}");
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
async fn a_query_runs_again_if_a_worker_is_lost_before_its_first_row() {
    let insert = format!("INSERT INTO sink {PAIRS}");
    for (workers, sql) in [(2, PAIRS), (3, PAIRS), (3, &insert), (3, &format!("EXPLAIN ANALYZE {PAIRS}"))] {
        let mut cluster = cluster(workers);
        let (ctx, folder) = (cluster.coordinator().await, cluster.folder.path().display());
        ctx.sql(&format!("CREATE EXTERNAL TABLE sink (n BIGINT) STORED AS CSV LOCATION '{folder}/sink/'"))
            .await
            .unwrap();
        let plan = ctx.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
        // The worker is frozen, so the query gets under way and cannot end before it is killed.
        cluster.workers.freeze(0);
        let mut query = Box::pin(collect(Arc::clone(&plan), ctx.task_ctx()));
        tokio::time::timeout(Duration::from_millis(500), &mut query).await.unwrap_err();
        cluster.workers.kill(0);
        let found = rows(&query.await.unwrap());
        if sql == PAIRS {
            assert_eq!(found, [ANSWER]);
            let metrics = plan.metrics().unwrap();
            assert_eq!(metrics.iter().filter(|metric| metric.value().name() == "lost_workers").count(), 1);
            explain_analyze(plan, DistributedMetricsFormat::PerTask).await.unwrap();
        } else if sql == insert {
            assert_eq!(rows(&ctx.sql("SELECT * FROM sink").await.unwrap().collect().await.unwrap()), [ANSWER]);
        } else {
            assert!(found.concat().contains("output_rows"), "{found:?}");
        }
    }
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
async fn a_query_runs_again_if_a_worker_is_restarted_under_it() {
    let mut cluster = cluster(2);
    let spare = Workers::start(1);
    // The first worker's address leads to the spare one once that worker is gone.
    let targets = [cluster.workers.urls[0].clone(), spare.urls[0].clone()];
    cluster.workers.urls[0] = crate::servers::switch(targets);
    let ctx = cluster.coordinator().await;
    let plan = ctx.sql(PAIRS).await.unwrap().create_physical_plan().await.unwrap();
    cluster.workers.freeze(0);
    let mut query = Box::pin(collect(Arc::clone(&plan), ctx.task_ctx()));
    tokio::time::timeout(Duration::from_millis(500), &mut query).await.unwrap_err();
    cluster.workers.kill(0);
    assert_eq!(rows(&query.await.unwrap()), [ANSWER]);
}
