//! Tells a worker how to reach the object stores that its task reads, in headers of the request.
//!
//! | Of the coordinator's settings | The worker gets |
//! |---|---|
//! | a statement's options | all, but its credentials only over TLS or loopback |
//! | its environment variables | no credentials; the others, where the worker's own environment has none |

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::common::{Result, internal_datafusion_err};
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::SessionConfig;
use parking_lot::Mutex;
use tonic::codegen::http::{HeaderMap, HeaderValue};
use url::{Host, Url, form_urlencoded};

use super::file_scans::hidden_scan;
use crate::compat::file_sources::{file_scan, files_of};
use crate::plan::Plan;
use crate::stores::checked_store::CheckedStore;
use crate::stores::connection::{Connection, Provider, Settings, bucket_of, is_credential, is_secret};
use crate::stores::store_registry::Stores;

const HEADER: &str = "x-prefap-store";
const MAX_CLIENTS: usize = 32;

/// The latest clients of this worker. Each task has a session of its own, but should not open new connections.
static CLIENTS: Mutex<Vec<(Connection, Arc<CheckedStore>)>> = Mutex::new(Vec::new());

/// Adds a header for each of the session's connections that `plan` reads from.
pub fn add_connections(headers: &mut HeaderMap, plan: &Plan, worker: &Url, config: &SessionConfig) -> Result<()> {
    let Some(stores) = config.get_extension::<Stores>() else { return Ok(()) };
    let urls = BTreeSet::from_iter(file_scans(plan).into_iter().map(|scan| &scan.object_store_url));
    let is_private = match worker.host() {
        _ if worker.scheme() == "https" => true,
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    };
    for url in urls {
        let Some(connection) = stores.aliased(url.as_ref()) else { continue };
        let is_public = |key: &str| !is_credential(key) && !is_secret(key);
        let given = connection.given.iter().filter(|(key, _)| is_private || is_public(key));
        let inherited = connection.environment.iter().filter(|(key, _)| is_public(key) && !key.starts_with("proxy_"));
        let text = form_urlencoded::Serializer::new(String::new())
            .extend_pairs([("alias", bucket_of(url.as_ref())), ("url", &connection.url)])
            .extend_pairs(given.map(|(key, value)| (format!("given.{key}"), value)))
            .extend_pairs(inherited.map(|(key, value)| (format!("environment.{key}"), value)))
            .finish();
        let mut value = HeaderValue::try_from(text).map_err(|error| internal_datafusion_err!("{HEADER}: {error}"))?;
        value.set_sensitive(true);
        headers.append(HEADER, value);
    }
    Ok(())
}

/// Gives a worker's session the connections in `headers`. For any other bucket, it connects by its environment.
pub fn with_connections(builder: SessionStateBuilder, headers: &HeaderMap) -> Result<SessionStateBuilder> {
    let (builder, stores) = Stores::install(builder);
    for value in headers.get_all(HEADER) {
        let pairs = Settings::from_iter(form_urlencoded::parse(value.as_bytes()).into_owned());
        let section = |prefix: &str| {
            Settings::from_iter(
                pairs.iter().filter_map(|(key, value)| Some((key.strip_prefix(prefix)?.to_owned(), value.clone()))),
            )
        };
        let url = pairs.get("url").and_then(|url| Some((url.clone(), Provider::of(&Url::parse(url).ok()?)?)));
        let (alias, (url, provider)) =
            pairs.get("alias").zip(url).ok_or_else(|| internal_datafusion_err!("{HEADER} is incomplete"))?;
        let environment = section("environment.").into_iter().chain(provider.environment()).collect();
        let connection = Connection { provider, url, given: section("given."), environment };
        stores.adopt(alias.clone(), connection.clone(), Arc::new(client(connection)?.for_session()));
    }
    Ok(builder)
}

/// Makes a worker's reads fail if an object is no longer as the coordinator has listed it in `plan`.
pub fn expect_listed_files(plan: &Plan, config: &SessionConfig) -> Result<()> {
    let Some(stores) = config.get_extension::<Stores>() else { return Ok(()) };
    for scan in file_scans(plan) {
        if let Some(store) = stores.own_store(scan.object_store_url.as_ref())? {
            files_of(scan).for_each(|file| store.expect(&file.object_meta));
        }
    }
    Ok(())
}

fn file_scans(plan: &Plan) -> Vec<&FileScanConfig> {
    plan.children().into_iter().flat_map(file_scans).chain(file_scan(hidden_scan(plan).unwrap_or(plan))).collect()
}

fn client(connection: Connection) -> Result<Arc<CheckedStore>> {
    let mut clients = CLIENTS.lock();
    if let Some((_, client)) = clients.iter().find(|(known, _)| *known == connection) {
        return Ok(Arc::clone(client));
    }
    let client = connection.connect()?;
    clients.truncate(MAX_CLIENTS - 1);
    clients.insert(0, (connection, Arc::clone(&client)));
    Ok(client)
}
