//! The `ExecutionPlan` of an inequality join.
//!
//! The node wraps the DataFusion join that it replaces, and delegates most planning questions to it, so that the rest
//! of the plan is optimized as it would be without Prefap. Execution begins in [`super::start`].

use std::sync::{Arc, OnceLock};

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{JoinType, Result, Statistics};
use datafusion::config::ConfigOptions;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{OrderingRequirements, PhysicalExprRef};
use datafusion::physical_plan::filter_pushdown::{
    ChildPushdownResult, FilterDescription, FilterPushdownPhase, FilterPushdownPropagation,
};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::projection::{EmbeddedProjection, ProjectionExec, try_embed_projection};
use datafusion::physical_plan::{
    ChildStats, ChildrenPropertiesMode, DisplayAs, DisplayFormatType, ExecutionPlan, InputDistributionRequirements,
    PlanProperties, ReplaceChildrenOptions, StatisticsArgs, apply_expression_roots,
};
use datafusion::physical_plan::{Distribution, ExecutionPlanProperties};

use super::plan::bounds::Bound;
use super::plan::display::describe;
use super::plan::kept_order::KeptOrder;
use super::plan::mode::JoinMode;
use super::plan::pushdown::route_filters;
use super::plan::spec::JoinSpec;
use super::plan::stock::StockJoin;
use super::start::Starter;
use crate::condition::decomposed::Condition;
use crate::operators::resources::metrics::with_load_ratios;
use crate::plan::Plan;
use crate::side::Side;

/// Joins two inputs on inequalities, and optionally equalities, with the Prefap algorithm.
///
/// [`PrefapRule`](crate::PrefapRule) puts it in place of a `NestedLoopJoinExec` or a `HashJoinExec`. As in those, the
/// left input is the build side, which is collected, and the right input is the probe side, which is streamed. Rather
/// than test every pair of rows, it sorts one side and finds the matches of each row of the other as ranges in that
/// order. A build side that exceeds its share of the memory pool can spill to disk.
///
/// Rows come in no particular order, unless the plan depends on an order that the hash join would have kept.
///
/// It has two other names in `EXPLAIN`. As `PrefapGroupJoinExec`, it gives each row of one input the aggregates or the
/// top k of its matches. As `PrefapAggregateExec`, it emits the partial state of an aggregate over all pairs.
#[derive(Debug, Clone)]
pub struct PrefapJoinExec {
    spec: Arc<JoinSpec>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
    starter: Starter,
    /// Caches the statistics over all partitions. DataFusion's rules ask each node in turn, and would otherwise walk
    /// down a chain of joins each time.
    statistics: OnceLock<Arc<Statistics>>,
}

impl PrefapJoinExec {
    pub(crate) fn new(spec: JoinSpec) -> Self {
        Self::with_properties(spec.properties(), spec)
    }

    fn with_properties(properties: Arc<PlanProperties>, spec: JoinSpec) -> Self {
        Self {
            spec: Arc::new(spec),
            properties,
            metrics: ExecutionPlanMetricsSet::new(),
            starter: Starter::default(),
            statistics: OnceLock::new(),
        }
    }

    fn estimate_statistics(&self, inputs: &[Arc<Statistics>], args: &StatisticsArgs) -> Result<Arc<Statistics>> {
        if self.spec.mode.fusion().is_some() || (!self.spec.keeps_partitions() && args.partition().is_some()) {
            return Ok(Arc::new(Statistics::new_unknown(&self.schema())));
        }
        if self.spec.mode.top_k().is_some() || self.spec.mode.group().is_some() {
            let outer = self.spec.mode.group().map_or(Side::Right, |group| group.outer);
            let count = self.spec.mode.top_k().map_or(1, |top_k| top_k.count as usize);
            let rows = inputs[outer as usize].num_rows.to_inexact().map(|rows| rows.saturating_mul(count));
            return Ok(Arc::new(Statistics::new_unknown(&self.schema()).with_num_rows(rows)));
        }
        let statistics = self.spec.stock.plan().statistics_from_inputs(inputs, args)?;
        if self.spec.fetch.is_none() {
            return Ok(statistics);
        }
        let partitions = args.partition().map_or(self.properties.partitioning.partition_count(), |_| 1);
        Ok(Arc::new(Arc::unwrap_or_clone(statistics).with_fetch(self.spec.fetch, 0, partitions)?.to_inexact()))
    }

    /// The spec of `plan`, if it is a `PrefapJoinExec`.
    pub(crate) fn spec_of(plan: &Plan) -> Option<&JoinSpec> {
        plan.downcast_ref::<Self>().map(|join| join.spec.as_ref())
    }

    pub(crate) fn condition(&self) -> &Condition {
        &self.spec.condition
    }

    /// The build side, which is collected before any row is joined.
    pub fn left(&self) -> &Arc<dyn ExecutionPlan> {
        self.spec.input(Side::Left)
    }

    /// The probe side, which is streamed.
    pub fn right(&self) -> &Arc<dyn ExecutionPlan> {
        self.spec.input(Side::Right)
    }

    /// The join type, for the inputs as they are after any swap by the optimizer.
    pub fn join_type(&self) -> JoinType {
        self.spec.join_type()
    }
}

impl DisplayAs for PrefapJoinExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        describe(&self.spec, format).write(self.name(), f)
    }
}

impl ExecutionPlan for PrefapJoinExec {
    fn name(&self) -> &str {
        match self.spec.mode {
            JoinMode::Aggregates(_) => "PrefapAggregateExec",
            JoinMode::Group(_) => "PrefapGroupJoinExec",
            _ => "PrefapJoinExec",
        }
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        // A merge reads any number of sorted partitions, but those of a stream would hold each other up.
        let required = |side| match self.spec.input(side).boundedness().is_unbounded() {
            true => Distribution::SinglePartition,
            false => Distribution::UnspecifiedDistribution,
        };
        match self.spec.declared_orders() {
            Some(_) => InputDistributionRequirements::new(Side::BOTH.map(required).into()),
            None => self.spec.stock.plan().input_distribution_requirements(),
        }
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        let required = self.spec.declared_orders().filter(|declared| declared.are_required);
        Side::BOTH.map(|side| required.map(|declared| declared.orders[side].clone().into())).into()
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        // DataFusion pushes a sort through an unknown node as if that emitted all left and then all right columns. So
        // the order is declared only where that is true.
        let has_all_columns =
            matches!(self.join_type(), JoinType::Inner | JoinType::Right) && self.spec.stock.projection().is_none();
        vec![false, self.spec.kept_order != KeptOrder::None && has_all_columns && self.spec.merge.is_none()]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![self.spec.stock.is_partitioned(), self.spec.published.is_none() && self.spec.declared_orders().is_none()]
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.spec.stock.plan().children()
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&PhysicalExprRef) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        let filters = self.spec.input_filters.left.iter().chain(&self.spec.input_filters.right);
        let fused = self
            .spec
            .mode
            .aggregate()
            .into_iter()
            .flat_map(|aggregate| aggregate.expressions())
            .map(|row| &row.expression);
        let order = self.spec.mode.top_k().into_iter().flat_map(|top_k| &top_k.order).map(|key| &key.expr);
        let order = order.chain(self.spec.mode.top_k().and_then(|top_k| Some(&top_k.score.as_ref()?.key.expression)));
        let bounds: Vec<_> = self.spec.bounds.iter().map(Bound::expression).collect();
        let grouped = self.spec.mode.group().into_iter().flat_map(|group| group.expressions());
        let recursion =
            apply_expression_roots(bounds.iter().chain(filters).chain(fused).chain(order).chain(grouped), visit)?;
        recursion.visit_sibling(|| self.spec.stock.plan().apply_expressions(visit))
    }

    fn dynamic_expressions_produced(&self) -> Vec<PhysicalExprRef> {
        self.spec
            .bounds
            .iter()
            .map(Bound::expression)
            .chain(self.spec.stock.plan().dynamic_expressions_produced())
            .collect()
    }

    fn replace_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
        options: ReplaceChildrenOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let stock = self.spec.stock.replace_children(children, options.children_properties)?;
        Ok(Arc::new(match options.children_properties {
            ChildrenPropertiesMode::Keep => {
                Self::with_properties(Arc::clone(&self.properties), self.spec.with_stock(stock))
            }
            ChildrenPropertiesMode::Recompute => Self::new(self.spec.with_stock(stock)),
        }))
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        self.replace_children(children, ReplaceChildrenOptions::new(ChildrenPropertiesMode::Recompute))
    }

    fn reset_state(self: Arc<Self>) -> Result<Arc<dyn ExecutionPlan>> {
        let spec = self.spec.with_stock(self.spec.stock.reset()?);
        Ok(Arc::new(Self::with_properties(Arc::clone(&self.properties), spec)))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        self.starter.start(&self.spec, &self.properties, &self.metrics, partition, context)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(with_load_ratios(&self.metrics))
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        if self.spec.mode.fusion().is_some() || (partition.is_none() && self.statistics.get().is_some()) {
            return vec![ChildStats::Skip, ChildStats::Skip];
        }
        let keeps_partitions =
            self.spec.keeps_partitions() && self.spec.mode.group().is_none_or(|group| group.streams_right_input());
        self.spec.stock.plan().child_stats_requests(partition.filter(|_| keeps_partitions))
    }

    fn statistics_from_inputs(&self, inputs: &[Arc<Statistics>], args: &StatisticsArgs) -> Result<Arc<Statistics>> {
        match (args.partition(), self.statistics.get()) {
            (Some(_), _) => self.estimate_statistics(inputs, args),
            (None, Some(known)) => Ok(Arc::clone(known)),
            (None, None) => self
                .estimate_statistics(inputs, args)
                .map(|estimate| Arc::clone(self.statistics.get_or_init(|| estimate))),
        }
    }

    fn fetch(&self) -> Option<usize> {
        self.spec.fetch
    }

    fn with_fetch(&self, fetch: Option<usize>) -> Option<Arc<dyn ExecutionPlan>> {
        Some(Arc::new(Self::with_properties(
            Arc::clone(&self.properties),
            JoinSpec { fetch, ..JoinSpec::clone(&self.spec) },
        )))
    }

    fn try_swapping_with_projection(&self, projection: &ProjectionExec) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        if self.spec.mode.emits_joined_rows() { try_embed_projection(projection, self) } else { Ok(None) }
    }

    fn gather_filters_for_pushdown(
        &self,
        phase: FilterPushdownPhase,
        parent_filters: Vec<PhysicalExprRef>,
        config: &ConfigOptions,
    ) -> Result<FilterDescription> {
        route_filters(&self.spec, phase, parent_filters, config)
    }

    fn handle_child_pushdown_result(
        &self,
        phase: FilterPushdownPhase,
        result: ChildPushdownResult,
        config: &ConfigOptions,
    ) -> Result<FilterPushdownPropagation<Arc<dyn ExecutionPlan>>> {
        let mut outcome = self.spec.stock.plan().handle_child_pushdown_result(phase, result, config)?;
        if let Some(updated) = outcome.updated_node.take() {
            outcome.updated_node = Some(Arc::new(Self::new(self.spec.with_stock(StockJoin::expect(&updated)?))));
        }
        Ok(outcome)
    }
}

impl EmbeddedProjection for PrefapJoinExec {
    fn with_projection(&self, projection: Option<Vec<usize>>) -> Result<Self> {
        Ok(Self::new(self.spec.with_stock(self.spec.stock.with_projection(projection)?)))
    }
}
