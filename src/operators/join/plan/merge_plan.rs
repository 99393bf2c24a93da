//! Describes a join that merges ordered inputs, and so holds only the rows within its band.
//!
//! The *outer* side is read once, a block at a time. Each block is joined with the rows of the *inner* side near it.
//! The join type emits no inner row without a partner.

use std::sync::Arc;

use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{LexOrdering, PhysicalExprRef, PhysicalSortExpr};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning, PlanProperties};

use crate::algorithm::keys::inequality::Inequality;
use crate::operators::streams::monotone_column::MonotoneColumn;
use crate::operators::streams::progress::ProgressLookup;
use crate::operators::zones::zone_keys::ZoneKeys;
use crate::plan::Plan;
use crate::side::{Side, Sides};

#[derive(Debug, Clone)]
pub struct Merge {
    /// Their sides are those of the plan node.
    pub keys: ZoneKeys,
    pub latest: Option<Latest>,
    /// Without it, the join merges only if the statistics of a Parquet scan show an order when it runs.
    pub declared: Option<DeclaredOrders>,
}

/// For a join such as an as-of join, whose band is open at one end.
///
/// The first limit of the keys is then the join's inequality. The second is its opposite, which is no part of the
/// condition. Of the inner rows that fail it, each group's `count` with the greatest sort keys still match.
#[derive(Debug, Clone)]
pub struct Latest {
    pub count: usize,
    pub is_strict: bool,
    /// Whether rows with equal keys may differ in their rank.
    pub keeps_ties: bool,
    pub equalities: Sides<Vec<PhysicalExprRef>>,
    pub nulls_match: bool,
    /// The predicates that an inner row has to satisfy by itself.
    pub filters: Vec<PhysicalExprRef>,
}

/// The orders in which both inputs advance along the band.
#[derive(Debug, Clone)]
pub struct DeclaredOrders {
    /// Each starts with `groups` operands of equalities, followed by the column of its clock.
    pub orders: Sides<LexOrdering>,
    pub groups: usize,
    pub clocks: Sides<Clock>,
    /// Whether DataFusion has yet to make sure of them.
    pub are_required: bool,
    /// Whether a node above, such as a limit, may finish before the join has read its inputs.
    pub may_stop_early: bool,
    /// The number of output partitions.
    pub partitions: usize,
    pub progress_lookup: ProgressLookup,
}

/// The column along which one side advances, and the limit in which its operand follows that column.
///
/// By the inner side's limit, outer rows are complete. By the outer side's, inner rows expire.
#[derive(Debug, Clone)]
pub struct Clock {
    pub column: MonotoneColumn,
    /// A position among the limits.
    pub limit: usize,
}

impl Merge {
    pub fn inner(&self) -> Side {
        self.keys.inner
    }

    pub fn outer(&self) -> Side {
        self.keys.inner.other()
    }

    /// The inequality of a join that has a [`Latest`].
    pub fn inequality(&self) -> Inequality {
        self.keys.limits[0]
    }
}

impl DeclaredOrders {
    /// The plan properties, given those of the `join` without an order. `output_column` says where a column of the
    /// `outer` input is in the output, if its order is kept.
    pub fn properties(
        &self,
        join: &PlanProperties,
        (outer, side): (&Plan, Side),
        output_column: impl Fn(usize) -> Option<usize>,
    ) -> Arc<PlanProperties> {
        let mut equivalences = join.eq_properties.clone();
        equivalences.clear_orderings();
        equivalences.clear_per_partition_constants();
        let schema = Arc::clone(equivalences.schema());
        let in_output = |key: &PhysicalSortExpr| {
            let column = output_column(key.expr.downcast_ref::<Column>()?.index())?;
            Some(PhysicalSortExpr::new(Arc::new(Column::new(schema.field(column).name(), column)), key.options))
        };
        equivalences.add_ordering(self.orders[side].iter().map_while(in_output));
        let partitioning = Partitioning::UnknownPartitioning(self.partitions);
        Arc::new(PlanProperties::new(equivalences, partitioning, EmissionType::Incremental, outer.boundedness()))
    }
}
