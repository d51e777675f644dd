//! The successful runs, as emulators see them.

use calibrant_common::Study;
use calibrant_common::study::{Goal, Schedule};
use calibrant_emulator::Points;
use nalgebra::DVector;

use crate::StudyRecord;
use crate::findings::{Answer, Influence};

/// New runs come last, so an emulator of the earlier ones can be extended.
pub(crate) struct TrainingSet {
    /// On the unit cube.
    pub(crate) inputs: Points,
    /// For each run, every output on its transformed scale, with NaN for a missing one.
    pub(crate) outputs: Vec<Vec<f64>>,
    /// Each run's number; 0 for a previous run.
    pub(crate) numbers: Vec<u64>,
    /// What a screening found of each parameter.
    pub(crate) influences: Option<Vec<Influence>>,
}

impl TrainingSet {
    pub(crate) fn of(record: &StudyRecord) -> Self {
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
        let mut runs = Self {
            inputs: Points::new(study.space.dimension()),
            outputs: Vec::new(),
            numbers: Vec::new(),
            influences: screened_influences(record),
        };
        for (number, point, outputs) in previous.chain(own) {
            let values = outputs.iter().zip(&logged).map(|(value, log)| transformed(study, *value, *log));
            runs.inputs.push(&study.space.to_unit(point));
            runs.outputs.push(values.collect());
            runs.numbers.push(number);
        }
        runs
    }

    pub(crate) fn only(&self, runs: impl Iterator<Item = usize> + Clone) -> Self {
        Self {
            inputs: self.inputs.select(runs.clone()),
            outputs: runs.clone().map(|run| self.outputs[run].clone()).collect(),
            numbers: runs.map(|run| self.numbers[run]).collect(),
            influences: self.influences.clone(),
        }
    }

    pub(crate) fn len(&self) -> usize {
        self.numbers.len()
    }

    /// Of the values that an output has.
    pub(crate) fn variance(&self, output: usize) -> f64 {
        let values = self.outputs.iter().map(|run| run[output]).filter(|value| !value.is_nan());
        DVector::from_vec(values.collect()).variance()
    }
}

/// By the last screening that has finished.
fn screened_influences(record: &StudyRecord) -> Option<Vec<Influence>> {
    let stage = (0..record.stage()).rfind(|&stage| record.study.stages[stage].goal == Goal::Screen)?;
    let Answer::Screening(screening) = &record.stages[stage].conclusion.as_ref()?.findings.answer else {
        return None;
    };
    record.study.space.names().map(|name| Some(screening.inputs.get(name)?.effect)).collect()
}

/// An output on the scale on which it is compared; NaN if it stands for no value or has no logarithm.
pub(crate) fn transformed(study: &Study, value: f64, logged: bool) -> f64 {
    match logged {
        _ if study.missing.contains(&value) => f64::NAN,
        true if value > 0.0 => value.ln(),
        true => f64::NAN,
        false => value,
    }
}

/// The mean and sd of an output; log-normal if it was emulated on the log scale.
pub(crate) fn in_own_units(mean: f64, variance: f64, logged: bool) -> (f64, f64) {
    if logged {
        let expected = (mean + 0.5 * variance).exp();
        (expected, expected * variance.exp_m1().sqrt())
    } else {
        (mean, variance.sqrt())
    }
}
