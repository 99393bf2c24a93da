//! `prefap worker`: runs parts of other processes' queries.

use std::io::Write;
use std::net::SocketAddr;
use std::sync::Arc;

use datafusion::common::{Result, config_datafusion_err, exec_datafusion_err};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion_distributed::{Worker, WorkerQueryContext};
use datafusion_prefap::PrefapSessionStateBuilderExt;
use subtle::ConstantTimeEq;
use tonic::codegen::InterceptedService;
use tonic::codegen::http::HeaderValue;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Identity, Server, ServerTlsConfig};
use tonic::{Request, Status};

use crate::args::WorkerArgs;
use crate::connections::{Connections, with_causes};
use crate::script::read_bytes;

pub async fn serve(args: &WorkerArgs, connections: Connections, runtime: Arc<RuntimeEnv>) -> Result<()> {
    let (address, authorization, mut server) = (args.listen, connections.authorization.clone(), Server::builder());
    if let (Some(certificate), Some(key)) = (&args.tls_cert, &args.tls_key) {
        let tls = ServerTlsConfig::new().identity(Identity::from_pem(read_bytes(certificate)?, read_bytes(key)?));
        server = server.tls_config(tls).map_err(|error| {
            config_datafusion_err!(
                "cannot use {} with {}: {}",
                certificate.display(),
                key.display(),
                with_causes(&error)
            )
        })?;
    }
    let incoming =
        TcpIncoming::bind(address).map_err(|error| exec_datafusion_err!("cannot listen on {address}: {error}"))?;
    if let Some(warning) = exposure(address, authorization.is_some(), args.tls_cert.is_some()) {
        writeln!(std::io::stderr(), "{warning}")?;
    }
    let scheme = if args.tls_cert.is_some() { "https" } else { "http" };
    writeln!(std::io::stdout(), "Listening on {scheme}://{}", incoming.local_addr()?)?;

    let session = move |query: WorkerQueryContext| {
        let builder = connections.install(query.builder);
        async move { Ok(builder.with_prefap_worker(&query.headers)?.build()) }
    };
    let worker = Worker::from_session_builder(session).with_runtime_env(runtime).into_worker_server();
    let service = InterceptedService::new(worker, move |request| authorize(request, authorization.as_ref()));
    let server = server.add_service(service).serve_with_incoming(incoming.with_nodelay(Some(true)));
    server.await.map_err(|error| exec_datafusion_err!("the worker stopped: {error}"))
}

/// The warning for a worker that other machines can reach, and that lacks a token or TLS.
fn exposure(address: SocketAddr, has_token: bool, has_tls: bool) -> Option<String> {
    match (has_token, has_tls) {
        _ if address.ip().is_loopback() => None,
        (false, _) => Some(format!(
            "WARNING: THIS WORKER HAS NO AUTHENTICATION.\n\
             WARNING: Whoever reaches {address} can read and write this user's files, and use its credentials.\n\
             WARNING: Give it a token with --token-file or PREFAP_TOKEN."
        )),
        (true, false) => Some(
            "warning: the token and the data cross the network unencrypted; see --tls-cert and --tls-key".to_owned(),
        ),
        (true, true) => None,
    }
}

/// Rejects a call without the `expected` header, before any of its body is read.
fn authorize(request: Request<()>, expected: Option<&HeaderValue>) -> Result<Request<()>, Status> {
    match (expected, request.metadata().get("authorization")) {
        (None, _) => Ok(request),
        (Some(expected), Some(given)) if given.as_encoded_bytes().ct_eq(expected.as_bytes()).into() => Ok(request),
        (_, Some(_)) => Err(Status::unauthenticated("the token is wrong")),
        (_, None) => Err(Status::unauthenticated("it needs a token; give that with --token-file or PREFAP_TOKEN")),
    }
}

#[cfg(test)]
mod tests {
    use super::exposure;

    #[test]
    fn a_worker_beyond_loopback_warns_of_what_it_lacks() {
        let warning = |address: &str, has_token, has_tls| exposure(address.parse().unwrap(), has_token, has_tls);
        assert!(warning("0.0.0.0:1", false, true).unwrap().contains("NO AUTHENTICATION"));
        assert!(warning("[::]:1", true, false).unwrap().contains("unencrypted"));
        assert_eq!([warning("0.0.0.0:1", true, true), warning("127.0.0.1:1", false, false)], [None, None]);
    }
}
