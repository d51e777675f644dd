//! `sbatch`, `squeue` and `scancel`.

use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use calibrant_common::{Files, digest};
use tokio::process::Command;

use super::SlurmSettings;
use super::policy::Job;
use crate::WORKER_FILE;

const PATIENCE: Duration = Duration::from_secs(60);
/// A worker leaves this long before Slurm would kill it, or a tenth of its time if that is less.
const MARGIN: Duration = Duration::from_secs(30);

pub(super) struct Slurm {
    job_name: String,
    /// Holds the job script and the jobs' logs.
    folder: PathBuf,
    arguments: Vec<String>,
    pub(super) wall_time: Duration,
}

/// One word for a shell, whatever it holds.
fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

impl Slurm {
    pub(super) fn new(settings: &SlurmSettings, state: &Path, token: &str) -> std::io::Result<Self> {
        let (state, minutes) = (std::path::absolute(state)?, settings.time.as_secs().div_ceil(60));
        let limit = Duration::from_secs(60 * minutes);
        let job_name = format!("calibrant-{}", &digest(token, &Files::new())[16..24]);
        let mut arguments = vec!["--ntasks=1".to_owned(), format!("--cpus-per-task={}", settings.slots)];
        arguments.extend(settings.partition.iter().map(|partition| format!("--partition={partition}")));
        arguments.extend(settings.account.iter().map(|account| format!("--account={account}")));
        arguments.extend(settings.options.iter().cloned());
        // Later options win, and these must hold.
        arguments.extend([format!("--time={minutes}"), format!("--job-name={job_name}")]);
        arguments.extend(["--parsable", "--no-requeue", "--output=%j.log", "worker.sh"].map(str::to_owned));
        let slurm = Self {
            job_name,
            folder: state.join("slurm"),
            arguments,
            wall_time: limit - MARGIN.min(limit / 10),
        };

        let path = |path: &Path| quoted(&path.to_string_lossy());
        let labels: String =
            settings.labels.iter().map(|label| format!(" --label={}", quoted(label))).collect();
        let script = format!(
            "#!/bin/sh\nexec {} worker --access {} --work-dir {} --name \"{}\" --slots {} --wall-time {}s --idle-exit {}ms{labels}\n",
            path(&std::env::current_exe()?),
            path(&state.join(WORKER_FILE)),
            path(&state.join("work")),
            slurm.worker_name("$SLURM_JOB_ID"),
            settings.slots,
            slurm.wall_time.as_secs(),
            settings.idle.as_millis(),
        );
        std::fs::create_dir_all(&slurm.folder)?;
        std::fs::write(slurm.folder.join("worker.sh"), script)?;
        Ok(slurm)
    }

    pub(super) fn worker_name(&self, job: &str) -> String {
        format!("slurm-{job}")
    }

    pub(super) fn job_of(&self, worker: &str) -> Option<u64> {
        worker.strip_prefix("slurm-")?.parse().ok()
    }

    /// What the program printed, or why it failed.
    async fn call(&self, program: &str, arguments: &[String]) -> Result<String, String> {
        let mut command = Command::new(program);
        command.args(arguments).current_dir(&self.folder).stdin(Stdio::null()).kill_on_drop(true);
        // A user's defaults for squeue could hide jobs, and those of the coordinator's own job must
        // not pass to its workers'.
        let is_inherited = |name: &str| {
            name.starts_with("SQUEUE_") || name.starts_with("SLURM_") && !name.starts_with("SLURM_CONF")
        };
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_inherited)) {
            command.env_remove(name);
        }
        match tokio::time::timeout(PATIENCE, command.output()).await {
            Ok(Ok(output)) if output.status.success() => {
                Ok(String::from_utf8_lossy(&output.stdout).into_owned())
            }
            Ok(Ok(output)) => {
                Err(format!("{program} failed: {}", String::from_utf8_lossy(&output.stderr).trim()))
            }
            Ok(Err(error)) => Err(format!("{program} could not be started: {error}")),
            Err(_) => Err(format!("{program} did not answer in a minute")),
        }
    }

    pub(super) async fn submit(&self) -> Result<u64, String> {
        let printed = self.call("sbatch", &self.arguments).await?;
        // The id may be followed by `;cluster`, and a site's banner may come first.
        let id = printed.lines().rev().find_map(|line| line.split(';').next()?.trim().parse().ok());
        id.ok_or_else(|| format!("sbatch gave no job id: {}", printed.trim()))
    }

    /// The jobs that are waiting or running, oldest first.
    pub(super) async fn jobs(&self) -> Result<Vec<Job>, String> {
        let user = format!("--user={}", rustix::process::getuid().as_raw());
        let arguments = [
            "--noheader".to_owned(),
            "--all".to_owned(),
            "--format=%i %T".to_owned(),
            format!("--name={}", self.job_name),
            user,
        ];
        let job = |line: &str| {
            line.trim()
                .split_once(' ')
                .and_then(|(id, state)| Some(Job { id: id.parse().ok()?, running: state != "PENDING" }))
        };
        let mut jobs: Vec<Job> = self.call("squeue", &arguments).await?.lines().filter_map(job).collect();
        jobs.sort_by_key(|job| job.id);
        Ok(jobs)
    }

    /// Cancels those of the jobs that have still not started.
    pub(super) async fn withdraw(&self, jobs: &[u64]) -> Result<(), String> {
        if jobs.is_empty() {
            return Ok(());
        }
        let arguments: Vec<String> =
            ["--state=PENDING".to_owned()].into_iter().chain(jobs.iter().map(u64::to_string)).collect();
        self.call("scancel", &arguments).await.map(drop)
    }
}
