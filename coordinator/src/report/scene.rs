//! One stage, with what its verdicts and plots share.

use calibrant_common::Study;
use calibrant_common::study::Goal;
use calibrant_emulator::Points;
use nalgebra::DVector;
use serde_json::Value;

use crate::planner::{Diagnosis, Portrait};
use crate::record::{Conclusion, Ending, Run, StudyRecord};

pub(super) struct Scene<'a> {
    pub(super) record: &'a StudyRecord,
    pub(super) study: &'a Study,
    pub(super) stage: usize,
    pub(super) goal: Goal,
    pub(super) conclusion: &'a Conclusion,
    /// The conclusion's, on the unit cube.
    pub(super) samples: Points,
    pub(super) portrait: Option<Portrait<'a>>,
    pub(super) diagnoses: Vec<Diagnosis>,
    windows: Vec<(f64, f64)>,
}

impl<'a> Scene<'a> {
    /// `None` if the stage has no conclusion.
    pub(super) fn new(record: &'a StudyRecord, stage: usize) -> Option<Self> {
        let (study, conclusion) = (&*record.study, record.stages[stage].conclusion.as_deref()?);
        let samples = Points::from_rows(
            study.space.dimension(),
            conclusion.samples.iter().map(|one| study.space.to_unit(one)),
        );
        let window = |input: usize| {
            let (low, high) = samples
                .iter()
                .fold((1.0f64, 0.0f64), |(low, high), one| (low.min(one[input]), high.max(one[input])));
            if low < high {
                ((low - 0.15 * (high - low)).max(0.0), (high + 0.15 * (high - low)).min(1.0))
            } else {
                (0.0, 1.0)
            }
        };
        let (windows, portrait) =
            ((0..samples.dimension()).map(window).collect(), Portrait::new(record, stage));
        let diagnoses = portrait.as_ref().map(Portrait::diagnoses).unwrap_or_default();
        Some(Self {
            record,
            study,
            stage,
            goal: study.stages[stage].goal,
            conclusion,
            samples,
            portrait,
            diagnoses,
            windows,
        })
    }

    /// One of the stage's fields of `summary.json`, or null.
    pub(super) fn found(&self, key: &str) -> Value {
        self.conclusion.findings.get(key).cloned().unwrap_or_default()
    }

    /// The successful runs of this stage and those before, in the order that they ended.
    pub(super) fn runs(&self) -> Vec<(&'a Run, &'a Ending)> {
        let ended = self
            .record
            .ended
            .iter()
            .filter_map(|&id| self.record.run(id))
            .filter(|run| run.stage <= self.stage);
        ended
            .filter_map(|run| Some((&**run, run.ending.as_ref().filter(|ending| ending.succeeded)?)))
            .collect()
    }

    /// The part of a parameter's unit interval around the samples.
    pub(super) fn window(&self, input: usize) -> (f64, f64) {
        self.windows[input]
    }

    fn column(&self, input: usize) -> DVector<f64> {
        DVector::from_iterator(self.samples.len(), self.samples.iter().map(|one| one[input]))
    }

    /// The parameters that the samples constrain most, or else that the emulators vary most along,
    /// in the study's order.
    pub(super) fn telling_inputs(&self, most: usize) -> Vec<usize> {
        let mut inputs: Vec<usize> = (0..self.samples.dimension()).collect();
        let weights = match &self.portrait {
            Some(portrait) if self.samples.is_empty() => portrait.relevances(),
            _ => inputs.iter().map(|&input| -self.column(input).variance()).collect(),
        };
        inputs.sort_by(|&a, &b| weights[b].total_cmp(&weights[a]));
        inputs.truncate(most);
        inputs.sort_unstable();
        inputs
    }

    /// The sample nearest to the samples' mean, or else the middle of the cube.
    pub(super) fn centre(&self) -> Vec<f64> {
        let means: Vec<f64> = (0..self.samples.dimension()).map(|input| self.column(input).mean()).collect();
        let distance = |one: &[f64]| one.iter().zip(&means).map(|(x, mean)| (x - mean).powi(2)).sum::<f64>();
        self.samples
            .iter()
            .min_by(|a, b| distance(a).total_cmp(&distance(b)))
            .map_or(vec![0.5; means.len()], <[f64]>::to_vec)
    }
}
