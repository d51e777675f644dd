use std::path::Path;
use std::time::Duration;

use calibrant_coordinator::results;
use calibrant_planner::findings::Summary;
use calibrant_proto::v1::event::Event;
use calibrant_proto::v1::{State, StudyStatus, WatchRequest};
use clap::Args;

use super::remote::{self, Remote};
use crate::display::{self, ProgressView, has_ended, note, say, state_name};
use crate::failure::Failure;

/// Show a study's progress until it ends, and then what it found
#[derive(Args)]
#[command(after_help = "Example:\n  calibrant watch flu --access client.json")]
pub(crate) struct Watch {
    /// The study's name
    name: String,
    #[command(flatten)]
    remote: Remote,
}

impl Watch {
    pub(super) async fn execute(self) -> Result<(), Failure> {
        self.remote.connect().await?;
        until_it_ends(&self.remote, &self.name, None).await
    }
}

/// Follows a study, through restarts of its coordinator, and writes its files into `folder`.
pub(super) async fn until_it_ends(remote: &Remote, name: &str, folder: Option<&Path>) -> Result<(), Failure> {
    // With no folder to write into, the coordinator need not draw a report.
    let wanted: &[&str] = if folder.is_some() { &[] } else { &[results::SUMMARY_FILE] };
    let mut complaint = String::new();
    let (status, files) = loop {
        match follow(remote, name, wanted).await {
            Err(Failure::Unreachable(cause)) => {
                if std::mem::replace(&mut complaint, cause) != complaint {
                    note(format!("{complaint}; trying again"));
                }
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
            other => break other?,
        }
    };
    folder.map_or(Ok(()), |folder| {
        results::require_own(folder, name).and_then(|()| results::write(folder, &files))
    })?;
    match status.state() {
        State::Finished => {
            let summary = files.iter().find(|(name, _)| name == results::SUMMARY_FILE);
            // A newer coordinator may have findings that this version cannot show.
            match summary.and_then(|(_, content)| Summary::parse(content).ok()) {
                Some(summary) => Ok(say(display::findings(&summary))?),
                None => Ok(say("The study has finished. `calibrant export` brings its results.")?),
            }
        }
        State::Failed => Err(Failure::failed(status.error)),
        _ => Err(Failure::failed(format!("the study was {}", state_name(&status)))),
    }
}

async fn follow(
    remote: &Remote,
    name: &str,
    files: &[&str],
) -> Result<(StudyStatus, Vec<(String, Vec<u8>)>), Failure> {
    let (mut client, mut view) = (remote.connect().await?, ProgressView::new(true));
    let mut events =
        client.watch(WatchRequest { study: name.to_owned(), skip_runs: u64::MAX }).await?.into_inner();
    while let Some(event) = events.message().await? {
        if let Some(Event::Status(status)) = event.event {
            view.show(&status);
            if has_ended(&status) {
                return Ok((status, remote::export(&mut client, name, files).await?));
            }
        }
    }
    Err(Failure::Unreachable("the coordinator ended the stream".to_owned()))
}
