//! Wraps the connections to workers, to detect a failed worker and name it in the error.
//!
//! The wrapper goes around the channels of `datafusion-distributed`, on the coordinator and on each worker. It also
//! sends the session's settings with each plan, and supplies the metrics of tasks that never started.

use std::hash::{BuildHasher, RandomState};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use arrow::array::RecordBatch;
use async_trait::async_trait;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion::execution::{SessionStateBuilder, TaskContext};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion_distributed::{
    ChannelResolver, CoordinatorToWorkerMsg, DistributedExt, DistributedGetterExt, ExecuteTaskRequest,
    GetWorkerInfoRequest, GetWorkerInfoResponse, MaybeEncoded, SetPlanRequest, TaskKey, TaskMetrics, WorkerChannel,
    WorkerToCoordinatorMsg, get_distributed_channel_resolver,
};
use futures::future::{BoxFuture, Either, Shared, join_all, select, try_join_all};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use tonic::codegen::http::HeaderMap;
use url::Url;

use super::settings::add_changed_settings;
use crate::plan::Plan;

/// How long a worker has to answer before a query starts.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// The time between heartbeats to a worker that runs a task.
const HEARTBEAT_PERIOD: Duration = Duration::from_secs(5);
/// How long a worker has to answer a heartbeat. It is longer because the worker is busy.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(30);
/// The start of each message that names a worker, by which such errors are recognized.
const FAILED: &str = "the worker at ";

type Resolver = Arc<dyn ChannelResolver + Send + Sync>;
/// Pings a worker periodically, and resolves to an error message once it stops answering.
///
/// Waiting for an I/O error would not do: a frozen or disconnected worker closes no connection.
type Heartbeat = Shared<BoxFuture<'static, String>>;

/// Wraps the session's channel resolver, so that all its channels are `MonitoredChannel`s.
pub fn with_monitored_channels(mut builder: SessionStateBuilder) -> SessionStateBuilder {
    let task_ctx = TaskContext::default().with_session_config(builder.config().get_or_insert_default().clone());
    // `datafusion-distributed` keeps one set of connections for each `RuntimeEnv`.
    let task_ctx = builder.runtime_env().iter().cloned().fold(task_ctx, TaskContext::with_runtime);
    builder.with_distributed_channel_resolver(MonitoringResolver(get_distributed_channel_resolver(&task_ctx)))
}

/// Fails unless each of `workers` answers.
pub async fn check_workers_answer(workers: &[Url], task_ctx: &TaskContext) -> Result<()> {
    let resolver = get_distributed_channel_resolver(task_ctx);
    let failures = join_all(workers.iter().map(|url| ping(&resolver, url, ANSWER_TIMEOUT))).await;
    let failures = Vec::from_iter(failures.into_iter().flatten());
    if failures.is_empty() { Ok(()) } else { exec_err!("{}", failures.join("\n")) }
}

/// Whether every worker can decode `plan`. It is sent to each as a task that is never started.
pub async fn all_workers_decode(plan: &Plan, task_ctx: &Arc<TaskContext>) -> bool {
    let resolver = &get_distributed_channel_resolver(task_ctx);
    let send = |url: Url| async move {
        // A worker accepts each task key only once, so the key is random.
        let stage_id = RandomState::new().hash_one(&url) as usize;
        let mut channel = resolver.get_worker_client_for_url(&url).await?;
        let request = SetPlanRequest {
            task_key: TaskKey { query_id: Default::default(), stage_id, task_number: 0 },
            task_count: 1,
            plan: MaybeEncoded::Decoded(Arc::clone(plan)),
            work_unit_feed_declarations: Vec::new(),
            target_worker_url: url,
            query_start_time_ns: 0,
        };
        let (messages, metrics) = (stream::empty().boxed(), ExecutionPlanMetricsSet::new());
        channel.coordinator_channel(HeaderMap::new(), request, messages, metrics, task_ctx).await.map(drop)
    };
    let Ok(workers) =
        task_ctx.session_config().get_distributed_worker_resolver().and_then(|cluster| cluster.get_urls())
    else {
        return false;
    };
    matches!(tokio::time::timeout(ANSWER_TIMEOUT, try_join_all(workers.into_iter().map(send))).await, Ok(Ok(_)))
}

/// Calls the worker at `url` once. Returns an error message if that fails or takes longer than `timeout`.
async fn ping(resolver: &Resolver, url: &Url, timeout: Duration) -> Option<String> {
    let call = async { resolver.get_worker_client_for_url(url).await?.get_worker_info(GetWorkerInfoRequest {}).await };
    let cause = match tokio::time::timeout(timeout, call).await {
        Ok(answer) => answer.err()?.find_root().message().into_owned(),
        Err(_) => format!("no answer within {} s", timeout.as_secs()),
    };
    Some(format!("{FAILED}{url} cannot be reached: {cause}"))
}

fn start_heartbeat(resolver: Resolver, url: Url) -> Heartbeat {
    let calls = async move {
        loop {
            tokio::time::sleep(HEARTBEAT_PERIOD).await;
            if let Some(message) = ping(&resolver, &url, HEARTBEAT_TIMEOUT).await {
                return message;
            }
        }
    };
    calls.boxed().shared()
}

/// Runs `work`, but fails as soon as the heartbeat does.
async fn with_heartbeat<T>(work: impl Future<Output = Result<T>>, heartbeat: &Heartbeat) -> Result<T> {
    match select(pin!(work), heartbeat.clone()).await {
        Either::Left((outcome, _)) => outcome,
        Either::Right((message, _)) => exec_err!("{message}"),
    }
}

fn stream_with_heartbeat<T: Send + 'static>(
    items: BoxStream<'static, Result<T>>,
    heartbeat: &Heartbeat,
) -> BoxStream<'static, Result<T>> {
    let next = async |(mut items, heartbeat): (BoxStream<'static, Result<T>>, Heartbeat)| {
        Ok(with_heartbeat(items.try_next(), &heartbeat).await?.map(|item| (item, (items, heartbeat))))
    };
    stream::try_unfold((items, heartbeat.clone()), next).boxed()
}

/// Adds `url` to an error, unless that names a worker already: one that only relays an error has not failed.
fn name_worker(url: &Url) -> impl Fn(DataFusionError) -> DataFusionError + use<> {
    let heading = format!("{FAILED}{url} has failed");
    move |error| if error.to_string().contains(FAILED) { error } else { error.context(&heading) }
}

/// Hands out `MonitoredChannel`s.
struct MonitoringResolver(Resolver);

#[async_trait]
impl ChannelResolver for MonitoringResolver {
    async fn get_worker_client_for_url(&self, url: &Url) -> Result<Box<dyn WorkerChannel>> {
        let channel = self.0.get_worker_client_for_url(url).await.map_err(name_worker(url))?;
        Ok(Box::new(MonitoredChannel { channel, url: url.clone(), resolver: Arc::clone(&self.0) }))
    }
}

/// A channel whose calls run under a heartbeat, and whose errors name the worker.
struct MonitoredChannel {
    channel: Box<dyn WorkerChannel>,
    url: Url,
    resolver: Resolver,
}

#[async_trait]
impl WorkerChannel for MonitoredChannel {
    async fn coordinator_channel(
        &mut self,
        mut headers: HeaderMap,
        request: SetPlanRequest,
        messages: BoxStream<'static, CoordinatorToWorkerMsg>,
        metrics: ExecutionPlanMetricsSet,
        task_ctx: &Arc<TaskContext>,
    ) -> Result<BoxStream<'static, Result<WorkerToCoordinatorMsg>>> {
        add_changed_settings(&mut headers, task_ctx.session_config().options())?;
        let (idle, heartbeat) =
            (idle_metrics(&request)?, start_heartbeat(Arc::clone(&self.resolver), self.url.clone()));
        let answers =
            with_heartbeat(self.channel.coordinator_channel(headers, request, messages, metrics, task_ctx), &heartbeat)
                .await;
        let answers = stream_with_heartbeat(answers.map_err(name_worker(&self.url))?, &heartbeat);
        Ok(with_fallback_metrics(answers, idle).map_err(name_worker(&self.url)).boxed())
    }

    async fn execute_task(
        &mut self,
        headers: HeaderMap,
        request: ExecuteTaskRequest,
        metrics: ExecutionPlanMetricsSet,
        task_ctx: &Arc<TaskContext>,
    ) -> Result<Vec<BoxStream<'static, Result<RecordBatch>>>> {
        let heartbeat = start_heartbeat(Arc::clone(&self.resolver), self.url.clone());
        let partitions =
            with_heartbeat(self.channel.execute_task(headers, request, metrics, task_ctx), &heartbeat).await;
        let named = |batches| stream_with_heartbeat(batches, &heartbeat).map_err(name_worker(&self.url)).boxed();
        Ok(partitions.map_err(name_worker(&self.url))?.into_iter().map(named).collect())
    }

    async fn get_worker_info(&mut self, request: GetWorkerInfoRequest) -> Result<GetWorkerInfoResponse> {
        self.channel.get_worker_info(request).await.map_err(name_worker(&self.url))
    }
}

/// The metrics of a task that has not run: an empty set for each node.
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

/// Appends the `idle` metrics to a worker's answers, if those end without any.
///
/// A join starts its probe side late, or under a `LIMIT` never. A task that has not started sends no metrics, and
/// `EXPLAIN ANALYZE` would wait for them for ever.
fn with_fallback_metrics(
    answers: BoxStream<'static, Result<WorkerToCoordinatorMsg>>,
    idle: TaskMetrics,
) -> BoxStream<'static, Result<WorkerToCoordinatorMsg>> {
    let next = async |(mut answers, mut idle): (BoxStream<'static, _>, Option<TaskMetrics>)| {
        let answer = answers
            .next()
            .await
            .or_else(|| idle.take().map(|metrics| Ok(WorkerToCoordinatorMsg::TaskMetrics(metrics))))?;
        let idle = idle.filter(|_| !matches!(answer, Ok(WorkerToCoordinatorMsg::TaskMetrics(_))));
        Some((answer, (answers, idle)))
    };
    stream::unfold((answers.fuse().boxed(), Some(idle)), next).boxed()
}
