//! A partial aggregate that is fused into the join below it, so that the pairs need not be produced.
//!
//! The join takes the place of the first phase of DataFusion's two-phase aggregation, and emits the same state columns.
//! The rewrite itself is in `crate::optimizer`.
//!
//! ```text
//! AggregateExec: mode=Final                  AggregateExec: mode=Final
//!   CoalescePartitionsExec                     CoalescePartitionsExec
//!     AggregateExec: mode=Partial     ──►        PrefapAggregateExec
//!       PrefapJoinExec
//! ```

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::{ExecutionPlan, Partitioning, PlanProperties};

use crate::operators::details::Details;
use crate::output::aggregates::fused::FusedAggregate;
use crate::plan::stacked;

/// A fused aggregate, and the plan nodes that it stands for.
#[derive(Debug, Clone)]
pub struct Fusion {
    pub aggregate: Arc<FusedAggregate>,
    /// The nodes that were removed, from the partial aggregate down to the join's parent.
    pub replaced: Vec<Arc<dyn ExecutionPlan>>,
}

impl Fusion {
    /// The plan properties of the fused node, given those of the join without the aggregate.
    pub fn properties(&self, join: &PlanProperties) -> Arc<PlanProperties> {
        let equivalences = EquivalenceProperties::new(Arc::clone(&self.aggregate.schema));
        let partitioning = Partitioning::UnknownPartitioning(join.partitioning.partition_count());
        Arc::new(PlanProperties::new(equivalences, partitioning, join.emission_type, join.boundedness))
    }

    /// Puts the replaced nodes back on top of `join`, for when the matches come as pairs after all.
    pub fn undo(&self, join: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
        stacked(&self.replaced, join)
    }

    pub fn describe(&self, details: &mut Details) {
        if let Some(aggregate) = self.replaced.first().and_then(|node| node.downcast_ref::<AggregateExec>()) {
            details.add_list("gby", aggregate.group_expr().expr().iter().map(|(_, name)| name.clone()).collect());
            details.add_list("aggr", aggregate.aggr_expr().iter().map(|function| function.name().to_owned()).collect());
        }
    }
}
