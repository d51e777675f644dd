//! What every stage's conclusion holds besides its goal's own findings.

use std::sync::Arc;

use calibrant_common::study::Goal as GoalName;
use calibrant_design::Random;

use super::{Fallible, Situation, State, forecast, goal, hazards};
use crate::record::{Conclusion, StudyRecord};

pub(super) fn conclude(
    situation: &Situation,
    state: &mut State,
    reason: &str,
    random: &mut Random,
) -> Fallible<Conclusion> {
    let (study, data) = (situation.study, &situation.data);
    let mut conclusion = goal(situation.stage.goal).conclude(situation, state, random)?;
    if conclusion.stopped_because.is_empty() {
        conclusion.stopped_because =
            state.memory.checks.as_ref().map_or(reason, |checks| &checks.stopped_because).to_owned();
    }
    if let Some(errors) = &state.memory.errors {
        conclusion.find("errors", errors.describe());
    }
    if matches!(situation.stage.goal, GoalName::Calibrate | GoalName::HistoryMatch) {
        match forecast::forecast(study, data, &conclusion.samples) {
            Ok(forecast) if forecast.is_empty() => {}
            Ok(forecast) => {
                conclusion.find("forecast", forecast);
                conclusion.warnings.extend(forecast::warnings(study, data));
            }
            Err(error) => conclusion.warnings.push(format!("There is no forecast: {error}.")),
        }
    }
    if let Some(Err(error)) =
        state.memory.checks.as_ref().map(|checks| checks.report(situation, &mut conclusion))
    {
        conclusion.warnings.push(format!("The check runs could not be judged: {error}."));
    }
    conclusion.warnings.extend(state.model.iter().flat_map(|model| model.warnings(study, data)));
    hazards::report(situation, random, &mut conclusion);
    Ok(conclusion)
}

/// The record as it would be if its present stage ended now, where that has runs enough.
pub fn provisional(record: &StudyRecord) -> StudyRecord {
    let (stage, mut ended) = (record.stage(), record.clone());
    if stage < record.stages.len() {
        let mut state = State::new(record, stage);
        let (confines, record) = (state.confines.clone(), &*state.with_errors(record, true));
        let (situation, random) = (
            Situation::new(record, stage, confines.as_deref(), 0),
            &mut Random::new(record.study.seed, u64::MAX / 3),
        );
        if situation.can_emulate()
            && let (Ok(found), Ok(checkpoint)) =
                (conclude(&situation, &mut state, UNFINISHED, random), state.checkpoint())
        {
            (ended.stages[stage].conclusion, ended.stages[stage].memory) =
                (Some(Arc::new(found)), checkpoint.memory);
        }
    }
    ended
}

/// The `stopped_because` of a provisional conclusion.
pub(crate) const UNFINISHED: &str = "unfinished";
