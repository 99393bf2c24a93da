//! The plan node that spreads a small input over all partitions, in slices.
//!
//! `optimizer/inputs.rs` puts it on the probe side of a join. It works like morsel-driven scheduling: the partitions
//! pull from one shared input, so one that is done sooner takes more.
//!
//! ```text
//! one batch of 1,000 rows, slice_rows=300
//! partition 0   0..300                900..1000
//! partition 1   300..600   600..900
//! ```

use std::fmt::Formatter;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, StatisticsArgs,
    execute_stream,
};
use futures::{TryStreamExt, stream};

use super::batches::source::{boxed, slices};
use super::batches::tiny_batches::without_tiny_batches;
use super::partitions::shared::PerExecution;
use super::partitions::shared_stream::SharedStream;

/// Hands out slices of its input to whichever partition asks next.
///
/// A round-robin repartition hands out whole batches. That leaves cores idle when an input
/// of one or two batches makes hundreds of millions of pairs.
#[derive(Debug)]
pub struct SpreadExec {
    input: Arc<dyn ExecutionPlan>,
    slice_rows: usize,
    properties: Arc<PlanProperties>,
    shared_input: PerExecution<SharedStream<RecordBatch>>,
}

impl SpreadExec {
    pub fn new(input: Arc<dyn ExecutionPlan>, partitions: usize, slice_rows: usize) -> Self {
        let inherited = input.properties();
        let mut equivalences = inherited.eq_properties.clone();
        equivalences.clear_orderings();
        equivalences.clear_per_partition_constants();
        let partitioning = Partitioning::UnknownPartitioning(partitions);
        let properties =
            PlanProperties::new(equivalences, partitioning, inherited.emission_type, inherited.boundedness);
        Self { input, slice_rows, properties: Arc::new(properties), shared_input: PerExecution::default() }
    }

    #[cfg(feature = "distributed")]
    pub fn slice_rows(&self) -> usize {
        self.slice_rows
    }

    fn partitions(&self) -> usize {
        self.properties.partitioning.partition_count()
    }
}

impl DisplayAs for SpreadExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> std::fmt::Result {
        let (partitions, slice_rows) = (self.partitions(), self.slice_rows);
        match format {
            DisplayFormatType::TreeRender => write!(f, "partitions={partitions}\nslice_rows={slice_rows}"),
            _ => write!(f, "{}: partitions={partitions}, slice_rows={slice_rows}", self.name()),
        }
    }
}

impl ExecutionPlan for SpreadExec {
    fn name(&self) -> &str {
        "PrefapSpreadExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&PhysicalExprRef) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        let Ok([input]) = <[_; 1]>::try_from(children) else { return internal_err!("{} has one input", self.name()) };
        Ok(Arc::new(Self::new(input, self.partitions(), self.slice_rows)))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let shared_input = self.shared_input.claim(partition, self.partitions(), || {
            let (batch_size, rows) = (context.session_config().batch_size(), self.slice_rows);
            let input = without_tiny_batches(execute_stream(Arc::clone(&self.input), context)?, batch_size);
            Ok(SharedStream::new(input.map_ok(move |batch| stream::iter(slices(batch, rows).map(Ok))).try_flatten()))
        })?;
        Ok(boxed(self.schema(), stream::poll_fn(move |context| shared_input.poll_next(context))))
    }

    fn child_stats_requests(&self, _: Option<usize>) -> Vec<ChildStats> {
        vec![ChildStats::At(None)]
    }

    fn statistics_from_inputs(&self, inputs: &[Arc<Statistics>], args: &StatisticsArgs) -> Result<Arc<Statistics>> {
        Ok(match args.partition() {
            None => Arc::clone(&inputs[0]),
            Some(_) => Arc::new(Statistics::new_unknown(&self.schema())),
        })
    }
}
