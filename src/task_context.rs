//! Copies a `TaskContext`, which has no `Clone`.

use std::sync::Arc;

use datafusion::execution::TaskContext;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::prelude::SessionConfig;

/// A copy of `task_ctx` with another configuration and runtime.
pub fn task_context_with(task_ctx: &TaskContext, config: SessionConfig, runtime: Arc<RuntimeEnv>) -> Arc<TaskContext> {
    Arc::new(TaskContext::new(
        task_ctx.task_id(),
        task_ctx.session_id(),
        config,
        task_ctx.scalar_functions().clone(),
        task_ctx.higher_order_functions().clone(),
        task_ctx.aggregate_functions().clone(),
        task_ctx.window_functions().clone(),
        runtime,
    ))
}
