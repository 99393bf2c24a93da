//! Wraps the DataFusion join that a Prefap join replaces, whether a nested-loop or a hash join.

use std::any::Any;
use std::sync::Arc;

use datafusion::common::{JoinType, Result, internal_datafusion_err};
use datafusion::physical_expr::expressions::DynamicFilterPhysicalExpr;
use datafusion::physical_plan::joins::utils::{JoinFilter, build_join_schema};
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, PartitionMode};
use datafusion::physical_plan::{ChildrenPropertiesMode, ExecutionPlan, PlanProperties, ReplaceChildrenOptions};

use super::kept_order::KeptOrder;
use crate::column_mapping::ColumnMapping;
use crate::compat::version::with_dynamic_filter;
use crate::operators::batches::source::placeholder;
use crate::side::{Side, Sides};

/// DataFusion's own join, kept inside the Prefap node.
///
/// It supplies the schema, partitioning and statistics, so that the rest of the plan comes out as without Prefap. It is
/// also the fallback at run time, for inputs on which Prefap would be worse.
#[derive(Debug, Clone)]
pub enum StockJoin {
    NestedLoop(Arc<NestedLoopJoinExec>),
    Hash(Arc<HashJoinExec>),
}

impl StockJoin {
    pub fn of(plan: &Arc<dyn ExecutionPlan>) -> Option<Self> {
        let any = || Arc::clone(plan) as Arc<dyn Any + Send + Sync>;
        any().downcast().map(Self::NestedLoop).or_else(|_| any().downcast().map(Self::Hash)).ok()
    }

    /// Like [`Self::of`], for a plan that came from changing a stock join, and so must be one.
    pub fn expect(plan: &Arc<dyn ExecutionPlan>) -> Result<Self> {
        Self::of(plan).ok_or_else(|| internal_datafusion_err!("a join has turned into {}", plan.name()))
    }

    /// The same join without its limit, which the Prefap join takes over.
    pub fn without_fetch(self) -> Result<Self> {
        Ok(match self {
            Self::Hash(join) => Self::Hash(Arc::new(join.builder().with_fetch(None).build()?)),
            nested_loop => nested_loop,
        })
    }

    /// The same join with fresh execution state, for the next iteration of a recursive query.
    pub fn reset(&self) -> Result<Self> {
        match self.clone() {
            Self::Hash(join) => Self::expect(&join.reset_state()?),
            nested_loop => Ok(nested_loop),
        }
    }

    /// The dynamic filter of a hash join. It passes every row unless that join runs.
    pub fn key_filter(&self) -> Option<Arc<DynamicFilterPhysicalExpr>> {
        self.plan().dynamic_expressions_produced().into_iter().find_map(|filter| Arc::downcast(filter).ok())
    }

    pub fn plan(&self) -> &dyn ExecutionPlan {
        match self {
            Self::NestedLoop(join) => join.as_ref(),
            Self::Hash(join) => join.as_ref(),
        }
    }

    pub fn to_plan(&self) -> Arc<dyn ExecutionPlan> {
        match self.clone() {
            Self::NestedLoop(join) => join,
            Self::Hash(join) => join,
        }
    }

    pub fn input(&self, side: Side) -> &Arc<dyn ExecutionPlan> {
        self.plan().children()[side as usize]
    }

    pub fn inputs(&self) -> Sides<Arc<dyn ExecutionPlan>> {
        Sides::from_fn(|side| Arc::clone(self.input(side)))
    }

    /// The join with its sides exchanged, under a projection if that is needed to keep its columns in order.
    pub fn swapped(&self) -> Result<Arc<dyn ExecutionPlan>> {
        match self {
            Self::NestedLoop(join) => join.swap_inputs(),
            Self::Hash(join) => join.swap_inputs(*join.partition_mode()),
        }
    }

    pub fn join_type(&self) -> JoinType {
        match self {
            Self::NestedLoop(join) => *join.join_type(),
            Self::Hash(join) => *join.join_type(),
        }
    }

    pub fn filter(&self) -> Option<&JoinFilter> {
        match self {
            Self::NestedLoop(join) => join.filter(),
            Self::Hash(join) => join.filter(),
        }
    }

    pub fn projection(&self) -> Option<&[usize]> {
        match self {
            Self::NestedLoop(join) => join.projection().as_deref(),
            Self::Hash(join) => join.projection.as_deref(),
        }
    }

    /// Whether each partition has a build side of its own, as in `PartitionMode::Partitioned`.
    pub fn is_partitioned(&self) -> bool {
        matches!(self, Self::Hash(join) if *join.partition_mode() == PartitionMode::Partitioned)
    }

    /// The output columns, and where each comes from.
    pub fn mapping(&self) -> ColumnMapping {
        let inputs = Sides::from_fn(|side| self.input(side).schema());
        let (_, mut columns) = build_join_schema(&inputs.left, &inputs.right, &self.join_type());
        if let Some(projection) = self.projection() {
            columns = projection.iter().map(|&column| columns[column].clone()).collect();
        }
        ColumnMapping { schema: self.plan().schema(), columns }
    }

    /// Like [`Self::mapping`], without the projection.
    #[cfg(feature = "distributed")]
    pub fn all_columns(&self) -> ColumnMapping {
        ColumnMapping::of_join(&self.input(Side::Left).schema(), &self.input(Side::Right).schema(), self.join_type())
    }

    /// The stock join's plan properties, without its output ordering if the Prefap join does not keep that.
    pub fn properties(&self, kept_order: KeptOrder) -> Arc<PlanProperties> {
        let properties = self.plan().properties();
        if kept_order != KeptOrder::None || properties.output_ordering().is_none() {
            return Arc::clone(properties);
        }
        let mut equivalences = properties.eq_properties.clone();
        equivalences.clear_orderings();
        Arc::new(PlanProperties::clone(properties).with_eq_properties(equivalences))
    }

    pub fn with_inputs(&self, Sides { left, right }: Sides<Arc<dyn ExecutionPlan>>) -> Result<Self> {
        self.replace_children(vec![left, right], ChildrenPropertiesMode::Recompute)
    }

    /// The join with empty inputs, which have the same schemas and numbers of partitions.
    pub fn with_placeholders(&self) -> Result<Self> {
        self.with_inputs(Sides::from_fn(|side| placeholder(self.input(side))))
    }

    pub fn replace_children(
        &self,
        children: Vec<Arc<dyn ExecutionPlan>>,
        mode: ChildrenPropertiesMode,
    ) -> Result<Self> {
        let options = ReplaceChildrenOptions::new(mode);
        let replaced = match self.clone() {
            Self::NestedLoop(join) => join.replace_children(children, options)?,
            Self::Hash(join) => join.replace_children(children, options)?,
        };
        Self::expect(&replaced)
    }

    pub fn with_projection(&self, projection: Option<Vec<usize>>) -> Result<Self> {
        Ok(match self {
            Self::NestedLoop(join) => Self::NestedLoop(Arc::new(join.with_projection(projection)?)),
            Self::Hash(join) => Self::Hash(Arc::new(join.with_projection(projection)?)),
        })
    }

    /// The join with one build side for all partitions. A hash join loses its dynamic filter.
    pub fn with_one_build_side(&self) -> Result<Self> {
        let Self::Hash(join) = self else { return Ok(self.clone()) };
        let builder = join.builder().reset_state().recompute_properties();
        Ok(Self::Hash(Arc::new(builder.with_partition_mode(PartitionMode::CollectLeft).build()?)))
    }

    /// The join over `inputs`, ready to execute as the fallback. The left input must have a single partition.
    ///
    /// A hash join updates its dynamic filter only if that partition is the whole build side.
    pub fn runnable(&self, inputs: Sides<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(match self.with_inputs(inputs)? {
            Self::NestedLoop(join) => join,
            Self::Hash(join) => {
                let join = join.builder().reset_state().with_partition_mode(PartitionMode::CollectLeft).build()?;
                match self.key_filter().filter(|_| !self.is_partitioned()) {
                    Some(filter) => Arc::new(with_dynamic_filter(join, filter)?),
                    None => Arc::new(join),
                }
            }
        })
    }
}
