//! Decides which joins Prefap takes, and which parts of their condition become keys.

use std::sync::Arc;

use arrow::datatypes::{DataType, Schema};
use datafusion::common::{JoinType, NullEquality, Result, ScalarValue};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, IsNotNullExpr, IsNullExpr, Literal};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExprRef, split_conjunction};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, Partitioning};

use super::Plan;
use super::difference::implied_inequalities;
use crate::algorithm::keys::{is_key_type, value_type};
use crate::operators::condition::Condition;
use crate::operators::join::Published;
use crate::operators::join::stock::StockJoin;
use crate::options::PrefapOptions;
use crate::output::assemble::Shape;
use crate::output::expressions::{RowExpr, through_join};
use crate::output::leftovers::Leftovers;
use crate::output::side::Side;

/// `first <operator> second`, over the schema of a join filter.
#[derive(Debug, Clone)]
pub struct Comparison {
    pub first: PhysicalExprRef,
    pub operator: Operator,
    pub second: PhysicalExprRef,
}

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
pub fn published(stock: &StockJoin, condition: &Condition, early: bool, config: &ConfigOptions) -> Option<Published> {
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

/// The condition for the filter of `join`, if that has an inequality between the two sides.
pub fn inequalities_of(filter: Option<&JoinFilter>, join: &Plan) -> Result<Option<Condition>> {
    let Some(filter) = filter else { return Ok(None) };
    let shape = Shape { schema: Arc::clone(filter.schema()), columns: filter.column_indices().to_vec() };
    let mut condition = Condition::default();
    for conjunct in conjuncts(filter.expression()) {
        let residual = RowExpr::new(conjunct, &shape)?;
        let mut is_decided = false;
        if let Some(comparison) = comparison(conjunct, filter.schema()).filter(|_| !is_volatile(conjunct)) {
            is_decided = add_inequality(&mut condition, &comparison, filter, join)?;
            for implied in implied_inequalities(&comparison, filter.schema()).iter().filter(|_| !is_decided) {
                add_inequality(&mut condition, implied, filter, join)?;
            }
        }
        condition.residuals.extend(Some(residual.clone()).filter(|_| !is_decided));
        condition.conjuncts.push(residual);
    }
    Ok((!condition.inequalities.is_empty()).then_some(condition))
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

/// The conjuncts, looking through the `IS TRUE` that `ANY` adds.
fn conjuncts(predicate: &PhysicalExprRef) -> Vec<&PhysicalExprRef> {
    let parts = split_conjunction(predicate).into_iter();
    parts.flat_map(|conjunct| tested_for(true, conjunct).map_or_else(|| vec![conjunct], conjuncts)).collect()
}

/// The `x` of `x IS TRUE` or `x IS FALSE`.
fn tested_for(value: bool, predicate: &PhysicalExprRef) -> Option<&PhysicalExprRef> {
    let test = predicate.downcast_ref::<BinaryExpr>().filter(|test| *test.op() == Operator::IsNotDistinctFrom)?;
    (*test.right().downcast_ref::<Literal>()?.value() == ScalarValue::Boolean(Some(value))).then_some(test.left())
}

/// An inequality that holds exactly where `conjunct` does. `ANY` and `ALL` also ask where one is false or NULL.
fn comparison(conjunct: &PhysicalExprRef, schema: &Schema) -> Option<Comparison> {
    if let Some(denied) = tested_for(false, conjunct) {
        let denied = plain_comparison(denied)?;
        return Some(Comparison { operator: denied.operator.negate()?, ..denied });
    }
    if let Some(test) = conjunct.downcast_ref::<IsNullExpr>() {
        let Comparison { first, second, .. } = plain_comparison(test.arg())?;
        // With false below true, `p OR q` is `p >= NOT q`.
        return is_key_type(&first.data_type(schema).ok()?).then(|| Comparison {
            first: Arc::new(IsNullExpr::new(first)),
            operator: Operator::GtEq,
            second: Arc::new(IsNotNullExpr::new(second)),
        });
    }
    plain_comparison(conjunct)
}

fn plain_comparison(predicate: &PhysicalExprRef) -> Option<Comparison> {
    use Operator::*;
    let binary =
        predicate.downcast_ref::<BinaryExpr>().filter(|binary| matches!(binary.op(), Lt | LtEq | Gt | GtEq))?;
    Some(Comparison { first: Arc::clone(binary.left()), operator: *binary.op(), second: Arc::clone(binary.right()) })
}

/// Adds the comparison if it has an operand from each side, both of one key type.
fn add_inequality(
    condition: &mut Condition,
    comparison: &Comparison,
    filter: &JoinFilter,
    join: &Plan,
) -> Result<bool> {
    let Comparison { first, operator, second } = comparison;
    let (left, operator, right) = match (side_of(first, filter), side_of(second, filter), operator.swap()) {
        (Some(Side::Left), Some(Side::Right), _) => (first, *operator, second),
        (Some(Side::Right), Some(Side::Left), Some(swapped)) => (second, swapped, first),
        _ => return Ok(false),
    };
    let (left_type, right_type) = (left.data_type(filter.schema())?, right.data_type(filter.schema())?);
    if !is_key_type(&left_type) || value_type(&left_type) != value_type(&right_type) {
        return Ok(false);
    }
    let over_input =
        |operand, side: Side| through_join(operand, filter.column_indices(), &join.children()[side as usize].schema());
    condition.add_inequality(over_input(left, Side::Left)?, operator, over_input(right, Side::Right)?);
    Ok(true)
}

/// The side that all the columns of `operand` come from.
fn side_of(operand: &PhysicalExprRef, filter: &JoinFilter) -> Option<Side> {
    let mut sides = collect_columns(operand).into_iter().map(|column| filter.column_indices()[column.index()].side);
    let side = sides.next()?;
    sides.all(|other| other == side).then(|| Side::of(side))?
}
