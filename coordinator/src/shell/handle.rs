//! The way to ask things of the shell from other threads.

use std::sync::mpsc;

use calibrant_proto::v1;
use tokio::sync::{oneshot, watch};

use super::{Job, Session, Shell};
use crate::Error;
use crate::record::{Phase, StudyRecord, WorkerId};
use crate::scheduler::Event;

#[derive(Clone)]
pub struct Handle {
    jobs: mpsc::Sender<Job>,
    changes: watch::Receiver<()>,
}

impl Handle {
    pub(super) fn new(jobs: mpsc::Sender<Job>, changes: watch::Receiver<()>) -> Self {
        Self { jobs, changes }
    }

    /// Once the shell has stopped, nothing is done and so nothing is acknowledged.
    fn post(&self, job: impl FnOnce(&mut Shell) + Send + 'static) {
        let _ = self.jobs.send(Box::new(|shell| {
            job(shell);
            Ok(())
        }));
    }

    /// Runs `job` on a store that is up to date, and answers once its own changes are stored.
    async fn ask<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Shell) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let (reply, answer) = oneshot::channel();
        let _ = self.jobs.send(Box::new(|shell| {
            shell.flush()?;
            let result = job(shell);
            shell.flush()?;
            let _ = reply.send(result);
            Ok(())
        }));
        answer.await.unwrap_or(Err(Error::Stopped))
    }

    pub(crate) fn stop(&self) {
        self.post(|shell| shell.stopping = true);
    }

    pub(crate) fn tell(&self, event: Event) {
        self.post(|shell| shell.tell(event));
    }

    pub(crate) fn connect(&self, session: Session, joined: Event) {
        self.post(|shell| {
            shell.sessions.open(session);
            shell.tell(joined);
        });
    }

    /// Passes on what a worker said or did, unless it has since connected anew.
    pub(crate) fn relay(&self, session: Session, event: Event) {
        self.post(move |shell| {
            if shell.sessions.is_current(&session) {
                if matches!(event, Event::Left(_) | Event::Disconnected(_)) {
                    shell.sessions.depart(session);
                }
                shell.tell(event);
            }
        });
    }

    /// Frees the runs of a worker whose process is known to have ended.
    pub fn worker_died(&self, name: &str) {
        self.tell(Event::Left(WorkerId(name.into())));
    }

    /// Waits until some study has changed since this handle last waited.
    pub async fn changed(&mut self) -> Result<(), Error> {
        self.changes.changed().await.map_err(|_| Error::Stopped)
    }

    /// A snapshot of a study.
    pub async fn study(&self, name: &str) -> Result<StudyRecord, Error> {
        let name = name.to_owned();
        self.ask(move |shell| Ok(shell.find(&name)?.record.clone())).await
    }

    pub async fn status(&self, name: &str) -> Result<v1::StudyStatus, Error> {
        let name = name.to_owned();
        self.ask(move |shell| Ok(shell.status(&shell.find(&name)?.record))).await
    }

    /// Pauses, resumes or cancels a study. Asking for its present state changes nothing.
    pub async fn order(&self, name: &str, phase: Phase) -> Result<(), Error> {
        let name = name.to_owned();
        self.ask(move |shell| {
            let record = &shell.find(&name)?.record;
            let resumable = phase == Phase::Running && record.phase != Phase::Finished;
            if record.phase.has_ended() && record.phase != phase && !resumable {
                return Err(Error::NotNow(format!(
                    "`{name}` is already {}; to go on, submit it with more runs or stages",
                    record.phase.name()
                )));
            }
            shell.tell(Event::Ordered(record.id, phase, String::new()));
            Ok(())
        })
        .await
    }

    pub(crate) async fn package(&self, digest: String) -> Result<v1::Package, Error> {
        let (simulator, study) = self
            .ask(move |shell| {
                let hosted = shell
                    .studies
                    .values()
                    .find(|hosted| hosted.digest == digest && !hosted.record.phase.has_ended());
                let hosted = hosted.ok_or(Error::NotFound("no study uses this package".to_owned()))?;
                Ok((hosted.simulator.clone(), hosted.record.study.clone()))
            })
            .await?;
        let files = study.launch.iter().flat_map(|launch| &launch.files);
        let files = files.map(|(path, file)| v1::File {
            path: path.clone(),
            content: file.content.to_vec(),
            executable: file.executable,
        });
        Ok(v1::Package { simulator, files: files.collect() })
    }
}
