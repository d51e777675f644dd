//! The successful runs, as emulators see them.

use calibrant_common::Study;
use calibrant_common::study::Schedule;
use calibrant_emulator::Points;

use super::screen::{Effect, screened};
use crate::record::StudyRecord;

/// New runs come last, so an emulator of the earlier ones can be extended.
pub(super) struct Data {
    /// On the unit cube.
    pub(super) inputs: Points,
    /// For each run, every output on its transformed scale, with NaN for a missing one.
    pub(super) outputs: Vec<Vec<f64>>,
    /// Each run's number; 0 for a previous run.
    pub(super) numbers: Vec<u64>,
    /// What a screening found of each parameter.
    pub(super) effects: Option<Vec<Effect>>,
}

impl Data {
    pub(super) fn of(record: &StudyRecord) -> Self {
        let study = &*record.study;
        let mut ended: Vec<_> = record
            .runs
            .iter()
            .filter_map(|run| Some((run, run.ending.as_ref().filter(|ending| ending.succeeded)?)))
            .collect();
        // A synchronous stage must not depend on the order in which its results arrived.
        ended.sort_by_key(|(run, ending)| match study.stages[run.stage].schedule {
            Schedule::Synchronous => (run.stage, run.id.0),
            Schedule::Asynchronous => (run.stage, ending.order as u64),
        });
        let previous =
            study.previous_runs.iter().filter(|run| run.succeeded()).map(|run| (0, &run.point, &run.outputs));
        let own = ended.into_iter().map(|(run, ending)| (run.id.0, &run.point, &ending.outputs));

        let logged = study.logged_outputs();
        let mut data = Self {
            inputs: Points::new(study.space.dimension()),
            outputs: Vec::new(),
            numbers: Vec::new(),
            effects: screened(record),
        };
        for (number, point, outputs) in previous.chain(own) {
            data.inputs.push(&study.space.to_unit(point));
            data.outputs.push(
                outputs.iter().zip(&logged).map(|(value, log)| transformed(study, *value, *log)).collect(),
            );
            data.numbers.push(number);
        }
        data
    }

    pub(super) fn only(&self, runs: &[usize]) -> Self {
        Self {
            inputs: self.inputs.select(runs.iter().copied()),
            outputs: runs.iter().map(|&run| self.outputs[run].clone()).collect(),
            numbers: runs.iter().map(|&run| self.numbers[run]).collect(),
            effects: self.effects.clone(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.numbers.len()
    }
}

/// An output on the scale on which it is compared; NaN if it stands for no value or has no logarithm.
pub(super) fn transformed(study: &Study, value: f64, logged: bool) -> f64 {
    match logged {
        _ if study.missing.contains(&value) => f64::NAN,
        true if value > 0.0 => value.ln(),
        true => f64::NAN,
        false => value,
    }
}
