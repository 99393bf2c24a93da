//! `prefap worker`: runs parts of other processes' queries.

use std::io::Write;
use std::net::SocketAddr;
use std::sync::Arc;

use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::SessionState;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion_distributed::{Worker, WorkerQueryContext};
use datafusion_prefap::PrefapSessionStateBuilderExt;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;

pub async fn serve(address: SocketAddr, runtime: Arc<RuntimeEnv>) -> Result<()> {
    let incoming =
        TcpIncoming::bind(address).map_err(|error| exec_datafusion_err!("cannot listen on {address}: {error}"))?;
    if !address.ip().is_loopback() {
        writeln!(
            std::io::stderr(),
            "warning: no authentication; whoever reaches {address} can read and write this user's files"
        )?;
    }
    writeln!(std::io::stdout(), "Listening on http://{}", incoming.local_addr()?)?;

    let worker = Worker::from_session_builder(session).with_runtime_env(runtime);
    let server = Server::builder()
        .add_service(worker.into_worker_server())
        .serve_with_incoming(incoming.with_nodelay(Some(true)));
    server.await.map_err(|error| exec_datafusion_err!("the worker stopped: {error}"))
}

async fn session(query: WorkerQueryContext) -> Result<SessionState> {
    Ok(query.builder.with_prefap_worker(&query.headers)?.build())
}
