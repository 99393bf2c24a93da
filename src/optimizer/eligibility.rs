//! Decides which of DataFusion's joins Prefap replaces.
//!
//! A join has to pass two checks. [`replaceable_join`] looks at the node: its kind, its mode and its inputs.
//! [`condition_of`] looks at its filter, and returns it in the analysed form that the operators run.

use arrow::datatypes::DataType;
use datafusion::common::{JoinType, NullEquality, Result};
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec, PartitionMode};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, Partitioning};

use crate::algorithm::encode::types::{is_key_type, value_type};
use crate::condition::analysis::{Needs, analyze, as_residuals};
use crate::condition::decomposed::Condition;
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::operators::join::plan::spec::Published;
use crate::operators::join::plan::stock::StockJoin;
use crate::options::PrefapOptions;
use crate::output::unpaired_rows::{UnpairedRows, is_existence_join};
use crate::plan::Plan;
use crate::side::Side;

/// Returns `plan` as a [`StockJoin`], if it is a nested-loop or hash join that Prefap may replace.
///
/// The build side has to be bounded, since it is collected.
pub fn replaceable_join(plan: &Plan, config: &ConfigOptions) -> Option<StockJoin> {
    join_to_group(plan, config).filter(|stock| !stock.input(Side::Left).boundedness().is_unbounded())
}

/// Like [`replaceable_join`], for a group join. If its inner side is unbounded, it has to become a merge.
pub fn join_to_group(plan: &Plan, config: &ConfigOptions) -> Option<StockJoin> {
    let may_replace = plan.downcast_ref::<HashJoinExec>().is_none_or(|join| may_replace_hash_join(join, config));
    StockJoin::of(plan).filter(|_| may_replace)
}

pub fn is_on_cluster(config: &ConfigOptions) -> bool {
    config.extensions.iter().any(|(prefix, _)| prefix == "distributed")
}

/// Analyses the filter and the equality keys of a join, which `plan` and `stock` both refer to.
///
/// Returns `None` if min and max cannot rule out any pairs, so that Prefap has nothing to gain.
pub fn condition_of(plan: &Plan, stock: &StockJoin, kept_order: KeptOrder) -> Result<Option<Condition>> {
    let existence = is_existence_join(stock.join_type());
    analyzed(plan, stock, Needs { order: kept_order != KeptOrder::None && !existence, existence, ..Needs::default() })
}

/// The condition of a join of which only the best few matches of each row are wanted. That is a gain under any condition.
pub fn top_k_condition(plan: &Plan, stock: &StockJoin) -> Result<Condition> {
    analyzed(plan, stock, Needs { whole_unequal: true, ..Needs::default() })?
        .map_or_else(|| unindexed_condition(plan, stock), Ok)
}

fn analyzed(plan: &Plan, stock: &StockJoin, needs: Needs) -> Result<Option<Condition>> {
    let whole_unequal = needs.whole_unequal || stock.input(Side::Left).boundedness().is_unbounded();
    let needs = Needs { has_equalities: matches!(stock, StockJoin::Hash(_)), whole_unequal, ..needs };
    // DataFusion's hash join holds results back until they fill a batch. With an unbounded probe side it is therefore
    // replaced even without an inequality.
    let must_replace = matches!(stock, StockJoin::Hash(_)) && stock.input(Side::Right).boundedness().is_unbounded();
    match analyze(stock.filter(), plan, needs)? {
        Some(condition) => Ok(Some(with_equalities(condition, stock))),
        None => must_replace.then(|| unindexed_condition(plan, stock)).transpose(),
    }
}

/// The condition of a join that is replaced although min and max say nothing about it. Its whole filter is the residual.
fn unindexed_condition(plan: &Plan, stock: &StockJoin) -> Result<Condition> {
    Ok(with_equalities(as_residuals(stock.filter(), plan)?, stock))
}

fn with_equalities(mut condition: Condition, stock: &StockJoin) -> Condition {
    if let StockJoin::Hash(join) = stock {
        condition.set_equalities(join.on(), join.null_equality() == NullEquality::NullEqualsNull);
    }
    condition
}

/// Whether min and max can rule out any pairs under `filter`, which belongs to `join`.
pub fn has_usable_filter(filter: Option<&JoinFilter>, join: &Plan) -> Result<bool> {
    let has_equalities = !join.is::<NestedLoopJoinExec>();
    Ok(analyze(filter, join, Needs { has_equalities, ..Needs::default() })?.is_some())
}

/// Returns the published algorithm that `prefap.strategy` asks for, and the condition in the form that it takes.
///
/// Returns `None` for the default strategy, and for a join that those algorithms do not cover. They cover bounded
/// inner joins on one inequality of numbers or times, without equality keys.
pub fn published_algorithm(
    stock: &StockJoin,
    condition: &Condition,
    early: bool,
    config: &ConfigOptions,
) -> Option<(Published, Condition)> {
    let (name, parameters) = PrefapOptions::of(config).published()?;
    let condition = condition.with_one_plain_inequality()?;
    let key_type = condition.common.keys.left.first()?.data_type(&stock.input(Side::Left).schema()).ok()?;
    let key_type = value_type(&key_type);
    // Unless the rule runs early, the number of output partitions is settled. So is a partitioning by key, which these
    // algorithms cannot keep.
    let workers = match stock.plan().output_partitioning() {
        _ if early => config.execution.target_partitions,
        Partitioning::UnknownPartitioning(count) | Partitioning::RoundRobinBatch(count) => *count,
        _ => return None,
    };
    let is_covered = stock.join_type() == JoinType::Inner
        && !condition.has_equalities()
        && (key_type.is_numeric() || key_type.is_temporal())
        && !stock.input(Side::Right).boundedness().is_unbounded();
    is_covered.then_some((Published { name, parameters, workers }, condition))
}

/// Whether Prefap compares the equality keys `on` exactly as DataFusion's hash join `join` does.
pub fn equalities_compare_alike(on: &[(PhysicalExprRef, PhysicalExprRef)], join: &dyn ExecutionPlan) -> bool {
    let inputs = join.children();
    on.iter().all(|(left, right)| match (left.data_type(&inputs[0].schema()), right.data_type(&inputs[1].schema())) {
        (Ok(left), Ok(right)) => {
            let is_float_dictionary = matches!(&left, DataType::Dictionary(_, values) if values.is_floating());
            left == right && is_key_type(&left) && !is_float_dictionary
        }
        _ => false,
    })
}

fn may_replace_hash_join(join: &HashJoinExec, config: &ConfigOptions) -> bool {
    // With `pushdown_filters`, a Parquet scan filters its rows by the hash join's set of keys. In partitioned mode,
    // Prefap could offer the scan only their min and max.
    let scan_filters_by_keys = *join.partition_mode() == PartitionMode::Partitioned
        && config.execution.parquet.pushdown_filters
        && config.optimizer.enable_join_dynamic_filter_pushdown
        && !UnpairedRows::keep_unmatched(*join.join_type(), Side::Right);
    !join.null_aware
        && !scan_filters_by_keys
        && *join.partition_mode() != PartitionMode::Auto
        && equalities_compare_alike(join.on(), join)
}
