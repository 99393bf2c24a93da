//! The public `FileSession`: installs the table factory, and plans statements over files.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use datafusion::catalog::DynamicFileCatalog;
use datafusion::common::TableReference;
use datafusion::common::{DataFusionError, Result};
use datafusion::datasource::listing::ListingTable;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::object_name_to_table_reference;
use datafusion::sql::sqlparser::ast;

use super::capitals::{count_suspect_bindings, without_capitals};
use super::factory::{DEFINED, FileFactory};
use super::file_table::FileTable;
use super::key_comparisons::with_keys_as_text;
use super::places::locate::{is_path, missing};
use super::store_options::connect_stores;
use super::text_comparisons::check_text_comparisons;
use crate::compat::modifications::reject_dml_subqueries;
use crate::compat::null_partitions::with_null_partitions;
use crate::secrets::{masked, secrets_in, with_values_masked};
use crate::sql::statement::parse_statement;
use crate::statement_planning::plan_statement;

/// A session in which `FROM 'file'` and `CREATE EXTERNAL TABLE` read CSV and JSON as people save them.
///
/// It finds a file's separator, encoding, header, and its spelling of numbers and dates. Where that is
/// ambiguous, the error names the option that settles it. A folder is read with all its subfolders, and with the
/// feature `cloud`, a location may be an `s3://`, `gs://`, `az://` or `https://` URL.
///
/// No other session is affected. Its SQL can read any file that the process can, and reach any server.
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
    pub fn new(builder: SessionStateBuilder) -> Self {
        #[cfg(feature = "cloud")]
        let builder = {
            let (builder, stores) = crate::stores::store_registry::Stores::install(builder);
            builder.with_physical_optimizer_rule(Arc::new(crate::stores::uploads::GuardUploads(stores)))
        };
        let (mut builder, factory) = (builder, Arc::new(FileFactory::default()));
        if let Some(factories) = builder.table_factories() {
            for (_, known) in factories.iter_mut().filter(|(name, _)| FORMATS.contains(&name.as_str())) {
                *known = Arc::clone(&factory) as _;
            }
            factories.entry("DELTA".to_owned()).or_insert_with(|| Arc::clone(&factory) as _);
        }
        let state = builder.build();
        let catalogs = DynamicFileCatalog::new(Arc::clone(state.catalog_list()), Arc::clone(&factory) as _);
        let context =
            SessionContext::from(SessionStateBuilder::from(state).with_catalog_list(Arc::new(catalogs)).build());
        *factory.session.lock() = context.state_weak_ref();
        Self { context, factory }
    }

    /// `sql` with `***` for the keys and tokens of object stores, and for the passwords and queries of URLs.
    ///
    /// ```
    /// # use datafusion_prefap::FileSession;
    /// let sql = "COPY t TO 's3://b/t.csv' OPTIONS ('aws.secret_access_key' 'abc', 'aws.region' 'eu-west-1')";
    /// assert_eq!(FileSession::without_secrets(sql), sql.replace("abc", "***"));
    /// ```
    pub fn without_secrets(sql: &str) -> String {
        masked(sql)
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
        // The parser's errors repeat parts of the statement.
        self.run(sql).await.map_err(|error| {
            let message = error.strip_backtrace();
            match with_values_masked(message.clone(), secrets_in(sql)) {
                masked if masked == message => error,
                masked => DataFusionError::Plan(masked.trim_start_matches("Error during planning: ").to_owned()),
            }
        })
    }

    async fn run(&self, sql: &str) -> Result<DataFrame> {
        let state = self.context.state();
        forget_listings(&self.context).await;
        let mut statement = parse_statement(&state, sql)?;
        connect_stores(&state, &mut statement).await?;
        let defined = defined_names(&statement);
        let mut plan = DEFINED.scope(defined.clone(), plan_statement(&state, statement.clone())).await;
        // As in `CREATE TABLE logs AS SELECT * FROM 'logs'`, the statement may read the folder too.
        if plan.as_ref().is_err_and(|error| defined.iter().any(|name| is_not_found(error, name))) {
            plan = plan_statement(&state, statement.clone()).await;
        }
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
        let plan = with_keys_as_text(plan.map_err(|error| as_missing_file(error, &state, &statement))?)?;
        check_text_comparisons(&plan)?;
        reject_dml_subqueries(&plan)?;
        DEFINED
            .scope(defined, self.context.execute_logical_plan(with_null_partitions(plan, state.config_options())?))
            .await
    }
}

/// The `STORED AS` formats whose factory is replaced.
const FORMATS: [&str; 6] = ["CSV", "JSON", "NDJSON", "PARQUET", "ARROW", "AVRO"];

/// Drops DataFusion's cached folder listings, or it would go on seeing the files that a folder had at first.
///
/// Tables in a store of the host's keep theirs. A listing that belongs to no table goes even if it is remote: it is
/// cached by its path alone, so `s3://a/data/` would stand in for `s3://b/data/`.
async fn forget_listings(context: &SessionContext) {
    let Some(cache) = context.runtime_env().cache_manager.get_list_files_cache() else { return };
    for key in cache.list_entries().into_keys() {
        match &key.table {
            Some(table) if is_remote(context, table).await => {}
            _ => drop(cache.remove(&key)),
        }
    }
}

async fn is_remote(context: &SessionContext, name: &TableReference) -> bool {
    // A name that the catalog lacks would be opened as a file.
    context.table_exist(name.clone()).unwrap_or(false)
        && context.table_provider(name.clone()).await.is_ok_and(|table| match table.downcast_ref::<ListingTable>() {
            Some(table) => table.table_paths().iter().all(|url| url.scheme() != "file"),
            None => table.downcast_ref::<FileTable>().is_some_and(|table| table.sources[0].place.is_registered),
        })
}

/// The tables and views that `statement` creates or drops.
fn defined_names(statement: &Statement) -> Vec<String> {
    let names = match statement {
        Statement::CreateExternalTable(create) => std::slice::from_ref(&create.name),
        Statement::Statement(statement) => match statement.as_ref() {
            ast::Statement::CreateTable(create) => std::slice::from_ref(&create.name),
            ast::Statement::CreateView(create) => std::slice::from_ref(&create.name),
            ast::Statement::Drop { names, .. } => names,
            _ => &[],
        },
        _ => &[],
    };
    names
        .iter()
        .filter_map(|name| Some(object_name_to_table_reference(name.clone(), true).ok()?.table().to_owned()))
        .collect()
}

fn is_not_found(error: &DataFusionError, table: &str) -> bool {
    error.to_string().contains(&format!(".{table}' not found"))
}

fn is_about_a_column(error: &DataFusionError) -> bool {
    error.iter().any(|error| matches!(error.find_root(), DataFusionError::SchemaError(..)))
}

/// Turns DataFusion's "table not found" into "file not found" if the name is a path.
fn as_missing_file(error: DataFusionError, state: &SessionState, statement: &Statement) -> DataFusionError {
    let tables = state.resolve_table_references(statement).unwrap_or_default();
    let mut names = tables.iter().filter(|table| table.schema().is_none()).map(|table| table.table());
    names.find(|name| is_path(name) && is_not_found(&error, name)).map_or(error, missing)
}

impl std::fmt::Debug for FileSession {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("FileSession").finish_non_exhaustive()
    }
}
