//! Serializes Prefap's plan nodes, so that workers can run them.
//!
//! The analysis of a join's condition is not serialized. A join travels as the DataFusion nodes that it replaced, which
//! `datafusion-proto` can encode, plus the optimizer's choices (`JoinParameters`). The worker repeats the analysis.
//!
//! ```text
//! node                     message
//! PrefapAggregateExec      replaced:  AggregateExec: mode=Partial
//!   left                                NestedLoopJoinExec
//!   right                                 EmptyExec            placeholders: `datafusion-proto`
//!                                         EmptyExec            encodes the real inputs itself
//!                          fetch, chunk_limit, top_k, ...
//! ```
//!
//! The messages are defined in `messages.rs`.

use std::sync::Arc;

use arrow::datatypes::{Field, Schema};
use datafusion::common::{DataFusionError, Result, ScalarValue, exec_datafusion_err, not_impl_err};
use datafusion::execution::TaskContext;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion_distributed::DistributedCodec;
use datafusion_proto::physical_plan::from_proto::parse_physical_sort_exprs;
use datafusion_proto::physical_plan::to_proto::serialize_physical_sort_exprs;
use datafusion_proto::physical_plan::{
    PhysicalExtensionCodec, PhysicalPlanDecodeContext, PhysicalProtoConverterExtension,
};
use datafusion_proto::protobuf::{PhysicalExprNode, PhysicalPlanNode};
use prost::Message;

use super::file_scans::hidden_scan;
use super::join_parameters::{JoinParameters, padded_side};
use super::messages::{self, Envelope, Node};
use super::shuffle::deduplicate::Deduplicate;
use super::shuffle::interval_keys::IntervalKeys;
use super::shuffle::map_partitions::MapPartitionsExec;
use super::shuffle::route::Route;
use super::shuffle::routing::{RangePartition, Routing};
use super::shuffle::sampler::Sampler;
use crate::compat::file_sources::file_scan;
use crate::compat::scan_options::ScanOptions;
use crate::condition::scope::Scope;
use crate::expressions::RowExpr;
use crate::operators::join::exec::PrefapJoinExec;
use crate::operators::join::plan::group::{GroupJoin, GroupTopK, Reducer, Uniqueness};
use crate::operators::join::plan::group_aggregates::GroupAggregates;
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::operators::join::plan::spec::JoinSpec;
use crate::operators::join::plan::stock::StockJoin;
use crate::operators::join::plan::top_k::{Score, TopK};
use crate::operators::spread::SpreadExec;
use crate::optimizer::group_join::aggregate_rewrite::group_aggregates;
use crate::optimizer::group_join::shapes::Aggregation;
use crate::optimizer::rewrite::replan;
use crate::plan::{Plan, stacked};
use crate::side::{Side, Sides};

/// The codec for Prefap's nodes, and for the file scans that `datafusion-proto` would encode incompletely.
#[derive(Debug)]
pub struct PrefapCodec;

impl PhysicalExtensionCodec for PrefapCodec {
    fn try_encode(
        &self,
        node: Plan,
        bytes: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        bytes.extend(Envelope { node: Some(Writer(converter).node(&node)?) }.encode_to_vec());
        Ok(())
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Plan],
        task_ctx: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Plan> {
        let node = Envelope::decode(bytes).ok().and_then(|envelope| envelope.node).ok_or_else(mismatch)?;
        Reader { converter, context: PhysicalPlanDecodeContext::new(task_ctx, &DistributedCodec) }.node(node, inputs)
    }
}

/// The error for a message that this version of the codec cannot have written.
fn mismatch() -> DataFusionError {
    exec_datafusion_err!(
        "this plan is not one of Prefap {}; do all processes run that version?",
        env!("CARGO_PKG_VERSION")
    )
}

/// Turns nodes into messages.
struct Writer<'a>(&'a dyn PhysicalProtoConverterExtension);

impl Writer<'_> {
    fn node(&self, node: &Plan) -> Result<Node> {
        Ok(if let Some(spec) = PrefapJoinExec::spec_of(node) {
            Node::Join(Box::new(self.join(spec)?))
        } else if let Some(spread) = node.downcast_ref::<SpreadExec>() {
            let partitions = node.output_partitioning().partition_count() as u64;
            Node::Spread(messages::Spread { partitions, slice_rows: spread.slice_rows() as u64 })
        } else if let Some(route) = MapPartitionsExec::<Route>::mapper_of(node) {
            Node::Route(Box::new(self.route(route)?))
        } else if let Some(&Sampler { most_rows, seed }) = MapPartitionsExec::mapper_of(node) {
            Node::Sample(messages::Sample { most_rows: most_rows as u64, seed })
        } else if node.is::<MapPartitionsExec<Deduplicate>>() {
            Node::Deduplicate(())
        } else if let Some(scan) = hidden_scan(node)
            && let Some(options) = file_scan(scan).map(ScanOptions::of)
        {
            Node::Scan(Box::new(messages::Scan { scan: self.plan(scan)?, options }))
        } else {
            return not_impl_err!("{} cannot be sent to a worker", node.name());
        })
    }

    fn join(&self, spec: &JoinSpec) -> Result<messages::Join> {
        let (parameters, join) = (JoinParameters::of(spec), spec.stock.with_placeholders()?.to_plan());
        let top_k = parameters.top_k.as_deref();
        let score = top_k.and_then(|top_k| top_k.score.as_ref());
        let key = score.map(|score| {
            score.key.over(&spec.stock.all_columns()).map(|key| PhysicalSortExpr::new(key, score.options))
        });
        Ok(messages::Join {
            score: serialize_physical_sort_exprs(key.transpose()?, &DistributedCodec, self.0)?.pop(),
            is_score_shared: score.is_some_and(|score| score.is_shared),
            replaced: self.plan(&spec.mode.fusion().into_iter().try_fold(join, |join, fusion| fusion.undo(join))?)?,
            fetch: parameters.fetch.map(|rows| rows as u64),
            keeps_right_order: parameters.kept_order != KeptOrder::None,
            keeps_left_order: parameters.kept_order == KeptOrder::RightThenLeft,
            chunk_limit: parameters.chunk_limit as u64,
            top_k: top_k.map(|top_k| self.top_k(&top_k.order, top_k.count, top_k.keeps_ties)).transpose()?,
            is_final: top_k.is_some_and(|top_k| top_k.is_final),
            pair_flag: self.expressions(parameters.pair_flag.as_slice())?.pop(),
            published_partitions: parameters.published_partitions.map(|partitions| partitions as u64),
            group: parameters.group.map(|group| self.group(&group, &spec.stock)).transpose()?,
        })
    }

    fn group(&self, group: &GroupJoin, stock: &StockJoin) -> Result<messages::Group> {
        let mut message = messages::Group {
            outer_is_left: group.outer == Side::Left,
            keys: self.expressions(&group.keys)?,
            has_unique_keys: group.uniqueness != Uniqueness::Unknown,
            row_ids: group.uniqueness.row_ids().iter().map(|&column| column as u64).collect(),
            ..messages::Group::default()
        };
        match &group.reducer {
            Reducer::TopK(GroupTopK { search, order, ties_share_ranks, rank }) => {
                let order = order
                    .iter()
                    .map(|(key, options)| Ok(PhysicalSortExpr::new(key.over(&stock.all_columns())?, *options)));
                message.ranking =
                    Some(self.top_k(&order.collect::<Result<Vec<_>>>()?, search.count, *ties_share_ranks)?);
                message.rank = rank.as_deref().map(TryInto::try_into).transpose()?;
            }
            Reducer::Aggregates(aggregates) => {
                let (join, above) = aggregates.replaced.split_last().ok_or_else(mismatch)?;
                message.aggregates = Some(self.plan(&stacked(above, Arc::clone(join))?)?);
                (message.partitions, message.may_replan) = (aggregates.partitions as u64, aggregates.may_replan);
            }
        }
        Ok(message)
    }

    fn route(&self, route: &Route) -> Result<messages::Route> {
        let Routing { intervals, split_points, ranges } = route.routing.as_ref();
        let encode_intervals = |keys: &IntervalKeys| {
            self.plan(&keys.join.to_plan()).map(|join| messages::IntervalKeys { join, position: keys.position as u64 })
        };
        let range = |range: &RangePartition| messages::RangePartition {
            first_cell: range.first_cell,
            shares: range.shares.clone(),
            fragments_right: range.fragmented == Side::Right,
        };
        Ok(messages::Route {
            is_right: route.side == Side::Right,
            intervals: intervals.as_ref().map(encode_intervals).transpose()?,
            split_points: split_points.iter().map(TryInto::try_into).collect::<Result<_, _>>()?,
            ranges: ranges.iter().map(range).collect(),
            flags_primaries: route.flags_primaries,
            numbers_copies: route.numbers_copies,
        })
    }

    fn top_k(&self, order: &[PhysicalSortExpr], count: u32, keeps_ties: bool) -> Result<messages::TopK> {
        let order = serialize_physical_sort_exprs(order.iter().cloned(), &DistributedCodec, self.0)?;
        Ok(messages::TopK { order, count, keeps_ties })
    }

    fn plan(&self, plan: &Plan) -> Result<PhysicalPlanNode> {
        self.0.execution_plan_to_proto(plan, &DistributedCodec)
    }

    fn expressions(&self, expressions: &[PhysicalExprRef]) -> Result<Vec<PhysicalExprNode>> {
        expressions.iter().map(|expression| self.0.physical_expr_to_proto(expression, &DistributedCodec)).collect()
    }
}

/// Turns messages back into nodes.
struct Reader<'a> {
    converter: &'a dyn PhysicalProtoConverterExtension,
    context: PhysicalPlanDecodeContext<'a>,
}

impl Reader<'_> {
    fn node(&self, node: Node, inputs: &[Plan]) -> Result<Plan> {
        let config = self.context.task_ctx().session_config().options();
        let both = || Sides::from_fn(|side| Arc::clone(&inputs[side as usize]));
        Ok(match (node, inputs) {
            (Node::Join(join), [_, _]) => {
                Arc::new(PrefapJoinExec::new(self.parameters(&join, both())?.into_spec(config)?.ok_or_else(mismatch)?))
            }
            (Node::Spread(spread), [input]) => {
                Arc::new(SpreadExec::new(Arc::clone(input), spread.partitions as usize, spread.slice_rows as usize))
            }
            (Node::Route(route), [input]) => MapPartitionsExec::plan(self.route(*route)?, Arc::clone(input))?,
            (Node::Sample(messages::Sample { most_rows, seed }), [input]) => {
                MapPartitionsExec::plan(Sampler { most_rows: most_rows as usize, seed }, Arc::clone(input))?
            }
            (Node::Deduplicate(()), [input]) => MapPartitionsExec::plan(Deduplicate, Arc::clone(input))?,
            (Node::Scan(message), []) => {
                message.options.applied_to(file_scan(&self.plan(&message.scan)?).ok_or_else(mismatch)?)?
            }
            _ => return Err(mismatch()),
        })
    }

    fn parameters(&self, join: &messages::Join, inputs: Sides<Plan>) -> Result<JoinParameters> {
        let replaced = self.plan(&join.replaced)?;
        let mut nodes = std::iter::successors(Some(&replaced), |node| node.children().first().copied());
        let stock = nodes.find_map(StockJoin::of).ok_or_else(mismatch)?.with_inputs(inputs)?;
        let scope = Scope::of(stock.all_columns(), Sides::from_fn(|side| stock.input(side).schema()));
        let key =
            parse_physical_sort_exprs(join.score.as_slice(), &self.context, scope.schema(), self.converter)?.pop();
        let score = key
            .map(|key| Score::new(&key, &scope))
            .transpose()?
            .map(|score| Score { is_shared: join.is_score_shared, ..score });
        let decode_top_k = |top_k: &messages::TopK| {
            let order = self.order(top_k, &stock.input(Side::Left).schema());
            order.map(|order| TopK {
                score,
                order,
                count: top_k.count,
                keeps_ties: top_k.keeps_ties,
                is_final: join.is_final,
            })
        };
        let top_k = join.top_k.as_ref().map(decode_top_k).transpose()?.map(Arc::new);
        Ok(JoinParameters {
            group: join.group.as_ref().map(|group| self.group(group, &stock, top_k.clone())).transpose()?.map(Arc::new),
            fetch: join.fetch.map(|rows| rows as usize),
            kept_order: match (join.keeps_right_order, join.keeps_left_order) {
                (false, _) => KeptOrder::None,
                (true, false) => KeptOrder::Right,
                (true, true) => KeptOrder::RightThenLeft,
            },
            chunk_limit: usize::try_from(join.chunk_limit).unwrap_or(usize::MAX),
            top_k,
            pair_flag: self.expressions(join.pair_flag.as_slice(), &stock.input(padded_side(&stock)).schema())?.pop(),
            aggregate: StockJoin::of(&replaced).is_none().then_some(replaced),
            published_partitions: join.published_partitions.map(|partitions| partitions as usize),
            stock,
        })
    }

    /// `search` is that of a group join for the top k.
    fn group(&self, group: &messages::Group, stock: &StockJoin, search: Option<Arc<TopK>>) -> Result<GroupJoin> {
        let outer = if group.outer_is_left { Side::Left } else { Side::Right };
        let reducer = match (&group.ranking, search, &group.aggregates) {
            (Some(ranking), Some(search), None) => {
                let columns = stock.all_columns();
                let order = self
                    .order(ranking, &columns.schema)?
                    .into_iter()
                    .map(|key| Ok((RowExpr::new(&key.expr, &columns)?, key.options)));
                let rank = group.rank.as_ref().map(Field::try_from).transpose()?.map(Arc::new);
                Reducer::TopK(GroupTopK {
                    search,
                    order: order.collect::<Result<_>>()?,
                    ties_share_ranks: ranking.keeps_ties,
                    rank,
                })
            }
            (None, None, Some(replaced)) => {
                let aggregation = Aggregation::of(&self.plan(replaced)?).ok_or_else(mismatch)?;
                let config = self.context.task_ctx().session_config().options();
                let aggregates = group_aggregates(&aggregation, outer, config, replan)?.ok_or_else(mismatch)?;
                Reducer::Aggregates(Arc::new(GroupAggregates {
                    partitions: group.partitions as usize,
                    may_replan: group.may_replan,
                    ..aggregates
                }))
            }
            _ => return Err(mismatch()),
        };
        let row_ids = group.row_ids.iter().map(|&column| column as usize).collect();
        let uniqueness = if group.has_unique_keys { Uniqueness::Known { row_ids } } else { Uniqueness::Unknown };
        Ok(GroupJoin { outer, keys: self.expressions(&group.keys, &stock.input(outer).schema())?, uniqueness, reducer })
    }

    fn route(&self, route: messages::Route) -> Result<Route> {
        let side = |is_right| if is_right { Side::Right } else { Side::Left };
        let intervals = |keys: messages::IntervalKeys| {
            let all = IntervalKeys::all_of(&StockJoin::expect(&self.plan(&keys.join)?)?)?;
            all.into_iter().nth(keys.position as usize).ok_or_else(mismatch)
        };
        let range = |range: messages::RangePartition| RangePartition {
            first_cell: range.first_cell,
            shares: range.shares,
            fragmented: side(range.fragments_right),
        };
        let routing = Routing {
            intervals: route.intervals.map(intervals).transpose()?,
            split_points: route.split_points.iter().map(ScalarValue::try_from).collect::<Result<_, _>>()?,
            ranges: route.ranges.into_iter().map(range).collect(),
        };
        let messages::Route { is_right, flags_primaries, numbers_copies, .. } = route;
        Ok(Route { side: side(is_right), routing: Arc::new(routing), flags_primaries, numbers_copies })
    }

    fn order(&self, top_k: &messages::TopK, input: &Schema) -> Result<Vec<PhysicalSortExpr>> {
        parse_physical_sort_exprs(&top_k.order, &self.context, input, self.converter)
    }

    fn plan(&self, plan: &PhysicalPlanNode) -> Result<Plan> {
        self.converter.proto_to_execution_plan(plan, &self.context)
    }

    fn expressions(&self, expressions: &[PhysicalExprNode], input: &Schema) -> Result<Vec<PhysicalExprRef>> {
        expressions
            .iter()
            .map(|expression| self.converter.proto_to_physical_expr(expression, input, &self.context))
            .collect()
    }
}
