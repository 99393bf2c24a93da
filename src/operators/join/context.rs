//! What one output partition of a join is to compute, together with its budget.

use super::budget::Budget;
use super::definition::JoinDefinition;
use crate::operators::resources::metrics::JoinMetrics;

/// For the steps that need both halves. A step that needs only one takes only that.
#[derive(Debug, Clone)]
pub struct JoinContext {
    pub join: JoinDefinition,
    pub budget: Budget,
}

impl JoinContext {
    /// Another join on the same budget.
    pub fn with_join(&self, join: JoinDefinition) -> Self {
        Self { join, budget: self.budget.clone() }
    }

    pub fn with_budget(&self, budget: Budget) -> Self {
        Self { join: self.join.clone(), budget }
    }

    pub fn metrics(&self) -> &JoinMetrics {
        &self.budget.metrics
    }
}
