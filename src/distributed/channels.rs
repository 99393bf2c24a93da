//! Connections to workers, whose errors say which worker has failed.

use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use async_trait::async_trait;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion::execution::{SessionStateBuilder, TaskContext};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion_distributed::{
    ChannelResolver, CoordinatorToWorkerMsg, DistributedExt, ExecuteTaskRequest, GetWorkerInfoRequest,
    GetWorkerInfoResponse, MaybeEncoded, SetPlanRequest, TaskMetrics, WorkerChannel, WorkerToCoordinatorMsg,
    get_distributed_channel_resolver,
};
use futures::future::join_all;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tonic::codegen::http::HeaderMap;
use url::Url;

const ANSWER_TIME: Duration = Duration::from_secs(10);
const FAILED: &str = "the worker at ";

/// Wraps the connections that the session would use otherwise.
pub fn with_named_workers(mut builder: SessionStateBuilder) -> SessionStateBuilder {
    let task = TaskContext::default().with_session_config(builder.config().get_or_insert_default().clone());
    // The engine keeps one set of connections for each runtime.
    let task = builder.runtime_env().iter().cloned().fold(task, TaskContext::with_runtime);
    builder.with_distributed_channel_resolver(NamingResolver(get_distributed_channel_resolver(&task)))
}

/// Fails unless each of `workers` answers.
pub async fn call_roll(workers: &[Url], task: &TaskContext) -> Result<()> {
    let resolver = get_distributed_channel_resolver(task);
    let absence = async |url: &Url| {
        let call =
            async { resolver.get_worker_client_for_url(url).await?.get_worker_info(GetWorkerInfoRequest {}).await };
        let cause = match tokio::time::timeout(ANSWER_TIME, call).await {
            Ok(answer) => answer.err()?.find_root().message().into_owned(),
            Err(_) => format!("no answer within {} s", ANSWER_TIME.as_secs()),
        };
        Some(format!("{FAILED}{url} cannot be reached: {cause}"))
    };
    let absences: Vec<_> = join_all(workers.iter().map(absence)).await.into_iter().flatten().collect();
    if absences.is_empty() { Ok(()) } else { exec_err!("{}", absences.join("\n")) }
}

/// A worker that passes on another's error is not the one that has failed.
fn blame(url: &Url) -> impl Fn(DataFusionError) -> DataFusionError + use<> {
    let heading = format!("{FAILED}{url} has failed");
    move |error| if error.to_string().contains(FAILED) { error } else { error.context(&heading) }
}

struct NamingResolver(Arc<dyn ChannelResolver + Send + Sync>);

#[async_trait]
impl ChannelResolver for NamingResolver {
    async fn get_worker_client_for_url(&self, url: &Url) -> Result<Box<dyn WorkerChannel>> {
        let channel = self.0.get_worker_client_for_url(url).await.map_err(blame(url))?;
        Ok(Box::new(NamedChannel { channel, url: url.clone() }))
    }
}

struct NamedChannel {
    channel: Box<dyn WorkerChannel>,
    url: Url,
}

#[async_trait]
impl WorkerChannel for NamedChannel {
    async fn coordinator_channel(
        &mut self,
        headers: HeaderMap,
        request: SetPlanRequest,
        messages: BoxStream<'static, CoordinatorToWorkerMsg>,
        metrics: ExecutionPlanMetricsSet,
        task: &Arc<TaskContext>,
    ) -> Result<BoxStream<'static, Result<WorkerToCoordinatorMsg>>> {
        let idle = idle_metrics(&request)?;
        let answers = self.channel.coordinator_channel(headers, request, messages, metrics, task).await;
        Ok(with_metrics_at_last(answers.map_err(blame(&self.url))?, idle).map_err(blame(&self.url)).boxed())
    }

    async fn execute_task(
        &mut self,
        headers: HeaderMap,
        request: ExecuteTaskRequest,
        metrics: ExecutionPlanMetricsSet,
        task: &Arc<TaskContext>,
    ) -> Result<Vec<BoxStream<'static, Result<RecordBatch>>>> {
        let partitions = self.channel.execute_task(headers, request, metrics, task).await.map_err(blame(&self.url))?;
        Ok(partitions.into_iter().map(|batches| batches.map_err(blame(&self.url)).boxed()).collect())
    }

    async fn get_worker_info(&mut self, request: GetWorkerInfoRequest) -> Result<GetWorkerInfoResponse> {
        self.channel.get_worker_info(request).await.map_err(blame(&self.url))
    }
}

fn idle_metrics(request: &SetPlanRequest) -> Result<TaskMetrics> {
    let mut pre_order_plan_metrics = Vec::new();
    if let MaybeEncoded::Decoded(plan) = &request.plan {
        plan.apply(|_| {
            pre_order_plan_metrics.push(MetricsSet::new());
            Ok(TreeNodeRecursion::Continue)
        })?;
    }
    Ok(TaskMetrics { pre_order_plan_metrics, task_metrics: MetricsSet::new() })
}

/// A join starts its right input late, or under a `LIMIT` never. A task that has not started sends no
/// metrics, and `EXPLAIN ANALYZE` would wait for them for ever.
fn with_metrics_at_last(
    answers: BoxStream<'static, Result<WorkerToCoordinatorMsg>>,
    idle: TaskMetrics,
) -> BoxStream<'static, Result<WorkerToCoordinatorMsg>> {
    let next = async |(mut answers, mut idle): (BoxStream<'static, _>, Option<TaskMetrics>)| {
        let answer =
            answers.next().await.or_else(|| idle.take().map(|own| Ok(WorkerToCoordinatorMsg::TaskMetrics(own))))?;
        let idle = idle.filter(|_| !matches!(answer, Ok(WorkerToCoordinatorMsg::TaskMetrics(_))));
        Some((answer, (answers, idle)))
    };
    stream::unfold((answers.fuse().boxed(), Some(idle)), next).boxed()
}
