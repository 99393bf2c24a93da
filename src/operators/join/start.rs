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
//!
//! A group join for the top k goes the same way. One with aggregates branches off at once, to an [`Arrangement`].

use std::sync::{Arc, OnceLock};

use arrow::datatypes::SchemaRef;
use datafusion::common::{DataFusionError, Result, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::AcrossPartitions;
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties, execute_stream};

use super::budget::Budget;
use super::context::JoinContext;
use super::cost_model::{
    SORTED_ROWS_BEFORE_PRUNING, hash_join_beats_index, rows_before_top_k_pruning, rows_to_coalesce,
};
use super::definition::JoinDefinition;
use super::group::aggregates::arrangement::Arrangement;
use super::group::aggregates::block::Job;
use super::group::ranked_matches::{CandidateRanking, in_whole_groups};
use super::group::unique_keys::Keys;
use super::hash_join_fallback::read_for_hash_join;
use super::join_inputs::JoinInputs;
use super::merge::morsels::Morsels;
use super::plan::bounds::SharedBounds;
use super::plan::group::Uniqueness;
use super::plan::kept_order::KeptOrder;
use super::plan::spec::JoinSpec;
use super::plan::stock::StockJoin;
use super::probe::in_memory::InMemoryJoin;
use super::read::ahead::{PartitionStreams, ReadAhead};
use super::read::chunk::Chunk;
use super::read::probe_coalescer::ProbeCoalescer;
use super::sorted::as_of_join::AsOf;
use super::spill::numbering::{join_in_order, numbered_context};
use super::spill::row_numbers::numbered;
use super::spill::spilled::SpilledJoin;
use super::strategies::PartitionedInputs;
use super::top_k_pruning::prune_to_matches;
use crate::operators::batches::sender::{BatchSender, finish};
use crate::operators::batches::source::{estimated_rows, ordered_plan_of_partitions, plan_of};
use crate::operators::partitions::shared::{PerExecution, SharedWork};
use crate::operators::partitions::stragglers::Stragglers;
use crate::operators::resources::metrics::{EnclosingMetrics, JoinMetrics};
use crate::operators::resources::offload::cores;
use crate::operators::shared_scan::{Recording, SharedScanExec};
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
    build: OnceLock<SharedWork<Prepared>>,
    /// In its place, for a group join with aggregates.
    arrangement: OnceLock<SharedWork<Arrangement>>,
    coalescer: Arc<ProbeCoalescer>,
    /// What the left side of a self-join keeps for the right.
    recording: OnceLock<Option<Arc<Recording>>>,
    /// In place of all that, if the inputs are merged.
    morsels: OnceLock<SharedWork<Option<Morsels>>>,
    /// The execution of the join of the rows that a merge has left over.
    rest: OnceLock<Result<Box<Self>, Arc<DataFusionError>>>,
}

impl Execution {
    fn new(spec: &JoinSpec, left_partitions: usize) -> Result<Self> {
        Ok(Self {
            shared_bounds: Arc::new(SharedBounds::new(spec.bounds.clone(), left_partitions)?),
            build: OnceLock::new(),
            arrangement: OnceLock::new(),
            coalescer: Arc::default(),
            recording: OnceLock::new(),
            morsels: OnceLock::new(),
            rest: OnceLock::new(),
        })
    }
}

/// The outcome of the first phase.
struct Prepared {
    build: BuildState,
    /// The partitions of the probe side, if they have been opened already.
    right: Option<PartitionStreams>,
    /// What is known of the keys of a group join.
    keys: Keys,
}

/// Where the build side has ended up, which decides how the probe side is joined.
enum BuildState {
    InMemory(Box<InMemoryJoin>),
    Spilled(Arc<SpilledJoin>),
    /// Both inputs are in memory, partitioned for a published algorithm.
    Published(Box<PartitionedInputs>),
    /// DataFusion's own join runs instead. This is that join, with the build rows as its left input.
    Stock(Arc<dyn ExecutionPlan>),
}

impl BuildState {
    /// Joins some `right` rows, unless another join reads the probe side.
    async fn join(
        &self,
        context: &Arc<JoinContext>,
        right: SendableRecordBatchStream,
        sender: &mut BatchSender,
    ) -> Result<()> {
        match self {
            Self::InMemory(left) => left.join(context, right, sender).await,
            Self::Spilled(left) if context.join.kept_order != KeptOrder::None => {
                join_in_order(left, context, right, sender).await
            }
            Self::Spilled(left) => left.join(context, right, sender).await,
            Self::Published(_) | Self::Stock(_) => internal_err!("this join reads its probe side itself"),
        }
    }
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
        if given != left_partitions && spec.declared_orders().is_none() {
            return internal_err!("PrefapJoinExec needs {left_partitions} left partitions, but has {given}");
        }
        let execution = self.execution.claim(partition, partitions, || Execution::new(spec, left_partitions))?;
        let sharing = partitions / left_partitions;
        let budget = Budget {
            task: Arc::clone(&task),
            metrics: partition_metrics(spec, metrics, partition, &task),
            partitions,
            sharing,
            active: if may_move_rows(spec, properties) { sharing.min(cores()) } else { sharing },
            peers: 1,
            chunk_limit: spec.chunk_limit,
        };
        let context = Arc::new(JoinContext { join: JoinDefinition::of(spec), budget });
        let baseline = context.metrics().baseline.clone();
        let batch_size = context.budget.batch_size().min(spec.fetch.unwrap_or(usize::MAX));
        let stragglers = self.stragglers.claim(partition, partitions, || Ok(Stragglers::default()))?;
        let inputs = JoinInputs {
            spec: Arc::clone(spec),
            budget: context.budget.clone(),
            partition,
            shared_bounds: Arc::clone(&execution.shared_bounds),
            stragglers: Arc::downgrade(&stragglers),
        };
        let output_partition =
            OutputPartition { inputs, context, schema: Arc::clone(properties.eq_properties.schema()) };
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

/// A join that runs inside a group join counts its work in that one's metrics, but not its output.
fn partition_metrics(
    spec: &JoinSpec,
    set: &ExecutionPlanMetricsSet,
    partition: usize,
    task: &TaskContext,
) -> JoinMetrics {
    let metrics = JoinMetrics::new(set, partition);
    match task.session_config().get_extension::<EnclosingMetrics>() {
        Some(enclosing) => enclosing.0.with_baseline_of(metrics),
        None if spec.mode.group().is_some_and(|group| group.aggregates().is_some()) => {
            metrics.with_aggregates(set, partition)
        }
        None => metrics,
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
    inputs: JoinInputs,
    context: Arc<JoinContext>,
    /// The schema of the output.
    schema: SchemaRef,
}

impl OutputPartition {
    /// Sends the output of this partition.
    async fn produce(self, execution: Arc<Execution>, mut sender: BatchSender) -> Result<()> {
        let (spec, budget) = (&self.inputs.spec, &self.context.budget);
        if spec.kept_order != KeptOrder::None {
            sender.keep_order();
        }
        let Some(merge) = &spec.merge else { return self.join(&execution, &mut sender).await };
        let start = || SharedWork::new(Morsels::start(Arc::clone(spec), Arc::clone(merge), budget.clone()));
        let morsels = execution.morsels.get_or_init(start).result().await?;
        let Some(morsels) = &*morsels else { return self.join(&execution, &mut sender).await };

        let (partitions, chunk_limit) = (budget.partitions, usize::MAX);
        while let Some(morsel) = morsels.next().await? {
            let budget = Budget { partitions: 1, peers: partitions, chunk_limit, ..budget.alone() };
            let execution = Execution::new(&morsel, 1)?;
            self.for_join(morsel, &execution, budget, 0).join(&execution, &mut sender).await?;
            sender.yield_if_due().await;
        }
        let Some(rest) = morsels.rest() else { return Ok(()) };
        let execution = execution.rest.get_or_init(|| Execution::new(rest, 1).map(Box::new).map_err(Arc::new));
        let execution = execution.as_ref().map_err(|error| DataFusionError::Shared(Arc::clone(error)))?;
        let budget = Budget { sharing: partitions, active: partitions, chunk_limit, ..budget.clone() };
        self.for_join(Arc::clone(rest), execution, budget, self.inputs.partition).join(execution, &mut sender).await
    }

    /// A `partition` of another join, which runs inside this one.
    fn for_join(&self, spec: Arc<JoinSpec>, execution: &Execution, budget: Budget, partition: usize) -> Self {
        let context = Arc::new(JoinContext { join: JoinDefinition::of(&spec), budget: budget.clone() });
        let (shared_bounds, stragglers) = (Arc::clone(&execution.shared_bounds), self.inputs.stragglers.clone());
        let inputs = JoinInputs { spec, budget, partition, shared_bounds, stragglers };
        Self { inputs, context, schema: Arc::clone(&self.schema) }
    }

    /// Waits for the build side, joins this partition of the probe side with it, and sends the result.
    async fn join(&self, execution: &Execution, sender: &mut BatchSender) -> Result<()> {
        let (context, JoinInputs { spec, partition, .. }) = (&self.context, &self.inputs);
        execution
            .recording
            .get_or_init(|| Recording::start(&spec.stock.inputs(), || context.budget.recording_memory()));
        if let Some((group, plan)) = spec.mode.group().and_then(|group| Some((group, group.aggregates()?))) {
            let job = Job { context: Arc::clone(context), plan: Arc::clone(plan) };
            let (moved_job, group, inputs) = (job.clone(), Arc::clone(group), self.inputs.clone());
            let arrange = || SharedWork::new(async move { Arrangement::new(&moved_job, &group, &inputs).await });
            execution.arrangement.get_or_init(arrange).result().await?.run(&job, *partition, sender).await?;
            return sender.flush().await;
        }

        let handle = execution.coalescer.enter();
        let prepare = || SharedWork::new(self.clone().prepare());
        let prepared = match spec.stock.is_partitioned() {
            true => prepare().result().await?,
            false => execution.build.get_or_init(prepare).result().await?,
        };
        // The probe side is opened only after the build, so that its scans see the dynamic filters.
        let right = match (&prepared.build, &prepared.right) {
            (BuildState::Published(inputs), _) => {
                inputs.join(context, *partition, sender).await?;
                return sender.flush().await;
            }
            (BuildState::Stock(join), _) => {
                let partition = if spec.stock.is_partitioned() { 0 } else { *partition };
                return sender.forward(join.execute(partition, Arc::clone(&context.budget.task))?).await;
            }
            (_, Some(opened)) => opened.take(*partition),
            (_, None) => Some(self.inputs.open_right()?),
        };
        let Some(mut right) = right else { return Ok(()) };
        if let (BuildState::InMemory(left), Keys::Unique) = (&prepared.build, prepared.keys)
            && let Some(rows) = rows_to_coalesce(context, left.indexed_rows())
        {
            right = handle.coalesce(context.budget.clone(), right, rows, estimated_rows(spec.input(Side::Right)));
        }
        self.probe(prepared, right, sender).await?;
        sender.flush().await
    }

    /// Joins the `right` rows, and ranks the result if a group join needs that.
    async fn probe(
        &self,
        prepared: Arc<Prepared>,
        right: SendableRecordBatchStream,
        sender: &mut BatchSender,
    ) -> Result<()> {
        let group = self.inputs.spec.mode.group().and_then(|group| Some((group, group.top_k()?)));
        let ranking = group.map(|(group, top_k)| {
            CandidateRanking::new(&self.context, group, top_k, prepared.keys, Arc::clone(&self.schema))
        });
        let Some(ranking) = ranking.transpose()?.flatten() else {
            return prepared.build.join(&self.context, right, sender).await;
        };
        let candidates_of = |right| {
            let (prepared, context) = (Arc::clone(&prepared), Arc::clone(&ranking.context));
            BatchSender::stream(
                Arc::clone(&context.join.output.schema),
                context.budget.batch_size(),
                |mut sender| async move {
                    prepared.build.join(&context, right, &mut sender).await?;
                    sender.flush().await
                },
            )
        };
        let joined_in_parts = prepared.keys == Keys::Unique && matches!(prepared.build, BuildState::InMemory(_));
        ranking.run(right, joined_in_parts, candidates_of, sender).await
    }

    /// Prepares the build side. For a group join, it then checks the keys of the probe side, unless those are known.
    async fn prepare(self) -> Result<Prepared> {
        let (mut right, budget) = (None, &self.context.budget);
        let build = self.prepare_build_side(&mut right).await?;
        let Some(group) = self.inputs.spec.mode.group().filter(|group| group.uniqueness == Uniqueness::Unknown) else {
            let right = right.map(|right| PartitionStreams::new(right.into_partitions()));
            return Ok(Prepared { build, right, keys: Keys::Unique });
        };
        let (keys, right) = in_whole_groups(group, right.map_or_else(|| self.read_right_ahead(), Ok)?, budget).await?;
        Ok(Prepared { build, right: Some(PartitionStreams::new(right)), keys })
    }

    fn read_right_ahead(&self) -> Result<ReadAhead> {
        Ok(ReadAhead::new(self.inputs.open_all(Side::Right)?, self.context.budget.outer_memory()))
    }

    /// Reads the build side, and decides how the join runs. If it has to read the probe side too, it leaves that in
    /// `right`.
    async fn prepare_build_side(&self, right: &mut Option<ReadAhead>) -> Result<BuildState> {
        let (context, left) = (&self.context, self.inputs.open_left()?);
        if let Some(published) = self.inputs.spec.published {
            let right =
                execute_stream(Arc::clone(self.inputs.spec.input(Side::Right)), Arc::clone(&context.budget.task))?;
            let inputs = PartitionedInputs::new(context, published.parameters, Sides { left, right });
            return Ok(BuildState::Published(Box::new(inputs.await?)));
        }
        let (mut chunk, rest) = self.read_build_side(left, right).await?;
        let Some(rest) = rest else {
            if hash_join_beats_index(&context.join, &chunk)? {
                return self.fall_back_to_stock(chunk.replay(context, None));
            }
            let builds = context.budget.partitions / context.budget.sharing;
            let expected_probes = estimated_rows(self.inputs.spec.input(Side::Right)).unwrap_or(0) / builds;
            return Ok(BuildState::InMemory(Box::new(InMemoryJoin::new(context, chunk, expected_probes).await?)));
        };
        if self.falls_back_for_lack_of_disk() {
            return self.fall_back_to_stock(chunk.replay(context, Some(rest)));
        }
        match read_for_hash_join(context, &mut chunk, rest).await? {
            Some(rest) => self.spill(chunk.replay(context, Some(rest))).await,
            None => self.fall_back_to_stock(chunk.replay(context, None)),
        }
    }

    /// Reads as much of the build side as can be indexed in memory, and also returns the unread rest, if any.
    ///
    /// If a top-k join finds its probe side to be much the smaller one, it prunes the build rows on the way.
    async fn read_build_side(
        &self,
        input: SendableRecordBatchStream,
        right: &mut Option<ReadAhead>,
    ) -> Result<(Chunk, Option<SendableRecordBatchStream>)> {
        let context = &self.context;
        let chunk = Chunk::empty(context.budget.build_memory(context.budget.sharing));
        // DataFusion's join opens the probe side by itself.
        let may_fall_back = self.falls_back_for_lack_of_disk()
            || (context.join.may_use_hash_join() && context.join.condition.has_equalities());
        let may_read_ahead = context.join.needs_only_top_k_rows()
            && !context.join.probe_is_unbounded
            && !may_fall_back
            && SharedScanExec::below(self.inputs.spec.input(Side::Right)).is_none();
        let Some(top_k) = context.join.mode.top_k().filter(|_| may_read_ahead) else {
            return chunk.read_on(context, Side::Left, input, 0..usize::MAX).await;
        };
        let top_k_rows =
            estimated_rows(self.inputs.spec.input(Side::Right)).map(|rows| rows.saturating_mul(top_k.count as usize));
        let mut chunk_rows = rows_before_top_k_pruning(top_k_rows);
        let mut read = chunk.read_on(context, Side::Left, input, 0..chunk_rows).await?;
        if let Some(rest) = read.1.take_if(|_| read.0.rows >= chunk_rows && AsOf::of(&context.join, &read.0).is_some())
        {
            chunk_rows = chunk_rows.max(SORTED_ROWS_BEFORE_PRUNING);
            read = read.0.read_on(context, Side::Left, rest, 0..chunk_rows).await?;
        }
        if read.1.is_some() {
            // Pruning is tried only if the top k of all probes would be at most half of the rows read so far.
            let (probes, most_rows) =
                (right.insert(self.read_right_ahead()?), read.0.rows / (2 * top_k.count as usize));
            if probes.read_up_to(most_rows).await? {
                read = prune_to_matches(context, read, &probes.batches(), chunk_rows, top_k.is_final).await?;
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
        let expected_rows = estimated_rows(self.inputs.spec.input(Side::Left))
            .map(|rows| rows / (context.budget.partitions / context.budget.sharing));
        Ok(BuildState::Spilled(Arc::new(SpilledJoin::new(&context, left, expected_rows).await?)))
    }

    /// Whether a build side that does not fit goes to DataFusion's join, which needs less memory and so may still
    /// succeed. That join emits every match, so it cannot stand in for a group join.
    fn falls_back_for_lack_of_disk(&self) -> bool {
        let spec = &self.inputs.spec;
        let loses_order = spec.kept_order != KeptOrder::None && matches!(spec.stock, StockJoin::NestedLoop(_));
        !self.context.budget.can_spill() && spec.mode.group().is_none() && !loses_order
    }

    /// Sets up DataFusion's own join on the build rows in `left`.
    fn fall_back_to_stock(&self, left: SendableRecordBatchStream) -> Result<BuildState> {
        self.context.metrics().stock_joins.add(1);
        let right = self.inputs.spec.input(Side::Right);
        let right = match self.inputs.spec.stock.is_partitioned() {
            // A hash join keeps its unmatched rows in order only if its input declares one.
            true => ordered_plan_of_partitions(vec![self.inputs.open_right()?], right.output_ordering().cloned())?,
            false => Arc::clone(right),
        };
        let join = self.inputs.spec.stock.runnable(Sides { left: plan_of(left)?, right })?;
        Ok(BuildState::Stock(match self.inputs.spec.mode.fusion() {
            Some(fusion) if !self.context.join.emits_pairs() => fusion.undo(join)?,
            _ => join,
        }))
    }
}
