//! What one output partition is to compute, and with which resources.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::SchemaRef;
use datafusion::common::{JoinType, Result};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlanProperties;
use futures::TryStreamExt;

use super::plan::kept_order::KeptOrder;
use super::plan::spec::JoinSpec;
use super::plan::top_k::TopK;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::probe::search::Wanted;
use crate::column_mapping::ColumnMapping;
use crate::condition::decomposed::{Condition, KeyUse};
use crate::condition::disjunct::Disjunct;
use crate::operators::batches::sender::BatchSender;
use crate::operators::resources::memory::Memory;
use crate::operators::resources::metrics::{JoinMetrics, Phase};
use crate::output::aggregates::fused::FusedAggregate;
use crate::output::aggregates::totals::{Folded, IndexedMeasures};
use crate::output::columns::Columns;
use crate::output::unpaired_rows::{UnpairedRows, asks_existence};
use crate::side::{Side, Sides};

#[derive(Debug, Clone)]
pub struct JoinContext {
    pub condition: Arc<Condition>,
    pub join_type: JoinType,
    pub inputs: Sides<SchemaRef>,
    pub output: ColumnMapping,
    /// The aggregate to emit instead of pairs.
    pub aggregate: Option<Arc<FusedAggregate>>,
    /// Which matches of each right row to emit, if not all.
    pub top_k: Option<Arc<TopK>>,
    pub task: Arc<TaskContext>,
    pub metrics: JoinMetrics,
    /// The number of output partitions.
    pub partitions: usize,
    /// How many of them share one collected left side: all, or each has its own.
    pub sharing: usize,
    /// How many of those hold a load of right rows at a time: all, unless their rows are gathered.
    pub busy: usize,
    pub kept_order: KeptOrder,
    /// The most right rows to gather before joining them.
    pub chunk_limit: usize,
    /// Whether the right side never ends, so that no result may be held back.
    pub probe_is_unbounded: bool,
}

impl JoinContext {
    /// For a join that has one partition, and emits all its pairs.
    pub fn new(
        condition: Arc<Condition>,
        join_type: JoinType,
        inputs: Sides<SchemaRef>,
        output: ColumnMapping,
        task: Arc<TaskContext>,
        metrics: JoinMetrics,
    ) -> Self {
        Self {
            condition,
            join_type,
            inputs,
            output,
            aggregate: None,
            top_k: None,
            task,
            metrics,
            partitions: 1,
            sharing: 1,
            busy: 1,
            kept_order: KeptOrder::None,
            chunk_limit: usize::MAX,
            probe_is_unbounded: false,
        }
    }

    /// For a join that has one partition.
    pub fn of(spec: &JoinSpec, task: Arc<TaskContext>, metrics: JoinMetrics) -> Self {
        Self {
            aggregate: spec.fusion.as_ref().map(|fusion| Arc::clone(&fusion.aggregate)),
            top_k: spec.top_k.clone(),
            kept_order: spec.kept_order,
            chunk_limit: spec.chunk_limit,
            probe_is_unbounded: spec.input(Side::Right).boundedness().is_unbounded(),
            ..Self::new(
                Arc::clone(&spec.condition),
                spec.join_type(),
                spec.input_schemas(),
                spec.stock.mapping(),
                task,
                metrics,
            )
        }
    }

    /// Whether the hash join may run instead. It emits every match, and waits to fill its batches.
    pub fn may_hand_over(&self) -> bool {
        self.top_k.is_none() && !self.probe_is_unbounded
    }

    pub fn batch_size(&self) -> usize {
        self.task.session_config().batch_size()
    }

    /// Input batches are cut to this size, which bounds the work between two chances to yield.
    pub fn input_batch_rows(&self) -> usize {
        self.batch_size().max(8192)
    }

    /// The threads for work that `partitions` output partitions are waiting for.
    pub fn threads_for(&self, partitions: usize) -> usize {
        (self.task.session_config().target_partitions() * partitions / self.partitions).max(1)
    }

    /// The collected rows of all partitions get half of the pool.
    pub fn build_memory(&self, sharing: usize) -> Memory {
        let share = 0.5 * sharing as f64 / self.partitions as f64;
        Memory::new("PrefapJoinBuild", self.task.memory_pool(), share, self.metrics.build_memory.clone())
    }

    /// Rows that are held for the hash join may fill most of the pool, as they would without Prefap.
    pub fn hash_join_memory(&self) -> Memory {
        let share = 0.9 * self.sharing as f64 / self.partitions as f64;
        Memory::new("PrefapJoinBuild", self.task.memory_pool(), share, self.metrics.build_memory.clone()).insisting()
    }

    /// The loads of all partitions get a quarter of the pool.
    pub fn probe_memory(&self) -> Memory {
        let share = 0.25 / self.partitions as f64;
        Memory::new("PrefapJoinProbe", self.task.memory_pool(), share, self.metrics.probe_memory.clone())
    }

    /// For best matches, right rows that are read ahead and summaries of spilled pieces each get an eighth of the pool.
    pub fn top_k_memory(&self) -> Memory {
        let share = 0.125 * self.sharing as f64 / self.partitions as f64;
        Memory::new("PrefapJoinBuild", self.task.memory_pool(), share, self.metrics.build_memory.clone())
    }

    /// For a partition that has some left rows to itself.
    pub fn alone(&self) -> Self {
        Self { sharing: 1, busy: 1, ..self.clone() }
    }

    pub fn unpaired_rows(&self, side: Side) -> Option<UnpairedRows> {
        UnpairedRows::of(self.join_type, side)
    }

    /// The aggregate, if it takes in all matches, and not just those that are swept.
    pub fn folded(&self) -> Option<&FusedAggregate> {
        self.aggregate.as_deref().filter(|aggregate| !aggregate.groups_by_both_sides)
    }

    pub fn emits_pairs(&self) -> bool {
        !asks_existence(self.join_type) && self.folded().is_none()
    }

    pub fn emits_pairs_of(&self, disjunct: &Disjunct) -> bool {
        self.emits_pairs() && !disjunct.only_marks
    }

    /// Whether the right rows have to probe one after another. Rows that stand alone are in order anyway.
    pub fn emits_pairs_in_order(&self) -> bool {
        self.kept_order != KeptOrder::None && self.emits_pairs()
    }

    /// Whether rows of `side` that are put in index order have to remember their place in the input.
    pub fn needs_origins(&self, side: Side) -> bool {
        self.unpaired_rows(side).is_some() || (side == Side::Left && self.kept_order == KeptOrder::RightThenLeft)
    }

    /// The side whose rows each need just one answer, which only probes get.
    pub fn asking_side(&self, disjunct: &Disjunct) -> Option<Side> {
        if self.top_k.is_some() {
            return Some(Side::Right);
        }
        let by_first_match = || Side::BOTH.into_iter().find(|&side| self.needs_one_match(disjunct, side));
        self.folded().map_or_else(by_first_match, |aggregate| aggregate.probing)
    }

    /// Whether a row of `probing` is done with once it has a match.
    pub fn needs_one_match(&self, disjunct: &Disjunct, probing: Side) -> bool {
        (asks_existence(self.join_type) || disjunct.only_marks)
            && self.top_k.is_none()
            && self.unpaired_rows(probing).is_some()
    }

    /// How many matches of the keys each row of `probing` needs.
    pub fn wanted(&self, disjunct: &Disjunct, probing: Side) -> Wanted {
        let is_enough = self.needs_one_match(disjunct, probing) && disjunct.residuals.is_empty();
        if is_enough { Wanted::Any } else { Wanted::Every }
    }

    /// The join that tells which left rows have a match, where the best matches alone do not.
    pub fn for_left_marks(&self) -> Option<Self> {
        (self.top_k.is_some() && self.unpaired_rows(Side::Left) == Some(UnpairedRows::Unmatched)).then(|| Self {
            join_type: JoinType::LeftAnti,
            top_k: None,
            ..self.clone()
        })
    }

    /// Whether a left row is of no use unless it is among some right row's best matches.
    pub fn needs_only_top_k_rows(&self) -> bool {
        self.top_k.is_some() && self.unpaired_rows(Side::Left).is_none()
    }

    /// DataFusion's join needs less memory, so it may still succeed. It emits every match.
    pub fn hands_over_for_lack_of_disk(&self) -> bool {
        !self.task.runtime_env().disk_manager.tmp_files_enabled()
            && self.top_k.as_ref().is_none_or(|top_k| !top_k.is_final)
    }

    /// Whether an aggregate may have to sweep, which costs a pass over the index each time.
    pub fn may_sweep(&self) -> bool {
        let is_scattered = |own: &Arc<Disjunct>| own.inequalities.len() > 1 || !own.residuals.is_empty();
        self.aggregate.as_ref().is_some_and(|aggregate| {
            aggregate.groups_by_both_sides || self.condition.disjuncts(KeyUse::Exact).iter().any(is_scattered)
        })
    }

    /// The columns of `side` that are read once a pair is found.
    pub fn carried_columns(&self, disjunct: &Disjunct, side: Side) -> Vec<usize> {
        let fused = self.aggregate.iter().flat_map(|aggregate| aggregate.expressions());
        let mappings =
            disjunct.residuals.iter().map(|residual| &residual.row).chain(fused).map(|expression| &expression.mapping);
        let mappings = mappings.chain(Some(&self.output).filter(|_| self.emits_pairs_of(disjunct)));
        let mut columns: Vec<usize> = mappings.flat_map(|mapping| mapping.columns_of(side)).collect();
        columns.sort_unstable();
        columns.dedup();
        columns
    }

    /// What a fused aggregate needs from the indexed rows.
    pub fn measures(&self, side: Side, columns: &Columns, threads: &Threads) -> Result<IndexedMeasures> {
        let measures = self.aggregate.as_ref().map_or(&[][..], |aggregate| &aggregate.measures);
        IndexedMeasures::new(measures, side, columns, threads)
    }

    /// Emits the aggregate state of the rows of `columns` that have a match.
    pub async fn send_aggregates(
        &self,
        side: Side,
        columns: &Columns,
        folded: Folded,
        class: &[ArrayRef],
        sender: &mut BatchSender,
    ) -> Result<()> {
        let Some(aggregate) = &self.aggregate else { return Ok(()) };
        sender.send_past(self.metrics.time(Phase::Output, || aggregate.matched(side, columns, folded, class))?).await
    }

    /// `send_unpaired` for each of `batches`.
    pub async fn send_all_unpaired(
        &self,
        side: Side,
        mut batches: SendableRecordBatchStream,
        matched: &BooleanBuffer,
        sender: &mut BatchSender,
    ) -> Result<()> {
        let mut first_row = 0;
        while let Some(batch) = batches.try_next().await? {
            self.send_unpaired(side, &batch, &matched.slice(first_row, batch.num_rows()), sender).await?;
            first_row += batch.num_rows();
        }
        Ok(())
    }

    /// Emits the rows of `batch` that the join type wants, given which of them matched.
    pub async fn send_unpaired(
        &self,
        side: Side,
        batch: &RecordBatch,
        matched: &BooleanBuffer,
        sender: &mut BatchSender,
    ) -> Result<()> {
        let Some(unpaired_rows) = self.unpaired_rows(side) else { return Ok(()) };
        let rows = self.metrics.time(Phase::Output, || match self.folded() {
            Some(aggregate) => aggregate.unmatched(side, batch, matched),
            None => unpaired_rows.select(&self.output, side, batch, matched),
        })?;
        sender.send(rows).await?;
        sender.yield_if_due().await;
        Ok(())
    }
}
