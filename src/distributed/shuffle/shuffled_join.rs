//! Rebuilds a join on shuffled inputs.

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

use super::route::{Label, Route};
use super::routing::{Cluster, Routing};
use super::settle::{Report, settled};
use super::step::StepExec;
use crate::column_mapping::ColumnMapping;
use crate::distributed::exchanges::{deal, shuffle, without_exchanges};
use crate::distributed::recipe::{Recipe, padded_side};
use crate::expressions::{binary, column_at, has_lambda};
use crate::operators::join::exec::PrefapJoinExec;
use crate::operators::join::plan::spec::JoinSpec;
use crate::operators::join::plan::stock::StockJoin;
use crate::output::unpaired_rows::UnpairedRows;
use crate::plan::Plan;
use crate::side::{Side, Sides};

const SETTLING_LABELS: [Label; 3] = [Label::Bucket, Label::Id, Label::Copies];

/// Each task gets some of the groups, and its partitions share its left rows.
pub fn by_equalities(join: &JoinSpec, cluster: Cluster) -> Result<Plan> {
    let input =
        |side| shuffled(side, without_exchanges(join.input(side)), join.condition.equalities[side].clone(), cluster);
    // The hash join's filter would be made from one task's groups.
    let stock = join.stock.reset()?.with_inputs(Sides::try_from_fn(input)?)?;
    with_merged_states(join.with_stock(stock))
}

/// `None` if the join cannot take the further columns that this needs.
pub fn by_routing(join: &JoinSpec, routing: Routing, cluster: Cluster, config: &ConfigOptions) -> Result<Option<Plan>> {
    // A lambda's variables are numbered on from the last column.
    if join.condition.expressions().any(has_lambda) {
        return Ok(None);
    }
    let routing = Arc::new(routing);
    let routes = Sides::from_fn(|side| Route {
        side,
        routing: Arc::clone(&routing),
        flags_guests: Side::BOTH.into_iter().all(|side| routing.may_span(side)),
        numbers_copies: routing.may_copy(side) && UnpairedRows::of(join.join_type(), side).is_some(),
    });
    let routed = Routed::new(join, routes, cluster)?;
    let mut recipe = Recipe { stock: routed.stock.clone(), chunk_limit: usize::MAX, ..Recipe::of(join) };
    if routed.kept_labels.is_empty() {
        return recipe.into_spec(config)?.map(with_merged_states).transpose();
    }

    let (fetch, width) = (recipe.fetch.take(), join.properties().eq_properties.schema().fields().len());
    let groups = join.mode.fusion().map(|fusion| fusion.aggregate.groups.len());
    recipe.aggregate = recipe.aggregate.map(|aggregate| routed.with_label_groups(&aggregate)).transpose()?;
    let Some(plan) = recipe.into_spec(config)?.map(with_merged_states).transpose()? else { return Ok(None) };
    let plan = match groups {
        Some(groups) => settled_states(plan, groups, width)?,
        None => routed.settled_rows(plan)?,
    };
    Ok(Some(fetch.into_iter().fold(plan, |plan, rows| Arc::new(LocalLimitExec::new(plan, rows)))))
}

/// A fused aggregate has a state for each probing row. Those of one group are merged before they cross the network.
pub fn with_merged_states(join: JoinSpec) -> Result<Plan> {
    let replaced = join.mode.fusion().and_then(|fusion| fusion.replaced.first().cloned());
    let node = Arc::new(PrefapJoinExec::new(join));
    let Some(partial) = replaced.as_ref().and_then(|own| own.downcast_ref::<AggregateExec>()) else { return Ok(node) };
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

fn shuffled(side: Side, input: Plan, keys: Vec<PhysicalExprRef>, cluster: Cluster) -> Result<Plan> {
    deal(shuffle(input, keys, cluster.partitions)?, if side == Side::Left { 1 } else { cluster.partitions })
}

/// The join within buckets.
struct Routed {
    stock: StockJoin,
    /// Those that follow the columns of the original join, for settling; then comes the mark of a mark join.
    kept_labels: Vec<(Side, Label)>,
    /// Where they start.
    width: usize,
}

impl Routed {
    fn new(join: &JoinSpec, routes: Sides<Route>, cluster: Cluster) -> Result<Self> {
        let (schemas, join_type) = (join.input_schemas(), join.join_type());
        let source = |side: Side, label: Label| {
            let index = schemas[side].fields().len() + routes[side].labels().iter().position(|&own| own == label)?;
            Some(ColumnIndex { index, side: if side == Side::Left { JoinSide::Left } else { JoinSide::Right } })
        };
        let inputs =
            Sides::try_from_fn(|side| StepExec::plan(routes[side].clone(), without_exchanges(join.input(side))))?;
        let buckets = Sides::from_fn(|side| column_at(&inputs[side].schema(), schemas[side].fields().len()));
        let all = ColumnMapping::of_join(&inputs.left.schema(), &inputs.right.schema(), join_type);
        let position = |source: &ColumnIndex| all.columns.iter().position(|own| own == source);

        let mut projection: Vec<usize> = join.stock.mapping().columns.iter().filter_map(position).collect();
        let (width, mut kept_labels) = (projection.len(), Vec::new());
        if Side::BOTH.into_iter().any(|side| routes[side].numbers_copies) {
            for (side, label) in Side::BOTH.into_iter().flat_map(|side| SETTLING_LABELS.map(|label| (side, label))) {
                if let Some(column) = source(side, label).as_ref().and_then(position) {
                    projection.push(column);
                    kept_labels.push((side, label));
                }
            }
            projection.extend(all.columns.iter().position(|column| column.side == JoinSide::None));
        }

        let mut filter = join.stock.filter().cloned();
        if let (Some(own), Some(left), Some(right)) =
            (&filter, source(Side::Left, Label::Home), source(Side::Right, Label::Home))
        {
            let fields =
                [inputs.left.schema().field(left.index).clone(), inputs.right.schema().field(right.index).clone()];
            let schema = Schema::new([own.schema().fields().to_vec(), fields.map(Arc::new).to_vec()].concat());
            let [first, second] = [0, 1].map(|added| column_at(&schema, own.column_indices().len() + added));
            let expression = binary(own.expression(), Operator::And, &binary(&first, Operator::Or, &second));
            filter =
                Some(JoinFilter::new(expression, [own.column_indices(), &[left, right]].concat(), Arc::new(schema)));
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
        Ok(Self { stock: StockJoin::Hash(Arc::new(stock)), kept_labels, width })
    }

    fn position(&self, side: Side, label: Label) -> Option<usize> {
        self.kept_labels.iter().position(|&own| own == (side, label))
    }

    /// `plan` is the join.
    fn settled_rows(&self, plan: Plan) -> Result<Plan> {
        let (schema, join_type) = (plan.schema(), self.stock.join_type());
        let column = |side, label| self.position(side, label).map(|position| column_at(&schema, self.width + position));
        let mut reports = Vec::new();
        for side in Side::BOTH {
            let (Some(id), Some(copies)) = (column(side, Label::Id), column(side, Label::Copies)) else { continue };
            let applies =
                column(side.other(), Label::Bucket).map_or(lit(true), |other| Arc::new(IsNullExpr::new(other)));
            // One copy with a match decides. That there is none takes them all.
            reports.push(match UnpairedRows::of(join_type, side) {
                Some(UnpairedRows::Matched) => Report { applies, ticket: id, quorum: lit(1u32) },
                Some(UnpairedRows::Marked) => {
                    let mark = column_at(&schema, schema.fields().len() - 1);
                    let either =
                        |marked, unmarked| CaseExpr::try_new(None, vec![(Arc::clone(&mark), marked)], Some(unmarked));
                    let ticket = Arc::new(either(binary(&id, Operator::Plus, &lit(1u64)), id)?);
                    Report { applies, ticket, quorum: Arc::new(either(lit(1u32), copies)?) }
                }
                _ => Report { applies, ticket: id, quorum: copies },
            });
        }
        let buckets = Vec::from_iter(Side::BOTH.into_iter().filter_map(|side| column(side, Label::Bucket)));
        settled(plan, (0..self.width).collect(), &reports, &buckets)
    }

    /// The partial aggregate of an outer join, also grouped by the labels of the preserved side, and counting the matches.
    fn with_label_groups(&self, aggregate: &Plan) -> Result<Plan> {
        let Some(partial) = aggregate.downcast_ref::<AggregateExec>() else {
            return internal_err!("only an aggregate is fused");
        };
        let (input, padded) = (self.with_labels(partial.input())?, padded_side(&self.stock));
        let schema = input.schema();
        let column = |side, label| {
            let position = schema.fields().len() - self.kept_labels.len() + self.position(side, label)?;
            Some((column_at(&schema, position), schema.field(position).name().clone()))
        };
        let labels = SETTLING_LABELS.into_iter().filter_map(|label| column(padded.other(), label));
        let groups = PhysicalGroupBy::new_single(partial.group_expr().expr().iter().cloned().chain(labels).collect());
        let partner = Vec::from_iter(column(padded, Label::Bucket).map(|(bucket, _)| bucket));
        let matches = AggregateExprBuilder::new(count_udaf(), partner)
            .schema(Arc::clone(&schema))
            .alias("__prefap_matches")
            .build()?;
        let functions = [partial.aggr_expr(), &[Arc::new(matches)]].concat();
        let filters = [partial.filter_expr(), &[None]].concat();
        Ok(Arc::new(AggregateExec::try_new(AggregateMode::Partial, groups, functions, filters, input, schema)?))
    }

    /// The projections of `plan`, on this join, each passing on the labels as its last columns.
    fn with_labels(&self, plan: &Plan) -> Result<Plan> {
        let Some(projection) = plan.downcast_ref::<ProjectionExec>() else { return Ok(self.stock.to_plan()) };
        let input = self.with_labels(projection.input())?;
        let (schema, width) = (input.schema(), input.schema().fields().len());
        let label = |column| ProjectionExpr::new(column_at(&schema, column), schema.field(column).name());
        let columns = projection.expr().iter().cloned().chain((width - self.kept_labels.len()..width).map(label));
        Ok(Arc::new(ProjectionExec::try_new(columns, input)?))
    }
}

/// `plan` gives the states of `with_label_groups`. The original ones have so many `groups`, and `width` columns in all.
fn settled_states(plan: Plan, groups: usize, width: usize) -> Result<Plan> {
    let (schema, added) = (plan.schema(), SETTLING_LABELS.len());
    let [bucket, ticket, quorum] = std::array::from_fn(|label| column_at(&schema, groups + label));
    let applies = binary(&column_at(&schema, width + added), Operator::Eq, &lit(0i64));
    let columns = (0..groups).chain(groups + added..width + added).collect();
    settled(plan, columns, &[Report { applies, ticket, quorum }], &[bucket])
}
