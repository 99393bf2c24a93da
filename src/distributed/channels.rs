//! Wraps the connections to workers, to detect a failed worker and name it in the error.
//!
//! The wrapper goes around the channels of `datafusion-distributed`, on the coordinator and on each worker. It also
//! sends the session's settings with each plan, and supplies the metrics of tasks that never started.

use std::collections::HashSet;
use std::error::Error;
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
use datafusion_distributed::WorkerResolver;
use datafusion_distributed::{
    ChannelResolver, CoordinatorToWorkerMsg, DistributedExt, DistributedGetterExt, ExecuteTaskRequest,
    GetWorkerInfoRequest, GetWorkerInfoResponse, MaybeEncoded, SetPlanRequest, TaskKey, TaskMetrics, WorkerChannel,
    WorkerToCoordinatorMsg, get_distributed_channel_resolver,
};
use futures::future::{BoxFuture, Either, Shared, join_all, select, try_join_all};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};
use parking_lot::Mutex;
use tonic::codegen::http::HeaderMap;
use tonic::{Code, Status};
use url::Url;

use super::settings::add_changed_settings;
use crate::plan::Plan;

/// How long a worker has to answer before a query starts.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// The same for one that did not answer the last time.
const RETURN_TIMEOUT: Duration = Duration::from_secs(1);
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

/// A list of workers that never changes.
pub struct FixedWorkers(pub Vec<Url>);

impl WorkerResolver for FixedWorkers {
    fn get_urls(&self) -> Result<Vec<Url>> {
        Ok(self.0.clone())
    }
}

/// Which workers have answered a call.
#[derive(Debug, Clone, Default)]
pub struct Roll {
    pub present: Vec<Url>,
    /// An error message for each of the others.
    pub absences: Vec<String>,
}

/// Finds out which workers are up. It remembers those that are not, so as not to wait long for them at each query.
#[derive(Debug, Default)]
pub struct RollCall {
    absent: Mutex<HashSet<Url>>,
}

impl RollCall {
    /// Calls those that `roll` has as present. A worker that is up but rejects the token or has an invalid certificate
    /// is an error, as that needs mending and will not pass.
    pub async fn call(&self, mut roll: Roll, task_ctx: &TaskContext) -> Result<Roll> {
        let (resolver, workers) = (get_distributed_channel_resolver(task_ctx), std::mem::take(&mut roll.present));
        let timeout = |url| if self.absent.lock().contains(url) { RETURN_TIMEOUT } else { ANSWER_TIMEOUT };
        let failures = join_all(workers.iter().map(|url| ping(&resolver, url, timeout(url)))).await;
        for (url, failure) in workers.into_iter().zip(failures) {
            match failure {
                Some(Failure { message, is_refusal: true }) => return exec_err!("{message}"),
                Some(Failure { message, .. }) => {
                    self.absent.lock().insert(url);
                    roll.absences.push(message);
                }
                None => {
                    self.absent.lock().remove(&url);
                    roll.present.push(url);
                }
            }
        }
        Ok(roll)
    }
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

/// Why a worker has not answered.
struct Failure {
    message: String,
    /// Whether it is up, and the token or the certificate is wrong.
    is_refusal: bool,
}

/// Calls the worker at `url` once. Returns why, if that fails or takes longer than `timeout`.
async fn ping(resolver: &Resolver, url: &Url, timeout: Duration) -> Option<Failure> {
    let call = async { resolver.get_worker_client_for_url(url).await?.get_worker_info(GetWorkerInfoRequest {}).await };
    let (cause, is_refusal) = match tokio::time::timeout(timeout, call).await {
        Ok(answer) => {
            let error = answer.err()?;
            let root = std::iter::successors(Some(&error as &dyn Error), |error| (*error).source()).last()?;
            match root.downcast_ref::<Status>() {
                Some(status) => (
                    status.message().to_owned(),
                    [Code::Unauthenticated, Code::PermissionDenied].contains(&status.code()),
                ),
                None => (root.to_string(), root.to_string().contains("certificate")),
            }
        }
        Err(_) => (format!("no answer within {} s", timeout.as_secs()), false),
    };
    Some(Failure { message: format!("{FAILED}{url} cannot be reached: {cause}"), is_refusal })
}

fn start_heartbeat(resolver: Resolver, url: Url) -> Heartbeat {
    let calls = async move {
        loop {
            tokio::time::sleep(HEARTBEAT_PERIOD).await;
            if let Some(failure) = ping(&resolver, &url, HEARTBEAT_TIMEOUT).await {
                return failure.message;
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

pub fn is_from_worker(error: &DataFusionError) -> bool {
    error.to_string().contains(FAILED)
}

/// Whether this is one of tonic's errors for that. One that a worker has relayed is only text.
pub fn is_broken_connection(error: &DataFusionError) -> bool {
    let message = error.to_string();
    ["h2 protocol error", "transport error", "tcp connect error"].iter().any(|cause| message.contains(cause))
}

/// Adds `url` to an error, unless that names a worker already: one that only relays an error has not failed.
fn name_worker(url: &Url) -> impl Fn(DataFusionError) -> DataFusionError + use<> {
    let heading = format!("{FAILED}{url} has failed");
    move |error| if is_from_worker(&error) { error } else { error.context(&heading) }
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
        #[cfg(feature = "cloud")]
        if let MaybeEncoded::Decoded(plan) = &request.plan {
            super::store_headers::add_connections(&mut headers, plan, &self.url, task_ctx.session_config())?;
        }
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
