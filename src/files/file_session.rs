//! The public `FileSession`: installs the table factory, and plans statements over files.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use datafusion::catalog::DynamicFileCatalog;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::parser::Statement;

use super::capitals::{count_suspect_bindings, without_capitals};
use super::factory::FileFactory;
use super::locate::{check_is_local, forget_listings, is_path, missing};
use super::text_comparisons::check_text_comparisons;
use crate::compat::modifications::reject_dml_subqueries;
use crate::sql::statement::parse_statement;
use crate::statement_planning::plan_statement;

/// A session in which `FROM 'file'` and `CREATE EXTERNAL TABLE` read CSV and JSON as people save them.
///
/// It finds a file's separator, encoding, header, and its spelling of numbers and dates. Where that is
/// ambiguous, the error names the option that settles it. No other session is affected. Its SQL can read any
/// file that the process can.
///
/// ```
/// use datafusion::execution::SessionStateBuilder;
/// use datafusion_prefap::{FileSession, PrefapSessionStateBuilderExt};
///
/// # #[tokio::main]
/// # async fn main() -> datafusion::error::Result<()> {
/// let session = FileSession::new(SessionStateBuilder::new().with_default_features().with_prefap());
/// assert_eq!(session.sql("SELECT * FROM 'data/wind.csv' LIMIT 3").await?.count().await?, 3);
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct FileSession {
    context: SessionContext,
    factory: Arc<FileFactory>,
}

impl FileSession {
    /// Builds the session. `builder` needs DataFusion's default file formats.
    pub fn new(mut builder: SessionStateBuilder) -> Self {
        let factory = Arc::new(FileFactory::default());
        for (_, known) in
            builder.table_factories().iter_mut().flatten().filter(|(name, _)| FORMATS.contains(&name.as_str()))
        {
            *known = Arc::clone(&factory) as _;
        }
        let state = builder.build();
        let catalogs = DynamicFileCatalog::new(Arc::clone(state.catalog_list()), Arc::clone(&factory) as _);
        let context =
            SessionContext::from(SessionStateBuilder::from(state).with_catalog_list(Arc::new(catalogs)).build());
        factory.by_name.session_store().with_state(context.state_weak_ref());
        Self { context, factory }
    }

    /// For a program that reads its statements from standard input: a table there is then an error.
    #[must_use]
    pub fn without_standard_input(self) -> Self {
        self.factory.locator.refuses_standard_input.store(true, Ordering::Relaxed);
        self
    }

    /// The context, in which to register tables and functions.
    pub fn context(&self) -> &SessionContext {
        &self.context
    }

    /// As [`prefap_sql`](crate::PrefapSessionContextExt::prefap_sql), and a column such as `Amount` needs no quotes.
    ///
    /// # Errors
    ///
    /// Also if the statement compares two columns of text by size, and one holds mostly numbers or dates.
    pub async fn sql(&self, sql: &str) -> Result<DataFrame> {
        let state = self.context.state();
        forget_listings(&self.context).await;
        let statement = parse_statement(&state, sql)?;
        let mut plan = plan_statement(&state, statement.clone()).await;
        // A column with capitals either fails to resolve or resolves to something else. If so, retry in lower case.
        let suspects = plan.as_ref().ok().map(count_suspect_bindings).transpose()?;
        if plan.as_ref().map_or_else(is_about_a_column, |_| suspects > Some(0))
            && let Some(renamed) = without_capitals(&self.context, statement.clone(), sql).await?
        {
            let renamed = plan_statement(&state, renamed).await;
            if suspects.is_none_or(|suspects| {
                renamed.as_ref().is_ok_and(|plan| count_suspect_bindings(plan).is_ok_and(|count| count < suspects))
            }) {
                plan = renamed;
            }
        }
        let plan = plan.map_err(|error| as_missing_file(error, &state, &statement))?;
        if let LogicalPlan::Copy(copy) = &plan {
            check_is_local(&state, &copy.output_url)?;
        }
        check_text_comparisons(&plan)?;
        reject_dml_subqueries(&plan)?;
        self.context.execute_logical_plan(plan).await
    }
}

/// The `STORED AS` formats whose factory is replaced.
const FORMATS: [&str; 6] = ["CSV", "JSON", "NDJSON", "PARQUET", "ARROW", "AVRO"];

fn is_about_a_column(error: &DataFusionError) -> bool {
    error.iter().any(|error| matches!(error.find_root(), DataFusionError::SchemaError(..)))
}

/// Turns DataFusion's "table not found" into "file not found" if the name is a path.
fn as_missing_file(error: DataFusionError, state: &SessionState, statement: &Statement) -> DataFusionError {
    let (tables, message) = (state.resolve_table_references(statement).unwrap_or_default(), error.to_string());
    let mut names = tables.iter().filter(|table| table.schema().is_none()).map(|table| table.table());
    names.find(|name| is_path(name) && message.contains(&format!(".{name}' not found"))).map_or(error, missing)
}

impl std::fmt::Debug for FileSession {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("FileSession").finish_non_exhaustive()
    }
}
