//! Results wait on the worker's disk until they are acknowledged, so that one which outlives its
//! worker is delivered by the next worker that uses the folder.

use std::io;
use std::path::{Path, PathBuf};

use calibrant_common::{Files, digest};
use calibrant_proto::v1::{RunResult, Ticket};
use prost::Message;

pub(crate) struct Spool(PathBuf);

impl Spool {
    /// Each coordinator, known by its workers' token, has a spool of its own.
    pub(crate) fn open(work: &Path, token: &str) -> io::Result<Self> {
        let folder = work.join(format!("spool-{}", &digest(token, &Files::new())[..16]));
        std::fs::create_dir_all(&folder)?;
        Ok(Self(folder))
    }

    fn path(&self, ticket: Ticket) -> PathBuf {
        self.0.join(format!("{:x}-{}-{}.result", ticket.study, ticket.run, ticket.attempt))
    }

    pub(crate) fn put(&self, ticket: Ticket, result: &RunResult) -> io::Result<()> {
        let path = self.path(ticket);
        let partial = path.with_extension("partial");
        std::fs::write(&partial, result.encode_to_vec())?;
        std::fs::rename(partial, path)
    }

    pub(crate) fn remove(&self, ticket: Ticket) {
        // Another worker may have delivered it too.
        let _ = std::fs::remove_file(self.path(ticket));
    }

    pub(crate) fn waiting(&self) -> impl Iterator<Item = RunResult> {
        let paths = self.0.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
        let whole = paths.filter(|path| path.extension().is_some_and(|extension| extension == "result"));
        whole.filter_map(|path| RunResult::decode(&std::fs::read(path).ok()?[..]).ok())
    }
}
