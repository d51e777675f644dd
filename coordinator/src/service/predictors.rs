//! The models that `Predict` has lately used, so that a call costs no fit unless there are new results.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};

use calibrant_planner::{Predictor, StudyRecord};

use crate::Error;

/// A model can take hundreds of megabytes, so only the last few studies keep theirs.
const MOST_KEPT: usize = 4;

/// The most recently used first, each with the record that it was built from.
#[derive(Default)]
pub(super) struct Predictors(Mutex<VecDeque<(StudyRecord, Arc<Predictor>)>>);

impl Predictors {
    /// Calls that come together wait for one fit, instead of each making its own.
    pub(super) fn of(&self, record: &StudyRecord) -> Result<Arc<Predictor>, Error> {
        let mut kept = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let place = kept.iter().position(|(basis, _)| basis.id == record.id);
        let predictor = match place.and_then(|place| kept.remove(place)) {
            Some((basis, predictor)) if has_same_model(&basis, record) => predictor,
            _ => {
                tracing::debug!(study = record.study.name, "building the model for predictions");
                Arc::new(Predictor::new(record)?)
            }
        };
        kept.push_front((record.clone(), predictor.clone()));
        kept.truncate(MOST_KEPT);
        Ok(predictor)
    }
}

/// Records share whatever has not changed, so comparing addresses is enough.
fn has_same_model(before: &StudyRecord, now: &StudyRecord) -> bool {
    let is_same_run = |&run| before.run(run).zip(now.run(run)).is_some_and(|(a, b)| Arc::ptr_eq(a, b));
    Arc::ptr_eq(&before.study, &now.study)
        && before.stage() == now.stage()
        && before.ended == now.ended
        && now.ended.iter().all(is_same_run)
}
