//! The join's part in DataFusion's filter pushdown: no filter passes that the stock join would stop.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter_pushdown::{
    ChildFilterDescription, ChildPushdownResult, FilterDescription, FilterPushdownPhase, FilterPushdownPropagation,
};

use super::PrefapJoinExec;
use super::stock::StockJoin;
use crate::output::side::Side;

impl PrefapJoinExec {
    pub(super) fn route_filters(
        &self,
        phase: FilterPushdownPhase,
        parent_filters: Vec<PhysicalExprRef>,
        config: &ConfigOptions,
    ) -> Result<FilterDescription> {
        if matches!(self.stock, StockJoin::NestedLoop(_)) || has_namesakes(self.left())? || has_namesakes(self.right())?
        {
            return Ok(FilterDescription::all_unsupported(&parent_filters, &self.children()));
        }
        if self.is_plain() {
            return self.stock.plan().gather_filters_for_pushdown(phase, parent_filters, config);
        }
        // Only the hash join's own filter goes down, for the case that it runs.
        let own = self.stock.plan().gather_filters_for_pushdown(phase, Vec::new(), config)?.self_filters();
        let stopped = |side: Side| {
            ChildFilterDescription::all_unsupported(&parent_filters).with_self_filters(own[side as usize].clone())
        };
        Ok(FilterDescription::new().with_child(stopped(Side::Left)).with_child(stopped(Side::Right)))
    }

    pub(super) fn note_routed_filters(
        &self,
        phase: FilterPushdownPhase,
        result: ChildPushdownResult,
        config: &ConfigOptions,
    ) -> Result<FilterPushdownPropagation<Arc<dyn ExecutionPlan>>> {
        let mut outcome = self.stock.plan().handle_child_pushdown_result(phase, result, config)?;
        if let Some(updated) = outcome.updated_node.take() {
            outcome.updated_node = Some(Arc::new(self.with_stock(StockJoin::expect(&updated)?)));
        }
        Ok(outcome)
    }
}

/// DataFusion follows a filter's columns by name, and would take the wrong one of two namesakes.
/// The stock plan may have projected one of them away, so it is no guide here.
fn has_namesakes(plan: &Arc<dyn ExecutionPlan>) -> Result<bool> {
    plan.exists(|node| {
        let schema = node.schema();
        let mut names = HashSet::new();
        Ok(!schema.fields().iter().all(|field| names.insert(field.name())))
    })
}
