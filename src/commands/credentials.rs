use std::path::PathBuf;

use calibrant_coordinator::issue_credentials;
use clap::Args;

use crate::display::note;
use crate::failure::Failure;

/// Make a coordinator's secrets and access files ahead of its start, as containers need
#[derive(Args)]
#[command(after_help = "Example:\n  calibrant credentials --dir secrets --advertise calibrant:7431")]
pub(crate) struct Credentials {
    /// Where to write secrets.json, client.json and worker.json; secrets that are there are kept
    #[arg(long)]
    dir: PathBuf,
    /// Where the coordinator will be reached
    #[arg(long, value_name = "HOST:PORT")]
    advertise: String,
}

impl Credentials {
    pub(super) fn execute(self) -> Result<(), Failure> {
        if self.advertise.rsplit_once(':').is_none_or(|(_, port)| port.parse::<u16>().is_err()) {
            return Err(Failure::bad_input("--advertise needs a host and a port, such as calibrant:7431"));
        }
        issue_credentials(&self.dir, &self.advertise)?;
        note(format!("Wrote secrets.json, client.json and worker.json in {}.", self.dir.display()));
        Ok(())
    }
}
