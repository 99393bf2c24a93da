//! Decides which filters DataFusion's physical filter pushdown may move through a join.
//!
//! No filter passes that DataFusion's own join would stop. A join with a limit, a top-k, a fused aggregate or a
//! published algorithm stops all filters from above. So does one with repeated column names below it, because the
//! pushdown finds columns by name.

use datafusion::common::Result;
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::filter_pushdown::{ChildFilterDescription, FilterDescription, FilterPushdownPhase};

use super::spec::JoinSpec;
use super::stock::StockJoin;
use crate::compat::repeated_names::has_repeated_names;
use crate::side::Side;

/// Implements `ExecutionPlan::gather_filters_for_pushdown`.
pub fn route_filters(
    spec: &JoinSpec,
    phase: FilterPushdownPhase,
    parent_filters: Vec<PhysicalExprRef>,
    config: &ConfigOptions,
) -> Result<FilterDescription> {
    if matches!(spec.stock, StockJoin::NestedLoop(_))
        || has_repeated_names(spec.input(Side::Left))?
        || has_repeated_names(spec.input(Side::Right))?
    {
        return Ok(FilterDescription::all_unsupported(&parent_filters, &spec.stock.plan().children()));
    }
    if spec.is_plain() {
        return spec.stock.plan().gather_filters_for_pushdown(phase, parent_filters, config);
    }
    // Only the hash join's own dynamic filter goes down, in case the join falls back to it.
    let self_filters = spec.stock.plan().gather_filters_for_pushdown(phase, Vec::new(), config)?.self_filters();
    let stopped = |side: Side| {
        ChildFilterDescription::all_unsupported(&parent_filters).with_self_filters(self_filters[side as usize].clone())
    };
    Ok(FilterDescription::new().with_child(stopped(Side::Left)).with_child(stopped(Side::Right)))
}
