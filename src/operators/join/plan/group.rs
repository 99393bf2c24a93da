//! Describes a group join, which gives each row of one side something about its matches: aggregates, or the top k.
//!
//! That side is the *outer* one, and the other is the *inner* one. In the expressions of a reducer, the inner side is
//! always `Side::Left` and the outer one `Side::Right`, whichever inputs of the plan node they are.

use std::sync::Arc;

use arrow::compute::SortOptions;
use arrow::datatypes::{FieldRef, Schema, SchemaRef};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExprRef};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::{Partitioning, PlanProperties};

use super::group_aggregates::GroupAggregates;
use super::top_k::TopK;
use crate::expressions::RowExpr;
use crate::side::Side;

#[derive(Debug, Clone)]
pub struct GroupJoin {
    /// Which input of the plan node is the outer side. Always the right one for a top-k.
    pub outer: Side,
    /// The `GROUP BY` or `PARTITION BY` expressions, over the outer input. Rows with equal keys are one group. For
    /// aggregates over the top k, they are those of the `PARTITION BY`.
    pub keys: Vec<PhysicalExprRef>,
    pub uniqueness: Uniqueness,
    pub reducer: Reducer,
}

/// What the optimizer knows about whether each outer row is a group of its own.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Uniqueness {
    /// It is. The keys may read row ids that are no longer computed, in these columns of the outer input.
    Known { row_ids: Vec<usize> },
    /// The join has to look at the keys before it emits anything.
    Unknown,
}

impl Uniqueness {
    /// The columns of the outer input whose row ids are no longer computed.
    pub fn row_ids(&self) -> &[usize] {
        if let Self::Known { row_ids } = self { row_ids } else { &[] }
    }
}

/// What the matches of a group are reduced to.
#[derive(Debug, Clone)]
pub enum Reducer {
    /// A row of aggregates.
    Aggregates(Arc<GroupAggregates>),
    /// The first few, as joined rows.
    TopK(GroupTopK),
}

#[derive(Debug, Clone)]
pub struct GroupTopK {
    /// The search for each outer row. It finds at least that row's top k, and exactly those if it is final.
    pub search: Arc<TopK>,
    /// The whole `ORDER BY`, of which the search may know only the start.
    pub order: Vec<(RowExpr, SortOptions)>,
    /// True for `rank()`, and false for `row_number()`.
    pub ties_share_ranks: bool,
    /// A last output column for the rank, if that is needed.
    pub rank: Option<FieldRef>,
}

impl GroupJoin {
    pub fn aggregates(&self) -> Option<&Arc<GroupAggregates>> {
        if let Reducer::Aggregates(aggregates) = &self.reducer { Some(aggregates) } else { None }
    }

    pub fn top_k(&self) -> Option<&GroupTopK> {
        if let Reducer::TopK(top_k) = &self.reducer { Some(top_k) } else { None }
    }

    /// The same group join under another `condition`, which a shuffle gives it. Then the outer side is the right one.
    #[cfg(feature = "distributed")]
    pub fn with_condition(&self, condition: &Arc<crate::condition::decomposed::Condition>) -> Self {
        let Some(old) = self.aggregates().filter(|_| self.outer == Side::Right) else { return self.clone() };
        let may_replan = old.may_replan && old.condition.equalities.left.len() == condition.equalities.left.len();
        let aggregates =
            GroupAggregates { condition: Arc::clone(condition), may_replan, ..GroupAggregates::clone(old) };
        Self { reducer: Reducer::Aggregates(Arc::new(aggregates)), ..self.clone() }
    }

    /// The keys, and the inputs of the reducer.
    pub fn expressions(&self) -> impl Iterator<Item = &PhysicalExprRef> {
        let calls =
            self.aggregates().into_iter().flat_map(|plan| &plan.shortcuts.aggregates).map(|aggregate| &aggregate.call);
        let order = self.top_k().into_iter().flat_map(|top_k| &top_k.order).map(|(key, _)| &key.expression);
        self.keys.iter().chain(calls.flat_map(|call| call.inputs.iter().chain(&call.filter))).chain(order)
    }

    /// Whether each outer row is known to be a group of its own, so that it can leave before the others are read.
    pub fn streams_rows(&self) -> bool {
        self.uniqueness != Uniqueness::Unknown
    }

    /// Whether each partition of the right input goes straight through to the same partition of the output.
    pub fn streams_right_input(&self) -> bool {
        self.outer == Side::Right && self.streams_rows()
    }

    /// Whether the output has just the columns of the join that was replaced.
    pub fn emits_joined_rows(&self) -> bool {
        self.top_k().is_some_and(|top_k| top_k.rank.is_none())
    }

    /// The plan properties, given those of the plain `join`.
    pub fn properties(&self, join: Arc<PlanProperties>) -> Arc<PlanProperties> {
        if self.streams_right_input() && self.emits_joined_rows() {
            return join;
        }
        let (joined, partitions) = (join.eq_properties.schema(), join.partitioning.partition_count());
        let (schema, partitions): (SchemaRef, _) = match &self.reducer {
            Reducer::Aggregates(aggregates) => (
                Arc::clone(&aggregates.schema),
                if self.streams_right_input() { partitions } else { aggregates.partitions },
            ),
            Reducer::TopK(top_k) => {
                let fields = Vec::from_iter(joined.fields().iter().chain(&top_k.rank).cloned());
                (Arc::new(Schema::new_with_metadata(fields, joined.metadata().clone())), partitions)
            }
        };
        let emission = if self.streams_right_input() { join.emission_type } else { EmissionType::Final };
        let partitioning = Partitioning::UnknownPartitioning(partitions);
        Arc::new(PlanProperties::new(EquivalenceProperties::new(schema), partitioning, emission, join.boundedness))
    }
}
