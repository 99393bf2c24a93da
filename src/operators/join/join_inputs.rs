//! Opens the inputs of a join, with the dynamic filters that it produces and those that it applies.

use std::sync::{Arc, Weak};

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::{SendableRecordBatchStream, async_try_stream};
use datafusion::physical_expr::conjunction_opt;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execute_stream_partitioned;
use datafusion::physical_plan::filter::batch_filter;
use futures::{StreamExt, TryStreamExt, stream};

use super::budget::Budget;
use super::plan::bounds::SharedBounds;
use super::plan::spec::JoinSpec;
use crate::operators::batches::source::boxed;
use crate::operators::batches::tiny_batches::without_tiny_batches;
use crate::operators::partitions::stragglers::Stragglers;
use crate::operators::resources::metrics::Phase;
use crate::plan::Plan;
use crate::side::Side;

/// The inputs, as one output partition sees them.
#[derive(Clone)]
pub struct JoinInputs {
    pub spec: Arc<JoinSpec>,
    pub budget: Budget,
    pub partition: usize,
    pub shared_bounds: Arc<SharedBounds>,
    pub stragglers: Weak<Stragglers>,
}

impl JoinInputs {
    /// This partition's build side. When it has been read to its end, its min and max are published as dynamic filters.
    pub fn open_left(&self) -> Result<SendableRecordBatchStream> {
        let mut batches = self.open(Side::Left, if self.spec.stock.is_partitioned() { self.partition } else { 0 })?;
        let (schema, shared_bounds) = (batches.schema(), Arc::clone(&self.shared_bounds));
        let observed = async_try_stream(|mut emitter| async move {
            let mut min_max = shared_bounds.new_accumulator();
            while let Some(batch) = batches.try_next().await? {
                min_max.observe(&batch);
                emitter.emit(batch).await;
            }
            shared_bounds.report(min_max)
        });
        Ok(boxed(schema, observed))
    }

    /// This partition's part of the probe side.
    pub fn open_right(&self) -> Result<SendableRecordBatchStream> {
        self.open(Side::Right, self.partition)
    }

    /// All partitions of an input, for a join whose partitions share the build side.
    pub fn open_all(&self, side: Side) -> Result<Vec<SendableRecordBatchStream>> {
        let partitions = 0..self.spec.input(side).output_partitioning().partition_count();
        match side {
            Side::Left => Ok(vec![self.open_left()?]),
            Side::Right => partitions.map(|partition| self.open(side, partition)).collect(),
        }
    }

    /// Executes a partition of an input, and applies the dynamic filters that joins above have put on that input.
    fn open(&self, side: Side, partition: usize) -> Result<SendableRecordBatchStream> {
        let (input, task) = (self.spec.input(side), Arc::clone(&self.budget.task));
        let input = match coalesced_memory_scan(input) {
            Some(scan) => {
                boxed(scan.schema(), stream::iter(execute_stream_partitioned(Arc::clone(scan), task)?).flatten())
            }
            None => input.execute(partition, task)?,
        };
        let input = Stragglers::watch(Weak::clone(&self.stragglers), input);
        // The slices of a spread input are small so that every partition gets some.
        let is_spread = side == Side::Right && self.spec.chunk_limit < usize::MAX;
        let input = if is_spread { input } else { without_tiny_batches(input, self.budget.batch_size()) };
        let Some(bounds) = conjunction_opt(self.spec.input_filters[side].iter().cloned()) else { return Ok(input) };
        let metrics = self.budget.metrics.clone();
        let prefilter = move |batch: RecordBatch| {
            let kept = metrics.time(Phase::Prefilter, || batch_filter(&batch, &bounds))?;
            metrics.prefiltered_rows.add(batch.num_rows() - kept.num_rows());
            Ok(kept)
        };
        Ok(boxed(input.schema(), input.map(move |batch| batch.and_then(&prefilter))))
    }
}

/// The scan of a table in memory whose partitions `plan` coalesces. Its batches are all there, so reading one partition
/// after another is faster than passing each batch between threads.
fn coalesced_memory_scan(plan: &Plan) -> Option<&Plan> {
    let scan = plan.downcast_ref::<CoalescePartitionsExec>().filter(|_| plan.fetch().is_none())?.input();
    scan.downcast_ref::<DataSourceExec>()?.data_source().is::<MemorySourceConfig>().then_some(scan)
}
