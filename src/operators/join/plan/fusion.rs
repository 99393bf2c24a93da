//! A partial aggregate that a join computes itself.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::{ExecutionPlan, Partitioning, PlanProperties};

use crate::operators::details::Details;
use crate::output::aggregates::fused::FusedAggregate;

#[derive(Debug, Clone)]
pub struct Fusion {
    pub aggregate: Arc<FusedAggregate>,
    /// From the aggregate down to the node above the join.
    pub replaced: Vec<Arc<dyn ExecutionPlan>>,
}

impl Fusion {
    pub fn properties(&self, join: &PlanProperties) -> Arc<PlanProperties> {
        let equivalences = EquivalenceProperties::new(Arc::clone(&self.aggregate.schema));
        let partitioning = Partitioning::UnknownPartitioning(join.partitioning.partition_count());
        Arc::new(PlanProperties::new(equivalences, partitioning, join.emission_type, join.boundedness))
    }

    /// The replaced nodes on top of a join that emits pairs.
    pub fn undo(&self, join: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
        self.replaced
            .iter()
            .rev()
            .try_fold(join, |input, node| replace_children_if_necessary(Arc::clone(node), vec![input]))
    }

    pub fn describe(&self, details: &mut Details) {
        if let Some(aggregate) = self.replaced.first().and_then(|node| node.downcast_ref::<AggregateExec>()) {
            details.add_list("gby", aggregate.group_expr().expr().iter().map(|(_, name)| name.clone()).collect());
            details.add_list("aggr", aggregate.aggr_expr().iter().map(|function| function.name().to_owned()).collect());
        }
    }
}
