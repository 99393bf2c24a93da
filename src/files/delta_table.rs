//! Opens a Delta Lake table with `deltalake-core`, over the session's own object store.

use std::sync::Arc;

use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, plan_datafusion_err};
use datafusion::datasource::{ViewTable, provider_as_source};
use datafusion::logical_expr::LogicalPlanBuilder;
use deltalake_core::delta_datafusion::TableProviderBuilder;
use deltalake_core::logstore::{StorageConfig, default_logstore};
use object_store::prefix::PrefixStore;

use super::given_options::quoted;
use super::places::locate::Place;

/// The latest version of the table whose folder is `place`.
pub async fn open_delta(state: &dyn Session, place: &Place) -> Result<Arc<dyn TableProvider>> {
    let (store, url) = (state.runtime_env().object_store(&place.url)?, place.folder_url()?);
    let folder = Arc::new(PrefixStore::new(Arc::clone(&store), place.url.prefix().clone()));
    let log = default_logstore(folder, store, url.get_url(), &StorageConfig::default());
    let table = TableProviderBuilder::default().with_log_store(log).build().await.map_err(|error| {
        plan_datafusion_err!("cannot read the Delta Lake table {}: {}", quoted(&place.location), error.message())
    })?;
    // As a view, it takes no writes, which its snapshot would not show.
    let scan = LogicalPlanBuilder::scan("delta", provider_as_source(Arc::new(table)), None)?.build()?;
    Ok(Arc::new(ViewTable::new(scan, None)))
}
