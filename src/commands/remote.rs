//! A coordinator, reached through its client access file.

use std::path::{Path, PathBuf};

use calibrant_common::limits;
use calibrant_proto::v1::studies_client::StudiesClient;
use calibrant_proto::{Access, Connection, v1};
use clap::Args;

use crate::failure::Failure;

pub(super) type Client = StudiesClient<Connection>;

#[derive(Args)]
pub(super) struct Remote {
    /// The client.json from the coordinator's folder
    #[arg(long, value_name = "client.json", env = "CALIBRANT_ACCESS")]
    access: PathBuf,
}

impl Remote {
    pub(super) async fn connect(&self) -> Result<Client, Failure> {
        connect(&self.access).await
    }
}

/// All items of a paged list. `page` takes a token, and gives some items and the next token.
pub(super) async fn all_pages<T>(
    mut page: impl AsyncFnMut(String) -> tonic::Result<(Vec<T>, String)>,
) -> Result<Vec<T>, Failure> {
    let (mut all, mut token) = page(String::new()).await?;
    while !token.is_empty() {
        let items;
        (items, token) = page(token).await?;
        all.extend(items);
    }
    Ok(all)
}

pub(super) async fn connect(access: &Path) -> Result<Client, Failure> {
    Ok(StudiesClient::new(Access::read(access)?.connect().await?)
        .max_decoding_message_size(limits::LARGE_MESSAGE_BYTES))
}

/// A study's result files as they stand, by name.
pub(super) async fn export(
    client: &mut Client,
    study: &str,
    only: &[&str],
) -> Result<Vec<(String, Vec<u8>)>, Failure> {
    let mut chunks = client
        .export(v1::ExportRequest {
            study: study.to_owned(),
            files: only.iter().map(|name| (*name).to_owned()).collect(),
        })
        .await?
        .into_inner();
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
