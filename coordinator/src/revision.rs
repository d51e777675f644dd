//! What remains of a stored study when its file has been edited.

use std::sync::Arc;

use calibrant_common::Study;
use calibrant_planner::{Phase, StudyRecord};

use crate::Error;

/// The `stored` record under the present `study`, with the stages' work that still holds. The caller
/// adds the runs, whose outputs may have a new order.
///
/// `None` if the record has no successful run to keep and is best started afresh: so a simulator
/// that never worked can be mended freely.
pub(crate) fn revise(stored: StudyRecord, study: Arc<Study>) -> Result<Option<StudyRecord>, Error> {
    let begun = stored.runs.iter().map(|run| run.stage + 1).max().unwrap_or(0);
    let changes = study.changes_from(&stored.study, begun);
    let has_nothing =
        stored.tally(None).succeeded == 0 && !stored.runs.iter().any(|run| run.by_hand && run.is_open());
    if has_nothing && (stored.phase == Phase::Failed || !changes.conflicts.is_empty()) {
        return Ok(None);
    } else if !changes.conflicts.is_empty() {
        return Err(Error::Conflict { study: study.name.clone(), reasons: changes.conflicts });
    }
    let mut record = StudyRecord { id: stored.id, ..StudyRecord::new(study) };
    for (index, (stage, before)) in record.stages.iter_mut().zip(stored.stages).enumerate() {
        stage.history = before.history;
        stage.memory = if changes.remodelled { Arc::default() } else { before.memory };
        stage.conclusion = before.conclusion.filter(|_| changes.from_stage.is_none_or(|from| index < from));
    }
    if changes.from_stage.is_none() || stored.phase == Phase::Paused {
        (record.phase, record.message) = (stored.phase, stored.message);
    }
    Ok(Some(record))
}
