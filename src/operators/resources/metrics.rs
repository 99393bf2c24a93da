//! What `EXPLAIN ANALYZE` shows.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use datafusion::physical_plan::metrics::{
    BaselineMetrics, Count, ExecutionPlanMetricsSet, Gauge, Metric, MetricBuilder, MetricType, MetricValue, MetricsSet,
    RatioMetrics, SpillMetrics, Time,
};

use crate::algorithm::index::probe_stats::ProbeStats;

#[derive(Debug, Clone, Copy)]
pub enum Phase {
    /// Computing keys and their min and max, and dropping rows.
    Prefilter,
    /// Putting rows in index order.
    Partition,
    /// Finding matches.
    Probe,
    /// Building batches, and the residual filter.
    Output,
}

#[derive(Debug, Clone)]
pub struct JoinMetrics {
    pub baseline: BaselineMetrics,
    pub prefiltered_rows: Count,
    /// The rows that this partition worked on, counted each time that it did.
    pub input_rows: Count,
    pub buckets: Count,
    /// How often DataFusion's own join ran instead, or for distinct counts, its own aggregate.
    pub stock_joins: Count,
    /// For the collected side, and for a partition's loads of right rows.
    pub build_memory: Gauge,
    pub probe_memory: Gauge,
    pub spill: SpillMetrics,
    /// Pairs of spilled pieces that min and max ruled out, or for which a summary was enough.
    pub skipped_piece_pairs: Count,
    candidate_pairs: Count,
    compared_pairs: Count,
    phases: [Time; 4],
}

impl JoinMetrics {
    pub fn new(set: &ExecutionPlanMetricsSet, partition: usize) -> Self {
        let metric = || MetricBuilder::new(set).with_type(MetricType::Summary);
        let phases = ["prefilter_time", "partition_time", "probe_time", "output_time"];
        Self {
            baseline: BaselineMetrics::new(set, partition),
            prefiltered_rows: metric().counter("prefiltered_rows", partition),
            candidate_pairs: metric().counter("candidate_pairs", partition),
            compared_pairs: metric().counter("compared_pairs", partition),
            input_rows: metric().counter("input_rows", partition),
            buckets: metric().counter("partitions", partition),
            stock_joins: metric().counter("stock_joins", partition),
            build_memory: metric().peak_memory_usage("build_mem_used", partition),
            probe_memory: metric().peak_memory_usage("probe_mem_used", partition),
            spill: SpillMetrics::new(set, partition),
            skipped_piece_pairs: metric().counter("skipped_piece_pairs", partition),
            phases: phases.map(|name| metric().subset_time(name, partition)),
        }
    }

    pub fn time<T>(&self, phase: Phase, work: impl FnOnce() -> T) -> T {
        let start = Instant::now();
        let result = work();
        let elapsed = start.elapsed();
        self.phases[phase as usize].add_duration(elapsed);
        self.baseline.elapsed_compute().add_duration(elapsed);
        result
    }

    /// Runs a step of the search, and records its time and its effort.
    pub fn search<T>(&self, step: impl FnOnce(&mut ProbeStats) -> T) -> T {
        let mut stats = ProbeStats::default();
        let result = self.time(Phase::Probe, || step(&mut stats));
        self.candidate_pairs.add(stats.candidate_pairs as usize);
        self.compared_pairs.add(stats.compared_pairs as usize);
        result
    }
}

/// The metrics so far, with the busiest partition's input and output over the mean.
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
