//! The extension traits that turn Prefap on for a DataFusion session.
//!
//! `with_prefap` is the one place that registers everything: the settings, the planners and logical rules of
//! [`crate::sql`], the analyzer rule of [`crate::times`], and the physical rule, [`PrefapRule`]. Calling it twice adds
//! nothing twice.

use std::sync::Arc;

use datafusion::catalog::TableFunction;
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::{DataFrame, SessionContext};

use crate::functions::interval_product::IntervalProductPlanner;
use crate::functions::registration::register_functions;
use crate::optimizer::rule::PrefapRule;
use crate::options::PrefapOptions;
use crate::sql::asof::AsOfPlanner;
use crate::sql::count_window::CountWindow;
use crate::sql::logical_rules::install_logical_rules;
use crate::sql::nearest_join::NearestPlanner;
use crate::sql::statement::parse_statement;
use crate::sql::table_call::{CallPlanner, TableLookup};
use crate::sql::watermark::WatermarkCall;
use crate::statement_planning::plan_statement;
use crate::times::time_rule::install_time_rule;

/// Adds [`with_prefap`](Self::with_prefap) to [`SessionStateBuilder`].
pub trait PrefapSessionStateBuilderExt: sealed::Sealed {
    /// Adds the optimizer rules, the `prefap.*` settings and the planners of Prefap's SQL, and leaves all else as
    /// it is.
    ///
    /// Call it after `with_config`, `with_analyzer_rules`, `with_optimizer_rules` and
    /// `with_physical_optimizer_rules`, which replace what the builder held before.
    ///
    /// ```
    /// use datafusion::execution::SessionStateBuilder;
    /// use datafusion::prelude::SessionContext;
    /// use datafusion_prefap::PrefapSessionStateBuilderExt;
    ///
    /// # #[tokio::main]
    /// # async fn main() -> datafusion::error::Result<()> {
    /// let state = SessionStateBuilder::new().with_default_features().with_prefap().build();
    /// let ctx = SessionContext::new_with_state(state);
    /// let pairs = ctx.sql("SELECT * FROM range(4) r JOIN range(4) s ON r.value < s.value").await?;
    /// assert_eq!(pairs.count().await?, 6);
    /// # Ok(())
    /// # }
    /// ```
    #[must_use]
    fn with_prefap(self) -> Self;

    /// Makes the session a coordinator that runs its queries on `workers`, with Prefap.
    ///
    /// Call it in place of `with_prefap` and `datafusion_distributed`'s `with_distributed_planner`.
    /// Planning calls every worker, and may read a sample of a large join's inputs, so it needs Tokio's timer.
    /// For workers that come and go, call `with_distributed_worker_resolver` after it.
    #[cfg(feature = "distributed")]
    #[must_use]
    fn with_prefap_coordinator(self, workers: impl IntoIterator<Item = url::Url>) -> Self;

    /// Makes a worker's session run its joins with Prefap, under the coordinator's `prefap.*` and
    /// `datafusion.execution.*` settings.
    ///
    /// ```
    /// use datafusion_distributed::{Worker, WorkerQueryContext};
    /// use datafusion_prefap::PrefapSessionStateBuilderExt;
    ///
    /// let worker = Worker::from_session_builder(|query: WorkerQueryContext| async move {
    ///     Ok(query.builder.with_prefap_worker(&query.headers)?.build())
    /// });
    /// ```
    ///
    /// # Errors
    ///
    /// If the coordinator sent a setting that this version does not know.
    #[cfg(feature = "distributed")]
    fn with_prefap_worker(self, headers: &tonic::codegen::http::HeaderMap) -> Result<Self>;
}

impl PrefapSessionStateBuilderExt for SessionStateBuilder {
    fn with_prefap(mut self) -> Self {
        let extensions = &mut self.config().get_or_insert_default().options_mut().extensions;
        if extensions.get::<PrefapOptions>().is_none() {
            extensions.insert(PrefapOptions::default());
        }
        let functions = self.table_functions().get_or_insert_default();
        let lookup = Arc::new(TableFunction::new(TableLookup::NAME.to_owned(), Arc::new(TableLookup)));
        if functions.insert(TableLookup::NAME.to_owned(), lookup).is_none() {
            self.expr_planners().get_or_insert_default().push(Arc::new(IntervalProductPlanner));
            let planners = self.relation_planners().get_or_insert_default();
            planners.extend([
                Arc::new(CallPlanner(&CountWindow)) as _,
                Arc::new(CallPlanner(&WatermarkCall)) as _,
                Arc::new(NearestPlanner) as _,
                Arc::new(AsOfPlanner) as _,
            ]);
        }
        register_functions(&mut self);
        install_logical_rules(&mut self);
        install_time_rule(&mut self);
        PrefapRule::install(&mut self.physical_optimizers().get_or_insert_default().rules);
        self
    }

    #[cfg(feature = "distributed")]
    fn with_prefap_coordinator(self, workers: impl IntoIterator<Item = url::Url>) -> Self {
        crate::distributed::roles::coordinator(self.with_prefap(), workers.into_iter().collect())
    }

    #[cfg(feature = "distributed")]
    fn with_prefap_worker(mut self, headers: &tonic::codegen::http::HeaderMap) -> Result<Self> {
        crate::times::time_rule::register_conversions(&mut self);
        register_functions(&mut self);
        crate::distributed::roles::worker(self, headers)
    }
}

/// Adds [`enable_prefap`](Self::enable_prefap) to [`SessionContext`].
pub trait PrefapSessionContextExt: sealed::Sealed {
    /// Turns Prefap on for this context and its clones. Tables, functions, rules and settings stay.
    ///
    /// Statements made with `PREPARE` do not: DataFusion has no way to carry them over.
    ///
    /// ```
    /// use datafusion::prelude::SessionContext;
    /// use datafusion_prefap::PrefapSessionContextExt;
    ///
    /// # #[tokio::main]
    /// # async fn main() -> datafusion::error::Result<()> {
    /// let ctx = SessionContext::new();
    /// ctx.enable_prefap();
    /// let pairs = ctx.sql("SELECT * FROM range(4) r JOIN range(4) s ON r.value <= s.value").await?;
    /// assert_eq!(pairs.count().await?, 10);
    /// # Ok(())
    /// # }
    /// ```
    fn enable_prefap(&self);

    /// As [`SessionContext::sql`], and also takes `ASOF` and `NEAREST` joins, and `OVERLAPS`. Prefap has to be turned on first.
    ///
    /// With `prefap.sql_times`, it also takes `abs` and `-` of a difference of timestamps.
    ///
    /// ```
    /// use datafusion::prelude::SessionContext;
    /// use datafusion_prefap::PrefapSessionContextExt;
    ///
    /// # #[tokio::main]
    /// # async fn main() -> datafusion::error::Result<()> {
    /// let ctx = SessionContext::new();
    /// ctx.enable_prefap();
    /// let sql = "SELECT * FROM range(9) t ASOF JOIN range(0, 9, 4) q MATCH_CONDITION (t.value >= q.value)";
    /// assert_eq!(ctx.prefap_sql(sql).await?.count().await?, 9);
    /// # Ok(())
    /// # }
    /// ```
    fn prefap_sql(&self, sql: &str) -> impl Future<Output = Result<DataFrame>> + Send;
}

impl PrefapSessionContextExt for SessionContext {
    fn enable_prefap(&self) {
        let state = self.state_ref();
        let mut state = state.write();
        let creates_catalog = state.config_options().catalog.create_default_catalog_and_schema;
        let builder = SessionStateBuilder::new_from_existing(state.clone());
        *state = builder.with_session_id(state.session_id().to_owned()).with_prefap().build();
        // The builder switches this setting off, so as to keep the existing catalog. The user's value is put back.
        state.config_mut().options_mut().catalog.create_default_catalog_and_schema = creates_catalog;
    }

    async fn prefap_sql(&self, sql: &str) -> Result<DataFrame> {
        let state = self.state();
        self.execute_logical_plan(plan_statement(&state, parse_statement(&state, sql)?).await?).await
    }
}

/// Keeps other crates from implementing the traits, so that they can gain methods.
mod sealed {
    pub trait Sealed: Sized {}
    impl Sealed for super::SessionStateBuilder {}
    impl Sealed for super::SessionContext {}
}
