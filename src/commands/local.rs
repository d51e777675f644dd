//! A study file and its folder on this machine.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use calibrant_common::{Study, limits};
use calibrant_coordinator::{CLIENT_FILE, Error, Store, StudyRecord};
use calibrant_proto::v1::studies_client::StudiesClient;
use calibrant_proto::{Access, Connection};
use clap::Args;

use crate::failure::Failure;

pub(super) type Client = StudiesClient<Connection>;

#[derive(Args)]
pub(super) struct Local {
    /// The study file
    study: PathBuf,
    /// The folder for the study's state and results [default: NAME-results beside the study]
    #[arg(long)]
    dir: Option<PathBuf>,
}

/// Where a study's runs are to be had.
pub(super) enum Runs {
    Here(StudyRecord),
    /// A coordinator owns the folder, and must be asked.
    Live(Client),
}

impl Local {
    pub(super) fn load(&self) -> Result<(Arc<Study>, PathBuf), Failure> {
        let study = Study::load(&self.study)?;
        let beside = || self.study.with_file_name(format!("{}-results", study.name));
        let folder = self.dir.clone().unwrap_or_else(beside);
        Ok((Arc::new(study), folder))
    }

    /// The study and its runs, without writing anything.
    pub(super) async fn read(&self) -> Result<(Arc<Study>, Runs), Failure> {
        let (study, folder) = self.load()?;
        let runs = match Store::exists(&folder).then(|| Store::open(&folder)) {
            None => Runs::Here(StudyRecord::new(study.clone())),
            Some(Err(Error::Locked(_))) => Runs::Live(connect(&folder.join(CLIENT_FILE)).await?),
            Some(store) => Runs::Here(store?.view(study.clone())?),
        };
        Ok((study, runs))
    }
}

pub(super) async fn connect(access: &Path) -> Result<Client, Failure> {
    Ok(StudiesClient::new(Access::read(access)?.connect().await?)
        .max_decoding_message_size(limits::LARGE_MESSAGE_BYTES))
}
