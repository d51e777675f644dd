//! A stage's own emulators, as the report shows them.

use calibrant_common::study::Goal;
use calibrant_design::{Cube, Index, Random, Verdict, sobol_indices};
use calibrant_emulator::{Points, Prediction, Validation};
use rayon::prelude::*;

use super::Memory;
use super::data::Data;
use super::layout::Subject;
use super::matcher::region;
use super::model::{Model, Refit};
use crate::StudyRecord;

/// Leave-one-out costs n³ for each emulator, so it covers at most so many.
const MOST_CHECKED: usize = 24;

pub(crate) struct Portrait<'a> {
    record: &'a StudyRecord,
    stage: usize,
    model: Model,
}

/// One emulator's predictions of each run from the others.
pub(crate) struct Diagnosis {
    pub(crate) emulator: usize,
    /// `None` for a mixture of outputs.
    pub(crate) output: Option<usize>,
    pub(crate) validation: Validation,
    /// Whether it failed its stage's own check beyond repair.
    pub(crate) unsound: bool,
}

impl<'a> Portrait<'a> {
    /// `None` if the stage has no emulators. The record has its estimated errors written out.
    pub(crate) fn new(record: &'a StudyRecord, stage: usize) -> Option<Self> {
        let (study, fit) = (&*record.study, Memory::of(record, stage).fit?);
        let subject = match study.stages[stage].goal {
            Goal::Screen => return None,
            Goal::Emulate => Subject::Outputs((0..study.outputs.len()).collect()),
            Goal::HistoryMatch => Subject::Matching,
            Goal::Calibrate => Subject::Likelihood,
            Goal::Optimise => Subject::Objective(study.objective(&study.stages[stage])?.0),
        };
        let data = Data::of(record);
        let model = Model::restore(&fit, study, &data, &subject)
            .or_else(|_| Model::update(None, None, study, &data, &subject, Refit::Now));
        Some(Self { record, stage, model: model.ok()? })
    }

    pub(crate) fn emulators(&self) -> usize {
        self.model.processes.len()
    }

    /// The outputs that [`Portrait::predict`] covers.
    pub(crate) fn outputs(&self) -> &[usize] {
        &self.model.layout.outputs
    }

    pub(crate) fn predict(&self, points: &Points) -> Vec<Prediction> {
        self.model.predict(points)
    }

    /// The least accurate first, with their variances as widened as the stage used them.
    pub(crate) fn diagnoses(&self) -> Vec<Diagnosis> {
        let diagnose = |emulator: usize| {
            let mut validation = self.model.processes[emulator].leave_one_out();
            validation
                .prediction
                .variances
                .iter_mut()
                .for_each(|variance| *variance *= self.model.widening(emulator));
            Diagnosis {
                emulator,
                unsound: self.model.verdict(emulator) == Verdict::Unsound,
                output: self.model.layout.mixtures().is_none().then(|| self.outputs()[emulator]),
                validation,
            }
        };
        let some =
            (0..self.emulators()).into_par_iter().step_by(self.emulators().div_ceil(MOST_CHECKED).max(1));
        let mut diagnoses: Vec<Diagnosis> = some.map(diagnose).collect();
        let error = |one: &Diagnosis| one.validation.standardised_mse().max(0.0);
        diagnoses.sort_by(|a, b| error(b).total_cmp(&error(a)));
        diagnoses
    }

    pub(crate) fn pivoted_errors(&self, diagnosis: &Diagnosis) -> Vec<f64> {
        let covariance = self.model.processes[diagnosis.emulator].leave_one_out_covariance();
        diagnosis.validation.jointly(&(covariance * self.model.widening(diagnosis.emulator))).pivoted
    }

    /// For each parameter, the sum over the emulators of 1/length².
    pub(crate) fn relevances(&self) -> Vec<f64> {
        let mut sums = vec![0.0; self.record.study.space.dimension()];
        for covariance in self.model.processes.iter().map(|process| &process.prior().covariance) {
            covariance
                .active
                .iter()
                .zip(&covariance.lengths)
                .for_each(|(&input, length)| sums[input] += length.powi(-2));
        }
        sums
    }

    pub(crate) fn indices(&self, emulator: usize) -> Option<Vec<[Index; 2]>> {
        let study = &self.record.study;
        sobol_indices(
            &self.model.processes[emulator],
            &Cube(study.space.dimension()),
            &mut Random::new(study.seed, 0),
        )
        .ok()
    }

    /// For a history match.
    pub(crate) fn implausibility(&self, points: &Points) -> Vec<f64> {
        let study = &self.record.study;
        region(study, Some(&study.stages[self.stage]), &self.model).implausibility(points, f64::INFINITY)
    }
}
