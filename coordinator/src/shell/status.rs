//! A study's state, in the API's terms.

use calibrant_proto::v1;

use super::Shell;
use crate::record::{Phase, StudyRecord};

impl Shell {
    pub(super) fn status(&self, record: &StudyRecord) -> v1::StudyStatus {
        let mut stages: Vec<v1::StageStatus> = (record.study.stages.iter().zip(&record.stages))
            .map(|(stage, stored)| v1::StageStatus {
                goal: stage.goal.name().to_owned(),
                runs: stage.runs as u32,
                remaining_uncertainty: stored.history.last().and_then(|progress| progress.uncertainty),
                stopped_because: stored
                    .conclusion
                    .as_ref()
                    .map(|conclusion| conclusion.stopped_because.clone())
                    .unwrap_or_default(),
                ..v1::StageStatus::default()
            })
            .collect();
        for run in &record.runs {
            match &run.ending {
                Some(ending) if ending.succeeded => stages[run.stage].succeeded += 1,
                Some(_) => stages[run.stage].failed += 1,
                None => {}
            }
        }
        let running = self.scheduler.in_progress(record.id);
        let state = match record.phase {
            Phase::Running => v1::State::Running,
            Phase::Paused => v1::State::Paused,
            Phase::Finished => v1::State::Finished,
            Phase::Failed => v1::State::Failed,
            Phase::Cancelled => v1::State::Cancelled,
        };
        v1::StudyStatus {
            name: record.study.name.clone(),
            state: state.into(),
            error: record.message.clone(),
            stage: (record.stage() + 1).min(stages.len()) as u32,
            succeeded: stages.iter().map(|stage| stage.succeeded).sum(),
            failed: stages.iter().map(|stage| stage.failed).sum(),
            running: running as u32,
            queued: (record.runs.len() - record.ended.len()).saturating_sub(running) as u32,
            stages,
        }
    }
}
