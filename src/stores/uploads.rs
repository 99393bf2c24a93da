//! Mends two things that DataFusion does when a statement that writes to a store fails.
//!
//! If the query fails, it completes the files with the rows so far, and so replaces an object with a shorter one.
//! If an upload of CSV or JSON fails, it drops the cause and reports a bug of its own, even if only the key was wrong.

use std::fmt::Formatter;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DataFusionError, Result};
use datafusion::config::ConfigOptions;
use datafusion::datasource::sink::{DataSink, DataSinkExec};
use datafusion::execution::object_store::ObjectStoreRegistry;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType};
use futures::TryStreamExt;
use object_store::ObjectStore;
use url::Url;

use super::checked_store::Attempt;
use super::store_registry::Stores;
use crate::operators::batches::source::boxed;
use crate::plan::Plan;
use crate::task_context::task_context_with;

/// Wraps each sink in a session that has connected to some store.
#[derive(Debug)]
pub struct GuardUploads(pub Arc<Stores>);

impl PhysicalOptimizerRule for GuardUploads {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        let wrap = |node: Plan| {
            let Some(inner) = node.downcast_ref::<DataSinkExec>().cloned() else { return Ok(Transformed::no(node)) };
            let (input, order) = (Arc::clone(inner.input()), inner.sort_order().clone());
            let sink = Arc::new(GuardedSink { inner, stores: Arc::clone(&self.0) });
            Ok(Transformed::yes(Arc::new(DataSinkExec::new(input, sink, order)) as Plan))
        };
        if self.0.has_connections() { plan.transform_up(wrap).data() } else { Ok(plan) }
    }

    fn name(&self) -> &str {
        "prefap_guard_uploads"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

#[derive(Debug)]
struct GuardedSink {
    /// The node whose sink does the writing.
    inner: DataSinkExec,
    stores: Arc<Stores>,
}

impl DisplayAs for GuardedSink {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> std::fmt::Result {
        self.inner.sink().fmt_as(format, f)
    }
}

#[async_trait]
impl DataSink for GuardedSink {
    fn metrics(&self) -> Option<MetricsSet> {
        self.inner.sink().metrics()
    }

    fn schema(&self) -> &SchemaRef {
        self.inner.sink().schema()
    }

    async fn write_all(&self, batches: SendableRecordBatchStream, task_ctx: &Arc<TaskContext>) -> Result<u64> {
        let (attempt, mut runtime) = (Arc::new(Attempt::default()), RuntimeEnv::clone(&task_ctx.runtime_env()));
        runtime.object_store_registry = Arc::new(AttemptStores(Arc::clone(&self.stores), Arc::clone(&attempt)));
        let task_ctx = task_context_with(task_ctx, task_ctx.session_config().clone(), Arc::new(runtime));
        let (schema, failing) = (batches.schema(), Arc::clone(&attempt));
        let batches = batches.map_err(move |error| {
            let error = Arc::new(error);
            failing.fail(DataFusionError::Shared(Arc::clone(&error)));
            DataFusionError::Shared(error)
        });
        let outcome = self.inner.sink().write_all(boxed(schema, batches), &task_ctx).await;
        outcome.map_err(|error| attempt.take_cause().unwrap_or(error))
    }
}

/// The session's stores, as one sink sees them.
#[derive(Debug)]
struct AttemptStores(Arc<Stores>, Arc<Attempt>);

impl ObjectStoreRegistry for AttemptStores {
    fn register_store(&self, url: &Url, store: Arc<dyn ObjectStore>) -> Option<Arc<dyn ObjectStore>> {
        self.0.register_store(url, store)
    }

    fn get_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        match self.0.own_store(url)? {
            Some(store) => Ok(Arc::new(store.for_attempt(&self.1))),
            None => self.0.get_store(url),
        }
    }
}
