//! A coordinator, reached through its client access file.

use std::path::Path;

use calibrant_common::limits;
use calibrant_proto::v1::studies_client::StudiesClient;
use calibrant_proto::{Access, Connection, v1};

use crate::failure::Failure;

pub(super) type Client = StudiesClient<Connection>;

pub(super) async fn connect(access: &Path) -> Result<Client, Failure> {
    Ok(StudiesClient::new(Access::read(access)?.connect().await?)
        .max_decoding_message_size(limits::LARGE_MESSAGE_BYTES))
}

/// A study's result files as they stand, by name.
pub(super) async fn export(client: &mut Client, study: &str) -> Result<Vec<(String, Vec<u8>)>, Failure> {
    let mut chunks = client.export(v1::ExportRequest { study: study.to_owned() }).await?.into_inner();
    let mut files: Vec<(String, Vec<u8>)> = Vec::new();
    while let Some(chunk) = chunks.message().await? {
        match files.last_mut() {
            Some((name, content)) if *name == chunk.name => content.extend(chunk.content),
            _ if chunk.name.contains('/') || !calibrant_common::is_contained(&chunk.name) => {
                return Err(Failure::failed(format!(
                    "the coordinator sent a file with the unusable name `{}`",
                    chunk.name
                )));
            }
            _ => files.push((chunk.name, chunk.content)),
        }
    }
    Ok(files)
}
