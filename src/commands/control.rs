//! `pause`, `resume` and `cancel`.

use calibrant_proto::v1::{StudyRequest, StudyStatus};
use clap::Args;

use super::remote::{Client, Remote};
use crate::display::{note, state_name};
use crate::failure::Failure;

#[derive(Args)]
pub(crate) struct Control {
    /// The study's name
    name: String,
    #[command(flatten)]
    remote: Remote,
}

impl Control {
    pub(super) async fn execute(
        self,
        call: impl AsyncFnOnce(&mut Client, StudyRequest) -> tonic::Result<tonic::Response<StudyStatus>>,
    ) -> Result<(), Failure> {
        let status =
            call(&mut self.remote.connect().await?, StudyRequest { study: self.name }).await?.into_inner();
        note(format!("{} is {}.", status.name, state_name(&status)));
        Ok(())
    }
}
