//! Reduces a join to the optimizer's choices, from which its `JoinSpec` can be rebuilt.
//!
//! Most of a `JoinSpec` is derived from DataFusion's join. The codec sends only the rest, and the worker derives the
//! spec again. The range shuffle does the same to move a join onto inputs that have more columns.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::PhysicalExprRef;

use crate::condition::decomposed::KeyUse;
use crate::operators::join::plan::group::GroupJoin;
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::operators::join::plan::mode::JoinMode;
use crate::operators::join::plan::spec::{JoinSpec, Published};
use crate::operators::join::plan::stock::StockJoin;
use crate::operators::join::plan::top_k::TopK;
use crate::optimizer::eligibility::{condition_of, published_algorithm, top_k_condition};
use crate::optimizer::fuse::with_fusion;
use crate::plan::Plan;
use crate::side::Side;

/// The parts of a `JoinSpec` that cannot be derived. Undocumented fields are as in that type.
#[derive(Debug, Clone)]
pub struct JoinParameters {
    pub stock: StockJoin,
    pub fetch: Option<usize>,
    pub kept_order: KeptOrder,
    pub chunk_limit: usize,
    pub top_k: Option<Arc<TopK>>,
    pub group: Option<Arc<GroupJoin>>,
    /// A predicate on the NULL-padded side of an outer join. Pairs are needed only for the rows that satisfy it.
    pub pair_flag: Option<PhysicalExprRef>,
    /// The fused partial aggregate, on top of its projections. What lies below those is ignored.
    pub aggregate: Option<Plan>,
    /// The number of output partitions, if the join runs a published algorithm in place of the tuned one.
    pub published_partitions: Option<usize>,
}

impl JoinParameters {
    pub fn of(spec: &JoinSpec) -> Self {
        let searches = spec.condition.disjuncts(KeyUse::Exact);
        let flagged = searches.last().filter(|_| searches.iter().any(|search| search.only_sets_marks));
        Self {
            stock: spec.stock.clone(),
            fetch: spec.fetch,
            kept_order: spec.kept_order,
            chunk_limit: spec.chunk_limit,
            top_k: spec.mode.top_k().cloned(),
            group: spec.mode.group().cloned(),
            pair_flag: flagged.and_then(|search| search.filters[padded_side(&spec.stock)].last().cloned()),
            aggregate: spec.mode.fusion().and_then(|fusion| fusion.replaced.first().cloned()),
            published_partitions: spec.published.map(|published| published.workers),
        }
    }

    /// Analyzes the join again. `None` if the optimizer rule would not have made such a join.
    pub fn into_spec(self, config: &ConfigOptions) -> Result<Option<JoinSpec>> {
        let Self { stock, fetch, kept_order, chunk_limit, top_k, group, pair_flag, aggregate, published_partitions } =
            self;
        let condition = match top_k {
            Some(_) => Some(top_k_condition(&stock.to_plan(), &stock)?),
            None => condition_of(&stock.to_plan(), &stock, kept_order)?,
        };
        let Some(mut condition) = condition else { return Ok(None) };
        let mut published = None;
        if let Some(workers) = published_partitions {
            let Some((algorithm, plain)) = published_algorithm(&stock, &condition, true, config) else {
                return Ok(None);
            };
            (published, condition) = (Some(Published { workers, ..algorithm }), plain);
        }
        let flagged = pair_flag.and_then(|flag| condition.with_pairs_only_where(padded_side(&stock), &flag));
        let spec = JoinSpec::new(stock, flagged.unwrap_or(condition));
        let mode = match (group, top_k) {
            (Some(group), _) => JoinMode::Group(Arc::new(group.with_condition(&spec.condition))),
            (None, top_k) => top_k.map_or(spec.mode.clone(), JoinMode::TopK),
        };
        let spec = JoinSpec { mode, fetch, kept_order, chunk_limit, published, ..spec };
        Ok(match aggregate {
            Some(aggregate) => with_fusion(&spec, &aggregate).filter(|_| spec.condition.suits_fused_aggregates()),
            None => Some(spec),
        })
    }
}

/// The side that a left or right outer join pads with NULLs.
pub fn padded_side(join: &StockJoin) -> Side {
    if Side::Right.is_optional_in(join.join_type()) { Side::Right } else { Side::Left }
}
