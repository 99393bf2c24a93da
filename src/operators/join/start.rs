//! Runs one output partition of a join, from opening its inputs to its last batch.
//!
//! `PrefapJoinExec::execute` calls [`Starter::start`], whose stream works in two phases.
//!
//! 1. The build side is collected, and its min and max are published as dynamic filters. In `CollectLeft` mode this
//!    happens once, driven by whichever partitions are polled. In `Partitioned` mode each partition collects its own.
//! 2. The partition opens its part of the probe side, and joins it as the [`BuildState`] says.
//!
//! | The build side | `BuildState` |
//! |---|---|
//! | fits in memory with an index | `InMemory` |
//! | has small equality groups, and fits in memory with a hash table | `Stock` |
//! | does not fit, and there is no disk | `Stock`, if that can produce the result |
//! | does not fit | `Spilled` |
//! | is for a `prefap.strategy` other than `tuned` | `Published` |

use std::sync::{Arc, OnceLock, Weak};

use arrow::array::RecordBatch;
use datafusion::common::{Result, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{AcrossPartitions, conjunction_opt};
use datafusion::physical_plan::filter::batch_filter;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties, execute_stream};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;

use super::budget::Budget;
use super::build::build_side::BuildSide;
use super::context::JoinContext;
use super::cost_model::{hash_join_beats_index, rows_before_top_k_pruning, rows_to_coalesce};
use super::definition::JoinDefinition;
use super::hash_join_fallback::read_for_hash_join;
use super::plan::bounds::SharedBounds;
use super::plan::kept_order::KeptOrder;
use super::plan::spec::JoinSpec;
use super::probe::in_memory::InMemoryJoin;
use super::read::ahead::ReadAhead;
use super::read::chunk::Chunk;
use super::read::probe_coalescer::ProbeCoalescer;
use super::spill::numbering::{join_in_order, numbered_context};
use super::spill::row_numbers::numbered;
use super::spill::spilled::SpilledJoin;
use super::strategies::PartitionedInputs;
use super::top_k_pruning::prune_to_top_k;
use crate::operators::batches::sender::{BatchSender, finish};
use crate::operators::batches::source::{boxed, estimated_rows, ordered_plan_of, plan_of};
use crate::operators::partitions::shared::{PerExecution, SharedWork};
use crate::operators::partitions::stragglers::Stragglers;
use crate::operators::resources::metrics::{JoinMetrics, Phase};
use crate::operators::resources::offload::cores;
use crate::output::kernels::can_always_concat;
use crate::side::{Side, Sides};

/// Starts the output partitions of a node, and gives those of one execution the same shared state.
#[derive(Debug, Clone, Default)]
pub struct Starter {
    execution: PerExecution<Execution>,
    stragglers: PerExecution<Stragglers>,
}

/// The state that all output partitions of one execution share.
struct Execution {
    shared_bounds: Arc<SharedBounds>,
    /// The shared build side. Unused in `Partitioned` mode, where each partition has its own.
    build: OnceLock<SharedWork<BuildState>>,
    coalescer: Arc<ProbeCoalescer>,
    read_ahead: Arc<ReadAhead>,
}

/// Where the build side has ended up, which decides how the probe side is joined.
enum BuildState {
    InMemory(InMemoryJoin),
    Spilled(Arc<SpilledJoin>),
    /// Both inputs are in memory, partitioned for a published algorithm.
    Published(Box<PartitionedInputs>),
    /// DataFusion's own join runs instead. This is that join, with the build rows as its left input.
    Stock(Arc<dyn ExecutionPlan>),
}

impl Starter {
    /// The output stream of `partition`. No input is read until it is polled.
    pub fn start(
        &self,
        spec: &Arc<JoinSpec>,
        properties: &PlanProperties,
        metrics: &ExecutionPlanMetricsSet,
        partition: usize,
        task: Arc<TaskContext>,
    ) -> Result<SendableRecordBatchStream> {
        let partitions = properties.partitioning.partition_count();
        let left_partitions = if spec.stock.is_partitioned() { partitions } else { 1 };
        let given = spec.input(Side::Left).output_partitioning().partition_count();
        if given != left_partitions {
            return internal_err!("PrefapJoinExec needs {left_partitions} left partitions, but has {given}");
        }
        let execution = self.execution.claim(partition, partitions, || {
            let shared_bounds = Arc::new(SharedBounds::new(spec.bounds.clone(), left_partitions)?);
            Ok(Execution {
                shared_bounds,
                build: OnceLock::new(),
                coalescer: Arc::default(),
                read_ahead: Arc::default(),
            })
        })?;
        let sharing = partitions / left_partitions;
        let budget = Budget {
            task: Arc::clone(&task),
            metrics: JoinMetrics::new(metrics, partition),
            partitions,
            sharing,
            active: if may_move_rows(spec, properties) { sharing.min(cores()) } else { sharing },
            chunk_limit: spec.chunk_limit,
        };
        let context = Arc::new(JoinContext { join: JoinDefinition::of(spec), budget });
        let baseline = context.metrics().baseline.clone();
        let batch_size = context.budget.batch_size().min(spec.fetch.unwrap_or(usize::MAX));
        let stragglers = self.stragglers.claim(partition, partitions, || Ok(Stragglers::default()))?;
        let output_partition = OutputPartition {
            spec: Arc::clone(spec),
            context,
            partition,
            shared_bounds: Arc::clone(&execution.shared_bounds),
            read_ahead: Arc::clone(&execution.read_ahead),
            stragglers: Arc::downgrade(&stragglers),
        };
        let produce = |sender| output_partition.produce(execution, sender);
        // An aggregate that groups by both sides may get some matches as pairs, so the replaced nodes run on those.
        let batches = match spec.mode.fusion().filter(|fusion| fusion.aggregate.groups_by_both_sides) {
            Some(fusion) => {
                let aggregate = |pairs| fusion.undo(plan_of(pairs)?)?.execute(0, task);
                BatchSender::stream_through(spec.stock.plan().schema(), batch_size, aggregate, produce)?
            }
            None => BatchSender::stream(Arc::clone(properties.eq_properties.schema()), batch_size, produce),
        };
        Ok(finish(stragglers.watch_output(batches), spec.fetch, baseline))
    }
}

/// Whether probe rows may be joined in another partition than their own, or later. That is so if no node above can tell
/// which partition a row's matches leave from, or when.
fn may_move_rows(spec: &JoinSpec, properties: &PlanProperties) -> bool {
    matches!(properties.partitioning, Partitioning::UnknownPartitioning(_) | Partitioning::RoundRobinBatch(_))
        && !has_partition_constants(properties)
        && spec.kept_order == KeptOrder::None
        && spec.fetch.is_none()
        && can_always_concat(&spec.input(Side::Right).schema())
        && !properties.boundedness.is_unbounded()
}

/// Whether some column is known to have one value in each partition, but not the same in all.
pub fn has_partition_constants(properties: &PlanProperties) -> bool {
    properties
        .eq_properties
        .constants()
        .iter()
        .any(|constant| constant.across_partitions == AcrossPartitions::Heterogeneous)
}

/// What the task behind one output stream works with.
#[derive(Clone)]
struct OutputPartition {
    spec: Arc<JoinSpec>,
    context: Arc<JoinContext>,
    partition: usize,
    shared_bounds: Arc<SharedBounds>,
    read_ahead: Arc<ReadAhead>,
    stragglers: Weak<Stragglers>,
}

impl OutputPartition {
    /// Waits for the build side, joins this partition of the probe side with it, and sends the result.
    async fn produce(self, execution: Arc<Execution>, mut sender: BatchSender) -> Result<()> {
        let context = &self.context;
        if context.join.kept_order != KeptOrder::None {
            sender.keep_order();
        }
        let handle = execution.coalescer.enter();
        let prepare = || SharedWork::new(self.clone().prepare_build_side());
        let left = match self.spec.stock.is_partitioned() {
            true => prepare().result().await?,
            false => execution.build.get_or_init(prepare).result().await?,
        };
        // The probe side is opened only after the build, so that its scans see the dynamic filters.
        let right = || self.read_ahead.take(self.partition).map_or_else(|| self.open(Side::Right), Ok);
        match left.as_ref() {
            BuildState::InMemory(left) => {
                let right = match rows_to_coalesce(context, left.rows()) {
                    Some(rows) => handle.coalesce(
                        context.budget.clone(),
                        right()?,
                        rows,
                        estimated_rows(self.spec.input(Side::Right)),
                    ),
                    None => right()?,
                };
                left.join(context, right, &mut sender).await?;
            }
            BuildState::Spilled(left) if context.join.kept_order != KeptOrder::None => {
                join_in_order(left, context, right()?, &mut sender).await?;
            }
            BuildState::Spilled(left) => left.join(context, right()?, &mut sender).await?,
            BuildState::Published(inputs) => inputs.join(context, self.partition, &mut sender).await?,
            BuildState::Stock(join) => {
                let partition = if self.spec.stock.is_partitioned() { 0 } else { self.partition };
                sender.forward(join.execute(partition, Arc::clone(&context.budget.task))?).await?;
            }
        }
        sender.flush().await
    }

    fn open(&self, side: Side) -> Result<SendableRecordBatchStream> {
        let is_whole = side == Side::Left && !self.spec.stock.is_partitioned();
        self.open_partition(side, if is_whole { 0 } else { self.partition })
    }

    /// Executes a partition of an input, and applies the dynamic filters that joins above have put on that input.
    fn open_partition(&self, side: Side, partition: usize) -> Result<SendableRecordBatchStream> {
        let input = self.spec.input(side).execute(partition, Arc::clone(&self.context.budget.task))?;
        let input = Stragglers::watch(Weak::clone(&self.stragglers), input);
        let Some(bounds) = conjunction_opt(self.spec.input_filters[side].iter().cloned()) else { return Ok(input) };
        let context = Arc::clone(&self.context);
        let prefilter = move |batch: RecordBatch| {
            let kept = context.metrics().time(Phase::Prefilter, || batch_filter(&batch, &bounds))?;
            context.metrics().prefiltered_rows.add(batch.num_rows() - kept.num_rows());
            Ok(kept)
        };
        Ok(boxed(input.schema(), input.map(move |batch| batch.and_then(&prefilter))))
    }

    /// Reads the build side, publishes its dynamic filters, and decides how the join runs.
    async fn prepare_build_side(self) -> Result<BuildState> {
        let context = &self.context;
        if let Some(published) = self.spec.published {
            let right = execute_stream(Arc::clone(self.spec.input(Side::Right)), Arc::clone(&context.budget.task))?;
            let inputs =
                PartitionedInputs::new(context, published.parameters, Sides { left: self.open(Side::Left)?, right });
            return Ok(BuildState::Published(Box::new(inputs.await?)));
        }
        let min_max = Arc::new(Mutex::new(self.shared_bounds.new_accumulator()));
        let observer = Arc::clone(&min_max);
        let observed = self.open(Side::Left)?.inspect_ok(move |batch| observer.lock().observe(batch));
        let input = boxed(Arc::clone(&context.join.inputs.left), observed);
        let report =
            || self.shared_bounds.report(std::mem::replace(&mut *min_max.lock(), self.shared_bounds.new_accumulator()));

        let (mut chunk, rest) = self.read_build_side(input).await?;
        let Some(rest) = rest else {
            report()?;
            if hash_join_beats_index(&context.join, &chunk)? {
                return self.fall_back_to_stock(chunk.replay(context, None));
            }
            let build = BuildSide::new(context, chunk, context.budget.sharing).await?;
            return Ok(BuildState::InMemory(InMemoryJoin::new(context, build)));
        };
        if self.falls_back_for_lack_of_disk() {
            return self.fall_back_to_stock(chunk.replay(context, Some(rest)));
        }
        let left = match read_for_hash_join(context, &mut chunk, rest).await? {
            Some(rest) => self.spill(chunk.replay(context, Some(rest))).await?,
            None => self.fall_back_to_stock(chunk.replay(context, None))?,
        };
        report()?;
        Ok(left)
    }

    /// Reads as much of the build side as can be indexed in memory, and also returns the unread rest, if any.
    ///
    /// If a top-k join finds its probe side to be much the smaller one, it prunes the build rows on the way.
    async fn read_build_side(
        &self,
        input: SendableRecordBatchStream,
    ) -> Result<(Chunk, Option<SendableRecordBatchStream>)> {
        let context = &self.context;
        let chunk = Chunk::empty(context.budget.build_memory(context.budget.sharing));
        let may_read_ahead = context.join.needs_only_top_k_rows()
            && !context.join.probe_is_unbounded
            && !self.falls_back_for_lack_of_disk();
        let Some(top_k) = context.join.mode.top_k().filter(|_| may_read_ahead) else {
            return chunk.read_on(context, Side::Left, input, 0..usize::MAX).await;
        };
        let top_k_rows =
            estimated_rows(self.spec.input(Side::Right)).map(|rows| rows.saturating_mul(top_k.count as usize));
        let chunk_rows = rows_before_top_k_pruning(top_k_rows);
        let mut read = chunk.read_on(context, Side::Left, input, 0..chunk_rows).await?;
        if read.1.is_some() {
            let right = (0..context.budget.partitions).map(|partition| self.open_partition(Side::Right, partition));
            // Pruning is tried only if the top k of all probes would be at most half of the rows read so far.
            let (most_rows, memory) = (read.0.rows / (2 * top_k.count as usize), context.budget.top_k_memory());
            if let Some(probes) = self.read_ahead.read(right.collect::<Result<_>>()?, most_rows, memory).await? {
                read = prune_to_top_k(context, read, &probes, chunk_rows).await?;
            }
        }
        match read {
            (chunk, Some(rest)) => chunk.read_on(context, Side::Left, rest, 0..usize::MAX).await,
            whole => Ok(whole),
        }
    }

    /// Writes the build side to disk, with row numbers if the join has to restore an order.
    async fn spill(&self, left: SendableRecordBatchStream) -> Result<BuildState> {
        let (context, left) = match self.context.join.kept_order {
            KeptOrder::None => (Arc::clone(&self.context), left),
            _ => (numbered_context(&self.context), numbered(left)),
        };
        let expected_rows = estimated_rows(self.spec.input(Side::Left))
            .map(|rows| rows / (context.budget.partitions / context.budget.sharing));
        Ok(BuildState::Spilled(Arc::new(SpilledJoin::new(&context, left, expected_rows).await?)))
    }

    /// Whether a build side that does not fit goes to DataFusion's join, which needs less memory and so may still
    /// succeed. That join emits every match, so it cannot stand in for a top-k join with no ranking node above it.
    fn falls_back_for_lack_of_disk(&self) -> bool {
        !self.context.budget.can_spill() && self.spec.mode.top_k().is_none_or(|top_k| !top_k.is_final)
    }

    /// Sets up DataFusion's own join on the build rows in `left`.
    fn fall_back_to_stock(&self, left: SendableRecordBatchStream) -> Result<BuildState> {
        self.context.metrics().stock_joins.add(1);
        let right = self.spec.input(Side::Right);
        let right = match self.spec.stock.is_partitioned() {
            // A hash join keeps its unmatched rows in order only if its input declares one.
            true => ordered_plan_of(self.open(Side::Right)?, right.output_ordering().cloned())?,
            false => Arc::clone(right),
        };
        let join = self.spec.stock.runnable(Sides { left: plan_of(left)?, right })?;
        Ok(BuildState::Stock(match self.spec.mode.fusion() {
            Some(fusion) if !self.context.join.emits_pairs() => fusion.undo(join)?,
            _ => join,
        }))
    }
}
