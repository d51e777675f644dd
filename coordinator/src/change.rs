//! The changes that can happen to a study, and the attempts and workers that they speak of.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use calibrant_common::Point;
use calibrant_planner::findings::Conclusion;
use calibrant_planner::{Checkpoint, Phase, RunId, StudyId, StudyRecord};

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

impl Change {
    pub(crate) fn apply(&self, record: &mut StudyRecord) {
        match self {
            Self::Proposed { stage, runs, checkpoint } => {
                for (id, point) in runs {
                    let opened = record.open_run(*stage, point.clone());
                    debug_assert_eq!(opened, *id, "the scheduler and the record count runs alike");
                }
                record.stages[*stage].remember(checkpoint);
            }
            Self::Reported { ticket, report, ends_run: true, .. } => {
                record.end_run(ticket.run, report.succeeded, &report.outputs)
            }
            Self::HandedOut { run } => record.run_mut(*run).by_hand = true,
            Self::Withdrawn { run } => record.run_mut(*run).withdrawn = true,
            Self::Told { run, stage, point, report } => {
                if record.run(*run).is_none() {
                    record.open_run(*stage, point.clone());
                }
                let told = record.run_mut(*run);
                (told.point, told.by_hand, told.withdrawn) = (point.clone(), true, false);
                record.end_run(*run, report.succeeded, &report.outputs);
            }
            Self::Reopened { stage } => record.stages[*stage].conclusion = None,
            Self::Concluded { stage, conclusion, checkpoint } => {
                record.stages[*stage].conclusion = Some(conclusion.clone());
                record.stages[*stage].remember(checkpoint);
            }
            Self::Entered { phase, message } => (record.phase, record.message) = (*phase, message.clone()),
            Self::Assigned { .. } | Self::Abandoned { .. } | Self::Reported { .. } => {}
        }
    }
}
