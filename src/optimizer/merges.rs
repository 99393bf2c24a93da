//! Makes a merge of a join whose inputs are in order along its band, or may turn out to be.
//!
//! With declared orders, that is settled early. The join then requires those orders and reports the outer one, so that
//! DataFusion drops a sort above it. For `r ASOF JOIN s MATCH_CONDITION (r.t >= s.t) ORDER BY r.t`:
//!
//! ```text
//! SortExec: expr=[r.t]                        SortPreservingMergeExec: [r.t]
//!   PrefapGroupJoinExec                ──►      PrefapGroupJoinExec: merge_along=[s.t, r.t], keeps_order=right
//!     s, ordered by t                             s, ordered by t
//!     r, ordered by t                             r, ordered by t
//! ```
//!
//! Whether the row groups of a Parquet scan are in order shows only when the join runs. Such a join is marked at the
//! end, if no node above relies on its order or its partitioning.

use std::sync::Arc;

use datafusion::common::{Result, plan_err};
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::SortMergeJoinExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;

use super::declared_orders::{declared_orders, merge_of};
use super::eligibility::{condition_of, is_on_cluster, replaceable_join};
use super::partitioning_use::requires_input_partitioning;
use crate::condition::decomposed::KeyUse;
use crate::expressions::{reads_side, through_filter, through_projection};
use crate::operators::batches::source::estimated_rows;
use crate::operators::join::exec::PrefapJoinExec;
use crate::operators::join::plan::group::Reducer;
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::operators::join::plan::merge_plan::{DeclaredOrders, Merge};
use crate::operators::join::plan::mode::JoinMode;
use crate::operators::join::plan::spec::JoinSpec;
use crate::operators::join::plan::stock::StockJoin;
use crate::operators::join::start::has_partition_constants;
use crate::operators::spread::SpreadExec;
use crate::operators::zones::row_groups::{RowGroupScan, only_moves_rows};
use crate::plan::{Plan, stacked};
use crate::projections::Projections;
use crate::side::{Side, Sides};

const NO_BAND: &str = "to find each row's matches, this join would have to wait for the end of a stream.
Declare both inputs WITH ORDER (ts), or allow for late rows: watermark(s, ts, INTERVAL '1 second').
Then take the nearest rows in that order, as ASOF JOIN does, or limit the matches from both ends: \
s.ts BETWEEN r.ts - INTERVAL '5 seconds' AND r.ts";

/// A side with this many times as many rows as the other is the inner one, so that its scan can be pruned.
const ROWS_PER_PROBE: usize = 64;

/// Merges the joins in `plan` that have suitable declared orders. `sort_key` is what a sort above it starts with.
pub fn merge_declared_orders(plan: Plan, sort_key: Option<PhysicalExprRef>, config: &ConfigOptions) -> Result<Plan> {
    let below = match (
        plan.downcast_ref::<SortExec>(),
        plan.downcast_ref::<ProjectionExec>(),
        plan.downcast_ref::<FilterExec>(),
    ) {
        (Some(sort), ..) => Some(Arc::clone(&sort.expr()[0].expr)),
        (_, Some(projection), _) => sort_key.as_ref().and_then(|key| through_projection(key, projection)),
        (.., Some(filter)) => sort_key.as_ref().and_then(|key| through_filter(key, filter).ok()),
        _ => None,
    };
    let inputs =
        plan.children().into_iter().map(|input| merge_declared_orders(Arc::clone(input), below.clone(), config));
    let inputs = inputs.collect::<Result<_>>()?;
    let plan = replace_children_if_necessary(plan, inputs)?;
    let Some(spec) = spec_of(&plan, config)? else { return Ok(plan) };

    let is_unbounded = Sides::from_fn(|side| spec.input(side).boundedness().is_unbounded());
    if let Some(group) = spec.mode.group().filter(|group| is_unbounded[group.outer.other()]) {
        return merged(&spec, group.outer, 1)?.map_or_else(|| plan_err!("{NO_BAND}"), Ok);
    }
    if is_unbounded.left || is_unbounded.right || is_on_cluster(config) {
        return Ok(plan);
    }
    let rows = Sides::from_fn(|side| estimated_rows(spec.input(side)));
    let has_fewer = |side: Side, factor: usize| {
        rows[side].zip(rows[side.other()]).is_some_and(|(few, many)| few.saturating_mul(factor) < many)
    };
    let is_sorted_by =
        |side| spec.is_plain() && sort_key.as_ref().is_some_and(|key| reads_side(key, &spec.stock.mapping(), side));
    let mut sides = [Side::Right, Side::Left];
    sides.sort_by_key(|&side| (!has_fewer(side, ROWS_PER_PROBE), !is_sorted_by(side), !has_fewer(side, 1)));
    let partitions = config.execution.target_partitions;
    Ok(sides.into_iter().find_map(|outer| merged(&spec, outer, partitions).transpose()).transpose()?.unwrap_or(plan))
}

/// The spec of a join whose inputs both have an order or are unbounded, without the node that spreads one of them.
fn spec_of(plan: &Plan, config: &ConfigOptions) -> Result<Option<JoinSpec>> {
    let unspread = |input: &Plan| Arc::clone(if input.is::<SpreadExec>() { input.children()[0] } else { input });
    let [left, right] = plan.children()[..] else { return Ok(None) };
    let inputs = Sides { left: unspread(left), right: unspread(right) };
    let has = |test: fn(&Plan) -> bool| [&inputs.left, &inputs.right].map(test);
    if has(|input| input.output_ordering().is_none()).contains(&true)
        && !has(|input| input.boundedness().is_unbounded()).contains(&true)
    {
        return Ok(None);
    }
    // A hash join whose order matters is still DataFusion's at this point.
    let spec = match (PrefapJoinExec::spec_of(plan), replaceable_join(plan, config)) {
        (Some(spec), _) => spec.clone(),
        (_, Some(stock)) if plan.fetch().is_none() => match condition_of(plan, &stock, KeptOrder::None)? {
            Some(condition) => JoinSpec::new(stock, condition),
            None => return Ok(None),
        },
        _ => return Ok(None),
    };
    let stock = spec.stock.with_one_build_side()?.with_inputs(inputs)?;
    Ok(Some(JoinSpec { chunk_limit: usize::MAX, ..spec.with_stock(stock) }))
}

/// The join as a merge with this `outer` side, whose order it keeps if it can.
fn merged(spec: &JoinSpec, outer: Side, partitions: usize) -> Result<Option<Plan>> {
    let node = |spec: JoinSpec| {
        let merge = merge_of(&spec, outer)?;
        let declared = Some(declared_orders(&merge, &spec.condition, &spec.stock.inputs(), partitions)?);
        Some(Arc::new(PrefapJoinExec::new(JoinSpec { merge: Some(Arc::new(Merge { declared, ..merge })), ..spec }))
            as Plan)
    };
    let Some(unordered) = node(spec.clone()) else { return Ok(None) };
    let in_order = JoinSpec { kept_order: KeptOrder::Right, ..spec.clone() };
    let ordered = match &spec.mode {
        JoinMode::Group(group) if group.streams_rows() => match &group.reducer {
            Reducer::Aggregates(aggregates) => (!aggregates.is_partial).then_some(in_order),
            Reducer::TopK(top_k) => {
                (top_k.search.is_final && top_k.search.score.is_none() && top_k.rank.is_none()).then_some(in_order)
            }
        },
        _ if !spec.is_plain()
            || spec.condition.disjuncts(KeyUse::Exact).iter().any(|disjunct| disjunct.only_sets_marks) =>
        {
            None
        }
        // Only the order of the right input can be kept for pairs.
        _ if outer == Side::Left => {
            let Projections { nodes, input } = Projections::from(&spec.stock.swapped()?);
            let swapped = StockJoin::expect(&input)?;
            let Some(condition) = condition_of(&input, &swapped, KeptOrder::None)? else { return Ok(Some(unordered)) };
            let swapped = merged(&JoinSpec::new(swapped, condition), Side::Right, partitions)?;
            return swapped.map_or(Ok(unordered), |join| stacked(&nodes, join)).map(Some);
        }
        _ => with_kept_order(spec, KeptOrder::Right)?,
    };
    Ok(Some(ordered.and_then(node).unwrap_or(unordered)))
}

/// `spec` with another order. A join for pairs searches in another way if it has to keep one.
fn with_kept_order(spec: &JoinSpec, kept_order: KeptOrder) -> Result<Option<JoinSpec>> {
    let condition = match spec.mode {
        JoinMode::Pairs | JoinMode::Existence => {
            condition_of(&spec.stock.to_plan(), &spec.stock, kept_order)?.map(Arc::new)
        }
        _ => Some(Arc::clone(&spec.condition)),
    };
    Ok(condition.map(|condition| JoinSpec { kept_order, condition, ..spec.clone() }))
}

/// A merge of tables without the cost of keeping its order, for a plan that has no use for that.
pub fn without_kept_order(plan: &Plan) -> Result<Option<Plan>> {
    let keeps_order =
        |spec: &&JoinSpec| spec.merge.is_some() && spec.kept_order != KeptOrder::None && spec.fetch.is_none();
    let Some(spec) = PrefapJoinExec::spec_of(plan).filter(keeps_order) else { return Ok(None) };
    Ok(with_kept_order(spec, KeptOrder::None)?.map(|spec| Arc::new(PrefapJoinExec::new(spec)) as Plan))
}

/// Takes the inputs of each merge back from DataFusion, once that has placed its sorts.
///
/// To filter on more threads, it repartitions ordered rows and sorts them again, which is undone here. And a table in
/// memory forgets its order when a projection is pushed into it, so the order is no longer required. The merge checks it.
///
/// `may_stop_early` says whether a node above may finish without having read all of `plan`.
pub fn settle_merges(plan: Plan, may_stop_early: bool) -> Result<Plan> {
    let reads_all =
        plan.is::<SortExec>() || plan.downcast_ref::<AggregateExec>().is_some_and(|node| node.group_expr().is_empty());
    let may_stop_early = plan.fetch().is_some() || plan.is::<SortMergeJoinExec>() || (may_stop_early && !reads_all);
    let inputs = plan.children().into_iter().map(|input| settle_merges(Arc::clone(input), may_stop_early));
    let inputs = inputs.collect::<Result<_>>()?;
    let plan = replace_children_if_necessary(plan, inputs)?;
    let Some(spec) = PrefapJoinExec::spec_of(&plan) else { return Ok(plan) };
    let Some((merge, declared)) = spec.merge.as_ref().zip(spec.declared_orders()) else { return Ok(plan) };
    let inputs = Sides::try_from_fn(|side| -> Result<Plan> {
        let (input, plain) = (spec.input(side), unsorted(spec.input(side))?);
        let has_order = plain.equivalence_properties().ordering_satisfy(declared.orders[side].clone())?;
        Ok(if has_order && !input.boundedness().is_unbounded() { plain } else { Arc::clone(input) })
    })?;
    let declared = Some(DeclaredOrders { are_required: false, may_stop_early, ..declared.clone() });
    let merge = Some(Arc::new(Merge { declared, ..Merge::clone(merge) }));
    Ok(Arc::new(PrefapJoinExec::new(JoinSpec { merge, ..spec.with_stock(spec.stock.with_inputs(inputs)?) })))
}

/// `plan` without the sorts and repartitions among its topmost projections and filters.
fn unsorted(plan: &Plan) -> Result<Plan> {
    match plan.children()[..] {
        [input]
            if plan.fetch().is_none()
                && (plan.is::<ProjectionExec>() || plan.is::<FilterExec>() || plan.is::<CooperativeExec>()) =>
        {
            replace_children_if_necessary(Arc::clone(plan), vec![unsorted(input)?])
        }
        [input]
            if plan.fetch().is_none()
                && (plan.is::<SortExec>() || plan.is::<SortPreservingMergeExec>() || only_moves_rows(plan)) =>
        {
            unsorted(input)
        }
        _ => Ok(Arc::clone(plan)),
    }
}

/// Lets the joins in `plan` read a Parquet scan by row groups. `keeps_partitioning` says whether the nodes above rely
/// on which partition a row is in.
pub fn merge_row_groups(plan: Plan, keeps_partitioning: bool) -> Result<Plan> {
    let inputs = plan.children().into_iter().enumerate().map(|(position, input)| {
        merge_row_groups(Arc::clone(input), requires_input_partitioning(&plan, position, keeps_partitioning))
    });
    let inputs = inputs.collect::<Result<_>>()?;
    let plan = replace_children_if_necessary(plan, inputs)?;
    let may_merge = |spec: &&JoinSpec| {
        let is_free =
            !keeps_partitioning && spec.kept_order == KeptOrder::None && !has_partition_constants(plan.properties());
        is_free && spec.merge.is_none() && !plan.boundedness().is_unbounded()
    };
    let Some(spec) = PrefapJoinExec::spec_of(&plan).filter(may_merge) else { return Ok(plan) };
    let merge = Side::BOTH
        .into_iter()
        .find_map(|outer| RowGroupScan::of(spec.input(outer.other())).and_then(|_| merge_of(spec, outer)));
    Ok(match merge {
        Some(merge) => Arc::new(PrefapJoinExec::new(JoinSpec { merge: Some(Arc::new(merge)), ..spec.clone() })),
        None => plan,
    })
}
