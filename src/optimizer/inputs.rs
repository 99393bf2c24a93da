//! Swaps the sides of a join, and spreads a small probe side over all partitions.
//!
//! Both change the join's partitioning, so they are done only when `EnsureRequirements` is still to run.
//!
//! In a chain of inequality joins, the output of the lower join may be far too large to collect. [`swap_sides`] makes
//! it the probe side, where it streams. The upper join's dynamic filters then also reach the lower one before it
//! starts. For `r JOIN s ON a <= b JOIN t ON b <= c`:
//!
//! ```text
//! NestedLoopJoinExec: filter=b <= c            PrefapJoinExec: on=[c >= b]
//!   NestedLoopJoinExec: filter=a <= b            t
//!     r                                  ──►     PrefapJoinExec: on=[a <= b]
//!     s                                            r
//!   t                                              s
//! ```
//!
//! A probe side of a few batches can still make a great many pairs, and a round-robin repartition of whole batches
//! would leave cores idle. [`spread_probe_side`] hands it out in small slices. With 5,000 rows in each table:
//!
//! ```text
//! NestedLoopJoinExec: filter=a <= b            PrefapJoinExec: on=[a <= b]
//!   r                                    ──►     r
//!   s                                            PrefapSpreadExec: partitions=2, slice_rows=78
//!                                                  s
//! ```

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
use crate::output::kernels::can_always_concat;
use crate::plan::Plan;
use crate::side::{Side, Sides};

/// A join with fewer possible pairs is not spread, as it is done before a second thread has started.
const PARALLEL_PAIRS: usize = 1 << 20;
/// With more batches for each core than this, distributing whole batches balances the work well enough.
const EVEN_BATCHES: usize = 4;
/// An input of up to this many rows is often a single row group, so that one of its partitions has all the rows.
const UNEVEN_ROWS: usize = 1 << 18;
/// A spread input is cut into about this many slices for each core.
const SLICES_PER_CORE: usize = 32;
const MIN_SLICE_ROWS: usize = 64;

/// Returns the join with its sides swapped, if its build side is unbounded or the output of another inequality join.
///
/// The result may be a projection over the join, which restores the column order.
pub fn swap_sides(plan: &Plan, config: &ConfigOptions) -> Result<Option<Plan>> {
    let [left, right] = plan.children()[..] else { return Ok(None) };
    if right.boundedness().is_unbounded() {
        return Ok(None);
    }
    let is_left_unbounded = left.boundedness().is_unbounded();
    if let Some(join) = plan.downcast_ref::<HashJoinExec>() {
        let swaps = is_left_unbounded && !join.null_aware;
        return swaps.then(|| join.swap_inputs(*join.partition_mode())).transpose();
    }
    let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>() else { return Ok(None) };
    let may_be_larger = |lower: &Plan| match [lower.children()[0], lower.children()[1], right].map(estimated_rows) {
        [Some(a), Some(b), Some(right_rows)] => a.saturating_mul(b) > right_rows,
        _ => true,
    };
    let streams_better =
        config.optimizer.join_reordering && join_below(right).is_none() && join_below(left).is_some_and(may_be_larger);
    let swaps = (is_left_unbounded || streams_better) && has_usable_filter(join.filter(), plan)?;
    swaps.then(|| join.swap_inputs()).transpose()
}

/// Puts a [`SpreadExec`] on the probe side of a nested-loop join, if that side has few batches.
///
/// Also returns the most probe-side rows that a partition may take as one chunk, which keeps it from taking all the
/// slices. That is `usize::MAX` if the side is not spread.
///
/// A join that `searches_tree` takes so long for each row that a few uneven row groups are worth spreading too.
pub fn spread_probe_side(stock: StockJoin, searches_tree: bool, config: &ConfigOptions) -> Result<(StockJoin, usize)> {
    let (left, right) = (stock.input(Side::Left), stock.input(Side::Right));
    let partitions = config.execution.target_partitions;
    let busy_cores = || partitions.min(cores());
    let may_spread = matches!(stock, StockJoin::NestedLoop(_))
        && join_below(right).is_none()
        && partitions > 1
        && (right.output_partitioning().partition_count() == 1 || can_always_concat(&right.schema()))
        && config.optimizer.enable_round_robin_repartition
        && !right.boundedness().is_unbounded();
    let uneven_rows = if searches_tree { 8 * UNEVEN_ROWS } else { UNEVEN_ROWS };
    let few_batches = |&rows: &usize| {
        rows <= (EVEN_BATCHES * busy_cores() * config.execution.batch_size.get()).max(uneven_rows)
            && estimated_rows(left).is_some_and(|left_rows| left_rows.saturating_mul(rows) >= PARALLEL_PAIRS)
            && rows > MAX_SCAN_PROBES
    };
    let Some(rows) = may_spread.then(|| estimated_rows(right)).flatten().filter(few_batches) else {
        return Ok((stock, usize::MAX));
    };
    let slice_rows = (rows / (busy_cores() * SLICES_PER_CORE)).max(MIN_SLICE_ROWS);
    let right = Arc::new(SpreadExec::new(Arc::clone(right), partitions, slice_rows));
    Ok((stock.with_inputs(Sides { left: Arc::clone(left), right })?, rows.div_ceil(partitions)))
}

/// Returns the inequality join that produces the rows of `plan`, if a dynamic filter can be pushed down to it.
fn join_below(plan: &Plan) -> Option<&Plan> {
    if let Some(join) = PrefapJoinExec::spec_of(plan) {
        return join.is_plain().then_some(plan);
    }
    // A hash join whose order matters is still DataFusion's at this point, and is replaced later.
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
