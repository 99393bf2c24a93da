//! Replaces an aggregate with `count(DISTINCT …)` and the join below it by one node that does not produce the pairs.
//!
//! The distinct counts of two partitions cannot be added up. So unlike in [`super::fuse`], the new node holds both
//! inputs whole, and replaces the final aggregate as well as the partial one.
//!
//! DataFusion plans such a query in one of two ways, and both are recognized. Usually the distinct count is a function
//! of a two-phase aggregate. But its `SingleDistinctToGroupBy` rule turns a single distinct count into two nested
//! aggregates, of which the inner one also groups by the counted value. For
//! `SELECT r.id, count(DISTINCT s.k) FROM r JOIN s ON a <= b GROUP BY r.id`, without the repartitions:
//!
//! ```text
//! AggregateExec: mode=FinalPartitioned, gby=[id], aggr=[count(alias1)]      outer
//!   AggregateExec: mode=Partial, gby=[id], aggr=[count(alias1)]
//!     AggregateExec: mode=FinalPartitioned, gby=[id, alias1], aggr=[]       inner
//!       AggregateExec: mode=Partial, gby=[id, k as alias1], aggr=[]
//!         NestedLoopJoinExec: filter=a <= b
//!           r
//!           s
//!                     │
//!                     ▼
//! PrefapAggregateExec: mode=Distinct, on=[a <= b], gby=[id], aggr=[count(alias1)]
//!   r
//!   s
//! ```
//!
//! The counted values must come from one side, and the groups from the other. [`counted_side`] has all the conditions.

use std::sync::Arc;

use arrow::array::{Array, new_null_array};
use datafusion::common::Result;
use datafusion::config::ConfigOptions;
use datafusion::functions_aggregate::count::{Count, count_udaf};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::aggregate::{AggregateExprBuilder, AggregateFunctionExpr};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};

use super::eligibility::{condition_of, replaceable_join};
use super::fuse::{can_skip_pairs, has_many_pairs, is_preserved};
use super::measures::{AggregateOverJoin, partial_of};
use crate::condition::decomposed::KeyUse;
use crate::expressions::{RowExpr, evaluate, where_true};
use crate::operators::distinct_counts::distinct_exec::{DistinctCounts, DistinctExec};
use crate::operators::join::plan::fusion::Fusion;
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::operators::join::plan::spec::JoinSpec;
use crate::options::PrefapOptions;
use crate::output::aggregates::fused::FusedAggregate;
use crate::output::aggregates::measure::{Function, Measure};
use crate::plan::Plan;
use crate::projections::Projections;
use crate::side::{Side, Sides};

/// A final aggregate, the partial one below it, and the projections below that.
struct TwoPhaseAggregate<'a> {
    final_phase: &'a AggregateExec,
    partial: &'a AggregateExec,
    projections: Projections,
    /// All of these as plan nodes, from the top down.
    nodes: Vec<Plan>,
}

impl<'a> TwoPhaseAggregate<'a> {
    fn of(plan: &'a Plan) -> Option<Self> {
        let final_phase = plan.downcast_ref::<AggregateExec>()?;
        let partial = partial_of(final_phase)?;
        let projections = Projections::from(partial.input());
        let nodes = [plan, final_phase.input()].into_iter().chain(&projections.nodes).cloned().collect();
        Some(Self { final_phase, partial, projections, nodes })
    }
}

/// Returns the [`DistinctExec`] that replaces `plan`, if `plan` is a suitable final aggregate over a large enough join.
pub fn with_distinct_counts(plan: &Plan, config: &ConfigOptions) -> Result<Option<Plan>> {
    let spec = distinct_counts_of(plan, config)?.filter(|spec| has_many_pairs(&spec.join));
    Ok(spec.map(|spec| Arc::new(DistinctExec::new(spec.join.stock.inputs(), Arc::new(spec))) as Plan))
}

/// Matches `plan` against the two plan shapes, and describes the node that would replace it.
///
/// It ignores the sizes of the inputs, so that a cluster's worker can rebuild the node from the replaced plan.
pub fn distinct_counts_of(plan: &Plan, config: &ConfigOptions) -> Result<Option<DistinctCounts>> {
    let Some(outer) = TwoPhaseAggregate::of(plan).filter(|_| PrefapOptions::of(config).fuse_aggregates) else {
        return Ok(None);
    };
    let inner = TwoPhaseAggregate::of(&outer.projections.input);
    let TwoPhaseAggregate { partial, projections, .. } = inner.as_ref().unwrap_or(&outer);
    let is_candidate = inner.is_some() || partial.aggr_expr().iter().any(|function| function.is_distinct());
    let Some(stock) = replaceable_join(&projections.input, config).filter(|_| is_candidate) else { return Ok(None) };
    let Some(condition) = condition_of(&projections.input, &stock, KeptOrder::None)? else { return Ok(None) };
    let over_join = AggregateOverJoin { aggregate: partial, projections, mapping: stock.mapping() };
    let join = JoinSpec { fetch: projections.input.fetch(), ..JoinSpec::new(stock, condition) };

    let parts = over_join.groups().zip(over_join.measures()).and_then(|(groups, measures)| match inner {
        Some(_) => merge_nested_aggregates(&outer, &groups, &measures),
        None => Some((groups, measures.concat())),
    });
    let Some((groups, measures)) = parts else { return Ok(None) };
    let Some(counted) = counted_side(&join, &groups, &measures) else { return Ok(None) };
    // Without outer groups, the inner aggregate groups by one side only. It can then be fused as an ordinary aggregate,
    // which needs less memory.
    if inner.is_some() && groups.is_empty() && !is_preserved(&join, counted.other()) {
        return Ok(None);
    }

    let merge = with_plain_counts(&outer)?;
    let (schema, probing) = (merge.input().schema(), Some(counted.other()));
    let aggregate = Arc::new(FusedAggregate { schema, groups, measures, probing, groups_by_both_sides: false });
    let replaced = outer.nodes.iter().chain(inner.iter().flat_map(|inner| &inner.nodes)).cloned().collect();
    Ok(Some(DistinctCounts { join, fusion: Fusion { aggregate, replaced }, counted, merge: Arc::new(merge) }))
}

/// Undoes `SingleDistinctToGroupBy`: merges the `outer` aggregate and the one nested in it into a single aggregate.
///
/// Takes the `groups` and `measures` of the inner aggregate, and returns those of the merged one. The one inner group
/// that `outer` does not group by is the counted value. Any other function has to be a `sum`, `min` or `max` that
/// both aggregates apply.
fn merge_nested_aggregates(
    outer: &TwoPhaseAggregate,
    groups: &[RowExpr],
    measures: &[Vec<Measure>],
) -> Option<(Vec<RowExpr>, Vec<Measure>)> {
    let position =
        |expression: &PhysicalExprRef| Some(outer.projections.inline(expression)?.downcast_ref::<Column>()?.index());
    let kept =
        outer.partial.group_expr().expr().iter().map(|(group, _)| position(group)).collect::<Option<Vec<_>>>()?;
    let [counted] = (0..groups.len()).filter(|group| !kept.contains(group)).collect::<Vec<_>>()[..] else {
        return None;
    };
    let inner = outer.projections.input.downcast_ref::<AggregateExec>()?.aggr_expr();
    let measure = |function: &Arc<AggregateFunctionExpr>| {
        let ([argument], [state]) = (&function.expressions()[..], &function.state_fields().ok()?[..]) else {
            return None;
        };
        let (argument, state_type) =
            (position(argument).filter(|_| !function.is_distinct())?, state.data_type().clone());
        if argument == counted && function.fun().inner().is::<Count>() && groups[counted].has_key_type() {
            let (argument, filters) = (groups[counted].clone(), Sides::default());
            return Some(Measure {
                function: Function::Distinct,
                argument,
                filters,
                order: Vec::new(),
                weight: None,
                state_type,
            });
        }
        // The inner aggregate's output has its groups first, and then one column for each function.
        let below = argument.checked_sub(groups.len()).filter(|&below| inner[below].fun() == function.fun())?;
        let [inner_measure] = &measures[below][..] else { return None };
        matches!(inner_measure.function, Function::Sum | Function::Min | Function::Max)
            .then(|| Measure { state_type, ..inner_measure.clone() })
    };
    let measures = outer.partial.aggr_expr().iter().map(measure).collect::<Option<_>>()?;
    let groups = kept.iter().map(|&group| groups.get(group).cloned()).collect::<Option<_>>()?;
    outer.partial.filter_expr().iter().all(Option::is_none).then_some((groups, measures))
}

/// Returns the side that all distinct values come from, if the join and the aggregate suit a [`DistinctExec`].
///
/// Each row of the other side has to match one contiguous run of this side's sorted rows. That holds for a single
/// inequality, or for a band on one column of this side, without a residual. This side must not be grouped by, and
/// an outer join must not preserve it.
fn counted_side(join: &JoinSpec, groups: &[RowExpr], measures: &[Measure]) -> Option<Side> {
    let distinct = || measures.iter().filter(|measure| measure.function == Function::Distinct);
    let side = Side::BOTH.into_iter().find(|&side| distinct().any(|measure| measure.argument.reads(side)))?;
    let is_counted = |measure: &Measure| {
        measure.argument.reads(side)
            && measure.filters[side.other()].is_none()
            && (!is_preserved(join, side.other()) || skips_padding(measure, side).unwrap_or(false))
    };
    let [only] = join.condition.disjuncts(KeyUse::Exact) else { return None };
    let mut sources = only.keys[side].iter().flat_map(|key| key.value.inputs(side)).flat_map(collect_columns);
    let is_band =
        only.keys[side].len() == 1 || sources.next().is_some_and(|first| sources.all(|column| column == first));
    (is_band
        && only.residuals.is_empty()
        && can_skip_pairs(join)
        && !is_preserved(join, side)
        && distinct().all(is_counted)
        && groups.iter().all(|group| !group.reads(side) && group.has_key_type()))
    .then_some(side)
}

/// Whether the measure ignores a row in which an outer join has padded `side` with NULLs.
fn skips_padding(measure: &Measure, side: Side) -> Result<bool> {
    let padding = |row: &RowExpr| {
        row.mapping
            .batch(row.mapping.schema.fields().iter().map(|field| new_null_array(field.data_type(), 1)).collect(), 1)
    };
    if let Some(filter) = &measure.filters[side]
        && !where_true(&filter.expression, &padding(filter)?)?.value(0)
    {
        return Ok(true);
    }
    Ok(evaluate(&measure.argument.expression, &padding(&measure.argument)?)?.logical_null_count() == 1)
}

/// Builds the final aggregate that merges the new node's states, with each distinct count turned into a plain `count`.
///
/// The node puts a group's whole distinct count in one of its rows, so these states do add up.
fn with_plain_counts(TwoPhaseAggregate { final_phase, partial, .. }: &TwoPhaseAggregate) -> Result<AggregateExec> {
    let plain = |function: &Arc<AggregateFunctionExpr>| match function.is_distinct() {
        true => {
            let count = AggregateExprBuilder::new(count_udaf(), function.expressions());
            count.schema(partial.input_schema()).alias(function.name()).build().map(Arc::new)
        }
        false => Ok(Arc::clone(function)),
    };
    let functions = partial.aggr_expr().iter().map(plain).collect::<Result<Vec<_>>>()?;
    let phase = |mode, original: &AggregateExec, input: Plan| {
        let (groups, filters) = (original.group_expr().clone(), vec![None; functions.len()]);
        AggregateExec::try_new(mode, groups, functions.clone(), filters, input, partial.input_schema())
    };
    phase(
        AggregateMode::Final,
        final_phase,
        Arc::new(phase(AggregateMode::Partial, partial, Arc::clone(partial.input()))?),
    )
}
