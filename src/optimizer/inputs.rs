//! Arranges a join's inputs, where later rules will still adapt the plan.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::config::ConfigOptions;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;

use super::eligibility::has_usable_filter;
use crate::operators::batches::source::estimated_rows;
use crate::operators::join::cost_model::MAX_SCAN_PROBES;
use crate::operators::join::exec::PrefapJoinExec;
use crate::operators::join::plan::stock::StockJoin;
use crate::operators::resources::offload::cores;
use crate::operators::spread::SpreadExec;
use crate::output::kernels::batches_always_merge;
use crate::plan::Plan;
use crate::side::{Side, Sides};

/// A join of fewer possible pairs is done before a second thread has started.
const PARALLEL_PAIRS: usize = 1 << 20;
/// With this many batches for each core, dealing whole batches is even enough.
const EVEN_BATCHES: usize = 4;
/// So few rows are often one row group, and so all in one of their partitions.
const UNEVEN_ROWS: usize = 1 << 18;
const SLICES_PER_CORE: usize = 32;

/// The join with its sides exchanged, if its left side is endless or the rows of another Prefap join.
///
/// Those may be far too many to collect. On the right they stream, and this join's
/// bounds reach the other one before it starts.
pub fn swap_sides(plan: &Plan, config: &ConfigOptions) -> Result<Option<Plan>> {
    let [left, right] = plan.children()[..] else { return Ok(None) };
    if right.boundedness().is_unbounded() {
        return Ok(None);
    }
    let is_endless = left.boundedness().is_unbounded();
    if let Some(join) = plan.downcast_ref::<HashJoinExec>() {
        let swaps = is_endless && !join.null_aware;
        return swaps.then(|| join.swap_inputs(*join.partition_mode())).transpose();
    }
    let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>() else { return Ok(None) };
    let may_be_larger = |lower: &Plan| match [lower.children()[0], lower.children()[1], right].map(estimated_rows) {
        [Some(a), Some(b), Some(right_rows)] => a.saturating_mul(b) > right_rows,
        _ => true,
    };
    let streams_better =
        config.optimizer.join_reordering && join_below(right).is_none() && join_below(left).is_some_and(may_be_larger);
    let swaps = (is_endless || streams_better) && has_usable_filter(join.filter(), plan)?;
    swaps.then(|| join.swap_inputs()).transpose()
}

/// Spreads a right input of few batches over all partitions. Also returns the most
/// rows that a partition should take at once.
pub fn spread_right(stock: StockJoin, config: &ConfigOptions) -> Result<(StockJoin, usize)> {
    let (left, right) = (stock.input(Side::Left), stock.input(Side::Right));
    let partitions = config.execution.target_partitions;
    let busy = || partitions.min(cores());
    let may_spread = matches!(stock, StockJoin::NestedLoop(_))
        && join_below(right).is_none()
        && partitions > 1
        && (right.output_partitioning().partition_count() == 1 || batches_always_merge(&right.schema()))
        && config.optimizer.enable_round_robin_repartition
        && !right.boundedness().is_unbounded();
    let few_batches = |&rows: &usize| {
        rows <= (EVEN_BATCHES * busy() * config.execution.batch_size.get()).max(UNEVEN_ROWS)
            && estimated_rows(left).is_some_and(|left_rows| left_rows.saturating_mul(rows) >= PARALLEL_PAIRS)
            && rows > MAX_SCAN_PROBES
    };
    let Some(rows) = may_spread.then(|| estimated_rows(right)).flatten().filter(few_batches) else {
        return Ok((stock, usize::MAX));
    };
    let slice_rows = (rows / (busy() * SLICES_PER_CORE)).max(64);
    let right = Arc::new(SpreadExec::new(Arc::clone(right), partitions, slice_rows));
    Ok((stock.with_inputs(Sides { left: Arc::clone(left), right })?, rows.div_ceil(partitions)))
}

/// The inequality join that the rows of `plan` come from, if a bound can reach it.
fn join_below(plan: &Plan) -> Option<&Plan> {
    if let Some(join) = PrefapJoinExec::spec_of(plan) {
        return join.is_plain().then_some(plan);
    }
    // One whose order matters is still DataFusion's at this point.
    if let Some(join) = plan.downcast_ref::<HashJoinExec>() {
        return has_usable_filter(join.filter(), plan).ok()?.then_some(plan);
    }
    let is_transparent = plan.is::<ProjectionExec>()
        || plan.is::<FilterExec>()
        || plan.is::<RepartitionExec>()
        || plan.is::<CoalescePartitionsExec>()
        || plan.is::<SpreadExec>();
    (is_transparent && plan.fetch().is_none()).then(|| join_below(plan.children()[0]))?
}
