//! Answers questions about points, with the emulators that the study itself uses.

use calibrant_common::study::Goal;
use calibrant_common::{Point, Study};
use calibrant_design::{Measure, Measurements, Target, Verdict, Viability};
use calibrant_emulator::{Points, Prediction};
use calibrant_proto::v1;

use super::data::Data;
use super::description::in_own_units;
use super::layout::{Subject, measurements, observed, target};
use super::matcher::{Matcher, rule};
use super::model::{Model, Refit};
use super::{Fallible, Memory, hazards, with_estimated_errors};
use crate::{Error, StudyRecord};

pub struct Predictor {
    record: StudyRecord,
    /// The calibration's own emulator, if the study has one that suits, and then those of the
    /// outputs that it does not cover.
    models: Vec<Model>,
    /// The observed outputs that are emulated, with their measurements.
    observed: Option<(Vec<usize>, Measurements)>,
    judge: Judge,
    viability: Option<Viability>,
}

/// What decides whether a point is implausible.
enum Judge {
    /// A finished history match, so that the verdict agrees with its samples.
    Finished(Box<Matcher>),
    /// The present predictions of these outputs.
    Present { outputs: Vec<usize>, targets: Vec<Target>, measure: Measure, cutoff: f64 },
}

pub(super) fn not_yet(record: &StudyRecord) -> impl Fn(Box<dyn std::error::Error + Send + Sync>) -> Error {
    move |error| {
        Error::NotNow(format!(
            "`{}` cannot predict yet: {error}. Run the study, or give it `previous_runs`",
            record.study.name
        ))
    }
}

/// The last stage with one of `goals` that the study has reached.
fn last_stage(record: &StudyRecord, goals: &[Goal]) -> Option<usize> {
    (0..record.stages.len().min(record.stage() + 1))
        .rfind(|&stage| goals.contains(&record.study.stages[stage].goal))
}

/// Emulators of `outputs`: the study's own if a stage has fitted just these.
pub(super) fn output_model(record: &StudyRecord, data: &Data, outputs: Vec<usize>) -> Fallible<Model> {
    let fit = last_stage(record, &[Goal::Emulate, Goal::HistoryMatch])
        .and_then(|stage| Memory::of(record, stage).fit);
    Model::update(None, fit.as_ref(), &record.study, data, &Subject::Outputs(outputs), Refit::WhenDue)
}

impl Predictor {
    pub fn new(record: &StudyRecord) -> Result<Self, Error> {
        Self::build(&with_estimated_errors(record)).map_err(not_yet(record))
    }

    fn build(record: &StudyRecord) -> Fallible<Self> {
        let (study, data, all_observed) = (&*record.study, Data::of(record), observed(&record.study));
        let mut models = Vec::new();
        // Mixtures of outputs cannot honour what the study fixes in an output's own units.
        let mixtures_suit = !(study.observations.covariance.is_some() && study.emulator.concern_outputs());
        let calibration = last_stage(record, &[Goal::Calibrate]);
        if !all_observed.is_empty() && mixtures_suit && (calibration.is_some() || study.stages.is_empty()) {
            let fit = calibration.and_then(|stage| Memory::of(record, stage).fit);
            models.push(Model::update(
                None,
                fit.as_ref(),
                study,
                &data,
                &Subject::Likelihood,
                Refit::WhenDue,
            )?);
        } else if last_stage(record, &[Goal::Emulate, Goal::HistoryMatch])
            .is_some_and(|stage| study.stages[stage].goal == Goal::HistoryMatch)
        {
            models.push(output_model(record, &data, all_observed.clone())?);
        }
        let is_covered = |models: &[Model], output: usize| {
            models.iter().any(|model| model.layout.outputs.contains(&output))
        };
        let others: Vec<usize> =
            (0..study.outputs.len()).filter(|&output| !is_covered(&models, output)).collect();
        match output_model(record, &data, others) {
            Ok(model) => models.push(model),
            Err(error) if models.is_empty() => return Err(error),
            Err(_) => {}
        }
        let observed: Vec<usize> =
            all_observed.into_iter().filter(|&output| is_covered(&models, output)).collect();
        let judge = Judge::new(record, &models, &observed);
        let observed = if observed.is_empty() {
            None
        } else {
            Some((observed.clone(), measurements(study, &observed)?))
        };
        Ok(Self { record: record.clone(), models, observed, judge, viability: hazards::learn(record) })
    }

    /// Each output's prediction on its transformed scale, if it is emulated.
    fn emulate(&self, units: &Points) -> Vec<Option<Prediction>> {
        let mut all = vec![None; self.record.study.outputs.len()];
        for model in &self.models {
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
        let at = |point: usize, output: usize| {
            emulated[output]
                .as_ref()
                .map_or((f64::NAN, f64::NAN), |one| (one.means[point], one.variances[point]))
        };
        let noise =
            |point: usize, output: usize| emulated[output].as_ref().map_or(f64::NAN, |one| one.noise[point]);
        let predict = |point: usize| {
            let mut prediction = v1::Prediction::default();
            for (output, &logged) in logged.iter().enumerate() {
                let ((mean, variance), noise) = (at(point, output), noise(point, output));
                // The mean of a log-normal run lies above its median.
                let (mean, sd) =
                    in_own_units((if logged { mean + 0.5 * noise } else { mean }, variance), logged);
                prediction.means.push(mean);
                prediction.sds.push(sd);
                prediction.noise_sds.extend(
                    study
                        .stochastic
                        .then(|| if logged { mean * noise.exp_m1().sqrt() } else { noise.sqrt() }),
                );
            }
            prediction
        };
        let mut predictions: Vec<v1::Prediction> = (0..points.len()).map(predict).collect();
        let Some((observed, measurements)) = &self.observed else { return predictions };

        let at = |point: usize, output: usize| {
            let (mean, variance) = at(point, output);
            (mean, variance + study.observed_noise(noise(point, output)))
        };
        let by_outputs = |point: usize| {
            let (means, variances): (Vec<f64>, Vec<f64>) =
                observed.iter().map(|&output| at(point, output)).unzip();
            measurements.widened(&variances).map_or(f64::NAN, |widened| widened.log_likelihood(&means))
        };
        let log_likelihoods = match &self.models[0].layout.directions {
            Some(directions) if !directions.are_outputs() => {
                self.models[0].surrogate(study).log_likelihood(&units)
            }
            _ => (0..points.len()).map(by_outputs).collect(),
        };
        let (implausibilities, cutoff) = self.judge.rule_on(study, &units, at);
        for ((prediction, log_likelihood), implausibility) in
            predictions.iter_mut().zip(log_likelihoods).zip(implausibilities)
        {
            prediction.log_likelihood = Some(log_likelihood);
            (prediction.implausibility, prediction.non_implausible) =
                (Some(implausibility), Some(implausibility <= cutoff));
        }
        let depths = self.viability.iter().flat_map(|viability| viability.depth(&units));
        predictions
            .iter_mut()
            .zip(depths)
            .filter(|(_, depth)| *depth > 0.0)
            .for_each(|(prediction, _)| prediction.non_implausible = Some(false));
        predictions
    }
}

impl Judge {
    fn new(record: &StudyRecord, models: &[Model], observed: &[usize]) -> Self {
        let (study, stage) = (&*record.study, last_stage(record, &[Goal::HistoryMatch]));
        if let Some(matcher) =
            stage.filter(|stage| *stage < record.stage()).and_then(|stage| Matcher::latest(record, stage + 1))
        {
            return Self::Finished(Box::new(matcher));
        }
        let sits_out = |output: &usize| {
            let emulator = |model: &Model| {
                model
                    .layout
                    .outputs
                    .iter()
                    .position(|other| other == output)
                    .map(|emulator| model.verdict(emulator))
            };
            models.iter().find_map(emulator) == Some(Verdict::Unsound)
        };
        let outputs: Vec<usize> = observed.iter().copied().filter(|output| !sits_out(output)).collect();
        let (measure, cutoff) = rule(study, stage.map(|stage| &study.stages[stage]), &outputs);
        Self::Present {
            targets: outputs.iter().filter_map(|&output| target(study, output)).collect(),
            outputs,
            measure,
            cutoff,
        }
    }

    /// Each point's implausibility, and the cut-off. `at` gives a point's mean and variance of an output.
    fn rule_on(
        &self,
        study: &Study,
        units: &Points,
        at: impl Fn(usize, usize) -> (f64, f64),
    ) -> (Vec<f64>, f64) {
        match self {
            Self::Finished(matcher) => {
                let region = matcher.region(study);
                (region.implausibility(units, f64::INFINITY), region.cutoff())
            }
            Self::Present { outputs, targets, measure, cutoff } => {
                let combine =
                    |point| measure.combine(targets, outputs.iter().map(|&output| at(point, output)));
                ((0..units.len()).map(combine).collect(), *cutoff)
            }
        }
    }
}
