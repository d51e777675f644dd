//! One file for each command.

mod check;
mod init;
mod local;
mod pool;
mod predict;
mod remote;
mod run;
mod validate;
mod worker;

use clap::Subcommand;

use crate::failure::Failure;

#[derive(Subcommand)]
pub(crate) enum Command {
    Init(init::Init),
    Check(check::Check),
    Run(run::Run),
    Predict(predict::Predict),
    Validate(validate::Validate),
    Worker(worker::Worker),
}

impl Command {
    pub(crate) async fn execute(self) -> Result<(), Failure> {
        match self {
            Self::Init(command) => command.execute(),
            Self::Check(command) => command.execute().await,
            Self::Run(command) => command.execute().await,
            Self::Predict(command) => command.execute().await,
            Self::Validate(command) => command.execute().await,
            Self::Worker(command) => command.execute().await,
        }
    }

    /// Services tell what they do; other commands have their own output.
    pub(crate) fn log_level(&self) -> &'static str {
        match self {
            Self::Worker(worker) if worker.tethered => "error",
            Self::Worker(_) => "info",
            _ => "warn",
        }
    }
}

/// Completes on Ctrl-C or SIGTERM. It listens from the moment it is made.
fn interruption() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
