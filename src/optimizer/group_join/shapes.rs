//! Recognizes the stacks of nodes that aggregate the output of a join, and restates them over that output.
//!
//! From the top down, with projections anywhere between:
//!
//! ```text
//! AggregateExec: mode=Final          left out for a partial group join
//! AggregateExec: mode=Partial
//! AggregateExec: Final, Partial      optional: by the same keys and one more, for a single DISTINCT
//! FilterExec: row_number() <= k      optional: an aggregate over the top k matches
//! BoundedWindowAggExec
//! the join
//! ```
//!
//! The second aggregate comes from DataFusion's `SingleDistinctToGroupBy`, which plans `count(DISTINCT x)` as a count
//! over a `GROUP BY x`. That is undone here.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::filter::FilterExec;

use crate::expressions::through_filter;
use crate::optimizer::measures::{Call, partial_of};
use crate::optimizer::top_k_join::TopKRequest;
use crate::optimizer::top_k_per_group::RankFilter;
use crate::plan::Plan;
use crate::projections::Projections;

/// An aggregation, with all its expressions over `input`.
pub struct Aggregation {
    pub schema: SchemaRef,
    pub is_partial: bool,
    pub keys: Vec<PhysicalExprRef>,
    pub calls: Vec<Call>,
    /// If only the top k rows of each group are aggregated.
    pub limit: Option<TopKRequest>,
    /// The nodes above `input`, from the top down.
    pub nodes: Vec<Plan>,
    pub input: Plan,
}

impl Aggregation {
    /// `None` unless `plan` is the top of such a stack. Whether its `input` is a join is left to the caller.
    pub fn of(plan: &Plan) -> Option<Self> {
        let mut aggregation = Self::of_one(plan)?;
        if !aggregation.is_partial
            && let Some(inner) = Self::of_one(&aggregation.input).filter(|inner| !inner.is_partial)
        {
            aggregation = aggregation.merged_with(inner)?;
        }
        match aggregation.input.downcast_ref::<FilterExec>().cloned() {
            Some(filter) if !aggregation.is_partial => aggregation.over_top_k(&filter),
            _ => Some(aggregation),
        }
    }

    fn of_one(plan: &Plan) -> Option<Self> {
        let top = plan.downcast_ref::<AggregateExec>()?;
        let is_partial = *top.mode() == AggregateMode::Partial && !top.group_expr().has_grouping_set();
        let partial = if is_partial { top } else { partial_of(top)? };
        let aggregation = Self {
            schema: plan.schema(),
            is_partial,
            keys: partial.group_expr().expr().iter().map(|(key, _)| Arc::clone(key)).collect(),
            calls: Call::all_of(partial),
            limit: None,
            nodes: [plan].into_iter().chain(Some(top.input()).filter(|_| !is_partial)).cloned().collect(),
            input: Arc::clone(partial.input()),
        };
        aggregation.below_projections()
    }

    /// Moves `input` down, past any projections.
    pub fn below_projections(self) -> Option<Self> {
        let projections = Projections::from(&self.input);
        let moved = self.try_map(|expression| projections.inline(expression))?;
        Some(Self { nodes: [moved.nodes, projections.nodes].concat(), input: projections.input, ..moved })
    }

    fn try_map(self, change: impl Fn(&PhysicalExprRef) -> Option<PhysicalExprRef>) -> Option<Self> {
        Some(Self {
            keys: self.keys.iter().map(&change).collect::<Option<_>>()?,
            calls: self.calls.iter().map(|call| call.try_map(&change)).collect::<Option<_>>()?,
            limit: match &self.limit {
                Some(limit) => Some(limit.try_map(&change)?),
                None => None,
            },
            ..self
        })
    }

    /// Merges this aggregate with the `inner` one that is its input, and that groups by one more key.
    ///
    /// A function of that key sees each of its values once. Any other has to be a `sum`, `min` or `max` that both
    /// aggregates apply.
    fn merged_with(self, inner: Self) -> Option<Self> {
        let position = |expression: &PhysicalExprRef| Some(expression.downcast_ref::<Column>()?.index());
        let kept = self.keys.iter().map(position).collect::<Option<Vec<_>>>()?;
        let [distinct] = Vec::from_iter((0..inner.keys.len()).filter(|key| !kept.contains(key)))[..] else {
            return None;
        };
        let merge = |call: &Call| {
            let is_plain = call.filter.is_none() && call.order.is_empty() && !call.function.is_distinct();
            let ([argument], function) = (&call.arguments[..], call.function.fun()) else { return None };
            let argument = position(argument).filter(|_| is_plain)?;
            if argument == distinct {
                return Some(Call {
                    arguments: vec![Arc::clone(&inner.keys[distinct])],
                    deduplicates: true,
                    ..call.clone()
                });
            }
            // The inner aggregate's output has its keys first, and then one column for each function.
            let below = inner.calls.get(argument.checked_sub(inner.keys.len())?)?;
            let merges = function.inner().is::<Sum>() || function.inner().is::<Min>() || function.inner().is::<Max>();
            (merges && below.function.fun() == function && !below.function.is_distinct()).then(|| below.clone())
        };
        Some(Self {
            keys: kept.iter().map(|&key| inner.keys.get(key).cloned()).collect::<Option<_>>()?,
            calls: self.calls.iter().map(merge).collect::<Option<_>>()?,
            nodes: [self.nodes, inner.nodes].concat(),
            input: inner.input,
            ..self
        })
    }

    /// Moves `input` down past `filter` and its window, if those keep the first k rows of each group and nothing reads
    /// the rank.
    fn over_top_k(self, filter: &FilterExec) -> Option<Self> {
        let ranked =
            RankFilter::of(filter).filter(|ranked| ranked.keeps_all_first_rows() && !ranked.request.keeps_ties)?;
        if ranked.request.groups.is_empty() {
            return None;
        }
        let (window, below) = (&ranked.projections.input, ranked.projections.input.children()[0]);
        let move_down = |expression: &PhysicalExprRef| {
            let moved = ranked.projections.inline(&through_filter(expression, filter).ok()?)?;
            collect_columns(&moved).iter().all(|column| column.index() < below.schema().fields().len()).then_some(moved)
        };
        let mut moved = self.try_map(move_down)?;
        moved.nodes.extend([&moved.input].into_iter().chain(&ranked.projections.nodes).chain([window]).cloned());
        Self { limit: Some(ranked.request.clone()), input: Arc::clone(below), ..moved }.below_projections()
    }
}
