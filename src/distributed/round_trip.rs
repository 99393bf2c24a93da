//! Finds out whether a plan would reach a worker unchanged, by encoding and decoding it on the coordinator.
//!
//! `datafusion-proto` drops some things without an error, such as a window function's `IGNORE NULLS`. So nothing is
//! sent unless it *survives* this round trip: it can be encoded and decoded, and `equality.rs` finds that the copy
//! means the same. `placement.rs` checks each node alone, to see what may go to the workers, and then each whole stage.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::{SessionStateBuilder, TaskContext};
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion_distributed::{DistributedCodec, DistributedLeafExec, NetworkBoundaryExt};
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_proto_converter, physical_plan_to_bytes_with_proto_converter,
};
use datafusion_proto::physical_plan::{
    ComposedPhysicalExtensionCodec, DeduplicatingProtoConverter, PhysicalExtensionCodec,
    PhysicalProtoConverterExtension,
};

use super::channels::all_workers_decode;
use super::equality::{is_same_node, is_same_plan};
use super::file_scans::with_options_kept;
use super::opaque::with_opaque_inputs;
use crate::operators::batches::source::placeholder;
use crate::plan::Plan;

/// The codec and the function registries with which a worker would decode a plan.
pub struct RoundTrip {
    codec: Arc<dyn PhysicalExtensionCodec>,
    /// A context with only the built-in functions, which every worker has.
    built_in: Arc<TaskContext>,
    /// A context that adds the coordinator's functions of other names. Workers may or may not have those.
    extended: Arc<TaskContext>,
}

impl RoundTrip {
    pub fn new(session: &dyn Session) -> Self {
        fn merged<F>(
            registered: &HashMap<String, Arc<F>>,
            built_in: &HashMap<String, Arc<F>>,
        ) -> HashMap<String, Arc<F>> {
            registered.clone().into_iter().chain(built_in.clone()).collect()
        }
        let (config, runtime) = (session.config(), session.runtime_env());
        let worker = SessionStateBuilder::new().with_default_features().with_config(config.clone());
        let built_in = worker.with_runtime_env(Arc::clone(runtime)).build().task_ctx();
        let extended = TaskContext::new(
            None,
            session.session_id().to_owned(),
            config.clone(),
            merged(session.scalar_functions(), built_in.scalar_functions()),
            merged(session.higher_order_functions(), built_in.higher_order_functions()),
            merged(session.aggregate_functions(), built_in.aggregate_functions()),
            merged(session.window_functions(), built_in.window_functions()),
            Arc::clone(runtime),
        );
        Self { codec: Arc::new(DistributedCodec::new_combined_with_user(config)), built_in, extended: extended.into() }
    }

    /// Whether the top node of `plan` survives, given that its inputs do.
    ///
    /// Only the workers can tell whether they have a function that is not built in, so then they are asked.
    pub async fn node_survives(&self, plan: &Plan) -> bool {
        let survives_in = |task_ctx: &TaskContext| {
            let node = with_options_kept(with_opaque_inputs(plan)?);
            let inputs = Arc::new(InputCodec(node.children().into_iter().cloned().collect()));
            let codec = ComposedPhysicalExtensionCodec::new(vec![inputs, Arc::clone(&self.codec)]);
            is_same_node(plan, &through_bytes(node, task_ctx, &codec)?, self.codec.as_ref())
        };
        if survives_in(&self.built_in).unwrap_or(false) {
            return true;
        }
        let Some(sent) = as_sent(plan).ok().filter(|_| survives_in(&self.extended).unwrap_or(false)) else {
            return false;
        };
        all_workers_decode(&sent, &self.extended).await
    }

    /// Whether all stages of `plan` survive, in the form in which they are sent.
    ///
    /// A stage can fail although each of its nodes survives: a worker knows nothing about the rows from another stage
    /// but their schema, and protobuf limits how deeply messages nest.
    pub fn stages_survive(&self, plan: &Plan) -> Result<bool> {
        let survives = |stage: &Plan| -> Result<bool> {
            let sent = as_sent(stage)?;
            let copy = through_bytes(Arc::clone(&sent), &self.extended, self.codec.as_ref())?;
            Ok(is_same_plan(&sent, &copy, self.codec.as_ref())? && !copy.exists(|node| Ok(lacks_its_order(node)))?)
        };
        Ok(!plan.exists(|node| Ok(node.is_network_boundary() && !survives(node.children()[0]).unwrap_or(false)))?)
    }
}

/// Whether `node` is a window that cannot tell that its input is sorted by its `PARTITION BY` keys.
///
/// DataFusion does not sort by keys that are constant or equal to others, and a shuffle forgets which those are.
pub fn lacks_its_order(node: &Plan) -> bool {
    let whole = node.downcast_ref::<WindowAggExec>().is_some_and(|window| {
        !window.partition_by_sort_keys().is_ok_and(|keys| keys.len() == window.window_expr()[0].partition_by().len())
    });
    whole || node.downcast_ref::<BoundedWindowAggExec>().is_some_and(|window| window.partition_by_sort_keys().is_err())
}

/// The plan as another process would get it. It shares no state with `plan`.
pub fn copy_of(plan: &Plan, task_ctx: &TaskContext) -> Result<Plan> {
    through_bytes(as_sent(plan)?, task_ctx, &DistributedCodec::new_combined_with_user(task_ctx.session_config()))
}

fn through_bytes(plan: Plan, task_ctx: &TaskContext, codec: &dyn PhysicalExtensionCodec) -> Result<Plan> {
    let converter = DeduplicatingProtoConverter {};
    let bytes = physical_plan_to_bytes_with_proto_converter(plan, codec, &converter)?;
    physical_plan_from_bytes_with_proto_converter(&bytes, task_ctx, codec, &converter)
}

/// The plan of a stage's first task, without the stages below it. The other tasks differ only in their files.
fn as_sent(stage: &Plan) -> Result<Plan> {
    let as_task = |node: Plan| {
        Ok(match node.downcast_ref::<DistributedLeafExec>() {
            Some(leaf) => Transformed::yes(Arc::clone(&leaf.variants()[0])),
            None if node.is_network_boundary() => {
                node.map_children(|input| Ok(Transformed::yes(placeholder(&input))))?
            }
            None => Transformed::yes(with_options_kept(node)),
        })
    };
    Arc::clone(stage).transform_down(as_task).data()
}

/// Passes a node's inputs through as they are, so that only the node itself is encoded.
#[derive(Debug)]
struct InputCodec(Vec<Plan>);

impl PhysicalExtensionCodec for InputCodec {
    fn try_encode(&self, node: Plan, bytes: &mut Vec<u8>, _: &dyn PhysicalProtoConverterExtension) -> Result<()> {
        let position = self.0.iter().position(|input| Arc::ptr_eq(input, &node));
        bytes.extend(position.ok_or_else(|| internal_datafusion_err!("not an input"))?.to_le_bytes());
        Ok(())
    }

    fn try_decode(
        &self,
        bytes: &[u8],
        _: &[Plan],
        _: &TaskContext,
        _: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Plan> {
        let input = bytes.try_into().ok().and_then(|position| self.0.get(usize::from_le_bytes(position)));
        input.cloned().ok_or_else(|| internal_datafusion_err!("not an input"))
    }
}
