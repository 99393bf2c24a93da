//! Arranges a join's inputs, where later rules will still adapt the plan.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::config::ConfigOptions;
use datafusion::physical_plan::{ExecutionPlanProperties, StatisticsArgs, StatisticsContext};

use super::Plan;
use crate::operators::join::stock::StockJoin;
use crate::operators::spread::SpreadExec;
use crate::output::side::{Side, Sides};

/// A join of fewer possible pairs is done before a second thread has started.
const PARALLEL_PAIRS: usize = 1 << 20;
/// With this many batches for each partition, dealing whole batches is even enough.
const EVEN_BATCHES: usize = 4;
const SLICES_PER_PARTITION: usize = 32;

pub fn estimated_rows(plan: &Plan) -> Option<usize> {
    let statistics = StatisticsContext::new().compute(plan.as_ref(), &StatisticsArgs::new()).ok()?;
    statistics.num_rows.get_value().copied()
}

/// Spreads a right input of few batches over all partitions. Also returns the most
/// rows that a partition should take at once.
pub fn spread_right(stock: StockJoin, config: &ConfigOptions) -> Result<(StockJoin, usize)> {
    let (left, right) = (stock.input(Side::Left), stock.input(Side::Right));
    let partitions = config.execution.target_partitions;
    let may_spread = matches!(stock, StockJoin::NestedLoop(_))
        && partitions > 1
        && config.optimizer.enable_round_robin_repartition
        && !right.boundedness().is_unbounded();
    let few_batches = |&rows: &usize| {
        rows <= EVEN_BATCHES * partitions * config.execution.batch_size.get()
            && estimated_rows(left).is_some_and(|left_rows| left_rows.saturating_mul(rows) >= PARALLEL_PAIRS)
            && rows > crate::algorithm::scan::MAX_SCAN_PROBES
    };
    let Some(rows) = may_spread.then(|| estimated_rows(right)).flatten().filter(few_batches) else {
        return Ok((stock, usize::MAX));
    };
    let slice_rows = (rows / (partitions * SLICES_PER_PARTITION)).max(64);
    let right = Arc::new(SpreadExec::new(Arc::clone(right), partitions, slice_rows));
    Ok((stock.with_inputs(Sides { left: Arc::clone(left), right })?, rows.div_ceil(partitions)))
}
