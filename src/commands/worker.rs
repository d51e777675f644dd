use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::PathBuf;
use std::time::Duration;

use calibrant_common::limits;
use calibrant_worker::{Options, work};
use clap::Args;

use crate::failure::Failure;

/// Make runs for a coordinator. SIGTERM lets the runs in progress finish first
#[derive(Args)]
#[command(after_help = "Example:\n  calibrant worker --access state/worker.json --slots 8 --label gpu")]
pub(crate) struct Worker {
    /// The worker.json from the coordinator's folder
    #[arg(long, value_name = "worker.json")]
    access: PathBuf,
    /// How many runs to make at a time
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=i64::from(limits::SLOTS)))]
    slots: u32,
    /// Something that this worker has, which a study can require; may be repeated
    #[arg(long = "label", value_name = "LABEL", value_delimiter = ',')]
    labels: Vec<String>,
    /// Where runs' folders and undelivered results go [default: under the temporary folder]
    #[arg(long, value_name = "DIR")]
    work_dir: Option<PathBuf>,
    /// How long this worker may live, such as 4h; it takes no run that would not finish [default: until
    /// SLURM_JOB_END_TIME]
    #[arg(long, value_name = "TIME", value_parser = super::time)]
    wall_time: Option<Duration>,
    /// Leave after this long without a run, such as 5m
    #[arg(long, value_name = "TIME", value_parser = super::time)]
    idle_exit: Option<Duration>,
    /// Reach the coordinator here, instead of at the access file's address
    #[arg(long, value_name = "HOST:PORT")]
    address: Option<String>,
    /// A name that no other worker has [default: the host's name and a random suffix]
    #[arg(long, value_parser = clap::builder::NonEmptyStringValueParser::new())]
    name: Option<String>,
    /// Leave when standard input closes
    #[arg(long, hide = true)]
    pub(super) tethered: bool,
}

impl Worker {
    pub(super) async fn execute(self) -> Result<(), Failure> {
        let node = rustix::system::uname().nodename().to_string_lossy().into_owned();
        let options = Options {
            name: self.name.unwrap_or_else(|| format!("{node}-{:08x}", rand::random::<u32>())),
            work: self.work_dir.map_or_else(private_temporary_folder, Ok)?,
            access: self.access,
            address: self.address,
            node,
            slots: self.slots,
            labels: self.labels,
            wall_time: self.wall_time.or_else(slurm_time_left),
            idle_exit: self.idle_exit,
            tethered: self.tethered,
        };
        Ok(work(options).await?)
    }
}

/// The same for each of the user's workers, so that one can deliver what another left. Its name can
/// be guessed, so it is used only if it is the user's own.
fn private_temporary_folder() -> Result<PathBuf, Failure> {
    let user = rustix::process::geteuid().as_raw();
    let folder = std::env::temp_dir().join(format!("calibrant-{user}"));
    let about = std::fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&folder)
        .and_then(|()| folder.symlink_metadata());
    match about {
        Ok(about) if about.is_dir() && about.uid() == user && about.mode() & 0o022 == 0 => Ok(folder),
        Ok(_) => {
            Err(Failure::failed(format!("{} is not this user's alone; give a --work-dir", folder.display())))
        }
        Err(error) => Err(Failure::failed(format!("{}: {error}; give a --work-dir", folder.display()))),
    }
}

/// Slurm sets the variable from version 23.02. The worker leaves half a minute before that.
fn slurm_time_left() -> Option<Duration> {
    let end = Duration::from_secs(std::env::var("SLURM_JOB_END_TIME").ok()?.parse().ok()?);
    end.checked_sub(std::time::UNIX_EPOCH.elapsed().ok()? + Duration::from_secs(30))
}
