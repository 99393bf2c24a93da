//! Works out whether the plan above a hash join depends on the order of the join's output.
//!
//! DataFusion's hash join keeps the order of its probe side in inner, right, and right semi, anti and mark joins. The
//! planner relies on that: it drops sorts above the join, or pushes them below it. Prefap can keep the same order, but
//! is then limited to a single search, so it does that only where the order is used. For
//! `r JOIN s ON r.k = s.k AND a <= b ORDER BY b`:
//!
//! ```text
//! HashJoinExec: on=[(k, k)], filter=a <= b         PrefapJoinExec: on=[k = k, a <= b], keeps_order=right_then_left
//!   r                                        ──►     r
//!   SortExec: expr=[b]                               SortExec: expr=[b]
//!     s                                                s
//! ```
//!
//! The analysis is a top-down pass, like that for required orderings. The root starts with [`OrderUse::of_result`],
//! [`OrderUse::of_input`] carries it down each edge, and [`OrderUse::kept_by`] says what it means for a join.

use datafusion::common::JoinType;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::analyze::AnalyzeExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec};
use datafusion::physical_plan::limit::GlobalLimitExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;

use super::place::Place;
use crate::compat::version::relies_on_input_order;
use crate::operators::join::exec::PrefapJoinExec;
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::operators::join::plan::stock::StockJoin;
use crate::plan::Plan;
use crate::side::Side;

/// How far the nodes above a node may depend on the order of its rows, from least to most.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum OrderUse {
    /// They work with any order.
    Ignored,
    /// They may rely on the order that the node declares in its `output_ordering`.
    Declared,
    /// They may also rely on an order that it does not declare. Before sorts are placed, one may yet be pushed below
    /// the join. Afterwards, the column that an `ORDER BY` named may have been projected away.
    Undeclared,
}

impl OrderUse {
    /// The use to assume for a node whose consumer is not known, such as the root of a plan.
    pub fn of_result(plan: &Plan, place: Place) -> Self {
        // Several partitions can be merged in order only by columns that are still there, so by a declared order.
        match place == Place::Late && plan.output_partitioning().partition_count() == 1 {
            true => Self::Undeclared,
            false => Self::Declared,
        }
    }

    /// Given that `self` is the use of the order of `node`, returns the use of the order of its input at `position`.
    pub fn of_input(self, node: &Plan, position: usize, place: Place) -> Self {
        let input = node.children()[position];
        // A join of two unbounded inputs is about to be replaced by a node that needs their order.
        let is_unbounded = |input: &Plan| input.boundedness().is_unbounded();
        let joins_streams = place == Place::Early
            && matches!(node.children()[..], [left, right] if is_unbounded(left) && is_unbounded(right));
        let merges = PrefapJoinExec::spec_of(node).is_some_and(|join| join.declared_orders().is_some());
        let is_required = joins_streams || merges || node.required_input_ordering()[position].is_some();
        let maintained = node.maintains_input_order();
        if place != Place::Late {
            return match is_required || node.is::<SortExec>() {
                true if place == Place::Early => Self::Undeclared,
                true => Self::Declared,
                false if maintained[position] || node.is::<AnalyzeExec>() => self,
                false => Self::Ignored,
            };
        }
        // A hash join also declares that the matches of one probe-side row are in the build side's order.
        let passes_on = maintained[position] || (node.is::<HashJoinExec>() && maintained[Side::Right as usize]);
        let has_limit = node.fetch().is_some() || node.is::<GlobalLimitExec>();
        if node.is::<SortExec>() {
            Self::Declared
        } else if passes_on && !is_required && !has_limit {
            self
        } else if !passes_on && !is_required && ignores_input_order(node) {
            Self::Ignored
        } else {
            Self::of_result(input, place)
        }
    }

    /// The order that a replacement for the join `plan` has to keep, given that `self` is the use of that join's order.
    pub fn kept_by(self, plan: &Plan, join: &StockJoin, place: Place) -> KeptOrder {
        if !plan.maintains_input_order()[Side::Right as usize] {
            return KeptOrder::None;
        }
        let used = if plan.fetch().is_some() { self.max(Self::of_result(plan, place)) } else { self };
        let has_left_columns = match (used, plan.output_ordering()) {
            (Self::Ignored, _) | (Self::Declared, None) => return KeptOrder::None,
            (Self::Undeclared, _) => true,
            (Self::Declared, Some(ordering)) => {
                let columns = join.mapping().columns;
                let mut keys = ordering.iter().flat_map(|key| collect_columns(&key.expr));
                join.input(Side::Left).output_ordering().is_some()
                    && keys.any(|key| Side::of(columns[key.index()].side) == Some(Side::Left))
            }
        };
        match has_left_columns && matches!(join.join_type(), JoinType::Inner | JoinType::Right) {
            true => KeptOrder::RightThenLeft,
            false => KeptOrder::Right,
        }
    }
}

/// Whether `node` is known to have no use for an input order that it neither requires nor maintains.
fn ignores_input_order(node: &Plan) -> bool {
    if let Some(aggregate) = node.downcast_ref::<AggregateExec>() {
        !relies_on_input_order(aggregate)
    } else if let Some(merge) = node.downcast_ref::<CoalescePartitionsExec>() {
        merge.input().output_partitioning().partition_count() > 1
    } else if let Some(join) = PrefapJoinExec::spec_of(node) {
        join.kept_order == KeptOrder::None
    } else {
        node.is::<RepartitionExec>()
            || node.is::<HashJoinExec>()
            || node.is::<NestedLoopJoinExec>()
            || node.is::<CrossJoinExec>()
    }
}
