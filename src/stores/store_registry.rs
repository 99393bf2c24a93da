//! The object stores of a session, which are connected on first use.
//!
//! A statement's options become the settings of its bucket, for later statements too. A table has to keep those with
//! which it was made, or a bucket of the same name at another endpoint would stand in for its own. So each connection
//! has a number, and tables and plans name it by an *alias*, which holds no secret:
//!
//! ```text
//! LOCATION 's3://logs/a/' OPTIONS ('aws.endpoint' …)      s3+1://logs/a/
//! FROM 's3://logs/b/'                                     s3+1://logs/b/
//! FROM 'https://host/c.csv?signature=…'                   https+2://host/c.csv
//! ```

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::object_store::ObjectStoreRegistry;
use datafusion::execution::runtime_env::RuntimeEnv;
use object_store::aws::resolve_bucket_region;
use object_store::{ClientOptions, ObjectStore};
use parking_lot::Mutex;
use url::{Position, Url};

use super::checked_store::CheckedStore;
use super::connection::{Connection, ENDPOINTS, Provider, Settings, bucket_of, overlaid};

/// Wraps the registry that the session had. It is also an extension of the session's configuration.
pub struct Stores {
    /// The stores that the host has registered. They are used unless a statement gives options for their bucket.
    registered: Arc<dyn ObjectStoreRegistry>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The connections and their clients, by the alias of their bucket.
    connections: HashMap<String, (Connection, Arc<CheckedStore>)>,
    /// The options that were last given for each bucket.
    options: HashMap<String, Settings>,
    /// The regions that S3 has named for buckets.
    regions: HashMap<String, String>,
}

impl Stores {
    /// Gives the session a copy of its runtime with this registry. Other sessions of that runtime are not affected.
    pub fn install(mut builder: SessionStateBuilder) -> (SessionStateBuilder, Arc<Self>) {
        let runtime = builder.runtime_env().take().unwrap_or_default();
        let stores = Arc::new(Self { registered: Arc::clone(&runtime.object_store_registry), state: Mutex::default() });
        let mut runtime = RuntimeEnv::clone(&runtime);
        runtime.object_store_registry = Arc::clone(&stores) as _;
        builder.config().get_or_insert_default().set_extension(Arc::clone(&stores));
        (builder.with_runtime_env(Arc::new(runtime)), stores)
    }

    /// Connects to the bucket of `url`, and returns `url` under its alias. `None` if it is not for this registry.
    pub async fn connect(&self, url: &Url, options: &[(String, String)]) -> Result<Option<Url>> {
        let Some(mut connection) = self.connection_for(url, options)? else { return Ok(None) };
        if connection.lacks_region()
            && let Ok(region) = resolve_bucket_region(url.host_str().unwrap_or_default(), &ClientOptions::new()).await
        {
            self.state.lock().regions.insert(connection.url.clone(), region);
            connection = self.connection_for(url, options)?.unwrap_or(connection);
        }
        let (alias, _) = self.client(&connection)?;
        // A query belongs to one address, and not to its whole server.
        if !options.is_empty() && url.query().is_none() {
            self.state.lock().options.insert(connection.url, connection.given);
        }
        let aliased = format!("{alias}{}", &url[Position::BeforePath..Position::AfterPath]);
        Url::parse(&aliased).map(Some).map_err(|error| internal_datafusion_err!("{aliased}: {error}"))
    }

    fn connection_for(&self, url: &Url, options: &[(String, String)]) -> Result<Option<Connection>> {
        let Some(provider) = Provider::of(url) else { return Ok(None) };
        let (state, bucket, mut given) = (self.state.lock(), bucket_of(url), provider.given(url, options)?);
        match state.options.get(bucket) {
            // Another endpoint is another bucket, which must not get this one's keys.
            Some(_) if ENDPOINTS.iter().any(|key| given.contains_key(*key)) => {}
            Some(earlier) => given = overlaid(earlier, &given),
            None if options.is_empty() && self.registered.get_store(url).is_ok() => return Ok(None),
            None => {}
        }
        let region = state.regions.get(bucket).map(|region| ("aws_default_region".to_owned(), region.clone()));
        let environment = region.into_iter().chain(provider.environment()).collect();
        Ok(Some(Connection { provider, url: bucket.to_owned(), given, environment }))
    }

    /// The alias and the client of `connection`, which are made if it is new.
    fn client(&self, connection: &Connection) -> Result<(String, Arc<CheckedStore>)> {
        let connections = &mut self.state.lock().connections;
        if let Some((alias, (_, client))) = connections.iter().find(|(_, (known, _))| known == connection) {
            return Ok((alias.clone(), Arc::clone(client)));
        }
        let alias = connection.url.replacen("://", &format!("+{}://", connections.len() + 1), 1);
        let client = connection.connect()?;
        connections.insert(alias.clone(), (connection.clone(), Arc::clone(&client)));
        Ok((alias, client))
    }

    /// The client for `url`, which may be an alias; `None` if that is left to the registry that the session had.
    pub fn own_store(&self, url: &Url) -> Result<Option<Arc<CheckedStore>>> {
        if let Some((_, client)) = self.state.lock().connections.get(bucket_of(url)) {
            return Ok(Some(Arc::clone(client)));
        }
        self.connection_for(url, &[])?.map(|connection| Ok(self.client(&connection)?.1)).transpose()
    }

    pub fn has_connections(&self) -> bool {
        !self.state.lock().connections.is_empty()
    }

    /// The connection that `url` is an alias of.
    #[cfg(feature = "distributed")]
    pub fn aliased(&self, url: &Url) -> Option<Connection> {
        self.state.lock().connections.get(bucket_of(url)).map(|(connection, _)| connection.clone())
    }

    /// Takes over a connection under the alias that another process has given it.
    #[cfg(feature = "distributed")]
    pub fn adopt(&self, alias: String, connection: Connection, client: Arc<CheckedStore>) {
        self.state.lock().connections.insert(alias, (connection, client));
    }
}

impl ObjectStoreRegistry for Stores {
    fn register_store(&self, url: &Url, store: Arc<dyn ObjectStore>) -> Option<Arc<dyn ObjectStore>> {
        self.state.lock().options.remove(bucket_of(url));
        self.registered.register_store(url, store)
    }

    fn deregister_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        self.registered.deregister_store(url)
    }

    fn get_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        self.own_store(url)?.map_or_else(|| self.registered.get_store(url), |store| Ok(store))
    }
}

impl std::fmt::Debug for Stores {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Stores").field("registered", &self.registered).finish_non_exhaustive()
    }
}
