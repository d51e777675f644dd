//! The coordinator's certificate and tokens, and the access files that hand them out.

use std::io::Write;
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use calibrant_proto::Access;
use serde::{Deserialize, Serialize};

use crate::Error;

pub const CLIENT_FILE: &str = "client.json";
pub const WORKER_FILE: &str = "worker.json";
const SECRETS_FILE: &str = "secrets.json";
/// The name that the generated certificate is checked against, whatever the address.
const SERVER_NAME: &str = "calibrant";

/// It has no `Debug`, which keeps the secrets out of logs.
#[derive(Serialize, Deserialize)]
pub(crate) struct Credentials {
    /// PEM
    pub(crate) certificate: String,
    /// PEM
    pub(crate) key: String,
    pub(crate) client_token: String,
    pub(crate) worker_token: String,
}

impl Credentials {
    /// Those of the folder. They are made once, so that access files stay valid over restarts.
    pub(crate) fn of(folder: &Path) -> Result<Self, Error> {
        let path = folder.join(SECRETS_FILE);
        if path.exists() {
            let text = std::fs::read(&path).map_err(Error::at(&path))?;
            return serde_json::from_slice(&text)
                .map_err(|_| Error::at(&path)("is damaged; delete it, and hand out the new access files"));
        }
        let names = [SERVER_NAME, "localhost", "127.0.0.1", "::1"].map(str::to_owned);
        let made = rcgen::generate_simple_self_signed(names).map_err(Error::at(&path))?;
        let token = || format!("{:032x}{:032x}", rand::random::<u128>(), rand::random::<u128>());
        let credentials = Self {
            certificate: made.cert.pem(),
            key: made.signing_key.serialize_pem(),
            client_token: token(),
            worker_token: token(),
        };
        write_private(&path, &credentials)?;
        Ok(credentials)
    }

    pub(crate) fn publish(&self, folder: &Path, address: SocketAddr) -> Result<(), Error> {
        [(CLIENT_FILE, &self.client_token), (WORKER_FILE, &self.worker_token)].into_iter().try_for_each(
            |(file, token)| {
                let access = Access {
                    address: address.to_string(),
                    server_name: SERVER_NAME.to_owned(),
                    certificate: self.certificate.clone(),
                    token: token.clone(),
                };
                write_private(&folder.join(file), &access)
            },
        )
    }
}

/// Replaces the file in one step with one that only its owner can read.
fn write_private(path: &Path, content: &impl Serialize) -> Result<(), Error> {
    let partial = path.with_extension("partial");
    let write = || {
        let _ = std::fs::remove_file(&partial);
        let mut file = std::fs::OpenOptions::new().write(true).create_new(true).mode(0o600).open(&partial)?;
        writeln!(file, "{}", serde_json::to_string_pretty(content)?)?;
        file.sync_all()?;
        std::fs::rename(&partial, path)
    };
    write().map_err(Error::at(path))
}
