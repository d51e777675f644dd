use calibrant_coordinator::{CLIENT_FILE, Error, Store, StudyRecord, report, results};
use clap::Args;

use super::local::Local;
use super::remote;
use crate::display::say;
use crate::failure::Failure;

/// Write report.html from the runs so far, and print its path
#[derive(Args)]
#[command(
    after_help = "Example:\n  calibrant report study.toml\n\nFor a study on a coordinator, `export` brings the report."
)]
pub(crate) struct Report {
    #[command(flatten)]
    local: Local,
}

impl Report {
    pub(super) async fn execute(self) -> Result<(), Failure> {
        let (study, folder) = self.local.load()?;
        let content = match Store::exists(&folder).then(|| Store::open(&folder)) {
            None => report::file(&StudyRecord::new(study), &[]).1,
            Some(Err(Error::Locked(_))) => {
                let client = &mut remote::connect(&folder.join(CLIENT_FILE)).await?;
                remote::export(client, &study.name, &[report::FILE]).await?.pop().unwrap_or_default().1
            }
            Some(store) => {
                let store = store?;
                let record = store.view(study)?;
                let attempts = store.attempts_for_report(&record)?;
                drop(store);
                report::file(&record, &attempts).1
            }
        };
        results::write_one(&folder, report::FILE, &content)?;
        Ok(say(folder.join(report::FILE).display())?)
    }
}
