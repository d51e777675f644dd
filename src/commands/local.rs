//! A study file and its folder on this machine.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use calibrant_common::Study;
use calibrant_common::study::KnownRun;
use calibrant_common::table::Table;
use calibrant_coordinator::{CLIENT_FILE, Error, Store, StudyRecord};
use clap::Args;

use super::remote;
use crate::failure::Failure;

#[derive(Args)]
pub(super) struct Local {
    /// The study file
    study: PathBuf,
    /// The folder for the study's state and results [default: NAME-results beside the study]
    #[arg(long)]
    dir: Option<PathBuf>,
}

impl Local {
    pub(super) fn load(&self) -> Result<(Arc<Study>, PathBuf), Failure> {
        let study = Study::load(&self.study)?;
        let beside = || self.study.with_file_name(format!("{}-results", study.name));
        let folder = self.dir.clone().unwrap_or_else(beside);
        Ok((Arc::new(study), folder))
    }

    /// The study and its runs, without writing anything.
    pub(super) async fn read(&self) -> Result<StudyRecord, Failure> {
        let (study, folder) = self.load()?;
        match Store::exists(&folder).then(|| Store::open(&folder)) {
            None => Ok(StudyRecord::new(study)),
            Some(Err(Error::Locked(_))) => from_coordinator(Arc::unwrap_or_clone(study), &folder).await,
            Some(store) => Ok(store?.view(study)?),
        }
    }
}

/// The study, with the runs that the folder's live coordinator has so far as previous runs.
async fn from_coordinator(mut study: Study, folder: &Path) -> Result<StudyRecord, Failure> {
    let files = remote::export(&mut remote::connect(&folder.join(CLIENT_FILE)).await?, &study.name).await?;
    for (name, content) in files.iter().filter(|(name, _)| name == "runs.csv") {
        study.previous_runs.extend(KnownRun::read(
            &Table::parse(name, content, &[])?,
            &study.space,
            &study.outputs,
        )?);
    }
    Ok(StudyRecord::new(Arc::new(study)))
}
