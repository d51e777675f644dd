use std::path::PathBuf;

use calibrant_coordinator::results;
use clap::Args;

use super::remote::{self, Remote};
use crate::display::note;
use crate::failure::Failure;

/// Write a study's result files as they stand
#[derive(Args)]
#[command(after_help = "Example:\n  calibrant export flu --to results --access client.json")]
pub(crate) struct Export {
    /// The study's name
    name: String,
    /// The folder to write them into
    #[arg(long, value_name = "DIR")]
    to: PathBuf,
    #[command(flatten)]
    remote: Remote,
}

impl Export {
    pub(super) async fn execute(self) -> Result<(), Failure> {
        let files = remote::export(&mut self.remote.connect().await?, &self.name, &[]).await?;
        results::require_own(&self.to, &self.name)?;
        results::write(&self.to, &files)?;
        let names: Vec<&str> = files.iter().map(|(name, _)| name.as_str()).collect();
        note(format!("Results are in {}: {}", self.to.display(), names.join(", ")));
        Ok(())
    }
}
