//! The nodes that the engine turns into traffic between tasks.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning};
use datafusion_distributed::BroadcastExec;

use crate::operators::spread::SpreadExec;
use crate::plan::Plan;

/// Every task gets all rows, in one partition.
pub fn broadcast(input: &Plan) -> Plan {
    Arc::new(CoalescePartitionsExec::new(Arc::new(BroadcastExec::new(without_exchanges(input), 1))))
}

/// Rows with equal `keys` meet in one task, and there in one of so many partitions.
pub fn shuffle(input: Plan, keys: Vec<PhysicalExprRef>, partitions: usize) -> Result<Plan> {
    Ok(Arc::new(RepartitionExec::try_new(input, Partitioning::Hash(keys, partitions))?))
}

/// Within each task. A `CoalescePartitionsExec` would merge the tasks too.
pub fn deal(input: Plan, partitions: usize) -> Result<Plan> {
    Ok(Arc::new(RepartitionExec::try_new(input, Partitioning::RoundRobinBatch(partitions))?))
}

pub fn is_broadcast(plan: &Plan) -> bool {
    plan.downcast_ref::<CoalescePartitionsExec>().is_some_and(|merge| merge.input().is::<BroadcastExec>())
}

pub fn is_shuffle(plan: &Plan) -> bool {
    plan.is::<RepartitionExec>() && matches!(plan.output_partitioning(), Partitioning::Hash(..))
}

/// Whether it is a shuffle that is dealt to one partition.
pub fn is_merged_shuffle(plan: &Plan) -> bool {
    plan.downcast_ref::<RepartitionExec>().is_some_and(|merge| {
        matches!(merge.partitioning(), Partitioning::RoundRobinBatch(1)) && is_shuffle(merge.input())
    })
}

/// The rows of `plan`, from where they are made.
pub fn without_exchanges(plan: &Plan) -> Plan {
    let only_moves_rows =
        plan.is::<CoalescePartitionsExec>() || plan.is::<RepartitionExec>() || plan.is::<SpreadExec>();
    if only_moves_rows && plan.fetch().is_none() { without_exchanges(plan.children()[0]) } else { Arc::clone(plan) }
}
