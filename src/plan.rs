//! A short name for a shared node of a physical plan.

use std::sync::Arc;

use datafusion::physical_plan::ExecutionPlan;

pub type Plan = Arc<dyn ExecutionPlan>;
