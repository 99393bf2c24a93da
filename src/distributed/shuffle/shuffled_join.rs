//! Rewrites a join to run on hash-shuffled or range-shuffled inputs.
//!
//! `join_distribution.rs` chooses the shuffle, and this builds its plan. Each hash repartition later becomes a network
//! shuffle. Within a task the join runs as in one process: it collects its build side, and all its partitions share it.

use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::common::{JoinSide, NullEquality, Result, internal_err};
use datafusion::config::ConfigOptions;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::aggregate::AggregateExprBuilder;
use datafusion::physical_expr::expressions::{CaseExpr, IsNullExpr, lit};
use datafusion::physical_expr::projection::ProjectionExpr;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode, PhysicalGroupBy};
use datafusion::physical_plan::joins::utils::{ColumnIndex, JoinFilter};
use datafusion::physical_plan::joins::{HashJoinExecBuilder, PartitionMode};
use datafusion::physical_plan::limit::LocalLimitExec;
use datafusion::physical_plan::projection::ProjectionExec;

use super::deduplicate::{Votes, deduplicated};
use super::map_partitions::MapPartitionsExec;
use super::route::{Route, RouteColumn};
use super::routing::{Cluster, Routing};
use crate::column_mapping::ColumnMapping;
use crate::distributed::exchanges::{round_robin, shuffle, without_exchanges};
use crate::distributed::join_parameters::{JoinParameters, padded_side};
use crate::expressions::{binary, column_at, has_lambda};
use crate::operators::join::exec::PrefapJoinExec;
use crate::operators::join::plan::spec::JoinSpec;
use crate::operators::join::plan::stock::StockJoin;
use crate::output::unpaired_rows::UnpairedRows;
use crate::plan::Plan;
use crate::side::{Side, Sides};

/// The routing columns that the join passes on to duplicate elimination.
const DEDUPLICATION_COLUMNS: [RouteColumn; 3] = [RouteColumn::Bucket, RouteColumn::Id, RouteColumn::Copies];

/// Co-partitions the inputs by the hash of the equality keys.
///
/// ```text
/// PrefapJoinExec: l.g = r.g, l.t < r.t        PrefapJoinExec: l.g = r.g, l.t < r.t
///   CoalescePartitionsExec                      RepartitionExec: RoundRobinBatch(1)
///     l                                           RepartitionExec: Hash(g)
///   r                                    =>         l
///                                               RepartitionExec: RoundRobinBatch(n)
///                                                 RepartitionExec: Hash(g)
///                                                   r
/// ```
pub fn hash_shuffled_join(join: &JoinSpec, cluster: Cluster) -> Result<Plan> {
    let input =
        |side| shuffled(side, without_exchanges(join.input(side)), join.condition.equalities[side].clone(), cluster);
    // The hash join's dynamic filter is dropped, since it would be made from the keys of only one task.
    let stock = join.stock.reset()?.with_inputs(Sides::try_from_fn(input)?)?;
    with_merged_states(join.with_stock(stock))
}

/// Co-partitions the inputs by the buckets of `routing`. `None` if the join cannot take the extra columns for that.
///
/// ```text
/// PrefapJoinExec: Left, overlap        duplicate elimination (see `deduplicated`), if it is needed
///   CoalescePartitionsExec               PrefapJoinExec: Left, l.bucket = r.bucket, overlap,
///     l                                                  l.is_primary OR r.is_primary
///   r                             =>       RepartitionExec: RoundRobinBatch(1)
///                                            RepartitionExec: Hash(bucket)
///                                              PrefapRouteExec
///                                                l
///                                          RepartitionExec: RoundRobinBatch(n)
///                                            RepartitionExec: Hash(bucket)
///                                              PrefapRouteExec
///                                                r
/// ```
pub fn routed_join(
    join: &JoinSpec,
    routing: Routing,
    cluster: Cluster,
    config: &ConfigOptions,
) -> Result<Option<Plan>> {
    // A lambda's variables are numbered from the input's last column on, so extra columns would collide with them.
    if join.condition.expressions().any(has_lambda) {
        return Ok(None);
    }
    let routing = Arc::new(routing);
    let routes = Sides::from_fn(|side| Route {
        side,
        routing: Arc::clone(&routing),
        flags_primaries: Side::BOTH.into_iter().all(|side| routing.may_span(side)),
        numbers_copies: routing.may_replicate(side) && UnpairedRows::of(join.join_type(), side).is_some(),
    });
    let routed = RoutedJoin::new(join, routes, cluster)?;
    let mut parameters =
        JoinParameters { stock: routed.stock.clone(), chunk_limit: usize::MAX, ..JoinParameters::of(join) };
    if routed.kept_columns.is_empty() {
        return parameters.into_spec(config)?.map(with_merged_states).transpose();
    }

    // A limit moves above the duplicate elimination, which needs every vote.
    let (fetch, width) = (parameters.fetch.take(), join.properties().eq_properties.schema().fields().len());
    let groups = join.mode.fusion().map(|fusion| fusion.aggregate.groups.len());
    parameters.aggregate =
        parameters.aggregate.map(|aggregate| routed.group_by_route_columns(&aggregate)).transpose()?;
    let Some(plan) = parameters.into_spec(config)?.map(with_merged_states).transpose()? else { return Ok(None) };
    let plan = match groups {
        Some(groups) => deduplicated_states(plan, groups, width)?,
        None => routed.deduplicated_rows(plan)?,
    };
    Ok(Some(fetch.into_iter().fold(plan, |plan, rows| Arc::new(LocalLimitExec::new(plan, rows)))))
}

/// The plan node for `join`, under a merge of its aggregate states if it has a fused aggregate.
///
/// A fused aggregate emits a state for each probe. Those of one group are merged before they cross the network.
///
/// ```text
/// PrefapAggregateExec    =>    AggregateExec: mode=PartialReduce
///                                PrefapAggregateExec
/// ```
pub fn with_merged_states(join: JoinSpec) -> Result<Plan> {
    let replaced = join.mode.fusion().and_then(|fusion| fusion.replaced.first().cloned());
    let node = Arc::new(PrefapJoinExec::new(join));
    let Some(partial) = replaced.as_ref().and_then(|plan| plan.downcast_ref::<AggregateExec>()) else {
        return Ok(node);
    };
    let (groups, functions) = (partial.group_expr().as_final(), partial.aggr_expr().to_vec());
    let filters = vec![None; functions.len()];
    Ok(Arc::new(AggregateExec::try_new(
        AggregateMode::PartialReduce,
        groups,
        functions,
        filters,
        node,
        partial.input_schema(),
    )?))
}

/// Hash-shuffles one input. Each task merges its build side into one partition, and spreads its probe side evenly.
fn shuffled(side: Side, input: Plan, keys: Vec<PhysicalExprRef>, cluster: Cluster) -> Result<Plan> {
    round_robin(shuffle(input, keys, cluster.partitions)?, if side == Side::Left { 1 } else { cluster.partitions })
}

/// DataFusion's join on routed and shuffled inputs, with the bucket as an extra equality key.
struct RoutedJoin {
    stock: StockJoin,
    /// The routing columns in the output, for duplicate elimination. They follow the columns of the original join, and
    /// the mark of a mark join follows them.
    kept_columns: Vec<(Side, RouteColumn)>,
    /// The number of columns of the original join.
    width: usize,
}

impl RoutedJoin {
    fn new(join: &JoinSpec, routes: Sides<Route>, cluster: Cluster) -> Result<Self> {
        let (schemas, join_type) = (join.input_schemas(), join.join_type());
        let source = |side: Side, kind: RouteColumn| {
            let index = schemas[side].fields().len()
                + routes[side].route_columns().iter().position(|&column| column == kind)?;
            Some(ColumnIndex { index, side: if side == Side::Left { JoinSide::Left } else { JoinSide::Right } })
        };
        let inputs = Sides::try_from_fn(|side| {
            MapPartitionsExec::plan(routes[side].clone(), without_exchanges(join.input(side)))
        })?;
        let buckets = Sides::from_fn(|side| column_at(&inputs[side].schema(), schemas[side].fields().len()));
        let all = ColumnMapping::of_join(&inputs.left.schema(), &inputs.right.schema(), join_type);
        let position = |source: &ColumnIndex| all.columns.iter().position(|column| column == source);

        let mut projection: Vec<usize> = join.stock.mapping().columns.iter().filter_map(position).collect();
        let (width, mut kept_columns) = (projection.len(), Vec::new());
        if Side::BOTH.into_iter().any(|side| routes[side].numbers_copies) {
            for (side, kind) in Side::BOTH.into_iter().flat_map(|side| DEDUPLICATION_COLUMNS.map(|kind| (side, kind))) {
                if let Some(column) = source(side, kind).as_ref().and_then(position) {
                    projection.push(column);
                    kept_columns.push((side, kind));
                }
            }
            projection.extend(all.columns.iter().position(|column| column.side == JoinSide::None));
        }

        // Two replicas have met in an earlier range partition, so a pair needs at least one primary copy.
        let mut filter = join.stock.filter().cloned();
        if let (Some(original), Some(left), Some(right)) =
            (&filter, source(Side::Left, RouteColumn::IsPrimary), source(Side::Right, RouteColumn::IsPrimary))
        {
            let fields =
                [inputs.left.schema().field(left.index).clone(), inputs.right.schema().field(right.index).clone()];
            let schema = Schema::new([original.schema().fields().to_vec(), fields.map(Arc::new).to_vec()].concat());
            let [first, second] = [0, 1].map(|added| column_at(&schema, original.column_indices().len() + added));
            let expression = binary(original.expression(), Operator::And, &binary(&first, Operator::Or, &second));
            filter = Some(JoinFilter::new(
                expression,
                [original.column_indices(), &[left, right]].concat(),
                Arc::new(schema),
            ));
        }

        let equalities = &join.condition.equalities;
        let mut on = Vec::from_iter(equalities.left.iter().cloned().zip(equalities.right.iter().cloned()));
        on.push((Arc::clone(&buckets.left), Arc::clone(&buckets.right)));
        let Sides { left, right } = Sides::try_from_fn(|side| {
            shuffled(side, Arc::clone(&inputs[side]), vec![Arc::clone(&buckets[side])], cluster)
        })?;
        let nulls =
            if join.condition.nulls_match { NullEquality::NullEqualsNull } else { NullEquality::NullEqualsNothing };
        let builder =
            HashJoinExecBuilder::new(left, right, on, join_type).with_partition_mode(PartitionMode::CollectLeft);
        let stock = builder.with_filter(filter).with_projection(Some(projection)).with_null_equality(nulls).build()?;
        Ok(Self { stock: StockJoin::Hash(Arc::new(stock)), kept_columns, width })
    }

    /// The index of a routing column among `kept_columns`.
    fn position(&self, side: Side, kind: RouteColumn) -> Option<usize> {
        self.kept_columns.iter().position(|&column| column == (side, kind))
    }

    /// Puts duplicate elimination on top of `plan`, which is this join without a fused aggregate.
    fn deduplicated_rows(&self, plan: Plan) -> Result<Plan> {
        let (schema, join_type) = (plan.schema(), self.stock.join_type());
        let column = |side, kind| self.position(side, kind).map(|position| column_at(&schema, self.width + position));
        let mut votes = Vec::new();
        for side in Side::BOTH {
            let (Some(id), Some(copies)) = (column(side, RouteColumn::Id), column(side, RouteColumn::Copies)) else {
                continue;
            };
            let applies =
                column(side.other(), RouteColumn::Bucket).map_or(lit(true), |other| Arc::new(IsNullExpr::new(other)));
            // One copy with a match proves that the row has one. To prove that it has none takes all copies.
            votes.push(match UnpairedRows::of(join_type, side) {
                Some(UnpairedRows::Matched) => Votes { applies, ticket: id, quorum: lit(1u32) },
                Some(UnpairedRows::Marked) => {
                    let mark = column_at(&schema, schema.fields().len() - 1);
                    let either =
                        |marked, unmarked| CaseExpr::try_new(None, vec![(Arc::clone(&mark), marked)], Some(unmarked));
                    let ticket = Arc::new(either(binary(&id, Operator::Plus, &lit(1u64)), id)?);
                    Votes { applies, ticket, quorum: Arc::new(either(lit(1u32), copies)?) }
                }
                _ => Votes { applies, ticket: id, quorum: copies },
            });
        }
        let buckets = Vec::from_iter(Side::BOTH.into_iter().filter_map(|side| column(side, RouteColumn::Bucket)));
        deduplicated(plan, (0..self.width).collect(), &votes, &buckets)
    }

    /// Rewrites the fused partial aggregate of an outer join so that duplicates can be eliminated from its states.
    ///
    /// It also groups by the routing columns of the preserved side, which gives each copy of a replicated row a state
    /// of its own, and counts the matches. A state with no match is that copy's vote.
    ///
    /// ```text
    /// gby=[g], aggr=[sum(v)]    =>    gby=[g, l.bucket, l.id, l.copies], aggr=[sum(v), count(r.bucket)]
    /// ```
    fn group_by_route_columns(&self, aggregate: &Plan) -> Result<Plan> {
        let Some(partial) = aggregate.downcast_ref::<AggregateExec>() else {
            return internal_err!("only an aggregate is fused");
        };
        let (input, padded) = (self.with_route_columns(partial.input())?, padded_side(&self.stock));
        let schema = input.schema();
        let column = |side, kind| {
            let position = schema.fields().len() - self.kept_columns.len() + self.position(side, kind)?;
            Some((column_at(&schema, position), schema.field(position).name().clone()))
        };
        let route_columns = DEDUPLICATION_COLUMNS.into_iter().filter_map(|kind| column(padded.other(), kind));
        let groups =
            PhysicalGroupBy::new_single(partial.group_expr().expr().iter().cloned().chain(route_columns).collect());
        let partner = Vec::from_iter(column(padded, RouteColumn::Bucket).map(|(bucket, _)| bucket));
        let matches = AggregateExprBuilder::new(count_udaf(), partner)
            .schema(Arc::clone(&schema))
            .alias("__prefap_matches")
            .build()?;
        let functions = [partial.aggr_expr(), &[Arc::new(matches)]].concat();
        let filters = [partial.filter_expr(), &[None]].concat();
        Ok(Arc::new(AggregateExec::try_new(AggregateMode::Partial, groups, functions, filters, input, schema)?))
    }

    /// Rebuilds the projections of `plan` on this join, each passing on the routing columns as its last ones.
    fn with_route_columns(&self, plan: &Plan) -> Result<Plan> {
        let Some(projection) = plan.downcast_ref::<ProjectionExec>() else { return Ok(self.stock.to_plan()) };
        let input = self.with_route_columns(projection.input())?;
        let (schema, width) = (input.schema(), input.schema().fields().len());
        let pass_on = |column| ProjectionExpr::new(column_at(&schema, column), schema.field(column).name());
        let columns = projection.expr().iter().cloned().chain((width - self.kept_columns.len()..width).map(pass_on));
        Ok(Arc::new(ProjectionExec::try_new(columns, input)?))
    }
}

/// Puts duplicate elimination on top of `plan`, which emits the states of `group_by_route_columns`.
///
/// The result has the columns of the original aggregate: `width` in all, of which the first `groups` are its keys.
fn deduplicated_states(plan: Plan, groups: usize, width: usize) -> Result<Plan> {
    let (schema, added) = (plan.schema(), DEDUPLICATION_COLUMNS.len());
    let [bucket, ticket, quorum] = std::array::from_fn(|offset| column_at(&schema, groups + offset));
    // The last column is the count of matches.
    let applies = binary(&column_at(&schema, width + added), Operator::Eq, &lit(0i64));
    let columns = (0..groups).chain(groups + added..width + added).collect();
    deduplicated(plan, columns, &[Votes { applies, ticket, quorum }], &[bucket])
}
