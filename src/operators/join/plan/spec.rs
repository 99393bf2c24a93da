//! Everything that the optimizer has decided about a join.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::{JoinType, Result};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::{Partitioning, PlanProperties};

use super::bounds::Bound;
use super::kept_order::KeptOrder;
use super::merge_plan::{DeclaredOrders, Merge};
use super::mode::JoinMode;
use super::stock::StockJoin;
use crate::algorithm::published::Parameters;
use crate::compat::padded_constants::without_padded_constants;
use crate::condition::decomposed::Condition;
use crate::output::unpaired_rows::UnpairedRows;
use crate::plan::Plan;
use crate::side::{Side, Sides};

/// The immutable description behind a `PrefapJoinExec`. A rewrite changes a copy, and makes a new node from it.
#[derive(Debug, Clone)]
pub struct JoinSpec {
    /// The join that was replaced, which holds the inputs, the join type and the projection.
    pub stock: StockJoin,
    pub condition: Arc<Condition>,
    pub mode: JoinMode,
    /// The most rows that each output partition emits.
    pub fetch: Option<usize>,
    pub kept_order: KeptOrder,
    /// The most probe rows in a chunk. It keeps one partition from taking all that a `SpreadExec` hands out.
    pub chunk_limit: usize,
    /// The dynamic filters that this join produces, for scans and joins in its right input.
    pub bounds: Vec<Bound>,
    /// The dynamic filters of joins above, which this join applies to its own inputs.
    pub input_filters: Sides<Vec<PhysicalExprRef>>,
    /// Set only for an inner join in [`JoinMode::Pairs`].
    pub published: Option<Published>,
    /// Set if the inputs may be in order along a band, so that neither has to be collected.
    pub merge: Option<Arc<Merge>>,
}

/// A published algorithm that runs in place of the tuned one.
#[derive(Debug, Clone, Copy)]
pub struct Published {
    pub name: &'static str,
    pub parameters: Parameters,
    /// The number of output partitions.
    pub workers: usize,
}

impl JoinSpec {
    pub fn new(stock: StockJoin, condition: Condition) -> Self {
        Self {
            mode: JoinMode::plain(stock.join_type()),
            stock,
            condition: Arc::new(condition),
            fetch: None,
            kept_order: KeptOrder::None,
            chunk_limit: usize::MAX,
            bounds: Vec::new(),
            input_filters: Sides::default(),
            published: None,
            merge: None,
        }
    }

    pub fn input(&self, side: Side) -> &Plan {
        self.stock.input(side)
    }

    pub fn input_schemas(&self) -> Sides<SchemaRef> {
        Sides::from_fn(|side| self.input(side).schema())
    }

    pub fn join_type(&self) -> JoinType {
        self.stock.join_type()
    }

    /// Whether it emits just what DataFusion's join would, by the tuned algorithm. Only then may filters be pushed
    /// through it, or other nodes be fused with it.
    pub fn is_plain(&self) -> bool {
        matches!(self.mode, JoinMode::Pairs | JoinMode::Existence) && self.fetch.is_none() && self.published.is_none()
    }

    /// The dynamic filters that it could put on its right input, unless it already has some.
    ///
    /// There are none if right rows without a match are emitted, or if a published algorithm reads both inputs at once.
    pub fn possible_bounds(&self) -> Vec<Bound> {
        let may_drop_rows = !UnpairedRows::keep_unmatched(self.join_type(), Side::Right) && self.published.is_none();
        match may_drop_rows && self.bounds.is_empty() && self.declared_orders().is_none() {
            true => Bound::all_of(&self.condition, &self.input_schemas()),
            false => Vec::new(),
        }
    }

    /// The join as the producer of `bounds`. `right` is its right input with their filters already placed in it.
    pub fn with_bounds(&self, bounds: Vec<Bound>, right: Plan) -> Result<Self> {
        let stock = self.stock.with_inputs(Sides { left: Arc::clone(self.input(Side::Left)), right })?;
        Ok(Self { bounds, ..self.with_stock(stock) })
    }

    pub fn with_input_filter(&self, side: Side, filter: PhysicalExprRef) -> Self {
        let mut spec = self.clone();
        spec.input_filters[side].push(filter);
        spec
    }

    pub fn with_stock(&self, stock: StockJoin) -> Self {
        Self { stock, ..self.clone() }
    }

    /// Whether its output partitions are those that DataFusion's join would have.
    pub fn keeps_partitions(&self) -> bool {
        self.published.is_none() && self.merge.is_none()
    }

    /// The orders of the inputs, if the join relies on them to merge those.
    pub fn declared_orders(&self) -> Option<&DeclaredOrders> {
        self.merge.as_ref()?.declared.as_ref()
    }

    /// The column of the output that passes on a `column` of the `outer` side.
    fn output_column(&self, outer: Side, column: usize) -> Option<usize> {
        match self.mode.group().and_then(|group| group.aggregates()) {
            Some(aggregates) => aggregates.output_column(column),
            None => {
                self.stock.mapping().columns.iter().position(|from| (from.side, from.index) == (outer.into(), column))
            }
        }
    }

    pub fn properties(&self) -> Arc<PlanProperties> {
        let stock = self.stock.properties(self.kept_order);
        let mut properties = match &self.mode {
            JoinMode::Pairs | JoinMode::Existence => stock,
            JoinMode::Aggregates(fusion) => fusion.properties(&stock),
            JoinMode::TopK(_) => without_padded_constants(stock, &self.stock.mapping(), self.join_type()),
            JoinMode::Group(group) => {
                group.properties(without_padded_constants(stock, &self.stock.mapping(), self.join_type()))
            }
        };
        if let Some((merge, declared)) = self.merge.as_ref().zip(self.declared_orders()) {
            let outer = merge.outer();
            let output_column =
                |column| self.output_column(outer, column).filter(|_| self.kept_order != KeptOrder::None);
            properties = declared.properties(&properties, (self.input(outer), outer), output_column);
        }
        // A merge that may find no order keeps the number of partitions, but not which rows are in each.
        let partitions = self.merge.as_ref().map(|_| properties.partitioning.partition_count());
        if let Some(workers) = self.published.map(|published| published.workers).or(partitions) {
            let mut spread =
                Arc::unwrap_or_clone(properties).with_partitioning(Partitioning::UnknownPartitioning(workers));
            spread.eq_properties.clear_per_partition_constants();
            properties = Arc::new(spread);
        }
        properties
    }
}
