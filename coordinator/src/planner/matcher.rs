//! The emulators of a history match, with the rule that makes a region of them.

use calibrant_common::Study;
use calibrant_common::study::{Goal, Implausibility, Stage};
use calibrant_design::{Measure, Region, Verdict};
use statrs::distribution::{ChiSquared, ContinuousCDF};

use super::Memory;
use super::data::Data;
use super::layout::{Subject, observations_of, target};
use super::model::Model;
use crate::record::StudyRecord;

/// The share of true matches that the multivariate cut-off keeps, if errors are normal.
const MULTIVARIATE_KEEPS: f64 = 0.995;

/// A finished history match. Later runs do not move its region.
pub(super) struct Matcher {
    model: Model,
    stage: usize,
}

impl Matcher {
    /// The last history match that finished before stage `before`.
    pub(super) fn latest(record: &StudyRecord, before: usize) -> Option<Self> {
        let study = &*record.study;
        let stage =
            (0..before.min(record.stage())).rfind(|&stage| study.stages[stage].goal == Goal::HistoryMatch)?;
        let model =
            Model::restore(&Memory::of(record, stage).fit?, study, &Data::of(record), &Subject::Matching)
                .ok()?;
        Some(Self { model, stage })
    }

    /// The region that a stage works inside. An empty one confines nothing, and a history match
    /// starts from the whole box, so that better emulators can reopen what earlier ones closed.
    pub(super) fn confining(record: &StudyRecord, stage: usize) -> Option<Self> {
        let holds_points = |matcher: &Self| {
            record.stages[matcher.stage].conclusion.as_ref().is_some_and(|found| !found.samples.is_empty())
        };
        (record.study.stages[stage].goal != Goal::HistoryMatch)
            .then(|| Self::latest(record, stage))
            .flatten()
            .filter(holds_points)
    }

    pub(super) fn region<'a>(&'a self, study: &Study) -> Region<'a> {
        region(study, Some(&study.stages[self.stage]), &self.model)
    }
}

/// The region by a stage's rule, or by the default one. Unsound emulators sit out.
pub(super) fn region<'a>(study: &Study, stage: Option<&Stage>, model: &'a Model) -> Region<'a> {
    let sound: Vec<usize> =
        (0..model.processes.len()).filter(|&emulator| model.verdict(emulator) != Verdict::Unsound).collect();
    let outputs: Vec<usize> = sound.iter().map(|&emulator| model.layout.outputs[emulator]).collect();
    let (measure, cutoff) = rule(study, stage, &outputs);
    let emulators = sound.iter().zip(&outputs).filter_map(|(&emulator, &output)| {
        Some((&model.processes[emulator], target(study, output)?, model.widening(emulator)))
    });
    let region = Region::new(emulators, measure, cutoff);
    if study.observes_single_runs() { region.of_single_runs() } else { region }
}

/// How the implausibilities of the observed among `outputs` are combined, and the cut-off.
pub(super) fn rule(study: &Study, stage: Option<&Stage>, outputs: &[usize]) -> (Measure, f64) {
    let (places, cutoff) = (observations_of(study, outputs), stage.and_then(|stage| stage.cutoff));
    match stage.and_then(|stage| stage.implausibility).unwrap_or_default() {
        Implausibility::Multivariate => {
            let errors = study
                .observations
                .covariance
                .as_ref()
                .map(|all| all.select_rows(&places).select_columns(&places));
            let usual = || {
                ChiSquared::new(places.len() as f64)
                    .map_or(1.0, |distance| distance.inverse_cdf(MULTIVARIATE_KEEPS))
            };
            (Measure::Multivariate(errors), cutoff.unwrap_or_else(usual))
        }
        largest => (Measure::Largest(largest.rank()), cutoff.unwrap_or(3.0)),
    }
}
