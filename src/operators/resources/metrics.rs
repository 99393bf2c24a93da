//! The metrics that the joins show in `EXPLAIN ANALYZE`.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use datafusion::physical_plan::metrics::{
    BaselineMetrics, Count, ExecutionPlanMetricsSet, Gauge, Metric, MetricBuilder, MetricType, MetricValue, MetricsSet,
    RatioMetrics, SpillMetrics, Time,
};

use crate::algorithm::index::probe_stats::ProbeStats;

/// A phase of a join, which has a timer of its own.
#[derive(Debug, Clone, Copy)]
pub enum Phase {
    /// Encoding the keys, finding their min and max, and dropping the rows that cannot match.
    Prefilter,
    /// Putting rows in key order: for an index, for the probes of one, or for spill files.
    Partition,
    /// Finding matches.
    Probe,
    /// Building batches, and applying the residual filter.
    Output,
}

/// The metrics of one output partition.
#[derive(Debug, Clone)]
pub struct JoinMetrics {
    pub baseline: BaselineMetrics,
    /// The rows that were dropped before the search, because they could not match.
    pub prefiltered_rows: Count,
    /// The rows that this partition worked on, counted each time that it did.
    pub input_rows: Count,
    /// The buckets of the indexes. The metric is named `partitions`, which is the paper's word for them.
    pub buckets: Count,
    /// How often DataFusion's own join ran instead, or for distinct counts, its own aggregate.
    pub stock_joins: Count,
    /// The peak memory of the build side.
    pub build_memory: Gauge,
    /// The peak memory of this partition's probe-side chunks, or of an interval join's state.
    pub probe_memory: Gauge,
    pub spill: SpillMetrics,
    /// Pairs of spill files that their min and max ruled out, or for which one file's top-k rows were enough.
    pub skipped_file_pairs: Count,
    /// The blocks of rows that were joined with only the nearby rows of the other side, because both came in order.
    pub morsels: Count,
    /// The matches that a group join has handed to accumulators one by one.
    pub sliced_pairs: Count,
    /// How often a group join has run as a partial and a final aggregate instead.
    pub two_phase_plans: Count,
    /// The candidates that residuals were evaluated on, and those of them that failed one.
    pub checked_pairs: Count,
    pub rejected_pairs: Count,
    candidate_pairs: Count,
    compared_pairs: Count,
    phases: [Time; 4],
}

/// A session extension for a plan that runs inside a join. The joins of that plan count their work here.
pub struct EnclosingMetrics(pub JoinMetrics);

impl JoinMetrics {
    pub fn new(set: &ExecutionPlanMetricsSet, partition: usize) -> Self {
        let metric = || MetricBuilder::new(set).with_type(MetricType::Summary);
        let phases = ["prefilter_time", "partition_time", "probe_time", "output_time"];
        Self {
            baseline: BaselineMetrics::new(set, partition),
            prefiltered_rows: metric().counter("prefiltered_rows", partition),
            candidate_pairs: metric().counter("candidate_pairs", partition),
            compared_pairs: metric().counter("compared_pairs", partition),
            checked_pairs: metric().counter("checked_pairs", partition),
            rejected_pairs: metric().counter("rejected_pairs", partition),
            input_rows: metric().counter("input_rows", partition),
            buckets: metric().counter("partitions", partition),
            stock_joins: metric().counter("stock_joins", partition),
            build_memory: metric().peak_memory_usage("build_mem_used", partition),
            probe_memory: metric().peak_memory_usage("probe_mem_used", partition),
            spill: SpillMetrics::new(set, partition),
            // Programs read the metric by this name.
            skipped_file_pairs: metric().counter("skipped_piece_pairs", partition),
            morsels: metric().counter("morsels", partition),
            sliced_pairs: Count::new(),
            two_phase_plans: Count::new(),
            phases: phases.map(|name| metric().subset_time(name, partition)),
        }
    }

    pub fn with_baseline_of(&self, other: Self) -> Self {
        Self { baseline: other.baseline, ..self.clone() }
    }

    /// Also registers the metrics that only a group join with aggregates has.
    pub fn with_aggregates(self, set: &ExecutionPlanMetricsSet, partition: usize) -> Self {
        let counter =
            |name: &'static str| MetricBuilder::new(set).with_type(MetricType::Summary).counter(name, partition);
        Self { sliced_pairs: counter("sliced_pairs"), two_phase_plans: counter("two_phase_plans"), ..self }
    }

    /// Runs `work`, and adds its time to `phase` and to `elapsed_compute`.
    pub fn time<T>(&self, phase: Phase, work: impl FnOnce() -> T) -> T {
        let start = Instant::now();
        let result = work();
        let elapsed = start.elapsed();
        self.phases[phase as usize].add_duration(elapsed);
        self.baseline.elapsed_compute().add_duration(elapsed);
        result
    }

    /// Runs a step of the search, and records its time and its counts of candidate and compared pairs.
    pub fn search<T>(&self, step: impl FnOnce(&mut ProbeStats) -> T) -> T {
        let mut stats = ProbeStats::default();
        let result = self.time(Phase::Probe, || step(&mut stats));
        self.candidate_pairs.add(stats.candidate_pairs as usize);
        self.compared_pairs.add(stats.compared_pairs as usize);
        result
    }
}

/// The metrics so far, plus two measures of skew: the busiest partition's input rows divided by the mean of all
/// partitions, and the same for output rows.
pub fn with_load_ratios(set: &ExecutionPlanMetricsSet) -> MetricsSet {
    let mut metrics = set.clone_inner();
    for (name, counter) in [("input_load_ratio", "input_rows"), ("output_load_ratio", "output_rows")] {
        let mut loads: HashMap<Option<usize>, usize> = HashMap::new();
        for metric in metrics.iter().filter(|metric| metric.value().name() == counter) {
            *loads.entry(metric.partition()).or_default() += metric.value().as_usize();
        }
        if let Some(largest) = loads.values().max() {
            let ratio_metrics = RatioMetrics::new().with_display_raw_values(false);
            ratio_metrics.set_part(largest * loads.len());
            ratio_metrics.set_total(loads.values().sum());
            let value = MetricValue::Ratio { name: name.into(), ratio_metrics };
            metrics.push(Arc::new(Metric::new(value, None).with_type(MetricType::Summary)));
        }
    }
    metrics
}
