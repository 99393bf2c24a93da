//! Connects to workers with the cluster's token and TLS, both from the coordinator and from other workers.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::{Result, config_datafusion_err, config_err};
use datafusion::execution::SessionStateBuilder;
use datafusion_distributed::grpc::{BoxCloneSyncChannel, create_worker_client};
use datafusion_distributed::{ChannelResolver, DistributedExt, WorkerChannel};
use parking_lot::Mutex;
use tonic::codegen::http::header::AUTHORIZATION;
use tonic::codegen::http::{HeaderValue, Request};
use tonic::transport::{Certificate, Channel, ClientTlsConfig};
use tower::ServiceExt;
use url::Url;

use crate::args::Args;
use crate::script::read_bytes;

const TOKEN_VARIABLE: &str = "PREFAP_TOKEN";

/// One connection to each worker. It is opened on first use, and again after it has broken.
#[derive(Clone)]
pub struct Connections {
    /// The `authorization` header that each call carries.
    pub authorization: Option<HeaderValue>,
    authority: Option<Certificate>,
    channels: Arc<Mutex<HashMap<Url, Channel>>>,
}

/// An error with its causes, which `tonic` does not display.
pub fn with_causes(error: &dyn std::error::Error) -> String {
    error.source().map_or(error.to_string(), |cause| format!("{error}: {}", with_causes(cause)))
}

fn authorization(token: &[u8], source: &str) -> Result<HeaderValue> {
    let token = token.trim_ascii();
    match HeaderValue::from_bytes(&[b"Bearer ", token].concat()) {
        Ok(mut value) if !token.is_empty() && token.iter().all(u8::is_ascii_graphic) => {
            value.set_sensitive(true);
            Ok(value)
        }
        _ => config_err!("the token in {source} must be one word of ASCII letters, digits or signs"),
    }
}

impl Connections {
    pub fn new(args: &Args) -> Result<Self> {
        let authorization = match (&args.token_file, std::env::var_os(TOKEN_VARIABLE)) {
            (Some(path), _) => Some(authorization(&read_bytes(path)?, &path.to_string_lossy())?),
            (None, token) => token.map(|token| authorization(token.as_encoded_bytes(), TOKEN_VARIABLE)).transpose()?,
        };
        let authority = args.tls_ca.as_deref().map(read_bytes).transpose()?.map(Certificate::from_pem);
        Ok(Self { authorization, authority, channels: Arc::default() })
    }

    /// Makes the session use these connections. Call it before `with_prefap_coordinator` or `with_prefap_worker`.
    pub fn install(&self, builder: SessionStateBuilder) -> SessionStateBuilder {
        builder.with_distributed_channel_resolver(self.clone())
    }

    fn channel(&self, url: &Url) -> Result<Channel, Box<dyn std::error::Error>> {
        let mut channels = self.channels.lock();
        if let Some(channel) = channels.get(url) {
            return Ok(channel.clone());
        }
        let mut endpoint = Channel::from_shared(url.to_string())?;
        if url.scheme() == "https" {
            endpoint = endpoint.tls_config(match &self.authority {
                Some(authority) => ClientTlsConfig::new().ca_certificate(authority.clone()),
                None => ClientTlsConfig::new().with_native_roots(),
            })?;
        }
        Ok(channels.entry(url.clone()).or_insert(endpoint.connect_lazy()).clone())
    }
}

#[async_trait]
impl ChannelResolver for Connections {
    async fn get_worker_client_for_url(&self, url: &Url) -> Result<Box<dyn WorkerChannel>> {
        let channel = self.channel(url).map_err(|error| config_datafusion_err!("{}", with_causes(error.as_ref())))?;
        let authorization = self.authorization.clone();
        let channel = channel.map_request(move |mut request: Request<_>| {
            request.headers_mut().extend(authorization.clone().map(|value| (AUTHORIZATION, value)));
            request
        });
        Ok(create_worker_client(BoxCloneSyncChannel::new(channel)))
    }
}
