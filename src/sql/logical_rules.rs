//! Puts the rules for subqueries in their places among DataFusion's.

use std::sync::Arc;

use datafusion::execution::SessionStateBuilder;
use datafusion::optimizer::OptimizerRule;

use super::decorrelation::Decorrelation;
use super::row_filters::RowFilters;

/// Adds each rule that `builder` does not have yet.
pub fn install_logical_rules(builder: &mut SessionStateBuilder) {
    let rules = &mut builder.optimizer().get_or_insert_default().rules;
    let added: [(_, Arc<dyn OptimizerRule + Send + Sync>); 3] = [
        ("decorrelate_predicate_subquery", Arc::new(Decorrelation::First)),
        ("decorrelate_lateral_join", Arc::new(Decorrelation::Last)),
        ("push_down_filter", Arc::new(RowFilters)),
    ];
    for (earlier, rule) in added {
        let position = |name: &str| rules.iter().position(|rule| rule.name() == name);
        if let (None, Some(earlier)) = (position(rule.name()), position(earlier)) {
            rules.insert(earlier + 1, rule);
        }
    }
}
