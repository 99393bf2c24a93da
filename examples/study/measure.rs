//! Runs an experiment and reads the four metrics off the plan.

use std::sync::Arc;
use std::time::Instant;

use datafusion::arrow::array::{Float64Array, RecordBatch};
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::physical_plan::metrics::{MetricValue, MetricsSet};
use datafusion::physical_plan::{ExecutionPlan, execute_stream_partitioned};
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_prefap::{PrefapJoinExec, PrefapSessionContextExt};
use futures::TryStreamExt;
use futures::future::{ok, try_join_all};
use rand::prelude::*;

use crate::Result;
use crate::experiments::{Experiment, Variant};

/// As in the paper.
const WORKERS: usize = 4;
const TABLES: [&str; 3] = ["r", "s", "t"];

#[derive(Debug, Clone, Copy, Default)]
pub struct Run {
    pub results: f64,
    /// Both summed over the joins of a cascade.
    pub candidates: f64,
    pub compared: f64,
    /// From the start of execution to the last row; planning is left out.
    pub milliseconds: f64,
    /// Both of the last join.
    pub input_load: f64,
    pub output_load: f64,
}

pub type Metric = (&'static str, fn(&Run) -> f64);

pub const METRICS: [Metric; 4] = [
    ("candidate pairs", |run| run.candidates),
    ("time (ms)", |run| run.milliseconds),
    ("input load ratio", |run| run.input_load),
    ("output load ratio", |run| run.output_load),
];

/// The runs of one variant.
pub struct Series {
    pub variant: &'static str,
    pub runs: Vec<Run>,
}

impl Series {
    pub fn median(&self, metric: fn(&Run) -> f64) -> f64 {
        use statrs::statistics::{Data, Median};
        Data::new(self.runs.iter().map(metric).collect::<Vec<_>>()).median()
    }
}

pub struct Measured {
    pub experiment: String,
    pub series: Vec<Series>,
}

/// Each run draws new windows and gives them to every variant, in a random order.
pub async fn repeat(experiment: &Experiment, variants: &[Variant], runs: usize) -> Result<Measured> {
    let mut contexts = Vec::new();
    for (_, settings) in variants {
        let ctx = SessionContext::new_with_config(SessionConfig::new().with_target_partitions(WORKERS));
        ctx.enable_prefap();
        let sizes =
            [("partitions", experiment.partitions.to_string()), ("window_size", experiment.window_size.to_string())];
        for (name, value) in settings.iter().map(|&(name, value)| (name, value.to_owned())).chain(sizes) {
            ctx.sql(&format!("SET prefap.{name} = '{value}'")).await?;
        }
        contexts.push(ctx);
    }
    let join = |(operator, pair): (&&str, &[&str])| format!(" JOIN {1} ON {0}.k {operator} {1}.k", pair[0], pair[1]);
    let sql =
        format!("SELECT * FROM r{}", experiment.operators.iter().zip(TABLES.windows(2)).map(join).collect::<String>());

    let mut series: Vec<_> = variants.iter().map(|&(variant, _)| Series { variant, runs: Vec::new() }).collect();
    for seed in 0..runs {
        let mut rng = StdRng::seed_from_u64(seed as u64);
        for (table, stream) in TABLES.into_iter().zip(&experiment.streams) {
            let keys = Arc::new(Float64Array::from(stream.window(experiment.window_size, &mut rng)?));
            let window = RecordBatch::try_from_iter([("k", keys as _)])?;
            for ctx in &contexts {
                ctx.deregister_table(table)?;
                ctx.register_batch(table, window.clone())?;
            }
        }
        let mut order: Vec<usize> = (0..variants.len()).collect();
        order.shuffle(&mut rng);
        for variant in order {
            series[variant].runs.push(run(&contexts[variant], &sql).await?);
        }
        if series.iter().any(|other| other.runs[seed].results != series[0].runs[seed].results) {
            return Err(format!("the strategies disagree on {}", experiment.name).into());
        }
    }
    Ok(Measured { experiment: experiment.name.clone(), series })
}

async fn run(ctx: &SessionContext, sql: &str) -> Result<Run> {
    let (plan, task) = (ctx.sql(sql).await?.create_physical_plan().await?, ctx.task_ctx());
    let start = Instant::now();
    let partitions = execute_stream_partitioned(Arc::clone(&plan), task)?;
    let counts = partitions
        .into_iter()
        .map(|batches| tokio::spawn(batches.try_fold(0, |rows, batch| ok(rows + batch.num_rows()))));
    let results = try_join_all(counts).await?.into_iter().sum::<std::result::Result<usize, _>>()?;
    let milliseconds = start.elapsed().as_secs_f64() * 1e3;

    let mut joins = Vec::new();
    plan.apply(|node| {
        joins.extend(node.downcast_ref::<PrefapJoinExec>().and_then(ExecutionPlan::metrics));
        Ok(TreeNodeRecursion::Continue)
    })?;
    let total = |name| joins.iter().filter_map(|join| join.sum_by_name(name)).map(|sum| sum.as_usize() as f64).sum();
    Ok(Run {
        results: results as f64,
        candidates: total("candidate_pairs"),
        compared: total("compared_pairs"),
        milliseconds,
        input_load: ratio(&joins[0], "input_load_ratio"),
        output_load: ratio(&joins[0], "output_load_ratio"),
    })
}

/// With no load at all, it is even.
fn ratio(metrics: &MetricsSet, name: &str) -> f64 {
    match metrics.sum_by_name(name) {
        Some(MetricValue::Ratio { ratio_metrics: ratio, .. }) if ratio.total() > 0 => {
            ratio.part() as f64 / ratio.total() as f64
        }
        _ => 1.0,
    }
}
