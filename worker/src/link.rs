//! The connection to the coordinator, made again with back-off whenever it breaks.

use std::path::PathBuf;
use std::time::Duration;

use calibrant_common::limits;
use calibrant_proto::v1::workers_client::WorkersClient;
use calibrant_proto::v1::{CoordinatorMessage, WorkerMessage, coordinator_message};
use calibrant_proto::{Access, Connection};
use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::Code;

pub(crate) type Client = WorkersClient<Connection>;

pub(crate) enum News {
    /// A new stream is open, and `hello` is due on it.
    Connected(mpsc::UnboundedSender<WorkerMessage>),
    Message(coordinator_message::Message),
    Disconnected,
    /// Trying again would not help.
    Refused(String),
}

pub(crate) struct Link {
    pub(crate) path: PathBuf,
    pub(crate) access: Access,
    /// Replaces the address in the access file.
    pub(crate) address: Option<String>,
    pub(crate) news: mpsc::UnboundedSender<News>,
    pub(crate) client: watch::Sender<Option<Client>>,
}

const FIRST_WAIT: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(5);

impl Link {
    pub(crate) async fn maintain(mut self) {
        let mut wait = FIRST_WAIT;
        loop {
            let mut heard = false;
            let Err(status) = self.converse(&mut heard).await;
            self.client.send_replace(None);
            if matches!(status.code(), Code::Unauthenticated | Code::PermissionDenied | Code::InvalidArgument)
            {
                let _ = self.news.send(News::Refused(status.message().to_owned()));
                return;
            }
            let _ = self.news.send(News::Disconnected);
            if heard {
                wait = FIRST_WAIT;
            }
            if wait == FIRST_WAIT {
                tracing::warn!("{}; trying again", status.message());
            }
            // Jitter keeps a thousand workers from returning in the same instant.
            tokio::time::sleep(wait.mul_f64(rand::random_range(0.5..1.0))).await;
            wait = (2 * wait).min(LONGEST_WAIT);
            // A coordinator that restarts elsewhere rewrites the file.
            self.access = Access::read(&self.path).unwrap_or(self.access);
        }
    }

    async fn converse(&self, heard: &mut bool) -> tonic::Result<std::convert::Infallible> {
        let address = self.address.clone().unwrap_or_else(|| self.access.address.clone());
        let connection = Access { address, ..self.access.clone() }.connect().await;
        let connection = connection.map_err(|error| tonic::Status::unavailable(error.to_string()))?;
        let mut client =
            WorkersClient::new(connection).max_decoding_message_size(limits::LARGE_MESSAGE_BYTES);
        let (sender, outgoing) = mpsc::unbounded_channel();
        let mut incoming = client.work(UnboundedReceiverStream::new(outgoing)).await?.into_inner();
        self.client.send_replace(Some(client));
        let _ = self.news.send(News::Connected(sender));
        while let Some(CoordinatorMessage { message }) = incoming.message().await? {
            *heard = true;
            // A kind of message that this version does not know is passed over.
            if let Some(message) = message {
                let _ = self.news.send(News::Message(message));
            }
        }
        Err(tonic::Status::unavailable("the coordinator closed the connection"))
    }
}
