//! Runs a query with and without Prefap.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::arrow::util::pretty::pretty_format_batches;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::datasource::MemTable;
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::memory_pool::{MemoryLimit, MemoryPool, MemoryReservation, UnboundedMemoryPool};
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::physical_plan::metrics::MetricValue;
use datafusion::physical_plan::{ExecutionPlan, collect, displayable};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_prefap::{PrefapOptions, PrefapRule, PrefapSessionContextExt, PrefapSessionStateBuilderExt};
use rand::prelude::*;

pub type Plan = Arc<dyn ExecutionPlan>;

pub const GROUP_JOIN: &str = "PrefapGroupJoinExec";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Rule {
    Absent,
    /// Absent, and so is DataFusion's final check of the plan, which refuses a sort by `sqrt(x)`.
    AbsentUnchecked,
    Early,
    /// The bare rule, put after `join_selection` by hand.
    Midway,
    Appended,
}

#[derive(Debug, Clone)]
pub struct Setup {
    pub rule: Rule,
    pub batch_size: usize,
    pub partitions: usize,
    pub settings: Vec<(&'static str, String)>,
    pub runtime: Option<Arc<RuntimeEnv>>,
    /// With any URLs, `Rule::Early` makes a coordinator.
    pub workers: Vec<String>,
}

impl Default for Setup {
    fn default() -> Self {
        Self {
            rule: Rule::Early,
            batch_size: 8192,
            partitions: 2,
            settings: Vec::new(),
            runtime: None,
            workers: Vec::new(),
        }
    }
}

impl Setup {
    pub fn random(rng: &mut StdRng) -> Self {
        let setup = Self {
            rule: pick(rng, &[Rule::Early, Rule::Appended]),
            batch_size: pick(rng, &[1, 2, 3, 4, 17, 64, 100, 8192, 8192]),
            partitions: pick(rng, &[1, 2, 3, 5]),
            ..Self::default()
        };
        // Without reordering, either side can be the larger one.
        setup.with("datafusion.optimizer.join_reordering", rng.random_bool(0.3))
    }

    /// The oracle.
    pub fn stock() -> Self {
        Self { rule: Rule::AbsentUnchecked, partitions: 1, ..Self::default() }
    }

    pub fn with(mut self, setting: &'static str, value: impl ToString) -> Self {
        self.settings.push((setting, value.to_string()));
        self
    }

    pub fn context(&self, tables: &[Table]) -> SessionContext {
        let mut config = SessionConfig::new()
            .with_batch_size(self.batch_size)
            .with_target_partitions(self.partitions)
            .with_option_extension(PrefapOptions::default());
        for (setting, value) in &self.settings {
            config.options_mut().set(setting, value).unwrap();
        }
        let builder = SessionStateBuilder::new().with_default_features().with_config(config);
        let builder = builder.with_runtime_env(self.runtime.clone().unwrap_or_default());
        let builder = match self.rule {
            Rule::Absent => builder,
            Rule::AbsentUnchecked => {
                let mut rules = PhysicalOptimizer::new().rules;
                rules.retain(|rule| rule.name() != "SanityCheckPlan");
                builder.with_physical_optimizer_rules(rules)
            }
            Rule::Early if self.workers.is_empty() => builder.with_prefap(),
            Rule::Early => coordinator(builder, &self.workers),
            Rule::Midway => {
                let mut rules = PhysicalOptimizer::new().rules;
                let selection = rules.iter().position(|rule| rule.name() == "join_selection").unwrap();
                rules.insert(selection + 1, Arc::new(PrefapRule::new()));
                builder.with_physical_optimizer_rules(rules)
            }
            Rule::Appended => builder.with_physical_optimizer_rule(Arc::new(PrefapRule::new())),
        };
        let ctx = SessionContext::new_with_state(builder.build());
        for table in tables {
            let provider = MemTable::try_new(table.partitions[0][0].schema(), table.partitions.clone()).unwrap();
            ctx.register_table(table.name, Arc::new(provider)).unwrap();
        }
        ctx
    }

    pub async fn run(&self, tables: &[Table], sql: &str) -> Outcome {
        run(&self.context(tables), sql).await.unwrap_or_else(|error| panic!("{error}\n{sql}\n{self:?}"))
    }

    /// Asserts that the query gives stock DataFusion's rows, in batches of the right size.
    pub async fn check(&self, tables: &[Table], sql: &str) -> Outcome {
        let (ours, stock) = (self.run(tables, sql).await, Setup::stock().run(tables, sql).await);
        assert!(!stock.has("Prefap"));
        assert_eq!(ours.plan.schema(), stock.plan.schema(), "{sql}");
        assert_same_rows(&ours.batches, &stock.batches, &format!("{sql}\n{self:?}\n{}", ours.explain()));
        ours
    }

    /// As `check`, and asserts that a Prefap node was in the plan.
    pub async fn check_prefap(&self, tables: &[Table], sql: &str) -> Outcome {
        let outcome = self.check(tables, sql).await;
        let ran = outcome.has("PrefapJoinExec") || outcome.skips_pairs() || outcome.has(GROUP_JOIN);
        assert!(ran, "{sql}\n{self:?}\n{}", outcome.explain());
        outcome
    }
}

/// Small files would be read by one task, unless this setting is lowered.
#[cfg(feature = "distributed")]
pub const SPLIT_FILES: &str = "distributed.file_scan_config_bytes_per_partition";

#[cfg(feature = "distributed")]
fn coordinator(builder: SessionStateBuilder, workers: &[String]) -> SessionStateBuilder {
    let mut builder = builder.with_prefap_coordinator(workers.iter().map(|url| url.parse().unwrap()));
    builder.config().as_mut().unwrap().options_mut().set(SPLIT_FILES, "1").unwrap();
    builder
}

#[cfg(not(feature = "distributed"))]
fn coordinator(_: SessionStateBuilder, _: &[String]) -> SessionStateBuilder {
    panic!("workers need the feature `distributed`")
}

/// Names a limit that it does not enforce, so Prefap spills and DataFusion's operators go on.
#[derive(Debug)]
struct NominalPool(UnboundedMemoryPool, usize);

impl std::fmt::Display for NominalPool {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{self:?}")
    }
}

impl MemoryPool for NominalPool {
    fn name(&self) -> &str {
        "nominal"
    }

    fn grow(&self, reservation: &MemoryReservation, bytes: usize) {
        self.0.grow(reservation, bytes);
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        self.0.shrink(reservation, bytes);
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        self.0.try_grow(reservation, bytes)
    }

    fn reserved(&self) -> usize {
        self.0.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        MemoryLimit::Finite(self.1)
    }
}

pub fn nominal_limit(bytes: usize) -> Arc<RuntimeEnv> {
    RuntimeEnvBuilder::new().with_memory_pool(Arc::new(NominalPool(Default::default(), bytes))).build_arc().unwrap()
}

#[derive(Debug, Clone)]
pub struct Table {
    pub name: &'static str,
    /// The first partition has at least one batch.
    pub partitions: Vec<Vec<RecordBatch>>,
}

pub struct Outcome {
    pub plan: Plan,
    pub batches: Vec<RecordBatch>,
}

impl Outcome {
    pub fn explain(&self) -> String {
        displayable(self.plan.as_ref()).indent(false).to_string()
    }

    pub fn has(&self, text: &str) -> bool {
        self.explain().contains(text)
    }

    /// Whether aggregates are computed inside a join, whole or in part.
    pub fn skips_pairs(&self) -> bool {
        self.has("PrefapAggregateExec")
            || self.explain().lines().any(|line| line.contains(GROUP_JOIN) && line.contains("aggr="))
    }

    pub fn rows(&self) -> Vec<String> {
        rows(&self.batches)
    }

    /// The pairs that the plan's joins have looked at, as far as their metrics tell.
    pub fn pairs_seen(&self) -> usize {
        let mut total = self.metric("candidate_pairs") + metric(&self.plan, "CrossJoinExec", "output_rows");
        let add = |node: &Plan| {
            let ratio = |name| match node.metrics()?.sum_by_name(name)? {
                MetricValue::Ratio { ratio_metrics, .. } => Some((ratio_metrics.part(), ratio_metrics.total())),
                _ => None,
            };
            total += ratio("avg_fanout").map_or(0, |(pairs, _)| pairs);
            total += ratio("selectivity").filter(|_| node.name() == "NestedLoopJoinExec").map_or(0, |(_, pairs)| pairs);
            Ok(TreeNodeRecursion::Continue)
        };
        self.plan.apply(add).unwrap();
        total
    }

    /// The sum of a metric over all Prefap nodes.
    pub fn metric(&self, name: &str) -> usize {
        metric(&self.plan, "Prefap", name)
    }
}

/// The sum of a metric over the nodes whose name starts with `node`.
pub fn metric(plan: &Plan, node: &str, name: &str) -> usize {
    let mut total = 0;
    let add = |plan: &Plan| {
        let metrics = plan.metrics().filter(|_| plan.name().starts_with(node)).unwrap_or_default();
        total += metrics.sum(|metric| metric.value().name() == name).map_or(0, |value| value.as_usize());
        Ok(TreeNodeRecursion::Continue)
    };
    plan.apply(add).unwrap();
    total
}

pub async fn plan(ctx: &SessionContext, sql: &str) -> Result<Plan> {
    let frame = if ["ASOF", "NEAREST", "OVERLAPS"].iter().any(|word| sql.contains(word)) {
        ctx.prefap_sql(sql).await
    } else {
        ctx.sql(sql).await
    };
    frame?.create_physical_plan().await
}

pub async fn run(ctx: &SessionContext, sql: &str) -> Result<Outcome> {
    let plan = plan(ctx, sql).await?;
    Ok(Outcome { batches: collect(Arc::clone(&plan), ctx.task_ctx()).await?, plan })
}

/// A table in one partition with the result of `sql`.
pub async fn table_of(name: &'static str, sql: &str) -> Table {
    Table { name, partitions: vec![Setup::stock().run(&[], sql).await.batches] }
}

/// Runs the `sql` blocks of a manual's `page`, and returns how many `text` blocks it has. Each of those must show the
/// result or the plan of the statement before it, with `…` for what it leaves out.
pub async fn check_examples(ctx: &SessionContext, page: &str) -> usize {
    let (mut last, mut shown) = (None, 0);
    for block in page.split("```") {
        for statement in block.strip_prefix("sql").into_iter().flat_map(|script| script.trim().split_terminator(';')) {
            last = Some(run(ctx, statement).await.unwrap());
        }
        let Some((text, outcome)) = block.strip_prefix("text").zip(last.as_ref()) else { continue };
        let whole = format!("{}\n{}", pretty_format_batches(&outcome.batches).unwrap(), outcome.explain());
        assert!(text.split('…').all(|part| whole.contains(part.trim())), "{whole}");
        shown += 1;
    }
    shown
}

/// Each row as text, in the order given.
pub fn rows(batches: &[RecordBatch]) -> Vec<String> {
    let options = FormatOptions::new().with_null("NULL");
    let mut rows = Vec::new();
    for batch in batches {
        let columns: Vec<_> =
            batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &options).unwrap()).collect();
        for row in 0..batch.num_rows() {
            rows.push(columns.iter().map(|column| column.value(row).to_string()).collect::<Vec<_>>().join(" "));
        }
    }
    rows
}

pub fn sorted_rows(batches: &[RecordBatch]) -> Vec<String> {
    let mut rows = rows(batches);
    rows.sort_unstable();
    rows
}

pub fn assert_same_rows(actual: &[RecordBatch], expected: &[RecordBatch], context: &str) {
    let (actual, expected) = (sorted_rows(actual), sorted_rows(expected));
    let difference = actual.iter().zip(&expected).find(|(a, b)| a != b);
    assert!(actual == expected, "{} rows for {}, first {difference:?}\n{context}", actual.len(), expected.len());
}

/// As `assert_same_rows`, but floats may differ by their rounding. The first columns must tell the rows apart.
pub fn assert_close_rows(actual: &[RecordBatch], expected: &[RecordBatch], context: &str) {
    let (actual, expected) = (sorted_rows(actual), sorted_rows(expected));
    let is_close = |(a, b): (&str, &str)| {
        let floats = a.parse::<f64>().ok().zip(b.parse::<f64>().ok()).filter(|_| b.contains(['.', 'e']));
        a == b || floats.is_some_and(|(a, b)| b.is_finite() && (a - b).abs() <= 1e-9 * b.abs().max(100.0))
    };
    let difference = actual.iter().zip(&expected).find(|(a, b)| !a.split(' ').zip(b.split(' ')).all(is_close));
    let counts = (actual.len(), expected.len());
    assert!(counts.0 == counts.1 && difference.is_none(), "{counts:?} rows, first {difference:?}\n{context}");
}

pub fn pick<T: Clone>(rng: &mut StdRng, choices: &[T]) -> T {
    choices.choose(rng).unwrap().clone()
}

/// One generator for each case. `PREFAP_TEST_CASES=10` runs ten times as many.
pub fn seeds(cases: usize) -> impl Iterator<Item = (usize, StdRng)> {
    let factor: usize = std::env::var("PREFAP_TEST_CASES").map_or(1, |factor| factor.parse().unwrap());
    (0..cases * factor).map(|case| (case, StdRng::seed_from_u64(case as u64)))
}

pub const OPERATORS: [&str; 4] = ["<", "<=", ">", ">="];
pub const JOIN_KINDS: usize = 10;

/// A query of `r` and `s` for each of the ten join types; `columns` are selected from each side that it gives.
pub fn join_query(kind: usize, condition: &str, columns: &[&str]) -> String {
    let of = |table: &str| columns.iter().map(|column| format!("{table}.{column}")).collect::<Vec<_>>().join(", ");
    let (r, s) = (of("r"), of("s"));
    match kind % JOIN_KINDS {
        kind @ 0..4 => format!("SELECT {r}, {s} FROM r {} JOIN s ON {condition}", ["", "LEFT", "RIGHT", "FULL"][kind]),
        4 => format!("SELECT {r} FROM r LEFT SEMI JOIN s ON {condition}"),
        5 => format!("SELECT {r} FROM r LEFT ANTI JOIN s ON {condition}"),
        6 => format!("SELECT {s} FROM r RIGHT SEMI JOIN s ON {condition}"),
        7 => format!("SELECT {s} FROM r RIGHT ANTI JOIN s ON {condition}"),
        8 => format!("SELECT {r} FROM r WHERE r.id = 3 OR EXISTS (SELECT 1 FROM s WHERE {condition})"),
        _ => format!("SELECT {s} FROM s WHERE s.id = 3 OR NOT EXISTS (SELECT 1 FROM r WHERE {condition})"),
    }
}
