//! Folds a partial aggregate into the Prefap join below it.

use std::sync::Arc;

use datafusion::common::{JoinType, Result};
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning};

use super::measures::{OverJoin, pick_of};
use crate::expressions::RowExpr;
use crate::operators::batches::source::estimated_rows;
use crate::operators::join::cost_model::MAX_SCAN_PROBES;
use crate::operators::join::exec::PrefapJoinExec;
use crate::operators::join::plan::fusion::Fusion;
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::operators::join::plan::mode::JoinMode;
use crate::operators::join::plan::spec::JoinSpec;
use crate::output::aggregates::fused::FusedAggregate;
use crate::output::aggregates::measure::Function;
use crate::output::unpaired_rows::UnpairedRows;
use crate::plan::Plan;
use crate::projections::Projections;
use crate::side::Side;

/// The node that replaces `plan`, if that is an aggregate over a join that can skip its pairs.
///
/// `replace_join` gets a last chance to make a Prefap join of the node below the aggregate.
pub fn fuse(plan: &Plan, early: bool, replace_join: impl Fn(&Plan) -> Result<Plan>) -> Result<Option<Plan>> {
    let Some(aggregate) = plan.downcast_ref::<AggregateExec>() else { return Ok(None) };
    // Late in the list, the nodes above may rely on what this one promises.
    let promises = plan.output_ordering().is_some()
        || !matches!(
            plan.output_partitioning(),
            Partitioning::UnknownPartitioning(_) | Partitioning::RoundRobinBatch(_)
        );
    if *aggregate.mode() != AggregateMode::Partial
        || aggregate.group_expr().has_grouping_set()
        || plan.schema().fields().is_empty()
        || (promises && !early)
    {
        return Ok(None);
    }

    let below = replace_join(&Projections::from(aggregate.input()).input)?;
    let join = PrefapJoinExec::spec_of(&below).filter(|join| can_skip_pairs(join) && has_many_pairs(join));
    Ok(join.and_then(|join| with_fusion(join, plan)).map(|fused| Arc::new(PrefapJoinExec::new(fused)) as Plan))
}

/// `plan` is a partial aggregate over the columns of `join`, and any projections between them.
pub fn with_fusion(join: &JoinSpec, plan: &Plan) -> Option<JoinSpec> {
    let aggregate = plan.downcast_ref::<AggregateExec>()?;
    let projections = Projections::from(aggregate.input());
    let over_join = OverJoin { aggregate, projections: &projections, mapping: join.stock.mapping() };
    let (groups, measures) = (over_join.groups()?, over_join.measures()?.concat());

    // Only probes get an answer each, so a preserved side probes, and so does a side that alone is grouped by.
    let is_asked = |side: &Side| is_preserved(join, *side) || groups.iter().any(|group| group.reads(*side));
    let groups_by_both_sides = Side::BOTH.iter().all(is_asked);
    if measures.iter().any(|measure| measure.function == Function::Distinct)
        || (groups_by_both_sides && !groups.iter().all(RowExpr::has_key_type))
    {
        return None;
    }
    let probing = Side::BOTH.into_iter().find(is_asked).filter(|_| !groups_by_both_sides);
    let fused = FusedAggregate { schema: plan.schema(), groups, measures, probing, groups_by_both_sides };
    let replaced = [Arc::clone(plan)].into_iter().chain(projections.nodes).collect();
    Some(JoinSpec {
        mode: JoinMode::Aggregates(Fusion { aggregate: Arc::new(fused), replaced }),
        condition: Arc::new(join.condition.for_sweeps()),
        kept_order: KeptOrder::None,
        ..join.clone()
    })
}

/// Whether each group of an aggregate has a few bytes of state, which DataFusion can always spill.
pub fn has_small_state(plan: &Plan) -> bool {
    let is_small = |function: &Arc<AggregateFunctionExpr>| {
        pick_of(function).is_some()
            || function.state_fields().is_ok_and(|states| states.iter().all(|state| state.data_type().is_primitive()))
    };
    plan.downcast_ref::<AggregateExec>().is_some_and(|aggregate| aggregate.aggr_expr().iter().all(is_small))
}

pub fn can_skip_pairs(join: &JoinSpec) -> bool {
    matches!(join.join_type(), JoinType::Inner | JoinType::Left | JoinType::Right)
        && join.is_plain()
        && join.condition.suits_fused_aggregates()
        && !join.input(Side::Right).boundedness().is_unbounded()
}

/// Against a handful of rows, there are hardly more pairs than rows.
pub fn has_many_pairs(join: &JoinSpec) -> bool {
    Side::BOTH.into_iter().all(|side| estimated_rows(join.input(side)).is_none_or(|rows| rows > MAX_SCAN_PROBES))
}

/// Whether the join emits the rows of `side` that have no match.
pub fn is_preserved(join: &JoinSpec, side: Side) -> bool {
    UnpairedRows::keep_unmatched(join.join_type(), side)
}
