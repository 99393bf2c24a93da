//! Finds the aggregates over a join whose `count(DISTINCT …)` can do without the pairs.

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
use super::measures::{OverJoin, partial_of};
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
struct Halves<'a> {
    last: &'a AggregateExec,
    partial: &'a AggregateExec,
    projections: Projections,
    nodes: Vec<Plan>,
}

impl<'a> Halves<'a> {
    fn of(plan: &'a Plan) -> Option<Self> {
        let last = plan.downcast_ref::<AggregateExec>()?;
        let partial = partial_of(last)?;
        let projections = Projections::from(partial.input());
        let nodes = [plan, last.input()].into_iter().chain(&projections.nodes).cloned().collect();
        Some(Self { last, partial, projections, nodes })
    }
}

/// The node that replaces `plan`, if that is such an aggregate.
pub fn with_distinct_counts(plan: &Plan, config: &ConfigOptions) -> Result<Option<Plan>> {
    let spec = distinct_counts_of(plan, config)?.filter(|spec| has_many_pairs(&spec.join));
    Ok(spec.map(|spec| Arc::new(DistinctExec::new(spec.join.stock.inputs(), Arc::new(spec))) as Plan))
}

pub fn distinct_counts_of(plan: &Plan, config: &ConfigOptions) -> Result<Option<DistinctCounts>> {
    let Some(outer) = Halves::of(plan).filter(|_| PrefapOptions::of(config).fuse_aggregates) else { return Ok(None) };
    let inner = Halves::of(&outer.projections.input);
    let Halves { partial, projections, .. } = inner.as_ref().unwrap_or(&outer);
    let is_candidate = inner.is_some() || partial.aggr_expr().iter().any(|function| function.is_distinct());
    let Some(stock) = replaceable_join(&projections.input, config).filter(|_| is_candidate) else { return Ok(None) };
    let Some(condition) = condition_of(&projections.input, &stock, KeptOrder::None)? else { return Ok(None) };
    let over_join = OverJoin { aggregate: partial, projections, mapping: stock.mapping() };
    let join = JoinSpec { fetch: projections.input.fetch(), ..JoinSpec::new(stock, condition) };

    let parts = over_join.groups().zip(over_join.measures()).and_then(|(groups, measures)| match inner {
        Some(_) => in_one_step(&outer, &groups, &measures),
        None => Some((groups, measures.concat())),
    });
    let Some((groups, measures)) = parts else { return Ok(None) };
    let Some(counted) = counted_side(&join, &groups, &measures) else { return Ok(None) };
    // An inner aggregate that groups by one side is fused as it is, and needs less memory that way.
    if inner.is_some() && groups.is_empty() && !is_preserved(&join, counted.other()) {
        return Ok(None);
    }

    let merge = with_plain_counts(&outer)?;
    let (schema, probing) = (merge.input().schema(), Some(counted.other()));
    let aggregate = Arc::new(FusedAggregate { schema, groups, measures, probing, groups_by_both_sides: false });
    let replaced = outer.nodes.iter().chain(inner.iter().flat_map(|inner| &inner.nodes)).cloned().collect();
    Ok(Some(DistinctCounts { join, fusion: Fusion { aggregate, replaced }, counted, merge: Arc::new(merge) }))
}

/// DataFusion plans a single distinct count as a count over an aggregate that also groups by its argument.
///
/// Given the `groups` and `measures` of that inner aggregate, these are those of the whole.
fn in_one_step(outer: &Halves, groups: &[RowExpr], measures: &[Vec<Measure>]) -> Option<(Vec<RowExpr>, Vec<Measure>)> {
    let position = |own: &PhysicalExprRef| Some(outer.projections.inline(own)?.downcast_ref::<Column>()?.index());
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
        let below = argument.checked_sub(groups.len()).filter(|&below| inner[below].fun() == function.fun())?;
        let [own] = &measures[below][..] else { return None };
        matches!(own.function, Function::Sum | Function::Min | Function::Max)
            .then(|| Measure { state_type, ..own.clone() })
    };
    let measures = outer.partial.aggr_expr().iter().map(measure).collect::<Option<_>>()?;
    let groups = kept.iter().map(|&group| groups.get(group).cloned()).collect::<Option<_>>()?;
    outer.partial.filter_expr().iter().all(Option::is_none).then_some((groups, measures))
}

/// The side that all distinct values come from, if each row of the other side matches a run of its rows.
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
    let is_band = only.keys[side].len() == 1 || sources.next().is_some_and(|first| sources.all(|own| own == first));
    (is_band
        && only.residuals.is_empty()
        && can_skip_pairs(join)
        && !is_preserved(join, side)
        && distinct().all(is_counted)
        && groups.iter().all(|group| !group.reads(side) && group.has_key_type()))
    .then_some(side)
}

/// Whether the measure has no value where an outer join pads `side` with NULLs.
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

/// The same aggregate with each distinct count as a plain one, whose states add up.
fn with_plain_counts(Halves { last, partial, .. }: &Halves) -> Result<AggregateExec> {
    let plain = |function: &Arc<AggregateFunctionExpr>| match function.is_distinct() {
        true => {
            let count = AggregateExprBuilder::new(count_udaf(), function.expressions());
            count.schema(partial.input_schema()).alias(function.name()).build().map(Arc::new)
        }
        false => Ok(Arc::clone(function)),
    };
    let functions = partial.aggr_expr().iter().map(plain).collect::<Result<Vec<_>>>()?;
    let halves = |mode, halves: &AggregateExec, input: Plan| {
        let (groups, filters) = (halves.group_expr().clone(), vec![None; functions.len()]);
        AggregateExec::try_new(mode, groups, functions.clone(), filters, input, partial.input_schema())
    };
    halves(AggregateMode::Final, last, Arc::new(halves(AggregateMode::Partial, partial, Arc::clone(partial.input()))?))
}
