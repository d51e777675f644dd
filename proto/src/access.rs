//! `client.json` and `worker.json`: where a coordinator is, how to know it, and how to be known.

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tonic::metadata::AsciiMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint};

/// It has no `Debug`, which keeps the token out of logs.
#[derive(Clone, Serialize, Deserialize)]
pub struct Access {
    /// `host:port`
    pub address: String,
    /// The name in the coordinator's certificate.
    pub server_name: String,
    /// PEM: the coordinator's certificate, or the authority that signed it.
    pub certificate: String,
    pub token: String,
}

#[derive(Debug, thiserror::Error)]
pub enum AccessError {
    #[error("{}: {cause}; a coordinator writes its access files into its folder", path.display())]
    Unreadable { path: PathBuf, cause: String },
    #[error("cannot reach the coordinator at {address}: {cause}")]
    Unreachable { address: String, cause: String },
}

/// A channel that sends the token with every call.
pub type Connection = InterceptedService<Channel, Bearer>;

#[derive(Clone)]
pub struct Bearer(AsciiMetadataValue);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: tonic::Request<()>) -> tonic::Result<tonic::Request<()>> {
        request.metadata_mut().insert("authorization", self.0.clone());
        Ok(request)
    }
}

impl Access {
    pub fn read(path: &Path) -> Result<Self, AccessError> {
        let fault = |cause: String| AccessError::Unreadable { path: path.to_owned(), cause };
        let text =
            std::fs::read_to_string(path).map_err(|error| fault(format!("cannot be read: {error}")))?;
        // serde's own message could quote the token.
        serde_json::from_str(text.trim_start_matches('\u{feff}')).map_err(|error| {
            fault(format!(
                "line {}: expected JSON with `address`, `server_name`, `certificate` and `token`",
                error.line()
            ))
        })
    }

    /// Opens TLS to the coordinator, without the token.
    pub async fn channel(&self) -> Result<Channel, AccessError> {
        let tls = ClientTlsConfig::new()
            .ca_certificate(Certificate::from_pem(&self.certificate))
            .domain_name(&self.server_name)
            .timeout(Duration::from_secs(20));
        let endpoint = Endpoint::from_shared(format!("https://{}", self.address))
            .and_then(|endpoint| endpoint.tls_config(tls))
            .map_err(|error| self.unreachable(&error))?
            .connect_timeout(Duration::from_secs(5))
            // Pings notice a network that went silent without closing the connection.
            .http2_keep_alive_interval(Duration::from_secs(10))
            .keep_alive_timeout(Duration::from_secs(20));
        endpoint.connect().await.map_err(|error| self.unreachable(&error))
    }

    pub async fn connect(&self) -> Result<Connection, AccessError> {
        let mut bearer: AsciiMetadataValue =
            format!("Bearer {}", self.token).parse().map_err(|error| self.unreachable(&error))?;
        bearer.set_sensitive(true);
        Ok(InterceptedService::new(self.channel().await?, Bearer(bearer)))
    }

    fn unreachable(&self, error: &dyn std::error::Error) -> AccessError {
        let root = std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
        AccessError::Unreachable { address: self.address.clone(), cause: root.to_string() }
    }
}
