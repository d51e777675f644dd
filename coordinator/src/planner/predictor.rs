//! Answers questions about points, with the emulators that the study itself uses.

use calibrant_common::Point;
use calibrant_common::study::Goal;
use calibrant_design::Measurements;
use calibrant_emulator::{Points, Prediction};
use calibrant_proto::v1;

use super::data::Data;
use super::layout::{Subject, measurements};
use super::model::{Model, Refit};
use super::{Fallible, Memory};
use crate::{Error, StudyRecord};

pub struct Predictor {
    record: StudyRecord,
    /// The calibration's own emulator, if the study has one that suits.
    likelihood: Option<Model>,
    /// The outputs that it does not cover.
    others: Model,
    /// The observed outputs that are emulated, with their measurements.
    observed: Option<(Vec<usize>, Measurements)>,
}

impl Predictor {
    pub fn new(record: &StudyRecord) -> Result<Self, Error> {
        Self::build(record).map_err(|error| {
            Error::NotNow(format!(
                "`{}` cannot predict yet: {error}. Run the study, or give it `previous_runs`",
                record.study.name
            ))
        })
    }

    fn build(record: &StudyRecord) -> Fallible<Self> {
        let (study, data) = (&*record.study, Data::of(record));
        let model = |subject: &Subject, stage: Option<usize>| {
            let fit = stage.and_then(|stage| Memory::of(record, stage).fit);
            Model::update(None, fit.as_ref(), study, &data, subject, Refit::WhenDue)
        };
        // Mixtures of outputs cannot honour what the study fixes in an output's own units.
        let suits = !(study.observations.list.is_empty()
            || study.observations.covariance.is_some() && study.emulator.concern_outputs());
        let calibrations =
            || (0..study.stages.len()).filter(|&stage| study.stages[stage].goal == Goal::Calibrate);
        let likelihood = (suits && (study.stages.is_empty() || calibrations().next().is_some()))
            .then(|| model(&Subject::Likelihood, calibrations().rfind(|&stage| stage <= record.stage())))
            .transpose()?;

        let mut covered = vec![false; study.outputs.len()];
        likelihood.iter().flat_map(|model| &model.layout.outputs).for_each(|&output| covered[output] = true);
        let others =
            model(&Subject::Outputs((0..covered.len()).filter(|&output| !covered[output]).collect()), None)?;
        others.layout.outputs.iter().for_each(|&output| covered[output] = true);
        if !covered.contains(&true) {
            return Err(format!(
                "an emulator needs at least 2 successful runs, and there are {}",
                data.len()
            )
            .into());
        }
        let observed: Vec<usize> =
            study.observations.list.iter().map(|one| one.output).filter(|&output| covered[output]).collect();
        let observed = if observed.is_empty() {
            None
        } else {
            Some((observed.clone(), measurements(study, &observed)?))
        };
        Ok(Self { record: record.clone(), likelihood, others, observed })
    }

    /// Each output's prediction on its transformed scale, if it is emulated.
    fn emulate(&self, units: &Points) -> Vec<Option<Prediction>> {
        let mut all = vec![None; self.record.study.outputs.len()];
        for model in self.likelihood.iter().chain([&self.others]) {
            model
                .layout
                .outputs
                .iter()
                .zip(model.predict(units))
                .for_each(|(&output, prediction)| all[output] = Some(prediction));
        }
        all
    }

    /// Takes memory in proportion to points × outputs, so many points are asked about in parts.
    pub fn predict(&self, points: &[Point]) -> Vec<v1::Prediction> {
        let study = &*self.record.study;
        let units =
            Points::from_rows(study.space.dimension(), points.iter().map(|point| study.space.to_unit(point)));
        let (emulated, logged) = (self.emulate(&units), study.logged_outputs());
        let calibrated = self.likelihood.as_ref().map(|model| model.surrogate().log_likelihood(&units));
        let predict = |point: usize| {
            let at = |output: usize| {
                emulated[output]
                    .as_ref()
                    .map_or((f64::NAN, f64::NAN), |one| (one.means[point], one.variances[point]))
            };
            let (means, sds) =
                (0..emulated.len()).map(|output| in_own_units(at(output), logged[output])).unzip();
            let mut prediction = v1::Prediction { means, sds, ..v1::Prediction::default() };
            if let Some((observed, measurements)) = &self.observed {
                let dense = || {
                    let (means, variances): (Vec<f64>, Vec<f64>) =
                        observed.iter().map(|&output| at(output)).unzip();
                    measurements
                        .widened(&variances)
                        .map_or(f64::NAN, |widened| widened.log_likelihood(&means))
                };
                prediction.log_likelihood = Some(calibrated.as_ref().map_or_else(dense, |all| all[point]));
                let implausibilities = study.observations.list.iter().map(|one| {
                    let (mean, variance) = at(one.output);
                    ((mean - one.value).abs() - one.half_width).max(0.0) / (variance + one.variance).sqrt()
                });
                let implausibility = implausibilities.fold(0.0, f64::max);
                (prediction.implausibility, prediction.non_implausible) =
                    (Some(implausibility), Some(implausibility <= 3.0));
            }
            prediction
        };
        (0..points.len()).map(predict).collect()
    }
}

/// The mean and sd of an output; log-normal if it was emulated on the log scale.
fn in_own_units((mean, variance): (f64, f64), logged: bool) -> (f64, f64) {
    if logged {
        let expected = (mean + 0.5 * variance).exp();
        (expected, expected * variance.exp_m1().sqrt())
    } else {
        (mean, variance.sqrt())
    }
}
