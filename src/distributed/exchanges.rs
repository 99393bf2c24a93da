//! Builds and recognizes the nodes that `datafusion-distributed` turns into network exchanges.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning};
use datafusion_distributed::BroadcastExec;

use crate::operators::spread::SpreadExec;
use crate::plan::Plan;

/// Gives every task all rows of `input`, in one partition.
pub fn broadcast(input: &Plan) -> Plan {
    Arc::new(CoalescePartitionsExec::new(Arc::new(BroadcastExec::new(without_exchanges(input), 1))))
}

/// A hash shuffle: rows with equal `keys` meet in one task, and there in one of its `partitions`.
pub fn shuffle(input: Plan, keys: Vec<PhysicalExprRef>, partitions: usize) -> Result<Plan> {
    Ok(Arc::new(RepartitionExec::try_new(input, Partitioning::Hash(keys, partitions))?))
}

/// Repartitions within each task, with no network traffic.
///
/// This is also how to merge a task's partitions: a `CoalescePartitionsExec` would merge the tasks too.
pub fn round_robin(input: Plan, partitions: usize) -> Result<Plan> {
    Ok(Arc::new(RepartitionExec::try_new(input, Partitioning::RoundRobinBatch(partitions))?))
}

pub fn is_broadcast(plan: &Plan) -> bool {
    plan.downcast_ref::<CoalescePartitionsExec>().is_some_and(|merge| merge.input().is::<BroadcastExec>())
}

pub fn is_shuffle(plan: &Plan) -> bool {
    plan.is::<RepartitionExec>() && matches!(plan.output_partitioning(), Partitioning::Hash(..))
}

/// Whether `plan` is a hash shuffle that each task merges into one partition, as for the build side of a join.
pub fn is_merged_shuffle(plan: &Plan) -> bool {
    plan.downcast_ref::<RepartitionExec>().is_some_and(|merge| {
        matches!(merge.partitioning(), Partitioning::RoundRobinBatch(1)) && is_shuffle(merge.input())
    })
}

/// Strips from the top of `plan` the nodes that only move rows between partitions.
pub fn without_exchanges(plan: &Plan) -> Plan {
    let only_moves_rows =
        plan.is::<CoalescePartitionsExec>() || plan.is::<RepartitionExec>() || plan.is::<SpreadExec>();
    if only_moves_rows && plan.fetch().is_none() { without_exchanges(plan.children()[0]) } else { Arc::clone(plan) }
}
