//! Decides which joins Prefap takes.

use arrow::datatypes::DataType;
use datafusion::common::{JoinType, NullEquality, Result};
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, Partitioning};

use crate::algorithm::encode::types::{is_key_type, value_type};
use crate::condition::analysis::inequalities_of;
use crate::condition::parts::Condition;
use crate::operators::join::plan::spec::Published;
use crate::operators::join::plan::stock::StockJoin;
use crate::options::PrefapOptions;
use crate::output::leftovers::Leftovers;
use crate::plan::Plan;
use crate::side::Side;

/// The join and its condition, if `plan` is a join that Prefap can do exactly.
pub fn examine(plan: &Plan, config: &ConfigOptions) -> Result<Option<(StockJoin, Condition)>> {
    if plan.downcast_ref::<HashJoinExec>().is_some_and(|join| !may_replace_hash_join(join, config)) {
        return Ok(None);
    }
    let Some(stock) = StockJoin::of(plan) else { return Ok(None) };
    let Some(mut condition) = inequalities_of(stock.filter(), plan)? else { return Ok(None) };
    if let StockJoin::Hash(join) = &stock {
        condition.set_equalities(join.on(), join.null_equality() == NullEquality::NullEqualsNull);
    }
    Ok((!stock.input(Side::Left).boundedness().is_unbounded()).then_some((stock.without_fetch()?, condition)))
}

/// The published algorithm that the settings ask for, if it covers this join.
pub fn published_algorithm(
    stock: &StockJoin,
    condition: &Condition,
    early: bool,
    config: &ConfigOptions,
) -> Option<Published> {
    let (name, parameters) = PrefapOptions::of(config).published()?;
    let key_type = condition.keys.left.first()?.data_type(&stock.input(Side::Left).schema()).ok()?;
    let key_type = value_type(&key_type);
    // Late in the list, the number of partitions and any meaning that they have are settled.
    let workers = match stock.plan().output_partitioning() {
        _ if early => config.execution.target_partitions,
        Partitioning::UnknownPartitioning(count) | Partitioning::RoundRobinBatch(count) => *count,
        _ => return None,
    };
    let is_covered = stock.join_type() == JoinType::Inner
        && condition.inequalities.len() == 1
        && !condition.has_equalities()
        && (key_type.is_numeric() || key_type.is_temporal())
        && !stock.input(Side::Right).boundedness().is_unbounded();
    is_covered.then_some(Published { name, parameters, workers })
}

/// Whether Prefap would find the same equality keys equal as the hash join `join` does.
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
    // A scan that filters rows does so by the hash join's set of keys. In partitioned mode,
    // Prefap could offer it only their min and max.
    let filters_rows = *join.partition_mode() == PartitionMode::Partitioned
        && config.execution.parquet.pushdown_filters
        && config.optimizer.enable_join_dynamic_filter_pushdown
        && !Leftovers::keep_unmatched(*join.join_type(), Side::Right);
    join.filter().is_some()
        && !join.null_aware
        && !filters_rows
        && *join.partition_mode() != PartitionMode::Auto
        && equalities_compare_alike(join.on(), join)
}
