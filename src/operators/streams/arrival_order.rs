//! Reads an input in the order in which its rows arrive, out of the optimizer's sight.
//!
//! `CountWindowExec` and `WatermarkExec` use it, because their results depend on that order.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::{ExecutionPlanProperties, execute_stream, execute_stream_partitioned};
use futures::stream::FuturesOrdered;
use futures::{StreamExt, stream};

use crate::operators::batches::source::boxed;
use crate::plan::Plan;

/// The name of the metric that counts dropped late rows.
pub const LATE_ROWS: &str = "late_rows";

/// An already optimized plan, which its node does not list as a child. The optimizer would repartition a child, and the
/// order of the rows would then depend on which thread came first.
#[derive(Debug, Clone)]
pub struct ArrivalOrderInput(pub Plan);

impl ArrivalOrderInput {
    /// Executes all partitions as one stream.
    ///
    /// Bounded partitions are read one after another, so that every run gives the same order. They are all started at
    /// once, since a hash join emits nothing until each of its partitions has started.
    pub fn open(&self, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let input = Arc::clone(&self.0);
        if input.boundedness().is_unbounded() {
            return execute_stream(input, context);
        }
        let started = execute_stream_partitioned(input, context)?.into_iter().map(StreamExt::into_future);
        let partitions = FuturesOrdered::from_iter(started).map(|(first, rest)| {
            let rest = first.is_some().then_some(rest);
            stream::iter(first).chain(stream::iter(rest).flatten())
        });
        Ok(boxed(self.0.schema(), partitions.flatten()))
    }

    /// Adds to `metrics` the counts of late rows inside the hidden plan, which nobody could see otherwise.
    pub fn with_late_rows(&self, mut metrics: MetricsSet) -> MetricsSet {
        let _ = self.0.apply(|node| {
            let node_metrics = node.metrics().unwrap_or_default();
            node_metrics
                .iter()
                .filter(|metric| metric.value().name() == LATE_ROWS)
                .for_each(|metric| metrics.push(Arc::clone(metric)));
            Ok(TreeNodeRecursion::Continue)
        });
        metrics
    }

    pub fn reset(&self) -> Result<Self> {
        reset_plan_states(Arc::clone(&self.0)).map(Self)
    }
}
