//! Connections to workers, whose errors say which worker has failed.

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

const ANSWER_TIME: Duration = Duration::from_secs(10);
/// How often a worker is called while it runs a task, and how long it may take then, as it is busy.
const CALL_PERIOD: Duration = Duration::from_secs(5);
const BUSY_ANSWER_TIME: Duration = Duration::from_secs(30);
const FAILED: &str = "the worker at ";

type Resolver = Arc<dyn ChannelResolver + Send + Sync>;
/// Ends with a message once a worker no longer answers. A frozen or cut-off one closes no connection.
type Watch = Shared<BoxFuture<'static, String>>;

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
    let absences = join_all(workers.iter().map(|url| absence(&resolver, url, ANSWER_TIME))).await;
    let absences = Vec::from_iter(absences.into_iter().flatten());
    if absences.is_empty() { Ok(()) } else { exec_err!("{}", absences.join("\n")) }
}

/// Sends `plan` to each worker as a task that is never started.
pub async fn all_workers_decode(plan: &Plan, task: &Arc<TaskContext>) -> bool {
    let resolver = &get_distributed_channel_resolver(task);
    let send = |url: Url| async move {
        // A worker takes each key once.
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
        channel.coordinator_channel(HeaderMap::new(), request, messages, metrics, task).await.map(drop)
    };
    let Ok(workers) = task.session_config().get_distributed_worker_resolver().and_then(|own| own.get_urls()) else {
        return false;
    };
    matches!(tokio::time::timeout(ANSWER_TIME, try_join_all(workers.into_iter().map(send))).await, Ok(Ok(_)))
}

async fn absence(resolver: &Resolver, url: &Url, patience: Duration) -> Option<String> {
    let call = async { resolver.get_worker_client_for_url(url).await?.get_worker_info(GetWorkerInfoRequest {}).await };
    let cause = match tokio::time::timeout(patience, call).await {
        Ok(answer) => answer.err()?.find_root().message().into_owned(),
        Err(_) => format!("no answer within {} s", patience.as_secs()),
    };
    Some(format!("{FAILED}{url} cannot be reached: {cause}"))
}

fn watch(resolver: Resolver, url: Url) -> Watch {
    let calls = async move {
        loop {
            tokio::time::sleep(CALL_PERIOD).await;
            if let Some(message) = absence(&resolver, &url, BUSY_ANSWER_TIME).await {
                return message;
            }
        }
    };
    calls.boxed().shared()
}

async fn watched<T>(work: impl Future<Output = Result<T>>, watch: &Watch) -> Result<T> {
    match select(pin!(work), watch.clone()).await {
        Either::Left((outcome, _)) => outcome,
        Either::Right((message, _)) => exec_err!("{message}"),
    }
}

fn watched_stream<T: Send + 'static>(
    items: BoxStream<'static, Result<T>>,
    watch: &Watch,
) -> BoxStream<'static, Result<T>> {
    let next = async |(mut items, watch): (BoxStream<'static, Result<T>>, Watch)| {
        Ok(watched(items.try_next(), &watch).await?.map(|item| (item, (items, watch))))
    };
    stream::try_unfold((items, watch.clone()), next).boxed()
}

/// A worker that passes on another's error is not the one that has failed.
fn blame(url: &Url) -> impl Fn(DataFusionError) -> DataFusionError + use<> {
    let heading = format!("{FAILED}{url} has failed");
    move |error| if error.to_string().contains(FAILED) { error } else { error.context(&heading) }
}

struct NamingResolver(Resolver);

#[async_trait]
impl ChannelResolver for NamingResolver {
    async fn get_worker_client_for_url(&self, url: &Url) -> Result<Box<dyn WorkerChannel>> {
        let channel = self.0.get_worker_client_for_url(url).await.map_err(blame(url))?;
        Ok(Box::new(NamedChannel { channel, url: url.clone(), resolver: Arc::clone(&self.0) }))
    }
}

struct NamedChannel {
    channel: Box<dyn WorkerChannel>,
    url: Url,
    resolver: Resolver,
}

#[async_trait]
impl WorkerChannel for NamedChannel {
    async fn coordinator_channel(
        &mut self,
        mut headers: HeaderMap,
        request: SetPlanRequest,
        messages: BoxStream<'static, CoordinatorToWorkerMsg>,
        metrics: ExecutionPlanMetricsSet,
        task: &Arc<TaskContext>,
    ) -> Result<BoxStream<'static, Result<WorkerToCoordinatorMsg>>> {
        add_changed_settings(&mut headers, task.session_config().options())?;
        let (idle, watch) = (idle_metrics(&request)?, watch(Arc::clone(&self.resolver), self.url.clone()));
        let answers =
            watched(self.channel.coordinator_channel(headers, request, messages, metrics, task), &watch).await;
        let answers = watched_stream(answers.map_err(blame(&self.url))?, &watch);
        Ok(with_metrics_at_last(answers, idle).map_err(blame(&self.url)).boxed())
    }

    async fn execute_task(
        &mut self,
        headers: HeaderMap,
        request: ExecuteTaskRequest,
        metrics: ExecutionPlanMetricsSet,
        task: &Arc<TaskContext>,
    ) -> Result<Vec<BoxStream<'static, Result<RecordBatch>>>> {
        let watch = watch(Arc::clone(&self.resolver), self.url.clone());
        let partitions = watched(self.channel.execute_task(headers, request, metrics, task), &watch).await;
        let named = |batches| watched_stream(batches, &watch).map_err(blame(&self.url)).boxed();
        Ok(partitions.map_err(blame(&self.url))?.into_iter().map(named).collect())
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
