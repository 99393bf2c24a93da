//! Whole queries, planning included.

use std::sync::Arc;

use criterion::Criterion;
use datafusion::datasource::MemTable;

use crate::session::Session;

const PAIRS: &str = "SELECT count(*), sum(r.w & s.w) FROM r JOIN s ON";

pub fn bench(criterion: &mut Criterion) {
    beside_stock(criterion);
    limit(criterion);
    ready_made(criterion);
}

fn beside_stock(criterion: &mut Criterion) {
    let sessions = [("prefap", Session::new(4_000, true)), ("stock", Session::new(4_000, false))];
    let mut group = criterion.benchmark_group("queries");
    for (query, sql) in [
        ("dense", format!("{PAIRS} r.x <= s.x")),
        ("strings", format!("{PAIRS} r.name > s.name")),
        ("overlap", format!("{PAIRS} r.lo <= s.hi AND s.lo <= r.hi")),
        ("wide_rows", "SELECT * FROM r JOIN s ON r.x <= s.x".to_owned()),
        ("running_total", "SELECT r.lo, sum(s.w) FROM r JOIN s ON s.x <= r.x GROUP BY r.lo".to_owned()),
    ] {
        assert_eq!(sessions[0].1.drain(&sql).1, sessions[1].1.drain(&sql).1);
        for (engine, session) in &sessions {
            group.bench_function(format!("{query}/{engine}"), |bencher| bencher.iter(|| session.drain(&sql)));
        }
    }
    group.finish();
}

/// `LIMIT 10` on 5 × 10¹¹ pairs, beside sorting one of the inputs.
fn limit(criterion: &mut Criterion) {
    let session = Session::new(1_000_000, true);
    for (name, sql) in [
        ("limit/join", "SELECT r.w, s.w FROM r JOIN s ON r.x <= s.x LIMIT 10"),
        ("limit/sort_one_input", "SELECT w FROM r ORDER BY x"),
    ] {
        criterion.bench_function(name, |bencher| bencher.iter(|| session.drain(sql)));
    }
}

/// A dense join, beside its aggregate alone over as many rows in batches that are already there.
fn ready_made(criterion: &mut Criterion) {
    let session = Session::new(40_000, true);
    let on = "r.x + 1.0 / 3 <= s.x";
    let pairs = session.drain(&format!("SELECT FROM r JOIN s ON {on}")).1;
    let frame =
        session.runtime.block_on(session.context.sql("SELECT w AS a, lo & 1023 AS b FROM r LIMIT 8192")).unwrap();
    let batch = session.runtime.block_on(frame.collect()).unwrap().remove(0);
    let partitions = session.context.state().config().target_partitions();
    let batches = vec![vec![batch.clone(); pairs / batch.num_rows() / partitions]; partitions];
    session.context.register_table("ready", Arc::new(MemTable::try_new(batch.schema(), batches).unwrap())).unwrap();

    for (name, sql) in [
        ("ready_made/join", format!("{PAIRS} {on}")),
        ("ready_made/aggregate_alone", "SELECT count(*), sum(a & b) FROM ready".to_owned()),
    ] {
        criterion.bench_function(name, |bencher| bencher.iter(|| session.drain(&sql)));
    }
}
