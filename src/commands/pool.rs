//! The worker processes of `calibrant run`.

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use calibrant_coordinator::{Handle, WORKER_FILE};
use tokio::process::{ChildStdin, Command};
use tokio::task::JoinSet;

use crate::display::note;
use crate::failure::Failure;

/// Deaths for each worker, within `MEMORY`, past which replacing them is pointless.
const LIVES: usize = 5;
const MEMORY: Duration = Duration::from_secs(600);

pub(super) struct Pool {
    folder: PathBuf,
    labels: Vec<String>,
    handle: Handle,
    /// Each ends with its worker, and gives its name and how it ended.
    processes: JoinSet<(String, String)>,
    /// A worker leaves when its pipe closes, which also happens if this process is killed.
    tethers: Vec<ChildStdin>,
}

impl Pool {
    pub(super) fn new(folder: &Path, labels: Vec<String>, handle: Handle) -> Self {
        Self { folder: folder.to_owned(), labels, handle, processes: JoinSet::new(), tethers: Vec::new() }
    }

    fn start(&mut self) -> std::io::Result<()> {
        let name = format!("local-{}-{}", std::process::id(), self.tethers.len() + 1);
        let mut child = Command::new(std::env::current_exe()?)
            .args(["worker", "--tethered", "--name", &name, "--access"])
            .arg(self.folder.join(WORKER_FILE))
            .arg("--work-dir")
            .arg(self.folder.join("work"))
            .args(self.labels.iter().map(|label| format!("--label={label}")))
            // Ctrl-C then reaches only this process, which ends the workers in good order.
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .kill_on_drop(true)
            .spawn()?;
        self.tethers.extend(child.stdin.take());
        self.processes.spawn(async move {
            (name, child.wait().await.map_or_else(|error| error.to_string(), |status| status.to_string()))
        });
        Ok(())
    }

    /// Keeps `count` workers alive, and returns only if that cannot be done.
    pub(super) async fn keep(&mut self, count: usize) -> Failure {
        let mut deaths: Vec<Instant> = Vec::new();
        loop {
            while self.processes.len() < count {
                if let Err(error) = self.start() {
                    return Failure::failed(format!("a worker could not be started: {error}"));
                }
            }
            let Some(Ok((name, ending))) = self.processes.join_next().await else { continue };
            self.handle.worker_died(&name);
            deaths.retain(|death| death.elapsed() < MEMORY);
            deaths.push(Instant::now());
            if deaths.len() > LIVES * count {
                return Failure::failed(format!(
                    "workers keep ending ({ending}); is the machine out of memory?"
                ));
            }
            note(format!("Worker {name} ended ({ending}); another takes over."));
        }
    }

    /// Lets the workers deliver what they have and leave. Any that linger are killed.
    pub(super) async fn dismiss(mut self) {
        self.tethers.clear();
        let all = async { while self.processes.join_next().await.is_some() {} };
        let _ = tokio::time::timeout(Duration::from_secs(10), all).await;
    }
}
