//! The join's part in DataFusion's filter pushdown: no filter passes that the stock join would stop.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter_pushdown::{ChildFilterDescription, FilterDescription, FilterPushdownPhase};

use super::spec::JoinSpec;
use super::stock::StockJoin;
use crate::side::Side;

pub fn route_filters(
    spec: &JoinSpec,
    phase: FilterPushdownPhase,
    parent_filters: Vec<PhysicalExprRef>,
    config: &ConfigOptions,
) -> Result<FilterDescription> {
    if matches!(spec.stock, StockJoin::NestedLoop(_))
        || has_namesakes(spec.input(Side::Left))?
        || has_namesakes(spec.input(Side::Right))?
    {
        return Ok(FilterDescription::all_unsupported(&parent_filters, &spec.stock.plan().children()));
    }
    if spec.is_plain() {
        return spec.stock.plan().gather_filters_for_pushdown(phase, parent_filters, config);
    }
    // Only the hash join's own filter goes down, for the case that it runs.
    let own = spec.stock.plan().gather_filters_for_pushdown(phase, Vec::new(), config)?.self_filters();
    let stopped = |side: Side| {
        ChildFilterDescription::all_unsupported(&parent_filters).with_self_filters(own[side as usize].clone())
    };
    Ok(FilterDescription::new().with_child(stopped(Side::Left)).with_child(stopped(Side::Right)))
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
