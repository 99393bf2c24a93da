//! Whole queries over files, under many settings, against an oracle.
//!
//! The oracle is stock DataFusion on tables in memory, in one partition, with no dynamic filters.
//! With the settings under test, stock DataFusion is itself wrong now and then. Any other answer than the oracle's
//! fails the test, unless one of the faults in `upstream.rs` is shown to cause it.

#[cfg(feature = "distributed")]
mod on_workers;
mod queries;
mod sources;
mod upstream;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::TreeNode;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::SessionContext;
use futures::{StreamExt, stream};
use rand::prelude::*;

use self::queries::{Generator, Query};
use self::sources::{Source, TABLES};
use self::upstream::{EARLY_FILTER, FAULTS, Fault, REPEATED_NAME, oracle_has_failing_filter};
use crate::harness::*;

const QUERIES_PER_SEED: usize = 10;
const HANG: Duration = Duration::from_secs(if cfg!(debug_assertions) { 120 } else { 15 });
/// Some of stock DataFusion's faults depend on which thread comes first.
const RETRIES: usize = 10;

#[derive(Debug, Clone, Copy)]
enum Limit {
    None,
    Nominal(usize),
    Enforced(usize),
}

#[derive(Debug, Clone)]
struct Settings {
    setup: Setup,
    limit: Limit,
}

impl Settings {
    fn random(rng: &mut StdRng) -> Self {
        let setup = Setup {
            rule: pick(rng, &[Rule::Early, Rule::Early, Rule::Early, Rule::Appended, Rule::Appended, Rule::Midway]),
            batch_size: pick(rng, &[7, 32, 32, 8192, 8192]),
            partitions: pick(rng, &[1, 2, 2, 3, 4]),
            ..Setup::default()
        };
        let setup = setup
            .with("datafusion.execution.parquet.pushdown_filters", rng.random_bool(0.4))
            .with("datafusion.execution.sort_spill_reservation_bytes", 1 << 16)
            .with("datafusion.optimizer.join_reordering", rng.random_bool(0.7))
            .with("datafusion.optimizer.prefer_existing_sort", rng.random_bool(0.3))
            .with("datafusion.optimizer.repartition_file_min_size", pick(rng, &[1, 1 << 20]));
        let threshold = pick(rng, &[0, 1 << 20, 1 << 20]);
        let setup = setup
            .with("datafusion.optimizer.hash_join_single_partition_threshold", threshold)
            .with("datafusion.optimizer.hash_join_single_partition_threshold_rows", threshold);
        let limits = [Limit::Nominal(3_000), Limit::Nominal(20_000), Limit::Enforced(64 << 20)];
        Self { setup, limit: if rng.random_bool(0.3) { pick(rng, &limits) } else { Limit::None } }
    }

    fn on(self, workers: &[String]) -> Self {
        Self { setup: Setup { rule: Rule::Early, workers: workers.to_vec(), ..self.setup }, ..self }
    }

    fn without(&self, fault: &Fault) -> Self {
        Self { setup: self.setup.clone().with(fault.feature, false), ..*self }
    }

    async fn context(&self, rule: Rule, sources: &[Source]) -> SessionContext {
        let runtime = match self.limit {
            Limit::None => Arc::default(),
            Limit::Nominal(bytes) => nominal_limit(bytes),
            Limit::Enforced(bytes) => RuntimeEnvBuilder::new().with_memory_limit(bytes, 1.0).build_arc().unwrap(),
        };
        let ctx = Setup { rule, runtime: Some(runtime), ..self.setup.clone() }.context(&[]);
        for source in sources {
            source.register(&ctx).await;
        }
        ctx
    }
}

/// An error, a panic and a hang all come back as text.
async fn attempt(ctx: SessionContext, sql: String) -> Result<Outcome, String> {
    let task = SpawnedTask::spawn(async move { run(&ctx, &sql).await });
    let finished = tokio::time::timeout(HANG, task).await.map_err(|_| "it hangs".to_owned())?;
    finished.map_err(|panic| panic.to_string())?.map_err(|error| error.strip_backtrace())
}

/// The outcome of `query`, if it is right. `expected` is the oracle's result without `any_rows`.
async fn judge(ctx: SessionContext, rule: Rule, query: &Query, expected: &[String]) -> Result<Outcome, String> {
    let limit = query.any_rows.map_or(String::new(), |rows| format!(" LIMIT {rows}"));
    let outcome = attempt(ctx, format!("{}{limit}", query.text(rule == Rule::Early))).await?;
    let actual = outcome.rows();
    let mut unused = BTreeMap::new();
    expected.iter().for_each(|row| *unused.entry(row.as_str()).or_insert(0) += 1);
    let mut is_expected =
        |row: &str| unused.get_mut(row).filter(|count| **count > 0).map(|count| *count -= 1).is_some();
    let sort_key = |row: &String| row.split(' ').take(query.sort_columns).collect::<Vec<_>>().join(" ");

    let wanted = expected.len().min(query.any_rows.unwrap_or(usize::MAX));
    let fault = if actual.len() != wanted {
        format!("{} rows for {wanted}", actual.len())
    } else if let Some(row) = actual.iter().find(|row| !is_expected(row)) {
        format!("the row {row} is wrong")
    } else if !actual.iter().zip(expected).all(|(a, b)| sort_key(a) == sort_key(b)) {
        "the order is wrong".to_owned()
    } else {
        return Ok(outcome);
    };
    let repeats_a_name = |node: &Plan| {
        let (schema, mut names) = (node.schema(), BTreeSet::new());
        Ok(!schema.fields().iter().all(|field| names.insert(field.name().clone())))
    };
    let note = if outcome.plan.exists(repeats_a_name).unwrap() { REPEATED_NAME } else { "" };
    Err(format!("{fault}{note}\n{}", outcome.explain()))
}

/// A query with the oracle's rows for it.
struct Case<'a> {
    query: &'a Query,
    sources: &'a [Source],
    oracle: &'a SessionContext,
    expected: &'a [String],
}

impl Case<'_> {
    async fn judge(&self, settings: &Settings, rule: Rule) -> Result<Outcome, String> {
        judge(settings.context(rule, self.sources).await, rule, self.query, self.expected).await
    }

    async fn is_always_right(&self, settings: &Settings, rule: Rule) -> bool {
        stream::iter(0..RETRIES).all(async |_| self.judge(settings, rule).await.is_ok()).await
    }

    /// The known fault that makes Prefap's session wrong: with just its feature off, the rows are the oracle's.
    ///
    /// Some of those switches also turn off parts of Prefap, such as its bounds. So the same switch must make the
    /// difference between wrong and right for stock DataFusion, too.
    async fn upstream_cause(&self, settings: &Settings, failure: &str) -> Option<&'static str> {
        let evidence = format!("{}\n{:?}\n{failure}", self.query.text(false), self.sources);
        if self.is_always_right(settings, Rule::Absent).await {
            return None;
        }
        let shows = |fault: &&Fault| evidence.lines().any(|line| fault.signs.iter().all(|sign| line.contains(sign)));
        for fault in FAULTS.iter().filter(shows) {
            let without = settings.without(fault);
            if self.is_always_right(&without, settings.setup.rule).await
                && self.is_always_right(&without, Rule::Absent).await
            {
                return Some(fault.cause);
            }
        }
        oracle_has_failing_filter(self.oracle, &self.query.text(false), failure).await.then_some(EARLY_FILTER)
    }
}

/// What became of each query of one seed, as labels to count.
async fn check_seed(seed: usize, mut rng: StdRng, workers: &[String]) -> Vec<&'static str> {
    let sources = TABLES.map(|name| Source::random(&mut rng, name));
    let oracle = Setup::stock().with("datafusion.optimizer.enable_dynamic_filter_pushdown", false);
    let oracle = oracle.context(&sources.each_ref().map(Source::plain));
    let mut labels = Vec::new();
    while labels.iter().filter(|&&label| label == "checked").count() < QUERIES_PER_SEED {
        let (query, settings) = (Generator::new(&mut rng, &sources).query(), Settings::random(&mut rng));
        let settings =
            if workers.is_empty() { settings } else { settings.on(&workers[..rng.random_range(2..=workers.len())]) };
        let Ok(expected) = attempt(oracle.clone(), query.text(false)).await.map(|outcome| outcome.rows()) else {
            labels.push("skipped, as the oracle fails");
            continue;
        };
        let case = Case { query: &query, sources: &sources, oracle: &oracle, expected: &expected };
        labels.push("checked");
        labels.extend((!expected.is_empty()).then_some("has rows"));
        match case.judge(&settings, settings.setup.rule).await {
            #[cfg(feature = "distributed")]
            Ok(outcome) if !workers.is_empty() => labels.extend(on_workers::shared_nodes(&outcome).await),
            Ok(outcome) => labels.extend(features(&outcome)),
            Err(fault) => {
                let label = case.upstream_cause(&settings, &fault).await.unwrap_or("faults");
                println!("{label} with PREFAP_SEED={seed}: {fault}\n{query:?}\n{settings:?}\n{sources:?}\n");
                labels.push(label);
            }
        }
    }
    labels
}

type Feature = (&'static str, fn(&Outcome) -> bool);

const FEATURES: [Feature; 9] = [
    ("ran Prefap", |outcome| outcome.has("Prefap")),
    ("fused", |outcome| outcome.has("PrefapAggregateExec")),
    ("kept the best matches", |outcome| outcome.has("best=")),
    ("aggregated each row's matches", |outcome| outcome.has(" by polynomial") || outcome.has(" by wavelet_matrix")),
    ("found repeated keys", |outcome| outcome.metric("two_phase_plans") > 0),
    ("kept an order", |outcome| outcome.has("keeps_order")),
    ("bounded a join", |outcome| outcome.has("_bounds=")),
    ("spilled", |outcome| outcome.metric("spill_count") > 0),
    ("handed over", |outcome| outcome.metric("stock_joins") > 0),
];

fn features(outcome: &Outcome) -> impl Iterator<Item = &'static str> {
    FEATURES.into_iter().filter(|(_, applies)| applies(outcome)).map(|(label, _)| label)
}

/// Asserts that no query is a fault, and that some query has each of the `wanted` labels.
async fn check_seeds(cases: usize, workers: &[String], wanted: &[&str]) {
    let only: Option<usize> = std::env::var("PREFAP_SEED").ok().map(|seed| seed.parse().unwrap());
    let seeds: Vec<_> = match only {
        Some(seed) => vec![(seed, StdRng::seed_from_u64(seed as u64))],
        None => seeds(cases).collect(),
    };
    let mut counts = BTreeMap::new();
    let mut checks = stream::iter(seeds).map(|(seed, rng)| check_seed(seed, rng, workers)).buffer_unordered(3);
    while let Some(labels) = checks.next().await {
        labels.into_iter().for_each(|label| *counts.entry(label).or_insert(0) += 1);
    }
    println!("{counts:#?}");
    assert_eq!(counts.get("faults"), None);
    for label in wanted.iter().filter(|_| only.is_none()) {
        assert!(counts.contains_key(label), "no query has the label \"{label}\"");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn whole_queries_give_the_oracles_answer() {
    check_seeds(40, &[], &FEATURES.map(|(label, _)| label)).await;
}
