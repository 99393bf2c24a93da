//! Builds the group join for an aggregation, if it has a side that can be the outer one.
//!
//! An aggregation without keys, or one that stays in two phases, may still get a *partial* group join. That emits the
//! state of each outer row for the final aggregate to merge, and so needs no unique keys. It is made for the shortcuts
//! that [`crate::optimizer::fuse`] does not have:
//!
//! ```text
//! AggregateExec: mode=Final                               AggregateExec: mode=Final
//!   AggregateExec: mode=Partial, aggr=[sum(a * b)]   ──►    PrefapGroupJoinExec: partial_aggr=[sum(a * b) by polynomial]
//!     NestedLoopJoinExec: filter=a <= b
//! ```

use std::sync::Arc;

use datafusion::common::{JoinType, Result};
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::joins::SymmetricHashJoinExec;
use datafusion::physical_plan::{ExecutionPlanProperties, InputOrderMode};

use super::shapes::Aggregation;
use super::ways::choose_ways;
use crate::column_mapping::ColumnMapping;
use crate::expressions::{has_lambda, reads_side, through_join};
use crate::operators::batches::source::estimated_rows;
use crate::operators::join::cost_model::MAX_SCAN_PROBES;
use crate::operators::join::exec::PrefapJoinExec;
use crate::operators::join::plan::group::{GroupJoin, Reducer, Uniqueness};
use crate::operators::join::plan::group_aggregates::{GroupAggregates, Way};
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::operators::join::plan::mode::JoinMode;
use crate::operators::join::plan::spec::JoinSpec;
use crate::operators::join::plan::stock::StockJoin;
use crate::optimizer::eligibility::{condition_of, is_on_cluster, join_to_group, published_algorithm};
use crate::optimizer::fuse::{can_skip_pairs, spills_well, with_fusion};
use crate::optimizer::inputs::spread_probe_side;
use crate::optimizer::measures::Call;
use crate::optimizer::outer_keys::{KeyOrigin, are_groupable, uniqueness_of};
use crate::optimizer::top_k_join::{final_search, with_shared_build_side};
use crate::options::PrefapOptions;
use crate::output::unpaired_rows::UnpairedRows;
use crate::plan::Plan;
use crate::projections::Projections;
use crate::side::{Side, Sides};

/// Beside a handful of rows, a side of more than this many is scanned faster than it is indexed.
const SCANNED_ROWS: usize = 1 << 16;

/// Optimizes a plan without making a group join of its root.
pub type Replan = fn(Plan, &ConfigOptions) -> Result<Plan>;

/// Returns the group join that replaces `plan`, if `plan` is a suitable aggregate over a join.
pub fn with_group_aggregates(plan: &Plan, config: &ConfigOptions, replan: Replan) -> Result<Option<Plan>> {
    let Some(mut aggregation) = Aggregation::of(plan).filter(|_| PrefapOptions::of(config).fuse_aggregates) else {
        return Ok(None);
    };
    if aggregation.input.is::<SymmetricHashJoinExec>() {
        aggregation.input = with_shared_build_side(&aggregation.input)?.unwrap_or(aggregation.input);
    }
    let Some(stock) = StockJoin::of(&aggregation.input) else { return Ok(None) };
    let Some(outer) = outer_side(&aggregation, &stock) else { return Ok(None) };
    // Only the right input can be streamed, or be shared out among the tasks of a cluster.
    if outer == Side::Left && (stock.input(outer).boundedness().is_unbounded() || is_on_cluster(config)) {
        let swapped = Aggregation { input: stock.swapped()?, ..aggregation }.below_projections();
        return swapped.map_or(Ok(None), |swapped| group_join(swapped, Side::Right, config, replan));
    }
    group_join(aggregation, outer, config, replan)
}

/// The side that the keys read, or whose unmatched rows are kept. `None` if that is both.
fn outer_side(aggregation: &Aggregation, stock: &StockJoin) -> Option<Side> {
    let (mapping, join_type) = (stock.mapping(), stock.join_type());
    let reads = |expression, side| reads_side(expression, &mapping, side);
    let keys = || aggregation.keys.iter().chain(aggregation.limit.iter().flat_map(|limit| &limit.groups));
    let must_be_outer = |side| UnpairedRows::keep_unmatched(join_type, side) || keys().any(|key| reads(key, side));
    match Side::BOTH.map(must_be_outer) {
        _ if !matches!(join_type, JoinType::Inner | JoinType::Left | JoinType::Right) => None,
        [true, true] => None,
        [true, false] => Some(Side::Left),
        [false, true] => Some(Side::Right),
        // The values of a median have to be on the inner side.
        [false, false] => {
            let arguments = || aggregation.calls.iter().flat_map(|call| &call.arguments);
            Some(if arguments().any(|argument| reads(argument, Side::Left)) { Side::Right } else { Side::Left })
        }
    }
}

fn group_join(aggregation: Aggregation, outer: Side, config: &ConfigOptions, replan: Replan) -> Result<Option<Plan>> {
    let Some(join) = with_shared_build_side(&aggregation.input)?.filter(|_| aggregation.input.fetch().is_none()) else {
        return Ok(None);
    };
    let Some(stock) = join_to_group(&join, config) else { return Ok(None) };
    let Some(condition) = condition_of(&join, &stock, KeptOrder::None)? else { return Ok(None) };
    if published_algorithm(&stock, &condition, true, config).is_some() {
        return Ok(None);
    }
    let Some(aggregates) = group_aggregates(&aggregation, outer, config, replan)? else { return Ok(None) };

    let mut inputs = stock.inputs();
    let (checked, origin) = match &aggregation.limit {
        Some(limit) => (&limit.groups, limit.origin),
        None => (&aggregation.keys, KeyOrigin::MayBeRowId),
    };
    let (keys, mut uniqueness) = (over_input(checked, &stock, outer)?, Uniqueness::Known { row_ids: Vec::new() });
    if !aggregation.is_partial {
        uniqueness = uniqueness_of(&keys, origin, &mut inputs[outer])?;
    }
    // The ranks' keys are the ones that are checked. The aggregate's have to be unique whenever those are.
    if !keys.iter().all(|key| aggregates.keys.contains(key)) {
        match (&mut uniqueness, uniqueness_of(&aggregates.keys, KeyOrigin::MayBeRowId, &mut inputs[outer])?) {
            (Uniqueness::Known { row_ids }, Uniqueness::Known { row_ids: more }) => row_ids.extend(more),
            _ => return Ok(None),
        }
    }

    let is_unbounded = |side: Side| inputs[side].boundedness().is_unbounded();
    let is_known = !aggregation.is_partial && uniqueness != Uniqueness::Unknown;
    let is_possible = (is_known || !Side::BOTH.into_iter().any(is_unbounded))
        && (uniqueness != Uniqueness::Unknown || are_groupable(&aggregates.keys, &inputs[outer].schema()));
    if !is_possible || !(is_known || pays(&aggregates, &inputs, config)) {
        return Ok(None);
    }
    let group = GroupJoin { outer, keys, uniqueness, reducer: Reducer::Aggregates(Arc::new(aggregates)) };
    let stock = stock.with_inputs(inputs)?;
    let (stock, chunk_limit) =
        if group.streams_right_input() { spread_probe_side(stock, false, config)? } else { (stock, usize::MAX) };
    let spec = JoinSpec { mode: JoinMode::Group(Arc::new(group)), chunk_limit, ..JoinSpec::new(stock, condition) };
    Ok(Some(Arc::new(PrefapJoinExec::new(spec))))
}

/// Whether a group join is faster than the pair join, for keys that are not known to be unique.
fn pays(aggregates: &GroupAggregates, inputs: &Sides<Plan>, config: &ConfigOptions) -> bool {
    let rows = Sides::from_fn(|side| estimated_rows(&inputs[side]).unwrap_or(usize::MAX));
    let (shortcuts, is_partial) = (&aggregates.shortcuts, aggregates.is_partial);
    let merges = shortcuts.aggregates.iter().all(|aggregate| matches!(aggregate.way, Way::Merged(_)));
    match () {
        _ if rows.left.min(rows.right) <= MAX_SCAN_PROBES && rows.left.max(rows.right) > SCANNED_ROWS => false,
        _ if is_partial => merges && !aggregates.is_fusable && aggregates.condition.suits_fused_aggregates(),
        // One group cannot be shared out among threads, but its partial states can.
        _ if aggregates.keys.is_empty() => !merges && !shortcuts.reads_slices(),
        // A cluster can merge small states wherever their rows have met. Otherwise it has to broadcast the inner side.
        _ => !(is_on_cluster(config) && shortcuts.has_small_state() && aggregates.limit.is_none()),
    }
}

fn over_input(expressions: &[PhysicalExprRef], stock: &StockJoin, side: Side) -> Result<Vec<PhysicalExprRef>> {
    let (columns, schema) = (stock.mapping().columns, stock.input(side).schema());
    expressions.iter().map(|expression| through_join(expression, &columns, &schema)).collect()
}

/// The reducer for `aggregation`, whose input is a join. It does not depend on that join's inputs, so a cluster's
/// worker can rebuild it from the replaced nodes.
pub fn group_aggregates(
    aggregation: &Aggregation,
    outer: Side,
    config: &ConfigOptions,
    replan: Replan,
) -> Result<Option<GroupAggregates>> {
    let Aggregation { keys, calls, limit, nodes, input, .. } = aggregation;
    let mut expressions = keys
        .iter()
        .chain(calls.iter().flat_map(Call::expressions))
        .chain(limit.iter().flat_map(|limit| limit.expressions()));
    let stock = StockJoin::expect(input)?;
    // A listing may be started over, which a volatile filter would notice. A lambda cannot be moved to other columns.
    if expressions.any(|expression| is_volatile(expression) || has_lambda(expression))
        || stock.filter().is_some_and(|filter| is_volatile(filter.expression()) || has_lambda(filter.expression()))
        || aggregation.schema.fields().is_empty()
    {
        return Ok(None);
    }
    let (inner_first, mapping): (Plan, ColumnMapping) = match outer {
        Side::Right => (Arc::clone(input), stock.mapping()),
        Side::Left => (Projections::from(&stock.swapped()?).input, stock.mapping().swapped()),
    };
    let inner_stock = StockJoin::expect(&inner_first)?;
    let Some(condition) = condition_of(&inner_first, &inner_stock, KeptOrder::None)? else { return Ok(None) };
    let limit = match limit {
        Some(request) => match final_search(request, &mapping, &inner_stock, &condition)? {
            Some(search) => Some(Arc::new(search)),
            None => return Ok(None),
        },
        None => None,
    };

    let keeps_unmatched = UnpairedRows::keep_unmatched(stock.join_type(), outer);
    let names = aggregation.schema.fields()[keys.len()..]
        .iter()
        .map(|field| field.name().as_str())
        .filter(|_| !aggregation.is_partial);
    let mut shortcuts =
        choose_ways(calls, (&inner_first, &mapping, &condition), keeps_unmatched, aggregation.is_partial)?;
    shortcuts.aggregates.iter_mut().zip(names).for_each(|(aggregate, name)| name.clone_into(&mut aggregate.name));
    let (partial, pairs) =
        (&nodes[usize::from(!aggregation.is_partial)], JoinSpec::new(stock.clone(), condition.clone()));
    let is_nested = calls.iter().any(|call| call.deduplicates);
    // With sorted groups, DataFusion holds one state at a time. The fused plan loses that order, and holds them all.
    let is_sorted = |partial: &AggregateExec| *partial.input_order_mode() != InputOrderMode::Linear;
    let needs_order = !spills_well(partial) && partial.downcast_ref().is_some_and(is_sorted);
    Ok(Some(GroupAggregates {
        schema: Arc::clone(&aggregation.schema),
        keys: over_input(keys, &stock, outer)?,
        is_partial: aggregation.is_partial,
        partitions: config.execution.target_partitions,
        is_fusable: limit.is_none()
            && !is_nested
            && !needs_order
            && can_skip_pairs(&pairs)
            && with_fusion(&pairs, partial).is_some(),
        condition: Arc::new(condition),
        keeps_unmatched,
        limit,
        shortcuts: Arc::new(shortcuts),
        replaced: [&nodes[..], &[stock.with_placeholders()?.to_plan()]].concat(),
        may_replan: true,
        replan,
    }))
}
