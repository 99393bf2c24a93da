//! Pushes a top-k per group into a join, which then emits only the first k matches of each probe-side row.
//!
//! This is valid if the grouping keys read only the probe side. All matches of a probe-side row then fall into one
//! group, so a match that is not among the first k of its row cannot be among the first k of its group. If the keys
//! read only the build side, the join is swapped first.
//!
//! The join then becomes a group join, which emits exactly the wanted rows. That is how
//! `s ASOF JOIN r MATCH_CONDITION (b >= a)` becomes a single node:
//!
//! ```text
//! FilterExec: rank <= 1
//!   BoundedWindowAggExec: rank
//!     SortExec: expr=[row_id, a DESC]
//!       NestedLoopJoinExec: join_type=Left, filter=b >= a
//!         BoundedWindowAggExec: row_id
//!           s
//!         r
//!                     │
//!                     ▼
//! PrefapGroupJoinExec: join_type=Right, on=[a <= b], of_each=row, best=1, by=[a DESC]
//!   r
//!   s
//! ```
//!
//! If it cannot, as when unmatched build rows are kept too, the join still drops most pairs. The node that asked for
//! the top k then stays above it.

use std::sync::Arc;

use arrow::compute::SortOptions;
use arrow::datatypes::DataType;
use arrow::datatypes::FieldRef;
use datafusion::common::{JoinType, Result};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::joins::{
    CrossJoinExec, HashJoinExecBuilder, NestedLoopJoinExec, PartitionMode, SortMergeJoinExec, SymmetricHashJoinExec,
};
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};

use super::eligibility::{has_usable_filter, join_to_group, top_k_condition};
use super::inputs::spread_probe_side;
use super::outer_keys::{KeyOrigin, uniqueness_of};
use crate::algorithm::encode::types::{is_key_type, value_type};
use crate::column_mapping::ColumnMapping;
use crate::condition::decomposed::{Condition, KeyUse};
use crate::condition::infallible::is_infallible;
use crate::condition::scope::{Reads, Scope};
use crate::expressions::operands_of;
use crate::expressions::{RowExpr, column_at, has_lambda, reads_side, through_join, through_projection};
use crate::operators::join::exec::PrefapJoinExec;
use crate::operators::join::plan::group::{GroupJoin, GroupTopK, Reducer, Uniqueness};
use crate::operators::join::plan::mode::JoinMode;
use crate::operators::join::plan::spec::JoinSpec;
use crate::operators::join::plan::stock::StockJoin;
use crate::operators::join::plan::top_k::{Score, TopK};
use crate::output::unpaired_rows::{UnpairedRows, is_existence_join};
use crate::plan::Plan;
use crate::side::{Side, Sides};

/// The largest k of a final search that emits its rows. It holds k build-side rows for each row of a probe-side batch,
/// however little memory there is.
const MAX_FINAL_COUNT: u32 = 16;

/// A top-k per group that a node needs of its input: the first `count` rows of each group, in `order`.
#[derive(Debug, Clone)]
pub struct TopKRequest {
    pub groups: Vec<PhysicalExprRef>,
    pub origin: KeyOrigin,
    pub order: Vec<PhysicalSortExpr>,
    pub count: u32,
    /// Whether the rows that tie with the last of those are needed too, as for `rank()`.
    pub keeps_ties: bool,
    /// A column for the ranks, if they are needed.
    pub rank: Option<FieldRef>,
    pub worthwhile: Worthwhile,
}

/// Which searches are faster than what the node that asks for the top k would do otherwise.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Worthwhile {
    Always,
    /// One by a score that intervals bound, as the node is cheap for each pair.
    BoundedScore,
    /// One along the key of all the join's inequalities, as the node skips the pairs too.
    AsOf,
}

/// A plan whose output includes the first k rows of each group.
pub struct TopKPlan {
    pub plan: Plan,
    /// Whether it has no other rows. It then also has the rank that was asked for, as a last column.
    pub is_exact: bool,
}

/// Pushes `request` into the join that `plan` is, possibly under projections.
///
/// Returns `None` if there is no join that Prefap can run, if the groups read both of its sides, or if the order gives
/// it nothing to rank the build side by.
pub fn push_down_top_k(plan: &Plan, request: &TopKRequest, config: &ConfigOptions) -> Result<Option<TopKPlan>> {
    if request.expressions().any(|expression| is_volatile(expression) || has_lambda(expression)) {
        return Ok(None);
    }
    if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        return through_projection_node(projection, request, config);
    }
    let Some(plan) = with_shared_build_side(plan)? else { return Ok(None) };
    let Some(stock) = StockJoin::of(&plan).filter(|stock| !is_existence_join(stock.join_type())) else {
        return Ok(None);
    };
    let mapping = stock.mapping();
    let reads = |expression: &PhysicalExprRef, side| reads_side(expression, &mapping, side);
    let first_side =
        || request.order.iter().find_map(|key| Side::BOTH.into_iter().find(|&side| reads(&key.expr, side)));
    let reads_both = |key: &PhysicalSortExpr| Side::BOTH.into_iter().all(|side| reads(&key.expr, side));
    let may_pay = match request.worthwhile {
        Worthwhile::Always => true,
        Worthwhile::BoundedScore => request.order.first().is_some_and(reads_both),
        Worthwhile::AsOf => !request.groups.is_empty() && stock.filter().is_some(),
    };
    if !may_pay {
        return Ok(None);
    }
    // The grouped side has to be the probe side. Without one, take the side that the order does not start with.
    let grouped_side = match Side::BOTH.map(|side| request.groups.iter().any(|group| reads(group, side))) {
        [true, true] => return Ok(None),
        [false, false] => first_side().map_or(Side::Right, Side::other),
        [true, false] => Side::Left,
        [false, true] => Side::Right,
    };
    if grouped_side == Side::Left {
        return push_down_top_k(&stock.swapped()?, request, config);
    }

    let Some(stock) = join_to_group(&plan, config).filter(|_| plan.fetch().is_none()) else { return Ok(None) };
    let condition = top_k_condition(&plan, &stock)?;
    let Some(search) = search_for(request, &mapping, &stock, &condition)? else { return Ok(None) };
    // With equalities alone and no groups, DataFusion's hash join is hard to beat, unless a search by a score skips
    // most of its pairs.
    let pays = match &search.score {
        _ if request.worthwhile == Worthwhile::AsOf => {
            search.is_final && search.is_as_of(&condition.common) && can_rank(request, &stock)?
        }
        Some(score) if request.worthwhile == Worthwhile::BoundedScore => {
            score.is_bounded && (score.is_shared || !request.groups.is_empty() || !condition.has_equalities())
        }
        Some(_) => true,
        None => !request.groups.is_empty() || !condition.has_equalities() || has_usable_filter(stock.filter(), &plan)?,
    };
    if !pays {
        return Ok(None);
    }
    let mut inputs = stock.inputs();
    let is_unbounded = Side::BOTH.into_iter().any(|side| inputs[side].boundedness().is_unbounded());
    let mode = match can_rank(request, &stock)? {
        true => {
            let keys = request.groups.iter().map(|key| through_join(key, &mapping.columns, &inputs.right.schema()));
            let keys = keys.collect::<Result<Vec<_>>>()?;
            let order = request.order.iter().map(|key| Ok((RowExpr::new(&key.expr, &mapping)?, key.options)));
            let top_k = GroupTopK {
                search: Arc::new(TopK { is_final: search.is_final && search.count <= MAX_FINAL_COUNT, ..search }),
                order: order.collect::<Result<_>>()?,
                ties_share_ranks: request.keeps_ties,
                rank: request.rank.clone(),
            };
            let uniqueness = uniqueness_of(&keys, request.origin, &mut inputs.right)?;
            JoinMode::Group(Arc::new(GroupJoin { outer: Side::Right, keys, uniqueness, reducer: Reducer::TopK(top_k) }))
        }
        false => JoinMode::TopK(Arc::new(TopK { is_final: false, ..search })),
    };
    if is_unbounded && mode.group().is_none_or(|group| group.uniqueness == Uniqueness::Unknown) {
        return Ok(None);
    }
    let stock = stock.with_inputs(inputs)?;
    // A search by a score takes long enough for each row to be worth spreading. Unknown keys are shared out anyway.
    let spreads = mode.top_k().is_some_and(|top_k| top_k.score.is_some())
        && mode.group().is_none_or(|group| group.streams_right_input());
    let (stock, chunk_limit) = if spreads { spread_probe_side(stock, true, config)? } else { (stock, usize::MAX) };
    let (is_exact, spec) = (mode.group().is_some(), JoinSpec { mode, chunk_limit, ..JoinSpec::new(stock, condition) });
    Ok(Some(TopKPlan { plan: Arc::new(PrefapJoinExec::new(spec)), is_exact }))
}

fn through_projection_node(
    projection: &ProjectionExec,
    request: &TopKRequest,
    config: &ConfigOptions,
) -> Result<Option<TopKPlan>> {
    let Some(request) = request.try_map(|expression| through_projection(expression, projection)) else {
        return Ok(None);
    };
    let Some(TopKPlan { plan, is_exact }) = push_down_top_k(projection.input(), &request, config)? else {
        return Ok(None);
    };
    let last_column =
        |rank: FieldRef| ProjectionExpr::new(column_at(&plan.schema(), plan.schema().fields().len() - 1), rank.name());
    let columns =
        Vec::from_iter(projection.expr().iter().cloned().chain(request.rank.filter(|_| is_exact).map(last_column)));
    Ok(Some(TopKPlan { plan: Arc::new(ProjectionExec::try_new(columns, plan)?), is_exact }))
}

/// The search of the left side of `stock` that finds at least the top k of each right row. `request` is over the
/// columns of `mapping`.
fn search_for(
    request: &TopKRequest,
    mapping: &ColumnMapping,
    stock: &StockJoin,
    condition: &Condition,
) -> Result<Option<TopK>> {
    let (build_schema, mut order, mut keeps_ties) = (stock.input(Side::Left).schema(), Vec::new(), request.keeps_ties);
    // A sort key that reads only the probe side is the same for all matches of a row, and is skipped. Only the first
    // of the others may read both sides. At the first key that the search cannot sort by, the order is cut short, and
    // it keeps ties for a later step to break.
    let scope = Scope::of(mapping.clone(), Sides::from_fn(|side| stock.input(side).schema()));
    let keys =
        request.order.iter().map(|key| without_outer_time(key, &scope, condition).unwrap_or_else(|| key.clone()));
    let keys = Vec::from_iter(keys.filter(|key| reads_side(&key.expr, mapping, Side::Left)));
    let mut keys = keys.iter().peekable();
    let is_score = |key: &&PhysicalSortExpr| {
        reads_side(&key.expr, mapping, Side::Right)
            && key.expr.data_type(&mapping.schema).is_ok_and(|data_type| is_key_type(&data_type))
    };
    let score = keys.next_if(is_score).map(|key| -> Result<Score> {
        let score = Score::new(key, &scope)?;
        // A right row that the shared bound has left without pairs must not be taken for an unmatched one.
        let is_shared = request.groups.is_empty() && *key == request.order[0] && stock.join_type() == JoinType::Inner;
        Ok(Score { is_shared: is_shared && score.is_bounded, ..score })
    });
    let score = score.transpose()?;
    for key in keys {
        if reads_side(&key.expr, mapping, Side::Right) || !is_key_type(&key.expr.data_type(&mapping.schema)?) {
            keeps_ties = true;
            break;
        }
        order.push(PhysicalSortExpr::new(through_join(&key.expr, &mapping.columns, &build_schema)?, key.options));
    }
    if order.is_empty() && score.is_none() && !keeps_ties {
        order.extend(any_order(condition));
    }
    if (order.is_empty() && score.is_none()) || stock.filter().is_some_and(|filter| is_volatile(filter.expression())) {
        return Ok(None);
    }
    let mut search = TopK { score, order, count: request.count, keeps_ties, is_final: false };
    // A final search evaluates the sort keys also on rows without a match, where they must not raise an error.
    search.is_final = matches!(condition.disjuncts(KeyUse::Exact), [only] if search.score.is_some() || search.suits(only))
        && !keeps_ties
        && search.order.iter().all(|key| is_infallible(&key.expr, &build_schema));
    Ok(Some(search))
}

/// `s.t DESC` for the order `r.t - s.t` of one row's matches, if the condition keeps `r.t` from being NULL. It takes
/// only times, since integers wrap around and floats are rounded.
fn without_outer_time(key: &PhysicalSortExpr, scope: &Scope, condition: &Condition) -> Option<PhysicalSortExpr> {
    let [first, second] = operands_of(&key.expr, Operator::Minus)?;
    let descending = key.options.descending;
    let mut orders = [(first, second, descending), (second, first, !descending)].into_iter();
    let (inner, outer, descending) =
        orders.find(|(inner, outer, _)| [scope.reads(inner), scope.reads(outer)] == Side::BOTH.map(Reads::One))?;
    let (data_type, outer_key) = (scope.type_of(inner), scope.over_input(outer, Side::Right)?);
    let is_compared = condition.common.keys.right.iter().any(|key| key.as_plain() == Some(&outer_key));
    let are_times =
        matches!(data_type, DataType::Timestamp(..) | DataType::Date32) && data_type == scope.type_of(outer);
    (is_compared && are_times)
        .then(|| PhysicalSortExpr::new(Arc::clone(inner), SortOptions { descending, ..key.options }))
}

/// Like [`search_for`], but only if an index in the order of the left rows gives just the top k.
pub fn final_search(
    request: &TopKRequest,
    mapping: &ColumnMapping,
    stock: &StockJoin,
    condition: &Condition,
) -> Result<Option<TopK>> {
    Ok(search_for(request, mapping, stock, condition)?.filter(|search| search.is_final && search.score.is_none()))
}

/// Whether a group join can rank the rows of `request` by itself.
///
/// The unmatched rows of the build side belong to no outer row. And DataFusion's windows and aggregates group floats
/// differently.
fn can_rank(request: &TopKRequest, stock: &StockJoin) -> Result<bool> {
    let schema = stock.plan().schema();
    let types = request.expressions().map(|expression| expression.data_type(&schema)).collect::<Result<Vec<_>>>()?;
    Ok(!request.groups.is_empty()
        && UnpairedRows::of(stock.join_type(), Side::Left).is_none()
        && types.iter().all(is_key_type)
        && !types[..request.groups.len()].iter().any(|data_type| value_type(data_type).is_floating()))
}

impl TopKRequest {
    /// A request for just the rows, without ties.
    pub fn new(groups: Vec<PhysicalExprRef>, origin: KeyOrigin, order: Vec<PhysicalSortExpr>, count: u32) -> Self {
        Self { groups, origin, order, count, keeps_ties: false, rank: None, worthwhile: Worthwhile::Always }
    }

    /// The groups, and then the sort keys.
    pub fn expressions(&self) -> impl Iterator<Item = &PhysicalExprRef> {
        self.groups.iter().chain(self.order.iter().map(|key| &key.expr))
    }

    /// Applies `change` to each grouping and sort expression. Returns `None` if it does so for any of them.
    pub fn try_map(&self, change: impl Fn(&PhysicalExprRef) -> Option<PhysicalExprRef>) -> Option<Self> {
        let order = self.order.iter().map(|key| Some(PhysicalSortExpr::new(change(&key.expr)?, key.options)));
        let (order, groups) = (order.collect::<Option<_>>()?, self.groups.iter().map(&change).collect::<Option<_>>()?);
        Some(Self { groups, order, ..self.clone() })
    }
}

/// Returns the join with one build side for all partitions, so that neither input has to be repartitioned.
///
/// A hash join of either kind or a sort-merge join becomes a `CollectLeft` hash join, and a cross join a nested-loop join. Null-aware
/// joins and other nodes give `None`.
pub fn with_shared_build_side(plan: &Plan) -> Result<Option<Plan>> {
    if let Some(join) = plan.downcast_ref::<CrossJoinExec>() {
        let (left, right) = (Arc::clone(join.left()), Arc::clone(join.right()));
        return Ok(Some(Arc::new(NestedLoopJoinExec::try_new(left, right, None, &JoinType::Inner, None)?)));
    }
    let builder = match (StockJoin::of(plan), plan.downcast_ref::<SortMergeJoinExec>()) {
        (Some(StockJoin::NestedLoop(join)), _) => return Ok(Some(join)),
        (Some(StockJoin::Hash(join)), _) if !join.null_aware => join.builder().recompute_properties(),
        (_, Some(join)) => {
            let (left, right) = (Arc::clone(join.left()), Arc::clone(join.right()));
            HashJoinExecBuilder::new(left, right, join.on().to_vec(), join.join_type())
                .with_filter(join.filter().clone())
                .with_null_equality(join.null_equality())
        }
        _ => {
            let Some(join) = plan.downcast_ref::<SymmetricHashJoinExec>() else { return Ok(None) };
            let (left, right) = (Arc::clone(join.left()), Arc::clone(join.right()));
            HashJoinExecBuilder::new(left, right, join.on().to_vec(), *join.join_type())
                .with_filter(join.filter().cloned())
                .with_null_equality(join.null_equality())
        }
    };
    builder.with_partition_mode(PartitionMode::CollectLeft).build_exec().map(Some)
}

/// Picks an order for a query that accepts any k matches: nearest first by an inequality, as those are found soonest.
fn any_order(condition: &Condition) -> Option<PhysicalSortExpr> {
    condition.common.inequalities.iter().find_map(|inequality| {
        let order =
            PhysicalSortExpr::new_default(Arc::clone(condition.common.keys.left[inequality.indexed].as_plain()?));
        Some(if inequality.descending { order } else { order.desc() })
    })
}
