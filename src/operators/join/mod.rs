//! The plan node for an inequality join.

pub(crate) mod bounds;
pub(crate) mod display;
pub(crate) mod fusion;
mod pushdown;
mod run;
pub(crate) mod stock;

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{JoinType, Result, Statistics};
use datafusion::config::ConfigOptions;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::filter_pushdown::{
    ChildPushdownResult, FilterDescription, FilterPushdownPhase, FilterPushdownPropagation,
};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::projection::{EmbeddedProjection, ProjectionExec, try_embed_projection};
use datafusion::physical_plan::{
    ChildStats, ChildrenPropertiesMode, ExecutionPlan, InputDistributionRequirements, Partitioning, PlanProperties,
    ReplaceChildrenOptions, StatisticsArgs, apply_expression_roots,
};

use self::bounds::Bound;
use self::fusion::Fusion;
use self::run::Execution;
use self::stock::StockJoin;
use super::condition::Condition;
use super::execution::task::KeptOrder;
use super::support::metrics::with_load_ratios;
use super::support::shared::PerExecution;
use super::support::stragglers::Stragglers;
use crate::algorithm::published::Parameters;
use crate::output::assemble::Shape;
use crate::output::leftovers::Leftovers;
use crate::output::side::{Side, Sides};

/// Joins two inputs on inequalities, and optionally equalities, with the Prefap algorithm.
///
/// [`PrefapRule`](crate::PrefapRule) puts it in place of a nested-loop or hash join. It
/// collects its left input and streams its right one. Rows come in no particular order,
/// unless the plan depends on an order that the hash join would have kept.
///
/// With an aggregate fused into it, it is named `PrefapAggregateExec`, and emits that
/// aggregate's partial state instead of pairs.
#[derive(Debug, Clone)]
pub struct PrefapJoinExec {
    stock: StockJoin,
    condition: Arc<Condition>,
    /// The join's output, which a fused aggregate does not emit but reads.
    shape: Shape,
    fetch: Option<usize>,
    kept_order: KeptOrder,
    window_limit: usize,
    /// The bounds that this join gives to scans and joins below it.
    bounds: Vec<Bound>,
    /// The bounds that joins above it put on its inputs.
    input_filters: Sides<Vec<PhysicalExprRef>>,
    fusion: Option<Fusion>,
    published: Option<Published>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
    execution: PerExecution<Execution>,
    stragglers: PerExecution<Stragglers>,
}

/// A published algorithm that runs in place of the tuned one.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Published {
    pub name: &'static str,
    pub parameters: Parameters,
    /// The number of output partitions.
    pub workers: usize,
}

impl PrefapJoinExec {
    pub(crate) fn new(stock: StockJoin, condition: Condition, fetch: Option<usize>, kept_order: KeptOrder) -> Self {
        Self {
            condition: Arc::new(condition),
            shape: stock.shape(),
            fetch,
            kept_order,
            window_limit: usize::MAX,
            bounds: Vec::new(),
            input_filters: Sides::default(),
            fusion: None,
            published: None,
            properties: stock.properties(kept_order),
            metrics: ExecutionPlanMetricsSet::new(),
            execution: PerExecution::default(),
            stragglers: PerExecution::default(),
            stock,
        }
    }

    /// Keeps one partition from taking all the rows that a `SpreadExec` hands out.
    pub(crate) fn with_window_limit(self, window_limit: usize) -> Self {
        Self { window_limit, ..self }
    }

    /// The bounds that it could give to its right input, unless it already gives some.
    ///
    /// There are none if right rows without a match are emitted, or if a published algorithm reads both inputs at once.
    pub(crate) fn possible_bounds(&self) -> Vec<Bound> {
        let may_drop_rows = !Leftovers::keep_unmatched(self.join_type(), Side::Right) && self.published.is_none();
        match may_drop_rows && self.bounds.is_empty() {
            true => Bound::all_of(&self.condition, &self.input_schemas()),
            false => Vec::new(),
        }
    }

    /// `right` is the right input with the filters of `bounds` in it.
    pub(crate) fn with_bounds(&self, bounds: Vec<Bound>, right: Arc<dyn ExecutionPlan>) -> Result<Self> {
        Ok(Self { bounds, ..self.with_inputs(vec![Arc::clone(self.left()), right])? })
    }

    pub(crate) fn with_input_filter(&self, side: Side, filter: PhysicalExprRef) -> Self {
        let mut join = self.fresh();
        join.input_filters[side].push(filter);
        join
    }

    pub(crate) fn with_fusion(&self, fusion: Fusion) -> Self {
        Self { fusion: Some(fusion), kept_order: KeptOrder::None, ..self.clone() }.with_stock(self.stock.clone())
    }

    pub(crate) fn with_published(&self, published: Published) -> Self {
        Self { published: Some(published), ..self.clone() }.with_stock(self.stock.clone())
    }

    /// The input that is collected.
    pub fn left(&self) -> &Arc<dyn ExecutionPlan> {
        self.input(Side::Left)
    }

    /// The input that is streamed.
    pub fn right(&self) -> &Arc<dyn ExecutionPlan> {
        self.input(Side::Right)
    }

    /// The join type, for the inputs as they are after any swap by the optimizer.
    pub fn join_type(&self) -> JoinType {
        self.stock.join_type()
    }

    pub(crate) fn input(&self, side: Side) -> &Arc<dyn ExecutionPlan> {
        self.stock.input(side)
    }

    pub(crate) fn input_schemas(&self) -> Sides<SchemaRef> {
        Sides::from_fn(|side| self.input(side).schema())
    }

    pub(crate) fn stock(&self) -> &StockJoin {
        &self.stock
    }

    pub(crate) fn kept_order(&self) -> KeptOrder {
        self.kept_order
    }

    pub(crate) fn condition(&self) -> &Condition {
        &self.condition
    }

    pub(crate) fn shape(&self) -> &Shape {
        &self.shape
    }

    /// Whether it is a tuned join with no limit and no aggregate, which other nodes may filter or fuse with.
    pub(crate) fn is_plain(&self) -> bool {
        self.fetch.is_none() && self.fusion.is_none() && self.published.is_none()
    }

    pub(crate) fn with_inputs(&self, children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Self> {
        Ok(self.with_stock(self.stock.replace_children(children, ChildrenPropertiesMode::Recompute)?))
    }

    fn with_stock(&self, stock: StockJoin) -> Self {
        let mut properties = stock.properties(self.kept_order);
        if let Some(fusion) = &self.fusion {
            properties = fusion.properties(&properties);
        }
        if let Some(Published { workers, .. }) = self.published {
            let mut spread =
                Arc::unwrap_or_clone(properties).with_partitioning(Partitioning::UnknownPartitioning(workers));
            spread.eq_properties.clear_per_partition_constants();
            properties = Arc::new(spread);
        }
        Self { shape: stock.shape(), properties, stock, ..self.fresh() }
    }

    /// A copy with metrics of its own.
    fn fresh(&self) -> Self {
        Self { metrics: ExecutionPlanMetricsSet::new(), ..self.clone() }
    }
}

impl ExecutionPlan for PrefapJoinExec {
    fn name(&self) -> &str {
        if self.fusion.is_some() { "PrefapAggregateExec" } else { "PrefapJoinExec" }
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        self.stock.plan().input_distribution_requirements()
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        // A sort is moved through an unknown node as if that emitted all left and then all right columns.
        let has_all_columns =
            matches!(self.join_type(), JoinType::Inner | JoinType::Right) && self.stock.projection().is_none();
        vec![false, self.kept_order != KeptOrder::None && has_all_columns]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![self.stock.is_partitioned(), self.published.is_none()]
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.stock.plan().children()
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&PhysicalExprRef) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        let filters = self.input_filters.left.iter().chain(&self.input_filters.right);
        let fused = self.fusion.iter().flat_map(|fusion| fusion.summary.expressions()).map(|row| &row.expression);
        let bounds: Vec<_> = self.bounds.iter().map(Bound::expression).collect();
        let own = apply_expression_roots(bounds.iter().chain(filters).chain(fused), visit)?;
        own.visit_sibling(|| self.stock.plan().apply_expressions(visit))
    }

    fn dynamic_expressions_produced(&self) -> Vec<PhysicalExprRef> {
        self.bounds.iter().map(Bound::expression).chain(self.stock.plan().dynamic_expressions_produced()).collect()
    }

    fn replace_children(
        self: Arc<Self>,
        children: Vec<Arc<dyn ExecutionPlan>>,
        options: ReplaceChildrenOptions,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let stock = self.stock.replace_children(children, options.children_properties)?;
        Ok(Arc::new(match options.children_properties {
            ChildrenPropertiesMode::Keep => Self { stock, ..self.fresh() },
            ChildrenPropertiesMode::Recompute => self.with_stock(stock),
        }))
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(self.with_inputs(children)?))
    }

    fn reset_state(self: Arc<Self>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self { stock: self.stock.reset()?, ..self.fresh() }))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        self.run(partition, context)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(with_load_ratios(&self.metrics))
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        self.stock.plan().child_stats_requests(partition.filter(|_| self.published.is_none()))
    }

    fn statistics_from_inputs(&self, inputs: &[Arc<Statistics>], args: &StatisticsArgs) -> Result<Arc<Statistics>> {
        if self.fusion.is_some() || (self.published.is_some() && args.partition().is_some()) {
            return Ok(Arc::new(Statistics::new_unknown(&self.schema())));
        }
        let statistics = self.stock.plan().statistics_from_inputs(inputs, args)?;
        if self.fetch.is_none() {
            return Ok(statistics);
        }
        let partitions = args.partition().map_or(self.properties.partitioning.partition_count(), |_| 1);
        Ok(Arc::new(Arc::unwrap_or_clone(statistics).with_fetch(self.fetch, 0, partitions)?.to_inexact()))
    }

    fn fetch(&self) -> Option<usize> {
        self.fetch
    }

    fn with_fetch(&self, fetch: Option<usize>) -> Option<Arc<dyn ExecutionPlan>> {
        Some(Arc::new(Self { fetch, ..self.fresh() }))
    }

    fn try_swapping_with_projection(&self, projection: &ProjectionExec) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        if self.fusion.is_some() { Ok(None) } else { try_embed_projection(projection, self) }
    }

    fn gather_filters_for_pushdown(
        &self,
        phase: FilterPushdownPhase,
        parent_filters: Vec<PhysicalExprRef>,
        config: &ConfigOptions,
    ) -> Result<FilterDescription> {
        self.route_filters(phase, parent_filters, config)
    }

    fn handle_child_pushdown_result(
        &self,
        phase: FilterPushdownPhase,
        result: ChildPushdownResult,
        config: &ConfigOptions,
    ) -> Result<FilterPushdownPropagation<Arc<dyn ExecutionPlan>>> {
        self.note_routed_filters(phase, result, config)
    }
}

impl EmbeddedProjection for PrefapJoinExec {
    fn with_projection(&self, projection: Option<Vec<usize>>) -> Result<Self> {
        Ok(self.with_stock(self.stock.with_projection(projection)?))
    }
}
