//! Fuses a partial aggregate with the Prefap join below it, so that the pairs are never produced.
//!
//! This serves the aggregates that [`super::group_join`] does not: totals over all pairs, groups by both sides, and
//! keys that turn out to repeat. DataFusion aggregates in two phases, and the fused join replaces only the first: it
//! emits rows of partial state, which the final aggregate merges as usual. For `SELECT r.k, count(*), sum(b) FROM r
//! JOIN s ON a <= b GROUP BY r.k`, where `r.k` repeats:
//!
//! ```text
//! AggregateExec: mode=FinalPartitioned, gby=[k]
//!   RepartitionExec: Hash([k])
//!     AggregateExec: mode=Partial, gby=[k], aggr=[count(1), sum(b)]
//!       NestedLoopJoinExec: filter=a <= b
//!         s
//!         r
//!                     │
//!                     ▼
//! AggregateExec: mode=FinalPartitioned, gby=[k]
//!   RepartitionExec: Hash([k])
//!     PrefapAggregateExec: on=[b >= a], gby=[k], aggr=[count(1), sum(b)]
//!       s
//!       r
//! ```
//!
//! Here each row of `r` is a probe: it is looked up in the sorted rows of `s`, and yields one row with the count and
//! the sum of its matches. `PrefapAggregateExec` is the name under which `EXPLAIN` shows a fused [`PrefapJoinExec`].

use std::sync::Arc;

use datafusion::common::{JoinType, Result};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning};

use super::measures::{Call, filters_of, has_spillable_state, measures_of, of_one_side};
use crate::expressions::RowExpr;
use crate::operators::batches::source::estimated_rows;
use crate::operators::join::cost_model::MAX_SCAN_PROBES;
use crate::operators::join::exec::PrefapJoinExec;
use crate::operators::join::plan::fusion::Fusion;
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::operators::join::plan::mode::JoinMode;
use crate::operators::join::plan::spec::JoinSpec;
use crate::output::aggregates::fused::FusedAggregate;
use crate::output::unpaired_rows::UnpairedRows;
use crate::plan::Plan;
use crate::projections::Projections;
use crate::side::Side;

/// Returns the fused join that replaces `plan`, if `plan` is a partial aggregate over a suitable join.
///
/// Projections may lie between the two. `replace_join` is called on the node below them, as a last chance to turn it
/// into a Prefap join.
pub fn fuse(plan: &Plan, early: bool, replace_join: impl Fn(&Plan) -> Result<Plan>) -> Result<Option<Plan>> {
    let Some(aggregate) = plan.downcast_ref::<AggregateExec>() else { return Ok(None) };
    // The fused join declares no order and no partitioning by key. Unless the rule runs early, the nodes above may
    // already rely on those of the aggregate.
    let declares_properties = plan.output_ordering().is_some()
        || !matches!(
            plan.output_partitioning(),
            Partitioning::UnknownPartitioning(_) | Partitioning::RoundRobinBatch(_)
        );
    if *aggregate.mode() != AggregateMode::Partial
        || aggregate.group_expr().has_grouping_set()
        || plan.schema().fields().is_empty()
        || (declares_properties && !early)
    {
        return Ok(None);
    }

    let below = replace_join(&Projections::from(aggregate.input()).input)?;
    let join = PrefapJoinExec::spec_of(&below).filter(|join| can_skip_pairs(join) && has_many_pairs(join));
    Ok(join.and_then(|join| with_fusion(join, plan)).map(|fused| Arc::new(PrefapJoinExec::new(fused)) as Plan))
}

/// Returns `join` with the aggregate `plan` fused into it, or `None` if a group or a function does not allow that.
///
/// `plan` is a partial aggregate over the output of `join`, possibly through projections.
pub fn with_fusion(join: &JoinSpec, plan: &Plan) -> Option<JoinSpec> {
    let aggregate = plan.downcast_ref::<AggregateExec>()?;
    let projections = Projections::from(aggregate.input());
    let (mapping, inline) = (join.stock.mapping(), |expression: &PhysicalExprRef| projections.inline(expression));
    let groups = aggregate.group_expr().expr().iter().map(|(group, _)| of_one_side(&inline(group)?, &mapping));
    let groups = groups.collect::<Option<Vec<_>>>().filter(|_| !aggregate.group_expr().has_grouping_set())?;
    let measures = Call::all_of(aggregate).into_iter().map(|call| {
        let call = call.try_map(inline)?;
        measures_of(&call, filters_of(&call, &mapping)?, &mapping)
    });
    let measures = measures.collect::<Option<Vec<_>>>()?.concat();

    // The join computes a state for each probe, and none for an indexed row. So a side has to supply the probes if its
    // unmatched rows are kept, or if it is grouped by. If that holds for both, the indexed rows get group-by ids.
    let needs_state_per_row = |side: &Side| is_preserved(join, *side) || groups.iter().any(|group| group.reads(*side));
    let groups_by_both_sides = Side::BOTH.iter().all(needs_state_per_row);
    if groups_by_both_sides && !groups.iter().all(RowExpr::has_key_type) {
        return None;
    }
    let probing = Side::BOTH.into_iter().find(needs_state_per_row).filter(|_| !groups_by_both_sides);
    let fused = FusedAggregate { schema: plan.schema(), groups, measures, probing, groups_by_both_sides };
    let replaced = [Arc::clone(plan)].into_iter().chain(projections.nodes).collect();
    Some(JoinSpec {
        mode: JoinMode::Aggregates(Fusion { aggregate: Arc::new(fused), replaced }),
        condition: Arc::new(join.condition.for_sweeps()),
        kept_order: KeptOrder::None,
        ..join.clone()
    })
}

/// Whether `plan` is an aggregate whose states DataFusion can always spill.
pub fn spills_well(plan: &Plan) -> bool {
    let aggregate = plan.downcast_ref::<AggregateExec>();
    aggregate.is_some_and(|aggregate| aggregate.aggr_expr().iter().all(|function| has_spillable_state(function)))
}

/// Whether the type, the condition and the inputs of `join` allow aggregating its matches without listing them.
pub fn can_skip_pairs(join: &JoinSpec) -> bool {
    matches!(join.join_type(), JoinType::Inner | JoinType::Left | JoinType::Right)
        && join.is_plain()
        && join.condition.suits_fused_aggregates()
        && !join.input(Side::Right).boundedness().is_unbounded()
}

/// Whether fusing can pay off. If one side has only a handful of rows, there are hardly more pairs than rows.
fn has_many_pairs(join: &JoinSpec) -> bool {
    Side::BOTH.into_iter().all(|side| estimated_rows(join.input(side)).is_none_or(|rows| rows > MAX_SCAN_PROBES))
}

/// Whether the join emits the rows of `side` that have no match.
fn is_preserved(join: &JoinSpec, side: Side) -> bool {
    UnpairedRows::keep_unmatched(join.join_type(), side)
}
