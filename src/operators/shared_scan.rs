//! The plan nodes that let both sides of a self-join share one scan.
//!
//! A join reads its left side first. That side's scan also reads the columns of the right side, and keeps them. The
//! right side then replays those batches:
//!
//! ```text
//! PrefapJoinExec
//!   PrefapSharedScanExec: keeps=[t, w]            gives id and t
//!     DataSourceExec: projection=[id, t, w]
//!   PrefapSharedScanExec: replays                 gives t and w
//!     DataSourceExec: projection=[t, w]           runs only if the batches were too large to keep
//! ```

use std::fmt::Formatter;
use std::sync::{Arc, Weak};
use std::task::{Poll, ready};

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics, internal_err};
use datafusion::datasource::source::{DataSource, DataSourceExec};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_plan::coop::make_cooperative;
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, StatisticsArgs,
};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::batches::source::{boxed, sliced_size, stream_of};
use super::resources::memory::Memory;
use crate::compat::file_sources::file_scan;
use crate::plan::Plan;
use crate::side::{Side, Sides};

/// The right side could be streamed, so it is kept only while it is at most this many times as large as the left.
const MAX_KEPT_RATIO: usize = 4;
/// This many bytes are kept whatever the ratio.
const SMALL_BYTES: usize = 64 << 20;

/// Whether to keep a right side of so many `bytes`, beside those of the left.
pub fn is_worth_keeping(bytes: &Sides<usize>) -> bool {
    bytes.right <= SMALL_BYTES.max(bytes.left.saturating_mul(MAX_KEPT_RATIO))
}

/// What the two nodes of a join have in common.
#[derive(Debug)]
struct Link {
    /// The columns of each side in the left scan, and their schema.
    columns: Sides<(Vec<usize>, SchemaRef)>,
    /// The join's execution owns it, so that it is freed with that.
    recording: Mutex<Weak<Recording>>,
}

impl Link {
    fn columns_of(&self, side: Side, batch: &RecordBatch) -> Result<RecordBatch> {
        let (columns, schema) = &self.columns[side];
        let columns = columns.iter().map(|&column| Arc::clone(batch.column(column))).collect();
        let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
        Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?)
    }
}

/// The batches that one execution of a join keeps for its right side.
#[derive(Debug)]
pub struct Recording {
    state: Mutex<State>,
    memory: Memory,
}

#[derive(Debug)]
enum State {
    Recording {
        partitions: Vec<Vec<RecordBatch>>,
        running: usize,
        bytes: Sides<usize>,
    },
    Complete(Vec<Vec<RecordBatch>>),
    /// The batches were too large, or the right side has asked for them too early. It runs its own scan.
    Abandoned,
}

impl Recording {
    /// Starts to keep batches, if the `inputs` of a join share a scan.
    pub fn start(inputs: &Sides<Plan>, memory: impl FnOnce() -> Memory) -> Option<Arc<Self>> {
        let (node, _) = SharedScanExec::below(&inputs.left).zip(SharedScanExec::below(&inputs.right))?;
        let running = node.properties.partitioning.partition_count();
        let state = State::Recording { partitions: vec![Vec::new(); running], running, bytes: Sides::default() };
        let recording = Arc::new(Self { state: Mutex::new(state), memory: memory() });
        *node.link.recording.lock() = Arc::downgrade(&recording);
        Some(recording)
    }

    fn add(&self, partition: usize, left: &RecordBatch, right: RecordBatch) {
        let state = &mut *self.state.lock();
        let State::Recording { partitions, bytes, .. } = state else { return };
        let size = sliced_size(&right);
        (bytes.left, bytes.right) = (bytes.left + sliced_size(left), bytes.right + size);
        partitions[partition].push(right);
        if !is_worth_keeping(bytes) || !self.memory.try_grow(size) {
            self.abandon(state);
        }
    }

    fn end_partition(&self) {
        let state = &mut *self.state.lock();
        let State::Recording { partitions, running, .. } = state else { return };
        *running -= 1;
        if *running == 0 {
            *state = State::Complete(std::mem::take(partitions));
        }
    }

    /// The batches of a `partition`. The answer is `None` for all partitions or for none, since those of a scan may
    /// steal each other's files.
    fn take(&self, partition: usize) -> Option<Vec<RecordBatch>> {
        let state = &mut *self.state.lock();
        let State::Complete(partitions) = state else {
            self.abandon(state);
            return None;
        };
        let batches = std::mem::take(&mut partitions[partition]);
        self.memory.shrink_to(self.memory.size().saturating_sub(batches.iter().map(sliced_size).sum()));
        Some(batches)
    }

    fn abandon(&self, state: &mut State) {
        *state = State::Abandoned;
        self.memory.shrink_to(0);
    }
}

/// Stands in for the scan of one side of a self-join.
#[derive(Debug, Clone)]
pub struct SharedScanExec {
    input: Plan,
    side: Side,
    link: Arc<Link>,
    properties: Arc<PlanProperties>,
}

impl SharedScanExec {
    /// The nodes in place of two `scans` with the same partitions. `both` scans the columns of the left, and then any
    /// others of the right, which has those at `right_columns`.
    pub fn pair(scans: &Sides<Plan>, both: Plan, right_columns: Vec<usize>) -> Sides<Plan> {
        let columns = Sides {
            left: ((0..scans.left.schema().fields().len()).collect(), scans.left.schema()),
            right: (right_columns, scans.right.schema()),
        };
        let link = Arc::new(Link { columns, recording: Mutex::default() });
        Sides::from_fn(|side| {
            let input = Arc::clone(if side == Side::Left { &both } else { &scans.right });
            let properties = Arc::clone(scans[side].properties());
            Arc::new(Self { input, side, link: Arc::clone(&link), properties }) as Plan
        })
    }

    /// The node of this kind that `plan` is or ends in, if it does not branch before that.
    pub fn below(plan: &Plan) -> Option<&Self> {
        plan.downcast_ref().or_else(|| if let [input] = plan.children()[..] { Self::below(input) } else { None })
    }

    /// The scan that it stands in for.
    pub fn own_scan(&self) -> Option<Plan> {
        let columns = Vec::from_iter(0..self.schema().fields().len());
        let columns = ProjectionExprs::from_indices(&columns, &self.input.schema());
        let scan = file_scan(&self.input)?.try_swapping_with_projection(&columns).ok()??;
        Some(Arc::new(DataSourceExec::new(scan)))
    }

    fn record(&self, partition: usize, mut rows: SendableRecordBatchStream) -> SendableRecordBatchStream {
        let (link, mut recording) = (Arc::clone(&self.link), self.link.recording.lock().clone());
        let batches = stream::poll_fn(move |context| {
            let Some(batch) = ready!(rows.poll_next_unpin(context)?) else {
                std::mem::take(&mut recording).upgrade().inspect(|recording| recording.end_partition());
                return Poll::Ready(None);
            };
            let left = link.columns_of(Side::Left, &batch)?;
            if let Some(recording) = recording.upgrade() {
                recording.add(partition, &left, link.columns_of(Side::Right, &batch)?);
            }
            Poll::Ready(Some(Ok(left)))
        });
        boxed(self.schema(), batches)
    }

    /// Decides at the first poll, as DataFusion's joins open their right side before they have read the left.
    fn replay(&self, partition: usize, task: Arc<TaskContext>) -> SendableRecordBatchStream {
        let (recording, input) = (self.link.recording.lock().clone(), Arc::clone(&self.input));
        let open = async move {
            match recording.upgrade().and_then(|recording| recording.take(partition)) {
                Some(batches) => Ok(make_cooperative(stream_of(&input.schema(), batches))),
                None => input.execute(partition, task),
            }
        };
        boxed(self.schema(), stream::once(open).try_flatten())
    }
}

impl DisplayAs for SharedScanExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> std::fmt::Result {
        if format != DisplayFormatType::TreeRender {
            write!(f, "{}: ", self.name())?;
        }
        let kept = Vec::from_iter(self.link.columns.right.1.fields().iter().map(|field| field.name().as_str()));
        match self.side {
            Side::Left => write!(f, "keeps=[{}]", kept.join(", ")),
            Side::Right => f.write_str("replays"),
        }
    }
}

impl ExecutionPlan for SharedScanExec {
    fn name(&self) -> &str {
        "PrefapSharedScanExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&PhysicalExprRef) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let partitions = |properties: &PlanProperties| properties.partitioning.partition_count();
        match <[_; 1]>::try_from(children) {
            Ok([input]) if partitions(input.properties()) == partitions(&self.properties) => {
                Ok(Arc::new(Self { input, ..Self::clone(&self) }))
            }
            _ => internal_err!("{} has one input, whose partitions are fixed", self.name()),
        }
    }

    fn execute(&self, partition: usize, task: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        Ok(match self.side {
            Side::Left => self.record(partition, self.input.execute(partition, task)?),
            Side::Right => self.replay(partition, task),
        })
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        vec![ChildStats::At(partition)]
    }

    fn statistics_from_inputs(&self, inputs: &[Arc<Statistics>], _: &StatisticsArgs) -> Result<Arc<Statistics>> {
        let columns = Vec::from_iter(0..self.schema().fields().len());
        Ok(Arc::new(Statistics::clone(&inputs[0]).project(Some(&columns))))
    }
}
