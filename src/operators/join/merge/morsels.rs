//! Starts the cutter of a merge, and describes the join of each morsel and that of the rest.

use std::sync::{Arc, OnceLock};

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execute_stream;
use futures::future::poll_fn;
use futures::{FutureExt, StreamExt, stream};
use tokio::sync::mpsc;

use super::cut::{Cutting, Rest};
use super::outer_blocks::{OuterOrder, OuterRows};
use super::row_group_cutter::RowGroups;
use super::sliding::SlidingWindow;
use crate::operators::batches::source::{ordered_plan_of_partitions, stream_of};
use crate::operators::join::budget::Budget;
use crate::operators::join::plan::group::{GroupJoin, Uniqueness};
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::operators::join::plan::merge_plan::Merge;
use crate::operators::join::plan::mode::JoinMode;
use crate::operators::join::plan::spec::JoinSpec;
use crate::operators::partitions::shared::spawn;
use crate::operators::partitions::shared_stream::{SharedStream, shared_out};
use crate::plan::Plan;
use crate::side::{Side, Sides};

/// The morsels of one execution, which its partitions share.
pub struct Morsels {
    spec: Arc<JoinSpec>,
    rows: SharedStream<Sides<Vec<RecordBatch>>>,
    /// Set before the last morsel is taken, if the cutter has given up.
    rest: Arc<OnceLock<Arc<JoinSpec>>>,
}

impl Morsels {
    /// Starts to cut the inputs. `None` if they turn out to have no order, in which case they are still unread.
    pub async fn start(spec: Arc<JoinSpec>, merge: Arc<Merge>, budget: Budget) -> Result<Option<Self>> {
        let row_groups = RowGroups::of(&spec, &merge, &budget).await;
        let merge = match &row_groups {
            Some(row_groups) => Arc::clone(&row_groups.merge),
            None if merge.declared.is_some() => merge,
            None => return Ok(None),
        };
        let ((morsels, mut receiver), rest) = (mpsc::channel(1), Arc::new(OnceLock::new()));
        let (cutting, set_rest) = (Cutting { spec: Arc::clone(&spec), merge, budget, morsels }, Arc::clone(&rest));
        let cutter = spawn(async move {
            let rest = match (row_groups, &cutting.merge.declared) {
                (Some(row_groups), _) => row_groups.run(&cutting).await?,
                (None, Some(declared)) => match OuterOrder::Declared.open(&cutting).await? {
                    OuterRows::InOrder(outer) => SlidingWindow::new(&cutting, declared, outer)?.run().await?,
                    OuterRows::Repeating(outer, _) => {
                        let inner = Arc::clone(cutting.spec.input(cutting.merge.inner()));
                        Some(Rest { outer, inner, has_unique_keys: false })
                    }
                },
                (None, None) => None,
            };
            rest.map_or(Ok(()), |rest| join_of_rest(&cutting, rest).map(|join| drop(set_rest.set(join))))
        });
        let error = cutter.into_stream().filter_map(|outcome| std::future::ready(outcome.err().map(Err)));
        let rows = SharedStream::new(stream::poll_fn(move |context| receiver.poll_recv(context)).map(Ok).chain(error));
        Ok(Some(Self { spec, rows, rest }))
    }

    /// The join of the next morsel, which has one partition.
    pub async fn next(&self) -> Result<Option<Arc<JoinSpec>>> {
        let Some(mut rows) = poll_fn(|context| self.rows.poll_next(context)).await.transpose()? else {
            return Ok(None);
        };
        let inputs = Sides::try_from_fn(|side| {
            let batches = stream_of(&self.spec.input(side).schema(), std::mem::take(&mut rows[side]));
            input_of(&self.spec, side, vec![batches])
        })?;
        Ok(Some(Arc::new(JoinSpec { bounds: Vec::new(), ..join_of(&self.spec, inputs, true)? })))
    }

    /// After the last morsel, the join of any rows that are in none. All partitions have to run it.
    pub fn rest(&self) -> Option<&Arc<JoinSpec>> {
        self.rest.get()
    }
}

/// A plan of some rows of `side`. DataFusion's hash join, which may stand in, keeps an order only if it is declared.
fn input_of(spec: &JoinSpec, side: Side, partitions: Vec<SendableRecordBatchStream>) -> Result<Plan> {
    let declared = spec.declared_orders().filter(|_| spec.kept_order != KeptOrder::None && side == Side::Right);
    let is_outer = spec.merge.as_ref().is_some_and(|merge| merge.outer() == side);
    ordered_plan_of_partitions(partitions, declared.filter(|_| is_outer).map(|declared| declared.orders[side].clone()))
}

/// The join of `spec` on other `inputs`, without a merge.
fn join_of(spec: &JoinSpec, inputs: Sides<Plan>, has_unique_keys: bool) -> Result<JoinSpec> {
    let mode = match spec.mode.group().filter(|group| has_unique_keys && group.uniqueness == Uniqueness::Unknown) {
        Some(group) => {
            let uniqueness = Uniqueness::Known { row_ids: Vec::new() };
            JoinMode::Group(Arc::new(GroupJoin { uniqueness, ..GroupJoin::clone(group) }))
        }
        None => spec.mode.clone(),
    };
    let stock = spec.stock.with_one_build_side()?.with_inputs(inputs)?;
    Ok(JoinSpec { mode, merge: None, fetch: None, chunk_limit: usize::MAX, ..spec.with_stock(stock) })
}

/// The usual join needs one partition on the left, and one on the right for each output partition.
fn join_of_rest(Cutting { spec, merge, budget, .. }: &Cutting, rest: Rest) -> Result<Arc<JoinSpec>> {
    let Rest { outer, inner, has_unique_keys } = rest;
    let inputs = match merge.outer() {
        Side::Right => Sides {
            left: Arc::new(CoalescePartitionsExec::new(inner)) as Plan,
            right: input_of(spec, Side::Right, shared_out(outer, budget.partitions))?,
        },
        Side::Left if inner.output_partitioning().partition_count() == budget.partitions => {
            Sides { left: input_of(spec, Side::Left, vec![outer])?, right: inner }
        }
        Side::Left => {
            let inner = shared_out(execute_stream(inner, Arc::clone(&budget.task))?, budget.partitions);
            Sides { left: input_of(spec, Side::Left, vec![outer])?, right: input_of(spec, Side::Right, inner)? }
        }
    };
    join_of(spec, inputs, has_unique_keys).map(Arc::new)
}
