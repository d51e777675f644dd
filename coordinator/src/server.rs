//! Starts and stops a coordinator.

use std::time::Duration;

use calibrant_common::limits;
use calibrant_proto::v1::studies_server::StudiesServer;
use calibrant_proto::v1::workers_server::WorkersServer;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Identity, Server, ServerTlsConfig};

use crate::credentials::Credentials;
use crate::scheduler::Rules;
use crate::service::{Gate, StudiesService, WorkersService};
use crate::shell::Shell;
use crate::{Error, Handle, Store};

#[derive(Debug, Clone)]
pub struct Settings {
    /// `host:port`; port 0 picks a free one.
    pub listen: String,
    /// How long a worker may be silent before its runs go to others.
    pub lease: Duration,
    /// Whether the workers are this process's children, and end with it.
    pub own_workers: bool,
}

pub struct Coordinator {
    handle: Handle,
    shell: JoinHandle<Result<(), Error>>,
    network: JoinHandle<Result<(), tonic::transport::Error>>,
}

impl Coordinator {
    /// Takes up the store's studies, listens, and writes the access files.
    pub async fn start(store: Store, settings: &Settings) -> Result<Self, Error> {
        let folder = store.folder().to_owned();
        let credentials = Credentials::of(&folder)?;
        let unbound = |error| Error::Network(format!("cannot listen on {}: {error}", settings.listen));
        let listener = TcpListener::bind(&settings.listen).await.map_err(unbound)?;
        let address = listener.local_addr().map_err(unbound)?;
        let (shell, handle) =
            Shell::new(store, Rules { lease: settings.lease, own_workers: settings.own_workers })?;

        let (client, worker) = (&credentials.client_token, &credentials.worker_token);
        let studies = StudiesServer::new(StudiesService::new(handle.clone()))
            .max_decoding_message_size(limits::LARGE_MESSAGE_BYTES);
        let workers = WorkersServer::new(WorkersService::new(handle.clone(), settings.lease))
            .max_decoding_message_size(limits::MESSAGE_BYTES);
        let router = Server::builder()
            .tls_config(
                ServerTlsConfig::new()
                    .identity(Identity::from_pem(&credentials.certificate, &credentials.key))
                    .timeout(Duration::from_secs(20)),
            )
            .map_err(|error| Error::Network(format!("the TLS certificate or key cannot be used: {error:?}")))?
            .http2_keepalive_interval(Some(Duration::from_secs(30)))
            .add_service(InterceptedService::new(studies, Gate::new(client, worker)))
            .add_service(InterceptedService::new(workers, Gate::new(worker, client)));
        credentials.publish(&folder, address)?;
        Ok(Self {
            handle,
            network: tokio::spawn(
                router.serve_with_incoming(TcpIncoming::from(listener).with_nodelay(Some(true))),
            ),
            shell: tokio::task::spawn_blocking(move || shell.run()),
        })
    }

    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// Stores what has arrived and closes the store. The error is that which stopped it earlier, if one did.
    pub async fn stop(self) -> Result<(), Error> {
        self.handle.stop();
        let result = self.shell.await.unwrap_or(Err(Error::Stopped));
        self.network.abort();
        result
    }
}
