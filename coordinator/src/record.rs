//! All that is known of a study, and the changes that can happen to it.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use calibrant_common::{Point, Study};
use serde::{Deserialize, Serialize};

/// Random, so that a result can never be taken for another folder's or an earlier study's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct StudyId(pub(crate) u64);

/// From 1, in the order proposed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RunId(pub u64);

/// From 1, for each run.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct AttemptId(pub(crate) u32);

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct WorkerId(pub(crate) Arc<str>);

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Ticket {
    pub(crate) study: StudyId,
    pub(crate) run: RunId,
    pub(crate) attempt: AttemptId,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Running,
    Paused,
    Finished,
    Failed,
    Cancelled,
}

impl Phase {
    pub(crate) const ALL: [Self; 5] =
        [Self::Running, Self::Paused, Self::Finished, Self::Failed, Self::Cancelled];

    pub fn name(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Paused => "paused",
            Self::Finished => "finished",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
        }
    }

    pub fn has_ended(self) -> bool {
        !matches!(self, Self::Running | Self::Paused)
    }
}

/// What one attempt came to.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Report {
    pub succeeded: bool,
    /// `None` where the simulator named an output but gave it no usable value.
    pub outputs: BTreeMap<String, Option<f64>>,
    pub message: String,
    pub log: String,
    pub folder: String,
    pub duration: Duration,
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)?;
        let lines: Vec<&str> = self.log.lines().collect();
        if !lines.is_empty() {
            formatter.write_str("\nIts output ended with:")?;
        }
        lines[lines.len().saturating_sub(20)..]
            .iter()
            .try_for_each(|line| write!(formatter, "\n  {line}"))?;
        if self.folder.is_empty() { Ok(()) } else { write!(formatter, "\nIts folder is {}", self.folder) }
    }
}

#[derive(Debug, Clone)]
pub struct Run {
    pub id: RunId,
    /// From 0.
    pub stage: usize,
    pub seed: u64,
    pub point: Point,
    pub ending: Option<Ending>,
    /// It was suggested to someone, or told by them, and goes to no worker.
    pub by_hand: bool,
    /// It will not be made, and costs no budget.
    pub withdrawn: bool,
}

impl Run {
    fn new(study: &Study, id: RunId, stage: usize, point: Point) -> Self {
        Self {
            id,
            stage,
            seed: run_seed(study.seed, id),
            point,
            ending: None,
            by_hand: false,
            withdrawn: false,
        }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.ending.is_none() && !self.withdrawn
    }
}

/// The one result that counts for a run.
#[derive(Debug, Clone)]
pub struct Ending {
    /// How many runs of the study ended before it.
    pub order: usize,
    pub succeeded: bool,
    /// In the order of the study's outputs, with NaN for a missing one.
    pub outputs: Vec<f64>,
    /// The outputs that the simulator did not even name.
    pub(crate) absent: Vec<usize>,
}

impl Ending {
    pub(crate) fn new(
        order: usize,
        succeeded: bool,
        outputs: &BTreeMap<String, Option<f64>>,
        names: &[String],
    ) -> Self {
        let value =
            |name: &String| outputs.get(name).copied().flatten().filter(|_| succeeded).unwrap_or(f64::NAN);
        let absent = (0..names.len()).filter(|&output| succeeded && !outputs.contains_key(&names[output]));
        Self { order, succeeded, outputs: names.iter().map(value).collect(), absent: absent.collect() }
    }
}

/// Where a stage stood at one decision.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    /// The study's runs that had ended.
    pub runs: usize,
    /// What the stage's `tolerance` is compared with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub uncertainty: Option<f64>,
}

/// What a decision leaves for the next one.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Checkpoint {
    /// The planner's memory, as JSON.
    pub(crate) memory: Arc<str>,
    pub(crate) progress: Option<Progress>,
}

/// What a finished stage found.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Conclusion {
    pub stopped_because: String,
    /// The goal's own fields of `summary.json`.
    pub findings: serde_json::Map<String, serde_json::Value>,
    pub warnings: Vec<String>,
    pub samples: Vec<Point>,
}

impl Conclusion {
    pub(crate) fn find(&mut self, key: &str, value: impl Into<serde_json::Value>) {
        self.findings.insert(key.to_owned(), value.into());
    }
}

#[derive(Debug, Clone, Default)]
pub struct StageRecord {
    pub(crate) memory: Arc<str>,
    pub history: Vec<Progress>,
    pub conclusion: Option<Arc<Conclusion>>,
}

/// A study and all its results. It is cheap to copy, so planning and export work on a snapshot.
#[derive(Debug, Clone)]
pub struct StudyRecord {
    pub(crate) id: StudyId,
    pub study: Arc<Study>,
    pub phase: Phase,
    /// Why it failed.
    pub message: String,
    pub runs: Vec<Arc<Run>>,
    /// The runs that have ended, in that order.
    pub(crate) ended: Vec<RunId>,
    pub stages: Vec<StageRecord>,
}

/// A change to a study. It is on disk before anyone hears of it.
#[derive(Debug, Clone)]
pub(crate) enum Change {
    Proposed {
        stage: usize,
        runs: Vec<(RunId, Point)>,
        checkpoint: Checkpoint,
    },
    Assigned {
        ticket: Ticket,
        worker: WorkerId,
    },
    /// The attempt's worker is gone, or gave it up.
    Abandoned {
        ticket: Ticket,
    },
    /// `ends_run` is false for a failure that will be tried again.
    Reported {
        ticket: Ticket,
        worker: WorkerId,
        report: Report,
        ends_run: bool,
    },
    HandedOut {
        run: RunId,
    },
    Withdrawn {
        run: RunId,
    },
    /// A result from outside, for an open run or the next new one, with the point as it was run.
    Told {
        run: RunId,
        stage: usize,
        point: Point,
        report: Report,
    },
    /// A stage has new results, so its conclusion no longer holds.
    Reopened {
        stage: usize,
    },
    Concluded {
        stage: usize,
        conclusion: Arc<Conclusion>,
        checkpoint: Checkpoint,
    },
    Entered {
        phase: Phase,
        message: String,
    },
}

/// A run's seed: positive and under 2³¹, as every language's generator accepts, and different for
/// every run of a study.
pub(crate) fn run_seed(study_seed: u64, run: RunId) -> u64 {
    const PRIME: u64 = (1 << 31) - 1;
    let offset = study_seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 33;
    // A power that is coprime to PRIME − 1 permutes the residues, and hides the runs' order.
    let base = 1 + (offset + run.0 * 1_103_515_245) % (PRIME - 1);
    (0..16).fold(base, |power, _| power * base % PRIME)
}

impl StudyRecord {
    /// A study that has no runs of its own yet.
    pub fn new(study: Arc<Study>) -> Self {
        let stages = vec![StageRecord::default(); study.stages.len()];
        Self {
            id: StudyId(0),
            study,
            phase: Phase::Running,
            message: String::new(),
            runs: Vec::new(),
            ended: Vec::new(),
            stages,
        }
    }

    /// The first stage without a conclusion, or the number of stages.
    pub fn stage(&self) -> usize {
        self.stages.iter().take_while(|stage| stage.conclusion.is_some()).count()
    }

    pub(crate) fn run(&self, id: RunId) -> Option<&Arc<Run>> {
        self.runs.get((id.0 as usize).checked_sub(1)?)
    }

    /// The runs that succeeded and those that failed, in one stage or in all.
    pub fn tally(&self, stage: Option<usize>) -> (usize, usize) {
        let endings = self
            .runs
            .iter()
            .filter(|run| stage.is_none_or(|stage| run.stage == stage))
            .filter_map(|run| run.ending.as_ref());
        endings.fold(
            (0, 0),
            |(good, bad), ending| if ending.succeeded { (good + 1, bad) } else { (good, bad + 1) },
        )
    }

    /// All runs but the withdrawn ones.
    pub(crate) fn counted_runs(&self) -> impl Iterator<Item = &Arc<Run>> + Clone {
        self.runs.iter().filter(|run| !run.withdrawn)
    }

    fn run_mut(&mut self, id: RunId) -> &mut Run {
        Arc::make_mut(&mut self.runs[id.0 as usize - 1])
    }

    fn end(&mut self, id: RunId, report: &Report) {
        // A result that is told again, completed, keeps its place.
        let place = self.run(id).and_then(|run| Some(run.ending.as_ref()?.order));
        self.run_mut(id).ending = Some(Ending::new(
            place.unwrap_or(self.ended.len()),
            report.succeeded,
            &report.outputs,
            &self.study.outputs,
        ));
        self.ended.extend(place.is_none().then_some(id));
    }

    pub(crate) fn apply(&mut self, change: &Change) {
        match change {
            Change::Proposed { stage, runs, checkpoint } => {
                self.runs.extend(
                    runs.iter()
                        .map(|(id, point)| Arc::new(Run::new(&self.study, *id, *stage, point.clone()))),
                );
                self.stages[*stage].remember(checkpoint);
            }
            Change::Reported { ticket, report, ends_run: true, .. } => self.end(ticket.run, report),
            Change::HandedOut { run } => self.run_mut(*run).by_hand = true,
            Change::Withdrawn { run } => self.run_mut(*run).withdrawn = true,
            Change::Told { run, stage, point, report } => {
                if self.run(*run).is_none() {
                    self.runs.push(Arc::new(Run::new(&self.study, *run, *stage, point.clone())));
                }
                let told = self.run_mut(*run);
                (told.point, told.by_hand, told.withdrawn) = (point.clone(), true, false);
                self.end(*run, report);
            }
            Change::Reopened { stage } => self.stages[*stage].conclusion = None,
            Change::Concluded { stage, conclusion, checkpoint } => {
                self.stages[*stage].conclusion = Some(conclusion.clone());
                self.stages[*stage].remember(checkpoint);
            }
            Change::Entered { phase, message } => (self.phase, self.message) = (*phase, message.clone()),
            Change::Assigned { .. } | Change::Abandoned { .. } | Change::Reported { .. } => {}
        }
    }
}

impl StageRecord {
    fn remember(&mut self, checkpoint: &Checkpoint) {
        self.memory = checkpoint.memory.clone();
        self.history.extend(checkpoint.progress);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seeds_are_distinct_and_fit_a_signed_int() {
        let seeds: std::collections::BTreeSet<u64> =
            (1..=200_000).map(|run| run_seed(7, RunId(run))).collect();
        assert_eq!(seeds.len(), 200_000);
        assert!(seeds.first() >= Some(&1) && seeds.last() < Some(&(1 << 31)));
    }
}
