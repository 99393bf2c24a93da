//! The rule that reorders each tree of inner joins in a plan.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::TreeNode;
use datafusion::physical_optimizer::{PhysicalOptimizerContext, PhysicalOptimizerRule};
use datafusion::physical_plan::joins::{CrossJoinExec, PartitionMode};
use datafusion::physical_plan::{ExecutionPlanProperties, replace_children_if_necessary};

use super::cardinality::is_searchable;
use super::enumeration::{better_order, place_of};
use super::join_builder::JoinBuilder;
use super::query_graph::{Flattened, QueryGraph, inputs_in_tree};
use crate::operators::join::plan::stock::StockJoin;
use crate::options::PrefapOptions;
use crate::plan::Plan;

/// Wraps `join_selection` under the same name. It orders the joins, and then that rule chooses their build sides.
#[derive(Debug)]
pub struct WithJoinOrder(pub Arc<dyn PhysicalOptimizerRule + Send + Sync>);

impl PhysicalOptimizerRule for WithJoinOrder {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        self.0.optimize(ordered(plan, config)?, config)
    }

    fn optimize_with_context(&self, plan: Plan, context: &dyn PhysicalOptimizerContext) -> Result<Plan> {
        self.0.optimize_with_context(ordered(plan, context.config_options())?, context)
    }

    fn name(&self) -> &str {
        self.0.name()
    }

    fn schema_check(&self) -> bool {
        self.0.schema_check()
    }
}

fn ordered(plan: Plan, config: &ConfigOptions) -> Result<Plan> {
    let is_join = |node: &Plan| Ok(node.is::<CrossJoinExec>() || StockJoin::of(node).is_some());
    if PrefapOptions::of(config).enabled && plan.exists(is_join)? { reorder(plan, false, config) } else { Ok(plan) }
}

/// Reorders the trees below `plan`, and then that of which it is the root, unless it `has_parent_in_tree`.
fn reorder(plan: Plan, has_parent_in_tree: bool, config: &ConfigOptions) -> Result<Plan> {
    let in_tree = inputs_in_tree(&plan);
    let inputs = plan
        .children()
        .into_iter()
        .enumerate()
        .map(|(position, input)| reorder(Arc::clone(input), position < in_tree, config));
    let inputs = inputs.collect::<Result<_>>()?;
    let plan = replace_children_if_necessary(plan, inputs)?;
    if in_tree == 0 || has_parent_in_tree || plan.boundedness().is_unbounded() {
        return Ok(plan);
    }
    Ok(reordered(&plan, config)?.filter(|new| new.schema() == plan.schema()).unwrap_or(plan))
}

/// `None` if every join, predicate and semi join would stay where it is.
fn reordered(plan: &Plan, config: &ConfigOptions) -> Result<Option<Plan>> {
    let mut graph = QueryGraph::default();
    let Some(Flattened { tree: written, columns }) = graph.add(plan) else { return Ok(None) };
    let inequalities = graph.predicates.iter().filter(|predicate| {
        graph.read_by(&predicate.expression).count_ones() > 1 && is_searchable(&predicate.expression)
    });
    let Some(moves_filter) = inequalities.map(|predicate| predicate.was_filter).max() else { return Ok(None) };
    let better = config.optimizer.join_reordering.then(|| better_order(&graph, &written)).flatten();
    let tree = better.as_ref().unwrap_or(&written);
    let places = Vec::from_iter(graph.semi_joins.iter().map(|semi_join| place_of(&graph, tree, semi_join)));
    let moves_semi_join =
        graph.semi_joins.iter().zip(&places).any(|(semi_join, place)| semi_join.written_above != *place);
    if better.is_none() && !moves_filter && !moves_semi_join {
        return Ok(None);
    }
    // As DataFusion's planner chooses it.
    let may_partition = config.execution.target_partitions > 1 && config.optimizer.repartition_joins;
    let mode = if may_partition { PartitionMode::Auto } else { PartitionMode::CollectLeft };
    JoinBuilder { graph: &graph, places: &places, mode }.build(tree, &columns, &plan.schema()).map(Some)
}
