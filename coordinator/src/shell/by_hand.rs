//! Runs that are made by hand or by another system.

use std::sync::Arc;
use std::time::Duration;

use calibrant_common::{InputError, Point};
use calibrant_planner::{Phase, Run, RunId, StudyRecord};

use super::{Handle, Shell};
use crate::Error;
use crate::change::{Change, Report};

/// A result without a run's number belongs to a suggestion this close on the unit cube, so that
/// values may be typed with a few digits.
const NEAR: f64 = 1e-3;

/// A result from outside.
pub(crate) struct Told {
    pub(crate) run: Option<RunId>,
    /// As it was run; as it was suggested if `None`.
    pub(crate) point: Option<Point>,
    pub(crate) report: Report,
}

impl Handle {
    /// Hands out up to `count` runs: fewer if the stage has no more, or must see results first.
    pub(crate) async fn suggest(&self, name: &str, count: usize) -> Result<Vec<Arc<Run>>, Error> {
        let (mut changes, mut taken) = (self.clone(), Vec::new());
        loop {
            let (study, wanted) = (name.to_owned(), count - taken.len());
            let (runs, more_to_come) = self
                .ask(move |shell| {
                    let id = shell.find(&study)?.record.id;
                    Ok(shell.scheduler.hand_out(id, wanted))
                })
                .await?;
            taken.extend(runs);
            if !more_to_come {
                break;
            }
            let _ = tokio::time::timeout(Duration::from_millis(200), changes.changed()).await;
        }
        let record = self.study(name).await?;
        match record.phase {
            Phase::Failed if taken.is_empty() => Err(Error::NotNow(record.message)),
            Phase::Paused | Phase::Cancelled if taken.is_empty() => {
                Err(Error::NotNow(format!("`{name}` is {}; resume it first", record.phase.name())))
            }
            _ => Ok(taken.into_iter().filter_map(|run| record.run(run).cloned()).collect()),
        }
    }

    /// Takes all of `results` and `withdrawn`, or none. Returns how many results were new.
    pub(crate) async fn take_in(
        &self,
        name: &str,
        results: Vec<Told>,
        withdrawn: Vec<RunId>,
    ) -> Result<usize, Error> {
        let name = name.to_owned();
        self.ask(move |shell| shell.take_in(&name, results, &withdrawn)).await
    }

    /// Waits until the planner has nothing left to do for a study.
    pub async fn settled(&self, name: &str) -> Result<StudyRecord, Error> {
        loop {
            let name = name.to_owned();
            let look = move |shell: &mut Shell| {
                shell.find(&name).map(|hosted| {
                    (!shell.scheduler.is_planning(hosted.record.id)).then(|| hosted.record.clone())
                })
            };
            match self.ask(look).await? {
                Some(record) => return Ok(record),
                None => tokio::time::sleep(Duration::from_millis(20)).await,
            }
        }
    }
}

impl Shell {
    fn take_in(&mut self, name: &str, results: Vec<Told>, withdrawn: &[RunId]) -> Result<usize, Error> {
        let (mut record, batch, mut news) = (self.find(name)?.record.clone(), self.store.batch()?, 0);
        for (index, told) in results.into_iter().enumerate() {
            let fault = |cause| InputError::new(format_args!("result {}", index + 1), cause);
            if let Some(change) = place(&record, told).map_err(fault)? {
                batch.apply(&mut record, &change)?;
                news += 1;
            }
        }
        for &run in withdrawn {
            match record.run(run) {
                Some(found) if found.withdrawn => {}
                Some(found) if found.by_hand && found.is_open() => {
                    batch.apply(&mut record, &Change::Withdrawn { run })?
                }
                _ => return Err(Error::NotNow(format!("run {} is no pending suggestion", run.0))),
            }
        }
        if news > 0 && matches!(record.phase, Phase::Finished | Phase::Failed) {
            let stage = record.stage().min(record.stages.len() - 1);
            batch.apply(&mut record, &Change::Reopened { stage })?;
            batch.apply(&mut record, &Change::Entered { phase: Phase::Running, message: String::new() })?;
        }
        batch.commit()?;
        self.changed.send_replace(());
        self.host(record).map(|()| news)
    }
}

/// Finds the run that a result is for, or makes one. `None` if it was told before.
fn place(record: &StudyRecord, told: Told) -> Result<Option<Change>, String> {
    let (study, Told { run: number, point, report }) = (&record.study, told);
    point.iter().find_map(|point| study.space.point_fault(point)).map_or(Ok(()), Err)?;
    let gap = |run: &Run, point: &Point| {
        study
            .space
            .to_unit(&run.point)
            .iter()
            .zip(study.space.to_unit(point))
            .map(|(a, b)| (a - b).abs())
            .fold(0.0, f64::max)
    };
    let is_repeat = |run: &Run| {
        let same = |(name, value): (&String, &f64)| {
            report
                .outputs
                .get(name)
                .copied()
                .flatten()
                .filter(|_| report.succeeded)
                .map_or(value.is_nan(), |told| told == *value)
        };
        point.as_ref().is_none_or(|point| *point == run.point)
            && run.ending.as_ref().is_some_and(|ending| study.outputs.iter().zip(&ending.outputs).all(same))
    };
    let only_adds = |run: &Run| {
        let is_kept = |(name, value): (&String, &f64)| {
            value.is_nan() || report.outputs.get(name) == Some(&Some(*value))
        };
        run.by_hand
            && report.succeeded
            && run.ending.iter().all(|ending| study.outputs.iter().zip(&ending.outputs).all(is_kept))
    };
    let run = match (number, &point) {
        (Some(number), _) => match record.run(number) {
            Some(run) if is_repeat(run) => return Ok(None),
            Some(run) if run.ending.is_some() && !only_adds(run) => {
                return Err(format!(
                    "run {} already has another result; to add a run of your own, leave `run` empty",
                    number.0
                ));
            }
            Some(run) if point.as_ref().is_some_and(|point| gap(run, point) > 100.0 * NEAR) => {
                return Err(format!(
                    "run {} was suggested at other parameters; to add a run of your own, leave `run` empty",
                    number.0
                ));
            }
            Some(run) => Some(run),
            None => {
                return Err(format!(
                    "no run {} was suggested; to add a run of your own, leave `run` empty",
                    number.0
                ));
            }
        },
        (None, None) => return Err("it needs a run's number or a point".to_owned()),
        (None, Some(_)) if record.runs.iter().any(|run| is_repeat(run)) => return Ok(None),
        (None, Some(point)) => {
            let near = record
                .runs
                .iter()
                .filter(|run| run.is_open() && run.by_hand)
                .map(|run| (gap(run, point), run));
            near.filter(|(gap, _)| *gap < NEAR).min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, run)| run)
        }
    };
    let point = point.or(run.map(|run| run.point.clone())).unwrap_or(Point(Vec::new()));
    let (run, stage) = run
        .map_or((RunId(record.runs.len() as u64 + 1), record.stage().min(record.stages.len() - 1)), |run| {
            (run.id, run.stage)
        });
    Ok(Some(Change::Told { run, stage, point, report }))
}
